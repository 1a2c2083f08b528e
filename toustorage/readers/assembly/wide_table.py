"""Many customers' readings on one grid of times, as a table with a column for each.

Every later check then looks at each time once, and not once for each customer, and the rows need
no sorting. Readings that are not so regular stay as they are, and give the same result.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from toustorage.arrays import Bools, Ints
from toustorage.readers.readings import Channel

_FEWEST_CUSTOMERS, _FEWEST_ROWS = 8, 64  # and readings of each
_MOST_REPEATS = 100  # times that come twice


def folded(channel: Channel) -> Channel:
    count, plain = (
        len(channel.customers or ()),
        channel.minutes is None and channel.estimated is None,
    )
    if not plain or channel.values.shape[1] > 1 or count < _FEWEST_CUSTOMERS:
        return channel
    if whole := _rectangle(channel, count):
        return whole
    first = channel.time.min()
    elapsed = (channel.time - first).astype(np.int32)
    step = max(int(np.gcd.reduce(elapsed[:: len(elapsed) // 1000 | 1])), 1)
    slot = elapsed // step
    slots = int(slot.max()) + 1
    if step > 60 or slots * count > 4 * len(slot) or (slot * step != elapsed).any():
        return channel
    cell = channel.who * slots
    cell += slot
    listed = np.zeros((count, slots), bool)
    listed.ravel()[cell] = True
    by_slot = listed.sum(axis=0, dtype=np.int32)
    again = _second_readings(slot, cell, by_slot)
    if again is None or not _is_regular(listed):
        return channel

    # A time that comes twice gets a second row, and a time that nobody has gets none.
    copies = (by_slot > 0).astype(np.intp)
    copies[slot[again]] = 2
    time = np.repeat(first + step * np.arange(slots), copies)
    cell = channel.who * len(time)
    cell += (np.cumsum(copies) - copies).take(slot)
    cell[again] += 1
    values, listed = np.full((count, len(time)), np.nan), np.repeat(listed, copies, axis=1)
    values.ravel()[cell] = channel.values[:, 0]
    return replace(
        channel, who=np.zeros(len(time), np.intp), time=time, values=values.T, listed=listed.T
    )


def _rectangle(channel: Channel, count: int) -> Channel | None:
    """If everyone has a row at each of the same steps, by customer or by time."""
    for order in ("C", "F") if len(channel.time) % count == 0 else ():
        time, who, values = (
            one.reshape(count, -1, order=cast(Any, order))
            for one in (channel.time, channel.who, channel.values)
        )
        steps = np.unique(np.diff(time[0]))
        if time.shape[1] < _FEWEST_ROWS or len(steps) != 1 or not 0 < steps[0] <= 60:
            continue
        if (time == time[0]).all() and (who == np.arange(count)[:, None]).all():
            table = np.ascontiguousarray(values, float).T
            return replace(channel, who=0 * who[0], time=time[0].copy(), values=table)
    return None


def _second_readings(slot: Ints, cell: Ints, by_slot: Ints) -> Ints | None:
    """The rows of an hour that repeats. None if others repeat, or if the newest come first."""
    if by_slot.sum() == len(slot):
        return slot[:0]
    extra = np.bincount(slot) - by_slot
    rows = np.flatnonzero((extra > 0).take(slot))
    again = np.delete(rows, np.unique(cell[rows], return_index=True)[1])
    few = (extra > 0).sum() <= _MOST_REPEATS and (2 * extra >= by_slot)[extra > 0].all()
    twice = len(np.unique(cell[again])) == len(again)
    forward = np.sign(np.diff(slot[:100_000])).sum() > 0
    return again if few and twice and forward else None


def _is_regular(listed: Bools) -> bool:
    """A reading with a gap on both sides may be a longer one."""
    alone = listed[:, 1:-1] > (listed[:, :-2] | listed[:, 2:])
    rows, lone = (one.sum(axis=1, dtype=np.int32) for one in (listed, alone))
    return bool((rows >= _FEWEST_ROWS).all() and (lone < 10).all())
