"""What there is to say about solar that was sized with the batteries, and about a forecast."""

from functools import partial

import pandas as pd

from toustorage.report import figures
from toustorage.report.figures.studies import by_purchase
from toustorage.report.wording import HEADINGS, Section, amount, shown
from toustorage.sizing.sizing import Sizing


def answer(table: pd.DataFrame, currency: str) -> str:
    sums, buyers = by_purchase(table), (table.solar_kw + table.capacity_kwh > 0).sum()
    if not buyers:
        return "Neither solar nor a battery pays."
    alone, battery, both = (amount(one, currency) for one in sums.annual_net_saving)
    who = f"{table.index[0]} buys" if len(table) == 1 else f"{buyers:,} of {len(table):,} buy"
    return (
        f"{who} {shown(table.solar_kw.sum())} kW of solar and {shown(table.capacity_kwh.sum())} "
        f"kWh of battery, for a net saving of {both} a year. Solar alone would give {alone}, and a "
        f"battery alone {battery}."
    )


def add_to(section: Section, sizing: Sizing) -> None:
    sums = by_purchase(sizing.table)
    section.title = "Solar and batteries"
    section.key = {"Solar": f"{shown(sums.solar_kw.iloc[-1])} kW"} | section.key
    section.figures["The net saving of each at its best size."] = partial(figures.solar, sizing)
    section.tables["Each at its best size. Money is a year's."] = sums.rename(columns=HEADINGS)


def assumptions(sizing: Sizing) -> list[str]:
    found = []
    if solar := sizing.solar:
        most = (
            "each customer's own limit"
            if isinstance(solar.max_kw, pd.Series)
            else f"{solar.max_kw} kW"
        )
        days = (solar.per_kw.index.max() - solar.per_kw.index.min()) / pd.Timedelta(days=1)
        days *= len(solar.per_kw) / (len(solar.per_kw) - 1)
        extras = {
            f", and {solar.fixed_cost_per_day:.3g} a day at any size": solar.fixed_cost_per_day,
            f". Upkeep is {solar.upkeep_per_kw_year:g} per kW a year": solar.upkeep_per_kw_year,
            f". It is at most {most}": solar.max_kw is not None,
            f". It loses {solar.fade_per_year:.1%} of its output a year": solar.fade_per_year,
            f". A subsidy pays {solar.subsidy:.0%} of it": solar.subsidy,
        }
        found.append(
            f"Solar: each kW yields {solar.per_kw.sum() / days:.2f} kWh on a mean day. It "
            f"costs {solar.cost_per_kw_day:.3g} per kW per day"
            f"{''.join(text for text, given in extras.items() if given)}. Payback takes a life of "
            f"{solar.life_years:g} years at {solar.discount_rate:.1%}. Figures of one customer "
            "have the solar both without and with the battery."
        )
    if sizing.forecast:
        found.append(
            f"The batteries saw {sizing.forecast}. Figures of one customer are drawn without it."
        )
    return found
