"""Replaying one group of customers, a chunk at a time. `replay` gives engines this task."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import above, after_curtailment, charge_from_curtailed
from toustorage.inputs.meters import FLAWS, Meters
from toustorage.kernels import batch
from toustorage.readers.fleets import GROUP, Group
from toustorage.simulation import runs
from toustorage.simulation.fleet import BYTES_PER_STEP, DeviceFleet
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.limits import FeederLimits, StepLimits, passed_notes
from toustorage.simulation.rates import Pricing
from toustorage.simulation.runs import Earned, StepSeries
from toustorage.sizing import accounts, connections, forecasts
from toustorage.sizing.cautions import cautions
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.timeline import CacheByTimes

_NOTABLE_SHARE = 0.05  # of a saving: an empty start that changes it by more gets a note
_SHORT_DAYS = 60  # on a separable bill, one charge matters that much only in shorter readings
_EMPTY_START = (
    "The batteries' flows start empty, which changes some bills. Annual figures are of a year that "
    "repeats, in which batteries start with what they end with."
)


class ReplaySettings(NamedTuple):
    """What all groups of a replay share."""

    pricings: CacheByTimes[Pricing]
    limits: FeederLimits
    device: str | None
    chunk_size: int | None
    with_flows: bool


class GroupResult(NamedTuple):
    """One group's part of a `Run`. Its frames by time are empty if they were not asked for."""

    table: pd.DataFrame
    battery_kwh: pd.DataFrame
    curtailed_kwh: pd.DataFrame
    notes: tuple[str, ...]
    minutes: int  # of a step
    flaws: Counter[str]


def replay_group(
    settings: ReplaySettings, group: Group, sizing: Sizing, forecast: Forecast
) -> GroupResult:
    """Read a group, and run its batteries."""
    return _GroupReplay(settings, group.read(), sizing, forecast).result()


class _GroupReplay:
    """Its chunks run on several threads, and write into the same arrays and notes."""

    def __init__(
        self, settings: ReplaySettings, meters: Meters, sizing: Sizing, forecast: Forecast
    ) -> None:
        self.settings, self.meters, self.battery = settings, meters, sizing.battery
        times, minutes = meters.kwh.index, meters.interval_minutes
        self.pricing = settings.pricings.on(times, minutes)
        self.equipped = EquippedCustomers(sizing, meters, self.pricing, forecast)
        self.limits, self.notes = settings.limits.on(times, minutes, sizing.tariff.timezone)
        self.notes += [*meters.assumptions, *self.pricing.notes, *self.equipped.notes]

        self.max_export_kwh = self.pricing.export_kwh(self.equipped.policy.params)
        if self.max_export_kwh is not None:  # customers who are not in the sizing have no limit
            self.max_export_kwh = np.where(self.equipped.rows < 0, np.inf, self.max_export_kwh)
        steps, customers = meters.kwh.shape
        self.battery_kwh = np.empty((steps, customers if settings.with_flows else 0), order="F")
        self.feeder_kwh = np.zeros(steps)  # what all customers draw, if the feeder has a limit

    def result(self) -> GroupResult:
        meters, equipped = self.meters, self.equipped
        times, customers = meters.kwh.index, meters.kwh.columns
        table = self._table()
        is_unpriced = (equipped.status == accounts.OK) & (table.days_observed == 0)
        status = np.where(is_unpriced, self.pricing.unpriced, equipped.status)
        table = accounts.with_status(table, status).set_axis(pd.Index(customers, name="customer"))

        curtailed_kwh = pd.DataFrame()
        if self.settings.with_flows and self.max_export_kwh is not None:
            surplus_kwh = -equipped.with_solar(slice(None)).kwh.to_numpy() - self.battery_kwh
            curtailed_kwh = pd.DataFrame(above(surplus_kwh, self.max_export_kwh), times, customers)
        with_flows = customers[: self.battery_kwh.shape[1]]
        return GroupResult(
            table=table,
            battery_kwh=pd.DataFrame(self.battery_kwh, times, with_flows, copy=False),
            curtailed_kwh=curtailed_kwh,
            notes=tuple(self.notes),
            minutes=meters.interval_minutes,
            flaws=Counter({kind: meters.facts.get(kind, 0) for kind in FLAWS}),
        )

    def _table(self) -> pd.DataFrame:
        """Under any limit, the batteries are run without it too, which shows what it costs."""
        limits, with_flows = self.limits, self.settings.with_flows
        # A group that a feeder's limit ties together is large, and small chunks save memory.
        chunk_size = self.settings.chunk_size or (GROUP // 2 if limits.couples else None)
        unlimited = self._all_chunks(StepLimits(), with_flows and not limits.given, chunk_size)
        if not limits.given:
            return unlimited
        if limits.couples:
            self._add_customers_to_feeder()
            chunk_size = len(self.equipped.rows)
        table = self._all_chunks(limits.beside(self.feeder_kwh), with_flows, chunk_size)
        table["annual_limit_cost"] = unlimited.annual_net_saving - table.annual_net_saving
        feeder_kwh = pd.Series(self.feeder_kwh, self.meters.kwh.index)
        self.notes += passed_notes(limits, feeder_kwh, self.meters.interval_minutes)
        return table

    def _add_customers_to_feeder(self) -> None:
        """One at a time, which needs no copy of all the readings."""
        equipped, max_export_kwh = self.equipped, self.max_export_kwh
        for position, (_, readings) in enumerate(self.meters.kwh.items()):
            net_kwh = readings.to_numpy() - equipped.solar_kw[position] * equipped.per_kw
            limit_kwh = None if max_export_kwh is None else max_export_kwh[..., position]
            self.feeder_kwh += np.nan_to_num(after_curtailment(net_kwh, limit_kwh))

    def _all_chunks(
        self, limits: StepLimits, with_flows: bool, chunk_size: int | None
    ) -> pd.DataFrame:
        steps, customers = self.meters.kwh.shape
        work, device = partial(self._chunk, limits, with_flows), self.settings.device
        tables = batch.in_chunks(work, customers, steps * BYTES_PER_STEP, device, chunk_size)
        return pd.concat(tables, ignore_index=True)

    def _chunk(self, limits: StepLimits, with_flows: bool, chunk: slice) -> pd.DataFrame:
        meters, fleet, policy, batteries = self.equipped.on_device(chunk)
        battery, capacity_kwh = self.battery, batteries.capacity_kwh
        # With room for every customer, the compiled program is the same however many have bought.
        room = 0 if limits.couples else fleet.customers
        run = runs.BatteryRun(fleet, policy, battery, batteries, limits, room)
        if with_flows:
            earned, self.battery_kwh[:, chunk] = runs.series(run, StepSeries.FLOWS)
            self.notes.extend(
                _empty_start_notes(fleet, battery, self.battery_kwh[:, chunk], earned)
            )
            if limits.couples:
                self.feeder_kwh += self.battery_kwh.sum(axis=1)
                if self.max_export_kwh is not None:
                    unseen_kwh = charge_from_curtailed(
                        fleet.net_kwh, self.battery_kwh, self.max_export_kwh
                    )
                    self.feeder_kwh -= unseen_kwh.sum(axis=1)
        elif limits.couples:
            earned, all_batteries_kwh = runs.series(run, StepSeries.GROUPS)
            self.feeder_kwh += all_batteries_kwh[:, 0]
        else:
            earned = runs.total(run)

        books = accounts.Accounts(fleet)
        self.notes.extend([
            *books.notes,
            *undecided_note(policy, earned.undecided_steps),
            *connections.uncapped_notes(fleet, battery),
            *forecasts.unused_notes(self.equipped.forecast, meters, policy, capacity_kwh),
        ])  # fmt: skip
        plant = self.equipped.plant(chunk)
        table = books.table(policy, battery, capacity_kwh, earned, limits, plant)
        return table.assign(caution=cautions(meters, books))


def _empty_start_notes(
    fleet: DeviceFleet, battery: Battery, battery_kwh: Floats, earned: Earned
) -> list[str]:
    """A note if billing the flows would not give the table's saving."""
    is_short = len(battery_kwh) <= _SHORT_DAYS * fleet.pricing.calendar.clock.steps_a_day
    if not is_short and not fleet.is_non_separable(battery).any():
        return []
    after = fleet.bills(fleet.net_kwh + battery_kwh, fleet.connection, fleet.billing_years)
    saving_from_empty = (fleet.before.bills.total - after.bills.total).sum(axis=0)
    bill_saving = earned.saving - earned.event_payment
    agrees = np.allclose(saving_from_empty, bill_saving, rtol=_NOTABLE_SHARE, atol=0.01)
    return [] if agrees else [_EMPTY_START]
