"""One step of the attached batteries, read from a net's tables and written back to them."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import some, warn
from toustorage.grid import supply
from toustorage.grid.attached import older
from toustorage.grid.attached.plans import Plan
from toustorage.grid.attached.stepping import STATE, STATE_AT_PLAN, Stepper
from toustorage.readers import nets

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
    return Links(storage, own, meter, {table: at for table, at in meter_of.items() if len(at)})


def step(
    net: pandapowerNet,
    plan: Plan,
    stepper: Stepper,
    links: Links,
    buses: Bools,
    t: int,
    first: bool,
) -> tuple[float, Bools]:
    """Run step `t`. Returns by how many kW the feeder's limit is passed, and who asked for NaN."""
    storage, own, hours = net.storage, links.own, stepper.calendar.clock.hours
    room_kwh = None
    if np.isfinite(plan["allowed_kwh"]):
        room_kwh = plan["allowed_kwh"] - 1e3 * hours * _others_mw(net, links, buses)
    if not len(own):
        return -(room_kwh or 0) / hours, np.zeros(0, bool)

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
    net_kwh = 1e3 * hours * _metered_mw(net, links, buses) * plan["share"][own]
    net_kwh = np.where(live & stepper.calendar.priced[t], net_kwh, np.nan)

    texts = {
        name: [None] * len(own)
        if first or name not in storage
        else storage[name].to_numpy()[links.storage]
        for name in (STATE, STATE_AT_PLAN)
    }
    if not first and "base" in plan and not any(isinstance(text, str) for text in texts[STATE]):
        texts = older.texts(plan, storage.iloc[links.storage], stepper.start(sites, t), t)
    flow, changed = stepper.step(sites, texts, stored_kwh, net_kwh, room_kwh, t)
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
    over_kwh = 0 if room_kwh is None else flow.battery_kwh.sum(dtype=float) - room_kwh
    return float(over_kwh) / hours, flow.undecided


def _metered_mw(net: pandapowerNet, links: Links, buses: Bools) -> Floats:
    """What each battery's meter sees without it. NaN if its load is gone or out of service."""
    count = sum(map(len, links.meter_of.values())) + 1  # the last takes all that is behind none
    mw, live = np.zeros(count), np.zeros(count, bool)
    for table, meter in links.meter_of.items():
        mw += np.bincount(meter % count, supply.present_mw(net, table, buses), count)
        if table.endswith("load"):
            live[meter] = net[table]["in_service"].to_numpy(bool)
    return np.where(live[links.meter] & (links.meter >= 0), mw[links.meter], np.nan)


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
            warn([f"runpp_3ph ignores the net's own rows of {some(ignored)}. Make them loads."])
        net._ppc0 = net._ppc1 = net._ppc2 = None  # what a time series recycles lacks the new rows
    drawn_mw = (batteries.p_mw * batteries.scaling * batteries.in_service).to_numpy(float)
    phases = nets.power_columns("asymmetric_sgen")
    net.asymmetric_sgen.loc[rows, phases] = -drawn_mw[:, None] * plan["phases"][links.own]


def stand_ins(net: pandapowerNet, token: str) -> pd.Index:
    rows = net.asymmetric_sgen
    return rows.index[rows[STAND_IN] == token] if STAND_IN in rows else rows.index[:0]
