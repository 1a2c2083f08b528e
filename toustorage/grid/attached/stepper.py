"""The simulation's own step, called once for each time step, with its memory kept as text."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from toustorage.arrays import Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.policy import Policy, Site, compiled_part, for_customers
from toustorage.errors import InputError
from toustorage.grid.attached import plans
from toustorage.grid.attached.plans import Plan
from toustorage.kernels import batch
from toustorage.simulation import loop
from toustorage.simulation.guards import guarded
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.loop import Day, Flow, Memory
from toustorage.simulation.rates import Rates

# In `net.storage`. A plan is too large to keep, so it is made again from the memory before it.
STATE, STATE_AT_PLAN = "tou_state", "tou_state_at_plan"


class Stepper:
    """A plan's batteries, ready to run. `policy` is its controller, if that is at hand."""

    def __init__(self, plan: Plan, policy: Policy | None) -> None:
        about, params, self.hardware, self.calendar, prices = plans.unflattened(plan)
        self._forecast = plan.get("forecast.kwh"), plan.get("forecast.column")
        clock = replace(self.calendar.clock, has_forecast="forecast.kwh" in plan)
        self.calendar = self.calendar._replace(clock=clock)
        policy = policy._replace(params=params) if policy else catalog.from_file(about, params)
        self.policy = variants.in_use(catalog.installed(policy))
        self._rates = jax.device_put(
            batch.in_kernel_types(Rates(prices[:, 0], prices[:, 1], self.calendar, None))
        )
        self._today: tuple[int, Any] = -1, None
        self._made: tuple[object, Any, Any] = (
            None,
            None,
            None,
        )  # for which day and sites: the plan, and a start

    def sites(self, own: Ints, capacity_kwh: Floats) -> Site:
        params = for_customers(self.policy, own).params
        return self.hardware.sites(capacity_kwh, params, self.calendar.clock, self.calendar.charges)

    def step(
        self,
        sites: Site,
        own: Ints,
        texts: dict[str, Sequence[object]],
        stored_kwh: Floats,
        net_kwh: Floats,
        limits: StepLimits,
        t: int,
    ) -> tuple[Any, dict[str, list[str]]]:
        """What flows at step `t`, and the texts that change. A battery with none starts afresh."""
        count, (day, slot) = len(net_kwh), self._place(t)
        # Spare lanes, which have no reading, let nets of similar sizes share their compiled code.
        spare, sites = (0, batch.lanes(count) - count), self._padded(sites)
        day = day._replace(forecast_kwh=self._expected(day, own))
        key = self._today[0], own.tobytes(), *(one.tobytes() for one in jax.tree.leaves(sites))
        known, written = self._made[0] == key, {}
        fresh = self._made[2] if known else self._call(loop.start, sites, day)
        memory: Any = unpacked(
            texts[STATE], fresh._replace(last_step=np.full(fresh.last_step.shape, t - 1, np.int32))
        )
        memory = memory._replace(stored_kwh=np.pad(np.float32(stored_kwh), spare))
        made = self._made[1] if known else None
        if self.policy.plan:
            if slot == 0 or not any(isinstance(text, str) for text in texts[STATE_AT_PLAN]):
                written[STATE_AT_PLAN] = packed(memory, count)
                made, memory = self._call(loop.plan, sites, day, memory)
            elif not known:
                made = self._call(loop.plan, sites, day, unpacked(texts[STATE_AT_PLAN], fresh))[0]
        self._made = key, made, fresh
        given = batch.in_kernel_types(
            (slot, np.pad(net_kwh, spare, constant_values=np.nan), limits)
        )
        memory, flow = self._call(_step, sites, day, memory, made, *given)
        flow = Flow._make(np.asarray(values)[:count] for values in flow)
        return flow, written | {STATE: packed(memory, count)}

    def start(self, sites: Site, t: int) -> Any:
        """Empty batteries, before step `t`."""
        memory = self._call(loop.start, self._padded(sites), self._place(t)[0])
        found = jax.tree.map(lambda one: np.asarray(one)[..., : len(sites.capacity_kwh)], memory)
        return found._replace(last_step=np.full_like(found.last_step, t - 1))

    def _place(self, t: int) -> tuple[Day, int]:
        number, slot = divmod(int(self.calendar.position[t]), self.calendar.clock.longest_day)
        if number != self._today[0]:
            self._today = number, batch.compiled(_day)(self._rates, np.int32(number))
        return self._today[1], slot

    def _expected(self, day: Day, own: Ints) -> Any:
        (kwh, column), first = self._forecast, int(day.first)
        if kwh is None or column is None:
            return None
        shape = len(day.prices), batch.lanes(len(own))
        return batch.pad(kwh[first : first + shape[0], column[own]], shape, np.nan)

    def _padded(self, sites: Site) -> Any:
        sites, lanes = batch.in_kernel_types(sites), batch.lanes(len(sites.capacity_kwh))
        own = {name: getattr(sites, name) for name in loop.SITE_FIELDS_BY_BATTERY}
        return sites._replace(**jax.tree.map(partial(batch.repeat_last, lanes), own))

    def _call(self, kernel: Callable[..., Any], sites: Site, *given: Any) -> Any:
        with guarded(self.policy):
            return batch.compiled(_with, lanes=len(sites.capacity_kwh))(
                (sites, *given), kernel=kernel, policy=compiled_part(self.policy)
            )


def _day(rates: Rates, number: Array) -> Day:
    return loop.day_of(rates.calendar, loop.all_prices(rates), number)


def _with(given: tuple[Any, ...], kernel: Callable[..., Any], policy: Policy) -> Any:
    return kernel(policy, *given)


def _step(
    policy: Policy, sites: Site, day: Day, memory: Memory, made: Any, slot: Array, *given: Any
) -> Any:
    return loop.step(policy, sites, memory, made, loop.now_of(day, slot, sites), *given)


def packed(memory: Memory, count: int | None = None) -> list[str]:
    """A text for each battery."""
    rows = np.hstack([_bytes(leaf) for leaf in jax.tree.leaves(memory)])
    return [base64.b64encode(row.tobytes()).decode() for row in rows[:count]]


def unpacked(texts: Sequence[object], otherwise: Memory) -> Memory:
    """What `packed` was given. A battery without a text has that of `otherwise`."""
    leaves, form = jax.tree.flatten(otherwise)
    parts = [_bytes(leaf) for leaf in leaves]
    rows = np.hstack(parts)
    for row, text in zip(rows, texts, strict=False):
        if isinstance(text, str):
            if len(text) != -(-len(row) // 3) * 4:
                raise InputError(
                    f"net.storage.{STATE} does not fit the controller's state. Its plugin has "
                    "changed, or a workbook has cut the text. Run from step 0, or attach again."
                )
            row[:] = np.frombuffer(base64.b64decode(text), np.uint8)
    ends = np.cumsum([part.shape[1] for part in parts])
    found: Memory = jax.tree.unflatten(form, map(_like, leaves, np.split(rows, ends[:-1], axis=1)))
    return found


def _is_key(leaf: Any) -> bool:
    return bool(jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _by_battery(leaf: Any) -> Any:
    return np.moveaxis(
        np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf), leaf.ndim - 1, 0
    )


def _bytes(leaf: Any) -> Any:
    return np.ascontiguousarray(_by_battery(leaf).reshape(leaf.shape[-1], -1)).view(np.uint8)


def _like(leaf: Any, rows: Any) -> Any:
    form = _by_battery(leaf)
    values = np.moveaxis(
        np.ascontiguousarray(rows).view(form.dtype).reshape(form.shape), 0, leaf.ndim - 1
    )
    return (
        jax.random.wrap_key_data(values, impl=jax.random.key_impl(leaf))
        if _is_key(leaf)
        else values
    )
