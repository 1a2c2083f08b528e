"""The curve of net saving against size, and where to look next for its top.

At the top, one more kWh earns just its cost. That is the paper's eq. 5, here on measured revenue.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats

# The first sizes to try. For a battery they are multiples of `market.daily_kwh`. The first one is
# small enough to measure what the first kWh earns.
FIRST_GRID = np.array([1 / 512, 0.08, 0.16, 0.28, 0.45, 0.75, 1.3, 3])[:, None]
# Offsets from the expected top, as shares of the distance between the best point's neighbours.
_AROUND = np.array([-0.12, 0.06, -0.3, -0.04, 0.22])[:, None]
_FARTHEST = 6  # times the best size: how far to look where no larger one has been tried
_SAME_SIZE = 1e-4  # sizes that differ by a smaller share give no usable slope
_ROUNDING = 2e-6  # the share of a net saving that may be float32 rounding in a replay


class Points(NamedTuple):
    """Sizes in kWh or kW, and their net saving before any fixed cost. NaN stands for no point.

    A curve for each customer is (points, customers), and one point for each is (customers,).
    """

    size: Floats
    net: Floats

    def top(self) -> "Points":
        """Return the best point. Of points that differ only by rounding, take the smallest."""
        best = np.fmax.reduce(self.net)
        is_tied = self.net >= best - _ROUNDING * np.abs(best)
        return self._nearest(np.where(is_tied, self.size, np.inf))

    def neighbour(self, point: "Points", side: int) -> "Points":
        """The next smaller point for a side of -1, and the next larger for 1."""
        distance = side * (self.size - point.size)
        return self._nearest(np.where(distance > _SAME_SIZE * point.size, distance, np.inf))

    def and_also(self, more: "Points") -> "Points":
        return Points(np.vstack([self.size, more.size]), np.vstack([self.net, more.net]))

    def _nearest(self, distance: Floats) -> "Points":
        nearest = distance.argmin(axis=0), np.arange(distance.shape[1])
        exists = np.isfinite(distance[nearest])
        size, net = self.size[nearest], self.net[nearest]
        return Points(np.where(exists, size, np.nan), np.where(exists, net, np.nan))


def closer(curve: Points, best: Points) -> Floats:
    """Propose eight sizes between the best point's neighbours, as (8, customers).

    Net saving is concave. Where it is smooth, a parabola finds its top. Where demand is steady it
    has a corner, which lies where the straight lines from both sides meet.

    The first size is the top of the parabola. The next two are the possible corners to the left
    and to the right of the best point. The last five lie around the top of the parabola.
    """
    left, right = curve.neighbour(best, -1), curve.neighbour(best, 1)
    low = np.nan_to_num(left.size)
    high = np.where(np.isnan(right.size), _FARTHEST * best.size, right.size)
    with np.errstate(all="ignore"):
        rise, fall = _slope(left, best), _slope(best, right)
        vertex = (low + best.size) / 2 + (high - low) / 2 * rise / (rise - fall)
        corners = [
            _meeting(left, _slope(curve.neighbour(left, -1), left), best, fall),
            _meeting(best, rise, right, _slope(right, curve.neighbour(right, 1))),
        ]
    centre = np.where(np.isfinite(vertex), vertex, (low + high) / 2)
    corner = np.where(np.isfinite(corners), corners, centre)
    # Round numbers keep the last bit of a replay, which varies with the chunk, out of the answer.
    return np.vstack([
        rounded(np.clip(centre, low, high), 3),
        rounded(np.clip(corner, low, high), 4),
        rounded(np.clip(centre + (high - low) * _AROUND, low, high), 3),
    ])  # fmt: skip


def headroom(curve: Points, best: Points) -> Floats:
    """Return the most by which a concave curve can rise above its best point.

    The result is inf if the best point lacks a neighbour on either side.
    """
    left, right = curve.neighbour(best, -1), curve.neighbour(best, 1)
    to_the_right = _slope(left, best) * (right.size - best.size)
    to_the_left = _slope(best, right) * (left.size - best.size)
    return np.nan_to_num(np.maximum(to_the_left, to_the_right), nan=np.inf, posinf=np.inf)


def climbed(
    net_saving: Callable[[Floats], Floats], first: Floats, largest: Floats | float, rounds: int
) -> Points:
    """Evaluate `net_saving` at the sizes `first`, and then closer to its top in `rounds` rounds.

    No size exceeds `largest`. The result holds the origin and every point that was evaluated.
    """
    curve, sizes = Points(*np.zeros((2, 1, first.shape[1]))), first
    for _ in range(rounds + 1):
        sizes = np.minimum(sizes, largest)
        curve = curve.and_also(Points(sizes, net_saving(sizes)))
        sizes = closer(curve, curve.top())
    return curve


def rounded(sizes: Floats, digits: int) -> Floats:
    """The sizes to so many significant digits."""
    scale = 10 ** (digits - 1 - np.floor(np.log10(np.where(sizes > 0, sizes, 1))))
    return np.asarray(np.round(sizes * scale) / scale)


def _slope(start: Points, end: Points) -> Floats:
    return np.asarray((end.net - start.net) / (end.size - start.size))


def _meeting(left: Points, rise: Floats, right: Points, fall: Floats) -> Floats:
    """The size at which a line that rises through `left` meets one that falls through `right`."""
    gap = right.net - left.net - fall * (right.size - left.size)
    return np.asarray(left.size + gap / (rise - fall))
