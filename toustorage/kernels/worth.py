"""What a battery can move in a step, and the worth of stored energy at which each move pays."""

from typing import Any

import jax.numpy as jnp
from jax import Array

BUY, USE, SOAK, SELL = range(4)


def worths(price: Any, export_price: Any, efficiency: Any, wear: Any) -> Any:
    """(steps, 4, ...): the worth of a stored kWh at which BUY, USE, SOAK and SELL each just pay."""
    e = efficiency
    found = [price / e, price * e - wear, export_price / e, export_price * e - wear]
    return price.__array_namespace__().stack(found, axis=1)


def moves(net_kwh: Array, site: Any, grid_kwh: Array) -> list[Array]:
    """The most that could go into store (BUY, SOAK) or come out of it (USE, SELL)."""
    load = jnp.clip(net_kwh, 0, site.discharge_kwh)
    sun = jnp.clip(-net_kwh, 0, site.charge_kwh)
    sold = jnp.clip(net_kwh + site.export_kwh, 0, site.discharge_kwh) - load
    e = site.efficiency
    return [
        jnp.minimum(site.charge_kwh - sun, grid_kwh) * e,
        load * (1 / e),
        sun * e,
        sold * (1 / e),
    ]


def sells(price: Any, export_price: Any, step: Any, steps_a_day: int) -> Any:
    """Where exports earn more than imports cost, a step is for buying or for selling, not both.

    It is for selling in the dearer half of its day's range. If all are alike, they take turns.
    """
    xp, middle = price.__array_namespace__(), price + export_price
    days = -(-len(middle) // steps_a_day)
    by_day = xp.resize(middle, (days, steps_a_day, *middle.shape[1:]))
    usual = xp.repeat(by_day.min(axis=1) + by_day.max(axis=1), steps_a_day, 0)[: len(middle)] / 2
    return (export_price > price) & (usual < (middle.T + 1e-5 * (step % 2 - 0.5)).T)
