"""Sizing one group of customers whose readings are in memory, a chunk at a time.

For each chunk, `_ChunkSizer` puts the readings on a device, runs the search for each offer, and
makes a `Sizing` of the choice. `size.py` joins the groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Texts
from toustorage.control.policy import Policy
from toustorage.errors import first_few
from toustorage.inputs.battery import Battery, no_such_product
from toustorage.inputs.connection import EXPORT_KW, NO_LIMIT_KW
from toustorage.inputs.meters import Meters, select
from toustorage.inputs.solar import Solar
from toustorage.kernels import batch
from toustorage.simulation.bill.usage import Coupling
from toustorage.simulation.fleet import BYTES_PER_STEP, DeviceFleet
from toustorage.simulation.guards import undecided_note, unfitted_note
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, new_solar
from toustorage.sizing.cautions import cautions
from toustorage.sizing.forecasts import Forecast, StepForecast, unused_notes
from toustorage.sizing.foresight import optimum as foresight
from toustorage.sizing.load_profiles import load_profiles
from toustorage.sizing.search import holdout, solar
from toustorage.sizing.search.market import Market
from toustorage.sizing.search.reasons import reasons
from toustorage.sizing.search.search import Choice, Search
from toustorage.sizing.search.space import Scenario
from toustorage.sizing.sizing import Sizing, joined
from toustorage.tariffs.tariff import Tariff

MOST_PROGRAMS = 50  # customers for whom a sweep solves linear programs, at seconds for each
_ROUNDING = 1e-4  # of a battery's gain, by which it may pass foresight's without a note


class Offer(NamedTuple):
    """A battery, and the controller that runs it."""

    battery: Battery
    policy: Policy


@dataclass(frozen=True)
class Job:
    """All that decides a sizing, but for the readings. Its offers share what work they can."""

    tariff: Tariff
    offers: Sequence[Offer]
    capacity_kwh: float | pd.Series | None = None
    connection: connections.ConnectionLimits = field(default_factory=dict)
    forecast: Forecast = field(default_factory=Forecast)
    solar: Solar | None = None
    holdout: bool = False
    foresight: bool = False
    hurried: bool = False  # if so, foresight is left out where it takes linear programs
    notes: tuple[str, ...] = ()


def size_group(
    job: Job,
    meters: Meters,
    pricing: Pricing,
    device: str | None = None,
    chunk_size: int | None = None,
) -> list[Sizing]:
    """A sizing for each of the job's offers. `pricing` is the tariff on the readings' times."""
    _refuse_endless_batteries(job, meters, pricing)
    notes = job.notes + pricing.notes
    if job.hurried and _needs_programs(job, pricing):
        job = replace(job, foresight=False)
        notes += (
            f"There is no share of foresight under {job.tariff.name!r}, as that would take seconds "
            f"for each customer. Compare at most {MOST_PROGRAMS} customers to have it.",
        )
    forecast = job.forecast.on_readings(meters, pricing)
    per_kw, solar_notes = new_solar.per_kw(job.solar, pricing)
    job = replace(job, notes=(*notes, *forecast.notes, *solar_notes))

    def size_chunk(chunk: slice) -> list[Sizing]:
        sizer = _ChunkSizer(job, select(meters, chunk), pricing, forecast)
        return [sizer.with_solar(job.solar, per_kw)] if job.solar else sizer.without_solar()

    steps, customers = meters.kwh.shape
    by_chunk = batch.in_chunks(size_chunk, customers, steps * BYTES_PER_STEP, device, chunk_size)
    return [joined(of_offer) for of_offer in zip(*by_chunk, strict=True)]


def _refuse_endless_batteries(job: Job, meters: Meters, pricing: Pricing) -> None:
    limits = connections.as_params(job.connection, meters.kwh.columns)
    all_exports_limited = np.all(limits.get(EXPORT_KW, NO_LIMIT_KW) < NO_LIMIT_KW)
    if job.capacity_kwh is None and not all_exports_limited and pricing.timeline.priced.any():
        for battery in {offer.battery for offer in job.offers}:
            foresight.refuse_endless(pricing, battery)


def _needs_programs(job: Job, pricing: Pricing) -> bool:
    is_non_separable = pricing.coupling() > Coupling.NONE
    return is_non_separable or any(
        foresight.is_slow(pricing, offer.battery) for offer in job.offers
    )


class _ChunkSizer:
    def __init__(self, job: Job, meters: Meters, pricing: Pricing, forecast: StepForecast) -> None:
        self.job, self.meters, self.pricing, self.forecast = job, meters, pricing, forecast
        self.status, self.given_kwh = accounts.statuses(meters, job.tariff), None
        self.limits = connections.as_params(job.connection, meters.kwh.columns)
        if job.capacity_kwh is not None:
            capacity_kwh = connections.for_each(job.capacity_kwh, meters.kwh.columns, np.nan)
            self.status[np.isnan(capacity_kwh)] = "no capacity was given"
            self.given_kwh = np.nan_to_num(capacity_kwh)

    def without_solar(self) -> list[Sizing]:
        """A sizing for each offer. The hold-out folds are searched together with the whole."""
        fleet = self._fleet(self.meters)
        accounts_before, sizings = accounts.Accounts(fleet), []
        folds = holdout.folds(fleet) if self.job.holdout else {}
        for offer in self.job.offers:
            search = self._search(offer)
            whole, *of_folds = search.explore([Scenario(fleet, self._everyone), *folds.values()])
            held_out = dict(zip(folds, (search.choose([fold]) for fold in of_folds), strict=True))
            choice = search.choose([whole])
            sizings.append(self._sizing(search, choice, held_out, self.meters, accounts_before))
        return sizings

    def with_solar(self, offer: Solar, per_kw: Floats) -> Sizing:
        """The sizing of the one offer. The hold-out folds keep the solar that was chosen."""
        search, names = self._search(*self.job.offers), self.meters.kwh.columns
        net_kwh = accounts.usable_kwh(self.meters, self.status, self.pricing.timeline)
        roofs = new_solar.Roofs(
            offer, search.market.battery, self.pricing, per_kw, net_kwh, self.limits
        )
        max_kw = connections.for_each(
            np.inf if offer.max_kw is None else offer.max_kw, names, np.inf
        )
        sizes = solar.SolarSizes(roofs, max_kw)
        self.status[sizes.endless] = solar.ENDLESS
        chosen = solar.choose(
            search, sizes, lambda kw: self._fleet(new_solar.with_solar(self.meters, per_kw, kw))
        )
        meters = new_solar.with_solar(self.meters, per_kw, chosen.plant.kw)
        fleet = self._fleet(meters)
        folds = holdout.folds(fleet) if self.job.holdout else {}
        of_folds = search.explore([*folds.values()]) if folds else []
        held_out = dict(zip(folds, (search.choose([fold]) for fold in of_folds), strict=True))
        sizing = self._sizing(
            search, chosen.choice, held_out, meters, accounts.Accounts(fleet), roofs, chosen.plant
        )
        table, alone = sizing.table, chosen.battery_alone.best
        alone_gain = alone.earned.gain(search.market.battery) * accounts.per_year(roofs.hours)
        each_alone = {
            "solar_alone_kw": chosen.solar_alone.kw,
            "solar_alone_net_saving": chosen.solar_alone.net_saving,
            "battery_alone_kwh": alone.capacity_kwh,
            "battery_alone_net_saving": alone_gain - alone.annual_cost,
        }
        for name, values in each_alone.items():
            where_ok = np.where(table.status == accounts.OK, values, np.nan)
            table.insert(table.columns.get_loc("days_observed"), name, where_ok)
        return sizing

    @property
    def _everyone(self) -> Bools:
        return np.ones(len(self.status), bool)

    def _fleet(self, meters: Meters) -> DeviceFleet:
        net_kwh = accounts.usable_kwh(meters, self.status, self.pricing.timeline)
        return DeviceFleet(self.pricing, net_kwh, self.limits, self.forecast.kwh(meters))

    def _search(self, offer: Offer) -> Search:
        given_kwh = None if self.given_kwh is None else self.given_kwh[None]
        return Search(offer.policy, Market.of(offer.battery, len(self.status), given_kwh))

    def _sizing(
        self,
        search: Search,
        choice: Choice,
        held_out: dict[int, Choice],
        meters: Meters,
        books: accounts.Accounts,
        roofs: new_solar.Roofs | None = None,
        plant: accounts.Plant | None = None,
    ) -> Sizing:
        """The sizing for a choice. `meters` and `books` are of the readings with any `plant`."""
        job, fleet, market, policy = self.job, books.fleet, search.market, choice.policy
        battery, history, capacity_kwh = market.battery, fleet.history, choice.best.capacity_kwh
        status = self._final_status(fleet, market)
        ok = status == accounts.OK
        of_solar = plant.net_saving if plant else 0
        table = books.table(policy, battery, capacity_kwh, choice.best.earned, plant=plant)
        table = table.set_axis(pd.Index(meters.kwh.columns, name="customer"))
        table["break_even_cost_per_kwh_day"] = choice.break_even
        notes = [*job.notes, *books.notes, *undecided_note(policy, choice.undecided_steps)]
        if job.foresight:
            notes += _add_foresight(table, foresight.optimum(fleet, market), of_solar)
        if job.holdout:
            solar_saving = roofs.saving_by_subperiod(plant.kw) if roofs and plant else 0
            solar_cost = plant.annual_cost if plant else 0
            for name, values in holdout.columns(fleet, battery, held_out, solar_saving).items():
                table[name] = values - solar_cost
        table = accounts.with_status(table, status)
        why = reasons(books, battery, policy.name, choice, self.given_kwh)
        table["reason"] = np.where(ok & (capacity_kwh == 0), why, "")
        table["missed_seasons"] = np.where(ok, holdout.missed_seasons(history), "")
        table["caution"] = np.where(ok, cautions(meters, books), "")
        notes += [*unfitted_note(policy, ok), *connections.uncapped_notes(fleet, battery)]
        notes += connections.negative_price_notes(
            fleet, table.annual_net_saving.to_numpy(), roofs.per_kw if roofs else None
        )
        notes += unused_notes(self.forecast, meters, policy, capacity_kwh)
        return Sizing(
            table,
            job.tariff,
            battery,
            policy.name,
            policy,
            load_profiles(history),
            assumptions=tuple(notes),
            solar=job.solar,
            forecast=job.forecast.label,
        )

    def _final_status(self, fleet: DeviceFleet, market: Market) -> Texts:
        status = self.status.copy()
        status[(status == accounts.OK) & (fleet.history.hours == 0)] = self.pricing.unpriced
        if self.given_kwh is not None:
            is_unsold = np.isnan(market.offers_kwh).all(axis=0) & (self.given_kwh > 0)
            for customer in np.flatnonzero(is_unsold & (status == accounts.OK)):
                status[customer] = no_such_product(market.battery, self.given_kwh[customer])
        return status


def _add_foresight(
    table: pd.DataFrame, optimum: foresight.Optimum, of_solar: Floats | float
) -> list[str]:
    """Add foresight's columns to the table, and return a note on any that had to be raised.

    What the controller did, foresight could do too, so its figures are never the lower ones.
    """
    net, earned = optimum.annual_net_saving + of_solar, table.annual_net_saving
    table["foresight_capacity_kwh"] = np.where(
        earned > net, table.capacity_kwh, optimum.capacity_kwh
    )
    table["foresight_net_saving"] = np.fmax(earned, net)
    gain = earned - of_solar + table.annual_storage_cost
    if not len(raised := table.index[earned - net > _ROUNDING * gain.abs() + 0.005]):
        return []
    return [
        f"For {first_few(raised)}, the controller earned more than the best schedule that was "
        "found with foresight. Their foresight columns were raised to the controller's own "
        "figures, and the true optimum may be higher."
    ]
