"""Reading a price series from downloaded files.

Price files come in the same forms as tables of meter readings, so they pass through the same
stages. `tables/price_columns.py` turns each table into a channel of one customer named "price", and
`assembly` puts the channels on one time axis. `read_prices` is the public function. The command
line and the reader of tariff files call `inspected`, which also returns facts and notes.
"""

import re
from collections.abc import Collection, Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools
from toustorage.errors import InputError, first_few, option, warn
from toustorage.readers import clock_changes, folders, formats, meter_files
from toustorage.readers.assembly import intervals
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.encodings import decode
from toustorage.readers.readings import (
    Channel,
    Facts,
    Readings,
    ReadOptions,
    advising_only,
    errors_advising,
)
from toustorage.readers.standards import entsoe
from toustorage.readers.tables.price_columns import PriceOrigin, add_prices
from toustorage.readers.tables.price_units import HIGHEST_USUAL_PRICE_PER_KWH

OPTIONS = (
    "timezone",
    "stamps",
    "date_order",
    "decimal",
    "sheet",
    "separator",
    "encoding",
    "interval_minutes",
)
"""The fields of `ReadOptions` that mean the same for price files as for meter files."""

_OFFERED_OPTIONS = "column", "unit", *OPTIONS
_SHOWN_FACTS = "first_start", "last_start", "interval_minutes", "timezone", "clock_changes", "files"
# If a larger share of the times has two prices, the files probably mix areas or auctions.
_MOST_CONFLICTING_SHARE = 0.02


class InspectedPrices(NamedTuple):
    """A price series, what was understood of its files, and the notes on them."""

    prices: pd.Series
    facts: Facts
    notes: list[str]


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
    """Read prices that change from day to day, such as day-ahead prices, from downloaded files.

    The files may be text tables, workbooks, Parquet files or ENTSO-E's XML. Every option that is
    left out is inferred from the files.

    Parameters
    ----------
    source : path or iterable of paths
        The files, zip files or folders to read. They are joined into one series.
    column : str, optional
        Which prices to read, if a file has several: the name of a column, a price area that is
        named in the rows, or both, as in "DK1 SpotPriceEUR". A part of a name is enough.
    unit : str, optional
        The unit of the prices in the file, such as "EUR/MWh", "ct/kWh" or "kWh".
    timezone : str, optional
        A time zone, such as "Europe/Berlin". Stamps without a zone are read in this zone, and
        stamps with a zone are converted to it.
    stamps : "start" or "end", optional
        Whether a stamp marks the start or the end of the step in which its price holds.
    date_order : "dmy", "mdy" or "ymd", optional
        The order of day, month and year in the dates.
    decimal : "." or ",", optional
        The decimal mark.
    sheet : str, optional
        The name of the sheet to read in a workbook.
    separator : str, optional
        The one character between the cells of a text file, or "tab".
    encoding : str, optional
        The encoding of a text file, such as "cp1252".
    interval_minutes : int, optional
        How long each price holds, in minutes.

    Returns
    -------
    pandas.Series
        The prices in whole units of the file's currency per kWh, indexed by the start of each
        step. A step without a price is NaN.

    Raises
    ------
    InputError
        If a file cannot be read or is ambiguous. The message names the repair.

    Warns
    -----
    DataWarning
        For each assumption, and for steps without a price.

    See Also
    --------
    PriceSeries : Adds such prices to a tariff.

    Notes
    -----
    A time with two different prices takes their mean. If over 2% of the times have two prices,
    the files are refused. The hour that repeats when the clocks go back is no such conflict.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24, freq="h", name="start")
    >>> pd.DataFrame({"spot (EUR/MWh)": 250.0}, times).to_csv("prices.csv")
    >>> prices = ts.read_prices("prices.csv")
    >>> len(prices), float(prices.iloc[0])
    (24, 0.25)
    """
    option_values = {
        "timezone": timezone,
        "stamps": stamps,
        "date_order": date_order,
        "decimal": decimal,
        "sheet": sheet,
        "separator": separator,
        "encoding": encoding,
        "interval_minutes": interval_minutes,
    }
    prices, _, notes = inspect_prices(source, column, unit, option_values)
    warn(notes)
    return prices


def inspect_prices(
    source: str | PathLike[str] | Iterable[str | PathLike[str]],
    column: str | None,
    unit: str | None,
    given: dict[str, Any],
) -> InspectedPrices:
    """Read as `read_prices` does, but return the notes. `given` has values for any of `OPTIONS`."""
    if not isinstance(source, str | PathLike):
        source = list(source)
    if not source:
        raise InputError("No price file was given.")
    options = ReadOptions(**given, cumulative=False)
    with errors_advising(*_OFFERED_OPTIONS):
        paths, skipped = meter_files.sources(source)

        origins: dict[str, PriceOrigin] = {}

        def read_files(trial_options: ReadOptions) -> list[Readings]:
            read_file = partial(_read_file, column, unit, origins)
            return meter_files.read_each_file(paths, read_file, trial_options, skipped)

        files = meter_files.in_one_date_order(read_files, options, in_a_row=True)
        notes = _notes_on_origins(origins)
        notes += _average_conflicts([channel for file in files for channel in file.channels])
        assembled = assemble(files, options)
    if assembled.faults:
        raise _price_error(next(iter(assembled.faults.values())))

    # The prices went in as powers, so the assembly has multiplied each by the hours of its step.
    prices = assembled.kwh.iloc[:, 0].rename("price") * (60 / assembled.interval_minutes)
    notes += assembled.assumptions
    notes += meter_files.skipped_notes(skipped)
    notes += _notes_on_values(prices, unit)

    facts = {name: assembled.facts[name] for name in _SHOWN_FACTS}
    facts["intervals"] = len(prices)
    for statistic in "min", "mean", "max":
        facts[f"{statistic}_per_kwh"] = float(prices.agg(statistic))
    return InspectedPrices(prices, facts, [advising_only(note, _OFFERED_OPTIONS) for note in notes])


def _read_file(
    column: str | None,
    unit: str | None,
    origins: dict[str, PriceOrigin],
    path: Path,
    name: str,
    options: ReadOptions,
) -> Readings | None:
    """One file's prices, or None for an archive or a missing file, which the caller handles.

    The prices' origin is added to `origins`, under the file's name.
    """
    if not path.is_file() or folders.is_archive(path):
        return None
    if formats.is_xml(path):
        text, _encoding = decode(path.read_bytes(), options.encoding)
        tables = [entsoe.table(text)]
        facts: Facts = {"format": "ENTSO-E"}
    else:
        tables, facts = formats.tables(path, options)
    readings = Readings([], facts)
    by_table = [add_prices(readings, table, column, unit, options) for table in tables]
    origins[name] = _all_of(by_table)
    return readings


def _all_of(origins: Collection[PriceOrigin]) -> PriceOrigin:
    return PriceOrigin(
        currencies={currency for origin in origins for currency in origin.currencies},
        markets={market for origin in origins for market in origin.markets},
        is_mixed=any(origin.is_mixed for origin in origins),
    )


def _notes_on_origins(origins: dict[str, PriceOrigin]) -> list[str]:
    """Refuse prices in several currencies, and name those of several markets."""
    currencies, markets, is_mixed = _all_of(origins.values())
    if len(currencies) > 1:
        raise InputError(
            f"{first_few(origins, 3)}: the prices are in {' and '.join(sorted(currencies))}. "
            "Convert them to one currency, or give only the times of one."
        )
    files_differ = len({frozenset(origin.markets) for origin in origins.values()}) > 1
    if not (is_mixed or files_differ):
        return []
    return [
        "The prices are joined from more than one area, auction or market, among them "
        f"{first_few(sorted(markets))}. Check that they belong together."
    ]


def _price_error(fault: str) -> InputError:
    """Reword a fault of the assembly, which speaks of a customer's readings, for prices."""
    file_name, _, _ = fault.partition(": customer")
    time_match = re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d", fault)
    time = time_match[0] if time_match else None
    is_in_skipped_hour = "skips" in fault
    repair = option("timezone", "Etc/GMT-1") if is_in_skipped_hour else option("column")
    return InputError(
        f"{file_name}: the prices near {time} contradict or overlap each other, or do not fit the "
        f"clock. Keep one area and one auction. Or set {repair}."
    )


def _notes_on_values(prices: pd.Series, unit: str | None) -> list[str]:
    notes = []
    if prices.hasnans:
        notes.append(f"Intervals without a price: {prices.isna().sum():,}.")
    if unit is None:
        usual_price = prices.abs().median()
        if usual_price > HIGHEST_USUAL_PRICE_PER_KWH:
            notes.append(
                f"The usual price is {usual_price:.3g} per kWh. If that is in cents, set "
                f"{option('unit', 'ct/kWh')}."
            )
    return notes


def _average_conflicts(channels: list[Channel]) -> list[str]:
    """If only a few times have two prices, write their mean into the channels. Returns the notes.

    More conflicts are left as they are, and the assembly then reports a fault.
    """
    rows = pd.concat(_price_rows(channel) for channel in channels)
    time = rows.time.to_numpy()
    prices_by_step = rows.groupby(["time", "minutes"]).price
    differs = prices_by_step.transform("max") > prices_by_step.transform("min")
    is_conflict = differs.to_numpy() & ~_may_be_in_repeated_hour(rows)
    conflict_times = np.unique(time[is_conflict])
    if not 0 < len(conflict_times) <= _MOST_CONFLICTING_SHARE * prices_by_step.ngroups:
        return []

    settled_prices = np.where(is_conflict, prices_by_step.transform("mean"), rows.price)
    boundaries = np.cumsum([len(channel.time) for channel in channels])[:-1]
    for channel, prices in zip(channels, np.split(settled_prices, boundaries), strict=True):
        channel.values = prices[:, None]
    first = clock_changes.show(conflict_times[0], channels[0].zone)
    return [f"Times with two prices, which took their mean: {len(conflict_times):,}, from {first}."]


def _price_rows(channel: Channel) -> pd.DataFrame:
    minutes = (intervals.usual_step(channel) or 0) if channel.minutes is None else channel.minutes
    return pd.DataFrame(
        {
            "time": channel.time,
            "price": channel.values[:, 0],
            "has_zone": bool(channel.zone),
            "minutes": minutes,
        }
    )


def _may_be_in_repeated_hour(rows: pd.DataFrame) -> Bools:
    """By row: whether its stamp rightly comes twice, because clocks go back and it has no zone."""
    time = rows.time.to_numpy()
    is_repeated = np.zeros(len(time), bool)
    for change in clock_changes.changes(None, time[time >= 0].min(), time.max()):
        if change.repeats:
            # The second test is for end stamps, which lie later in the hour than start stamps.
            is_repeated |= change.covers(time) | change.covers(time, 1)
    return np.asarray(is_repeated & ~rows.has_zone.to_numpy())
