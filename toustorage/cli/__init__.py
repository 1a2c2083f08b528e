"""The command line. Commands import the product when they run, so that `--help` stays quick."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any

from toustorage.cli import output
from toustorage.cli.commands import app
from toustorage.errors import DataWarning, InputError


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is the command's own
        _start_sooner()
    said: set[str] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, DataWarning):
            usual(message, category, *where, **more)
        elif str(message) not in said:
            said.add(str(message))
            output.note(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        for category in DeprecationWarning, FutureWarning:  # for developers, not for this reader
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="toustorage")
        except InputError as error:
            output.aside(f"Error: {error}")
            sys.exit(2)


def _start_sooner() -> None:
    """Imports and JAX's tracing make millions of objects that stay, so collect garbage seldom."""
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)  # and not at the end, when all memory goes back anyway
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # of use only in a profiler
