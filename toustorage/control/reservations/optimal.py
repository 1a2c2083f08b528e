"""The shipped rules: the paper's reservations, and those that follow recent demand."""

import numpy as np

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Problem, Rule
from toustorage.kernels import batch, recursion

_STEADY_SHARE = 0.15  # of the levels, which does not follow recent demand


def paper(problem: Problem) -> Rule:
    """The paper's stationary reservations, with losses and wear."""
    return Rule(*_levels(problem, problem.demand_kwh))


def adaptive(problem: Problem) -> Rule:
    """Reservations that grow and shrink with recent demand, and the planner for solar homes."""
    # The running mean swings with the time of day, so each period has a usual value of its own.
    usual_kw = np.tile(problem.mean_kw, (len(problem.price), 1))
    for period in np.unique(problem.period):
        own = problem.period == period
        seen = ~np.isnan(problem.demand_kwh[own])
        total_kw, count = (problem.recent_kw[own] * seen).sum(axis=0), seen.sum(axis=0)
        np.divide(total_kw, count, out=usual_kw[period], where=count > 0)
    follows = (usual_kw > 0).all(axis=0) & (problem.recent_kw >= 0).all(axis=0)
    scale = np.where(follows, _STEADY_SHARE, 1)
    per_kw = (1 - scale) / np.where(follows, usual_kw, 1)
    scales = scale + per_kw[problem.period] * problem.recent_kw
    charge, discharge, soak = _levels(problem, problem.demand_kwh / scales)
    return Rule(charge, discharge, soak, scale, per_kw, tune=True)


def _levels(problem: Problem, demand_kwh: Floats) -> Floats:
    """The levels to charge to, discharge to and soak to: (3, periods, customers)."""
    periods, (samples, customers) = len(problem.price), demand_kwh.shape
    efficiency = problem.efficiency
    drawn = demand_kwh / efficiency
    # A period that the readings miss is given the customer's mean power.
    fallback = np.outer(problem.hours, np.maximum(problem.mean_kw, 0)) / efficiency
    width = _span(problem, drawn, fallback) / (recursion.FILL * recursion.LEVELS)
    prices = np.stack([
        problem.price / efficiency,
        problem.price * efficiency - problem.wear_cost_per_kwh,
        problem.export_price / efficiency,
        problem.cheapest_price / efficiency,
    ])  # fmt: skip
    rows, columns = batch.bucket(periods, 8), batch.lanes(customers)
    padded = batch.pad(prices, (4, rows), prices[3, -1])
    length = batch.bucket(samples, batch.STRETCHES)
    found = batch.compiled(recursion.chain_levels, lanes=columns)(
        padded[:3],
        padded[3],
        batch.pad(drawn / width, (length, columns), np.nan),
        batch.pad(problem.period, (length,), 0, np.int32),
        batch.pad(fallback / width, (rows, columns)),
    )
    cells = np.asarray(found)[:, :periods, :customers]
    return np.where(cells >= recursion.LEVELS, np.inf, cells * width)


def _span(problem: Problem, drawn_kwh: Floats, fallback_kwh: Floats) -> Floats:
    """The most that a chain of periods draws, with spikes cut off. Levels above count as full."""
    tops = fallback_kwh.copy()
    for period in np.unique(problem.period):
        samples = drawn_kwh[problem.period == period]
        kwh = np.where(samples > 0, samples, 0)
        typical = kwh.sum(axis=0) / np.maximum((kwh > 0).sum(axis=0), 1)
        seen = ~np.isnan(samples).all(axis=0)
        tops[period, seen] = np.minimum(kwh.max(axis=0), 4 * typical)[seen]
    cheapest = problem.price == problem.cheapest_price
    tops[cheapest] = 0
    span = np.add.reduceat(tops, np.flatnonzero(cheapest)).max(axis=0)
    return np.where(span > 0, span, 1)
