"""The kernel for perfect foresight: what a battery gains if it knows every reading and price.

It is the planner's recursion, run once along the real readings. That solves the dual of the linear
program for the best schedule, one cell of marginal value at a time. A cell earns its width on all
the energy that the battery gives out at that value. So one backward pass gives the gain, and no
schedule is needed. `sizing/foresight/gains.py` prepares the inputs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.observation import Clock, Params
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, SPILL, USE, moves
from toustorage.kernels.platforms import barrier, on_cpu
from toustorage.simulation.physics import Hardware, at_export_price

PAGE = 96  # steps that are skipped together if none of them is observed
_BLOCK = 8  # steps that are unrolled into one pass over the lanes
_IS_CHARGING = 1, 0, 1, 0, 1  # by move: BUY, USE, SOAK, SELL, SPILL


class _Recursion(NamedTuple):
    """Each is (cells, sizes, customers)."""

    curve_kwh: Array  # the stored energy up to which a kWh has at least the cell's value
    delivered_kwh: Array  # given out at the cell's value, in the steps so far


def gains(
    net_kwh: Array,
    pages: Array,
    break_even: Array,
    export_price: Array,
    values: Array,
    hardware: Hardware,
    columns: Array,
    capacity_kwh: Array,
    connection: Params,
    clock: Clock,
) -> Array:
    """(sizes, columns): the saving less wear, over readings that repeat.

    `net_kwh` is (steps, customers), NaN in gaps; only its `columns` are run. `pages` is (2, pages):
    which pages hold the customers' first days, and which hold any reading. `break_even` is by step
    and move. `values` are the edges of the cells. The gain is exact if `values` holds 0 and every
    break-even value, and otherwise a little too high.
    """
    widths = jnp.diff(values)
    is_charging = jnp.array(_IS_CHARGING, values.dtype)[: break_even.shape[1], None]
    sites = hardware.sites(capacity_kwh, connection, clock, None)
    usable_kwh = capacity_kwh - sites.reserve_kwh
    grid_kwh = sites.charge_kwh * sites.grid_charging

    def block_back(after: _Recursion, block: tuple[Array, ...]) -> tuple[_Recursion, None]:
        (curve_kwh, delivered_kwh), (net_kwh, break_even, export_price) = after, barrier(block)
        has_reading = (net_kwh == net_kwh)[:, None]
        move_kwh = moves(
            net_kwh[:, None],
            at_export_price(sites, export_price[:, None]),
            grid_kwh,
            break_even[:, SOAK, None, None],
        )
        move_kwh = barrier([jnp.where(has_reading, kwh, 0) for kwh in move_kwh])
        # The share of each cell over which a move pays. Discharging pays below its break-even
        # value and counts as positive. Charging pays above it and counts as negative.
        share_below = (break_even[..., None] - values[:-1]) / jnp.maximum(widths, 1e-12)
        share = barrier(jnp.clip(share_below, 0, 1) - is_charging)
        for step in reversed(range(_BLOCK)):
            paying_kwh = [
                kwh[step] * share[step, move, :, None, None] for move, kwh in enumerate(move_kwh)
            ]
            less_charging_kwh = sum(
                paying_kwh[SPILL:], curve_kwh + paying_kwh[BUY] + paying_kwh[SOAK]
            )
            wanted_kwh = less_charging_kwh + paying_kwh[USE] + paying_kwh[SELL]
            fitting_kwh = jnp.minimum(wanted_kwh, usable_kwh)
            curve_kwh = jnp.maximum(fitting_kwh, 0)
            delivered_kwh += fitting_kwh - less_charging_kwh
        return _Recursion(curve_kwh, delivered_kwh), None

    def page_back(after: _Recursion, page: tuple[Array, ...]) -> tuple[_Recursion, None]:
        is_run, net_kwh, *prices = page

        def run() -> _Recursion:
            return lax.scan(block_back, after, (net_kwh[..., columns], *prices), reverse=True)[0]

        if on_cpu():
            return lax.cond(is_run, run, lambda: after), None
        return jax.tree.map(partial(jnp.where, is_run), run(), after), None

    def lap(end_curve_kwh: Array, pages_to_run: Array) -> tuple[Array, Array]:
        shape = pages.shape[1], PAGE // _BLOCK, _BLOCK, -1
        by_page = (
            pages_to_run,
            *(by_step.reshape(shape) for by_step in (net_kwh, break_even, export_price)),
        )
        at_end = _Recursion(end_curve_kwh, 0 * end_curve_kwh)
        at_start, _ = lax.scan(page_back, at_end, by_page, reverse=True)
        return at_start.curve_kwh, at_start.delivered_kwh + end_curve_kwh - at_start.curve_kwh

    # Energy at the end has the value that it has at the start. A short first lap, over the first
    # days, finds that value. Below a value of 0, a battery stays full and does not pay to empty.
    end_curve_kwh = jnp.where((values[1:] <= 0)[:, None, None], usable_kwh, 0)
    _, delivered_by_lap = lax.scan(lap, end_curve_kwh, pages)
    return jnp.tensordot(widths, delivered_by_lap[1], 1, precision=lax.Precision.HIGHEST)
