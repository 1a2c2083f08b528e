"""A temporary file from which the rows of a few customers can be read without the others.

`partitions.py` copies a fleet's rows here if its files are text, or are not sorted by customer.
Each table that is added is stored in Arrow's file format, with one record batch for every
`BATCH_CUSTOMERS` customers. `disk_groups.py` later reads only the batches that its group needs.

Customers are known here by their number, which is their position in the fleet.
"""

import mmap
import tempfile
import weakref
from collections.abc import Iterator
from threading import Lock
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Ints
from toustorage.errors import InputError

# A power of two up to 256, so that a customer's place in a batch is the low bits of one byte.
BATCH_CUSTOMERS = 128
# A column of floats is stored as it is, if over half of this many first values are distinct.
_SAMPLED_VALUES = 20_000
_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)


class NumberedRows(NamedTuple):
    """Rows of a long table, with a number for each row's customer in place of the name."""

    table: pa.Table
    customer_numbers: Ints


class StoredTable(NamedTuple):
    """Where one table lies in the temporary file. The offset and the length are in bytes."""

    file: IO[bytes]
    offset: int
    length: int


class TemporaryRowFile:
    """A temporary file without a name, so that not even a killed run leaves it behind.

    The file is made when the first table is added. Several threads may add tables at once.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = Lock()
        self._size_bytes = 0

    def add(self, rows: NumberedRows) -> StoredTable:
        """Store the rows in batches of customers. Within a batch, they keep their order."""
        batch_of_row = rows.customer_numbers // BATCH_CUSTOMERS
        batch_of_row -= batch_of_row.min()
        # NumPy sorts small integer types in linear time.
        batch_of_row = batch_of_row.astype(np.min_scalar_type(batch_of_row.max()))
        order = np.argsort(batch_of_row, kind="stable")
        batches_before_last = np.arange(batch_of_row.max(), dtype=batch_of_row.dtype)
        batch_ends = np.searchsorted(batch_of_row, batches_before_last, "right", sorter=order)

        place_in_batch = rows.customer_numbers.astype(np.uint8) & (BATCH_CUSTOMERS - 1)
        columns = [pa.array(place_in_batch), *map(_compressed, rows.table.columns)]
        all_rows = pa.record_batch(columns, ["", *rows.table.column_names])
        buffer = pa.BufferOutputStream()
        with pa.ipc.new_file(buffer, all_rows.schema) as writer:
            for batch_rows in np.split(order, batch_ends):
                writer.write(all_rows.take(batch_rows))
        try:
            return self._append(buffer.getvalue())
        except OSError as error:
            raise InputError(
                f"sorting it by customer failed ({error}). Set TMPDIR to a "
                "folder with room for up to 11 bytes a reading."
            ) from None

    def _append(self, data: pa.Buffer) -> StoredTable:
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="toustorage-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            # A memory map can start only at a multiple of the granularity.
            padding = -self._size_bytes % mmap.ALLOCATIONGRANULARITY
            offset = self._size_bytes + padding
            self._file.seek(offset)
            self._size_bytes = offset + self._file.write(data)
            self._file.flush()
            return StoredTable(self._file, offset, len(data))


def read_rows(
    stored: StoredTable, lowest_stored: int, first: int, stop: int
) -> Iterator[NumberedRows]:
    """The stored rows of the customers `first` to `stop - 1`, who are renumbered from zero.

    `lowest_stored` is the lowest number of any customer in the stored table.
    """
    mapped = mmap.mmap(
        stored.file.fileno(), stored.length, access=mmap.ACCESS_READ, offset=stored.offset
    )
    with pa.BufferReader(mapped) as source:
        reader = pa.ipc.open_file(source, options=_ONE_THREAD)
        # Batches are numbered across the fleet, and this table has only a range of them.
        first_stored_batch = lowest_stored // BATCH_CUSTOMERS
        first_batch = max(first // BATCH_CUSTOMERS, first_stored_batch)
        stop_batch = min(
            (stop - 1) // BATCH_CUSTOMERS + 1, first_stored_batch + reader.num_record_batches
        )
        for batch_number in range(first_batch, stop_batch):
            batch = reader.get_batch(batch_number - first_stored_batch)
            first_in_batch = batch_number * BATCH_CUSTOMERS
            place_in_batch = batch.column(0).to_numpy()
            numbers = place_in_batch + np.int32(first_in_batch - first)
            if first_in_batch < first or first_in_batch + BATCH_CUSTOMERS > stop:
                is_wanted = (numbers >= 0) & (numbers < stop - first)
                batch, numbers = batch.filter(is_wanted), numbers[is_wanted]
            columns = list(map(without_dictionary, batch.columns[1:]))
            yield NumberedRows(pa.table(columns, batch.schema.names[1:]), numbers)


def _compressed(column: pa.ChunkedArray) -> pa.Array:
    """Times, texts and rounded readings repeat, so a small number can stand for each value."""
    rarely_repeats = (
        pa.types.is_floating(column.type)
        and len(column[:_SAMPLED_VALUES].unique()) > _SAMPLED_VALUES // 2
    )
    if rarely_repeats or pa.types.is_nested(column.type):
        return column.combine_chunks()
    encoded = pc.dictionary_encode(column).combine_chunks()
    index_type = pa.from_numpy_dtype(np.min_scalar_type(len(encoded.dictionary)))
    indices = encoded.indices.cast(index_type)
    return pa.DictionaryArray.from_arrays(indices, encoded.dictionary, safe=False)


def without_dictionary(values: pa.Array) -> pa.Array:
    """The plain values of an array that may be dictionary-encoded."""
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
