"""From a replay's totals to the columns of a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.control.policy import Policy
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, above
from toustorage.inputs.meters import Meters
from toustorage.simulation import runs
from toustorage.simulation.bill import total
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.runs import Batteries, BatteryRun, Earned
from toustorage.sizing.life import Life, payback_years
from toustorage.sizing.purchase import PRODUCT, Purchase
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline

OK = "ok"
YEAR_HOURS = 365 * 24


def statuses(meters: Meters, tariff: Tariff) -> Texts:
    """For each customer "ok", or why the readings cannot be used under this tariff."""
    shortest = round(schedule(tariff).hours.min() * 60)
    shortest = min(shortest, 60) if tariff.series else shortest
    kwh = meters.kwh.to_numpy()
    status = np.full(kwh.shape[1], OK, object)
    for position in np.flatnonzero(meters.coarsest_minutes > shortest):
        status[position] = (
            f"readings of {meters.coarsest_minutes.iloc[position]} minutes are too coarse for the "
            f"tariff, whose shortest period is {shortest} minutes; use finer interval readings"
        )
    largest = np.fmax(np.fmax.reduce(kwh), -np.fmin.reduce(kwh))
    status[largest > 1e9] = "a reading is above a billion kWh; check the file for placeholders"
    status[np.isnan(largest)] = "no days observed: every reading is missing"
    for name, fault in meters.faults.items():
        status[meters.kwh.columns.get_loc(name)] = fault
    return status


def usable_kwh(meters: Meters, status: Texts, line: Timeline) -> Floats:
    kwh: Floats = meters.kwh.to_numpy()
    if (status == OK).all() and line.priced.all():
        return kwh
    return np.where((status == OK) & line.priced[:, None], kwh, np.nan)


def per_year(hours: Floats) -> Floats:
    """What makes a sum over the observed `hours` an annual figure."""
    return YEAR_HOURS / np.where(hours > 0, hours, np.nan)


class Plant(NamedTuple):
    """Each customer's new solar, and its money without a battery."""

    kw: Floats
    saving: Floats  # in its first year
    demand_saving: Floats
    annual_cost: Floats
    price: Floats
    income: Floats  # (years, customers)
    npv: Floats

    @property
    def net_saving(self) -> Floats:
        return self.saving - self.annual_cost


class Accounts:
    """Some customers' bills without batteries, and what any batteries make of them."""

    def __init__(self, fleet: DeviceFleet) -> None:
        self.fleet, pricing = fleet, fleet.pricing
        self.before, self.month_hours = fleet.before
        self.hours: Floats = self.month_hours.sum(axis=0)
        self.notes = total.notes(pricing.layout, self.month_hours)
        varying = (self.before.total - self.before.fixed).sum(axis=0) * per_year(self.hours)
        self.annual_bill: Floats = varying + 365 * pricing.tariff.fixed_charge_per_day

    def beyond_kwh(self, key: str) -> Floats:
        """What lies above the connections' `IMPORT_KW` or `EXPORT_KW` without batteries."""
        fleet, sign = self.fleet, 1 if key == IMPORT_KW else -1
        limit_kwh = fleet.connection[key] * fleet.pricing.minutes / 60
        return np.asarray(above(sign * fleet.net_kwh, limit_kwh).sum(axis=0))

    def table(
        self,
        policy: Policy,
        battery: Battery,
        capacity_kwh: Floats,
        earned: Earned,
        limits: StepLimits = StepLimits(),  # noqa: B008
        plant: Plant | None = None,
    ) -> pd.DataFrame:
        """A row for each customer. Without an observed hour, its money is NaN.

        The readings hold any `plant`, whose money is added to the batteries'.
        """
        tariff, annual, before = self.fleet.pricing.tariff, per_year(self.hours), self.annual_bill
        owned, purchase = capacity_kwh > 0, Purchase.of(battery, capacity_kwh, policy.params)
        cycles = earned.cycled_kwh * annual / np.where(owned, capacity_kwh, np.inf)
        life = Life(battery, np.nan_to_num(cycles))
        faded = [
            BatteryRun(self.fleet, policy, battery, Batteries(np.arange(len(kwh)), kwh), limits)
            for kwh in capacity_kwh * life.capacity_shares[1:]
        ]
        later = [by_spell.in_all() for by_spell in runs.totals(faded)]
        _, cycled_kwh, *_, saving, demand_saving = np.swapaxes([earned, *later], 0, 1) * annual
        wear = battery.wear_cost_per_kwh * cycled_kwh
        solar = plant or Plant._make([0 * annual] * len(Plant._fields))._replace(
            income=0 * saving[:1]
        )
        income, price = life.income(saving, wear), purchase.price
        payback = payback_years(price + solar.price, income, solar.income)
        bought = {}
        if battery.products:
            names = np.array([product.name for product in battery.products], object)
            product = np.where(owned, names[policy.params[PRODUCT]], "")
            bought = {"product": product, "purchase_price": price}
        split = {
            "annual_energy_saving": saving[0]
            - demand_saving[0]
            + solar.saving
            - solar.demand_saving,
            "annual_demand_saving": demand_saving[0] + solar.demand_saving,
        }
        return pd.DataFrame({
            "capacity_kwh": capacity_kwh,
            "power_kw": purchase.power_kw,
            **bought,
            **({"solar_kw": plant.kw} if plant else {}),
            "annual_bill_before": before + solar.saving,
            "annual_bill_after": before - saving[0],
            **(split if tariff.demand else {}),
            "annual_storage_cost": purchase.annual_cost + wear[0],
            **({"annual_solar_cost": plant.annual_cost} if plant else {}),
            "annual_net_saving": saving[0] - wear[0] - purchase.annual_cost + solar.net_saving,
            "npv": life.worth(income) - price + solar.npv,
            "payback_years": np.where(owned | (solar.kw > 0), payback, np.nan),
            "cycles_per_year": cycles,
            **{name: kwh * annual for name, kwh in self._at_connection(earned).items()},
            "days_observed": self.hours / 24,
        })  # fmt: skip

    def _at_connection(self, earned: Earned) -> dict[str, Floats]:
        found = {}
        for key, name, fall_kwh in (
            (EXPORT_KW, "curtailed", earned.spared_kwh),
            (IMPORT_KW, "overload", earned.covered_kwh),
        ):
            if key in self.fleet.connection:
                kwh = found[f"annual_{name}_before_kwh"] = self.beyond_kwh(key)
                left_kwh = kwh - fall_kwh
                found[f"annual_{name}_kwh"] = np.where(left_kwh > 1e-3 + 1e-5 * kwh, left_kwh, 0)
        return found


def with_status(table: pd.DataFrame, status: Texts) -> pd.DataFrame:
    """`table` with its status column, and without figures for those who have no answer."""
    if (failed := status != OK).any():
        table.loc[failed, table.select_dtypes(float).columns.drop("days_observed")] = np.nan
        if "product" in table:
            table.loc[failed, "product"] = ""
    return table.assign(status=status)


def refuse_if_none(table: pd.DataFrame) -> None:
    if not (table.status == OK).any():
        raise InputError(f"No customer has an answer. {table.index[0]}: {table.status.iloc[0]}.")
