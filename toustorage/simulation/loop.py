"""The one loop over time. In each step a policy asks for a setpoint, and the physics answers.

`step` is the only place that says what happens in a step. `run` calls it for whole days, in
sizings, replays and `simulate`. `grid/attached/stepper.py` calls it once for each of pandapower's
time steps. Batteries lie on the last axis of all arrays.

A *day* here runs from one plan to the next, which is from midnight unless prices are published at
another hour. A *slot* is a step's position in its day.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.arrays import Numeric, PyTree
from toustorage.control.observation import Moments, Observation, RowTable, Site
from toustorage.control.policy import Policy, State
from toustorage.inputs.connection import after_curtailment, charge_from_curtailed
from toustorage.kernels.platforms import barrier, on_cpu, unrolled
from toustorage.simulation import physics
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.guards import first_state
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import FlowRange
from toustorage.simulation.rates import Rates

Tree = TypeVar("Tree")
Kept = TypeVar("Kept")
# Steps in one pass of an accelerator's loop. It divides the longest day: 25, 50 or 100 steps.
_UNROLLED_STEPS = 5
_IMPORT, _EXPORT = 0, 1  # on the axis of the two prices


class Memory(NamedTuple):
    """All that passes from one step to the next. Saved nets rely on the order of its fields."""

    stored_kwh: Array
    last_meter_kwh: Array
    last_step: Array  # the last that had a reading
    state: State


class Day(NamedTuple):
    """A day's steps, and those that its last step looks ahead to."""

    first: Array  # the number of its first step
    moments: Moments
    prices: Array  # (steps, 2): for import and for export
    expected: Array  # the same, as far as they are known at the day's first step
    forecast_kwh: Array | None = None  # (steps, batteries), of which a step may see only some
    event_incentive: Array | None = None  # (steps,), of which a step may see only its own


class Now(NamedTuple):
    """The part of a day that one of its steps may see."""

    step: Array
    steps_since_plan: Array
    prices: Array
    prices_ahead: Array
    ahead: Moments
    forecast_kwh: Array | None = None
    event_incentive: Array | None = None


class Turns(NamedTuple):
    """The days to run, in their order. A day may have two turns; see `wraparound.py`."""

    day: Array  # the day's number, or -1 for padding
    given: PyTree  # whatever else the caller of `run` needs to know of the turn
    restarts: Array | None = None  # whether policies start anew before it, keeping their energy
    limits: StepLimits = StepLimits()  # by turn and slot


class Flow(NamedTuple):
    """What the batteries did in a step."""

    battery_kwh: Array  # at the meter and including standby, charging positive
    stored_kwh: Array  # at the step's end
    undecided: Array  # whether the policy asked for NaN


def all_prices(rates: Rates) -> Array:
    """(steps, 2): the prices for import and export, as far as the last day looks ahead."""
    prices = jnp.stack([rates.price, rates.export_price], axis=-1)
    return jnp.concatenate([prices, rates.calendar.later_prices])


def day_of(calendar: Calendar, prices: Array, number: Numeric) -> Day:
    """The day with this number. `prices` are those of `all_prices`."""
    first_step, source_steps = calendar.first[number], calendar.source[number]
    by_step = calendar.moments, prices, calendar.event_incentive
    moments, actual_prices, incentive = _window(by_step, first_step, len(source_steps))
    expected_prices = prices[source_steps] + calendar.shift[number]
    return Day(first_step, moments, actual_prices, expected_prices, event_incentive=incentive)


def now_of(day: Day, slot: Array, site: Site) -> Now:
    """What the step in this slot may see. A forecast is known until the end of tomorrow."""
    ahead, expected_prices = _window((day.moments, day.expected), slot, site.clock.steps_ahead)
    now = barrier(Now(day.first + slot, slot, day.prices[slot], expected_prices, ahead))
    if day.event_incentive is not None:
        now = now._replace(event_incentive=barrier(day.event_incentive[slot]))
    if day.forecast_kwh is None:
        return now
    forecast_kwh = _window(day.forecast_kwh, slot, site.clock.steps_ahead)
    midnights_passed = jnp.cumsum((ahead.steps_into_day == 0).at[0].set(False))
    steps_back = min(site.clock.steps_a_day, len(forecast_kwh) - 1)
    day_before_kwh = jnp.roll(forecast_kwh, steps_back, axis=0)
    is_published = midnights_passed[:, None] < 2
    return now._replace(forecast_kwh=jnp.where(is_published, forecast_kwh, day_before_kwh))


def start(policy: Policy, sites: Site, day: Day) -> Memory:
    """Empty batteries, each with its policy's first state."""
    zero = jnp.zeros_like(sites.capacity_kwh)
    memory = Memory(zero, zero, last_step=jnp.full_like(zero, -1, jnp.int32), state=None)
    observation = _observation(sites, memory, None, now_of(day, jnp.int32(0), sites), zero)
    for_each_battery = jax.vmap(partial(first_state, policy), (_BATTERY_AXES,), -1)
    return memory._replace(state=for_each_battery(observation))


def plan(policy: Policy, sites: Site, day: Day, memory: Memory) -> tuple[PyTree, Memory]:
    """The policy's plan for the day, or None if it makes none."""
    if policy.plan is None:
        return None, memory
    now, no_reading = now_of(day, jnp.int32(0), sites), jnp.zeros_like(memory.stored_kwh)
    observation = _observation(sites, memory, None, now, no_reading)
    todays_plan, state = _for_all_batteries(policy, policy.plan)(memory.state, observation)
    return todays_plan, memory._replace(state=_updated(True, state, memory.state))


def step(
    policy: Policy,
    sites: Site,
    memory: Memory,
    todays_plan: PyTree,
    now: Now,
    net_kwh: Array,
    limits: StepLimits,
) -> tuple[Memory, Flow]:
    """One step of all batteries. Where `net_kwh` is NaN, a battery idles and its memory stays."""
    sites = physics.at_export_price(sites, now.prices[_EXPORT])
    has_reading = net_kwh == net_kwh
    standby_kwh = jnp.where(has_reading & (sites.capacity_kwh > 0), sites.standby_kwh, 0)
    demand_kwh = jnp.where(has_reading, net_kwh + standby_kwh, 0)
    observation = _observation(sites, memory, todays_plan, now, demand_kwh)
    # A 0 tells a `RowTable` that the step is a gap.
    steps_since_reading = barrier(observation.steps_since_reading * has_reading)
    observation = observation._replace(steps_since_reading=steps_since_reading)

    # The policy asks.
    setpoint_kwh, state = _for_all_batteries(policy, policy.step)(memory.state, observation)
    setpoint_kwh = barrier(jnp.asarray(setpoint_kwh, net_kwh.dtype))
    is_decided = setpoint_kwh == setpoint_kwh

    # The physics answers: the battery, the connection, the charging mode, and last the feeder.
    allowed = physics.battery_range(sites, memory.stored_kwh, demand_kwh)
    allowed = physics.within_connection(sites, allowed, demand_kwh, limits.dim_kwh)
    most_kwh = jnp.minimum(allowed.most_kwh, physics.paced_kwh(observation, policy.paces))
    battery_kwh = jnp.clip(jnp.where(is_decided, setpoint_kwh, 0), allowed.least_kwh, most_kwh)
    battery_kwh = jnp.where(has_reading, battery_kwh, 0)
    if limits.couples:
        seen_standby_kwh = standby_kwh - charge_from_curtailed(
            net_kwh, standby_kwh, sites.max_export_kwh
        )
        allowed = FlowRange(allowed.least_kwh * has_reading, allowed.most_kwh * has_reading)
        battery_kwh = physics.within_feeder_limits(
            sites, demand_kwh, barrier(battery_kwh), allowed, limits.beside(seen_standby_kwh.sum())
        )
    battery_kwh = barrier(physics.if_converter_starts(sites, battery_kwh))

    stored_kwh = physics.stored_after(sites, memory.stored_kwh, battery_kwh)
    meter_kwh = after_curtailment(demand_kwh + battery_kwh, sites.max_export_kwh)
    next_memory = _updated(has_reading, Memory(stored_kwh, meter_kwh, now.step, state), memory)
    return next_memory, Flow(battery_kwh + standby_kwh, stored_kwh, has_reading & ~is_decided)


def run(
    policy: Policy,
    sites: Site,
    rates: Rates,
    turns: Turns,
    read: Callable[[Turns, Array], Array],
    keep: Callable[[Turns, Day, Array, Flow], Kept],
    forecast: Callable[[Array], Array] | None = None,
) -> Kept:
    """Run all batteries from empty through the turns, and stack what `keep` returns for each.

    `read(turn, first_step)` returns the day's net demand, as (slots, batteries).
    `keep(turn, day, net_kwh, flows)` reduces the day's flows to what the caller needs.
    `forecast(steps)` returns the solar that is expected in those steps.
    """
    calendar, prices = rates.calendar, all_prices(rates)
    sites = sites._replace(clock=replace(sites.clock, has_forecast=bool(forecast)))
    slots = jnp.arange(calendar.clock.longest_day, dtype=jnp.int32)
    empty = start(policy, sites, day_of(calendar, prices, 0))

    def is_run(turn: Turns) -> Array:
        length: Array = calendar.length[turn.day]
        return (turn.day >= 0) & (length > 0)

    def run_day(memory: Memory, turn: Turns) -> tuple[Memory, Kept]:
        day, length = day_of(calendar, prices, turn.day), calendar.length[turn.day]
        is_priced = _window(calendar.priced, day.first, len(slots))
        counts = is_priced & (slots < length) & is_run(turn)
        net_kwh = jnp.where(counts[:, None], read(turn, day.first), jnp.nan)
        if forecast:
            steps = day.first + jnp.arange(len(day.prices), dtype=day.first.dtype)
            day = day._replace(forecast_kwh=barrier(forecast(steps)))
        todays_plan, memory = plan(policy, sites, day, memory)

        def run_step(
            memory: Memory, inputs: tuple[Array, Array, StepLimits]
        ) -> tuple[Memory, Flow]:
            slot, net_kwh, limits = inputs
            now = now_of(day, slot, sites)
            return step(policy, sites, memory, todays_plan, now, barrier(net_kwh), barrier(limits))

        by_slot = slots, net_kwh, turn.limits
        memory, flows = lax.scan(run_step, memory, by_slot, unroll=unrolled(_UNROLLED_STEPS))
        return memory, keep(turn, day, net_kwh, flows)

    def turn_on_cpu(memory: Memory, turn: Turns) -> tuple[Memory, Kept]:
        """A CPU branches past the days that are not run."""
        if turn.restarts is not None:
            restarted = empty._replace(stored_kwh=memory.stored_kwh)
            memory = lax.cond(turn.restarts, lambda: restarted, lambda: memory)
        traced_once = jax.jit(run_day)
        _, shapes = traced_once.eval_shape(memory, turn)  # type: ignore[no-untyped-call]
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        result: tuple[Memory, Kept] = lax.cond(
            is_run(turn), lambda: traced_once(memory, turn), lambda: (memory, zeros)
        )
        return result

    def turn_on_accelerator(memory: Memory, turn: Turns) -> tuple[Memory, Kept]:
        """A branch would wait for the host, so it runs those days as gaps and then forgets them."""
        if turn.restarts is not None:
            restarted = empty._replace(stored_kwh=memory.stored_kwh)
            memory = jax.tree.map(partial(jnp.where, turn.restarts), restarted, memory)
        next_memory, kept = run_day(memory, turn)
        return jax.tree.map(partial(jnp.where, is_run(turn)), next_memory, memory), kept

    return lax.scan(turn_on_cpu if on_cpu() else turn_on_accelerator, empty, turns)[1]


def by_step(calendar: Calendar, by_day: Array) -> Array:
    """From (days, slots, batteries) to (steps, batteries), without the slots that days lack."""
    by_slot = by_day.reshape(-1, by_day.shape[-1])
    return by_slot.at[calendar.position].get(mode="promise_in_bounds")


SITE_FIELDS_BY_BATTERY = (
    "capacity_kwh",
    "reserve_kwh",
    "charge_kwh",
    "discharge_kwh",
    "max_import_kwh",
    "max_export_kwh",
    "params",
)
_OBSERVATION_FIELDS_BY_BATTERY = (
    "net_kwh",
    "stored_kwh",
    "capacity_kwh",
    "forecast_kwh",
    "last_meter_kwh",
    "steps_since_reading",
    "plan",
)
# For `vmap`: -1 for the parts of an observation that have an axis of batteries, else None.
_BATTERY_AXES = Observation._make(
    -1 if field in _OBSERVATION_FIELDS_BY_BATTERY else None for field in Observation._fields
)._replace(
    site=Site._make(-1 if field in SITE_FIELDS_BY_BATTERY else None for field in Site._fields)
)


def _for_all_batteries(
    policy: Policy, function: Callable[[State, Observation], tuple[PyTree, State]]
) -> Callable[[State, Observation], tuple[PyTree, State]]:
    return function if policy.broadcasts else jax.vmap(function, (-1, _BATTERY_AXES), -1)


def _observation(
    site: Site, memory: Memory, todays_plan: PyTree, now: Now, net_kwh: Array
) -> Observation:
    no_forecast = jnp.full((site.clock.steps_ahead, *net_kwh.shape), jnp.nan, net_kwh.dtype)
    prices = now.prices if now.event_incentive is None else now.prices + now.event_incentive
    return Observation(
        net_kwh=net_kwh,
        stored_kwh=memory.stored_kwh,
        capacity_kwh=site.capacity_kwh,
        price=prices[_IMPORT],
        export_price=prices[_EXPORT],
        # A real-time price is known only as its step starts.
        prices_ahead=now.prices_ahead[:, _IMPORT].at[0].set(prices[_IMPORT]),
        export_prices_ahead=now.prices_ahead[:, _EXPORT].at[0].set(prices[_EXPORT]),
        forecast_kwh=no_forecast if now.forecast_kwh is None else now.forecast_kwh,
        hour=now.ahead.hour[0],
        weekday=now.ahead.weekday[0],
        last_meter_kwh=memory.last_meter_kwh,
        steps_since_reading=now.step - memory.last_step,
        plan=todays_plan,
        steps_since_plan=now.steps_since_plan,
        ahead=now.ahead,
        site=site,
    )


def _window(arrays: Tree, first: Array, length: int) -> Tree:
    """`length` rows of each array, from row `first` on."""
    take = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    window: Tree = jax.tree.map(lambda array: take(array, first, length), arrays)
    return window


def _updated(condition: Array | bool, new: Tree, old: Tree) -> Tree:
    """`new` where the condition holds, and else `old`, in the types of `old`."""

    def choose(new: PyTree, old: PyTree) -> PyTree:
        if new is old or isinstance(new, RowTable):  # these may be large, so they are not copied
            return new
        return jnp.where(condition, jnp.asarray(new, old.dtype), old)

    chosen: Tree = jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, RowTable))
    return chosen
