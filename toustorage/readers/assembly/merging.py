"""Merging a customer's several series of one flow into one, with each kWh counted once.

The series may be parts that add up, a total and its parts, the same energy in two forms, or pieces
for different times. `net_energy` calls `merged` for each flow that it needs. Where the numbers do
not show how the series relate, the user is asked to choose.
"""

import numpy as np

from toustorage.errors import first_few
from toustorage.readers.assembly.series import (
    CUSTOMER_NAMES,
    CustomerSeries,
    SeriesContext,
    ambiguity_error,
    are_close,
    combined,
    count_changes,
    fits_within,
    has_energy,
    is_restated,
    overlap,
    with_gaps_filled,
)

# Series that take turns have more than this many steps with energy for each step that they share.
_STEPS_PER_HANDOVER = 5
# They also switch on or off more often than this.
_FEW_SWITCHES = 4
# A part that changes fewer times than this may equal the sum of the other parts by chance.
_TELLING_CHANGES = 3


def merged(flow_series: list[CustomerSeries], context: SeriesContext) -> CustomerSeries:
    """The one series that stands for all series of a flow."""
    if len(flow_series) == 1:
        return flow_series[0]
    rivals = _rivals(flow_series, context)
    parts = [series for series in rivals if series.is_part]
    wholes = [series for series in rivals if not series.is_part]
    wholes.sort(key=count_changes, reverse=True)  # the most detailed first
    best, *others = [*wholes, _sum_of_parts(parts, context)] if parts else wholes

    for other in others:
        if not overlap(best, other) or (are_close(best.kwh, other.kwh) and count_changes(best)):
            best = with_gaps_filled(best, other)
        elif _take_turns(best, other):
            best = _sum_of_parts([best, other], context)._replace(is_part=True)
            parts = [*parts, *wholes]
        elif not has_energy(best) or is_restated(other, by=best):
            best = other
        elif not _adds_nothing(other, best):
            raise ambiguity_error(flow_series)

    counted_names = {part.name for part in parts} if best.is_part else {best.name}
    uncounted = [series for series in flow_series if series.name not in counted_names]
    context.note_unused([series for series in uncounted if overlap(series, best)])
    return best


def _rivals(flow_series: list[CustomerSeries], context: SeriesContext) -> list[CustomerSeries]:
    """The series that may count. The user's choice goes first, then energy, then a total."""
    assigned = [series for series in flow_series if context.is_assigned(series)]
    if assigned:
        return [series._replace(is_part=True) for series in assigned]
    in_kwh = [series for series in flow_series if not series.is_power]
    rivals = [
        series
        for series in flow_series
        if not (series.is_power and any(overlap(series, energy) for energy in in_kwh))
    ]
    total = _total_among(rivals)
    return rivals if total is None else [total]


def _total_among(rivals: list[CustomerSeries]) -> CustomerSeries | None:
    """The series that is the sum of at least two others, and of all but its own copies."""
    largest, *others = sorted(rivals, key=lambda series: -np.nansum(series.kwh))
    terms_kwh = np.array([other.kwh for other in others if not are_close(largest.kwh, other.kwh)])
    if len(terms_kwh) < 2 or (terms_kwh < 0).any():
        return None
    if largest.is_part and count_changes(largest) < _TELLING_CHANGES:
        return None
    is_total = are_close(largest.kwh, np.nansum(terms_kwh, axis=0))
    return largest._replace(is_part=False) if is_total else None


def _sum_of_parts(parts: list[CustomerSeries], context: SeriesContext) -> CustomerSeries:
    """Add up the parts of one meter.

    Parts may take turns, as price periods and exchanged meters do, or run side by side, as phases
    do. So a step is missing only if fewer parts have a reading in it than usually do.
    """
    kwh = np.array([part.kwh for part in parts])
    # By step: how many parts have a reading, and how many have the step within their span.
    present = (~np.isnan(kwh)).sum(axis=0)
    listed = np.zeros(kwh.shape[1], int)
    for part in parts:
        listed[part.span] += 1
    if context.is_from_dials:
        usually_present = len(parts)
    else:
        usually_present = int(np.quantile(present[present > 0], 0.5, method="lower"))
    is_complete = present >= np.clip(listed, 1, usually_present)

    names = first_few(part.name for part in parts)
    if usually_present > 1:
        context.notes.append(f"Added up, as parts of one meter: {names}.")
    if is_complete.any() and np.ptp(present[is_complete]):
        context.notes.append(
            f"The parts of {CUSTOMER_NAMES}'s readings ({names}) do not all cover the same times, "
            "and count as zero where they have none."
        )
    return combined(parts, np.where(is_complete, np.nansum(kwh, axis=0), np.nan))


def _take_turns(first: CustomerSeries, second: CustomerSeries) -> bool:
    """Whether the series alternate, and both have energy only where one hands over to the other."""
    first_is_on, second_is_on = first.kwh > 0, second.kwh > 0
    shared_steps = (first_is_on & second_is_on).sum()
    rarely_meet = _STEPS_PER_HANDOVER * shared_steps < min(first_is_on.sum(), second_is_on.sum())
    return bool(rarely_meet and np.diff(first_is_on).sum() > _FEW_SWITCHES)


def _adds_nothing(other: CustomerSeries, best: CustomerSeries) -> bool:
    """Whether `other` is empty, is `best` in another form, or is a part of `best`."""
    return (
        not has_energy(other)
        or is_restated(best, by=other)
        or (other.is_part and fits_within(other, best))
    )
