"""Turning the states of one sensor in Home Assistant's history into hourly energy.

For older days, the history holds statistics on the hour. For about the last ten days, it holds each
change of state. It does not say whether a sensor shows a power or a dial (a running total of
energy), nor in which unit, so both are worked out here. `home_assistant` calls `hourly_kwh`.
"""

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, option
from toustorage.readers.assembly.resampling import step_means
from toustorage.readers.readings import UNITS, ReadOptions
from toustorage.readers.tables import vocabulary

HOUR_SECONDS = 3600
# A dial that falls by more than this share has restarted. A smaller fall is noise, as Home
# Assistant has it.
_RESTART_FALL = 0.1
# Apart from its restarts, a dial may fall once for every so many rises.
_RISES_PER_FALL = 20
# Statistics come each hour, so a longer step than this among them is a gap.
_STATISTICS_GAP_HOURS = 1.5
# A home's hourly mean stays below this, so larger numbers are taken as W or Wh.
_HOME_MOST_KW = 30


def hourly_kwh(
    sensor: str,
    states: pd.Series,
    hour_edges: Floats,
    last_second: float,
    options: ReadOptions,
    notes: list[str],
) -> Floats:
    """The sensor's energy in each hour, or NaN where too little of the hour is known.

    `states` is sorted by its index. That index, `hour_edges` and `last_second`, at which the whole
    history ends, are in seconds since 1970.
    """
    is_dial = _looks_like_a_dial(states) if options.cumulative is None else options.cumulative
    seconds = states.index.to_numpy()
    is_statistic = np.logical_and.accumulate(seconds % HOUR_SECONDS == 0)
    if not is_dial and is_statistic[:-1].any() and options.stamps != "start":
        seconds = np.where(is_statistic, seconds - HOUR_SECONDS, seconds)
        notes.append(
            "The history's hourly means were taken to be stamped at their ends. Some versions "
            f"stamp their starts: then set {option('stamps', 'start')}."
        )

    # Each state holds until the next one. The last state holds until `end_second`.
    if not is_statistic[-1]:
        end_second = last_second
    elif is_dial:
        end_second = seconds[-1]
    else:
        end_second = seconds[-1] + HOUR_SECONDS
    state_edges = np.maximum.accumulate(np.append(seconds, end_second))
    held_hours = np.diff(state_edges) / HOUR_SECONDS

    power = _power_of_dial(states, held_hours) if is_dial else states.to_numpy()
    is_gap = is_statistic & (held_hours > _STATISTICS_GAP_HOURS)
    # The mean power over an hour is also the hour's energy.
    energy = step_means(hour_edges, state_edges, np.where(is_gap, np.nan, power))
    return energy * UNITS[_unit(sensor, is_dial, energy, options, notes)]


def _looks_like_a_dial(states: pd.Series) -> bool:
    """Whether the states rise and hardly ever fall, except to restart, perhaps each day."""
    values = states.dropna().to_numpy()
    change = np.diff(values)
    rises, falls = (change > 0).sum(), (change < 0).sum()
    # A restart leaves less than a quarter of what it takes away.
    restarts = ((change < 0) & (values[1:] < -change / 4)).sum()
    days = np.ptp(states.index.to_numpy()) / HOUR_SECONDS / 24
    believable_restarts = min(restarts, days + 1, rises // 3)
    return bool(rises > 2 and falls - believable_restarts <= rises // _RISES_PER_FALL)


def _power_of_dial(states: pd.Series, held_hours: Floats) -> Floats:
    """By state: the rise of the dial per hour, up to the next state."""
    previous = states.ffill().shift()
    is_brief_dip = (states < previous) & (states.shift(-1) >= previous)
    level = states.mask(is_brief_dip).ffill().to_numpy()
    rise = np.diff(level, append=level[-1])
    # After a restart from zero, the new level is what was gained.
    gained = np.where(rise < -_RESTART_FALL * level, level + rise, rise)
    # A dial goes on counting while it is unavailable, so only a long absence is a gap.
    is_long_absence = np.isnan(states.to_numpy()) & (held_hours > 1)
    return np.where(is_long_absence, np.nan, gained / np.maximum(held_hours, 1e-9))


def _unit(
    sensor: str, is_dial: bool, energy: Floats, options: ReadOptions, notes: list[str]
) -> str:
    """The unit in the sensor's name, or else the user's, or else a guess from the values' size."""
    for unit in vocabulary.which("units", sensor), options.unit:
        if unit and ("h" in unit) == is_dial:  # a dial needs a unit of energy
            return unit
    if options.unit and not is_dial:
        raise InputError(
            f"{sensor} looks like a power. Set {option('unit', 'W')} or kW, or else "
            f"{option('cumulative', True)}."
        )
    if np.fmax.reduce(np.abs(energy)) > _HOME_MOST_KW:
        guess = "Wh" if is_dial else "W"
    else:
        guess = "kWh" if is_dial else "kW"
    notes.append(f"{sensor} has no unit, and was taken as {guess}. If not, set {option('unit')}.")
    return guess
