"""The result of a feeder study, and the reduction of its power flows to a planner's figures.

`cases.py` builds each `Study` with the functions here. The report reads it. This module does not
import pandapower, which is slow to load.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.grid.flows import PHASES, Flows
from toustorage.grid.powerflow.grid_batteries import GridBattery
from toustorage.grid.powerflow.limits import ElementLimits, Extremes, Limits
from toustorage.readers.nets import Label


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The power flows of a feeder without and with batteries, as `impact` returns them.

    The case "before" has no batteries, and the case "after" has them. Values are NaN at the steps
    at which the power flow did not converge.

    Attributes
    ----------
    table : pandas.DataFrame
        The main figures, in the rows "before" and "after". The columns are:

        - ``peak_kw``, ``peak_reverse_kw``: the highest import and reverse flow at the supply.
        - ``min_vm_pu``, ``max_vm_pu``: the lowest and highest voltage of any bus.
        - ``max_line_loading_percent``, ``max_trafo_loading_percent``: the highest loadings.
        - ``reverse_kwh``, ``losses_kwh``: the reverse flow and the losses of the solved steps.
        - ``violation_hours``: the time in which a limit is passed or the power flow fails.
        - ``steps_not_converged``: the number of steps at which the power flow fails.
        - ``customers_without_supply``: the number of customers who are cut off from the supply.
        - ``batteries``, ``capacity_kwh``: the number of batteries and their total capacity.
        - ``annual_net_saving``: the buyers' net saving, from all the readings.
        - ``annual_cost``: the bills of all customers, with the cost of what they bought.
        - ``annual_curtailed_kwh``: the solar that the customers' connections curtail.

        Some studies have more columns:

        - ``min_vm_a_pu`` to ``max_vm_c_pu``, ``max_unbalance_percent``: in a three-phase net.
        - ``steps_not_settled``: with volt-var.
        - ``buyers``, ``solar_kw``: if a sizing has new solar, the number of customers who add a
          battery or solar, and their solar.
        - ``overall_peak_kw``, ``overall_peak_reverse_kw``: the peaks of all the readings, without
          losses, if only some days are solved.
        - ``annual_late_kwh``, ``annual_unserved_kwh``: with readings from `electrify`, the energy
          that cars and heat pumps get late, and the energy that they go without.
        - ``annual_limit_cost``: the net saving that dimming or a limit on the feeder takes away.
        - ``hours_over_limit``: the time in which a limit on the feeder could not be held.
    worst : pandas.DataFrame
        By case and figure, the extreme ``value``, with its ``element`` and ``time``.
    vm_pu, vm_pu_before : pandas.DataFrame
        The voltages in pu by time and bus, with and without the batteries. In a three-phase net,
        the columns are pairs of bus and phase.
    import_kw : pandas.DataFrame
        The flow from the supply by time, in the columns "before" and "after".
    not_converged : mapping of str to pandas.DatetimeIndex
        By case, the times at which the power flow did not converge.
    customers : pandas.Series
        By index of load, its customer or its list of customers.
    adopters : list
        The indices of the loads at which a customer bought a battery or solar.
    charging : str
        The charging mode.
    limits : tuple
        ``min_vm_pu``, ``max_vm_pu`` and ``max_loading_percent``, for the elements that have no
        limits of their own.
    solver, solver_reason : str
        The name of the solver that ran, and why it was chosen.
    notes : tuple of str
        The assumptions that were made, and the flaws that were found in the net and the readings.
    batteries : pandas.DataFrame
        A row for each battery, with its ``load``, ``bus``, ``customer`` and ``capacity_kwh``.
    branches : pandas.DataFrame
        By line and transformer: ``from_bus``, ``to_bus``, ``max_loading_percent_before`` and
        ``max_loading_percent_after``.
    buses : pandas.DataFrame
        ``x`` and ``y`` by bus, for drawing the feeder.
    unbalance_percent : pandas.DataFrame or None
        In a three-phase net, the voltage unbalance with the batteries, by time and bus.
    binding : pandas.DataFrame
        By case, the ``element`` and ``figure`` that is furthest beyond its ``limit``, or nearest to
        it. The other columns are its ``value``, its ``time``, and the feeder's ``flow`` at that
        time, which is "import" or "reverse".
    not_settled : pandas.DatetimeIndex
        The times at which volt-var did not settle.
    currency : str
        The tariff's currency.
    terms : str
        The study's tariff, controller, charging mode and limits, in words.
    assets : pandas.DataFrame
        A row for each line, transformer and bus, such as "line 3", "trafo 0" and "bus 7":

        - ``name``, ``type``: its name in the net, and its standard type, if any.
        - ``kind``: "line", "trafo" or "bus".
        - ``rating``, ``rating_unit``: A for a line, kVA for a transformer, and kV for a bus.
        - ``length_km``, ``parallel``: the length of a line, and the number of parallel units.
        - ``unit``: "%" where the figures below are loadings, and "pu" where they are voltages.
        - ``lower_limit``, ``upper_limit``: the limits that hold for it.
        - ``worst_before``, ``worst_after``: its highest loading, or the voltage that is furthest
          beyond a limit or nearest to one.
        - ``time_before``, ``time_after``: when that value first occurs.
        - ``hours_beyond_before``, ``hours_beyond_after``: the time that it spends beyond a limit.
    annual_kwh : float
        What the customers draw in a year without batteries, less what they feed in.
    grid_battery : GridBattery or None
        The grid battery that the case "after" has, if any.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("create_kerber_landnetz_freileitung_1")
    >>> study = ts.impact(net, sizing, kwh, loads={3: "home"}, end="2025-01-06")
    >>> study.table.batteries.to_dict()
    {'before': 0, 'after': 1}
    >>> study.adopters
    [3]
    >>> study.import_kw.shape
    (24, 2)
    """

    table: pd.DataFrame
    worst: pd.DataFrame
    vm_pu: pd.DataFrame
    vm_pu_before: pd.DataFrame
    import_kw: pd.DataFrame
    not_converged: Mapping[str, pd.DatetimeIndex]
    customers: pd.Series
    adopters: list[Label]
    charging: str
    limits: Limits
    solver: str
    solver_reason: str
    notes: tuple[str, ...]
    batteries: pd.DataFrame = field(default_factory=pd.DataFrame)
    branches: pd.DataFrame = field(default_factory=pd.DataFrame)
    buses: pd.DataFrame = field(default_factory=pd.DataFrame)
    unbalance_percent: pd.DataFrame | None = None
    binding: pd.DataFrame = field(default_factory=pd.DataFrame)
    not_settled: pd.DatetimeIndex = field(default_factory=lambda: pd.DatetimeIndex([]))
    currency: str = ""
    terms: str = ""
    assets: pd.DataFrame = field(default_factory=pd.DataFrame)
    annual_kwh: float = np.nan
    grid_battery: GridBattery | None = None


class _ExtremeValue(NamedTuple):
    value: float
    element: str
    time: pd.Timestamp


def summarise(
    flows: Flows,
    of_elements: Extremes,
    times: pd.DatetimeIndex,
    step_hours: float,
    bounds: ElementLimits,
) -> tuple[dict[str, float], pd.DataFrame]:
    """The electrical figures of one case for `Study.table`, and its rows of `Study.worst`."""
    reverse_kw = np.maximum(-flows.import_kw, 0)
    extremes = {}

    def add_extreme(figure: str, values: Floats, elements: list[str]) -> None:
        pick = np.fmin if figure.startswith("min") else np.fmax
        extremes[figure] = _extreme(values, elements, times, pick)

    add_extreme("peak_kw", flows.import_kw[:, None], ["feeder"])
    add_extreme("peak_reverse_kw", reverse_kw[:, None], ["feeder"])
    for figure, worst in of_elements.by_figure.items():
        extremes[figure] = _ExtremeValue(np.nan, "", pd.NaT)
        if not np.isnan(worst.value).all():
            row = (np.nanargmin if figure.startswith("min") else np.nanargmax)(worst.value)
            element, time = bounds.elements[figure][row], times[worst.step[row]]
            extremes[figure] = _ExtremeValue(float(worst.value[row]), element, time)
    if flows.vm_pu.ndim == 3:
        buses = bounds.elements["min_vm_pu"]
        for position, phase in enumerate(PHASES):
            phase_vm_pu = np.abs(flows.vm_pu[..., position])
            add_extreme(f"min_vm_{phase}_pu", phase_vm_pu, buses)
            add_extreme(f"max_vm_{phase}_pu", phase_vm_pu, buses)
        add_extreme("max_unbalance_percent", unbalance_percent(flows), buses)

    worst = pd.DataFrame.from_dict(extremes, "index", columns=list(_ExtremeValue._fields))
    figures = {
        **worst.value,
        "reverse_kwh": pd.Series(reverse_kw).sum(min_count=1) * step_hours,
        "losses_kwh": pd.Series(flows.losses_kw).sum(min_count=1) * step_hours,
        "violation_hours": of_elements.is_in_violation.sum() * step_hours,
        "steps_not_converged": np.isnan(flows.import_kw).sum(),
    }
    # A figure that never occurs, such as reverse flow on most feeders, has no element or time.
    occurs = (worst.value > 0) | (worst.index == "peak_kw")
    return figures, worst[occurs]


def unbalance_percent(flows: Flows) -> Floats:
    """The negative-sequence voltage over the positive-sequence one, by step and bus."""
    rotations = np.exp(2j * np.pi / 3 * np.arange(3)).astype(np.complex64)
    negative_sequence = np.abs(flows.vm_pu @ rotations.conj())
    positive_sequence = np.abs(flows.vm_pu @ rotations)
    return np.asarray(100 * negative_sequence / positive_sequence)


def voltages(flows: Flows, times: pd.DatetimeIndex, buses: pd.Index) -> pd.DataFrame:
    """The voltage magnitudes by time and bus, and in a three-phase net by phase too."""
    if flows.vm_pu.ndim == 3:
        buses = pd.MultiIndex.from_product([buses, PHASES], names=["bus", "phase"])
    return pd.DataFrame(np.abs(flows.vm_pu).reshape(len(times), -1), times, buses, copy=False)


def _extreme(
    values: Floats, elements: list[str], times: pd.DatetimeIndex, pick: np.ufunc
) -> _ExtremeValue:
    """The first of the lowest or highest `values`, which are (times, elements)."""
    by_step = pick.reduce(values, axis=1, initial=np.nan)
    value = pick.reduce(by_step)
    if np.isnan(value):
        return _ExtremeValue(np.nan, "", pd.NaT)
    step = int((by_step == value).argmax())
    return _ExtremeValue(float(value), elements[(values[step] == value).argmax()], times[step])
