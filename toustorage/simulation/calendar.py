"""What batteries can know of each step in advance: the clock, the tariff and published prices.

A `Calendar` never depends on readings. It cuts the steps into days, each of which runs from one
plan to the next, and it says which prices are known at each plan. `loop.py` runs through it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from toustorage.arrays import Bools, Floats, Ints, Numeric
from toustorage.control.observation import Charges, Clock, Moments
from toustorage.simulation import charging as charging_modes
from toustorage.simulation.charging import UsualDay
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.events import announced_minute
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.series import market_zone
from toustorage.tariffs.tariff import Tariff, billed_peaks, changes_daily
from toustorage.tariffs.timeline import Timeline, events_on, in_hours, on_tariff_clock, openings

_NUMPY_UNITS = {"day": "datetime64[D]", "month": "datetime64[M]", "year": "datetime64[Y]"}


class Calendar(NamedTuple):
    """Saved nets store the fields under their names.

    A day's *window* is its steps, and those that its last step looks ahead to.
    """

    clock: Clock
    charges: Charges
    moments: Moments  # of the steps, and of those that the last day looks ahead to
    priced: Numeric  # for the same steps; one without a price counts as a gap
    later_prices: Numeric  # (steps, 2): for import and export, after the last step
    first: Numeric  # (days,): the step at which each day starts
    length: Numeric  # (days,): in steps; a day of length 0 is not run
    position: Numeric  # (steps,): day x the longest day's steps + the step's slot in its day
    source: Numeric  # (days, window): the step whose published price stands in for each step's
    shift: Numeric  # (days, window, 2): how the tariff's own windows differ between those two steps
    # Only with events. `shift` then also holds the incentive of those that have been announced.
    event_incentive: Numeric | None = None  # by step, as `moments`
    event_share: Numeric | None = None  # of each step that lies in an event


def lay_out(
    tariff: Tariff,
    times: pd.DatetimeIndex,
    minutes: int,
    charging: str = "immediate",
    usual: UsualDay | None = None,
) -> tuple[Calendar, Timeline]:
    """The calendar, and the tariff's timeline, for steps that start at `times`."""
    clock, steps = Clock(minutes, daily_prices=changes_daily(tariff)), len(times)
    window_steps = clock.longest_day + clock.steps_ahead
    later = pd.date_range(times[-1], periods=window_steps + 1, freq=pd.Timedelta(minutes=minutes))
    times = pd.DatetimeIndex(times).append(later[1:]).as_unit("ns")
    timeline = charging_modes.paced(tariff, times, minutes, charging, usual)
    local_times = on_tariff_clock(tariff, times).to_numpy()

    # A new day begins, with a new plan, whenever the prices of one more market day are out.
    published_minute: int | None = announced_minute(tariff.events) if tariff.events else 0
    if tariff.series:
        published_minute = tariff.series.published_minute
    market_day, minute = np.divmod(_market_minutes(tariff, times, local_times), DAY_MINUTES)
    last_known_day = np.maximum.accumulate(market_day + (minute >= (published_minute or 0)))
    slot = steps_into(changes(last_known_day[:steps])) % clock.longest_day
    first_steps = np.flatnonzero(slot == 0)

    window = source = first_steps[:, None] + np.arange(window_steps)
    if tariff.series:
        if published_minute is None:  # real-time prices
            is_known = window == first_steps[:, None]
        else:
            is_known = market_day[window] <= last_known_day[first_steps, None]
        source = _stand_ins(timeline.priced, window, is_known, clock.steps_a_day)
    prices = np.stack([timeline.price, timeline.export_price], -1)
    prices_without_series = (prices - timeline.series).round(12)

    grid_share = charging_modes.grid_share(tariff, minutes, charging, usual)
    calendar = Calendar(
        clock=clock,
        charges=_charges(tariff, minutes),
        moments=_moments(tariff, timeline, local_times, minutes, grid_share),
        priced=timeline.priced,
        later_prices=prices[steps:],
        first=first_steps,
        length=np.diff(first_steps, append=steps),
        position=(np.cumsum(slot == 0) - 1) * clock.longest_day + slot,
        source=source,
        shift=prices_without_series[window] - prices_without_series[source],
    )
    if events := events_on(tariff, times, minutes):
        plan_minute = local_times[first_steps, None].astype("datetime64[m]").astype(np.int64)
        known_incentive = events.incentive[window] * (
            events.announced_minute[window] <= plan_minute
        )
        calendar = calendar._replace(
            shift=calendar.shift + known_incentive[..., None],
            event_incentive=events.incentive,
            event_share=events.share,
        )
    return calendar, Timeline._make(by_step[:steps] for by_step in timeline)


def changes(numbers: Ints) -> Bools:
    """Marks the first step, and each step at which the numbers reach a new high."""
    return np.diff(np.maximum.accumulate(numbers), prepend=numbers[0] - 1) > 0


def steps_into(is_start: Bools) -> Ints:
    """For each step, how many steps have passed since the last start or since the first step."""
    step = np.arange(len(is_start))
    return np.asarray(step - np.maximum.accumulate(step * is_start))


def _moments(
    tariff: Tariff,
    timeline: Timeline,
    local_times: NDArray[np.datetime64],
    minutes: int,
    grid_share: Floats,
) -> Moments:
    periods, charges = schedule(tariff), billed_peaks(tariff)

    def steps_into_the(span: str) -> Ints:
        return steps_into(changes(local_times.astype(_NUMPY_UNITS[span]).astype(np.int64)))

    def by_step_and_charge(rows: list[Numeric], dtype: type) -> Numeric:
        return np.array(rows, dtype).reshape(len(charges), len(local_times)).T

    day_of_month = local_times.astype(_NUMPY_UNITS["day"]) - local_times.astype(
        _NUMPY_UNITS["month"]
    )
    by_field: dict[str, Numeric] = {
        "hour": timeline.minute / 60,
        "weekday": timeline.weekday,
        "month": timeline.month,
        "period": timeline.period,
        "cheapest": (periods.price == periods.cheapest_price)[timeline.period],
        "days_per_hour": timeline.days_per_hour,
        "steps_into_price": steps_into(openings(timeline)),
        "steps_left": timeline.steps_left,
        "pace": timeline.pace,
        "grid_share": grid_share[timeline.minute],
        "steps_into_day": steps_into_the("day"),
        "counts": by_step_and_charge(
            [in_hours(charge, timeline, minutes) for charge in charges], bool
        ),
        "steps_into_bill": by_step_and_charge(
            [steps_into_the(charge.over) for charge in charges], int
        ),
        "steps_into_block": timeline.minute[:, None] // minutes % _block_steps(tariff, minutes),
        "billing_period": timeline.billing_period,
        "day": day_of_month.astype(int),
    }
    return Moments(**by_field)


def _block_steps(tariff: Tariff, minutes: int) -> Ints:
    """For each demand charge, the steps over which demand is averaged."""
    block_minutes = [charge.minutes or minutes for charge in billed_peaks(tariff)]
    return np.array([max(length // minutes, 1) for length in block_minutes], int)


def _charges(tariff: Tariff, minutes: int) -> Charges:
    charges = billed_peaks(tariff)
    # The last step of a stepped fee has no top.
    tops_by_charge = [[top_kw for top_kw, _ in charge.steps[:-1]] for charge in charges]
    tops_kw = np.zeros((len(charges), max(map(len, tops_by_charge), default=0)))
    for row, tops in zip(tops_kw, tops_by_charge, strict=True):
        row[: len(tops)] = tops
    most_peaks = max((charge.peaks for charge in charges), default=1)
    by_field: dict[str, Numeric] = {
        "min_kw": np.array([_free_kw(charge) for charge in charges]),
        "rank": np.eye(most_peaks)[[charge.peaks - 1 for charge in charges]],
        "tops_kw": tops_kw,
        "hours_a_day": np.array([counted(charge).sum(axis=-1).max() / 60 for charge in charges]),
        "block_steps": _block_steps(tariff, minutes),
    }
    return Charges(**by_field)


def _free_kw(charge: Demand) -> float:
    """The kW up to which a peak costs no more than no peak."""
    if charge.tiers and not charge.price_per_kw:
        first_tier_kw, _ = charge.tiers[0]
        return max(charge.min_kw, first_tier_kw)
    return max(charge.min_kw, 0)


def _market_minutes(
    tariff: Tariff, times: pd.DatetimeIndex, local_times: NDArray[np.datetime64]
) -> Ints:
    """Minutes since 1970 on the market's clock, whose days need not be those of the tariff."""
    zone = tariff.series and market_zone(tariff.series)
    if zone and (times.tz or tariff.timezone):
        if not times.tz:
            times = times.tz_localize(
                tariff.timezone, ambiguous=~times.duplicated(), nonexistent="shift_forward"
            )
        local_times = times.tz_convert(zone).tz_localize(None).to_numpy()
    return np.asarray(local_times.astype("datetime64[m]").astype(np.int64))


def _stand_ins(is_priced: Bools, window: Ints, is_known: Bools, steps_a_day: int) -> Ints:
    """For each step of each window, the step whose price is expected there.

    A price that is not published yet, or is missing, repeats that of the last day that has one.
    """
    last_known = (window * is_known).max(axis=1, keepdims=True)
    days_beyond = np.maximum(-(-(window - last_known) // steps_a_day), 0)
    source = window - steps_a_day * days_beyond
    # On the first day there is no day before, so the last known price goes on.
    source = np.where(source < 0, last_known, source)
    priced_step = pd.Series(np.arange(len(is_priced))).where(is_priced)
    at_same_time_of_day = priced_step.groupby(priced_step.index % steps_a_day).ffill()
    return np.asarray(at_same_time_of_day.ffill().fillna(0).to_numpy(int)[source])
