"""Names for what arrays hold."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.object_ | np.str_]

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a number, where the same code takes each."""
