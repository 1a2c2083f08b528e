"""The peak shaver as a policy: it takes a trader's setpoint and bends it to hold the thresholds."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.arrays import PyTree
from toustorage.control.dispatch import at_meter, level_kwh, usable_capacity_kwh
from toustorage.control.observation import Observation, Site
from toustorage.control.planner.daily_plan import IMPORT_KW
from toustorage.control.policy import Bound, Policy, State, compiled_part
from toustorage.control.shaver.demand_forecast import HOURS_AHEAD, DemandForecast, hourly_steps
from toustorage.control.shaver.peaks import PeakState
from toustorage.control.shaver.thresholds import Threshold, threshold
from toustorage.kernels.platforms import barrier

NO_LIMIT_KW = 1e9
# The rises at which the need for energy is worked out. Between them it is taken to be a straight
# line. A rise of 1 lifts a threshold by as much as the battery could lower it.
_RISES = (0, 0.15, 0.4, 0.9, 2)
_RECHARGE_SHARE = 0.5  # only so much of the forecast room below a threshold is counted on
_ALL_DAY_HOURS = 20  # a charge on so many hours of a day also limits the trader's plan


class _Tuning(NamedTuple):
    wide_depth: float  # of the target under a wide charge; see `thresholds.py`
    narrow_depth: float
    margin: float  # added to the forecast, in multiples of its usual error


# Peaks are few, so trying many tunings would only fit luck. The first is the usual one.
_USUAL, _DEEPEST, _CAREFUL = _Tuning(0.75, 1, 0), _Tuning(1, 1, 0), _Tuning(0.75, 1, 1.5)
# These let charging raise the peak. That pays where the spread is wide and the charge is low.
_RAISING = _Tuning(-0.15, 1, 0), _Tuning(-0.4, -0.4, 0), _Tuning(-1, -1, 0)
_TUNINGS = tuple(
    tuning._asdict()
    for tuning in (
        _USUAL,
        _DEEPEST,
        _Tuning(0.45, 1, 0),
        _Tuning(0.2, 0.6, 1),
        _CAREFUL,
        _Tuning(0.6, 0.7, 0),
        _Tuning(0.85, 0.7, 0.75),
        *_RAISING,
    )
)
# Replays of the planner are slow, so it gets fewer.
_TUNINGS_WITH_A_PLAN = tuple(tuning._asdict() for tuning in (_USUAL, _DEEPEST, _CAREFUL))


class ShaverState(NamedTuple):
    """Saved nets rely on the order of its fields."""

    forecast: DemandForecast
    peaks: tuple[PeakState, ...]  # by charge
    trader: State
    limit_kw: Array  # the lowest threshold that holds all day, for the trader's next plan


def with_peak_shaving(trader: Policy) -> Policy:
    """The trader with its peaks shaved. One that does not plan also fills up when cheapest."""
    inner = compiled_part(trader)
    fitted_params = "usual_kw", "fill_kwh", "ratchet_kw", "ratchet"
    return Policy(
        init=Bound(_init, inner),
        step=Bound(_step, inner),
        plan=Bound(_plan, inner) if inner.plan else None,
        tunings=_TUNINGS_WITH_A_PLAN if inner.plan else _TUNINGS,
        tunings_for_trading=0 if inner.plan else len(_RAISING),
        guided=not inner.plan,
        paces=True,
        broadcasts=inner.broadcasts,
        reads=(*(trader.reads or ()), *_Tuning._fields, *fitted_params),
    )


def _init(trader: Policy, site: Site) -> ShaverState:
    return ShaverState(
        forecast=DemandForecast.first(site),
        peaks=(PeakState.first(site),) * len(site.charges.rank),
        trader=trader.init(site),
        limit_kw=jnp.zeros_like(site.capacity_kwh) + NO_LIMIT_KW,
    )


def _plan(trader: Policy, state: ShaverState, now: Observation) -> tuple[PyTree, ShaverState]:
    assert trader.plan
    site = now.site._replace(params={**now.site.params, IMPORT_KW: state.limit_kw})
    plan, trader_state = trader.plan(state.trader, now._replace(site=site))
    return plan, state._replace(trader=trader_state)


def _step(trader: Policy, state: ShaverState, now: Observation) -> tuple[Array, ShaverState]:
    trading_kwh, trader_state = trader.step(state.trader, now)
    if not state.peaks:
        return trading_kwh, state._replace(trader=trader_state)

    forecast = state.forecast.updated(now)
    hourly_kw = forecast.hourly_kw(now, now.site.params["margin"] * state.forecast.error_kw)
    counts_by_hour = now.ahead.counts[hourly_steps(now)].T
    exempt_kw = barrier(NO_LIMIT_KW * ~counts_by_hour).astype(now.net_kwh.dtype)
    by_charge = [peaks.with_last_import(now, charge) for charge, peaks in enumerate(state.peaks)]
    thresholds = [
        threshold(peaks, now, charge, state.forecast.mean_kw, hourly_kw, exempt_kw[charge])
        for charge, peaks in enumerate(by_charge)
    ]
    setpoint_kwh = _shaved(now, trading_kwh, thresholds, hourly_kw, fills_up=trader.plan is None)

    return setpoint_kwh, ShaverState(
        forecast=forecast,
        peaks=tuple(peaks.with_demand(now, charge) for charge, peaks in enumerate(by_charge)),
        trader=trader_state,
        limit_kw=_all_day_limit_kw(now, thresholds) if trader.plan else state.limit_kw,
    )


def _all_day_limit_kw(now: Observation, thresholds: list[Threshold]) -> Array:
    is_all_day = (now.site.charges.hours_a_day >= _ALL_DAY_HOURS) & now.ahead.counts.any(axis=0)
    limits_kw = (
        jnp.where(is_all_day[charge], limit.kw(0), NO_LIMIT_KW)
        for charge, limit in enumerate(thresholds)
    )
    return reduce(jnp.minimum, limits_kw)


class _EnergyNeed(NamedTuple):
    """What holding the thresholds will ask of the battery, for any rise of them."""

    site: Site
    thresholds: list[Threshold]
    hourly_kw: list[Array]  # net demand now, and in each hour ahead

    def excess_now_kw(self, rise: Array | float) -> Array:
        """How far this step's demand lies above the lowest threshold. Room below it is negative."""
        allowed_kw = (limit.allowed_now_kw(rise) for limit in self.thresholds)
        return self.hourly_kw[0] - reduce(jnp.minimum, allowed_kw)

    def drain_kw(self, excess_kw: Array) -> Array:
        """The rate at which an excess empties the store, or at which room refills it."""
        site, hours = self.site, self.site.clock.hours
        power_kw = jnp.clip(excess_kw, -site.charge_kwh / hours, site.discharge_kwh / hours)
        recharge_rate = site.efficiency * _RECHARGE_SHARE
        return jnp.maximum(power_kw * (1 / site.efficiency), power_kw * recharge_rate)

    def needed_later_kwh(self, rise: float) -> Array:
        """What must be in store after this step, to hold the thresholds in the hours ahead."""
        needed_kwh = jnp.zeros_like(self.hourly_kw[0])
        raised = [(limit.kw(rise), limit.exempt_kw) for limit in self.thresholds]
        for hour in range(HOURS_AHEAD, 0, -1):
            lowest_kw = reduce(jnp.minimum, (kw + exempt_kw[hour] for kw, exempt_kw in raised))
            excess_kw = self.hourly_kw[hour] - lowest_kw
            needed_kwh = jnp.maximum(needed_kwh + self.drain_kw(excess_kw), 0)
        return needed_kwh

    def least_rise(self, stored_kwh: Array, needed_without_rise_kwh: Array) -> Array:
        """The smallest rise at which the stored energy lasts."""
        shortfall_kwh = {}
        for rise in _RISES:
            later_kwh = self.needed_later_kwh(rise) if rise else needed_without_rise_kwh
            now_kwh = self.site.clock.hours * self.drain_kw(self.excess_now_kw(rise))
            shortfall_kwh[rise] = later_kwh + now_kwh - stored_kwh
        shortfall_kwh = barrier(shortfall_kwh)

        def part_between(low: float, high: float) -> Array:
            relief_kwh = jnp.maximum(shortfall_kwh[low] - shortfall_kwh[high], 1e-9)
            return (high - low) * jnp.clip(shortfall_kwh[low] / relief_kwh, 0, 1)

        return reduce(jnp.add, (part_between(low, high) for low, high in pairwise(_RISES)))


def _shaved(
    now: Observation,
    trading_kwh: Array,
    thresholds: list[Threshold],
    hourly_kw: list[Array],
    fills_up: bool,
) -> Array:
    """The setpoint, given the one that the trader asks for."""
    site, hours, efficiency = now.site, now.site.clock.hours, now.site.efficiency
    stored_kwh, load_kwh = level_kwh(now), jnp.maximum(now.net_kwh, 0)
    outlook = _EnergyNeed(site, thresholds, hourly_kw)
    needed_kwh = barrier(outlook.needed_later_kwh(0))
    rise = outlook.least_rise(stored_kwh, needed_kwh)

    # The floor. The battery buys what the thresholds need at any price. It also trades as late in
    # a stretch as it can, since until then that energy insures against a surprise.
    usable_later_kwh = (
        now.ahead.steps_left[0] * jnp.minimum(load_kwh, site.discharge_kwh) * (1 / efficiency)
    )
    any_shaves = reduce(jnp.logical_or, (limit.shaves for limit in thresholds))
    keep_kwh = jnp.maximum(needed_kwh, jnp.minimum(usable_later_kwh, stored_kwh) * any_shaves)
    keep_kwh = reduce(jnp.maximum, (limit.kept_kwh for limit in thresholds), keep_kwh)
    if fills_up:
        share = now.ahead.cheapest[0] * now.ahead.pace[0]
        filled_kwh = stored_kwh + (usable_capacity_kwh(now) - stored_kwh) * share
        keep_kwh = jnp.maximum(keep_kwh, jnp.where(share > 0, filled_kwh, 0))
    floor_kwh = at_meter(now, keep_kwh - stored_kwh)

    # The ceiling. Charging stays below the lowest thresholds. Discharging holds the raised ones.
    room_kwh = hours * jnp.maximum(-outlook.excess_now_kw(0), 0)
    ceiling_kwh = room_kwh - jnp.clip(hours * outlook.excess_now_kw(rise), 0, load_kwh)
    if "fill_kwh" in site.params:
        unfilled_kwh = jnp.maximum(site.params["fill_kwh"] - stored_kwh, 0) * (1 / efficiency)
        ceiling_kwh = jnp.minimum(ceiling_kwh, unfilled_kwh + jnp.maximum(-now.net_kwh, 0))
    return jnp.minimum(jnp.maximum(trading_kwh, floor_kwh), ceiling_kwh)
