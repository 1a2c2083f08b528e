"""Green Button: the Atom feed of the NAESB Energy Services Provider Interface."""

import io
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import UNITS, Channel, Readings, ReadOptions
from toustorage.readers.tables import cells
from toustorage.readers.tables.times import refuse_far_years

MAX_BYTES = 500 * 2**20
MAX_DEPTH = 50
_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"0": "import", "1": "import", "19": "export", "4": "net"}
_ELECTRICITY = {"0", "1", "2"}  # commodity: none given, secondary and primary metered


@dataclass(eq=False)
class _Resource:
    element: Element
    links: dict[str, list[str]]
    earlier: dict[str, "_Resource"]  # the latest resource of each kind before this one
    rows: list[tuple[str | None, ...]] = field(default_factory=list)

    def text(self, path: str, default: str = "") -> str:
        return (self.element.findtext(path) or "").strip() or default

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


def read(path: Path, options: ReadOptions) -> Readings:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES >> 20} MB of XML. Download a shorter period.")
    try:
        return _readings(_resources(cells.decode(path.read_bytes(), options.encoding)[0]), options)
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


def _resources(text: str) -> dict[str, list[_Resource]]:
    """The resources by kind. Readings are taken out as they pass, which keeps the tree small."""
    found: dict[str, list[_Resource]] = {}
    rows: dict[Element, list[tuple[str | None, ...]]] = {}
    parents: list[Element] = []
    for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):
        if event == "start":
            element.tag = element.tag.rpartition("}")[2]
            parents.append(element)
            if len(parents) > MAX_DEPTH:
                raise InputError(f"its XML nests over {MAX_DEPTH} deep, so it is not Green Button.")
            continue
        parents.pop()
        if element.tag == "IntervalReading" and parents:
            paths = "timePeriod/start", "timePeriod/duration", "value", "timePeriod/timezone"
            rows.setdefault(parents[-1], []).append(tuple(map(element.findtext, paths)))
            element.clear()
        elif element.tag == "entry":
            links: dict[str, list[str]] = {}
            for link in element.iterfind("link"):
                links.setdefault(link.get("rel", ""), []).append(link.get("href", "").rstrip("/"))
            for content in element.iterfind("content/*"):
                earlier = {kind: ones[-1] for kind, ones in found.items()}
                resource = _Resource(content, links, earlier, rows.pop(content, []))
                found.setdefault(content.tag, []).append(resource)
    return found


class _Feed:
    """Follows the links between resources. Where a feed has none, its order tells."""

    def __init__(self, resources: dict[str, list[_Resource]]) -> None:
        self.resources = resources
        self._by_link = {
            (kind, relation, href): one
            for kind, ones in resources.items()
            for one in ones
            for relation in ("self", "related")
            for href in one.links.get(relation, ())
        }

    def owner(self, kind: str, child: _Resource) -> _Resource | None:
        steps = child.link("self").split("/")
        keys = [("related", child.link("up")), ("related", child.link("self"))]
        keys += [("self", "/".join(steps[:count])) for count in range(len(steps) - 1, 0, -1)]
        return self._first(kind, keys, child)

    def related(self, kind: str, to: _Resource) -> _Resource | None:
        return self._first(kind, [("self", href) for href in to.links.get("related", ())], to)

    def _first(self, kind: str, keys: list[tuple[str, str]], near: _Resource) -> _Resource | None:
        linked = (self._by_link.get((kind, *key)) for key in keys if key[1])
        ones = self.resources.get(kind, [])
        return next(filter(None, linked), ones[0] if len(ones) == 1 else near.earlier.get(kind))


def _readings(resources: dict[str, list[_Resource]], options: ReadOptions) -> Readings:
    feed = _Feed(resources)
    readings = Readings([], {"format": "Green Button", "stamps": "start"})
    blocks = [block for block in resources.get("IntervalBlock", []) if block.rows]
    for block in blocks:
        meter = feed.owner("MeterReading", block) or block
        linked = meter.links.get("related")
        point, kind = (
            feed.owner("UsagePoint", meter),
            feed.related("ReadingType", meter if linked else block),
        )
        kind = kind or _stand_in(block)
        if kind is None:
            raise InputError(
                "an IntervalBlock has no ReadingType to give its unit. Download the CSV instead."
            )
        name = _name(point, resources.get("UsagePoint", []))
        unit, flow = _UNITS.get(kind.text("uom")), _FLOWS.get(kind.text("flowDirection", "0"))
        electric = point is None or point.text("ServiceCategory/kind", "0") == "0"
        if not (electric and unit and flow and kind.text("commodity", "0") in _ELECTRICITY):
            readings.assumptions.append(
                f"Readings of usage point {name or 1} that are not electricity imported or "
                "exported, such as gas, were skipped."
            )
            continue
        readings.facts["unit"] = options.unit or unit
        scale = UNITS[options.unit or unit] * 10.0 ** int(kind.text("powerOfTenMultiplier", "0"))
        time, minutes = _times(block, kind)
        values = np.array([(row[2] or "").strip() or "nan" for row in block.rows], float)
        readings.channels.append(
            Channel(
                flow=flow,
                register=_register(kind),
                customers=None if name is None else [name],
                who=np.zeros(len(time), np.intp),
                time=time,
                values=values[:, None] * scale,
                is_power=not (options.unit or unit).endswith("h"),
                minutes=minutes,
                named_register=kind.text("accumulationBehaviour") in ("1", "2", "3", "9"),
            )
        )
    if not readings.channels:
        raise InputError(
            "it has no interval readings of electricity. Download the usage, not the bills."
        )
    zone = _zone(feed, blocks, options, readings)
    readings.channels = _finest(readings.channels)
    for channel in readings.channels:
        channel.zone, channel.flow = zone, channel.flow.replace("net", "import")
    return readings


def _stand_in(block: _Resource) -> _Resource | None:
    """A ReadingType for a feed that has none, from fields that some put in the block."""
    power = {"wh": "0", "kwh": "3"}.get(block.text("interval/unitOfMeasure").lower())
    fields = {
        "uom": "72",
        "powerOfTenMultiplier": power,
        "intervalLength": block.text("interval/secondsPerInterval"),
    }
    element = Element("ReadingType")
    for name, text in fields.items():
        SubElement(element, name).text = text
    return _Resource(element, {}, {}) if power else None


def _name(point: _Resource | None, points: list[_Resource]) -> str | None:
    """The end of the usage point's address; all of it if several end alike."""
    if point is None or not point.link("self"):
        return str(points.index(point) + 1) if point and len(points) > 1 else None
    name = point.link("self").rpartition("/")[2]
    alike = {one.link("self") for one in points if one.link("self").rpartition("/")[2] == name}
    return name if len(alike) == 1 else point.link("self")


def _register(kind: _Resource) -> str:
    """Series for one price period, tier or phase are parts of the whole."""
    parts = {name: kind.text(name, "0") for name in ("tou", "consumptionTier")}
    parts["phase"] = {"128": "A", "64": "B", "32": "C"}.get(kind.text("phase"), "0")
    return " ".join(f"{name} {value}" for name, value in parts.items() if value != "0")


def _times(block: _Resource, kind: _Resource) -> tuple[Any, Any]:
    """Starts and lengths in minutes. A reading without its own follows the one before."""
    starts, lengths, start = [], [], block.text("interval/start")
    for own_start, own_length, *_ in block.rows:
        starts.append(int(float(own_start or start)))
        lengths.append(int(own_length or 0) or int(kind.text("intervalLength")))
        start = str(starts[-1] + lengths[-1])
    time, minutes = ((np.array(seconds, np.int64) + 30) // 60 for seconds in (starts, lengths))
    refuse_far_years(time, lambda _: "an IntervalReading")
    if minutes.min() < 1 or minutes.max() > 10**6:
        raise InputError("a reading lasts under a minute or over a year. Download it again.")
    return time, minutes


def _finest(channels: list[Channel]) -> list[Channel]:
    """A feed may give the same energy twice: as power, as net, as a register, or by the day.

    A reading is dropped where a better one covers its time.
    """
    by_customer: dict[Any, list[Channel]] = {}
    for channel in channels:
        by_customer.setdefault(tuple(channel.customers or ()), []).append(channel)
    kept = []
    for own in by_customer.values():
        has_export = any(channel.flow == "export" for channel in own)

        def rank(channel: Channel, has_export: bool = has_export) -> tuple[bool, ...]:
            coarse = channel.minutes is not None and bool(channel.minutes.min() > 60)
            # Import alone would lose what net readings know of exports.
            worse = (channel.flow == "net") == has_export
            return coarse, channel.named_register, channel.is_power, worse

        ranks = [rank(channel) for channel in own]
        for channel, its_rank in zip(own, ranks, strict=True):
            rivals = (
                one.time
                for one, other in zip(own, ranks, strict=True)
                if other < its_rank
                and (one.flow == channel.flow or "net" in (one.flow, channel.flow))
            )
            if its_rank > min(ranks):
                better = np.sort(np.concatenate([*rivals, []]))
                first, after = (
                    np.searchsorted(better, channel.time + shift)
                    for shift in (0, np.asarray(channel.minutes))
                )
                channel = channel.take(first == after)
            kept += [channel] if len(channel.time) else []
    return kept


def _zone(feed: _Feed, blocks: list[_Resource], options: ReadOptions, readings: Readings) -> tzinfo:
    if options.timezone:
        return UTC
    zones: set[tzinfo | None] = set()
    for local in feed.resources.get("LocalTimeParameters", []):
        standard = int(local.text("tzOffset", "0")) // 60
        saves = (
            int(local.text("dstOffset", "0")) and local.text("dstStartRule").upper() != "FFFFFFFF"
        )
        zones.add(
            clock_changes.daylight_zone(standard)
            if saves
            else timezone(timedelta(minutes=standard))
        )
    stated = [
        (row[0], row[3].strip()) for block in blocks for row in block.rows if row[0] and row[3]
    ]
    if stated and not zones:  # some feeds give each reading an offset such as -0500
        offsets = [int(text[:3]) * 60 + int(text[0] + text[-2:]) for _, text in stated]
        zones.add(
            clock_changes.zone_with(
                np.array([int(start) // 60 for start, _ in stated]), np.array(offsets)
            )
        )
    if None in zones or len(zones) > 1:
        raise InputError(f"its local time is that of no one usual zone. Set {option('timezone')}.")
    if not zones:
        readings.assumptions.append(
            f"The file gives no local time, so times are in UTC. Set {option('timezone')}."
        )
    return next(filter(None, zones), UTC)
