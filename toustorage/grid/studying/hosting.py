"""How many batteries a net takes before a limit is passed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Ints
from toustorage.errors import InputError, one_of, option
from toustorage.grid.flows import Flows
from toustorage.grid.studying.feeder import Feeder, Options
from toustorage.grid.studying.limits import Bounds
from toustorage.readers.fleets import FleetSource
from toustorage.simulation.charging import MODES
from toustorage.sizing.sizing import Sizing

_WATCHED = 200  # steps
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
    passes. If all batteries fit, `binds` is False and they describe the nearest limit.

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
    if feeder.options.worst_week:
        feeder.keep_to_worst_week([feeder.batteries(everyone, way) for way in ways])
    without = feeder.solve(feeder.batteries(0, ways[0]))
    passed = bounds.excess(without).max() > 0
    if passed:
        feeder.note(["The net passes a limit without any battery, so it hosts none."])
    rows = {}
    for way in ways:
        count, flows, beyond = (
            (0, without, None) if passed else _search(feeder, bounds, way, without)
        )
        shown, steps = beyond or (flows, feeder.steps)
        worst = int(bounds.excess(shown).argmax())
        rows[way] = {
            "batteries": count,
            "adoption": count / max(everyone, 1),
            "capacity_kwh": feeder.members.capacity_kwh[feeder.buyers[:count]].sum(),
            "peak_kw": np.fmax.reduce(flows.import_kw),
            "binds": bool(passed or beyond),
            **bounds.breach(shown, worst)._asdict(),
            "time": feeder.times[steps[worst]],
        }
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

    A count that fails does so at a few steps. The search solves only those, and then checks what
    it has found on all steps.
    """
    count, beyond = len(feeder.buyers), None
    while count:
        flows = feeder.solvers.solve(feeder.batteries(count, way).load_mw, feeder.steps)
        excess = bounds.excess(flows)
        if excess.max() <= 0:
            return count, flows, beyond
        # A controller may have a memory, so then no step can be left out.
        most = None if feeder.net.controller.in_service.any() else _WATCHED
        watched = np.sort(np.argsort(-excess)[:most])
        steps = feeder.steps[watched]
        beyond = Flows._make(values[watched] for values in flows), steps
        fits, fails = (0, bounds.excess(without)[watched].max()), (count, excess.max())
        halve = False
        while (gap := fails[0] - fits[0]) > max(1, _PRECISION * fits[0]):
            # The excess grows almost in a straight line. Where that guess gains little, halve.
            share = 0.5 if halve or np.isinf(fails[1]) else fits[1] / (fits[1] - fails[1])
            least = min(max(int(_PRECISION * fits[0]), 1), gap // 2)
            count = fits[0] + int(np.clip(round(share * gap), least, gap - least))
            flows = feeder.solvers.solve(feeder.batteries(count, way).load_mw, steps)
            if (worst := bounds.excess(flows).max()) > 0:
                fails, beyond = (count, worst), (flows, steps)
            else:
                fits = count, worst
            halve = not halve and fails[0] - fits[0] > gap / 2
        count = fits[0]
    return 0, without, beyond
