"""Finding the columns that tell the time, for `columns`.

Beside its dates, a table may have times of day, *ordinals* or *slots*. An ordinal is a column that
numbers the steps of each day. A slot is one of the columns of a table with one row a day, and holds
the readings of one time of day. Columns are given and returned by position.
"""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from toustorage.readers.tables import stamps, vocabulary
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.sampling import sample

# The steps in an ordinary day, or in the day of 25 hours on which the clocks go back.
_SLOT_COUNTS = 24, 25, 48, 50, 96, 100, 144, 288
# An ordinal may also cover only the day of 23 hours, or 25 hours in steps of five minutes.
_ORDINAL_COUNTS = 23, 46, 92, 276, 300, *_SLOT_COUNTS
_PARTS_OF_AN_HOUR = 2, 4, 6, 12
_MOST_HOURS = 25
# An ordinal takes over this share of its values on each day. The rest allows for gaps.
_LEAST_COVERAGE = 0.9


def times_of_day_in(column: pa.Array) -> set[str]:
    """Some of the times of day in a column of stamps, other than midnight."""
    times = (re.search(r"\d\d?:\d\d|(?<=\d{8})T?\d{4}", str(cell)) for cell in sample(column))
    return {time[0] for time in times if time and time[0].strip("T0:")}


def matching_dates_and_times(
    table: Table, dates: list[int], times: list[int]
) -> tuple[list[int], list[int]]:
    """Of all columns of dates and of times of day, those that make up the readings' stamps."""
    if times:
        # A time of day goes with a plain date on the same clock, and never with a whole stamp.
        plain_dates = [date for date in dates if not times_of_day_in(table.columns[date])]
        if plain_dates:
            is_utc = _says_utc(table.name(plain_dates[0]))
            on_same_clock = [time for time in times if _says_utc(table.name(time)) == is_utc]
            return plain_dates, on_same_clock or times
        if not any(len(times_of_day_in(table.columns[date])) > 2 for date in dates):
            return dates, times
    # A column with one date throughout, beside one that varies, describes the file.
    varying_dates = [date for date in dates if len(set(sample(table.columns[date]))) > 1]
    return varying_dates or dates, []


def _says_utc(name: str) -> bool:
    return bool(re.search("(?i)utc|gmt", name))


def slot_number(name: str) -> int | None:
    """The number in the name of a slot, such as "7", "H7" or "Hour 7"."""
    match = re.fullmatch(r"(?i)(?:[a-z]{0,10})[ _]?(\d{1,3})", name)
    return int(match[1]) if match else None


def find_slots(names: list[str], numeric: list[int]) -> list[int]:
    """The slots among the `numeric` columns: they are named by times, or numbered through a day."""
    named_by_time = [position for position in numeric if re.match(stamps.TIME, names[position])]
    if len(named_by_time) >= 2:
        first, last = named_by_time[0], named_by_time[-1]
        return [position for position in range(first, last + 1) if names[position]]
    number_by_position = {
        position: number
        for position in numeric
        if (number := slot_number(names[position])) is not None
    }
    numbers = list(number_by_position.values())
    if len(numbers) in _SLOT_COUNTS and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return list(number_by_position)
    return []


def find_ordinals(
    table: Table, date_position: int, integers: list[int], set_by_user: Collection[int]
) -> list[int]:
    """The column that counts through each day, and then any column that counts through each hour.

    They are sought among the columns of `integers`. The user's choice comes first, then a column
    whose values show that it counts, and then a column that only has a fitting name.
    """
    values_of = {position: _distinct_integers(table.columns[position]) for position in integers}

    def counts(position: int, within: list[int], lengths: Collection[int], step: int = 1) -> bool:
        """Whether a column goes through all its values anew for each value of `within`."""
        values = values_of[position]
        if not (len(values) in lengths and values[0] <= 1 and set(np.diff(values)) == {step}):
            return False
        cycles = _count_combinations(table, within)
        steps = _count_combinations(table, [*within, position])
        return steps > _LEAST_COVERAGE * cycles * len(values)

    chosen = [position for position in integers if position in set_by_user]
    named = [
        position
        for position in integers
        if position in set_by_user or vocabulary.has("ordinal", table.name(position))
    ]
    daily = [
        position for position in integers if counts(position, [date_position], _ORDINAL_COUNTS)
    ]
    daily.sort(key=lambda position: (position not in named, -len(values_of[position])))
    ordinals = chosen or daily or named
    if not ordinals:
        return []
    ordinal = ordinals[0]
    if len(values_of[ordinal]) > _MOST_HOURS:
        return [ordinal]

    hour = [date_position, ordinal]
    for position in integers:
        minutes_apart = 60 // max(len(values_of[position]), 1)
        holds_minutes = counts(position, hour, _PARTS_OF_AN_HOUR, minutes_apart)
        # Rows that count from 1 to 4 within each hour may be four meters, so those need a name.
        if holds_minutes or (position in named and counts(position, hour, _PARTS_OF_AN_HOUR)):
            return [ordinal, position]
    return [ordinal]


def _distinct_integers(column: pa.Array) -> list[int]:
    return sorted({int(cell) for cell in column.unique().to_pylist() if str(cell).isdigit()})


def _count_combinations(table: Table, positions: list[int]) -> int:
    """The number of different rows that these columns have together."""
    columns = pa.table({str(position): table.columns[position] for position in positions})
    return len(columns.group_by(columns.column_names, use_threads=False).aggregate([]))
