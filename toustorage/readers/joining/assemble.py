"""The channels of any number of files, joined on one time axis."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from toustorage.arrays import Ints
from toustorage.errors import InputError, option, some
from toustorage.inputs.meters import ClockIndex, Meters
from toustorage.readers import clock_changes
from toustorage.readers.joining import intervals
from toustorage.readers.joining.stream import Stream
from toustorage.readers.readings import Channel, Readings, ReadOptions
from toustorage.tariffs import calendars

MAX_YEARS = 30
# A fleet's table may have this many cells, or else 20 for each reading.
_CELLS = 100_000_000


def assemble(files: list[Readings], options: ReadOptions) -> Meters:
    return _Fleet(files, options).meters()


class _Fleet:
    """Times are minutes on a clock that never changes: UTC, or the files' first clock."""

    def __init__(self, files: list[Readings], options: ReadOptions) -> None:
        self.files, self.options = files, options
        self.assumptions = [note for file in files for note in file.assumptions]
        self._name_the_unnamed()
        self.names = list(
            dict.fromkeys(name for _, one in self._all() for name in one.customers or ())
        )
        self.position = {name: i for i, name in enumerate(self.names)}
        self.faults = {
            name: f"{file.source}: {text}" for file in files for name, text in file.faults.items()
        }
        self.duplicates = 0
        self.zone: tzinfo | None = None
        self.changes: list[clock_changes.Change] = []

    def _all(self) -> list[tuple[str, Channel]]:
        return [(file.source, channel) for file in self.files for channel in file.channels]

    def _name_the_unnamed(self) -> None:
        """Files that name no customer are one customer if each starts where the last one ends."""
        unnamed = [
            file for file in self.files if any(one.customers is None for one in file.channels)
        ]
        spans = sorted(
            (
                min(one.time.min() for one in file.channels),
                max(one.time.max() for one in file.channels),
            )
            for file in unnamed
        )
        pattern = self.options.customer or "{file}"
        follow = all(0 <= b[0] - a[1] <= 1440 for a, b in pairwise(spans))
        stems = Counter(Path(file.source).stem for file in unnamed)
        if len(unnamed) > 1 and not self.options.customer:
            if follow:
                pattern = Path(unnamed[0].source).stem
            self.assumptions.append(
                "Files that name no customer were taken as "
                f"{'one customer' if follow else 'a customer each'}. "
                f"If not, set {option('customer', '{file}' if follow else 'NAME')}."
            )
        for file in unnamed:
            stem = Path(file.source).stem
            name = pattern.replace("{file}", stem if stems[stem] == 1 else file.source)
            file.faults = {name if who is None else who: text for who, text in file.faults.items()}
            for channel in file.channels:
                channel.customers = channel.customers or [name]

    def _fault(self, source: str, channel: Channel, position: int, text: str) -> None:
        name = (channel.customers or [])[position]
        self.faults.setdefault(name, f"{source}: customer {name} {text}")

    def _show(self, minute: int) -> str:
        return (
            clock_changes.show(minute, self.zone)
            if self.zone
            else clock_changes.show(clock_changes.on_clock(np.array(minute), self.changes))
        )

    def _on_one_clock(self) -> list[tuple[str, Channel]]:
        channels = [(source, one) for source, one in self._all() if len(one.time)]
        (first, early), (last, late) = (
            pick((int(pick(one.time.min(), one.time.max())), source) for source, one in channels)
            for pick in (min, max)
        )
        self.span = f"{clock_changes.show(first)} ({early}) to {clock_changes.show(last)} ({late})"
        if last - first > MAX_YEARS * 366 * 1440:
            raise InputError(
                f"The readings run from {self.span}, over {MAX_YEARS} years. Correct the "
                "stray date."
            )
        zones = list(dict.fromkeys(one.zone for _, one in channels))
        naive = [one for _, one in channels if one.zone is None]
        behind = 0
        if self.options.timezone:
            self.zone = calendars.zone(self.options.timezone)
            self.changes = clock_changes.changes(self.zone, first - 1440, last)
            behind = clock_changes.offset_at(
                min([first, *(one.start for one in self.changes)]) - 1440, self.zone
            )
        elif zones == [None]:
            self.changes = clock_changes.detect(naive, first, last)
        else:
            self.zone = _common_zone(channels) if len(zones) > 1 else zones[0]
        for i, (source, channel) in enumerate(channels):
            if channel.zone is None and (self.changes or behind):
                time, keep = clock_changes.elapsed(channel, self.changes)
                channel = replace(channel, time=time - behind)
                channels[i] = source, channel if keep.all() else channel.take(keep)
        return [(source, one) for source, one in channels if len(one.time)]

    def _as_energy(self) -> list[tuple[str, Channel]]:
        ordered = []
        for source, channel in self._on_one_clock():
            if np.isinf(channel.values).any():
                channel = replace(
                    channel, values=np.where(np.isinf(channel.values), np.nan, channel.values)
                )
                self.assumptions.append("Infinite values were taken as missing.")
            channel, repeats = intervals.in_order(
                channel, partial(self._fault, source, channel), self._show
            )
            self.duplicates += repeats
            ordered.append((source, channel, intervals.usual_step(channel)))
        usual = min((step for *_, step in ordered if step), default=None)
        found = []
        for source, channel, step in ordered:
            try:
                fault = partial(self._fault, source, channel)
                found.append(
                    (source, intervals.as_energy(channel, self.options, fault, step or usual))
                )
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        return found

    def _sound(self, channels: list[tuple[str, Channel]]) -> list[tuple[str, Channel]]:
        """The channels without their faulty customers, whose stamps must not shape the axis."""
        sound = []
        for source, channel in channels:
            for row in intervals.misfits(channel):
                text = (
                    f"has a reading near {self._show(channel.time[row])} that does not fit the "
                    f"intervals around it. Correct its time, or set {option('interval_minutes')}."
                )
                for column in range(channel.values.shape[1]):
                    self._fault(source, channel, channel.who[row] + column, text)
            faulty = [i for i, name in enumerate(channel.customers or []) if name in self.faults]
            if faulty and channel.values.shape[1] in (1, len(faulty)):
                channel = channel.take(~np.isin(channel.who, faulty))
            if len(channel.time):
                sound.append((source, channel))
        return sound

    def _axis(self, sound: list[tuple[str, Channel]]) -> tuple[int, int, int]:
        """The first minute, the step and the number of steps."""
        if not sound:
            return 0, 60, 1
        first = min(int(one.time.min()) for _, one in sound)
        end, step = first, 0
        for _, one in sound:
            lengths: Any = one.minutes
            end = max(end, int((one.time + lengths).max()))
            breaks = (np.diff(one.time) != lengths[:-1]) | (lengths[1:] != lengths[:-1])
            rows = np.append(np.flatnonzero(breaks) + 1, 0)
            step = int(
                np.gcd.reduce(np.concatenate([[step], one.time[rows] - first, lengths[rows]]))
            )
        steps, readings = (end - first) // step, sum(one.values.size for _, one in sound)
        if steps * len(self.names) > max(_CELLS, 20 * readings):
            raise InputError(
                f"The readings run from {self.span}, but fill under a twentieth of that time at "
                f"{step} minutes a step. Correct the stray date, or read the customers in groups."
            )
        return first, step, steps

    def meters(self) -> Meters:
        channels = self._sound(self._as_energy())
        first, step, steps = self._axis(channels)
        shape = steps, len(self.names)
        coarsest = np.zeros(len(self.names), int)
        streams: dict[tuple[str, str], Stream] = {}
        for source, channel in channels:
            stream = streams.setdefault((channel.flow, channel.register), Stream(shape))
            columns = np.array([self.position[name] for name in channel.customers or ()])
            clashes = stream.add(channel, columns, first, step, coarsest)
            self.duplicates += stream.repeats
            for row, column in clashes:
                name = self.names[column]
                conflict = intervals.conflict(self._show(first + row * step))
                self.faults.setdefault(name, f"{source}: customer {name} {conflict}")
        kwh, facts = self._net(streams, shape)
        index = self._index(first + step * np.arange(steps))
        local = index.tz_localize(None)
        facts = {
            "customers": len(self.names),
            **facts,
            "first_start": local[0].isoformat(),
            "last_start": local[-1].isoformat(),
            "interval_minutes": step,
            "timezone": str(self.zone) if self.zone else None,
            "clock_changes": [clock_changes.show(change.start) for change in self.changes],
            "duplicates": self.duplicates,
            "faulty_customers": len(self.faults),
            "files": [{"file": file.source, **file.facts} for file in self.files],
        }
        frame = pd.DataFrame(kwh, index, pd.Index(self.names, name="customer"), copy=False)
        longest = pd.Series(np.maximum(coarsest, step), frame.columns)
        return Meters(
            frame, step, longest, self.faults, tuple(dict.fromkeys(self.assumptions)), facts
        )

    def _index(self, time: Ints) -> pd.DatetimeIndex:
        if self.zone is None:
            clock = clock_changes.to_times(clock_changes.on_clock(time, self.changes))
            kind = pd.DatetimeIndex if clock.is_monotonic_increasing else ClockIndex
            return kind(clock, name="timestamp")
        return (
            clock_changes.to_times(time).tz_localize(UTC).tz_convert(self.zone).rename("timestamp")
        )

    def _net(
        self, streams: dict[tuple[str, str], Stream], shape: tuple[int, int]
    ) -> tuple[Any, dict[str, Any]]:
        """Net import. Outside its own span a channel counts as zero, if import is known."""
        whole = Stream.around(
            [one for (flow, _), one in streams.items() if flow == "import"], shape
        )
        for column in np.flatnonzero(whole.stop == 0):
            name = self.names[column]
            self.faults.setdefault(
                name,
                f"Customer {name} has no import or consumption readings. Add the file with them.",
            )
        totals: dict[str, Any] = {}
        for (flow, register), stream in streams.items():
            kwh = stream.kwh
            if flow != "import":  # some files write export as a negative number
                kwh[:, np.fmax.reduce(kwh, axis=0) <= 0] *= -1
                stream.stop[np.isnan(kwh).all(axis=0)] = 0
            if len(streams) > 1:
                np.copyto(kwh, 0, where=~stream.covers() & whole.covers())
                short = (stream.stop > 0) & (
                    (stream.start > whole.start) | (stream.stop < whole.stop)
                )
                if short.any():
                    self.assumptions.append(
                        f"The {' '.join(filter(None, (flow, register)))} readings of "
                        f"{some(np.array(self.names, object)[short])} "
                        "start late or end early, and count as zero outside their span."
                    )
            totals[flow] = totals[flow] + kwh if flow in totals else kwh
        net = totals.get("import", np.full(shape, np.nan))
        net = net - totals["pv"] if "pv" in totals else net
        faulty = [self.position[name] for name in self.faults]
        net[:, faulty] = np.nan
        imported, exported = np.fmax(net, 0).sum(), -np.fmin(net, 0).sum()
        if "export" in totals:
            imported -= np.fmin(totals["export"], 0).sum()
            net, exported = net - totals["export"], exported + np.fmax(totals["export"], 0).sum()
        missing, size = np.isnan(net), np.abs(net)
        mean = np.nansum(size, axis=0) / np.maximum((size > 0).sum(axis=0), 1)
        return net, {
            "import_kwh": float(imported),
            "export_kwh": float(exported) + 0.0,
            "missing_intervals": int((missing & whole.covers()).sum()),
            "suspect_values": int((size > 100 * mean).sum()),
        }


def _common_zone(channels: list[tuple[str, Channel]]) -> tzinfo:
    """One zone for files that have several, such as the fixed offsets of a summer and a winter."""
    zone = None
    if all(one.zone for _, one in channels):
        ends = [
            (time, one.zone or UTC)
            for _, one in channels
            for time in (one.time.min(), one.time.max())
        ]
        offsets = np.array([clock_changes.offset_at(*end) for end in ends])
        zone = clock_changes.zone_with(np.array([time for time, _ in ends]), offsets)
    if zone is None:
        zones = some(
            dict.fromkeys(f"{source}: {one.zone or 'no zone'}" for source, one in channels)
        )
        raise InputError(f"The files are on different clocks ({zones}). Set {option('timezone')}.")
    return zone
