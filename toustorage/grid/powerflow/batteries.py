"""Replays the batteries of a feeder's buyers, and sums their power by load.

`Feeder` makes one `BatteryRunner`, and runs it for each number of buyers and each charging mode.
The result is added to the loads' readings for the power flow. The batteries never see a voltage, so
the whole replay can be done before any power flow is solved.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import InputError
from toustorage.grid.powerflow.demand import PlacedReadings
from toustorage.grid.powerflow.new_solar import BuyersSolar, SolarTotals
from toustorage.inputs.connection import EXPORT_KW
from toustorage.inputs.meters import Meters
from toustorage.kernels import batch
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.purchase import Purchase
from toustorage.sizing.sizing import Sizing, usual_day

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


class AdoptedBatteries(NamedTuple):
    """What the batteries and the new solar of some buyers do."""

    members: pd.DataFrame  # the buyers
    load_mw: Floats  # (steps, loads): the change in what each load draws, with new solar
    annual_net_saving: float = 0.0
    annual_spared_kwh: float = 0.0  # by which curtailment falls

    @property
    def battery_owners(self) -> pd.DataFrame:
        """The buyers who have a battery. The other buyers have only solar."""
        return self.members[self.members.capacity_kwh > 0]


class AnnualBaseline(NamedTuple):
    """A year of all the feeder's members, without batteries."""

    cost: float
    curtailed_kwh: float


class _ChunkReplay(NamedTuple):
    sites: Ints  # at which the chunk's batteries stand
    earned: runs.Earned
    by_site_kwh: Floats  # (steps, sites)


class BatteryRunner:
    """Replays the batteries of any number of a feeder's buyers.

    `members` has each member's `column` of `meters`. `buyers` are positions in `members`, in the
    order of buying. `add_notes` is called with the notes that come up.
    """

    def __init__(
        self,
        sizing: Sizing,
        members: pd.DataFrame,
        buyers: Ints,
        meters: Meters,
        readings: PlacedReadings,
        forecast: Forecast,
        add_notes: Callable[[Sequence[str]], None],
    ) -> None:
        self._sizing = sizing
        self._members = members
        self._buyers = buyers
        self._meters = meters
        self._readings = readings
        self._add_notes = add_notes
        self._pricing = self._pricing_for("immediate", buyers=None)
        self._solar = BuyersSolar(sizing, members, meters, readings, self._pricing, forecast)
        pricing_notes = [note for note in self._pricing.notes if note not in sizing.notes]
        add_notes([*pricing_notes, *self._solar.notes])

    @cached_property
    def baseline(self) -> AnnualBaseline:
        """The year without batteries. Copies of a customer are billed without their time shift."""
        supplied = self._members[self._members.scale > 0]
        distinct = supplied.groupby(["column", "row", "scale"]).size().reset_index(name="copies")
        annual_cost = annual_curtailed_kwh = 0.0
        for _, customers in distinct.groupby(distinct.index // _CUSTOMERS_BILLED_AT_ONCE):
            kwh = self._meters.kwh.to_numpy()[:, customers.column] * customers.scale.to_numpy()
            kwh[~self._pricing.timeline.priced] = np.nan
            params = for_customers(self._sizing.policy, customers.row.to_numpy()).params
            billed = accounts.Accounts(DeviceFleet(self._pricing, kwh, params))
            annual_cost += np.nansum(customers.copies * billed.annual_bill)
            if EXPORT_KW in params:
                curtailed_kwh = billed.beyond_kwh(EXPORT_KW) * accounts.per_year(billed.hours)
                annual_curtailed_kwh += np.nansum(customers.copies * curtailed_kwh)
            self._add_notes(connections.uncapped_notes(billed.fleet, self._sizing.battery))
        return AnnualBaseline(annual_cost, annual_curtailed_kwh)

    def run(
        self, buyer_count: int, charging: str, limits: StepLimits, only_steps: Bools | None = None
    ) -> AdoptedBatteries:
        """Replay the batteries of the first `buyer_count` buyers, from the first reading.

        With the mask `only_steps`, only those steps are run, and no money is worked out.
        """
        # In the order of buying, neighbours seldom share a load. That halves the time to sum them.
        buyers = self._buyers[:buyer_count]
        members = self._members.iloc[buyers]
        pricing = self._pricing_for(charging, buyers)
        step_count, load_count = self._readings.by_load_kwh.shape
        load_kwh = np.zeros((load_count, step_count))
        if not buyer_count:
            return AdoptedBatteries(members, load_kwh.T)

        with_money = only_steps is None
        policy = for_customers(self._sizing.policy, members.row.to_numpy())
        policy = variants.in_use(catalog.installed(policy))
        solar_totals = self._solar.add_to_loads(buyers, load_kwh, with_money)
        if self._sizing.solar:
            limits = limits.beside(load_kwh.sum(axis=0))
        chunks = self._replay(buyers, policy, pricing, limits, only_steps)
        for chunk in chunks:
            load_kwh[chunk.sites] += chunk.by_site_kwh.T

        step_hours = pricing.minutes / 60
        adopted = AdoptedBatteries(members.sort_index(), load_kwh.T / step_hours / 1e3)
        if not with_money:
            return adopted
        earned = runs.Earned._make(np.hstack([chunk.earned for chunk in chunks]))
        self._add_notes(undecided_note(policy, earned.undecided_steps))
        net_saving, spared_kwh = self._annual_totals(members, policy, pricing, earned, solar_totals)
        return adopted._replace(annual_net_saving=net_saving, annual_spared_kwh=spared_kwh)

    def _replay(
        self,
        buyers: Ints,
        policy: Policy,
        pricing: Pricing,
        limits: StepLimits,
        only_steps: Bools | None,
    ) -> list[_ChunkReplay]:
        """Run the buyers' batteries, a chunk at a time. `policy` has params for each buyer."""
        with_money = only_steps is None

        def at_wanted_steps(fleet: DeviceFleet) -> DeviceFleet:
            return fleet if only_steps is None else fleet.only_at(only_steps)

        sizing_rows = self._members.groupby("column").row.first().to_numpy()
        customer_params = for_customers(self._sizing.policy, sizing_rows).params
        shared_fleet = at_wanted_steps(
            DeviceFleet(pricing, self._readings.net_kwh, customer_params)
        )

        def replay_chunk(chunk: slice) -> _ChunkReplay:
            chunk_policy = for_customers(policy, chunk)
            batteries = self._readings.batteries.take(buyers[chunk])
            sites, site_positions = np.unique(batteries.group, return_inverse=True)
            batteries = batteries._replace(group=site_positions)
            fleet = shared_fleet
            if self._solar.needs_separate_readings:
                net_kwh, forecast_kwh = self._solar.readings_and_forecast(buyers[chunk])
                fleet = DeviceFleet(pricing, net_kwh, chunk_policy.params, forecast_kwh)
                fleet = at_wanted_steps(fleet)
                # These readings have a column for each battery, already shifted and scaled.
                columns = np.arange(len(site_positions))
                batteries = batteries._replace(column=columns, row=0, scale=1.0)
            run = runs.BatteryRun(fleet, chunk_policy, self._sizing.battery, batteries, limits)
            earned, by_site_kwh = runs.series(run, runs.StepSeries.GROUPS, with_money=with_money)
            return _ChunkReplay(sites, earned, by_site_kwh)

        chunk_size = self._chunk_size(len(buyers), shared_fleet, policy, limits, with_money)
        # The size of a chunk is given, so the bytes per battery are not used, and are given as 1.
        return batch.in_chunks(replay_chunk, len(buyers), 1, None, chunk_size)

    def _chunk_size(
        self,
        buyer_count: int,
        fleet: DeviceFleet,
        policy: Policy,
        limits: StepLimits,
        with_money: bool,
    ) -> int:
        """How many batteries to run at once."""
        has_separate_readings = self._solar.needs_separate_readings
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
        self,
        members: pd.DataFrame,
        policy: Policy,
        pricing: Pricing,
        earned: runs.Earned,
        solar_totals: SolarTotals,
    ) -> tuple[float, float]:
        """The buyers' net saving in a year, and the kWh by which their curtailment falls."""
        battery = self._sizing.battery
        reading_counts = (
            self._meters.kwh[pricing.timeline.priced].count().to_numpy()[members.column]
        )
        to_annual = accounts.per_year(reading_counts * (pricing.minutes / 60))
        purchase = Purchase.of(battery, members.capacity_kwh.to_numpy(), policy.params)
        battery_net_saving = earned.gain(battery) * to_annual - purchase.annual_cost
        net_saving = battery_net_saving + solar_totals.annual_net_saving
        spared_kwh = (earned.spared_kwh - solar_totals.curtailed_kwh) * to_annual
        return float(np.nansum(net_saving)), float(np.nansum(spared_kwh))

    def _pricing_for(self, charging: str, buyers: Ints | None) -> Pricing:
        """The tariff on the readings' steps. Valley charging depends on who has a battery."""
        members, mean_day = self._members, None
        if buyers is not None:
            capacity_kwh = np.where(members.index.isin(buyers), members.capacity_kwh, 0)
            mean_day = usual_day(
                self._sizing, members.row.to_numpy(), members.scale.to_numpy(), capacity_kwh
            )
        times, minutes = self._meters.kwh.index, self._meters.interval_minutes
        return Pricing(self._sizing.tariff, times, minutes, charging, mean_day)
