"""What typical idle losses would cost batteries that were sized without any."""

import numpy as np

from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import price_table

# Four home batteries in bslib (HTW Berlin) have 9 to 12 W, and 27 to 37 W.
STANDBY_W, RUNNING_W = 10, 30
_HOURS = 8760


def typical_cost(sizing: Sizing) -> float:
    """A year, at the mean price. A battery charges at full power, and serves its mean load."""
    table, tariff = sizing.table, sizing.tariff
    owned = (table.capacity_kwh > 0).to_numpy()
    cycled_kwh, power_kw = (
        (table.cycles_per_year * table.capacity_kwh)[owned],
        table.power_kw[owned],
    )
    load_kw = np.clip(sizing.load_profiles.month_kw[:, owned].mean(axis=0), 1e-9, power_kw)
    running_hours = np.minimum(cycled_kwh / load_kw + cycled_kwh / power_kw, _HOURS)
    price = price_table(tariff)[..., 0].mean()
    price += tariff.series.parts["price"].mean() if tariff.series else 0
    return float(price * (STANDBY_W * _HOURS + RUNNING_W * running_hours).sum() / 1e3)
