"""What the section on a sizing adds when solar was sized too, or a solar forecast was used."""

from functools import partial

import pandas as pd

from toustorage.inputs.battery import annuity_years
from toustorage.inputs.solar import Solar, as_purchase
from toustorage.report import figures
from toustorage.report.figures.capacities import totals_by_purchase
from toustorage.report.wording import HEADINGS, Section, format_money, format_value, money_caption
from toustorage.sizing.sizing import Sizing


def summary(table: pd.DataFrame, currency: str) -> str:
    """What the customers buy and save, and what solar or a battery would save alone."""
    buyer_count = (table.solar_kw + table.capacity_kwh > 0).sum()
    if not buyer_count:
        return "Neither solar nor a battery pays."
    net_saving = totals_by_purchase(table).annual_net_saving
    both = format_money(net_saving["Both"], currency)
    solar_alone = format_money(net_saving["Solar alone"], currency)
    battery_alone = format_money(net_saving["Battery alone"], currency)
    if len(table) == 1:
        who_buys = f"{table.index[0]} buys"
    else:
        who_buys = f"{buyer_count:,} of {len(table):,} customers buy"
    return (
        f"{who_buys} {format_value(table.solar_kw.sum())} kW of solar and "
        f"{format_value(table.capacity_kwh.sum())} kWh of battery, for a net saving of {both} a "
        f"year. Solar alone would give {solar_alone}, and a battery alone {battery_alone}."
    )


def add_to(section: Section, sizing: Sizing) -> None:
    """Add the comparison of solar alone, a battery alone and both to a sizing's section."""
    totals = totals_by_purchase(sizing.table)
    section.title = "Solar and batteries"
    in_detail = "The drawings of one customer include the solar, both without and with the battery."
    section.assumptions = [*section.assumptions, in_detail]
    solar_size = f"{format_value(totals.solar_kw['Both'])} kW"
    section.highlights = {"Solar": solar_size} | section.highlights
    figure_caption = "The net saving of each purchase at its best size."
    section.figures[figure_caption] = partial(figures.solar, sizing)
    table_caption = f"Each purchase at its best size. {money_caption()}"
    section.tables[table_caption] = totals.rename(columns=HEADINGS)


def assumptions(sizing: Sizing) -> list[str]:
    """A paragraph on the sizing's solar and one on its forecast, where it has them."""
    paragraphs = []
    if sizing.solar:
        paragraphs.append(_solar_terms(sizing.solar))
    if sizing.forecast:
        paragraphs.append(
            f"The batteries saw {sizing.forecast}. The figures of one customer are drawn without "
            "that forecast."
        )
    return paragraphs


def _solar_terms(solar: Solar) -> str:
    days = 365 * annuity_years(as_purchase(solar, 0))
    cost = (
        f"It costs {days * solar.cost_per_kw_day:,.0f} per kW, or {solar.cost_per_kw_day:.3g} a day"
    )
    if solar.fixed_cost_per_day:
        cost += f", and {days * solar.fixed_cost_per_day:,.0f} at any size"
    source = solar.per_kw.attrs.get("source")
    sentences = [
        f"Solar: each kW yields {_daily_yield_kwh(solar.per_kw):.2f} kWh on a mean day"
        + (f" ({source})." if source else "."),
        f"{cost}.",
    ]
    if solar.upkeep_per_kw_year:
        sentences.append(f"Upkeep is {solar.upkeep_per_kw_year:g} per kW a year.")
    if isinstance(solar.max_kw, pd.Series):
        sentences.append("Its size is at most each customer's own limit.")
    elif solar.max_kw is not None:
        sentences.append(f"Its size is at most {solar.max_kw} kW.")
    if solar.fade_per_year:
        sentences.append(f"It loses {solar.fade_per_year:.1%} of its output a year.")
    if solar.subsidy:
        sentences.append(f"A subsidy pays {solar.subsidy:.0%} of the purchase.")
    sentences.append(
        f"Its life is {solar.life_years:g} years, and the discount rate is "
        f"{solar.discount_rate:.1%}."
    )
    return " ".join(sentences)


def _daily_yield_kwh(per_kw: pd.Series) -> float:
    days = (per_kw.index.max() - per_kw.index.min()) / pd.Timedelta(days=1)
    days *= len(per_kw) / (len(per_kw) - 1)  # The last step lasts beyond its start.
    return float(per_kw.sum() / days)
