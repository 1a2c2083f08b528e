"""Finding the attached batteries and their meters in a net's tables.

A user may reindex, merge or delete rows between two steps. So `attach` marks rows with a text key,
and the controller finds the rows afresh by their keys. The key of a battery is "token:number", with
the battery's number in the plan. A load, and each element behind its meter, has "token:site".
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Ints
from toustorage.grid.attached.plans import Plan

KEY = "tou_key"
CAPACITY = "tou_max_e_mwh"  # in `net.storage`: the capacity at the last step
_KeyAtBus: TypeAlias = tuple[object, int]  # a row without a key has NaN or None in its place


class Links(NamedTuple):
    """Where one plan's batteries are in the net. Each load with a key has a numbered meter."""

    storage_rows: Ints  # by battery: its position in `net.storage`
    plan_rows: Ints  # by battery: its number in the plan
    battery_meters: Ints  # by battery: its meter, or -1 if its load is gone
    meters_by_table: dict[str, Ints]  # by table and row: the meter that the row is behind, or -1
    meter_sites: Ints  # by meter: its site in the plan, or -1 if it belongs to another plan


def find_links(net: pandapowerNet, plan: Plan, token: str, load_token: str) -> Links:
    """Find the batteries of the plan with this token, and the meter of each.

    `load_token` is the token in the keys of the loads.
    """
    # A net merged with its own copy has each key twice, so a meter is a key at a bus.
    meters: dict[_KeyAtBus, int] = {}
    meters_by_table = {}
    for table in "load", "asymmetric_load":
        meters_by_table[table] = [
            meters.setdefault((key, bus), len(meters)) if isinstance(key, str) else -1
            for key, bus in _keys_at_buses(net, table)
        ]
    # A generator may be at another bus than its load.
    meter_at_any_bus = {key: meter for (key, _), meter in meters.items()}
    for table in "sgen", "asymmetric_sgen":
        meters_by_table[table] = [
            meters.get((key, bus), meter_at_any_bus.get(key, -1))
            for key, bus in _keys_at_buses(net, table)
        ]

    storage_rows, plan_rows, battery_meters = [], [], []
    for storage_row, (key, bus) in enumerate(_keys_at_buses(net, "storage")):
        plan_row = _number_in(key, token)
        if plan_row >= 0:
            storage_rows.append(storage_row)
            plan_rows.append(plan_row)
            battery_meters.append(meters.get((f"{load_token}:{plan['site'][plan_row]}", bus), -1))
    return Links(
        storage_rows=np.array(storage_rows, int),
        plan_rows=np.array(plan_rows, int),
        battery_meters=np.array(battery_meters, int),
        meters_by_table={
            table: np.array(row_meters, int)
            for table, row_meters in meters_by_table.items()
            if row_meters
        },
        meter_sites=np.array([_number_in(key, load_token) for key, _ in meters], int),
    )


def _keys_at_buses(net: pandapowerNet, table: str) -> list[_KeyAtBus]:
    rows = net[table]
    if KEY not in rows:
        return []
    return list(zip(rows[KEY].tolist(), rows["bus"].tolist(), strict=True))


def _number_in(key: object, token: str) -> int:
    """The number in a key "token:number", or -1 for anything else."""
    key_token, _, number = str(key).rpartition(":")
    return int(number) if key_token == token else -1


def flowing_mw(net: pandapowerNet, storage_rows: Ints) -> Floats:
    """What each battery draws in a power flow, according to `net.storage`."""
    p_mw, scaling, in_service = (
        net.storage[name].to_numpy(float) for name in ("p_mw", "scaling", "in_service")
    )
    return np.asarray((p_mw * scaling * in_service)[storage_rows])
