"""Opening nets that were saved in formats 1 and 2, by converting their plans and states.

The controller calls this module when it first needs an old plan. Such a plan holds no tariff, only
arrays that were made from one, so today's calendar and prices are rebuilt from those arrays. An old
plan has the key "edges" or "days_kwh" only if the planner was in use, and "cheap" and the "peaks_"
keys only if the peak shaver was. `toustorage.control.migrations` converts the controllers' parts.
"""

import base64
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.control import migrations
from toustorage.control.observation import Charges, Clock, Moments
from toustorage.control.policy import State
from toustorage.grid.attached.plans import Plan, flattened
from toustorage.grid.attached.state_texts import STATE, STATE_AT_PLAN, StateTexts, packed
from toustorage.simulation.calendar import Calendar, steps_into
from toustorage.simulation.loop import Memory
from toustorage.simulation.physics import Hardware

# The columns of `net.storage` in which the old formats kept a battery's state.
OLD_COLUMNS = ("tou_recent_kw", "tou_stretch_kwh", "tou_stretch_hours", "tou_memory", "tou_peaks")
# So many "steps left" of a price, or more, mark a price that changes within the step.
_NEVER_STEPS = 1e5
_NO_LIMIT_KW = 1e12


class _OldDays(NamedTuple):
    """How an old plan's steps are cut into days."""

    edges: Ints  # the first step of each day, and then the number of steps
    day: Ints  # by step
    slot: Ints  # by step: its position in its day
    window: int  # the steps that a day covers, with those to which it looks ahead


class _OldPrices(NamedTuple):
    prices: Floats  # (steps, 2), for import and export
    shift: Floats  # (days, window, 2): the expected prices, less those of the day's first step
    wear_cost_per_kwh: float


def from_format_1(plan: Mapping[str, Numeric]) -> Plan:
    """The plan in format 2. Format 1 had one battery to a load, no phases and no limits."""
    battery_count, step_count = len(plan["mean_kw"]), len(plan["period"])
    return {
        **plan,
        "limit_share": np.full(battery_count, plan["limit_share"]),
        "plans": np.zeros(battery_count, bool),
        "site": np.arange(battery_count),
        "share": np.ones(battery_count),
        "phases": np.full((battery_count, 3), 1 / 3),
        "delta": np.zeros(battery_count, bool),
        "max_kwh": np.inf,
        "reserve": 0.0,
        "grid_share": np.full(step_count, 1e6),
        "priced": np.ones(step_count, bool),
        "allowed_kwh": np.inf,
    }


def from_format_2(old: Plan) -> Plan:
    """Today's plan. The old arrays stay, since they tell how to read the batteries' old columns."""
    hours, step_count = float(old["hours"]), len(old["period"])
    # If no price ever lasts beyond its step, the prices came from a price series.
    price_lasts = (old["steps_left"] > 0) & (old["steps_left"] < _NEVER_STEPS)
    clock = Clock(minutes=round(60 * hours), daily_prices=not price_lasts.any())
    days = _days(old, clock)
    old_prices = _prices(old, days)
    calendar = _calendar(old, clock, days, old_prices)
    hardware = Hardware(
        efficiency=float(old["efficiency"]),
        c_rate=0.0,  # each battery's own is among the params
        reserve=old["reserve"],
        max_kw=min(old["max_kwh"] / hours, _NO_LIMIT_KW),
        export_kw=old.get("export_kwh", 0) / hours,
        grid_charging=old["grid_share"].any(),
        wear_cost_per_kwh=old_prices.wear_cost_per_kwh,
    )
    params = {**migrations.net_params(old), "c_rate": old["limit_share"] / hours}
    description = {"name": "adaptive", "plugin": "", "ruled": True}
    limits = {}
    if np.isfinite(old["allowed_kwh"]):
        limits["limits.most_kwh"] = np.full(step_count, old["allowed_kwh"])
    return old | limits | flattened(description, params, hardware, calendar, old_prices.prices)


def is_migrated(plan: Plan) -> bool:
    """Whether the plan came from an old format. Only those have "base" as a key of its own."""
    return "base" in plan


def state_texts(plan: Plan, storage: pd.DataFrame, empty_memory: Memory, step: int) -> StateTexts:
    """Today's state columns, for batteries that were saved in mid-run before `step`."""

    def cell_values(cell: object) -> Numeric:
        """An old cell holds either one number, or an array as base64."""
        return np.frombuffer(base64.b64decode(cell), "<f4") if isinstance(cell, str) else [cell]

    def as_texts(by_variant: State) -> list[str]:
        in_use = {variant: by_variant[variant] for variant in empty_memory.state}
        state = jax.tree.map(
            lambda old, new: np.asarray(old, new.dtype), in_use, empty_memory.state
        )
        return packed(empty_memory._replace(state=state))

    columns = {
        name: np.transpose([cell_values(cell) for cell in storage[name]])
        for name in OLD_COLUMNS
        if name in storage
    }
    state, state_at_plan = migrations.net_states(plan, columns, step)
    return {STATE: as_texts(state), STATE_AT_PLAN: as_texts(state_at_plan)}


def _days(old: Plan, clock: Clock) -> _OldDays:
    step_count = len(old["period"])
    whole_days = np.append(np.arange(0, step_count, clock.steps_a_day), step_count)
    edges = old.get("edges", whole_days)
    day = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    slot = np.arange(step_count) - edges[day]
    return _OldDays(edges, day, slot, window=clock.longest_day + clock.steps_ahead)


def _prices(old: Plan, days: _OldDays) -> _OldPrices:
    """The prices, recovered from the planner's arrays. Without the planner they are all 0."""
    if "edges" not in old:
        day_count = len(days.edges) - 1
        return _OldPrices(np.zeros((len(days.day), 2)), np.zeros((day_count, days.window, 2)), 0.0)
    # The planner kept four values of a stored kWh: when buying, using, storing surplus and selling.
    # The first and the third are the import and the export price, over the efficiency.
    buying, using, buying_and_storing = 0, 1, slice(None, None, 2)
    efficiency = float(old["efficiency"])
    actual = old["outlook_actual"][days.day, days.slot]
    expected = old["outlook_expected"]
    prices = actual[:, buying_and_storing] * efficiency
    wear_cost_per_kwh = max(actual[0, buying] * efficiency * efficiency - actual[0, using], 0)
    steps_ahead = np.minimum(np.arange(days.window), expected.shape[1] - 1)
    expected_prices = expected[:, steps_ahead, buying_and_storing] * efficiency
    return _OldPrices(prices, expected_prices - prices[days.edges[:-1], None], wear_cost_per_kwh)


def _calendar(old: Plan, clock: Clock, days: _OldDays, old_prices: _OldPrices) -> Calendar:
    step_count, first_steps = len(days.day), days.edges[:-1]
    # A calendar reaches beyond the last step. There, the last day is repeated.
    last_day = step_count - clock.steps_a_day + np.arange(days.window) % clock.steps_a_day
    later_steps = np.maximum(last_day, 0)
    steps = np.append(np.arange(step_count), later_steps)
    arrays: dict[str, Numeric] = {
        "priced": old["priced"][steps],
        "later_prices": old_prices.prices[later_steps],
        "first": first_steps,
        "length": np.diff(days.edges),
        "position": days.day * clock.longest_day + days.slot,
        "source": np.repeat(first_steps[:, None], days.window, axis=1),
        "shift": old_prices.shift,
    }
    moments = Moments(**{name: values[steps] for name, values in _moments(old, clock).items()})
    return Calendar(clock=clock, charges=_charges(old), moments=moments, **arrays)


def _charges(old: Plan) -> Charges:
    if "cheap" not in old:  # no demand charges
        shapes = {
            "min_kw": (0,),
            "rank": (0, 1),
            "tops_kw": (0, 0),
            "hours_a_day": (0,),
            "block_steps": (0,),
        }
        empty: dict[str, Numeric] = {name: np.zeros(shape) for name, shape in shapes.items()}
        return Charges(**empty)
    return Charges(
        min_kw=old["peaks_min_kw"],
        rank=old["peaks_rank"],
        tops_kw=old["peaks_tops_kw"],
        hours_a_day=24.0 * (old["peaks_give"] == 1),
        block_steps=old["peaks_block"][0].astype(int),
    )


def _moments(old: Plan, clock: Clock) -> dict[str, Numeric]:
    """The fields of `Moments`, by step."""
    times, step_count = pd.to_datetime(old["clock_minutes"], unit="m"), len(old["period"])
    hour = np.asarray(times.hour + times.minute / 60)
    weekday = np.asarray(times.weekday)
    if "cheap" in old:  # the shaver's profile had 24 rows for working days, and 24 for the others
        profile_row = old["peaks_rows"][:, 0]
        hour = profile_row % 24 + hour % 1
        weekday = np.where(profile_row < 24, np.minimum(weekday, 4), 6)
    if "own_row" in old:  # the step's row in the planner's memory of whole days
        hour = old["own_row"] % clock.steps_a_day * clock.hours
    return {
        "hour": hour,
        "weekday": weekday,
        "month": np.asarray(times.month) - 1,
        "day": np.asarray(times.day) - 1,
        "period": old["period"],
        "cheapest": old.get("cheap", np.zeros(step_count)) > 0,
        "days_per_hour": old["days_per_hour"],
        "steps_into_price": steps_into(old["opens"]),
        "steps_left": old["steps_left"],
        "pace": old["pace"],
        "grid_share": old["grid_share"],
        "billing_period": np.zeros(step_count, int),
        **_demand_charge_moments(old, step_count),
    }


def _demand_charge_moments(old: Plan, step_count: int) -> dict[str, Numeric]:
    if "cheap" not in old:
        no_charges = np.zeros((step_count, 0), int)
        return {
            "steps_into_day": np.zeros(step_count, int),
            "counts": no_charges.astype(bool),
            "steps_into_bill": no_charges,
            "steps_into_block": no_charges,
        }
    return {
        "steps_into_day": steps_into(old["peaks_new_day"]),
        "counts": old["peaks_counts"][:, 0],
        "steps_into_bill": np.transpose([steps_into(opens) for opens in old["peaks_new_bill"].T]),
        "steps_into_block": old["peaks_place"].astype(int) - 1,
    }
