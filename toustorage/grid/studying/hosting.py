"""How many batteries a net takes before a limit is passed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, one_of, option
from toustorage.grid.flows import Flows
from toustorage.grid.studying.feeder import Feeder, Options
from toustorage.grid.studying.limits import Bounds
from toustorage.readers.fleets import FleetSource
from toustorage.simulation.charging import MODES
from toustorage.sizing.sizing import Sizing

_WATCHED_DAYS, _LEAD_DAYS = 5, 3
_MUCH = 2**26  # batteries x steps, above which a search runs only the days before those it watches
_PRECISION = 0.005


def hosting_capacity(
    net: pandapowerNet,
    sizing: Sizing,
    meters: FleetSource,
    charging: str | Sequence[str] = MODES,
    *,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """For each way of charging, the most `batteries` within the limits, and what binds.

    Customers buy in the `order` given. `adoption` is their share of all whom a battery pays.
    `element`, `figure`, `value`, `limit` and `time` describe the limit that one more battery
    passes, and `flow` says whether the feeder then has "import" or "reverse" flow. If all batteries
    fit, `binds` is False and they describe the nearest limit.

    Above 200 batteries the count is found to within 0.5%, from below. The keywords are those of
    `impact`, but for `adoption`.
    """
    ways = [charging] if isinstance(charging, str) else list(charging)
    if not ways:
        raise InputError("charging is empty. Give at least one way.")
    for way in ways:
        one_of("charging", way, MODES)
    feeder = Feeder(net, sizing, meters, Options.named(**options))
    return hosting(feeder, Bounds(net, vm_limits_pu, max_loading_percent), ways)


def hosting(feeder: Feeder, bounds: Bounds, ways: Sequence[str]) -> pd.DataFrame:
    feeder.note(bounds.notes)
    everyone = len(feeder.buyers)
    all_steps = np.ones(len(feeder.times), bool)
    if feeder.options.worst_week:
        feeder.keep_to_worst_week(
            [feeder.batteries(everyone, way, all_steps) for way in ways], True
        )
    without = feeder.solve(feeder.batteries(0, ways[0]))[0]
    passed, rows = bounds.excess(without).max() > 0, {}
    for way in ways:
        count, flows, beyond = _search(feeder, bounds, way, without)
        shown, steps = beyond or (flows, feeder.steps)
        rows[way] = {
            "batteries": count,
            "adoption": count / max(everyone, 1),
            "capacity_kwh": feeder.members.capacity_kwh[feeder.buyers[:count]].sum(),
            "peak_kw": np.fmax.reduce(flows.import_kw),
            "peak_reverse_kw": np.fmax.reduce(-flows.import_kw, initial=0),
            "max_vm_pu": np.fmax.reduce(np.abs(flows.vm_pu), axis=None),
            "binds": bool(beyond or (passed and not count)),
            **bounds.worst(shown, feeder.times[steps]),
        }
    if passed:
        feeder.note([
            "The net passes a limit without any battery, so it hosts none, unless all of them "
            "together mend that. To curtail solar, size with a Connection."
        ])  # fmt: skip
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("charging")
    if (table.binds & (table.time < feeder.times[0] + pd.Timedelta(days=1))).any() and not passed:
        feeder.note([
            "A limit binds on the first day, when all batteries start empty at once. To leave that "
            f"day out, set {option('start')}."
        ])  # fmt: skip
    table.attrs = {"notes": tuple(feeder.notes)}
    return table


def _search(
    feeder: Feeder, bounds: Bounds, way: str, without: Flows
) -> tuple[int, Flows, tuple[Flows, Ints] | None]:
    """The most batteries that fit, their flows, and one more's at the steps where that fails.

    A count that fails does so on a few days. The search solves only those, and then checks what
    it has found on all steps.
    """
    count, beyond, before = len(feeder.buyers), None, bounds.excess(without)
    day = feeder.times.tz_localize(None).to_numpy().astype("M8[D]").astype(int)
    # A controller may have a memory, so then no step can be left out.
    every, steered = np.arange(len(feeder.steps)), feeder.net.controller.in_service.any()

    def worst_days(excess: Floats) -> Ints:
        days = pd.Series(excess).groupby(day[feeder.steps]).max().nlargest(_WATCHED_DAYS).index
        return every if steered else every[np.isin(day[feeder.steps], days)]

    def solved(count: int, watched: Ints) -> Flows:
        steps, run = feeder.steps[watched], np.arange(len(day)) <= feeder.steps[watched[-1]]
        if count * len(day) > _MUCH and len(watched) < len(every):
            run &= np.isin(day, np.unique(day[steps])[:, None] - np.arange(_LEAD_DAYS + 1))
        return feeder.solve_at(feeder.batteries(count, way, run), steps)[0]

    watched = worst_days(before)
    while count:
        excess = bounds.excess(flows := solved(count, watched))
        if excess.max() <= 0 and len(watched) == len(every):
            return count, flows, beyond
        if excess.max() > 0 and before.max() > 0:
            return 0, without, None
        if excess.max() > 0:
            if len(watched) == len(every):
                watched = worst_days(excess)
                flows = Flows._make(values[watched] for values in flows)
            own = partial(solved, watched=watched)
            count, flows = _last_to_fit(own, bounds, before[watched].max(), count, flows)
            beyond = flows, feeder.steps[watched]
        watched = every
    return 0, without, beyond


def _last_to_fit(
    solved: Callable[[int], Flows], bounds: Bounds, before: float, count: int, beyond: Flows
) -> tuple[int, Flows]:
    """Below a `count` whose flows are `beyond` a limit. Also the flows of the least that is."""
    fits, fails, halve = (0, before), (count, bounds.excess(beyond).max()), False
    while (gap := fails[0] - fits[0]) > max(1, _PRECISION * fits[0]):
        # The excess grows almost in a straight line. Where that guess gains little, halve.
        share = 0.5 if halve or np.isinf(fails[1]) else fits[1] / (fits[1] - fails[1])
        least = min(max(int(_PRECISION * fits[0]), 1), gap // 2)
        count = fits[0] + int(np.clip(round(share * gap), least, gap - least))
        if (worst := bounds.excess(flows := solved(count)).max()) > 0:
            fails, beyond = (count, worst), flows
        else:
            fits = count, worst
        halve = not halve and fails[0] - fits[0] > gap / 2
    return fits[0], beyond
