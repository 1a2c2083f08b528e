"""What there is to say about sweeps, pools and the cost of randomness."""

import math
from functools import partial

import pandas as pd

from toustorage.report import figures
from toustorage.report.figures.studies import by_controller
from toustorage.report.wording import HEADINGS, Drawing, Section, amount, shown
from toustorage.sizing import accounts


def sweep(table: pd.DataFrame) -> Section:
    currency = table.attrs.get("currency", "")
    # Totals compare only the customers who have an answer under every tariff.
    whole = table[(table.status == accounts.OK).groupby(table.customer).transform("all")]
    products = "products of battery " + (whole.battery + 1).astype(str)
    offer = whole.cost_per_kwh_day.astype(object).where(whole.cost_per_kwh_day.notna(), products)
    sums = pd.DataFrame({
        "Adopters": whole.capacity_kwh > 0,
        "Capacity (kWh)": whole.capacity_kwh,
        "Net saving": whole.annual_net_saving,
        "Bills and storage": whole.annual_bill_after + whole.annual_storage_cost,
        "Best for, before": whole.tariff == whole.best_tariff_before,
        "Best for, after": whole.tariff == whole.best_tariff_after,
    }).groupby([whole.tariff, whole.battery, offer], sort=False).sum()  # fmt: skip
    answer = "No customer has an answer under every tariff."
    if len(sums):
        tariff, _, cost = best = sums["Bills and storage"].idxmin()
        storage = (
            f"the {cost}" if isinstance(cost, str) else f"storage at {cost:.3g} per kWh per day"
        )
        answer = (
            f"The fleet pays least on {tariff} with {storage}, where "
            f"{sums.Adopters[best]:,} of {whole.customer.nunique():,} customers buy a battery."
        )
    rows = (
        sums.droplevel("battery")
        .reset_index(level=1, names=["Tariff", "Storage cost"])
        .rename_axis("Tariff")
    )
    caption = (
        f"Money is {f'in {currency} ' * bool(currency)}a year. The last columns count the "
        "customers for whom this tariff is the cheapest, without and with a battery."
    )
    drawing = {"The capacity bought at each storage cost.": partial(figures.sweep, table)}
    return Section(
        "Tariffs and battery prices",
        answer,
        dict(drawing),
        {caption: rows},
        notes=table.attrs.get("notes", ()),
    )


def controllers(table: pd.DataFrame) -> Section:
    currency, sums = table.attrs.get("currency", ""), by_controller(table)
    # Savings under different tariffs do not compare, but what is left to pay does.
    cost = sums.annual_bill_after + sums.annual_storage_cost
    (*case, name), best = cost.idxmin(), sums.iloc[cost.argmin()]
    several = len(sums.index.unique(0)) > 1
    does = f"on {case[0]} costs least, and saves" if several else "saves most:"
    share = (
        ""
        if math.isnan(best.foresight_share)
        else f", {best.foresight_share:.0%} of perfect foresight's"
    )
    answer = (
        f"The {name} controller {does} "
        f"{amount(best.annual_net_saving, currency)} a year net{share}. It takes the "
        f"fleet's peak from {shown(best.fleet_peak_before_kw)} to {shown(best.fleet_peak_kw)} kW."
    )
    rows = sums.assign(foresight_share=100 * sums.foresight_share)
    left_out = [
        "annual_storage_cost",
        "fleet_peak_before_kw",
        *["annual_bill_after"] * (not several),
    ]
    rows = rows.drop(columns=left_out).rename(columns=HEADINGS)
    caption = f"Money is {f'in {currency} ' * bool(currency)}a year. Batteries charge at once."
    drawings: dict[str, Drawing] = {
        "The fleet's net saving by controller.": partial(figures.controllers, table),
        "The fleet's highest import. The line is that without batteries.": partial(
            figures.controllers, table, "fleet_peak_kw"
        ),
    }
    names = [f"{name}, {case}" if several else name for case, name in rows.index]
    tables = {caption: rows.set_axis(pd.Index(names, name="Controller"))}
    return Section("Controllers", answer, drawings, tables, notes=table.attrs.get("notes", ()))


def pool(table: pd.DataFrame) -> Section:
    table, currency = table.sort_index(), table.attrs.get("currency", "")
    first, last = (amount(table.cost_per_customer.iloc[i], currency) for i in (0, -1))
    rows = pd.DataFrame(
        {"Cost each, a year": table.cost_per_customer, "Cost gap (%)": 100 * table.cost_gap}
    )
    return Section(
        "Sharing a battery",
        f"In groups of {table.index[-1]}, a customer pays {last} a year for power and storage, "
        f"against {first} {'alone' if table.index[0] == 1 else f'in groups of {table.index[0]}'}.",
        {"Cost per customer against the size of the group.": partial(figures.pool, table)},
        {"Means over random groups.": rows.rename_axis("Group size")},
        [
            "A group shares one meter and one battery. The cost gap is what random demand "
            "adds to the cost of steady demand."
        ],
        table.attrs.get("notes", ()),
    )


def randomness(table: pd.DataFrame) -> Section:
    answer = f"Random demand adds {table.cost_gap.median():.1%} to the median customer's cost."
    drawing = {
        "Each customer's cost gap against how much their demand varies.": partial(
            figures.randomness, table
        )
    }
    return Section("The cost of randomness", answer, dict(drawing))
