"""Running any batteries through a fleet's readings.

There are two entries: `totals` for what the batteries earn, and `series` for what they do in each
step. Both cut the batteries into tiles of one policy, which `tiles.py` runs on all cores.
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
from toustorage.inputs.connection import export_kwh
from toustorage.kernels import batch, platforms
from toustorage.simulation.fleet import BYTES_PER_STEP, DeviceFleet
from toustorage.simulation.guards import guarded
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.tiles import Batteries as Batteries
from toustorage.simulation.tiles import Shape, TileSums, bill_lanes, run_tile
from toustorage.simulation.tiles import StepSeries as StepSeries
from toustorage.simulation.wraparound import Wraparound

# At a time on the CPU: enough to spread the cost of a step, and few enough to stay in cache.
_CUSTOMERS_IN_CACHE = 128
# Half of a round of capacities, or of tunings, so that a round has work for two cores.
_LANES_PER_CUSTOMER, _TUNING_LANES_PER_CUSTOMER = 4, 5
_ROUND_PER_CUSTOMER = 16  # a whole round, on an accelerator
_FEW_CUSTOMERS, _FEW_LANES = 2, 16  # one vector register holds a round of one customer
_PLAN_BYTES = 2**18
_ROUNDING = 5e-7  # of a month's bill in float32, which must not pass for a saving
_MANY_LANES = 4096


class BatteryRun(NamedTuple):
    """Some batteries of one kind in a fleet. `policy` has params for each of the batteries."""

    fleet: DeviceFleet
    policy: Policy
    battery: Battery
    batteries: Batteries
    limits: StepLimits = StepLimits()


class Earned(NamedTuple):
    """Each field has the batteries on its last axis."""

    undecided_steps: Floats  # at which the policy asked for NaN
    cycled_kwh: Floats  # taken from store
    spared_kwh: Floats  # of solar that would have been curtailed
    covered_kwh: Floats  # of load above the connection's limit
    saving: Floats
    demand_saving: Floats

    @classmethod
    def nothing(cls, *shape: int) -> "Earned":
        return cls._make(np.zeros((len(cls._fields), *shape)))

    def gain(self, battery: Battery) -> Floats:
        return self.saving - battery.wear_cost_per_kwh * self.cycled_kwh

    def in_all(self) -> "Earned":
        """From figures by spell."""
        return Earned._make(by_spell.sum(axis=0) for by_spell in self)


class _Tile(NamedTuple):
    run: BatteryRun  # of its own batteries, under one variant of the policy
    positions: Ints  # of those, among all the batteries of the run
    tied: bool
    width: int


def totals(runs: Sequence[BatteryRun]) -> list[Earned]:
    """What each run's batteries earn in each of `Pricing.spells`: (spells, batteries).

    The year repeats, so the batteries start with the energy that they end with.
    """
    runs = list(map(_broadcast, runs))
    tiles = [_tiles(run, _width_for_totals) for run in runs]
    results = iter(batch.concurrently(_earned, [tile for of_run in tiles for tile in of_run]))
    earned = [_nothing_earned(run) for run in runs]
    for of_run, its_tiles in zip(earned, tiles, strict=True):
        for tile in its_tiles:
            _place(of_run, tile, next(results))
    return earned


def total(run: BatteryRun) -> Earned:
    """What one run's batteries earn in all."""
    return totals([run])[0].in_all()


def compile_ahead(run: BatteryRun) -> None:
    """Have a spare core compile the programs that `totals` will need for a run like this one."""
    if not _is_small(run.fleet):  # a larger one keeps all cores busy anyway
        return
    without_days = run.fleet.only_at(np.zeros_like(run.fleet.kept))
    for tile in _tiles(_broadcast(run), _width_for_totals):
        empty_tile = tile._replace(run=tile.run._replace(fleet=without_days))
        batch.meanwhile(partial(_launch, kept=StepSeries.FLOWS, with_sums=True), empty_tile)


def series(run: BatteryRun, kept: StepSeries, with_money: bool = True) -> tuple[Earned, Floats]:
    """What the batteries earn in all, and (steps, batteries or groups) of kWh from an empty start.

    Without the money, which is then all 0, the run is quicker.
    """
    run = _broadcast(run)
    steps, batteries = len(run.fleet.kept), run.batteries
    groups = int(np.max(batteries.group, initial=0)) + 1 if kept == StepSeries.GROUPS else 0
    kwh = np.zeros((steps, groups or len(batteries.column)), np.float32)
    # Where steps are tied, the bills need a run that starts full, and the series one that does not.
    in_one_run = with_money and not run.fleet.is_non_separable(run.battery)[batteries.column].any()
    earned, tiles = _nothing_earned(run), _tiles(run, _width_for_series)

    def work(tile: _Tile) -> tuple[Earned | None, Floats]:
        sums, on_device = _launch(tile, kept, with_sums=in_one_run, groups=groups)
        by_step = np.asarray(on_device)[:steps, : groups or len(tile.positions)]
        return _fetched(tile, sums) if sums and in_one_run else None, by_step

    for tile, (of_tile, by_step) in zip(tiles, batch.concurrently(work, tiles), strict=True):
        if of_tile:
            _place(earned, tile, of_tile)
        if groups:
            kwh += by_step
        else:
            kwh[:, tile.positions] = by_step
    return total(run) if with_money and not in_one_run else earned.in_all(), kwh


def _broadcast(run: BatteryRun) -> BatteryRun:
    return run._replace(batteries=Batteries._make(np.broadcast_arrays(*run.batteries)))


def _nothing_earned(run: BatteryRun) -> Earned:
    return Earned.nothing(len(run.fleet.pricing.spells.number), len(run.batteries.column))


def _place(earned: Earned, tile: _Tile, of_tile: Earned) -> None:
    for figure, values in zip(earned, of_tile, strict=True):
        figure[:, tile.positions] = values


def _tiles(run: BatteryRun, width_for: Callable[[DeviceFleet, Policy, int], int]) -> list[_Tile]:
    """Batteries without a capacity are not run."""
    owners = np.flatnonzero(run.batteries.capacity_kwh > 0)
    # Those who share a span are billed together, so they lie side by side.
    owners = owners[np.lexsort(run.fleet.spans.take(run.batteries.column[owners]))]
    policy = catalog.installed(run.policy)
    tied = run.fleet.is_non_separable(run.battery)[run.batteries.column]

    def tile(variant: Policy, positions: Ints, width: int) -> _Tile:
        variant = for_customers(variants.with_params(variant, policy), positions)
        part = run._replace(policy=variant, batteries=run.batteries.take(positions))
        return _Tile(part, positions, bool(tied[positions].any()), width)

    if not len(owners):
        return []
    if run.limits.couples:  # all in one loop
        in_use = variants.in_use(for_customers(policy, owners))
        return [tile(in_use, owners, _width_for_series(run.fleet, in_use, len(owners)))]
    tiles = []
    for variant, members in variants.parts(policy, owners):
        for alike in filter(len, (members[tied[members]], members[~tied[members]])):
            width = width_for(run.fleet, variant, len(alike))
            firsts = range(0, len(alike), width)
            tiles += [tile(variant, alike[first : first + width], width) for first in firsts]
    return tiles


def _width_for_totals(fleet: DeviceFleet, policy: Policy, count: int) -> int:
    """It does not depend on the count, so that all rounds of a search share one program."""
    if fleet.customers <= _FEW_CUSTOMERS and platforms.on_cpu():
        return _FEW_LANES
    steps, customers = fleet.readings.shape
    bytes_per_lane = steps * BYTES_PER_STEP // 4 + _PLAN_BYTES * bool(policy.plan)
    if policy.plan:  # each lane costs much, and a search tries few for each customer
        return min(batch.widest(bytes_per_lane, _CUSTOMERS_IN_CACHE), customers)
    if not platforms.on_cpu():
        return min(
            batch.widest(bytes_per_lane, _CUSTOMERS_IN_CACHE), _ROUND_PER_CUSTOMER * customers
        )
    lanes_per_customer = _TUNING_LANES_PER_CUSTOMER if policy.tunings else _LANES_PER_CUSTOMER
    return lanes_per_customer * min(customers, _CUSTOMERS_IN_CACHE)


def _width_for_series(fleet: DeviceFleet, policy: Policy, count: int) -> int:
    if count > _MANY_LANES and not fleet.is_brief:  # doubling would waste much
        return -(-count // _MANY_LANES) * _MANY_LANES
    if _is_small(fleet) and count <= (width := _width_for_totals(fleet, policy, count)):
        return width
    return batch.lanes(count)


def _is_small(fleet: DeviceFleet) -> bool:
    """Compiling then takes longer than any run, so totals and flows share one program."""
    return bool(fleet.readings.shape[1] == batch.lanes(1))


def _earned(tile: _Tile) -> Earned:
    keeps_flows = tile.tied or (_is_small(tile.run.fleet) and tile.width < _MANY_LANES)
    sums, flows_kwh = _launch(tile, StepSeries.FLOWS if keeps_flows else None, with_sums=True)
    earned = _fetched(tile, sums)
    return earned._replace(**_billed_savings(tile, flows_kwh)) if tile.tied else earned


def _launch(
    tile: _Tile, kept: StepSeries | None, with_sums: bool, groups: int = 0
) -> tuple[TileSums, jax.Array]:
    """A run without sums starts empty."""
    fleet, policy, battery, batteries, limits = tile.run
    spells, width = fleet.pricing.spells, tile.width
    carry = fleet.wraparound(tile.tied) if with_sums else Wraparound.never(fleet.customers)
    by_lane = batteries, policy.params, carry.first[batteries.column], carry.stop[batteries.column]
    batteries, params, first, stop = jax.tree.map(
        partial(batch.repeat_last, width), batch.in_kernel_types(by_lane)
    )
    batteries.capacity_kwh[len(tile.positions) :] = 0
    has_sums = with_sums or (_is_small(fleet) and not groups)
    shape = Shape(
        policy=compiled_part(policy),
        tied=tile.tied,
        spells=batch.bucket(len(spells.number), 16 if spells.are_months else 64) * has_sums,
        series=kept,
        groups=groups and batch.lanes(groups),
    )
    program = batch.compiled(
        run_tile,
        lanes=max(fleet.readings.shape[1], width // _TUNING_LANES_PER_CUSTOMER),
        alone=limits.couples and width > 2 * _MANY_LANES,
    )
    with guarded(policy):
        result: tuple[TileSums, jax.Array] = program(
            fleet.readings,
            fleet.forecast_kwh,
            fleet.rates,
            batch.pad(spells.of_day, fleet.rates.calendar.first.shape, 0, np.int32),
            batch.in_kernel_types(Hardware.of(battery)),
            batteries,
            params,
            Wraparound(carry.days, first, stop),
            jax.tree.map(partial(batch.pad, shape=fleet.rates.price.shape), limits),
            shape=shape,
        )
    return result


def _fetched(tile: _Tile, sums: TileSums) -> Earned:
    spells, count = len(tile.run.fleet.pricing.spells.number), len(tile.positions)
    figures = {
        name: np.asarray(values)[:spells, :count]
        for name, values in sums._asdict().items()
        if values is not None
    }
    return Earned.nothing(spells, count)._replace(**figures)


def _billed_savings(tile: _Tile, flows_kwh: jax.Array) -> dict[str, Floats]:
    """By month and battery: what the whole bill falls by, and what its demand charges do."""
    fleet, policy, _, batteries, _ = tile.run
    pricing, spans = fleet.pricing, fleet.spans.take(batteries.column)
    cap_kwh, width = export_kwh(policy.params, pricing.minutes / 60), batch.billed_lanes(tile.width)
    launched = []
    for span, lanes in spans.blocks(width):
        first = min(lanes[0], tile.width - width)
        block = np.minimum(first + np.arange(width), len(batteries.column) - 1)
        bills = batch.compiled(bill_lanes, lanes=fleet.readings.shape[1])(
            fleet.readings,
            fleet.rates._replace(billing=pricing.billing(span, padded=True)),
            flows_kwh,
            np.int32(first),
            batch.in_kernel_types(batteries.take(block)),
            None if cap_kwh is None else batch.in_kernel_types(cap_kwh[block]),
        )
        launched.append((span, lanes, lanes - first, bills))
    months = len(pricing.spells.number)
    after = np.zeros((2, months, len(batteries.column)))
    for span, lanes, in_block, bills in launched:
        in_calendar = np.array(bills)[:, : months - span.first_month, in_block]
        after[:, span.first_month :, lanes] = in_calendar

    if np.any(batteries.row) or np.any(batteries.scale != 1):
        rows = batteries.row + np.arange(len(fleet.kept))[:, None]
        net_kwh = fleet.net_kwh[rows, batteries.column] * batteries.scale
        before = fleet.bills(net_kwh, policy.params, spans)[0]
    else:
        before = jax.tree.map(lambda part: part[:, batteries.column], fleet.before[0])
    saved = np.array([before.total, before.demand]) - after
    saved *= np.abs(saved) > _ROUNDING * np.abs(before).sum(axis=0)
    return {"saving": saved[0], "demand_saving": saved[1]}
