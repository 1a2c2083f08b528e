"""The arithmetic of a battery at the transformer that holds the feeder's flow within a limit.

In each step, the limit and the battery's power allow the stored energy to change within some range.
The smallest capacity follows from those ranges alone: it is the most energy that any run of steps
forces the battery to give, or to take. `../remedies.py` has the public function.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError

FORESIGHT_NOTE = (
    "The grid battery has to hold both import and reverse flow. Its schedule knows the coming "
    "flows, so a real controller needs a forecast and a margin."
)
# The power is found to a millionth of its range, and may cost this share of the capacity.
_BISECTIONS, _CAPACITY_SLACK = 20, 1e-9
# A limit that is passed by less than this counts as held.
_HELD_WITHIN_KW = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class GridBattery:
    """A battery at the transformer, as `grid_battery` returns it. `impact` can run one.

    Attributes
    ----------
    capacity_kwh : float
        The energy that the battery must be able to store. It is 0 if the limit is never passed.
    power_kw : float
        The power with which it must be able to charge and discharge.
    battery_kw : pandas.Series
        What it draws at each time of the study. Discharging is negative.
    limit_kw : float
        The limit on import and on reverse flow that it holds.
    round_trip : float
        The share of a kWh that comes back out.
    price : float
        Its purchase price, or NaN if no price was given.
    notes : tuple of str
        What the sizes rest on.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> import_kw = pd.Series(100 + 80 * (times.hour == 18), times)
    >>> ts.grid_battery(import_kw, limit_kw=150, round_trip=1)
    GridBattery(30.0 kWh, 30.0 kW, for a limit of 150 kW)
    """

    capacity_kwh: float
    power_kw: float
    battery_kw: pd.Series
    limit_kw: float
    round_trip: float
    price: float = np.nan
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"GridBattery({self.capacity_kwh:,.1f} kWh, {self.power_kw:,.1f} kW, for a limit of "
            f"{self.limit_kw:,g} kW)"
        )


class Duty(NamedTuple):
    """What a grid battery is asked to do."""

    import_kw: Floats  # by step, without the battery
    limit_kw: float
    step_hours: float
    efficiency: float  # of one direction

    def stored_range_kwh(self, power_kw: float) -> tuple[Floats, Floats]:
        """By step: the least and the most by which the stored energy may rise."""
        least_kw, most_kw = (
            np.clip(flow_kw - self.import_kw, -power_kw, power_kw)
            for flow_kw in (-self.limit_kw, self.limit_kw)
        )
        return self._stored_kwh(least_kw), self._stored_kwh(most_kw)

    def _stored_kwh(self, battery_kw: Floats) -> Floats:
        per_kwh = np.where(battery_kw > 0, self.efficiency, 1 / self.efficiency)
        return np.asarray(battery_kw * self.step_hours * per_kwh)


def smallest(duty: Duty) -> tuple[float, float]:
    """The smallest capacity in kWh that does the duty, and then the smallest power in kW."""
    largest_kw = float(np.abs(duty.import_kw).max())
    ample_kw = largest_kw + duty.limit_kw
    capacity_kwh = _capacity_kwh(duty, ample_kw)
    if np.isinf(capacity_kwh):
        raise InputError(
            f"No battery holds limit_kw = {duty.limit_kw:g}, because the mean flow is "
            f"{duty.import_kw.mean():,.1f} kW, and the battery has losses too. Raise the limit."
        )

    def suffices(power_kw: float) -> bool:
        return _capacity_kwh(duty, power_kw) <= capacity_kwh * (1 + _CAPACITY_SLACK)

    # The largest excess needs this power. Refilling in a short lull may need more.
    low_kw, high_kw = max(largest_kw - duty.limit_kw, 0), ample_kw
    if suffices(low_kw):
        return capacity_kwh, low_kw
    for _ in range(_BISECTIONS):
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (low_kw, middle_kw) if suffices(middle_kw) else (middle_kw, high_kw)
    return capacity_kwh, high_kw


def _capacity_kwh(duty: Duty, power_kw: float) -> float:
    """The capacity for steps that repeat, so that no energy comes from before the first one."""
    least_kwh, most_kwh = duty.stored_range_kwh(power_kw)
    if least_kwh.sum() > 0 or most_kwh.sum() < 0:
        return np.inf
    return max(_largest_run_kwh(least_kwh), _largest_run_kwh(-most_kwh))


def _largest_run_kwh(step_kwh: Floats) -> float:
    """The largest sum of consecutive steps, which may run over the end into the start."""
    cumulative_kwh = np.cumsum(np.concatenate([[0], step_kwh, step_kwh]))
    return float((cumulative_kwh - np.minimum.accumulate(cumulative_kwh)).max())


def schedule_kw(
    battery: GridBattery, import_kw: Floats, step_hours: float
) -> tuple[Floats, list[str]]:
    """What the battery draws in each step to hold its limit as far as it can, and notes.

    Against import alone, it refills as soon as it may. Against reverse flow alone, it empties as
    soon as it may. Neither needs a later reading. Against both, it has to look ahead.
    """
    duty = Duty(import_kw, battery.limit_kw, step_hours, battery.round_trip**0.5)
    capacity_kwh, step_count = battery.capacity_kwh, len(import_kw)
    # The steps are run twice, so that the second run starts with the energy that the first leaves.
    least_kwh, most_kwh = (np.tile(kwh, 2) for kwh in duty.stored_range_kwh(battery.power_kw))
    must_give, must_take = (most_kwh < 0).any(), (least_kwh > 0).any()
    wanted_kwh = np.full(2 * step_count, 0.0 if must_take else capacity_kwh)
    notes = []
    if must_give and must_take:
        wanted_kwh = _needed_kwh(most_kwh, capacity_kwh)
        notes.append(FORESIGHT_NOTE)

    stored_kwh = [wanted_kwh[step_count - 1]]
    for wanted, least, most in np.transpose([wanted_kwh, least_kwh, most_kwh]).tolist():
        rise_kwh = min(max(wanted - stored_kwh[-1], least), most)
        stored_kwh.append(min(max(stored_kwh[-1] + rise_kwh, 0), capacity_kwh))
    rise_kw = np.diff(stored_kwh)[step_count:] / step_hours
    battery_kw = rise_kw * np.where(rise_kw > 0, 1 / duty.efficiency, duty.efficiency)
    if (np.abs(import_kw + battery_kw) > battery.limit_kw + _HELD_WITHIN_KW).any():
        notes.append("The grid battery is too small to hold its limit at all times.")
    return battery_kw, notes


def _needed_kwh(most_kwh: Floats, capacity_kwh: float) -> Floats:
    """By step: the least energy at its end that serves all the later steps, which repeat.

    Holding no more than that leaves the most room for reverse flow.
    """
    cumulative_kwh = np.cumsum(np.tile(most_kwh, 2))
    lowest_to_come_kwh = np.minimum.accumulate(cumulative_kwh[::-1])[::-1]
    needed_kwh = (cumulative_kwh - lowest_to_come_kwh)[: len(most_kwh)]
    return np.asarray(np.minimum(needed_kwh, capacity_kwh))
