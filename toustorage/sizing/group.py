"""Sizing the customers that are in memory, a chunk at a time."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats
from toustorage.control.policy import Policy
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, NO_LIMIT_KW
from toustorage.inputs.meters import Meters, select
from toustorage.inputs.solar import Solar
from toustorage.kernels import batch
from toustorage.simulation.bill.usage import Reach
from toustorage.simulation.fleet import BYTES_PER_STEP, Fleet
from toustorage.simulation.guards import undecided_note, unfitted_note
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, plants
from toustorage.sizing.cautions import cautions
from toustorage.sizing.choosing import decision, foresight, holdout, solar
from toustorage.sizing.choosing.reasons import reasons
from toustorage.sizing.forecasts import Forecast, Laid, unused_notes
from toustorage.sizing.habits import habits_of
from toustorage.sizing.sizing import Sizing, joined
from toustorage.tariffs.tariff import Tariff

MOST_PROGRAMS = 50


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
    connection: connections.Limits = field(default_factory=dict)
    forecast: Forecast = field(default_factory=Forecast)
    solar: Solar | None = None
    holdout: bool = False
    foresight: bool = False
    hurried: bool = False  # if so, foresight is left out where it is slow
    notes: tuple[str, ...] = ()


def fit(
    job: Job,
    meters: Meters,
    pricing: Pricing,
    device: str | None = None,
    chunk_size: int | None = None,
) -> list[Sizing]:
    """A sizing for each of the job's offers. `pricing` is the tariff on the readings' times."""
    (steps, customers), notes = meters.kwh.shape, job.notes + pricing.notes
    caps_kw = connections.as_params(job.connection, meters.kwh.columns).get(EXPORT_KW, NO_LIMIT_KW)
    bounded = job.capacity_kwh is not None or np.all(caps_kw < NO_LIMIT_KW)
    for battery in (
        () if bounded or not pricing.line.priced.any() else {offer.battery for offer in job.offers}
    ):
        foresight.refuse_endless(pricing, battery)
    tied = pricing.reach() > Reach.ALONE
    if job.hurried and any(foresight.is_slow(pricing, one.battery, tied) for one in job.offers):
        job = replace(job, foresight=False)
        notes += (
            f"There is no share of foresight under {job.tariff.name!r}, as that would take seconds "
            f"for each customer. Compare at most {MOST_PROGRAMS} customers to have it.",
        )
    laid = job.forecast.on_readings(meters, pricing)
    per_kw, more = plants.per_kw(job.solar, pricing)
    job = replace(job, notes=(*notes, *laid.notes, *more))

    def work(chunk: slice) -> list[Sizing]:
        own = _Chunk(job, select(meters, chunk), pricing, laid)
        return [own.with_solar(job.solar, per_kw)] if job.solar else own.sized()

    chunks = batch.in_chunks(work, customers, steps * BYTES_PER_STEP, device, chunk_size)
    return [joined(parts) for parts in zip(*chunks, strict=True)]


class _Chunk:
    def __init__(self, job: Job, meters: Meters, pricing: Pricing, forecast: Laid) -> None:
        self.job, self.meters, self.pricing, self.forecast = job, meters, pricing, forecast
        self.status, self.given_kwh = accounts.statuses(meters, job.tariff), None
        self.limits = connections.as_params(job.connection, meters.kwh.columns)
        if job.capacity_kwh is not None:
            kwh = connections.each(job.capacity_kwh, meters.kwh.columns, np.nan)
            self.status[np.isnan(kwh)], self.given_kwh = "no capacity was given", np.nan_to_num(kwh)

    def with_solar(self, offer: Solar, per_kw: Floats) -> Sizing:
        [(battery, _)], names = self.job.offers, self.meters.kwh.columns
        net_kwh = accounts.usable_kwh(self.meters, self.status, self.pricing.line)
        roofs = plants.Roofs(offer, battery, self.pricing, per_kw, net_kwh, self.limits)
        most_kw = connections.each(np.inf if offer.max_kw is None else offer.max_kw, names, np.inf)
        search = solar.Search(roofs, battery, most_kw, self.given_kwh, self.limits)
        self.status[search.endless] = solar.ENDLESS

        def sized(kw: Floats, wanted: Bools, whole: bool) -> tuple[Sizing, accounts.Plant]:
            part, plant = copy.copy(self), roofs.plant(kw)
            part.meters = plants.with_solar(self.meters, per_kw, kw)
            part.status = np.where(wanted, self.status, "not tried")
            if not whole:
                part.job = replace(self.job, holdout=False, foresight=False)
            return part.sized(plant)[0], plant

        found = search.best(sized, self.job.holdout or self.job.foresight)
        kw, kwh = found.table[["solar_kw", "capacity_kwh"]].fillna(0).to_numpy().T
        meters = plants.with_solar(self.meters, per_kw, kw * self.forecast.exists)
        notes = unused_notes(self.forecast, meters, found.policy, kwh)
        return replace(found, assumptions=(*found.assumptions, *notes))

    def sized(self, plant: accounts.Plant | None = None) -> list[Sizing]:
        job, meters, pricing, given_kwh = self.job, self.meters, self.pricing, self.given_kwh
        net_kwh = accounts.usable_kwh(meters, self.status, pricing.line)
        fleet = Fleet(pricing, net_kwh, self.limits, self.forecast.kwh(meters))
        history, books, status = fleet.history, accounts.Accounts(fleet), self.status
        status = np.where((status == accounts.OK) & (history.hours == 0), pricing.unpriced, status)
        habits, ok = habits_of(history), status == accounts.OK
        best_known, sizings = cache(partial(foresight.optimum, fleet, given_kwh)), []
        missed, by_solar = holdout.missed_seasons(history), plant.net_saving if plant else 0
        for battery, policy in job.offers:
            decide = partial(decision.decide, policy=policy, battery=battery, given_kwh=given_kwh)
            found = decide(fleet)
            table = books.table(
                found.policy, battery, found.capacity_kwh, found.earned, plant=plant
            )
            table["break_even_cost_per_kwh_day"] = found.choice.break_even
            if job.foresight:
                kwh, net = best_known(battery)
                net = net * accounts.per_year(history.hours) + by_solar
                # What the controller did, foresight could do too.
                better = table.annual_net_saving > net
                table["foresight_capacity_kwh"] = np.where(better, found.capacity_kwh, kwh)
                table["foresight_net_saving"] = np.where(better, table.annual_net_saving, net)
            if job.holdout:
                held = holdout.holdout(fleet, battery, decide)
                table = table.assign(**{name: one + by_solar for name, one in held.items()})
            table = accounts.with_status(table, status)
            why = reasons(books, battery, policy.name, found.choice, given_kwh)
            table["reason"] = np.where(ok & (found.capacity_kwh == 0), why, "")
            table["missed_seasons"] = np.where(ok, missed, "")
            table["caution"] = np.where(ok, cautions(meters, books), "")
            table.index = pd.Index(meters.kwh.columns, name="customer")
            notes = [
                *job.notes,
                *books.notes,
                *undecided_note(policy, found.earned.undecided_steps),
            ]
            notes += [*unfitted_note(found.policy, ok), *connections.uncapped_notes(fleet, battery)]
            if not plant:
                notes += unused_notes(self.forecast, meters, found.policy, found.capacity_kwh)
            own = Sizing(
                table, job.tariff, battery, policy.name, found.policy, habits, tuple(notes)
            )
            sizings.append(replace(own, solar=job.solar, forecast=job.forecast.label))
        return sizings
