"""Reading a tariff from a TOML file, a URDB record or the name of a built-in tariff.

`read_tariff` offers a path or a name to the plugins through the hook `toustorage_read_tariff`, and
the shipped plugin answers with `read`. This module parses the file and loads the other files that
it names. `Tariff.from_dict` or `urdb/` then makes the tariff from the keys.
"""

import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.arrays import Floats
from toustorage.errors import InputError, check_choice, existing, number, warn
from toustorage.readers import prices
from toustorage.readers.encodings import decode
from toustorage.readers.lookup_tables import read_columns
from toustorage.readers.readings import ReadOptions, errors_advising, errors_naming
from toustorage.readers.tables import cells, quantities
from toustorage.readers.urdb import conversion, records
from toustorage.registry import plugin_manager
from toustorage.tariffs.calendars import MONTHS, members
from toustorage.tariffs.series import PriceSeries
from toustorage.tariffs.tariff import Tariff

_TariffKeys: TypeAlias = Mapping[str, Any]
"""Parsed TOML or JSON, whose values have not been checked yet."""
TariffSource: TypeAlias = Tariff | str | PathLike[str] | _TariffKeys

# The keys of a [series] table that names a price file. The rest are options of `read_prices`.
_SERIES_KEYS = (
    "file",
    "column",
    "factor",
    "export_column",
    "export_factor",
    "published",
    "any_year",
    "unit",
    *prices.OPTIONS,
)
_BUILT_IN_FOLDER = files("toustorage") / "tariffs"


def read_tariff(source: TariffSource, *, energy_only: bool = False) -> Tariff:
    """Read a tariff from a file or a mapping, or look up a built-in tariff.

    Parameters
    ----------
    source : str, path, mapping or Tariff
        The name of a built-in tariff, such as ``"ontario-ulo-2025"``; the path of a TOML tariff
        file; the path of a JSON record from the OpenEI Utility Rate Database (URDB); or a mapping
        with the keys of either kind of file. A `Tariff` is returned as it is.
    energy_only : bool, default False
        Whether to leave out a URDB record's tiers, demand charges and minimum bills. The tariff's
        ``left_out`` then names them. Other sources are not affected.

    Returns
    -------
    Tariff
        The tariff, with its base ``price`` per kWh, its ``windows`` and any further charges. If
        a file gives no ``name``, the tariff is named after the file.

    Raises
    ------
    InputError
        If the source is unknown or invalid, or is a URDB record with parts that a `Tariff` cannot
        represent.

    Notes
    -----
    A tariff file may name other files, with a price series or a table of export prices. They are
    looked for beside the tariff file, or for a mapping in the working folder.

    Examples
    --------
    >>> import toustorage as ts
    >>> tariff = ts.read_tariff({"price": 0.1, "window": [{"hours": "16-21", "price": 0.5}]})
    >>> tariff.price, tariff.windows[0].price
    (0.1, 0.5)
    >>> ts.read_tariff("ontario-ulo-2025").currency
    'CAD'
    """
    if isinstance(source, Tariff):
        return source
    if isinstance(source, Mapping):
        return from_keys(source, energy_only)
    with errors_naming(str(source)):
        hook = plugin_manager().hook.toustorage_read_tariff
        tariff: Tariff | None = hook(source=str(source), energy_only=energy_only)
        if tariff is None:
            names = ", ".join(built_in())
            raise InputError(
                f"no such file, and no built-in tariff. Check the path, or choose from: {names}."
            )
    return tariff


def built_in() -> list[str]:
    """The names of the tariffs that come with the package."""
    file_names = [file.name for file in _BUILT_IN_FOLDER.iterdir()]
    return sorted(name.removesuffix(".toml") for name in file_names if name.endswith(".toml"))


def read(source: str, energy_only: bool) -> Tariff | None:
    """The built-in tariff of this name or the tariff in this file. None if there is neither."""
    path = Path(source)
    if source in built_in():
        data = (_BUILT_IN_FOLDER / f"{source}.toml").read_bytes()
    elif path.is_file():
        data = path.read_bytes()
    else:
        return None
    with errors_advising():
        text = decode(data).text.replace("\r\n", "\n").replace("\r", "\n")
    is_json = bool(re.match(r"\s*(\[\s*)?\{", text))
    try:
        keys = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        language = "JSON" if is_json else "TOML"
        hint = "" if is_json else " Put text in straight quotes, and write numbers like 0.25."
        raise InputError(f"it is not valid {language}: {error}.{hint}") from None
    tariff = from_keys(keys, energy_only, path.parent)
    has_default_name = tariff.name == Tariff.name
    return replace(tariff, name=path.stem) if has_default_name else tariff


def from_keys(keys: _TariffKeys, energy_only: bool, folder: Path = Path()) -> Tariff:
    """The tariff that a parsed file describes. Files that it names are looked for in `folder`."""
    if records.is_record(keys):
        return conversion.to_tariff(keys, energy_only)
    keys = dict(keys)
    series_keys = keys.get("series")
    if isinstance(series_keys, Mapping) and "file" in series_keys:
        keys["series"] = _read_series(series_keys, folder)
    event_keys = keys.get("events")
    if isinstance(event_keys, Mapping) and "file" in event_keys:
        keys["events"] = _with_event_file(event_keys, folder)
    export_file = keys.get("export_table")
    if isinstance(export_file, str):
        with errors_naming(folder / export_file), errors_advising():
            keys["export_table"] = _read_export_table(existing(folder / export_file))
    return Tariff.from_dict(keys)


def _with_event_file(keys: _TariffKeys, folder: Path) -> _TariffKeys:
    """The keys of an [events] table, with the windows that its file lists in place of the file."""
    if "windows" in keys:
        raise InputError("[events] has both a file and windows. Remove one of them.")
    windows = read_columns(folder / str(keys["file"]), "start", "end")
    return {key: value for key, value in keys.items() if key != "file"} | {"windows": windows}


def _read_series(keys: _TariffKeys, folder: Path) -> PriceSeries:
    """The price series that a tariff file's [series] table describes."""
    for key in keys:
        check_choice("key of [series]", key, _SERIES_KEYS)
    paths = [folder / str(name) for name in np.atleast_1d(keys["file"])]
    has_export_column = "export_column" in keys
    import_prices = _read_price_column(paths, keys, "column")
    export_prices = import_prices
    if has_export_column:
        export_prices = _read_price_column(paths, keys, "export_column")

    factor = number("factor", keys.get("factor", 1))
    # Exports earn nothing from the series unless they have a column or a factor of their own.
    default_export_factor = 1 if has_export_column else 0
    export_factor = number("export_factor", keys.get("export_factor", default_export_factor))
    return PriceSeries(
        factor * import_prices if factor else None,
        export_factor * export_prices if export_factor else None,
        str(keys.get("published", PriceSeries.published)),
        any_year=keys.get("any_year", False),
    )


def _read_price_column(paths: list[Path], keys: _TariffKeys, column_key: str) -> pd.Series:
    """The prices in the column that the [series] table names under `column_key`."""

    def in_toml_terms(message: str) -> str:
        """Advice such as "unit='kWh' (--unit kWh)" becomes "unit = 'kWh' under [series]"."""
        message = re.sub(r"(\w+)=(\S*) \(--[^)]*\)", r"\1 = \2 under [series]", message)
        return message.replace(" =  ", " ").replace("Set column ", f"Set {column_key} ")

    column, unit = keys.get(column_key), keys.get("unit")
    options = {key: keys[key] for key in prices.OPTIONS if key in keys}
    try:
        price_per_kwh, _, notes = prices.inspect_prices(paths, column, unit, options)
    except InputError as error:
        raise InputError(in_toml_terms(str(error))) from None
    warn(map(in_toml_terms, notes))
    return price_per_kwh


def _read_export_table(path: Path) -> dict[str, Floats]:
    """Export prices as 12 months of 24 hours, for each kind of day, such as "mon-fri".

    Each row of the file has its months, its days and then 24 prices.
    """
    table = cells.from_text(decode(path.read_bytes()).text, ReadOptions())
    rows = _rows_below_export_header(table)
    if not rows or any(len(row) != 2 + 24 for row in rows):
        raise InputError(
            "it needs the columns month and days, and then a price for each of 24 hours."
        )
    texts = pa.array([cell for _months, _days, *price_cells in rows for cell in price_cells])
    commas_separate = table.facts["separator"] == ","
    export_prices, garbled = quantities.read_numbers(texts, None, commas_separate, False)
    if len(garbled):
        raise InputError(f"{texts[garbled[0]].as_py()!r} is not a price. Correct it.")

    prices_by_days: dict[str, Floats] = {}
    for (months, days, *_), hourly_prices in zip(rows, export_prices.reshape(-1, 24), strict=True):
        is_month_number = months in map(str, range(1, 13))
        month_names = MONTHS[int(months) - 1] if is_month_number else months
        month_rows = members("month", month_names, MONTHS)
        by_month = prices_by_days.setdefault(days, np.full((12, 24), np.nan))
        if not np.isnan(by_month[month_rows]).all():
            raise InputError(f"{months} stands twice for {days}. Remove one row.")
        by_month[month_rows] = hourly_prices
    return prices_by_days


def _rows_below_export_header(table: cells.Cells) -> list[list[str]]:
    """The filled cells of each row below the one that begins with "month" and "days"."""
    columns = [column.to_pylist() for column in table.columns]
    rows = [[cell for cell in row if cell] for row in zip(*columns, strict=True)]
    for position, row in enumerate(rows):
        if [cell.lower()[:3] for cell in row[:2]] == ["mon", "day"]:
            return list(filter(None, rows[position + 1 :]))
    return []
