"""A chunk's readings on a device, and any batteries run through them. Only results come back."""

import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from toustorage.arrays import Bools, Floats
from toustorage.control import catalog, variants
from toustorage.control.history import History
from toustorage.control.policy import Params, Policy, code, for_customers
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import capped, export_kwh, limits_among, spared
from toustorage.kernels import batch
from toustorage.simulation.bill import slopes
from toustorage.simulation.bill.usage import Bills, Reach
from toustorage.simulation.carry import Carry
from toustorage.simulation.guards import guarded
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing, Rates, only_at
from toustorage.simulation.tiles import Batteries as Batteries
from toustorage.simulation.tiles import Shape, run_tiles
from toustorage.tariffs.tariff import billing_periods

BYTES_PER_STEP = 64  # and customer, on the host and the device together
CANDIDATES = 8  # for each customer, which one compiled call has room for
# Lanes at a time on the CPU: enough to spread the cost of a step, and few enough to stay in cache.
_LANES, _PLANNING_LANES = 512, 256
_PLAN_BYTES = 2**18
_ROUNDING = 5e-7  # of a month's bill in float32, which must not pass for a saving
_FREE = StepLimits()


class Earned(NamedTuple):
    """By battery, over a whole run."""

    undecided_steps: Floats  # at which the policy asked for NaN
    cycled_kwh: Floats  # taken from store
    spared_kwh: Floats  # of solar that would have been curtailed
    covered_kwh: Floats  # of load above the connection's limit
    saving: Floats
    demand_saving: Floats

    def gain(self, battery: Battery) -> Floats:
        return self.saving - battery.wear_cost_per_kwh * self.cycled_kwh


class Fleet:
    """`net_kwh` is (steps, customers), and may go on before and after the steps of `pricing`.

    `params` hold any limits of the customers' connections, as do those of each policy run.
    `forecast_kwh` is of solar, and like `net_kwh`.
    """

    def __init__(
        self,
        pricing: Pricing,
        net_kwh: Floats,
        params: Params | None = None,
        forecast_kwh: Floats | None = None,
    ) -> None:
        self.connection, self._hours = limits_among(params or {}), pricing.minutes / 60
        self.pricing, self.net_kwh, self.kept = pricing, net_kwh, pricing.line.priced
        rows = batch.bucket(len(net_kwh) + len(pricing.calendar.later_prices), batch.STEPS)
        shape = rows, batch.lanes(net_kwh.shape[1])
        self.forecast_kwh, padded = forecast_kwh, partial(batch.pad, shape=shape, fill=np.nan)
        self._readings, self._forecast = jax.device_put(
            jax.tree.map(padded, (net_kwh, forecast_kwh))
        )
        self._rates, self._is_part = pricing.padded, False
        self._carries: dict[bool, Carry] = {}

    def only_at(self, kept: Bools) -> Self:
        """The same readings, of which only some steps are observed."""
        part = copy.copy(self)
        part.kept, part._rates = kept & self.kept, only_at(self._rates, kept)
        part._is_part = True
        part._carries = {}
        for name in "history", "rates", "before":
            vars(part).pop(name, None)
        return part

    @cached_property
    def rates(self) -> Rates:
        found: Rates = jax.device_put(self._rates)
        return found

    @cached_property
    def history(self) -> History:
        at, readings, customers = self.pricing, self._readings, self.net_kwh.shape[1]
        if self._is_part:
            readings = batch.compiled(_only_at)(readings, self._rates.calendar.priced)
        cap_kwh = export_kwh(self.connection, self._hours)
        return History(
            *(self.net_kwh, at.times, at.tariff, at.minutes, at.line, readings, self.kept, cap_kwh),
            partial(_price_shifts, at, readings, customers, cap_kwh),
            lambda exports: self._reach(exports) == Reach.PRICES,
        )

    @cached_property
    def before(self) -> tuple[Bills, Floats]:
        """The bills without batteries, in float64, and the hours observed in each month."""
        return self._bills_of(self.net_kwh, self.connection)

    @property
    def is_brief(self) -> bool:
        """Whether few of its steps are run."""
        return bool(self.kept.mean() < 0.2)

    def ties_steps(self, battery: Battery) -> bool:
        """Whether the bill is more than each step's energy at its price, and a fixed charge."""
        return self._reach(battery.exports) > Reach.ALONE

    def earned(
        self, policy: Policy, battery: Battery, batteries: Batteries, limits: StepLimits = _FREE
    ) -> Earned:
        """`policy` has params for each of the batteries. They start with what they end with."""
        return self._run(policy, battery, batteries, limits, "")[0]

    def by_day(self, policy: Policy, battery: Battery, batteries: Batteries) -> Earned:
        """With a first axis of the calendar's days. Tied steps save on each month's first day."""
        return self._run(policy, battery, batteries, _FREE, "days")[0]

    def flows(
        self,
        policy: Policy,
        battery: Battery,
        batteries: Batteries,
        limits: StepLimits = _FREE,
        summed: bool = False,
    ) -> tuple[Earned, Floats]:
        """Also the kWh by step of batteries that start empty, charging positive.

        Those are each battery's or, if `summed`, what the meters of each group see of them.
        """
        run = policy, battery, batteries, limits
        earned, flows = self._run(*run, "groups" if summed else "flows")
        return self.earned(*run) if self.ties_steps(battery) else earned, flows

    def stored(
        self, policy: Policy, battery: Battery, batteries: Batteries
    ) -> tuple[Earned, Floats]:
        """Like `flows`, with each battery's stored energy at the end of each step."""
        earned, kwh = self._run(policy, battery, batteries, _FREE, "flows", stored=True)
        return self.earned(policy, battery, batteries) if self.ties_steps(battery) else earned, kwh

    def summed(
        self, policy: Policy, battery: Battery, batteries: Batteries, limits: StepLimits = _FREE
    ) -> Floats:
        """The summed flows alone, which is sooner."""
        return self._run(policy, battery, batteries, limits, "groups", bare=True)[1]

    def carry(self, at_end: bool = False) -> Carry:
        if at_end not in self._carries:
            self._carries[at_end] = Carry.of(self.pricing, self.net_kwh, self.kept, at_end)
        return self._carries[at_end]

    def _reach(self, battery_exports: bool) -> Reach:
        least, most = map(self.pricing.reach, (False, True))
        return most if least < most and (battery_exports or self._exports) else least

    @cached_property
    def _exports(self) -> bool:
        return bool((self.net_kwh < 0).any())

    def _run(
        self,
        policy: Policy,
        battery: Battery,
        given: Batteries,
        limits: StepLimits,
        keep: str,
        bare: bool = False,
        stored: bool = False,
    ) -> tuple[Earned, Floats]:
        given, tied = Batteries._make(np.broadcast_arrays(*given)), self.ties_steps(battery)
        steps, count, days = len(self.kept), len(given.column), len(self.pricing.calendar.first)
        groups = int(np.max(given.group, initial=0)) + 1 if keep == "groups" else 0
        earned = np.zeros((len(Earned._fields), days if keep == "days" else 1, count))
        flows = np.zeros((steps, groups or count * (keep == "flows")), np.float32)
        bare |= tied and keep in ("flows", "groups")  # their bills take a run that starts full
        owners = np.flatnonzero(given.capacity_kwh > 0)
        carry = Carry.never(self.net_kwh.shape[1]) if bare else self.carry(tied)
        policy = for_customers(catalog.installed(policy), owners)
        parts = variants.parts(policy, len(owners))
        if limits.couples:  # all in one loop
            parts = [(variants.in_use(policy), np.arange(len(owners)))]
        limits = jax.tree.map(partial(batch.pad, shape=self._rates.price.shape), limits)
        for part, own in parts if len(owners) else ():
            lanes, shape = self._shape(part, len(own), keep, groups, limits.couples)
            batteries, params = given.take(owners[own]), for_customers(part, own).params
            twice = np.array(carry[1:])[:, batteries.column]
            # For a few customers, the host works out bills sooner than they would compile.
            few, wanted = self._is_few(len(own)), "not" if bare else "in all"
            on_device = tied and not bare and not few
            with guarded(policy):
                found = batch.compiled(
                    run_tiles,
                    "shape",
                    lanes=max(self._readings.shape[1], lanes // CANDIDATES),
                    alone=limits.couples and lanes > 8192,
                )(
                    self._readings,
                    self._forecast,
                    self.rates if on_device else self.rates._replace(billing=None),
                    batch.single(Hardware.of(battery)),
                    jax.tree.map(
                        partial(batch.repeat_last, lanes), batch.single((batteries, params, twice))
                    ),
                    carry.days,
                    np.int32(len(own)),
                    limits,
                    shape=shape._replace(
                        stored=stored, tied=tied, sums="days" if few or keep == "days" else wanted
                    ),
                )
            at, fetched = owners[own], partial(_side_by_side, len(own))
            if not bare:
                *sums, saving = fetched(found.by_day if keep == "days" else found.sums)[:, :days]
                earned[: len(sums), :, at], earned[-2, :, at] = sums, saving.T
            if tied and not bare:
                if on_device:
                    after = fetched(found.bills)
                else:
                    meter_kwh = self._net_kwh_of(batteries) + fetched(found.flows)[:steps]
                    after = _totals(self._bills_of(meter_kwh, params)[0])
                earned[-2:, :, at] = self._saved(batteries, params, after, keep == "days")
            if keep == "flows":
                flows[:, at] = fetched(found.flows)[:steps]
            elif shape.groups:
                flows += np.asarray(found.flows)[0, :steps, :groups]
            elif groups:
                kwh, cap_kwh = fetched(found.flows)[:steps], export_kwh(params, self._hours)
                kwh = kwh - spared(self._net_kwh_of(batteries), kwh, cap_kwh)
                np.add.at(flows.T, batteries.group, kwh.T)
        return Earned._make(earned if keep == "days" else earned[:, 0]), flows

    def _saved(self, batteries: Batteries, params: Params, after: Floats, by_day: bool) -> Floats:
        """What the total and the demand charges fall by. `after` has both by month."""
        if np.any(batteries.row) or np.any(batteries.scale != 1):
            bills = self._bills_of(self._net_kwh_of(batteries), params)[0]
            columns = np.arange(len(batteries.column))
        else:
            bills, columns = self.before[0], batteries.column
        before = _totals(bills)[..., columns]
        saved = before - after[:, : before.shape[1]]
        saved *= np.abs(saved) > _ROUNDING * np.abs(bills).sum(axis=0)[:, columns]
        if not by_day:
            return np.asarray(saved.sum(axis=1, keepdims=True))
        month = self.pricing.layout.month[self.pricing.calendar.first]
        return np.asarray(saved[:, month] * ~pd.Index(month).duplicated()[:, None])

    def _net_kwh_of(self, batteries: Batteries) -> Floats:
        rows = batteries.row + np.arange(len(self.kept))[:, None]
        return np.asarray(self.net_kwh[rows, batteries.column] * batteries.scale)

    def _is_few(self, count: int) -> bool:
        """Compiling then takes longer than any run, so one shape serves all."""
        customers = self._readings.shape[1]
        return bool(customers == batch.lanes(1) and count <= CANDIDATES * customers)

    def _bills_of(self, net_kwh: Floats, params: Params) -> tuple[Bills, Floats]:
        kept = self.kept[:, None]
        net_kwh = capped(net_kwh[: len(kept)], export_kwh(params, self._hours))
        return self.pricing.bills(net_kwh if kept.all() else np.where(kept, net_kwh, np.nan))

    def _shape(
        self, policy: Policy, count: int, keep: str, groups: int, limited: bool
    ) -> tuple[int, Shape]:
        """The lanes that a call has room for, and its shape. Few of them compile seldom."""
        (rows, customers), lanes = self._readings.shape, batch.lanes(count)
        few = self._is_few(count)
        if (keep in ("flows", "groups") and not few) or limited:
            if count > 4096 and not self.is_brief:  # doubling would waste much
                lanes = -(-count // 4096) * 4096
            return lanes, Shape(
                code(policy), lanes, True, batch.lanes(groups) if groups and not few else 0
            )
        each = rows * BYTES_PER_STEP // 4 + _PLAN_BYTES * bool(policy.plan)
        width = batch.widest(each, _PLANNING_LANES if policy.plan else _LANES)
        most = batch.bucket(count, CANDIDATES * customers)
        # Plans cost much for each lane, so a few are not padded to many.
        narrow = customers if few else max(lanes, customers // 4)
        return most, Shape(code(policy), min(width, narrow if policy.plan else most), few, 0)


def _totals(bills: Bills) -> Floats:
    return np.array([bills.total, bills.demand])


def _price_shifts(
    pricing: Pricing, readings: Array, customers: int, cap_kwh: Floats | None, served: Bools
) -> Floats:
    rates, rows = pricing.padded, len(readings)
    if cap_kwh is not None:
        readings = capped(readings, batch.pad(cap_kwh, readings.shape[1:]))
    periods = batch.bucket(len(billing_periods(pricing.tariff).tiers), 8)
    cell = pricing.line.month * periods + pricing.line.billing_period
    found = batch.compiled(slopes.mean_shifts, "periods", lanes=readings.shape[1])(
        rates.billing,
        readings,
        rates[:2],
        batch.pad(served, (rows,), False, bool),
        batch.pad(cell, (rows,), 0, np.int32),
        periods=periods,
    )
    # Rounded, so that equal prices stay equal.
    return np.asarray(found, float)[..., :customers].round(5)


def _only_at(readings: Array, kept: Array) -> Array:
    return jnp.where(kept[:, None], readings, jnp.nan)


def _side_by_side(count: int, tiles: Array) -> Floats:
    used = np.asarray(tiles)[: -(-count // tiles.shape[-1])]
    return (np.concatenate(list(used), axis=-1) if len(used) > 1 else used[0])[..., :count]
