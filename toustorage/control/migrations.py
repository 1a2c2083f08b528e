"""What files of formats 1 and 2 say of their controllers, as today's params and states.

Those formats had only reservations, the planner and the peak shaver, and stored their arrays under
fixed names. `sizing/storage.py` and `grid/attached/migrations.py` call this when they open one.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from toustorage.arrays import Numeric
from toustorage.control import daily_profile
from toustorage.control.observation import Params, RowTable
from toustorage.control.planner.daily_plan import PATHS, RecentDays
from toustorage.control.policy import State
from toustorage.control.recent_demand import RecentDemand, weight_after
from toustorage.control.rule_based import Variant
from toustorage.control.shaver.demand_forecast import DemandForecast
from toustorage.control.shaver.peaks import PeakState
from toustorage.control.shaver.policy import NO_LIMIT_KW, ShaverState
from toustorage.control.shaver.stepped_fees import Drawdown

OldArrays: TypeAlias = Mapping[str, Numeric]
_OLD_PLANNER_DAYS = 21  # that the planner of format 2 kept, in a ring


def sizing_params(old: OldArrays, sized_power: bool) -> Params:
    """The params of an old sizing. Each of its arrays is (rows, customers)."""
    customers = old["mean_kw"].shape[1]
    params = {name: old[name].reshape(-1, 4, customers) for name in ("base", "slope")}
    plans = old["plans"][0] if "plans" in old else np.zeros(customers, int)
    params |= {"mean_kw": old["mean_kw"][0], "variant": _variant(plans, "shaving" in old)}
    if "days_kw" in old:  # the last two weeks, by the hour from a Monday
        day, hour = np.divmod(np.arange(len(old["days_kw"])), 24)
        rows = daily_profile.profile_row(day % 7, hour)[:, None]
        params |= daily_profile.profiles(old["days_kw"], rows)
    if "shaving" in old:
        c_rate, wide_depth, narrow_depth, margin = old["shaving"]
        params |= {"wide_depth": wide_depth, "narrow_depth": narrow_depth, "margin": margin}
        if sized_power:
            params["c_rate"] = c_rate
    return params


def net_params(old: OldArrays) -> Params:
    """The params in the plan of an old net."""
    params = {name: old[name] for name in ("base", "slope", "mean_kw")}
    params["variant"] = _variant(old["plans"], _shaves(old))
    if "days_kwh" in old:  # their weekdays are not known, so all count as working days
        days_kw, step_hours = old["days_kwh"] / old["hours"], old["hours"]
        hour = np.arange(len(days_kw)) % (len(days_kw) // _OLD_PLANNER_DAYS) * step_hours
        rows = (hour[:, None] + np.arange(np.ceil(step_hours))).astype(int) % 24
        params |= daily_profile.profiles(days_kw, rows)
    if _shaves(old):
        is_wide, depth = old["peaks_give"] == 1, old["peaks_depth"]
        params |= {"wide_depth": depth[is_wide.argmax()], "narrow_depth": depth[is_wide.argmin()]}
        params |= {"usual_kw": old["peaks_profile"], "margin": old["peaks_margin"]}
    return params


def net_states(old: OldArrays, columns: OldArrays, step: int) -> tuple[State, State]:
    """The states of all variants before `step`, and before the last plan.

    `columns` holds the old columns of `net.storage`, each as (values, batteries).
    """
    since_hours = columns["tou_stretch_hours"][0]
    demand = RecentDemand(
        recent_kw=columns["tou_recent_kw"][0],
        since_kwh=columns["tou_stretch_kwh"][0],
        since_hours=since_hours,
        old_weight=weight_after(since_hours * old["days_per_hour"][step - 1]),
    )

    def by_variant(days: RecentDays | None) -> State:
        if not _shaves(old):
            return {f"{Variant.RESERVATIONS:d}": demand, f"{Variant.PLANNER:d}": days}
        shaver = _shaver_state(old, columns["tou_peaks"])
        return {
            f"{Variant.SHAVING_RESERVATIONS:d}": shaver._replace(trader=demand),
            f"{Variant.SHAVING_PLANNER:d}": shaver._replace(trader=days),
        }

    if "days_kwh" not in old:
        return by_variant(None), by_variant(None)
    days_now, days_at_plan = _recent_days(old, columns["tou_memory"], step)
    return by_variant(days_now), by_variant(days_at_plan)


def _shaves(old: OldArrays) -> bool:
    return "cheap" in old


def _variant(plans: Numeric, shaves: bool) -> Numeric:
    """The number of each planning variant follows that of its twin with reservations."""
    return plans + int(Variant.SHAVING_RESERVATIONS if shaves else Variant.RESERVATIONS)


def _recent_days(old: OldArrays, memory: Numeric, step: int) -> tuple[RecentDays, RecentDays]:
    """The planner's state now, and before the last plan."""
    ring_kwh, drift_kwh = memory[:-PATHS], memory[-PATHS:]
    steps_a_day = len(ring_kwh) // _OLD_PLANNER_DAYS
    plan_step = old["edges"][old["edges"] < step].max()
    plan_row = old["own_row"][plan_step]
    row_of_slot = plan_row + (np.arange(steps_a_day) - plan_row) % steps_a_day
    days_ago = np.arange(1, PATHS + 2)
    days_kwh = ring_kwh[(row_of_slot[:, None] - steps_a_day * days_ago) % len(ring_kwh)]

    today_kwh, rows_since_plan = (
        np.full_like(days_kwh[:, 0], np.nan),
        old["own_row"][plan_step:step],
    )
    today_kwh[rows_since_plan % steps_a_day] = ring_kwh[rows_since_plan]
    return (
        RecentDays(days_kwh[:, :-1], RowTable(today_kwh), drift_kwh),
        RecentDays(days_kwh[:, 1:], RowTable(days_kwh[:, 0]), drift_kwh),
    )


def _shaver_state(old: OldArrays, memory: Numeric) -> ShaverState:
    """The old memory holds the profile, three figures of the forecast, and then each charge's."""
    profile_kw, rest = memory[: daily_profile.ROWS], memory[daily_profile.ROWS :]
    (departure_kw, error_kw, mean_kw), batteries = rest[:3], memory.shape[1]
    by_charge = rest[3:].reshape(-1, len(old["peaks_give"]), batteries).swapaxes(0, 1)
    last_counts = np.zeros(batteries, bool)
    drawdowns = (Drawdown(0 * mean_kw, 0 * mean_kw),) * old["peaks_tops_kw"].shape[1]
    peaks = tuple(
        PeakState._make([*figures[:5], last_counts, tuple(figures[5:]), drawdowns])
        for figures in by_charge
    )
    return ShaverState(
        forecast=DemandForecast(RowTable(profile_kw), departure_kw, error_kw, mean_kw),
        peaks=peaks,
        trader=None,
        limit_kw=np.full_like(mean_kw, NO_LIMIT_KW),
    )
