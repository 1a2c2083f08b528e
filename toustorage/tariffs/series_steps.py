"""A price series laid over time steps: the mean price of each step, and notes on the fit.

`timeline` calls this module. The prices and the steps may differ in length, in zone and even in
year. Times are compared as whole minutes since 1970, on a clock that both sides share.
"""

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError
from toustorage.tariffs.calendars import DAY_MINUTES, WEEK_MINUTES
from toustorage.tariffs.series import (
    EXPORT,
    IMPORT,
    MINUTE_NANOSECONDS,
    PriceSeries,
    shared_dates,
    zone_name,
)

_YEAR_MINUTES = 365.2425 * DAY_MINUTES  # the mean year of the Gregorian calendar

# Days and months vary in length, so a long price may differ from the median length by this share.
_LENGTH_TOLERANCE = 0.15


def prices_by_step(
    series: PriceSeries, times: pd.DatetimeIndex, minutes: int, tariff_zone: str | None
) -> Floats:
    """(steps, 2): the mean import and export price in steps of `minutes` that start at `times`.

    A price is NaN if the series lacks it for any part of the step. A part that the series does not
    have at all, such as export prices, is 0.
    """
    step_prices = np.zeros((len(times), 2))
    for name, prices in series.parts.items():
        price_times, step_times = _on_one_clock(prices.index, times, tariff_zone, series.any_year)
        price_starts = _clock_minutes(price_times)
        price_lengths = _lengths_minutes(prices.index)
        step_starts = _clock_minutes(step_times)
        if series.any_year:
            prices_end = (price_starts + price_lengths).max()
            step_starts = _moved_into_range(step_starts, price_starts.min(), prices_end)
        step_prices[:, IMPORT if name == "price" else EXPORT] = _mean_prices(
            prices=prices.to_numpy(),
            price_starts=price_starts,
            price_lengths=price_lengths,
            step_starts=step_starts,
            step_minutes=minutes,
            is_second_pass=step_times.tz_localize(None).duplicated(),
        )
    return step_prices


def series_notes(
    series: PriceSeries,
    tariff_zone: str | None,
    times: pd.DatetimeIndex,
    minutes: int,
    is_priced: Bools,
) -> list[str]:
    """Notes on where the series does not fit the steps, or an error if no step has a price."""
    if not is_priced.any():
        repair = (
            "Give a whole year of prices."
            if series.any_year
            else "To lay them on the readings by whole weeks, set any_year=True in PriceSeries, "
            "or any_year = true under [series]."
        )
        raise InputError(
            f"The prices run from {shared_dates(series)}, and the readings from {times[0].date()} "
            f"to {times[-1].date()}. {repair}"
        )
    notes = []
    if not is_priced.all():
        notes.append(
            f"Intervals that have no price count as not observed: {(~is_priced).sum():,}, from "
            f"{times[~is_priced][0]:%Y-%m-%d %H:%M}."
        )
    indexes = [prices.index for prices in series.parts.values()]
    if any(_lengths_minutes(index).min() < minutes for index in indexes):
        notes.append(
            "Prices change more often than the readings. Each reading is billed at their mean."
        )
    if series.any_year:
        notes.append(
            f"Outside {shared_dates(series)}, prices were moved by whole weeks from another year. "
            "They then do not follow the weather that the readings had."
        )
    return notes + zone_notes(series, times, tariff_zone)


def zone_notes(series: PriceSeries, times: pd.DatetimeIndex, tariff_zone: str | None) -> list[str]:
    """A note if only the prices have a zone, or only the readings and the tariff."""
    indexes, notes = [prices.index for prices in series.parts.values()], []
    local_zone = tariff_zone or times.tz
    price_zones = [zone_name(index) for index in indexes if index.tz]
    if price_zones and not local_zone:
        notes.append(
            "The readings have no zone, so they were taken to be on the prices' clock, "
            f"{price_zones[0]}. If not, give the tariff or the readings a timezone."
        )
    if local_zone and len(price_zones) < len(indexes):
        notes.append(
            f"The prices have no zone, so they were taken to be in {local_zone}. If their market's "
            "clock is another, give them that timezone."
        )
    return notes


def _on_one_clock(
    price_times: pd.DatetimeIndex,
    step_times: pd.DatetimeIndex,
    tariff_zone: str | None,
    any_year: bool,
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Both indexes in one zone. An index without a zone is taken to be on that clock already."""
    # Prices from another year must keep their local hour, so they are not matched in UTC.
    if price_times.tz and step_times.tz and not any_year:
        zone = "UTC"
    else:
        zone = tariff_zone or step_times.tz
    if zone and price_times.tz:
        price_times = price_times.tz_convert(zone)
    if zone and step_times.tz:
        step_times = step_times.tz_convert(zone)
    return price_times, step_times


def _clock_minutes(times: pd.DatetimeIndex) -> Ints:
    """Minutes since 1970, as the times' own clock shows them."""
    return np.asarray(times.tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64))


def _lengths_minutes(times: pd.DatetimeIndex) -> Ints:
    """How long each price holds.

    A price holds until the next price, if that distance is a regular one. An irregular distance may
    hide a gap, so the price then holds no longer than is usual.
    """
    starts, start_of_row = np.unique(times.asi8 // MINUTE_NANOSECONDS, return_inverse=True)
    distances = np.diff(starts)
    median_distance = np.median(distances)
    since_previous = np.append(distances[0], distances)
    until_next = np.append(distances, distances[-1])

    repeats = until_next == np.append(until_next[1:], 0)
    divides_hour = (until_next <= 60) & (60 % until_next == 0)
    is_near_median = np.abs(until_next / median_distance - 1) < _LENGTH_TOLERANCE
    is_regular = (repeats & divides_hour) | ((until_next > 60) & is_near_median)

    usual_length = np.where(since_previous > 60, median_distance.astype(int), since_previous)
    lengths = np.where(is_regular, until_next, np.minimum(until_next, usual_length))
    return np.asarray(lengths[start_of_row])


def _mean_prices(
    *,
    prices: Floats,
    price_starts: Ints,
    price_lengths: Ints,
    step_starts: Ints,
    step_minutes: int,
    is_second_pass: Bools,
) -> Floats:
    """The mean price of each step, or NaN if any part of the step has no price.

    When the clocks go back, an hour passes twice and may have two prices. The first pass takes the
    earlier price, and the second pass takes the later one.
    """
    order = np.argsort(price_starts, kind="stable")
    starts, lengths, prices = price_starts[order], price_lengths[order], prices[order]

    # Each step is cut into slices so short that no slice spans two prices.
    offsets_in_step = np.unique((starts - step_starts[0]) % step_minutes)
    slice_minutes = int(np.gcd.reduce([step_minutes, *np.unique(lengths), *offsets_in_step]))
    slice_starts = step_starts[:, None] + np.arange(0, step_minutes, slice_minutes)

    # Of the prices with the same start, the search finds the last.
    row = np.searchsorted(starts, slice_starts, side="right") - 1
    first_row_with_same_start = np.searchsorted(starts, starts)
    row = np.where(is_second_pass[:, None] | (row < 0), row, first_row_with_same_start[row])
    is_covered = (row >= 0) & (slice_starts < starts[row] + lengths[row])
    return np.asarray(np.where(is_covered, prices[row], np.nan).mean(axis=1))


def _moved_into_range(step_starts: Ints, prices_start: int, prices_end: int) -> Ints:
    """Each start, moved by the fewest years that bring it among the prices.

    The move is rounded to whole weeks, so that each step keeps its weekday and its time of day.
    """
    # A move that ends within a week of the prices is enough, since the loop below does the rest.
    years_forward = np.ceil((prices_start - step_starts - WEEK_MINUTES) / _YEAR_MINUTES)
    years_back = np.floor((prices_end - step_starts + WEEK_MINUTES) / _YEAR_MINUTES)
    years = np.select(
        [step_starts < prices_start, step_starts >= prices_end],
        [np.maximum(years_forward, 0), np.minimum(years_back, 0)],
    )
    weeks = np.round(years * _YEAR_MINUTES / WEEK_MINUTES).astype(int)
    moved = step_starts + weeks * WEEK_MINUTES
    for _ in range(2):  # whole weeks leave some days over at either end of the prices
        is_too_early, is_too_late = moved < prices_start, moved >= prices_end
        moved = moved + WEEK_MINUTES * (is_too_early.astype(int) - is_too_late)
    return np.asarray(moved)
