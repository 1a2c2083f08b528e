"""Trading at the prices that the whole bill will charge, in place of the listed ones.

Under tiers, netting and minimums, one more kWh does not cost its listed price. What it did cost in
each month and period of a customer's past is the gradient of their bill. `fit` stores the
difference as the param `price_shift`, and `at_marginal_prices` shows a policy the shifted prices.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from toustorage.arrays import Bools, Floats, Ints, PyTree
from toustorage.control.history import History
from toustorage.control.observation import Observation, Params, with_battery_axis
from toustorage.control.policy import Bound, Policy, State, compiled_part
from toustorage.inputs.battery import Battery
from toustorage.tariffs.periods import schedule

# A price spread that differs from the listed one by less than this share of the mean price is not
# worth the slow replays at marginal prices.
_NOTABLE_SHARE = 0.03
# A marginal price holds only so far, since credits run out and tiers end. So the battery is also
# tried on only a share of the days, its duty.
_TUNINGS = tuple({"duty": duty} for duty in (1, 0.7, 0.45, 0.25))
# The fractions of its multiples spread evenly from 0 to 1, and so do the days of any duty.
_GOLDEN_RATIO = 0.618034
_IMPORT, _EXPORT = 0, 1  # on the axis of the two prices


class _PricedCells(NamedTuple):
    """Each combination of a month and a billing period that has a price."""

    month: Ints
    period: Ints

    def pairs(self) -> tuple[Ints, ...]:
        """All pairs of cells in the same month: one to charge in, and one to discharge in."""
        return np.nonzero(self.month[:, None] == self.month)


def at_marginal_prices(trader: Policy) -> Policy:
    """A policy that plans, wrapped so that it sees each customer's marginal prices."""
    inner = compiled_part(trader)
    return trader._replace(
        step=Bound(_step, inner),
        plan=Bound(_plan, inner),
        tunings=_TUNINGS,
        guided=False,
        reads=(*(trader.reads or ()), "price_shift", "duty"),
    )


def fit(history: History, battery: Battery) -> tuple[Params, Bools]:
    """The param `price_shift`, and the customers who need it.

    A customer needs it if some marginal spread differs from the listed one, and if any marginal
    spread pays for the battery's losses.
    """
    timeline = history.timeline
    cells = _PricedCells(
        *np.unique(np.array([timeline.month, timeline.billing_period])[:, timeline.priced], axis=1)
    )
    price_shift = history.price_shifts(np.zeros_like(timeline.priced))
    shifts = [price_shift]
    if history.tariff.netting:  # a battery that serves the dear hours may make their credits lapse
        periods = schedule(history.tariff)
        is_dear = (periods.price > periods.cheapest_price)[timeline.period]
        shifts.append(history.price_shifts(is_dear))

    no_shift = 0 * price_shift[cells.month, cells.period, :, :1]
    listed_spreads = _spreads(history, battery, cells, no_shift)
    marginal_spreads = np.array(
        [_spreads(history, battery, cells, shift[cells.month, cells.period]) for shift in shifts]
    )
    # Only the months and prices of a customer's own readings count.
    hours = history.sums.hours
    has_month = np.eye(12)[:, timeline.month[history.starts]] @ hours > 0
    charging_cell, _ = cells.pairs()
    is_observed = has_month[cells.month[charging_cell]]
    mean_price = np.abs(timeline.price[history.starts]) @ hours / np.maximum(history.hours, 1e-9)
    differs = np.abs(marginal_spreads - listed_spreads) > _NOTABLE_SHARE * mean_price
    any_differs = (differs & is_observed).any(axis=(0, 1))
    any_pays = ((marginal_spreads[0] > 0) & is_observed).any(axis=0)
    return {"price_shift": price_shift}, any_differs & any_pays


def _spreads(history: History, battery: Battery, cells: _PricedCells, shift: Floats) -> Floats:
    """(pairs of cells, customers): the most that a kWh earns by being moved between the two."""
    timeline, efficiency = history.timeline, battery.round_trip**0.5
    prices = pd.DataFrame({_IMPORT: timeline.price, _EXPORT: timeline.export_price})[
        timeline.priced
    ]
    by_cell = prices.groupby(
        [timeline.month[timeline.priced], timeline.billing_period[timeline.priced]]
    )
    lowest = by_cell.min().to_numpy()[..., None] + shift
    highest = by_cell.max().to_numpy()[..., None] + shift

    surplus_price = np.where(history.exports, lowest[:, _EXPORT], np.inf)
    charging_cost = np.minimum(lowest[:, _IMPORT], surplus_price) / efficiency
    best_price = highest.max(axis=1) if battery.exports else highest[:, _IMPORT]
    revenue = best_price * efficiency - battery.wear_cost_per_kwh
    charging_cell, discharging_cell = cells.pairs()
    return np.asarray(np.maximum(revenue[discharging_cell] - charging_cost[charging_cell], 0))


def _plan(trader: Policy, state: State, now: Observation) -> tuple[PyTree, State]:
    assert trader.plan
    return trader.plan(state, _repriced(now))


def _step(trader: Policy, state: State, now: Observation) -> tuple[Array, State]:
    setpoint_kwh, next_state = trader.step(state, _repriced(now))
    is_on_duty = now.ahead.day[0] * _GOLDEN_RATIO % 1 < now.site.params["duty"]
    return jnp.where(is_on_duty, setpoint_kwh, 0), next_state


def _repriced(now: Observation) -> Observation:
    shift = now.site.params["price_shift"][now.ahead.month, now.ahead.billing_period]
    prices = with_battery_axis(now.prices_ahead, now) + shift[:, _IMPORT]
    export_prices = with_battery_axis(now.export_prices_ahead, now) + shift[:, _EXPORT]
    return now._replace(
        price=prices[0],
        export_price=export_prices[0],
        prices_ahead=prices,
        export_prices_ahead=export_prices,
    )
