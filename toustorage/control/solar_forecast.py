"""Moving past days into the weather that is forecast, as far as forecasts have proved good.

A past day's net demand moves by the difference between its own forecast and the coming one, times
the slope of the customer's demand on the forecast so far. So a forecast that says nothing counts
for nothing, and one per kW is scaled to the customer's plant. More sun than lately and less have a
slope each: under skies that are mostly clear, a promise of more is mostly error.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.kernels.platforms import barrier

_HALF_LIFE_DAYS = 20
_DOUBT_DAYS = 2  # after as many, half of a slope is believed


class Record(NamedTuple):
    """Of a forecast. The days are laid out as the planner's."""

    days_kwh: Array  # (steps of the day, paths): the latest day first
    today_kwh: Array  # (steps of the day,) since the last plan
    sums: Array  # (2, 3) for more sun and for less: forecast x outcome, forecast squared, days

    @classmethod
    def like(cls, unseen: Array) -> Self:
        return cls(unseen, unseen[:, 0], jnp.zeros((2, 3), unseen.dtype))

    def after(self, read_kwh: Array, days_kwh: Array, coming_kwh: Array) -> Self:
        """With one more day of readings, whose gaps are as a week before."""
        expected, came = self.today_kwh[:, None] - self.days_kwh, days_kwh - read_kwh[:, None]
        expected, came = barrier([_mean(one + 0 * (expected + came)) for one in (expected, came)])
        sums = [
            jnp.stack([(one * came).sum(axis=0), (one**2).sum(axis=0), expected.any(axis=0)])
            for one in _more_and_less(expected)
        ]
        today_kwh = jnp.where(jnp.isnan(read_kwh), self.days_kwh[:, 6], self.today_kwh)
        return type(self)(
            barrier(jnp.concatenate([today_kwh[:, None], self.days_kwh[:, :-1]], axis=1)),
            coming_kwh,
            barrier(0.5 ** (1 / _HALF_LIFE_DAYS) * self.sums + jnp.stack(sums)),
        )

    def more_kwh(self, forecast_kwh: Array, slot: Array, column: Array) -> Array:
        """(steps, paths): how much more solar is to come than those past days had."""
        product, square, days = self.sums.swapaxes(0, 1)
        slopes = barrier(jnp.maximum(product, 0) / (square + 1e-20) * days / (days + _DOUBT_DAYS))
        usual_kwh, past_kwh = barrier((_mean(self.days_kwh)[slot], self.days_kwh[slot, column]))

        def believed(kwh: Array) -> Array:
            more_kwh, less_kwh = _more_and_less(kwh - usual_kwh)
            return jnp.add(slopes[0] * more_kwh, slopes[1] * less_kwh)

        known = ~jnp.isnan(forecast_kwh[:, None] + past_kwh)
        return jnp.where(known, believed(forecast_kwh[:, None]) - believed(past_kwh), 0)


def _mean(by_day: Array) -> Array:
    """Over the days that are known, or 0."""
    known = ~jnp.isnan(by_day)
    return jnp.where(known, by_day, 0).sum(axis=1) / jnp.maximum(known.sum(axis=1), 1)


def _more_and_less(kwh: Array) -> tuple[Array, Array]:
    return jnp.maximum(kwh, 0), jnp.minimum(kwh, 0)
