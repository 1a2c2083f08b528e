"""Reading a power limit that changes in time, from a table with the columns time and kw.

The command line calls `read_kw` when such a limit is given as a file and not as a number.
"""

import re
from pathlib import Path

import pandas as pd

from toustorage.errors import InputError
from toustorage.readers.lookup_tables import read_columns


def read_kw(path: Path) -> pd.Series:
    """The limit in kW by time. An empty cell means no limit, and becomes NaN."""
    rows = read_columns(path, "time", "kw", blank="kw")
    for time, kw in rows:
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+|nan)?", kw, re.IGNORECASE):
            raise InputError(
                f"{path}: {time} has {kw!r}. Write kW like 4.2, or nothing for no limit."
            )
    times = _parsed_times([time for time, _ in rows])
    if times is None:
        raise InputError(
            f"{path}: write all its times like 2025-01-31 17:00, or all with an offset."
        )
    return pd.Series([float(kw or "nan") for _, kw in rows], times)


def _parsed_times(texts: list[str]) -> pd.DatetimeIndex | None:
    """None unless the texts are ISO times, of which either all or none have an offset."""
    try:
        has_offset = {pd.Timestamp(text).tz is not None for text in texts}
        times = pd.to_datetime(texts, format="ISO8601", utc=has_offset == {True})
    except ValueError:
        return None
    return times if len(has_offset) == 1 else None
