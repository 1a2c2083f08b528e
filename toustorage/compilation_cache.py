"""JAX's cache of compiled programs on disk, which spares later processes the compiling.

The command line turns the cache on, and scripts may call `enable_compilation_cache`. The module
`traces` keeps its files in the same folder.
"""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import jax

from toustorage import traces
from toustorage.errors import DataWarning, InputError

# JAX's warning about an entry that it cannot read.
_DAMAGED_ENTRY = re.compile(
    r"Error reading persistent compilation cache entry for '(?P<program>[\w.-]+)'"
)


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

    Examples
    --------
    >>> import toustorage as ts
    >>> folder = ts.enable_compilation_cache("compiled")
    >>> folder.name, folder.is_dir()
    ('compiled', True)
    """
    from jax.experimental.compilation_cache import compilation_cache

    config: Any = jax.config  # its settings are attributes that type checkers cannot see
    jax_folder = config.jax_compilation_cache_dir
    user_caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(path or jax_folder or user_caches / "toustorage").expanduser()
    if path or not jax_folder:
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
    if not isinstance(warnings.showwarning, _CacheRepairer):
        warnings.showwarning = _CacheRepairer(warnings.showwarning)
    return folder


class _CacheRepairer:
    """A wrapper of `warnings.showwarning` that deletes the entries which JAX reports as damaged.

    JAX only warns of a damaged entry and leaves it in place, so every later run would warn again.
    The user sees one note in place of JAX's warnings. All other warnings are shown unchanged.
    """

    def __init__(self, show_warning: Callable[..., None]) -> None:
        self._show_warning = show_warning
        self._has_noted = False

    def __call__(
        self, message: Warning | str, category: type[Warning], *args: object, **kwargs: object
    ) -> None:
        if damage := _DAMAGED_ENTRY.match(str(message)):
            folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
            _delete_entries(folder, damage["program"])
            if self._has_noted:
                return
            self._has_noted = True
            category = DataWarning
            message = f"The compilation cache in {folder} was damaged. That part is compiled again."
        self._show_warning(message, category, *args, **kwargs)


def _delete_entries(folder: Path, program: str) -> None:
    # The warning does not say which of the program's entries is damaged, so all of them go. JAX
    # writes a new entry when it next compiles the program.
    for entry in folder.glob(f"{program}-*-cache"):
        with suppress(OSError):
            entry.unlink()
