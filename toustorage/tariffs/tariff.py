"""A time-of-use tariff: a price for every minute of every kind of day."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from datetime import date
from functools import lru_cache
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from toustorage.arrays import Floats
from toustorage.errors import InputError, number, one_of
from toustorage.tariffs import calendars
from toustorage.tariffs import series as price_series
from toustorage.tariffs.calendars import DAY_MINUTES, DAYS, MONTHS
from toustorage.tariffs.series import PriceSeries

FORMAT = 2
_SINCE_FORMAT_2 = ("series", "export_table")


@dataclass(frozen=True)
class Window:
    """Hours with a price of their own. `days` and `months` are those of each minute's own date."""

    hours: str
    price: float
    days: str | None = None
    months: str | None = None
    export_price: float | None = None

    def __post_init__(self) -> None:
        for name in "days", "months":
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(self, name, ", ".join(map(str, given)))
        _cells(self)
        object.__setattr__(self, "price", number("price", self.price))
        if self.export_price is not None:
            object.__setattr__(self, "export_price", number("export_price", self.export_price))

    def __str__(self) -> str:
        return " ".join(filter(None, (self.hours, self.days, self.months)))


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """Prices per kWh. The fields are the keys of a tariff file.

    `price` and `export_price` hold outside every window. Under `net_metering` exports earn the
    import price. `holidays` are priced like Sundays. `left_out` names the parts of the real tariff
    that this one lacks. `series` adds prices that change from day to day. `export_table` gives
    export prices for kinds of days, such as "mon-fri", as 12 months of 24 hours.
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

    def __post_init__(self) -> None:
        for name in "price", "export_price", "fixed_charge_per_day":
            object.__setattr__(self, name, number(name, getattr(self, name)))
        for name, kind in ("name", str), ("currency", str), ("net_metering", bool):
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
        _refuse_overlaps(self.windows)

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Self:
        """The tariff that the keys of a tariff file describe."""
        given = _lower_case(keys)
        if (version := given.pop("format", FORMAT)) not in range(1, FORMAT + 1):
            raise InputError(f"format = {version!r} needs a newer toustorage. Upgrade it.")
        tables = given.pop("window", [])
        if not isinstance(tables, list) or not all(isinstance(one, Mapping) for one in tables):
            raise InputError("Start each window with [[window]], in double brackets.")
        known = [field.name.replace("windows", "window") for field in fields(cls)]
        _check_keys(given, known, ["price"])
        if isinstance(given.get("series"), Mapping):
            given["series"] = price_series.from_keys(given["series"])
        windows = []
        for position, table in enumerate(map(_lower_case, tables), 1):
            try:
                _check_keys(table, [field.name for field in fields(Window)], ["hours", "price"])
                windows.append(Window(**table))
            except InputError as error:
                raise InputError(f"window {position}: {error}") from None
        return cls(**given, windows=windows)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a tariff file, as plain values."""
        keys = {"format": 1, **asdict(replace(self, series=None))}
        keys["window"] = list(keys.pop("windows"))
        keys["series"] = self.series and price_series.to_keys(self.series)
        keys["export_table"] = dict(self.export_table)
        for name in _SINCE_FORMAT_2:  # a tariff without these still opens in older releases
            if keys[name]:
                keys["format"] = FORMAT
            else:
                del keys[name]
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
    if tariff.net_metering:
        table[..., 1] = table[..., 0]
    table.flags.writeable = False
    return table


def added_prices(tariff: Tariff) -> list[str]:
    """Sentences on the prices that the windows do not show."""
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


def _cells(window: Window) -> tuple[list[int], list[int], list[int]]:
    return (
        calendars.members("months", window.months, MONTHS),
        calendars.members("days", window.days, DAYS),
        calendars.minutes(window.hours),
    )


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


def _lower_case(keys: Mapping[str, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in keys.items()}
    if len(lowered) < len(keys):
        raise InputError(f"A key stands twice among {', '.join(keys)}. Remove one.")
    return lowered


def _check_keys(given: Mapping[str, Any], known: list[str], needed: list[str]) -> None:
    for key in given:
        one_of("key", key, known)
    for key in needed:
        if key not in given:
            raise InputError(f"{key} is missing. Add a line that starts with `{key} =`.")
