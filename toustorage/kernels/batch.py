"""Running a fleet in chunks: padded shapes, cores, devices and memory."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from queue import Queue
from threading import Lock
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.errors import InputError, number
from toustorage.kernels import programs
from toustorage.kernels.platforms import cores, current_device, devices, memory_bytes, on_cpu

Task = TypeVar("Task")
Result = TypeVar("Result")

# The smallest padded lengths. Doubled as needed, they fit a year of readings closely.
STEPS, STRETCHES, DAYS = 9216, 1536, 384
_NARROWEST = 32
# One chunk for each core keeps all busy between replays. A narrower one would not fill its tiles.
_NARROWEST_SHARE = 128
# A CPU chunk should stay in cache; an accelerator needs many lanes to be busy.
_WIDEST_ON_CPU, _WIDEST = 256, 16384
# Each has a quarter of the memory. One is prepared on the host while the other computes.
_CHUNKS_PER_DEVICE = 2
_CREATING = Lock()
# Each chunk has a thread of its own. XLA's splitting of single loops over cores would only add
# hand-overs, which take up to half of the time.
# No kernel relies on min or max to pass NaN on. Barriers stay, to keep XLA from repeating work; a
# loop that holds one cannot be compiled as a single function.
_XLA = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
}
_SPLIT = {
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_multi_thread_eigen": True,
}
# These compile in less than half the time, which a few customers' run would never win back.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(
    kernel: Callable[..., Any], lanes: int = 2**30, alone: bool = False
) -> Callable[..., Any]:
    """`kernel`, compiled for this thread's device. It cannot be called under another `jit`.

    Its arrays are given by position, and what it is compiled for by keyword.

    lanes: the customers that it is for, if it takes seconds to compile.
    alone: whether it is one large call with no other beside it, which may then take all cores.
    """
    options = _XLA | _QUICKLY if lanes <= _NARROWEST else _XLA
    options = options | _SPLIT if alone else options
    options, device = options if on_cpu() else {}, current_device()

    def call(*arrays: Any, **static: Any) -> Any:
        # JAX would compile it once where the device is named, as in a chunk, and once where not.
        with jax.default_device(device):
            return programs.run(kernel, options, *arrays, **static)

    return call


def widest(bytes_per_lane: int, in_cache: int) -> int:
    """The lanes to run at a time: what suits the CPU's cache, or else all that fit."""
    return in_cache if on_cpu() else _fitting(current_device(), bytes_per_lane)


def billed_lanes(lanes: int) -> int:
    """Of so many, those that are billed at a time. On the CPU they should stay in cache."""
    return min(_NARROWEST, lanes) if on_cpu() else lanes


def _fitting(device: Any, bytes_each: int) -> int:
    return int(1 << max(memory_bytes(device) // 4 // bytes_each, _NARROWEST).bit_length() - 1)


def in_kernel_types(tree: Any) -> Any:
    """In the types that kernels work in."""
    kinds = {"f": np.float32, "i": np.int32}
    return jax.tree.map(lambda one: np.asarray(one, kinds.get(np.asarray(one).dtype.kind)), tree)


def bucket(size: int, smallest: int) -> int:
    """`smallest`, doubled until it holds `size`: few shapes mean few compilations."""
    return smallest << (max(size - 1, 0) // smallest).bit_length()


def lanes(customers: int) -> int:
    return bucket(customers, _NARROWEST)


def pad(
    array: ArrayLike, shape: tuple[int, ...], fill: float = 0, dtype: Any = np.float32
) -> NDArray[Any]:
    """`array` in the leading corner of a new array of `shape`."""
    given = np.asarray(array)
    # JAX takes memory that is aligned like this without a copy.
    raw = np.empty(int(np.prod(shape)) * np.dtype(dtype).itemsize + 64, np.uint8)
    padded: NDArray[Any] = raw[-raw.ctypes.data % 64 :][: raw.size - 64].view(dtype).reshape(shape)
    padded[tuple(slice(size) for size in given.shape)] = given
    for axis, size in enumerate(given.shape):
        padded[(slice(None),) * axis + (slice(size, None),)] = fill
    return padded


def repeat_last(lanes: int, values: Any) -> Any:
    """Padding for a last axis of lanes that any policy can cope with."""
    padded = np.empty((*values.shape[:-1], lanes), values.dtype)
    padded[..., : values.shape[-1]], padded[..., values.shape[-1] :] = values, values[..., -1:]
    return padded


def concurrently(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`work` on each task, on all cores, for this thread's device. `work` must not call this."""
    if len(tasks) < 2 or not on_cpu():  # one call fills an accelerator
        return list(map(work, tasks))
    return list(_workers().map(partial(_with_settings, current_device(), _has_x64(), work), tasks))


def meanwhile(work: Callable[[Task], object], task: Task) -> None:
    """Start `work` on another core, if there is one. Its result and any error are dropped."""
    if on_cpu() and cores() > 1:
        _workers().submit(_with_settings, current_device(), _has_x64(), work, task)


@cache
def _workers() -> ThreadPoolExecutor:
    """All chunks share them, which bounds the memory of the calls in flight."""
    return ThreadPoolExecutor(cores())


if hasattr(os, "register_at_fork"):  # threads do not survive one
    os.register_at_fork(after_in_child=_workers.cache_clear)


def _has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def _with_settings(device: Any, x64: bool, work: Callable[[Task], Result], task: Task) -> Result:
    """Both settings are local to a thread."""
    with jax.default_device(device), jax.enable_x64(x64):
        return work(task)


def in_chunks(
    work: Callable[[slice], Result],
    customers: int,
    bytes_per_customer: int,
    device: str | None = None,
    chunk_size: int | None = None,
    in_cache: int = _WIDEST_ON_CPU,
) -> list[Result]:
    """`work` on consecutive slices of the customers, dealt out over all cores and devices."""
    targets = devices(device)
    cpu = on_cpu(targets[0])
    threads = _CHUNKS_PER_DEVICE * max(cores() if cpu else 1, len(targets))
    if chunk_size is None:
        fits = _fitting(targets[0], bytes_per_customer)
        chunk_size = min(fits, in_cache if cpu else _WIDEST)
        chunk_size = min(chunk_size, lanes(-(-customers // len(targets))))
        if cpu:
            chunk_size = min(chunk_size, bucket(-(-customers // cores()), _NARROWEST_SHARE))
    count = -(-customers // int(number("chunk_size", chunk_size, 1)))
    edges = [customers * i // count for i in range(count + 1)]  # even chunks share one shape
    x64 = _has_x64()

    def attempt(chunk: slice, target: Any) -> list[Result]:
        try:
            return [_with_settings(target, x64, work, chunk)]
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
        if chunk.stop - chunk.start <= 1:
            raise InputError(f"One customer does not fit in {target}. Use fewer readings.")
        middle = (chunk.start + chunk.stop) // 2
        halves = slice(chunk.start, middle), slice(middle, chunk.stop)
        return [result for half in halves for result in attempt(half, target)]

    def on_a_free_device(chunk: slice) -> list[Result]:
        if cpu and len(targets) == 1:
            return attempt(chunk, targets[0])
        with _CREATING:
            free = _free_devices(tuple(targets))
        target = free.get()
        try:
            return attempt(chunk, target)
        finally:
            free.put(target)

    if count == 1:  # a new thread would get a memory arena of its own
        return on_a_free_device(slice(0, customers))
    with ThreadPoolExecutor(threads) as pool:
        done = pool.map(on_a_free_device, (slice(*edge) for edge in pairwise(edges)))
        return [result for results in done for result in results]


@cache
def _free_devices(targets: tuple[Any, ...]) -> Queue[Any]:
    """All groups of customers wait in one queue, so they take turns and share the memory."""
    free = Queue[Any]()
    for target in targets * _CHUNKS_PER_DEVICE:
        free.put(target)
    return free


def floats(name: str, value: Any) -> Any:
    """A JAX array if any part of `value` is one, and else a NumPy array."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def untraced(given: Any) -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing a call with these arguments."""
    values = [jnp.add(0, 0), *jax.tree.leaves(given)]
    return not any(isinstance(one, jax.core.Tracer) for one in values)


def however_sharded(
    kernel: Callable[..., Any], main: Any, axis: int, layout: Callable[[Any], Any]
) -> Any:
    """On a mesh with explicit axes, JAX's default, let the compiler shard the kernel's own arrays.

    `layout` gives the results' shardings. It is handed a function that makes one which is like
    `axis` of `main`, after as many whole axes as it is given `None`s.
    """
    sharding = jax.typeof(main).sharding
    if not sharding.mesh.explicit_axes:
        return kernel
    mesh = sharding.mesh if isinstance(main, jax.core.Tracer) else main.sharding.mesh
    spec: Any = jax.P
    results = layout(lambda *before: jax.NamedSharding(mesh, spec(*before, sharding.spec[axis])))
    return jax.jit(jax.sharding.auto_axes(kernel, out_sharding=results))
