"""A chunk's readings on a device, and any batteries run through them. Only results come back."""

import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.history import History
from toustorage.control.policy import Policy, apart, code, for_customers
from toustorage.errors import number
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch
from toustorage.simulation import loop
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.guards import guarded
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing, Rates, only_at
from toustorage.tariffs.tariff import ties_steps

BYTES_PER_STEP = 64  # and customer, on the host and the device together
CANDIDATES = 8  # for each customer, which one compiled call has room for
# Lanes at a time on the CPU: enough to spread the cost of a step, and few enough to stay in cache.
_LANES, _PLANNING_LANES, _PLAN_BYTES = 512, 256, 2**18
# A limit is held this much short, so that rounding never passes it.
_LIMIT_SHARE = 1 - 1e-5


class Batteries(NamedTuple):
    """Each field has an entry for each battery, or one for all."""

    column: Ints  # whose readings it answers
    capacity_kwh: Floats
    row: Ints | int = 0  # of its first reading
    scale: Floats | float = 1.0  # of its readings
    group: Ints | int = 0  # in which its energy is summed


class Earned(NamedTuple):
    """By battery, over a whole run."""

    saving: Floats
    cycled_kwh: Floats  # taken from store
    demand_saving: Floats
    undecided_steps: Floats  # at which the policy asked for NaN


def allowed_kwh(feeder_limit_kw: float, minutes: int) -> float:
    """What may flow into the feeder in a step."""
    return number("feeder_limit_kw", feeder_limit_kw, 0) * _LIMIT_SHARE * minutes / 60


class Fleet:
    """`net_kwh` is (steps, customers), and may go on before and after the steps of `pricing`."""

    def __init__(self, pricing: Pricing, net_kwh: Floats) -> None:
        self.pricing, self.net_kwh, self.kept = pricing, net_kwh, pricing.line.priced
        rows = batch.bucket(len(net_kwh) + len(pricing.calendar.later_prices), batch.STEPS)
        shape = batch.lanes(net_kwh.shape[1]), rows
        self._readings = jax.device_put(batch.pad(net_kwh.T, shape))
        self._rates = pricing.padded

    def only_at(self, kept: Bools) -> Self:
        """The same readings, of which only some steps are observed."""
        part = copy.copy(self)
        part.kept, part._rates = kept & self.kept, only_at(self._rates, kept)
        for name in "history", "rates":
            vars(part).pop(name, None)
        return part

    @cached_property
    def rates(self) -> Rates:
        found: Rates = jax.device_put(self._rates)
        return found

    @cached_property
    def history(self) -> History:
        at = self.pricing
        return History(
            self.net_kwh, at.times, at.tariff, at.minutes, at.line, self._readings, self.kept
        )

    def ties_steps(self, battery: Battery) -> bool:
        """Netting does so only where something is exported."""
        return ties_steps(self.pricing.tariff, battery.exports or self._exports)

    def earned(
        self, policy: Policy, battery: Battery, batteries: Batteries, room_kwh: Floats | None = None
    ) -> Earned:
        """`policy` has params for each of the batteries. They start empty.

        room_kwh: by step, the most that they may draw together. Below zero they must give.
        """
        return self._run(policy, battery, batteries, room_kwh, "")[0]

    def by_day(self, policy: Policy, battery: Battery, batteries: Batteries) -> Earned:
        """With a first axis of the calendar's days. Tied steps save on each month's last day."""
        earned, pricing = self._run(policy, battery, batteries, None, "times")[0], self.pricing
        month = pricing.layout.month[pricing.calendar.first]
        is_last = np.diff(month, append=-1)[:, None] != 0
        if self.ties_steps(battery):
            saving, demand_saving = (one[month] * is_last for one in earned[::2])
            earned = earned._replace(saving=saving, demand_saving=demand_saving)
        return Earned._make(one[: len(month)] for one in earned)

    def flows(
        self,
        policy: Policy,
        battery: Battery,
        batteries: Batteries,
        room_kwh: Floats | None = None,
        summed: bool = False,
    ) -> tuple[Earned, Floats]:
        """Also the kWh at the meter, charging positive: by step, and by battery or by group."""
        return self._run(policy, battery, batteries, room_kwh, "groups" if summed else "flows")

    @cached_property
    def _exports(self) -> bool:
        return self.pricing.tariff.netting and bool((self.net_kwh < 0).any())

    def _run(
        self, policy: Policy, battery: Battery, given: Batteries, room_kwh: Floats | None, keep: str
    ) -> tuple[Earned, Floats]:
        given = Batteries._make(np.broadcast_arrays(*given))
        steps, count, tied = len(self.kept), len(given.column), self.ties_steps(battery)
        groups = int(np.max(given.group, initial=0)) + 1 if keep == "groups" else 0
        days, months = len(self._rates.calendar.first), len(self._rates.billing.months.days)
        rows = [months if tied else days, days] * 2 if keep == "times" else [1] * 4
        earned = [np.zeros((length, count)) for length in rows]
        flows = np.zeros((steps, groups or count * (keep == "flows")), np.float32)
        owners = np.flatnonzero(given.capacity_kwh > 0)
        policy = for_customers(catalog.installed(policy), owners)
        if room_kwh is None:
            parts = variants.parts(policy, len(owners))
        else:  # all in one loop
            parts = [(variants.in_use(policy), np.arange(len(owners)))]
            room_kwh = batch.pad(room_kwh, self._rates.price.shape)
        for part, own in parts if len(owners) else ():
            lanes, width = self._lanes(part, len(own), together=bool(keep) or room_kwh is not None)
            at = owners[own]
            by_lane = Batteries._make(one[at] for one in given), for_customers(part, own).params
            run = batch.compiled(_tiles, "policy", "width", "tied", "keep", "groups")
            found, kept = guarded(policy)(run)(
                self._readings,
                self.rates,
                batch.single(Hardware.of(battery)),
                jax.tree.map(lambda one: _padded(one, lanes), batch.single(by_lane)),
                np.int32(len(own)),
                room_kwh,
                policy=code(part),
                width=width,
                tied=tied,
                keep=keep,
                groups=groups and batch.lanes(groups),
            )
            for whole, values in zip(earned, found, strict=True):
                whole[:, at] = np.hstack(np.asarray(values))[:, : len(own)]
            if groups:
                flows += np.asarray(kept)[0, :steps, :groups]
            elif keep == "flows":
                flows[:, at] = np.asarray(kept)[0, :steps, : len(own)]
        return Earned._make(one if keep == "times" else one[0] for one in earned), flows

    def _lanes(self, policy: Policy, count: int, together: bool) -> tuple[int, int]:
        """How many there are room for, and how many run at a time. Few sizes compile seldom."""
        if together:  # doubling would waste too much on a large fleet
            return (batch.lanes(count) if count < 4096 else -(-count // 4096) * 4096,) * 2
        customers, rows = self._readings.shape
        each = rows * BYTES_PER_STEP // 4 + _PLAN_BYTES * bool(policy.plan)
        width = batch.widest(each, _PLANNING_LANES if policy.plan else _LANES)
        most = batch.bucket(count, CANDIDATES * customers)
        # Plans cost much for each lane, so a few are not padded to many.
        return most, min(width, max(batch.lanes(count), customers // 4) if policy.plan else most)


def _padded(values: Any, lanes: int) -> Any:
    """Spare lanes repeat the last, which a policy can cope with. They get no capacity."""
    padded = np.empty((*values.shape[:-1], lanes), values.dtype)
    padded[..., : values.shape[-1]], padded[..., values.shape[-1] :] = values, values[..., -1:]
    return padded


def _tiles(
    readings: Array,
    rates: Rates,
    hardware: Hardware,
    by_lane: Any,
    count: Array,
    room_kwh: Array | None,
    policy: Policy,
    width: int,
    tied: bool,
    keep: str,
    groups: int,
) -> Any:
    """`Earned`, each (tiles, times, width), and the flows by step."""
    calendar, slots = rates.calendar, rates.calendar.clock.longest_day
    if room_kwh is not None:
        room_kwh = room_kwh[calendar.first[:, None] + jnp.arange(slots)]

    def by_step(by_day: Array) -> Array:
        return apart(by_day.reshape(-1, by_day.shape[-1])[calendar.position])

    def run(first: Array) -> Any:
        own, params = jax.tree.map(
            lambda one: lax.dynamic_slice_in_dim(one, first, width, -1), by_lane
        )
        capacity_kwh = jnp.where(first + jnp.arange(width) < count, own.capacity_kwh, 0)
        sites = hardware.sites(capacity_kwh, params, calendar.clock, calendar.charges)

        def read(step: Array) -> Array:
            day = jax.vmap(lambda *at: lax.dynamic_slice(readings, at, (1, slots))[0])
            return apart(apart(day(own.column, own.row + step)).T) * own.scale

        def tally(day: loop.Day, net_kwh: Array, flow: loop.Flow) -> Any:
            kwh = flow.battery_kwh
            sums = [jnp.maximum(-kwh, 0) * (1 / hardware.efficiency), flow.undecided * 1.0]
            if not tied:
                sums.append(_step_saving(net_kwh, kwh, *day.prices[:slots].T[..., None]))
            flows = jax.ops.segment_sum(kwh.T, own.group, groups).T if groups else kwh
            return (
                [apart(one.astype(kwh.dtype)).sum(axis=0) for one in sums],
                (net_kwh, net_kwh + kwh) if tied else None,
                flows if keep in ("flows", "groups") else None,
            )

        sums, meters, flows = loop.run(policy, sites, rates, calendar.first, read, tally, room_kwh)
        if meters:
            prices = rates.price, rates.export_price
            before, after = (
                rates.billing.bills(Usage(rates.billing.months, by_step(kwh), *prices))
                for kwh in meters
            )
            saving, demand_saving = before.total - after.total, before.demand - after.demand
        else:
            saving, demand_saving = sums[2], 0 * sums[2]
        earned = [saving, sums[0], demand_saving, sums[1]]
        if keep != "times":  # in two stages, which keeps float32 accurate
            earned = [
                apart(one.reshape(16, -1, width).sum(axis=1)).sum(axis=0)[None] for one in earned
            ]
        return earned, None if flows is None else by_step(flows)

    firsts = jnp.arange(0, len(by_lane[0].column), width, dtype=jnp.int32)
    return lax.map(lambda first: batch.if_needed(first < count, run, first), firsts)


def _step_saving(net_kwh: Array, battery_kwh: Array, price: Array, export_price: Array) -> Array:
    """Where steps are not tied. The difference of two bills would lose a small battery in rounding."""
    net_kwh = jnp.where(net_kwh == net_kwh, net_kwh, 0)
    bought_kwh = jnp.maximum(battery_kwh + jnp.minimum(net_kwh, 0), -jnp.maximum(net_kwh, 0))
    return -step_cost(bought_kwh, bought_kwh - battery_kwh, price, export_price)
