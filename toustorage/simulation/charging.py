"""The charging modes: when, within a stretch of one price, batteries take their charge.

`"immediate"` charges at full power, `"spread"` evenly over the stretch, and `"valley"` in the hours
when the fleet's daily profile is lowest. A mode becomes the `pace` and the `grid_share` of each
step in the calendar. Both depend only on the sizing and the clock, never on the readings.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import check_choice
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff, changes_daily
from toustorage.tariffs.timeline import Timeline, lay_out

MODES = ("immediate", "spread", "valley")
PROFILE_MINUTES = 15
_SPREAD_HOURS = 5  # under a price series, a full charge takes about as long as a cheap night lasts
_UNLIMITED_SHARE = 1e6
_BISECTIONS = 40  # enough to settle a level to the precision that matters


class UsualDay(NamedTuple):
    """A fleet's mean day, from which its valley is worked out."""

    profile_kw: Floats  # net demand by quarter hour of the day
    charge_kwh: Floats  # what the batteries buy in each of the tariff's periods


def paced(
    tariff: Tariff, times: pd.DatetimeIndex, minutes: int, charging: str, usual: UsualDay | None
) -> Timeline:
    """The tariff's timeline, with the pace of this charging mode."""
    check_choice("charging", charging, MODES)
    if charging == "valley" and usual is not None:
        return lay_out(tariff, times, minutes, partial(_valley_weights, usual, minutes))
    return lay_out(tariff, times, minutes, None if charging == "immediate" else _even_weights)


def grid_share(tariff: Tariff, minutes: int, charging: str, usual: UsualDay | None) -> Floats:
    """By minute of the day: the most that a step may buy, as a share of the capacity.

    Prices that change every hour leave no stretch to spread a charge over. So under a price series
    the power is limited instead, and the planner finds the best hours for that power.
    """
    if charging == "immediate" or usual is None or not changes_daily(tariff):
        return np.full(DAY_MINUTES, _UNLIMITED_SHARE)
    depth_kw = np.repeat(usual.profile_kw.max() - usual.profile_kw, PROFILE_MINUTES)
    has_valley = charging == "valley" and depth_kw.mean() > 1e-9
    relative_power = depth_kw / depth_kw.mean() if has_valley else np.ones_like(depth_kw)
    return np.asarray(relative_power * minutes / 60 / _SPREAD_HOURS)


def _even_weights(timeline: Timeline) -> Floats:
    return np.ones(len(timeline.price))


def _valley_weights(usual: UsualDay, minutes: int, timeline: Timeline) -> Floats:
    """Pour the fleet's usual charge into each stretch of its daily profile, as water would lie."""
    kw_by_minute = np.repeat(usual.profile_kw, PROFILE_MINUTES)
    minutes_of_step = timeline.minute[:, None] + np.arange(minutes)
    load_kw = kw_by_minute.take(minutes_of_step, mode="wrap").mean(axis=1)
    starts = np.flatnonzero(np.diff(timeline.stretch, prepend=-1))
    charge_kw_steps = usual.charge_kwh[timeline.period[starts]] * 60 / minutes

    low_kw, high_kw = np.full(len(starts), load_kw.min()), load_kw.max() + charge_kw_steps
    for _ in range(_BISECTIONS):
        surface_kw = (low_kw + high_kw) / 2
        depth_kw: Floats = np.maximum(surface_kw[timeline.stretch] - load_kw, 0)
        is_too_high = np.add.reduceat(depth_kw, starts) > charge_kw_steps
        low_kw = np.where(is_too_high, low_kw, surface_kw)
        high_kw = np.where(is_too_high, surface_kw, high_kw)
    return depth_kw
