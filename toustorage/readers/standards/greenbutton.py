"""Reading Green Button, the XML in which North American utilities give out meter readings.

The codes follow version 4.0 of the schema of the NAESB Energy Services Provider Interface. Each
UsagePoint is a customer, and each IntervalBlock of electricity becomes a channel, whose unit and
direction its ReadingType gives. `readers.formats` calls `read` for every XML file.
"""

from datetime import UTC
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, option
from toustorage.readers.encodings import decode
from toustorage.readers.readings import (
    UNITS,
    Channel,
    NoReadingsError,
    Readings,
    ReadOptions,
    refuse_far_years,
)
from toustorage.readers.standards.greenbutton_feed import PRICE_PERIOD_TAGS, Feed, Resource
from toustorage.readers.standards.greenbutton_zones import local_zone

# The whole text is held in memory while it is parsed.
MAX_BYTES = 500 * 2**20
# About two years. A longer reading is taken as damage.
_LONGEST_READING_MINUTES = 10**6

# The codes of the schema. Each comment begins with the field that holds the code.
# ServiceCategory/kind
_ELECTRICITY_SERVICE = "0"
# uom
_UNIT_BY_CODE = {"72": "Wh", "38": "W"}
# flowDirection
_FLOW_BY_DIRECTION = {
    "0": "import",  # none given
    "1": "import",  # forward
    "8": "import",  # quadrants 1 and 4
    "19": "export",  # reverse
    "10": "export",  # quadrants 2 and 3
    "4": "net",
    "20": "total",  # the sum of both directions
    "21": "total",
}
# commodity: none given; or electricity that is metered at secondary, primary or transmission level
_ELECTRICITY_COMMODITIES = {"0", "1", "2", "26"}
# accumulationBehaviour: running totals
_DIAL_BEHAVIOURS = {"1", "2", "3", "9", "13", "14"}
# phase: a single phase or leg, which adds up with the others
_SINGLE_PHASES = {"128", "64", "32", "129", "65", "33", "512", "256", "528", "272"}
# dataQualifier: extremes, where a mean power is needed
_EXTREME_QUALIFIERS = {"4", "5", "7", "8", "9", "16", "17", "23", "24", "25"}
# kind: losses
_LOSS_KINDS = {"31", "32", "48"}
# quality
_FORECAST_QUALITIES = {"12"}
_ESTIMATE_QUALITIES = {"7", "8", "9", "10", "ESTIMATED"}


def read(path: Path, options: ReadOptions) -> Readings:
    """The channels of electricity in a Green Button file."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES >> 20} MB of XML. Download a shorter period.")
    try:
        return _read_feed(_parsed(path, options.encoding), options)
    except DefusedXmlException:
        raise InputError(
            "it declares XML entities, which Green Button never does. Download it again."
        ) from None
    except ParseError as error:
        raise InputError(f"the XML is damaged or cut short ({error}). Download it again.") from None
    except InputError:  # which is a ValueError, but has its message already
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"a Green Button field is not a valid number ({error}). Download it again."
        ) from None


def _parsed(path: Path, encoding: str | None) -> Feed:
    text, _ = decode(path.read_bytes(), encoding)
    return Feed(text)


def _read_feed(feed: Feed, options: ReadOptions) -> Readings:
    readings = Readings([], {"format": "Green Button", "stamps": "start"})
    for block in feed.resources("IntervalBlock"):
        if block.readings:
            _add_block(feed, block, options, readings)
    _settle_totals(readings)
    if not readings.channels:
        raise NoReadingsError(
            "it has no interval readings of electricity. Download the usage, not the bills."
        )
    if not options.customer:
        _refuse_separate_export_point(readings.channels)
    # The stamps are in UTC, so a zone that the user gives needs nothing from the feed.
    zone = UTC if options.timezone else local_zone(feed, readings.channels, readings.assumptions)
    for channel in readings.channels:
        channel.zone = zone
    return readings


def _add_block(feed: Feed, block: Resource, options: ReadOptions, readings: Readings) -> None:
    """Add the block's channels to `readings`, or a note if it holds something else."""
    meter_reading = feed.owner("MeterReading", block) or block
    usage_point = feed.owner("UsagePoint", meter_reading)
    links_to_type = meter_reading if meter_reading.links.get("related") else block
    reading_type = feed.related("ReadingType", links_to_type)
    customer = _customer_name(feed, usage_point)
    if not (_is_electricity_point(usage_point) and _is_electric_energy(reading_type)):
        short_name = (customer or "1").rpartition("/")[2]
        readings.assumptions.append(
            f"Readings of usage point {short_name} that are not electricity imported or exported, "
            "such as gas or peak demand, were skipped."
        )
        return
    for channel in _channels(block, reading_type, options, readings):
        channel.customers = [customer] if customer else None
        readings.channels.append(channel)
    if customer:
        readings.addresses.add(customer)


def _customer_name(feed: Feed, usage_point: Resource | None) -> str | None:
    """The usage point's address, or else its number if the feed has several."""
    if usage_point is None:
        return None
    if address := usage_point.link("self"):
        return address
    usage_points = feed.resources("UsagePoint")
    return str(usage_points.index(usage_point) + 1) if len(usage_points) > 1 else None


def _is_electricity_point(usage_point: Resource | None) -> bool:
    if usage_point is None:
        return True
    return usage_point.text("ServiceCategory/kind", _ELECTRICITY_SERVICE) == _ELECTRICITY_SERVICE


def _is_electric_energy(reading_type: Resource | None) -> bool:
    """Whether the readings are the active energy, or the mean power, that passed the meter."""
    if reading_type is None:
        return True
    unit = _UNIT_BY_CODE.get(reading_type.text("uom"))
    is_extreme_power = unit == "W" and reading_type.text("dataQualifier") in _EXTREME_QUALIFIERS
    return (
        unit is not None
        and reading_type.text("flowDirection", "0") in _FLOW_BY_DIRECTION
        and reading_type.text("commodity", "0") in _ELECTRICITY_COMMODITIES
        and reading_type.text("kind") not in _LOSS_KINDS
        and not is_extreme_power
    )


def _channels(
    block: Resource, reading_type: Resource | None, options: ReadOptions, readings: Readings
) -> list[Channel]:
    """The block as one channel, or as one for each price period if those share their times."""
    unit = options.unit or _stated_unit(block, reading_type)
    if not unit:
        raise InputError(f"no ReadingType gives its unit. Set {option('unit', 'kWh')}, or Wh.")
    readings.facts["unit"] = unit
    if reading_type is None:  # every field then has its default
        reading_type = Resource(Element("ReadingType"), links={}, preceding={})

    usual_seconds = reading_type.text("intervalLength") or block.text("interval/secondsPerInterval")
    starts, minutes = _starts_and_lengths(block, usual_seconds)
    values = np.array([reading.value or "nan" for reading in block.readings], float)
    values *= UNITS[unit] * 10.0 ** int(reading_type.text("powerOfTenMultiplier", "0"))
    default_quality = reading_type.text("defaultQuality")
    qualities = [
        set(filter(None, reading.qualities)) or {default_quality} for reading in block.readings
    ]
    is_forecast = _has_any_of(qualities, _FORECAST_QUALITIES)
    if is_forecast.any():
        readings.assumptions.append("Forecast values were left out.")

    whole_block = Channel(
        flow=_FLOW_BY_DIRECTION[reading_type.text("flowDirection", "0")],
        customers=None,
        who=np.zeros(len(starts), np.intp),
        time=starts,
        values=values[:, None],
        is_power=not unit.endswith("h"),
        minutes=minutes,
        named_register=reading_type.text("accumulationBehaviour") in _DIAL_BEHAVIOURS,
        estimated=_has_any_of(qualities, _ESTIMATE_QUALITIES),
    )
    return _split_by_price_period(whole_block, block, reading_type, is_wanted=~is_forecast)


def _stated_unit(block: Resource, reading_type: Resource | None) -> str | None:
    if reading_type is not None:
        return _UNIT_BY_CODE[reading_type.text("uom")]
    # Some feeds put the unit in the block.
    return {"wh": "Wh", "kwh": "kWh"}.get(block.text("interval/unitOfMeasure").lower())


def _has_any_of(qualities: list[set[str]], codes: set[str]) -> Bools:
    return np.array([bool(reading_qualities & codes) for reading_qualities in qualities])


def _starts_and_lengths(block: Resource, usual_seconds: str) -> tuple[Ints, Ints | None]:
    """Both in minutes. A reading without a start of its own follows the reading before."""
    start_seconds, length_seconds = [], []
    next_start = block.text("interval/start")
    for reading in block.readings:
        start = int(float(reading.start or next_start))
        length = int(reading.seconds or 0) or int(usual_seconds or 0)
        start_seconds.append(start)
        length_seconds.append(length)
        next_start = str(start + length) if length else ""

    starts, minutes = _nearest_minutes(start_seconds), _nearest_minutes(length_seconds)
    refuse_far_years(starts, lambda _: "an IntervalReading")
    if not any(length_seconds):
        return starts, None
    if minutes.min() < 1 or minutes.max() > _LONGEST_READING_MINUTES:
        raise InputError("a reading lasts under a minute or over a year. Download it again.")
    return starts, minutes


def _nearest_minutes(seconds: list[int]) -> Ints:
    return (np.array(seconds, np.int64) + 30) // 60


def _split_by_price_period(
    whole_block: Channel, block: Resource, reading_type: Resource, is_wanted: Bools
) -> list[Channel]:
    """The wanted rows, in channels that are named after their price period and phase."""
    # Price periods that take turns are one series. They are parts only if times repeat.
    has_repeated_times = len(np.unique(whole_block.time)) < len(whole_block.time)
    no_period = ("",) * len(PRICE_PERIOD_TAGS)
    row_periods = [
        reading.price_period if has_repeated_times else no_period for reading in block.readings
    ]
    channels = []
    for period in dict.fromkeys(row_periods):
        labels = _part_labels(period, reading_type)
        is_in_period = np.array([row_period == period for row_period in row_periods])
        channel = whole_block.take(is_in_period & is_wanted)
        channel.part = bool(labels)
        channel.register = " ".join([*labels, "dial"] if channel.named_register else labels)
        if len(channel.time):
            channels.append(channel)
    return channels


def _part_labels(price_period: tuple[str, ...], reading_type: Resource) -> list[str]:
    """Words such as "tou 2" and "phase 128", which say what part of the meter a series is."""
    labels = []
    for tag, stated_number in zip(PRICE_PERIOD_TAGS, price_period, strict=True):
        number = stated_number or reading_type.text(tag, "0")
        if int(number):
            labels.append(f"{tag} {number}")
    phase = reading_type.text("phase")
    if phase in _SINGLE_PHASES:
        labels.append(f"phase {phase}")
    return labels


def _settle_totals(readings: Readings) -> None:
    """A total adds both directions, so it counts as the load only where nothing else is known."""
    totals = [channel for channel in readings.channels if channel.flow == "total"]
    readings.channels = [channel for channel in readings.channels if channel.flow != "total"]
    with_other_readings = [channel.customers for channel in readings.channels]
    for total in totals:
        if total.customers not in with_other_readings:
            total.flow = "load"
            readings.channels.append(total)
        readings.assumptions.append(
            "The file has the total of both directions. That counts, as consumption, only for "
            "usage points with no other readings."
        )


def _refuse_separate_export_point(channels: list[Channel]) -> None:
    """Some utilities give the export a usage point of its own, which the user must then join."""
    all_points = {tuple(channel.customers or ()) for channel in channels}
    importing = {tuple(channel.customers or ()) for channel in channels if channel.flow != "export"}
    if len(importing) == 1 and len(all_points) > 1:
        raise InputError(
            "one usage point has the import and another only export. To take them as one "
            f"customer, set {option('customer', 'home')}."
        )
