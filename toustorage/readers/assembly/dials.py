"""Recognising dials, and turning them into energy per interval.

A dial is a running total, as the register of a meter shows it. `preparation` differences dials only
if the user sets `cumulative=True`. Without that option, readings that look like a dial are a fault.
The channels here are sorted by customer and time.
"""

from dataclasses import replace

import numpy as np

from toustorage.arrays import Ints
from toustorage.errors import InputError, option
from toustorage.readers.assembly import intervals
from toustorage.readers.readings import Channel, ReadOptions

# A dial may restart or be corrected, so it may fall once for every so many rises.
_RISES_PER_FALL = 50
# Fewer rises than this, without a fall, can be chance.
_CONVINCING_RISES = 20
# A few rises show a dial only if it stands far above zero: above this level,
_HIGH_LEVEL_KWH = 50
# and above this many times its mean rise.
_HIGH_LEVEL_RISES = 20


def customers_with_dials(channel: Channel) -> Ints:
    """The positions of the customers whose readings rise and hardly ever fall."""
    values, starts = channel.values, intervals.first_rows(channel.who)
    columns: Ints = np.zeros(1, int)
    if values.shape[1] > 1:
        # Most columns of a wide table fall so often in its first eighth that they need no more.
        early = values[: len(values) // 8 + 1]
        early_falls = (early[1:] < early[:-1]).sum(axis=0)
        columns = np.flatnonzero(early_falls <= len(values) // _RISES_PER_FALL)
        values = values[:, columns]

    is_rise, is_fall = np.zeros((2, *values.shape), bool)
    np.greater(values[1:], values[:-1], out=is_rise[1:])
    np.less(values[1:], values[:-1], out=is_fall[1:])
    is_rise[starts] = is_fall[starts] = False  # the row before is another customer's

    # These arrays have a row for each entry of `starts`, and a column for each of `columns`.
    rises = np.add.reduceat(is_rise, starts, dtype=np.int32)
    falls = np.add.reduceat(is_fall, starts, dtype=np.int32)
    lowest, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    many_mean_rises = _HIGH_LEVEL_RISES * (highest - lowest) / np.maximum(rises, 1)
    is_far_above_zero = lowest > np.maximum(_HIGH_LEVEL_KWH, many_mean_rises)
    rises_like_a_dial = (
        (rises >= _CONVINCING_RISES)
        | ((rises >= 2) & is_far_above_zero)
        | ((rises > 0) & channel.named_register)
    )
    block, column = np.nonzero(rises_like_a_dial & (falls <= rises // _RISES_PER_FALL))
    return np.asarray(channel.who[starts[block]] + columns[column])


def differenced(channel: Channel, options: ReadOptions) -> Channel:
    """The energy between a dial's stamps. It is missing over a gap, and where the dial falls."""
    if channel.is_power:
        raise InputError(f"a register counts energy, not power. Set {option('unit', 'kWh')}.")
    rows = np.flatnonzero(np.diff(channel.who) == 0)  # all but each customer's last row
    if not len(rows):
        raise InputError("one reading of a register shows no energy. Give at least two.")
    kwh = np.diff(channel.values, axis=0)[rows]
    step_minutes = np.diff(channel.time)[rows]
    minutes = (
        options.interval_minutes
        or intervals.infer_lengths(channel.who, channel.time, intervals.usual_step(channel))[rows]
    )
    spans_a_gap = step_minutes != minutes
    kwh[(kwh < 0) | spans_a_gap[:, None]] = np.nan

    # A stamp that is said to start its interval goes with the dial at that interval's end.
    has_start_stamps = options.stamps == "start" or channel.minutes is not None
    stamped = channel.take(rows + 1 if has_start_stamps else rows)
    return replace(stamped, values=kwh, ends=False, minutes=np.broadcast_to(minutes, len(rows)))
