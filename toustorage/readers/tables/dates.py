"""Dates for a table that has none written as such."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.readers.tables.stamps import PUNCTUATED_DATE, TIME, matches
from toustorage.tariffs.calendars import DAY_MINUTES

# The count in a day, the day of its zero, and its zone.
_SERIALS = {
    r"^[345]\d{4}(?:[.,]\d+)?$": (1, -25569, ""),
    r"^[12]\d{9}(?:\.0*)?$": (86_400, 0, "Z"),
    r"^[12]\d{12}$": (86_400_000, 0, "Z"),
}
_STEPS = 1, 5, 10, 15, 20, 30, 60, DAY_MINUTES
_FIELDS = r"^(?:19|20)\d\d$", r"^(?:0?[1-9]|1[0-2])$", r"^(?:0?[1-9]|[12]\d|3[01])$"
_IN_A_NAME = (
    r"(?<!\d)(?:(20\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)|(\d\d)[-_.](\d\d)[-_.](20\d\d))(?!\d)"
)
_FEWEST = 12  # times, that make a day's table


def made(columns: list[pa.Array], file_name: str) -> list[pa.Array]:
    """From serial numbers; from columns of year, month and day; or from a title or the name."""
    found = _from_fields(list(map(_from_serials, columns)))
    changed = len(found) < len(columns) or any(
        a is not b for a, b in zip(found, columns, strict=False)
    )
    return found if changed else _of_one_day(columns, file_name)


def of_numbers(names: list[Any], columns: list[pa.Array]) -> tuple[list[Any], list[pa.Array]]:
    """The same for columns that are typed."""
    texts = [
        pa.concat_arrays([pa.array([name]), one.cast(pa.string()).fill_null("")])
        for name, one in zip(names, columns, strict=True)
    ]
    found = made(texts, "")
    return [one[0].as_py() for one in found], [one[1:] for one in found]


def _from_fields(columns: list[pa.Array]) -> list[pa.Array]:
    for first in range(len(columns) - 2):
        for order in (0, 1, 2), (2, 1, 0), (2, 0, 1):
            own = [columns[first + i] for i in order]
            if not matches(own[0][:200], _FIELDS[0]).any():
                continue
            rows = matches(own[0], _FIELDS[0])
            if 2 * rows.sum() > len(rows) and all(
                matches(one.filter(rows), pattern).all()
                for one, pattern in zip(own, _FIELDS, strict=False)
            ):
                dates = pc.binary_join_element_wise(*own, "-")
                if order[0]:  # the day or the month first, as the stage for times will find
                    dates = pc.binary_join_element_wise(*columns[first : first + 3], "/")
                dates = pc.if_else(rows, dates, pc.if_else(matches(own[0], "."), "date", ""))
                return [*columns[:first], dates, *columns[first + 3 :]]
    return columns


def _of_one_day(columns: list[pa.Array], file_name: str) -> list[pa.Array]:
    """Rows with a time of day or its number, or under a header of such, get the one date."""
    head = pa.concat_arrays([one[:20] for one in columns])
    days = set(head.filter(matches(head, PUNCTUATED_DATE)).to_pylist())
    if not days and (named := re.findall(_IN_A_NAME, file_name)):
        days = {"-".join(one[:3]) if one[0] else "/".join(one[3:]) for one in named}
    hours = [
        rows
        for one in columns
        if (rows := matches(one, TIME)).sum() >= _FEWEST
        or set(map(str, range(1, 24)))
        <= set(one.filter(rows := matches(one, r"^\d+$")).to_pylist())
    ]
    across = sum(matches(one[:20], rf"{TIME}|^(?i:h[a-z]* ?)?\d\d?$") for one in columns)
    if np.max(across) >= 23:  # a header of hours
        below = np.arange(len(columns[0])) > np.argmax(np.asarray(across) >= 23)
        hours = [below & matches(columns[len(columns) // 2], r"^-?[\d.,]+$")]
    if len(days) != 1 or not hours or not hours[0].any():
        return columns
    first, day = int(hours[0].argmax()), re.sub(r"[ T]+\d\d?:.*", "", days.pop())
    dates = np.where(hours[0], day, "").astype(object)
    dates[max(first - 1, 0) : first] = "date"
    undated = (pc.if_else(matches(one, PUNCTUATED_DATE), "", one) for one in columns)
    return [pa.array(dates, pa.string()), *undated]


def _from_serials(texts: pa.Array) -> pa.Array:
    """A spreadsheet's day numbers, or seconds or milliseconds since 1970, as dates."""
    for pattern, (per_day, first, zone) in _SERIALS.items():
        rows = matches(texts, pattern)
        if 2 * rows.sum() > len(texts):
            days = pc.replace_substring(texts.filter(rows), ",", ".").cast(pa.float64()).to_numpy()
            minutes = np.round(days / per_day * DAY_MINUTES).astype(np.int64) + first * DAY_MINUTES
            steps = np.diff(np.unique(minutes))
            # Unlike a dial's readings, times lie on a grid.
            if (
                len(steps)
                and 2 * (steps == np.median(steps)).sum() > len(steps)
                and np.median(steps) in _STEPS
            ):
                dates = np.char.add(minutes.astype("datetime64[m]").astype(str), zone)
                return pc.replace_with_mask(texts, pa.array(rows), pa.array(dates))
    return texts
