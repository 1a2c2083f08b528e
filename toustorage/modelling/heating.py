"""What a heat pump draws: the heat that the outside temperature calls for, over its efficiency.

demandlib's BDEW profile gives the heat by hour. `HeatPumps` documents the model.
"""

import warnings

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.meters import resampled_kwh
from toustorage.modelling.car_charging import DeviceEnergy
from toustorage.readers.temperatures import AirTemperature
from toustorage.sizing.accounts import YEAR_HOURS

# A detached house of the German stock as a whole, in a place that is not windy.
_BUILDING = {"shlp_type": "EFH", "building_class": 11, "wind_class": 0}
# The profile is defined between these daily temperatures.
_COLDEST_C, _WARMEST_C = -20, 39
# The profile weighs in the three days before each day.
_LEAD_HOURS = 3 * 24
# Temperatures for fewer days than this do not show how cold their year is. A temperate year then
# stands in: its mean, its seasonal swing, and the swing and length of its warm and cold spells.
_DAYS_FOR_A_YEAR = 350
_REFERENCE_MEAN_C, _REFERENCE_SEASON_K = 9.5, 9
_REFERENCE_SPELL_K, _REFERENCE_SPELL_DAYS = 4.5, 13

_RADIATOR_AT_ZERO_C, _LEAST_LIFT_K = 40, 15
_COP_COEFFICIENTS = 0.000464, -0.0941, 6.08  # of the squared lift, the lift, and 1
_COP_IN_THE_FIELD = 0.85  # against the laboratory
# Heat that dimming holds back is made up within so many hours, or else it is gone.
_CATCH_UP_HOURS = 24


def electricity_kwh(
    air: AirTemperature, annual_heat_kwh: float, clock_times: pd.DatetimeIndex, minutes: int
) -> tuple[Floats, list[str]]:
    """By step: what one heat pump draws. Notes are returned too."""
    notes = []
    reference_c = air.whole_c.to_numpy()
    if len(reference_c) < 24 * _DAYS_FOR_A_YEAR:
        reference_c = _reference_year_c()
        notes.append(
            "The temperatures cover less than a year, so annual_heat_kwh was taken as the heat of "
            f"a year with a mean of {_REFERENCE_MEAN_C:g} degrees Celsius."
        )
    else:
        notes.append(
            f"annual_heat_kwh was taken as the heat of the given year, whose mean is "
            f"{reference_c.mean():.1f} degrees Celsius. For a colder year than usual, raise it too."
        )
    # One call scales the reference and the wanted hours alike.
    wanted_c = air.wanted_c.to_numpy()
    lead_c = np.resize(wanted_c[:24], _LEAD_HOURS)
    heat = _heat_profile(np.concatenate([reference_c, lead_c, wanted_c]))
    kwh_per_unit = annual_heat_kwh / (heat[: len(reference_c)].mean() * YEAR_HOURS)
    hourly_kwh = kwh_per_unit * heat[-len(wanted_c) :] / _cop(wanted_c)
    by_hour = pd.DataFrame(hourly_kwh, air.wanted_c.index)
    return resampled_kwh(by_hour, 60, clock_times, minutes)[:, 0].astype(float), notes


def _heat_profile(air_c: Floats) -> Floats:
    """The heat by hour, in no particular unit, for whole days of hourly temperatures."""
    from demandlib.bdew import HeatBuilding

    hours = pd.date_range("2001", periods=len(air_c), freq="h")  # a home's profile has no weekdays
    temperature = pd.Series(np.clip(air_c, _COLDEST_C, _WARMEST_C), hours)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        building = HeatBuilding(hours, temperature=temperature, annual_heat_demand=1, **_BUILDING)
        return np.asarray(building.get_bdew_profile(), float)


def _reference_year_c() -> Floats:
    days = np.arange(YEAR_HOURS) / 24
    season_k = _REFERENCE_SEASON_K * np.cos(2 * np.pi * days / 365)
    spell_k = _REFERENCE_SPELL_K * np.sin(2 * np.pi * days / _REFERENCE_SPELL_DAYS)
    return np.asarray(_REFERENCE_MEAN_C - season_k + spell_k)


def _cop(air_c: Floats) -> Floats:
    """The coefficient of performance, which is the heat for each kWh of electricity."""
    radiator_c = _RADIATOR_AT_ZERO_C - air_c
    lift_k = np.maximum(radiator_c - air_c, _LEAST_LIFT_K)
    return np.maximum(_COP_IN_THE_FIELD * np.polyval(_COP_COEFFICIENTS, lift_k), 1)


def dimmed(
    wanted_kwh: Floats, dim_kwh: Floats | None, step_hours: float, owner_count: int
) -> DeviceEnergy:
    """So many heat pumps under a limit. They catch up at the highest power that they ever need."""
    drawn_kwh = wanted_kwh
    if dim_kwh is not None and (wanted_kwh > dim_kwh).any():
        most_kwh = np.minimum(dim_kwh, wanted_kwh.max())
        catch_up_steps = max(round(_CATCH_UP_HOURS / step_hours), 1)
        recent_kwh = pd.Series(wanted_kwh).rolling(catch_up_steps, min_periods=1).sum()
        drawn_kwh, owed_kwh = np.empty(len(wanted_kwh)), 0.0
        for step, (wanted, most, recent) in enumerate(
            np.transpose([wanted_kwh, most_kwh, recent_kwh]).tolist()
        ):
            drawn_kwh[step] = min(owed_kwh + wanted, most)
            owed_kwh = min(owed_kwh + wanted - drawn_kwh[step], recent)
    return DeviceEnergy(
        kwh=np.repeat(drawn_kwh[:, None], owner_count, axis=1),
        late_kwh=np.full(owner_count, np.maximum(drawn_kwh - wanted_kwh, 0).sum()),
        unserved_kwh=np.full(owner_count, max((wanted_kwh - drawn_kwh).sum(), 0)),
    )
