"""Dropping dials and long sums where the intervals that they sum up are there too.

A download often holds monthly bills or dial readings beside the interval readings. Counting both
would count the energy twice, so `preparation` removes one of them with these functions.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from toustorage.arrays import Bools
from toustorage.readers.assembly import dials
from toustorage.readers.readings import Channel

# The day on which the clocks go forward has 23 hours.
_SHORTEST_DAY_MINUTES = 23 * 60
# Values that fall in more than this share of their steps are not a dial.
_FREQUENT_FALLS = 0.1
# The falls are counted in this many rows, so that a large channel takes no longer.
_SAMPLE_ROWS = 10_000

# A customer, and "import", "export" or "pv". Load and net count as import.
_CustomerDirection = tuple[Hashable, str]


def without_long_sums(channels: list[Channel], notes: list[str]) -> list[Channel]:
    """The channels without readings of a day or more, for the customers who have shorter ones."""
    is_long = [
        np.zeros(1, bool) if channel.minutes is None else channel.minutes >= _SHORTEST_DAY_MINUTES
        for channel in channels
    ]
    if not any(rows.any() for rows in is_long):
        return channels
    with_short_readings = _directions(
        channel.take(~is_long_row)
        for channel, is_long_row in zip(channels, is_long, strict=True)
        if channel.minutes is not None
    )
    dropped = [
        is_long_row & _rows_of(channel, with_short_readings)
        for channel, is_long_row in zip(channels, is_long, strict=True)
    ]
    if any(rows.any() for rows in dropped):
        notes.append("Readings of a day or more were left out, since there are shorter ones.")
    return _without_rows(channels, dropped)


def without_redundant_dials(
    channels: list[Channel], cumulative: bool | None, notes: list[str]
) -> list[Channel]:
    """Where the same energy is on a dial and by interval, keep only the intervals.

    If `cumulative` is true, the user has asked for the dials, and the intervals go instead. The
    channels are sorted by customer and time.
    """
    kinds = {(channel.register, channel.named_register, channel.is_power) for channel in channels}
    if len(kinds) == 1:
        return channels
    falling = [channel for channel in channels if _often_falls(channel)]
    may_have_dials = len(falling) < len(channels)
    with_intervals = _directions(
        channel for channel in falling if channel.flow and not channel.is_power
    )
    not_named_as_dials = _directions(
        channel
        for channel in channels
        if channel.flow and not (channel.is_power or channel.named_register)
    )

    dropped = []
    for channel in channels:
        is_dropped = np.zeros(len(channel.time), bool)
        if cumulative:
            is_by_interval = not channel.differenced and (channel.is_power or _often_falls(channel))
            is_dropped[:] = is_by_interval and may_have_dials
        elif not _often_falls(channel):
            is_long_table = channel.values.shape[1] == 1
            is_dial = np.isin(channel.who, dials.customers_with_dials(channel)) & is_long_table
            # A dial of unknown flow gives way to any readings by interval.
            has_intervals = _rows_of(channel, with_intervals) if channel.flow else bool(falling)
            is_dropped = is_dial & has_intervals
            is_dropped |= channel.named_register & _rows_of(channel, not_named_as_dials)
        if is_dropped.any():
            name = channel.register or "a dial"
            notes.append(f"Not counted, as the same energy on a dial and by interval: {name}.")
        dropped.append(is_dropped)
    return _without_rows(channels, dropped) or channels


def _often_falls(channel: Channel) -> bool:
    is_fall = np.diff(channel.values[:_SAMPLE_ROWS], axis=0) < 0
    return bool(is_fall.sum() > _FREQUENT_FALLS * is_fall.size)


def _without_rows(channels: list[Channel], dropped: list[Bools]) -> list[Channel]:
    return [
        channel.take(~is_dropped) if is_dropped.any() else channel
        for channel, is_dropped in zip(channels, dropped, strict=True)
        if not is_dropped.all()
    ]


def _direction(channel: Channel, position: int) -> _CustomerDirection:
    customer = (channel.customers or [])[position]
    return customer, channel.flow if channel.flow in ("export", "pv") else "import"


def _directions(channels: Iterable[Channel]) -> set[_CustomerDirection]:
    """The customers and directions for which the channels have rows."""
    return {
        _direction(channel, position) for channel in channels for position in np.unique(channel.who)
    }


def _rows_of(channel: Channel, directions: set[_CustomerDirection]) -> Bools:
    """By row: whether it belongs to one of `directions`. A wide table's shared rows never do."""
    positions = range(len(channel.customers or ()))
    is_included = np.array([_direction(channel, position) in directions for position in positions])
    return np.asarray(is_included[channel.who] & (channel.values.shape[1] == 1))
