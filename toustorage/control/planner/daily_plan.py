"""The planner's work once a day: the paths, and the backward recursion along each of them."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.control.daily_profile import SATURDAY, profile_row
from toustorage.control.dispatch import usable_capacity_kwh
from toustorage.control.observation import Observation, RowTable, Site, with_battery_axis
from toustorage.control.planner import prices
from toustorage.control.planner.solar_forecast import WEEK_AGO, ForecastRecord
from toustorage.inputs.connection import export_kwh
from toustorage.kernels.marginal_value import BUY, SOAK, SPILL, USE, moves
from toustorage.kernels.platforms import barrier, unrolled

PATHS = 14  # two of each weekday
IMPORT_KW = "import_kw"  # a param that the peak shaver may set: the plan then keeps below it
# Energy that holds that limit is valued this far above the highest price, as a multiple of it.
_PEAK_VALUE = 1.3
_KEPT_FOR_PEAKS = 0.4  # the share of the capacity that is left for that limit after the horizon
_AGE_HALF_LIFE_DAYS = 14  # of a path's weight, so that the seasons' drift counts a little
_OTHER_KIND_OF_DAY = 0.5  # the weight of a weekend's path on a working day, and the other way round
_UNSEEN_TRUST = 0.02  # the weight of a path that is only the daily profile: any real day beats it
_GOLDEN_RATIO = 0.618034  # the fractions of its multiples spread evenly from 0 to 1
_UNROLLED_STEPS = 5  # in one pass of an accelerator's loop


class RecentDays(NamedTuple):
    """The planner's state. Saved nets rely on the order of its fields."""

    days_kwh: Array  # (steps of a day, paths): net demand, the latest day first, NaN if not seen
    today: RowTable  # (steps of a day,): net demand since the last plan
    drift_kwh: Array  # (paths,): how far each path has lately lain from today's demand
    forecast_record: ForecastRecord | None = None


class Plan(NamedTuple):
    """What the steps until the next plan need. The first axis counts steps since the plan."""

    values: Array  # (cells + 1,): the rising edges of the cells of marginal value
    curves: Array  # (steps, cells, paths): at each step's end
    paths_kwh: Array  # (steps, paths): net demand
    prior: Array  # (steps, paths): each path's weight before today's demand is seen
    trust: Array  # (paths,): a further weight, which is low for a day that was not seen
    surplus_kwh: Array  # (steps,): the running total of the most surplus that any path has


def init(site: Site) -> RecentDays:
    """No day has been seen yet."""
    unseen = jnp.full((site.clock.steps_a_day, PATHS), jnp.nan, site.capacity_kwh.dtype)
    record = ForecastRecord.like(unseen) if site.clock.has_forecast else None
    return RecentDays(unseen, RowTable(unseen[:, 0]), jnp.zeros_like(unseen[0]), record)


def plan(recent: RecentDays, now: Observation) -> tuple[Plan, RecentDays]:
    """Add the day that has ended to the paths, and work out their curves."""
    site, ahead, steps_a_day = now.site, now.ahead, now.site.clock.steps_a_day
    week_ago_kwh = recent.days_kwh[:, WEEK_AGO]
    today_kwh = jnp.where(jnp.isnan(recent.today.rows), week_ago_kwh, recent.today.rows)
    days_kwh = barrier(jnp.concatenate([today_kwh[:, None], recent.days_kwh[:, :-1]], axis=1))

    # After 24 hours a path goes on with its own next day. Yesterday's would reach today, which is
    # not known yet, so it goes on with the same day of last week.
    days_ago = np.arange(1, PATHS + 1)  # by path
    is_second_day = (np.arange(len(ahead.hour)) >= steps_a_day)[:, None]
    next_day = days_ago - 1 - is_second_day
    day = jnp.where(next_day < 0, WEEK_AGO, next_day)
    slot = prices.slot_of_day(now, ahead.hour)[:, None]
    seen_kwh, record = barrier(days_kwh[slot, day]), recent.forecast_record
    if record:
        steps_until = (np.arange(steps_a_day) - prices.slot_of_day(now, now.hour)) % steps_a_day
        record = record.after_day(recent.today.rows, recent.days_kwh, now.forecast_kwh[steps_until])
        seen_kwh = barrier(seen_kwh - record.more_solar_kwh(now.forecast_kwh, slot, day))
    profile_kw = site.params["sunny_kw"][profile_row(ahead.weekday, ahead.hour)]
    profile_kwh = barrier(profile_kw * site.clock.hours)
    paths_kwh = barrier(jnp.where(jnp.isnan(seen_kwh), profile_kwh[:, None], seen_kwh))

    break_even = prices.break_even_ahead(now)
    values = prices.value_grid(now, break_even)
    if IMPORT_KW in site.params:  # one more cell, for the energy that holds the limit
        values = jnp.append(values, values[-1:] + _PEAK_VALUE * jnp.abs(values).max(axis=0), 0)
    weekday = ahead.weekday[:, None]
    is_same_kind_of_day = (weekday >= SATURDAY) == ((weekday - days_ago) % 7 >= SATURDAY)
    age_weight = 0.5 ** (days_ago / _AGE_HALF_LIFE_DAYS)
    prior = age_weight * jnp.where(is_same_kind_of_day, 1, _OTHER_KIND_OF_DAY)
    new_plan = Plan(
        values=values,
        curves=_curves(now, paths_kwh + site.running_kwh, break_even, values),
        paths_kwh=paths_kwh,
        prior=jnp.asarray(prior, values.dtype),
        trust=jnp.where(jnp.isnan(seen_kwh[0]), _UNSEEN_TRUST, 1).astype(values.dtype),
        surplus_kwh=jnp.cumsum(jnp.maximum(-paths_kwh, 0).max(axis=1), axis=0),
    )
    new_day = RowTable(jnp.full_like(today_kwh, jnp.nan))
    return new_plan, RecentDays(days_kwh, new_day, recent.drift_kwh, record)


def _curves(now: Observation, paths_kwh: Array, break_even: Array, values: Array) -> Array:
    """(steps, cells, paths): the energy up to which a kWh has at least each cell's value.

    One step back in time adds what the battery would give out at that value, takes off what it
    would take in, and cuts the sum to the capacity.
    """
    site, capacity_kwh = now.site, usable_capacity_kwh(now)
    shares_prices = values.ndim == 1  # otherwise each battery has its own marginal prices
    # Each path stands for another value within a cell, so together they tell close prices apart.
    place_in_cell = (0.5 + _GOLDEN_RATIO * np.arange(PATHS, dtype=np.float32)) % 1
    if not shares_prices:
        place_in_cell = with_battery_axis(place_in_cell, now)
    cell_value = values[:-1, None] + jnp.diff(values, axis=0)[:, None] * place_in_cell

    def directions(break_even: Array) -> list[Array]:
        """By move, cell and path: 1 where discharging pays, -1 where charging does, else 0."""
        return [
            (threshold > cell_value).astype(values.dtype) - (move in (BUY, SOAK, SPILL))
            for move, threshold in enumerate(break_even)
        ]

    def step_back(curve: Array, step: list[Array]) -> tuple[Array, Array]:
        net_kwh, grid_share, break_even, export_price, *shared_directions = barrier(step)
        if shares_prices:
            signs = [with_battery_axis(sign, now) for sign in shared_directions[0]]
        else:
            signs = directions(break_even)
        grid_kwh = grid_share * capacity_kwh * prices.may_buy(site, net_kwh, break_even)
        max_export_kwh = export_kwh(site.params, site.clock.hours, export_price)
        step_site = site._replace(max_export_kwh=max_export_kwh)
        move_kwh = _within_import_limit(
            moves(net_kwh, step_site, grid_kwh, break_even[SOAK]), net_kwh, site
        )
        at_any_value_kwh = sum(move_kwh[len(signs) :])
        change_kwh = (
            sum(sign * move_kwh[move] for move, sign in enumerate(signs)) + at_any_value_kwh
        )
        curve = barrier(jnp.clip(curve + change_kwh, 0, capacity_kwh))
        return curve, curve

    # What is left at the horizon is worth no more than the cheapest use of the day before it.
    is_kept = cell_value < break_even[-site.clock.steps_a_day :, USE].min(axis=0)
    curve = (with_battery_axis(is_kept, now) if shares_prices else is_kept) * capacity_kwh
    if IMPORT_KW in site.params:
        curve = jnp.maximum(curve, _KEPT_FOR_PEAKS * capacity_kwh)

    by_step = [paths_kwh, now.ahead.grid_share, break_even, now.export_prices_ahead]
    if shares_prices:  # worked out once, and not for each battery in each step
        by_step.append(jnp.stack(directions(break_even.T[..., None, None]), axis=1))
    # Only the curves up to the next plan are kept. A step's end is the next step's start.
    stop, unroll = site.clock.longest_day + 1, unrolled(_UNROLLED_STEPS)
    curve, _ = lax.scan(
        lambda curve, step: (step_back(curve, step)[0], None),
        curve,
        [array[stop:] for array in by_step],
        reverse=True,
        unroll=unroll,
    )
    until_next_plan = [array[1:stop] for array in by_step]
    return lax.scan(step_back, curve, until_next_plan, reverse=True, unroll=unroll)[1]


def _within_import_limit(move_kwh: list[Array], net_kwh: Array, site: Site) -> list[Array]:
    """The moves under any limit on import, and one more move that serves the load above it."""
    limits_kwh = []
    if IMPORT_KW in site.params:
        limits_kwh.append(site.params[IMPORT_KW] * site.clock.hours)
    if site.max_import_kwh is not None:
        limits_kwh.append(site.max_import_kwh)
    if not limits_kwh:
        return barrier(move_kwh)
    room_kwh = reduce(jnp.minimum, limits_kwh) - jnp.maximum(net_kwh, 0)
    forced_kwh = jnp.clip(-room_kwh * (1 / site.efficiency), 0, move_kwh[USE])
    bought_kwh = jnp.clip(room_kwh * site.efficiency, 0, move_kwh[BUY])
    return barrier([bought_kwh, move_kwh[USE] - forced_kwh, *move_kwh[SOAK:], forced_kwh])
