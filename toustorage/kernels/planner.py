"""Levels for any known prices, planned along each customer's own last days.

The worth of stored energy is kept the other way round: `curve[..., m]` is the energy up to which a
kWh is worth at least the `m`th of a few values. One step back in time adds what the battery would
give at that value, takes off what it would buy, and clips the sum to the battery. No lane looks at
another, so every path, value and customer is a lane.

As in `dispatch`, `xp` is `numpy` or `jax.numpy`. A plan sees past readings and published prices,
and a step sees its own reading too.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Lanes
from toustorage.kernels.dispatch import Hardware, export_room
from toustorage.kernels.replay import each, put, row_of

BUY, USE, SOAK, SELL = range(4)
"""The worth of a stored kWh at which each of these just pays."""
_HALVINGS = 6


class Outlook(NamedTuple):
    """What one plan knows. It runs for at most `steps` of its `horizon`."""

    values: Lanes  # (values + 1,) rising: the edges of the cells of worth
    left_over: Lanes  # (values,) 1 for the cells that energy is worth at the horizon
    expected: Lanes  # (horizon, 4) BUY to SELL, by published or else repeated prices
    grid_share: Lanes  # (horizon,) the most that is bought in a step, over the capacity
    rows: Lanes  # (horizon, paths) where each path's demand stands among the last days
    prior: Lanes  # (steps, paths) each path's weight before today's demand is seen
    actual: Lanes  # (steps, 4) BUY to SELL
    until: Lanes  # (steps,) the last step that has the same price


def moves(xp: ModuleType, net_kwh: Lanes, hardware: Hardware, grid_kwh: Lanes) -> list[Lanes]:
    """The most that could go into store (BUY, SOAK) or come out of it (USE, SELL)."""
    net_kwh, e = xp.where(net_kwh == net_kwh, net_kwh, 0), hardware.efficiency
    load, sun = xp.clip(net_kwh, 0, hardware.out_kwh), xp.clip(-net_kwh, 0, hardware.in_kwh)
    found = [xp.minimum(hardware.in_kwh - sun, grid_kwh) * e, load / e, sun * e]
    if hardware.export_kwh is not None:
        found.append(xp.minimum(hardware.out_kwh - load, export_room(xp, net_kwh, hardware)) / e)
    return found


def shares(xp: ModuleType, worth: Lanes, values: Lanes) -> Lanes:
    """(..., 4, values): over how much of each cell a move pays. Moves into store are negative."""
    below = xp.clip((worth[..., None] - values[:-1]) / xp.maximum(xp.diff(values), 1e-12), 0, 1)
    return below - xp.array([1, 0, 1, 0], below.dtype)[:, None]


def curves(xp: ModuleType, days_kwh: Lanes, outlook: Outlook, hardware: Hardware) -> Lanes:
    """(steps, paths, values, customers) at the end of each step."""
    capacity_kwh, paths_kwh = hardware.capacity_kwh, days_kwh[outlook.rows]
    by_move = moves(xp, paths_kwh, hardware, outlook.grid_share[:, None, None] * capacity_kwh)
    by_step = shares(xp, outlook.expected, outlook.values), *by_move

    def back(curve: Lanes, share: Lanes, *kwh: Lanes) -> Lanes:
        change = sum(kwh[i][:, None] * share[i][:, None] for i in range(len(by_move)))
        return xp.clip(curve + change, 0, capacity_kwh)

    steps, horizon = len(outlook.until), len(paths_kwh)
    curve = xp.zeros_like(paths_kwh[0])[:, None] + outlook.left_over[:, None] * capacity_kwh
    if xp is np:
        found = accumulate(
            range(horizon - 1, 0, -1),
            lambda later, t: back(later, *(one[t] for one in by_step)),
            initial=curve,
        )
        return np.array(list(found)[::-1][:steps])

    def turn(state: tuple[Array, Array], i: Array, fetched: list[Array]) -> tuple[Array, Array]:
        # Beyond the plan's own steps, each curve takes the place of the last.
        return back(state[0], *fetched), put(
            state[1], jnp.minimum(horizon - 1 - i, steps - 1), state[0]
        )

    def fetch(i: Array) -> list[Array]:
        return [row_of(one)(horizon - 1 - i) for one in by_step]

    return each(fetch, 0, horizon, turn, (curve, jnp.zeros((steps, *curve.shape), curve.dtype)))[1]


def weights(xp: ModuleType, prior: Lanes, drift_kwh: Lanes) -> Lanes:
    """(..., paths, customers). `drift_kwh` is how far each path has lately lain from today."""
    squared = drift_kwh**2
    weight = prior[..., None] * xp.exp(
        -2 * squared / (squared.mean(axis=-2, keepdims=True) + 1e-12)
    )
    return weight / weight.sum(axis=-2, keepdims=True)


def level(
    xp: ModuleType, curve: Lanes, weight: Lanes, values: Lanes, worth: Lanes, capacity_kwh: Lanes
) -> Lanes:
    """The energy up to which a kWh is worth more than `worth`, in the paths' weighted mean."""
    paths, cells, widths = range(curve.shape[1]), range(curve.shape[2]), xp.diff(values)
    needed = worth - values[0] + 2e-5 * xp.abs(values).max()
    # 63 marks from just above empty to just below full, so that both ends are met exactly.
    marks = 2**_HALVINGS - 2

    def kwh_at(mark: Lanes) -> Lanes:
        return capacity_kwh * xp.clip((mark - 1) / marks, 1e-4, 1 - 1e-4)

    def worth_at(mark: Lanes) -> Lanes:
        # A sum of slices compiles to one loop, many times faster than a reduction.
        kwh = kwh_at(mark)[:, None]
        return weight * sum(xp.where(curve[:, :, m] > kwh, widths[m], 0) for m in cells)

    def halve(i: Lanes, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        # Each turn judges the mark that the last one tried. XLA fuses no loops across turns, and a
        # loop over both paths and cells would be too long for it to vectorise.
        mark = judged(*state, 2.0 ** (_HALVINGS - i)) + 2.0 ** (_HALVINGS - 1 - i)
        return mark, worth_at(mark)

    def judged(mark: Lanes, by_path: Lanes, stride: Lanes) -> Lanes:
        return xp.where(
            sum(by_path[:, k] for k in paths) > needed, mark, xp.maximum(mark - stride, 0)
        )

    def snap(_: Lanes, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        # Worth changes only at a curve's points. If the next is the only one in reach, it is exact.
        passed = judged(*state, 1)
        kwh, points = kwh_at(passed)[:, None], (curve[:, :, m] for m in cells)
        return passed, reduce(
            xp.minimum, (xp.where(one > kwh, one, capacity_kwh) for one in points)
        )

    state = _repeat(xp, _HALVINGS, halve, (xp.zeros_like(weight[:, 0]), xp.zeros_like(weight)))
    # XLA cannot see that this loop runs once.
    passed, nearest = _repeat(xp, 1 + xp.isnan(values[0]), snap, state)
    return xp.where(passed > 0, reduce(xp.minimum, (nearest[:, k] for k in paths)), 0)


def _repeat(
    xp: ModuleType, count: Lanes, step: Callable[[Lanes, Lanes], Lanes], state: Lanes
) -> Lanes:
    if xp is np:
        return reduce(lambda state, i: step(i, state), range(count), state)
    return lax.fori_loop(0, count, step, state)


def levels(
    xp: ModuleType,
    curve: Lanes,
    ending: Lanes,
    weight: Lanes,
    outlook: Outlook,
    net_kwh: Lanes,
    sun_kwh: Lanes,
    hardware: Hardware,
) -> Lanes:
    """Four of (steps, customers), as `dispatch.from_plan` reads them.

    `ending` is the curve at the end of the step's price, and `sun_kwh` the surplus until then.
    """

    def at(curve: Lanes, worth: Lanes) -> Lanes:
        return level(xp, curve, weight, outlook.values, worth, hardware.capacity_kwh)

    actual = outlook.actual[..., None]
    top_up = at(ending, actual[:, BUY])
    # A step either has demand to serve or surplus to store, so one level does for both.
    own = at(curve, xp.where(net_kwh < 0, actual[:, SOAK], actual[:, USE]))
    sell = own if hardware.export_kwh is None else at(curve, actual[:, SELL])
    return top_up - sun_kwh * hardware.efficiency, top_up, own, sell


def surplus_until(xp: ModuleType, paths_kwh: Lanes, until: Lanes) -> Lanes:
    """(steps, customers): the most surplus that any path has from each step to its `until`."""
    so_far = xp.cumsum(xp.maximum(-paths_kwh, 0).max(axis=1), axis=0)
    return so_far[until] - so_far


def to_keep(xp: ModuleType, days_kwh: Lanes, row: Lanes, net_kwh: Lanes) -> Lanes:
    """What the three weeks of `days_kwh` keep of a reading. A missing one is as a week before."""
    week_before = days_kwh[(row - len(days_kwh) // 3) % len(days_kwh)]
    return xp.where(net_kwh == net_kwh, net_kwh, week_before)


class Plans(NamedTuple):
    """A replay's plans, padded. Only the first `used` are run."""

    outlooks: Outlook  # each field with a leading axis of plans
    edges: Array  # (plans + 1,) the step at which each starts
    own_row: Array  # (steps,) where each step's reading is kept among the last days
    fading: Array  # what is left of a path's drift after a step
    used: Array


def run(net_kwh: Array, days_kwh: Array, plans: Plans, hardware: Hardware, paced: bool) -> Array:
    """The levels, (steps, 4, customers). Without `paced`, no price lasts two steps."""
    steps, paths = plans.outlooks.prior.shape[1:]
    ago = jnp.arange(steps)[:, None] - jnp.arange(steps)
    lingering = jnp.where(ago >= 0, plans.fading ** jnp.abs(ago), 0)

    def plan(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        days_kwh, drift_kwh, log = state
        outlook = Outlook._make(values[i] for values in plans.outlooks)
        start, count = plans.edges[i], plans.edges[i + 1] - plans.edges[i]
        today_kwh, own_row = (
            lax.dynamic_slice_in_dim(one, start, steps) for one in (net_kwh, plans.own_row)
        )
        paths_kwh = days_kwh[outlook.rows[:steps]]
        apart = jnp.nan_to_num(today_kwh[:, None] - paths_kwh)
        drifts = jnp.tensordot(lingering, apart, 1, precision=lax.Precision.HIGHEST)
        drifts += plans.fading * lingering[:, :1, None] * drift_kwh
        curve = curves(jnp, days_kwh, outlook, hardware)
        found = levels(
            jnp,
            curve,
            curve[outlook.until] if paced else curve,
            weights(jnp, outlook.prior, drifts),
            outlook,
            today_kwh,
            surplus_until(jnp, paths_kwh, outlook.until) if paced else 0,
            hardware,
        )
        kept = to_keep(jnp, days_kwh, own_row, today_kwh)
        own_row = jnp.where(jnp.arange(steps) < count, own_row, len(days_kwh))
        days_kwh = days_kwh.at[own_row].set(kept, mode="drop")
        return (
            days_kwh,
            drifts[count - 1],
            lax.dynamic_update_slice_in_dim(log, jnp.stack(found, 1), start, 0),
        )

    lanes, dtype = net_kwh.shape[1], net_kwh.dtype
    start = days_kwh, jnp.zeros((paths, lanes), dtype), jnp.zeros((len(net_kwh), 4, lanes), dtype)
    log: Array = lax.fori_loop(0, plans.used, plan, start)[2]
    return log
