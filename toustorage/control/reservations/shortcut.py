"""What levels earn, several times faster than by the loop, for customers who never export.

If no price changes within a step, such a battery only charges or only discharges throughout a
stretch of unchanged prices, which is taken as one step. A test holds this equal to the loop.
A CPU looks only at the steps that matter. An accelerator sums all stretches at once, and then
runs a loop of fixed length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.history import History, StretchSums, gathered
from toustorage.control.policy import Site
from toustorage.kernels import batch
from toustorage.kernels.platforms import barrier, on_cpu

_PAGE = 16  # stretches, whose plain sum in float32 is still exact enough
_ROOM = 256  # an accelerator's loop is padded to a multiple of so many stretches


def earned(history: History, sites: Site, again: Bools, stop: Ints) -> Floats | None:
    """The saving and the kWh taken from store, or None if this way does not apply.

    The sites' own arrays are (sizes, customers), and their params by customer. After the last
    stretch, some are run `again`. That run counts for each customer's steps before `stop`.
    """
    line, starts, lanes = history.line, history.starts, history.by_step.shape[1]
    plain = line.whole.all() and not history.tariff.series and sites.grid_charging
    if not plain or sites.max_import_kwh is not None:
        return None

    def by_lane(values: Any) -> Floats:
        return batch.pad(values, (*values.shape[:-1], lanes))

    stretches = (len(history.on_device.hours),)
    sizes = sites.capacity_kwh - sites.reserve_kwh, sites.reserve_kwh, sites.charge_kwh
    order = np.append(np.arange(len(starts)), np.flatnonzero(again))
    room = 2 * stretches[0] if on_cpu() else -(-len(order) // _ROOM) * _ROOM
    found = batch.compiled(_earned)(
        history.by_step,
        history.on_device,
        history.steps_in_stretch,
        batch.pad(starts, (stretches[0] + 1,), len(line.price), np.int32),
        batch.pad(line.period[starts], stretches, 0, np.int32),
        batch.pad(line.price[starts], stretches),
        [by_lane(sites.params[name][:, [0, 2]]) for name in ("base", "slope")],
        [by_lane(kwh) for kwh in sizes],
        batch.pad(order, (room,), 0, np.int32),
        batch.pad(stop, (lanes,), 0, np.int32),
        *batch.in_kernel_types([sites.efficiency, sites.clock.hours, len(starts), len(order)]),
    )
    return np.asarray(found, float)[..., : history.customers]


def _earned(
    net_kwh: Array,
    sums: StretchSums,
    steps_in_stretch: Array | None,
    edges: Array,
    period: Array,
    price: Array,
    levels: list[Array],
    sizes: list[Array],
    order: Array,
    twice_before: Array,
    efficiency: Array,
    step_hours: Array,
    stretches: Array,
    turns: Array,
) -> Array:
    (base, slope), (capacity_kwh, reserve_kwh, limit_kwh) = levels, sizes
    target, floor = (base[period, i] + slope[period, i] * sums.recent_kw for i in (0, 1))
    floor = jnp.maximum(target, floor)
    # Where no battery may discharge, the steps need not be looked at.
    stops = jnp.where((floor >= capacity_kwh.max(axis=0)).all(axis=1), edges[:-1], edges[1:])
    by_stretch = target, floor, sums.hours / step_hours, price, edges[:-1], stops
    zero, turn = jnp.zeros_like(capacity_kwh), jnp.arange(len(order))
    by_turn = order, turn >= stretches, turn < turns

    def serve(served: Array, net: Array) -> Any:
        return served + jnp.minimum(jnp.where(net > 0, net, 0), limit_kwh)

    if steps_in_stretch is not None:
        served_in_each = serve(zero, gathered(net_kwh, steps_in_stretch)[:, :, None]).sum(axis=1)

    def stretch(state: tuple[Array, ...], turn: tuple[Array, ...]) -> tuple[Array, ...]:
        (stored, saving, cycled), (number, is_again, is_turn) = state, turn
        target, floor, readings, price, start, stop = _row(by_stretch, number)
        counts = barrier((((start < twice_before) == is_again) & is_turn).astype(price.dtype))
        if steps_in_stretch is None:
            served = _fold(serve, zero, net_kwh, start, stop)
        else:
            served = _row(served_in_each, number)
        full, least = (jnp.clip(one, 0, capacity_kwh) for one in (target, floor))
        charged = jnp.minimum(full, stored + efficiency * limit_kwh * readings)
        discharged = jnp.maximum(stored - served * (1 / efficiency), least)
        after = barrier(jnp.where(charged > stored, charged, jnp.minimum(discharged, stored)))
        bought = (after - stored) * jnp.where(after > stored, 1 / efficiency, efficiency)
        taken = jnp.maximum(stored - after, 0)
        return after, saving - counts * price * bought, cycled + counts * taken

    def page(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (stored, total, lost), first = state, i * _PAGE
        sums: Any = stored, zero, zero
        if on_cpu():
            sums = _fold(stretch, sums, by_turn, first, jnp.minimum(first + _PAGE, turns))
        else:
            for offset in range(_PAGE):
                sums = stretch(sums, _row(by_turn, first + offset))
        stored, *more = sums
        owed = jnp.stack(more) - lost  # Kahan's sum keeps float32 accurate over years
        return stored, total + owed, (total + owed - total) - owed

    nothing = jnp.stack([zero, zero])
    pages = -(-turns // _PAGE) if on_cpu() else len(order) // _PAGE
    last = lax.fori_loop(0, pages, page, (-reserve_kwh, nothing, nothing))
    return jnp.asarray(last[1])


def _fold(step: Callable[[Any, Any], Any], state: Any, rows: Any, start: Array, stop: Array) -> Any:
    return lax.fori_loop(start, stop, lambda i, state: step(state, _row(rows, i)), state)


def _row(rows: Any, i: Array) -> Any:
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return barrier(jax.tree.map(lambda values: take(values, i), rows))
