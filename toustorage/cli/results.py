"""The first and the last step of most commands: checking the output paths, and writing to them."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import toustorage as ts
from toustorage.cli import output
from toustorage.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from toustorage.readers.fleets import Fleet
    from toustorage.report.sections import Result


def prepare_run(
    *,
    inputs: Sequence[str | Path | None],
    tables: Sequence[Path | None],
    other_outputs: Sequence[Path | None],
) -> None:
    """Refuse a wrong output path before the work begins, and turn on the compilation cache.

    No output may overwrite an input or another output. None stands for an option not given.
    """
    from toustorage.report.tables import check_suffix

    taken_paths = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, [*tables, *other_outputs]):
        if path.resolve() in taken_paths or path.is_dir():
            raise InputError(
                f"{path} is a folder, an input or another output. Choose another name."
            )
        taken_paths.append(path.resolve())
        if path in tables:
            check_suffix(path)
    try_compilation_cache()


def beside(table_path: Path | None, ending: str) -> Path | None:
    """The path of a further table, such as "out-assets.csv" for "out.csv"."""
    return table_path.with_stem(f"{table_path.stem}-{ending}") if table_path else None


def try_compilation_cache() -> None:
    """Keep compiled kernels on disk for later commands, if the cache's folder can be written."""
    with contextlib.suppress(InputError):  # Without the cache, a command only takes longer.
        ts.enable_compilation_cache()


def deliver(
    results: Sequence[Result],
    table: pd.DataFrame,
    table_path: Path | None,
    report_path: Path | None,
    meters: Fleet | None = None,
    offers: Sequence[tuple[ts.Tariff, ts.Battery]] = (),
) -> None:
    """Write the table and the report if they were asked for, and print the results.

    With `meters`, the report shows one customer in detail. `offers` are the tariffs and batteries
    to list among the report's assumptions, for results that do not carry their own.
    """
    from toustorage.report import assumptions, pages, tables
    from toustorage.report.sections import page_sections, sections_for

    if table_path:
        tables.write_table(table, table_path)
    if report_path:
        sections = page_sections(results, meters)
        terms = [
            text
            for tariff, battery in offers
            for text in assumptions.of_tariff_and_battery(tariff, battery)
        ]
        sections[0] = replace(sections[0], assumptions=[*terms, *sections[0].assumptions])
        pages.write_page(report_path, sections)
    # Print last, so that the files are written even if the output goes to a closed pipe.
    output.print_sections(sections_for(results, meters=None))
    for path in filter(None, (table_path, report_path)):
        output.print_line(f"Wrote {path}.")
