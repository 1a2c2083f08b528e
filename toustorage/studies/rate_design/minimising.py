"""The search of `design_tariff`, over points whose coordinates all run from 0 to 1.

The total cost has a plateau, on which no battery pays and so nothing changes. The best tariffs
often lie in a narrow valley along its edge: a few small batteries cut the peak, but many large
ones make a new peak as they charge. The search needs no slopes, and has three stages:

1. SciPy's DIRECT looks over the whole range.
2. Some trials probe the plateau's edge. How near a battery is to paying changes smoothly, so it
   tells where the edge lies between two earlier trials.
3. SciPy's Nelder-Mead closes in on the best point.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats

_JUST_PAYING = 1.005  # the `payoff` at which the probes aim
_PROBES_FOR_A_PAIR = 2
_FIRST_SIMPLEX = 0.06  # of each range. Each new start of Nelder-Mead halves it.
_STARTS = 6
_RESOLUTION = 1e-3


class Score(NamedTuple):
    """What is learned from one tariff."""

    total_cost: float
    payoff: float  # the best battery's gain over its cost. Below 1, nobody buys one.


class _Visit(NamedTuple):
    point: Floats
    score: Score

    @property
    def tilted_cost(self) -> float:
        """The total cost, but with the plateau tilted, so that a search slides towards its edge."""
        shortfall = max(1 - self.score.payoff, 0)
        return self.score.total_cost + abs(self.score.total_cost) * shortfall


class _OutOfTrials(Exception):
    """Ends a stage, which by itself would go on beyond its share of the trials."""


class Minimiser:
    """Calls `score_of` at most `trials` times, ever nearer to its lowest total cost."""

    def __init__(self, score_of: Callable[[Floats], Score], dimensions: int, trials: int) -> None:
        self._score_of, self._trials = score_of, trials
        self._bounds = [(0, 1)] * dimensions
        self._visits: list[_Visit] = []
        self._allowed = 0

    def run(self) -> None:
        """Run the stages, each until its share of the trials is used. The caller keeps the best."""
        for stage, share in (self._look_over, 0.25), (self._probe_edge, 0.5), (self._close_in, 1):
            self._allowed = max(round(share * self._trials), 1)
            with suppress(_OutOfTrials):
                stage()

    def _look_over(self) -> None:
        from scipy.optimize import direct  # slow to import

        direct(self._tilted_cost, self._bounds)

    def _probe_edge(self) -> None:
        """Between each trial on the plateau and the nearest one off it, the closest pairs first."""
        paying = [visit for visit in self._visits if visit.score.payoff >= 1]
        if not paying:
            return
        pairs = [
            (visit, min(paying, key=lambda other: _distance(visit, other)))
            for visit in self._visits
            if visit.score.payoff < 1
        ]
        for below, above in sorted(pairs, key=lambda pair: _distance(*pair)):
            for _ in range(_PROBES_FOR_A_PAIR):
                rise = above.score.payoff - below.score.payoff
                share = min((_JUST_PAYING - below.score.payoff) / rise, 1)
                probe = self._visit(below.point + share * (above.point - below.point))
                below, above = (probe, above) if probe.score.payoff < 1 else (below, probe)

    def _close_in(self) -> None:
        from scipy.optimize import minimize

        for start_number in range(_STARTS):
            start = min(self._visits, key=lambda visit: visit.tilted_cost).point
            inward_steps = np.diag(np.where(start > 0.5, -1, 1)) * _FIRST_SIMPLEX / 2**start_number
            options = {
                "initial_simplex": [start, *(start + inward_steps)],
                "xatol": _RESOLUTION,
                "fatol": np.inf,
            }
            minimize(
                self._tilted_cost, start, method="Nelder-Mead", bounds=self._bounds, options=options
            )

    def _tilted_cost(self, point: Floats) -> float:
        return self._visit(point).tilted_cost

    def _visit(self, point: Floats) -> _Visit:
        for visit in self._visits:
            if np.allclose(visit.point, point):
                return visit
        if len(self._visits) >= self._allowed:
            raise _OutOfTrials
        self._visits.append(_Visit(np.array(point), self._score_of(point)))
        return self._visits[-1]


def _distance(visit: _Visit, other: _Visit) -> float:
    return float(np.linalg.norm(visit.point - other.point))
