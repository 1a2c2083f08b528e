"""`solve` under `jit`, `vmap` and `grad`, on JAX's default device."""

import jax
import jax.numpy as jnp
from scipy import stats

import toustorage as ts

prices = jnp.array([0.18, 0.132, 0.18, 0.087])
demand = jax.device_put(ts.demand_from([stats.gamma(3, scale=kwh / 3) for kwh in (3, 4, 2, 6)]))


def daily_cost(storage_cost):
    solution = ts.solve(prices, demand, storage_cost)
    return (solution.bill + storage_cost * solution.capacity)[0], solution.capacity[0]


costs = jnp.linspace(0.01, 0.13, 7)
slopes, capacities = jax.jit(jax.vmap(jax.grad(daily_cost, has_aux=True)))(costs)
print(f"On {demand.device}. By the envelope theorem, the slope of the cost is C*.")
for cost, slope, capacity in zip(costs, slopes, capacities, strict=True):
    print(f"storage cost {cost:.2f}: C* = {capacity:.2f} kWh, slope {slope:.2f}")
