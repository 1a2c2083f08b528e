"""When, within a period, batteries take the charge that their policy asks for."""

from functools import partial

import numpy as np
import pandas as pd

from toustorage.errors import one_of
from toustorage.fitting import PROFILE_MINUTES
from toustorage.kernels.dispatch import TARGET
from toustorage.policy import Floats
from toustorage.result import Sizing
from toustorage.timeline import Timeline, lay_out

MODES = ("immediate", "spread", "valley")


def paced(sizing: Sizing, times: pd.DatetimeIndex, minutes: int, charging: str) -> Timeline:
    """The timeline whose pace charges in the given way. It depends on the sizing and the clock."""
    one_of("charging", charging, MODES)
    weights = {
        "spread": lambda line: np.ones(len(line.price)),
        "valley": partial(_valley, sizing, minutes),
    }
    return lay_out(sizing.tariff, times, minutes, weights.get(charging))


def _valley(sizing: Sizing, minutes: int, line: Timeline) -> Floats:
    """Pour the fleet's usual charge into each stretch of its daily profile, as water would lie."""
    policy, capacity_kwh = sizing._policy, sizing.table.capacity_kwh.fillna(0).to_numpy()
    target_kwh = policy.base[:, TARGET] + policy.slope[:, TARGET] * policy.mean_kw
    charge_kwh = np.clip(target_kwh, 0, capacity_kwh).sum(axis=1) / sizing.battery.round_trip**0.5
    by_minute = np.repeat(sizing._profile_kw, PROFILE_MINUTES)
    covered = line.minute[:, None] + np.arange(minutes)
    load_kw = by_minute.take(covered, mode="wrap").mean(axis=1)
    starts = np.flatnonzero(np.diff(line.stretch, prepend=-1))
    volume = charge_kwh[line.period[starts]] * 60 / minutes
    low = np.full(len(starts), load_kw.min())
    high = load_kw.max() + volume
    for _ in range(40):
        surface = (low + high) / 2
        depth: Floats = np.maximum(surface[line.stretch] - load_kw, 0)
        overflows = np.add.reduceat(depth, starts) > volume
        low, high = np.where(overflows, low, surface), np.where(overflows, surface, high)
    return depth
