"""Where a reading's step starts and ends, for `times`.

A file may give both ends of each step, and then the lengths follow. More often it gives one stamp,
which may mark either *side* of the step: its "start" or its "end".
"""

from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.tariffs.calendars import DAY_MINUTES

EITHER_SIDE = f"{option('stamps', 'start')} or {option('stamps', 'end')}"
"""The repair for stamps whose side is in doubt, for messages."""

GUESSED_ENDS_NOTE = (
    "The stamps start one interval past midnight, so they were taken as the ends of their "
    f"intervals. If not, set {option('stamps', 'start')}."
)
_NOON_MINUTE = DAY_MINUTES // 2


class InferredSide(NamedTuple):
    """The side of their steps that stamps mark, and whether the user should check that."""

    side: str
    is_guess: bool = False


def infer_side(midnight: Ints, minute: Ints, column_name: str) -> InferredSide:
    """Whether stamps mark starts or ends, if neither the user nor the header says.

    Downloads cover whole days, so a first stamp one step past midnight suggests ends.
    """
    if (minute == DAY_MINUTES).any() and not (minute == 0).any():  # 24:00, but never 00:00
        return InferredSide("end")
    time = midnight + minute
    first_day_times = np.unique(time[time <= time.min() + DAY_MINUTES])
    first_time = first_day_times[0]
    step_minutes = np.diff(first_day_times).min(initial=DAY_MINUTES)
    if step_minutes > 60 or first_time % DAY_MINUTES != step_minutes:
        return InferredSide("start")

    last_minute = time.max() % DAY_MINUTES
    if last_minute == 0:
        return InferredSide("end", is_guess=True)
    # A column with this name was written by a program, whose readings may start at any time.
    if column_name == "timestamp":
        return InferredSide("start")
    # A download that stops one step short of midnight has lost its last reading.
    if last_minute == DAY_MINUTES - step_minutes:
        return InferredSide("end", is_guess=True)
    if np.ptp(time) > DAY_MINUTES:
        raise InputError(
            f"its first stamp is {clock_changes.show(first_time)}, so stamps may mark the ends of "
            f"their intervals. Set {EITHER_SIDE}."
        )
    return InferredSide("start")


def midnight_closes_days(midnight: Ints, minute: Ints) -> bool:
    """Whether the row of 00:00 mostly stands next to its date's last step, and not its first."""
    is_same_day = midnight[1:] == midnight[:-1]
    upper, lower = minute[:-1][is_same_day], minute[1:][is_same_day]
    neighbours = np.concatenate([upper[lower == 0], lower[upper == 0]])
    after_noon = (neighbours > _NOON_MINUTE).sum()
    before_noon = ((neighbours > 0) & (neighbours <= _NOON_MINUTE)).sum()
    return bool(after_noon > before_noon)


def is_last_minute(minute: Ints) -> Bools:
    """By row: whether the time is one minute short of a step's end, as 00:59 and 00:14 are."""
    return np.asarray(minute % 5 == 4)


def starts_and_lengths(
    start_minute: Ints, end_minute: Ints, *, on_local_clock: bool
) -> tuple[Ints, Ints]:
    """Each step's start as a minute of the day, and its length in minutes, from both its ends.

    A step in which the clocks change seems an hour too long or too short, and is corrected.
    """
    length = (end_minute - start_minute - 1) % DAY_MINUTES + 1  # from a minute to a whole day
    length += is_last_minute(length) & is_last_minute(end_minute)  # "00:00 to 00:59"
    row_counts = np.bincount(length, minlength=DAY_MINUTES + 1)
    for seeming_length in np.flatnonzero(row_counts):
        for clock_jump in 60, -60:
            true_length = (seeming_length - clock_jump - 1) % DAY_MINUTES + 1
            if true_length > 60 or row_counts[true_length] <= row_counts[seeming_length]:
                continue
            spans_change = length == seeming_length
            if on_local_clock and true_length < 60:
                # A start on the hour is the moment of the change, written on the old clock.
                is_on_old_clock = spans_change & (start_minute % 60 == 0)
                start_minute = np.where(is_on_old_clock, start_minute + clock_jump, start_minute)
            length = np.where(spans_change, true_length, length)
    return start_minute, length
