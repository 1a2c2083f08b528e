"""Readings joined to what a finished sizing gives their customers: solar, a battery and a policy.

Replays, outages and the report's figures all start from here.
"""

from typing import NamedTuple

import numpy as np

from toustorage.control.policy import Policy, for_customers
from toustorage.inputs.meters import Meters, positions, select
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.simulation.runs import Batteries
from toustorage.sizing import accounts, new_solar
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing


class EquippedChunk(NamedTuple):
    """A chunk of customers, ready to be run."""

    meters: Meters  # with any new solar
    fleet: DeviceFleet
    policy: Policy
    batteries: Batteries


class EquippedCustomers:
    """The customers of some readings. Arrays are in the order of the readings' columns."""

    def __init__(
        self, sizing: Sizing, meters: Meters, pricing: Pricing, forecast: Forecast
    ) -> None:
        self._sizing, self._meters, self._pricing = sizing, meters, pricing
        self.rows = positions(sizing.table.index, meters.kwh.columns)  # in the sizing, or -1
        self.policy = for_customers(sizing.policy, self.rows)

        status_in_sizing = sizing.table.status.to_numpy()[self.rows]
        status_in_sizing = np.where(self.rows < 0, "not in the sizing", status_in_sizing)
        is_sized = status_in_sizing == accounts.OK
        self.status = np.where(is_sized, accounts.statuses(meters, sizing.tariff), status_in_sizing)
        sizes = sizing.table.reindex(columns=["capacity_kwh", "solar_kw"], fill_value=0.0)
        self._capacity_kwh, self.solar_kw = np.where(is_sized, sizes.to_numpy()[self.rows].T, 0)

        self.forecast = forecast.on_readings(meters, pricing)
        self.per_kw, solar_notes = new_solar.per_kw(sizing.solar, pricing)
        self.notes = [*self.forecast.notes, *solar_notes]

    def with_solar(self, chunk: slice) -> Meters:
        """A chunk's readings, with any new solar."""
        return new_solar.with_solar(select(self._meters, chunk), self.per_kw, self.solar_kw[chunk])

    def on_device(self, chunk: slice) -> EquippedChunk:
        """A chunk, on this thread's device."""
        meters, policy = self.with_solar(chunk), for_customers(self.policy, chunk)
        net_kwh = accounts.usable_kwh(meters, self.status[chunk], self._pricing.timeline)
        fleet = DeviceFleet(self._pricing, net_kwh, policy.params, self.forecast.kwh(meters))
        batteries = Batteries(np.arange(fleet.customers), self._capacity_kwh[chunk])
        return EquippedChunk(meters, fleet, policy, batteries)

    def plant(self, chunk: slice) -> accounts.Plant | None:
        """The money of a chunk's new solar, if the sizing has any."""
        if not (solar := self._sizing.solar):
            return None
        pricing, params = self._pricing, for_customers(self.policy, chunk).params
        meters = select(self._meters, chunk)
        net_kwh = accounts.usable_kwh(meters, self.status[chunk], pricing.timeline)
        roofs = new_solar.Roofs(solar, self._sizing.battery, pricing, self.per_kw, net_kwh, params)
        return roofs.plant(self.solar_kw[chunk])
