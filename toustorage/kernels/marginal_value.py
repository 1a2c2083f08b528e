"""The five moves of a battery in a step, and the marginal value at which each one breaks even.

- `BUY` charges from the grid.
- `USE` discharges into the customer's own demand.
- `SOAK` charges from solar surplus that would be exported.
- `SELL` discharges into the grid.
- `SPILL` charges from solar that would be curtailed. It exists only under a limit on export.

The marginal value is what one more stored kWh will save later. Charging pays while that value is
above the move's break-even value, and discharging pays while it is below. The planner and perfect
foresight both build on this.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from toustorage.arrays import Numeric

BUY, USE, SOAK, SELL, SPILL = range(5)


class BatteryLimits(Protocol):
    """The fields of a `Site` that limit its moves."""

    @property
    def charge_kwh(self) -> Array: ...
    @property
    def discharge_kwh(self) -> Array: ...
    @property
    def export_kwh(self) -> Array: ...
    @property
    def efficiency(self) -> Array: ...
    @property
    def max_import_kwh(self) -> Array | None: ...
    @property
    def max_export_kwh(self) -> Array | None: ...


def break_even_values(
    price: Numeric, export_price: Numeric, efficiency: Numeric, wear_cost_per_kwh: Numeric
) -> Numeric:
    """(steps, 4, ...): the break-even values of `BUY`, `USE`, `SOAK` and `SELL`."""
    by_move = [
        price / efficiency,
        price * efficiency - wear_cost_per_kwh,
        export_price / efficiency,
        export_price * efficiency - wear_cost_per_kwh,
    ]
    return price.__array_namespace__().stack(by_move, axis=1)


def moves(net_kwh: Array, site: BatteryLimits, grid_kwh: Array, soak_value: Array) -> list[Array]:
    """By move: the most stored energy that it can add or take. `grid_kwh` limits `BUY`."""
    efficiency, max_export_kwh = site.efficiency, site.max_export_kwh
    used_kwh = jnp.clip(net_kwh, 0, site.discharge_kwh)
    surplus_kwh = jnp.clip(-net_kwh, 0, site.charge_kwh)
    export_kwh = site.export_kwh
    if max_export_kwh is not None:
        export_kwh = jnp.minimum(export_kwh, max_export_kwh)
    sold_kwh = jnp.clip(net_kwh + export_kwh, 0, site.discharge_kwh) - used_kwh
    if site.max_import_kwh is not None:
        grid_kwh = jnp.clip(site.max_import_kwh - jnp.maximum(net_kwh, 0), 0, grid_kwh)
    bought_kwh = jnp.minimum(site.charge_kwh - surplus_kwh, grid_kwh)

    buy, use, sell = (
        bought_kwh * efficiency,
        used_kwh * (1 / efficiency),
        sold_kwh * (1 / efficiency),
    )
    if max_export_kwh is None:
        return [buy, use, surplus_kwh * efficiency, sell]
    # A charge takes curtailed solar first. So where an export costs money, no part of the surplus
    # is counted as avoiding that cost.
    spill_kwh = jnp.clip(-net_kwh - max_export_kwh, 0, surplus_kwh)
    spill_kwh = jnp.where((spill_kwh > 0) & (soak_value < 0), surplus_kwh, spill_kwh)
    return [buy, use, (surplus_kwh - spill_kwh) * efficiency, sell, spill_kwh * efficiency]


def sells(price: Numeric, export_price: Numeric, step: Numeric, steps_a_day: int) -> Numeric:
    """By step: whether it is set aside for selling.

    Where exports earn more than imports cost, a battery would want to buy and sell at once. Such a
    step is for selling if it lies in the dearer half of its day's range, and otherwise for buying.
    If all steps of a day are alike, they take turns.
    """
    xp, both_prices = price.__array_namespace__(), price + export_price
    steps, days = len(both_prices), -(-len(both_prices) // steps_a_day)
    by_day = xp.resize(both_prices, (days, steps_a_day, *both_prices.shape[1:]))
    mid_range = xp.repeat(by_day.min(axis=1) + by_day.max(axis=1), steps_a_day, 0)[:steps] / 2
    tie_break = 1e-5 * (step % 2 - 0.5)
    return (export_price > price) & (mid_range < (both_prices.T + tie_break).T)
