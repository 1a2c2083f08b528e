"""The paper's equations, written out literally in NumPy.

This module is for reading beside the paper, and the tests check the fast kernels against it. It
handles one customer and a battery without losses.

The periods of a day are numbered from 0 in the paper's order, in which a cheapest period comes
last. `prices` and `reserved_kwh` have an entry for each period. `demand_kwh` has a row for each day
and a column for each period, and its columns should be independent (the paper's assumption A4).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from toustorage.arrays import Floats

# This many halvings narrow a range to about a trillionth of its width.
_BISECTIONS = 40

# A value that passes the price only by rounding counts as equal to the price.
_PRICE_TOLERANCE = 1e-12


def first_purchase(i: int, held_kwh: float, reserved_kwh: Floats, demand_kwh: Floats) -> Floats:
    """P_j^i of Lemma 3.1: for each period j, the probability that j is the first to buy energy.

    The battery holds `held_kwh` at the end of period i. A period buys when its demand would take
    the stored energy below that period's reservation.
    """
    probability = np.zeros(len(reserved_kwh))
    stored_kwh = np.full(len(demand_kwh), held_kwh)
    has_bought = np.zeros(len(demand_kwh), bool)
    for j in range(i + 1, len(reserved_kwh)):
        stored_kwh = stored_kwh - demand_kwh[:, j]
        buys_first = ~has_bought & (stored_kwh < reserved_kwh[j])
        probability[j] = buys_first.mean()
        has_bought |= buys_first
    return probability


def marginal_value(
    i: int, held_kwh: float, prices: Floats, reserved_kwh: Floats, demand_kwh: Floats
) -> float:
    """-dJ_i/dM_i of equation 3: what one more kWh at the end of period i saves later.

    That kWh replaces a kWh of the first purchase, so its value is that purchase's expected price.
    """
    return float(prices @ first_purchase(i, held_kwh, reserved_kwh, demand_kwh))


def bisect(falling: Callable[[float], float], price: float, high_kwh: float) -> float:
    """The least energy, up to `high_kwh`, at which a falling function is no more than `price`."""
    low_kwh = 0.0
    for _ in range(_BISECTIONS):
        middle_kwh = (low_kwh + high_kwh) / 2
        if falling(middle_kwh) > price + _PRICE_TOLERANCE:
            low_kwh = middle_kwh
        else:
            high_kwh = middle_kwh
    return high_kwh


def reservations(prices: Floats, demand_kwh: Floats) -> Floats:
    """M* of Algorithm 1: the best energy to hold at the end of each period, in kWh.

    The cheapest periods fill any battery, so their reservation is infinite. Any other period
    reserves energy only if the next period is dearer.
    """
    cheapest_price = prices[-1]
    reserved_kwh = np.where(prices == cheapest_price, np.inf, 0)
    for i in reversed(range(len(prices) - 1)):
        if cheapest_price < prices[i] < prices[i + 1]:
            value_of_holding = partial(
                marginal_value, i, prices=prices, reserved_kwh=reserved_kwh, demand_kwh=demand_kwh
            )
            reserved_kwh[i] = bisect(value_of_holding, prices[i], _most_useful_kwh(demand_kwh))
    return reserved_kwh


def marginal_revenue(
    capacity_kwh: float, prices: Floats, reserved_kwh: Floats, demand_kwh: Floats
) -> float:
    """Equation 6, summed over the day: what one more kWh of capacity earns in a day.

    Only the periods whose reservation does not fit into the battery use that kWh. Period -1 is the
    last period of the day before.
    """
    return sum(
        marginal_value(i, capacity_kwh, prices, reserved_kwh, demand_kwh) - float(prices[i])
        for i in range(-1, len(prices) - 1)
        if reserved_kwh[i] > capacity_kwh
    )


def capacity(prices: Floats, demand_kwh: Floats, storage_cost: float) -> float:
    """C* of equation 5: the capacity in kWh at which the marginal revenue falls to the cost."""
    reserved_kwh = reservations(prices, demand_kwh)
    revenue = partial(
        marginal_revenue, prices=prices, reserved_kwh=reserved_kwh, demand_kwh=demand_kwh
    )
    return bisect(revenue, storage_cost, _most_useful_kwh(demand_kwh))


def pi_max(prices: Floats) -> float:
    """Equation 7 in the form of equation 15: the sum of the day's price rises.

    No kWh of capacity can earn more than this in a day.
    """
    rises = np.maximum(np.roll(prices, -1) - prices, 0)
    return float(rises.sum())


def _most_useful_kwh(demand_kwh: Floats) -> float:
    """The demand of a day on which every period has its highest demand."""
    return float(demand_kwh.max(axis=0).sum())
