"""The channels of one series, entered into one table of time by customer."""

from collections.abc import Sequence

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.readers.assembly import intervals
from toustorage.readers.assembly.net_energy import Series
from toustorage.readers.readings import Channel

_VERSIONS = 2**48  # room for a time such as 20250131235959, and a bit for "measured"
_LONGEST = 2**11  # minutes that count towards a reading's merit


class Stream:
    """One series for the customers who have it. Of two readings at a time, the better counts."""

    def __init__(self, channels: Sequence[Channel], customers: Ints, steps: int) -> None:
        """`customers` are their positions in the fleet, rising."""
        self.kind, self.customers = channels[0], customers
        self.kwh: Floats = np.full((steps, len(customers)), np.nan, order="F")
        self.start, self.stop = np.full(len(customers), steps), np.zeros(len(customers), int)
        self.coarsest = np.zeros(len(customers), int)
        self.repeats = self.replaced = 0
        plain = all(one.estimated is None and one.version is None for one in channels)
        alike = (
            len(channels) == 1
            or len({(one.standby, one.lengths.min(), one.lengths.max()) for one in channels}) == 1
        )
        self._merit = None if plain and alike else np.zeros_like(self.kwh, np.int64)

    def add(
        self, channel: Channel, customers: Ints, first: int, step: int
    ) -> list[tuple[int, int]]:
        """Enter a channel. Returns a step for each customer where it contradicts an equal one."""
        columns, minutes = np.searchsorted(self.customers, customers), channel.lengths
        row, count = (channel.time - first) // step, minutes // step
        who, values = channel.who, channel.values
        starts, width = intervals.starts_of(who), np.arange(values.shape[1])
        own, lasts = columns[who[starts, None] + width], np.append(starts[1:], len(who)) - 1
        begins, ends = row[starts, None], (row + count)[lasts, None]
        if channel.listed is not None:
            begins = row[channel.listed.argmax(axis=0)]
            ends = (row + count)[::-1][channel.listed[::-1].argmax(axis=0)]
        overlaps = ((self.start[own] < ends) & (self.stop[own] > begins)).any()
        np.minimum.at(self.start, own, begins)
        np.maximum.at(self.stop, own, ends)
        np.maximum.at(self.coarsest, own, np.maximum.reduceat(minutes, starts)[:, None])
        merit = np.zeros((1, 1), np.int64) if self._merit is None else _merit(channel)[:, None]
        if count.max() > 1:
            within = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
            row, who = np.repeat(row, count) + within, np.repeat(who, count)
            values = np.repeat(values / count[:, None], count, axis=0)
            merit = np.repeat(merit, count, axis=0) if self._merit is not None else merit
        if len(width) == self.kwh.shape[1] > 1 and self._merit is None and not overlaps:
            for run in np.split(np.arange(len(row)), np.flatnonzero(np.diff(row) != 1) + 1):
                self.kwh[row[run[0]] : row[run[-1]] + 1, columns] = values[run[0] : run[-1] + 1]
            return []
        # One flat index is several times faster than a pair.
        cells = row[:, None] + len(self.kwh) * (
            columns[None] if width[1:].size else columns[who, None]
        )
        kwh = self.kwh.reshape(-1, order="F")
        merits = None if self._merit is None else self._merit.reshape(-1, order="F")
        clashes: list[tuple[int, int]] = []
        if overlaps:
            earlier, its_merit = (
                kwh[cells],
                merit if merits is None else merits[cells],
            )
            same = np.isclose(earlier, values, rtol=1e-9, atol=0)
            differ = ~np.isnan(earlier) & ~np.isnan(values) & ~same
            self.repeats += int(same.sum())
            self.replaced += int((differ & (merit != its_merit)).sum())
            rows, offsets = np.nonzero(differ & (merit == its_merit))
            clashing, at = np.unique(customers[who[rows] + offsets], return_index=True)
            clashes = list(zip(row[rows[at]], clashing, strict=True))
            stays = np.isnan(values) | (~np.isnan(earlier) & (its_merit > merit))
            values, merit = np.where(stays, earlier, values), np.where(stays, its_merit, merit)
        kwh[cells] = values
        if merits is not None:
            merits[cells] = merit
        return clashes

    def series(self, column: int) -> Series:
        kind, kwh, coarsest, estimated = self.kind, self.kwh[:, column], self.coarsest[column], 0
        if self._merit is not None:
            merit = self._merit[~np.isnan(kwh), column]
            estimated = int((merit % 2 == 0).sum())
            coarsest = min(coarsest, (-(merit // _VERSIONS) % _LONGEST).max(initial=0))
        span = slice(self.start[column], self.stop[column])
        return Series(
            kind.register, kind.flow, kwh, span, coarsest, estimated, kind.part, kind.is_power
        )


def _merit(channel: Channel) -> Ints:
    """By reading: the main meter first, then the shorter, the later sent, and the measured."""
    flaws = channel.standby * _LONGEST + np.minimum(channel.lengths, _LONGEST - 1)
    version = 0 if channel.version is None else channel.version
    measured = 1 if channel.estimated is None else ~channel.estimated
    return np.asarray(2 * version + measured - flaws * _VERSIONS, np.int64)
