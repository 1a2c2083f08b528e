"""Solar above a connection's limit, taken off the net's own rows for the length of a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.grid import supply
from toustorage.grid.attached.plans import Plan
from toustorage.inputs.connection import above
from toustorage.readers import nets


class Change(NamedTuple):
    table: str
    column: str
    before: pd.Series
    after: pd.Series


def spill_mw(plan: Plan, site: Ints, drawn_mw: Floats) -> Floats:
    """By meter: what its customers would have curtailed without batteries."""
    if "caps.site" not in plan:
        return np.zeros(len(site))
    caps = pd.DataFrame({name: plan[f"caps.{name}"] for name in ("site", "share", "kw")})
    own = caps.merge(pd.DataFrame({"site": site, "meter": np.arange(len(site))}))
    mw = above(-drawn_mw[own.meter] * own.share.to_numpy(), own.kw.to_numpy() / 1e3)
    return np.bincount(own.meter, mw, len(site)).astype(float)


def curtail(
    net: pandapowerNet, meter_of: dict[str, Ints], buses: Bools, mw: Floats
) -> list[Change]:
    """A meter's generators give less, each by the same share. What is left falls on its loads."""
    changes, mw = [], np.append(mw, 0)  # the last is for all that is behind no meter
    for table in sorted(meter_of, key=lambda table: "sgen" not in table):
        meter, fed_mw = meter_of[table] % len(mw), np.fmax(-supply.present_mw(net, table, buses), 0)
        all_mw = np.bincount(meter, fed_mw, len(mw))
        cut_mw = np.minimum(mw, all_mw)
        kept, mw = 1 - (cut_mw / np.maximum(all_mw, 1e-30))[meter] * (fed_mw > 0), mw - cut_mw
        for column in nets.power_columns(table) if (kept < 1).any() else ():
            before = net[table][column][kept < 1]
            changes.append(Change(table, column, before, before * kept[kept < 1]))
            net[table].loc[before.index, column] = changes[-1].after
    return changes


def restore(net: pandapowerNet, changes: Sequence[Change]) -> None:
    """Those values that nothing has written over since."""
    for table, column, before, after in changes:
        rows = after.index[net[table][column].reindex(after.index) == after]
        net[table].loc[rows, column] = before[rows]
