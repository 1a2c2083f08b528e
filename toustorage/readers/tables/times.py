"""The fourth stage for tables: when each reading was taken."""

import re
from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import ReadOptions, refuse_far_years
from toustorage.readers.tables import stamps, vocabulary
from toustorage.readers.tables.columns import Roles, slot_number
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.stamps import Clock
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES

_TICKS_A_MINUTE = {"s": 60, "ms": 60 * 10**3, "us": 60 * 10**6, "ns": 60 * 10**9}
_EITHER = f"{option('stamps', 'start')} or {option('stamps', 'end')}"


class Times(NamedTuple):
    """As in `Channel`. For one row a day, they run through the first row, then the second."""

    time: Ints
    zone: tzinfo | None = None
    minutes: Any = None
    ends: bool = False
    assumptions: tuple[str, ...] = ()
    timezone: str | None = None  # that the header names, for stamps on its clock


def read_times(table: Table, roles: Roles, options: ReadOptions) -> Times:
    """With any zone that the header names for its clock."""
    own = [_pick(table, one)[0] for one in (roles.dates, roles.times) if one] + roles.ordinals
    header = " ".join(str(table.names[i]) for i in own)
    found = _on_its_clock(table, roles, options, zone := _clock_in(header) or _standard_time(table))
    if found.zone or not zone:
        return found
    note = f"Stamps were read in {options.timezone}, although the header says {zone}."
    notes = found.assumptions + (note,) * (options.timezone not in (None, zone))
    return found._replace(timezone=zone, assumptions=notes)


def _clock_in(header: str) -> str | None:
    names = (
        one for one in re.findall(r"[A-Z]\w+/[\w/+-]+", header) if one in available_timezones()
    )
    words = re.findall(r"(?<![A-Z])[A-Z]{3,4}(?![A-Za-z])|(?<=[_(])[a-z]{3,4}\b", header)
    clocks = (vocabulary.DATA["clocks"].get(one.lower()) for one in words)
    return next(filter(None, (*names, *clocks)), None)


def _standard_time(table: Table) -> str | None:
    """The zone of a title such as "All hours are Eastern Standard Time (EST)"."""
    found = re.search(r"(?i)standard time \((\w+)\)", " ".join(map(" ".join, table.title)))
    hours = found and vocabulary.DATA["zones"].get(found[1].lower())
    return f"Etc/GMT{-hours:+}" if isinstance(hours, int) else None


def _on_its_clock(table: Table, roles: Roles, options: ReadOptions, clock: str | None) -> Times:
    options = replace(options, timezone=options.timezone or clock)
    dated, date_side, end_date = _pick(table, roles.dates)
    day, time, zone = _stamps(table, dated, options)
    name, side, until = str(table.names[dated]), date_side, time.until
    if roles.ordinals:
        return _counted(table, roles.ordinals, day, options)
    if roles.slots:
        return _by_slot(table, roles, day, options)
    if roles.times:
        timed, side, end_time = _pick(table, roles.times)
        time = stamps.read_times(table.columns[timed], table.where)
        name, until = f"{name} {table.names[timed]}", time.until
        if end_time is not None:
            until = stamps.read_times(table.columns[end_time], table.where).minute
        # Under the date of its start, an interval that ends at 00:00 ends the day.
        is_end = (options.stamps or side or date_side) != "start" and date_side != "end"
        if is_end and _closes_days(day, time.minute):
            time = time._replace(minute=np.where(time.minute == 0, DAY_MINUTES, time.minute))
        side = side or date_side
    elif end_date is not None and zone is None:
        until = _stamps(table, end_date, options)[1].minute

    minute, minutes = time.minute, None
    if _has_25_hours(table, day, minute):
        step = int(np.gcd.reduce(minute))
        return _numbered(day, minute // step, replace(options, interval_minutes=step), side)
    if not np.isnan(until).any() and (until % DAY_MINUTES != minute).any():
        minute, minutes = _lengths(minute, until.astype(np.int64), np.isnan(time.offset).all())
        side = "start"
        if end_date is not None:  # sums over days stand among some files' readings
            span = _stamps(table, end_date, options)[0] + until.astype(int) - day - minute
            minutes = np.where((span > 0) & (span % DAY_MINUTES == 0), span, minutes)
    start = day + minute
    zone = zone or (None if clock else _named_zone(name))
    if roles.zone is not None and zone is None and np.isnan(time.offset).all():
        names, rows = stamps.distinct(table.columns[roles.zone])
        hours = [vocabulary.DATA["zones"].get(str(one).lower(), np.nan) for one in names]
        time = time._replace(offset=60.0 * np.array(hours)[rows])
    if not np.isnan(time.offset).all():
        start, zone = _in_utc(table, start, time.offset, options)
    elif zone is not None and not pa.types.is_timestamp(table.columns[dated].type):
        start = start - clock_changes.offset_at(0, zone)
    side, notes = options.stamps or side, tuple[str, ...]()
    if side is None and not table.conventional:
        side, notes = _side(day + minute, minute, name)
    ends = side == "end"
    if ends and (minute % 5 == 4).all():  # "00:59" closes the hour
        start = start + 1
    return Times(start, zone, minutes, ends, notes)


def _counted(table: Table, columns: list[int], day: Ints, options: ReadOptions) -> Times:
    numbers = []
    for i in columns:
        texts = table.columns[i].cast(pa.string()).fill_null("")
        if not (valid := stamps.matches(texts, r"^\d{1,3}$")).all():
            raise InputError(f"{table.where(int(valid.argmin()))} has no hour number. Correct it.")
        numbers.append(texts.cast(pa.int64()).to_numpy())
    number, side = numbers[0], vocabulary.which("end", str(table.names[columns[0]]))
    if numbers[1:]:  # minutes, or parts of the hour
        parts, part = np.unique(numbers[1], return_inverse=True)
        number = (number - number.min()) * len(parts) + part + (options.stamps == "end")
    return _numbered(day, number, options, side)


def _has_25_hours(table: Table, day: Ints, minute: Ints) -> bool:
    """Whether times run on past midnight on a day on which clocks go back."""
    if minute.max() < DAY_MINUTES:
        return False
    turns = clock_changes.changes(None, day.min(), day.max() + DAY_MINUTES)
    long = np.isin(day, [one.start - one.start % DAY_MINUTES for one in turns if one.repeats])
    if (wrong := (minute > DAY_MINUTES) & ~long).any():
        row = int(wrong.argmax())
        time = "{:02}:{:02}".format(*divmod(minute[row], 60))
        raise InputError(f"{table.where(row)}: {time!r} is not a time of that day. Correct it.")
    from_zero = (minute == 0).any() and long[minute == DAY_MINUTES].all()
    return bool(from_zero or (minute > DAY_MINUTES).any())


def _pick(table: Table, columns: list[int]) -> tuple[int, str | None, int | None]:
    """The column to go by, which end its name says it marks, and the column of the other end."""
    sides = {i: vocabulary.which("end", str(table.names[i])) for i in columns}
    sides |= {i: "start" for i in columns if "from to" in vocabulary.plain(str(table.names[i]))}
    columns = sorted(columns, key=lambda i: _named_zone(str(table.names[i])) is None)
    best = min(columns, key=lambda i: ("start", None, "end").index(sides[i]))
    return best, sides[best], next((i for i in columns if sides[i] == "end" and i != best), None)


def _stamps(table: Table, position: int, options: ReadOptions) -> tuple[Any, Clock, tzinfo | None]:
    column, zone = table.columns[position], None
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py()
        raise InputError(f"{table.where(row)} has no time. Give it one or remove it.")
    if pa.types.is_string(column.type):
        day, time = stamps.read_stamps(column, options.date_order, table.where)
    else:
        if getattr(column.type, "tz", None):
            zone = column[:1].to_pandas().dt.tz
        moments = column.to_numpy(zero_copy_only=False) + np.timedelta64(30, "s")
        minute = moments.view(np.int64)
        minute //= _TICKS_A_MINUTE[np.datetime_data(moments.dtype)[0]]
        day, nothing = minute // DAY_MINUTES, np.array([np.nan])
        day *= DAY_MINUTES  # in place, as a fleet's are large
        time = Clock(np.subtract(minute, day, out=minute), nothing, nothing)
    refuse_far_years(day, table.where)
    return day, time, zone


def _named_zone(name: str) -> tzinfo | None:
    """The zone in a header such as "Time (UTC)" or "Start (GMT+1)"."""
    word = r"(?:(?i:(?<![a-z])(?:utc|gmt))|(?<=[a-z])UTC)(?![A-Za-z])"
    if found := re.search(rf"{word}\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?", name):
        offset = timedelta(hours=int(found[2] or 0) % 24, minutes=int(found[3] or 0) % 60)
        return timezone(-offset if found[1] == "-" else offset)
    return None


def _in_utc(table: Table, start: Ints, offset: Any, options: ReadOptions) -> tuple[Any, tzinfo]:
    if np.isnan(offset).any():
        row = table.where(np.isnan(offset).argmax())
        raise InputError(f"{row} has no UTC offset, but other stamps have. Correct it.")
    start = start - offset.astype(np.int64)
    zone = UTC if options.timezone else clock_changes.zone_with(start, offset)
    if zone is None:
        raise InputError(f"its UTC offsets fit no one zone. Set {option('timezone')}.")
    return start, zone


def _closes_days(day: Ints, minute: Ints) -> bool:
    """Whether 00:00 stands next to its date's last interval, rather than to its first."""
    same_day = day[1:] == day[:-1]
    earlier, later = minute[:-1][same_day], minute[1:][same_day]
    beside = np.concatenate([earlier[later == 0], later[earlier == 0]])
    return bool((beside > 720).sum() > ((beside > 0) & (beside <= 720)).sum())


def _lengths(minute: Ints, until: Any, on_clock: bool) -> tuple[Any, Any]:
    """Each reading's start and length, from both of its ends."""
    length = (until - minute - 1) % DAY_MINUTES + 1
    length += (length % 5 == 4) & (until % 5 == 4)  # "00:00 to 00:59"
    counts = np.bincount(length, minlength=DAY_MINUTES + 1)
    for odd in np.flatnonzero(counts):
        for jump in 60, -60:
            usual = (odd - jump - 1) % DAY_MINUTES + 1
            if counts[usual] > counts[odd] and usual <= 60:
                # The clocks changed between the stamps. One on the hour is on the old clock.
                rows = length == odd
                minute = minute + jump * (rows & (minute % 60 == 0) & (usual < 60) & on_clock)
                length = np.where(rows, usual, length)
    return minute, length


def _side(time: Ints, minute: Ints, name: str) -> tuple[str, tuple[str, ...]]:
    """Start or end stamps, where nothing names them. Downloads cover whole days."""
    first, *later = np.unique(time[time <= time.min() + DAY_MINUTES])
    step, last = np.diff([first, *later]).min(initial=DAY_MINUTES), time.max() % DAY_MINUTES
    if (minute == DAY_MINUTES).any() and not (minute == 0).any():
        return "end", ()
    if step > 60 or first % DAY_MINUTES != step:
        return "start", ()
    # A download that stops short of midnight has lost its last reading, unless a program wrote it.
    if last == 0 or (last == DAY_MINUTES - step and name != "timestamp"):
        return "end", (
            "The stamps start one interval past midnight, so they were taken as the ends of their "
            f"intervals. If not, set {option('stamps', 'start')}.",
        )
    if np.ptp(time) > DAY_MINUTES and name != "timestamp":
        raise InputError(
            f"its first stamp is {clock_changes.show(first)}, so stamps may mark the ends of their "
            f"intervals. Set {_EITHER}."
        )
    return "start", ()


def _by_slot(table: Table, roles: Roles, day: Ints, options: ReadOptions) -> Times:
    names = [str(table.names[i]) for i in roles.slots]
    days = np.repeat(day, len(names))
    if not re.match(stamps.TIME, names[0]):
        numbers = np.tile([slot_number(name) or 0 for name in names], len(day))
        filled = [stamps.matches(table.columns[i].cast(pa.string()), r"\d") for i in roles.slots]
        return _numbered(days, numbers, options, None, np.ravel(filled, "F"))
    slots = stamps.read_times(pa.array(names), lambda _: "the header")
    minute, minutes, side = slots.minute, None, options.stamps
    if not np.isnan(slots.until).any():
        minute, minutes = _lengths(minute, slots.until.astype(np.int64), True)
        minutes, side = np.tile(minutes, len(day)), side or "start"
    elif minute[-1] % DAY_MINUTES == 0:
        minute[-1], side = DAY_MINUTES, side or "end"
    return Times(days + np.tile(minute, len(day)), None, minutes, side == "end")


def _numbered(
    day: Ints, number: Ints, options: ReadOptions, side: str | None, filled: Any = True
) -> Times:
    """Intervals counted through the day from 0 or 1, and on through clock changes."""
    most = number.max()
    per_day = next((count for count in (24, 48, 96, 144, 288) if most <= count * 25 // 24), most)
    minutes = options.interval_minutes or DAY_MINUTES // per_day
    side = options.stamps or ("start" if number.min() == 0 else "end" if most >= per_day else side)
    if side is None:
        raise InputError(f"its intervals could be numbered from 0 or from 1. Set {_EITHER}.")
    minute = (number - (side == "end")) * minutes
    read = pd.DataFrame({"day": day, "minute": minute})[filled & np.ones(len(day), bool)]
    by_day = read.groupby("day").minute.agg(["max", "nunique"])
    zone = calendars.zone(options.timezone) if options.timezone else None
    shift, seen = np.zeros_like(minute), set()
    for change in clock_changes.changes(zone, day.min(), day.max()):
        midnight, at = change.start - change.start % DAY_MINUTES, change.start % DAY_MINUTES
        length = DAY_MINUTES + (change.length if change.repeats else -change.length)
        if midnight in by_day.index and midnight not in seen:
            seen.add(midnight)
            last, count = by_day.loc[midnight]
            if last + minutes == length and (change.repeats or count * minutes == length):
                moved = (day == midnight) & (minute >= at + change.length * change.repeats)
                shift[moved] = DAY_MINUTES - length
    minute = minute + shift
    if ((minute >= DAY_MINUTES) & filled).any():
        date = clock_changes.show(day[((minute >= DAY_MINUTES) & filled).argmax()])[:10]
        raise InputError(
            f"{date} has more intervals than a day, and no usual clock change. "
            f"Correct it, or set {option('timezone')}."
        )
    # A 25th column is empty on other days: -1 marks what is no time at all.
    time = np.where(minute < DAY_MINUTES, day + minute, -1)
    guess = f"The hour at which clocks change was guessed. To be sure, set {option('timezone')}."
    return Times(
        time, None, np.full(len(day), minutes), False, (guess,) * bool(shift.any() and not zone)
    )
