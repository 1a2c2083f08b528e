"""Parsing the calendar of a tariff: hours, days, months, holidays and time zones.

`Window` and `Demand` keep texts such as "5pm-9pm" and "mon-fri", and this module turns those texts
into positions. Months count from 0 for January, weekdays from 0 for Monday, and minutes from 0 for
midnight. The last two functions check the times that users pass to other parts of the package.
"""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import holidays
import numpy as np
import pandas as pd
from dateutil.easter import easter
from dateutil.relativedelta import MO, relativedelta

from toustorage.errors import InputError

# Times that span more than this are taken to hold a wrong date.
MAX_YEARS = 30
DAY_MINUTES = 1440
WEEK_MINUTES = 7 * DAY_MINUTES
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
SATURDAY, SUNDAY = 5, 6

# The hour that repeats when the clocks go back is taken to lie before this hour of the night.
CLOCKS_CHANGE_BEFORE_HOUR = 4

# A hyphen, a dash or the word "to".
_RANGE_SEPARATOR = r"\s*(?:[-\u2013\u2014]|\bto\b)\s*"

# A time of day such as "17", "17:30", "17.30", "17h30", "17:30:00" or "5:30 p.m.".
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)?)?(?::00)?\s*(?:(?P<am_pm>[ap])\.?m\.?)?"
)
_ALIASES = {"weekday": "mon-fri", "weekend": "sat-sun", "noon": "12:00", "midnight": "00:00"}

# Three letters tell all days apart, and all months.
_SHORTEST_ABBREVIATION = 3


class CalendarCells(NamedTuple):
    """Positions on the axes of a table by (month, weekday, minute), in the order for `np.ix_`."""

    months: list[int]
    weekdays: list[int]
    minutes: list[int]


def cells(hours: object, days: object, months: object) -> CalendarCells:
    """The months, weekdays and minutes of the day that the texts of a window or a charge cover."""
    return CalendarCells(
        months=members("months", months, MONTHS),
        weekdays=members("days", days, DAYS),
        minutes=minutes_of_day(hours),
    )


def minutes_of_day(hours: object) -> list[int]:
    """The minutes that a range such as "17:00-21:00" or "5pm-9pm" covers, from its start on."""
    start_and_end = _start_and_end(hours) if isinstance(hours, str) else None
    if start_and_end is None:
        raise InputError(f'hours = {hours!r} is not a range. Write "17:00-21:00" or "5pm-9pm".')
    start, end = start_and_end
    if start == end and start != 0:
        raise InputError(f'hours = {hours!r} is empty. Write "00:00-24:00" for the whole day.')
    # An end such as 20:59 was meant to be included, but ends are not.
    if end % 30 == 29:
        raise InputError(
            f"hours = {hours!r} leaves a minute out. Write when the next price starts."
        )
    length = (end - start) % DAY_MINUTES or DAY_MINUTES
    return [(start + minute) % DAY_MINUTES for minute in range(length)]


def _start_and_end(hours: str) -> tuple[int, int] | None:
    """The two ends of a range in minutes after midnight, or None if the text is not a range."""
    texts = re.split(_RANGE_SEPARATOR, _normalized(hours))
    times = [time for time in map(_TIME_OF_DAY.fullmatch, texts) if time]
    if len(texts) != 2 or len(times) != 2:
        return None
    # "5-9pm" could start in the morning or in the afternoon.
    has_am_pm = any(time["am_pm"] for time in times)
    has_bare_hour = any(not time["minute"] and not time["am_pm"] for time in times)
    if has_am_pm and has_bare_hour:
        return None
    start, end = map(_minute_of_day, times)
    return None if start is None or end is None else (start, end)


def _minute_of_day(time: re.Match[str]) -> int | None:
    """Minutes after midnight, or None if no clock shows such a time."""
    hour, minute = int(time["hour"]), int(time["minute"] or 0)
    if minute > 59 or hour * 60 + minute > DAY_MINUTES:
        return None
    if time["am_pm"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if time["am_pm"] == "p" else 0)
    return hour * 60 + minute


def members(field: str, text: object, names: tuple[str, ...]) -> list[int]:
    """The positions in `names` that a list of ranges such as "mon-fri" or "nov-feb, jul" covers.

    None covers all the names. `field` is what an error calls the text.
    """
    if text is None:
        return list(range(len(names)))

    def position_of(word: str) -> int:
        for position, name in enumerate(names):
            if len(word) >= _SHORTEST_ABBREVIATION and name.startswith(word):
                return position
        first, _, third, _, fifth, *_ = (name[:_SHORTEST_ABBREVIATION] for name in names)
        example = f'"{first}-{fifth}" or "{first}, {third}"'
        raise InputError(f"{field} = {text!r} is not understood. Write it like {example}.")

    covered: set[int] = set()
    for range_text in _normalized(str(text)).split(","):
        words = re.split(_RANGE_SEPARATOR, range_text, maxsplit=1)
        start, last = position_of(words[0].strip()), position_of(words[-1].strip())
        length = (last - start) % len(names) + 1
        covered |= {(start + offset) % len(names) for offset in range(length)}
    return sorted(covered)


def _normalized(text: str) -> str:
    """The text in lower case, with words such as "weekdays" and "noon" replaced."""
    any_alias = f"({'|'.join(_ALIASES)})s?"
    return re.sub(any_alias, lambda match: _ALIASES[match[1]], text.strip().lower())


def as_text(names: object) -> object:
    """A list of days or months as the text that says the same. Anything else is left as it is."""
    return ", ".join(map(str, names)) if isinstance(names, list | tuple) else names


def clock(minute: int) -> str:
    """A minute of the day as a time such as "17:30"."""
    return f"{minute // 60:02}:{minute % 60:02}"


def zone(name: object) -> ZoneInfo:
    """The time zone with this IANA name, or an error."""
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'timezone {name!r} is unknown. Use an IANA name such as "Europe/London" or "UTC".'
        ) from None


def holiday_dates(region: str, years: Iterable[int]) -> set[date]:
    """The holidays of a region such as "US" or "DE-BY" in some years."""
    country, _, subdivision = region.upper().partition("-")
    if (country, subdivision) == ("CA", "ON"):
        return {day for year in years for day in _ontario_holidays(year)}
    try:
        # The package `holidays` spells some subdivisions with small letters.
        spellings = {name.upper(): name for name in holidays.country_holidays(country).subdivisions}
        subdivision = spellings.get(subdivision, subdivision)
        return set(holidays.country_holidays(country, subdivision or None, list(years)))
    except NotImplementedError:
        raise InputError(
            f'holidays = {region!r} is unknown. Use an ISO code such as "US" or "DE-BY", '
            "or a list of dates."
        ) from None


def _ontario_holidays(year: int) -> list[date]:
    """The holidays of Ontario's electricity prices, which differ from its statutory ones."""
    days = [
        date(year, 2, 1) + relativedelta(weekday=MO(3)),  # Family Day
        easter(year) - timedelta(days=2),  # Good Friday
        date(year, 5, 24) + relativedelta(weekday=MO(-1)),  # Victoria Day
        date(year, 8, 1) + relativedelta(weekday=MO(1)),  # Civic Holiday
        date(year, 9, 1) + relativedelta(weekday=MO(1)),  # Labour Day
        date(year, 10, 1) + relativedelta(weekday=MO(2)),  # Thanksgiving
    ]
    # A holiday with a fixed date moves from a weekend to the next working day.
    for day in date(year, 1, 1), date(year, 7, 1), date(year, 12, 25), date(year, 12, 26):
        while day.weekday() >= SATURDAY or day in days:
            day += timedelta(days=1)
        days.append(day)
    return days


def moment(name: str, when: str | date) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and the last instant that a time covers. "2025-05-16" covers a whole day.

    A datetime, or a text with a zone, is a single instant. `name` is what an error calls the time.
    """
    try:
        if isinstance(when, datetime):
            return pd.Timestamp(when), pd.Timestamp(when)
        starts_with_year = re.match(r"\d{4}(-|$)", str(when))
        if not starts_with_year:
            raise ValueError
        if pd.Timestamp(when).tz:
            return pd.Timestamp(when), pd.Timestamp(when)
        period = pd.Period(str(when))
    except ValueError:
        raise InputError(f'{name} = {when!r} is not a time. Write it like "2025-05-16".') from None
    return period.start_time, period.end_time


def refuse_stray_dates(name: str, times: pd.DatetimeIndex) -> None:
    """Refuse times that span more than `MAX_YEARS`, before anything is laid out over that span."""
    years = times.dropna().year
    if len(years) and years.max() - years.min() > MAX_YEARS:
        raise InputError(
            f"{name} runs from the year {years.min()} to {years.max()}, over {MAX_YEARS} years. "
            "Correct the stray date."
        )


def steps_of(step_starts: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, int]:
    """The starts of some steps as a checked index, and the length of a step in minutes.

    Steps may be missing, so the length is the shortest distance between two starts, up to a day.
    """
    times = pd.Index(step_starts)
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans or not len(times):
        raise InputError("times must be a DatetimeIndex with the start of each time step.")
    refuse_stray_dates("The time axis", times)
    if len(times) > 1:
        later_times = times[1:]
        distances = later_times - times[:-1]
    elif isinstance(times.freq, pd.offsets.Tick):
        later_times = times
        distances = [pd.Timedelta(times.freq)]
    else:
        raise InputError("One time does not show the length of a step. Give at least two.")
    seconds = np.array(distances, "timedelta64[s]").astype(int)
    step_seconds = int(np.min(seconds[seconds > 0], initial=60 * DAY_MINUTES))

    # Without a zone, the hour that repeats when clocks go back looks like a step backwards.
    is_at_night = later_times.hour < CLOCKS_CHANGE_BEFORE_HOUR
    is_clock_change = (seconds == step_seconds - 3600) & (times.tz is None) & is_at_night
    goes_back = (seconds <= 0) & ~is_clock_change
    is_uneven = (seconds % step_seconds != 0) | (step_seconds % 60 != 0)
    is_wrong = goes_back | is_uneven
    if is_wrong.any():
        raise InputError(
            f"times must go forward in equal steps of whole minutes, but not so after "
            f"{times[is_wrong.argmax()]}. Sort them, or use pandas.date_range."
        )
    return times, step_seconds // 60
