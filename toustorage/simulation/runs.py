"""Running any batteries through a fleet's readings. All sizings, replays and studies come here.

There are two entries: `totals` for what the batteries earn, and `series` for what they do in each
step. Both cut the batteries into tiles of one policy, and run the kernels of `tiles.py` on all
cores.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control import catalog, variants
from toustorage.control.policy import Policy, compiled_part, for_customers
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import limits_among
from toustorage.kernels import batch, platforms
from toustorage.simulation.fleet import BYTES_PER_STEP, DeviceFleet
from toustorage.simulation.guards import guarded
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.tiles import Batteries as Batteries
from toustorage.simulation.tiles import StepSeries as StepSeries
from toustorage.simulation.tiles import TileSettings, TileSums, bill_lanes, run_tile, series_rows
from toustorage.simulation.wraparound import Wraparound

# In one tile on the CPU: enough to spread the cost of a step, and few enough to stay in cache.
_CUSTOMERS_IN_CACHE = 128
# Half of a search's round of capacities, or of tunings, so that a round has work for two cores.
_LANES_PER_CUSTOMER, _TUNING_LANES_PER_CUSTOMER = 4, 5
_ACCELERATOR_LANES_PER_CUSTOMER = 16  # a whole round
_FEW_CUSTOMERS, _FEW_LANES = 2, 16  # one vector register holds a round of one customer
_PLAN_BYTES = 2**18  # for each lane of a policy that plans
_PLANNING_LANES = 64
_MANY_LANES = 4096  # above this, a tile is padded to a multiple of it and not to a power of two
_FEWEST_MONTHS, _FEWEST_WEEKS = 16, 64  # padded sizes that hold a year
_IDLE_KWH = 1e-6  # a smaller flow is rounding
_ROUNDING = 5e-7  # of a month's bill in float32, which must not pass for a saving


class BatteryRun(NamedTuple):
    """Some batteries of one kind in a fleet. The policy has params for each of the batteries."""

    fleet: DeviceFleet
    policy: Policy
    battery: Battery
    batteries: Batteries
    limits: StepLimits = StepLimits()
    room: int = 0  # `series` pads to so many batteries and groups, so that runs share one program


class Earned(NamedTuple):
    """What batteries did over the observed time. Each field has the batteries on its last axis."""

    undecided_steps: Floats  # at which the policy asked for NaN
    cycled_kwh: Floats  # taken from store
    spared_kwh: Floats  # of solar that would otherwise have been curtailed
    covered_kwh: Floats  # of load above the connection's limit
    saving: Floats  # on the bill, plus the payment for any events
    demand_saving: Floats  # the part of the saving that is on demand charges
    event_kwh: Floats  # of net discharge in events
    event_payment: Floats

    @classmethod
    def nothing(cls, *shape: int) -> "Earned":
        """Zeros of this shape."""
        return cls._make(np.zeros((len(cls._fields), *shape)))

    def gain(self, battery: Battery) -> Floats:
        """The saving less wear."""
        return self.saving - battery.wear_cost_per_kwh * self.cycled_kwh

    def in_all(self) -> "Earned":
        """The sums of figures that are by subperiod."""
        return Earned._make(by_subperiod.sum(axis=0) for by_subperiod in self)


class _Tile(NamedTuple):
    run: BatteryRun  # of only its own batteries, under one variant of the policy
    positions: Ints  # of those, among all the batteries of the whole run
    is_non_separable: bool
    width: int  # in lanes, including padding


class _Launched(NamedTuple):
    """The results of `run_tile`, which may still be being computed."""

    sums: TileSums
    series: jax.Array
    row_of_step: Ints


def totals(runs: Sequence[BatteryRun]) -> list[Earned]:
    """What each run's batteries earn, as (subperiods, batteries), in a year that repeats."""
    runs = list(map(_broadcast, runs))
    tiles_by_run = [_tiles(run, _width_for_totals) for run in runs]
    all_tiles = [tile for tiles in tiles_by_run for tile in tiles]
    results = iter(batch.concurrently(_earned, all_tiles))
    earned_by_run = [_nothing_earned(run) for run in runs]
    for earned, tiles in zip(earned_by_run, tiles_by_run, strict=True):
        for tile in tiles:
            _place(earned, tile, next(results))
    return earned_by_run


def total(run: BatteryRun) -> Earned:
    """What one run's batteries earn in all."""
    return totals([run])[0].in_all()


def series(run: BatteryRun, kept: StepSeries, with_money: bool = True) -> tuple[Earned, Floats]:
    """What the batteries earn in all, and their kWh as (steps, batteries or groups).

    The series starts with empty batteries. Without the money, which is then 0, the run is quicker.
    """
    run = _broadcast(run)
    steps, batteries = len(run.fleet.kept), run.batteries
    groups = int(np.max(batteries.group, initial=0)) + 1 if kept == StepSeries.GROUPS else 0
    kwh = np.zeros((steps, groups or len(batteries.column)), np.float32)
    # A non-separable bill needs a run that does not start empty, so its money takes a second run.
    any_non_separable = (
        with_money and run.fleet.is_non_separable(run.battery)[batteries.column].any()
    )
    with_sums = with_money and not any_non_separable
    earned, tiles = _nothing_earned(run), _tiles(run, partial(_width_for_series, room=run.room))

    def run_and_fetch(tile: _Tile) -> tuple[Earned | None, Floats]:
        launched = _launch(tile, kept, with_sums, groups)
        rows, columns = launched.row_of_step[:steps], groups or len(tile.positions)
        by_step = np.asarray(launched.series)[rows, :columns]
        return _fetched(tile, launched.sums) if with_sums else None, by_step

    results = batch.concurrently(run_and_fetch, tiles)
    for tile, (tile_earned, by_step) in zip(tiles, results, strict=True):
        if tile_earned:
            _place(earned, tile, tile_earned)
        if groups:
            kwh += by_step
        else:
            kwh[:, tile.positions] = by_step
    return total(run) if any_non_separable else earned.in_all(), kwh


def stored_kwh(battery: Battery, flows_kwh: Floats, net_kwh: Floats, minutes: int) -> Floats:
    """The stored energy that goes with a series of `FLOWS`, without a second run.

    `net_kwh` has the same shape, and is NaN where the batteries were idle in a gap.
    """
    step_hours, efficiency = minutes / 60, battery.round_trip**0.5
    flows_kwh = np.where(np.isnan(net_kwh), 0, flows_kwh - battery.standby_w / 1e3 * step_hours)
    running_loss_kwh = (np.abs(flows_kwh) > _IDLE_KWH) * battery.running_w / 1e3 * step_hours
    stored_per_kwh = np.where(flows_kwh > 0, efficiency, 1 / efficiency)
    total_kwh = np.cumsum((flows_kwh - running_loss_kwh) * stored_per_kwh, axis=0, dtype=float)
    # Rounding adds up over a year, so the total is set back to 0 wherever it has passed below.
    return np.asarray(total_kwh - np.minimum(np.minimum.accumulate(total_kwh), 0))


def compile_ahead(run: BatteryRun) -> None:
    """Have a spare core compile the programs that `totals` will need for a run like this one."""
    if not _is_small(run.fleet):  # a larger one keeps all cores busy anyway
        return
    without_days = run.fleet.only_at(np.zeros_like(run.fleet.kept))
    for tile in _tiles(_broadcast(run), _width_for_totals):
        empty_tile = tile._replace(run=tile.run._replace(fleet=without_days))
        batch.meanwhile(partial(_launch, kept=StepSeries.FLOWS, with_sums=True), empty_tile)


def _broadcast(run: BatteryRun) -> BatteryRun:
    return run._replace(batteries=Batteries._make(np.broadcast_arrays(*run.batteries)))


def _nothing_earned(run: BatteryRun) -> Earned:
    return Earned.nothing(len(run.fleet.pricing.subperiods.number), len(run.batteries.column))


def _place(earned: Earned, tile: _Tile, tile_earned: Earned) -> None:
    payment = tile_earned.event_kwh * tile.run.fleet.event_pay_per_kwh[tile.run.batteries.column]
    tile_earned = tile_earned._replace(saving=tile_earned.saving + payment, event_payment=payment)
    for figure, tile_figure in zip(earned, tile_earned, strict=True):
        figure[:, tile.positions] = tile_figure


def _tiles(run: BatteryRun, width_for: Callable[[DeviceFleet, Policy, int], int]) -> list[_Tile]:
    """The run's batteries in tiles, each of one variant and one kind of bill.

    Batteries without a capacity are left out.
    """
    positions = np.flatnonzero(run.batteries.capacity_kwh > 0)
    # Customers who share a billing year are billed together, so they must lie side by side.
    years = run.fleet.billing_years.take(run.batteries.column[positions])
    positions = positions[np.lexsort(years)]
    policy = catalog.installed(run.policy)
    is_non_separable = run.fleet.is_non_separable(run.battery)[run.batteries.column]

    def tile_of(variant: Policy, members: Ints, width: int) -> _Tile:
        variant = for_customers(variants.with_params(variant, policy), members)
        part = run._replace(policy=variant, batteries=run.batteries.take(members))
        return _Tile(part, members, bool(is_non_separable[members].any()), width)

    if not len(positions):
        return []
    if run.limits.couples:  # all batteries must then be in one loop
        in_use = variants.in_use(for_customers(policy, positions))
        width = _width_for_series(run.fleet, in_use, max(len(positions), run.room))
        return [tile_of(in_use, positions, width)]
    tiles = []
    for variant, members in variants.by_variant(policy, positions):
        by_kind = members[is_non_separable[members]], members[~is_non_separable[members]]
        for alike in filter(len, by_kind):
            width = width_for(run.fleet, variant, len(alike))
            for first in range(0, len(alike), width):
                tiles.append(tile_of(variant, alike[first : first + width], width))
    return tiles


def _width_for_totals(fleet: DeviceFleet, policy: Policy, count: int) -> int:
    """It does not depend on the count of batteries, so all rounds of a search share one program."""
    if fleet.customers <= _FEW_CUSTOMERS and platforms.on_cpu():
        return _FEW_LANES
    steps, customers = fleet.readings.shape
    bytes_per_lane = steps * BYTES_PER_STEP // 4 + (_PLAN_BYTES if policy.plan else 0)
    widest = batch.widest(bytes_per_lane, _CUSTOMERS_IN_CACHE)
    if policy.plan:  # each lane costs much, and a search tries few for each customer
        return min(widest, customers)
    if not platforms.on_cpu():
        return min(widest, _ACCELERATOR_LANES_PER_CUSTOMER * customers)
    lanes_per_customer = _TUNING_LANES_PER_CUSTOMER if policy.tunings else _LANES_PER_CUSTOMER
    return lanes_per_customer * min(customers, _CUSTOMERS_IN_CACHE)


def _width_for_series(fleet: DeviceFleet, policy: Policy, count: int, room: int = 0) -> int:
    if room:  # a plan costs too much to spend on padding, so planners run in several tiles
        count = min(room, _PLANNING_LANES) if policy.plan and platforms.on_cpu() else room
    if count > _MANY_LANES and not fleet.is_brief:
        return -(-count // _MANY_LANES) * _MANY_LANES
    width_for_totals = _width_for_totals(fleet, policy, count)
    return (
        width_for_totals if _is_small(fleet) and count <= width_for_totals else batch.lanes(count)
    )


def _is_small(fleet: DeviceFleet) -> bool:
    """Whether compiling takes longer than any run. Totals and flows then share one program."""
    return bool(fleet.readings.shape[1] == batch.lanes(1))


def _earned(tile: _Tile) -> Earned:
    shares_program = _is_small(tile.run.fleet) and tile.width < _MANY_LANES
    kept = StepSeries.FLOWS if tile.is_non_separable or shares_program else None
    launched = _launch(tile, kept, with_sums=True)
    earned = _fetched(tile, launched.sums)
    if not tile.is_non_separable:
        return earned
    saving, demand_saving = _billed_savings(tile, launched.series, launched.row_of_step)
    return earned._replace(saving=saving, demand_saving=demand_saving)


def _launch(tile: _Tile, kept: StepSeries | None, with_sums: bool, groups: int = 0) -> _Launched:
    """Call the kernel. A run without sums has no wrap-around."""
    fleet, policy, battery, batteries, limits, room = tile.run
    if with_sums:
        wraparound = fleet.wraparound(tile.is_non_separable)
    else:
        wraparound = Wraparound.never(fleet.customers)
    column = batteries.column
    by_lane = batteries, policy.params, wraparound.first[column], wraparound.stop[column]
    batteries, params, first, stop = jax.tree.map(
        partial(batch.repeat_last, tile.width), batch.in_kernel_types(by_lane)
    )
    batteries.capacity_kwh[len(tile.positions) :] = 0

    subperiods = fleet.pricing.subperiods
    fewest_subperiods = _FEWEST_MONTHS if subperiods.are_months else _FEWEST_WEEKS
    has_sums = with_sums or (_is_small(fleet) and not groups)
    settings = TileSettings(
        policy=compiled_part(policy),
        is_non_separable=tile.is_non_separable,
        subperiods=batch.bucket(len(subperiods.number), fewest_subperiods) if has_sums else 0,
        series=kept,
        groups=batch.lanes(max(groups, room)) if groups else 0,
    )
    program = batch.compiled(
        run_tile,
        lanes=max(fleet.readings.shape[1], tile.width // _TUNING_LANES_PER_CUSTOMER),
        alone=limits.couples and tile.width > 2 * _MANY_LANES,
    )
    with guarded(policy):
        sums, series = program(
            fleet.readings,
            fleet.forecast_kwh,
            fleet.rates,
            batch.pad(subperiods.of_day, fleet.rates.calendar.first.shape, 0, np.int32),
            batch.in_kernel_types(Hardware.of(battery)),
            batteries,
            params,
            Wraparound(wraparound.days, first, stop),
            jax.tree.map(partial(batch.pad, shape=fleet.rates.price.shape), limits),
            settings=settings,
        )
    row_of_step = series_rows(fleet.pricing.padded.calendar, wraparound, tile.is_non_separable)
    return _Launched(sums, series, row_of_step)


def _fetched(tile: _Tile, sums: TileSums) -> Earned:
    """The tile's sums on the host, without their padding."""
    subperiods, count = len(tile.run.fleet.pricing.subperiods.number), len(tile.positions)
    figures = {
        name: np.asarray(values)[:subperiods, :count]
        for name, values in sums._asdict().items()
        if values is not None
    }
    return Earned.nothing(subperiods, count)._replace(**figures)


def _billed_savings(tile: _Tile, flows_kwh: jax.Array, row_of_step: Ints) -> Floats:
    """(2, months, batteries): how far the whole bill falls, and how far its demand charges do."""
    fleet, policy, batteries = tile.run.fleet, tile.run.policy, tile.run.batteries
    pricing, years = fleet.pricing, fleet.billing_years.take(batteries.column)
    connection = limits_among(policy.params)
    width, count = batch.billed_lanes(tile.width), len(batteries.column)

    rates_by_year = {
        year: jax.device_put(fleet.rates._replace(billing=pricing.billing(year, padded=True)))
        for year, _ in years.blocks(count)
    }
    # All calls are launched before any result is fetched, so that the device is never idle.
    launched = []
    for year, lanes in years.blocks(width):
        first_lane = min(lanes[0], tile.width - width)
        block = np.minimum(first_lane + np.arange(width), count - 1)
        bills = batch.compiled(bill_lanes, lanes=fleet.readings.shape[1])(
            fleet.readings,
            rates_by_year[year],
            flows_kwh,
            row_of_step,
            np.int32(first_lane),
            batch.in_kernel_types(batteries.take(block)),
            batch.in_kernel_types({key: values[block] for key, values in connection.items()}),
        )
        launched.append((year.first_month, lanes, lanes - first_lane, bills))
    months = len(pricing.subperiods.number)
    after = np.zeros((2, months, count))
    for first_month, lanes, lanes_in_block, bills in launched:
        after[:, first_month:, lanes] = np.array(bills)[:, : months - first_month, lanes_in_block]

    before = jax.tree.map(lambda part: part[:, batteries.column], fleet.before.bills)
    savings = np.array([before.total, before.demand]) - after
    return np.asarray(savings * (np.abs(savings) > _ROUNDING * np.abs(before).sum(axis=0)))
