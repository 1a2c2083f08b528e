"""Daylight saving: when clocks change, and how to find the changes in stamps that carry no zone.

All times here are whole minutes since 1970, on one of three scales. *UTC minutes* name an instant.
*Clock minutes* are what a local clock shows, so they skip an hour in spring and repeat one in
autumn. *Elapsed minutes* start out equal to clock minutes, but never skip or repeat.

`assembly/clocks.py` calls `detect` to find the changes in a file, `elapsed` to put the readings on
an even time axis, and `on_clock` to turn that axis back into the times that the user knows.
"""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Ints
from toustorage.readers.readings import Channel
from toustorage.tariffs.calendars import DAY_MINUTES

# Between them, these zones change their clocks at the times at which most of the world does.
_USUAL_ZONES = (
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Pacific/Auckland",
    "America/Halifax",
    "America/St_Johns",
    "America/Anchorage",
    "America/Santiago",
    "America/Sao_Paulo",
    "America/Mexico_City",
    "Asia/Jerusalem",
)
_WEEK_MINUTES = 7 * DAY_MINUTES
# In either hemisphere, one of these two UTC minutes has daylight saving and the other has not.
_JANUARY_2024 = 28_401_120
_JULY_2024 = 28_663_200
# There are hundreds of zones to try, so each is tested on only a few times this many stamps.
_SAMPLED_STAMPS = 50
# The first so many rows decide whether a file runs forwards or backwards in time.
_ROWS_THAT_SHOW_THE_ORDER = 100_000


class ClockChange(NamedTuple):
    """A clock change: the clock minutes from `start` to `start + length` are skipped or repeat."""

    start: int
    length: int  # minutes
    repeats: bool  # true when clocks go back

    def covers(self, time: Ints, late: int = 0) -> Bools:
        """Which clock minutes lie within the change, once that is moved `late` minutes later."""
        return (time >= self.start + late) & (time < self.start + self.length + late)


def to_times(minutes: ArrayLike) -> pd.DatetimeIndex:
    """Minutes since 1970 as times without a zone."""
    return pd.DatetimeIndex(np.asarray(minutes, "datetime64[m]").astype("datetime64[ns]"))


def show(minute: int, zone: tzinfo | None = None) -> str:
    """A time for a message, such as "2025-01-31 17:00". With a zone, `minute` is in UTC."""
    if zone is not None:
        minute += offset_at(minute, zone)
    return str(np.datetime64(int(minute), "m")).replace("T", " ")


def offset_at(minute: int, zone: tzinfo) -> int:
    """The minutes by which the zone's clock is ahead of UTC at this UTC minute."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(minutes=int(minute))
    return (moment.astimezone(zone).utcoffset() or timedelta()) // timedelta(minutes=1)


def _offsets_at(utc_minutes: Ints, zone: tzinfo) -> Ints:
    clock = to_times(utc_minutes).tz_localize(UTC).tz_convert(zone).tz_localize(None)
    clock_minutes: Ints = clock.to_numpy().astype("datetime64[m]").astype(np.int64)
    return clock_minutes - utc_minutes


def changes(zone: tzinfo | None, first: int, last: int) -> list[ClockChange]:
    """A zone's changes from a day before the clock minute `first` to a day after `last`.

    Without a zone, the changes of all the usual zones are listed.
    """
    zones: Iterable[tzinfo] = map(ZoneInfo, _USUAL_ZONES) if zone is None else [zone]
    years = range(_year_of(first), _year_of(last) + 1)
    distinct_changes = dict.fromkeys(
        change for candidate in zones for year in years for change in _changes_in(candidate, year)
    )
    earliest, latest = first - DAY_MINUTES, last + DAY_MINUTES
    return [change for change in distinct_changes if earliest <= change.start <= latest]


def _year_of(minute: int) -> int:
    return int(show(minute)[:4])


def _new_year_minute(year: int) -> int:
    return int(np.datetime64(f"{year}-01-01", "m").astype(int))


@cache
def _changes_in(zone: tzinfo, year: int) -> list[ClockChange]:
    """A `tzinfo` does not list its changes, so each week in which the offset moves is bisected."""
    year_end = _new_year_minute(year + 1)
    year_changes = []
    for week_start in range(_new_year_minute(year), year_end, _WEEK_MINUTES):
        low, high = week_start, min(week_start + _WEEK_MINUTES, year_end)
        old_offset, new_offset = offset_at(low, zone), offset_at(high, zone)
        if old_offset == new_offset:
            continue
        while high - low > 1:
            middle = (low + high) // 2
            if offset_at(middle, zone) == old_offset:
                low = middle
            else:
                high = middle
        change = ClockChange(
            start=high + min(old_offset, new_offset),
            length=abs(new_offset - old_offset),
            repeats=new_offset < old_offset,
        )
        year_changes.append(change)
    return year_changes


def zone_with(utc_minutes: Ints, offsets: Ints) -> tzinfo | None:
    """A zone whose clock has these offsets, in minutes, at these times. None if no zone has."""
    if (offsets == offsets[0]).all():
        return timezone(timedelta(minutes=int(offsets[0])))

    order = np.argsort(utc_minutes, kind="stable")
    before_changes = np.flatnonzero(np.diff(offsets[order]))[:_SAMPLED_STAMPS]
    evenly_spread = np.arange(0, len(order), len(order) // _SAMPLED_STAMPS + 1)
    sample = order[np.concatenate([before_changes, before_changes + 1, evenly_spread])]
    for name in *_USUAL_ZONES, *sorted(available_timezones()):
        zone = ZoneInfo(name)
        fits_as_start = _offsets_at(utc_minutes[sample], zone) == offsets[sample]
        # An end stamp may still carry the offset of the step that it closes.
        fits_as_end = _offsets_at(utc_minutes[sample] - 1, zone) == offsets[sample]
        if (fits_as_start | fits_as_end).all():
            return zone
    return None


def daylight_zone(standard_minutes: int) -> tzinfo | None:
    """The first of the usual zones that has this standard offset and daylight saving."""
    for zone in map(ZoneInfo, _USUAL_ZONES):
        standard, daylight = sorted([offset_at(_JANUARY_2024, zone), offset_at(_JULY_2024, zone)])
        if standard == standard_minutes and daylight != standard:
            return zone
    return None


def detect(channels: Sequence[Channel], first: int, last: int) -> list[ClockChange]:
    """The clock changes that stamps without a zone show, at most one a day.

    `first` and `last` are the earliest and the latest stamp. Only the changes of the usual zones
    are looked for, so that an ordinary gap or duplicate is not mistaken for one.
    """
    candidates = changes(None, first, last)
    nearby = _rows_within_a_day_of(candidates, channels, first, last)
    change_by_day: dict[int, ClockChange] = {}
    # End stamps show a change on the stroke, or else one reading later.
    for late in 0, 1:
        for change in candidates:
            day = change.start // DAY_MINUTES
            is_shown = _shows_repeat if change.repeats else _shows_skip
            if day not in change_by_day and is_shown(nearby, change, late):
                change_by_day[day] = change
    return sorted(change_by_day.values())


def _rows_within_a_day_of(
    candidates: Sequence[ClockChange], channels: Sequence[Channel], first: int, last: int
) -> list[Channel]:
    """The channels, cut down to the days of these changes and the days on either side."""
    # A candidate may lie a day outside the stamps, and its neighbour another day further out.
    first_day = first // DAY_MINUTES - 2
    last_day = last // DAY_MINUTES + 2
    is_near = np.zeros(last_day - first_day + 1, bool)
    for change in candidates:
        day = change.start // DAY_MINUTES - first_day
        is_near[[day - 1, day, day + 1]] = True
    return [
        channel.take(np.flatnonzero(is_near[channel.time // DAY_MINUTES - first_day]))
        for channel in channels
    ]


def _rows_around(change: ClockChange, channel: Channel) -> Ints:
    return np.flatnonzero(np.abs(channel.time - change.start) <= 3 * change.length)


def _stamps_of(channel: Channel, rows: Ints) -> pd.DataFrame:
    return pd.DataFrame({"customer": channel.who[rows], "time": channel.time[rows]})


def _shows_repeat(channels: Sequence[Channel], change: ClockChange, late: int) -> bool:
    """Whether some customer's stamps repeat within the change, and not in the hours around it."""
    for channel in channels:
        rows = _rows_around(change, channel)
        customer_and_time = channel.who[rows] * 2**32 + channel.time[rows]
        if len(np.unique(customer_and_time)) == len(rows):
            continue
        stamps = _stamps_of(channel, rows)
        is_inside = change.covers(channel.time[rows], late if channel.ends else 0)
        repeats_stamp = stamps.duplicated().to_numpy()
        # One weighted sum stands for all the values of a row.
        weights = np.sqrt(np.arange(channel.values.shape[1]) + 2)
        checksum = (np.nan_to_num(channel.values[rows]) * weights).sum(axis=1)
        repeats_values = stamps.assign(checksum=checksum).duplicated().to_numpy()
        # Rows that a file repeats anyway show nothing, unless their values differ in this hour.
        for is_repeat in repeats_stamp, repeats_stamp & ~repeats_values:
            repeating_inside = set(stamps.customer[is_repeat & is_inside])
            repeating_outside = set(stamps.customer[is_repeat & ~is_inside])
            if repeating_inside - repeating_outside:
                return True
    return False


def _shows_skip(channels: Sequence[Channel], change: ClockChange, late: int) -> bool:
    """Whether there are readings just before and just after the change, and none within it."""
    has_reading_before = has_reading_after = False
    for channel in channels:
        rows = _rows_around(change, channel)
        has_value = ~np.isnan(channel.values[rows]).all(axis=1)
        time = channel.time[rows[has_value]] - (late if channel.ends else 0)
        if change.covers(time).any():
            return False
        step_minutes = np.diff(np.unique(time)).min(initial=change.length)
        has_reading_before |= bool(change.covers(time + step_minutes).any())
        has_reading_after |= bool(change.covers(time - step_minutes).any())
    return has_reading_before and has_reading_after


def elapsed(channel: Channel, clock_changes: Sequence[ClockChange]) -> tuple[Ints, Bools]:
    """The channel's stamps as elapsed minutes, and which of its rows to keep."""
    time = channel.time.copy()
    keep = np.ones(len(channel.time), bool)
    for change in clock_changes:
        end = change.start + change.length
        rows = np.flatnonzero((channel.time >= change.start) & (channel.time <= end))
        stamps = _stamps_of(channel, rows)
        is_blank = ~np.nan_to_num(channel.values[rows]).any(axis=1)

        # End stamps may show the change one reading late, as 02:15 to 03:00 for 02:00 to 02:45.
        if change.repeats:
            is_late = channel.ends and stamps.duplicated()[stamps.time >= end].any()
        else:
            is_late = channel.ends and (~is_blank & (stamps.time == change.start)).any()
        late = int(is_late)

        is_inside = change.covers(stamps.time.to_numpy(), late)
        shift = change.length if change.repeats else -change.length
        np.add(time, shift, out=time, where=channel.time >= end + late)
        if change.repeats:
            time[rows[is_inside & _is_second_pass(channel, rows, stamps)]] += change.length
        else:
            # Files in which every day has 24 hours pad the skipped hour with blanks or zeros.
            keep[rows[is_inside & is_blank]] = False
    return time, keep


def _is_second_pass(channel: Channel, rows: Ints, stamps: pd.DataFrame) -> Bools:
    """Which of these rows were read after the clocks went back.

    Among rows with the same stamp, those whose values differ from the first row's are the second
    pass. If all have the same values, the later half is.
    """
    by_stamp = stamps.groupby(["customer", "time"])
    position = by_stamp.cumcount().to_numpy()
    count = by_stamp.time.transform("size").to_numpy()

    stamp_keys = [stamps.customer, stamps.time]
    totals = pd.Series(np.nansum(channel.values[rows], axis=1))
    differs_from_first = (totals != totals.groupby(stamp_keys).transform("first")).to_numpy()
    any_differs = pd.Series(differs_from_first).groupby(stamp_keys).transform("any").to_numpy()
    is_later_in_file = np.where(any_differs, differs_from_first, position >= (count + 1) // 2)
    return np.asarray((is_later_in_file ^ _is_newest_first(channel)) & (count > 1))


def _is_newest_first(channel: Channel) -> bool:
    head = slice(_ROWS_THAT_SHOW_THE_ORDER)
    is_same_customer = np.diff(channel.who[head]) == 0
    directions = np.sign(np.diff(channel.time[head]))[is_same_customer]
    if len(directions):
        return bool(directions.sum() < 0)
    return bool(channel.time[-1] < channel.time[0])


def on_clock(time: Ints, clock_changes: Sequence[ClockChange]) -> Ints:
    """Elapsed minutes as clock minutes. This is the inverse of `elapsed`."""
    clock_minutes = time
    minutes_ahead = 0  # of the clock, against elapsed time
    for change in clock_changes:
        jumps_from = change.start + change.length if change.repeats else change.start
        is_after = time >= jumps_from - minutes_ahead
        minutes_ahead += -change.length if change.repeats else change.length
        clock_minutes = np.where(is_after, time + minutes_ahead, clock_minutes)
    return clock_minutes
