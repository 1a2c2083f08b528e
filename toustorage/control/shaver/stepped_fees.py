"""Choosing which step of a stepped fee to stay in. Half the way to a lower step saves nothing.

A step's *top* is the highest kW that it covers. For each top, the shaver simulates a battery that
does nothing but hold import below that top. The *drawdown* is how far that battery is below full.
The worst recent drawdown shows whether the real battery can hold the top, and how much energy it
must keep for that.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.control.dispatch import usable_capacity_kwh
from toustorage.control.observation import Observation

_HALF_LIFE_DAYS = 9  # of the worst drawdown, so that one bad day rules a top out for some weeks
# Shares of the capacity: the drawdown that is assumed before any is seen, and the most that is
# remembered, so that a hopeless top can become possible again.
_FIRST_DRAWDOWN, _DEEPEST_DRAWDOWN = 0.15, 1.6
# The battery keeps this multiple of the worst drawdown, since the next may be worse; and this
# share of its capacity besides.
_SAFETY_FACTOR, _SPARE_SHARE = 1.6, 0.03
# The target lies this share below the top. Where several daily peaks are averaged, the wider margin
# lets one of them slip a little.
_MARGIN, _MARGIN_IF_AVERAGED = 1e-4, 0.01
_NO_TOP_KW = 1e9


class Drawdown(NamedTuple):
    """Of the simulated battery that holds one top."""

    now_kwh: Array
    worst_kwh: Array

    @classmethod
    def first(cls, capacity_kwh: Array) -> Self:
        """Before any reading."""
        return cls(0 * capacity_kwh, _FIRST_DRAWDOWN * capacity_kwh)


def after_step(before: Drawdown, now: Observation, top_kw: Array, counts: Array) -> Drawdown:
    """The simulated battery serves demand above the top, and recharges in the room below it."""
    site, hours = now.site, now.site.clock.hours
    excess_kwh = jnp.where(counts, now.net_kwh - top_kw * hours, -jnp.inf)
    drawn_kwh = jnp.maximum(excess_kwh, -site.charge_kwh)
    now_kwh = jnp.clip(before.now_kwh + drawn_kwh, 0, _DEEPEST_DRAWDOWN * usable_capacity_kwh(now))
    faded_kwh = before.worst_kwh * 0.5 ** (hours / 24 / _HALF_LIFE_DAYS)
    return Drawdown(now_kwh, jnp.maximum(faded_kwh, now_kwh))


def top_to_hold(
    now: Observation,
    drawdowns: tuple[Drawdown, ...],
    tops_kw: Array,
    owed_kw: Array,
    depth: Array,
    is_averaged: Array,
) -> tuple[Array, Array]:
    """The target in kW, and the kWh to keep in store for it.

    The target is the lowest top that the month's bill has not passed yet, and whose worst drawdown
    the battery could cover.
    """
    capacity_kwh = usable_capacity_kwh(now)
    # The tuning's depth becomes the share of the capacity that a drawdown may take. Tunings tie
    # while the battery is ample and the first then wins, so its depth of 0.75 is made the boldest.
    coverable_kwh = jnp.where(depth > 0.5, 1.75 - depth, depth) * capacity_kwh
    margin = jnp.where(is_averaged, _MARGIN_IF_AVERAGED, _MARGIN)
    target_kw, kept_kwh = 0 * owed_kw + _NO_TOP_KW, 0 * owed_kw
    for top_kw, drawdown in reversed(list(zip(tops_kw, drawdowns, strict=True))):
        can_hold = (top_kw > 0) & (owed_kw <= top_kw) & (drawdown.worst_kwh <= coverable_kwh)
        needed_kwh = (
            _SAFETY_FACTOR * drawdown.worst_kwh - drawdown.now_kwh + _SPARE_SHARE * capacity_kwh
        )
        target_kw = jnp.where(can_hold, top_kw * (1 - margin), target_kw)
        kept_kwh = jnp.where(can_hold, needed_kwh, kept_kwh)
    return target_kw, kept_kwh
