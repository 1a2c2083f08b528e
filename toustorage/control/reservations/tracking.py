"""Following levels. They are set when a price begins, from the demand before it.

A level is `base + slope * recent_kw`. Both params are (periods, 4), in the order of `Levels`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.dispatch import Levels, dispatch
from toustorage.control.policy import Observation, Site
from toustorage.kernels.platforms import barrier

HALF_LIFE_DAYS = 2


class RecentDemand(NamedTuple):
    recent_kw: Array  # the running mean, when this price began
    since_kwh: Array
    since_hours: Array
    kept: Array  # the share of `recent_kw` that those hours leave


def init(site: Site) -> RecentDemand:
    zero = jnp.zeros_like(site.capacity_kwh)
    return RecentDemand(site.params["mean_kw"], zero, zero, zero + 1)


def step(demand: RecentDemand, now: Observation) -> tuple[Array, RecentDemand]:
    params, hours, period = now.site.params, now.site.clock.hours, now.ahead.period[0]
    begins = now.steps_since_reading > now.ahead.steps_into_price[0]
    recent_kw = jnp.where(begins, remembered(demand), demand.recent_kw)
    levels = Levels(*barrier(params["base"][period] + params["slope"][period] * recent_kw))
    return dispatch(now, levels), RecentDemand(
        recent_kw,
        jnp.where(begins, 0, demand.since_kwh) + now.net_kwh,
        jnp.where(begins, 0, demand.since_hours) + hours,
        jnp.where(begins, 1, demand.kept) * kept_after(hours * now.ahead.days_per_hour[0]),
    )


def kept_after(days: Array) -> Array:
    return 0.5 ** (days / HALF_LIFE_DAYS)


def remembered(demand: RecentDemand) -> Array:
    since_kw = demand.since_kwh / jnp.maximum(demand.since_hours, 1e-6)
    return demand.recent_kw + (1 - demand.kept) * (since_kw - demand.recent_kw)
