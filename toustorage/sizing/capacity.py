"""Choosing a capacity: eq. 5, with the revenue that replays measure in place of the model's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.control.rules import Policy, Problem
from toustorage.inputs.battery import Battery
from toustorage.kernels.dispatch import FLOOR, SOAK, TARGET, TOP_UP
from toustorage.sizing.simulator import Simulator

_CANDIDATES = 8
# In days of the customer's import. The first is small enough to measure the first kWh's revenue.
_FIRST_ROUND = np.array([1 / 512, 0.08, 0.16, 0.28, 0.45, 0.75, 1.3, 3])[:, None]
_REFINEMENTS = 3
# Below this share of a customer's import, surplus is not worth a search.
_MUCH_SURPLUS = 0.02


class Choice(NamedTuple):
    """The best capacity before any fixed cost. Money is over the whole replay."""

    capacity_kwh: Floats
    net_saving: Floats
    break_even: Floats  # the highest cost per kWh and day at which some capacity pays
    any_gain: Bools  # whether some capacity lowers the bill at all


def choose(
    simulator: Simulator,
    problem: Problem,
    policy: Policy,
    battery: Battery,
    given_kwh: float | None,
    tune: bool,
) -> tuple[Choice, Policy]:
    """Each customer's capacity, and the policy that goes with it."""
    gains = partial(simulator.gains, battery, policy, scale=1)
    choice = _best(gains, simulator, battery, given_kwh)
    # Surplus that earns the import price is no cheaper to store than energy from the grid.
    underpaid = simulator.line.export_price < simulator.line.price
    surplus_kwh = underpaid.astype(float) @ simulator.export_kwh
    solar = np.flatnonzero(surplus_kwh > _MUCH_SURPLUS * simulator.stretch_import_kwh.sum(axis=0))
    if not tune or not len(solar) or given_kwh == 0:
        return choice, policy

    if len(solar) < simulator.customers:
        simulator = Simulator(simulator.net_kwh[:, solar], simulator.line, simulator.minutes)
    plain = Choice._make(values[solar] for values in choice)
    shares = _search(simulator, problem, policy.take(solar), plain, battery, given_kwh)
    tuned = _best(
        lambda kwh: simulator.gains(battery, shares, kwh, kwh), simulator, battery, given_kwh
    )
    better = tuned.net_saving > plain.net_saving
    won = solar[better]
    choice.capacity_kwh[won] = tuned.capacity_kwh[better]
    choice.net_saving[won] = tuned.net_saving[better]
    choice.break_even[solar] = np.maximum(plain.break_even, tuned.break_even)
    choice.any_gain[solar] |= tuned.any_gain
    base, slope = policy.base.copy(), policy.slope.copy()
    base[..., won] = (shares.base * tuned.capacity_kwh)[..., better]
    slope[..., won] = (shares.slope * tuned.capacity_kwh)[..., better]
    return choice, Policy(base, slope, policy.mean_kw)


def _search(
    simulator: Simulator,
    problem: Problem,
    policy: Policy,
    plain: Choice,
    battery: Battery,
    given_kwh: float | None,
) -> Policy:
    """Start half way between the recursion's levels and none, where every level has a gradient."""
    sizes = _on_offer(battery, given_kwh) or (1e-6, battery.max_kwh or 1e12)
    bounds_kwh = sizes[0], sizes[-1]
    start_kwh = np.clip(np.maximum(plain.capacity_kwh, _daily_kwh(simulator) / 4), *bounds_kwh)
    shares = np.clip((policy.base + policy.slope * policy.mean_kw) / start_kwh, 0, 1)
    shares[:, [TARGET, TOP_UP, FLOOR]] /= 2
    shares[problem.price > problem.cheapest_price, TARGET] = 0
    shares[problem.export_price <= problem.cheapest_price, SOAK] = 1
    return simulator.improve(battery, shares, start_kwh, bounds_kwh)


def _on_offer(battery: Battery, given_kwh: float | None) -> list[float]:
    if given_kwh is not None:
        return [given_kwh]
    return [kwh for kwh in battery.sizes_kwh or () if kwh <= (battery.max_kwh or np.inf)]


def _daily_kwh(simulator: Simulator) -> Floats:
    return np.asarray(
        simulator.stretch_import_kwh.sum(axis=0) * 24 / np.maximum(simulator.hours, 1e-9)
    )


def _best(
    gains: Callable[[Floats], Floats],
    simulator: Simulator,
    battery: Battery,
    given_kwh: float | None,
) -> Choice:
    days = np.maximum(simulator.hours, 1e-9) / 24
    cost = battery.cost_per_kwh_day * days
    sizes = _on_offer(battery, given_kwh)
    if sizes:
        sizes += sizes[-1:] * (-len(sizes) % _CANDIDATES)
        tried = np.outer(sizes, np.ones_like(days))
        rounds = np.split(tried, len(sizes) // _CANDIDATES)
        gain = np.concatenate([gains(candidates) for candidates in rounds])
    else:
        tried = gain = np.zeros((1, len(days)))
        candidates = _FIRST_ROUND * _daily_kwh(simulator)
        for _ in range(1 + _REFINEMENTS):
            candidates = np.minimum(candidates, battery.max_kwh or np.inf)
            tried, gain = np.vstack([tried, candidates]), np.vstack([gain, gains(candidates)])
            candidates = _closer(tried, gain - cost * tried)
    capacity_kwh, net_saving = _top(tried, gain - cost * tried)
    earned = gain / days - battery.fixed_cost_per_day
    break_even = np.divide(earned, tried, out=np.zeros_like(tried), where=tried > 0).max(axis=0)
    return Choice(capacity_kwh, net_saving, np.maximum(break_even, 0), gain.max(axis=0) > 0)


def _top(kwh: Floats, net: Floats) -> tuple[Floats, Floats]:
    """The best point; the smallest of those that only rounding tells apart."""
    best = net.max(axis=0)
    return _nearest(kwh, net, np.where(net >= best - 2e-6 * np.abs(best), kwh, np.inf))


def _nearest(kwh: Floats, net: Floats, distance: Floats) -> tuple[Floats, Floats]:
    """The point at the least distance; NaN where every distance is infinite."""
    at = distance.argmin(axis=0), np.arange(kwh.shape[1])
    exists = np.isfinite(distance[at])
    return np.where(exists, kwh[at], np.nan), np.where(exists, net[at], np.nan)


def _closer(kwh: Floats, net: Floats) -> Floats:
    """The next candidates, between the best one's neighbours.

    Net saving is concave. Where it is smooth a parabola finds its top. Where demand is steady it
    has a corner, which lies where the straight lines from both sides meet.
    """

    def neighbour(of: Floats, side: int) -> tuple[Floats, Floats]:
        distance = side * (kwh - of)
        return _nearest(kwh, net, np.where(distance > 1e-4 * of, distance, np.inf))

    def slope(a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> Floats:
        return np.asarray((b[1] - a[1]) / (b[0] - a[0]))

    def meet(
        a: tuple[Floats, Floats], rise: Floats, b: tuple[Floats, Floats], fall: Floats
    ) -> Floats:
        return np.asarray(a[0] + (b[1] - a[1] - fall * (b[0] - a[0])) / (rise - fall))

    best = _top(kwh, net)
    left, right = neighbour(best[0], -1), neighbour(best[0], 1)
    low, high = np.nan_to_num(left[0]), np.where(np.isnan(right[0]), 6 * best[0], right[0])
    with np.errstate(all="ignore"):
        rise, fall = slope(left, best), slope(best, right)
        vertex = (low + best[0]) / 2 + (high - low) / 2 * rise / (rise - fall)
        corners = [
            meet(left, slope(neighbour(left[0], -1), left), best, fall),
            meet(best, rise, right, slope(right, neighbour(right[0], 1))),
        ]
    centre = np.where(np.isfinite(vertex), vertex, (low + high) / 2)
    around = centre + (high - low) * np.array([-0.3, -0.12, -0.04, 0, 0.06, 0.22])[:, None]
    corner = np.where(np.isfinite(corners), corners, centre)
    # Round numbers keep the last bit of a replay, which varies with the chunk, out of the answer.
    return np.vstack(
        [_rounded(np.clip(around, low, high), 3), _rounded(np.clip(corner, low, high), 4)]
    )


def _rounded(kwh: Floats, digits: int) -> Floats:
    scale = 10 ** (digits - 1 - np.floor(np.log10(np.where(kwh > 0, kwh, 1))))
    return np.asarray(np.round(kwh * scale) / scale)
