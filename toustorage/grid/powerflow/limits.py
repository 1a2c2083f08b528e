"""The voltages and loadings that a net must keep to, and how far its flows go beyond them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, number
from toustorage.grid.flows import Flows

if TYPE_CHECKING:  # a report on a sizing alone should not wait for pandapower
    from pandapower import pandapowerNet

# A hundredth of a pu weighs as much as ten points of loading.
_PER_PU, _PER_PERCENT = 10, 0.01
_ROUNDING = 1e-6  # a slack bus often has its own voltage as both of its limits


class Limits(NamedTuple):
    """For the elements that have none of their own."""

    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    max_loading_percent: float = 100.0


class Breach(NamedTuple):
    """The element that is furthest beyond its limit, or nearest to it."""

    element: str
    figure: str
    value: float
    limit: float


class Bounds:
    """An element's own limits replace the defaults. Against given ones, the tighter holds."""

    def __init__(
        self,
        net: pandapowerNet,
        vm_limits_pu: tuple[float, float] | None,
        max_loading_percent: float | None,
    ) -> None:
        self.limits, self.elements, self.notes = Limits(), names(net), list[str]()
        self._slacks = net.bus.index.get_indexer(net.ext_grid.bus[net.ext_grid.in_service].unique())
        if count := net.switch.reindex(columns=["in_ka"]).in_ka.count():
            self.notes.append(f"The rated current of {count:,} switches is not checked.")
        if vm_limits_pu is not None:
            if np.shape(vm_limits_pu) != (2,):
                raise InputError("vm_limits_pu must be a pair, such as (0.95, 1.05).")
            low = number("The lower voltage limit", vm_limits_pu[0], 0)
            high = number("The upper voltage limit", vm_limits_pu[1], low)
            self.limits = Limits(low, high)
        if max_loading_percent is not None:
            loading = number("max_loading_percent", max_loading_percent, 0)
            self.limits = self.limits._replace(max_loading_percent=loading)

        def bound(tables: list[str], column: str, given: object) -> Floats:
            own = np.concatenate(
                [
                    net[one].reindex(columns=[column])[column].to_numpy(float, na_value=np.nan)
                    for one in tables
                ]
            )
            # pandapower fills these in for an element that has no limit.
            own[(own == 0) | (own == 2) & column.endswith("pu")] = np.nan
            general = getattr(self.limits, column)
            if given is not None:
                own = np.fmax(own, general) if column.startswith("min") else np.fmin(own, general)
            own = np.where(np.isnan(own), general, own)
            if count := (own != general).sum():
                self.notes.append(
                    f"net.{tables[0]} sets its own {column} in {count:,} of its {len(own):,} rows."
                )
            return own

        self._bounds = {
            "min_vm_pu": bound(["bus"], "min_vm_pu", vm_limits_pu),
            "max_vm_pu": bound(["bus"], "max_vm_pu", vm_limits_pu),
            "max_line_loading_percent": bound(["line"], "max_loading_percent", max_loading_percent),
            "max_trafo_loading_percent": bound(
                ["trafo", "trafo3w"], "max_loading_percent", max_loading_percent
            ),
        }

    def excess(self, flows: Flows) -> Floats:
        """By step: above 0 if any limit is passed, and infinite without convergence."""
        worst = [
            np.fmax.reduce(self._beyond(figure, values), axis=1, initial=-np.inf)
            for figure, values in figures(flows).items()
        ]
        return np.where(np.isnan(flows.import_kw), np.inf, np.max(worst, axis=0))

    def crossing(self, within: Flows, beyond: Flows) -> float:
        """The share of the straight way between two flows at which a limit is reached."""
        ends = (
            np.hstack([self._beyond(*one) for one in figures(flows).items()])
            for flows in (within, beyond)
        )
        low, high = ends
        passes = high > 0
        return float((low[passes] / (low - high)[passes]).min()) if passes.any() else 0.5

    def worst(self, flows: Flows, times: pd.DatetimeIndex) -> dict[str, object]:
        """The `Breach` at the worst step, with its `time` and the feeder's `flow` then."""
        step = int(self.excess(flows).argmax())
        flow = "reverse" if flows.import_kw[step] < 0 else "import"
        return {**self._breach(flows, step)._asdict(), "time": times[step], "flow": flow}

    def _breach(self, flows: Flows, step: int) -> Breach:
        found = [(-np.inf, Breach("", "no convergence", np.nan, np.nan))]
        for figure, values in figures(Flows._make(one[[step]] for one in flows)).items():
            beyond = pd.Series(self._beyond(figure, values)[0]).dropna()
            if len(beyond):
                at = beyond.idxmax()
                breach = Breach(
                    self.elements[figure][at], figure, values[0, at], self._bounds[figure][at]
                )
                found.append((beyond[at], breach))
        return max(found)[1]

    def _beyond(self, figure: str, values: Floats) -> Floats:
        weight = {"min_vm_pu": -_PER_PU, "max_vm_pu": _PER_PU}.get(figure, _PER_PERCENT)
        beyond = np.asarray(weight * (values - self._bounds[figure]) - _ROUNDING)
        if figure.endswith("pu"):  # a slack keeps its voltage, so it never comes near a limit
            beyond[:, self._slacks] -= 1e3 * (beyond[:, self._slacks] <= 0)
        return beyond


def figures(flows: Flows) -> dict[str, Floats]:
    """What has a limit, by step and element. A bus counts with its worst phase."""
    lowest = highest = flows.vm_pu
    if flows.vm_pu.ndim == 3:
        a, b, c = np.moveaxis(np.abs(flows.vm_pu), -1, 0)
        lowest, highest = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    return {
        "min_vm_pu": lowest,
        "max_vm_pu": highest,
        "max_line_loading_percent": flows.line_loading_percent,
        "max_trafo_loading_percent": flows.trafo_loading_percent,
    }


def names(net: pandapowerNet) -> dict[str, list[str]]:
    """The elements in the columns of `figures`."""

    def of(*tables: str) -> list[str]:
        return [f"{table} {i}" for table in tables for i in net[table].index]

    return {
        "min_vm_pu": of("bus"),
        "max_vm_pu": of("bus"),
        "max_line_loading_percent": of("line"),
        "max_trafo_loading_percent": of("trafo", "trafo3w"),
    }
