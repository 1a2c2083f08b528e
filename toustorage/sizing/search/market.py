"""What is on offer to some customers: any capacity, some sizes, products, or given capacities."""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, NO_LIMIT_KW

_TRADING_HOURS = 4  # a day, as a first guess at what a battery that exports could move


class Market(NamedTuple):
    """A battery, and the capacities of it that each customer can have."""

    battery: Battery
    offers_kwh: Floats
    """(offers, customers), NaN where one cannot be had. There is no row if any size can."""
    must_buy: bool
    """Whether the capacities were given, so that going without a battery is no choice."""

    @classmethod
    def of(cls, battery: Battery, customers: int, given_kwh: Floats | None = None) -> Self:
        """Build the market from the battery's sizes or products, or from given capacities.

        `given_kwh` has the shape (capacities, customers). With products there is one offer for each
        product, and the given capacities select the products that each customer can have.
        """
        if given_kwh is not None and not battery.products:
            return cls(battery, given_kwh, must_buy=True)
        sizes_kwh = [product.kwh for product in battery.products] or battery.sizes_kwh or []
        offers_kwh = np.outer(sizes_kwh, np.ones(customers))
        if given_kwh is None:
            available = offers_kwh <= (battery.max_kwh or np.inf)
        else:
            available = np.isclose(offers_kwh[:, None], given_kwh, atol=0).any(axis=1)
        return cls(battery, np.where(available, offers_kwh, np.nan), given_kwh is not None)

    @property
    def any_size(self) -> bool:
        return not len(self.offers_kwh)

    @property
    def largest_kwh(self) -> float:
        return self.battery.max_kwh or np.inf

    @property
    def c_rates(self) -> Floats:
        """The C-rate of each offer."""
        by_product = [product.kw / product.kwh for product in self.battery.products]
        return np.array(by_product or [self.battery.c_rate] * len(self.offers_kwh))


def daily_kwh(history: History, battery: Battery) -> Floats:
    """Estimate the kWh that each customer's battery could move in a day, to scale the search.

    This is the mean daily import. For a battery that may export, the mean daily export and a guess
    at the energy that it could trade are added.
    """
    days = np.maximum(history.hours, 1e-9) / 24
    moved_kwh: Floats = history.sums.import_kwh.sum(axis=0) / days
    if not battery.exports:
        return moved_kwh
    limits_kw = [kw for kw in (battery.export_limit_kw, battery.max_kw) if kw is not None]
    trading_kwh = _TRADING_HOURS * min(limits_kw) if limits_kw else (battery.max_kwh or 0) / 3
    moved_kwh += history.sums.export_kwh.sum(axis=0) / days + trading_kwh
    if EXPORT_KW in history.connection and not trading_kwh:
        cap_kw = history.connection[EXPORT_KW]
        moved_kwh += _TRADING_HOURS * np.where(cap_kw < NO_LIMIT_KW / 2, cap_kw, 0)
    return moved_kwh * (history.hours > 0)
