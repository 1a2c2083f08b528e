"""A `Connection` laid on some customers, and the notes on it."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, NO_LIMIT_KW, Connection
from toustorage.inputs.meters import positions
from toustorage.readers.capacities import by_customer
from toustorage.simulation.fleet import DeviceFleet

Limits: TypeAlias = Mapping[str, float | pd.Series]
"""A connection, read: by the key of each param."""
_KEYS = {"import_kw": IMPORT_KW, "export_kw": EXPORT_KW}


def read(connection: Connection | None, customers: pd.Index) -> tuple[Limits, tuple[str, ...]]:
    """And notes."""
    if not isinstance(connection, Connection | None):
        raise InputError("Give the connection as toustorage.Connection(export_kw=...).")
    found, notes = {}, list[str]()
    for name, key in _KEYS.items():
        kw, own = by_customer(getattr(connection, name, None), customers, name)
        if kw is not None:
            found[key], notes = kw, [*notes, *own]
        if isinstance(kw, pd.Series) and len(free := customers[positions(kw.index, customers) < 0]):
            notes.append(f"{name} has no value for {first_few(free)}, who have no such limit.")
    return found, tuple(notes)


def as_params(limits: Limits, customers: pd.Index) -> dict[str, Floats]:
    return {key: each(kw, customers, NO_LIMIT_KW) for key, kw in limits.items()}


def each(given: float | pd.Series, customers: pd.Index, otherwise: float) -> Floats:
    if not isinstance(given, pd.Series):
        return np.full(len(customers), given)
    return np.append(given, otherwise)[positions(given.index, customers)]


def from_params(params: Mapping[str, Floats], customers: pd.Index) -> Connection | None:
    found = {}
    for name, key in _KEYS.items():
        if key in params:  # float32 goes through text, so that 4.2 stays 4.2
            kw = pd.Series(params[key].astype(str).astype(float), customers)
            kw = kw.where(kw < NO_LIMIT_KW / 2)
            if kw.notna().any():
                found[name] = kw.iloc[0] if (kw == kw.iloc[0]).all() else kw
    return Connection(**found) if found else None


def overload_notes(table: pd.DataFrame) -> list[str]:
    if "annual_overload_kwh" not in table:
        return []
    kwh, notes = table.annual_overload_kwh, []
    if (served_kwh := (table.annual_overload_before_kwh - kwh).sum()) > 0:
        notes.append(
            f"Batteries serve {served_kwh:,.0f} kWh a year of load above import_kw, whatever the "
            "price. That may lower their saving, and foresight is not held to it."
        )
    if len(over := kwh.index[kwh > 0]):
        notes.append(
            f"The load of {first_few(over)} passes import_kw by more than their batteries serve: "
            f"{kwh.sum():,.1f} kWh a year in all. It is billed as if the connection allowed it."
        )
    return notes


def uncapped_notes(fleet: DeviceFleet, battery: Battery) -> list[str]:
    """A battery's own limit is easily taken for the connection's."""
    if battery.export_limit_kw is None or EXPORT_KW in fleet.connection:
        return []
    if not (fleet.net_kwh < -1.001 * battery.export_limit_kw * fleet.pricing.minutes / 60).any():
        return []
    return [
        f"Some readings export more than export_limit_kw = {battery.export_limit_kw:g}, which "
        "holds only for the battery: all of that is paid for. If solar is curtailed above it, give "
        f"Connection(export_kw={battery.export_limit_kw:g}) (--export-kw)."
    ]
