"""Where a net's buses and branches lie, for drawing it."""

import json

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from toustorage.grid.flows import Flows

_ENDS = {
    "line": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "lv_bus"],
}


def branches(net: pandapowerNet, cases: dict[str, Flows]) -> pd.DataFrame:
    """Each line and transformer, with its ends and its highest loading in each case."""
    ends = np.concatenate([net[table][columns].to_numpy(int) for table, columns in _ENDS.items()])
    names = [f"{table} {i}" for table in _ENDS for i in net[table].index]
    table = pd.DataFrame(ends, names, ["from_bus", "to_bus"])
    for case, flows in cases.items():
        kinds = flows.line_loading_percent, flows.trafo_loading_percent
        table[f"max_loading_percent_{case}"] = np.concatenate(
            [np.fmax.reduce(one) for one in kinds]
        )
    return table


def positions(net: pandapowerNet) -> pd.DataFrame:
    """`x` and `y` by bus: the net's own coordinates, or else a tree that grows from the supply."""
    try:
        points = [json.loads(str(one))["coordinates"][:2] for one in net.bus["geo"]]
        own = pd.DataFrame(points, net.bus.index, ["x", "y"], float)
        if own.notna().all(axis=None) and own.nunique().min() > 1:
            return own
    except (KeyError, TypeError, ValueError):
        pass
    graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    found: dict[int, tuple[int, int]] = {}
    row = 0
    for root in [*net.ext_grid.bus, *net.bus.index]:
        if root in found:
            continue
        row += 1
        found[root], last = (0, -row), root
        # A branch goes on in its row, and each side branch starts a new one.
        for parent, bus in nx.dfs_edges(nx.bfs_tree(graph, root), root):
            row += parent != last
            found[bus], last = (found[parent][0] + 1, -row), bus
    return pd.DataFrame.from_dict(found, "index", float, ["x", "y"]).reindex(net.bus.index)
