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
from toustorage.errors import InputError, first_few, option
from toustorage.inputs.meters import Meters, filled_note
from toustorage.tariffs.calendars import moment

_DAY = pd.Timedelta(days=1)
# Within this time every battery has had a whole cheap period in which to fill.
_FILLING_TIME = 2 * _DAY
# A flow earns a note if it is more than so many times the one that it is compared with.
_CLEARLY_LARGER = 1.02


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

    `flow_kw` is (cases, times), and negative in reverse flow. With `each_direction`, every case
    gets its own week for its largest import, and one more for its largest reverse flow, if any.
    """
    if each_direction:
        worst_steps = [*flow_kw.argmax(axis=1), *flow_kw.argmin(axis=1)[flow_kw.min(axis=1) < 0]]
    else:
        worst_steps = [np.abs(flow_kw).max(axis=0).argmax()]
    days = times.tz_localize(None).normalize()
    is_in_week: Bools = np.zeros(len(times), bool)
    first_dates = set()
    for worst_day in days[worst_steps]:
        # The week is centred on the worst day, and then moved to lie within the times.
        first_day = max(min(worst_day - 3 * _DAY, days[-1] - 6 * _DAY), days[0])
        is_in_week |= (days >= first_day) & (days < first_day + 7 * _DAY)
        first_dates.add(first_day.date())
    weeks_were = "week of the largest flow was"
    if len(first_dates) > 1:
        weeks_were = "weeks of the largest flow each way were"
    notes = [f"Only the {weeks_were} solved, from {first_few(sorted(first_dates))}."]
    return is_in_week, notes + _missed_flow_notes(times, flow_kw, is_in_week)


def _missed_flow_notes(times: pd.DatetimeIndex, flow_kw: Floats, is_solved: Bools) -> list[str]:
    """A note for each direction in which some case has a clearly larger flow outside the week."""
    notes = []
    for name, direction_kw in ("import", flow_kw), ("reverse flow", -flow_kw):
        solved_kw = direction_kw[:, is_solved].max(axis=1, initial=0)
        is_missed = direction_kw.max(axis=1) > _CLEARLY_LARGER * solved_kw
        if is_missed.any():
            missed_kw = direction_kw[is_missed].max(axis=0)
            notes.append(
                f"Outside the solved week, one case has its largest {name}: about "
                f"{missed_kw.max():,.0f} kW at {times[missed_kw.argmax()]}. To check the net then "
                "too, solve all the days."
            )
    return notes


def empty_start_notes(
    times: pd.DatetimeIndex, steps: Ints, before_kw: Floats, after_kw: Floats
) -> list[str]:
    """A note if the peak of the solved `steps` is only due to all batteries starting empty.

    The flows are for all the `times`, without and with the batteries.
    """
    is_early = times < times[0] + _FILLING_TIME
    early_steps, later_steps = steps[is_early[steps]], np.flatnonzero(~is_early)
    if not len(early_steps) or len(later_steps) < is_early.sum() / 2:
        return []
    early_kw, usual_kw = after_kw[early_steps].max(), after_kw[later_steps].max()
    if early_kw <= _CLEARLY_LARGER * max(usual_kw, before_kw[early_steps].max(), 0):
        return []
    return [
        f"The peak of about {early_kw:,.0f} kW comes at the start, when all batteries are empty at "
        f"once. Later peaks reach {usual_kw:,.0f} kW. To leave the first days out, set "
        f"{option('start', str(times[later_steps[0]].date()))}."
    ]
