"""What a sizing remembers of each customer's demand, for the work that has no readings at hand.

The charging mode "valley", `populate` and the estimate of idle losses use these profiles.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.simulation.charging import PROFILE_MINUTES
from toustorage.tariffs.calendars import DAY_MINUTES

SLOTS = DAY_MINUTES // PROFILE_MINUTES
_MONTH_HOURS = 72  # a month counts as observed once it has three days of readings


class LoadProfiles(NamedTuple):
    """Customers are on the last axis. Saved sizings store the fields under their names."""

    profile_kw: Floats  # mean net demand by quarter hour of the day
    month_kw: Floats  # mean import by month; the overall mean for a month that was not observed


def load_profiles(history: History) -> LoadProfiles:
    """The profiles of some customers' readings."""
    hours, sums = np.maximum(history.hours, 1e-9), history.sums
    minutes_of_step = history.times_of_day[:, None] + np.arange(history.minutes)
    slots_of_step = minutes_of_step % DAY_MINUTES // PROFILE_MINUTES
    minutes_in_slot = np.transpose([np.bincount(slots, minlength=SLOTS) for slots in slots_of_step])
    slot_kwh = np.einsum("ij,jk", minutes_in_slot, sums.by_time_kwh)
    profile_kw = slot_kwh * (DAY_MINUTES / PROFILE_MINUTES / history.minutes) / hours

    sum_by_month = sparse.csr_array(np.eye(12)[:, history.timeline.month[history.starts]])
    month_kwh, month_hours = sum_by_month @ sums.import_kwh, sum_by_month @ sums.hours
    overall_kw = month_kwh.sum(axis=0) / hours
    month_kw = np.where(
        month_hours >= _MONTH_HOURS, month_kwh / np.maximum(month_hours, 1), overall_kw
    )
    return LoadProfiles(profile_kw.astype(np.float32), month_kw.astype(np.float32))
