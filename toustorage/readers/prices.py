"""Price downloads, through the same stages as a table of readings."""

import re
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.errors import InputError, existing, some, warn
from toustorage.readers import formats
from toustorage.readers.joining.assemble import assemble
from toustorage.readers.readings import Channel, Readings, ReadOptions, naming
from toustorage.readers.tables import columns, quantities, stamps, times, vocabulary
from toustorage.readers.tables.layout import Table

_WORDS = vocabulary.DATA["prices"]
_ROUGHLY_PER_KWH = 5  # no currency's usual price per MWh is lower


def read_prices(
    source: str | PathLike[str] | Iterable[str | PathLike[str]],
    column: str | None = None,
    *,
    unit: str | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """Prices per kWh by the start of each interval, NaN where missing, from one file or several.

    column: its name, or a part of that, if the file has several columns of prices.
    unit: such as "EUR/MWh", "ct/kWh" or "kWh", if the header does not say.
    The other options are those of `read_meters`.
    """
    options = ReadOptions(
        timezone=timezone, stamps=stamps, date_order=date_order, decimal=decimal, cumulative=False
    )
    paths = [source] if isinstance(source, str | PathLike) else list(source)
    if not paths:
        raise InputError("No price file was given.")
    files = []
    for path in map(Path, paths):
        with naming(path):
            files.append(Readings([], {}, source=str(path)))
            for table in formats.tables(existing(path), options):
                _read(table, column, unit, options, files[-1])
                named = (
                    zone for words, zone in _WORDS["zones"].items() if words in str(table.names[0])
                )
                timezone = timezone or next(named, None)
    found = assemble(files, replace(options, timezone=timezone))
    for fault in found.faults.values():
        time = re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d", fault)
        raise InputError(
            f"{fault.partition(': customer')[0]}: the prices near {time and time[0]} contradict or "
            "overlap each other. Keep one area and one auction."
        )
    prices = found.kwh.iloc[:, 0].rename("price") * (60 / found.interval_minutes)
    gaps = [f"Intervals without a price: {prices.isna().sum():,}."] * bool(prices.isna().any())
    if unit is None and (median := prices.abs().median()) > _ROUGHLY_PER_KWH:
        gaps.append(
            f"The usual price is {median:.3g} per kWh. If that is in cents, set unit='ct/kWh'."
        )
    warn([*found.assumptions, *gaps])
    return prices


def _read(
    table: Table, wanted: str | None, unit: str | None, options: ReadOptions, file: Readings
) -> None:
    table, ranged = _tidied(table)
    options = replace(options, stamps=options.stamps or "start") if ranged else options
    names = [str(name) for name in table.names]
    position = _price_column(table, wanted)
    roles = columns.identify(table, {names[position]: "net"})
    if roles.slots:
        raise InputError("it has a column for each hour. Give it a row for each price.")
    try:
        when = times.read_times(table, roles, options)
    except InputError as error:
        when = _in_a_row(table, roles, options, error)
    values, garbled = quantities.read_numbers(
        table.columns[position], options.decimal, table.commas_separate, False
    )
    if len(garbled):
        text = table.columns[position][garbled[0]].as_py()
        raise InputError(
            f"{table.where(garbled[0])}: {text!r} is not a price. Correct or empty the cell."
        )
    if np.isnan(values).all():
        raise InputError(f"the column {names[position]!r} is empty. Choose another with column=.")
    factor = _per_kwh(str(unit or names[position])) or _per_kwh(
        " ".join(map(" ".join, table.title))
    )
    if (
        factor is None
        and table.conventional
        and not unit
        and np.nanmedian(np.abs(values)) < _ROUGHLY_PER_KWH
    ):
        factor = 1
        file.assumptions.append(
            "No unit is given, so the prices were taken as per kWh. If not, set unit=."
        )
    if factor is None:
        raise InputError(
            f"nothing says what unit {unit or names[position]!r} is in. Set unit='EUR/MWh', "
            "'ct/kWh' or 'kWh', in read_prices or under [series]."
        )
    file.assumptions += filter(None, [when.assumption])
    # A price is to its interval what a power is: it holds throughout, whatever the length.
    channel = Channel(
        flow="import",
        customers=["price"],
        who=np.zeros(len(values), np.intp),
        time=when.time,
        zone=when.zone,
        values=factor * values[:, None],
        is_power=True,
        minutes=when.minutes,
        ends=when.ends,
    )
    file.channels.append(channel)


def _tidied(table: Table) -> tuple[Table, bool]:
    """With a header of two rows joined, one auction, and ranges of times cut to their start.

    Also whether there were such ranges.
    """
    if table.title and not table.names[0]:
        names = [
            " ".join(pair).strip()
            for pair in zip(table.title[-1], map(str, table.names), strict=True)
        ]
        table = replace(table, names=[*names], title=table.title[:-1])
    keep, cells = np.ones(len(table.columns[0]), bool), list(table.columns)
    for i, column in enumerate(cells):
        if pa.types.is_string(column.type):
            cells[i] = pc.replace_substring_regex(
                column, r"(:\d\d)( \(\w+\))? - \d+[./-]\d+[./-]\d+ .*", r"\1"
            )
            keep &= ~stamps.matches(column, _WORDS["later_auction"])
    ranged = any(
        not one.equals(other)
        for one, other in zip(cells, table.columns, strict=True)
        if pa.types.is_string(one.type)
    )
    if any(set(columns.sample(column)) == {"UTC"} for column in cells):  # a column names the zone
        table = replace(table, names=[f"{table.names[0]} UTC", *table.names[1:]])
    lines = None if table.lines is None else table.lines[keep]
    return replace(
        table, columns=[column.filter(keep) for column in cells], lines=lines, wide=False
    ), ranged


def _price_column(table: Table, wanted: str | None) -> int:
    names = {i: str(name) for i, name in enumerate(table.names)}
    numeric = {
        i: name
        for i, name in names.items()
        if any(quantities.is_number(str(cell)) for cell in columns.sample(table.columns[i]))
    }
    if wanted is None:
        tests = [_per_kwh, lambda name: re.search(_WORDS["names"], vocabulary.plain(name)), bool]
        found = ([i for i, name in numeric.items() if test(name)] for test in tests)
    else:
        folded = str(wanted).casefold()
        found = (
            [i for i, name in names.items() if test(name.casefold(), folded)]
            for test in (str.__eq__, str.startswith, str.__contains__)
        )
    matching = next(filter(None, found), [])
    if not matching and not numeric:
        raise InputError(
            "no column holds numbers. Give it one of prices, with no unit in its cells."
        )
    if len(matching) != 1:
        offered = [names[i] for i in matching] or list(numeric.values())
        trouble = (
            "several columns could hold the prices"
            if matching
            else f"no column of prices is named like {wanted or 'one'!r}"
        )
        raise InputError(f"{trouble}. Set column= to one of: {some(map(repr, offered), 20)}.")
    return matching[0]


def _per_kwh(text: str) -> float | None:
    """What makes a price in the unit that `text` names one in whole money per kWh."""
    words = vocabulary.plain(
        _WORDS["units"].get(text.lower(), text).replace("GBp", "pence").replace("¢", "ct")
    )
    unit = re.search(r"((?:\S+ ){0,3})\b([km]) ?wh\b", words)
    if unit is None:
        return None
    is_small = re.search(rf"\b({'|'.join(_WORDS['hundredths'])})\b", unit[1])
    return (0.01 if is_small and unit[2] == "k" else 1) / (1000 if unit[2] == "m" else 1)


def _in_a_row(
    table: Table, roles: columns.Roles, options: ReadOptions, error: InputError
) -> times.Times:
    """Prices come day after day, which settles whether the day or the month stands first."""
    if options.date_order is None and "day or the month first" in str(error):
        both = [
            times.read_times(table, roles, replace(options, date_order=one))
            for one in ("dmy", "mdy")
        ]
        spans = [np.ptp(one.time) for one in both]
        if spans[0] != spans[1]:
            return both[int(np.argmin(spans))]
    raise error
