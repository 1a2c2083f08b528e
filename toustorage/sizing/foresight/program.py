"""One battery's best schedule at given prices, as a linear program. Its year repeats."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from toustorage.arrays import Bools, Floats, Ints
from toustorage.inputs.battery import Battery
from toustorage.simulation.bill.demand import Billed, Peaks
from toustorage.simulation.bill.usage import Groups

_EFFORT = 1e-6  # a cost on each kWh, which keeps it from moves that earn nothing


class Dispatch(NamedTuple):
    """A weighted mean of two is one too."""

    battery_kwh: Floats  # by step at the meter, without standby
    capacity_kwh: Any
    cost: Any  # its purchase and wear


class Peak(NamedTuple):
    billed: Billed
    least_kw: float


class Room(NamedTuple):
    """What the connection allows in a step."""

    import_kwh: float
    export_kwh: float
    spill_kwh: Floats  # by step: solar that is curtailed unless it is stored
    export_costs: Bools  # by step


class LinearProgram:
    """`net_kwh` includes standby but no spill, and is NaN without a reading.

    direction: by step 1, -1 or 0, in which the battery then runs. Without it, a step may be shared
        between both, and bears a share of the running loss.
    """

    def __init__(
        self,
        net_kwh: Floats,
        hours: float,
        battery: Battery,
        room: Room,
        peaks: list[Peak],
        direction: Floats | None = None,
    ) -> None:
        self._bounds: list[Floats] = []
        self._rows: list[tuple[list[tuple[Any, Ints]], Floats]] = []
        self._battery, self.read = battery, ~np.isnan(net_kwh)
        self._days, net_kwh = self.read.sum() * hours / 24, np.nan_to_num(net_kwh)
        load, sun, e = np.maximum(net_kwh, 0), np.maximum(-net_kwh, 0), battery.round_trip**0.5
        charges, gives = (self.read & (direction is None or direction == way) for way in (1, -1))
        limit_kw = np.inf if battery.export_limit_kw is None else battery.export_limit_kw
        spare = (
            np.maximum(min(limit_kw * hours, room.export_kwh) - sun, 0) if battery.exports else 0
        )
        bought = np.maximum(room.import_kwh - load, 0) if battery.grid_charging else 0
        soaked = sun * ~(room.export_costs & (room.spill_kwh > 0))
        able: list[Any] = [bought, load, soaked, spare, room.spill_kwh]
        self._moves = [  # as in `kernels.worth`
            self._new(np.where((charges, gives)[move % 2], kwh, 0)) for move, kwh in enumerate(able)
        ]
        (buy, use, *_), stored = self._moves, self._new(np.inf + load)
        self._size = capacity, power = self._new([np.inf]), self._new([battery.max_kw or np.inf])
        each, eye = np.ones((len(load), 1)), sparse.eye_array(len(load))
        self._at_most([(eye, stored), (-each, capacity)])
        if battery.reserve:
            self._at_most([(-eye, stored), (battery.reserve * each, capacity)])
        self._at_most([*((eye, move) for move in self._moves), (-hours * each, power)])
        sized = bool(peaks and battery.cost_per_kw_day)
        c_rate = min((sized and battery.max_c_rate) or battery.c_rate, 1 / (e * hours))
        self._at_most([(np.ones((1, 1)), power), (np.full((1, 1), -c_rate), capacity)])
        self._per_kw = battery.cost_per_kw_day * sized

        running_kwh = battery.running_w / 1e3 * hours
        usual_kwh = np.maximum(2 * np.abs(net_kwh).mean(), 4 * running_kwh) + 1e-9
        lost = (
            running_kwh
            * (direction is None)
            / np.maximum([usual_kwh + 0 * load, load, sun + room.spill_kwh], 1e-4)
        )
        gains = [e * (1 - lost[0]), -(1 + lost[1]) / e, e * (1 - lost[2]), -(1 + lost[0]) / e]
        gains.append(gains[2])
        self._out = [-gain * (move in (1, 3)) for move, gain in enumerate(gains)]
        fixed = 0 * load if direction is None else running_kwh * (e * charges + gives / e)
        self._taken_kwh = 0.0 if direction is None else running_kwh * gives.sum() / e
        before = sparse.csr_array(eye)[np.roll(np.arange(len(load)), 1)]
        moved = [
            (sparse.diags_array(gain), move) for gain, move in zip(gains, self._moves, strict=True)
        ]
        self._balance = [(before - eye, stored), *moved], fixed
        self._drawn = [(eye, buy), (-eye, use)], load
        self._billed = [self._billed_kw(one) for one in peaks]

    def solve(
        self, prices: Floats, per_kw: list[Floats], kwh: tuple[float, float]
    ) -> Dispatch | None:
        """`prices` is (2, steps), and `per_kw` by peak and span. The capacity lies within `kwh`."""
        from scipy.optimize import linprog  # it takes 0.3 s to import, and most sizings need none

        battery, (capacity, power) = self._battery, self._size
        bounds, own = np.vstack(self._bounds), np.zeros(sum(map(len, self._bounds)))
        bounds[capacity], own[power] = kwh, self._per_kw * self._days
        per_kwh = battery.cost_per_kwh_day - (self._per_kw and self._per_kw * battery.c_rate)
        own[capacity] = per_kwh * self._days
        for move, out in zip(self._moves, self._out, strict=True):
            own[move] = battery.wear_cost_per_kwh * out
        cost, signs = own.copy(), np.array([1, -1, 1, -1, 0])
        for move, sign, price in zip(self._moves, signs, prices[[0, 0, 1, 1, 1]], strict=True):
            cost[move] += sign * price + _EFFORT
        for billed, price in zip(self._billed, per_kw, strict=True):
            cost[billed] = np.maximum(price, 0)
        found = linprog(cost, *self._matrix(self._rows), *self._matrix([self._balance]), bounds)
        if found.x is None:
            return None
        paid = own @ found.x + battery.wear_cost_per_kwh * self._taken_kwh
        moved = found.x[self._moves]
        taken, given = moved[::2].sum(axis=0), moved[1::2].sum(axis=0)
        self.flow_kwh: Floats = taken - given
        self.both_ways: Bools = np.minimum(taken, given) > 1e-6
        return Dispatch(signs @ moved, found.x[capacity][0], paid)

    def _billed_kw(self, peak: Peak) -> Ints:
        own = self._peak_kw(peak.billed.peaks)
        billed, eye = (
            self._new(np.full(len(own), np.inf), peak.least_kw),
            sparse.eye_array(len(own)),
        )
        self._at_most([(eye, own), (-eye, billed)])
        if ratchet := peak.billed.ratchet:
            (month, earlier), pick = np.nonzero(ratchet.shares), np.eye(len(own))
            shares = ratchet.shares[month, earlier, None] * pick[earlier]
            self._at_most([(shares, self._peak_kw(ratchet.peaks)), (-pick[month], billed)])
        return billed

    def _peak_kw(self, peaks: Peaks) -> Ints:
        """The mean of the highest days is a level, and the mean of what lies above that."""
        (drawn, load_kwh), days = self._drawn, len(peaks.by_day.rows)
        summed = _sums(peaks.blocks, len(load_kwh)) if peaks.blocks else drawn[0][0]
        day, place = np.nonzero(peaks.by_day.used)
        kw = (
            sparse.csr_array(summed)[peaks.by_day.rows[day, place]]
            * peaks.by_day.used[day, place, None]
        )
        within = _sums(peaks.spans, days)
        level, mean = (self._new(np.full(within.shape[0], np.inf)) for _ in range(2))
        above = self._new(np.full(days, np.inf if len(peaks.highest) > 1 else 0))
        pick, eye = sparse.eye_array(days, format="csr")[day], sparse.eye_array(len(level))
        parts = [(kw @ sign, move) for sign, move in drawn]
        self._at_most([*parts, (-pick, above), (-pick @ within.T, level)], -(kw @ load_kwh))
        self._at_most([(eye, level), (within / len(peaks.highest), above), (-eye, mean)])
        return mean

    def _new(self, most: Any, least: float = 0) -> Ints:
        first = sum(map(len, self._bounds))
        self._bounds.append(np.transpose([np.full(len(most), least), most]))
        return first + np.arange(len(most))

    def _at_most(self, terms: list[tuple[Any, Ints]], most: Any = 0) -> None:
        self._rows.append((terms, most + np.zeros(terms[0][0].shape[0])))

    def _matrix(self, rows: list[Any]) -> tuple[Any, Floats]:
        place = sparse.eye_array(sum(map(len, self._bounds)), format="csr")
        blocks = [sum(sparse.csr_array(by) @ place[own] for by, own in terms) for terms, _ in rows]
        return sparse.vstack(blocks), np.concatenate([most for _, most in rows])


def _sums(groups: Groups, rows: int) -> Any:
    group, place = np.nonzero(groups.used)
    at = group, groups.rows[group, place]
    return sparse.csr_array((groups.used[group, place], at), (len(groups.rows), rows))
