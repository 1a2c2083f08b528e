"""The sections on a sizing, and on a replay of a sizing through other readings."""

import math
from collections.abc import Hashable
from functools import partial

import pandas as pd

from toustorage.errors import how_many
from toustorage.inputs.battery import has_idle_losses
from toustorage.readers.fleets import FleetSource
from toustorage.report import assumptions, example_customer, figures, solar
from toustorage.report.wording import HEADINGS, Section, format_money, format_value, money_caption
from toustorage.sizing import accounts, idle
from toustorage.sizing.replay import Run, replay
from toustorage.sizing.sizing import Sizing

# The tables show only their first rows, so that a report on a large fleet stays small.
_MAX_ROWS = 10


def sizing_section(sizing: Sizing, meters: FleetSource | None) -> Section:
    """Who buys a battery and what it saves. With `meters`, one customer is shown in detail."""
    if sizing.sized_under:
        return _repriced_section(sizing, meters)
    currency = sizing.tariff.currency
    sized = sizing.table[sizing.table.status == accounts.OK]
    owners = sized[sized.capacity_kwh > 0]
    section = Section(
        "Batteries",
        _summary(sizing, sized, owners),
        highlights={
            "With a battery": f"{len(owners):,} of {len(sizing.table):,}",
            "Capacity": f"{format_value(float(owners.capacity_kwh.sum()))} kWh",
            "Net saving a year": format_money(sized.annual_net_saving.sum(), currency),
        },
        assumptions=assumptions.of_sizing(sizing),
        notes=sizing.notes,
    )
    if sizing.solar:
        solar.add_to(section, sizing)
    if len(sized) > 1 and len(owners):
        if sizing.battery.products:
            buyers = owners["product"].value_counts().to_frame("Customers").rename_axis("Product")
            section.tables["The products that customers buy."] = buyers
        else:
            section.figures["The capacities that customers buy."] = partial(figures.sizes, sizing)

    ranked = sized.sort_values(
        ["annual_net_saving", "break_even_cost_per_kwh_day"], ascending=False
    )
    if meters is not None:
        customer = _typical_customer(ranked, len(owners))
        section.figures |= example_customer.drawings(sizing, meters, customer)
    section.tables |= _customer_table(ranked, currency)
    reasons = pd.concat([sized.reason[sized.reason != ""], _failures(sizing.table)])
    if len(reasons) and len(sizing.table) > 1:
        section.tables["Customers without a battery."] = _count_by_reason(reasons)
    return section


def _repriced_section(sizing: Sizing, meters: FleetSource | None) -> Section:
    """The table of `with_tariff` holds the savings under the old tariff, so it is not shown."""
    capacity_kwh = sizing.table.capacity_kwh
    batteries_were = how_many((capacity_kwh > 0).sum(), "battery was", "batteries were")
    origin = (
        f"{batteries_were} sized under {sizing.sized_under!r}, with "
        f"{format_value(capacity_kwh.sum())} kWh in all. The tariff is now {sizing.tariff.name!r}."
    )
    if meters is None:
        section = Section(
            "Batteries", f"{origin} To see what they save, give the report the readings."
        )
    else:
        section = replay_section(replay(sizing, meters))
        section.summary += f" {origin}"
    section.assumptions = assumptions.of_sizing(sizing)
    section.notes = [*sizing.notes, *section.notes]
    return section


def replay_section(run: Run) -> Section:
    """What the batteries of a sizing save on the readings of a replay."""
    currency = run.table.attrs.get("currency", "")
    replayed = run.table[run.table.status == accounts.OK]
    batteries_give = how_many((replayed.capacity_kwh > 0).sum(), "battery gives", "batteries give")
    net_saving = format_money(replayed.annual_net_saving.sum(), currency)
    summary = f"On these readings {batteries_give} a net saving of {net_saving} a year"
    if "solar_kw" in replayed:
        summary += f", together with {format_value(replayed.solar_kw.sum())} kW of solar"
    summary += "."
    if "annual_limit_cost" in replayed:
        limit_cost = format_money(replayed.annual_limit_cost.sum(), currency)
        summary += f" The feeder's limit costs {limit_cost}."
    if "annual_curtailed_kwh" in replayed:
        summary += " " + _curtailment_sentence(replayed)

    ranked = replayed.sort_values("annual_net_saving", ascending=False)
    section = Section("Replay", summary, tables=_customer_table(ranked, currency), notes=run.notes)
    failures = _failures(run.table)
    if len(failures):
        section.tables["Customers who could not be replayed."] = _count_by_reason(failures)
    return section


def _summary(sizing: Sizing, sized: pd.DataFrame, owners: pd.DataFrame) -> str:
    """The result in a few sentences.

    `sized` has the rows of the sizing's table that did not fail, and `owners` those with a battery.
    """
    currency = sizing.tariff.currency
    if sizing.solar:
        sentences = [solar.summary(sized, currency)]
    elif len(owners):
        sentences = [_purchase_sentence(sizing, sized, owners)]
    else:
        sentences = _no_purchase_sentences(sized, currency)

    battery, offer = sizing.battery, sizing.solar
    changes_over_life = battery.price_growth or battery.fade_per_year or battery.fade_per_cycle
    if sized.npv.any() and (changes_over_life or offer or len(sizing.table) == 1):
        npv = format_money(sized.npv.sum(), currency)
        sentences.append(f"Over the whole life, the net present value is {npv}.")
    if sizing.tariff.demand and len(owners) and "holdout_net_saving" in sized:
        sentences.append(_holdout_sentence(sized, currency))
    foresight_saving = sized.foresight_net_saving.sum() if "foresight_net_saving" in sized else 0
    if foresight_saving > 0:
        share = sized.annual_net_saving.sum() / foresight_saving
        sentences.append(
            f"That is {share:.0%} of perfect foresight's "
            f"{format_money(foresight_saving, currency)}."
        )
    if sizing.tariff.events and len(owners):
        sentences.append(
            f"In events the batteries deliver {format_value(owners.event_kw.sum())} kW, which is "
            f"paid {format_money(owners.annual_event_payment.sum(), currency)} a year."
        )
    if "annual_curtailed_kwh" in sized:
        sentences.append(_curtailment_sentence(sized))
    if len(owners) and not has_idle_losses(sizing.battery):
        sentences.append(
            f"Idle losses are not counted: a typical {idle.STANDBY_W} W of standby and "
            f"{idle.RUNNING_W} W while running would cost about "
            f"{format_money(idle.typical_cost(sizing), currency)} a year."
        )
    return " ".join(sentences)


def _purchase_sentence(sizing: Sizing, sized: pd.DataFrame, owners: pd.DataFrame) -> str:
    capacity = f"{format_value(owners.capacity_kwh.sum())} kWh"
    net_saving = format_money(sized.annual_net_saving.sum(), sizing.tariff.currency)
    if sized.annual_net_saving.sum() < 0 < sized.npv.sum():  # growing prices decided it
        net_saving = format_money(sized.npv.sum(), sizing.tariff.currency)
        return (
            f"Batteries of {capacity} in all pay over their life, by {net_saving} in today's money."
        )
    if len(sizing.table) > 1:
        gaining_count = (owners.npv > 0).sum()
        return (
            f"{gaining_count:,} of {len(sizing.table):,} customers gain from a battery: "
            f"{capacity} in all, for a net saving of {net_saving} a year."
        )
    if sizing.battery.products:
        capacity += f" ({owners['product'].iloc[0]})"
    return f"A battery of {capacity} gives {sized.index[0]} a net saving of {net_saving} a year."


def _no_purchase_sentences(sized: pd.DataFrame, currency: str) -> list[str]:
    who = sized.index[0] if len(sized) == 1 else f"any of the {len(sized):,} customers"
    commonest_reason = sized.reason.mode()[0]
    sentences = [f"No battery pays for {who}: {commonest_reason}."]
    break_even_cost = sized.break_even_cost_per_kwh_day.max()
    if break_even_cost > 0:
        cost = f"{break_even_cost:.3g} {currency}".strip()
        sentences.append(f"A battery would pay at a storage cost below {cost} per kWh per day.")
    return sentences


def _holdout_sentence(sized: pd.DataFrame, currency: str) -> str:
    holdout_saving = sized.holdout_net_saving.sum(min_count=1)
    if math.isnan(holdout_saving):
        return "That saving rests on a few peaks, and there are too few months for a hold-out."
    return (
        f"On months held out of the sizing it is {format_money(holdout_saving, currency)}, the "
        "figure to trust."
    )


def _curtailment_sentence(table: pd.DataFrame) -> str:
    before_kwh = format_value(table.annual_curtailed_before_kwh.sum())
    after_kwh = format_value(table.annual_curtailed_kwh.sum())
    if before_kwh == after_kwh:
        return f"Curtailed solar stays at {after_kwh} kWh a year."
    return f"Curtailed solar goes from {before_kwh} to {after_kwh} kWh a year."


def _typical_customer(ranked: pd.DataFrame, owner_count: int) -> Hashable:
    """The median owner by net saving. Without owners, it is the customer who ranks first."""
    customer: Hashable = ranked.index[max(owner_count - 1, 0) // 2]
    return customer


def _customer_table(ranked: pd.DataFrame, currency: str) -> dict[str, pd.DataFrame]:
    """The table of the customers who save most, under its caption."""
    rows = ranked.head(_MAX_ROWS).filter(list(HEADINGS))
    rows = rows.rename(columns=HEADINGS).rename_axis("Customer")
    subject = "The customers who save most." if len(ranked) > _MAX_ROWS else "By customer."
    return {f"{subject} {money_caption(currency)}": rows}


def _failures(table: pd.DataFrame) -> pd.Series:
    """The status of each customer who has no result."""
    return table.status[table.status != accounts.OK]


def _count_by_reason(reasons: pd.Series) -> pd.DataFrame:
    return reasons.value_counts().head(_MAX_ROWS).to_frame("Customers").rename_axis("Reason")
