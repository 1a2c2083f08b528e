"""The limits of a customer's connection to the grid, and the energy that passes those limits.

Users pass a `Connection` to `size`. The package `sizing` turns the limits into params by customer,
and the simulation applies them with the functions below, which take NumPy or JAX arrays alike.
"""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

from toustorage.arrays import Numeric
from toustorage.errors import InputError
from toustorage.inputs.frozen_fields import check_number, suggests_keywords

if TYPE_CHECKING:
    import pandas as pd

KwByCustomer: TypeAlias = (
    "ArrayLike | pd.Series | Mapping[str, float] | Mapping[int, float] | str | PathLike[str] | None"
)
"""One power for all customers, a power for each customer, or the path of a table of powers."""

# The keys of the limits among a sizing's params. As params, they go wherever the policy goes.
IMPORT_KW = "connection_import_kw"
EXPORT_KW = "connection_export_kw"
CURTAIL_BELOW = "connection_curtail_below_price"  # wherever this is, `EXPORT_KW` is too
KEYS = IMPORT_KW, EXPORT_KW, CURTAIL_BELOW

# Stands in those params for a customer who has no limit.
NO_LIMIT_KW = 1e12
# A price within this of `curtail_below_price` is not below it, in float32 and in float64 alike.
_PRICE_ROUNDING = 1e-6


@suggests_keywords
@dataclass(frozen=True, eq=False)
class Connection:
    """The limits on import and export at the customers' meters.

    Parameters
    ----------
    import_kw : float, pandas.Series, mapping or path, optional
        The most that a meter may import, in kW. A battery never charges past this limit, and load
        above the limit is served from the battery if possible. By default there is no limit.
    export_kw : float, pandas.Series, mapping or path, optional
        The most that a meter may export, in kW. Solar above this limit is curtailed unless it is
        stored, also for customers without a battery. By default there is no limit.
    curtail_below_price : float, optional
        In a step whose export price is below this, the meter exports nothing. Solar is then
        curtailed unless it is used or stored. Give 0 for an inverter that stops exporting at
        negative prices. By default it exports at any price.

    Notes
    -----
    A number holds for all customers. A Series or a mapping gives a limit for each customer. A path
    names a table file with the column ``customer`` and the column ``import_kw`` or ``export_kw``.
    A customer who is not named, or whose value is NaN, has no such limit.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Connection(import_kw=11, export_kw={"home": 4.2})
    Connection(import_kw=11.0, export_kw={'home': 4.2}, curtail_below_price=None)
    """

    import_kw: KwByCustomer = None
    export_kw: KwByCustomer = None
    curtail_below_price: float | None = None

    def __post_init__(self) -> None:
        if self.curtail_below_price is not None:
            check_number(self, "curtail_below_price")
        for name, limit_kw in ("import_kw", self.import_kw), ("export_kw", self.export_kw):
            is_path = isinstance(limit_kw, str | PathLike)
            if is_path and str(limit_kw).endswith("%"):
                raise InputError(
                    f"{name} must be kW, not {limit_kw}. Multiply each plant's power by it."
                )
            # Limits by customer are checked later, when the customers are known.
            is_by_customer = is_path or (
                isinstance(limit_kw, Sized) and getattr(limit_kw, "ndim", 1) > 0
            )
            if limit_kw is not None and not is_by_customer:
                check_number(self, name, 0)


def limits_among(params: Mapping[str, Numeric]) -> dict[str, Numeric]:
    """The params that are limits of the connection."""
    return {key: params[key] for key in KEYS if key in params}


def above(kwh: Numeric, limit_kwh: Numeric | None) -> Numeric:
    """The energy above a limit. It is 0 where there is no limit or no reading."""
    xp = kwh.__array_namespace__()
    if limit_kwh is None:
        return xp.zeros_like(kwh)
    return xp.where(kwh > limit_kwh, kwh - limit_kwh, 0)


def after_curtailment(meter_kwh: Numeric, export_kwh: Numeric | None) -> Numeric:
    """The net import at the meter, after any export above the limit `export_kwh` is curtailed."""
    if export_kwh is None:
        return meter_kwh
    xp = meter_kwh.__array_namespace__()
    return xp.where(meter_kwh < -export_kwh, -export_kwh, meter_kwh)


def charge_from_curtailed(
    net_kwh: Numeric, battery_kwh: Numeric, export_kwh: Numeric | None
) -> Numeric:
    """The part of a charge that would have been curtailed, which the meter does not see."""
    xp = battery_kwh.__array_namespace__()
    return xp.clip(battery_kwh, 0, above(-net_kwh, export_kwh))


def export_kwh(params: Mapping[str, Numeric], hours: float, export_price: Numeric) -> Numeric:
    """The most that each customer may export in a step of `hours`, or None without a limit.

    `export_price` is one step's, or (steps, 1). The result has an axis of steps only if the
    connection curtails by price.
    """
    if EXPORT_KW not in params:
        return None
    limit_kwh = params[EXPORT_KW] * hours
    if CURTAIL_BELOW not in params:
        return limit_kwh
    return limit_kwh * (export_price >= params[CURTAIL_BELOW] - _PRICE_ROUNDING)
