"""The sections on tables of `overload_risk`: on one table, and on several options side by side."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from toustorage.errors import InputError, first_few
from toustorage.report import feeders, figures, scenarios
from toustorage.report.figures.risks import grid_costs
from toustorage.report.wording import Drawing, Section, format_money, format_value

_MOST_ASSETS = 12  # in the table of the page
_VIOLATION = "Probability of a violation"
_GRID_COST, _CUSTOMER_COST = "Expected cost to the grid, once", "Cost to the customers, a year"
_METHOD = (
    "A draw is one random future of the feeder. An asset's probability is the share of the draws "
    "in which it passes its limit at any time. An overloaded line or transformer is priced once, "
    "and a voltage beyond its limit has no price."
)


def is_risk_table(result: object) -> bool:
    """Whether this is a result of `overload_risk`."""
    return isinstance(result, pd.DataFrame) and "mean_hours_beyond" in result


def risk_section(risk: pd.DataFrame) -> Section:
    """How likely the feeder is to pass its limits, where, and at what cost."""
    totals, currency = _totals(risk), risk.attrs["currency"]
    at_risk = _most_at_risk(risk)
    highlights = {_VIOLATION: f"{totals[_VIOLATION]:.0%}", "Assets at risk": f"{len(at_risk):,}"}
    draws = _draws_in_words(risk)
    if not totals[_VIOLATION]:
        summary = f"The feeder stays within its limits in all {draws}."
    else:
        summary = f"The feeder passes a limit in {totals[_VIOLATION]:.0%} of {draws}."
    if len(at_risk):
        summary += (
            f" Most at risk is {at_risk.index[0]}, with {at_risk.probability.iloc[0]:.0%}. In all, "
            f"{len(at_risk):,} of the {len(risk):,} assets are at risk."
        )
    if totals[_GRID_COST] > 0:
        highlights[_GRID_COST] = format_money(totals[_GRID_COST], currency)
        summary += f" The expected cost to the grid is {highlights[_GRID_COST]}."
    return Section(
        "The risk of overloads",
        summary,
        figures={
            "The probability that each asset passes its limit.": partial(figures.risk_map, risk)
        },
        tables=_assets_tables(risk, "The assets that are most at risk."),
        assumptions=[
            _METHOD,
            f"The draws run from {risk.attrs['days']}, with {risk.attrs['terms']}",
        ],
        notes=risk.attrs["notes"],
        highlights=highlights,
    )


def options_section(named_risks: Mapping[str, pd.DataFrame]) -> Section:
    """Several options side by side, with their risk and their cost to grid and customers."""
    risks = {str(name): risk for name, risk in named_risks.items()}
    totals = pd.DataFrame({name: _totals(risk) for name, risk in risks.items()}).T
    currencies = {risk.attrs["currency"] for risk in risks.values()} - {""}
    if len(currencies) > 1:
        raise InputError(f"The options are in {first_few(sorted(currencies))}. Use one currency.")
    currency = "".join(currencies)
    first_name, first_risk = next(iter(risks.items()))
    differences = {name: _differences(risk, first_risk) for name, risk in risks.items()}

    ranking = [_VIOLATION, "Hours in violation, on average", "Peak import, 95th percentile (kW)"]
    safest = totals.sort_values(ranking).iloc[0]
    summary = (
        f"Of {len(risks)} options, “{safest.name}” is the safest: the feeder then passes a limit "
        f"in {safest[_VIOLATION]:.0%} of {_draws_in_words(risks[safest.name])}."
    )
    if safest.name != first_name:
        summary += f" Under “{first_name}” it does so in {totals[_VIOLATION].iloc[0]:.0%}."
    highlights = {f"Safest: {safest.name}": f"{safest[_VIOLATION]:.0%} risk"}
    drawings: dict[str, Drawing] = {}
    for column, payer, time in (_GRID_COST, "grid", ""), (_CUSTOMER_COST, "customers", " a year"):
        costs = totals[column]
        if not any(differences.values()) and costs.notna().all() and np.ptp(costs) >= 1:
            lowest_cost = format_money(costs.min(), currency) + time
            summary += f" “{costs.idxmin()}” costs the {payer} least: {lowest_cost}."
            highlights[f"Cheapest for the {payer}: {costs.idxmin()}"] = lowest_cost
    if (totals[_GRID_COST] > 0).any():
        drawings["What each option costs the grid."] = partial(figures.option_costs, risks)
    for name, risk in risks.items():
        drawings[f"The risk under “{name}”."] = partial(figures.risk_map, risk)

    totals = totals.dropna(axis=1, how="all")
    rows = totals.astype(object)
    rows[_VIOLATION] = totals[_VIOLATION].map("{:.0%}".format)
    rows["Assets at risk"] = totals["Assets at risk"].astype(int).astype(object)
    caption = "The options. The customers' cost is their bills and the batteries that they buy."
    if currency:
        caption += f" Money is in {currency}."
    assets_caption = f"The assets that are most at risk under “{first_name}”."
    terms = [f"“{name}” has {risk.attrs['terms']}" for name, risk in risks.items()]
    notes = scenarios.merged_notes({name: risk.attrs["notes"] for name, risk in risks.items()})
    return Section(
        "Options",
        summary,
        figures=drawings,
        tables={caption: rows.T, **_assets_tables(first_risk, assets_caption)},
        assumptions=[_METHOD, f"The draws run from {first_risk.attrs['days']}.", *terms],
        notes=[*scenarios.mismatch_cautions(differences), *notes],
        highlights=highlights,
    )


def _totals(risk: pd.DataFrame) -> pd.Series:
    """The figures of the whole feeder, under their headings."""
    costs, by_draw = grid_costs(risk), pd.DataFrame(risk.attrs["by_draw"])
    figures_by_heading = {
        _VIOLATION: (by_draw.violation_hours > 0).mean(),
        "Hours in violation, on average": by_draw.violation_hours.mean(),
        "Assets at risk": (risk.probability > 0).sum(),
        "Peak import, median (kW)": by_draw.peak_kw.median(),
        "Peak import, 95th percentile (kW)": by_draw.peak_kw.quantile(0.95),
        "Peak reverse flow, median (kW)": by_draw.peak_reverse_kw.median(),
        "Transformer loading, 95th percentile (%)": risk.p95[risk.kind == "trafo"].max(),
        "Line loading, 95th percentile (%)": risk.p95[risk.kind == "line"].max(),
        "Home batteries, on average": by_draw.batteries.mean(),
        "Energy that dimming delays (kWh a year)": by_draw.annual_late_kwh.mean(),
        "Energy that devices go without (kWh a year)": by_draw.annual_unserved_kwh.mean(),
        "Expected cost of lines": costs["Lines"],
        "Expected cost of transformers": costs["Transformers"],
        "Price of the grid battery": costs["Grid battery"],
        _GRID_COST: costs.sum(skipna=False),
        _CUSTOMER_COST: by_draw.annual_cost.mean(),
    }
    return pd.Series(figures_by_heading, dtype=float)


def _draws_in_words(risk: pd.DataFrame) -> str:
    return f"{len(risk.attrs['by_draw']['peak_kw']):,} draws"


def _most_at_risk(risk: pd.DataFrame) -> pd.DataFrame:
    at_risk = risk[risk.probability > 0]
    return at_risk.sort_values(["probability", "mean_hours_beyond"], ascending=False)


def _assets_tables(risk: pd.DataFrame, caption: str) -> dict[str, pd.DataFrame]:
    """By caption, a table of the assets that are most at risk, if any are."""
    at_risk = _most_at_risk(risk)
    if at_risk.empty:
        return {}
    # Low voltages come by the dozen, and must not crowd out the assets that cost money.
    is_bus = at_risk.kind == "bus"
    bus_count = min(is_bus.sum(), max(_MOST_ASSETS - (~is_bus).sum(), _MOST_ASSETS // 4))
    shown = pd.concat([at_risk[~is_bus][: _MOST_ASSETS - bus_count], at_risk[is_bus][:bus_count]])
    columns = {
        "Probability": [f"{probability:.0%}" for probability in shown.probability],
        "Median": feeders.asset_values(shown, "median"),
        "95th percentile": feeders.asset_values(shown, "p95"),
        "Expected cost": [format_value(float(cost)) for cost in shown.expected_cost],
        "Rating": feeders.asset_ratings(shown),
        "Hours beyond, on average": shown.mean_hours_beyond.to_numpy(),
    }
    return {caption: pd.DataFrame(columns, pd.Index(feeders.asset_labels(shown), name="Asset"))}


def _differences(risk: pd.DataFrame, first_risk: pd.DataFrame) -> list[str]:
    """The aspects in which an option does not compare fairly with the first."""
    annual_kwh, first_kwh = (
        np.mean(compared.attrs["by_draw"]["annual_kwh"]) for compared in (risk, first_risk)
    )
    agreement = {
        "time steps": risk.attrs["days"] == first_risk.attrs["days"],
        "assets": risk.index.equals(first_risk.index),
        "customers": risk.attrs["customer_count"] == first_risk.attrs["customer_count"],
        "demand": scenarios.is_same_demand(annual_kwh, first_kwh, risk.attrs["customer_count"]),
    }
    return [aspect for aspect, is_same in agreement.items() if not is_same]
