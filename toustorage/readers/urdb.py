"""Records of the OpenEI Utility Rate Database, from its API or from its bulk download."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

from toustorage.errors import InputError, check_choice, number, option
from toustorage.tariffs.calendars import MONTHS, clock
from toustorage.tariffs.demand import Demand
from toustorage.tariffs.tariff import Tariff, Window

Record: TypeAlias = Mapping[str, Any]
_MONTHS = [month[:3] for month in MONTHS]
_MONTHLY = ("demandratestructure", "flatdemandstructure", "coincidentratestructure")
_MINIMUMS = ("mincharge", "minmonthlycharge", "annualmincharge")
_PER_YEAR = {"$/day": 365, "$/month": 12, "$/year": 1}
_RULES = ("Net Metering", "Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All")
_TIER_UNITS = {
    "kwh": "kWh",
    "kwh daily": "kWh/day",
    "kwh/kw": "kWh/kW",
    "kwh/kw daily": "kWh/kW/day",
}
# The bulk download spells the API's names in camel case, and these differently as well.
_BULK_ENDINGS = {
    "strux": "structure",
    "sched": "schedule",
    "rateunits": "rateunit",
    "flatdemandunits": "flatdemandunit",
    "ratename": "name",
}


class _Rate(NamedTuple):
    """One period of a rate structure."""

    price: float
    tiers: tuple[tuple[float, float], ...]  # above this size, this price
    sell: float
    units: frozenset[str]  # of the sizes


def is_record(keys: object) -> bool:
    marks = {"items", "energyratestructure", "energyRateStrux", "label", "utility", "utilityName"}
    return isinstance(keys, list) or (isinstance(keys, Mapping) and bool(marks & keys.keys()))


def read(keys: Record | list[Record], energy_only: bool) -> Tariff:
    record = _record(keys)
    rates = _rates(record, "energyratestructure")
    if not rates:
        raise InputError(
            "energyratestructure must list each period's tiers. Request the record with "
            "detail=full."
        )
    rule = record.get("dgrules") or _RULES[record.get("usenetmetering") is False]
    check_choice("dgrules", rule, _RULES)
    left_out = ["demandreactivepowercharge"] * bool(record.get("demandreactivepowercharge"))
    if energy_only:
        left_out += ["energyratestructure tiers above the first (max)"] * any(
            one.tiers for one in rates
        )
        left_out += [
            name for name in _MONTHLY if any(one.price or one.tiers for one in _rates(record, name))
        ]
        left_out += [name for name in _MINIMUMS if record.get(name)]
        rates = [rate._replace(tiers=()) for rate in rates]
        rest: dict[str, Any] = {"net_metering": rule == _RULES[0]}
    else:
        rest = {"netting": rule == _RULES[0], **_monthly_parts(record, rates, left_out)}
    if rule == _RULES[2] and not energy_only:
        left_out.append("dgrules (netting within the hour, if readings are shorter than that)")
    if rule == _RULES[3]:
        left_out.append("dgrules (Buy All Sell All, billed as net billing, since readings are net)")

    fuel = record.get("fueladjustmentsmonthly") or [0] * 12
    if not isinstance(fuel, list) or len(fuel) != 12:
        raise InputError("fueladjustmentsmonthly must list 12 prices.")

    def priced(period: int, month: int) -> tuple[Any, ...]:
        rate, extra = rates[period], number("fueladjustmentsmonthly", fuel[month])
        tiers = tuple((size, price + extra) for size, price in rate.tiers)
        sell = None if rule == _RULES[0] else rate.sell
        return rate.price + extra, sell, tiers, str(period) if rest.get("netting") else None

    runs = _runs(
        record, "energy", [[priced(i, month) for i in range(len(rates))] for month in range(12)]
    )
    usual = Counter(prices for *_, prices in runs).most_common(1)[0][0]
    windows = [
        Window(hours, prices[0], days, months, *prices[1:])
        for hours, days, months, prices in runs
        if prices != usual
    ]
    return Tariff(
        name=str(record.get("name") or Tariff.name),
        currency="USD" if record.get("country", "USA") == "USA" else "",
        price=usual[0],
        export_price=usual[1] or 0,
        tiers=usual[2],
        windows=windows,
        left_out=left_out,
        **_fixed_charge(record),
        **rest,
    )


def _record(keys: Record | list[Record]) -> Record:
    records = keys if isinstance(keys, list) else keys.get("items", [keys])
    if not isinstance(records, list) or len(records) != 1 or not isinstance(records[0], Mapping):
        raise InputError("items must hold exactly one tariff. Request it by its label.")
    record = {}
    for key, value in records[0].items():
        name = str(key).lower()
        for bulk, api in _BULK_ENDINGS.items():
            name = name.removesuffix(bulk) + api if name.endswith(bulk) else name
        record[name] = value
    return {name: value for name, value in record.items() if value is not None}


def _rates(record: Record, name: str) -> list[_Rate]:
    periods, found = record.get(name, []), []
    for tiers in periods if isinstance(periods, list) else [None]:
        if isinstance(tiers, Mapping):  # the bulk download wraps each period's tiers
            tiers = next((one for key, one in tiers.items() if key.lower().endswith("tiers")), None)
        if not (
            isinstance(tiers, list) and tiers and all(isinstance(one, Mapping) for one in tiers)
        ):
            raise InputError(
                f"{name} must list each period's tiers. Request the record with detail=full."
            )
        prices = [
            round(sum(number(f"{name} {key}", tier.get(key) or 0) for key in ("rate", "adj")), 12)
            for tier in tiers
        ]
        steps, units = [], set()
        for tier, before, price in zip(tiers, prices, prices[1:], strict=False):
            if tier.get("max") is None:  # it has no end, so no later one is reached
                break
            steps.append((number(f"{name} max", tier["max"], 0), price))
            units |= {str(tier.get("unit", "kWh")).lower()} if price != before else set()
        while steps and steps[0][0] == 0:
            prices[0] = steps.pop(0)[1]
        sell = number(f"{name} sell", tiers[0].get("sell") or 0)
        found.append(_Rate(prices[0], tuple(steps) if units else (), sell, frozenset(units)))
    return found


def _monthly_parts(record: Record, rates: list[_Rate], left_out: list[str]) -> dict[str, Any]:
    """The tariff's keys for tiers, demand charges and minimums. Adds to `left_out`."""
    units, refused = {unit for rate in rates for unit in rate.units} or {"kwh"}, []
    if len(units) > 1 or not units <= _TIER_UNITS.keys():
        refused.append(f"energyratestructure tiers in {' and '.join(sorted(units))}")
    if any(one.price or one.tiers for one in _rates(record, "coincidentratestructure")):
        refused.append("coincidentratestructure, which depends on the utility's own peak")
    if len({one for one in _by_month(record, "demandratchetpercentage") if one}) > 1:
        refused.append("demandratchetpercentage that differs by month")
    for name in "energyratestructure", *_MONTHLY[:2]:
        sizes = [[size for size, _ in rate.tiers] for rate in _rates(record, name)]
        refused += [f"{name} tiers that do not rise (max)"] * any(
            one != sorted(set(one)) for one in sizes
        )
    demand = [] if refused else list(_demand(record, left_out, refused))
    if refused:
        raise InputError(
            f"this tariff has parts that the model cannot represent: {'; '.join(refused)}. To go "
            f"on with its energy prices alone, set {option('energy_only', True)}."
        )
    unit = record.get("minchargeunits", "$/month")
    check_choice("minchargeunits", unit, _PER_YEAR)
    given, monthly, yearly = (number(name, record.get(name, 0)) for name in _MINIMUMS)
    tier_unit, minutes = _TIER_UNITS[units.pop()], record.get("demandwindow") or None
    return {
        "tier_unit": tier_unit,
        "tier_peak": {"minutes": minutes, **_ratchet(record)} if "/kW" in tier_unit else {},
        "demand": demand,
        "minimum_per_month": given * _PER_YEAR[unit] / 12
        if given and unit != "$/year"
        else monthly,
        "minimum_per_year": given if given and unit == "$/year" else yearly,
    }


def _demand(record: Record, left_out: list[str], refused: list[str]) -> Iterator[Demand]:
    for name, unit_name in zip(_MONTHLY[:2], ("demandrateunit", "flatdemandunit"), strict=True):
        rates, flat = _rates(record, name), name.startswith("flat")
        if not any(rate.price or rate.tiers for rate in rates):
            continue
        unit, _, daily = str(record.get(unit_name, record.get("demandunits", "kW"))).partition(" ")
        if unit.lower() not in ("kw", "kva") or daily not in ("", "daily"):
            refused.append(f"{unit_name} {unit} {daily}".strip())
        left_out += [f"the part of kVA beyond kW ({unit_name})"] * (unit.lower() == "kva")
        if flat:
            months = record.get("flatdemandmonths")
            if not (
                isinstance(months, list)
                and len(months) == 12
                and all(one in range(len(rates)) for one in months)
            ):
                raise InputError(
                    f"flatdemandmonths must have 12 period numbers, from 0 to {len(rates) - 1}."
                )
            runs = [
                (
                    None,
                    None,
                    ", ".join(
                        month for month, own in zip(_MONTHS, months, strict=True) if own == period
                    ),
                    period,
                )
                for period in set(months)
            ]
        else:
            runs = _runs(record, "demand", [range(len(rates))] * 12)
        ratchet = _ratchet(record)
        if ratchet and not flat:  # as in SAM, each period's price is then on the one billed demand
            whole = _whole_months(runs)
            shared = sum(len(one[2].split()) for one in whole) > 12
            left_out += [f"the hours of {name}, which SAM drops under a ratchet"] * shared
            runs = whole
        for period, rate in enumerate(rates):
            times = [run[:3] for run in runs if run[3] == period]
            if times and (rate.price or rate.tiers):
                yield Demand(
                    rate.price,
                    *times[0],
                    also=times[1:],
                    tiers=rate.tiers,
                    minutes=record.get("demandwindow") or None,
                    per="day" if daily else None,
                    **ratchet,
                )


def _whole_months(runs: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """For each period, one run over all the months in which it occurs."""
    named: dict[int, str] = defaultdict(str)
    for _, _, months, period in runs:
        named[period] += f"{months} "
    return [
        (None, None, ", ".join(month for month in _MONTHS if month in own), period)
        for period, own in named.items()
    ]


def _by_month(record: Record, name: str) -> list[float]:
    values = record.get(name, [])
    if not isinstance(values, list) or len(values) not in (0, 12):
        raise InputError(f"{name} must have a value for each of 12 months.")
    return [number(name, int(one) if isinstance(one, bool) else one or 0) for one in values]


def _ratchet(record: Record) -> dict[str, Any]:
    older = _by_month(record, "demandratchetpercentage")
    share = number("lookbackpercent", record.get("lookbackpercent", 0), 0) or max(older, default=0)
    flags = _by_month(record, "lookbackmonths") or older
    named = [month for month, flag in zip(_MONTHS, flags, strict=False) if flag]
    keys = {
        "ratchet": share / 100 if share > 1 else share,
        "ratchet_months": record.get("lookbackrange") or 11,
        "ratchet_from": ", ".join(named) if 0 < len(named) < 12 else None,
    }
    return keys if share else {}


def _runs(
    record: Record, kind: str, meanings: Sequence[Sequence[Hashable]]
) -> list[tuple[Any, ...]]:
    """Each (hours, days, months, meaning) of two schedules. `meanings` is by month and period."""
    runs, count = defaultdict(list), len(meanings[0])
    for name, days in (f"{kind}weekdayschedule", "mon-fri"), (f"{kind}weekendschedule", "sat-sun"):
        rows: Any = record.get(name)
        if not (
            isinstance(rows, list)
            and len(rows) == 12
            and all(isinstance(row, list) and len(row) == 24 for row in rows)
            and all(period in range(count) for row in rows for period in row)
        ):
            raise InputError(
                f"{name} must have 12 months of 24 period numbers, from 0 to {count - 1}."
            )
        for month, row, own in zip(_MONTHS, rows, meanings, strict=True):
            start = 0
            for meaning, hours in groupby(own[int(period)] for period in row):
                end = start + 60 * len(list(hours))
                runs[f"{clock(start)}-{clock(end)}", days, meaning].append(month)
                start = end
    return [
        (hours, days, ", ".join(months), meaning) for (hours, days, meaning), months in runs.items()
    ]


def _fixed_charge(record: Record) -> dict[str, Any]:
    name, unit = "fixedchargefirstmeter", record.get("fixedchargeunits", "$/month")
    if name not in record:  # older versions of the API
        name, unit = "fixedmonthlycharge", "$/month"
    check_choice("fixedchargeunits", unit, _PER_YEAR)
    per_day = number(name, record.get(name, 0)) * (_PER_YEAR[unit] / 365)
    return {"fixed_charge_per_day": per_day, "fixed_by_month": bool(per_day) and unit != "$/day"}
