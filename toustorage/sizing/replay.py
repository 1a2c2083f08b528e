"""Replaying sized batteries on any readings of their customers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control import catalog
from toustorage.errors import InputError, check_choice, first_few, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, above, capped, export_kwh, spared
from toustorage.inputs.meters import FLAWS, caution_notes, flaw_notes, positions
from toustorage.kernels import batch
from toustorage.readers.assembly.groups import SideBySide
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
from toustorage.simulation import runs
from toustorage.simulation.charging import MODES
from toustorage.simulation.fleet import BYTES_PER_STEP, DeviceFleet
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.limits import ByTime, FeederLimits, StepLimits, passed_notes
from toustorage.simulation.rates import Pricing
from toustorage.simulation.runs import Earned, StepSeries
from toustorage.sizing import accounts, connections, forecasts
from toustorage.sizing.cautions import cautions
from toustorage.sizing.engines import Execution
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast, ForecastSource
from toustorage.sizing.sizing import Sizing, for_rows, usual_day
from toustorage.tariffs.timeline import ByTimes

_NOTED = 0.05  # of a saving
_SHORT_DAYS = 60  # in which one charge may be as much
_EMPTY_START = (
    "The batteries' flows start empty, which changes some bills. Annual figures are of a year that "
    "repeats, in which batteries start with what they end with."
)
Keep = Callable[["Run", int], None]
"""It is given a group's run, and the minutes of its steps."""


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What the batteries did.

    table: by customer, the sizing's money columns for these readings.
    battery_kwh: by time and customer, at the meter, charging positive.
    notes: what bears on the result, such as the steps at which a feeder's limit was not held.
    curtailed_kwh: like `battery_kwh`, the solar above `export_kw` that was not stored.
    """

    table: pd.DataFrame
    battery_kwh: pd.DataFrame
    notes: tuple[str, ...] = ()
    curtailed_kwh: pd.DataFrame = field(default_factory=pd.DataFrame)


def replay(
    sizing: Sizing,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    forecast: ForecastSource = None,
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
        below this. All readings are then held at once, on this machine.
    reverse_limit_kw: likewise, they hold back or charge to keep the sum of the exports below this.
    dim_kw: the most that any battery draws.
    Each of these three is a number, or a Series by time with NaN for none. With any, the table
    gains `annual_limit_cost`, the net saving that each customer gives up.
    The other keywords are those of `size`.
    """
    running, fleet = Execution(engine, scheduler, device, chunk_size, progress), scan_meters(meters)
    flows, curtailed = SideBySide(names(fleet)), SideBySide(names(fleet))
    is_capped = EXPORT_KW in sizing.policy.params

    def keep(run: Run, minutes: int) -> None:
        flows.add(run.battery_kwh, minutes)
        if is_capped:
            curtailed.add(run.curtailed_kwh, minutes)

    limits = FeederLimits(feeder_limit_kw, reverse_limit_kw, dim_kw)
    table, notes = replay_fleet(sizing, fleet, charging, limits, forecast, running, keep)
    kwh = flows.frame(0)
    # Zeros that are never written take no memory.
    none = pd.DataFrame(np.zeros(kwh.shape, order="F"), kwh.index, kwh.columns, copy=False)
    return Run(table, kwh, notes, curtailed.frame(0) if is_capped else none)


def replay_fleet(
    sizing: Sizing,
    fleet: Fleet,
    charging: str,
    limits: FeederLimits,
    forecast: ForecastSource,
    running: Execution,
    keep: Keep | None,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and the notes."""
    check_choice("charging", charging, MODES)
    customers, sizing = names(fleet), replace(sizing, policy=catalog.installed(sizing.policy))
    rows = positions(sizing.table.index, customers)
    if (rows < 0).all():
        raise InputError(
            f"None of the readings' customers ({first_few(customers, 3)}) is in the sizing "
            f"({first_few(sizing.table.index, 3)}). Use the same names in both."
        )
    expected = forecasts.read(forecast, fleet, bool(sizing.solar))
    notes = forecasts.missed_notes(sizing.forecast, expected)
    if (rows < 0).any():
        notes.append(
            f"Not in the sizing, and so without a battery: {first_few(customers[rows < 0])}."
        )
    known = rows[rows >= 0]
    capacity_kwh = sizing.table.capacity_kwh.fillna(0).to_numpy()[known]
    usual = usual_day(sizing, known, np.ones(len(known)), capacity_kwh)
    pricings = ByTimes(
        partial(Pricing, sizing.tariff, charging=charging, usual=usual, of_group=True)
    )
    if limits.feeder_limit_kw is None and limits.reverse_limit_kw is None:
        parts = running.groups(fleet)
    else:
        fleet = gathered(fleet, progress=running.progress)
        parts, running = groups(fleet, len(rows)), replace(running, engine="local", scheduler=None)
    work = _Replay(pricings, limits, running.device, running.chunk_size, keep is not None)
    tasks = [
        partial(
            work,
            one,
            for_rows(sizing, rows[one.positions]),
            expected.among(customers[one.positions]),
        )
        for one in parts
    ]
    done: dict[int, Run] = {}
    flaws = Counter[str]()
    for i, (run, minutes, own_flaws) in running.each(tasks):
        flaws += own_flaws
        if keep:
            keep(run, minutes)
        done[i] = Run(run.table, pd.DataFrame(), run.notes)
    table = pd.concat([done[i].table for i in range(len(done))])
    table.attrs = {"currency": sizing.tariff.currency}
    accounts.refuse_if_none(table)
    notes += dict.fromkeys(
        one for i in sorted(done) for one in done[i].notes if one not in sizing.notes
    )
    notes += [*connections.overload_notes(table), *flaw_notes(flaws)]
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
    limits: FeederLimits
    device: str | None
    chunk_size: int | None
    with_flows: bool

    def __call__(self, group: Group, sizing: Sizing, forecast: Forecast) -> _Part:
        meters = group.read()
        times, minutes, customers = meters.kwh.index, meters.interval_minutes, meters.kwh.columns
        homes = EquippedCustomers(
            sizing, meters, pricing := self.pricings.on(times, minutes), forecast
        )
        rows, status = homes.rows, homes.status
        limits, notes = self.limits.on(times, minutes, sizing.tariff.timezone)
        notes += [*meters.assumptions, *pricing.notes, *homes.notes]
        policy, battery = homes.policy, sizing.battery
        cap_kwh = export_kwh(policy.params, minutes / 60)
        if cap_kwh is not None:
            cap_kwh = np.where(rows < 0, np.inf, cap_kwh)
        battery_kwh = np.empty((len(times), len(rows) * self.with_flows), order="F")
        drawn_kwh = np.zeros(len(times))

        def work(limits: StepLimits, flows: bool, chunk: slice) -> pd.DataFrame:
            own, fleet, part, batteries = homes.on_device(chunk)
            net_kwh, kwh = fleet.net_kwh, batteries.capacity_kwh
            run = runs.BatteryRun(fleet, part, battery, batteries, limits)
            if flows:
                earned, battery_kwh[:, chunk] = runs.series(run, StepSeries.FLOWS)
                notes.extend(_empty_start_notes(fleet, battery, battery_kwh[:, chunk], earned))
                if limits.couples:
                    drawn_kwh[:] += battery_kwh.sum(axis=1)
                    if cap_kwh is not None:
                        drawn_kwh[:] -= spared(net_kwh, battery_kwh, cap_kwh).sum(axis=1)
            elif limits.couples:
                earned, moved_kwh = runs.series(run, StepSeries.GROUPS)
                drawn_kwh[:] += moved_kwh[:, 0]
            else:
                earned = runs.total(run)
            books = accounts.Accounts(fleet)
            notes.extend([*books.notes, *undecided_note(part, earned.undecided_steps)])
            notes.extend(connections.uncapped_notes(fleet, battery))
            notes.extend(forecasts.unused_notes(homes.forecast, own, part, kwh))
            table = books.table(part, battery, kwh, earned, limits, homes.plant(chunk))
            return table.assign(caution=cautions(own, books))

        def all_chunks(limits: StepLimits, flows: bool, most: int | None) -> pd.DataFrame:
            size, task = len(times) * BYTES_PER_STEP, partial(work, limits, flows)
            return pd.concat(
                batch.in_chunks(task, len(rows), size, self.device, most), ignore_index=True
            )

        most = self.chunk_size or (GROUP // 2 if limits.couples else None)
        table = all_chunks(StepLimits(), self.with_flows and not limits.given, most)
        for i, (_, column) in enumerate(meters.kwh.items() if limits.couples else ()):
            net_kwh = column.to_numpy() - homes.solar_kw[i] * homes.per_kw
            drawn_kwh += np.nan_to_num(capped(net_kwh, None if cap_kwh is None else cap_kwh[i]))
        if limits.given:
            free, most = table, len(rows) if limits.couples else most
            table = all_chunks(limits.beside(drawn_kwh), self.with_flows, most)
            table["annual_limit_cost"] = free.annual_net_saving - table.annual_net_saving
            notes += passed_notes(limits, pd.Series(drawn_kwh, times), minutes)
        unpriced = (status == accounts.OK) & (table.days_observed == 0)
        table = accounts.with_status(table, np.where(unpriced, pricing.unpriced, status))
        table = table.set_axis(pd.Index(customers, name="customer"))
        flows = pd.DataFrame(battery_kwh, times, customers[: battery_kwh.shape[1]], copy=False)
        run = Run(table, flows, tuple(notes))
        if self.with_flows and cap_kwh is not None:
            curtailed_kwh = above(
                -homes.with_solar(slice(None)).kwh.to_numpy() - battery_kwh, cap_kwh
            )
            run = replace(run, curtailed_kwh=pd.DataFrame(curtailed_kwh, times, customers))
        return _Part(run, minutes, Counter({key: meters.facts.get(key, 0) for key in FLAWS}))


def _empty_start_notes(
    fleet: DeviceFleet, battery: Battery, battery_kwh: Floats, earned: Earned
) -> list[str]:
    steps_a_day = fleet.pricing.calendar.clock.steps_a_day
    if not fleet.is_non_separable(battery).any() and len(battery_kwh) > _SHORT_DAYS * steps_a_day:
        return []
    after, _ = fleet.bills(fleet.net_kwh + battery_kwh, fleet.connection, fleet.spans)
    from_empty = (fleet.before[0].total - after.total).sum(axis=0)
    return [_EMPTY_START] * (not np.allclose(from_empty, earned.saving, _NOTED, 0.01))
