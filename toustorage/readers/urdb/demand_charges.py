"""The demand charges and the ratchet of a URDB record, for `conversion.py`.

Each charged period of the record's two demand structures becomes one `Demand`. Where the record is
open to interpretation, this module follows SAM, NREL's System Advisor Model.
"""

from collections import defaultdict
from typing import NamedTuple, TypeAlias, TypedDict

from toustorage.errors import InputError, number
from toustorage.readers.urdb import records
from toustorage.readers.urdb.records import FLAT_DEMAND, MONTH_NAMES, TIMED_DEMAND, UrdbRecord
from toustorage.tariffs.demand import Demand

_UNIT_FIELD_BY_STRUCTURE = {TIMED_DEMAND: "demandrateunit", FLAT_DEMAND: "flatdemandunit"}


class RatchetKeys(TypedDict, total=False):
    """The arguments of `Demand` that describe a ratchet. All are absent if there is none."""

    ratchet: float
    ratchet_months: int
    ratchet_from: str | None


class _ChargedTimes(NamedTuple):
    """When a period's demand counts, in the form that `Demand` takes. None means always."""

    hours: str | None
    days: str | None
    months: str


_TimesByPeriod: TypeAlias = dict[int, list[_ChargedTimes]]


def read(record: UrdbRecord, left_out: list[str], unsupported: list[str]) -> list[Demand]:
    """The record's demand charges.

    What they only approximate is added to `left_out`, and what rules them out to `unsupported`.
    """
    return [
        charge
        for structure in (TIMED_DEMAND, FLAT_DEMAND)
        for charge in _charges_of(record, structure, left_out, unsupported)
    ]


def _charges_of(
    record: UrdbRecord, structure: str, left_out: list[str], unsupported: list[str]
) -> list[Demand]:
    rates = records.rates(record, structure)
    if not any(rate.is_charged for rate in rates):
        return []

    unit_field = _UNIT_FIELD_BY_STRUCTURE[structure]
    whole_unit = str(record.get(unit_field, record.get("demandunits", "kW")))  # such as "kW daily"
    power_unit, _, billing_span = whole_unit.partition(" ")
    if power_unit.lower() not in ("kw", "kva") or billing_span not in ("", "daily"):
        unsupported.append(f"{unit_field} {power_unit} {billing_span}".strip())
    if power_unit.lower() == "kva":
        left_out.append(f"the part of kVA beyond kW ({unit_field})")

    if structure == FLAT_DEMAND:
        times_by_period = _whole_months(_flat_months_by_period(record, len(rates)))
        ratchet = ratchet_keys(record)
    else:
        runs = records.schedule_runs(record, "demand", [range(len(rates))] * 12)
        ratchet = ratchet_keys(record)
        times_by_period = _times_under_ratchet(runs, left_out) if ratchet else _times_of(runs)

    charges = []
    for period, rate in enumerate(rates):
        if period in times_by_period and rate.is_charged:
            times, *further_times = times_by_period[period]
            charge = Demand(
                price_per_kw=rate.price,
                hours=times.hours,
                days=times.days,
                months=times.months,
                also=further_times,
                tiers=rate.tiers,
                minutes=record.get("demandwindow") or None,
                per="day" if billing_span else None,
                **ratchet,
            )
            charges.append(charge)
    return charges


def _flat_months_by_period(record: UrdbRecord, period_count: int) -> dict[int, set[str]]:
    periods = record.get("flatdemandmonths")
    if not records.are_periods(periods, 12, period_count):
        raise InputError(
            f"flatdemandmonths must have 12 period numbers, from 0 to {period_count - 1}."
        )
    months_by_period = defaultdict(set)
    for month, period in zip(MONTH_NAMES, periods, strict=True):
        months_by_period[period].add(month)
    return months_by_period


def _times_of(runs: list[records.ScheduleRun[int]]) -> _TimesByPeriod:
    times_by_period = defaultdict(list)
    for run in runs:
        times_by_period[run.value].append(_ChargedTimes(run.hours, run.days, ", ".join(run.months)))
    return times_by_period


def _times_under_ratchet(
    runs: list[records.ScheduleRun[int]], left_out: list[str]
) -> _TimesByPeriod:
    """As in SAM, each period's price is then on the month's one billed demand, at any hour."""
    months_by_period: dict[int, set[str]] = defaultdict(set)
    for run in runs:
        months_by_period[run.value].update(run.months)
    some_month_has_several_periods = sum(map(len, months_by_period.values())) > 12
    if some_month_has_several_periods:
        left_out.append(f"the hours of {TIMED_DEMAND}, which SAM drops under a ratchet")
    return _whole_months(months_by_period)


def _whole_months(months_by_period: dict[int, set[str]]) -> _TimesByPeriod:
    return {
        period: [_ChargedTimes(None, None, ", ".join(sorted(months, key=MONTH_NAMES.index)))]
        for period, months in months_by_period.items()
    }


def ratchet_keys(record: UrdbRecord) -> RatchetKeys:
    """The ratchet, from the `lookback` fields or else from the older `demandratchetpercentage`."""
    older_shares = records.monthly_values(record, "demandratchetpercentage")
    lookback_share = number("lookbackpercent", record.get("lookbackpercent", 0), 0)
    share = lookback_share or max(older_shares, default=0)
    month_flags = records.monthly_values(record, "lookbackmonths") or older_shares
    if not share:
        return {}
    months = [month for month, counts in zip(MONTH_NAMES, month_flags, strict=False) if counts]
    is_percentage = share > 1
    return {
        "ratchet": share / 100 if is_percentage else share,
        "ratchet_months": record.get("lookbackrange") or 11,
        "ratchet_from": ", ".join(months) if 0 < len(months) < 12 else None,
    }
