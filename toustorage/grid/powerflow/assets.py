"""The table `Study.assets`: each line, transformer and bus, and how it fares against its limits.

`cases.py` makes the table for each study, and `risk.py` sums many such tables up.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.grid.powerflow.limits import ElementExtremes, ElementLimits, Extremes


def table(
    net: pandapowerNet,
    bounds: ElementLimits,
    before: Extremes,
    after: Extremes,
    times: pd.DatetimeIndex,
    step_hours: float,
) -> pd.DataFrame:
    """A row for each line, transformer and bus, in that order. `Study` lists the columns."""
    assets = pd.concat(_descriptions(net)).rename_axis("asset")
    limits = bounds.limit_by_figure
    loading_limits = [limits["max_line_loading_percent"], limits["max_trafo_loading_percent"]]
    is_bus = assets.kind == "bus"
    assets["unit"] = np.where(is_bus, "pu", "%")
    assets.loc[is_bus, "lower_limit"] = limits["min_vm_pu"]
    assets["upper_limit"] = np.concatenate([*loading_limits, limits["max_vm_pu"]])

    worst_by_case = {"before": _by_asset(before), "after": _by_asset(after)}
    for case, worst in worst_by_case.items():
        assets[f"worst_{case}"] = worst.value
    for case, worst in worst_by_case.items():
        assets[f"time_{case}"] = times[worst.step].where(~np.isnan(worst.value))
    for case, worst in worst_by_case.items():
        assets[f"hours_beyond_{case}"] = worst.steps_beyond * step_hours
    return assets


def _descriptions(net: pandapowerNet) -> list[pd.DataFrame]:
    """What the net says of the rows of each table of assets."""
    # By table: the kind of asset, the rating of each row, and its unit.
    ratings = {
        "line": ("line", 1e3 * net.line.max_i_ka * net.line.df * net.line.parallel, "A"),
        "trafo": ("trafo", 1e3 * net.trafo.sn_mva * net.trafo.df * net.trafo.parallel, "kVA"),
        "trafo3w": ("trafo", 1e3 * net.trafo3w.sn_hv_mva, "kVA"),
        "bus": ("bus", net.bus.vn_kv, "kV"),
    }
    descriptions = []
    for name, (kind, rating, unit) in ratings.items():
        rows = net[name].reindex(columns=["name", "std_type", "length_km", "parallel"])
        description = pd.DataFrame(
            {
                "name": _texts(rows["name"]),
                "kind": kind,
                "type": _texts(rows.std_type),
                "rating": rating.astype(float),
                "rating_unit": unit,
                "length_km": rows.length_km.astype(float),
                "parallel": rows.parallel.fillna(1).astype(int),
            }
        )
        if len(description):
            descriptions.append(description.rename(index=f"{name} {{}}".format))
    return descriptions


def _texts(cells: pd.Series) -> pd.Series:
    return cells.astype(str).where(cells.notna(), "")


def _by_asset(extremes: Extremes) -> ElementExtremes:
    """The extremes in the order of the table. A bus has the worse of its two voltages."""
    by_figure = extremes.by_figure
    lowest, highest = by_figure["min_vm_pu"], by_figure["max_vm_pu"]
    is_high = highest.excess > lowest.excess
    of_buses = ElementExtremes._make(
        np.where(is_high, high, low) for high, low in zip(highest, lowest, strict=True)
    )._replace(steps_beyond=lowest.steps_beyond + highest.steps_beyond)
    parts = by_figure["max_line_loading_percent"], by_figure["max_trafo_loading_percent"], of_buses
    return ElementExtremes._make(np.concatenate(field) for field in zip(*parts, strict=True))
