"""The inputs of a sizing in words, for the list of assumptions at the end of a report."""

import math

import numpy as np

from toustorage.control import rule_based
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.report import solar
from toustorage.report.wording import distinct
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.description import added_prices
from toustorage.tariffs.tariff import Tariff

# A tariff with more windows than this would fill the list.
_MAX_WINDOWS = 12


def of_sizing(sizing: Sizing) -> list[str]:
    """Everything that a sizing assumes: its inputs, and how its savings were measured."""
    return [
        *of_tariff_and_battery(sizing.tariff, sizing.battery),
        *_connection_limits(sizing.connection or Connection()),
        *solar.assumptions(sizing),
        f"Savings are what the {sizing.controller} controller earns when it is replayed on the "
        "readings that it was sized on, without seeing a later reading.",
        "Annual figures assume a repeating year: each is the mean per day over the observed time, "
        "times 365.",
        *(rule_based.variant_notes(sizing.policy) if len(sizing.table) > 1 else ()),
    ]


def of_tariff_and_battery(tariff: Tariff, battery: Battery) -> list[str]:
    """The paragraphs on a tariff, and then the one on a battery."""
    return [*of_tariff(tariff), of_battery(battery)]


def of_tariff(tariff: Tariff) -> list[str]:
    """A paragraph on the tariff's listed prices, and a sentence on each of its further prices."""
    return [_tariff(tariff), *added_prices(tariff)]


def _tariff(tariff: Tariff) -> str:
    unit = f"In {tariff.currency} per kWh" if tariff.currency else "Per kWh"
    prices = [f"{window.price:g} for {window}" for window in tariff.windows[:_MAX_WINDOWS]]
    if len(tariff.windows) > _MAX_WINDOWS:
        prices.append("other windows")
    prices.append(f"{tariff.price:g} at all {'other ' if prices else ''}times")
    return (
        f"Tariff: {tariff.name}. {unit}: {'; '.join(prices)}. Exports earn "
        f"{_export_price(tariff)}. The fixed charge is {tariff.fixed_charge_per_day:.3g} a day."
    )


def _export_price(tariff: Tariff) -> str:
    if tariff.net_metering or tariff.netting:
        text = "the import price"
    else:
        text = f"{tariff.export_price:g}"
        if any(window.export_price is not None for window in tariff.windows):
            text += " unless a window says otherwise"
    if added_prices(tariff):
        text += ", except as stated below"
    return text


def of_battery(battery: Battery) -> str:
    """A paragraph on the battery on offer."""
    sentences = [
        _battery_offer(battery),
        *_size_limits(battery),
        *_lifetime_terms(battery),
        *_operating_terms(battery),
        f"Its life is {battery.life_years:g} years, and the discount rate is "
        f"{battery.discount_rate:.1%}.",
    ]
    return " ".join(sentences)


def _battery_offer(battery: Battery) -> str:
    """The battery's round trip, power and costs."""
    text = f"Battery: {battery.round_trip:.0%} round trip"
    if battery.products:
        text += ". The products are " + "; ".join(
            f"{product.name}, with {product.kwh:g} kWh and {product.kw:g} kW "
            f"for {product.price:,.0f}"
            for product in battery.products
        )
    else:
        power = "no power limit" if math.isinf(battery.c_rate) else f"{battery.c_rate:g} kW per kWh"
        text += f" and {power}. It costs {battery.cost_per_kwh_day:.3g} per kWh of capacity per day"
    if battery.fixed_cost_per_day:
        text += f", {battery.fixed_cost_per_day:.3g} a day whatever its size"
    if battery.wear_cost_per_kwh:
        text += f", and {battery.wear_cost_per_kwh:g} per kWh cycled"
    return text + "."


def _size_limits(battery: Battery) -> list[str]:
    sentences = []
    if battery.max_kwh:
        sentences.append(f"Its capacity is at most {battery.max_kwh} kWh.")
    if battery.sizes_kwh:
        sentences.append(
            f"It is sold in sizes of {', '.join(map('{:g}'.format, battery.sizes_kwh))} kWh."
        )
    if battery.max_kw:
        sentences.append(f"Its power is at most {battery.max_kw} kW.")
    if battery.reserve:
        sentences.append(f"It keeps {battery.reserve:.0%} for backup.")
    return sentences


def _lifetime_terms(battery: Battery) -> list[str]:
    sentences = []
    if battery.fade_per_year:
        sentences.append(f"It loses {battery.fade_per_year:.1%} of its capacity a year.")
    if battery.fade_per_cycle:
        sentences.append(f"It loses {100 * battery.fade_per_cycle:.3g}% of its capacity a cycle.")
    if battery.subsidy:
        sentences.append(f"A subsidy pays {battery.subsidy:.0%} of the purchase.")
    if battery.price_growth:
        sentences.append(f"Prices change by {battery.price_growth:+.1%} a year.")
    return sentences


def _operating_terms(battery: Battery) -> list[str]:
    sentences = []
    if battery.standby_w:
        sentences.append(f"It draws {battery.standby_w:g} W of standby power.")
    if battery.running_w:
        sentences.append(f"It loses {battery.running_w:g} W while it runs.")
    if not battery.grid_charging:
        sentences.append("It charges only from solar.")
    if not battery.exports:
        sentences.append("It never exports.")
    elif battery.export_limit_kw is None:
        sentences.append("It may export.")
    else:
        sentences.append(f"It may export, up to {battery.export_limit_kw} kW.")
    return sentences


def _connection_limits(connection: Connection) -> list[str]:
    """A sentence on each limit that is set, with its range if it differs between customers."""
    sentences = []
    if connection.curtail_below_price is not None:
        sentences.append(
            f"Nothing is exported at export prices below {connection.curtail_below_price:g}."
        )
    for name in "import_kw", "export_kw":
        limit_kw = getattr(connection, name)
        if limit_kw is not None:
            ends = distinct([f"{np.nanmin(limit_kw):g}", f"{np.nanmax(limit_kw):g}"])
            direction = name.removesuffix("_kw")
            sentences.append(f"Connections allow an {direction} of {' to '.join(ends)} kW.")
    return sentences
