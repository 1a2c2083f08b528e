"""Levels and capacity improved along the gradient of a replay's net saving.

The recursion knows nothing of solar surplus. A replay does, and its gradient says, for every level
at once, whether more or less would have earned more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.kernels import replay
from toustorage.kernels.dispatch import FLOOR, SOAK, TARGET, TOP_UP
from toustorage.kernels.replay import Physics, Steps

ROUNDS = 20
_NUDGE = 0.01  # of the capacity
# Each stretch runs once with each of these nudged, and once with none. The levels come first.
_CAPACITY, _STORED, _PLAIN = 3, 4, 5


class Point(NamedTuple):
    """A level is `base + slope * recent_kw` times the capacity."""

    log_capacity: Array  # (customers,)
    base: Array  # (periods, 4, customers)
    slope: Array


def gradient(steps: Steps, physics: Physics, point: Point) -> Point:
    """The gradient of a replay's gain, from one pass.

    Nudged copies of the battery show how each stretch responds. A backward pass over the stretches
    then adds what energy left in store is worth later.
    """
    capacity = jnp.exp(point.log_capacity)
    shares = replay.levels_by_stretch(steps, point.base, point.slope)
    nudged = jnp.eye(_PLAIN + 1, dtype=capacity.dtype)[..., None]
    capacities = capacity * (1 + _NUDGE * nudged[_CAPACITY])

    def inward(share: Array) -> Array:
        return jnp.where(share > 0.5, -_NUDGE, _NUDGE).astype(share.dtype)

    def forward(state: tuple[Array, Array], i: Array, share: Array) -> tuple[Array, Array]:
        stored, log = state
        levels = [share[k] + inward(share[k]) * nudged[k] for k in (TARGET, TOP_UP, FLOOR)]
        levels_kwh = [level * capacities for level in (*levels, share[SOAK])]
        start = stored + inward(stored / capacity) * capacity * nudged[_STORED]
        end, gain = replay.stretch(steps, physics, i, start, levels_kwh, capacities)
        return end[_PLAIN], replay.put(log, i, jnp.stack([start, end, gain]))

    log = jnp.zeros((len(shares), 3, *capacities.shape), capacity.dtype)
    _, log = replay.each(replay.row_of(shares), 0, steps.stretches, forward, (0 * capacity, log))
    start, end, gain = (log[:, k, :_PLAIN] - log[:, k, _PLAIN:] for k in range(3))
    per_kwh = 1 / jnp.where(start[:, _STORED] == 0, 1, start[:, _STORED])

    def backward(worth: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return now[0] + now[1] * worth, worth

    responses = gain[:, _STORED] * per_kwh, end[:, _STORED] * per_kwh
    _, worth = lax.scan(backward, 0 * capacity, responses, reverse=True)
    effect = gain + end * worth[:, None]
    by_level = jnp.pad(effect[:, :SOAK] / inward(shares[:, :SOAK]), [(0, 0), (0, 1), (0, 0)])

    def by_period(values: Array) -> Array:
        return jax.ops.segment_sum(values, steps.period, len(point.base))

    return Point(
        by_period(effect[:, _CAPACITY]).sum(axis=0) / _NUDGE,
        by_period(by_level),
        by_period(by_level * steps.recent_kw[:, None]),
    )


def improve(
    steps: Steps, physics: Physics, start: Point, cost_per_kwh: Array, log_bounds: Array
) -> Point:
    """Climb by the gradient's signs, with a stride for each number (resilient propagation).

    `steps.recent_kw` should be standardised. `cost_per_kwh` is that of capacity over the replay.
    """

    def allowed(point: Point) -> Point:
        # A level that is out of range, or hidden by another, has no gradient to bring it back.
        base = jnp.clip(point.base, 0, 1)
        for level in TOP_UP, FLOOR:
            base = base.at[:, level].max(base[:, TARGET])
        return Point(jnp.clip(point.log_capacity, *log_bounds), base, point.slope)

    def adapt(stride: Array, sign: Array, before: Array) -> Array:
        factor = jnp.where(sign * before < 0, 0.5, jnp.where(sign * before > 0, 1.2, 1))
        return jnp.minimum(stride * factor.astype(stride.dtype), 0.2)

    def climb(_: Array, state: tuple[Point, Any, Any]) -> tuple[Point, Any, Any]:
        point, stride, before = state
        slope = gradient(steps, physics, point)
        cost = cost_per_kwh * jnp.exp(point.log_capacity)
        # Rounding must not decide a direction.
        noise = 1e-3 * jnp.abs(slope.log_capacity)
        slope = slope._replace(log_capacity=slope.log_capacity - cost)
        sign = jax.tree.map(lambda g: jnp.sign(g) * (jnp.abs(g) > noise), slope)
        stride = jax.tree.map(adapt, stride, sign, before)
        return allowed(jax.tree.map(lambda x, d, s: x + d * s, point, stride, sign)), stride, sign

    stride = Point(*map(jnp.full_like, start, (0.1, 0.1, 0.04)))
    state = allowed(start), stride, jax.tree.map(jnp.zeros_like, start)
    best: Point = lax.fori_loop(0, ROUNDS, climb, state)[0]
    return best
