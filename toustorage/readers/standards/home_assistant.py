"""Home Assistant's downloads: that of the energy dashboard, and that of the history."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.arrays import Floats
from toustorage.errors import InputError, option
from toustorage.readers.assembly.intervals import mean_between
from toustorage.readers.readings import UNITS, NoReadingsError, Readings, ReadOptions
from toustorage.readers.tables import cells, quantities, vocabulary
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.layout import Table

_FLOWS = {"grid_consumption": "import", "grid_return": "export"}
_HOUR = 3600
_RESTART = 0.1  # of a dial's count: a smaller fall is noise, as Home Assistant has it
_MOST_KW = 30  # that a home has over an hour


def knows(text: str) -> bool:
    return bool(re.match(r"\W*entity_id\W+(type\W+unit|state\W+last_changed)\b", text))


def read(text: str, options: ReadOptions) -> Readings:
    header, *rows = cells.rows(text.strip(), re.findall("[,;\t]", text[:40])[0])
    rows = [[cell.strip() for cell in row] for row in rows if any(row)]
    if short := [row[0] for row in rows if len(row) < len(header)]:
        raise InputError(f"a row of {short[0]} is cut short. Download the file again.")
    readings = (
        _history(rows, options) if "state" in header[1] else _dashboard(header, rows, options)
    )
    if not options.timezone:
        readings.assumptions.append(
            f"Home Assistant writes times in UTC. Set {option('timezone')}, or give the tariff one."
        )
    return readings


def _dashboard(header: list[str], rows: list[list[str]], options: ReadOptions) -> Readings:
    """Sensors by row, and times by column. A sensor of power adds times that energy has not."""
    grid = [row for row in rows if row[1] in _FLOWS]
    if not grid:
        raise InputError("it has no sensor of the grid. Add one to the energy dashboard.")
    roles = {f"{row[0]} ({row[2]})": _FLOWS[row[1]] for row in grid}
    kept = [i for i in range(3, len(header)) if header[i] and any(row[i] for row in grid)]
    columns = [pa.array([row[i] for i in kept], pa.string()) for row in (header, *grid)]
    table = Table(["start", *roles], columns, conventional=True)
    if len(kept) > 1:
        readings = read_tables(
            [table], replace(options, columns=roles), {"format": "Home Assistant"}
        )
    if len(kept) < 2 or np.diff(np.unique(readings.channels[0].time)).min() > 60 * 22:
        raise InputError(
            "it has a value for each day or month. The dashboard gives hours for up to two days: "
            "download such periods into one folder."
        )
    if any(row[1].startswith("battery") for row in rows):
        readings.assumptions.append(
            "The home has a battery. What passed its grid meter is read, so sizes are for one more."
        )
    return readings


def _history(rows: list[list[str]], options: ReadOptions) -> Readings:
    """Older days are statistics on the hour. The last ten or so have each change of state."""
    if not rows:
        raise NoReadingsError("it has no states. Download it again.")
    names, texts, stamps, *_ = zip(*rows, strict=False)
    times = pd.to_datetime(stamps, utc=True, errors="coerce", format="ISO8601")
    if times.hasnans:
        raise InputError(f"{stamps[times.isna().argmax()]!r} is not a time. Download it again.")
    values = quantities.read_numbers(pa.array(texts), options.decimal, True, False)[0]
    states = pd.DataFrame({"name": names, "value": values}, times.as_unit("ms").asi8 / 1e3)
    edges = _HOUR * np.arange(states.index.min() // _HOUR - 1, states.index.max() // _HOUR + 2)
    found, notes = {}, list[str]()
    for name, own in states.sort_index(kind="stable").groupby("name", sort=False).value:
        is_other = options.columns.get(name) == "ignore" or vocabulary.has("ignored", name)
        if own.notna().any():
            found[name] = (
                np.nan * edges[1:]
                if is_other
                else _hourly_kwh(name, own, edges, states.index.max(), options, notes)
            )
    hours = pd.DataFrame(found, pd.to_datetime(edges[:-1], unit="s", utc=True))
    if not (read := hours.notna().any(axis=1)).any():
        raise NoReadingsError("it has no whole hour of a sensor of energy. Download a longer time.")
    hours = hours[read.idxmax() : read[::-1].idxmax()].assign(unit="kWh").reset_index(names="start")
    table = Table(list(hours), [pa.array(one) for _, one in hours.items()], conventional=True)
    own = replace(options, unit="kWh", stamps="start")
    readings = read_tables([table], own, {"format": "Home Assistant"})
    readings.assumptions += notes
    for channel in readings.channels:
        channel.differenced = True
    return readings


def _hourly_kwh(
    name: str, states: pd.Series, edges: Floats, last: float, options: ReadOptions, notes: list[str]
) -> Floats:
    seconds, values, rise = states.index.to_numpy(), states.to_numpy(), np.diff(states.dropna())
    restarts = (rise < 0) & (states.dropna().to_numpy()[1:] < -rise / 4)  # perhaps each day
    rises, days = (rise > 0).sum(), np.ptp(seconds) / _HOUR / 24
    falls = (rise < 0).sum() - min(restarts.sum(), days + 1, rises // 3)
    is_dial = falls <= rises // 20 and rises > 2
    is_dial = is_dial if options.cumulative is None else options.cumulative
    on_the_hour = np.logical_and.accumulate(seconds % _HOUR == 0)
    if not is_dial and on_the_hour[:-1].any() and options.stamps != "start":
        seconds = seconds - _HOUR * on_the_hour
        notes.append(
            "The history's hourly means were taken to be stamped at their ends. Some versions "
            f"stamp their starts: then set {option('stamps', 'start')}."
        )
    corners = np.append(seconds, seconds[-1] + _HOUR * (not is_dial) if on_the_hour[-1] else last)
    hours = np.diff(corners := np.maximum.accumulate(corners)) / _HOUR
    if is_dial:  # it may start anew, and it goes on counting through a short absence
        glitch = (states < states.ffill().shift()) & (states.shift(-1) >= states.ffill().shift())
        known = states.mask(glitch).ffill().to_numpy()
        gained = np.diff(known, append=known[-1])
        gained = np.where(gained < -_RESTART * known, known + gained, gained)
        values = np.where(np.isnan(values) & (hours > 1), np.nan, gained / np.maximum(hours, 1e-9))
    # Statistics come each hour, and so a longer step among them is a gap.
    total = mean_between(edges, corners, np.where(on_the_hour & (hours > 1.5), np.nan, values))
    units = ("kWh", "Wh") if is_dial else ("kW", "W")
    given = (vocabulary.which("units", name), options.unit)
    if not (unit := next((one for one in given if one and ("h" in one) == is_dial), None)):
        if options.unit and not is_dial:
            raise InputError(
                f"{name} looks like a power. Set {option('unit', 'W')} or kW, or else "
                f"{option('cumulative', True)}."
            )
        unit = units[bool(np.fmax.reduce(np.abs(total)) > _MOST_KW)]
        notes.append(f"{name} has no unit, and was taken as {unit}. If not, set {option('unit')}.")
    return total * UNITS[unit]
