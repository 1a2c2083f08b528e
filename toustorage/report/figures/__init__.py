"""Figures. Each function draws on `ax`, or on new axes, and returns them."""

from toustorage.report.figures.comparing import charging, scenarios
from toustorage.report.figures.customers import (
    bills,
    dispatch,
    marginal_revenue,
    peak_day,
    reservations,
    saving,
    sizes,
)
from toustorage.report.figures.feeders import (
    adoption,
    feeder_load,
    feeder_map,
    feeder_voltage,
)
from toustorage.report.figures.studies import controllers, outages, pool, randomness, solar, sweep

__all__ = [
    "adoption",
    "bills",
    "charging",
    "controllers",
    "dispatch",
    "feeder_load",
    "feeder_map",
    "feeder_voltage",
    "marginal_revenue",
    "outages",
    "peak_day",
    "pool",
    "randomness",
    "reservations",
    "saving",
    "scenarios",
    "sizes",
    "solar",
    "sweep",
]
