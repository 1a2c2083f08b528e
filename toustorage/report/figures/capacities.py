"""Figures of what a sizing chose: a customer's best capacity, and the fleet's purchases."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.control.policy import for_customers
from toustorage.errors import InputError
from toustorage.report.figures.replays import customer_position
from toustorage.report.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    currency_label,
    labelled_axes,
    with_legend,
)
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.sizing import Sizing


def saving(sizing: Sizing, curve: pd.DataFrame, customer: Hashable, ax: Axes | None = None) -> Axes:
    """Draw one customer's net saving a year against the capacity of the battery.

    A dashed line marks the capacity that the sizing chose. Products are drawn as named points.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    curve : pandas.DataFrame
        The result of `saving_curve`: the net saving a year, by capacity in kWh and by customer.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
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
    >>> curve = ts.saving_curve(kwh, tariff, sizing.battery, [0, 5, 10])
    >>> ts.figures.saving(sizing, curve, "home").get_xlabel()
    'Capacity (kWh)'
    """
    net_saving = curve.iloc[:, customer_position(curve.columns, customer)]
    ax = labelled_axes(ax, "Capacity (kWh)", f"Net saving ({currency_label(sizing)} a year)")
    if products := sizing.battery.products:
        ax.plot(net_saving.index, net_saving, "o", color=BLUE, label="Net saving")
        for capacity_kwh, product_saving in net_saving.items():
            names = [product.name for product in products if product.kwh == capacity_kwh]
            ax.annotate(
                " or ".join(names) or "None",
                xy=(capacity_kwh, product_saving),
                xytext=(5, 5),
                textcoords="offset points",
                fontsize=8,
            )
        ax.margins(0.15)
    else:
        ax.plot(net_saving.index, net_saving, color=BLUE, linewidth=2, label="Net saving")
    ax.axhline(0, color=GREY, linewidth=0.8)
    return _with_chosen_capacity(ax, sizing, customer)


def marginal_revenue(
    sizing: Sizing, curve: pd.DataFrame, customer: Hashable, ax: Axes | None = None
) -> Axes:
    """Draw what one more kWh of capacity earns per day, against the capacity.

    The curve crosses the storage cost at the best capacity, C*. A sizing of products is refused,
    because products have no cost per kWh.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    curve : pandas.DataFrame
        The result of `saving_curve`: the net saving a year, by capacity in kWh and by customer.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    Each of the first 5 kWh earns the difference between the two prices once a day.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> curve = ts.saving_curve(kwh, tariff, sizing.battery, [0, 5, 10])
    >>> ax = ts.figures.marginal_revenue(sizing, curve, "home")
    >>> round(float(ax.lines[0].get_ydata()[0]), 2)
    0.4
    """
    net_saving = curve.iloc[:, customer_position(curve.columns, customer)]
    capacity_kwh = net_saving.index.to_numpy()
    if sizing.battery.products:
        raise InputError("Products have no cost per kWh to draw. Use figures.saving.")
    params = for_customers(sizing.policy, customer_position(sizing.table.index, customer)).params
    annual_gain = net_saving + Purchase.of(sizing.battery, capacity_kwh, params).annual_cost
    revenue_per_kwh_day = np.diff(annual_gain) / 365 / np.diff(capacity_kwh)
    midpoint_kwh = (capacity_kwh[1:] + capacity_kwh[:-1]) / 2

    ax = labelled_axes(ax, "Capacity (kWh)", f"{currency_label(sizing)} per kWh per day")
    ax.plot(midpoint_kwh, revenue_per_kwh_day, color=BLUE, linewidth=2, label="Marginal revenue")
    ax.axhline(sizing.battery.cost_per_kwh_day, color=ORANGE, label="Storage cost")
    return _with_chosen_capacity(ax, sizing, customer)


def sizes(sizing: Sizing, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the capacities that the customers buy.

    If a few capacities are far above the rest, the last bar holds them all.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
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
    >>> ts.figures.sizes(sizing).get_ylabel()
    'Customers'
    """
    ax = labelled_axes(ax, "Capacity (kWh)", "Customers")
    capacity_kwh = sizing.table.capacity_kwh.dropna()
    largest_kwh = capacity_kwh.max()
    # A few very large customers must not squeeze all others into one bar.
    axis_end_kwh = min(largest_kwh, 1.5 * capacity_kwh.quantile(0.99)) or largest_kwh or 1
    clipped_kwh = capacity_kwh.clip(upper=axis_end_kwh)
    ax.hist(clipped_kwh, bins=24, range=(0, axis_end_kwh), color=BLUE, rwidth=0.9)
    if axis_end_kwh < largest_kwh:
        ax.set_xlabel("Capacity (kWh); the last bar holds all larger ones")
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return ax


def solar(sizing: Sizing, ax: Axes | None = None) -> Axes:
    """Draw the fleet's net saving a year with solar alone, with a battery alone and with both.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`, called with ``solar=``.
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
    >>> per_kw = pd.Series(0.5 * times.hour.isin(range(10, 14)), times)
    >>> panels = ts.Solar(per_kw, cost_per_kw_day=0.1, max_kw=2)
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1), solar=panels)
    >>> [label.get_text() for label in ts.figures.solar(sizing).get_yticklabels()]
    ['Solar alone', 'Battery alone', 'Both']
    """
    if not sizing.solar:
        raise InputError("This sizing has no solar. Size with solar=toustorage.Solar(...).")
    net_saving = totals_by_purchase(sizing.table).annual_net_saving
    ax = labelled_axes(ax, f"Net saving ({currency_label(sizing)} a year)", "")
    bars = ax.barh(net_saving.index, net_saving, height=0.6, color=[ORANGE, BLUE, "#333"])
    ax.bar_label(bars, fmt="{:,.0f}", padding=3)
    ax.margins(x=0.12)
    ax.invert_yaxis()
    return ax


def totals_by_purchase(table: pd.DataFrame) -> pd.DataFrame:
    """The fleet's totals in a sizing with solar: for solar alone, a battery alone and both."""
    zero = 0.0 * table.solar_kw
    totals = {
        "Solar alone": _totals(table.solar_alone_kw, zero, table.solar_alone_net_saving),
        "Battery alone": _totals(zero, table.battery_alone_kwh, table.battery_alone_net_saving),
        "Both": _totals(table.solar_kw, table.capacity_kwh, table.annual_net_saving),
    }
    return pd.DataFrame.from_dict(totals, orient="index")


def _totals(
    solar_kw: pd.Series, capacity_kwh: pd.Series, net_saving: pd.Series
) -> dict[str, float]:
    return {
        "buyers": (solar_kw + capacity_kwh > 0).sum(),
        "solar_kw": solar_kw.sum(),
        "capacity_kwh": capacity_kwh.sum(),
        "annual_net_saving": net_saving.sum(),
    }


def _with_chosen_capacity(ax: Axes, sizing: Sizing, customer: Hashable) -> Axes:
    """Mark the customer's capacity with a dashed line, and add the legend."""
    capacity_kwh = sizing.table.capacity_kwh.iloc[customer_position(sizing.table.index, customer)]
    ax.axvline(capacity_kwh, color=GREY, linestyle="--", label=f"C* = {capacity_kwh:,.1f} kWh")
    return with_legend(ax, columns=3 if capacity_kwh < 100 else 2)
