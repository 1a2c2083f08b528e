"""New solar on some customers' roofs: their readings with it, and what it earns by itself."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import capped, export_kwh
from toustorage.inputs.meters import Meters, positions
from toustorage.inputs.solar import Solar, as_purchase
from toustorage.readers.capacities import by_customer
from toustorage.readers.solar import series, yields
from toustorage.simulation.rates import Pricing
from toustorage.sizing.accounts import Plant, per_year
from toustorage.sizing.life import Life
from toustorage.sizing.purchase import Purchase, annual_fixed_cost
from toustorage.tariffs.timeline import on_tariff_clock


def read(solar: Solar | None, customers: pd.Index) -> tuple[Solar | None, tuple[str, ...]]:
    """With `max_kw` as a number or a Series; and notes."""
    if solar is None:
        return None, ()
    if not isinstance(solar, Solar):
        raise InputError("Give the solar as toustorage.Solar(per_kw, cost_per_kw_day=...).")
    kw, notes = by_customer(solar.max_kw, customers, "max_kw")
    if isinstance(kw, pd.Series) and len(free := customers[positions(kw.index, customers) < 0]):
        notes += (f"max_kw has no value for {first_few(free)}, whose solar may have any size.",)
    return replace(solar, max_kw=kw), (*notes, *solar.per_kw.attrs.get("notes", ()))


def per_kw(solar: Solar | None, pricing: Pricing) -> tuple[Floats, list[str]]:
    """The kWh of each kW in these steps, and notes."""
    if solar is None:
        return np.zeros(len(pricing.times)), []
    given, times, notes = solar.per_kw, pricing.times, list[str]()
    if given.index.tz != times.tz or not given.index.equals(times) or given.hasnans:
        zone = pricing.tariff.timezone if given.index.tz else None
        given, notes = yields.laid(given, times, {}, zone, "The solar's per_kw")
    kwh, clock = np.maximum(given.to_numpy(float), 0), on_tariff_clock(pricing.tariff, times)
    return kwh, notes + series.noon_notes("The solar's yield", kwh, clock)


def with_solar(meters: Meters, per_kw: Floats, kw: Floats) -> Meters:
    if not kw.any():
        return meters
    made_kwh = np.outer(kw, per_kw).T
    own_kwh = made_kwh
    if not meters.solar_kwh.empty:
        own_kwh = made_kwh + np.nan_to_num(meters.solar_kwh.reindex(columns=meters.kwh.columns))
    solar_kwh = pd.DataFrame(own_kwh, meters.kwh.index, meters.kwh.columns, copy=False)
    apart = (kw > 0) | meters.kwh.columns.isin(meters.solar_kwh.columns)
    return replace(meters, kwh=meters.kwh - made_kwh, solar_kwh=solar_kwh.loc[:, apart])


class Roofs:
    """`net_kwh` is without the new solar, and `params` hold the connections' limits."""

    def __init__(
        self,
        solar: Solar,
        battery: Battery,
        pricing: Pricing,
        per_kw: Floats,
        net_kwh: Floats,
        params: Any,
    ) -> None:
        self.solar, self.pricing, self.per_kw, self.net_kwh = solar, pricing, per_kw, net_kwh
        self.purchase = as_purchase(solar, battery.price_growth)
        self.life = Life(self.purchase, np.zeros(net_kwh.shape[1]))
        self._cap_kwh = export_kwh(params, pricing.minutes / 60)
        self._before, self.hours = self._bills(np.zeros(net_kwh.shape[1]))

    def with_kw(self, kw: Floats) -> Floats:
        return np.asarray(self.net_kwh - np.outer(kw, self.per_kw).T)

    def saved(self, kw: Floats) -> Floats:
        """(2, customers): what the bills and their demand charges fall by in a year."""
        after = self._bills(kw)[0] if kw.any() else self._before
        return np.asarray(np.nan_to_num((self._before - after) * per_year(self.hours)))

    def annual_cost(self, kw: Floats) -> Floats:
        return Purchase.of(self.purchase, kw).annual_cost + self.solar.upkeep_per_kw_year * kw

    def annual_net(self, kw: Floats) -> Floats:
        """Of (sizes, customers): levelled over the solar's life, and before any fixed cost."""

        def saving(faded_kw: Floats, wear_cost: float) -> Floats:
            return np.array([self.saved(of_size)[0] for of_size in faded_kw])

        cost = self.annual_cost(kw) - annual_fixed_cost(self.purchase) * (kw > 0)
        return np.asarray(self.life.levelled(saving, kw) - cost)

    def plant(self, kw: Floats) -> Plant:
        saving, demand_saving = np.swapaxes(
            [self.saved(kw * share) for share in self.life.capacity_shares], 0, 1
        )
        income = self.life.income(saving, self.solar.upkeep_per_kw_year * kw + 0 * saving)
        price = Purchase.of(self.purchase, kw).price
        npv = self.life.worth(income) - price
        return Plant(kw, saving[0], demand_saving[0], self.annual_cost(kw), price, income, npv)

    def _bills(self, kw: Floats) -> tuple[Floats, Floats]:
        bills, hours = self.pricing.bills(capped(self.with_kw(kw), self._cap_kwh))
        return np.sum([bills.total - bills.fixed, bills.demand], axis=1), hours.sum(axis=0)


def to_dict(solar: Solar) -> dict[str, Any]:
    """For a file. A `max_kw` by customer has its names as text."""
    kwh, kw = solar.per_kw.astype(float), solar.max_kw
    own = {"seconds": kwh.index.as_unit("s").asi8.tolist(), "kwh": kwh.tolist()}
    own["zone"] = kwh.index.tz and pa.lib.tzinfo_to_string(kwh.index.tz)
    most = dict(zip(map(str, kw.index), kw, strict=True)) if isinstance(kw, pd.Series) else kw
    return asdict(solar) | {"per_kw": own, "max_kw": most}


def from_dict(kept: dict[str, Any]) -> Solar:
    own, kw = kept["per_kw"], kept["max_kw"]
    times = pd.to_datetime(own["seconds"], unit="s")
    times = times.tz_localize("UTC").tz_convert(own["zone"]) if own["zone"] else times
    most = pd.Series(kw) if isinstance(kw, dict) else kw
    return Solar(**kept | {"per_kw": pd.Series(own["kwh"], times), "max_kw": most})
