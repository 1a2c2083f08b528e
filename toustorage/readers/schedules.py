"""A limit that changes in time, from a table with the columns time and kw."""

import re
from pathlib import Path

import pandas as pd

from toustorage.errors import InputError
from toustorage.readers.lookup_tables import read_columns


def read_kw(path: Path) -> pd.Series:
    """An empty cell is no limit."""
    rows = read_columns(path, "time", "kw", blank="kw")
    for time, kw in rows:
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+|nan)?", kw, re.IGNORECASE):
            raise InputError(
                f"{path}: {time} has {kw!r}. Write kW like 4.2, or nothing for no limit."
            )
    try:
        zoned = {pd.Timestamp(time).tz is not None for time, _ in rows}
        times = pd.to_datetime([time for time, _ in rows], format="ISO8601", utc=zoned == {True})
    except ValueError:
        zoned = set()
    if len(zoned) != 1:
        raise InputError(
            f"{path}: write all its times like 2025-01-31 17:00, or all with an offset."
        )
    return pd.Series([float(kw or "nan") for _, kw in rows], times)
