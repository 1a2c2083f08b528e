"""What one tariff leads to: the customers' bills and batteries, and the utility's costs.

`utility.py` works an `Outcome` out. Where only a share of the customers like a sampled one buy the
battery, that customer's figures are the mean of them all.
"""

from typing import NamedTuple

import pandas as pd

from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff


class Outcome(NamedTuple):
    """A fleet under one tariff. Money is for a year."""

    tariff: Tariff
    # By customer: `weight`, `days` with a reading and a price, `bill` less any event payment, net
    # `kwh`, `energy_cost`, `adoption`, `capacity_kwh`, `battery_cost`, `subsidy`, `event_payment`.
    customers: pd.DataFrame
    import_kw: pd.Series  # of all customers together, by time
    peak_per_kw_year: float
    notes: tuple[str, ...]
    sizing: Sizing | None = None

    def total(self, column: str) -> float:
        """A column's sum over all the customers that the sample stands for."""
        return float((self.customers.weight * self.customers[column]).sum())

    @property
    def revenue(self) -> float:
        """What the customers pay the utility."""
        return self.total("bill")

    @property
    def peak_kw(self) -> float:
        """The highest import."""
        return max(float(self.import_kw.max()), 0)

    @property
    def costs(self) -> float:
        """The utility's, for energy and for the peak."""
        return self.total("energy_cost") + self.peak_per_kw_year * self.peak_kw

    @property
    def margin(self) -> float:
        """The revenue less the utility's costs."""
        return self.revenue - self.costs

    @property
    def total_cost(self) -> float:
        """The utility's costs and those of the batteries, whoever pays for them."""
        return self.costs + self.total("battery_cost") + self.total("subsidy")
