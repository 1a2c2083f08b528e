"""Parsing dates and times of day from text into minutes.

The early stages use the patterns `DATE` and `TIME` to recognise stamps, and `times` calls the
parsers. Each distinct text is parsed once, since a fleet's file repeats its stamps many times. The
two helpers `matches` and `distinct` serve all stages.
"""

import re
from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, option
from toustorage.readers.readings import DateOrderError
from toustorage.readers.tables import vocabulary
from toustorage.tariffs.calendars import DAY_MINUTES

# The patterns for whole columns run in Arrow, whose engine is RE2. Latin letters are given by
# range, because RE2 takes very long to compile the class of all letters.
_WORD = r"[A-Za-z\xc0-\x{17f}]{2,}"
_WEEKDAY = rf"(?:'|{_WORD}\.?,? )?"  # or the apostrophe that marks a spreadsheet's cell as text
# 2024-01-31, 31.01.2024 or 1/31/24
_NUMERIC = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
# 31 Jan 2024 or Jan 31, 2024
_NAMED = rf"\d\d?\.?[-/ ]?{_WORD}\.?[-/ ]?(?:\d{{4}}|\d\d)|{_WORD}\.? \d\d?,? \d{{4}}"
# 20240131
_COMPACT = r"(?:19|20)\d\d[01]\d[0-3]\d"
_DATE_AND_TIME = (
    rf"^{_WEEKDAY}(?P<date>{_NUMERIC}|{_NAMED}|{_COMPACT})(?:[Tt]|[ ,:_\x{{a0}}-]*)(?P<time>.*)$"
)

PUNCTUATED_DATE = rf"^{_WEEKDAY}(?:{_NUMERIC}|{_NAMED})(?:\D|$)"
"""A cell that starts with a date which cannot be mistaken for a number."""

DATE = rf"{PUNCTUATED_DATE}|^{_COMPACT}(?:[Tt ]|(?:[0-2]\d[0-5]\d(?:00)?)?$)"
"""A cell that starts with any date."""

TIME = "(?i)^\\d\\d?(?:[:h]\\d\\d|h$| ?[ap]\\.?m|[ \xa0]?[-\u2013][ \xa0]?[0-2]?\\d$)"
"""A cell that starts with a time of day, such as 17:30, 17h or 5 pm, or is hours such as 17-18."""

# The patterns for single times run in Python, on lower-case text.
# Four groups: the hour, the minute, the second, and the "a" or "p" of am and pm.
_CLOCK = r"(\d\d?)(?:[:.h]?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?|h)?\s*(?:([ap])\.?\s?m\b\.?|uhr)?"
# Three groups: the signed hours and the minutes ahead of UTC, or else a zone's abbreviation.
_OFFSET = r"\s*(?:(?:utc|gmt)?\s*([+-]\d\d?)(?::?(\d\d))?|(?!to\b|bis\b)([a-z]{1,4})\b)?"
_SINGLE_TIME = re.compile(_CLOCK + _OFFSET)
_TIME_RANGE = re.compile(
    rf"{_CLOCK}{_OFFSET}\s*(?:-|\u2013|to|bis|a|/)\s*(?:[\d./-]{{6,10}}[ t]+)?{_CLOCK}{_OFFSET}"
)
_START_GROUPS = 1, 2, 3, 4
_OFFSET_GROUPS = 5, 6, 7
_END_GROUPS = 8, 9, 10, 11

_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
# Some files count on to 25:00 on the day on which the clocks go back.
_LATEST_MINUTE = DAY_MINUTES + 60
# No zone is further from UTC.
_LARGEST_OFFSET_HOURS = 14

Where: TypeAlias = Callable[[int], str]
"""Names the place of a row in its file, for a message."""


class TimesOfDay(NamedTuple):
    """By row: what a stamp says besides its date. All three are in minutes."""

    minute: Ints  # since midnight
    utc_offset: Floats  # ahead of UTC, or NaN if the stamp does not say
    end_minute: Floats | Ints  # the end of a range such as 17:30-18:00, or NaN if there is none


def matches(texts: pa.Array, pattern: str) -> Bools:
    """By row: whether the regular expression matches somewhere in the text."""
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def distinct(column: pa.Array) -> tuple[list[Any], NDArray[np.intp]]:
    """The different values in order of appearance, and each row's position among them."""
    if pa.types.is_dictionary(column.type):
        encoded = pc.dictionary_encode(column.indices, null_encoding="encode")
        values = column.dictionary.take(encoded.dictionary)
    else:
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        values = encoded.dictionary
    return values.to_pylist(), encoded.indices.to_numpy().astype(np.intp)


def _where_first_used(where: Where, text_of_row: Ints) -> Where:
    """A function that names the first row with a distinct text, given that text's position."""
    return lambda position: where(int((text_of_row == position).argmax()))


def read_stamps(texts: pa.Array, date_order: str | None, where: Where) -> tuple[Ints, TimesOfDay]:
    """Parse cells that start with a date, into the midnight of the date and the time of day.

    Midnight is in minutes since 1970.
    """
    if date_order in (None, "ymd"):
        try:
            return _read_iso_stamps(texts)
        except pa.ArrowInvalid:
            pass
    encoded = pc.dictionary_encode(texts, null_encoding="encode")
    text_of_row = encoded.indices.to_numpy()
    where_text = _where_first_used(where, text_of_row)
    parts = pc.extract_regex(encoded.dictionary, _DATE_AND_TIME)
    if parts.null_count:
        bad = pc.index(parts.is_null(), True).as_py()
        raise InputError(
            f"{where_text(bad)}: {encoded.dictionary[bad].as_py()!r} is not a date. Correct it."
        )
    days = _read_dates(parts.field("date"), date_order, where_text)
    times = read_times_of_day(parts.field("time"), where_text, after_date=True)
    return days[text_of_row] * DAY_MINUTES, TimesOfDay._make(part[text_of_row] for part in times)


def _read_iso_stamps(texts: pa.Array) -> tuple[Ints, TimesOfDay]:
    """The fast way, for ISO stamps without a zone. Any other text raises `ArrowInvalid`."""
    seconds = pc.cast(texts, pa.timestamp("s")).cast(pa.int64()).to_numpy()
    minutes = (seconds + 30) // 60
    minute_of_day = minutes % DAY_MINUTES
    not_stated = np.full(len(minutes), np.nan)
    return minutes - minute_of_day, TimesOfDay(minute_of_day, not_stated, not_stated)


def _read_dates(column: pa.Array, date_order: str | None, where: Where) -> Ints:
    """Days since 1970. Without a `date_order`, exactly one reading of the dates must be valid."""
    texts, text_of_row = distinct(column)
    days_by_order = {
        order: np.array([_day_number(text, order) for text in texts], float)
        for order in ([date_order] if date_order else ["dmy", "mdy", "ymd"])
    }
    valid = {order: days for order, days in days_by_order.items() if not np.isnan(days).any()}
    if not valid:
        best_order = min(days_by_order, key=lambda order: np.isnan(days_by_order[order]).sum())
        bad = int(np.isnan(days_by_order[best_order]).argmax())
        place = _where_first_used(where, text_of_row)(bad)
        raise DateOrderError(
            f"{place}: {texts[bad]!r} is not a date in the order {best_order}. Correct it, or set "
            f"{option('date_order')}."
        )
    if "ymd" in valid and len(valid) > 1:
        # Two-digit years rarely come first: only if that brings the days closer together.
        year_first_days = valid.pop("ymd")
        if all(np.ptp(year_first_days) < np.ptp(days) for days in valid.values()):
            valid = {"ymd": year_first_days}
    if len(valid) > 1 and "." not in texts[0]:  # with points, the day comes first everywhere
        differs = valid["dmy"] != valid["mdy"]
        if differs.any():
            raise DateOrderError(
                f"{texts[differs.argmax()]!r} could have the day or the month first, and no date "
                f"settles it. Set {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
            )
    return next(iter(valid.values())).astype(np.int64)[text_of_row]


def _day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. A month's name or a leading four-digit year overrides `order`."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) == 1:  # such as 20240131
        parts = [text[:4], text[4:6], text[6:]]
    for position, part in enumerate(parts):
        if not part.isdigit():
            parts[position] = vocabulary.which("months", part) or "0"
            order = "mdy" if position == 0 else "dmy"
    if len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH_ORDINAL
    except ValueError:
        return np.nan


def read_times_of_day(column: pa.Array, where: Where, *, after_date: bool = False) -> TimesOfDay:
    """Parse texts such as "17:30", "5:30 PM", "17:30+01:00" or "17:30-18:00".

    `after_date` says that the texts are what followed the date in their cells.
    """
    raw_texts, text_of_row = distinct(column)
    texts = [" ".join((text or "").lower().split()) for text in raw_texts]
    if _dashes_start_offsets(texts):
        likely_form, other_form = _SINGLE_TIME, _TIME_RANGE
    else:
        likely_form, other_form = _TIME_RANGE, _SINGLE_TIME

    minute = np.empty(len(texts), np.int64)
    utc_offset = np.empty(len(texts))
    end_minute = np.full(len(texts), np.nan)
    for position, text in enumerate(texts):
        if after_date and not text:  # a spreadsheet leaves the time off at midnight
            text = "00:00"
        match = likely_form.fullmatch(text) or other_form.fullmatch(text)
        is_cut_short = text.isdigit() and len(text) < 3 <= len(texts[0])
        try:
            if match is None or is_cut_short:
                raise ValueError
            minute[position] = _minute_of_day(*match.group(*_START_GROUPS))
            utc_offset[position] = _offset_minutes(*match.group(*_OFFSET_GROUPS))
            if match.re is _TIME_RANGE:
                end_minute[position] = _minute_of_day(*match.group(*_END_GROUPS))
        except (ValueError, KeyError):
            place = _where_first_used(where, text_of_row)(position)
            raise InputError(f"{place}: {text!r} is not a time. Write it like 17:30.") from None
    return TimesOfDay(minute[text_of_row], utc_offset[text_of_row], end_minute[text_of_row])


def _dashes_start_offsets(texts: list[str]) -> bool:
    """Whether texts such as "04:00-05:00" are times with an offset from UTC, and not ranges.

    Ranges all end differently, but a zone has at most two offsets, which many times share.
    """
    halves = [text.rpartition("-") for text in texts if "-" in text]
    heads = {head for head, _, _ in halves}
    tails = {tail for _, _, tail in halves}
    has_seconds = any(head.count(":") == 2 for head in heads)
    return len(tails) <= 2 and (len(heads) > len(tails) or has_seconds)


def _minute_of_day(hours: str, minutes: str | None, seconds: str | None, am_pm: str | None) -> int:
    """The nearest minute since midnight. An impossible time raises `ValueError`."""
    hour, minute, second = int(hours), int(minutes or 0), int(seconds or 0)
    if max(minute, second) > 59 or hour * 60 + minute > _LATEST_MINUTE or (am_pm and hour > 12):
        raise ValueError
    if am_pm:
        hour = hour % 12 + (12 if am_pm == "p" else 0)
    return hour * 60 + minute + (1 if second >= 30 else 0)


def _offset_minutes(hours: str | None, minutes: str | None, zone_name: str | None) -> float:
    """Minutes ahead of UTC, or NaN. Raises `ValueError`, or `KeyError` for an unknown zone."""
    if hours is None:
        return 60.0 * vocabulary.OFFSET_HOURS[zone_name] if zone_name else np.nan
    if abs(int(hours)) > _LARGEST_OFFSET_HOURS or int(minutes or 0) % 15:
        raise ValueError
    sign = -1 if hours.startswith("-") else 1
    return int(hours) * 60 + sign * int(minutes or 0)
