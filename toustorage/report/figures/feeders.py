"""Figures of one feeder: its import, voltage and loading without and with the batteries."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap

from toustorage.grid.powerflow.results import Study
from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    labelled_axes,
    week_from,
    with_date_axis,
    with_legend,
)

# On the map, each band of loading has a colour. A branch above the last band is red.
_LOADING_BANDS_PERCENT = 0, 50, 80, 100
_LOADING_COLOURS = "#aab4bd", "#e3b505", ORANGE


def feeder_load(study: Study, ax: Axes | None = None) -> Axes:
    """Draw a week of the feeder's import in kW, without and with the batteries.

    The week is the one around the largest flow with batteries, whether import or reverse flow.

    Parameters
    ----------
    study : Study
        The result of `impact`.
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
    >>> net = ts.read_network("simple_four_bus_system")
    >>> net.load["name"] = "home"
    >>> study = ts.impact(net, sizing, kwh, end="2025-01-06")
    >>> [line.get_label() for line in ts.figures.feeder_load(study).lines]
    ['Without batteries', 'With batteries']
    """
    peak_step = study.import_kw.after.abs().fillna(-np.inf).argmax()
    return _draw_week(study.import_kw, int(peak_step), "Feeder import (kW)", ax)


def feeder_voltage(study: Study, ax: Axes | None = None) -> Axes:
    """Draw the lowest voltage of any bus in its worst week, without and with the batteries.

    The highest voltage is drawn instead if a limit is passed in reverse flow, or if no limit is
    passed and the peak reverse flow exceeds the peak import.

    Parameters
    ----------
    study : Study
        The result of `impact`.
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
    >>> net = ts.read_network("simple_four_bus_system")
    >>> net.load["name"] = "home"
    >>> study = ts.impact(net, sizing, kwh, end="2025-01-06")
    >>> ts.figures.feeder_voltage(study).get_ylabel().endswith("voltage (pu)")
    True
    """
    shows_highest = reverse_flow_dominates(study)
    extreme = "max" if shows_highest else "min"
    vm_pu_by_case = {
        "before": study.vm_pu_before.agg(extreme, axis=1).to_numpy(),
        "after": study.vm_pu.agg(extreme, axis=1).to_numpy(),
    }
    vm_pu = pd.DataFrame(vm_pu_by_case, study.vm_pu.index)
    severity = vm_pu.after if shows_highest else -vm_pu.after
    worst_step = severity.fillna(-np.inf).argmax()
    label = "Highest voltage (pu)" if shows_highest else "Lowest voltage (pu)"
    return _draw_week(vm_pu, int(worst_step), label, ax)


def feeder_map(study: Study, ax: Axes | None = None) -> Axes:
    """Draw the net, with each branch coloured by its highest loading with the batteries.

    Squares are transformers. A dot marks each bus with batteries, and grows with their capacity.

    Parameters
    ----------
    study : Study
        The result of `impact`.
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
    >>> net = ts.read_network("simple_four_bus_system")
    >>> net.load["name"] = "home"
    >>> study = ts.impact(net, sizing, kwh, end="2025-01-06")
    >>> ax = ts.figures.feeder_map(study)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Transformer', 'Batteries, up to 5 kWh a bus']
    """
    ax = labelled_axes(ax, "", "")
    branches = study.branches
    from_xy = study.buses.loc[branches.from_bus]
    to_xy = study.buses.loc[branches.to_bus]
    segments = np.stack([from_xy, to_xy], axis=1)  # (branches, two ends, x and y)
    loading_percent = branches.max_loading_percent_after.fillna(0).to_numpy()
    colours = ListedColormap(list(_LOADING_COLOURS)).with_extremes(over=RED)
    bands = BoundaryNorm(_LOADING_BANDS_PERCENT, len(_LOADING_COLOURS))
    lines = LineCollection(
        list(segments),
        array=loading_percent,
        linewidths=1 + np.minimum(loading_percent, 100) / 60,
        cmap=colours,
        norm=bands,
    )
    ax.add_collection(lines)

    is_trafo = branches.index.str.startswith("trafo")
    trafo_x, trafo_y = segments[is_trafo].mean(axis=1).T
    ax.scatter(
        trafo_x,
        trafo_y,
        c=loading_percent[is_trafo],
        s=70,
        marker="s",
        edgecolors=BLACK,
        zorder=4,
        label="Transformer",
        cmap=colours,
        norm=bands,
    )
    _draw_batteries(ax, study)
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, extend="max", label="Highest loading (%)", shrink=0.8)
    return with_legend(ax)


def adoption(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the feeder's peak import in kW against the number of batteries.

    A square marks each point at which a voltage or a loading passes its limit.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `adoption_sweep`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    The net has two loads, and both stand for the same home.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("simple_four_bus_system")
    >>> net.load["name"] = "home"
    >>> table = ts.adoption_sweep(net, sizing, kwh, shares=[0, 1], end="2025-01-06")
    >>> ts.figures.adoption(table).lines[0].get_xdata().tolist()
    [0, 2]
    """
    count = "buyers" if "buyers" in table else "batteries"  # a buyer may add solar alone
    ax = labelled_axes(ax, count.title(), "Peak import (kW)")
    ax.plot(table[count], table.peak_kw, "o-", color=BLUE, label="Within limits")
    violating = table[table.violation_hours > 0]
    ax.plot(
        violating[count],
        violating.peak_kw,
        "s",
        color=ORANGE,
        markersize=8,
        label="In violation",
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return with_legend(ax)


def reverse_flow_dominates(study: Study) -> bool:
    """Whether the worst violation is in reverse flow or, without any, that flow is the larger."""
    after = study.table.loc["after"]
    if after.violation_hours:
        return bool(study.binding.flow.after == "reverse")
    return bool(after.peak_reverse_kw > after.peak_kw)


def _draw_batteries(ax: Axes, study: Study) -> None:
    bus_kwh = study.batteries.groupby("bus").capacity_kwh.sum()
    if bus_kwh.empty:
        return
    largest_area = min(60, 2500 / len(bus_kwh))  # Many dots must be smaller, or they hide the net.
    ax.scatter(
        study.buses.x[bus_kwh.index],
        study.buses.y[bus_kwh.index],
        s=4 + largest_area * bus_kwh / bus_kwh.max(),
        color=BLUE,
        alpha=0.6,
        linewidths=0,
        zorder=3,
        label=f"Batteries, up to {bus_kwh.max():,.0f} kWh a bus",
    )


def _draw_week(by_case: pd.DataFrame, middle_step: int, label: str, ax: Axes | None) -> Axes:
    """Draw the columns "before" and "after" in the week around a step, within the solved days."""
    local_times = by_case.index.tz_localize(None)
    centred_start = local_times[middle_step] - pd.Timedelta(days=3)
    latest_start = local_times[-1] - pd.Timedelta(days=6)
    start = max(min(centred_start, latest_start), local_times[0])
    week = by_case.set_axis(local_times)[week_from(local_times, start)]
    ax = labelled_axes(ax, "", label)
    ax.plot(week.index, week.before, color=GREY, linewidth=1.2, label="Without batteries")
    ax.plot(week.index, week.after, color=BLUE, linewidth=1.2, label="With batteries")
    return with_legend(with_date_axis(ax))
