"""Choosing a capacity: eq. 5, with the revenue that replays measure in place of the model's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.history import History
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import NO_LIMIT_KW

# In days of the customer's import. The first is small enough to measure the first kWh's revenue.
_FIRST_ROUND = np.array([1 / 512, 0.08, 0.16, 0.28, 0.45, 0.75, 1.3, 3])[:, None]
# Of the capacity that foresight would buy. A controller wants a little less.
_NEARBY = np.array([0.25, 0.45, 0.6, 0.72, 0.81, 0.88, 0.94, 1])[:, None]
_FIRST_TRY = 0.94
_WORTH_A_REPLAY = 0.002  # of the net saving
_MISSED_POWER = 0.25  # the share that a controller misses grows like this power of the size
_TOO_FAR = 0.4  # of foresight's gain, missed
_TRADING_HOURS = 4  # a day, as a first guess at what a battery that exports could move
Gains = Callable[[Floats], Floats]
"""The saving less wear of (candidates, customers) capacities, over a whole replay."""


class Market(NamedTuple):
    """What is on offer to some customers."""

    battery: Battery
    given_kwh: Floats | None
    days: Floats  # observed
    daily_kwh: Floats  # about what a battery could move in a day

    @classmethod
    def of(cls, history: History, battery: Battery, given_kwh: Floats | None) -> "Market":
        days, sums = np.maximum(history.hours, 1e-9) / 24, history.sums
        daily_kwh = sums.import_kwh.sum(axis=0) / days
        if battery.exports:
            limits_kw = [kw for kw in (battery.export_limit_kw, battery.max_kw) if kw is not None]
            trading_kwh = (
                _TRADING_HOURS * min(limits_kw) if limits_kw else (battery.max_kwh or 0) / 3
            )
            daily_kwh += sums.export_kwh.sum(axis=0) / days + trading_kwh
            if history.max_export_kwh is not None and not trading_kwh:
                cap_kw = history.max_export_kwh * 60 / history.minutes
                daily_kwh += _TRADING_HOURS * np.where(cap_kw < NO_LIMIT_KW / 2, cap_kw, 0)
        return cls(battery, given_kwh, days, daily_kwh)

    @property
    def sizes_kwh(self) -> Floats:
        """(sizes, customers), without a row if any size can be had."""
        if self.given_kwh is not None:
            return self.given_kwh[None]
        largest_kwh = self.battery.max_kwh or np.inf
        sizes = [kwh for kwh in self.battery.sizes_kwh or () if kwh <= largest_kwh]
        return np.outer(sizes, np.ones_like(self.days))

    def on_offer(self, kwh: Floats) -> Floats:
        """The nearest capacities that can be had."""
        if not len(sizes := self.sizes_kwh):
            return np.minimum(kwh, self.battery.max_kwh or np.inf)
        nearest = np.abs(kwh[..., None, :] - sizes).argmin(axis=-2)
        return np.asarray(sizes[nearest, np.arange(len(self.days))])

    def take(self, customers: Ints) -> "Market":
        own = (None if values is None else values[customers] for values in self[1:])
        return Market._make([self.battery, *own])

    def net(self, kwh: Floats, gain: Floats) -> Floats:
        return np.asarray(gain - self.battery.cost_per_kwh_day * self.days * kwh)


class Curve(NamedTuple):
    """Capacities that were tried and their gains, each (points, customers)."""

    kwh: Floats
    gain: Floats


class Choice(NamedTuple):
    """The best capacity before any fixed cost. Money is over the whole replay."""

    capacity_kwh: Floats
    net_saving: Floats
    break_even: Floats  # the highest cost per kWh and day at which some capacity pays
    any_gain: Bools  # whether some capacity lowers the bill at all


def search(
    gains: Gains, market: Market, refinements: int = 3, first_kwh: Floats | None = None
) -> Curve:
    """Try the sizes on sale, or else rounds of capacities that close in on the best."""
    if len(sizes := market.sizes_kwh):
        return Curve(sizes, gains(sizes))
    nothing = np.zeros((1, len(market.days)))
    first_kwh = _FIRST_ROUND * market.daily_kwh if first_kwh is None else first_kwh
    curve = _with(Curve(nothing, nothing), gains, market, first_kwh)
    for _ in range(refinements):
        curve = refined(curve, gains, market)
    return curve


def refined(curve: Curve, gains: Gains, market: Market) -> Curve:
    """With one more round, unless only some sizes are on sale."""
    if len(market.sizes_kwh):
        return curve
    net = market.net(*curve)
    if market.battery.standby_w:  # it costs the same at any size, so no battery is no neighbour
        net = np.where(curve.kwh > 0, net, net.min(axis=0))
    return _with(curve, gains, market, _closer(curve.kwh, net))


def _with(curve: Curve, gains: Gains, market: Market, kwh: Floats) -> Curve:
    kwh = np.minimum(kwh, market.battery.max_kwh or np.inf)
    return Curve(np.vstack([curve.kwh, kwh]), np.vstack([curve.gain, gains(kwh)]))


def best(curve: Curve, market: Market) -> Choice:
    capacity_kwh, net_saving = _top(curve.kwh, market.net(*curve))
    break_even = np.maximum(_break_even(curve, market).max(axis=0), 0)
    return Choice(capacity_kwh, net_saving, break_even, curve.gain.max(axis=0) > 0)


def search_near(replay: Gains, bound: Curve, market: Market) -> Curve:
    """One or two replays of a slow controller, guided by the curve of perfect foresight.

    The first shows what share of foresight's gain the controller misses near foresight's capacity.
    That share is taken to grow slowly with the size. Where that promises more at another size, the
    second tries it.
    """
    customers, pays = np.arange(len(market.days)), best(bound, market).capacity_kwh > 0
    wanted = most_promising(bound, market)
    if not len(market.sizes_kwh):
        kwh = np.minimum(_NEARBY * wanted, market.battery.max_kwh or np.inf)
        bound, wanted = Curve(kwh, _between(bound, kwh)), _FIRST_TRY * wanted
    tried, gain = np.zeros((2, 3, len(wanted)))
    first = np.abs(bound.kwh - wanted).argmin(axis=0), customers
    tried[1] = bound.kwh[first]
    gain[1] = replay(tried[1][None])[0]
    if len(market.sizes_kwh) != 1:
        missed = 1 - gain[1] / np.maximum(bound.gain[first], 1e-12)
        kept = 1 - missed * (bound.kwh / np.maximum(tried[1], 1e-12)) ** _MISSED_POWER
        merit = np.where(bound.kwh == tried[1], -np.inf, market.net(bound.kwh, bound.gain * kept))
        net = market.net(tried[1], gain[1])
        promising = pays & (merit.max(axis=0) > net + _WORTH_A_REPLAY * np.abs(net))
        tried[2] = bound.kwh[merit.argmax(axis=0), customers] * promising
        gain[2] = replay(tried[2][None])[0]
        if (lost := pays & (missed > _TOO_FAR)).any():  # foresight is no guide for these
            more = search(lambda kwh: replay(kwh * lost), market, 1)
            tried, gain = np.vstack([tried, more.kwh * lost]), np.vstack([gain, more.gain])
    return Curve(tried, gain) if market.given_kwh is None else Curve(tried[1:2], gain[1:2])


def most_promising(curve: Curve, market: Market) -> Floats:
    """The best capacity or, where none pays, the one that comes nearest to paying."""
    nearest = curve.kwh[_break_even(curve, market).argmax(axis=0), np.arange(len(market.days))]
    wanted = best(curve, market).capacity_kwh
    return np.where(wanted > 0, wanted, nearest)


def _between(curve: Curve, kwh: Floats) -> Floats:
    """The gains at other capacities, on straight lines."""
    order = curve.kwh.argsort(axis=0)
    tried, gain = (np.take_along_axis(values, order, axis=0).T for values in curve)
    return np.transpose([np.interp(*own) for own in zip(kwh.T, tried, gain, strict=True)])


def _break_even(curve: Curve, market: Market) -> Floats:
    earned = curve.gain / market.days - market.battery.fixed_cost_per_day
    return np.where(curve.kwh > 0, earned / np.maximum(curve.kwh, 1e-30), -np.inf)


def _top(kwh: Floats, net: Floats) -> tuple[Floats, Floats]:
    """The best point; the smallest of those that only rounding tells apart."""
    best = net.max(axis=0)
    return _nearest(kwh, net, np.where(net >= best - 2e-6 * np.abs(best), kwh, np.inf))


def _nearest(kwh: Floats, net: Floats, distance: Floats) -> tuple[Floats, Floats]:
    """The point at the least distance; NaN where every distance is infinite."""
    at = distance.argmin(axis=0), np.arange(kwh.shape[1])
    exists = np.isfinite(distance[at])
    return np.where(exists, kwh[at], np.nan), np.where(exists, net[at], np.nan)


def _closer(kwh: Floats, net: Floats) -> Floats:
    """The next candidates, between the best one's neighbours.

    Net saving is concave. Where it is smooth a parabola finds its top. Where demand is steady it
    has a corner, which lies where the straight lines from both sides meet.
    """

    def neighbour(of: Floats, side: int) -> tuple[Floats, Floats]:
        distance = side * (kwh - of)
        return _nearest(kwh, net, np.where(distance > 1e-4 * of, distance, np.inf))

    def slope(a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> Floats:
        return np.asarray((b[1] - a[1]) / (b[0] - a[0]))

    def meet(
        a: tuple[Floats, Floats], rise: Floats, b: tuple[Floats, Floats], fall: Floats
    ) -> Floats:
        return np.asarray(a[0] + (b[1] - a[1] - fall * (b[0] - a[0])) / (rise - fall))

    best = _top(kwh, net)
    left, right = neighbour(best[0], -1), neighbour(best[0], 1)
    low, high = np.nan_to_num(left[0]), np.where(np.isnan(right[0]), 6 * best[0], right[0])
    with np.errstate(all="ignore"):
        rise, fall = slope(left, best), slope(best, right)
        vertex = (low + best[0]) / 2 + (high - low) / 2 * rise / (rise - fall)
        corners = [
            meet(left, slope(neighbour(left[0], -1), left), best, fall),
            meet(best, rise, right, slope(right, neighbour(right[0], 1))),
        ]
    centre = np.where(np.isfinite(vertex), vertex, (low + high) / 2)
    around = centre + (high - low) * np.array([-0.3, -0.12, -0.04, 0, 0.06, 0.22])[:, None]
    corner = np.where(np.isfinite(corners), corners, centre)
    # Round numbers keep the last bit of a replay, which varies with the chunk, out of the answer.
    return np.vstack(
        [rounded(np.clip(around, low, high), 3), rounded(np.clip(corner, low, high), 4)]
    )


def rounded(kwh: Floats, digits: int) -> Floats:
    scale = 10 ** (digits - 1 - np.floor(np.log10(np.where(kwh > 0, kwh, 1))))
    return np.asarray(np.round(kwh * scale) / scale)
