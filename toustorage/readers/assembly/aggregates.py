"""Dropping dials and long sums where the intervals that they sum up are there too."""

from collections.abc import Hashable, Iterable

import numpy as np

from toustorage.arrays import Bools
from toustorage.readers.assembly import intervals
from toustorage.readers.readings import Channel

_SHORTEST_DAY_MINUTES = 23 * 60
_Key = tuple[Hashable, str]  # a customer, and the direction that a channel tells of


def without_sums(channels: list[Channel], notes: list[str]) -> list[Channel]:
    """Readings of a day or more, such as bills, would spoil a customer's shorter ones."""
    long = [
        np.zeros(1, bool) if one.minutes is None else one.minutes >= _SHORTEST_DAY_MINUTES
        for one in channels
    ]
    if not any(rows.any() for rows in long):
        return channels
    finer = _keys(
        one.take(~rows) for one, rows in zip(channels, long, strict=True) if one.minutes is not None
    )
    drop = [rows & _among(one, finer) for one, rows in zip(channels, long, strict=True)]
    if any(rows.any() for rows in drop):
        notes.append("Readings of a day or more were left out, since there are shorter ones.")
    return _without(channels, drop)


def without_dials(
    channels: list[Channel], cumulative: bool | None, notes: list[str]
) -> list[Channel]:
    """Of dials and intervals, the intervals; or the dials, if the user asks. Rows are in order."""
    if len({(one.register, one.named_register, one.is_power) for one in channels}) == 1:
        return channels
    moving = [one for one in channels if _often_falls(one)]
    varying = _keys(one for one in moving if one.flow and not one.is_power)
    unnamed = _keys(
        one for one in channels if one.flow and not (one.is_power or one.named_register)
    )
    drop = []
    for one in channels:
        rows = np.zeros(len(one.time), bool)
        if cumulative:
            rows[:] = (
                not one.differenced
                and (one.is_power or _often_falls(one))
                and len(moving) < len(channels)
            )
        elif not _often_falls(one):
            rows = np.isin(one.who, intervals.registers(one)) & (one.values.shape[1] == 1)
            rows &= _among(one, varying) if one.flow else bool(moving)
            rows |= one.named_register & _among(one, unnamed)
        if rows.any():
            name = one.register or "a dial"
            notes.append(f"Not counted, as the same energy on a dial and by interval: {name}.")
        drop.append(rows)
    return _without(channels, drop) or channels


def _often_falls(channel: Channel) -> bool:
    falls = np.diff(channel.values[:10_000], axis=0) < 0
    return bool(falls.sum() > 0.1 * falls.size)


def _without(channels: list[Channel], drop: list[Bools]) -> list[Channel]:
    pairs = zip(channels, drop, strict=True)
    return [one.take(~rows) if rows.any() else one for one, rows in pairs if not rows.all()]


def _key(channel: Channel, position: int) -> _Key:
    side = channel.flow if channel.flow in ("export", "pv") else "import"
    return (channel.customers or [])[position], side


def _keys(channels: Iterable[Channel]) -> set[_Key]:
    return {_key(one, position) for one in channels for position in np.unique(one.who)}


def _among(channel: Channel, keys: set[_Key]) -> Bools:
    """By row. A wide table's rows belong to everyone, and are never dropped."""
    known = np.array([_key(channel, i) in keys for i in range(len(channel.customers or ()))])
    return np.asarray(known[channel.who] & (channel.values.shape[1] == 1))
