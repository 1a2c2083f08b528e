"""How much each customer's figures rest on."""

import numpy as np

from toustorage.arrays import Texts
from toustorage.inputs.meters import Meters
from toustorage.sizing.accounts import Accounts

_FEW_DAYS = 28
_MONTH_HOURS = 72  # for a month to count as seen
_FEWEST_MONTHS = 10
_MANY_GAPS = 0.05


def cautions(meters: Meters, accounts: Accounts) -> Texts:
    """By customer: the readings' own cautions, and what they leave out of a year."""
    hours, step_hours = accounts.hours, meters.interval_minutes / 60
    of_year = np.eye(12)[:, accounts.fleet.pricing.layout.periods.month - 1]
    months = (np.einsum("ij,jk", of_year, accounts.month_hours) >= _MONTH_HOURS).sum(axis=0)
    found = [[meters.cautions.get(name, "")] for name in meters.kwh.columns]
    for i in np.flatnonzero((months < _FEWEST_MONTHS) & (hours > 0)):
        count, unit = (hours[i], "hour") if hours[i] < 24 else (round(hours[i] / 24), "day")
        days = f"only {count:.3g} {unit}{'' if count == 1 else 's'} of readings"
        seasons = "" if hours[i] < 24 * _FEW_DAYS else f", from {months[i]} of the year's 12 months"
        found[i].append(f"its annual figures rest on {days}{seasons}")
    steps = len(accounts.fleet.net_kwh)
    for i in np.flatnonzero((hours < (1 - _MANY_GAPS) * steps * step_hours) & (hours > 0)):
        read = np.flatnonzero(~np.isnan(accounts.fleet.net_kwh[:, i]))
        if (gaps := 1 - len(read) / (np.ptp(read) + 1)) > _MANY_GAPS:
            found[i].append(f"{gaps:.0%} of its intervals have no reading or no price")
    return np.array(["; ".join(filter(None, texts)) for texts in found], object)
