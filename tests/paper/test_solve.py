"""The paper's problem: against arithmetic, a linear program and the literal reference."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats
from scipy.optimize import linprog

import toustorage as ts
from toustorage.paper import reference


def tree_cost(prices, outcomes, storage_cost, round_trip):
    """The least expected bill plus storage cost, by one LP over the day's whole scenario tree.

    The day starts full, and the last period, a cheapest one, fills up again.
    """
    efficiency, cost, upper = round_trip**0.5, [storage_cost], [np.inf]
    balance, bounds, baseline = [], [], 0
    parents = [0]  # variable 0 is the capacity
    for period, (price, demands) in enumerate(zip(prices, outcomes.T, strict=True)):
        children, odds = [], 1 / (len(parents) * len(demands))
        for parent, demand in product(parents, demands):
            charge, discharge, stored = range(len(cost), len(cost) + 3)
            cost += [odds * price, -odds * price, 0]
            upper += [np.inf, demand, np.inf]
            baseline += odds * price * demand
            balance.append({stored: 1, parent: -1, charge: -efficiency, discharge: 1 / efficiency})
            (balance if period == len(prices) - 1 else bounds).append({stored: 1, 0: -1})
            children.append(stored)
        parents = children

    def matrix(rows):
        entries = [(value, i, j) for i, row in enumerate(rows) for j, value in row.items()]
        values, *where = zip(*entries, strict=True)
        return sparse.coo_array((values, where), (len(rows), len(cost))), np.zeros(len(rows))

    return (
        baseline + linprog(cost, *matrix(bounds), *matrix(balance), [(0, one) for one in upper]).fun
    )


def random_case(seed):
    random = np.random.default_rng(seed)
    periods = 2 + seed % 5
    prices = np.append(random.uniform(0.12, 0.6, periods - 1), 0.1)
    return prices, random.gamma(2, 2, (3, periods)), random.uniform(0.01, 0.2)


@pytest.mark.parametrize("round_trip", [1, 0.85])
@pytest.mark.parametrize("seed", range(20))
def test_cost_is_that_of_the_scenario_tree(seed, round_trip):
    prices, outcomes, cost = random_case(seed)
    found = ts.solve(prices, outcomes[None], cost, round_trip)
    assert found.bill[0] + cost * found.capacity[0] == approx(
        tree_cost(prices, outcomes, cost, round_trip), rel=0.005
    )


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_the_literal_reference(seed):
    prices, _, cost = random_case(seed)
    demand = np.random.default_rng(seed).gamma(4, 1, (40_000, len(prices)))
    found = ts.solve(prices, demand[None], cost)
    assert found.capacity[0] == approx(reference.capacity(prices, demand, cost), rel=0.01, abs=0.05)
    reserved = reference.reservations(prices, demand)
    assert found.reservations[0] == approx(reserved, rel=0.015, abs=0.1)
    assert found.pi_max[0] == approx(reference.pi_max(prices), abs=1e-6)
    expected = [reference.marginal_revenue(kwh, prices, reserved, demand) for kwh in (1, 4, 9)]
    assert ts.marginal_revenue(prices, demand[None], [1, 4, 9])[0] == approx(expected, abs=0.004)


@pytest.mark.parametrize("cost", [0.003, 0.06, 0.25])
def test_two_prices_give_a_quantile_of_peak_demand(cost):
    peak = stats.gamma(3)
    found = ts.solve([0.4, 0.1], ts.demand_from([peak, stats.uniform()]), cost)
    assert found.capacity[0] == approx(peak.ppf(1 - cost / 0.3), rel=0.005)


def test_the_mid_period_reserves_a_quantile_of_peak_demand():
    peak = stats.lognorm(0.5, scale=4)
    found = ts.solve([0.2, 0.5, 0.1], ts.demand_from([stats.gamma(2), peak, peak]), 0.05)
    assert found.reservations[0] == approx([peak.ppf(0.3 / 0.4), 0, np.inf], rel=0.005)


def test_sizes_for_the_large_day_and_not_for_the_mean():
    found = ts.solve([0.4, 0.1], [[[2, 0], [10, 0]]], 0.06)
    assert found.capacity[0] == approx(10, rel=0.002)
    assert (found.baseline_bill - found.bill - 0.06 * found.capacity)[0] == approx(1.2, rel=0.002)


def test_a_flat_marginal_revenue_gives_the_smallest_capacity():
    assert ts.solve([0.4, 0.1], [[[2, 0], [10, 0]]], 0.15).capacity[0] == approx(2, abs=0.05)


def test_no_foresight():
    demand = [[[1, 0, 0], [1, 1, 0]]]
    capacities = np.linspace(0.005, 0.995, 100)
    assert ts.marginal_revenue([0.2, 0.4, 0.1], demand, capacities).mean() == approx(
        0.15, rel=0.005
    )


def test_pi_max_is_the_bound():
    prices, demand = [0.18, 0.132, 0.18, 0.087], np.random.default_rng(0).uniform(1, 3, (1, 50, 4))
    below, above = (ts.solve(prices, demand, cost) for cost in (0.1409, 0.141))
    assert (below.capacity[0] > 0.9, above.capacity[0], above.pi_max[0]) == (True, 0, approx(0.141))


DEMAND = np.random.default_rng(1).gamma(3, 1, (5, 365, 4))
PRICES = np.array([0.3, 0.2, 0.45, 0.1])


@pytest.mark.parametrize("shift", [1, 2, 3])
def test_the_day_may_start_anywhere(shift):
    plain = ts.solve(PRICES, DEMAND, 0.05, 0.9)
    turned = ts.solve(np.roll(PRICES, shift), np.roll(DEMAND, shift, 2), 0.05, 0.9)
    assert turned.capacity == approx(plain.capacity)
    assert turned.reservations == approx(np.roll(plain.reservations, shift, 1))


@pytest.mark.parametrize(
    ("prices", "round_trip"), [([0.2], 1), ([0.2, 0.2], 1), ([0.1, 0.11], 0.85)]
)
def test_no_spread_no_battery(prices, round_trip):
    found = ts.solve(prices, DEMAND[..., : len(prices)], 0, round_trip)
    assert not found.capacity.any()
    assert found.bill == approx(DEMAND[..., : len(prices)].mean(axis=1) @ prices)


def test_scales_with_the_load():
    assert not ts.solve(PRICES, 0 * DEMAND, 0.05).capacity.any()
    assert ts.solve(PRICES, 1000 * DEMAND, 0.05).capacity == approx(
        1000 * ts.solve(PRICES, DEMAND, 0.05).capacity, rel=1e-4
    )


@pytest.mark.parametrize("cost", [0.005, 0.05, 0.2])
def test_one_spike_does_not_set_the_grid(cost):
    spiked, mild = DEMAND.copy(), DEMAND.copy()
    spiked[:, 100], mild[:, 100] = 100 * DEMAND.mean(axis=1), 2 * DEMAND.max(axis=1)
    assert ts.solve(PRICES, spiked, cost).capacity == approx(
        ts.solve(PRICES, mild, cost).capacity, rel=0.01
    )


@pytest.mark.slow
def test_the_same_alone_or_in_any_chunks():
    fleet = np.random.default_rng(2).gamma(3, 1, (10_000, 30, 4))
    alone = ts.solve(PRICES, fleet[7777:7778], 0.05)
    for chunk_size in None, 30, 4000:
        found = ts.solve(PRICES, fleet, 0.05, chunk_size=chunk_size)
        for field, own in zip(found, alone, strict=True):
            assert field[7777] == approx(own[0], rel=1e-5)


def test_days_not_observed_do_not_count():
    holed = DEMAND.copy()
    holed[0, 200:], holed[1] = np.nan, np.nan
    found = ts.solve(PRICES, holed, 0.05)
    assert found.capacity[0] == approx(
        ts.solve(PRICES, DEMAND[:1, :200], 0.05).capacity[0], rel=0.005
    )
    assert (
        np.isnan(found.capacity).tolist()
        == np.isnan(found.reservations[:, 0]).tolist()
        == [0, 1, 0, 0, 0]
    )


def cost_of(prices, demand, storage_cost):
    found = ts.solve(prices, demand, storage_cost, 0.9)
    return (found.bill + storage_cost * found.capacity).sum()


def test_gradients():
    by_price, by_demand, by_cost = jax.jit(jax.grad(cost_of, (0, 1, 2)))(PRICES, DEMAND, 0.05)
    assert by_cost == approx(ts.solve(PRICES, DEMAND, 0.05, 0.9).capacity.sum(), rel=0.001)
    # The cost is homogeneous of degree one in the prices with the storage cost, and in the demand.
    cost = cost_of(PRICES, DEMAND, 0.05)
    assert by_price @ PRICES + by_cost * 0.05 == approx(cost, rel=0.001)
    assert (by_demand * DEMAND).sum() == approx(cost, rel=0.01)


def test_the_gradient_at_equal_prices_lies_between_the_one_sided_slopes():
    prices = np.array([0.1] * 6 + [0.5] * 2)
    demand = np.random.default_rng(0).gamma(3, 1, (3, 365, 8))
    with jax.enable_x64(True):
        cost = jax.jit(jax.value_and_grad(lambda prices: cost_of(prices, demand, 0.06)))
        here, slopes = map(np.asarray, cost(prices))
        left, right = (
            np.array([cost(prices + h * way)[0] - here for way in np.eye(8)]) / h
            for h in (-1e-3, 1e-3)
        )
    assert (right - 0.05 <= slopes).all()
    assert (slopes <= left + 0.05).all()
    assert left[0] > right[0] + 10


@pytest.mark.slow
def test_the_slopes_of_the_other_results_match_finite_differences():
    def results(given):
        found = ts.solve(given[:4], given[4] * DEMAND, given[5], given[6])
        revenue = ts.marginal_revenue(given[:4], given[4] * DEMAND, 3.0, given[6])
        return jnp.array([*found[:1], *found[2:4], found.pi_max, revenue]).sum(axis=1)

    # The round trip of 1 has a slope on one side only.
    given, way = np.array([0.3, 0.2, 0.5, 0.1, 1, 0.06, 1]), np.array([1, 0, 2, 0, 4, -0.2, -4])
    with jax.enable_x64(True):
        results = jax.jit(results)
        here, slopes = jax.jvp(results, (given,), (way,))
        assert np.array(slopes) == approx(
            np.array(results(given + 3e-3 * way) - here) / 3e-3, rel=0.1
        )


@pytest.mark.slow
def test_gradients_pass_over_days_not_observed():
    holed = np.where(np.arange(365)[:, None] % 9 == 0, np.nan, DEMAND)
    slope = jax.grad(lambda round_trip: ts.solve(PRICES, holed, 0, round_trip).bill.sum())(0.9)
    # Free storage buys all dear demand at the cheapest price over the round trip.
    assert slope == approx(-0.1 / 0.81 * np.nanmean(holed, axis=1)[:, :3].sum(), rel=0.01)


def test_plain_numbers_inside_a_jit():
    found = jax.jit(lambda: ts.solve([0.4, 0.1], [[[2, 0], [10, 0]]], 0.06).capacity)()
    assert found[0] == approx(10, rel=0.002)


def test_vmap_over_storage_costs():
    costs = jnp.array([0.02, 0.1, 1.0])
    found = jax.vmap(lambda cost: ts.solve(PRICES, DEMAND, cost).capacity)(costs)
    assert np.asarray(found) == approx(
        np.array([ts.solve(PRICES, DEMAND, float(c)).capacity for c in costs]), rel=1e-3
    )


def test_float64_on_request_only():
    with jax.enable_x64(True):
        precise = ts.solve(PRICES, DEMAND, 0.05)
    plain = ts.solve(PRICES, DEMAND, 0.05)
    assert (precise.bill.dtype, plain.bill.dtype) == (np.float64, np.float32)
    assert plain.bill == approx(precise.bill, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1, np.nan], DEMAND[..., :2], 0.1), "prices must be finite"),
        (([0.1, "dear"], DEMAND[..., :2], 0.1), "prices must be"),
        ((PRICES, DEMAND, -1), "storage_cost must be at least 0"),
        ((PRICES, DEMAND, 0.1, 90), "round_trip must be above 0 and at most 1"),
        ((PRICES, DEMAND[0], 0.1), r"demand\[None\]"),
        ((PRICES, DEMAND[:, :0], 0.1), "no day observed"),
        ((PRICES, np.nan * DEMAND, 0.1), "no day observed"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solve(*arguments)


def test_the_slope_of_the_capacity_as_all_demand_is_scaled_is_the_capacity():
    demand = np.random.default_rng(0).gamma(3, 1, (4, 56, 3))

    def capacity(scale):
        return ts.solve([0.2, 0.5, 0.1], scale * demand, 0.12).capacity

    capacity_kwh, slope = jax.jvp(capacity, (jnp.ones(()),), (jnp.ones(()),))
    assert np.asarray(slope) == approx(np.asarray(capacity_kwh), rel=5e-3)
