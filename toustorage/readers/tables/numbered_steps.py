"""Times for tables that number the steps of each day, such as hours 1 to 24, for `times`.

The numbers count elapsed steps. On the days of a clock change they therefore run to 23 or 25 hours
and part from the clock, and this module puts them back on the clock.
"""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import NO_TIME, ReadOptions
from toustorage.readers.tables import stamps
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.step_bounds import EITHER_SIDE
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES

# For steps of 60, 30, 15, 10 and 5 minutes.
_USUAL_STEPS_PER_DAY = 24, 48, 96, 144, 288


class NumberedSteps(NamedTuple):
    """The times of numbered steps."""

    start: Ints  # minutes since 1970 on the local clock, or `NO_TIME`
    minutes: Ints  # the length of each step
    notes: tuple[str, ...]


def read_step_numbers(table: Table, positions: list[int], options: ReadOptions) -> Ints:
    """Each row's number within its day, from a column of numbers and perhaps a second column.

    The second column holds minutes, or counts the parts of each hour.
    """
    numbers, *finer = [_whole_numbers(table, position) for position in positions]
    if not finer:
        return numbers
    parts, part_of_row = np.unique(finer[0], return_inverse=True)
    first_number = 1 if options.stamps == "end" else 0
    return np.asarray((numbers - numbers.min()) * len(parts) + part_of_row + first_number)


def _whole_numbers(table: Table, position: int) -> Ints:
    texts = table.columns[position].cast(pa.string()).fill_null("")
    is_valid = stamps.matches(texts, r"^\d{1,3}$")
    if not is_valid.all():
        raise InputError(f"{table.where(int(is_valid.argmin()))} has no hour number. Correct it.")
    return np.asarray(texts.cast(pa.int64()).to_numpy())


def counts_25_hours(table: Table, midnight: Ints, minute: Ints) -> bool:
    """Whether times of day run on past 24:00 on a day on which the clocks go back.

    Such times count elapsed hours, as numbers do. On any other day they are refused.
    """
    if minute.max() < DAY_MINUTES:
        return False
    changes = clock_changes.changes(None, midnight.min(), midnight.max() + DAY_MINUTES)
    long_days = [change.start - change.start % DAY_MINUTES for change in changes if change.repeats]
    is_long_day = np.isin(midnight, long_days)
    is_past_24 = minute > DAY_MINUTES
    is_impossible = is_past_24 & ~is_long_day
    if is_impossible.any():
        row = int(is_impossible.argmax())
        time = f"{minute[row] // 60:02}:{minute[row] % 60:02}"
        raise InputError(f"{table.where(row)}: {time!r} is not a time of that day. Correct it.")
    # If days start at 00:00, then 24:00 is already the 25th hour.
    has_24_as_start = (minute == 0).any() and is_long_day[minute == DAY_MINUTES].all()
    return bool(has_24_as_start or is_past_24.any())


def to_clock(
    midnight: Ints,
    numbers: Ints,
    options: ReadOptions,
    named_side: str | None,
    is_filled: Bools | None = None,
) -> NumberedSteps:
    """The times of steps that are numbered through each day, from 0 or from 1.

    Numbers from 0 are like start stamps, and numbers from 1 are like end stamps. `named_side` is
    the side that the header names. `is_filled` says which steps have a reading, if not all do.
    """
    if is_filled is None:
        is_filled = np.ones(len(midnight), bool)
    highest = numbers.max()
    steps_per_day = next(
        (count for count in _USUAL_STEPS_PER_DAY if highest <= count * 25 // 24), highest
    )
    step_minutes = options.interval_minutes or DAY_MINUTES // int(steps_per_day)
    if options.stamps:
        side = options.stamps
    elif numbers.min() == 0:
        side = "start"
    elif highest >= steps_per_day:
        side = "end"
    elif named_side is not None:
        side = named_side
    else:
        raise InputError(f"its intervals could be numbered from 0 or from 1. Set {EITHER_SIDE}.")

    first_number = 1 if side == "end" else 0
    elapsed_minute = (numbers - first_number) * step_minutes
    zone = calendars.zone(options.timezone) if options.timezone else None
    shift = _clock_shifts(midnight, elapsed_minute, is_filled, step_minutes, zone)
    minute = elapsed_minute + shift
    is_beyond_day = minute >= DAY_MINUTES
    is_excess = is_beyond_day & is_filled
    if is_excess.any():
        date, _, _ = clock_changes.show(midnight[is_excess.argmax()]).partition(" ")
        raise InputError(
            f"{date} has more intervals than a day, and no usual clock change. "
            f"Correct it, or set {option('timezone')}."
        )

    notes: tuple[str, ...] = ()
    if shift.any() and not zone:
        notes = (
            f"The hour at which clocks change was guessed. To be sure, set {option('timezone')}.",
        )
    # A column for the 25th hour is empty on all other days.
    start = np.where(is_beyond_day, NO_TIME, midnight + minute)
    return NumberedSteps(start, np.full(len(midnight), step_minutes), notes)


def _clock_shifts(
    midnight: Ints, elapsed_minute: Ints, is_filled: Bools, step_minutes: int, zone: tzinfo | None
) -> Ints:
    """By row: the minutes to add to the time elapsed since midnight, to get the time on the clock.

    A day is shifted only if its readings show its unusual length. Without a zone, the first usual
    zone that changes its clocks on that day gives the hour of the change.
    """
    filled_steps = pd.DataFrame({"day": midnight, "minute": elapsed_minute})[is_filled]
    steps_by_day = filled_steps.groupby("day").minute.agg(["max", "nunique"])
    shift = np.zeros_like(elapsed_minute)
    seen_days = set()
    for change in clock_changes.changes(zone, midnight.min(), midnight.max()):
        change_minute = change.start % DAY_MINUTES
        change_day = change.start - change_minute
        if change_day not in steps_by_day.index or change_day in seen_days:
            continue
        seen_days.add(change_day)
        last_start, step_count = steps_by_day.loc[change_day]
        if change.repeats:
            day_length = DAY_MINUTES + change.length
            first_shifted = change_minute + change.length
        else:
            day_length = DAY_MINUTES - change.length
            first_shifted = change_minute
        # A day with gaps may end early too, so a short day must have all its steps.
        is_complete = change.repeats or step_count * step_minutes == day_length
        if last_start + step_minutes == day_length and is_complete:
            is_shifted = (midnight == change_day) & (elapsed_minute >= first_shifted)
            shift[is_shifted] = DAY_MINUTES - day_length
    return shift
