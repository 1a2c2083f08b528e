"""A tariff laid over some time steps, as arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints, Numeric
from toustorage.errors import InputError
from toustorage.kernels import batch
from toustorage.simulation import calendar
from toustorage.simulation.bill import total
from toustorage.simulation.bill.usage import Bills, Coupling, Layout, Span, Spans, Usage
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.charging import UsualDay
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.periods import periods_digest
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import calendar_notes

_CACHED = 2**17  # readings, which are billed at a time on the host


class _RatesFields(NamedTuple):
    price: Numeric
    export_price: Numeric
    calendar: Calendar
    billing: Any  # a `Billing`, or None for a kernel that needs none
    exports_earn_price: Numeric = False  # as under net metering and netting
    periods_digest: Numeric = 0  # of the tariff


class Rates(_RatesFields):
    """What `simulate` takes in place of a tariff.

    `price` and `export_price` are per kWh, by step. The other fields are the package's own.
    """

    __slots__ = ()

    def _replace(self, **fields: Any) -> "Rates":
        """Where exports earn the import price, they follow a new one."""
        if "price" in fields and "export_price" not in fields:
            if isinstance(self.exports_earn_price, jax.core.Tracer):
                fields["export_price"] = jnp.where(
                    self.exports_earn_price, fields["price"], self.export_price
                )
            elif self.exports_earn_price:
                fields["export_price"] = fields["price"]
        return Rates(**self._asdict() | fields)


class Spells(NamedTuple):
    """The weeks of some time steps or, where a month's steps bear on each other, their months."""

    are_months: bool
    number: Ints  # of each spell in the calendar, whatever the first step
    of_day: Ints  # by day of the `Calendar`
    of_step: Ints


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
        self.layout = Layout(tariff, times, minutes, self.line, repeats, Span())
        self._billings: dict[tuple[Span, bool], total.Billing] = {}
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
            self.line.price,
            self.line.export_price,
            self.calendar,
            self.billing(Span()),
            exports_earn_price=np.bool_(self.tariff.net_metering or self.tariff.netting),
            periods_digest=np.int32(periods_digest(self.tariff)),
        )

    @cached_property
    def spells(self) -> Spells:
        first_steps = np.asarray(self.calendar.first)
        if self.coupling() > Coupling.NONE:
            month = self.layout.calendar_month
            return Spells(True, self.layout.periods.asi8, month[first_steps], month)
        starts = self.times[first_steps].tz_localize(None)
        days = np.array((starts - pd.Timestamp("1900-01-01")).days)
        days[0] = days[1] - 1 if len(days) > 1 else days[0]  # it may have begun before the steps
        number, of_day = np.unique(np.maximum.accumulate(days // 7), return_inverse=True)
        return Spells(False, np.asarray(number), of_day, np.repeat(of_day, self.calendar.length))

    def spans(self, net_kwh: Floats) -> Spans:
        """Each customer's own year, which begins with their first reading."""
        if not self.layout.repeats or self.coupling() == Coupling.NONE:
            return Spans(*np.zeros((2, net_kwh.shape[1]), int))
        first, last = first_and_last_read(net_kwh, self.line.priced)
        month, clock = self.layout.calendar_month, self.layout.clock
        begins, ends = (time - time.astype("M8[M]") for time in (clock[first], clock[last]))
        months_later = month[last] - month[first]
        completes = (months_later % 12 == 0) & (ends < begins + np.timedelta64(DAY_MINUTES, "m"))
        return Spans(month[first], months_later * completes)

    def billing(self, span: Span, padded: bool = False) -> total.Billing:
        if (span, padded) not in self._billings:
            given = self.tariff, self.times, self.minutes, self.line, self.layout.repeats
            is_whole = span == Span() and not padded
            billing = total.lay_out(self.layout if is_whole else Layout(*given, span, padded))
            self._billings[span, padded] = batch.in_kernel_types(billing) if padded else billing
        return self._billings[span, padded]

    def coupling(self, exports: bool = True) -> Coupling:
        found: Coupling = max(term.coupling(exports) for term in self.rates.billing.terms)
        return found

    def bills(self, meter_kwh: Floats, spans: Spans | None = None) -> tuple[Bills, Floats]:
        """By calendar month and customer; and the hours that were observed."""
        *parts, hours = self.by_month(
            meter_kwh, lambda billing, usage: [*billing.bills(usage), usage.hours], spans
        )
        return Bills(*parts), hours

    def by_month(
        self,
        meter_kwh: Floats,
        work: Callable[[total.Billing, Usage], list[Floats]],
        spans: Spans | None = None,
    ) -> Floats:
        """(figures, months, customers), on the host in float64. A few customers stay in cache."""
        spans = self.spans(meter_kwh) if spans is None else spans
        blocks, order = [], []
        for span, customers in spans.blocks(max(_CACHED // len(meter_kwh), 4)):
            billing, is_slice = self.billing(span), np.ptp(customers) < len(customers)
            kwh = meter_kwh[:, slice(customers[0], customers[-1] + 1) if is_slice else customers]
            usage = Usage(billing.months, np.asarray(kwh, float), *self.rates[:2])
            # The months after the last step are empty, and stand in for those before the span.
            blocks.append(np.roll(work(billing, usage), span.first_month, axis=1))
            order.append(customers)
        return np.concatenate(blocks, axis=-1)[..., np.argsort(np.concatenate(order))]

    @cached_property
    def padded(self) -> Rates:
        """For kernels, in a few sizes, without a billing. Later prices stand among the others."""
        own: Any = self.calendar
        rows = batch.bucket(len(own.priced), batch.STEPS)
        days = batch.bucket(len(own.first), batch.DAYS)

        def longer(tree: Any, length: int) -> Any:
            return jax.tree.map(
                lambda one: batch.pad(one, (length, *one.shape[1:]), 0, one.dtype),
                batch.in_kernel_types(tree),
            )

        by_step = {"moments": own.moments, "priced": own.priced, "position": own.position}
        by_day = {name: getattr(own, name) for name in ("first", "length", "source", "shift")}
        own = own._replace(
            later_prices=np.zeros((0, 2)), **longer(by_step, rows), **longer(by_day, days)
        )
        prices = np.hstack(
            [[self.line.price, self.line.export_price], self.calendar.later_prices.T]
        )
        price, export_price = longer(list(prices), rows)
        padded: Rates = batch.in_kernel_types(Rates(price, export_price, own, billing=None))
        return padded


def first_and_last_read(net_kwh: Floats, kept: Bools) -> Ints:
    """(2, customers) steps. A customer without a reading is taken to have them all."""
    steps = len(kept)
    if len(net_kwh) > steps:  # readings that are moved in time fill all steps
        return np.outer([0, steps - 1], np.ones(net_kwh.shape[1], int))
    first, from_end = first_read(net_kwh, kept), first_read(net_kwh[::-1], kept[::-1])
    return np.array([first % steps, steps - 1 - from_end % steps])


def first_read(net_kwh: Floats, kept: Bools) -> Ints:
    """Each customer's first kept step with a reading, or else the number of steps."""
    first = np.full(net_kwh.shape[1], kept.argmax())
    late = np.flatnonzero(np.isnan(net_kwh[first[0]]))
    read = ~np.isnan(net_kwh[:, late]) & kept[:, None]
    first[late] = np.where(read.any(axis=0), read.argmax(axis=0), len(kept))
    return first


def only_at(rates: Rates, kept: Bools) -> Rates:
    """Padded rates under which only the `kept` steps are observed. Days without one are not run."""
    own: Any = rates.calendar
    priced = own.priced & batch.pad(kept, own.priced.shape, False, bool)
    before = np.append(0, np.cumsum(priced))
    length = own.length * (before[own.first + own.length] > before[own.first])
    return rates._replace(calendar=own._replace(priced=priced, length=length))
