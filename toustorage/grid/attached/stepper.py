"""Calling the simulation's own step once for each of pandapower's time steps.

A replay runs all steps in one compiled loop. Here pandapower owns the loop, so the `Stepper` calls
the same kernels one step at a time. The batteries' memory arrives and leaves as texts, because the
net may be saved between any two steps. All that a `Stepper` itself keeps can be worked out again.

The batteries are padded to a standard number of lanes, so that nets of similar sizes share their
compiled code. A spare lane copies the last battery, and never has a reading.
"""

import json
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from toustorage.arrays import Floats, Ints, Numeric, PyTree
from toustorage.control import catalog, variants
from toustorage.control.observation import Site
from toustorage.control.policy import Policy, compiled_part, for_customers
from toustorage.grid.attached import plans
from toustorage.grid.attached.plans import Plan
from toustorage.grid.attached.state_texts import (
    STATE,
    STATE_AT_PLAN,
    StateTexts,
    has_text,
    packed,
    unpacked,
)
from toustorage.kernels import batch
from toustorage.simulation import loop
from toustorage.simulation.guards import guarded
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.loop import Day, Flow, Memory
from toustorage.simulation.rates import Rates

Result = TypeVar("Result")


class _NumberedDay(NamedTuple):
    number: int
    day: Day


class _DayCache(NamedTuple):
    """What can be used again for as long as the day and the batteries stay the same."""

    key: Hashable
    daily_plan: PyTree
    empty_memory: Memory


class Stepper:
    """A plan's batteries, ready to run. Without a `policy`, the plan's is looked up by name."""

    def __init__(self, plan: Plan, policy: Policy | None) -> None:
        inputs = plans.unflattened(plan)
        self.hardware = inputs.hardware
        clock = replace(inputs.calendar.clock, has_forecast="forecast.kwh" in plan)
        self.calendar = inputs.calendar._replace(clock=clock)
        if policy is None:
            policy = catalog.from_file(json.loads(inputs.controller_json), inputs.params)
        else:
            policy = policy._replace(params=inputs.params)
        self.policy = variants.in_use(catalog.installed(policy))

        price, export_price = inputs.prices.T
        rates = Rates(price, export_price, self.calendar, None)  # a step needs no billing
        self._rates = jax.device_put(batch.in_kernel_types(rates))
        self._forecast_kwh: Floats | None = plan.get("forecast.kwh")
        self._forecast_column: Ints | None = plan.get("forecast.column")
        self._today: _NumberedDay | None = None
        self._cache: _DayCache | None = None

    def sites(self, plan_rows: Ints, capacity_kwh: Floats) -> Site:
        """The `Site` of these batteries of the plan, at their present capacities."""
        params = for_customers(self.policy, plan_rows).params
        return self.hardware.sites(capacity_kwh, params, self.calendar.clock, self.calendar.charges)

    def step(
        self,
        sites: Site,
        plan_rows: Ints,
        texts: StateTexts,
        stored_kwh: Floats,
        net_kwh: Floats,
        limits: StepLimits,
        step: int,
    ) -> tuple[Flow, dict[str, list[str]]]:
        """What flows in `step`, and the texts that change. A battery without a text starts anew."""
        battery_count = len(net_kwh)
        padding = 0, batch.lanes(battery_count) - battery_count
        (day_number, day), slot = self._locate(step)
        sites = _padded(sites)
        day = day._replace(forecast_kwh=self._forecast_for(day, plan_rows))

        site_bytes = (array.tobytes() for array in jax.tree.leaves(sites))
        cache_key = day_number, plan_rows.tobytes(), *site_bytes
        cache = self._cache if self._cache and self._cache.key == cache_key else None
        empty_memory = cache.empty_memory if cache else self._run(loop.start, sites, day)
        memory = unpacked(texts[STATE], _before_step(empty_memory, step))
        # The table's state of charge overrules the text, since a user may have changed it.
        padded_stored_kwh: Numeric = np.pad(np.float32(stored_kwh), padding)
        memory = memory._replace(stored_kwh=padded_stored_kwh)

        new_texts = {}
        daily_plan = cache.daily_plan if cache else None
        if self.policy.plan:
            if slot == 0 or not has_text(texts[STATE_AT_PLAN]):
                new_texts[STATE_AT_PLAN] = packed(memory, battery_count)
                daily_plan, memory = self._run(loop.plan, sites, day, memory)
            elif cache is None:  # the net was opened or changed within the day
                memory_at_plan = unpacked(texts[STATE_AT_PLAN], empty_memory)
                daily_plan, _ = self._run(loop.plan, sites, day, memory_at_plan)
        self._cache = _DayCache(cache_key, daily_plan, empty_memory)

        padded_net_kwh = np.pad(net_kwh, padding, constant_values=np.nan)
        step_inputs = batch.in_kernel_types((slot, padded_net_kwh, limits))
        memory, flow = self._run(_step_kernel, sites, day, memory, daily_plan, *step_inputs)
        new_texts[STATE] = packed(memory, battery_count)
        return Flow._make(np.asarray(values)[:battery_count] for values in flow), new_texts

    def empty_memory(self, sites: Site, step: int) -> Memory:
        """The memory of empty batteries before `step`, without spare lanes."""
        today, _ = self._locate(step)
        memory = self._run(loop.start, _padded(sites), today.day)
        battery_count = len(sites.capacity_kwh)
        memory = jax.tree.map(lambda array: np.asarray(array)[..., :battery_count], memory)
        return _before_step(memory, step)

    def _locate(self, step: int) -> tuple[_NumberedDay, int]:
        """The day that holds `step`, and the step's slot in that day."""
        number, slot = divmod(int(self.calendar.position[step]), self.calendar.clock.longest_day)
        if self._today is None or self._today.number != number:
            day = batch.compiled(_day_kernel)(self._rates, np.int32(number))
            self._today = _NumberedDay(number, day)
        return self._today, slot

    def _forecast_for(self, day: Day, plan_rows: Ints) -> Numeric | None:
        """The solar forecast by step and lane, as far as the day looks ahead."""
        if self._forecast_kwh is None or self._forecast_column is None:
            return None
        first_step, step_count = int(day.first), len(day.prices)
        steps = slice(first_step, first_step + step_count)
        forecast_kwh = self._forecast_kwh[steps, self._forecast_column[plan_rows]]
        return batch.pad(forecast_kwh, (step_count, batch.lanes(len(plan_rows))), np.nan)

    def _run(self, kernel: Callable[..., Result], sites: Site, *arguments: object) -> Result:
        """Call `kernel(policy, sites, *arguments)` in its compiled form."""
        with guarded(self.policy):
            compiled = batch.compiled(_with_policy, lanes=len(sites.capacity_kwh))
            result: Result = compiled(
                (sites, *arguments), kernel=kernel, policy=compiled_part(self.policy)
            )
        return result


def _padded(sites: Site) -> Site:
    """The sites in the kernels' types, with spare lanes."""
    lanes = batch.lanes(len(sites.capacity_kwh))
    converted: Site = batch.in_kernel_types(sites)
    by_battery = {name: getattr(converted, name) for name in loop.SITE_FIELDS_BY_BATTERY}
    return converted._replace(**jax.tree.map(partial(batch.repeat_last, lanes), by_battery))


def _before_step(memory: Memory, step: int) -> Memory:
    """The memory as if the step before had a reading, so that the policy sees no gap."""
    last_step: Numeric = np.full(memory.last_step.shape, step - 1, np.int32)
    return memory._replace(last_step=last_step)


def _day_kernel(rates: Rates, number: Array) -> Day:
    return loop.day_of(rates.calendar, loop.all_prices(rates), number)


def _with_policy(
    arguments: tuple[object, ...], kernel: Callable[..., Result], policy: Policy
) -> Result:
    return kernel(policy, *arguments)


def _step_kernel(
    policy: Policy,
    sites: Site,
    day: Day,
    memory: Memory,
    daily_plan: PyTree,
    slot: Array,
    net_kwh: Array,
    limits: StepLimits,
) -> tuple[Memory, Flow]:
    now = loop.now_of(day, slot, sites)
    return loop.step(policy, sites, memory, daily_plan, now, net_kwh, limits)
