"""Replaying sized batteries on any readings of their customers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control import catalog
from toustorage.control.policy import for_customers
from toustorage.errors import InputError, one_of, some, warn
from toustorage.inputs.meters import FLAWS, caution_notes, flaw_notes, positions, select
from toustorage.kernels import batch
from toustorage.readers.fleets import (
    GROUP,
    Fleet,
    FleetSource,
    Group,
    Progress,
    gathered,
    groups,
    names,
    scan_meters,
)
from toustorage.readers.joining.groups import SideBySide
from toustorage.simulation.charging import MODES
from toustorage.simulation.fleet import BYTES_PER_STEP, Batteries, allowed_kwh
from toustorage.simulation.fleet import Fleet as OnDevice
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.cautions import cautions
from toustorage.sizing.engines import Running
from toustorage.sizing.sizing import Sizing, among, usual_day
from toustorage.tariffs.timeline import ByTimes

_NOTED = 0.05  # of a saving
_EMPTY_START = (
    "The batteries' flows start empty, which changes some bills. Annual figures are of a year that "
    "repeats, in which batteries start with what they end with."
)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What the batteries did.

    table: by customer, the sizing's money columns for these readings.
    battery_kwh: by time and customer, at the meter, charging positive.
    notes: what bears on the result, such as the steps at which a feeder's limit was not held.
    """

    table: pd.DataFrame
    battery_kwh: pd.DataFrame
    notes: tuple[str, ...] = ()


def replay(
    sizing: Sizing,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    feeder_limit_kw: float | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run each battery from empty through the readings, with the controller that sized it.

    charging: "immediate" at full power, "spread" evenly over the period, or "valley" into the low
        hours of these customers' daily profile as it was at sizing.
    feeder_limit_kw: batteries hold back or discharge to keep the sum of the customers' net demand
        below this. The table gains `annual_limit_cost`, the net saving that each gives up.
        All readings are then held at once, on this machine.
    The other keywords are those of `size`.
    """
    running, fleet = Running(engine, scheduler, device, chunk_size, progress), scan_meters(meters)
    flows = SideBySide(names(fleet))
    table, notes = replay_fleet(sizing, fleet, charging, feeder_limit_kw, running, flows.add)
    return Run(table, flows.frame(0), notes)


def replay_fleet(
    sizing: Sizing,
    fleet: Fleet,
    charging: str,
    feeder_limit_kw: float | None,
    running: Running,
    keep: Callable[[pd.DataFrame, int], None] | None,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and the notes. `keep` is given each group's `battery_kwh` and its minutes."""
    one_of("charging", charging, MODES)
    customers, sizing = names(fleet), replace(sizing, policy=catalog.installed(sizing.policy))
    rows = positions(sizing.table.index, customers)
    if (rows < 0).all():
        raise InputError(
            f"None of the readings' customers ({some(customers, 3)}) is in the sizing "
            f"({some(sizing.table.index, 3)}). Use the same names in both."
        )
    notes = []
    if (rows < 0).any():
        notes.append(f"Not in the sizing, and so without a battery: {some(customers[rows < 0])}.")
    known = rows[rows >= 0]
    capacity_kwh = sizing.table.capacity_kwh.fillna(0).to_numpy()[known]
    usual = usual_day(sizing, known, np.ones(len(known)), capacity_kwh)
    pricings = ByTimes(partial(Pricing, sizing.tariff, charging=charging, usual=usual))
    if feeder_limit_kw is None:
        parts = running.groups(fleet)
    else:
        fleet = gathered(fleet, progress=running.progress)
        parts, running = groups(fleet, len(rows)), replace(running, engine="local", scheduler=None)
    work = _Replay(pricings, feeder_limit_kw, running.device, running.chunk_size, keep is not None)
    tasks = [partial(work, part, among(sizing, rows[part.positions])) for part in parts]
    done: dict[int, Run] = {}
    flaws = Counter[str]()
    for i, (run, minutes, own_flaws) in running.each(tasks):
        flaws += own_flaws
        if keep:
            keep(run.battery_kwh, minutes)
        done[i] = replace(run, battery_kwh=pd.DataFrame())
    table = pd.concat([done[i].table for i in range(len(done))])
    table.attrs = {"currency": sizing.tariff.currency}
    accounts.refuse_if_none(table)
    notes += dict.fromkeys(
        one for i in sorted(done) for one in done[i].notes if one not in sizing.notes
    )
    notes += flaw_notes(flaws)
    notes += caution_notes(table.caution)
    warn(notes)
    return table, tuple(notes)


class _Part(NamedTuple):
    run: Run
    minutes: int
    flaws: Counter[str]


@dataclass
class _Replay:
    pricings: ByTimes[Pricing]
    limit_kw: float | None
    device: str | None
    chunk_size: int | None
    with_flows: bool

    def __call__(self, group: Group, sizing: Sizing) -> _Part:
        meters = group.read()
        times, minutes, customers = meters.kwh.index, meters.interval_minutes, meters.kwh.columns
        rows, pricing = positions(sizing.table.index, customers), self.pricings.on(times, minutes)
        status = np.where(rows < 0, "not in the sizing", sizing.table.status.to_numpy()[rows])
        capacity_kwh = np.where(
            status == accounts.OK, sizing.table.capacity_kwh.to_numpy()[rows], 0
        )
        status = np.where(status == accounts.OK, accounts.statuses(meters, sizing.tariff), status)
        notes = [*meters.assumptions, *pricing.notes]
        battery_kwh = np.empty((len(times), len(rows) * self.with_flows), order="F")
        drawn_kwh = np.zeros(len(times))

        def work(chunk: slice, room_kwh: Floats | None = None) -> pd.DataFrame:
            own = select(meters, chunk)
            fleet = OnDevice(pricing, accounts.usable_kwh(own, status[chunk], pricing.line))
            policy, kwh = for_customers(sizing.policy, rows[chunk]), capacity_kwh[chunk]
            run = policy, sizing.battery, Batteries(np.arange(len(kwh)), kwh), room_kwh
            if room_kwh is None and (self.limit_kw is not None or not self.with_flows):
                earned = fleet.earned(*run)
            else:
                earned, flows = fleet.flows(*run, summed=not self.with_flows)
                battery_kwh[:, chunk] = flows[:, : battery_kwh.shape[1]]
                if room_kwh is not None:
                    drawn_kwh[:] += flows.sum(axis=1, dtype=float)
                if fleet.ties_steps(sizing.battery):
                    from_empty, earned = earned.saving, fleet.earned(*run)
                    differs = ~np.isclose(from_empty, earned.saving, _NOTED, 0.01)
                    notes.extend([_EMPTY_START] * (self.with_flows and bool(differs.any())))
            books = accounts.Accounts(fleet)
            notes.extend([*books.notes, *undecided_note(policy, earned.undecided_steps)])
            table = books.table(policy, sizing.battery, kwh, earned, room_kwh)
            return table.assign(caution=cautions(own, books))

        size = len(times) * BYTES_PER_STEP
        table = pd.concat(
            batch.in_chunks(
                work,
                len(rows),
                size,
                self.device,
                self.chunk_size or (GROUP // 2 if self.limit_kw else None),
            ),
            ignore_index=True,
        )
        if self.limit_kw is not None:
            for _, column in meters.kwh.items():
                drawn_kwh += np.nan_to_num(column.to_numpy())
            together = partial(work, room_kwh=allowed_kwh(self.limit_kw, minutes) - drawn_kwh)
            free, [table] = table, batch.in_chunks(together, len(rows), 1, self.device, len(rows))
            table["annual_limit_cost"] = free.annual_net_saving - table.annual_net_saving
            notes += limit_notes(pd.Series(drawn_kwh * 60 / minutes, times), self.limit_kw, minutes)
        unpriced = (status == accounts.OK) & (table.days_observed == 0)
        table = accounts.with_status(table, np.where(unpriced, accounts.UNPRICED, status))
        table = table.set_axis(pd.Index(customers, name="customer"))
        flows = pd.DataFrame(battery_kwh, times, customers[: battery_kwh.shape[1]], copy=False)
        flaws = Counter({key: meters.facts.get(key, 0) for key in FLAWS})
        return _Part(Run(table, flows, tuple(notes)), minutes, flaws)


def limit_notes(drawn_kw: pd.Series, limit_kw: float, minutes: int) -> list[str]:
    """When the batteries could not hold the limit, if ever."""
    over_kw = drawn_kw[drawn_kw > limit_kw + 1e-6]
    if over_kw.empty:
        return []
    return [
        f"The feeder's limit of {limit_kw:g} kW could not be held for "
        f"{len(over_kw) * minutes / 60:,g} hours, at {some(over_kw.index, 3)}: the batteries had "
        f"no more to give. The most was {over_kw.max():,.1f} kW."
    ]
