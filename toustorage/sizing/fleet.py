"""Running sized batteries through readings: each alone, summed by load, or under one limit."""

from typing import NamedTuple

import jax
import numpy as np

from toustorage.arrays import Floats, Ints, Lanes
from toustorage.control import peaks
from toustorage.control.rules import Policy
from toustorage.errors import number
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch, fleet
from toustorage.sizing.course import PLANNED_LANES, Course, hardware, padded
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


def allowed_kwh(feeder_limit_kw: float, minutes: int) -> float:
    """What may flow into the feeder in a step."""
    return number("feeder_limit_kw", feeder_limit_kw, 0) * _LIMIT_SHARE * minutes / 60


def run_fleet(
    course: Course,
    capacity_kwh: Floats,
    policy: Policy,
    net_kwh: Floats,
    seats: Seats | None = None,
    room_kwh: Floats | None = None,
) -> Outcome:
    """Run batteries from empty. Without `seats`, there is one for each column of `net_kwh`.

    room_kwh: by step, the most that the batteries may draw together. Below zero they must give.
    """
    line, minutes = course.line, course.minutes
    owned = hardware(course.battery, capacity_kwh, minutes, c_rates(course.battery, policy))
    steps, count = len(line.price), len(policy.mean_kw)
    lanes = (_lanes(count),)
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
    planned = None
    if len(own := np.flatnonzero(policy.plans & (capacity_kwh > 0))):
        levels = np.zeros((batch.bucket(steps, batch.STEPS), 4, _lanes(len(own))), np.float32)
        for start in range(0, len(own), PLANNED_LANES):
            part = own[start : start + PLANNED_LANES]
            if groups:
                seen = table.ravel()[first[part] + np.arange(steps)[:, None]] * seats.scale[part]
            else:
                seen = table[:steps, part]
            seen[~line.priced] = np.nan
            found = course.planned_levels(
                hardware(
                    course.battery,
                    capacity_kwh[part],
                    minutes,
                    c_rates(course.battery, policy)[part],
                ),
                policy.days_kw[:, part],
                seen,
            )
            levels[:steps, :, start : start + len(part)] = np.asarray(found)[:steps, :, : len(part)]
        lane = np.full(lanes, -1, np.int32)
        lane[own] = np.arange(len(own))
        planned = levels, lane
    elif owned.export_kwh is not None:
        owned = owned._replace(export_kwh=None)
    found = batch.compiled(fleet.run, "groups", "limited")(
        readings,
        _calendar(course, np.zeros(steps) if room_kwh is None else room_kwh),
        padded(owned, *lanes),
        tuple(batch.pad(one, (periods, 4, *lanes)[-one.ndim :]) for one in policy[:3]),
        planned,
        _shaver(course, policy, *lanes) if len(policy.shaving) else None,
        groups=groups and batch.lanes(groups),
        limited=room_kwh is not None,
    )
    return Outcome(
        np.asarray(found.battery_kwh)[:steps, : groups or count],
        *(np.asarray(values, float)[:count] for values in found[1:]),
    )


def c_rates(battery: Battery, policy: Policy) -> Floats:
    """Each battery's kW per kWh. Under demand charges that may have been sized too."""
    return (
        policy.shaving[peaks.C_RATE]
        if len(policy.shaving)
        else np.full(len(policy.mean_kw), battery.c_rate)
    )


def _shaver(course: Course, policy: Policy, lanes: int) -> fleet.Shaver:
    tariff, steps = course.tariff, batch.bucket(len(course.times), batch.STEPS)

    def by_step(values: Floats) -> Lanes:
        return batch.pad(
            values,
            (steps, *values.shape[1:]),
            1,
            np.int32 if values.dtype.kind == "i" else np.float32,
        )

    def by_lane(values: Floats) -> Lanes:
        return batch.pad(values, (*values.shape[:-1], lanes))

    return fleet.Shaver(
        jax.tree.map(by_step, course.moments),
        jax.tree.map(np.float32, peaks.charges(tariff, course.minutes)),
        jax.tree.map(by_lane, peaks.tuning(tariff, policy.shaving)),
        jax.tree.map(by_lane, peaks.first_memory(tariff, policy.days_kw)),
        by_step(course.cheap),
        by_lane(1.0 - policy.plans),
    )


def _lanes(count: int) -> int:
    """Doubling would waste too much on a fleet that has to run in one piece."""
    return batch.lanes(count) if count < 4096 else -(-count // 4096) * 4096


def _blind(line: Timeline) -> Floats:
    """Added to readings, this makes those that have no price missing."""
    return np.where(line.priced, 0, np.nan)


def _calendar(course: Course, room_kwh: Floats) -> fleet.Calendar:
    line, minutes = course.line, course.minutes
    grid_share = course.grid_share[line.minute]
    starts, steps = np.flatnonzero(openings(line)), len(line.price)
    length = batch.bucket(len(starts), batch.STRETCHES)
    rows = np.transpose(
        [
            line.pace,
            line.steps_left,
            line.price,
            line.export_price,
            room_kwh,
            grid_share,
            _blind(line),
        ]
    )
    return fleet.Calendar._make([
        batch.pad(rows, (batch.bucket(steps, batch.STEPS), 7)),
        batch.pad(starts, (length + 1,), steps, np.int32),
        batch.pad(line.period[starts], (length,), 0, np.int32),
        batch.pad(line.days_per_hour[starts], (length,)),
        np.int32(len(starts)),
        np.float32(minutes / 60),
    ])  # fmt: skip
