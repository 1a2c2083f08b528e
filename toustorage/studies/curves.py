"""The same customers with batteries of several capacities."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.catalog import Controller
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import InputError, number, warn
from toustorage.inputs.battery import Battery, no_such_product
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import Meters
from toustorage.readers.fleets import FleetSource, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.engines import Execution
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast, ForecastSource
from toustorage.sizing.group import Job
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.search.candidates import best_rows
from toustorage.sizing.search.market import Market
from toustorage.sizing.search.search import Search
from toustorage.sizing.search.space import Scenario
from toustorage.sizing.size import for_fleet, job_for, run_job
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
    With products, the capacities are theirs, and each row is the best product of that capacity.
    """
    fleet, job = scan_meters(meters), job_for(tariff, [battery], controller)
    job = for_fleet(job, fleet, None, connection, forecast)
    if capacities_kwh is None and battery.products:
        capacities_kwh = _product_capacities(battery)
    elif capacities_kwh is None:
        capacities_kwh = usual_capacities(run_job(job, fleet, Execution())[0])
    capacities = np.array(
        list(dict.fromkeys(number("capacities_kwh", one, 0) for one in capacities_kwh))
    )
    for capacity_kwh in capacities if battery.products else ():
        if not np.isclose([0, *(product.kwh for product in battery.products)], capacity_kwh).any():
            raise InputError(f"capacities_kwh: {no_such_product(battery, capacity_kwh)}.")
    parts = Execution().over(
        fleet,
        partial(_curve, job, capacities, ByTimes(partial(Pricing, job.tariff, of_group=True))),
    )
    accounts.refuse_if_none(pd.concat([statuses for _, statuses, _ in parts]).to_frame("status"))
    warn(dict.fromkeys(note for *_, notes in parts for note in notes))
    return pd.concat([curve for curve, *_ in parts], axis=1)


def usual_capacities(sizing: Sizing) -> list[float]:
    if sizing.battery.products:
        return _product_capacities(sizing.battery)
    return [*np.linspace(0, 2 * sizing.table.capacity_kwh.max() or 10, 13)]


def replayed_curve(sizing: Sizing, meters: Meters) -> pd.DataFrame:
    """Like `saving_curve` for a sizing of one customer, under the settings that it chose.

    That takes one replay and no search. `meters` are that customer's, without any new solar.
    """
    battery, capacity_kwh = sizing.battery, np.array(usual_capacities(sizing))
    pricing = Pricing(sizing.tariff, meters.kwh.index, meters.interval_minutes)
    _, fleet, policy, _ = EquippedCustomers(sizing, meters, pricing, Forecast()).on_device(
        slice(None)
    )
    copies = np.zeros(len(capacity_kwh), int)
    policy = for_customers(policy, copies)
    earned = runs.total(
        runs.BatteryRun(fleet, policy, battery, runs.Batteries(copies, capacity_kwh))
    )
    annual_gain = earned.gain(battery) * accounts.per_year(fleet.history.hours)
    net = annual_gain - Purchase.of(battery, capacity_kwh, policy.params).annual_cost
    return pd.DataFrame(net, pd.Index(capacity_kwh, name="capacity_kwh"), sizing.table.index)


def _product_capacities(battery: Battery) -> list[float]:
    sizes_kwh = {0.0, *(product.kwh for product in battery.products)}
    return sorted(kwh for kwh in sizes_kwh if kwh <= (battery.max_kwh or np.inf))


def _net_savings(
    fleet: DeviceFleet, policy: Policy, battery: Battery, capacities_kwh: Floats
) -> Floats:
    """(capacities, customers) in the first year: the best of the search's rows of each capacity."""
    given_kwh = np.outer(capacities_kwh, np.ones(fleet.customers))
    search = Search(policy, Market.of(battery, fleet.customers, given_kwh))
    search.explore([Scenario(fleet, np.ones(fleet.customers, bool))])
    table, annual = search.table, accounts.per_year(fleet.history.hours)
    net = np.zeros_like(given_kwh) * annual
    for row, capacity_kwh in zip(net, capacities_kwh, strict=True):
        best = table.take(np.isclose(table.capacity_kwh, capacity_kwh, atol=0))
        best = best.take(best_rows(best, best.customer, best.annual_net))
        row[best.customer] = best.earned.gain(battery) * annual[best.customer] - best.annual_cost
    return net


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
    fleet = DeviceFleet(pricing, net_kwh, limits, laid.kwh(meters))
    status[(status == accounts.OK) & (fleet.history.hours == 0)] = pricing.unpriced
    net = _net_savings(fleet, policy, battery, capacities_kwh)
    customers = meters.kwh.columns.rename("customer")
    curve = pd.DataFrame(net, pd.Index(capacities_kwh, name="capacity_kwh"), customers)
    return curve, pd.Series(status, customers), job.notes + pricing.notes + laid.notes
