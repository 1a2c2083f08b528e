"""Perfect foresight where the recursion does not hold.

That is on a non-separable bill, with idle losses, or where exports earn more than imports cost.
A linear program is solved at the bill's marginal prices, which are then taken anew at its answer,
for a few rounds. The best mix of the answers, by the true bill, is a schedule that a battery could
run. So the result never overstates what foresight earns.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats, Numeric
from toustorage.control.observation import Params
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, above, after_curtailment
from toustorage.kernels import batch
from toustorage.kernels.marginal_value import sells
from toustorage.simulation.bill import gradient
from toustorage.simulation.bill.demand import DemandCharge
from toustorage.simulation.bill.energy import Energy
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.simulation.rates import Pricing
from toustorage.sizing.foresight.program import ConnectionRoom, Dispatch, LinearProgram, PeakTerm

_MOST_ROUNDS = 6  # each takes seconds
_MIXING_SHARES = np.linspace(0, 1, 21)
_WORTH_A_ROUND = 0.002  # the share by which two rounds must raise the saving for more to follow
_NUDGE = 0.01  # of a peak, over which the slope of tiers per kW is measured


class BestBattery(NamedTuple):
    """One customer's answer, over the observed time."""

    capacity_kwh: float
    net_saving: float


def optimum(
    pricing: Pricing,
    battery: Battery,
    net_kwh: Floats,
    connection: Params,
    sizes_kwh: Floats,
    most_kwh: float,
) -> BestBattery:
    """One customer's best battery: one of the rising `sizes_kwh`, or any size if there are none."""
    best_between = _CustomerProblem(pricing, battery, net_kwh, connection).best_between
    if len(sizes_kwh) == 1:
        return best_between(sizes_kwh[0], sizes_kwh[0])
    of_any_size = best_between(0, most_kwh)
    if not len(sizes_kwh):
        return of_any_size
    next_larger = np.searchsorted(sizes_kwh, of_any_size.capacity_kwh)
    neighbours_kwh = sizes_kwh[max(next_larger - 1, 0) : next_larger + 1]
    return max((best_between(kwh, kwh) for kwh in neighbours_kwh), key=lambda best: best.net_saving)


class _CustomerProblem:
    def __init__(
        self, pricing: Pricing, battery: Battery, net_kwh: Floats, connection: Params
    ) -> None:
        self.pricing, self.battery, self.hours = pricing, battery, pricing.minutes / 60
        max_import_kwh = connection.get(IMPORT_KW, np.inf) * self.hours
        max_export_kwh = np.ravel(pricing.export_kwh({EXPORT_KW: np.inf, **connection}))
        [(year, _)] = pricing.billing_years(net_kwh[:, None]).blocks(1)
        self.billing, self.padded_billing = (
            pricing.billing(year),
            pricing.billing(year, padded=True),
        )
        bills_before, _ = pricing.bills(after_curtailment(net_kwh, max_export_kwh)[:, None])
        self.event_pay = pricing.event_pay_per_kwh(net_kwh[:, None]) * pricing.timeline.event_share
        self.bill_before = bills_before.total.sum()

        with_standby_kwh = net_kwh + battery.standby_w / 1e3 * self.hours
        self.net_kwh = after_curtailment(with_standby_kwh, max_export_kwh)
        room = ConnectionRoom(
            import_kwh=max_import_kwh,
            export_kwh=max_export_kwh,
            spill_kwh=above(-with_standby_kwh, max_export_kwh),
            export_costs=pricing.timeline.export_price < 0,
        )
        [self.energy] = [term for term in self.billing.terms if isinstance(term, Energy)]
        self.charges = [term for term in self.billing.terms if isinstance(term, DemandCharge)]
        peaks = [PeakTerm(charge.billed, charge.fee.min_kw) for charge in self.charges]
        if self.energy.tiers and self.energy.tiers.per_kw:
            peaks.append(PeakTerm(self.energy.tiers.per_kw, 0))
        self.new_program: Callable[..., LinearProgram] = partial(
            LinearProgram, self.net_kwh, self.hours, battery, room, peaks
        )

    def best_between(self, least_kwh: float, most_kwh: float) -> BestBattery:
        """The best battery with a capacity in this range."""
        timeline, battery = self.pricing.timeline, self.battery
        steps, steps_a_day = len(timeline.price), self.pricing.calendar.clock.steps_a_day
        is_selling = sells(timeline.price, timeline.export_price, np.arange(steps), steps_a_day)
        prices = self._marginal_prices(
            self.net_kwh, (is_selling & battery.exports) | (self.net_kwh < 0)
        )
        days = np.isfinite(self.net_kwh).sum() * self.hours / 24
        idle = Dispatch(np.zeros(steps), least_kwh, battery.cost_per_kwh_day * days * least_kwh)

        program, has_directions = self.new_program(), False
        answers, best, savings_by_round = [idle], idle, []
        for round_number in range(1, _MOST_ROUNDS + 1):
            result = program.solve(prices[0], prices[1:], least_kwh, most_kwh)
            if result and not has_directions and (battery.running_w or result.runs_both_ways.any()):
                # A real converter runs one way in a step, so each step keeps its main direction.
                is_running = np.abs(result.converter_kwh) > battery.running_w / 1e3 * self.hours
                program = self.new_program(np.sign(result.converter_kwh) * is_running)
                has_directions = True
                result = program.solve(prices[0], prices[1:], least_kwh, most_kwh)
                if result and battery.running_w:  # a mix with idling would not bear that loss
                    answers, best = [], result.dispatch
            if not result:
                break
            answers.insert(0, result.dispatch)
            for answer in answers * 2:
                best = self._best_mix(best, answer)
            savings_by_round.append(self._net_savings([best])[0])

            meter_kwh = self.net_kwh + result.dispatch.battery_kwh
            pairs = list(
                zip(prices, self._marginal_prices(meter_kwh, meter_kwh < -1e-9), strict=True)
            )
            has_settled = all(np.allclose(old, new, rtol=1e-3, atol=1e-5) for old, new in pairs)
            has_stalled = round_number > 2 and (
                0 < savings_by_round[-1] < savings_by_round[-3] * (1 + _WORTH_A_ROUND)
            )
            if has_settled or has_stalled:
                break
            # The running mean of the prices keeps the answers from swinging between two extremes.
            prices = [old + (new - old) / (round_number + 1) for old, new in pairs]
        net_savings = self._net_savings([best, idle])
        return BestBattery((best, idle)[net_savings.argmax()].capacity_kwh, net_savings.max())

    def _net_savings(self, dispatches: list[Dispatch]) -> Floats:
        """By the true bill."""
        battery_kwh = np.transpose([dispatch.battery_kwh for dispatch in dispatches])
        bills, _ = self.pricing.bills(self.net_kwh[:, None] + battery_kwh)
        costs = np.array([dispatch.cost for dispatch in dispatches])
        payments = -self.event_pay @ np.nan_to_num(battery_kwh)
        return np.asarray(self.bill_before - bills.total.sum(axis=0) + payments - costs)

    def _best_mix(self, first: Dispatch, second: Dispatch) -> Dispatch:
        ends: list[tuple[Numeric, Numeric]] = list(zip(first, second, strict=True))
        mixes = [
            Dispatch._make(start + share * (end - start) for start, end in ends)
            for share in _MIXING_SHARES
        ]
        return mixes[self._net_savings(mixes).argmax()]

    def _marginal_prices(self, meter_kwh: Floats, is_exporting: Bools) -> list[Floats]:
        """At these readings: the (2, steps) prices of energy, and then each peak's by span."""
        rates, padded = self.pricing.rates, self.pricing.padded
        prices = np.array([rates.price, rates.export_price]) + self.event_pay
        if self.pricing.coupling() == Coupling.PRICES:
            padded_kwh = batch.pad(meter_kwh[:, None], (len(padded.price), 1), np.nan)
            shifts = batch.compiled(gradient.shifts, lanes=1)(
                self.padded_billing, padded_kwh, padded.price, padded.export_price
            )
            prices += np.asarray(shifts)[: len(meter_kwh), :, 0].T.round(6)
        # Where exports earn more than imports cost, a step keeps to one of the two prices.
        price, export_price = prices
        prices = np.where(export_price > price, np.where(is_exporting, export_price, price), prices)

        usage = Usage(self.billing.months, meter_kwh[:, None], rates.price, rates.export_price)
        all_prices = [prices, *(charge.per_kw(usage)[:, 0] for charge in self.charges)]
        if (tiers := self.energy.tiers) and tiers.per_kw:  # a higher peak widens the tiers
            wider = self.energy._replace(
                tiers=tiers._replace(unit_kwh=(1 + _NUDGE) * tiers.unit_kwh)
            )
            cost, nudged_cost = (
                term.added(usage, Bills.zero(usage)).energy for term in (self.energy, wider)
            )
            all_prices.append(
                ((nudged_cost - cost) / (_NUDGE * tiers.per_kw.kw(usage) + 1e-9))[:, 0]
            )
        return all_prices
