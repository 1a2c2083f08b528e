"""Reading small tables whose columns have fixed names, such as which load has which customer.

The table may be text, Parquet or the first sheet of a workbook. Its cells are returned as text, and
the caller gives them their meaning, perhaps through `parse_numbers` and `parse_times`.
"""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.arrays import Floats
from toustorage.errors import InputError, existing
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.readings import ReadOptions, errors_advising, errors_naming
from toustorage.readers.tables import cells
from toustorage.readers.tables.quantities import ParsedNumbers, read_numbers, unit_after

_TextRow: TypeAlias = tuple[str, ...]


def read_columns(path: Path, *names: str, blank: Collection[str] = ()) -> list[_TextRow]:
    """The cells of the named columns, row by row, without empty rows.

    The header is the first row that has all the names. Only the columns named in `blank` may have
    empty cells.
    """
    with errors_naming(path), errors_advising():
        rows = _all_rows(existing(path))
        for position, row in enumerate(rows):
            header = [_as_column_name(cell) for cell in row]
            if set(names) <= set(header):
                body = rows[position + 1 :]
                _refuse_surplus_cells(row, body)
                return _selected_cells(body, header, names, blank)
        raise InputError(
            f"it needs a header with the columns {', '.join(names[:-1])} and {names[-1]}, and "
            "filled rows."
        )


def parse_numbers(column: pd.Series, name: str) -> Floats:
    """A column of numbers or of their texts as floats. An empty cell is NaN."""
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    texts = [str(cell) for cell in column.where(column.notna(), "")]
    repair = "Write plain numbers, with a decimal point and no mark for thousands."
    try:
        values, garbled_rows = numbers_in(texts)
    except InputError:
        raise InputError(f"the decimal mark of {name} is unclear. {repair}") from None
    if bad_rows := [*garbled_rows, *(row for row, text in enumerate(texts) if unit_after(text))]:
        raise InputError(f"{name} has the value {texts[bad_rows[0]]!r}. {repair}")
    return values


def numbers_in(texts: list[str], are_large: bool = False) -> ParsedNumbers:
    """The numbers in some cells. It raises an `InputError` if their decimal mark is unclear.

    So it is in "1,500" alone, and in "1.500" alone if the values are often in the thousands.
    """
    may_mark_thousands = are_large or any("," in text for text in texts)
    return read_numbers(pa.array(texts, pa.string()), None, False, may_mark_thousands)


def parse_times(column: pd.Series, name: str) -> pd.DatetimeIndex:
    """A column of times or of their ISO texts. Texts with differing offsets become UTC."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.DatetimeIndex(column)
    texts = column.where(column.notna(), "").astype(str)
    offsets = texts[texts != ""].str.extract(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d:?\d*|)$")[0].fillna("")
    try:
        if offsets.all() or not offsets.any():
            with warnings.catch_warnings(action="ignore"):
                times = pd.to_datetime(texts, format="ISO8601", utc=offsets.nunique() > 1)
            return pd.DatetimeIndex(times)
    except ValueError:
        pass
    raise InputError(f"write all of {name} like 2025-01-31 17:00, or all with an offset.")


def _as_column_name(cell: str) -> str:
    """A heading such as "Capacity (kWh)" as "capacity_kwh"."""
    return re.sub(r"\W+", "_", cell.lower()).strip("_")


def _refuse_surplus_cells(header: _TextRow, body: list[_TextRow]) -> None:
    """A decimal comma in a comma-separated file would otherwise cut a number short unnoticed."""
    width = max(column for column, cell in enumerate(header) if cell) + 1
    for row in body:
        if any(row[width:]):
            raise InputError(
                f"the row {', '.join(filter(None, row))} has more cells than the "
                "header. Write decimals with a point, or name the column."
            )


def _selected_cells(
    body: list[_TextRow], header: list[str], names: tuple[str, ...], blank: Collection[str]
) -> list[_TextRow]:
    columns = [header.index(name) for name in names]
    selected_rows = (tuple(row[column] for column in columns) for row in body)
    filled_rows = list(filter(any, selected_rows))
    for row in filled_rows:
        if any(not cell and name not in blank for name, cell in zip(names, row, strict=True)):
            raise InputError(f"the row with {''.join(row)!r} lacks a cell. Fill it in.")
    return filled_rows


def _all_rows(path: Path) -> list[_TextRow]:
    if formats.is_parquet(path):
        columns = [
            [name, *("" if value is None else str(value) for value in values)]
            for name, values in pq.read_table(path).to_pydict().items()
        ]
    else:
        if formats.is_workbook(path):
            table = next(iter(cells.from_workbook(path).values()))
        else:
            table = cells.from_text(decode(path.read_bytes()).text, ReadOptions())
        columns = [column.to_pylist() for column in table.columns]
    return list(zip(*columns, strict=True))
