"""The shipped meter reader, which tells formats apart by a file's content and not by its name.

`builtin.py` calls `read` through the hook `toustorage_read_meters`. A file that follows a standard
goes to that standard's module in `standards/`. Any other file is taken for a table, and goes to
`tables/`.
"""

from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from toustorage.errors import InputError, option
from toustorage.readers.encodings import DecodedFile, decode
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.readers.standards import greenbutton, home_assistant, mscons, nem12
from toustorage.readers.tables import cells, frames, layout
from toustorage.readers.tables.channels import read_tables

_PARQUET_SIGNATURE = b"PAR1"
_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # zip (xlsx, ods), and the older xls
_BYTE_ORDER_MARKS_AND_SPACE = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"


def is_parquet(path: Path) -> bool:
    """Whether the file begins as a Parquet file does."""
    return _first_bytes(path).startswith(_PARQUET_SIGNATURE)


def is_workbook(path: Path) -> bool:
    """Whether the file begins as a spreadsheet does. A zip archive begins in the same way."""
    return _first_bytes(path).startswith(_WORKBOOK_SIGNATURES)


def is_xml(path: Path) -> bool:
    """Whether the file begins with a tag."""
    return _first_bytes(path).lstrip(_BYTE_ORDER_MARKS_AND_SPACE).startswith(b"<")


def is_saved_net(path: Path) -> bool:
    """Whether the file is a net that pandapower saved as JSON."""
    return b'"pandapowerNet"' in _first_bytes(path)


def read(path: Path, options: ReadOptions) -> Readings:
    """The readings of one file in any of the shipped formats."""
    if is_xml(path):
        return greenbutton.read(path, options)

    decoded = None
    is_binary = _first_bytes(path).startswith((_PARQUET_SIGNATURE, *_WORKBOOK_SIGNATURES))
    if not is_binary:
        decoded = _decoded(path, options)
        for standard in nem12, mscons, home_assistant:
            if standard.knows(decoded.text):
                readings: Readings = standard.read(decoded.text, options)
                return readings

    file_tables, facts = tables(path, options, decoded)
    readings = read_tables(file_tables, options, facts)
    encoding = facts.get("encoding", "utf")
    is_guessed = not encoding.startswith("utf") and not options.encoding
    if is_guessed and not _has_only_ascii_names(readings):
        readings.assumptions.append(
            f"The text was read as {encoding}. If names look wrong, set {option('encoding')}."
        )
    return readings


def tables(
    path: Path, options: ReadOptions, decoded: DecodedFile | None = None
) -> tuple[list[layout.Table], dict[str, Any]]:
    """The tables in a file that follows no standard, and facts about the file.

    Pass `decoded` if the file's text has been read already.
    """
    if is_parquet(path):
        return [frames.arrow_table(pq.ParquetFile(path).read(), options)], {"format": "Parquet"}
    if is_workbook(path):
        by_sheet = layout.of_workbook(
            cells.from_workbook(path, options.decimal), options.sheet, path.stem
        )
        all_tables = [table for sheet_tables in by_sheet.values() for table in sheet_tables]
        return all_tables, {"format": "workbook", "sheet": ", ".join(by_sheet)}
    decoded = decoded or _decoded(path, options)
    file_cells = cells.from_text(decoded.text, options)
    return layout.tables(file_cells, path.stem), file_cells.facts | {"encoding": decoded.encoding}


def _has_only_ascii_names(readings: Readings) -> bool:
    names = (name for channel in readings.channels for name in channel.customers or ())
    return all(str(name).isascii() for name in names)


def _decoded(path: Path, options: ReadOptions) -> DecodedFile:
    decoded = decode(path.read_bytes(), options.encoding)
    if not decoded.text.strip():
        raise InputError("it is empty, so no days are observed. Download it again.")
    return decoded


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)
