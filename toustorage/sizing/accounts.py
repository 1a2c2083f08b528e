"""From the totals of a replay to the columns of a table, and each customer's status.

`size`, `replay` and the feeder studies all get their annual money from `Accounts.table`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Numeric, Texts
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
from toustorage.tariffs.tariff import Tariff, changes_daily
from toustorage.tariffs.timeline import Timeline

OK = "ok"
YEAR_HOURS = 365 * 24
_IMPOSSIBLE_KWH = 1e9
_NO_LIMITS = StepLimits()


def statuses(meters: Meters, tariff: Tariff) -> Texts:
    """For each customer "ok", or why their readings cannot be used under this tariff."""
    shortest_minutes = round(schedule(tariff).hours.min() * 60)
    if changes_daily(tariff):
        shortest_minutes = min(shortest_minutes, 60)
    kwh = meters.kwh.to_numpy()
    status = np.full(kwh.shape[1], OK, object)
    for position in np.flatnonzero(meters.coarsest_minutes > shortest_minutes):
        status[position] = (
            f"readings of {meters.coarsest_minutes.iloc[position]} minutes are too coarse for the "
            f"tariff, whose shortest period is {shortest_minutes} minutes; use finer interval "
            "readings"
        )
    largest_kwh = np.fmax(np.fmax.reduce(kwh), -np.fmin.reduce(kwh))
    status[largest_kwh > _IMPOSSIBLE_KWH] = (
        "a reading is above a billion kWh; check the file for placeholders"
    )
    status[np.isnan(largest_kwh)] = "no days observed: every reading is missing"
    for customer, fault in meters.faults.items():
        status[meters.kwh.columns.get_loc(customer)] = fault
    return status


def usable_kwh(meters: Meters, status: Texts, timeline: Timeline) -> Floats:
    """The readings, with NaN for customers who are not "ok" and in steps that have no price."""
    kwh: Floats = meters.kwh.to_numpy()
    if (status == OK).all() and timeline.priced.all():
        return kwh
    return np.where((status == OK) & timeline.priced[:, None], kwh, np.nan)


def per_year(hours: Floats) -> Floats:
    """The factor that turns a sum over the observed `hours` into an annual figure."""
    return YEAR_HOURS / np.where(hours > 0, hours, np.nan)


class Plant(NamedTuple):
    """Each customer's new solar, and its money without a battery."""

    kw: Floats
    saving: Floats  # in its first year
    demand_saving: Floats  # the part of that on demand charges
    annual_cost: Floats
    price: Floats
    income: Floats  # (years, customers): the saving less upkeep
    npv: Floats

    @classmethod
    def none(cls, zero: Floats) -> "Plant":
        """No solar, from zeros by customer."""
        return cls(zero, zero, zero, zero, zero, income=zero[None], npv=zero)

    @property
    def net_saving(self) -> Floats:
        """In its first year."""
        return self.saving - self.annual_cost


class Lifetime(NamedTuple):
    """The money of some batteries in the years of their life that are replayed, from the first."""

    life: Life
    cycles_per_year: Floats
    savings: Floats  # (replayed years, customers), at today's prices
    wear: Floats  # the same


class Accounts:
    """Some customers' bills without batteries, and what any batteries make of them."""

    def __init__(self, fleet: DeviceFleet) -> None:
        self.fleet, pricing = fleet, fleet.pricing
        self.before, self.month_hours = fleet.before
        self.hours: Floats = self.month_hours.sum(axis=0)
        self.notes = total.notes(pricing.layout, self.month_hours)
        if (
            pricing.timeline.event_share.any()
            and (pricing.event_hours(fleet.net_kwh) == 0)[self.hours > 0].any()
        ):
            self.notes.append(
                "Some customers have no readings in any event, and so earn nothing from events."
            )
        without_fixed = (self.before.total - self.before.fixed).sum(axis=0) * per_year(self.hours)
        self.annual_bill: Floats = without_fixed + 365 * pricing.tariff.fixed_charge_per_day

    def beyond_kwh(self, key: str) -> Floats:
        """By customer: the energy above the limit `IMPORT_KW` or `EXPORT_KW`, without batteries."""
        fleet, pricing = self.fleet, self.fleet.pricing
        if key == IMPORT_KW:
            beyond_kwh = above(fleet.net_kwh, fleet.connection[key] * pricing.minutes / 60)
        else:
            beyond_kwh = above(-fleet.net_kwh, pricing.export_kwh(fleet.connection))
        return np.asarray(beyond_kwh.sum(axis=0))

    def table(
        self,
        policy: Policy,
        battery: Battery,
        capacity_kwh: Floats,
        earned: Earned,
        limits: StepLimits = _NO_LIMITS,
        plant: Plant | None = None,
    ) -> pd.DataFrame:
        """A row for each customer. Without an observed hour, a customer's money is NaN.

        The fleet's readings include any `plant`, whose money is added to the batteries'.
        """
        annual, has_battery = per_year(self.hours), capacity_kwh > 0
        purchase = Purchase.of(battery, capacity_kwh, policy.params)
        solar = plant or Plant.none(0 * annual)
        life, cycles_per_year, savings, wear = self.lifetime(
            policy, battery, capacity_kwh, earned, limits
        )
        income = life.income(savings, wear)
        saving, demand_saving = savings[0], earned.demand_saving * annual
        payback = payback_years(purchase.price + solar.price, income, solar.income)

        columns: dict[str, Numeric] = {"capacity_kwh": capacity_kwh, "power_kw": purchase.power_kw}
        if battery.products:
            names = np.array([product.name for product in battery.products], object)
            columns["product"] = np.where(has_battery, names[policy.params[PRODUCT]], "")
            columns["purchase_price"] = purchase.price
        if plant:
            columns["solar_kw"] = plant.kw
        columns["annual_bill_before"] = self.annual_bill + solar.saving
        bill_saving = saving - earned.event_payment * annual
        columns["annual_bill_after"] = self.annual_bill - bill_saving
        if self.fleet.pricing.tariff.events:
            event_hours = self.fleet.pricing.event_hours(self.fleet.observed(self.fleet.net_kwh))
            columns["annual_event_payment"] = earned.event_payment * annual
            columns["event_kw"] = earned.event_kwh / np.where(event_hours > 0, event_hours, np.nan)
        if self.fleet.pricing.tariff.demand:
            energy_saving = bill_saving - demand_saving + solar.saving - solar.demand_saving
            columns["annual_energy_saving"] = energy_saving
            columns["annual_demand_saving"] = demand_saving + solar.demand_saving
        columns["annual_storage_cost"] = purchase.annual_cost + wear[0]
        if plant:
            columns["annual_solar_cost"] = plant.annual_cost
        columns["annual_net_saving"] = saving - wear[0] - purchase.annual_cost + solar.net_saving
        columns["npv"] = life.present_value(income) - purchase.price + solar.npv
        columns["payback_years"] = np.where(has_battery | (solar.kw > 0), payback, np.nan)
        columns["cycles_per_year"] = cycles_per_year
        columns |= {name: kwh * annual for name, kwh in self._beyond_connection(earned).items()}
        columns["days_observed"] = self.hours / 24
        return pd.DataFrame(columns)

    def lifetime(
        self,
        policy: Policy,
        battery: Battery,
        capacity_kwh: Floats,
        earned: Earned,
        limits: StepLimits = _NO_LIMITS,
    ) -> Lifetime:
        """What batteries save over their life, if they have `earned` so much when new."""
        annual = per_year(self.hours)
        cycles_per_year = (
            earned.cycled_kwh * annual / np.where(capacity_kwh > 0, capacity_kwh, np.inf)
        )
        life = Life(battery, np.nan_to_num(cycles_per_year))
        # A faded battery earns what a smaller new one does.
        faded_runs = [
            BatteryRun(self.fleet, policy, battery, Batteries(np.arange(len(kwh)), kwh), limits)
            for kwh in capacity_kwh * life.capacity_shares[1:]
        ]
        by_year = [earned, *(later.in_all() for later in runs.totals(faded_runs))]
        savings = np.array([year.saving for year in by_year]) * annual
        cycled_kwh = np.array([year.cycled_kwh for year in by_year]) * annual
        return Lifetime(life, cycles_per_year, savings, battery.wear_cost_per_kwh * cycled_kwh)

    def _beyond_connection(self, earned: Earned) -> dict[str, Floats]:
        """Curtailment and overload over the observed time, without and with the batteries."""
        columns = {}
        for key, name, avoided_kwh in (
            (EXPORT_KW, "curtailed", earned.spared_kwh),
            (IMPORT_KW, "overload", earned.covered_kwh),
        ):
            if key in self.fleet.connection:
                before_kwh = self.beyond_kwh(key)
                after_kwh, rounding_kwh = before_kwh - avoided_kwh, 1e-3 + 1e-5 * before_kwh
                columns[f"annual_{name}_before_kwh"] = before_kwh
                columns[f"annual_{name}_kwh"] = np.where(after_kwh > rounding_kwh, after_kwh, 0)
        return columns


def annual_outlay(table: pd.DataFrame) -> pd.Series:
    """By row of a table: the bill and the battery's cost, less any payments for events."""
    payment = table.annual_event_payment.fillna(0) if "annual_event_payment" in table else 0
    return table.annual_bill_after + table.annual_storage_cost - payment


def with_status(table: pd.DataFrame, status: Texts) -> pd.DataFrame:
    """The table with its status column, and without figures for those who have no answer."""
    if (has_failed := status != OK).any():
        table.loc[has_failed, table.select_dtypes(float).columns.drop("days_observed")] = np.nan
        if "product" in table:
            table.loc[has_failed, "product"] = ""
    return table.assign(status=status)


def refuse_if_none(table: pd.DataFrame) -> None:
    """One bad customer never sinks a fleet, but a fleet without any answer is an error."""
    if not (table.status == OK).any():
        raise InputError(f"No customer has an answer. {table.index[0]}: {table.status.iloc[0]}.")
