"""Lays the customers' readings on the loads of a feeder.

A customer can be placed several times, and each further member gets a *copy* of the readings; see
`modelling/copies.py`. Members with the same copy and the same scale share one column. `Feeder` uses
the sums by load, and `BatteryRunner` replays the batteries on the same columns.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import for_customers
from toustorage.errors import CAUTION
from toustorage.grid.sizings import Sizings
from toustorage.inputs.connection import EXPORT_KW, after_curtailment
from toustorage.inputs.meters import Meters, with_gaps_filled
from toustorage.modelling import copies
from toustorage.simulation.rates import Pricing

# Below so many customers, a sample says little about the peak of many.
_SMALL_SAMPLE = 20
# The copies are summed in blocks, so that only a block's readings are in memory twice.
_COPIES_PER_BLOCK = 256


class PlacedReadings:
    """The readings of a feeder's members.

    `members` has each member's `column` of the meters, `repeat`, `scale`, `site`, `part` and
    `part_row`.

    Attributes
    ----------
    copy_of_member : numpy.ndarray
        By member: its column of `net_kwh`.
    net_kwh : numpy.ndarray
        (steps, copies): the scaled readings, with NaN in their gaps.
    mean_kwh : float
        What all the members draw in the mean step, with gaps filled.
    by_load_kwh : numpy.ndarray
        (steps, loads): the sums, with gaps filled and solar curtailed.
    notes : list of str
        On the copies, if there are any.
    """

    def __init__(
        self, meters: Meters, sizings: Sizings, members: pd.DataFrame, load_count: int
    ) -> None:
        number = members["repeat"] % copies.DISTINCT_COPIES
        by_copy = members.assign(number=number).groupby(["column", "number", "scale"])
        self.copy_of_member: Ints = by_copy.ngroup().to_numpy()
        self._copies = by_copy[["part", "part_row"]].first().reset_index()
        self._copier = copies.Copier(meters)

        self.net_kwh = self._copier.net_kwh(*self._columns_and_numbers)
        self.net_kwh *= self._copies.scale.to_numpy(np.float32)
        self._times = meters.kwh.index
        self.by_load_kwh, self.mean_kwh = self._sums(meters, sizings, members, load_count)
        self.notes = self._notes(meters, members) if members["repeat"].any() else []

    def filled_kwh(self, positions: Ints) -> Floats:
        """(steps, copies): the columns of `net_kwh` at these positions, with the gaps filled."""
        net_frame = pd.DataFrame(self.net_kwh[:, positions], self._times, copy=False)
        return np.asarray(with_gaps_filled(net_frame))

    def forecast_kwh(self, by_customer_kwh: Floats, is_moved: bool) -> Floats:
        """(steps, copies): a forecast by customer, scaled, and moved with the copies' solar."""
        columns, numbers = self._columns_and_numbers
        forecast_kwh = self._copier.forecast_kwh(by_customer_kwh, columns, numbers * is_moved)
        return np.asarray(forecast_kwh * self._copies.scale.to_numpy(np.float32))

    def _sums(
        self, meters: Meters, sizings: Sizings, members: pd.DataFrame, load_count: int
    ) -> tuple[Floats, float]:
        """The attributes `by_load_kwh` and `mean_kwh`."""
        members_by_load = sparse.csc_array(
            (np.ones(len(members)), (members.site, self.copy_of_member)),
            shape=(load_count, len(self._copies)),
        )
        by_load_kwh, mean_kwh = np.zeros((load_count, len(self._times))), 0.0
        blocks = self._copies.groupby(["part", self._copies.index // _COPIES_PER_BLOCK])
        for (part, _), block in blocks:
            sizing, positions = sizings.parts[part], block.index.to_numpy()
            kwh, member_counts = self.filled_kwh(positions), members_by_load[:, positions]
            mean_kwh += float((member_counts @ kwh.mean(axis=0, dtype=float)).sum())
            if EXPORT_KW in sizing.policy.params:
                params = for_customers(sizing.policy, block.part_row.to_numpy()).params
                pricing = Pricing(sizing.tariff, self._times, meters.interval_minutes)
                kwh = after_curtailment(kwh, pricing.export_kwh(params))
            loads = np.unique(member_counts.indices)
            by_load_kwh[loads] += member_counts[loads] @ kwh.T
        return by_load_kwh.T, mean_kwh

    @property
    def _columns_and_numbers(self) -> tuple[Ints, Ints]:
        return self._copies.column.to_numpy(), self._copies.number.to_numpy()

    def _notes(self, meters: Meters, members: pd.DataFrame) -> list[str]:
        per_hour = 60 / meters.interval_minutes
        customer_count = meters.kwh.shape[1]
        weights = np.bincount(members.column, members.scale, customer_count)
        identical_kw = per_hour * (with_gaps_filled(meters.kwh).to_numpy() @ weights).max()
        peak_kw = per_hour * self.by_load_kwh.sum(axis=1).max()
        notes = [
            "Some customers are placed more than once. Their copies take each day from a similar "
            f"day, where there is one. The customers then peak at {peak_kw:,.1f} kW, and identical "
            f"copies would peak at {identical_kw:,.1f} kW."
        ]
        if customer_count < _SMALL_SAMPLE:
            notes.append(
                f"{CAUTION}a sample of {customer_count:,} stands for {len(members):,} customers. "
                "Their true peak may be much higher or lower."
            )
        return notes
