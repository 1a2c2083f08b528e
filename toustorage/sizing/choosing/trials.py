"""Trying capacities for some of a chunk's customers, under one policy."""

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import Params, Policy, for_customers
from toustorage.inputs.battery import has_idle_losses
from toustorage.simulation.carry import overlapped
from toustorage.simulation.fleet import Batteries, Earned, Fleet
from toustorage.simulation.physics import Hardware, c_rates
from toustorage.sizing.accounts import power_premium
from toustorage.sizing.choosing.capacity import Market
from toustorage.sizing.life import Life


class Trials:
    """The policy's params, the market and the life are those of the `customers`."""

    def __init__(
        self, fleet: Fleet, customers: Ints, policy: Policy, market: Market, life: Life
    ) -> None:
        self.fleet, self.customers, self.policy = fleet, customers, policy
        self.market, self.life = market, life
        self._tried: list[tuple[Floats, Floats]] = []

    def set(self, params: Params) -> Bools:
        """Returns whose params stay. For the others, what was tried no longer counts."""
        old = self.policy.params
        same = np.all([old.get(key, np.nan) == np.float32(one) for key, one in params.items()], 0)
        self.policy = self.policy._replace(params={**old, **params})
        self._tried = [(np.where(same, kwh, np.nan), earned) for kwh, earned in self._tried]
        return np.broadcast_to(same, self.customers.shape)

    def gains(self, capacity_kwh: Floats, params: Params | None = None) -> Floats:
        """Of (candidates, customers) capacities over their life. `params` may vary likewise."""
        battery, own = self.market.battery, {**self.policy.params, **(params or {})}
        premium = power_premium(battery, c_rates(battery, self.policy._replace(params=own)))

        def less_wear(kwh: Floats, wear_cost_per_kwh: float) -> Floats:
            earned = self.earned(kwh, params or {})
            return earned.saving - wear_cost_per_kwh * earned.cycled_kwh

        gain = self.life.levelled(less_wear)(capacity_kwh)
        return np.asarray(gain - premium * self.market.days * capacity_kwh)

    def earned(self, capacity_kwh: Floats, params: Params) -> Earned:
        found = None if params else self._by_shortcut(capacity_kwh)
        if found is None:
            lanes = np.tile(np.arange(len(self.customers)), len(capacity_kwh))
            policy = for_customers(self.policy, lanes)
            varied = {key: (one + 0 * capacity_kwh).ravel() for key, one in params.items()}
            policy = policy._replace(params={**policy.params, **varied})
            batteries = Batteries(self.customers[lanes], capacity_kwh.ravel())
            found = np.reshape(
                self.fleet.earned(policy, self.market.battery, batteries), (-1, *capacity_kwh.shape)
            )
        self._tried.append(
            (np.full_like(capacity_kwh, np.nan) if params else capacity_kwh.copy(), found)
        )
        return Earned._make(found)

    def earned_at(self, capacity_kwh: Floats) -> Earned:
        """At capacities that were tried with the present params. Any trial's NaN wishes count."""
        kwh, earned = (np.concatenate(one, axis=-2) for one in zip(*self._tried, strict=True))
        same = kwh == capacity_kwh
        found = Earned._make(
            earned[:, same.argmax(axis=0), np.arange(kwh.shape[1])] * same.any(axis=0)
        )
        return found._replace(undecided_steps=Earned._make(earned).undecided_steps.max(axis=0))

    def _by_shortcut(self, capacity_kwh: Floats) -> Floats | None:
        fleet, battery = self.fleet, self.market.battery
        if self.policy.shortcut is None or fleet.ties_steps(battery) or has_idle_losses(battery):
            return None
        calendar = fleet.pricing.calendar
        sites = Hardware.of(battery).sites(
            capacity_kwh, self.policy.params, calendar.clock, calendar.charges
        )
        _, first, stop = fleet.carry()
        again = overlapped(fleet.history.starts, len(fleet.kept), first, stop)
        found = self.policy.shortcut(fleet.history, self.customers, sites, again, stop)
        if found is None:
            return None
        nothing = Earned._make([0 * capacity_kwh] * len(Earned._fields))
        return np.array(nothing._replace(saving=found[0], cycled_kwh=found[1]))
