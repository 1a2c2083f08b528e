"""How far a sizing can be trusted: seasons that the readings miss, and time held out."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.control.history import History
from toustorage.inputs.battery import Battery
from toustorage.simulation.bill.usage import Reach
from toustorage.simulation.fleet import Batteries, Fleet
from toustorage.simulation.physics import c_rates
from toustorage.sizing.accounts import YEAR_HOURS, purchase_per_day
from toustorage.sizing.choosing.decision import Decision
from toustorage.tariffs.calendars import MONTHS
from toustorage.tariffs.demand import counted
from toustorage.tariffs.periods import schedule

_RESAMPLES = 1000
_FEWEST = 2  # weeks or months in each half


def missed_seasons(history: History) -> Texts:
    """The months of each season of which a customer has less than a day of readings."""
    tariff, missed = history.tariff, np.full(history.customers, "", object)
    charged = [np.asarray(counted(one).any(axis=(1, 2))) for one in tariff.demand]
    seasons = np.unique([schedule(tariff).season, *charged], axis=1, return_inverse=True)[1]
    season_of = seasons[history.line.month[history.starts]]
    for season in pd.unique(seasons) if seasons.any() else ():
        months = ", ".join(MONTHS[month][:3] for month in np.flatnonzero(seasons == season))
        unseen = history.sums.hours[season_of == season].sum(axis=0) < 24
        missed[unseen] = [f"{before}; {months}" if before else months for before in missed[unseen]]
    return missed


def holdout(
    fleet: Fleet, battery: Battery, decide: Callable[[Fleet], Decision]
) -> dict[str, Floats]:
    """The annual net saving on weeks or months that the sizing has not seen, with a 90% interval.

    Even ones are replayed with the battery sized on odd ones, and the other way round. Whole months
    are held out where a month's steps bear on each other.
    """
    pricing, by_month = fleet.pricing, fleet.pricing.reach() > Reach.ALONE
    calendar, layout = pricing.calendar, pricing.layout
    week = np.asarray((pricing.times.tz_localize(None) - pd.Timestamp("1900-01-01")).days // 7)
    week = np.repeat(week[calendar.first], calendar.length)  # no day is cut in two
    spell = layout.periods.asi8[layout.month] if by_month else np.maximum.accumulate(week)
    spells, read = np.unique(spell), ~np.isnan(fleet.net_kwh)
    hours = np.array([read[spell == one].sum(axis=0) for one in spells]) * pricing.minutes / 60
    of_day = 1.0 * (spells[:, None] == spell[calendar.first])
    net = np.zeros_like(hours)
    for parity in 0, 1:
        held = spell % 2 == parity
        if held.all() or not held.any():
            continue
        capacity_kwh, policy, *_ = decide(fleet.only_at(~held))
        # A month's peak depends on the days before it, so those are run too.
        seen = fleet if by_month else fleet.only_at(held)
        batteries = Batteries(np.arange(len(capacity_kwh)), capacity_kwh)
        by_day = seen.by_day(policy, battery, batteries)
        gain = np.einsum("ij,jk", of_day, by_day.gain(battery))
        cost = purchase_per_day(battery, capacity_kwh, c_rates(battery, policy)) * hours / 24
        net += (gain - cost) * (spells % 2 == parity)[:, None]

    # A Poisson bootstrap seeded by the calendar: the same whatever else is in the chunk.
    draws = np.transpose([np.random.default_rng(one).poisson(1, _RESAMPLES) for one in spells])
    halves = [(hours[spells % 2 == parity] > 0).sum(axis=0) for parity in (0, 1)]
    enough = np.minimum(*halves) >= _FEWEST
    with np.errstate(all="ignore"):
        mean = YEAR_HOURS * net.sum(axis=0) / hours.sum(axis=0)
        resampled = YEAR_HOURS * (draws @ net) / (draws @ hours)
    low, high = np.quantile(np.where(np.isnan(resampled), mean, resampled), [0.05, 0.95], axis=0)
    columns = {"holdout_net_saving": mean, "holdout_low": low, "holdout_high": high}
    return {name: np.where(enough, values, np.nan) for name, values in columns.items()}
