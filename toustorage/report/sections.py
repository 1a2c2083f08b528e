"""Turning results into sections, for the report and for the command line.

This module only recognises each result and groups those that belong together. The module for each
kind of result writes the section.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from toustorage.errors import InputError
from toustorage.grid.powerflow.results import Study
from toustorage.readers.fleets import FleetSource
from toustorage.report import (
    backup,
    bills,
    client,
    feeders,
    risks,
    scenarios,
    sharing,
    sizings,
    studies,
    tariffs,
)
from toustorage.report.wording import Section
from toustorage.sizing.replay import Run
from toustorage.sizing.sizing import Sizing
from toustorage.studies.rate_design.results import TariffComparison
from toustorage.studies.sharing import SharedBattery

Result: TypeAlias = (
    Sizing
    | Run
    | Study
    | TariffComparison
    | SharedBattery
    | Mapping[str, Study]
    | Mapping[str, pd.DataFrame]
    | pd.DataFrame
)

# A table is recognised by the first of these columns that it has. The order matters: a sweep of
# controllers has the columns of any sweep, and a table of hosting capacity also counts batteries.
_SECTION_BY_COLUMN: dict[str, Callable[[pd.DataFrame], Section]] = {
    "fleet_peak_kw": studies.controllers_section,
    "best_tariff_after": studies.sweep_section,
    "cost_per_customer": studies.pool_section,
    "cv": studies.randomness_section,
    "minimum": bills.bill_section,
    "mean_hours_beyond": risks.risk_section,
    "binds": feeders.hosting_section,
    "batteries": feeders.adoption_section,
}


def page_sections(results: Sequence[Result], meters: FleetSource | None) -> list[Section]:
    """The sections of a page. With the readings, a sizing of one customer is a client's page."""
    sizing, *others = results
    if not isinstance(sizing, Sizing) or meters is None:
        return sections_for(results, meters)
    is_for_a_client = len(sizing.table) == 1 and not sizing.sized_under
    if is_for_a_client and (client_sections := client.sections(sizing, meters)):
        return [*client_sections, *sections_for(others, meters)]
    return sections_for(results, meters)


def sections_for(results: Sequence[Result], meters: FleetSource | None = None) -> list[Section]:
    """The sections on some results, in the results' order.

    All tables of outages share one section, where the first of them stood. Studies of one feeder
    that differ in their charging mode give a section on the first study and one that compares all.
    """
    is_outage_table = [backup.is_outage_table(result) for result in results]
    if any(is_outage_table):
        outage_tables = [result for result in results if backup.is_outage_table(result)]
        other_results = [result for result in results if not backup.is_outage_table(result)]
        sections = sections_for(other_results, meters)
        sections.insert(is_outage_table.index(True), backup.outages_section(outage_tables))
        return sections

    feeder_studies = [result for result in results if isinstance(result, Study)]
    compares_modes = _compare_charging_modes(feeder_studies)
    sections = []
    for result in results:
        if isinstance(result, TariffComparison):
            sections += tariffs.sections(result)
        elif not (compares_modes and isinstance(result, Study)):
            sections.append(_section(result, meters))
        elif result is feeder_studies[0]:
            sections += [feeders.study_section(result), scenarios.charging_section(feeder_studies)]
    return sections


def _compare_charging_modes(feeder_studies: Sequence[Study]) -> bool:
    """Whether there are several studies, each in another mode, and alike without batteries."""
    modes = {study.charging for study in feeder_studies}
    if len(feeder_studies) < 2 or len(modes) < len(feeder_studies):
        return False
    baseline_kw = feeder_studies[0].import_kw.before
    return all(study.import_kw.before.equals(baseline_kw) for study in feeder_studies)


def _section(result: Result, meters: FleetSource | None) -> Section:
    if isinstance(result, Sizing):
        return sizings.sizing_section(result, meters)
    if isinstance(result, Run):
        return sizings.replay_section(result)
    if isinstance(result, Study):
        return feeders.study_section(result)
    if isinstance(result, SharedBattery):
        return sharing.shared_section(result)
    if isinstance(result, Mapping):
        if result and all(map(risks.is_risk_table, result.values())):
            return risks.options_section(result)
        return scenarios.scenarios_section(result)
    if isinstance(result, pd.DataFrame):
        for column, write_section in _SECTION_BY_COLUMN.items():
            if column in result:
                return write_section(result)
    raise InputError(
        f"A report cannot show this {type(result).__name__}. Give it a result as it was returned."
    )
