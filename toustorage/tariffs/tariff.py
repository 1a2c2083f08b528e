"""A time-of-use tariff: a price for every minute of every kind of day.

Users make a `Tariff` in Python, or read one with `read_tariff`. The functions below turn a tariff
into tables by month, weekday and minute of the day, from which `periods` and `timeline` start. The
fields of `Tariff` and `Window` are the keys of a tariff file, and so part of the stored formats.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from datetime import date
from functools import lru_cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, plain
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords
from toustorage.tariffs import calendars, checks, file_keys
from toustorage.tariffs import events as called_events
from toustorage.tariffs import series as price_series
from toustorage.tariffs.calendars import DAY_MINUTES, DAYS
from toustorage.tariffs.demand import Demand, Pairs, rising_pairs
from toustorage.tariffs.events import Events
from toustorage.tariffs.series import EXPORT, IMPORT, PriceSeries
from toustorage.tariffs.window import Window

_AMOUNTS = "price", "export_price", "fixed_charge_per_day", "minimum_per_month", "minimum_per_year"
_TIER_UNITS = ("kWh", "kWh/day", "kWh/kW", "kWh/kW/day")
# For each tier: above this size, each kWh costs so much more than in the tier below.
_Surcharges: TypeAlias = tuple[tuple[float, float], ...]


@suggests_keywords
@dataclass(frozen=True, kw_only=True)
class Tariff:
    """The prices and charges that make up a customer's bill.

    All parameters are given by keyword. They are also the keys of a tariff file.

    Parameters
    ----------
    price : float
        The price of each imported kWh outside every window. Prices may be negative.
    windows : sequence of Window, optional
        The times that have prices of their own. Windows may not overlap.
    name : str, default "tariff"
        What results and reports call the tariff.
    currency : str, optional
        A label for amounts of money, such as ``"EUR"``.
    timezone : str, optional
        The IANA zone of the tariff's hours, such as ``"Europe/London"``. Readings with a zone are
        converted to this zone. By default the hours are on the readings' own clock.
    holidays : str or sequence of datetime.date, optional
        The days that are priced like Sundays: dates, or a region such as ``"US"`` or ``"DE-BY"``.
    export_price : float, default 0
        What each exported kWh earns, except in windows that have their own export price.
    net_metering : bool, default False
        Whether each exported kWh earns the import price of its step.
    fixed_charge_per_day : float, default 0
        A charge that does not depend on the readings.
    left_out : sequence of str, optional
        The parts of the real tariff that this one lacks. Results repeat them in a note.
    series : PriceSeries, optional
        Prices that change from day to day. They are added to the other prices.
    export_table : mapping, optional
        All export prices, as 12 months of 24 hourly prices for each kind of day. The keys, such as
        ``"mon-fri"`` and ``"sat-sun"``, must name each day of the week once.
    demand : sequence of Demand, optional
        The demand charges.
    tiers : sequence of [size, price], optional
        The price outside every window for the energy above each size. A size refers to the month's
        total over all hours.
    tier_unit : "kWh", "kWh/day", "kWh/kW" or "kWh/kW/day", default "kWh"
        The unit of the sizes of all tiers. The kW are those of the month's peak.
    netting : bool, default False
        Whether each period's exports offset its imports within a month. What is left carries over
        to the next month as a credit in kWh.
    fixed_by_month : bool, default False
        Whether every month bears a twelfth of the year's fixed charge, whatever its length.
    minimum_per_month, minimum_per_year : float, default 0
        The least that is billed for a month, and for a year.
    tier_peak : mapping, optional
        How the peak is measured for tiers per kW. The keys are the parameters ``minutes``,
        ``ratchet``, ``ratchet_months`` and ``ratchet_from`` of `Demand`.
    true_up_month : int, default 12
        The month, from 1 to 12, at whose end the credits of ``netting`` lapse.
    events : Events, optional
        Times at which batteries are paid to discharge. The payments are no part of the bill.

    Examples
    --------
    A steady 1 kW pays 0.5 for five hours and 0.1 for the other nineteen.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24, freq="h"))
    >>> round(float(ts.bill(kwh, tariff).total.sum()), 2)
    4.4
    """

    price: float
    windows: Sequence[Window] = ()
    name: str = "tariff"
    currency: str = ""
    timezone: str | None = None
    holidays: str | Sequence[date] = ()
    export_price: float = 0.0
    net_metering: bool = False
    fixed_charge_per_day: float = 0.0
    left_out: Sequence[str] = ()
    series: PriceSeries | None = None
    export_table: checks.ExportTable = ()
    demand: Sequence[Demand] = ()
    tiers: Pairs = ()
    tier_unit: str = "kWh"
    netting: bool = False
    fixed_by_month: bool = False
    minimum_per_month: float = 0.0
    minimum_per_year: float = 0.0
    tier_peak: checks.TierPeak = ()
    true_up_month: int = 12
    events: Events | None = None

    def __post_init__(self) -> None:
        _check(self)

    @classmethod
    def from_dict(cls, keys: Mapping[str, object]) -> Self:
        """The tariff that the keys of a tariff file describe.

        Parameters
        ----------
        keys : mapping
            The parameters of `Tariff` as plain values, such as `to_dict` returns. The windows are
            a list of mappings under ``"window"``, and the demand charges under ``"demand"``.
            ``"fixed_charge_per_month"`` may take the place of the daily charge.

        Returns
        -------
        Tariff
            The checked tariff. Keys that name other files need `read_tariff` instead.

        Examples
        --------
        >>> import toustorage as ts
        >>> keys = {"price": 0.1, "window": [{"hours": "16-21", "price": 0.5}]}
        >>> ts.Tariff.from_dict(keys).windows[0].price
        0.5
        """
        arguments = file_keys.lower_case(keys)
        file_keys.pop_format(arguments)
        windows = file_keys.pop_tables(arguments, "window", Window)
        demand = file_keys.pop_tables(arguments, "demand", Demand)
        file_keys.convert_monthly_charge(arguments)
        known = [field.name.replace("windows", "window") for field in fields(cls)]
        file_keys.check_keys(arguments, [*known, "fixed_charge_per_month"], required=["price"])
        if isinstance(arguments.get("series"), Mapping):
            arguments["series"] = price_series.from_keys(arguments["series"])
        if isinstance(arguments.get("events"), Mapping):
            arguments["events"] = called_events.from_keys(arguments["events"])
        return cls(**arguments, windows=windows, demand=demand)

    def to_dict(self) -> file_keys.Keys:
        """The keys of a tariff file, as plain values that JSON can hold.

        Returns
        -------
        dict
            What `from_dict` takes, with the format's version under ``"format"``. Keys for parts
            that the tariff lacks, such as tiers or demand charges, are left out.

        Examples
        --------
        >>> import toustorage as ts
        >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
        >>> ts.Tariff.from_dict(tariff.to_dict()) == tariff
        True
        """
        plain_fields = asdict(replace(self, series=None, events=None))
        keys: file_keys.Keys = {"format": file_keys.FORMAT, **plain_fields}
        keys["window"] = [file_keys.without_unset(window) for window in keys.pop("windows")]
        if self.series:
            keys["series"] = price_series.to_keys(self.series)
        if self.events:
            keys["events"] = called_events.to_keys(self.events)
        keys["export_table"] = dict(self.export_table)
        keys["tier_peak"] = dict(self.tier_peak)
        if not isinstance(self.holidays, str):
            keys["holidays"] = [day.isoformat() for day in self.holidays]
        return file_keys.without_unset(keys)


def changes_daily(tariff: Tariff) -> bool:
    """Whether what a battery can earn differs from day to day, in ways that no calendar shows."""
    return bool(tariff.series or tariff.events)


@lru_cache(maxsize=32)
def price_table(tariff: Tariff) -> NDArray[np.float64]:
    """Prices per kWh by (month, weekday, minute of the day, `IMPORT` or `EXPORT`).

    The table leaves out the tariff's series, export table and tiers.
    """
    table = np.empty((12, 7, DAY_MINUTES, 2))
    table[:] = tariff.price, tariff.export_price
    for window in tariff.windows:
        export_price = tariff.export_price if window.export_price is None else window.export_price
        table[np.ix_(*_cells(window))] = window.price, export_price
    if tariff.net_metering or tariff.netting:
        table[..., EXPORT] = table[..., IMPORT]
    table.flags.writeable = False  # all callers share the cached array
    return table


def export_hours(tariff: Tariff) -> Floats:
    """The prices of the tariff's `export_table` by (month, weekday, hour)."""
    table = np.empty((12, 7, 24))
    for days, prices in dict(tariff.export_table).items():
        table[:, calendars.members("days", days, DAYS)] = np.array(prices)[:, None]
    return table


class BillingPeriods(NamedTuple):
    """The groups of hours whose energy is summed over a month, for tiers and for netting."""

    period: Ints  # by (month, weekday, minute of the day); 0 outside every window
    tiers: list[list[tuple[float, float]]]  # by period: above this size, so much more for a kWh
    tiered: bool  # whether any period has tiers


@lru_cache(maxsize=32)
def billing_periods(tariff: Tariff) -> BillingPeriods:
    """Number the billing periods. Windows share one if their tiers and their name or price do."""
    period = np.zeros((12, 7, DAY_MINUTES), np.intp)
    period_by_terms: dict[tuple[str | float, _Surcharges], int] = {}
    period_by_terms[tariff.price, _surcharges(tariff.price, tariff.tiers)] = 0
    for window in tariff.windows:
        terms = window.period or window.price, _surcharges(window.price, window.tiers)
        period[np.ix_(*_cells(window))] = period_by_terms.setdefault(terms, len(period_by_terms))
    tiers = [list(surcharges) for _, surcharges in period_by_terms]
    return BillingPeriods(period, tiers, tiered=any(tiers))


def block_peak(tariff: Tariff) -> Demand | None:
    """The peak that tiers per kW follow, as a charge of 1 for each kW. None without such tiers."""
    has_tiers_per_kw = "/kW" in tariff.tier_unit and billing_periods(tariff).tiered
    return checks.tier_peak_charge(tariff.tier_peak) if has_tiers_per_kw else None


def billed_peaks(tariff: Tariff) -> tuple[Demand, ...]:
    """Every peak that costs money: the demand charges, and then any peak that tiers follow."""
    tier_peak = block_peak(tariff)
    return (*tariff.demand, tier_peak) if tier_peak else tuple(tariff.demand)


def _surcharges(first_price: float, tiers: Pairs) -> _Surcharges:
    surcharges = []
    price_below = first_price
    for size, price in tiers:
        # Rounding lets surcharges that are equal on paper compare as equal.
        surcharges.append((size, round(price - price_below, 12)))
        price_below = price
    return tuple(surcharges)


def _cells(window: Window) -> calendars.CalendarCells:
    return calendars.cells(window.hours, window.days, window.months)


def _check(tariff: Tariff) -> None:
    """Put each field of a new tariff into its standard form, or raise an `InputError`."""
    for name in _AMOUNTS:
        check_number(tariff, name)
    for name in "name", "currency":
        _check_type(tariff, name, str, "text in quotes")
    for name in "net_metering", "netting", "fixed_by_month":
        _check_type(tariff, name, bool, "true or false")
    if not isinstance(tariff.left_out, list | tuple):
        raise InputError("left_out must be a list of texts.")
    set_field(tariff, "left_out", tuple(map(str, tariff.left_out)))

    set_field(tariff, "windows", tuple(tariff.windows))
    if not all(isinstance(window, Window) for window in tariff.windows):
        raise InputError('windows must be a list of Window, such as [Window("16-21", 0.5)].')
    set_field(tariff, "holidays", checks.checked_holidays(tariff.holidays))
    if tariff.timezone is not None:
        calendars.zone(tariff.timezone)
    if not isinstance(tariff.series, PriceSeries | None):
        raise InputError("series must be a PriceSeries, such as PriceSeries(read_prices(path)).")
    if not isinstance(tariff.events, Events | None):
        raise InputError("events must be an Events, or in a tariff file a table [events].")
    set_field(tariff, "export_table", checks.checked_export_table(tariff.export_table))
    _refuse_conflicting_export_prices(tariff)
    checks.refuse_overlaps(tariff.windows)

    check_choice("tier_unit", tariff.tier_unit, _TIER_UNITS)
    set_field(tariff, "tiers", rising_pairs("tiers", tariff.tiers))
    is_list = isinstance(tariff.demand, list | tuple)
    if not is_list or not all(isinstance(charge, Demand) for charge in tariff.demand):
        raise InputError("demand must be a list of Demand, such as [Demand(15)].")
    set_field(tariff, "demand", tuple(tariff.demand))
    set_field(tariff, "tier_peak", checks.checked_tier_peak(tariff.tier_peak, tariff.tier_unit))
    set_field(tariff, "true_up_month", checks.checked_true_up(tariff.true_up_month, tariff.netting))


def _check_type(tariff: Tariff, name: str, wanted_type: type, wanted_in_words: str) -> None:
    value = plain(getattr(tariff, name))
    if not isinstance(value, wanted_type):
        raise InputError(f"{name} must be {wanted_in_words}, not {value!r}.")
    set_field(tariff, name, value)


def _refuse_conflicting_export_prices(tariff: Tariff) -> None:
    """Refuse a tariff that says in two ways what an exported kWh earns."""
    has_listed_price = bool(tariff.export_price) or any(
        window.export_price is not None for window in tariff.windows
    )
    if has_listed_price and tariff.export_table:
        raise InputError("export_table gives every export price. Remove it, or export_price.")
    has_export_series = tariff.series is not None and tariff.series.export_price is not None
    has_export_price = has_listed_price or bool(tariff.export_table) or has_export_series
    if tariff.net_metering and has_export_price:
        raise InputError("net_metering pays the import price. Remove it, or export_price.")
    if tariff.netting and (has_export_price or tariff.series):
        raise InputError("netting pays exports in kWh. Remove it, or the export prices or series.")
