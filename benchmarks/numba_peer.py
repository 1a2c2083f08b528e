"""The paper's recursion as a plain two-thread Numba loop: the speed that `solve` is held to."""

import numba
import numpy as np

numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))


@numba.njit(parallel=True, fastmath=True)
def capacities(prices, demand, storage_cost, levels=256):
    """C* for a lossless battery and complete data. The cheapest period comes last."""
    customers, days, periods = demand.shape
    result = np.zeros(customers)
    for customer in numba.prange(customers):
        span = 0.0
        for j in range(periods - 1):
            span += demand[customer, :, j].max()
        per_kwh = (levels - 1) / span
        value = np.full(levels, prices[-1], np.float32)
        revenue = np.zeros(levels, np.float32)
        for j in range(periods - 2, -1, -1):
            odds = np.zeros(levels, np.float32)
            for day in range(days):
                odds[int(demand[customer, day, j] * per_kwh + 0.5)] += np.float32(1 / days)
            price = np.float32(prices[j])
            shortfall = np.minimum(value - price, np.float32(0))
            value = np.full(levels, price, np.float32)
            for cell in range(levels):
                weight = odds[cell]
                if weight > 0:
                    reached = value[cell:]
                    for k in range(levels - cell):
                        reached[k] += weight * shortfall[k]
            revenue += np.maximum(value - np.float32(prices[j - 1]), np.float32(0))
        result[customer] = (revenue > storage_cost).sum() / per_kwh
    return result
