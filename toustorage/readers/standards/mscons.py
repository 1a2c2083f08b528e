"""MSCONS, the EDIFACT message in which German, Austrian and Swiss operators send load profiles."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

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

_OBIS = re.compile(
    r"1-\d+:([12])\.(5|8|9|10|29)\.(\d+)(?:\*\d+)?"
)  # direction, kind of value, tariff
_ESTIMATED = {"67", "201", "Z18"}  # substitute, proposed and provisional values
_UNUSABLE = {"20", "Z30", "187"}  # unusable and missing values, and forecasts
_UNITS = {"KWH": "kWh", "KWT": "kW", "MWH": "MWh", "MAW": "MW", "WHR": "Wh", "WTT": "W"}


@dataclass
class _Quantity:
    value: float
    estimated: bool
    start: int | None = None
    end: int | None = None


@dataclass
class _Profile:
    location: str
    code: str
    sent: int
    start: int | None  # with `minutes`, for quantities that have no times of their own
    minutes: int | None
    unit: str | None = None
    quantities: list[_Quantity] = field(default_factory=list)


def knows(text: str) -> bool:
    return bool(re.match(r"(?s)\s*UN[ABH].{0,1000}MSCONS", text))


def read(text: str, options: ReadOptions) -> Readings:
    readings = Readings([], {"format": "MSCONS", "stamps": "start"})
    segments = list(_segments(text.strip()))
    tags = [segment[0][0] for segment in segments]
    if tags.count("UNT") < tags.count("UNH"):
        readings.assumptions.append("A message has no end (UNT), so the file may be cut short.")
    profiles, zoned = _profiles(segments)
    for profile in (one for one in profiles if one.quantities):
        if code := _OBIS.fullmatch(profile.code):
            readings.channels.append(_channel(profile, code, options, readings))
            readings.channels[-1].zone = UTC if zoned else None
        else:
            readings.assumptions.append(
                f"{profile.code} is not a profile of active electric energy and was skipped."
            )
    if not readings.channels:
        raise NoReadingsError("it has no load profile of electricity. Ask for the Lastgang.")
    readings.timezone = "Europe/Berlin" if zoned else None
    return readings


def _segments(text: str) -> Iterator[list[list[str]]]:
    """Each segment as elements, and each element as components."""
    marks = text[3:9].ljust(6) if text.startswith("UNA") else ":+.? '"
    component, element, _, release, _, end = tuple(marks)
    # Released marks are hidden among the private characters while the text is split.
    hidden = re.sub(
        f"{re.escape(release)}(.)",
        lambda found: chr(0xE000 + ord(found[1]) % 256),
        re.sub("[\r\n]", "", text[9:] if text.startswith("UNA") else text),
    )
    shown = {0xE000 + code: code for code in range(256)}
    for segment in filter(None, map(str.strip, hidden.split(end))):
        yield [
            [one.translate(shown) for one in each.split(component)]
            for each in segment.split(element)
        ]


def _profiles(segments: list[list[list[str]]]) -> tuple[list[_Profile], bool]:
    """Also whether the times have offsets."""
    profiles: list[_Profile] = []
    location, sent, start, minutes, zoned, group = "", 0, None, None, False, ""
    for number, segment in enumerate(segments, 1):
        tag, elements = segment[0][0], segment[1:]
        try:
            if tag == "LOC" and elements[0][0] == "172":
                location, start, minutes, group = max(elements[1], key=len), None, None, tag
            elif tag == "PIA" and elements[0][0] == "5":
                profiles.append(_Profile(location, elements[1][0], sent, start, minutes))
                group = tag
            elif tag == "QTY":
                kind, text, *unit = elements[0]
                value = np.nan if kind in _UNUSABLE else float(text.replace(",", "."))
                profiles[-1].quantities.append(_Quantity(value, kind in _ESTIMATED))
                profiles[-1].unit, group = _UNITS.get("".join(unit)), tag
            elif tag == "DTM":
                kind, text = elements[0][:2]
                if kind in ("137", "293"):
                    sent = int(re.split(r"\D", text)[0].ljust(14, "0")[:14])
                elif kind == "672":
                    minutes = int(text)
                elif kind in ("163", "164", "7", "9"):
                    zoned |= bool(re.search("[+-]", text))
                    if group == "QTY":
                        own = profiles[-1].quantities[-1]
                        if kind == "164":
                            own.end = _minute(text)
                        elif kind == "163" or own.start is None:
                            own.start = _minute(text)
                    elif kind == "163":
                        start = _minute(text)
        except (ValueError, IndexError):
            raise InputError(
                f"segment {number} ({tag}) is not valid MSCONS in this place. Ask for it again."
            ) from None
    return profiles, zoned


def _minute(text: str) -> int:
    """Of a time such as 202501200000+01, since 1970."""
    clock, *offset = re.split("(?=[+-])", text)
    moment = datetime.strptime(clock.ljust(12, "0")[:12], "%Y%m%d%H%M").replace(tzinfo=UTC)
    return int(moment.timestamp()) // 60 - 60 * int("".join(offset) or 0)


def _channel(
    profile: _Profile, code: re.Match[str], options: ReadOptions, readings: Readings
) -> Channel:
    starts, lengths, start = [], [], profile.start
    for quantity in profile.quantities:
        start = start if quantity.start is None else quantity.start
        if start is None:
            raise InputError(f"a value of {profile.location} has no time. Ask for it again.")
        starts.append(start)
        lengths.append((profile.minutes or 0) if quantity.end is None else quantity.end - start)
        start = start + lengths[-1] if lengths[-1] else None
    time, is_dial = np.array(starts), code[2] == "8"
    refuse_far_years(time, lambda _: f"a value of {profile.location}")
    if min(lengths) < 0:
        when = clock_changes.show(time[np.argmin(lengths)])
        raise InputError(f"the value at {when} ends before it starts. Ask for a corrected file.")
    readings.facts["unit"] = unit = (
        options.unit or profile.unit or ("kW" if code[2] == "5" else "kWh")
    )
    return Channel(
        flow="import" if code[1] == "1" else "export",
        register=profile.code,
        part=code[3] != "0",
        customers=[profile.location] if profile.location else None,
        who=np.zeros(len(time), np.intp),
        time=time,
        values=np.array([[one.value] for one in profile.quantities]) * UNITS[unit],
        is_power=not unit.endswith("h"),
        minutes=np.array(lengths) if min(lengths) else None,
        named_register=is_dial and not min(lengths),
        estimated=np.array([one.estimated for one in profile.quantities]),
        version=np.full(len(time), profile.sent),
    )
