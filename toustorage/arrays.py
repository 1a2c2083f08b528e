"""Type names that say what an array holds. Comments beside the arrays give their shapes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.object_ | np.str_]

Numeric: TypeAlias = Any
"""A NumPy array, a JAX array or a number, where the same code runs on the host and on a device."""

PyTree: TypeAlias = Any
"""Arrays nested in tuples, lists or dicts, of any form. JAX calls such a structure a pytree."""

Kernel: TypeAlias = Callable[..., PyTree]
"""A function from pytrees to a pytree, which JAX can compile."""
