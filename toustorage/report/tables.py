"""Tables as CSV, Parquet or xlsx, in which names stay text."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from toustorage.errors import InputError
from toustorage.files import replacing

_SHEET_ROWS = 1_048_575


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{path}: a table's name must end in .csv, .parquet or .xlsx.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    check_name(path)
    flat = table.reset_index(drop=not any(table.index.names))
    flat.attrs = {}
    texts = flat.select_dtypes(object).columns
    flat[texts] = flat[texts].astype(str)
    with replacing(path) as draft:
        if path.suffix.lower() == ".parquet":
            flat.to_parquet(draft, index=False)
        elif path.suffix.lower() == ".csv":
            flat[texts] = flat[texts].map(_guarded)
            flat.to_csv(draft, index=False)
        else:
            _write_workbook(flat, draft)


def _guarded(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. An apostrophe marks it as text."""
    return (
        f"'{text}" if re.match(r"\s*[=+@-]", text) and not re.fullmatch(r"[+-]\d+", text) else text
    )


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > _SHEET_ROWS:
        raise InputError(f"{len(table):,} rows do not fit in a workbook. Write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("toustorage")

    def cell(value: object) -> object:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # never a formula
        return text

    with path.open("wb") as file:
        for row in table.columns, *table.itertuples(index=False):
            sheet.append([cell(value) for value in row])
        book.save(file)
