"""Finding the one sequence of equal steps on which every reading starts and ends.

`assemble` calls `common_axis` with the prepared channels. Next, `series_table` spreads each reading
over the steps that it covers.
"""

from typing import NamedTuple

import numpy as np

from toustorage.arrays import Ints
from toustorage.errors import InputError
from toustorage.readers.assembly.clocks import SharedClock
from toustorage.readers.readings import Channel

# One stray date can stretch the table beyond any memory. So a table with more cells than this
_LARGE_TABLE_CELLS = 100_000_000
# is refused if it also has more than this many cells for each reading.
_MOST_CELLS_PER_READING = 20


class ReadingAxis(NamedTuple):
    """Equal steps on the `SharedClock`."""

    first_minute: int
    step_minutes: int
    steps: int

    def starts(self) -> Ints:
        """The minute at which each step starts."""
        return self.first_minute + self.step_minutes * np.arange(self.steps)


def common_axis(
    channels: list[Channel], customer_count: int, clock: SharedClock, fallback: Channel
) -> ReadingAxis:
    """The axis with the longest step that fits all readings of the prepared `channels`.

    If no channel is left, the axis is one hour from the first stamp of the unprepared `fallback`.
    """
    if not channels:
        time = clock.without_clock_changes(fallback).time
        return ReadingAxis(first_minute=int(time[0]) if len(time) else 0, step_minutes=60, steps=1)

    first_minute = min(int(channel.time.min()) for channel in channels)
    end_minute, step_minutes = first_minute, 0
    for channel in channels:
        minutes = channel.lengths
        end_minute = max(end_minute, int((channel.time + minutes).max()))
        # In an unbroken run of equal readings, all fit the step if the first one does.
        breaks_run = (np.diff(channel.time) != minutes[:-1]) | (minutes[1:] != minutes[:-1])
        run_starts = np.append(np.flatnonzero(breaks_run) + 1, 0)
        offsets = channel.time[run_starts] - first_minute
        multiples_of_step = np.concatenate([[step_minutes], offsets, minutes[run_starts]])
        step_minutes = int(np.gcd.reduce(multiples_of_step))

    steps = (end_minute - first_minute) // step_minutes
    readings = sum(channel.values.size for channel in channels)
    if steps * customer_count > max(_LARGE_TABLE_CELLS, _MOST_CELLS_PER_READING * readings):
        raise InputError(
            f"The readings run from {clock.span_text}, but fill under a twentieth of that time at "
            f"{step_minutes} minutes a step. Correct the stray date, or read the customers in "
            "groups."
        )
    return ReadingAxis(first_minute, step_minutes, steps)
