"""The policy that follows reservations, step by step.

A period's reservations are `base + slope * recent_kw`, where `recent_kw` is the running mean of net
demand when the period begins. Both params are (periods, 4), in the order of `Reservations`.
"""

import jax.numpy as jnp
from jax import Array

from toustorage.control.dispatch import Reservations, dispatch
from toustorage.control.observation import Observation, Site
from toustorage.control.recent_demand import RecentDemand, weight_after
from toustorage.kernels.platforms import barrier


def init(site: Site) -> RecentDemand:
    """Start from the customer's long-run mean."""
    zero = jnp.zeros_like(site.capacity_kwh)
    return RecentDemand(
        recent_kw=site.params["mean_kw"], since_kwh=zero, since_hours=zero, old_weight=zero + 1
    )


def step(demand: RecentDemand, now: Observation) -> tuple[Array, RecentDemand]:
    """Dispatch on this period's reservations, and add this step's demand to the running mean."""
    params, hours, period = now.site.params, now.site.clock.hours, now.ahead.period[0]
    is_new_stretch = now.steps_since_reading > now.ahead.steps_into_price[0]
    recent_kw = jnp.where(is_new_stretch, demand.updated_kw(), demand.recent_kw)
    reservations_kwh = barrier(params["base"][period] + params["slope"][period] * recent_kw)
    setpoint_kwh = dispatch(now, Reservations(*reservations_kwh))

    step_weight = weight_after(hours * now.ahead.days_per_hour[0])
    return setpoint_kwh, RecentDemand(
        recent_kw=recent_kw,
        since_kwh=jnp.where(is_new_stretch, 0, demand.since_kwh) + now.net_kwh,
        since_hours=jnp.where(is_new_stretch, 0, demand.since_hours) + hours,
        old_weight=jnp.where(is_new_stretch, 1, demand.old_weight) * step_weight,
    )
