"""Matplotlib figures of the results, which users reach as `toustorage.figures`.

Each function draws on the axes `ax`, or on new axes, and returns the axes. The HTML report uses
the same functions.

Read `style` first: it has the colours and helpers that all figures share. Then come the figures of
a sizing (`capacities`), of one customer's battery (`customers`, with `replays`), of a feeder study
(`feeders`), of several feeder studies (`comparisons`), of many draws (`risks`), of tariffs and a
shared battery (`tariffs`), and of the other studies (`studies`).
"""

from toustorage.report.figures.capacities import marginal_revenue, saving, sizes, solar
from toustorage.report.figures.comparisons import charging, scenarios
from toustorage.report.figures.customers import bills, dispatch, peak_day, reservations
from toustorage.report.figures.feeders import adoption, feeder_load, feeder_map, feeder_voltage
from toustorage.report.figures.risks import option_costs, risk_map
from toustorage.report.figures.studies import controllers, outages, pool, randomness, sweep
from toustorage.report.figures.tariffs import bill_changes, fleet_peak_day, member_costs

__all__ = [
    "adoption",
    "bill_changes",
    "bills",
    "charging",
    "controllers",
    "dispatch",
    "feeder_load",
    "feeder_map",
    "feeder_voltage",
    "fleet_peak_day",
    "marginal_revenue",
    "member_costs",
    "option_costs",
    "outages",
    "peak_day",
    "pool",
    "randomness",
    "reservations",
    "risk_map",
    "saving",
    "scenarios",
    "sizes",
    "solar",
    "sweep",
]
