"""The planner's levels for one step of the attached batteries, from the same code as a replay's."""

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control.outlook import PATHS, kept_days_kwh
from toustorage.grid.attached.plans import Plan, packed, unpacked
from toustorage.kernels import planner
from toustorage.kernels.dispatch import Hardware
from toustorage.kernels.planner import Outlook
from toustorage.sizing.course import Course

MEMORY = "tou_memory"  # in `net.storage`: a battery's last days and its paths' drift, as text


def to_plan(course: Course, days_kw: Floats) -> Plan:
    outlooks, edges, own_row, fading = course.schedule
    return {
        **{f"outlook_{name}": values for name, values in outlooks._asdict().items()},
        "edges": edges,
        "own_row": own_row,
        "fading": fading,
        "days_kwh": kept_days_kwh(days_kw, course.times[0], course.minutes),
    }


class Curves:
    """Today's plan. It is made anew if the batteries change, or after the net was saved."""

    key: object = None
    values: Floats


def step(
    plan: Plan,
    own: Ints,
    memory: list[object],
    net_kwh: Floats,
    hardware: Hardware,
    t: int,
    curves: Curves,
) -> tuple[Floats, list[str]]:
    """The four levels of the `own` batteries, and their new memories. One without starts afresh."""
    number = int(np.searchsorted(plan["edges"], t, side="right")) - 1
    outlook = Outlook._make(_single(plan[f"outlook_{name}"][number]) for name in Outlook._fields)
    hardware = Hardware._make(one if one is None else _single(one) for one in hardware)
    first = [plan["days_kwh"][:, own], np.zeros((PATHS, len(own)))]
    (days_kwh, drift_kwh), net_kwh = unpacked(memory, first), _single(net_kwh)

    j = t - plan["edges"][number]
    paths_kwh = days_kwh[outlook.rows]
    key = paths_kwh.tobytes(), number, *(np.asarray(one).tobytes() for one in hardware[:3])
    if curves.key != key:
        curves.key, curves.values = key, planner.curves(np, days_kwh, outlook, hardware)
    drift_kwh[:] = plan["fading"] * drift_kwh + np.nan_to_num(net_kwh - paths_kwh[j])
    levels = planner.levels(
        np,
        curves.values[[j]],
        curves.values[outlook.until[[j]]],
        planner.weights(np, outlook.prior[[j]], drift_kwh[None]),
        outlook._replace(actual=outlook.actual[[j]]),
        net_kwh[None],
        planner.surplus_until(np, paths_kwh[: len(outlook.until)], outlook.until)[j],
        hardware,
    )
    days_kwh[plan["own_row"][t]] = planner.to_keep(np, days_kwh, plan["own_row"][t], net_kwh)
    return np.concatenate(levels), packed([days_kwh, drift_kwh])


def _single(values: Floats) -> Floats:
    """In a replay's precision, so that close calls go the same way."""
    array = np.asarray(values)
    return array if array.dtype.kind == "i" else array.astype(np.float32)
