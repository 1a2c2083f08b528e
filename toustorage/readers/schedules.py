"""Reading a power limit that changes in time, from a table with the columns time and kw.

The command line calls `read_kw` when such a limit is given as a file and not as a number.
"""

import re
from pathlib import Path

import pandas as pd

from toustorage.errors import InputError
from toustorage.readers.lookup_tables import parse_times, read_columns
from toustorage.readers.readings import errors_naming


def read_kw(path: Path) -> pd.Series:
    """The limit in kW by time. An empty cell means no limit, and becomes NaN."""
    rows = read_columns(path, "time", "kw", blank=["kw"])
    for time, kw in rows:
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+|nan)?", kw, re.IGNORECASE):
            raise InputError(
                f"{path}: {time} has {kw!r}. Write kW like 4.2, or nothing for no limit."
            )
    with errors_naming(path):
        times = parse_times(pd.Series([time for time, _ in rows], dtype=object), "its times")
    times = times.tz_convert("UTC") if times.tz else times
    return pd.Series([float(kw or "nan") for _, kw in rows], times)
