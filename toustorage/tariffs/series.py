"""Prices that change from day to day, and what they are in any time step."""

import hashlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES

LIVE = "live"
_WEEK_MINUTES = 7 * DAY_MINUTES
_YEAR_MINUTES = 365.2425 * DAY_MINUTES


@dataclass(frozen=True, eq=False, repr=False)
class PriceSeries:
    """Prices per kWh that add to a tariff's calendar, each indexed by the start of its interval.

    price, export_price: either may be None. Without a zone, times are on the tariff's clock.
    published: when the next day's prices become known, on their own clock, or on the tariff's if
        they have none or UTC. "live" if a price is known only when it starts.
    any_year: lay these prices on readings of another year, moved by whole weeks.
    """

    price: pd.Series | None
    export_price: pd.Series | None = None
    published: str = "13:00"
    _: KW_ONLY
    any_year: bool = False

    def __post_init__(self) -> None:
        for name in "price", "export_price":
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if not self.parts:
            raise InputError("A PriceSeries needs prices for import, for export or for both.")
        if max(one.index.min().date() for one in self.parts.values()) > min(
            one.index.max().date() for one in self.parts.values()
        ):
            raise InputError(
                "The prices for import and for export share no day. Give both for the same days."
            )
        if not isinstance(self.any_year, bool):
            raise InputError(f"any_year must be true or false, not {self.any_year!r}.")
        _ = self.published_minute

    @property
    def parts(self) -> dict[str, pd.Series]:
        both = {"price": self.price, "export_price": self.export_price}
        return {name: one for name, one in both.items() if one is not None}

    @property
    def published_minute(self) -> int | None:
        try:
            return (
                None if self.published == LIVE else calendars.minutes(f"{self.published}-24:00")[0]
            )
        except InputError:
            raise InputError(
                f'published = {self.published!r} is not a time. Write "13:00", or "{LIVE}".'
            ) from None

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(f"{self.published} {self.any_year}".encode())
        for name, one in self.parts.items():
            digest.update(f"{name} {_zone_name(one.index)}".encode())
            digest.update(one.index.asi8.tobytes() + one.to_numpy().tobytes())
        return digest.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PriceSeries) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"PriceSeries({span(self)}, {self._digest})"


def span(series: PriceSeries) -> str:
    indexes = [one.index.tz_localize(None) for one in series.parts.values()]
    return (
        f"{max(one.min() for one in indexes).date()} to {min(one.max() for one in indexes).date()}"
    )


def market_zone(series: PriceSeries) -> str | None:
    """The zone by whose days the prices are published, if they have one."""
    zone = _zone_name(next(iter(series.parts.values())).index)
    return None if zone == "UTC" else zone


def to_keys(series: PriceSeries) -> dict[str, Any]:
    """The series as plain values. Minutes count from 1970, in UTC if there is a zone."""
    keys: dict[str, Any] = {"published": series.published, "any_year": series.any_year}
    for name, one in series.parts.items():
        minutes = (one.index.asi8 // 60_000_000_000).tolist()
        keys[name] = {"timezone": _zone_name(one.index), "minutes": minutes, "values": one.tolist()}
    return keys


def from_keys(keys: Mapping[str, Any]) -> PriceSeries:
    def part(name: str) -> pd.Series | None:
        if name not in keys:
            return None
        times, zone = pd.to_datetime(keys[name]["minutes"], unit="m"), keys[name]["timezone"]
        return pd.Series(
            keys[name]["values"], times.tz_localize("UTC").tz_convert(zone) if zone else times
        )

    try:
        return PriceSeries(
            part("price"), part("export_price"), keys["published"], any_year=keys["any_year"]
        )
    except (KeyError, TypeError):
        raise InputError('[series] needs a line such as file = "prices.csv".') from None


def at_steps(
    series: PriceSeries, times: pd.DatetimeIndex, minutes: int, zone: str | None
) -> Floats:
    """(steps, 2): the mean import and export price of each step, NaN where one is missing."""
    found = np.zeros((len(times), 2))
    for name, prices in series.parts.items():
        own, wanted = prices.index, times
        if own.tz and wanted.tz and not series.any_year:
            own, wanted = own.tz_convert("UTC"), wanted.tz_convert("UTC")
        elif clock := zone or wanted.tz:
            own, wanted = (one.tz_convert(clock) if one.tz else one for one in (own, wanted))
        starts, at = _minutes(own), _minutes(wanted)
        lengths = lengths_minutes(prices.index)
        if series.any_year:
            at = _in_span(at, starts.min(), (starts + lengths).max())
        again = wanted.tz_localize(None).duplicated()
        found[:, int(name != "price")] = _means(
            starts, lengths, prices.to_numpy(), at, minutes, again
        )
    return found


def series_notes(
    series: PriceSeries, zone: str | None, times: pd.DatetimeIndex, minutes: int, priced: Bools
) -> list[str]:
    if not priced.any():
        repair = (
            "Give a whole year of prices."
            if series.any_year
            else "To lay them on the readings by whole weeks, set any_year=True in PriceSeries, "
            "or any_year = true under [series]."
        )
        raise InputError(
            f"The prices run from {span(series)}, and the readings from {times[0].date()} to "
            f"{times[-1].date()}. {repair}"
        )
    notes, indexes = [], [one.index for one in series.parts.values()]
    if not priced.all():
        notes.append(
            f"Intervals that have no price count as not observed: {(~priced).sum():,}, from "
            f"{times[~priced][0]:%Y-%m-%d %H:%M}."
        )
    if any(lengths_minutes(one).min() < minutes for one in indexes):
        notes.append(
            "Prices change more often than the readings. Each reading is billed at their mean."
        )
    if series.any_year:
        notes.append(
            f"Outside {span(series)}, prices were moved by whole weeks from another year. They "
            "then do not follow the weather that the readings had."
        )
    if zones := [_zone_name(one) for one in indexes if one.tz and not (zone or times.tz)]:
        notes.append(
            "The readings have no zone, so they were taken to be on the prices' clock, "
            f"{zones[0]}. If not, give the tariff or the readings a timezone."
        )
    if (clock := zone or times.tz) and not all(one.tz for one in indexes):
        notes.append(
            f"The prices have no zone, so they were taken to be in {clock}. If their market's "
            "clock is another, give them that timezone."
        )
    return notes


def lengths_minutes(times: pd.DatetimeIndex) -> Ints:
    """How long each price holds. A longer step than its neighbours' is a gap."""
    starts, which = np.unique(times.asi8 // 60_000_000_000, return_inverse=True)
    steps = np.diff(starts)
    before, after = np.append(steps[0], steps), np.append(steps, steps[-1])
    lasts = (after == np.append(after[1:], 0)) & (after <= 60) & (60 % after == 0)
    lasts |= (after > 60) & (np.abs(after / np.median(steps) - 1) < 0.15)  # days and months vary
    usual = np.where(before > 60, np.median(steps).astype(int), before)
    return np.asarray(np.where(lasts, after, np.minimum(after, usual))[which])


def _means(
    starts: Ints, lengths: Ints, prices: Floats, at: Ints, minutes: int, again: Bools
) -> Floats:
    """On a clock, an hour may pass twice: its second pass takes the later of two prices."""
    order = np.argsort(starts, kind="stable")
    starts, lengths, prices = starts[order], lengths[order], prices[order]
    first = np.searchsorted(starts, starts)
    part = int(
        np.gcd.reduce([minutes, *np.unique(lengths), *np.unique((starts - at[0]) % minutes)])
    )
    moments = at[:, None] + np.arange(0, minutes, part)
    row = np.searchsorted(starts, moments, side="right") - 1
    row = np.where(again[:, None] | (row < 0), row, first[row])
    covered = (row >= 0) & (moments < starts[row] + lengths[row])
    return np.asarray(np.where(covered, prices[row], np.nan).mean(axis=1))


def _in_span(at: Ints, first: int, end: int) -> Ints:
    """Each minute, moved by the whole weeks of the fewest years that bring it among the prices."""
    early = np.ceil((first - at - _WEEK_MINUTES) / _YEAR_MINUTES)
    late = np.floor((end - at + _WEEK_MINUTES) / _YEAR_MINUTES)
    years = np.where(at < first, np.maximum(early, 0), np.where(at >= end, np.minimum(late, 0), 0))
    moved = at + np.round(years * _YEAR_MINUTES / _WEEK_MINUTES).astype(int) * _WEEK_MINUTES
    for _ in range(2):  # the days that whole weeks leave over at either end
        moved = moved + _WEEK_MINUTES * ((moved < first).astype(int) - (moved >= end))
    return np.asarray(moved)


def _minutes(times: pd.DatetimeIndex) -> Ints:
    return np.asarray(times.tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64))


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name that pandas takes back. A zone that has none is kept as its first offset."""
    if times.tz is None:
        return None
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    return name or ("UTC" if not times[0].utcoffset() else times[0].isoformat()[-6:])


def _checked(name: str, given: object) -> pd.Series:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if not isinstance(given, pd.Series) or not isinstance(given.index, pd.DatetimeIndex):
        raise InputError(
            f"{name} must be a pandas Series with a DatetimeIndex, as read_prices gives."
        )
    try:
        prices = pd.Series(
            given.to_numpy(float, na_value=np.nan),
            pd.DatetimeIndex(given.index.to_list() if given.index.hasnans else given.index).as_unit(
                "ns"
            ),
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers. Read a download with read_prices.") from None
    prices = prices[prices.index.notna()].replace([np.inf, -np.inf], np.nan)
    if prices.index.nunique() < 2 or prices.isna().all():
        raise InputError(f"{name} must have prices for at least two times.")
    twice = prices[prices.index.duplicated(keep=False)]
    clashes = twice.index[twice.groupby(level=0).transform("nunique") > 1]
    # Without a zone, the hour that repeats when clocks go back has two prices.
    if len(clashes) and (
        clashes.tz
        or clashes.hour.max() > 3
        or clashes.normalize().nunique() > clashes.year.nunique()
    ):
        raise InputError(f"{name} has two different prices at {clashes[0]}. Remove one.")
    return prices.sort_index(kind="stable")
