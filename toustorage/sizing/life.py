"""A battery's years: capacity that fades, and prices that grow.

What a faded battery earns comes from replays of a smaller one, for a few years and straight lines
between them. The first year has the whole capacity and today's prices.
"""

import math
from collections.abc import Callable

import numpy as np

from toustorage.arrays import Floats
from toustorage.inputs.battery import Battery, annuity_years

_REPLAYED_YEARS = 4


class Life:
    def __init__(self, battery: Battery, cycles_per_year: Floats) -> None:
        self._battery, year = battery, np.arange(math.ceil(battery.life_years))
        ends = np.minimum(np.arange(len(year) + 1), battery.life_years)
        self._worth = np.diff([annuity_years(battery, end) for end in ends])  # of 1 in each year
        self._growth = (1 + battery.price_growth) ** year
        fades = battery.fade_per_year or battery.fade_per_cycle
        replayed = np.unique(np.linspace(0, year[-1], _REPLAYED_YEARS if fades else 1).round())
        self._between = np.transpose(
            [np.interp(year, replayed, row) for row in np.eye(len(replayed))]
        )
        kept = (1 - battery.fade_per_year) * (1 - battery.fade_per_cycle) ** cycles_per_year
        self.capacity_shares: Floats = kept ** replayed[:, None]
        """(replayed years, customers)"""

    def levelled(self, gain: Callable[[Floats, float], Floats], capacity_kwh: Floats) -> Floats:
        """Like `levelled_income`, for a function that takes wear off the saving itself.

        `gain` takes capacities and a cost of wear, which shrinks against prices that grow.
        """
        plain, grown = np.array([self._worth, self._worth * self._growth]) @ self._between
        wear_cost = self._battery.wear_cost_per_kwh * plain / grown
        years = zip(grown / self._worth.sum(), self.capacity_shares, wear_cost, strict=True)
        by_year = [
            weight * gain(capacity_kwh * share, float(wear)) for weight, share, wear in years
        ]
        return np.asarray(sum(by_year))

    def levelled_income(self, saving: Floats, wear: Floats) -> Floats:
        """The steady income that is worth as much as `income`."""
        return np.asarray(self.worth(self.income(saving, wear)) / self._worth.sum())

    def income(self, saving: Floats, wear: Floats) -> Floats:
        """(years, customers), from each replayed year's figures."""
        return np.asarray(self._growth[:, None] * (self._between @ saving) - self._between @ wear)

    def worth(self, income: Floats) -> Floats:
        return np.asarray(self._worth @ income)


def payback_years(price: Floats, *incomes: Floats) -> Floats:
    """Beyond a life, its last year's income is taken to go on."""
    years = np.arange(max(map(len, incomes)))
    income = np.sum([one.take(years, axis=0, mode="clip") for one in incomes], axis=0)
    owed = price - (np.cumsum(income, axis=0) - income)  # when each year begins
    paid = income >= owed
    paid[-1] = True
    year = paid.argmax(axis=0), np.arange(len(price))
    with np.errstate(all="ignore"):
        return np.where(income[year] <= 0, np.inf, year[0] + owed[year] / income[year])
