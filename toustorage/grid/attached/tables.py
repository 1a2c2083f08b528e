"""The rows and `tou_` columns that `attach` adds to a net's tables, and that `detach` removes."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Ints
from toustorage.errors import first_few
from toustorage.grid.attached import migrations
from toustorage.grid.attached.batteries import CAPACITY, KEY
from toustorage.grid.attached.stand_ins import STAND_IN
from toustorage.grid.attached.state_texts import STATE, STATE_AT_PLAN
from toustorage.grid.placement import Placement
from toustorage.readers.nets import SIGNS, SOLAR

# Columns of the sizing that are summed over each load's buyers.
_SUMMED = ("capacity_kwh", "power_kw", "annual_net_saving")
_ADDED_COLUMNS = (
    KEY,
    STAND_IN,
    SOLAR,
    CAPACITY,
    STATE,
    STATE_AT_PLAN,
    *migrations.OLD_COLUMNS,
    *(f"tou_{name}" for name in ("customer", "batteries", "solar_kw", *_SUMMED)),
)
# Each table that can get new rows, with the column in which only those rows have a value.
_MARKS_OF_ADDED_ROWS = (
    ("storage", KEY),
    ("sgen", SOLAR),
    ("asymmetric_sgen", SOLAR),
    ("asymmetric_sgen", STAND_IN),
)


def annotate_loads(net: pandapowerNet, placed: Placement, is_buyer: Bools, token: str) -> None:
    """Write each load's `tou_` columns, and give its key to the elements behind its meter."""
    columns = _load_columns(placed, is_buyer, token)
    for table, loads in placed.loads.join(columns).groupby("table"):
        for name in columns:
            net[table][name] = loads[name].set_axis(loads.row)

    behind_meters = placed.generators.join(columns[KEY], on="load")
    for table, elements in behind_meters.groupby("table"):
        # Behind a whole bus's meter are loads too, whose table already has keys.
        keys = net[table].get(KEY, pd.Series(dtype=object)).dropna().to_dict()
        keys.update(zip(elements.row, elements[KEY], strict=True))
        net[table][KEY] = pd.Series(keys, dtype=object)


def _load_columns(placed: Placement, is_buyer: Bools, token: str) -> pd.DataFrame:
    members, loads = placed.members, placed.loads
    names = [*_SUMMED, "solar_kw"] if members.solar_kw.any() else [*_SUMMED]
    sums = members[names].mul(is_buyer, axis=0).groupby(members.site).sum(min_count=1)
    columns = sums.add_prefix("tou_").set_axis(loads.index)
    customer_texts = [
        first_few(customers) if isinstance(customers, list) else str(customers)
        for customers in loads.customers
    ]
    columns.insert(0, "tou_customer", customer_texts)
    columns["tou_batteries"] = np.bincount(members.site, is_buyer & (members.capacity_kwh > 0))
    columns[KEY] = [f"{token}:{site}" for site in range(len(loads))]
    return columns


def add_storage(net: pandapowerNet, owners: pd.DataFrame, loads: pd.DataFrame, token: str) -> Ints:
    """Add an empty battery at each owner's load, and return the index of the new rows."""
    index = np.array([], int)
    if len(owners):
        # Arrays, because `create_storages` may or may not align a Series by label.
        index = pp.create_storages(
            net,
            loads.bus.to_numpy()[owners.site],
            p_mw=0.0,
            max_e_mwh=owners.capacity_kwh.to_numpy() / 1e3,
            soc_percent=0.0,
            name=owners.customer.astype(str).to_numpy(),
        )
    keys = [f"{token}:{battery}" for battery in range(len(index))]
    earlier_keys = net.storage.get(KEY, pd.Series(dtype=object)).dropna().to_dict()
    net.storage[KEY] = pd.Series(earlier_keys | dict(zip(index, keys, strict=True)), dtype=object)
    return np.asarray(index)


def remove_rows_and_columns(net: pandapowerNet) -> None:
    """Remove the added elements with their results, and all `tou_` columns."""
    for table, mark in _MARKS_OF_ADDED_ROWS:
        if mark in net[table]:
            added_rows = net[table].index[net[table][mark].notna()]
            for name in table, f"res_{table}", f"res_{table}_3ph":
                net[name] = net[name].drop(index=added_rows, errors="ignore")
    for table in SIGNS:
        net[table] = net[table].drop(columns=list(_ADDED_COLUMNS), errors="ignore")
