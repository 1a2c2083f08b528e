"""A tariff laid over some time steps, as arrays.

`Rates` is the form that kernels take, and that users get from `toustorage.rates`. `Pricing` makes
those rates once for all chunks of a fleet, and also bills readings on the host, in float64.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints, Numeric, PyTree
from toustorage.control.observation import Params
from toustorage.errors import InputError
from toustorage.inputs import connection
from toustorage.kernels import batch
from toustorage.simulation import calendar
from toustorage.simulation.bill import total
from toustorage.simulation.bill.months import BillingYear, BillingYears, Layout
from toustorage.simulation.bill.total import Billing
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.charging import UsualDay
from toustorage.tariffs import events
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.periods import periods_digest
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import calendar_notes

_READINGS_IN_CACHE = 2**17  # so many are billed at a time on the host
_FEWEST_CUSTOMERS_AT_A_TIME = 4
_A_MONDAY = pd.Timestamp("1900-01-01")


class _RatesFields(NamedTuple):
    price: Numeric
    export_price: Numeric
    calendar: Calendar
    billing: PyTree  # a `Billing`, or None for a kernel that needs none
    exports_earn_price: Numeric = False  # as under net metering and netting
    periods_digest: Numeric = 0  # tells whether a policy was fitted to this tariff


class Rates(_RatesFields):
    """A tariff as arrays, which `simulate` takes. `rates` makes one.

    ``rates._replace(price=...)`` gives other prices. Under net metering and netting, exports then
    follow the new prices too.

    Attributes
    ----------
    price, export_price : array
        (steps,): the prices per kWh.

    Notes
    -----
    The other fields are the package's own, and may change.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> rates = ts.rates(ts.Tariff(price=0.25, net_metering=True), times)
    >>> float(rates._replace(price=2 * rates.price).export_price[0])
    0.5
    """

    __slots__ = ()

    def _replace(self, **fields: PyTree) -> "Rates":
        if "price" in fields and "export_price" not in fields:
            if isinstance(self.exports_earn_price, jax.core.Tracer):
                fields["export_price"] = jnp.where(
                    self.exports_earn_price, fields["price"], self.export_price
                )
            elif self.exports_earn_price:
                fields["export_price"] = fields["price"]
        return Rates(**self._asdict() | fields)


class Subperiods(NamedTuple):
    """The parts of the year by which replays report: weeks, or months on a non-separable bill."""

    are_months: bool
    number: Ints  # of each in the calendar, so that it does not depend on the first step
    of_day: Ints  # the subperiod of each day of the `Calendar`
    of_step: Ints


class Pricing:
    """A tariff on some time steps. Any number of chunks may share one.

    With `repeats`, bills are of a year that repeats, as annual figures are. With `of_group`, it is
    no error if no step has a price, since the fleet's other groups may have other dates.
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
        self.calendar, self.timeline = calendar.lay_out(tariff, times, minutes, charging, usual)
        self.layout = Layout(tariff, times, minutes, self.timeline, repeats, BillingYear())
        self._billings: dict[tuple[BillingYear, bool], Billing] = {}
        # The status of a customer none of whose readings has a price.
        self.unpriced = "no days observed: the tariff has no price for any of the readings"
        try:
            self.notes = calendar_notes(tariff, times, minutes, self.timeline)
        except InputError as error:
            if not of_group:
                raise
            self.notes, self.unpriced = (), f"no days observed: {error}".removesuffix(".")

    def export_kwh(self, params: Params) -> Numeric:
        """The most that each customer may export, for (steps, customers). None without a limit."""
        export_price = np.where(self.timeline.priced, self.timeline.export_price, np.inf)
        return connection.export_kwh(params, self.minutes / 60, export_price[:, None])

    def event_hours(self, net_kwh: Floats) -> Floats:
        """By customer: the hours of events that have a reading."""
        share = self.timeline.event_share * self.timeline.priced
        in_event = np.flatnonzero(share)
        return np.asarray(share[in_event] @ ~np.isnan(net_kwh[in_event]) * self.minutes / 60)

    def event_pay_per_kwh(self, net_kwh: Floats) -> Floats:
        """By customer: what each kWh that a battery delivers in an event earns."""
        if self.tariff.events is None:
            return np.zeros(net_kwh.shape[1])
        observed_hours = (
            (~np.isnan(net_kwh))[: len(self.times)][self.timeline.priced].sum(axis=0)
            * self.minutes
            / 60
        )
        return events.pay_per_kwh(self.tariff.events, observed_hours, self.event_hours(net_kwh))

    @cached_property
    def rates(self) -> Rates:
        """The rates, without padding."""
        return Rates(
            price=self.timeline.price,
            export_price=self.timeline.export_price,
            calendar=self.calendar,
            billing=self.billing(BillingYear()),
            exports_earn_price=np.bool_(self.tariff.net_metering or self.tariff.netting),
            periods_digest=np.int32(periods_digest(self.tariff)),
        )

    @cached_property
    def padded(self) -> Rates:
        """The rates for kernels: padded to one of a few sizes, and without a billing."""
        unpadded = self.calendar
        steps = batch.bucket(len(unpadded.priced), batch.STEPS)
        days = batch.bucket(len(unpadded.first), batch.DAYS)

        def lengthened(tree: PyTree, length: int) -> PyTree:
            return jax.tree.map(
                lambda array: batch.pad(array, (length, *array.shape[1:]), 0, array.dtype),
                batch.in_kernel_types(tree),
            )

        padded_calendar = unpadded._replace(
            later_prices=np.zeros((0, 2)),  # they go into the padding of the other prices
            moments=lengthened(unpadded.moments, steps),
            priced=lengthened(unpadded.priced, steps),
            position=lengthened(unpadded.position, steps),
            first=lengthened(unpadded.first, days),
            length=lengthened(unpadded.length, days),
            source=lengthened(unpadded.source, days),
            shift=lengthened(unpadded.shift, days),
            event_incentive=lengthened(unpadded.event_incentive, steps),
            event_share=lengthened(unpadded.event_share, steps),
        )
        later_price, later_export_price = unpadded.later_prices.T
        rates = Rates(
            price=lengthened(np.append(self.timeline.price, later_price), steps),
            export_price=lengthened(
                np.append(self.timeline.export_price, later_export_price), steps
            ),
            calendar=padded_calendar,
            billing=None,
        )
        in_kernel_types: Rates = batch.in_kernel_types(rates)
        return in_kernel_types

    @cached_property
    def subperiods(self) -> Subperiods:
        """The weeks or months of these steps."""
        first_steps = np.asarray(self.calendar.first)
        if self.coupling() > Coupling.NONE:
            month = self.layout.calendar_month
            return Subperiods(True, self.layout.periods.asi8, month[first_steps], month)
        day_numbers = np.array((self.times[first_steps].tz_localize(None) - _A_MONDAY).days)
        if len(day_numbers) > 1:  # the first day may have begun before the first step
            day_numbers[0] = day_numbers[1] - 1
        weeks, of_day = np.unique(np.maximum.accumulate(day_numbers // 7), return_inverse=True)
        return Subperiods(False, np.asarray(weeks), of_day, np.repeat(of_day, self.calendar.length))

    def coupling(self, exports: bool = True) -> Coupling:
        """How far the bill ties steps together, for a meter that ever `exports` or never does."""
        strongest: Coupling = max(term.coupling(exports) for term in self.rates.billing.terms)
        return strongest

    def billing_years(self, net_kwh: Floats) -> BillingYears:
        """Each customer's own year, which begins with their first reading."""
        if not self.layout.repeats or self.coupling() == Coupling.NONE:
            return BillingYears(*np.zeros((2, net_kwh.shape[1]), int))
        first, last = first_and_last_read(net_kwh, self.timeline.priced)
        month, clock = self.layout.calendar_month, self.layout.clock
        begins_into_month, ends_into_month = (
            time - time.astype("M8[M]") for time in (clock[first], clock[last])
        )
        months_later = month[last] - month[first]
        overlaps_little = ends_into_month < begins_into_month + np.timedelta64(DAY_MINUTES, "m")
        last_completes_first = (months_later % 12 == 0) & overlaps_little
        return BillingYears(month[first], months_later * last_completes_first)

    def billing(self, year: BillingYear, padded: bool = False) -> Billing:
        """The terms of the bill for customers with this year. Kernels take them `padded`."""
        if (year, padded) not in self._billings:
            layout = self.layout
            if year != BillingYear() or padded:
                layout = Layout(
                    self.tariff,
                    self.times,
                    self.minutes,
                    self.timeline,
                    layout.repeats,
                    year,
                    padded,
                )
            billing = total.lay_out(layout)
            self._billings[year, padded] = batch.in_kernel_types(billing) if padded else billing
        return self._billings[year, padded]

    def bills(self, meter_kwh: Floats, years: BillingYears | None = None) -> tuple[Bills, Floats]:
        """The bills by calendar month and customer, and the hours that were observed in each."""
        *parts, hours = self.by_month(
            meter_kwh, lambda billing, usage: [*billing.bills(usage), usage.hours], years
        )
        return Bills(*parts), hours

    def by_month(
        self,
        meter_kwh: Floats,
        figures: Callable[[Billing, Usage], list[Floats]],
        years: BillingYears | None = None,
    ) -> Floats:
        """(figures, months, customers): any monthly figures, a few customers at a time."""
        years = self.billing_years(meter_kwh) if years is None else years
        width = max(_READINGS_IN_CACHE // len(meter_kwh), _FEWEST_CUSTOMERS_AT_A_TIME)
        blocks, order = [], []
        for year, customers in years.blocks(width):
            are_adjacent = np.ptp(customers) < len(customers)  # then a slice spares a copy
            columns = slice(customers[0], customers[-1] + 1) if are_adjacent else customers
            billing, block_kwh = self.billing(year), np.asarray(meter_kwh[:, columns], float)
            usage = Usage(billing.months, block_kwh, self.rates.price, self.rates.export_price)
            # The months after the last step are empty, and stand in for those before the year.
            blocks.append(np.roll(figures(billing, usage), year.first_month, axis=1))
            order.append(customers)
        return np.concatenate(blocks, axis=-1)[..., np.argsort(np.concatenate(order))]


def first_and_last_read(net_kwh: Floats, kept: Bools) -> Ints:
    """(2, customers): the first and last step with a reading, or all steps if there is none."""
    steps = len(kept)
    if len(net_kwh) > steps:  # readings that a study moves in time fill all steps
        return np.outer([0, steps - 1], np.ones(net_kwh.shape[1], int))
    first, from_end = first_read(net_kwh, kept), first_read(net_kwh[::-1], kept[::-1])
    return np.array([first % steps, steps - 1 - from_end % steps])


def first_read(net_kwh: Floats, kept: Bools) -> Ints:
    """Each customer's first kept step that has a reading, or else the number of steps."""
    first = np.full(net_kwh.shape[1], kept.argmax())
    late_customers = np.flatnonzero(np.isnan(net_kwh[first[0]]))
    has_reading = ~np.isnan(net_kwh[:, late_customers]) & kept[:, None]
    first[late_customers] = np.where(has_reading.any(axis=0), has_reading.argmax(axis=0), len(kept))
    return first


def only_at(rates: Rates, kept: Bools) -> Rates:
    """Padded rates under which only the `kept` steps count. Days without one are not run."""
    days = rates.calendar
    priced = days.priced & batch.pad(kept, days.priced.shape, False, bool)
    priced_before = np.append(0, np.cumsum(priced))
    has_priced_step = priced_before[days.first + days.length] > priced_before[days.first]
    return rates._replace(
        calendar=days._replace(priced=priced, length=days.length * has_priced_step)
    )
