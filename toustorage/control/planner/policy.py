"""The planner's work in each step: moving to the level where marginal value meets the price."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.dispatch import at_meter, if_worth_running, level_kwh
from toustorage.control.observation import Observation, with_battery_axis
from toustorage.control.planner import daily_plan, prices
from toustorage.control.planner.daily_plan import PATHS, Plan, RecentDays
from toustorage.control.policy import Policy
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, SPILL, USE, moves
from toustorage.kernels.platforms import barrier

_BISECTIONS = 3  # they start from the narrow range of the paths' own answers, so few are enough
_DRIFT_HALF_LIFE_HOURS = 6  # a cloudy morning says much about the afternoon, and little about night
# Each path knows its own future, so the paths overrate a kWh that is kept. Using it now is favoured
# by this share of the price.
_FORESIGHT_BIAS = 0.015
# This share of the highest value breaks ties: of equal prices, a later one serves for buying and
# an earlier one for using.
_TIE_BREAK = 2e-5


class _MarginalValue(NamedTuple):
    """The marginal value of stored energy at the end of one step, as the paths' weighted mean."""

    curve: Array  # (cells, paths)
    weight: Array  # (paths,), which add up to 1
    values: Array  # (cells + 1,): the edges of the cells

    def at(self, level_kwh: Array) -> Array:
        """The value of one more kWh at this level."""
        widths = jnp.diff(self.values, axis=0)
        by_path = sum(
            jnp.where(self.curve[cell] > level_kwh, widths[cell], 0) for cell in range(len(widths))
        )
        return barrier(self.values[0] + sum(barrier(self.weight * by_path)))

    def levels_for(self, price: Array) -> Array:
        """(paths,): the level up to which each path by itself values a kWh above `price`."""
        cell, cells = (self.values[1:] <= price).sum(axis=0), len(self.curve)
        if cell.ndim:  # each battery has its own cell, and masks are faster than a gather
            cell = barrier(cell)
            masked = (self.curve[number] * (cell == number) for number in range(1, cells))
            return barrier(sum(masked, self.curve[0] * (cell == 0)))
        return barrier(self.curve[jnp.minimum(cell, cells - 1)] * (cell < cells))

    def level_meeting(
        self,
        prices_around: Callable[[Array], tuple[Array, Array]],
        path_levels_kwh: Array,
        *corners_kwh: Array,
    ) -> Array:
        """The level at which the marginal value meets a price that may depend on the level.

        `prices_around` gives that price just below and just above a level. The answer lies between
        the paths' own levels, and often at a corner where the price jumps, so those are tried
        first.
        """
        lowest_kwh, highest_kwh = low_kwh, high_kwh = barrier(
            (reduce(jnp.minimum, path_levels_kwh), reduce(jnp.maximum, path_levels_kwh))
        )
        for _ in range(_BISECTIONS):
            trial_kwh = (low_kwh + high_kwh) / 2
            for corner_kwh in corners_kwh:
                is_inside = (low_kwh < corner_kwh) & (corner_kwh < high_kwh)
                trial_kwh = jnp.where(is_inside, corner_kwh, trial_kwh)
            value = self.at(barrier(trial_kwh))
            price_below, price_above = prices_around(trial_kwh)
            low_kwh, high_kwh = barrier((
                jnp.where(value > price_below, trial_kwh, low_kwh),
                jnp.where(value > price_above, high_kwh, trial_kwh),
            ))  # fmt: skip
        # An end of the range that never moved is taken to be the answer itself.
        middle_kwh = jnp.where(high_kwh == highest_kwh, high_kwh, (low_kwh + high_kwh) / 2)
        return jnp.where(low_kwh == lowest_kwh, low_kwh, middle_kwh)


def step(recent: RecentDays, now: Observation) -> tuple[Array, RecentDays]:
    """The setpoint that today's plan gives for this step's demand and prices."""
    site, since_plan = now.site, now.steps_since_plan
    plan: Plan = now.plan

    # Paths that have lately been close to today's demand weigh more.
    fading = 0.5 ** (site.clock.hours / _DRIFT_HALF_LIFE_HOURS)
    path_kwh = barrier(plan.paths_kwh[since_plan])
    drift_kwh = barrier(fading * recent.drift_kwh + now.net_kwh - path_kwh)
    closeness = jnp.exp(drift_kwh**2 * barrier(-2 * PATHS / (sum(drift_kwh**2) + 1e-12)))
    prior = with_battery_axis(barrier(plan.prior[since_plan]), now)
    weight = barrier(prior * plan.trust * closeness)
    curve = barrier(plan.curves[since_plan])
    value = _MarginalValue(curve, weight * barrier(1 / sum(weight)), plan.values)

    break_even = prices.break_even_ahead(now)[0] + _TIE_BREAK * jnp.abs(plan.values).max(axis=0)
    break_even = barrier(break_even.at[USE].add(_FORESIGHT_BIAS * jnp.abs(now.price)))
    may_buy = prices.may_buy(site, now.net_kwh, break_even)
    end_kwh = _best_level(now, value, break_even, may_buy)
    if not site.clock.daily_prices:
        early_kwh = _level_if_buying_early(now, value, break_even[BUY])
        end_kwh = jnp.maximum(end_kwh, jnp.where(may_buy, early_kwh, 0))

    today = recent.today.put(now, prices.slot_of_day(now, now.hour), now.net_kwh)
    setpoint_kwh = if_worth_running(now, at_meter(now, end_kwh - level_kwh(now)))
    return setpoint_kwh, recent._replace(today=today, drift_kwh=drift_kwh)


def _best_level(
    now: Observation, value: _MarginalValue, break_even: Array, may_buy: Array
) -> Array:
    """The level at which the step should end.

    From low levels to high ones, the step sells, serves its own demand or stores its own surplus,
    and buys. Each of those ranges has its own price.
    """
    site = now.site
    net_kwh = now.net_kwh + site.running_kwh
    has_surplus = net_kwh < 0
    move_kwh = moves(net_kwh, site, site.charge_kwh * may_buy, break_even[SOAK])
    start_kwh = level_kwh(now) + sum(move_kwh[SPILL:])  # curtailed solar is stored in any case
    served_kwh, soaked_kwh = start_kwh - move_kwh[USE], start_kwh + move_kwh[SOAK]
    buying, selling = break_even[BUY], break_even[SELL]
    behind_meter = jnp.where(has_surplus, break_even[SOAK], break_even[USE])

    def prices_around(kwh: Array) -> tuple[Array, Array]:
        below = jnp.where(
            kwh > soaked_kwh, buying, jnp.where(kwh > served_kwh, behind_meter, selling)
        )
        above = jnp.where(
            kwh < served_kwh, selling, jnp.where(kwh < soaked_kwh, behind_meter, buying)
        )
        return below, above

    by_path_kwh = jnp.where(
        has_surplus, value.levels_for(break_even[SOAK]), value.levels_for(break_even[USE])
    )
    by_path_kwh = jnp.maximum(by_path_kwh, jnp.minimum(served_kwh, value.levels_for(selling)))
    by_path_kwh = jnp.maximum(
        value.levels_for(buying) * may_buy, jnp.minimum(soaked_kwh, by_path_kwh)
    )
    lowest_kwh, highest_kwh = served_kwh - move_kwh[SELL], soaked_kwh + move_kwh[BUY]
    by_path_kwh = barrier(jnp.clip(by_path_kwh, lowest_kwh, highest_kwh))
    return value.level_meeting(prices_around, by_path_kwh, served_kwh, soaked_kwh)


def _level_if_buying_early(now: Observation, value: _MarginalValue, buying: Array) -> Array:
    """The level on the way to what this stretch of prices should leave in store.

    The plan alone would buy in the stretch's last steps. The charging mode decides the pace
    instead. Room is left for the surplus that may yet come within the stretch.
    """
    plan, since_plan, start_kwh = now.plan, now.steps_since_plan, level_kwh(now)
    last_step = jnp.minimum(since_plan + now.ahead.steps_left[0], len(plan.curves) - 1)
    last_step = last_step.astype(since_plan.dtype)
    at_end = value._replace(curve=barrier(plan.curves[last_step]))
    target_kwh = at_end.level_meeting(lambda _: (buying, buying), at_end.levels_for(buying))
    coming_surplus_kwh = plan.surplus_kwh[last_step] - plan.surplus_kwh[since_plan]
    target_kwh -= coming_surplus_kwh * now.site.efficiency
    return jnp.minimum(target_kwh, start_kwh + (target_kwh - start_kwh) * now.ahead.pace[0])


PLANNER = Policy(
    daily_plan.init, step, daily_plan.plan, paces=True, broadcasts=True, reads=("sunny_kw",)
)
