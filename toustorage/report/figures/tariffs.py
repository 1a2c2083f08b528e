"""Figures of a comparison of tariffs, and of a shared battery."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from toustorage.errors import check_choice
from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREY,
    GRID_GREY,
    LINE_COLOURS,
    currency_label,
    labelled_axes,
    plain_label,
    with_legend,
)
from toustorage.studies.rate_design.results import CURRENT, TariffComparison, changes_by_decision
from toustorage.studies.sharing import SharedBattery
from toustorage.tariffs.timeline import on_tariff_clock

_MOST_MEMBERS = 20  # whose names fit beside a figure


def bill_changes(comparison: TariffComparison, ax: Axes | None = None) -> Axes:
    """Draw how each proposal changes the bills, from the largest fall to the largest rise.

    Where customers buy batteries, a dashed line adds the change in what those cost.

    Parameters
    ----------
    comparison : TariffComparison
        The result of `compare_tariffs` or `design_tariff`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> kwh, flat = ts.synthetic_fleet(5, days=7), ts.Tariff(price=0.15)
    >>> ax = ts.figures.bill_changes(ts.compare_tariffs(kwh, flat, {"new": "ontario-ulo-2025"}))
    >>> ax.get_ylabel()
    'Change (CAD a year)'
    """
    ylabel = f"Change ({currency_label(comparison.table)} a year)"
    ax = labelled_axes(ax, "Share of the customers (%)", ylabel)
    ax.axhline(0, color=BLACK, linewidth=0.8)
    has_batteries, handles = comparison.table.batteries.any(), []
    styles = {"bill_change": "-", "cost_change": "--"} if has_batteries else {"bill_change": "-"}
    for name, colour in _colours(comparison).items():
        changes = changes_by_decision(*map(comparison.customers.xs, (name, CURRENT)))
        for column, style in styles.items():
            in_order = changes.sort_values(column)
            edges = np.append(0, 100 * in_order.weight.cumsum() / in_order.weight.sum())
            ax.stairs(in_order[column], edges, baseline=None, color=colour, ls=style, lw=1.6)
        handles.append(Line2D([], [], color=colour, label=plain_label(name)))
    if has_batteries:
        handles.append(Line2D([], [], color=GREY, ls="--", label="With the battery's cost"))
    ax.margins(x=0)
    return with_legend(ax, handles) if handles else ax


def fleet_peak_day(
    comparison: TariffComparison, tariff: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the import of all customers on the day of a peak, before and after they respond.

    Parameters
    ----------
    comparison : TariffComparison
        The result of `compare_tariffs` or `design_tariff`.
    tariff : str, optional
        The name of the tariff whose peak sets the day. By default, the day is that of the peak
        without batteries.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> kwh, flat = ts.synthetic_fleet(5, days=7), ts.Tariff(price=0.15)
    >>> ax = ts.figures.fleet_peak_day(ts.compare_tariffs(kwh, flat, {"new": "ontario-ulo-2025"}))
    >>> ax.get_ylabel()
    'Import of all customers (kW)'
    """
    day = day_of_peak(comparison, tariff)
    local_times = _local_times(comparison)
    is_on_day = local_times.normalize() == day
    hours = ((local_times[is_on_day] - day) / pd.Timedelta(hours=1)).to_numpy()
    edges = np.append(hours, 2 * hours[-1] - hours[-2] if len(hours) > 1 else 24)

    ax = labelled_axes(ax, f"Hour of {day.date()}", "Import of all customers (kW)")
    before_kw = comparison.import_kw_before[is_on_day]
    ax.stairs(before_kw, edges, fill=True, color="#cfd5da", label="Without batteries")
    for name, colour in {CURRENT: BLACK, **_colours(comparison)}.items():
        if comparison.table.batteries[name]:
            after_kw, label = comparison.import_kw[name][is_on_day], plain_label(name)
            ax.stairs(after_kw, edges, baseline=None, color=colour, lw=1.6, label=label)
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3))
    return with_legend(ax)


def member_costs(shared: SharedBattery, ax: Axes | None = None) -> Axes:
    """Draw what each member saves with a battery of their own, and with the shared battery.

    Of a large group, the figure shows 20 members, from the one who gains most to the one who gains
    least.

    Parameters
    ----------
    shared : SharedBattery
        The result of `share`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> shared = ts.share(ts.synthetic_fleet(3, days=28), "ontario-ulo-2025", ts.Battery(0.12))
    >>> [text.get_text() for text in ts.figures.member_costs(shared).get_legend().get_texts()]
    ['Alone', 'Shared']
    """
    members = spread_of_members(shared)
    xlabel = f"Net saving against today ({currency_label(shared.table)} a year)"
    ax = labelled_axes(ax, xlabel, "")
    rows = np.arange(len(members))
    for label, offset, colour in ("Alone", -0.2, GREY), ("Shared", 0.2, BLUE):
        saving = members.annual_cost_today - members[f"annual_cost_{label.lower()}"]
        ax.barh(rows + offset, saving, 0.4, color=colour, label=label)
    ax.set_yticks(rows, map(plain_label, members.index), fontsize=8 if len(rows) > 10 else None)
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    ax.grid(axis="x", color=GRID_GREY)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    return with_legend(ax)


def spread_of_members(shared: SharedBattery) -> pd.DataFrame:
    """All members, or else some that are evenly spread from the largest gain to the smallest."""
    members = shared.table.dropna(subset="annual_gain")
    if len(members) <= _MOST_MEMBERS:
        return members
    ranks = np.linspace(0, len(members) - 1, _MOST_MEMBERS).round().astype(int)
    return members.sort_values("annual_gain", ascending=False).iloc[ranks]


def day_of_peak(comparison: TariffComparison, tariff: str | None) -> pd.Timestamp:
    """The midnight before the peak under this tariff, or before the peak without batteries."""
    import_kw = comparison.import_kw_before
    if tariff is not None:
        check_choice("tariff", tariff, comparison.tariffs)
        import_kw = comparison.import_kw[tariff]
    return _local_times(comparison)[import_kw.argmax()].normalize()


def _local_times(comparison: TariffComparison) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(
        on_tariff_clock(comparison.tariffs[CURRENT], comparison.import_kw.index)
    )


def _colours(comparison: TariffComparison) -> dict[str, str]:
    """By the name of each proposal."""
    return dict(zip(comparison.table.index.drop(CURRENT), cycle(LINE_COLOURS)))
