"""Telling the shipped formats apart, by content rather than by name."""

from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from toustorage.errors import InputError, option
from toustorage.readers.encodings import decode
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.readers.standards import greenbutton, home_assistant, mscons, nem12
from toustorage.readers.tables import cells, frames, layout
from toustorage.readers.tables.channels import read_tables

_BINARY = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_parquet(path: Path) -> bool:
    return _head(path).startswith(b"PAR1")


def is_workbook(path: Path) -> bool:
    return _head(path).startswith(_BINARY[1:])


def is_xml(path: Path) -> bool:
    return _head(path).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def is_saved_net(path: Path) -> bool:
    return b'"pandapowerNet"' in _head(path)


def read(path: Path, options: ReadOptions) -> Readings:
    if is_xml(path):
        return greenbutton.read(path, options)
    text = None if _head(path).startswith(_BINARY) else _text(path, options)
    for standard in (nem12, mscons, home_assistant) if text else ():
        if text and standard.knows(text[0]):
            readings: Readings = standard.read(text[0], options)
            return readings
    found, facts = tables(path, options, text)
    readings, encoding = read_tables(found, options, facts), facts.get("encoding", "utf")
    names = "".join(str(name) for one in readings.channels for name in one.customers or ())
    if not (encoding.startswith("utf") or options.encoding or names.isascii()):
        readings.assumptions.append(
            f"The text was read as {encoding}. If names look wrong, set {option('encoding')}."
        )
    return readings


def tables(
    path: Path, options: ReadOptions, text: tuple[str, str] | None = None
) -> tuple[list[layout.Table], dict[str, Any]]:
    """Those of a file that follows no standard, and facts about it."""
    if is_parquet(path):
        return [frames.arrow_table(pq.ParquetFile(path).read(), options)], {"format": "Parquet"}
    if is_workbook(path):
        sheets = layout.of_workbook(cells.from_workbook(path), options.sheet, path.stem)
        found = [one for own in sheets.values() for one in own]
        return found, {"format": "workbook", "sheet": ", ".join(sheets)}
    text = text or _text(path, options)
    table = cells.from_text(text[0], options)
    return layout.tables(table, path.stem), table.facts | {"encoding": text[1]}


def _text(path: Path, options: ReadOptions) -> tuple[str, str]:
    text, encoding = decode(path.read_bytes(), options.encoding)
    if not text.strip():
        raise InputError("it is empty, so no days are observed. Download it again.")
    return text, encoding


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)
