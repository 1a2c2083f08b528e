"""Which buses have supply, and what the net's tables draw from it as they stand."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import unsupplied_buses

from toustorage.arrays import Bools, Floats
from toustorage.readers import nets

_SWITCHED = ("bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen")


def supplied(net: pandapowerNet) -> Bools:
    """For each row of `net.bus`."""
    cut_off = net.bus.index.isin(unsupplied_buses(net))
    return np.asarray(net.bus.in_service.to_numpy(bool) & ~cut_off)


def switching(net: pandapowerNet) -> bytes:
    """Changes whenever `supplied` may, and is far quicker to work out."""
    states = [net[table]["in_service"] for table in _SWITCHED] + [net.switch["closed"]]
    return b"|".join(state.to_numpy(bool).tobytes() for state in states)


def is_live(net: pandapowerNet, rows: pd.DataFrame, buses: Bools) -> Bools:
    """Whether each of some elements is in service at a bus that has supply."""
    at = net.bus.index.get_indexer(rows["bus"].to_numpy())
    return np.asarray(rows["in_service"].to_numpy(bool) & buses[at])


def present_mw(net: pandapowerNet, table: str, buses: Bools) -> Floats:
    """What each row of a table of loads, generators or storage draws, over all its phases."""
    rows = net[table]
    if rows.empty:
        return np.zeros(0)
    mw = sum(rows[column].to_numpy(float) for column in nets.power_columns(table))
    mw = mw * rows["scaling"].to_numpy(float) * nets.SIGNS[table]
    return np.where(is_live(net, rows, buses), mw, 0)


def rarer_mw(net: pandapowerNet, buses: Bools) -> float:
    """What generators with a set voltage, motors, wards and shunts draw, at 1 pu."""
    formulas = {
        "gen": lambda gen: -gen.p_mw * gen.scaling * ~gen.slack.astype(bool),
        "motor": lambda m: m.pn_mech_mw * m.loading_percent / m.efficiency_percent * m.scaling,
        "ward": lambda ward: ward.ps_mw + ward.pz_mw,
        "xward": lambda ward: ward.ps_mw + ward.pz_mw,
        "shunt": lambda shunt: shunt.p_mw * shunt.step,
    }
    return float(
        sum(
            formula(net[table])[is_live(net, net[table], buses)].sum()  # type: ignore[no-untyped-call]
            for table, formula in formulas.items()
            if len(net[table])
        )
    )


def ignored_in_three_phases(net: pandapowerNet, handled_storage: pd.Index) -> list[str]:
    """The tables that have rows in service whose power `runpp_3ph` does not see."""
    tables = {name: net[name] for name in ("gen", "motor", "ward", "xward", "dcline")}
    tables["storage"] = net.storage.drop(handled_storage)
    return [f"net.{name}" for name, rows in tables.items() if rows.in_service.any()]


def is_three_phase(net: pandapowerNet) -> bool:
    return any(table.in_service.any() for table in (net.asymmetric_load, net.asymmetric_sgen))
