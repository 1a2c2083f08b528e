"""A plant's output, laid on the steps of the readings."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, existing, first_few, number, option, warn
from toustorage.inputs.solar import refuse_unlike_solar
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.fleets import Fleet, gathered, groups
from toustorage.readers.readings import naming, offering, with_options
from toustorage.readers.solar import downloads, series, weather
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, steps_of

_YEAR_MINUTES = 365 * DAY_MINUTES
_LONGEST_GAP_DAYS = 14
OTHER_YEAR = (
    "The solar yield is of a typical year, or of another one than the readings. Its weather is not "
    "theirs, so sun and demand do not meet as they did."
)


def solar_yield(
    source: str | PathLike[str] | pd.Series,
    times: pd.DatetimeIndex,
    tilt: float | None = None,
    azimuth: float | None = None,
    *,
    losses: float | None = None,
    timezone: str | None = None,
) -> pd.Series:
    """The kWh of each kW of solar, in the steps that start at `times`.

    source: an EPW, TMY3 or PVGIS weather file, which takes pvlib; an hourly download from PVWatts
        or PVGIS; or measured kWh per kW by the start of its own steps, as a Series or a table.
    tilt, azimuth, losses: of the array, for a weather file: 30 degrees, towards the equator and
        0.14 unless given. The azimuth runs clockwise from north.
    timezone: of `times`, if they have none. Without it they are on the place's standard time.

    `attrs["notes"]` says what was assumed.
    """
    name = "The series" if isinstance(source, pd.Series) else source
    array = {"tilt": tilt, "azimuth": azimuth, "losses": losses}
    found, notes = laid(source, times, array, timezone, name)
    warn(notes)
    found.attrs = {"notes": tuple(notes)}
    return found


def for_fleet(
    path: Path, fleet: Fleet, array: dict[str, float | None], timezone: str | None
) -> pd.Series:
    """On the steps of its first customers. A typical year is kept whole, to serve other dates."""
    read = groups(fleet)[0].read()
    found, notes = laid(path, times := read.kwh.index, array, timezone, path)
    step = pd.Timedelta(minutes=read.interval_minutes)
    if OTHER_YEAR in notes and len(times) * step < (year := pd.Timedelta(days=366)):
        times = pd.date_range(times[0], times[0] + year, freq=step)
        found, notes = laid(path, times, array, timezone, path)
    found.attrs = {"notes": tuple(notes)}
    return found


def laid(
    source: str | PathLike[str] | pd.Series,
    times: pd.DatetimeIndex,
    array: dict[str, float | None],
    timezone: str | None,
    name: object,
) -> tuple[pd.Series, list[str]]:
    times, minutes = steps_of(times)
    with naming(name):
        if not isinstance(source, pd.Series):
            source = _opened(existing(Path(source)))
        kw, step, clock_hours, is_typical, notes = _output(source, array)
        measured = isinstance(source, pd.Series)
        notes += source.attrs.get("read", ()) if isinstance(source, pd.Series) else ()
        starts = _on_clock_of(kw, times, timezone, clock_hours, measured, notes)
        edges = np.append(first := _minutes(kw.index) - step / 2, first[-1] + step)
        if not is_typical and edges[0] - step < starts.min() and starts.max() < edges[-1]:
            kwh = _between(edges, kw.to_numpy(), starts, minutes)
        else:
            kwh = _between(*_as_year(kw, step), _into_year(starts), minutes)
            notes.append(OTHER_YEAR)
    return pd.Series(kwh, times, name="kwh_per_kw"), notes


def _opened(path: Path) -> str | pd.Series:
    """The text of a file that is made for solar studies, or else a table's one column."""
    with offering():
        is_text = not (formats.is_parquet(path) or formats.is_workbook(path))
        text = decode(path.read_bytes())[0].replace("\r\n", "\n") if is_text else ""
    if weather.kind_of(text) or downloads.is_download(text):
        return text
    try:
        table = gathered(series.scan_solar(path))
    except InputError as error:
        raise InputError(
            "it is no EPW, TMY3 or PVGIS weather file, no hourly download from PVWatts or PVGIS, "
            f"and no table of kWh per kW: {str(error).removeprefix(f'{path}: ')}"
        ) from None
    if table.kwh.shape[1] > 1:
        raise InputError(
            f"it has the columns {first_few(table.kwh)}. Keep the one with kWh per kW."
        )
    kwh = table.kwh.iloc[:, 0]
    kwh.attrs = {"read": [with_options(one) for one in table.assumptions]}
    return kwh


def _output(
    source: str | pd.Series, array: dict[str, float | None]
) -> tuple[pd.Series, int, float | None, bool, list[str]]:
    """kW per kW by the middle of its steps, their minutes, the hours from UTC to the place's clock
    if known, whether it is a typical year, and notes.
    """
    given = {name: one for name, one in array.items() if one is not None}
    clock_hours, notes, step = None, list[str](), 60
    if isinstance(source, pd.Series):
        index, step = steps_of(source.index)
        kw = pd.to_numeric(source, errors="coerce").set_axis(index + pd.Timedelta(minutes=step / 2))
        kw, is_typical = kw * 60 / step, False
    else:
        try:
            if kind := weather.kind_of(source):
                tilt = number("tilt", given.pop("tilt", 30), 0, 90)
                losses, azimuth = given.pop("losses", 0.14), given.pop("azimuth", None)
                azimuth = azimuth and number("azimuth", azimuth, 0, 360)
                own = tilt, azimuth, number("losses", losses, 0, 0.99)
                kw, clock_hours, notes = weather.modelled_kw(source, kind, *own)
            else:
                kw = downloads.output_kw(source)
        except (ValueError, KeyError, IndexError, AttributeError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"it cannot be read ({error}). Download it again.") from None
        is_typical = bool(kind) or not kw.index.tz
    if given:
        raise InputError(f"it is the output of an array already. Leave out {' and '.join(given)}.")
    refuse_unlike_solar("it", kw * step / 60)
    kw = kw[~kw.index.duplicated()] if not kw.index.tz else kw
    if not is_typical:
        kw = kw.sort_index().asfreq(pd.Timedelta(minutes=step))
    by_day = kw.groupby(_minutes(kw.index) % DAY_MINUTES)
    if (lacking := kw.isna() & (by_day.transform("mean") > 0.02 * kw.max())).any():
        notes.append(
            "Solar values of the daytime that are missing were taken from the days before: "
            f"{lacking.sum():,}."
        )
        dark = kw.isna().groupby(kw.index.date).all()
        if (days := dark.groupby((~dark).cumsum()).cumsum()).max() > _LONGEST_GAP_DAYS:
            raise InputError(
                f"it has no value for {days.max()} days up to {days.idxmax()}. Fill them in, or "
                "give a weather file."
            )
        kw = kw.mask(lacking, by_day.transform(lambda own: own.ffill().bfill()))
    return kw.fillna(0).clip(lower=0), step, clock_hours, is_typical, notes


def _on_clock_of(
    kw: pd.Series,
    times: pd.DatetimeIndex,
    timezone: str | None,
    clock_hours: float | None,
    measured: bool,
    notes: list[str],
) -> Floats:
    """`times` in minutes: by UTC if `kw` has a zone, and else by its own clock."""
    if measured and not kw.index.tz:  # on the readings' clock
        return _minutes(times.tz_localize(None))
    if timezone and not times.tz:
        calendars.zone(timezone)
        times = times.tz_localize(
            timezone, ambiguous=~times.duplicated(), nonexistent="shift_forward"
        )
    if times.tz:
        year = pd.date_range(str(times[0].year), periods=12, freq="MS", tz=times.tz)
        standard = (_minutes(year.tz_localize(None)) - _minutes(year)).min()
        if (
            clock_hours is not None
            and 120 < abs(standard - 60 * clock_hours) < 22 * 60
            and standard
        ):
            notes.append(f"The weather is of UTC{clock_hours:+g}, far from the readings' zone.")
        return np.asarray(_minutes(times) + (0 if kw.index.tz else standard))
    if kw.index.tz and clock_hours is None:
        raise InputError(
            "it has a zone, and the times have none. Give the tariff a timezone, or set "
            f"{option('timezone')} in read_meters or solar_yield."
        )
    notes.append(
        "The times have no zone, so they were taken as standard time. If their clock has daylight "
        f"saving, the summer's sun comes an hour early: set {option('timezone')}."
    )
    return np.asarray(_minutes(times) - 60 * (clock_hours or 0))


def _as_year(kw: pd.Series, step: int) -> tuple[Floats, Floats]:
    """The edges and values of its last year, in minutes from New Year, going on at both ends."""
    kw = kw[(kw.index.month != 2) | (kw.index.day != 29)].iloc[-_YEAR_MINUTES // step :]
    if len(kw) * step < _YEAR_MINUTES:
        raise InputError(
            f"it runs from {kw.index[0]:%Y-%m-%d} to {kw.index[-1]:%Y-%m-%d}. Give one that covers "
            "the times, or a whole year."
        )
    first = _into_year(_minutes(kw.index[:1]))[0] - step / 2
    values = np.tile(kw.to_numpy(), 4)
    return first - 2 * _YEAR_MINUTES + step * np.arange(len(values) + 1), values


def _into_year(minutes: Floats) -> Floats:
    """From New Year, in a year in which 29 February repeats the day before."""
    times = pd.to_datetime(minutes, unit="m")
    day = times.dayofyear - 1 - (times.is_leap_year & (times.dayofyear > 59))
    return np.asarray(day * DAY_MINUTES + minutes % DAY_MINUTES)


def _between(edges: Floats, kw: Floats, starts: Floats, minutes: int) -> Floats:
    total_kwh = np.append(0, np.cumsum(kw * np.diff(edges) / 60))
    return np.asarray(
        np.interp(starts + minutes, edges, total_kwh) - np.interp(starts, edges, total_kwh)
    )


def _minutes(times: pd.DatetimeIndex) -> Floats:
    return np.asarray(times.as_unit("s").asi8 / 60)
