"""A section of a report, and how its figures are named and written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd
from matplotlib.axes import Axes

from toustorage.errors import CAUTION

Drawing: TypeAlias = Callable[..., Axes]
HEADINGS = {
    "product": "Product",
    "capacity_kwh": "Capacity (kWh)",
    "solar_kw": "Solar (kW)",
    "buyers": "Buyers",
    "annual_net_saving": "Net saving",
    "holdout_net_saving": "Held out",
    "foresight_net_saving": "With foresight",
    "foresight_capacity_kwh": "Foresight's kWh",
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
    **{
        f"{end}_vm_{phase}_pu": f"{word} voltage, phase {phase} (pu)"
        for phase in "abc"
        for end, word in (("min", "Lowest"), ("max", "Highest"))
    },
    "max_unbalance_percent": "Voltage unbalance (%)",
    "customers_without_supply": "Customers without supply",
    "batteries": "Batteries",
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
    """Figures are drawn only if a page asks for them."""

    title: str
    answer: str
    figures: dict[str, Drawing] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    assumptions: Sequence[str] = ()
    notes: Sequence[str] = ()
    key: dict[str, str] = field(default_factory=dict)  # figures for the top of the page, by label


def cautions(sections: Sequence[Section]) -> list[str]:
    notes = dict.fromkeys(note for section in sections for note in section.notes)
    return [note for note in notes if note.startswith(CAUTION)]


def shown(value: object) -> str:
    """A value for a reader: about three figures, or all of a large whole part."""
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if not math.isfinite(value):
        return "\u2013" if math.isnan(value) else "never"
    size = abs(value)
    # Voltages near 1 pu need their third decimal.
    decimals = 0 if size < 5e-4 else sum(size < bound for bound in (100, 10, 1.2))
    return f"{value + 0:,.{decimals}f}"


def amount(value: float, currency: str) -> str:
    return f"{value:,.{0 if abs(value) >= 10 else 2}f} {currency}".strip()
