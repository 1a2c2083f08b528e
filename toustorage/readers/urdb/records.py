"""Reading and checking the fields of a URDB record, for `conversion.py` and `demand_charges.py`.

A record prices energy and demand with *rate structures*. A structure lists numbered periods, and
each period lists its tiers. Two *schedules*, one for weekdays and one for weekends, give the number
of the period in each of 24 hours of 12 months.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import groupby
from typing import Any, Generic, NamedTuple, TypeAlias, TypeGuard, TypeVar

from toustorage.errors import InputError, number
from toustorage.tariffs.calendars import MONTHS, clock

UrdbRecord: TypeAlias = Mapping[str, Any]
"""A parsed JSON object, whose values have not been checked yet."""
TierPrices: TypeAlias = tuple[tuple[float, float], ...]
"""Pairs of a size, and the price of what lies above that size."""
_Value = TypeVar("_Value", bound=Hashable)

ENERGY = "energyratestructure"
TIMED_DEMAND = "demandratestructure"
FLAT_DEMAND = "flatdemandstructure"  # by month, and not by hour
COINCIDENT_DEMAND = "coincidentratestructure"  # at the time of the utility's own peak
MONTH_NAMES = [month[:3] for month in MONTHS]

# Keys that a record has, and a toustorage tariff file has not.
_TELLING_KEYS = {"items", ENERGY, "energyRateStrux", "label", "utility", "utilityName"}
# The bulk download spells the API's names in camel case, and ends these differently as well.
_API_ENDING_BY_BULK_ENDING = {
    "strux": "structure",
    "sched": "schedule",
    "rateunits": "rateunit",
    "flatdemandunits": "flatdemandunit",
    "ratename": "name",
}


class PeriodRate(NamedTuple):
    """One period of a rate structure. Its prices are per kWh or per kW."""

    price: float  # of the first tier
    tiers: TierPrices  # the further tiers
    export_price: float
    tier_units: frozenset[str]  # of the tiers' sizes, in lower case

    @property
    def is_charged(self) -> bool:
        """Whether anything in this period has a price."""
        return bool(self.price or self.tiers)


class ScheduleRun(NamedTuple, Generic[_Value]):
    """Consecutive hours in which a schedule has one value, and the months in which it has."""

    hours: str  # such as "16:00-21:00"
    days: str  # "mon-fri" or "sat-sun"
    months: list[str]
    value: _Value


def is_record(keys: object) -> bool:
    """Whether a parsed file comes from URDB. The bulk download is a list of records."""
    if isinstance(keys, Mapping):
        return not _TELLING_KEYS.isdisjoint(keys)
    return isinstance(keys, list)


def only_record(keys: UrdbRecord | list[UrdbRecord]) -> UrdbRecord:
    """The one record in a download, with the API's names and without empty fields."""
    records = keys if isinstance(keys, list) else keys.get("items", [keys])
    if not _is_list_of(records, 1) or not isinstance(records[0], Mapping):
        raise InputError("items must hold exactly one tariff. Request it by its label.")
    record = {_api_name(key): value for key, value in records[0].items()}
    return {name: value for name, value in record.items() if value is not None}


def _api_name(key: object) -> str:
    name = str(key).lower()
    for bulk_ending, api_ending in _API_ENDING_BY_BULK_ENDING.items():
        if name.endswith(bulk_ending):
            name = name.removesuffix(bulk_ending) + api_ending
    return name


def _is_list_of(value: object, length: int) -> TypeGuard[list[Any]]:
    return isinstance(value, list) and len(value) == length


def rates(record: UrdbRecord, structure: str) -> list[PeriodRate]:
    """The rate of each period of a structure. The list is empty if the record has no such field."""
    periods = record.get(structure, [])
    if not isinstance(periods, list):
        raise missing_tiers_error(structure)
    return [_rate(_tiers_of(period, structure), structure) for period in periods]


def missing_tiers_error(structure: str) -> InputError:
    """The error for a structure that lacks its details."""
    return InputError(
        f"{structure} must list each period's tiers. Request the record with detail=full."
    )


def _tiers_of(period: object, structure: str) -> list[UrdbRecord]:
    tiers = period
    if isinstance(period, Mapping):  # the bulk download wraps each period's tiers
        wrapped = (value for key, value in period.items() if key.lower().endswith("tiers"))
        tiers = next(wrapped, None)
    if isinstance(tiers, list) and tiers and all(isinstance(tier, Mapping) for tier in tiers):
        return tiers
    raise missing_tiers_error(structure)


def _rate(tiers: list[UrdbRecord], structure: str) -> PeriodRate:
    """URDB gives the size at which each tier ends, and a `Tariff` the size at which it begins."""
    prices = [_tier_price(tier, structure) for tier in tiers]
    further_tiers: list[tuple[float, float]] = []
    units = set()
    for tier, price, next_price in zip(tiers, prices, prices[1:], strict=False):
        if tier.get("max") is None:  # this tier has no end, so no later one is reached
            break
        further_tiers.append((number(f"{structure} max", tier["max"], 0), next_price))
        if next_price != price:
            units.add(str(tier.get("unit", "kWh")).lower())

    # A tier that ends at zero never applies.
    first_price = prices[0]
    while further_tiers:
        size, price_above = further_tiers[0]
        if size > 0:
            break
        first_price, further_tiers = price_above, further_tiers[1:]

    price_ever_changes = bool(units)
    return PeriodRate(
        price=first_price,
        tiers=tuple(further_tiers) if price_ever_changes else (),
        export_price=number(f"{structure} sell", tiers[0].get("sell") or 0),
        tier_units=frozenset(units),
    )


def _tier_price(tier: UrdbRecord, structure: str) -> float:
    """The rate plus its adjustment, rounded so that equal sums compare as equal."""
    return round(
        sum(number(f"{structure} {key}", tier.get(key) or 0) for key in ("rate", "adj")), 12
    )


def monthly_values(record: UrdbRecord, field: str) -> list[float]:
    """A field's 12 numbers or flags, as numbers. The list is empty if there is no such field."""
    values = record.get(field, [])
    if not isinstance(values, list) or len(values) not in (0, 12):
        raise InputError(f"{field} must have a value for each of 12 months.")
    return [
        number(field, int(value) if isinstance(value, bool) else value or 0) for value in values
    ]


def schedule_runs(
    record: UrdbRecord, kind: str, values: Sequence[Sequence[_Value]]
) -> list[ScheduleRun[_Value]]:
    """The weekday and weekend schedules of the `kind` "energy" or "demand", as runs of hours.

    `values[month][period]` is what a period's number stands for, such as its prices. Neighbouring
    hours with equal values make one run, even if their periods differ.
    """
    months_by_run: dict[tuple[str, str, _Value], list[str]] = defaultdict(list)
    for field, days in (f"{kind}weekdayschedule", "mon-fri"), (f"{kind}weekendschedule", "sat-sun"):
        schedule = _schedule(record, field, period_count=len(values[0]))
        for month, periods, value_by_period in zip(MONTH_NAMES, schedule, values, strict=True):
            start_minute = 0
            for value, hours in groupby(value_by_period[period] for period in periods):
                end_minute = start_minute + 60 * len(list(hours))
                time_of_day = f"{clock(start_minute)}-{clock(end_minute)}"
                months_by_run[time_of_day, days, value].append(month)
                start_minute = end_minute
    return [
        ScheduleRun(time_of_day, days, months, value)
        for (time_of_day, days, value), months in months_by_run.items()
    ]


def _schedule(record: UrdbRecord, field: str, period_count: int) -> list[list[int]]:
    """The number of the period, by month and hour."""
    months = record.get(field)
    if _is_list_of(months, 12) and all(are_periods(hours, 24, period_count) for hours in months):
        return [list(map(int, hours)) for hours in months]
    raise InputError(
        f"{field} must have 12 months of 24 period numbers, from 0 to {period_count - 1}."
    )


def are_periods(value: object, length: int, period_count: int) -> TypeGuard[list[int]]:
    """Whether the value is a list of `length` valid numbers of periods."""
    return _is_list_of(value, length) and all(period in range(period_count) for period in value)
