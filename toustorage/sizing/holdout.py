"""How far a sizing can be trusted: seasons that the readings miss, and weeks held out."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.kernels.dispatch import saving
from toustorage.sizing.accounts import YEAR_HOURS, purchase_per_day
from toustorage.sizing.course import Course
from toustorage.sizing.decision import Decision
from toustorage.sizing.fleet import run_fleet
from toustorage.sizing.simulator import Simulator
from toustorage.tariffs.calendars import MONTHS
from toustorage.tariffs.periods import Schedule

_RESAMPLES = 1000
_FEWEST_WEEKS = 2  # in each half


def missed_seasons(simulator: Simulator, periods: Schedule) -> Texts:
    """The months of each season of which a customer has less than a day of readings."""
    missed = np.full(simulator.customers, "", object)
    season_of = periods.season[simulator.line.month[simulator.starts]]
    for season in np.unique(periods.season) if periods.season.any() else ():
        months = ", ".join(MONTHS[month][:3] for month in np.flatnonzero(periods.season == season))
        unseen = simulator.stretch_hours[season_of == season].sum(axis=0) < 24
        missed[unseen] = [f"{before}; {months}" if before else months for before in missed[unseen]]
    return missed


def holdout(
    simulator: Simulator,
    course: Course,
    decide: Callable[[Simulator], Decision],
) -> dict[str, Floats]:
    """The annual net saving on weeks that the sizing has not seen, with a 90% interval.

    Even weeks are replayed with the battery sized on odd ones, and the other way round.
    """
    line, minutes, times, battery = course.line, course.minutes, course.times, course.battery
    week = np.asarray((times.tz_localize(None) - pd.Timestamp("1900-01-01")).days // 7)
    starts = np.flatnonzero(np.diff(week, prepend=-1))
    hours = np.add.reduceat(~np.isnan(simulator.net_kwh), starts, dtype=float) * minutes / 60
    net = np.zeros_like(hours)
    for parity in 0, 1:
        held = (week % 2 == parity)[:, None]
        capacity_kwh, policy, *_ = decide(
            Simulator(np.where(held, np.nan, simulator.net_kwh), line, minutes)
        )
        unseen_kwh = np.where(held, simulator.net_kwh, np.nan)
        battery_kwh = run_fleet(course, capacity_kwh, policy, unseen_kwh).battery_kwh
        gain = saving(np, unseen_kwh, battery_kwh, line.price[:, None], line.export_price[:, None])
        gain += battery.wear_cost_per_kwh * np.minimum(battery_kwh, 0) / battery.round_trip**0.5
        cost = purchase_per_day(battery, capacity_kwh) * hours * held[starts] / 24
        net += np.add.reduceat(gain, starts) - cost

    # A Poisson bootstrap seeded by the calendar week: the same whatever else is in the chunk.
    draws = np.transpose(
        [np.random.default_rng(one).poisson(1, _RESAMPLES) for one in week[starts]]
    )
    halves = [(hours[week[starts] % 2 == parity] > 0).sum(axis=0) for parity in (0, 1)]
    enough = np.minimum(*halves) >= _FEWEST_WEEKS
    with np.errstate(all="ignore"):
        mean = YEAR_HOURS * net.sum(axis=0) / hours.sum(axis=0)
        resampled = YEAR_HOURS * (draws @ net) / (draws @ hours)
    low, high = np.quantile(np.where(np.isnan(resampled), mean, resampled), [0.05, 0.95], axis=0)
    columns = {"holdout_net_saving": mean, "holdout_low": low, "holdout_high": high}
    return {name: np.where(enough, values, np.nan) for name, values in columns.items()}
