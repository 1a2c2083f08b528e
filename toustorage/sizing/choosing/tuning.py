"""Each customer's capacity, with the policy's tunings and, under demand charges, the power."""

import numpy as np

from toustorage.arrays import Floats
from toustorage.sizing.choosing import capacity
from toustorage.sizing.choosing.capacity import Curve
from toustorage.sizing.choosing.foresight import Foresight
from toustorage.sizing.choosing.trials import Trials
from toustorage.tariffs.tariff import billed_peaks

# In days of the customer's import. A battery for peaks is often far smaller than one for trading.
_FOR_PEAKS = np.array([0.003, 0.008, 0.018, 0.04, 0.08, 0.16, 0.35, 0.8])[:, None]
_UNGUIDED = np.array([0.008, 0.025, 0.07, 0.16, 0.32, 0.65, 1.4])[:, None]  # the first for peaks
# A tiny battery may live off the last few credits of this one year, so it must earn more.
_MARGIN = 1.5
_WITHIN_REACH = 0.85  # of a net saving, which a closer size may still bring it to
_NEARBY = np.array([0.05, 0.5, 0.75, 1, 1.3, 1.9])[:, None]
_C_RATES = np.array([0.125, 0.25, 0.5, 1, 2, 4])
_OF_FORESIGHT = 0.9  # a controller wants a little less


def search(trials: Trials) -> Curve:
    """First roughly the capacity and the power; then the tuning there; then the size again."""
    market, ones = trials.market, np.ones(len(trials.customers))
    battery, peaks = market.battery, bool(billed_peaks(trials.fleet.pricing.tariff))
    first_kwh = _FOR_PEAKS * market.daily_kwh if peaks else None
    if peaks and battery.cost_per_kw_day:
        kwh = _with_power(trials, first_kwh)
    else:
        kwh = capacity.most_promising(capacity.search(trials.gains, market, 0, first_kwh), market)

    tunings = [{key: value * ones for key, value in one.items()} for one in trials.policy.tunings]
    # Where trading pays for a larger battery, that may want another tuning.
    large_kwh = trading_kwh(trials) if peaks else 0 * kwh
    tried = [(size, one) for size in (kwh, large_kwh) for one in tunings or [{}]]
    if (c_rate := trials.policy.params.get("c_rate")) is not None:
        others = [np.minimum(factor * c_rate, _fastest(trials)) for factor in (0.75, 1.35)]
        tried = [(size, {**one, "c_rate": c_rate}) for size, one in tried]
        tried += [(kwh, {**one, "c_rate": rate}) for rate in others for _, one in tried[:2]]
    sizes = np.array([size for size, _ in tried])
    params = {key: np.array([one[key] for _, one in tried]) for key in tried[0][1]}
    net = np.where(sizes > 0, market.net(sizes, trials.gains(sizes, params)), -np.inf)
    best = net.argmax(axis=0), np.arange(len(kwh))
    trials.set({key: values[best] for key, values in params.items()})
    if not peaks:  # the first tuning may have said little of the size
        return capacity.search(trials.gains, market)
    return capacity.search(trials.gains, market, 1, _NEARBY * sizes[best])


def beside(trials: Trials, best_kwh: Floats) -> Curve:
    """A slow policy may trade better with the best battery so far, or want a larger one."""
    if not trials.policy.plan:
        return Curve(best_kwh[None], trials.gains(best_kwh[None]))
    large_kwh = trading_kwh(trials)
    kwh = trials.market.on_offer(np.array([best_kwh, large_kwh, best_kwh / 2 + large_kwh]))
    kwh[1:] *= (kwh[1:] != kwh[0]) & [[True] * len(best_kwh), kwh[2] != kwh[1]]
    return Curve(kwh, trials.gains(kwh))


def unguided(trials: Trials, to_beat: Floats) -> Curve:
    """For a slow policy: two rounds of capacities, and then its other tunings at the best.

    `to_beat` is the net saving of the best variant so far.
    """
    market, tunings = trials.market, trials.policy.tunings
    peaks = billed_peaks(trials.fleet.pricing.tariff)
    curve = capacity.search(
        trials.gains, market, 0, _UNGUIDED[0 if peaks else 1 :] * market.daily_kwh
    )
    if not (peaks or len(market.sizes_kwh)):
        small = curve.kwh < 0.99 * _UNGUIDED[2] * market.daily_kwh
        unsure = small & (market.net(_MARGIN * curve.kwh, curve.gain) <= 0)
        curve = Curve._make(values * ~unsure for values in curve)
    # Lanes without a capacity are not run, so only those go on for whom it may yet win.
    may_win = capacity.best(curve, market).net_saving > _WITHIN_REACH * np.maximum(to_beat, 0)
    curve = capacity.refined(curve, lambda kwh: trials.gains(kwh * may_win), market)
    kwh = capacity.best(curve, market).capacity_kwh
    params = {key: np.array([[one[key]] for one in tunings]) for key in tunings[0]}
    others = trials.gains(
        np.tile(kwh, (len(tunings) - 1, 1)), {k: v[1:] for k, v in params.items()}
    )
    first = np.where(curve.kwh == kwh, curve.gain, -np.inf).max(axis=0)
    best = np.vstack([first, others]).argmax(axis=0)
    same = trials.set({key: values[best, 0] for key, values in params.items()})
    again = trials.gains((kwh * ~same)[None])
    return Curve(np.where(same, curve.kwh, kwh), np.where(same, curve.gain, again))


def trading_kwh(trials: Trials) -> Floats:
    """What would be bought for the energy prices alone, or 0."""
    market = trials.market
    if len(market.sizes_kwh) == 1:
        return 0 * market.days
    seer = trials.life.levelled(Foresight(trials.fleet, trials.customers, market.battery).guide)
    curve = capacity.search(seer, market, 0)
    if capacity.best(curve, market).capacity_kwh.any():
        curve = capacity.refined(curve, seer, market)
    kwh = _OF_FORESIGHT * capacity.best(curve, market).capacity_kwh
    return np.where(kwh > 0, market.on_offer(kwh), 0)


def _fastest(trials: Trials) -> float:
    return trials.market.battery.max_c_rate or trials.market.battery.c_rate


def _with_power(trials: Trials, first_kwh: Floats | None) -> Floats:
    """The most promising capacity at any power. That power becomes a param."""
    market, fastest = trials.market, _fastest(trials)
    sizes = capacity.search(np.zeros_like, market, 0, first_kwh).kwh
    c_rates = np.repeat([*_C_RATES[fastest > _C_RATES], fastest], len(sizes))
    sizes = np.tile(sizes, (len(c_rates) // len(sizes), 1))
    curve = Curve(sizes, trials.gains(sizes, {"c_rate": c_rates[:, None]}))
    kwh = capacity.most_promising(curve, market)
    trials.set({"c_rate": c_rates[np.where(sizes == kwh, curve.gain, -np.inf).argmax(axis=0)]})
    return kwh
