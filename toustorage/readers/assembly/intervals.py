"""Working out how long each reading lasts, where a file gives only stamps.

The distance between two stamps is either a reading's length, or a length and a gap. These functions
tell the two apart, also where a meter changes its interval. `preparation` is their main caller.
Times are in minutes, and `who` holds each row's customer, as in a `Channel`.
"""

from dataclasses import replace

import numpy as np

from toustorage.arrays import Bools, Ints
from toustorage.errors import option
from toustorage.readers.readings import Channel, NoReadingsError

# This many equal steps in a row are an interval of their own, and not gaps.
_SETTLED_STEPS = 12
# The usual step is judged from this many rows, so that a large channel takes no longer.
_SAMPLE_ROWS = 100_000
_LONGER_THAN_ANY_STEP = 2**40


def first_rows(who: Ints) -> Ints:
    """The row at which each customer begins. The rows are sorted by customer."""
    return np.concatenate([[0], np.flatnonzero(who[1:] != who[:-1]) + 1])


def usual_step(channel: Channel) -> int | None:
    """The commonest step between a customer's stamps; the shortest of equally common ones."""
    is_same_customer = np.diff(channel.who[:_SAMPLE_ROWS]) == 0
    steps = np.diff(channel.time[:_SAMPLE_ROWS])[is_same_customer]
    distinct_steps, counts = np.unique(steps, return_counts=True)
    return int(distinct_steps[counts.argmax()]) if len(distinct_steps) else None


def infer_lengths(who: Ints, time: Ints, usual_minutes: int | None) -> Ints:
    """Each reading's length in minutes, from start stamps that are sorted by customer and time.

    The rows are cut into runs of equal steps. A run is *settled* if its step is believed to be the
    meter's interval. Any other run holds gaps. It takes its length from the customer's last settled
    run before it, or else from the next one, or else from `usual_minutes`. No reading lasts beyond
    the next stamp.
    """
    if usual_minutes is None:
        raise NoReadingsError(
            f"one reading does not show its length. Set {option('interval_minutes', 30)}."
        )
    customer_starts = first_rows(who)
    step = np.diff(time, append=time[-1])
    step[customer_starts - 1] = 0  # no step follows a customer's last reading

    ends_run = (step[1:] != step[:-1]) | (who[1:] != who[:-1])
    run_starts = np.concatenate([[0], np.flatnonzero(ends_run) + 1])
    # From here on, each array has one entry for each run.
    step = step[run_starts]
    run_rows = np.diff(run_starts, append=len(time))
    customer = np.searchsorted(customer_starts, run_starts, side="right") - 1
    customer_rows = np.diff(customer_starts, append=len(time))[customer]
    is_settled = _is_settled(step, run_rows, customer, customer_rows, usual_minutes)

    run = np.arange(len(run_starts))
    last_settled = np.maximum.accumulate(np.where(is_settled, run, 0))
    next_settled = np.minimum.accumulate(np.where(is_settled, run, len(run) - 1)[::-1])[::-1]
    minutes = np.full(len(run), usual_minutes)
    for neighbour in next_settled, last_settled:  # the second overrides the first
        applies = is_settled[neighbour] & (customer[neighbour] == customer)
        minutes = np.where(applies, step[neighbour], minutes)
    minutes = np.where(step > 0, np.minimum(minutes, step), minutes)
    return np.repeat(minutes, run_rows)


def _is_settled(
    step: Ints, run_rows: Ints, customer: Ints, customer_rows: Ints, usual_minutes: int
) -> Bools:
    """By run of equal steps: whether its step is the meter's interval, and holds no gap."""
    real_steps = np.where(step > 0, step, _LONGER_THAN_ANY_STEP)
    is_customers_shortest = step == np.minimum.reduceat(real_steps, first_rows(customer))[customer]
    is_usual = step == usual_minutes
    divides_an_hour = (step <= 60) & (60 % np.maximum(step, 1) == 0)

    is_large_share = (run_rows >= 3) & (4 * run_rows >= customer_rows)
    is_only_run = run_rows == customer_rows - 1
    persists = (run_rows >= _SETTLED_STEPS) | is_large_share | is_only_run

    is_interval = np.where(is_customers_shortest, persists | is_usual, persists & divides_an_hour)
    is_stray_long_step = (step > 60) & (run_rows < 3) & ~is_usual
    return np.asarray((step > 0) & is_interval & ~is_stray_long_step)


def misfit_rows(channel: Channel) -> Ints:
    """The rows that overlap the reading before them, or lie off their customer's grid of times.

    Where the lengths vary, a reading that is under an hour and does not divide it is a misfit too.
    """
    minutes = channel.lengths
    gap_minutes = np.diff(channel.time) - minutes[:-1]
    is_same_customer = channel.who[1:] == channel.who[:-1]
    before_gap = np.flatnonzero((gap_minutes != 0) & is_same_customer)
    gap_minutes = gap_minutes[before_gap]
    grid_minutes = np.gcd(np.gcd(minutes[before_gap], minutes[before_gap + 1]), 60)
    misfits: Ints = before_gap[(gap_minutes < 0) | (gap_minutes % grid_minutes != 0)] + 1
    if minutes.min() == minutes.max():
        return misfits
    has_odd_length = (minutes < 60) & (60 % minutes != 0)
    return np.append(np.flatnonzero(has_odd_length), misfits)


def split_by_interval(channel: Channel) -> list[Channel]:
    """A channel for each interval that the columns of a table have.

    For example, an hourly column in a half-hourly table is blank at every half hour. Those blanks
    are not gaps, so the column becomes a channel with only the rows on the hour.
    """
    if not channel.wide and (channel.minutes is not None or len(channel.customers or ()) > 1):
        return [channel]
    column_steps = _coarser_steps(channel)
    if not column_steps.any() or channel.customers is None:
        return [channel]
    channels = []
    for step in np.unique(column_steps):
        has_step = column_steps == step
        customers = [
            customer
            for customer, is_included in zip(channel.customers, has_step, strict=True)
            if is_included
        ]
        columns = replace(channel, customers=customers, values=channel.values[:, has_step])
        channels.append(columns.take(channel.time % max(step, 1) == 0))
    return channels


def _coarser_steps(channel: Channel) -> Ints:
    """By column: its step in minutes if that is longer than the table's, and otherwise 0."""
    has_value = ~np.isnan(channel.values)
    column_steps = np.zeros(has_value.shape[1], int)
    is_half_blank = 2 * has_value.sum(axis=0) <= len(has_value) + 1
    for column in np.flatnonzero(is_half_blank):
        time = np.unique(channel.time[has_value[:, column]])
        if len(time) < _SETTLED_STEPS:
            continue
        step = np.gcd.reduce(np.diff(time))
        if not 0 < step <= 60:
            continue
        has_rows_between = ((channel.time - time[0]) % step).any()
        if has_rows_between and time[0] % step == 0:
            column_steps[column] = step
    return column_steps
