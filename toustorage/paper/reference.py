"""The paper, literally, in NumPy: to read beside it, and to test the kernels against.

One customer, no losses, and the paper's order of periods, in which a cheapest one comes last.
Periods are numbered from 0. Each row of `demand` is a day; its columns should be independent (A4).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from toustorage.arrays import Floats


def first_purchase(i: int, held: float, reserved: Floats, demand: Floats) -> Floats:
    """P_j^i of Lemma 3.1: the odds that period j buys first, with `held` at the end of i."""
    odds = np.zeros(len(reserved))
    stored, waiting = np.full(len(demand), held), np.ones(len(demand), bool)
    for j in range(i + 1, len(reserved)):
        stored = stored - demand[:, j]
        buys = waiting & (stored < reserved[j])
        odds[j], waiting = buys.mean(), waiting & ~buys
    return odds


def value(i: int, held: float, prices: Floats, reserved: Floats, demand: Floats) -> float:
    """-dJ_i/dM_i, eq. 3."""
    return float(prices @ first_purchase(i, held, reserved, demand))


def bisect(falling: Callable[[float], float], price: float, high: float) -> float:
    """The smallest level at which `falling` is no more than `price`."""
    low = 0.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > price + 1e-12 else (low, middle)
    return high


def reservations(prices: Floats, demand: Floats) -> Floats:
    """M*, by Algorithm 1. The cheapest periods fill any battery."""
    reserved = np.where(prices == prices[-1], np.inf, 0)
    for i in reversed(range(len(prices) - 1)):
        if prices[-1] < prices[i] < prices[i + 1]:
            worth = partial(value, i, prices=prices, reserved=reserved, demand=demand)
            reserved[i] = bisect(worth, prices[i], demand.max(axis=0).sum())
    return reserved


def marginal_revenue(capacity: float, prices: Floats, reserved: Floats, demand: Floats) -> float:
    """The sum of eq. 6 over the day. Period -1 is the last one of the day before."""
    return sum(
        value(i, capacity, prices, reserved, demand) - float(prices[i])
        for i in range(-1, len(prices) - 1)
        if reserved[i] > capacity
    )


def capacity(prices: Floats, demand: Floats, storage_cost: float) -> float:
    """C*, eq. 5."""
    revenue = partial(
        marginal_revenue, prices=prices, reserved=reservations(prices, demand), demand=demand
    )
    return bisect(revenue, storage_cost, demand.max(axis=0).sum())


def pi_max(prices: Floats) -> float:
    """Eq. 7, in the form of eq. 15."""
    return float(np.maximum(np.roll(prices, -1) - prices, 0).sum())
