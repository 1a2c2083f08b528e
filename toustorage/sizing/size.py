"""The main job: readings, a tariff and a battery on offer give each customer's best size."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

from toustorage.control import catalog
from toustorage.control.catalog import Controller
from toustorage.control.rule_based import fitting_controller
from toustorage.errors import InputError, first_few, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import FLAWS, Meters
from toustorage.inputs.solar import Solar
from toustorage.readers.capacities import Capacities, by_customer
from toustorage.readers.fleets import Fleet, FleetSource, Group, fingerprint, names, scan_meters
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, forecasts, new_solar
from toustorage.sizing import checkpoint as checkpoints
from toustorage.sizing.engines import Execution
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group import Job, Offer, size_group
from toustorage.sizing.sizing import Sizing, joined
from toustorage.tariffs.timeline import ByTimes


def size(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    *,
    controller: str | Controller | None = None,
    capacity_kwh: Capacities | None = None,
    connection: Connection | None = None,
    solar: Solar | None = None,
    forecast: ForecastSource = None,
    holdout: bool | None = None,
    foresight: bool = False,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sizing:
    """The battery that pays best for each customer, its policy, and what it earns in a replay.

    meters: from `read_meters` or `scan_meters`, or anything that they take.
    tariff: a `Tariff`, or anything that `read_tariff` takes.
    controller: a `Policy`, or a name: "adaptive", "planner", "peak-shaver", "paper",
        "self-consumption" or a plugin's. Without it, the first of these that can handle the tariff
        and the battery.
    capacity_kwh: evaluate this capacity, whether or not it pays: one for all, a Series or a mapping
        by customer, or a table file with the columns customer and capacity_kwh.
    connection: limits on import and export. The sizing keeps them for every later run.
    solar: size this too. Savings are then of both, and the sizing keeps it for every later run.
    forecast: the solar that is expected, in kWh: a DataFrame by time and customer, one Series per
        kW for all, a table file of either, or a `SyntheticForecast`. Controllers see a day's from
        the day before.
    holdout: add the net saving on weeks that the sizing has not seen, with a 90% interval.
        Under demand charges it holds out months, and is on unless False.
    foresight: add the capacity and the net saving of a battery that knows the future.
    engine, scheduler: what runs the groups of customers, and the address of its cluster.
    device: "cpu", "gpu" or "tpu". All local devices of that kind are used.
    chunk_size: customers per kernel call, if not from the device's memory.
    checkpoint: a folder that keeps finished groups, so that a second call resumes.
    progress: called with the groups done and their number.
    """
    job, meters = job_for(tariff, [battery], controller), scan_meters(meters)
    job = for_fleet(job, meters, capacity_kwh, connection, forecast, solar)
    holdout = bool(job.tariff.demand) if holdout is None else holdout
    job = replace(job, holdout=holdout, foresight=foresight)
    folder = None if checkpoint is None else Path(checkpoint)
    return run_job(job, meters, Execution(engine, scheduler, device, chunk_size, progress), folder)[
        0
    ]


def job_for(
    tariff: TariffSource,
    batteries: Sequence[Battery],
    controller: str | Controller | None,
    usual: str = "adaptive",
) -> Job:
    if not batteries or not all(isinstance(battery, Battery) for battery in batteries):
        raise InputError("Give the battery as toustorage.Battery(cost_per_kwh_day=...).")
    prices, offers = read_tariff(tariff), []
    for battery in batteries:
        own = fitting_controller(prices, battery, usual) if controller in (None, "") else controller
        offers.append(Offer(battery, catalog.resolve(own)))
    return Job(prices, offers)


def for_fleet(
    job: Job,
    fleet: Fleet,
    capacity_kwh: Capacities | None,
    connection: Connection | None,
    forecast: ForecastSource = None,
    solar: Solar | None = None,
) -> Job:
    given_kwh, of_sizes = by_customer(capacity_kwh, names(fleet))
    limits, of_limits = connections.read(connection, names(fleet))
    solar, of_solar = new_solar.read(solar, names(fleet))
    expected = forecasts.read(forecast, fleet, bool(solar))
    notes = of_sizes + of_limits + of_solar + expected.notes
    return replace(
        job, capacity_kwh=given_kwh, connection=limits, forecast=expected, solar=solar, notes=notes
    )


def run_job(
    job: Job, meters: FleetSource, running: Execution, checkpoint: Path | None = None
) -> list[Sizing]:
    """A sizing for each of the job's batteries. A checkpoint serves jobs with one battery."""
    fleet = scan_meters(meters)
    parts = running.groups(fleet)
    done: dict[int, list[Sizing]] = {}
    if checkpoint:
        inputs = f"{checkpoints.described(job, parts[0])} {len(parts)} {fingerprint(fleet)}"
        finished, notes = checkpoints.resume(checkpoint, inputs)
        warn(notes)
        for i, sizing in finished.items():
            policy = job.offers[0].policy._replace(params=sizing.policy.params)
            done[i] = [replace(sizing, policy=policy)]
    pricings = ByTimes(partial(Pricing, job.tariff, of_group=True))
    work, customers = partial(_sized, pricings, running.device, running.chunk_size), names(fleet)
    tasks = [
        partial(work, replace(job, forecast=job.forecast.among(customers[one.positions])), one)
        for one in parts
    ]
    for i, sizings in running.each(tasks, done):
        done[i] = sizings
        if checkpoint:
            checkpoints.keep(checkpoint, i, sizings[0])
    by_battery = zip(*(done[i] for i in range(len(parts))), strict=True)
    return [_finished(joined(sizings), fleet) for sizings in by_battery]


def _sized(
    pricings: ByTimes[Pricing], device: str | None, chunk_size: int | None, job: Job, group: Group
) -> list[Sizing]:
    meters = group.read()
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    return [_noting(one, meters) for one in size_group(job, meters, pricing, device, chunk_size)]


def _noting(sizing: Sizing, meters: Meters) -> Sizing:
    flaws = {key: meters.facts[key] for key in FLAWS if key in meters.facts}
    return replace(sizing, assumptions=meters.assumptions + sizing.assumptions, flaws=flaws)


def _finished(sizing: Sizing, fleet: Fleet) -> Sizing:
    table = sizing.table
    accounts.refuse_if_none(table)
    notes = [*sizing.assumptions, *connections.overload_notes(table)]
    if len(failed := table.index[table.status != accounts.OK]):
        notes.append(f"No answer for {first_few(failed)}: the status column says why.")
    if len(partial_year := table.index[table.missed_seasons != ""]):
        notes.append(
            f"The readings of {first_few(partial_year)} miss a season of the tariff. Their annual "
            "figures stand for the seasons that were seen."
        )
    if sizing.solar and table.columns.isin(["holdout_net_saving", "foresight_net_saving"]).any():
        notes.append("Hold-out and foresight size the battery again, and keep the solar as it is.")
    held = table.get("holdout_net_saving") if not sizing.tariff.demand else None
    if held is not None and len(short := table.index[held.isna() & (table.status == accounts.OK)]):
        notes.append(
            f"The readings of {first_few(short)} are too few to hold any out. That takes four weeks, or "
            "four months under tiers, netting or minimums."
        )
    sizing = replace(sizing, assumptions=tuple(notes))
    warn(sizing.notes)
    # Readings in memory gave their own warnings when they were read.
    return _noting(sizing, fleet) if isinstance(fleet, Meters) else sizing
