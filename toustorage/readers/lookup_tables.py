"""Small tables whose columns are found by name, such as which load has which customer."""

import re
from pathlib import Path

import pyarrow.parquet as pq

from toustorage.errors import InputError, existing
from toustorage.readers import formats
from toustorage.readers.encodings import decode
from toustorage.readers.readings import ReadOptions, naming, offering
from toustorage.readers.tables import cells


def read_columns(path: Path, *names: str, blank: str = "") -> list[tuple[str, ...]]:
    """The rows of these columns, as text. Only the column named `blank` may lack a cell."""
    with naming(path), offering():
        rows = _rows(existing(path))
        for top, row in enumerate(rows):
            header = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in row]
            if set(names) <= set(header):
                for one in rows[top + 1 :]:
                    if any(one[max(i for i, name in enumerate(row) if name) + 1 :]):
                        raise InputError(
                            f"the row {', '.join(filter(None, one))} has more cells than the "
                            "header. Write decimals with a point, or name the column."
                        )
                found = [
                    tuple(one[header.index(name)] for name in names) for one in rows[top + 1 :]
                ]
                for own in filter(any, found):
                    if any(
                        not cell and name != blank for name, cell in zip(names, own, strict=True)
                    ):
                        raise InputError(f"the row with {''.join(own)!r} lacks a cell. Fill it in.")
                return list(filter(any, found))
        raise InputError(
            f"it needs a header with the columns {' and '.join(names)}, and filled rows."
        )


def _rows(path: Path) -> list[tuple[str, ...]]:
    if formats.is_parquet(path):
        columns = pq.read_table(path).to_pydict().items()
        texts = [[name, *("" if one is None else str(one) for one in own)] for name, own in columns]
    else:
        if formats.is_workbook(path):
            table = next(iter(cells.from_workbook(path).values()))
        else:
            table = cells.from_text(decode(path.read_bytes())[0], ReadOptions())
        texts = [one.to_pylist() for one in table.columns]
    return list(zip(*texts, strict=True))
