"""The wrap-around: a battery starts the readings with the energy that it ends them with.

Annual figures are of a year that repeats, so they must not pay for filling an empty battery. A few
days are therefore run twice. The policy starts anew in between, so that only the energy carries.

On a separable bill, the first days are run again after the last, and that second run counts. On a
non-separable bill, an empty start could spoil a whole month's peak, so the last days are run once
before the first.
"""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.kernels import batch
from toustorage.simulation.rates import Pricing, first_read
from toustorage.tariffs.timeline import openings

_DAYS = 3  # by then a battery has been full or empty, whatever it started with
_PADDED_DAYS = 32  # so that fleets with a few different dates share their compiled code


class Wraparound(NamedTuple):
    """The steps that are run twice."""

    days: Ints  # the calendar's days that hold any such step, padded with -1
    first: Ints  # by customer: the first such step
    stop: Ints  # and the step after the last

    @classmethod
    def of(cls, pricing: Pricing, net_kwh: Floats, kept: Bools, at_end: bool) -> Self:
        """Each customer's last days if `at_end`, and else their first days."""
        steps, length = len(kept), _DAYS * pricing.calendar.clock.steps_a_day
        if at_end:
            stop = steps - first_read(net_kwh[::-1], kept[::-1])
            first = np.maximum(stop - length, 0)
        else:  # up to the end of a stretch, since the shortcut for reservations runs whole ones
            first = first_read(net_kwh, kept)
            edges = np.append(np.flatnonzero(openings(pricing.timeline)), steps)
            stop = edges[np.searchsorted(edges, np.minimum(first + length, steps))]
        has_readings = first < stop
        first, stop = first * has_readings, stop * has_readings
        days = np.flatnonzero(overlapped(np.asarray(pricing.calendar.first), steps, first, stop))
        padded_days = batch.pad(days, (batch.bucket(len(days), _PADDED_DAYS),), -1, np.int32)
        return cls(padded_days, first, stop)

    @classmethod
    def never(cls, customers: int) -> Self:
        """For batteries that start empty."""
        no_steps = np.zeros(customers, int)
        return cls(np.full(_PADDED_DAYS, -1, np.int32), no_steps, no_steps)


def overlapped(starts: Ints, steps: int, first: Ints, stop: Ints) -> Bools:
    """For runs of steps that begin at `starts`: whether any range `first` to `stop` meets each."""
    entering, leaving = (np.bincount(edge, minlength=steps + 1) for edge in (first, stop))
    ranges_at_step = np.cumsum(entering - leaving)
    return np.asarray(np.add.reduceat(ranges_at_step, starts) > 0)
