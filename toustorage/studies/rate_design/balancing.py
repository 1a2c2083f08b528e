"""Making a tariff revenue neutral: moving one of its terms until the margin meets a target.

Each trial sizes and replays the whole fleet, so there are few. The search starts where the tariff
is neutral before any response, and goes on by secants. The margin may jump, as when many customers
buy the same product at the same price. Then no tariff meets the target, and the nearest is kept.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from toustorage.errors import CAUTION
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.utility import Utility
from toustorage.tariffs.demand import Pairs
from toustorage.tariffs.tariff import Tariff

KINDS = "price", "fixed"
# By how much the margin may miss its target, as a share of the current revenue. The search aims
# closer than what it promises.
_PROMISED, _AIMED, _ON_PAPER = 1e-3, 4e-4, 1e-7
_MOST_TRIALS = 14
_LEAST_FACTOR, _MOST_FACTOR = 0.01, 20  # on the prices
_LONGEST_STEP = 4  # times the step that would do if nobody responded
_NEAR_AN_END = 0.1  # of a bracket. A secant that stays so near one end has met a jump.


class Balanced(NamedTuple):
    """The outcome of a tariff that was moved so far."""

    outcome: Outcome
    price_factor: float = 1
    added_fixed_per_day: float = 0
    is_on_target: bool = True


class _Trial(NamedTuple):
    setting: float  # the factor on the prices, or the added fixed charge
    outcome: Outcome
    excess: float  # of the margin over its target


def balanced(utility: Utility, tariff: Tariff, kind: str | None, current: Outcome) -> Balanced:
    """The tariff whose margin after the response is that of the current one, if `kind` is set."""
    if kind is None:
        return Balanced(utility.after_response(tariff))
    search = _Balancer(tariff, kind, current)
    trials = search.run(utility.before_response, 1 if kind == "price" else 0, _ON_PAPER)
    if utility.response.battery:
        trials = search.run(utility.after_response, _nearest(trials).setting, _AIMED)
    setting, outcome, excess = _nearest(trials)
    is_on_target = abs(excess) <= _PROMISED * abs(current.revenue)
    if not is_on_target:
        outcome = outcome._replace(notes=(search.failure_note(trials), *outcome.notes))
    if kind == "price":
        return Balanced(outcome, price_factor=setting, is_on_target=is_on_target)
    return Balanced(outcome, added_fixed_per_day=setting, is_on_target=is_on_target)


def with_scaled_prices(tariff: Tariff, factor: float) -> Tariff:
    """The tariff with the price of every imported kWh multiplied."""

    def scaled(tiers: Pairs) -> Pairs:
        return [(size, factor * price) for size, price in tiers]

    windows = [
        replace(window, price=factor * window.price, tiers=scaled(window.tiers))
        for window in tariff.windows
    ]
    series = tariff.series
    if series and series.price is not None:
        series = replace(series, price=factor * series.price)
    price, tiers = factor * tariff.price, scaled(tariff.tiers)
    return replace(tariff, price=price, tiers=tiers, windows=windows, series=series)


class _Balancer(NamedTuple):
    tariff: Tariff
    kind: str
    current: Outcome

    def run(
        self, evaluate: Callable[[Tariff], Outcome], setting: float, tolerance: float
    ) -> list[_Trial]:
        """Trials from this setting on, until one misses by less than this share of the revenue."""
        trials: list[_Trial] = []
        while len(trials) < _MOST_TRIALS and all(setting != trial.setting for trial in trials):
            outcome = evaluate(self._moved(setting))
            trials.append(_Trial(setting, outcome, outcome.margin - self.current.margin))
            if abs(trials[-1].excess) <= tolerance * abs(self.current.revenue):
                break
            setting = self._next_setting(trials)
            if self.kind == "price":
                setting = min(max(setting, _LEAST_FACTOR), _MOST_FACTOR)
        return trials

    def failure_note(self, trials: list[_Trial]) -> str:
        """Why none of the trials is revenue neutral."""
        nearest = _nearest(trials)
        if _bracket(trials):
            reason = "the margin jumps past its target, as customers change their batteries"
        elif nearest.excess > 0:
            reason = "its other charges bring in too much at any price"
        else:
            reason = "higher prices do not bring in enough, as customers avoid them"
        repair = ' Try balance="fixed" (--balance fixed).' if self.kind == "price" else ""
        return (
            f"{CAUTION}The tariff {self.tariff.name!r} cannot be balanced: {reason}. At best its "
            f"margin differs from the current one by {nearest.excess:+,.0f} a year.{repair}"
        )

    def _moved(self, setting: float) -> Tariff:
        if self.kind == "price":
            return with_scaled_prices(self.tariff, setting)
        return replace(self.tariff, fixed_charge_per_day=self.tariff.fixed_charge_per_day + setting)

    def _next_setting(self, trials: list[_Trial]) -> float:
        last = trials[-1]
        if bracket := _bracket(trials):
            low, high = bracket
            share = low.excess / (low.excess - high.excess)
            is_stuck = len(trials) > 2 and abs(last.excess) > abs(trials[-2].excess) / 2
            if is_stuck:
                share = min(max(share, _NEAR_AN_END), 1 - _NEAR_AN_END)
            return low.setting + share * (high.setting - low.setting)
        slope = self._slope_without_response(last)
        if len(trials) > 1:
            secant = (last.excess - trials[-2].excess) / (last.setting - trials[-2].setting)
            slope = max(secant, slope / _LONGEST_STEP)
        return last.setting - last.excess / slope

    def _slope_without_response(self, trial: _Trial) -> float:
        """Roughly how the revenue grows with the setting. It is always positive."""
        customer_days = 365 * float(trial.outcome.customers.weight.sum())
        if self.kind == "fixed":
            return customer_days
        without_fixed = trial.outcome.revenue - customer_days * self.tariff.fixed_charge_per_day
        return max(abs(without_fixed), 1e-9) / trial.setting


def _nearest(trials: list[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: abs(trial.excess))


def _bracket(trials: list[_Trial]) -> tuple[_Trial, _Trial] | None:
    """The last trials below and above the target, if there are both."""
    below = [trial for trial in trials if trial.excess < 0]
    above = [trial for trial in trials if trial.excess > 0]
    return (below[-1], above[-1]) if below and above else None
