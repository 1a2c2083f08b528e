"""Batteries run through time. Customers lie on the last axis, so each step is one vector loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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


class Physics(NamedTuple):
    efficiency: Array
    limit_share: Array  # the most that passes the meter in a step, over the capacity
    wear_cost: Array  # one, or one for each candidate


def recent(net_kwh: Array, hours: Array, days_per_hour: Array, first_kw: Array) -> Any:
    """The running mean of demand before each stretch, from the stretches' totals."""

    def step(recent_kw: Array, totals: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return rule.remember(jnp, recent_kw, *totals), recent_kw

    return lax.scan(step, first_kw, (net_kwh, hours, days_per_hour))[1]


def each(rows: Array, start: Any, stop: Any, step: Callable[..., Any], state: Any) -> Any:
    """Fold `step(state, i, rows[i])`.

    Each row is fetched a turn early. Otherwise XLA fuses the fetch into the arithmetic, which then
    does not vectorise on the CPU and takes ten times as long.
    """

    def row(i: Any) -> Any:
        return lax.dynamic_index_in_dim(rows, i, keepdims=False, allow_negative_indices=False)

    def turn(i: Array, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        return step(carried[0], i, carried[1]), row(i + 1)

    return lax.fori_loop(start, stop, turn, (state, row(start)))[0]


def put(log: Array, i: Array, row: Array) -> Any:
    return lax.dynamic_update_index_in_dim(log, row, i, 0, allow_negative_indices=False)


def levels_by_stretch(steps: Steps, base: Array, slope: Array) -> Array:
    """(stretches, 4, customers) from `base` and `slope`, which are (periods, 4, customers)."""
    return base[steps.period] + slope[steps.period] * steps.recent_kw[:, None]


def _after(physics: Physics, stored: Array, row: Array, levels: Any, capacity: Array) -> Any:
    net, pace, left = row[:-CALENDAR], row[-CALENDAR], row[1 - CALENDAR]
    limit = capacity * physics.limit_share
    return rule.dispatch(jnp, stored, net, levels, pace, left, limit, physics.efficiency)


def stretch(
    steps: Steps, physics: Physics, i: Array, stored: Array, levels_kwh: Any, capacity: Array
) -> Any:
    """Run stretch `i`. Returns the stored energy at its end, and its saving less the wear."""
    levels = rule.within(jnp, levels_kwh, capacity)

    def step(state: tuple[Array, Array], _: Array, row: Array) -> tuple[Array, Array]:
        before, total = state
        after = _after(physics, before, row, levels, capacity)
        battery = rule.at_meter(jnp, after - before, physics.efficiency)
        saved = rule.saving(jnp, row[:-CALENDAR], battery, row[2 - CALENDAR], row[3 - CALENDAR])
        return after, total + (saved + physics.wear_cost * jnp.minimum(after - before, 0))

    return each(steps.rows, steps.edges[i], steps.edges[i + 1], step, (stored, 0 * stored))


def gains(
    steps: Steps, physics: Physics, base: Array, slope: Array, capacity: Array, scale: Array
) -> Array:
    """The saving less wear of each candidate `capacity`, (candidates, customers), from empty.

    `scale`, of the same shape, multiplies the candidate's levels.
    """

    def step(state: tuple[Array, Array, Array], i: Array, levels: Array) -> Any:
        stored, total, lost = state
        scaled = [level * scale for level in levels]
        stored, gain = stretch(steps, physics, i, stored, scaled, capacity)
        # Kahan's sum keeps float32 accurate over years.
        grown = total + (gain - lost)
        return stored, grown, (grown - total) - (gain - lost)

    start = (jnp.zeros_like(capacity),) * 3
    total: Array = each(levels_by_stretch(steps, base, slope), 0, steps.stretches, step, start)[1]
    return total


def stored_energy(
    steps: Steps, physics: Physics, base: Array, slope: Array, capacity: Array
) -> Array:
    """The stored energy before each step, from empty: (steps + 1, customers)."""

    def run_stretch(state: Any, i: Array, levels_kwh: Array) -> Any:
        levels = rule.within(jnp, levels_kwh, capacity)

        def step(state: tuple[Array, Array], t: Array, row: Array) -> tuple[Array, Array]:
            stored, log = state
            return _after(physics, stored, row, levels, capacity), put(log, t, stored)

        return each(steps.rows, steps.edges[i], steps.edges[i + 1], step, state)

    start = (
        jnp.zeros_like(capacity),
        jnp.zeros((len(steps.rows) + 1, len(capacity)), capacity.dtype),
    )
    last, log = each(levels_by_stretch(steps, base, slope), 0, steps.stretches, run_stretch, start)
    return jnp.asarray(put(log, steps.edges[steps.stretches], last))
