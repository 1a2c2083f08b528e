"""NEM12, the interval data of Australia's Meter Data File Format."""

import re
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from toustorage.errors import InputError
from toustorage.readers.readings import UNITS, Channel, Readings, ReadOptions
from toustorage.readers.tables import cells
from toustorage.readers.tables.times import refuse_far_years
from toustorage.tariffs.calendars import DAY_MINUTES

# Market time is UTC+10 all year, in every state.
_MARKET_TIME, _AHEAD_MINUTES = ZoneInfo("Etc/GMT-10"), 600
# By the suffix's first letter. D and A average the master and check meters, and stand in for E and
# B.
_FLOWS = {"E": "import", "B": "export", "D": "import", "A": "export", "N": "import"}
_STANDS_IN_FOR = {"D": "E", "A": "B", "N": "E"}
_UNITS = {unit.lower(): unit for unit in UNITS}


@dataclass
class _Stream:
    nmi: str
    suffix: str
    unit: str | None
    minutes: int
    days: list[tuple[int, str, Any]] = field(default_factory=list)  # midnight, update time, values


def is_nem(text: str) -> bool:
    return bool(
        re.match(
            r'(?i)[\s,;]*"?(?:100"?[,;\t]\s*"?NEM1|200"?[,;\t].*[\r\n]+"?300"?[,;\t])', text[:5000]
        )
    )


def read(text: str, options: ReadOptions) -> Readings:
    streams = _streams(text, options)
    readings = Readings([], {"format": "NEM12", "stamps": "start"})
    suffixes = {(stream.nmi, stream.suffix) for stream in streams}
    if re.match(r"\W*100", text) and not re.search(r'(?m)^"?900\b', text):
        readings.assumptions.append("The file has no end record (900), so it may be cut short.")
    # Where a day is sent again, the latest version counts.
    latest: dict[tuple[str, str, int], str] = {}
    for stream in streams:
        for day, updated, _ in stream.days:
            key = stream.nmi, stream.suffix, day
            latest[key] = max(latest.get(key, ""), updated)
    for stream in streams:
        letter = stream.suffix[:1]
        if (
            letter not in _FLOWS
            or not stream.unit
            or (stream.nmi, _STANDS_IN_FOR.get(letter, "") + stream.suffix[1:]) in suffixes
        ):
            readings.assumptions.append(
                f"Channel {stream.suffix} is not needed for net import and was skipped."
            )
            continue
        days = [one for one in stream.days if one[1] == latest[stream.nmi, stream.suffix, one[0]]]
        if len(days) < len(stream.days):
            readings.assumptions.append(
                "Some days were sent more than once; the latest version counts."
            )
        if days:
            unit = options.unit or stream.unit
            time = np.add.outer(
                [day[0] for day in days], range(0, DAY_MINUTES, stream.minutes)
            ).ravel()
            readings.facts["unit"] = unit
            readings.channels.append(
                Channel(
                    flow=_FLOWS[letter],
                    register=stream.suffix,
                    customers=[stream.nmi],
                    who=np.zeros(len(time), np.intp),
                    time=time - _AHEAD_MINUTES,
                    zone=_MARKET_TIME,
                    values=np.concatenate([day[2] for day in days])[:, None] * UNITS[unit],
                    is_power=not unit.endswith("h"),
                    minutes=np.full(len(time), stream.minutes),
                )
            )
    if not readings.channels:
        raise InputError("it has no 300 record of import or export energy. Download it again.")
    if options.timezone is None:
        readings.assumptions.append(
            "NEM12 is in market time, UTC+10 all year. For a tariff on another clock, give "
            "the tariff a timezone."
        )
    return readings


def _streams(text: str, options: ReadOptions) -> list[_Stream]:
    streams: list[_Stream] = []
    separator = options.separator or re.findall(r'[12]00"?([,;\t])', text[:5000])[0]
    for line, row in enumerate(cells.rows(text, separator), 1):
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
            elif record == "400" and fields[2].upper().startswith("N"):
                streams[-1].days[-1][2][int(fields[0]) - 1 : int(fields[1])] = np.nan
            elif record not in ("100", "400", "500", "900") and (record or any(fields)):
                raise ValueError
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(
                f"line {line} is not a valid NEM12 record in this place. Download the file again."
            ) from None
    return streams


def _day(stream: _Stream, fields: list[str], line: int) -> tuple[int, str, Any]:
    if not re.fullmatch(r"\d{8}", fields[0]):
        raise ValueError
    date = f"{fields[0][:4]}-{fields[0][4:6]}-{fields[0][6:]}"
    midnight = np.array([date], "datetime64[m]").astype(np.int64)
    refuse_far_years(midnight, lambda _: f"line {line}")
    # The values end at the quality flag.
    flags = (i for i, cell in enumerate(fields) if re.fullmatch(r"(?i)[AEFNSV](\d\d)?", cell))
    end, expected = next(flags, len(fields)), DAY_MINUTES // stream.minutes
    if end - 1 != expected:
        raise InputError(
            f"line {line}: meter {stream.nmi} declares {stream.minutes} minutes, but on {date} "
            f"{expected} values were expected and {end - 1} found. Ask for a corrected file."
        )
    values = np.array([cell.replace(",", ".") or "nan" for cell in fields[1:end]], float)
    if fields[end].upper().startswith("N"):  # null data is sent as zeros
        values[:] = np.nan
    return int(midnight[0]), "".join(fields[end + 3 : end + 4]), values
