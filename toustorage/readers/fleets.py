"""A fleet in groups of customers, each of which is read only when its turn comes."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.errors import check_choice, warn
from toustorage.inputs.meters import FLAWS, Meters, on_steps, positions, refuse_widespread, select
from toustorage.readers import partitions
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.assembly.groups import SideBySide
from toustorage.readers.clock_changes import to_times
from toustorage.readers.formats import is_parquet
from toustorage.readers.meter_files import (
    MeterSource,
    read_options,
    read_whole,
    skipped_notes,
    sources,
)
from toustorage.readers.partitions import Shelf
from toustorage.readers.readings import NoReadingsError, ReadOptions, SolarOptions, naming
from toustorage.readers.tables.columns import identify
from toustorage.readers.tables.times import read_times
from toustorage.readers.temporary_file import BUNCH, Part, Spool

Progress = Callable[[int, int], None]
"""Called with the parts that are done, and their number."""
GROUP = 256  # customers; so few are simply read
# Of a group on disk, for each customer that it may hold: reading takes some 100 bytes for each.
_READINGS = 8800
_FEW_READINGS = 2**23
_LARGE_TEXT_BYTES = 2**26


class Group(NamedTuple):
    """It can be pickled, and carries only what is its own."""

    positions: slice  # of its customers in the fleet
    read: Callable[[], Meters]


@dataclass(frozen=True, repr=False)
class DiskFleet:
    shelves: list[Shelf]
    customers: list[Hashable]
    options: ReadOptions
    spool: Spool  # which lasts as long as the fleet

    def __repr__(self) -> str:
        return f"DiskFleet({len(self.customers):,} customers in {len(self.shelves):,} files)"

    @property
    def readings(self) -> int:
        return sum(piece.rows for shelf in self.shelves for piece in shelf.pieces)


Fleet: TypeAlias = Meters | DiskFleet
FleetSource: TypeAlias = MeterSource | DiskFleet


def read_meters(source: FleetSource, **options: Any) -> Meters:
    """The readings in a file, a folder, several of them, a DataFrame, or a net's own profiles.

    A DataFrame is time by customer in net kWh with NaN for missing, or a long table with the
    columns customer, timestamp, kwh and perhaps pv_kwh. `options` are the fields of `ReadOptions`.
    Assumptions and flaws come as `DataWarning`s, and stay in the result's `notes`.
    """
    fleet = scanned(source, read_options(options), _FEW_READINGS)
    if isinstance(fleet, DiskFleet):
        fleet = gathered(fleet)
        refuse_widespread(fleet.faults, fleet.kwh.shape[1])
    return fleet


def scan_meters(source: FleetSource, **options: Any) -> Fleet:
    """Like `read_meters`, but a large fleet stays on disk, to be read in groups."""
    return scanned(source, read_options(options))


def scanned(source: FleetSource, options: ReadOptions, fewest_readings: int = 0) -> Fleet:
    if isinstance(source, Meters | DiskFleet) and (
        options == ReadOptions() or isinstance(options, SolarOptions)
    ):
        return source
    found, skipped = sources(
        [one.path for one in source.shelves] if isinstance(source, DiskFleet) else source
    )
    fleet = _on_disk(found, options)
    if fleet is None or len(fleet.customers) <= GROUP or fleet.readings <= fewest_readings:
        return read_whole(found, skipped, options)
    warn(skipped_notes(skipped))
    # Where a row group has many more customers than a group, each would read most of the file.
    width = GROUP * _READINGS * len(fleet.customers) / fleet.readings
    scattered = [
        shelf
        for shelf in fleet.shelves
        if shelf.key
        and not shelf.text
        and sum(one.rows * (one.last - one.first - min(width, GROUP)) for one in shelf.pieces) > 0
    ]
    partitions.sort(scattered, fleet.customers, fleet.spool)
    pa.default_memory_pool().release_unused()
    return fleet


def _on_disk(found: list[Path | pd.DataFrame], options: ReadOptions) -> DiskFleet | None:
    if options.by or not all(isinstance(path, Path) and path.is_file() for path in found):
        return None
    texts = set()
    for path in found:
        with naming(path):
            texts |= set() if is_parquet(path) else {path}
    if 0 < sum(path.stat().st_size + 1 for path in texts) < _LARGE_TEXT_BYTES:
        return None
    numbers: partitions.Numbers = {}
    spool, files = Spool(), []
    for path in found:
        with naming(path):
            make = (
                partial(partitions.text_shelf, into=spool)
                if path in texts
                else partitions.parquet_shelf
            )
            if (shelf := make(path.resolve(), options, numbers)) is None:
                return None
        files.append(shelf)
    return DiskFleet(files, [name for _, name in numbers.values()], options, spool)


def names(fleet: Fleet) -> pd.Index:
    return fleet.kwh.columns if isinstance(fleet, Meters) else pd.Index(fleet.customers)


def groups(fleet: Fleet, most: int = GROUP) -> list[Group]:
    """Groups of up to `most` customers."""
    total = len(names(fleet))
    if isinstance(fleet, DiskFleet):
        most = max(min(most, int(most * _READINGS * total / fleet.readings)), 1)
    edges = np.linspace(0, total, -(-total // most) + 1).round().astype(int).tolist()
    if isinstance(fleet, DiskFleet) and most >= BUNCH:  # whole bunches of the spool
        edges = [*range(0, total, most // BUNCH * BUNCH), total]
    return [_group(fleet, *edge) for edge in pairwise(edges)]


def _group(fleet: Fleet, first: int, stop: int) -> Group:
    if isinstance(fleet, Meters):
        return Group(slice(first, stop), partial(_given, select(fleet, slice(first, stop))))
    own = [shelf.among(first, stop) for shelf in fleet.shelves]
    own = [shelf for shelf in own if shelf.pieces]
    return Group(
        slice(first, stop), _DiskGroup(own, first, fleet.customers[first:stop], fleet.options)
    )


def _given(meters: Meters) -> Meters:
    return meters


@dataclass
class _DiskGroup:
    shelves: list[Shelf]
    first: int
    customers: list[Hashable]
    options: ReadOptions

    def __call__(self) -> Meters:
        return _assembled(self._tables(), self.customers, self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine cannot see this one's spool, so those rows travel with the group."""
        if any(isinstance(one.where, Part) for shelf in self.shelves for one in shelf.pieces):
            tables = [
                (replace(one, metadata=None, pieces=[]), rows) for one, rows in self._tables()
            ]
            return partial, (_assembled, tables, self.customers, self.options)
        bare = [replace(shelf, metadata=None) for shelf in self.shelves]
        return _DiskGroup, (bare, self.first, self.customers, self.options)

    def _tables(self) -> list[tuple[Shelf, pa.Table]]:
        return [(one, partitions.fetch(one, self.first, self.customers)) for one in self.shelves]


def _assembled(
    tables: list[tuple[Shelf, pa.Table]], customers: list[Hashable], options: ReadOptions
) -> Meters:
    try:
        return assemble(partitions.read(tables, options), options)
    except NoReadingsError as error:  # of these customers, such as new meters at the file's end
        names = pd.Index(customers, name="customer")
        nothing = pd.DataFrame(np.nan, _own_time(tables, options), names)
        faults = dict.fromkeys(customers, str(error))
        facts = {"faulty_customers": len(faults)}
        return Meters(nothing, 60, pd.Series(60, names), faults, facts=facts)


def _own_time(tables: list[tuple[Shelf, pa.Table]], options: ReadOptions) -> pd.DatetimeIndex:
    """The first of some rows that hold no reading: a group needs one step to have a status."""
    shelf, rows = next(pair for pair in tables if len(pair[1]))
    table = partitions.as_table(shelf, rows, options)
    times = read_times(table, identify(table, dict(options.columns)), options)
    first = to_times(times.time[:1]).rename("timestamp")
    return first.tz_localize("UTC").tz_convert(times.zone) if times.zone else first


def gathered(
    fleet: Fleet, customers: Sequence[Hashable] | None = None, progress: Progress | None = None
) -> Meters:
    """In memory, on one time axis: everyone, or at least those of `customers` who are there."""
    if isinstance(fleet, Meters):
        return fleet
    everyone = names(fleet)
    wanted = np.ones(len(everyone), bool)
    if customers is not None:
        wanted = positions(pd.Index(customers).astype(str).unique(), everyone) >= 0
        wanted[0] |= not wanted.any()  # which gives the times, at least
    needed = [group for group in groups(fleet) if wanted[group.positions].any()]
    table, read = SideBySide(everyone[wanted]), list[Meters]()

    def one(group: Group) -> Meters:
        meters = own = group.read()
        if not (kept := wanted[group.positions]).all():
            own = select(meters, positions(meters.kwh.columns, everyone[group.positions][kept]))
        table.add(own.kwh, own.interval_minutes)
        return replace(own, kwh=pd.DataFrame(), assumptions=meters.assumptions, facts=meters.facts)

    with ThreadPoolExecutor(partitions.THREADS) as pool:
        for meters in pool.map(one, needed):
            read.append(meters)
            if progress:
                progress(len(read), len(needed))
    meters = _joined(table.frame(), read)
    warn(meters.notes)
    return meters


def _joined(kwh: pd.DataFrame, parts: list[Meters]) -> Meters:
    summed = "import_kwh", "export_kwh", *FLAWS
    minutes, local = (
        int(np.gcd.reduce([one.interval_minutes for one in parts])),
        kwh.index.tz_localize(None),
    )
    facts = dict(max(parts, key=lambda one: len(one.facts)).facts) | {
        key: sum(one.facts.get(key, 0) for one in parts) for key in summed
    }
    facts |= {"customers": kwh.shape[1], "interval_minutes": minutes}
    facts |= {"first_start": local[0].isoformat(), "last_start": local[-1].isoformat()}
    facts["clock_changes"] = sorted(
        {day for one in parts for day in one.facts.get("clock_changes", ())}
    )
    facts["files"] = list(
        {file["file"]: file for one in parts for file in one.facts.get("files", ())}.values()
    )
    solar = [
        pd.DataFrame(
            on_steps(own, one.interval_minutes, kwh.index, minutes), kwh.index, own.columns
        )
        for one in parts
        if not (own := one.solar_kwh).empty
    ]
    return Meters(
        kwh,
        minutes,
        pd.concat([one.coarsest_minutes for one in parts]).loc[kwh.columns],
        {name: text for one in parts for name, text in one.faults.items()},
        tuple(dict.fromkeys(note for one in parts for note in one.assumptions)),
        facts,
        {name: text for one in parts for name, text in one.cautions.items()},
        pd.concat(solar, axis=1) if solar else pd.DataFrame(),
    )


def one_customer(fleet: Fleet, customer: Hashable) -> Meters:
    check_choice("customer in the readings", str(customer), names(fleet).astype(str), listed=False)
    (position,) = positions(names(fleet), [customer])
    return _group(fleet, position, position + 1).read()


def fingerprint(fleet: Fleet) -> str:
    """Differs for other readings. Files count by their size and time of change."""
    if isinstance(fleet, Meters):
        kwh = fleet.kwh
        digest = hashlib.sha256(kwh.index.asi8.tobytes() + repr(list(kwh.columns)).encode())
        for _, column in kwh.items():
            digest.update(column.to_numpy().tobytes())
        return f"{digest.hexdigest()} {kwh.index.tz} {fleet.coarsest_minutes.tolist()}"
    stats = [(shelf.path, shelf.path.stat()) for shelf in fleet.shelves]
    return (
        f"{[(str(path), stat.st_size, stat.st_mtime_ns) for path, stat in stats]} {fleet.options}"
    )
