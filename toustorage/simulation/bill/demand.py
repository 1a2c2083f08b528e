"""What the highest import costs."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Floats, Numeric
from toustorage.simulation.bill.usage import MOST_DAYS, Bills, Coupling, Groups, Layout, Usage
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, MONTHS
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.timeline import in_hours

_DUST_KW = 1e-5  # what rounding leaves of an import that a battery covers


class Peaks(NamedTuple):
    """The billed kW of each span: a day, a month or a year."""

    blocks: Groups | None  # of the steps over which demand is averaged, if they are several
    by_day: Groups  # of blocks or steps, whose `used` makes kW of their kWh
    spans: Groups  # of days
    highest: Numeric  # as many ones as daily peaks are averaged

    @classmethod
    def lay_out(cls, layout: Layout, charge: Demand) -> Self:
        counts, blocks = in_hours(charge, layout.line, layout.minutes), None
        day, hours = np.where(counts, layout.day, -1), np.full(len(counts), layout.minutes / 60)
        if charge.minutes and charge.minutes > layout.minutes:
            # In the order of passing, so that an hour which repeats makes blocks of its own.
            minute = layout.clock[counts].astype(np.int64)
            opens = np.diff(minute // charge.minutes, prepend=-1) != 0
            opens |= np.diff(minute, prepend=-1) <= 0
            block = np.full(len(counts), -1)
            block[counts] = np.cumsum(opens) - 1
            most = layout.days * (-(-DAY_MINUTES // charge.minutes) + 1)
            blocks = Groups.of(block, max(most, opens.sum()))
            day, hours = day[counts][opens], blocks.used.sum(axis=1) * layout.minutes / 60
        by_day = Groups.of(day, layout.days)
        by_day = by_day._replace(used=by_day.used / np.maximum(hours[by_day.rows], 1e-9))
        span, spans = _spans(layout, charge.over)
        return cls(
            blocks, by_day, Groups.of(span, spans, MOST_DAYS[charge.over]), np.ones(charge.peaks)
        )

    def kw(self, usage: Usage) -> Numeric:
        xp, kwh = usage.xp, self.blocks.sums(usage.demand_kwh) if self.blocks else usage.demand_kwh
        daily_kw = self.spans.take(self.by_day.take(kwh).max(axis=1))
        if len(self.highest) == 1:
            return daily_kw.max(axis=1)
        top_kw = xp.sort(daily_kw, axis=1)[:, -len(self.highest) :]
        # The mean is of the days that have a peak, if those are fewer.
        return top_kw.sum(axis=1) / xp.maximum((top_kw > _DUST_KW).sum(axis=1), 1)


class Fee(NamedTuple):
    min_kw: Numeric
    base: Numeric
    tiers: Numeric  # (tiers, 2): above so many kW, so much more for each
    steps: Numeric  # (steps, 2): above so many kW, so much more in all

    @classmethod
    def lay_out(cls, charge: Demand) -> Self:
        sizes, prices = np.transpose([(0, charge.price_per_kw), *charge.tiers])
        tops, fees = np.transpose(charge.steps or [(0.0, 0.0)])
        tiers, steps = (sizes, np.diff(prices, prepend=0)), (tops[:-1], np.diff(fees))
        return cls(np.float64(charge.min_kw), fees[0], np.transpose(tiers), np.transpose(steps))

    def of(self, kw: Numeric) -> Numeric:
        xp = kw.__array_namespace__()
        kw, rounding = xp.maximum(kw, self.min_kw), max(8 * float(xp.finfo(kw.dtype).eps), 1e-9)
        tiers = sum(more * xp.maximum(kw - size, 0) for size, more in self.tiers)
        return (
            self.base + tiers + sum(more * (kw > top * (1 + rounding)) for top, more in self.steps)
        )


class Ratchet(NamedTuple):
    peaks: Peaks
    shares: Numeric  # (months, months) of each earlier one's peak that a month is billed at least


class Billed(NamedTuple):
    """The kW that count in each span."""

    peaks: Peaks
    ratchet: Ratchet | None

    @classmethod
    def lay_out(cls, layout: Layout, charge: Demand) -> Self:
        return cls(
            Peaks.lay_out(layout, charge), _ratchet(layout, charge) if charge.ratchet else None
        )

    def kw(self, usage: Usage) -> Numeric:
        if not self.ratchet:
            return self.peaks.kw(usage)
        earlier_kw = self.ratchet.shares[..., None] * self.ratchet.peaks.kw(usage)
        return usage.xp.maximum(self.peaks.kw(usage), earlier_kw.max(axis=1))


class DemandCharge(NamedTuple):
    billed: Billed
    fee: Fee
    paid: Numeric  # (months, spans) how much of each span's fee falls in each whole month
    daily: Numeric  # if so, a day pays in full or, without import, not at all

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        return [
            cls(
                Billed.lay_out(layout, one),
                Fee.lay_out(one),
                _paid(layout, one),
                np.bool_(one.over == "day"),
            )
            for one in layout.tariff.demand
        ]

    def coupling(self, exports: bool) -> Coupling:
        return Coupling.PEAKS

    def added(self, usage: Usage, bills: Bills) -> Bills:
        xp, kw = usage.xp, self.billed.kw(usage)
        fees = self.paid @ xp.where(self.daily & (kw <= _DUST_KW), 0, self.fee.of(kw))
        return bills._replace(demand=bills.demand + fees * xp.where(self.daily, 1, usage.share))

    def per_kw(self, usage: Usage) -> Numeric:
        """By span: what its last kW costs. A stepped fee's rise is spread over all."""
        kw = usage.xp.maximum(self.billed.kw(usage), self.fee.min_kw) + 1e-3
        low = 0 * kw if len(self.fee.steps) else kw - 1e-3
        weight = self.paid.T @ usage.xp.where(self.daily, 1, usage.share)
        return weight * (self.fee.of(kw) - self.fee.of(low)) / (kw - low)


def _spans(layout: Layout, over: str) -> tuple[Numeric, int]:
    """The span of each day, and their number."""
    if over == "day":
        return np.arange(len(layout.month_of_day)), layout.days
    own = _span_of_month(layout, over)
    return np.where(layout.month_of_day < 0, -1, own[layout.month_of_day]), own[-1] + 1


def _span_of_month(layout: Layout, over: str) -> Numeric:
    return np.unique(layout.year if over == "year" else layout.periods, False, True)[1]


def _paid(layout: Layout, charge: Demand) -> Floats:
    season, days = np.asarray(counted(charge).any(axis=(1, 2))), layout.months.days
    # A year's peak in a season is paid for in that season's months.
    months = season.sum() if charge.over == "year" else 12
    per = {"day": days, "month": 1, "year": 1 / months}[charge.per or charge.over]
    if charge.over == "day":
        return np.asarray(layout.months.by_month.sums(np.eye(layout.days)) * per / days)
    own = _span_of_month(layout, charge.over)
    return np.asarray(np.eye(own[-1] + 1)[own] * per * season[layout.periods.month - 1, None])


def _ratchet(layout: Layout, charge: Demand) -> Ratchet:
    months = layout.periods
    ago = months.asi8[:, None] - months.asi8
    named = np.isin(months.month - 1, calendars.members("", charge.ratchet_from, MONTHS))
    # A charge on all hours of a season also looks back at the other seasons.
    looked_at = charge if charge.hours or charge.days else replace(charge, months=None)
    if layout.repeats:  # the first year's months also stand for those a year before
        ago[:, :12] += 12 * (ago[:, :12] <= 0)
    looks = (ago > 0) & (ago <= charge.ratchet_months) & named
    return Ratchet(Peaks.lay_out(layout, looked_at), charge.ratchet * looks)
