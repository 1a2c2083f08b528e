"""What a term of the bill is given: the months that it is laid over, and what the meter saw."""

from collections.abc import Iterator
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from toustorage.arrays import Ints, Numeric
from toustorage.kernels import batch
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, on_tariff_clock

_FEWEST_MONTHS = 16
# A month that is made of two parts holds all the days of both. Room for that spares compiling.
MOST_DAYS = {"day": 1, "month": 62, "year": 400}


class Coupling(IntEnum):
    """How far a term makes what a step costs depend on other steps."""

    NONE = 0
    PEAKS = 1  # only through the highest import
    PRICES = 2  # one more kWh may cost something else than its step's price


class Bills(NamedTuple):
    """Each part is (months, customers)."""

    energy: Numeric  # imports, less what exports earn
    demand: Numeric
    fixed: Numeric
    minimum: Numeric  # what brings the others up to the minimum bill

    @property
    def total(self) -> Numeric:
        return self.energy + self.demand + self.fixed + self.minimum


class Groups(NamedTuple):
    """Rows of an array, gathered into groups of one width."""

    rows: Numeric  # (groups, width)
    used: Numeric  # the same: 1, or 0 in the places that a group lacks

    @classmethod
    def of(cls, group: Ints, groups: int, width: int = 1) -> Self:
        """`group` is that of each row, or -1 for none."""
        rows = np.flatnonzero(group >= 0)
        rows = rows[np.argsort(group[rows], kind="stable")]
        place = np.arange(len(rows)) - np.searchsorted(group[rows], group[rows])
        found = np.full((groups, max(place.max(initial=0) + 1, width)), -1)
        found[group[rows], place] = rows
        return cls(np.maximum(found, 0), 1.0 * (found >= 0))

    def take(self, values: Numeric) -> Numeric:
        """(groups, width, ...), with zeros where a group has no row."""
        return values[self.rows] * self.used.reshape(self.used.shape + (1,) * (values.ndim - 1))

    def sums(self, values: Numeric) -> Numeric:
        return self.take(values).sum(axis=1)


class Months(NamedTuple):
    """Sums go by day first, which keeps float32 accurate."""

    by_day: Groups  # of steps
    by_month: Groups  # of days
    days: Numeric  # (months, 1)
    hours: Numeric  # (months, 1) of a month that is whole
    step_hours: Numeric

    def sums(self, values: Numeric) -> Numeric:
        if isinstance(values, np.ndarray):  # several times faster, for a fleet's bills before
            kind = np.int16 if values.dtype == bool else None
            return self.by_month.sums(np.add.reduceat(values, self.by_day.rows[:, 0], dtype=kind))
        return self.by_month.sums(self.by_day.sums(values))


class Span(NamedTuple):
    """Where a customer's own year lies among the calendar months of some time steps."""

    first_month: int = 0
    cycle_months: int = 0  # after so many, a last partial month completes the first; 0 if none does


class Spans(NamedTuple):
    """The fields of `Span`, by customer."""

    first_month: Ints
    cycle_months: Ints

    def take(self, customers: Ints) -> "Spans":
        return Spans(self.first_month[customers], self.cycle_months[customers])

    def blocks(self, width: int) -> Iterator[tuple[Span, Ints]]:
        """Customers who share a span, at most `width` at a time."""
        for span in sorted(set(map(Span, self.first_month.tolist(), self.cycle_months.tolist()))):
            alike = (self.first_month == span.first_month) & (
                self.cycle_months == span.cycle_months
            )
            customers = np.flatnonzero(alike)
            for first in range(0, len(customers), width):
                yield span, customers[first : first + width]


class Layout:
    """A tariff on some time steps. Its months, `periods`, are counted from the span's first.

    repeats: the year before the span is taken to be like its first. Otherwise it is unknown.
    padded: with empty days and months, up to a few sizes.
    """

    def __init__(
        self,
        tariff: Tariff,
        times: pd.DatetimeIndex,
        minutes: int,
        line: Timeline,
        repeats: bool,
        span: Span,
        padded: bool = False,
    ) -> None:
        self.tariff, self.minutes, self.line = tariff, minutes, line
        self.repeats, self.span = repeats, span
        self.clock = on_tariff_clock(tariff, times).to_numpy().astype("datetime64[m]")
        dates, self.day = np.unique(
            np.maximum.accumulate(self.clock.astype("M8[D]")), return_inverse=True
        )
        months, calendar_month = np.unique(dates.astype("datetime64[M]"), return_inverse=True)
        self.calendar_month: Ints = calendar_month[self.day]
        """By step, counted from the first step's."""
        month = calendar_month - span.first_month
        if span.cycle_months:
            month = np.where(month > span.cycle_months, -1, month * (month != span.cycle_months))
        self.month_of_day: Ints = np.maximum(month, -1)
        """It is -1 outside the span."""
        self.days, count = len(dates), max(len(months), 12 * repeats)
        if padded:
            self.days = batch.bucket(self.days, batch.DAYS)
            count = batch.bucket(count, _FEWEST_MONTHS)
        self.periods = pd.period_range(str(months[span.first_month]), periods=count, freq="M")
        self.year: Ints = np.arange(count) // 12 if repeats else self.periods.year.to_numpy()
        self.longest_day = -(-(DAY_MINUTES + 60) // minutes)

    @cached_property
    def months(self) -> Months:
        days, step = self.periods.days_in_month.to_numpy(), np.timedelta64(self.minutes, "m")
        first_month = self.span.first_month
        # A month in which clocks change is whole with an hour more or less.
        steps = np.bincount(self.calendar_month, minlength=first_month + len(days))
        hours = steps * self.minutes / 60
        first, last = self.clock[[0, -1]]
        lacking = first - first.astype("M8[M]"), last.astype("M8[M]") + 1 - last - step
        np.add.at(hours, self.calendar_month[[0, -1]], np.array(lacking).astype(float) / 60)
        hours = hours[first_month:]
        return Months(
            Groups.of(self.day, self.days, self.longest_day),
            Groups.of(self.month_of_day, len(days), MOST_DAYS["month"]),
            1.0 * days[:, None],
            np.where(abs(hours - 24 * days) <= 1, hours, 24 * days)[:, None],
            np.float64(self.minutes / 60),
        )


class Usage:
    """`meter_kwh` is (steps, customers), NaN where not observed. Prices are by step."""

    def __init__(
        self, months: Months, meter_kwh: Numeric, price: Numeric, export_price: Numeric
    ) -> None:
        self.xp: Any = meter_kwh.__array_namespace__()
        self.months, self.price, self.export_price = months, price, export_price
        self.meter_kwh = meter_kwh

    @cached_property
    def import_kwh(self) -> Numeric:
        return self._above_zero(self.meter_kwh)

    @cached_property
    def demand_kwh(self) -> Numeric:
        """The import of which peaks are taken."""
        return self.import_kwh

    @cached_property
    def export_kwh(self) -> Numeric:
        return self._above_zero(-self.meter_kwh)

    @cached_property
    def hours(self) -> Numeric:
        """(months, customers) that were observed."""
        return self.months.sums(self.meter_kwh == self.meter_kwh) * self.months.step_hours

    @cached_property
    def share(self) -> Numeric:
        return self.xp.minimum(self.hours / self.months.hours, 1)

    def _above_zero(self, kwh: Numeric) -> Numeric:
        return np.fmax(kwh, 0) if self.xp is np else self.xp.where(kwh > 0, kwh, 0)
