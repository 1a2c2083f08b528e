"""The shipped rules: the paper's optimal reservations, and the same scaled to recent demand.

Both hand the demand of each period to the backward recursion in `kernels/recursion.py`.
"""

import numpy as np

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Problem, Rule
from toustorage.kernels import batch, recursion

# This share of a reservation does not follow recent demand, so that an empty house coming back to
# life still finds some energy in store.
_STEADY_SHARE = 0.15
# A period's demand is cut off at this multiple of its mean, so that one spike does not make the
# recursion's grid coarse.
_SPIKE_MULTIPLE = 4
_FEWEST_PERIODS = 8  # the smallest padded number of periods


def paper(problem: Problem) -> Rule:
    """The paper's stationary reservations, with losses and wear."""
    return Rule(*_levels(problem, problem.demand_kwh))


def adaptive(problem: Problem) -> Rule:
    """Reservations that grow and shrink with recent demand. Solar homes go to the planner.

    Each past demand is divided by the factor that recent demand then gave. The recursion sees only
    the remaining randomness, and the running battery multiplies by that factor again.
    """
    usual_kw = _usual_recent_kw(problem)
    # A factor makes no sense for a customer whose running mean is ever negative, as with solar.
    can_scale = (usual_kw > 0).all(axis=0) & (problem.recent_kw >= 0).all(axis=0)
    scale = np.where(can_scale, _STEADY_SHARE, 1)
    scale_per_kw = (1 - scale) / np.where(can_scale, usual_kw, 1)
    past_factors = scale + scale_per_kw[problem.period] * problem.recent_kw
    charge_to_kwh, discharge_to_kwh, soak_to_kwh = _levels(
        problem, problem.demand_kwh / past_factors
    )
    return Rule(charge_to_kwh, discharge_to_kwh, soak_to_kwh, scale, scale_per_kw, tune=True)


def _usual_recent_kw(problem: Problem) -> Floats:
    """(periods, customers): the running mean swings with the time of day, so each has its own."""
    usual_kw = np.tile(problem.mean_kw, (len(problem.price), 1))
    for period in np.unique(problem.period):
        in_period = problem.period == period
        is_observed = ~np.isnan(problem.demand_kwh[in_period])
        total_kw = (problem.recent_kw[in_period] * is_observed).sum(axis=0)
        count = is_observed.sum(axis=0)
        np.divide(total_kw, count, out=usual_kw[period], where=count > 0)
    return usual_kw


def _levels(problem: Problem, demand_kwh: Floats) -> Floats:
    """(3, periods, customers): the kWh to charge to, to discharge to and to store surplus to."""
    periods, (samples, customers) = len(problem.price), demand_kwh.shape
    efficiency = problem.efficiency
    from_store_kwh = demand_kwh / efficiency
    # A period that the readings miss is given the customer's mean power.
    fallback_kwh = np.outer(problem.hours, np.maximum(problem.mean_kw, 0)) / efficiency
    span_kwh = _grid_span_kwh(problem, from_store_kwh, fallback_kwh)
    cell_kwh = span_kwh / (recursion.FILL * recursion.LEVELS)

    # Each of the three levels lies where the marginal value of stored energy falls to one of these.
    break_even_values = [
        problem.price / efficiency,
        problem.price * efficiency - problem.wear_cost_per_kwh,
        problem.export_price / efficiency,
    ]
    cheapest_cost = problem.cheapest_price / efficiency
    padded_periods, lanes = batch.bucket(periods, _FEWEST_PERIODS), batch.lanes(customers)
    padded_samples = batch.bucket(samples, batch.STRETCHES)
    levels_in_cells = batch.compiled(recursion.chain_levels, lanes=lanes)(
        batch.pad(break_even_values, (3, padded_periods), cheapest_cost[-1]),
        batch.pad(cheapest_cost, (padded_periods,), cheapest_cost[-1]),
        batch.pad(from_store_kwh / cell_kwh, (padded_samples, lanes), np.nan),
        batch.pad(problem.period, (padded_samples,), 0, np.int32),
        batch.pad(fallback_kwh / cell_kwh, (padded_periods, lanes)),
    )
    cells = np.asarray(levels_in_cells)[:, :periods, :customers]
    return np.where(cells >= recursion.LEVELS, np.inf, cells * cell_kwh)


def _grid_span_kwh(problem: Problem, from_store_kwh: Floats, fallback_kwh: Floats) -> Floats:
    """By customer: the most that a chain of periods takes from store. Above it counts as full."""
    highest_kwh = fallback_kwh.copy()
    for period in np.unique(problem.period):
        samples_kwh = from_store_kwh[problem.period == period]
        positive_kwh = np.where(samples_kwh > 0, samples_kwh, 0)
        mean_kwh = positive_kwh.sum(axis=0) / np.maximum((positive_kwh > 0).sum(axis=0), 1)
        is_observed = ~np.isnan(samples_kwh).all(axis=0)
        without_spikes_kwh = np.minimum(positive_kwh.max(axis=0), _SPIKE_MULTIPLE * mean_kwh)
        highest_kwh[period, is_observed] = without_spikes_kwh[is_observed]
    starts_chain = problem.price == problem.cheapest_price
    highest_kwh[starts_chain] = 0
    span_kwh = np.add.reduceat(highest_kwh, np.flatnonzero(starts_chain)).max(axis=0)
    return np.where(span_kwh > 0, span_kwh, 1)
