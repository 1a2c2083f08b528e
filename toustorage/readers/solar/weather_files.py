"""Reading a weather file: EPW, TMY3, PVGIS, or the CSV of the NSRDB and of SAM.

pvlib parses the files. It is an optional dependency, and is imported only when a file is read. This
module gives every row the instant for which its light stands, has `daylight.py` check those
instants against the sun, and fills the gaps.
"""

import csv
import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.errors import InputError, first_few
from toustorage.readers.solar import daylight

# What pvlib and pandas raise for a damaged file.
UNREADABLE = ValueError, KeyError, IndexError, AttributeError, TypeError, StopIteration

# What marks each kind of file, within its first characters. "json" and "csv" are from PVGIS.
_PATTERN_BY_KIND = {
    "epw": r"\ALOCATION,",
    "tmy3": r"Date \(MM/DD/YYYY\)",
    "json": r'"time\(UTC\)" *:',
    "csv": r"time\(UTC\)",
    "sam": r'(?i)\A(.*,)?[" ]*lat(itude)?[" ]*,.*\n.*\n(.*,)?[" ]*(mo|month)[" ]*,',
}
_HEADER_CHARACTERS = 4000
# The names that SAM accepts, under those of the NSRDB's own files.
_SAM_NAMES = {
    "Latitude": "lat|latitude",
    "Longitude": "lon|long|lng|longitude",
    "Time Zone": "tz|time ?zone",
    "Local Time Zone": "local time zone",
    "Year": "yr|year",
    "Month": "mo|month",
    "Day": "day",
    "Hour": "hr|hour",
    "Minute": "min|minute",
    "GHI": "ghi?|global( horizontal( irradiance)?)?",
    "DNI": r"dni?|beam|direct( \(beam\))? normal( irradiance)?",
    "DHI": "dhi|df|diffuse( horizontal( irradiance)?)?",
    "Temperature": "tdry|tamb|(air )?temperature|dry bulb( temp(erature)?)?|ambient( temp)?",
    "Wind Speed": "wspd|ws|wind ?speed|windvel",
}

# At or beyond these bounds, a value is a file's mark for a missing one. The units are W/m2 for
# global, direct and diffuse irradiance, degrees Celsius, and m/s.
_UPPER_BOUNDS = {"ghi": 2000, "dni": 2000, "dhi": 2000, "temp_air": 70, "wind_speed": 90}
_LOWER_BOUND = -99
# Missing values are filled in, up to this share of any one quantity.
_MAX_MISSING_SHARE = 0.05
# Ten years of half hours. A longer file is refused before the model is run on it.
_MOST_ROWS = 10 * 366 * 48
_HALF_HOUR = pd.Timedelta(minutes=30)


class Weather(NamedTuple):
    """A weather file's values and its place."""

    values: pd.DataFrame  # the columns of `_UPPER_BOUNDS`, by instant in UTC
    step_minutes: int
    latitude: float
    longitude: float
    utc_offset_hours: float  # of the place's standard time
    is_typical_year: bool  # if so, its dates are not those of any real year's weather
    notes: list[str]


def kind_of(text: str) -> str | None:
    """The kind of weather file that the text is, or None if it is not one."""
    for kind, pattern in _PATTERN_BY_KIND.items():
        if re.search(pattern, text[:_HEADER_CHARACTERS]):
            return kind
    return None


def read(text: str, kind: str) -> Weather:
    """The checked weather in `text`, which is a file of this `kind`."""
    if text.count("\n") > _MOST_ROWS and kind != "json":
        raise InputError(f"it has over {_MOST_ROWS:,} rows. Give one year of weather.")
    try:
        weather = _parsed(text, kind)
    except ImportError:
        raise InputError(
            'a weather file takes pvlib. In the toustorage folder run `pip install ".[solar]"`, or '
            "give an hourly download from PVWatts or PVGIS."
        ) from None
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except UNREADABLE as error:
        raise InputError(f"it cannot be read ({error}). Download it again.") from None
    values, gap_notes = _without_gaps(weather.values, weather.step_minutes)
    values, clock_notes = daylight.on_the_suns_clock(
        values, weather.latitude, weather.longitude, weather.utc_offset_hours
    )
    return weather._replace(values=values, notes=[*gap_notes, *clock_notes])


def _parsed(text: str, kind: str) -> Weather:
    from pvlib import iotools

    # PVGIS's values are of one instant in each hour, and in UTC whatever zone an EPW file names.
    # Its files state how far that instant lies from the stamp.
    pvgis_offset = re.search(
        r"(?i)irradiance.time.offset[^:]*:\s*(-?[\d.]+)", text[:_HEADER_CHARACTERS]
    )
    offset = pd.Timedelta(hours=float(pvgis_offset[1]) if pvgis_offset else 0)
    step_minutes, is_typical_year = 60, True
    if kind == "tmy3":
        values, place = iotools.read_tmy3(io.StringIO(text), coerce_year=2001)
        times = values.index - _HALF_HOUR  # from the end of the hour
    elif kind == "epw":
        values, place = iotools.read_epw(io.StringIO(text))
        if pvgis_offset:
            hour_ends = values.index.tz_localize(None).tz_localize("UTC") + 2 * _HALF_HOUR
            times = hour_ends + offset
        else:
            times = values.index + _HALF_HOUR  # from the start of the hour
    elif kind == "sam":
        values, place = _read_sam(text)
        times, distances = values.index, values.index.to_series().diff()
        step_minutes = max(round(distances.median() / pd.Timedelta(minutes=1)), 1)
        # A typical year jumps from one real year to another. A real one may lack 29 February.
        is_typical_year = bool(distances.abs().max() > pd.Timedelta(days=2))
    else:
        values, metadata = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), kind)
        place = metadata["inputs"].get("location", metadata["inputs"])
        times = values.index + offset

    latitude, longitude = float(place["latitude"]), float(place["longitude"])
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise InputError(
            f"its place is at {latitude:g}, {longitude:g} degrees. Correct its header."
        )
    # Where a file names no zone but UTC, the longitude gives one: the sun moves 15 degrees an hour.
    utc_offset_hours = place.get("TZ") or round(longitude / 15)
    values = values[list(_UPPER_BOUNDS)].astype(float).set_axis(times.tz_convert("UTC"))
    return Weather(values, step_minutes, latitude, longitude, utc_offset_hours, is_typical_year, [])


def _read_sam(text: str) -> tuple[pd.DataFrame, dict[str, float]]:
    """SAM's format is the NSRDB's with freer names, so it is given those names for pvlib."""
    from pvlib import iotools

    def nsrdb_name(name: str) -> str:
        fitting = (
            key for key, names in _SAM_NAMES.items() if re.fullmatch(names, name.strip(), re.I)
        )
        return next(fitting, name)

    field_names, field_values, table_text = text.split("\n", 2)
    names, cells = csv.reader([field_names, field_values])
    header = dict(zip(map(nsrdb_name, names), cells, strict=False))
    rows = pd.read_csv(io.StringIO(table_text), dtype=str).rename(columns=nsrdb_name)
    rows = rows.filter(list(_SAM_NAMES)).apply(pd.to_numeric, errors="coerce")
    rows = rows.dropna(subset="Month")  # such as a row of units
    if "Minute" not in rows:  # the values are then means of whole hours
        rows["Minute"] = 30
    if lacking := [
        name for name in ("DNI", "DHI", "Temperature", "Wind Speed") if name not in rows
    ]:
        raise InputError(f"it lacks the columns {first_few(lacking)}. Download it with those.")
    date_columns = ["Year", "Month", "Day", "Hour", "Minute"]
    rows = rows.astype(dict.fromkeys(date_columns, int))

    # pvlib takes only whole hours as a zone, so it is told UTC, and the times are moved afterwards.
    as_nsrdb = (
        "Latitude,Longitude,Time Zone,Local Time Zone,Elevation\n"
        f"{header['Latitude']},{header['Longitude']},0,0,0\n{rows.to_csv(index=False)}"
    )
    values, place = iotools.read_nsrdb_psm4(io.StringIO(as_nsrdb))
    zone_hours = float(header["Time Zone"])
    values.index -= pd.Timedelta(hours=zone_hours)
    if "ghi" not in values:  # SAM needs only two kinds of light
        height = daylight.sun_height(values.index, place["latitude"], place["longitude"])
        values["ghi"] = values.dhi + values.dni * np.maximum(height, 0)
    return values, place | {"TZ": float(header.get("Local Time Zone") or zone_hours)}


def _without_gaps(values: pd.DataFrame, step_minutes: int) -> tuple[pd.DataFrame, list[str]]:
    """One missing value lies between its neighbours. Longer gaps take the neighbouring days."""
    is_missing = ~((values < pd.Series(_UPPER_BOUNDS)) & (values > _LOWER_BOUND))
    steps_per_day = 24 * 60 // step_minutes
    is_whole_days = len(values) >= 365 * steps_per_day and not len(values) % steps_per_day
    if is_missing.mean().max() > _MAX_MISSING_SHARE or not is_whole_days:
        raise InputError("it is not a whole year of weather. Download it again.")
    missing_count = is_missing.sum().sum()
    if not missing_count:
        return values, []
    known = values.mask(is_missing).reset_index(drop=True)
    known = known.fillna((known.shift(1) + known.shift(-1)) / 2)
    by_time_of_day = known.groupby(known.index % steps_per_day)
    filled = by_time_of_day.transform(lambda by_day: by_day.interpolate(limit_direction="both"))
    note = (
        "Weather values that are missing were filled from the neighbouring hours and days, and so "
        f"interpolated: {missing_count:,}."
    )
    return filled.fillna(0).set_axis(values.index), [note]
