"""What one tariff leads to: the batteries that customers buy, their bills, and the utility's costs.

A `Utility` holds a fleet and all the terms of a study. The fleet is read group by group, and of
each group only its totals are kept, so it need not fit in memory. Where only a share of the
customers like a sampled one buy the battery, that customer's figures are the mean of them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Controller
from toustorage.errors import InputError, first_few
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, positions
from toustorage.readers.assembly.groups import GroupJoiner
from toustorage.readers.fleets import Fleet, names
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.limits import FeederLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.engines import Execution
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.replay import KeepFlows, Run, replay_fleet
from toustorage.sizing.size import job_for, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.studies.rate_design.costs import Costs, energy_cost_per_kwh
from toustorage.studies.rate_design.population import ShareOfBuyers
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import CacheByTimes

# The columns of `Outcome.customers` that are 0 until batteries are bought.
_OF_BATTERIES = "adoption", "capacity_kwh", "battery_cost", "subsidy", "event_payment"


class Outcome(NamedTuple):
    """A fleet under one tariff. Money is for a year."""

    tariff: Tariff
    # By customer: `weight`, `bill` less any event payment, the net `kwh`, `energy_cost`, and
    # `_OF_BATTERIES`.
    customers: pd.DataFrame
    import_kw: pd.Series  # of all customers together, by time
    peak_per_kw_year: float
    notes: tuple[str, ...]
    sizing: Sizing | None = None

    def total(self, column: str) -> float:
        """A column's sum over all the customers that the sample stands for."""
        return float((self.customers.weight * self.customers[column]).sum())

    @property
    def revenue(self) -> float:
        """What the customers pay the utility."""
        return self.total("bill")

    @property
    def peak_kw(self) -> float:
        """The highest import."""
        return max(float(self.import_kw.max()), 0)

    @property
    def costs(self) -> float:
        """The utility's, for energy and for the peak."""
        return self.total("energy_cost") + self.peak_per_kw_year * self.peak_kw

    @property
    def margin(self) -> float:
        """The revenue less the utility's costs."""
        return self.revenue - self.costs

    @property
    def total_cost(self) -> float:
        """The utility's costs and those of the batteries, whoever pays for them."""
        return self.costs + self.total("battery_cost") + self.total("subsidy")


class Response(NamedTuple):
    """How customers answer a tariff."""

    battery: Battery | None
    share_of_buyers: ShareOfBuyers
    charging: str
    controller: str | Controller | None


class _GroupLoad(NamedTuple):
    """What is kept of one group's readings."""

    annual_kwh: Floats  # by customer
    energy_cost: Floats  # by customer, for a year
    total_kwh: pd.Series  # by time, weighted
    minutes: int
    notes: list[str]


@dataclass
class Utility:
    """A fleet, and what it costs to supply. Call `admit` first."""

    fleet: Fleet
    weights: Floats
    costs: Costs
    response: Response
    execution: Execution

    def admit(self, tariffs: list[Tariff]) -> list[str]:
        """Leave out the customers whom any of the tariffs cannot bill. Return notes."""
        self._customers, self._zone = names(self.fleet).rename("customer"), tariffs[0].timezone
        self._bills = {tariff: self._billed(tariff) for tariff in tariffs}
        status = pd.concat([table.status for table, _ in self._bills.values()])
        reasons = status[status != accounts.OK].groupby(level=0, sort=False).first()
        self._is_admitted = ~self._customers.isin(reasons.index)
        self.weights = self.weights * self._is_admitted
        if not self.weights.any():
            raise InputError(f"No customer has an answer. {reasons.index[0]}: {reasons.iloc[0]}.")

        weights = pd.Series(self.weights, self._customers)
        loads = self.execution.over(self.fleet, partial(_load, weights, self.costs, self._zone))
        self._annual_kwh = np.concatenate([load.annual_kwh for load in loads])
        self._energy_cost = np.concatenate([load.energy_cost for load in loads])
        self._group_loads = [(load.total_kwh, load.minutes) for load in loads]
        notes = [note for load in loads for note in load.notes]
        if len(reasons):
            notes.append(
                f"Left out under every tariff: {first_few(reasons.index)}. {reasons.index[0]}: "
                f"{reasons.iloc[0]}."
            )
        return notes

    def before_response(self, tariff: Tariff) -> Outcome:
        """The outcome if nobody buys a battery."""
        table, notes = self._bills.get(tariff) or self._billed(tariff)
        failures = table.status[(table.status != accounts.OK) & self._is_admitted]
        if len(failures):
            raise InputError(
                f"The tariff {tariff.name!r} cannot bill {failures.index[0]}: {failures.iloc[0]}."
            )
        columns = {
            "weight": self.weights,
            "bill": table.bill,
            "kwh": self._annual_kwh,
            "energy_cost": self._energy_cost,
        }
        customers = pd.DataFrame(columns | dict.fromkeys(_OF_BATTERIES, 0.0))[self._is_admitted]
        import_kw = _sum_kw(self._group_loads)
        return Outcome(tariff, customers, import_kw, self.costs.peak_per_kw_year, notes)

    def after_response(self, tariff: Tariff) -> Outcome:
        """The outcome once the customers have bought their batteries."""
        before, (battery, share_of_buyers, _, controller) = (
            self.before_response(tariff),
            self.response,
        )
        if battery is None:
            return before
        [sizing] = run_job(job_for(tariff, [battery], controller), self.fleet, self.execution)
        before = before._replace(sizing=sizing, notes=(*before.notes, *sizing.notes))
        is_buyer = (sizing.table.capacity_kwh > 0).to_numpy() & self._is_admitted
        if not is_buyer.any():
            return before
        adoption = np.zeros(len(is_buyer))
        adoption[is_buyer] = share_of_buyers(sizing.table.payback_years.to_numpy()[is_buyer])

        (lost_kwh, flows_cost), group_flows = np.zeros((2, len(is_buyer))), []

        def keep_totals(run: Run, minutes: int) -> None:
            rows, flows_kwh = positions(self._customers, run.table.index), run.battery_kwh
            cost_per_kwh, _ = energy_cost_per_kwh(self.costs, flows_kwh.index, minutes, self._zone)
            lost_kwh[rows] = flows_kwh.to_numpy().sum(axis=0)
            flows_cost[rows] = cost_per_kwh @ flows_kwh.to_numpy()
            group_flows.append((rows[0], flows_kwh @ (self.weights * adoption)[rows], minutes))

        table, notes = self._replay(sizing, keep_totals)
        capacity_kwh, params = table.capacity_kwh.fillna(0).to_numpy(), sizing.policy.params
        full_cost, buyers_cost = (
            Purchase.of(offer, capacity_kwh, params).annual_cost
            for offer in (replace(battery, subsidy=0), battery)
        )
        payment = table.get("annual_event_payment", 0)
        annual = accounts.per_year(24 * table.days_observed.to_numpy())
        of_a_buyer = {
            "bill": table.annual_bill_after - payment - table.annual_bill_before,
            "kwh": lost_kwh * annual,
            "energy_cost": flows_cost * annual,
            "adoption": 1,
            "capacity_kwh": capacity_kwh,
            "battery_cost": table.annual_storage_cost,
            "subsidy": full_cost - buyers_cost,
            "event_payment": payment,
        }
        changes = pd.DataFrame(of_a_buyer).mul(adoption, axis=0)[self._is_admitted]
        # Groups finish in any order, and a sum in another order would round differently.
        in_order = [
            (kwh, minutes) for _, kwh, minutes in sorted(group_flows, key=lambda row: row[0])
        ]
        return before._replace(
            customers=before.customers + changes.assign(weight=0),
            import_kw=_sum_kw([*self._group_loads, *in_order]),
            notes=(*before.notes, *notes),
        )

    def kw_at_peak(self, outcome: Outcome) -> pd.Series:
        """What each customer draws at the time of the fleet's peak. It is NaN in a gap."""
        peak_time = outcome.import_kw.idxmax()
        kw = pd.concat(self.execution.over(self.fleet, partial(_readings_kw_at, peak_time)))
        kw = kw[self._is_admitted]
        if outcome.sizing and outcome.customers.adoption.any():
            by_group: list[pd.Series] = []
            self._replay(
                outcome.sizing,
                lambda run, minutes: by_group.append(_kw_at(peak_time, run.battery_kwh, minutes)),
            )
            kw += pd.concat(by_group)[kw.index].fillna(0) * outcome.customers.adoption
        return kw

    def _replay(self, sizing: Sizing, keep: KeepFlows) -> tuple[pd.DataFrame, tuple[str, ...]]:
        charging = self.response.charging
        return replay_fleet(
            sizing, self.fleet, charging, FeederLimits(), None, self.execution, keep
        )

    def _billed(self, tariff: Tariff) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """By customer the `bill` without a battery and the `status`; and notes."""
        pricings = CacheByTimes(partial(Pricing, tariff, of_group=True))
        tables, notes = zip(
            *self.execution.over(self.fleet, partial(_bills, pricings)), strict=True
        )
        return pd.concat(tables).set_axis(self._customers), sum(notes, ())


Evaluate = Callable[[Tariff], Outcome]
"""`Utility.before_response` or `Utility.after_response`."""


def _bills(pricings: CacheByTimes[Pricing], meters: Meters) -> tuple[pd.DataFrame, tuple[str, ...]]:
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    status = accounts.statuses(meters, pricing.tariff)
    books = accounts.Accounts(
        DeviceFleet(pricing, accounts.usable_kwh(meters, status, pricing.timeline))
    )
    status[(status == accounts.OK) & (books.hours == 0)] = pricing.unpriced
    table = pd.DataFrame({"bill": books.annual_bill, "status": status})
    return table, (*meters.notes, *pricing.notes, *books.notes)


def _load(weights: pd.Series, costs: Costs, zone: str | None, meters: Meters) -> _GroupLoad:
    kwh, minutes = meters.kwh, meters.interval_minutes
    cost_per_kwh, notes = energy_cost_per_kwh(costs, kwh.index, minutes, zone)
    known_kwh = np.nan_to_num(kwh.to_numpy())
    annual = accounts.per_year(kwh.count().to_numpy() * minutes / 60)
    energy_cost = cost_per_kwh @ known_kwh * annual
    total_kwh = pd.Series(known_kwh @ weights[kwh.columns].to_numpy(), kwh.index)
    return _GroupLoad(known_kwh.sum(axis=0) * annual, energy_cost, total_kwh, minutes, notes)


def _sum_kw(parts: list[tuple[pd.Series, int]]) -> pd.Series:
    """The power of some series of kWh together. Each comes with the minutes of its steps."""
    joiner = GroupJoiner(pd.RangeIndex(len(parts)).astype(str))
    for number, (kwh, minutes) in enumerate(parts):
        joiner.add(kwh.to_frame(str(number)), minutes)
    total_kwh = joiner.frame(0).sum(axis=1)
    step = total_kwh.index.to_series().diff().median()
    return total_kwh * (pd.Timedelta(hours=1) / step)


def _readings_kw_at(time: pd.Timestamp, meters: Meters) -> pd.Series:
    return _kw_at(time, meters.kwh, meters.interval_minutes)


def _kw_at(time: pd.Timestamp, kwh: pd.DataFrame, minutes: int) -> pd.Series:
    is_then = (kwh.index <= time) & (kwh.index > time - pd.Timedelta(minutes=minutes))
    return kwh[is_then].mean().astype(float) * 60 / minutes
