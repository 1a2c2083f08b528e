"""Sizing the customers that are in memory, a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.control.rules import Controller, Policy, from_rule
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, select
from toustorage.kernels import batch
from toustorage.sizing import accounts, capacity, holdout
from toustorage.sizing.habits import habits_of
from toustorage.sizing.simulator import BYTES_PER_STEP, Simulator
from toustorage.sizing.sizing import Sizing, joined
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline


@dataclass(frozen=True)
class Job:
    """All that decides a sizing, but for the readings. Its batteries share what work they can."""

    tariff: Tariff
    batteries: Sequence[Battery]
    controller_name: str
    controller: Controller = field(repr=False)
    capacity_kwh: float | None = None
    holdout: bool = False


def fit(
    job: Job,
    meters: Meters,
    line: Timeline,
    device: str | None = None,
    chunk_size: int | None = None,
) -> list[Sizing]:
    """A sizing for each of the job's batteries. `line` is the tariff on the readings' times."""
    steps, customers = meters.kwh.shape
    chunks = batch.in_chunks(
        lambda chunk: _fit_chunk(job, select(meters, chunk), line),
        customers,
        steps * BYTES_PER_STEP,
        device,
        chunk_size,
    )
    return [joined(parts) for parts in zip(*chunks, strict=True)]


def calendar_notes(tariff: Tariff, meters: Meters, line: Timeline) -> tuple[str, ...]:
    notes = []
    if tariff.left_out:
        notes.append(f"Left out of the tariff, and so of every bill: {', '.join(tariff.left_out)}.")
    if not line.whole.all():
        notes.append(
            "Prices change in the middle of some readings. Those are billed at the mean price, "
            "and the battery does not charge from the grid in them."
        )
    if str(meters.kwh.index.tz) == "UTC" and tariff.timezone is None:
        notes.append(
            "The readings are in UTC and the tariff names no zone, so its hours are taken as UTC. "
            "If they are local hours, give the tariff or the readings a timezone."
        )
    return tuple(notes)


def _fit_chunk(job: Job, meters: Meters, line: Timeline) -> list[Sizing]:
    status = accounts.statuses(meters, job.tariff)
    simulator = Simulator(accounts.usable_kwh(meters, status), line, meters.interval_minutes)
    habits = habits_of(simulator)
    bill = accounts.energy_bill(line, simulator.import_kwh, simulator.export_kwh)
    missed = holdout.missed_seasons(simulator, schedule(job.tariff))
    notes = calendar_notes(job.tariff, meters, line)
    sizings = []
    for battery, (capacity_kwh, policy, choice) in zip(
        job.batteries, _decide(job, job.batteries, simulator), strict=True
    ):
        earned = simulator.totals(battery, policy, capacity_kwh)
        totals = accounts.Totals(simulator.hours, bill, *earned)
        table = accounts.accounts(totals, job.tariff, battery, capacity_kwh)
        table["break_even_cost_per_kwh_day"] = choice.break_even
        if job.holdout:
            decide = partial(_decide_one, job, battery)
            table = table.assign(**holdout.holdout(simulator, meters.kwh.index, battery, decide))
        table = accounts.with_status(table, status)
        ok = status == accounts.OK
        table["reason"] = np.where(ok & (capacity_kwh == 0), _reasons(job, simulator, choice), "")
        table["missed_seasons"] = np.where(ok, missed, "")
        table.index = pd.Index(meters.kwh.columns, name="customer")
        sizings.append(
            Sizing(table, job.tariff, battery, job.controller_name, policy, habits, notes)
        )
    return sizings


def _decide(
    job: Job, batteries: Sequence[Battery], simulator: Simulator
) -> list[tuple[Floats, Policy, capacity.Choice]]:
    # Reservations do not depend on the capacity or its cost (Theorem 3.4), so batteries share them.
    rules = {}
    decisions = []
    for battery in batteries:
        problem = simulator.problem(schedule(job.tariff), battery)
        physics = battery.round_trip, battery.wear_cost_per_kwh
        if physics not in rules:
            rules[physics] = job.controller(problem)
        rule = rules[physics]
        choice, policy = capacity.choose(
            simulator, problem, from_rule(rule, problem), battery, job.capacity_kwh, rule.tune
        )
        pays = choice.net_saving > battery.fixed_cost_per_day * simulator.hours / 24
        bought = pays | (job.capacity_kwh is not None)
        decisions.append((np.where(bought, choice.capacity_kwh, 0), policy, choice))
    return decisions


def _decide_one(job: Job, battery: Battery, simulator: Simulator) -> tuple[Floats, Policy]:
    return _decide(job, [battery], simulator)[0][:2]


def _reasons(job: Job, simulator: Simulator, choice: capacity.Choice) -> Texts:
    """Why each customer would have no battery."""
    periods = schedule(job.tariff)
    dear = (periods.price > periods.cheapest_price)[simulator.line.period[simulator.starts]]
    gainless = ~choice.any_gain
    reasons: dict[str, Any] = {
        "a capacity of zero was given": job.capacity_kwh == 0,
        "the fixed cost is more than any battery saves": choice.net_saving > 0,
        "there is no demand to serve": ~simulator.stretch_import_kwh.any(axis=0),
        "the price is flat: there is no spread to earn": gainless & ~dear.any(),
        "there is no demand outside the cheapest hours": gainless
        & ~simulator.stretch_import_kwh[dear].any(axis=0),
        "the price spread does not cover the battery's losses and wear": gainless,
    }
    otherwise = "the storage cost is above the break-even cost"
    return np.select(list(reasons.values()), list(map(np.array, reasons)), otherwise)
