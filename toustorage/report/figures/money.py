"""The two figures of a client's page: the cash flow by year, and the bill by month."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    labelled_axes,
    plain_label,
    with_legend,
)

_MOST_MONTH_LABELS = 14


def cash_flow(by_year: pd.Series, currency: str, ax: Axes | None = None) -> Axes:
    """Draw each year's cash flow as a bar, and their running total as a line."""
    ax = _money_axes(ax, "Year", currency)
    ax.bar(by_year.index, by_year, color=BLUE, label="In each year")
    ax.plot(by_year.index, by_year.cumsum(), "o-", color=ORANGE, markersize=3, label="Total so far")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return with_legend(ax)


def monthly_bills(bills: pd.DataFrame, currency: str, ax: Axes | None = None) -> Axes:
    """Draw the columns "before" and "after" by month, side by side."""
    ax = _money_axes(ax, "", currency)
    places = np.arange(len(bills))
    ax.bar(places - 0.2, bills.before, 0.4, color=GREY, label="Today")
    ax.bar(places + 0.2, bills.after, 0.4, color=BLUE, label="With the purchase")
    stride = len(bills) // _MOST_MONTH_LABELS + 1
    labels = bills.index.strftime("%b" if stride == 1 else "%b\n%Y")
    ax.set_xticks(places[::stride], labels[::stride], fontsize=8)
    return with_legend(ax)


def _money_axes(ax: Axes | None, xlabel: str, currency: str) -> Axes:
    ax = labelled_axes(ax, xlabel, plain_label(currency or "Money"))
    ax.axhline(0, color=BLACK, linewidth=0.8)
    ax.yaxis.set_major_formatter("{x:,g}")
    return ax
