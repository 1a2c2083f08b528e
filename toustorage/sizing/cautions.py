"""The column `caution` of a table: why a customer's annual figures are open to doubt."""

import numpy as np

from toustorage.arrays import Texts
from toustorage.inputs.meters import Meters
from toustorage.sizing.accounts import Accounts

_MONTH_HOURS = 72  # a month counts as observed once it has three days of readings
_FEWEST_MONTHS = 10  # with fewer, a whole season may be missing
_FEW_DAYS = 28  # with fewer, it says nothing more to count the months
_MANY_GAPS = 0.05  # as a share of the steps between a customer's first and last readings


def cautions(meters: Meters, accounts: Accounts) -> Texts:
    """By customer: the readings' own cautions, and how much of a year the readings leave out."""
    hours, net_kwh = accounts.hours, accounts.fleet.net_kwh
    texts = [[meters.cautions.get(customer, "")] for customer in meters.kwh.columns]

    is_month_of_year = np.eye(12)[:, accounts.fleet.pricing.layout.periods.month - 1]
    hours_by_month = np.einsum("ij,jk", is_month_of_year, accounts.month_hours)
    months = (hours_by_month >= _MONTH_HOURS).sum(axis=0)
    for customer in np.flatnonzero((months < _FEWEST_MONTHS) & (hours > 0)):
        texts[customer].append(_on_short_readings(hours[customer], months[customer]))

    all_hours = len(net_kwh) * meters.interval_minutes / 60
    for customer in np.flatnonzero((hours < (1 - _MANY_GAPS) * all_hours) & (hours > 0)):
        read_steps = np.flatnonzero(~np.isnan(net_kwh[:, customer]))
        gap_share = 1 - len(read_steps) / (np.ptp(read_steps) + 1)
        if gap_share > _MANY_GAPS:
            texts[customer].append(f"{gap_share:.0%} of its intervals have no reading or no price")
    return np.array(["; ".join(filter(None, parts)) for parts in texts], object)


def _on_short_readings(hours: float, months: int) -> str:
    count, unit = (hours, "hour") if hours < 24 else (round(hours / 24), "day")
    text = (
        f"its annual figures rest on only {count:.3g} {unit}{'' if count == 1 else 's'} of readings"
    )
    return text if hours < 24 * _FEW_DAYS else f"{text}, from {months} of the year's 12 months"
