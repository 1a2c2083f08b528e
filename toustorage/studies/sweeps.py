"""The same customers under several tariffs, batteries or capacities."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from toustorage.errors import InputError, number, some, warn
from toustorage.inputs.battery import Battery
from toustorage.readers.fleets import ParquetFleet, scan_meters
from toustorage.readers.meter_files import MeterSource
from toustorage.readers.tariff_files import TariffSource
from toustorage.sizing.size import plan, run_job
from toustorage.tariffs.tariff import Tariff


def sweep(
    meters: MeterSource | ParquetFleet,
    tariffs: TariffSource | Iterable[TariffSource],
    batteries: Battery | Sequence[Battery],
    *,
    controller: str | None = None,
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
        sizings = run_job(job, fleet, engine, scheduler, device, chunk_size, progress=progress)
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
    meters: MeterSource | ParquetFleet,
    tariff: TariffSource,
    battery: Battery,
    capacities_kwh: Sequence[float] | None = None,
    *,
    controller: str | None = None,
) -> pd.DataFrame:
    """The annual net saving by capacity (rows) and customer (columns), each from a replay.

    Without `capacities_kwh`, 13 capacities from zero to twice the largest best one, or to 10 kWh.
    """
    meters, job = scan_meters(meters), plan(tariff, [battery], controller)
    capacities: Any = capacities_kwh
    if capacities is None:
        best_kwh = run_job(job, meters)[0].table.capacity_kwh.max()
        capacities = np.linspace(0, 2 * best_kwh or 10, 13)
    curve = {}
    for kwh in [number("capacities_kwh", kwh, 0) for kwh in capacities]:
        curve[kwh] = run_job(replace(job, capacity_kwh=kwh), meters)[0].table.annual_net_saving
    return pd.DataFrame(curve).T.rename_axis("capacity_kwh")
