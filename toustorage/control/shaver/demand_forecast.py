"""The peak shaver's forecast of demand: a daily profile, plus today's fading departure from it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from toustorage.arrays import Ints
from toustorage.control.daily_profile import profile_row
from toustorage.control.observation import Observation, RowTable, Site, with_battery_axis
from toustorage.kernels.platforms import barrier

HOURS_AHEAD = 8  # a working day's peak, which is about as long as any battery lasts
_PERSISTENCE = 0.85  # the share of today's departure that is expected one hour later
_SMOOTHING = 0.75  # the share of the old departure that is left after an hour of new readings
_LEARNING_RATE = 0.15  # of the profile, per day, so that it follows the seasons within two weeks
_ERROR_HOURS, _MEAN_HOURS = 48, 96  # the memory of the two running means


class DemandForecast(NamedTuple):
    """The forecast's state, in kW. Saved nets rely on the order of its fields."""

    profile: RowTable  # (48,): as in `daily_profile.py`
    departure_kw: Array  # of the last hour or two from the profile
    error_kw: Array  # the usual size of a surprise
    mean_kw: Array  # of the last days

    @classmethod
    def first(cls, site: Site) -> Self:
        """From the fitted daily profile."""
        zero, profile_kw = jnp.zeros_like(site.capacity_kwh), site.params["usual_kw"]
        weekly_mean_kw = (5 * profile_kw[:24].mean() + 2 * profile_kw[24:].mean()) / 7
        return cls(RowTable(profile_kw), zero, zero, weekly_mean_kw)

    def updated(self, now: Observation) -> Self:
        """With this step's reading."""
        hours, row = now.site.clock.hours, profile_row(now.ahead.weekday, now.ahead.hour)[0]
        usual_kw, now_kw = barrier(self.profile.rows[row]), now.net_kwh / hours
        departure_kw = now_kw - usual_kw
        surprise_kw = jnp.abs(departure_kw - self.departure_kw)
        learned_kw = usual_kw + _LEARNING_RATE * min(hours, 1) * departure_kw
        return type(self)(
            profile=self.profile.put(now, row, learned_kw),
            departure_kw=departure_kw + (self.departure_kw - departure_kw) * _SMOOTHING**hours,
            error_kw=self.error_kw + (surprise_kw - self.error_kw) * (hours / _ERROR_HOURS),
            mean_kw=self.mean_kw + (now_kw - self.mean_kw) * (hours / _MEAN_HOURS),
        )

    def hourly_kw(self, now: Observation, margin_kw: Array) -> list[Array]:
        """The net demand now, and then the forecast for each hour ahead, with a margin."""
        rows = profile_row(now.ahead.weekday, now.ahead.hour)[hourly_steps(now)[1:]]
        usual_kw = barrier(self.profile.rows[rows])
        persistence = _PERSISTENCE ** np.arange(1, HOURS_AHEAD + 1, dtype=np.float32)
        forecast_kw = usual_kw + self.departure_kw * with_battery_axis(persistence, now) + margin_kw
        return [now.net_kwh / now.site.clock.hours, *barrier(forecast_kw)]


def hourly_steps(now: Observation) -> Ints:
    """Among the steps ahead: this one, and then the middle of each hour after it."""
    minutes = now.site.clock.minutes
    return np.append(0, (minutes + 30 + 60 * np.arange(HOURS_AHEAD)) // minutes)
