"""Reading one group of customers from a fleet on disk.

`fleets.groups` makes a `DiskGroupReader` for each group, and an engine calls it when the group's
turn comes, perhaps on another machine. The reader fetches the group's rows from the partitions
that hold them. The rows then pass through `tables/` and `assembly/`, as those of any file do.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.inputs.meters import Meters
from toustorage.readers import partitions, temporary_file
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.clock_changes import to_times
from toustorage.readers.partitions import PartitionedFile
from toustorage.readers.readings import NoReadingsError, Readings, ReadOptions, errors_naming
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.columns import identify
from toustorage.readers.tables.frames import arrow_table
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.times import read_times
from toustorage.readers.temporary_file import StoredTable


class _FetchedRows(NamedTuple):
    """The rows that one file has for a group."""

    file: PartitionedFile
    rows: pa.Table


@dataclass
class DiskGroupReader:
    """When called, returns the readings of some consecutive customers. It can be pickled."""

    files: list[PartitionedFile]
    first_customer: int  # the position of `customers[0]` in the fleet
    customers: list[Hashable]
    options: ReadOptions

    def __call__(self) -> Meters:
        return _assemble_group(self._fetch_all(), self.customers, self.options)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        uses_temporary_file = any(
            isinstance(partition.location, StoredTable)
            for file in self.files
            for partition in file.partitions
        )
        if uses_temporary_file:
            # Another machine cannot see the temporary file, so the rows travel with the group.
            fetched = [
                _FetchedRows(replace(file, metadata=None, partitions=[]), rows)
                for file, rows in self._fetch_all()
            ]
            return partial, (_assemble_group, fetched, self.customers, self.options)
        files = [replace(file, metadata=None) for file in self.files]
        return DiskGroupReader, (files, self.first_customer, self.customers, self.options)

    def _fetch_all(self) -> list[_FetchedRows]:
        fetched = []
        for file in self.files:
            fetch = self._fetch_wide if file.customer_column is None else self._fetch_long
            with errors_naming(file.path):
                fetched.append(_FetchedRows(file, fetch(file)))
        return fetched

    def _fetch_wide(self, file: PartitionedFile) -> pa.Table:
        parquet = pq.ParquetFile(file.path)
        wanted_columns = {*map(str, self.customers), *file.shared_columns}
        return parquet.read([name for name in parquet.schema_arrow.names if name in wanted_columns])

    def _fetch_long(self, file: PartitionedFile) -> pa.Table:
        customers, first = self.customers, self.first_customer
        blocks = list(
            partitions.parquet_rows(file, file.partitions, customers, partitions.PARTITION_ROWS)
        )
        for partition in file.partitions:
            if isinstance(partition.location, StoredTable):
                blocks += temporary_file.read_rows(
                    partition.location, partition.lowest_customer, first, first + len(customers)
                )
        table, numbers = partitions.concatenated(blocks)
        # An Arrow array has one type, but one file may name by numbers and another by text.
        has_one_type = len(set(map(type, customers))) == 1
        names = pa.array(customers if has_one_type else map(str, customers))
        name_of_row = pa.DictionaryArray.from_arrays(numbers, names, safe=False)
        return table.append_column(file.customer_column, name_of_row)


def _assemble_group(
    fetched: list[_FetchedRows], customers: list[Hashable], options: ReadOptions
) -> Meters:
    try:
        return assemble(_as_readings(fetched, options), options)
    except NoReadingsError as error:
        # A group without readings, such as new meters at a file's end, must not stop the fleet.
        # Its customers get a fault each, and one empty step, which they need to have a status.
        names = pd.Index(customers, name="customer")
        faults = dict.fromkeys(customers, str(error))
        return Meters(
            kwh=pd.DataFrame(np.nan, _first_time(fetched, options), names),
            interval_minutes=60,
            coarsest_minutes=pd.Series(60, names),
            faults=faults,
            facts={"faulty_customers": len(faults)},
        )


def _as_readings(fetched: Sequence[_FetchedRows], options: ReadOptions) -> list[Readings]:
    """Long Parquet files with the same columns are read as one, as there may be one a day."""
    alike_by_key: dict[object, list[_FetchedRows]] = {}
    for file, rows in fetched:
        if len(rows):
            is_long_parquet = file.customer_column and not file.text_header
            key = rows.schema if is_long_parquet else file.path
            alike_by_key.setdefault(key, []).append(_FetchedRows(file, rows))

    all_readings = []
    for alike in alike_by_key.values():
        first_file = alike[0].file
        source = os.path.commonpath([file.path for file, _ in alike])
        with errors_naming(source):
            table = _as_table(first_file, pa.concat_tables([rows for _, rows in alike]), options)
            facts = {"format": "text table" if first_file.text_header else "Parquet"}
            readings = read_tables([table], options, facts)
        readings.source = source
        all_readings.append(readings)
    return all_readings


def _as_table(file: PartitionedFile, rows: pa.Table, options: ReadOptions) -> Table:
    """Fetched rows in the form that `tables/` reads."""
    if not file.text_header:
        return arrow_table(rows, options)
    columns = [rows[str(name)].combine_chunks() for name in file.text_header.names]
    lines = rows[partitions.LINE_COLUMN].to_numpy().astype(int)
    return replace(file.text_header, columns=columns, lines=lines)


def _first_time(fetched: list[_FetchedRows], options: ReadOptions) -> pd.DatetimeIndex:
    """An index with only the time of the first row."""
    file, rows = next((file, rows) for file, rows in fetched if len(rows))
    table = _as_table(file, rows, options)
    times = read_times(table, identify(table, dict(options.columns)), options)
    index = to_times(times.time[:1]).rename("timestamp")
    return index.tz_localize("UTC").tz_convert(times.zone) if times.zone else index
