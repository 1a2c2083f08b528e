"""What the operator of the feeder asks of all batteries, step by step."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few, number
from toustorage.inputs.connection import NO_LIMIT_KW

ByTime: TypeAlias = ArrayLike | pd.Series | None
"""kW: one number, one for each step, or a Series whose values hold until the next. NaN for none."""
# A feeder's limit is held this much short, so that rounding never passes it.
_SHARE = 1 - 1e-5


class StepLimits(NamedTuple):
    """kWh, each by step or None."""

    most_kwh: Any = None  # that all batteries draw together
    least_kwh: Any = None
    dim_kwh: Any = None  # that each draws

    @property
    def couples(self) -> bool:
        return self.most_kwh is not None or self.least_kwh is not None

    @property
    def given(self) -> bool:
        return self.couples or self.dim_kwh is not None

    def beside(self, drawn_kwh: Any) -> Self:
        """What the feeder's limits leave, if all else on it draws so much."""
        most, least = (None if one is None else one - drawn_kwh for one in self[:2])
        return self._replace(most_kwh=most, least_kwh=least)


@dataclass(frozen=True)
class FeederLimits:
    """As the keywords of `replay`."""

    feeder_limit_kw: ByTime = None
    reverse_limit_kw: ByTime = None
    dim_kw: ByTime = None

    def on(
        self, times: pd.DatetimeIndex, minutes: int, zone: str | None
    ) -> tuple[StepLimits, list[str]]:
        """And notes. `zone` is that of times which have none."""
        found, notes = [], list[str]()
        for (name, given), factor in zip(vars(self).items(), (_SHARE, -_SHARE, 1), strict=True):
            kw = None if given is None else _by_step(name, given, times, minutes, zone, notes)
            found.append(None if kw is None else factor * np.fmin(kw, NO_LIMIT_KW) * minutes / 60)
        return StepLimits(*found), notes


def passed(limits: StepLimits, drawn_kwh: Floats) -> Floats:
    """(2, steps): by how many kWh the feeder's import and its reverse flow pass their limits."""
    over = [
        0 * drawn_kwh if kwh is None else sign * (drawn_kwh - kwh / _SHARE)
        for sign, kwh in zip((1, -1), limits[:2], strict=True)
    ]
    return np.where(np.array(over) > 1e-6 + 1e-7 * np.abs(drawn_kwh), over, 0)


def passed_notes(limits: StepLimits, drawn_kwh: pd.Series, minutes: int) -> list[str]:
    """When the batteries could not hold a limit, if ever."""
    kinds = [("", "give"), (" on reverse flow", "take")]
    notes = []
    for over_kwh, (kind, verb) in zip(passed(limits, drawn_kwh.to_numpy()), kinds, strict=True):
        if len(times := drawn_kwh.index[over_kwh > 0]):
            notes.append(
                f"The feeder's limit{kind} could not be held for {len(times) * minutes / 60:,g} "
                f"hours, at {first_few(times, 3)}: the batteries had no more to {verb}. It was passed "
                f"by up to {over_kwh.max() * 60 / minutes:,.1f} kW."
                + " To curtail solar, and keep room for it, size with a Connection."
                * bool(kind)
            )
    return notes


def _by_step(
    name: str, given: Any, times: pd.DatetimeIndex, minutes: int, zone: str | None, notes: list[str]
) -> Floats:
    if not np.ndim(given):
        return np.full(len(times), number(name, given, 0))
    if np.asarray(given).dtype == bool:
        raise InputError(f"{name} must be kW, not True and False. For no limit, give NaN.")
    try:
        kw = pd.Series(given).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one Series of numbers by time.") from None
    if (kw < 0).any():
        raise InputError(f"{name} must be at least 0, not {np.nanmin(kw):g}. For none, give NaN.")
    if isinstance(index := getattr(given, "index", None), pd.DatetimeIndex) and len(kw):
        return kw if index.equals(times) else _held(name, kw, index, times, minutes, zone, notes)
    if len(kw) != len(times):
        raise InputError(
            f"{name} has {len(kw):,} values without times, for {len(times):,} steps. Give it a "
            "DatetimeIndex."
        )
    return np.asarray(kw)


def _held(
    name: str,
    kw: Floats,
    index: pd.DatetimeIndex,
    times: pd.DatetimeIndex,
    minutes: int,
    zone: str | None,
    notes: list[str],
) -> Floats:
    """The lowest value that holds at any time in each step."""
    if bool(index.tz) != bool(times.tz):
        index = index.tz_convert(zone) if index.tz and zone else index
        if not (index.tz and zone):
            notes.append(
                f"Only one of {name} and the readings has a zone. Their clocks were matched."
            )
        index, times = index.tz_localize(None), times.tz_localize(None)
    lowest = pd.Series(kw, index.as_unit("s").asi8 // 60).groupby(level=0).min()
    starts, wanted = lowest.index.to_numpy(), times.as_unit("s").asi8 // 60
    lengths = np.diff(starts) if len(starts) > 1 else np.array([minutes])
    if np.ptp(lengths) > 60 and not lowest.hasnans:
        notes.append(f"Each value of {name} holds until its next. To end one sooner, add a NaN.")
    ends = np.append(starts, starts[-1] + lengths.min())
    values = np.concatenate([[np.nan], lowest, [np.nan]])
    offsets = np.arange(0, minutes, np.gcd.reduce([minutes, *np.unique(ends - wanted[0])]))
    rows = np.searchsorted(ends, wanted + offsets[:, None], "right")
    outside = ((rows == 0) | (rows == len(ends))).all(axis=0)
    if outside.all() and len(times) > 1:
        raise InputError(
            f"{name} runs from {index.min()} to {index.max()}, but the steps from {times[0]} to "
            f"{times[-1]}. Give it the same dates."
        )
    if outside.any():
        notes.append(f"{name} covers only some of the steps. At the others there is no such limit.")
    return np.asarray(np.fmin.reduce(values[rows]))
