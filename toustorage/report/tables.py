"""Writing the command line's tables as CSV, Parquet or xlsx files.

Customers' names come from users' files, and a spreadsheet would run a name such as "=1+1" as a
formula. So names are always written in a way that keeps them text.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.errors import InputError
from toustorage.files import replacing

# A sheet has 2**20 rows, and the headings take the first.
_MAX_SHEET_ROWS = 1_048_575


def check_suffix(path: Path) -> None:
    """Refuse a file name whose format `write_table` does not know."""
    if path.suffix.lower() not in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{path}: a table's name must end in .csv, .parquet or .xlsx.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table in the format that the file's suffix names. A named index becomes columns."""
    check_suffix(path)
    has_named_index = any(table.index.names)
    flat = table.reset_index(drop=not has_named_index)
    flat.attrs = {}
    text_columns = flat.select_dtypes(object).columns
    flat[text_columns] = flat[text_columns].astype(str)
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".parquet":
            flat.to_parquet(draft, index=False)
        elif suffix == ".csv":
            flat[text_columns] = flat[text_columns].map(_escape_formula)
            flat.to_csv(draft, index=False)
        else:
            _write_workbook(flat, draft)


@contextmanager
def long_parquet_writer(path: Path, column: str) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Give a function that appends tables of time by customer to a Parquet file.

    The file has the columns "customer", "timestamp" and `column`, with a row for each cell. No
    table is kept in memory, so a fleet of any size can be written group by group.
    """
    if path.suffix.lower() != ".parquet":
        raise InputError(f"{path}: so many rows need a name that ends in .parquet.")
    with replacing(path) as draft, ExitStack() as open_files:
        writer: pq.ParquetWriter | None = None

        def append(values: pd.DataFrame) -> None:
            nonlocal writer
            rows = _long_table(values, column)
            if writer is None:  # The first table gives the file its schema.
                writer = open_files.enter_context(pq.ParquetWriter(draft, rows.schema))
            writer.write_table(rows.cast(writer.schema))

        yield append


def _long_table(values: pd.DataFrame, column: str) -> pa.Table:
    """A table of time by customer as one row for each cell, customer after customer."""
    step_count, customer_count = values.shape
    names = [str(customer) for customer in values.columns]
    name_positions = np.repeat(np.arange(customer_count, dtype=np.int32), step_count)
    times = pa.array(pd.DatetimeIndex(values.index))
    return pa.table(
        {
            "customer": pa.DictionaryArray.from_arrays(name_positions, names),
            "timestamp": pa.concat_arrays([times] * customer_count),
            column: values.to_numpy(np.float32).ravel("F"),
        }
    )


def _escape_formula(text: str) -> str:
    """Put an apostrophe before a CSV cell that starts like a formula, to mark it as text."""
    is_formula = re.match(r"\s*[=+@-]", text) and not re.fullmatch(r"[+-]\d+", text)
    return f"'{text}" if is_formula else text


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > _MAX_SHEET_ROWS:
        raise InputError(f"{len(table):,} rows do not fit in a workbook. Write .csv or .parquet.")
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("toustorage")

    def to_cell(value: object) -> object:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value))
        cell.data_type = "s"  # a string, and never a formula
        return cell

    with path.open("wb") as file:
        for row in table.columns, *table.itertuples(index=False):
            sheet.append([to_cell(value) for value in row])
        workbook.save(file)
