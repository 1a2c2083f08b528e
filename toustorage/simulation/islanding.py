"""How long batteries carry a critical load alone, for an outage that starts at every step."""

import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.policy import Site
from toustorage.kernels.platforms import barrier

_FAILED = -1e30  # in place of the stored energy, from which no sun brings it back
_ROUNDING_KWH = 1e-6


def survived(
    need_kwh: Array, stored_kwh: Array, known_steps: Array, sites: Site, steps: int, checks: int
) -> Array:
    """(customers, checks): how many outages last through each further `steps`.

    need_kwh: (customers, starts + steps x checks), the critical load less solar.
    stored_kwh, known_steps: (customers, starts). An outage counts as far as its load is known.
    """

    def customer(own: tuple[Array, ...]) -> Array:
        need_kwh, stored_kwh, known_steps, capacity_kwh, limit_kwh = own
        need_kwh += jnp.where(capacity_kwh > 0, sites.standby_kwh, 0)
        taken_kwh = jnp.maximum(jnp.minimum(-need_kwh, limit_kwh) - sites.running_kwh, 0)
        given_kwh = jnp.where(need_kwh > _ROUNDING_KWH, need_kwh + sites.running_kwh, 0)
        change_kwh = taken_kwh * sites.efficiency - given_kwh / sites.efficiency
        change_kwh = barrier(jnp.where(need_kwh > limit_kwh + _ROUNDING_KWH, _FAILED, change_kwh))

        def check(kwh: Array, first: Array) -> tuple[Array, Array]:
            for step in range(steps):
                kwh += lax.dynamic_slice_in_dim(change_kwh, first + step, len(kwh))
                kwh = jnp.where(kwh < -1e-5 * capacity_kwh, _FAILED, jnp.minimum(kwh, capacity_kwh))
            lasts = (barrier(kwh) > _FAILED / 2) & (known_steps >= first + steps)
            return kwh, barrier(lasts.astype(kwh.dtype)).sum()

        return lax.scan(check, stored_kwh, steps * jnp.arange(checks, dtype=jnp.int32))[1]

    by_customer = need_kwh, stored_kwh, known_steps, sites.capacity_kwh, sites.discharge_kwh
    found: Array = lax.map(customer, by_customer)
    return found
