"""What a battery can move in a step, and the worth of stored energy at which each move pays."""

from typing import Any

import jax.numpy as jnp
from jax import Array

BUY, USE, SOAK, SELL, SPILL = range(5)  # the last stores solar that would be curtailed


def break_even_values(price: Any, export_price: Any, efficiency: Any, wear: Any) -> Any:
    """(steps, 4, ...): the worth of a stored kWh at which BUY, USE, SOAK and SELL each just pay."""
    e = efficiency
    found = [price / e, price * e - wear, export_price / e, export_price * e - wear]
    return price.__array_namespace__().stack(found, axis=1)


def moves(net_kwh: Array, site: Any, grid_kwh: Array, soak_worth: Array) -> list[Array]:
    """The most that could go into store (BUY, SOAK) or come out of it (USE, SELL).

    Under a limit on export there is SPILL too, at a worth of 0. What is stored comes from that
    first. So where an export costs money, none of the surplus is counted as earning it.
    """
    load = jnp.clip(net_kwh, 0, site.discharge_kwh)
    sun, e, cap_kwh = jnp.clip(-net_kwh, 0, site.charge_kwh), site.efficiency, site.max_export_kwh
    export_kwh = site.export_kwh if cap_kwh is None else jnp.minimum(site.export_kwh, cap_kwh)
    sold = jnp.clip(net_kwh + export_kwh, 0, site.discharge_kwh) - load
    if site.max_import_kwh is not None:
        grid_kwh = jnp.clip(site.max_import_kwh - jnp.maximum(net_kwh, 0), 0, grid_kwh)
    bought = jnp.minimum(site.charge_kwh - sun, grid_kwh)
    if cap_kwh is None:
        return [bought * e, load * (1 / e), sun * e, sold * (1 / e)]
    spill = jnp.clip(-net_kwh - cap_kwh, 0, sun)
    spill = jnp.where((spill > 0) & (soak_worth < 0), sun, spill)
    return [bought * e, load * (1 / e), (sun - spill) * e, sold * (1 / e), spill * e]


def sells(price: Any, export_price: Any, step: Any, steps_a_day: int) -> Any:
    """Where exports earn more than imports cost, a step is for buying or for selling, not both.

    It is for selling in the dearer half of its day's range. If all are alike, they take turns.
    """
    xp, middle = price.__array_namespace__(), price + export_price
    days = -(-len(middle) // steps_a_day)
    by_day = xp.resize(middle, (days, steps_a_day, *middle.shape[1:]))
    usual = xp.repeat(by_day.min(axis=1) + by_day.max(axis=1), steps_a_day, 0)[: len(middle)] / 2
    return (export_price > price) & (usual < (middle.T + 1e-5 * (step % 2 - 0.5)).T)
