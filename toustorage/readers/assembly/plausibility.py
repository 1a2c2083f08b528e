"""Judging readings by their size and their daily shape.

At its end, `assemble` calls `cautions` and `twins`, which look for the marks of a wrong unit, a
wrong clock or a wrong column. They change no reading. `net_energy` and `balance` use `is_sunlike`
and `is_signed` to recognise solar and net series.
"""

from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import option

# Solar is taken to be off, or nearly so, for this many hours of each night.
_NIGHT_HOURS = 7
# A series is off in those hours if they hold less than this share of its energy.
_OFF_SHARE = 0.005
# Export is not from solar if its quietest hours hold more than this share of its energy.
_NEVER_OFF_SHARE = 0.05
# A direction with no more than this share of a series' energy is put down to rounding.
_ROUNDING = 0.01
# The daily shape of export is judged only if export is more than this share of import.
_NOTABLE_EXPORT = 0.1

# About this many steps show a customer's day well enough.
_SAMPLE_STEPS = 2000
# A stride that shares no factor with the steps of a day comes by every time of day.
_STRIDES = (1, 7, 11, 13, 17, 23, 53, 101, 263)
# Customers are compared in full only if they agree on about this many steps.
_TWIN_SAMPLE_STEPS = 200

# A home's mean import outside these limits suggests a unit that is wrong by a factor of 1,000.
_HOME_LEAST_KW = 0.003
_HOME_MOST_KW = 60
# A home's peak is more than this many times its mean. A site that is truly large is steadier.
_HOME_PEAK_RATIO = 4


class _QuietestHours(NamedTuple):
    """By column: the `_NIGHT_HOURS` consecutive hours of the day that hold the least energy."""

    share: Floats  # of the column's energy
    middle_hour: Ints  # -1 if the readings do not go round the clock


def is_sunlike(kwh: Floats, minute_of_day: Ints) -> bool:
    """Whether a series is nearly zero in the same seven hours of every day, as solar is.

    Those hours may fall at any time of day, since the file's clock may be wrong.
    """
    quietest = _quietest_hours(np.fmax(kwh, 0)[:, None], minute_of_day)
    return bool(quietest.share[0] < _OFF_SHARE and quietest.middle_hour[0] >= 0)


def is_signed(kwh: Floats) -> bool:
    """Whether a series is both positive and negative, beyond rounding."""
    positive_kwh, negative_kwh = np.fmax(kwh, 0).sum(), -np.fmin(kwh, 0).sum()
    return bool(min(positive_kwh, negative_kwh) > _ROUNDING * np.nansum(np.abs(kwh)))


def cautions(net_kwh: Floats, minute_of_day: Ints, step_minutes: int) -> dict[int, str]:
    """By the position of each customer whose readings are hard to believe: why, and the repair."""
    steps = len(minute_of_day)
    stride = next((stride for stride in _STRIDES if 2 * _SAMPLE_STEPS * stride > steps), steps)
    net_kwh, minute_of_day = net_kwh[::stride], minute_of_day[::stride]
    import_kwh, export_kwh = np.fmax(net_kwh, 0), -np.fmin(net_kwh, 0)
    return (
        _unit_cautions(net_kwh, import_kwh, export_kwh, step_minutes)
        | _export_cautions(net_kwh, import_kwh, export_kwh, minute_of_day)
        | _sum_cautions(import_kwh)
    )


def twins(net_kwh: Floats) -> list[int]:
    """The positions of the customers whose readings vary, and are all the same as another's."""
    odd_stride = len(net_kwh) // _TWIN_SAMPLE_STEPS | 1
    sample_kwh = np.nan_to_num(net_kwh[::odd_stride])
    first_with_sample: dict[bytes, int] = {}
    positions = set()
    for position, customer_sample in enumerate(sample_kwh.T):
        first = first_with_sample.setdefault(customer_sample.tobytes(), position)
        if (
            first < position
            and len(np.unique(customer_sample)) > 1
            and np.array_equal(net_kwh[:, first], net_kwh[:, position], equal_nan=True)
        ):
            positions |= {first, position}
    return sorted(positions)


def _unit_cautions(
    net_kwh: Floats, import_kwh: Floats, export_kwh: Floats, step_minutes: int
) -> dict[int, str]:
    """For customers who vary like a home, but are far too small or too large for one."""
    readings = np.maximum((~np.isnan(net_kwh)).sum(axis=0), 1)
    mean_kw = import_kwh.sum(axis=0) / readings * 60 / step_minutes
    peak_kw = import_kwh.max(axis=0) * 60 / step_minutes
    varies_like_a_home = peak_kw > _HOME_PEAK_RATIO * mean_kw

    texts = {}
    # One tiny customer may be an empty house. Only if all are tiny is the unit in doubt.
    if (mean_kw < _HOME_LEAST_KW).all() and not export_kwh.any():
        for position in np.flatnonzero(varies_like_a_home).tolist():
            texts[position] = (
                f"it uses next to nothing, so check the unit and set {option('unit', 'kWh')}"
            )
    for position in np.flatnonzero(varies_like_a_home & (mean_kw > _HOME_MOST_KW)).tolist():
        texts[position] = (
            "it varies like a home but is as large as a hundred homes, so check the unit and set "
            f"{option('unit', 'Wh')}"
        )
    return texts


def _export_cautions(
    net_kwh: Floats, import_kwh: Floats, export_kwh: Floats, minute_of_day: Ints
) -> dict[int, str]:
    """For customers who export at times when solar cannot."""
    exporters = np.flatnonzero(export_kwh.sum(axis=0) > _NOTABLE_EXPORT * import_kwh.sum(axis=0))
    if not len(exporters):
        return {}
    quiet_import = _quietest_hours(import_kwh[:, exporters], minute_of_day)
    quiet_export = _quietest_hours(export_kwh[:, exporters], minute_of_day)
    texts = {}

    export_stops = quiet_export.share < _OFF_SHARE
    export_is_quiet_by_day = np.abs(quiet_export.middle_hour - 12) < 5
    for position in exporters[export_stops & export_is_quiet_by_day].tolist():
        texts[position] = (
            f"it exports only by night, so check the clock and set {option('timezone')}"
        )

    import_stops = quiet_import.share < _OFF_SHARE
    import_is_quiet_by_night = np.abs(quiet_import.middle_hour - 12) > 7
    export_steps = (net_kwh[:, exporters] < 0).sum(axis=0)
    import_steps = (net_kwh[:, exporters] > 0).sum(axis=0)
    export_never_stops = quiet_export.share > _NEVER_OFF_SHARE
    is_not_solar = export_never_stops | ((export_steps > import_steps) & import_is_quiet_by_night)
    covers_the_day = quiet_export.middle_hour >= 0
    # A wind farm imports a little in any calm. If the columns are swapped, the import is solar: it
    # is sizeable.
    import_is_notable = import_kwh[:, exporters].sum(axis=0) > _NOTABLE_EXPORT * export_kwh[
        :, exporters
    ].sum(axis=0)
    for position in exporters[
        import_stops & import_is_notable & is_not_solar & covers_the_day
    ].tolist():
        texts[position] = (
            "it imports only by day and exports at night, so the two may be swapped: give "
            "them each other's role with columns= (--column 'NAME=export')"
        )
    return texts


def _sum_cautions(import_kwh: Floats) -> dict[int, str]:
    """For a column of totals that was read as a customer."""
    total_kwh = import_kwh.sum(axis=0)
    largest = int(total_kwh.argmax())
    tolerance_kwh = _ROUNDING * total_kwh[largest]
    # The sum of the other customers is half of the sum of all, overall and in each step.
    is_half_overall = abs(2 * total_kwh[largest] - total_kwh.sum()) < tolerance_kwh
    if len(total_kwh) <= 2 or not is_half_overall:
        return {}
    mismatch_kwh = np.abs(2 * import_kwh[:, largest] - import_kwh.sum(axis=1)).sum()
    varies = len(np.unique(import_kwh[:, largest])) > 3
    if not (mismatch_kwh < tolerance_kwh and varies):
        return {}
    return {
        largest: "it is the sum of the other customers, so leave it or them out with columns= "
        "(--column 'NAME=ignore')"
    }


def _quietest_hours(kwh: Floats, minute_of_day: Ints) -> _QuietestHours:
    """`kwh` is (steps, columns), and is never negative or NaN."""
    hours = np.arange(24)
    is_in_hour = minute_of_day // 60 == hours[:, None]  # (hours, steps)
    kwh_by_hour = is_in_hour.astype(kwh.dtype) @ kwh
    total_kwh = kwh_by_hour.sum(axis=0)
    # (middle hours, hours)
    is_in_window = (hours - hours[:, None] + _NIGHT_HOURS // 2) % 24 < _NIGHT_HOURS
    share = np.where(total_kwh > 0, is_in_window @ kwh_by_hour / np.maximum(total_kwh, 1e-12), 1)
    # Of several windows without energy, take the one that lies opposite the most energy.
    opposite_share = np.roll(share, 12, axis=0)
    middle_hour = (share - 1e-3 * opposite_share).argmin(axis=0)
    covers_the_day = is_in_hour.any(axis=1).all()
    return _QuietestHours(share.min(axis=0), np.where(covers_the_day, middle_hour, -1))
