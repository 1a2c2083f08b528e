"""The German standard load profiles of 2025, which demandlib holds, on any time steps."""

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import check_choice
from toustorage.inputs.meters import resampled_kwh

# For homes, businesses and farms, and for the import of homes with solar, and with storage too.
NAMES = "H25", "G25", "L25", "P25", "S25"
_PROFILE_MINUTES = 15


def share_of_year(name: str, times: pd.DatetimeIndex, minutes: int) -> Floats:
    """By step: its share of a calendar year's energy. Holidays count as ordinary days."""
    from demandlib import bdew

    check_choice("standard profile", name, NAMES)
    clock_times = times.tz_localize(None)
    last_end = clock_times.max() + pd.Timedelta(minutes=minutes - 1)
    quarter_hours = pd.date_range(
        str(clock_times.min().year),
        str(last_end.year + 1),
        freq=f"{_PROFILE_MINUTES}min",
        inclusive="left",
    )
    profile_kw = pd.Series(np.asarray(getattr(bdew, name)(quarter_hours)), quarter_hours)
    shares = profile_kw / profile_kw.groupby(quarter_hours.year).transform("sum")
    by_step = resampled_kwh(shares.to_frame(), _PROFILE_MINUTES, clock_times, minutes)
    return np.asarray(by_step[:, 0], float)
