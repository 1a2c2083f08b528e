"""Tariffs from TOML files, URDB JSON files and the built-in names."""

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
from toustorage.readers import prices, urdb
from toustorage.readers.encodings import decode
from toustorage.readers.readings import ReadOptions, naming, offering
from toustorage.readers.tables import cells, quantities
from toustorage.registry import plugin_manager
from toustorage.tariffs.calendars import MONTHS, members
from toustorage.tariffs.series import PriceSeries
from toustorage.tariffs.tariff import Tariff

TariffSource: TypeAlias = Tariff | str | PathLike[str] | Mapping[str, Any]
_SERIES_KEYS = (
    "file",
    "column",
    "factor",
    "export_column",
    "export_factor",
    "published",
    "any_year",
)
_READING_KEYS = "unit", *prices.OPTIONS
_FOLDER = files("toustorage") / "tariffs"


def read_tariff(source: TariffSource, *, energy_only: bool = False) -> Tariff:
    """A built-in tariff by name, a TOML file, a URDB JSON file, or a mapping of either's keys.

    energy_only: leave out a URDB record's tiers, demand charges and minimum bills. The tariff's
        `left_out` then names them.
    """
    if isinstance(source, Tariff):
        return source
    if isinstance(source, Mapping):
        return from_keys(source, energy_only)
    with naming(str(source)):
        hook = plugin_manager().hook.toustorage_read_tariff
        tariff: Tariff | None = hook(source=str(source), energy_only=energy_only)
        if tariff is None:
            names = ", ".join(built_in())
            raise InputError(
                f"no such file, and no built-in tariff. Check the path, or choose from: {names}."
            )
    return tariff


def built_in() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml")
    )


def read(source: str, energy_only: bool) -> Tariff | None:
    if source in built_in():
        data = (_FOLDER / f"{source}.toml").read_bytes()
    elif Path(source).is_file():
        data = Path(source).read_bytes()
    else:
        return None
    with offering():
        text = decode(data)[0].replace("\r\n", "\n").replace("\r", "\n")
    is_json = bool(re.match(r"\s*(\[\s*)?\{", text))
    try:
        keys = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "" if is_json else " Put text in straight quotes, and write numbers like 0.25."
        raise InputError(
            f"it is not valid {'JSON' if is_json else 'TOML'}: {error}.{hint}"
        ) from None
    tariff = from_keys(keys, energy_only, Path(source).parent)
    return replace(tariff, name=Path(source).stem) if tariff.name == Tariff.name else tariff


def from_keys(keys: Mapping[str, Any], energy_only: bool, folder: Path = Path()) -> Tariff:
    """Other files that the keys name are looked for in `folder`."""
    if urdb.is_record(keys):
        return urdb.read(keys, energy_only)
    keys = dict(keys)
    if isinstance(series := keys.get("series"), Mapping) and "file" in series:
        keys["series"] = _series(dict(series), folder)
    if isinstance(name := keys.get("export_table"), str):
        with naming(folder / name), offering():
            keys["export_table"] = _export_table(existing(folder / name))
    return Tariff.from_dict(keys)


def _series(keys: dict[str, Any], folder: Path) -> PriceSeries:
    for key in keys:
        check_choice("key of [series]", key, (*_SERIES_KEYS, *_READING_KEYS))
    paths = [folder / str(name) for name in np.atleast_1d(keys["file"])]
    options = {key: keys[key] for key in _READING_KEYS if key in keys}
    imported = exported = _prices(paths, keys.get("column"), options, "column")
    if "export_column" in keys:
        exported = _prices(paths, keys["export_column"], options, "export_column")
    factor = number("factor", keys.get("factor", 1))
    export_factor = number("export_factor", keys.get("export_factor", int("export_column" in keys)))
    return PriceSeries(
        factor * imported if factor else None,
        export_factor * exported if export_factor else None,
        str(keys.get("published", PriceSeries.published)),
        any_year=keys.get("any_year", False),
    )


def _prices(paths: list[Path], column: Any, options: dict[str, Any], key: str) -> pd.Series:
    """Advice is given as the tariff file would spell it."""

    def as_keys(text: str) -> str:
        text = re.sub(r"(\w+)=(\S*) \(--[^)]*\)", r"\1 = \2 under [series]", text)
        return text.replace(" =  ", " ").replace("Set column ", f"Set {key} ")

    own = {name: one for name, one in options.items() if name != "unit"}
    try:
        found, _, notes = prices.inspected(paths, column, options.get("unit"), own)
    except InputError as error:
        raise InputError(as_keys(str(error))) from None
    warn(map(as_keys, notes))
    return found


def _export_table(path: Path) -> dict[str, Floats]:
    """Rows of months, days and 24 prices."""
    table = cells.from_text(decode(path.read_bytes())[0], ReadOptions())
    rows = [
        [cell for cell in row if cell]
        for row in zip(*(column.to_pylist() for column in table.columns), strict=True)
    ]
    heads = [
        i for i, row in enumerate(rows) if [cell.lower()[:3] for cell in row[:2]] == ["mon", "day"]
    ]
    rows = [row for row in rows[heads[0] + 1 :] if row] if heads else []
    if not rows or any(len(row) != 26 for row in rows):
        raise InputError(
            "it needs the columns month and days, and then a price for each of 24 hours."
        )
    texts = pa.array([cell for row in rows for cell in row[2:]])
    prices, garbled = quantities.read_numbers(texts, None, table.facts["separator"] == ",", False)
    if len(garbled):
        raise InputError(f"{texts[garbled[0]].as_py()!r} is not a price. Correct it.")
    found: dict[str, Floats] = {}
    for (months, days, *_), hours in zip(rows, prices.reshape(-1, 24), strict=True):
        named = MONTHS[int(months) - 1] if months in map(str, range(1, 13)) else months
        own, at = found.setdefault(days, np.full((12, 24), np.nan)), members("month", named, MONTHS)
        if not np.isnan(own[at]).all():
            raise InputError(f"{months} stands twice for {days}. Remove one row.")
        own[at] = hours
    return found
