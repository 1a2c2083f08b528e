"""Readings from files, folders and DataFrames, through the reading hook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from toustorage.errors import InputError, check_choice, existing, first_few, option, warn
from toustorage.inputs.meters import Meters, refuse_widespread
from toustorage.readers import folders, nets
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.readings import (
    DateOrderError,
    NoReadingsError,
    Readings,
    ReadOptions,
    naming,
)
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.frames import read_frame
from toustorage.registry import plugin_manager

_OneSource: TypeAlias = (
    Meters | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame] | str | PathLike[str]
)
Source: TypeAlias = Path | pd.DataFrame
MeterSource: TypeAlias = _OneSource | Iterable[_OneSource]


def read_whole(found: list[Path | pd.DataFrame], skipped: list[str], chosen: ReadOptions) -> Meters:
    """The readings of what `sources` gave."""
    files = in_one_date_order(lambda own: each_file(found, _read, own, skipped), chosen)
    files[0].assumptions[:0] = skipped_notes(skipped)
    meters = assemble(files, chosen)
    refuse_widespread(meters.faults, meters.kwh.shape[1])
    warn(meters.notes)
    return meters


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    for name in options:
        check_choice("option", name, [field.name for field in fields(ReadOptions)])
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
        only = f", only {first_few(skipped)}" if skipped else ""
        raise InputError(
            f"{source}: no meter files{only}. Check the path, or name the file itself."
        )
    return found, skipped


def skipped_notes(skipped: list[str]) -> list[str]:
    note = f"Passed over, as not meter files: {first_few(skipped, 10)}. To read one, give its own path."
    return [note] if skipped else []


def each_file(
    found: Sequence[Source],
    read: Callable[[Source, str, ReadOptions], Readings | None],
    options: ReadOptions,
    skipped: list[str],
    shown: Callable[[Path], str] = str,
) -> list[Readings]:
    """`read` is given each with its name. A file of something else is passed over with a note."""
    files: list[Readings] = []
    refusals = []
    for one in found:
        name = (
            shown(one) if isinstance(one, Path) else "The net" if nets.is_net(one) else "DataFrame"
        )
        try:
            with naming(name):
                if readings := read(one, name, options):
                    files.append(replace(readings, source=name))
                else:
                    files += _unpacked(existing(one), name, read, options, skipped)
        except NoReadingsError as error:
            refusals.append(error)
    if not files:
        raise refusals[0]
    files[0].assumptions += [f"Passed over {error}" for error in refusals]
    return files


def in_one_date_order(
    read: Callable[[ReadOptions], list[Readings]], options: ReadOptions, in_a_row: bool = False
) -> list[Readings]:
    """A day past the 12th in any file settles all. Or else the days may be known to be in a row."""
    try:
        return read(options)
    except DateOrderError as doubt:
        found: list[tuple[Any, Any]] = []
        for order in () if options.date_order else ("dmy", "mdy"):
            try:
                files = read(replace(options, date_order=order))
                times = np.concatenate([one.time for file in files for one in file.channels])
                found.append((np.ptp(times[times >= 0]), files))
            except InputError as error:
                found += [] if isinstance(error, DateOrderError) else [(str(error), error)]
        errors = [one for _, one in found if isinstance(one, InputError)]
        if len(errors) == len(found) and len(dict(found)) == 1:
            raise errors[0] from None
        if errors or not found or (found[1:] and not (in_a_row and len(dict(found)) > 1)):
            raise doubt from None
        return list(dict(found)[min(dict(found))])


def _unpacked(
    path: Path, name: str, read: Any, options: ReadOptions, skipped: list[str]
) -> list[Readings]:
    if not folders.is_archive(path):
        raise InputError("no installed reader knows it. See `toustorage plugins`.")
    with folders.unpacked(path) as folder:

        def shown(path: Path) -> str:
            return str(name / path.relative_to(folder))

        found, others = folders.listed(folder)
        skipped += (one for one in map(shown, others) if one not in skipped)
        if any(map(folders.is_archive, found)):
            raise InputError("its archives nest over two deep. Unpack it yourself.")
        if not found:
            raise NoReadingsError("it holds no meter files. Download the readings.")
        return each_file(found, read, options, skipped, shown)


def _read(source: Source, name: str, options: ReadOptions) -> Readings | None:
    found = source
    if isinstance(source, Path):
        found = plugin_manager().hook.toustorage_read_meters(path=source, options=options)
        if found is None:
            return None
    if nets.is_net(found):
        in_mw = replace(options, unit="MW", cumulative=False)
        found = read_frame(nets.load_profiles_mw(found, options), in_mw)
        found.facts["format"] = nets.FORMAT
    # A plugin that gives a table has seen the option.
    elif options.by and not (isinstance(found, pd.DataFrame) and found is not source):
        raise InputError(f"it is no net, and has no buses. Leave out {option('by')}.")
    readings = found if isinstance(found, Readings) else read_frame(found, options)
    # A data set that is partitioned by customer names each in a folder, as in "customer=7".
    for key, equals, value in (part.partition("=") for part in Path(name).parent.parts):
        if equals and not options.customer and vocabulary.customer_rank(key) is not None:
            for channel in readings.channels:
                channel.customers = channel.customers or [unquote(value)]
    return readings
