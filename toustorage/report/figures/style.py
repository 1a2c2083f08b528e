"""The colours, axes, legends and labels that all figures share."""

from collections.abc import Sequence
from datetime import date

import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from toustorage.arrays import Bools
from toustorage.errors import InputError
from toustorage.sizing.sizing import Sizing

BLUE = "#1f6fb2"
ORANGE = "#d9731a"
GREEN = "#2e9b6b"
RED = "#b3162b"
GREY = "#707880"
BLACK = "#222"
GRID_GREY = "#e4e7ea"
LINE_COLOURS = ORANGE, GREEN, BLUE, "#8e5bb5", RED, "#b59b00"  # for cases side by side

# A longer name would not fit in a legend, so its middle is left out.
_MAX_LABEL_LENGTH = 50
# Matplotlib leaves a label that starts with "_" out of the legend, unless this stands before it.
_INVISIBLE = "\N{ZERO WIDTH SPACE}"


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The axes to draw on, labelled and in the shared style. They are new if `ax` is None."""
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, so import it only when it is needed.

        _, ax = pyplot.subplots(figsize=(5.4, 3.4), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=GRID_GREY)
    return ax


def with_legend(ax: Axes, handles: Sequence[Artist] | None = None, columns: int = 3) -> Axes:
    """Put a legend above the axes, where it hides no data."""
    legend = ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        columnspacing=1,
        handlelength=1.4,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_INVISIBLE))
    return ax


def with_date_axis(ax: Axes) -> Axes:
    """Mark the horizontal axis with short dates and times."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    formatter = dates.ConciseDateFormatter(locator)  # type: ignore[no-untyped-call]
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    ax.margins(x=0)
    return ax


def plain_label(name: object) -> str:
    """A user's name for something, shortened, and with no `$` for Matplotlib to read as TeX."""
    label = str(name)
    if len(label) > _MAX_LABEL_LENGTH:
        label = f"{label[:35]}…{label[-14:]}"
    if label.startswith("_"):
        label = _INVISIBLE + label
    return label.replace("$", r"\$")


def currency_label(source: Sizing | pd.DataFrame) -> str:
    """The currency of a sizing or of a study's table, or the word "currency" if it has none."""
    if isinstance(source, Sizing):
        return plain_label(source.tariff.currency or "currency")
    return plain_label(source.attrs.get("currency") or "currency")


def week_from(local_times: pd.DatetimeIndex, start: str | date) -> Bools:
    """Which of the times lie in the seven days that begin on the day of `start`."""
    first_day = pd.Timestamp(start).tz_localize(None).normalize()
    end = first_day + pd.Timedelta(days=7)
    is_in_week: Bools = (local_times >= first_day) & (local_times < end)
    if not is_in_week.any():
        raise InputError(
            f"There are no readings in the week from {first_day.date()}. Choose another start."
        )
    return is_in_week
