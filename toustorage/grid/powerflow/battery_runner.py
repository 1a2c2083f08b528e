"""Replays and bills those of a feeder's batteries that belong to one sizing.

`batteries.py` calls a `BatteryRunner` for each sizing, and adds up what they return. *Buyers* are
given as rows of the feeder's table of members.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import InputError, first_few
from toustorage.grid.powerflow.demand import PlacedReadings
from toustorage.grid.powerflow.new_solar import BuyersSolar, SolarTotals
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW
from toustorage.inputs.meters import Meters
from toustorage.kernels import batch
from toustorage.simulation import runs
from toustorage.simulation.charging import UsualDay
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.sizing import Sizing

# Only the sums by load are kept, so far more batteries fit in a chunk than in `replay`.
_BATTERIES_PER_CHUNK = 4096
# Far fewer fit where each battery holds a plan or its own readings, or has a non-separable bill.
_LARGE_BATTERIES_PER_CHUNK = 256
# Each call has a fixed cost, so a run of few steps takes chunks that are this many times wider.
_BRIEF_RUN_WIDENING = 4
# Batteries x steps. A feeder's limit puts all batteries in one chunk, which must fit in memory.
_LARGEST_COUPLED_RUN = 2**27
# Billing copies each customer's readings, so this bounds its memory.
_CUSTOMERS_BILLED_AT_ONCE = 256
# Up to so many members, every run is padded to all of them. Any set of buyers then runs the same
# compiled program, which costs less than compiling one for each.
_MOST_PADDED_MEMBERS = 1024


class AnnualBaseline(NamedTuple):
    """A year of some members, without batteries."""

    cost: float
    curtailed_kwh: float


class AnnualTotals(NamedTuple):
    """What some buyers' batteries and new solar gain in a year."""

    net_saving: float = 0.0
    spared_kwh: float = 0.0  # by which curtailment falls


class _ChunkReplay(NamedTuple):
    sites: Ints  # at which the chunk's batteries stand
    earned: runs.Earned
    by_site_kwh: Floats  # (steps, sites)


class BatteryRunner:
    """Replays the batteries of any of these `members`, who are all of this `sizing`."""

    def __init__(
        self,
        sizing: Sizing,
        members: pd.DataFrame,
        meters: Meters,
        readings: PlacedReadings,
        forecast: Forecast,
        add_notes: Callable[[Sequence[str]], None],
    ) -> None:
        self._sizing = sizing
        self._members = members
        self._meters = meters
        self._readings = readings
        self._add_notes = add_notes
        self._pricing = self.pricing_for("immediate", usual_day=None)
        self.solar = BuyersSolar(sizing, meters, readings, self._pricing, forecast)
        pricing_notes = [note for note in self._pricing.notes if note not in sizing.notes]
        add_notes([*pricing_notes, *self.solar.notes])

    def pricing_for(self, charging: str, usual_day: UsualDay | None) -> Pricing:
        """The sizing's tariff on the readings' steps."""
        times, minutes = self._meters.kwh.index, self._meters.interval_minutes
        return Pricing(self._sizing.tariff, times, minutes, charging, usual_day)

    def baseline(self) -> AnnualBaseline:
        """The year without batteries. All copies of a customer are billed as the customer is."""
        supplied = self._members[self._members.scale > 0]
        by_customer = supplied.groupby(["column", "part_row", "scale"])
        distinct = by_customer.size().reset_index(name="copies")
        annual_cost = annual_curtailed_kwh = 0.0
        for _, customers in distinct.groupby(distinct.index // _CUSTOMERS_BILLED_AT_ONCE):
            kwh = self._meters.kwh.to_numpy()[:, customers.column] * customers.scale.to_numpy()
            kwh[~self._pricing.timeline.priced] = np.nan
            params = for_customers(self._sizing.policy, customers.part_row.to_numpy()).params
            billed = accounts.Accounts(DeviceFleet(self._pricing, kwh, params))
            annual_cost += np.nansum(customers.copies * billed.annual_bill)
            if EXPORT_KW in params:
                curtailed_kwh = billed.beyond_kwh(EXPORT_KW) * accounts.per_year(billed.hours)
                annual_curtailed_kwh += np.nansum(customers.copies * curtailed_kwh)
            if IMPORT_KW in params:
                self._note_new_overloads(customers.part_row[billed.beyond_kwh(IMPORT_KW) > 0])
            self._add_notes(connections.uncapped_notes(billed.fleet, self._sizing.battery))
        return AnnualBaseline(annual_cost, annual_curtailed_kwh)

    def add_to_loads(
        self,
        buyers: pd.DataFrame,
        load_kwh: Floats,
        pricing: Pricing,
        limits: StepLimits,
        solar_totals: SolarTotals,
        only_steps: Bools | None,
    ) -> AnnualTotals:
        """Add what the buyers' batteries draw to `load_kwh`, (loads, steps), in place.

        With the mask `only_steps`, only those steps are run, and the totals are 0.
        """
        if buyers.empty:
            return AnnualTotals()
        policy = for_customers(self._sizing.policy, buyers.part_row.to_numpy())
        policy = variants.in_use(catalog.installed(policy))
        chunks = self._replay(buyers, policy, pricing, limits, only_steps)
        for chunk in chunks:
            load_kwh[chunk.sites] += chunk.by_site_kwh.T
        if only_steps is not None:
            return AnnualTotals()
        earned = runs.Earned._make(np.hstack([chunk.earned for chunk in chunks]))
        self._add_notes(undecided_note(policy, earned.undecided_steps))
        return self._annual_totals(buyers, policy, earned, solar_totals)

    def _note_new_overloads(self, rows: pd.Series) -> None:
        """Name those of these rows of the sizing whose load did not pass `import_kw` when sized."""
        overloaded = self._sizing.table.iloc[rows.unique()]
        customers = overloaded.index[overloaded.annual_overload_before_kwh == 0]
        if len(customers):
            note = (
                f"The load of {first_few(customers)} passes import_kw in these readings. The "
                "feeder carries all of it that their batteries do not serve."
            )
            self._add_notes([note])

    @cached_property
    def _first_members(self) -> pd.DataFrame:
        """One member for each of the copies that this sizing's members read, by copy."""
        return self._members.groupby("copy").first()

    def _replay(
        self,
        buyers: pd.DataFrame,
        policy: Policy,
        pricing: Pricing,
        limits: StepLimits,
        only_steps: Bools | None,
    ) -> list[_ChunkReplay]:
        """Run the buyers' batteries, a chunk at a time. `policy` has params for each buyer."""
        with_money = only_steps is None

        def at_wanted_steps(fleet: DeviceFleet) -> DeviceFleet:
            return fleet if only_steps is None else fleet.only_at(only_steps)

        copies, net_kwh = self._first_members, self._readings.net_kwh
        if len(copies) < net_kwh.shape[1]:  # the others belong to other sizings
            net_kwh = net_kwh[:, copies.index]
        params = for_customers(self._sizing.policy, copies.part_row.to_numpy()).params
        shared_fleet = at_wanted_steps(DeviceFleet(pricing, net_kwh, params))
        chunk_size = self._chunk_size(len(buyers), shared_fleet, policy, limits, with_money)
        room = 0
        if len(self._members) <= _MOST_PADDED_MEMBERS:
            room = len(self._members) if limits.couples else min(len(self._members), chunk_size)

        def replay_chunk(chunk: slice) -> _ChunkReplay:
            chunk_buyers, fleet = buyers[chunk], shared_fleet
            columns = copies.index.get_indexer(chunk_buyers["copy"])
            if self.solar.needs_separate_readings:
                fleet = at_wanted_steps(self._fleet_of(chunk_buyers, pricing, room))
                columns = np.arange(len(chunk_buyers))
            sites, site_positions = np.unique(chunk_buyers.site, return_inverse=True)
            batteries = runs.Batteries(
                columns, chunk_buyers.capacity_kwh.to_numpy(), site_positions
            )
            run = runs.BatteryRun(
                fleet, for_customers(policy, chunk), self._sizing.battery, batteries, limits, room
            )
            earned, by_site_kwh = runs.series(run, runs.StepSeries.GROUPS, with_money=with_money)
            return _ChunkReplay(sites, earned, by_site_kwh)

        # The size of a chunk is given, so the bytes per battery are not used, and are given as 1.
        return batch.in_chunks(replay_chunk, len(buyers), 1, None, chunk_size)

    def _fleet_of(self, buyers: pd.DataFrame, pricing: Pricing, room: int) -> DeviceFleet:
        """A column for each buyer, with their new solar and forecast, and padded to `room`."""
        padded = buyers.iloc[np.minimum(np.arange(max(room, len(buyers))), len(buyers) - 1)]
        net_kwh, forecast_kwh = self.solar.readings_and_forecast(padded)
        params = for_customers(self._sizing.policy, padded.part_row.to_numpy()).params
        return DeviceFleet(pricing, net_kwh, params, forecast_kwh)

    def _chunk_size(
        self,
        buyer_count: int,
        fleet: DeviceFleet,
        policy: Policy,
        limits: StepLimits,
        with_money: bool,
    ) -> int:
        """How many batteries to run at once."""
        has_separate_readings = self.solar.needs_separate_readings
        keeps_whole_series = has_separate_readings or (
            with_money and fleet.is_non_separable(self._sizing.battery).any()
        )
        if limits.couples:  # the batteries share one limit, so they must run together
            step_count = len(self._readings.by_load_kwh)
            if keeps_whole_series and buyer_count * step_count > _LARGEST_COUPLED_RUN:
                raise InputError(
                    f"{buyer_count:,} such batteries do not fit in memory under one limit for "
                    f"{step_count:,} steps. Give fewer readings or fewer customers."
                )
            return buyer_count
        is_large = keeps_whole_series or policy.plan
        chunk_size = _LARGE_BATTERIES_PER_CHUNK if is_large else _BATTERIES_PER_CHUNK
        if fleet.is_brief and not has_separate_readings:
            return chunk_size * _BRIEF_RUN_WIDENING
        return chunk_size

    def _annual_totals(
        self, buyers: pd.DataFrame, policy: Policy, earned: runs.Earned, solar_totals: SolarTotals
    ) -> AnnualTotals:
        battery, pricing = self._sizing.battery, self._pricing
        is_read = ~np.isnan(self._meters.kwh.to_numpy())
        reading_counts = is_read[pricing.timeline.priced].sum(axis=0)[buyers.column]
        to_annual = accounts.per_year(reading_counts * (pricing.minutes / 60))
        purchase = Purchase.of(battery, buyers.capacity_kwh.to_numpy(), policy.params)
        battery_net_saving = earned.gain(battery) * to_annual - purchase.annual_cost
        net_saving = battery_net_saving + solar_totals.annual_net_saving
        spared_kwh = (earned.spared_kwh - solar_totals.curtailed_kwh) * to_annual
        return AnnualTotals(float(np.nansum(net_saving)), float(np.nansum(spared_kwh)))
