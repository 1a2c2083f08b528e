"""A tariff laid over time steps: each step's prices, its period, and when its stretch ends.

A stretch is a run of consecutive steps in which the windows' prices do not change. The simulation
calls `lay_out` for the steps of some readings, and builds from the `Timeline` both the bill and
what the controllers see. `calendar_notes` says where the tariff does not quite fit those steps.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from toustorage.arrays import Bools, Floats
from toustorage.errors import CAUTION
from toustorage.tariffs import calendars, events
from toustorage.tariffs.calendars import DAY_MINUTES, SUNDAY
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.periods import Schedule, schedule
from toustorage.tariffs.series import EXPORT, IMPORT
from toustorage.tariffs.series_steps import prices_by_step, series_notes
from toustorage.tariffs.tariff import (
    Tariff,
    billed_peaks,
    billing_periods,
    changes_daily,
    export_hours,
    price_table,
)

Made = TypeVar("Made")

# The `steps_left` of a step in which prices change. With so many steps left, no charge is yet due.
_VERY_MANY_STEPS = 1e6

# Days laid out before and after the steps. This is more than the week in which prices repeat, so
# that the first and the last stretch are seen whole.
_MARGIN_DAYS = 9

# A day's prices depend only on its month and its weekday.
_KINDS_OF_DAY = 12 * 7

# With fewer days of readings, the events in them say little about those of a year.
_NEARLY_A_YEAR_DAYS = 330

# Guards divisions against a divisor that is zero but for rounding.
_TINY = 1e-9


class Timeline(NamedTuple):
    """Arrays by time step. They depend on the tariff and the times alone, never on readings."""

    price: NDArray[np.float64]  # the mean over the step, with any series
    export_price: NDArray[np.float64]
    period: NDArray[np.intp]  # of the tariff's `Schedule`, at the step's start
    stretch: NDArray[np.intp]  # a number that rises with each new stretch
    month: NDArray[np.intp]  # 0 is January
    weekday: NDArray[np.intp]  # 0 is Monday; a holiday is a Sunday
    minute: NDArray[np.intp]  # of the day, on the tariff's clock
    whole: NDArray[np.bool_]  # False where the windows' prices change within the step
    steps_left: NDArray[np.float64]  # whole steps in the stretch after this one
    days_per_hour: NDArray[np.float64]  # how much an hour counts in the running mean of demand
    pace: NDArray[np.float64]  # the share of the charge still wanted that is bought in this step
    series: Floats  # (steps, 2): the part of the import and the export price that changes daily
    priced: NDArray[np.bool_]  # False where the series lacks a price, which then counts as 0
    billing_period: NDArray[np.intp]  # of the tariff's `BillingPeriods`, at the step's start
    event_share: Floats  # of the step that lies in one of the tariff's events


class _TariffDays(NamedTuple):
    """Consecutive days, as positions in the tariff's tables."""

    month: NDArray[np.intp]
    weekday: NDArray[np.intp]  # a holiday is a Sunday


class _WindowPrices(NamedTuple):
    """The prices of some steps, before any series is added."""

    mean: NDArray[np.float64]  # (steps, 2)
    at_start: NDArray[np.float64]  # (steps, 2), without the export table
    is_constant: Bools  # whether the prices at the start hold for the whole step


def lay_out(
    tariff: Tariff,
    times: pd.DatetimeIndex,
    minutes: int,
    weights: Callable[[Timeline], Floats] | None = None,
) -> Timeline:
    """The timeline of steps of `minutes` that start at `times`.

    `weights(timeline)` may give each step a weight, and a stretch's charge is then bought in
    proportion to the weights. Without weights, a battery charges as early as possible.
    """
    # The tariff, and not the readings, says where a stretch ends. So the timeline is first made for
    # steps without gaps, which reach beyond the given steps on both sides.
    step = pd.Timedelta(minutes=minutes)
    margin = int(np.ceil(_MARGIN_DAYS * DAY_MINUTES / minutes)) * step
    instants = times.tz_convert("UTC") if times.tz else times
    all_instants = pd.date_range(instants.min() - margin, instants.max() + margin, freq=step)
    all_times = all_instants.tz_convert(times.tz) if times.tz else all_instants
    timeline = _gapless_timeline(tariff, on_tariff_clock(tariff, all_times), minutes)
    if weights is not None:
        timeline = _paced(timeline, weights(timeline))

    positions = np.asarray((instants - all_instants[0]) // step)
    timeline = Timeline(*(values[positions] for values in timeline))
    if not changes_daily(tariff):
        return timeline
    if step_events := events_on(tariff, times, minutes):
        timeline = timeline._replace(event_share=step_events.share)
    series_prices: Floats = np.zeros((len(times), 2))
    if tariff.series:
        series_prices = prices_by_step(tariff.series, times, minutes, tariff.timezone)
    if tariff.net_metering:
        series_prices[:, EXPORT] = series_prices[:, IMPORT]
    return _with_series(timeline, series_prices)


def events_on(tariff: Tariff, times: pd.DatetimeIndex, minutes: int) -> events.StepEvents | None:
    """The tariff's events on these steps, if it has any."""
    if tariff.events is None:
        return None
    clock = on_tariff_clock(tariff, times)
    return events.on_steps(tariff.events, clock, minutes, tariff.timezone or times.tz)


def with_event_pay(timeline: Timeline, pay_per_kwh: float) -> Timeline:
    """The prices as a battery feels them: in an event, each kWh is dearer by its payment."""
    surcharge = pay_per_kwh * timeline.event_share
    return timeline._replace(
        price=timeline.price + surcharge, export_price=timeline.export_price + surcharge
    )


class _LastMade(NamedTuple, Generic[Made]):
    times: pd.DatetimeIndex
    minutes: int
    value: Made

    def is_for(self, times: pd.DatetimeIndex, minutes: int) -> bool:
        return self.minutes == minutes and self.times.tz == times.tz and self.times.equals(times)


class CacheByTimes(Generic[Made]):
    """A cache of the last result of `make(times, minutes)`.

    The groups of a fleet mostly have the same steps, so they can share what is laid out for those.
    """

    def __init__(self, make: Callable[[pd.DatetimeIndex, int], Made]) -> None:
        self._make = make
        self._last: _LastMade[Made] | None = None

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Made]]]:
        # A copy that is sent to another process starts empty.
        return CacheByTimes, (self._make,)

    def on(self, times: pd.DatetimeIndex, minutes: int) -> Made:
        """The result for these steps, which is made anew unless the last call had the same."""
        last = self._last  # read only once, since another thread may replace it
        if last is not None and last.is_for(times, minutes):
            return last.value
        value = self._make(times, minutes)
        self._last = _LastMade(times, minutes, value)
        return value


def on_tariff_clock(tariff: Tariff, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The times as the tariff's clock shows them, without a zone."""
    return times.tz_convert(tariff.timezone or times.tz).tz_localize(None) if times.tz else times


def in_hours(charge: Demand, line: Timeline, minutes: int) -> Bools:
    """By step: whether its import counts for a demand charge.

    A step counts if the minute on either side of its middle does. So a step that lies exactly half
    in the charge's hours counts.
    """

    def counts_after(offset_minutes: int) -> Bools:
        minute = np.minimum(line.minute + offset_minutes, DAY_MINUTES - 1)
        return np.asarray(counted(charge)[line.month, line.weekday, minute])

    return counts_after((minutes - 1) // 2) | counts_after(minutes // 2)


def openings(line: Timeline) -> NDArray[np.bool_]:
    """By step: whether a stretch or a period begins, so that reservations are set anew."""
    return np.concatenate([[True], (np.diff(line.stretch) != 0) | (np.diff(line.period) != 0)])


def _gapless_timeline(tariff: Tariff, clock: pd.DatetimeIndex, minutes: int) -> Timeline:
    """The timeline without any series, for consecutive steps on the tariff's clock."""
    # The dates reach past the last step, since a step may run on into the next day.
    dates = pd.date_range(
        clock.min().normalize(), clock.max() + pd.Timedelta(days=1, minutes=minutes)
    )
    days = _tariff_days(tariff, dates)
    step_starts = np.asarray((clock - dates[0]) // pd.Timedelta(minutes=1))
    day, minute = np.divmod(step_starts, DAY_MINUTES)
    month, weekday = days.month[day], days.weekday[day]

    periods = schedule(tariff)
    period = periods.period[month, weekday, minute]
    billing_period = billing_periods(tariff).period[month, weekday, minute]
    prices = _window_prices(tariff, days, step_starts, minutes)
    is_whole = prices.is_constant

    # These arrays have an entry for each step but the first.
    has_new_price = (prices.at_start[1:] != prices.at_start[:-1]).any(axis=1) | ~is_whole[:-1]
    begins_flat_day = (day[1:] != day[:-1]) & periods.flat[month[1:]]
    begins_stretch = has_new_price | begins_flat_day
    if tariff.netting or billing_periods(tariff).tiered:
        begins_stretch |= np.diff(billing_period) != 0
    stretch = np.concatenate([[0], np.cumsum(begins_stretch)])

    return Timeline(
        price=prices.mean[:, IMPORT],
        export_price=prices.mean[:, EXPORT],
        period=period,
        stretch=stretch,
        month=month,
        weekday=weekday,
        minute=minute,
        whole=is_whole,
        steps_left=np.where(is_whole, _rest_of_stretch(is_whole, stretch) - 1, _VERY_MANY_STEPS),
        days_per_hour=_days_per_hour(periods, period, month),
        pace=is_whole.astype(float),  # a step that is partly dear is no time to buy
        series=np.zeros((len(clock), 2)),
        priced=np.ones(len(clock), bool),
        billing_period=billing_period,
        event_share=np.zeros(len(clock)),
    )


def _tariff_days(tariff: Tariff, dates: pd.DatetimeIndex) -> _TariffDays:
    if isinstance(tariff.holidays, str):
        holidays = list(calendars.holiday_dates(tariff.holidays, set(dates.year)))
    else:
        holidays = list(tariff.holidays)
    is_holiday = dates.isin(pd.DatetimeIndex(holidays))
    return _TariffDays(
        month=dates.month.to_numpy() - 1, weekday=np.where(is_holiday, SUNDAY, dates.weekday)
    )


def _window_prices(
    tariff: Tariff, days: _TariffDays, step_starts: NDArray[np.intp], minutes: int
) -> _WindowPrices:
    """The prices of steps that start so many minutes after the beginning of the first day."""
    # Steps cost the same if they start at the same minute, on the same kind of day, and before the
    # same kind of next day. So prices are looked up for only one example of each kind of step.
    day, minute = np.divmod(step_starts, DAY_MINUTES)
    kind_of_day = days.month * 7 + days.weekday
    kind_of_step = (kind_of_day[day] * _KINDS_OF_DAY + kind_of_day[day + 1]) * DAY_MINUTES + minute
    _, examples, example_of_step = np.unique(kind_of_step, return_index=True, return_inverse=True)

    # Each example is cut into slices so short that no slice spans two prices, or two hours of the
    # export table.
    table = price_table(tariff)
    slice_minutes = np.gcd.reduce(np.r_[60, minutes, _minutes_of_changes(table), minute[examples]])
    slice_starts = step_starts[examples, None] + np.arange(0, minutes, slice_minutes)
    slice_day, slice_minute = np.divmod(slice_starts, DAY_MINUTES)
    slice_month, slice_weekday = days.month[slice_day], days.weekday[slice_day]
    slice_prices = table[slice_month, slice_weekday, slice_minute]  # (examples, slices, 2)

    at_start = slice_prices[:, 0]
    is_constant = np.asarray((slice_prices == at_start[:, None]).all(axis=(1, 2)))
    # A constant price is taken as it is, since its mean could differ from it by rounding.
    mean = np.where(is_constant[:, None], at_start, slice_prices.mean(axis=1))
    if tariff.export_table:
        export_prices = export_hours(tariff)[slice_month, slice_weekday, slice_minute // 60]
        mean[:, EXPORT] = export_prices.mean(axis=1)
    return _WindowPrices(
        mean=mean[example_of_step],
        at_start=at_start[example_of_step],
        is_constant=is_constant[example_of_step],
    )


def _minutes_of_changes(table: NDArray[np.float64]) -> NDArray[np.intp]:
    """The minutes after midnight at which a price of `price_table` changes on any kind of day."""
    changes = (table[:, :, 1:] != table[:, :, :-1]).reshape(_KINDS_OF_DAY, -1).any(axis=0)
    return np.flatnonzero(changes.reshape(-1, 2).any(axis=1)) + 1


def _days_per_hour(
    periods: Schedule, period: NDArray[np.intp], month: NDArray[np.intp]
) -> NDArray[np.float64]:
    """By step: how much an hour counts in the running mean of demand.

    That mean follows the demand outside the cheapest periods, so the dearer hours of an average day
    together count as one day. Under a flat price, all hours count alike.
    """
    is_dearer = periods.price > periods.cheapest_price
    dearer_hours_by_month = 24 * is_dearer[periods.period].mean(axis=(1, 2))
    dearer_hours = dearer_hours_by_month[month]
    return np.where(dearer_hours > 0, is_dearer[period] / np.maximum(dearer_hours, _TINY), 1 / 24)


def _paced(timeline: Timeline, weights: Floats) -> Timeline:
    """The timeline in which each step buys its weight's share of what its stretch still needs."""
    weights = weights * timeline.whole
    remaining = _rest_of_stretch(weights, timeline.stretch)
    pace = np.divide(weights, remaining, out=timeline.pace.copy(), where=remaining > _TINY)
    return timeline._replace(pace=np.minimum(pace, 1))


def _with_series(timeline: Timeline, series_prices: Floats) -> Timeline:
    """The timeline with a series' prices added. Those are (steps, 2), and NaN where missing."""
    is_priced = ~np.isnan(series_prices.sum(axis=1))
    series_prices = np.where(is_priced[:, None], series_prices, 0)
    return timeline._replace(
        price=timeline.price + series_prices[:, IMPORT],
        export_price=timeline.export_price + series_prices[:, EXPORT],
        # No price of a series is taken to last beyond its step.
        steps_left=np.where(timeline.whole, 0, _VERY_MANY_STEPS),
        pace=timeline.whole.astype(float),
        series=series_prices,
        priced=is_priced,
    )


def _rest_of_stretch(values: Floats | Bools, stretch: NDArray[np.intp]) -> NDArray[np.float64]:
    """The sum of `values` from each step to the end of its stretch."""
    backwards = pd.Series(values[::-1], dtype=float).groupby(stretch[::-1]).cumsum()
    return np.asarray(backwards)[::-1]


def calendar_notes(
    tariff: Tariff, times: pd.DatetimeIndex, minutes: int, line: Timeline
) -> tuple[str, ...]:
    """Notes on where the tariff does not fit these steps, or an error if no step has a price."""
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
    notes += _demand_notes(billed_peaks(tariff), minutes)
    if tariff.series:
        notes += series_notes(tariff.series, tariff.timezone, times, minutes, line.priced)
    if tariff.events:
        notes += _event_notes(tariff, tariff.events, times, minutes, line)
    return tuple(notes)


def _event_notes(
    tariff: Tariff, called: events.Events, times: pd.DatetimeIndex, minutes: int, line: Timeline
) -> list[str]:
    if not line.event_share.any():
        return [f"{CAUTION}The readings cover none of the events ({events.in_words(called)})."]
    notes = []
    if events.calls(called)[0].start.tz and not (times.tz or tariff.timezone):
        notes.append(
            "The events have a zone, but neither the readings nor the tariff do. All three are "
            "taken to be on the same clock."
        )
    if ((line.event_share > 0) & (line.event_share < 1)).any():
        notes.append("Some events start or end within a reading, which counts for its share.")
    days = len(times) * minutes / DAY_MINUTES
    if called.pay_per_kwh and days < _NEARLY_A_YEAR_DAYS:
        notes.append(
            f"{CAUTION}The readings cover {days:.0f} days. Annual figures assume that events are "
            "called as often in the rest of the year."
        )
    return notes


def _demand_notes(charges: tuple[Demand, ...], step_minutes: int) -> list[str]:
    """Notes on demand that is billed over other intervals than the steps of the readings."""
    intervals = [charge.minutes for charge in charges if charge.minutes]
    shorter = [minutes for minutes in intervals if minutes < step_minutes]
    uneven = [minutes for minutes in intervals if minutes > step_minutes and minutes % step_minutes]
    notes = []
    if shorter:
        notes.append(
            f"Demand is billed over {min(shorter)} minutes, but the readings are of "
            f"{step_minutes}. So peaks are understated, and so is what it takes to shave them."
        )
    elif step_minutes >= 60 and any(charge.minutes is None for charge in charges):
        notes.append(
            f"Demand is taken over each reading of {step_minutes} minutes. If it is billed over "
            "fewer, peaks are understated."
        )
    if uneven:
        notes.append(
            f"Demand is billed over {uneven[0]} minutes, which readings of {step_minutes} do not "
            "divide. It is the mean of the readings that start within them."
        )
    return notes
