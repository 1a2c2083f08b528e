"""Reading a plant's hourly output from a download of the online calculators PVWatts and PVGIS.

`sources.py` calls these functions. The output is divided by the plant's size, which the download
states above its table.
"""

import io
import json
import re

import pandas as pd

from toustorage.errors import InputError

# The header row of PVWatts's table. The group is the separator.
_PVWATTS_HEADER = r'(?im:^"?Month"?([,;\t])"?Day"?\1"?Hour)'
_PVWATTS_POWER_COLUMN = "ac system output (w)"
# The header row of PVGIS's CSV table, and the start of its first row.
_PVGIS_HEADER = r"(?m:^time,.*\n\d{8}:\d{4},)"


def is_download(text: str) -> bool:
    """Whether the text has the table of PVWatts or PVGIS. Any JSON is taken to be from PVGIS."""
    has_header = re.search(rf"{_PVWATTS_HEADER}|{_PVGIS_HEADER}", text[:20_000])
    return bool(has_header) or _is_json(text)


def output_kw(text: str) -> pd.Series:
    """The kW of each installed kW, by the middle of each hour.

    The times of PVGIS are in UTC. Those of PVWatts are on local standard time, and have no zone.
    """
    header = re.search(_PVWATTS_HEADER, text)
    return _pvwatts_output_kw(text, header) if header else _pvgis_output_kw(text)


def longitude(text: str) -> float | None:
    """The degrees east that PVWatts states. Older files give degrees west."""
    match = re.search(
        r'(?i)long(?:itude)? \((?:DD|deg (?P<side>[WE]))\)[":,;\s]+(?P<degrees>-?\d+)', text
    )
    if not match:
        return None
    return float(match["degrees"]) * (-1 if match["side"] == "W" else 1)


def _is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def _pvwatts_output_kw(text: str, header: re.Match[str]) -> pd.Series:
    separator = header[1]
    rows = pd.read_csv(
        io.StringIO(text[header.start() :]),
        sep=separator,
        thousands="," if separator == "," else None,
    ).rename(columns=str.lower)
    rows = rows[["month", "day", "hour", _PVWATTS_POWER_COLUMN]].apply(_as_numbers)
    rows = rows.dropna(subset="month")  # such as the row of totals
    # The typical year has no date, so it is given one without a 29 February.
    times = pd.to_datetime(rows[["month", "day", "hour"]].assign(year=2001, minute=30))
    plant_kw = pd.Series(rows[_PVWATTS_POWER_COLUMN].to_numpy(), times) / 1e3
    return plant_kw / _plant_size_kw(r"DC System Size \(kW\)", text)


def _pvgis_output_kw(text: str) -> pd.Series:
    if _is_json(text):
        rows = pd.DataFrame(json.loads(text)["outputs"]["hourly"])
    else:
        table_lines = re.findall(r"(?m)^(?:time,|\d{8}:\d{4},).*", text)
        rows = pd.read_csv(io.StringIO("\n".join(table_lines)))
    if "P" not in rows:
        raise InputError('it has no PV power. Download it again with "PV power" ticked.')
    times = pd.to_datetime(rows.time, format="%Y%m%d:%H%M", utc=True)
    plant_kw = pd.Series(rows.P.to_numpy(float), times) / 1e3
    return plant_kw / _plant_size_kw(r'\(kWp\)|"peak_power', text)


def _as_numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")


def _plant_size_kw(label_pattern: str, text: str) -> float:
    """The number that follows a label."""
    match = re.search(rf'(?i)(?:{label_pattern})[":,;\s]+(\d+(?:[.,]\d+)?)', text)
    size_kw = float(match[1].replace(",", ".")) if match else 0
    if not size_kw:
        raise InputError("it does not say the plant's size. Keep the lines above its table.")
    return size_kw
