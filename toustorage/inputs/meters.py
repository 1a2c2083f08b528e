"""The readings of a fleet, on one time axis."""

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
FLAWS = {
    "missing_intervals": "Intervals without a reading, left out of every figure",
    "estimated_intervals": "Readings that the file marks as estimates, kept as they are",
    "duplicates": "Readings that were repeated exactly, counted once",
    "suspect_values": "Readings above 100 times their customer's mean, kept as they are",
    "faulty_customers": "Customers whose readings cannot be used",
}


class ClockIndex(pd.DatetimeIndex):  # type: ignore[misc]
    """Times in the order of passing, with an hour that repeats. It can still be cut by date."""

    def slice_indexer(
        self, start: object = None, end: object = None, step: int | None = None
    ) -> slice:
        # The latest time so far never goes back, and the earliest still to come neither.
        latest = pd.DatetimeIndex(np.maximum.accumulate(self.to_numpy()))
        earliest = pd.DatetimeIndex(np.minimum.accumulate(self.to_numpy()[::-1])[::-1])
        if step not in (None, 1) or ((latest - self) > pd.Timedelta(hours=2)).any():
            return super().slice_indexer(start, end, step)  # type: ignore[no-any-return]
        return slice(latest.slice_locs(start)[0], earliest.slice_locs(None, end)[1])


@dataclass(frozen=True, eq=False, repr=False)
class Meters:
    """What `read_meters` returns.

    kwh: net import by time and customer, NaN where missing. The index holds the start of every
        interval in the order of passing; without a zone it repeats the hour when clocks go back.
    interval_minutes: the length of a row.
    coarsest_minutes: each customer's longest reading. A long one is spread evenly over its rows.
    faults: why a customer's readings could not be used.
    assumptions: what the files did not say, and was taken to be so.
    facts: what was understood of the files, as `toustorage inspect` shows it.
    cautions: why a customer's readings, though used, are open to doubt.
    solar_kwh: what was generated, for the customers whose readings hold that apart.
    """

    kwh: pd.DataFrame
    interval_minutes: int
    coarsest_minutes: pd.Series
    faults: Mapping[Hashable, str] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    cautions: Mapping[Hashable, str] = field(default_factory=dict)
    solar_kwh: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def notes(self) -> tuple[str, ...]:
        """The assumptions, and the flaws that were found, as sentences."""
        flaws = flaw_notes(self.facts) + tuple(self.faults.values())[:5]
        return self.assumptions + flaws + caution_notes(self.cautions)

    def __repr__(self) -> str:
        steps, customers = self.kwh.shape
        return (
            f"Meters({customers:,} customers, {steps:,} intervals of {self.interval_minutes} "
            f"minutes from {self.kwh.index[0]})"
        )


def flaw_notes(counts: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(f"{text}: {counts[key]:,}." for key, text in FLAWS.items() if counts.get(key))


def caution_notes(cautions: Mapping[Hashable, str]) -> tuple[str, ...]:
    """A sentence for each kind of caution. Those that differ only in figures are of one kind."""
    kinds: dict[str, list[tuple[Hashable, str]]] = {}
    for name, texts in cautions.items():
        for text in filter(None, texts.split("; ")):
            kinds.setdefault(re.sub(r"[\d,.]+|(day|hour)s?", "", text), []).append((name, text))
    notes = []
    for (name, text), *others in kinds.values():
        also = f" The like holds for {first_few((one for one, _ in others), 3)}." if others else ""
        notes.append(f"{CAUTION}{name}: {text}.{also}")
    return tuple(notes)


def select(meters: Meters, customers: slice | Sequence[int] | Ints) -> Meters:
    """The readings of some customers, by a slice or by positions, without the files' notes."""
    kwh = meters.kwh.iloc[:, customers]
    faults, cautions = (
        {name: text for name, text in texts.items() if name in kwh.columns}
        for texts in (meters.faults, meters.cautions)
    )
    coarsest = meters.coarsest_minutes.iloc[customers]
    solar_kwh = meters.solar_kwh.loc[:, meters.solar_kwh.columns.isin(kwh.columns)]
    return Meters(
        kwh, meters.interval_minutes, coarsest, faults, cautions=cautions, solar_kwh=solar_kwh
    )


def hides_solar(meters: Meters) -> Bools:
    """By customer: whether they export more than any solar that the readings hold apart."""
    load_kwh = meters.kwh.to_numpy()
    if not meters.solar_kwh.empty:
        load_kwh = load_kwh + np.nan_to_num(meters.solar_kwh.reindex(columns=meters.kwh.columns))
    return np.asarray(np.fmin(load_kwh, 0).sum(axis=0) < -0.01 * np.fmax(load_kwh, 0).sum(axis=0))


def with_values(meters: Meters, kwh: ArrayLike) -> Meters:
    """Other readings on the same time axis, of customers numbered from zero."""
    frame = pd.DataFrame(np.asarray(kwh), meters.kwh.index)
    coarsest = pd.Series(meters.interval_minutes, frame.columns)
    return Meters(frame, meters.interval_minutes, coarsest)


def filled(kwh: pd.DataFrame) -> pd.DataFrame:
    """Gaps filled with the customer's mean at that time of day, for sums that cannot have holes."""
    if not np.isnan(kwh.to_numpy()).any():
        return kwh
    minute = np.unique(kwh.index.hour * 60 + kwh.index.minute, return_inverse=True)[1]
    typical, values = kwh.groupby(minute).mean().to_numpy(), kwh.to_numpy(copy=True)
    typical = np.where(np.isnan(typical), kwh.mean().to_numpy(), typical)
    rows, columns = np.nonzero(np.isnan(values))
    values[rows, columns] = typical[minute[rows], columns]
    return pd.DataFrame(values, kwh.index, kwh.columns, copy=False)


def filled_note(gaps: int) -> str:
    return f"{CAUTION}gaps were filled with the customer's mean at that time of day: {gaps:,}."


def positions(known: pd.Index, wanted: Iterable[Hashable]) -> Ints:
    """Where each wanted customer stands in `known`, or -1. The number 7 matches the text "7"."""
    return np.asarray(known.astype(str).get_indexer(pd.Index(wanted, dtype=object).astype(str)))


def refuse_widespread(faults: Mapping[Hashable, str], customers: int) -> None:
    """A fault in half of the customers or more is the file's, and stops the work.

    A meter that measures only something else is no fault of its file.
    """
    idle = sum(NO_IMPORT in text for text in faults.values())
    if 2 * (len(faults) - idle) >= customers - idle:
        (_, first), *others = faults.items()
        also = f" Also affected: {first_few(name for name, _ in others)}." if others else ""
        raise InputError(first + also)


def on_steps(kwh: pd.DataFrame, own_minutes: int, times: pd.DatetimeIndex, minutes: int) -> Floats:
    """The energy in other steps, NaN where unknown. Without two zones, the clocks are matched."""
    if own_minutes == minutes and kwh.index.tz == times.tz and kwh.index.equals(times):
        return np.asarray(kwh)
    own, wanted = (
        (one if kwh.index.tz and times.tz else one.tz_localize(None)).as_unit("s").asi8 // 60
        for one in (kwh.index, times)
    )
    starts, first_rows = np.unique(own, return_index=True)
    part = np.gcd.reduce([own_minutes, minutes, wanted[0] - starts[0]])
    found = np.zeros((len(times), kwh.shape[1]), np.float32)
    for offset in range(0, minutes, part):
        rows = np.searchsorted(starts, wanted + offset, "right") - 1
        found += kwh.to_numpy()[first_rows[rows]] * (part / own_minutes)
        found[(rows < 0) | (wanted + offset >= starts[rows] + own_minutes)] = np.nan
    return found
