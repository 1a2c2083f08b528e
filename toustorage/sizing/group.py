"""Sizing the customers that are in memory, a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.control.policy import Policy
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, NO_LIMIT_KW
from toustorage.inputs.meters import Meters, select
from toustorage.kernels import batch
from toustorage.simulation.bill.usage import Reach
from toustorage.simulation.fleet import BYTES_PER_STEP, Fleet
from toustorage.simulation.guards import undecided_note, unfitted_note
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.cautions import cautions
from toustorage.sizing.choosing import decision, foresight, holdout
from toustorage.sizing.choosing.reasons import reasons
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
    for battery in () if bounded else {offer.battery for offer in job.offers}:
        foresight.refuse_endless(pricing, battery)
    tied = pricing.reach() > Reach.ALONE
    if job.hurried and any(foresight.is_slow(pricing, one.battery, tied) for one in job.offers):
        job = replace(job, foresight=False)
        notes += (
            f"There is no share of foresight under {job.tariff.name!r}, as that would take seconds "
            f"for each customer. Compare at most {MOST_PROGRAMS} customers to have it.",
        )
    chunks = batch.in_chunks(
        lambda chunk: _fit_chunk(job, select(meters, chunk), pricing, notes),
        customers,
        steps * BYTES_PER_STEP,
        device,
        chunk_size,
    )
    return [joined(parts) for parts in zip(*chunks, strict=True)]


def _fit_chunk(job: Job, meters: Meters, pricing: Pricing, notes: tuple[str, ...]) -> list[Sizing]:
    status, names, given_kwh = accounts.statuses(meters, job.tariff), meters.kwh.columns, None
    if job.capacity_kwh is not None:
        given_kwh = connections.each(job.capacity_kwh, names, np.nan)
        status[np.isnan(given_kwh)], given_kwh = "no capacity was given", np.nan_to_num(given_kwh)
    limits = connections.as_params(job.connection, names)
    fleet = Fleet(pricing, accounts.usable_kwh(meters, status, pricing.line), limits)
    history, books = fleet.history, accounts.Accounts(fleet)
    status = np.where((status == accounts.OK) & (history.hours == 0), accounts.UNPRICED, status)
    habits, ok, missed = habits_of(history), status == accounts.OK, holdout.missed_seasons(history)
    best_known, sizings = cache(partial(foresight.optimum, fleet, given_kwh)), []
    for battery, policy in job.offers:
        decide = partial(decision.decide, policy=policy, battery=battery, given_kwh=given_kwh)
        found = decide(fleet)
        table = books.table(found.policy, battery, found.capacity_kwh, found.earned)
        table["break_even_cost_per_kwh_day"] = found.choice.break_even
        if job.foresight:
            kwh, net = best_known(battery)
            net = net * accounts.per_year(history.hours)
            # What the controller did, foresight could do too.
            better = table.annual_net_saving > net
            table["foresight_capacity_kwh"] = np.where(better, found.capacity_kwh, kwh)
            table["foresight_net_saving"] = np.where(better, table.annual_net_saving, net)
        if job.holdout:
            table = table.assign(**holdout.holdout(fleet, battery, decide))
        table = accounts.with_status(table, status)
        why = reasons(books, battery, policy.name, found.choice, given_kwh)
        table["reason"] = np.where(ok & (found.capacity_kwh == 0), why, "")
        table["missed_seasons"] = np.where(ok, missed, "")
        table["caution"] = np.where(ok, cautions(meters, books), "")
        table.index = pd.Index(meters.kwh.columns, name="customer")
        own = *notes, *books.notes, *undecided_note(policy, found.earned.undecided_steps)
        own += *unfitted_note(found.policy, ok), *connections.uncapped_notes(fleet, battery)
        sizings.append(Sizing(table, job.tariff, battery, policy.name, found.policy, habits, own))
    return sizings
