"""Parsing the Atom feed of a Green Button file into resources, and following their links.

A feed is a flat list of entries. Links tie them into a tree: a UsagePoint has MeterReadings, and a
MeterReading has a ReadingType and IntervalBlocks. This module knows only that structure.
`greenbutton` gives the values their meaning.
"""

import io
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from toustorage.errors import InputError

# Real feeds are far shallower than this.
MAX_DEPTH = 50

PRICE_PERIOD_TAGS = "tou", "cpp", "consumptionTier"
"""The tags that number a reading's time-of-use period, critical peak period and tier."""


class IntervalReading(NamedTuple):
    """The texts of one IntervalReading element, each empty where the element has none."""

    start: str  # seconds since 1970, in UTC
    seconds: str
    value: str
    utc_offset: str  # such as -0500
    price_period: tuple[str, ...]  # a text for each of `PRICE_PERIOD_TAGS`
    qualities: list[str]


@dataclass(eq=False)
class Resource:
    """The content of one entry of the feed, such as a UsagePoint or an IntervalBlock."""

    element: Element
    links: dict[str, list[str]]  # the addresses by relation: "self", "up" or "related"
    preceding: dict[str, "Resource"]  # the latest resource of each kind before this one
    readings: list[IntervalReading] = field(default_factory=list)

    def text(self, path: str, default: str = "") -> str:
        """The text at a path of tags, or `default` if that is missing or blank."""
        return (self.element.findtext(path) or "").strip() or default

    def link(self, relation: str) -> str:
        """The first address that has this relation, or an empty text."""
        return self.links.get(relation, [""])[0]


class Feed:
    """The resources of a file. A kind of resource is the tag of its element.

    Many feeds have missing or broken links. Where no link leads to a resource of the wanted kind,
    the feed's only resource of that kind is taken, or else the latest one before.
    """

    def __init__(self, text: str) -> None:
        self._by_kind = _parse(text)
        self._by_link = {
            (kind, relation, address): resource
            for kind, resources in self._by_kind.items()
            for resource in resources
            for relation in ("self", "related")
            for address in resource.links.get(relation, ())
        }

    def resources(self, kind: str) -> list[Resource]:
        """All resources of a kind, in the feed's order."""
        return self._by_kind.get(kind, [])

    def owner(self, kind: str, child: Resource) -> Resource | None:
        """The resource of a kind to which `child` belongs."""
        # The owner links to the child, or the child to the owner,
        links = [("related", child.link("up")), ("related", child.link("self"))]
        links += [("self", address) for address in child.links.get("related", ())]
        # or the child's address begins with the owner's.
        path = child.link("self").split("/")
        links += [("self", "/".join(path[:length])) for length in range(len(path) - 1, 0, -1)]
        return self._find(kind, links, near=child)

    def related(self, kind: str, to: Resource) -> Resource | None:
        """The resource of a kind that `to` links to."""
        links = [("self", address) for address in to.links.get("related", ())]
        return self._find(kind, links, near=to)

    def _find(self, kind: str, links: list[tuple[str, str]], near: Resource) -> Resource | None:
        """The first resource of a kind that has one of `links`, each a relation and an address."""
        for relation, address in links:
            if address and (kind, relation, address) in self._by_link:
                return self._by_link[kind, relation, address]
        candidates = self.resources(kind)
        return candidates[0] if len(candidates) == 1 else near.preceding.get(kind)


def _parse(text: str) -> dict[str, list[Resource]]:
    """The resources by kind. Readings are taken out as they pass, which keeps the tree small."""
    by_kind: dict[str, list[Resource]] = {}
    readings_by_parent: dict[Element, list[IntervalReading]] = {}
    open_elements: list[Element] = []
    for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):
        if event == "start":
            element.tag = element.tag.rpartition("}")[2]  # without its namespace
            open_elements.append(element)
            if len(open_elements) > MAX_DEPTH:
                raise InputError(f"its XML nests over {MAX_DEPTH} deep, so it is not Green Button.")
            continue
        open_elements.pop()
        if element.tag == "IntervalReading" and open_elements:
            readings_by_parent.setdefault(open_elements[-1], []).append(_interval_reading(element))
            element.clear()
        elif element.tag == "entry":
            links = _links(element)
            for content in element.iterfind("content/*"):
                preceding = {kind: resources[-1] for kind, resources in by_kind.items()}
                resource = Resource(content, links, preceding, readings_by_parent.pop(content, []))
                by_kind.setdefault(content.tag, []).append(resource)
    return by_kind


def _links(entry: Element) -> dict[str, list[str]]:
    links: dict[str, list[str]] = {}
    for link in entry.iterfind("link"):
        links.setdefault(link.get("rel", ""), []).append(link.get("href", "").rstrip("/"))
    return links


def _interval_reading(element: Element) -> IntervalReading:
    texts = {child.tag: (child.text or "").strip() for child in element.iter()}
    if "quality" in texts:
        qualities = [(quality.text or "").strip() for quality in element.iter("quality")]
    else:
        qualities = [texts.get("readingQuality", "")]
    return IntervalReading(
        start=texts.get("start", ""),
        seconds=texts.get("duration", ""),
        value=texts.get("value", ""),
        utc_offset=texts.get("timezone", ""),
        price_period=tuple(texts.get(tag, "") for tag in PRICE_PERIOD_TAGS),
        qualities=qualities,
    )
