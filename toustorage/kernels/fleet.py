"""A fleet's batteries run side by side, so that a limit on their feeder can bind them together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from toustorage.kernels import dispatch as rule
from toustorage.kernels import shaving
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


class Shaver(NamedTuple):
    moments: shaving.Moment  # each field with a leading axis of steps
    charges: shaving.Charges
    tuning: shaving.Tuning
    memory: shaving.Memory  # before the first step
    cheap: Array  # (steps,) 1 where energy is at its cheapest
    fills: Array  # (batteries,) the share of its capacity that each then takes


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
    shaver: Shaver | None,
    groups: int | None,
    limited: bool,
) -> Outcome:
    """Run from empty. Without `groups`, each battery is its own.

    `planned` holds the planner's levels by step, and each battery's lane among them or -1.
    """
    base, slope, mean_kw = policy
    zero = jnp.zeros_like(mean_kw)

    def fetch(t: Array) -> Any:
        at = readings.first + t * readings.stride
        own = planned and row_of(planned[0])(t).at[:, planned[1]].get(mode="clip")
        return (
            readings.net_kwh.at[at].get(mode="clip"),
            row_of(calendar.rows)(t),
            own,
            shaver and jax.tree.map(lambda one: row_of(one)(t), (shaver.moments, shaver.cheap)),
        )

    def run_stretch(i: Array, state: Any) -> Any:
        stored_kwh, log, recent_kw, totals, memory = state
        period = calendar.period[i]
        levels = rule.within(jnp, base[period] + slope[period] * recent_kw, hardware.capacity_kwh)

        def step(state: Any, t: Array, fetched: Any) -> Any:
            before, log, (net_sum, seen, saved, cycled), memory = state
            pace, left, price, export_price, room, grid_share, blind = fetched[1]
            net = fetched[0] * readings.scale + blind
            now, grid_kwh = (
                levels,
                grid_share * hardware.capacity_kwh if planned or shaver else None,
            )
            if planned:
                now = rule.either(
                    jnp, planned[1] >= 0, rule.from_plan(jnp, fetched[2], net), levels
                )
            after = rule.dispatch(jnp, before, net, now, pace, left, hardware, grid_kwh)
            if shaver:
                moment, cheap = fetched[3]
                memory = shaving.begin(jnp, memory, moment)
                usual_kw = memory.profile[moment.rows]
                known = (
                    memory,
                    moment,
                    shaver.charges,
                    shaver.tuning,
                    hardware,
                    grid_kwh,
                    cheap * shaver.fills,
                    left,
                )
                after = shaving.apart(
                    jnp,
                    lambda given: shaving.shave(jnp, before, given[0], net, given[1], *known),
                    (after, usual_kw),
                )
            if limited:
                after = rule.hold_feeder(jnp, before, after, net, hardware, room)
            battery = rule.at_meter(jnp, after - before, hardware.efficiency)
            if shaver:
                memory, row = shaving.observe(
                    jnp, memory, moment, calendar.hours, net, battery, usual_kw[0]
                )
                memory = memory._replace(profile=put(memory.profile, moment.rows[0], row))
            sums = (
                net_sum + jnp.where(net == net, net, 0),
                seen + (net == net),
                saved + rule.saving(jnp, net, battery, price, export_price),
                cycled + jnp.maximum(before - after, 0),
            )
            if groups:
                battery = jax.ops.segment_sum(battery, readings.group, groups)
            return after, put(log, t, battery), sums, memory

        span = calendar.edges[i], calendar.edges[i + 1]
        stored_kwh, log, sums, memory = each(
            fetch, *span, step, (stored_kwh, log, (zero,) * 4, memory)
        )
        hours = sums[1] * calendar.hours
        recent_kw = rule.remember(jnp, recent_kw, sums[0], hours, calendar.days_per_hour[i])
        return stored_kwh, log, recent_kw, rule.add_exactly(totals, jnp.stack(sums[2:])), memory

    log = jnp.zeros((len(calendar.rows), groups or len(zero)), zero.dtype)
    start = (
        -hardware.reserve_kwh,
        log,
        mean_kw,
        (jnp.stack([zero, zero]),) * 2,
        shaver and shaver.memory,
    )
    _, log, _, (totals, _), _ = jax.lax.fori_loop(0, calendar.stretches, run_stretch, start)
    return Outcome(log, *totals)
