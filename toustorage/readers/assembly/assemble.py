"""The channels of any number of files, joined on one time axis."""

import collections
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, first_few, option
from toustorage.inputs.meters import NO_IMPORT, Meters
from toustorage.readers import clock_changes
from toustorage.readers.assembly import aggregates, intervals, plausibility
from toustorage.readers.assembly.clocks import Clock
from toustorage.readers.assembly.names import name_everyone
from toustorage.readers.assembly.net_energy import Counter, Series, UnclearError
from toustorage.readers.assembly.stream import Stream
from toustorage.readers.assembly.wide_table import folded
from toustorage.readers.readings import Channel, Readings, ReadOptions, naming

# A fleet's table may have this many cells, or else 20 for each reading.
_CELLS = 100_000_000
_MANY_ESTIMATES = 0.05  # of a customer's readings


def assemble(files: list[Readings], options: ReadOptions) -> Meters:
    return _Fleet(files, options).meters()


class _Fleet:
    def __init__(self, files: list[Readings], options: ReadOptions) -> None:
        self.files, self.options = files, options
        self.assumptions = [note for file in files for note in file.assumptions]
        self.assumptions += name_everyone(files, options.customer)
        self.faults: dict[Hashable, str] = {}
        for file in files:
            self.faults |= {name: f"{file.source}: {text}" for name, text in file.faults.items()}
        channels = _in_their_roles(files, options)
        named = (name for one in channels for name in one.customers or ())
        self.names = list(dict.fromkeys([*named, *self.faults]))
        for file in files:
            for name in (name for name in file.idle if name not in self.names):
                self.faults[name] = f"{file.source}: {file.idle[name]}"
                self.names.append(name)
        self.position = {name: i for i, name in enumerate(self.names)}
        kinds = [(one.source, one.flow, one.is_power) for one in channels]
        rivals = {kind for kind, count in collections.Counter(kinds).items() if count > 1}
        self.channels = [
            part
            for one, kind in zip(channels, kinds, strict=True)
            if len(one.time)
            for part in ([one] if kind in rivals and not one.wide else intervals.by_resolution(one))
        ]
        if not self.channels:
            raise InputError(f"{files[0].source}: every series is ignored. Keep one of them.")
        series = {(one.flow, one.register) for one in self.channels}
        if len(series) == len(dict(series)) == len(self.channels) and not options.cumulative:
            self.channels = [folded(one) for one in self.channels]
        stated = {file.timezone for file in files} - {None}
        timezone = options.timezone or (stated.pop() if len(stated) == 1 else None)
        self.clock = Clock(self.channels, timezone)
        self.duplicates, self.cautions = 0, dict[int, str]()
        self.solar_kwh: dict[Hashable, Floats] = {}

    def meters(self) -> Meters:
        channels = self._sound(self._as_energy())
        first, step, steps = self._axis(channels)
        index = self.clock.index(first + step * np.arange(steps))
        local = index.tz_localize(None)
        minute = np.asarray(local.hour * 60 + local.minute)
        kwh, coarsest, estimated, facts = self._net(
            self._streams(channels, first, step, steps), minute
        )
        cautions = {
            int(i): f"{estimated[i] / read:.0%} of its readings are estimates"
            for i in np.flatnonzero(estimated)
            if estimated[i]
            > _MANY_ESTIMATES * (read := max((kwh[:, i] == kwh[:, i]).sum(), estimated[i]))
        }
        cautions |= self.cautions | plausibility.doubts(kwh, minute, step)
        if twins := [self.names[i] for i in plausibility.twins(kwh)]:
            self.assumptions.append(
                f"Some customers have identical readings: {first_few(twins)}. If they are one meter, "
                "keep only one of them."
            )
        facts = {
            "customers": len(self.names),
            **facts,
            "estimated_intervals": int(estimated.sum()),
            "first_start": local[0].isoformat(),
            "last_start": local[-1].isoformat(),
            "interval_minutes": step,
            "timezone": str(self.clock.zone) if self.clock.zone else None,
            "clock_changes": [clock_changes.show(change.start) for change in self.clock.changes],
            "duplicates": self.duplicates,
            "faulty_customers": len(self.faults),
            "files": [{"file": file.source, **file.facts} for file in self.files],
        }
        frame = pd.DataFrame(kwh, index, pd.Index(self.names, name="customer"), copy=False)
        return Meters(
            frame,
            step,
            pd.Series(np.maximum(coarsest, step), frame.columns),
            self.faults,
            tuple(dict.fromkeys(self.assumptions)),
            facts,
            {self.names[i]: text for i, text in cautions.items()},
            pd.DataFrame(self.solar_kwh, index if self.solar_kwh else None, copy=False),
        )

    def _fault(self, channel: Channel, position: int, text: str) -> None:
        name = (channel.customers or [])[position]
        self.faults.setdefault(name, f"{channel.source}: customer {name} {text}")

    def _on_the_clock(self, channel: Channel) -> Channel:
        for row in self.clock.skipped(channel):
            time, who = channel.time[row], channel.who[row]
            text = (
                f"has a reading at {clock_changes.show(time)}, which the clock change in "
                f"{self.clock.zone} skips"
            )
            if ((channel.time == time + 60) & (channel.who == who)).any():
                repair = f"If its clock never changes, set {option('timezone')} to a fixed zone"
                for column in np.flatnonzero(np.nan_to_num(channel.values[row])):
                    self._fault(channel, who + column, f"{text}. {repair} such as Etc/GMT-1.")
            else:
                self.assumptions.append(f"{channel.source} {text}. It counts an hour later.")
        return self.clock.steady(channel)

    def _as_energy(self) -> list[Channel]:
        ordered = []
        for channel in aggregates.without_sums(self.channels, self.assumptions):
            if not len((channel := self._on_the_clock(channel)).time):
                continue
            if np.isinf(channel.values).any():
                channel = replace(
                    channel, values=np.where(np.isinf(channel.values), np.nan, channel.values)
                )
                self.assumptions.append("Infinite values were taken as missing.")
            channel, repeats = intervals.in_order(
                channel, partial(self._fault, channel), self.clock.show
            )
            self.duplicates += repeats
            ordered.append(channel)
        ordered = aggregates.without_dials(ordered, self.options.cumulative, self.assumptions)
        steps = [intervals.usual_step(channel) for channel in ordered]
        usual, found = min(filter(None, steps), default=None), []
        for channel, step in zip(ordered, steps, strict=True):
            with naming(channel.source):
                fault, given = partial(self._fault, channel), channel
                if (channel := intervals.on_grid(channel, step)) is not given:
                    self.assumptions.append(
                        f"Samples of power at uneven times were averaged over {step} minutes."
                    )
                found.append(intervals.as_energy(channel, self.options, fault, step or usual))
        return aggregates.without_sums(found, self.assumptions)

    def _sound(self, channels: list[Channel]) -> list[Channel]:
        """The channels without their faulty customers, whose stamps must not shape the axis."""
        sound = []
        for channel in channels:
            for row in intervals.misfits(channel):
                text = (
                    f"has a reading near {self.clock.show(channel.time[row])} that does not fit "
                    "the intervals around it. Correct its time, or set "
                    f"{option('interval_minutes')}."
                )
                for column in range(channel.values.shape[1]):
                    self._fault(channel, channel.who[row] + column, text)
            faulty = [i for i, name in enumerate(channel.customers or []) if name in self.faults]
            if faulty and channel.values.shape[1] in (1, len(faulty)):
                channel = channel.take(~np.isin(channel.who, faulty))
            if len(channel.time):
                sound.append(channel)
        return sound

    def _axis(self, sound: list[Channel]) -> tuple[int, int, int]:
        """The first minute, the step and the number of steps."""
        if not sound:
            return int(self.clock.steady(self.channels[0]).time[:1].sum()), 60, 1
        first = min(int(one.time.min()) for one in sound)
        end, step = first, 0
        for one in sound:
            lengths = one.lengths
            end = max(end, int((one.time + lengths).max()))
            breaks = (np.diff(one.time) != lengths[:-1]) | (lengths[1:] != lengths[:-1])
            rows = np.append(np.flatnonzero(breaks) + 1, 0)
            step = int(
                np.gcd.reduce(np.concatenate([[step], one.time[rows] - first, lengths[rows]]))
            )
        steps, readings = (end - first) // step, sum(one.values.size for one in sound)
        if steps * len(self.names) > max(_CELLS, 20 * readings):
            raise InputError(
                f"The readings run from {self.clock.span}, but fill under a twentieth of that "
                f"time at {step} minutes a step. Correct the stray date, or read the customers in "
                "groups."
            )
        return first, step, steps

    def _streams(self, channels: list[Channel], first: int, step: int, steps: int) -> list[Stream]:
        kinds: dict[tuple[str, str, bool], list[Channel]] = {}
        for one in channels:
            kinds.setdefault((one.flow, one.register, one.is_power), []).append(one)
        streams = []
        for own in kinds.values():
            whose = [np.array([self.position[name] for name in one.customers or ()]) for one in own]
            stream = Stream(own, np.unique(np.concatenate(whose)), steps)
            for channel, customers in zip(own, whose, strict=True):
                for row, customer in stream.add(channel, customers, first, step):
                    conflict = intervals.conflict(self.clock.show(first + row * step))
                    self._fault(channel, int((customers == customer).argmax()), conflict)
            self.duplicates += stream.repeats
            if stream.replaced:
                self.assumptions.append(
                    "Some times have more than one reading. That of the main meter counts, then "
                    "the shorter, and then the latest version."
                )
            streams.append(stream)
        return streams

    def _net(
        self, streams: list[Stream], minute: Ints
    ) -> tuple[Floats, Ints, Ints, dict[str, Any]]:
        """Net import, each customer's longest reading and number of estimates, and the totals."""
        series: list[list[Series]] = [[] for _ in self.names]
        sources = [self.files[0].source] * len(self.names)
        for stream in streams:
            for column in np.flatnonzero(stream.stop).tolist():
                series[stream.customers[column]].append(stream.series(column))
                sources[stream.customers[column]] = stream.kind.source
        shape = len(minute), len(self.names)
        alone = len(streams) == 1 and streams[0].kwh.shape == shape
        net = streams[0].kwh if alone else np.empty(shape, order="F")
        coarsest, estimated = np.zeros((2, len(self.names)), int)
        counter = Counter(minute, self.options.columns, bool(self.options.cumulative))
        noted: dict[str, list[Hashable]] = {}
        totals = np.zeros(4)
        for i, name in enumerate(self.names):
            try:
                if name in self.faults or not series[i]:
                    raise UnclearError(f"{NO_IMPORT}. Add the file with them.")
                drawn, sent = counter.at_the_meter(series[i])
            except UnclearError as error:
                self.faults.setdefault(name, f"{sources[i]}: customer {name} {error}")
                net[:, i] = np.nan
                continue
            for note in counter.notes:
                noted.setdefault(note, []).append(name)
            if counter.has_battery:
                self.cautions[i] = "its readings already hold a battery, so a size is for one more"
            net[:, i] = drawn.kwh if sent is None else drawn.kwh - sent
            if counter.solar_kwh is not None and counter.solar_kwh.any():
                self.solar_kwh[name] = counter.solar_kwh.astype(np.float32)
            coarsest[i], estimated[i] = drawn.coarsest_minutes, drawn.estimated
            totals += _totals(net[drawn.span, i], drawn.kwh, sent)
        self.assumptions += [note.replace("{}", first_few(names)) for note, names in noted.items()]
        facts = dict(zip(("import_kwh", "export_kwh"), map(float, totals), strict=False))
        facts |= {"missing_intervals": int(totals[2]), "suspect_values": int(totals[3])}
        return net, coarsest, estimated, facts


def _in_their_roles(files: list[Readings], options: ReadOptions) -> list[Channel]:
    """The files' channels, with what `columns` says of any series."""
    channels = [replace(one, source=file.source) for file in files for one in file.channels]
    known = [name for file in files for name in file.columns] + [one.register for one in channels]
    with naming(files[0].source):
        for name in options.columns:
            check_choice("column", name, dict.fromkeys(filter(None, known)))
    return [
        replace(one, flow=role)
        for one in channels
        if (role := options.columns.get(one.register, one.flow)) != "ignore"
    ]


def _totals(net: Floats, drawn: Floats, sent: Floats | None) -> tuple[float, float, int, int]:
    """One customer's import and export, and their missing and suspect readings."""
    read = net[~missing] if (missing := np.isnan(net)).any() else net
    size = np.abs(read)
    suspect = np.count_nonzero(size > 100 * size.sum() / max(np.count_nonzero(size != 0), 1))
    if sent is None:
        imported, exported = (size.sum() + read.sum()) / 2, (size.sum() - read.sum()) / 2
    else:
        imported = np.fmax(drawn, 0).sum() - np.fmin(sent, 0).sum()
        exported = np.fmax(sent, 0).sum() - np.fmin(drawn, 0).sum()
    return imported, exported, len(net) - len(read), int(suspect)
