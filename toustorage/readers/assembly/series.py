"""One customer's series on the time axis, and the ways to compare and join two of them.

`series_table` makes the series. `net_energy`, `merging` and `balance` then use these comparisons to
decide which series tell of the same energy.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import first_few, option
from toustorage.readers.readings import column_option

CUSTOMER_NAMES = "{}"
"""Stands in a note for the customers to whom the note applies. `net_table` fills them in."""

# Files round their values, so two series are the same if they differ by this share of their energy.
_ROUNDING = 0.01
# A series of sums may miss the total of the readings that it sums by this share.
_SUMS_TOLERANCE = 5 * _ROUNDING
# A series of sums has at least this many readings for each sum: two, less some slack.
_READINGS_PER_SUM = 1.8


class CustomerSeries(NamedTuple):
    """One customer's readings of one flow under one name."""

    name: str  # as in the file
    flow: str  # "" if it is not known
    kwh: Floats  # by step of the whole time axis, NaN where there is no reading
    span: slice  # the steps that the files list, with a value or not
    coarsest_minutes: int  # the length of the longest reading
    estimated_steps: int
    is_part: bool = False  # whether it adds up with the other parts of its flow
    is_power: bool = False  # whether the file gave it in kW


class SeriesContext(NamedTuple):
    """What the decisions on one customer's series depend on, and the notes that they leave."""

    minute_of_day: Ints  # by step, in local time
    assigned_names: Collection[str]  # of the series to which the user gave a role
    is_from_dials: bool  # whether the user set `cumulative=True`
    notes: list[str]

    def is_assigned(self, series: CustomerSeries) -> bool:
        """Whether the user gave the series its role."""
        return series.name in self.assigned_names

    def note_unused(self, unused: list[CustomerSeries]) -> None:
        """Name the series that were not counted."""
        if names := [name for name in dict.fromkeys(series.name for series in unused) if name]:
            self.notes.append(
                "Not counted, as part or repeat of other series, or not needed: "
                f"{first_few(names, 8)}."
            )


class UnclearSeriesError(Exception):
    """A customer's series cannot be counted. The text follows the customer's name in a fault."""


def has_energy(series: CustomerSeries) -> bool:
    """Whether any reading is other than zero."""
    return bool(np.nansum(np.abs(series.kwh)))


def count_changes(series: CustomerSeries) -> int:
    """How often a reading differs from the one before."""
    return int((np.abs(np.diff(series.kwh)) > 0).sum())


def are_close(reference_kwh: Floats, other_kwh: Floats, tolerance: float = _ROUNDING) -> bool:
    """Whether, where both are known, they differ by at most a share of the reference's energy."""
    difference_kwh = np.abs(reference_kwh.astype(float) - other_kwh)
    are_known = ~np.isnan(difference_kwh)
    allowed_kwh = tolerance * np.abs(reference_kwh[are_known]).sum()
    return bool(are_known.any() and difference_kwh[are_known].sum() <= allowed_kwh)


def overlap(first: CustomerSeries, second: CustomerSeries) -> bool:
    """Whether some step has a reading in both series."""
    return not np.isnan(first.kwh + second.kwh).all()


def fits_within(smaller: CustomerSeries, larger: CustomerSeries) -> bool:
    """Whether `smaller` never exceeds `larger`, as a circuit never exceeds the mains."""
    excess_kwh = np.fmax(smaller.kwh - np.nan_to_num(larger.kwh), 0)
    return bool(excess_kwh.sum() <= _ROUNDING * np.nansum(smaller.kwh))


def is_restated(original: CustomerSeries, by: CustomerSeries) -> bool:
    """Whether `by` holds the energy of `original` as power, as a running total, or as sums."""
    minutes = original.coarsest_minutes
    if minutes < 60 and are_close(by.kwh, original.kwh * 60 / max(minutes, 1)):
        return True

    rise = np.diff(by.kwh)
    if (rise > 0).sum() > 2:
        # A running total may restart, and may stand at either end of its step.
        gained_kwh = np.where(rise < 0, np.nan, rise)
        if are_close(gained_kwh, original.kwh[1:]) or are_close(gained_kwh, original.kwh[:-1]):
            return True

    # A sum, such as a day's, may stand on one row or be repeated on each row that it covers.
    is_new_value = np.append(1, rise) != 0
    sums_kwh = by.kwh[(by.kwh > 0) & is_new_value]
    if not 0 < _READINGS_PER_SUM * len(sums_kwh) <= (original.kwh > 0).sum():
        return False
    return bool(abs(sums_kwh.sum() - np.nansum(original.kwh)) <= _SUMS_TOLERANCE * sums_kwh.sum())


def with_gaps_filled(series: CustomerSeries, source: CustomerSeries) -> CustomerSeries:
    """The series, with the readings of `source` where it has none."""
    is_filled = np.isnan(series.kwh) & ~np.isnan(source.kwh)
    if not is_filled.any():
        return series
    return combined([series, source], np.where(is_filled, source.kwh, series.kwh))


def combined(sources: list[CustomerSeries], kwh: Floats) -> CustomerSeries:
    """A series that holds `kwh`, spans all of its sources, and is named after the first."""
    start = min(source.span.start for source in sources)
    stop = max(source.span.stop for source in sources)
    return sources[0]._replace(
        kwh=kwh,
        span=slice(start, stop),
        coarsest_minutes=max(source.coarsest_minutes for source in sources),
        estimated_steps=max(source.estimated_steps for source in sources),
    )


def ambiguity_error(rivals: list[CustomerSeries]) -> UnclearSeriesError:
    """The error that asks the user to choose among series, and suggests the likeliest."""

    def likeliest_first(series: CustomerSeries) -> tuple[bool, bool, float]:
        return not series.flow, bool(np.nanmin(series.kwh) < 0), -float(np.nansum(series.kwh))

    rivals = sorted(rivals, key=likeliest_first)
    likeliest = rivals[0]
    return UnclearSeriesError(
        "has several series that could be the readings, or the same energy twice: "
        f"{first_few(repr(series.name) for series in rivals)}. Choose with "
        f"{column_option(likeliest.name, likeliest.flow or 'load')}, or give all that add up that "
        "role. One that was sent to the grid has the role export. If each column is a customer, "
        f"set {option('customer', '{column}')}."
    )
