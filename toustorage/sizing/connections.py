"""A `Connection` laid on some customers, and the notes on its limits.

The limits travel among a policy's params, under the keys `IMPORT_KW` and `EXPORT_KW`. That takes
them into every replay, study and saved file of a sizing.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import CAUTION, InputError, first_few
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import (
    CURTAIL_BELOW,
    EXPORT_KW,
    IMPORT_KW,
    NO_LIMIT_KW,
    Connection,
    after_curtailment,
)
from toustorage.inputs.meters import positions
from toustorage.readers.capacities import by_customer
from toustorage.simulation.fleet import DeviceFleet

ConnectionLimits: TypeAlias = Mapping[str, float | pd.Series]
"""A connection whose files have been read: kW for all or by customer, under each param's key."""
# Of a net saving or of a yield: what negative prices must touch to be worth a note.
_NOTABLE_SHARE = 0.02
_KEY_OF_FIELD = {"import_kw": IMPORT_KW, "export_kw": EXPORT_KW}


def read(
    connection: Connection | None, customers: pd.Index
) -> tuple[ConnectionLimits, tuple[str, ...]]:
    """The connection's limits, and notes on customers whom it leaves out."""
    if not isinstance(connection, Connection | None):
        raise InputError("Give the connection as toustorage.Connection(export_kw=...).")
    limits, notes = {}, list[str]()
    for field, key in _KEY_OF_FIELD.items():
        limit_kw, reading_notes = by_customer(getattr(connection, field, None), customers, field)
        if limit_kw is None:
            continue
        limits[key] = limit_kw
        notes += reading_notes
        if len(unlimited := not_named_in(limit_kw, customers)):
            notes.append(
                f"{field} has no value for {first_few(unlimited)}, who have no such limit."
            )
    if connection and connection.curtail_below_price is not None:
        limits = {EXPORT_KW: NO_LIMIT_KW, **limits, CURTAIL_BELOW: connection.curtail_below_price}
    return limits, tuple(notes)


def as_params(limits: ConnectionLimits, customers: pd.Index) -> dict[str, Floats]:
    """The limits as arrays for these customers."""
    return {key: for_each(limit_kw, customers, NO_LIMIT_KW) for key, limit_kw in limits.items()}


def for_each(value: float | pd.Series, customers: pd.Index, otherwise: float) -> Floats:
    """One number for all, or a Series by name, as an array for these customers."""
    if not isinstance(value, pd.Series):
        return np.full(len(customers), value)
    return np.append(value, otherwise)[positions(value.index, customers)]  # -1 takes the last


def not_named_in(value: float | pd.Series | None, customers: pd.Index) -> pd.Index:
    """The customers whom a Series by name lacks."""
    if not isinstance(value, pd.Series):
        return customers[:0]
    return customers[positions(value.index, customers) < 0]


def from_params(params: Mapping[str, Floats], customers: pd.Index) -> Connection | None:
    """The connection that a sizing's params hold, if any."""
    fields = {}
    for field, key in _KEY_OF_FIELD.items():
        if key not in params:
            continue
        # float32 goes through text, so that 4.2 stays 4.2.
        limit_kw = pd.Series(params[key].astype(str).astype(float), customers)
        limit_kw = limit_kw.where(limit_kw < NO_LIMIT_KW / 2)
        if limit_kw.notna().any():
            is_same_for_all = (limit_kw == limit_kw.iloc[0]).all()
            fields[field] = limit_kw.iloc[0] if is_same_for_all else limit_kw
    if CURTAIL_BELOW in params:
        fields["curtail_below_price"] = float(str(params[CURTAIL_BELOW][0]))
    return Connection(**fields) if fields else None


def overload_notes(table: pd.DataFrame) -> list[str]:
    """Notes on load above `import_kw`: what the batteries serve of it, and what is left."""
    if "annual_overload_kwh" not in table:
        return []
    overload_kwh, notes = table.annual_overload_kwh, []
    if (served_kwh := (table.annual_overload_before_kwh - overload_kwh).sum()) > 0:
        notes.append(
            f"Batteries serve {served_kwh:,.0f} kWh a year of load above import_kw, whatever the "
            "price. That may lower their saving, and foresight is not held to it."
        )
    if len(overloaded := overload_kwh.index[overload_kwh > 0]):
        notes.append(
            f"The load of {first_few(overloaded)} passes import_kw by more than their batteries "
            f"serve: {overload_kwh.sum():,.1f} kWh a year in all. It is billed as if the "
            "connection allowed it."
        )
    return notes


def negative_price_notes(
    fleet: DeviceFleet, annual_net_saving: Floats, solar_per_kw: Floats | None
) -> list[str]:
    """A note if exports at negative prices bear on these customers' verdicts.

    `solar_per_kw` is the yield of any solar on offer, which those prices may have made smaller.
    """
    timeline = fleet.pricing.timeline
    is_negative = (timeline.export_price < 0) & timeline.priced
    if CURTAIL_BELOW in fleet.connection or not is_negative.any():
        return []
    max_export_kwh = fleet.pricing.export_kwh(fleet.connection)
    export_kwh = np.fmax(-after_curtailment(fleet.net_kwh[is_negative], max_export_kwh), 0)
    cost = -timeline.export_price[is_negative] @ export_kwh
    annual_cost = cost * 365 * 24 / np.maximum(fleet.history.hours, 1e-9)
    bears_on_battery = annual_cost > np.fmax(_NOTABLE_SHARE * np.abs(annual_net_saving), 1)
    bears_on_solar = (
        solar_per_kw is not None
        and solar_per_kw[is_negative].sum() > _NOTABLE_SHARE * solar_per_kw.sum()
    )
    if not (bears_on_battery.any() or bears_on_solar):
        return []
    return [
        f"{CAUTION}solar is exported at negative prices too, and the savings count that cost. If "
        "the inverter stops exporting then, a battery saves less and solar more: give "
        "Connection(curtail_below_price=0) (--curtail-below-price 0)."
    ]


def uncapped_notes(fleet: DeviceFleet, battery: Battery) -> list[str]:
    """A note where a battery's own limit on export may have been meant as the connection's."""
    limit_kw = battery.export_limit_kw
    if limit_kw is None or np.any(fleet.connection.get(EXPORT_KW, np.inf) < NO_LIMIT_KW / 2):
        return []
    if not (fleet.net_kwh < -1.001 * limit_kw * fleet.pricing.minutes / 60).any():
        return []
    return [
        f"Some readings export more than export_limit_kw = {limit_kw:g}, which holds only for the "
        "battery: all of that is paid for. If solar is curtailed above it, give "
        f"Connection(export_kw={limit_kw:g}) (--export-kw)."
    ]
