"""Reading meter files, folders, archives, DataFrames and nets into memory.

`fleets.py` calls `sources` to list what the user gave, and then `read_whole`. That offers each file
to the plugins through the hook `toustorage_read_meters`, and passes their `Readings` on to
`assembly/`. `prices.py` reuses the same walk over files with a reader of its own.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from toustorage.errors import InputError, check_choice, existing, first_few, option, warn
from toustorage.inputs.meters import Meters, refuse_widespread
from toustorage.readers import folders, net_meters, nets
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.readings import (
    DateOrderError,
    NoReadingsError,
    Readings,
    ReadOptions,
    errors_naming,
)
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.frames import read_frame
from toustorage.registry import plugin_manager

_SingleSource: TypeAlias = (
    Meters | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame] | str | PathLike[str]
)
MeterSource: TypeAlias = _SingleSource | Iterable[_SingleSource]
"""What a user may give as readings. The mapping is a pandapower net."""
Source: TypeAlias = Path | pd.DataFrame
"""One file, or one object in memory: a DataFrame, a Series or a net."""
SourceReader: TypeAlias = Callable[[Source, str, ReadOptions], Readings | None]
"""Takes a source, its name and the options. Returns None for a file that it does not know."""


class _DateOrderTrial(NamedTuple):
    """The files as they read with the day first, or with the month first."""

    span_minutes: int  # from the earliest stamp to the latest
    files: list[Readings]


def read_whole(meter_sources: list[Source], skipped: list[str], options: ReadOptions) -> Meters:
    """All the readings of what `sources` listed, on one time axis. Notes are issued as warnings."""

    def read_all(trial_options: ReadOptions) -> list[Readings]:
        return read_each_file(meter_sources, _read_source, trial_options, skipped)

    files = in_one_date_order(read_all, options)
    files[0].assumptions[:0] = skipped_notes(skipped)
    meters = assemble(files, options)
    refuse_widespread(meters.faults, meters.kwh.shape[1])
    warn(meters.notes)
    return meters


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    """Keyword arguments as `ReadOptions`. A misspelt name is refused with a suggestion."""
    valid_names = [field.name for field in fields(ReadOptions)]
    for name in options:
        check_choice("option", name, valid_names)
    return ReadOptions(**options)


def sources(source: MeterSource) -> tuple[list[Source], list[str]]:
    """The files and DataFrames that `source` stands for, and the names of the skipped files.

    A file is skipped if it lies in a folder and does not look like a meter file.
    """
    if isinstance(source, Meters):
        return [source.kwh], []
    if isinstance(source, pd.DataFrame | pd.Series) or nets.is_net(source):
        return [source], []
    if isinstance(source, str | PathLike):
        if not Path(source).is_dir():
            return [Path(source)], []
        meter_sources, other_files = folders.listed(Path(source))
        skipped = list(map(str, other_files))
    elif hasattr(source, "__iter__") and not hasattr(source, "shape"):
        meter_sources, skipped = [], []
        for member_sources, member_skipped in map(sources, source):
            meter_sources += member_sources
            skipped += member_skipped
    else:
        raise InputError(
            f"Readings come as paths or as a DataFrame with times, not as {type(source).__name__}."
        )
    if not meter_sources:
        only = f", only {first_few(skipped)}" if skipped else ""
        raise InputError(
            f"{source}: no meter files{only}. Check the path, or name the file itself."
        )
    return meter_sources, skipped


def skipped_notes(skipped: list[str]) -> list[str]:
    """A note that names the skipped files, if there are any."""
    if not skipped:
        return []
    return [
        f"Passed over, as not meter files: {first_few(skipped, 10)}. To read one, give its own "
        "path."
    ]


def read_each_file(
    file_sources: Sequence[Source],
    read: SourceReader,
    options: ReadOptions,
    skipped: list[str],
    display_name: Callable[[Path], str] = str,
) -> list[Readings]:
    """The readings of each source, and of each file in the archives among them.

    A file that holds something other than electricity readings is passed over with a note, unless
    all files do. The files that are skipped inside archives are added to `skipped`.
    """
    files: list[Readings] = []
    refusals = []
    for source in file_sources:
        if isinstance(source, Path):
            name = display_name(source)
        else:
            name = "The net" if nets.is_net(source) else "DataFrame"
        try:
            with errors_naming(name):
                if readings := read(source, name, options):
                    files.append(replace(readings, source=name))
                else:
                    files += _read_archive(existing(source), name, read, options, skipped)
        except NoReadingsError as error:
            refusals.append(error)
    if not files:
        raise refusals[0]
    files[0].assumptions += [f"Passed over {error}" for error in refusals]
    return files


def in_one_date_order(
    read: Callable[[ReadOptions], list[Readings]], options: ReadOptions, in_a_row: bool = False
) -> list[Readings]:
    """The files that `read` returns, even if some leave open whether the day or month is first.

    Both orders are then tried on all the files, since a day past the 12th in any file rules one
    order out. If both fit, `in_a_row` says that the days are known to follow one another, and the
    order that gives the shorter span is taken.
    """
    try:
        return read(options)
    except DateOrderError as ambiguity:
        if options.date_order:
            raise ambiguity from None
        trials, errors = _try_both_date_orders(read, options)
        # An error that does not depend on the order says more than the ambiguity does.
        if not trials and len(set(map(str, errors))) == 1:
            raise errors[0] from None
        spans_differ = len({trial.span_minutes for trial in trials}) > 1
        is_settled = len(trials) == 1 or (in_a_row and spans_differ)
        if errors or not is_settled:
            raise ambiguity from None
        return min(trials, key=lambda trial: trial.span_minutes).files


def _try_both_date_orders(
    read: Callable[[ReadOptions], list[Readings]], options: ReadOptions
) -> tuple[list[_DateOrderTrial], list[InputError]]:
    """A trial for each order that fits, and the errors that were not about the order."""
    trials, errors = [], []
    for date_order in "dmy", "mdy":
        try:
            files = read(replace(options, date_order=date_order))
        except DateOrderError:
            continue
        except InputError as error:
            errors.append(error)
            continue
        times = np.concatenate([channel.time for file in files for channel in file.channels])
        trials.append(_DateOrderTrial(int(np.ptp(times[times >= 0])), files))
    return trials, errors


def _read_archive(
    path: Path, name: str, read: SourceReader, options: ReadOptions, skipped: list[str]
) -> list[Readings]:
    """The readings of a file that no reader knows, which is an error unless it is an archive."""
    if not folders.is_archive(path):
        raise InputError("no installed reader knows it. See `toustorage plugins`.")
    with folders.unpacked(path) as folder:

        def name_in_archive(member: Path) -> str:
            return str(Path(name) / member.relative_to(folder))

        meter_files, other_files = folders.listed(folder)
        for other_name in map(name_in_archive, other_files):
            if other_name not in skipped:  # the archive is read again for each date order
                skipped.append(other_name)
        if any(map(folders.is_archive, meter_files)):
            raise InputError("its archives nest over two deep. Unpack it yourself.")
        if not meter_files:
            raise NoReadingsError("it holds no meter files. Download the readings.")
        return read_each_file(meter_files, read, options, skipped, name_in_archive)


def _read_source(source: Source, name: str, options: ReadOptions) -> Readings | None:
    """The `SourceReader` for meters. A plugin may return readings, a DataFrame or a net."""
    content = source
    if isinstance(source, Path):
        content = plugin_manager().hook.toustorage_read_meters(path=source, options=options)
        if content is None:
            return None

    # A plugin that returns a DataFrame has seen the option `by`, and may have applied it.
    is_frame_from_plugin = isinstance(content, pd.DataFrame) and content is not source
    if nets.is_net(content):
        in_mw = replace(options, unit="MW", cumulative=False)
        readings = read_frame(net_meters.load_profiles_mw(content, options), in_mw)
        readings.facts["format"] = nets.FORMAT
    elif options.by and not is_frame_from_plugin:
        raise InputError(f"it is no net, and has no buses. Leave out {option('by')}.")
    elif isinstance(content, Readings):
        readings = content
    else:
        readings = read_frame(content, options)

    if not options.customer:
        _name_customer_after_folder(readings, Path(name))
    return readings


def _name_customer_after_folder(readings: Readings, path: Path) -> None:
    """A data set that is partitioned by customer names each in a folder, as in "customer=7"."""
    for folder_name in path.parent.parts:
        key, equals_sign, customer = folder_name.partition("=")
        if equals_sign and vocabulary.customer_rank(key) is not None:
            for channel in readings.channels:
                channel.customers = channel.customers or [unquote(customer)]
