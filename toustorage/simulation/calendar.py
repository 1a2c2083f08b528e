"""What batteries can know of each step in advance: the clock, the tariff and published prices.

It never depends on readings. Steps are cut into days, each from one plan to the next.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import Charges, Clock, Moments
from toustorage.simulation import charging as ways
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.series import market_zone
from toustorage.tariffs.tariff import Tariff, billed_peaks
from toustorage.tariffs.timeline import Timeline, in_hours, on_tariff_clock, openings


class Calendar(NamedTuple):
    clock: Clock
    charges: Charges
    moments: Moments  # of the steps, and of those that the last day looks ahead to
    priced: Array  # the same: a step without a price counts as not observed
    later_prices: Array  # (steps, 2) for import and export, after the last step
    first: Array  # (days,) the step at which each starts
    length: Array  # (days,) in steps; a day of 0 is not run
    position: Array  # (steps,) where each stands if all days have the longest day's steps
    source: Array  # (days, steps looked at) whose prices stand for each step's, as far as known
    shift: Array  # (days, steps looked at, 2) what the calendar's windows add to those


def lay_out(
    tariff: Tariff,
    times: pd.DatetimeIndex,
    minutes: int,
    charging: str = "immediate",
    usual: ways.UsualDay | None = None,
) -> tuple[Calendar, Timeline]:
    """The calendar, and the tariff on `times`."""
    clock, steps = Clock(minutes, bool(tariff.series)), len(times)
    window = clock.longest_day + clock.steps_ahead
    later = pd.date_range(times[-1], periods=window + 1, freq=pd.Timedelta(minutes=minutes))[1:]
    times = pd.DatetimeIndex(times).append(later).as_unit("ns")
    line = ways.paced(tariff, times, minutes, charging, usual)
    local = on_tariff_clock(tariff, times).to_numpy()
    published = tariff.series.published_minute if tariff.series else 0
    # The last day whose prices are out. It changes once a day, and then a plan is made.
    day, minute = np.divmod(_market_minutes(tariff, times, local), DAY_MINUTES)
    known_day = np.maximum.accumulate(day + (minute >= (published or 0)))
    slot = steps_into(changes(known_day[:steps])) % clock.longest_day
    first = np.flatnonzero(slot == 0)
    ahead = source = first[:, None] + np.arange(window)
    prices = np.stack([line.price, line.export_price], -1)
    if tariff.series:
        known = day[ahead] <= known_day[first, None]
        known = ahead == first[:, None] if published is None else known
        source = _repeated(line.priced, ahead, known, clock.steps_a_day)
    windows = (prices - line.series).round(12)
    calendar: list[Any] = [
        clock,
        _charges(tariff, minutes),
        _moments(tariff, line, local, minutes, ways.grid_share(tariff, minutes, charging, usual)),
        line.priced,
        prices[steps:],
        first,
        np.diff(first, append=steps),
        (np.cumsum(slot == 0) - 1) * clock.longest_day + slot,
        source,
        windows[ahead] - windows[source],
    ]
    return Calendar(*calendar), Timeline._make(values[:steps] for values in line)


def changes(numbers: Ints) -> Bools:
    """The steps at which a number first rises."""
    return np.diff(np.maximum.accumulate(numbers), prepend=numbers[0] - 1) > 0


def steps_into(opens: Bools) -> Ints:
    """How many steps have passed since the last that opens something, or since the first."""
    step = np.arange(len(opens))
    return np.asarray(step - np.maximum.accumulate(step * opens))


def _moments(
    tariff: Tariff, line: Timeline, local: Any, minutes: int, grid_share: Floats
) -> Moments:
    def steps_into_the(span: str) -> Ints:
        return steps_into(changes(local.astype(f"datetime64[{span[0].upper()}]").astype(np.int64)))

    def by_charge(rows: list[Any], kind: type) -> Any:
        return np.array(rows, kind).reshape(len(rows), len(local)).T

    periods, demand = schedule(tariff), billed_peaks(tariff)
    found: list[Any] = [
        line.minute / 60,
        line.weekday,
        line.month,
        line.period,
        (periods.price == periods.cheapest_price)[line.period],
        line.days_per_hour,
        steps_into(openings(line)),
        line.steps_left,
        line.pace,
        grid_share[line.minute],
        steps_into_the("day"),
        by_charge([in_hours(one, line, minutes) for one in demand], bool),
        by_charge([steps_into_the(one.over) for one in demand], int),
        line.minute[:, None] // minutes % _block_steps(tariff, minutes),
        line.billing_period,
        (local.astype("M8[D]") - local.astype("M8[M]")).astype(int),
    ]
    return Moments(*found)


def _block_steps(tariff: Tariff, minutes: int) -> Ints:
    return np.array(
        [max((one.minutes or minutes) // minutes, 1) for one in billed_peaks(tariff)], int
    )


def _charges(tariff: Tariff, minutes: int) -> Charges:
    demand = billed_peaks(tariff)
    tops_kw = np.zeros((len(demand), max([1, *(len(one.steps) for one in demand)]) - 1))
    for row, one in zip(tops_kw, demand, strict=True):
        row[: len(one.steps[:-1])] = [kw for kw, _ in one.steps[:-1]]
    found: list[Any] = [
        np.array([_free_kw(one) for one in demand]),
        np.eye(max([1, *(one.peaks for one in demand)]))[[one.peaks - 1 for one in demand]],
        tops_kw,
        np.array([counted(one).sum(axis=-1).max() / 60 for one in demand]),
        _block_steps(tariff, minutes),
    ]
    return Charges(*found)


def _free_kw(charge: Demand) -> float:
    """Up to which a peak costs no more than none."""
    return max(charge.min_kw, charge.tiers[0][0] if charge.tiers and not charge.price_per_kw else 0)


def _market_minutes(tariff: Tariff, times: pd.DatetimeIndex, local: Any) -> Ints:
    """An auction covers a day on the market's clock, which need not be the tariff's."""
    zone = tariff.series and market_zone(tariff.series)
    if zone and (times.tz or tariff.timezone):
        if not times.tz:
            times = times.tz_localize(
                tariff.timezone, ambiguous=~times.duplicated(), nonexistent="shift_forward"
            )
        local = times.tz_convert(zone).tz_localize(None).to_numpy()
    return np.asarray(local.astype("datetime64[m]").astype(np.int64))


def _repeated(priced: Bools, ahead: Ints, known: Bools, steps_a_day: int) -> Ints:
    """The step whose price stands for each. One unpublished or missing repeats the day before."""
    last_known = (ahead * known).max(axis=1, keepdims=True)
    source = ahead - steps_a_day * np.maximum(-(-(ahead - last_known) // steps_a_day), 0)
    # On the first day there is no day before, so the last known price goes on.
    source = np.where(source < 0, last_known, source)
    step = pd.Series(np.arange(len(priced))).where(priced)
    step = step.groupby(step.index % steps_a_day).ffill().ffill().fillna(0)
    return np.asarray(step.to_numpy(int)[source])
