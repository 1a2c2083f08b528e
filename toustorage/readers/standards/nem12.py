"""NEM12, the interval data of Australia's Meter Data File Format."""

import re
from collections import Counter
from collections.abc import Iterator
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

# Market time is UTC+10 all year, in every state.
_MARKET_TIME, _AHEAD_MINUTES = ZoneInfo("Etc/GMT-10"), 600
# By the suffix's first letter: the flow, and its rank. E and B are the master meter's, D and A the
# average of master and check meter, F and C the check meter's.
_SUFFIXES = {
    **{letter: ("import", rank) for rank, letter in enumerate("EDF")},
    **{letter: ("export", rank) for rank, letter in enumerate("BAC")},
    "N": ("net", 0),
}
_FLAG = re.compile(r"(?i)\s*[AEFNSV](\d\d)?\s*")
_UNITS = {unit.lower(): unit for unit in UNITS}


class _Day(NamedTuple):
    midnight: int
    updated: int
    values: Floats
    quality: NDArray[np.str_]  # a letter for each value


@dataclass
class _Stream:
    nmi: str
    suffix: str
    unit: str | None
    minutes: int
    days: list[_Day] = field(default_factory=list)


def knows(text: str) -> bool:
    return bool(
        re.match(
            r'(?i)[\s,;]*"?(?:100"?[,;\t]\s*"?NEM1|200"?[,;\t].*[\r\n]+"?300"?[,;\t])', text[:5000]
        )
    )


def read(text: str, options: ReadOptions) -> Readings:
    streams = _streams(text, options)
    readings = Readings([], {"format": "NEM12", "stamps": "start"})
    if re.match(r"\W*100", text) and not re.search(r'(?m)^"?900\b', text):
        readings.assumptions.append("The file has no end record (900), so it may be cut short.")
    suffixes = {(stream.nmi, stream.suffix) for stream in streams}
    for stream in streams:
        if stream.suffix[0] in _SUFFIXES and stream.unit:
            readings.facts["unit"] = options.unit or stream.unit
            readings.channels += _channels(stream, readings.facts["unit"], suffixes)
            if any("E" in day.quality for day in stream.days):
                readings.assumptions.append(
                    "Values that were estimated in advance (quality E) are taken as missing."
                )
        else:
            readings.assumptions.append(
                f"Channel {stream.suffix} is not needed for net import and was skipped."
            )
    read = {name for channel in readings.channels for name in channel.customers or ()}
    for nmi in dict.fromkeys(stream.nmi for stream in streams if stream.nmi not in read):
        readings.idle[nmi] = f"customer {nmi} {NO_IMPORT}. Ask for its E channels."
    if not readings.channels:
        raise NoReadingsError("it has no 300 record of import or export energy. Download it again.")
    if options.timezone is None:
        readings.assumptions.append(
            "NEM12 is in market time, UTC+10 all year. For a tariff on another clock, give "
            "the tariff a timezone."
        )
    return readings


def _channels(stream: _Stream, unit: str, suffixes: set[tuple[str, str]]) -> Iterator[Channel]:
    """Several, if a day was sent again."""
    (flow, rank), meter = _SUFFIXES[stream.suffix[0]], stream.suffix[1:]
    # N1 nets E1 and B1, but can stand beside the E2 of another meter.
    own = {suffix for nmi, suffix in suffixes if nmi == stream.nmi}
    unnetted = any(one[0] == "E" and f"N{one[1:]}" not in own for one in own)
    if flow == "net" and unnetted:
        if f"E{meter}" in own:
            return
        flow = "import"
    elif flow == "export" and unnetted and f"N{meter}" in own and f"E{meter}" not in own:
        return
    seen: Counter[int] = Counter()
    rounds: dict[int, list[_Day]] = {}
    for day in stream.days:
        seen[day.midnight] += 1
        rounds.setdefault(seen[day.midnight], []).append(day)
    for days in rounds.values():
        minute = range(0, DAY_MINUTES, stream.minutes)
        time = np.add.outer([day.midnight for day in days], minute).ravel()
        quality = np.concatenate([day.quality for day in days])
        values = np.concatenate([day.values for day in days]) * UNITS[unit]
        values[np.isin(quality, ["N", "E"])] = np.nan  # null data is sent as zeros
        yield Channel(
            flow=flow,
            register={"import": "E", "export": "B", "net": "N"}[flow] + meter,
            part=True,
            standby=rank,
            customers=[stream.nmi],
            who=np.zeros(len(time), np.intp),
            time=time - _AHEAD_MINUTES,
            zone=_MARKET_TIME,
            values=values[:, None],
            is_power=not unit.endswith("h"),
            minutes=np.full(len(time), stream.minutes),
            estimated=np.isin(quality, ["S", "F"]),
            version=np.repeat([day.updated for day in days], len(minute)),
        )


def _records(rows: list[list[str]]) -> list[tuple[int, list[str]]]:
    """With their lines. A 300 record that has not reached its quality flag goes on in the next."""
    found: list[tuple[int, list[str]]] = []
    for line, row in enumerate(rows, 1):
        last = (found and found[-1][1]) or [""]
        is_open = last[0].strip() == "300" and not any(map(_FLAG.fullmatch, last[::-1]))
        if is_open and not re.match(r"300,\d{8},|200,\w{10},|900,*$", ",".join(row)):
            while not last[-1].strip():
                last.pop()
            last += row[bool(row) and not row[0] :]
        else:
            found.append((line, row))
    return found


def _streams(text: str, options: ReadOptions) -> list[_Stream]:
    streams: list[_Stream] = []
    separator = options.separator or re.findall(r'[12]00"?([,;\t])', text[:5000])[0]
    for line, row in _records(cells.rows(text, separator)):
        record, *fields = [cell.strip() for cell in row] or [""]
        try:
            if record == "100" and fields[0].upper() != "NEM12":
                raise InputError(f"it is {fields[0]}, without interval readings. Ask for NEM12.")
            if record == "200":
                unit, minutes = _UNITS.get(fields[6].lower()), int(fields[7])
                if minutes <= 0 or DAY_MINUTES % minutes or not fields[0] or not fields[3]:
                    raise ValueError
                if unit is None and fields[3][0].upper() in "EB":
                    raise ValueError
                streams.append(_Stream(fields[0], fields[3].upper(), unit, minutes))
            elif record == "300":
                streams[-1].days.append(_day(streams[-1], fields, line))
            elif record == "400":
                streams[-1].days[-1].quality[int(fields[0]) - 1 : int(fields[1])] = fields[2][
                    0
                ].upper()
            elif record not in ("100", "500", "900") and (record or any(fields)):
                raise ValueError
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(
                f"line {line} is not a valid NEM12 record in this place. Download the file again."
            ) from None
    return streams


def _day(stream: _Stream, fields: list[str], line: int) -> _Day:
    if not re.fullmatch(r"\d{8}", fields[0]):
        raise ValueError
    date = f"{fields[0][:4]}-{fields[0][4:6]}-{fields[0][6:]}"
    midnight = np.array([date], "datetime64[m]").astype(np.int64)
    refuse_far_years(midnight, lambda _: f"line {line}")
    # The values end at the quality flag.
    flags = (i for i, cell in enumerate(fields) if _FLAG.fullmatch(cell))
    end, expected = next(flags, len(fields)), DAY_MINUTES // stream.minutes
    if end - 1 != expected:
        raise InputError(
            f"line {line}: meter {stream.nmi} declares {stream.minutes} minutes, but on {date} "
            f"{expected} values were expected and {end - 1} found. Ask for a corrected file."
        )
    values = np.array([cell.replace(",", ".") or "nan" for cell in fields[1:end]], float)
    updated = re.sub(r"\D", "", "".join(fields[end + 3 : end + 4])).ljust(14, "0")[:14]
    return _Day(int(midnight[0]), int(updated), values, np.full(expected, fields[end][0].upper()))
