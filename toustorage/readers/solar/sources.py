"""A plant's power from any source of solar, checked and without gaps.

The source is a weather file, a download from PVWatts or PVGIS, or a measured series. `yields.py`
calls `read_output`, and then moves the power from the source's own steps to those of the readings.
"""

from collections.abc import Mapping
from datetime import timedelta, timezone
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, existing, first_few, number
from toustorage.inputs.solar import refuse_unlike_solar
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.fleets import in_memory
from toustorage.readers.readings import advising_only, errors_advising
from toustorage.readers.solar import downloads, pvwatts, series, weather_files
from toustorage.tariffs.calendars import DAY_MINUTES, refuse_stray_dates, steps_of

SolarSource: TypeAlias = str | PathLike[str] | pd.Series
ArrayOptions: TypeAlias = Mapping[str, float | None]
"""The user's "tilt", "azimuth", "losses" and "dc_ac_ratio". Each may be absent or None."""

_DEFAULT_TILT_DEGREES = 30
_DEFAULT_LOSSES = 0.14
_DEFAULT_DC_AC_RATIO = 1.15
# A gap is filled by repeating the day before it, for at most this many days in a row.
_LONGEST_GAP_DAYS = 14
# A time of day counts as daytime if its mean power is above this share of the peak.
_DAYTIME_SHARE_OF_PEAK = 0.02
# The key in a Series' `attrs` for what was assumed in reading it from a table.
_READING_NOTES = "read"


class PlantOutput(NamedTuple):
    """A plant's power on the steps of its source."""

    kw: pd.Series  # for each installed kW, by the middle of each step
    step_minutes: int
    notes: list[str]
    is_measured: bool = False
    is_typical_year: bool = False  # if so, its dates are not those of any real year's weather
    utc_offset_hours: float | None = None  # of the place's standard time, if the source says
    longitude: float | None = None  # of a download, which names no zone


def read_output(source: SolarSource, array: ArrayOptions) -> PlantOutput:
    """The plant's power. Only a weather file may come with a description of the `array`."""
    content = source if isinstance(source, pd.Series) else _open(existing(Path(source)))
    options = {name: value for name, value in array.items() if value is not None}
    if isinstance(content, pd.Series):
        output = _measured_output(content)
        reading_notes = content.attrs.get(_READING_NOTES, ())
    else:
        output = _output_of_text(content, options)
        reading_notes = ()
    is_modelled_here = output.utc_offset_hours is not None
    if options and not is_modelled_here:
        raise InputError(
            f"it is the output of an array already. Leave out {' and '.join(options)}."
        )
    refuse_unlike_solar("it", output.kw * output.step_minutes / 60)

    kw = output.kw
    if not kw.index.tz:
        kw = kw[~kw.index.duplicated()]  # the hour that repeats when clocks go back
    if not output.is_typical_year:
        kw = kw.sort_index().asfreq(pd.Timedelta(minutes=output.step_minutes))
    kw, gap_notes = _without_gaps(kw)
    return output._replace(kw=kw, notes=[*output.notes, *gap_notes, *reading_notes])


def _open(path: Path) -> str | pd.Series:
    """The text of a weather file or a download, or else the one column of a table."""
    with errors_advising():
        is_text = not (formats.is_parquet(path) or formats.is_workbook(path))
        text = decode(path.read_bytes()).text.replace("\r\n", "\n") if is_text else ""
    if weather_files.kind_of(text) or downloads.is_download(text):
        return text
    try:
        table = in_memory(series.scan_solar(path))
    except InputError as error:
        raise InputError(
            "it is no EPW, TMY3, PVGIS, NSRDB or SAM weather file, no hourly download from PVWatts "
            f"or PVGIS, and no table of kWh per kW: {str(error).removeprefix(f'{path}: ')}"
        ) from None
    if table.kwh.shape[1] > 1:
        raise InputError(
            f"it has the columns {first_few(table.kwh)}. Keep the one with kWh per kW."
        )
    kwh = table.kwh.iloc[:, 0]
    kwh.attrs = {_READING_NOTES: [advising_only(note) for note in table.assumptions]}
    return kwh


def _measured_output(kwh: pd.Series) -> PlantOutput:
    if isinstance(kwh.index, pd.DatetimeIndex):
        refuse_stray_dates("it", kwh.index)
    starts, step_minutes = steps_of(kwh.index)
    middles = starts + pd.Timedelta(minutes=step_minutes / 2)
    kw = pd.to_numeric(kwh, errors="coerce").set_axis(middles) * 60 / step_minutes
    return PlantOutput(kw, step_minutes, notes=[], is_measured=True)


def _output_of_text(text: str, options: Mapping[str, float]) -> PlantOutput:
    """The output of a weather file or a download."""
    if kind := weather_files.kind_of(text):
        array, weather = _checked_array(options), weather_files.read(text, kind)
        kw, array_notes = pvwatts.output_kw(weather, array)
        return PlantOutput(
            kw.tz_convert(timezone(timedelta(hours=weather.utc_offset_hours))),
            weather.step_minutes,
            notes=[*weather.notes, *array_notes],
            is_typical_year=weather.is_typical_year,
            utc_offset_hours=weather.utc_offset_hours,
        )
    try:
        kw = downloads.output_kw(text)
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except weather_files.UNREADABLE as error:
        raise InputError(f"it cannot be read ({error}). Download it again.") from None
    # PVWatts gives a typical year, without a zone. PVGIS gives real years, in UTC.
    return PlantOutput(
        kw, 60, [], is_typical_year=not kw.index.tz, longitude=downloads.longitude(text)
    )


def _checked_array(options: Mapping[str, float]) -> pvwatts.FixedArray:
    azimuth = options.get("azimuth")
    return pvwatts.FixedArray(
        tilt=number("tilt", options.get("tilt", _DEFAULT_TILT_DEGREES), 0, 90),
        azimuth=number("azimuth", azimuth, 0, 360) if azimuth else azimuth,
        losses=number("losses", options.get("losses", _DEFAULT_LOSSES), 0, 0.99),
        dc_ac_ratio=number("dc_ac_ratio", options.get("dc_ac_ratio", _DEFAULT_DC_AC_RATIO), 0.5, 5),
    )


def _without_gaps(kw: pd.Series) -> tuple[pd.Series, list[str]]:
    """The power and notes. A daytime gap repeats the day before, and one at night is zero."""
    by_time_of_day = kw.groupby(minutes_since_1970(kw.index) % DAY_MINUTES)
    is_daytime = by_time_of_day.transform("mean") > _DAYTIME_SHARE_OF_PEAK * kw.max()
    is_daytime_gap = kw.isna() & is_daytime
    notes = []
    if is_daytime_gap.any():
        _refuse_long_gaps(kw)
        notes.append(
            "Solar values of the daytime that are missing were taken from the days before: "
            f"{is_daytime_gap.sum():,}."
        )
        from_other_days = by_time_of_day.transform(lambda by_day: by_day.ffill().bfill())
        kw = kw.mask(is_daytime_gap, from_other_days)
    return kw.fillna(0).clip(lower=0), notes


def _refuse_long_gaps(kw: pd.Series) -> None:
    is_empty_day = kw.isna().groupby(kw.index.date).all()
    gap_number = (~is_empty_day).cumsum()
    days_into_gap = is_empty_day.groupby(gap_number).cumsum()
    if days_into_gap.max() > _LONGEST_GAP_DAYS:
        raise InputError(
            f"it has no value for {days_into_gap.max()} days up to {days_into_gap.idxmax()}. "
            "Fill them in, or give a weather file."
        )


def minutes_since_1970(times: pd.DatetimeIndex) -> Floats:
    """Times as numbers: in UTC if they have a zone, and otherwise on their own clock."""
    return np.asarray(times.as_unit("s").asi8 / 60)
