"""The sections that compare several studies of one feeder: by scenario, or by charging mode.

A study has two *cases*: "before", without batteries, and "after", with them. The tables show each
study's case with batteries, and each distinct case without.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

from toustorage.errors import CAUTION, InputError, first_few
from toustorage.grid.powerflow.results import Study
from toustorage.report import feeders, figures
from toustorage.report.figures.comparisons import BASELINE, distinct_cases, table_by_case
from toustorage.report.wording import (
    HEADINGS,
    Drawing,
    Section,
    distinct,
    format_money,
    format_value,
    money_caption,
)

_ALWAYS_SHOWN = (
    "peak_kw",
    "peak_reverse_kw",
    "min_vm_pu",
    "max_vm_pu",
    "max_line_loading_percent",
    "max_trafo_loading_percent",
    "violation_hours",
    "annual_curtailed_kwh",
    "annual_cost",
    "annual_net_saving",
    "batteries",
    "capacity_kwh",
)
_SHOWN_UNLESS_ZERO = (
    "overall_peak_kw",
    "overall_peak_reverse_kw",
    "annual_limit_cost",
    "annual_late_kwh",
    "annual_unserved_kwh",
    "hours_over_limit",
    "steps_not_converged",
    "steps_not_settled",
    "customers_without_supply",
)
_COUNTS = "batteries", "steps_not_converged", "steps_not_settled", "customers_without_supply"
# Scenarios that differ in any of these do not pay for the same thing.
_BEARING_ON_COST = {"time steps", "customers", "demand"}
# Another way of charging or dimming may change the customers' energy by up to this share.
_SAME_DEMAND_SHARE = 0.02
# Solar may cancel the use of energy, so the share is of at least so much for each customer.
_SMALL_HOME_KWH = 2000


def scenarios_section(scenarios: Mapping[str, Study]) -> Section:
    """Compare named studies: which is best for the feeder, and which for the customers."""
    studies = _checked(scenarios)
    first_name, first_study = next(iter(studies.items()))
    table = table_by_case(studies)
    with_batteries = table.loc[list(studies)]
    best = _best_for_feeder(with_batteries)
    verdict = f"with batteries, {_how_many_keep(with_batteries)} the feeder within its limits"
    summary = (
        f"{feeders.with_solved_span(first_study, verdict)}. The feeder does best under "
        f"“{best.name}”, with a highest loading of {best.loading_percent:.0f}% and "
        f"{best.violation_hours:,g} hours in violation."
    )
    highlights = {
        f"Best for the feeder: {best.name}": f"{best.loading_percent:.0f}% loading",
        "Its hours in violation": f"{best.violation_hours:,g}",
    }
    differences = {name: _differences(study, first_study) for name, study in studies.items()}
    costs_compare = not any(_BEARING_ON_COST & set(aspects) for aspects in differences.values())
    if costs_compare:
        cheapest_name = with_batteries.annual_cost.idxmin()
        lowest_cost = format_money(with_batteries.annual_cost.min(), first_study.currency)
        summary += (
            f" The customers pay least under “{cheapest_name}”: {lowest_cost} a year for power and "
            "batteries."
        )
        highlights[f"Cheapest: {cheapest_name}"] = lowest_cost
    rows = _readable_rows(table)
    cases = distinct_cases(studies).values()
    rows["What binds"] = [_binding_limit(study, case) for study, case in cases]
    caption = (
        f"“{BASELINE}” has the tariff and connection of “{first_name}”. {money_caption()} Each net "
        "saving is measured against the same scenario without batteries."
    )
    assumptions = [f"“{name}” has {study.terms}" for name, study in studies.items()]
    assumptions += [text for study in studies.values() for text in feeders.assumptions(study)]
    return Section(
        "Scenarios",
        summary,
        figures=_drawings(studies, table, costs_compare),
        tables={caption: rows.T},
        assumptions=assumptions,
        notes=[
            *mismatch_cautions(differences),
            *merged_notes({name: study.notes for name, study in studies.items()}),
        ],
        highlights=highlights,
    )


def charging_section(studies: Sequence[Study]) -> Section:
    """Compare studies of the same batteries in different charging modes."""
    table = table_by_case({study.charging.title(): study for study in studies})
    peaks = ", ".join(
        f"{format_value(study.table.peak_kw.after)} kW with {study.charging}" for study in studies
    )
    return Section(
        "Ways of charging",
        f"The peak is {peaks} charging.",
        figures={"Import on the day of the highest peak.": partial(figures.charging, studies)},
        tables={"The same batteries in each charging mode.": _readable_rows(table).T},
        notes=[note for study in studies for note in study.notes],
    )


def _checked(scenarios: Mapping[str, Study]) -> dict[str, Study]:
    """The studies with their names as text. They must all be studies, and in one currency."""
    if not scenarios or not all(isinstance(study, Study) for study in scenarios.values()):
        raise InputError(
            "Give scenarios as {name: study}, all from impact or all from overload_risk."
        )
    studies = {str(name): study for name, study in scenarios.items()}
    currencies = {study.currency for study in studies.values()} - {""}
    if len(currencies) > 1:
        raise InputError(f"The scenarios are in {first_few(sorted(currencies))}. Use one currency.")
    return studies


def _best_for_feeder(table: pd.DataFrame) -> pd.Series:
    """The row with the fewest hours in violation, and then with the lowest `loading_percent`."""
    loading_percent = table[["max_line_loading_percent", "max_trafo_loading_percent"]].max(axis=1)
    table = table.assign(loading_percent=loading_percent)
    return table.sort_values(["violation_hours", "loading_percent"], kind="stable").iloc[0]


def _how_many_keep(table: pd.DataFrame) -> str:
    """The subject and verb of the sentence on which scenarios keep the feeder within its limits."""
    within_count = (table.violation_hours == 0).sum()
    if within_count == 0:
        return "no scenario keeps"
    if within_count == len(table):
        return "every scenario keeps"
    return f"{within_count} of {len(table)} scenarios keep"


def _drawings(
    studies: Mapping[str, Study], table: pd.DataFrame, costs_compare: bool
) -> dict[str, Drawing]:
    captions = {
        "duration": "The share of the time above each import. Negative import is reverse flow.",
        "import": "The day of the highest import.",
        "reverse": "The day of the highest reverse flow.",
        "voltage": "The range of the voltage, over all buses.",
        "loading": "The highest loading of any transformer and line.",
        "curtailment": "Curtailed solar: what could not be used, stored or exported.",
        "cost": "The change in bills and battery costs together. Below zero, the customers save.",
    }
    if not costs_compare:
        del captions["cost"]
    if not table.peak_reverse_kw.any():
        del captions["reverse"]
    if not table.annual_curtailed_kwh.any():
        del captions["curtailment"]
    return {
        caption: partial(figures.scenarios, studies, show) for show, caption in captions.items()
    }


def _binding_limit(study: Study, case: str) -> str:
    """The element that is furthest beyond its limit, and the direction of the flow at that time."""
    binding = study.binding.loc[case]
    if not study.table.violation_hours[case]:
        return "nothing"
    return f"{binding.element or binding.figure}, {binding.flow}"


def _readable_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The columns worth showing, under their headings, and with counts as whole numbers."""
    nonzero_columns = [name for name in _SHOWN_UNLESS_ZERO if name in table and table[name].any()]
    rows = table[[*_ALWAYS_SHOWN, *nonzero_columns]]
    counts = [name for name in _COUNTS if name in rows]
    rows = rows.fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))
    # As objects, the counts stay whole when the table is transposed.
    return rows.astype(object).rename(columns=HEADINGS)


def _differences(study: Study, first_study: Study) -> list[str]:
    """The aspects in which a study does not compare fairly with the first."""
    customers, first_customers = (
        sorted(map(str, compared.customers.explode())) for compared in (study, first_study)
    )
    agreement = {
        "time steps": study.import_kw.index.equals(first_study.import_kw.index),
        "buses": study.vm_pu.columns.equals(first_study.vm_pu.columns),
        "limits": study.limits == first_study.limits,
        "customers": customers == first_customers,
    }
    if all(agreement.values()):
        agreement["demand"] = is_same_demand(
            study.annual_kwh, first_study.annual_kwh, len(customers)
        )
    return [aspect for aspect, is_same in agreement.items() if not is_same]


def is_same_demand(annual_kwh: float, other_kwh: float, customer_count: int) -> bool:
    """Whether two cases serve the same demand, so that their costs compare."""
    scale_kwh = max(abs(other_kwh), _SMALL_HOME_KWH * customer_count)
    return not abs(annual_kwh - other_kwh) > _SAME_DEMAND_SHARE * scale_kwh


def mismatch_cautions(differences: Mapping[str, Sequence[str]]) -> list[str]:
    """A caution for each scenario that differs from the first in some aspects."""
    first_name, cautions = next(iter(differences)), []
    for name, aspects in differences.items():
        if aspects:
            caution = f"{CAUTION}“{name}” has other {' and '.join(aspects)} than “{first_name}”."
            if _BEARING_ON_COST & set(aspects):
                caution += " Their costs do not compare."
            cautions.append(caution)
    return cautions


def merged_notes(notes_by_name: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once. A note that does not hold for all scenarios names those it holds for."""
    merged = []
    for note in distinct(note for notes in notes_by_name.values() for note in notes):
        names = [name for name, notes in notes_by_name.items() if note in notes]
        merged.append(
            note if len(names) == len(notes_by_name) else f"{note} (In {first_few(names)}.)"
        )
    return merged
