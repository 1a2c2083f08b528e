"""From a channel as a file lists it to energy in intervals of known start and length."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, option
from toustorage.readers.readings import Channel, NoReadingsError, ReadOptions

Fault = Callable[[int, str], None]  # a customer's position in the channel, and what is wrong
_SETTLED = 12  # equal steps in a row are an interval of their own, and not gaps


def in_order(channel: Channel, fault: Fault, show: Callable[[int], str]) -> tuple[Channel, int]:
    """Sorted by customer and time, with each reading once; and the number of exact repeats."""
    key = channel.who * 2**32 + (channel.time - channel.time.min())
    if (key[1:] > key[:-1]).all():
        return channel, 0
    order = np.argsort(key, kind="stable")
    channel, repeats = channel.take(order), np.diff(key[order], prepend=-1) == 0
    again = np.flatnonzero(repeats)
    first = np.maximum.accumulate(np.where(repeats, 0, np.arange(len(key))))[again]
    values = channel.values
    np.fmax.at(values, first, np.where(np.isnan(values[first]), values[again], np.nan))
    differs = ~np.isclose(values[again], values[first], rtol=1e-9, atol=0) & ~np.isnan(
        values[again]
    )
    for row, column in zip(*np.nonzero(differs), strict=True):
        fault(channel.who[again[row]] + column, conflict(show(channel.time[again[row]])))
    return channel.take(~repeats), int((values[again] == values[first]).sum())


def conflict(time: str) -> str:
    return (
        f"has two different readings at {time}. Remove the wrong one. If they are of different "
        "meters, name the column that tells them apart with columns= (--column 'NAME=customer'), "
        f"or name them by their files with {option('customer', '{file}')}. If a label tells them "
        "apart, give it a role (--column 'LABEL=export')."
    )


def as_energy(
    channel: Channel, options: ReadOptions, fault: Fault, usual_minutes: int | None
) -> Channel:
    """A sorted channel in kWh, with `time` the start and `minutes` the length of each reading."""
    if options.cumulative and not channel.differenced:
        channel = _differenced(channel, options)
    elif options.cumulative is None:
        for position in registers(channel):
            fault(position, (
                "has readings that only rise, like a meter's register. To difference them set "
                f"{option('cumulative', True)}; if they are right, cumulative=False "
                "(--no-cumulative)."
            ))  # fmt: skip
    if options.interval_minutes:
        minutes = np.full(len(channel.time), options.interval_minutes)
    elif channel.minutes is not None:
        minutes = channel.minutes
    elif channel.ends:  # the step that counts is the one before
        minutes = _lengths(channel.who[::-1], -channel.time[::-1], usual_minutes)[::-1]
    else:
        minutes = _lengths(channel.who, channel.time, usual_minutes)
    return replace(
        channel,
        time=channel.time - minutes if channel.ends else channel.time,
        values=channel.values * (minutes[:, None] / 60) if channel.is_power else channel.values,
        minutes=minutes,
    )


def on_grid(channel: Channel, usual_minutes: int | None) -> Channel:
    """A logger's samples of power drift. Each holds until the next, and steps take their mean."""
    step, is_one = usual_minutes or 0, channel.values.shape[1] == 1 == len(channel.customers or ())
    if (
        not (is_one and channel.is_power and channel.minutes is None and 1 < step <= 15)
        or 60 % step
    ):
        return channel
    if not (np.abs((gaps := np.diff(channel.time)) - step) == 1).any():
        return channel
    corners = np.append(channel.time, channel.time[-1] + step) - step * channel.ends
    edges = np.arange(corners[0] // step * step, corners[-1] + step, step)
    kw = np.where(np.append(gaps, step) > 3 * step, np.nan, channel.values[:, 0])
    means = mean_between(edges, corners, kw).astype(float)[:, None]
    rows = np.minimum(np.searchsorted(channel.time, edges[:-1]), len(kw) - 1)
    return replace(channel.take(rows), time=edges[:-1], values=means, ends=False)


def mean_between(edges: Any, corners: Any, values: Floats) -> Floats:
    """Of values that hold from one corner to the next. NaN where they are known for too little."""
    known = np.diff(corners) * ~np.isnan(values)
    total, seen = (
        np.diff(np.interp(edges, corners, np.append(0, np.cumsum(one))))
        for one in (np.nan_to_num(values) * known, known)
    )
    return np.asarray(total / np.where(seen > 0.75 * np.diff(edges), seen, np.nan))


def misfits(channel: Channel) -> Any:
    """The rows that overlap the reading before them, or are off their customer's grid."""
    minutes = channel.lengths
    gap = np.diff(channel.time) - minutes[:-1]
    rows = np.flatnonzero((gap != 0) & (channel.who[1:] == channel.who[:-1]))
    grid = np.gcd(np.gcd(minutes[rows], minutes[rows + 1]), 60)
    rows = rows[(gap[rows] < 0) | (gap[rows] % grid != 0)] + 1
    if minutes.min() == minutes.max():
        return rows
    return np.append(np.flatnonzero((minutes < 60) & (60 % minutes != 0)), rows)


def starts_of(who: Ints) -> Any:
    return np.concatenate([[0], np.flatnonzero(who[1:] != who[:-1]) + 1])


def usual_step(channel: Channel) -> int | None:
    """The commonest step between a customer's stamps; the shortest of equally common ones."""
    steps = np.diff(channel.time[:100_000])[np.diff(channel.who[:100_000]) == 0]
    values, counts = np.unique(steps, return_counts=True)
    return int(values[counts.argmax()]) if len(values) else None


def _lengths(who: Ints, time: Ints, usual_minutes: int | None) -> Any:
    """Each reading's length, from the stamps. A longer step is a gap, unless it lasts."""
    if usual_minutes is None:
        raise NoReadingsError(
            f"one reading does not show its length. Set {option('interval_minutes', 30)}."
        )
    starts = starts_of(who)
    step = np.diff(time, append=time[-1])
    step[starts - 1] = 0  # each customer's last reading
    edges = np.concatenate(
        [[0], np.flatnonzero((step[1:] != step[:-1]) | (who[1:] != who[:-1])) + 1]
    )
    # From here on, by run of equal steps.
    step, count = step[edges], np.diff(edges, append=len(time))
    series = np.searchsorted(starts, edges, side="right") - 1
    firsts, rows = starts_of(series), np.diff(starts, append=len(time))[series]
    shortest = np.minimum.reduceat(np.where(step > 0, step, 2**40), firsts)[series]
    lasts = (count >= _SETTLED) | ((count >= 3) & (4 * count >= rows)) | (count == rows - 1)
    settled = (step > 0) & np.where(
        step == shortest,
        lasts | (step == usual_minutes),
        lasts & (step <= 60) & (60 % np.maximum(step, 1) == 0),
    )
    settled &= (step <= 60) | (count >= 3) | (step == usual_minutes)
    position = np.arange(len(edges))
    before = np.maximum.accumulate(np.where(settled, position, 0))
    after = np.minimum.accumulate(np.where(settled, position, len(edges) - 1)[::-1])[::-1]
    length = np.full(len(edges), usual_minutes)
    for near in after, before:
        length = np.where(settled[near] & (series[near] == series), step[near], length)
    return np.repeat(np.where(step > 0, np.minimum(length, step), length), count)


def registers(channel: Channel) -> Any:
    """The customers whose readings look like a register: they rise, and hardly ever fall."""
    values, starts, columns = channel.values, starts_of(channel.who), np.zeros(1, int)
    if values.shape[1] > 1:  # most fall often enough early on
        early = values[: len(values) // 8 + 1]
        columns = np.flatnonzero((early[1:] < early[:-1]).sum(axis=0) <= len(values) // 50)
        values = values[:, columns]
    rises, falls = np.zeros((2, *values.shape), bool)
    np.greater(values[1:], values[:-1], out=rises[1:])
    np.less(values[1:], values[:-1], out=falls[1:])
    rises[starts] = falls[starts] = False
    rises, falls = (np.add.reduceat(flags, starts, dtype=np.int32) for flags in (rises, falls))
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    # A few readings can rise by chance, but not by little from far above zero.
    telling = (rises >= 20) | (
        (rises >= 2) & (low > np.maximum(50, 20 * (high - low) / np.maximum(rises, 1)))
    )
    series, column = np.nonzero(
        (telling | (channel.named_register & (rises > 0))) & (falls <= rises // 50)
    )
    return channel.who[starts[series]] + columns[column]


def _differenced(channel: Channel, options: ReadOptions) -> Channel:
    """The energy between stamps: missing over a gap, and where a register restarts."""
    if channel.is_power:
        raise InputError(f"a register counts energy, not power. Set {option('unit', 'kWh')}.")
    follows = np.flatnonzero(np.diff(channel.who) == 0)
    if not len(follows):
        raise InputError("one reading of a register shows no energy. Give at least two.")
    kwh, step = np.diff(channel.values, axis=0)[follows], np.diff(channel.time)[follows]
    lengths = (
        options.interval_minutes
        or _lengths(channel.who, channel.time, usual_step(channel))[follows]
    )
    kwh[(kwh < 0) | (step != lengths)[:, None]] = np.nan
    # A stamp that is said to start its interval goes with the register at that interval's end.
    later = options.stamps == "start" or channel.minutes is not None
    rows = channel.take(follows + later)
    return replace(rows, values=kwh, ends=False, minutes=np.broadcast_to(lengths, len(follows)))


def by_resolution(channel: Channel) -> list[Channel]:
    """A table's columns, grouped by interval: an hourly column is blank at every half hour."""
    if not channel.wide and (channel.minutes is not None or len(channel.customers or ()) > 1):
        return [channel]
    read = ~np.isnan(channel.values)
    steps = np.zeros(read.shape[1], int)
    for column in np.flatnonzero(2 * read.sum(axis=0) <= len(read) + 1):
        time = np.unique(channel.time[read[:, column]])
        step = np.gcd.reduce(np.diff(time)) if len(time) >= 12 else 0
        if 0 < step <= 60 and ((channel.time - time[0]) % step).any() and time[0] % step == 0:
            steps[column] = step
    if not steps.any() or channel.customers is None:
        return [channel]
    parts = []
    for step in np.unique(steps):
        names = [name for name, own in zip(channel.customers, steps, strict=True) if own == step]
        part = replace(channel, customers=names, values=channel.values[:, steps == step])
        parts.append(part.take(channel.time % max(step, 1) == 0))
    return parts
