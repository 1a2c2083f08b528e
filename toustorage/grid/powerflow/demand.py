"""The readings behind each load, with a customer who stands several times moved in time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.inputs.meters import filled
from toustorage.simulation.runs import Batteries
from toustorage.tariffs.calendars import DAY_MINUTES


class Demand(NamedTuple):
    net_kwh: Floats  # by row and customer, continued at both ends as far as a shift reaches
    batteries: Batteries  # of each member, grouped by load
    by_load_kwh: Floats  # (steps, loads), with gaps filled and solar curtailed
    filled_kwh: Floats  # like `net_kwh`, without gaps
    rows: Ints  # of the readings, that `net_kwh` has


def gather(
    kwh: pd.DataFrame, minutes: int, members: pd.DataFrame, loads: int, cap_kwh: Floats | None
) -> Demand:
    """`members` has the `column` of `kwh`, the `repeat`, the `scale` and the `site` of each.

    `cap_kwh` is the most that each may export in a step.
    """
    steps, per_day = len(kwh), max(DAY_MINUTES // minutes, 1)
    # Past an end, the readings go on from the other one, on the same weekday if they are that long.
    cycle = next(steps - steps % unit for unit in (7 * per_day, per_day, 1) if steps >= unit)
    shift = _shifts(cycle, minutes).take(members["repeat"], mode="wrap")
    margin = int(np.abs(shift).max())
    rows = np.arange(-margin, steps + margin)
    rows += cycle * (rows < 0) - cycle * (rows >= steps)
    table = members.assign(first=margin + shift)[
        ["column", "capacity_kwh", "first", "scale", "site"]
    ]
    batteries = Batteries._make(values.to_numpy() for _, values in table.items())
    by_customer = np.ascontiguousarray(filled(kwh).to_numpy()[rows].T)
    by_load = np.zeros((loads, steps))
    for i, (column, _, row, scale, site) in enumerate(zip(*batteries, strict=True)):
        own = by_customer[column, row : row + steps]
        own = own if scale == 1 else scale * own
        by_load[site] += own if cap_kwh is None else np.maximum(own, -cap_kwh[i])
    net_kwh = np.asfortranarray(kwh.to_numpy(np.float32)[rows])
    return Demand(net_kwh, batteries, by_load.T, by_customer.T, rows)


def _shifts(cycle: int, minutes: int) -> Ints:
    """Every different shift in steps, from the one that changes a customer least.

    Nearby whole weeks keep the season, the weekday and the hour. When those run out, a step's
    difference or another weekday is better than another season.
    """
    shift = np.arange(cycle) - cycle // 2
    days = np.round(shift * minutes / DAY_MINUTES)
    weeks, off_minutes = np.abs(days) / 7, np.abs(shift * minutes - days * DAY_MINUTES)
    change = weeks + 5 * (days % 7 != 0) + np.where(off_minutes > 0, 3 + off_minutes / 15, 0)
    return shift[np.argsort(change, kind="stable")]
