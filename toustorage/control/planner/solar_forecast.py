"""Shifting the planner's past days toward the solar forecast, as far as forecasts have proved good.

A past day's net demand moves by the difference between its own forecast and the coming one, times
a slope. The slope is a running regression of the customer's net demand on the forecast. So a
useless forecast counts for nothing, and a forecast per kW is scaled to the customer's plant.

More sun than lately and less sun each have their own slope. Under skies that are mostly clear, a
promise of more sun is mostly error.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.kernels.platforms import barrier

WEEK_AGO = 6  # among the past days, of which the latest is 0. It stands in for missing readings.
_HALF_LIFE_DAYS = 20  # of the regression, so that it follows the seasons
_DOUBT_DAYS = 2  # after so many days of evidence, half of a slope is believed


class ForecastRecord(NamedTuple):
    """Past forecasts, and how they turned out. The days are laid out as the planner's are."""

    days_kwh: Array  # (steps of a day, paths): the forecasts of the past days, the latest first
    today_kwh: Array  # (steps of a day,): the forecast that held at the last plan
    sums: Array  # (2, 3): for more sun and for less: forecast x outcome, forecast squared, days

    @classmethod
    def like(cls, unseen_days: Array) -> Self:
        """An empty record, from an array of NaN in the shape of the planner's days."""
        return cls(unseen_days, unseen_days[:, 0], jnp.zeros((2, 3), unseen_days.dtype))

    def after_day(self, net_kwh: Array, earlier_net_kwh: Array, next_forecast_kwh: Array) -> Self:
        """The record with one more day of readings, and with the forecast for the next day."""
        promised_kwh = self.today_kwh[:, None] - self.days_kwh  # more solar than on each past day
        delivered_kwh = earlier_net_kwh - net_kwh[:, None]
        unknown = 0 * (promised_kwh + delivered_kwh)  # NaN wherever either is
        promised_kwh, delivered_kwh = barrier(
            [_mean_over_days(promised_kwh + unknown), _mean_over_days(delivered_kwh + unknown)]
        )
        has_evidence = promised_kwh.any(axis=0)
        new_sums = [
            jnp.stack([(kwh * delivered_kwh).sum(axis=0), (kwh**2).sum(axis=0), has_evidence])
            for kwh in _more_and_less(promised_kwh)
        ]
        # Where the planner fills a gap from a week ago, the forecast must be that day's too.
        today_kwh = jnp.where(jnp.isnan(net_kwh), self.days_kwh[:, WEEK_AGO], self.today_kwh)
        return type(self)(
            days_kwh=barrier(jnp.concatenate([today_kwh[:, None], self.days_kwh[:, :-1]], axis=1)),
            today_kwh=next_forecast_kwh,
            sums=barrier(0.5 ** (1 / _HALF_LIFE_DAYS) * self.sums + jnp.stack(new_sums)),
        )

    def more_solar_kwh(self, forecast_kwh: Array, slot: Array, day: Array) -> Array:
        """(steps, paths): how much more solar is expected than each path's `day` had in `slot`."""
        product, square, days = self.sums.swapaxes(0, 1)
        slopes = barrier(jnp.maximum(product, 0) / (square + 1e-20) * days / (days + _DOUBT_DAYS))
        usual_kwh, past_kwh = barrier(
            (_mean_over_days(self.days_kwh)[slot], self.days_kwh[slot, day])
        )

        def believed_kwh(forecast_kwh: Array) -> Array:
            more_kwh, less_kwh = _more_and_less(forecast_kwh - usual_kwh)
            return jnp.add(slopes[0] * more_kwh, slopes[1] * less_kwh)

        is_known = ~jnp.isnan(forecast_kwh[:, None] + past_kwh)
        return jnp.where(is_known, believed_kwh(forecast_kwh[:, None]) - believed_kwh(past_kwh), 0)


def _mean_over_days(by_day: Array) -> Array:
    """Of the days that are known, or 0 if none is."""
    is_known = ~jnp.isnan(by_day)
    return jnp.where(is_known, by_day, 0).sum(axis=1) / jnp.maximum(is_known.sum(axis=1), 1)


def _more_and_less(kwh: Array) -> tuple[Array, Array]:
    return jnp.maximum(kwh, 0), jnp.minimum(kwh, 0)
