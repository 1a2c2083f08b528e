"""What files of formats 1 and 2 say of their controllers, as today's params and states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from toustorage.arrays import Numeric
from toustorage.control import daily_profile, planner, shaver, stepped_fees
from toustorage.control.policy import Params, RowTable, State
from toustorage.control.reservations.tracking import RecentDemand, kept_after

Arrays = Mapping[str, Any]


def sizing_params(arrays: Arrays, sized_power: bool) -> Params:
    """Each array is (rows, customers). Those without rows were not stored."""
    count = arrays["mean_kw"].shape[1]
    params = {name: arrays[name].reshape(-1, 4, count) for name in ("base", "slope")}
    plans = arrays["plans"][0] if "plans" in arrays else np.zeros(count, int)
    params |= {"mean_kw": arrays["mean_kw"][0], "variant": plans + 2 * ("shaving" in arrays)}
    if "days_kw" in arrays:  # the last fortnight, by the hour from a Monday
        day, hour = np.divmod(np.arange(len(arrays["days_kw"])), 24)
        params |= daily_profile.usual_days(
            arrays["days_kw"], daily_profile.usual_row(day % 7, hour)[:, None]
        )
    if "shaving" in arrays:
        params |= zip(("wide_depth", "narrow_depth", "margin"), arrays["shaving"][1:], strict=True)
        params |= {"c_rate": arrays["shaving"][0]} if sized_power else {}
    return params


def net_params(plan: Arrays) -> Params:
    params = {name: plan[name] for name in ("base", "slope", "mean_kw")}
    params["variant"] = plan["plans"] + 2 * ("cheap" in plan)
    if "days_kwh" in plan:  # three weeks, of whose weekdays nothing is known
        days_kw = plan["days_kwh"] / plan["hours"]
        hour = np.arange(len(days_kw)) % (len(days_kw) // 21) * plan["hours"]
        rows = (hour[:, None] + np.arange(np.ceil(plan["hours"]))).astype(int) % 24
        params |= daily_profile.usual_days(days_kw, rows)
    if "cheap" in plan:
        wide, depth = plan["peaks_give"] == 1, plan["peaks_depth"]
        params |= {"wide_depth": depth[wide.argmax()], "narrow_depth": depth[wide.argmin()]}
        params |= {"usual_kw": plan["peaks_profile"], "margin": plan["peaks_margin"]}
    return params


def net_states(plan: Arrays, columns: Arrays, step: int) -> tuple[State, State]:
    """The states of all variants before `step`, and before the last plan.

    `columns` has what `net.storage` held, as (values, batteries).
    """
    recent_kw, since_kwh, hours = (
        columns[f"tou_{name}"][0] for name in ("recent_kw", "stretch_kwh", "stretch_hours")
    )
    levels = RecentDemand(
        recent_kw, since_kwh, hours, kept_after(hours * plan["days_per_hour"][step - 1])
    )
    pasts = _pasts(plan, columns["tou_memory"], step) if "days_kwh" in plan else (None, None)
    shaving = _shaving(plan, columns["tou_peaks"]) if "cheap" in plan else None
    now, at_plan = (
        {"0": levels, "1": past}
        if shaving is None
        else {"2": shaving._replace(trading=levels), "3": shaving._replace(trading=past)}
        for past in pasts
    )
    return now, at_plan


def _pasts(plan: Arrays, values: Numeric, step: int) -> tuple[planner.Past, planner.Past]:
    """It kept three weeks in a ring, and then the drift."""
    ring_kwh, drift_kwh = values[: -planner.PATHS], values[-planner.PATHS :]
    day, first = len(ring_kwh) // 21, plan["edges"][plan["edges"] < step].max()
    rows = plan["own_row"][first] + (np.arange(day) - plan["own_row"][first]) % day
    days_kwh = ring_kwh[(rows[:, None] - day * np.arange(1, planner.PATHS + 2)) % len(ring_kwh)]
    today_kwh, own = np.full_like(days_kwh[:, 0], np.nan), plan["own_row"][first:step]
    today_kwh[own % day] = ring_kwh[own]
    return (
        planner.Past(days_kwh[:, :-1], RowTable(today_kwh), drift_kwh),
        planner.Past(days_kwh[:, 1:], RowTable(days_kwh[:, 0]), drift_kwh),
    )


def _shaving(plan: Arrays, values: Numeric) -> shaver.Shaving:
    profile, (departure, error, mean), rest = values[:48], values[48:51], values[51:]
    by_charge = rest.reshape(-1, len(plan["peaks_give"]), values.shape[1]).swapaxes(0, 1)
    nothing = np.zeros(values.shape[1], bool)
    steps = (stepped_fees.Drawdown(0 * mean, 0 * mean),) * plan["peaks_tops_kw"].shape[1]
    peaks = tuple(
        shaver.PeakState._make([*own[:5], nothing, tuple(own[5:]), steps]) for own in by_charge
    )
    return shaver.Shaving(
        shaver.DemandForecast(RowTable(profile), departure, error, mean),
        peaks,
        None,
        np.full_like(mean, 1e9),
    )
