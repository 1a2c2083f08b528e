"""Kernels on disk as JAX has traced them.

JAX's own cache spares a later process the compiling. But it finds a program only after tracing the
kernel again, which takes a second for the planner. So the traces of this package's kernels are kept
too. A user's controller is traced in every process, since its code may have changed.
"""

import hashlib
import pickle
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import cache, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from toustorage.arrays import Kernel, Numeric, PyTree
from toustorage.errors import InputError
from toustorage.files import replacing

folder: Path | None = None
"""Set by `enable_compilation_cache`."""
_DIGEST_BYTES = hashlib.sha256().digest_size
_WRITING = threading.Lock()


class _ForeignCodeError(Exception):
    """A kernel depends on code from outside this package."""


def kept(function: Kernel, made_from: object, platform: str, arrays: Sequence[PyTree]) -> Kernel:
    """A stand-in for `function` on arrays like these, or the function itself if it cannot be kept.

    `made_from` holds the kernel and all settings that decide its code. `platform` is the device's.
    """
    leaves, structure = jax.tree.flatten(arrays)
    if folder is None or not all(map(is_plain_array, leaves)):
        return function
    try:
        described = (
            _described((made_from, platform)),
            str(structure),
            [*map(jax.typeof, leaves)],
            _setting(),
        )
    except _ForeignCodeError:
        return function
    path = folder / f"{function.__name__}-{hashlib.sha256(repr(described).encode()).hexdigest()}"
    path = path.with_suffix(".trace")
    if (content := _read(path)) is None:
        content = _traced(function, platform, arrays)
        with _WRITING, suppress(InputError), replacing(path) as draft:  # a full disk costs time
            draft.write_bytes(hashlib.sha256(content).digest() + content)
    serialized, like_result = pickle.loads(content)
    flat_call: Kernel = jax.export.deserialize(serialized).call

    def call(*arrays: PyTree) -> PyTree:
        results = flat_call(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(like_result), results)

    return update_wrapper(call, function, ["__name__"], [])


def _traced(function: Kernel, platform: str, arrays: Sequence[PyTree]) -> bytes:
    """JAX serializes only flat lists of arrays, so the form of the result is kept beside them."""
    leaves, structure = jax.tree.flatten(arrays)
    like_results = []

    def flat(*leaves: Numeric) -> list[Numeric]:
        result = function(*jax.tree.unflatten(structure, leaves))
        like_results.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # A CPU beside a GPU must be named. JAX finds the name of its default device by itself.
    platforms = ["cpu"] if platform == "cpu" else None
    exported = jax.export.export(jax.jit(flat), platforms=platforms)(*leaves)
    return pickle.dumps((exported.serialize(), like_results[-1]))


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def is_plain_array(leaf: object) -> bool:
    """Whether it lies on one device, with no `jit` or `grad` tracing it."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array):
        return len(leaf.sharding.device_set) == 1
    return isinstance(leaf, np.ndarray | np.generic | int | float)


def _described(part: object) -> object:
    """In terms that are the same in every process."""
    if part is None or isinstance(part, int | float | str | Enum):
        return part
    if isinstance(part, dict):
        return _described(tuple(part.items()))
    if isinstance(part, tuple):
        return [*map(_described, part)]
    code = part if isinstance(part, FunctionType) else type(part)
    package, _, _ = (code.__module__ or "").partition(".")  # code from `exec` has no module
    if package == "toustorage":
        if isinstance(part, FunctionType) and "<locals>" not in part.__qualname__:
            return part.__module__, part.__qualname__
        if is_dataclass(part):
            return code.__qualname__, _described(tuple(vars(part).values()))
    raise _ForeignCodeError


def _setting() -> object:
    """All else that decides a trace."""
    config: Any = jax.config
    precision = config.jax_enable_x64, config.jax_default_matmul_precision
    return _source_files(), jax.__version__, precision


@cache
def _source_files() -> str:
    package = Path(__file__).parent
    stats = {str(path): path.stat() for path in sorted(package.rglob("*.py"))}
    return repr([(path, stat.st_size, stat.st_mtime_ns) for path, stat in stats.items()])
