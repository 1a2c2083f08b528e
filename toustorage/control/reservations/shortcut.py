"""What reservations earn, several times faster than by the loop, for customers who never export.

Such a battery only charges or only discharges throughout a stretch of unchanged prices. So a whole
stretch can be taken as one step. A test holds the result equal to that of `simulation/loop.py`.

A CPU looks at a stretch's readings only if some battery may discharge in it. An accelerator sums
the readings of all stretches at once, and then runs a loop of fixed length.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Bools, Floats, Ints, Numeric
from toustorage.control.history import History, StretchSums, gathered
from toustorage.control.observation import Site
from toustorage.control.reservations.rules import CHARGE_TO, DISCHARGE_TO
from toustorage.kernels import batch
from toustorage.kernels.platforms import barrier, on_cpu
from toustorage.tariffs.tariff import changes_daily

Carried = TypeVar("Carried")
Rows = TypeVar("Rows")

_PAGE_TURNS = 16  # a plain float32 sum of so many stretches is still exact enough
_PADDED_TURNS = 256  # an accelerator's loop is padded to a multiple of this


class _Stretches(NamedTuple):
    """The stretches, and the *turns* in which they are run: all once, and then the first again."""

    edges: Numeric  # the first step of each stretch, and then the end of the last
    period: Numeric
    price: Numeric
    steps_in_stretch: Numeric | None  # only for an accelerator
    stretch_of_turn: Numeric
    stretch_count: Numeric
    turn_count: Numeric
    step_hours: Numeric


class _Sizes(NamedTuple):
    """Arrays have the customers on their last axis."""

    base: Numeric  # (periods, 2, customers): the params of charging and of discharging
    slope: Numeric
    usable_kwh: Numeric  # (sizes, customers)
    reserve_kwh: Numeric
    step_limit_kwh: Numeric
    wraparound_stop: Numeric  # before this step, the second run of a stretch is the one that counts
    efficiency: Numeric


class _Running(NamedTuple):
    level_kwh: Array
    saving: Array
    cycled_kwh: Array


def earned(
    history: History, sites: Site, runs_twice: Bools, wraparound_stop: Ints
) -> tuple[Floats, Floats] | None:
    """The saving and the kWh taken from store, or None if the shortcut does not apply.

    The results and the sites' arrays are (sizes, customers). `runs_twice` marks the stretches that
    are run again after the last; see `simulation/wraparound.py`.
    """
    timeline, starts, lanes = history.timeline, history.starts, history.by_step.shape[1]
    has_plain_stretches = timeline.whole.all() and not changes_daily(history.tariff)
    if not has_plain_stretches or not sites.grid_charging or sites.max_import_kwh is not None:
        return None

    def by_lane(values: Numeric) -> Numeric:
        return batch.pad(values, (*values.shape[:-1], lanes))

    padded_stretches = len(history.on_device.hours)
    stretch_of_turn = np.append(np.arange(len(starts)), np.flatnonzero(runs_twice))
    turn_count = len(stretch_of_turn)
    padded_turns = (
        2 * padded_stretches if on_cpu() else -(-turn_count // _PADDED_TURNS) * _PADDED_TURNS
    )
    calendar = _Stretches(
        edges=batch.pad(starts, (padded_stretches + 1,), len(timeline.price), np.int32),
        period=batch.pad(timeline.period[starts], (padded_stretches,), 0, np.int32),
        price=batch.pad(timeline.price[starts], (padded_stretches,)),
        steps_in_stretch=history.steps_in_stretch,
        stretch_of_turn=batch.pad(stretch_of_turn, (padded_turns,), 0, np.int32),
        stretch_count=np.int32(len(starts)),
        turn_count=np.int32(turn_count),
        step_hours=np.float32(sites.clock.hours),
    )
    batteries = _Sizes(
        base=by_lane(sites.params["base"][:, [CHARGE_TO, DISCHARGE_TO]]),
        slope=by_lane(sites.params["slope"][:, [CHARGE_TO, DISCHARGE_TO]]),
        usable_kwh=by_lane(sites.capacity_kwh - sites.reserve_kwh),
        reserve_kwh=by_lane(sites.reserve_kwh),
        step_limit_kwh=by_lane(sites.charge_kwh),
        wraparound_stop=batch.pad(wraparound_stop, (lanes,), 0, np.int32),
        efficiency=np.float32(sites.efficiency),
    )
    totals = batch.compiled(_earned)(history.by_step, history.on_device, calendar, batteries)
    saving, cycled_kwh = np.asarray(totals, float)[..., : history.customers]
    return saving, cycled_kwh


def _earned(net_kwh: Array, sums: StretchSums, calendar: _Stretches, batteries: _Sizes) -> Array:
    """The kernel: (2, sizes, customers) of savings and of kWh taken from store."""
    usable_kwh, efficiency = batteries.usable_kwh, batteries.efficiency
    period, starts, ends = calendar.period, calendar.edges[:-1], calendar.edges[1:]
    target_kwh, floor_kwh = (
        batteries.base[period, level] + batteries.slope[period, level] * sums.recent_kw
        for level in (0, 1)
    )
    floor_kwh = jnp.maximum(target_kwh, floor_kwh)
    nobody_discharges = (floor_kwh >= usable_kwh.max(axis=0)).all(axis=1)
    stops = jnp.where(nobody_discharges, starts, ends)
    readings = sums.hours / calendar.step_hours
    by_stretch = target_kwh, floor_kwh, readings, calendar.price, starts, stops
    turn = jnp.arange(len(calendar.stretch_of_turn))
    by_turn = calendar.stretch_of_turn, turn >= calendar.stretch_count, turn < calendar.turn_count
    zero = jnp.zeros_like(usable_kwh)

    def add_servable(servable_kwh: Array, step_kwh: Array) -> Array:
        """Add the part of a step's demand that lies within the power limit."""
        import_kwh = jnp.where(step_kwh > 0, step_kwh, 0)
        return servable_kwh + jnp.minimum(import_kwh, batteries.step_limit_kwh)

    if calendar.steps_in_stretch is not None:
        by_stretch_and_step = gathered(net_kwh, calendar.steps_in_stretch)[:, :, None]
        servable_by_stretch = add_servable(zero, by_stretch_and_step).sum(axis=1)

    def run_stretch(before: _Running, turn: tuple[Array, ...]) -> _Running:
        stretch, is_second_run, is_real_turn = turn
        target_kwh, floor_kwh, readings, price, start, stop = _row(by_stretch, stretch)
        counts = ((start < batteries.wraparound_stop) == is_second_run) & is_real_turn
        weight = barrier(counts.astype(price.dtype))
        if calendar.steps_in_stretch is None:
            servable_kwh = _fold(add_servable, zero, net_kwh, start, stop)
        else:
            servable_kwh = _row(servable_by_stretch, stretch)

        start_kwh = before.level_kwh
        most_charged_kwh = start_kwh + efficiency * batteries.step_limit_kwh * readings
        charged_kwh = jnp.minimum(jnp.clip(target_kwh, 0, usable_kwh), most_charged_kwh)
        most_discharged_kwh = start_kwh - servable_kwh * (1 / efficiency)
        discharged_kwh = jnp.maximum(most_discharged_kwh, jnp.clip(floor_kwh, 0, usable_kwh))
        end_kwh = barrier(
            jnp.where(charged_kwh > start_kwh, charged_kwh, jnp.minimum(discharged_kwh, start_kwh))
        )
        meter_per_stored = jnp.where(end_kwh > start_kwh, 1 / efficiency, efficiency)
        bought_kwh = (end_kwh - start_kwh) * meter_per_stored
        return _Running(
            level_kwh=end_kwh,
            saving=before.saving - weight * price * bought_kwh,
            cycled_kwh=before.cycled_kwh + weight * jnp.maximum(start_kwh - end_kwh, 0),
        )

    def run_page(page: Array, before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level_kwh, totals, rounding_error = before
        running, first_turn = _Running(level_kwh, zero, zero), page * _PAGE_TURNS
        if on_cpu():
            stop_turn = jnp.minimum(first_turn + _PAGE_TURNS, calendar.turn_count)
            running = _fold(run_stretch, running, by_turn, first_turn, stop_turn)
        else:
            for offset in range(_PAGE_TURNS):
                running = run_stretch(running, _row(by_turn, first_turn + offset))
        # Kahan's compensated sum keeps float32 accurate over years.
        to_add = jnp.stack([running.saving, running.cycled_kwh]) - rounding_error
        return running.level_kwh, totals + to_add, (totals + to_add - totals) - to_add

    pages = -(-calendar.turn_count // _PAGE_TURNS) if on_cpu() else len(turn) // _PAGE_TURNS
    no_totals = jnp.stack([zero, zero])
    empty_kwh = -batteries.reserve_kwh  # even the reserve is still to be filled
    _, totals, _ = lax.fori_loop(0, pages, run_page, (empty_kwh, no_totals, no_totals))
    return jnp.asarray(totals)


def _fold(
    update: Callable[[Carried, Rows], Carried],
    carried: Carried,
    rows: Rows,
    start: Array,
    stop: Array,
) -> Carried:
    """Apply `update` with each row from `start` up to `stop`."""
    result: Carried = lax.fori_loop(
        start, stop, lambda row, carried: update(carried, _row(rows, row)), carried
    )
    return result


def _row(rows: Rows, row: Array) -> Rows:
    """One row of an array, or of each array in a tuple."""
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    taken: Rows = barrier(jax.tree.map(lambda values: take(values, row), rows))
    return taken
