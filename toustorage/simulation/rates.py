"""A tariff laid over some time steps, as arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from toustorage.arrays import Array, Bools, Floats
from toustorage.errors import InputError
from toustorage.kernels import batch
from toustorage.simulation import calendar
from toustorage.simulation.bill import total
from toustorage.simulation.bill.usage import Bills, Layout, Reach, Usage
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.charging import UsualDay
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import calendar_notes

_CACHED = 2**17  # readings, which are billed at a time on the host


class Rates(NamedTuple):
    """What `simulate` takes in place of a tariff. The last two fields are the package's own."""

    price: Array
    """(steps,) per kWh imported."""
    export_price: Array
    """(steps,)"""
    calendar: Calendar
    billing: Any  # a `Billing`, or None for a kernel that needs none


class Pricing:
    """All that batteries meet but the readings. Any number of chunks may share one.

    repeats: its bills are of a year that repeats, as annual figures are.
    of_group: steps that have no price at all are no error, since other groups' may have.
    """

    def __init__(
        self,
        tariff: Tariff,
        times: pd.DatetimeIndex,
        minutes: int,
        charging: str = "immediate",
        usual: UsualDay | None = None,
        repeats: bool = True,
        of_group: bool = False,
    ) -> None:
        self.tariff, self.times, self.minutes = tariff, times, minutes
        self.calendar, self.line = calendar.lay_out(tariff, times, minutes, charging, usual)
        self.layout = Layout(tariff, times, minutes, self.line, repeats)
        self.unpriced = "no days observed: the tariff has no price for any of the readings"
        try:
            self.notes = calendar_notes(tariff, times, minutes, self.line)
        except InputError as error:
            if not of_group:
                raise
            self.notes, self.unpriced = (), f"no days observed: {error}".removesuffix(".")

    @cached_property
    def rates(self) -> Rates:
        return Rates(
            self.line.price, self.line.export_price, self.calendar, total.lay_out(self.layout)
        )

    def reach(self, exports: bool = True) -> Reach:
        found: Reach = max(term.reach(exports) for term in self.rates.billing.terms)
        return found

    def bills(self, meter_kwh: Floats) -> tuple[Bills, Floats]:
        """And the hours that were observed."""
        billing = self.rates.billing
        *parts, hours = self.by_month(meter_kwh, lambda usage: [*billing.bills(usage), usage.hours])
        return Bills(*parts), hours

    def by_month(self, meter_kwh: Floats, work: Callable[[Usage], list[Floats]]) -> Floats:
        """(figures, months, customers), on the host in float64. A few customers stay in cache."""
        width, prices = max(_CACHED // len(meter_kwh), 4), self.rates[:2]
        parts = (
            meter_kwh[:, first : first + width] for first in range(0, meter_kwh.shape[1], width)
        )
        found = [work(Usage(self.layout.months, np.asarray(kwh, float), *prices)) for kwh in parts]
        return np.concatenate(found, axis=-1)

    @cached_property
    def padded(self) -> Rates:
        """For kernels, in a few sizes. The later prices stand among the others."""
        own: Any = self.calendar
        rows = batch.bucket(len(own.priced), batch.STEPS)
        days = batch.bucket(len(own.first), batch.DAYS)

        def longer(tree: Any, length: int) -> Any:
            return jax.tree.map(
                lambda one: batch.pad(one, (length, *one.shape[1:]), 0, one.dtype),
                batch.single(tree),
            )

        by_step = {"moments": own.moments, "priced": own.priced, "position": own.position}
        by_day = {name: getattr(own, name) for name in ("first", "length", "source", "shift")}
        own = own._replace(
            later_prices=np.zeros((0, 2)), **longer(by_step, rows), **longer(by_day, days)
        )
        prices = np.hstack(
            [[self.line.price, self.line.export_price], self.calendar.later_prices.T]
        )
        layout = Layout(self.tariff, self.times, self.minutes, self.line, self.layout.repeats, True)
        found: Rates = batch.single(
            Rates._make([*longer(list(prices), rows), own, total.lay_out(layout)])
        )
        return found


def only_at(rates: Rates, kept: Bools) -> Rates:
    """Padded rates under which only the `kept` steps are observed. Days without one are not run."""
    own: Any = rates.calendar
    priced = own.priced & batch.pad(kept, own.priced.shape, False, bool)
    before = np.append(0, np.cumsum(priced))
    length = own.length * (before[own.first + own.length] > before[own.first])
    return rates._replace(calendar=own._replace(priced=priced, length=length))
