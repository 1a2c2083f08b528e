"""A utility and its customers, who answer any tariff with the batteries that pay best.

The fleet is read group by group, and of each group only its totals are kept, so the fleet need not
fit in memory.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Controller
from toustorage.errors import InputError, first_few
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, caution_notes, positions
from toustorage.readers.assembly.groups import GroupJoiner
from toustorage.readers.fleets import Fleet, names
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.limits import FeederLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.cautions import cautions
from toustorage.sizing.engines import Execution
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.replay import KeepFlows, Run, replay_fleet
from toustorage.sizing.size import job_for, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.studies.rate_design.costs import Costs, energy_cost_per_kwh
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.population import AdoptionCurve
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import CacheByTimes

# The columns of `Outcome.customers` that are 0 until batteries are bought.
_OF_BATTERIES = "adoption", "capacity_kwh", "battery_cost", "subsidy", "event_payment"


class Response(NamedTuple):
    """How customers answer a tariff."""

    battery: Battery | None
    adoption: AdoptionCurve
    charging: str
    controller: str | Controller | None


class _Billed(NamedTuple):
    """Some customers without batteries."""

    table: pd.DataFrame  # with a sizing's `annual_bill_before`, `days_observed` and `status`
    notes: tuple[str, ...]


class _FleetDemand(NamedTuple):
    """What is kept of one group's readings, or of the flows of its batteries."""

    customers: pd.DataFrame  # their yearly `kwh` and `energy_cost`
    total_kwh: pd.Series  # by time, weighted
    minutes: int  # of a step
    notes: list[str]


class _GroupReadings(NamedTuple):
    """One group without batteries. A customer's usual import is their mean import."""

    demand: _FleetDemand
    usual_kw: float
    # As if each customer drew their usual import whenever they were read.
    usual_of_read: _FleetDemand


class Utility:
    """A fleet, and what it costs to supply.

    So that all tariffs compare, a customer whom any of the `tariffs` cannot bill is left out.
    """

    def __init__(
        self,
        fleet: Fleet,
        tariffs: list[Tariff],
        weights: Floats,
        costs: Costs,
        response: Response,
        execution: Execution,
    ) -> None:
        self.costs, self.response = costs, response
        self._fleet, self._execution = fleet, execution
        self._customers = names(fleet).rename("customer")
        self._zone = next((tariff.timezone for tariff in tariffs if tariff.timezone), None)

        self._billed = {tariff: self._bill(tariff) for tariff in tariffs}
        status = pd.concat([billed.table.status for billed in self._billed.values()])
        reasons = status[status != accounts.OK].groupby(level=0, sort=False).first()
        self._is_included = ~self._customers.isin(reasons.index)
        self._weights = pd.Series(weights * self._is_included, self._customers)
        self.notes: list[str] = []
        if len(reasons):
            example = f"{reasons.index[0]}: {reasons.iloc[0]}."
            if not self._weights.any():
                raise InputError(f"No customer has an answer. {example}")
            self.notes.append(f"Left out under every tariff: {first_few(reasons.index)}. {example}")

        groups = execution.over(fleet, partial(_load, self._weights, costs, self._zone))
        self._loads = [group.demand for group in groups]
        self.notes += [note for load in self._loads for note in load.notes]
        self.import_kw_before = _sum_kw(self._loads)
        usual_kw = sum(group.usual_kw for group in groups)
        # By time: the share of the fleet's usual import that is of customers with a reading.
        self.read_share = _sum_kw([group.usual_of_read for group in groups]) / (usual_kw or np.nan)

    def before_response(self, tariff: Tariff) -> Outcome:
        """The outcome if nobody buys a battery."""
        return self._without_batteries(tariff, self._billed.get(tariff) or self._bill(tariff))

    def after_response(self, tariff: Tariff) -> Outcome:
        """The outcome once the customers have bought their batteries."""
        battery = self.response.battery
        if battery is None:
            return self.before_response(tariff)
        job = job_for(tariff, [battery], self.response.controller)
        [sizing] = run_job(job, self._fleet, self._execution)
        before = self._without_batteries(tariff, _Billed(sizing.table, sizing.notes))
        is_buyer = (sizing.table.capacity_kwh > 0).to_numpy() & self._is_included
        if not is_buyer.any():
            return before._replace(sizing=sizing)

        adoption = pd.Series(0.0, self._customers)
        payback_years = sizing.table.payback_years.to_numpy()[is_buyer]
        adoption[is_buyer] = self.response.adoption.shares(payback_years)
        flows: list[_FleetDemand] = []

        def keep_totals(run: Run, minutes: int) -> None:
            hours = 24 * run.table.days_observed.to_numpy()
            buyers = self._weights * adoption
            flows.append(_demand(run.battery_kwh, minutes, hours, buyers, self.costs, self._zone))

        replayed, notes = self._replay(sizing, keep_totals)
        # Groups finish in any order, and a sum in another order would round differently.
        flows.sort(key=lambda group: positions(self._customers, group.customers.index[:1])[0])
        of_buyers = pd.concat([group.customers for group in flows]).join(_money(sizing, replayed))
        changes = of_buyers[is_buyer].mul(adoption[is_buyer], axis=0)
        changes = changes.reindex_like(before.customers).fillna(0)
        return before._replace(
            customers=before.customers + changes,
            import_kw=_sum_kw([*self._loads, *flows]),
            notes=(*before.notes, *notes),
            sizing=sizing,
        )

    def kw_at_peak(self, outcome: Outcome) -> pd.Series:
        """What each customer draws at the time of the fleet's peak. It is NaN in a gap."""
        peak_time = outcome.import_kw.idxmax()
        by_group = self._execution.over(self._fleet, partial(_readings_kw_at, peak_time))
        kw = pd.concat(by_group)[self._is_included]
        if outcome.sizing and outcome.customers.adoption.any():
            battery_kw: list[pd.Series] = []

            def keep_kw(run: Run, minutes: int) -> None:
                battery_kw.append(_kw_at(peak_time, run.battery_kwh, minutes))

            self._replay(outcome.sizing, keep_kw)
            kw += pd.concat(battery_kw).reindex(kw.index).fillna(0) * outcome.customers.adoption
        return kw

    def _without_batteries(self, tariff: Tariff, billed: _Billed) -> Outcome:
        status = billed.table.status[self._is_included]
        if len(failures := status[status != accounts.OK]):
            raise InputError(
                f"The tariff {tariff.name!r} cannot bill {failures.index[0]}: {failures.iloc[0]}."
            )
        customers = pd.concat([load.customers for load in self._loads]).assign(
            weight=self._weights,
            days=billed.table.days_observed,
            bill=billed.table.annual_bill_before,
            **dict.fromkeys(_OF_BATTERIES, 0.0),
        )
        return Outcome(
            tariff=tariff,
            customers=customers[self._is_included].rename_axis("customer"),
            import_kw=self.import_kw_before,
            peak_per_kw_year=self.costs.peak_per_kw_year,
            notes=billed.notes,
        )

    def _replay(self, sizing: Sizing, keep: KeepFlows) -> tuple[pd.DataFrame, tuple[str, ...]]:
        charging, no_limits = self.response.charging, FeederLimits()
        return replay_fleet(sizing, self._fleet, charging, no_limits, None, self._execution, keep)

    def _bill(self, tariff: Tariff) -> _Billed:
        pricings = CacheByTimes(partial(Pricing, tariff, of_group=True))
        by_group = self._execution.over(self._fleet, partial(_bill_group, pricings))
        notes = dict.fromkeys(note for billed in by_group for note in billed.notes)
        table = pd.concat([billed.table for billed in by_group])
        return _Billed(table, (*notes, *caution_notes(table.caution)))


def _money(sizing: Sizing, replayed: pd.DataFrame) -> pd.DataFrame:
    """By customer: what buying the sized battery adds to each column of an outcome."""
    capacity_kwh = replayed.capacity_kwh.fillna(0).to_numpy()
    full_cost, buyers_cost = (
        Purchase.of(offer, capacity_kwh, sizing.policy.params).annual_cost
        for offer in (replace(sizing.battery, subsidy=0), sizing.battery)
    )
    event_payment = replayed.get("annual_event_payment", 0)
    columns = {
        "bill": replayed.annual_bill_after - event_payment - replayed.annual_bill_before,
        "adoption": 1,
        "capacity_kwh": capacity_kwh,
        "battery_cost": replayed.annual_storage_cost,
        "subsidy": full_cost - buyers_cost,
        "event_payment": event_payment,
    }
    return pd.DataFrame(columns)


def _bill_group(pricings: CacheByTimes[Pricing], meters: Meters) -> _Billed:
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    status = accounts.statuses(meters, pricing.tariff)
    usable_kwh = accounts.usable_kwh(meters, status, pricing.timeline)
    books = accounts.Accounts(DeviceFleet(pricing, usable_kwh))
    status[(status == accounts.OK) & (books.hours == 0)] = pricing.unpriced
    columns = {
        "annual_bill_before": books.annual_bill,
        "days_observed": books.hours / 24,
        "status": status,
        "caution": cautions(meters, books),
    }
    notes = (*meters.assumptions, *pricing.notes, *books.notes)
    return _Billed(pd.DataFrame(columns, meters.kwh.columns), notes)


def _load(weights: pd.Series, costs: Costs, zone: str | None, meters: Meters) -> _GroupReadings:
    kwh, minutes = meters.kwh, meters.interval_minutes
    is_read = ~np.isnan(kwh.to_numpy())
    read_steps = is_read.sum(axis=0)
    demand = _demand(kwh, minutes, read_steps * minutes / 60, weights, costs, zone)
    imported_kwh = np.fmax(kwh.to_numpy(), 0).sum(axis=0)
    usual_kwh = weights.reindex(kwh.columns).to_numpy() * imported_kwh / np.maximum(read_steps, 1)
    of_read_kwh = pd.Series(np.einsum("tc,c", is_read, usual_kwh), kwh.index)
    usual_kw = usual_kwh.sum() * 60 / minutes
    return _GroupReadings(demand, usual_kw, demand._replace(total_kwh=of_read_kwh))


def _demand(
    kwh: pd.DataFrame,
    minutes: int,
    observed_hours: Floats,
    weights: pd.Series,
    costs: Costs,
    zone: str | None,
) -> _FleetDemand:
    cost_per_kwh, notes = energy_cost_per_kwh(costs, kwh.index, minutes, zone)
    known_kwh = kwh.to_numpy()
    if np.isnan(known_kwh.sum()):
        known_kwh = np.where(np.isnan(known_kwh), 0, known_kwh)
    # Plain sums, since a matrix product would start threads beside those of the engine.
    sums = {"kwh": known_kwh.sum(axis=0), "energy_cost": np.einsum("t,tc", cost_per_kwh, known_kwh)}
    customers = pd.DataFrame(sums, kwh.columns).mul(accounts.per_year(observed_hours), axis=0)
    total_kwh = np.einsum("tc,c", known_kwh, weights.reindex(kwh.columns).to_numpy())
    return _FleetDemand(customers, pd.Series(total_kwh, kwh.index), minutes, notes)


def _sum_kw(groups: list[_FleetDemand]) -> pd.Series:
    """The power of some groups together. Their times and the lengths of their steps may differ."""
    joiner = GroupJoiner(pd.RangeIndex(len(groups)).astype(str))
    for number, group in enumerate(groups):
        joiner.add(group.total_kwh.to_frame(str(number)), group.minutes)
    total_kwh = joiner.frame(0).sum(axis=1)
    step = total_kwh.index.to_series().diff().median()
    return total_kwh * (pd.Timedelta(hours=1) / step)


def _readings_kw_at(time: pd.Timestamp, meters: Meters) -> pd.Series:
    return _kw_at(time, meters.kwh, meters.interval_minutes)


def _kw_at(time: pd.Timestamp, kwh: pd.DataFrame, minutes: int) -> pd.Series:
    is_then = (kwh.index <= time) & (kwh.index > time - pd.Timedelta(minutes=minutes))
    return kwh[is_then].mean().astype(float) * 60 / minutes
