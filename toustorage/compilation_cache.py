"""JAX's cache of compiled programs on disk, which spares later processes the compiling."""

import os
import re
import warnings
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import jax

from toustorage import traces
from toustorage.errors import DataWarning, InputError

_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def enable_compilation_cache(path: str | PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later scripts and notebooks start sooner.

    The command line does this by itself. It changes JAX's settings for the whole process, so your
    own compiled functions are kept too. A damaged entry is compiled again, with a warning.

    Parameters
    ----------
    path : str or path, optional
        The folder. By default it is the one that JAX has been given, or else ``toustorage`` in
        ``XDG_CACHE_HOME`` or ``~/.cache``. The folder may be deleted at any time.

    Returns
    -------
    pathlib.Path
        The folder in use.
    """
    from jax.experimental.compilation_cache import compilation_cache

    config: Any = jax.config
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(path or config.jax_compilation_cache_dir or home / "toustorage").expanduser()
    if path or not config.jax_compilation_cache_dir:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder} cannot hold the compilation cache: {error.strerror}. Give another path."
            ) from None
        config.update("jax_compilation_cache_dir", str(folder))
        compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation
    traces.folder = folder
    config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not isinstance(warnings.showwarning, _Mending):
        warnings.showwarning = _Mending(warnings.showwarning)
    return folder


class _Mending:
    """Shows warnings. JAX only warns of a damaged entry, and would do so in every later run."""

    def __init__(self, show: Any) -> None:
        self._show, self._has_noted = show, False

    def __call__(
        self, message: Warning | str, category: type[Warning], *where: Any, **more: Any
    ) -> None:
        if damaged := _DAMAGED.match(str(message)):
            folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
            # The warning names the program but not its entry. JAX writes what it compiles next.
            for entry in folder.glob(f"{damaged[1]}-*-cache"):
                with suppress(OSError):
                    entry.unlink()
            if self._has_noted:
                return
            self._has_noted, category = True, DataWarning
            message = f"The compilation cache in {folder} was damaged. That part is compiled again."
        self._show(message, category, *where, **more)
