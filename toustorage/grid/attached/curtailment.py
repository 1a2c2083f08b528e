"""Curtailing solar above a connection's export limit, for the length of one step.

The solar is in the user's own rows: in generators, or in a load with a negative power. The
controller lowers those rows before the power flow, and restores them after the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.grid import supply
from toustorage.grid.attached.plans import Plan
from toustorage.inputs.connection import CURTAIL_BELOW, EXPORT_KW, above, export_kwh
from toustorage.readers import nets


class CurtailedColumn(NamedTuple):
    """The cells of one column that `curtail` has changed, with their old and new values."""

    table: str
    column: str
    before: pd.Series
    after: pd.Series


def excess_mw(plan: Plan, meter_sites: Ints, metered_mw: Floats, step: int) -> Floats:
    """By meter: the export above its customers' limits, which only a battery could still use."""
    meter_count = len(meter_sites)
    if "caps.site" not in plan:
        return np.zeros(meter_count)
    customers = pd.DataFrame({name: plan[f"caps.{name}"] for name in ("site", "share", "kw")})
    if "caps.below_price" in plan and plan["calendar.priced"][step]:
        _, export_price = plan["prices"][step]
        limits = {EXPORT_KW: plan["caps.kw"], CURTAIL_BELOW: plan["caps.below_price"]}
        customers["kw"] = export_kwh(limits, 1, export_price)  # the kWh of an hour are kW
    meters = pd.DataFrame({"site": meter_sites, "meter": np.arange(meter_count)})
    customers = customers.merge(meters)
    export_mw = -metered_mw[customers.meter] * customers.share.to_numpy()
    above_limit_mw = above(export_mw, customers.kw.to_numpy() / 1e3)
    return np.bincount(customers.meter, above_limit_mw, meter_count).astype(float)


def curtail(
    net: pandapowerNet, meters_by_table: dict[str, Ints], is_supplied: Bools, curtailed_mw: Floats
) -> list[CurtailedColumn]:
    """Take `curtailed_mw` off what each meter feeds in, and return the changes for `restore`.

    A meter's generators all give less by the same share. Any rest is taken off its loads.
    """
    changes = []
    left_mw = np.append(curtailed_mw, 0)  # the last bin takes the rows behind no meter
    generators_first = sorted(meters_by_table, key=lambda table: "sgen" not in table)
    for table in generators_first:
        bins = meters_by_table[table] % len(left_mw)
        fed_mw = np.fmax(-supply.present_mw(net, table, is_supplied), 0)
        fed_by_meter_mw = np.bincount(bins, fed_mw, len(left_mw))
        cut_mw = np.minimum(left_mw, fed_by_meter_mw)
        left_mw = left_mw - cut_mw

        cut_share = cut_mw / np.maximum(fed_by_meter_mw, 1e-30)
        factor = 1 - cut_share[bins] * (fed_mw > 0)
        is_cut = factor < 1
        if not is_cut.any():
            continue
        for column in nets.power_columns(table):
            before = net[table][column][is_cut]
            after = before * factor[is_cut]
            net[table].loc[before.index, column] = after
            changes.append(CurtailedColumn(table, column, before, after))
    return changes


def restore(net: pandapowerNet, changes: Sequence[CurtailedColumn]) -> None:
    """Undo `curtail` in the cells that nothing else has written to since."""
    for table, column, before, after in changes:
        untouched_rows = after.index[net[table][column].reindex(after.index) == after]
        net[table].loc[untouched_rows, column] = before[untouched_rows]
