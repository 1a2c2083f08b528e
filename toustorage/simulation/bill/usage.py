"""What each term of the bill is given, the `Usage`, and what it adds to, the `Bills`."""

from enum import IntEnum
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Numeric
from toustorage.simulation.bill.months import Months


class Coupling(IntEnum):
    """How far a term makes one step's cost depend on other steps."""

    NONE = 0  # the bill is separable
    PEAKS = 1  # only through the highest import
    PRICES = 2  # the marginal price of a kWh may differ from its step's listed price


class Bills(NamedTuple):
    """The parts of some bills, each as (months, customers)."""

    energy: Numeric  # imports, less what exports earn
    demand: Numeric
    fixed: Numeric
    minimum: Numeric  # what brings the other parts up to the minimum bill

    @classmethod
    def zero(cls, usage: "Usage") -> "Bills":
        """Bills before any term has been added."""
        return cls._make([0 * usage.hours] * len(cls._fields))

    @property
    def total(self) -> Numeric:
        """The sum of the parts."""
        return self.energy + self.demand + self.fixed + self.minimum


class Usage:
    """What some meters saw. `meter_kwh` is (steps, customers), NaN in gaps. Prices are by step."""

    def __init__(
        self, months: Months, meter_kwh: Numeric, price: Numeric, export_price: Numeric
    ) -> None:
        self.xp: ModuleType = meter_kwh.__array_namespace__()  # NumPy or jax.numpy
        self.months, self.meter_kwh = months, meter_kwh
        self.price, self.export_price = price, export_price

    @cached_property
    def import_kwh(self) -> Numeric:
        """By step and customer, and 0 in gaps."""
        return self._positive_part(self.meter_kwh)

    @cached_property
    def export_kwh(self) -> Numeric:
        """By step and customer, and 0 in gaps."""
        return self._positive_part(-self.meter_kwh)

    @cached_property
    def demand_kwh(self) -> Numeric:
        """The import from which peaks are taken. `gradient.py` holds it while import moves."""
        return self.import_kwh

    @cached_property
    def hours(self) -> Numeric:
        """(months, customers): the hours that have a reading."""
        return self.months.sums(self.meter_kwh == self.meter_kwh) * self.months.step_hours

    @cached_property
    def share(self) -> Numeric:
        """(months, customers): the share of each month that has readings."""
        return self.xp.minimum(self.hours / self.months.hours, 1)

    def _positive_part(self, kwh: Numeric) -> Numeric:
        return np.fmax(kwh, 0) if self.xp is np else self.xp.where(kwh > 0, kwh, 0)
