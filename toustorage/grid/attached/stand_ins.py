"""Stand-ins, which carry the batteries' power in a three-phase power flow.

`runpp_3ph` ignores `net.storage`. So the controller gives each battery a row in
`net.asymmetric_sgen`, which has the battery's power on its customer's phases during a step, and no
power between steps.
"""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.errors import first_few, warn
from toustorage.grid import supply
from toustorage.grid.attached.batteries import KEY, Links
from toustorage.grid.attached.plans import Plan
from toustorage.readers.nets import power_columns

STAND_IN = "tou_stands_in"  # the column in which a stand-in has its plan's token


def write(net: pandapowerNet, plan: Plan, links: Links, token: str) -> None:
    """Copy the batteries' power to their stand-ins, which are made anew if they do not match."""
    batteries = net.storage.iloc[links.storage_rows]
    rows = _existing_rows(net, token)
    if not np.array_equal(net.asymmetric_sgen.bus[rows], batteries.bus.to_numpy()):
        net.asymmetric_sgen = net.asymmetric_sgen.drop(rows)
        rows = _create_rows(net, plan, links, token)
    phase_shares = plan["phases"][links.plan_rows]
    for kind, column in ("p", "p_mw"), ("q", "q_mvar"):
        drawn = (batteries[column] * batteries.scaling * batteries.in_service).to_numpy(float)
        phase_columns = power_columns("asymmetric_sgen", kind)
        net.asymmetric_sgen.loc[rows, phase_columns] = -drawn[:, None] * phase_shares


def clear(net: pandapowerNet, token: str) -> None:
    """Set the stand-ins' power to 0, or a balanced power flow would count the batteries twice."""
    rows = _existing_rows(net, token)
    if len(rows):
        columns = [*power_columns("asymmetric_sgen", "p"), *power_columns("asymmetric_sgen", "q")]
        net.asymmetric_sgen.loc[rows, columns] = 0.0


def _existing_rows(net: pandapowerNet, token: str) -> pd.Index:
    sgens = net.asymmetric_sgen
    return sgens.index[sgens[STAND_IN] == token] if STAND_IN in sgens else sgens.index[:0]


def _create_rows(net: pandapowerNet, plan: Plan, links: Links, token: str) -> pd.Index:
    batteries = net.storage.iloc[links.storage_rows]
    types = ["delta" if is_delta else "wye" for is_delta in plan["delta"][links.plan_rows]]
    rows = pd.Index(
        [
            pp.create_asymmetric_sgen(net, bus, name=name, type=kind)
            for bus, name, kind in zip(
                batteries.bus.to_numpy(), batteries["name"], types, strict=True
            )
        ]
    )
    net.asymmetric_sgen.loc[rows, STAND_IN] = token
    ignored = supply.ignored_in_three_phases(net, net.storage[KEY].dropna().index)
    if ignored:
        warn([f"runpp_3ph ignores the net's own rows of {first_few(ignored)}. Make them loads."])
    # The models that a time series recycles from step to step lack the new rows.
    net._ppc0 = net._ppc1 = net._ppc2 = None
    return rows
