"""Each customer's policy and capacity: by levels where those do, and by the planner elsewhere."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Ints, Texts
from toustorage.control.outlook import last_days_kw
from toustorage.control.rules import Controller, Policy, Rule, from_rule
from toustorage.errors import InputError, option
from toustorage.inputs.battery import Battery
from toustorage.sizing import capacity
from toustorage.sizing.capacity import Choice, Curve, Market
from toustorage.sizing.course import Course
from toustorage.sizing.fleet import run_fleet
from toustorage.sizing.foresight import Foresight
from toustorage.sizing.simulator import Simulator
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import on_tariff_clock

# Below this share of a customer's import, surplus is not worth planning for.
_MUCH_SURPLUS = 0.02
_TRADING_HOURS = 4  # a day, as a first guess at what a battery that exports could move


class Decision(NamedTuple):
    """By customer. Money is over the whole readings."""

    capacity_kwh: Floats
    policy: Policy
    choice: Choice
    saving: Floats
    cycled_kwh: Floats
    foresight: Floats | None  # its capacity and its net saving


def needs_planning(tariff: Tariff, battery: Battery) -> list[str]:
    """What levels that repeat with the calendar cannot handle."""
    parts = {
        "prices that change daily": tariff.series,
        "a battery that exports": battery.exports,
        "a battery that charges only from solar": not battery.grid_charging,
    }
    return [name for name, present in parts.items() if present]


class Decider:
    """For one chunk of customers, and any number of batteries."""

    def __init__(self, simulator: Simulator, given_kwh: float | None) -> None:
        self._simulator, self._given_kwh = simulator, given_kwh
        self._rules: dict[tuple[str, float, float], Rule] = {}

    def decide(
        self, course: Course, name: str, controller: Controller, foresight: bool = False
    ) -> Decision:
        simulator, battery = self._simulator, course.battery
        problem = simulator.problem(schedule(course.tariff), battery)
        # Reservations do not depend on the capacity or its cost (Theorem 3.4), so batteries share
        # them.
        key = name, battery.round_trip, battery.wear_cost_per_kwh
        rule = self._rules[key] = self._rules.get(key) or controller(problem)
        if not rule.plan and (parts := needs_planning(course.tariff, battery)):
            raise InputError(
                f"The controller {name!r} cannot handle {' or '.join(parts)}. Set "
                f"{option('controller', 'planner')}, or leave it out."
            )
        policy, market = from_rule(rule, problem), self._market(battery)
        plans = np.full(simulator.customers, rule.plan) | (rule.tune & self._has_much_surplus())

        choice = Choice._make(np.zeros(len(plans), kind) for kind in (float, float, float, bool))
        earned, bound = np.zeros((2, len(plans))), np.zeros((2, len(plans)))
        if not plans.all():
            gains = partial(simulator.gains, battery, policy)
            choice = capacity.best(capacity.search(gains, market), market)
            earned[:] = simulator.totals(battery, policy, choice.capacity_kwh)
        if foresight and len(own := np.flatnonzero(~plans)):
            seer = Foresight(course, simulator.net_kwh[:, own])
            bound[:, own] = seer.best(seer.curve(_part(market, own)), _part(market, own))
        if len(own := np.flatnonzero(plans)):
            net_kwh, few = simulator.net_kwh[:, own], _part(market, own)
            days_kw = last_days_kw(
                net_kwh, on_tariff_clock(course.tariff, course.times), course.minutes
            )
            policy = policy._replace(
                days_kw=np.full((len(days_kw), len(plans)), np.nan, np.float32)
            )
            policy.days_kw[:, own] = days_kw
            seer = Foresight(course, net_kwh)
            curve = seer.curve(few)
            planned, earned[:, own] = _plan(course, policy.take(own), net_kwh, seer, curve, few)
            for whole, part in zip(choice, planned, strict=True):
                whole[own] = part
            if foresight:
                bound[:, own] = seer.best(curve, few)
        pays = choice.net_saving > battery.fixed_cost_per_day * market.days
        bought = pays | (self._given_kwh is not None)
        saving, cycled_kwh = earned * bought
        return Decision(
            choice.capacity_kwh * bought,
            policy,
            choice,
            saving,
            cycled_kwh,
            bound if foresight else None,
        )

    def _market(self, battery: Battery) -> Market:
        simulator = self._simulator
        days = np.maximum(simulator.hours, 1e-9) / 24
        daily_kwh = simulator.stretch_import_kwh.sum(axis=0) / days
        if battery.exports:
            limits_kw = [kw for kw in (battery.export_limit_kw, battery.max_kw) if kw is not None]
            trading_kwh = (
                _TRADING_HOURS * min(limits_kw) if limits_kw else (battery.max_kwh or 0) / 3
            )
            daily_kwh += simulator.export_kwh.sum(axis=0) / days + trading_kwh
        return Market(battery, self._given_kwh, days, daily_kwh)

    def _has_much_surplus(self) -> Bools:
        # Surplus that earns the import price is no cheaper to store than energy from the grid.
        simulator = self._simulator
        underpaid = simulator.line.export_price < simulator.line.price
        surplus_kwh = underpaid.astype(float) @ simulator.export_kwh
        return np.asarray(surplus_kwh > _MUCH_SURPLUS * simulator.stretch_import_kwh.sum(axis=0))


def _part(market: Market, own: Ints) -> Market:
    return market._replace(days=market.days[own], daily_kwh=market.daily_kwh[own])


def _plan(
    course: Course, policy: Policy, net_kwh: Floats, seer: Foresight, bound: Curve, market: Market
) -> tuple[Choice, Floats]:
    """The planner's best capacity, with its saving and the kWh that it cycles."""
    replays = []

    def replay(capacity_kwh: Floats) -> Floats:
        _, saving, cycled_kwh = run_fleet(course, capacity_kwh, policy, net_kwh)
        replays.append((capacity_kwh.copy(), np.array([saving, cycled_kwh])))
        return np.asarray(saving - course.battery.wear_cost_per_kwh * cycled_kwh)

    choice = capacity.best(capacity.search_near(replay, seer.gains, bound, market), market)
    return choice, np.select(
        [kwh == choice.capacity_kwh for kwh, _ in replays], [earned for _, earned in replays]
    )


def reasons(simulator: Simulator, course: Course, choice: Choice, given_kwh: float | None) -> Texts:
    """Why each customer would have no battery."""
    periods, battery = schedule(course.tariff), course.battery
    dear = (periods.price > periods.cheapest_price)[simulator.line.period[simulator.starts]]
    dear |= course.tariff.series is not None
    gainless, serves_only = ~choice.any_gain, not battery.exports
    found: dict[str, ArrayLike] = {
        "a capacity of zero was given": given_kwh == 0,
        "the fixed cost is more than any battery saves": choice.net_saving > 0,
        "the battery may charge only from solar, and there is no surplus": not battery.grid_charging
        and ~simulator.export_kwh.any(axis=0),
        "there is no demand to serve": serves_only & ~simulator.stretch_import_kwh.any(axis=0),
        "the price is flat: there is no spread to earn": gainless & ~dear.any(),
        "there is no demand outside the cheapest hours": gainless
        & serves_only
        & ~simulator.stretch_import_kwh[dear].any(axis=0),
        "the price spread does not cover the battery's losses and wear": gainless,
    }
    otherwise = "the storage cost is above the break-even cost"
    return np.select(
        [np.asarray(one, bool) for one in found.values()], list(map(np.array, found)), otherwise
    )
