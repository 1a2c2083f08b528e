"""Capacities and limits that a user gives as one number for the fleet, or by customer.

The sizing passes `capacity_kwh`, the solar's `max_kw` and a connection's limits through
`by_customer`, so that all of them accept the same forms and give the same messages.
"""

import re
from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.errors import InputError, first_few, number
from toustorage.inputs.meters import positions
from toustorage.readers.lookup_tables import numbers_in, read_columns
from toustorage.readers.readings import errors_naming
from toustorage.readers.tables.quantities import unit_after

Capacities: TypeAlias = ArrayLike | pd.Series | Mapping[Hashable, float] | PathLike[str]


def by_customer(
    capacities: Capacities | None, customers: pd.Index, name: str = "capacity_kwh"
) -> tuple[float | pd.Series | None, tuple[str, ...]]:
    """The checked capacities, as one number or as a Series by customer, and notes.

    The Series has no entry for a customer who was given no value. `name` is the name of the
    option, which is also the name of its column in a table.
    """
    values = as_series(capacities, name)
    if values is not None:
        return _checked(values.dropna(), customers, name)
    if capacities is None:
        return None, ()
    array = np.asarray(capacities)
    if array.ndim == 0:
        return number(name, capacities, 0), ()
    if array.shape != customers.shape:
        raise InputError(
            f"{name} has the shape {array.shape}, for {len(customers):,} customers. "
            "Give a number, or a pandas Series by customer."
        )
    return _checked(pd.Series(array, customers).dropna(), customers, name)


def as_series(source: object, name: str) -> pd.Series | None:
    """The unchecked values of a file, table, mapping or Series by customer. None for all else."""
    if isinstance(source, str | PathLike):
        return _read_file(Path(source), name)
    if isinstance(source, pd.DataFrame) and name in source:
        return (source.set_index("customer") if "customer" in source else source)[name]
    if isinstance(source, Mapping):
        return pd.Series(source, dtype=object)
    return source if isinstance(source, pd.Series) else None


def refuse_repeated(customers: pd.Index, name: str) -> None:
    """Refuse values by customer that name anyone twice."""
    repeated = customers[customers.astype(str).duplicated()]
    if len(repeated):
        raise InputError(
            f"{name} names {first_few(repeated.unique())} twice. Give each customer once."
        )


def _checked(
    values: pd.Series, customers: pd.Index, name: str
) -> tuple[pd.Series, tuple[str, ...]]:
    """The values as floats, and a note if some belong to customers without readings."""
    numbers = [number(f"{name} of {customer}", value, 0) for customer, value in values.items()]
    checked = pd.Series(numbers, values.index, float)

    refuse_repeated(checked.index, name)
    unknown = checked.index[positions(customers, checked.index) < 0]
    if len(unknown) == len(checked):
        raise InputError(
            f"{name} names none of the readings' customers ({first_few(customers, 3)}), but "
            f"{first_few(unknown, 3) or 'nobody'}. Use the same names in both."
        )
    if len(unknown):
        return checked, (f"{name} names customers without readings: {first_few(unknown)}.",)
    return checked, ()


def _read_file(path: Path, name: str) -> pd.Series:
    """The column `name` of a table by customer. A cell may end in the expected unit."""
    unit = "kWh" if name.endswith("h") else "kW"
    in_unit = f" in {unit}," if "kw" in name else ""
    repair = f"Write it{in_unit} with a decimal point and no mark for thousands."
    rows = read_columns(path, "customer", name, blank=[name])
    texts = [re.sub(rf"(?i)\s*{unit}$", "", cell) for _, cell in rows]
    with errors_naming(path):
        try:
            values, garbled_rows = numbers_in(texts, name in ("annual_kwh", "weight"))
        except InputError:
            raise InputError(f"its decimal mark is unclear. {repair}") from None
        rows_in_other_units = [row for row, text in enumerate(texts) if unit_after(text)]
        bad_rows = [*garbled_rows, *rows_in_other_units]
        if bad_rows:
            customer, cell = rows[bad_rows[0]]
            raise InputError(f"{customer} has {cell!r} as its {name}. {repair}")
    return pd.Series(values, [customer for customer, _ in rows])
