"""Figures that set several studies of one feeder side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.errors import check_choice
from toustorage.grid.powerflow.results import Study
from toustorage.report.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    dated,
    labelled,
    literal,
    with_legend,
)

BASE = "No batteries"
_COLOURS = ORANGE, GREEN, BLUE, "#8e5bb5", "#b3162b", "#b59b00"
_BARS = {
    "loading": (
        "Highest loading (%)",
        {"max_trafo_loading_percent": "Transformer", "max_line_loading_percent": "Line"},
    ),
    "curtailment": ("Curtailed solar (kWh a year)", {"annual_curtailed_kwh": ""}),
    "cost": ("Cost against no batteries ({} a year)", {"annual_cost": ""}),
}


def cases(studies: Mapping[str, Study]) -> dict[str, tuple[Study, str]]:
    """By label: each study's case "after", and its case "before" unless an earlier one had that."""
    found: dict[str, tuple[Study, str]] = {}
    for name, one in studies.items():
        kw = one.import_kw.before
        seen = (other.import_kw.before for other, _ in found.values())
        if not any(
            kw.index.equals(other.index) and np.allclose(kw, other, atol=0.01, equal_nan=True)
            for other in seen
        ):
            found[f"{name}, no batteries" if found or BASE in studies else BASE] = one, "before"
        found[name] = one, "after"
    return found


def by_scenario(studies: Mapping[str, Study]) -> pd.DataFrame:
    rows = {label: one.table.loc[case] for label, (one, case) in cases(studies).items()}
    return pd.DataFrame(rows).T


def charging(studies: Sequence[Study], ax: Axes | None = None) -> Axes:
    """The feeder's import in the day around its highest peak, for each study's way of charging."""
    return scenarios({one.charging.title(): one for one in studies}, "import", ax)


def scenarios(studies: Mapping[str, Study], show: str = "duration", ax: Axes | None = None) -> Axes:
    """Studies by name, beside their cases without batteries.

    show: the "duration" of each flow, the day of the highest "import" or "reverse" flow, the range
        of the "voltage", the highest "loading", the "curtailment", or the customers' "cost".
    """
    check_choice("figure", show, ["duration", "import", "reverse", "voltage", *_BARS])
    first = next(iter(studies.values()))
    if show in ("duration", "import", "reverse"):
        flows = [(label, one.import_kw[case]) for label, (one, case) in cases(studies).items()]
        return _flows(flows, show, ax)
    table = by_scenario(studies)
    rows = np.arange(len(table))
    if show == "voltage":
        ax = labelled(ax, "Lowest to highest voltage (pu)", "")
        ax.use_sticky_edges = False
        ax.barh(rows, table.max_vm_pu - table.min_vm_pu, 0.5, table.min_vm_pu, color=BLUE)
        ax.axvline(1, color=GREY, linewidth=0.8)
    else:
        label, columns = _BARS[show]
        ax = labelled(ax, label.format(literal(first.currency or "currency")), "")
        table["annual_cost"] -= table.annual_cost.iloc[0]
        for i, ((column, name), colour) in enumerate(
            zip(columns.items(), (BLUE, GREEN), strict=False)
        ):
            height = 0.7 / len(columns)
            at = rows + height * (i - (len(columns) - 1) / 2)
            ax.barh(at, table[column], height, color=colour, label=name)
        ax.xaxis.set(major_locator=ticker.MaxNLocator(4), major_formatter="{x:,g}")
        if show == "loading":
            ax.axvline(first.limits.max_loading_percent, color=ORANGE, label="Limit")
            with_legend(ax)
    ax.set_yticks(rows, map(literal, table.index))
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    ax.grid(axis="x", color="#e4e7ea")
    return ax


def _flows(flows: list[tuple[str, pd.Series]], show: str, ax: Axes | None) -> Axes:
    ax = labelled(ax, "Share of the time (%)" * (show == "duration"), "Feeder import (kW)")
    sign = -1 if show == "reverse" else 1
    every = sign * pd.concat([kw.tz_localize(None) for _, kw in flows]).fillna(0)
    for (name, kw), colour in zip(flows, [GREY, *_COLOURS * len(flows)], strict=False):
        if show == "duration":
            x = np.linspace(0, 100, 1001)
            y = np.nanpercentile(kw, 100 - x)
        else:
            clock = kw.index.tz_localize(None)
            day = abs(clock - every.index[every.argmax()]) <= pd.Timedelta(hours=14)
            x, y = clock[day], kw[day]
        ax.plot(x, y, color=colour, linewidth=1.4, label=literal(name))
    width = max(len(literal(name)) for name, _ in flows) + 6
    return with_legend(ax if show == "duration" else dated(ax), columns=max(72 // width, 1))
