"""Each customer's battery if every reading and price were known: what an optimiser would say."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, option
from toustorage.inputs.battery import Battery, has_idle_losses
from toustorage.inputs.connection import EXPORT_KW
from toustorage.kernels import batch
from toustorage.kernels.worth import BUY, SELL, SOAK, USE, sells, worths
from toustorage.simulation import foresight
from toustorage.simulation.carry import overlapped
from toustorage.simulation.fleet import CANDIDATES, Fleet
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing
from toustorage.sizing.choosing import capacity, whole_bill
from toustorage.sizing.choosing.capacity import Market

# Cells of worth for a year of hours. Shorter readings can afford more.
_ROUGH, _FINE, _MOST = 16, 384, 768
_LARGEST_DAYS = 10  # of the customer's demand
_IN_CACHE = 64  # customers at a time on the CPU


class Foresight:
    def __init__(self, fleet: Fleet, customers: Ints, battery: Battery) -> None:
        self._fleet, self._customers, self._battery = fleet, customers, battery
        self._worth = _one_way(fleet.pricing, battery)
        self._possible = [*[BUY] * battery.grid_charging, USE, SOAK, *[SELL] * battery.exports]
        self._more = 1 if len(self._worth) > 2200 else 12
        exact = len(np.unique(self._worth[:, self._possible])) <= _ROUGH
        self.refinements = 2 if exact or self._more > 1 else 1
        """A long series of prices gives a smooth curve, whose top is found sooner."""

    def guide(self, capacity_kwh: Floats, wear_cost_per_kwh: float) -> Floats:
        """Gains that are good enough to show a controller's search where to look."""
        battery, line, seer = self._battery, self._fleet.pricing.line, self
        if wear_cost_per_kwh != battery.wear_cost_per_kwh:
            worn = replace(battery, wear_cost_per_kwh=wear_cost_per_kwh)
            seer = Foresight(self._fleet, self._customers, worn)
        gain = seer.gains(capacity_kwh, cells=_ROUGH // 2)
        standby_kwh = battery.standby_w / 1e3 * self._fleet.history.hours[self._customers]
        mean_price = line.price[line.priced].mean() if line.priced.any() else 0
        return np.asarray(gain - (capacity_kwh > 0) * standby_kwh * mean_price)

    def gains(self, capacity_kwh: Floats, fine: bool = False, cells: int = _ROUGH) -> Floats:
        """Fine gains are a shade too high. Rough ones are exact for rounded prices."""
        worth, fleet, (rows, lanes) = self._worth, self._fleet, self._fleet.history.by_step.shape
        pages, (_, first, stop) = np.arange(0, rows, foresight.PAGE), fleet.carry()
        kept = batch.pad(fleet.kept, (rows,), False, bool).reshape(len(pages), -1).any(axis=1)
        if fine:
            values = _spread_among(worth[:, self._possible], min(_FINE * self._more, _MOST))
        else:
            values = self._rough_values(cells * self._more - 1)
        values = np.union1d(values, 0)
        worth = worth if fine else _rounded(worth, values)
        values = np.pad(values, (0, -(len(values) - 1) % 8 or 8 * (len(values) == 1)), "edge")
        candidates = 1 if fine else batch.bucket(len(capacity_kwh), CANDIDATES)
        width = min(batch.widest(64 * candidates * len(values), _IN_CACHE), lanes)
        found = batch.compiled(foresight.gains, lanes=lanes)(
            fleet.history.by_step,
            np.array([overlapped(pages, rows, first, stop), kept]),
            batch.pad(worth, (rows, 4 + (EXPORT_KW in fleet.connection))),
            *batch.single([values, Hardware.of(self._battery)]),
            batch.pad(self._customers, (lanes,), 0, np.int32).reshape(-1, width),
            batch.pad(capacity_kwh, (candidates, lanes))
            .reshape(candidates, -1, width)
            .swapaxes(0, 1),
            {key: batch.pad(kw, (lanes,)) for key, kw in fleet.connection.items()},
            fleet.pricing.calendar.clock,
        )
        return np.hstack(list(np.asarray(found, float)))[
            : len(capacity_kwh), : len(self._customers)
        ]

    def _rough_values(self, cells: int) -> Floats:
        """Every worth at which a move starts to pay, or else most of those of imports."""
        worth, exports = self._worth, self._battery.exports
        every = _spread_among(worth[:, self._possible], cells + 2)
        if len(every) <= cells + 1:
            return every
        sold = np.sort(worth[:, [SOAK, *[SELL] * exports]], axis=None)
        parts = np.array_split(sold, min(max(cells * (3 if exports else 1) // 8, 3), len(sold)))
        means = np.unique([part.mean().round(9) for part in parts])
        return np.union1d(means, _spread_among(worth[:, [BUY, USE]], cells + 1 - len(means)))


def optimum(fleet: Fleet, given_kwh: Floats | None, battery: Battery) -> tuple[Floats, Floats]:
    """The capacity, and its net saving over the whole readings, in its first year."""
    paid, names = 1 - battery.subsidy, ("cost_per_kwh_day", "fixed_cost_per_day", "cost_per_kw_day")
    battery = replace(battery, **{name: paid * getattr(battery, name) for name in names})
    market = Market.of(fleet.history, battery, given_kwh)
    if is_slow(fleet.pricing, battery, fleet.ties_steps(battery)):
        kwh, net = _one_by_one(fleet, market)
    else:
        seer = Foresight(fleet, np.arange(len(market.days)), battery)
        found = capacity.search(seer.gains, market, seer.refinements)
        kwh = capacity.best(found, market).capacity_kwh
        net = market.net(kwh, seer.gains(kwh[None], fine=True)[0])
    net -= battery.fixed_cost_per_day * market.days * (kwh > 0)
    bought = (net > 0) | (given_kwh is not None)
    return np.where(bought, kwh, 0), np.where(bought, net, 0)


def is_slow(pricing: Pricing, battery: Battery, tied: bool) -> bool:
    """Whether it takes linear programs, of some seconds for each customer."""
    return (
        tied
        or has_idle_losses(battery)
        or bool(np.any(pricing.line.export_price > pricing.line.price + 1e-9))
    )


def _one_by_one(fleet: Fleet, market: Market) -> Floats:
    def one(i: int) -> tuple[float, float]:
        if not fleet.history.hours[i]:
            return 0.0, 0.0
        most_kwh = market.battery.max_kwh or _LARGEST_DAYS * market.daily_kwh[i]
        connection = {key: kw[i] for key, kw in fleet.connection.items()}
        given = fleet.net_kwh[:, i].astype(float), connection, market.sizes_kwh[:, i], most_kwh
        return whole_bill.optimum(fleet.pricing, market.battery, *given)

    with ThreadPoolExecutor(batch.cores()) as pool:
        return np.transpose(list(pool.map(one, range(len(market.days)))))


def refuse_endless(pricing: Pricing, battery: Battery) -> None:
    """A battery that pays by trading alone pays at any size."""
    bounds = battery.max_kwh, battery.sizes_kwh, battery.max_kw, battery.export_limit_kw
    if battery.exports and all(bound is None for bound in bounds):
        idle = Foresight(Fleet(pricing, np.zeros((len(pricing.times), 1))), np.arange(1), battery)
        days = pricing.line.priced.sum() * pricing.minutes / 1440
        earned = idle.gains(np.ones((1, 1)), fine=True)[0, 0] / days
        if earned > battery.cost_per_kwh_day + 1e-6:
            raise InputError(
                "No largest size exists: by trading alone, each kWh of capacity can earn "
                f"{earned:.3g} a day and costs {battery.cost_per_kwh_day:.3g}. Set "
                f"{option('max_kwh')} or {option('export_limit_kw')}."
            )


def _one_way(pricing: Pricing, battery: Battery) -> Floats:
    """The moves' worths, such that no step gains by charging and discharging at once."""
    line, day = pricing.line, pricing.calendar.clock.steps_a_day
    selling = sells(line.price, line.export_price, np.arange(len(line.price)), day)
    price = np.where(selling & battery.exports, line.export_price, line.price)
    export_price = np.minimum(line.export_price, price)
    worth = worths(price, export_price, battery.round_trip**0.5, battery.wear_cost_per_kwh)
    worth[:, [USE, SELL]] = np.minimum(worth[:, [USE, SELL]], worth[:, [BUY, SOAK]])
    return np.asarray(worth)


def _rounded(worth: Floats, values: Floats) -> Floats:
    """To one of the values. Where up and down part changes every few days, so errors cancel."""
    place = np.interp(worth, values, np.arange(len(values)))
    part = 0.01 + 0.98 * ((0.5 + 0.618034 * (np.arange(len(worth)) // foresight.PAGE)) % 1)
    return np.asarray(values[(place + part[:, None]).astype(int)])


def _spread_among(worth: Floats, count: int) -> Floats:
    """At most `count` of the different values, such that the others are close to one of them.

    Spacing them by the cube root of the gaps lies between even steps and even ranks.
    """
    distinct = np.unique(worth.round(9))
    if len(distinct) <= count:
        return distinct
    way = np.append(0, np.cumsum(np.cbrt(np.diff(distinct))))
    ranks = np.interp(np.linspace(0, way[-1], count), way, np.arange(len(way)))
    return np.asarray(distinct[np.unique(ranks.round().astype(int))])
