"""Notes on what in a net bears on a study, and might not be what its user expects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import first_few, option
from toustorage.grid import placement, supply
from toustorage.grid.attached.batteries import KEY
from toustorage.inputs.connection import Connection
from toustorage.readers import nets
from toustorage.readers.nets import Profile
from toustorage.sizing.sizing import Sizing


def on_loads(loads: pd.DataFrame, live: Bools, without_supply: int, scaled: bool) -> list[str]:
    """`scaled` says that the readings already hold the loads' scaling."""
    notes = [] if scaled else placement.scaling_notes(loads)
    if without_supply:
        notes.append(
            f"Customers who have no supply: {without_supply:,}, at loads "
            f"{first_few(loads.index[loads.in_service & ~live])}. They draw nothing, and their "
            "batteries do not charge. Check the lines and switches that are open."
        )
    if len(off := loads.index[~loads.in_service | (loads.scaling == 0)]):
        notes.append(f"Loads {first_few(off)} are out of service or scaled to 0, and draw nothing.")
    if not scaled and len(aside := loads.index[loads.listed & ~loads.scaling.isin([0, 1])]):
        notes.append(
            f"Loads {first_few(aside)} draw the sum of their customers, without their scaling."
        )
    return notes


def on_readings(net: pandapowerNet, placed: placement.Placement, p_mw: Floats) -> list[str]:
    notes, loads = [], placed.loads
    has_generator = loads.index.isin(placed.generators.load) & (not placed.by_bus)
    if len(gross := loads.index[(p_mw >= 0).all(axis=0) & has_generator]):
        notes.append(
            f"The readings of loads {first_few(gross)} never export, but are taken to hold their "
            "generators' output. If they are gross demand, subtract that output or leave "
            f"{option('generators')} out."
        )
    balanced = net.load.loc[loads.row[loads.table == "load"]]
    if len(soft := balanced.index[balanced.filter(like="const_").fillna(0).any(axis=1)]):
        notes.append(
            f"Loads {first_few(soft)} depend on the voltage. Their readings and batteries hold at 1 pu."
        )
    if supply.is_three_phase(net) and net.load.filter(like="const_").fillna(0).any(axis=None):
        notes.append("A three-phase power flow takes all loads as constant powers.")
    if KEY in net.storage:
        notes.append(
            "The batteries that are attached to the net were set aside, with any changes to their "
            "rows. The study runs those of the sizing."
        )
    return notes


def on_meters(placed: placement.Placement, apart: pd.DataFrame, capped: bool) -> list[str]:
    """`apart` are the generators that do not lie on the bus or the phases of their meter."""
    notes = ["Each customer stands for all the loads and generators of their bus."] * placed.by_bus
    if capped and len(apart):
        notes.append(
            f"What is curtailed of generators {first_few(apart.index)} is drawn at the bus and on the "
            "phases of their load."
        )
    return notes


def on_solar(buyers: pd.DataFrame) -> list[str]:
    note = (
        f"Buyers add solar too, up to {buyers.solar_kw.sum():,.1f} kW in all. Figures with "
        "batteries include it, and those without do not. It has no reactive power."
    )
    return [note] * bool(buyers.solar_kw.any())


def on_others(
    net: pandapowerNet, others: Mapping[str, Ints], given: Sequence[Profile], behind: pd.DataFrame
) -> list[str]:
    """On the controllers, and on the rows of each table that follow no readings."""
    notes = []
    for table, rows in others.items():
        rows = np.setdiff1d(rows, behind.row[behind.table == table])
        kw = 1e3 * nets.drawn(net, table, rows, [])[0].sum(axis=-1)
        counts = net[table].in_service[rows].to_numpy(bool) if "load" in table else kw != 0
        fixed = counts & ~nets.driven(given, pd.DataFrame({"table": table, "row": rows})).to_numpy()
        labels = rows if table == "load" else np.array([f"{table} {row}" for row in rows])
        power = f"stand at their fixed power, {abs(kw[fixed].sum()):,.1f} kW in all"
        if fixed.any() and "load" in table:
            notes.append(
                f"{fixed.sum():,} loads without a customer {power}: {first_few(labels[fixed])}. To "
                "cover them with a sample of customers, use populate (--populate)."
            )
        elif fixed.any():
            notes.append(
                f"{fixed.sum():,} rows of net.{table} {power}, day and night. To let them vary, "
                "give them a ConstControl."
            )
    storage = pd.DataFrame({"table": "storage", "row": others["storage"]})
    if len(own := storage.row[nets.driven(given, storage)]):
        notes.append(
            f"The net has storage of its own, rows {first_few(own)}, which follows its profile "
            "before and after. The new batteries do not see it, so both may store the same solar. "
            "To replace it, drop those rows."
        )
    if "profiles" in net and "profile" in net.gen and net.gen.profile.notna().any():
        notes.append("The rows of net.gen stand at their fixed power, without their profiles.")
    if len(active := net.controller.index[net.controller.in_service.astype(bool)]):
        notes.append(
            f"Rows {first_few(active)} of net.controller run at every step. The batteries, their "
            "saving, the feeder's limit and the count of customers without supply go by the net's "
            "tables, and miss what those controllers switch or set."
        )
    return notes


def terms(sizing: Sizing, charging: str, options: Mapping[str, Any]) -> str:
    """What sets a study apart from others of its feeder."""
    limits = vars(sizing.connection or Connection()) | {
        name: options[name]
        for name in ("feeder_limit_kw", "reverse_limit_kw", "dim_kw", "volt_var")
    }

    def shown(one: Any) -> str:
        if isinstance(one, pd.Series) and one.index.equals(sizing.table.index):
            return f"for {one.count():,} of {len(one):,} customers"
        return "as given" if np.ndim(one) else f"= {one}"

    given = "".join(f", {name} {shown(one)}" for name, one in limits.items() if one is not None)
    run = f"the {sizing.controller} controller, {charging} charging"
    return f"the tariff {sizing.tariff.name!r}, {run}{given}."
