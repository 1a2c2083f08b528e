"""The compiled programs that a process keeps.

Each program holds hundreds of memory maps, and Linux ends a process that has 65,530. JAX would keep
thousands of programs, so kernels are compiled through this module, which keeps the latest few.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache, lru_cache, partial, update_wrapper
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from toustorage import traces
from toustorage.arrays import Kernel, PyTree
from toustorage.kernels.platforms import current_device, on_cpu

# A sizing with solar, its report and a study of its feeder use about 20 together.
MOST_KEPT = 40
_LOOKING_UP = Lock()
Settings = tuple[tuple[str, Hashable], ...]


def run(
    kernel: Kernel,
    compiler_options: Mapping[str, Hashable],
    /,
    *arrays: PyTree,
    **static: Hashable,
) -> PyTree:
    """Call `kernel`, compiled for the shapes of `arrays` and the values of `static`."""
    leaves, structure = jax.tree.flatten(arrays)
    kinds = tuple(
        (np.shape(leaf), getattr(leaf, "dtype", type(leaf)), traces.is_plain_array(leaf))
        for leaf in leaves
    )
    form: Any = structure, kinds, current_device().platform, on_cpu(), jnp.result_type(float)
    with _LOOKING_UP:
        program = _program(kernel, tuple(static.items()), tuple(compiler_options.items()), form)
    return program(*arrays)


class _CompiledKernel:
    """Threads that need it at the same time wait for one of them to compile it."""

    def __init__(self, kernel: Kernel, static: Settings, compiler_options: Settings) -> None:
        self._kernel, self._static, self._compiler_options = kernel, static, compiler_options
        self._compiling = Lock()
        self._jitted: Kernel | None = None

    def __call__(self, *arrays: PyTree) -> PyTree:
        if self._jitted is None:
            with self._compiling:
                if self._jitted is None:
                    jitted = self._jit(arrays)
                    result = jitted(*arrays)
                    self._jitted = jitted
                    return result
        return self._jitted(*arrays)

    def _jit(self, arrays: Sequence[PyTree]) -> Kernel:
        # JAX keeps a function's programs for as long as the function lives, so each gets its own.
        function: Kernel = partial(self._kernel, **dict(self._static))
        update_wrapper(function, self._kernel, ["__name__"], [])
        made_from = self._kernel, self._static, on_cpu()
        function = traces.kept(function, made_from, current_device().platform, arrays)
        return jax.jit(function, compiler_options=dict(filter(_is_known, self._compiler_options)))


@lru_cache(maxsize=MOST_KEPT)
def _program(
    kernel: Kernel, static: Settings, compiler_options: Settings, form: Hashable
) -> _CompiledKernel:
    return _CompiledKernel(kernel, static, compiler_options)


@cache
def _is_known(option: tuple[str, Hashable]) -> bool:
    """Later versions of XLA drop options."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
