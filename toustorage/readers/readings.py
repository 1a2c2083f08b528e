"""What goes into a meter reader, and what comes out."""

import codecs
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from toustorage.errors import InputError, check_choice, number
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import moment

# A unit's size in kWh, or in kW.
UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "W": 1e-3, "kW": 1.0, "MW": 1e3}
FLOWS = ("import", "export", "load", "pv", "net")
YEARS = 1900, 2100
ROLES = ("customer", "time", *FLOWS, "ignore")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of `read_meters`. Each overrides a guess; None leaves it to the file."""

    timezone: str | None = None
    """The zone of stamps that carry none, and the one to show the others in."""
    unit: str | None = None
    """Wh, kWh or MWh per interval, or W, kW or MW as mean power."""
    stamps: str | None = None
    """Whether a stamp marks the "start" or the "end" of its interval."""
    date_order: str | None = None
    """dmy, mdy or ymd."""
    interval_minutes: int | None = None
    """The length of every reading."""
    cumulative: bool | None = None
    """Whether the values are a rising register, to be differenced."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """By name of a column or series: customer, time, import, export, load, pv, net or ignore."""
    customer: str | None = None
    """The name in files that give none. "{file}" is the file's, "{column}" each column's."""
    decimal: str | None = None
    """The decimal mark, "." or ","."""
    separator: str | None = None
    """The character between a text file's cells."""
    encoding: str | None = None
    """A text file's encoding."""
    sheet: str | None = None
    """The sheet of a workbook."""
    first_time: str | None = None
    """When row 0 of a net's profiles starts, if they have no times. It needs `interval_minutes`."""
    generators: Mapping[int | str, int | str] | None = None
    """In a net: by index of sgen, the load whose meter it is behind."""
    by: str | None = None
    """In a net: "bus" makes the loads and generators of each bus one customer, such as "bus 3"."""

    def __post_init__(self) -> None:
        if self.unit is not None:
            spelt = {unit.lower(): unit for unit in UNITS}.get(str(self.unit).lower(), self.unit)
            object.__setattr__(self, "unit", spelt)
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")
        choices = {
            "unit": tuple(UNITS),
            "stamps": ("start", "end"),
            "date_order": ("dmy", "mdy", "ymd"),
            "decimal": (".", ","),
            "by": ("bus",),
        }
        for name, valid in choices.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), valid)
        for role in self.columns.values():
            check_choice("role of a column", role, ROLES)
        if self.timezone is not None:
            calendars.zone(self.timezone)
        if self.first_time is not None:
            moment("first_time", self.first_time)
        if self.interval_minutes is not None:
            minutes = number("interval_minutes", self.interval_minutes, 1, 44640)
            if minutes % 1:
                raise InputError(f"interval_minutes must be a whole number, not {minutes}.")
            object.__setattr__(self, "interval_minutes", int(minutes))
        if self.separator is not None and (
            len(self.separator) != 1 or self.separator in '"\r\n' or not self.separator.isascii()
        ):
            raise InputError(f"separator must be one plain character, not {self.separator!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'encoding {self.encoding!r} is unknown. Try "cp1252".') from None


class SolarOptions(ReadOptions):
    """For a table whose numbers are all solar, whatever they are called."""


@dataclass(kw_only=True)
class Channel:
    """Readings of one kind, in the file's order.

    The value in `values[row, column]` belongs to `customers[who[row] + column]`: a long table has
    one column, and a wide one has zeros in `who`.
    """

    flow: str  # one of `FLOWS`, or "" if the file's words for it are not known
    register: str = ""  # the series' name in its file
    part: bool = False  # whether it adds up with the other parts of its flow
    customers: list[Hashable] | None  # None for the one customer of a file that names none
    who: NDArray[np.intp]
    time: NDArray[np.int64]  # minutes since 1970: in UTC if there is a zone, else on the clock
    zone: tzinfo | None = None
    values: NDArray[np.float64]  # kWh, or kW; NaN where missing
    is_power: bool = False
    minutes: NDArray[np.int64] | None = None  # each reading's length, if the file gives it
    ends: bool = False  # whether `time` marks the end of each reading
    named_register: bool = False  # whether its name speaks of a rising register
    differenced: bool = False  # whether its reader has made any register into energy

    estimated: NDArray[np.bool_] | None = None
    listed: NDArray[np.bool_] | None = None  # like `values`, if the file has only some of them
    version: NDArray[np.int64] | None = None  # when each was sent, like 20250131235959
    wide: bool = False  # whether it has a column for each customer, be there only one
    standby: int = 0  # above 0, it counts only where the same series has no better reading
    source: str = ""

    @property
    def lengths(self) -> NDArray[np.int64]:
        """`minutes`, once they are known."""
        assert self.minutes is not None
        return self.minutes

    def take(self, rows: Any) -> "Channel":
        names = "who", "time", "values", "minutes", "estimated", "listed", "version"
        own = np.arange(len(self.time))[rows] if isinstance(rows, slice) else np.asarray(rows)
        own = np.flatnonzero(own) if own.dtype == bool else own
        by_row = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        # Each customer's values stay together in memory.
        return replace(self, **{name: one.T.take(own, axis=-1).T for name, one in by_row.items()})


@dataclass
class Readings:
    """What one file holds."""

    channels: list[Channel]
    facts: dict[str, Any]
    assumptions: list[str] = field(default_factory=list)
    faults: dict[Hashable, str] = field(default_factory=dict)
    idle: dict[Hashable, str] = field(default_factory=dict)  # faults, unless another file has them
    source: str = ""
    columns: list[str] = field(default_factory=list)  # all of its tables' names
    addresses: set[str] = field(default_factory=set)  # names of customers that are links
    timezone: str | None = None  # the zone that it names for its stamps


class NoReadingsError(InputError):
    """A file is sound, but of something else. Among others, it is passed over with a note."""


class DateOrderError(InputError):
    """Other files may settle it."""


def with_options(text: str, offered: Collection[str] = ()) -> str:
    """Without the advice to set an option that this way in does not have."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", text)
    named = [set(re.findall(r"(\w+)=\S* ?.{0,12}?\(--", one)) for one in others]
    kept = [one for one, names in zip(others, named, strict=True) if names <= {*offered}]
    form = "Write it in UTF-8, with times like 2025-01-31 17:00 and a unit in the header."
    return " ".join([first, *kept, *[form] * bool(others and not kept)])


@contextmanager
def offering(*names: str) -> Iterator[None]:
    """Errors in the block advise only these options."""
    try:
        yield
    except InputError as error:
        raise type(error)(with_options(str(error), names)) from None


def column_option(name: str, role: str) -> str:
    return f"columns={{{name!r}: {role!r}}} (--column '{name}={role}')"


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Errors in the block name their file."""
    try:
        yield
    except InputError as error:
        text = str(error)
        raise type(error)(
            text if text.startswith((f"{source}:", f"{source}{os.sep}")) else f"{source}: {text}"
        ) from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source}: it cannot be read ({error}). Check that it is whole and readable."
        ) from None


def refuse_far_years(time: NDArray[np.int64], where: Callable[[int], str]) -> None:
    low, high = (np.datetime64(f"{year}-01-01", "m").astype(np.int64) for year in YEARS)
    for row in int(time.argmin()), int(time.argmax()):
        if not low <= time[row] < high:
            day = np.datetime64(int(time[row]) // 1440, "D")
            raise InputError(
                f"{where(row)} is dated {day}, outside the years {YEARS[0]} to {YEARS[1]}. "
                "Correct that date or remove the reading."
            )
