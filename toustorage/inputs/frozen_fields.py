"""Helpers for the `__post_init__` of a frozen dataclass, such as `Battery` or `Tariff`.

Each record stores its checked fields in one standard form, such as floats and tuples. Equal inputs
then give equal records, which can be cached and saved.
"""

import math

from toustorage.errors import number


def set_field(record: object, name: str, value: object) -> None:
    """Set a field of a frozen dataclass that is still being made."""
    object.__setattr__(record, name, value)


def check_number(
    record: object,
    name: str,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
) -> None:
    """Store a field as a finite float, or refuse it. The bounds are those of `errors.number`."""
    set_field(record, name, number(name, getattr(record, name), low, high, above=above))
