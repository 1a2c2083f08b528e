"""The same customers under several tariffs, batteries or capacities."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.catalog import Controller
from toustorage.errors import InputError, number, some, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters
from toustorage.readers.fleets import FleetSource, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.simulation.fleet import Fleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.choosing import decision
from toustorage.sizing.engines import Running
from toustorage.sizing.group import Job
from toustorage.sizing.size import plan, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import ByTimes


def sweep(
    meters: FleetSource,
    tariffs: TariffSource | Iterable[TariffSource],
    batteries: Battery | Sequence[Battery],
    *,
    controller: str | Controller | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The sizing table for every tariff and battery, one under the other. Keywords are `size`'s.

    Added columns: `tariff` (its name), `battery` (its position), `cost_per_kwh_day`, `customer`,
    and the customer's `best_tariff_before` and `best_tariff_after`, without and with a battery.
    """
    tariffs = [tariffs] if isinstance(tariffs, str | PathLike | Tariff | Mapping) else list(tariffs)
    batteries = [batteries] if isinstance(batteries, Battery) else list(batteries)
    jobs = [plan(tariff, batteries, controller) for tariff in tariffs]
    if not jobs:
        raise InputError("tariffs is empty. Give at least one.")
    if len(currencies := {job.tariff.currency for job in jobs} - {""}) > 1:
        raise InputError(
            f"The tariffs are in {some(sorted(currencies))}. Convert them to one currency."
        )
    names = [job.tariff.name for job in jobs]
    names = [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
    fleet, tables, notes = scan_meters(meters), [], list[str]()
    for name, job in zip(names, jobs, strict=True):
        sizings = run_job(job, fleet, Running(engine, scheduler, device, chunk_size, progress))
        for position, sizing in enumerate(sizings):
            keys = {
                "tariff": name,
                "battery": position,
                "cost_per_kwh_day": sizing.battery.cost_per_kwh_day,
            }
            own = sizing.table.reset_index()
            tables.append(own.assign(**keys)[[*keys, *own.columns]])
            notes += sizing.notes
    table = pd.concat(tables, ignore_index=True)
    costs = {
        "best_tariff_before": table.annual_bill_before,
        "best_tariff_after": table.annual_bill_after + table.annual_storage_cost,
    }
    days = table.days_observed.to_numpy().reshape(len(jobs), -1)
    if (unlike := np.ptp(days, axis=0) > 0.02 * days.max(axis=0)).any() and any(
        job.tariff.series for job in jobs
    ):
        notes.append(
            "The tariffs price different days of some readings, so those have no best tariff."
        )
        warn(notes[-1:])
        costs = {name: cost.mask(np.tile(unlike, len(jobs))) for name, cost in costs.items()}
    for column, cost in costs.items():
        by_tariff = cost.fillna(np.inf).to_numpy().reshape(len(jobs), -1)
        best = np.where(
            np.isinf(by_tariff).all(axis=0), "", np.array(names)[by_tariff.argmin(axis=0)]
        )
        table[column] = np.tile(best, len(jobs))
    table.attrs = {"currency": "".join(currencies), "notes": tuple(dict.fromkeys(notes))}
    return table


def saving_curve(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    capacities_kwh: Sequence[float] | None = None,
    *,
    controller: str | Controller | None = None,
) -> pd.DataFrame:
    """The annual net saving by capacity (rows) and customer (columns), each from a replay.

    Without `capacities_kwh`, 13 capacities from zero to twice the largest best one, or to 10 kWh.
    """
    fleet, job = scan_meters(meters), plan(tariff, [battery], controller)
    if capacities_kwh is None:
        capacities_kwh = usual_capacities(run_job(job, fleet, Running())[0])
    capacities = np.array(
        list(dict.fromkeys(number("capacities_kwh", one, 0) for one in capacities_kwh))
    )
    parts = Running().over(
        fleet, partial(_curve, job, capacities, ByTimes(partial(Pricing, job.tariff)))
    )
    accounts.refuse_if_none(pd.concat([statuses for _, statuses, _ in parts]).to_frame("status"))
    warn(dict.fromkeys(note for *_, notes in parts for note in notes))
    return pd.concat([curve for curve, *_ in parts], axis=1)


def usual_capacities(sizing: Sizing) -> list[float]:
    return [*np.linspace(0, 2 * sizing.table.capacity_kwh.max() or 10, 13)]


def _curve(
    job: Job, capacities_kwh: Floats, pricings: ByTimes[Pricing], meters: Meters
) -> tuple[pd.DataFrame, pd.Series, tuple[str, ...]]:
    """A group's curve, its statuses and its notes."""
    pricing, [(battery, policy)] = (
        pricings.on(meters.kwh.index, meters.interval_minutes),
        job.offers,
    )
    status = accounts.statuses(meters, job.tariff)
    fleet = Fleet(pricing, accounts.usable_kwh(meters, status, pricing.line))
    net = decision.curve(fleet, policy, battery, capacities_kwh)
    customers = meters.kwh.columns.rename("customer")
    curve = pd.DataFrame(net, pd.Index(capacities_kwh, name="capacity_kwh"), customers)
    return curve, pd.Series(status, customers), pricing.notes
