"""The paper's problem, one daily price list, for a batch of customers."""

from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.kernels import recursion

_ASIDE = 1e-4  # of the highest price: well above the recursion's tolerance


class Solution(NamedTuple):
    """The optimum for each customer. NaN for one who has no observed day."""

    capacity: Any
    """(customers,) C* in kWh, eq. 5."""
    reservations: Any
    """(customers, periods) M*, kWh to charge up to by the period's end; inf in the cheapest."""
    bill: Any
    """(customers,) The expected daily bill with C*, without the storage cost."""
    baseline_bill: Any
    """(customers,) The expected daily bill with no battery."""
    floors: Any
    """(customers, periods) kWh to discharge down to. Without losses these are the reservations."""
    pi_max: Any
    """(customers,) The storage cost from which no battery can pay, eq. 7."""


class _RotatedDay(NamedTuple):
    """The day rotated so that a cheapest period comes first."""

    first: Array
    buy: Array
    use: Array
    efficiency: Array
    demand: Array  # (periods - 1, customers, days), without that period but not rotated
    large: Array  # (periods - 1, customers, days / 8), the largest of every eight days
    days: Array  # (periods - 1, customers), how many were observed
    baseline_bill: Array
    daily_kwh: Array  # (customers,)


@jax.custom_jvp
def _summary(demand: Array) -> tuple[Array, Array, Array]:
    """The number of observed days, their total, and the largest of every eight, in one pass."""
    padded = jnp.pad(demand, [(0, 0), (0, 0), (0, -demand.shape[2] % 8)], constant_values=jnp.nan)
    eighths = padded.reshape(*demand.shape[:2], 8, -1)
    seen = jnp.isfinite(eighths)
    kwh, zero = jnp.where(seen, eighths, 0), np.zeros((), demand.dtype)
    days, total, large = lax.reduce(
        (seen.astype(kwh.dtype), kwh, kwh),
        (zero, zero, zero),
        lambda a, b: (a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])),
        (2,),
    )
    return days.sum(axis=-1), total.sum(axis=-1), large


@_summary.defjvp
def _summary_jvp(primals: Any, tangents: Any) -> Any:
    # JAX cannot differentiate that reduction, and only the total needs a gradient.
    days, total, large = _summary(*primals)
    change = jnp.where(jnp.isfinite(primals[0]), tangents[0], 0).sum(axis=-1)
    return (days, total, large), (jnp.zeros_like(days), change, jnp.zeros_like(large))


def _rotate(prices: Array, demand: Array, round_trip: Array) -> _RotatedDay:
    efficiency, first = jnp.sqrt(round_trip), jnp.argmin(prices)
    order = (first + jnp.arange(len(prices))) % len(prices)
    days, total, large = _summary(demand)
    bill = (prices[:, None] * total / jnp.maximum(days, 1)).sum(axis=0)
    return _RotatedDay(
        first,
        prices[order] / efficiency,
        prices[order] * efficiency,
        efficiency,
        jnp.where((jnp.arange(len(prices) - 1) < first)[:, None, None], demand[:-1], demand[1:]),
        large[order[1:]],
        days[order[1:]],
        jnp.where(days.min(axis=0) > 0, bill, jnp.nan),
        (total / jnp.maximum(days, 1)).sum(axis=0),
    )


def _values(day: _RotatedDay, width: Array, levels: int) -> Array:
    # Rotating the rows to count into is far cheaper than rotating the demand.
    row = jnp.roll(jnp.arange(day.days.size).reshape(*day.days.shape, 1), day.first, axis=0)
    # A day not observed goes far off the grid: as NaN it would spoil the gradient.
    cells = (
        jnp.where(jnp.isfinite(day.demand), day.demand, 1e30)
        * (1 / (day.efficiency * width))[:, None]
    )
    is_short = cells.shape[-1] <= recursion.SHORT and cells.dtype == jnp.float32
    histogram: Any = recursion.short_histogram if is_short else recursion.histogram
    counts = histogram(cells, row, day.days.size, levels)
    odds = counts.reshape(*day.days.shape, levels) * (1 / jnp.maximum(day.days, 1))[..., None]
    return recursion.values(day.buy, day.use, jnp.full_like(day.buy, day.buy[0]), odds)


def _revenue(day: _RotatedDay, value: Array) -> Array:
    """Eq. 6, summed over the periods."""
    # A sum of slices compiles to one loop, ten times faster than a reduction over the first axis.
    return reduce(jnp.add, (jnp.maximum(value[i] - day.buy[i], 0) for i in range(len(value))))


def _pi_max(day: _RotatedDay) -> Array:
    """Eq. 7: what a cell earns if demand always reaches it."""
    value, total = day.buy[0], jnp.zeros_like(day.buy[0])
    for j in range(len(day.buy) - 1, 0, -1):
        value = jnp.minimum(day.buy[j], jnp.maximum(value, day.use[j]))
        total += jnp.maximum(value - day.buy[j - 1], 0)
    return total


def _span(day: _RotatedDay, storage_cost: Array) -> Array:
    """A bound on C* and on the finite M* that rare spikes do not stretch.

    A cell above the sum of the periods' upper quantiles is used too rarely to be worth buying or
    filling. Bisection finds the quantiles much faster than a sort.
    """
    rise = day.buy - day.buy[0]
    ratios = jnp.where(rise > 0, rise / rise.max(), 1)
    tail = jnp.nanmin(jnp.array([0.05, ratios.min(), storage_cost / _pi_max(day)]))
    # Half of the tail is a margin for large days that hide behind one another.
    rare = jnp.ceil(jnp.floor(tail * day.days) / (2 * max(len(day.days), 1)))
    top = day.large.max(axis=-1, initial=0)
    for factor in (256, 16, 4, 2):
        lower = top / factor
        top = jnp.where((day.large > lower[..., None]).sum(axis=-1) <= rare, lower, top)
    top = jnp.where(day.large <= top[..., None], day.large, 0).max(axis=-1, initial=0)
    return top.sum(axis=0) / day.efficiency


def _untied(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Its slopes are taken a little aside of equal prices, and of a battery without losses.

    At a tie each `min` would split the slope by itself, and the parts would fit no one policy.
    """

    @partial(jax.custom_jvp, nondiff_argnums=(4,))
    def run(*arguments: Any) -> Any:
        return kernel(*arguments)

    @run.defjvp
    def slopes(levels: int, primals: Any, tangents: Any) -> Any:
        prices, demand, given, round_trip = primals
        step = _ASIDE * jnp.abs(prices).max()
        equals = jnp.tril(jnp.abs(prices[:, None] - prices) < step / 2, -1).sum(axis=1)
        aside = prices + step * equals, demand, given, round_trip * (1 - _ASIDE / 4)
        return run(*primals, levels), jax.jvp(lambda *own: kernel(*own, levels), aside, tangents)[1]

    @wraps(kernel)
    def call(prices: Array, demand: Array, given: Any, round_trip: Any, levels: int) -> Any:
        given, round_trip = (jnp.asarray(one, demand.dtype) for one in (given, round_trip))
        return run(jnp.asarray(prices, demand.dtype), demand, given, round_trip, levels)

    return call


@_untied
def solve(
    prices: Array, demand: Array, storage_cost: Array, round_trip: Array, levels: int
) -> Solution:
    """`demand` is (periods, customers, days)."""
    day = _rotate(prices, demand, round_trip)
    span = _span(*lax.stop_gradient((day, storage_cost)))
    # The factor is 1. Its slope lets the grid grow with the demand, as C* and M* do exactly.
    daily_kwh = jnp.where(day.daily_kwh > 0, day.daily_kwh, 1)
    width = span / (recursion.FILL * levels) * (daily_kwh / lax.stop_gradient(daily_kwh))
    value = _values(day, jnp.where(span > 0, width, 1), levels)
    cells, gain = recursion.crossing(
        _revenue(day, value), storage_cost, recursion.tolerance(day.buy)
    )
    known = jnp.isfinite(day.baseline_bill)

    def levels_kwh(price: Array) -> Array:
        found = recursion.level(value, price, jnp.full_like(price, day.buy[0]))
        kwh = jnp.where(jnp.isinf(found), jnp.inf, found * width)
        return jnp.roll(jnp.where(known, kwh, jnp.nan), day.first, axis=0).T

    reservations = levels_kwh(day.buy)
    return Solution(
        capacity=jnp.where(known, cells * width, jnp.nan),
        reservations=reservations,
        bill=day.baseline_bill - (gain + storage_cost * cells) * width,
        baseline_bill=day.baseline_bill,
        floors=jnp.maximum(levels_kwh(day.use), reservations),
        pi_max=jnp.full_like(span, _pi_max(day)),
    )


@_untied
def marginal_revenue(
    prices: Array, demand: Array, capacity: Array, round_trip: Array, levels: int
) -> Array:
    """`demand` is (periods, customers, days) and `capacity` (customers, points)."""
    day = _rotate(prices, demand, round_trip)
    width = lax.stop_gradient(jnp.maximum(capacity.max(axis=1), 1e-9) / (recursion.FILL * levels))
    curve = _revenue(day, _values(day, width, levels))
    centres = jnp.arange(levels, dtype=curve.dtype) + 0.5
    revenue = jax.vmap(jnp.interp, (0, None, 0))(capacity / width[:, None], centres, curve)
    return jnp.where(jnp.isfinite(day.baseline_bill)[:, None], revenue, jnp.nan)
