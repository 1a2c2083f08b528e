"""Rows in any order, kept on disk so that any run of customers can be had without the others."""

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

BUNCH = 128  # customers to a record batch, whose rows stay in their order
_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)


class Part(NamedTuple):
    """Of a spool's file: one table in Arrow's format."""

    file: IO[bytes]
    offset: int
    length: int


class Spool:
    """A temporary file without a name, so that not even a killed run leaves it behind."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock, self._end = Lock(), 0

    def _append(self, data: pa.Buffer) -> Part:
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="toustorage-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = -(-self._end // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
            self._file.seek(offset)
            self._end = offset + self._file.write(data)
            self._file.flush()
            return Part(self._file, offset, len(data))

    def add(self, table: pa.Table, who: Ints) -> Part:
        """`who` numbers each row's customer."""
        bunch = who // BUNCH
        bunch -= bunch.min()
        bunch = bunch.astype(np.min_scalar_type(bunch.max()))  # which NumPy sorts in linear time
        order = np.argsort(bunch, kind="stable")
        edges = np.searchsorted(bunch, np.arange(bunch.max(), dtype=bunch.dtype), "right", order)
        columns = [pa.array(who.astype(np.uint8) & BUNCH - 1), *map(_packed, table.columns)]
        batch = pa.record_batch(columns, ["", *table.column_names])
        with pa.ipc.new_file(sink := pa.BufferOutputStream(), batch.schema) as file:
            for own in np.split(order, edges):
                file.write(batch.take(own))
        try:
            return self._append(sink.getvalue())
        except OSError as error:
            raise InputError(
                f"sorting it by customer failed ({error}). Set TMPDIR to a "
                "folder with room for up to 11 bytes a reading."
            ) from None


def rows(part: Part, lowest: int, first: int, stop: int) -> Iterator[tuple[pa.Table, Ints]]:
    """The rows of some customers, and whose they are from `first`. `lowest` is the file's first."""
    mapped = mmap.mmap(part.file.fileno(), part.length, access=mmap.ACCESS_READ, offset=part.offset)
    with pa.BufferReader(mapped) as source:
        file, skipped = pa.ipc.open_file(source, options=_ONE_THREAD), lowest // BUNCH
        end = min((stop - 1) // BUNCH + 1, skipped + file.num_record_batches)
        for bunch in range(max(first // BUNCH, skipped), end):
            batch = file.get_batch(bunch - skipped)
            who = batch[0].to_numpy() + np.int32(bunch * BUNCH - first)
            if not first <= bunch * BUNCH <= stop - BUNCH:
                batch, who = batch.filter(own := (who >= 0) & (who < stop - first)), who[own]
            yield pa.table(list(map(plain, batch.columns[1:])), batch.schema.names[1:]), who


def _packed(column: pa.ChunkedArray) -> pa.Array:
    """Times, texts and rounded readings repeat, so a small number can stand for each."""
    varied = pa.types.is_floating(column.type) and len(column[:20_000].unique()) > 10_000
    if varied or pa.types.is_nested(column.type):
        return column.combine_chunks()
    coded = pc.dictionary_encode(column).combine_chunks()
    kind = pa.from_numpy_dtype(np.min_scalar_type(len(coded.dictionary)))
    return pa.DictionaryArray.from_arrays(coded.indices.cast(kind), coded.dictionary, safe=False)


def plain(values: pa.Array) -> pa.Array:
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
