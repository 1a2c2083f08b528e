"""Any readings, with what a sizing gives their customers: solar, a battery and its policy."""

import numpy as np

from toustorage.control.policy import Policy, for_customers
from toustorage.inputs.meters import Meters, positions, select
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.simulation.runs import Batteries
from toustorage.sizing import accounts, new_solar
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing


class EquippedCustomers:
    """Arrays are by customer of the readings. `rows` are theirs in the sizing, or -1."""

    def __init__(
        self, sizing: Sizing, meters: Meters, pricing: Pricing, forecast: Forecast
    ) -> None:
        self._sizing, self._meters, self._pricing = sizing, meters, pricing
        self.rows = rows = positions(sizing.table.index, meters.kwh.columns)
        status = np.where(rows < 0, "not in the sizing", sizing.table.status.to_numpy()[rows])
        sized, own = status == accounts.OK, accounts.statuses(meters, sizing.tariff)
        self.status, self.policy = np.where(sized, own, status), for_customers(sizing.policy, rows)
        sizes = sizing.table.reindex(columns=["capacity_kwh", "solar_kw"], fill_value=0.0)
        self._capacity_kwh, self.solar_kw = np.where(sized, sizes.to_numpy()[rows].T, 0)
        self.forecast = forecast.on_readings(meters, pricing)
        self.per_kw, notes = new_solar.per_kw(sizing.solar, pricing)
        self.notes = [*self.forecast.notes, *notes]

    def with_solar(self, chunk: slice) -> Meters:
        return new_solar.with_solar(select(self._meters, chunk), self.per_kw, self.solar_kw[chunk])

    def on_device(self, chunk: slice) -> tuple[Meters, DeviceFleet, Policy, Batteries]:
        own, policy = self.with_solar(chunk), for_customers(self.policy, chunk)
        net_kwh = accounts.usable_kwh(own, self.status[chunk], self._pricing.line)
        fleet = DeviceFleet(self._pricing, net_kwh, policy.params, self.forecast.kwh(own))
        return own, fleet, policy, Batteries(np.arange(net_kwh.shape[1]), self._capacity_kwh[chunk])

    def plant(self, chunk: slice) -> accounts.Plant | None:
        if not (solar := self._sizing.solar):
            return None
        pricing, params = self._pricing, for_customers(self.policy, chunk).params
        net_kwh = accounts.usable_kwh(select(self._meters, chunk), self.status[chunk], pricing.line)
        roofs = new_solar.Roofs(solar, self._sizing.battery, pricing, self.per_kw, net_kwh, params)
        return roofs.plant(self.solar_kw[chunk])
