"""The compiled call that runs batteries through a chunk's readings, a tile at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import Policy
from toustorage.inputs.connection import above, capped, limits_among, spared
from toustorage.kernels import batch
from toustorage.kernels.batch import apart
from toustorage.simulation import loop, physics
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Rates

_BILLED_LANES = 32  # at a time on the CPU, which stay in cache


class Batteries(NamedTuple):
    """Each field has an entry for each battery, or one for all."""

    column: Ints  # whose readings it answers
    capacity_kwh: Floats
    row: Any = 0  # of its first reading
    scale: Any = 1.0  # of its readings
    group: Any = 0  # in which its energy is summed

    def take(self, batteries: Ints) -> "Batteries":
        return Batteries._make(values[batteries] for values in self)


class Shape(NamedTuple):
    """What the call is compiled for."""

    policy: Policy
    width: int  # of a tile
    flows: bool  # whether those are kept
    groups: int  # in which they are summed, if any
    stored: bool = False  # whether the stored energy is kept in their place
    tied: bool = False  # whether the saving is left to whole bills
    sums: str = "days"  # whether those are wanted by day too, only "in all", or "not"


class Results(NamedTuple):
    """Each has the tiles on its first axis, and their lanes on its last."""

    by_day: Any  # (figures, days): the first of `Earned`, as far as they apply, and the saving
    sums: Any  # (figures, 1): the same in all
    bills: Any  # (2, months): the total and its demand charges, if the rates have a `billing`
    flows: Any  # (steps,) kWh of each battery, or what the meters of each group see of them


def run_tiles(
    readings: Array,
    forecast_kwh: Array | None,
    rates: Rates,
    hardware: Hardware,
    by_lane: Any,
    twice: Array,
    count: Array,
    limits: StepLimits,
    shape: Shape,
) -> Results:
    """`by_lane` holds the batteries, their params and the steps that they run twice.

    Those lie in the days `twice`, as in `Carry`. Only the first `count` batteries are run.
    A forecast has the shape of the readings.
    """
    calendar, width, slots = rates.calendar, shape.width, rates.calendar.clock.longest_day
    days, leads_in = len(calendar.first), shape.tied
    order = [jnp.arange(days, dtype=twice.dtype), twice][:: -1 if leads_in else 1]
    number, turn = jnp.concatenate(order), jnp.arange(days + len(twice))
    is_extra = (turn < len(order[0])) == leads_in
    main, extra = (
        (slice(len(twice), None), slice(0)) if leads_in else (slice(days), slice(days, None))
    )
    limits = jax.tree.map(lambda kwh: kwh[calendar.first[number, None] + jnp.arange(slots)], limits)
    turns = loop.Turns(number, is_extra, turn == len(order[0]), limits)
    by_customer = apart(readings.T.ravel()) if shape.groups else None

    def run(first: Array) -> Any:
        own, params, (begins, stops) = jax.tree.map(
            lambda one: lax.dynamic_slice_in_dim(one, first, width, -1), by_lane
        )
        capacity_kwh = jnp.where(first + jnp.arange(width) < count, own.capacity_kwh, 0)
        sites = hardware.sites(capacity_kwh, params, calendar.clock, calendar.charges)

        connected = bool(limits_among(params))

        def steps_from(first: Array) -> tuple[Array, Array]:
            """A day's steps, and whether each battery runs them twice."""
            steps = first + jnp.arange(slots, dtype=first.dtype)[:, None]
            return steps, (begins <= steps) & (steps < stops)

        def read(turn: loop.Turns, first: Array) -> Any:
            steps, is_twice = steps_from(first)
            if by_customer is None:
                net_kwh = _at(readings, own, steps[:, 0])
            else:  # neighbours in a group are at other rows, and would each miss the cache
                net_kwh = _runs(by_customer, own.column * len(readings) + own.row + first, slots).T
            net_kwh = apart(net_kwh) * own.scale
            return jnp.where(turn.given & ~is_twice, jnp.nan, net_kwh)

        def tally(turn: loop.Turns, day: loop.Day, net_kwh: Array, flow: loop.Flow) -> Any:
            kwh, prices = flow.battery_kwh, day.prices[:slots].T[..., None]
            sums = [flow.undecided, physics.taken_kwh(sites, kwh, net_kwh == net_kwh)]
            if connected:
                over = [above(one, sites.max_import_kwh) for one in (net_kwh, net_kwh + kwh)]
                sums += [spared(net_kwh, kwh, sites.max_export_kwh), over[0] - over[1]]
                net_kwh, kwh = capped(net_kwh, sites.max_export_kwh), kwh - sums[2]
            sums.append(0 * kwh[:1] if leads_in else _step_saving(net_kwh, kwh, *prices))
            if not leads_in:  # the second run of a step counts
                counts = turn.given == steps_from(day.first)[1]
                sums[1:] = [jnp.where(counts, one, 0) for one in sums[1:]]
            kept = flow.stored_kwh if shape.stored else flow.battery_kwh
            grouped = partial(jax.ops.segment_sum, segment_ids=own.group, num_segments=shape.groups)
            return (
                None
                if shape.sums == "not"
                else jnp.stack([apart(one.astype(kwh.dtype)).sum(axis=0) for one in sums]),
                net_kwh + kwh if rates.billing else None,
                grouped(kwh.T).T if shape.groups else kept if shape.flows else None,
            )

        def by_step(by_turn: Array) -> Any:
            position = calendar.position + (main.start or 0) * slots
            return loop.by_step(calendar._replace(position=position), by_turn)

        forecast = None if forecast_kwh is None else partial(_at, forecast_kwh, own)
        sums, meter_kwh, flows = loop.run(shape.policy, sites, rates, turns, read, tally, forecast)
        in_all = None
        if sums is not None:
            sums = sums[main].at[number[extra]].add(sums[extra])
            # In two stages, which keeps float32 accurate.
            in_all = apart(sums.reshape(16, -1, *sums.shape[1:]).sum(axis=1)).sum(axis=0)[:, None]
        return Results(
            sums.swapaxes(0, 1) if shape.sums == "days" else None,
            in_all,
            None if meter_kwh is None else _bills(rates, meter_kwh, by_step),
            None if flows is None else by_step(flows),
        )

    firsts = jnp.arange(0, len(by_lane[0].column), width, dtype=jnp.int32)
    found: Results = lax.map(lambda first: batch.if_needed(first < count, run, first), firsts)
    return found


def _at(values: Array, own: Batteries, steps: Array) -> Array:
    """(steps, batteries)"""
    at = values.ravel().at[(own.row + steps[:, None]) * values.shape[1] + own.column]
    return at.get(mode="promise_in_bounds")


def _runs(values: Array, starts: Array, length: int) -> Array:
    """(starts, length)"""
    axes = lax.GatherDimensionNumbers((1,), (), (0,))
    return apart(lax.gather(values, starts[:, None], axes, (length,), mode="promise_in_bounds"))


def _bills(rates: Rates, by_day_kwh: Array, by_step: Callable[[Array], Array]) -> Any:
    lanes = by_day_kwh.shape[-1]
    width = _BILLED_LANES if batch.on_cpu() else lanes

    def bill(first: Array) -> Array:
        own_kwh = apart(lax.dynamic_slice_in_dim(by_day_kwh, first, width, -1))
        meter_kwh = apart(by_step(own_kwh))
        bills = rates.billing.bills(Usage(rates.billing.months, meter_kwh, *rates[:2]))
        return jnp.stack([bills.total, bills.demand])

    found = lax.map(bill, jnp.arange(0, lanes, width))
    return jnp.moveaxis(found, 0, 2).reshape(2, -1, lanes)


def _step_saving(net_kwh: Array, battery_kwh: Array, price: Array, export_price: Array) -> Any:
    """Where steps are not tied. Subtracting two bills would lose a small battery in rounding."""
    net_kwh = jnp.where(net_kwh == net_kwh, net_kwh, 0)
    bought_kwh = jnp.maximum(battery_kwh + jnp.minimum(net_kwh, 0), -jnp.maximum(net_kwh, 0))
    return -step_cost(bought_kwh, bought_kwh - battery_kwh, price, export_price)
