"""Figures of sweeps and of the paper's experiments."""

from collections.abc import Sequence

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.errors import InputError, check_choice
from toustorage.report.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    labelled,
    literal,
    money,
    with_legend,
)
from toustorage.sizing.sizing import Sizing

_MOST_POINTS = 1500


def sweep(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The fleet's capacity against the storage cost, for each tariff of a `sweep`.

    Products have no cost per kWh, so a sweep with products is drawn against the battery's number.
    """
    label, along = f"Storage cost ({money(table)} per kWh per day)", table.cost_per_kwh_day
    if has_products := along.isna().any():
        label, along = "Battery on offer", table.battery + 1
    ax = labelled(ax, label, "Fleet capacity (kWh)")
    lines = table.tariff + (", " + table.controller if "controller" in table else "")
    for name, rows in table.groupby(lines, sort=False):
        total = rows.groupby([along[rows.index], rows.battery]).capacity_kwh.sum()
        # A leading space, because Matplotlib hides a label that starts with an underscore.
        ax.plot(total.index.get_level_values(0), total, "o-", label=" " + literal(name))
    if has_products:
        ax.set_xticks(along.unique())
    ax.set_ylim(bottom=0)
    return with_legend(ax, columns=1)


def by_controller(table: pd.DataFrame) -> pd.DataFrame:
    """The fleet's figures in a `sweep` of controllers, by case and controller."""
    if "controller" not in table:
        raise InputError("This table compares no controllers. Give `sweep` its controllers=[...].")
    battery = (
        ", battery "
        + (table.battery + 1).astype(str)
        + table.cost_per_kwh_day.map(lambda cost: "" if pd.isna(cost) else f" at {cost:.3g}")
    )
    case = table.tariff + (battery if table.battery.any() else "")
    own = dict.fromkeys(["foresight_share", "fleet_peak_before_kw", "fleet_peak_kw"], "first")
    sums = {
        "capacity_kwh": "sum",
        "annual_bill_after": "sum",
        "annual_storage_cost": "sum",
        "annual_net_saving": "sum",
    }
    return table.groupby([case, table.controller], sort=False).agg(sums | own)


def controllers(
    table: pd.DataFrame, column: str = "annual_net_saving", ax: Axes | None = None
) -> Axes:
    """The fleet's `annual_net_saving` or `fleet_peak_kw` for each controller of a `sweep`."""
    labels = {
        "annual_net_saving": f"Net saving ({money(table)} a year)",
        "fleet_peak_kw": "Peak import (kW)",
    }
    check_choice("column", column, labels)
    sums, ax = by_controller(table), labelled(ax, labels[column], "")
    cases, names = (sums.index.unique(level) for level in (0, 1))
    for i, case in enumerate(cases):
        own, height = sums.loc[case], 0.8 / len(cases)
        y = names.get_indexer(own.index) - 0.4 + (i + 0.5) * height
        colour = (BLUE, ORANGE, GREEN, GREY)[i % 4]
        ax.barh(y, own[column], 0.9 * height, color=colour, label=" " + literal(case))
        if column == "fleet_peak_kw":
            ax.vlines(own.fleet_peak_before_kw, y - height / 2, y + height / 2, color="#222")
    ax.set_yticks(range(len(names)), map(literal, names))
    ax.grid(visible=False, axis="y")
    ax.invert_yaxis()
    return with_legend(ax, columns=1) if len(cases) > 1 else ax


def randomness(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The paper's Fig. 3, from `toustorage.randomness`."""
    shown = table.iloc[:: len(table) // _MOST_POINTS + 1]
    ax = labelled(ax, "Coefficient of variation of daily demand", "Cost gap (%)")
    ax.plot(
        shown.cv, 100 * shown.cost_gap, "o", color=BLUE, alpha=0.6, markersize=4, markeredgewidth=0
    )
    if shown.cv.min() > 0 and shown.cv.max() > 10 * shown.cv.median():
        ax.set_xscale("log")  # or one nearly empty home squeezes all others into a line
        ax.xaxis.set_major_formatter("{x:g}")
    return ax


def pool(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The paper's Fig. 4, from `toustorage.pool`.

    The band shows how the cost gap varies between groups, priced at the mean cost of steady demand.
    """
    ax = labelled(ax, "Customers who share a battery", f"Cost each ({money(table)} a year)")
    table = table.sort_index()
    steady = table.cost_per_customer / (1 + table.cost_gap)
    band = steady * (1 + table.cost_gap_low), steady * (1 + table.cost_gap_high)
    ax.plot(table.index, table.cost_per_customer, "o-", color=BLUE, label="Mean")
    ax.fill_between(
        table.index, *band, color=BLUE, alpha=0.2, linewidth=0, label="Cost gap of 80% of groups"
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return with_legend(ax)


def outages(tables: pd.DataFrame | Sequence[pd.DataFrame], ax: Axes | None = None) -> Axes:
    """The mean share of outages survived against their length, for each table of `outages`."""
    ax = labelled(ax, "Length of the outage (hours)", "Outages survived (%)")
    for one in [tables] if isinstance(tables, pd.DataFrame) else tables:
        ax.plot(one.columns, 100 * one.mean(), linewidth=2, label=backup_label(one))
    ax.set(xlim=(0, None), ylim=(0, 102))
    return with_legend(ax, columns=1)


def backup_label(table: pd.DataFrame) -> str:
    return "{reserve:.0%} in reserve for {critical:.0%} of the load".format(**table.attrs)


def by_purchase(table: pd.DataFrame) -> pd.DataFrame:
    """The sums of a sizing with solar: for solar alone, a battery alone and both."""
    kinds = {
        "Solar alone": (table.solar_alone_kw, 0.0 * table.solar_kw, table.solar_alone_net_saving),
        "Battery alone": (
            0.0 * table.solar_kw,
            table.battery_alone_kwh,
            table.battery_alone_net_saving,
        ),
        "Both": (table.solar_kw, table.capacity_kwh, table.annual_net_saving),
    }
    rows = [
        [(kw + kwh > 0).sum(), kw.sum(), kwh.sum(), net.sum()] for kw, kwh, net in kinds.values()
    ]
    return pd.DataFrame(
        rows, list(kinds), ["buyers", "solar_kw", "capacity_kwh", "annual_net_saving"]
    )


def solar(sizing: Sizing, ax: Axes | None = None) -> Axes:
    """The fleet's net saving with solar alone, a battery alone and both."""
    if not sizing.solar:
        raise InputError("This sizing has no solar. Size with solar=toustorage.Solar(...).")
    net = by_purchase(sizing.table).annual_net_saving
    ax = labelled(ax, f"Net saving ({money(sizing)} a year)", "")
    bars = ax.barh(net.index, net, 0.6, color=[ORANGE, BLUE, "#333"])
    ax.bar_label(bars, fmt="{:,.0f}", padding=3)
    ax.margins(x=0.12)
    ax.invert_yaxis()
    return ax
