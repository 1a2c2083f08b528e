"""The checks that a `Tariff` runs on its fields when it is made.

Each field is also put into one standard, immutable form. A tariff can then be hashed, which the
caches of its price tables rely on.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import combinations
from typing import TypeAlias

import numpy as np

from toustorage.errors import InputError, number
from toustorage.tariffs import calendars, file_keys
from toustorage.tariffs.calendars import DAYS
from toustorage.tariffs.demand import Demand
from toustorage.tariffs.window import Window

_MonthsByHours: TypeAlias = Sequence[Sequence[float]]
ExportTable: TypeAlias = Mapping[str, _MonthsByHours] | Sequence[tuple[str, _MonthsByHours]]
"""Export prices for each kind of day. A tariff stores the mapping as a tuple of its pairs."""

TierPeak: TypeAlias = Mapping[str, object] | Sequence[tuple[str, object]]
"""Some parameters of `Demand`. A tariff stores the mapping as a tuple of its pairs."""

_TIER_PEAK_KEYS = ["minutes", "ratchet", "ratchet_months", "ratchet_from"]


def checked_holidays(holidays: str | Sequence[date]) -> str | tuple[date, ...]:
    """A region that is known, or dates in rising order."""
    if isinstance(holidays, str):
        calendars.holiday_dates(holidays, [2024])  # any year shows whether the region is known
        return holidays
    try:
        # Dates may come as texts or with a time of day. Their text begins with YYYY-MM-DD.
        return tuple(sorted(date.fromisoformat(str(day)[:10]) for day in holidays or ()))
    except (TypeError, ValueError):
        raise InputError(
            f'holidays = {holidays!r} is neither a region such as "US" nor a list of dates '
            "such as [2025-12-25]."
        ) from None


def checked_export_table(export_table: ExportTable) -> ExportTable:
    """Twelve months of 24 prices for each kind of day, as tuples."""
    wrong_shape = "export_table needs 12 rows of 24 prices for each kind of day."
    try:
        prices_by_days = {days: np.array(rows, float) for days, rows in dict(export_table).items()}
    except (TypeError, ValueError):
        raise InputError(wrong_shape) from None
    for prices in prices_by_days.values():
        if prices.shape != (12, 24) or not np.isfinite(prices).all():
            raise InputError(wrong_shape)
    named_weekdays = []
    for days in prices_by_days:
        named_weekdays += calendars.members("export_table", days, DAYS)
    if prices_by_days and sorted(named_weekdays) != list(range(7)):
        raise InputError('export_table must name each day once, as "mon-fri" and "sat-sun" do.')
    return tuple(
        (days, tuple(map(tuple, prices.tolist()))) for days, prices in prices_by_days.items()
    )


def refuse_overlaps(windows: Sequence[Window]) -> None:
    """Two windows overlap if they share a month, a weekday and a minute of the day."""
    covered = [
        [set(axis) for axis in calendars.cells(window.hours, window.days, window.months)]
        for window in windows
    ]
    for first, second in combinations(range(len(windows)), 2):
        shared_by_axis = map(set.intersection, covered[first], covered[second])
        if all(shared_by_axis):
            raise InputError(
                f"Window {first + 1} ({windows[first]}) and window {second + 1} "
                f"({windows[second]}) overlap. Change the hours, days or months of one."
            )


def tier_peak_charge(tier_peak: TierPeak) -> Demand:
    """The peak that a tariff's `tier_peak` describes, as a demand charge of 1 for each kW."""
    keys = file_keys.lower_case(dict(tier_peak))
    file_keys.check_keys(keys, _TIER_PEAK_KEYS, required=[])
    return Demand(1, **keys)


def checked_tier_peak(tier_peak: TierPeak, tier_unit: str) -> TierPeak:
    """The pairs of key and value that differ from the defaults of `Demand`."""
    try:
        peak = tier_peak_charge(tier_peak)
    except InputError as error:
        raise InputError(f"tier_peak: {error}") from None
    except (TypeError, ValueError):
        raise InputError("tier_peak must be a table, such as {minutes = 15}.") from None
    default_peak = Demand(1)
    if peak != default_peak and "/kW" not in tier_unit:
        raise InputError('tier_peak needs tier_unit = "kWh/kW" or "kWh/kW/day". Set one.')
    return tuple(
        (key, getattr(peak, key))
        for key in _TIER_PEAK_KEYS
        if getattr(peak, key) != getattr(default_peak, key)
    )


def checked_true_up(true_up_month: object, netting: bool) -> int:
    """The month at whose end credits lapse."""
    month = number("true_up_month", true_up_month, 1, 12)
    if not month.is_integer():
        raise InputError(f"true_up_month must be a whole number, not {month}.")
    if month != 12 and not netting:
        raise InputError("true_up_month says when credits lapse. Set netting, or remove it.")
    return int(month)
