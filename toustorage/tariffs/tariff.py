"""A time-of-use tariff: a price for every minute of every kind of day."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields, replace
from datetime import date
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, number, plain
from toustorage.tariffs import calendars
from toustorage.tariffs import series as price_series
from toustorage.tariffs.calendars import DAY_MINUTES, DAYS
from toustorage.tariffs.demand import Demand, Pairs, rising_pairs
from toustorage.tariffs.series import PriceSeries

FORMAT = 1
TIER_UNITS = ("kWh", "kWh/day", "kWh/kW", "kWh/kW/day")
# Keys that are written only if set, so that a tariff without them opens in every release.
_OPTIONAL = (
    *("series", "export_table", "demand", "tiers", "tier_unit", "period", "netting"),
    *("fixed_by_month", "minimum_per_month", "minimum_per_year", "tier_peak", "true_up_month"),
)
_UNSET = {"tier_unit": "kWh", "true_up_month": 12}
_OF_A_PEAK = ["minutes", "ratchet", "ratchet_months", "ratchet_from"]


@dataclass(frozen=True)
class Window:
    """Hours with a price of their own. `days` and `months` are those of each minute's own date.

    `tiers` are as in `Tariff`. Under `netting`, windows of the same `period` are netted together;
    without a name, those of the same prices are.
    """

    hours: str
    price: float
    days: str | None = None
    months: str | None = None
    export_price: float | None = None
    tiers: Pairs = ()
    period: str | None = None

    def __post_init__(self) -> None:
        for name in "days", "months":
            object.__setattr__(self, name, calendars.as_text(getattr(self, name)))
        object.__setattr__(self, "tiers", rising_pairs("tiers", self.tiers))
        _cells(self)
        object.__setattr__(self, "price", number("price", self.price))
        if self.export_price is not None:
            object.__setattr__(self, "export_price", number("export_price", self.export_price))

    def __str__(self) -> str:
        return " ".join(filter(None, (self.hours, self.days, self.months)))


Part = TypeVar("Part", Window, Demand)


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """Prices per kWh. The fields are the keys of a tariff file.

    `price` and `export_price` hold outside every window. Under `net_metering` exports earn the
    import price. `holidays` are priced like Sundays. `left_out` names the parts of the real tariff
    that this one lacks. `series` adds prices that change from day to day. `export_table` gives
    export prices for kinds of days, such as "mon-fri", as 12 months of 24 hours.

    `tiers` lists [size, price] for what lies above so much of the month's total, in `tier_unit`.
    Where that is per kW, `tier_peak` may hold `Demand`'s keys for minutes and a ratchet.
    `netting` sets each period's exports against its imports by month, and carries the rest on until
    the end of `true_up_month`.
    With `fixed_by_month`, every month bears a twelfth of the year's fixed charge.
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
    export_table: Mapping[str, Sequence[Sequence[float]]] | Sequence[Any] = ()
    demand: Sequence[Demand] = ()
    tiers: Pairs = ()
    tier_unit: str = "kWh"
    netting: bool = False
    fixed_by_month: bool = False
    minimum_per_month: float = 0.0
    minimum_per_year: float = 0.0
    tier_peak: Mapping[str, Any] | Sequence[Any] = ()
    true_up_month: int = 12

    def __post_init__(self) -> None:
        for name in (
            "price",
            "export_price",
            "fixed_charge_per_day",
            "minimum_per_month",
            "minimum_per_year",
        ):
            object.__setattr__(self, name, number(name, getattr(self, name)))
        flags = dict.fromkeys(["net_metering", "netting", "fixed_by_month"], bool)
        for name, kind in {"name": str, "currency": str, **flags}.items():
            object.__setattr__(self, name, plain(getattr(self, name)))
            if not isinstance(getattr(self, name), kind):
                wanted = "text in quotes" if kind is str else "true or false"
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")
        if not isinstance(self.left_out, list | tuple):
            raise InputError("left_out must be a list of texts.")
        object.__setattr__(self, "left_out", tuple(map(str, self.left_out)))
        object.__setattr__(self, "windows", tuple(self.windows))
        object.__setattr__(self, "holidays", _holidays(self.holidays))
        if self.timezone is not None:
            calendars.zone(self.timezone)
        if not isinstance(self.series, PriceSeries | None):
            raise InputError(
                "series must be a PriceSeries, such as PriceSeries(read_prices(path))."
            )
        object.__setattr__(self, "export_table", _export_table(self.export_table))
        exports = bool(self.export_price) or any(
            one.export_price is not None for one in self.windows
        )
        if exports and self.export_table:
            raise InputError("export_table gives every export price. Remove it, or export_price.")
        exports |= bool(self.export_table or (self.series and "export_price" in self.series.parts))
        if self.net_metering and exports:
            raise InputError("net_metering pays the import price. Remove it, or export_price.")
        if self.netting and (exports or self.series):
            raise InputError(
                "netting pays exports in kWh. Remove it, or the export prices or series."
            )
        _refuse_overlaps(self.windows)
        check_choice("tier_unit", self.tier_unit, TIER_UNITS)
        object.__setattr__(self, "tiers", rising_pairs("tiers", self.tiers))
        if not isinstance(self.demand, list | tuple) or not all(
            isinstance(one, Demand) for one in self.demand
        ):
            raise InputError("demand must be a list of Demand, such as [Demand(15)].")
        object.__setattr__(self, "demand", tuple(self.demand))
        object.__setattr__(self, "tier_peak", _tier_peak(self.tier_peak, self.tier_unit))
        object.__setattr__(self, "true_up_month", _true_up(self.true_up_month, self.netting))

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Self:
        """The tariff that the keys of a tariff file describe."""
        given = _lower_case(keys)
        if (version := given.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"format = {version!r} needs a newer toustorage. Upgrade it.")
        windows, demand = _tables(given, "window", Window), _tables(given, "demand", Demand)
        if "fixed_charge_per_month" in given:
            if given.keys() & {"fixed_charge_per_day", "fixed_by_month"}:
                raise InputError("Give the fixed charge either per day or per month.")
            monthly = number("fixed_charge_per_month", given.pop("fixed_charge_per_month"))
            given |= {"fixed_charge_per_day": monthly * 12 / 365, "fixed_by_month": True}
        known = [field.name.replace("windows", "window") for field in fields(cls)]
        _check_keys(given, [*known, "fixed_charge_per_month"], ["price"])
        if isinstance(given.get("series"), Mapping):
            given["series"] = price_series.from_keys(given["series"])
        return cls(**given, windows=windows, demand=demand)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a tariff file, as plain values."""
        keys = {"format": FORMAT, **asdict(replace(self, series=None))}
        keys["window"] = list(keys.pop("windows"))
        keys["series"] = self.series and price_series.to_keys(self.series)
        keys |= {"export_table": dict(self.export_table), "tier_peak": dict(self.tier_peak)}
        keys = _without_unset(keys) | {"window": list(map(_without_unset, keys["window"]))}
        if not isinstance(self.holidays, str):
            keys["holidays"] = [day.isoformat() for day in self.holidays]
        return keys


@lru_cache(maxsize=32)
def price_table(tariff: Tariff) -> NDArray[np.float64]:
    """Import and export prices by (month, weekday, minute of the day, 2)."""
    table = np.empty((12, 7, DAY_MINUTES, 2))
    table[:] = tariff.price, tariff.export_price
    for window in tariff.windows:
        export = tariff.export_price if window.export_price is None else window.export_price
        table[np.ix_(*_cells(window))] = window.price, export
    if tariff.net_metering or tariff.netting:
        table[..., 1] = table[..., 0]
    table.flags.writeable = False
    return table


class BillingPeriods(NamedTuple):
    period: Ints  # by (month, weekday, minute of the day)
    tiers: list[list[tuple[float, float]]]  # of each period: above this size, so much more a kWh
    tiered: bool


@lru_cache(maxsize=32)
def billing_periods(tariff: Tariff) -> BillingPeriods:
    def rises(own: Tariff | Window) -> tuple[tuple[float, float], ...]:
        prices = [own.price, *(price for _, price in own.tiers)]
        return tuple(
            (size, round(price - before, 12))
            for (size, price), before in zip(own.tiers, prices, strict=False)
        )

    period, known = np.zeros((12, 7, DAY_MINUTES), np.intp), {(tariff.price, rises(tariff)): 0}
    for window in tariff.windows:
        key: Any = window.period or window.price, rises(window)
        period[np.ix_(*_cells(window))] = known.setdefault(key, len(known))
    return BillingPeriods(period, [list(own) for _, own in known], any(own for _, own in known))


def block_peak(tariff: Tariff) -> Demand | None:
    """The kW that tiers per kW follow, as a charge of 1 for each."""
    has_blocks = "/kW" in tariff.tier_unit and billing_periods(tariff).tiered
    return Demand(1, **dict(tariff.tier_peak)) if has_blocks else None


def billed_peaks(tariff: Tariff) -> tuple[Demand, ...]:
    """Every peak that costs money."""
    return *tariff.demand, *filter(None, [block_peak(tariff)])


def added_prices(tariff: Tariff) -> list[str]:
    """Sentences on what the windows' prices do not show."""
    found = []
    if series := tariff.series:
        means = " and ".join(
            f"{one.mean():.3g} for {'imports' if name == 'price' else 'exports'}"
            for name, one in series.parts.items()
        )
        known = (
            "only as they start"
            if series.published_minute is None
            else f"from {series.published} the day before"
        )
        found.append(
            f"Prices from {price_series.span(series)} are added, on average {means}. They are "
            f"known {known}."
        )
    if tariff.export_table:
        hours = export_hours(tariff)
        found.append(f"Export prices come from a table, from {hours.min():g} to {hours.max():g}.")
    priced: list[Tariff | Window] = [tariff, *tariff.windows]
    found += [f"Demand charge: {charge}." for charge in tariff.demand]
    for own in dict.fromkeys((one.price, one.tiers) for one in priced if one.tiers):
        rises = ", ".join(f"{price:g} above {size:g} {tariff.tier_unit}" for size, price in own[1])
        found.append(f"The price of {own[0]:g} becomes {rises}, by the month's total.")
    if tariff.tier_peak:
        keys = ", ".join(f"{key} = {value}" for key, value in dict(tariff.tier_peak).items())
        found.append(f"The kW of the tiers is the month's peak, with {keys}.")
    if tariff.netting:
        found.append(
            "Each period's exports offset its imports, in that month and later ones. Credits lapse "
            f"at the end of {calendars.MONTHS[tariff.true_up_month - 1].title()}."
        )
    for amount, span in (tariff.minimum_per_month, "month"), (tariff.minimum_per_year, "year"):
        found += [f"The bill is at least {amount:g} a {span}."] * bool(amount)
    return found


def export_hours(tariff: Tariff) -> Floats:
    """The tariff's `export_table` by (month, weekday, hour)."""
    table = np.empty((12, 7, 24))
    for days, months in dict(tariff.export_table).items():
        table[:, calendars.members("days", days, DAYS)] = np.array(months)[:, None]
    return table


def _export_table(given: Any) -> tuple[tuple[str, tuple[tuple[float, ...], ...]], ...]:
    try:
        kinds = {days: np.array(months, float) for days, months in dict(given).items()}
    except (TypeError, ValueError):
        kinds = {"": np.zeros(0)}
    if any(prices.shape != (12, 24) or not np.isfinite(prices).all() for prices in kinds.values()):
        raise InputError("export_table needs 12 rows of 24 prices for each kind of day.")
    covered = sorted(day for days in kinds for day in calendars.members("export_table", days, DAYS))
    if kinds and covered != list(range(7)):
        raise InputError('export_table must name each day once, as "mon-fri" and "sat-sun" do.')
    return tuple((days, tuple(map(tuple, prices.tolist()))) for days, prices in kinds.items())


def _tier_peak(given: Any, unit: str) -> tuple[tuple[str, Any], ...]:
    try:
        keys = _lower_case(dict(given))
        _check_keys(keys, _OF_A_PEAK, [])
        peak, plain_peak = Demand(1, **keys), Demand(1)
    except InputError as error:
        raise InputError(f"tier_peak: {error}") from None
    except (TypeError, ValueError):
        raise InputError("tier_peak must be a table, such as {minutes = 15}.") from None
    if peak != plain_peak and "/kW" not in unit:
        raise InputError('tier_peak needs tier_unit = "kWh/kW" or "kWh/kW/day". Set one.')
    own = ((key, getattr(peak, key)) for key in _OF_A_PEAK)
    return tuple((key, value) for key, value in own if value != getattr(plain_peak, key))


def _true_up(given: Any, netting: bool) -> int:
    if (month := number("true_up_month", given, 1, 12)) % 1:
        raise InputError(f"true_up_month must be a whole number, not {month}.")
    if month != 12 and not netting:
        raise InputError("true_up_month says when credits lapse. Set netting, or remove it.")
    return int(month)


def _cells(window: Window) -> tuple[list[int], list[int], list[int]]:
    return calendars.cells(window.hours, window.days, window.months)


def _refuse_overlaps(windows: Sequence[Window]) -> None:
    covered = [[set(axis) for axis in _cells(window)] for window in windows]
    for (i, one), (j, other) in combinations(enumerate(covered), 2):
        if all(a & b for a, b in zip(one, other, strict=True)):
            raise InputError(
                f"Window {i + 1} ({windows[i]}) and window {j + 1} ({windows[j]}) overlap. "
                "Change the hours, days or months of one."
            )


def _holidays(given: Any) -> str | tuple[date, ...]:
    if isinstance(given, str):
        calendars.holiday_dates(given, [2024])
        return given
    try:
        return tuple(sorted(date.fromisoformat(str(day)[:10]) for day in given or ()))
    except (TypeError, ValueError):
        raise InputError(
            f'holidays = {given!r} is neither a region such as "US" nor a list of dates '
            "such as [2025-12-25]."
        ) from None


def _tables(given: dict[str, Any], key: str, kind: type[Part]) -> list[Part]:
    """Take the tables called `key` out of a tariff's keys."""
    tables, found = given.pop(key, []), []
    if not isinstance(tables, list | tuple) or not all(isinstance(one, Mapping) for one in tables):
        raise InputError(f"Start each {key} with [[{key}]], in double brackets.")
    needed = [field.name for field in fields(kind) if field.default is MISSING]
    for position, table in enumerate(map(_lower_case, tables), 1):
        try:
            _check_keys(table, [field.name for field in fields(kind)], needed)
            found.append(kind(**table))
        except InputError as error:
            raise InputError(f"{key} {position}: {error}") from None
    return found


def _without_unset(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in keys.items()
        if name not in _OPTIONAL or (value and value != _UNSET.get(name))
    }


def _lower_case(keys: Mapping[str, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in keys.items()}
    if len(lowered) < len(keys):
        raise InputError(f"A key stands twice among {', '.join(keys)}. Remove one.")
    return lowered


def _check_keys(given: Mapping[str, Any], known: list[str], needed: list[str]) -> None:
    for key in given:
        check_choice("key", key, known)
    for key in needed:
        if key not in given:
            raise InputError(f"{key} is missing. Add a line that starts with `{key} =`.")
