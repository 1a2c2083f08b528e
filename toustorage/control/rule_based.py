"""The controllers that are made from a `Rule`: its levels, the planner, and the shaver over each.

Unless the rule is only levels, self-consumption and doing nothing are tried too. A sizing of theirs
needs no plugin to run, since all that the rule said is in its params.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from toustorage.arrays import Floats
from toustorage.control import daily_profile, marginal_prices, shaver
from toustorage.control.history import History
from toustorage.control.planner import PLANNER
from toustorage.control.policy import Params, Policy
from toustorage.control.reservations import optimal, shortcut, tracking
from toustorage.control.reservations.rules import (
    FULL_KWH,
    Problem,
    Rule,
    padded,
    params_of,
    problem_of,
)
from toustorage.control.self_consumption import IDLE, SELF_CONSUMPTION
from toustorage.control.shaver import shaving
from toustorage.control.variants import LAST_RESORT, either, in_use
from toustorage.errors import InputError, option
from toustorage.inputs.battery import Battery
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff, billed_peaks

LEVELS = Policy(
    tracking.init,
    tracking.step,
    paces=True,
    broadcasts=True,
    shortcut=shortcut.earned,
    reads=("base", "slope", "mean_kw"),
)
_AT_MARGIN = marginal_prices.at_marginal_prices(PLANNER)
# Saved files rely on this order. Shavers that plan start from the tuning of the one that does not.
VARIANTS = (
    *(
        LEVELS,
        PLANNER,
        shaving(LEVELS),
        shaving(PLANNER)._replace(tunings=shaver.BESIDE_A_PLAN, guided=False),
    ),
    *(_AT_MARGIN, shaving(_AT_MARGIN)._replace(tunings=_AT_MARGIN.tunings, guided=False)),
    *(one._replace(paces=True, broadcasts=True, reads=()) for one in (SELF_CONSUMPTION, IDLE)),
)
# Each pair is without and with the shaver.
_WITH_LEVELS, _LISTED, _MARGINAL = [0, 2], [1, 3], [4, 5]
_SELF_CONSUMING, _IDLE = 6, 7
# Below this share of a customer's import, surplus is not worth planning for.
_MUCH_SURPLUS = 0.02


class Unfit(InputError):
    """A rule cannot handle the tariff or the battery."""


class Ruled(Policy):
    """It can be called as the rule that it was made from, which plugins may build on."""

    def __call__(self, problem: Problem) -> Rule:
        fit: Any = self.fit
        rule: Rule = fit.args[0](problem)
        return rule


def from_rule(rule: Callable[[Problem], Rule], name: str) -> Policy:
    return Ruled(*either(VARIANTS))._replace(fit=partial(_fit, rule, name), name=name)


def is_rule_based(policy: Policy) -> bool:
    return policy.variants == VARIANTS


def shipped() -> dict[str, Policy]:
    rules = {
        "adaptive": optimal.adaptive,
        "paper": optimal.paper,
        "planner": _planning,
        "peak-shaver": _shaving,
    }
    return {name: from_rule(rule, name) for name, rule in rules.items()}


def fitting_controller(tariff: Tariff, battery: Battery, otherwise: str = "adaptive") -> str:
    if billed_peaks(tariff):
        return "peak-shaver"
    return "planner" if _needs_planning(tariff, battery) else otherwise


def follows_reservations(policy: Policy) -> Any:
    """By customer."""
    return np.isin(policy.params["variant"], _WITH_LEVELS) if is_rule_based(policy) else False


def plans(policy: Policy) -> Any:
    """By customer."""
    return (
        np.isin(policy.params["variant"], _LISTED + _MARGINAL)
        if is_rule_based(policy)
        else np.False_
    )


def variant_notes(policy: Policy) -> list[str]:
    """Sentences on the customers whom it runs in another way than its name says."""
    if not is_rule_based(policy):
        return []
    counts = np.bincount(policy.params["variant"], minlength=len(VARIANTS))
    bent = counts[_MARGINAL].sum()
    planned = (counts[_LISTED].sum() + bent) * (policy.name != "planner")
    found = {
        "It hands customers to the planner, such as those with solar": planned,
        "Customers who trade at their bill's marginal prices, not the listed ones": bent,
        "Customers for whom plain self-consumption does best": counts[_SELF_CONSUMING],
        "Customers whose battery stays idle, as running it would raise the bill": counts[_IDLE],
    }
    return [f"{text}: {count:,}." for text, count in found.items() if count]


def ignores_prices(policy: Policy) -> Any:
    """By customer."""
    return (
        np.isin(policy.params["variant"], [_SELF_CONSUMING, _IDLE])
        if is_rule_based(policy)
        else False
    )


def usual_reservations_kwh(policy: Policy, tariff: Tariff) -> Floats:
    """(periods, customers or 1): what is bought up to at usual demand. Without levels, a guess."""
    if not is_rule_based(policy):
        return _when_cheapest(schedule(tariff))
    params = policy.params
    return np.asarray(params["base"][:, 0] + params["slope"][:, 0] * params["mean_kw"])


def repriced(policy: Policy, tariff: Tariff) -> Policy:
    """For a fleet in which nobody follows levels. Those who plan then see the listed prices."""
    if not is_rule_based(policy):
        return policy
    base = padded(_when_cheapest(schedule(tariff))[:, None] + 0 * policy.params["base"][0])
    variant = policy.params["variant"]
    variant = np.select([variant == one for one in _MARGINAL], _LISTED, variant).astype(
        variant.dtype
    )
    own = {"base": base, "slope": 0 * base, "variant": variant}
    kept = {key: one for key, one in policy.params.items() if not key.startswith("ratchet")}
    return in_use(policy._replace(params=kept | own))


def _planning(problem: Problem) -> Rule:
    # These levels are not followed. They only tell `valley` in which periods the charge is bought.
    return Rule(_when_cheapest(problem), _when_cheapest(problem), plan=True)


def _shaving(problem: Problem) -> Rule:
    return optimal.adaptive(problem)._replace(shave=True)


def _when_cheapest(periods: Any) -> Floats:
    return np.where(periods.price == periods.cheapest_price, FULL_KWH, 0)[:, None]


def _needs_planning(tariff: Tariff, battery: Battery) -> list[str]:
    """What levels that repeat with the calendar cannot handle."""
    parts = {
        "prices that change daily": tariff.series,
        "a battery that exports": battery.exports,
        "a battery that charges only from solar": not battery.grid_charging,
    }
    return [name for name, present in parts.items() if present]


def _fit(
    function: Callable[[Problem], Rule], name: str, history: History, battery: Battery
) -> Params:
    # Reservations do not depend on the capacity or its cost (Theorem 3.4), so batteries share them.
    key = name, function, battery.round_trip, battery.wear_cost_per_kwh
    if key not in history.memo:
        rule = function(problem := problem_of(history, battery))
        history.memo[key] = rule, params_of(rule, problem, name)
    (rule, params), tariff = history.memo[key], history.tariff
    parts, shaves = _needs_planning(tariff, battery), rule.shave and bool(billed_peaks(tariff))
    lacking = parts * (not (rule.plan or rule.shave))
    lacking += ["demand charges"] * (bool(tariff.demand) and not shaves)
    if lacking:
        repair = option("controller", fitting_controller(tariff, battery))
        raise Unfit(
            f"The controller {name!r} cannot handle {' or '.join(lacking)}. Set {repair}, or leave "
            "it out."
        )
    # Surplus that earns the import price is no cheaper to store than energy from the grid.
    underpaid = (history.line.export_price < history.line.price)[history.starts]
    surplus_kwh = history.sums.export_kwh[underpaid].sum(axis=0)
    surplus_kwh = np.maximum(surplus_kwh, history.curtailed_kwh)
    sunny = surplus_kwh > _MUCH_SURPLUS * history.sums.import_kwh.sum(axis=0)
    planned = bool(rule.plan or parts) | (rule.tune & sunny)
    adapts, nobody = rule.tune or rule.plan or rule.shave, np.zeros_like(planned)
    bent = nobody
    if adapts and (may_bend := history.bends_prices(battery.exports)).any():
        own, bent = marginal_prices.fit(history, battery)
        bent &= may_bend
        params = {**params, **own} if bent.any() else params
    listed = planned & ~bent
    # Under demand charges levels are tried for everyone: they tune the shaver far faster.
    eligible = np.array([
        *([nobody, nobody, ~nobody, listed] if shaves else [~planned, listed, nobody, nobody]),
        *([nobody, bent] if shaves else [bent, nobody]),
        adapts & history.exports,
        LAST_RESORT * (adapts | nobody),
    ])  # fmt: skip
    usual_days = daily_profile.fit(history) if eligible[1:_SELF_CONSUMING].any() else {}
    return {
        **params,
        **usual_days,
        **(shaver.fit(history, battery) if shaves else {}),
        "eligible": eligible,
    }
