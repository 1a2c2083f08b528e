"""A progress bar on the terminal, for the commands and for the longest functions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

STDERR = Console(markup=False, highlight=False, emoji=False, stderr=True)


@contextmanager
def progress_bar(activity: str, is_shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on a terminal, and give the `progress(done, total)` function that moves it."""
    with Progress(
        console=STDERR, transient=True, disable=not (is_shown and STDERR.is_terminal)
    ) as bar:
        task = bar.add_task(activity, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
