"""Where each customer's rows are in a fleet's files, and fetching those of a few customers."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from toustorage.arrays import Ints
from toustorage.errors import InputError
from toustorage.readers import temporary_file
from toustorage.readers.encodings import decode
from toustorage.readers.readings import Readings, ReadOptions, naming
from toustorage.readers.tables import cells, layout, stamps
from toustorage.readers.tables.candidates import candidates
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.columns import identify
from toustorage.readers.tables.frames import arrow_table
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.times import read_times
from toustorage.readers.temporary_file import Spool

Part = TypeVar("Part")
Numbers = dict[str, tuple[int, Hashable]]  # of customers as they first come, and their names
_ROWS = 5_000_000  # sorted at a time
_SMALL_PIECE = 2**18  # rows
THREADS = min(os.cpu_count() or 1, 4)  # each holds that many rows
_LINE = "\0line"


class Piece(NamedTuple):
    where: list[int] | temporary_file.Part  # row groups, or a part of the spool
    first: int  # the lowest number of a customer in it
    last: int
    rows: int


@dataclass
class Shelf:
    """One file."""

    path: Path
    key: str | None  # the column of customers, if the table is long
    pieces: list[Piece]
    shared: list[str] = field(default_factory=list)  # a wide table's other columns
    text: Table | None = None  # a text file's header, without its rows
    metadata: pq.FileMetaData | None = None  # which takes long to parse if row groups are many

    def batches(
        self, groups: list[int], rows: int, columns: list[str] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Customers' names come as codes, unless that would make a tiny batch of each row group."""
        about = self.metadata or pq.read_metadata(self.path)
        coded = [self.key] * (about.num_rows > _SMALL_PIECE // 8 * about.num_row_groups)
        file = pq.ParquetFile(self.path, metadata=about, read_dictionary=coded)
        yield from file.iter_batches(rows, groups, columns, use_threads=False)

    def among(self, first: int, stop: int) -> "Shelf":
        own = [one for one in self.pieces if one.first < stop and one.last >= first]
        return replace(self, pieces=own)


def parquet_shelf(path: Path, options: ReadOptions, numbers: Numbers) -> Shelf | None:
    """None unless the file names its customers by text or whole numbers."""
    file = pq.ParquetFile(path)
    if (head := next(file.iter_batches(1000), None)) is None:
        return Shelf(path, None, [])
    table = arrow_table(pa.Table.from_batches([head], file.schema_arrow), options)
    roles = identify(table, dict(options.columns))
    if roles.customer is None:
        wide = candidates(table, roles, read_times(table, roles, options), options)[0]
        if not wide[1:]:
            return None
        own = _numbered([table.names[i] for i in wide], numbers)
        shared = sorted({*file.schema_arrow.names} - {str(table.names[i]) for i in wide})
        piece = Piece([], own.min(), own.max(), file.metadata.num_rows * len(own))
        return Shelf(path, None, [piece], shared)
    key = str(table.names[roles.customer])

    kind = getattr(kind := file.schema_arrow.field(key).type, "value_type", kind)
    if not (pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string())):
        return None
    shelf = Shelf(path, key, [], metadata=file.metadata)
    sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    runs = list(_gathered(np.flatnonzero(sizes).tolist(), sizes.__getitem__, _SMALL_PIECE))

    def names(groups: list[int]) -> pa.Array:
        batches = shelf.batches(groups, _ROWS, [key])
        return pa.concat_arrays([temporary_file.plain(pc.unique(batch[key])) for batch in batches])

    with ThreadPoolExecutor(THREADS) as pool:
        by_run = list(pool.map(names, runs))
    everyone = _of_each_row(pa.chunked_array(by_run), numbers)
    parts = np.split(everyone, np.cumsum([len(one) for one in by_run])[:-1])
    for run, own in zip(runs, parts, strict=True):
        shelf.pieces.append(Piece(run, own.min(), own.max(), sum(sizes[i] for i in run)))
    return shelf


def sort(shelves: Sequence[Shelf], customers: list[Hashable], into: Spool) -> None:
    """Copy long Parquet files to the spool, in one pass."""

    def copy(shelf: Shelf, run: list[Piece]) -> list[Piece]:
        with naming(shelf.path):
            parts = _gathered(
                _parquet_rows(shelf, run, customers, _ROWS // 4), lambda one: len(one[1]), _ROWS
            )
            return [_piece(into, *_together(own)) for own in parts]

    with ThreadPoolExecutor(THREADS) as pool:
        runs = [
            (
                one,
                [
                    pool.submit(copy, one, run)
                    for run in _gathered(one.pieces, lambda piece: piece.rows, _ROWS)
                ],
            )
            for one in shelves
        ]
        try:
            for shelf, copied in runs:
                shelf.pieces = [piece for run in copied for piece in run.result()]
        finally:
            pool.shutdown(cancel_futures=True)


def _gathered(
    parts: Iterable[Part], rows: Callable[[Part], int], enough: int
) -> Iterator[list[Part]]:
    """In runs that have `enough` rows."""
    run, total = list[Part](), 0
    for part in parts:
        run.append(part)
        if (total := total + rows(part)) >= enough:
            yield run
            run, total = [], 0
    if run:
        yield run


def _together(parts: Sequence[tuple[pa.Table, Ints]]) -> tuple[pa.Table, Ints]:
    tables, who = zip(*parts, strict=True)
    return pa.concat_tables(tables), np.concatenate(who)


def text_shelf(path: Path, options: ReadOptions, numbers: Numbers, into: Spool) -> Shelf | None:
    """A long table of text, copied to the spool. None unless all its lines are plain readings."""
    try:
        with path.open("rb") as file:
            text, encoding = decode(file.read(2**18).rpartition(b"\n")[0], options.encoding)
        head = cells.from_text(text, options)
        table, *others = layout.tables(head)
        roles, names = identify(table, dict(options.columns)), list(map(str, table.names))
        if others or roles.customer is None or table.title or len(set(names)) < len(names):
            return None
        key, date, pieces, line = names[roles.customer], names[roles.dates[0]], [], table.lines[0]
        for rows in _text_rows(path, names, line - 1, encoding, head.facts["separator"]):
            if not stamps.matches(temporary_file.plain(pc.unique(rows[date])), stamps.DATE).all():
                return None
            who = _of_each_row(rows[key], numbers)
            lines = pa.array(np.arange(line, line := line + len(rows)), pa.float64())
            pieces.append(_piece(into, rows.drop_columns(key).append_column(_LINE, lines), who))
    except (InputError, pa.ArrowException, UnicodeError):
        return None  # read whole, it gets its due message
    return Shelf(path, key, pieces, text=replace(table, columns=[], lines=None))


def _text_rows(
    path: Path, names: list[str], skip: int, encoding: str, separator: str
) -> Iterator[pa.Table]:
    reader = pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(
            block_size=2**22, skip_rows=skip, column_names=names, encoding=encoding
        ),
        pyarrow.csv.ParseOptions(delimiter=separator),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
        ),
    )
    for batches in _gathered(reader, len, _ROWS):
        coded = [column.combine_chunks() for column in pa.Table.from_batches(batches).columns]
        trimmed = [(one.indices, pc.utf8_trim_whitespace(one.dictionary)) for one in coded]
        yield pa.table([pa.DictionaryArray.from_arrays(*one) for one in trimmed], names)


def fetch(shelf: Shelf, first: int, customers: list[Hashable]) -> pa.Table:
    """The rows of the customers who are numbered from `first`."""
    with naming(shelf.path):
        if shelf.key is None:
            file = pq.ParquetFile(shelf.path)
            wanted = {*map(str, customers), *shelf.shared}
            return file.read([name for name in file.schema_arrow.names if name in wanted])
        parts = list(_parquet_rows(shelf, shelf.pieces, customers, _SMALL_PIECE))
        for one in shelf.pieces:
            if isinstance(one.where, temporary_file.Part):
                parts += temporary_file.rows(one.where, one.first, first, first + len(customers))
        table, who = _together(parts)
        names = pa.array(customers if len({*map(type, customers)}) == 1 else map(str, customers))
        return table.append_column(
            shelf.key, pa.DictionaryArray.from_arrays(who, names, safe=False)
        )


def read(tables: Sequence[tuple[Shelf, pa.Table]], options: ReadOptions) -> list[Readings]:
    """Long Parquet files with the same columns are read as one, be there one for each day."""
    alike: dict[object, list[tuple[Shelf, pa.Table]]] = {}
    for shelf, table in (pair for pair in tables if len(pair[1])):
        kind = table.schema if shelf.key and not shelf.text else shelf.path
        alike.setdefault(kind, []).append((shelf, table))
    files = []
    for (shelf, table), *others in alike.values():
        source = os.path.commonpath([shelf.path, *(one.path for one, _ in others)])
        with naming(source):
            rows = pa.concat_tables([table, *(one for _, one in others)])
            facts = {"format": "text table" if shelf.text else "Parquet"}
            files.append(read_tables([as_table(shelf, rows, options)], options, facts))
        files[-1].source = source
    return files


def as_table(shelf: Shelf, rows: pa.Table, options: ReadOptions) -> Table:
    if not shelf.text:
        return arrow_table(rows, options)
    columns = [rows[str(name)].combine_chunks() for name in shelf.text.names]
    return replace(shelf.text, columns=columns, lines=rows[_LINE].to_numpy().astype(int))


def _parquet_rows(
    shelf: Shelf, pieces: list[Piece], customers: list[Hashable], rows: int
) -> Iterator[tuple[pa.Table, Ints]]:
    """The rows of these customers without their names, and each one's place among them."""
    key, groups = shelf.key, [i for one in pieces if isinstance(one.where, list) for i in one.where]
    wanted = pa.array(map(str, customers), pa.string())
    for batch in shelf.batches(groups, rows) if groups else ():
        coded = pc.dictionary_encode(batch[key])
        places = pc.index_in(coded.dictionary.cast(pa.string()), wanted)
        who = places.fill_null(-1).to_numpy()[coded.indices.to_numpy()]
        # Without pandas' notes, a stored index is a column like any other.
        table = pa.Table.from_batches([batch]).drop_columns(key).replace_schema_metadata()
        yield (table, who) if (own := who >= 0).all() else (table.filter(own), who[own])


def _piece(into: Spool, table: pa.Table, who: Ints) -> Piece:
    return Piece(into.add(table, who), who.min(), who.max(), len(who))


def _numbered(names: list[Hashable], numbers: Numbers) -> Ints:
    return np.array(
        [numbers.setdefault(str(one), (len(numbers), one))[0] for one in names], np.int32
    )


def _of_each_row(column: pa.ChunkedArray, numbers: Numbers) -> Ints:
    names, rows = stamps.distinct(column.combine_chunks())
    if None in names or "" in names:
        raise InputError("a row names no customer. Fill the name in, or remove the row.")
    return np.asarray(_numbered(names, numbers)[rows])
