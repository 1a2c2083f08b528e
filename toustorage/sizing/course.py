"""A tariff and a kind of battery, laid over some time steps with a way of charging."""

from functools import cached_property

import jax
import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints, Lanes
from toustorage.control import charging as ways
from toustorage.control import peaks
from toustorage.control.charging import UsualDay
from toustorage.control.outlook import Schedule, kept_days_kwh, plan_ahead
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch, planner
from toustorage.kernels.dispatch import Hardware
from toustorage.kernels.shaving import Moment
from toustorage.tariffs.billing import Biller
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline

PLANNED_LANES = 128  # at a time, so that a plan's curves stay in cache
_NO_LIMIT_KW = 1e12


class Course:
    """All that batteries meet but the readings. Any number of chunks may share one."""

    def __init__(
        self,
        tariff: Tariff,
        battery: Battery,
        times: pd.DatetimeIndex,
        minutes: int,
        line: Timeline,
    ) -> None:
        self.tariff, self.battery, self.times = tariff, battery, times
        self.minutes, self.line = minutes, line
        self.grid_share = ways.grid_share(minutes) * battery.grid_charging

    @classmethod
    def charged(
        cls,
        charging: str,
        usual: UsualDay,
        tariff: Tariff,
        battery: Battery,
        times: pd.DatetimeIndex,
        minutes: int,
    ) -> "Course":
        course = cls(
            tariff, battery, times, minutes, ways.paced(tariff, times, minutes, charging, usual)
        )
        if tariff.series:
            course.grid_share = ways.grid_share(minutes, charging, usual) * battery.grid_charging
        return course

    @cached_property
    def schedule(self) -> Schedule:
        return plan_ahead(self.tariff, self.battery, self.times, self.minutes, self.grid_share)

    @cached_property
    def biller(self) -> Biller:
        return Biller(self.tariff, self.times, self.minutes, self.line)

    @cached_property
    def moments(self) -> Moment:
        return peaks.moments(self.tariff, self.times, self.minutes)

    @cached_property
    def cheap(self) -> Floats:
        """By step: how much of the way to full a shaving battery goes, where energy is cheapest."""
        periods = schedule(self.tariff)
        return np.asarray(
            (periods.price == periods.cheapest_price)[self.line.period] * self.line.pace
        )

    @cached_property
    def _plans(self) -> planner.Plans:
        outlooks, edges, own_row, fading = self.schedule
        length = batch.bucket(len(edges), 384)
        rows = batch.bucket(len(own_row) + outlooks.until.shape[1], batch.STEPS)

        def pad(values: Floats | Ints, length: int) -> Lanes:
            dtype = np.int32 if values.dtype.kind == "i" else np.float32
            return batch.pad(values, (length, *values.shape[1:]), 0, dtype)

        return planner.Plans._make([
            planner.Outlook._make(pad(one, length) for one in outlooks),
            pad(edges, length),
            pad(own_row, rows),
            np.float32(fading),
            np.int32(len(edges) - 1),
        ])  # fmt: skip

    def planned_levels(self, owned: Hardware, days_kw: Floats, net_kwh: Floats) -> Lanes:
        """(steps, 4, lanes), padded, for at most `PLANNED_LANES` batteries."""
        lanes = batch.lanes(net_kwh.shape[1])
        days_kwh = kept_days_kwh(days_kw, self.times[0], self.minutes)
        return batch.compiled(planner.run, "paced")(
            batch.pad(net_kwh, (len(self._plans.own_row), lanes)),
            batch.pad(days_kwh, (len(days_kwh), lanes)),
            self._plans,
            padded(owned, lanes),
            paced=self.tariff.series is None,
        )


def hardware(
    battery: Battery, capacity_kwh: Floats, minutes: int, c_rate: Floats | None = None
) -> Hardware:
    efficiency, hours = battery.round_trip**0.5, minutes / 60
    limit_kwh = capacity_kwh * np.minimum(
        (battery.c_rate if c_rate is None else c_rate) * hours, 1 / efficiency
    )
    limit_kwh = np.minimum(limit_kwh, (battery.max_kw or np.inf) * hours)
    reserve_kwh = battery.reserve * capacity_kwh
    export_kw = _NO_LIMIT_KW if battery.export_limit_kw is None else battery.export_limit_kw
    export_kwh = export_kw * hours if battery.exports else None
    return Hardware(
        capacity_kwh - reserve_kwh, limit_kwh, limit_kwh, efficiency, reserve_kwh, export_kwh
    )


def padded(hardware: Hardware, lanes: int) -> Hardware:
    """Ready for a kernel."""

    def one(values: Floats) -> Lanes:
        if not np.ndim(values):
            return np.float32(values)
        return batch.pad(values, (*values.shape[:-1], lanes))

    found: Hardware = jax.tree.map(one, hardware)
    return found
