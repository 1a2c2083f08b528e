"""Making sense of the rows that have no date: headers, totals, and readings that are damaged.

`layout` calls this module once it knows which rows have a date. The others come here as
`undated_rows`: the cells of each such row that is not blank, by the row's position.
"""

from collections.abc import Collection

import numpy as np

from toustorage.arrays import Bools
from toustorage.errors import InputError
from toustorage.readers.tables import quantities, vocabulary
from toustorage.readers.tables.cells import Cells


def find_headers(undated_rows: dict[int, list[str]], is_dated: Bools) -> dict[int, list[str]]:
    """The column names above each run of dated rows, by the position of the header's row."""
    runs = np.flatnonzero(np.diff(is_dated, prepend=False, append=False)).reshape(-1, 2)
    headers: dict[int, list[str]] = {}
    previous_stop = 0
    for start, stop in runs:
        rows_upwards = range(start - 1, previous_stop - 1, -1)
        previous_stop = stop
        header_rows = [row for row in rows_upwards if _may_be_header(undated_rows.get(row, []))]
        if not header_rows:
            continue
        header_row, *higher_rows = header_rows
        names = undated_rows[header_row]
        if higher_rows:
            names = _joined_if_only_units(undated_rows[higher_rows[0]], names)

        # Dates in title lines look like a table of a row or two.
        if len(headers) == 1 and is_dated[:start].sum() <= min(2, stop - start):
            (first_names,) = headers.values()
            if _was_a_title(first_names, names):
                headers.clear()
        # A row with numbers in the middle of a file is a garbled reading, unless it repeats the
        # first header.
        if not headers or names == next(iter(headers.values())) or not _has_numbers(names):
            headers[header_row] = names
    return headers


def filled_count(row: list[str]) -> int:
    """The number of cells in a row that are not empty."""
    return sum(map(bool, row))


def _has_numbers(row: list[str]) -> bool:
    return any(map(quantities.is_number, row))


def _may_be_header(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if len(filled) == 1 and not row[0]:  # a Series with an unnamed index, or a lone unit
        return not quantities.is_number(filled[0])
    if len(filled) < 2:
        return False
    is_total = _has_numbers(filled) and vocabulary.has("total", filled[0])
    return not is_total


def _joined_if_only_units(upper_row: list[str], names: list[str]) -> list[str]:
    """Join a header of two rows, whose lower row has only the units. Others stay as they are."""
    if any(vocabulary.words_besides(name, "units", "other_commodity") for name in names[1:]):
        return names
    # A line such as "Account number, 123" belongs to the title.
    if filled_count(upper_row) <= 2 and vocabulary.customer_rank(upper_row[0]) is not None:
        return names
    return [" ".join(parts).strip() for parts in zip(upper_row, names, strict=True)]


def _was_a_title(first_names: list[str], next_names: list[str]) -> bool:
    """Whether a supposed first header is part of the title, judged by the header after it."""
    if filled_count(first_names) != filled_count(next_names):
        return True
    return not _has_numbers(next_names) and not any(map(vocabulary.flow, first_names))


def refuse_lost_rows(
    cells: Cells, undated_rows: dict[int, list[str]], header_rows: Collection[int], top_row: int
) -> None:
    """Refuse a row below `top_row` that has a number but no date, unless the row is a total.

    Such a row is a damaged reading, which must not go missing quietly.
    """
    last_row = len(cells.widths) - 1
    for row, texts in undated_rows.items():
        filled = [text for text in texts if text]
        if row <= top_row or row in header_rows:
            continue
        if any(vocabulary.has("total", text) for text in filled):
            continue
        is_cut_in_its_date = row == last_row and len(filled) == 1 and filled[0][0].isdigit()
        if (is_cut_in_its_date or _has_numbers(filled[1:])) and not _is_sum(cells, row):
            raise InputError(
                f"line {row + 1} ({', '.join(filled)[:60]}) has no date that can be read. "
                "Correct the line or remove it."
            )


def _is_sum(cells: Cells, row: int) -> bool:
    """Whether some cell of a row is the total of three or more cells above it."""
    first_column, *other_columns = cells.columns
    if first_column[row].as_py()[:1].isdigit():  # the remains of a date
        return False
    for column in other_columns:
        try:
            numbers = quantities.read_numbers(
                column[: row + 1], decimal=None, commas_separate=False, watts=False
            ).values
        except InputError:
            continue
        above, total = numbers[:-1], numbers[-1]
        has_several_terms = np.count_nonzero(np.nan_to_num(above)) > 2
        if total and has_several_terms and np.isclose(np.nansum(above), total, rtol=1e-3):
            return True
    return False
