"""Dates and times of day, from text to minutes. Each distinct text is parsed once."""

import re
from collections.abc import Callable
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Bools
from toustorage.errors import InputError, option
from toustorage.readers.readings import DateOrderError
from toustorage.readers.tables import vocabulary
from toustorage.tariffs.calendars import DAY_MINUTES

# Latin letters by range: RE2 takes very long to compile the class of all letters.
_WORD = r"[A-Za-z\xc0-\x{17f}]{2,}"
_WEEKDAY = rf"(?:'|{_WORD}\.?,? )?"
_NUMERIC = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
_NAMED = rf"\d\d?\.?[-/ ]?{_WORD}\.?[-/ ]?(?:\d{{4}}|\d\d)|{_WORD}\.? \d\d?,? \d{{4}}"
_COMPACT = r"(?:19|20)\d\d[01]\d[0-3]\d"
PUNCTUATED_DATE = rf"^{_WEEKDAY}(?:{_NUMERIC}|{_NAMED})(?:\D|$)"
DATE = rf"{PUNCTUATED_DATE}|^{_COMPACT}(?:[Tt ]|(?:[0-2]\d[0-5]\d(?:00)?)?$)"
_SPLIT = (
    rf"^{_WEEKDAY}(?P<date>{_NUMERIC}|{_NAMED}|{_COMPACT})(?:[Tt]|[ ,:_\x{{a0}}-]*)(?P<time>.*)$"
)
TIME = "(?i)^\\d\\d?(?:[:h]\\d\\d|h$| ?[ap]\\.?m|[ \xa0]?[-\u2013][ \xa0]?[0-2]?\\d$)"

_CLOCK = r"(\d\d?)(?:[:.h]?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?|h)?\s*(?:([ap])\.?\s?m\b\.?|uhr)?"
_OFFSET = r"\s*(?:(?:utc|gmt)?\s*([+-]\d\d?)(?::?(\d\d))?|(?!to\b|bis\b)([a-z]{1,4})\b)?"
_STAMP = re.compile(_CLOCK + _OFFSET)
_RANGE = re.compile(
    rf"{_CLOCK}{_OFFSET}\s*(?:-|\u2013|to|bis|a|/)\s*(?:[\d./-]{{6,10}}[ t]+)?{_CLOCK}{_OFFSET}"
)
_EPOCH = date(1970, 1, 1).toordinal()

Where = Callable[[int], str]


class Clock(NamedTuple):
    """Times of day in minutes. The others are NaN where the text has none."""

    minute: Any
    offset: Any  # ahead of UTC
    until: Any  # the end of a range


def matches(texts: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def distinct(column: pa.Array) -> tuple[list[Any], Any]:
    """The different values in order of appearance, and each row's position among them."""
    known = pa.types.is_dictionary(column.type)
    coded = pc.dictionary_encode(column.indices if known else column, null_encoding="encode")
    values = column.dictionary.take(coded.dictionary) if known else coded.dictionary
    return values.to_pylist(), coded.indices.to_numpy().astype(np.intp)


def read_stamps(texts: pa.Array, order: str | None, where: Where) -> tuple[Any, Clock]:
    """Cells that start with a date: the minute at which each day begins, and the time of day."""
    if order in (None, "ymd"):
        try:  # ISO stamps without a zone, at full speed
            seconds = pc.cast(texts, pa.timestamp("s")).cast(pa.int64()).to_numpy()
            minute = (seconds + 30) // 60
            nothing = np.full(len(minute), np.nan)
            return minute - minute % DAY_MINUTES, Clock(minute % DAY_MINUTES, nothing, nothing)
        except pa.ArrowInvalid:
            pass
    coded = pc.dictionary_encode(texts, null_encoding="encode")
    rows = coded.indices.to_numpy()
    parts = pc.extract_regex(coded.dictionary, _SPLIT)

    def first_use(position: int) -> str:
        return where(int((rows == position).argmax()))

    if parts.null_count:
        bad = pc.index(parts.is_null(), True).as_py()
        raise InputError(
            f"{first_use(bad)}: {coded.dictionary[bad].as_py()!r} is not a date. Correct it."
        )
    days = _read_dates(parts.field("date"), order, first_use)
    clock = read_times(parts.field("time"), first_use, after_date=True)
    return days[rows] * DAY_MINUTES, Clock(*(values[rows] for values in clock))


def _read_dates(column: pa.Array, order: str | None, where: Where) -> Any:
    texts, rows = distinct(column)
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    tried = {one: np.array([_day(text, one) for text in texts], float) for one in orders}
    valid = {one: days for one, days in tried.items() if not np.isnan(days).any()}
    if not valid:
        nearest = min(tried, key=lambda one: np.isnan(tried[one]).sum())
        bad = int(np.isnan(tried[nearest]).argmax())
        raise DateOrderError(
            f"{where(int((rows == bad).argmax()))}: {texts[bad]!r} is not a date in the order "
            f"{nearest}. Correct it, or set {option('date_order')}."
        )
    if "ymd" in valid and len(valid) > 1:
        # Two-digit years rarely come first: only if that brings the days closer together.
        days = valid.pop("ymd")
        if all(np.ptp(days) < np.ptp(other) for other in valid.values()):
            valid = {"ymd": days}
    if len(valid) > 1 and "." not in texts[0]:  # with points, the day comes first everywhere
        differs = valid["dmy"] != valid["mdy"]
        if differs.any():
            raise DateOrderError(
                f"{texts[differs.argmax()]!r} could have the day or the month first, and no date "
                f"settles it. Set {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
            )
    return next(iter(valid.values())).astype(np.int64)[rows]


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    for position, part in enumerate(parts):
        if not part.isdigit():
            parts[position] = vocabulary.which("months", part) or "0"
            order = "dmy" if position else "mdy"
    if len(parts[0]) == 4:
        order = "ymd"
    year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def read_times(column: pa.Array, where: Where, *, after_date: bool = False) -> Clock:
    """Times of day such as "17:30", "5:30 PM", "17:30+01:00" or "17:30-18:00"."""
    texts, rows = distinct(column)
    texts = [" ".join((text or "").lower().split()) for text in texts]
    # "04:00-05:00" is a range. With an offset, many times share one tail.
    halves = [text.rpartition("-") for text in texts if "-" in text]
    heads, tails = ({half[side] for half in halves} for side in (0, 2))
    offsets = len(tails) <= 2 and (len(heads) > len(tails) or any(h.count(":") == 2 for h in heads))
    forms = (_STAMP, _RANGE) if offsets else (_RANGE, _STAMP)
    found = np.full((len(texts), 3), np.nan)
    for position, text in enumerate(texts):
        # A spreadsheet leaves the time off at midnight.
        text = "00:00" if after_date and not text else text
        match = forms[0].fullmatch(text) or forms[1].fullmatch(text)
        try:
            if match is None or (text.isdigit() and len(text) < 3 <= len(texts[0])):
                raise ValueError
            groups = match.groups()
            until = _minute(*groups[7:11]) if match.re is _RANGE else np.nan
            found[position] = _minute(*groups[:4]), _offset(*groups[4:7]), until
        except (ValueError, KeyError):
            row = where(int((rows == position).argmax()))
            raise InputError(f"{row}: {text!r} is not a time. Write it like 17:30.") from None
    return Clock(found[rows, 0].astype(np.int64), found[rows, 1], found[rows, 2])


def _minute(hours: str, minutes: str | None, seconds: str | None, half: str | None) -> int:
    hour, minute, second = int(hours), int(minutes or 0), int(seconds or 0)
    if max(minute, second) > 59 or hour * 60 + minute > DAY_MINUTES + 60 or (half and hour > 12):
        raise ValueError
    return (hour % 12 + 12 * (half == "p") if half else hour) * 60 + minute + (second >= 30)


def _offset(hours: str | None, minutes: str | None, name: str | None) -> float:
    if hours is None:
        return 60.0 * vocabulary.DATA["zones"][name] if name else np.nan
    if abs(int(hours)) > 14 or int(minutes or 0) % 15:
        raise ValueError
    return int(hours) * 60 + int(hours[0] + (minutes or "0"))
