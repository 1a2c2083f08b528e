"""The terms of the bill that are due whatever is used: the fixed charge, and minimum bills."""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Numeric
from toustorage.simulation.bill.months import Layout
from toustorage.simulation.bill.usage import Bills, Coupling, Usage


class Fixed(NamedTuple):
    """The fixed charge, for the time that was observed. One of its two fields is 0."""

    per_hour: Numeric
    per_month: Numeric

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        per_day = np.float64(layout.tariff.fixed_charge_per_day)
        if layout.tariff.fixed_by_month:
            return [cls(per_hour=0 * per_day, per_month=per_day * (365 / 12))]
        return [cls(per_hour=per_day * (1 / 24), per_month=0 * per_day)]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.NONE

    def added(self, usage: Usage, bills: Bills) -> Bills:
        return bills._replace(fixed=self.per_hour * usage.hours + self.per_month * usage.share)


class Minimum(NamedTuple):
    """A minimum for each month or year. It lifts a small bill, but leaves any credit alone."""

    per_month: Numeric
    together: Numeric  # (months, months): 1 for months whose sum must reach their minimums

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        tariff, year = layout.tariff, layout.year
        monthly = cls(np.float64(tariff.minimum_per_month), np.eye(len(year)))
        yearly = cls(np.float64(tariff.minimum_per_year / 12), 1.0 * (year[:, None] == year))
        return [minimum for minimum in (monthly, yearly) if minimum.per_month]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.PRICES

    def added(self, usage: Usage, bills: Bills) -> Bills:
        xp = usage.xp
        paid = xp.maximum(bills.total - bills.minimum, 0) + bills.minimum
        shortfall = xp.maximum(self.together @ (self.per_month * usage.share - paid), 0)
        # A year's shortfall is billed in its last month that has readings.
        later_shares = xp.triu(self.together, 1) @ usage.share
        is_last = (usage.share > 0) & (later_shares == 0)
        return bills._replace(minimum=bills.minimum + xp.where(is_last, shortfall, 0))
