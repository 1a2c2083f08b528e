"""The parts of a plan, which `attach` works out from a sizing and joins together.

Each `for_...` function returns the arrays of one part under their stored keys, which `plans.py`
lists. A part that does not apply is empty.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog
from toustorage.control.policy import Policy, for_customers
from toustorage.grid import supply
from toustorage.grid.attached import plans
from toustorage.grid.attached.plans import Plan
from toustorage.grid.placement import Placement
from toustorage.grid.sizings import Sizings
from toustorage.grid.volt_var import Curve
from toustorage.inputs.connection import CURTAIL_BELOW, EXPORT_KW
from toustorage.simulation.charging import UsualDay
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing
from toustorage.sizing import forecasts, new_solar
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.sizing import Sizing

# A forecast is checked against each customer's highest reading, but `attach` has no readings. The
# highest is taken to be so many times the peak of the customer's daily profile.
_PEAK_OVER_PROFILE = 3


def usual_day_on_feeder(
    net: pandapowerNet, sizings: Sizings, part: int, placed: Placement, has_battery: Bools
) -> UsualDay:
    """What the members at live loads draw and charge on a mean day, for the mode "valley"."""
    members = placed.members
    is_live = supply.is_live(net, placed.loads, supply.supplied(net))[members.site]
    load_scaling = placed.loads.scaling.to_numpy(float)[members.site]
    scale = np.where(members.listed, 1, load_scaling) * is_live
    capacity_kwh = np.where(has_battery & is_live, members.capacity_kwh, 0)
    return sizings.usual_day(part, members, scale, capacity_kwh)


def load_shares(sizings: Sizings, members: pd.DataFrame) -> Floats:
    """Each member's share of the power of its load, in proportion to mean import."""
    mean_import_kw = sizings.load_profiles.month_kw.mean(axis=0, dtype=float)[members.row]
    weights = pd.Series(mean_import_kw + 1e-12)  # so that members without any import share equally
    return np.asarray(weights / weights.groupby(members.site).transform("sum"))


def for_simulation(sizing: Sizing, policy: Policy, pricing: Pricing, limits: StepLimits) -> Plan:
    """The policy, the hardware, the calendar, the prices, the steps' times and the limits."""
    prices = np.transpose([pricing.timeline.price, pricing.timeline.export_price])
    description, hardware = catalog.description(policy), Hardware.of(sizing.battery)
    clock_times = pricing.times.tz_localize(None).to_numpy()
    return {
        **plans.flattened(description, policy.params, hardware, pricing.calendar, prices),
        "clock_minutes": clock_times.astype("datetime64[m]").astype(int),
        **{f"limits.{name}": kwh for name, kwh in limits._asdict().items() if kwh is not None},
    }


def for_batteries(
    net: pandapowerNet, placed: Placement, has_battery: Bools, shares: Floats, phase_shares: Floats
) -> Plan:
    """Each battery's load, its share of that load's power, and how the load is connected."""
    sites = placed.members.site.to_numpy()[has_battery]
    load_types = [net[load.table].type[load.row] for load in placed.loads.itertuples()]
    return {
        "site": sites,
        "share": shares[has_battery],
        "phases": phase_shares[sites],
        "delta": np.array(load_types, str)[sites] == "delta",
    }


def for_export_limits(sizing: Sizing, members: pd.DataFrame, shares: Floats) -> Plan:
    """The export limit of every member, since solar is curtailed with or without a battery."""
    if EXPORT_KW not in sizing.policy.params:
        return {}
    params = for_customers(sizing.policy, members.part_row.to_numpy()).params
    plan = {
        "caps.site": members.site.to_numpy(),
        "caps.share": shares,
        "caps.kw": params[EXPORT_KW],
    }
    if CURTAIL_BELOW in params:
        plan["caps.below_price"] = params[CURTAIL_BELOW]
    return plan


def for_solar(
    sizing: Sizing, pricing: Pricing, owners: pd.DataFrame, phase_shares: Floats
) -> tuple[Plan, list[str]]:
    """The yield of new solar and the size of each plant; and notes."""
    if not sizing.solar:
        return {}, []
    kwh_per_kw, notes = new_solar.per_kw(sizing.solar, pricing)
    rated_mw = phase_shares[owners.site] * owners.solar_kw.to_numpy()[:, None] / 1e3
    return {"solar.per_kw": kwh_per_kw * 60 / pricing.minutes, "solar.mw": rated_mw}, notes


def for_forecast(
    source: ForecastSource, sizings: Sizings, part: int, owner_rows: Ints, pricing: Pricing
) -> tuple[Plan, list[str]]:
    """The solar forecast for the batteries of these rows of one sizing; and notes."""
    sizing = sizings.parts[part]
    rows, column_of_battery = np.unique(owner_rows, return_inverse=True)
    forecast = forecasts.read(source, sizings.table.index, sizings.has_solar)
    peak_kw = np.abs(sizing.load_profiles.profile_kw[:, rows]).max(axis=0) * _PEAK_OVER_PROFILE
    peak_kwh = pd.Series(peak_kw * pricing.minutes / 60, sizing.table.index[rows])
    by_step = forecast.on(pricing, peak_kwh)
    notes = [*forecasts.missed_notes(sizing.forecast, forecast), *by_step.notes]
    if by_step.given_kwh is None:
        return {}, notes
    if forecast.names is None:  # one series serves all customers, and is stored only once
        column_of_battery = np.zeros_like(column_of_battery)
    column_count = column_of_battery.max(initial=0) + 1
    forecast_kwh = by_step.given_kwh.to_numpy()[:, :column_count]
    return {"forecast.kwh": forecast_kwh, "forecast.column": column_of_battery}, notes


def for_volt_var(curve: Curve | None, owners: pd.DataFrame, bus_kv: Floats) -> Plan:
    """The volt-var curve, and what each battery's inverter needs for it. `bus_kv` is by site."""
    if curve is None:
        return {}
    return {
        "vars.vm_pu": curve.vm_pu,
        "vars.share": curve.share,
        "vars.rating_mva": curve.ratings_mva(owners.power_kw.to_numpy()),
        "vars.voltage_factor": curve.voltage_factors(bus_kv[owners.site]),
    }
