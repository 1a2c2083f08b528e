"""A sizing's new solar, as static generators behind their customers' meters.

`attach` adds the generators, and the controller sets their power at the start of each step. The
column `tou_solar` holds "token:number", with the plant's number in the plan.
"""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.grid.attached.batteries import KEY
from toustorage.grid.attached.plans import Plan
from toustorage.readers import nets
from toustorage.readers.nets import SOLAR


def add_generators(
    net: pandapowerNet, owners: pd.DataFrame, loads: pd.DataFrame, token: str, load_token: str
) -> None:
    """Add a generator for each owner. It is asymmetric if the owner's load is."""
    for plant, owner in enumerate(owners.itertuples()):
        load, name = loads.iloc[owner.site], str(owner.customer)
        if load.table == "load":
            table = "sgen"
            row = pp.create_sgen(net, load.bus, 0.0, name=name)
        else:
            table = "asymmetric_sgen"
            wye_or_delta = net.asymmetric_load.type[load.row]
            row = pp.create_asymmetric_sgen(net, load.bus, name=name, type=wye_or_delta)
        for column, text in (KEY, f"{load_token}:{owner.site}"), (SOLAR, f"{token}:{plant}"):
            net[table][column] = net[table].get(column, pd.Series(dtype=object)).astype(object)
            net[table].loc[row, column] = text


def set_power(net: pandapowerNet, plan: Plan, token: str, step: int) -> None:
    """Give this plan's generators their output in `step`."""
    if "solar.mw" not in plan:
        return
    for table in "sgen", "asymmetric_sgen":
        plants = _plant_numbers(net[table], token)
        if len(plants):
            by_phase_mw = plan["solar.mw"][plants] * plan["solar.per_kw"][step]
            p_mw = by_phase_mw.sum(axis=1, keepdims=True) if table == "sgen" else by_phase_mw
            net[table].loc[plants.index, nets.power_columns(table)] = np.asarray(p_mw)


def _plant_numbers(sgens: pd.DataFrame, token: str) -> pd.Series:
    """The number in the plan of each of this plan's generators, by its index in `sgens`."""
    if SOLAR not in sgens or not len(sgens):
        return pd.Series(dtype=int)
    parts = sgens[SOLAR].astype(str).str.rpartition(":")
    tokens, numbers = parts[0], parts[2]
    return numbers[tokens == token].astype(int)
