"""Laying a plant's output on the steps of the readings, which gives the solar yield.

`sources.py` provides the plant's power on its own steps, dates and clock. This module moves the
readings' steps onto that clock, and integrates the power over each of them. A source from another
year is matched by the calendar. `sizing/new_solar.py` then scales the yield by the solar's size.
"""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import CAUTION, InputError, option, warn
from toustorage.readers.fleets import Fleet, groups
from toustorage.readers.readings import errors_naming
from toustorage.readers.solar.sources import (
    ArrayOptions,
    PlantOutput,
    SolarSource,
    minutes_since_1970,
    read_output,
)
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, steps_of

OTHER_YEAR = (
    "The solar yield is of a typical year, or of another one than the readings. Its weather is not "
    "theirs, so sun and demand do not meet as they did."
)
_YEAR_MINUTES = 365 * DAY_MINUTES
_FEBRUARY_28 = 31 + 28  # as a day of the year
# Weather from a zone that differs from the readings' by more than this gets a note.
_MAX_ZONE_DIFFERENCE_MINUTES = 120


class _StepwisePower(NamedTuple):
    """A power that is constant within each step."""

    edges: Floats  # (steps + 1,): the minutes at which the steps start and end
    kw: Floats  # (steps,)

    def kwh(self, starts: Floats, minutes: int) -> Floats:
        """The energy in other steps, which begin at `starts` and last `minutes`."""
        cumulative_kwh = np.append(0, np.cumsum(self.kw * np.diff(self.edges) / 60))
        kwh_at_ends = np.interp(starts + minutes, self.edges, cumulative_kwh)
        kwh_at_starts = np.interp(starts, self.edges, cumulative_kwh)
        return np.asarray(kwh_at_ends - kwh_at_starts)


def solar_yield(
    source: str | PathLike[str] | pd.Series,
    times: pd.DatetimeIndex,
    tilt: float | None = None,
    azimuth: float | None = None,
    *,
    losses: float | None = None,
    timezone: str | None = None,
    dc_ac_ratio: float | None = None,
) -> pd.Series:
    """Work out the kWh that each installed kW of solar yields in each step.

    Parameters
    ----------
    source : str, path or Series
        An EPW, TMY3, PVGIS, NSRDB or SAM weather file, which needs pvlib; an hourly download from
        PVWatts or PVGIS; or measured kWh per kW, as a Series or a table with one column of values.
        Measured values are indexed by the start of their own steps, of at most three hours.
    times : DatetimeIndex
        The start of each step, usually the index of the readings.
    tilt : float, optional
        The array's angle from the horizontal, from 0 to 90 degrees. The default is 30. Only for a
        weather file.
    azimuth : float, optional
        The direction that the array faces, from 0 to 360 degrees clockwise from north. By default
        the array faces the equator. Only for a weather file.
    losses : float, optional
        The share of the modules' output that is lost before the inverter, from 0 to 0.99. The
        default is 0.14. Only for a weather file.
    timezone : str, optional
        The local zone, such as ``"Europe/Berlin"``, if `times` carry none or are in UTC. By
        default, times without a zone are taken to be on the standard time of the source's place.
    dc_ac_ratio : float, optional
        The kW of modules for each kW of inverter, such as 1.6 for 8 kW on a 5 kW inverter. The
        default is 1.15. Only for a weather file.

    Returns
    -------
    Series
        The kWh per kW, indexed by `times` and named ``kwh_per_kw``. Its ``attrs["notes"]`` says
        what was assumed. Each note is also issued as a `DataWarning`.

    Notes
    -----
    A weather file is run through the PVWatts model for a standard module on a roof. Its times
    are checked against the sun, and corrected with a note if its light shows that they are wrong.

    A source that covers the dates of `times` is used on those dates. Any other source must hold a
    whole year, which is matched by the calendar; 29 February then repeats the day before. The
    energy of a step is spread evenly over shorter steps. A gap of up to 14 days repeats the day
    before it. Measured values without a zone are taken to be on the clock of `times`.

    Examples
    --------
    A plant gives 0.5 kWh per kW in each hour from 10:00 to 14:00, and so 0.25 in each half hour.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> hours = pd.date_range("2025-06-01", periods=24, freq="h")
    >>> measured = pd.Series(0.5 * hours.hour.isin([10, 11, 12, 13]), hours)
    >>> half_hours = pd.date_range("2025-06-01", periods=48, freq="30min")
    >>> per_kw = ts.solar_yield(measured, half_hours)
    >>> float(per_kw["2025-06-01 12:00"]), float(per_kw.sum())
    (0.25, 2.0)
    """
    name = "The series" if isinstance(source, pd.Series) else source
    array = {"tilt": tilt, "azimuth": azimuth, "losses": losses, "dc_ac_ratio": dc_ac_ratio}
    kwh_per_kw, notes = yield_on_steps(source, times, array, timezone, name)
    warn(notes)
    kwh_per_kw.attrs = {"notes": tuple(notes), "source": _in_words(source, array)}
    return kwh_per_kw


def for_fleet(path: Path, fleet: Fleet, array: ArrayOptions, timezone: str | None) -> pd.Series:
    """The yield on the steps of the fleet's first group, for the command line.

    A source from another year is kept for a whole year, so that it can serve other dates too.
    """
    meters = groups(fleet)[0].read()
    times = meters.kwh.index
    kwh_per_kw, notes = yield_on_steps(path, times, array, timezone, name=path)
    step = pd.Timedelta(minutes=meters.interval_minutes)
    year = pd.Timedelta(days=366)
    if OTHER_YEAR in notes and len(times) * step < year:
        times = pd.date_range(times[0], times[0] + year, freq=step)
        kwh_per_kw, notes = yield_on_steps(path, times, array, timezone, name=path)
    kwh_per_kw.attrs = {"notes": tuple(notes), "source": _in_words(path, array)}
    return kwh_per_kw


def _in_words(source: SolarSource, array: ArrayOptions) -> str:
    """A file's name and the options that were given for it, for a report's assumptions."""
    if isinstance(source, pd.Series):
        return ""
    given = [f"{name} {value:g}" for name, value in array.items() if value is not None]
    return ", ".join([Path(source).name, *given])


def yield_on_steps(
    source: SolarSource,
    times: pd.DatetimeIndex,
    array: ArrayOptions,
    timezone: str | None,
    name: object,
) -> tuple[pd.Series, list[str]]:
    """The kWh per kW in the steps that start at `times`, and notes, which are not issued here.

    `name` stands for the source in error messages.
    """
    times, minutes = steps_of(times)
    with errors_naming(name):
        output = read_output(source, array)
        starts, clock_notes = _starts_on_clock_of(output, times, timezone)
        notes = output.notes + clock_notes

        power = _on_real_dates(output)
        first_edge, last_edge = power.edges[0], power.edges[-1]
        covers_times = first_edge - output.step_minutes < starts.min() and starts.max() < last_edge
        if covers_times and not output.is_typical_year:
            kwh = power.kwh(starts, minutes)
        else:
            kwh = _as_repeating_year(output).kwh(_minutes_into_year(starts), minutes)
            notes.append(OTHER_YEAR)
    return pd.Series(kwh, times, name="kwh_per_kw"), notes


def _starts_on_clock_of(
    output: PlantOutput, times: pd.DatetimeIndex, timezone: str | None
) -> tuple[Floats, list[str]]:
    """`times` as minutes on the output's clock, which is UTC if it has a zone, and notes."""
    output_has_zone = bool(output.kw.index.tz)
    if output.is_measured and not output_has_zone:  # so it is on the readings' clock
        return minutes_since_1970(times.tz_localize(None)), []
    if timezone:
        calendars.zone(timezone)  # refuses an unknown name
    if timezone and times.tz:
        times = times.tz_convert(timezone)
    elif timezone:
        # Of two equal times, the first is still on daylight saving.
        times = times.tz_localize(
            timezone, ambiguous=~times.duplicated(), nonexistent="shift_forward"
        )

    if times.tz:
        standard_minutes = _standard_offset_minutes(times)
        notes = _distant_zone_notes(output.utc_offset_hours, standard_minutes)
        if not output_has_zone and str(times.tz) == "UTC":  # which says nothing of the place
            standard_minutes = 60 * round((output.longitude or 0) / 15)
            notes.append(
                "The times are in UTC, so the source's were taken as "
                f"UTC{standard_minutes / 60:+g}. If its standard time is another, "
                f"set {option('timezone')}."
            )
        # An output without a zone is on standard time.
        starts = minutes_since_1970(times) + (0 if output_has_zone else standard_minutes)
        return starts, notes

    if output_has_zone and output.utc_offset_hours is None:
        raise InputError(
            "it has a zone, and the times have none. Give the tariff a timezone, or set "
            f"{option('timezone')} in read_meters or solar_yield."
        )
    note = (
        "The times have no zone, so they were taken as standard time. If their clock has daylight "
        f"saving, the summer's sun comes an hour early: set {option('timezone')}."
    )
    return minutes_since_1970(times) - 60 * (output.utc_offset_hours or 0), [note]


def _standard_offset_minutes(times: pd.DatetimeIndex) -> float:
    """The offset from UTC of the times' zone, without daylight saving."""
    months = pd.date_range(str(times[0].year), periods=12, freq="MS", tz=times.tz)
    offsets = minutes_since_1970(months.tz_localize(None)) - minutes_since_1970(months)
    return float(offsets.min())


def _distant_zone_notes(weather_offset_hours: float | None, standard_minutes: float) -> list[str]:
    # Readings in UTC may be from anywhere.
    if weather_offset_hours is None or not standard_minutes:
        return []
    difference = abs(standard_minutes - 60 * weather_offset_hours)
    # Zones that differ by nearly a day are neighbours across the date line.
    if _MAX_ZONE_DIFFERENCE_MINUTES < difference < DAY_MINUTES - _MAX_ZONE_DIFFERENCE_MINUTES:
        zone = f"UTC{weather_offset_hours:+g}"
        return [f"{CAUTION}The weather is of {zone}, far from the readings' zone."]
    return []


def _on_real_dates(output: PlantOutput) -> _StepwisePower:
    """The output with its edges in minutes since 1970."""
    starts = minutes_since_1970(output.kw.index) - output.step_minutes / 2
    edges = np.append(starts, starts[-1] + output.step_minutes)
    return _StepwisePower(edges, output.kw.to_numpy())


def _as_repeating_year(output: PlantOutput) -> _StepwisePower:
    """The output's last 365 days, with their edges in minutes from New Year."""
    step_minutes = output.step_minutes
    is_leap_day = (output.kw.index.month == 2) & (output.kw.index.day == 29)
    year_kw = output.kw[~is_leap_day].iloc[-_YEAR_MINUTES // step_minutes :]
    if len(year_kw) * step_minutes < _YEAR_MINUTES:
        raise InputError(
            f"it runs from {year_kw.index[0]:%Y-%m-%d} to {year_kw.index[-1]:%Y-%m-%d}. Give one "
            "that covers the times, or a whole year."
        )
    first_middle = _minutes_into_year(minutes_since_1970(year_kw.index[:1]))[0]
    first_edge = first_middle - step_minutes / 2
    # The days may begin on any date. Four copies, from two years before, reach well past both ends
    # of the calendar year.
    kw = np.tile(year_kw.to_numpy(), 4)
    edges = first_edge - 2 * _YEAR_MINUTES + step_minutes * np.arange(len(kw) + 1)
    return _StepwisePower(edges, kw)


def _minutes_into_year(minutes: Floats) -> Floats:
    """Minutes since 1970 as minutes from New Year. 29 February repeats the day before."""
    times = pd.to_datetime(minutes, unit="m")
    is_from_leap_day_on = times.is_leap_year & (times.day_of_year > _FEBRUARY_28)
    days_before = times.day_of_year - 1 - is_from_leap_day_on
    return np.asarray(days_before * DAY_MINUTES + minutes % DAY_MINUTES)
