"""The saving curve: each customer's annual net saving with batteries of several capacities.

`saving_curve` runs the search of `size` with the capacity held fixed, so the controller is tuned
anew for each capacity. `replayed_curve` is a quicker form for the report on one customer.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.policy import Policy, for_customers
from toustorage.control.reservations.rules import Controller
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
from toustorage.tariffs.timeline import CacheByTimes

# An odd number, so that the largest best capacity is the middle point of the curve.
_CURVE_POINTS = 13
# The curve ends here if no customer gains from a battery.
_FALLBACK_LARGEST_KWH = 10


class _GroupCurves(NamedTuple):
    net_saving: pd.DataFrame  # by capacity and customer
    status: pd.Series  # by customer
    notes: tuple[str, ...]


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
    """Replay batteries of several capacities, and give each customer's annual net saving.

    Parameters
    ----------
    meters : Meters, pandas.DataFrame or path
        The customers' readings in kWh, from `read_meters` or `scan_meters`, or in any form that
        those functions take.
    tariff : Tariff, str, path or mapping
        The tariff, or anything that `read_tariff` takes.
    battery : Battery
        The kind of battery, with its cost.
    capacities_kwh : sequence of float, optional
        The capacities to replay, in kWh. By default, there are 13 from zero to twice the largest
        best capacity, or to 10 kWh if no battery pays. For a battery with products, only zero and
        the products' capacities are allowed, and these are the default.
    controller : str, Policy or callable, optional
        The controller, or its name, such as "adaptive", "planner" or "self-consumption". By
        default, it is the shipped controller that suits the tariff and the battery.
    connection : Connection, optional
        Limits on each customer's import and export. By default there are none.
    forecast : pandas.DataFrame, pandas.Series, path or SyntheticForecast, optional
        The solar that the controllers expect, in kWh: by time and customer, or one Series per kW.

    Returns
    -------
    pandas.DataFrame
        The net saving in the first year, in the tariff's currency, with a row for each capacity and
        a column for each customer. With products, a row shows the best product of its capacity.

    Examples
    --------
    Each of the first 5 kWh saves 0.4 a day, and every kWh costs 0.1 a day.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> curve = ts.saving_curve(kwh, tariff, ts.Battery.ideal(0.1), [0, 5, 10])
    >>> curve["home"].round(1).to_dict()
    {0.0: 0.0, 5.0: 547.5, 10.0: 365.0}
    """
    fleet = scan_meters(meters)
    job = job_for(tariff, [battery], controller)
    job = for_fleet(job, fleet, None, connection, forecast)
    if capacities_kwh is None and battery.products:
        capacities_kwh = _product_capacities(battery)
    elif capacities_kwh is None:
        [sizing] = run_job(job, fleet, Execution())
        capacities_kwh = default_capacities_kwh(sizing)
    checked_kwh = _checked_capacities(capacities_kwh, battery)

    pricings = CacheByTimes(partial(Pricing, job.tariff, of_group=True))
    groups = Execution().over(fleet, partial(_group_curves, job, checked_kwh, pricings))
    accounts.refuse_if_none(pd.concat([group.status for group in groups]).to_frame("status"))
    warn(dict.fromkeys(note for group in groups for note in group.notes))
    return pd.concat([group.net_saving for group in groups], axis=1)


def default_capacities_kwh(sizing: Sizing) -> list[float]:
    """The capacities in kWh that a curve shows by default."""
    if sizing.battery.products:
        return _product_capacities(sizing.battery)
    largest_kwh = 2 * sizing.table.capacity_kwh.max() or _FALLBACK_LARGEST_KWH
    return list(np.linspace(0, largest_kwh, _CURVE_POINTS))


def replayed_curve(sizing: Sizing, meters: Meters) -> pd.DataFrame:
    """The saving curve of a sizing of one customer, under the settings that the sizing chose.

    That takes one replay and no search. `meters` are that customer's, without any new solar.
    """
    battery = sizing.battery
    capacities_kwh = np.array(default_capacities_kwh(sizing))
    pricing = Pricing(sizing.tariff, meters.kwh.index, meters.interval_minutes)
    customer = EquippedCustomers(sizing, meters, pricing, Forecast())
    _, fleet, policy, _ = customer.on_device(slice(None))

    # Each capacity is a battery of its own, and all of them belong to customer 0.
    owners = np.zeros(len(capacities_kwh), int)
    policy = for_customers(policy, owners)
    batteries = runs.Batteries(owners, capacities_kwh)
    earned = runs.total(runs.BatteryRun(fleet, policy, battery, batteries))
    annual_gain = earned.gain(battery) * accounts.per_year(fleet.history.hours)
    net_saving = annual_gain - Purchase.of(battery, capacities_kwh, policy.params).annual_cost
    index = pd.Index(capacities_kwh, name="capacity_kwh")
    return pd.DataFrame(net_saving, index, columns=sizing.table.index)


def _product_capacities(battery: Battery) -> list[float]:
    capacities_kwh = {0.0, *(product.kwh for product in battery.products)}
    return sorted(kwh for kwh in capacities_kwh if kwh <= (battery.max_kwh or np.inf))


def _checked_capacities(capacities_kwh: Sequence[float], battery: Battery) -> Floats:
    """The capacities in their order, without repeats."""
    valid_kwh = [number("capacities_kwh", kwh, 0) for kwh in capacities_kwh]
    distinct_kwh = np.array(list(dict.fromkeys(valid_kwh)))
    if battery.products:
        offered_kwh = [0, *(product.kwh for product in battery.products)]
        for capacity_kwh in distinct_kwh:
            if not np.isclose(offered_kwh, capacity_kwh).any():
                raise InputError(f"capacities_kwh: {no_such_product(battery, capacity_kwh)}.")
    return distinct_kwh


def _group_curves(
    job: Job, capacities_kwh: Floats, pricings: CacheByTimes[Pricing], meters: Meters
) -> _GroupCurves:
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    [(battery, policy)] = job.offers
    status = accounts.statuses(meters, job.tariff)
    connection_params = connections.as_params(job.connection, meters.kwh.columns)
    step_forecast = job.forecast.on_readings(meters, pricing)
    net_kwh = accounts.usable_kwh(meters, status, pricing.timeline)
    fleet = DeviceFleet(pricing, net_kwh, connection_params, step_forecast.kwh(meters))
    status[(status == accounts.OK) & (fleet.history.hours == 0)] = pricing.unpriced

    net_saving = _net_savings(fleet, policy, battery, capacities_kwh)
    customers = meters.kwh.columns.rename("customer")
    capacities = pd.Index(capacities_kwh, name="capacity_kwh")
    return _GroupCurves(
        net_saving=pd.DataFrame(net_saving, capacities, customers),
        status=pd.Series(status, customers),
        notes=job.notes + pricing.notes + step_forecast.notes,
    )


def _net_savings(
    fleet: DeviceFleet, policy: Policy, battery: Battery, capacities_kwh: Floats
) -> Floats:
    """(capacities, customers): the first year's net saving of the best candidate of each size."""
    by_customer_kwh = np.outer(capacities_kwh, np.ones(fleet.customers))
    search = Search(policy, Market.of(battery, fleet.customers, by_customer_kwh))
    search.explore([Scenario(fleet, np.ones(fleet.customers, bool))])
    candidates = search.table
    to_annual = accounts.per_year(fleet.history.hours)
    # The product is NaN for a customer without readings, and 0 for all others.
    net_saving = np.zeros_like(by_customer_kwh) * to_annual
    for row, capacity_kwh in enumerate(capacities_kwh):
        of_capacity = candidates.take(np.isclose(candidates.capacity_kwh, capacity_kwh, atol=0))
        best = of_capacity.take(
            best_rows(of_capacity, of_capacity.customer, of_capacity.annual_net)
        )
        annual_gain = best.earned.gain(battery) * to_annual[best.customer]
        net_saving[row, best.customer] = annual_gain - best.annual_cost
    return net_saving
