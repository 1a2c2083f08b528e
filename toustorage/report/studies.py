"""The sections on the tables that `sweep`, `pool` and `randomness` return."""

import math
from functools import partial

import pandas as pd

from toustorage.report import figures
from toustorage.report.figures.studies import totals_by_controller
from toustorage.report.wording import HEADINGS, Section, format_money, format_value, money_caption
from toustorage.sizing import accounts


def sweep_section(table: pd.DataFrame) -> Section:
    """Compare the tariffs and batteries of a sweep by what the fleet buys and pays."""
    # Totals compare fairly only over the customers who could be sized under every tariff.
    is_always_sized = (table.status == accounts.OK).groupby(table.customer).transform("all")
    comparable = table[is_always_sized]
    totals = _totals_by_offer(comparable)
    rows = totals.droplevel("battery").reset_index("Storage cost").rename_axis("Tariff")
    caption = (
        f"{money_caption(table.attrs.get('currency', ''))} The last columns count the customers "
        "for whom this tariff is the cheapest, without and with a battery."
    )
    return Section(
        "Tariffs and battery prices",
        _sweep_summary(totals, comparable.customer.nunique()),
        figures={"The capacity bought at each storage cost.": partial(figures.sweep, table)},
        tables={caption: rows},
        notes=table.attrs.get("notes", ()),
    )


def controllers_section(table: pd.DataFrame) -> Section:
    """Compare the controllers of a sweep by the fleet's net saving and peak import."""
    currency = table.attrs.get("currency", "")
    totals = totals_by_controller(table)
    has_several_cases = len(totals.index.unique("case")) > 1

    rows = totals.assign(foresight_share=100 * totals.foresight_share)
    rows = rows.drop(columns=["annual_storage_cost", "annual_outlay", "fleet_peak_before_kw"])
    if has_several_cases:
        labels = [f"{controller}, {case}" for case, controller in rows.index]
    else:
        labels = [controller for _, controller in rows.index]
        rows = rows.drop(columns="annual_bill_after")
    rows = rows.rename(columns=HEADINGS).set_axis(pd.Index(labels, name="Controller"))
    peak_caption = "The fleet's highest import. The line marks the peak without batteries."
    return Section(
        "Controllers",
        _controllers_summary(totals, has_several_cases, currency),
        figures={
            "The fleet's net saving by controller.": partial(figures.controllers, table),
            peak_caption: partial(figures.controllers, table, "fleet_peak_kw"),
        },
        tables={f"{money_caption(currency)} The charging mode is immediate.": rows},
        notes=table.attrs.get("notes", ()),
    )


def pool_section(table: pd.DataFrame) -> Section:
    """What a customer pays when groups of each size share a battery."""
    currency = table.attrs.get("currency", "")
    table = table.sort_index()
    cost = table.cost_per_customer
    smallest, largest = table.index[0], table.index[-1]
    in_smallest_groups = "alone" if smallest == 1 else f"in groups of {smallest}"
    summary = (
        f"In groups of {largest}, a customer pays {format_money(cost.iloc[-1], currency)} a year "
        f"for power and storage, against {format_money(cost.iloc[0], currency)} "
        f"{in_smallest_groups}."
    )
    rows = pd.DataFrame({"Cost each, a year": cost, "Cost gap (%)": 100 * table.cost_gap})
    return Section(
        "Sharing a battery",
        summary,
        figures={"Cost per customer against the size of the group.": partial(figures.pool, table)},
        tables={"Means over random groups.": rows.rename_axis("Group size")},
        assumptions=[
            "A group shares one meter and one battery. The cost gap is what random demand "
            "adds to the cost of steady demand."
        ],
        notes=table.attrs.get("notes", ()),
    )


def randomness_section(table: pd.DataFrame) -> Section:
    """What the randomness of their demand costs the customers."""
    caption = "Each customer's cost gap against how much their demand varies."
    return Section(
        "The cost of randomness",
        f"Random demand adds {table.cost_gap.median():.1%} to the median customer's cost.",
        figures={caption: partial(figures.randomness, table)},
    )


def _totals_by_offer(table: pd.DataFrame) -> pd.DataFrame:
    """The fleet's totals in a sweep, by "tariff", "battery" and "Storage cost"."""
    # Products have no cost per kWh, so words stand in its place.
    product_labels = "products of battery " + (table.battery + 1).astype(str)
    has_cost = table.cost_per_kwh_day.notna()
    storage_cost = table.cost_per_kwh_day.astype(object).where(has_cost, product_labels)
    if "battery_terms" in table:  # the cost alone does not tell the batteries apart
        storage_cost = storage_cost.map(format_value) + ", " + table.battery_terms
    by_customer = pd.DataFrame(
        {
            "Adopters": table.capacity_kwh > 0,
            "Capacity (kWh)": table.capacity_kwh,
            "Net saving": table.annual_net_saving,
            "Bills and storage": accounts.annual_outlay(table),
            "Best for, before": table.tariff == table.best_tariff_before,
            "Best for, after": table.tariff == table.best_tariff_after,
        }
    )
    offer = [table.tariff, table.battery, storage_cost.rename("Storage cost")]
    return by_customer.groupby(offer, sort=False).sum()


def _sweep_summary(totals: pd.DataFrame, customer_count: int) -> str:
    if totals.empty:
        return "No customer could be sized under every tariff."
    cheapest = totals["Bills and storage"].idxmin()
    tariff, _, storage_cost = cheapest
    if isinstance(storage_cost, str):
        storage = (
            f"the {storage_cost}" if storage_cost[0].isalpha() else f"storage at {storage_cost}"
        )
    else:
        storage = f"storage at {storage_cost:.3g} per kWh per day"
    return (
        f"The fleet pays least on {tariff} with {storage}, where "
        f"{totals.Adopters[cheapest]:,} of {customer_count:,} customers buy a battery."
    )


def _controllers_summary(totals: pd.DataFrame, has_several_cases: bool, currency: str) -> str:
    # Savings under different tariffs do not compare, but what is left to pay does.
    annual_cost = totals.annual_outlay
    case, controller = annual_cost.idxmin()
    best = totals.iloc[annual_cost.argmin()]
    verdict = f"on {case} costs least, and saves" if has_several_cases else "saves most:"
    net_saving = f"{format_money(best.annual_net_saving, currency)} a year net"
    if not math.isnan(best.foresight_share):
        net_saving += f", {best.foresight_share:.0%} of perfect foresight's"
    return (
        f"The {controller} controller {verdict} {net_saving}. It takes the fleet's peak from "
        f"{format_value(best.fleet_peak_before_kw)} to {format_value(best.fleet_peak_kw)} kW."
    )
