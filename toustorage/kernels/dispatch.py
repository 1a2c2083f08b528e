"""The battery's rule. The replay runs it in JAX and the pandapower controller in NumPy.

`xp` is `numpy` or `jax.numpy`. Levels are set when a stretch of unchanged prices begins, from the
demand before it. Within the stretch, a step sees its own net demand and no later one.
"""

from types import ModuleType
from typing import NamedTuple

from toustorage.arrays import Lanes

TARGET, TOP_UP, FLOOR, SOAK = range(4)
HALF_LIFE_DAYS = 2


class Levels(NamedTuple):
    """Stored energy in kWh, in the order of the constants above."""

    target: Lanes  # charge from the grid up to here
    top_up: Lanes  # and up to here, but as late in the stretch as the power limit allows
    floor: Lanes  # discharge down to here
    soak: Lanes  # store solar surplus up to here
    sell: Lanes = None  # export down to here


class Hardware(NamedTuple):
    """What a battery can do in one step. Stored energy counts from the top of its reserve."""

    capacity_kwh: Lanes  # without the reserve
    in_kwh: Lanes  # the most that may pass the meter, charging
    out_kwh: Lanes
    efficiency: Lanes  # of each direction
    reserve_kwh: Lanes
    export_kwh: Lanes = None  # the most that the meter may export, if the battery exports at all


def within(xp: ModuleType, levels_kwh: Lanes, capacity_kwh: Lanes) -> Levels:
    """The paper's projection of virtual reservations onto a real battery."""
    target, top_up, floor, soak = (xp.clip(level, 0, capacity_kwh) for level in levels_kwh)
    return Levels(target, xp.maximum(top_up, target), xp.maximum(floor, target), soak)


def from_plan(xp: ModuleType, planned: Lanes, net_kwh: Lanes) -> Levels:
    """The levels of a step, from the four that the planner gives for it."""
    target, top_up, own, sell = planned
    target = xp.maximum(target, 0)
    floor = xp.maximum(xp.where(net_kwh < 0, 0, own), target)
    return Levels(target, top_up, floor, own, xp.maximum(sell, floor))


def either(xp: ModuleType, plans: Lanes, planned: Levels, others: Levels) -> Levels:
    """Only a battery that plans may export, so the others have no level for that."""
    pairs = zip(planned[:4], others[:4], strict=True)
    return Levels._make(
        [*(xp.where(plans, *pair) for pair in pairs), xp.where(plans, planned.sell, xp.inf)]
    )


def export_room(xp: ModuleType, net_kwh: Lanes, hardware: Hardware) -> Lanes:
    """What the battery may export beside the customer's own surplus."""
    if hardware.export_kwh is None:
        return 0
    return xp.maximum(hardware.export_kwh + xp.minimum(net_kwh, 0), 0)


def dispatch(
    xp: ModuleType,
    stored_kwh: Lanes,
    net_kwh: Lanes,
    levels: Levels,
    pace: Lanes,
    steps_left: Lanes,
    hardware: Hardware,
    grid_kwh: Lanes = None,
) -> Lanes:
    """The stored energy after a step. The battery idles where `net_kwh` is NaN.

    `pace` is the share of the way to the target that is bought in the step, and `grid_kwh`
    the most that is.
    """
    efficiency = hardware.efficiency
    most = efficiency * hardware.in_kwh
    # Below this, full power for the rest of the stretch would no longer be enough.
    due = levels.top_up - most * steps_left
    from_grid = xp.maximum(stored_kwh + (levels.target - stored_kwh) * pace, due)
    if grid_kwh is not None:
        from_grid = xp.minimum(
            from_grid, stored_kwh + (grid_kwh - xp.minimum(net_kwh, 0)) * efficiency
        )
    from_sun = xp.minimum(levels.soak, stored_kwh - net_kwh * efficiency)
    charged = xp.minimum(xp.maximum(from_grid, from_sun), stored_kwh + most)
    served = stored_kwh - xp.minimum(net_kwh, hardware.out_kwh) * (1 / efficiency)
    served = xp.maximum(served, levels.floor)
    if hardware.export_kwh is not None:
        out = xp.minimum(
            xp.maximum(net_kwh, 0) + export_room(xp, net_kwh, hardware), hardware.out_kwh
        )
        served = xp.minimum(served, xp.maximum(stored_kwh - out * (1 / efficiency), levels.sell))
    discharged = xp.minimum(xp.maximum(served, due), stored_kwh)
    after = xp.where(charged > stored_kwh, charged, discharged)
    return xp.where(net_kwh == net_kwh, after, stored_kwh)


def hold_feeder(
    xp: ModuleType,
    before_kwh: Lanes,
    after_kwh: Lanes,
    net_kwh: Lanes,
    hardware: Hardware,
    room_kwh: Lanes,
) -> Lanes:
    """`after_kwh`, lowered so that the batteries together draw no more than `room_kwh`.

    All charging is cut in proportion. If that is not enough, each battery gives the same share of
    what it still could, up to its own customer's demand and what it may export.
    """
    efficiency = hardware.efficiency
    battery_kwh = at_meter(xp, after_kwh - before_kwh, efficiency)
    charging, giving = xp.maximum(battery_kwh, 0), xp.maximum(-battery_kwh, 0)
    demand = xp.where(
        net_kwh == net_kwh, xp.maximum(net_kwh, 0) + export_room(xp, net_kwh, hardware), 0
    )
    most = xp.minimum(xp.minimum(before_kwh * efficiency, hardware.out_kwh), demand)
    spare = xp.maximum(most - giving, 0)
    excess = battery_kwh.sum() - room_kwh
    cut = xp.clip(excess / xp.maximum(charging.sum(), 1e-12), 0, 1)
    called = xp.clip((excess - charging.sum()) / xp.maximum(spare.sum(), 1e-12), 0, 1)
    return after_kwh - cut * charging * efficiency - called * spare / efficiency


def at_meter(xp: ModuleType, change_kwh: Lanes, efficiency: Lanes) -> Lanes:
    """What the meter sees of a change in store, charging positive."""
    return change_kwh * xp.where(change_kwh > 0, 1 / efficiency, efficiency)


def remember(
    xp: ModuleType, recent_kw: Lanes, net_kwh: Lanes, hours: Lanes, days_per_hour: Lanes
) -> Lanes:
    """The running mean of demand after a stretch with `net_kwh` in its observed `hours`."""
    weight = 1 - 0.5 ** (hours * days_per_hour / HALF_LIFE_DAYS)
    return recent_kw + weight * (net_kwh / xp.maximum(hours, 1e-6) - recent_kw)


def saving(
    xp: ModuleType, net_kwh: Lanes, battery_kwh: Lanes, price: Lanes, export_price: Lanes
) -> Lanes:
    """By how much the battery lowers a step's bill."""
    # Not the difference of two bills, which would lose a small battery in rounding.
    bought = battery_kwh + xp.where(net_kwh < 0, net_kwh, 0)
    imported = xp.where(
        battery_kwh > 0,
        xp.maximum(bought, 0),
        xp.maximum(battery_kwh, xp.where(net_kwh > 0, -net_kwh, 0)),
    )
    return (export_price - price) * imported - export_price * battery_kwh


def add_exactly(sums: tuple[Lanes, Lanes], more: Lanes) -> tuple[Lanes, Lanes]:
    """Kahan's sum, as a total and what it has lost. It keeps float32 accurate over years."""
    total, lost = sums
    grown = total + (more - lost)
    return grown, (grown - total) - (more - lost)
