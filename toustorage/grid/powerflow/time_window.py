"""Chooses the steps at which a study solves the power flow.

Steps are numbered from the first reading. `Feeder` narrows them down three times: to the window
from `start` to `end`, to the steps at which some customer has a reading, and, if asked, to the
worst week. The batteries always run from the first reading, whichever steps are solved.
"""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, first_few
from toustorage.inputs.meters import Meters, filled_note
from toustorage.tariffs.calendars import moment

_DAY = pd.Timedelta(days=1)


class StudySteps(NamedTuple):
    """The steps of the readings, and the window among them."""

    times: pd.DatetimeIndex  # of all the readings
    minutes: int
    window: slice  # the steps from `start` to `end`
    zone: str | None  # the tariff's time zone, for readings that have none


def between(times: pd.DatetimeIndex, start: str | date | None, end: str | date | None) -> slice:
    """The steps from `start` to `end`, both included."""
    is_inside: Bools = np.ones(len(times), bool)
    if start is not None:
        first_instant, _ = moment("start", start)
        clock_times, first_instant = _on_one_clock(times, first_instant)
        is_inside &= clock_times >= first_instant
    if end is not None:
        _, last_instant = moment("end", end)
        clock_times, last_instant = _on_one_clock(times, last_instant)
        is_inside &= clock_times <= last_instant
    if not is_inside.any():
        raise InputError(
            f"There are no readings from start = {start} to end = {end}. "
            f"They run from {times[0]} to {times[-1]}."
        )
    inside_steps = np.flatnonzero(is_inside)
    return slice(int(inside_steps[0]), int(inside_steps[-1]) + 1)


def _on_one_clock(
    times: pd.DatetimeIndex, instant: pd.Timestamp
) -> tuple[pd.DatetimeIndex, pd.Timestamp]:
    """Make both comparable. Unless both have a time zone, they are compared as clock times."""
    if times.tz and instant.tz:
        return times, instant
    return times.tz_localize(None), instant.tz_localize(None)


def observed_steps(meters: Meters, window: slice) -> tuple[Ints, list[str]]:
    """The window's steps at which any customer has a reading, and notes on the gaps."""
    has_reading = meters.kwh.notna().to_numpy()[window]
    is_observed = has_reading.any(axis=1)
    if not is_observed.any():
        raise InputError("These customers have no readings from start to end. Choose other days.")
    notes = []
    gap_count = int((~has_reading[is_observed]).sum())
    if gap_count:
        notes.append(filled_note(gap_count))
    if not is_observed.all():
        notes.append(f"Steps left out because no customer has a reading: {(~is_observed).sum():,}.")
    return np.flatnonzero(is_observed) + int(window.start), notes


def worst_week(
    times: pd.DatetimeIndex, flow_kw: Floats, each_direction: bool
) -> tuple[Bools, list[str]]:
    """Which of the `times` lie in the seven days around the largest flow, and a note that says so.

    `flow_kw` is (cases, times), and negative in reverse flow. With `each_direction`, a feeder that
    has reverse flow gets one week for the largest import and one for the largest reverse flow.
    """
    if each_direction and flow_kw.min() < 0:
        directions_kw, weeks_were = [flow_kw, -flow_kw], "weeks of the largest flow each way were"
    else:
        directions_kw, weeks_were = [np.abs(flow_kw)], "week of the largest flow was"
    days = times.tz_localize(None).normalize()
    is_in_week: Bools = np.zeros(len(times), bool)
    first_dates = []
    for direction_kw in directions_kw:
        worst_day = days[direction_kw.max(axis=0).argmax()]
        # The week is centred on the worst day, and then moved to lie within the times.
        first_day = max(min(worst_day - 3 * _DAY, days[-1] - 6 * _DAY), days[0])
        is_in_week |= (days >= first_day) & (days < first_day + 7 * _DAY)
        first_dates.append(first_day.date())
    return is_in_week, [f"Only the {weeks_were} solved, from {first_few(first_dates)}."]
