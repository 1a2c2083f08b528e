"""The first stage for tables: a text file or a workbook becomes columns of text.

Nothing is known yet about headers or types, so titles and totals are cells like any others.
`formats.py` calls this module, and passes the `Cells` on to `layout`.
"""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    MergedCellsNotSupported,
    SheetTypeEnum,
)

from toustorage.arrays import Ints
from toustorage.errors import InputError
from toustorage.readers.readings import Facts, NoReadingsError, ReadOptions

# These limits keep a small but malformed or highly compressed file from using up the memory.
MAX_UNPACKED_BYTES = 500 * 2**20
MAX_CELLS = 200_000_000
_MAX_SHEET_CELLS = MAX_CELLS // 10

# These are zip files as workbooks are, but they are sound files of something else.
_DOCUMENT_SUFFIXES = ".docx", ".pptx", ".odt"
_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 31)

# The row and column of a range's first cell, and those of its last.
_CellRange: TypeAlias = tuple[tuple[int, int], tuple[int, int]]


class Cells(NamedTuple):
    """All cells of a text file or of one sheet."""

    columns: list[pa.Array]  # trimmed text, padded to one length; row 0 is line 1 of the file
    widths: Ints  # the number of cells in each row, before padding
    facts: Facts


def from_text(text: str, options: ReadOptions) -> Cells:
    """The cells of a text table, such as a CSV file."""
    if "\0" in text:
        raise InputError("it holds binary data. Export it again as CSV, xlsx or Parquet.")
    separator = options.separator or _infer_separator(text)
    facts = {"format": "text table", "separator": separator}
    try:
        cells = _from_even_text(text, separator, facts)
    except pa.ArrowInvalid:  # rows of different lengths, which only the slower parser takes
        cells = _from_rows(rows(text, separator), facts)
    # Some files write ="0123" to keep a spreadsheet from converting the cell.
    if '="' in text[:20_000]:
        unwrapped = [
            pc.replace_substring_regex(column, '^="(.*)"$', r"\1") for column in cells.columns
        ]
        cells = cells._replace(columns=unwrapped)
    if '"' in text:
        _refuse_stray_quotation_mark(cells, separator)
    return cells


def rows(text: str, separator: str) -> list[list[str]]:
    """The cells of each line of a text table, whose lines may differ in length."""
    try:
        return list(csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). Export it again.") from None


def _infer_separator(text: str) -> str:
    """The first of tab, semicolon, bar and comma that is in half as many lines as the commonest.

    Only lines with a digit count. The comma comes last because it may be the decimal mark.
    """
    first_lines = text[:200_000].splitlines()[:500]
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in first_lines if re.search(r"\d", line)]
    line_counts = {mark: sum(mark in line for line in unquoted) for mark in "\t;|,"}
    most_lines = max(line_counts.values())
    # A bar is also part of names such as "BZN|DK2". It then stands in the rows, and not the header.
    header, *body = [line for line in first_lines if line.strip()] or [""]
    if "|" not in header and body and header.count(",") == body[0].count(",") > 1:
        del line_counts["|"]
        most_lines = max(line_counts.values())
    return next(mark for mark, count in line_counts.items() if 2 * count >= most_lines)


def _from_even_text(text: str, separator: str, facts: Facts) -> Cells:
    """Parse with Arrow, which is fast but needs the same number of cells in every line."""
    first_row = next(csv.reader(io.StringIO(text[: 2**17], None), delimiter=separator), [])
    all_as_text = {f"f{position}": pa.string() for position in range(len(first_row))}
    # Arrow's threads can abort Python at its exit if they still hold memory of Python's.
    arrow_copy = pa.BufferOutputStream()
    arrow_copy.write(text.encode())
    table = pyarrow.csv.read_csv(
        pa.BufferReader(arrow_copy.getvalue()),
        pyarrow.csv.ReadOptions(autogenerate_column_names=True, block_size=2**24),
        pyarrow.csv.ParseOptions(
            delimiter=separator, ignore_empty_lines=False, newlines_in_values=True
        ),
        pyarrow.csv.ConvertOptions(column_types=all_as_text),
    )
    columns = [pc.utf8_trim_whitespace(column.cast("string").combine_chunks()) for column in table]
    return Cells(columns, np.full(len(table), len(columns)), facts)


def _from_rows(text_rows: Sequence[Sequence[str]], facts: Facts) -> Cells:
    widths = np.array([len(row) for row in text_rows], int)
    if len(text_rows) * widths.max(initial=0) > MAX_CELLS:
        raise InputError(f"it has over {MAX_CELLS:,} cells. Split it, or save it as Parquet.")
    columns = [
        pc.utf8_trim_whitespace(pa.array(texts, pa.string()))
        for texts in zip_longest(*text_rows, fillvalue="")
    ]
    return Cells(columns, widths, facts)


def _refuse_stray_quotation_mark(cells: Cells, separator: str) -> None:
    """A stray mark makes one cell of all lines up to the next mark, and their readings are lost."""
    line_with_stamp = r"[\r\n]+.*\d[-/.:]\d"
    swallowed_lines = rf"{re.escape(separator)}.*{line_with_stamp}|\d{line_with_stamp}"
    for column in cells.columns:
        row = pc.index(pc.match_substring_regex(column, swallowed_lines), True).as_py()
        if row >= 0:
            raise InputError(f"line {row + 1} has a stray quotation mark. Remove it.")


def from_workbook(path: Path, decimal: str | None = None) -> dict[str, Cells]:
    """The cells of every worksheet, by the sheet's name. `decimal` is the user's decimal mark."""
    try:
        _refuse_large_archive(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        return {
            sheet.name: _from_sheet(book, sheet.name, decimal)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        error_type = NoReadingsError if path.suffix.lower() in _DOCUMENT_SUFFIXES else InputError
        raise error_type(
            f"it is no workbook, or a damaged or protected one ({error}). Save it as xlsx or CSV."
        ) from None


def _refuse_large_archive(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MB. Use Parquet.")


def _from_sheet(book: CalamineWorkbook, name: str, decimal: str | None) -> Cells:
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged_ranges = sheet.merged_cell_ranges or []
    except MergedCellsNotSupported:  # in an ods file
        sheet, merged_ranges = book.get_sheet_by_name(name, load_merged_cells=False), []
    if sheet.total_height * sheet.total_width > _MAX_SHEET_CELLS:
        raise InputError(f"a sheet has over {_MAX_SHEET_CELLS:,} cells. Save it as CSV.")
    typed_rows: list[list[object]] = [[*row] for row in sheet.to_python(skip_empty_area=False)]
    _fill_merged_rows(typed_rows, merged_ranges)
    decimal = decimal or _decimal_mark_of_texts(typed_rows)
    text_rows = [[_as_text(cell, decimal) for cell in row] for row in typed_rows]
    return _from_rows(text_rows, {"format": "workbook", "sheet": sheet.name})


def _fill_merged_rows(typed_rows: list[list[object]], merged_ranges: list[_CellRange]) -> None:
    """Give a merged cell's value to all its rows, in place, if it is a date or a label.

    A text over two rows is taken as a heading. A fraction is a reading, and must count only once.
    """
    filled_count = 0
    for (top, column), (bottom, _) in merged_ranges:
        rows = typed_rows[top : bottom + 1]
        if len(rows) < 2 or column >= len(rows[0]):
            continue
        filled_count += len(rows)
        if filled_count > _MAX_SHEET_CELLS:
            raise InputError(f"its merged cells cover over {_MAX_SHEET_CELLS:,}. Save it as CSV.")
        cell = rows[0][column]
        is_heading = isinstance(cell, str) and len(rows) == 2 and not re.search(r"\d", cell)
        if not is_heading and not (isinstance(cell, float) and cell % 1):
            for row in rows:
                row[column] = cell


def _decimal_mark_of_texts(typed_rows: list[list[object]]) -> str:
    """The mark of the numbers that a sheet holds as text, which its real numbers must share."""
    texts = "\n".join(cell for row in typed_rows for cell in row if isinstance(cell, str))
    has_decimal_comma = re.search(r"(?m)^-?(0,\d+|\d+,(\d\d?|\d{4,}))$", texts)
    return "," if has_decimal_comma else "."


def _as_text(cell: object, decimal: str) -> str:
    """A typed cell as a text file would have it. Times are rounded, as sheets store floats."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        if text[-4:-3] == ".":  # "1.234" could be taken for over a thousand
            text += "0"
        return text.replace(".", decimal)
    if isinstance(cell, time):
        return _hours_and_minutes(datetime.combine(date.min, cell) - datetime.min)
    if isinstance(cell, date):
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time.min)
        if moment.year > 1900:
            return (moment + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        # A time of 24:00 or later comes back as one of the spreadsheet's first days.
        return _hours_and_minutes(moment - _SPREADSHEET_DAY_ZERO)
    if isinstance(cell, timedelta):
        return _hours_and_minutes(cell)
    return str(cell)


def _hours_and_minutes(since_midnight: timedelta) -> str:
    hours, minutes = divmod(round(since_midnight.total_seconds() / 60), 60)
    return f"{hours:02}:{minutes:02}"


def transposed(cells: Cells, label_count: int) -> Cells:
    """Swap rows and columns, for a table whose stamps run across its header.

    The first `label_count` cells of each row are joined into the name of its new column.
    """
    new_rows = [column.to_pylist() for column in cells.columns]
    label_rows, body = new_rows[:label_count], new_rows[label_count:]
    names = [" ".join(filter(None, labels)) for labels in zip(*label_rows, strict=True)]
    if not names:
        return _from_rows(body, cells.facts)
    return _from_rows([["time", *names[1:]], *body], cells.facts)
