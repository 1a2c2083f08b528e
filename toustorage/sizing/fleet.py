"""Running sized batteries through readings: each alone, summed by load, or under one limit."""

from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control.rules import Policy
from toustorage.errors import number
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch, fleet
from toustorage.kernels.dispatch import Hardware
from toustorage.tariffs.timeline import Timeline, openings

# A limit is held this much short, so that rounding never passes it.
_LIMIT_SHARE = 1 - 1e-5


class Seats(NamedTuple):
    """For each battery: whose readings it answers, and where its energy is summed."""

    column: Ints
    row: Ints  # of its first reading
    scale: Floats
    group: Ints

    def take(self, batteries: slice | Ints) -> "Seats":
        return Seats._make(values[batteries] for values in self)


class Outcome(NamedTuple):
    battery_kwh: Floats  # by step and battery or group, at the meter, charging positive
    saving: Floats  # by battery
    cycled_kwh: Floats


def hardware(battery: Battery, capacity_kwh: Floats, minutes: int) -> Hardware:
    efficiency = battery.round_trip**0.5
    limit_kwh = capacity_kwh * min(battery.c_rate * minutes / 60, 1 / efficiency)
    return Hardware(capacity_kwh, limit_kwh, limit_kwh, efficiency)


def allowed_kwh(feeder_limit_kw: float, minutes: int) -> float:
    """What may flow into the feeder in a step."""
    return number("feeder_limit_kw", feeder_limit_kw, 0) * _LIMIT_SHARE * minutes / 60


def run_fleet(
    hardware: Hardware,
    policy: Policy,
    net_kwh: Floats,
    line: Timeline,
    minutes: int,
    seats: Seats | None = None,
    room_kwh: Floats | None = None,
) -> Outcome:
    """Run batteries from empty. Without `seats`, there is one for each column of `net_kwh`.

    room_kwh: by step, the most that the batteries may draw together. Below zero they must give.
    """
    steps, count = len(line.price), len(policy.mean_kw)
    # Doubling would waste too much on a fleet that has to run in one piece.
    lanes = (batch.lanes(count) if count < 4096 else -(-count // 4096) * 4096,)
    groups = None if seats is None else int(seats.group.max(initial=0)) + 1
    rows, columns = batch.bucket(len(net_kwh), batch.STEPS), batch.lanes(net_kwh.shape[1])
    if seats is None:
        own = np.arange(count)
        seats, table = Seats(own, 0 * own, np.ones(count), own), batch.pad(net_kwh, (rows, columns))
        first, stride = own, columns
    else:  # each reads another time, so its next readings should lie in the same line of cache
        table = batch.pad(net_kwh.T, (columns, rows + 16))
        first, stride = seats.column * table.shape[1] + seats.row, 1
    readings = fleet.Readings._make([
        table.ravel(),
        batch.pad(first, lanes, 0, np.int32),
        np.int32(stride),
        batch.pad(seats.scale, lanes),
        batch.pad(seats.group, lanes, 0, np.int32),
    ])  # fmt: skip
    periods = batch.bucket(len(policy.base), 8)
    found = batch.compiled(fleet.run, "groups", "limited")(
        readings,
        _calendar(line, minutes, np.zeros(steps) if room_kwh is None else room_kwh),
        Hardware._make(
            batch.pad(one, lanes) if np.ndim(one) else np.float32(one) for one in hardware
        ),
        tuple(batch.pad(one, (periods, 4, *lanes)[-one.ndim :]) for one in policy),
        groups=groups and batch.lanes(groups),
        limited=room_kwh is not None,
    )
    return Outcome(
        np.asarray(found.battery_kwh)[:steps, : groups or count],
        *(np.asarray(values, float)[:count] for values in found[1:]),
    )


def _calendar(line: Timeline, minutes: int, room_kwh: Floats) -> fleet.Calendar:
    starts, steps = np.flatnonzero(openings(line)), len(line.price)
    length = batch.bucket(len(starts), batch.STRETCHES)
    rows = np.transpose([line.pace, line.steps_left, line.price, line.export_price, room_kwh])
    return fleet.Calendar._make([
        batch.pad(rows, (batch.bucket(steps, batch.STEPS), 5)),
        batch.pad(starts, (length + 1,), steps, np.int32),
        batch.pad(line.period[starts], (length,), 0, np.int32),
        batch.pad(line.days_per_hour[starts], (length,)),
        np.int32(len(starts)),
        np.float32(minutes / 60),
    ])  # fmt: skip
