"""The readings of a fleet, on one time axis.

The readers make a `Meters`, and sizings, bills and feeder studies start from one. The functions
here select customers, fill gaps, move readings to other steps, and word the notes on flaws.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import CAUTION, InputError, first_few

NO_IMPORT = "has no import or consumption readings"
"""Part of the fault of a meter that measures only something else, such as export."""

FLAWS = {
    "missing_intervals": "Intervals without a reading, left out of every figure",
    "estimated_intervals": "Readings that the file marks as estimates, kept as they are",
    "duplicates": "Readings that were repeated exactly, counted once",
    "suspect_values": "Readings above 100 times their customer's mean, kept as they are",
    "faulty_customers": "Customers whose readings cannot be used",
}
"""The keys of `Meters.facts` that count flaws, each with the opening of its note."""

# A large fleet may have thousands of faults, so the notes quote only the first.
_FAULTS_IN_NOTES = 5

# Times that go back by more than this are out of order, and not a change of the clocks.
_LONGEST_CLOCK_CHANGE = pd.Timedelta(hours=2)

# Export below this share of a customer's import is not taken as a sign of solar.
_NOTABLE_EXPORT = 0.01


class ClockIndex(pd.DatetimeIndex):  # type: ignore[misc]
    """Times without a zone, in which an hour repeats when the clocks go back.

    Such times are not sorted, so pandas would not slice them by date. This index can be sliced.
    """

    def slice_indexer(
        self, start: object = None, end: object = None, step: int | None = None
    ) -> slice:
        # Both of these indexes are sorted, and differ from the times only in the repeated hour.
        latest_so_far = pd.DatetimeIndex(np.maximum.accumulate(self.to_numpy()))
        earliest_to_come = pd.DatetimeIndex(np.minimum.accumulate(self.to_numpy()[::-1])[::-1])
        if step not in (None, 1) or ((latest_so_far - self) > _LONGEST_CLOCK_CHANGE).any():
            return super().slice_indexer(start, end, step)  # type: ignore[no-any-return]
        first_row, _ = latest_so_far.slice_locs(start)
        _, end_row = earliest_to_come.slice_locs(None, end)
        return slice(first_row, end_row)


@dataclass(frozen=True, eq=False, repr=False)
class Meters:
    """The readings of a fleet on one time axis, as `read_meters` returns them.

    Parameters
    ----------
    kwh : pandas.DataFrame
        Net import in kWh, with a row for each step and a column for each customer. Export is
        negative, and a gap is NaN. The index holds the start of each step, in the order in which
        the steps passed. An index without a zone repeats an hour when the clocks go back.
    interval_minutes : int
        The length of a step, in minutes.
    coarsest_minutes : pandas.Series
        The length of each customer's longest reading, in minutes. A reading that is longer than a
        step is spread evenly over its steps.
    faults : mapping, optional
        For each customer whose readings cannot be used, the reason.
    assumptions : tuple of str, optional
        Sentences on what the files did not say, and the reader had to assume.
    facts : mapping, optional
        What the reader understood of the files, as ``toustorage inspect`` shows it.
    cautions : mapping, optional
        For each customer whose readings are used but are open to doubt, the reason.
    solar_kwh : pandas.DataFrame, optional
        Solar generation in kWh by step, for the customers whose files record it separately.
    devices : pandas.DataFrame, optional
        By customer, the cars, heat pumps and solar that `electrify` added.

    Attributes
    ----------
    notes : tuple of str
        The assumptions, flaws and cautions, as sentences.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> meters = ts.read_meters(pd.DataFrame({"home": 1.0}, times))
    >>> meters.kwh.shape, meters.interval_minutes
    ((48, 1), 60)
    """

    kwh: pd.DataFrame
    interval_minutes: int
    coarsest_minutes: pd.Series
    faults: Mapping[Hashable, str] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[Hashable, str] = field(default_factory=dict)
    solar_kwh: pd.DataFrame = field(default_factory=pd.DataFrame)
    devices: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def notes(self) -> tuple[str, ...]:
        """The assumptions, flaws and cautions, as sentences."""
        first_faults = tuple(self.faults.values())[:_FAULTS_IN_NOTES]
        flaws = flaw_notes(self.facts) + first_faults
        return self.assumptions + flaws + caution_notes(self.cautions)

    def __repr__(self) -> str:
        steps, customers = self.kwh.shape
        return (
            f"Meters({customers:,} customers, {steps:,} intervals of {self.interval_minutes} "
            f"minutes from {self.kwh.index[0]})"
        )


def flaw_notes(counts: Mapping[str, int]) -> tuple[str, ...]:
    """A sentence for each of the `FLAWS` that occurred."""
    return tuple(f"{text}: {counts[key]:,}." for key, text in FLAWS.items() if counts.get(key))


def caution_notes(cautions: Mapping[Hashable, str]) -> tuple[str, ...]:
    """A sentence for each kind of caution, which quotes the first customer who has that kind.

    Semicolons separate a customer's cautions. Cautions that differ only in figures are of one kind.
    """
    cases_by_kind: dict[str, list[tuple[Hashable, str]]] = {}
    for customer, texts in cautions.items():
        for text in filter(None, texts.split("; ")):
            without_figures = re.sub(r"[\d,.]+|(day|hour)s?", "", text)
            cases_by_kind.setdefault(without_figures, []).append((customer, text))
    notes = []
    for (first_customer, text), *other_cases in cases_by_kind.values():
        note = f"{CAUTION}{first_customer}: {text}."
        if other_cases:
            other_customers = (customer for customer, _ in other_cases)
            note += f" There is a similar note on {first_few(other_customers, 3)}."
        notes.append(note)
    return tuple(notes)


def select(meters: Meters, customers: slice | Sequence[int] | Ints) -> Meters:
    """The readings of the customers at some positions, without the files' assumptions and facts."""
    kwh = meters.kwh.iloc[:, customers]

    def of_selected(texts: Mapping[Hashable, str]) -> dict[Hashable, str]:
        return {customer: text for customer, text in texts.items() if customer in kwh.columns}

    return Meters(
        kwh=kwh,
        interval_minutes=meters.interval_minutes,
        coarsest_minutes=meters.coarsest_minutes.iloc[customers],
        faults=of_selected(meters.faults),
        cautions=of_selected(meters.cautions),
        solar_kwh=meters.solar_kwh.loc[:, meters.solar_kwh.columns.isin(kwh.columns)],
    )


def hides_solar(meters: Meters) -> Bools:
    """By customer: whether they export more than the separately recorded solar can explain."""
    load_kwh = meters.kwh.to_numpy()
    if not meters.solar_kwh.empty:
        load_kwh = load_kwh + np.nan_to_num(meters.solar_kwh.reindex(columns=meters.kwh.columns))
    export_kwh = -np.fmin(load_kwh, 0).sum(axis=0)
    import_kwh = np.fmax(load_kwh, 0).sum(axis=0)
    return np.asarray(export_kwh > _NOTABLE_EXPORT * import_kwh)


def with_values(meters: Meters, kwh: ArrayLike) -> Meters:
    """Other readings on the same time axis, of customers who are numbered from zero."""
    frame = pd.DataFrame(np.asarray(kwh), meters.kwh.index)
    coarsest_minutes = pd.Series(meters.interval_minutes, frame.columns)
    return Meters(frame, meters.interval_minutes, coarsest_minutes)


def with_gaps_filled(kwh: pd.DataFrame) -> pd.DataFrame:
    """The readings with each gap filled by the customer's mean at that time of day.

    This serves sums over customers, which cannot leave a step out. A time of day that a customer
    never has a reading for takes the mean of all their readings.
    """
    if not np.isnan(kwh.to_numpy()).any():
        return kwh
    _, time_of_day = np.unique(kwh.index.hour * 60 + kwh.index.minute, return_inverse=True)
    profile_kwh = kwh.groupby(time_of_day).mean().to_numpy()
    profile_kwh = np.where(np.isnan(profile_kwh), kwh.mean().to_numpy(), profile_kwh)
    filled_kwh = kwh.to_numpy(copy=True)
    steps, customers = np.nonzero(np.isnan(filled_kwh))
    filled_kwh[steps, customers] = profile_kwh[time_of_day[steps], customers]
    return pd.DataFrame(filled_kwh, kwh.index, kwh.columns, copy=False)


def filled_note(gaps: int) -> str:
    """The caution that goes with a result for which `filled` closed so many gaps."""
    return f"{CAUTION}gaps were filled with the customer's mean at that time of day: {gaps:,}."


def positions(known: pd.Index, wanted: Iterable[Hashable]) -> Ints:
    """Where each wanted customer stands in `known`, or -1. The number 7 matches the text "7"."""
    wanted_texts = pd.Index(wanted, dtype=object).astype(str)
    return np.asarray(known.astype(str).get_indexer(wanted_texts))


def refuse_widespread(faults: Mapping[Hashable, str], customers: int) -> None:
    """Raise an error if half of the customers or more have a fault, which is then the file's.

    Meters that measure no import are left out of the count, since they are no fault of the file.
    """
    without_import = sum(NO_IMPORT in text for text in faults.values())
    faulty = len(faults) - without_import
    if 2 * faulty >= customers - without_import:
        (_, message), *other_faults = faults.items()
        if other_faults:
            message += f" Also affected: {first_few(customer for customer, _ in other_faults)}."
        raise InputError(message)


def resampled_kwh(
    kwh: pd.DataFrame, own_minutes: int, times: pd.DatetimeIndex, minutes: int
) -> Floats:
    """Readings of `own_minutes` each, moved to steps of `minutes` that start at `times`.

    The result is (steps, customers), and is NaN where the readings do not cover a whole step. If
    both sides have a zone, instants are matched. Otherwise the times on the clock are matched.
    """
    if own_minutes == minutes and kwh.index.tz == times.tz and kwh.index.equals(times):
        return np.asarray(kwh)
    both_have_zones = bool(kwh.index.tz and times.tz)

    def epoch_minutes(index: pd.DatetimeIndex) -> Ints:
        comparable = index if both_have_zones else index.tz_localize(None)
        return np.asarray(comparable.as_unit("s").asi8 // 60)

    # Of an hour that repeats on the clock, the first pass is used.
    reading_starts, first_rows = np.unique(epoch_minutes(kwh.index), return_index=True)
    step_starts = epoch_minutes(times)
    # Each step is cut into slices so short that no slice spans two readings.
    slice_minutes = np.gcd.reduce([own_minutes, minutes, step_starts[0] - reading_starts[0]])
    step_kwh = np.zeros((len(times), kwh.shape[1]), np.float32)
    for offset in range(0, minutes, slice_minutes):
        slice_starts = step_starts + offset
        reading = np.searchsorted(reading_starts, slice_starts, "right") - 1
        step_kwh += kwh.to_numpy()[first_rows[reading]] * (slice_minutes / own_minutes)
        is_uncovered = (reading < 0) | (slice_starts >= reading_starts[reading] + own_minutes)
        step_kwh[is_uncovered] = np.nan
    return step_kwh
