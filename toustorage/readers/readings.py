"""What goes into every meter reader, and what comes out.

A reader takes one file and the user's `ReadOptions`, and returns `Readings`: a `Channel` for each
series in the file. The package `assembly` then joins the channels of all files into one table. The
functions at the end of this module make the readers' errors name the right file and options.
"""

import codecs
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, check_choice, number
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, moment

UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "W": 1e-3, "kW": 1.0, "MW": 1e3}
"""The size of each unit in kWh, or in kW."""

FLOWS = ("import", "export", "load", "pv", "net")
"""What a channel can measure."""

ROLES = ("customer", "time", *FLOWS, "ignore")
"""What a user can say that a column holds."""

YEARS = 1900, 2100
"""A date before the first of these years, or in the second or later, is taken for a mistake."""

NO_TIME = -1
"""The time of a cell that stands for no step, such as the 25th hour of an ordinary day."""

Facts: TypeAlias = dict[str, Any]
"""What was understood of a file, by name, as `toustorage inspect` shows it."""

_LONGEST_INTERVAL_MINUTES = 31 * DAY_MINUTES
_CHOICES_BY_OPTION = {
    "unit": tuple(UNITS),
    "stamps": ("start", "end"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "by": ("bus",),
}
_FIELDS_BY_ROW = "who", "time", "values", "minutes", "estimated", "listed", "version"
_SENTENCE_BREAK = r"(?<=\.) (?=[A-Z])"
# An option as a message spells it, such as "unit='kWh' (--unit kWh)". The group is its name.
_OPTION_IN_MESSAGE = r"(\w+)=\S* ?.{0,12}?\(--"
_GENERAL_ADVICE = "Write it in UTF-8, with times like 2025-01-31 17:00 and a unit in the header."


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of `read_meters`, as a plugin that reads meter files receives them.

    Each option overrides what the reader would infer from the file. An option is None unless the
    user has set it, except that `columns` is then empty.

    Attributes
    ----------
    timezone : str or None
        A time zone, such as "Europe/London". Stamps without a zone are read in this zone, and
        stamps with a zone are converted to it.
    unit : "Wh", "kWh", "MWh", "W", "kW" or "MW" or None
        The unit of the readings: energy per step, or mean power over the step.
    stamps : "start" or "end" or None
        Whether a stamp marks the start or the end of its step.
    date_order : "dmy", "mdy" or "ymd" or None
        The order of day, month and year in the file's dates.
    interval_minutes : int or None
        The length of every reading in minutes, from 1 to 44,640 (31 days).
    cumulative : bool or None
        Whether the values are those of a rising register, whose differences are the readings.
    columns : mapping of str to str
        The role of a column, a row label or a channel, by its name. The roles are "customer",
        "time", "import", "export", "load", "pv", "net" and "ignore".
    customer : str or None
        The customer's name, for files that give none. "{file}" names each file's customer after
        the file, and "{column}" makes each column a customer.
    decimal : "." or "," or None
        The decimal mark.
    separator : str or None
        The one character between the cells of a text file. The user may write a tab as "tab".
    encoding : str or None
        The encoding of a text file, such as "cp1252".
    sheet : str or None
        The name of the sheet to read in a workbook.
    first_time : str or None
        For a net whose profiles have no times: the time at which their first row starts. It needs
        `interval_minutes` as well.
    generators : mapping or None
        For a net: by the index of a static generator (sgen), the load whose meter it is behind.
    by : "bus" or None
        For a net: "bus" makes the loads and generators of each bus one customer, such as "bus 3".

    Examples
    --------
    >>> import toustorage as ts
    >>> options = ts.ReadOptions(unit="kwh", stamps="end")
    >>> options.unit, options.stamps, options.timezone
    ('kWh', 'end', None)
    """

    timezone: str | None = None
    unit: str | None = None
    stamps: str | None = None
    date_order: str | None = None
    interval_minutes: int | None = None
    cumulative: bool | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    customer: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    first_time: str | None = None
    generators: Mapping[int | str, int | str] | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            spellings = {unit.lower(): unit for unit in UNITS}
            object.__setattr__(self, "unit", spellings.get(str(self.unit).lower(), self.unit))
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")

        for name, choices in _CHOICES_BY_OPTION.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for role in self.columns.values():
            check_choice("role of a column", role, ROLES)
        # These two calls are made only for the errors that they raise.
        if self.timezone is not None:
            calendars.zone(self.timezone)
        if self.first_time is not None:
            moment("first_time", self.first_time)
        if self.interval_minutes is not None:
            object.__setattr__(self, "interval_minutes", _whole_minutes(self.interval_minutes))
        if self.separator is not None:
            _check_separator(self.separator)
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'encoding {self.encoding!r} is unknown. Try "cp1252".') from None


def _whole_minutes(interval_minutes: object) -> int:
    minutes = number("interval_minutes", interval_minutes, 1, _LONGEST_INTERVAL_MINUTES)
    if minutes % 1:
        raise InputError(f"interval_minutes must be a whole number, not {minutes}.")
    return int(minutes)


def _check_separator(separator: str) -> None:
    if len(separator) != 1 or separator in '"\r\n' or not separator.isascii():
        raise InputError(f"separator must be one plain character, not {separator!r}.")


class SolarOptions(ReadOptions):
    """The options for a table whose numbers are all solar, whatever its columns are called."""


@dataclass(kw_only=True)
class Channel:
    """One series of a meter file, such as the export, for one customer or for many.

    The rows are in the file's order. The value in `values[row, column]` belongs to
    `customers[who[row] + column]`. A *long* table names a customer in each row, so its `values`
    have one column. A *wide* table has a column for each customer, so its `who` is all zeros.

    Attributes
    ----------
    flow
        One of `FLOWS`, or "" if the file's words for the series are not known.
    register
        The name of the series in its file.
    part
        Whether the series is to be added to the other parts of its flow, as a phase is.
    customers
        The customers' names, or None for the one customer of a file that names nobody.
    who
        (rows,): the position in `customers` of each row's first customer.
    time
        (rows,): minutes since 1970, in UTC if there is a `zone` and else on the file's clock.
    zone
        The time zone of the stamps, if they carry one.
    values
        (rows, columns): kWh, or kW if `is_power`. A missing value is NaN.
    is_power
        Whether the values are mean powers.
    minutes
        (rows,): the length of each reading, if the file gives it.
    ends
        Whether `time` marks the end of each reading, and not its start.
    named_register
        Whether the name of the series speaks of a rising register.
    differenced
        Whether the reader has already turned any rising register into energy per step.
    estimated
        (rows,): whether the file marks the reading as an estimate.
    listed
        (rows, columns): whether the file has the value, if it has only some of them.
    version
        (rows,): when each reading was sent, written like 20250131235959.
    wide
        Whether the table has a column for each customer, even if there is only one.
    standby
        If above 0, the channel counts only where the same series has no better reading.
    source
        The name of the file.
    """

    flow: str
    register: str = ""
    part: bool = False
    customers: list[Hashable] | None
    who: NDArray[np.intp]
    time: NDArray[np.int64]
    zone: tzinfo | None = None
    values: NDArray[np.float64]
    is_power: bool = False
    minutes: NDArray[np.int64] | None = None
    ends: bool = False
    named_register: bool = False
    differenced: bool = False
    estimated: NDArray[np.bool_] | None = None
    listed: NDArray[np.bool_] | None = None
    version: NDArray[np.int64] | None = None
    wide: bool = False
    standby: int = 0
    source: str = ""

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The same as `minutes`, for code that runs once the lengths are known."""
        assert self.minutes is not None
        return self.minutes

    def take(self, rows: slice | Bools | Ints) -> "Channel":
        """The channel with only some rows, which are given as a slice, a mask or positions."""
        positions = np.arange(len(self.time))[rows] if isinstance(rows, slice) else np.asarray(rows)
        if positions.dtype == bool:
            positions = np.flatnonzero(positions)
        arrays = {name: getattr(self, name) for name in _FIELDS_BY_ROW}
        # Taking from the transpose keeps each customer's values together in memory.
        taken = {
            name: array.T.take(positions, axis=-1).T
            for name, array in arrays.items()
            if array is not None
        }
        return replace(self, **taken)


@dataclass
class Readings:
    """Everything that was read from one file.

    Attributes
    ----------
    channels
        The file's series.
    facts
        What was understood of the file, such as its format and its unit.
    assumptions
        Notes on what had to be guessed or left out.
    faults
        By customer: why their readings cannot be used.
    idle
        By customer: a fault that holds only if no other file has readings of that customer.
    source
        The name of the file.
    columns
        The names of all columns and row labels, against which the option `columns` is checked.
    addresses
        The customers' names that are links, as in Green Button files.
    timezone
        The zone that the file names for stamps that carry none themselves.
    """

    channels: list[Channel]
    facts: Facts
    assumptions: list[str] = field(default_factory=list)
    faults: dict[Hashable, str] = field(default_factory=dict)
    idle: dict[Hashable, str] = field(default_factory=dict)
    source: str = ""
    columns: list[str] = field(default_factory=list)
    addresses: set[str] = field(default_factory=set)
    timezone: str | None = None


class NoReadingsError(InputError):
    """A file is sound, but holds no readings. Among other files, it is passed over with a note."""


class DateOrderError(InputError):
    """The order of day and month in a file is in doubt. Other files may settle it."""


def advising_only(text: str, offered: Collection[str] = ()) -> str:
    """A message without the sentences that advise an option which is not `offered`.

    The readers serve several functions, and not all of those have every option of `read_meters`.
    The first sentence always stays. If no advice is left after it, general advice is added.
    """
    problem, *advice = re.split(_SENTENCE_BREAK, text)
    usable_advice = [
        sentence
        for sentence in advice
        if set(re.findall(_OPTION_IN_MESSAGE, sentence)) <= set(offered)
    ]
    if advice and not usable_advice:
        usable_advice = [_GENERAL_ADVICE]
    return " ".join([problem, *usable_advice])


@contextmanager
def errors_advising(*names: str) -> Iterator[None]:
    """Let the errors that are raised in the block advise only the options with these names."""
    try:
        yield
    except InputError as error:
        raise type(error)(advising_only(str(error), names)) from None


def column_option(name: str, role: str) -> str:
    """The option that gives a column a role, as both Python and the command line spell it."""
    return f"columns={{{name!r}: {role!r}}} (--column '{name}={role}')"


@contextmanager
def errors_naming(source: object) -> Iterator[None]:
    """Start the errors that are raised in the block with the name of their file.

    An error of Arrow or of the operating system becomes an `InputError`.
    """
    try:
        yield
    except InputError as error:
        text = str(error)
        is_named = text.startswith((f"{source}:", f"{source}{os.sep}"))
        raise type(error)(text if is_named else f"{source}: {text}") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{source}: it cannot be read ({error}). Check that it is whole and readable."
        ) from None


def refuse_far_years(time: NDArray[np.int64], where: Callable[[int], str]) -> None:
    """Refuse a time outside `YEARS`. `where` names a row's place in its file, for the message."""
    first_year, end_year = YEARS
    first_minute = np.datetime64(f"{first_year}-01-01", "m").astype(np.int64)
    end_minute = np.datetime64(f"{end_year}-01-01", "m").astype(np.int64)
    for row in int(time.argmin()), int(time.argmax()):
        if not first_minute <= time[row] < end_minute:
            day = np.datetime64(int(time[row]) // DAY_MINUTES, "D")
            raise InputError(
                f"{where(row)} is dated {day}, outside the years {first_year} to {end_year}. "
                "Correct that date or remove the reading."
            )
