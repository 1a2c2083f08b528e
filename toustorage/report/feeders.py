"""The sections on one feeder: on a study, on an adoption sweep and on the hosting capacity."""

from functools import partial

import numpy as np
import pandas as pd

from toustorage.errors import how_many
from toustorage.grid.powerflow.results import Study
from toustorage.report import figures
from toustorage.report.figures.feeders import reverse_flow_dominates
from toustorage.report.wording import HEADINGS, Section, format_money, format_value, money_caption

# The demo picks this figure by its caption.
IMPORT_CAPTION = "Import in the week of the largest flow."

_MOST_ASSETS = 10  # in a table of the page
_ADOPTION_COLUMNS = (
    "buyers",
    "solar_kw",
    "batteries",
    "peak_kw",
    "peak_reverse_kw",
    "min_vm_pu",
    "max_vm_pu",
    "max_line_loading_percent",
    "max_trafo_loading_percent",
    "violation_hours",
)


def study_section(study: Study) -> Section:
    """What the batteries do to the feeder's flows, voltages and loadings."""
    if reverse_flow_dominates(study):
        highlighted = ["peak_reverse_kw", "max_vm_pu"]
    else:
        highlighted = ["peak_kw", "min_vm_pu"]
    if study.table.violation_hours.any():
        highlighted.append("violation_hours")
    first_day, last_day = study.import_kw.index[[0, -1]].date
    caption = f"From {first_day} to {last_day}, without and with the batteries. {money_caption()}"
    return Section(
        f"The feeder, with {study.charging} charging",
        " ".join([*_flow_sentences(study), *_further_sentences(study)]),
        figures={
            IMPORT_CAPTION: partial(figures.feeder_load, study),
            "The voltage in its worst week.": partial(figures.feeder_voltage, study),
            "The feeder's highest loading, and its batteries.": partial(figures.feeder_map, study),
        },
        tables={caption: _before_and_after_table(study), **_assets_tables(study)},
        assumptions=assumptions(study),
        notes=study.notes,
        highlights={HEADINGS[column]: _change(study, column, "→") for column in highlighted},
    )


def adoption_section(table: pd.DataFrame) -> Section:
    """Up to how many batteries of an adoption sweep the feeder stays within its limits."""
    by_share = table.sort_index()
    # The shares before the first violation. A later share without violations does not count.
    within_limits = by_share[(by_share.violation_hours == 0).cummin()]
    if within_limits.empty:
        summary = "The feeder is in violation at the lowest adoption tried."
    else:
        count = "buyers" if "buyers" in by_share else "batteries"  # a buyer may add solar alone
        hosted_count = within_limits[count].iloc[-1]
        summary = f"The feeder stays within its limits up to {hosted_count:,} {count}"
        if len(within_limits) == len(by_share):
            summary += ", the most tried."
        else:
            summary += f", but not with {by_share[count].iloc[len(within_limits)]:,}."
    rows = by_share.filter(_ADOPTION_COLUMNS).rename(index="{:.0%}".format, columns=HEADINGS)
    caption = "By adoption: the share that buys, of the customers who would gain."
    return Section(
        "Adoption",
        summary,
        figures={"Peak import as more customers buy.": partial(figures.adoption, by_share)},
        tables={caption: rows.rename_axis("Adoption")},
        notes=table.attrs.get("notes", ()),
    )


def hosting_section(table: pd.DataFrame) -> Section:
    """The most batteries that the feeder takes in each charging mode, and the limit that binds."""
    counts = ", ".join(f"{_hosted_count(row)} with {mode}" for mode, row in table.iterrows())
    counted = "buyers" if "buyers" in table else "batteries"
    limits = [_hosting_limit(row) for _, row in table.iterrows()]
    rows = table.filter(
        [
            "batteries",
            "capacity_kwh",
            "buyers",
            "solar_kw",
            "peak_kw",
            "peak_reverse_kw",
            "max_vm_pu",
        ]
    )
    rows.insert(1, "What binds", np.where(table.binds, limits, "nothing"))
    rows.insert(2, "Adoption (%)", 100 * table.adoption)
    rows = rows.rename(columns=HEADINGS, index=str.title).rename_axis("Charging")
    return Section(
        "Hosting capacity",
        f"Within its limits the net takes this many {counted}: {counts} charging.",
        tables={f"The most {counted}, and the limit that one more would pass.": rows},
        notes=table.attrs.get("notes", ()),
    )


def with_solved_span(study: Study, clause: str) -> str:
    """Begin a sentence with this clause, or with the solved days if not all days were solved."""
    if not _is_partly_solved(study):
        return clause[0].upper() + clause[1:]
    first_day, last_day = study.import_kw.index[[0, -1]].date
    if first_day >= last_day:
        return f"On {first_day}, {clause}"
    if (last_day - first_day).days == 6:
        return f"In the one week from {first_day}, {clause}"
    return f"From {first_day} to {last_day}, {clause}"


def assumptions(study: Study) -> list[str]:
    """The study's limits, its model of reactive power and its solver, in words."""
    min_vm_pu, max_vm_pu, max_loading_percent = study.limits
    return [
        f"A step is in violation outside {min_vm_pu:g} to {max_vm_pu:g} pu or above "
        f"{max_loading_percent:g}% loading, unless an element has limits of its own.",
        "A load follows its profile of reactive power, or else keeps a power factor while it "
        "imports. Batteries exchange reactive power only under volt-var.",
        f"Power flows were solved by {study.solver}: {study.solver_reason}.",
    ]


def _is_partly_solved(study: Study) -> bool:
    """Only a study of a part of the readings also gives the peak over all of them."""
    return "overall_peak_kw" in study.table


def _change(study: Study, column: str, joint: str = "to") -> str:
    """A column's values without and with the batteries, as in "12.0 to 15.5"."""
    before, after = (
        f"{value:.3f}" if column.endswith("pu") else format_value(value)
        for value in study.table[column]
    )
    return f"{before} {joint} {after}"


def _flow_sentences(study: Study) -> list[str]:
    """The main result: any violation first, then the dominant flow, then the opposite flow."""
    is_reverse = reverse_flow_dominates(study)
    peak_change = f"peak goes from {_change(study, 'peak_kw')} kW"
    reverse_change = f"reverse flow goes from {_change(study, 'peak_reverse_kw')} kW"
    if is_reverse:
        change = f"{reverse_change} and its highest voltage from {_change(study, 'max_vm_pu')} pu"
    else:
        change = f"{peak_change} and its lowest voltage from {_change(study, 'min_vm_pu')} pu"

    purchases = how_many(len(study.batteries), "battery", "batteries")
    if "solar_kw" in study.table:
        purchases += f", {_new_solar(study.table.solar_kw.after)}"
    if study.grid_battery:
        purchases += f", a grid battery of {study.grid_battery.capacity_kwh:,.0f} kWh"
    opening = with_solved_span(study, f"with {purchases} and {study.charging} charging")
    binding = study.binding.loc["after"]
    if study.table.violation_hours.after and binding.element:
        direction = " in reverse flow" if is_reverse else ""
        sentences = [f"{opening}, {_violation(binding)}{direction}.", f"The feeder's {change}."]
    else:
        sentences = [f"{opening}, the feeder's {change}."]

    if is_reverse:
        sentences.append(f"Its import {peak_change}.")
    elif study.table.peak_reverse_kw.any():
        sentences.append(f"Its {reverse_change}.")
    if _is_partly_solved(study):
        overall = f"the peak import goes from {_change(study, 'overall_peak_kw')} kW"
        if study.table.overall_peak_reverse_kw.any():
            overall += f", and reverse flow from {_change(study, 'overall_peak_reverse_kw')} kW"
        sentences.append(f"Over all the readings and before losses, {overall}.")
    return sentences


def _violation(binding: pd.Series) -> str:
    """A row of `Study.binding` in words."""
    element, value, limit = binding.element, binding.value, binding.limit
    if binding.figure == "min_vm_pu":
        return f"{element} falls to {value:.3f} pu, below its limit of {limit:g}"
    if binding.figure == "max_vm_pu":
        return f"{element} rises to {value:.3f} pu, above its limit of {limit:g}"
    return f"{element} is loaded to {value:.0f}%, above its limit of {limit:g}%"


def _further_sentences(study: Study) -> list[str]:
    """A sentence on each further finding that applies, such as violations or curtailment."""
    table = study.table
    after = table.loc["after"]
    sentences = []
    if table.violation_hours.any():
        hours = table.violation_hours
        sentences.append(f"Hours in violation go from {hours.before:,g} to {hours.after:,g}.")
    if failed_count := table.steps_not_converged.sum():
        sentences.append(
            f"{failed_count:,} power flows did not converge, so the true extremes are worse."
        )
    if len(study.not_settled):
        sentences.append(f"Volt-var did not settle at {len(study.not_settled):,} steps.")
    if table.annual_curtailed_kwh.any():
        change_kwh = _change(study, "annual_curtailed_kwh")
        sentences.append(f"Curtailed solar goes from {change_kwh} kWh a year.")
    if "hours_over_limit" in after:
        sentences.append(_feeder_limit_sentence(after.hours_over_limit, after.annual_limit_cost))
    elif "annual_limit_cost" in after:
        dimming_cost = format_money(after.annual_limit_cost)
        sentences.append(f"Dimming costs the customers {dimming_cost} a year.")
    if after.customers_without_supply:
        cut_off = how_many(int(after.customers_without_supply), "customer has", "customers have")
        sentences.append(f"{cut_off} no supply.")
    return sentences


def _feeder_limit_sentence(hours_over_limit: float, annual_cost: float) -> str:
    outcome = f"is passed for {hours_over_limit:,g} hours" if hours_over_limit else "is held"
    verb = "costs" if annual_cost >= 0 else "even saves"
    amount = format_money(abs(annual_cost))
    return f"The feeder's limit {outcome}, and {verb} the customers {amount} a year."


def _before_and_after_table(study: Study) -> pd.DataFrame:
    """The study's table with a row for each quantity, and where and when each was worst."""
    rows = study.table.astype(object).T.rename(index=HEADINGS, columns=str.title)
    rows = rows.rename_axis(index=None, columns=None)
    worst = study.worst.loc["after"] if "after" in study.worst.index else study.worst.iloc[:0]
    places = [
        f"{extreme.element}, {extreme.time:%Y-%m-%d %H:%M}" if extreme.element else ""
        for extreme in worst.itertuples()
    ]
    place_by_heading = pd.Series(places, worst.index.map(HEADINGS), dtype=object)
    rows["Worst, after"] = place_by_heading.reindex(rows.index, fill_value="")
    return rows


def asset_labels(assets: pd.DataFrame) -> list[str]:
    """Each asset's row of the net, with its name if it has one."""
    return [f"{asset} ({name})" if name else str(asset) for asset, name in assets["name"].items()]


def asset_values(assets: pd.DataFrame, column: str) -> list[str]:
    """A column of loadings and voltages, each with its unit."""
    return [
        f"{value:.3f} pu" if unit == "pu" else f"{value:,.0f}%"
        for value, unit in zip(assets[column], assets.unit, strict=True)
    ]


def asset_ratings(assets: pd.DataFrame) -> list[str]:
    """Each asset's rating, with its unit."""
    return [f"{row.rating:,.4g} {row.rating_unit}" for row in assets.itertuples()]


def _assets_tables(study: Study) -> dict[str, pd.DataFrame]:
    """By caption, a table of the assets that are longest beyond their limits, if any are."""
    if study.assets.empty or not study.assets.hours_beyond_after.any():
        return {}
    beyond = study.assets[study.assets.hours_beyond_after > 0]
    shown = beyond.nlargest(_MOST_ASSETS, "hours_beyond_after")
    columns = {
        "Rating": asset_ratings(shown),
        "Worst, before": asset_values(shown, "worst_before"),
        "Worst, after": asset_values(shown, "worst_after"),
        "When": [f"{time:%Y-%m-%d %H:%M}" for time in shown.time_after],
        "Hours beyond": shown.hours_beyond_after.to_numpy(),
    }
    caption = f"Assets beyond a limit: {len(beyond):,}. These are so for the longest time."
    return {caption: pd.DataFrame(columns, pd.Index(asset_labels(shown), name="Asset"))}


def _new_solar(solar_kw: float) -> str:
    return f"{format_value(float(solar_kw))} kW of new solar"


def _hosted_count(row: pd.Series) -> str:
    """The buyers or batteries in a row from `hosting_capacity`."""
    count = f"{row.batteries:,}"
    if "buyers" in row:
        batteries = how_many(row.batteries, "battery", "batteries")
        count = f"{row.buyers:,} ({batteries} and {_new_solar(row.solar_kw)})"
    return count if row.binds else f"all {count}"


def _hosting_limit(row: pd.Series) -> str:
    """The limit in a row from `hosting_capacity`, and the time at which it binds."""
    time = f"{row.time:%Y-%m-%d %H:%M}"
    if not row.element:
        return f"{row.figure}, {time}"
    unit = " pu" if "pu" in row.figure else "%"
    direction = ", in reverse flow" if row.flow == "reverse" else ""
    return f"{row.element} at {row.limit:g}{unit}, {time}{direction}"
