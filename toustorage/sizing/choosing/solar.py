"""Each customer's solar, with the battery that then pays best.

The net saving is that of solar alone, which is only a bill, plus the battery's, which takes a whole
sizing. So foresight shows how the battery's part moves with the solar, a few sizings correct that,
and each goes where the sum promises most. Money is a year's, levelled over each one's life.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from toustorage.arrays import Bools, Floats
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.simulation.fleet import Fleet
from toustorage.sizing.accounts import OK, Plant
from toustorage.sizing.choosing import capacity
from toustorage.sizing.choosing.capacity import Curve, Market
from toustorage.sizing.choosing.foresight import Foresight
from toustorage.sizing.life import Life
from toustorage.sizing.plants import Roofs
from toustorage.sizing.sizing import Sizing, at_rows, joined

ENDLESS = (
    "no largest solar exists, as exports alone earn more than it costs; set max_kw in Solar "
    "(--solar-max-kw)"
)
_WIDEST = 2.4  # times the kW that yield a year's import, or those that pay best alone
_ALL_OVER, _AROUND = np.array([0, 0.2, 0.4, 0.65, 1])[:, None], (1.12, 0.9)
_BETWEEN = np.linspace(0, 1, 121)[:, None]
_NEAR = 0.12  # of the range: a size as far from any tried may hold more than it promises
_DOUBT = 0.12  # by this share of the largest error so far
_WORTH_A_SIZING = 0.002  # of the net saving, and as much more for each further one
_MOST_SIZINGS = 5
Sized = Callable[[Floats, Bools, bool], tuple[Sizing, Plant]]
"""With these kW, for the customers wanted; and whether with hold-out and foresight."""


class Search:
    def __init__(
        self, roofs: Roofs, battery: Battery, most_kw: Floats, given_kwh: Floats | None, limits: Any
    ) -> None:
        self._roofs, self._battery, self._given_kwh, self._limits = (
            roofs,
            battery,
            given_kwh,
            limits,
        )
        read = ~np.isnan(roofs.net_kwh)
        own_kw = np.fmax(roofs.net_kwh, 0).sum(axis=0) / np.maximum(roofs.per_kw @ read, 1e-9)
        usual_kw = np.where(own_kw > 0, own_kw, 1)
        far_kw = 1e4 * usual_kw * np.isinf(most_kw)
        self.endless = np.diff(self._alone(np.array([far_kw, 2 * far_kw])), axis=0)[0] > 0
        self._most_kw = most_kw = np.where(self.endless, 0, most_kw)
        # `capacity.search` takes off the cost itself.
        cost = 365 * roofs.purchase.cost_per_kwh_day
        market = Market(roofs.purchase, None, np.full(len(own_kw), 365), usual_kw)
        kw, gain = capacity.search(
            lambda kw: self._alone(own := np.minimum(kw, most_kw)) + cost * own, market, 2
        )
        kw, last_kw = np.minimum(kw, most_kw), np.where(np.isinf(most_kw), 0, most_kw)[None]
        curve = Curve(np.vstack([kw, last_kw]), np.vstack([gain - cost * kw, self._alone(last_kw)]))
        fixed = float(roofs.annual_cost(np.full(1, 1e-12))[0])
        kw = curve.kwh[curve.gain.argmax(axis=0), np.arange(len(own_kw))]
        self._alone_kw = _rounded(kw, most_kw) * (curve.gain.max(axis=0) > fixed)
        self._top_kw = np.minimum(_WIDEST * np.maximum(usual_kw, kw), most_kw)
        kw = self._on_offer_kw = np.vstack(
            [_rounded(_BETWEEN * self._top_kw, most_kw), self._alone_kw]
        )
        self._alone_there = _smoothed(curve, kw) - fixed * (kw > 0)
        self._least = 0 if given_kwh is None else -np.inf  # that a battery earns

    def best(self, sized: Sized, again: bool) -> Sizing:
        """`again` sizes once more at the end, for what the search does not need."""
        everyone, alone = np.ones(len(self._top_kw), bool), self._roofs.plant(self._alone_kw)
        rounds = [sized(0 * self._top_kw, everyone, False)]
        # A controller of one kind that earns nothing without solar is taken to store only that.
        first, battery = rounds[0][0], self._battery
        if not (first.policy.variants or first.table.cycles_per_year.any()):
            battery = replace(battery, grid_charging=False)
        guide = self._guide(partial(self._guess, battery))
        for _ in range(_MOST_SIZINGS):
            kw, wanted = self._next(guide, rounds)
            if not wanted.any():
                break
            rounds.append(sized(kw * wanted, wanted, False))
        merit = np.fmax.reduce([np.add(*self._parts(*one)) for one in rounds])
        if (worse := merit < self._levelled(alone) * (1 - 1e-6)).any() and self._given_kwh is None:
            rounds.append(sized(alone.kw * worse, worse, False))
        merits = np.nan_to_num([np.add(*self._parts(*one)) for one in rounds], nan=-np.inf)
        rows = merits.argmax(axis=0) * len(everyone) + np.arange(len(everyone))
        found = at_rows(joined([one for one, _ in rounds]), rows)
        if again:
            found = sized(found.table.solar_kw.fillna(0).to_numpy(), everyone, True)[0]
        table, ok = found.table.copy(), first.table.status == OK
        beside = {
            "solar_alone_kw": alone.kw,
            "solar_alone_net_saving": alone.net_saving,
            "battery_alone_kwh": first.table.capacity_kwh,
            "battery_alone_net_saving": first.table.annual_net_saving,
        }
        for name, values in beside.items():
            table.insert(table.columns.get_loc("days_observed"), name, np.where(ok, values, np.nan))
        return replace(found, table=table)

    def _alone(self, kw: Floats) -> Floats:
        """The net saving of (candidates, customers) sizes, before any fixed cost."""
        roofs, paid = self._roofs, 1 - self._roofs.purchase.subsidy
        gain = roofs.life.levelled(lambda kw, _: np.array([roofs.saved(one)[0] for one in kw]))(kw)
        cost = 365 * roofs.purchase.cost_per_kwh_day * paid + roofs.solar.upkeep_per_kw_year
        return np.asarray(gain * paid - cost * kw)

    def _guide(self, guess: Callable[[Floats], Floats]) -> Curve:
        """What a battery may earn with some sizes of solar: a few all over, then near the best."""
        kw = _ALL_OVER * self._top_kw
        guide, everyone = Curve(kw, np.array(list(map(guess, kw)))), np.arange(kw.shape[1])
        for factor in _AROUND:
            net = np.maximum(_smoothed(guide, self._on_offer_kw), self._least) + self._alone_there
            kw = np.minimum(factor * self._on_offer_kw[net.argmax(axis=0), everyone], self._top_kw)
            guide = Curve(np.vstack([guide.kwh, kw]), np.vstack([guide.gain, guess(kw)]))
        return guide

    def _guess(self, battery: Battery, kw: Floats) -> Floats:
        fleet = Fleet(self._roofs.pricing, self._roofs.with_kw(kw), self._limits)
        market = Market.of(fleet.history, battery, self._given_kwh)
        seer = Life(battery, 0 * kw).levelled(Foresight(fleet, np.arange(len(kw)), battery).guide)
        curve = capacity.search(seer, market, 1)
        daily = capacity.best(curve, market).net_saving / market.days - battery.fixed_cost_per_day
        return np.asarray(365 * daily * (1 - battery.subsidy))

    def _next(self, guide: Curve, rounds: list[tuple[Sizing, Plant]]) -> tuple[Floats, Bools]:
        """The most promising kW, and those for whom it is worth a sizing."""
        tried_kw = np.array([plant.kw for _, plant in rounds])
        by_solar, by_battery = np.swapaxes([self._parts(*one) for one in rounds], 0, 1)
        kw, least = self._on_offer_kw, self._least
        guess = np.maximum(_smoothed(guide, np.vstack([kw, tried_kw])), least)
        missed = Curve(tried_kw, by_battery - guess[len(kw) :])
        promise = np.maximum(guess[: len(kw)] + _smoothed(missed, kw), least)
        promise += self._alone_there
        away_kw = np.abs(kw[:, None] - tried_kw).min(axis=1)
        away = np.minimum(away_kw / np.maximum(_NEAR * self._top_kw, 1e-9), 1)
        doubt = _DOUBT * np.fmax.reduce(np.abs(missed.gain)) * away**2
        promise = np.where(away > 0, promise + doubt, -np.inf)
        best = np.fmax.reduce(by_solar + by_battery)
        wanted = promise.max(axis=0) > best + _WORTH_A_SIZING * np.abs(best) * (len(rounds) - 1)
        return kw[promise.argmax(axis=0), np.arange(len(best))], wanted

    def _parts(self, sizing: Sizing, plant: Plant) -> tuple[Floats, Floats]:
        """What the solar and the battery earn. NaN for those who were not sized."""
        npv = sizing.table.npv.to_numpy() - plant.npv
        return self._levelled(plant), npv / annuity_years(self._battery)

    def _levelled(self, plant: Plant) -> Floats:
        return plant.npv / annuity_years(self._roofs.purchase)


def _smoothed(curve: Curve, at: Floats) -> Floats:
    """Between each customer's known points, and level beyond them."""
    found = np.zeros(at.shape)
    for i, (x, y) in enumerate(zip(curve.kwh.T, curve.gain.T, strict=True)):
        x, first = np.unique(x[y == y].round(9), return_index=True)
        if len(y := y[y == y][first]):
            found[:, i] = PchipInterpolator(x, y)(at[:, i].clip(0, x[-1])) if len(y) > 1 else y
    return found


def _rounded(kw: Floats, most_kw: Floats) -> Floats:
    return np.where(kw >= most_kw, most_kw, np.minimum(capacity.rounded(kw, 4), most_kw))
