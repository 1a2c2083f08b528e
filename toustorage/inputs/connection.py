"""What a customer's connection to the grid allows."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from toustorage.errors import InputError, number

# Among a sizing's params, by customer, which takes them wherever its policy goes.
IMPORT_KW, EXPORT_KW = "connection_import_kw", "connection_export_kw"
NO_LIMIT_KW = 1e12


@dataclass(frozen=True, eq=False)
class Connection:
    """Limits at the meter. Each is one number, a Series or a mapping by customer, or a table file.

    A file has the columns customer and import_kw or export_kw. A customer who is not named, or has
    NaN, has no such limit.

    import_kw: a battery never charges past it. Load above it is served from store if possible.
    export_kw: solar above it that is not stored is curtailed, with or without a battery.
    """

    import_kw: Any = None
    export_kw: Any = None

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            if isinstance(given, str | PathLike) and str(given).endswith("%"):
                raise InputError(
                    f"{name} must be kW, not {given}. Multiply each plant's power by it."
                )
            if not (given is None or isinstance(given, Mapping | str | PathLike) or np.ndim(given)):
                object.__setattr__(self, name, number(name, given, 0))


def limits_among(params: Mapping[str, Any]) -> dict[str, Any]:
    return {key: params[key] for key in (IMPORT_KW, EXPORT_KW) if key in params}


def above(kwh: Any, limit_kwh: Any) -> Any:
    """What passes a limit: 0 without one, or without a reading."""
    xp = kwh.__array_namespace__()
    return (
        xp.zeros_like(kwh) if limit_kwh is None else xp.where(kwh > limit_kwh, kwh - limit_kwh, 0)
    )


def capped(meter_kwh: Any, export_kwh: Any) -> Any:
    """With the export above a limit curtailed."""
    if export_kwh is None:
        return meter_kwh
    return meter_kwh.__array_namespace__().where(meter_kwh < -export_kwh, -export_kwh, meter_kwh)


def spared(net_kwh: Any, battery_kwh: Any, export_kwh: Any) -> Any:
    """The part of a charge that would have been curtailed, which the meter does not see."""
    xp = battery_kwh.__array_namespace__()
    return xp.clip(battery_kwh, 0, above(-net_kwh, export_kwh))


def export_kwh(params: Mapping[str, Any], hours: float) -> Any:
    return params[EXPORT_KW] * hours if EXPORT_KW in params else None
