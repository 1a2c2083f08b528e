"""What there is to say about several studies of one feeder."""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

from toustorage.errors import CAUTION, InputError, first_few
from toustorage.grid.powerflow.results import Study
from toustorage.report import feeders, figures
from toustorage.report.figures.comparing import BASE, by_scenario, cases
from toustorage.report.wording import HEADINGS, Drawing, Section, amount, shown

_ALWAYS = (
    *("peak_kw", "peak_reverse_kw", "min_vm_pu", "max_vm_pu", "max_line_loading_percent"),
    *("max_trafo_loading_percent", "violation_hours", "annual_curtailed_kwh", "annual_cost"),
    *("annual_net_saving", "batteries", "capacity_kwh"),
)
_IF_ANY = (
    *("overall_peak_kw", "overall_peak_reverse_kw", "annual_limit_cost", "hours_over_limit"),
    *("steps_not_converged", "steps_not_settled", "customers_without_supply"),
)


def compared(given: Mapping[str, Study]) -> Section:
    if not given or not all(isinstance(one, Study) for one in given.values()):
        raise InputError("Give scenarios as {name: study}, each from toustorage.impact.")
    studies = {str(name): one for name, one in given.items()}
    if len(currencies := {one.currency for one in studies.values()} - {""}) > 1:
        raise InputError(f"The scenarios are in {first_few(sorted(currencies))}. Use one currency.")
    table, (name, first) = by_scenario(studies), next(iter(studies.items()))
    own = table.loc[[*studies]]
    loading = own[["max_line_loading_percent", "max_trafo_loading_percent"]].max(axis=1)
    ranked = own.assign(loading=loading).sort_values(["violation_hours", "loading"], kind="stable")
    best, cheapest, within = (
        ranked.iloc[0],
        own.annual_cost.idxmin(),
        own.index[own.violation_hours == 0],
    )
    verdict = (
        "every scenario keeps"
        if len(within) == len(own)
        else f"{len(within)} of {len(own)} scenarios keep"
    )
    verdict = verdict if len(within) else "no scenario keeps"
    start = feeders.opening(first, f"with batteries, {verdict}")
    answer = (
        f"{start} the feeder within its limits. It does best under “{best.name}”, with a highest "
        f"loading of {best.loading:.0f}% and {best.violation_hours:,g} hours in violation. The "
        f"customers pay least under “{cheapest}”: "
        f"{amount(own.annual_cost.min(), first.currency)} a year for power and batteries."
    )
    captions = {
        "duration": "How long each flow is passed. Below zero it is reverse flow.",
        "import": "The day of the highest import.",
        "reverse": "The day of the highest reverse flow." * bool(table.peak_reverse_kw.any()),
        "voltage": "The range of the voltage, over all buses.",
        "loading": "The highest loading of any transformer and line.",
        "curtailment": "Solar that is neither stored nor exported."
        * bool(table.annual_curtailed_kwh.any()),
        "cost": "Bills and batteries together. Below zero the customers gain.",
    }
    drawings: dict[str, Drawing] = {
        caption: partial(figures.scenarios, studies, show)
        for show, caption in captions.items()
        if caption
    }
    key = {
        f"Best for the feeder: {best.name}": f"{best.loading:.0f}% loading",
        "Its hours in violation": f"{best.violation_hours:,g}",
        f"Cheapest: {cheapest}": amount(own.annual_cost.min(), first.currency),
    }
    assumptions = [f"“{name}” has {one.terms}" for name, one in studies.items()]
    assumptions += [text for one in studies.values() for text in feeders.assumptions(one)]
    caption = (
        f"“{BASE}” is on the tariff and connection of “{name}”. Money is a year's, and a net "
        "saving is against no batteries on that scenario's own."
    )
    rows = _rows(table).assign(
        **{"What binds": [_binds(*case) for case in cases(studies).values()]}
    )
    return Section(
        "Scenarios", answer, drawings, {caption: rows.T}, assumptions, _notes(studies), key
    )


def ways_of_charging(studies: Sequence[Study]) -> Section:
    named = {one.charging.title(): one for one in studies}
    peaks = ", ".join(f"{shown(one.table.peak_kw.after)} kW with {one.charging}" for one in studies)
    return Section(
        "Ways of charging",
        f"The peak is {peaks} charging.",
        {"Import on the day of the highest peak.": partial(figures.charging, studies)},
        {"The same batteries, charged in each way.": _rows(by_scenario(named)).T},
        notes=[note for one in studies for note in one.notes],
    )


def _binds(study: Study, case: str) -> str:
    worst = study.binding.loc[case]
    what = f"{worst.element or worst.figure}, {worst.flow}"
    return what if study.table.violation_hours[case] else "nothing"


def _rows(table: pd.DataFrame) -> pd.DataFrame:
    table = table[[*_ALWAYS, *(name for name in _IF_ANY if name in table and table[name].any())]]
    counts = [name for name in table if name.startswith(("batteries", "steps_", "customers_"))]
    whole = table.fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))
    return whole.astype(object).rename(columns=HEADINGS)


def _notes(studies: Mapping[str, Study]) -> list[str]:
    """One that does not hold for all names its scenarios."""
    (name, first), notes = next(iter(studies.items())), []
    for other, one in studies.items():
        same = {
            "time steps": one.import_kw.index.equals(first.import_kw.index),
            "buses": one.vm_pu.columns.equals(first.vm_pu.columns),
            "limits": one.limits == first.limits,
        }
        if unlike := [what for what, is_same in same.items() if not is_same]:
            notes.append(f"{CAUTION}“{other}” has other {' and '.join(unlike)} than “{name}”.")
    for note in dict.fromkeys(note for one in studies.values() for note in one.notes):
        where = [name for name, one in studies.items() if note in one.notes]
        notes.append(note if len(where) == len(studies) else f"{note} (In {first_few(where)}.)")
    return notes
