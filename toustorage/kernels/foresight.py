"""What a battery would gain if it knew every reading and price.

The planner's recursion, run along the real readings, solves the dual of the linear program one cell
of worth at a time. A cell earns its width on all the energy that the battery can give at that
worth, less what does not fit in store. So one backward pass gives the gain, with no dispatch.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from toustorage.kernels.dispatch import Hardware
from toustorage.kernels.planner import BUY, SELL, SOAK, USE, moves, shares

BLOCK = 8  # steps in one pass over the lanes
Fetched: TypeAlias = tuple[list[Array], Array]


def gains(
    net_kwh: Array, worth: Array, values: Array, hardware: Hardware, grid_share: Array, steps: Array
) -> Array:
    """The saving less wear from empty, (candidates, customers) like the hardware.

    `net_kwh` is (steps, customers), NaN-padded, and `worth` (steps, 4) as in the planner. The gain
    is exact if `values` holds 0 and all of `worth`, and otherwise a little too high.
    """
    capacity_kwh = hardware.capacity_kwh

    def fetch(block: Array) -> Fetched:
        own_kwh, own_worth = (
            lax.dynamic_slice_in_dim(one, block * BLOCK, BLOCK) for one in (net_kwh, worth)
        )
        # A step without a reading allows no move.
        able = hardware._replace(
            in_kwh=hardware.in_kwh * (own_kwh == own_kwh)[:, None],
            out_kwh=hardware.out_kwh * (own_kwh == own_kwh)[:, None],
        )
        return moves(jnp, own_kwh[:, None], able, grid_share * capacity_kwh), shares(
            jnp, own_worth, values
        )

    def back(i: Array, state: tuple[Array, Array, Fetched]) -> tuple[Array, Array, Fetched]:
        curve, given, (kwh, share) = state
        for t in reversed(range(BLOCK)):
            by_move = [kwh[move][t] * share[t, move, :, None, None] for move in range(len(kwh))]
            out = by_move[USE] + by_move[SELL] if len(kwh) > SELL else by_move[USE]
            kept = curve + by_move[BUY] + by_move[SOAK]
            fitting = jnp.minimum(kept + out, capacity_kwh)
            curve, given = jnp.maximum(fitting, 0), given + (fitting - kept)
        return curve, given, fetch(blocks - 2 - i)

    blocks = -(-steps // BLOCK)
    # Below a worth of 0, the battery would rather end full than pay to be rid of energy.
    last = jnp.where((values[1:] <= 0)[:, None, None], capacity_kwh, 0)
    first, given, _ = lax.fori_loop(0, blocks, back, (last, 0 * last, fetch(blocks - 1)))
    return jnp.tensordot(jnp.diff(values), given + last - first, 1, precision=lax.Precision.HIGHEST)
