"""Helpers for the `__post_init__` of a frozen dataclass, such as `Battery` or `Tariff`.

Each record stores its checked fields in one standard form, such as floats and tuples. Equal inputs
then give equal records, which can be cached and saved.
"""

import difflib
import functools
import inspect
import math
from typing import Any, TypeVar

from toustorage.errors import InputError, number

Record = TypeVar("Record")


class UnknownKeywordError(InputError, TypeError):
    """Python raises a `TypeError` for an unknown keyword, and programs may rely on that."""


def suggests_keywords(record_class: type[Record]) -> type[Record]:
    """Let a dataclass answer an unknown keyword with the nearest one that it knows."""
    plain_init: Any = record_class.__init__
    known = list(inspect.signature(record_class).parameters)

    @functools.wraps(plain_init)
    def init(record: Record, *arguments: object, **keywords: object) -> None:
        for name in sorted(keywords.keys() - known):
            by_likeness = difflib.get_close_matches(name.lower(), known, n=1)
            containing = [field for field in known if set(name.split("_")) & set(field.split("_"))]
            hint = "".join(f" Did you mean {field!r}?" for field in [*by_likeness, *containing][:1])
            raise UnknownKeywordError(
                f"{record_class.__name__} has no keyword {name!r}.{hint} Choose from: "
                f"{', '.join(known)}."
            )
        plain_init(record, *arguments, **keywords)

    record_class.__init__ = init  # type: ignore[assignment, method-assign]
    return record_class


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
