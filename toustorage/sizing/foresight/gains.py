"""Foresight's gain by the planner's recursion, for bills on which each step stands alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW
from toustorage.kernels import batch
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, USE, break_even_values, sells
from toustorage.simulation import foresight
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing, first_and_last_read
from toustorage.simulation.wraparound import overlapped
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, lay_out

# Cells of worth for a year of hours. Few readings can afford more.
_GUIDING, _ROUGH, _FINE, _MOST = 8, 32, 384, 768
_FEW_STEPS, _MORE_CELLS = 2200, 12
_SIZES = 8  # for each customer in one call
_NARROWEST, _IN_CACHE = 8, 64  # customers at a time on the CPU


class Foresight:
    """For some of a fleet's customers. Capacities are (sizes, customers), and so are gains."""

    def __init__(self, fleet: DeviceFleet, customers: Ints, battery: Battery) -> None:
        self._fleet, self._customers, self.battery = fleet, customers, battery
        self.hours: Floats = fleet.history.hours[customers]
        self._worth = _one_way(fleet.pricing.line, fleet.pricing.minutes, battery)

    def guide(
        self, capacity_kwh: Floats, wear_cost_per_kwh: float, c_rate: Floats | float
    ) -> Floats:
        """Gains that are good enough to show a controller's search where to look."""
        battery, history, worn = self.battery, self._fleet.history, self
        if wear_cost_per_kwh != battery.wear_cost_per_kwh:
            battery = replace(battery, wear_cost_per_kwh=wear_cost_per_kwh)
            worn = Foresight(self._fleet, self._customers, battery)
        gain = worn.rough(capacity_kwh, c_rate, _GUIDING)
        if not battery.standby_w:
            return gain
        cost_of_a_kw = (history.line.price[history.starts] @ history.sums.hours)[self._customers]
        return np.asarray(gain - (capacity_kwh > 0) * battery.standby_w / 1e3 * cost_of_a_kw)

    def rough(self, capacity_kwh: Floats, c_rate: Floats | float, cells: int = _ROUGH) -> Floats:
        """Gains that are exact for rounded prices."""
        pricing, gain = self._fleet.pricing, np.zeros(capacity_kwh.shape)
        first_step = pricing.times[:1].as_unit("s").asi8[0] // (60 * pricing.minutes)
        for (first_quarter, last_quarter, is_few), alike in self._alike():
            steps = _Steps.filling(pricing, first_quarter, last_quarter)
            count = cells * (_MORE_CELLS if is_few else 1)
            values = _rough_values(pricing.tariff, self.battery, count, steps)
            worth = _rounded(self._worth, values, first_step)
            gain[:, alike] = self._gains(
                alike, capacity_kwh[:, alike], c_rate, worth, values, _SIZES
            )
        return gain

    def fine(self, capacity_kwh: Floats, c_rate: float) -> Floats:
        """Gains that are exact on a calendar tariff, and otherwise a shade too high."""
        cells = _FINE if len(self._worth) > _FEW_STEPS else _MOST
        values = np.union1d(_spread_among(self._worth[:, _possible(self.battery)], cells), 0)
        return self._gains(np.arange(len(self.hours)), capacity_kwh, c_rate, self._worth, values, 1)

    def _alike(self) -> Iterator[tuple[tuple[int, int, bool], Ints]]:
        """Prices are rounded by each customer's own quarters, whatever dates the others have."""
        pricing = self._fleet.pricing
        ends = first_and_last_read(self._fleet.net_kwh, pricing.line.priced)[:, self._customers]
        first, last = pricing.layout.clock[ends].astype("M8[M]").astype(int) // 3
        is_few = self.hours * 60 / pricing.minutes <= _FEW_STEPS
        kinds, kind = np.unique([first, last, is_few], axis=1, return_inverse=True)
        for number, key in enumerate(kinds.T.tolist()):
            yield tuple(key), np.flatnonzero(kind == number)

    def _gains(
        self,
        members: Ints,
        capacity_kwh: Floats,
        c_rate: Floats | float,
        worth: Floats,
        values: Floats,
        sizes: int,
    ) -> Floats:
        """For some of its customers, with so many `sizes` of each in a call."""
        fleet, (rows, lanes) = self._fleet, self._fleet.readings.shape
        pages, carry = np.arange(0, rows, foresight.PAGE), fleet.wraparound()
        kept = batch.pad(fleet.kept, (rows,), False, bool).reshape(len(pages), -1).any(axis=1)
        values = np.pad(values, (0, -(len(values) - 1) % 8 or 8 * (len(values) == 1)), "edge")
        width = min(
            batch.widest(64 * sizes * len(values), _IN_CACHE),
            batch.bucket(fleet.customers, _NARROWEST),
        )
        c_rate = c_rate + np.zeros((len(capacity_kwh), 1))
        shared = (
            fleet.history.by_step,
            np.array([overlapped(pages, rows, carry.first, carry.stop), kept]),
            batch.pad(worth, (rows, 4 + (EXPORT_KW in fleet.connection))),
            batch.in_kernel_types(values),
        )

        def tile(corner: tuple[int, int]) -> Floats:
            of_sizes, of_lanes = (
                slice(corner[0], corner[0] + sizes),
                slice(corner[1], corner[1] + width),
            )
            columns, kwh = self._customers[members[of_lanes]], capacity_kwh[of_sizes, of_lanes]
            hardware = Hardware.of(self.battery)._replace(
                c_rate=batch.pad(c_rate[of_sizes], (sizes, 1))
            )
            gain = batch.compiled(foresight.gains, lanes=lanes)(
                *shared,
                batch.in_kernel_types(hardware),
                batch.pad(columns, (width,), 0, np.int32),
                batch.pad(kwh, (sizes, width)),
                {key: batch.pad(kw[columns], (width,)) for key, kw in fleet.connection.items()},
                fleet.pricing.calendar.clock,
            )
            return np.asarray(gain, float)[: len(kwh), : len(columns)]

        first_sizes, first_lanes = range(0, len(capacity_kwh), sizes), range(0, len(members), width)
        tiles = iter(batch.concurrently(tile, [(a, b) for a in first_sizes for b in first_lanes]))
        return np.block([[next(tiles) for _ in first_lanes] for _ in first_sizes])


class _Steps(NamedTuple):
    """Time steps, in a form that can be a key."""

    first: pd.Timestamp
    last: pd.Timestamp
    minutes: int
    zone: str

    @classmethod
    def filling(cls, pricing: Pricing, first_quarter: int, last_quarter: int) -> "_Steps":
        """Like the pricing's steps, over whole quarters of a year. Those count from 1970."""
        step, zone = pd.Timedelta(minutes=pricing.minutes), pricing.times.tz
        start, stop = (
            pd.Timestamp(np.datetime64(3 * quarter, "M"), tz="UTC").tz_convert(zone).as_unit("ns")
            for quarter in (first_quarter, last_quarter + 1)
        )
        return cls(start + (pricing.times[0] - start) % step, stop, pricing.minutes, str(zone))


@lru_cache(maxsize=64)
def _rough_values(tariff: Tariff, battery: Battery, cells: int, steps: _Steps) -> Floats:
    """0 and every worth at which a move starts to pay, or else most of those of imports."""
    times = pd.date_range(steps.first, steps.last, freq=pd.Timedelta(minutes=steps.minutes))
    line = lay_out(tariff, times, steps.minutes)
    worth = _one_way(line, steps.minutes, battery)[line.priced if line.priced.any() else [0]]
    values = _spread_among(worth[:, _possible(battery)], cells + 1)
    if len(values) > cells:
        sold = np.sort(worth[:, [SOAK, *[SELL] * battery.exports]], axis=None)
        parts = min(max((cells - 1) * (3 if battery.exports else 1) // 8, 3), len(sold))
        means = np.unique([part.mean().round(9) for part in np.array_split(sold, parts)])
        values = np.union1d(means, _spread_among(worth[:, [BUY, USE]], cells - len(means)))
    return np.union1d(values, 0)


def _possible(battery: Battery) -> list[int]:
    return [*[BUY] * battery.grid_charging, USE, SOAK, *[SELL] * battery.exports]


def _one_way(line: Timeline, minutes: int, battery: Battery) -> Floats:
    """The moves' worths, such that no step gains by charging and discharging at once."""
    steps_a_day = -(-DAY_MINUTES // minutes)
    selling = sells(line.price, line.export_price, np.arange(len(line.price)), steps_a_day)
    price = np.where(selling & battery.exports, line.export_price, line.price)
    export_price = np.minimum(line.export_price, price)
    worth = break_even_values(
        price, export_price, battery.round_trip**0.5, battery.wear_cost_per_kwh
    )
    worth[:, [USE, SELL]] = np.minimum(worth[:, [USE, SELL]], worth[:, [BUY, SOAK]])
    return np.asarray(worth)


def _rounded(worth: Floats, values: Floats, first_step: int) -> Floats:
    """To one of the values. Where up and down part changes every few days, so errors cancel."""
    place = np.interp(worth, values, np.arange(len(values)))
    page = (first_step + np.arange(len(worth))) // foresight.PAGE
    part = 0.01 + 0.98 * ((0.5 + 0.618034 * page) % 1)
    return np.asarray(values[(place + part[:, None]).astype(int)])


def _spread_among(worth: Floats, count: int) -> Floats:
    """At most `count` of the different values, such that the others are close to one of them.

    Spacing them by the cube root of the gaps lies between even steps and even ranks.
    """
    distinct = np.unique(worth.round(9))
    if len(distinct) <= count:
        return distinct
    way = np.append(0, np.cumsum(np.cbrt(np.diff(distinct))))
    ranks = np.interp(np.linspace(0, way[-1], count), way, np.arange(len(way)))
    return np.asarray(distinct[np.unique(ranks.round().astype(int))])
