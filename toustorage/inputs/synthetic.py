"""A seeded synthetic fleet, for the demo and the examples."""

import numpy as np
import pandas as pd


def synthetic_fleet(
    customers: int = 50, days: int = 365, solar_share: float = 0.0, seed: int = 0
) -> pd.DataFrame:
    """Made-up half-hourly net kWh of homes, time by customer, from Monday 6 January 2025."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2025-01-06", periods=48 * days, freq="30min", name="timestamp")
    hour = (np.arange(48) / 2)[None, :, None]
    winter = np.cos(2 * np.pi * np.arange(days) / 365)[:, None, None]

    def bump(centre: float, width: float) -> np.ndarray:
        return np.asarray(np.exp(-(((hour - random.normal(centre, 0.7, customers)) / width) ** 2)))

    shape_kw = 0.22 + 0.45 * bump(7.5, 1.2) + 0.2 * bump(13, 3) + 0.95 * bump(18.5, 2.2)
    unsteady = random.uniform(0.1, 0.45, customers)
    mood = np.zeros((days, 1, customers))
    for day in range(1, days):  # busy and quiet spells last a few days
        mood[day] = 0.7 * mood[day - 1] + random.normal(0, 0.7 * unsteady)
    load_kw = shape_kw * random.lognormal(0, 0.35, customers) * (1 + 0.2 * winter) * np.exp(mood)
    load_kw *= random.gamma(4, 1 / 4, load_kw.shape)
    panels_kw = random.uniform(2, 5, customers) * (random.random(customers) < solar_share)
    sun = np.maximum(np.cos((hour - 12.5) * np.pi / 12) - 0.25 * (1 + winter), 0)
    net_kw = load_kw - panels_kw * sun * random.beta(3, 2, (days, 1, 1))
    names = [f"synthetic-{i + 1:03}" for i in range(customers)]
    return pd.DataFrame(net_kw.reshape(-1, customers) / 2, times, pd.Index(names, name="customer"))
