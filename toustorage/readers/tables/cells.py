"""The first stage for tables: a text file or a workbook becomes columns of text."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from toustorage.arrays import Ints
from toustorage.errors import InputError
from toustorage.readers.readings import NoReadingsError, ReadOptions

MAX_UNPACKED_BYTES = 500 * 2**20
_EVERY_LINE = {"ignore_empty_lines": False, "newlines_in_values": True}
MAX_CELLS = 200_000_000


class Cells(NamedTuple):
    columns: list[pa.Array]  # Arrow arrays of trimmed text; row 0 is line 1
    widths: Ints  # the number of cells in each row, before padding
    facts: dict[str, Any]


def from_text(text: str, options: ReadOptions) -> Cells:
    if "\0" in text:
        raise InputError("it holds binary data. Export it again as CSV, xlsx or Parquet.")
    separator = options.separator or _separator(text)
    facts = {"format": "text table", "separator": separator}
    width = len(next(csv.reader(io.StringIO(text[: 2**17], None), delimiter=separator), []))
    # Arrow's threads can abort Python at its exit if they still hold memory of Python's.
    own = pa.BufferOutputStream()
    own.write(text.encode())
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(own.getvalue()),
            pyarrow.csv.ReadOptions(autogenerate_column_names=True, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=separator, **_EVERY_LINE),
            pyarrow.csv.ConvertOptions(column_types={f"f{i}": pa.string() for i in range(width)}),
        )
        columns = [pc.utf8_trim_whitespace(one.cast("string").combine_chunks()) for one in table]
        cells = Cells(columns, np.full(len(table), len(columns)), facts)
    except pa.ArrowInvalid:  # rows of different lengths, which only the slower parser takes
        cells = _from_rows(rows(text, separator), facts)
    if '="' in text[:20_000]:  # which keeps a spreadsheet from converting a cell
        plain = [pc.replace_substring_regex(one, '^="(.*)"$', r"\1") for one in cells.columns]
        cells = cells._replace(columns=plain)
    if '"' in text:
        # A stray quotation mark makes one cell of all the rows up to the next.
        swallowed = rf"{re.escape(separator)}.*[\r\n]+.*\d[-/.:]\d|\d[\r\n]+.*\d[-/.:]\d"
        for column in cells.columns:
            if (row := pc.index(pc.match_substring_regex(column, swallowed), True).as_py()) >= 0:
                raise InputError(f"line {row + 1} has a stray quotation mark. Remove it.")
    return cells


def rows(text: str, separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}). Export it again.") from None


def _separator(text: str) -> str:
    """The first of tab, semicolon, bar and comma that most lines with a digit have."""
    lines = text[:200_000].splitlines()[:500]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines if re.search(r"\d", line)]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _from_rows(table: Sequence[Sequence[str]], facts: dict[str, Any]) -> Cells:
    widths = np.array([len(row) for row in table], int)
    if len(table) * widths.max(initial=0) > MAX_CELLS:
        raise InputError(f"it has over {MAX_CELLS:,} cells. Split it, or save it as Parquet.")
    columns = (pa.array(column, pa.string()) for column in zip_longest(*table, fillvalue=""))
    return Cells(list(map(pc.utf8_trim_whitespace, columns)), widths, facts)


def from_workbook(path: Path) -> dict[str, Cells]:
    """Every sheet, by name."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MB. Use Parquet."
                    )
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        return {name: _from_sheet(book.get_sheet_by_name(name)) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        kind = NoReadingsError if path.suffix.lower() in (".docx", ".pptx", ".odt") else InputError
        raise kind(
            f"it is no workbook, or a damaged or protected one ({error}). Save it as xlsx or CSV."
        ) from None


def _from_sheet(sheet: CalamineSheet) -> Cells:
    if sheet.total_height * sheet.total_width > MAX_CELLS // 10:
        raise InputError(f"a sheet has over {MAX_CELLS // 10:,} cells. Save it as CSV.")
    table = [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    return _from_rows(table, {"format": "workbook", "sheet": sheet.name})


def _text(value: object) -> str:
    """A cell as a text file would have it. Spreadsheets keep times inexactly."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, date):
        value = value if isinstance(value, datetime) else datetime.combine(value, time.min)
        if value.year > 1900:
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return str(value)


def turned(cells: Cells, labels: int) -> Cells:
    """Rows for columns. The first `labels` cells of each row make its name."""
    table = [column.to_pylist() for column in cells.columns]
    names = [" ".join(filter(None, row)) for row in zip(*table[:labels], strict=True)]
    return _from_rows([["time", *names[1:]]] * bool(names) + table[labels:], cells.facts)
