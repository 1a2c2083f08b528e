"""Figures of the tables that `sweep`, `randomness`, `pool` and `outages` return."""

from collections.abc import Sequence

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.errors import InputError, check_choice
from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    currency_label,
    labelled_axes,
    plain_label,
    with_legend,
)
from toustorage.sizing import accounts

# Each point adds to the size of a report, so a larger fleet is thinned out.
_MAX_POINTS = 1500
_CASE_COLOURS = BLUE, ORANGE, GREEN, GREY


def sweep(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the fleet's capacity in kWh against the storage cost, with a line for each tariff.

    A sweep of controllers has a line for each tariff and controller. Products have no cost per kWh,
    so a sweep with products is drawn against the number of the battery on offer, from 1.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `toustorage.sweep`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    Each of 5 kWh earns 0.4 a day, so the home buys them at a cost of 0.1 and not at 0.9.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> table = ts.sweep(kwh, tariff, [ts.Battery.ideal(0.1), ts.Battery.ideal(0.9)])
    >>> ts.figures.sweep(table).lines[0].get_ydata().round().tolist()
    [5.0, 0.0]
    """
    is_by_number = table.cost_per_kwh_day.isna().any() or "battery_terms" in table
    if is_by_number:
        xlabel = "Battery on offer"
        offer = table.battery + 1
    else:
        xlabel = f"Storage cost ({currency_label(table)} per kWh per day)"
        offer = table.cost_per_kwh_day
    ax = labelled_axes(ax, xlabel, "Fleet capacity (kWh)")
    line_names = table.tariff + ", " + table.controller if "controller" in table else table.tariff
    for name, rows in table.groupby(line_names, sort=False):
        fleet_kwh = rows.groupby([offer[rows.index], rows.battery]).capacity_kwh.sum()
        fleet_kwh = fleet_kwh.droplevel(-1)  # Two batteries of one cost stay two points.
        ax.plot(fleet_kwh.index, fleet_kwh, "o-", label=plain_label(name))
    if is_by_number:
        ax.set_xticks(offer.unique())
    ax.set_ylim(bottom=0)
    return with_legend(ax, columns=1)


def controllers(
    table: pd.DataFrame, column: str = "annual_net_saving", ax: Axes | None = None
) -> Axes:
    """Draw the fleet's net saving or peak import as a bar for each controller.

    Each tariff and battery of the sweep has bars of its own colour.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `toustorage.sweep`, called with ``controllers=``.
    column : "annual_net_saving" or "fleet_peak_kw", default "annual_net_saving"
        What the bars show: the net saving a year, or the fleet's highest import in kW. With the
        latter, a line marks the highest import without batteries.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> names = ["self-consumption", "adaptive"]
    >>> table = ts.sweep(kwh, tariff, ts.Battery.ideal(0.1), controllers=names)
    >>> [label.get_text() for label in ts.figures.controllers(table).get_yticklabels()]
    ['self-consumption', 'adaptive']
    """
    axis_labels = {
        "annual_net_saving": f"Net saving ({currency_label(table)} a year)",
        "fleet_peak_kw": "Peak import (kW)",
    }
    check_choice("column", column, axis_labels)
    totals = totals_by_controller(table)
    ax = labelled_axes(ax, axis_labels[column], "")
    cases = totals.index.unique("case")
    names = totals.index.unique("controller")
    for position, case in enumerate(cases):
        case_totals = totals.loc[case]
        height = 0.8 / len(cases)
        centres = names.get_indexer(case_totals.index) - 0.4 + (position + 0.5) * height
        colour = _CASE_COLOURS[position % len(_CASE_COLOURS)]
        ax.barh(centres, case_totals[column], 0.9 * height, color=colour, label=plain_label(case))
        if column == "fleet_peak_kw":
            peak_before_kw = case_totals.fleet_peak_before_kw
            ax.vlines(peak_before_kw, centres - height / 2, centres + height / 2, color=BLACK)
    ax.set_yticks(range(len(names)), map(plain_label, names))
    ax.grid(visible=False, axis="y")
    ax.invert_yaxis()
    return with_legend(ax, columns=1) if len(cases) > 1 else ax


def randomness(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each customer's cost gap against how much their daily demand varies.

    The cost gap is the share that random demand adds to the cost of steady demand. This is the
    paper's Fig. 3. Of a large fleet, at most 1,500 customers are drawn.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `toustorage.randomness`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> table = ts.randomness(kwh, tariff, ts.Battery.ideal(0.1))
    >>> ts.figures.randomness(table).get_ylabel()
    'Cost gap (%)'
    """
    sample = table.iloc[:: len(table) // _MAX_POINTS + 1]
    ax = labelled_axes(ax, "Coefficient of variation of daily demand", "Cost gap (%)")
    gap_percent = 100 * sample.cost_gap
    ax.plot(sample.cv, gap_percent, "o", color=BLUE, alpha=0.6, markersize=4, markeredgewidth=0)
    # On a linear axis, one nearly empty home would squeeze all others into a line.
    if sample.cv.min() > 0 and sample.cv.max() > 10 * sample.cv.median():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    return ax


def pool(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each customer's cost a year against the number of customers who share a battery.

    This is the paper's Fig. 4. The band shows the cost gap of the middle 80% of the random groups,
    applied to the mean cost of steady demand.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `toustorage.pool`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> kwh["neighbour"] = 2.0
    >>> table = ts.pool(kwh, tariff, ts.Battery.ideal(0.1), sizes=[1, 2], draws=2)
    >>> ts.figures.pool(table).lines[0].get_xdata().tolist()
    [1, 2]
    """
    ylabel = f"Cost each ({currency_label(table)} a year)"
    ax = labelled_axes(ax, "Customers who share a battery", ylabel)
    table = table.sort_index()
    steady_cost = table.cost_per_customer / (1 + table.cost_gap)
    ax.plot(table.index, table.cost_per_customer, "o-", color=BLUE, label="Mean")
    ax.fill_between(
        table.index,
        steady_cost * (1 + table.cost_gap_low),
        steady_cost * (1 + table.cost_gap_high),
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label="Cost gap of 80% of groups",
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return with_legend(ax)


def outages(tables: pd.DataFrame | Sequence[pd.DataFrame], ax: Axes | None = None) -> Axes:
    """Draw the share of outages that the mean customer survives, against their length in hours.

    Parameters
    ----------
    tables : pandas.DataFrame or sequence of pandas.DataFrame
        One or more results of `toustorage.outages`. Each is drawn as a line.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> table = ts.outages(sizing, kwh, critical=0.5, hours=4)
    >>> ts.figures.outages(table).lines[0].get_label()
    '0% in reserve for 50% of the load'
    """
    ax = labelled_axes(ax, "Length of the outage (hours)", "Outages survived (%)")
    if isinstance(tables, pd.DataFrame):
        tables = [tables]
    for table in tables:
        ax.plot(table.columns, 100 * table.mean(), linewidth=2, label=backup_label(table))
    ax.set(xlim=(0, None), ylim=(0, 102))
    return with_legend(ax, columns=1)


def backup_label(table: pd.DataFrame) -> str:
    """The reserve and the critical load of a table from `outages`, in words."""
    return f"{table.attrs['reserve']:.0%} in reserve for {table.attrs['critical']:.0%} of the load"


def totals_by_controller(table: pd.DataFrame) -> pd.DataFrame:
    """The fleet's totals in a sweep of controllers, by "case" and "controller".

    A case is a tariff, together with the battery if the sweep has several.
    """
    if "controller" not in table:
        raise InputError("This table compares no controllers. Give `sweep` its controllers=[...].")
    case = table.tariff
    if table.battery.any():
        number = (table.battery + 1).astype(str)
        at_cost = table.cost_per_kwh_day.map(
            lambda cost: "" if pd.isna(cost) else f" at {cost:.3g}"
        )
        case = case + ", battery " + number + at_cost
        if "battery_terms" in table:
            case = case + ", " + table.battery_terms
    aggregations = {
        "capacity_kwh": "sum",
        "annual_bill_after": "sum",
        "annual_storage_cost": "sum",
        "annual_outlay": "sum",
        "annual_net_saving": "sum",
        # Every customer's row repeats these figures of the whole fleet.
        "foresight_share": "first",
        "fleet_peak_before_kw": "first",
        "fleet_peak_kw": "first",
    }
    table = table.assign(annual_outlay=accounts.annual_outlay(table))
    return table.groupby([case.rename("case"), table.controller], sort=False).agg(aggregations)
