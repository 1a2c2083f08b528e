"""Reading Home Assistant's two downloads: that of the energy dashboard, and that of the history.

Each is turned into an ordinary table with a column for each sensor, which `readers.tables` then
reads like any other. `readers.formats` calls `knows` and `read`.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.errors import InputError, option
from toustorage.readers.readings import NoReadingsError, Readings, ReadOptions
from toustorage.readers.standards.home_assistant_sensors import HOUR_SECONDS, hourly_kwh
from toustorage.readers.tables import cells, quantities, vocabulary
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.layout import Table

_FLOW_BY_SENSOR_TYPE = {"grid_consumption": "import", "grid_return": "export"}
# Values that are further apart are of days or months. The shortest day has 23 hours.
_LONGEST_STEP_MINUTES = 22 * 60


class _DashboardRow(NamedTuple):
    """A sensor's row. The header has the same form, with the times as its values."""

    entity_id: str
    sensor_type: str
    unit: str
    values: list[str]


def knows(text: str) -> bool:
    """Whether the text begins with the header of either download."""
    return bool(re.match(r"\W*entity_id\W+(type\W+unit|state\W+last_changed)\b", text))


def read(text: str, options: ReadOptions) -> Readings:
    """The channels in either download."""
    separator = re.findall("[,;\t]", text[:40])[0]
    header, *rows = cells.rows(text.strip(), separator)
    rows = [[cell.strip() for cell in row] for row in rows if any(row)]
    for row in rows:
        if len(row) < len(header):
            raise InputError(f"a row of {row[0]} is cut short. Download the file again.")
    is_history = "state" in header[1]
    readings = _history(rows, options) if is_history else _dashboard(header, rows, options)
    if not options.timezone:
        readings.assumptions.append(
            f"Home Assistant writes times in UTC. Set {option('timezone')}, or give the tariff one."
        )
    return readings


def _dashboard(header: list[str], rows: list[list[str]], options: ReadOptions) -> Readings:
    """The dashboard has a row for each sensor and a column for each time. Only the grid counts."""
    sensors = [_dashboard_row(row) for row in rows]
    grid_sensors = [sensor for sensor in sensors if sensor.sensor_type in _FLOW_BY_SENSOR_TYPE]
    if not grid_sensors:
        raise InputError("it has no sensor of the grid. Add one to the energy dashboard.")
    roles = {
        f"{sensor.entity_id} ({sensor.unit})": _FLOW_BY_SENSOR_TYPE[sensor.sensor_type]
        for sensor in grid_sensors
    }
    # A sensor of power adds times at which the sensors of energy are blank.
    stamps = _dashboard_row(header).values
    used = [
        position
        for position, stamp in enumerate(stamps)
        if stamp and any(sensor.values[position] for sensor in grid_sensors)
    ]
    if len(used) < 2:
        raise _too_coarse_error()
    columns = [
        pa.array([texts[position] for position in used], pa.string())
        for texts in (stamps, *(sensor.values for sensor in grid_sensors))
    ]
    table = Table(["start", *roles], columns, conventional=True)
    readings = read_tables([table], replace(options, columns=roles), {"format": "Home Assistant"})
    if np.diff(np.unique(readings.channels[0].time)).min() > _LONGEST_STEP_MINUTES:
        raise _too_coarse_error()
    if any(sensor.sensor_type.startswith("battery") for sensor in sensors):
        readings.assumptions.append(
            "The home has a battery. What passed its grid meter is read, so sizes are for one more."
        )
    return readings


def _dashboard_row(row: list[str]) -> _DashboardRow:
    entity_id, sensor_type, *unit_and_values = row
    unit, *values = unit_and_values or [""]
    return _DashboardRow(entity_id, sensor_type, unit, values)


def _too_coarse_error() -> InputError:
    return InputError(
        "it has a value for each day or month. The dashboard gives hours for up to two days: "
        "download such periods into one folder."
    )


def _history(rows: list[list[str]], options: ReadOptions) -> Readings:
    """The history has a row for each state of each sensor. Each sensor becomes hourly kWh."""
    notes: list[str] = []
    kwh = _hourly_table(_states(rows, options), options, notes)
    has_reading = kwh.notna().any(axis=1)
    if not has_reading.any():
        raise NoReadingsError("it has no whole hour of a sensor of energy. Download a longer time.")
    first_hour, last_hour = has_reading.idxmax(), has_reading[::-1].idxmax()
    frame = kwh[first_hour:last_hour].assign(unit="kWh").reset_index(names="start")

    table = Table(list(frame), [pa.array(column) for _, column in frame.items()], conventional=True)
    table_options = replace(options, unit="kWh", stamps="start")
    readings = read_tables([table], table_options, {"format": "Home Assistant"})
    readings.assumptions += notes
    for channel in readings.channels:
        channel.differenced = True
    return readings


def _states(rows: list[list[str]], options: ReadOptions) -> pd.DataFrame:
    """The columns `sensor` and `value`, by seconds since 1970. A state that is no number is NaN."""
    if not rows:
        raise NoReadingsError("it has no states. Download it again.")
    sensors, texts, stamps, *_ = zip(*rows, strict=False)
    times = pd.to_datetime(stamps, utc=True, errors="coerce", format="ISO8601")
    if times.hasnans:
        raise InputError(f"{stamps[times.isna().argmax()]!r} is not a time. Download it again.")
    commas_separate, is_watts = True, False
    values, _ = quantities.read_numbers(pa.array(texts), options.decimal, commas_separate, is_watts)
    return pd.DataFrame({"sensor": sensors, "value": values}, times.as_unit("ms").asi8 / 1e3)


def _hourly_table(states: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The kWh by hour and sensor. A sensor of something else gets a column of NaN."""
    first_second, last_second = states.index.min(), states.index.max()
    hours = np.arange(first_second // HOUR_SECONDS - 1, last_second // HOUR_SECONDS + 2)
    hour_edges = HOUR_SECONDS * hours
    kwh_by_sensor = {}
    for sensor, values in states.sort_index(kind="stable").groupby("sensor", sort=False).value:
        if values.isna().all():
            continue
        if options.columns.get(sensor) == "ignore" or vocabulary.has("ignored", sensor):
            kwh = np.full(len(hour_edges) - 1, np.nan)
        else:
            kwh = hourly_kwh(sensor, values, hour_edges, last_second, options, notes)
        kwh_by_sensor[sensor] = kwh
    return pd.DataFrame(kwh_by_sensor, pd.to_datetime(hour_edges[:-1], unit="s", utc=True))
