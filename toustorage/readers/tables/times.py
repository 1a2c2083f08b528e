"""The fourth stage for tables: when each reading was taken.

`columns` has found the columns that tell the time, in one of three forms. Each row has a stamp,
perhaps split into a date and a time of day. Or each row has a date and the number of its step. Or
each row is a whole day, with a column for each step. `read_times` turns any of these into minutes
since 1970, for `channels` and `price_columns`.

A stamp's *side* is the side of its step that the stamp marks: "start" or "end".
"""

import re
from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Ints
from toustorage.errors import InputError
from toustorage.readers import clock_changes
from toustorage.readers.readings import ReadOptions, refuse_far_years
from toustorage.readers.tables import numbered_steps, stamps, step_bounds, vocabulary, zones
from toustorage.readers.tables.columns import Roles
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.numbered_steps import NumberedSteps
from toustorage.readers.tables.stamps import TimesOfDay
from toustorage.readers.tables.time_columns import slot_number
from toustorage.tariffs.calendars import DAY_MINUTES

_TICKS_PER_MINUTE = {"s": 60, "ms": 60 * 10**3, "us": 60 * 10**6, "ns": 60 * 10**9}
_SIDES_BY_PREFERENCE = "start", None, "end"


class Times(NamedTuple):
    """The times of a table's readings.

    In a table with one row a day, the arrays run through the steps of the first row, then through
    those of the second, and so on.
    """

    time: Ints  # minutes since 1970: in UTC if there is a `zone`, and else on the file's clock
    zone: tzinfo | None = None
    minutes: Ints | None = None  # the length of each reading, if the table gives it
    ends: bool = False  # whether `time` marks the end of each reading
    assumptions: tuple[str, ...] = ()
    timezone: str | None = None  # the local zone that the header names, if there is no `zone`
    has_guessed_ends: bool = False  # whether `ends` rests only on where the stamps start and stop


class _ChosenColumn(NamedTuple):
    """The column to go by, among several of dates or of times."""

    position: int
    side: str | None  # according to its name
    end_position: int | None  # another column that holds the end of each step


class _ParsedStamps(NamedTuple):
    """The contents of a column of dates or stamps."""

    midnight: Ints  # the start of each row's date, in minutes since 1970
    time_of_day: TimesOfDay
    zone: tzinfo | None  # of a typed column, whose times are then in UTC


def read_times(table: Table, roles: Roles, options: ReadOptions) -> Times:
    """The time of each reading in a table, and any local zone that its header or title names."""
    positions = [_choose(table, group).position for group in (roles.dates, roles.times) if group]
    header = " ".join(table.name(position) for position in positions + roles.ordinals)
    local_zone = zones.local_zone_in(header) or zones.standard_time_in(table.title_text())
    zoned_options = replace(options, timezone=options.timezone or local_zone)
    times = _read_any_form(table, roles, zoned_options, has_local_zone=bool(local_zone))
    if times.zone or not local_zone:
        return times
    notes = times.assumptions
    if options.timezone not in (None, local_zone):
        notes += (
            f"Stamps were read in {options.timezone}, although the header says {local_zone}.",
        )
    return times._replace(timezone=local_zone, assumptions=notes)


def _read_any_form(table: Table, roles: Roles, options: ReadOptions, has_local_zone: bool) -> Times:
    date_column = _choose(table, roles.dates)
    dates = _parse_stamps(table, date_column.position, options)
    if roles.ordinals:
        numbers = numbered_steps.read_step_numbers(table, roles.ordinals, options)
        side = vocabulary.which("end", table.name(roles.ordinals[0]))
        return _as_times(numbered_steps.to_clock(dates.midnight, numbers, options, side))
    if roles.slots:
        return _from_slots(table, roles.slots, dates.midnight, options)
    return _from_stamps(table, roles, options, date_column, dates, has_local_zone)


def _as_times(steps: NumberedSteps) -> Times:
    return Times(steps.start, minutes=steps.minutes, assumptions=steps.notes)


def _choose(table: Table, positions: list[int]) -> _ChosenColumn:
    """Prefer a column of starts to one of ends, and then a column in UTC to a local one."""
    sides = {position: _side_named(table.name(position)) for position in positions}
    utc_first = sorted(
        positions, key=lambda position: zones.fixed_offset_in(table.name(position)) is None
    )
    best = min(utc_first, key=lambda position: _SIDES_BY_PREFERENCE.index(sides[position]))
    ends = (position for position in utc_first if sides[position] == "end" and position != best)
    return _ChosenColumn(best, sides[best], next(ends, None))


def _side_named(column_name: str) -> str | None:
    is_range = "from to" in vocabulary.normalized(column_name)
    return "start" if is_range else vocabulary.which("end", column_name)


def _parse_stamps(table: Table, position: int, options: ReadOptions) -> _ParsedStamps:
    column = table.columns[position]
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py()
        raise InputError(f"{table.where(row)} has no time. Give it one or remove it.")
    if pa.types.is_string(column.type):
        midnight, time_of_day = stamps.read_stamps(column, options.date_order, table.where)
        parsed = _ParsedStamps(midnight, time_of_day, zone=None)
    else:
        parsed = _split_typed_stamps(column)
    refuse_far_years(parsed.midnight, table.where)
    return parsed


def _split_typed_stamps(column: pa.Array) -> _ParsedStamps:
    """Round to the minute. The arithmetic is in place, because a fleet's arrays are large."""
    zone = column[:1].to_pandas().dt.tz if getattr(column.type, "tz", None) else None
    moments = column.to_numpy(zero_copy_only=False) + np.timedelta64(30, "s")
    tick_unit, _ = np.datetime_data(moments.dtype)
    minute = moments.view(np.int64)
    minute //= _TICKS_PER_MINUTE[tick_unit]
    midnight = minute // DAY_MINUTES
    midnight *= DAY_MINUTES
    minute -= midnight
    not_stated = np.array([np.nan])  # one value that stands for all rows
    return _ParsedStamps(midnight, TimesOfDay(minute, not_stated, not_stated), zone)


def _from_stamps(
    table: Table,
    roles: Roles,
    options: ReadOptions,
    date_column: _ChosenColumn,
    dates: _ParsedStamps,
    has_local_zone: bool,
) -> Times:
    """The times of a table in which each row has a date and a time of day."""
    midnight, time_of_day, zone = dates
    header, side = table.name(date_column.position), date_column.side
    end_date_position = date_column.end_position
    if roles.times:
        time_column = _choose(table, roles.times)
        header = f"{header} {table.names[time_column.position]}"
        side = time_column.side or date_column.side
        time_of_day = _parse_time_columns(table, time_column)
        # Under the date of its start, a step that ends at 00:00 ends the day.
        may_be_ends = (options.stamps or side) != "start" and date_column.side != "end"
        if may_be_ends and step_bounds.midnight_closes_days(midnight, time_of_day.minute):
            closing = np.where(time_of_day.minute == 0, DAY_MINUTES, time_of_day.minute)
            time_of_day = time_of_day._replace(minute=closing)
    elif end_date_position is not None and zone is None:
        ends = _parse_stamps(table, end_date_position, options).time_of_day.minute
        time_of_day = time_of_day._replace(end_minute=ends)
    minute, utc_offset, end_minute = time_of_day

    if numbered_steps.counts_25_hours(table, midnight, minute):
        step_minutes = int(np.gcd.reduce(minute))
        options = replace(options, interval_minutes=step_minutes)
        return _as_times(numbered_steps.to_clock(midnight, minute // step_minutes, options, side))

    lengths = None
    has_offsets = not np.isnan(utc_offset).all()
    if not np.isnan(end_minute).any() and (end_minute % DAY_MINUTES != minute).any():
        side = "start"
        end_minute = end_minute.astype(np.int64)
        minute, lengths = step_bounds.starts_and_lengths(
            minute, end_minute, on_local_clock=not has_offsets
        )
        if end_date_position is not None:  # sums over whole days stand among some files' readings
            end_midnight = _parse_stamps(table, end_date_position, options).midnight
            span = end_midnight + end_minute - midnight - minute
            lengths = np.where((span > 0) & (span % DAY_MINUTES == 0), span, lengths)

    time = midnight + minute
    if not zone and not has_local_zone:
        zone = zones.fixed_offset_in(header)
    if roles.zone is not None and zone is None and not has_offsets:
        utc_offset = zones.offsets_in(table.columns[roles.zone])
        has_offsets = not np.isnan(utc_offset).all()
    if has_offsets:
        time, zone = zones.to_utc(table, time, utc_offset, options)
    elif zone is not None and not pa.types.is_timestamp(table.columns[date_column.position].type):
        time = time - clock_changes.offset_at(0, zone)  # the zone is fixed, so any moment serves

    side = options.stamps or side
    is_guess = False
    if side is None and not table.conventional:
        side, is_guess = step_bounds.infer_side(midnight, minute, header)
    if side == "end" and step_bounds.is_last_minute(minute).all():
        time = time + 1
    notes = (step_bounds.GUESSED_ENDS_NOTE,) if is_guess else ()
    return Times(time, zone, lengths, side == "end", notes, has_guessed_ends=is_guess)


def _parse_time_columns(table: Table, time_column: _ChosenColumn) -> TimesOfDay:
    """The times of day in their own column, with the ends from a second column if there is one."""
    time_of_day = stamps.read_times_of_day(table.columns[time_column.position], table.where)
    if time_column.end_position is None:
        return time_of_day
    ends = stamps.read_times_of_day(table.columns[time_column.end_position], table.where)
    return time_of_day._replace(end_minute=ends.minute)


def _from_slots(table: Table, slots: list[int], midnight: Ints, options: ReadOptions) -> Times:
    """The times of a table with one row a day, whose header names or numbers the steps."""
    names = [table.name(position) for position in slots]
    day_count = len(midnight)
    midnight_of_cell = np.repeat(midnight, len(slots))
    if not re.match(stamps.TIME, names[0]):
        numbers = np.tile([slot_number(name) or 0 for name in names], day_count)
        is_filled_by_slot = [
            stamps.matches(table.columns[position].cast(pa.string()), r"\d") for position in slots
        ]
        is_filled = np.ravel(is_filled_by_slot, order="F")
        steps = numbered_steps.to_clock(midnight_of_cell, numbers, options, None, is_filled)
        return _as_times(steps)

    minute, _, end_minute = stamps.read_times_of_day(pa.array(names), lambda _: "the header")
    lengths = None
    side = options.stamps
    if not np.isnan(end_minute).any():
        minute, slot_lengths = step_bounds.starts_and_lengths(
            minute, end_minute.astype(np.int64), on_local_clock=True
        )
        lengths = np.tile(slot_lengths, day_count)
    elif minute[-1] % DAY_MINUTES == 0:  # a last column of 00:00 or 24:00 ends the day
        minute[-1] = DAY_MINUTES
        side = side or "end"
    time = midnight_of_cell + np.tile(minute, day_count)
    return Times(time, minutes=lengths, ends=side == "end")
