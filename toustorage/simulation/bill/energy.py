"""What energy costs: at each step's prices, netted by month, and in tiers."""

from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np
from jax import lax

from toustorage.arrays import Floats, Numeric
from toustorage.simulation.bill.demand import Billed
from toustorage.simulation.bill.usage import Bills, Coupling, Layout, Months, Usage
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import billing_periods, block_peak

# Surplus passes from a month's period to the one that the next month has at the same time of a
# weekday. As in SAM, a period that holds at none of these times passes nothing on.
_CARRIED_AT_MINUTES = [0, 5 * 60, 11 * 60, 17 * 60]


def step_cost(
    import_kwh: Numeric, export_kwh: Numeric, price: Numeric, export_price: Numeric
) -> Numeric:
    """Being linear, it also prices a change in the two."""
    return price * import_kwh - export_price * export_kwh


class Tiers(NamedTuple):
    sizes: Numeric  # (periods, tiers) above so much of the month's total, in units
    more: Numeric  # the same: so much more a kWh
    unit: Numeric  # (months, 1) kWh
    per_kw: Billed | None  # if that is for each kW


class Energy(NamedTuple):
    periods: Numeric | None  # (days, periods, steps of the day): the share of each step in each
    heirs: (
        Numeric | None
    )  # (months, periods, periods): whose surplus of the month before each takes
    tiers: Tiers | None
    lead_in: tuple[None, ...]  # one for each month that also stands before the first; static

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        netting, tiered = layout.tariff.netting, billing_periods(layout.tariff).tiered
        periods = _periods(layout) if netting or tiered else None
        heirs, tiers = _heirs(layout) if netting else None, _tiers(layout) if tiered else None
        return [cls(periods, heirs, tiers, (None,) * 12 * layout.repeats)]

    def coupling(self, exports: bool) -> Coupling:
        return (
            Coupling.PRICES if self.tiers or (self.heirs is not None and exports) else Coupling.NONE
        )

    def added(self, usage: Usage, bills: Bills) -> Bills:
        if self.heirs is None:
            prices = usage.price[:, None], usage.export_price[:, None]
            # On the host, a fleet without exports is spared half of the work.
            exports = usage.xp is not np or (usage.meter_kwh < 0).any()
            by_step = (
                step_cost(usage.import_kwh, usage.export_kwh, *prices)
                if exports
                else prices[0] * usage.import_kwh
            )
            cost = usage.months.sums(by_step)
            used_kwh = self._by_period(usage, usage.import_kwh) if self.tiers else None
        else:
            used_kwh = self._netted(usage, self.heirs)
            steps = self._by_period(usage, usage.xp.ones_like(usage.price[:, None]))
            prices = self._by_period(usage, usage.price[:, None]) / usage.xp.maximum(steps, 1e-9)
            cost = (prices * used_kwh).sum(axis=1)
        if self.tiers:
            cost += _in_tiers(self.tiers, usage, used_kwh)
        return bills._replace(energy=bills.energy + cost)

    def nets_other_prices(self, months: Months, price: Floats) -> bool:
        """Whether steps that are netted together have different prices, as no tariff's do."""
        if self.heirs is None:
            return False
        by_day = price[months.by_day.rows][:, None]
        in_period = np.where(np.asarray(self.periods) == 1, by_day, np.nan)
        by_period = np.moveaxis(in_period, 1, 0).reshape(in_period.shape[1], -1)
        return bool((np.fmax.reduce(by_period, 1) - np.fmin.reduce(by_period, 1) > 1e-6).any())

    def _by_period(self, usage: Usage, values: Numeric) -> Numeric:
        """(months, periods, customers)"""
        return usage.months.by_month.sums(self.periods @ values[usage.months.by_day.rows])

    def _netted(self, usage: Usage, heirs: Numeric) -> Numeric:
        xp, net_kwh = usage.xp, self._by_period(usage, usage.import_kwh - usage.export_kwh)
        order = np.append(np.arange(len(self.lead_in)), np.arange(len(net_kwh)))

        def carried(before_kwh: Numeric, month: Numeric) -> tuple[Numeric, Numeric]:
            kwh = net_kwh[month] + heirs[month] @ xp.minimum(before_kwh, 0)
            return kwh, kwh

        if xp is np:
            by_month = [*accumulate(order, lambda *turn: carried(*turn)[0], initial=0 * net_kwh[0])]
        else:  # a Python loop would take a second longer to compile
            heirs = xp.asarray(heirs, net_kwh.dtype)
            by_month = lax.scan(carried, 0 * net_kwh[0], order)[1]
        return xp.maximum(xp.asarray(by_month[-len(net_kwh) :]), 0)


def _in_tiers(tiers: Tiers, usage: Usage, used_kwh: Numeric) -> Numeric:
    """Each period is in a tier for the same share of its energy as the month's total is."""
    xp, total_kwh = usage.xp, used_kwh.sum(axis=1)[:, None, None]
    unit_kwh = usage.share * tiers.unit * (tiers.per_kw.kw(usage) if tiers.per_kw else 1)
    above_kwh = xp.maximum(total_kwh - tiers.sizes[..., None] * unit_kwh[:, None, None], 0)
    more = (tiers.more[..., None] * above_kwh / xp.maximum(total_kwh, 1e-12)).sum(axis=2)
    return (more * used_kwh).sum(axis=1)


def _periods(layout: Layout) -> Floats:
    """A step that straddles two periods is shared between them."""
    line, minutes, (period, tiers, _) = layout.line, layout.minutes, billing_periods(layout.tariff)
    offsets = range(0, minutes, minutes if line.whole.all() else np.gcd(minutes, 5))
    within = (
        period[line.month, line.weekday, (line.minute + one) % DAY_MINUTES] for one in offsets
    )
    shares = sum(np.eye(len(tiers))[own] for own in within) / len(offsets)
    return np.asarray(layout.months.by_day.take(shares).swapaxes(1, 2))


def _heirs(layout: Layout) -> Floats:
    period, tiers, _ = billing_periods(layout.tariff)
    at, months = period[:, 0, _CARRIED_AT_MINUTES], layout.periods
    heirs = np.zeros((len(months), len(tiers), len(tiers)))
    for i, month in enumerate(months.month - 1):
        follows = i == 0 or months[i] == months[i - 1] + 1
        if follows and month != layout.tariff.true_up_month % 12:
            pairs = dict(zip(at[month - 1][::-1], at[month][::-1], strict=True))
            heirs[i, list(pairs.values()), list(pairs)] = 1
    return heirs


def _tiers(layout: Layout) -> Tiers:
    unit, tiers = layout.tariff.tier_unit, billing_periods(layout.tariff).tiers
    table = np.zeros((len(tiers), max(map(len, tiers)), 2))
    for row, own in zip(table, tiers, strict=True):
        row[: len(own)] = np.reshape(own, (-1, 2))
    days, peak = layout.months.days, block_peak(layout.tariff)
    per_kw = Billed.lay_out(layout, peak) if peak else None
    return Tiers(table[..., 0], table[..., 1], days ** ("day" in unit), per_kw)
