"""Batteries run through time. Customers lie on the last axis, so each step is one vector loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from toustorage.kernels import dispatch as rule

CALENDAR = 16
"""Columns after the customers' in `Steps.rows`: pace, steps left, price, export price, padding."""


class Steps(NamedTuple):
    """Readings and calendar, padded. Only the first `stretches` are run."""

    rows: Array  # (steps, customers + CALENDAR): one slice fetches all that a step needs
    edges: Array  # (stretches + 1,), the step at which each starts
    period: Array  # (stretches,)
    recent_kw: Array  # (stretches, customers), the running mean of demand before each
    stretches: Array


def recent(net_kwh: Array, hours: Array, days_per_hour: Array, first_kw: Array) -> Any:
    """The running mean of demand before each stretch, from the stretches' totals."""

    def step(recent_kw: Array, totals: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return rule.remember(jnp, recent_kw, *totals), recent_kw

    return lax.scan(step, first_kw, (net_kwh, hours, days_per_hour))[1]


def row_of(rows: Array) -> Callable[[Any], Any]:
    return lambda i: lax.dynamic_index_in_dim(rows, i, keepdims=False, allow_negative_indices=False)


def each(
    fetch: Callable[[Any], Any],
    start: ArrayLike,
    stop: ArrayLike,
    step: Callable[..., Any],
    state: Any,
) -> Any:
    """Fold `step(state, i, fetch(i))`.

    Each row is fetched a turn early. Otherwise XLA fuses the fetch into the arithmetic, which then
    does not vectorise on the CPU and takes ten times as long.
    """

    def turn(i: Array, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        return step(carried[0], i, carried[1]), fetch(i + 1)

    return lax.fori_loop(start, stop, turn, (state, fetch(start)))[0]


def put(log: Array, i: Array, row: Array) -> Any:
    return lax.dynamic_update_index_in_dim(log, row, i, 0, allow_negative_indices=False)


def levels_by_stretch(steps: Steps, base: Array, slope: Array) -> Array:
    """(stretches, 4, customers) from `base` and `slope`, which are (periods, 4, customers)."""
    return base[steps.period] + slope[steps.period] * steps.recent_kw[:, None]


def stretch(
    steps: Steps,
    hardware: rule.Hardware,
    wear_cost: Array,
    i: Array,
    stored: Array,
    levels_kwh: Any,
) -> Any:
    """Run stretch `i`. Returns the stored energy at its end, and its saving less the wear."""
    levels = rule.within(jnp, levels_kwh, hardware.capacity_kwh)

    def step(state: tuple[Array, Array], _: Array, row: Array) -> tuple[Array, Array]:
        before, total = state
        net, pace, left = row[:-CALENDAR], row[-CALENDAR], row[1 - CALENDAR]
        after = rule.dispatch(jnp, before, net, levels, pace, left, hardware)
        battery = rule.at_meter(jnp, after - before, hardware.efficiency)
        saved = rule.saving(jnp, net, battery, row[2 - CALENDAR], row[3 - CALENDAR])
        return after, total + (saved + wear_cost * jnp.minimum(after - before, 0))

    return each(row_of(steps.rows), steps.edges[i], steps.edges[i + 1], step, (stored, 0 * stored))


def gains(
    steps: Steps, hardware: rule.Hardware, wear_cost: Array, base: Array, slope: Array
) -> Array:
    """The saving less wear of each candidate battery, (candidates, customers), from empty."""

    def step(state: tuple[Array, Any], i: Array, levels: Array) -> tuple[Array, Any]:
        stored, gain = stretch(steps, hardware, wear_cost, i, state[0], list(levels))
        return stored, rule.add_exactly(state[1], gain)

    zero, levels = 0 * hardware.capacity_kwh, row_of(levels_by_stretch(steps, base, slope))
    total: Array = each(levels, 0, steps.stretches, step, (-hardware.reserve_kwh, (zero, zero)))[1][
        0
    ]
    return total
