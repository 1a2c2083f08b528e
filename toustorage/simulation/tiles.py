"""The compiled call that runs batteries through a chunk's readings, a tile at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import Policy
from toustorage.kernels import batch
from toustorage.kernels.batch import apart
from toustorage.simulation import loop
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.bill.usage import Usage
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


class Results(NamedTuple):
    """Each has the tiles on its first axis, and their lanes on its last."""

    by_day: Array  # (3, days): the steps' savings, the kWh taken from store, the undecided steps
    sums: Array  # (3, 1): the same in all
    bills: Any  # (2, months): the total and its demand charges, if the rates have a `billing`
    flows: Any  # (steps,) kWh at the meter


def run_tiles(
    readings: Array,
    rates: Rates,
    hardware: Hardware,
    by_lane: Any,
    count: Array,
    room_kwh: Array | None,
    shape: Shape,
) -> Results:
    """`by_lane` holds the batteries and their params, of which the first `count` are run."""
    calendar, width, slots = rates.calendar, shape.width, rates.calendar.clock.longest_day
    if room_kwh is not None:
        room_kwh = room_kwh[calendar.first[:, None] + jnp.arange(slots)]

    def run(first: Array) -> Any:
        own, params = jax.tree.map(
            lambda one: lax.dynamic_slice_in_dim(one, first, width, -1), by_lane
        )
        capacity_kwh = jnp.where(first + jnp.arange(width) < count, own.capacity_kwh, 0)
        sites = hardware.sites(capacity_kwh, params, calendar.clock, calendar.charges)

        def read(step: Array) -> Any:
            rows = own.row + step + jnp.arange(slots, dtype=step.dtype)[:, None]
            at = readings.ravel().at[rows * readings.shape[1] + own.column]
            return apart(at.get(mode="promise_in_bounds")) * own.scale

        def tally(day: loop.Day, net_kwh: Array, flow: loop.Flow) -> Any:
            kwh, prices = flow.battery_kwh, day.prices[:slots].T[..., None]
            saving = 0 * kwh[:1] if rates.billing else _step_saving(net_kwh, kwh, *prices)
            sums = saving, jnp.maximum(-kwh, 0) * (1 / hardware.efficiency), flow.undecided
            flows = jax.ops.segment_sum(kwh.T, own.group, shape.groups).T if shape.groups else kwh
            return (
                jnp.stack([apart(one.astype(kwh.dtype)).sum(axis=0) for one in sums]),
                net_kwh + kwh if rates.billing else None,
                flows if shape.flows else None,
            )

        sums, meter_kwh, flows = loop.run(
            shape.policy, sites, rates, calendar.first, read, tally, room_kwh
        )
        # In two stages, which keeps float32 accurate.
        in_all = apart(sums.reshape(16, -1, 3, width).sum(axis=1)).sum(axis=0)
        return Results(
            sums.swapaxes(0, 1),
            in_all[:, None],
            None if meter_kwh is None else _bills(rates, meter_kwh),
            None if flows is None else loop.by_step(calendar, flows),
        )

    firsts = jnp.arange(0, len(by_lane[0].column), width, dtype=jnp.int32)
    found: Results = lax.map(lambda first: batch.if_needed(first < count, run, first), firsts)
    return found


def _bills(rates: Rates, by_day_kwh: Array) -> Any:
    lanes = by_day_kwh.shape[-1]
    width = _BILLED_LANES if batch.on_cpu() else lanes

    def bill(first: Array) -> Array:
        own_kwh = apart(lax.dynamic_slice_in_dim(by_day_kwh, first, width, -1))
        meter_kwh = apart(loop.by_step(rates.calendar, own_kwh))
        bills = rates.billing.bills(Usage(rates.billing.months, meter_kwh, *rates[:2]))
        return jnp.stack([bills.total, bills.demand])

    found = lax.map(bill, jnp.arange(0, lanes, width))
    return jnp.moveaxis(found, 0, 2).reshape(2, -1, lanes)


def _step_saving(net_kwh: Array, battery_kwh: Array, price: Array, export_price: Array) -> Any:
    """Where steps are not tied. Subtracting two bills would lose a small battery in rounding."""
    net_kwh = jnp.where(net_kwh == net_kwh, net_kwh, 0)
    bought_kwh = jnp.maximum(battery_kwh + jnp.minimum(net_kwh, 0), -jnp.maximum(net_kwh, 0))
    return -step_cost(bought_kwh, bought_kwh - battery_kwh, price, export_price)
