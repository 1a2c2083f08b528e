"""The keys of a tariff file, for `Tariff.from_dict` and `Tariff.to_dict`.

The readers parse a file into plain values. This module checks the keys of those values, and leaves
unused keys out when a tariff is written. Saved sizings hold their tariff in the same form.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from toustorage.errors import InputError, check_choice, number

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Keys: TypeAlias = dict[str, Any]
"""The keys of a tariff file, or of a table in the file, with values that are not yet checked."""

TariffPart = TypeVar("TariffPart", bound="DataclassInstance")  # a Window or a Demand

FORMAT = 1
"""The version of the tariff file's format."""

# Keys that are written only if they are set, so that a tariff without them opens in every release.
_OPTIONAL_KEYS = (
    *("series", "export_table", "demand", "tiers", "tier_unit", "period", "netting"),
    *("fixed_by_month", "minimum_per_month", "minimum_per_year", "tier_peak", "true_up_month"),
    "events",
)
# An optional key is unset if its value is empty, zero or false, or is the default given here.
_DEFAULTS = {"tier_unit": "kWh", "true_up_month": 12}


def lower_case(keys: Mapping[str, object]) -> Keys:
    """A copy with the keys in lower case, or an error if two keys differ only in case."""
    lowered = {str(key).lower(): value for key, value in keys.items()}
    if len(lowered) < len(keys):
        raise InputError(f"A key stands twice among {', '.join(keys)}. Remove one.")
    return lowered


def check_keys(keys: Keys, known: list[str], required: list[str]) -> None:
    """Refuse a key that is not known, and the lack of a key that is required."""
    for key in keys:
        check_choice("key", key, known)
    for key in required:
        if key not in keys:
            raise InputError(f"{key} is missing. Add a line that starts with `{key} =`.")


def pop_format(keys: Keys) -> None:
    """Take the format's version out of the keys, and refuse a version that is not known."""
    version = keys.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"format = {version!r} needs a newer toustorage. Upgrade it.")


def pop_tables(keys: Keys, name: str, part_class: type[TariffPart]) -> list[TariffPart]:
    """Take the tables `[[name]]` out of the keys, and make a window or a charge from each."""
    tables = keys.pop(name, [])
    is_list = isinstance(tables, list | tuple)
    if not is_list or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"Start each {name} with [[{name}]], in double brackets.")
    known = [field.name for field in fields(part_class)]
    required = [field.name for field in fields(part_class) if field.default is MISSING]
    parts = []
    for position, table in enumerate(map(lower_case, tables), start=1):
        try:
            check_keys(table, known, required)
            parts.append(part_class(**table))
        except InputError as error:
            raise InputError(f"{name} {position}: {error}") from None
    return parts


def convert_monthly_charge(keys: Keys) -> None:
    """Replace any `fixed_charge_per_month` by the daily charge that a `Tariff` holds."""
    if "fixed_charge_per_month" not in keys:
        return
    if "fixed_charge_per_day" in keys or "fixed_by_month" in keys:
        raise InputError("Give the fixed charge either per day or per month.")
    per_month = number("fixed_charge_per_month", keys.pop("fixed_charge_per_month"))
    keys["fixed_charge_per_day"] = per_month * 12 / 365
    keys["fixed_by_month"] = True


def without_unset(keys: Keys) -> Keys:
    """The keys to write: all but the optional ones that are not set."""
    return {
        key: value
        for key, value in keys.items()
        if key not in _OPTIONAL_KEYS or (value and value != _DEFAULTS.get(key))
    }
