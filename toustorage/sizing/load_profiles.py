"""What a sizing remembers of each customer's demand, for studies that have no readings."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.simulation.charging import PROFILE_MINUTES
from toustorage.tariffs.calendars import DAY_MINUTES

SLOTS = DAY_MINUTES // PROFILE_MINUTES


class LoadProfiles(NamedTuple):
    """Customers are on the last axis."""

    profile_kw: Floats  # mean net demand by quarter hour of the day
    month_kw: Floats  # mean import by month; the overall mean for a month that was not seen


def habits_of(history: History) -> LoadProfiles:
    line, starts, kwh = history.line, history.times_of_day, history.sums.by_time_kwh
    hours = np.maximum(history.hours, 1e-9)
    covered = (starts[:, None] + np.arange(history.minutes)) % DAY_MINUTES // PROFILE_MINUTES
    shares = np.transpose([np.bincount(slots, minlength=SLOTS) for slots in covered])
    profile_kw = (
        np.einsum("ij,jk", shares, kwh) * (24 * 60 / PROFILE_MINUTES / history.minutes) / hours
    )

    in_month = sparse.csr_array(np.eye(12)[:, line.month[history.starts]])
    month_kwh, seen = in_month @ history.sums.import_kwh, in_month @ history.sums.hours
    month_kw = np.where(seen >= 72, month_kwh / np.maximum(seen, 1), month_kwh.sum(axis=0) / hours)
    return LoadProfiles(profile_kw.astype(np.float32), month_kw.astype(np.float32))
