"""The running mean of a customer's net demand, which scales their reservations.

The mean is brought up to date only when a new stretch of prices begins. `history.py` works it out
for past readings, and `reservations/tracking.py` keeps it while a battery runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Long enough to smooth one odd day, and short enough to follow a cold spell or a holiday.
HALF_LIFE_DAYS = 2


class RecentDemand(NamedTuple):
    """The running mean when the present stretch began, and the demand since then."""

    recent_kw: Array
    since_kwh: Array
    since_hours: Array
    old_weight: Array  # the weight that `recent_kw` keeps after those hours

    def updated_kw(self) -> Array:
        """The running mean, including the present stretch."""
        since_kw = self.since_kwh / jnp.maximum(self.since_hours, 1e-6)
        return self.recent_kw + (1 - self.old_weight) * (since_kw - self.recent_kw)


def weight_after(days: Array) -> Array:
    """The weight that an old mean keeps after so many days of new readings."""
    return 0.5 ** (days / HALF_LIFE_DAYS)
