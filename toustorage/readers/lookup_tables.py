"""Reading small tables whose columns have fixed names, such as which load has which customer.

The table may be text, Parquet or the first sheet of a workbook. Its cells are returned as text, and
the caller (`capacities.py`, `schedules.py` or `grid/networks.py`) gives them their meaning.
"""

import re
from pathlib import Path
from typing import TypeAlias

import pyarrow.parquet as pq

from toustorage.errors import InputError, existing
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.readings import ReadOptions, errors_advising, errors_naming
from toustorage.readers.tables import cells

_TextRow: TypeAlias = tuple[str, ...]


def read_columns(path: Path, *names: str, blank: str = "") -> list[_TextRow]:
    """The cells of the named columns, row by row, without empty rows.

    The header is the first row that has all the names. Only the column named by `blank` may have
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
            f"it needs a header with the columns {' and '.join(names)}, and filled rows."
        )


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
    body: list[_TextRow], header: list[str], names: tuple[str, ...], blank: str
) -> list[_TextRow]:
    columns = [header.index(name) for name in names]
    selected_rows = (tuple(row[column] for column in columns) for row in body)
    filled_rows = list(filter(any, selected_rows))
    for row in filled_rows:
        if any(not cell and name != blank for name, cell in zip(names, row, strict=True)):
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
