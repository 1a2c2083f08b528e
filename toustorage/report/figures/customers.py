"""Figures of a sizing, and of one customer in it."""

from collections.abc import Hashable
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from toustorage.arrays import Floats
from toustorage.control import rule_based
from toustorage.control.policy import for_customers
from toustorage.errors import InputError, check_choice
from toustorage.inputs.connection import EXPORT_KW
from toustorage.inputs.meters import Meters, positions
from toustorage.readers.fleets import FleetSource, one_customer, scan_meters
from toustorage.report.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    dated,
    labelled,
    money,
    week_from,
    with_legend,
)
from toustorage.simulation import runs
from toustorage.simulation.charging import MODES
from toustorage.simulation.rates import Pricing
from toustorage.simulation.simulate import simulate
from toustorage.sizing.bill import bill
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.sizing import Sizing, usual_day
from toustorage.tariffs.timeline import lay_out


def reservations(
    sizing: Sizing, customer: Hashable, day: str | date | None = None, ax: Axes | None = None
) -> Axes:
    """A day's prices, and the energy to hold by each period's end when demand is as usual.

    For a battery that follows no levels, this is what it holds on its customer's usual day.
    """
    if day is None:  # a weekday in winter, or one that a series has prices for
        prices = list(sizing.tariff.series.parts.values()) if sizing.tariff.series else []
        day = prices[0].index[len(prices[0]) // 2] if prices else "2025-01-15"
    row, when = _row(sizing.table.index, customer), pd.Timestamp(day).date()
    policy, capacity_kwh = (
        for_customers(sizing.policy, [row]),
        sizing.table.capacity_kwh.to_numpy()[[row]],
    )
    # From two days before, since a battery starts empty.
    times = pd.date_range(
        when - timedelta(days=2), periods=3 * 96, freq="15min", tz=sizing.tariff.timezone
    )
    if not (line := lay_out(sizing.tariff, times, 15)).priced[-96:].any():
        raise InputError(f"The tariff has no prices on {when}. Choose another day.")
    if np.all(rule_based.follows_reservations(policy)):
        held = np.clip(
            rule_based.usual_reservations_kwh(policy, sizing.tariff)[line.period, 0],
            0,
            capacity_kwh,
        )
    else:
        kwh = sizing.load_profiles.profile_kw[line.minute // 15, row, None] / 4
        held = simulate(
            policy,
            kwh,
            Pricing(sizing.tariff, times, 15).rates,
            sizing.battery,
            np.nan_to_num(capacity_kwh),
        ).stored_kwh[:, 0]
    return _day(sizing, line.price[-96:], held[-96:], "Reservation", ax)


def stored_on_a_day(sizing: Sizing, run: "Replayed", day: date, ax: Axes | None = None) -> Axes:
    """A day's prices, and the energy that the battery held in a replay."""
    times, minutes = run.meters.kwh.index, run.meters.interval_minutes
    battery, hours = sizing.battery, minutes / 60
    is_read = run.meters.kwh.iloc[:, 0].notna().to_numpy()
    flow_kwh = np.where(is_read, run.battery_kwh - battery.standby_w / 1e3 * hours, 0)
    passed_kwh = flow_kwh - (np.abs(flow_kwh) > 1e-6) * battery.running_w / 1e3 * hours
    efficiency = battery.round_trip**0.5
    stored_kwh = np.cumsum(passed_kwh * np.where(flow_kwh > 0, efficiency, 1 / efficiency))
    on_day = times.date == day
    price = lay_out(sizing.tariff, times[on_day], minutes).price
    return _day(sizing, price, np.maximum(stored_kwh[on_day], 0), "Stored energy", ax)


def _day(sizing: Sizing, price: Floats, held_kwh: Floats, label: str, ax: Axes | None) -> Axes:
    hours = np.linspace(0, 24, len(price) + 1)
    ax = labelled(ax, "Hour of the day", f"Price ({money(sizing)} per kWh)")
    ax.stairs(price, hours, baseline=None, color=ORANGE, linewidth=2, label="Price")
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3), ylim=(min(price.min() * 1.1, 0), None))
    twin = ax.twinx()
    area = twin.stairs(held_kwh, hours, fill=True, color=BLUE, alpha=0.25, label=label)
    twin.set(ylabel=f"{label} (kWh)", ylim=(0, None))
    twin.spines["top"].set_visible(False)
    return with_legend(ax, [*ax.patches, area])


def marginal_revenue(
    sizing: Sizing, curve: pd.DataFrame, customer: Hashable, ax: Axes | None = None
) -> Axes:
    """What one more kWh earns, from `saving_curve`, crossing the storage cost at C*."""
    net = curve.iloc[:, _row(curve.columns, customer)]
    kwh = net.index.to_numpy()
    if sizing.battery.products:
        raise InputError("Products have no cost per kWh to draw. Use figures.saving.")
    params = for_customers(sizing.policy, _row(sizing.table.index, customer)).params
    annual_cost = Purchase.of(sizing.battery, kwh, params).annual_cost
    revenue = np.diff(net + annual_cost) / 365 / np.diff(kwh)
    ax = labelled(ax, "Capacity (kWh)", f"{money(sizing)} per kWh per day")
    ax.plot((kwh[1:] + kwh[:-1]) / 2, revenue, color=BLUE, linewidth=2, label="Marginal revenue")
    ax.axhline(sizing.battery.cost_per_kwh_day, color=ORANGE, label="Storage cost")
    return _with_capacity(ax, sizing, customer)


def saving(sizing: Sizing, curve: pd.DataFrame, customer: Hashable, ax: Axes | None = None) -> Axes:
    """The net saving against capacity, from `saving_curve`."""
    net = curve.iloc[:, _row(curve.columns, customer)]
    ax = labelled(ax, "Capacity (kWh)", f"Net saving ({money(sizing)} a year)")
    if products := sizing.battery.products:
        ax.plot(net.index, net, "o", color=BLUE, label="Net saving")
        for capacity_kwh, saved in net.items():
            names = [product.name for product in products if product.kwh == capacity_kwh]
            label = " or ".join(names) or "None"
            ax.annotate(
                label, (capacity_kwh, saved), (5, 5), textcoords="offset points", fontsize=8
            )
        ax.margins(0.15)
    else:
        ax.plot(net.index, net, color=BLUE, linewidth=2, label="Net saving")
    ax.axhline(0, color=GREY, linewidth=0.8)
    return _with_capacity(ax, sizing, customer)


def dispatch(
    sizing: Sizing,
    meters: FleetSource,
    customer: Hashable,
    start: str | date | None = None,
    charging: str = "immediate",
    ax: Axes | None = None,
) -> Axes:
    """A week of one customer's demand and battery power: from `start`, or amid their readings."""
    own, battery_kwh = replayed(sizing, meters, customer, charging)
    per_hour, clock = 60 / own.interval_minutes, own.kwh.index.tz_localize(None)
    demand_kw = own.kwh.iloc[:, 0].to_numpy() * per_hour
    battery_kw = battery_kwh * per_hour
    read = clock[~np.isnan(demand_kw)]
    week = week_from(
        clock, max(read[len(read) // 2] - pd.Timedelta(days=3), read[0]) if start is None else start
    )
    ax = labelled(ax, "", "Power (kW)")
    for sign, label, colour in (1, "Charging", BLUE), (-1, "Discharging", ORANGE):
        part = np.where(sign * battery_kw > 0, battery_kw, 0)
        ax.fill_between(
            clock[week], part[week], step="post", color=colour, linewidth=0, alpha=0.8, label=label
        )
    ax.step(
        clock[week], demand_kw[week], where="post", color="#222", linewidth=0.8, label="Net demand"
    )
    return with_legend(dated(ax))


def bills(sizing: Sizing, meters: FleetSource, customer: Hashable, ax: Axes | None = None) -> Axes:
    """One customer's bill by month and part, without and with the battery."""
    own, battery_kwh = replayed(sizing, meters, customer)
    cap_kw = for_customers(sizing.policy, _row(sizing.table.index, customer)).params.get(
        EXPORT_KW, np.inf
    )
    cap_kwh = float(cap_kw) * own.interval_minutes / 60
    ax = labelled(ax, "", f"Bill ({money(sizing)})")
    for side, kwh, alpha in (-0.2, own.kwh, 0.45), (0.2, own.kwh + battery_kwh[:, None], 1):
        table = bill(replace(own, kwh=kwh.clip(lower=-cap_kwh)), sizing.tariff)
        x, label = np.arange(len(table)) + side, "With the battery" if side > 0 else "Without"
        ax.bar(x, table.total - table.demand, 0.38, color=BLUE, alpha=alpha, label=label)
        if sizing.tariff.demand:
            label = "Demand charges" if side > 0 else ""
            ax.bar(
                x,
                table.demand,
                0.38,
                (table.total - table.demand).clip(lower=0),
                color=ORANGE,
                alpha=alpha,
                label=label,
            )
    months, every = table.index.get_level_values("month"), len(table) // 14 + 1
    ax.set_xticks(
        range(0, len(table), every),
        months.strftime("%b" if every == 1 else "%b\n%Y")[::every],
        fontsize=8,
    )
    return with_legend(ax)


def peak_day(
    sizing: Sizing, meters: FleetSource, customer: Hashable, ax: Axes | None = None
) -> Axes:
    """One customer's import on the day of their highest peak, without and with the battery."""
    own, battery_kwh = replayed(sizing, meters, customer)
    per_hour, clock = 60 / own.interval_minutes, own.kwh.index.tz_localize(None)
    demand_kw = own.kwh.iloc[:, 0].to_numpy() * per_hour
    day = clock.normalize() == clock[np.nanargmax(demand_kw)].normalize()
    ax = labelled(ax, "", "Import (kW)")
    for kw, colour, label in (
        (demand_kw, GREY, "Without"),
        (demand_kw + battery_kwh * per_hour, BLUE, "With the battery"),
    ):
        ax.step(clock[day], kw[day], where="post", color=colour, linewidth=1.5, label=label)
    return with_legend(dated(ax))


def sizes(sizing: Sizing, ax: Axes | None = None) -> Axes:
    """How many customers buy which capacity."""
    ax = labelled(ax, "Capacity (kWh)", "Customers")
    capacity_kwh = sizing.table.capacity_kwh.dropna()
    # A few very large customers must not squeeze all others into one bar.
    top = min(capacity_kwh.max(), 1.5 * capacity_kwh.quantile(0.99)) or capacity_kwh.max() or 1
    ax.hist(capacity_kwh.clip(upper=top), bins=24, range=(0, top), color=BLUE, rwidth=0.9)
    if top < capacity_kwh.max():
        ax.set_xlabel("Capacity (kWh); the last bar holds all larger ones")
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return ax


class Replayed(NamedTuple):
    """One customer's replay. A report gives it to several figures in place of the readings."""

    meters: Meters  # with any new solar
    battery_kwh: Floats


def replayed(
    sizing: Sizing, meters: FleetSource, customer: Hashable, charging: str = "immediate"
) -> Replayed:
    if isinstance(meters, Replayed):
        return meters
    readings = one_customer(scan_meters(meters), customer)
    check_choice("charging", charging, MODES)
    rows = np.array([_row(sizing.table.index, customer)])
    usual = usual_day(
        sizing, rows, np.ones(1), sizing.table.capacity_kwh.fillna(0).to_numpy()[rows]
    )
    pricing = Pricing(sizing.tariff, readings.kwh.index, readings.interval_minutes, charging, usual)
    homes = EquippedCustomers(sizing, readings, pricing, Forecast())
    with_any_solar, fleet, policy, batteries = homes.on_device(slice(None))
    run = runs.BatteryRun(fleet, policy, sizing.battery, batteries)
    _, battery_kwh = runs.series(run, runs.StepSeries.FLOWS, with_money=False)
    return Replayed(with_any_solar, battery_kwh[:, 0].astype(float))


def with_solar(sizing: Sizing, own: Meters) -> Meters:
    pricing = Pricing(sizing.tariff, own.kwh.index, own.interval_minutes)
    return EquippedCustomers(sizing, own, pricing, Forecast()).with_solar(slice(None))


def _row(known: pd.Index, customer: Hashable) -> int:
    check_choice("customer", str(customer), known.astype(str), listed=False)
    return int(positions(known, [customer])[0])


def _with_capacity(ax: Axes, sizing: Sizing, customer: Hashable) -> Axes:
    best_kwh = sizing.table.capacity_kwh.iloc[_row(sizing.table.index, customer)]
    ax.axvline(best_kwh, color=GREY, linestyle="--", label=f"C* = {best_kwh:,.1f} kWh")
    return with_legend(ax, columns=3 if best_kwh < 100 else 2)
