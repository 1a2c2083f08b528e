"""Tariffs from TOML files, URDB JSON files and the built-in names."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from toustorage.errors import InputError
from toustorage.readers import urdb
from toustorage.readers.readings import naming
from toustorage.readers.tables import cells
from toustorage.registry import plugin_manager
from toustorage.tariffs.tariff import Tariff

TariffSource: TypeAlias = Tariff | str | PathLike[str] | Mapping[str, Any]
_FOLDER = files("toustorage") / "tariffs"


def read_tariff(source: TariffSource, *, energy_only: bool = False) -> Tariff:
    """A built-in tariff by name, a TOML file, a URDB JSON file, or a mapping of either's keys.

    energy_only: leave out a URDB record's tiers, demand charges and minimum bills, rather than
        refuse it. The tariff's `left_out` then names them.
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
    text = cells.decode(data)[0].replace("\r\n", "\n").replace("\r", "\n")
    is_json = text.lstrip().startswith("{")
    try:
        keys = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "" if is_json else " Put text in straight quotes, and write numbers like 0.25."
        raise InputError(
            f"it is not valid {'JSON' if is_json else 'TOML'}: {error}.{hint}"
        ) from None
    tariff = from_keys(keys, energy_only)
    return replace(tariff, name=Path(source).stem) if tariff.name == Tariff.name else tariff


def from_keys(keys: Mapping[str, Any], energy_only: bool) -> Tariff:
    is_urdb = {"items", "energyratestructure", "label", "utility"} & set(keys)
    return urdb.read(keys, energy_only) if is_urdb else Tariff.from_dict(keys)
