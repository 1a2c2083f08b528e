"""The stamps of any number of files, on one clock."""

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

MAX_YEARS = 30


class Clock:
    """Times are minutes on a clock that never changes: UTC, or the files' first clock."""

    def __init__(self, channels: list[Channel], timezone: str | None) -> None:
        (first, early), (last, late) = (
            pick((int(pick(one.time.min(), one.time.max())), one.source) for one in channels)
            for pick in (min, max)
        )
        self.span = f"{clock_changes.show(first)} ({early}) to {clock_changes.show(last)} ({late})"
        if last - first > MAX_YEARS * 366 * 1440:
            raise InputError(
                f"The readings run from {self.span}, over {MAX_YEARS} years. Correct the "
                "stray date."
            )
        zones = list(dict.fromkeys(one.zone for one in channels))
        self.zone: tzinfo | None = None
        self.changes: list[clock_changes.Change] = []
        self._behind = 0
        if timezone:
            self.zone = calendars.zone(timezone)
            self.changes = clock_changes.changes(self.zone, first - 1440, last)
            self._behind = clock_changes.offset_at(
                min([first, *(one.start for one in self.changes)]) - 1440, self.zone
            )
        elif zones == [None]:
            self.changes = clock_changes.detect(channels, first, last)
        else:
            self.zone = _common_zone(channels) if len(zones) > 1 else zones[0]

    def steady(self, channel: Channel) -> Channel:
        if channel.zone is not None or not (self.changes or self._behind):
            return channel
        time, keep = clock_changes.elapsed(channel, self.changes)
        channel = replace(channel, time=time - self._behind)
        return channel if keep.all() else channel.take(keep)

    def skipped(self, channel: Channel) -> Ints:
        """The rows with energy at a time that the clocks passed over."""
        rows = [np.zeros(0, np.intp)]
        for change in self.changes if channel.zone is None else ():
            if not change.repeats:
                inside = np.flatnonzero(change.covers(channel.time - channel.ends))
                inside = inside[change.covers(channel.time[inside])]
                rows.append(inside[np.nan_to_num(channel.values[inside]).any(axis=1)])
        return np.concatenate(rows)

    def show(self, minute: int) -> str:
        return str(self.index(np.array([minute]))[0])[:16]

    def index(self, time: Ints) -> pd.DatetimeIndex:
        if self.zone is None:
            clock = clock_changes.to_times(clock_changes.on_clock(time, self.changes))
            kind = pd.DatetimeIndex if clock.is_monotonic_increasing else ClockIndex
            return kind(clock, name="timestamp")
        return (
            clock_changes.to_times(time).tz_localize(UTC).tz_convert(self.zone).rename("timestamp")
        )


def _common_zone(channels: list[Channel]) -> tzinfo:
    """One zone for files that have several, such as the fixed offsets of a summer and a winter."""
    zone = None
    if all(one.zone for one in channels):
        ends = [
            (time, one.zone or UTC) for one in channels for time in (one.time.min(), one.time.max())
        ]
        offsets = np.array([clock_changes.offset_at(*end) for end in ends])
        zone = clock_changes.zone_with(np.array([time for time, _ in ends]), offsets)
    if zone is None:
        zones = first_few(
            dict.fromkeys(f"{one.source}: {one.zone or 'no zone'}" for one in channels)
        )
        raise InputError(f"The files are on different clocks ({zones}). Set {option('timezone')}.")
    return zone
