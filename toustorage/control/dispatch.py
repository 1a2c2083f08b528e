"""From levels of stored energy to a step's setpoint. All the shipped controllers use these parts.

A *level* is an amount of stored energy, counted from the top of the backup reserve. A *setpoint* is
energy at the meter, so it differs from the change in level by the losses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.observation import Observation

# Both are multiples of the running loss. A smaller charge would lose over half of itself. However
# thin its margin, a discharge of the second size is made, or a battery might never empty.
_SMALLEST_CHARGE, _ALWAYS_WORTH_DISCHARGING = 2, 4


class Reservations(NamedTuple):
    """The levels that hold in one period, in kWh."""

    charge_to: Array  # charge from the grid up to here
    top_up_to: Array  # and up to here, but as late as the period and the power limit allow
    discharge_to: Array  # serve demand down to here
    soak_to: Array  # store solar surplus up to here


def level_kwh(now: Observation) -> Array:
    """The stored energy above the reserve."""
    return now.stored_kwh - now.site.reserve_kwh


def usable_capacity_kwh(now: Observation) -> Array:
    """The capacity above the reserve."""
    return now.capacity_kwh - now.site.reserve_kwh


def dispatch(now: Observation, reservations: Reservations) -> Array:
    """The setpoint that follows the reservations, for a battery that never exports.

    Reservations are worked out for an endless battery. By the paper's Theorem 3.4, cutting them
    off at the capacity is optimal for a real one.
    """
    site, efficiency = now.site, now.site.efficiency
    start_kwh, capacity_kwh = level_kwh(now), usable_capacity_kwh(now)
    levels = Reservations._make(jnp.clip(kwh, 0, capacity_kwh) for kwh in reservations)
    net_kwh = now.net_kwh + site.running_kwh

    # Below this level, the period's remaining steps could no longer finish the charge.
    later_charge_kwh = efficiency * site.charge_kwh * now.ahead.steps_left[0]
    due_kwh = jnp.maximum(levels.top_up_to, levels.charge_to) - later_charge_kwh
    paced_kwh = start_kwh + (levels.charge_to - start_kwh) * now.ahead.pace[0]
    from_grid_kwh = jnp.maximum(paced_kwh, due_kwh)
    from_surplus_kwh = jnp.minimum(levels.soak_to, start_kwh - net_kwh * efficiency)
    if_charging_kwh = jnp.maximum(from_grid_kwh, from_surplus_kwh)

    floor_kwh = jnp.maximum(levels.discharge_to, levels.charge_to)
    after_serving_kwh = jnp.maximum(start_kwh - net_kwh * (1 / efficiency), floor_kwh)
    if_discharging_kwh = jnp.minimum(jnp.maximum(after_serving_kwh, due_kwh), start_kwh)

    end_kwh = jnp.where(if_charging_kwh > start_kwh, if_charging_kwh, if_discharging_kwh)
    return if_worth_running(now, at_meter(now, end_kwh - start_kwh))


def at_meter(now: Observation, change_kwh: Array) -> Array:
    """The setpoint that changes the stored energy by `change_kwh`."""
    efficiency, running_kwh = now.site.efficiency, now.site.running_kwh
    discharge_kwh = jnp.minimum(change_kwh * efficiency + running_kwh, 0)
    return jnp.where(change_kwh > 0, change_kwh * (1 / efficiency) + running_kwh, discharge_kwh)


def if_worth_running(now: Observation, setpoint_kwh: Array) -> Array:
    """The setpoint, or 0 if it is too small to pay for the converter's running loss."""
    site = now.site
    lowest_price = now.prices_ahead[: site.clock.steps_a_day].min(axis=0)
    refill_cost = jnp.maximum(lowest_price, 0) / site.efficiency
    margin = now.price * site.efficiency - site.wear_cost_per_kwh - refill_cost
    # A discharge pays once its margin covers the cost of refilling the running loss. Where there
    # is no margin over the grid, the energy came from the sun and refilling is free.
    paying_multiple = refill_cost / jnp.maximum(margin, 1e-9)
    multiple = jnp.where(margin > 0, jnp.minimum(paying_multiple, _ALWAYS_WORTH_DISCHARGING), 1)
    multiple = jnp.where(setpoint_kwh > 0, _SMALLEST_CHARGE, multiple)
    return jnp.where(jnp.abs(setpoint_kwh) < multiple * site.running_kwh, 0, setpoint_kwh)
