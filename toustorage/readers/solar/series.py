"""Tables of solar by time, through the stages that read meters."""

import warnings

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.readers.fleets import Fleet, FleetSource, scanned
from toustorage.readers.readings import SolarOptions, offering


def scan_solar(source: FleetSource) -> Fleet:
    """Each column of numbers is a customer, unless one column names the customers."""
    with warnings.catch_warnings(action="ignore"), offering():
        return scanned(source, SolarOptions(cumulative=False))


def noon_notes(name: str, kwh: Floats, clock: pd.DatetimeIndex) -> list[str]:
    """`kwh` is by step, and `clock` the tariff's."""
    turn = np.nansum(kwh * np.exp(2j * np.pi * np.asarray(clock.hour) / 24))
    hour = np.angle(turn) / (2 * np.pi) * 24 % 24
    if abs(turn) < 0.3 * np.nansum(kwh) or not turn or 8 <= hour <= 16:
        return []
    return [f"{name} is highest at about {hour:.0f}:00 on the tariff's clock. Check its zone."]
