"""The paper's problem on plain arrays (Wang, Wang, Yu and Wu, arXiv:1911.03684).

The public functions here check their arguments and run the kernels of `kernels/paper.py`.
"""

import threading
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.arrays import Kernel, Numeric, PyTree
from toustorage.errors import InputError, number
from toustorage.kernels import batch, platforms
from toustorage.kernels import paper as kernels
from toustorage.kernels.paper import Solution
from toustorage.kernels.recursion import BLOCK

_CUSTOMERS_IN_CACHE = 32  # a CPU solves so many at a time, within one call
_CUSTOMERS_IN_A_CALL = 256  # enough to spread the cost of calling from Python
_FEWEST_DAYS = 96  # the smallest padded number of days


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
    """Find every customer's optimal reservations M* and capacity C*, as the paper does.

    Parameters
    ----------
    prices : array_like
        (periods,): the price per kWh of each period, in daily order. The cheapest may stand
        anywhere.
    demand : array_like
        (customers, days, periods): the kWh of each period, NaN where it was not observed. Periods
        are taken as independent. A negative demand is credited at its price and never stored.
    storage_cost : float
        The cost per kWh of capacity per day.
    round_trip : float, default 1
        The share of a kWh bought that comes back out of the battery.
    levels : int, default 128
        The number of cells in the grid of stored energy: a multiple of 16.
    device : "cpu", "gpu" or "tpu", optional
        All local devices of this kind are used. The default is JAX's.
    chunk_size : int, optional
        The customers that are on a device at a time. The default follows from its memory.

    Returns
    -------
    Solution
        By customer: ``capacity`` and ``reservations`` in kWh, the daily ``bill`` and
        ``baseline_bill``, the ``floors`` for discharging, and ``pi_max``.

    Notes
    -----
    C* is the smallest capacity at which `marginal_revenue` falls to the storage cost (eq. 5). M*
    comes from Algorithm 1, and holds for any capacity.

    NumPy arrays are solved in chunks on all cores and devices, and give NumPy arrays. JAX arrays
    are solved where they are, also under ``jit``, ``vmap`` and ``grad``.

    References
    ----------
    Wang, Wang, Yu and Wu, "An Algorithmic View on Optimal Storage Sizing", arXiv:1911.03684.

    Examples
    --------
    Peak demand is uniform from 0 to 6 kWh. A kWh earns 0.3 when it is used and costs 0.1 a day, so
    the last one must be used on a third of the days.

    >>> import toustorage as ts
    >>> from scipy import stats
    >>> demand = ts.demand_from([stats.uniform(0, 6), stats.uniform(0, 1)])
    >>> round(float(ts.solve([0.4, 0.1], demand, storage_cost=0.1).capacity[0]), 1)
    4.0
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
) -> Numeric:
    """Work out what one more kWh of capacity earns per day: eq. 6, summed over the periods.

    Parameters
    ----------
    prices : array_like
        (periods,): the price per kWh of each period, in daily order. The cheapest may stand
        anywhere.
    demand : array_like
        (customers, days, periods): the kWh of each period, NaN where it was not observed. Periods
        are taken as independent. A negative demand is credited at its price and never stored.
    capacity_kwh : float or array_like
        The capacities at which to look: a number, (points,) or (customers, points).
    round_trip : float, default 1
        The share of a kWh bought that comes back out of the battery.
    levels : int, default 128
        The number of cells in the grid of stored energy: a multiple of 16.

    Returns
    -------
    array
        Money per kWh and day: (customers,) for one capacity, and otherwise (customers, points).

    Examples
    --------
    The third kWh is used on half of the days, and then earns 0.3.

    >>> import toustorage as ts
    >>> from scipy import stats
    >>> demand = ts.demand_from([stats.uniform(0, 6), stats.uniform(0, 1)])
    >>> round(float(ts.marginal_revenue([0.4, 0.1], demand, capacity_kwh=3)[0]), 2)
    0.15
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


def demand_from(distributions: Sequence[object], days: int = 4096) -> NDArray[np.float64]:
    """Make the demand for `solve` from one probability distribution for each period.

    Parameters
    ----------
    distributions : sequence of SciPy distributions
        The kWh of each period, such as ``scipy.stats.gamma(3)``. Values below zero count as zero.
    days : int, default 4096
        The number of days to make.

    Returns
    -------
    numpy.ndarray
        (1, days, periods): evenly spaced quantiles, so there is no sampling noise. Which values
        share a day means nothing, because `solve` takes the periods as independent.

    Examples
    --------
    >>> import toustorage as ts
    >>> from scipy import stats
    >>> ts.demand_from([stats.uniform(0, 4)], days=2).tolist()
    [[[1.0], [3.0]]]
    """
    probabilities = (np.arange(int(number("days", days, 1))) + 0.5) / days
    quantile_functions = [
        getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        for distribution in distributions
    ]
    if not quantile_functions or None in quantile_functions:
        raise InputError("Give one SciPy distribution per period, such as scipy.stats.gamma(3).")
    demand = np.stack([quantile(probabilities) for quantile in quantile_functions if quantile], -1)
    return np.asarray(np.maximum(demand, 0)[None])


def _run(
    kernel: Kernel,
    prices: Numeric,
    demand: Numeric,
    third: Numeric,
    round_trip: Numeric,
    levels: int,
    device: str | None = None,
    chunk_size: int | None = None,
) -> PyTree:
    """Call a kernel. Its `third` input is a number, or has a row for each customer."""
    customers, days, periods = demand.shape
    dtype = jnp.result_type(float)
    if any(isinstance(values, jax.Array) for values in (prices, demand, third, round_trip)):
        demand = jnp.asarray(demand, dtype)
        if device is not None:
            demand = jax.device_put(demand, platforms.devices(device)[0])
        unsharded = partial(_where_they_are, kernel=kernel, levels=levels)
        run = batch.however_sharded(unsharded, demand, axis=0, layout=lambda like: like())
        return run(prices, demand, third, round_trip)

    prices, third, round_trip = (
        np.asarray(values, dtype) for values in (prices, third, round_trip)
    )
    # Fresh memory takes longer than the copy into it, so each thread keeps its padded array.
    buffers: dict[tuple[int, int], Numeric] = {}

    def solve_chunk(chunk: slice) -> PyTree:
        count = chunk.stop - chunk.start
        lanes, key = batch.lanes(count), (threading.get_ident(), count)
        if key not in buffers:
            shape = lanes, batch.bucket(days, _FEWEST_DAYS), periods
            buffers[key] = batch.pad(np.empty((0, 0, 0)), shape, np.nan, dtype)
        buffers[key][:count, :days] = demand[chunk]
        its_third = (
            batch.pad(third[chunk], (lanes, third.shape[1]), 0, dtype) if third.ndim else third
        )
        block = _CUSTOMERS_IN_CACHE if platforms.on_cpu() else 0
        result = batch.compiled(kernel)(
            prices, buffers[key], its_third, round_trip, levels=levels, block=block
        )
        return jax.tree.map(lambda field: np.asarray(field)[:count], result)

    with jax.ensure_compile_time_eval():  # plain numbers stay plain, even inside a caller's `jit`
        bytes_per_customer = 32 * periods * (days + 1024)
        by_chunk = batch.in_chunks(
            solve_chunk, customers, bytes_per_customer, device, chunk_size, _CUSTOMERS_IN_A_CALL
        )
    return jax.tree.map(lambda *fields: np.concatenate(fields), *by_chunk)


@partial(jax.jit, static_argnames=("kernel", "levels"))
def _where_they_are(*arrays: jax.Array, kernel: Kernel, levels: int) -> PyTree:
    return kernel(*arrays, levels)


def _scalar(
    name: str, value: object, low: float, high: float = np.inf, *, above: bool = False
) -> Numeric:
    array = batch.floats(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap for several.")
    if isinstance(array, jax.core.Tracer):
        return array
    return number(name, float(array), low, high, above=above)


def _checked(
    prices: Numeric, demand: Numeric, round_trip: Numeric, levels: int
) -> tuple[Numeric, Numeric, Numeric]:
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
