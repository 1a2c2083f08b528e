"""The charging sessions of the cars that `electrify` adds: recorded ones, or synthetic ones.

A table of sessions has the columns `owner`, which is a position among the owners, `plug_in` and
`plug_out`, which are hours since 1970 on the local clock, and `kwh`. No car's sessions overlap.
`car_charging.py` decides when each session takes its energy.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import CAUTION
from toustorage.inputs.meters import positions

_DAY_HOURS, _WEEK_HOURS = 24, 7 * 24
_WEEKS_PER_YEAR = 52
# Recorded sessions that cover less than this share of the readings' days earn a caution.
_WELL_COVERED_SHARE = 0.75

# The synthetic cars follow the published totals of home charging in Norway (Sørensen et al., Data
# in Brief 57, 2024). A spread is a standard deviation as a share of the mean.
_ANNUAL_KWH, _SESSIONS_PER_WEEK = 2370, 3.9
_SPREAD_OF_ANNUAL_KWH, _SPREAD_OF_SESSION_COUNT, _SPREAD_OF_SESSION_KWH = 0.55, 0.45, 0.55
# Plug-ins come in three waves: by day, after work and in the evening. Each has its share of the
# sessions, its mean hour and its standard deviation in hours.
_WAVES = np.array([[0.22, 13.0, 2.8], [0.27, 16.3, 0.9], [0.51, 19.9, 2.1]])
# By hour of the plug-in: the chance that the car stays until the next morning.
_OVERNIGHT_HOURS, _OVERNIGHT_CHANCES = [10, 15, 18, 21], [0.15, 0.45, 0.72, 0.97]
_MORNING_HOUR, _MORNING_DEVIATION_HOURS = 8.5, 1.8
_CHANCE_OF_ANOTHER_DAY = 0.08
_SHORT_STAY_HOURS = 2.3  # the median
# A stay shorter than this takes less energy in proportion, and none takes more than this power.
_FULL_STAY_HOURS, _HIGHEST_MEAN_KW = 6, 7.2
_LARGEST_SESSION_KWH = 85


def hours_since_1970(clock_times: pd.DatetimeIndex | pd.Series) -> Floats:
    """Times without a zone as numbers."""
    return np.asarray(pd.DatetimeIndex(clock_times).as_unit("s").asi8 / 3600)


def synthetic(generators: Sequence[np.random.Generator], start: float, end: float) -> pd.DataFrame:
    """Made-up sessions for one car for each generator, which cover the hours `start` to `end`."""
    first_day = int(start // _DAY_HOURS) - 2  # so that some cars are plugged in at the start
    day_count = int(end // _DAY_HOURS) + 1 - first_day
    by_car = [_synthetic_car(random, first_day, day_count) for random in generators]
    return _joined(by_car)


def _synthetic_car(random: np.random.Generator, first_day: int, day_count: int) -> Floats:
    """(3, sessions): the plug-ins, plug-outs and kWh."""

    def around_one(spread: float, count: int | None = None) -> Floats:
        return np.asarray(random.gamma(spread**-2, spread**2, count))

    # A car that is driven more is plugged in more often.
    use = around_one(_SPREAD_OF_ANNUAL_KWH)
    sessions_per_day = _SESSIONS_PER_WEEK / 7 * (1 + use) / 2 * around_one(_SPREAD_OF_SESSION_COUNT)
    count = int(random.poisson(sessions_per_day * day_count))
    # Days are drawn without repeats for as long as possible, since few days have two sessions.
    days = first_day + np.resize(random.permutation(day_count), count)
    _, mean_hour, deviation = _WAVES[random.choice(len(_WAVES), count, p=_WAVES[:, 0])].T
    hour = random.normal(mean_hour, deviation)

    stays_overnight = random.random(count) < np.interp(hour, _OVERNIGHT_HOURS, _OVERNIGHT_CHANCES)
    nights = 1 + (random.random(count) < _CHANCE_OF_ANOTHER_DAY)
    morning = _DAY_HOURS * nights + random.normal(_MORNING_HOUR, _MORNING_DEVIATION_HOURS, count)
    short_stay_end = hour + random.lognormal(np.log(_SHORT_STAY_HOURS), 0.6, count)
    end_hour = np.where(stays_overnight, np.maximum(morning, short_stay_end), short_stay_end)
    order = np.argsort(_DAY_HOURS * days + hour)
    plug_in, plug_out = (_DAY_HOURS * days + np.array([hour, end_hour]))[:, order]
    plug_out = np.minimum(plug_out, np.append(plug_in[1:], np.inf))

    stay_hours = plug_out - plug_in
    weights = np.minimum(stay_hours, _FULL_STAY_HOURS) * around_one(_SPREAD_OF_SESSION_KWH, count)
    kwh = _ANNUAL_KWH * use * day_count / 365 * weights / max(weights.sum(), 1e-9)
    most_kwh = np.minimum(_HIGHEST_MEAN_KW * stay_hours, _LARGEST_SESSION_KWH)
    return np.array([plug_in, plug_out, np.minimum(kwh, most_kwh)])


def recorded(
    records: pd.DataFrame, owners: pd.Index, random: np.random.Generator, start: float, end: float
) -> tuple[pd.DataFrame, list[str]]:
    """Recorded sessions for these owners, over the hours `start` to `end`, and notes.

    `records` is from `readers/sessions.py`. No car is drawn again before all have been drawn.
    """
    by_car = {
        car: np.array([*map(hours_since_1970, (rows.plug_in, rows.plug_out)), rows.kwh])
        for car, rows in records.groupby("car")
    }
    cars, car_sessions = pd.Index(list(by_car)), list(by_car.values())
    chosen = positions(cars, owners)
    order = random.permutation(len(cars))
    unnamed_first = order[np.argsort(np.isin(order, chosen), kind="stable")]
    chosen[chosen < 0] = np.resize(unnamed_first, (chosen < 0).sum())
    copy_numbers = pd.Series(chosen).groupby(chosen).cumcount()

    plug_ins = hours_since_1970(records.plug_in)
    if start <= plug_ins.min() and plug_ins.max() < end:
        sessions = _joined([car_sessions[car] for car in chosen])
        return sessions, _notes_on_real_dates(sessions, copy_numbers.any(), end - start)
    repeated = [
        _repeated(car_sessions[car], copy_number, start, end)
        for car, copy_number in zip(chosen, copy_numbers, strict=True)
    ]
    return _joined(repeated), ["Each recorded car's weeks were repeated over the readings' dates."]


def _repeated(sessions: Floats, copy_number: int, start: float, end: float) -> Floats:
    """One car's weeks, (3, sessions), repeated over the hours `start` to `end`.

    They are moved by years of 52 weeks, and each further copy of the car by one more week.
    """
    plug_in, plug_out, kwh = sessions
    period_hours = _WEEK_HOURS * max(np.ceil((plug_out.max() - plug_in[0]) / _WEEK_HOURS), 1)
    hours_apart = (start + end) / 2 - (plug_in[0] + period_hours / 2)
    years_apart = round(hours_apart / (_WEEKS_PER_YEAR * _WEEK_HOURS))
    offset_hours = _WEEK_HOURS * (_WEEKS_PER_YEAR * years_apart + copy_number)
    first, last = (np.array([start, end]) - plug_in[0] - offset_hours) // period_hours
    shifts = offset_hours + period_hours * np.arange(first, last + 1)[:, None]
    return np.array([plug_in + shifts, plug_out + shifts, kwh + 0 * shifts]).reshape(3, -1)


def _notes_on_real_dates(sessions: pd.DataFrame, has_copies: bool, hours: float) -> list[str]:
    notes = []
    by_owner = sessions.groupby("owner")
    # A car may well go a week without a session at either end.
    covered_hours = (by_owner.plug_out.max() - by_owner.plug_in.min()).mean() + _WEEK_HOURS
    if covered_hours < _WELL_COVERED_SHARE * hours:
        notes.append(
            f"{CAUTION}the recorded sessions were kept on their dates, and cover about "
            f"{covered_hours / hours:.0%} of the readings. The cars do not charge on other days."
        )
    if has_copies:
        notes.append("There are more owners than recorded cars, so some cars charge alike.")
    return notes


def _joined(by_owner: Sequence[Floats]) -> pd.DataFrame:
    sessions = pd.DataFrame(np.hstack(by_owner).T, columns=["plug_in", "plug_out", "kwh"])
    sessions["owner"] = np.repeat(np.arange(len(by_owner)), [car.shape[1] for car in by_owner])
    return sessions
