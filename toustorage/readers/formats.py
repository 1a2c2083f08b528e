"""Telling the shipped formats apart, by content rather than by name."""

from pathlib import Path

import pyarrow.parquet as pq

from toustorage.errors import InputError, option
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.readers.standards import greenbutton, nem12
from toustorage.readers.tables import cells, frames, layout
from toustorage.readers.tables.channels import read_tables


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def is_saved_net(path: Path) -> bool:
    with path.open("rb") as file:
        return b'"pandapowerNet"' in file.read(256)


def read(path: Path, options: ReadOptions) -> Readings:
    with path.open("rb") as file:
        head = file.read(512)
    if is_parquet(path):
        return frames.read_arrow(pq.ParquetFile(path).read(), options)
    if head.startswith(b"PK\x03\x04"):
        sheets = cells.from_workbook(path)
        sizes = {name: int(layout.dated_rows(sheet).sum()) for name, sheet in sheets.items()}
        sheet = sheets[cells.chosen_sheet(sizes, options.sheet)]
        return read_tables(layout.tables(sheet), options, sheet.facts)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or protected Excel file. Save it as xlsx or CSV.")
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
        return greenbutton.read(path, options)
    text, encoding = cells.decode(path.read_bytes(), options.encoding)
    if not text.strip():
        raise InputError("it is empty, so no days are observed. Download it again.")
    if nem12.is_nem(text):
        return nem12.read(text, options)
    table = cells.from_text(text, options)
    readings = read_tables(layout.tables(table), options, table.facts | {"encoding": encoding})
    names = "".join(str(name) for one in readings.channels for name in one.customers or ())
    if not (encoding.startswith("utf") or options.encoding or names.isascii()):
        readings.assumptions.append(
            f"The text was read as {encoding}. If names look wrong, set {option('encoding')}."
        )
    return readings
