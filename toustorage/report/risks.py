"""The sections on tables of `overload_risk`: on one table, and on several options side by side."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from toustorage.errors import InputError, first_few, how_many
from toustorage.report import feeders, figures, scenarios
from toustorage.report.figures.risks import grid_costs
from toustorage.report.wording import Drawing, Section, format_money, format_value

_MOST_ASSETS = 12  # in the table of the page
_VIOLATION = "Probability of a violation"
_GRID_COST, _CUSTOMER_COST = "Expected cost to the grid, once", "Cost to the customers, a year"
_UNSERVED = "Energy that devices go without (kWh a year)"
_METHOD = (
    "A draw is one random future of the feeder. An asset's probability is the share of the draws "
    "in which it violates its limit at any time. An overloaded line or transformer is priced once, "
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
        summary = f"The feeder violates a limit in {totals[_VIOLATION]:.0%} of {draws}."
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
            "The probability that each asset violates its limit.": partial(figures.risk_map, risk)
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

    sentences, highlights = _safety(totals, _draws_in_words(first_risk))
    for column, payer, time in (_GRID_COST, "grid", ""), (_CUSTOMER_COST, "customers", " a year"):
        costs, unfair = (
            totals[column],
            {aspect for aspects in differences.values() for aspect in aspects},
        )
        if payer == "grid":  # an option may well relieve the grid by changing the demand
            unfair -= {"demand"}
        if not unfair and costs.notna().all() and np.ptp(costs) >= 1:
            lowest_cost = format_money(costs.min(), currency) + time
            sentences.append(f"“{costs.idxmin()}” costs the {payer} least: {lowest_cost}.")
            highlights[f"Cheapest for the {payer}: {costs.idxmin()}"] = lowest_cost
    sentences += _reservations(totals, risks)
    summary = " ".join(sentences)
    drawings: dict[str, Drawing] = {}
    if (totals[_GRID_COST] > 0).any():
        drawings["What each option costs the grid."] = partial(figures.option_costs, risks)
    for name, risk in risks.items():
        drawings[f"The risk under “{name}”."] = partial(figures.risk_map, risk)

    totals = totals.dropna(axis=1, how="all")
    if not totals["Grid battery (kWh)"].any():
        totals = totals.drop(columns=totals.filter(regex="[Gg]rid battery").columns)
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


def _safety(totals: pd.DataFrame, draws: str) -> tuple[list[str], dict[str, str]]:
    """The verdict on which option is safest, and its highlight."""
    first_name, risk = totals.index[0], totals[_VIOLATION]
    if not risk.iloc[0]:
        return [
            f"Under “{first_name}” the feeder already stays within its limits in all {draws}."
        ], {}
    ranking = [_VIOLATION, "Hours in violation, on average", "Peak import, 95th percentile (kW)"]
    safest = totals.sort_values(ranking).index[0]
    if risk[safest] == 1:
        return [
            f"No option removes the risk: under each, the feeder violates a limit in all {draws}.",
            f"The violations last least under “{safest}”.",
        ], {}
    sentences = [
        f"Of {len(totals)} options, “{safest}” is the safest: the feeder then violates a limit in "
        f"{risk[safest]:.0%} of {draws}."
    ]
    if safest != first_name:
        sentences.append(f"Under “{first_name}”, the risk of a violation is {risk.iloc[0]:.0%}.")
    return sentences, {f"Safest: {safest}": f"{risk[safest]:.0%} risk"}


def _reservations(totals: pd.DataFrame, risks: Mapping[str, pd.DataFrame]) -> list[str]:
    """Sentences on what the options' costs and risks leave out."""
    first_name, sentences = totals.index[0], []
    more_unserved_kwh = totals[_UNSERVED] - totals[_UNSERVED].iloc[0]
    for name, kwh in more_unserved_kwh[more_unserved_kwh >= 1].items():
        sentences.append(
            f"Under “{name}”, devices go without {kwh:,.0f} kWh more a year, which lowers "
            "the bills."
        )
    if any(risk.probability[risk.kind == "bus"].any() for risk in risks.values()):
        sentences.append("Voltages beyond their limits have no price.")
    for name in totals.index[1:]:
        if risks[name].p95.equals(risks[first_name].p95):
            sentences.append(
                f"“{name}” changes no flow. Note that cars follow prices only if they charge in "
                "the cheapest hours, under a tariff whose prices vary."
            )
    return sentences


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
        _UNSERVED: by_draw.annual_unserved_kwh.mean(),
        "Expected cost of lines": costs["Lines"],
        "Expected cost of transformers": costs["Transformers"],
        "Grid battery (kWh)": by_draw.grid_battery_capacity_kwh.mean(),
        "Grid battery (kW)": by_draw.grid_battery_power_kw.mean(),
        "Price of the grid battery": costs["Grid battery"],
        _GRID_COST: costs.sum(skipna=False),
        _CUSTOMER_COST: by_draw.annual_cost.mean(),
    }
    return pd.Series(figures_by_heading, dtype=float)


def _draws_in_words(risk: pd.DataFrame) -> str:
    return how_many(len(risk.attrs["by_draw"]["peak_kw"]), "draw", "draws")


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
