"""Turning channels as the files list them into energy in intervals of known start and length.

`assemble` calls `prepared` once the clock is known. Each channel that comes back is sorted by
customer and time, holds kWh, and has each reading's start in `time` and its length in `minutes`.
Next, `time_axis` finds the steps that fit all of these readings.
"""

from dataclasses import replace

import numpy as np

from toustorage.errors import option
from toustorage.readers import clock_changes
from toustorage.readers.assembly import aggregates, dials, intervals, resampling
from toustorage.readers.assembly.clocks import SharedClock
from toustorage.readers.assembly.findings import AssemblyFindings
from toustorage.readers.readings import Channel, ReadOptions, errors_naming


def prepared(
    channels: list[Channel], clock: SharedClock, options: ReadOptions, findings: AssemblyFindings
) -> list[Channel]:
    """The channels as sorted kWh on the shared clock. A channel with no usable row is left out."""
    notes = findings.assumptions
    channels = aggregates.without_long_sums(channels, notes)
    channels = _cleaned(channels, clock, findings)
    channels = aggregates.without_redundant_dials(channels, options.cumulative, notes)
    channels = _all_as_energy(channels, options, findings)
    # Only now are the lengths known of the readings whose files do not state them.
    channels = aggregates.without_long_sums(channels, notes)
    return _without_faulty_customers(channels, clock, findings)


def _cleaned(
    channels: list[Channel], clock: SharedClock, findings: AssemblyFindings
) -> list[Channel]:
    """The channels on the shared clock, sorted, and without infinite values or repeated rows."""
    cleaned = []
    for channel in channels:
        _report_skipped_times(channel, clock, findings)
        channel = clock.without_clock_changes(channel)
        if not len(channel.time):
            continue
        if np.isinf(channel.values).any():
            finite_values = np.where(np.isinf(channel.values), np.nan, channel.values)
            channel = replace(channel, values=finite_values)
            findings.assumptions.append("Infinite values were taken as missing.")
        cleaned.append(_sorted_without_repeats(channel, clock, findings))
    return cleaned


def _report_skipped_times(channel: Channel, clock: SharedClock, findings: AssemblyFindings) -> None:
    """A reading in the hour that spring skips counts an hour later, if that time is free."""
    for row in clock.skipped_rows(channel):
        time, who = channel.time[row], channel.who[row]
        text = (
            f"has a reading at {clock_changes.show(time)}, which the clock change in "
            f"{clock.zone} skips"
        )
        has_reading_an_hour_later = ((channel.time == time + 60) & (channel.who == who)).any()
        if has_reading_an_hour_later:
            repair = f"If its clock never changes, set {option('timezone')} to a fixed zone"
            for column in np.flatnonzero(np.nan_to_num(channel.values[row])):
                findings.add_fault(channel, who + column, f"{text}. {repair} such as Etc/GMT-1.")
        else:
            findings.assumptions.append(f"{channel.source} {text}. It counts an hour later.")


def _sorted_without_repeats(
    channel: Channel, clock: SharedClock, findings: AssemblyFindings
) -> Channel:
    """Sorted by customer and time, with one row for each time. Rows that disagree are a fault."""
    sort_key = channel.who * 2**32 + (channel.time - channel.time.min())
    if (sort_key[1:] > sort_key[:-1]).all():
        return channel
    order = np.argsort(sort_key, kind="stable")
    channel = channel.take(order)
    is_repeat = np.diff(sort_key[order], prepend=-1) == 0
    repeats = np.flatnonzero(is_repeat)
    # For each repeated row, the first row with the same customer and time.
    originals = np.maximum.accumulate(np.where(is_repeat, 0, np.arange(len(order))))[repeats]

    # A blank in the first row is filled from its repeats.
    values = channel.values
    np.fmax.at(values, originals, np.where(np.isnan(values[originals]), values[repeats], np.nan))

    agrees = np.isclose(values[repeats], values[originals], rtol=1e-9, atol=0)
    conflicts = ~agrees & ~np.isnan(values[repeats])
    for repeat, column in zip(*np.nonzero(conflicts), strict=True):
        row = repeats[repeat]
        findings.add_conflict(channel, channel.who[row] + column, clock.show(channel.time[row]))
    findings.duplicates += int((values[repeats] == values[originals]).sum())
    return channel.take(~is_repeat)


def _all_as_energy(
    channels: list[Channel], options: ReadOptions, findings: AssemblyFindings
) -> list[Channel]:
    usual_steps = [intervals.usual_step(channel) for channel in channels]
    # A channel with a single stamp shows no step, and borrows the shortest step of the others.
    shortest_step = min(filter(None, usual_steps), default=None)
    converted = []
    for channel, usual_step in zip(channels, usual_steps, strict=True):
        with errors_naming(channel.source):
            if usual_step and resampling.has_drifting_samples(channel, usual_step):
                channel = resampling.on_even_steps(channel, usual_step)
                findings.assumptions.append(
                    f"Samples of power at uneven times were averaged over {usual_step} minutes."
                )
            converted.append(_as_energy(channel, usual_step or shortest_step, options, findings))
    return converted


def _as_energy(
    channel: Channel, usual_minutes: int | None, options: ReadOptions, findings: AssemblyFindings
) -> Channel:
    """A sorted channel in kWh, with each reading's start in `time` and its length in `minutes`."""
    if options.cumulative and not channel.differenced:
        channel = dials.differenced(channel, options)
    elif options.cumulative is None:
        for position in dials.customers_with_dials(channel):
            text = (
                "has readings that only rise, like a meter's register. To difference them set "
                f"{option('cumulative', True)}; if they are right, cumulative=False "
                "(--no-cumulative)."
            )
            findings.add_fault(channel, position, text)

    if options.interval_minutes:
        minutes = np.full(len(channel.time), options.interval_minutes)
    elif channel.minutes is not None:
        minutes = channel.minutes
    elif channel.ends:
        # An end stamp closes the step before it, so time is run backwards to find the lengths.
        backwards = intervals.infer_lengths(channel.who[::-1], -channel.time[::-1], usual_minutes)
        minutes = backwards[::-1]
    else:
        minutes = intervals.infer_lengths(channel.who, channel.time, usual_minutes)

    starts = channel.time - minutes if channel.ends else channel.time
    kwh = channel.values * (minutes[:, None] / 60) if channel.is_power else channel.values
    return replace(channel, time=starts, values=kwh, minutes=minutes)


def _without_faulty_customers(
    channels: list[Channel], clock: SharedClock, findings: AssemblyFindings
) -> list[Channel]:
    """The channels without their faulty customers, whose stamps must not shape the time axis."""
    usable = []
    for channel in channels:
        columns = channel.values.shape[1]
        for row in intervals.misfit_rows(channel):
            text = (
                f"has a reading near {clock.show(channel.time[row])} that does not fit the "
                f"intervals around it. Correct its time, or set {option('interval_minutes')}."
            )
            for column in range(columns):
                findings.add_fault(channel, channel.who[row] + column, text)

        faulty = [
            position
            for position, customer in enumerate(channel.customers or [])
            if customer in findings.faults
        ]
        # The rows of a wide table are shared, and can go only if all its customers are faulty.
        if faulty and columns in (1, len(faulty)):
            channel = channel.take(~np.isin(channel.who, faulty))
        if len(channel.time):
            usable.append(channel)
    return usable
