"""Green Button: the NAESB Energy Services Provider Interface, by version 4.0 of its schema."""

import calendar
from collections.abc import Iterator
from datetime import UTC, date, timedelta, timezone, tzinfo
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException

from toustorage.arrays import Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.encodings import decode
from toustorage.readers.readings import (
    UNITS,
    Channel,
    NoReadingsError,
    Readings,
    ReadOptions,
    refuse_far_years,
)
from toustorage.readers.standards.feeds import PARTS, Feed, Resource

MAX_BYTES = 500 * 2**20
_UNITS = {"72": "Wh", "38": "W"}
# By flowDirection: none, forward and quadrants 1+4; reverse and quadrants 2+3; net; and totals.
_FLOWS = dict.fromkeys(["0", "1", "8"], "import") | dict.fromkeys(["19", "10"], "export")
_FLOWS |= {"4": "net", "20": "total", "21": "total"}
_ELECTRICITY = {"0", "1", "2", "26"}  # commodity: none given; secondary, primary or transmission
_DIALS = {"1", "2", "3", "9", "13", "14"}  # accumulationBehaviour
_ONE_PHASE = {"128", "64", "32", "129", "65", "33", "512", "256", "528", "272"}
_NOT_MEANS = {"4", "5", "7", "8", "9", "16", "17", "23", "24", "25"}  # dataQualifier: extremes
_NOT_LOAD = {"31", "32", "48"}  # kind: losses
_FORECASTS, _ESTIMATES = {"12"}, {"7", "8", "9", "10", "ESTIMATED"}  # quality


def read(path: Path, options: ReadOptions) -> Readings:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES >> 20} MB of XML. Download a shorter period.")
    try:
        return _readings(Feed(decode(path.read_bytes(), options.encoding)[0]), options)
    except DefusedXmlException:
        raise InputError(
            "it declares XML entities, which Green Button never does. Download it again."
        ) from None
    except ParseError as error:
        raise InputError(f"the XML is damaged or cut short ({error}). Download it again.") from None
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"a Green Button field is not a valid number ({error}). Download it again."
        ) from None


def _readings(feed: Feed, options: ReadOptions) -> Readings:
    readings = Readings([], {"format": "Green Button", "stamps": "start"})
    blocks = [block for block in feed.resources.get("IntervalBlock", []) if block.rows]
    points = feed.resources.get("UsagePoint", [])
    for block in blocks:
        meter = feed.owner("MeterReading", block) or block
        point = feed.owner("UsagePoint", meter)
        kind = feed.related("ReadingType", meter if meter.links.get("related") else block)
        name = point and (point.link("self") or (points[1:] and str(points.index(point) + 1)))
        if (point and point.text("ServiceCategory/kind", "0") != "0") or not _is_load(kind):
            readings.assumptions.append(
                f"Readings of usage point {str(name or 1).rpartition('/')[2]} that are not "
                "electricity imported or exported, such as gas or peak demand, were skipped."
            )
            continue
        for channel in _channels(block, kind, options, readings):
            channel.customers = [str(name)] if name else None
            readings.channels.append(channel)
        readings.addresses |= {str(name)} if name else set()
    _drop_totals(readings)
    if not readings.channels:
        raise NoReadingsError(
            "it has no interval readings of electricity. Download the usage, not the bills."
        )
    _refuse_lone_export(readings, options.customer)
    zone = _zone(feed, blocks, options, readings)
    for channel in readings.channels:
        channel.zone = zone
    return readings


def _is_load(kind: Resource | None) -> bool:
    return kind is None or (
        kind.text("uom") in _UNITS
        and kind.text("flowDirection", "0") in _FLOWS
        and kind.text("commodity", "0") in _ELECTRICITY
        and kind.text("kind") not in _NOT_LOAD
        and not (kind.text("uom") == "38" and kind.text("dataQualifier") in _NOT_MEANS)
    )


def _channels(
    block: Resource, kind: Resource | None, options: ReadOptions, readings: Readings
) -> Iterator[Channel]:
    """One, unless its readings are of several price periods."""
    if kind is None:  # some feeds put the unit in the block
        kind = Resource(Element("ReadingType"), {}, {})
        stated = {"wh": "Wh", "kwh": "kWh"}.get(block.text("interval/unitOfMeasure").lower())
    else:
        stated = _UNITS[kind.text("uom")]
    if not (unit := options.unit or stated):
        raise InputError(f"no ReadingType gives its unit. Set {option('unit', 'kWh')}, or Wh.")
    readings.facts["unit"] = unit
    time, minutes = _times(
        block, kind.text("intervalLength") or block.text("interval/secondsPerInterval")
    )
    values = np.array([row.value or "nan" for row in block.rows], float)
    values *= UNITS[unit] * 10.0 ** int(kind.text("powerOfTenMultiplier", "0"))
    quality = [
        set(filter(None, row.quality)) or {kind.text("defaultQuality")} for row in block.rows
    ]
    if (forecast := np.array([bool(one & _FORECASTS) for one in quality])).any():
        readings.assumptions.append("Forecast values were left out.")
    is_dial, phase = kind.text("accumulationBehaviour") in _DIALS, kind.text("phase")
    whole = Channel(
        flow=_FLOWS[kind.text("flowDirection", "0")],
        customers=None,
        who=np.zeros(len(time), np.intp),
        time=time,
        values=values[:, None],
        is_power=not unit.endswith("h"),
        minutes=minutes,
        named_register=is_dial,
        estimated=np.array([bool(one & _ESTIMATES) for one in quality]),
    )
    # Readings of several periods that take turns are one series.
    repeats = len(np.unique(time)) < len(time)
    parts = [row.part if repeats else ("",) * len(PARTS) for row in block.rows]
    for part in dict.fromkeys(parts):
        named = zip(PARTS, part, strict=True)
        words = [
            f"{tag} {own or kind.text(tag)}"
            for tag, own in named
            if int(own or kind.text(tag, "0"))
        ]
        words += [f"phase {phase}"] * (phase in _ONE_PHASE)
        channel = whole.take(np.array([one == part for one in parts]) & ~forecast)
        channel.part, channel.register = bool(words), " ".join(words + ["dial"] * is_dial)
        if len(channel.time):
            yield channel


def _times(block: Resource, usual_seconds: str) -> tuple[Ints, Ints | None]:
    """Starts and lengths in minutes. A reading without its own follows the one before."""
    starts, lengths, start = [], [], block.text("interval/start")
    for row in block.rows:
        starts.append(int(float(row.start or start)))
        lengths.append(int(row.seconds or 0) or int(usual_seconds or 0))
        start = str(starts[-1] + lengths[-1]) if lengths[-1] else ""
    time, minutes = ((np.array(seconds, np.int64) + 30) // 60 for seconds in (starts, lengths))
    refuse_far_years(time, lambda _: "an IntervalReading")
    if not any(lengths):
        return time, None
    if minutes.min() < 1 or minutes.max() > 10**6:
        raise InputError("a reading lasts under a minute or over a year. Download it again.")
    return time, minutes


def _drop_totals(readings: Readings) -> None:
    """A total adds both directions, so it is the load only where nothing else is known."""
    known = [one.customers for one in readings.channels if one.flow != "total"]
    totals = [one for one in readings.channels if one.flow == "total"]
    readings.channels = [one for one in readings.channels if one.flow != "total"]
    for total in totals:
        if total.customers not in known:
            total.flow = "load"
            readings.channels.append(total)
        readings.assumptions.append(
            "The file has the total of both directions. That counts, as consumption, only for "
            "usage points with no other readings."
        )


def _refuse_lone_export(readings: Readings, customer: str | None) -> None:
    """Some utilities give the export a usage point of its own."""
    drawing = {tuple(one.customers or ()) for one in readings.channels if one.flow != "export"}
    everyone = {tuple(one.customers or ()) for one in readings.channels}
    if len(drawing) == 1 < len(everyone) and not customer:
        raise InputError(
            "one usage point has the import and another only export. To take them as one "
            f"customer, set {option('customer', 'home')}."
        )


def _zone(feed: Feed, blocks: list[Resource], options: ReadOptions, readings: Readings) -> tzinfo:
    if options.timezone:
        return UTC
    ends = [pick(one.time) for one in readings.channels for pick in (np.min, np.max)]
    noons = np.arange(min(ends) // 1440 - 1, max(ends) // 1440 + 2) * 1440 + 720
    zones = {_local_zone(one, noons) for one in feed.resources.get("LocalTimeParameters", [])}
    stated = [row for block in blocks for row in block.rows if row.start and row.offset]
    if stated and not zones:  # some feeds give each reading an offset such as -0500
        offsets = [
            int(row.offset[:3]) * 60 + int(row.offset[0] + row.offset[-2:]) for row in stated
        ]
        starts = [int(row.start) // 60 for row in stated]
        zones.add(clock_changes.zone_with(np.array(starts), np.array(offsets)))
    if None in zones or len(zones) > 1:
        raise InputError(f"its local time is that of no one usual zone. Set {option('timezone')}.")
    if not zones:
        readings.assumptions.append(
            f"The file gives no local time, so times are in UTC. Set {option('timezone')}."
        )
    return next(filter(None, zones), UTC)


def _local_zone(local: Resource, noons: Ints) -> tzinfo | None:
    """A zone whose clock keeps the feed's rules on these days. `noons` are in standard time."""
    standard, saving = (int(local.text(tag, "0")) // 60 for tag in ("tzOffset", "dstOffset"))
    rules = [int(local.text(tag, "0"), 16) for tag in ("dstStartRule", "dstEndRule")]
    if not saving or 0xFFFFFFFF in rules:
        return timezone(timedelta(minutes=standard))
    usual = clock_changes.daylight_zone(standard)
    try:
        days = clock_changes.to_times(noons).date
        turns = {year: [_rule_day(one, year) for one in rules] for year in {d.year for d in days}}
    except (ValueError, IndexError):
        return usual
    summer = [
        (day >= turns[day.year][0]) ^ (day >= turns[day.year][1]) ^ (rules[0] > rules[1])
        for day in days
    ]
    utc, offsets = noons - standard, standard + saving * np.array(summer)
    if usual and [clock_changes.offset_at(one, usual) for one in utc] == offsets.tolist():
        return usual
    return clock_changes.zone_with(utc, offsets) or usual


def _rule_day(rule: int, year: int) -> date:
    """From the high bits down: month (4), operator (3), day (5), weekday (3) and time (17)."""
    month, operator, day, weekday = rule >> 28, rule >> 25 & 7, rule >> 20 & 31, rule >> 17 & 7
    if operator == 0:
        return date(year, month, day)
    days = [date(year, month, one + 1) for one in range(calendar.monthrange(year, month)[1])]
    days = [one for one in days if one.isoweekday() == weekday]
    if operator == 1:  # on or after that day
        return [one for one in days if one.day >= day][0]  # noqa: RUF015
    return days[-1 if operator == 7 else operator - 2]
