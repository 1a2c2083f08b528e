"""The kernel behind `outages`: how long a battery carries a critical load without the grid.

An outage is started at every step, and all of a customer's outages are run side by side.
"""

import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.observation import Site
from toustorage.kernels.platforms import barrier

_FAILED = -1e30  # stands in for the stored energy once the load was lost; no sun brings it back
_ROUNDING_KWH = 1e-6
_ROUNDING_SHARE = 1e-5  # of the capacity


def survived(
    need_kwh: Array, stored_kwh: Array, known_steps: Array, sites: Site, steps: int, checks: int
) -> Array:
    """(customers, checks): how many outages are survived for `steps`, twice as long, and so on.

    `need_kwh` is the critical load less solar, as (customers, starts + steps x checks).
    `stored_kwh` and `known_steps` are (customers, starts): the energy when each outage starts, and
    for how many steps its load is known. An outage counts only that far.
    """

    def for_customer(arrays: tuple[Array, ...]) -> Array:
        need_kwh, start_kwh, known_steps, capacity_kwh, limit_kwh = arrays
        need_kwh += jnp.where(capacity_kwh > 0, sites.standby_kwh, 0)
        charge_kwh = jnp.maximum(jnp.minimum(-need_kwh, limit_kwh) - sites.running_kwh, 0)
        discharge_kwh = jnp.where(need_kwh > _ROUNDING_KWH, need_kwh + sites.running_kwh, 0)
        change_kwh = charge_kwh * sites.efficiency - discharge_kwh / sites.efficiency
        lacks_power = need_kwh > limit_kwh + _ROUNDING_KWH
        change_kwh = barrier(jnp.where(lacks_power, _FAILED, change_kwh))

        def until_next_check(left_kwh: Array, steps_done: Array) -> tuple[Array, Array]:
            for step in range(steps):
                left_kwh += lax.dynamic_slice_in_dim(change_kwh, steps_done + step, len(left_kwh))
                is_empty = left_kwh < -_ROUNDING_SHARE * capacity_kwh
                left_kwh = jnp.where(is_empty, _FAILED, jnp.minimum(left_kwh, capacity_kwh))
            survives = (barrier(left_kwh) > _FAILED / 2) & (known_steps >= steps_done + steps)
            return left_kwh, barrier(survives.astype(left_kwh.dtype)).sum()

        return lax.scan(until_next_check, start_kwh, steps * jnp.arange(checks, dtype=jnp.int32))[1]

    by_customer = need_kwh, stored_kwh, known_steps, sites.capacity_kwh, sites.discharge_kwh
    counts: Array = lax.map(for_customer, by_customer)
    return counts
