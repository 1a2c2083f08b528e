"""Says where a net's buses and branches lie.

A `Study` keeps these two tables, so that the report can draw the feeder without the net.
"""

import json

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from toustorage.grid.powerflow.limits import Extremes

# In the order of the columns of `Flows`.
_END_COLUMNS = {
    "line": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "lv_bus"],
}


def branches(net: pandapowerNet, extremes_by_case: dict[str, Extremes]) -> pd.DataFrame:
    """Each line and transformer, with its two buses and its highest loading in each case."""
    end_buses = [net[table][columns].to_numpy(int) for table, columns in _END_COLUMNS.items()]
    names = [f"{table} {row}" for table in _END_COLUMNS for row in net[table].index]
    branch_table = pd.DataFrame(np.concatenate(end_buses), names, ["from_bus", "to_bus"])
    for case, extremes in extremes_by_case.items():
        by_figure = extremes.by_figure
        branch_table[f"max_loading_percent_{case}"] = np.concatenate(
            [by_figure[f"max_{kind}_loading_percent"].value for kind in ("line", "trafo")]
        )
    return branch_table


def bus_positions(net: pandapowerNet) -> pd.DataFrame:
    """`x` and `y` by bus: the net's own coordinates, or else a tree that grows from the supply."""
    coordinates = _geo_coordinates(net)
    return _tree_layout(net) if coordinates is None else coordinates


def _geo_coordinates(net: pandapowerNet) -> pd.DataFrame | None:
    """The coordinates in `net.bus.geo`, if every bus has some and they vary in both x and y."""
    try:
        points = [json.loads(str(geojson))["coordinates"][:2] for geojson in net.bus["geo"]]
        coordinates = pd.DataFrame(points, net.bus.index, ["x", "y"], dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    is_usable = coordinates.notna().all(axis=None) and coordinates.nunique().min() > 1
    return coordinates if is_usable else None


def _tree_layout(net: pandapowerNet) -> pd.DataFrame:
    """`x` counts the branches from the supply. Each side branch and island starts a lower row."""
    graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    position_by_bus: dict[int, tuple[int, int]] = {}
    y = 0
    for root in [*net.ext_grid.bus, *net.bus.index]:
        if root in position_by_bus:
            continue
        y -= 1
        position_by_bus[root] = 0, y
        previous_bus = root
        for parent, bus in nx.dfs_edges(nx.bfs_tree(graph, root), root):
            if parent != previous_bus:
                y -= 1
            parent_x, _ = position_by_bus[parent]
            position_by_bus[bus] = parent_x + 1, y
            previous_bus = bus
    positions = pd.DataFrame.from_dict(position_by_bus, "index", dtype=float, columns=["x", "y"])
    return positions.reindex(net.bus.index)
