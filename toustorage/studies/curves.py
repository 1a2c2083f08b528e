"""The same customers with batteries of several capacities."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.catalog import Controller
from toustorage.errors import number, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import Meters
from toustorage.readers.fleets import FleetSource, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.simulation.fleet import Fleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.choosing import decision
from toustorage.sizing.engines import Running
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group import Job
from toustorage.sizing.size import for_fleet, plan, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.timeline import ByTimes


def saving_curve(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    capacities_kwh: Sequence[float] | None = None,
    *,
    controller: str | Controller | None = None,
    connection: Connection | None = None,
    forecast: ForecastSource = None,
) -> pd.DataFrame:
    """The annual net saving by capacity (rows) and customer (columns), each from a replay.

    Without `capacities_kwh`, 13 capacities from zero to twice the largest best one, or to 10 kWh.
    """
    fleet, job = scan_meters(meters), plan(tariff, [battery], controller)
    job = for_fleet(job, fleet, None, connection, forecast)
    if capacities_kwh is None:
        capacities_kwh = usual_capacities(run_job(job, fleet, Running())[0])
    capacities = np.array(
        list(dict.fromkeys(number("capacities_kwh", one, 0) for one in capacities_kwh))
    )
    parts = Running().over(
        fleet,
        partial(_curve, job, capacities, ByTimes(partial(Pricing, job.tariff, of_group=True))),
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
    limits = connections.as_params(job.connection, meters.kwh.columns)
    laid = job.forecast.on_readings(meters, pricing)
    net_kwh = accounts.usable_kwh(meters, status, pricing.line)
    fleet = Fleet(pricing, net_kwh, limits, laid.kwh(meters))
    status[(status == accounts.OK) & (fleet.history.hours == 0)] = pricing.unpriced
    net = decision.curve(fleet, policy, battery, capacities_kwh)
    customers = meters.kwh.columns.rename("customer")
    curve = pd.DataFrame(net, pd.Index(capacities_kwh, name="capacity_kwh"), customers)
    return curve, pd.Series(status, customers), job.notes + pricing.notes + laid.notes
