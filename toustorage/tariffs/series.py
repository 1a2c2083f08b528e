"""Prices that change from day to day, such as day-ahead prices.

A `Tariff` may hold a `PriceSeries`, whose prices add to those of its windows. This module checks a
series and turns it into the plain values of a saved file. `series_steps` lays it over time steps.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from toustorage.errors import InputError
from toustorage.inputs.frozen_fields import set_field, suggests_keywords
from toustorage.tariffs import calendars

# The positions on the last axis of any array that holds both prices.
IMPORT, EXPORT = 0, 1

MINUTE_NANOSECONDS = 60_000_000_000
_LIVE = "live"


@suggests_keywords
@dataclass(frozen=True, eq=False, repr=False)
class PriceSeries:
    """Prices that change from day to day. They add to the other prices of a `Tariff`.

    Parameters
    ----------
    price : pandas.Series or None
        The price of each imported kWh, indexed by the time at which each price starts.
        `read_prices` returns such a series. Times without a zone are on the tariff's clock.
    export_price : pandas.Series, optional
        What each exported kWh earns, in the same form. At least one of the two must be given.
    published : str, default "13:00"
        The time of day at which the next day's prices become known, or ``"live"`` if a price is
        known only when it starts. The time is on the prices' own clock, or on the tariff's clock
        if the prices have no zone or are in UTC.
    any_year : bool, default False
        Whether to lay the prices on readings of another year, moved by whole weeks.

    Attributes
    ----------
    parts : dict of str to pandas.Series
        The series that were given, under the keys ``"price"`` and ``"export_price"``.
    published_minute : int or None
        The time of publication in minutes after midnight, or None for live prices.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> spot = pd.Series(0.01 * times.hour, times)
    >>> tariff = ts.Tariff(price=0.19, series=ts.PriceSeries(1.19 * spot, export_price=spot))
    >>> list(tariff.series.parts), tariff.series.published_minute
    (['price', 'export_price'], 780)
    """

    price: pd.Series | None
    export_price: pd.Series | None = None
    published: str = "13:00"
    _: KW_ONLY
    any_year: bool = False

    def __post_init__(self) -> None:
        for name, prices in self.parts.items():
            set_field(self, name, _checked_prices(name, prices))
        if not self.parts:
            raise InputError("A PriceSeries needs prices for import, for export or for both.")
        first_shared_day = max(prices.index.min().date() for prices in self.parts.values())
        last_shared_day = min(prices.index.max().date() for prices in self.parts.values())
        if first_shared_day > last_shared_day:
            raise InputError(
                "The prices for import and for export share no day. Give both for the same days."
            )
        if not isinstance(self.any_year, bool):
            raise InputError(f"any_year must be true or false, not {self.any_year!r}.")
        _ = self.published_minute  # refuses a time that is not understood

    @property
    def parts(self) -> dict[str, pd.Series]:
        """The series that were given, by the name of their parameter."""
        both = {"price": self.price, "export_price": self.export_price}
        return {name: prices for name, prices in both.items() if prices is not None}

    @property
    def published_minute(self) -> int | None:
        """The time of publication in minutes after midnight, or None for live prices."""
        if self.published == _LIVE:
            return None
        try:
            rest_of_day = calendars.minutes_of_day(f"{self.published}-24:00")
        except InputError:
            raise InputError(
                f'published = {self.published!r} is not a time. Write "13:00", or "{_LIVE}".'
            ) from None
        return rest_of_day[0]

    @cached_property
    def _digest(self) -> str:
        """A checksum of the contents. Tariffs are keys of caches, and a Series has no hash."""
        digest = hashlib.sha256(f"{self.published} {self.any_year}".encode())
        for name, prices in self.parts.items():
            digest.update(f"{name} {zone_name(prices.index)}".encode())
            digest.update(prices.index.asi8.tobytes() + prices.to_numpy().tobytes())
        return digest.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PriceSeries) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"PriceSeries({shared_dates(self)}, {self._digest})"


def shared_dates(series: PriceSeries) -> str:
    """The first and the last day that all parts of the series cover, as text for a message."""
    indexes = [prices.index.tz_localize(None) for prices in series.parts.values()]
    first = max(index.min() for index in indexes)
    last = min(index.max() for index in indexes)
    return f"{first.date()} to {last.date()}"


def market_zone(series: PriceSeries) -> str | None:
    """The zone by whose days the prices are published. None if they have no zone, or only UTC."""
    prices, *_ = series.parts.values()
    zone = zone_name(prices.index)
    return None if zone == "UTC" else zone


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """The times' zone as a text that pandas accepts. A nameless zone becomes its first offset."""
    if times.tz is None:
        return None
    # zoneinfo calls a zone's name `key`, and pytz calls it `zone`.
    name: str | None = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    if name:
        return name
    if not times[0].utcoffset():
        return "UTC"
    return str(times[0].isoformat())[-len("+01:00") :]


def to_keys(series: PriceSeries) -> dict[str, object]:
    """The series as plain values. Minutes count from 1970, in UTC if there is a zone."""
    keys: dict[str, object] = {"published": series.published, "any_year": series.any_year}
    for name, prices in series.parts.items():
        keys[name] = {
            "timezone": zone_name(prices.index),
            "minutes": (prices.index.asi8 // MINUTE_NANOSECONDS).tolist(),
            "values": prices.tolist(),
        }
    return keys


def from_keys(keys: Mapping[str, Any]) -> PriceSeries:
    """The series that `to_keys` turned into these keys."""

    def stored_prices(name: str) -> pd.Series | None:
        if name not in keys:
            return None
        times = pd.to_datetime(keys[name]["minutes"], unit="m")
        if zone := keys[name]["timezone"]:
            times = times.tz_localize("UTC").tz_convert(zone)
        return pd.Series(keys[name]["values"], times)

    try:
        return PriceSeries(
            stored_prices("price"),
            stored_prices("export_price"),
            keys["published"],
            any_year=keys["any_year"],
        )
    except (KeyError, TypeError):
        # Such keys come from a tariff file whose [series] names no file of prices.
        raise InputError('[series] needs a line such as file = "prices.csv".') from None


def _checked_prices(name: str, unchecked: object) -> pd.Series:
    """Prices as floats in the order of time, with an index in nanoseconds and NaN where unknown."""
    if isinstance(unchecked, pd.DataFrame) and unchecked.shape[1] == 1:
        unchecked = unchecked.iloc[:, 0]
    if not isinstance(unchecked, pd.Series) or not isinstance(unchecked.index, pd.DatetimeIndex):
        raise InputError(
            f"{name} must be a pandas Series with a DatetimeIndex, as read_prices gives."
        )
    calendars.refuse_stray_dates(name, unchecked.index)
    try:
        values = unchecked.to_numpy(float, na_value=np.nan)
        times = unchecked.index.to_list() if unchecked.index.hasnans else unchecked.index
        prices = pd.Series(values, pd.DatetimeIndex(times).as_unit("ns"))
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers. Read a download with read_prices.") from None
    prices = prices[prices.index.notna()].replace([np.inf, -np.inf], np.nan)
    if prices.index.nunique() < 2 or prices.isna().all():
        raise InputError(f"{name} must have prices for at least two times.")
    repeated = prices[prices.index.duplicated(keep=False)]
    clashes = repeated.index[repeated.groupby(level=0).transform("nunique") > 1]
    if len(clashes) and not _are_clock_changes(clashes):
        raise InputError(f"{name} has two different prices at {clashes[0]}. Remove one.")
    return prices.sort_index(kind="stable")


def _are_clock_changes(clashes: pd.DatetimeIndex) -> bool:
    """Whether times with two prices can be the hour that repeats when the clocks go back."""
    are_at_night = clashes.hour.max() < calendars.CLOCKS_CHANGE_BEFORE_HOUR
    are_once_a_year = clashes.normalize().nunique() <= clashes.year.nunique()
    return bool(not clashes.tz and are_at_night and are_once_a_year)
