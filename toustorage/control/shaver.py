"""Holding import below the peaks that demand charges bill, without knowing the future.

Each charge has a threshold: the larger of what is billed already and a target a little below the
recent peaks. A forecast of the next hours says how much energy holding the thresholds will take.
If the battery lacks that, all thresholds rise together until it is enough, since a battery that
runs empty in a peak saves nothing. What the thresholds do not need is free to trade.

Charges, rises and hours are Python loops over numbers, which compile to one loop over the fleet.
"""

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from toustorage.control import stepped_fees
from toustorage.control.daily_profile import usual_row
from toustorage.control.dispatch import at_meter, usable_kwh
from toustorage.control.history import History
from toustorage.control.planner import IMPORT_KW
from toustorage.control.policy import (
    Bound,
    Observation,
    Params,
    Policy,
    RowTable,
    Site,
    State,
    compiled_part,
    for_all,
)
from toustorage.inputs.battery import Battery
from toustorage.kernels.platforms import barrier
from toustorage.tariffs.calendars import MONTHS, members
from toustorage.tariffs.tariff import billed_peaks
from toustorage.tariffs.timeline import in_hours

HOURS_AHEAD = 8
_RISES = (0, 0.15, 0.4, 0.9, 2)  # of the thresholds, over how far the battery can lower them
_PERSISTENCE = 0.85  # of today's departure from the profile, for each hour ahead
_SMOOTHING = 0.75  # what is left of that departure after an hour of readings
_LEARNING = 0.15  # of the profile, per day
_UP, _DOWN = 0.3, 0.2  # how far the recent peak moves to a higher day's, and to a lower one's
_RECHARGE = 0.5  # the share of the room below a threshold that is counted on
_REACH = 0.9  # of the way from the peak down to the mean
_NARROW_HOURS = 12  # a charge on fewer of a day's takes little energy, so its threshold rises less
_MOST_HOURS = 20  # a charge on so many limits the trader's plan
_FILLED_HOURS = 48  # of the highest month's mean import: the most that is bought into store
_NARROW_GIVE = 0.3
_NEVER_KW = 1e9
# How far each target lies below the recent peak, over how far it could; and what is added to the
# forecast, in its usual errors. Peaks are few, so few are tried. A depth below 0 lets charging
# raise the peak, which pays where the spread is wide and the charge is low.
_TUNINGS = tuple(
    dict(zip(("wide_depth", "narrow_depth", "margin"), row, strict=True))
    for row in [
        *[(0.75, 1, 0), (1, 1, 0), (0.45, 1, 0), (0.2, 0.6, 1), (0.75, 1, 1.5)],
        *[(0.6, 0.7, 0), (0.85, 0.7, 0.75)],
        *[(-0.15, 1, 0), (-0.4, -0.4, 0), (-1, -1, 0)],
    ]
)
# A plan is slow, so only the usual tuning, the deepest and the most careful are tried with one.
BESIDE_A_PLAN = _TUNINGS[0], _TUNINGS[1], _TUNINGS[4]


class DemandForecast(NamedTuple):
    """Of demand, in kW."""

    profile: RowTable  # (48,) by the hour of a working day, and of any other
    departure: Array  # of the last hour or two from the profile
    error: Array  # the usual size of a surprise
    mean: Array  # of the last days


class PeakState(NamedTuple):
    """Under one charge, in kW."""

    recent: Array  # the peak of demand on a high day
    demand_today: Array  # its peak so far
    import_today: Array  # the same with the battery
    demand_sum: Array  # over the steps that are being averaged
    import_sum: Array
    counted: Array  # whether the last reading counts, which the meter has not shown yet
    billed: tuple[Array, ...]  # the highest daily peaks of import, in falling order
    steps: tuple[stepped_fees.Drawdown, ...] = ()


class Shaving(NamedTuple):
    forecast: DemandForecast
    peaks: tuple[PeakState, ...]
    trading: State
    limit_kw: Array  # the last threshold that holds at most hours, for the trader's next plan


def shaving(trader: Policy) -> Policy:
    """`trader` with its peaks shaved. If it does not plan, it also fills up when cheapest."""
    inner = compiled_part(trader)
    plan = inner.plan and Bound(_plan, inner)
    return Policy(
        Bound(_init, inner),
        Bound(_step, inner),
        plan,
        tunings=_TUNINGS,
        paces=True,
        broadcasts=inner.broadcasts,
        reads=(
            *(trader.reads or ()),
            *_TUNINGS[0],
            "usual_kw",
            "fill_kwh",
            "ratchet_kw",
            "ratchet",
        ),
    )


def fit(history: History, battery: Battery) -> Params:
    month, sums = history.line.month[history.starts], history.sums
    month_kw = [
        sums.import_kwh[month == m].sum(axis=0) / (sums.hours[month == m].sum(axis=0) + 1)
        for m in range(12)
    ]
    fill = {} if battery.exports else {"fill_kwh": _FILLED_HOURS * np.max(month_kw, axis=0)}
    return {**fill, **_ratchets(history)}


def _ratchets(history: History) -> Params:
    """By month and charge, the kW that other months' peaks bill, and the share of them that is."""
    charges, line, month = billed_peaks(history.tariff), history.line, np.arange(12)
    shares = np.array([1 if one.over == "year" else one.ratchet for one in charges])
    if not shares.any():
        return {}
    found = np.zeros((12, len(charges), history.customers))
    for j, one in enumerate(charges):
        if one.peaks > 1 or (one.minutes or 0) > history.minutes:  # single readings would overstate
            continue
        counts, ago = in_hours(one, line, history.minutes), (month[:, None] - month - 1) % 12 + 1
        peak_kwh = [
            np.fmax.reduce(history.net_kwh[counts & (line.month == m)], initial=0) for m in month
        ]
        looks = (ago <= one.ratchet_months) & np.isin(month, members("", one.ratchet_from, MONTHS))
        found[:, j] = shares[j] * (looks[..., None] * np.array(peak_kwh)).max(axis=1)
    return {"ratchet_kw": found * 60 / history.minutes, "ratchet": shares[:, None] + 0 * found[0]}


def _init(trader: Policy, site: Site) -> Shaving:
    zero, profile = jnp.zeros_like(site.capacity_kwh), site.params["usual_kw"]
    mean = (5 * profile[:24].mean() + 2 * profile[24:].mean()) / 7
    # It does not guess a month's peak from another season: the first day sets it.
    charges, billed = site.charges.rank.shape
    steps = (stepped_fees.init(site.capacity_kwh),) * site.charges.tops_kw.shape[1]
    peaks = PeakState(zero, zero, zero, zero, zero, jnp.array(False), (zero,) * billed, steps)
    forecast = DemandForecast(RowTable(profile), zero, zero, mean)
    return Shaving(forecast, (peaks,) * charges, trader.init(site), zero + _NEVER_KW)


def _plan(trader: Any, state: Shaving, now: Observation) -> tuple[Any, Shaving]:
    site = now.site._replace(params={**now.site.params, IMPORT_KW: state.limit_kw})
    made, trading = trader.plan(state.trading, now._replace(site=site))
    return made, state._replace(trading=trading)


def _step(trader: Policy, state: Shaving, now: Observation) -> tuple[Array, Shaving]:
    wish_kwh, trading = trader.step(state.trading, now)
    if not state.peaks:
        return wish_kwh, state._replace(trading=trading)
    clock = now.site.clock
    middles = np.append(0, (clock.minutes + 30 + 60 * np.arange(HOURS_AHEAD)) // clock.minutes)
    rows = usual_row(now.ahead.weekday, now.ahead.hour)
    forecast = _learned(state.forecast, now, rows[0])
    usual_kw = barrier(forecast.profile.rows[rows[middles[1:]]])
    margin_kw = now.site.params["margin"] * state.forecast.error
    lasting = for_all(_PERSISTENCE ** np.arange(1, len(middles), dtype=np.float32), now)
    hours_kw = [
        now.net_kwh / clock.hours,
        *barrier(usual_kw + forecast.departure * lasting + margin_kw),
    ]
    peaks = [_brought_up(one, now, j) for j, one in enumerate(state.peaks)]
    closed_kw = barrier(_NEVER_KW * ~now.ahead.counts[middles].T).astype(now.net_kwh.dtype)
    thresholds = [
        _threshold(one, now, j, state.forecast.mean, hours_kw, closed_kw[j])
        for j, one in enumerate(peaks)
    ]
    wish_kwh = _shaved(now, wish_kwh, thresholds, hours_kw, fills=trader.plan is None)
    peaks = [_with_demand(one, now, j) for j, one in enumerate(peaks)]
    always = (now.site.charges.hours_a_day >= _MOST_HOURS) & now.ahead.counts.any(axis=0)
    limits_kw = (jnp.where(always[j], one.kw(0), _NEVER_KW) for j, one in enumerate(thresholds))
    limit_kw = reduce(jnp.minimum, limits_kw) if trader.plan else state.limit_kw
    return wish_kwh, Shaving(forecast, tuple(peaks), trading, limit_kw)


def _learned(forecast: DemandForecast, now: Observation, row: Array) -> DemandForecast:
    hours, usual_kw = now.site.clock.hours, barrier(forecast.profile.rows[row])
    now_kw = now.net_kwh / hours
    surprise = now_kw - usual_kw
    learned_kw = usual_kw + _LEARNING * min(hours, 1) * surprise
    return DemandForecast(
        forecast.profile.put(now, row, learned_kw),
        surprise + (forecast.departure - surprise) * _SMOOTHING**hours,
        forecast.error + (jnp.abs(surprise - forecast.departure) - forecast.error) * (hours / 48),
        forecast.mean + (now_kw - forecast.mean) * (hours / 96),
    )


def _brought_up(peaks: PeakState, now: Observation, j: int) -> PeakState:
    """Count the last import. Close the average, the day or the bill that has ended since."""
    site, ahead, since = now.site, now.ahead, now.steps_since_reading
    last_kw = jnp.maximum(now.last_meter_kwh, 0) / site.clock.hours
    import_sum = peaks.import_sum + jnp.where(peaks.counted, last_kw, 0)
    import_today = jnp.maximum(peaks.import_today, import_sum * (1 / site.charges.block_steps[j]))
    new_day, new_block = since > ahead.steps_into_day[0], since > ahead.steps_into_block[0, j]
    recent, today = peaks.recent, peaks.demand_today
    rate = jnp.where(today > recent, _UP, _DOWN * today / jnp.maximum(recent, 1e-9))
    moved = jnp.where(recent > 0, recent + rate * (today - recent), today)
    higher, billed = jnp.where(new_day, import_today, 0), []
    for peak in peaks.billed:
        billed.append(jnp.where(since > ahead.steps_into_bill[0, j], 0, jnp.maximum(peak, higher)))
        higher = jnp.minimum(peak, higher)
    return PeakState(
        jnp.where(new_day, moved, recent),
        jnp.where(new_day, 0, today),
        jnp.where(new_day, 0, import_today),
        jnp.where(new_block, 0, peaks.demand_sum),
        jnp.where(new_block, 0, import_sum),
        ahead.counts[0, j],
        tuple(billed),
        tuple(
            stepped_fees.drawn_down(one, now, top_kw, ahead.counts[0, j])
            for one, top_kw in zip(peaks.steps, site.charges.tops_kw[j], strict=True)
        ),
    )


def _with_demand(peaks: PeakState, now: Observation, j: int) -> PeakState:
    now_kw = jnp.maximum(now.net_kwh, 0) / now.site.clock.hours
    total = peaks.demand_sum + jnp.where(peaks.counted, now_kw, 0)
    mean_kw = total * (1 / now.site.charges.block_steps[j])
    return peaks._replace(demand_sum=total, demand_today=jnp.maximum(peaks.demand_today, mean_kw))


class _Threshold(NamedTuple):
    free_kw: Array  # billed already
    target_kw: Array
    rise_kw: Array  # of the target, for a rise of 1
    kept_kwh: Array  # whatever the forecast
    closed_kw: Array  # by hour ahead: very much if import does not count then
    block_steps: Array  # of the present average, with this one
    block_kw: Array  # what has been imported in it
    shaves: Array

    def kw(self, rise: Any) -> Array:
        return jnp.maximum(self.free_kw, self.target_kw + rise * self.rise_kw)

    def allowed_kw(self, rise: Any) -> Array:
        """In this step, so that the average stays below the threshold."""
        return self.kw(rise) * self.block_steps - self.block_kw + self.closed_kw[0]


def _threshold(
    peaks: PeakState,
    now: Observation,
    j: int,
    mean_kw: Array,
    hours_kw: list[Array],
    closed_kw: Array,
) -> _Threshold:
    site, charges = now.site, now.site.charges
    wide = charges.hours_a_day[j] >= _NARROW_HOURS
    depth = jnp.where(wide, site.params["wide_depth"], site.params["narrow_depth"])
    billed_kw = sum(peak * charges.rank[j, k] for k, peak in enumerate(peaks.billed))
    open_kw = (kw - closed for kw, closed in zip(hours_kw, closed_kw, strict=True))
    coming_kw = barrier(reduce(jnp.maximum, open_kw, peaks.demand_today))
    # Below today's highest hour less the battery's power, a threshold would only waste energy.
    # One on all hours cannot lie near the mean either, since the battery has to charge below it.
    highest_kw = jnp.maximum(peaks.recent, coming_kw)
    reach_kw = jnp.where(wide, _REACH * (highest_kw - mean_kw), highest_kw)
    reach_kw = jnp.clip(reach_kw, 0, site.discharge_kwh / site.clock.hours)
    shaved_kw = jnp.maximum(peaks.recent - depth * reach_kw, coming_kw - reach_kw)
    raised_kw = highest_kw - depth * site.charge_kwh / site.clock.hours
    target_kw, kept_kwh = jnp.where(depth < 0, raised_kw, shaved_kw), 0 * reach_kw
    rise_kw = jnp.where(wide, 1, _NARROW_GIVE) * reach_kw
    if peaks.steps:
        owed_kw, is_stepped = _owed_kw(peaks, charges.rank[j]), charges.tops_kw[j].any()
        given = charges.tops_kw[j], owed_kw, depth, charges.rank[j, 0] == 0
        top_kw, kept_kwh = stepped_fees.held(now, peaks.steps, *given)
        target_kw, rise_kw = jnp.where(is_stepped, top_kw, target_kw), rise_kw * ~is_stepped
    free_kw = jnp.maximum(jnp.maximum(billed_kw, peaks.import_today), charges.min_kw[j])
    if "ratchet_kw" in site.params:  # what other months' peaks will bill, even when fully shaved
        earlier_kw = site.params["ratchet_kw"][now.ahead.month[0], j]
        shaved_off_kw = site.params["ratchet"][j] * site.discharge_kwh / site.clock.hours
        free_kw = jnp.maximum(free_kw, earlier_kw - shaved_off_kw)
    return _Threshold(
        barrier(free_kw),
        barrier(target_kw),
        barrier(rise_kw),
        kept_kwh,
        closed_kw,
        now.ahead.steps_into_block[0, j] + 1,
        peaks.import_sum,
        depth > 0,
    )


def _owed_kw(peaks: PeakState, rank: Array) -> Array:
    """The least that will be billed: the mean of the highest days so far, with today."""
    count, total, higher = rank.argmax() + 1, jnp.zeros_like(peaks.recent), peaks.import_today
    for k, peak in enumerate(peaks.billed):
        total, higher = total + (k < count) * jnp.maximum(peak, higher), jnp.minimum(peak, higher)
    return total / count


def _shaved(
    now: Observation,
    wish_kwh: Array,
    thresholds: list[_Threshold],
    hours_kw: list[Array],
    fills: bool,
) -> Array:
    """The wish, where trading alone would ask for `wish_kwh`."""
    site, hours, e = now.site, now.site.clock.hours, now.site.efficiency
    stored_kwh, capacity_kwh = usable_kwh(now)

    def drain_kw(excess_kw: Array) -> Array:
        able_kw = jnp.clip(excess_kw, -site.charge_kwh / hours, site.discharge_kwh / hours)
        return jnp.maximum(able_kw * (1 / e), able_kw * (e * _RECHARGE))

    def over_kw(rise: Any) -> Array:
        return hours_kw[0] - reduce(jnp.minimum, (one.allowed_kw(rise) for one in thresholds))

    def need_kwh(rise: float) -> Array:
        """What must be in store after this step, to hold the thresholds in the hours ahead."""
        kwh, limits_kw = jnp.zeros_like(stored_kwh), [one.kw(rise) for one in thresholds]
        for h in range(HOURS_AHEAD, 0, -1):
            open_kw = (kw + one.closed_kw[h] for kw, one in zip(limits_kw, thresholds, strict=True))
            kwh = jnp.maximum(kwh + drain_kw(hours_kw[h] - reduce(jnp.minimum, open_kw)), 0)
        return kwh

    # The least rise at which the battery lasts, read between those that are tried.
    needed_kwh = barrier(need_kwh(0))
    needs_kwh = {rise: need_kwh(rise) if rise else needed_kwh for rise in _RISES}
    short = barrier(
        {r: kwh + hours * drain_kw(over_kw(r)) - stored_kwh for r, kwh in needs_kwh.items()}
    )
    rise = sum(
        (high - low) * jnp.clip(short[low] / jnp.maximum(short[low] - short[high], 1e-9), 0, 1)
        for low, high in pairwise(_RISES)
    )
    # It buys what the thresholds need at any price, and fills up where energy is cheapest. It
    # trades as late as the price allows, since until then the energy insures against a surprise.
    load_kwh = jnp.maximum(now.net_kwh, 0)
    held_kwh = now.ahead.steps_left[0] * jnp.minimum(load_kwh, site.discharge_kwh) * (1 / e)
    shaves = reduce(jnp.logical_or, (one.shaves for one in thresholds))
    keep_kwh = jnp.maximum(needed_kwh, jnp.minimum(held_kwh, stored_kwh) * shaves)
    keep_kwh = reduce(jnp.maximum, (one.kept_kwh for one in thresholds), keep_kwh)
    if fills:
        share = now.ahead.cheapest[0] * now.ahead.pace[0]
        filled_kwh = stored_kwh + (capacity_kwh - stored_kwh) * share
        keep_kwh = jnp.maximum(keep_kwh, jnp.where(share > 0, filled_kwh, 0))
    # Charging never raises a threshold, and discharging holds the one that the battery can last.
    ceiling_kwh = hours * jnp.maximum(-over_kw(0), 0) - jnp.clip(hours * over_kw(rise), 0, load_kwh)
    if "fill_kwh" in site.params:  # buying more for a very large battery would never pay
        unfilled_kwh = jnp.maximum(site.params["fill_kwh"] - stored_kwh, 0) * (1 / e)
        ceiling_kwh = jnp.minimum(ceiling_kwh, unfilled_kwh + jnp.maximum(-now.net_kwh, 0))
    return jnp.minimum(jnp.maximum(wish_kwh, at_meter(now, keep_kwh - stored_kwh)), ceiling_kwh)
