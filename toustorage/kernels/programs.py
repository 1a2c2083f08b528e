"""The compiled programs that a process keeps.

Each program holds hundreds of memory maps, and Linux ends a process that has 65,530. JAX would keep
thousands of programs, so kernels are compiled through this module, which keeps the latest few.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cache, lru_cache, partial, update_wrapper
from threading import Lock
from typing import Any

import jax
import numpy as np

from toustorage.kernels.platforms import on_cpu

# A sizing with solar, its report and a study of its feeder use about 20 together.
MOST_KEPT = 40
_LOOKING_UP = Lock()
Settings = tuple[tuple[str, Hashable], ...]


def run(
    kernel: Callable[..., Any],
    compiler_options: Mapping[str, Hashable],
    /,
    *arrays: Any,
    **static: Hashable,
) -> Any:
    """Call `kernel`, compiled for the shapes of `arrays` and the values of `static`."""
    leaves, structure = jax.tree.flatten(arrays)
    shapes = structure, tuple(map(np.shape, leaves)), on_cpu()
    with _LOOKING_UP:
        program = _program(kernel, tuple(static.items()), tuple(compiler_options.items()), shapes)
    return program(*arrays)


class _Program:
    """Threads that need it at the same time wait for one of them to compile it."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted, self._compiling, self._is_compiled = jitted, Lock(), False

    def __call__(self, *arrays: Any) -> Any:
        if not self._is_compiled:
            with self._compiling:
                if not self._is_compiled:
                    result = self._jitted(*arrays)
                    self._is_compiled = True
                    return result
        return self._jitted(*arrays)


@lru_cache(maxsize=MOST_KEPT)
def _program(
    kernel: Callable[..., Any], static: Settings, compiler_options: Settings, shapes: Hashable
) -> _Program:
    # JAX keeps a function's programs for as long as the function lives, so each gets its own.
    function = update_wrapper(partial(kernel, **dict(static)), kernel, ["__name__"], [])
    return _Program(jax.jit(function, compiler_options=dict(filter(_is_known, compiler_options))))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Later versions of XLA drop options."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
