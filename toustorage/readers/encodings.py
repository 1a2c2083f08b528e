"""Turning the bytes of a file into text, when the file does not say what its encoding is.

Every reader of text files calls `decode`. It tries the surest signs first: a byte order mark, the
zero bytes of UTF-16, valid UTF-8, an East Asian encoding, and lastly a Windows code page.
"""

import codecs
import re
from typing import NamedTuple

import charset_normalizer

from toustorage.errors import InputError, option

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The two bytes of a common Korean, Chinese and Japanese character. The Korean block lies within
# the Chinese one, so it is tried first.
_COMMON_BYTE_PAIRS = {
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}
# Unicode lists the Korean syllables from here on, cycling through their 28 possible endings.
_FIRST_SYLLABLE = 0xAC00
_SYLLABLE_ENDINGS = 28
# Nearly all syllables in use end in a vowel or in k, n, l, m, p or ng.
_COMMON_ENDINGS = (0, 1, 4, 8, 16, 17, 21)


class DecodedFile(NamedTuple):
    """A file's text, and the encoding that the file was in."""

    text: str
    encoding: str


def decode(data: bytes, encoding: str | None = None) -> DecodedFile:
    """The text in `data`, without a byte order mark. The encoding is guessed unless it is given."""
    encoding = encoding or _utf_16_or_32(data)
    if encoding is None:
        try:
            return DecodedFile(data.decode("utf-8-sig"), "utf-8")
        except UnicodeDecodeError as error:
            if _is_mostly_utf_8(data):
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(f"line {line} has a byte that is not UTF-8. Correct it.") from None
        encoding = _east_asian_encoding(data) or _windows_code_page(data)
    try:
        return DecodedFile(data.decode(encoding).removeprefix("\ufeff"), encoding)
    except (UnicodeError, LookupError):
        raise InputError(
            f"it is not text in {encoding}. Export it again, or set {option('encoding')}."
        ) from None


def _utf_16_or_32(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    head = data[:400]
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if data[0] else "utf-16-be"
    return None


def _is_mostly_utf_8(data: bytes) -> bool:
    """Whether more of the characters beyond ASCII are valid UTF-8 than are not."""
    text = data.decode(errors="replace")
    valid_count = len(re.findall(r"[^\0-\x7f\ufffd]", text))
    return valid_count > text.count("\ufffd")


def _east_asian_encoding(data: bytes) -> str | None:
    """The encoding in which all the data is ASCII or common two-byte characters."""
    has_two_in_a_row = re.search(rb"[\x81-\xfe].[\x81-\xfe]", data)
    if not has_two_in_a_row:
        return None
    for encoding, byte_pair in _COMMON_BYTE_PAIRS.items():
        fits = re.fullmatch(rb"(?:[\0-\x7f]++|" + byte_pair + rb")*+", data)
        if fits and (encoding != "cp949" or _reads_as_korean(data)):
            return encoding
    return None


def _reads_as_korean(data: bytes) -> bool:
    """Whether at least nine in ten of the distinct syllables have a common ending."""
    code_points = map(ord, set(data.decode("cp949", "ignore")))
    syllables = [code - _FIRST_SYLLABLE for code in code_points if code >= _FIRST_SYLLABLE]
    common_count = sum(syllable % _SYLLABLE_ENDINGS in _COMMON_ENDINGS for syllable in syllables)
    return 10 * common_count >= 9 * len(syllables)


def _windows_code_page(data: bytes) -> str:
    """The Western, Central European or Cyrillic code page."""
    matches = charset_normalizer.from_bytes(data, cp_isolation=["cp1252", "cp1250", "cp1251"])
    possible = [name for match in matches for name in match.could_be_from_charset]
    # A few accents among digits are little to go by, so the commonest code page is preferred.
    return "cp1252" if "cp1252" in possible or not possible else possible[0]
