"""Placing the prepared channels on the time axis, in tables of steps by customers.

Channels with the same flow and name, such as the import in twelve monthly files, go into one table.
Where two of them have a reading at the same time, the reading with the higher priority counts. Two
different readings of equal priority are a fault. `assemble` hands the tables on to `net_table`.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.readers.assembly import intervals
from toustorage.readers.assembly.clocks import SharedClock
from toustorage.readers.assembly.findings import AssemblyFindings
from toustorage.readers.assembly.series import CustomerSeries
from toustorage.readers.assembly.time_axis import ReadingAxis
from toustorage.readers.readings import Channel

# A priority packs several criteria into one integer; see `_priority`.
# The lowest part has room for a version such as 20250131235959, and a bit for "measured".
_VERSION_RANGE = 2**48
# The next part has room for a length of over a day, in minutes. Longer readings rank alike.
_LENGTH_RANGE = 2**11


class _StepReadings(NamedTuple):
    """A channel's readings with one row for each step that they cover."""

    step: Ints  # (rows,) the position on the time axis
    who: Ints  # (rows,) as in the channel
    kwh: Floats  # (rows, the channel's columns)
    priority: Ints  # (rows, 1), or (1, 1) in a table that needs no priorities


class _ReadingConflict(NamedTuple):
    """The first step at which a customer has two different readings of equal priority."""

    step: int
    customer: int  # the position in the fleet


class SeriesTable:
    """The series of one flow and name, for all the customers who have it.

    Attributes
    ----------
    first_channel : Channel
        The channel that gives the series its name, its flow and its file.
    customers : array of int
        By column: the customer's position in the fleet, in rising order.
    kwh : array of float
        The energy by step and column, NaN where there is no reading.
    duplicates, replaced : int
        How many readings were repeated exactly, and how many differed and were settled by priority.
    """

    def __init__(self, channels: Sequence[Channel], customers: Ints, axis: ReadingAxis) -> None:
        """An empty table, to which each of `channels` is then added."""
        self.first_channel = channels[0]
        self.customers = customers
        self.kwh: Floats = np.full((axis.steps, len(customers)), np.nan, order="F")
        self.duplicates = 0
        self.replaced = 0
        self._axis = axis
        # By column: the span of steps that the files list so far, and the longest reading.
        self._start = np.full(len(customers), axis.steps)
        self._stop = np.zeros(len(customers), int)
        self._coarsest_minutes = np.zeros(len(customers), int)
        # Priorities double the memory, so they are stored only where they can differ.
        self._priority = np.zeros_like(self.kwh, np.int64) if _need_priorities(channels) else None

    def add(self, channel: Channel, customers: Ints) -> list[_ReadingConflict]:
        """Enter a channel, whose customers have the positions `customers` in the fleet."""
        columns = np.searchsorted(self.customers, customers)
        first_step = (channel.time - self._axis.first_minute) // self._axis.step_minutes
        step_count = channel.lengths // self._axis.step_minutes
        overlaps = self._extend_spans(channel, columns, first_step, step_count)
        readings = self._spread_over_steps(channel, first_step, step_count)

        width = readings.kwh.shape[1]
        fills_whole_rows = width == self.kwh.shape[1] > 1
        if fills_whole_rows and self._priority is None and not overlaps:
            self._copy_rows(readings, columns)
            return []

        # One flat index is several times faster than a pair of indices. The tables are stored
        # column by column, so `ravel("F")` gives a view.
        cell_columns = columns[None] if width > 1 else columns[readings.who, None]
        cells = readings.step[:, None] + len(self.kwh) * cell_columns
        conflicts: list[_ReadingConflict] = []
        if overlaps:
            readings, conflicts = self._settle_overlap(readings, cells, customers)
        self.kwh.ravel("F")[cells] = readings.kwh
        if self._priority is not None:
            self._priority.ravel("F")[cells] = readings.priority
        return conflicts

    def listed_columns(self) -> list[int]:
        """The columns for which some channel had a row."""
        columns: list[int] = np.flatnonzero(self._stop).tolist()
        return columns

    def series(self, column: int) -> CustomerSeries:
        """One customer's series. Its `kwh` is a view of the table."""
        kwh = self.kwh[:, column]
        coarsest_minutes = self._coarsest_minutes[column]
        estimated_steps = 0
        if self._priority is not None:
            # The priorities describe the readings that counted, and not those that were replaced.
            priority = self._priority[~np.isnan(kwh), column]
            estimated_steps = int((priority % 2 == 0).sum())
            minutes = -(priority // _VERSION_RANGE) % _LENGTH_RANGE
            coarsest_minutes = min(coarsest_minutes, minutes.max(initial=0))
        return CustomerSeries(
            name=self.first_channel.register,
            flow=self.first_channel.flow,
            kwh=kwh,
            span=slice(self._start[column], self._stop[column]),
            coarsest_minutes=coarsest_minutes,
            estimated_steps=estimated_steps,
            is_part=self.first_channel.part,
            is_power=self.first_channel.is_power,
        )

    def _extend_spans(
        self, channel: Channel, columns: Ints, first_step: Ints, step_count: Ints
    ) -> bool:
        """Widen each customer's span by the channel's. Returns whether any of them overlapped."""
        first_rows = intervals.first_rows(channel.who)
        last_rows = np.append(first_rows[1:], len(channel.who)) - 1
        touched = columns[channel.who[first_rows, None] + np.arange(channel.values.shape[1])]
        end_step = first_step + step_count
        if channel.listed is None:
            start, stop = first_step[first_rows, None], end_step[last_rows, None]
        else:
            start = first_step[channel.listed.argmax(axis=0)]
            stop = end_step[::-1][channel.listed[::-1].argmax(axis=0)]

        overlaps = ((self._start[touched] < stop) & (self._stop[touched] > start)).any()
        np.minimum.at(self._start, touched, start)
        np.maximum.at(self._stop, touched, stop)
        longest_minutes = np.maximum.reduceat(channel.lengths, first_rows)
        np.maximum.at(self._coarsest_minutes, touched, longest_minutes[:, None])
        return bool(overlaps)

    def _spread_over_steps(
        self, channel: Channel, first_step: Ints, step_count: Ints
    ) -> _StepReadings:
        """Divide each reading that is longer than a step evenly among its steps."""
        has_priorities = self._priority is not None
        priority = _priority(channel)[:, None] if has_priorities else np.zeros((1, 1), np.int64)
        if step_count.max() <= 1:
            return _StepReadings(first_step, channel.who, channel.values, priority)
        rows_before = np.cumsum(step_count) - step_count
        step_in_reading = np.arange(step_count.sum()) - np.repeat(rows_before, step_count)
        return _StepReadings(
            step=np.repeat(first_step, step_count) + step_in_reading,
            who=np.repeat(channel.who, step_count),
            kwh=np.repeat(channel.values / step_count[:, None], step_count, axis=0),
            priority=np.repeat(priority, step_count, axis=0) if has_priorities else priority,
        )

    def _copy_rows(self, readings: _StepReadings, columns: Ints) -> None:
        """Copy a wide table block by block, which needs no index for each cell."""
        after_gaps = np.flatnonzero(np.diff(readings.step) != 1) + 1
        for rows in np.split(np.arange(len(readings.step)), after_gaps):
            first, last = rows[0], rows[-1]
            steps = slice(readings.step[first], readings.step[last] + 1)
            self.kwh[steps, columns] = readings.kwh[first : last + 1]

    def _settle_overlap(
        self, new: _StepReadings, cells: Ints, customers: Ints
    ) -> tuple[_StepReadings, list[_ReadingConflict]]:
        """The better of the old and the new reading in each cell, and the conflicts."""
        old_kwh = self.kwh.ravel("F")[cells]
        old_priority = new.priority if self._priority is None else self._priority.ravel("F")[cells]
        agrees = np.isclose(old_kwh, new.kwh, rtol=1e-9, atol=0)
        differs = ~np.isnan(old_kwh) & ~np.isnan(new.kwh) & ~agrees
        self.duplicates += int(agrees.sum())
        self.replaced += int((differs & (new.priority != old_priority)).sum())

        rows, columns = np.nonzero(differs & (new.priority == old_priority))
        in_conflict, firsts = np.unique(customers[new.who[rows] + columns], return_index=True)
        conflicts = list(map(_ReadingConflict, new.step[rows[firsts]], in_conflict))

        keeps_old = np.isnan(new.kwh) | (~np.isnan(old_kwh) & (old_priority > new.priority))
        better = new._replace(
            kwh=np.where(keeps_old, old_kwh, new.kwh),
            priority=np.where(keeps_old, old_priority, new.priority),
        )
        return better, conflicts


def series_tables(
    channels: list[Channel],
    customers: list[Hashable],
    axis: ReadingAxis,
    clock: SharedClock,
    findings: AssemblyFindings,
) -> list[SeriesTable]:
    """A filled table for each series that the prepared channels hold."""
    fleet_position = {customer: position for position, customer in enumerate(customers)}
    channels_by_series: dict[tuple[str, str, bool], list[Channel]] = {}
    for channel in channels:
        series_key = channel.flow, channel.register, channel.is_power
        channels_by_series.setdefault(series_key, []).append(channel)

    tables = []
    for series_channels in channels_by_series.values():
        positions_by_channel = [
            np.array([fleet_position[customer] for customer in channel.customers or ()])
            for channel in series_channels
        ]
        table = SeriesTable(series_channels, np.unique(np.concatenate(positions_by_channel)), axis)
        for channel, positions in zip(series_channels, positions_by_channel, strict=True):
            for conflict in table.add(channel, positions):
                stamp = clock.show(axis.first_minute + conflict.step * axis.step_minutes)
                position_in_channel = int((positions == conflict.customer).argmax())
                findings.add_conflict(channel, position_in_channel, stamp)
        findings.duplicates += table.duplicates
        if table.replaced:
            findings.assumptions.append(
                "Some times have more than one reading. That of the main meter counts, then "
                "the shorter, and then the latest version."
            )
        tables.append(table)
    return tables


def _need_priorities(channels: Sequence[Channel]) -> bool:
    if any(channel.estimated is not None or channel.version is not None for channel in channels):
        return True
    if len(channels) == 1:
        return False
    kinds = {
        (channel.standby, channel.lengths.min(), channel.lengths.max()) for channel in channels
    }
    return len(kinds) > 1


def _priority(channel: Channel) -> Ints:
    """By row: a number that is higher for the better reading.

    The main meter beats a standby meter. Among equals, the shorter reading wins, then the later
    version, and then a measured value over an estimate.
    """
    drawbacks = channel.standby * _LENGTH_RANGE + np.minimum(channel.lengths, _LENGTH_RANGE - 1)
    version = 0 if channel.version is None else channel.version
    is_measured = 1 if channel.estimated is None else ~channel.estimated
    return np.asarray(2 * version + is_measured - drawbacks * _VERSION_RANGE, np.int64)
