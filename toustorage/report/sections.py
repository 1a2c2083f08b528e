"""What there is to say about each kind of result, on the page and on the command line."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.control import rule_based
from toustorage.errors import InputError
from toustorage.grid.powerflow.results import Study
from toustorage.inputs.battery import Battery, has_idle_losses
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import positions
from toustorage.readers.fleets import FleetSource, one_customer, scan_meters
from toustorage.report import backup, feeders, figures, scenarios, solar, studies
from toustorage.report.figures.customers import replayed, stored_on_a_day, with_solar
from toustorage.report.wording import HEADINGS, Drawing, Section, amount, shown
from toustorage.sizing import accounts, idle
from toustorage.sizing.replay import Run
from toustorage.sizing.sizing import Sizing, for_rows
from toustorage.studies.curves import replayed_curve, saving_curve
from toustorage.tariffs.tariff import Tariff, added_prices
from toustorage.tariffs.timeline import lay_out

Result: TypeAlias = Sizing | Run | Study | Mapping[str, Study] | pd.DataFrame
_TOP = 10
_MARGINAL = "The best capacity is where one more kWh earns just its cost."


def sections_for(results: Sequence[Result], meters: FleetSource | None = None) -> list[Section]:
    """Studies of one feeder that differ in their way of charging are shown side by side."""
    if tables := [one for one in results if backup.is_outages(one)]:
        others = sections_for([one for one in results if not backup.is_outages(one)], meters)
        others.insert([*map(backup.is_outages, results)].index(True), backup.outages(tables))
        return others
    cases = [one for one in results if isinstance(one, Study)]
    ways = {one.charging: one for one in cases}
    if len(ways) < max(len(cases), 2) or not all(
        one.import_kw.before.equals(cases[0].import_kw.before) for one in cases
    ):
        return [_section(result, meters) for result in results]
    found = []
    for result in results:
        if result is cases[0]:
            found += [feeders.study(cases[0]), scenarios.ways_of_charging(cases)]
        elif not isinstance(result, Study):
            found.append(_section(result, meters))
    return found


def _section(result: Result, meters: FleetSource | None = None) -> Section:
    if isinstance(result, Sizing):
        return _sizing(result, meters)
    if isinstance(result, Run):
        return _run(result)
    if isinstance(result, Study):
        return feeders.study(result)
    if isinstance(result, Mapping):
        return scenarios.compared(result)
    kinds = {
        "fleet_peak_kw": studies.controllers,
        "best_tariff_after": studies.sweep,
        "cost_per_customer": studies.pool,
        "cv": studies.randomness,
        "minimum": _bill,
        "binds": feeders.hosting,
        "batteries": feeders.adoption,
    }
    for column, make in kinds.items():
        if isinstance(result, pd.DataFrame) and column in result:
            return make(result)
    raise InputError(
        f"A report cannot show this {type(result).__name__}. Give it a result as it was returned."
    )


def describe(tariff: Tariff, battery: Battery) -> list[str]:
    """The tariff and the battery, as assumptions."""
    unit = f"In {tariff.currency} per kWh" if tariff.currency else "Per kWh"
    windows = "".join(f"{window.price:g} for {window}; " for window in tariff.windows[:12])
    windows += "other windows; " * (len(tariff.windows) > 12)
    own = " unless a window says otherwise" * any(
        one.export_price is not None for one in tariff.windows
    )
    exports = (
        "the import price"
        if tariff.net_metering or tariff.netting
        else f"{tariff.export_price:g}{own}"
    )
    power = "no power limit" if math.isinf(battery.c_rate) else f"{battery.c_rate:g} kW per kWh"
    offer = f" and {power}. It costs {battery.cost_per_kwh_day:.3g} per kWh of capacity per day"
    if battery.products:
        offer = ". The products are " + "; ".join(
            f"{product.name}, with {product.kwh:g} kWh and {product.kw:g} kW "
            f"for {product.price:,.0f}"
            for product in battery.products
        )
    extras = {
        f", {battery.fixed_cost_per_day:.3g} a day whatever its size": battery.fixed_cost_per_day,
        f", and {battery.wear_cost_per_kwh:g} per kWh cycled": battery.wear_cost_per_kwh,
        f". It is at most {battery.max_kwh} kWh": battery.max_kwh,
        f". It is sold in sizes of {battery.sizes_kwh} kWh": battery.sizes_kwh,
        f". Its power is at most {battery.max_kw} kW": battery.max_kw,
        f". It keeps {battery.reserve:.0%} for backup": battery.reserve,
        f". It loses {battery.fade_per_year:.1%} of its capacity a year": battery.fade_per_year,
        f". It loses {100 * battery.fade_per_cycle:.3g}% a cycle": battery.fade_per_cycle,
        f". A subsidy pays {battery.subsidy:.0%} of it": battery.subsidy,
        f". Prices change by {battery.price_growth:+.1%} a year": battery.price_growth,
        f". It draws {battery.standby_w:g} W always": battery.standby_w,
        f". It loses {battery.running_w:g} W while it runs": battery.running_w,
        ". It charges only from solar": not battery.grid_charging,
        ". It may export" if battery.exports else ". It never exports": True,
        f", up to {battery.export_limit_kw} kW": battery.exports
        and battery.export_limit_kw is not None,
    }
    return [
        f"Tariff: {tariff.name}. {unit}: {windows}{tariff.price:g} at all other times. "
        f"Exports earn {exports}{', but for what follows' * bool(added_prices(tariff))}. The fixed "
        f"charge is {tariff.fixed_charge_per_day:.3g} a day.",
        *added_prices(tariff),
        f"Battery: {battery.round_trip:.0%} round trip{offer}"
        f"{''.join(text for text, given in extras.items() if given)}. "
        f"Payback takes a life of {battery.life_years:g} years at {battery.discount_rate:.1%}.",
    ]


def _sizing(sizing: Sizing, meters: FleetSource) -> Section:
    table = sizing.table[sizing.table.status == accounts.OK]
    owners, currency = table[table.capacity_kwh > 0], sizing.tariff.currency
    saving = amount(table.annual_net_saving.sum(), currency)
    if sizing.solar:
        answer = solar.answer(table, currency)
    elif not len(owners):
        who = table.index[0] if len(table) == 1 else f"any of the {len(table):,} customers"
        answer = f"No battery pays for {who}: {table.reason.mode()[0]}."
        if (break_even := table.break_even_cost_per_kwh_day.max()) > 0:
            answer += f" One would below {break_even:.3g} {currency} per kWh per day.".replace(
                "  ", " "
            )
    elif len(sizing.table) == 1:
        named = f" ({owners['product'].iloc[0]})" if sizing.battery.products else ""
        answer = (
            f"A battery of {shown(owners.capacity_kwh.sum())} kWh{named} gives {table.index[0]} a "
            f"net saving of {saving} a year."
        )
    else:
        answer = (
            f"{(owners.annual_net_saving > 0).sum():,} of {len(sizing.table):,} customers "
            "gain from a "
            f"battery: {shown(owners.capacity_kwh.sum())} kWh in all, for a net saving of "
            f"{saving} a year."
        )
    if sizing.tariff.demand and len(owners) and "holdout_net_saving" in table:
        held = table.holdout_net_saving.sum(min_count=1)
        answer += (
            " Peaks are few, and these months are too few to check that on others."
            if math.isnan(held)
            else f" On months held out of the sizing it is {amount(held, currency)}, the figure to "
            "trust."
        )
    if "foresight_net_saving" in table and (bound := table.foresight_net_saving.sum()) > 0:
        share = table.annual_net_saving.sum() / bound
        answer += f" That is {share:.0%} of perfect foresight's {amount(bound, currency)}."
    answer += _curtailed(table)
    if len(owners) and not has_idle_losses(sizing.battery):
        answer += (
            f" Idle losses are not counted: a typical {idle.STANDBY_W} W of standby and "
            f"{idle.RUNNING_W} W while running would cost about "
            f"{amount(idle.typical_cost(sizing), currency)} a year."
        )
    section = Section("Batteries", answer, notes=sizing.notes)
    section.key = {
        "With a battery": f"{len(owners):,} of {len(sizing.table):,}",
        "Capacity": f"{shown(float(owners.capacity_kwh.sum()))} kWh",
        "Net saving a year": saving,
    }
    assumptions = [
        *describe(sizing.tariff, sizing.battery),
        *_connection(sizing),
        *solar.assumptions(sizing),
        f"Savings are what the {sizing.controller} controller earns when it is replayed on the "
        "readings that it was sized on, without seeing a later one.",
        "An annual figure is of a year that repeats: the mean over the observed time, times 365 "
        "days.",
        *rule_based.variant_notes(sizing.policy),
    ]
    section.assumptions = assumptions
    if sizing.solar:
        solar.add_to(section, sizing)
    if len(table) > 1 and len(owners) and sizing.battery.products:
        buyers = owners["product"].value_counts().to_frame("Customers").rename_axis("Product")
        section.tables["The products that customers buy."] = buyers
    elif len(table) > 1 and len(owners):
        section.figures["The capacities that customers buy."] = partial(figures.sizes, sizing)
    ranked = table.sort_values(
        ["annual_net_saving", "break_even_cost_per_kwh_day"], ascending=False
    )
    if meters is not None:
        section.figures |= _one_customer(sizing, meters, ranked.index[max(len(owners) - 1, 0) // 2])
    section.tables |= _by_customer(ranked, currency)
    others = pd.concat([table.reason[table.reason != ""], _failures(sizing.table)])
    if len(others) and len(sizing.table) > 1:
        section.tables["Customers without a battery."] = _counted(others)
    return section


def _run(run: Run) -> Section:
    table, currency = (
        run.table[run.table.status == accounts.OK],
        run.table.attrs.get("currency", ""),
    )
    owners = table[table.capacity_kwh > 0]
    answer = (
        f"On these readings {len(owners):,} batter{'y gives' if len(owners) == 1 else 'ies give'} "
        f"a net saving of {amount(table.annual_net_saving.sum(), currency)} a year"
    )
    with_solar = "solar_kw" in table
    answer += f", together with {shown(table.solar_kw.sum())} kW of solar." if with_solar else "."
    if "annual_limit_cost" in table:
        answer += f" The feeder's limit costs {amount(table.annual_limit_cost.sum(), currency)}."
    answer += _curtailed(table)
    ranked = table.sort_values("annual_net_saving", ascending=False)
    section = Section("Replay", answer, tables=_by_customer(ranked, currency), notes=run.notes)
    if len(failed := _failures(run.table)):
        section.tables["Customers without an answer."] = _counted(failed)
    return section


def _curtailed(table: pd.DataFrame) -> str:
    if "annual_curtailed_kwh" not in table:
        return ""
    before, after = (shown(table[f"annual_curtailed{when}_kwh"].sum()) for when in ("_before", ""))
    return f" Curtailed solar goes from {before} to {after} kWh a year."


def _connection(sizing: Sizing) -> Iterator[str]:
    for name, kw in vars(sizing.connection or Connection()).items():
        if kw is not None:
            span = " to ".join(dict.fromkeys(f"{one:g}" for one in (np.nanmin(kw), np.nanmax(kw))))
            yield f"Connections allow an {name.removesuffix('_kw')} of {span} kW."


def _by_customer(ranked: pd.DataFrame, currency: str) -> dict[str, pd.DataFrame]:
    top = ranked.head(_TOP).filter(list(HEADINGS)).rename(columns=HEADINGS).rename_axis("Customer")
    caption = "The customers who save most." if len(ranked) > _TOP else "By customer."
    return {f"{caption} Money is {f'in {currency} ' * bool(currency)}a year.": top}


def _failures(table: pd.DataFrame) -> pd.Series:
    return table.status[table.status != accounts.OK]


def _counted(reasons: pd.Series) -> pd.DataFrame:
    return reasons.value_counts().head(_TOP).to_frame("Customers").rename_axis("Reason")


def _one_customer(sizing: Sizing, meters: FleetSource, customer: Hashable) -> dict[str, Drawing]:
    alone = for_rows(sizing, positions(sizing.table.index, [customer]))
    own = cache(lambda: one_customer(scan_meters(meters), customer))
    run = cache(lambda: replayed(sizing, own(), customer))

    @cache
    def curve() -> pd.DataFrame:
        if not sizing.battery.products:
            return replayed_curve(alone, own())
        readings, offer = with_solar(sizing, own()), (sizing.tariff, sizing.battery)
        return saving_curve(readings, *offer, controller=sizing.policy, connection=alone.connection)

    def weekday() -> pd.Timestamp:
        """Amid the readings."""
        priced = lay_out(sizing.tariff, own().kwh.index, own().interval_minutes).priced
        read = own().kwh[priced].dropna().index
        weekdays = read[read.weekday < 5] if (read.weekday < 5).any() else read
        return weekdays[len(weekdays) // 2]

    who = f"{customer}, a typical customer" if len(sizing.table) > 1 else customer
    who = f"the battery of {who}, beside the solar" if sizing.solar else who
    drawings: dict[str, Drawing] = {
        f"Net saving at every capacity for {who}.": lambda ax: figures.saving(
            sizing, curve(), customer, ax
        ),
        _MARGINAL: lambda ax: figures.marginal_revenue(sizing, curve(), customer, ax),
    }
    has_battery = sizing.table.capacity_kwh[customer] > 0
    # Under demand charges the thresholds decide what it holds, not the prices.
    if not sizing.tariff.demand and np.all(rule_based.follows_reservations(alone.policy)):
        drawings["A day's prices, and the energy to hold by the end of each period."] = lambda ax: (
            figures.reservations(sizing, customer, weekday(), ax)
        )
    elif not sizing.tariff.demand and has_battery:
        drawings["A day's prices, and the energy that the battery held."] = lambda ax: (
            stored_on_a_day(sizing, run(), weekday().date(), ax)
        )
    if sizing.battery.products:  # which have no cost per kWh
        del drawings[_MARGINAL]
    if has_battery:
        drawings["The bill by month, without and with the battery."] = lambda ax: figures.bills(
            sizing, run(), customer, ax
        )
        drawings["The day of the highest peak."] = lambda ax: figures.peak_day(
            sizing, run(), customer, ax
        )
        drawings["A week of the battery at work, charging at once."] = lambda ax: figures.dispatch(
            sizing, run(), customer, ax=ax
        )
    return drawings


def _bill(table: pd.DataFrame) -> Section:
    currency, customers = table.attrs.get("currency", ""), table.index.unique("customer")
    parts = table[["total", "energy", "demand", "fixed", "minimum"]]
    by_month = parts.loc[:, parts.any() | (parts.columns == "total")].groupby("month").sum()
    who = f"{customers[0]} pays" if len(customers) == 1 else f"{len(customers):,} customers pay"
    rows = by_month.rename(index=str, columns=str.title).rename_axis("Month").map("{:,.2f}".format)
    return Section(
        "The bill",
        f"{who} {amount(table.total.sum(), currency)} from {rows.index[0]} to {rows.index[-1]}.",
        tables={"By month and part, for all customers together.": rows},
        notes=table.attrs.get("notes", ()),
    )
