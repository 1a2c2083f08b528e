"""Choosing and holding a step of a stepped fee, where half the way to a lower one saves nothing.

For each step's top, an imagined battery does nothing but hold it. How far that has lately been
drawn down says whether the step can be held, and how much energy must be kept for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.dispatch import usable_kwh
from toustorage.control.policy import Observation

_HALF_LIFE_DAYS = 9  # of the worst drawdown
_FIRST, _MOST = 0.15, 1.6  # drawdowns, over the capacity
_COVER, _SPARE = 1.6, 0.03  # what is kept: of the worst drawdown, and of the capacity
_BELOW = 0.01  # of the top, where the mean of several peaks lets one slip a little
_NO_TOP_KW = 1e9


class Drawdown(NamedTuple):
    now_kwh: Array
    worst_kwh: Array  # of late


def init(capacity_kwh: Array) -> Drawdown:
    return Drawdown(0 * capacity_kwh, _FIRST * capacity_kwh)


def drawn_down(before: Drawdown, now: Observation, top_kw: Array, counts: Array) -> Drawdown:
    site, hours = now.site, now.site.clock.hours
    over_kwh = jnp.maximum(
        jnp.where(counts, now.net_kwh - top_kw * hours, -jnp.inf), -site.charge_kwh
    )
    kwh = jnp.clip(before.now_kwh + over_kwh, 0, _MOST * usable_kwh(now)[1])
    return Drawdown(kwh, jnp.maximum(before.worst_kwh * 0.5 ** (hours / 24 / _HALF_LIFE_DAYS), kwh))


def held(
    now: Observation,
    drawdowns: tuple[Drawdown, ...],
    tops_kw: Array,
    owed_kw: Array,
    depth: Array,
    averaged: Array,
) -> tuple[Array, Array]:
    """The lowest top that is still open and within reach, and the energy to keep for it."""
    capacity_kwh = usable_kwh(now)[1]
    # Tunings tie while the battery is ample. The first then wins, so that is the boldest here.
    tried_kwh = jnp.where(depth > 0.5, 1.75 - depth, depth) * capacity_kwh
    kw, kept_kwh = 0 * owed_kw + _NO_TOP_KW, 0 * owed_kw
    for top_kw, (now_kwh, worst_kwh) in reversed(list(zip(tops_kw, drawdowns, strict=True))):
        tries = (top_kw > 0) & (owed_kw <= top_kw) & (worst_kwh <= tried_kwh)
        kw = jnp.where(tries, top_kw * (1 - jnp.where(averaged, _BELOW, 1e-4)), kw)
        kept_kwh = jnp.where(tries, _COVER * worst_kwh - now_kwh + _SPARE * capacity_kwh, kept_kwh)
    return kw, kept_kwh
