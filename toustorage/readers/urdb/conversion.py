"""Making a `Tariff` of a URDB record. `tariff_files.py` calls `to_tariff`.

A part of the record that a tariff cannot represent is handled in one of two ways. Either it is
named in the tariff's `left_out`, or the record is refused, with the advice to use `energy_only`.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, TypedDict

from toustorage.errors import InputError, check_choice, number, option
from toustorage.readers.urdb import demand_charges, records
from toustorage.readers.urdb.records import (
    COINCIDENT_DEMAND,
    ENERGY,
    FLAT_DEMAND,
    TIMED_DEMAND,
    PeriodRate,
    TierPrices,
    UrdbRecord,
)
from toustorage.tariffs.demand import Demand
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.window import Window

# The values of `dgrules`, which says how exports are paid.
_NET_METERING = "Net Metering"
_NET_BILLING = "Net Billing Instantaneous"
_HOURLY_NET_BILLING = "Net Billing Hourly"
_BUY_ALL_SELL_ALL = "Buy All Sell All"
_EXPORT_RULES = _NET_METERING, _NET_BILLING, _HOURLY_NET_BILLING, _BUY_ALL_SELL_ALL

_MINIMUM_FIELDS = "mincharge", "minmonthlycharge", "annualmincharge"
_PAYMENTS_PER_YEAR = {"$/day": 365, "$/month": 12, "$/year": 1}
# From URDB's units, in lower case, to those of `Tariff.tier_unit`.
_TIER_UNITS = {
    "kwh": "kWh",
    "kwh daily": "kWh/day",
    "kwh/kw": "kWh/kW",
    "kwh/kw daily": "kWh/kW/day",
}


class _UrdbEnergyPrices(NamedTuple):
    """What energy costs in one period of one month."""

    price: float
    export_price: float | None
    tiers: TierPrices
    netting_period: str | None


class _NonSeparableKeys(TypedDict, total=False):
    """The arguments of `Tariff` for tiers, demand charges and minimum bills."""

    tier_unit: str
    tier_peak: Mapping[str, object]
    demand: list[Demand]
    minimum_per_month: float
    minimum_per_year: float


def to_tariff(keys: UrdbRecord | list[UrdbRecord], energy_only: bool) -> Tariff:
    """The tariff of a parsed URDB download, which must hold exactly one record."""
    record = records.only_record(keys)
    rates = records.rates(record, ENERGY)
    if not rates:
        raise records.missing_tiers_error(ENERGY)
    export_rule = _export_rule(record)

    left_out = ["demandreactivepowercharge"] if record.get("demandreactivepowercharge") else []
    non_separable: _NonSeparableKeys = {}
    if energy_only:
        left_out += _parts_beyond_energy(record, rates)
        rates = [rate._replace(tiers=()) for rate in rates]
    else:
        non_separable = _non_separable_keys(record, rates, left_out)
    if export_rule == _HOURLY_NET_BILLING and not energy_only:
        left_out.append("dgrules (netting within the hour, if readings are shorter than that)")
    if export_rule == _BUY_ALL_SELL_ALL:
        left_out.append("dgrules (Buy All Sell All, billed as net billing, since readings are net)")

    # URDB's "Net Metering" is netting by month. The separable `net_metering` stands in for it when
    # only energy prices are wanted.
    exports_offset_imports = export_rule == _NET_METERING
    netting = exports_offset_imports and not energy_only
    prices = _prices_by_month_and_period(record, rates, exports_offset_imports, netting)
    base, windows = _base_prices_and_windows(records.schedule_runs(record, "energy", prices))
    fixed_charge_per_day, fixed_by_month = _fixed_charge(record)
    return Tariff(
        name=str(record.get("name") or Tariff.name),
        currency="USD" if record.get("country", "USA") == "USA" else "",
        price=base.price,
        export_price=base.export_price or 0,
        tiers=base.tiers,
        windows=windows,
        left_out=left_out,
        fixed_charge_per_day=fixed_charge_per_day,
        fixed_by_month=fixed_by_month,
        netting=netting,
        net_metering=exports_offset_imports and not netting,
        **non_separable,
    )


def _export_rule(record: UrdbRecord) -> str:
    default = _NET_BILLING if record.get("usenetmetering") is False else _NET_METERING
    export_rule: str = record.get("dgrules") or default
    check_choice("dgrules", export_rule, _EXPORT_RULES)
    return export_rule


def _has_charges(record: UrdbRecord, structure: str) -> bool:
    return any(rate.is_charged for rate in records.rates(record, structure))


def _parts_beyond_energy(record: UrdbRecord, rates: list[PeriodRate]) -> list[str]:
    """The names of what `energy_only` leaves out of this record."""
    parts = []
    if any(rate.tiers for rate in rates):
        parts.append(f"{ENERGY} tiers above the first (max)")
    for structure in TIMED_DEMAND, FLAT_DEMAND, COINCIDENT_DEMAND:
        if _has_charges(record, structure):
            parts.append(structure)
    return parts + [field for field in _MINIMUM_FIELDS if record.get(field)]


def _non_separable_keys(
    record: UrdbRecord, rates: list[PeriodRate], left_out: list[str]
) -> _NonSeparableKeys:
    """What is only approximated is added to `left_out`, and what is unsupported is refused."""
    tier_units = {unit for rate in rates for unit in rate.tier_units} or {"kwh"}
    unsupported = _unsupported_parts(record, tier_units)
    demand = [] if unsupported else demand_charges.read(record, left_out, unsupported)
    if unsupported:
        raise InputError(
            f"this tariff has parts that the model cannot represent: {'; '.join(unsupported)}. "
            f"To go on with its energy prices alone, set {option('energy_only', True)}."
        )
    minimum_per_month, minimum_per_year = _minimum_bills(record)
    tier_unit = _TIER_UNITS[tier_units.pop()]
    tier_peak: dict[str, object] = {}
    if "/kW" in tier_unit:
        minutes = record.get("demandwindow") or None
        tier_peak = {"minutes": minutes, **demand_charges.ratchet_keys(record)}
    return {
        "tier_unit": tier_unit,
        "tier_peak": tier_peak,
        "demand": demand,
        "minimum_per_month": minimum_per_month,
        "minimum_per_year": minimum_per_year,
    }


def _unsupported_parts(record: UrdbRecord, tier_units: set[str]) -> list[str]:
    parts = []
    if len(tier_units) > 1 or not tier_units <= _TIER_UNITS.keys():
        parts.append(f"{ENERGY} tiers in {' and '.join(sorted(tier_units))}")
    if _has_charges(record, COINCIDENT_DEMAND):
        parts.append(f"{COINCIDENT_DEMAND}, which depends on the utility's own peak")
    ratchet_shares = set(records.monthly_values(record, "demandratchetpercentage")) - {0}
    if len(ratchet_shares) > 1:
        parts.append("demandratchetpercentage that differs by month")
    for structure in ENERGY, TIMED_DEMAND, FLAT_DEMAND:
        if not all(map(_has_rising_tiers, records.rates(record, structure))):
            parts.append(f"{structure} tiers that do not rise (max)")
    return parts


def _has_rising_tiers(rate: PeriodRate) -> bool:
    sizes = [size for size, _ in rate.tiers]
    return sizes == sorted(set(sizes))


def _minimum_bills(record: UrdbRecord) -> tuple[float, float]:
    """The minimum per month and per year. `mincharge` overrules the field for the same span."""
    unit = record.get("minchargeunits", "$/month")
    check_choice("minchargeunits", unit, _PAYMENTS_PER_YEAR)
    per_unit, per_month, per_year = (number(name, record.get(name, 0)) for name in _MINIMUM_FIELDS)
    if per_unit and unit == "$/year":
        per_year = per_unit
    elif per_unit:
        per_month = per_unit * _PAYMENTS_PER_YEAR[unit] / 12
    return per_month, per_year


def _prices_by_month_and_period(
    record: UrdbRecord, rates: list[PeriodRate], exports_offset_imports: bool, netting: bool
) -> list[list[_UrdbEnergyPrices]]:
    """Each period's prices in each month, with that month's fuel adjustment."""
    fuel_adjustments = record.get("fueladjustmentsmonthly") or [0] * 12
    if not isinstance(fuel_adjustments, list) or len(fuel_adjustments) != 12:
        raise InputError("fueladjustmentsmonthly must list 12 prices.")
    prices_by_month = []
    for adjustment in fuel_adjustments:
        fuel_price = number("fueladjustmentsmonthly", adjustment)
        prices_by_period = [
            _UrdbEnergyPrices(
                price=rate.price + fuel_price,
                export_price=None if exports_offset_imports else rate.export_price,
                tiers=tuple((size, price + fuel_price) for size, price in rate.tiers),
                netting_period=str(period) if netting else None,
            )
            for period, rate in enumerate(rates)
        ]
        prices_by_month.append(prices_by_period)
    return prices_by_month


def _base_prices_and_windows(
    runs: list[records.ScheduleRun[_UrdbEnergyPrices]],
) -> tuple[_UrdbEnergyPrices, list[Window]]:
    """The prices that most runs share become the tariff's own, and each other run a window."""
    [(base, _)] = Counter(run.value for run in runs).most_common(1)
    windows = [
        Window(
            hours=run.hours,
            price=run.value.price,
            days=run.days,
            months=", ".join(run.months),
            export_price=run.value.export_price,
            tiers=run.value.tiers,
            period=run.value.netting_period,
        )
        for run in runs
        if run.value != base
    ]
    return base, windows


def _fixed_charge(record: UrdbRecord) -> tuple[float, bool]:
    """The fixed charge per day, and whether each month bears a twelfth of the year's charge."""
    if "fixedchargefirstmeter" in record:
        field, unit = "fixedchargefirstmeter", record.get("fixedchargeunits", "$/month")
    else:  # older versions of the API
        field, unit = "fixedmonthlycharge", "$/month"
    check_choice("fixedchargeunits", unit, _PAYMENTS_PER_YEAR)
    per_day = number(field, record.get(field, 0)) * (_PAYMENTS_PER_YEAR[unit] / 365)
    return per_day, bool(per_day) and unit != "$/day"
