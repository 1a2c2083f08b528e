"""Groups of options that several commands share."""

import contextlib
import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import toustorage as ts
from toustorage.errors import InputError


def _in(panel: str) -> Callable[..., Any]:
    return lambda text, *names: typer.Option(
        *names, help=text, rich_help_panel=panel, show_default=False
    )


_reading, _battery, _running = _in("Reading meter files"), _in("The battery"), _in("Running")
_limits, _solar = _in("Limits"), _in("Solar")

Paths = Annotated[list[str], typer.Argument(metavar="METERS...", help="Meter files or folders.")]
TariffName = Annotated[
    str, typer.Option("--tariff", help="A built-in name, or a TOML or URDB JSON file.")
]
EnergyOnly = Annotated[
    bool,
    typer.Option(
        "--energy-only", help="Leave out a URDB record's tiers, demand charges and minimum bills."
    ),
]
Out = Annotated[Path | None, typer.Option(help="Write the table to this .csv, .parquet or .xlsx.")]
Report = Annotated[Path | None, typer.Option(help="Write an HTML report to this file.")]
Controller = Annotated[str | None, typer.Option(help="paper, adaptive, planner, or a plugin's.")]
Capacity = Annotated[
    str | None,
    typer.Option(
        metavar="KWH|FILE",
        help="Evaluate this capacity, or a table's with the columns customer and capacity_kwh.",
    ),
]
Charging = Annotated[str, typer.Option(help="immediate, spread or valley.")]
Seed = Annotated[int, typer.Option(help="For the random draws.")]


def numbers(flag: str, texts: list[str] | None) -> list[float]:
    """The numbers of an option that may be repeated, or list them with commas."""
    parts = [part for text in texts or () for part in text.split(",")]
    if any(part[:1] == "0" and part[1:2].isdigit() for part in parts) or any(
        text.startswith("0,") and "." not in text and text != "0,1" for text in texts or ()
    ):
        raise InputError(f"{flag} takes a point as the decimal mark, as in 0.12.")
    try:
        return [float(part) for part in parts]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers such as 0.12, not {' '.join(texts or ())!r}."
        ) from None


def number_or_file(text: str | None, flag: str = "--capacity-kwh") -> float | Path | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        if re.fullmatch(r"[\d,.]+\s*(kwh?)?", text or "", re.IGNORECASE):
            raise InputError(
                f"{flag} takes a file, or a number such as 13.5, not {text!r}."
            ) from None
        return Path(text or "")


def _given(group: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(group).items() if value is not None}


@dataclass
class Reading:
    timezone: Annotated[str | None, _reading("The zone of stamps that carry none.")] = None
    unit: Annotated[str | None, _reading("Wh, kWh or MWh; or W, kW or MW.")] = None
    stamps: Annotated[str | None, _reading("start or end: which a stamp marks.")] = None
    date_order: Annotated[str | None, _reading("dmy, mdy or ymd.")] = None
    interval_minutes: Annotated[int | None, _reading("The length of every reading.")] = None
    cumulative: Annotated[bool | None, _reading("Whether values are a rising register.")] = None
    column: Annotated[
        list[str] | None,
        _reading("NAME=ROLE: customer, time, import, export, load, pv, net or ignore."),
    ] = None
    customer: Annotated[str | None, _reading("The name for files that have no column for it.")] = (
        None
    )
    decimal: Annotated[str | None, _reading("The decimal mark.")] = None
    separator: Annotated[str | None, _reading("The character between cells, or tab.")] = None
    encoding: Annotated[str | None, _reading("A text file's encoding.")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None
    by: Annotated[str | None, _reading("bus: in a net, all at a bus is one customer.")] = None
    first_time: Annotated[str | None, _reading("When row 0 of a net's profiles starts.")] = None

    def options(self) -> dict[str, Any]:
        given = _given(self)
        pairs = [text.rpartition("=") for text in given.pop("column", ())]
        if not all(equals for _, equals, _ in pairs):
            raise InputError("--column takes NAME=ROLE, such as 'Usage=load'.")
        return given | {"columns": {name: role for name, _, role in pairs}}


@dataclass
class Offer:
    storage_cost: Annotated[list[str] | None, _battery("Per kWh of capacity per day.")] = None
    price_per_kwh: Annotated[
        list[str] | None, _battery("A purchase price, instead of --storage-cost.")
    ] = None
    product: Annotated[
        list[str] | None, _battery("Or a quote as NAME:KWH:KW:PRICE. Repeat this for each.")
    ] = None
    price_per_kw: Annotated[float | None, _battery("The price of its power.")] = None
    fixed_price: Annotated[
        float | None, _battery("The part of the price that is the same for any size.")
    ] = None
    fixed_cost_per_day: Annotated[float | None, _battery("The same, beside --storage-cost.")] = None
    life_years: Annotated[float | None, _battery("10 unless given.")] = None
    discount_rate: Annotated[float | None, _battery("0.05 unless given.")] = None
    round_trip: Annotated[float | None, _battery("0.9 unless given.")] = None
    c_rate: Annotated[float | None, _battery("kW per kWh; 0.5 unless given.")] = None
    ideal: Annotated[bool, _battery("The paper's: no losses and no power limit.", "--ideal")] = (
        False
    )
    wear_cost_per_kwh: Annotated[float | None, _battery("Per kWh taken out of store.")] = None
    max_kwh: Annotated[float | None, _battery("The largest capacity allowed.")] = None
    sizes_kwh: Annotated[
        list[str] | None, _battery("The capacities on sale, such as 5,10,13.5.")
    ] = None
    exports: Annotated[bool | None, _battery("Whether it may feed the grid.")] = None
    grid_charging: Annotated[bool | None, _battery("Whether it may charge from the grid.")] = None
    reserve: Annotated[float | None, _battery("The share of the capacity kept for backup.")] = None
    max_kw: Annotated[float | None, _battery("The largest power, whatever the size.")] = None
    export_limit_kw: Annotated[float | None, _battery("The most that the meter may export.")] = None
    standby_w: Annotated[float | None, _battery("Watts that it always draws.")] = None
    running_w: Annotated[float | None, _battery("Watts lost while it charges or discharges.")] = (
        None
    )
    fade_per_year: Annotated[float | None, _battery("The share of capacity lost each year.")] = None
    fade_per_cycle: Annotated[float | None, _battery("The same for each full cycle.")] = None
    price_growth: Annotated[float | None, _battery("Of the tariff's prices, per year.")] = None
    subsidy: Annotated[float | None, _battery("The share of the purchase that others pay.")] = None

    def batteries(self) -> list["ts.Battery"]:
        given = _given(self)
        costs = numbers("--storage-cost", given.pop("storage_cost", None))
        prices = numbers("--price-per-kwh", given.pop("price_per_kwh", None))
        products = list(map(_product, given.pop("product", ())))
        if bool(costs) + bool(prices) + bool(products) != 1:
            raise InputError("Give either --storage-cost or --price-per-kwh, or else --product.")
        for name in "ideal", "price_per_kw":
            if products and given.get(name):
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"Each --product has its own power and price. Leave out {flag}.")
        if given.pop("ideal"):
            if given.keys() & {"round_trip", "c_rate"}:
                raise InputError(
                    "--ideal sets the round trip and the power. Leave out one or the other."
                )
            given |= {"round_trip": 1.0, "c_rate": math.inf}
        if "sizes_kwh" in given:
            given["sizes_kwh"] = numbers("--sizes-kwh", given["sizes_kwh"])
        if products:
            return [ts.Battery.from_products(products, **given)]
        if given.keys() & ({"price_per_kw", "fixed_price"} if costs else {"fixed_cost_per_day"}):
            raise InputError(
                "--price-per-kw and --fixed-price go with --price-per-kwh, and "
                "--fixed-cost-per-day with --storage-cost."
            )
        if costs and min(costs) < 0:
            raise InputError(f"--storage-cost must be at least 0, not {min(costs):g}.")
        make: Callable[..., ts.Battery] = ts.Battery if costs else ts.Battery.from_quote
        return [make(amount, **given) for amount in costs or prices]

    def battery(self) -> "ts.Battery":
        first, *others = self.batteries()
        if others:
            raise InputError(
                "Give one cost, with a point as the decimal mark. `toustorage sweep` takes several."
            )
        return first


def _product(text: str) -> "ts.Product":
    """The name may hold colons."""
    name, *figures = text.rsplit(":", 3)
    try:
        kwh, kw, price = map(float, figures)
    except ValueError:
        raise InputError(
            f"--product takes NAME:KWH:KW:PRICE, such as Small:5:2.5:4000, not {text!r}. Write "
            "the numbers without units or commas."
        ) from None
    return ts.Product(name.strip(), kwh, kw, price)


@dataclass
class Connected:
    import_kw: Annotated[
        str | None,
        _limits("Of each connection, or a table with the columns customer and import_kw."),
    ] = None
    export_kw: Annotated[
        str | None, _limits("The same for export: solar above it is curtailed.")
    ] = None

    def connection(self) -> "ts.Connection | None":
        return ts.Connection(**_numbers_or_files(self)) if _given(self) else None


@dataclass
class Limited:
    feeder_limit_kw: Annotated[
        str | None,
        _limits("Batteries keep the feeder's demand below this, or a table's with time and kw."),
    ] = None
    reverse_limit_kw: Annotated[str | None, _limits("The same for reverse flow.")] = None
    dim_kw: Annotated[str | None, _limits("The same for what each battery draws.")] = None

    def options(self) -> dict[str, Any]:
        from toustorage.readers.schedules import read_kw

        given = _numbers_or_files(self).items()
        return {name: read_kw(one) if isinstance(one, Path) else one for name, one in given}


@dataclass
class Expected:
    forecast: Annotated[
        Path | None, _solar("A table of the solar expected: by customer, or one column per kW.")
    ] = None
    forecast_error: Annotated[
        float | None, _solar("Or make a synthetic one with this daily error, such as 0.15.")
    ] = None

    def source(self) -> "Path | ts.SyntheticForecast | None":
        if self.forecast_error is None:
            return self.forecast
        if self.forecast:
            raise InputError("Give either --forecast or --forecast-error.")
        return ts.SyntheticForecast(self.forecast_error)


@dataclass
class Roof:
    solar: Annotated[
        Path | None, _solar("Size solar too, from a weather file or a table of kWh per kW.")
    ] = None
    tilt: Annotated[float | None, _solar("In degrees; 30 unless given.")] = None
    azimuth: Annotated[
        float | None, _solar("Clockwise from north; to the equator unless given.")
    ] = None
    solar_losses: Annotated[float | None, _solar("0.14 unless given.")] = None
    solar_cost: Annotated[float | None, _solar("Per kW per day.")] = None
    solar_price_per_kw: Annotated[float | None, _solar("Or a purchase price.")] = None
    solar_fixed_price: Annotated[
        float | None, _solar("The part that is the same for any size.")
    ] = None
    solar_upkeep_per_kw_year: Annotated[float | None, _solar("Paid each year.")] = None
    solar_max_kw: Annotated[
        str | None, _solar("The largest size, or a table with the columns customer and max_kw.")
    ] = None
    solar_life_years: Annotated[float | None, _solar("25 unless given.")] = None
    solar_fade_per_year: Annotated[float | None, _solar("The share of output lost each year.")] = (
        None
    )
    solar_subsidy: Annotated[float | None, _solar("The share of the purchase that others pay.")] = (
        None
    )

    def offer(self, fleet: Any, tariff: "ts.Tariff", battery: "ts.Battery") -> "ts.Solar | None":
        from toustorage.readers.solar.yields import for_fleet

        if not (given := {name.removeprefix("solar_"): one for name, one in _given(self).items()}):
            return None
        cost, price = given.pop("cost", None), given.pop("price_per_kw", None)
        if not given.pop("solar", None) or (cost is None) == (price is None):
            raise InputError("Give --solar FILE, and either --solar-cost or --solar-price-per-kw.")
        if "fixed_price" in given and price is None:
            raise InputError("--solar-fixed-price goes with --solar-price-per-kw.")
        array = {name: given.pop(name, None) for name in ("tilt", "azimuth", "losses")}
        per_kw = for_fleet(Path(self.solar or ""), fleet, array, tariff.timezone)
        given["max_kw"] = number_or_file(self.solar_max_kw, "--solar-max-kw")
        make: Callable[..., ts.Solar] = ts.Solar if price is None else ts.Solar.from_quote
        return make(
            per_kw, price if cost is None else cost, discount_rate=battery.discount_rate, **given
        )


def _numbers_or_files(group: Any) -> dict[str, Any]:
    given = _given(group).items()
    return {name: number_or_file(text, f"--{name.replace('_', '-')}") for name, text in given}


@dataclass
class Where:
    engine: Annotated[str | None, _running("local (the default), or a plugin's such as dask.")] = (
        None
    )
    scheduler: Annotated[str | None, _running("The address of the engine's cluster.")] = None
    device: Annotated[str | None, _running("cpu, gpu or tpu.")] = None
    chunk_size: Annotated[int | None, _running("Customers per kernel call.")] = None

    def options(self) -> dict[str, Any]:
        return _given(self)


@dataclass
class Running(Where):
    controller: Annotated[
        str | None,
        _running("adaptive, planner, peak-shaver, paper, self-consumption, or a plugin's."),
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups as parameters. Typer sees each group's fields as options."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        one.name: one.annotation for one in own if dataclasses.is_dataclass(one.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        built = {
            name: groups[name](**{key: given.pop(key) for key in keys})
            for name, keys in members.items()
        }
        command(**given, **built)

    flat = [one for one in own if one.name not in groups]
    flat += [one for keys in members.values() for one in keys.values()]
    run.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in flat}
    return run


def keep_compilations() -> None:
    with contextlib.suppress(InputError):  # a read-only home only costs time
        ts.enable_compilation_cache()
