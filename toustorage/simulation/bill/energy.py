"""The term of the bill for energy: at each step's prices, or netted by month, and in tiers.

A *period* here is a billing period: the hours that share their tiers and their credits.
"""

from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np
from jax import lax

from toustorage.arrays import Floats, Numeric
from toustorage.simulation.bill.demand import BilledPeaks
from toustorage.simulation.bill.months import Layout, Months
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import billing_periods, block_peak

# A credit passes from a month's period to the one that the next month has at the same time of a
# weekday. As in SAM, a period that holds at none of these times passes nothing on.
_CARRY_OVER_MINUTES = [0, 5 * 60, 11 * 60, 17 * 60]
_FINEST_MINUTES = 5  # at which a step that straddles two periods is probed


def step_cost(
    import_kwh: Numeric, export_kwh: Numeric, price: Numeric, export_price: Numeric
) -> Numeric:
    """The cost of a step's energy. Since it is linear, it also prices a change in that energy."""
    return price * import_kwh - export_price * export_kwh


class Tiers(NamedTuple):
    """Prices that change above some amounts of a month's total energy."""

    thresholds: Numeric  # (periods, tiers): in units
    surcharges: Numeric  # (periods, tiers): added to the price of each kWh above the threshold
    unit_kwh: Numeric  # (months, 1): 1, or the month's days for thresholds that are per day
    per_kw: BilledPeaks | None  # the peak that also multiplies the unit, if any


class Energy(NamedTuple):
    """The term for energy. Without netting and tiers, it needs no arrays."""

    period_shares: Numeric | None  # (days, periods, slots): the share of each step in each period
    carry_over: Numeric | None  # (months, periods, last month's periods): 1 where a credit passes
    tiers: Tiers | None
    # One entry for each month that is also run before the first, so that its credits carry over.
    # As a tuple of None, its length is fixed when a kernel is compiled.
    lead_in: tuple[None, ...]

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        has_netting, has_tiers = layout.tariff.netting, billing_periods(layout.tariff).tiered
        energy = cls(
            period_shares=_period_shares(layout) if has_netting or has_tiers else None,
            carry_over=_carry_over(layout) if has_netting else None,
            tiers=_tiers(layout) if has_tiers else None,
            lead_in=(None,) * 12 if layout.repeats else (),
        )
        return [energy]

    def coupling(self, exports: bool) -> Coupling:
        earns_credits = self.carry_over is not None and exports
        return Coupling.PRICES if self.tiers or earns_credits else Coupling.NONE

    def added(self, usage: Usage, bills: Bills) -> Bills:
        if self.carry_over is None:
            cost = usage.months.sums(_step_costs(usage))
            billed_kwh = self._by_period(usage, usage.import_kwh) if self.tiers else None
        else:
            billed_kwh, price = self._netted_kwh(usage, self.carry_over), usage.price[:, None]
            steps = self._by_period(usage, usage.xp.ones_like(price))
            mean_price = self._by_period(usage, price) / usage.xp.maximum(steps, 1e-9)
            cost = (mean_price * billed_kwh).sum(axis=1)
        if self.tiers:
            cost += _tier_surcharges(self.tiers, usage, billed_kwh)
        return bills._replace(energy=bills.energy + cost)

    def nets_other_prices(self, months: Months, price: Floats) -> bool:
        """Whether steps that are netted together have different prices, as no tariff's do."""
        if self.carry_over is None:
            return False
        by_day = price[months.by_day.rows][:, None]
        in_period = np.where(np.asarray(self.period_shares) == 1, by_day, np.nan)
        by_period = np.moveaxis(in_period, 1, 0).reshape(in_period.shape[1], -1)
        return bool((np.fmax.reduce(by_period, 1) - np.fmin.reduce(by_period, 1) > 1e-6).any())

    def _by_period(self, usage: Usage, by_step: Numeric) -> Numeric:
        """Sums as (months, periods, customers)."""
        return usage.months.by_month.sums(self.period_shares @ by_step[usage.months.by_day.rows])

    def _netted_kwh(self, usage: Usage, carry_over: Numeric) -> Numeric:
        """(months, periods, customers): the import that is left after exports and credits."""
        xp, net_kwh = usage.xp, self._by_period(usage, usage.import_kwh - usage.export_kwh)
        months = np.append(np.arange(len(self.lead_in)), np.arange(len(net_kwh)))

        def next_balance(balance_kwh: Numeric, month: Numeric) -> Numeric:
            """A negative balance is a credit."""
            return net_kwh[month] + carry_over[month] @ xp.minimum(balance_kwh, 0)

        if xp is np:
            balances_kwh = [*accumulate(months, next_balance, initial=0 * net_kwh[0])]
        else:  # a Python loop would take a second longer to compile
            carry_over = xp.asarray(carry_over, net_kwh.dtype)
            _, balances_kwh = lax.scan(
                lambda balance_kwh, month: (next_balance(balance_kwh, month),) * 2,
                0 * net_kwh[0],
                months,
            )
        return xp.maximum(xp.asarray(balances_kwh[-len(net_kwh) :]), 0)


def _step_costs(usage: Usage) -> Numeric:
    price, export_price = usage.price[:, None], usage.export_price[:, None]
    if usage.xp is np and not (usage.meter_kwh < 0).any():  # which spares half of the work
        return price * usage.import_kwh
    return step_cost(usage.import_kwh, usage.export_kwh, price, export_price)


def _tier_surcharges(tiers: Tiers, usage: Usage, billed_kwh: Numeric) -> Numeric:
    """Each period is in a tier for the same share of its energy as the month's total is."""
    xp, total_kwh = usage.xp, billed_kwh.sum(axis=1)[:, None, None]
    unit_kwh = usage.share * tiers.unit_kwh * (tiers.per_kw.kw(usage) if tiers.per_kw else 1)
    above_kwh = xp.maximum(total_kwh - tiers.thresholds[..., None] * unit_kwh[:, None, None], 0)
    per_kwh = (tiers.surcharges[..., None] * above_kwh / xp.maximum(total_kwh, 1e-12)).sum(axis=2)
    return (per_kwh * billed_kwh).sum(axis=1)


def _period_shares(layout: Layout) -> Floats:
    """A step that straddles two periods is shared between them."""
    timeline, minutes = layout.timeline, layout.minutes
    period_at, tiers, _ = billing_periods(layout.tariff)
    probe_minutes = minutes if timeline.whole.all() else np.gcd(minutes, _FINEST_MINUTES)
    offsets = range(0, minutes, probe_minutes)
    probed_periods = (
        period_at[timeline.month, timeline.weekday, (timeline.minute + offset) % DAY_MINUTES]
        for offset in offsets
    )
    shares = sum(np.eye(len(tiers))[period] for period in probed_periods) / len(offsets)
    return np.asarray(layout.months.by_day.take(shares).swapaxes(1, 2))


def _carry_over(layout: Layout) -> Floats:
    period_at, tiers, _ = billing_periods(layout.tariff)
    periods_by_month, months = period_at[:, 0, _CARRY_OVER_MINUTES], layout.periods
    carry_over = np.zeros((len(months), len(tiers), len(tiers)))
    for position, month in enumerate(months.month - 1):
        follows_last_month = position == 0 or months[position] == months[position - 1] + 1
        if follows_last_month and month != layout.tariff.true_up_month % 12:
            # Reversed, so that a period which holds at several times goes by the earliest.
            pairs = zip(
                periods_by_month[month - 1][::-1], periods_by_month[month][::-1], strict=True
            )
            receiver_of = dict(pairs)
            carry_over[position, list(receiver_of.values()), list(receiver_of)] = 1
    return carry_over


def _tiers(layout: Layout) -> Tiers:
    tariff, days = layout.tariff, layout.months.days
    tiers_by_period = billing_periods(tariff).tiers
    table = np.zeros((len(tiers_by_period), max(map(len, tiers_by_period)), 2))
    for row, tiers in zip(table, tiers_by_period, strict=True):
        row[: len(tiers)] = np.reshape(tiers, (-1, 2))
    peak = block_peak(tariff)
    return Tiers(
        thresholds=table[..., 0],
        surcharges=table[..., 1],
        unit_kwh=days if "day" in tariff.tier_unit else np.ones_like(days),
        per_kw=BilledPeaks.lay_out(layout, peak) if peak else None,
    )
