"""One customer's purchases, appraised over their life: what the page for a client rests on.

A *system* is a battery, new solar, or both. The sizing has chosen one. An `Appraiser` works out
that system's cash flow, and does the same for the other systems on offer, and under more and less
sun.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control import catalog
from toustorage.control.policy import Policy
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import after_curtailment, limits_among
from toustorage.inputs.meters import Meters
from toustorage.readers.fleets import FleetSource, one_customer, scan_meters
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, new_solar
from toustorage.sizing.life import Life
from toustorage.sizing.purchase import PRODUCT, Purchase
from toustorage.sizing.search import holdout
from toustorage.sizing.search.market import Market, daily_kwh
from toustorage.sizing.search.search import Search
from toustorage.sizing.search.space import Scenario
from toustorage.sizing.sizing import Sizing
from toustorage.studies.outages import survived_shares

# Where no battery pays, one of this share of a day's import shows by how much it falls short.
_EXAMPLE_SHARE_OF_DAY = 0.4
# Of a list of sizes on sale, so many around the chosen one are appraised.
_MOST_SIZES = 4


class System(NamedTuple):
    """What a customer might buy."""

    battery: Battery
    policy: Policy  # with the params for this battery
    capacity_kwh: float
    solar_kw: float

    @property
    def product_name(self) -> str:
        """The name of the battery's product, if it is one."""
        if not (self.battery.products and self.capacity_kwh):
            return ""
        return self.battery.products[int(self.policy.params[PRODUCT][0])].name


class Appraisal(NamedTuple):
    """A system and its money."""

    system: System
    power_kw: float
    price: float  # after any subsidy
    battery_price: float  # the battery's part of it
    annual_cost: float  # the price as an annuity, with the first year's running cost
    by_year: pd.DataFrame  # from year 1: `saving`, `running_cost`, and the present value of each

    def npv(self, saving_factor: float = 1, price_factor: float = 1) -> float:
        """The net present value, if all savings and the price were so many times as high."""
        present = self.by_year.sum()
        income = saving_factor * present.present_saving - present.present_running_cost
        return float(income - price_factor * self.price)

    def payback_years(self, saving_factor: float = 1, price_factor: float = 1) -> float:
        """When the undiscounted income has repaid the price. Infinite if not within the life."""
        income = (saving_factor * self.by_year.saving - self.by_year.running_cost).to_numpy()
        owed = price_factor * self.price - (income.cumsum() - income)  # when each year begins
        repaying_years = np.flatnonzero((income >= owed) & (income > 0))
        if not len(repaying_years):
            return np.inf
        year = repaying_years[0]
        return float(year + owed[year] / income[year] * self.by_year.share_of_year.iloc[year])

    @property
    def first_saving(self) -> float:
        """By how much the bill falls in the first year."""
        return float(self.by_year.saving.iloc[0] / self.by_year.share_of_year.iloc[0])


class Appraiser:
    """Appraises systems for the one customer of a sizing. Nothing is run until it is asked for."""

    def __init__(self, sizing: Sizing, meters: FleetSource) -> None:
        self.sizing = sizing
        self.customer: Hashable = sizing.table.index[0]
        self._row = sizing.table.iloc[0]
        self._meters = one_customer(scan_meters(meters), self.customer)
        times, minutes = self._meters.kwh.index, self._meters.interval_minutes
        self._pricing = Pricing(sizing.tariff, times, minutes)
        self._per_kw, _ = new_solar.per_kw(sizing.solar, self._pricing)
        self._limits = limits_among(sizing.policy.params)
        self.read_days = self._meters.kwh.iloc[:, 0].dropna().index.normalize().unique()
        self.has_sun = bool(sizing.solar) or not self._meters.solar_kwh.empty

    @cached_property
    def chosen(self) -> Appraisal | None:
        """The system that the sizing chose, if it chose any."""
        sizing, solar_kw = self.sizing, self._row.get("solar_kw", 0.0)
        if not self._row.capacity_kwh and not solar_kw:
            return None
        return self.appraise(
            System(sizing.battery, sizing.policy, self._row.capacity_kwh, solar_kw)
        )

    @cached_property
    def choices(self) -> list[Appraisal]:
        """Each battery on offer without and with solar, and solar alone, from the best on."""
        row, sizing = self._row, self.sizing
        alone_kw = row.get("solar_alone_kw", 0.0)
        with_battery_kw = row.get("solar_kw", 0.0) or alone_kw
        if sizing.solar and not with_battery_kw:  # none pays, so a usual size shows by how much
            alone_kw = with_battery_kw = self._example_solar_kw()
        appraisals = [self.chosen] if self.chosen else []

        def add(battery: Battery, capacity_kwh: float, solar_kw: float) -> None:
            name = battery.products[0].name if battery.products and capacity_kwh else ""
            is_new = all(
                (other.system.product_name, other.system.capacity_kwh, other.system.solar_kw)
                != (name, capacity_kwh, solar_kw)
                for other in appraisals
            )
            if is_new and (capacity_kwh or solar_kw):
                appraisals.append(self.appraise(self._fitted(battery, capacity_kwh, solar_kw)))

        add(sizing.battery, 0.0, alone_kw)
        for solar_kw in dict.fromkeys([0.0, with_battery_kw]):
            for battery, capacity_kwh in self._batteries_on_offer(solar_kw):
                add(battery, capacity_kwh, solar_kw)
        return sorted(appraisals, key=lambda appraisal: -appraisal.npv())

    def appraise(self, system: System, sun_factor: float = 1) -> Appraisal:
        """A system's money, if the sun gave so many times what the inputs say."""
        battery, capacity_kwh = system.battery, np.array([system.capacity_kwh])
        run = self._run(system, sun_factor)
        lifetime = accounts.Accounts(run.fleet).lifetime(
            run.policy, battery, capacity_kwh, runs.total(run)
        )
        purchase = Purchase.of(battery, capacity_kwh, system.policy.params)
        price, annual_cost = purchase.price, purchase.annual_cost + lifetime.wear[0]
        parts = [_by_year(lifetime.life, lifetime.savings, lifetime.wear)] * bool(
            system.capacity_kwh
        )
        if roofs := self._roofs(system, sun_factor):
            solar_kw = np.array([system.solar_kw])
            savings, upkeep = roofs.savings_and_upkeep(solar_kw)
            parts.append(_by_year(roofs.life, savings, upkeep))
            price = price + Purchase.of(roofs.purchase, solar_kw).price
            annual_cost = annual_cost + roofs.annual_cost(solar_kw)
        by_part = pd.concat(parts).groupby(level=0)
        by_year = by_part.sum().assign(share_of_year=by_part.share_of_year.max())
        return Appraisal(
            system=system,
            power_kw=purchase.power_kw.item(),
            price=price.item(),
            battery_price=purchase.price.item(),
            annual_cost=annual_cost.item(),
            by_year=by_year,
        )

    def saving_range(self, appraisal: Appraisal) -> tuple[float, float]:
        """A 90% interval for the first year's saving, or NaN if the readings are too few.

        The sizing's own hold-out is used where it has one.
        """
        system, row = appraisal.system, self._row
        if appraisal is self.chosen and "holdout_low" in row:
            return row.holdout_low + appraisal.annual_cost, row.holdout_high + appraisal.annual_cost
        run = self._run(system)
        [earned] = runs.totals([run])
        saving = earned.saving
        if roofs := self._roofs(system):
            saving = saving + roofs.saving_by_subperiod(np.array([system.solar_kw]))
        _, low, high = holdout.annual_interval(run.fleet, saving)
        return low.item(), high.item()

    def operation(self, system: System, critical: float, hours: int) -> "Operation":
        """What a system does in the readings' own time."""
        pricing, run = self._pricing, self._run(system)
        _, battery_kwh = runs.series(run, runs.StepSeries.FLOWS, with_money=False)
        max_export_kwh = pricing.export_kwh(self._limits)
        bills = {}
        for name, kwh in {
            "before": self._usable_kwh(self._meters),
            "after": run.fleet.net_kwh + battery_kwh,
        }.items():
            by_month, month_hours = pricing.bills(after_curtailment(kwh, max_export_kwh))
            bills[name] = by_month.total[:, 0]
        months = pricing.layout.periods
        read_share = month_hours[:, 0] / (24 * months.days_in_month)
        monthly_bills = pd.DataFrame(bills | {"read_share": read_share}, months)[read_share > 0]

        meters, survived = self._readings(system), pd.Series(dtype=float)
        if system.capacity_kwh and not 60 % pricing.minutes:
            stored_kwh = runs.stored_kwh(
                system.battery, battery_kwh, run.fleet.net_kwh, pricing.minutes
            )
            shares = survived_shares(meters, run, stored_kwh, critical, hours)
            survived = pd.Series(shares[0], range(1, hours + 1)).dropna()
        return Operation(monthly_bills, survived)

    def _batteries_on_offer(self, solar_kw: float) -> list[tuple[Battery, float]]:
        """Each with its capacity. Of a battery of any size, it is the best for this solar."""
        battery, row = self.sizing.battery, self._row
        if battery.products:
            return [
                (replace(battery, products=[product]), product.kwh)
                for product in battery.products
                if product.kwh <= (battery.max_kwh or np.inf)
            ]
        best_kwh = row.capacity_kwh if solar_kw else row.get("battery_alone_kwh", row.capacity_kwh)
        if not best_kwh:
            fleet = DeviceFleet(self._pricing, self._usable_kwh(self._meters), self._limits)
            example_kwh = _EXAMPLE_SHARE_OF_DAY * daily_kwh(fleet.history, battery).item()
            best_kwh = min(float(f"{example_kwh:.1g}"), battery.max_kwh or np.inf)
        if not battery.sizes_kwh:
            return [(battery, best_kwh)]
        sizes_kwh = [kwh for kwh in battery.sizes_kwh if kwh <= (battery.max_kwh or np.inf)]
        nearest_kwh = sorted(sizes_kwh, key=lambda kwh: abs(kwh - best_kwh))[:_MOST_SIZES]
        return [(battery, kwh) for kwh in nearest_kwh]

    def _example_solar_kw(self) -> float:
        """The size that yields what the customer imports, to one digit and within any limit."""
        assert self.sizing.solar
        kw = np.fmax(self._meters.kwh.iloc[:, 0], 0).mean() / max(self._per_kw.mean(), 1e-9)
        max_kw = self.sizing.solar.max_kw
        limit_kw = connections.for_each(
            np.inf if max_kw is None else max_kw, self.sizing.table.index, np.inf
        )
        return min(float(f"{kw:.1g}"), limit_kw.item())

    def _fitted(self, battery: Battery, capacity_kwh: float, solar_kw: float) -> System:
        """The system, with the controller's best settings for it."""
        system = System(battery, self.sizing.policy, capacity_kwh, solar_kw)
        if not capacity_kwh:
            return system
        market = Market.of(battery, 1, np.array([[capacity_kwh]]))
        search = Search(catalog.resolve(self.sizing.policy), market)
        scenarios = search.explore([Scenario(self._run(system).fleet, np.ones(1, bool))])
        return system._replace(policy=search.choose(scenarios).policy)

    def _today(self, sun_factor: float) -> Meters:
        """The readings, with any solar that they record apart scaled by the factor."""
        meters = self._meters
        if sun_factor == 1 or meters.solar_kwh.empty:
            return meters
        return replace(meters, kwh=meters.kwh - (sun_factor - 1) * meters.solar_kwh.fillna(0))

    def _readings(self, system: System, sun_factor: float = 1) -> Meters:
        per_kw, solar_kw = sun_factor * self._per_kw, np.array([system.solar_kw])
        return new_solar.with_solar(self._today(sun_factor), per_kw, solar_kw)

    def _usable_kwh(self, meters: Meters) -> Floats:
        return accounts.usable_kwh(meters, np.array([accounts.OK], object), self._pricing.timeline)

    def _run(self, system: System, sun_factor: float = 1) -> runs.BatteryRun:
        net_kwh = self._usable_kwh(self._readings(system, sun_factor))
        fleet = DeviceFleet(self._pricing, net_kwh, self._limits)
        batteries = runs.Batteries(np.arange(1), np.array([system.capacity_kwh]))
        return runs.BatteryRun(fleet, system.policy, system.battery, batteries)

    def _roofs(self, system: System, sun_factor: float = 1) -> new_solar.Roofs | None:
        if not (self.sizing.solar and system.solar_kw):
            return None
        net_kwh, per_kw = self._usable_kwh(self._today(sun_factor)), sun_factor * self._per_kw
        return new_solar.Roofs(
            self.sizing.solar, system.battery, self._pricing, per_kw, net_kwh, self._limits
        )


class Operation(NamedTuple):
    """What a system does in the readings' own time."""

    monthly_bills: pd.DataFrame  # by month: `before`, `after` and the hours' `read_share`
    survived: pd.Series  # by hours: the share of outages. It is empty without a battery.


def _by_year(life: Life, savings: Floats, running_costs: Floats) -> pd.DataFrame:
    """The money of each year of a life, from that of the years that were replayed."""
    saving = life.income(savings, 0 * running_costs)[:, 0]
    running_cost = -life.income(0 * savings, running_costs)[:, 0]
    columns = {
        "share_of_year": life.share_of_year,
        "saving": saving * life.share_of_year,
        "running_cost": running_cost * life.share_of_year,
        "present_saving": saving * life.discount,
        "present_running_cost": running_cost * life.discount,
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(saving) + 1, name="year"))
