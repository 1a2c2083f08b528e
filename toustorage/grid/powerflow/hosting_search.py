"""Searches for the most buyers whose batteries a feeder takes within its limits.

Too many batteries pass a limit on only a few days. So the search solves only some *watched* days
while it narrows the count down, and then checks that count on all steps. If the check fails, its
worst days are watched too, and the search goes on. It assumes that more batteries never mend a
violation. `hosting.py` makes a table of the results.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.grid.flows import Flows
from toustorage.grid.powerflow.feeder import Feeder
from toustorage.grid.powerflow.limits import ElementLimits

# So many of the worst days are added to the watched days at a time. Fewer make each trial quicker,
# but the check on all steps more likely to fail.
_WORST_DAYS = 4
# Batteries x steps. To save time, a larger trial replays only the days up to each watched day.
_LARGE_REPLAY = 2**26
# Such a replay starts so many days early, so that the batteries hold a usual charge by then.
_LEAD_DAYS = 3
# The search stops once the count is known to within this share, or exactly up to 200 buyers.
_PRECISION = 0.005
# After so many trials in a row that fail to halve the range, the next trial takes its middle.
_SLOW_TRIALS = 2


class FailedTrial(NamedTuple):
    """The flows of too many batteries, at the steps at which they were solved."""

    flows: Flows
    steps: Ints


class HostedBuyers(NamedTuple):
    """The most buyers that fit."""

    buyer_count: int
    flows: Flows  # with their batteries, at all the feeder's `steps`
    failure: FailedTrial | None  # of the fewest buyers found to fail, if the count was narrowed


class HostingSearch:
    """The search on one feeder. The watched days carry over from one charging mode to the next.

    *Rows* are positions in the feeder's `steps`, and so rows of the flows of all those steps.
    """

    def __init__(self, feeder: Feeder, bounds: ElementLimits, without_batteries: Flows) -> None:
        self._feeder = feeder
        self._bounds = bounds
        self._without_batteries = without_batteries
        self.fails_without_batteries = self._fails(without_batteries)
        self._all_rows = np.arange(len(feeder.steps))
        dates = feeder.times.tz_localize(None).to_numpy().astype("datetime64[D]")
        self._day_by_step: Ints = dates.astype(int)
        self._day_by_row = self._day_by_step[feeder.steps]

        # By number of buyers: how much they add. A kW of new solar counts like a kWh of capacity.
        sizes = (feeder.members.capacity_kwh + feeder.members.solar_kw)[feeder.buyers]
        self._added_size: Floats = np.cumsum([0, *sizes])

        # On the first day all batteries start empty. Next come the days of the largest flows.
        self._watched_days = {self._day_by_row.min()}
        for flow_kw in without_batteries.import_kw, -without_batteries.import_kw:
            peak_kw = self._daily_max(flow_kw)
            self._watched_days.update(peak_kw[peak_kw > 0].nlargest(_WORST_DAYS).index)

    def most_buyers(self, charging: str) -> HostedBuyers:
        """Search for one charging mode, beginning with all the buyers."""
        count = len(self._feeder.buyers)
        failure = None
        rows = self._watched_rows()
        while count:
            flows = self._solve(count, charging, rows)
            excess = self._bounds.excess(flows)
            is_full_check = len(rows) == len(self._all_rows)
            if excess.max() > 0:
                if self.fails_without_batteries:
                    return HostedBuyers(0, self._without_batteries, failure=None)
                if is_full_check:
                    self._watched_days.update(self._daily_max(excess).nlargest(_WORST_DAYS).index)
                    rows = self._watched_rows()
                    flows = _at_rows(flows, rows)
                count, failing_flows = self._narrow_down(count, flows, charging, rows)
                failure = FailedTrial(failing_flows, self._feeder.steps[rows])
            elif is_full_check:
                return HostedBuyers(count, flows, failure)
            rows = self._all_rows
        return HostedBuyers(0, self._without_batteries, failure)

    def _narrow_down(
        self, failing_count: int, failing_flows: Flows, charging: str, rows: Ints
    ) -> tuple[int, Flows]:
        """The most buyers that fit at `rows`, and the flows of the fewest that failed."""
        fitting_count, fitting_flows = 0, _at_rows(self._without_batteries, rows)
        slow_trials = 0
        while failing_count - fitting_count > max(1, _PRECISION * fitting_count):
            width = failing_count - fitting_count
            takes_middle = slow_trials == _SLOW_TRIALS
            # Flows grow almost in a straight line with the capacity, so interpolation is quick.
            share = (
                0.5 if takes_middle else self._bounds.crossing_share(fitting_flows, failing_flows)
            )
            count = self._count_between(fitting_count, failing_count, share)
            flows = self._solve(count, charging, rows)
            if self._fails(flows):
                failing_count, failing_flows = count, flows
            else:
                fitting_count, fitting_flows = count, flows
            is_slow = failing_count - fitting_count > width / 2
            slow_trials = slow_trials + 1 if is_slow and not takes_middle else 0
        return fitting_count, failing_flows

    def _count_between(self, fitting_count: int, failing_count: int, share: float) -> int:
        """The count to try next: the one that adds `share` of the size between the two counts."""
        added_size = self._added_size[: failing_count + 1]
        target_size = np.interp(share, [0, 1], added_size[[fitting_count, failing_count]])
        count = int(np.searchsorted(added_size, target_size)) - 1
        # A count very near either end would tell little. A distance just within the precision
        # lets this trial end the search.
        distance = max(int(_PRECISION * fitting_count), int(_PRECISION * count * 0.9), 1)
        distance = min(distance, (failing_count - fitting_count) // 2)
        return int(np.clip(count, fitting_count + distance, failing_count - distance))

    def _solve(self, buyer_count: int, charging: str, rows: Ints) -> Flows:
        """Replay the batteries as far as `rows` need, and solve the power flow at `rows`."""
        feeder, day_by_step = self._feeder, self._day_by_step
        steps = feeder.steps[rows]
        is_replayed = np.arange(len(day_by_step)) <= steps[-1]
        if buyer_count * len(day_by_step) > _LARGE_REPLAY and len(rows) < len(self._all_rows):
            replayed_days = np.unique(day_by_step[steps])[:, None] - np.arange(_LEAD_DAYS + 1)
            is_replayed &= np.isin(day_by_step, replayed_days)
        return feeder.solve_at(feeder.replay(buyer_count, charging, is_replayed), steps).flows

    def _watched_rows(self) -> Ints:
        # One of the net's controllers may have a memory, so then no step can be left out.
        if self._feeder.net.controller.in_service.any():
            return self._all_rows
        return self._all_rows[np.isin(self._day_by_row, list(self._watched_days))]

    def _daily_max(self, by_row: Floats) -> pd.Series:
        return pd.Series(by_row).groupby(self._day_by_row).max()

    def _fails(self, flows: Flows) -> bool:
        return bool(self._bounds.excess(flows).max() > 0)


def _at_rows(flows: Flows, rows: Ints) -> Flows:
    return Flows._make(values[rows] for values in flows)
