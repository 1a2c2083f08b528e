"""A tariff laid over time steps: each step's prices, its period and that period's end."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from toustorage.arrays import Bools, Floats
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.series import at_steps, series_notes
from toustorage.tariffs.tariff import (
    Tariff,
    billed_peaks,
    billing_periods,
    export_hours,
    price_table,
)

Made = TypeVar("Made")
_NEVER = 1e6
_LOOKAHEAD_DAYS = 9


class Timeline(NamedTuple):
    """Arrays by time step. They depend on the tariff alone, never on readings."""

    price: NDArray[np.float64]  # the mean over the step
    export_price: NDArray[np.float64]
    period: NDArray[np.intp]  # at the step's start
    stretch: NDArray[np.intp]  # numbers the stretches of unchanged prices
    month: NDArray[np.intp]  # from 0
    weekday: NDArray[np.intp]  # from Monday; a holiday is a Sunday
    minute: NDArray[np.intp]  # of the day, on the tariff's clock
    whole: NDArray[np.bool_]  # False where the prices change within the step
    steps_left: NDArray[np.float64]  # whole steps in the stretch after this one
    days_per_hour: NDArray[np.float64]  # how much an hour counts in the running mean of demand
    pace: NDArray[np.float64]  # the share of the charge still wanted that is bought in this step
    series: Floats  # (steps, 2), the part of the two prices that changes daily
    priced: NDArray[np.bool_]  # False where the series lacks a price, which then counts as 0
    billing_period: NDArray[np.intp]  # at the step's start


def lay_out(
    tariff: Tariff,
    times: pd.DatetimeIndex,
    minutes: int,
    weights: Callable[[Timeline], Floats] | None = None,
) -> Timeline:
    """The timeline of steps of `minutes` that start at `times`.

    `weights(timeline)` may give each step's part in its stretch's charge. Without it, charging is
    as early as possible.
    """
    # A stretch's end comes from the tariff, so look beyond the steps on both sides.
    step = pd.Timedelta(minutes=minutes)
    margin = -(-_LOOKAHEAD_DAYS * DAY_MINUTES // minutes) * step
    instants = times.tz_convert("UTC") if times.tz else times
    grid = pd.date_range(instants.min() - margin, instants.max() + margin, freq=step)
    local = grid.tz_convert(times.tz) if times.tz else grid
    line = _on_clock(tariff, on_tariff_clock(tariff, local), minutes)
    if weights is not None:
        weight = weights(line) * line.whole
        remaining = _rest_of_stretch(weight, line.stretch)
        pace = np.divide(weight, remaining, out=line.pace.copy(), where=remaining > 1e-9)
        line = line._replace(pace=np.minimum(pace, 1))
    position = np.asarray((instants - grid[0]) // step)
    line = Timeline(*(values[position] for values in line))
    if tariff.series is None:
        return line
    added = at_steps(tariff.series, times, minutes, tariff.timezone)
    added[:, 1] = added[:, int(not tariff.net_metering)]
    priced = ~np.isnan(added.sum(axis=1))
    added[~priced] = 0
    return line._replace(
        price=line.price + added[:, 0],
        export_price=line.export_price + added[:, 1],
        # No price is taken to last beyond its step.
        steps_left=np.where(line.whole, 0, _NEVER),
        pace=line.whole.astype(float),
        series=added,
        priced=priced,
    )


class ByTimes(Generic[Made]):
    """Keeps what was last made for some steps, since a fleet's groups mostly have the same."""

    def __init__(self, make: Callable[[pd.DatetimeIndex, int], Made]) -> None:
        self._make = make
        self._last: tuple[pd.DatetimeIndex, int, Made] | None = None

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Made]]]:
        return ByTimes, (self._make,)

    def on(self, times: pd.DatetimeIndex, minutes: int) -> Made:
        last = self._last
        if not (last and last[1] == minutes and last[0].tz == times.tz and last[0].equals(times)):
            last = self._last = times, minutes, self._make(times, minutes)
        return last[2]


def on_tariff_clock(tariff: Tariff, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_convert(tariff.timezone or times.tz).tz_localize(None) if times.tz else times


def in_hours(charge: Demand, line: Timeline, minutes: int) -> Bools:
    """By step: whether its import counts for the charge. One that lies half in its hours does."""
    middles = (
        np.minimum(line.minute + half, DAY_MINUTES - 1)
        for half in ((minutes - 1) // 2, minutes // 2)
    )
    first, second = (counted(charge)[line.month, line.weekday, minute] for minute in middles)
    return np.asarray(first | second)


def openings(line: Timeline) -> NDArray[np.bool_]:
    """The steps at which a battery sets its levels anew."""
    return np.concatenate([[True], (np.diff(line.stretch) != 0) | (np.diff(line.period) != 0)])


def _on_clock(tariff: Tariff, clock: pd.DatetimeIndex, minutes: int) -> Timeline:
    periods = schedule(tariff)
    days = pd.date_range(
        clock.min().normalize(), clock.max() + pd.Timedelta(days=1, minutes=minutes)
    )
    holidays: Any = tariff.holidays
    if isinstance(holidays, str):
        holidays = calendars.holiday_dates(holidays, set(days.year))
    weekday = np.where(days.isin(pd.DatetimeIndex(list(holidays))), 6, days.weekday)
    months = days.month.to_numpy() - 1
    start = np.asarray((clock - days[0]) // pd.Timedelta(minutes=1))
    day, minute = np.divmod(start, DAY_MINUTES)

    # Steps that start at the same minute of the same kinds of days cost the same.
    kind = months * 7 + weekday
    _, first, same = np.unique(
        (kind[day] * 84 + kind[day + 1]) * DAY_MINUTES + minute,
        return_index=True,
        return_inverse=True,
    )
    table = price_table(tariff)
    changes = np.flatnonzero((table[:, :, 1:] != table[:, :, :-1]).reshape(84, -1).any(axis=0)) // 2
    offsets = np.arange(0, minutes, np.gcd.reduce(np.r_[60, minutes, changes + 1, minute[first]]))
    its_day, its_minute = np.divmod(start[first, None] + offsets, DAY_MINUTES)
    within = table[months[its_day], weekday[its_day], its_minute]
    whole = np.asarray((within == within[:, :1]).all(axis=(1, 2)))
    prices = np.where(whole[:, None], within[:, 0], within.mean(axis=1))[same]
    if tariff.export_table:
        hourly = export_hours(tariff)[months[its_day], weekday[its_day], its_minute // 60]
        prices[:, 1] = hourly.mean(axis=1)[same]
    opening, whole = within[same, 0], whole[same]

    new = (opening[1:] != opening[:-1]).any(axis=1) | ~whole[:-1]
    new |= (day[1:] != day[:-1]) & periods.flat[months[day[1:]]]
    billed = billing_periods(tariff).period[months[day], weekday[day], minute]
    new |= (np.diff(billed) != 0) & (tariff.netting or billing_periods(tariff).tiered)
    stretch = np.concatenate([[0], np.cumsum(new)])
    period = periods.period[months[day], weekday[day], minute]
    dear = periods.price > periods.cheapest_price
    dear_hours = 24 * dear[periods.period].mean(axis=(1, 2))[months[day]]
    # The running mean follows demand outside the cheapest periods, or all of it on a flat price.
    days_per_hour = np.where(dear_hours > 0, dear[period] / np.maximum(dear_hours, 1e-9), 1 / 24)
    return Timeline(
        price=prices[:, 0],
        export_price=prices[:, 1],
        period=period,
        stretch=stretch,
        month=months[day],
        weekday=weekday[day],
        minute=minute,
        whole=whole,
        steps_left=np.where(whole, _rest_of_stretch(whole, stretch) - 1, _NEVER),
        days_per_hour=days_per_hour,
        # A step that is partly dear is no time to buy.
        pace=whole.astype(float),
        series=np.zeros((len(whole), 2)),
        priced=np.ones(len(whole), bool),
        billing_period=billed,
    )


def _rest_of_stretch(values: NDArray[Any], stretch: NDArray[np.intp]) -> NDArray[np.float64]:
    """The sum of `values` from each step to the end of its stretch."""
    backwards = pd.Series(values[::-1], dtype=float).groupby(stretch[::-1]).cumsum()
    return np.asarray(backwards)[::-1]


def calendar_notes(
    tariff: Tariff, times: pd.DatetimeIndex, minutes: int, line: Timeline
) -> tuple[str, ...]:
    """Where the tariff does not quite fit these steps. To price none of them is an error."""
    notes = []
    if tariff.left_out:
        notes.append(f"Left out of the tariff, and so of every bill: {', '.join(tariff.left_out)}.")
    if not line.whole.all():
        notes.append(
            "Prices change in the middle of some readings. Those are billed at the mean price, "
            "and the shipped controllers do not charge from the grid in them."
        )
    if str(times.tz) == "UTC" and tariff.timezone is None:
        notes.append(
            "The readings are in UTC and the tariff names no zone, so its hours are taken as UTC. "
            "If they are local hours, give the tariff or the readings a timezone."
        )
    if finer := [
        one.minutes for one in billed_peaks(tariff) if one.minutes and one.minutes < minutes
    ]:
        notes.append(
            f"Demand is billed over {min(finer)} minutes, but the readings are of {minutes}. So "
            "peaks are understated, and so is what it takes to shave them."
        )
    elif minutes >= 60 and any(one.minutes is None for one in billed_peaks(tariff)):
        notes.append(
            f"Demand is taken over each reading of {minutes} minutes. If it is billed over fewer, "
            "peaks are understated."
        )
    if uneven := [
        one.minutes
        for one in billed_peaks(tariff)
        if (one.minutes or 0) > minutes and (one.minutes or 0) % minutes
    ]:
        notes.append(
            f"Demand is billed over {uneven[0]} minutes, which readings of {minutes} do not "
            "divide. It is the mean of the readings that start within them."
        )
    if tariff.series:
        notes += series_notes(tariff.series, tariff.timezone, times, minutes, line.priced)
    return tuple(notes)
