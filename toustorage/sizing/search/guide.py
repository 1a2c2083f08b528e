"""Estimates from perfect foresight that tell the search which sizes to try.

They save replays, which are slow for a controller that plans.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.inputs.battery import Battery
from toustorage.simulation.fleet import DeviceFleet
from toustorage.sizing.accounts import per_year
from toustorage.sizing.foresight.gains import Foresight
from toustorage.sizing.life import Life
from toustorage.sizing.purchase import C_RATE, PRODUCT, Purchase, annual_fixed_cost
from toustorage.sizing.search import curves
from toustorage.sizing.search.curves import Points
from toustorage.sizing.search.market import Market, daily_kwh

_USUAL_CYCLES = 300  # a year, for a battery that fades by the cycle
# Shares of the capacity that perfect foresight would buy. A real controller wants a little less,
# so 0.94 is tried first.
_NEARBY = np.array([0.94, 0.25, 0.45, 0.6, 0.72, 0.81, 0.88, 1])[:, None]
OUTLOOK_SIZES = len(_NEARBY)
_FOR_TRADING = 0.9  # the share of that capacity that is tried for trading under demand charges


class Outlook(NamedTuple):
    """Capacities near the best one under perfect foresight, and their gains with foresight.

    The capacities lie along the first axis. The first of them is the one to try first.
    """

    capacity_kwh: Floats
    annual_gain: Floats


def outlook(fleet: DeviceFleet, battery: Battery, customers: Ints) -> Outlook:
    """Estimate the gains at capacities near each customer's best one under perfect foresight.

    If no capacity pays, they lie near the one that comes closest to paying.
    """
    curve = _curve(fleet, battery, customers, rounds=1)
    gain = curve.net + _capacity_cost(battery, curve.size)
    per_kwh = (gain - annual_fixed_cost(battery)) / np.where(curve.size > 0, curve.size, np.nan)
    best_kwh, nearest_kwh = curve.top().size, Points(curve.size, per_kwh).top().size
    wanted_kwh = np.where(best_kwh > 0, best_kwh, np.nan_to_num(nearest_kwh))
    nearby_kwh = np.minimum(_NEARBY * wanted_kwh, battery.max_kwh or np.inf)
    order = curve.size.argsort(axis=0)
    tried_kwh, gains = (
        np.take_along_axis(values, order, axis=0).T for values in (curve.size, gain)
    )
    return Outlook(nearby_kwh, np.transpose(list(map(np.interp, nearby_kwh.T, tried_kwh, gains))))


def trading_kwh(fleet: DeviceFleet, battery: Battery, customers: Ints) -> Floats:
    """Estimate the capacity that the energy prices alone would pay for. It is 0 if none pays."""
    return np.asarray(_FOR_TRADING * _curve(fleet, battery, customers, rounds=1).top().size)


def best_annual_net(fleet: DeviceFleet, market: Market) -> Floats:
    """Estimate each customer's annual net saving from the best offer, with perfect foresight."""
    battery, customers = market.battery, np.arange(fleet.customers)
    if market.any_size:
        best = _curve(fleet, battery, customers, rounds=1).top()
        return np.asarray(best.net - annual_fixed_cost(battery))
    capacity_kwh, c_rate = np.nan_to_num(market.offers_kwh), market.c_rates[:, None]
    params = {C_RATE: c_rate, PRODUCT: np.arange(len(c_rate))[:, None]}
    gain = _annual_gain(Foresight(fleet, customers, battery), capacity_kwh, c_rate)
    net = gain - Purchase.of(battery, capacity_kwh, params).annual_cost
    return np.asarray(np.nan_to_num(np.fmax.reduce(np.where(capacity_kwh > 0, net, np.nan))))


def _curve(fleet: DeviceFleet, battery: Battery, customers: Ints, rounds: int) -> Points:
    """Return the net saving before the fixed cost against capacity, with perfect foresight."""
    foresight = Foresight(fleet, customers, battery)

    def annual_net(capacity_kwh: Floats) -> Floats:
        gain = _annual_gain(foresight, capacity_kwh, battery.c_rate)
        return gain - _capacity_cost(battery, capacity_kwh)

    first_kwh = curves.FIRST_GRID * daily_kwh(fleet.history, battery)[customers]
    return curves.climbed(annual_net, first_kwh, battery.max_kwh or np.inf, rounds)


def _annual_gain(foresight: Foresight, capacity_kwh: Floats, c_rate: Floats | float) -> Floats:
    life = Life(foresight.battery, np.full(capacity_kwh.shape[1], _USUAL_CYCLES))
    gain = life.levelled(partial(foresight.guide, c_rate=c_rate), capacity_kwh)
    return np.nan_to_num(gain * per_year(foresight.hours))


def _capacity_cost(battery: Battery, capacity_kwh: Floats) -> Floats:
    annual_cost = Purchase.of(battery, capacity_kwh).annual_cost
    return np.asarray(annual_cost - annual_fixed_cost(battery) * (capacity_kwh > 0))
