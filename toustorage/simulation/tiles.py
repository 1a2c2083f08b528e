"""The two compiled calls of a replay: one runs a tile of batteries, and one bills some of them.

A tile is as many batteries as are run side by side. Each takes one lane of the last axis.
`runs.py` cuts any number of batteries into tiles.
"""

from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import Params, Policy
from toustorage.inputs.connection import above, capped, limits_among, spared
from toustorage.kernels.platforms import barrier
from toustorage.simulation import loop, physics
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Rates
from toustorage.simulation.wraparound import Wraparound


class Batteries(NamedTuple):
    """Each field has an entry for each battery, or one for all."""

    column: Ints  # whose readings it answers
    capacity_kwh: Floats
    row: Any = 0  # of its first reading
    scale: Any = 1.0  # of its readings
    group: Any = 0  # in which its energy is summed

    def take(self, batteries: Ints) -> "Batteries":
        return Batteries._make(values[batteries] for values in self)


class StepSeries(Enum):
    """What a run keeps of each step."""

    FLOWS = "each battery's kWh at the meter, charging positive"
    STORED = "each battery's stored kWh at the step's end"
    GROUPS = "what the meters of each group see of their batteries"


class Shape(NamedTuple):
    """What `run_tile` is compiled for, besides the shapes of its arrays."""

    policy: Policy
    tied: bool  # whether the saving is left to `bill_lanes`, since steps bear on each other
    spells: int  # room for the sums by week or month; 0 for no sums
    series: StepSeries | None
    groups: int  # room for `Series.GROUPS`


class TileSums(NamedTuple):
    """Each is (spells, lanes), or None where it does not apply. See `runs.Earned`."""

    undecided_steps: Array
    cycled_kwh: Array
    spared_kwh: Array | None = None
    covered_kwh: Array | None = None
    saving: Array | None = None


def run_tile(
    readings: Array,
    forecast_kwh: Array | None,
    rates: Rates,
    spell_of_day: Array,
    hardware: Hardware,
    batteries: Batteries,
    params: Params,
    carry: Wraparound,
    limits: StepLimits,
    *,
    shape: Shape,
) -> tuple[TileSums | None, Array | None]:
    """The batteries' sums, and their series by step. `params` and `carry` are by lane.

    `readings` and any forecast are (steps, customers).
    """
    calendar, slots = rates.calendar, rates.calendar.clock.longest_day
    turns, first_ordinary_turn = _turns(rates, carry.days, limits, leads_in=shape.tied)
    sites = hardware.sites(batteries.capacity_kwh, params, calendar.clock, calendar.charges)
    by_customer = barrier(readings.T.ravel()) if shape.groups else None

    def steps_from(first: Array) -> Array:
        return first + jnp.arange(slots, dtype=first.dtype)

    def runs_twice(first: Array) -> Array:
        steps = steps_from(first)[:, None]
        return (steps >= carry.first) & (steps < carry.stop)

    def read(turn: loop.Turns, first: Array) -> Array:
        if by_customer is None:
            net_kwh = _at(readings, batteries, steps_from(first))
        else:  # neighbours in a group are at other rows, and would each miss the cache
            starts = batteries.column * len(readings) + batteries.row + first
            net_kwh = _slices(by_customer, starts, slots).T
        is_extra_turn = turn.given
        net_kwh = barrier(net_kwh) * batteries.scale
        return jnp.where(is_extra_turn & ~runs_twice(first), jnp.nan, net_kwh)

    def tally(turn: loop.Turns, day: loop.Day, net_kwh: Array, flow: loop.Flow) -> Any:
        seen_kwh = flow.battery_kwh  # by the meter
        by_step = TileSums(flow.undecided, physics.taken_kwh(sites, seen_kwh, net_kwh == net_kwh))
        if limits_among(params):
            over_before_kwh = above(net_kwh, sites.max_import_kwh)
            covered_kwh = over_before_kwh - above(net_kwh + seen_kwh, sites.max_import_kwh)
            spared_kwh = spared(net_kwh, seen_kwh, sites.max_export_kwh)
            by_step = by_step._replace(spared_kwh=spared_kwh, covered_kwh=covered_kwh)
            net_kwh, seen_kwh = capped(net_kwh, sites.max_export_kwh), seen_kwh - spared_kwh
        if shape.tied:
            counts = ~turn.given
        else:  # the second run of a step counts
            counts = turn.given == runs_twice(day.first)
            prices = day.prices[:slots].T[..., None]
            by_step = by_step._replace(saving=_step_saving(net_kwh, seen_kwh, *prices))

        def of_day(values: Array) -> Array:
            return barrier(jnp.where(counts, values.astype(seen_kwh.dtype), 0)).sum(axis=0)

        if shape.series == StepSeries.GROUPS:
            series = jax.ops.segment_sum(seen_kwh.T, batteries.group, shape.groups).T
        else:
            series = flow.stored_kwh if shape.series == StepSeries.STORED else flow.battery_kwh
        sums = jax.tree.map(of_day, by_step) if shape.spells else None
        return sums, series if shape.series else None

    forecast = None if forecast_kwh is None else partial(_at, forecast_kwh, batteries)
    sums, series = loop.run(shape.policy, sites, rates, turns, read, tally, forecast)
    # Sums by day, then by spell, and the rest on the host: that keeps float32 accurate.
    by_spell = partial(
        jax.ops.segment_sum, segment_ids=spell_of_day[turns.day], num_segments=shape.spells
    )
    ordinary = calendar._replace(position=calendar.position + first_ordinary_turn * slots)
    return jax.tree.map(by_spell, sums), jax.tree.map(partial(loop.by_step, ordinary), series)


def bill_lanes(
    readings: Array,
    rates: Rates,
    flows_kwh: Array,
    first_lane: Array,
    batteries: Batteries,
    max_export_kwh: Array | None,
) -> tuple[Array, Array]:
    """The bills of some lanes of a tile's flows, and their demand charges: (months, lanes).

    `batteries` and `max_export_kwh` are those of the lanes, which lie side by side.
    """
    rows = jnp.minimum(jnp.arange(len(flows_kwh))[:, None] + batteries.row, len(readings) - 1)
    net_kwh = _gathered(readings, rows, batteries.column)
    battery_kwh = lax.dynamic_slice_in_dim(flows_kwh, first_lane, len(batteries.column), axis=1)
    meter_kwh = capped(barrier(net_kwh) * batteries.scale + barrier(battery_kwh), max_export_kwh)
    meter_kwh = barrier(jnp.where(rates.calendar.priced[:, None], meter_kwh, jnp.nan))
    usage = Usage(rates.billing.months, meter_kwh, rates.price, rates.export_price)
    bills = rates.billing.bills(usage)
    return bills.total, bills.demand


def _turns(
    rates: Rates, extra_days: Ints, limits: StepLimits, leads_in: bool
) -> tuple[loop.Turns, int]:
    """All days, with those that `Carry` runs twice before or after; and where all days start."""
    calendar = rates.calendar
    all_days = jnp.arange(len(calendar.first), dtype=extra_days.dtype)
    earlier, later = (extra_days, all_days) if leads_in else (all_days, extra_days)
    day, turn = jnp.concatenate([earlier, later]), jnp.arange(len(earlier) + len(later))
    steps = calendar.first[day, None] + jnp.arange(calendar.clock.longest_day)
    turns = loop.Turns(
        day=day,
        given=(turn < len(earlier)) == leads_in,  # whether it is one of the extra days
        afresh=turn == len(earlier),
        limits=jax.tree.map(lambda kwh: kwh[steps], limits),
    )
    return turns, len(extra_days) if leads_in else 0


def _at(values: Array, batteries: Batteries, steps: Array) -> Array:
    """(steps, batteries)"""
    return _gathered(values, batteries.row + steps[:, None], batteries.column)


def _gathered(values: Array, rows: Array, columns: Ints) -> Array:
    return values.ravel().at[rows * values.shape[1] + columns].get(mode="promise_in_bounds")


def _slices(values: Array, starts: Array, length: int) -> Array:
    """(starts, length)"""
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return barrier(lax.gather(values, starts[:, None], axes, (length,), mode="promise_in_bounds"))


def _step_saving(net_kwh: Array, battery_kwh: Array, price: Array, export_price: Array) -> Any:
    """Where steps are not tied. Subtracting two bills would lose a small battery in rounding."""
    net_kwh = jnp.where(net_kwh == net_kwh, net_kwh, 0)
    bought_kwh = jnp.maximum(battery_kwh + jnp.minimum(net_kwh, 0), -jnp.maximum(net_kwh, 0))
    return -step_cost(bought_kwh, bought_kwh - battery_kwh, price, export_price)
