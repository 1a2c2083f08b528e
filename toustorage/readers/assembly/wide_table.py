"""Folding a long table of many customers into a wide one, with a column for each customer.

This is only for speed. Every later step of `assemble` then looks at each time once, and not once
for each customer, and the rows need no sorting. Readings that are not on one regular grid of times
stay as they are, and give the same result.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from toustorage.arrays import Bools, Ints
from toustorage.readers.readings import Channel

# With fewer customers, there is little time to save.
_FEWEST_CUSTOMERS = 8
# With fewer readings, a customer's stamps may show an interval other than the table's.
_FEWEST_READINGS = 64
# So may the stamps of a customer with this many readings that have a gap on both sides.
_MANY_LONE_READINGS = 10
# The wide table may have this many cells for each reading, which limits its memory.
_MOST_CELLS_PER_READING = 4
# If more times than this come twice, they are not put down to clock changes.
_MOST_REPEATED_TIMES = 100
# The step is guessed from about this many rows, and then checked on all.
_STEP_SAMPLE_ROWS = 1000
# Whether a table runs forwards in time is judged from this many rows.
_ORDER_SAMPLE_ROWS = 100_000


def folded(channel: Channel) -> Channel:
    """The channel as a wide table if its readings are regular enough, and otherwise unchanged."""
    customer_count = len(channel.customers or ())
    is_long = channel.values.shape[1] <= 1
    has_only_stamps = channel.minutes is None and channel.estimated is None
    if not (is_long and has_only_stamps) or customer_count < _FEWEST_CUSTOMERS:
        return channel
    return (
        _fold_complete(channel, customer_count)
        or _fold_with_gaps(channel, customer_count)
        or channel
    )


def _fold_complete(channel: Channel, customer_count: int) -> Channel | None:
    """Reshape a table in which every customer has a row at each of the same steps."""
    if len(channel.time) % customer_count:
        return None
    # The rows may be sorted by customer, or by time.
    orders: tuple[Literal["C", "F"], ...] = ("C", "F")
    for order in orders:
        time = channel.time.reshape(customer_count, -1, order=order)
        who = channel.who.reshape(customer_count, -1, order=order)
        steps = np.unique(np.diff(time[0]))
        if time.shape[1] < _FEWEST_READINGS or len(steps) != 1 or not 0 < steps[0] <= 60:
            continue
        if (time == time[0]).all() and (who == np.arange(customer_count)[:, None]).all():
            values = channel.values.reshape(customer_count, -1, order=order)
            return replace(
                channel,
                who=np.zeros_like(who[0]),
                time=time[0].copy(),
                values=np.ascontiguousarray(values, float).T,
            )
    return None


def _fold_with_gaps(channel: Channel, customer_count: int) -> Channel | None:
    """Scatter the rows over a grid of times, whose positions are called slots."""
    first_minute = channel.time.min()
    elapsed_minutes = (channel.time - first_minute).astype(np.int32)
    odd_stride = len(elapsed_minutes) // _STEP_SAMPLE_ROWS | 1
    step_minutes = max(int(np.gcd.reduce(elapsed_minutes[::odd_stride])), 1)
    slot = elapsed_minutes // step_minutes
    slot_count = int(slot.max()) + 1
    is_sparse = slot_count * customer_count > _MOST_CELLS_PER_READING * len(slot)
    if step_minutes > 60 or is_sparse or (slot * step_minutes != elapsed_minutes).any():
        return None

    cell = channel.who * slot_count  # by row: the flat index in (customers, slots)
    cell += slot
    is_listed = np.zeros((customer_count, slot_count), bool)
    is_listed.ravel()[cell] = True
    customers_by_slot = is_listed.sum(axis=0, dtype=np.int32)
    second_rows = _rows_of_repeated_hours(slot, cell, customers_by_slot)
    if second_rows is None or not _is_regular(is_listed):
        return None

    # A time that comes twice gets a second row, and a time that nobody has gets none.
    rows_by_slot = (customers_by_slot > 0).astype(np.intp)
    rows_by_slot[slot[second_rows]] = 2
    time = np.repeat(first_minute + step_minutes * np.arange(slot_count), rows_by_slot)
    first_row_by_slot = np.cumsum(rows_by_slot) - rows_by_slot
    cell = channel.who * len(time)  # now in (customers, rows of the wide table)
    cell += first_row_by_slot.take(slot)
    cell[second_rows] += 1
    values = np.full((customer_count, len(time)), np.nan)
    values.ravel()[cell] = channel.values[:, 0]
    is_listed = np.repeat(is_listed, rows_by_slot, axis=1)
    return replace(
        channel, who=np.zeros(len(time), np.intp), time=time, values=values.T, listed=is_listed.T
    )


def _rows_of_repeated_hours(slot: Ints, cell: Ints, customers_by_slot: Ints) -> Ints | None:
    """The rows with a customer's second reading at a time, as when the clocks go back.

    None if the repeats do not look like clock changes, or if the newest rows come first.
    """
    if customers_by_slot.sum() == len(slot):
        return slot[:0]
    repeats_by_slot = np.bincount(slot) - customers_by_slot
    is_repeated = repeats_by_slot > 0
    rows = np.flatnonzero(is_repeated.take(slot))
    _, first_occurrences = np.unique(cell[rows], return_index=True)
    second_rows = np.delete(rows, first_occurrences)

    few_times_repeat = is_repeated.sum() <= _MOST_REPEATED_TIMES
    most_customers_repeat = (2 * repeats_by_slot >= customers_by_slot)[is_repeated].all()
    none_comes_thrice = len(np.unique(cell[second_rows])) == len(second_rows)
    runs_forwards = np.sign(np.diff(slot[:_ORDER_SAMPLE_ROWS])).sum() > 0
    if few_times_repeat and most_customers_repeat and none_comes_thrice and runs_forwards:
        return second_rows
    return None


def _is_regular(is_listed: Bools) -> bool:
    """Whether every customer surely has the grid's interval. `is_listed` is (customers, slots)."""
    has_neighbour = is_listed[:, :-2] | is_listed[:, 2:]
    is_lone = is_listed[:, 1:-1] > has_neighbour  # listed and no neighbour, in one pass
    readings = is_listed.sum(axis=1, dtype=np.int32)
    lone_readings = is_lone.sum(axis=1, dtype=np.int32)
    return bool(
        (readings >= _FEWEST_READINGS).all() and (lone_readings < _MANY_LONE_READINGS).all()
    )
