"""The plans of nets of formats 1 and 2, as today's. They hold no tariff, only arrays made of it."""

import base64
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from toustorage.control import migrations
from toustorage.control.policy import Charges, Clock, Moments, State
from toustorage.grid.attached.plans import Plan, flattened
from toustorage.grid.attached.stepper import STATE, STATE_AT_PLAN, packed
from toustorage.simulation.calendar import Calendar, steps_into
from toustorage.simulation.loop import Memory
from toustorage.simulation.physics import Hardware

COLUMNS = ("tou_recent_kw", "tou_stretch_kwh", "tou_stretch_hours", "tou_memory", "tou_peaks")


def from_format_1(plan: Mapping[str, Any]) -> Plan:
    """As format 2. It had one battery to a load, no phases and no limit."""
    batteries, steps = len(plan["mean_kw"]), len(plan["period"])
    return {
        **plan,
        "limit_share": np.full(batteries, plan["limit_share"]),
        "plans": np.zeros(batteries, bool),
        "site": np.arange(batteries),
        "share": np.ones(batteries),
        "phases": np.full((batteries, 3), 1 / 3),
        "delta": np.zeros(batteries, bool),
        "max_kwh": np.inf,
        "reserve": 0.0,
        "grid_share": np.full(steps, 1e6),
        "priced": np.ones(steps, bool),
        "allowed_kwh": np.inf,
    }


def from_format_2(old: Plan) -> Plan:
    """The old arrays stay, since they tell how to read the batteries' old columns."""
    hours, e, steps = float(old["hours"]), float(old["efficiency"]), len(old["period"])
    lasts = (old["steps_left"] > 0) & (old["steps_left"] < 1e5)
    clock = Clock(round(60 * hours), not lasts.any())
    window = clock.longest_day + clock.steps_ahead
    edges = old.get("edges", np.append(np.arange(0, steps, clock.steps_a_day), steps))
    day = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    slot = np.arange(steps) - edges[day]
    prices, shift, wear = np.zeros((steps, 2)), np.zeros((len(edges) - 1, window, 2)), 0.0
    if "edges" in old:  # it kept the worth of buying, using, soaking and selling
        actual, expected = old["outlook_actual"][day, slot], old["outlook_expected"]
        prices, wear = actual[:, ::2] * e, max(actual[0, 0] * e * e - actual[0, 1], 0)
        ahead = np.minimum(np.arange(window), expected.shape[1] - 1)
        shift = expected[:, ahead, ::2] * e - prices[edges[:-1], None]
    # After the last step, the last day goes on.
    later = steps - clock.steps_a_day + np.arange(window) % clock.steps_a_day
    rows = np.append(np.arange(steps), np.maximum(later, 0))
    calendar: list[Any] = [
        clock,
        _charges(old),
        Moments._make(values[rows] for values in _moments(old, clock)),
        old["priced"][rows],
        prices[rows[steps:]],
        edges[:-1],
        np.diff(edges),
        day * clock.longest_day + slot,
        np.repeat(edges[:-1, None], window, axis=1),
        shift,
    ]
    max_kw, export_kw = min(old["max_kwh"] / hours, 1e12), old.get("export_kwh", 0) / hours
    hardware = Hardware(e, 0.0, old["reserve"], max_kw, export_kw, old["grid_share"].any(), wear)
    params = {**migrations.net_params(old), "c_rate": old["limit_share"] / hours}
    about = {"name": "adaptive", "plugin": "", "ruled": True}
    if np.isfinite(old["allowed_kwh"]):
        old = old | {"limits.most_kwh": np.full(steps, old["allowed_kwh"])}
    return old | flattened(about, params, hardware, Calendar(*calendar), prices)


def texts(plan: Plan, storage: pd.DataFrame, fresh: Memory, step: int) -> dict[str, Any]:
    """Today's columns, for batteries that were saved in mid-run."""

    def values(cell: object) -> Any:
        return np.frombuffer(base64.b64decode(cell), "<f4") if isinstance(cell, str) else [cell]

    def text(states: State) -> list[str]:
        own = {key: states[key] for key in fresh.state}
        own = jax.tree.map(lambda old, new: np.asarray(old, new.dtype), own, fresh.state)
        return packed(fresh._replace(state=own))

    columns = {
        name: np.transpose([*map(values, storage[name])]) for name in COLUMNS if name in storage
    }
    return dict(
        zip(
            (STATE, STATE_AT_PLAN),
            map(text, migrations.net_states(plan, columns, step)),
            strict=True,
        )
    )


def _charges(old: Plan) -> Charges:
    if "cheap" not in old:
        return Charges._make(np.zeros(shape) for shape in [0, (0, 1), (0, 0), 0, 0])
    kept = [old[f"peaks_{name}"] for name in ("min_kw", "rank", "tops_kw")]
    return Charges._make(
        [*kept, 24.0 * (old["peaks_give"] == 1), old["peaks_block"][0].astype(int)]
    )


def _moments(old: Plan, clock: Clock) -> list[Any]:
    times, steps = pd.to_datetime(old["clock_minutes"], unit="m"), len(old["period"])
    hour, weekday = np.asarray(times.hour + times.minute / 60), np.asarray(times.weekday)
    nothing = np.zeros((steps, 0), int)
    peaks = [np.zeros(steps, int), nothing > 0, nothing, nothing]
    if "cheap" in old:
        row = old["peaks_rows"][:, 0]
        hour, weekday = row % 24 + hour % 1, np.where(row < 24, np.minimum(weekday, 4), 6)
        bills = np.transpose([steps_into(own) for own in old["peaks_new_bill"].T])
        place = old["peaks_place"].astype(int) - 1
        peaks = [steps_into(old["peaks_new_day"]), old["peaks_counts"][:, 0], bills, place]
    if "own_row" in old:
        hour = old["own_row"] % clock.steps_a_day * clock.hours
    cheapest = old.get("cheap", np.zeros(steps)) > 0
    return [
        *(
            hour,
            weekday,
            np.asarray(times.month) - 1,
            old["period"],
            cheapest,
            old["days_per_hour"],
        ),
        *(steps_into(old["opens"]), old["steps_left"], old["pace"], old["grid_share"], *peaks),
        *(np.zeros(steps, int), np.asarray(times.day) - 1),
    ]
