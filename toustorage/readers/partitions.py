"""Finding out where each customer's rows lie in the files of a large fleet.

Customers are numbered in the order in which they first appear. Each file is then described as a
list of *partitions*: runs of rows, each with the range of customer numbers that occurs in it.
`disk_fleets.py` builds these lists once, and `disk_groups.py` uses them to read one group.

A *long* table has a column of customer names, and a *wide* table has a column for each customer.
Parquet files are read where they lie if their order allows it. Text files, and long Parquet files
that mix many customers, are first copied to the temporary file of `temporary_file.py`.
"""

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
from toustorage.readers.encodings import decode
from toustorage.readers.readings import ReadOptions, errors_naming
from toustorage.readers.tables import cells, layout, stamps
from toustorage.readers.tables.columns import identify
from toustorage.readers.tables.frames import arrow_table
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.reading_columns import find_reading_columns
from toustorage.readers.tables.times import read_times
from toustorage.readers.temporary_file import (
    NumberedRows,
    StoredTable,
    TemporaryRowFile,
    without_dictionary,
)

# The rows that are sorted by customer at a time. This bounds the memory that a thread takes.
_ROWS_IN_MEMORY = 5_000_000
# Each thread holds that many rows, so there are few threads even on a large machine.
THREADS = min(os.cpu_count() or 1, 4)
# Parquet row groups are joined until they have this many rows, to keep the partitions few.
PARTITION_ROWS = 2**18
# The first rows of a Parquet file, and the first bytes of a text file, show what its columns are.
_HEAD_ROWS = 1000
_HEAD_BYTES = 2**18
# The added column that keeps each row's line in a text file, for messages. Text with a zero byte
# is refused, so no real column has this name.
LINE_COLUMN = "\0line"

_Block = TypeVar("_Block")


class CustomerNumbering:
    """Numbers the customers as they first appear. The names 7 and "7" are the same customer."""

    def __init__(self) -> None:
        self.customers: list[Hashable] = []
        self._number_by_name: dict[str, int] = {}

    def of_names(self, names: Sequence[Hashable]) -> Ints:
        """The number of each of these customers. New customers get the next numbers."""
        numbers = []
        for name in names:
            number = self._number_by_name.setdefault(str(name), len(self.customers))
            if number == len(self.customers):
                self.customers.append(name)
            numbers.append(number)
        return np.array(numbers, np.int32)

    def of_column(self, column: pa.ChunkedArray) -> Ints:
        """The number of the customer in each row of a column of names."""
        names, name_of_row = stamps.distinct(column.combine_chunks())
        if None in names or "" in names:
            raise InputError("a row names no customer. Fill the name in, or remove the row.")
        return np.asarray(self.of_names(names)[name_of_row])


class Partition(NamedTuple):
    """Some of a file's rows, and the range of customer numbers that occurs in them."""

    location: list[int] | StoredTable  # Parquet row groups, or a table in the temporary file
    lowest_customer: int
    highest_customer: int
    readings: int  # the rows of a long table, or the cells of a wide one


@dataclass
class PartitionedFile:
    """One file of a fleet on disk, with what is needed to read some of its customers."""

    path: Path
    customer_column: str | None  # None if the table is wide
    partitions: list[Partition]
    shared_columns: list[str] = field(default_factory=list)  # a wide table's non-customer columns
    text_header: Table | None = None  # a text file's table without its rows; None for Parquet
    metadata: pq.FileMetaData | None = None  # kept, since many row groups are slow to parse

    def batches(
        self, row_groups: list[int], batch_rows: int, columns: list[str] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """These row groups of a long Parquet file, in batches of up to `batch_rows` rows."""
        metadata = self.metadata or pq.read_metadata(self.path)
        # Customers' names are read as codes, unless that would make a tiny batch of each row group.
        has_large_row_groups = metadata.num_rows > PARTITION_ROWS // 8 * metadata.num_row_groups
        coded_columns = [self.customer_column] if has_large_row_groups else []
        parquet = pq.ParquetFile(self.path, metadata=metadata, read_dictionary=coded_columns)
        yield from parquet.iter_batches(batch_rows, row_groups, columns, use_threads=False)

    def for_customers(self, first: int, stop: int) -> "PartitionedFile":
        """The file with only the partitions that may hold the customers `first` to `stop - 1`."""
        overlapping = [
            partition
            for partition in self.partitions
            if partition.lowest_customer < stop and partition.highest_customer >= first
        ]
        return replace(self, partitions=overlapping)


def partition_parquet(
    path: Path, options: ReadOptions, numbering: CustomerNumbering
) -> PartitionedFile | None:
    """The partitions of a Parquet file, or None if the file has to be read whole.

    A wide table needs several customers, and a long one must name them by text or whole numbers.
    """
    parquet = pq.ParquetFile(path)
    first_batch = next(parquet.iter_batches(_HEAD_ROWS), None)
    if first_batch is None:
        return PartitionedFile(path, customer_column=None, partitions=[])
    head = arrow_table(pa.Table.from_batches([first_batch], parquet.schema_arrow), options)
    roles = identify(head, dict(options.columns))
    if roles.customer is not None:
        return _partition_long_parquet(path, parquet, str(head.names[roles.customer]), numbering)

    customer_columns, _ = find_reading_columns(
        head, roles, read_times(head, roles, options), options
    )
    if len(customer_columns) < 2:
        return None
    customers = [head.names[column] for column in customer_columns]
    numbers = numbering.of_names(customers)
    readings = parquet.metadata.num_rows * len(customers)
    return PartitionedFile(
        path,
        customer_column=None,
        partitions=[Partition([], numbers.min(), numbers.max(), readings)],
        shared_columns=sorted(set(parquet.schema_arrow.names) - set(map(str, customers))),
    )


def _partition_long_parquet(
    path: Path, parquet: pq.ParquetFile, customer_column: str, numbering: CustomerNumbering
) -> PartitionedFile | None:
    """Only the column of customers is read for this."""
    column_type = parquet.schema_arrow.field(customer_column).type
    name_type = getattr(column_type, "value_type", column_type)  # in case of a dictionary
    if not (pa.types.is_integer(name_type) or name_type in (pa.string(), pa.large_string())):
        return None

    file = PartitionedFile(path, customer_column, partitions=[], metadata=parquet.metadata)
    row_counts = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
    filled_row_groups = np.flatnonzero(row_counts).tolist()
    runs = list(_in_runs(filled_row_groups, row_counts.__getitem__, PARTITION_ROWS))

    def names_in(row_groups: list[int]) -> pa.Array:
        batches = file.batches(row_groups, _ROWS_IN_MEMORY, [customer_column])
        names = [without_dictionary(pc.unique(batch[customer_column])) for batch in batches]
        return pa.concat_arrays(names)

    with ThreadPoolExecutor(THREADS) as pool:
        names_by_run = list(pool.map(names_in, runs))
    all_numbers = numbering.of_column(pa.chunked_array(names_by_run))
    run_ends = np.cumsum([len(names) for names in names_by_run])
    for row_groups, numbers in zip(runs, np.split(all_numbers, run_ends[:-1]), strict=True):
        readings = sum(row_counts[row_group] for row_group in row_groups)
        file.partitions.append(Partition(row_groups, numbers.min(), numbers.max(), readings))
    return file


def partition_text(
    path: Path, options: ReadOptions, numbering: CustomerNumbering, temporary: TemporaryRowFile
) -> PartitionedFile | None:
    """Copy a long text table to the temporary file, and return its partitions there.

    The result is None unless the file is one header and then nothing but readings. Any other file
    is read whole, which also gives a faulty file its proper message.
    """
    try:
        return _partition_text(path, options, numbering, temporary)
    except (InputError, pa.ArrowException, UnicodeError):
        return None


def _partition_text(
    path: Path, options: ReadOptions, numbering: CustomerNumbering, temporary: TemporaryRowFile
) -> PartitionedFile | None:
    with path.open("rb") as file:
        whole_lines, _, _ = file.read(_HEAD_BYTES).rpartition(b"\n")
    text, encoding = decode(whole_lines, options.encoding)
    head_cells = cells.from_text(text, options)
    head, *further_tables = layout.tables(head_cells)
    roles = identify(head, dict(options.columns))
    column_names = list(map(str, head.names))
    has_repeated_names = len(set(column_names)) < len(column_names)
    if further_tables or roles.customer is None or head.title or has_repeated_names:
        return None

    customer_column = column_names[roles.customer]
    date_column = column_names[roles.dates[0]]
    separator = head_cells.facts["separator"]
    line = head.lines[0]
    partitions = []
    for block in _text_blocks(path, column_names, line - 1, encoding, separator):
        dates = without_dictionary(pc.unique(block[date_column]))
        if not stamps.matches(dates, stamps.DATE).all():
            return None
        numbers = numbering.of_column(block[customer_column])
        # As floats, the line numbers are spared the dictionary that the temporary file would make.
        lines = pa.array(np.arange(line, line + len(block)), pa.float64())
        line += len(block)
        table = block.drop_columns(customer_column).append_column(LINE_COLUMN, lines)
        partitions.append(_store(NumberedRows(table, numbers), temporary))
    header = replace(head, columns=[], lines=None)
    return PartitionedFile(path, customer_column, partitions, text_header=header)


def _text_blocks(
    path: Path, column_names: list[str], skipped_lines: int, encoding: str, separator: str
) -> Iterator[pa.Table]:
    """The file's rows as trimmed, dictionary-encoded text, a few million at a time."""
    coded_text = pa.dictionary(pa.int32(), pa.string())
    reader = pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(
            block_size=2**22, skip_rows=skipped_lines, column_names=column_names, encoding=encoding
        ),
        pyarrow.csv.ParseOptions(delimiter=separator),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(column_names, coded_text)),
    )
    for batches in _in_runs(reader, len, _ROWS_IN_MEMORY):
        columns = [_trimmed(column) for column in pa.Table.from_batches(batches).columns]
        yield pa.table(columns, column_names)


def _trimmed(column: pa.ChunkedArray) -> pa.DictionaryArray:
    coded = column.combine_chunks()
    return pa.DictionaryArray.from_arrays(coded.indices, pc.utf8_trim_whitespace(coded.dictionary))


def sort_by_customer(
    files: Sequence[PartitionedFile], customers: list[Hashable], temporary: TemporaryRowFile
) -> None:
    """Copy long Parquet files to the temporary file in one pass, and point them to the copy."""

    def copy(file: PartitionedFile, partitions: list[Partition]) -> list[Partition]:
        with errors_naming(file.path):
            batches = parquet_rows(file, partitions, customers, _ROWS_IN_MEMORY // 4)
            runs = _in_runs(batches, lambda rows: len(rows.customer_numbers), _ROWS_IN_MEMORY)
            return [_store(concatenated(run), temporary) for run in runs]

    with ThreadPoolExecutor(THREADS) as pool:
        futures_by_file = []
        for file in files:
            runs = _in_runs(file.partitions, lambda partition: partition.readings, _ROWS_IN_MEMORY)
            futures_by_file.append([pool.submit(copy, file, run) for run in runs])
        try:
            for file, futures in zip(files, futures_by_file, strict=True):
                file.partitions = [partition for future in futures for partition in future.result()]
        finally:
            pool.shutdown(cancel_futures=True)


def parquet_rows(
    file: PartitionedFile, partitions: list[Partition], customers: list[Hashable], batch_rows: int
) -> Iterator[NumberedRows]:
    """The rows of `customers` in those partitions that still lie in the long Parquet file.

    Each row's number is its customer's position in `customers`.
    """
    row_groups = [
        row_group
        for partition in partitions
        if isinstance(partition.location, list)
        for row_group in partition.location
    ]
    if not row_groups:
        return
    wanted_names = pa.array(map(str, customers), pa.string())
    for batch in file.batches(row_groups, batch_rows):
        coded = pc.dictionary_encode(batch[file.customer_column])
        number_by_code = pc.index_in(coded.dictionary.cast(pa.string()), wanted_names)
        numbers = number_by_code.fill_null(-1).to_numpy()[coded.indices.to_numpy()]
        table = pa.Table.from_batches([batch]).drop_columns(file.customer_column)
        # Without pandas' metadata, a stored index is a column like any other.
        table = table.replace_schema_metadata()
        is_wanted = numbers >= 0
        if is_wanted.all():
            yield NumberedRows(table, numbers)
        else:
            yield NumberedRows(table.filter(is_wanted), numbers[is_wanted])


def concatenated(blocks: Sequence[NumberedRows]) -> NumberedRows:
    """Several blocks of rows as one."""
    tables, numbers = zip(*blocks, strict=True)
    return NumberedRows(pa.concat_tables(tables), np.concatenate(numbers))


def _store(rows: NumberedRows, temporary: TemporaryRowFile) -> Partition:
    numbers = rows.customer_numbers
    return Partition(temporary.add(rows), numbers.min(), numbers.max(), len(numbers))


def _in_runs(
    blocks: Iterable[_Block], count_rows: Callable[[_Block], int], min_rows: int
) -> Iterator[list[_Block]]:
    """Consecutive blocks, in lists of at least `min_rows` rows. The last list may have fewer."""
    run: list[_Block] = []
    run_rows = 0
    for block in blocks:
        run.append(block)
        run_rows += count_rows(block)
        if run_rows >= min_rows:
            yield run
            run, run_rows = [], 0
    if run:
        yield run
