"""The devices that kernels run on, and how a kernel is scheduled for the kind in use.

A CPU wants short loops over data that stays in its cache, and branches that skip work. An
accelerator pays for each kernel that it launches, and waits for the host at each branch, so it
wants unrolled loops of a fixed length. Both run the same steps.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import jax

from toustorage.errors import InputError, check_choice, option

Tree = TypeVar("Tree")
Device: TypeAlias = Any
"""A `jax.Device`, for which JAX ships no usable type."""

_INSTALL = {"cpu": "", "gpu": 'pip install ".[cuda]"', "tpu": 'pip install ".[tpu]"'}
_CPU_MEMORY_BYTES = 2**31  # what a process plans with, however much there is
_pretended_bytes: int | None = None


def devices(device: str | None) -> list[Device]:
    """All local devices of the kind named, or of JAX's default kind."""
    if device is not None:
        check_choice("device", device, _INSTALL)
    try:
        return list(jax.local_devices(backend=device))
    except (RuntimeError, AssertionError) as error:
        reason = " ".join(str(error).split()) or "it has no such back end"
        if asked := jax.config.jax_platforms:  # type: ignore[attr-defined]
            raise InputError(
                f"JAX cannot use {device or asked} with JAX_PLATFORMS={asked}: {reason} Unset "
                "JAX_PLATFORMS, or install JAX for that device."
            ) from None
        raise InputError(
            f"JAX finds no {(device or 'device').upper()}: {reason} In the toustorage folder run "
            f"`{_INSTALL[device or 'gpu']}`, or set {option('device', 'cpu')}."
        ) from None


def current_device() -> Device:
    """The device that this thread works on."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else devices(chosen)[0]


def on_cpu(device: Device = None) -> bool:
    """Whether work on the device, or else on this thread's, is scheduled for a CPU."""
    return _pretended_bytes is None and (device or current_device()).platform == "cpu"


def memory_bytes(device: Device) -> int:
    """The memory that work on the device may plan with."""
    return _pretended_bytes or int(
        (device.memory_stats() or {}).get("bytes_limit", _CPU_MEMORY_BYTES)
    )


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def as_accelerator(memory_bytes: int = _CPU_MEMORY_BYTES) -> Iterator[None]:
    """Schedule all threads' work as for an accelerator, so that a CPU can test or count it."""
    global _pretended_bytes
    before, _pretended_bytes = _pretended_bytes, memory_bytes
    try:
        yield
    finally:
        _pretended_bytes = before


def barrier(tree: Tree) -> Tree:
    """The same values, behind an optimization barrier on a CPU.

    Without one, XLA would work a value out again for each use, in loops that do not vectorise. On
    an accelerator each barrier would cost a launch, so there this does nothing.
    """
    separated: Tree = jax.tree.map(jax.lax.optimization_barrier, tree) if on_cpu() else tree
    return separated


def unrolled(steps: int) -> int:
    """For `lax.scan`: so many steps in one pass on an accelerator, and one on a CPU."""
    return 1 if on_cpu() else steps
