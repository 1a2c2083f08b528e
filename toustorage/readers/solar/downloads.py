"""Hourly output that PVWatts or PVGIS has worked out, per kW."""

import io
import json
import re

import pandas as pd

from toustorage.errors import InputError

_AC_W = "AC System Output (W)"


def output_kw(text: str) -> pd.Series:
    """By the middle of each hour. PVWatts's are on standard time, and so have no zone."""
    if header := re.search(r'(?m)^"?Month"?,"?Day"?,"?Hour', text):
        rows = pd.read_csv(io.StringIO(text[header.start() :]), thousands=",")
        rows = (
            rows[["Month", "Day", "Hour", _AC_W]]
            .apply(pd.to_numeric, errors="coerce")
            .dropna(subset="Month")
        )
        times = pd.to_datetime(rows[["Month", "Day", "Hour"]].assign(year=2001, minute=30))
        return (
            pd.Series(rows[_AC_W].to_numpy(), times)
            / 1e3
            / _size_kw(r"DC System Size \(kW\)", text)
        )
    if text.lstrip().startswith("{"):
        rows = pd.DataFrame(json.loads(text)["outputs"]["hourly"])
    elif header := re.search(r"(?m)^time,", text):
        lines = re.findall(r"(?m)^(?:time,|\d{8}:\d{4},).*", text[header.start() :])
        rows = pd.read_csv(io.StringIO("\n".join(lines)))
    else:
        raise InputError(
            "it is no EPW, TMY3 or PVGIS weather file, and no hourly download from PVWatts or "
            "PVGIS. Give a measured series as a pandas Series."
        )
    if "P" not in rows:
        raise InputError('it has no PV power. Download it again with "PV power" ticked.')
    times = pd.to_datetime(rows.time, format="%Y%m%d:%H%M", utc=True)
    return pd.Series(rows.P.to_numpy(float), times) / 1e3 / _size_kw(r'\(kWp\)|"peak_power', text)


def _size_kw(label: str, text: str) -> float:
    found = re.search(rf'(?:{label})[":,\s]+([\d.]+)', text)
    if not found or not float(found[1]):
        raise InputError("it does not say the plant's size. Keep the lines above its table.")
    return float(found[1])
