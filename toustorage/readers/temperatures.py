"""Reading the outside temperature, and laying it on the hours of some readings.

The source is a Series, a weather file or a table. A source from another year is matched by the
calendar. `modelling/heating.py` turns the temperatures into the power of a heat pump.
"""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from toustorage.errors import InputError, existing
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.lookup_tables import parse_numbers, parse_times, read_columns
from toustorage.readers.readings import errors_naming
from toustorage.readers.solar import weather_files
from toustorage.tariffs.calendars import refuse_stray_dates

_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
# No air is colder or warmer, so other values are marks for missing ones.
_COLDEST_C, _WARMEST_C = -60, 55
# A higher mean is in Fahrenheit or in kelvins.
_HIGHEST_MEAN_C = 36
_LONGEST_GAP = 3 * _DAY  # that is bridged by a straight line
_CALENDAR_HOUR = "%m-%d %H"


class AirTemperature(NamedTuple):
    """Temperatures in degrees Celsius, for each hour of whole days on the local clock."""

    wanted_c: pd.Series  # on the days of the readings
    whole_c: pd.Series  # all that the source holds
    notes: list[str]


def read(
    source: pd.Series | str | PathLike[str],
    clock_times: pd.DatetimeIndex,
    minutes: int,
    zone: str | None,
) -> AirTemperature:
    """The temperatures for steps of `minutes` that start at `clock_times`, in this `zone`."""
    is_file = isinstance(source, str | PathLike)
    given_c, is_typical_year = _open(Path(source)) if is_file else (source, False)
    with errors_naming(source if is_file else "air_temperature_c"):
        whole_c, notes = _by_hour(given_c, zone)
        last_time = clock_times.max() + pd.Timedelta(minutes=minutes - 1)
        hours = _hours_of_days(clock_times.min(), last_time)
        # Times in another zone may lack some hours at either end.
        wanted_c = whole_c.reindex(hours, method="nearest", tolerance=_DAY)
        if is_typical_year or wanted_c.hasnans:
            wanted_c = _by_calendar(whole_c, hours)
            notes.append(
                "The temperatures are of a typical year, or of another one than the readings. The "
                "heat pumps' coldest day is then not the day on which the homes drew most."
            )
    return AirTemperature(wanted_c, whole_c, notes)


def _open(path: Path) -> tuple[pd.Series, bool]:
    """A file's temperatures by time, and whether they are of a typical year."""
    with errors_naming(path):
        is_text = not (formats.is_parquet(existing(path)) or formats.is_workbook(path))
        text = decode(path.read_bytes()).text.replace("\r\n", "\n") if is_text else ""
        if kind := weather_files.kind_of(text):
            weather = weather_files.read(text, kind)
            return _on_standard_time(weather), weather.is_typical_year
    rows = read_columns(path, "time", "temperature_c", blank=["temperature_c"])
    table = pd.DataFrame(rows, columns=["time", "temperature_c"])
    with errors_naming(path):
        values_c = parse_numbers(table.temperature_c, "temperature_c")
        return pd.Series(values_c, parse_times(table.time, "time")), False


def _on_standard_time(weather: weather_files.Weather) -> pd.Series:
    air_c = weather.values.temp_air.tz_localize(None)
    air_c.index += pd.Timedelta(hours=weather.utc_offset_hours)
    if not weather.is_typical_year:
        return air_c
    # Each month of a typical year is from another real year.
    air_c = air_c[(air_c.index.month != 2) | (air_c.index.day != 29)]
    return air_c.set_axis(pd.to_datetime(air_c.index.strftime("2001-%m-%d %H:%M")))


def _by_hour(given_c: pd.Series, zone: str | None) -> tuple[pd.Series, list[str]]:
    if not isinstance(given_c, pd.Series) or not isinstance(given_c.index, pd.DatetimeIndex):
        raise InputError("give a pandas Series with a DatetimeIndex, or a weather file.")
    refuse_stray_dates("it", given_c.index)
    values_c = pd.Series(parse_numbers(given_c, "the temperature"), given_c.index)
    if values_c.median() > _HIGHEST_MEAN_C:
        raise InputError(f"its median is {values_c.median():.0f}. Give it in degrees Celsius.")
    is_valid = values_c.between(_COLDEST_C, _WARMEST_C)
    notes = []
    if not is_valid.all():
        notes.append(f"Temperatures that are missing were interpolated: {(~is_valid).sum():,}.")
    if values_c.index.tz and zone:
        values_c = values_c.tz_convert(zone)
    values_c = values_c[is_valid.to_numpy()].tz_localize(None).sort_index()
    if values_c.empty:
        raise InputError("it holds no temperature.")
    distances = values_c.index.to_series().diff()
    if distances.max() > _LONGEST_GAP:
        raise InputError(
            f"it has no value for {distances.max().days} days up to {distances.idxmax()}. Give "
            "at least one for every third day."
        )
    if distances.min() >= _DAY:  # daily means, which stand for the middle of their days
        values_c.index = values_c.index.normalize() + _DAY / 2
    hourly_c = values_c.groupby(values_c.index.floor("h")).mean()
    hours = _hours_of_days(hourly_c.index[0], hourly_c.index[-1])
    return hourly_c.reindex(hours).interpolate(limit_direction="both"), notes


def _hours_of_days(first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
    return pd.date_range(first.normalize(), last.normalize() + _DAY - _HOUR, freq="h")


def _by_calendar(whole_c: pd.Series, hours: pd.DatetimeIndex) -> pd.Series:
    """The source's latest value for each date and hour. 29 February repeats the day before."""
    by_calendar_c = whole_c.groupby(whole_c.index.strftime(_CALENDAR_HOUR)).last()
    wanted_c = by_calendar_c.reindex(hours.strftime(_CALENDAR_HOUR).str.replace("02-29", "02-28"))
    if wanted_c.hasnans:
        raise InputError(
            f"it runs from {whole_c.index[0]:%Y-%m-%d} to {whole_c.index[-1]:%Y-%m-%d}. Give "
            "temperatures that cover the readings, or a whole year."
        )
    return wanted_c.set_axis(hours)
