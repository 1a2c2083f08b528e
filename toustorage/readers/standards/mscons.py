"""Reading MSCONS, the EDIFACT message in which German, Austrian and Swiss operators send readings.

A message is a list of segments, each with a tag. LOC names a metering location, which is a
customer. PIA opens a load profile, and its OBIS code says what is measured. Each QTY gives a value,
and each DTM gives a time for the segments before it. Every profile of active energy becomes a
channel. `readers.formats` calls `knows` and `read`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from toustorage.errors import InputError
from toustorage.readers import clock_changes
from toustorage.readers.readings import (
    UNITS,
    Channel,
    NoReadingsError,
    Readings,
    ReadOptions,
    refuse_far_years,
)

# The OBIS code of active electric energy or power, such as 1-1:1.29.0.
_OBIS = re.compile(
    r"1-\d+:(?P<direction>[12])\.(?P<measure>5|8|9|10|29)\.(?P<tariff>\d+)(?:\*\d+)?"
)
_OBIS_IMPORT = "1"
_OBIS_MEAN_POWER = "5"
_OBIS_DIAL = "8"
_OBIS_ALL_TARIFFS = "0"

# The qualifiers that say what a segment holds.
_LOC_METERING_LOCATION = "172"
_PIA_PRODUCT = "5"
_QTY_ESTIMATED = {"67", "201", "Z18"}  # substitute, proposed and provisional values
_QTY_UNUSABLE = {"20", "Z30", "187"}  # unusable and missing values, and forecasts
_DTM_SENT = {"137", "293"}
_DTM_INTERVAL_MINUTES = "672"
_DTM_START = "163"
_DTM_END = "164"
_DTM_POINTS_IN_TIME = {"7", "9"}

_UNIT_BY_CODE = {"KWH": "kWh", "KWT": "kW", "MWH": "MWh", "MAW": "MW", "WHR": "Wh", "WTT": "W"}

# The punctuation of a file without the header UNA, in the order in which UNA lists it.
_DEFAULT_PUNCTUATION = ":+.? '"
# The first of Unicode's private characters, which no message uses.
_PRIVATE_CHARACTERS = 0xE000


class _EdifactSegment(NamedTuple):
    tag: str
    elements: list[list[str]]  # each as its components


@dataclass
class _MsconsQuantity:
    """One value. Its times are in minutes since 1970, if it has any of its own."""

    value: float
    is_estimated: bool
    start: int | None = None
    end: int | None = None


@dataclass
class _MsconsProfile:
    location: str
    obis_code: str
    version: int  # when it was sent, like 20250131235959
    # These two give the times of the quantities that have none of their own.
    start: int | None
    interval_minutes: int | None
    unit: str | None = None
    quantities: list[_MsconsQuantity] = field(default_factory=list)


def knows(text: str) -> bool:
    """Whether the text begins like an EDIFACT interchange that holds MSCONS."""
    return bool(re.match(r"(?s)\s*UN[ABH].{0,1000}MSCONS", text))


def read(text: str, options: ReadOptions) -> Readings:
    """A channel for each load profile of active electric energy."""
    readings = Readings([], {"format": "MSCONS", "stamps": "start"})
    segments = list(_segments(text.strip()))
    tags = [segment.tag for segment in segments]
    if tags.count("UNT") < tags.count("UNH"):
        readings.assumptions.append("A message has no end (UNT), so the file may be cut short.")

    parser = _MsconsParser()
    parser.parse(segments)
    for profile in parser.profiles:
        if not profile.quantities:
            continue
        if obis := _OBIS.fullmatch(profile.obis_code):
            default_unit = "kW" if obis["measure"] == _OBIS_MEAN_POWER else "kWh"
            unit = options.unit or profile.unit or default_unit
            readings.facts["unit"] = unit
            readings.channels.append(_channel(profile, obis, unit, parser.has_utc_offsets))
        else:
            readings.assumptions.append(
                f"{profile.obis_code} is not a profile of active electric energy and was skipped."
            )
    if not readings.channels:
        raise NoReadingsError("it has no load profile of electricity. Ask for the Lastgang.")
    readings.timezone = "Europe/Berlin" if parser.has_utc_offsets else None
    return readings


def _segments(text: str) -> Iterator[_EdifactSegment]:
    punctuation = _DEFAULT_PUNCTUATION
    if text.startswith("UNA"):
        punctuation, text = text[3:9].ljust(6), text[9:]
    component_mark, element_mark, _, escape_mark, _, segment_mark = tuple(punctuation)

    # An escaped mark is plain text. It hides among the private characters while the text is split.
    masked_text = re.sub(
        f"{re.escape(escape_mark)}(.)",
        lambda match: chr(_PRIVATE_CHARACTERS + ord(match[1]) % 256),
        re.sub("[\r\n]", "", text),
    )
    unmask = {_PRIVATE_CHARACTERS + code: code for code in range(256)}
    for segment in filter(None, map(str.strip, masked_text.split(segment_mark))):
        head, *elements = [
            [component.translate(unmask) for component in element.split(component_mark)]
            for element in segment.split(element_mark)
        ]
        yield _EdifactSegment(head[0], elements)


class _MsconsParser:
    """Gathers the profiles. What a segment means depends on the segments before it."""

    def __init__(self) -> None:
        self.profiles: list[_MsconsProfile] = []
        self.has_utc_offsets = False
        # What the next profile inherits.
        self._location = ""
        self._version = 0
        self._start: int | None = None
        self._interval_minutes: int | None = None
        # Whether a time belongs to the latest quantity, and not to the location.
        self._is_in_quantity = False

    def parse(self, segments: list[_EdifactSegment]) -> None:
        for number, segment in enumerate(segments, 1):
            try:
                self._read_segment(segment.tag, segment.elements)
            except (ValueError, IndexError):
                raise InputError(
                    f"segment {number} ({segment.tag}) is not valid MSCONS in this place. "
                    "Ask for it again."
                ) from None

    def _read_segment(self, tag: str, elements: list[list[str]]) -> None:
        if tag not in ("LOC", "PIA", "QTY", "DTM"):
            return
        qualifier, *components = elements[0]
        if tag == "LOC" and qualifier == _LOC_METERING_LOCATION:
            # The identifier is the longest component. The others are codes.
            self._open_location(max(elements[1], key=len))
        elif tag == "PIA" and qualifier == _PIA_PRODUCT:
            self._open_profile(obis_code=elements[1][0])
        elif tag == "QTY":
            text, *unit_code = components
            self._read_quantity(qualifier, text, "".join(unit_code))
        elif tag == "DTM":
            self._read_time(qualifier, text=components[0])

    def _open_location(self, location: str) -> None:
        self._location = location
        self._start = self._interval_minutes = None
        self._is_in_quantity = False

    def _open_profile(self, obis_code: str) -> None:
        self.profiles.append(
            _MsconsProfile(
                self._location, obis_code, self._version, self._start, self._interval_minutes
            )
        )
        self._is_in_quantity = False

    def _read_quantity(self, qualifier: str, text: str, unit_code: str) -> None:
        value = np.nan if qualifier in _QTY_UNUSABLE else float(text.replace(",", "."))
        profile = self.profiles[-1]
        profile.quantities.append(_MsconsQuantity(value, qualifier in _QTY_ESTIMATED))
        profile.unit = _UNIT_BY_CODE.get(unit_code)
        self._is_in_quantity = True

    def _read_time(self, qualifier: str, text: str) -> None:
        if qualifier in _DTM_SENT:
            digits = re.split(r"\D", text)[0]
            self._version = int(digits.ljust(14, "0")[:14])
        elif qualifier == _DTM_INTERVAL_MINUTES:
            self._interval_minutes = int(text)
        elif qualifier in (_DTM_START, _DTM_END) or qualifier in _DTM_POINTS_IN_TIME:
            self.has_utc_offsets |= bool(re.search("[+-]", text))
            if self._is_in_quantity:
                quantity = self.profiles[-1].quantities[-1]
                if qualifier == _DTM_END:
                    quantity.end = _minutes_since_1970(text)
                elif qualifier == _DTM_START or quantity.start is None:
                    quantity.start = _minutes_since_1970(text)
            elif qualifier == _DTM_START:
                self._start = _minutes_since_1970(text)


def _minutes_since_1970(text: str) -> int:
    """For a time such as 202501200000+01. The result is in UTC if the time has an offset."""
    digits, *offset = re.split("(?=[+-])", text)
    moment = datetime.strptime(digits.ljust(12, "0")[:12], "%Y%m%d%H%M").replace(tzinfo=UTC)
    offset_hours = int("".join(offset) or 0)
    return int(moment.timestamp()) // 60 - 60 * offset_hours


def _channel(profile: _MsconsProfile, obis: re.Match[str], unit: str, is_utc: bool) -> Channel:
    starts, lengths = _starts_and_lengths(profile)
    time = np.array(starts)
    refuse_far_years(time, lambda _: f"a value of {profile.location}")
    if min(lengths) < 0:
        stamp = clock_changes.show(time[np.argmin(lengths)])
        raise InputError(f"the value at {stamp} ends before it starts. Ask for a corrected file.")
    has_lengths = min(lengths) > 0
    return Channel(
        flow="import" if obis["direction"] == _OBIS_IMPORT else "export",
        register=profile.obis_code,
        part=obis["tariff"] != _OBIS_ALL_TARIFFS,
        customers=[profile.location] if profile.location else None,
        who=np.zeros(len(time), np.intp),
        time=time,
        zone=UTC if is_utc else None,
        values=np.array([[quantity.value] for quantity in profile.quantities]) * UNITS[unit],
        is_power=not unit.endswith("h"),
        minutes=np.array(lengths) if has_lengths else None,
        named_register=obis["measure"] == _OBIS_DIAL and not has_lengths,
        estimated=np.array([quantity.is_estimated for quantity in profile.quantities]),
        version=np.full(len(time), profile.version),
    )


def _starts_and_lengths(profile: _MsconsProfile) -> tuple[list[int], list[int]]:
    """Both in minutes, with 0 for an unknown length. A value without a start follows the last."""
    starts, lengths = [], []
    next_start = profile.start
    for quantity in profile.quantities:
        start = next_start if quantity.start is None else quantity.start
        if start is None:
            raise InputError(f"a value of {profile.location} has no time. Ask for it again.")
        length = (profile.interval_minutes or 0) if quantity.end is None else quantity.end - start
        starts.append(start)
        lengths.append(length)
        next_start = start + length if length else None
    return starts, lengths
