"""Grouping time steps into the days and months of a bill, for each customer's own year."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from toustorage.arrays import Ints, Numeric
from toustorage.kernels import batch
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, on_tariff_clock

_FEWEST_MONTHS = 16  # the smallest padded number of months, which holds a year with partial ends
# A month that is made of two parts holds all the days of both. Room for that spares compiling.
MOST_DAYS = {"day": 1, "month": 62, "year": 400}


class Groups(NamedTuple):
    """The rows of an array, sorted into groups that are padded to one width."""

    rows: Numeric  # (groups, width): the row in each place
    weight: Numeric  # (groups, width): a factor on that row, which is 0 in the padding

    @classmethod
    def of(cls, group_of_row: Ints, groups: int, width: int = 1) -> Self:
        """From each row's group, or -1 for a row that is in none."""
        rows = np.flatnonzero(group_of_row >= 0)
        rows = rows[np.argsort(group_of_row[rows], kind="stable")]
        group = group_of_row[rows]
        place = np.arange(len(rows)) - np.searchsorted(group, group)
        table = np.full((groups, max(place.max(initial=0) + 1, width)), -1)
        table[group, place] = rows
        return cls(np.maximum(table, 0), 1.0 * (table >= 0))

    def take(self, values: Numeric) -> Numeric:
        """(groups, width, ...): the weighted rows of `values`."""
        return values[self.rows] * self.weight.reshape(self.weight.shape + (1,) * (values.ndim - 1))

    def sums(self, values: Numeric) -> Numeric:
        """(groups, ...): each group's weighted sum."""
        return self.take(values).sum(axis=1)


class Months(NamedTuple):
    """The months of a bill."""

    by_day: Groups  # of steps
    by_month: Groups  # of days
    days: Numeric  # (months, 1): in each calendar month
    hours: Numeric  # (months, 1): in each month if it is observed in full
    step_hours: Numeric

    def sums(self, by_step: Numeric) -> Numeric:
        """Monthly sums. They go by day first, which keeps float32 accurate."""
        if isinstance(by_step, np.ndarray):  # several times faster on the host
            dtype = np.int16 if by_step.dtype == bool else None
            return self.by_month.sums(np.add.reduceat(by_step, self.by_day.rows[:, 0], dtype=dtype))
        return self.by_month.sums(self.by_day.sums(by_step))


class BillingYear(NamedTuple):
    """Where a customer's own year lies among the calendar months of some time steps."""

    first_month: int = 0  # counted from the month of the first step
    # A last partial month that lies so many months later completes the first. 0 if there is none.
    cycle_months: int = 0


class BillingYears(NamedTuple):
    """The fields of `BillingYear`, by customer."""

    first_month: Ints
    cycle_months: Ints

    def take(self, customers: Ints) -> "BillingYears":
        """The years of the customers at these positions."""
        return BillingYears(self.first_month[customers], self.cycle_months[customers])

    def blocks(self, width: int) -> Iterator[tuple[BillingYear, Ints]]:
        """Each distinct year, with the customers who have it, at most `width` at a time."""
        years = map(BillingYear, self.first_month.tolist(), self.cycle_months.tolist())
        for year in sorted(set(years)):
            has_first_month = self.first_month == year.first_month
            customers = np.flatnonzero(has_first_month & (self.cycle_months == year.cycle_months))
            for first in range(0, len(customers), width):
                yield year, customers[first : first + width]


class Layout:
    """A tariff's steps, days and months, from which each term of the bill makes its arrays.

    With `repeats`, the year before the readings is taken to be like their first. Otherwise it is
    unknown. With `padded`, empty days and months are added up to one of a few sizes.
    """

    def __init__(
        self,
        tariff: Tariff,
        times: pd.DatetimeIndex,
        minutes: int,
        timeline: Timeline,
        repeats: bool,
        billing_year: BillingYear,
        padded: bool = False,
    ) -> None:
        self.tariff, self.minutes, self.timeline = tariff, minutes, timeline
        self.repeats, self.billing_year = repeats, billing_year
        self.longest_day = -(-(DAY_MINUTES + 60) // minutes)  # in steps
        self.clock = on_tariff_clock(tariff, times).to_numpy().astype("datetime64[m]")

        # A clock that goes back over midnight does not return to the day before.
        date_of_step = np.maximum.accumulate(self.clock.astype("M8[D]"))
        dates, self.day_of_step = np.unique(date_of_step, return_inverse=True)
        months, calendar_month_of_day = np.unique(dates.astype("M8[M]"), return_inverse=True)
        # By step, counted from the month of the first step.
        self.calendar_month: Ints = calendar_month_of_day[self.day_of_step]

        month = calendar_month_of_day - billing_year.first_month
        if cycle_months := billing_year.cycle_months:
            month = np.where(month > cycle_months, -1, np.where(month == cycle_months, 0, month))
        # Counted from the billing year's first month, and -1 outside that year.
        self.month_of_day: Ints = np.maximum(month, -1)

        self.days = len(dates)
        month_count = max(len(months), 12) if repeats else len(months)
        if padded:
            self.days = batch.bucket(self.days, batch.DAYS)
            month_count = batch.bucket(month_count, _FEWEST_MONTHS)
        first_month = str(months[billing_year.first_month])
        self.periods = pd.period_range(first_month, periods=month_count, freq="M")  # the months
        # By month: the year in which a yearly peak or minimum counts it.
        self.year: Ints = np.arange(month_count) // 12 if repeats else self.periods.year.to_numpy()

    @cached_property
    def months(self) -> Months:
        """The grouping of the steps into months."""
        days, first_month = self.periods.days_in_month.to_numpy(), self.billing_year.first_month
        # A month in which clocks change is whole with an hour more or less. Counting its steps
        # shows that, once the time before the first step and after the last one is added.
        steps = np.bincount(self.calendar_month, minlength=first_month + len(days))
        hours = steps * self.minutes / 60
        first, last = self.clock[[0, -1]]
        before = first - first.astype("M8[M]")
        after = last.astype("M8[M]") + 1 - last - np.timedelta64(self.minutes, "m")
        np.add.at(hours, self.calendar_month[[0, -1]], np.array([before, after]).astype(float) / 60)
        hours = hours[first_month:]
        return Months(
            by_day=Groups.of(self.day_of_step, self.days, self.longest_day),
            by_month=Groups.of(self.month_of_day, len(days), MOST_DAYS["month"]),
            days=1.0 * days[:, None],
            hours=np.where(abs(hours - 24 * days) <= 1, hours, 24 * days)[:, None],
            step_hours=np.float64(self.minutes / 60),
        )
