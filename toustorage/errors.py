"""The one error and the one warning that users meet, and the checks that raise them."""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

CAUTION = "Caution: "
"""Opens a note that bears on how far a result can be trusted. Such notes are shown first."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it and the repair."""


class DataWarning(UserWarning):
    """An assumption or a flaw in the data that the user should know about."""


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


def plain(value: Any) -> Any:
    """A NumPy or JAX value as Python's numbers and lists."""
    return value.tolist() if hasattr(value, "tolist") else value


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float from `low` (or above it) to `high`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if result < low or result > high or (above and result == low):
        bounds = f"{'above' if above else 'at least'} {low:g}"
        bounds += f" and at most {high:g}" if high < math.inf else ""
        raise InputError(f"{name} must be {bounds}, not {result:g}.")
    return result


def check_choice(kind: str, value: object, valid: Collection[str], *, listed: bool = True) -> None:
    """Refuse a name that is not in `valid`, and offer the nearest one that is."""
    if value not in list(valid):
        near = difflib.get_close_matches(str(value).lower(), list(valid), n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        choices = f" Choose from: {', '.join(valid)}." if listed else ""
        raise InputError(f"Unknown {kind} {value!r}.{hint}{choices}")


def option(name: str, example: object = ...) -> str:
    """An option as both Python and the command line spell it."""
    flag = f"--{name.replace('_', '-')}"
    if example is ...:
        return f"{name}= ({flag})"
    return f"{name}={example!r} ({flag}{'' if example is True else f' {example}'})"


def first_few(items: Iterable[object], most: int = 5) -> str:
    """The first few of `items`, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    return path
