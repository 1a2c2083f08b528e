"""Lays the customers' readings on the loads of a feeder.

A customer can be placed several times. Each further copy is shifted in time, so that the copies'
peaks do not coincide. The readings are stored once for each customer, with a margin at both ends,
and each copy starts at its own row. `Feeder` uses the sums by load, and `BatteryRunner` replays the
batteries on the same shifted readings.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.inputs.meters import with_gaps_filled
from toustorage.simulation.runs import Batteries
from toustorage.tariffs.calendars import DAY_MINUTES

# These rank the possible shifts. Each is a penalty on the scale of one week's change of season.
_OTHER_WEEKDAY_PENALTY = 5  # above 4, so that shifts of up to four whole weeks come first
_OTHER_TIME_OF_DAY_PENALTY = 3  # for any change in the time of day
_MINUTES_PER_PENALTY = 15  # and one more for each quarter hour of that change


class PlacedReadings(NamedTuple):
    """The readings of a feeder's members. *Rows* are the steps with a margin at both ends."""

    net_kwh: Floats  # (rows, customers), NaN in gaps
    filled_kwh: Floats  # (rows, customers), with the gaps filled
    source_steps: Ints  # (rows,): the step of the readings that each row holds
    batteries: Batteries  # one for each member, with its first row, and its site as the group
    by_load_kwh: Floats  # (steps, loads), with gaps filled and solar curtailed


def place_readings(
    kwh: pd.DataFrame,
    minutes: int,
    members: pd.DataFrame,
    load_count: int,
    export_cap_kwh: Floats | None,
) -> PlacedReadings:
    """Shift and scale each member's readings, and sum them by load.

    `members` has each member's `column` of `kwh`, `repeat`, `scale`, `site` and `capacity_kwh`.
    `export_cap_kwh` is the most that each member may export in a step.
    """
    step_count = len(kwh)
    cycle_steps = _cycle_steps(step_count, minutes)
    shift_steps = _ranked_shifts(cycle_steps, minutes).take(members["repeat"], mode="wrap")
    margin_steps = int(np.abs(shift_steps).max())

    # Beyond one end, the readings continue from the other end.
    source_steps = np.arange(-margin_steps, step_count + margin_steps)
    source_steps[source_steps < 0] += cycle_steps
    source_steps[source_steps >= step_count] -= cycle_steps

    batteries = Batteries(
        column=members.column.to_numpy(),
        capacity_kwh=members.capacity_kwh.to_numpy(),
        row=margin_steps + shift_steps,
        scale=members.scale.to_numpy(),
        group=members.site.to_numpy(),
    )
    by_customer_kwh = np.ascontiguousarray(with_gaps_filled(kwh).to_numpy()[source_steps].T)
    by_load_kwh = np.zeros((load_count, step_count))
    placements = zip(batteries.column, batteries.row, batteries.scale, batteries.group, strict=True)
    for member, (column, first_row, scale, site) in enumerate(placements):
        member_kwh = by_customer_kwh[column, first_row : first_row + step_count]
        if scale != 1:
            member_kwh = scale * member_kwh
        if export_cap_kwh is not None:
            member_kwh = np.maximum(member_kwh, -export_cap_kwh[member])
        by_load_kwh[site] += member_kwh
    return PlacedReadings(
        net_kwh=np.asfortranarray(kwh.to_numpy(np.float32)[source_steps]),
        filled_kwh=by_customer_kwh.T,
        source_steps=source_steps,
        batteries=batteries,
        by_load_kwh=by_load_kwh.T,
    )


def _cycle_steps(step_count: int, minutes: int) -> int:
    """The length after which the readings repeat: whole weeks if possible, or else whole days."""
    steps_per_day = max(DAY_MINUTES // minutes, 1)
    unit_steps = next(unit for unit in (7 * steps_per_day, steps_per_day, 1) if step_count >= unit)
    return step_count - step_count % unit_steps


def _ranked_shifts(cycle_steps: int, minutes: int) -> Ints:
    """Every different shift in steps, beginning with the shift that changes a customer least.

    Nearby whole weeks keep the season, the weekday and the hour. When such weeks run out, a step's
    difference or another weekday is better than another season.
    """
    shift_steps = np.arange(cycle_steps) - cycle_steps // 2
    shift_days = np.round(shift_steps * minutes / DAY_MINUTES)
    off_minutes = np.abs(shift_steps * minutes - shift_days * DAY_MINUTES)

    season_penalty = np.abs(shift_days) / 7
    weekday_penalty = np.where(shift_days % 7 != 0, _OTHER_WEEKDAY_PENALTY, 0)
    time_of_day_penalty = np.where(
        off_minutes > 0, _OTHER_TIME_OF_DAY_PENALTY + off_minutes / _MINUTES_PER_PENALTY, 0
    )
    penalty = season_penalty + weekday_penalty + time_of_day_penalty
    return shift_steps[np.argsort(penalty, kind="stable")]
