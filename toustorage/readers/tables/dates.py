"""Writing out the dates of a table that has no column of dates.

Dates may be serial numbers, or be split into year, month and day, or stand only in the title or in
the file's name. `layout` and `frames` call this module, so that the later stages find ordinary
dates. The columns here are text, and still include the header and any title.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Bools, Ints
from toustorage.readers.tables.stamps import PUNCTUATED_DATE, TIME, matches
from toustorage.tariffs.calendars import DAY_MINUTES


class _SerialFormat(NamedTuple):
    """A way to write a time as one number."""

    pattern: str
    counts_per_day: int
    zero_day: int  # the day from which it counts, in days since 1970
    zone_suffix: str


_SERIAL_FORMATS = (
    _SerialFormat(r"^[345]\d{4}(?:[.,]\d+)?$", 1, -25569, ""),  # a spreadsheet's day numbers
    _SerialFormat(r"^[12]\d{9}(?:\.0*)?$", 86_400, 0, "Z"),  # seconds since 1970
    _SerialFormat(r"^[12]\d{12}$", 86_400_000, 0, "Z"),  # milliseconds since 1970
)
_USUAL_STEP_MINUTES = 1, 5, 10, 15, 20, 30, 60, DAY_MINUTES

_YEAR = r"^(?:19|20)\d\d$"
_MONTH = r"^(?:0?[1-9]|1[0-2])$"
_DAY = r"^(?:0?[1-9]|[12]\d|3[01])$"
# The places of the year, the month and the day among three neighbouring columns.
_FIELD_ORDERS = (0, 1, 2), (2, 1, 0), (2, 0, 1)

# Three groups for a date with the year first, and three for a date with the year last.
_DATE_IN_FILE_NAME = (
    r"(?<!\d)(?:(20\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)|(\d\d)[-_.](\d\d)[-_.](20\d\d))(?!\d)"
)
# A column needs so many times of day to be taken for the table of a day.
_FEWEST_TIMES_OF_DAY = 12
# The day on which the clocks go forward is the shortest.
_FEWEST_HOURS = 23


def with_implied_dates(columns: list[pa.Array], file_name: str) -> list[pa.Array]:
    """The columns with their dates written out, or unchanged if no dates are implied."""
    converted = _join_date_fields([_convert_serials(column) for column in columns])
    is_unchanged = len(converted) == len(columns) and all(
        after is before for after, before in zip(converted, columns, strict=True)
    )
    return _add_single_date(columns, file_name) if is_unchanged else converted


def from_typed_columns(
    names: list[str], columns: list[pa.Array]
) -> tuple[list[str], list[pa.Array]]:
    """Write out the dates in named columns of numbers. All columns come back as text."""
    with_header = [
        pa.concat_arrays([pa.array([name]), column.cast(pa.string()).fill_null("")])
        for name, column in zip(names, columns, strict=True)
    ]
    dated = with_implied_dates(with_header, "")
    return [column[0].as_py() for column in dated], [column[1:] for column in dated]


def _convert_serials(texts: pa.Array) -> pa.Array:
    """A column of serial numbers as ISO stamps. Any other column is returned as the same object."""
    for serial in _SERIAL_FORMATS:
        is_serial = matches(texts, serial.pattern)
        if 2 * is_serial.sum() <= len(texts):
            continue
        numbers = pc.replace_substring(texts.filter(is_serial), ",", ".").cast(pa.float64())
        days = numbers.to_numpy() / serial.counts_per_day
        minutes = np.round(days * DAY_MINUTES).astype(np.int64) + serial.zero_day * DAY_MINUTES
        if _is_on_usual_grid(minutes):
            stamps = np.char.add(minutes.astype("datetime64[m]").astype(str), serial.zone_suffix)
            return pc.replace_with_mask(texts, pa.array(is_serial), pa.array(stamps))
    return texts


def _is_on_usual_grid(minutes: Ints) -> bool:
    """Whether most steps have one usual length. The values of a rising register do not."""
    steps = np.diff(np.unique(minutes))
    if not len(steps):
        return False
    usual_step = np.median(steps)
    return bool(2 * (steps == usual_step).sum() > len(steps)) and usual_step in _USUAL_STEP_MINUTES


def _join_date_fields(columns: list[pa.Array]) -> list[pa.Array]:
    """Replace the first three neighbouring columns of year, month and day by one of dates."""
    for first in range(len(columns) - 2):
        fields = columns[first : first + 3]
        for order in _FIELD_ORDERS:
            year, month, day = (fields[place] for place in order)
            if not matches(year[:200], _YEAR).any():
                continue
            has_year = matches(year, _YEAR)
            are_dates = (
                2 * has_year.sum() > len(has_year)
                and matches(month.filter(has_year), _MONTH).all()
                and matches(day.filter(has_year), _DAY).all()
            )
            if are_dates:
                # The fields keep their order. `stamps` settles whether the day or month is first.
                is_year_first = order[0] == 0
                dates = pc.binary_join_element_wise(*fields, "-" if is_year_first else "/")
                header = pc.if_else(matches(year, "."), "date", "")
                return [
                    *columns[:first],
                    pc.if_else(has_year, dates, header),
                    *columns[first + 3 :],
                ]
    return columns


def _add_single_date(columns: list[pa.Array], file_name: str) -> list[pa.Array]:
    """Put a column with the date before the table of a single day, if there is just one date."""
    dates = _dates_in_title(columns) or _dates_in_file_name(file_name)
    is_reading = _rows_of_a_day(columns)
    if len(dates) != 1 or not is_reading.any():
        return columns
    date = re.sub(r"[ T]+\d\d?:.*", "", dates.pop())  # without a time of day
    date_cells = np.where(is_reading, date, "").astype(object)
    first_reading = int(is_reading.argmax())
    if first_reading > 0:
        date_cells[first_reading - 1] = "date"
    undated = (pc.if_else(matches(column, PUNCTUATED_DATE), "", column) for column in columns)
    return [pa.array(date_cells, pa.string()), *undated]


def _dates_in_title(columns: list[pa.Array]) -> set[str]:
    top_cells = pa.concat_arrays([column[:20] for column in columns])
    return set(top_cells.filter(matches(top_cells, PUNCTUATED_DATE)).to_pylist())


def _dates_in_file_name(file_name: str) -> set[str]:
    dates = set()
    for year, month, day, *year_last in re.findall(_DATE_IN_FILE_NAME, file_name):
        dates.add(f"{year}-{month}-{day}" if year else "/".join(year_last))
    return dates


def _rows_of_a_day(columns: list[pa.Array]) -> Bools:
    """By row: whether it is under a header of hours, or has a time of day or an hour's number."""
    row_count = len(columns[0])
    hour_name = rf"{TIME}|^(?i:h[a-z]* ?)?\d\d?$"
    hours_by_top_row = np.asarray(sum(matches(column[:20], hour_name) for column in columns))
    is_header_of_hours = hours_by_top_row >= _FEWEST_HOURS
    if is_header_of_hours.any():
        is_below = np.arange(row_count) > is_header_of_hours.argmax()
        middle_column = columns[len(columns) // 2]
        return is_below & matches(middle_column, r"^-?[\d.,]+$")

    hour_numbers = {str(hour) for hour in range(1, _FEWEST_HOURS + 1)}
    for column in columns:
        is_time = matches(column, TIME)
        if is_time.sum() >= _FEWEST_TIMES_OF_DAY:
            return is_time
        is_whole_number = matches(column, r"^\d+$")
        if hour_numbers <= set(column.filter(is_whole_number).to_pylist()):
            return is_whole_number
    return np.zeros(row_count, bool)
