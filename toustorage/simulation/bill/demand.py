"""The term of the bill for demand charges: what the highest import costs.

A charge takes one peak for each *span*, which is a day, a month or a year. `Peaks` measures those,
`BilledPeaks` adds any ratchet, `Fee` prices them, and `DemandCharge` books the fees to months.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.simulation.bill.months import MOST_DAYS, Groups, Layout
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, MONTHS
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.timeline import in_hours

_ROUNDING_KW = 1e-5  # what rounding leaves of an import that a battery covers
_NUDGE_KW = 1e-3  # over which the slope of a fee is measured


class Peaks(NamedTuple):
    """How the peak of each span is measured."""

    intervals: Groups | None  # the steps of each averaging interval, if it has several
    by_day: Groups  # of intervals or steps that count; the weights turn their kWh into kW
    spans: Groups  # of days
    highest: Numeric  # an entry for each of the highest daily peaks that are averaged

    @classmethod
    def lay_out(cls, layout: Layout, charge: Demand) -> Self:
        """The grouping for one charge."""
        counts, intervals = in_hours(charge, layout.timeline, layout.minutes), None
        day = np.where(counts, layout.day_of_step, -1)
        hours = np.full(len(counts), layout.minutes / 60)
        if charge.minutes and charge.minutes > layout.minutes:
            minute = layout.clock[counts].astype(np.int64)
            starts_interval = np.diff(minute // charge.minutes, prepend=-1) != 0
            starts_interval |= (
                np.diff(minute, prepend=-1) <= 0
            )  # the hour repeats as clocks go back
            interval_of_step = np.full(len(counts), -1)
            interval_of_step[counts] = np.cumsum(starts_interval) - 1
            most_intervals = layout.days * (-(-DAY_MINUTES // charge.minutes) + 1)
            intervals = Groups.of(interval_of_step, max(most_intervals, starts_interval.sum()))
            day = day[counts][starts_interval]
            hours = intervals.weight.sum(axis=1) * layout.minutes / 60
        by_day = Groups.of(day, layout.days)
        by_day = by_day._replace(weight=by_day.weight / np.maximum(hours[by_day.rows], 1e-9))
        span_of_day, span_count = _span_of_day(layout, charge.over)
        spans = Groups.of(span_of_day, span_count, MOST_DAYS[charge.over])
        return cls(intervals, by_day, spans, highest=np.ones(charge.peaks))

    def kw(self, usage: Usage) -> Numeric:
        """(spans, customers): the peaks."""
        xp = usage.xp
        kwh = self.intervals.sums(usage.demand_kwh) if self.intervals else usage.demand_kwh
        daily_kw = self.spans.take(self.by_day.take(kwh).max(axis=1))
        if len(self.highest) == 1:
            return daily_kw.max(axis=1)
        highest_kw = xp.sort(daily_kw, axis=1)[:, -len(self.highest) :]
        # If fewer days have a peak, the mean is of those.
        return highest_kw.sum(axis=1) / xp.maximum((highest_kw > _ROUNDING_KW).sum(axis=1), 1)


class Ratchet(NamedTuple):
    """The least that earlier months' peaks bill."""

    peaks: Peaks
    shares: Numeric  # (months, earlier months): the share of each earlier peak that is billed


class BilledPeaks(NamedTuple):
    """The kW that are billed for each span."""

    peaks: Peaks
    ratchet: Ratchet | None

    @classmethod
    def lay_out(cls, layout: Layout, charge: Demand) -> Self:
        """The peaks and any ratchet of one charge."""
        ratchet = _ratchet(layout, charge) if charge.ratchet else None
        return cls(Peaks.lay_out(layout, charge), ratchet)

    def kw(self, usage: Usage) -> Numeric:
        """(spans, customers): each span's own peak, or what the ratchet bills if that is more."""
        if not self.ratchet:
            return self.peaks.kw(usage)
        earlier_kw = self.ratchet.shares[..., None] * self.ratchet.peaks.kw(usage)
        return usage.xp.maximum(self.peaks.kw(usage), earlier_kw.max(axis=1))


class Fee(NamedTuple):
    """What a span's billed kW cost."""

    min_kw: Numeric
    base: Numeric  # the fee of the lowest step
    tiers: Numeric  # (tiers, 2): a threshold in kW, and the surcharge on each kW above it
    steps: Numeric  # (steps, 2): a top in kW, and how much the fee jumps above it

    @classmethod
    def lay_out(cls, charge: Demand) -> Self:
        """A plain price per kW is a tier from 0."""
        thresholds_kw, prices = np.transpose([(0, charge.price_per_kw), *charge.tiers])
        tops_kw, fees = np.transpose(charge.steps or [(0.0, 0.0)])
        return cls(
            min_kw=np.float64(charge.min_kw),
            base=fees[0],
            tiers=np.transpose([thresholds_kw, np.diff(prices, prepend=0)]),
            steps=np.transpose([tops_kw[:-1], np.diff(fees)]),
        )

    def of(self, peak_kw: Numeric) -> Numeric:
        """The fees for these peaks."""
        xp = peak_kw.__array_namespace__()
        kw = xp.maximum(peak_kw, self.min_kw)
        rounding = max(8 * float(xp.finfo(peak_kw.dtype).eps), 1e-9)  # must not cost a whole step
        tiers = sum(price * xp.maximum(kw - threshold_kw, 0) for threshold_kw, price in self.tiers)
        steps = sum(jump * (kw > top_kw * (1 + rounding)) for top_kw, jump in self.steps)
        return self.base + tiers + steps


class DemandCharge(NamedTuple):
    """The term for one demand charge."""

    billed: BilledPeaks
    fee: Fee
    booked: Numeric  # (months, spans): how many times each span's fee is due in each whole month
    is_daily: Numeric  # if so, a day pays in full, or not at all if it has no import

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        return [
            cls(
                billed=BilledPeaks.lay_out(layout, charge),
                fee=Fee.lay_out(charge),
                booked=_booked(layout, charge),
                is_daily=np.bool_(charge.over == "day"),
            )
            for charge in layout.tariff.demand
        ]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.PEAKS

    def added(self, usage: Usage, bills: Bills) -> Bills:
        xp, kw = usage.xp, self.billed.kw(usage)
        fees = self.booked @ xp.where(self.is_daily & (kw <= _ROUNDING_KW), 0, self.fee.of(kw))
        return bills._replace(demand=bills.demand + fees * xp.where(self.is_daily, 1, usage.share))

    def per_kw(self, usage: Usage) -> Numeric:
        """(spans, customers): the cost of the last kW. A stepped fee is spread over all its kW."""
        kw = usage.xp.maximum(self.billed.kw(usage), self.fee.min_kw) + _NUDGE_KW
        lower_kw = 0 * kw if len(self.fee.steps) else kw - _NUDGE_KW
        times_due = self.booked.T @ usage.xp.where(self.is_daily, 1, usage.share)
        return times_due * (self.fee.of(kw) - self.fee.of(lower_kw)) / (kw - lower_kw)


def _span_of_day(layout: Layout, over: str) -> tuple[Ints, int]:
    """The span of each day, and the number of spans."""
    if over == "day":
        return np.arange(len(layout.month_of_day)), layout.days
    span_of_month = _span_of_month(layout, over)
    span_of_day = np.where(layout.month_of_day < 0, -1, span_of_month[layout.month_of_day])
    return span_of_day, span_of_month[-1] + 1


def _span_of_month(layout: Layout, over: str) -> Ints:
    _, span = np.unique(layout.year if over == "year" else layout.periods, return_inverse=True)
    return np.asarray(span)


def _booked(layout: Layout, charge: Demand) -> Floats:
    in_season, days = np.asarray(counted(charge).any(axis=(1, 2))), layout.months.days
    # A year's peak that counts only in a season is paid for in that season's months.
    paying_months = in_season.sum() if charge.over == "year" else 12
    times_a_month = {"day": days, "month": 1, "year": 1 / paying_months}[charge.per or charge.over]
    if charge.over == "day":
        is_in_month = layout.months.by_month.sums(np.eye(layout.days))
        return np.asarray(is_in_month * times_a_month / days)
    span_of_month = _span_of_month(layout, charge.over)
    is_in_span = np.eye(span_of_month[-1] + 1)[span_of_month]
    return np.asarray(is_in_span * times_a_month * in_season[layout.periods.month - 1, None])


def _ratchet(layout: Layout, charge: Demand) -> Ratchet:
    months = layout.periods
    months_ago = months.asi8[:, None] - months.asi8
    if layout.repeats:  # the first year's months also stand for those a year before
        months_ago[:, :12] += 12 * (months_ago[:, :12] <= 0)
    is_named = np.isin(months.month - 1, calendars.members("", charge.ratchet_from, MONTHS))
    looks_back_at = (months_ago > 0) & (months_ago <= charge.ratchet_months) & is_named
    # A charge on all hours of a season also looks back at the peaks of the other seasons.
    measured = charge if charge.hours or charge.days else replace(charge, months=None)
    return Ratchet(Peaks.lay_out(layout, measured), charge.ratchet * looks_back_at)
