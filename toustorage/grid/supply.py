"""Which buses have supply, and what the net's elements draw according to its tables.

Both the attached controller and a feeder study need these figures before any power flow has run.
An element is *live* if it is in service at a bus that has supply. Power that is drawn is positive.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import unsupplied_buses

from toustorage.arrays import Bools, Floats
from toustorage.readers import nets

# Taking a row of one of these tables out of service can cut a bus off.
_TABLES_THAT_SUPPLY = ("bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen")
# For each table of rarer elements: the MW that its rows draw at a voltage of 1 pu.
_DRAWN_MW: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "gen": lambda gen: -gen.p_mw * gen.scaling * ~gen.slack.astype(bool),
    "motor": lambda motor: (
        motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    ),
    "ward": lambda ward: ward.ps_mw + ward.pz_mw,
    "xward": lambda ward: ward.ps_mw + ward.pz_mw,
    "shunt": lambda shunt: shunt.p_mw * shunt.step,
}


def supplied(net: pandapowerNet) -> Bools:
    """Whether each row of `net.bus` is in service and has supply."""
    is_cut_off = net.bus.index.isin(unsupplied_buses(net))
    return np.asarray(net.bus.in_service.to_numpy(bool) & ~is_cut_off)


def switching_state(net: pandapowerNet) -> bytes:
    """A value that changes whenever `supplied` may change, and is far quicker to work out."""
    states = [net[table]["in_service"] for table in _TABLES_THAT_SUPPLY] + [net.switch["closed"]]
    return b"|".join(state.to_numpy(bool).tobytes() for state in states)


def is_live(net: pandapowerNet, elements: pd.DataFrame, is_supplied: Bools) -> Bools:
    """Whether each of these elements is live. `is_supplied` is the result of `supplied`."""
    bus_rows = net.bus.index.get_indexer(elements["bus"].to_numpy())
    return np.asarray(elements["in_service"].to_numpy(bool) & is_supplied[bus_rows])


def present_mw(net: pandapowerNet, table: str, is_supplied: Bools) -> Floats:
    """What each row of a table of loads, static generators or storage draws, over all phases."""
    elements = net[table]
    if elements.empty:
        return np.zeros(0)
    p_mw = sum(elements[column].to_numpy(float) for column in nets.power_columns(table))
    drawn_mw = p_mw * elements["scaling"].to_numpy(float) * nets.SIGNS[table]
    return np.where(is_live(net, elements, is_supplied), drawn_mw, 0)


def other_elements_mw(net: pandapowerNet, is_supplied: Bools) -> float:
    """What generators with a set voltage, motors, wards and shunts draw together, at 1 pu."""
    total_mw = 0.0
    for table, drawn_mw in _DRAWN_MW.items():
        elements = net[table]
        if len(elements):
            total_mw += drawn_mw(elements)[is_live(net, elements, is_supplied)].sum()
    return float(total_mw)


def ignored_in_three_phases(net: pandapowerNet, handled_storage: pd.Index) -> list[str]:
    """The tables with rows in service whose power `runpp_3ph` does not see.

    `handled_storage` names the rows of `net.storage` that the caller accounts for in another way.
    """
    tables = {name: net[name] for name in ("gen", "motor", "ward", "xward", "dcline")}
    tables["storage"] = net.storage.drop(handled_storage)
    return [f"net.{name}" for name, elements in tables.items() if elements.in_service.any()]


def is_three_phase(net: pandapowerNet) -> bool:
    """Whether the net has an asymmetric element in service, and so needs `runpp_3ph`."""
    return any(table.in_service.any() for table in (net.asymmetric_load, net.asymmetric_sgen))
