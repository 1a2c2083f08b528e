"""The same customers under several tariffs, batteries or controllers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd

from toustorage.control import catalog
from toustorage.control.catalog import Controller
from toustorage.control.policy import Policy
from toustorage.control.rule_based import Unfit
from toustorage.errors import InputError, first_few, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.readers.capacities import Capacities
from toustorage.readers.fleets import Fleet, FleetSource, names, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.sizing.engines import Execution
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group import MOST_PROGRAMS, Job
from toustorage.sizing.peaks import fleet_peaks_kw
from toustorage.sizing.size import for_fleet, job_for, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff


def sweep(
    meters: FleetSource,
    tariffs: TariffSource | Iterable[TariffSource],
    batteries: Battery | Sequence[Battery],
    *,
    controller: str | Controller | None = None,
    controllers: Sequence[str | Controller] | None = None,
    capacity_kwh: Capacities | None = None,
    connection: Connection | None = None,
    forecast: ForecastSource = None,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The sizing table for every tariff and battery, one under the other. Keywords are `size`'s.

    Added columns: `tariff` (its name), `battery` (its position), `cost_per_kwh_day`, `customer`,
    and the customer's `best_tariff_before` and `best_tariff_after`, without and with a battery.

    controllers: compare these too. That adds `controller`, the foresight columns, and three that
        are the whole fleet's: `foresight_share`, its net saving over that of perfect foresight;
        and `fleet_peak_before_kw` and `fleet_peak_kw`, its highest import without and with them.
    """
    tariffs = [tariffs] if isinstance(tariffs, str | PathLike | Tariff | Mapping) else list(tariffs)
    batteries = [batteries] if isinstance(batteries, Battery) else list(batteries)
    policies = None if controllers is None else _policies(controllers, controller)
    jobs = [job_for(tariff, batteries, controller) for tariff in tariffs]
    if not jobs:
        raise InputError("tariffs is empty. Give at least one.")
    if len(currencies := {job.tariff.currency for job in jobs} - {""}) > 1:
        raise InputError(
            f"The tariffs are in {first_few(sorted(currencies))}. Convert them to one currency."
        )
    fleet, running = scan_meters(meters), Execution(engine, scheduler, device, chunk_size, progress)
    tables, notes = [], list[str]()
    for name, job in zip(_told_apart([job.tariff.name for job in jobs]), jobs, strict=True):
        job = for_fleet(job, fleet, capacity_kwh, connection, forecast)
        if policies is None:
            found = [_rows(i, one) for i, one in enumerate(run_job(job, fleet, running))]
        else:
            found = _compared(job, policies, fleet, running, notes)
        notes += [note for one in found for note in one.attrs.pop("notes")]
        tables += [one.assign(tariff=name)[["tariff", *one.columns]] for one in found]
    if not tables:
        raise InputError(notes[-1])
    table = pd.concat(tables, ignore_index=True)
    notes += _add_best_tariffs(table, any(job.tariff.series for job in jobs))
    table.attrs = {"currency": "".join(currencies), "notes": tuple(dict.fromkeys(notes))}
    return table


def _policies(controllers: Sequence[str | Controller], controller: object) -> list[Policy]:
    if controller is not None:
        raise InputError("Give either controller or controllers.")
    given = [controllers] if isinstance(controllers, str | Policy) else list(controllers)
    if not given:
        raise InputError("controllers is empty. Give at least one.")
    policies = list(map(catalog.resolve, given))
    own = _told_apart([policy.name for policy in policies])
    return [policy._replace(name=name) for policy, name in zip(policies, own, strict=True)]


def _told_apart(names: list[str]) -> list[str]:
    return [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _rows(position: int, sizing: Sizing, **keys: object) -> pd.DataFrame:
    cost_per_kwh_day = np.nan if sizing.battery.products else sizing.battery.cost_per_kwh_day
    keys |= {"battery": position, "cost_per_kwh_day": cost_per_kwh_day}
    own = sizing.table.reset_index()
    rows = own.assign(**keys)[[*keys, *own.columns]]
    rows.attrs = {"notes": sizing.notes}
    return rows


def _compared(
    job: Job, policies: list[Policy], fleet: Fleet, running: Execution, notes: list[str]
) -> list[pd.DataFrame]:
    """A controller that cannot handle the tariff or a battery is left out, with a note."""
    found, own_notes = [], []
    job = replace(job, hurried=len(names(fleet)) > MOST_PROGRAMS)
    for position, offer in enumerate(job.offers):
        foresight = pd.DataFrame()
        for policy in policies:
            offers = [offer._replace(policy=policy)]
            wanted = foresight.empty
            try:
                [sizing] = run_job(replace(job, offers=offers, foresight=wanted), fleet, running)
            except Unfit as fault:
                own_notes.append(f"Left out under {job.tariff.name!r}: {fault}")
                continue
            rows = _rows(position, sizing, controller=policy.name)
            foresight = rows.filter(like="foresight_") if wanted else foresight
            rows[foresight.columns] = foresight
            best = rows.get("foresight_net_saving", pd.Series()).sum()
            rows["foresight_share"] = rows.annual_net_saving.sum() / best if best > 0 else np.nan
            peaks_kw = fleet_peaks_kw(sizing, fleet, job.forecast, running)
            rows["fleet_peak_before_kw"], rows["fleet_peak_kw"] = peaks_kw
            found.append(rows)
    warn(own_notes)
    notes += own_notes
    return found


def _add_best_tariffs(table: pd.DataFrame, by_series: bool) -> list[str]:
    """Among the rows of one customer, battery and controller. Returns notes."""
    keys = [table[name] for name in ("battery", "controller") if name in table]
    grouped = partial(pd.Series.groupby, by=[*keys, table.customer.astype(str)], sort=False)
    days = grouped(table.days_observed)
    unlike = by_series & (days.transform("min") < 0.98 * days.transform("max"))
    costs = {
        "best_tariff_before": table.annual_bill_before,
        "best_tariff_after": table.annual_bill_after + table.annual_storage_cost,
    }
    for column, cost in costs.items():
        cost = cost.mask(unlike).fillna(np.inf)
        best = grouped(cost).transform("idxmin").to_numpy()
        table[column] = np.where(np.isinf(cost[best]), "", table.tariff[best])
    note = "The tariffs price different days of some readings, so those have no best tariff."
    warn(notes := [note] * bool(unlike.any()))
    return notes
