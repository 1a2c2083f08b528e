"""New solar on some customers' roofs: their readings with it, and what it earns by itself.

`search/solar.py` chooses its size together with the battery's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.observation import Params
from toustorage.errors import InputError, first_few
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.inputs.connection import after_curtailment
from toustorage.inputs.meters import Meters
from toustorage.inputs.solar import Solar, as_purchase
from toustorage.readers.capacities import by_customer
from toustorage.readers.solar import series, yields
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.rates import Pricing
from toustorage.sizing.accounts import Plant, per_year
from toustorage.sizing.connections import not_named_in
from toustorage.sizing.life import Life
from toustorage.sizing.purchase import Purchase, annual_fixed_cost
from toustorage.tariffs.timeline import on_tariff_clock


def read(solar: Solar | None, customers: pd.Index) -> tuple[Solar | None, tuple[str, ...]]:
    """The offer with any file of `max_kw` read, and notes."""
    if solar is None:
        return None, ()
    if not isinstance(solar, Solar):
        raise InputError("Give the solar as toustorage.Solar(per_kw, cost_per_kw_day=...).")
    max_kw, notes = by_customer(solar.max_kw, customers, "max_kw")
    if len(unlimited := not_named_in(max_kw, customers)):
        notes += (
            f"max_kw has no value for {first_few(unlimited)}, whose solar may have any size.",
        )
    return replace(solar, max_kw=max_kw), (*notes, *solar.per_kw.attrs.get("notes", ()))


def per_kw(solar: Solar | None, pricing: Pricing) -> tuple[Floats, list[str]]:
    """The kWh that each kW of solar yields in these steps, and notes."""
    if solar is None:
        return np.zeros(len(pricing.times)), []
    yield_kwh, times, notes = solar.per_kw, pricing.times, list[str]()
    is_on_steps = yield_kwh.index.tz == times.tz and yield_kwh.index.equals(times)
    if not is_on_steps or yield_kwh.hasnans:
        zone = pricing.tariff.timezone if yield_kwh.index.tz else None
        yield_kwh, notes = yields.yield_on_steps(yield_kwh, times, {}, zone, "The solar's per_kw")
    kwh, clock = np.maximum(yield_kwh.to_numpy(float), 0), on_tariff_clock(pricing.tariff, times)
    return kwh, notes + series.noon_notes("The solar's yield", kwh, clock)


def with_solar(meters: Meters, per_kw: Floats, kw: Floats) -> Meters:
    """The readings as they would be with so many kW of new solar for each customer."""
    if not kw.any():
        return meters
    times, customers = meters.kwh.index, meters.kwh.columns
    all_solar_kwh = new_kwh = np.outer(kw, per_kw).T
    if not meters.solar_kwh.empty:
        all_solar_kwh = new_kwh + np.nan_to_num(meters.solar_kwh.reindex(columns=customers))
    solar_kwh = pd.DataFrame(all_solar_kwh, times, customers, copy=False)
    has_known_solar = (kw > 0) | customers.isin(meters.solar_kwh.columns)
    return replace(meters, kwh=meters.kwh - new_kwh, solar_kwh=solar_kwh.loc[:, has_known_solar])


class BillAmounts(NamedTuple):
    """Bills or savings, by customer."""

    total: Floats  # without the fixed charge
    demand: Floats


class Roofs:
    """What solar of any size earns some customers, without a battery.

    `net_kwh` is without the new solar, and `params` hold the limits of the connections.
    """

    def __init__(
        self,
        solar: Solar,
        battery: Battery,
        pricing: Pricing,
        per_kw: Floats,
        net_kwh: Floats,
        params: Params,
    ) -> None:
        self.solar, self.pricing, self.per_kw, self.net_kwh = solar, pricing, per_kw, net_kwh
        # Solar is paid off and fades as a battery does, with its kW in place of kWh.
        self.purchase = as_purchase(solar, battery.price_growth)
        # What a year of the solar's net saving counts for, against a year of the battery's.
        self.weight = annuity_years(self.purchase) / annuity_years(battery) if solar.by_npv else 1
        self.life = Life(self.purchase, cycles_per_year=np.zeros(net_kwh.shape[1]))
        self._max_export_kwh = pricing.export_kwh(params)
        self._before, self.hours = self._bills(np.zeros(net_kwh.shape[1]))

    def with_kw(self, kw: Floats) -> Floats:
        """The net demand with so many kW for each customer."""
        return np.asarray(self.net_kwh - np.outer(kw, self.per_kw).T)

    def annual_cost(self, kw: Floats) -> Floats:
        """The purchase as an annuity, and the upkeep."""
        return Purchase.of(self.purchase, kw).annual_cost + self.solar.upkeep_per_kw_year * kw

    def annual_net(self, kw: Floats) -> Floats:
        """For (sizes, customers) of kW: the levelled net saving, before any fixed cost."""

        def saving(faded_kw: Floats, wear_cost: float) -> Floats:
            return np.array([self.annual_savings(of_size).total for of_size in faded_kw])

        cost = self.annual_cost(kw) - annual_fixed_cost(self.purchase) * (kw > 0)
        return np.asarray(self.life.levelled(saving, kw) - cost)

    def plant(self, kw: Floats) -> Plant:
        """The money of so many kW for each customer."""
        savings, upkeep = self.savings_and_upkeep(kw)
        first_year = self.annual_savings(kw)
        income, price = self.life.income(savings, upkeep), Purchase.of(self.purchase, kw).price
        return Plant(
            kw=kw,
            saving=first_year.total,
            demand_saving=first_year.demand,
            annual_cost=self.annual_cost(kw),
            price=price,
            income=income,
            npv=self.life.present_value(income) - price,
        )

    def savings_and_upkeep(self, kw: Floats) -> tuple[Floats, Floats]:
        """Both are (replayed years, customers), at today's prices."""
        shares = self.life.capacity_shares
        savings = np.array([self.annual_savings(kw * share).total for share in shares])
        return savings, np.broadcast_to(self.solar.upkeep_per_kw_year * kw, savings.shape)

    def annual_savings(self, kw: Floats) -> BillAmounts:
        """By how much so many kW lower the bills in a year."""
        after = self._bills(kw)[0] if kw.any() else self._before
        return BillAmounts(*np.nan_to_num(np.subtract(self._before, after) * per_year(self.hours)))

    def saving_by_subperiod(self, kw: Floats) -> Floats:
        """(subperiods, customers): what so many kW save in each week or month."""
        pricing, subperiods = self.pricing, self.pricing.subperiods
        before_kwh, after_kwh = (
            after_curtailment(self.with_kw(size_kw), self._max_export_kwh)
            for size_kw in (0 * kw, kw)
        )
        if subperiods.are_months:
            return np.asarray(
                pricing.bills(before_kwh)[0].total - pricing.bills(after_kwh)[0].total
            )
        prices = pricing.timeline.price[:, None], pricing.timeline.export_price[:, None]
        before, after = (
            step_cost(np.fmax(kwh, 0), np.fmax(-kwh, 0), *prices) for kwh in (before_kwh, after_kwh)
        )
        firsts = np.searchsorted(subperiods.of_step, np.arange(len(subperiods.number)))
        return np.asarray(np.add.reduceat(before - after, firsts))

    def _bills(self, kw: Floats) -> tuple[BillAmounts, Floats]:
        """The bills for the observed time, and its hours."""
        bills, hours = self.pricing.bills(after_curtailment(self.with_kw(kw), self._max_export_kwh))
        amounts = BillAmounts((bills.total - bills.fixed).sum(axis=0), bills.demand.sum(axis=0))
        return amounts, hours.sum(axis=0)
