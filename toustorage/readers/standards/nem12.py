"""Reading NEM12, the interval data of Australia's Meter Data File Format.

Each line is a record that begins with its type. 100 opens the file and 900 ends it. 200 opens a
data stream of one NMI, the number of a customer's connection. 300 holds one day of the stream's
values, and 400 gives the quality of some of those values. A stream's suffix, such as E1, says with
a letter what is measured, and then by which meter. `readers.formats` calls `knows` and `read`.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from toustorage.arrays import Floats
from toustorage.errors import InputError
from toustorage.inputs.meters import NO_IMPORT
from toustorage.readers.readings import (
    UNITS,
    Channel,
    NoReadingsError,
    Readings,
    ReadOptions,
    refuse_far_years,
)
from toustorage.readers.tables import cells
from toustorage.tariffs.calendars import DAY_MINUTES

# Market time is UTC+10 all year, in every state. The sign in the zone's name is reversed.
_MARKET_TIME = ZoneInfo("Etc/GMT-10")
_MARKET_OFFSET_MINUTES = 600

# The format and the separator are recognised in this many characters.
_HEAD_LENGTH = 5000
# A file begins with its 100 record, or without one, with a 200 and a 300 record.
_FILE_START = re.compile(r'(?i)[\s,;]*"?(?:100"?[,;\t]\s*"?NEM1|200"?[,;\t].*[\r\n]+"?300"?[,;\t])')
_RECORD_START = re.compile(r"300,\d{8},|200,\w{10},|900,*$")
# A letter for the quality, and perhaps two digits for the method of an estimate.
_QUALITY_FLAG = re.compile(r"(?i)\s*[AEFNSV](\d\d)?\s*")
_MISSING_QUALITIES = ["N", "E"]  # null data, which is sent as zeros, and estimates made in advance
_SUBSTITUTED_QUALITIES = ["S", "F"]

# Positions among the fields that follow the type of a 200 record.
_NMI_FIELD = 0
_SUFFIX_FIELD = 3
_UNIT_FIELD = 6
_INTERVAL_FIELD = 7
# In a 300 record, the time of the last update stands this many fields after the quality flag.
_UPDATE_AFTER_FLAG = 3

_UNIT_BY_LOWER_CASE = {unit.lower(): unit for unit in UNITS}


class _SuffixMeaning(NamedTuple):
    flow: str
    standby: int  # 0 for the master meter, 1 for the average of both meters, 2 for the check meter


_MEANING_BY_LETTER = {
    "E": _SuffixMeaning("import", 0),
    "D": _SuffixMeaning("import", 1),
    "F": _SuffixMeaning("import", 2),
    "B": _SuffixMeaning("export", 0),
    "A": _SuffixMeaning("export", 1),
    "C": _SuffixMeaning("export", 2),
    "N": _SuffixMeaning("net", 0),
}
_MASTER_LETTER_BY_FLOW = {"import": "E", "export": "B", "net": "N"}


class _Nem12Day(NamedTuple):
    """A 300 record."""

    midnight: int  # in minutes since 1970, in market time
    version: int  # when it was last updated, like 20250131235959
    values: Floats
    quality: NDArray[np.str_]  # a letter for each value


@dataclass
class _Nem12Stream:
    """A 200 record, and the days that follow it."""

    nmi: str
    suffix: str
    unit: str | None  # None if it is no unit of active energy or power
    interval_minutes: int
    days: list[_Nem12Day] = field(default_factory=list)


def knows(text: str) -> bool:
    """Whether the text begins like a file of the Meter Data File Format."""
    return bool(_FILE_START.match(text[:_HEAD_LENGTH]))


def read(text: str, options: ReadOptions) -> Readings:
    """The channels of import, export and net energy, with each NMI as a customer."""
    streams = _parse_streams(text, options)
    readings = Readings([], {"format": "NEM12", "stamps": "start"})
    has_header = re.match(r"\W*100", text)
    if has_header and not re.search(r'(?m)^"?900\b', text):
        readings.assumptions.append("The file has no end record (900), so it may be cut short.")

    suffixes_by_nmi: dict[str, set[str]] = {}
    for stream in streams:
        suffixes_by_nmi.setdefault(stream.nmi, set()).add(stream.suffix)
    for stream in streams:
        if stream.suffix[0] not in _MEANING_BY_LETTER or not stream.unit:
            readings.assumptions.append(
                f"Channel {stream.suffix} is not needed for net import and was skipped."
            )
            continue
        unit = options.unit or stream.unit
        readings.facts["unit"] = unit
        if flow := _flow_to_count(stream.suffix, suffixes_by_nmi[stream.nmi]):
            for days in _deliveries(stream.days):
                readings.channels.append(_channel(stream, days, flow, unit))
        if any("E" in day.quality for day in stream.days):
            readings.assumptions.append(
                "Values that were estimated in advance (quality E) are taken as missing."
            )

    with_channels = {nmi for channel in readings.channels for nmi in channel.customers or ()}
    for nmi in suffixes_by_nmi:
        if nmi not in with_channels:
            readings.idle[nmi] = f"customer {nmi} {NO_IMPORT}. Ask for its E channels."
    if not readings.channels:
        raise NoReadingsError("it has no 300 record of import or export energy. Download it again.")
    if options.timezone is None:
        readings.assumptions.append(
            "NEM12 is in market time, UTC+10 all year. For a tariff on another clock, give "
            "the tariff a timezone."
        )
    return readings


def _flow_to_count(suffix: str, nmi_suffixes: set[str]) -> str | None:
    """The flow as which a stream counts, or None if other streams of its NMI hold its energy.

    N1 is E1 less B1. It can stand beside the E2 of another meter that has no net stream, and then
    the first meter must be counted as import, so that the two meters add up.
    """
    flow, meter = _MEANING_BY_LETTER[suffix[0]].flow, suffix[1:]
    import_meters = {other[1:] for other in nmi_suffixes if other.startswith("E")}
    net_meters = {other[1:] for other in nmi_suffixes if other.startswith("N")}
    if import_meters <= net_meters:
        return flow
    if flow == "net":
        return None if meter in import_meters else "import"
    is_within_net_stream = flow == "export" and meter in net_meters and meter not in import_meters
    return None if is_within_net_stream else flow


def _deliveries(days: list[_Nem12Day]) -> list[list[_Nem12Day]]:
    """Lists in which no date repeats: a day that was sent a second time is in the second list."""
    times_sent: Counter[int] = Counter()
    days_by_delivery: dict[int, list[_Nem12Day]] = {}
    for day in days:
        times_sent[day.midnight] += 1
        days_by_delivery.setdefault(times_sent[day.midnight], []).append(day)
    return list(days_by_delivery.values())


def _channel(stream: _Nem12Stream, days: list[_Nem12Day], flow: str, unit: str) -> Channel:
    letter, meter = stream.suffix[0], stream.suffix[1:]
    minute_of_day = range(0, DAY_MINUTES, stream.interval_minutes)
    market_time = np.add.outer([day.midnight for day in days], minute_of_day).ravel()
    quality = np.concatenate([day.quality for day in days])
    values = np.concatenate([day.values for day in days]) * UNITS[unit]
    values[np.isin(quality, _MISSING_QUALITIES)] = np.nan
    return Channel(
        flow=flow,
        # A check meter gets the master meter's name, so that it fills that meter's gaps.
        register=_MASTER_LETTER_BY_FLOW[flow] + meter,
        part=True,
        standby=_MEANING_BY_LETTER[letter].standby,
        customers=[stream.nmi],
        who=np.zeros(len(market_time), np.intp),
        time=market_time - _MARKET_OFFSET_MINUTES,
        zone=_MARKET_TIME,
        values=values[:, None],
        is_power=not unit.endswith("h"),
        minutes=np.full(len(market_time), stream.interval_minutes),
        estimated=np.isin(quality, _SUBSTITUTED_QUALITIES),
        version=np.repeat([day.version for day in days], len(minute_of_day)),
    )


def _parse_streams(text: str, options: ReadOptions) -> list[_Nem12Stream]:
    streams: list[_Nem12Stream] = []
    separator = options.separator or re.findall(r'[12]00"?([,;\t])', text[:_HEAD_LENGTH])[0]
    for line, record in _records(cells.rows(text, separator)):
        record_type, *fields = [cell.strip() for cell in record] or [""]
        try:
            _read_record(record_type, fields, line, streams)
        except InputError:  # which is a ValueError, but has its message already
            raise
        except (ValueError, IndexError):
            raise InputError(
                f"line {line} is not a valid NEM12 record in this place. Download the file again."
            ) from None
    return streams


def _records(rows: list[list[str]]) -> list[tuple[int, list[str]]]:
    """Each record with the number of its first line. A 300 record may go on over several lines."""
    records: list[tuple[int, list[str]]] = []
    record: list[str] = []
    for line, row in enumerate(rows, 1):
        if _is_unfinished_day(record) and not _RECORD_START.match(",".join(row)):
            # A separator at the end of a line, or at the start of the next, is no blank value.
            while not record[-1].strip():
                record.pop()
            record.extend(row[1:] if row and not row[0] else row)
        else:
            record = row
            records.append((line, record))
    return records


def _is_unfinished_day(record: list[str]) -> bool:
    """Whether this is a 300 record that has not yet reached its quality flag."""
    if not record or record[0].strip() != "300":
        return False
    return not any(map(_QUALITY_FLAG.fullmatch, reversed(record)))


def _read_record(
    record_type: str, fields: list[str], line: int, streams: list[_Nem12Stream]
) -> None:
    """Add a record to `streams`. A malformed or misplaced one raises ValueError or IndexError."""
    if record_type == "100":
        file_format = fields[0]
        if file_format.upper() != "NEM12":
            raise InputError(f"it is {file_format}, without interval readings. Ask for NEM12.")
    elif record_type == "200":
        streams.append(_parse_stream(fields))
    elif record_type == "300":
        streams[-1].days.append(_parse_day(streams[-1], fields, line))
    elif record_type == "400":
        first_interval, last_interval, flag, *_ = fields  # intervals count from 1
        day = streams[-1].days[-1]
        day.quality[int(first_interval) - 1 : int(last_interval)] = flag[0].upper()
    elif record_type not in ("500", "900") and (record_type or any(fields)):
        raise ValueError("unknown type of record")


def _parse_stream(fields: list[str]) -> _Nem12Stream:
    nmi, suffix = fields[_NMI_FIELD], fields[_SUFFIX_FIELD].upper()
    unit = _UNIT_BY_LOWER_CASE.get(fields[_UNIT_FIELD].lower())
    interval_minutes = int(fields[_INTERVAL_FIELD])
    if interval_minutes <= 0 or DAY_MINUTES % interval_minutes:
        raise ValueError("the interval does not divide a day")
    if not nmi or not suffix:
        raise ValueError("the stream has no name")
    if unit is None and suffix.startswith(("E", "B")):
        raise ValueError("import or export has an unknown unit")
    return _Nem12Stream(nmi, suffix, unit, interval_minutes)


def _parse_day(stream: _Nem12Stream, fields: list[str], line: int) -> _Nem12Day:
    digits, *after_date = fields
    if not re.fullmatch(r"\d{8}", digits):
        raise ValueError("no date")
    date = f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
    midnight = np.array([date], "datetime64[m]").astype(np.int64)
    refuse_far_years(midnight, lambda _: f"line {line}")

    # The values end at the quality flag.
    flags = (position for position, cell in enumerate(after_date) if _QUALITY_FLAG.fullmatch(cell))
    value_count = next(flags, len(after_date))
    expected_count = DAY_MINUTES // stream.interval_minutes
    if value_count != expected_count:
        raise InputError(
            f"line {line}: meter {stream.nmi} declares {stream.interval_minutes} minutes, but on "
            f"{date} {expected_count} values were expected and {value_count} found. Ask for a "
            "corrected file."
        )
    texts, trailer = after_date[:value_count], after_date[value_count:]
    values = np.array([text.replace(",", ".") or "nan" for text in texts], float)
    flag = trailer[0]
    updated = trailer[_UPDATE_AFTER_FLAG] if len(trailer) > _UPDATE_AFTER_FLAG else ""
    return _Nem12Day(
        midnight=int(midnight[0]),
        version=int(re.sub(r"\D", "", updated).ljust(14, "0")[:14]),
        values=values,
        quality=np.full(expected_count, flag[0].upper()),
    )
