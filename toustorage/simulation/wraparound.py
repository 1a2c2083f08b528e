"""Stored energy carries from the end of the readings to their start, as in a year that repeats.

A few days are run twice, and the policy starts anew in between, so that only the energy carries.
Where each step stands alone, the first days are run again after the last. Where steps are tied, an
empty start could spoil a whole month, so the last days are run before the first.
"""

from typing import NamedTuple, Self

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.kernels import batch
from toustorage.simulation.rates import Pricing, first_read
from toustorage.tariffs.timeline import openings

_DAYS = 3  # by when a battery has been full or empty, whatever it started with
_ROOM_DAYS = 32  # so that fleets with a few different dates share their compiled code


class Wraparound(NamedTuple):
    days: Ints  # of the calendar, which are run twice; -1 for padding
    first: Ints  # by customer: the first of the steps that it runs twice
    stop: Ints

    @classmethod
    def of(cls, pricing: Pricing, net_kwh: Floats, kept: Bools, at_end: bool) -> Self:
        steps, span = len(kept), _DAYS * pricing.calendar.clock.steps_a_day
        if at_end:
            stop = steps - first_read(net_kwh[:steps][::-1], kept[::-1])
            first = np.maximum(stop - span, 0)
        else:  # up to a change of price, for the sake of the short cut
            first = first_read(net_kwh[:steps], kept)
            edges = np.append(np.flatnonzero(openings(pricing.line)), steps)
            stop = edges[np.searchsorted(edges, np.minimum(first + span, steps))]
        first, stop = np.array([first, stop]) * (first < stop)
        days = np.flatnonzero(overlapped(np.asarray(pricing.calendar.first), steps, first, stop))
        return cls(
            batch.pad(days, (batch.bucket(len(days), _ROOM_DAYS),), -1, np.int32), first, stop
        )

    @classmethod
    def never(cls, customers: int) -> Self:
        return cls(np.full(_ROOM_DAYS, -1, np.int32), *np.zeros((2, customers), int))


def overlapped(starts: Ints, steps: int, first: Ints, stop: Ints) -> Bools:
    """Of the spans that begin at `starts`: whether any from `first` to `stop` reaches into each."""
    covered = np.cumsum(np.bincount(first, None, steps + 1) - np.bincount(stop, None, steps + 1))
    return np.asarray(np.add.reduceat(covered, starts) > 0)
