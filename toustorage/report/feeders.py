"""What there is to say about a feeder."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from toustorage.grid.powerflow.results import Study
from toustorage.report import figures
from toustorage.report.figures.feeders import is_reversed
from toustorage.report.wording import HEADINGS, Section, amount, shown

_FIGURES = {
    "min_vm_pu": "falls to {:.3f} pu, below its limit of {:g}",
    "max_vm_pu": "rises to {:.3f} pu, above its limit of {:g}",
}


def opening(study: Study, text: str) -> str:
    """A sentence's start, which says so if only a part of the readings was solved."""
    if "overall_peak_kw" not in study.table:
        return text[0].upper() + text[1:]
    first, last = study.import_kw.index[[0, -1]].date
    span = (
        f"In the one week from {first}" if (last - first).days == 6 else f"From {first} to {last}"
    )
    return f"{span if first < last else f'On {first}'}, {text}"


def assumptions(study: Study) -> list[str]:
    low, high, loading = study.limits
    return [
        f"A step is in violation outside {low:g} to {high:g} pu or above {loading:g}% loading, "
        "unless an element has limits of its own.",
        "A load follows its profile of reactive power, or else keeps a power factor while it "
        "imports. Batteries exchange reactive power only under volt-var.",
        f"Power flows were solved by {study.solver}: {study.solver_reason}.",
    ]


def _change(study: Study, name: str) -> list[str]:
    return [f"{one:.3f}" if name.endswith("pu") else shown(one) for one in study.table[name]]


def _solar(row: Any, joint: str = ",") -> str:
    kw = getattr(row, "solar_kw", None)
    return "" if kw is None else f"{joint} {shown(float(kw))} kW of new solar"


def _headline(study: Study) -> str:
    """What binds comes first."""
    reverse, binds = is_reversed(study), study.binding.loc["after"]
    peak = "peak goes from {} to {} kW".format(*_change(study, "peak_kw"))
    back = "reverse flow goes from {} to {} kW".format(*_change(study, "peak_reverse_kw"))
    end, name = ("highest", "max_vm_pu") if reverse else ("lowest", "min_vm_pu")
    text = "feeder's {} and its {} voltage from {} to {} pu.".format(
        back if reverse else peak, end, *_change(study, name)
    )
    bought = f"{len(study.batteries):,} batteries{_solar(study.table.loc['after'])}"
    start = opening(study, f"with {bought} and {study.charging} charging")
    if study.table.violation_hours.after and binds.element:
        passes = _FIGURES.get(binds.figure, "is loaded to {:.0f}%, above its limit of {:g}%")
        way = " in reverse flow" * reverse
        text = (
            f"{start}, {binds.element} {passes.format(binds.value, binds.limit)}{way}. The {text}"
        )
    else:
        text = f"{start}, the {text}"
    if reverse:
        text += f" Its import {peak}."
    elif study.table.peak_reverse_kw.any():
        text += f" Its {back}."
    if "overall_peak_kw" in study.table:
        text += " Over all the readings and before losses, "
        text += "the peak import goes from {} to {} kW".format(*_change(study, "overall_peak_kw"))
        back = ", and reverse flow from {} to {} kW".format(
            *_change(study, "overall_peak_reverse_kw")
        )
        text += back * bool(study.table.overall_peak_reverse_kw.any()) + "."
    return text


def study(study: Study) -> Section:
    after, answer = study.table.loc["after"], _headline(study)
    if study.table.violation_hours.any():
        answer += " Hours in violation go from {:,g} to {:,g}.".format(*study.table.violation_hours)
    if failed := study.table.steps_not_converged.sum():
        answer += f" {failed:,} power flows did not converge, so the true extremes are worse."
    if len(study.not_settled):
        answer += f" Volt-var did not settle at {len(study.not_settled):,} steps."
    if study.table.annual_curtailed_kwh.any():
        answer += " Curtailed solar goes from {} to {} kWh a year.".format(
            *_change(study, "annual_curtailed_kwh")
        )
    if "hours_over_limit" in after:
        held = (
            f"is passed for {after.hours_over_limit:,g} hours"
            if after.hours_over_limit
            else "is held"
        )
        cost = amount(abs(after.annual_limit_cost), "")
        verb = "costs" if after.annual_limit_cost >= 0 else "even saves"
        answer += f" The feeder's limit {held}, and {verb} the customers {cost} a year."
    elif "annual_limit_cost" in after:
        answer += f" Dimming costs the customers {amount(after.annual_limit_cost, '')} a year."
    if after.customers_without_supply:
        answer += f" {after.customers_without_supply:,.0f} customers have no supply."
    worst = study.worst.loc["after"] if "after" in study.worst.index else study.worst.iloc[:0]
    table = (
        study.table.astype(object)
        .T.rename(index=HEADINGS, columns=str.title)
        .rename_axis(index=None, columns=None)
    )
    places = [
        f"{row.element}, {row.time:%Y-%m-%d %H:%M}" if row.element else ""
        for row in worst.itertuples()
    ]
    table["Worst, after"] = pd.Series(places, worst.index.map(HEADINGS), object).reindex(
        table.index, fill_value=""
    )
    first, last = study.import_kw.index[[0, -1]].date
    names = ["peak_reverse_kw", "max_vm_pu"] if is_reversed(study) else ["peak_kw", "min_vm_pu"]
    names += ["violation_hours"] * bool(study.table.violation_hours.any())
    return Section(
        f"The feeder, with {study.charging} charging",
        answer,
        {
            "Import in the week of the largest flow.": partial(figures.feeder_load, study),
            "The voltage in its worst week.": partial(figures.feeder_voltage, study),
            "The feeder's highest loading, and its batteries.": partial(figures.feeder_map, study),
        },
        {f"From {first} to {last}, without and with the batteries. Money is a year's.": table},
        assumptions(study),
        study.notes,
        {HEADINGS[name]: " → ".join(_change(study, name)) for name in names},
    )


def adoption(table: pd.DataFrame) -> Section:
    ordered = table.sort_index()
    within = ordered[(ordered.violation_hours == 0).cummin()]
    answer = "The feeder is in violation at the lowest adoption tried."
    if len(within):
        answer = f"The feeder stays within its limits up to {within.batteries.iloc[-1]:,} batteries"
        answer += (
            ", the most tried."
            if len(within) == len(table)
            else f", but not with {ordered.batteries.iloc[len(within)]:,}."
        )
    columns = [
        "batteries",
        "peak_kw",
        "peak_reverse_kw",
        "min_vm_pu",
        "max_vm_pu",
        "max_line_loading_percent",
        "max_trafo_loading_percent",
        "violation_hours",
    ]
    rows = (
        ordered.filter(["solar_kw", *columns])
        .rename(index="{:.0%}".format, columns=HEADINGS)
        .rename_axis("Adoption")
    )
    drawing = {"Peak import as more customers buy.": partial(figures.adoption, ordered)}
    tables = {"By the share that buys, of those who gain.": rows}
    return Section("Adoption", answer, dict(drawing), tables, notes=table.attrs.get("notes", ()))


def hosting(table: pd.DataFrame) -> Section:
    counts = ", ".join(
        f"{'' if one.binds else 'all '}{one.batteries:,}{_solar(one, ' and')} with {one.Index}"
        for one in table.itertuples()
    )
    limits = [
        f"{one.element} at {one.limit:g}{' pu' if 'pu' in one.figure else '%'}, "
        f"{one.time:%Y-%m-%d %H:%M}{', in reverse flow' * (one.flow == 'reverse')}"
        if one.element
        else f"{one.figure}, {one.time:%Y-%m-%d %H:%M}"
        for one in table.itertuples()
    ]
    rows = table[["batteries"]].assign(
        **{
            "What binds": np.where(table.binds, limits, "nothing"),
            "Adoption (%)": 100 * table.adoption,
        },
        capacity_kwh=table.capacity_kwh,
        **table.filter(["buyers", "solar_kw"]),
        **table[["peak_kw", "peak_reverse_kw", "max_vm_pu"]],
    )
    return Section(
        "Hosting capacity",
        f"Within its limits the net takes this many batteries: {counts} charging.",
        tables={
            "The most batteries, and the limit that one more passes.": rows.rename(
                columns=HEADINGS, index=str.title
            ).rename_axis("Charging")
        },
        notes=table.attrs.get("notes", ()),
    )
