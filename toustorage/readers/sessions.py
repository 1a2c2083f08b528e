"""Reading the recorded charging sessions of cars, from a DataFrame or a table file."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from toustorage.errors import CAUTION, InputError, first_few
from toustorage.readers.lookup_tables import parse_numbers, parse_times, read_columns
from toustorage.readers.readings import errors_naming
from toustorage.tariffs.calendars import refuse_stray_dates

COLUMNS = ["car", "plug_in", "plug_out", "kwh"]
# No car takes so much in one session, so such figures are in another unit.
_IMPOSSIBLE_KWH = 1000
# A longer stay is a mistyped date, or a plug-out that was never recorded.
_LONGEST_STAY = pd.Timedelta(days=60)
_MANY_CARS = 20  # fewer, with a session each, may well be a made-up day


def read_sessions(
    source: pd.DataFrame | str | PathLike[str], zone: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The usable sessions in the order of their plug-ins, on the clock of `zone`, and notes."""
    if isinstance(source, str | PathLike):
        rows = read_columns(Path(source), *COLUMNS, blank=COLUMNS)
        name, table = str(source), pd.DataFrame(rows, columns=COLUMNS)
    elif isinstance(source, pd.DataFrame) and set(COLUMNS) <= set(source.columns):
        name, table = "sessions", source[COLUMNS].reset_index(drop=True)
    else:
        raise InputError(f"sessions must be a table with the columns {', '.join(COLUMNS)}.")

    notes = []
    with errors_naming(name):
        table["kwh"] = parse_numbers(table.kwh, "kwh")
        for column in "plug_in", "plug_out":
            times = parse_times(table[column], column)
            refuse_stray_dates(column, times)
            if times.tz and not zone:
                notes.append("Only the sessions have a zone. Their clock was taken as local time.")
            table[column] = (times.tz_convert(zone) if times.tz and zone else times).tz_localize(
                None
            )
        if table.kwh.median() > _IMPOSSIBLE_KWH:
            raise InputError(
                f"a usual session has {table.kwh.median():,.0f} kWh. Give kWh, not Wh."
            )
        stay = table.plug_out - table.plug_in
        is_usable = (
            stay.between(pd.Timedelta(0), _LONGEST_STAY, "right")
            & table.kwh.between(0, _IMPOSSIBLE_KWH)
            & (table.car.fillna("") != "")
        )
        if not is_usable.any():
            raise InputError("no row has a car, a plug_in, a later plug_out and its kwh.")
    if not is_usable.all():
        notes.append(
            "Sessions that lack a value or have an impossible one were left out, in rows "
            f"{first_few(np.flatnonzero(~is_usable) + 1)}."
        )
    session_counts = table.car[is_usable].value_counts()
    if len(session_counts) > _MANY_CARS and session_counts.max() == 1:
        notes.append(
            f"{CAUTION}each of the {len(session_counts):,} cars has only one session. If the "
            "column car numbers the sessions, the cars charge far too little. Give each car's name."
        )
    table = table[is_usable].astype({"car": str}).sort_values("plug_in", kind="stable")
    return _without_overlaps(table, list(dict.fromkeys(notes)))


def _without_overlaps(table: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """A car has one plug, so each session ends at the latest when the car's next one begins."""
    is_repeat = table.duplicated()
    if is_repeat.any():
        notes.append(f"Sessions that were repeated exactly, counted once: {is_repeat.sum():,}.")
    by_start = table[~is_repeat].groupby(["plug_in", "car"], as_index=False)
    table = by_start.agg({"plug_out": "max", "kwh": "sum"})
    next_plug_in = table.groupby("car").plug_in.shift(-1)
    overlaps = table.plug_out > next_plug_in
    if overlaps.any():
        table["plug_out"] = table.plug_out.mask(overlaps, next_plug_in)
        notes.append(f"Sessions that were ended at their car's next plug-in: {overlaps.sum():,}.")
    return table, notes
