"""From levels of stored energy to a step's wish. Levels count from the top of the reserve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.policy import Observation

_LEAST_CHARGE, _MOST_LOSSES = 2, 4  # in running losses


class Levels(NamedTuple):
    target: Array  # charge from the grid up to here
    top_up: Array  # and up to here, but as late as the price and the power limit allow
    floor: Array  # discharge down to here
    soak: Array  # store solar surplus up to here


def usable_kwh(now: Observation) -> tuple[Array, Array]:
    """The stored energy and the capacity, both without the reserve."""
    return now.stored_kwh - now.site.reserve_kwh, now.capacity_kwh - now.site.reserve_kwh


def bought_up_to(now: Observation, target: Array, top_up: Array) -> tuple[Array, Array]:
    """The level that the step buys up to, and that below which it would be too late to top up."""
    stored_kwh, site = usable_kwh(now)[0], now.site
    due_kwh = top_up - site.efficiency * site.charge_kwh * now.ahead.steps_left[0]
    return jnp.maximum(stored_kwh + (target - stored_kwh) * now.ahead.pace[0], due_kwh), due_kwh


def dispatch(now: Observation, levels: Levels) -> Array:
    """The paper's projection of virtual reservations onto a real battery, which never exports."""
    (stored_kwh, capacity_kwh), efficiency = usable_kwh(now), now.site.efficiency
    target, top_up, floor, soak = (jnp.clip(level, 0, capacity_kwh) for level in levels)
    net_kwh = now.net_kwh + now.site.running_kwh
    from_grid, due = bought_up_to(now, target, jnp.maximum(top_up, target))
    charged = jnp.maximum(from_grid, jnp.minimum(soak, stored_kwh - net_kwh * efficiency))
    served = jnp.maximum(stored_kwh - net_kwh * (1 / efficiency), jnp.maximum(floor, target))
    discharged = jnp.minimum(jnp.maximum(served, due), stored_kwh)
    level_kwh = jnp.where(charged > stored_kwh, charged, discharged)
    return worth_running(now, at_meter(now, level_kwh - stored_kwh))


def at_meter(now: Observation, change_kwh: Array) -> Array:
    """What the meter sees of a change in store."""
    efficiency, running_kwh = now.site.efficiency, now.site.running_kwh
    given_kwh = jnp.minimum(change_kwh * efficiency + running_kwh, 0)
    return jnp.where(change_kwh > 0, change_kwh * (1 / efficiency) + running_kwh, given_kwh)


def worth_running(now: Observation, wish_kwh: Array) -> Array:
    """The wish, or 0 if it is too small to pay for the running loss."""
    site, lowest = now.site, now.prices_ahead[: now.site.clock.steps_a_day].min(axis=0)
    cost = jnp.maximum(lowest, 0) / site.efficiency  # of refilling a kWh
    margin = now.price * site.efficiency - site.wear_cost_per_kwh - cost
    # Without a margin over the grid, what it gives came from the sun.
    losses = jnp.where(margin > 0, jnp.minimum(cost / jnp.maximum(margin, 1e-9), _MOST_LOSSES), 1)
    losses = jnp.where(wish_kwh > 0, _LEAST_CHARGE, losses)
    return jnp.where(jnp.abs(wish_kwh) < losses * site.running_kwh, 0, wish_kwh)
