"""Reading tables of solar energy by time, and checking that their clock is plausible.

Measured yields (`sources.py`) and forecasts (`sizing/forecasts.py`) are such tables. They pass
through the stages that read meter files, so they may come in any layout that readings may.
"""

import warnings

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import CAUTION
from toustorage.readers.fleets import Fleet, FleetSource, scanned
from toustorage.readers.readings import SolarOptions, errors_advising

# Solar that is centred outside these hours is probably on the wrong clock.
_EARLIEST_NOON_HOUR = 8
_LATEST_NOON_HOUR = 16
# A series has a centre only if it gathers around one time of day. The measure is 0 for energy that
# is even over the day, and 1 for energy that all falls in one hour.
_MIN_CONCENTRATION = 0.3


def scan_solar(source: FleetSource) -> Fleet:
    """A table of solar as a fleet. Each column is a customer, unless one names the customers."""
    with warnings.catch_warnings(action="ignore"), errors_advising():
        return scanned(source, SolarOptions(cumulative=False))


def noon_notes(name: str, kwh: Floats, clock: pd.DatetimeIndex) -> list[str]:
    """A note if the solar is centred far from noon.

    `kwh` is by step, and `clock` has the steps' times on the tariff's clock.
    """
    # Hours wrap around at midnight, so their mean is taken as angles on a circle.
    resultant = np.nansum(kwh * np.exp(2j * np.pi * np.asarray(clock.hour) / 24))
    centre_hour = np.angle(resultant) / (2 * np.pi) * 24 % 24
    has_no_centre = abs(resultant) < _MIN_CONCENTRATION * np.nansum(kwh) or not resultant
    if has_no_centre or _EARLIEST_NOON_HOUR <= centre_hour <= _LATEST_NOON_HOUR:
        return []
    return [
        f"{CAUTION}{name} is highest at about {centre_hour:.0f}:00 on the tariff's clock. Check "
        "its place and its zone."
    ]
