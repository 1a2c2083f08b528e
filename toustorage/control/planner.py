"""Planning for any known prices, along each customer's own last days.

The worth of stored energy is kept the other way round: `curve[m]` is the energy up to which a kWh
is worth at least the `m`th of a few values. One step back in time adds what the battery would give
at that value, takes off what it would buy, and clips the sum to the battery. Each past day is a
path, and a step moves to where the paths' mean worth meets the price of moving.

Prices and all that is made of them are shared, or have a last axis of batteries as the rest does.
Sums over paths and cells are Python's: they compile to one loop, far faster than a reduction.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.control.daily_profile import usual_row
from toustorage.control.dispatch import at_meter, usable_kwh, worth_running
from toustorage.control.policy import Moments, Observation, Policy, RowTable, Site, for_all
from toustorage.control.solar_forecast import Record
from toustorage.kernels.marginal_value import (
    BUY,
    SELL,
    SOAK,
    SPILL,
    USE,
    break_even_values,
    moves,
    sells,
)
from toustorage.kernels.platforms import barrier, unrolled

PATHS = 14
IMPORT_KW = "import_kw"  # a param that the shaver may set: the planner then keeps below it
_PEAK_WORTH = 1.3  # of energy that holds that limit, beyond the highest price and in its units
_KEEP = 0.4  # of the capacity, for the limit after the horizon
_CELLS, _CALENDAR_CELLS = 10, 7  # of worth
_HALVINGS = 3
_UNLIKE_STEPS = 8  # as many as a day of four prices has periods, across the end of a month
_UNROLLED = 5  # steps of a plan, in one pass of an accelerator's loop
_AGE_HALF_LIFE_DAYS, _DRIFT_HALF_LIFE_HOURS = 14, 6
_OTHER_KIND_OF_DAY = 0.5  # the weight of a weekend's path on a weekday, and the other way round
_UNSEEN = 0.02  # the weight of a path that is only the usual day
_LOW_CELLS = 0.3  # how finely export prices are told apart, if the battery cannot earn them
_OPTIMISM = 0.015  # of the price: paths know their future, so they overrate a kWh that is kept


class Past(NamedTuple):
    days_kwh: Array  # (steps of the day, paths): the latest day first, NaN if not seen
    today: RowTable  # (steps of the day,) since the last plan
    drift_kwh: Array  # (paths,) how far each has lately lain from today
    record: Record | None = None  # of the solar forecast


class Plan(NamedTuple):
    """By step, until the next plan."""

    values: Array  # (cells + 1,) rising: the edges of the cells of worth
    curves: Array  # (steps, cells, paths) at each step's end
    paths_kwh: Array  # (steps, paths)
    prior: Array  # (steps, paths) each path's weight before today's demand is seen
    trust: Array  # (paths,) less for one that was not seen
    sun_kwh: Array  # (steps,) the most surplus that any path has, summed


class Worth(NamedTuple):
    """Of stored energy, at some step's end."""

    curve: Array
    weight: Array  # (paths,) which add up to 1
    values: Array

    def at(self, kwh: Array) -> Array:
        widths = jnp.diff(self.values, axis=0)
        cells = (jnp.where(self.curve[m] > kwh, widths[m], 0) for m in range(len(widths)))
        return barrier(self.values[0] + sum(barrier(self.weight * sum(cells))))

    def above(self, price: Array) -> Array:
        """(paths,) the energy up to which each path by itself puts the worth above `price`."""
        cell, cells = (self.values[1:] <= price).sum(axis=0), len(self.curve)
        if cell.ndim:
            cell = barrier(cell)
            each = (self.curve[m] * (cell == m) for m in range(1, cells))
            return barrier(sum(each, self.curve[0] * (cell == 0)))
        return barrier(self.curve[jnp.minimum(cell, cells - 1)] * (cell < cells))

    def meets(
        self, price: Callable[[Array], tuple[Array, Array]], each_kwh: Array, *corners: Array
    ) -> Array:
        """The level at which it meets a price, given just below and just above any level.

        That lies among the levels of each path by itself, and often at a corner of the price.
        """
        least, most = low, high = barrier(
            (reduce(jnp.minimum, each_kwh), reduce(jnp.maximum, each_kwh))
        )
        for _ in range(_HALVINGS):
            kwh = (low + high) / 2
            for corner in corners:
                kwh = jnp.where((low < corner) & (corner < high), corner, kwh)
            worth, (below, above) = self.at(barrier(kwh)), price(kwh)
            low, high = barrier(
                (jnp.where(worth > below, kwh, low), jnp.where(worth > above, high, kwh))
            )
        return jnp.where(low == least, low, jnp.where(high == most, high, (low + high) / 2))


def init(site: Site) -> Past:
    unseen = jnp.full((site.clock.steps_a_day, PATHS), jnp.nan, site.capacity_kwh.dtype)
    record = Record.like(unseen) if site.clock.has_forecast else None
    return Past(unseen, RowTable(unseen[:, 0]), jnp.zeros_like(unseen[0]), record)


def plan(past: Past, now: Observation) -> tuple[Plan, Past]:
    site, ahead, day = now.site, now.ahead, now.site.clock.steps_a_day
    # A missing reading is as a week before.
    today_kwh = jnp.where(jnp.isnan(past.today.rows), past.days_kwh[:, 6], past.today.rows)
    days_kwh = barrier(jnp.concatenate([today_kwh[:, None], past.days_kwh[:, :-1]], axis=1))
    # Where a path would reach today, it goes on a week earlier.
    lags = np.arange(1, PATHS + 1)
    column = lags - 1 - (np.arange(len(ahead.hour)) >= day)[:, None]
    at = _slot(now, ahead.hour)[:, None], jnp.where(column < 0, 6, column)
    seen_kwh, record = barrier(days_kwh[at]), past.record
    if record:
        coming_kwh = now.forecast_kwh[(np.arange(day) - _slot(now, now.hour)) % day]
        record = record.after(past.today.rows, past.days_kwh, coming_kwh)
        seen_kwh = barrier(seen_kwh - record.more_kwh(now.forecast_kwh, *at))
    usual_kwh = barrier(
        site.params["sunny_kw"][usual_row(ahead.weekday, ahead.hour)] * site.clock.hours
    )
    paths_kwh = barrier(jnp.where(jnp.isnan(seen_kwh), usual_kwh[:, None], seen_kwh))

    worth = _worths(now)
    edges = partial(_cell_edges, site)
    if worth.ndim == 2:
        values = edges(worth)
    else:  # each battery has its own prices, and sorting all of them would take most of the time
        values = jax.vmap(edges, -1, -1)(
            worth if site.clock.daily_prices else worth[_unlike(ahead)]
        )
    if IMPORT_KW in site.params:  # one more cell, for the energy that holds the limit
        values = jnp.append(values, values[-1:] + _PEAK_WORTH * jnp.abs(values).max(axis=0), 0)
    alike = (ahead.weekday[:, None] >= 5) == ((ahead.weekday[:, None] - lags) % 7 >= 5)
    prior = 0.5 ** (lags / _AGE_HALF_LIFE_DAYS) * jnp.where(alike, 1, _OTHER_KIND_OF_DAY)
    made = Plan(
        values,
        _curves(now, paths_kwh + site.running_kwh, worth, values),
        paths_kwh,
        jnp.asarray(prior, values.dtype),
        jnp.where(jnp.isnan(seen_kwh[0]), _UNSEEN, 1).astype(values.dtype),
        jnp.cumsum(jnp.maximum(-paths_kwh, 0).max(axis=1), axis=0),
    )
    return made, Past(days_kwh, RowTable(jnp.full_like(today_kwh, jnp.nan)), past.drift_kwh, record)


def step(past: Past, now: Observation) -> tuple[Array, Past]:
    site, made, t = now.site, now.plan, now.steps_since_plan
    fading = 0.5 ** (site.clock.hours / _DRIFT_HALF_LIFE_HOURS)
    drift_kwh = barrier(fading * past.drift_kwh + now.net_kwh - barrier(made.paths_kwh[t]))
    closeness = jnp.exp(drift_kwh**2 * barrier(-2 * PATHS / (sum(drift_kwh**2) + 1e-12)))
    weight = barrier(for_all(barrier(made.prior[t]), now) * made.trust * closeness)
    worth = Worth(barrier(made.curves[t]), weight * barrier(1 / sum(weight)), made.values)
    # Of equal prices, a later one serves for buying and an earlier one for using.
    price = _worths(now)[0] + 2e-5 * jnp.abs(made.values).max(axis=0)
    price = barrier(price.at[USE].add(_OPTIMISM * jnp.abs(now.price)))
    buys = _may_buy(site, now.net_kwh, price)
    kwh, stored_kwh = _best_level(now, worth, price, buys), usable_kwh(now)[0]
    if not site.clock.daily_prices:
        # It buys early what this price should leave in store, less what the sun may yet give.
        end = jnp.minimum(t + now.ahead.steps_left[0], len(made.curves) - 1).astype(t.dtype)
        ending = worth._replace(curve=barrier(made.curves[end]))
        target_kwh = ending.meets(lambda _: (price[BUY],) * 2, ending.above(price[BUY]))
        target_kwh -= (made.sun_kwh[end] - made.sun_kwh[t]) * site.efficiency
        early_kwh = stored_kwh + (target_kwh - stored_kwh) * now.ahead.pace[0]
        kwh = jnp.maximum(kwh, jnp.where(buys, jnp.minimum(target_kwh, early_kwh), 0))
    today = past.today.put(now, _slot(now, now.hour), now.net_kwh)
    wish_kwh = worth_running(now, at_meter(now, kwh - stored_kwh))
    return wish_kwh, past._replace(today=today, drift_kwh=drift_kwh)


def _best_level(now: Observation, worth: Worth, price: Array, buys: Array) -> Array:
    """Where the step should end. Its own demand or surplus lies between selling and buying."""
    site, stored_kwh = now.site, usable_kwh(now)[0]
    sunny = (net_kwh := now.net_kwh + site.running_kwh) < 0
    able = moves(net_kwh, site, site.charge_kwh * buys, price[SOAK])
    # Solar that would be curtailed is stored in any case.
    stored_kwh += sum(able[SPILL:])
    served, soaked = stored_kwh - able[USE], stored_kwh + able[SOAK]
    own = jnp.where(sunny, price[SOAK], price[USE])

    def around(kwh: Array) -> tuple[Array, Array]:
        below = jnp.where(kwh > soaked, price[BUY], jnp.where(kwh > served, own, price[SELL]))
        return below, jnp.where(kwh < served, price[SELL], jnp.where(kwh < soaked, own, price[BUY]))

    each_kwh = jnp.where(sunny, worth.above(price[SOAK]), worth.above(price[USE]))
    each_kwh = jnp.maximum(each_kwh, jnp.minimum(served, worth.above(price[SELL])))
    each_kwh = jnp.maximum(worth.above(price[BUY]) * buys, jnp.minimum(soaked, each_kwh))
    each_kwh = barrier(jnp.clip(each_kwh, served - able[SELL], soaked + able[BUY]))
    return worth.meets(around, each_kwh, served, soaked)


def _curves(now: Observation, paths_kwh: Array, worth: Array, values: Array) -> Array:
    site, capacity_kwh = now.site, usable_kwh(now)[1]
    # Each path stands for another value within a cell, so together they tell close prices apart.
    within = (0.5 + 0.618034 * np.arange(PATHS, dtype=np.float32)) % 1
    own = values.ndim > 1  # whether each battery has prices of its own
    within = for_all(within, now) if own else within
    points = values[:-1, None] + jnp.diff(values, axis=0)[:, None] * within

    def paying(worth: Array) -> list[Array]:
        """Moves out of store pay below their worth, and those into it above."""
        into = BUY, SOAK, SPILL
        return [(one > points).astype(values.dtype) - (i in into) for i, one in enumerate(worth)]

    def back(curve: Array, given: list[Array]) -> tuple[Array, Array]:
        net_kwh, grid_share, price, *shared = barrier(given)
        pays = paying(price) if own else [for_all(one, now) for one in shared[0]]
        grid_kwh = grid_share * capacity_kwh * _may_buy(site, net_kwh, price)
        able = _held(moves(net_kwh, site, grid_kwh, price[SOAK]), net_kwh, site)
        change = sum(share * able[move] for move, share in enumerate(pays)) + sum(able[len(pays) :])
        curve = barrier(jnp.clip(curve + change, 0, capacity_kwh))
        return curve, curve

    # What is left at the horizon is worth no more than the cheapest use of the day before it.
    left_over = points < worth[-site.clock.steps_a_day :, USE].min(axis=0)
    last = (left_over if own else for_all(left_over, now)) * capacity_kwh
    if IMPORT_KW in site.params:
        last = jnp.maximum(last, _KEEP * capacity_kwh)
    given, kept = [paths_kwh, now.ahead.grid_share, worth], site.clock.longest_day + 1
    given += [] if own else [jnp.stack(paying(worth.T[..., None, None]), axis=1)]
    beyond, unroll = [one[kept:] for one in given], unrolled(_UNROLLED)
    last = lax.scan(
        lambda *turn: (back(*turn)[0], None), last, beyond, reverse=True, unroll=unroll
    )[0]
    return lax.scan(back, last, [one[1:kept] for one in given], reverse=True, unroll=unroll)[1]


def _held(able: list[Array], net_kwh: Array, site: Site) -> list[Array]:
    """The moves within any limit on import. One more, which always pays, serves what lies above."""
    limits_kwh = [site.params[IMPORT_KW] * site.clock.hours] if IMPORT_KW in site.params else []
    limits_kwh += [] if site.max_import_kwh is None else [site.max_import_kwh]
    if not limits_kwh:
        return barrier(able)
    room_kwh = reduce(jnp.minimum, limits_kwh) - jnp.maximum(net_kwh, 0)
    over_kwh = jnp.clip(-room_kwh * (1 / site.efficiency), 0, able[USE])
    bought_kwh = jnp.clip(room_kwh * site.efficiency, 0, able[BUY])
    return barrier([bought_kwh, able[USE] - over_kwh, *able[SOAK:], over_kwh])


def _worths(now: Observation) -> Any:
    """The recursion takes it that exporting never beats serving one's own demand."""
    site, price, export_price = now.site, now.prices_ahead, now.export_prices_ahead
    selling = sells(price, export_price, _slot(now, now.ahead.hour), len(price))
    price = jnp.where(selling & (site.export_kwh > 0), export_price, price)
    worth = break_even_values(price, export_price, site.efficiency, site.wear_cost_per_kwh)
    worth = worth.at[:, SELL].min(worth[:, USE])
    return worth if site.max_export_kwh is None else jnp.append(worth, 0 * worth[:, :1], 1)


def _may_buy(site: Site, net_kwh: Array, price: Array) -> Array:
    """The grid is reached only after the surplus, which may be the dearer."""
    return site.grid_charging & ((net_kwh >= 0) | (price[SOAK] <= price[BUY] + 1e-6))


def _unlike(ahead: Moments) -> Array:
    """A few steps, among which are all the periods and months ahead if those are few enough."""
    kinds = jnp.stack([ahead.period, ahead.billing_period, ahead.month])
    is_repeat = jnp.tril((kinds[:, :, None] == kinds[:, None]).all(axis=0), -1).any(axis=1)
    seen = jnp.cumsum(~is_repeat)
    wanted = 1 + jnp.arange(_UNLIKE_STEPS) * seen[-1] // _UNLIKE_STEPS
    return (seen < wanted[:, None]).sum(axis=1)


def _cell_edges(site: Site, worth: Array) -> Array:
    """Every worth at which a move starts to pay, or else some that the others are close to.

    Spacing them by the cube root of the gaps lies between even steps and even ranks.
    """
    exports, cells = site.export_kwh > 0, _CELLS if site.clock.daily_prices else _CALENDAR_CELLS
    possible = jnp.array([site.grid_charging, True, True, exports, True])[: worth.shape[1]]
    top = jnp.maximum(worth[:, USE].max(), worth[:, SOAK].min())  # no kWh is worth more
    worth = jnp.minimum(jnp.where(possible, worth, worth[:, [USE]]), top)
    rising = jnp.sort(worth, axis=None)
    gaps = jnp.diff(lax.stop_gradient(rising))
    fine = exports | (rising[:-1] >= worth[:, USE].min())
    steps = jnp.where(
        (gaps > 0).sum() <= cells, gaps > 0, jnp.cbrt(gaps) * jnp.where(fine, 1, _LOW_CELLS)
    )
    way = jnp.append(0, jnp.cumsum(steps))
    edges: Array = rising[
        jnp.abs(way[:, None] - jnp.linspace(0, way[-1], cells + 1)).argmin(axis=0)
    ]
    return edges


def _slot(now: Observation, hour: Array) -> Array:
    return (hour / now.site.clock.hours + 1e-3).astype(now.weekday.dtype)


PLANNER = Policy(init, step, plan, paces=True, broadcasts=True, reads=("sunny_kw",))
