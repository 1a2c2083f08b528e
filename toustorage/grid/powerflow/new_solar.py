"""The new solar of a feeder's customers, and their forecasts."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import for_customers
from toustorage.grid.powerflow.demand import Demand
from toustorage.inputs.connection import above, export_kwh
from toustorage.inputs.meters import Meters
from toustorage.simulation.rates import Pricing
from toustorage.sizing import forecasts, new_solar
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing

_AT_A_TIME = 256  # customers


class Sunshine:
    """A repeat's readings are moved in time, but new solar shines on all at once."""

    def __init__(
        self,
        sizing: Sizing,
        members: pd.DataFrame,
        meters: Meters,
        demand: Demand,
        pricing: Pricing,
        forecast: Forecast,
    ) -> None:
        self._sizing, self._members, self._demand, self._pricing = sizing, members, demand, pricing
        laid = forecast.on_readings(meters, pricing)
        self._per_kw, notes = new_solar.per_kw(sizing.solar, pricing)
        self.notes = [one for one in (*notes, *laid.notes) if one not in sizing.notes]
        self.notes += forecasts.missed_notes(sizing.forecast, forecast)
        self.matters, self._factor = bool(sizing.solar or laid.exists), laid.factor
        self._expected_kwh = None if (kwh := laid.kwh(meters)) is None else kwh[demand.rows]

    def readings(self, owners: Ints) -> tuple[Floats, Floats | None]:
        """(steps, owners) with the new solar, and the forecast."""
        new_kwh, expected_kwh = self._new_kwh(owners), self._expected_kwh
        if expected_kwh is not None:
            is_of_new = bool(self._sizing.solar) and self._factor is None
            expected_kwh = self._moved(expected_kwh, owners, still=is_of_new)
            if self._sizing.solar and self._factor is not None:
                expected_kwh = np.nan_to_num(expected_kwh) + new_kwh * self._factor
        return self._read_kwh(owners) - new_kwh, expected_kwh

    def shine(self, owners: Ints, load_kwh: Floats, with_money: bool) -> Floats:
        """Take their new solar off the (loads, steps). Returns its annual net saving by owner, and
        the kWh that it adds to what is curtailed.
        """
        found, pricing = np.zeros((2, len(owners))), self._pricing
        if not (solar := self._sizing.solar):
            return found
        members = self._members.iloc[owners]
        load_kwh -= np.outer(
            np.bincount(members.site, members.solar_kw, len(load_kwh)), self._per_kw
        )
        for first in range(0, len(owners), _AT_A_TIME):
            own, at = members[first : first + _AT_A_TIME], slice(first, first + _AT_A_TIME)
            params, more_kwh = for_customers(self._sizing.policy, own.row).params, np.zeros(1)
            if (cap_kwh := export_kwh(params, pricing.minutes / 60)) is not None:
                sent_kwh = -self._moved(self._demand.filled_kwh, owners[at])
                more_kwh = above(sent_kwh + self._new_kwh(owners[at]), cap_kwh)
                more_kwh -= above(sent_kwh, cap_kwh)
                for site, kwh in zip(own.site, more_kwh.T, strict=True):
                    load_kwh[site] += kwh
            if with_money:
                kw, kwh = own.solar_kw.to_numpy(), self._read_kwh(owners[at])
                roofs = new_solar.Roofs(
                    solar, self._sizing.battery, pricing, self._per_kw, kwh, params
                )
                found[0, at] = roofs.saved(kw)[0] - roofs.annual_cost(kw)
                found[1, at] = (more_kwh * ~np.isnan(kwh)).sum(axis=0)
        return found

    def _new_kwh(self, owners: Ints) -> Floats:
        return np.outer(self._members.solar_kw.iloc[owners], self._per_kw).T

    def _read_kwh(self, owners: Ints) -> Floats:
        kwh = self._moved(self._demand.net_kwh, owners)
        return np.where(self._pricing.line.priced[:, None], kwh, np.nan)

    def _moved(self, kwh: Floats, owners: Ints, still: bool = False) -> Floats:
        """(steps, owners), of values that are laid out like the demand's readings."""
        column, _, row, scale, _ = self._demand.batteries.take(owners)
        steps = len(self._per_kw)
        first = (len(kwh) - steps) // 2 if still else row
        return np.asarray(sliding_window_view(kwh, steps, axis=0)[first, column].T * scale)
