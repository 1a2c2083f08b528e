"""Channels of the same kind, entered into one table of time by customer."""

from typing import Any

import numpy as np

from toustorage.arrays import Ints
from toustorage.readers.joining import intervals
from toustorage.readers.readings import Channel


class Stream:
    """One register of one flow for every customer, with each one's first and last step."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.steps, self.repeats = shape[0], 0
        self._shape = shape
        self.start, self.stop = np.full(shape[1], shape[0]), np.zeros(shape[1], int)
        self.kwh: Any = None

    @classmethod
    def around(cls, streams: list["Stream"], shape: tuple[int, int]) -> "Stream":
        whole = cls(shape)
        for stream in streams:
            whole.start, whole.stop = (
                np.minimum(whole.start, stream.start),
                np.maximum(whole.stop, stream.stop),
            )
        return whole

    def covers(self) -> Any:
        step = np.arange(self.steps)[:, None]
        return (step >= self.start) & (step < self.stop)

    def add(
        self, channel: Channel, columns: Ints, first: int, step: int, coarsest: Ints
    ) -> list[tuple[int, int]]:
        """Enter a channel. Returns a step for each customer where it contradicts an earlier one."""
        minutes: Any = channel.minutes
        row, count, who, values = (
            (channel.time - first) // step,
            minutes // step,
            channel.who,
            channel.values,
        )
        starts, width = intervals.starts_of(who), np.arange(values.shape[1])
        own = columns[who[starts, None] + width]
        lasts = np.append(starts[1:], len(who)) - 1
        overlaps = (
            (self.start[own] < (row + count)[lasts, None]) & (self.stop[own] > row[starts, None])
        ).any()
        np.minimum.at(self.start, own, row[starts, None])
        np.maximum.at(self.stop, own, (row + count)[lasts, None])
        np.maximum.at(coarsest, own, np.maximum.reduceat(minutes, starts)[:, None])
        if count.max() > 1:
            within = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
            row, who = np.repeat(row, count) + within, np.repeat(who, count)
            values = np.repeat(values / count[:, None], count, axis=0)
        if self.kwh is None:
            self.kwh = np.full(self._shape, np.nan, order="F")
        cells = row[:, None], columns[None] if len(width) > 1 else columns[who, None]
        clashes: list[tuple[int, int]] = []
        self.repeats = 0
        if overlaps:
            earlier = self.kwh[cells]
            both = ~np.isnan(earlier) & ~np.isnan(values)
            same = np.isclose(earlier, values, rtol=1e-9, atol=0)
            self.repeats = int(same.sum())
            rows, offsets = np.nonzero(both & ~same)
            customers, at = np.unique(columns[who[rows] + offsets], return_index=True)
            clashes = list(zip(row[rows[at]], customers, strict=True))
            values = np.where(np.isnan(values), earlier, values)
        self.kwh[cells] = values
        return clashes
