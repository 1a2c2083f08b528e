"""Modelling a fixed array's output under the weather of a file.

The model is PVWatts, for a standard module on a roof, with the defaults of its version 8. pvlib
does the physics.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.readers.solar.weather_files import Weather

# The parameters of the PVWatts model.
_INVERTER_EFFICIENCY = 0.96
_POWER_CHANGE_PER_KELVIN = -0.0037
_NOMINAL_CELL_TEMPERATURE_C = 49
_MODULE_EFFICIENCY = 0.19
_ALBEDO = 0.2

# An array that is turned further than this from the equator gets a note, since the user may have
# counted the azimuth from the south.
_MAX_USUAL_TURN_DEGREES = 110
# Up to this tilt an array is nearly flat, and its azimuth hardly matters.
_FLAT_TILT_DEGREES = 5


class FixedArray(NamedTuple):
    """How an array is mounted, in degrees, and the share of its output that is lost."""

    tilt: float
    azimuth: float | None  # clockwise from north; None to face the equator
    losses: float
    dc_ac_ratio: float  # the kW of modules for each kW of inverter


def output_kw(weather: Weather, array: FixedArray) -> tuple[pd.Series, list[str]]:
    """The AC power of each installed kW at the weather's instants, and notes."""
    notes = []
    equator_azimuth = 180 if weather.latitude >= 0 else 0
    azimuth = equator_azimuth if array.azimuth is None else array.azimuth
    turn_degrees = abs((azimuth - equator_azimuth + 180) % 360 - 180)
    if array.tilt > _FLAT_TILT_DEGREES and turn_degrees > _MAX_USUAL_TURN_DEGREES:
        notes.append(
            "The array faces away from the equator. Its azimuth runs clockwise from north, so "
            f"{equator_azimuth} would face it."
        )
    return _pvwatts_kw(weather, array._replace(azimuth=azimuth)), notes


def _pvwatts_kw(place: Weather, array: FixedArray) -> pd.Series:
    """The AC power of an array of 1 kW."""
    import pvlib

    weather = place.values
    sun = pvlib.solarposition.get_solarposition(weather.index, place.latitude, place.longitude)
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
    inverter_dc_limit_kw = 1 / array.dc_ac_ratio / _INVERTER_EFFICIENCY
    ac_kw = pvlib.inverter.pvwatts(dc_kw.fillna(0), inverter_dc_limit_kw)
    return pd.Series(np.maximum(ac_kw, 0), weather.index)
