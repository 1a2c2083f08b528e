"""Running a fleet in chunks: padded shapes, compiler options, cores, devices and memory.

XLA compiles a kernel again for each new shape of its arrays. So arrays are padded to a few sizes,
and other fleets then reuse the same programs.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from queue import Queue
from threading import Lock
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from toustorage.arrays import Kernel, Numeric, PyTree
from toustorage.errors import InputError, number
from toustorage.kernels import programs
from toustorage.kernels.platforms import (
    Device,
    cores,
    current_device,
    devices,
    memory_bytes,
    on_cpu,
)

Task = TypeVar("Task")
Result = TypeVar("Result")

# The smallest padded lengths. Doubled as needed, they fit a year of readings closely.
STEPS, STRETCHES, DAYS = 9216, 1536, 384
_NARROWEST = 32  # lanes
# A chunk on the CPU should stay in cache. An accelerator needs many lanes to be busy.
_WIDEST_ON_CPU, _WIDEST = 256, 16384
# Each may take a quarter of the memory. One is prepared on the host while the other computes.
_CHUNKS_PER_DEVICE = 2
_ALIGNMENT_BYTES = 64  # JAX takes memory that is aligned like this without a copy
_CREATING_QUEUE = Lock()

_XLA = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Each call has a thread of its own. Splitting single loops over cores would only add
    # hand-overs, which take up to half of the time. The other two passes would drop our
    # optimization barriers, or fail on a loop that holds one.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting"
    ),
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,  # no kernel relies on min or max to pass NaN on
}
_ON_ALL_CORES = {
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_multi_thread_eigen": True,
}
# These compile in less than half the time, which a few customers' run would never win back.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(kernel: Kernel, lanes: int = 2**30, alone: bool = False) -> Kernel:
    """The kernel, compiled for this thread's device. It cannot be called under another `jit`.

    Call the result with the arrays by position, and with what it is compiled for by keyword.
    `lanes` tells a kernel that takes seconds to compile how many customers it is for. `alone` marks
    one large call with no other beside it, which may then take all cores.
    """
    options, device = {}, current_device()
    if on_cpu():
        options = (
            _XLA | (_QUICKLY if lanes <= _NARROWEST else {}) | (_ON_ALL_CORES if alone else {})
        )

    def call(*arrays: PyTree, **static: PyTree) -> PyTree:
        # JAX would compile it once where the device is named, as in a chunk, and once where not.
        with jax.default_device(device):
            return programs.run(kernel, options, *arrays, **static)

    return call


def bucket(size: int, smallest: int) -> int:
    """A padded size: `smallest`, doubled until it holds `size`."""
    return smallest << (max(size - 1, 0) // smallest).bit_length()


def lanes(customers: int) -> int:
    """The padded width of an axis of customers or batteries."""
    return bucket(customers, _NARROWEST)


def widest(bytes_per_lane: int, in_cache: int) -> int:
    """The lanes to run at a time: `in_cache` on a CPU, and all that fit on an accelerator."""
    return in_cache if on_cpu() else _lanes_that_fit(current_device(), bytes_per_lane)


def billed_lanes(lanes: int) -> int:
    """How many of so many lanes are billed at a time. On the CPU they should stay in cache."""
    return min(_NARROWEST, lanes) if on_cpu() else lanes


def in_kernel_types(tree: PyTree) -> PyTree:
    """The tree with NumPy arrays of float32 and int32, in which kernels work."""
    dtype_of_kind = {"f": np.float32, "i": np.int32}
    return jax.tree.map(
        lambda values: np.asarray(values, dtype_of_kind.get(np.asarray(values).dtype.kind)), tree
    )


def pad(
    array: ArrayLike, shape: tuple[int, ...], fill: float = 0, dtype: DTypeLike = np.float32
) -> Numeric:
    """A new NumPy array of `shape`, with `array` in its leading corner and `fill` elsewhere."""
    values, size_bytes = np.asarray(array), int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size_bytes + _ALIGNMENT_BYTES, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT_BYTES
    padded = memory[offset : offset + size_bytes].view(dtype).reshape(shape)
    padded[tuple(slice(size) for size in values.shape)] = values
    for axis, size in enumerate(values.shape):
        padded[(slice(None),) * axis + (slice(size, None),)] = fill
    return padded


def repeat_last(lanes: int, values: Numeric) -> Numeric:
    """Pad the last axis by repeating its last entry, which any policy can cope with."""
    padded, count = np.empty((*values.shape[:-1], lanes), values.dtype), values.shape[-1]
    padded[..., :count], padded[..., count:] = values, values[..., -1:]
    return padded


def in_chunks(
    work: Callable[[slice], Result],
    customers: int,
    bytes_per_customer: int,
    device: str | None = None,
    chunk_size: int | None = None,
    in_cache: int = _WIDEST_ON_CPU,
) -> list[Result]:
    """The results of `work` on consecutive slices of the customers, on all cores and devices.

    A chunk for which memory runs out is halved, and tried again.
    """
    targets, has_x64 = devices(device), _has_x64()
    is_cpu = on_cpu(targets[0])
    if chunk_size is None:
        chunk_size = min(
            _lanes_that_fit(targets[0], bytes_per_customer),
            in_cache if is_cpu else _WIDEST,
            lanes(-(-customers // len(targets))),
        )
    count = -(-customers // int(number("chunk_size", chunk_size, 1)))
    edges = [customers * position // count for position in range(count + 1)]  # even, for one shape

    def on_a_free_device(chunk: slice) -> list[Result]:
        if is_cpu and len(targets) == 1:
            return _attempt(work, chunk, targets[0], has_x64)
        with _CREATING_QUEUE:
            free_devices = _free_devices(tuple(targets))
        target = free_devices.get()
        try:
            return _attempt(work, chunk, target, has_x64)
        finally:
            free_devices.put(target)

    if count == 1:  # a new thread would get a memory arena of its own
        return on_a_free_device(slice(0, customers))
    threads = _CHUNKS_PER_DEVICE * max(cores() if is_cpu else 1, len(targets))
    with ThreadPoolExecutor(threads) as pool:
        by_chunk = pool.map(on_a_free_device, (slice(*edge) for edge in pairwise(edges)))
        return [result for results in by_chunk for result in results]


def _attempt(
    work: Callable[[slice], Result], chunk: slice, target: Device, has_x64: bool
) -> list[Result]:
    """The result of `work` on the chunk, or on its halves if memory runs out.

    As a closure that calls itself, this would keep the work's arrays until a garbage collection.
    """
    try:
        return [_with_settings(target, has_x64, work, chunk)]
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
    if chunk.stop - chunk.start <= 1:
        raise InputError(f"One customer does not fit in {target}. Use fewer readings.")
    middle = (chunk.start + chunk.stop) // 2
    halves = slice(chunk.start, middle), slice(middle, chunk.stop)
    return [result for half in halves for result in _attempt(work, half, target, has_x64)]


def concurrently(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The results of `work` on each task, on all cores. `work` must not call this itself."""
    if len(tasks) < 2 or not on_cpu():  # one call fills an accelerator
        return list(map(work, tasks))
    return list(_workers().map(partial(_with_settings, current_device(), _has_x64(), work), tasks))


def meanwhile(work: Callable[[Task], object], task: Task) -> None:
    """Start `work` on another core, if there is one. Its result and any error are dropped."""
    if on_cpu() and cores() > 1:
        _workers().submit(_with_settings, current_device(), _has_x64(), work, task)


def floats(name: str, value: object) -> Numeric:
    """A user's argument as a JAX array if any part of it is one, and else as a NumPy array."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def untraced(arguments: PyTree) -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing a call with these arguments."""
    values = [jnp.add(0, 0), *jax.tree.leaves(arguments)]  # under `jit`, even that sum is traced
    return not any(isinstance(value, jax.core.Tracer) for value in values)


def however_sharded(
    kernel: Kernel,
    main_input: Numeric,
    axis: int,
    layout: Callable[[Callable[..., jax.NamedSharding]], PyTree],
) -> Kernel:
    """The kernel, made to work on a mesh with explicit axes, which is JAX's default.

    The compiler then shards the kernel's inner arrays. `layout` returns the results' shardings. It
    is given a function `like`: `like()` is sharded as `axis` of the main input is, and `like(None)`
    has one whole axis before that.
    """
    sharding = jax.typeof(main_input).sharding
    if not sharding.mesh.explicit_axes:
        return kernel
    mesh = sharding.mesh if isinstance(main_input, jax.core.Tracer) else main_input.sharding.mesh
    spec: Callable[..., jax.sharding.PartitionSpec] = jax.P
    results = layout(lambda *before: jax.NamedSharding(mesh, spec(*before, sharding.spec[axis])))
    return jax.jit(jax.sharding.auto_axes(kernel, out_sharding=results))


def _lanes_that_fit(device: Device, bytes_per_lane: int) -> int:
    """The largest power of two that fits in a quarter of the device's memory."""
    fitting = max(memory_bytes(device) // 4 // bytes_per_lane, _NARROWEST)
    return int(1 << fitting.bit_length() - 1)


@cache
def _free_devices(targets: tuple[Device, ...]) -> Queue[Device]:
    """All groups of customers wait in one queue, so they take turns and share the memory."""
    free_devices = Queue[Device]()
    for target in targets * _CHUNKS_PER_DEVICE:
        free_devices.put(target)
    return free_devices


@cache
def _workers() -> ThreadPoolExecutor:
    """All chunks share these threads, which bounds the memory of the calls in flight."""
    return ThreadPoolExecutor(cores())


if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=_workers.cache_clear)


def _has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def _with_settings(device: Device, x64: bool, work: Callable[[Task], Result], task: Task) -> Result:
    """Both settings are local to a thread, so a new thread must be given them."""
    with jax.default_device(device), jax.enable_x64(x64):
        return work(task)
