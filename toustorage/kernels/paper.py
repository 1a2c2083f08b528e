"""The kernels behind `solve` and `marginal_revenue`: the paper's problem, with one price list.

They turn the day so that a cheapest period comes first, choose a grid of stored energy for each
customer, count the demand into that grid, and hand it to `recursion.py`.
"""

from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Numeric, PyTree
from toustorage.kernels import recursion
from toustorage.kernels.platforms import barrier

# Gradients are taken this far from a tie, as a share of the highest price. That is well above the
# recursion's tolerance.
_ASIDE = 1e-4
_LARGEST_TAIL = 0.05  # at most this share of the days may have a demand beyond the grid
_SHRINKING_FACTORS = 256, 16, 4, 2  # a bisection on a logarithmic scale, down to a factor of 2
_FAR_OFF_THE_GRID = 1e30

# A kernel takes the prices, the demand, a third input, the round trip and the number of levels.
# The third input is the storage cost for `solve`, and the capacities for `marginal_revenue`.
PaperKernel: TypeAlias = Callable[[Array, Array, Array, Array, int], PyTree]


class Solution(NamedTuple):
    """The paper's optimum for each customer, as `solve` returns it.

    A customer without any observed day has NaN.

    Attributes
    ----------
    capacity : array
        (customers,): the best capacity C* in kWh, by eq. 5.
    reservations : array
        (customers, periods): M*, the stored kWh to charge up to by the end of each period. It is
        inf in the cheapest period.
    bill : array
        (customers,): the expected daily bill with C*, without the storage cost.
    baseline_bill : array
        (customers,): the expected daily bill with no battery.
    floors : array
        (customers, periods): the stored kWh to discharge down to. Without losses, these equal the
        reservations.
    pi_max : array
        (customers,): the storage cost per kWh and day from which no battery can pay, by eq. 7.

    Examples
    --------
    >>> import toustorage as ts
    >>> solution = ts.solve([0.4, 0.1], [[[5.0, 2.0]]], storage_cost=0.1)
    >>> round(float(solution.baseline_bill[0]), 2), round(float(solution.pi_max[0]), 2)
    (2.2, 0.3)
    """

    capacity: Numeric
    reservations: Numeric
    bill: Numeric
    baseline_bill: Numeric
    floors: Numeric
    pi_max: Numeric


class _RotatedDay(NamedTuple):
    """The day rotated so that a cheapest period comes first."""

    first: Array  # the number of that period in the user's order
    buy: Array  # by period: the cost of putting a kWh in store
    use: Array  # and the gain from taking one out
    efficiency: Array
    demand: Array  # (periods - 1, customers, days), without that period but not rotated
    large: Array  # (periods - 1, customers, days / 8), the largest of every eight days
    days: Array  # (periods - 1, customers), how many were observed
    baseline_bill: Array
    daily_kwh: Array  # (customers,)


@jax.custom_jvp
def _summary(demand: Array) -> tuple[Array, Array, Array]:
    """Return the count of observed days, their total demand, and the largest of every eight days.

    The eight days of a set are spread evenly over the readings. All three results take one pass.
    """
    padded = jnp.pad(demand, [(0, 0), (0, 0), (0, -demand.shape[2] % 8)], constant_values=jnp.nan)
    eighths = padded.reshape(*demand.shape[:2], 8, -1)
    is_observed = jnp.isfinite(eighths)
    kwh, zero = jnp.where(is_observed, eighths, 0), np.zeros((), demand.dtype)
    days, total, large = lax.reduce(
        (is_observed.astype(kwh.dtype), kwh, kwh),
        (zero, zero, zero),
        lambda a, b: (a[0] + b[0], a[1] + b[1], jnp.maximum(a[2], b[2])),
        (2,),
    )
    return days.sum(axis=-1), total.sum(axis=-1), large


@_summary.defjvp
def _summary_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    # JAX cannot differentiate that reduction, and only the total needs a gradient.
    days, total, large = _summary(*primals)
    change = jnp.where(jnp.isfinite(primals[0]), tangents[0], 0).sum(axis=-1)
    return (days, total, large), (jnp.zeros_like(days), change, jnp.zeros_like(large))


def _rotate(prices: Array, demand: Array, round_trip: Array) -> _RotatedDay:
    efficiency, first = jnp.sqrt(round_trip), jnp.argmin(prices)
    order = (first + jnp.arange(len(prices))) % len(prices)
    days, total, large = _summary(demand)
    bill = (prices[:, None] * total / jnp.maximum(days, 1)).sum(axis=0)
    is_before_first = (jnp.arange(len(prices) - 1) < first)[:, None, None]
    return _RotatedDay(
        first=first,
        buy=prices[order] / efficiency,
        use=prices[order] * efficiency,
        efficiency=efficiency,
        demand=jnp.where(is_before_first, demand[:-1], demand[1:]),
        large=large[order[1:]],
        days=days[order[1:]],
        baseline_bill=jnp.where(days.min(axis=0) > 0, bill, jnp.nan),
        daily_kwh=(total / jnp.maximum(days, 1)).sum(axis=0),
    )


def _values(day: _RotatedDay, cell_kwh: Array, levels: int) -> Array:
    """The marginal values, as (periods, customers, levels)."""
    # Rotating the rows to count into is far cheaper than rotating the demand.
    row = jnp.roll(jnp.arange(day.days.size).reshape(*day.days.shape, 1), day.first, axis=0)
    # A day not observed goes far off the grid: as NaN it would spoil the gradient.
    demand_kwh = jnp.where(jnp.isfinite(day.demand), day.demand, _FAR_OFF_THE_GRID)
    cells = demand_kwh * (1 / (day.efficiency * cell_kwh))[:, None]
    is_short = recursion.fits_short(cells, day.days.size, levels)
    histogram: Callable[..., Array] = recursion.short_histogram if is_short else recursion.histogram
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
    """Return the kWh that the grid must cover: a bound on C* and on every finite M*.

    Rare spikes in demand do not raise the bound.

    A cell above the sum of the periods' upper quantiles is used too rarely to be worth buying or
    filling. Bisection finds the quantiles much faster than a sort.
    """
    rise = day.buy - day.buy[0]
    ratios = jnp.where(rise > 0, rise / rise.max(), 1)
    tail = jnp.nanmin(jnp.array([_LARGEST_TAIL, ratios.min(), storage_cost / _pi_max(day)]))
    # Half of the tail is a margin for large days that hide behind one another.
    rare = jnp.ceil(jnp.floor(tail * day.days) / (2 * max(len(day.days), 1)))
    top = day.large.max(axis=-1, initial=0)
    for factor in _SHRINKING_FACTORS:
        lower = top / factor
        top = jnp.where((day.large > lower[..., None]).sum(axis=-1) <= rare, lower, top)
    top = jnp.where(day.large <= top[..., None], day.large, 0).max(axis=-1, initial=0)
    return top.sum(axis=0) / day.efficiency


def _with_gradient_at_ties(kernel: PaperKernel) -> PaperKernel:
    """Wrap a kernel so that its gradient is taken at slightly shifted inputs.

    Equal prices are moved apart, and the round trip is lowered a little. The result is unchanged.

    At a tie each `min` would split the gradient by itself, and the parts would fit no one policy.
    """

    @partial(jax.custom_jvp, nondiff_argnums=(4,))
    def run(prices: Array, demand: Array, third: Array, round_trip: Array, levels: int) -> PyTree:
        return kernel(prices, demand, third, round_trip, levels)

    @run.defjvp
    def run_with_slopes(levels: int, primals: PyTree, tangents: PyTree) -> PyTree:
        prices, demand, third, round_trip = primals
        step = _ASIDE * jnp.abs(prices).max()
        earlier_equals = jnp.tril(jnp.abs(prices[:, None] - prices) < step / 2, -1).sum(axis=1)
        aside = prices + step * earlier_equals, demand, third, round_trip * (1 - _ASIDE / 4)
        _, slopes = jax.jvp(partial(kernel, levels=levels), aside, tangents)  # type: ignore[call-arg]
        return run(*primals, levels), slopes

    return run


def _on_demand_by_customer(kernel: PaperKernel) -> Callable[..., PyTree]:
    """Let a kernel for (periods, customers, days) take demand as (customers, days, periods).

    With a `block`, so many customers are turned and solved at a time, which keeps a CPU's work in
    its cache. The kernel's third input is a number, or has a row for each customer.
    """
    differentiable = _with_gradient_at_ties(kernel)

    @wraps(kernel)
    def call(
        prices: Array,
        demand: Array,
        third: Numeric,
        round_trip: Numeric,
        levels: int,
        block: int = 0,
    ) -> PyTree:
        prices, third, round_trip = (
            jnp.asarray(values, demand.dtype) for values in (prices, third, round_trip)
        )
        if not block:
            return differentiable(prices, demand.transpose(2, 0, 1), third, round_trip, levels)

        def solve_block(rows: list[Array]) -> PyTree:
            # A plain transpose would leave the periods interleaved in memory.
            by_period = barrier(jnp.stack(barrier(jnp.unstack(rows[0], axis=2))))
            return kernel(prices, by_period, rows[1] if third.ndim else third, round_trip, levels)

        by_customer = [demand, third] if third.ndim else [demand]
        blocks = [values.reshape(-1, block, *values.shape[1:]) for values in by_customer]
        results = lax.map(solve_block, blocks)
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), results)

    return call


@_on_demand_by_customer
def solve(
    prices: Array, demand: Array, storage_cost: Array, round_trip: Array, levels: int
) -> Solution:
    """Find the best reservations by the paper's Algorithm 1, and the best capacity by eq. 5."""
    day = _rotate(prices, demand, round_trip)
    span_kwh = _span(*lax.stop_gradient((day, storage_cost)))
    # The factor is 1. Its gradient lets the grid grow with the demand, as C* and M* do exactly.
    daily_kwh = jnp.where(day.daily_kwh > 0, day.daily_kwh, 1)
    cell_kwh = span_kwh / (recursion.FILL * levels) * (daily_kwh / lax.stop_gradient(daily_kwh))
    value = _values(day, jnp.where(span_kwh > 0, cell_kwh, 1), levels)
    capacity_cells, net_gain = recursion.crossing(
        _revenue(day, value), storage_cost, recursion.tolerance(day.buy)
    )
    is_observed = jnp.isfinite(day.baseline_bill)

    def levels_kwh(break_even: Array) -> Array:
        cells = recursion.level(value, break_even, jnp.full_like(break_even, day.buy[0]))
        kwh = jnp.where(jnp.isinf(cells), jnp.inf, cells * cell_kwh)
        return jnp.roll(jnp.where(is_observed, kwh, jnp.nan), day.first, axis=0).T

    reservations = levels_kwh(day.buy)
    return Solution(
        capacity=jnp.where(is_observed, capacity_cells * cell_kwh, jnp.nan),
        reservations=reservations,
        bill=day.baseline_bill - (net_gain + storage_cost * capacity_cells) * cell_kwh,
        baseline_bill=day.baseline_bill,
        floors=jnp.maximum(levels_kwh(day.use), reservations),
        pi_max=jnp.full_like(span_kwh, _pi_max(day)),
    )


@_on_demand_by_customer
def marginal_revenue(
    prices: Array, demand: Array, capacity_kwh: Array, round_trip: Array, levels: int
) -> Array:
    """Return what one more kWh earns a day (eq. 6), at capacities given as (customers, points)."""
    day = _rotate(prices, demand, round_trip)
    span_kwh = jnp.maximum(capacity_kwh.max(axis=1), 1e-9)
    cell_kwh = lax.stop_gradient(span_kwh / (recursion.FILL * levels))
    by_cell = _revenue(day, _values(day, cell_kwh, levels))
    centres = jnp.arange(levels, dtype=by_cell.dtype) + 0.5
    revenue = jax.vmap(jnp.interp, (0, None, 0))(capacity_kwh / cell_kwh[:, None], centres, by_cell)
    return jnp.where(jnp.isfinite(day.baseline_bill)[:, None], revenue, jnp.nan)
