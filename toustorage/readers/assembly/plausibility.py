"""A last look at net readings, for what no meter would have measured."""

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import option

_DARK_HOURS = 7  # in a row, even in midsummer
_SAMPLE = 2000  # steps, which show a customer's day well enough
_HOME_MOST_KW, _HOME_LEAST_KW = 60, 0.003  # as a mean
_HOME_PEAKS = 4  # times its mean. A site that is truly that large is steadier.


def is_sunlike(kwh: Floats, minute: Ints) -> bool:
    """Whether there is energy, but none in some long part of every day, on whatever clock."""
    dark, middle = _darkest(np.fmax(kwh, 0)[:, None], minute)
    return bool(dark[0] < 0.005 and middle[0] >= 0)


def is_signed(kwh: Floats) -> bool:
    """Whether it goes both ways, beyond rounding."""
    return bool(min(np.fmax(kwh, 0).sum(), -np.fmin(kwh, 0).sum()) > 0.01 * np.nansum(np.abs(kwh)))


def doubts(net_kwh: Floats, minute: Ints, step_minutes: int) -> dict[int, str]:
    """By the position of each customer whose readings are hard to believe: why, and the repair."""
    # A stride that shares no factor with a day's steps comes by every time of day.
    stride = next(
        one
        for one in (1, 7, 11, 13, 17, 23, 53, 101, 263, len(minute))
        if one * _SAMPLE * 2 > len(minute)
    )
    kwh, minute = net_kwh[::stride], minute[::stride]
    drawn, sent = np.fmax(kwh, 0), -np.fmin(kwh, 0)
    total = drawn.sum(axis=0)
    mean_kw = total / np.maximum((kwh == kwh).sum(axis=0), 1) * 60 / step_minutes
    peaky = drawn.max(axis=0) * 60 / step_minutes > _HOME_PEAKS * mean_kw
    found: dict[int | np.intp, str] = {}
    if (mean_kw < _HOME_LEAST_KW).all() and not sent.any():
        for i in np.flatnonzero(peaky):
            found[i] = f"it uses next to nothing, so check the unit and set {option('unit', 'kWh')}"
    for i in np.flatnonzero(peaky & (mean_kw > _HOME_MOST_KW)):
        found[i] = (
            f"it varies like a home but is as large as a hundred, so check the unit and set "
            f"{option('unit', 'Wh')}"
        )
    if len(own := np.flatnonzero(sent.sum(axis=0) > 0.1 * total)):
        (drawn_dark, idle_hour), (sent_dark, dark_hour) = (
            _darkest(one[:, own], minute) for one in (drawn, sent)
        )
        for i in own[(sent_dark < 0.005) & (np.abs(dark_hour - 12) < 5)]:
            found[i] = f"it exports only by night, so check the clock and set {option('timezone')}"
        longer = (kwh[:, own] < 0).sum(axis=0) > (kwh[:, own] > 0).sum(axis=0)
        sunless = (sent_dark > 0.05) | (longer & (np.abs(idle_hour - 12) > 7))
        for i in own[(drawn_dark < 0.005) & sunless & (dark_hour >= 0)]:
            found[i] = (
                "it imports only by day and exports at night, so the two may be swapped: give "
                "them each other's role with columns= (--column 'NAME=export')"
            )
    largest = int(total.argmax())
    if len(total) > 2 and abs(2 * total[largest] - total.sum()) < 0.01 * total[largest]:
        apart = np.abs(2 * drawn[:, largest] - drawn.sum(axis=1)).sum()
        if apart < 0.01 * total[largest] and len(np.unique(drawn[:, largest])) > 3:
            found[largest] = (
                "it is the sum of the other customers, so leave it or them out with columns= "
                "(--column 'NAME=ignore')"
            )
    return {int(i): text for i, text in found.items()}


def twins(net_kwh: Floats) -> list[int]:
    """The customers whose readings, which vary, are all the same as another's."""
    sample, found = np.nan_to_num(net_kwh[:: len(net_kwh) // 200 | 1]), dict[bytes, int]()
    first = [found.setdefault(one.tobytes(), i) for i, one in enumerate(sample.T)]
    pairs = [
        (i, j)
        for j, i in enumerate(first)
        if i < j
        and len(np.unique(sample[:, i])) > 1
        and np.array_equal(net_kwh[:, i], net_kwh[:, j], equal_nan=True)
    ]
    return sorted({one for pair in pairs for one in pair})


def _darkest(kwh: Floats, minute: Ints) -> tuple[Floats, Ints]:
    """By column: the least share of its energy in some hours in a row, and their middle hour.

    The hour is -1 if the readings do not go round the clock.
    """
    hours = minute // 60 == np.arange(24)[:, None]
    window = (np.arange(24) - np.arange(24)[:, None] + _DARK_HOURS // 2) % 24 < _DARK_HOURS
    by_hour = hours.astype(kwh.dtype) @ kwh
    total = by_hour.sum(axis=0)
    share = np.where(total > 0, window @ by_hour / np.maximum(total, 1e-12), 1)
    # Of several windows without energy, the one opposite the most.
    middle = (share - 1e-3 * np.roll(share, 12, axis=0)).argmin(axis=0)
    return share.min(axis=0), np.where(hours.any(axis=1).all(), middle, -1)
