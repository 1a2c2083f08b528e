"""A sizing's new solar, as generators behind their customers' meters."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.grid.attached.batteries import KEY
from toustorage.grid.attached.plans import Plan
from toustorage.readers import nets
from toustorage.readers.nets import SOLAR

_TABLES = "sgen", "asymmetric_sgen"


def add(net: pandapowerNet, owners: pd.DataFrame, loads: pd.DataFrame, token: str) -> None:
    """A row for each owner, on the phases of their load."""
    for i, one in enumerate(owners.itertuples()):
        load, name = loads.iloc[one.site], str(one.customer)
        if (table := load.table.replace("load", "sgen")) == "sgen":
            row = pp.create_sgen(net, load.bus, 0.0, name=name)
        else:
            kind = net.asymmetric_load.type[load.row]
            row = pp.create_asymmetric_sgen(net, load.bus, name=name, type=kind)
        for column, text in (KEY, f"{token}:{one.site}"), (SOLAR, f"{token}:{i}"):
            net[table][column] = net[table].get(column, pd.Series(dtype=object)).astype(object)
            net[table].loc[row, column] = text


def shine(net: pandapowerNet, plan: Plan, token: str, t: int) -> None:
    """Set their power for step `t`."""
    for table in (one for one in _TABLES if "solar.mw" in plan and SOLAR in net[one]):
        marks = net[table][SOLAR].astype(str).str.rpartition(":")
        if len(marks) and len(own := marks[2][marks[0] == token].astype(int)):
            mw = plan["solar.mw"][own] * plan["solar.per_kw"][t]
            by_column = mw.sum(axis=1, keepdims=True) if table == "sgen" else mw
            net[table].loc[own.index, nets.power_columns(table)] = np.asarray(by_column)
