"""Each customer's capacity and params: the best that any of a controller's variants earns."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import Policy, for_customers
from toustorage.control.variants import LAST_RESORT
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW
from toustorage.kernels import batch
from toustorage.simulation.fleet import Earned, Fleet
from toustorage.simulation.guards import guarded
from toustorage.simulation.physics import c_rates
from toustorage.sizing.accounts import per_year, purchase_per_day
from toustorage.sizing.choosing import capacity, tuning
from toustorage.sizing.choosing.capacity import Choice, Curve, Market
from toustorage.sizing.choosing.foresight import Foresight
from toustorage.sizing.choosing.trials import Trials
from toustorage.sizing.life import Life
from toustorage.tariffs.tariff import billed_peaks

_ROUNDING = 1e-5  # of a saving, by which a later variant does not yet win


class Decision(NamedTuple):
    capacity_kwh: Floats
    policy: Policy
    choice: Choice
    earned: Earned


def decide(fleet: Fleet, policy: Policy, battery: Battery, given_kwh: Floats | None) -> Decision:
    policy, market = _fitted(fleet, policy, battery), Market.of(fleet.history, battery, given_kwh)
    found = _sized(fleet, policy, market, Life(battery, 0 * market.days))
    if battery.fade_per_cycle:  # how fast it fades is known only now
        cycles = found.earned.cycled_kwh * 365 / market.days / np.maximum(found.capacity_kwh, 1e-12)
        found = _sized(fleet, policy, market, Life(battery, cycles))
    return found


def curve(fleet: Fleet, policy: Policy, battery: Battery, sizes_kwh: Floats) -> Floats:
    """The first year's net saving by (size, customer). Tunings are fitted to each size."""
    if fleet.net_kwh.shape[1] == 1 < len(sizes_kwh) and fleet.ties_steps(battery):
        # Copies of one customer fill lanes that would be padding.
        copied = partial(np.repeat, repeats=len(sizes_kwh), axis=-1)
        own = fleet.net_kwh, fleet.connection, fleet.forecast_kwh
        copies = Fleet(fleet.pricing, *jax.tree.map(copied, own))
        return _net_savings(copies, policy, battery, sizes_kwh[None]).T
    return _net_savings(
        fleet, policy, battery, np.outer(sizes_kwh, np.ones(fleet.net_kwh.shape[1]))
    )


def _net_savings(fleet: Fleet, policy: Policy, battery: Battery, kwh: Floats) -> Floats:
    policy, market = _fitted(fleet, policy, battery), Market.of(fleet.history, battery, None)
    life = Life(battery, 0 * market.days)
    if policy.tunings or fleet.ties_steps(battery):
        each = [_sized(fleet, policy, market._replace(given_kwh=own), life) for own in kwh]
        earned = np.swapaxes([one.earned for one in each], 0, 1)
        c_rate = np.array([c_rates(battery, one.policy) + 0 * market.days for one in each])
    else:
        earned, c_rate = np.full((len(Earned._fields), *kwh.shape), np.nan), None
        so_far = partial(Earned._make(earned).gain, battery)
        for _, variant, own in _variants(policy, len(market.days), lambda: so_far().min(axis=0)):
            variant = for_customers(variant._replace(params=_kept(policy)), own)
            trials = Trials(fleet, own, variant, market.take(own), life.take(own))
            found = np.array(trials.earned(kwh[:, own], {}))
            worse = Earned._make(found).gain(battery) <= so_far()[:, own]
            earned[..., own] = np.where(worse, earned[..., own], found)
    gain = Earned._make(earned).gain(battery) * per_year(fleet.history.hours)
    return np.asarray(gain - 365 * purchase_per_day(battery, kwh, c_rate))


def _fitted(fleet: Fleet, policy: Policy, battery: Battery) -> Policy:
    """With the params that `fit` gives, and the first of its tunings."""
    count, tuned = fleet.history.customers, [policy, *policy.variants]
    first = {key: value for one in tuned for row in one.tunings[:1] for key, value in row.items()}
    if not policy.fit and policy.params.keys() - {"c_rate", IMPORT_KW, EXPORT_KW, *first}:
        raise InputError(
            f"The controller {policy.name!r} has params, but `size` takes those only from its "
            "`fit`. Let its step close over what all customers share."
        )
    with guarded(policy):
        params = policy.fit(fleet.history, battery) if policy.fit else {}
    if not isinstance(params, Mapping) or not all(
        isinstance(key, str)
        and np.shape(one)[-1:] == (count,)
        and np.asarray(one).dtype.kind in "biuf"
        for key, one in params.items()
    ):
        raise InputError(
            f"The controller {policy.name!r} must return a dict of arrays from `fit`, each with "
            f"the {count} customers on its last axis."
        )
    if any(row.keys() != one.tunings[0].keys() for one in tuned for row in one.tunings):
        raise InputError(f"The tunings of the controller {policy.name!r} must have the same keys.")
    if policy.variants:  # only of those that are tried
        tried = zip(policy.variants, params["eligible"], strict=True)
        first = {
            key: first[key]
            for one, own in tried
            for row in one.tunings[: int(own.any())]
            for key in row
        }
    params = {key: np.full(count, float(value)) for key, value in first.items()} | dict(params)
    return policy._replace(params=batch.single(params | fleet.connection))


def _kept(policy: Policy) -> dict[str, Floats]:
    return {key: one.copy() for key, one in policy.params.items() if key != "eligible"}


def _variants(
    policy: Policy, count: int, gain: Callable[[], Floats]
) -> Iterator[tuple[int, Policy, Ints]]:
    """Each that some customers are eligible for: its number, itself, and those customers."""
    if not policy.variants:
        yield 0, policy, np.arange(count)
    for i, eligible in enumerate(policy.params["eligible"] if policy.variants else ()):
        own = np.flatnonzero(np.where(eligible == LAST_RESORT, gain() < -_ROUNDING, eligible))
        if len(own):
            yield i, policy.variants[i]._replace(name=policy.name), own


def _sized(fleet: Fleet, policy: Policy, market: Market, life: Life) -> Decision:
    count, params = len(market.days), _kept(policy)
    best = Choice._make(np.zeros(count, kind) for kind in (float, float, float, bool))
    earned, number = np.zeros((len(Earned._fields), count)), np.full(count, -1, np.int32)
    so_far = Earned._make(earned)  # views
    for i, variant, own in _variants(policy, count, partial(so_far.gain, market.battery)):
        variant = for_customers(variant._replace(params=params), own)
        trials = Trials(fleet, own, variant, market.take(own), life.take(own))
        is_first = number[own] < 0
        found = _search(trials, None if is_first.any() else Choice._make(one[own] for one in best))
        choice = capacity.best(found, trials.market)
        wins = is_first | (
            choice.net_saving > best.net_saving[own] + _ROUNDING * np.abs(so_far.saving[own])
        )
        best.break_even[own] = np.maximum(best.break_even[own], choice.break_even)
        best.any_gain[own] |= choice.any_gain
        winners = own[wins]
        best.capacity_kwh[winners], best.net_saving[winners] = (one[wins] for one in choice[:2])
        earned[:, winners] = np.array(trials.earned_at(choice.capacity_kwh))[:, wins]
        number[winners] = i
        for key, values in trials.policy.params.items():
            params.setdefault(key, np.zeros(count, np.float32))[..., winners] = values[..., wins]
    pays = best.net_saving > market.battery.fixed_cost_per_day * market.days
    bought = pays | (market.given_kwh is not None)
    kept = Earned._make(earned * bought)._replace(undecided_steps=so_far.undecided_steps)
    policy = policy._replace(params=params | ({"variant": number} if policy.variants else {}))
    return Decision(best.capacity_kwh * bought, policy, best, kept)


def _search(trials: Trials, so_far: Choice | None) -> Curve:
    """`so_far` is the best of the earlier variants."""
    market = trials.market
    if not trials.policy.guided:
        return tuning.unguided(trials, so_far.net_saving if so_far else 0 * market.days)
    if so_far:
        return tuning.beside(trials, so_far.capacity_kwh)
    if trials.policy.tunings or billed_peaks(trials.fleet.pricing.tariff):
        return tuning.search(trials)
    if not trials.policy.plan or market.given_kwh is not None:
        return capacity.search(trials.gains, market)
    # A policy that plans is slow, so foresight shows where to look.
    seer = trials.life.levelled(Foresight(trials.fleet, trials.customers, market.battery).guide)
    return capacity.search_near(trials.gains, capacity.search(seer, market, 1), market)
