"""Deciding whose readings each file holds, so that a customer has one name in all files.

This is the first step of `assemble`. Files that name no customer are named after themselves. Names
that differ only in their kind of space become one. An *address*, which is a link that Green Button
uses as a name, is cut down to its last part.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np

from toustorage.errors import option
from toustorage.readers.readings import Channel, Readings
from toustorage.tariffs.calendars import DAY_MINUTES

_OUTGOING_FLOWS = "export", "pv"
# The last part of an address with this many characters identifies a meter, and is no mere count.
_IDENTIFIER_LENGTH = 5
# Overlapping files are of one customer if more than this share of their common readings agree,
_AGREEING_SHARE = 0.9
# and those readings take at least this many values, so that they do not agree by chance.
_TELLING_VALUES = 3


def name_customers(files: list[Readings], customer_option: str | None) -> list[str]:
    """Give every channel its customers' final names, in place. Returns notes on the assumptions."""
    notes = _name_unnamed_files(files, customer_option)
    spellings = _preferred_spellings(files)
    ends_in_all_files = _count_ends({address for file in files for address in file.addresses})
    for file in files:
        _rename(file, spellings, _short_addresses(file, ends_in_all_files))
    return notes + _join_export_meters(files, customer_option)


def _name_unnamed_files(files: list[Readings], customer_option: str | None) -> list[str]:
    """Files that name no customer are one customer if they follow each other in time."""
    unnamed = [
        file for file in files if any(channel.customers is None for channel in file.channels)
    ]
    pattern = (customer_option or "{file}").replace("{column}", "{file}")
    are_one_customer = _are_consecutive(unnamed)
    notes = []
    if len(unnamed) > 1 and not customer_option:
        if are_one_customer:
            pattern = Path(unnamed[0].source).stem
            taken_as, repair = "one customer", option("customer", "{file}")
        else:
            taken_as, repair = "a customer each", option("customer", "NAME")
        notes.append(f"Files that name no customer were taken as {taken_as}. If not, set {repair}.")

    files_by_stem = Counter(Path(file.source).stem for file in unnamed)
    for file in unnamed:
        stem = Path(file.source).stem
        name = pattern.replace("{file}", stem if files_by_stem[stem] == 1 else file.source)
        file.faults = {
            name if customer is None else customer: text for customer, text in file.faults.items()
        }
        for channel in file.channels:
            channel.customers = channel.customers or [name]
    return notes


def _are_consecutive(files: list[Readings]) -> bool:
    """Whether each file continues the one before. Files of export or solar are judged apart."""
    by_direction: dict[bool, list[Readings]] = {}
    for file in sorted(files, key=lambda file: file.channels[0].time.min()):
        is_outgoing = all(channel.flow in _OUTGOING_FLOWS for channel in file.channels)
        by_direction.setdefault(is_outgoing, []).append(file)
    return all(
        _continues(earlier, later)
        for in_order in by_direction.values()
        for earlier, later in pairwise(in_order)
    )


def _continues(earlier: Readings, later: Readings) -> bool:
    """Whether `later` starts within a day of the end of `earlier`, or overlaps it and agrees."""
    earlier_end = max(channel.time.max() for channel in earlier.channels)
    later_start = min(channel.time.min() for channel in later.channels)
    if later_start >= earlier_end:
        return bool(later_start - earlier_end <= DAY_MINUTES)

    first, second = earlier.channels[0], later.channels[0]
    shared, first_rows, second_rows = np.intersect1d(first.time, second.time, return_indices=True)
    have_same_times = len(shared) == len(first.time) == len(second.time)
    if have_same_times or len(np.unique(first.values[first_rows])) < _TELLING_VALUES:
        return False
    agrees = np.isclose(first.values[first_rows, 0], second.values[second_rows, 0], equal_nan=True)
    return bool(agrees.mean() > _AGREEING_SHARE)


def _preferred_spellings(files: list[Readings]) -> dict[Hashable, Hashable]:
    """By name with plain spaces: the spelling to use, which is the plain one if a file has that."""
    names = dict.fromkeys(
        name for file in files for channel in file.channels for name in channel.customers or ()
    )
    spellings: dict[Hashable, Hashable] = {}
    for name in sorted(names, key=lambda name: name != _with_plain_spaces(name)):
        spellings.setdefault(_with_plain_spaces(name), name)
    return spellings


def _with_plain_spaces(name: Hashable) -> Hashable:
    """The name with ordinary spaces for the no-break spaces, which look the same."""
    return name.replace("\xa0", " ").replace("\u202f", " ") if isinstance(name, str) else name


def _last_part(address: str) -> str:
    return address.rpartition("/")[2]


def _count_ends(addresses: Iterable[str]) -> Counter[str]:
    return Counter(map(_last_part, addresses))


def _short_addresses(file: Readings, ends_in_all_files: Counter[str]) -> dict[Hashable, str]:
    """By address: its last part, or the whole address if that part may be another meter's too."""
    ends_in_file = _count_ends(file.addresses)
    names: dict[Hashable, str] = {}
    for address in file.addresses:
        end = _last_part(address)
        # Downloads of one meter can differ in the rest of its address, but not within one file.
        count_by_end = ends_in_file if len(end) >= _IDENTIFIER_LENGTH else ends_in_all_files
        names[address] = end if count_by_end[end] == 1 else address
    return names


def _rename(
    file: Readings, spellings: dict[Hashable, Hashable], short_addresses: dict[Hashable, str]
) -> None:
    def final_name(name: Hashable) -> Hashable:
        if name in short_addresses:
            return short_addresses[name]
        return spellings.get(_with_plain_spaces(name), name)

    file.faults = {final_name(name): text for name, text in file.faults.items()}
    for channel in file.channels:
        channel.customers = [final_name(name) for name in channel.customers or ()]
        position_by_name = {name: position for position, name in enumerate(channel.customers)}
        has_merged_names = len(position_by_name) < len(channel.customers)
        if has_merged_names and channel.values.shape[1] == 1:
            new_positions = np.array([position_by_name[name] for name in channel.customers])
            channel.who = new_positions[channel.who]


def _join_export_meters(files: list[Readings], customer_option: str | None) -> list[str]:
    """Export may have a meter, and so a name, of its own. The option `customer` joins the two."""
    channels = [channel for file in files for channel in file.channels]
    has_outgoing = any(channel.flow in _OUTGOING_FLOWS for channel in channels)
    if not has_outgoing or any(channel.wide for channel in channels):
        return []
    importers = _customers_in(
        channel for channel in channels if channel.flow not in _OUTGOING_FLOWS
    )
    if len(importers) != 1 or _customers_in(channels) == importers:
        return []
    if not customer_option or "{" in customer_option:
        return [f"If import and export are of one customer, set {option('customer', 'home')}."]
    for channel in channels:
        channel.customers = [customer_option]
        channel.who = np.zeros_like(channel.who)
    return []


def _customers_in(channels: Iterable[Channel]) -> set[Hashable]:
    return {name for channel in channels for name in channel.customers or ()}
