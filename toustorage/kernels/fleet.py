"""A fleet's batteries run side by side, so that a limit on their feeder can bind them together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from toustorage.kernels import dispatch as rule
from toustorage.kernels.replay import each, put, row_of


class Readings(NamedTuple):
    """Battery `b` at step `t` sees `scale[b] * net_kwh[first[b] + t * stride]`."""

    net_kwh: Array  # flat
    first: Array
    stride: Array
    scale: Array
    group: Array  # where each battery's energy is summed


class Calendar(NamedTuple):
    """Padded. Only the first `stretches` are run."""

    rows: Array  # by step: pace, steps left, two prices, room, grid share, and 0 or NaN if unpriced
    edges: Array  # (stretches + 1,), the step at which each starts
    period: Array  # (stretches,)
    days_per_hour: Array  # (stretches,)
    stretches: Array
    hours: Array  # of a step


class Outcome(NamedTuple):
    battery_kwh: Array  # (steps, groups) at the meter, charging positive
    saving: Array  # (batteries,)
    cycled_kwh: Array  # (batteries,) taken from store


def run(
    readings: Readings,
    calendar: Calendar,
    hardware: rule.Hardware,
    policy: tuple[Array, Array, Array],
    planned: tuple[Array, Array] | None,
    groups: int | None,
    limited: bool,
) -> Outcome:
    """Run from empty. Without `groups`, each battery is its own.

    `planned` holds the planner's levels by step, and each battery's lane among them or -1.
    """
    base, slope, mean_kw = policy
    zero = jnp.zeros_like(mean_kw)

    def fetch(t: Array) -> tuple[Array, Array, Array | None]:
        at = readings.first + t * readings.stride
        own = planned and row_of(planned[0])(t).at[:, planned[1]].get(mode="clip")
        return readings.net_kwh.at[at].get(mode="clip"), row_of(calendar.rows)(t), own

    def run_stretch(i: Array, state: Any) -> Any:
        stored_kwh, log, recent_kw, totals = state
        period = calendar.period[i]
        levels = rule.within(jnp, base[period] + slope[period] * recent_kw, hardware.capacity_kwh)

        def step(state: Any, t: Array, fetched: tuple[Array, Array, Array]) -> Any:
            before, log, (net_sum, seen, saved, cycled) = state
            pace, left, price, export_price, room, grid_share, blind = fetched[1]
            net = fetched[0] * readings.scale + blind
            now, grid_kwh = levels, None
            if planned:
                now = rule.either(
                    jnp, planned[1] >= 0, rule.from_plan(jnp, fetched[2], net), levels
                )
                grid_kwh = grid_share * hardware.capacity_kwh
            after = rule.dispatch(jnp, before, net, now, pace, left, hardware, grid_kwh)
            if limited:
                after = rule.hold_feeder(jnp, before, after, net, hardware, room)
            battery = rule.at_meter(jnp, after - before, hardware.efficiency)
            sums = (
                net_sum + jnp.where(net == net, net, 0),
                seen + (net == net),
                saved + rule.saving(jnp, net, battery, price, export_price),
                cycled + jnp.maximum(before - after, 0),
            )
            if groups:
                battery = jax.ops.segment_sum(battery, readings.group, groups)
            return after, put(log, t, battery), sums

        span = calendar.edges[i], calendar.edges[i + 1]
        stored_kwh, log, sums = each(fetch, *span, step, (stored_kwh, log, (zero,) * 4))
        hours = sums[1] * calendar.hours
        recent_kw = rule.remember(jnp, recent_kw, sums[0], hours, calendar.days_per_hour[i])
        return stored_kwh, log, recent_kw, rule.add_exactly(totals, jnp.stack(sums[2:]))

    log = jnp.zeros((len(calendar.rows), groups or len(zero)), zero.dtype)
    start = -hardware.reserve_kwh, log, mean_kw, (jnp.stack([zero, zero]),) * 2
    _, log, _, (totals, _) = jax.lax.fori_loop(0, calendar.stretches, run_stretch, start)
    return Outcome(log, *totals)
