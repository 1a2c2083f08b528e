"""One step of the attached batteries, read from a net's tables and written back to them.

The controller calls `run_step` once in each time step. The `Stepper` makes the decision. This
module translates between the stepper's kWh and pandapower's MW, and obeys what a user has changed
in `net.storage` since the last step.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats
from toustorage.control.observation import Site
from toustorage.grid import supply
from toustorage.grid.attached import curtailment, migrations
from toustorage.grid.attached.batteries import CAPACITY, Links
from toustorage.grid.attached.plans import Plan
from toustorage.grid.attached.state_texts import STATE, STATE_AT_PLAN, StateTexts, has_text
from toustorage.grid.attached.stepper import Stepper
from toustorage.inputs.connection import charge_from_curtailed
from toustorage.readers import nets
from toustorage.simulation.limits import StepLimits, passed
from toustorage.simulation.physics import at_export_price

_KWH_PER_PERCENT_OF_MWH = 10


class AttachedFleet(NamedTuple):
    """The batteries of one plan, as they stand in the net."""

    plan: Plan
    stepper: Stepper
    links: Links


class StepOutcome(NamedTuple):
    """What the controller still has to act on after a step."""

    over_limit_kw: float  # by how much a limit of the feeder is passed
    is_undecided: list[Bools]  # by fleet and battery: whether its policy gave a setpoint of NaN
    curtailed_mw: Floats  # by meter: the solar that has to be curtailed


class _FleetFlow(NamedTuple):
    drawn_kwh: float  # as the feeder sees it
    is_undecided: Bools
    spared_kwh: Floats  # by meter: the solar that was stored, and would have been curtailed


def run_step(
    net: pandapowerNet,
    fleets: Sequence[AttachedFleet],
    is_supplied: Bools,
    step: int,
    is_first: bool,
) -> StepOutcome:
    """Dispatch the batteries, and write their power and state into `net.storage`.

    `is_supplied` is by bus. In the first step of a run, the batteries start empty. The fleets share
    their meters and limits, and each gets the room under a limit that the earlier ones leave.
    """
    first_plan, first_stepper, first_links = fleets[0]
    hours = first_stepper.calendar.clock.hours
    meter_mw = metered_mw(net, first_links, is_supplied)
    excess_mw = np.sum(
        [
            curtailment.excess_mw(plan, links.meter_sites, meter_mw, step)
            for plan, _, links in fleets
        ],
        0,
    )
    limits = _limits_at(first_plan, step)
    feeder_kwh = 0.0  # what the feeder draws after curtailment, with the fleets so far
    if limits.couples:
        feeder_kwh = 1e3 * hours * (_others_mw(net, fleets, is_supplied) + excess_mw.sum())
    is_undecided = []
    for fleet in fleets:
        flow = _run_fleet(
            net, fleet, meter_mw, limits.beside(feeder_kwh), is_supplied, step, is_first
        )
        feeder_kwh += flow.drawn_kwh
        excess_mw = excess_mw - flow.spared_kwh / hours / 1e3
        is_undecided.append(flow.is_undecided)
    over_limit_kw = _over_limit_kw(limits, feeder_kwh, hours)
    return StepOutcome(over_limit_kw, is_undecided, curtailed_mw=np.maximum(excess_mw, 0))


def _run_fleet(
    net: pandapowerNet,
    fleet: AttachedFleet,
    meter_mw: Floats,
    limits: StepLimits,
    is_supplied: Bools,
    step: int,
    is_first: bool,
) -> _FleetFlow:
    plan, stepper, links = fleet
    storage, hours = net.storage, stepper.calendar.clock.hours
    if not len(links.plan_rows):
        return _FleetFlow(0.0, np.zeros(0, bool), np.zeros(len(meter_mw)))

    max_e_mwh = _read_column(storage, links, "max_e_mwh")
    scaling = np.maximum(_read_column(storage, links, "scaling", 1), 0)
    sites = stepper.sites(links.plan_rows, 1e3 * max_e_mwh)
    sites = _within_table_limits(sites, storage, links, scaling, hours)
    stored_kwh = np.zeros(len(max_e_mwh)) if is_first else _stored_kwh(storage, links, max_e_mwh)

    # A net demand of NaN is a step without a reading, in which the battery idles.
    load_mw = np.append(meter_mw, np.nan)[links.battery_meters]  # NaN for the meter -1
    net_kwh = 1e3 * hours * load_mw * plan["share"][links.plan_rows]
    is_live = supply.is_live(net, storage, is_supplied)[links.storage_rows] & (scaling > 0)
    net_kwh = np.where(is_live & stepper.calendar.priced[step], net_kwh, np.nan)

    texts = _read_texts(storage, links, is_first)
    if not is_first and migrations.is_migrated(plan) and not has_text(texts[STATE]):
        empty_memory = stepper.empty_memory(sites, step)
        texts = migrations.state_texts(plan, storage.iloc[links.storage_rows], empty_memory, step)
    flow, new_texts = stepper.step(sites, links.plan_rows, texts, stored_kwh, net_kwh, limits, step)

    battery_mw = flow.battery_kwh.astype(float) / hours / 1e3
    numbers = {
        "p_mw": battery_mw / np.where(scaling > 0, scaling, 1),  # pandapower applies the scaling
        "soc_percent": flow.stored_kwh / np.maximum(_KWH_PER_PERCENT_OF_MWH * max_e_mwh, 1e-12),
        CAPACITY: max_e_mwh,
    }
    _write_columns(storage, links, numbers, float)
    # `policy.plan` is the policy's own planning, and not the net's `plan`. Only a policy that plans
    # has the column STATE_AT_PLAN, which most steps do not renew.
    all_texts = {**texts, **new_texts} if stepper.policy.plan else new_texts
    _write_columns(storage, links, all_texts, object)

    # Solar that a battery stores need not be curtailed, and does not load the feeder either.
    _, export_price = plan["prices"][step]
    max_export_kwh = at_export_price(sites, export_price).max_export_kwh
    spared_kwh = charge_from_curtailed(net_kwh, flow.battery_kwh, max_export_kwh)
    return _FleetFlow(
        drawn_kwh=float((flow.battery_kwh - spared_kwh).sum(dtype=float)),
        is_undecided=np.asarray(flow.undecided),
        spared_kwh=np.bincount(links.battery_meters + 1, spared_kwh, len(meter_mw) + 1)[1:].astype(
            float
        ),
    )


def metered_mw(net: pandapowerNet, links: Links, is_supplied: Bools) -> Floats:
    """What each meter sees without its batteries. NaN if all its loads are out of service."""
    bin_count = len(links.meter_sites) + 1  # the last bin takes the rows behind no meter
    drawn_mw, loads_in_service = np.zeros((2, bin_count))
    for table, meters in links.meters_by_table.items():
        bins = meters % bin_count
        drawn_mw += np.bincount(bins, supply.present_mw(net, table, is_supplied), bin_count)
        if table.endswith("load"):
            in_service = net[table]["in_service"].to_numpy(float)
            loads_in_service += np.bincount(bins, in_service, bin_count)
    return np.where(loads_in_service > 0, drawn_mw, np.nan)[:-1]


def _others_mw(net: pandapowerNet, fleets: Sequence[AttachedFleet], is_supplied: Bools) -> float:
    """What all of the net's elements draw, except these fleets' batteries."""
    mw_by_table = {table: supply.present_mw(net, table, is_supplied) for table in nets.SIGNS}
    for fleet in fleets:
        mw_by_table["storage"][fleet.links.storage_rows] = 0
    return float(
        sum(map(np.nansum, mw_by_table.values())) + supply.other_elements_mw(net, is_supplied)
    )


def _limits_at(plan: Plan, step: int) -> StepLimits:
    keys = (f"limits.{name}" for name in StepLimits._fields)
    return StepLimits._make(plan[key][step] if key in plan else None for key in keys)


def _over_limit_kw(limits: StepLimits, feeder_kwh: float, hours: float) -> float:
    return float(passed(limits, np.array(feeder_kwh)).max()) / hours


def _within_table_limits(
    sites: Site, storage: pd.DataFrame, links: Links, scaling: Floats, hours: float
) -> Site:
    """The batteries, narrowed by any limits that the user has set in `net.storage`."""
    min_stored_kwh = 1e3 * _read_column(storage, links, "min_e_mwh", 0)
    max_charge_kwh = 1e3 * hours * _read_column(storage, links, "max_p_mw", np.inf)
    max_discharge_kwh = -1e3 * hours * _read_column(storage, links, "min_p_mw", -np.inf)
    return sites._replace(
        reserve_kwh=np.clip(min_stored_kwh, sites.reserve_kwh, sites.capacity_kwh),
        charge_kwh=scaling * np.clip(max_charge_kwh, 0, sites.charge_kwh),
        discharge_kwh=scaling * np.clip(max_discharge_kwh, 0, sites.discharge_kwh),
    )


def _stored_kwh(storage: pd.DataFrame, links: Links, max_e_mwh: Floats) -> Floats:
    # The state of charge refers to the last step's capacity, which a user may have changed since.
    last_capacity_mwh = _read_column(storage, links, CAPACITY, max_e_mwh)
    return _KWH_PER_PERCENT_OF_MWH * _read_column(storage, links, "soc_percent") * last_capacity_mwh


def _read_column(
    storage: pd.DataFrame, links: Links, name: str, default: float | Floats = np.nan
) -> Floats:
    """The batteries' values in a column, with `default` where a cell or the column is missing."""
    values = storage[name].to_numpy(float)[links.storage_rows] if name in storage else np.nan
    return np.where(np.isnan(values), default, values)


def _read_texts(storage: pd.DataFrame, links: Links, is_first: bool) -> StateTexts:
    """The batteries' states. The first step of a run ignores what an earlier run has left."""
    texts = {}
    for name in STATE, STATE_AT_PLAN:
        if name in storage and not is_first:
            texts[name] = storage[name].to_numpy()[links.storage_rows]
        else:
            texts[name] = [None] * len(links.storage_rows)
    return texts


def _write_columns(
    storage: pd.DataFrame, links: Links, columns: Mapping[str, Any], dtype: type
) -> None:
    """Set the batteries' cells in these columns, and leave the net's other storage as it is."""
    for name, values in columns.items():
        old_column = storage[name] if name in storage else np.full(len(storage), np.nan)
        column: NDArray[np.generic] = np.array(old_column, dtype)
        column[links.storage_rows] = values
        storage[name] = column
