"""Figures that set several studies of one feeder side by side.

Each study has two cases: "before" is without batteries, and "after" is with them. Studies often
share their case without batteries, which is then shown only once.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.errors import InputError, check_choice
from toustorage.grid.powerflow.results import Study
from toustorage.report.figures.style import (
    BLUE,
    GREEN,
    GREY,
    GRID_GREY,
    LINE_COLOURS,
    ORANGE,
    labelled_axes,
    plain_label,
    with_date_axis,
    with_legend,
)


class StudyCase(NamedTuple):
    """A study without or with its batteries."""

    study: Study
    case: str  # "before" or "after"


class _BarChart(NamedTuple):
    axis_label: str
    legend_by_column: dict[str, str]


BASELINE = "No batteries"
_FLOW_CHARTS = "duration", "import", "reverse"
_BAR_CHARTS = {
    "loading": _BarChart(
        "Highest loading (%)",
        {"max_trafo_loading_percent": "Transformer", "max_line_loading_percent": "Line"},
    ),
    "curtailment": _BarChart("Curtailed solar (kWh a year)", {"annual_curtailed_kwh": ""}),
    "cost": _BarChart("Cost against no batteries ({currency} a year)", {"annual_cost": ""}),
}
# Two cases without batteries count as the same if their imports are always this close.
_SAME_IMPORT_KW = 0.01
# On each side of the peak, so that a little more than a day is drawn.
_AROUND_PEAK = pd.Timedelta(hours=14)
# About how many characters fit in one row of a legend, and how many each entry's line takes up.
_LEGEND_CHARACTERS = 72
_HANDLE_CHARACTERS = 6


def scenarios(studies: Mapping[str, Study], show: str = "duration", ax: Axes | None = None) -> Axes:
    """Compare named studies of one feeder with each other, and with the feeder without batteries.

    Parameters
    ----------
    studies : mapping of str to Study
        Results of `impact`, by the name that each has in the figure.
    show : str, default "duration"
        What to compare:

        - ``"duration"``: the share of the time for which the feeder's import exceeds each power.
        - ``"import"``: the feeder's import around the highest peak of any study.
        - ``"reverse"``: the feeder's import around the highest reverse flow of any study.
        - ``"voltage"``: the range from the lowest to the highest voltage of any bus.
        - ``"loading"``: the highest loading of any transformer and of any line.
        - ``"curtailment"``: the solar energy that is curtailed in a year.
        - ``"cost"``: what the customers pay in a year for bills and purchases, less what they pay
          in the first study without batteries.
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
    >>> ax = ts.figures.scenarios({"Today": study}, show="voltage")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['No batteries', 'Today']
    """
    check_choice("figure", show, [*_FLOW_CHARTS, "voltage", *_BAR_CHARTS])
    if not studies:
        raise InputError("There is no study to draw. Give at least one.")
    first_study = next(iter(studies.values()))
    if show in _FLOW_CHARTS:
        cases = distinct_cases(studies)
        import_kw = {label: study.import_kw[case] for label, (study, case) in cases.items()}
        return _draw_flows(import_kw, show, ax)

    table = table_by_case(studies)
    if show == "voltage":
        ax = _draw_voltage_ranges(table, ax)
    else:
        ax = _draw_bars(table, _BAR_CHARTS[show], first_study.currency, ax)
    if show == "loading":
        ax.axvline(first_study.limits.max_loading_percent, color=ORANGE, label="Limit")
        with_legend(ax)
    ax.set_yticks(np.arange(len(table)), map(plain_label, table.index))
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    ax.grid(axis="x", color=GRID_GREY)
    return ax


def charging(studies: Sequence[Study], ax: Axes | None = None) -> Axes:
    """Draw the feeder's import in kW around its highest peak, for each charging mode.

    Parameters
    ----------
    studies : sequence of Study
        Results of `impact` for one feeder, each with another charging mode.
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
    >>> modes = "immediate", "spread"
    >>> studies = [ts.impact(net, sizing, kwh, mode, end="2025-01-06") for mode in modes]
    >>> [line.get_label() for line in ts.figures.charging(studies).lines]
    ['No batteries', 'Immediate', 'Spread']
    """
    return scenarios({study.charging.title(): study for study in studies}, "import", ax)


def distinct_cases(studies: Mapping[str, Study]) -> dict[str, StudyCase]:
    """By label, each study with batteries, preceded by its case without them if that is new."""
    cases: dict[str, StudyCase] = {}
    for name, study in studies.items():
        if not any(_has_same_baseline(study, earlier.study) for earlier in cases.values()):
            label = f"{name}, no batteries" if cases or BASELINE in studies else BASELINE
            cases[label] = StudyCase(study, "before")
        cases[name] = StudyCase(study, "after")
    return cases


def table_by_case(studies: Mapping[str, Study]) -> pd.DataFrame:
    """The columns of `Study.table`, with a row for each of the `distinct_cases`."""
    cases = distinct_cases(studies)
    return pd.DataFrame({label: study.table.loc[case] for label, (study, case) in cases.items()}).T


def _has_same_baseline(study: Study, other: Study) -> bool:
    import_kw = study.import_kw.before
    other_kw = other.import_kw.before
    if not import_kw.index.equals(other_kw.index):
        return False
    return np.allclose(import_kw, other_kw, atol=_SAME_IMPORT_KW, equal_nan=True)


def _draw_voltage_ranges(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Lowest to highest voltage (pu)", "")
    ax.use_sticky_edges = False  # Leave a margin to the left of the bars too.
    range_pu = table.max_vm_pu - table.min_vm_pu
    ax.barh(np.arange(len(table)), range_pu, height=0.5, left=table.min_vm_pu, color=BLUE)
    ax.axvline(1, color=GREY, linewidth=0.8)
    return ax


def _draw_bars(table: pd.DataFrame, chart: _BarChart, currency: str, ax: Axes | None) -> Axes:
    """Draw a group of bars for each case, with one bar for each of the chart's columns."""
    axis_label = chart.axis_label.format(currency=plain_label(currency or "currency"))
    ax = labelled_axes(ax, axis_label, "")
    table = table.assign(annual_cost=table.annual_cost - table.annual_cost.iloc[0])
    bar_count = len(chart.legend_by_column)
    height = 0.7 / bar_count
    colours = BLUE, GREEN
    for position, (column, label) in enumerate(chart.legend_by_column.items()):
        centres = np.arange(len(table)) + height * (position - (bar_count - 1) / 2)
        ax.barh(centres, table[column], height, color=colours[position], label=label)
    ax.xaxis.set(major_locator=ticker.MaxNLocator(4), major_formatter="{x:,g}")
    return ax


def _draw_flows(import_kw_by_case: Mapping[str, pd.Series], show: str, ax: Axes | None) -> Axes:
    """Draw a line for each case: its duration curve, or its import around the largest flow."""
    is_duration = show == "duration"
    ax = labelled_axes(ax, "Share of the time (%)" if is_duration else "", "Feeder import (kW)")
    local_kw = {label: kw.tz_localize(None) for label, kw in import_kw_by_case.items()}
    all_import_kw = pd.concat(local_kw.values()).fillna(0)
    peak_time = all_import_kw.idxmin() if show == "reverse" else all_import_kw.idxmax()
    time_percent = np.linspace(0, 100, 1001)

    colours = [GREY, *LINE_COLOURS * len(local_kw)]
    for (label, import_kw), colour in zip(local_kw.items(), colours, strict=False):
        if is_duration:
            line = pd.Series(np.nanpercentile(import_kw, 100 - time_percent), time_percent)
        else:
            line = import_kw[abs(import_kw.index - peak_time) <= _AROUND_PEAK]
        ax.plot(line.index, line, color=colour, linewidth=1.4, label=plain_label(label))
    if not is_duration:
        with_date_axis(ax)
    entry_characters = max(len(plain_label(label)) for label in local_kw) + _HANDLE_CHARACTERS
    return with_legend(ax, columns=max(_LEGEND_CHARACTERS // entry_characters, 1))
