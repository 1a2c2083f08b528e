"""Under demand charges: each customer's capacity, power and depth of shaving, by whole bills."""

from functools import partial

import numpy as np

from toustorage.arrays import Floats
from toustorage.control.peaks import C_RATE
from toustorage.control.rules import Policy
from toustorage.sizing.accounts import Ledger, power_premium
from toustorage.sizing.choosing import capacity
from toustorage.sizing.choosing.capacity import Choice, Curve, Market
from toustorage.sizing.choosing.foresight import Foresight
from toustorage.sizing.life import Life

# In days of the customer's import. A battery for peaks is often far smaller than one for trading.
_FIRST_ROUND = np.array([0.003, 0.008, 0.018, 0.04, 0.08, 0.16, 0.35, 0.8])[:, None]
_NEARBY = np.array([0.05, 0.4, 0.65, 0.85, 1, 1.2, 1.5, 2.2])[:, None]
# The depths under wide and narrow charges, and the margin. Peaks are few, so few are tried.
_TUNINGS = np.array([[0.75, 1, 0], [1, 1, 0], [0.45, 1, 0], [0.2, 0.6, 1], [0.75, 1, 1.5]])
# These let charging raise the peak, which pays where the spread is wide and the charge is low.
_TRADING = np.array([[-0.15, 1, 0], [-0.4, -0.4, 0], [-1, -1, 0]])
_C_RATES = np.array([0.125, 0.25, 0.5, 1, 2, 4])


def fit(ledger: Ledger, policy: Policy, market: Market, life: Life) -> tuple[Choice, Policy]:
    battery, customers = market.battery, np.arange(len(market.days))
    by_levels = policy._replace(plans=0 * policy.plans > 0)

    def gains(policy: Policy, shaving: Floats, kwh: Floats) -> Floats:
        """`shaving` is (rows, customers), or (rows, candidates, customers) like `kwh`."""
        rows = np.broadcast_to(
            shaving if shaving.ndim == 3 else shaving[:, None], (len(shaving), *kwh.shape)
        )
        each = policy.take(np.tile(customers, len(kwh)))._replace(
            shaving=rows.reshape(len(rows), -1)
        )
        premium = power_premium(battery, rows[C_RATE]) * market.days * kwh
        return life.levelled(partial(ledger.gains, each))(kwh) - premium

    def tuned(c_rate: Floats | float, tuning: Floats) -> Floats:
        return np.vstack([c_rate + 0.0 * customers, np.outer(tuning, 1 + 0 * customers)])

    # First roughly the capacity and the power; then the tuning at that size; then the size again.
    fastest, c_rates = battery.max_c_rate or battery.c_rate, [battery.c_rate]
    if battery.cost_per_kw_day:
        c_rates = [*_C_RATES[fastest > _C_RATES], fastest]
    first_kwh = _FIRST_ROUND * market.daily_kwh
    curves = [
        capacity.search(partial(gains, by_levels, tuned(rate, _TUNINGS[0])), market, 0, first_kwh)
        for rate in c_rates
    ]
    kwh = capacity.most_promising(Curve._make(map(np.vstack, zip(*curves, strict=True))), market)
    at_kwh = [np.where(curve.kwh == kwh, curve.gain, -np.inf).max(axis=0) for curve in curves]
    c_rate = np.array(c_rates)[np.argmax(at_kwh, axis=0)]

    variants = [tuned(c_rate, tuning) for tuning in _TUNINGS]
    for factor in (0.75, 1.35) if battery.cost_per_kw_day else ():
        variants += [tuned(np.minimum(factor * c_rate, fastest), tuning) for tuning in _TUNINGS[:2]]
    seer = life.levelled(Foresight(ledger.course, ledger.net_kwh).gains)
    trading_kwh = 0.9 * capacity.best(capacity.search(seer, market, 1), market).capacity_kwh
    large_kwh = np.where(trading_kwh > 0, market.on_offer(trading_kwh), kwh)
    sizes = np.array([kwh] * len(variants) + [large_kwh] * len(_TRADING))
    tried = np.stack(variants + [tuned(c_rate, tuning) for tuning in _TRADING], axis=1)
    best = market.net(sizes, gains(by_levels, tried, sizes)).argmax(axis=0)
    shaving, kwh = tried[:, best, customers], sizes[best, customers]
    curve = capacity.search(partial(gains, by_levels, shaving), market, 1, _NEARBY * kwh)
    choice, plans = capacity.best(curve, market), policy.plans
    if (
        plans.any()
    ):  # the planner may trade better with the rest of the battery, or want a larger one
        wanted = np.array([choice.capacity_kwh, trading_kwh, choice.capacity_kwh / 2 + trading_kwh])
        kwh = market.on_offer(wanted) * plans
        planned = capacity.best(Curve(kwh, gains(policy, shaving, kwh)), market)
        plans = plans & (planned.net_saving > choice.net_saving)
        break_even = np.maximum(planned.break_even, choice.break_even)
        choice = Choice._make(np.where(plans, *pair) for pair in zip(planned, choice, strict=True))
        choice = choice._replace(break_even=break_even, any_gain=break_even > 0)
    return choice, policy._replace(shaving=shaving, plans=plans)
