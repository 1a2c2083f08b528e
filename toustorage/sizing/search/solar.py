"""Proposing sizes of solar, each of which is a scenario in the search for a battery.

The net saving has two parts. That of the solar alone takes only a bill to compute. That of the
battery takes a *stage*: a whole battery search at one size of solar. So perfect foresight first
estimates the battery's part for all sizes. The stages that have been run correct this estimate, and
the next stage tries the size with the highest estimated total. Money is levelled, for a year.

Solar outlives a battery, so a year of its net saving adds more to the net present value. Where that
value is to be highest, the money of the solar is weighted by the ratio of the two annuities.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.inputs.battery import annuity_years
from toustorage.kernels import batch
from toustorage.simulation.fleet import DeviceFleet
from toustorage.sizing.accounts import Plant
from toustorage.sizing.new_solar import Roofs
from toustorage.sizing.purchase import annual_fixed_cost
from toustorage.sizing.search import curves, evaluator, guide
from toustorage.sizing.search.candidates import best_rows
from toustorage.sizing.search.curves import Points
from toustorage.sizing.search.market import Market
from toustorage.sizing.search.search import Choice, Search
from toustorage.sizing.search.space import Scenario, Space

ENDLESS = (
    "no largest solar exists, as exports alone earn more than it costs; set max_kw in Solar "
    "(--solar-max-kw)"
)
# The range of sizes ends at this multiple of the kW that yield a year's import, or of the kW that
# pay best without a battery. A battery seldom makes a larger plant pay.
_WIDEST = 2.4
_ALL_OVER = np.array([0, 0.2, 0.4, 0.65, 1])[
    :, None
]  # the shares of that range that foresight tries
_AROUND = 1.12, 0.9  # foresight then tries these multiples of its best size
_BETWEEN = np.linspace(0, 1, 121)[:, None]  # the shares of the range that can be chosen
# The estimate may be too low for a size that is far from all that were tried, so it gets a bonus.
# The bonus grows with the square of the distance, up to a distance of `_NEAR` of the range.
# From there on it is `_DOUBT` times the largest error of perfect foresight's estimate so far.
_NEAR, _DOUBT = 0.12, 0.12
# A stage must promise this share more net saving for each size of solar that was tried before.
_WORTH_A_STAGE = 0.002
_MOST_STAGES = 5
_FAR = 1e4  # at this multiple of a usual size, nearly all of the solar is exported


class Chosen(NamedTuple):
    """Each customer's solar and battery together, and the best of each without the other."""

    choice: Choice
    plant: Plant
    solar_alone: Plant
    battery_alone: Choice


class SolarSizes:
    """The sizes of solar that are worth trying, and their net saving without a battery.

    `alone_kw` is each customer's best size without a battery. `on_offer` holds the sizes that can
    be chosen, and `largest_kw` ends their range. `endless` marks customers without a limit for
    whom more solar always pays. They are offered no solar.
    """

    def __init__(self, roofs: Roofs, max_kw: Floats) -> None:
        self.roofs, read = roofs, ~np.isnan(roofs.net_kwh)
        import_kwh = np.fmax(roofs.net_kwh, 0).sum(axis=0)
        usual_kw = np.where(import_kwh > 0, import_kwh / np.maximum(roofs.per_kw @ read, 1e-9), 1)
        far_kw = _FAR * usual_kw * np.isinf(max_kw)
        self.endless: Bools = (
            np.diff(roofs.annual_net(np.array([far_kw, 2 * far_kw])), axis=0)[0] > 0
        )
        max_kw = np.where(self.endless, 0, max_kw)

        curve = curves.climbed(roofs.annual_net, curves.FIRST_GRID * usual_kw, max_kw, rounds=2)
        full_kw = np.where(np.isinf(max_kw), 0, max_kw)[None]
        curve = curve.and_also(Points(full_kw, roofs.annual_net(full_kw)))
        best, fixed_cost = curve.top(), annual_fixed_cost(roofs.purchase)
        self.alone_kw = _rounded(best.size, max_kw) * (best.net > fixed_cost)
        self.largest_kw = np.minimum(_WIDEST * np.maximum(usual_kw, best.size), max_kw)
        self._kw = np.vstack([_rounded(_BETWEEN * self.largest_kw, max_kw), self.alone_kw])
        self._billed = curve
        self.on_offer = self._interpolated()

    def bill_also(self, kw: Floats) -> None:
        """Make `on_offer` exact at these sizes, which are (sizes, customers)."""
        self._billed = self._billed.and_also(Points(kw, self.roofs.annual_net(kw)))
        self.on_offer = self._interpolated()

    def _interpolated(self) -> Points:
        fixed_cost = annual_fixed_cost(self.roofs.purchase) * (self._kw > 0)
        net = _smoothed(self._billed, self._kw) - fixed_cost
        return Points(self._kw, self.roofs.weight * net)


def choose(
    search: Search, sizes: SolarSizes, fleet_with: Callable[[Floats], DeviceFleet]
) -> Chosen:
    """Choose each customer's solar and battery together.

    `search` must have no scenario yet. `fleet_with` takes a size of solar in kW for each customer,
    and returns the readings with that solar.
    """
    roofs, market = sizes.roofs, search.market
    customers = np.arange(len(sizes.alone_kw))
    tried_kw, of_solar, of_battery = [], [], []  # by scenario

    def explore(kw: Floats, wanted: Bools) -> None:
        kw = kw * wanted
        [number] = search.explore([Scenario(fleet_with(kw), wanted)])
        table = search.table
        table = table.take(table.scenario == number)
        best = table.take(best_rows(table, table.customer, table.annual_net))
        tried_kw.append(kw)
        of_solar.append(_levelled(roofs.plant(kw), roofs))
        of_battery.append(np.full(len(customers), np.nan))
        of_battery[-1][best.customer] = best.annual_net

    everyone = np.ones(len(customers), bool)
    if len(customers) <= batch.lanes(1):  # for so few, compiling takes most of the time
        with_solar = Scenario(fleet_with(sizes.alone_kw), everyone)
        evaluator.compile_ahead(Space([with_solar], search.policy, market))
    explore(np.zeros(len(customers)), everyone)
    battery_alone = search.choose([0])
    # A policy without variants that gains nothing without solar is taken never to charge from the
    # grid, as self-consumption does not.
    stores_only_solar = (battery_alone.highest_annual_gain <= 0) & (not search.policy.variants)
    foreseen = _foreseen(sizes, market, stores_only_solar, fleet_with)
    for _ in range(_MOST_STAGES):
        tried = Points(np.array(tried_kw), np.array(of_battery))
        kw, wanted = _next_kw(sizes, foreseen, tried, np.array(of_solar), market)
        if not wanted.any():
            break
        explore(kw, wanted)
    solar_alone = roofs.plant(sizes.alone_kw)
    best_net = np.fmax.reduce(np.add(of_solar, of_battery))
    is_worse = best_net < _levelled(solar_alone, roofs) * (1 - 1e-6)
    if is_worse.any() and not market.must_buy:
        explore(sizes.alone_kw, is_worse)
    choice = search.choose(range(len(tried_kw)), np.array(of_solar))
    plant = roofs.plant(np.array(tried_kw)[choice.best.scenario, customers])
    return Chosen(choice, plant, solar_alone, battery_alone)


def _foreseen(
    sizes: SolarSizes,
    market: Market,
    stores_only_solar: Bools,
    fleet_with: Callable[[Floats], DeviceFleet],
) -> Points:
    """Estimate the battery's net saving against the size of solar, with perfect foresight.

    A few sizes across the whole range come first, and then sizes near the best one.
    """
    solar_only = market._replace(battery=replace(market.battery, grid_charging=False))

    def annual_net(kw: Floats) -> Floats:
        fleet, net = fleet_with(kw), np.zeros(len(kw))
        for offer, applies in (solar_only, stores_only_solar), (market, ~stores_only_solar):
            if applies.any():
                net[applies] = guide.best_annual_net(fleet, offer)[applies]
        return net

    kw, on_offer = _ALL_OVER * sizes.largest_kw, sizes.on_offer
    curve = Points(kw, np.array(list(map(annual_net, kw))))
    for factor in _AROUND:
        both = _if_bought(_smoothed(curve, on_offer.size), market) + on_offer.net
        kw = np.minimum(factor * Points(on_offer.size, both).top().size, sizes.largest_kw)
        curve = curve.and_also(Points(kw, annual_net(kw)))
    # What the battery gains from more solar, the solar alone loses. The errors of interpolating the
    # two curves cancel only if both are known at the same sizes.
    sizes.bill_also(curve.size[-len(_AROUND) :])
    on_offer = sizes.on_offer
    # A battery of a fixed size is full at some size of solar, so the curve may have a corner.
    together = Points(curve.size, _if_bought(curve.net, market) + _smoothed(on_offer, curve.size))
    corners_kw = () if market.any_size else curves.closer(together, together.top())[1:3]
    for kw in corners_kw:
        kw = np.minimum(kw, sizes.largest_kw)
        curve = curve.and_also(Points(kw, annual_net(kw)))
    return curve


def _next_kw(
    sizes: SolarSizes, foreseen: Points, tried: Points, of_solar: Floats, market: Market
) -> tuple[Floats, Bools]:
    """Return each customer's most promising size of solar, and whether it is worth a stage.

    `tried` holds the sizes of solar of the stages so far, and the battery's net saving at each.
    `of_solar` holds the net saving of the solar alone at those sizes.
    """
    kw = sizes.on_offer.size
    guess = _if_bought(_smoothed(foreseen, np.vstack([kw, tried.size])), market)
    error = Points(tried.size, tried.net - guess[len(kw) :])
    promise = _if_bought(guess[: len(kw)] + _smoothed(error, kw), market) + sizes.on_offer.net
    away_kw = np.abs(kw[:, None] - tried.size).min(axis=1)
    away = np.minimum(away_kw / np.maximum(_NEAR * sizes.largest_kw, 1e-9), 1)
    doubt = _DOUBT * np.fmax.reduce(np.abs(error.net)) * away**2
    promise = np.where(away > 0, promise + doubt, -np.inf)
    best = np.fmax.reduce(of_solar + tried.net)
    stages = np.isfinite(tried.net).sum(axis=0) - 1
    wanted = promise.max(axis=0) > best + _WORTH_A_STAGE * np.abs(best) * stages
    return kw[promise.argmax(axis=0), np.arange(len(best))], wanted


def _if_bought(annual_net: Floats, market: Market) -> Floats:
    """Nobody buys a battery at a loss, unless its capacity was given."""
    return annual_net if market.must_buy else np.maximum(annual_net, 0)


def _levelled(plant: Plant, roofs: Roofs) -> Floats:
    return roofs.weight * plant.npv / annuity_years(roofs.purchase)


def _smoothed(curve: Points, at_kw: Floats) -> Floats:
    """Interpolate each customer's curve at `at_kw`. Above the largest known size it stays flat."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and only solar needs it

    smoothed = np.zeros(at_kw.shape)
    for customer, (kw, net) in enumerate(zip(curve.size.T, curve.net.T, strict=True)):
        known = ~np.isnan(net)
        kw, first = np.unique(kw[known].round(9), return_index=True)
        net = net[known][first]
        if len(net) > 1:
            smoothed[:, customer] = PchipInterpolator(kw, net)(at_kw[:, customer].clip(0, kw[-1]))
        elif len(net):
            smoothed[:, customer] = net
    return smoothed


def _rounded(kw: Floats, max_kw: Floats) -> Floats:
    return np.where(kw >= max_kw, max_kw, np.minimum(curves.rounded(kw, 4), max_kw))
