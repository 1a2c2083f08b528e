"""When, within a period, batteries take the charge that their policy asks for."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import check_choice
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, lay_out

MODES = ("immediate", "spread", "valley")
PROFILE_MINUTES = 15
_SPREAD_HOURS = 5


class UsualDay(NamedTuple):
    """What the valley is worked out from."""

    profile_kw: Floats  # net demand by quarter hour of the day
    charge_kwh: Floats  # bought in each of the tariff's periods


def paced(
    tariff: Tariff, times: pd.DatetimeIndex, minutes: int, charging: str, usual: UsualDay | None
) -> Timeline:
    """The timeline whose pace charges in the given way. It depends on the sizing and the clock."""
    check_choice("charging", charging, MODES)
    if charging == "valley" and usual is not None:
        return lay_out(tariff, times, minutes, partial(_valley, usual, minutes))
    return lay_out(tariff, times, minutes, None if charging == "immediate" else _evenly)


def grid_share(tariff: Tariff, minutes: int, charging: str, usual: UsualDay | None) -> Floats:
    """By minute of the day: the most that a step buys, over the capacity.

    Prices that change every hour leave no period to spread a charge over. So there the power is
    limited instead, and the planner finds the best hours for it.
    """
    if charging == "immediate" or usual is None or not tariff.series:
        return np.full(DAY_MINUTES, 1e6)
    depth = np.repeat(usual.profile_kw.max() - usual.profile_kw, PROFILE_MINUTES)
    shape = depth / depth.mean() if charging == "valley" and depth.mean() > 1e-9 else 1 + 0 * depth
    return np.asarray(shape * minutes / 60 / _SPREAD_HOURS)


def _evenly(line: Timeline) -> Floats:
    return np.ones(len(line.price))


def _valley(usual: UsualDay, minutes: int, line: Timeline) -> Floats:
    """Pour the fleet's usual charge into each stretch of its daily profile, as water would lie."""
    by_minute = np.repeat(usual.profile_kw, PROFILE_MINUTES)
    covered = line.minute[:, None] + np.arange(minutes)
    load_kw = by_minute.take(covered, mode="wrap").mean(axis=1)
    starts = np.flatnonzero(np.diff(line.stretch, prepend=-1))
    volume = usual.charge_kwh[line.period[starts]] * 60 / minutes
    low = np.full(len(starts), load_kw.min())
    high = load_kw.max() + volume
    for _ in range(40):
        surface = (low + high) / 2
        depth: Floats = np.maximum(surface[line.stretch] - load_kw, 0)
        overflows = np.add.reduceat(depth, starts) > volume
        low, high = np.where(overflows, low, surface), np.where(overflows, surface, high)
    return depth
