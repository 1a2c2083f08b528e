"""A customer's usual day, from which the planner and the shaver start."""

from typing import Any

import numpy as np
from scipy import sparse

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.control.policy import Params

_ROWS = 48  # the hours of a working day, and of any other
_OFTEN = 0.1  # of an hour's readings


def usual_row(weekday: Any, hour: Any) -> Any:
    return 24 * (weekday >= 5) + hour.astype(weekday.dtype)


def fit(history: History) -> Params:
    line, minutes = history.line, history.minutes
    hours = (line.minute[:, None] + np.arange(0, minutes, 60)) // 60 % 24
    rows = usual_row(line.weekday[:, None], hours)
    return usual_days(history.net_kwh * (60 / minutes), rows)


def usual_days(net_kw: Floats, rows: Any) -> Params:
    """`rows` is (steps, hours that each covers).

    usual_kw: the mean by row.
    sunny_kw: the same, but hours that often have surplus have it. A plan made on it does not fill
        the battery from the grid before it has seen what weather its readings have.
    """
    steps = np.repeat(np.arange(len(rows)), rows.shape[1])
    by_row = sparse.csr_array((np.ones(rows.size), (rows.ravel(), steps)), (_ROWS, len(rows)))
    net_kw = np.ascontiguousarray(net_kw, np.float32)
    read, sunny = (by_row @ one.astype(np.float32) for one in (net_kw == net_kw, net_kw < 0))
    drawn, sent = by_row @ np.fmax(net_kw, 0), by_row @ np.fmin(net_kw, 0)
    usual_kw = (drawn + sent) / np.maximum(read, 1)
    sunny_kw = np.where(sunny > _OFTEN * read, sent / np.maximum(sunny, 1), usual_kw)
    # A kind of day that was not seen is like the other.
    return {
        name: np.where(read > 0, kw, np.roll(kw, 24, axis=0))
        for name, kw in (("usual_kw", usual_kw), ("sunny_kw", sunny_kw))
    }
