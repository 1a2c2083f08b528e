"""The voltages and loadings that a net must keep to, and how far its flows go beyond them.

Four *figures* have a limit: the lowest voltage, the highest voltage, the loading of lines and the
loading of transformers. The *excess* puts all four on one scale, and is above 0 where a limit is
passed. Studies count violations by it, and the search for the hosting capacity steers by it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, number
from toustorage.grid.flows import Flows

if TYPE_CHECKING:  # a report on a sizing alone should not wait for pandapower
    from pandapower import pandapowerNet

# A hundredth of a pu weighs as much as ten points of loading.
_EXCESS_PER_UNIT = {
    "min_vm_pu": -10,
    "max_vm_pu": 10,
    "max_line_loading_percent": 0.01,
    "max_trafo_loading_percent": 0.01,
}
# A slack bus often has its own voltage as both of its limits, and rounding must not pass them.
_ROUNDING = 1e-6
# A slack bus keeps its voltage, so this much is taken off its excess lest it rank as the nearest.
_SLACK_MARGIN = 1e3
# pandapower gives an element without a limit 0 in that column, or this as its highest voltage.
_UNSET_VM_PU = 2


class Limits(NamedTuple):
    """The limits of the elements that have none of their own."""

    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    max_loading_percent: float = 100.0


class Breach(NamedTuple):
    """The element that is furthest beyond its limit, or nearest to it."""

    element: str
    figure: str
    value: float
    limit: float


class ElementExtremes(NamedTuple):
    """One figure at its worst. Each field is by element."""

    value: Floats  # NaN for an element that never has one
    step: Ints  # the first at which it occurs
    excess: Floats
    steps_beyond: Ints  # the number of steps at which the limit is passed


class Extremes(NamedTuple):
    """What some power flows come to, against the limits."""

    by_figure: dict[str, ElementExtremes]
    is_in_violation: Bools  # by step: whether a limit is passed or the power flow fails


class ElementLimits:
    """The limit of each element of a net.

    An element's own limits replace the defaults. Where the user gives a limit too, the tighter of
    the two holds.

    Attributes
    ----------
    limits : Limits
        The user's limits, or else the defaults.
    elements : dict
        By figure, the names of the elements in the columns of `limited_figures`.
    limit_by_figure : dict
        By figure, the limit of each of those elements.
    notes : list of str
        Notes on the limits that the net sets.
    """

    def __init__(
        self,
        net: pandapowerNet,
        vm_limits_pu: tuple[float, float] | None,
        max_loading_percent: float | None,
    ) -> None:
        self.elements = _element_names(net)
        self.notes: list[str] = []
        self._slacks = net.bus.index.get_indexer(net.ext_grid.bus[net.ext_grid.in_service].unique())
        rated_switch_count = net.switch.reindex(columns=["in_ka"]).in_ka.count()
        if rated_switch_count:
            self.notes.append(
                f"The rated current of {rated_switch_count:,} switches is not checked."
            )
        self.limits = _general_limits(vm_limits_pu, max_loading_percent)
        is_voltage_given = vm_limits_pu is not None
        is_loading_given = max_loading_percent is not None
        self.limit_by_figure = {
            "min_vm_pu": self._element_limits(net, ["bus"], "min_vm_pu", is_voltage_given),
            "max_vm_pu": self._element_limits(net, ["bus"], "max_vm_pu", is_voltage_given),
            "max_line_loading_percent": self._element_limits(
                net, ["line"], "max_loading_percent", is_loading_given
            ),
            "max_trafo_loading_percent": self._element_limits(
                net, ["trafo", "trafo3w"], "max_loading_percent", is_loading_given
            ),
        }

    def extremes(self, flows: Flows) -> Extremes:
        """Each element's worst value of each figure."""
        by_figure, is_in_violation = {}, np.isnan(flows.import_kw)
        for figure, values in limited_figures(flows).items():
            worst = (np.fmin if figure.startswith("min") else np.fmax).reduce(values)
            excess = self._element_excess(figure, worst[None])[0]
            # Most elements never pass their limit, so only the others are looked at step by step.
            passing = np.flatnonzero(excess > 0)
            above_limit = values[:, passing] - self.limit_by_figure[figure][passing]
            is_beyond = _EXCESS_PER_UNIT[figure] * above_limit > _ROUNDING
            is_in_violation |= is_beyond.any(axis=1)
            steps_beyond = np.zeros(len(worst), int)
            steps_beyond[passing] = is_beyond.sum(axis=0)
            first_steps = (values == worst).argmax(axis=0)
            by_figure[figure] = ElementExtremes(worst, first_steps, excess, steps_beyond)
        return Extremes(by_figure, is_in_violation)

    def excess(self, flows: Flows) -> Floats:
        """By step: the largest excess of any element. It is infinite without convergence."""
        by_figure = [
            np.fmax.reduce(self._element_excess(figure, values), axis=1, initial=-np.inf)
            for figure, values in limited_figures(flows).items()
        ]
        return np.where(np.isnan(flows.import_kw), np.inf, np.max(by_figure, axis=0))

    def crossing_share(self, within: Flows, beyond: Flows) -> float:
        """How far along the straight line from `within` to `beyond` the first limit is reached."""
        start, end = self._all_excesses(within), self._all_excesses(beyond)
        is_passed = end > 0
        if not is_passed.any():  # `beyond` failed only by not converging
            return 0.5
        return float((start[is_passed] / (start - end)[is_passed]).min())

    def binding(
        self, flows: Flows, extremes: Extremes, times: pd.DatetimeIndex
    ) -> dict[str, object]:
        """The worst `Breach`, with its `time` and the feeder's `flow` at that time."""
        has_failed = np.isnan(flows.import_kw)
        candidates = [(-np.inf, Breach("", "no convergence", np.nan, np.nan), has_failed.argmax())]
        for figure, worst in extremes.by_figure.items():
            if not has_failed.any() and not np.isnan(worst.excess).all():
                position = int(np.nanargmax(worst.excess))
                breach = Breach(
                    element=self.elements[figure][position],
                    figure=figure,
                    value=worst.value[position],
                    limit=self.limit_by_figure[figure][position],
                )
                candidates.append((worst.excess[position], breach, worst.step[position]))
        _, breach, step = max(candidates)
        direction = "reverse" if flows.import_kw[step] < 0 else "import"
        return {**breach._asdict(), "time": times[step], "flow": direction}

    def _element_limits(
        self, net: pandapowerNet, tables: list[str], column: str, is_given: bool
    ) -> Floats:
        """The limit of each row of the tables. Adds a note if some rows have their own."""
        columns = [net[table].reindex(columns=[column])[column] for table in tables]
        limits = np.concatenate([values.to_numpy(float, na_value=np.nan) for values in columns])
        limits[limits == 0] = np.nan
        if column.endswith("pu"):
            limits[limits == _UNSET_VM_PU] = np.nan
        general_limit = getattr(self.limits, column)
        if is_given:
            tighter = np.fmax if column.startswith("min") else np.fmin
            limits = tighter(limits, general_limit)
        limits = np.where(np.isnan(limits), general_limit, limits)
        special_count = (limits != general_limit).sum()
        if special_count:
            self.notes.append(
                f"net.{tables[0]} sets its own {column} in {special_count:,} of its "
                f"{len(limits):,} rows."
            )
        return limits

    def _all_excesses(self, flows: Flows) -> Floats:
        """(steps, elements of all four figures)."""
        figures = limited_figures(flows)
        return np.hstack([self._element_excess(name, values) for name, values in figures.items()])

    def _element_excess(self, figure: str, values: Floats) -> Floats:
        """(steps, elements) for one figure."""
        above_limit = values - self.limit_by_figure[figure]
        excess = np.asarray(_EXCESS_PER_UNIT[figure] * above_limit - _ROUNDING)
        if figure.endswith("pu"):
            excess[:, self._slacks] -= np.where(excess[:, self._slacks] <= 0, _SLACK_MARGIN, 0)
        return excess


def limited_figures(flows: Flows) -> dict[str, Floats]:
    """The four figures that have a limit, by step and element. A bus counts by its worst phase."""
    lowest_pu = highest_pu = flows.vm_pu
    if flows.vm_pu.ndim == 3:
        a_pu, b_pu, c_pu = np.moveaxis(np.abs(flows.vm_pu), -1, 0)
        lowest_pu = np.minimum(np.minimum(a_pu, b_pu), c_pu)
        highest_pu = np.maximum(np.maximum(a_pu, b_pu), c_pu)
    return {
        "min_vm_pu": lowest_pu,
        "max_vm_pu": highest_pu,
        "max_line_loading_percent": flows.line_loading_percent,
        "max_trafo_loading_percent": flows.trafo_loading_percent,
    }


def _general_limits(
    vm_limits_pu: tuple[float, float] | None, max_loading_percent: float | None
) -> Limits:
    limits = Limits()
    if vm_limits_pu is not None:
        if np.shape(vm_limits_pu) != (2,):
            raise InputError("vm_limits_pu must be a pair, such as (0.95, 1.05).")
        min_vm_pu = number("The lower voltage limit", vm_limits_pu[0], 0)
        max_vm_pu = number("The upper voltage limit", vm_limits_pu[1], min_vm_pu)
        limits = Limits(min_vm_pu, max_vm_pu)
    if max_loading_percent is not None:
        loading_percent = number("max_loading_percent", max_loading_percent, 0)
        limits = limits._replace(max_loading_percent=loading_percent)
    return limits


def _element_names(net: pandapowerNet) -> dict[str, list[str]]:
    def names_in(*tables: str) -> list[str]:
        return [f"{table} {row}" for table in tables for row in net[table].index]

    return {
        "min_vm_pu": names_in("bus"),
        "max_vm_pu": names_in("bus"),
        "max_line_loading_percent": names_in("line"),
        "max_trafo_loading_percent": names_in("trafo", "trafo3w"),
    }
