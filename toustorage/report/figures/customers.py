"""Figures of one customer's battery at work: over a day, over a week, and on the bill."""

from collections.abc import Hashable
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from toustorage.arrays import Floats
from toustorage.control import rule_based
from toustorage.control.policy import for_customers
from toustorage.errors import InputError
from toustorage.inputs.connection import after_curtailment
from toustorage.readers.fleets import FleetSource
from toustorage.report.figures.replays import CustomerReplay, customer_position, replayed
from toustorage.report.figures.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    currency_label,
    labelled_axes,
    week_from,
    with_date_axis,
    with_legend,
)
from toustorage.simulation import runs
from toustorage.simulation.rates import Pricing
from toustorage.simulation.simulate import simulate
from toustorage.sizing.bill import bill
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import lay_out

# A sizing keeps each customer's daily profile by quarter hour.
_PROFILE_MINUTES = 15
_PROFILE_STEPS_PER_DAY = 96
# A battery starts empty, so it runs for these days before the day that is drawn.
_WARM_UP_DAYS = 2
_WINTER_WEEKDAY = "2025-01-15"
# In months. Each month has two bars, side by side.
_BAR_WIDTH = 0.38


def reservations(
    sizing: Sizing, customer: Hashable, day: str | date | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a day's prices, and the energy that one battery aims to hold by the end of each period.

    The reservations are those for the customer's usual demand. If the controller has no
    reservations, the figure shows what the battery holds when demand follows the daily profile.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
    day : str or datetime.date, optional
        The day whose prices are drawn. By default it is Wednesday 15 January 2025, or the middle
        day of the tariff's price series if it has one.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Notes
    -----
    The returned axes hold the prices. The energy is on twin axes of the same figure.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> ts.figures.reservations(sizing, "home").get_xlabel()
    'Hour of the day'
    """
    tariff = sizing.tariff
    row = customer_position(sizing.table.index, customer)
    drawn_day = pd.Timestamp(_default_day(tariff) if day is None else day).date()
    policy = for_customers(sizing.policy, [row])
    capacity_kwh = sizing.table.capacity_kwh.to_numpy()[[row]]
    times = pd.date_range(
        drawn_day - timedelta(days=_WARM_UP_DAYS),
        periods=(_WARM_UP_DAYS + 1) * _PROFILE_STEPS_PER_DAY,
        freq=f"{_PROFILE_MINUTES}min",
        tz=tariff.timezone,
    )
    last_day = slice(-_PROFILE_STEPS_PER_DAY, None)
    timeline = lay_out(tariff, times, _PROFILE_MINUTES)
    if not timeline.priced[last_day].any():
        raise InputError(f"The tariff has no prices on {drawn_day}. Choose another day.")

    if np.all(rule_based.follows_reservations(policy)):
        reservation_kwh = rule_based.usual_reservations_kwh(policy, tariff)[timeline.period, 0]
        held_kwh = np.clip(reservation_kwh, 0, capacity_kwh)
    else:
        demand_kw = sizing.load_profiles.profile_kw[timeline.minute // _PROFILE_MINUTES, row, None]
        demand_kwh = demand_kw * (_PROFILE_MINUTES / 60)
        rates = Pricing(tariff, times, _PROFILE_MINUTES).rates
        run = simulate(policy, demand_kwh, rates, sizing.battery, np.nan_to_num(capacity_kwh))
        held_kwh = run.stored_kwh[:, 0]
    return _draw_day(sizing, timeline.price[last_day], held_kwh[last_day], "Reservation", ax)


def stored_on_a_day(
    sizing: Sizing, replay: CustomerReplay, day: date, ax: Axes | None = None
) -> Axes:
    """Draw a day's prices, and the energy that the battery held on that day of a replay."""
    times = replay.meters.kwh.index
    step_minutes = replay.meters.interval_minutes
    net_kwh = replay.meters.kwh.iloc[:, 0].to_numpy()
    stored_kwh = runs.stored_kwh(sizing.battery, replay.battery_kwh, net_kwh, step_minutes)
    is_on_day = times.date == day
    price = lay_out(sizing.tariff, times[is_on_day], step_minutes).price
    return _draw_day(sizing, price, stored_kwh[is_on_day], "Stored energy", ax)


def dispatch(
    sizing: Sizing,
    meters: FleetSource,
    customer: Hashable,
    start: str | date | None = None,
    charging: str = "immediate",
    ax: Axes | None = None,
) -> Axes:
    """Draw a week of one customer's net demand and battery power, in kW.

    The battery is replayed from the first reading, without a solar forecast. The net demand
    includes any new solar of the sizing.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    meters : Meters, pandas.DataFrame or path
        Readings that include the customer's, in any form that `scan_meters` takes.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
    start : str or datetime.date, optional
        The first day of the week. By default, the week lies in the middle of the readings.
    charging : "immediate", "spread" or "valley", default "immediate"
        The charging mode: when the battery takes its charge within a cheap period.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> ax = ts.figures.dispatch(sizing, kwh, "home", start="2025-01-13")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Charging', 'Discharging', 'Net demand']
    """
    power = _power_kw(replayed(sizing, meters, customer, charging))
    if start is None:
        reading_times = power.demand_kw.dropna().index
        middle = reading_times[len(reading_times) // 2]
        start = max(middle - pd.Timedelta(days=3), reading_times[0])
    week = power[week_from(power.index, start)]

    ax = labelled_axes(ax, "", "Power (kW)")
    for sign, label, colour in (1, "Charging", BLUE), (-1, "Discharging", ORANGE):
        one_way_kw = np.where(sign * week.battery_kw > 0, week.battery_kw, 0)
        ax.fill_between(
            week.index, one_way_kw, step="post", color=colour, linewidth=0, alpha=0.8, label=label
        )
    ax.step(
        week.index, week.demand_kw, where="post", color=BLACK, linewidth=0.8, label="Net demand"
    )
    return with_legend(with_date_axis(ax))


def bills(sizing: Sizing, meters: FleetSource, customer: Hashable, ax: Axes | None = None) -> Axes:
    """Draw one customer's bill by month, without and with the battery.

    Demand charges have a colour of their own. Both bills include any new solar of the sizing.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    meters : Meters, pandas.DataFrame or path
        Readings that include the customer's, in any form that `scan_meters` takes.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> ax = ts.figures.bills(sizing, kwh, "home")
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['Jan', 'Feb']
    """
    readings, battery_kwh = replayed(sizing, meters, customer)
    params = for_customers(sizing.policy, customer_position(sizing.table.index, customer)).params
    pricing = Pricing(sizing.tariff, readings.kwh.index, readings.interval_minutes)
    max_export_kwh = pricing.export_kwh(params)
    ax = labelled_axes(ax, "", f"Bill ({currency_label(sizing)})")

    def monthly_bills(net_kwh: pd.DataFrame) -> pd.DataFrame:
        # Solar above the connection's export limit is curtailed, and earns nothing.
        metered_kwh = after_curtailment(net_kwh.to_numpy(), max_export_kwh)
        metered = pd.DataFrame(metered_kwh, net_kwh.index, net_kwh.columns)
        return bill(replace(readings, kwh=metered), sizing.tariff)

    before = monthly_bills(readings.kwh)
    after = monthly_bills(readings.kwh + battery_kwh[:, None])
    _draw_bills(ax, before, sizing.tariff, has_battery=False)
    _draw_bills(ax, after, sizing.tariff, has_battery=True)

    months = after.index.get_level_values("month")
    months_per_tick = len(months) // 14 + 1  # so that the labels do not overlap
    labels = months.strftime("%b" if months_per_tick == 1 else "%b\n%Y")
    ax.set_xticks(range(0, len(months), months_per_tick), labels[::months_per_tick], fontsize=8)
    return with_legend(ax)


def peak_day(
    sizing: Sizing, meters: FleetSource, customer: Hashable, ax: Axes | None = None
) -> Axes:
    """Draw one customer's import in kW on the peak day, without and with the battery.

    The peak day is the day of the highest import without the battery.

    Parameters
    ----------
    sizing : Sizing
        The result of `size`.
    meters : Meters, pandas.DataFrame or path
        Readings that include the customer's, in any form that `scan_meters` takes.
    customer : hashable
        The customer's name, as in the index of ``sizing.table``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> [line.get_label() for line in ts.figures.peak_day(sizing, kwh, "home").lines]
    ['Without', 'With the battery']
    """
    power = _power_kw(replayed(sizing, meters, customer))
    days = power.index.normalize()
    day = power[days == days[np.nanargmax(power.demand_kw.to_numpy())]]
    ax = labelled_axes(ax, "", "Import (kW)")
    for import_kw, colour, label in (
        (day.demand_kw, GREY, "Without"),
        (day.demand_kw + day.battery_kw, BLUE, "With the battery"),
    ):
        ax.step(day.index, import_kw, where="post", color=colour, linewidth=1.5, label=label)
    return with_legend(with_date_axis(ax))


def _default_day(tariff: Tariff) -> str | date:
    """A day in the middle of the tariff's price series, or else a weekday in winter."""
    if not tariff.series or not tariff.series.parts:
        return _WINTER_WEEKDAY
    prices = next(iter(tariff.series.parts.values()))
    middle: date = prices.index[len(prices) // 2]
    return middle


def _power_kw(replay: CustomerReplay) -> pd.DataFrame:
    """The columns `demand_kw` and `battery_kw`, by local clock time."""
    steps_per_hour = 60 / replay.meters.interval_minutes
    columns = {
        "demand_kw": replay.meters.kwh.iloc[:, 0].to_numpy() * steps_per_hour,
        "battery_kw": replay.battery_kwh * steps_per_hour,
    }
    return pd.DataFrame(columns, replay.meters.kwh.index.tz_localize(None))


def _draw_day(sizing: Sizing, price: Floats, held_kwh: Floats, label: str, ax: Axes | None) -> Axes:
    """Draw a day's prices on the left axis, and the energy in the battery on the right axis."""
    edge_hours = np.linspace(0, 24, len(price) + 1)
    ax = labelled_axes(ax, "Hour of the day", f"Price ({currency_label(sizing)} per kWh)")
    ax.stairs(price, edge_hours, baseline=None, color=ORANGE, linewidth=2, label="Price")
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3), ylim=(min(price.min() * 1.1, 0), None))
    energy_ax = ax.twinx()
    area = energy_ax.stairs(held_kwh, edge_hours, fill=True, color=BLUE, alpha=0.25, label=label)
    energy_ax.set(ylabel=f"{label} (kWh)", ylim=(0, None))
    energy_ax.spines["top"].set_visible(False)
    return with_legend(ax, [*ax.patches, area])


def _draw_bills(ax: Axes, table: pd.DataFrame, tariff: Tariff, has_battery: bool) -> None:
    """Draw a bar for each month: pale and to the left without the battery, and full with it."""
    centres = np.arange(len(table)) + (0.2 if has_battery else -0.2)
    alpha = 1 if has_battery else 0.45
    other_charges = table.total - table.demand
    label = "With the battery" if has_battery else "Without"
    ax.bar(centres, other_charges, _BAR_WIDTH, color=BLUE, alpha=alpha, label=label)
    if tariff.demand:
        ax.bar(
            centres,
            table.demand,
            _BAR_WIDTH,
            bottom=other_charges.clip(lower=0),
            color=ORANGE,
            alpha=alpha,
            label="Demand charges" if has_battery else "",
        )
