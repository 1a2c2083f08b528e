"""A fixed array's output in the year of an EPW, TMY3 or PVGIS weather file, through pvlib.

The model is PVWatts: a standard module on a roof, with the defaults of its version 8.
"""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from toustorage.errors import InputError

_DC_PER_AC, _PER_KELVIN, _NOCT_C, _EFFICIENCY, _ALBEDO = 1.15, -0.0037, 49, 0.19, 0.2
_HALF_HOUR = pd.Timedelta(minutes=30)
# Above these, a value is a file's mark for a missing one.
_MOST = {"ghi": 2000, "dni": 2000, "dhi": 2000, "temp_air": 70, "wind_speed": 90}


def kind_of(text: str) -> str | None:
    marks = {
        "epw": r"\ALOCATION,",
        "tmy3": r"Date \(MM/DD/YYYY\)",
        "json": r'"time\(UTC\)" *:',
        "csv": r"time\(UTC\)",
    }
    return next((kind for kind, mark in marks.items() if re.search(mark, text[:4000])), None)


def modelled_kw(
    text: str, kind: str, tilt: float, azimuth: float | None, losses: float
) -> tuple[pd.Series, float, list[str]]:
    """Per kW, by the middle of each hour; the hours from UTC to the place's clock; and notes."""
    try:
        import pvlib
    except ImportError:
        raise InputError(
            'a weather file takes pvlib. In the toustorage folder run `pip install ".[solar]"`, or '
            "give an hourly download from PVWatts or PVGIS."
        ) from None
    weather, place = _read(pvlib.iotools, text, kind)
    weather = weather[[*_MOST]].astype(float)
    unknown = ~((weather < pd.Series(_MOST)) & (weather > -99))
    if unknown.mean().max() > 0.05 or len(weather) not in (8760, 8784):
        raise InputError("it is not a whole year of hourly weather. Download it again.")
    notes = [f"Weather values that are missing were interpolated: {unknown.sum().sum():,}."]
    notes, equator = notes * bool(unknown.any(axis=None)), 180 * (place["latitude"] >= 0)
    azimuth = equator if azimuth is None else azimuth
    if tilt > 5 and abs((azimuth - equator + 180) % 360 - 180) > 110:
        notes.append(
            f"The array faces away from the equator. Its azimuth runs clockwise from north, so "
            f"{equator} would face it."
        )
    weather = weather.mask(unknown).interpolate(limit_direction="both")
    sun = pvlib.solarposition.get_solarposition(
        weather.index, place["latitude"], place["longitude"]
    )
    angles = tilt, azimuth, sun.apparent_zenith, sun.azimuth
    light = pvlib.irradiance.get_total_irradiance(
        *angles,
        *(weather[name].clip(lower=0) for name in ("dni", "ghi", "dhi")),
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index),
        albedo=_ALBEDO,
        model="perez",
    ).fillna(0)
    through = (
        light.poa_direct * pvlib.iam.physical(pvlib.irradiance.aoi(*angles)) + light.poa_diffuse
    )
    cell_c = pvlib.temperature.noct_sam(
        light.poa_global, weather.temp_air, weather.wind_speed, _NOCT_C, _EFFICIENCY
    )
    dc_kw = (1 - losses) * pvlib.pvsystem.pvwatts_dc(through, cell_c, 1, _PER_KELVIN)
    ac_kw = pvlib.inverter.pvwatts(dc_kw.fillna(0), 1 / _DC_PER_AC / 0.96)
    clock_hours = place.get("TZ", round(place["longitude"] / 15))
    return pd.Series(np.maximum(ac_kw, 0), weather.index), clock_hours, notes


def _read(iotools: Any, text: str, kind: str) -> tuple[pd.DataFrame, dict[str, float]]:
    """Each row at the instant for which its light stands."""
    # PVGIS's values are of one instant in each hour, and by UTC whatever zone an EPW file names.
    stated = re.search(r"(?i)irradiance.time.offset[^:]*:\s*(-?[\d.]+)", text[:4000])
    offset = pd.Timedelta(hours=float(stated[1]) if stated else 0)
    if kind == "tmy3":
        weather, place = iotools.read_tmy3(io.StringIO(text), coerce_year=2001)
        return weather.set_axis(weather.index - _HALF_HOUR), place
    if kind == "epw":
        weather, place = iotools.read_epw(io.StringIO(text))
        ends = weather.index.tz_localize(None).tz_localize("UTC") + 2 * _HALF_HOUR
        return weather.set_axis(ends + offset if stated else weather.index + _HALF_HOUR), place
    weather, about = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), kind)
    return weather.set_axis(weather.index + offset), about["inputs"].get(
        "location", about["inputs"]
    )
