"""The words of a tariff's calendar: hours, days, months, holidays and time zones."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import holidays
import numpy as np
import pandas as pd
from dateutil.easter import easter
from dateutil.relativedelta import MO, relativedelta

from toustorage.errors import InputError

DAY_MINUTES = 1440
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TO = r"\s*(?:[-\u2013\u2014]|\bto\b)\s*"
_CLOCK = re.compile(r"(\d{1,2})(?:[:.h](\d\d)?)?(?::00)?\s*(?:([ap])\.?m\.?)?")
_ALIASES = {"weekday": "mon-fri", "weekend": "sat-sun", "noon": "12:00", "midnight": "00:00"}


def _plain(text: str) -> str:
    return re.sub(f"({'|'.join(_ALIASES)})s?", lambda word: _ALIASES[word[1]], text.strip().lower())


def minutes(hours: object) -> list[int]:
    """The minutes of the day that "17:00-21:00" or "5pm-9pm" covers."""
    wrong = InputError(f'hours = {hours!r} is not a range. Write "17:00-21:00" or "5pm-9pm".')
    texts = re.split(_TO, _plain(hours)) if isinstance(hours, str) else []
    clocks = [clock for clock in map(_CLOCK.fullmatch, texts) if clock]
    if len(texts) != 2 or len(clocks) != 2:
        raise wrong
    # "5-9pm" could start in the morning or in the afternoon.
    if any(one[3] for one in clocks) and not all(one[2] or one[3] for one in clocks):
        raise wrong
    ends = []
    for clock in clocks:
        hour, minute = int(clock[1]), int(clock[2] or 0)
        if minute > 59 or hour * 60 + minute > DAY_MINUTES or (clock[3] and not 1 <= hour <= 12):
            raise wrong
        ends.append((hour % 12 + 12 * (clock[3] == "p") if clock[3] else hour) * 60 + minute)
    start, end = ends
    if start == end != 0:
        raise InputError(f'hours = {hours!r} is empty. Write "00:00-24:00" for the whole day.')
    if end % 30 == 29:
        raise InputError(
            f"hours = {hours!r} leaves a minute out. Write when the next price starts."
        )
    length = (end - start - 1) % DAY_MINUTES + 1
    return [(start + minute) % DAY_MINUTES for minute in range(length)]


def members(field: str, text: object, names: tuple[str, ...]) -> list[int]:
    """The positions in `names` that a list of ranges such as "mon-fri" or "nov-feb, jul" covers."""
    if text is None:
        return list(range(len(names)))

    def position(word: str) -> int:
        found = [i for i, name in enumerate(names) if len(word) >= 3 and name.startswith(word)]
        if not found:
            example = f'"{names[0][:3]}-{names[4][:3]}" or "{names[0][:3]}, {names[2][:3]}"'
            raise InputError(f"{field} = {text!r} is not understood. Write it like {example}.")
        return found[0]

    covered: set[int] = set()
    for part in _plain(str(text)).split(","):
        ends = [position(word.strip()) for word in re.split(_TO, part, maxsplit=1)]
        length = (ends[-1] - ends[0]) % len(names) + 1
        covered |= {(ends[0] + step) % len(names) for step in range(length)}
    return sorted(covered)


def cells(hours: object, days: object, months: object) -> tuple[list[int], list[int], list[int]]:
    """The months, weekdays and minutes of the day that some texts cover."""
    return members("months", months, MONTHS), members("days", days, DAYS), minutes(hours)


def as_text(given: object) -> object:
    """A list of days or months, as the text that says the same."""
    return ", ".join(map(str, given)) if isinstance(given, list | tuple) else given


def clock(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def zone(name: object) -> ZoneInfo:
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'timezone {name!r} is unknown. Use an IANA name such as "Europe/London" or "UTC".'
        ) from None


def holiday_dates(region: str, years: Iterable[int]) -> set[date]:
    country, _, subdivision = region.upper().partition("-")
    if (country, subdivision) == ("CA", "ON"):
        return {day for year in years for day in _ontario(year)}
    try:
        spelt = {one.upper(): one for one in holidays.country_holidays(country).subdivisions}
        subdivision = spelt.get(subdivision, subdivision)
        return set(holidays.country_holidays(country, subdivision or None, list(years)))
    except NotImplementedError:
        raise InputError(
            f'holidays = {region!r} is unknown. Use an ISO code such as "US" or "DE-BY", '
            "or a list of dates."
        ) from None


def _ontario(year: int) -> list[date]:
    """The holidays of Ontario's electricity prices, which differ from its statutory ones."""
    days = [
        date(year, 2, 1) + relativedelta(weekday=MO(3)),  # Family Day
        easter(year) - timedelta(days=2),
        date(year, 5, 24) + relativedelta(weekday=MO(-1)),  # Victoria Day
        date(year, 8, 1) + relativedelta(weekday=MO(1)),  # Civic Holiday
        date(year, 9, 1) + relativedelta(weekday=MO(1)),  # Labour Day
        date(year, 10, 1) + relativedelta(weekday=MO(2)),  # Thanksgiving
    ]
    for day in date(year, 1, 1), date(year, 7, 1), date(year, 12, 25), date(year, 12, 26):
        while day.weekday() >= 5 or day in days:
            day += timedelta(days=1)
        days.append(day)
    return days


def moment(name: str, given: str | date) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and the last instant that a text covers: "2025-05-16" is a whole day."""
    try:
        if isinstance(given, datetime):
            return pd.Timestamp(given), pd.Timestamp(given)
        if not re.match(r"\d{4}(-|$)", str(given)):
            raise ValueError
        if pd.Timestamp(given).tz:
            return pd.Timestamp(given), pd.Timestamp(given)
        period = pd.Period(str(given))
    except ValueError:
        raise InputError(f'{name} = {given!r} is not a time. Write it like "2025-05-16".') from None
    return period.start_time, period.end_time


def steps_of(given: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, int]:
    """The times and the length of a step in minutes."""
    times = pd.Index(given)
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans or not len(times):
        raise InputError("times must be a DatetimeIndex with the start of each time step.")
    if len(times) == 1 and not isinstance(times.freq, pd.offsets.Tick):
        raise InputError("One time does not show the length of a step. Give at least two.")
    gaps = np.array(
        [pd.Timedelta(times.freq)] if len(times) == 1 else times[1:] - times[:-1], "timedelta64[s]"
    )
    seconds = gaps.astype(int)
    step = int(np.min(seconds[seconds > 0], initial=86400))
    # Without a zone, the hour that repeats when clocks go back looks like a step backwards.
    back = (seconds == step - 3600) & (times.tz is None) & (times[-len(seconds) :].hour < 4)
    wrong = ((seconds <= 0) & ~back) | (seconds % step != 0) | (step % 60 != 0)
    if wrong.any():
        raise InputError(
            f"times must go forward in equal steps of whole minutes, but not so after "
            f"{times[wrong.argmax()]}. Sort them, or use pandas.date_range."
        )
    return times, step // 60
