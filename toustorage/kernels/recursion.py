"""The marginal value of stored energy, by backward recursion on a grid of levels (Lemma 3.1).

Cell `k` of the grid is the energy from `k` to `k + 1` cell widths. `value[i, customer, k]` is what
that cell is worth at the end of period `i`: the paper's `-dJ_i/dM_i`. Periods are listed in chains,
each of which starts with a cheapest period and is followed by another.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import PyTree
from toustorage.kernels.platforms import barrier

LEVELS = 256  # cells in the grid of a sizing, which places a reservation within 0.4% of its span
BLOCK = 16  # shifted products that are summed in one pass of a convolution
SHORT = 1024  # the most demands whose count and shares fit into one 32-bit integer
# The span is the range of stored energy that the grid must cover. It fills this share of the grid,
# which leaves room for demands that were rounded up.
FILL = 125 / 128


def tolerance(buy: Array) -> Array:
    """Prices closer than this are equal: it lies above the noise of float32 sums."""
    return lax.stop_gradient(4e-6 * jnp.abs(buy).max())


def histogram(cells: Array, row: Array, rows: int, levels: int) -> Array:
    """Count demands, given in cell widths, into (rows, levels). NaN and overshoots are left out.

    Each demand is shared between the two nearest levels, which keeps its mean exact.
    """
    cells = jnp.where(cells < levels, jnp.maximum(cells, 0), levels)
    below = jnp.floor(cells)
    index = row * (levels + 1) + below.astype(jnp.int32)
    # One flat scatter is several times faster than one per customer. A complex one carries both
    # the count and the share of the level above, for little more than the cost of either.
    weight = lax.complex(jnp.ones_like(cells), cells - below)
    sums = jnp.zeros(rows * (levels + 1), weight.dtype)
    sums = sums.at[index.ravel()].add(weight.ravel(), mode="promise_in_bounds")
    shape = rows, levels + 1
    count, above = sums.real.reshape(shape), jnp.roll(sums.imag, 1).reshape(shape)
    return (count - sums.imag.reshape(shape) + above)[:, :levels]


def fits_short(cells: Array, rows: int, levels: int) -> bool:
    """Whether `short_histogram` can count these demands."""
    is_small = cells.shape[-1] <= SHORT and rows * (levels + 1) * 1024 < 2**31
    return is_small and cells.dtype == jnp.float32


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def short_histogram(cells: Array, row: Array, rows: int, levels: int) -> Array:
    """Count like `histogram`, for at most `SHORT` demands a row, with sums packed into integers.

    The low 20 bits add up the shares, in 1/1024, and the high bits count. That is faster than
    complex numbers. A demand's row, cell and share must also fit in one integer: see `fits_short`.
    """
    fine = (jnp.where(cells < levels, jnp.maximum(cells, 0), levels) * 1024 + 0.5).astype(jnp.int32)
    # Worked out before it is flattened, which would keep its loop from vectorising.
    position = barrier(fine + barrier(row * ((levels + 1) * 1024))).ravel()
    sums = jnp.zeros(rows * (levels + 1), jnp.int32)
    sums = sums.at[position >> 10].add(
        (position & 1023) + 2**20, mode="promise_in_bounds", wrap_negative_indices=False
    )
    count, above = (part.astype(cells.dtype) for part in (sums >> 20, sums & (2**20 - 1)))
    return (count + (jnp.roll(above, 1) - above) / 1024).reshape(rows, levels + 1)[:, :levels]


@short_histogram.defjvp
def _short_histogram_jvp(rows: int, levels: int, primals: PyTree, tangents: PyTree) -> PyTree:
    exact = partial(histogram, row=primals[1], rows=rows, levels=levels)
    return short_histogram(*primals, rows, levels), jax.jvp(exact, primals[:1], tangents[:1])[1]


@jax.custom_jvp
def _convolve(odds: Array, curve: Array) -> Array:
    """The sum over x of odds[x] * curve[k - x]. At this length, shifted products beat an FFT."""
    padded = barrier(jnp.pad(barrier(curve), [(0, 0), (BLOCK, 0)]))
    total = jnp.zeros_like(curve)
    for start in range(0, curve.shape[1], BLOCK):  # these demands do not reach the cells below
        weights, length = odds[:, start : start + BLOCK, None], curve.shape[1] - start
        shifted = (weights[:, x] * padded[:, BLOCK - x : BLOCK - x + length] for x in range(BLOCK))
        total = barrier(
            lax.dynamic_update_slice(total, barrier(sum(shifted, total[:, start:])), (0, start))
        )
    return total


@_convolve.defjvp
def _convolve_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    # The slopes of all those products would take seconds to compile.
    levels = primals[0].shape[1]
    odds, curve, more_odds, more_curve = (
        jnp.fft.rfft(array, 2 * levels) for array in (*primals, *tangents)
    )
    return _convolve(*primals), jnp.fft.irfft(more_odds * curve + odds * more_curve)[:, :levels]


def _convolve_in_a_loop(odds: Array, curve: Array) -> Array:
    """Compute the same sum as `_convolve`. It does twice the work but compiles ten times faster."""
    levels = curve.shape[1]
    padded = barrier(jnp.pad(curve, [(0, 0), (levels, 0)]))

    def add(total: Array, start: Array) -> tuple[Array, None]:
        weights = barrier(lax.dynamic_slice_in_dim(odds, start, BLOCK, 1))
        window = barrier(
            lax.dynamic_slice_in_dim(padded, levels - start - BLOCK, levels + BLOCK, 1)
        )
        shifted = (
            weights[:, x, None] * window[:, BLOCK - x : BLOCK - x + levels] for x in range(BLOCK)
        )
        return sum(shifted, total), None

    return lax.scan(add, jnp.zeros_like(curve), jnp.arange(0, levels, BLOCK))[0]


def values(
    buy: Array,
    use: Array,
    cheapest: Array,
    odds: Array,
    convolve: Callable[[Array, Array], Array] = _convolve,
) -> Array:
    """The value of each cell at the end of each period, (periods, customers, levels).

    `buy` is the cost of putting a kWh in store and `use` the gain from taking one out, by period.
    `odds` is the distribution of demand in cells, for every period but the first, which is a
    cheapest one. `cheapest` is the lowest `buy` in each period's chain.
    """
    periods, (_, customers, levels) = len(buy), odds.shape
    starts_chain = buy <= cheapest

    def before(j: Array | int, later: Array, shortfall: Array) -> Array:
        # A cell that period j's demand reaches is worth `use`; the others move down the grid.
        value = jnp.minimum(buy[j], jnp.maximum(later, use[j] + shortfall))
        return jnp.where(starts_chain[j], cheapest[j - 1], value)

    def step(later: Array, j: Array) -> tuple[Array, Array]:
        value = before(j, later, convolve(barrier(odds[j - 1]), jnp.minimum(later - use[j], 0)))
        return value, value

    by_period = [jnp.full((1, customers, levels), cheapest[-1])]
    if periods > 1:
        # The last value is constant, which makes the first convolution a running sum.
        triangle = np.tri(levels, dtype=odds.dtype).T
        below = jnp.matmul(odds[-1], triangle, precision=lax.Precision.HIGHEST)
        shortfall = jnp.minimum(cheapest[-1] - use[-1], 0) * below
        by_period.insert(0, before(periods - 1, by_period[0], shortfall))
    if periods > 2:
        by_period.insert(
            0, lax.scan(step, by_period[0][0], jnp.arange(1, periods - 1), reverse=True)[1]
        )
    return jnp.concatenate(by_period)


def crossing(curve: Array, price: Array, slack: Array) -> tuple[Array, Array]:
    """Where a falling curve first meets `price`, in cells, and the area between them up to there.

    The curve is read as straight between the cells' centres.
    """
    excess = curve - price
    above = excess > slack
    count = above.sum(axis=-1)

    def at(cell: Array) -> Array:
        return jnp.take_along_axis(excess, cell[..., None], axis=-1, mode="clip")[..., 0]

    over, under = at(jnp.maximum(count - 1, 0)), at(count)
    part = jnp.where(under < 0, over / jnp.where(over > under, over - under, 1), 1)
    area = jnp.where(above, excess, 0).sum(axis=-1) - (1 - part) * over / 2
    return jnp.where(count > 0, count - 0.5 + part, 0), jnp.where(count > 0, area, 0)


def level(value: Array, price: Array, cheapest: Array) -> Array:
    """The level in cells at which each period's value falls to its `price`, or inf."""
    slack = tolerance(cheapest) + tolerance(price)
    cells, _ = crossing(value, price[:, None, None], slack)
    return jnp.where((price <= cheapest)[:, None], jnp.inf, cells)


def chain_levels(
    prices: Array, cheapest: Array, cells: Array, period: Array, fallback: Array
) -> Array:
    """Levels in cells for each row of `prices` (buy, use, ...): (rows, periods, customers).

    `cells` holds demand samples as (samples, customers), and `period` gives each sample's period.
    `fallback` (periods, customers) is the demand taken for a period that has no sample.
    """
    periods, customers = fallback.shape
    row = jnp.arange(periods * customers).reshape(periods, customers)
    seen = jax.ops.segment_sum(jnp.isfinite(cells).astype(cells.dtype), period, periods)
    cells = jnp.concatenate([cells, jnp.where(seen > 0, jnp.nan, fallback)])
    counts = histogram(cells, jnp.concatenate([row[period], row]), row.size, LEVELS)
    odds = counts.reshape(periods, customers, LEVELS) / jnp.maximum(seen, 1)[..., None]
    value = values(prices[0], prices[1], cheapest, odds[1:], _convolve_in_a_loop)
    levels = jax.vmap(level, (None, 0, None))(value, prices, cheapest)
    # Filling up in a cheapest period is pointless where no dearer one makes use of it.
    pays = value[..., 0] > prices[0][:, None] + tolerance(prices[0])
    return levels.at[0].set(jnp.where(pays, levels[0], 0))
