"""What all sections of a report share: the `Section`, the column headings and number formats."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd
from matplotlib.axes import Axes

from toustorage.errors import CAUTION

Drawing: TypeAlias = Callable[..., Axes]
"""A figure that is not drawn yet. Calling it with the keyword `ax` draws it."""

# The heading of each column of a result. The table of customers shows its columns in this order.
HEADINGS = {
    "product": "Product",
    "capacity_kwh": "Capacity (kWh)",
    "solar_kw": "Solar (kW)",
    "buyers": "Buyers",
    "annual_net_saving": "Net saving",
    "npv": "Net present value",
    "holdout_net_saving": "Held out",
    "foresight_net_saving": "With foresight",
    "foresight_capacity_kwh": "Foresight's kWh",
    "annual_event_payment": "Event payments",
    "event_kw": "In events (kW)",
    "annual_demand_saving": "Demand saving",
    "annual_energy_saving": "Energy saving",
    "payback_years": "Payback (years)",
    "annual_bill_before": "Bill before",
    "annual_bill_after": "Bill after",
    "annual_storage_cost": "Storage cost",
    "annual_solar_cost": "Solar cost",
    "break_even_cost_per_kwh_day": "Break-even per kWh-day",
    "foresight_share": "Share of foresight (%)",
    "fleet_peak_before_kw": "Peak before (kW)",
    "fleet_peak_kw": "Peak after (kW)",
    "peak_kw": "Peak import (kW)",
    "peak_reverse_kw": "Peak reverse flow (kW)",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_vm_pu": "Highest voltage (pu)",
    "max_line_loading_percent": "Line loading (%)",
    "max_trafo_loading_percent": "Transformer loading (%)",
    "reverse_kwh": "Reverse energy (kWh)",
    "losses_kwh": "Losses (kWh)",
    "violation_hours": "Hours in violation",
    "steps_not_converged": "Steps not converged",
    "min_vm_a_pu": "Lowest voltage, phase a (pu)",
    "max_vm_a_pu": "Highest voltage, phase a (pu)",
    "min_vm_b_pu": "Lowest voltage, phase b (pu)",
    "max_vm_b_pu": "Highest voltage, phase b (pu)",
    "min_vm_c_pu": "Lowest voltage, phase c (pu)",
    "max_vm_c_pu": "Highest voltage, phase c (pu)",
    "max_unbalance_percent": "Voltage unbalance (%)",
    "customers_without_supply": "Customers without supply",
    "batteries": "Batteries",
    "annual_late_kwh": "Delayed by dimming (kWh a year)",
    "annual_unserved_kwh": "Not delivered to devices (kWh a year)",
    "annual_limit_cost": "Saving lost to the limit",
    "hours_over_limit": "Hours over the limit",
    "steps_not_settled": "Steps with unsettled vars",
    "annual_cost": "Bills and purchases",
    "annual_curtailed_before_kwh": "Curtailed before (kWh)",
    "annual_curtailed_kwh": "Curtailed solar (kWh a year)",
    "overall_peak_kw": "Peak import of all readings (kW)",
    "overall_peak_reverse_kw": "Reverse flow of all readings (kW)",
}


@dataclass
class Section:
    """What is said about one result. Its figures are drawn only if a page is written."""

    title: str
    summary: str  # The first sentence of the first section is the page's headline.
    figures: dict[str, Drawing] = field(default_factory=dict)  # by caption
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # by caption
    assumptions: Sequence[str] = ()
    notes: Sequence[str] = ()
    highlights: dict[str, str] = field(default_factory=dict)  # by label, for the top of the page


def distinct(texts: Iterable[str]) -> list[str]:
    """The texts in their order, each only once."""
    return list(dict.fromkeys(texts))


def cautions(sections: Sequence[Section]) -> list[str]:
    """The notes that bear on how far the results can be trusted, each only once."""
    notes = distinct(note for section in sections for note in section.notes)
    return [note for note in notes if note.startswith(CAUTION)]


def format_value(value: object) -> str:
    """A value as text. A float has about three digits, but keeps all of its whole part."""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "never"  # as in a payback time
    return f"{value + 0:,.{_decimals(abs(value))}f}"  # Adding 0 turns -0.0 into 0.0.


def format_money(amount: float, currency: str = "") -> str:
    """An amount with its currency, and with cents only if the amount is below 10."""
    decimals = 0 if abs(amount) >= 10 else 2
    return f"{amount:,.{decimals}f} {currency}".strip()


def money_caption(currency: str = "") -> str:
    """The sentence of a table's caption that gives the unit of its money."""
    return f"Money is in {currency} per year." if currency else "Money is per year."


def _decimals(magnitude: float) -> int:
    if magnitude >= 100 or magnitude < 0.0005:  # The latter would be written as 0.000.
        return 0
    if magnitude >= 10:
        return 1
    return 2 if magnitude >= 1.2 else 3  # Voltages near 1 pu need their third decimal.
