"""Quick looks at a column, with which the stages judge a large table without reading all of it."""

import numpy as np
import pyarrow as pa

from toustorage.arrays import Ints
from toustorage.readers.tables import quantities


def probe_rows(row_count: int, *, leading: int, scattered: int) -> Ints:
    """The first `leading` rows, and up to `scattered` rows at even distances through the table."""
    first_rows = np.arange(min(row_count, leading))
    scattered_rows = np.arange(0, row_count, row_count // scattered + 1)
    return np.union1d(first_rows, scattered_rows)


def sample(column: pa.Array) -> list[object]:
    """Some of a column's values that are not missing, from all over the column."""
    cells = column.take(probe_rows(len(column), leading=50, scattered=150)).to_pylist()
    return [cell for cell in cells if not quantities.is_missing(cell)]
