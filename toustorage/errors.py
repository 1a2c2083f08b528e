"""The one error and the one warning that users meet, and the checks that raise them.

Every part of the package refuses bad input with an `InputError`, whose message names what is wrong
and how to repair it. The helpers here keep the wording of those messages alike.
"""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from pathlib import Path

CAUTION = "Caution: "
"""Opens a note that bears on how far a result can be trusted. Such notes are shown first."""


class InputError(ValueError):
    """An input cannot be used. The message names the input and says how to repair it.

    Examples
    --------
    >>> import toustorage as ts
    >>> try:
    ...     ts.Battery(0.1, round_trip=90)
    ... except ts.InputError as error:
    ...     print(error)
    round_trip must be above 0 and at most 1, not 90. For 90%, write 0.9.
    """


class DataWarning(UserWarning):
    """A note on an assumption, or on a flaw in the data, that the user should know about.

    Results also keep their notes in the attribute ``notes``, so the warnings can be silenced.

    Examples
    --------
    >>> import toustorage as ts
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ts.DataWarning)
    ...     meters = ts.read_meters(ts.synthetic_fleet(customers=1, days=2))
    """


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a `DataWarning`, which points at the line that called the caller."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


def quietly() -> AbstractContextManager[None]:
    """Hold back the notes of a study's trials. The study gives those that concern its result."""
    return warnings.catch_warnings(action="ignore", category=DataWarning)


def plain(value: object) -> object:
    """A NumPy or JAX value as Python's numbers and lists. Any other value is returned as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """The value as a finite float from `low` to `high`, or an error that calls it `name`.

    With `above`, the value may not equal `low`.
    """
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    as_float = float(value)
    is_too_low = as_float <= low if above else as_float < low
    if is_too_low or as_float > high:
        bounds = f"above {low:g}" if above else f"at least {low:g}"
        if high < math.inf:
            bounds += f" and at most {high:g}"
        message = f"{name} must be {bounds}, not {as_float:g}."
        if high <= 1 < as_float <= 100:
            message += f" For {as_float:g}%, write {as_float / 100:g}."
        raise InputError(message)
    return as_float


def check_choice(kind: str, value: object, valid: Collection[str], *, listed: bool = True) -> None:
    """Refuse a name that is not in `valid`, and suggest the nearest valid name.

    With `listed`, the message also lists all the valid names.
    """
    if value in list(valid):
        return
    message = f"Unknown {kind} {value!r}."
    if nearest := difflib.get_close_matches(str(value).lower(), list(valid), n=1):
        message += f" Did you mean {nearest[0]!r}?"
    if listed:
        message += f" Choose from: {', '.join(valid)}."
    raise InputError(message)


def option(name: str, example: object = ...) -> str:
    """An option as both Python and the command line spell it, as in "max_kwh=5 (--max-kwh 5)"."""
    flag = f"--{name.replace('_', '-')}"
    if example is ...:
        return f"{name}= ({flag})"
    if example is True:
        return f"{name}=True ({flag})"
    return f"{name}={example!r} ({flag} {example})"


def first_few(items: Iterable[object], most: int = 5) -> str:
    """A list for a message, cut short after `most` entries, as in "a, b and 3 more"."""
    names = list(map(str, items))
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def how_many(count: int, singular: str, plural: str) -> str:
    """A count with its noun, as in "1 battery" and "2,000 batteries"."""
    return f"{count:,} {singular if count == 1 else plural}"


def existing(path: Path) -> Path:
    """The path, or an error if nothing exists there."""
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    return path
