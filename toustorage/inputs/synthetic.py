"""Made-up readings of homes, for the demo, the examples and the tests.

The numbers here give plausible shapes, and are not meant for conclusions about real homes. The
order of the random draws fixes which fleet a seed gives. Arrays are (days, steps of a day, homes).
"""

import numpy as np
import pandas as pd

from toustorage.arrays import Floats

_STEPS_PER_DAY = 48
_HOUR = (np.arange(_STEPS_PER_DAY) / 2)[None, :, None]


def synthetic_fleet(
    customers: int = 50, days: int = 365, solar_share: float = 0.0, seed: int = 0
) -> pd.DataFrame:
    """Made-up half-hourly readings of homes, from Monday 6 January 2025.

    Each home has a morning peak and a higher evening peak, and uses more in winter than in summer.

    Parameters
    ----------
    customers : int, default 50
        The number of homes.
    days : int, default 365
        The number of days.
    solar_share : float, default 0
        The probability that a home has solar, which is then of 2 to 5 kW.
    seed : int, default 0
        The seed of the random numbers. The same arguments always give the same fleet.

    Returns
    -------
    pandas.DataFrame
        Net import in kWh, with a row for each half hour and a column for each home. The index has
        no time zone. The homes are named ``synthetic-001``, ``synthetic-002`` and so on.

    Examples
    --------
    >>> import toustorage as ts
    >>> kwh = ts.synthetic_fleet(customers=2, days=7)
    >>> kwh.shape
    (336, 2)
    >>> list(kwh.columns)
    ['synthetic-001', 'synthetic-002']
    """
    random = np.random.default_rng(seed)
    times = pd.date_range(
        "2025-01-06", periods=_STEPS_PER_DAY * days, freq="30min", name="timestamp"
    )
    winter = np.cos(2 * np.pi * np.arange(days) / 365)[:, None, None]  # 1 in January, -1 in July
    net_kw = _load_kw(random, customers, winter) - _solar_kw(random, customers, winter, solar_share)
    names = pd.Index([f"synthetic-{home + 1:03}" for home in range(customers)], name="customer")
    return pd.DataFrame(net_kw.reshape(-1, customers) / 2, times, names)


def _load_kw(random: np.random.Generator, customers: int, winter: Floats) -> Floats:
    def peak(usual_hour: float, width_hours: float) -> Floats:
        """A bell curve of height 1, at a slightly different hour in each home."""
        peak_hour = random.normal(usual_hour, 0.7, customers)
        return np.asarray(np.exp(-(((_HOUR - peak_hour) / width_hours) ** 2)))

    profile_kw = 0.22 + 0.45 * peak(7.5, 1.2) + 0.2 * peak(13, 3) + 0.95 * peak(18.5, 2.2)

    # Each day keeps some of the activity of the day before, so busy and quiet spells last a while.
    days = len(winter)
    variability = random.uniform(0.1, 0.45, customers)
    log_activity = np.zeros((days, 1, customers))
    for day in range(1, days):
        log_activity[day] = 0.7 * log_activity[day - 1] + random.normal(0, 0.7 * variability)

    home_size = random.lognormal(0, 0.35, customers)
    load_kw: Floats = profile_kw * home_size * (1 + 0.2 * winter) * np.exp(log_activity)
    load_kw *= random.gamma(4, 1 / 4, load_kw.shape)  # noise in each step, with a mean of 1
    return load_kw


def _solar_kw(
    random: np.random.Generator, customers: int, winter: Floats, solar_share: float
) -> Floats:
    panels_kw = random.uniform(2, 5, customers)
    has_solar = random.random(customers) < solar_share
    sun = np.maximum(np.cos((_HOUR - 12.5) * np.pi / 12) - 0.25 * (1 + winter), 0)
    clearness = random.beta(3, 2, (len(winter), 1, 1))  # all homes share a day's weather
    return np.asarray(panels_kw * has_solar * sun * clearness)
