"""Figures of feeder studies."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap

from toustorage.grid.powerflow.results import Study
from toustorage.report.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    dated,
    labelled,
    week_from,
    with_legend,
)


def feeder_load(study: Study, ax: Axes | None = None) -> Axes:
    """The feeder's import in the week of its largest flow, in or out."""
    peaks = study.import_kw.after.abs().fillna(-np.inf)
    return _before_and_after(study.import_kw, int(peaks.argmax()), "Feeder import (kW)", ax)


def feeder_voltage(study: Study, ax: Axes | None = None) -> Axes:
    """The lowest voltage of any bus in its worst week, or the highest where reverse flow binds."""
    cases, end = (
        {"before": study.vm_pu_before, "after": study.vm_pu},
        "max" if is_reversed(study) else "min",
    )
    vm_pu = pd.DataFrame(
        {case: vm.agg(end, axis=1).to_numpy() for case, vm in cases.items()}, study.vm_pu.index
    )
    worst = (vm_pu.after if end == "max" else -vm_pu.after).fillna(-np.inf).argmax()
    return _before_and_after(
        vm_pu, int(worst), f"{'Highest' if end == 'max' else 'Lowest'} voltage (pu)", ax
    )


def is_reversed(study: Study) -> bool:
    """Whether it is reverse flow that passes a limit or, if none is passed, that is the larger."""
    after = study.table.loc["after"]
    if after.violation_hours:
        return bool(study.binding.flow.after == "reverse")
    return bool(after.peak_reverse_kw > after.peak_kw)


def feeder_map(study: Study, ax: Axes | None = None) -> Axes:
    """The net, with each branch coloured by its highest loading and a dot for a bus's batteries."""
    ax, branches = labelled(ax, "", ""), study.branches
    ends = np.stack([study.buses.loc[branches[end]] for end in ("from_bus", "to_bus")], axis=1)
    loading = branches.max_loading_percent_after.fillna(0).to_numpy()
    bands = ListedColormap(["#aab4bd", "#e3b505", ORANGE]).with_extremes(over="#b3162b")
    scale: dict[str, Any] = {"cmap": bands, "norm": BoundaryNorm([0, 50, 80, 100], 3)}
    lines = LineCollection(
        list(ends), array=loading, linewidths=1 + np.minimum(loading, 100) / 60, **scale
    )
    ax.add_collection(lines)
    trafos = branches.index.str.startswith("trafo")
    ax.scatter(
        ends[trafos, :, 0].mean(axis=1),
        ends[trafos, :, 1].mean(axis=1),
        c=loading[trafos],
        s=70,
        marker="s",
        edgecolors="#222",
        zorder=4,
        label="Transformer",
        **scale,
    )
    kwh = study.batteries.groupby("bus").capacity_kwh.sum()
    if len(kwh):
        area = 4 + min(60, 2500 / len(kwh)) * kwh / kwh.max()
        label = f"Batteries, up to {kwh.max():,.0f} kWh a bus"
        ax.scatter(
            study.buses.x[kwh.index],
            study.buses.y[kwh.index],
            s=area,
            color=BLUE,
            alpha=0.6,
            linewidths=0,
            zorder=3,
            label=label,
        )
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, extend="max", label="Highest loading (%)", shrink=0.8)
    return with_legend(ax)


def adoption(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The feeder's peak against the number of batteries, from `adoption_sweep`."""
    ax = labelled(ax, "Batteries", "Peak import (kW)")
    ax.plot(table.batteries, table.peak_kw, "o-", color=BLUE, label="Within limits")
    beyond = table[table.violation_hours > 0]
    ax.plot(beyond.batteries, beyond.peak_kw, "s", color=ORANGE, markersize=8, label="In violation")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return with_legend(ax)


def _before_and_after(values: pd.DataFrame, step: int, label: str, ax: Axes | None) -> Axes:
    clock = values.index.tz_localize(None)
    start = min(clock[step] - pd.Timedelta(days=3), clock[-1] - pd.Timedelta(days=6))
    week = week_from(clock, max(start, clock[0]))
    ax = labelled(ax, "", label)
    ax.plot(clock[week], values.before[week], color=GREY, linewidth=1.2, label="Without batteries")
    ax.plot(clock[week], values.after[week], color=BLUE, linewidth=1.2, label="With batteries")
    return with_legend(dated(ax))
