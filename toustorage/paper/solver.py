"""The paper's problem on plain arrays (Wang, Wang, Yu and Wu, arXiv:1911.03684)."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.errors import InputError, number
from toustorage.kernels import batch, platforms
from toustorage.kernels import paper as kernels
from toustorage.kernels.paper import Solution
from toustorage.kernels.recursion import BLOCK

_CACHED = 64  # customers, whose demand is turned at a time


def solve(
    prices: ArrayLike,
    demand: ArrayLike,
    storage_cost: ArrayLike,
    round_trip: ArrayLike = 1.0,
    *,
    levels: int = 128,
    device: str | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """The optimal reservations M* (Algorithm 1) and capacity C* (eq. 5) of every customer.

    prices: (periods,) per kWh, in daily order; the cheapest may stand anywhere.
    demand: (customers, days, periods) in kWh, NaN where not observed. Periods are taken as
        independent. A negative demand is credited at the period's price and never stored.
    storage_cost: per kWh of capacity per day.
    round_trip: the share of a kWh bought that comes back out.
    levels: the number of cells in the grid of stored energy, a multiple of 16.

    NumPy arrays are solved in chunks on all cores and devices, and give NumPy arrays. JAX arrays
    are solved where they are, also under `jit`, `vmap` and `grad`.
    """
    prices, demand, round_trip = _checked(prices, demand, round_trip, levels)
    storage_cost = _scalar("storage_cost", storage_cost, 0)

    solution: Solution = _run(
        kernels.solve, prices, demand, storage_cost, round_trip, levels, device, chunk_size
    )
    if isinstance(solution.bill, np.ndarray) and np.isnan(solution.bill).all():
        raise InputError("demand has no day observed for any customer: it is NaN throughout.")
    return solution


def marginal_revenue(
    prices: ArrayLike,
    demand: ArrayLike,
    capacity_kwh: ArrayLike,
    round_trip: ArrayLike = 1.0,
    *,
    levels: int = 128,
) -> Any:
    """What one more kWh of capacity earns per day: eq. 6, summed over the periods.

    `capacity_kwh` is a number, (points,) or (customers, points). The result is (customers,) for a
    number, and (customers, points) otherwise. The other arguments are those of `solve`.
    """
    prices, demand, round_trip = _checked(prices, demand, round_trip, levels)
    capacity = batch.floats("capacity_kwh", capacity_kwh)
    if capacity.ndim > 2 or (capacity.ndim == 2 and len(capacity) != len(demand)):
        raise InputError("capacity_kwh must be a number, (points,) or (customers, points).")
    if isinstance(capacity, np.ndarray) and not (np.isfinite(capacity) & (capacity >= 0)).all():
        raise InputError("capacity_kwh must be finite and at least 0.")
    points = capacity + np.zeros((len(demand), 1), np.float32)
    revenue = _run(kernels.marginal_revenue, prices, demand, points, round_trip, levels)
    return revenue if capacity.ndim else revenue[:, 0]


def demand_from(distributions: Sequence[Any], days: int = 4096) -> NDArray[np.float64]:
    """Demand for `solve`, (1, days, periods), from one SciPy distribution per period.

    The days are evenly spaced quantiles, so there is no sampling noise. Values below zero count as
    zero. The periods' order within a day means nothing, because `solve` takes them as independent.
    """
    odds = (np.arange(int(number("days", days, 1))) + 0.5) / days
    quantiles = [getattr(one, "ppf", None) or getattr(one, "icdf", None) for one in distributions]
    if not quantiles or None in quantiles:
        raise InputError("Give one SciPy distribution per period, such as scipy.stats.gamma(3).")
    demand = np.stack([quantile(odds) for quantile in quantiles if quantile], -1)
    return np.asarray(np.maximum(demand, 0)[None])


def _run(
    kernel: Callable[..., Any],
    prices: Any,
    demand: Any,
    given: Any,
    round_trip: Any,
    levels: int,
    device: str | None = None,
    chunk_size: int | None = None,
) -> Any:
    """Call a kernel. `given` is its third argument: a number, or a row per customer."""
    customers, days, periods = demand.shape
    dtype = jnp.result_type(float)
    if any(isinstance(one, jax.Array) for one in (prices, demand, given, round_trip)):
        demand = jnp.asarray(demand, dtype)
        if device is not None:
            demand = jax.device_put(demand, platforms.devices(device)[0])
        run = partial(_on_device, kernel=kernel, levels=levels)
        run = batch.however_sharded(run, demand, 0, lambda like: like())
        return run(prices, demand, given, round_trip)

    prices, round_trip = np.asarray(prices, dtype), np.asarray(round_trip, dtype)
    given = np.asarray(given, dtype)
    rooms: dict[tuple[int, int], NDArray[Any]] = {}

    def work(chunk: slice) -> Any:
        count = chunk.stop - chunk.start
        lanes = batch.lanes(count)
        shape = periods, lanes, batch.bucket(days, 96)
        # Fresh memory takes longer than the copy, so each thread keeps its own.
        by_period = rooms.get(key := (threading.get_ident(), count))
        if by_period is None:
            by_period = rooms[key] = batch.pad(np.empty((0, 0, 0)), shape, np.nan, dtype)
        for first in range(0, count, _CACHED):
            part = demand[chunk][first : first + _CACHED]
            by_period[:, first : first + len(part), :days] = part.transpose(2, 0, 1)
        own = (
            batch.pad(given[chunk], (lanes, given.shape[1]), 0, dtype) if np.ndim(given) else given
        )
        result = batch.compiled(kernel)(prices, by_period, own, round_trip, levels=levels)
        return jax.tree.map(lambda field: np.asarray(field)[:count], result)

    with jax.ensure_compile_time_eval():  # plain numbers stay plain, even inside a caller's `jit`
        each = 32 * periods * (days + 1024)
        parts = batch.in_chunks(work, customers, each, device, chunk_size, 2 * _CACHED)
    return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


@partial(jax.jit, static_argnames=("kernel", "levels"))
def _on_device(
    prices: Any, demand: Any, *others: Any, kernel: Callable[..., Any], levels: int
) -> Any:
    return kernel(prices, demand.transpose(2, 0, 1), *others, levels)


def _scalar(name: str, value: Any, low: float, high: float = np.inf, *, above: bool = False) -> Any:
    array = batch.floats(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap for several.")
    if isinstance(array, jax.core.Tracer):
        return array
    return number(name, float(array), low, high, above=above)


def _checked(prices: Any, demand: Any, round_trip: Any, levels: int) -> tuple[Any, Any, Any]:
    prices, demand = batch.floats("prices", prices), batch.floats("demand", demand)
    if number("levels", levels, BLOCK) % BLOCK:
        raise InputError(f"levels must be a multiple of {BLOCK}, not {levels}.")
    if prices.ndim != 1 or not len(prices):
        raise InputError(f"prices must have the shape (periods,), not {prices.shape}.")
    if not isinstance(prices, jax.core.Tracer) and not np.isfinite(prices).all():
        raise InputError(f"prices must be finite numbers, not {prices.tolist()}.")
    if demand.ndim != 3 or demand.shape[2] != len(prices):
        raise InputError(
            f"demand must have the shape (customers, days, {len(prices)}) to match the prices, "
            f"not {demand.shape}. For one customer, pass demand[None]."
        )
    if not demand.size:
        raise InputError(f"demand has no customer or no day observed: its shape is {demand.shape}.")
    return prices, demand, _scalar("round_trip", round_trip, 0, 1, above=True)
