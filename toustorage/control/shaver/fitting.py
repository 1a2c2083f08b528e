"""The params that the peak shaver takes from a customer's past readings."""

import numpy as np

from toustorage.control.history import History
from toustorage.control.observation import Params
from toustorage.inputs.battery import Battery
from toustorage.tariffs.calendars import MONTHS, members
from toustorage.tariffs.tariff import billed_peaks
from toustorage.tariffs.timeline import in_hours

# A battery that cannot export is filled with at most so many hours of the highest month's mean
# import. Energy beyond that would never be used, and buying it could raise the peak.
_FILLED_HOURS = 48


def fit(history: History, battery: Battery) -> Params:
    """The params `fill_kwh`, `ratchet_kw` and `ratchet`, where they apply."""
    if battery.exports:
        return _ratchets(history)
    sums, month_of_stretch = history.sums, history.timeline.month[history.starts]
    mean_kw_by_month = [
        sums.import_kwh[in_month].sum(axis=0) / (sums.hours[in_month].sum(axis=0) + 1)
        for in_month in month_of_stretch == np.arange(12)[:, None]
    ]
    return {"fill_kwh": _FILLED_HOURS * np.max(mean_kw_by_month, axis=0), **_ratchets(history)}


def _ratchets(history: History) -> Params:
    """What other months' peaks bill, for ratchets and for charges on a year's peak.

    `ratchet_kw` is (12, charges, customers). `ratchet` is (charges, customers): the share of an
    earlier peak that is billed.
    """
    charges, timeline, months = billed_peaks(history.tariff), history.timeline, np.arange(12)
    shares = np.array([1 if charge.over == "year" else charge.ratchet for charge in charges])
    if not shares.any():
        return {}
    months_ago = (months[:, None] - months - 1) % 12 + 1
    ratchet_kwh = np.zeros((12, len(charges), history.customers))
    for number, charge in enumerate(charges):
        if charge.peaks > 1 or (charge.minutes or 0) > history.minutes:
            continue  # the highest single reading would overstate such a peak
        counts = in_hours(charge, timeline, history.minutes)
        peak_kwh = np.array([
            np.fmax.reduce(history.net_kwh[counts & (timeline.month == month)], initial=0)
            for month in months
        ])  # fmt: skip
        is_named = np.isin(months, members("", charge.ratchet_from, MONTHS))
        looks_back_at = (months_ago <= charge.ratchet_months) & is_named
        ratchet_kwh[:, number] = shares[number] * (looks_back_at[..., None] * peak_kwh).max(axis=1)
    return {
        "ratchet_kw": ratchet_kwh * 60 / history.minutes,
        "ratchet": np.outer(shares, np.ones(history.customers)),
    }
