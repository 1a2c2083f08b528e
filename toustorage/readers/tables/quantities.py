"""Parsing numbers from text in any of the usual notations.

Cells may have a decimal point or a decimal comma, marks between the thousands, and a unit. The last
stage for tables calls `read_numbers`, and so do several readers outside this package.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, option
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.stamps import matches

_UNIT_SUFFIX = r"(?i)\s*([km]?wh?)$"
_NUMBER = re.compile(
    r"(?i)['+\u2212-]?(?:\d[\d\s'\u2019.,]*|[.,]\d+)(?:e[+-]?\d+)?\s*(?:[km]?wh?)?"
)
# Data loggers write these numbers where they have no value.
_NO_VALUE_NUMBERS = -9999, -99999
# So many different numbers are needed before their pattern is trusted to show a mark of thousands.
_FEWEST_TELLING_NUMBERS = 8


class ParsedNumbers(NamedTuple):
    """A column as numbers."""

    values: NDArray[np.float64]  # NaN where the cell is missing or garbled
    garbled_rows: Ints  # the rows whose text is neither a number nor a mark for a missing value


def is_number(text: str) -> bool:
    """Whether `text` looks like a number in some notation, perhaps with a unit."""
    return bool(_NUMBER.fullmatch(text))


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or has a text such as "Null"."""
    return cell is None or (isinstance(cell, str) and cell.lower() in vocabulary.MISSING_TEXTS)


def unit_after(text: str) -> str | None:
    """The unit in a cell such as "0.5 kWh"."""
    suffix = re.search(_UNIT_SUFFIX, text)
    return vocabulary.which("units", suffix[1]) if suffix else None


def read_numbers(
    column: pa.Array, decimal: str | None, commas_separate: bool, watts: bool
) -> ParsedNumbers:
    """The numbers in a column. Each distinct text is parsed once.

    If `decimal` is None, `decimal_mark` infers the mark with the help of the last two arguments.
    """
    if not pa.types.is_string(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return ParsedNumbers(values, np.zeros(0, np.intp))

    encoded = pc.dictionary_encode(column.fill_null(""))
    texts, text_of_row = encoded.dictionary, encoded.indices.to_numpy()
    missing_texts = pa.array([*vocabulary.MISSING_TEXTS])
    is_blank = pc.is_in(pc.utf8_lower(texts), missing_texts).to_numpy(zero_copy_only=False)
    if matches(texts.filter(~is_blank), r"[^\d.,eE+-]").any():
        texts = _without_decoration(texts)
    mark = decimal or decimal_mark(texts.filter(~is_blank), commas_separate, watts)
    numbers, is_valid = _parse(texts, mark)
    is_garbled = ~is_valid & ~is_blank
    return ParsedNumbers(numbers[text_of_row], np.flatnonzero(is_garbled[text_of_row]))


def _without_decoration(texts: pa.Array) -> pa.Array:
    """Drop the unit, a leading apostrophe and spaces between thousands. Use the plain minus."""
    unit = next(filter(None, map(unit_after, texts[:100].to_pylist())), "")
    texts = pc.replace_substring_regex(texts, rf"(?i)\s*{unit}$|^'", "")
    texts = pc.replace_substring_regex(texts, r"(\d)[\pZ'\x{2019}](\d{3})", r"\1\2")
    return pc.replace_substring(texts, "\u2212", "-")


def _parse(texts: pa.Array, decimal: str) -> tuple[NDArray[np.float64], Bools]:
    """The number in each text, and whether the text is a valid number with this decimal mark."""
    thousands_mark = "," if decimal == "." else "."
    point, group = re.escape(decimal), re.escape(thousands_mark)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    exponent = r"(?:[eE][+-]?\d{1,3})?"
    is_valid = matches(texts, rf"^[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+){exponent}$")
    ungrouped = pc.replace_substring(texts.filter(is_valid), thousands_mark, "")
    numbers = np.full(len(texts), np.nan)
    numbers[is_valid] = pc.replace_substring(ungrouped, ",", ".").cast(pa.float64()).to_numpy()
    numbers[np.isin(numbers, _NO_VALUE_NUMBERS)] = np.nan
    return numbers, is_valid


def decimal_mark(texts: pa.Array, commas_separate: bool, watts: bool) -> str:
    """Infer whether "." or "," marks the decimals in some distinct texts.

    A number such as "1.234" can be read both ways. If all marked numbers are like that, the mark is
    taken as decimal, unless the cell separator, a unit of W or Wh, or whole numbers in the hundreds
    cast doubt on it. The mark then groups thousands if enough numbers show that pattern. Otherwise
    an InputError asks for `decimal`.
    """
    marked = texts.filter(matches(texts, "[.,]"))
    if not len(marked):
        return "."
    unambiguous = marked.filter(~matches(marked, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"))
    if len(unambiguous):
        with_decimal_comma = matches(unambiguous, r"^[^,]*,[^.,]*$|^[^,]*\.\d{3}\.\d{3}$").sum()
        return "," if 2 * with_decimal_comma > len(unambiguous) else "."

    example = marked[0].as_py()
    mark, other_mark = (",", ".") if "," in example else (".", ",")
    if commas_separate:
        may_mark_thousands = mark == ","
    else:  # "1.234" beside "950", or in watts, may well be over a thousand
        may_mark_thousands = watts or bool(matches(texts, r"^[+-]?[1-9]\d\d$").any())
    if not may_mark_thousands:
        return mark

    # Many whole numbers below a thousand, none above, and no 0.123: the mark groups digits.
    in_the_hundreds = matches(texts, r"^-?[1-9]\d\d$").sum()
    has_enough_numbers = min(len(marked), in_the_hundreds) >= _FEWEST_TELLING_NUMBERS
    if has_enough_numbers and not matches(texts, r"\d{4}").any():
        return other_mark
    raise InputError(
        f"in {example!r} the {mark!r} could mark decimals or thousands. "
        f"Set {option('decimal', '.')} or {option('decimal', ',')}."
    )
