"""A series of power flows, reduced to the figures that a planner reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.grid.flows import PHASES, Flows
from toustorage.grid.powerflow.limits import Bounds, Limits, figures
from toustorage.readers.nets import Label


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A feeder without and with batteries. Steps that did not converge are NaN.

    table: the rows "before" and "after".
    worst: by case and figure, the element and the time at which it was reached.
    vm_pu, vm_pu_before: by time and bus, with and without the batteries. In a three-phase net the
        columns are pairs of bus and phase.
    import_kw: by time, the columns "before" and "after".
    not_converged: the times of those steps, by case.
    customers: by index of load, its customer or the list of them.
    adopters: the indices of the loads that have a battery.
    solver, solver_reason: which solver ran, and why that one.
    batteries: a row for each, with its `load`, `bus`, `customer` and `capacity_kwh`.
    branches: by line and transformer, its buses and its highest loading before and after.
    buses: `x` and `y`, for drawing.
    unbalance_percent: by time and bus, with the batteries, in a three-phase net.
    binding: by case, the `element` and `figure` that is furthest beyond its `limit` or nearest to
        it, with its `value`, its `time`, and the feeder's `flow` then: "import" or "reverse".
    not_settled: the times at which volt-var did not settle.
    terms: its tariff, controller and limits, in words.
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


def summarise(
    flows: Flows, times: pd.DatetimeIndex, hours: float, bounds: Bounds
) -> tuple[dict[str, float], pd.DataFrame]:
    """A row of figures; and where and when each extreme was reached."""
    reverse_kw, buses = np.maximum(-flows.import_kw, 0), bounds.elements["min_vm_pu"]
    series = {
        "peak_kw": (flows.import_kw[:, None], ["feeder"]),
        "peak_reverse_kw": (reverse_kw[:, None], ["feeder"]),
        **{name: (values, bounds.elements[name]) for name, values in figures(flows).items()},
    }
    if flows.vm_pu.ndim == 3:
        for position, phase in enumerate(PHASES):
            for end in "min", "max":
                series[f"{end}_vm_{phase}_pu"] = np.abs(flows.vm_pu[..., position]), buses
        series["max_unbalance_percent"] = unbalance_percent(flows), buses
    extremes = {
        name: _extreme(values, elements, times, np.fmin if name.startswith("min") else np.fmax)
        for name, (values, elements) in series.items()
    }
    worst = pd.DataFrame.from_dict(extremes, "index", columns=["value", "element", "time"])
    row = {
        **worst.value,
        "reverse_kwh": pd.Series(reverse_kw).sum(min_count=1) * hours,
        "losses_kwh": pd.Series(flows.losses_kw).sum(min_count=1) * hours,
        "violation_hours": (bounds.excess(flows) > 0).sum() * hours,
        "steps_not_converged": np.isnan(flows.import_kw).sum(),
    }
    return row, worst[(worst.value > 0) | (worst.index == "peak_kw")]


def unbalance_percent(flows: Flows) -> Floats:
    """The negative-sequence voltage over the positive-sequence one, by step and bus."""
    turn = np.exp(2j * np.pi / 3 * np.arange(3)).astype(np.complex64)
    return np.asarray(100 * np.abs(flows.vm_pu @ turn.conj()) / np.abs(flows.vm_pu @ turn))


def voltages(flows: Flows, times: pd.DatetimeIndex, buses: pd.Index) -> pd.DataFrame:
    if flows.vm_pu.ndim == 3:
        buses = pd.MultiIndex.from_product([buses, PHASES], names=["bus", "phase"])
    return pd.DataFrame(np.abs(flows.vm_pu).reshape(len(times), -1), times, buses)


def _extreme(
    values: Floats, elements: list[str], times: pd.DatetimeIndex, pick: np.ufunc
) -> tuple[float, str, pd.Timestamp]:
    by_step = pick.reduce(values, axis=1, initial=np.nan)
    value = pick.reduce(by_step)
    if np.isnan(value):
        return np.nan, "", pd.NaT
    step = int((by_step == value).argmax())
    return float(value), elements[(values[step] == value).argmax()], times[step]
