"""A series of power flows, reduced to the figures that a planner reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.errors import number
from toustorage.grid.flows import Flows


class Limits(NamedTuple):
    min_vm_pu: float
    max_vm_pu: float
    max_loading_percent: float

    @classmethod
    def checked(cls, vm_limits_pu: tuple[float, float], max_loading_percent: float) -> Self:
        low = number("The lower voltage limit", vm_limits_pu[0], 0)
        high = number("The upper voltage limit", vm_limits_pu[1], low)
        return cls(low, high, number("max_loading_percent", max_loading_percent, 0))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A feeder without and with batteries. Steps that did not converge are NaN.

    table: the rows "before" and "after".
    worst: by case and figure, the element and the time at which it was reached.
    vm_pu, vm_pu_before: by time and bus, with and without the batteries.
    import_kw: by time, the columns "before" and "after".
    not_converged: the times of those steps, by case.
    customers: by index of load.
    adopters: the indices of the loads that have a battery.
    solver, solver_reason: which solver ran, and why that one.
    """

    table: pd.DataFrame
    worst: pd.DataFrame
    vm_pu: pd.DataFrame
    vm_pu_before: pd.DataFrame
    import_kw: pd.DataFrame
    not_converged: Mapping[str, pd.DatetimeIndex]
    customers: pd.Series
    adopters: list[int]
    charging: str
    limits: Limits
    solver: str
    solver_reason: str
    notes: tuple[str, ...]


def summarise(
    net: pandapowerNet,
    cases: Mapping[Any, Flows],
    times: pd.DatetimeIndex,
    hours: float,
    limits: Limits,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row of figures for each case; and where and when each extreme was reached."""
    buses, lines = ([f"{kind} {i}" for i in net[kind].index] for kind in ("bus", "line"))
    trafos = [f"{kind} {i}" for kind in ("trafo", "trafo3w") for i in net[kind].index]
    rows, worst = {}, dict[tuple[Any, str], tuple[float, str, Any]]()
    for case, flows in cases.items():
        extremes = {
            "peak_kw": _extreme(flows.import_kw[:, None], ["feeder"], times, np.fmax),
            "peak_reverse_kw": _extreme(
                np.maximum(-flows.import_kw, 0)[:, None], ["feeder"], times, np.fmax
            ),
            "min_vm_pu": _extreme(flows.vm_pu, buses, times, np.fmin),
            "max_vm_pu": _extreme(flows.vm_pu, buses, times, np.fmax),
            "max_line_loading_percent": _extreme(flows.line_loading_percent, lines, times, np.fmax),
            "max_trafo_loading_percent": _extreme(
                flows.trafo_loading_percent, trafos, times, np.fmax
            ),
        }
        failed = np.isnan(flows.import_kw)
        violated = failed | (
            (flows.vm_pu < limits.min_vm_pu) | (flows.vm_pu > limits.max_vm_pu)
        ).any(axis=1)
        for loading in flows.line_loading_percent, flows.trafo_loading_percent:
            violated |= (loading > limits.max_loading_percent).any(axis=1)
        rows[case] = {
            **{figure: found[0] for figure, found in extremes.items()},
            "reverse_kwh": pd.Series(np.maximum(-flows.import_kw, 0)).sum(min_count=1) * hours,
            "losses_kwh": pd.Series(flows.losses_kw).sum(min_count=1) * hours,
            "violation_hours": violated.sum() * hours,
            "steps_not_converged": failed.sum(),
        }
        worst |= {
            (case, figure): found
            for figure, found in extremes.items()
            if found[0] > 0 or figure == "peak_kw"
        }
    index = pd.MultiIndex.from_tuples(worst, names=["case", "figure"])
    return (
        pd.DataFrame.from_dict(rows, "index").rename_axis("case"),
        pd.DataFrame(list(worst.values()), index, ["value", "element", "time"]),
    )


def _extreme(
    values: Any, elements: list[str], times: pd.DatetimeIndex, pick: Any
) -> tuple[float, str, Any]:
    by_step = pick.reduce(values, axis=1, initial=np.nan)
    value = pick.reduce(by_step)
    if np.isnan(value):
        return np.nan, "", pd.NaT
    step = int((by_step == value).argmax())
    return float(value), elements[(values[step] == value).argmax()], times[step]
