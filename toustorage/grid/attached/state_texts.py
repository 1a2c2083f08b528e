"""The simulation's memory as one text for each battery, which a cell of `net.storage` can hold.

A text is the base64 of the battery's bytes from every array of the `Memory`, in the order of the
arrays. It holds no names or shapes, so that order is a stored format.
"""

import base64
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from toustorage.arrays import Numeric
from toustorage.errors import InputError
from toustorage.simulation.loop import Memory

STATE = "tou_state"  # the column with the memory after the last step
# A policy's daily plan is too large to keep. This column has the memory from which it was made.
STATE_AT_PLAN = "tou_state_at_plan"
StateTexts: TypeAlias = Mapping[str, Sequence[object]]
"""The batteries' cells in those columns. A cell without a text holds None or NaN."""


def has_text(cells: Sequence[object]) -> bool:
    """Whether any battery has a state in these cells."""
    return any(isinstance(cell, str) for cell in cells)


def packed(memory: Memory, battery_count: int | None = None) -> list[str]:
    """A text for each battery, or only for the first `battery_count`."""
    rows = np.hstack([_to_bytes(array) for array in jax.tree.leaves(memory)])
    return [base64.b64encode(row.tobytes()).decode() for row in rows[:battery_count]]


def unpacked(cells: Sequence[object], default: Memory) -> Memory:
    """The reverse of `packed`. `default` gives the shapes, and fills in for any missing text."""
    arrays, structure = jax.tree.flatten(default)
    byte_blocks = [_to_bytes(array) for array in arrays]
    rows = np.hstack(byte_blocks)
    text_length = -(-rows.shape[1] // 3) * 4  # base64 takes 4 characters for every 3 bytes begun
    for row, cell in zip(rows, cells, strict=False):
        if isinstance(cell, str):
            if len(cell) != text_length:
                raise InputError(
                    f"net.storage.{STATE} does not fit the controller's state. Its plugin has "
                    "changed, or a workbook has cut the text. Run from step 0, or attach again."
                )
            row[:] = np.frombuffer(base64.b64decode(cell), np.uint8)
    block_ends = np.cumsum([block.shape[1] for block in byte_blocks])
    byte_blocks = np.split(rows, block_ends[:-1], axis=1)
    memory: Memory = jax.tree.unflatten(structure, map(_from_bytes, byte_blocks, arrays))
    return memory


def _to_bytes(array: Numeric) -> NDArray[np.uint8]:
    """A row of bytes for each battery. The array has the batteries on its last axis."""
    by_battery = _batteries_first(array).reshape(array.shape[-1], -1)
    return np.ascontiguousarray(by_battery).view(np.uint8)


def _from_bytes(rows: NDArray[np.uint8], like: Numeric) -> Numeric:
    """The reverse of `_to_bytes`, for an array with the shape and type of `like`."""
    template = _batteries_first(like)
    by_battery = np.ascontiguousarray(rows).view(template.dtype).reshape(template.shape)
    array: Numeric = np.moveaxis(by_battery, 0, like.ndim - 1)
    if _is_random_key(like):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
    return array


def _batteries_first(array: Numeric) -> NDArray[np.generic]:
    # The data of a random key has one more axis, after the batteries' axis.
    data = jax.random.key_data(array) if _is_random_key(array) else array
    return np.moveaxis(np.asarray(data), array.ndim - 1, 0)


def _is_random_key(array: Numeric) -> bool:
    return bool(jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key))
