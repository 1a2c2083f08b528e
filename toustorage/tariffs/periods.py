"""A tariff cut into the periods that the recursion works on.

A season is a set of months with the same week of prices. Its week is cut at every cheapest period
into chains, since a battery starts afresh there. Equal chains, such as five weekdays, are listed
once. Where only the weekend has the cheapest price, the one chain is the week.
"""

import zlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.demand import counted
from toustorage.tariffs.tariff import Tariff, billed_peaks, billing_periods, price_table

_WEEK_MINUTES = 7 * DAY_MINUTES


class Schedule(NamedTuple):
    """The periods, chain after chain. Saved sizings rely on this order."""

    price: NDArray[np.float64]
    export_price: NDArray[np.float64]
    cheapest_price: NDArray[np.float64]  # of the period's season
    hours: NDArray[np.float64]  # of the period's shortest occurrence
    period: NDArray[np.intp]  # by (month, weekday, minute)
    season: NDArray[np.intp]  # by month
    flat: NDArray[np.bool_]  # by month: one price all week, so that periods end at midnight


@lru_cache(maxsize=32)
def schedule(tariff: Tariff) -> Schedule:
    weeks = price_table(tariff).reshape(12, _WEEK_MINUTES, 2)
    period = np.empty((12, _WEEK_MINUTES), np.intp)
    rows: list[list[float]] = []
    seasons: dict[bytes, int] = {}
    season = [seasons.setdefault(week.tobytes(), month) for month, week in enumerate(weeks)]
    for month, week in enumerate(weeks):
        period[month] = _add_week(week, rows) if season[month] == month else period[season[month]]
    price, export_price, cheapest, hours = np.array(rows).T
    flat = np.asarray((weeks == weeks[:, :1]).all(axis=(1, 2)))
    by_day = period.reshape(12, 7, DAY_MINUTES)
    return Schedule(price, export_price, cheapest, hours, by_day, np.array(season), flat)


@lru_cache(maxsize=32)
def seasons(tariff: Tariff) -> NDArray[np.intp]:
    """By month: a number that months share if they have the same prices and demand charges."""
    is_charged = [np.asarray(counted(charge).any(axis=(1, 2))) for charge in tariff.demand]
    return np.unique([schedule(tariff).season, *is_charged], axis=1, return_inverse=True)[1]


@lru_cache(maxsize=32)
def periods_digest(tariff: Tariff) -> int:
    """A number that differs for tariffs with other periods, prices in them, tiers or peaks."""
    periods = schedule(tariff)
    arrays = b"".join(
        map(np.ndarray.tobytes, (periods.period, periods.price, periods.export_price))
    )
    terms = billed_peaks(tariff), billing_periods(tariff).tiers, tariff.netting
    return zlib.crc32(arrays + repr(terms).encode()) >> 1  # so that it fits an int32


def _add_week(week: NDArray[np.float64], rows: list[list[float]]) -> NDArray[np.intp]:
    """Append the week's periods to `rows`, and return the period of each minute."""
    starts = np.flatnonzero((week != np.roll(week, 1, axis=0)).any(axis=1))
    if not len(starts):
        starts = np.arange(0, _WEEK_MINUTES, DAY_MINUTES)
    lengths = np.diff(starts, append=starts[0] + _WEEK_MINUTES)
    cheapest = week[:, 0].min()
    heads = np.flatnonzero(week[starts, 0] == cheapest)
    period = np.empty(_WEEK_MINUTES, np.intp)
    listed: dict[Any, int] = {}
    for head, end in zip(heads, [*heads[1:], heads[0] + len(starts)], strict=True):
        chain = np.arange(head, end) % len(starts)
        # How long the cheapest period lasts makes no difference to the periods after it.
        dear = chain[1:]
        key = week[starts[chain]].tobytes(), *starts[dear] % DAY_MINUTES, *lengths[dear]
        if key not in listed:
            listed[key] = len(rows)
            rows += [[*week[starts[run]], cheapest, np.inf] for run in chain]
        for row, run in enumerate(chain, listed[key]):
            period[(starts[run] + np.arange(lengths[run])) % _WEEK_MINUTES] = row
            rows[row][3] = min(rows[row][3], lengths[run] / 60)
    return period
