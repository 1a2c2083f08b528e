"""Price downloads, through the same stages as a table of readings."""

import re
from collections.abc import Iterable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from toustorage.errors import InputError, option, warn
from toustorage.readers import clock_changes, folders, formats, meter_files
from toustorage.readers.assembly import intervals
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.encodings import decode
from toustorage.readers.readings import Channel, Readings, ReadOptions, offering, with_options
from toustorage.readers.standards import entsoe
from toustorage.readers.tables import price_columns

OPTIONS = (
    *("timezone", "stamps", "date_order", "decimal"),
    *("sheet", "separator", "encoding", "interval_minutes"),
)
_OFFERED = "column", "unit", *OPTIONS
_FEW = 0.02  # of the times


def read_prices(
    source: str | PathLike[str] | Iterable[str | PathLike[str]],
    column: str | None = None,
    *,
    unit: str | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    interval_minutes: int | None = None,
) -> pd.Series:
    """Prices per kWh by the start of each interval, NaN where missing, from files or folders.

    column: which prices, if there are several: a column's name, an area in the rows, or both. A
        part of a name is enough.
    unit: such as "EUR/MWh", "ct/kWh" or "kWh", if the file does not say.
    The other options are those of `read_meters`.
    """
    given = timezone, stamps, date_order, decimal, sheet, separator, encoding, interval_minutes
    prices, _, notes = inspected(source, column, unit, dict(zip(OPTIONS, given, strict=True)))
    warn(notes)
    return prices


def inspected(
    source: Any, column: str | None, unit: str | None, given: dict[str, Any]
) -> tuple[pd.Series, dict[str, Any], list[str]]:
    """The prices, what was understood of their files, and notes."""
    if not (source := source if isinstance(source, str | PathLike) else list(source)):
        raise InputError("No price file was given.")
    options, read = ReadOptions(**given, cumulative=False), partial(_read, column, unit)
    with offering(*_OFFERED):
        paths, skipped = meter_files.sources(source)
        files = meter_files.in_one_date_order(
            lambda own: meter_files.each_file(paths, read, own, skipped), options, in_a_row=True
        )
        notes = _settle_conflicts([one for file in files for one in file.channels])
        found = assemble(files, options)
    for fault in found.faults.values():
        time = re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d", fault)
        repair = option("timezone", "Etc/GMT-1") if "skips" in fault else option("column")
        raise InputError(
            f"{fault.partition(': customer')[0]}: the prices near {time and time[0]} contradict or "
            f"overlap each other, or do not fit the clock. Keep one area and one auction. "
            f"Or set {repair}."
        )
    prices = found.kwh.iloc[:, 0].rename("price") * (60 / found.interval_minutes)
    notes += [*found.assumptions, *meter_files.skipped_notes(skipped)]
    notes += [f"Intervals without a price: {prices.isna().sum():,}."] * prices.hasnans
    if unit is None and (median := prices.abs().median()) > price_columns.MOST_PER_KWH:
        notes.append(
            f"The usual price is {median:.3g} per kWh. If that is in cents, set "
            f"{option('unit', 'ct/kWh')}."
        )
    shown = "first_start", "last_start", "interval_minutes", "timezone", "clock_changes", "files"
    facts = {key: found.facts[key] for key in shown} | {"intervals": len(prices)}
    facts |= {f"{name}_per_kwh": float(prices.agg(name)) for name in ("min", "mean", "max")}
    return prices, facts, [with_options(one, _OFFERED) for one in notes]


def _read(column: str | None, unit: str | None, path: Any, _: str, options: ReadOptions) -> Any:
    if not path.is_file() or folders.is_archive(path):
        return None
    if formats.is_xml(path):
        text = decode(path.read_bytes(), options.encoding)[0]
        tables, facts = [entsoe.table(text)], {"format": "ENTSO-E"}
    else:
        tables, facts = formats.tables(path, options)
    readings = Readings([], facts)
    for table in tables:
        price_columns.add(readings, table, column, unit, options)
    return readings


def _settle_conflicts(channels: list[Channel]) -> list[str]:
    """A few times with two prices take their mean. An hour that repeats has two by right."""
    rows = pd.concat(
        pd.DataFrame({"time": one.time, "price": one.values[:, 0], "zoned": bool(one.zone)}).assign(
            minutes=(intervals.usual_step(one) or 0) if one.minutes is None else one.minutes
        )
        for one in channels
    )
    same, time = rows.groupby(["time", "minutes"]).price, rows.time.to_numpy()
    clash = (same.transform("max") > same.transform("min")).to_numpy()
    for change in clock_changes.changes(None, time[time >= 0].min(), time.max()):
        if change.repeats:
            clash &= rows.zoned.to_numpy() | ~(change.covers(time) | change.covers(time, 1))
    if not 0 < len(times := np.unique(time[clash])) <= _FEW * same.ngroups:
        return []
    means = np.where(clash, same.transform("mean"), rows.price)
    for one, own in zip(
        channels, np.split(means, np.cumsum([len(one.time) for one in channels])), strict=False
    ):
        one.values = own[:, None]
    first = clock_changes.show(times[0], channels[0].zone)
    return [f"Times with two prices, which took their mean: {len(times):,}, from {first}."]
