"""The way in for readings: `read_meters` and `scan_meters`, and a fleet's split into groups.

A fleet is either a `Meters` in memory or a `DiskFleet`. Sizing and the studies need not know which:
they ask for the fleet's `groups`, and read each group only when its turn comes. `meter_files.py`
reads small fleets whole, and `disk_fleets.py` handles large ones.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.errors import check_choice, warn
from toustorage.inputs.meters import Meters, positions, refuse_widespread, select
from toustorage.readers import disk_fleets, meter_files, partitions
from toustorage.readers.assembly.groups import GroupJoiner
from toustorage.readers.disk_fleets import DiskFleet
from toustorage.readers.meter_files import MeterSource
from toustorage.readers.readings import ReadOptions, SolarOptions
from toustorage.readers.temporary_file import BATCH_CUSTOMERS

Fleet: TypeAlias = Meters | DiskFleet
FleetSource: TypeAlias = MeterSource | DiskFleet
Progress: TypeAlias = Callable[[int, int], None]
"""Is called with the number of groups that are done, and the number of all groups."""

# The most customers in a group, by default. A fleet that fits in one group is read whole.
GROUP = 256
# Reading takes far more memory than its result, so `read_meters` reads larger fleets in groups.
_MAX_READINGS_READ_WHOLE = 2**23


class Group(NamedTuple):
    """Consecutive customers of a fleet. A pickled group carries no other customer's readings."""

    positions: slice  # of its customers in the fleet
    read: Callable[[], Meters]


def read_meters(source: FleetSource, **options: object) -> Meters:
    """Read customers' meter readings into memory, as net kWh on one time axis.

    Parameters
    ----------
    source : path, DataFrame, Series, pandapowerNet, or a list of these
        A meter file, a folder or a zip archive; a net whose loads have profiles; or the result of
        `read_meters` or `scan_meters`. A DataFrame holds net kWh by time and customer, with NaN
        for gaps, or has the columns ``customer``, ``timestamp``, ``kwh`` and perhaps ``pv_kwh``.
    **options
        The keywords below, which are the fields of `ReadOptions`. Each overrides a guess. By
        default, every one is worked out from the file.
    timezone : str, optional
        The zone of stamps that carry none, such as ``"Europe/Berlin"``. Other stamps are shown
        in this zone.
    unit : "Wh", "kWh", "MWh", "W", "kW" or "MW", optional
        The unit of the values: energy per step, or mean power over the step.
    stamps : "start" or "end", optional
        Whether a stamp marks the start or the end of its step.
    date_order : "dmy", "mdy" or "ymd", optional
        The order of day, month and year in a date.
    interval_minutes : int, optional
        The length of every reading, in minutes.
    cumulative : bool, optional
        Whether the values are a meter's rising register, whose differences are the readings.
    columns : mapping of str to str, optional
        The role of a column or series, by its name: ``"customer"``, ``"time"``, ``"import"``,
        ``"export"``, ``"load"``, ``"pv"``, ``"net"`` or ``"ignore"``.
    customer : str, optional
        The customer's name in files that give none. ``"{file}"`` stands for the file's name, and
        ``"{column}"`` makes each column a customer.
    decimal : "." or ",", optional
        The decimal mark.
    separator : str, optional
        The character between the cells of a text file, or ``"tab"``.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``.
    sheet : str, optional
        The name of the sheet to read in a workbook.
    first_time : str, optional
        For a net whose profiles have no times: when row 0 starts. It needs `interval_minutes`.
    generators : mapping, optional
        For a net: by the index of an sgen, the index of the load whose meter it is behind.
    by : "bus", optional
        For a net: ``"bus"`` makes the loads and generators of each bus one customer.

    Returns
    -------
    Meters
        ``kwh`` is the net import by the start of each step and by customer. Export is negative,
        and a gap is NaN. ``interval_minutes`` is the length of a step, and ``coarsest_minutes``
        that of each customer's longest reading. ``solar_kwh`` is the solar that was metered
        apart. ``faults`` and ``cautions`` say whose readings are unusable or doubtful, ``facts``
        what was understood of the files, and ``assumptions`` what was guessed. ``notes`` has the
        assumptions and the flaws as sentences, each of which is also issued as a `DataWarning`.

    Raises
    ------
    InputError
        If a file is unreadable or ambiguous, or if half of the customers have a fault.

    Examples
    --------
    A mean power of 2 kW is 1 kWh in each half hour.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="30min", name="timestamp")
    >>> pd.DataFrame({"home": 2.0, "shop": 6.0}, times).to_csv("meters.csv")
    >>> meters = ts.read_meters("meters.csv", unit="kW")
    >>> meters.kwh.iloc[0].to_dict()
    {'home': 1.0, 'shop': 3.0}
    """
    fleet = scanned(source, meter_files.read_options(options), _MAX_READINGS_READ_WHOLE)
    if isinstance(fleet, DiskFleet):
        fleet = in_memory(fleet)
        refuse_widespread(fleet.faults, fleet.kwh.shape[1])
    return fleet


def scan_meters(source: FleetSource, **options: object) -> Fleet:
    """Open a fleet's meter readings, and leave them on disk if the fleet is large.

    Parameters
    ----------
    source : path, DataFrame, Series, pandapowerNet, or a list of these
        Meter files, folders or zip archives; a table of net kWh by time and customer; a net whose
        loads have profiles; or the result of `read_meters` or `scan_meters`.
    **options
        The keywords below, which are the fields of `ReadOptions`. Each overrides a guess. By
        default, every one is worked out from the file.
    timezone : str, optional
        The zone of stamps that carry none, such as ``"Europe/Berlin"``. Other stamps are shown
        in this zone.
    unit : "Wh", "kWh", "MWh", "W", "kW" or "MW", optional
        The unit of the values: energy per step, or mean power over the step.
    stamps : "start" or "end", optional
        Whether a stamp marks the start or the end of its step.
    date_order : "dmy", "mdy" or "ymd", optional
        The order of day, month and year in a date.
    interval_minutes : int, optional
        The length of every reading, in minutes.
    cumulative : bool, optional
        Whether the values are a meter's rising register, whose differences are the readings.
    columns : mapping of str to str, optional
        The role of a column or series, by its name: ``"customer"``, ``"time"``, ``"import"``,
        ``"export"``, ``"load"``, ``"pv"``, ``"net"`` or ``"ignore"``.
    customer : str, optional
        The customer's name in files that give none. ``"{file}"`` stands for the file's name, and
        ``"{column}"`` makes each column a customer.
    decimal : "." or ",", optional
        The decimal mark.
    separator : str, optional
        The character between the cells of a text file, or ``"tab"``.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``.
    sheet : str, optional
        The name of the sheet to read in a workbook.
    first_time : str, optional
        For a net whose profiles have no times: when row 0 starts. It needs `interval_minutes`.
    generators : mapping, optional
        For a net: by the index of an sgen, the index of the load whose meter it is behind.
    by : "bus", optional
        For a net: ``"bus"`` makes the loads and generators of each bus one customer.

    Returns
    -------
    Meters or DiskFleet
        Either can be passed as the readings to `size`, `replay` and the studies. More than 256
        customers in Parquet, or in 64 MB or more of text with a column of customers, give a
        ``DiskFleet``, whose ``customers`` lists their names. All else is read into a `Meters`.

    Notes
    -----
    A fleet on disk is read a group of customers at a time, so flaws in its readings come to light
    only when it is used. Text, and Parquet that is not sorted by customer, are first copied to a
    temporary file in ``TMPDIR``, which takes up to 11 bytes a reading.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.synthetic_fleet(300, days=1).to_parquet("fleet.parquet")
    >>> ts.scan_meters("fleet.parquet")
    DiskFleet(300 customers in 1 files)
    """
    return scanned(source, meter_files.read_options(options))


def scanned(source: FleetSource, options: ReadOptions, max_readings_whole: int = 0) -> Fleet:
    """The fleet, left on disk if it has more than one group and `max_readings_whole` readings."""
    needs_no_rereading = options == ReadOptions() or isinstance(options, SolarOptions)
    if isinstance(source, Meters | DiskFleet) and needs_no_rereading:
        return source
    if isinstance(source, DiskFleet):
        source = [file.path for file in source.files]
    sources, skipped = meter_files.sources(source)
    fleet = disk_fleets.scan(sources, options)
    if fleet is None or len(fleet.customers) <= GROUP or fleet.readings <= max_readings_whole:
        return meter_files.read_whole(sources, skipped, options)
    warn(meter_files.skipped_notes(skipped))
    disk_fleets.sort_scattered_files(fleet, GROUP)
    return fleet


def names(fleet: Fleet) -> pd.Index:
    """The fleet's customers, in order."""
    return fleet.kwh.columns if isinstance(fleet, Meters) else pd.Index(fleet.customers)


def groups(fleet: Fleet, most: int = GROUP) -> list[Group]:
    """The fleet in groups of up to `most` customers. Nothing is read from disk yet."""
    customer_count = len(names(fleet))
    size = max(int(fleet.group_size(most)), 1) if isinstance(fleet, DiskFleet) else most
    if isinstance(fleet, DiskFleet) and size >= BATCH_CUSTOMERS:
        # Groups are made of whole batches of the temporary file, so that each is read only once.
        edges = [*range(0, customer_count, size - size % BATCH_CUSTOMERS), customer_count]
    else:
        group_count = math.ceil(customer_count / size)
        edges = np.linspace(0, customer_count, group_count + 1).round().astype(int).tolist()
    return [_group(fleet, first, stop) for first, stop in pairwise(edges)]


def _group(fleet: Fleet, first: int, stop: int) -> Group:
    members = slice(first, stop)
    if isinstance(fleet, Meters):
        return Group(members, partial(_already_read, select(fleet, members)))
    return Group(members, fleet.reader(first, stop))


def _already_read(meters: Meters) -> Meters:
    """Unlike a lambda, a `partial` of this function can be pickled."""
    return meters


def in_memory(
    fleet: Fleet, customers: Sequence[Hashable] | None = None, progress: Progress | None = None
) -> Meters:
    """The fleet in memory, on one time axis.

    If `customers` is given, the others may be left out. Unknown names among them are ignored.
    """
    if isinstance(fleet, Meters):
        return fleet
    all_customers = names(fleet)
    is_wanted = np.ones(len(all_customers), bool)
    if customers is not None:
        is_wanted = positions(pd.Index(customers).astype(str).unique(), all_customers) >= 0
        if not is_wanted.any():
            is_wanted[0] = True  # so that the result has times, at least
    needed_groups = [group for group in groups(fleet) if is_wanted[group.positions].any()]
    table = GroupJoiner(all_customers[is_wanted])

    def read_into_table(group: Group) -> Meters:
        """Move the group's readings to `table`, and return all else that the group holds."""
        whole_group = selected = group.read()
        is_selected = is_wanted[group.positions]
        if not is_selected.all():
            selected_names = all_customers[group.positions][is_selected]
            selected = select(whole_group, positions(whole_group.kwh.columns, selected_names))
        table.add(selected.kwh, selected.interval_minutes)
        return replace(
            selected,
            kwh=pd.DataFrame(),
            assumptions=whole_group.assumptions,
            facts=whole_group.facts,
        )

    finished_groups = []
    with ThreadPoolExecutor(partitions.THREADS) as pool:
        for finished in pool.map(read_into_table, needed_groups):
            finished_groups.append(finished)
            if progress:
                progress(len(finished_groups), len(needed_groups))
    meters = disk_fleets.join_groups(table.frame(), finished_groups)
    warn(meters.notes)
    return meters


def one_customer(fleet: Fleet, customer: Hashable) -> Meters:
    """The readings of one customer. An unknown name is refused."""
    check_choice("customer in the readings", str(customer), names(fleet).astype(str), listed=False)
    (position,) = positions(names(fleet), [customer])
    return _group(fleet, position, position + 1).read()


def with_notes_of(fleet: Fleet, customer: Meters) -> Meters:
    """One customer's readings, with what was assumed of their files, and a count of their gaps."""
    if not isinstance(fleet, Meters):
        return customer
    read_steps = np.flatnonzero(customer.kwh.iloc[:, 0].notna())
    gap_count = (np.diff(read_steps) - 1).sum()
    return replace(
        customer, assumptions=fleet.assumptions, facts={"missing_intervals": int(gap_count)}
    )


def fingerprint(fleet: Fleet) -> str:
    """A text that changes whenever the readings do, so that a checkpoint is not reused wrongly.

    Files on disk are not read for this. Their size and their time of change stand for them.
    """
    if isinstance(fleet, Meters):
        kwh = fleet.kwh
        digest = hashlib.sha256(kwh.index.asi8.tobytes() + repr(list(kwh.columns)).encode())
        for _, customer_kwh in kwh.items():
            digest.update(customer_kwh.to_numpy().tobytes())
        return f"{digest.hexdigest()} {kwh.index.tz} {fleet.coarsest_minutes.tolist()}"
    stats = [(file.path, file.path.stat()) for file in fleet.files]
    versions = [(str(path), stat.st_size, stat.st_mtime_ns) for path, stat in stats]
    return f"{versions} {fleet.options}"
