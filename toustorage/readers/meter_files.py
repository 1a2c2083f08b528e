"""Readings from files, folders and DataFrames, through the reading hook."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from toustorage.errors import InputError, existing, one_of, warn
from toustorage.inputs.meters import Meters, refuse_widespread
from toustorage.readers import nets
from toustorage.readers.joining.assemble import assemble
from toustorage.readers.readings import Readings, ReadOptions, naming
from toustorage.readers.tables.frames import read_frame
from toustorage.registry import plugin_manager

_OneSource: TypeAlias = (
    Meters | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame] | str | PathLike[str]
)
MeterSource: TypeAlias = _OneSource | Iterable[_OneSource]
_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xml", ".parquet", ".pq"}


def read_meters(source: MeterSource, **options: Any) -> Meters:
    """The readings in a file, a folder, several of them, a DataFrame, or a net's own profiles.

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


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    for name in options:
        one_of("option", name, [field.name for field in fields(ReadOptions)])
    return ReadOptions(**options)


def sources(source: MeterSource) -> list[Path | pd.DataFrame]:
    """The DataFrames and files that `source` stands for."""
    if isinstance(source, Meters):
        return [source.kwh]
    if isinstance(source, pd.DataFrame | pd.Series) or nets.is_net(source):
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


def _read(source: Path | pd.DataFrame, options: ReadOptions) -> Readings:
    name = (
        str(source)
        if isinstance(source, Path)
        else "The net"
        if nets.is_net(source)
        else "DataFrame"
    )
    with naming(name):
        found = source
        if isinstance(source, Path):
            found = plugin_manager().hook.toustorage_read_meters(path=source, options=options)
            if found is None:
                existing(source)
                raise InputError("no installed reader knows it. See `toustorage plugins`.")
        if nets.is_net(found):
            in_mw = replace(options, unit="MW", cumulative=False)
            found = read_frame(nets.load_profiles_mw(found, options), in_mw)
            found.facts["format"] = nets.FORMAT
        readings = found if isinstance(found, Readings) else read_frame(found, options)
    readings.source = name
    return readings
