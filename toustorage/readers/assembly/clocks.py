"""Putting the stamps of any number of files on one clock.

Local stamps skip an hour in spring and repeat one in autumn. `preparation` therefore moves all
stamps to a clock that never changes, on which intervals can be measured. At the end, `assemble`
turns the steps back into local times.
"""

from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from toustorage.arrays import Ints
from toustorage.errors import InputError, first_few, option
from toustorage.inputs.meters import ClockIndex
from toustorage.readers import clock_changes
from toustorage.readers.readings import Channel
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, MAX_YEARS


class SharedClock:
    """A clock that never changes, in minutes since 1970.

    It is UTC if a zone is known. Otherwise it is the clock that the files show at their start.

    Attributes
    ----------
    zone : tzinfo or None
        The zone in which times are shown, if the user or the files give one.
    changes : list
        The clock changes that apply to stamps without a zone.
    span_text : str
        The first and the last stamp with their files, for messages.
    """

    def __init__(self, channels: list[Channel], timezone: str | None) -> None:
        first, first_file = min((int(channel.time.min()), channel.source) for channel in channels)
        last, last_file = max((int(channel.time.max()), channel.source) for channel in channels)
        self.span_text = (
            f"{clock_changes.show(first)} ({first_file}) to "
            f"{clock_changes.show(last)} ({last_file})"
        )
        if last - first > MAX_YEARS * 366 * DAY_MINUTES:
            raise InputError(
                f"The readings run from {self.span_text}, over {MAX_YEARS} years. Correct the "
                "stray date."
            )

        self.zone: tzinfo | None = None
        self.changes: list[clock_changes.ClockChange] = []
        self._first_offset_minutes = 0  # of local time from UTC, before any of the changes
        stated_zones = list(dict.fromkeys(channel.zone for channel in channels))
        if timezone:
            self.zone = calendars.zone(timezone)
            self.changes = clock_changes.changes(self.zone, first - DAY_MINUTES, last)
            earliest = min([first, *(change.start for change in self.changes)])
            self._first_offset_minutes = clock_changes.offset_at(earliest - DAY_MINUTES, self.zone)
        elif stated_zones == [None]:
            self.changes = clock_changes.detect(channels, first, last)
        elif len(stated_zones) == 1:
            self.zone = stated_zones[0]
        else:
            self.zone = _common_zone(channels)

    def without_clock_changes(self, channel: Channel) -> Channel:
        """The channel with its stamps on this clock. Blank rows in a skipped hour are dropped."""
        is_utc_already = channel.zone is not None
        if is_utc_already or not (self.changes or self._first_offset_minutes):
            return channel
        time, is_kept = clock_changes.elapsed(channel, self.changes)
        channel = replace(channel, time=time - self._first_offset_minutes)
        return channel if is_kept.all() else channel.take(is_kept)

    def skipped_rows(self, channel: Channel) -> Ints:
        """The rows that have energy at a local time that the clocks skipped."""
        skipped = [np.zeros(0, np.intp)]
        for change in self.changes if channel.zone is None else ():
            if change.repeats:
                continue
            rows = np.flatnonzero(change.covers(channel.time))
            if channel.ends:  # a stamp on the stroke of the change closes a real interval
                rows = rows[change.covers(channel.time[rows] - 1)]
            has_energy = np.nan_to_num(channel.values[rows]).any(axis=1)
            skipped.append(rows[has_energy])
        return np.concatenate(skipped)

    def show(self, minute: int) -> str:
        """A time of this clock as local time, for a message."""
        local_time = self.index(np.array([minute]))[0]
        return str(local_time)[: len("2025-01-31 17:00")]

    def index(self, time: Ints) -> pd.DatetimeIndex:
        """Times of this clock as local times. Without a zone, an hour repeats in autumn."""
        if self.zone is None:
            local_times = clock_changes.to_times(clock_changes.on_clock(time, self.changes))
            index_type = pd.DatetimeIndex if local_times.is_monotonic_increasing else ClockIndex
            return index_type(local_times, name="timestamp")
        utc_times = clock_changes.to_times(time).tz_localize(UTC)
        return utc_times.tz_convert(self.zone).rename("timestamp")


def _common_zone(channels: list[Channel]) -> tzinfo:
    """One zone for files that have several, such as the fixed offsets of a summer and a winter."""
    zone = None
    if all(channel.zone for channel in channels):
        times, offsets = [], []
        for channel in channels:
            for time in channel.time.min(), channel.time.max():
                times.append(time)
                offsets.append(clock_changes.offset_at(time, channel.zone or UTC))
        zone = clock_changes.zone_with(np.array(times), np.array(offsets))
    if zone is None:
        clocks = (f"{channel.source}: {channel.zone or 'no zone'}" for channel in channels)
        raise InputError(
            f"The files are on different clocks ({first_few(dict.fromkeys(clocks))}). "
            f"Set {option('timezone')}."
        )
    return zone
