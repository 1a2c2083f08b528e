"""The section on a battery that several members share."""

from functools import partial

from toustorage.report import assumptions, figures
from toustorage.report.figures.tariffs import spread_of_members
from toustorage.report.wording import Drawing, Section, format_money, format_value, money_caption
from toustorage.studies.sharing import SHARED, SharedBattery

_HEADINGS = {
    "annual_cost_today": "Cost today",
    "annual_cost_alone": "Cost alone",
    "annual_cost_shared": "Cost shared",
    "annual_gain": "Gain from sharing",
    "capacity_alone_kwh": "Battery alone (kWh)",
}
_NO_CHANGE = 1e-3  # as a share of today's bills
_METHOD = (
    "The group is billed on the sum of its members' readings. Each member pays what their load "
    "adds to the group's cost at the margin, and an equal part of the fixed costs."
)


def shared_section(shared: SharedBattery) -> Section:
    """The shared battery, and each member's cost today, alone and shared."""
    totals, currency = shared.table[list(_HEADINGS)].sum(), shared.table.attrs["currency"]
    member_count, battery = shared.table.annual_gain.count(), shared.sizing.table.iloc[0]
    capacity = f"{format_value(float(battery.capacity_kwh))} kWh"
    drawings: dict[str, Drawing] = {
        "Each member's net saving.": partial(figures.member_costs, shared)
    }
    highlights = {"Members": f"{member_count:,}"}
    if battery.capacity_kwh > 0:
        product = f", the product “{battery['product']}”," if "product" in battery else ""
        saving = format_money(battery.annual_net_saving, currency)
        summary = (
            f"One battery of {capacity}{product} serves all {member_count:,} members, and saves "
            f"them {saving} a year after its cost."
        )
        highlights |= {"Shared battery": capacity, "Its net saving a year": saving}
        week = partial(figures.dispatch, shared.sizing, shared.meters, SHARED)
        drawings["A week of the shared battery."] = week
    else:
        summary = f"No shared battery pays for the {member_count:,} members."
    merging_gain = totals.annual_cost_today - battery.annual_bill_before
    if abs(merging_gain) > _NO_CHANGE * abs(totals.annual_cost_today):
        summary += (
            f" Apart from any battery, one bill for all {'saves' if merging_gain > 0 else 'costs'} "
            f"them {format_money(abs(merging_gain), currency)} a year."
        )
    if totals.capacity_alone_kwh > 0:
        saving_alone = format_money(totals.annual_cost_today - totals.annual_cost_alone, currency)
        summary += (
            f" On their own, the members would buy {format_value(totals.capacity_alone_kwh)} kWh "
            f"and save {saving_alone}."
        )
    else:
        summary += " No battery pays for any member alone."
    highlights["Gain from sharing, a year"] = format_money(totals.annual_gain, currency)

    members = spread_of_members(shared)[list(_HEADINGS)]
    which = "The members" if len(members) == member_count else f"{len(members)} of the members"
    caption = f"{which}. A cost is the bill plus the battery's cost. {money_caption(currency)}"
    return Section(
        "A shared battery",
        summary,
        figures=drawings,
        tables={caption: members.rename(columns=_HEADINGS).rename_axis("Member")},
        assumptions=[*assumptions.of_sizing(shared.sizing), _METHOD],
        notes=shared.notes,
        highlights=highlights,
    )
