"""Modelling a fixed array's output in the year of an EPW, TMY3 or PVGIS weather file.

The model is PVWatts, for a standard module on a roof, with the defaults of its version 8. pvlib
does the physics. It is an optional dependency, and is imported only when `sources.py` calls
`modelled_output`.
"""

import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.errors import InputError

# The parameters of the PVWatts model.
_DC_KW_PER_AC_KW = 1.15  # the array's size against the inverter's
_INVERTER_EFFICIENCY = 0.96
_POWER_CHANGE_PER_KELVIN = -0.0037
_NOMINAL_CELL_TEMPERATURE_C = 49
_MODULE_EFFICIENCY = 0.19
_ALBEDO = 0.2

# At or beyond these bounds, a value is a file's mark for a missing one. The units are W/m2 for
# global, direct and diffuse irradiance, degrees Celsius, and m/s.
_UPPER_BOUNDS = {"ghi": 2000, "dni": 2000, "dhi": 2000, "temp_air": 70, "wind_speed": 90}
_LOWER_BOUND = -99
# Missing values are interpolated, up to this share of any one quantity.
_MAX_MISSING_SHARE = 0.05
# An array that is turned further than this from the equator gets a note, since the user may have
# counted the azimuth from the south.
_MAX_USUAL_TURN_DEGREES = 110
# Up to this tilt an array is nearly flat, and its azimuth hardly matters.
_FLAT_TILT_DEGREES = 5

# What marks each kind of file, within its first characters. "json" and "csv" are from PVGIS.
_PATTERN_BY_KIND = {
    "epw": r"\ALOCATION,",
    "tmy3": r"Date \(MM/DD/YYYY\)",
    "json": r'"time\(UTC\)" *:',
    "csv": r"time\(UTC\)",
}
# What pvlib and pandas raise for a damaged file.
UNREADABLE = ValueError, KeyError, IndexError, AttributeError, TypeError
_HEADER_CHARACTERS = 4000
_HALF_HOUR = pd.Timedelta(minutes=30)


class FixedArray(NamedTuple):
    """How an array is mounted, in degrees, and the share of its output that is lost."""

    tilt: float
    azimuth: float | None  # clockwise from north; None to face the equator
    losses: float


class ModelledOutput(NamedTuple):
    """What an array gives in a weather file's year."""

    kw: pd.Series  # for each installed kW, by the middle of each hour
    utc_offset_hours: float  # of the place's standard time
    notes: list[str]


def kind_of(text: str) -> str | None:
    """The kind of weather file that the text is, or None if it is not one."""
    for kind, pattern in _PATTERN_BY_KIND.items():
        if re.search(pattern, text[:_HEADER_CHARACTERS]):
            return kind
    return None


def modelled_output(text: str, kind: str, array: FixedArray) -> ModelledOutput:
    """The array's output under the weather in `text`, which is a file of this `kind`."""
    weather, place = _read_weather(text, kind)
    weather, notes = _without_gaps(weather)

    equator_azimuth = 180 if place["latitude"] >= 0 else 0
    azimuth = equator_azimuth if array.azimuth is None else array.azimuth
    turn_degrees = abs((azimuth - equator_azimuth + 180) % 360 - 180)
    if array.tilt > _FLAT_TILT_DEGREES and turn_degrees > _MAX_USUAL_TURN_DEGREES:
        notes.append(
            "The array faces away from the equator. Its azimuth runs clockwise from north, so "
            f"{equator_azimuth} would face it."
        )
    kw = _pvwatts_kw(weather, place, array._replace(azimuth=azimuth))
    return ModelledOutput(kw, _utc_offset_hours(place), notes)


def air_temperature_c(text: str, kind: str) -> pd.Series:
    """The temperature by hour of one year, on the place's standard time. Gaps hold their marks."""
    try:
        weather, place = _read_weather(text, kind)
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except UNREADABLE as error:
        raise InputError(f"it cannot be read ({error}). Download it again.") from None
    offset = pd.Timedelta(hours=_utc_offset_hours(place))
    local_times = weather.index.tz_convert("UTC").tz_localize(None) + offset
    # Each month of a typical year is from another real year.
    is_kept = (local_times.month != 2) | (local_times.day != 29)
    hours = pd.to_datetime(local_times[is_kept].strftime("2001-%m-%d %H:00"))
    return weather.temp_air[is_kept].set_axis(hours)


def _utc_offset_hours(place: dict[str, float]) -> float:
    # Where the file names no zone, the longitude gives one: the sun moves 15 degrees an hour.
    return place.get("TZ", round(place["longitude"] / 15))


def _read_weather(text: str, kind: str) -> tuple[pd.DataFrame, dict[str, float]]:
    """The weather, with each row at the instant for which its light stands, and the place."""
    try:
        from pvlib import iotools
    except ImportError:
        raise InputError(
            'a weather file takes pvlib. In the toustorage folder run `pip install ".[solar]"`, or '
            "give an hourly download from PVWatts or PVGIS."
        ) from None

    # PVGIS's values are of one instant in each hour, and in UTC whatever zone an EPW file names.
    # Its files state how far that instant lies from the stamp.
    pvgis_offset = re.search(
        r"(?i)irradiance.time.offset[^:]*:\s*(-?[\d.]+)", text[:_HEADER_CHARACTERS]
    )
    offset = pd.Timedelta(hours=float(pvgis_offset[1]) if pvgis_offset else 0)
    if kind == "tmy3":
        weather, place = iotools.read_tmy3(io.StringIO(text), coerce_year=2001)
        times = weather.index - _HALF_HOUR  # from the end of the hour
    elif kind == "epw":
        weather, place = iotools.read_epw(io.StringIO(text))
        if pvgis_offset:
            hour_ends = weather.index.tz_localize(None).tz_localize("UTC") + 2 * _HALF_HOUR
            times = hour_ends + offset
        else:
            times = weather.index + _HALF_HOUR  # from the start of the hour
    else:
        weather, metadata = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), kind)
        place = metadata["inputs"].get("location", metadata["inputs"])
        times = weather.index + offset
    return weather.set_axis(times), place


def _without_gaps(weather: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The quantities that the model needs, with missing values interpolated, and notes."""
    weather = weather[list(_UPPER_BOUNDS)].astype(float)
    is_missing = ~((weather < pd.Series(_UPPER_BOUNDS)) & (weather > _LOWER_BOUND))
    is_whole_year = len(weather) in (365 * 24, 366 * 24)
    if is_missing.mean().max() > _MAX_MISSING_SHARE or not is_whole_year:
        raise InputError("it is not a whole year of hourly weather. Download it again.")
    notes = []
    if missing_count := is_missing.sum().sum():
        notes.append(f"Weather values that are missing were interpolated: {missing_count:,}.")
    return weather.mask(is_missing).interpolate(limit_direction="both"), notes


def _pvwatts_kw(weather: pd.DataFrame, place: dict[str, float], array: FixedArray) -> pd.Series:
    """The AC power of an array of 1 kW."""
    import pvlib

    sun = pvlib.solarposition.get_solarposition(
        weather.index, place["latitude"], place["longitude"]
    )
    angles = array.tilt, array.azimuth, sun.apparent_zenith, sun.azimuth
    on_array = pvlib.irradiance.get_total_irradiance(
        *angles,
        dni=weather.dni.clip(lower=0),
        ghi=weather.ghi.clip(lower=0),
        dhi=weather.dhi.clip(lower=0),
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index),
        albedo=_ALBEDO,
        model="perez",
    ).fillna(0)
    # The glass reflects more of the direct light, the flatter that light falls on it.
    transmitted_share = pvlib.iam.physical(pvlib.irradiance.aoi(*angles))
    on_cells = on_array.poa_direct * transmitted_share + on_array.poa_diffuse
    cell_temperature_c = pvlib.temperature.noct_sam(
        on_array.poa_global,
        weather.temp_air,
        weather.wind_speed,
        _NOMINAL_CELL_TEMPERATURE_C,
        _MODULE_EFFICIENCY,
    )
    module_kw = pvlib.pvsystem.pvwatts_dc(on_cells, cell_temperature_c, 1, _POWER_CHANGE_PER_KELVIN)
    dc_kw = (1 - array.losses) * module_kw
    inverter_dc_limit_kw = 1 / _DC_KW_PER_AC_KW / _INVERTER_EFFICIENCY
    ac_kw = pvlib.inverter.pvwatts(dc_kw.fillna(0), inverter_dc_limit_kw)
    return pd.Series(np.maximum(ac_kw, 0), weather.index)
