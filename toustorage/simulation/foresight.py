"""What a battery would gain if it knew every reading and price.

The planner's recursion, run along the real readings, solves the dual of the linear program one cell
of worth at a time. A cell earns its width on all the energy that the battery can give at that
worth, less what does not fit in store. So one backward pass gives the gain, with no dispatch.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.policy import Clock, Params
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, SPILL, USE, moves
from toustorage.kernels.platforms import barrier, on_cpu
from toustorage.simulation.physics import Hardware

PAGE = 96  # steps that are skipped together if none is observed
_BLOCK = 8  # steps in one pass over the lanes


def gains(
    net_kwh: Array,
    pages: Array,
    worth: Array,
    values: Array,
    hardware: Hardware,
    columns: Array,
    capacity_kwh: Array,
    connection: Params,
    clock: Clock,
) -> Array:
    """The saving less wear of a year that repeats: (sizes, columns).

    `net_kwh` is (steps, customers), NaN where not observed, of which `columns` are run. The two
    rows of `pages` say which hold the customers' first days, and which any reading. `worth` is by
    step and move. The gain is exact if `values` holds 0 and all of `worth`, and otherwise a
    little too high.
    """
    # Over how much of each cell a move pays. Moves into store pay above their worth.
    widths, inward = (
        jnp.diff(values),
        jnp.array([1, 0, 1, 0, 1], values.dtype)[: worth.shape[1], None],
    )
    shape = pages.shape[1], PAGE // _BLOCK, _BLOCK, -1

    sites = hardware.sites(capacity_kwh, connection, clock, None)
    usable_kwh = capacity_kwh - sites.reserve_kwh
    grid_kwh = sites.charge_kwh * sites.grid_charging

    def back(state: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[Any, None]:
        (curve, given), (own_kwh, own_worth) = state, barrier(block)
        read = (own_kwh == own_kwh)[:, None]  # a step without a reading allows no move
        able = moves(own_kwh[:, None], sites, grid_kwh, own_worth[:, SOAK, None, None])
        able = barrier([jnp.where(read, kwh, 0) for kwh in able])
        below = (own_worth[..., None] - values[:-1]) / jnp.maximum(widths, 1e-12)
        share = barrier(jnp.clip(below, 0, 1) - inward)
        for t in reversed(range(_BLOCK)):
            by_move = [kwh[t] * share[t, move, :, None, None] for move, kwh in enumerate(able)]
            kept = sum(by_move[SPILL:], curve + by_move[BUY] + by_move[SOAK])
            fitting = jnp.minimum(kept + by_move[USE] + by_move[SELL], usable_kwh)
            curve, given = jnp.maximum(fitting, 0), given + (fitting - kept)
        return (curve, given), None

    def page(state: Any, own: tuple[Array, Array, Array]) -> tuple[Any, None]:
        def run() -> Any:
            return lax.scan(back, state, (own[1][..., columns], own[2]), reverse=True)[0]

        if on_cpu():
            return lax.cond(own[0], run, lambda: state), None
        return jax.tree.map(partial(jnp.where, own[0]), run(), state), None

    def lap(last: Array, pages: Array) -> tuple[Array, Array]:
        by_page = pages, net_kwh.reshape(shape), worth.reshape(shape)
        first, given = lax.scan(page, (last, 0 * last), by_page, reverse=True)[0]
        return first, given + last - first

    # Energy at the end is worth what it is at the start, which a first short lap shows.
    # Below a worth of 0, the battery would rather be full than pay to be rid of energy.
    last = jnp.where((values[1:] <= 0)[:, None, None], usable_kwh, 0)
    given = lax.scan(lap, last, pages)[1][1]
    return jnp.tensordot(widths, given, 1, precision=lax.Precision.HIGHEST)
