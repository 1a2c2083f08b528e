"""One battery's best schedule at given prices, as a linear program for HiGHS. Its year repeats.

The variables are the energy of each move in each step, the stored energy, the capacity, the power,
and each billed peak. The moves are those of `kernels/marginal_value.py`, measured at the meter.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from toustorage.arrays import Bools, Floats, Ints, Numeric
from toustorage.inputs.battery import Battery
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, SPILL, USE
from toustorage.simulation.bill.demand import BilledPeaks, Peaks
from toustorage.simulation.bill.months import Groups

_EFFORT = 1e-6  # a cost on each kWh, which keeps the battery from moves that earn nothing
_CHARGING, _DISCHARGING = [BUY, SOAK, SPILL], [USE, SELL]
# By move: what it adds to the meter's reading, and which of the two prices applies to that.
_METER_SIGN, _PRICE_OF_MOVE = np.array([1, -1, 1, -1, 0]), [0, 0, 1, 1, 1]

Variables: TypeAlias = Ints
"""The numbers of some of the program's variables."""
Terms: TypeAlias = list[tuple[Numeric, Variables]]
"""The left side of some constraints: a sum of matrices, each times some variables."""


class Dispatch(NamedTuple):
    """A battery and its schedule. A weighted mean of two is feasible too."""

    battery_kwh: Floats  # by step at the meter, without standby
    capacity_kwh: float
    cost: float  # its purchase and wear, over the observed time


class ProgramResult(NamedTuple):
    """A solution, and what shows whether a real converter could run it."""

    dispatch: Dispatch
    converter_kwh: Floats  # by step: charging less discharging, including curtailed solar
    runs_both_ways: Bools  # by step: whether it both charges and discharges


class PeakTerm(NamedTuple):
    """A peak that the program pays for."""

    billed: BilledPeaks
    least_kw: float


class ConnectionRoom(NamedTuple):
    """What the connection allows in a step."""

    import_kwh: float
    export_kwh: Floats  # by step, or one value for all steps
    spill_kwh: Floats  # by step: the solar that is curtailed unless it is stored
    export_costs: Bools  # by step: whether the export price is negative


class _Constraints(NamedTuple):
    terms: Terms
    right_side: Floats


class LinearProgram:
    """The constraints for one customer. `solve` then takes any prices.

    `net_kwh` includes standby but not curtailed solar, and is NaN in gaps. `direction` is 1, -1 or
    0 by step, and fixes the way in which the battery runs. Without it, a step may be shared between
    both ways, and each bears a share of the running loss.
    """

    def __init__(
        self,
        net_kwh: Floats,
        hours: float,
        battery: Battery,
        room: ConnectionRoom,
        peaks: list[PeakTerm],
        direction: Floats | None = None,
    ) -> None:
        self._bounds: list[Floats] = []
        self._inequalities: list[_Constraints] = []
        self._battery, self._hours = battery, hours
        has_reading, net_kwh = ~np.isnan(net_kwh), np.nan_to_num(net_kwh)
        self._days = has_reading.sum() * hours / 24
        self._load_kwh, self._surplus_kwh = np.maximum(net_kwh, 0), np.maximum(-net_kwh, 0)
        self._may_charge = has_reading & (direction is None or direction == 1)
        self._may_discharge = has_reading & (direction is None or direction == -1)

        self._moves = self._add_moves(room)
        self._stored = self._add_variables(np.full(len(net_kwh), np.inf))
        self._capacity = self._add_variables([np.inf])
        self._power = self._add_variables([battery.max_kw or np.inf])
        sizes_power = bool(peaks and battery.cost_per_kw_day)
        self._cost_per_kw_day = battery.cost_per_kw_day if sizes_power else 0.0
        self._add_size_limits(sizes_power)
        self._set_energy_balance(room, has_direction=direction is not None)
        self._billed_kw = [self._add_billed_kw(peak) for peak in peaks]

    def solve(
        self, prices: Floats, prices_per_kw: list[Floats], least_kwh: float, most_kwh: float
    ) -> ProgramResult | None:
        """The best battery within a range of capacities, or None if there is none.

        `prices` is (2, steps), for import and export. `prices_per_kw` is by peak and span.
        """
        from scipy.optimize import linprog  # it takes 0.3 s to import, and most sizings need none

        battery, bounds = self._battery, np.vstack(self._bounds)
        bounds[self._capacity] = least_kwh, most_kwh
        battery_cost = np.zeros(len(bounds))
        cost_per_kwh_day = battery.cost_per_kwh_day
        if self._cost_per_kw_day:  # the cost per kWh includes the usual power
            cost_per_kwh_day -= self._cost_per_kw_day * battery.c_rate
        battery_cost[self._capacity] = cost_per_kwh_day * self._days
        battery_cost[self._power] = self._cost_per_kw_day * self._days
        for move in _DISCHARGING:
            battery_cost[self._moves[move]] = (
                -battery.wear_cost_per_kwh * self._stored_per_kwh[move]
            )

        cost = battery_cost.copy()
        for move, variables in enumerate(self._moves):
            cost[variables] += _METER_SIGN[move] * prices[_PRICE_OF_MOVE[move]] + _EFFORT
        for variables, price_per_kw in zip(self._billed_kw, prices_per_kw, strict=True):
            cost[variables] = np.maximum(price_per_kw, 0)
        inequalities, equalities = self._matrix(self._inequalities), self._matrix([self._balance])
        solution = linprog(cost, *inequalities, *equalities, bounds).x
        if solution is None:
            return None

        move_kwh = solution[self._moves]
        charge_kwh, discharge_kwh = (
            move_kwh[_CHARGING].sum(axis=0),
            move_kwh[_DISCHARGING].sum(axis=0),
        )
        dispatch = Dispatch(
            battery_kwh=_METER_SIGN @ move_kwh,
            capacity_kwh=solution[self._capacity][0],
            cost=battery_cost @ solution + battery.wear_cost_per_kwh * self._running_from_store_kwh,
        )
        runs_both_ways = np.minimum(charge_kwh, discharge_kwh) > 1e-6
        return ProgramResult(dispatch, charge_kwh - discharge_kwh, runs_both_ways)

    def _add_moves(self, room: ConnectionRoom) -> list[Variables]:
        battery, load_kwh, surplus_kwh = self._battery, self._load_kwh, self._surplus_kwh
        limit_kw = np.inf if battery.export_limit_kw is None else battery.export_limit_kw
        export_room_kwh = np.maximum(
            np.minimum(limit_kw * self._hours, room.export_kwh) - surplus_kwh, 0
        )
        # A charge takes curtailed solar first, so where exports cost money it saves none of them.
        is_soaked = ~(room.export_costs & (room.spill_kwh > 0))
        most_kwh: dict[int, Numeric] = {
            BUY: np.maximum(room.import_kwh - load_kwh, 0) if battery.grid_charging else 0,
            USE: load_kwh,
            SOAK: surplus_kwh * is_soaked,
            SELL: export_room_kwh if battery.exports else 0,
            SPILL: room.spill_kwh,
        }
        return [
            self._add_variables(
                np.where(self._may_charge if move in _CHARGING else self._may_discharge, kwh, 0)
            )
            for move, kwh in most_kwh.items()
        ]

    def _add_size_limits(self, sizes_power: bool) -> None:
        battery, hours, steps = self._battery, self._hours, len(self._stored)
        ones, identity = np.ones((steps, 1)), sparse.eye_array(steps)
        self._add_at_most([(identity, self._stored), (-ones, self._capacity)])
        if battery.reserve:
            self._add_at_most([(-identity, self._stored), (battery.reserve * ones, self._capacity)])
        all_moves = [(identity, variables) for variables in self._moves]
        self._add_at_most([*all_moves, (-hours * ones, self._power)])
        c_rate = (sizes_power and battery.max_c_rate) or battery.c_rate
        c_rate = min(c_rate, 1 / (battery.round_trip**0.5 * hours))  # which fills it in one step
        self._add_at_most(
            [(np.ones((1, 1)), self._power), (np.full((1, 1), -c_rate), self._capacity)]
        )

    def _set_energy_balance(self, room: ConnectionRoom, has_direction: bool) -> None:
        """The stored energy is that of the step before, plus the moves, less the running loss."""
        efficiency, steps = self._battery.round_trip**0.5, len(self._stored)
        running_kwh = self._battery.running_w / 1e3 * self._hours
        if has_direction:  # the steps that run are known, and each loses the whole running loss
            shared_loss_kwh = 0.0
            drain = efficiency * self._may_charge + self._may_discharge / efficiency
            fixed_loss_kwh = running_kwh * drain
            self._running_from_store_kwh = running_kwh * self._may_discharge.sum() / efficiency
        else:  # each move bears the loss in proportion to the size that it usually has
            shared_loss_kwh, fixed_loss_kwh = running_kwh, np.zeros(steps)
            self._running_from_store_kwh = 0.0
        mean_kwh = (self._load_kwh + self._surplus_kwh).mean()
        usual_trade_kwh = np.full(steps, np.maximum(2 * mean_kwh, 4 * running_kwh) + 1e-9)
        usual_kwh = [usual_trade_kwh, self._load_kwh, self._surplus_kwh + room.spill_kwh]
        trading_loss, using_loss, soaking_loss = shared_loss_kwh / np.maximum(usual_kwh, 1e-4)
        self._stored_per_kwh = {
            BUY: efficiency * (1 - trading_loss),
            USE: -(1 + using_loss) / efficiency,
            SOAK: efficiency * (1 - soaking_loss),
            SELL: -(1 + trading_loss) / efficiency,
            SPILL: efficiency * (1 - soaking_loss),
        }
        identity = sparse.eye_array(steps)
        step_before = sparse.csr_array(identity)[np.roll(np.arange(steps), 1)]
        terms = [(step_before - identity, self._stored)]
        for move, stored_per_kwh in self._stored_per_kwh.items():
            terms.append((sparse.diags_array(stored_per_kwh), self._moves[move]))
        self._balance = _Constraints(terms, fixed_loss_kwh)

    def _add_billed_kw(self, peak: PeakTerm) -> Variables:
        """By span: at least the span's own peak, and what any ratchet bills."""
        peak_kw = self._add_peak_kw(peak.billed.peaks)
        spans, identity = len(peak_kw), sparse.eye_array(len(peak_kw))
        billed_kw = self._add_variables(np.full(spans, np.inf), peak.least_kw)
        self._add_at_most([(identity, peak_kw), (-identity, billed_kw)])
        if ratchet := peak.billed.ratchet:
            (month, earlier), picking = np.nonzero(ratchet.shares), np.eye(spans)
            shares = ratchet.shares[month, earlier, None] * picking[earlier]
            earlier_kw = self._add_peak_kw(ratchet.peaks)
            self._add_at_most([(shares, earlier_kw), (-picking[month], billed_kw)])
        return billed_kw

    def _add_peak_kw(self, peaks: Peaks) -> Variables:
        """By span: the mean of its n highest daily peaks.

        That mean is the least, over all levels, of the level plus 1/n of all that lies above it.
        """
        steps, days, averaged = len(self._stored), len(peaks.by_day.rows), len(peaks.highest)
        identity = sparse.eye_array(steps)
        by_interval = _summing_matrix(peaks.intervals, steps) if peaks.intervals else identity
        day, place = np.nonzero(peaks.by_day.weight)
        counted = sparse.csr_array(by_interval)[peaks.by_day.rows[day, place]]
        kw_per_kwh = counted * peaks.by_day.weight[day, place, None]

        days_of_span = _summing_matrix(peaks.spans, days)
        spans = days_of_span.shape[0]
        level_kw = self._add_variables(np.full(spans, np.inf))
        mean_kw = self._add_variables(np.full(spans, np.inf))
        above_kw = self._add_variables(np.full(days, np.inf if averaged > 1 else 0))
        its_day = sparse.eye_array(days, format="csr")[day]
        self._add_at_most(
            [
                (kw_per_kwh, self._moves[BUY]),
                (-kw_per_kwh, self._moves[USE]),
                (-its_day, above_kw),
                (-its_day @ days_of_span.T, level_kw),
            ],
            -(kw_per_kwh @ self._load_kwh),
        )
        each_span = sparse.eye_array(spans)
        self._add_at_most(
            [(each_span, level_kw), (days_of_span / averaged, above_kw), (-each_span, mean_kw)]
        )
        return mean_kw

    def _add_variables(self, upper_bounds: Numeric, lower_bound: float = 0) -> Variables:
        first, count = sum(map(len, self._bounds)), len(upper_bounds)
        self._bounds.append(np.transpose([np.full(count, lower_bound), upper_bounds]))
        return first + np.arange(count)

    def _add_at_most(self, terms: Terms, limit: Floats | float = 0) -> None:
        first_matrix, _ = terms[0]
        self._inequalities.append(_Constraints(terms, limit + np.zeros(first_matrix.shape[0])))

    def _matrix(self, constraints: list[_Constraints]) -> tuple[sparse.sparray, Floats]:
        """The constraints as one matrix over all variables, and their right sides."""
        picking = sparse.eye_array(sum(map(len, self._bounds)), format="csr")
        blocks = [
            sum(sparse.csr_array(matrix) @ picking[variables] for matrix, variables in terms)
            for terms, _ in constraints
        ]
        return sparse.vstack(blocks), np.concatenate([block.right_side for block in constraints])


def _summing_matrix(groups: Groups, rows: int) -> sparse.sparray:
    group, place = np.nonzero(groups.weight)
    cells = group, groups.rows[group, place]
    return sparse.csr_array((groups.weight[group, place], cells), (len(groups.rows), rows))
