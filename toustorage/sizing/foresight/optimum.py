"""Each customer's best battery if every reading and price were known.

It fills the columns of `foresight=True`, which are what an optimiser such as REopt would report.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, option
from toustorage.inputs.battery import Battery, as_any_size, has_idle_losses
from toustorage.kernels import platforms
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing.accounts import per_year
from toustorage.sizing.foresight import whole_bill
from toustorage.sizing.foresight.gains import Foresight
from toustorage.sizing.purchase import Purchase, annual_fixed_cost
from toustorage.sizing.search import curves
from toustorage.sizing.search.curves import Points
from toustorage.sizing.search.market import Market, daily_kwh
from toustorage.tariffs.tariff import billed_peaks

_LARGEST_DAYS = 10  # times `daily_kwh`: a linear program's largest capacity without `max_kwh`
_REFINEMENTS = 2  # rounds after the first grid, which find the top to about three digits


class Optimum(NamedTuple):
    """Each customer's best capacity, and its net saving in the battery's first year."""

    capacity_kwh: Floats
    annual_net_saving: Floats


def optimum(fleet: DeviceFleet, market: Market) -> Optimum:
    """The best of what the market offers, or no battery if none pays and none must be bought."""
    battery = market.battery
    markets = [market]
    if battery.products:  # each has its own power
        markets = [
            Market(as_any_size(battery, product), kwh[None], market.must_buy)
            for product, kwh in zip(battery.products, market.offers_kwh, strict=True)
        ]
    options = Points(*np.swapaxes([_of_one_kind(fleet, kind) for kind in markets], 0, 1))
    if not market.must_buy:
        options = options.and_also(Points(*np.zeros((2, 1, fleet.customers))))
    return Optimum._make(map(np.nan_to_num, options.top()))


def is_slow(pricing: Pricing, battery: Battery) -> bool:
    """Whether foresight takes linear programs even on a separable bill."""
    timeline = pricing.timeline
    return has_idle_losses(battery) or bool(np.any(timeline.export_price > timeline.price + 1e-9))


def refuse_endless(pricing: Pricing, battery: Battery) -> None:
    """Refuse a battery that pays by trading alone, and so would pay at any size."""
    bounds = battery.max_kwh, battery.sizes_kwh, battery.max_kw, battery.export_limit_kw
    if battery.exports and not battery.products and all(bound is None for bound in bounds):
        trader = Foresight(
            DeviceFleet(pricing, np.zeros((len(pricing.times), 1))), np.arange(1), battery
        )
        earned = trader.fine(np.ones((1, 1)), battery.c_rate)[0, 0] * 24 / trader.hours[0]
        if earned > battery.cost_per_kwh_day + 1e-6:
            raise InputError(
                "No largest size exists: by trading alone, each kWh of capacity can earn "
                f"{earned:.3g} a day and costs {battery.cost_per_kwh_day:.3g}. Set "
                f"{option('max_kwh')} or {option('export_limit_kw')}."
            )


def _of_one_kind(fleet: DeviceFleet, market: Market) -> Optimum:
    """Find each customer's best battery in a market that has at most one product.

    The net saving may be negative. Customers without readings or without an offer get NaN.
    """
    battery, best = market.battery, np.full((2, fleet.customers), np.nan)
    is_served = fleet.history.hours > 0
    is_served &= market.any_size | ~np.isnan(market.offers_kwh).all(axis=0)
    needs_program = fleet.is_non_separable(battery) | is_slow(fleet.pricing, battery)
    for method, applies in (_by_programs, needs_program), (_by_recursion, ~needs_program):
        if len(customers := np.flatnonzero(applies & is_served)):
            best[:, customers] = method(fleet, market, customers)
    return Optimum(*best)


def _by_recursion(fleet: DeviceFleet, market: Market, customers: Ints) -> Optimum:
    """Pick the capacity from rough gains, and then work out its gain finely.

    This serves customers with a separable bill, unless `is_slow` holds.
    """
    battery = market.battery
    foresight = Foresight(fleet, customers, battery)

    def net_before_fixed(capacity_kwh: Floats, gain: Floats) -> Floats:
        annual_cost = Purchase.of(battery, capacity_kwh).annual_cost
        fixed_cost = annual_fixed_cost(battery) * (capacity_kwh > 0)
        return np.asarray(gain * per_year(foresight.hours) - annual_cost + fixed_cost)

    def roughly(capacity_kwh: Floats) -> Floats:
        gain = foresight.rough(np.nan_to_num(capacity_kwh), battery.c_rate)
        return net_before_fixed(capacity_kwh, gain)

    if market.any_size:
        first_kwh = curves.FIRST_GRID * daily_kwh(fleet.history, battery)[customers]
        best_kwh = curves.climbed(roughly, first_kwh, market.largest_kwh, _REFINEMENTS).top().size
    else:
        offers_kwh = market.offers_kwh[:, customers]
        is_only = len(offers_kwh) == 1
        best_kwh = offers_kwh[0] if is_only else Points(offers_kwh, roughly(offers_kwh)).top().size
    net = net_before_fixed(best_kwh, foresight.fine(best_kwh[None], battery.c_rate)[0])
    return Optimum(best_kwh, net - annual_fixed_cost(battery) * (best_kwh > 0))


def _by_programs(fleet: DeviceFleet, market: Market, customers: Ints) -> Optimum:
    """Find each customer's best battery by linear programs on the whole bill."""
    battery, paid = market.battery, 1 - market.battery.subsidy
    subsidised = replace(
        battery,
        cost_per_kwh_day=paid * battery.cost_per_kwh_day,
        cost_per_kw_day=paid * battery.cost_per_kw_day,
    )
    largest_kwh = _LARGEST_DAYS * daily_kwh(fleet.history, battery)

    def solve(customer: int) -> tuple[float, float]:
        offers_kwh = market.offers_kwh[:, customer]
        return whole_bill.optimum(
            fleet.pricing,
            subsidised,
            fleet.net_kwh[:, customer].astype(float),
            {key: kw[customer] for key, kw in fleet.connection.items()},
            offers_kwh[~np.isnan(offers_kwh)],
            battery.max_kwh or largest_kwh[customer],
        )

    with ThreadPoolExecutor(platforms.cores()) as pool:
        capacity_kwh, net = np.transpose(list(pool.map(solve, customers)))
    # The programs pay for the capacity, and for the power only where they size it.
    other_cost = Purchase.of(battery, capacity_kwh).annual_cost_besides_capacity
    if billed_peaks(fleet.pricing.tariff):
        other_cost = annual_fixed_cost(battery) * (capacity_kwh > 0)
    return Optimum(capacity_kwh, net * per_year(fleet.history.hours[customers]) - other_cost)
