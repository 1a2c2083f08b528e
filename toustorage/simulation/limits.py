"""What the operator of a feeder asks of all its batteries: limits on the feeder, and dimming.

`FeederLimits` holds the limits as a user gives them. `StepLimits` holds them as kWh for each step,
which `loop.step` enforces. The notes say where the batteries could not hold a limit.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.arrays import Floats, Numeric
from toustorage.errors import InputError, first_few, number
from toustorage.inputs.connection import NO_LIMIT_KW
from toustorage.tariffs.calendars import refuse_stray_dates

ByTime: TypeAlias = ArrayLike | pd.Series | None
"""kW: one number, one for each step, or a Series whose values hold until the next. NaN for none."""
# Batteries aim for this share of a feeder's limit, so that rounding never takes them past it.
_AIMED_SHARE = 1 - 1e-5


class StepLimits(NamedTuple):
    """Each field is kWh by step, or None. Saved nets store the fields under their names."""

    most_kwh: Numeric | None = None  # the most that all batteries may draw together
    least_kwh: Numeric | None = None  # the least, which is negative: a limit on reverse flow
    dim_kwh: Numeric | None = None  # the most that each battery may draw

    @property
    def couples(self) -> bool:
        """Whether one battery's flow bears on what the others may do."""
        return self.most_kwh is not None or self.least_kwh is not None

    @property
    def given(self) -> bool:
        """Whether there is any limit."""
        return self.couples or self.dim_kwh is not None

    def beside(self, drawn_kwh: Numeric) -> Self:
        """What the feeder's limits leave for the batteries, if all else on it draws so much."""
        return self._replace(
            most_kwh=None if self.most_kwh is None else self.most_kwh - drawn_kwh,
            least_kwh=None if self.least_kwh is None else self.least_kwh - drawn_kwh,
        )


@dataclass(frozen=True)
class FeederLimits:
    """The keywords of `replay` that have these names."""

    feeder_limit_kw: ByTime = None
    reverse_limit_kw: ByTime = None
    dim_kw: ByTime = None

    def on(
        self, times: pd.DatetimeIndex, minutes: int, zone: str | None
    ) -> tuple[StepLimits, list[str]]:
        """The limits in these steps, and notes. `zone` is that of times which carry none."""
        notes: list[str] = []

        def kwh_by_step(name: str, factor: float) -> Floats | None:
            if (limit_kw := getattr(self, name)) is None:
                return None
            kw = _kw_by_step(name, limit_kw, times, minutes, zone, notes)
            return np.asarray(factor * np.fmin(kw, NO_LIMIT_KW) * minutes / 60)

        limits = StepLimits(
            most_kwh=kwh_by_step("feeder_limit_kw", _AIMED_SHARE),
            least_kwh=kwh_by_step("reverse_limit_kw", -_AIMED_SHARE),
            dim_kwh=kwh_by_step("dim_kw", 1),
        )
        return limits, notes


def passed(limits: StepLimits, drawn_kwh: Floats) -> Floats:
    """(2, steps): by how many kWh the feeder's import, and its reverse flow, pass their limits."""
    excess_kwh = [
        0 * drawn_kwh if aim_kwh is None else sign * (drawn_kwh - aim_kwh / _AIMED_SHARE)
        for sign, aim_kwh in ((1, limits.most_kwh), (-1, limits.least_kwh))
    ]
    rounding_kwh = 1e-6 + 1e-7 * np.abs(drawn_kwh)
    return np.where(np.array(excess_kwh) > rounding_kwh, excess_kwh, 0)


def passed_notes(limits: StepLimits, drawn_kwh: pd.Series, minutes: int) -> list[str]:
    """A note for each limit that the batteries could not hold at all times."""
    import_excess_kwh, reverse_excess_kwh = passed(limits, drawn_kwh.to_numpy())

    def note(excess_kwh: Floats, limit: str, verb: str) -> str:
        times = drawn_kwh.index[excess_kwh > 0]
        return (
            f"The feeder's {limit} could not be held for {len(times) * minutes / 60:,g} hours, at "
            f"{first_few(times, 3)}: the batteries had no more to {verb}. It was passed by up to "
            f"{excess_kwh.max() * 60 / minutes:,.1f} kW."
        )

    notes = []
    if import_excess_kwh.any():
        notes.append(note(import_excess_kwh, "limit", "give"))
    if reverse_excess_kwh.any():
        repair = " To curtail solar, and keep room for it, size with a Connection."
        notes.append(note(reverse_excess_kwh, "limit on reverse flow", "take") + repair)
    return notes


def _kw_by_step(
    name: str,
    limit_kw: ArrayLike | pd.Series,
    times: pd.DatetimeIndex,
    minutes: int,
    zone: str | None,
    notes: list[str],
) -> Floats:
    if not np.ndim(limit_kw):
        return np.full(len(times), number(name, limit_kw, 0))
    if np.asarray(limit_kw).dtype == bool:
        raise InputError(f"{name} must be kW, not True and False. For no limit, give NaN.")
    try:
        kw = pd.Series(limit_kw).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one Series of numbers by time.") from None
    if (kw < 0).any():
        raise InputError(f"{name} must be at least 0, not {np.nanmin(kw):g}. For none, give NaN.")
    index = getattr(limit_kw, "index", None)
    if isinstance(index, pd.DatetimeIndex) and len(kw):
        if index.equals(times):
            return np.asarray(kw)
        return _lowest_in_each_step(name, pd.Series(kw, index), times, minutes, zone, notes)
    if len(kw) != len(times):
        raise InputError(
            f"{name} has {len(kw):,} values without times, for {len(times):,} steps. Give it a "
            "DatetimeIndex."
        )
    return np.asarray(kw)


def _lowest_in_each_step(
    name: str,
    limit_kw: pd.Series,
    times: pd.DatetimeIndex,
    minutes: int,
    zone: str | None,
    notes: list[str],
) -> Floats:
    """The lowest value that holds at any time in each step. A value holds until the next one."""
    index = limit_kw.index
    refuse_stray_dates(name, index)
    if bool(index.tz) != bool(times.tz):
        if index.tz and zone:
            index = index.tz_convert(zone)
        else:
            notes.append(
                f"Only one of {name} and the readings has a zone. Their clocks were matched."
            )
        index, times = index.tz_localize(None), times.tz_localize(None)

    # All times below are in minutes since 1970.
    kw_by_start = limit_kw.set_axis(index.as_unit("s").asi8 // 60).groupby(level=0).min()
    value_starts, step_starts = kw_by_start.index.to_numpy(), times.as_unit("s").asi8 // 60
    lengths = np.diff(value_starts) if len(value_starts) > 1 else np.array([minutes])
    if np.ptp(lengths) > 60 and not kw_by_start.hasnans:
        notes.append(f"Each value of {name} holds until its next. To end one sooner, add a NaN.")
    edges = np.append(value_starts, value_starts[-1] + lengths.min())
    # Each step is probed often enough to meet every value that holds within it.
    probe_minutes = np.gcd.reduce([minutes, *np.unique(edges - step_starts[0])])
    probes = step_starts + np.arange(0, minutes, probe_minutes)[:, None]
    interval = np.searchsorted(edges, probes, "right")

    is_uncovered = ((interval == 0) | (interval == len(edges))).all(axis=0)
    if is_uncovered.all() and len(times) > 1:
        raise InputError(
            f"{name} runs from {index.min()} to {index.max()}, but the steps from {times[0]} to "
            f"{times[-1]}. Give it the same dates."
        )
    if is_uncovered.any():
        notes.append(f"{name} covers only some of the steps. At the others there is no such limit.")
    kw_by_interval = np.concatenate([[np.nan], kw_by_start, [np.nan]])
    return np.asarray(np.fmin.reduce(kw_by_interval[interval]))
