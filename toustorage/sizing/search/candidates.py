"""The table of candidates: a row for each battery that is tried, and the ways to group the rows.

A *case* is one customer in one scenario. A *contest* is a case and one of the sizes or products on
offer. A *track* is a contest and one variant of the controller: proposers improve each track, and
the best row of all tracks is chosen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.simulation.runs import Earned

NO_RIVAL = -1
_ROUNDING = 2e-6  # rows are tied if their scores differ by less than this share


class Candidates(NamedTuple):
    """The table of candidates, with one field for each column.

    Each field has the rows on its last axis. The annual gain and cost are levelled.
    """

    scenario: Ints  # which gives the size of the solar and the hold-out fold
    customer: Ints
    offer: Ints  # the number of the product or size on offer; 0 if any size can be had
    variant: Ints  # the number of the controller's variant
    capacity_kwh: Floats
    c_rate: Floats
    tuning: Floats  # (keys, rows), in the order of `Space.tuning_keys`
    rival: Ints  # the row with the usual tuning, which this one must beat in most months
    valid: Bools  # whether it may be chosen

    # The evaluator fills in the rest.
    annual_gain: Floats  # the saving less wear, over the battery's life
    annual_cost: Floats  # of the purchase
    break_even: Floats  # the storage cost, before any subsidy, at which the battery just pays
    earned: Earned  # in the first year, over the observed time
    monthly_gain: Floats  # (months, rows), under demand charges

    @classmethod
    def blank(cls, count: int, tuning_keys: int, months: int) -> "Candidates":
        """Valid rows without a battery."""
        return cls(
            scenario=np.zeros(count, int),
            customer=np.zeros(count, int),
            offer=np.zeros(count, int),
            variant=np.zeros(count, int),
            capacity_kwh=np.zeros(count),
            c_rate=np.zeros(count),
            tuning=np.zeros((tuning_keys, count)),
            rival=np.full(count, NO_RIVAL),
            valid=np.ones(count, bool),
            annual_gain=np.zeros(count),
            annual_cost=np.zeros(count),
            break_even=np.zeros(count),
            earned=Earned.nothing(count),
            monthly_gain=np.zeros((months, count)),
        )

    @property
    def size(self) -> int:
        return len(self.customer)

    @property
    def annual_net(self) -> Floats:
        return self.annual_gain - self.annual_cost

    # A case, a contest and a track each have one integer as their key. Its parts are packed into
    # its bits, so sorting by the key sorts by scenario, customer, offer and variant.
    @property
    def case(self) -> Ints:
        return (self.scenario << 24) + self.customer

    @property
    def contest(self) -> Ints:
        return (self.case << 16) + self.offer

    @property
    def track(self) -> Ints:
        return (self.contest << 8) + self.variant

    def take(self, rows: Ints | Bools) -> "Candidates":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        part: Candidates = jax.tree.map(lambda column: column.take(rows, axis=-1), self)
        return part

    def varied(self, **columns: Floats) -> "Candidates":
        """Copy the rows, with other values in the given columns.

        Each column has the shape (copies, rows). No copy is made where a value is NaN. The copies
        are valid and have no rival. They keep the old scores until they are scored again.
        """
        values = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
        wanted = ~np.isnan(np.sum([*values.values()], axis=0))
        copies = self.take(np.nonzero(wanted)[1])
        return copies._replace(
            rival=np.full(copies.size, NO_RIVAL),
            valid=np.ones(copies.size, bool),
            **{name: column[wanted] for name, column in values.items()},
        )

    def new_to(self, table: "Candidates") -> "Candidates":
        """Drop the rows that repeat an earlier row or a row of `table`."""
        settings = [
            np.concatenate(columns)
            for columns in zip(table._settings(), self._settings(), strict=True)
        ]
        order = np.lexsort(settings)  # Equal rows become neighbours, and keep their order.
        is_repeat = np.zeros(len(order), bool)
        is_repeat[order[1:]] = np.all([np.diff(column[order]) == 0 for column in settings], axis=0)
        return self.take(~is_repeat[table.size :])

    def _settings(self) -> list[Ints]:
        """The columns that tell candidates apart. Floats stand as bits, so NaN equals NaN."""
        floats = self.capacity_kwh, self.c_rate, *self.tuning
        return [*(column.astype(float).view(np.int64) for column in floats), self.track]


def joined(parts: Sequence[Candidates]) -> Candidates:
    """The rows of all the parts, in their order."""
    table: Candidates = jax.tree.map(lambda *columns: np.concatenate(columns, axis=-1), *parts)
    return table


def best_rows(table: Candidates, group: Ints, score: Floats) -> Ints:
    """Return the position of each group's valid row with the highest score, sorted by group.

    A tie goes to the row without a battery. After that it goes to the earliest variant, then to
    the smallest capacity, and then to the row that was tried first.
    """
    rows = np.flatnonzero(table.valid)
    highest = highest_in_group(group[rows], score[rows])
    rows = rows[score[rows] >= highest - _ROUNDING * np.abs(highest)]
    capacity_kwh = table.capacity_kwh[rows]
    rows = rows[np.lexsort((capacity_kwh, table.variant[rows], capacity_kwh > 0, group[rows]))]
    return np.asarray(rows[np.diff(group[rows], prepend=-1) != 0])


def highest_in_group(group: Ints, values: Floats) -> Floats:
    """For each row, the highest value of its group."""
    groups, position = np.unique(group, return_inverse=True)
    highest = np.full(len(groups), -np.inf)
    np.fmax.at(highest, position, values)
    return highest[position]


def rank_in_group(group: Ints) -> Ints:
    """For each row, how many earlier rows its group has."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
