"""The batteries of a feeder's customers, run through the readings."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.policy import for_customers
from toustorage.errors import InputError
from toustorage.grid.powerflow.demand import Demand
from toustorage.grid.powerflow.new_solar import Sunshine
from toustorage.inputs.connection import EXPORT_KW
from toustorage.inputs.meters import Meters
from toustorage.kernels import batch
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.sizing import Sizing, usual_day

_CHUNK = 4096  # batteries; only their sums are kept, so far more fit than in a replay
_MOST_KEPT = 2**27  # batteries x steps
_BILLED = 256  # customers at a time


class Batteries(NamedTuple):
    """What some of the customers' batteries do."""

    members: pd.DataFrame
    load_mw: Floats  # (steps, loads), with their new solar, and the curtailment that they spare
    annual_net_saving: float = 0.0
    annual_spared_kwh: float = 0.0

    @property
    def bought(self) -> pd.DataFrame:
        """Those with a battery. The others have only solar."""
        return self.members[self.members.capacity_kwh > 0]


class Runner:
    """`members` has the `column` of `meters` of each, and `buyers` are the first to buy."""

    def __init__(
        self,
        sizing: Sizing,
        members: pd.DataFrame,
        buyers: Ints,
        meters: Meters,
        demand: Demand,
        forecast: Forecast,
        note: Callable[[Sequence[str]], None],
    ) -> None:
        self._sizing, self._members, self._buyers, self._meters = sizing, members, buyers, meters
        self._demand, self._note = demand, note
        self._pricing = self._priced("immediate", None)
        self._sun = Sunshine(sizing, members, meters, demand, self._pricing, forecast)
        note([*(one for one in self._pricing.notes if one not in sizing.notes), *self._sun.notes])

    @cached_property
    def before(self) -> dict[str, float]:
        """A year of all the customers, without batteries. Repeats count as they were read."""
        members = self._members[self._members.scale > 0]
        kinds = members.groupby(["column", "row", "scale"]).size().reset_index(name="copies")
        found = {"annual_cost": 0.0, "annual_curtailed_kwh": 0.0}
        for _, own in kinds.groupby(kinds.index // _BILLED):
            kwh = self._meters.kwh.to_numpy()[:, own.column] * own.scale.to_numpy()
            kwh[~self._pricing.line.priced] = np.nan
            params = for_customers(self._sizing.policy, own.row.to_numpy()).params
            books = accounts.Accounts(DeviceFleet(self._pricing, kwh, params))
            found["annual_cost"] += np.nansum(own.copies * books.annual_bill)
            if EXPORT_KW in params:
                annual_kwh = books.beyond_kwh(EXPORT_KW) * accounts.per_year(books.hours)
                found["annual_curtailed_kwh"] += np.nansum(own.copies * annual_kwh)
            self._note(connections.uncapped_notes(books.fleet, self._sizing.battery))
        return found

    def run(
        self, count: int, charging: str, limits: StepLimits, only: Bools | None = None
    ) -> Batteries:
        """The batteries of the first `count` buyers, from the first reading.

        only: run just these steps, and leave out the money.
        """
        # In this order neighbours seldom share a load, which halves the time to sum them.
        sizing, battery, own = self._sizing, self._sizing.battery, self._buyers[:count]
        members, (steps, loads) = self._members.iloc[own], self._demand.by_load_kwh.shape
        pricing, load_kwh = self._priced(charging, own), np.zeros((loads, steps))
        if not count:
            return Batteries(members, load_kwh.T)
        policy = variants.in_use(
            catalog.installed(for_customers(sizing.policy, members.row.to_numpy()))
        )
        rows, each_apart = self._members.groupby("column").row.first().to_numpy(), self._sun.matters
        shared = DeviceFleet(
            pricing, self._demand.net_kwh, for_customers(sizing.policy, rows).params
        )
        shared = shared if only is None else shared.only_at(only)
        by_solar, curtailed_kwh = self._sun.shine(own, load_kwh, only is None)
        limits = limits.beside(load_kwh.sum(axis=0)) if sizing.solar else limits

        def work(chunk: slice) -> tuple[Ints, runs.Earned, Floats]:
            batteries, fleet = self._demand.batteries.take(own[chunk]), shared
            sites, group = np.unique(batteries.group, return_inverse=True)
            part, batteries = for_customers(policy, chunk), batteries._replace(group=group)
            if each_apart:
                net_kwh, forecast_kwh = self._sun.readings(own[chunk])
                fleet = DeviceFleet(pricing, net_kwh, part.params, forecast_kwh)
                fleet = fleet if only is None else fleet.only_at(only)
                batteries = batteries._replace(column=np.arange(len(group)), row=0, scale=1.0)
            run = runs.BatteryRun(fleet, part, battery, batteries, limits)
            return sites, *runs.series(run, runs.StepSeries.GROUPS, with_money=only is None)

        # Where each battery holds a plan or its own readings, or is billed whole, far fewer fit.
        large = each_apart or (only is None and shared.is_non_separable(battery).any())
        most = _CHUNK // 16 if large or policy.plan else _CHUNK
        most *= 4 if shared.is_brief and not each_apart else 1  # each call has a cost of its own
        if limits.couples and large and count * steps > _MOST_KEPT:
            raise InputError(
                f"{count:,} such batteries do not fit in memory under one limit for {steps:,} "
                "steps. Give fewer readings or fewer customers."
            )
        parts = batch.in_chunks(work, count, 1, None, count if limits.couples else most)
        for sites, _, kwh in parts:
            load_kwh[sites] += kwh.T
        hours = pricing.minutes / 60
        found = Batteries(members.sort_index(), load_kwh.T / hours / 1e3)
        if only is not None:
            return found
        earned = runs.Earned._make(np.hstack([part for _, part, _ in parts]))
        self._note(undecided_note(policy, earned.undecided_steps))
        readings = self._meters.kwh[pricing.line.priced].count().to_numpy()[members.column]
        annual, kwh = accounts.per_year(readings * hours), members.capacity_kwh.to_numpy()
        purchase = Purchase.of(battery, kwh, policy.params).annual_cost
        return found._replace(
            annual_net_saving=float(np.nansum(earned.gain(battery) * annual - purchase + by_solar)),
            annual_spared_kwh=float(np.nansum((earned.spared_kwh - curtailed_kwh) * annual)),
        )

    def _priced(self, charging: str, owners: Ints | None) -> Pricing:
        members, meters, usual = self._members, self._meters, None
        if owners is not None:
            capacity_kwh = np.where(members.index.isin(owners), members.capacity_kwh, 0)
            usual = usual_day(
                self._sizing, members.row.to_numpy(), members.scale.to_numpy(), capacity_kwh
            )
        return Pricing(
            self._sizing.tariff, meters.kwh.index, meters.interval_minutes, charging, usual
        )
