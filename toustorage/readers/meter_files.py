"""Readings from files, folders and DataFrames, through the reading hook."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd

from toustorage.errors import InputError, existing, one_of, option, some, warn
from toustorage.inputs.meters import Meters, refuse_widespread
from toustorage.readers import folders, nets
from toustorage.readers.joining.assemble import assemble
from toustorage.readers.readings import NoReadingsError, Readings, ReadOptions, naming
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.frames import read_frame
from toustorage.registry import plugin_manager

_OneSource: TypeAlias = (
    Meters | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame] | str | PathLike[str]
)
MeterSource: TypeAlias = _OneSource | Iterable[_OneSource]


def read_whole(found: list[Path | pd.DataFrame], skipped: list[str], chosen: ReadOptions) -> Meters:
    """The readings of what `sources` gave."""
    files = _read_all(found, chosen, skipped)
    files[0].assumptions[:0] = skipped_notes(skipped)
    meters = assemble(files, chosen)
    refuse_widespread(meters.faults, meters.kwh.shape[1])
    warn(meters.notes)
    return meters


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    for name in options:
        one_of("option", name, [field.name for field in fields(ReadOptions)])
    return ReadOptions(**options)


def sources(source: MeterSource) -> tuple[list[Path | pd.DataFrame], list[str]]:
    """The DataFrames and files that `source` stands for, and its folders' other files."""
    if isinstance(source, Meters):
        return [source.kwh], []
    if isinstance(source, pd.DataFrame | pd.Series) or nets.is_net(source):
        return [source], []
    if isinstance(source, str | PathLike):
        if not Path(source).is_dir():
            return [Path(source)], []
        found, others = folders.listed(Path(source))
        skipped = list(map(str, others))
    elif hasattr(source, "__iter__") and not hasattr(source, "shape"):
        each = [sources(one) for one in source]
        found = [one for own, _ in each for one in own]
        skipped = [one for _, own in each for one in own]
    else:
        raise InputError(
            f"Readings come as paths or as a DataFrame with times, not as {type(source).__name__}."
        )
    if not found:
        only = f", only {some(skipped)}" if skipped else ""
        raise InputError(
            f"{source}: no meter files{only}. Check the path, or name the file itself."
        )
    return found, skipped


def skipped_notes(skipped: list[str]) -> list[str]:
    note = f"Passed over, as not meter files: {some(skipped, 10)}. To read one, give its own path."
    return [note] if skipped else []


def _read_all(
    found: list[Path | pd.DataFrame],
    options: ReadOptions,
    skipped: list[str],
    shown: Callable[[Path], str] = str,
) -> list[Readings]:
    """A file of something else is passed over with a note, if there are others."""
    files: list[Readings] = []
    refusals = []
    for one in found:
        name = (
            shown(one) if isinstance(one, Path) else "The net" if nets.is_net(one) else "DataFrame"
        )
        try:
            files += _read(one, name, options, skipped)
        except NoReadingsError as error:
            refusals.append(error)
    if not files:
        raise refusals[0]
    files[0].assumptions += [f"Passed over {error}" for error in refusals]
    return files


def _read(
    source: Path | pd.DataFrame, name: str, options: ReadOptions, skipped: list[str]
) -> list[Readings]:
    with naming(name):
        found = source
        if isinstance(source, Path):
            found = plugin_manager().hook.toustorage_read_meters(path=source, options=options)
            if found is None and folders.is_archive(source):
                with folders.unpacked(source) as folder:
                    return _read_unpacked(folder, name, options, skipped)
            if found is None:
                existing(source)
                raise InputError("no installed reader knows it. See `toustorage plugins`.")
        if nets.is_net(found):
            in_mw = replace(options, unit="MW", cumulative=False)
            found = read_frame(nets.load_profiles_mw(found, options), in_mw)
            found.facts["format"] = nets.FORMAT
        # A plugin that gives a table has seen the option.
        elif options.by and not (isinstance(found, pd.DataFrame) and found is not source):
            raise InputError(f"it is no net, and has no buses. Leave out {option('by')}.")
        readings = found if isinstance(found, Readings) else read_frame(found, options)
    readings.source = name
    # A data set that is partitioned by customer names each in a folder, as in "customer=7".
    for key, equals, value in (part.partition("=") for part in Path(name).parent.parts):
        if equals and not options.customer and vocabulary.customer_rank(key) is not None:
            for channel in readings.channels:
                channel.customers = channel.customers or [unquote(value)]
    return [readings]


def _read_unpacked(
    folder: Path, name: str, options: ReadOptions, skipped: list[str]
) -> list[Readings]:
    def shown(path: Path) -> str:
        return str(name / path.relative_to(folder))

    found, others = folders.listed(folder)
    skipped += map(shown, others)
    if any(map(folders.is_archive, found)):
        raise InputError("its archives nest over two deep. Unpack it yourself.")
    if not found:
        raise NoReadingsError("it holds no meter files. Download the readings.")
    return _read_all(found, options, skipped, shown)
