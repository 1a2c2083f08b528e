"""Numbers, from text in any of the usual notations."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.errors import InputError, option
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.stamps import matches

_MISSING = frozenset(vocabulary.DATA["words"]["missing"])
_TELLING = 8  # different numbers
_SUFFIX = r"(?i)\s*([km]?wh?)$"
_NUMBER = re.compile(
    r"(?i)['+\u2212-]?(?:\d[\d\s'\u2019.,]*|[.,]\d+)(?:e[+-]?\d+)?\s*(?:[km]?wh?)?"
)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _MISSING)


def unit_after(text: str) -> str | None:
    """The unit in a cell such as "0.5 kWh"."""
    suffix = re.search(_SUFFIX, text)
    return vocabulary.which("units", suffix[1]) if suffix else None


def read_numbers(column: pa.Array, decimal: str | None, commas_separate: bool, watts: bool) -> Any:
    """The numbers, NaN where missing; and the rows whose text is neither."""
    if not pa.types.is_string(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), []
    coded = pc.dictionary_encode(column.fill_null(""))
    texts, rows = coded.dictionary, coded.indices.to_numpy()
    missing = pc.is_in(pc.utf8_lower(texts), pa.array([*_MISSING])).to_numpy(zero_copy_only=False)
    if matches(texts.filter(~missing), r"[^\d.,eE+-]").any():
        unit = next(filter(None, map(unit_after, texts[:100].to_pylist())), "")
        texts = pc.replace_substring_regex(texts, rf"(?i)\s*{unit}$|^'", "")
        texts = pc.replace_substring_regex(texts, r"(\d)[\pZ'\x{2019}](\d{3})", r"\1\2")
        texts = pc.replace_substring(texts, "\u2212", "-")
    mark = decimal or decimal_mark(texts.filter(~missing), commas_separate, watts)
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    valid = matches(texts, rf"^[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d{{1,3}})?$")
    plain = pc.replace_substring(pc.replace_substring(texts.filter(valid), group[-1], ""), ",", ".")
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = plain.cast(pa.float64()).to_numpy()
    numbers[np.isin(numbers, (-9999, -99999))] = np.nan  # loggers' marks for no value
    return numbers[rows], np.flatnonzero((~valid & ~missing)[rows])


def decimal_mark(texts: pa.Array, commas_separate: bool, watts: bool) -> str:
    marked = texts.filter(matches(texts, "[.,]"))
    either = matches(marked, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    telling = marked.filter(~either)
    if len(telling):
        comma = matches(telling, r"^[^,]*,[^.,]*$|^[^,]*\.\d{3}\.\d{3}$").sum()
        return "," if 2 * comma > len(telling) else "."
    if not len(marked):
        return "."
    example = marked[0].as_py()
    mark = "," if "," in example else "."
    # "1.234" beside "950", or in watts, may well be over a thousand.
    doubt = watts or matches(texts, r"^[+-]?[1-9]\d\d$").any()
    if (mark == "," and commas_separate) or (doubt and not commas_separate):
        # Many whole numbers below a thousand, none above, and no 0.123: the mark groups digits.
        if min(len(marked), matches(texts, r"^-?[1-9]\d\d$").sum()) >= _TELLING and not (
            matches(texts, r"\d{4}").any()
        ):
            return ".,".replace(mark, "")
        raise InputError(
            f"in {example!r} the {mark!r} could mark decimals or thousands. "
            f"Set {option('decimal', '.')} or {option('decimal', ',')}."
        )
    return mark
