"""A customer's mean daily profile, from which the planner and the peak shaver start.

The profile has 48 rows: the 24 hours of a working day, and then those of a weekend or holiday.
"""

import numpy as np
from scipy import sparse

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.control.history import History
from toustorage.control.observation import Params

ROWS = 48
SATURDAY = 5
# An hour counts as sunny if this share of its readings has surplus. It is low, since filling up
# from the grid before a sunny day costs more than leaving room before a dull one.
_SUNNY_SHARE = 0.1


def profile_row(weekday: Numeric, hour: Numeric) -> Numeric:
    """The row of the profile that holds for a weekday and an hour."""
    return 24 * (weekday >= SATURDAY) + hour.astype(weekday.dtype)


def fit(history: History) -> Params:
    """The params of `profiles`, from past readings. A long step counts for each of its hours."""
    timeline, minutes = history.timeline, history.minutes
    hours_of_step = (timeline.minute[:, None] + np.arange(0, minutes, 60)) // 60 % 24
    rows_of_step = profile_row(timeline.weekday[:, None], hours_of_step)
    return profiles(history.net_kwh * (60 / minutes), rows_of_step)


def profiles(net_kw: Floats, rows_of_step: Ints) -> Params:
    """Two params of the shape (48, customers). `rows_of_step` is (steps, hours in a step).

    `usual_kw` is the mean net demand. `sunny_kw` is the same, except that an hour which often has
    surplus holds its mean surplus. The planner starts from `sunny_kw`, so that it does not fill the
    battery from the grid before it has seen the weather.
    """
    step_count, hours_in_step = rows_of_step.shape
    cells = rows_of_step.ravel(), np.repeat(np.arange(step_count), hours_in_step)
    sum_by_row = sparse.csr_array((np.ones(rows_of_step.size), cells), (ROWS, step_count))
    net_kw = np.ascontiguousarray(net_kw, np.float32)
    readings = sum_by_row @ (net_kw == net_kw).astype(np.float32)
    sunny_readings = sum_by_row @ (net_kw < 0).astype(np.float32)
    import_kw, negative_kw = sum_by_row @ np.fmax(net_kw, 0), sum_by_row @ np.fmin(net_kw, 0)

    usual_kw = (import_kw + negative_kw) / np.maximum(readings, 1)
    when_sunny_kw = negative_kw / np.maximum(sunny_readings, 1)
    sunny_kw = np.where(sunny_readings > _SUNNY_SHARE * readings, when_sunny_kw, usual_kw)

    def filled(profile_kw: Floats) -> Floats:
        """A kind of day that has no readings is taken to be like the other kind."""
        return np.where(readings > 0, profile_kw, np.roll(profile_kw, 24, axis=0))

    return {"usual_kw": filled(usual_kw), "sunny_kw": filled(sunny_kw)}
