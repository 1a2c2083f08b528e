"""Hourly output that PVWatts or PVGIS has worked out, per kW."""

import io
import json
import re

import pandas as pd

from toustorage.errors import InputError

_AC_W = "ac system output (w)"
_PVWATTS = r'(?im:^"?Month"?([,;\t])"?Day"?\1"?Hour)'
_PVGIS = r"(?m:^time,.*\n\d{8}:\d{4},)"


def is_download(text: str) -> bool:
    return bool(re.search(rf"{_PVWATTS}|{_PVGIS}", text[:20_000])) or text.lstrip()[:1] == "{"


def output_kw(text: str) -> pd.Series:
    """By the middle of each hour. PVWatts's are on standard time, and so have no zone."""
    if header := re.search(_PVWATTS, text):
        marks = {"sep": header[1], "thousands": "," if header[1] == "," else None}
        rows = pd.read_csv(io.StringIO(text[header.start() :]), **marks).rename(columns=str.lower)
        rows = rows[["month", "day", "hour", _AC_W]].apply(_numbers).dropna(subset="month")
        times = pd.to_datetime(rows[["month", "day", "hour"]].assign(year=2001, minute=30))
        kw = pd.Series(rows[_AC_W].to_numpy(), times) / 1e3
        return kw / _size_kw(r"DC System Size \(kW\)", text)
    if text.lstrip().startswith("{"):
        rows = pd.DataFrame(json.loads(text)["outputs"]["hourly"])
    else:
        lines = re.findall(r"(?m)^(?:time,|\d{8}:\d{4},).*", text)
        rows = pd.read_csv(io.StringIO("\n".join(lines)))
    if "P" not in rows:
        raise InputError('it has no PV power. Download it again with "PV power" ticked.')
    times = pd.to_datetime(rows.time, format="%Y%m%d:%H%M", utc=True)
    return pd.Series(rows.P.to_numpy(float), times) / 1e3 / _size_kw(r'\(kWp\)|"peak_power', text)


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")


def _size_kw(label: str, text: str) -> float:
    found = re.search(rf'(?i)(?:{label})[":,;\s]+(\d+(?:[.,]\d+)?)', text)
    if not found or not (kw := float(found[1].replace(",", "."))):
        raise InputError("it does not say the plant's size. Keep the lines above its table.")
    return kw
