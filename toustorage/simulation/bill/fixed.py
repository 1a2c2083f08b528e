"""What is due whatever is used: the fixed charge, and minimum bills."""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Numeric
from toustorage.simulation.bill.usage import Bills, Coupling, Layout, Usage


class Fixed(NamedTuple):
    per_hour: Numeric
    per_month: Numeric

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        daily, by_month = layout.tariff.fixed_charge_per_day, layout.tariff.fixed_by_month
        return [cls(*daily * np.array([0, 365 / 12] if by_month else [1 / 24, 0]))]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.NONE

    def added(self, usage: Usage, bills: Bills) -> Bills:
        return bills._replace(fixed=self.per_hour * usage.hours + self.per_month * usage.share)


class Minimum(NamedTuple):
    """It lifts a small bill. It does not take away what exports have earned."""

    per_month: Numeric
    together: Numeric  # (months, months) 1 for those that it holds for in sum

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        tariff, year = layout.tariff, layout.year
        kinds = (
            (tariff.minimum_per_month, np.eye(len(year))),
            (tariff.minimum_per_year / 12, 1.0 * (year[:, None] == year)),
        )
        return [cls(np.float64(due), together) for due, together in kinds if due]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.PRICES

    def added(self, usage: Usage, bills: Bills) -> Bills:
        xp, seen = usage.xp, usage.share > 0
        paid = xp.maximum(bills.total - bills.minimum, 0) + bills.minimum
        lacking = xp.maximum(self.together @ (self.per_month * usage.share - paid), 0)
        is_last = seen & (xp.triu(self.together, 1) @ usage.share == 0)
        return bills._replace(minimum=bills.minimum + xp.where(is_last, lacking, 0))
