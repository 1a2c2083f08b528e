"""The unit of a table's prices, for `price_columns`.

Markets quote per MWh, and suppliers per kWh in whole money or in cents. This module finds the
factor that turns a file's prices into whole money per kWh. No currency is converted.
"""

import re
from collections.abc import Iterable

import numpy as np

from toustorage.arrays import Floats
from toustorage.errors import InputError, option
from toustorage.readers.tables import vocabulary
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.vocabulary import PRICE_WORDS

HIGHEST_USUAL_PRICE_PER_KWH = 5
"""A higher median suggests cents or a price per MWh. No currency's usual price per MWh is lower."""

_CURRENCY = r"[€$£]|\b(eur|usd|gbp|aud|chf)\b"
_CURRENCY_CODES = "eur|usd|gbp|aud|cad|nzd|chf|pln|czk|dkk|sek|nok|huf|ron|bgn|uah"
_NAMED_CURRENCY = rf"(?i)[€£]|(?<![a-z])(?:{_CURRENCY_CODES})(?![a-z])"
_CODE_OF_SIGN = {"€": "EUR", "£": "GBP"}


def price_factor(
    table: Table, name: str, row_texts: list[str], prices: Floats, unit: str | None
) -> tuple[float, list[str]]:
    """The factor that turns `prices` into whole money per kWh, and any note on a guess.

    The user's `unit` comes first. Without it, a unit is sought in the `name` of the prices, in the
    `row_texts` beside the first price, and in the title. The size of the prices is the last resort.
    """
    places = [unit] if unit else [name, *row_texts, table.title_text()]
    for text in places:
        if factor := stated_factor(str(text)):
            return factor, []
    if unit:
        raise _unknown_unit(unit)

    words = vocabulary.normalized(name)
    if re.search(rf"\b({PRICE_WORDS['per_mwh']})\b", words):
        return 1e-3, []
    if re.search(r"\b(pence|cents?|ct)\b", words):
        return 0.01, []

    # The size tells MWh from kWh, but it cannot tell MWh from cents.
    usual_price = np.nanmedian(np.abs(prices))
    names_currency = re.search(_CURRENCY, f"{name} {words}")
    if not (names_currency or (table.conventional and usual_price < HIGHEST_USUAL_PRICE_PER_KWH)):
        raise _unknown_unit(name)
    factor, energy_unit = (1e-3, "MWh") if usual_price > HIGHEST_USUAL_PRICE_PER_KWH else (1, "kWh")
    note = (
        f"The prices were taken as per {energy_unit}, by their size. If not, set {option('unit')}."
    )
    return factor, [note]


def stated_factor(text: str) -> float | None:
    """The factor to whole money per kWh for a unit in `text`, such as "EUR/MWh" or "ct/kWh"."""
    words = vocabulary.normalized(text.replace("GBp", "pence").replace("¢", "ct"))
    words = re.sub(r"\b([km])(?:ilo|ega) ?watt hours?", r"\1wh", words)
    unit = re.search(r"(?P<words_before>(?:\S+ ){0,3})\b(?P<prefix>[km]) ?wh\b", words)
    if unit is None:
        return None
    if unit["prefix"] == "m":
        return 1e-3
    is_in_cents = re.search(rf"\b({'|'.join(PRICE_WORDS['hundredths'])})\b", unit["words_before"])
    return 0.01 if is_in_cents else 1.0


def currencies(texts: Iterable[str]) -> set[str]:
    """The currencies that some texts name as their prices' unit, each by its code or its sign."""
    codes = {code for text in texts for code in re.findall(_NAMED_CURRENCY, text)}
    return {_CODE_OF_SIGN.get(code, code.upper()) for code in codes}


def _unknown_unit(text: str) -> InputError:
    return InputError(
        f"nothing says what unit {text!r} is in. Set {option('unit', 'EUR/MWh')}, or ct/kWh or kWh."
    )
