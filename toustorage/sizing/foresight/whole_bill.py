"""Foresight where the recursion does not hold: tied steps, idle losses, exports above imports.

Linear programs are solved at the bill's slopes, which are then taken anew at each answer. The best
mix of the answers, by the true bill, is a schedule that can be run, so it never overstates.
"""

from functools import partial

import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.control.policy import Params
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, above, capped
from toustorage.kernels import batch
from toustorage.kernels.marginal_value import sells
from toustorage.simulation.bill import slopes
from toustorage.simulation.bill.demand import DemandCharge
from toustorage.simulation.bill.energy import Energy
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.simulation.rates import Pricing
from toustorage.sizing.foresight.program import Dispatch, LinearProgram, Peak, Room

_ROUNDS = 6
_MIXES = np.linspace(0, 1, 21)
_WORTH_A_ROUND = 0.002  # of the saving


def optimum(
    pricing: Pricing,
    battery: Battery,
    net_kwh: Floats,
    connection: Params,
    sizes_kwh: Floats,
    most_kwh: float,
) -> tuple[float, float]:
    """A customer's capacity, which is one of `sizes_kwh` if there are any, and its net saving."""
    within = _Customer(pricing, battery, net_kwh, connection).best
    if len(sizes_kwh) == 1:
        return within(sizes_kwh[0], sizes_kwh[0])
    found = within(0, most_kwh)
    if not len(sizes_kwh):
        return found
    place = np.searchsorted(sizes_kwh, found[0])
    nearest = sizes_kwh[max(place - 1, 0) : place + 1]
    return max((within(kwh, kwh) for kwh in nearest), key=lambda one: one[1])


class _Customer:
    def __init__(
        self, pricing: Pricing, battery: Battery, net_kwh: Floats, connection: Params
    ) -> None:
        self.pricing, self.battery, self.hours = pricing, battery, pricing.minutes / 60
        into, out = (connection.get(key, np.inf) * self.hours for key in (IMPORT_KW, EXPORT_KW))
        [(span, _)] = pricing.spans(net_kwh[:, None]).blocks(1)
        self.billing, self.padded_billing = pricing.billing(span), pricing.billing(span, True)
        self.before = pricing.bills(capped(net_kwh, out)[:, None])[0].total.sum()
        net_kwh = net_kwh + battery.standby_w / 1e3 * self.hours
        self.net_kwh = capped(net_kwh, out)
        room = Room(into, out, above(-net_kwh, out), pricing.line.export_price < 0)
        terms = self.billing.terms
        [self.energy] = [term for term in terms if isinstance(term, Energy)]
        self.charges = [one for one in terms if isinstance(one, DemandCharge)]
        self.blocks = self.energy.tiers.per_kw if self.energy.tiers else None
        peaks = [Peak(one.billed, one.fee.min_kw) for one in self.charges]
        peaks += [Peak(self.blocks, 0)] if self.blocks else []
        self.program = partial(LinearProgram, self.net_kwh, self.hours, battery, room, peaks)

    def best(self, least_kwh: float, most_kwh: float) -> tuple[float, float]:
        line, program, is_shared = self.pricing.line, self.program(), True
        day = self.pricing.calendar.clock.steps_a_day
        selling = sells(line.price, line.export_price, np.arange(len(line.price)), day)
        at = self.slopes(self.net_kwh, (selling & self.battery.exports) | (self.net_kwh < 0))
        days = np.isfinite(self.net_kwh).sum() * self.hours / 24
        idle = Dispatch(0 * line.price, least_kwh, self.battery.cost_per_kwh_day * days * least_kwh)
        tried, best, gained = [idle], idle, []
        for turn in range(1, _ROUNDS + 1):
            found = program.solve(at[0], at[1:], (least_kwh, most_kwh))
            if found and is_shared and (self.battery.running_w or program.both_ways.any()):
                runs = np.abs(program.flow_kwh) > self.battery.running_w / 1e3 * self.hours
                program, is_shared = self.program(np.sign(program.flow_kwh) * runs), False
                if found := program.solve(at[0], at[1:], (least_kwh, most_kwh)):
                    tried, best = ([], found) if self.battery.running_w else (tried, best)
            if not found:
                break
            tried.insert(0, found)
            for other in tried * 2:
                best = self.mixed(best, other)
            gained.append(self.net([best])[0])
            meter_kwh = self.net_kwh + found.battery_kwh
            later = self.slopes(meter_kwh, meter_kwh < -1e-9)
            same = all(np.allclose(*pair, 1e-3, 1e-5) for pair in zip(at, later, strict=True))
            if same or (turn > 2 and 0 < gained[-1] < gained[-3] * (1 + _WORTH_A_ROUND)):
                break
            at = [old + (new - old) / (turn + 1) for old, new in zip(at, later, strict=True)]
        net = self.net([best, idle])
        return (best, idle)[net.argmax()].capacity_kwh, net.max()

    def net(self, schedules: list[Dispatch]) -> Floats:
        battery_kwh, _, cost = (np.transpose(one) for one in zip(*schedules, strict=True))
        after = self.pricing.bills(self.net_kwh[:, None] + battery_kwh)[0].total.sum(axis=0)
        return np.asarray(self.before - after - cost)

    def mixed(self, one: Dispatch, other: Dispatch) -> Dispatch:
        pairs = list(zip(one, other, strict=True))
        mixes = [Dispatch._make(a + share * (b - a) for a, b in pairs) for share in _MIXES]
        return mixes[self.net(mixes).argmax()]

    def slopes(self, meter_kwh: Floats, exporting: Bools) -> list[Floats]:
        """The two prices by step, and then each peak's by span."""
        rates, padded = self.pricing.rates, self.pricing.padded
        prices = np.array(rates[:2])
        if self.pricing.coupling() == Coupling.PRICES:
            own_kwh = batch.pad(meter_kwh[:, None], (len(padded.price), 1), np.nan)
            shifts = batch.compiled(slopes.shifts, lanes=1)(
                self.padded_billing, own_kwh, *padded[:2]
            )
            prices += np.asarray(shifts)[: len(meter_kwh), :, 0].T.round(6)
        # Where exports earn more than imports cost, a step keeps to one of the two.
        prices = np.where(prices[1] > prices[0], np.where(exporting, prices[1], prices[0]), prices)
        usage = Usage(self.billing.months, meter_kwh[:, None], *rates[:2])
        found = [prices, *(one.per_kw(usage)[:, 0] for one in self.charges)]
        if self.blocks and self.energy.tiers:
            wider = self.energy.tiers._replace(unit=1.01 * self.energy.tiers.unit)
            costs = [
                term.added(usage, Bills(*[0 * usage.hours] * 4)).energy
                for term in (self.energy, self.energy._replace(tiers=wider))
            ]
            found.append(((costs[1] - costs[0]) / (0.01 * self.blocks.kw(usage) + 1e-9))[:, 0])
        return found
