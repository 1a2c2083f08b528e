"""Lets the customers' readings take the place of the loads and generators behind their meters.

A reading is what the meter saw, so it already holds the output of a generator behind that meter.
`Feeder` calls these functions on its own copy of the net, so that nothing is counted twice. Tables
of loads and of generators have the form that `readers.nets.elements` gives them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, first_few
from toustorage.grid import supply
from toustorage.grid.placement import Placement
from toustorage.grid.sizings import Sizings
from toustorage.inputs.meters import Meters, positions
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile
from toustorage.sizing import accounts


class MeteredGenerators(NamedTuple):
    """The generators whose output is in some load's readings."""

    absorbed: pd.DataFrame  # these give no active power in the net, because their load does
    remote: pd.DataFrame  # on another bus or other phases than their load, so these stay in the net


def with_usable_readings(
    placed: Placement, meters: Meters, sizings: Sizings
) -> tuple[Placement, list[str]]:
    """Drop the members without usable readings, and the loads that are then left without members.

    Each member gets its `column` of `meters`. Notes are returned too.
    """
    members = placed.members.assign(column=positions(meters.kwh.columns, placed.members.customer))
    absent = members.customer[members.column < 0].unique()
    if len(absent):
        raise InputError(
            f"There are no readings for {first_few(absent)}. Add them, or leave those loads out."
        )
    by_sizing = np.array([accounts.statuses(meters, part.tariff) for part in sizings.parts])
    statuses = by_sizing[members.part, members.column]
    is_usable = statuses == accounts.OK
    if not is_usable.any():
        raise InputError(f"No customer has an answer. {members.customer[0]}: {statuses[0]}.")

    notes = []
    if not is_usable.all():
        unusable = members.customer[~is_usable].unique()
        notes.append(f"No usable readings, so left out: {first_few(unusable)}.")
    members = members[is_usable].reset_index(drop=True)
    used_sites, members["site"] = np.unique(members.site, return_inverse=True)
    loads = placed.loads.iloc[used_sites].copy()
    without_load = sizings.table.index.delete(placed.members.row.unique()).tolist()
    if without_load:
        notes.append(f"Customers without a load, left out: {first_few(without_load)}.")
    generators = placed.generators[placed.generators.load.isin(loads.index)]
    return placed._replace(loads=loads, members=members, generators=generators), notes


def split_generators(net: pandapowerNet, placed: Placement) -> tuple[MeteredGenerators, list[str]]:
    """Sort the generators behind meters into absorbed and remote ones, and return notes too.

    A generator that a controller steers is taken out of service, and counts as absorbed.
    """
    generators, notes = placed.generators, []
    is_steered = nets.steered(net, generators)
    for table, steered in generators[is_steered].groupby("table"):
        net[table].loc[steered.row, "in_service"] = False
        notes.append(
            f"Generators {first_few(steered.index)} were left out with their controllers' effect, "
            "because the readings hold their output."
        )
    is_on_other_bus = generators.bus.to_numpy() != placed.loads.bus[generators.load].to_numpy()
    is_remote = (is_on_other_bus | supply.is_three_phase(net)) & ~is_steered
    return MeteredGenerators(absorbed=generators[~is_remote], remote=generators[is_remote]), notes


def reset_profiled_columns(loads: pd.DataFrame, profiles: Sequence[NetProfile]) -> None:
    """Set `scaling` to 1 and `in_service` to True, in place, wherever a profile drives them.

    Such a column holds the last step of some earlier time series, which says nothing of the load.
    """
    loads["scaling"] = loads.scaling.mask(nets.driven(profiles, loads, "scaling"), 1.0)
    is_switched = nets.driven(profiles, loads, "in_service")
    loads["in_service"] = loads.in_service.astype(bool) | is_switched
    invalid = loads.index[~(loads.scaling >= 0)]  # NaN too
    if len(invalid):
        raise InputError(f"Loads {first_few(invalid)} have no scaling of 0 or more. Set it to 1.")


def clear_metered_rows(net: pandapowerNet, loads: pd.DataFrame, absorbed: pd.DataFrame) -> None:
    """Remove from the net the loads' scaling and the absorbed generators' active power."""
    for table, table_loads in loads.groupby("table"):
        net[table].loc[table_loads.row, "scaling"] = 1.0
        net[table].loc[table_loads.row, "in_service"] = table_loads.in_service.to_numpy()
    for table, generators in absorbed.groupby("table"):
        net[table].loc[generators.row, nets.power_columns(table)] = 0.0


def add_back_remote_output(
    p_mw: Floats,
    net: pandapowerNet,
    loads: pd.DataFrame,
    remote: pd.DataFrame,
    profiles: Sequence[NetProfile],
    bus_has_supply: Bools,
) -> None:
    """Raise `p_mw`, (steps, loads), in place by the output of the remote generators."""
    for generator in remote.itertuples():
        if bus_has_supply[net.bus.index.get_loc(generator.bus)]:
            # What a generator draws is negative.
            drawn_mw = nets.drawn(net, generator.table, np.array([generator.row]), profiles)
            p_mw[:, loads.index.get_loc(generator.load)] -= drawn_mw.sum(axis=(1, 2))


def other_rows(net: pandapowerNet, loads: pd.DataFrame, bus_has_supply: Bools) -> dict[str, Ints]:
    """By table of loads, generators or storage: the rows with supply that follow no readings."""
    rows_by_table = {}
    for table in nets.SIGNS:
        has_supply = bus_has_supply[net.bus.index.get_indexer(net[table].bus)]
        customer_rows = loads.row[loads.table == table]
        rows_by_table[table] = np.setdiff1d(net[table].index[has_supply], customer_rows)
    return rows_by_table


def other_elements_mw(
    net: pandapowerNet,
    rows_by_table: Mapping[str, Ints],
    profiles: Sequence[NetProfile],
    bus_has_supply: Bools,
    step_count: int,
) -> Floats:
    """By step: what all the elements that follow no readings draw together."""
    total_mw = np.full(step_count, supply.other_elements_mw(net, bus_has_supply))
    for table, rows in rows_by_table.items():
        p_mw = nets.drawn(net, table, rows, profiles).sum(axis=-1)
        q_mvar = nets.drawn(net, table, rows, profiles, "q").sum(axis=-1)
        incomplete_rows = rows[np.isnan(p_mw + q_mvar).any(axis=0)]
        if len(incomplete_rows):
            raise InputError(
                f"Rows {first_few(incomplete_rows)} of net.{table} lack a power or a scaling. "
                "Fill it in."
            )
        total_mw += p_mw.sum(axis=1)
    return total_mw
