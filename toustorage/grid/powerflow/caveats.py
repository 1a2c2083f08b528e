"""Notes on the things in a net that bear on a study, and that its user might not expect.

`Feeder` collects these notes while it prepares the net. They end up in `Study.notes` and in the
report. No function here changes a result.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import CAUTION, first_few, option
from toustorage.grid import placement, supply
from toustorage.grid.attached.batteries import KEY
from toustorage.grid.sizings import Sizings
from toustorage.grid.volt_var import VoltVar
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import Meters
from toustorage.modelling.electrification import MODELLED_NOTE
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile
from toustorage.simulation.limits import ByTime

_GRID_OPTIONS = ("feeder_limit_kw", "reverse_limit_kw", "dim_kw", "volt_var")


def depends_on_voltage(load_table: pd.DataFrame) -> pd.Series:
    """By row of `net.load`: whether the load has a constant-impedance or constant-current share."""
    return load_table.filter(like="const_").fillna(0).any(axis=1)


def on_loads(
    loads: pd.DataFrame, is_live: Bools, unsupplied_count: int, readings_are_scaled: bool
) -> list[str]:
    """Notes on the customers' loads that are scaled, out of service or without supply."""
    notes = [] if readings_are_scaled else placement.scaling_notes(loads)
    if unsupplied_count:
        notes.append(
            f"Customers who have no supply: {unsupplied_count:,}, at loads "
            f"{first_few(loads.index[loads.in_service & ~is_live])}. They draw nothing, and their "
            "batteries do not charge. Check the lines and switches that are open."
        )
    switched_off = loads.index[~loads.in_service | (loads.scaling == 0)]
    if len(switched_off):
        notes.append(
            f"Loads {first_few(switched_off)} are out of service or scaled to 0, and draw nothing."
        )
    scaling_ignored = loads.index[loads.listed & ~loads.scaling.isin([0, 1])]
    if not readings_are_scaled and len(scaling_ignored):
        notes.append(
            f"Loads {first_few(scaling_ignored)} draw the sum of their customers, without their "
            "scaling."
        )
    return notes


def on_readings(net: pandapowerNet, placed: placement.Placement, p_mw: Floats) -> list[str]:
    """Notes on how the readings, `p_mw` by step and load, replace what the net says."""
    notes, loads = [], placed.loads
    has_generator = loads.index.isin(placed.generators.load)
    never_exporting = loads.index[(p_mw >= 0).all(axis=0) & has_generator]
    if not placed.by_bus and len(never_exporting):
        notes.append(
            f"The readings of loads {first_few(never_exporting)} never export, but are taken to "
            "hold their generators' output. If they are gross demand, subtract that output or "
            f"leave {option('generators')} out."
        )
    balanced_loads = net.load.loc[loads.row[loads.table == "load"]]
    voltage_dependent = balanced_loads.index[depends_on_voltage(balanced_loads)]
    if len(voltage_dependent):
        notes.append(
            f"Loads {first_few(voltage_dependent)} depend on the voltage. Their readings and "
            "batteries hold at 1 pu."
        )
    if supply.is_three_phase(net) and depends_on_voltage(net.load).any():
        notes.append("A three-phase power flow takes all loads as constant powers.")
    if KEY in net.storage:
        notes.append(
            "The batteries that are attached to the net were set aside, with any changes to their "
            "rows. The study runs those of the sizing."
        )
    return notes


def on_meters(
    placed: placement.Placement, remote_generators: pd.DataFrame, has_export_cap: bool
) -> list[str]:
    """Notes on what a meter covers. Remote generators are not on its bus or on its phases."""
    notes = []
    if placed.by_bus:
        notes.append("Each customer stands for all the loads and generators of their bus.")
    if has_export_cap and len(remote_generators):
        notes.append(
            f"What is curtailed of generators {first_few(remote_generators.index)} is drawn at the "
            "bus and on the phases of their load."
        )
    return notes


def on_devices(sizings: Sizings, meters: Meters, dim_kw: ByTime) -> list[str]:
    """Notes if the readings lack the devices that were sized for, or the dimming of the study."""
    if meters.devices.empty:
        sized_notes = [note for sizing in sizings.parts for note in sizing.assumptions]
        if any(note.startswith(MODELLED_NOTE) for note in sized_notes):
            return [
                f"{CAUTION}the sizing is of readings with added devices, but these readings list "
                "none. To study the devices, give the result of electrify."
            ]
        return []
    has_loads = meters.devices[["car", "heat_pump"]].any(axis=None)
    if dim_kw is not None and has_loads and not meters.devices.late_kwh.any():
        return [
            "No car or heat pump is delayed by dimming. To dim them, give electrify dim_kw too."
        ]
    return []


def on_solar(buyers: pd.DataFrame) -> list[str]:
    """A note if the buyers add solar as well as batteries."""
    if not buyers.solar_kw.any():
        return []
    return [
        f"Buyers add solar too, up to {buyers.solar_kw.sum():,.1f} kW in all. Figures with "
        "batteries include it, and those without do not. It has no reactive power."
    ]


def on_other_elements(
    net: pandapowerNet,
    other_rows: Mapping[str, Ints],
    profiles: Sequence[NetProfile],
    behind_meters: pd.DataFrame,
) -> list[str]:
    """Notes on the net's controllers, and on `other_rows`: by table, the rows without readings."""
    notes = []
    for table, rows in other_rows.items():
        unmetered_rows = np.setdiff1d(rows, behind_meters.row[behind_meters.table == table])
        notes += _on_fixed_powers(net, table, unmetered_rows, profiles)
    storage = pd.DataFrame({"table": "storage", "row": other_rows["storage"]})
    storage_with_profile = storage.row[nets.driven(profiles, storage)]
    if len(storage_with_profile):
        notes.append(
            f"The net has storage of its own, rows {first_few(storage_with_profile)}, which "
            "follows its profile before and after. The new batteries do not see it, so both may "
            "store the same solar. To replace it, drop those rows."
        )
    if "profiles" in net and "profile" in net.gen and net.gen.profile.notna().any():
        notes.append("The rows of net.gen stand at their fixed power, without their profiles.")
    active_controllers = net.controller.index[net.controller.in_service.astype(bool)]
    if len(active_controllers):
        notes.append(
            f"Rows {first_few(active_controllers)} of net.controller run at every step. The "
            "batteries, their saving, the feeder's limit and the count of customers without supply "
            "go by the net's tables, and miss what those controllers switch or set."
        )
    return notes


def _on_fixed_powers(
    net: pandapowerNet, table: str, rows: Ints, profiles: Sequence[NetProfile]
) -> list[str]:
    """A note on the `rows` of one table that have no profile, and so never vary."""
    is_load_table = "load" in table
    [mw_by_phase] = nets.drawn(net, table, rows, [])
    power_kw = 1e3 * mw_by_phase.sum(axis=-1)
    is_notable = net[table].in_service[rows].to_numpy(bool) if is_load_table else power_kw != 0
    has_profile = nets.driven(profiles, pd.DataFrame({"table": table, "row": rows})).to_numpy()
    is_fixed = is_notable & ~has_profile
    if not is_fixed.any():
        return []
    stand_fixed = f"stand at their fixed power, {abs(power_kw[is_fixed].sum()):,.1f} kW in all"
    if not is_load_table:
        return [
            f"{is_fixed.sum():,} rows of net.{table} {stand_fixed}, day and night. To let them "
            "vary, give them a ConstControl."
        ]
    labels = rows if table == "load" else np.array([f"{table} {row}" for row in rows])
    return [
        f"{is_fixed.sum():,} loads without a customer {stand_fixed}: "
        f"{first_few(labels[is_fixed])}. To cover them with a sample of customers, use populate "
        "(--populate)."
    ]


def describe_terms(sizings: Sizings, charging: str, options: Mapping[str, ByTime | VoltVar]) -> str:
    """The tariffs, controllers and limits that set a study apart from others of its feeder."""
    terms = []
    for sizing in sizings.parts:
        customers = f" for {len(sizing.table):,} customers" if len(sizings.parts) > 1 else ""
        terms.append(f"the tariff {sizing.tariff.name!r}{customers}")
        if sizing.table.capacity_kwh.any():
            terms.append(f"the {sizing.controller} controller")
        terms += _settings_in_words(vars(sizing.connection or Connection()), sizing.table.index)
    has_batteries = any(sizing.table.capacity_kwh.any() for sizing in sizings.parts)
    terms.append(f"{charging} charging" if has_batteries else "no home batteries")
    terms += _settings_in_words({name: options[name] for name in _GRID_OPTIONS}, pd.Index([]))
    return ", ".join(terms) + "."


def _settings_in_words(settings: Mapping[str, ByTime | VoltVar], customers: pd.Index) -> list[str]:
    terms = []
    for name, value in settings.items():
        if value is None:
            continue
        if isinstance(value, pd.Series) and value.index.equals(customers):
            terms.append(f"{name} for {value.count():,} of {len(value):,} customers")
        elif np.ndim(value):
            terms.append(f"{name} as given")
        else:
            terms.append(f"{name} = {value}")
    return terms
