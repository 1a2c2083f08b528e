"""Trading at the prices that the bill will charge.

Under tiers, netting and minimums, one more kWh does not cost its listed price. What it did cost in
each month and period of the customer's past is the bill's gradient. The trader sees those prices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.history import History
from toustorage.control.policy import (
    Bound,
    Observation,
    Params,
    Policy,
    State,
    compiled_part,
    for_all,
)
from toustorage.inputs.battery import Battery
from toustorage.tariffs.periods import schedule

_CLOSE = 0.03  # of the mean price: a spread that changes less is traded at the listed prices
# A slope holds only so far: credits run out, and tiers end. So it may rest on some days.
_TUNINGS = tuple({"duty": duty} for duty in (1, 0.7, 0.45, 0.25))


def at_marginal_prices(trader: Policy) -> Policy:
    step, plan = (Bound(one, compiled_part(trader)) for one in (_step, _plan))
    reads = *(trader.reads or ()), "price_shift", "duty"
    return trader._replace(step=step, plan=plan, tunings=_TUNINGS, guided=False, reads=reads)


def fit(history: History, battery: Battery) -> tuple[Params, Bools]:
    """Also the customers who need it: their spread is not the listed one, and pays for losses."""
    line, (month, period) = history.line, _cells(history)
    shift = history.price_shifts(np.zeros_like(line.priced))
    shifts = [shift]
    if history.tariff.netting:  # a battery that serves the dear hours may make their credits lapse
        periods = schedule(history.tariff)
        shifts.append(history.price_shifts((periods.price > periods.cheapest_price)[line.period]))
    listed = _spreads(history, battery, 0 * shift[month, period, :, :1])
    own = [_spreads(history, battery, one[month, period]) for one in shifts]
    # Only the months and prices of a customer's own readings count.
    hours, month_of_stretch = history.sums.hours, line.month[history.starts]
    seen = np.eye(12)[:, month_of_stretch] @ hours > 0
    seen = seen[month[_pairs(month)[0]]]
    mean_price = np.abs(line.price[history.starts]) @ hours / np.maximum(history.hours, 1e-9)
    differs = (np.abs(np.array(own) - listed) > _CLOSE * mean_price) & seen
    needs = differs.any(axis=(0, 1)) & ((own[0] > 0) & seen).any(axis=0)
    return {"price_shift": shift}, needs


def _pairs(month: Ints) -> tuple[Ints, ...]:
    """Of the cells in one month: that which charges a battery, and that which it serves."""
    return np.nonzero(month[:, None] == month)


def _cells(history: History) -> Ints:
    """Each month and period that has a price."""
    line = history.line
    return np.unique(np.array([line.month, line.billing_period])[:, line.priced], axis=1)


def _spreads(history: History, battery: Battery, shift: Floats) -> Floats:
    """By month and pair of periods, and by customer: the most that moving a kWh earns."""
    line, month, e = history.line, _cells(history)[0], battery.round_trip**0.5
    prices = pd.DataFrame({0: line.price, 1: line.export_price})[line.priced]
    by_cell = prices.groupby([line.month[line.priced], line.billing_period[line.priced]])
    low, high = (one.to_numpy()[..., None] + shift for one in (by_cell.min(), by_cell.max()))
    cost = np.minimum(low[:, 0], np.where(history.exports, low[:, 1], np.inf)) / e
    earned = high[:, : 1 + battery.exports].max(axis=1) * e - battery.wear_cost_per_kwh
    source, use = _pairs(month)
    return np.asarray(np.maximum(earned[use] - cost[source], 0))


def _plan(trader: Any, state: State, now: Observation) -> Any:
    return trader.plan(state, _repriced(now))


def _step(trader: Policy, state: State, now: Observation) -> tuple[Array, State]:
    wish_kwh, later = trader.step(state, _repriced(now))
    turn = now.ahead.day[0] * 0.618034 % 1  # any share of the days is spread evenly
    return jnp.where(turn < now.site.params["duty"], wish_kwh, 0), later


def _repriced(now: Observation) -> Observation:
    shift = now.site.params["price_shift"][now.ahead.month, now.ahead.billing_period]
    prices = for_all(now.prices_ahead, now) + shift[:, 0]
    export_prices = for_all(now.export_prices_ahead, now) + shift[:, 1]
    return now._replace(
        price=prices[0],
        export_price=export_prices[0],
        prices_ahead=prices,
        export_prices_ahead=export_prices,
    )
