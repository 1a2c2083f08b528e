"""Putting sized batteries into a pandapower net, and taking them out again."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog
from toustorage.control.policy import for_customers
from toustorage.errors import first_few, warn
from toustorage.grid import placement, supply
from toustorage.grid.attached import migrations, plans, solar
from toustorage.grid.attached.batteries import CAPACITY, KEY, STAND_IN
from toustorage.grid.attached.stepper import STATE, STATE_AT_PLAN
from toustorage.grid.controller import FleetController
from toustorage.grid.placement import Loads, Placement
from toustorage.grid.volt_var import VoltVar
from toustorage.grid.volt_var import curve as volt_var_curve
from toustorage.inputs.connection import EXPORT_KW
from toustorage.readers import nets
from toustorage.readers.nets import SIGNS, SOLAR, Label
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing
from toustorage.sizing import forecasts, new_solar
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.sizing import Sizing, usual_day
from toustorage.tariffs.calendars import steps_of

_PEAKS_ABOVE_USUAL = 3  # a customer's highest reading, over the highest of their mean day
_SUMS = ("capacity_kwh", "power_kw", "annual_net_saving")
_COLUMNS = (
    KEY,
    STAND_IN,
    SOLAR,
    CAPACITY,
    STATE,
    STATE_AT_PLAN,
    *migrations.COLUMNS,
    *(f"tou_{name}" for name in ("customer", "batteries", "solar_kw", *_SUMS)),
)


class Attachment(NamedTuple):
    """Who was matched to whom."""

    customers: pd.Series
    """By index of load: its customer, or the list of them."""
    storage: pd.Series
    """The index of each battery in `net.storage`, by index of load."""
    unmatched_loads: list[Label]
    unmatched_customers: list[Hashable]


def attach(
    net: pandapowerNet,
    sizing: Sizing,
    times: pd.DatetimeIndex,
    loads: Loads | None = None,
    *,
    charging: str = "immediate",
    generators: Mapping[Label, Label] | None = None,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    volt_var: VoltVar = None,
    forecast: ForecastSource = None,
    adoption: float = 1.0,
    order: str = "payback",
    seed: int = 0,
) -> Attachment:
    """Annotate the loads, and add a storage row for each battery and one controller for them all.

    times: the start of each time step of the coming `run_timeseries`.
    loads: by index of load, a customer or a list of them. Without it, loads are matched by name.
        A load's power is shared among its customers in proportion to their mean import.
    generators: by index of sgen, the load whose meter it is behind. Batteries there answer the
        load's power less the generators'.
    The other arguments are those of `impact`.

    Batteries start empty. Any solar of the sizing is added as generators.
    What an earlier call added is replaced.
    """
    placed = placement.place(net, sizing, loads, generators)
    members, (times, minutes) = placed.members, steps_of(times)
    buyers = placement.buyers(members, order, seed)
    buys = members.index.isin(buyers[: placement.how_many(adoption, len(buyers))])
    bought, sunny = (
        buys & (members.capacity_kwh > 0).to_numpy(),
        members[buys & (members.solar_kw > 0)],
    )
    owners, rows = members[bought], members.row.to_numpy()
    live = supply.is_live(net, placed.loads, supply.supplied(net))[members.site]
    scale = np.where(members.listed, 1, placed.loads.scaling.to_numpy(float)[members.site]) * live
    usual = usual_day(sizing, rows, scale, np.where(bought & live, members.capacity_kwh, 0))
    pricing = Pricing(sizing.tariff, times, minutes, charging, usual)
    policy = for_customers(catalog.installed(sizing.policy), rows[bought])
    phases, notes = placement.phase_shares(net, placed.loads)
    types = np.array([net[one.table].type[one.row] for one in placed.loads.itertuples()], str)
    prices, hardware = (
        np.transpose([pricing.line.price, pricing.line.export_price]),
        Hardware.of(sizing.battery),
    )
    asked = FeederLimits(feeder_limit_kw, reverse_limit_kw, dim_kw)
    (limits, more), shares = (
        asked.on(times, minutes, sizing.tariff.timezone),
        _shares(sizing, members),
    )
    plan = {
        **plans.flattened(
            catalog.description(policy), policy.params, hardware, pricing.calendar, prices
        ),
        "clock_minutes": times.tz_localize(None).to_numpy().astype("datetime64[m]").astype(int),
        **{f"limits.{name}": kwh for name, kwh in limits._asdict().items() if kwh is not None},
        "site": owners.site.to_numpy(),
        "share": shares[bought],
        "phases": phases[owners.site],
        "delta": types[owners.site] == "delta",
    }
    if EXPORT_KW in sizing.policy.params:  # of every customer, with a battery or not
        kw = sizing.policy.params[EXPORT_KW][rows]
        plan |= {"caps.site": members.site.to_numpy(), "caps.share": shares, "caps.kw": kw}
    if sizing.solar:
        per_kw, own = new_solar.per_kw(sizing.solar, pricing)
        mw, more = phases[sunny.site] * sunny.solar_kw.to_numpy()[:, None] / 1e3, [*more, *own]
        plan |= {"solar.per_kw": per_kw * 60 / minutes, "solar.mw": mw}
    expected, own = _forecast(forecast, sizing, rows[bought], pricing)
    plan, more = plan | expected, more + own
    if curve := volt_var_curve(volt_var):
        mva = curve.ratings_mva(owners.power_kw.to_numpy())
        plan |= {"vars.vm_pu": curve.vm_pu, "vars.share": curve.share, "vars.rating_mva": mva}
    notes += [*more, *(one for one in pricing.notes if one not in sizing.notes)]
    lone_loads, lone_customers = placement.unmatched(net, sizing, placed)
    if lone_loads:
        notes.append(f"Loads without a customer, left as they are: {first_few(lone_loads)}.")
    if lone_customers:
        notes.append(f"Customers without a load, left out: {first_few(lone_customers)}.")
    if len(shared := members.load[members.site.duplicated()].unique()):
        notes.append(
            f"The power of loads {first_few(shared)} is shared among their customers in proportion to "
            "their mean import. `impact` gives each battery its own customer's readings."
        )
    if len(late := placed.generators.index[nets.steered(net, placed.generators)]):
        notes.append(
            f"A controller sets generators {first_few(late)} after the batteries have acted, so those "
            "answer the step before. Drive their p_mw with a ConstControl."
        )
    notes += placement.scaling_notes(placed.loads)
    warn(notes + placement.generator_notes(net, placed, "the battery does not see them"))

    detach(net)
    token = plans.store(net, plan)
    _annotate(net, placed, buys, token)
    solar.add(net, sunny, placed.loads, token)
    added = _add_storage(net, owners, placed.loads.bus.to_numpy()[owners.site], token)
    FleetController(net, token, len(times), policy, follows_voltage=bool(curve))
    storage = pd.Series(added, placed.loads.index[owners.site])
    return Attachment(
        placed.loads.customers.rename("customer"), storage, lone_loads, lone_customers
    )


def detach(net: pandapowerNet) -> None:
    """Remove all that `attach` added. The net then opens where toustorage is not installed."""
    marks = ("storage", KEY), ("sgen", SOLAR), ("asymmetric_sgen", SOLAR)
    for table, mark in *marks, ("asymmetric_sgen", STAND_IN):
        if mark in net[table]:
            ours = net[table].index[net[table][mark].notna()]
            for name in table, f"res_{table}", f"res_{table}_3ph":
                net[name] = net[name].drop(index=ours, errors="ignore")
    for table in SIGNS:
        net[table] = net[table].drop(columns=list(_COLUMNS), errors="ignore")
    net.pop(plans.TABLE, None)
    controllers = net.controller.object[
        [isinstance(one, FleetController) for one in net.controller.object]
    ]
    net.controller = net.controller.drop(index=controllers.index)
    if net.controller.empty and any(one.adds_name_column for one in controllers):
        net.controller = net.controller.drop(columns="name")


def _forecast(
    given: ForecastSource, sizing: Sizing, rows: Ints, pricing: Pricing
) -> tuple[plans.Plan, list[str]]:
    """For the batteries of these rows of the sizing; and notes."""
    own, column = np.unique(rows, return_inverse=True)
    forecast = forecasts.read(given, sizing.table.index, bool(sizing.solar))
    usual_kw = np.abs(sizing.load_profiles.profile_kw[:, own]).max(axis=0) * _PEAKS_ABOVE_USUAL
    laid = forecast.on(pricing, pd.Series(usual_kw * pricing.minutes / 60, sizing.table.index[own]))
    notes = [*forecasts.missed_notes(sizing.forecast, forecast), *laid.notes]
    if laid.given_kwh is None:
        return {}, notes
    kwh, column = laid.given_kwh.to_numpy(), column * (forecast.names is not None)
    return {"forecast.kwh": kwh[:, : column.max(initial=0) + 1], "forecast.column": column}, notes


def _shares(sizing: Sizing, members: pd.DataFrame) -> Floats:
    mean_kw = pd.Series(
        sizing.load_profiles.month_kw.mean(axis=0, dtype=float)[members.row] + 1e-12
    )
    return np.asarray(mean_kw / mean_kw.groupby(members.site).transform("sum"))


def _annotate(net: pandapowerNet, placed: Placement, bought: Bools, token: str) -> None:
    members, loads = placed.members, placed.loads
    names = [*_SUMS, *["solar_kw"] * bool(members.solar_kw.any())]
    sums = members[names].mul(bought, axis=0).groupby(members.site).sum(min_count=1)
    columns = sums.add_prefix("tou_").set_axis(loads.index)
    columns.insert(0, "tou_customer", [
        first_few(who) if isinstance(who, list) else str(who) for who in loads.customers
    ])  # fmt: skip
    columns["tou_batteries"] = np.bincount(members.site, bought & (members.capacity_kwh > 0))
    columns[KEY] = [f"{token}:{site}" for site in range(len(loads))]
    behind = placed.generators.join(columns[KEY], on="load")
    for table, own in loads.join(columns).groupby("table"):
        for name in columns:
            net[table][name] = own[name].set_axis(own.row)
    for table, own in behind.groupby("table"):
        keys = net[table].get(KEY, pd.Series(dtype=object)).dropna().to_dict()
        net[table][KEY] = pd.Series(keys | dict(zip(own.row, own[KEY], strict=True)), dtype=object)


def _add_storage(net: pandapowerNet, owners: pd.DataFrame, buses: Ints, token: str) -> Ints:
    added = np.array([], int)
    if len(owners):
        # Arrays, because `create_storages` may or may not align a Series by label.
        added = pp.create_storages(
            net,
            buses,
            p_mw=0.0,
            max_e_mwh=owners.capacity_kwh.to_numpy() / 1e3,
            soc_percent=0.0,
            name=owners.customer.astype(str).to_numpy(),
        )
    net.storage[KEY] = pd.Series([f"{token}:{i}" for i in range(len(added))], added, object)
    return np.asarray(added)
