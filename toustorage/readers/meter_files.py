"""Files to inputs, through the reading hooks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from toustorage.errors import InputError, existing, one_of, warn
from toustorage.meters import Meters, refuse_widespread
from toustorage.readers import tariff_files
from toustorage.readers.assemble import assemble
from toustorage.readers.frames import read_frame
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.registry import plugin_manager
from toustorage.tariff import Tariff

_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xml", ".parquet", ".pq"}


def read_meters(source: Any, **options: Any) -> Meters:
    """The readings in a file, a folder, several of them, or a DataFrame.

    A DataFrame is time by customer in net kWh with NaN for missing, or a long table with the
    columns customer, timestamp, kwh and perhaps pv_kwh. `options` are the fields of `ReadOptions`.
    Assumptions and flaws come as `DataWarning`s, and stay in the result's `notes`.
    """
    if isinstance(source, Meters) and not options:
        return source
    chosen = read_options(options)
    meters = assemble([_read(one, chosen) for one in sources(source)], chosen)
    refuse_widespread(meters.faults, meters.kwh.shape[1])
    warn(meters.notes)
    return meters


def read_tariff(source: Any, *, energy_only: bool = False) -> Tariff:
    """A built-in tariff by name, a TOML file, a URDB JSON file, or a mapping of either's keys.

    energy_only: leave out a URDB record's tiers, demand charges and minimum bills, rather than
        refuse it. The tariff's `left_out` then names them.
    """
    if isinstance(source, Tariff):
        return source
    if isinstance(source, Mapping):
        return tariff_files.from_keys(source, energy_only)
    with naming(str(source)):
        hook = plugin_manager().hook.toustorage_read_tariff
        tariff: Tariff | None = hook(source=str(source), energy_only=energy_only)
        if tariff is None:
            names = ", ".join(tariff_files.built_in())
            raise InputError(
                f"no such file, and no built-in tariff. Check the path, or choose from: {names}."
            )
    return tariff


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    for name in options:
        one_of("option", name, [field.name for field in fields(ReadOptions)])
    return ReadOptions(**options)


def sources(source: Any) -> list[Any]:
    """The DataFrames and files that `source` stands for."""
    if isinstance(source, Meters):
        return [source.kwh]
    if isinstance(source, pd.DataFrame | pd.Series):
        return [source]
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.is_dir():
            return [path]
        found = [
            one
            for one in sorted(path.rglob("*"))
            if one.suffix.lower() in _SUFFIXES
            and one.is_file()
            and not one.name.startswith((".", "_", "~$"))
        ]
    elif hasattr(source, "__iter__") and not hasattr(source, "shape"):
        found = [one for each in source for one in sources(each)]
    else:
        raise InputError(
            f"Readings come as paths or as a DataFrame with times, not as {type(source).__name__}."
        )
    if not found:
        raise InputError(f"{source}: no meter files. Check the path.")
    return found


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Errors in the block name their file."""
    try:
        yield
    except InputError as error:
        text = str(error)
        raise InputError(text if text.startswith(f"{source}:") else f"{source}: {text}") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source}: it cannot be read ({error}). Check that it is whole and readable."
        ) from None


def _read(source: Any, options: ReadOptions) -> Readings:
    name = str(source) if isinstance(source, Path) else "DataFrame"
    with naming(name):
        found = source
        if isinstance(source, Path):
            found = plugin_manager().hook.toustorage_read_meters(path=source, options=options)
            if found is None:
                existing(source)
                raise InputError("no installed reader knows it. See `toustorage plugins`.")
        readings = found if isinstance(found, Readings) else read_frame(found, options)
    readings.source = name
    return readings
