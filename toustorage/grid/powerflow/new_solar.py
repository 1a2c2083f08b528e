"""The new solar that a feeder's buyers add, and the solar forecast that their controllers see.

A customer can be placed at several loads. Every copy uses the same solar yield at the same time.
`BatteryRunner` calls this module for the solar's effect on the loads, and for the readings that
each battery then answers.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.policy import for_customers
from toustorage.grid.powerflow.demand import PlacedReadings
from toustorage.inputs.connection import above
from toustorage.inputs.meters import Meters
from toustorage.simulation.rates import Pricing
from toustorage.sizing import forecasts, new_solar
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing

# Each buyer needs a copy of the readings, so this bounds the memory.
_BUYERS_AT_ONCE = 256


class SolarTotals(NamedTuple):
    """What the new solar does without a battery, by buyer."""

    annual_net_saving: Floats
    curtailed_kwh: Floats  # added to the curtailment, over all the readings


class BuyersSolar:
    """New solar and forecasts for any of one sizing's buyers, given as rows of the members."""

    def __init__(
        self,
        sizing: Sizing,
        meters: Meters,
        readings: PlacedReadings,
        pricing: Pricing,
        forecast: Forecast,
    ) -> None:
        self._sizing = sizing
        self._readings = readings
        self._pricing = pricing
        step_forecast = forecast.on_readings(meters, pricing)
        self._yield_kwh_per_kw, yield_notes = new_solar.per_kw(sizing.solar, pricing)
        notes = (*yield_notes, *step_forecast.notes)
        self.notes = [note for note in notes if note not in sizing.notes]
        self.notes += forecasts.missed_notes(sizing.forecast, forecast)

        # Without solar and forecasts, all copies of a customer share one column of readings.
        self.needs_separate_readings = bool(sizing.solar or step_forecast.exists)
        self._synthetic_factor = step_forecast.factor  # None unless the forecast is synthetic
        forecast_kwh = step_forecast.kwh(meters)
        self._forecast_kwh = None  # (steps, copies)
        if forecast_kwh is not None:
            # A forecast of the solar in the readings moves with them. One of new solar does not.
            is_of_new_solar = bool(sizing.solar) and self._synthetic_factor is None
            self._forecast_kwh = readings.forecast_kwh(forecast_kwh, is_moved=not is_of_new_solar)

    def readings_and_forecast(self, buyers: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """The buyers' net demand with their new solar, and their forecast: both (steps, buyers)."""
        solar_kwh = self._new_solar_kwh(buyers)
        net_kwh = self._priced_net_kwh(buyers) - solar_kwh
        if self._forecast_kwh is None:
            return net_kwh, None
        forecast_kwh = self._forecast_kwh[:, buyers["copy"]]
        if self._sizing.solar and self._synthetic_factor is not None:
            forecast_kwh = np.nan_to_num(forecast_kwh) + solar_kwh * self._synthetic_factor
        return net_kwh, forecast_kwh

    def add_to_loads(self, buyers: pd.DataFrame, load_kwh: Floats, with_money: bool) -> SolarTotals:
        """Subtract the new solar that is not curtailed from `load_kwh`, (loads, steps), in place.

        The totals are 0 unless `with_money` is set.
        """
        totals = SolarTotals(np.zeros(len(buyers)), np.zeros(len(buyers)))
        solar, pricing = self._sizing.solar, self._pricing
        if not solar:
            return totals
        solar_kw_by_load = np.bincount(buyers.site, buyers.solar_kw, len(load_kwh))
        load_kwh -= np.outer(solar_kw_by_load, self._yield_kwh_per_kw)

        for first in range(0, len(buyers), _BUYERS_AT_ONCE):
            chunk = slice(first, first + _BUYERS_AT_ONCE)
            chunk_members = buyers[chunk]
            params = for_customers(self._sizing.policy, chunk_members.part_row).params
            export_cap_kwh = pricing.export_kwh(params)
            curtailed_kwh: Floats = np.zeros(1)
            if export_cap_kwh is not None:
                curtailed_kwh = self._added_curtailment_kwh(chunk_members, export_cap_kwh)
                for site, member_kwh in zip(chunk_members.site, curtailed_kwh.T, strict=True):
                    load_kwh[site] += member_kwh
            if with_money:
                solar_kw = chunk_members.solar_kw.to_numpy()
                net_kwh = self._priced_net_kwh(chunk_members)
                roofs = new_solar.Roofs(
                    solar, self._sizing.battery, pricing, self._yield_kwh_per_kw, net_kwh, params
                )
                annual_saving = roofs.annual_savings(solar_kw).total
                totals.annual_net_saving[chunk] = annual_saving - roofs.annual_cost(solar_kw)
                totals.curtailed_kwh[chunk] = (curtailed_kwh * ~np.isnan(net_kwh)).sum(axis=0)
        return totals

    def _added_curtailment_kwh(self, buyers: pd.DataFrame, export_cap_kwh: Floats) -> Floats:
        """(steps, buyers): how much more is curtailed with the new solar than without."""
        surplus_kwh = -self._readings.filled_kwh(buyers["copy"].to_numpy())
        curtailed_kwh: Floats = above(surplus_kwh + self._new_solar_kwh(buyers), export_cap_kwh)
        curtailed_kwh -= above(surplus_kwh, export_cap_kwh)
        return curtailed_kwh

    def _new_solar_kwh(self, buyers: pd.DataFrame) -> Floats:
        return np.outer(buyers.solar_kw, self._yield_kwh_per_kw).T

    def _priced_net_kwh(self, buyers: pd.DataFrame) -> Floats:
        """(steps, buyers): the readings without new solar, and NaN where there is no price."""
        net_kwh = self._readings.net_kwh[:, buyers["copy"]]
        return np.where(self._pricing.timeline.priced[:, None], net_kwh, np.nan)
