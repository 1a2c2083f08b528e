"""A fleet whose readings stay in their files until a group of customers is needed.

`fleets.py` calls `scan` to learn who the customers are and where their rows lie, and
`sort_scattered_files` to make those rows quick to fetch. If all the readings are wanted in memory
after all, it reads the groups and puts them together with `join_groups`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.inputs.meters import FLAWS, Meters, resampled_kwh
from toustorage.readers import partitions
from toustorage.readers.disk_groups import DiskGroupReader
from toustorage.readers.formats import is_parquet
from toustorage.readers.meter_files import Source
from toustorage.readers.partitions import CustomerNumbering, PartitionedFile
from toustorage.readers.readings import ReadOptions, errors_naming
from toustorage.readers.temporary_file import TemporaryRowFile

# A group may hold this many readings for each customer that it is allowed, which is about a year
# of hourly steps. Reading takes some 100 bytes for each, so longer series make smaller groups.
_READINGS_PER_CUSTOMER = 8800
# Text files that are together smaller than this are read whole.
_LARGE_TEXT_BYTES = 64 * 2**20


@dataclass(frozen=True, repr=False)
class DiskFleet:
    """The customers of a large fleet, and where in its files their rows lie."""

    files: list[PartitionedFile]
    customers: list[Hashable]
    options: ReadOptions
    temporary: TemporaryRowFile  # held here so that it lasts as long as the fleet

    def __repr__(self) -> str:
        return f"DiskFleet({len(self.customers):,} customers in {len(self.files):,} files)"

    @property
    def readings(self) -> int:
        """The number of readings in all the files."""
        return sum(partition.readings for file in self.files for partition in file.partitions)

    def group_size(self, max_customers: int) -> float:
        """The customers in a group: `max_customers`, or fewer if they have many readings each."""
        max_readings = max_customers * _READINGS_PER_CUSTOMER
        return min(max_customers, max_readings * len(self.customers) / self.readings)

    def reader(self, first: int, stop: int) -> DiskGroupReader:
        """What reads the customers at the positions `first` to `stop - 1`."""
        narrowed_files = [file.for_customers(first, stop) for file in self.files]
        needed_files = [file for file in narrowed_files if file.partitions]
        return DiskGroupReader(needed_files, first, self.customers[first:stop], self.options)


def scan(sources: Sequence[Source], options: ReadOptions) -> DiskFleet | None:
    """The sources as a fleet on disk, or None if they have to be read whole."""
    if options.by or not all(isinstance(path, Path) and path.is_file() for path in sources):
        return None
    text_paths = set()
    for path in sources:
        with errors_naming(path):
            if not is_parquet(path):
                text_paths.add(path)
    if text_paths and sum(path.stat().st_size + 1 for path in text_paths) < _LARGE_TEXT_BYTES:
        return None

    numbering = CustomerNumbering()
    temporary = TemporaryRowFile()
    files = []
    for path in sources:
        with errors_naming(path):
            if path in text_paths:
                file = partitions.partition_text(path.resolve(), options, numbering, temporary)
            else:
                file = partitions.partition_parquet(path.resolve(), options, numbering)
        if file is None:
            return None
        files.append(file)
    return DiskFleet(files, numbering.customers, options, temporary)


def sort_scattered_files(fleet: DiskFleet, max_customers: int) -> None:
    """Copy those Parquet files to the temporary file in which a customer's rows lie far apart.

    In a file that is sorted by time, for example, every group would have to read all the rows.
    """
    group_size = fleet.group_size(max_customers)
    scattered_files = [file for file in fleet.files if _is_scattered(file, group_size)]
    partitions.sort_by_customer(scattered_files, fleet.customers, fleet.temporary)
    pa.default_memory_pool().release_unused()


def _is_scattered(file: PartitionedFile, group_size: float) -> bool:
    """Whether a long Parquet file's partitions span more customers than a group, on average."""
    if not file.customer_column or file.text_header:
        return False
    weighted_excess = sum(  # in floats, since the product would overflow NumPy's int32
        partition.readings
        * (float(partition.highest_customer - partition.lowest_customer) - group_size)
        for partition in file.partitions
    )
    return weighted_excess > 0


def join_groups(kwh: pd.DataFrame, groups: list[Meters]) -> Meters:
    """One `Meters` from the readings of all groups, `kwh`, and from all else that they hold."""
    minutes = int(np.gcd.reduce([group.interval_minutes for group in groups]))
    solar_by_group = [
        pd.DataFrame(
            resampled_kwh(group.solar_kwh, group.interval_minutes, kwh.index, minutes),
            index=kwh.index,
            columns=group.solar_kwh.columns,
        )
        for group in groups
        if not group.solar_kwh.empty
    ]
    return Meters(
        kwh=kwh,
        interval_minutes=minutes,
        coarsest_minutes=pd.concat([group.coarsest_minutes for group in groups]).loc[kwh.columns],
        faults={name: text for group in groups for name, text in group.faults.items()},
        assumptions=tuple(dict.fromkeys(note for group in groups for note in group.assumptions)),
        facts=_joined_facts(kwh, minutes, groups),
        cautions={name: text for group in groups for name, text in group.cautions.items()},
        solar_kwh=pd.concat(solar_by_group, axis=1) if solar_by_group else pd.DataFrame(),
    )


def _joined_facts(kwh: pd.DataFrame, minutes: int, groups: list[Meters]) -> dict[str, object]:
    facts_by_group = [group.facts for group in groups]
    totals = {
        key: sum(facts.get(key, 0) for facts in facts_by_group)
        for key in ("import_kwh", "export_kwh", *FLAWS)
    }
    clock_changes = {time for facts in facts_by_group for time in facts.get("clock_changes", ())}
    file_facts = {file["file"]: file for facts in facts_by_group for file in facts.get("files", ())}
    clock_times = kwh.index.tz_localize(None)
    # A group without readings has hardly any facts, so the fullest group gives all the others.
    fullest_facts = max(facts_by_group, key=len)
    return {
        **fullest_facts,
        **totals,
        "customers": kwh.shape[1],
        "interval_minutes": minutes,
        "first_start": clock_times[0].isoformat(),
        "last_start": clock_times[-1].isoformat(),
        "clock_changes": sorted(clock_changes),
        "files": list(file_facts.values()),
    }
