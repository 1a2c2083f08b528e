"""How many batteries a net takes before a limit is passed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, option
from toustorage.grid.flows import Flows
from toustorage.grid.powerflow.feeder import Feeder, Options
from toustorage.grid.powerflow.limits import Bounds
from toustorage.readers.fleets import FleetSource
from toustorage.simulation.charging import MODES
from toustorage.sizing.sizing import Sizing

_WATCHED_DAYS, _LEAD_DAYS = 4, 3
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

    With a sizing of solar too, `buyers` counts those who add either, and `solar_kw` their solar.
    Above 200 batteries the count is found to within 0.5%, from below. The keywords are those of
    `impact`, but for `adoption`.
    """
    ways = [charging] if isinstance(charging, str) else list(charging)
    if not ways:
        raise InputError("charging is empty. Give at least one way.")
    for way in ways:
        check_choice("charging", way, MODES)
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
    # Batteries start empty on the first day. Then come the days of the largest flows.
    flows_kw = [
        pd.Series(kw).groupby(_days(feeder)[feeder.steps]).max()
        for kw in (without.import_kw, -without.import_kw)
    ]
    suspects = {flows_kw[0].index[0]}.union(
        *(kw[kw > 0].nlargest(_WATCHED_DAYS).index for kw in flows_kw)
    )
    for way in ways:
        count, flows, beyond = _search(feeder, bounds, way, without, suspects)
        shown, steps = beyond or (flows, feeder.steps)
        own = feeder.members.loc[feeder.buyers[:count]]
        rows[way] = {
            "batteries": int((own.capacity_kwh > 0).sum()),
            "adoption": count / max(everyone, 1),
            "capacity_kwh": own.capacity_kwh.sum(),
            **({"buyers": count, "solar_kw": own.solar_kw.sum()} if feeder.sizing.solar else {}),
            "peak_kw": np.fmax.reduce(flows.import_kw),
            "peak_reverse_kw": np.fmax.reduce(-flows.import_kw, initial=0),
            "max_vm_pu": np.fmax.reduce(np.abs(flows.vm_pu), axis=None),
            "binds": bool(beyond or (passed and not count)),
            **bounds.worst(shown, feeder.times[steps]),
        }
    if passed and not all(row["adoption"] for row in rows.values()):
        feeder.note([
            "The net passes a limit without any battery, so it hosts none. If that is in reverse "
            "flow, size with a Connection to curtail solar."
        ])  # fmt: skip
    if passed and any(row["adoption"] for row in rows.values()):
        feeder.note(["All the batteries together mend a violation, which fewer of them may not."])
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("charging")
    if (table.binds & (table.time < feeder.times[0] + pd.Timedelta(days=1))).any() and not passed:
        feeder.note([
            "A limit binds on the first day, when all batteries start empty at once. To leave that "
            f"day out, set {option('start')}."
        ])  # fmt: skip
    table.attrs = {"notes": tuple(feeder.notes)}
    return table


def _search(
    feeder: Feeder, bounds: Bounds, way: str, without: Flows, suspects: set[int]
) -> tuple[int, Flows, tuple[Flows, Ints] | None]:
    """The most batteries that fit, their flows, and one more's at the steps where that fails.

    A count that fails does so on a few days. The search solves only those, and then checks what
    it has found on all steps. Days on which that fails join the `suspects`.
    """
    count, beyond, before = len(feeder.buyers), None, bounds.excess(without)
    sizes = (feeder.members.capacity_kwh + feeder.members.solar_kw)[feeder.buyers]
    day, added_kwh = _days(feeder), np.cumsum([0, *sizes])
    # A controller may have a memory, so then no step can be left out.
    every, steered = np.arange(len(feeder.steps)), feeder.net.controller.in_service.any()

    def of_suspects() -> Ints:
        return every if steered else every[np.isin(day[feeder.steps], [*suspects])]

    def solved(count: int, watched: Ints) -> Flows:
        steps, run = feeder.steps[watched], np.arange(len(day)) <= feeder.steps[watched[-1]]
        if count * len(day) > _MUCH and len(watched) < len(every):
            run &= np.isin(day, np.unique(day[steps])[:, None] - np.arange(_LEAD_DAYS + 1))
        return feeder.solve_at(feeder.batteries(count, way, run), steps)[0]

    watched = of_suspects()
    while count:
        excess = bounds.excess(flows := solved(count, watched))
        if excess.max() <= 0 and len(watched) == len(every):
            return count, flows, beyond
        if excess.max() > 0 and before.max() > 0:
            return 0, without, None
        if excess.max() > 0:
            if len(watched) == len(every):
                worst = pd.Series(excess).groupby(day[feeder.steps]).max()
                suspects.update(worst.nlargest(_WATCHED_DAYS).index)
                watched = of_suspects()
                flows = Flows._make(values[watched] for values in flows)
            own = partial(solved, watched=watched)
            within = Flows._make(values[watched] for values in without)
            count, flows = _last_to_fit(own, bounds, within, flows, added_kwh[: count + 1])
            beyond = flows, feeder.steps[watched]
        watched = every
    return 0, without, beyond


def _days(feeder: Feeder) -> Ints:
    return np.asarray(feeder.times.tz_localize(None).to_numpy().astype("M8[D]").astype(int))


def _last_to_fit(
    solved: Callable[[int], Flows], bounds: Bounds, within: Flows, beyond: Flows, added_kwh: Floats
) -> tuple[int, Flows]:
    """Between no battery and all that `added_kwh` sums up. Also the flows of the least to fail."""
    fits, fails, slow = 0, len(added_kwh) - 1, 0
    while (gap := fails - fits) > max(1, _PRECISION * fits):
        # Flows grow almost in a straight line with the capacity. Where that gains little, halve.
        share = 0.5 if slow > 1 else bounds.crossing(within, beyond)
        count = (
            int(np.searchsorted(added_kwh, np.interp(share, [0, 1], added_kwh[[fits, fails]]))) - 1
        )
        least = min(max(int(_PRECISION * fits), int(_PRECISION * count * 0.9), 1), gap // 2)
        count = int(np.clip(count, fits + least, fails - least))
        if bounds.excess(flows := solved(count)).max() > 0:
            fails, beyond = count, flows
        else:
            fits, within = count, flows
        slow = (slow + 1) % 3 if fails - fits > gap / 2 else 0
    return fits, beyond
