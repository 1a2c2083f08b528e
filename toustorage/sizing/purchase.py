"""What a battery of some capacity and power costs its buyer.

The search, the tables and the report all take their costs from `Purchase.of`.
"""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Floats
from toustorage.control.observation import Params
from toustorage.inputs.battery import Battery, annuity_years

# Among a sizing's params, by customer, where they vary. That takes them wherever its policy goes.
C_RATE, PRODUCT = "c_rate", "product"


class Purchase(NamedTuple):
    """By battery. Money is after any subsidy, and 0 without a capacity."""

    power_kw: Floats
    price: Floats
    annual_cost: Floats  # the price as an annuity
    annual_cost_besides_capacity: Floats  # the fixed part, and any for other power than quoted

    @classmethod
    def of(cls, battery: Battery, capacity_kwh: Floats, params: Params | None = None) -> Self:
        """`params` say which product each battery is, or how much power was sized for it."""
        params, has_battery = params or {}, capacity_kwh > 0
        power_kw = np.where(has_battery, params.get(C_RATE, battery.c_rate), 0) * capacity_kwh
        capacity_cost = 365 * battery.cost_per_kwh_day * capacity_kwh
        if battery.products:
            product_kw, product_price = np.transpose(
                [(product.kw, product.price) for product in battery.products]
            )[:, params[PRODUCT]]
            power_kw = product_kw * has_battery
            capacity_cost = capacity_cost + has_battery * product_price / annuity_years(battery)
        power_kw = np.minimum(power_kw, battery.max_kw or np.inf)
        other_cost = 365 * battery.fixed_cost_per_day * has_battery
        if battery.cost_per_kw_day and np.isfinite(battery.c_rate):
            quoted_kw = battery.c_rate * capacity_kwh  # which the cost per kWh includes
            other_cost = other_cost + 365 * battery.cost_per_kw_day * (power_kw - quoted_kw)
        paid_share = 1 - battery.subsidy
        annual_cost = paid_share * (capacity_cost + other_cost)
        return cls(
            power_kw=power_kw,
            price=annual_cost * annuity_years(battery),
            annual_cost=annual_cost,
            annual_cost_besides_capacity=paid_share * other_cost,
        )


def annual_fixed_cost(battery: Battery) -> float:
    """The part that is the same for any size, after any subsidy."""
    return 365 * battery.fixed_cost_per_day * (1 - battery.subsidy)
