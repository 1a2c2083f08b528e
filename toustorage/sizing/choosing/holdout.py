"""How far a sizing can be trusted: seasons that the readings miss, and time held out."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.kernels.dispatch import saving
from toustorage.sizing.accounts import YEAR_HOURS, Ledger, purchase_per_day
from toustorage.sizing.choosing.decision import Decision
from toustorage.sizing.choosing.simulator import Simulator
from toustorage.sizing.fleet import c_rates, run_fleet
from toustorage.tariffs.calendars import MONTHS
from toustorage.tariffs.demand import counted
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff, ties_steps

_RESAMPLES = 1000
_FEWEST = 2  # weeks or months in each half


def missed_seasons(simulator: Simulator, tariff: Tariff) -> Texts:
    """The months of each season of which a customer has less than a day of readings."""
    missed = np.full(simulator.customers, "", object)
    charged = [np.asarray(counted(one).any(axis=(1, 2))) for one in tariff.demand]
    seasons = np.unique([schedule(tariff).season, *charged], axis=1, return_inverse=True)[1]
    season_of = seasons[simulator.line.month[simulator.starts]]
    for season in pd.unique(seasons) if seasons.any() else ():
        months = ", ".join(MONTHS[month][:3] for month in np.flatnonzero(seasons == season))
        unseen = simulator.stretch_hours[season_of == season].sum(axis=0) < 24
        missed[unseen] = [f"{before}; {months}" if before else months for before in missed[unseen]]
    return missed


def holdout(
    simulator: Simulator, ledger: Ledger, decide: Callable[[Simulator], Decision]
) -> dict[str, Floats]:
    """The annual net saving on weeks or months that the sizing has not seen, with a 90% interval.

    Even ones are replayed with the battery sized on odd ones, and the other way round. Whole months
    are held out where a month's steps bear on each other.
    """
    course, net_kwh = ledger.course, ledger.net_kwh
    line, minutes, battery, by_month = (
        course.line,
        course.minutes,
        course.battery,
        ties_steps(course.tariff),
    )
    week = np.asarray((course.times.tz_localize(None) - pd.Timestamp("1900-01-01")).days // 7)
    spell = course.biller.months.asi8[course.biller.month] if by_month else week
    starts = np.flatnonzero(np.diff(np.maximum.accumulate(spell), prepend=-1))
    hours = np.add.reduceat(~np.isnan(net_kwh), starts, dtype=float) * minutes / 60
    net = np.zeros_like(hours)
    for parity in 0, 1:
        held = (spell % 2 == parity)[:, None]
        capacity_kwh, policy, *_ = decide(Simulator(np.where(held, np.nan, net_kwh), line, minutes))
        # A month's peak depends on the days before it, so those are run too.
        seen_kwh = net_kwh if by_month else np.where(held, net_kwh, np.nan)
        battery_kwh = run_fleet(course, capacity_kwh, policy, seen_kwh).battery_kwh
        if by_month:
            gain = ledger.before.total - ledger.after(battery_kwh).total
        else:
            prices = line.price[:, None], line.export_price[:, None]
            gain = np.add.reduceat(saving(np, seen_kwh, battery_kwh, *prices), starts)
        cycled_kwh = -np.add.reduceat(np.minimum(battery_kwh, 0), starts) / battery.round_trip**0.5
        cost = purchase_per_day(battery, capacity_kwh, c_rates(battery, policy)) * hours / 24
        net += (gain - battery.wear_cost_per_kwh * cycled_kwh - cost) * held[starts]

    # A Poisson bootstrap seeded by the calendar: the same whatever else is in the chunk.
    draws = np.transpose(
        [np.random.default_rng(one).poisson(1, _RESAMPLES) for one in spell[starts]]
    )
    halves = [(hours[spell[starts] % 2 == parity] > 0).sum(axis=0) for parity in (0, 1)]
    enough = np.minimum(*halves) >= _FEWEST
    with np.errstate(all="ignore"):
        mean = YEAR_HOURS * net.sum(axis=0) / hours.sum(axis=0)
        resampled = YEAR_HOURS * (draws @ net) / (draws @ hours)
    low, high = np.quantile(np.where(np.isnan(resampled), mean, resampled), [0.05, 0.95], axis=0)
    columns = {"holdout_net_saving": mean, "holdout_low": low, "holdout_high": high}
    return {name: np.where(enough, values, np.nan) for name, values in columns.items()}
