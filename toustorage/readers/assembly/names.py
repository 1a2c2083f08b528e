"""Whose readings each file holds."""

from collections import Counter
from collections.abc import Hashable
from itertools import pairwise
from pathlib import Path

import numpy as np

from toustorage.errors import option
from toustorage.readers.readings import Readings

_SENT = "export", "pv"
_LONG_ENOUGH = 5  # characters: such an end of an address is no mere count


def name_everyone(files: list[Readings], customer: str | None) -> list[str]:
    """Give every channel its customers' final names. Returns what was assumed."""
    notes = _name_the_unnamed(files, customer)
    addresses = {one for file in files for one in file.addresses}
    ends = Counter(one.rpartition("/")[2] for one in addresses)
    names = [name for file in files for one in file.channels for name in one.customers or ()]
    spelt: dict[Hashable, Hashable] = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: name != _plain(name)):
        spelt.setdefault(_plain(name), name)
    for file in files:
        # Downloads of one meter can differ in the rest of its address, but not within one file.
        own = Counter(one.rpartition("/")[2] for one in file.addresses)

        def final(name: Hashable, file: Readings = file, own: Counter[str] = own) -> Hashable:
            if name not in file.addresses:
                return spelt.get(_plain(name), name)
            end = str(name).rpartition("/")[2]
            return end if (own if len(end) >= _LONG_ENOUGH else ends)[end] == 1 else name

        file.faults = {final(name): text for name, text in file.faults.items()}
        for channel in file.channels:
            channel.customers = [final(name) for name in channel.customers or ()]
            position = {name: i for i, name in enumerate(channel.customers)}
            if len(position) < len(channel.customers) and channel.values.shape[1] == 1:
                channel.who = np.array([position[name] for name in channel.customers])[channel.who]
    return notes + _join_exports(files, customer)


def _join_exports(files: list[Readings], customer: str | None) -> list[str]:
    """Export may have a meter, and so a name, of its own."""
    channels = [one for file in files for one in file.channels]
    if not any(one.flow in _SENT for one in channels) or any(one.wide for one in channels):
        return []
    everyone = {name for one in channels for name in one.customers or ()}
    drawing = {name for one in channels if one.flow not in _SENT for name in one.customers or ()}
    if len(drawing) != 1 or everyone == drawing:
        return []
    if not customer or "{" in customer:
        return [f"If import and export are of one customer, set {option('customer', 'home')}."]
    for one in channels:
        one.customers, one.who = [customer], 0 * one.who
    return []


def _plain(name: Hashable) -> Hashable:
    """Without the kinds of space that look alike."""
    return name.replace("\xa0", " ").replace("\u202f", " ") if isinstance(name, str) else name


def _name_the_unnamed(files: list[Readings], customer: str | None) -> list[str]:
    """Files that name no customer are one customer if those of each direction are in a row."""
    unnamed = [file for file in files if any(one.customers is None for one in file.channels)]
    by_side: dict[bool, list[Readings]] = {}
    for file in sorted(unnamed, key=lambda file: file.channels[0].time.min()):
        by_side.setdefault(all(one.flow in _SENT for one in file.channels), []).append(file)
    pattern, notes = (customer or "{file}").replace("{column}", "{file}"), []
    follow = all(_goes_on(*pair) for own in by_side.values() for pair in pairwise(own))
    stems = Counter(Path(file.source).stem for file in unnamed)
    if len(unnamed) > 1 and not customer:
        if follow:
            pattern = Path(unnamed[0].source).stem
        notes.append(
            "Files that name no customer were taken as "
            f"{'one customer' if follow else 'a customer each'}. "
            f"If not, set {option('customer', '{file}' if follow else 'NAME')}."
        )
    for file in unnamed:
        stem = Path(file.source).stem
        name = pattern.replace("{file}", stem if stems[stem] == 1 else file.source)
        file.faults = {name if who is None else who: text for who, text in file.faults.items()}
        for channel in file.channels:
            channel.customers = channel.customers or [name]
    return notes


def _goes_on(earlier: Readings, later: Readings) -> bool:
    """From where the other ends; or from before, with the same readings where both have them."""
    ends = max(one.time.max() for one in earlier.channels)
    if (gap := min(one.time.min() for one in later.channels) - ends) >= 0:
        return bool(gap <= 1440)
    a, b = earlier.channels[0], later.channels[0]
    _, i, j = np.intersect1d(a.time, b.time, return_indices=True)
    if len(i) == len(a.time) == len(b.time) or len(np.unique(a.values[i])) < 3:
        return False
    return bool(np.isclose(a.values[i, 0], b.values[j, 0], equal_nan=True).mean() > 0.9)
