"""How far a sizing can be trusted: seasons that the readings miss, and hold-out.

For hold-out, the weeks or months are split into even and odd ones. Each half is a scenario of the
search, and the battery that it chooses is then replayed on the other half.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.control.history import History
from toustorage.inputs.battery import Battery
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.runs import Batteries, BatteryRun
from toustorage.sizing.accounts import YEAR_HOURS
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.search.search import Choice
from toustorage.sizing.search.space import Scenario
from toustorage.tariffs.calendars import MONTHS
from toustorage.tariffs.periods import seasons

_RESAMPLES = 1000  # of the bootstrap, which then has 50 draws beyond each end of its interval
_FEWEST = 2  # weeks or months in each half; with one there is no spread to measure


def missed_seasons(history: History) -> Texts:
    """The months of each season of which a customer has less than a day of readings."""
    tariff, missed = history.tariff, np.full(history.customers, "", object)
    season_by_month = seasons(tariff)
    season_of = season_by_month[history.timeline.month[history.starts]]
    for season in pd.unique(season_by_month) if season_by_month.any() else ():
        months = ", ".join(MONTHS[month][:3] for month in np.flatnonzero(season_by_month == season))
        unseen = history.sums.hours[season_of == season].sum(axis=0) < 24
        missed[unseen] = [f"{before}; {months}" if before else months for before in missed[unseen]]
    return missed


def folds(fleet: DeviceFleet) -> dict[int, Scenario]:
    """Return a scenario without the even subperiods (key 0) and one without the odd ones (key 1).

    Subperiods are weeks, or whole months where a month's steps bear on each other. The result is
    empty unless there are both even and odd subperiods.
    """
    subperiods, everyone = fleet.pricing.subperiods, np.ones(fleet.customers, bool)
    parity = subperiods.number[subperiods.of_step] % 2
    if not np.ptp(parity):
        return {}
    return {held: Scenario(fleet.only_at(parity != held), everyone) for held in (0, 1)}


def columns(
    fleet: DeviceFleet,
    battery: Battery,
    choices: Mapping[int, Choice],
    solar_saving: Floats | float,
) -> dict[str, Floats]:
    """The annual net saving on subperiods that the sizing has not seen, with a 90% interval.

    `choices` are those of the folds. Each is replayed on the subperiods that its fold lacks.
    `solar_saving` is what any new solar adds, by subperiod and customer. Its cost is not counted.
    """
    subperiods = fleet.pricing.subperiods
    parity = subperiods.number % 2
    hours = _hours_by_subperiod(fleet)
    replays = [
        BatteryRun(
            # A month's peak depends on the days before it, so those are run too.
            fleet if subperiods.are_months else fleet.only_at(parity[subperiods.of_step] == held),
            choice.policy,
            battery,
            Batteries(choice.best.customer, choice.best.capacity_kwh),
        )
        for held, choice in choices.items()
    ]
    net = np.zeros(hours.shape)
    for held, run, by_subperiod in zip(choices, replays, runs.totals(replays), strict=True):
        purchase = Purchase.of(battery, run.batteries.capacity_kwh, run.policy.params)
        of_fold = by_subperiod.gain(battery) - purchase.annual_cost * hours / YEAR_HOURS
        net[parity == held] = of_fold[parity == held]

    names = "holdout_net_saving", "holdout_low", "holdout_high"
    return dict(zip(names, annual_interval(fleet, net + solar_saving), strict=True))


def _hours_by_subperiod(fleet: DeviceFleet) -> Floats:
    subperiods = fleet.pricing.subperiods
    if subperiods.are_months:
        return fleet.before.hours
    firsts = np.searchsorted(subperiods.of_step, np.arange(len(subperiods.number)))
    reading_counts = np.add.reduceat(~np.isnan(fleet.net_kwh), firsts, dtype=int)
    return np.asarray(reading_counts * fleet.pricing.minutes / 60)


def annual_interval(fleet: DeviceFleet, net: Floats) -> Floats:
    """(3, customers): the annual mean of money by subperiod, and the ends of its 90% interval.

    All are NaN for a customer with too few subperiods.
    """
    subperiods, hours = fleet.pricing.subperiods, _hours_by_subperiod(fleet)
    parity = subperiods.number % 2

    # This is a Poisson bootstrap. Each subperiod's number seeds its own random weights, so the
    # interval does not depend on the other customers in the chunk.
    draws = np.transpose(
        [np.random.default_rng(abs(number)).poisson(1, _RESAMPLES) for number in subperiods.number]
    )
    halves = [(hours[parity == held] > 0).sum(axis=0) for held in (0, 1)]
    enough = np.minimum(*halves) >= _FEWEST
    with np.errstate(all="ignore"):
        mean = YEAR_HOURS * net.sum(axis=0) / hours.sum(axis=0)
        resampled = YEAR_HOURS * (draws @ net) / (draws @ hours)
    low, high = np.quantile(np.where(np.isnan(resampled), mean, resampled), [0.05, 0.95], axis=0)
    return np.asarray(np.where(enough, [mean, low, high], np.nan))
