"""The `toustorage` command, built with Typer.

A command reads its options, calls the same functions that a Python user would, and prints the
result. Commands import pandas, JAX and pandapower only when they run, so that `--help` stays quick.

Read the modules in this order:

1. `commands` lists all commands and holds the short ones. `size`, `replay`, `grid`, `outages`,
   `compare` and `demo` each hold a longer one. `futures` makes the random futures for `grid`.
2. `options` has the single options that commands share. `option_groups`, `purchase_options` and
   `future_options` have the groups of options, and turn them into the package's inputs.
3. `results` checks the output paths and writes the files, and `output` prints to the terminal.
"""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from toustorage.cli import output
from toustorage.cli.commands import app
from toustorage.errors import DataWarning, InputError


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default that of `sys.argv`. Bad input gives one line and exit status 2."""
    if arguments is None:  # The process runs nothing else, so its settings may be changed.
        _speed_up_process()
    with _printing_notes():
        try:
            app(arguments, prog_name="toustorage")
        except InputError as error:
            output.print_waiting_cautions()
            output.print_to_stderr(f"Error: {error}")
            sys.exit(2)
        finally:
            output.print_waiting_cautions()


@contextmanager
def _printing_notes() -> Iterator[None]:
    """Print each `DataWarning` once, as a plain note without a file name or a line number."""
    printed_notes: set[str] = set()
    show_other_warning = warnings.showwarning

    def show_warning(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, DataWarning):
            show_other_warning(message, category, filename, lineno, file, line)
        elif str(message) not in printed_notes:
            printed_notes.add(str(message))
            output.print_note(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        for category in DeprecationWarning, FutureWarning:  # These are meant for developers.
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show_warning
        yield


def _speed_up_process() -> None:
    # Imports and JAX's tracing make millions of objects that stay, so collect garbage seldom.
    gc.set_threshold(200_000, 20, 100)
    # At exit all memory is given back anyway, so skip the last collection.
    atexit.register(gc.freeze)
    # The tracebacks that JAX stores in its programs are of use only in a profiler.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
