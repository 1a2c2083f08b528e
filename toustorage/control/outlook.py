"""What the planner knows at each plan: published prices, and which past days to plan along.

It depends on the tariff, the battery and the clock, and never on readings.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.inputs.battery import Battery
from toustorage.kernels.planner import BUY, SELL, SOAK, USE, Outlook
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.series import market_zone
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, lay_out, on_tariff_clock

PATHS = 14
KEPT_DAYS = 21
"""Three weeks, so that no reading of today takes the place of one that today's plan is made of."""
_HORIZON_HOURS = 36
_VALUES = 24
_AGE_HALF_LIFE_DAYS, _DRIFT_HALF_LIFE_HOURS = 14, 6
_OTHER_KIND_OF_DAY = 0.5  # the weight of a weekend's path on a weekday, and the other way round


class Schedule(NamedTuple):
    outlooks: Outlook  # each field with a leading axis of plans
    edges: Ints  # (plans + 1,) the step at which each starts
    own_row: Ints  # (steps,) where each step's reading is kept among the last days
    fading: float  # what is left of a path's drift after a step


def worths(price: Floats, export_price: Floats, battery: Battery) -> Floats:
    """(..., 4): the worth of a stored kWh at which BUY, USE, SOAK and SELL each just pay."""
    e, wear = battery.round_trip**0.5, battery.wear_cost_per_kwh
    return np.stack([price / e, price * e - wear, export_price / e, export_price * e - wear], -1)


def possible(battery: Battery) -> list[int]:
    return [*[BUY] * battery.grid_charging, USE, SOAK, *[SELL] * battery.exports]


def spread_among(worth: Floats, count: int) -> Floats:
    """At most `count` of the different values, such that the others are close to one of them.

    Spacing them by the cube root of the gaps lies between even steps and even ranks.
    """
    distinct = np.unique(worth.round(9))
    if len(distinct) <= count:
        return distinct
    way = np.append(0, np.cumsum(np.cbrt(np.diff(distinct))))
    ranks = np.interp(np.linspace(0, way[-1], count), way, np.arange(len(way)))
    return np.asarray(distinct[np.unique(ranks.round().astype(int))])


def nearest(values: Floats, worth: Floats) -> Floats:
    return np.asarray(values[np.searchsorted((values[1:] + values[:-1]) / 2, worth)])


def plan_ahead(
    tariff: Tariff, battery: Battery, times: pd.DatetimeIndex, minutes: int, grid_share: Floats
) -> Schedule:
    """A plan a day, made when prices are published or else at midnight."""
    per_day, count = -(-DAY_MINUTES // minutes), len(times)
    steps = per_day + -(-60 // minutes)  # a day may have 25 hours
    horizon = max(_HORIZON_HOURS * 60 // minutes, steps + 2)
    later = pd.date_range(times[-1], periods=horizon + 1, freq=pd.Timedelta(minutes=minutes))[1:]
    times = pd.DatetimeIndex(times).append(later).as_unit("ns")
    clock = on_tariff_clock(tariff, times).to_numpy().astype("datetime64[m]").astype(np.int64)
    day, minute = np.divmod(clock, DAY_MINUTES)
    published = tariff.series.published_minute if tariff.series else 0
    # The last day whose prices are out. It changes once a day, and then a plan is made.
    market_day, market_minute = np.divmod(_market_clock(tariff, times, clock), DAY_MINUTES)
    known_day = np.maximum.accumulate(market_day + (market_minute >= (published or 0)))
    starts = np.flatnonzero(np.diff(known_day[:count], prepend=-1))
    ahead = starts[:, None] + np.arange(horizon)
    own = ahead[:, :steps]

    line = lay_out(tariff, times, minutes)
    prices = np.stack([line.price, line.export_price], -1)
    expected = prices[ahead]
    if tariff.series:
        known = market_day[ahead] <= known_day[starts, None]
        known = ahead == starts[:, None] if published is None else known
        expected = expected - line.series[ahead] + _repeated(line, ahead, known, per_day)
    # The recursion takes it that exporting never beats serving one's own demand.
    expected, actual = (
        worths(one[..., 0], one.min(axis=-1), battery) for one in (expected.round(9), prices[own])
    )
    edges = [cell_edges(one, battery, _VALUES) for one in expected]
    size = (
        _VALUES
        if tariff.series
        else next(one for one in (4, 6, 8, 12, 16, _VALUES) if one >= max(map(len, edges)) - 1)
    )
    values = np.array([np.pad(one, (0, size + 1 - len(one)), "edge") for one in edges])
    expected = np.array([nearest(*pair) for pair in zip(edges, expected, strict=True)])

    lags, slot = np.arange(1, PATHS + 1), minute // minutes
    # Where a path would reach today, it goes on a week earlier.
    lag = lags + 7 * (clock[ahead][..., None] - lags * DAY_MINUTES >= clock[starts, None, None])
    alike = _is_weekend(day[own, None]) == _is_weekend(day[own, None] - lags)
    outlooks = Outlook(
        values,
        # What is left at the horizon is worth no more than the cheapest use of the day before it.
        values[:, 1:] <= expected[:, -per_day:, USE].min(axis=1, keepdims=True),
        expected,
        grid_share[minute[ahead]],
        (day[ahead][..., None] - lag) % KEPT_DAYS * per_day + slot[ahead][..., None],
        0.5 ** (lags / _AGE_HALF_LIFE_DAYS) * np.where(alike, 1, _OTHER_KIND_OF_DAY),
        actual,
        np.minimum(np.arange(steps) + (line.steps_left * line.whole)[own], steps - 1).astype(int),
    )
    own_row = (day % KEPT_DAYS * per_day + slot)[:count]
    fading = 0.5 ** (minutes / 60 / _DRIFT_HALF_LIFE_HOURS)
    return Schedule(outlooks, np.append(starts, count), own_row, fading)


def _market_clock(tariff: Tariff, times: pd.DatetimeIndex, clock: Ints) -> Ints:
    """In minutes. An auction covers a day on the market's clock, which need not be the tariff's."""
    zone = tariff.series and market_zone(tariff.series)
    if not zone or not (times.tz or tariff.timezone):
        return clock
    if not times.tz:
        times = times.tz_localize(
            tariff.timezone, ambiguous=~times.duplicated(), nonexistent="shift_forward"
        )
    return np.asarray(times.tz_convert(zone).tz_localize(None).asi8 // 60_000_000_000)


def cell_edges(worth: Floats, battery: Battery, cells: int) -> Floats:
    """Every worth at which a move starts to pay, or else most of them where import prices lie."""
    every = spread_among(worth[:, possible(battery)], cells + 2)
    if len(every) <= cells + 1:
        return every
    for_export = max(cells * (3 if battery.exports else 1) // 8, 3)
    exports = np.sort(worth[:, [SOAK, *[SELL] * battery.exports]], axis=None)
    means = np.unique(
        [part.mean().round(9) for part in np.array_split(exports, min(for_export, len(exports)))]
    )
    return np.union1d(means, spread_among(worth[:, [BUY, USE]], cells + 1 - len(means)))


def _repeated(line: Timeline, ahead: Ints, known: Bools, per_day: int) -> Floats:
    """The series over each horizon. What is unpublished or missing repeats the day before."""
    last_known = (ahead * known).max(axis=1, keepdims=True)
    source = ahead - per_day * np.maximum(-(-(ahead - last_known) // per_day), 0)
    # On the first day there is no day before, so the last known price goes on.
    source = np.where(source < 0, last_known, source)
    table = pd.DataFrame(np.where(line.priced[:, None], line.series, np.nan))
    table = table.groupby(np.arange(len(table)) % per_day).ffill().ffill().fillna(0)
    return np.asarray(table.to_numpy()[source])


def _is_weekend(day: Ints) -> Bools:
    return np.asarray((day + 3) % 7 >= 5)  # day 0 was a Thursday


def last_days_kw(net_kwh: Floats, clock: pd.DatetimeIndex, minutes: int) -> Floats:
    """(14 x 24, customers) from a Monday: the latest reading that each hour of a fortnight has.

    An hour that has none takes the same hour of the nearest day that has one.
    """
    found = np.full((14 * 24, net_kwh.shape[1]), np.nan)
    hour = clock.to_numpy().astype("datetime64[h]").astype(np.int64) + 3 * 24
    block = 28 * DAY_MINUTES // minutes + 1
    for end in range(len(clock), 0, -block):
        rows, lacking = slice(max(end - block, 0), end), np.isnan(found).any(axis=0)
        if not lacking.any():
            break
        hourly = pd.DataFrame(net_kwh[rows, lacking] * 60 / minutes).groupby(hour[rows]).mean()
        hourly = hourly.reindex(range(hourly.index[0], hourly.index[-1] + 1))
        hourly = hourly.ffill(limit=minutes // 60 - 1) if minutes >= 120 else hourly
        latest = hourly.groupby(hourly.index % len(found)).last().reindex(range(len(found)))
        found[:, lacking] = np.where(np.isnan(found[:, lacking]), latest, found[:, lacking])
    for days in 7, 1, -1, 2, -2, 3, -3:
        found = np.where(np.isnan(found), np.roll(found, 24 * days, axis=0), found)
    return np.asarray(np.nan_to_num(found), np.float32)


def kept_days_kwh(days_kw: Floats, first: pd.Timestamp, minutes: int) -> Floats:
    """A sizing's last days as the three weeks before `first`, in the rows that a plan looks in."""
    day = (first.tz_localize(None) - pd.Timestamp(0)).days - np.arange(KEPT_DAYS)
    day = day[np.argsort(day % KEPT_DAYS)]
    starts = (day[:, None] + 3) * DAY_MINUTES + np.arange(0, DAY_MINUTES, minutes)
    parts = np.arange(0, minutes, np.gcd(minutes, 60))
    hours = (starts.reshape(-1, 1) + parts) // 60 % len(days_kw)
    return np.asarray(days_kw[hours].mean(axis=1) * minutes / 60)
