"""Finding the time zone of a table's stamps, for `times`.

A header or a title may name the local clock on which the stamps are written, or a fixed offset from
UTC. Each stamp may also carry an offset of its own, in its cell or in a column beside it.
"""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import available_timezones

import numpy as np
import pyarrow as pa

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import ReadOptions
from toustorage.readers.tables import stamps, vocabulary
from toustorage.readers.tables.layout import Table

_ZONE_NAME = r"[A-Z]\w+/[\w/+-]+"  # such as Europe/Berlin
_ABBREVIATION = r"(?<![A-Z])[A-Z]{3,4}(?![A-Za-z])|(?<=[_(])[a-z]{3,4}\b"  # CET, _cet or (cet)
_UTC_WORD = r"(?:(?i:(?<![a-z])(?:utc|gmt))|(?<=[a-z])UTC)(?![A-Za-z])"
_UTC_WITH_OFFSET = rf"{_UTC_WORD}\s*(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"


def local_zone_in(header: str) -> str | None:
    """The name of the local zone in a header such as "Time (CET)" or "Start Europe/Berlin"."""
    for name in re.findall(_ZONE_NAME, header):
        if name in available_timezones():
            return str(name)
    for abbreviation in re.findall(_ABBREVIATION, header):
        if abbreviation.lower() in vocabulary.ZONE_NAMES:
            return vocabulary.ZONE_NAMES[abbreviation.lower()]
    return None


def standard_time_in(title: str) -> str | None:
    """The name of the fixed zone in a title such as "All hours are Eastern Standard Time (EST)"."""
    match = re.search(r"(?i)standard time \((\w+)\)", title)
    hours = vocabulary.OFFSET_HOURS.get(match[1].lower()) if match else None
    # The names of these zones have the opposite sign to their offsets.
    return f"Etc/GMT{-hours:+}" if isinstance(hours, int) else None


def fixed_offset_in(header: str) -> tzinfo | None:
    """The fixed zone in a header such as "Time (UTC)" or "Start (GMT+1)"."""
    match = re.search(_UTC_WITH_OFFSET, header)
    if match is None:
        return None
    hours, minutes = int(match["hours"] or 0), int(match["minutes"] or 0)
    offset = timedelta(hours=hours % 24, minutes=minutes % 60)
    return timezone(-offset if match["sign"] == "-" else offset)


def offsets_in(zone_column: pa.Array) -> Floats:
    """By row: minutes ahead of UTC, from a column of names such as CET and CEST. NaN if unknown."""
    names, name_of_row = stamps.distinct(zone_column)
    hours = np.array([vocabulary.OFFSET_HOURS.get(str(name).lower(), np.nan) for name in names])
    return np.asarray(60.0 * hours[name_of_row])


def to_utc(
    table: Table, clock_time: Ints, utc_offset: Floats, options: ReadOptions
) -> tuple[Ints, tzinfo]:
    """Stamps that carry offsets as minutes in UTC, and a zone that has those offsets.

    If the user has named a zone, the assembly converts to it later, and the zone here is UTC.
    """
    lacks_offset = np.isnan(utc_offset)
    if lacks_offset.any():
        place = table.where(int(lacks_offset.argmax()))
        raise InputError(f"{place} has no UTC offset, but other stamps have. Correct it.")
    offset_minutes = utc_offset.astype(np.int64)
    utc_time = clock_time - offset_minutes
    zone = UTC if options.timezone else clock_changes.zone_with(utc_time, offset_minutes)
    if zone is None:
        raise InputError(f"its UTC offsets fit no one zone. Set {option('timezone')}.")
    return utc_time, zone
