"""Figures of the tables of `overload_risk`: the risk on a map, and the costs of some options."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D

from toustorage.errors import InputError
from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREY,
    GRID_GREY,
    ORANGE,
    RED,
    currency_label,
    labelled_axes,
    plain_label,
    with_legend,
)

# Each band of probability has a colour. The first band holds only the assets that never violate.
_BANDS_PERCENT = -1, 1e-9, 10, 50, 100.001
_BAND_LABELS = "never", "under 10%", "10% to 50%", "50% or more"
_COLOURS = "#aab4bd", "#e3b505", ORANGE, RED


def risk_map(risk: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the net, with each asset coloured by the probability that it passes its limit.

    Squares are transformers. A dot marks each bus whose voltage passes a limit in any draw.

    Parameters
    ----------
    risk : pandas.DataFrame
        The result of `overload_risk`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> kwh = ts.synthetic_fleet(1, days=1)
    >>> sizing = ts.size(kwh, ts.Tariff(price=0.3), ts.Battery(0.1), capacity_kwh=0)
    >>> net = ts.read_network("simple_four_bus_system")
    >>> study = ts.impact(net, sizing, kwh, loads={0: "synthetic-001"})
    >>> ax = ts.figures.risk_map(ts.overload_risk([study]))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Transformer']
    """
    places = _attribute(risk, "places")
    ax = labelled_axes(ax, "", "")
    risk = risk.sort_values("probability", kind="stable")  # so that the worst are drawn on top
    ends = np.reshape([places[asset] for asset in risk.index], (-1, 2, 2))
    percent, kind = 100 * risk.probability.to_numpy(), risk.kind.to_numpy()
    colours, bands = ListedColormap(list(_COLOURS)), BoundaryNorm(_BANDS_PERCENT, len(_COLOURS))
    is_branch = kind != "bus"
    widths = np.where(percent[is_branch] > 0, 3, 1)
    lines = LineCollection(
        list(ends[is_branch]), array=percent[is_branch], linewidths=widths, cmap=colours, norm=bands
    )
    ax.add_collection(lines)
    ax.autoscale_view()

    handles = []
    for is_marked, marker, area, label in (
        (kind == "trafo", "s", 70, "Transformer"),
        (~is_branch & (percent > 0), "o", 16, "Bus with a voltage at risk"),
    ):
        if is_marked.any():
            x, y = ends[is_marked].mean(axis=1).T
            points = ax.scatter(
                x, y, area, percent[is_marked], marker=marker, cmap=colours, norm=bands
            )
            points.set(edgecolor=BLACK, linewidth=0.5, zorder=3)
            handles.append(
                Line2D([], [], color=BLACK, marker=marker, mfc="none", ls="", label=label)
            )
    ax.set_axis_off()
    colour_bar = ax.figure.colorbar(lines, ax=ax, label="Probability of a violation", shrink=0.8)
    middles = np.convolve(_BANDS_PERCENT, [0.5, 0.5], "valid")
    colour_bar.set_ticks(middles.tolist(), labels=_BAND_LABELS)
    colour_bar.minorticks_off()
    return with_legend(ax, handles) if handles else ax


def option_costs(risks: Mapping[str, pd.DataFrame], ax: Axes | None = None) -> Axes:
    """Draw what each option costs the grid: the expected replacements, and any grid battery.

    Parameters
    ----------
    risks : mapping of str to pandas.DataFrame
        Results of `overload_risk`, by the name that each has in the figure.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> kwh = ts.synthetic_fleet(1, days=1)
    >>> sizing = ts.size(kwh, ts.Tariff(price=0.3), ts.Battery(0.1), capacity_kwh=0)
    >>> net = ts.read_network("simple_four_bus_system")
    >>> study = ts.impact(net, sizing, kwh, loads={0: "synthetic-001"})
    >>> ax = ts.figures.option_costs({"Today": ts.overload_risk([study], 60_000, 10_000)})
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['Today']
    """
    if not risks:
        raise InputError("There is no option to draw. Give at least one.")
    costs = pd.DataFrame({name: grid_costs(risk) for name, risk in risks.items()}).T.fillna(0)
    currency = currency_label(next(iter(risks.values())))
    ax = labelled_axes(ax, f"Expected cost to the grid ({currency})", "")
    rows, left = np.arange(len(costs)), np.zeros(len(costs))
    for part, colour in zip(costs, (BLUE, ORANGE, GREY), strict=True):
        ax.barh(rows, costs[part], 0.6, left, color=colour, label=part)
        left = left + costs[part].to_numpy()
    ax.set_yticks(rows, map(plain_label, costs.index))
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    ax.grid(axis="x", color=GRID_GREY)
    ax.xaxis.set(major_locator=ticker.MaxNLocator(4), major_formatter="{x:,.0f}")
    return with_legend(ax)


def grid_costs(risk: pd.DataFrame) -> pd.Series:
    """The expected cost of lines, transformers and any grid battery. NaN without a price."""
    at_risk = risk[risk.probability > 0]
    costs = {
        part: at_risk.expected_cost[at_risk.kind == kind].sum(skipna=False)
        for part, kind in (("Lines", "line"), ("Transformers", "trafo"))
    }
    costs["Grid battery"] = np.mean(_attribute(risk, "by_draw")["grid_battery_price"])
    return pd.Series(costs, dtype=float)


def _attribute(risk: pd.DataFrame, name: str) -> dict[str, list[float]]:
    if name not in getattr(risk, "attrs", {}):
        raise InputError("Give a table of overload_risk as it was returned.")
    values: dict[str, list[float]] = risk.attrs[name]
    return values
