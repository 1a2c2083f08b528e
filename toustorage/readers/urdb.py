"""Records of the OpenEI Utility Rate Database."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from toustorage.errors import InputError, number, one_of, option
from toustorage.tariffs.calendars import MONTHS, clock
from toustorage.tariffs.tariff import Tariff, Window

# Charges that tie a whole month's intervals together.
_UNMODELLED = (
    *("demandratestructure", "flatdemandstructure", "coincidentratestructure"),
    *("demandreactivepowercharge", "mincharge", "minmonthlycharge", "annualmincharge"),
)
_PER_DAY = {"$/day": 1, "$/month": 12 / 365, "$/year": 1 / 365}
_SCHEDULES = {"energyweekdayschedule": "mon-fri", "energyweekendschedule": "sat-sun"}
_RULES = ("Net Metering", "Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All")


def read(keys: Mapping[str, Any], energy_only: bool) -> Tariff:
    records = keys.get("items", [keys])
    if not isinstance(records, list) or len(records) != 1 or not isinstance(records[0], Mapping):
        raise InputError("items must hold exactly one tariff. Request it by its label.")
    record = records[0]
    periods = record.get("energyratestructure")
    if not (isinstance(periods, list) and periods and all(map(_is_tiers, periods))):
        raise InputError(
            "energyratestructure must list each period's tiers. Request the record with "
            "detail=full."
        )
    rule = record.get("dgrules") or _RULES[0]
    one_of("dgrules", rule, _RULES)
    left_out = [name for name in _UNMODELLED if _charges(record.get(name))]
    if any(len({_prices(tier) for tier in tiers}) > 1 for tiers in periods):
        left_out.insert(0, "energyratestructure tiers above the first (max)")
    if rule == "Buy All Sell All":
        left_out.append("dgrules (Buy All Sell All)")
    if left_out and not energy_only:
        raise InputError(
            f"this tariff has parts that the model cannot represent: {', '.join(left_out)}. "
            f"To go on with its energy prices alone, set {option('energy_only', True)}."
        )

    net_metering = rule == _RULES[0]
    runs = _runs(record, [_prices(tiers[0]) for tiers in periods], net_metering)
    usual = Counter(prices for *_, prices in runs).most_common(1)[0][0]
    windows = [
        Window(hours, prices[0], days, ", ".join(months), None if net_metering else prices[1])
        for (hours, days, prices), months in runs.items()
        if prices != usual
    ]
    return Tariff(
        name=str(record.get("name") or Tariff.name),
        currency="USD" if record.get("country", "USA") == "USA" else "",
        price=usual[0],
        export_price=usual[1],
        windows=windows,
        net_metering=net_metering,
        fixed_charge_per_day=_fixed_per_day(record),
        left_out=left_out,
    )


def _is_tiers(tiers: Any) -> bool:
    return (
        isinstance(tiers, list) and bool(tiers) and all(isinstance(one, Mapping) for one in tiers)
    )


def _prices(tier: Mapping[str, Any]) -> tuple[float, float]:
    rate, adj, sell = (
        number(f"energyratestructure {key}", tier.get(key, 0)) for key in ("rate", "adj", "sell")
    )
    return round(rate + adj, 12), sell


def _charges(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_charges, value))
    return (
        bool(value.get("rate") or value.get("adj")) if isinstance(value, Mapping) else bool(value)
    )


def _runs(
    record: Mapping[str, Any], prices: list[tuple[float, float]], net_metering: bool
) -> dict[Any, list[str]]:
    """The months in which each (hours, days, prices) holds."""
    fuel = record.get("fueladjustmentsmonthly") or [0] * 12
    if not isinstance(fuel, list) or len(fuel) != 12:
        raise InputError("fueladjustmentsmonthly must list 12 prices.")
    runs = defaultdict(list)
    for name, days in _SCHEDULES.items():
        rows: Any = record.get(name)
        if not (
            isinstance(rows, list)
            and len(rows) == 12
            and all(isinstance(row, list) and len(row) == 24 for row in rows)
            and all(period in range(len(prices)) for row in rows for period in row)
        ):
            raise InputError(
                f"{name} must have 12 months of 24 period numbers, from 0 to {len(prices) - 1}."
            )
        for month, row, extra in zip(MONTHS, rows, fuel, strict=True):
            start = 0
            for (price, sell), hours in groupby(prices[int(period)] for period in row):
                end = start + 60 * len(list(hours))
                both = price + number("fueladjustmentsmonthly", extra), 0 if net_metering else sell
                runs[f"{clock(start)}-{clock(end)}", days, both].append(month[:3])
                start = end
    return runs


def _fixed_per_day(record: Mapping[str, Any]) -> float:
    if "fixedchargefirstmeter" not in record:  # older versions of the API
        return (
            number("fixedmonthlycharge", record.get("fixedmonthlycharge", 0)) * _PER_DAY["$/month"]
        )
    units = record.get("fixedchargeunits", "$/month")
    one_of("fixedchargeunits", units, _PER_DAY)
    return number("fixedchargefirstmeter", record["fixedchargefirstmeter"]) * _PER_DAY[units]
