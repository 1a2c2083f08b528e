"""A tariff's repeating week, cut into periods of one price each.

The controllers that follow reservations have one reservation for each of these periods, and
`timeline` says in which period each step lies.

Months with the same week of prices form a season. A season's week is cut into chains, each of which
begins with a cheapest period, because a battery fills up there and so starts afresh. Equal chains,
such as those of five weekdays, are listed only once. If only the weekend has the cheapest price,
the whole week is one chain.
"""

import zlib
from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from toustorage.tariffs.calendars import DAY_MINUTES, WEEK_MINUTES
from toustorage.tariffs.demand import counted
from toustorage.tariffs.series import IMPORT
from toustorage.tariffs.tariff import Tariff, billed_peaks, billing_periods, price_table


class Schedule(NamedTuple):
    """A tariff's periods, listed chain after chain. Saved sizings rely on this order."""

    price: NDArray[np.float64]  # by period
    export_price: NDArray[np.float64]  # by period
    cheapest_price: NDArray[np.float64]  # by period: the lowest price of the period's season
    hours: NDArray[np.float64]  # by period: the length of its shortest stretch
    period: NDArray[np.intp]  # by (month, weekday, minute of the day)
    season: NDArray[np.intp]  # by month: the first month that has the same week of prices
    flat: NDArray[np.bool_]  # by month: one price all week, so that periods end at midnight


class _ListedPeriod(NamedTuple):
    """One period's entries in the first four arrays of a `Schedule`."""

    price: float
    export_price: float
    cheapest_price: float
    hours: float


@lru_cache(maxsize=32)
def schedule(tariff: Tariff) -> Schedule:
    """The periods of the tariff's windows. A price series, tiers and charges play no part."""
    weeks = price_table(tariff).reshape(12, WEEK_MINUTES, 2)
    period = np.empty((12, WEEK_MINUTES), np.intp)
    season = np.empty(12, np.intp)
    listed_periods: list[_ListedPeriod] = []
    first_month_by_week: dict[bytes, int] = {}
    for month, week in enumerate(weeks):
        season[month] = first_month_by_week.setdefault(week.tobytes(), month)
        if season[month] == month:
            period[month] = _list_week(week, listed_periods)
        else:
            period[month] = period[season[month]]
    price, export_price, cheapest_price, hours = np.array(listed_periods).T
    return Schedule(
        price=price,
        export_price=export_price,
        cheapest_price=cheapest_price,
        hours=hours,
        period=period.reshape(12, 7, DAY_MINUTES),
        season=season,
        flat=np.asarray((weeks == weeks[:, :1]).all(axis=(1, 2))),
    )


@lru_cache(maxsize=32)
def seasons(tariff: Tariff) -> NDArray[np.intp]:
    """By month: a number that months share if they have the same prices and demand charges."""
    is_charged = [np.asarray(counted(charge).any(axis=(1, 2))) for charge in tariff.demand]
    _, season = np.unique([schedule(tariff).season, *is_charged], axis=1, return_inverse=True)
    return season


@lru_cache(maxsize=32)
def periods_digest(tariff: Tariff) -> int:
    """A checksum of the tariff's periods, their prices, its tiers, its netting and its peaks.

    The checksum shows whether a policy's params were fitted to this tariff. Saved files hold the
    checksum, so the bytes that go into it must never change.
    """
    periods = schedule(tariff)
    arrays = periods.period.tobytes() + periods.price.tobytes() + periods.export_price.tobytes()
    terms = billed_peaks(tariff), billing_periods(tariff).tiers, tariff.netting
    return zlib.crc32(arrays + repr(terms).encode()) >> 1  # so that it fits an int32


def _list_week(week: NDArray[np.float64], listed_periods: list[_ListedPeriod]) -> NDArray[np.intp]:
    """Append a week's periods to `listed_periods`, and return the period of each minute.

    `week` holds the import and the export price of each minute. Sunday wraps around to Monday.
    """
    # The week's stretches begin where a price changes, or at each midnight if none ever does.
    starts = np.flatnonzero((week != np.roll(week, 1, axis=0)).any(axis=1))
    if not len(starts):
        starts = np.arange(0, WEEK_MINUTES, DAY_MINUTES)
    lengths = np.diff(starts, append=starts[0] + WEEK_MINUTES)
    prices = week[starts]

    cheapest_price = week[:, IMPORT].min()
    chain_starts = np.flatnonzero(prices[:, IMPORT] == cheapest_price)
    chain_ends = [*chain_starts[1:], chain_starts[0] + len(starts)]

    period_by_minute = np.empty(WEEK_MINUTES, np.intp)
    first_period_by_pattern: dict[Hashable, int] = {}
    for chain_start, chain_end in zip(chain_starts, chain_ends, strict=True):
        chain = np.arange(chain_start, chain_end) % len(starts)
        # How long the cheapest period lasts makes no difference to the periods after it.
        dearer = chain[1:]
        pattern = prices[chain].tobytes(), *starts[dearer] % DAY_MINUTES, *lengths[dearer]
        if pattern not in first_period_by_pattern:
            first_period_by_pattern[pattern] = len(listed_periods)
            for price, export_price in prices[chain]:
                listed_periods.append(_ListedPeriod(price, export_price, cheapest_price, np.inf))
        for period, stretch in enumerate(chain, start=first_period_by_pattern[pattern]):
            minutes = (starts[stretch] + np.arange(lengths[stretch])) % WEEK_MINUTES
            period_by_minute[minutes] = period
            shortest_hours = min(listed_periods[period].hours, lengths[stretch] / 60)
            listed_periods[period] = listed_periods[period]._replace(hours=shortest_hours)
    return period_by_minute
