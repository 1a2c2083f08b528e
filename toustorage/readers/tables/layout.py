"""The second stage for tables: finding the readings among titles, totals and blank rows.

Rows that have a date are readings, and `headers` finds the column names above them. One file may
hold several tables: below one another, side by side, or on several sheets. `formats.py` calls this
module with `Cells`, and each `Table` then goes on to `columns`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, check_choice, first_few, option
from toustorage.readers.readings import NoReadingsError
from toustorage.readers.tables import dates, stamps, vocabulary
from toustorage.readers.tables.cells import Cells, transposed
from toustorage.readers.tables.headers import find_headers, refuse_lost_rows
from toustorage.readers.tables.sampling import probe_rows

_MOST_TITLE_ROWS = 100
# A title may give the first and the last day of the download.
_MOST_DATES_IN_TITLE = 2


@dataclass
class Table:
    """Named columns, with one reading or one day of readings in each row.

    The later stages refer to a column by its position in `names` and `columns`.

    Attributes
    ----------
    names
        The names of the columns.
    columns
        Arrow arrays. They hold text, unless they come from a DataFrame or a Parquet file.
    lines
        An integer array with each row's line in its file, or None if there are no lines.
    title
        The rows above the header.
    commas_separate
        Whether commas separate the file's cells. If they do, a point is a decimal point.
    conventional
        Whether a program made the table, as with a DataFrame. Such a table is in kWh and has
        start stamps, unless it says otherwise.
    sheet
        The name of the table's sheet, if several sheets of a workbook are read.
    wide
        Whether the table is known to have a column of times and then a column for each customer.
    """

    names: list[Hashable]
    columns: list[pa.Array]
    lines: Any = None
    title: list[list[str]] = field(default_factory=list)
    commas_separate: bool = True
    conventional: bool = False
    sheet: str = ""
    wide: bool = False

    def name(self, position: int) -> str:
        """The name of a column as text."""
        return str(self.names[position])

    def title_text(self) -> str:
        """All cells of the title as one text."""
        return " ".join(" ".join(row) for row in self.title)

    def where(self, row: int) -> str:
        """The place of a row in its file, for a message."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{place} of {self.sheet}" if self.sheet else place


def tables(cells: Cells, file_name: str = "") -> list[Table]:
    """A table for each different header. Blocks of rows under equal headers are joined.

    The file's name is searched for a date if the cells have none.
    """
    cells, is_dated = _with_dates(cells, file_name)
    if not is_dated.any():
        raise NoReadingsError(
            "no column of dates was found. A table of readings needs one, such as "
            f"2024-01-31 17:30. If its cells are not told apart, set {option('separator')}."
        )
    undated_rows = _undated_rows(cells, is_dated)
    headers = find_headers(undated_rows, is_dated)
    top_row = min(headers, default=int(is_dated.argmax()))
    title_rows = range(min(top_row, _MOST_TITLE_ROWS))
    title = [[column[row].as_py() for column in cells.columns] for row in title_rows]
    refuse_lost_rows(cells, undated_rows, headers, top_row)

    # A block is the rows from one header down to the next.
    if headers:
        block_of_row = np.searchsorted(list(headers), np.arange(len(is_dated))) - 1
    else:
        headers = {top_row: [f"column {position + 1}" for position in range(len(cells.columns))]}
        block_of_row = np.zeros(len(is_dated), np.intp)
    blocks_by_names: dict[tuple[str, ...], list[int]] = {}
    for block, names in enumerate(headers.values()):
        blocks_by_names.setdefault(tuple(names), []).append(block)

    header_widths = cells.widths[list(headers)]
    commas_separate = cells.facts.get("separator", ",") == ","
    all_tables = []
    for header, blocks in blocks_by_names.items():
        rows = np.flatnonzero(is_dated & np.isin(block_of_row, blocks))
        columns = [column.take(rows) for column in cells.columns]
        table = Table(list(header), columns, rows + 1, title, commas_separate)
        _refuse_ragged(table, cells.widths[rows], header_widths[blocks[0]])
        all_tables += _split_side_by_side(table)
    return all_tables


def _with_dates(cells: Cells, file_name: str) -> tuple[Cells, Bools]:
    """The cells with their dates in a column, and which rows have a date.

    Stamps that run across the header are turned into a column. Dates that are only implied are
    written out.
    """
    first_row = pa.array([column[0].as_py() for column in cells.columns if len(column)], "string")
    date_count = stamps.matches(first_row, stamps.PUNCTUATED_DATE).sum()
    if len(first_row) > 3 and 2 * date_count > len(first_row):
        label_count = int(stamps.matches(first_row, stamps.DATE).argmax())
        cells = transposed(cells, label_count)

    is_dated = _dated_rows(cells)
    if is_dated.sum() > _MOST_DATES_IN_TITLE or not cells.columns:
        return cells, is_dated
    columns = dates.with_implied_dates(cells.columns, file_name)
    widths = cells.widths + len(columns) - len(cells.columns)
    cells = cells._replace(columns=columns, widths=widths)
    return cells, _dated_rows(cells)


def _dated_rows(cells: Cells) -> Bools:
    """By row: whether it has a date in the first column that has many dates."""
    probe = probe_rows(len(cells.widths), leading=200, scattered=200)
    # A date such as 20240131 might be an account number, so punctuated dates are tried first.
    for pattern, too_few in (stamps.PUNCTUATED_DATE, len(probe) / 4), (stamps.DATE, 0):
        counts = [stamps.matches(column.take(probe), pattern).sum() for column in cells.columns]
        most = max(counts, default=0)
        if most > too_few:
            position = next(position for position, count in enumerate(counts) if 2 * count > most)
            return stamps.matches(cells.columns[position], stamps.DATE)
    return np.zeros(len(cells.widths), bool)


def _undated_rows(cells: Cells, is_dated: Bools) -> dict[int, list[str]]:
    """The cells of each row that has no date and is not blank, by the row's position."""
    rows = np.flatnonzero(~is_dated)
    texts_by_row = zip(*(column.take(rows).to_pylist() for column in cells.columns), strict=True)
    return {
        int(row): list(texts) for row, texts in zip(rows, texts_by_row, strict=True) if any(texts)
    }


def _refuse_ragged(table: Table, row_widths: Ints, header_width: int) -> None:
    """Refuse numbers to the right of the last column name, and a last row that is cut short."""
    named_width = max(position for position, name in enumerate(table.names) if name) + 1
    for column in table.columns[named_width:]:
        row = pc.index(pc.match_substring_regex(column, r"^\d"), pa.scalar(True)).as_py()
        if row >= 0 and (table.commas_separate or named_width >= header_width):
            raise InputError(
                f"{table.where(row)} has more cells than the header. If commas are both separator "
                "and decimal mark, export the file again with semicolons. If it has no "
                "column names, add them."
            )
    if len(row_widths) > 1 and row_widths[-1] < min(named_width, row_widths[:-1].min()):
        raise InputError(f"{table.where(-1)} is cut short. Download the file again, or remove it.")


def _split_side_by_side(table: Table) -> list[Table]:
    """Start another table wherever the name of the first column comes again."""
    first_name = table.names[0]
    starts = [position for position, name in enumerate(table.names) if name == first_name]
    if first_name == "" or len(starts) == 1:
        return [table]
    parts = []
    for start, stop in pairwise([*starts, len(table.names)]):
        filled_rows = np.flatnonzero(stamps.matches(table.columns[start], "."))
        if len(filled_rows):
            names = table.names[start:stop]
            columns = [column.take(filled_rows) for column in table.columns[start:stop]]
            lines = table.lines[filled_rows]
            parts.append(replace(table, names=names, columns=columns, lines=lines))
    return parts or [table]


def of_workbook(
    sheets: dict[str, Cells], wanted: str | None, file_name: str
) -> dict[str, list[Table]]:
    """The tables of a workbook, by sheet.

    Only the `wanted` sheet is read, if one is named. Otherwise all sheets with many dated rows are
    read, and they must continue one another, as a sheet for each month does.
    """
    if wanted is not None:
        check_choice("sheet", wanted, sheets)
        sheets = {wanted: sheets[wanted]}
    tables_by_sheet: dict[str, list[Table]] = {}
    errors: dict[str, InputError] = {}
    row_counts: dict[str, int] = {}
    for name, cells in sheets.items():
        try:
            tables_by_sheet[name] = tables(cells, file_name)
            row_counts[name] = sum(len(table.lines) for table in tables_by_sheet[name])
        except InputError as error:
            errors[name] = error
            row_counts[name] = int(_dated_rows(cells).sum())

    # Sheets with up to a tenth of the largest sheet's rows are passed over, even if they fail.
    too_few_rows = max(row_counts.values(), default=0) / 10
    large_sheets = {
        name: sheet_tables
        for name, sheet_tables in tables_by_sheet.items()
        if row_counts[name] > too_few_rows
    }
    if errors:
        largest_failed = max(errors, key=lambda name: row_counts[name])
        if row_counts[largest_failed] > too_few_rows or not large_sheets:
            raise errors[largest_failed]
    if not large_sheets:
        raise InputError("the workbook has no sheet. Save it again.")
    if len(large_sheets) == 1:
        return large_sheets

    if not _continue_one_another([sheet_tables[0] for sheet_tables in large_sheets.values()]):
        repair = option("sheet", next(iter(large_sheets)))
        raise InputError(f"several sheets hold readings: {first_few(large_sheets)}. Set {repair}.")
    return {
        name: [replace(table, sheet=name) for table in sheet_tables]
        for name, sheet_tables in large_sheets.items()
    }


def _continue_one_another(sheet_tables: list[Table]) -> bool:
    """Whether tables have mostly the same words in their headers, and mostly different dates."""
    date_sets = [_date_texts(table) for table in sheet_tables]
    repeated_dates = sum(map(len, date_sets)) - len(set.union(*date_sets))
    word_sets = [set(vocabulary.normalized(str(table.names)).split()) for table in sheet_tables]
    have_like_headers = 2 * len(set.intersection(*word_sets)) >= len(set.union(*word_sets))
    return have_like_headers and 2 * repeated_dates <= min(map(len, date_sets))


def _date_texts(table: Table) -> set[str]:
    """The different cells of the first column that starts with a date."""
    dated = (column for column in table.columns if stamps.matches(column[:1], stamps.DATE)[0])
    return set(next(dated).to_pylist())
