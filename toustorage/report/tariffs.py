"""The sections on a comparison of tariffs, which open with the verdict."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from toustorage.report import assumptions, figures
from toustorage.report.figures.tariffs import day_of_peak
from toustorage.report.wording import Drawing, Section, format_money, format_value, money_caption
from toustorage.studies.rate_design.results import CURRENT, TariffComparison, changes_by_decision

_MOST_TRIALS = 8  # in the table of the page
_MOST_GROUPS = 20
_PERCENTILES = {5: "5th percentile", 25: "25th", 50: "median", 75: "75th", 95: "95th"}
# A change of less than this share of the revenue or of the peak counts as none. Balancing promises
# no more.
_NO_CHANGE = 1e-3
_UTILITY_HEADINGS = {
    "revenue_before": "Revenue before the response",
    "revenue": "Revenue",
    "event_payments": "Event payments, deducted from it",
    "costs": "The utility's costs",
    "margin_before": "Margin before the response",
    "margin": "Margin",
    "peak_kw_before": "Peak before the response (kW)",
    "peak_kw": "Peak (kW)",
    "batteries": "Batteries",
    "capacity_kwh": "Their capacity (kWh)",
    "battery_cost": "Their cost to the customers",
    "subsidy": "Their subsidy",
    "total_cost": "Total cost",
    "price_factor": "Factor on the prices",
    "added_fixed_per_day": "Added fixed charge a day",
}
_GROUP_HEADINGS = {
    "customers": "Customers",
    "cost_change": "Mean change",
    "winners": "Winners",
    "losers": "Losers",
    "batteries": "Batteries",
    "alignment_per_customer": "Alignment, equal shares",
    "alignment_per_kwh": "Alignment, by energy",
}
_TOTAL_COST = "The total cost is the utility's costs plus those of the batteries, whoever pays."
_ALIGNMENT = (
    "A bill's alignment is the bill less the cost of the customer's energy and peak, and less "
    "their share of the margin, which is shared equally or by energy. Above zero, the customer "
    "pays more than their share."
)


def sections(comparison: TariffComparison) -> list[Section]:
    """The utility's view, and then that of the customers if there is any proposal."""
    has_proposals = len(comparison.table) > 1
    return [_utility(comparison), *([_customers(comparison)] if has_proposals else [])]


def _utility(comparison: TariffComparison) -> Section:
    table, currency = comparison.table, comparison.table.attrs["currency"]
    proposals = table.index.drop(CURRENT)
    best = table.total_cost[proposals].idxmin() if len(proposals) else CURRENT
    sentences = [_verdict(table, best)]
    if len(comparison.trials) and table.total_cost[best] >= table.total_cost[CURRENT]:
        sentences.insert(0, "Keep the current tariff: no trial had a lower total cost.")
    for name in proposals:
        if len(proposals) > 1:
            sentences.append(_effect_sentence(table, name))
        sentences += _response_sentences(table, name)

    drawings: dict[str, Drawing] = {
        "The day of the peak without batteries.": partial(figures.fleet_peak_day, comparison)
    }
    days = {day_of_peak(comparison, None)}
    for name in table.index:
        if (day := day_of_peak(comparison, name)) not in days:
            days.add(day)
            caption = f"The day of the peak under “{name}”."
            drawings[caption] = partial(figures.fleet_peak_day, comparison, name)

    tables = {f"The tariffs. {money_caption(currency)}": _utility_table(table)}
    if len(comparison.trials):
        headings = _UTILITY_HEADINGS | {"is_balanced": "Balanced"}
        trials = comparison.trials.head(_MOST_TRIALS).rename(columns=headings).rename_axis("Trial")
        tables[f"The best of {len(comparison.trials):,} trials."] = trials
    return Section(
        "The utility",
        " ".join(sentences),
        figures=drawings,
        tables=tables,
        assumptions=[*_terms(comparison), *comparison.assumptions, _TOTAL_COST],
        notes=comparison.notes,
        highlights=_highlights(table, best),
    )


def _verdict(table: pd.DataFrame, best: str) -> str:
    currency, current = table.attrs["currency"], table.loc[CURRENT]
    if len(table) == 1:
        return (
            f"The current tariff leaves a margin of {format_money(current.margin, currency)} a "
            f"year, with a peak of {format_value(current.peak_kw)} kW."
        )
    if len(table) == 2:
        return _effect_sentence(table, best)
    gain = current.total_cost - table.total_cost[best]
    if gain <= _NO_CHANGE * abs(current.total_cost):
        subject = "Neither proposal" if len(table) == 3 else "None of the proposals"
        return f"{subject} lowers the total cost, which is that of supply and batteries together."
    return (
        f"Of {len(table) - 1} proposals, “{best}” lowers the total cost most: by "
        f"{format_money(gain, currency)} a year."
    )


def _effect_sentence(table: pd.DataFrame, name: str) -> str:
    current, proposal = table.loc[CURRENT], table.loc[name]
    peak_before, peak_after = format_value(current.peak_kw), format_value(proposal.peak_kw)
    if peak_before == peak_after:
        peak = f"stays at {peak_after} kW"
    else:
        verb = "rises" if proposal.peak_kw > current.peak_kw else "falls"
        peak = f"{verb} from {peak_before} to {peak_after} kW"
    margin = _change(proposal.margin - current.margin, current.revenue, table)
    total_cost = _change(proposal.total_cost - current.total_cost, current.total_cost, table)
    return (
        f"Under “{name}”, the utility's margin {margin}, the peak {peak}, and the total cost "
        f"{total_cost}."
    )


def _response_sentences(table: pd.DataFrame, name: str) -> list[str]:
    current, proposal = table.loc[CURRENT], table.loc[name]
    sentences = []
    if proposal.price_factor != 1:
        sentences.append(f"Balancing multiplies its prices by {proposal.price_factor:.3f}.")
    if proposal.added_fixed_per_day:
        added = format_money(365 * proposal.added_fixed_per_day, table.attrs["currency"])
        sentences.append(f"Balancing adds {added} a year to its fixed charge.")
    if proposal.batteries:
        on_paper = _change(proposal.margin_before - current.margin, current.revenue, table)
        sentences.append(
            f"Customers buy {format_value(proposal.capacity_kwh)} kWh of batteries. If they do "
            f"not, the margin {on_paper}."
        )
    return sentences


def _change(amount: float, scale: float, table: pd.DataFrame) -> str:
    if abs(amount) <= _NO_CHANGE * abs(scale):
        return "stays the same"
    money = format_money(abs(amount), table.attrs["currency"])
    return f"{'rises' if amount > 0 else 'falls'} by {money} a year"


def _highlights(table: pd.DataFrame, name: str) -> dict[str, str]:
    if name == CURRENT:
        return {}
    change, currency = table.loc[name] - table.loc[CURRENT], table.attrs["currency"]
    highlights = {"These figures are of": name} if len(table) > 2 else {}
    return highlights | {
        "Change in the margin": f"{round(change.margin):+,} {currency}",
        "Change in total cost": f"{round(change.total_cost):+,} {currency}",
        "Change in the peak": f"{change.peak_kw:+,.1f} kW",
        "Batteries": format_value(_count(table.batteries[name])),
    }


def _utility_table(table: pd.DataFrame) -> pd.DataFrame:
    """A column for each tariff, without the rows that say nothing."""
    shown = table[list(_UTILITY_HEADINGS)]
    is_unused = (shown == 0).all()
    is_unused["price_factor"] = (table.price_factor == 1).all()
    is_unused[shown.filter(like="_before").columns] = not table.batteries.any()
    shown = shown.astype(object).assign(batteries=_counts(table.batteries))
    return shown.loc[:, ~is_unused].rename(columns=_UTILITY_HEADINGS).T


def _customers(comparison: TariffComparison) -> Section:
    table, currency = comparison.table, comparison.table.attrs["currency"]
    proposals = table.index.drop(CURRENT)
    sentences = [_winners_sentence(table.loc[name], currency) for name in proposals]
    caption = (
        "The change in each customer's bill plus the cost of their battery, against the current "
        f"tariff. {money_caption(currency)}"
    )
    percentiles = pd.DataFrame({name: _percentiles(comparison, name) for name in proposals})
    alignments = pd.DataFrame({name: _misalignment(comparison, name) for name in table.index})
    tables = {
        caption: percentiles.rename(index="Change in cost, {}".format),
        "How far a yearly bill lies from the customer's costs, on average.": alignments,
    }
    if len(comparison.groups):
        for name in proposals:
            tables[f"The groups under “{name}”."] = _groups_table(comparison.groups.loc[name], name)
    return Section(
        "The customers",
        " ".join(sentences),
        figures={"The spread of the changes in bills.": partial(figures.bill_changes, comparison)},
        tables=tables,
        assumptions=[_ALIGNMENT],
    )


def _groups_table(groups: pd.DataFrame, tariff_name: str) -> pd.DataFrame:
    shown = groups.nlargest(_MOST_GROUPS, "customers")[list(_GROUP_HEADINGS)]
    for column in "customers", "winners", "losers", "batteries":
        shown[column] = _counts(shown[column])
    shown = shown.sort_index(key=lambda labels: labels.map(str))
    return shown.rename(columns=_GROUP_HEADINGS).rename_axis(f"Under {tariff_name}")


def _winners_sentence(proposal: pd.Series, currency: str) -> str:
    parts = []
    for count, verb, mean in (
        (proposal.winners, "gain", proposal.mean_gain),
        (proposal.losers, "lose", proposal.mean_loss),
    ):
        if not count:
            parts.append(f"nobody {verb}s")
        else:
            who = "1 customer" if count == 1 else f"{format_value(_count(count))} customers"
            ending = "s" if count == 1 else ""
            parts.append(f"{who} {verb}{ending} {format_money(mean, currency)} a year on average")
    return f"Under “{proposal.name}”, {parts[0]}, and {parts[1]}."


def _percentiles(comparison: TariffComparison, name: str) -> dict[str, float]:
    """Of the change in cost, by heading."""
    changes = changes_by_decision(*map(comparison.customers.xs, (name, CURRENT)))
    in_order = changes.sort_values("cost_change")
    percent_below = 100 * in_order.weight.cumsum() / in_order.weight.sum()
    values = in_order.cost_change.iloc[percent_below.searchsorted(list(_PERCENTILES))]
    return dict(zip(_PERCENTILES.values(), values, strict=True))


def _misalignment(comparison: TariffComparison, name: str) -> dict[str, float]:
    """The mean size of the alignment, by how the margin is shared."""
    customers = comparison.customers.xs(name)
    sizes = customers[["alignment_per_customer", "alignment_per_kwh"]].abs()
    per_customer, per_kwh = np.average(sizes, axis=0, weights=customers.weight)
    return {"Misalignment, equal shares": per_customer, "Misalignment, by energy": per_kwh}


def _terms(comparison: TariffComparison) -> list[str]:
    """Each tariff as it was used, and the battery on offer."""
    terms = []
    for name, tariff in comparison.tariffs.items():
        terms += assumptions.of_tariff(replace(tariff, name=name))
    if comparison.sizings:
        terms.append(assumptions.of_battery(comparison.sizings[CURRENT].battery))
    return terms


def _count(customers: float) -> float:
    """A number of customers, which weights or an adoption curve can make a fraction."""
    return round(customers) if customers >= 10 or customers % 1 == 0 else float(customers)


def _counts(customers: pd.Series) -> pd.Series:
    return pd.Series([_count(count) for count in customers], customers.index, object)
