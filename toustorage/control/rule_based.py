"""The controllers that are made from a `Rule`, which include all shipped ones but self-consumption.

Each is one policy with the eight `VARIANTS` below. A rule gives reservations, and says whether the
planner and the peak shaver may take over. `_fit` turns that into params, and into the variants that
the search should try for each customer. Since all that the rule said is then in the params, a saved
sizing runs without the rule's plugin.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import cast

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import daily_profile, marginal_prices
from toustorage.control.history import History
from toustorage.control.observation import Params
from toustorage.control.planner.policy import PLANNER
from toustorage.control.policy import Policy
from toustorage.control.reservations import optimal, rules, shortcut, tracking
from toustorage.control.reservations.rules import FULL_KWH, Problem, Rule
from toustorage.control.self_consumption import IDLE, SELF_CONSUMPTION
from toustorage.control.shaver import fitting as shaver_fitting
from toustorage.control.shaver.policy import with_peak_shaving
from toustorage.control.variants import LAST_RESORT, either, in_use
from toustorage.errors import InputError, option
from toustorage.inputs.battery import Battery
from toustorage.tariffs.periods import Schedule, schedule
from toustorage.tariffs.tariff import Tariff, billed_peaks

# Surplus below this share of a customer's import gains too little to be worth the slow planner.
_NOTABLE_SURPLUS = 0.02


class Variant(IntEnum):
    """The positions in `VARIANTS`. Saved files hold these numbers."""

    RESERVATIONS = 0
    PLANNER = 1
    SHAVING_RESERVATIONS = 2
    SHAVING_PLANNER = 3
    MARGINAL_PLANNER = 4  # the planner at marginal prices
    SHAVING_MARGINAL_PLANNER = 5
    SELF_CONSUMPTION = 6
    IDLE = 7


_RESERVATIONS = Policy(
    tracking.init,
    tracking.step,
    paces=True,
    broadcasts=True,
    shortcut=shortcut.earned,
    reads=("base", "slope", "mean_kw"),
)
_MARGINAL_PLANNER = marginal_prices.at_marginal_prices(PLANNER)
VARIANTS = (
    _RESERVATIONS,
    PLANNER,
    with_peak_shaving(_RESERVATIONS),
    with_peak_shaving(PLANNER),
    _MARGINAL_PLANNER,
    with_peak_shaving(_MARGINAL_PLANNER)._replace(tunings=_MARGINAL_PLANNER.tunings),
    SELF_CONSUMPTION._replace(paces=True, broadcasts=True, reads=()),
    IDLE._replace(paces=True, broadcasts=True, reads=()),
)
_WITH_RESERVATIONS = [Variant.RESERVATIONS, Variant.SHAVING_RESERVATIONS]
_AT_LISTED_PRICES = [Variant.PLANNER, Variant.SHAVING_PLANNER]
_AT_MARGINAL_PRICES = [Variant.MARGINAL_PLANNER, Variant.SHAVING_MARGINAL_PLANNER]


class Unfit(InputError):
    """A rule cannot handle the tariff or the battery."""


class RuleBasedPolicy(Policy):
    """A policy that can also be called as its rule, so that plugins may build on that rule."""

    def __call__(self, problem: Problem) -> Rule:
        make_rule: Callable[[Problem], Rule] = cast("partial[Params]", self.fit).args[0]
        return make_rule(problem)


def from_rule(make_rule: Callable[[Problem], Rule], name: str) -> Policy:
    """The whole controller for a function from a `Problem` to a `Rule`."""
    policy = RuleBasedPolicy(*either(VARIANTS))
    return policy._replace(fit=partial(_fit, make_rule, name), name=name)


def shipped() -> dict[str, Policy]:
    """The shipped rule-based controllers, by name."""
    rules_by_name = {
        "adaptive": optimal.adaptive,
        "paper": optimal.paper,
        "planner": _planner_rule,
        "peak-shaver": _peak_shaver_rule,
    }
    return {name: from_rule(make_rule, name) for name, make_rule in rules_by_name.items()}


def fitting_controller(tariff: Tariff, battery: Battery, otherwise: str = "adaptive") -> str:
    """The name of the shipped controller that the tariff and the battery need."""
    if billed_peaks(tariff):
        return "peak-shaver"
    return "planner" if _reasons_to_plan(tariff, battery) else otherwise


def is_rule_based(policy: Policy) -> bool:
    """Whether the policy was made by `from_rule`."""
    return policy.variants == VARIANTS


def follows_reservations(policy: Policy) -> Bools | np.bool_:
    """By customer: whether their battery follows reservations."""
    return _uses(policy, _WITH_RESERVATIONS)


def plans(policy: Policy) -> Bools | np.bool_:
    """By customer: whether their battery is run by the planner."""
    return _uses(policy, _AT_LISTED_PRICES + _AT_MARGINAL_PRICES)


def ignores_prices(policy: Policy) -> Bools | np.bool_:
    """By customer: whether their battery only stores solar, or stays idle."""
    return _uses(policy, [Variant.SELF_CONSUMPTION, Variant.IDLE])


def variant_notes(policy: Policy) -> list[str]:
    """Sentences on the customers whom the policy runs in another way than its name says."""
    if not is_rule_based(policy):
        return []
    counts = np.bincount(policy.params["variant"], minlength=len(VARIANTS))
    at_marginal_prices = counts[_AT_MARGINAL_PRICES].sum()
    planned = counts[_AT_LISTED_PRICES].sum() + at_marginal_prices
    handed_to_planner = 0 if policy.name == "planner" else planned
    self_consuming, idle = counts[Variant.SELF_CONSUMPTION], counts[Variant.IDLE]
    count_by_text = {
        "Customers for whom the planner does best, as is usual with solar": handed_to_planner,
        "Customers who trade at their bill's marginal prices, not the listed ones": (
            at_marginal_prices
        ),
        "Customers for whom plain self-consumption does best": self_consuming,
        "Customers whose battery stays idle, as running it would raise the bill": idle,
    }
    return [f"{text}: {count:,}." for text, count in count_by_text.items() if count]


def usual_reservations_kwh(policy: Policy, tariff: Tariff) -> Floats:
    """(periods, customers or 1): the level that is bought up to when demand is as usual.

    A policy without reservations is taken to fill up in the cheapest periods.
    """
    if not is_rule_based(policy):
        return _full_when_cheapest(schedule(tariff))
    base, slope = (policy.params[key][:, rules.CHARGE_TO] for key in ("base", "slope"))
    return np.asarray(base + slope * policy.params["mean_kw"])


def repriced(policy: Policy, tariff: Tariff) -> Policy:
    """The policy for another tariff, in a fleet where nobody follows reservations.

    Marginal prices and ratchets were fitted to the old tariff, so they are dropped.
    """
    if not is_rule_based(policy):
        return policy
    like_one_period = 0 * policy.params["base"][0]
    base = rules.padded(_full_when_cheapest(schedule(tariff))[:, None] + like_one_period)
    variant = policy.params["variant"].copy()
    for marginal, listed in zip(_AT_MARGINAL_PRICES, _AT_LISTED_PRICES, strict=True):
        variant[variant == marginal] = listed
    params = {key: values for key, values in policy.params.items() if not key.startswith("ratchet")}
    params |= {"base": base, "slope": 0 * base, "variant": variant}
    return in_use(policy._replace(params=params))


def _uses(policy: Policy, variants: list[Variant]) -> Bools | np.bool_:
    return np.isin(policy.params["variant"], variants) if is_rule_based(policy) else np.False_


def _planner_rule(problem: Problem) -> Rule:
    # These reservations are not followed. They only tell the charging mode "valley" in which
    # periods the charge is bought.
    return Rule(_full_when_cheapest(problem), _full_when_cheapest(problem), plan=True)


def _peak_shaver_rule(problem: Problem) -> Rule:
    return optimal.adaptive(problem)._replace(shave=True)


def _full_when_cheapest(periods: Problem | Schedule) -> Floats:
    return np.where(periods.price == periods.cheapest_price, FULL_KWH, 0)[:, None]


def _reasons_to_plan(tariff: Tariff, battery: Battery) -> list[str]:
    """What reservations, which repeat with the calendar, cannot handle."""
    applies = {
        "prices that change daily": tariff.series,
        "events": tariff.events,
        "a battery that exports": battery.exports,
        "a battery that charges only from solar": not battery.grid_charging,
    }
    return [reason for reason in applies if applies[reason]]


def _fit(
    make_rule: Callable[[Problem], Rule], name: str, history: History, battery: Battery
) -> Params:
    rule, params = _rule_and_params(make_rule, name, history, battery)
    tariff = history.tariff
    shaves = rule.shave and bool(billed_peaks(tariff))
    _refuse_if_unfit(rule, name, tariff, battery, shaves)

    # A rule that sets none of these flags is followed as it stands.
    may_switch = rule.tune or rule.plan or rule.shave
    nobody, everybody = np.zeros(history.customers, bool), np.ones(history.customers, bool)
    must_plan = bool(rule.plan or _reasons_to_plan(tariff, battery))
    needs_planner = must_plan | (rule.tune & _has_notable_surplus(history))
    needs_marginal_prices = nobody
    if may_switch and (may_differ := history.has_marginal_prices[battery.exports]).any():
        marginal_params, needs_marginal_prices = marginal_prices.fit(history, battery)
        needs_marginal_prices &= may_differ
        if needs_marginal_prices.any():
            params = {**params, **marginal_params}
    plans_at_listed_prices = needs_planner & ~needs_marginal_prices

    eligible: Ints = np.zeros((len(VARIANTS), history.customers), int)
    if shaves:
        # Reservations are tried for everybody, since they tune the shaver far faster than a plan.
        eligible[Variant.SHAVING_RESERVATIONS] = everybody
        eligible[Variant.SHAVING_PLANNER] = plans_at_listed_prices
        eligible[Variant.SHAVING_MARGINAL_PLANNER] = needs_marginal_prices
    else:
        eligible[Variant.RESERVATIONS] = ~needs_planner
        eligible[Variant.PLANNER] = plans_at_listed_prices
        eligible[Variant.MARGINAL_PLANNER] = needs_marginal_prices
    if may_switch:
        eligible[Variant.SELF_CONSUMPTION] = history.exports
        eligible[Variant.IDLE] = LAST_RESORT

    if eligible[Variant.PLANNER : Variant.SELF_CONSUMPTION].any():
        params = {**params, **daily_profile.fit(history)}
    if shaves:
        params = {**params, **shaver_fitting.fit(history, battery)}
    return {**params, "eligible": eligible}


def _rule_and_params(
    make_rule: Callable[[Problem], Rule], name: str, history: History, battery: Battery
) -> tuple[Rule, Params]:
    # Reservations do not depend on the capacity or its cost (Theorem 3.4), so batteries share them.
    key = name, make_rule, battery.round_trip, battery.wear_cost_per_kwh
    if key not in history.memo:
        problem = rules.problem_of(history, battery)
        rule = make_rule(problem)
        history.memo[key] = rule, rules.params_of(rule, problem, name)
    return cast(tuple[Rule, Params], history.memo[key])


def _refuse_if_unfit(rule: Rule, name: str, tariff: Tariff, battery: Battery, shaves: bool) -> None:
    unhandled = [] if rule.plan or rule.shave else _reasons_to_plan(tariff, battery)
    if tariff.demand and not shaves:
        unhandled.append("demand charges")
    if unhandled:
        repair = option("controller", fitting_controller(tariff, battery))
        raise Unfit(
            f"The controller {name!r} cannot handle {' or '.join(unhandled)}. Set {repair}, or "
            "leave it out."
        )


def _has_notable_surplus(history: History) -> Bools:
    # Surplus that earns the import price is no cheaper to store than energy from the grid.
    is_underpaid = (history.timeline.export_price < history.timeline.price)[history.starts]
    surplus_kwh = history.sums.export_kwh[is_underpaid].sum(axis=0)
    surplus_kwh = np.maximum(surplus_kwh, history.curtailed_kwh)
    return np.asarray(surplus_kwh > _NOTABLE_SURPLUS * history.sums.import_kwh.sum(axis=0))
