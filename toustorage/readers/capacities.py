"""Capacities that are installed already: one for all, or by customer, also from a file."""

import re
from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from toustorage.errors import InputError, number, some
from toustorage.inputs.meters import positions
from toustorage.readers.lists import read_columns
from toustorage.readers.readings import naming
from toustorage.readers.tables.quantities import read_numbers, unit_after

_REPAIR = "Write it in kWh, with a decimal point and no mark for thousands."
Capacities: TypeAlias = ArrayLike | pd.Series | Mapping[Hashable, float] | PathLike[str]


def by_customer(
    given: Any, customers: pd.Index
) -> tuple[float | pd.Series | None, tuple[str, ...]]:
    """One number, or a Series with NaN or no entry for those who were given none; and notes."""
    if isinstance(given, str | PathLike):
        given = _read(Path(given))
    elif isinstance(given, pd.DataFrame) and "capacity_kwh" in given:
        given = (given.set_index("customer") if "customer" in given else given).capacity_kwh
    elif isinstance(given, Mapping):
        given = pd.Series(given, dtype=object)
    elif not isinstance(given, pd.Series):
        if not np.ndim(given):
            return None if given is None else number("capacity_kwh", given, 0), ()
        if np.shape(given) != customers.shape:
            raise InputError(
                f"capacity_kwh has the shape {np.shape(given)}, for {len(customers):,} customers. "
                "Give a number, or a pandas Series by customer."
            )
        given = pd.Series(np.asarray(given), customers)
    known = given.dropna().items()
    kwh = pd.Series(
        [number(f"capacity_kwh of {name}", one, 0) for name, one in known],
        given.dropna().index,
        float,
    )
    if len(twice := kwh.index[kwh.index.astype(str).duplicated()]):
        raise InputError(
            f"capacity_kwh names {some(twice.unique())} twice. Give each customer once."
        )
    strangers = kwh.index[positions(customers, kwh.index) < 0]
    if len(strangers) == len(kwh):
        raise InputError(
            f"capacity_kwh names none of the readings' customers ({some(customers, 3)}), but "
            f"{some(strangers, 3) or 'nobody'}. Use the same names in both."
        )
    return kwh, (f"Capacities without readings, left out: {some(strangers)}.",) * bool(
        len(strangers)
    )


def _read(path: Path) -> pd.Series:
    rows = read_columns(path, "customer", "capacity_kwh", blank="capacity_kwh")
    texts = pa.array([re.sub(r"(?i)\s*kwh$", "", kwh) for _, kwh in rows], pa.string())
    with naming(path):
        try:
            kwh, wrong = read_numbers(texts, None, False, False)
        except InputError:
            raise InputError(f"its decimal mark is unclear. {_REPAIR}") from None
        for row in [*wrong, *(i for i, text in enumerate(texts.to_pylist()) if unit_after(text))]:
            raise InputError(f"{rows[row][0]} has {rows[row][1]!r} as its capacity. {_REPAIR}")
    return pd.Series(kwh, [name for name, _ in rows])
