"""What the peak shaver knows in advance: the demand charges' hours, and a customer's last days."""

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats
from toustorage.kernels.shaving import HOURS_AHEAD, Charges, Memory, Moment, Tuning
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.demand import Demand, counted
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import in_hours, lay_out, on_tariff_clock

C_RATE, WIDE_DEPTH, NARROW_DEPTH, MARGIN = range(4)
"""The rows of `Policy.shaving`. A narrow charge is one on less than half of a day."""


def charges(tariff: Tariff, minutes: int) -> Charges:
    demand = tariff.demand
    steps = max(len(one.steps) - 1 for one in demand)
    tops_kw = np.zeros((len(demand), max(steps, 0)))
    for row, one in zip(tops_kw, demand, strict=True):
        row[: max(len(one.steps) - 1, 0)] = [kw for kw, _ in one.steps[:-1]]
    give = np.array([0.3 if _is_narrow(one) else 1 for one in demand])
    rank = np.eye(max(one.peaks for one in demand))[[one.peaks - 1 for one in demand]]
    return Charges(np.array([one.min_kw for one in demand]), rank, tops_kw, give, minutes / 60)


def moments(tariff: Tariff, times: pd.DatetimeIndex, minutes: int) -> Moment:
    """Each field has a leading axis of steps."""
    reach = -(-(HOURS_AHEAD + 1) * 60 // minutes)
    later = pd.date_range(times[-1], periods=reach + 1, freq=pd.Timedelta(minutes=minutes))[1:]
    line = lay_out(tariff, pd.DatetimeIndex(times).append(later), minutes)
    middles = minutes + 30 + 60 * np.arange(HOURS_AHEAD)
    ahead = np.arange(len(times))[:, None] + np.append(0, middles // minutes)
    counts = np.transpose([in_hours(one, line, minutes) for one in tariff.demand])
    clock = on_tariff_clock(tariff, times).to_numpy()

    def turns(unit: str) -> Bools:
        number = np.maximum.accumulate(clock.astype(f"datetime64[{unit}]").astype(np.int64))
        return np.diff(number, prepend=number[0]) > 0

    block = np.array([max((one.minutes or minutes) // minutes, 1) for one in tariff.demand])
    return Moment(
        (24 * (line.weekday >= 5) + line.minute // 60)[ahead],
        counts[ahead],
        turns("D"),
        np.transpose(
            [turns({"day": "D", "month": "M", "year": "Y"}[one.over]) for one in tariff.demand]
        ),
        line.minute[: len(times), None] // minutes % block + 1.0,
        np.tile(block, (len(times), 1)) * 1.0,
    )


def tuning(tariff: Tariff, shaving: Floats) -> Tuning:
    rows = [NARROW_DEPTH if _is_narrow(one) else WIDE_DEPTH for one in tariff.demand]
    return Tuning(shaving[rows], shaving[MARGIN])


def first_memory(tariff: Tariff, days_kw: Floats) -> Memory:
    """From a sizing's last fortnight, (14 x 24, customers) from a Monday."""
    weeks_kw = days_kw.reshape(2, 7, 24, -1)
    profile = np.concatenate(
        [weeks_kw[:, days].mean(axis=(0, 1)) for days in (slice(5), slice(5, 7))]
    )
    error = np.abs(np.diff(weeks_kw[:, :5] - profile[:24], axis=2)).mean(axis=(0, 1, 2))
    # It does not guess a month's peak from another season: the first day sets it.
    zeros = np.zeros((len(tariff.demand), days_kw.shape[1]))
    billed = np.array([zeros] * max(one.peaks for one in tariff.demand))
    return Memory(
        profile,
        0 * error,
        error,
        days_kw.mean(axis=0),
        zeros,
        zeros,
        zeros,
        np.array([zeros] * 2),
        billed,
    )


def _is_narrow(charge: Demand) -> bool:
    return bool(counted(charge).sum(axis=-1).max() < DAY_MINUTES / 2)
