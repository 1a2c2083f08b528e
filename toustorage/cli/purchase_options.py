"""The groups of options that describe what a customer can buy: a battery, and new solar.

`option_groups` explains how a command takes a group.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import toustorage as ts
from toustorage.cli.option_groups import Keywords, flags_in_use, panel_option
from toustorage.cli.options import flag_name, parse_number_or_path, parse_numbers
from toustorage.errors import InputError

if TYPE_CHECKING:
    from toustorage.readers.fleets import Fleet

_battery = partial(panel_option, "The battery")
_solar = partial(panel_option, "Solar")


@dataclass
class BatteryFlags:
    """The battery on offer. Its cost is a storage cost, a purchase price or a list of products."""

    storage_cost: Annotated[
        list[str] | None, _battery("The storage cost, per kWh of capacity per day.")
    ] = None
    price_per_kwh: Annotated[
        list[str] | None, _battery("The purchase price per kWh, instead of --storage-cost.")
    ] = None
    product: Annotated[
        list[str] | None,
        _battery("A quoted product as NAME:KWH:KW:PRICE, instead of a cost. Repeat it for each."),
    ] = None
    price_per_kw: Annotated[float | None, _battery("The purchase price per kW of power.")] = None
    fixed_price: Annotated[
        float | None, _battery("The part of the purchase price that is the same for any size.")
    ] = None
    fixed_cost_per_day: Annotated[
        float | None, _battery("A daily cost that is the same for any size, with --storage-cost.")
    ] = None
    life_years: Annotated[float | None, _battery("The battery's life. The default is 10.")] = None
    discount_rate: Annotated[float | None, _battery("The yearly rate. The default is 0.05.")] = None
    round_trip: Annotated[
        float | None, _battery("The share of a kWh that comes back out. The default is 0.9.")
    ] = None
    c_rate: Annotated[
        float | None, _battery("The power in kW per kWh of capacity. The default is 0.5.")
    ] = None
    ideal: Annotated[
        bool, _battery("Use the paper's battery, with no losses and no power limit.", "--ideal")
    ] = False
    wear_cost_per_kwh: Annotated[
        float | None, _battery("A cost for each kWh that is taken out of the battery.")
    ] = None
    max_kwh: Annotated[float | None, _battery("The largest capacity allowed.")] = None
    sizes_kwh: Annotated[
        list[str] | None, _battery("The capacities on sale, such as 5,10,13.5.")
    ] = None
    exports: Annotated[bool | None, _battery("Whether the battery may feed the grid.")] = None
    grid_charging: Annotated[
        bool | None, _battery("Whether the battery may charge from the grid.")
    ] = None
    reserve: Annotated[float | None, _battery("The share of the capacity kept for backup.")] = None
    max_kw: Annotated[float | None, _battery("The largest power, whatever the size.")] = None
    export_limit_kw: Annotated[float | None, _battery("The most that the meter may export.")] = None
    standby_w: Annotated[float | None, _battery("The power that the battery always draws.")] = None
    running_w: Annotated[
        float | None, _battery("The power lost while the battery charges or discharges.")
    ] = None
    fade_per_year: Annotated[float | None, _battery("The share of capacity lost each year.")] = None
    fade_per_cycle: Annotated[
        float | None, _battery("The share of capacity lost in each full cycle.")
    ] = None
    price_growth: Annotated[
        float | None, _battery("The share by which the tariff's prices rise each year.")
    ] = None
    subsidy: Annotated[float | None, _battery("The share of the purchase that others pay.")] = None

    def batteries(self) -> list["ts.Battery"]:
        """A battery for each storage cost or purchase price, or one battery for all products."""
        costs = parse_numbers("--storage-cost", self.storage_cost)
        prices = parse_numbers("--price-per-kwh", self.price_per_kwh)
        products = [_parse_product(text) for text in self.product or ()]
        if [bool(costs), bool(prices), bool(products)].count(True) != 1:
            raise InputError(
                "The battery needs one kind of price. Give either --storage-cost or "
                "--price-per-kwh, or else --product."
            )
        if products and (self.ideal or self.price_per_kw):
            flag = flag_name("ideal" if self.ideal else "price_per_kw")
            raise InputError(f"Each --product has its own power and price. Leave out {flag}.")
        keywords = self._shared_keywords()
        if products:
            return [ts.Battery.from_products(products, **keywords)]

        misplaced = {"price_per_kw", "fixed_price"} if costs else {"fixed_cost_per_day"}
        if keywords.keys() & misplaced:
            raise InputError(
                "--price-per-kw and --fixed-price go with --price-per-kwh, and "
                "--fixed-cost-per-day with --storage-cost."
            )
        if prices:
            return [ts.Battery.from_quote(price, **keywords) for price in prices]
        if min(costs) < 0:
            raise InputError(f"--storage-cost must be at least 0, not {min(costs):g}.")
        return [ts.Battery(cost, **keywords) for cost in costs]

    def battery(self) -> "ts.Battery":
        """The battery, for a command that takes only one."""
        battery, *others = self.batteries()
        if others:
            raise InputError(
                "Give one cost, with a point as the decimal mark. `toustorage sweep` takes several."
            )
        return battery

    def _shared_keywords(self) -> Keywords:
        """The keywords that every battery gets, whichever way its cost is given."""
        keywords = flags_in_use(self)
        for name in "storage_cost", "price_per_kwh", "product", "ideal":
            keywords.pop(name, None)
        if self.ideal:
            if self.round_trip is not None or self.c_rate is not None:
                raise InputError(
                    "--ideal sets the round trip and the power. Leave out one or the other."
                )
            keywords |= {"round_trip": 1.0, "c_rate": math.inf}
        if self.sizes_kwh is not None:
            keywords["sizes_kwh"] = parse_numbers("--sizes-kwh", self.sizes_kwh)
        return keywords


@dataclass
class SolarFlags:
    """New solar, to be sized together with the battery."""

    solar: Annotated[
        Path | None, _solar("Size solar too, from a weather file or a table of kWh per kW.")
    ] = None
    tilt: Annotated[float | None, _solar("The panels' tilt in degrees. The default is 30.")] = None
    azimuth: Annotated[
        float | None,
        _solar("Where the panels face, in degrees clockwise from north. By default, the equator."),
    ] = None
    solar_losses: Annotated[
        float | None, _solar("The share of the output that is lost. The default is 0.14.")
    ] = None
    dc_ac_ratio: Annotated[
        float | None, _solar("The kW of modules for each kW of inverter. The default is 1.15.")
    ] = None
    solar_cost: Annotated[float | None, _solar("The cost of solar, per kW per day.")] = None
    solar_price_per_kw: Annotated[
        float | None, _solar("The purchase price per kW, instead of --solar-cost.")
    ] = None
    solar_fixed_price: Annotated[
        float | None, _solar("The part of the purchase price that is the same for any size.")
    ] = None
    solar_upkeep_per_kw_year: Annotated[float | None, _solar("The yearly upkeep of a kW.")] = None
    solar_max_kw: Annotated[
        str | None, _solar("The largest size, or a table with the columns customer and max_kw.")
    ] = None
    solar_life_years: Annotated[float | None, _solar("The panels' life. The default is 25.")] = None
    solar_fade_per_year: Annotated[
        float | None, _solar("The share of the output that is lost with each year of age.")
    ] = None
    solar_subsidy: Annotated[
        float | None, _solar("The share of the purchase price that others pay.")
    ] = None

    def offer(
        self, fleet: "Fleet", tariff: "ts.Tariff", battery: "ts.Battery"
    ) -> "ts.Solar | None":
        """The solar on offer, with the battery's discount rate. It is None if no flag was given."""
        from toustorage.readers.solar.yields import for_fleet

        keywords = {
            name.removeprefix("solar_"): value for name, value in flags_in_use(self).items()
        }
        if not keywords:
            return None
        yield_path = keywords.pop("solar", None)
        cost_per_kw_day = keywords.pop("cost", None)
        price_per_kw = keywords.pop("price_per_kw", None)
        if not yield_path or (cost_per_kw_day is None) == (price_per_kw is None):
            raise InputError("Give --solar FILE, and either --solar-cost or --solar-price-per-kw.")
        if "fixed_price" in keywords and price_per_kw is None:
            raise InputError("--solar-fixed-price goes with --solar-price-per-kw.")

        panels = {
            name: keywords.pop(name, None) for name in ("tilt", "azimuth", "losses", "dc_ac_ratio")
        }
        per_kw = for_fleet(Path(yield_path), fleet, panels, tariff.timezone)
        keywords["max_kw"] = parse_number_or_path("--solar-max-kw", self.solar_max_kw)
        keywords["discount_rate"] = battery.discount_rate
        if price_per_kw is None:
            return ts.Solar(per_kw, cost_per_kw_day, **keywords)
        return ts.Solar.from_quote(per_kw, price_per_kw, **keywords)

    def possible_paths(self) -> list[Path | str | None]:
        """The values that may name input files."""
        return [self.solar, self.solar_max_kw]


def _parse_product(text: str) -> "ts.Product":
    name, *numbers = text.rsplit(":", 3)  # from the right, because the name may hold colons
    try:
        kwh, kw, price = map(float, numbers)
    except ValueError:
        raise InputError(
            f"--product takes NAME:KWH:KW:PRICE, such as Small:5:2.5:4000, not {text!r}. Write "
            "the numbers without units or commas."
        ) from None
    return ts.Product(name.strip(), kwh, kw, price)
