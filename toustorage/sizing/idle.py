"""The report's estimate of what typical idle losses would cost batteries sized without any."""

import numpy as np

from toustorage.sizing.accounts import YEAR_HOURS
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import price_table

# Four home batteries in bslib (HTW Berlin) have 9 to 12 W, and 27 to 37 W.
STANDBY_W, RUNNING_W = 10, 30


def typical_cost(sizing: Sizing) -> float:
    """The fleet's cost for a year, at the mean price.

    Each battery is taken to charge at full power, and to discharge into its customer's mean load.
    """
    table, tariff = sizing.table, sizing.tariff
    has_battery = (table.capacity_kwh > 0).to_numpy()
    cycled_kwh = (table.cycles_per_year * table.capacity_kwh)[has_battery]
    power_kw = table.power_kw[has_battery]
    load_kw = np.clip(sizing.load_profiles.month_kw[:, has_battery].mean(axis=0), 1e-9, power_kw)
    running_hours = np.minimum(cycled_kwh / load_kw + cycled_kwh / power_kw, YEAR_HOURS)
    mean_price = price_table(tariff)[..., 0].mean()
    if tariff.series:
        mean_price += tariff.series.parts["price"].mean()
    return float(mean_price * (STANDBY_W * YEAR_HOURS + RUNNING_W * running_hours).sum() / 1e3)
