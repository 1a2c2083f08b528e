"""Installed capacities or limits: one for all, or by customer, also from a file."""

import re
from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from toustorage.errors import InputError, first_few, number
from toustorage.inputs.meters import positions
from toustorage.readers.lookup_tables import read_columns
from toustorage.readers.readings import naming
from toustorage.readers.tables.quantities import read_numbers, unit_after

Capacities: TypeAlias = ArrayLike | pd.Series | Mapping[Hashable, float] | PathLike[str]


def by_customer(
    given: Any, customers: pd.Index, name: str = "capacity_kwh"
) -> tuple[float | pd.Series | None, tuple[str, ...]]:
    """One number, or a Series with NaN or no entry for those who were given none; and notes."""
    if isinstance(given, str | PathLike):
        given = _read(Path(given), name)
    elif isinstance(given, pd.DataFrame) and name in given:
        given = (given.set_index("customer") if "customer" in given else given)[name]
    elif isinstance(given, Mapping):
        given = pd.Series(given, dtype=object)
    elif not isinstance(given, pd.Series):
        if not np.ndim(given):
            return None if given is None else number(name, given, 0), ()
        if np.shape(given) != customers.shape:
            raise InputError(
                f"{name} has the shape {np.shape(given)}, for {len(customers):,} customers. "
                "Give a number, or a pandas Series by customer."
            )
        given = pd.Series(np.asarray(given), customers)
    known = given.dropna().items()
    kwh = pd.Series(
        [number(f"{name} of {who}", one, 0) for who, one in known],
        given.dropna().index,
        float,
    )
    if len(twice := kwh.index[kwh.index.astype(str).duplicated()]):
        raise InputError(
            f"{name} names {first_few(twice.unique())} twice. Give each customer once."
        )
    strangers = kwh.index[positions(customers, kwh.index) < 0]
    if len(strangers) == len(kwh):
        raise InputError(
            f"{name} names none of the readings' customers ({first_few(customers, 3)}), but "
            f"{first_few(strangers, 3) or 'nobody'}. Use the same names in both."
        )
    return kwh, (f"{name} names customers without readings: {first_few(strangers)}.",) * bool(
        len(strangers)
    )


def _read(path: Path, name: str) -> pd.Series:
    unit, rows = (
        "kWh" if name.endswith("h") else "kW",
        read_columns(path, "customer", name, blank=name),
    )
    repair = f"Write it in {unit}, with a decimal point and no mark for thousands."
    texts = pa.array([re.sub(rf"(?i)\s*{unit}$", "", kwh) for _, kwh in rows], pa.string())
    with naming(path):
        try:
            kwh, wrong = read_numbers(texts, None, False, False)
        except InputError:
            raise InputError(f"its decimal mark is unclear. {repair}") from None
        for row in [*wrong, *(i for i, text in enumerate(texts.to_pylist()) if unit_after(text))]:
            raise InputError(f"{rows[row][0]} has {rows[row][1]!r} as its {name}. {repair}")
    return pd.Series(kwh, [who for who, _ in rows])
