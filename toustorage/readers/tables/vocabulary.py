"""Looking up the names of columns and the labels of rows in `vocabulary.toml`.

That file lists the words of meter files in many languages, in two forms. A *kind* of word, such as
"total" or "customer", is one list in its section `[words]`. A *table*, such as "flow" or "units",
has a list for each meaning, such as "import" or "kWh". Texts are compared in `normalized` form.
"""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files
from typing import TypedDict


class PriceWords(TypedDict):
    """The regular expressions for price files."""

    names: str  # words for a price
    later_auction: str  # labels of auctions other than the first day-ahead auction
    hundredths: list[str]  # words for cents, pence and their like
    per_mwh: str  # markets' names for a price per MWh


_SECTIONS = tomllib.loads((files(__package__) / "vocabulary.toml").read_text("utf-8"))
_WORDS_BY_KIND: dict[str, list[str]] = _SECTIONS["words"]
_TABLES: dict[str, dict[str, list[str]]] = {
    name: _SECTIONS[name] for name in ("flow", "end", "units", "months")
}
_WORDS_BY_CODE: dict[str, str] = _SECTIONS["codes"]
# The table "flow" lists these words apart, so that any other word in the same text wins over them.
_FLOW_OF_WEAK_WORD = {"received": "export", "mains": "net"}

MISSING_TEXTS = frozenset(_WORDS_BY_KIND["missing"])
"""What files write in a cell that has no value, in lower case."""

OFFSET_HOURS: dict[str, float] = _SECTIONS["zones"]
"""Hours ahead of UTC, by an abbreviation beside a stamp, such as "cest"."""

ZONE_NAMES: dict[str, str] = _SECTIONS["clocks"]
"""The time zone that is meant by an abbreviation in a header, such as "cet"."""

PRICE_WORDS: PriceWords = _SECTIONS["prices"]


@lru_cache(maxsize=4096)
def normalized(text: str) -> str:
    """Lower-case words without accents: "Zählerstand(kWh)" gives "zahlerstand kwh".

    Codes such as A+ are replaced by the words that they stand for.
    """
    for code, words in _WORDS_BY_CODE.items():
        text = re.sub(code, f" {words} ", text, flags=re.IGNORECASE)
    decomposed = unicodedata.normalize("NFKD", text)
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    split_at_capitals = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unaccented)
    return " ".join(re.findall(r"[^\W_]+", split_at_capitals.casefold()))


@cache
def _pattern(*words: str) -> re.Pattern[str]:
    """A pattern for any of these whole words, in which * stands for any letters."""
    return re.compile(rf"\b(?:{'|'.join(words)})\b".replace("*", r"\w*"))


def has(kind: str, text: str) -> bool:
    """Whether `text` has a word of this kind."""
    return bool(_pattern(*_WORDS_BY_KIND[kind]).search(normalized(text)))


def has_only(kind: str, text: str) -> bool:
    """Whether `text` has words of this kind, and no others."""
    return has(kind, text) and not words_besides(text, kind)


def which(table: str, text: str) -> str | None:
    """The first meaning in `table` that has a word in `text`, such as "kWh" in "units"."""
    for meaning, words in _TABLES[table].items():
        if _pattern(*words).search(normalized(text)):
            return meaning
    return None


def coded_flow(text: str) -> str | None:
    """The flow for a code that holds in any language, such as A+ or an OBIS code."""
    for code, words in _WORDS_BY_CODE.items():
        if re.search(code, text, re.IGNORECASE):
            return which("flow", words)
    return None


def flow(text: str) -> str | None:
    """The flow that `text` names, if any: "import", "export", "pv", "load" or "net"."""
    meaning = coded_flow(text) or which("flow", text)
    return _FLOW_OF_WEAK_WORD.get(meaning, meaning) if meaning else None


def unit(text: str) -> str | None:
    """The unit that `text` names. A lone W among other words, as in "Flat W", is no unit."""
    named_unit = which("units", text)
    if named_unit != "W":
        return named_unit
    is_written_as_unit = re.search(r"(?i)watt|[(\[]w[)\]]|(?:\bin |: |_)w$", text)
    if is_written_as_unit or not words_besides(text, "flow", "units", "quantity"):
        return "W"
    return None


def words_besides(text: str, *tables_or_kinds: str) -> str:
    """What is left of the normalized `text` without the words of these tables and kinds."""
    rest = normalized(text)
    for name in tables_or_kinds:
        word_lists = _TABLES[name].values() if name in _TABLES else [_WORDS_BY_KIND[name]]
        for words in word_lists:
            rest = _pattern(*words).sub("", rest)
    return rest.strip()


def distinctive_words(text: str) -> str:
    """The words of `text` that not just any meter's series could have, such as a person's name."""
    kinds = "quantity", "cumulative", "register", "total", "ignored", "other_commodity"
    return words_besides(text, "flow", "units", *kinds)


def customer_rank(text: str) -> int | None:
    """How good a name `text` is for the column of customers: 0 is the best, and None is unfit."""
    if words_besides(text, "customer", "filler"):
        return None
    for rank, word in enumerate(_WORDS_BY_KIND["customer"]):
        if _pattern(word).search(normalized(text)):
            return rank
    return None


def is_register(text: str) -> bool:
    """Whether `text` names only a part of a meter's reading, such as "Off-peak", and no flow."""
    says_more = words_besides(text, "register", "units", "quantity") or coded_flow(text)
    return has("register", text) and not says_more
