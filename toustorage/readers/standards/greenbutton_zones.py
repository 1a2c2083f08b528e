"""Finding the time zone of a Green Button feed.

The readings are stamped in UTC, but a tariff's windows are in local time. A feed does not name its
zone. It gives an offset and the rules of daylight saving, or an offset with each reading. This
module looks for a zone that behaves in that way. `greenbutton` calls `local_zone` as its last step.
"""

import calendar
from datetime import UTC, date, timedelta, timezone, tzinfo

import numpy as np

from toustorage.arrays import Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import Channel
from toustorage.readers.standards.greenbutton_feed import Feed, IntervalReading, Resource
from toustorage.tariffs.calendars import DAY_MINUTES

_NO_DAYLIGHT_SAVING = 0xFFFFFFFF
# The operators of a rule. Those from 2 to 6 mean the first to the fifth such weekday of the month.
_ON_THE_DAY = 0
_WEEKDAY_ON_OR_AFTER_THE_DAY = 1
_FIRST_WEEKDAY = 2
_LAST_WEEKDAY = 7


def local_zone(feed: Feed, channels: list[Channel], notes: list[str]) -> tzinfo:
    """The zone that the feed describes for the days of its channels, or else UTC with a note."""
    first_day = min(channel.time.min() for channel in channels) // DAY_MINUTES
    last_day = max(channel.time.max() for channel in channels) // DAY_MINUTES
    noons = np.arange(first_day - 1, last_day + 2) * DAY_MINUTES + DAY_MINUTES // 2
    zones = {
        _zone_from_rules(parameters, noons) for parameters in feed.resources("LocalTimeParameters")
    }
    if not zones:
        with_offsets = [
            reading
            for block in feed.resources("IntervalBlock")
            for reading in block.readings
            if reading.start and reading.utc_offset
        ]
        if with_offsets:
            zones.add(_zone_from_offsets(with_offsets))
    if not zones:
        notes.append(
            f"The file gives no local time, so times are in UTC. Set {option('timezone')}."
        )
        return UTC
    zone = zones.pop() if len(zones) == 1 else None
    if zone is None:
        raise InputError(f"its local time is that of no one usual zone. Set {option('timezone')}.")
    return zone


def _zone_from_offsets(readings: list[IntervalReading]) -> tzinfo | None:
    offsets = [_offset_minutes(reading.utc_offset) for reading in readings]
    starts = [int(reading.start) // 60 for reading in readings]
    return clock_changes.zone_with(np.array(starts), np.array(offsets))


def _offset_minutes(text: str) -> int:
    """The minutes of an offset such as -0500 or +05:30."""
    sign, signed_hours, minutes = text[0], text[:3], text[-2:]
    return int(signed_hours) * 60 + int(sign + minutes)


def _zone_from_rules(parameters: Resource, noons: Ints) -> tzinfo | None:
    """A zone whose clock keeps the feed's rules on these days. `noons` are in standard time."""
    standard_minutes = int(parameters.text("tzOffset", "0")) // 60
    saving_minutes = int(parameters.text("dstOffset", "0")) // 60
    start_rule = int(parameters.text("dstStartRule", "0"), 16)
    end_rule = int(parameters.text("dstEndRule", "0"), 16)
    if not saving_minutes or _NO_DAYLIGHT_SAVING in (start_rule, end_rule):
        return timezone(timedelta(minutes=standard_minutes))

    usual_zone = clock_changes.daylight_zone(standard_minutes)
    try:
        days = clock_changes.to_times(noons).date
        years = {day.year for day in days}
        starts = {year: _day_of_rule(start_rule, year) for year in years}
        ends = {year: _day_of_rule(end_rule, year) for year in years}
    except (ValueError, IndexError):  # the rules name no real day
        return usual_zone
    is_between_changes = np.array(
        [(day >= starts[day.year]) != (day >= ends[day.year]) for day in days]
    )
    # A rule's highest bits are its month. A southern summer starts in a later month than it ends.
    is_summer = ~is_between_changes if start_rule > end_rule else is_between_changes

    utc_noons = noons - standard_minutes
    offsets = standard_minutes + saving_minutes * is_summer
    if usual_zone:
        usual_offsets = [clock_changes.offset_at(noon, usual_zone) for noon in utc_noons]
        if usual_offsets == offsets.tolist():
            return usual_zone
    return clock_changes.zone_with(utc_noons, offsets) or usual_zone


def _day_of_rule(rule: int, year: int) -> date:
    """The day on which a rule changes the clocks.

    From its highest bits down, a rule holds the month (4 bits), an operator (3), the day of the
    month (5), the weekday (3) and the time of day (17).
    """
    month = rule >> 28
    operator = (rule >> 25) & 0b111
    day_of_month = (rule >> 20) & 0b11111
    weekday = (rule >> 17) & 0b111
    if operator == _ON_THE_DAY:
        return date(year, month, day_of_month)

    _, days_in_month = calendar.monthrange(year, month)
    days = [date(year, month, number) for number in range(1, days_in_month + 1)]
    matching_days = [day for day in days if day.isoweekday() == weekday]
    if operator == _WEEKDAY_ON_OR_AFTER_THE_DAY:
        return min(day for day in matching_days if day.day >= day_of_month)
    if operator == _LAST_WEEKDAY:
        return matching_days[-1]
    return matching_days[operator - _FIRST_WEEKDAY]
