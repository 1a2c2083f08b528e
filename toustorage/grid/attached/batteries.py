"""One step of the attached batteries, read from a net's tables and written back to them."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import first_few, warn
from toustorage.grid import supply
from toustorage.grid.attached import curtailment, migrations
from toustorage.grid.attached.plans import Plan
from toustorage.grid.attached.stepper import STATE, STATE_AT_PLAN, Stepper
from toustorage.inputs.connection import spared
from toustorage.readers import nets
from toustorage.simulation.limits import StepLimits, passed

# On a battery, its load and that load's generators: text survives reindexing and merging.
KEY = "tou_key"
CAPACITY = "tou_max_e_mwh"  # at the last step
STAND_IN = "tou_stands_in"  # marks a row of `net.asymmetric_sgen` that carries a battery's power


class Links(NamedTuple):
    """Where our batteries are. The meters are those of the loads that have one."""

    storage: Ints  # positions in `net.storage`
    own: Ints  # in the plan
    meter: Ints  # of each battery, or -1 if its load is gone
    meter_of: dict[str, Ints]  # by table and row: the meter that it is behind, or -1
    site: Ints  # of each meter, in the plan; or -1 if it is another plan's


class Stepped(NamedTuple):
    over_kw: float  # by which a limit of the feeder is passed
    undecided: Bools  # who asked for NaN
    curtailed_mw: Floats  # by meter


def link(net: pandapowerNet, plan: Plan, token: str) -> Links:
    """A net merged with its own copy has each key twice, so a meter is a key at a bus."""

    def keyed(table: str) -> list[tuple[object, int]]:
        rows = net[table]
        return (
            list(zip(rows[KEY].tolist(), rows["bus"].tolist(), strict=True)) if KEY in rows else []
        )

    meters: dict[tuple[object, int], int] = {}
    meter_of = {}
    for table in "load", "asymmetric_load":
        found = [
            meters.setdefault(pair, len(meters)) if isinstance(pair[0], str) else -1
            for pair in keyed(table)
        ]
        meter_of[table] = np.array(found, int)
    anywhere = {key: meter for (key, _), meter in meters.items()}
    for table in "sgen", "asymmetric_sgen":
        found = [meters.get(pair, anywhere.get(pair[0], -1)) for pair in keyed(table)]
        meter_of[table] = np.array(found, int)
    ours = [
        (position, int(key.rpartition(":")[2]), bus)
        for position, (key, bus) in enumerate(keyed("storage"))
        if isinstance(key, str) and key.startswith(f"{token}:")
    ]
    rows = [(at, i, meters.get((f"{token}:{plan['site'][i]}", bus), -1)) for at, i, bus in ours]
    storage, own, meter = np.array(rows, int).reshape(-1, 3).T
    site = [
        int(end) if start == token else -1
        for start, _, end in (str(key).rpartition(":") for key, _ in meters)
    ]
    meter_of = {table: at for table, at in meter_of.items() if len(at)}
    return Links(storage, own, meter, meter_of, np.array(site, int))


def step(
    net: pandapowerNet,
    plan: Plan,
    stepper: Stepper,
    links: Links,
    buses: Bools,
    t: int,
    first: bool,
) -> Stepped:
    """Run step `t`."""
    storage, own, hours = net.storage, links.own, stepper.calendar.clock.hours
    drawn_mw = _metered_mw(net, links, buses)
    spill_mw = curtailment.spill_mw(plan, links.site, drawn_mw)
    keys = (f"limits.{name}" for name in StepLimits._fields)
    limits = StepLimits._make(plan[key][t] if key in plan else None for key in keys)
    others_kwh = (
        1e3 * hours * (_others_mw(net, links, buses) + spill_mw.sum()) if limits.couples else 0
    )

    def over_kw(kwh: float) -> float:
        return float(passed(limits, np.array(others_kwh + kwh)).max()) / hours

    if not len(own):
        return Stepped(over_kw(0), np.zeros(0, bool), spill_mw)

    def column(name: str, otherwise: float | Floats = np.nan) -> Floats:
        values = storage[name].to_numpy(float)[links.storage] if name in storage else np.nan
        return np.where(np.isnan(values), otherwise, values)

    max_e_mwh, scaling = column("max_e_mwh"), np.maximum(column("scaling", 1), 0)
    # The state of charge refers to the last step's capacity, which a user may have changed since.
    stored_kwh = 10 * column("soc_percent") * column(CAPACITY, max_e_mwh)
    stored_kwh = np.zeros(len(own)) if first else stored_kwh
    sites = stepper.sites(own, 1e3 * max_e_mwh)
    sites = sites._replace(
        reserve_kwh=np.clip(1e3 * column("min_e_mwh", 0), sites.reserve_kwh, sites.capacity_kwh),
        charge_kwh=scaling * np.clip(1e3 * hours * column("max_p_mw", np.inf), 0, sites.charge_kwh),
        discharge_kwh=scaling
        * np.clip(-1e3 * hours * column("min_p_mw", -np.inf), 0, sites.discharge_kwh),
    )
    live = supply.is_live(net, storage, buses)[links.storage] & (scaling > 0)
    net_kwh = 1e3 * hours * np.append(drawn_mw, np.nan)[links.meter] * plan["share"][own]
    net_kwh = np.where(live & stepper.calendar.priced[t], net_kwh, np.nan)

    texts = {
        name: [None] * len(own)
        if first or name not in storage
        else storage[name].to_numpy()[links.storage]
        for name in (STATE, STATE_AT_PLAN)
    }
    if not first and "base" in plan and not any(isinstance(text, str) for text in texts[STATE]):
        texts = migrations.texts(plan, storage.iloc[links.storage], stepper.start(sites, t), t)
    flow, changed = stepper.step(
        sites, own, texts, stored_kwh, net_kwh, limits.beside(others_kwh), t
    )
    written = {
        "p_mw": flow.battery_kwh.astype(float) / hours / 1e3 / np.where(scaling > 0, scaling, 1),
        "soc_percent": flow.stored_kwh / np.maximum(10 * max_e_mwh, 1e-12),
        CAPACITY: max_e_mwh,
        **(texts if stepper.policy.plan else {}),
        **changed,
    }
    for name, values in written.items():
        kind = object if name in texts else float
        whole = np.array(storage[name] if name in storage else np.full(len(storage), np.nan), kind)
        whole[links.storage] = values
        storage[name] = whole
    spared_kwh = spared(net_kwh, flow.battery_kwh, sites.max_export_kwh)
    spared_mw = np.bincount(links.meter + 1, spared_kwh, len(spill_mw) + 1)[1:] / hours / 1e3
    moved_kwh = (flow.battery_kwh - spared_kwh).sum(dtype=float)
    return Stepped(over_kw(moved_kwh), flow.undecided, np.maximum(spill_mw - spared_mw, 0))


def flowing_mw(net: pandapowerNet, links: Links) -> Floats:
    p_mw, scaling, live = (
        net.storage[name].to_numpy(float) for name in ("p_mw", "scaling", "in_service")
    )
    return np.asarray((p_mw * scaling * live)[links.storage])


def _metered_mw(net: pandapowerNet, links: Links, buses: Bools) -> Floats:
    """What each meter sees without its batteries. NaN if all its loads are out of service."""
    count = len(links.site) + 1  # the last takes all that is behind none
    mw, live = np.zeros((2, count))
    for table, meter in links.meter_of.items():
        mw += np.bincount(meter % count, supply.present_mw(net, table, buses), count)
        if table.endswith("load"):
            live += np.bincount(meter % count, net[table]["in_service"].to_numpy(float), count)
    return np.where(live > 0, mw, np.nan)[:-1]


def _others_mw(net: pandapowerNet, links: Links, buses: Bools) -> float:
    """What all but our batteries draw."""
    by_table = {table: supply.present_mw(net, table, buses) for table in nets.SIGNS}
    by_table["storage"][links.storage] = 0
    return float(sum(map(np.nansum, by_table.values())) + supply.rarer_mw(net, buses))


def stand_in(net: pandapowerNet, plan: Plan, links: Links, token: str) -> None:
    """Put the batteries' power on their customers' phases, as `runpp_3ph` ignores storage."""
    batteries = net.storage.iloc[links.storage]
    buses = batteries.bus.to_numpy()
    rows = stand_ins(net, token)
    if not np.array_equal(net.asymmetric_sgen.bus[rows], buses):
        net.asymmetric_sgen = net.asymmetric_sgen.drop(rows)
        delta = plan["delta"][links.own]
        rows = pd.Index([
            pp.create_asymmetric_sgen(net, bus, name=name, type="delta" if is_delta else "wye")
            for bus, name, is_delta in zip(buses, batteries["name"], delta, strict=True)
        ])  # fmt: skip
        net.asymmetric_sgen.loc[rows, STAND_IN] = token
        if ignored := supply.ignored_in_three_phases(net, net.storage.index[links.storage]):
            warn(
                [f"runpp_3ph ignores the net's own rows of {first_few(ignored)}. Make them loads."]
            )
        net._ppc0 = net._ppc1 = net._ppc2 = None  # what a time series recycles lacks the new rows
    for kind, column in ("p", "p_mw"), ("q", "q_mvar"):
        drawn = (batteries[column] * batteries.scaling * batteries.in_service).to_numpy(float)
        phases = nets.power_columns("asymmetric_sgen", kind)
        net.asymmetric_sgen.loc[rows, phases] = -drawn[:, None] * plan["phases"][links.own]


def stand_ins(net: pandapowerNet, token: str) -> pd.Index:
    rows = net.asymmetric_sgen
    return rows.index[rows[STAND_IN] == token] if STAND_IN in rows else rows.index[:0]
