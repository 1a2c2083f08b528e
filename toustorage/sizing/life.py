"""The years of a battery's life: capacity that fades, prices that grow, and discounting.

What a faded battery earns comes from a replay of a smaller new one. Only a few years are replayed,
with straight lines between them. The first year has the whole capacity and today's prices.
"""

import math
from collections.abc import Callable

import numpy as np

from toustorage.arrays import Floats
from toustorage.inputs.battery import Battery, annuity_years

_REPLAYED_YEARS = 4  # the first, the last and two between; a saving falls smoothly with capacity


class Life:
    """The life of a battery that makes so many cycles a year, by customer."""

    def __init__(self, battery: Battery, cycles_per_year: Floats) -> None:
        self._battery = battery
        years = np.arange(math.ceil(battery.life_years))
        year_ends = np.minimum(np.arange(len(years) + 1), battery.life_years)
        self.share_of_year: Floats = np.diff(year_ends)  # less than 1 in a last, broken year
        # By year: the present value of a yearly 1, and the prices relative to today's.
        self.discount = np.diff([annuity_years(battery, end) for end in year_ends])
        self._growth = (1 + battery.price_growth) ** years

        fades = battery.fade_per_year or battery.fade_per_cycle
        replayed = np.unique(np.linspace(0, years[-1], _REPLAYED_YEARS if fades else 1).round())
        # (years, replayed years): the weights of the straight lines.
        self._interpolation = np.transpose(
            [np.interp(years, replayed, unit) for unit in np.eye(len(replayed))]
        )
        yearly_share = (1 - battery.fade_per_year) * (1 - battery.fade_per_cycle) ** cycles_per_year
        # (replayed years, customers): the share of the capacity that is left.
        self.capacity_shares: Floats = yearly_share ** replayed[:, None]

    def income(self, saving: Floats, wear: Floats) -> Floats:
        """(years, customers): the gains, from each replayed year's figures at today's prices."""
        grown_saving = self._growth[:, None] * (self._interpolation @ saving)
        return np.asarray(grown_saving - self._interpolation @ wear)

    def present_value(self, income: Floats) -> Floats:
        """The discounted sum of an income by year."""
        return np.asarray(self.discount @ income)

    def levelled_income(self, saving: Floats, wear: Floats) -> Floats:
        """The equal yearly amount that has the same present value as `income`."""
        return np.asarray(self.present_value(self.income(saving, wear)) / self.discount.sum())

    def levelled(self, gain: Callable[[Floats, float], Floats], capacity_kwh: Floats) -> Floats:
        """The same for a function `gain(capacity_kwh, wear_cost_per_kwh)` at today's prices.

        Prices grow and the cost of wear does not, so later years see a lower relative cost of wear.
        """
        by_year = np.array([self.discount, self.discount * self._growth])
        weights, grown_weights = by_year @ self._interpolation
        wear_costs = self._battery.wear_cost_per_kwh * weights / grown_weights
        replayed = zip(
            grown_weights / self.discount.sum(), self.capacity_shares, wear_costs, strict=True
        )
        parts = [
            weight * gain(capacity_kwh * share, float(wear)) for weight, share, wear in replayed
        ]
        return np.asarray(sum(parts))


def payback_years(price: Floats, *incomes: Floats) -> Floats:
    """The years until the undiscounted incomes, each (years, customers), have repaid the price.

    Beyond its life, an income is taken to go on as in its last year.
    """
    years = np.arange(max(map(len, incomes)))
    income = np.sum([by_year.take(years, axis=0, mode="clip") for by_year in incomes], axis=0)
    owed = price - (np.cumsum(income, axis=0) - income)  # when each year begins
    is_repaid = income >= owed
    is_repaid[-1] = True
    year, customer = is_repaid.argmax(axis=0), np.arange(len(price))
    last_income, last_owed = income[year, customer], owed[year, customer]
    with np.errstate(all="ignore"):
        return np.where(last_income <= 0, np.inf, year + last_owed / last_income)
