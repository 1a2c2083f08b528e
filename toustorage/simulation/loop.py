"""The one loop: a policy asks, and the physics answers. Batteries lie on the last axis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.policy import Moments, Observation, Policy, RowTable, Site, State
from toustorage.inputs.connection import capped, spared
from toustorage.kernels.platforms import barrier, on_cpu, unrolled
from toustorage.simulation import physics
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.guards import first_state
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.rates import Rates

# Steps in one pass of an accelerator's loop. It divides the longest day: 25, 50 or 100 steps.
_UNROLLED = 5


class Memory(NamedTuple):
    """All that passes from one step to the next."""

    stored_kwh: Array
    last_meter_kwh: Array
    last_step: Array  # that had a reading
    state: State


class Day(NamedTuple):
    """From one plan to the next, and as far as its last step looks ahead."""

    first: Array
    moments: Moments
    prices: Array  # (steps, 2) for import and export
    expected: Array  # the same, as far as they are known at its first step
    forecast_kwh: Array | None = None  # (steps, batteries), of which a step may see only some


class Now(NamedTuple):
    """The part of a day that one of its steps may see."""

    step: Array
    steps_since_plan: Array
    prices: Array
    prices_ahead: Array
    ahead: Moments
    forecast_kwh: Array | None = None


class Turns(NamedTuple):
    """The days to run, in their order."""

    day: Array  # or -1 for none
    given: Any  # whatever `read` and `keep` need to know of it
    afresh: Array | None = None  # whether policies start anew before it, with the energy in store
    limits: StepLimits = StepLimits()  # by day and step


class Flow(NamedTuple):
    battery_kwh: Array  # at the meter with standby, charging positive
    stored_kwh: Array  # at the step's end
    undecided: Array  # whether the policy asked for NaN


def all_prices(rates: Rates) -> Array:
    """(steps, 2), as far as the last day looks ahead."""
    own = jnp.stack([rates.price, rates.export_price], axis=-1)
    return jnp.concatenate([own, rates.calendar.later_prices])


def day_of(calendar: Calendar, prices: Array, number: Any) -> Day:
    first, source = calendar.first[number], calendar.source[number]
    moments, own = _window((calendar.moments, prices), first, len(source))
    return Day(first, moments, own, prices[source] + calendar.shift[number])


def now_of(day: Day, slot: Array, site: Site) -> Now:
    ahead, expected = _window((day.moments, day.expected), slot, site.clock.steps_ahead)
    now = barrier(Now(day.first + slot, slot, day.prices[slot], expected, ahead))
    if day.forecast_kwh is None:
        return now
    kwh = _window(day.forecast_kwh, slot, site.clock.steps_ahead)
    midnights = jnp.cumsum((ahead.steps_into_day == 0).at[0].set(False))
    repeated_kwh = jnp.roll(kwh, min(site.clock.steps_a_day, len(kwh) - 1), axis=0)
    return now._replace(forecast_kwh=jnp.where(midnights[:, None] < 2, kwh, repeated_kwh))


def start(policy: Policy, sites: Site, day: Day) -> Memory:
    """Empty batteries."""
    zero = jnp.zeros_like(sites.capacity_kwh)
    memory = Memory(zero, zero, jnp.full_like(zero, -1, jnp.int32), None)
    now = _observation(sites, memory, None, now_of(day, jnp.int32(0), sites), zero)
    return memory._replace(state=jax.vmap(partial(first_state, policy), (_OWN,), -1)(now))


def plan(policy: Policy, sites: Site, day: Day, memory: Memory) -> tuple[Any, Memory]:
    if policy.plan is None:
        return None, memory
    now = now_of(day, jnp.int32(0), sites)
    seen = _observation(sites, memory, None, now, jnp.zeros_like(memory.stored_kwh))
    made, state = _for_each(policy, policy.plan)(memory.state, seen)
    return made, memory._replace(state=_where(True, state, memory.state))


def step(
    policy: Policy,
    sites: Site,
    memory: Memory,
    made: Any,
    now: Now,
    net_kwh: Array,
    limits: StepLimits,
) -> tuple[Memory, Flow]:
    """`net_kwh` is NaN without a reading."""
    read = net_kwh == net_kwh
    standby_kwh = jnp.where(read & (sites.capacity_kwh > 0), sites.standby_kwh, 0)
    seen = _observation(sites, memory, made, now, jnp.where(read, net_kwh + standby_kwh, 0))
    seen = seen._replace(steps_since_reading=barrier(seen.steps_since_reading * read))
    wish_kwh, state = _for_each(policy, policy.step)(memory.state, seen)
    wish_kwh = barrier(jnp.asarray(wish_kwh, net_kwh.dtype))
    decided = wish_kwh == wish_kwh
    able = physics.bounds(sites, memory.stored_kwh, seen.net_kwh)
    least_kwh, most_kwh = physics.connected(sites, *able, seen.net_kwh, limits.dim_kwh)
    paced_kwh = jnp.minimum(most_kwh, physics.paced_kwh(seen, policy.paces))
    battery_kwh = jnp.where(
        read, jnp.clip(jnp.where(decided, wish_kwh, 0), least_kwh, paced_kwh), 0
    )
    if limits.couples:
        unseen_kwh = spared(net_kwh, standby_kwh, sites.max_export_kwh)
        left, bounds = (
            limits.beside((standby_kwh - unseen_kwh).sum()),
            [least_kwh * read, most_kwh * read],
        )
        battery_kwh = physics.hold_feeder(sites, seen.net_kwh, barrier(battery_kwh), bounds, left)
    battery_kwh = barrier(physics.started(sites, battery_kwh))
    stored_kwh = physics.stored_after(sites, memory.stored_kwh, battery_kwh)
    meter_kwh = capped(seen.net_kwh + battery_kwh, sites.max_export_kwh)
    after = Memory(stored_kwh, meter_kwh, now.step, state)
    return _where(read, after, memory), Flow(battery_kwh + standby_kwh, stored_kwh, read & ~decided)


def run(
    policy: Policy,
    sites: Site,
    rates: Rates,
    turns: Turns,
    read: Callable[[Turns, Array], Array],
    keep: Callable[[Turns, Day, Array, Flow], Any],
    forecast: Callable[[Array], Array] | None = None,
) -> Any:
    """Run a fleet from empty. Returns what `keep` takes of each turn, stacked.

    `read` is given a turn and its day's first step, and returns the (steps, batteries) of net kWh.
    `forecast` returns the same of expected solar, for the steps that it is given.
    """
    calendar, prices = rates.calendar, all_prices(rates)
    sites = sites._replace(clock=replace(sites.clock, has_forecast=bool(forecast)))
    slots = jnp.arange(calendar.clock.longest_day, dtype=jnp.int32)
    empty = start(policy, sites, day_of(calendar, prices, 0))

    def is_run(turn: Turns) -> Array:
        return (turn.day >= 0) & (calendar.length[turn.day] > 0)

    def one_day(memory: Memory, turn: Turns) -> Any:
        day, length = day_of(calendar, prices, turn.day), calendar.length[turn.day]
        priced = _window(calendar.priced, day.first, len(slots)) & (slots < length) & is_run(turn)
        net_kwh = jnp.where(priced[:, None], read(turn, day.first), jnp.nan)
        if forecast:
            steps = day.first + jnp.arange(len(day.prices), dtype=day.first.dtype)
            day = day._replace(forecast_kwh=barrier(forecast(steps)))
        made, memory = plan(policy, sites, day, memory)

        def one_step(memory: Memory, given: Any) -> tuple[Memory, Flow]:
            slot, net_kwh, limits = given
            now = now_of(day, slot, sites)
            return step(policy, sites, memory, made, now, barrier(net_kwh), barrier(limits))

        memory, flows = lax.scan(
            one_step, memory, (slots, net_kwh, turn.limits), unroll=unrolled(_UNROLLED)
        )
        return memory, keep(turn, day, net_kwh, flows)

    def branching(memory: Memory, turn: Turns) -> Any:
        """A CPU skips the days that are not run."""
        if turn.afresh is not None:
            anew = empty._replace(stored_kwh=memory.stored_kwh)
            memory = lax.cond(turn.afresh, lambda: anew, lambda: memory)
        once: Any = jax.jit(one_day)  # so that it is traced once
        like = once.eval_shape(memory, turn)[1]
        nothing = jax.tree.map(lambda kept: jnp.zeros(kept.shape, kept.dtype), like)
        return lax.cond(is_run(turn), lambda: once(memory, turn), lambda: (memory, nothing))

    def masking(memory: Memory, turn: Turns) -> Any:
        """An accelerator runs those days without readings, and then forgets them."""
        if turn.afresh is not None:
            anew = empty._replace(stored_kwh=memory.stored_kwh)
            memory = jax.tree.map(partial(jnp.where, turn.afresh), anew, memory)
        after, kept = one_day(memory, turn)
        return jax.tree.map(partial(jnp.where, is_run(turn)), after, memory), kept

    return lax.scan(branching if on_cpu() else masking, empty, turns)[1]


def by_step(calendar: Calendar, by_day: Array) -> Array:
    """From (days, steps of the longest day, batteries)."""
    return by_day.reshape(-1, by_day.shape[-1]).at[calendar.position].get(mode="promise_in_bounds")


def _axes(kind: Any, own: Sequence[str], **others: Any) -> Any:
    return kind(**dict.fromkeys(kind._fields) | dict.fromkeys(own, -1) | others)


SITE_FIELDS_BY_BATTERY = (
    *("capacity_kwh", "reserve_kwh", "charge_kwh", "discharge_kwh"),
    *("max_import_kwh", "max_export_kwh", "params"),
)
# For `vmap`: which parts of an observation are each battery's own.
_OWN = _axes(
    Observation,
    [
        *("net_kwh", "stored_kwh", "capacity_kwh", "forecast_kwh"),
        *("last_meter_kwh", "steps_since_reading", "plan"),
    ],
    site=_axes(Site, SITE_FIELDS_BY_BATTERY),
)


def _for_each(policy: Policy, function: Callable[..., Any]) -> Callable[..., Any]:
    return function if policy.broadcasts else jax.vmap(function, (-1, _OWN), -1)


def _observation(site: Site, memory: Memory, made: Any, now: Now, net_kwh: Array) -> Observation:
    unknown = jnp.full((site.clock.steps_ahead, *net_kwh.shape), jnp.nan, net_kwh.dtype)
    return Observation(
        net_kwh=net_kwh,
        stored_kwh=memory.stored_kwh,
        capacity_kwh=site.capacity_kwh,
        price=now.prices[0],
        export_price=now.prices[1],
        # A live price is known only as it starts.
        prices_ahead=now.prices_ahead[:, 0].at[0].set(now.prices[0]),
        export_prices_ahead=now.prices_ahead[:, 1].at[0].set(now.prices[1]),
        forecast_kwh=unknown if now.forecast_kwh is None else now.forecast_kwh,
        hour=now.ahead.hour[0],
        weekday=now.ahead.weekday[0],
        last_meter_kwh=memory.last_meter_kwh,
        steps_since_reading=now.step - memory.last_step,
        plan=made,
        steps_since_plan=now.steps_since_plan,
        ahead=now.ahead,
        site=site,
    )


def _window(arrays: Any, first: Array, length: int) -> Any:
    take = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda values: take(values, first, length), arrays)


def _where(condition: Any, new: Any, old: Any) -> Any:
    """In the types of `old`. What has not changed is not touched, as it may be large."""

    def one(new: Any, old: Any) -> Any:
        if new is old or isinstance(new, RowTable):
            return new
        return jnp.where(condition, jnp.asarray(new, old.dtype), old)

    return jax.tree.map(one, new, old, is_leaf=lambda node: isinstance(node, RowTable))
