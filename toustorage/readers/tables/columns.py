"""The third stage for tables: what each column is, by its content and its name."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from toustorage.errors import first_few
from toustorage.readers.readings import NoReadingsError, column_option
from toustorage.readers.tables import quantities, stamps, vocabulary
from toustorage.readers.tables.layout import Table, spread

_PLAIN = re.compile(r"-?\d{1,7}(?:[.,]\d+)?")
_FLAGS = "invalid", "estimated"
_SLOTS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288)
_COUNTS, _PARTS = (23, 46, 92, 276, 300, *_SLOTS_A_DAY), (2, 4, 6, 12)  # of a day, and an hour


@dataclass
class Roles:
    """Positions of columns."""

    dates: list[int] = field(default_factory=list)  # perhaps with times
    times: list[int] = field(default_factory=list)
    ordinals: list[int] = field(default_factory=list)  # count through the day, and the hour
    zone: int | None = None  # names each stamp's offset
    slots: list[int] = field(default_factory=list)  # one for each time of day
    customer: int | None = None
    unit: int | None = None
    labels: list[int] = field(default_factory=list)  # say for each row what it measures
    attributes: list[int] = field(default_factory=list)  # sound like labels, but are of customers
    status: list[int] = field(default_factory=list)  # say whether a reading is sound
    numbers: list[int] = field(default_factory=list)  # the rest, unless the user gave them a role
    integers: list[int] = field(default_factory=list)  # some of `numbers`


def sample(column: pa.Array) -> list[Any]:
    """Some of a column's values that are not missing, from all over it."""
    values = column.take(spread(len(column), 50, 150)).to_pylist()
    return [one for one in values if not quantities.is_missing(one)]


def _content(column: pa.Array) -> str:
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "date"
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    if pa.types.is_integer(kind):
        return "text" if min(sample(column), default=0) >= 10**8 else "integer"
    texts = [str(value) for value in sample(column)]
    if all(map(_PLAIN.fullmatch, texts)):  # most are, and the other tests take long
        return "integer" if texts and all(map(str.isdigit, texts)) else "number"
    for content, pattern in ("date", stamps.DATE), ("time", stamps.TIME):
        if 2 * stamps.matches(pa.array(texts), pattern).sum() > len(texts):
            return content
    if 2 * sum(map(quantities.is_number, texts)) < len(texts):
        return "text"
    if all(re.fullmatch(r"'?\d{9,}", text) for text in texts):
        return "text"  # a meter's or an account's number
    return "integer" if all(text.lstrip("'").isdigit() for text in texts) else "number"


def identify(table: Table, given: dict[str, str]) -> Roles:
    if table.wide:
        return Roles(dates=[0], numbers=list(range(1, len(table.names))))
    names = [str(name) for name in table.names]
    told = {i: given[name] for i, name in enumerate(names) if name in given}
    content = {i: _content(one) for i, one in enumerate(table.columns) if told.get(i) != "ignore"}
    roles = Roles()
    free = {i: kind for i, kind in content.items() if i not in told}
    roles.customer = next((i for i in told if told[i] == "customer"), _customer(table, names, free))
    free = {i: kind for i, kind in free.items() if i != roles.customer}

    timed = [i for i in told if told[i] == "time"] or [
        i for i in free if not vocabulary.has("ignored", names[i]) or i == 0
    ]
    roles.dates = [i for i in timed if content[i] == "date"]
    roles.times = [i for i in timed if content[i] == "time"]
    # A time of day goes with a plain date on its own clock, and never with a whole stamp.
    if roles.times and (days := [i for i in roles.dates if not _times_of_day(table.columns[i])]):
        own = [i for i in roles.times if _says_utc(names[i]) == _says_utc(names[days[0]])]
        roles.dates, roles.times = days, own or roles.times
    elif roles.times and any(len(_times_of_day(table.columns[i])) > 2 for i in roles.dates):
        roles.times = []
    # A column with one date throughout, beside one that varies, describes the file.
    varying = [i for i in roles.dates if len(set(sample(table.columns[i]))) > 1]
    roles.dates = varying if varying and not roles.times else roles.dates
    if not roles.dates:
        raise NoReadingsError(
            f"none of the columns ({first_few(names, 8)}) holds the readings' dates. A DataFrame needs "
            f"a DatetimeIndex or a column of times; {column_option('NAME', 'time')} names one."
        )
    numeric = [i for i in free if free[i] in ("number", "integer") and names[i]]
    roles.slots = _slots(table, names, numeric, roles)
    if not (roles.times or roles.slots) and not _times_of_day(table.columns[roles.dates[0]]):
        roles.ordinals = _ordinals(
            table, [i for i in timed if content[i] == "integer"], roles, told
        )
    for i in (i for i in free if free[i] == "text"):
        _text_role(table, i, roles, given)
    roles.numbers = [] if roles.slots else [i for i in numeric if i not in roles.ordinals]
    roles.integers = [i for i in roles.numbers if free[i] == "integer"]
    return roles


def _ordinals(table: Table, integers: list[int], roles: Roles, told: dict[int, str]) -> list[int]:
    """The column that starts anew each day, whatever its name; then any that does each hour."""
    taken = {
        i: sorted({int(one) for one in table.columns[i].unique().to_pylist() if str(one).isdigit()})
        for i in integers
    }

    def cells(*columns: int) -> int:
        own = pa.table({str(i): table.columns[i] for i in (roles.dates[0], *columns)})
        return len(own.group_by(own.column_names, use_threads=False).aggregate([]))

    def counts(i: int, within: list[int], lengths: Any, step: int = 1) -> bool:
        own = taken[i]
        in_turn = len(own) in lengths and own[0] <= 1 and set(np.diff(own)) == {step}
        return in_turn and cells(*within, i) > 0.9 * cells(*within) * len(own)

    named = [i for i in integers if i in told or vocabulary.has("ordinal", str(table.names[i]))]
    daily = [i for i in integers if counts(i, [], _COUNTS)]
    daily.sort(key=lambda i: (i not in named, -len(taken[i])))
    found = ([i for i in named if i in told] or daily or named)[:1]
    # Rows that count from 1 to 4 within each hour may be four meters, so those need a name.
    hourly = [
        i
        for i in (integers if found and len(taken[found[0]]) <= 25 else ())
        if counts(i, found, _PARTS, 60 // max(len(taken[i]), 1))
        or (i in named and counts(i, found, _PARTS))
    ]
    return found + hourly[:1]


def _customer(table: Table, names: list[str], free: dict[int, str]) -> int | None:
    ranked = []
    for i, content in free.items():
        rank, column = vocabulary.customer_rank(names[i]), table.columns[i]
        if rank is None or (content == "number" and names[i].lower() != "customer"):
            continue
        values = set(map(str, sample(column)))
        # A vaguer name may head the series of one site, or only count the rows.
        series = (vocabulary.flow(one) == "pv" and not vocabulary.own_words(one) for one in values)
        if values and not (rank and (any(series) or len(column) == len(column.unique()) > 2)):
            ranked.append((rank, i))
    return min(ranked)[1] if ranked else None


def is_attribute(table: Table, i: int, customer: int | None) -> bool:
    """Whether a column stays the same for each customer."""
    columns = {str(k): table.columns[k] for k in (i, customer) if k is not None}
    pairs = pa.table(columns).group_by(list(columns), use_threads=False).aggregate([])
    return len(pairs) == (1 if customer is None else len(pairs[str(customer)].unique()))


def _times_of_day(column: pa.Array) -> set[str]:
    """Some that its stamps have, but for midnight."""
    times = (re.search(r"\d\d?:\d\d|(?<=\d{8})T?\d{4}", str(value)) for value in sample(column))
    return {time[0] for time in times if time and time[0].strip("T0:")}


def _says_utc(name: str) -> bool:
    return bool(re.search("(?i)utc|gmt", name))


def slot_number(name: str) -> int | None:
    match = re.fullmatch(r"(?i)(?:[a-z]{0,10})[ _]?(\d{1,3})", name)
    return int(match[1]) if match else None


def _slots(table: Table, names: list[str], numeric: list[int], roles: Roles) -> list[int]:
    """The columns of a table with one row a day."""
    if roles.times or _times_of_day(table.columns[roles.dates[0]]):
        return []
    timed = [i for i in numeric if re.match(stamps.TIME, names[i])]
    if len(timed) >= 2:
        return [i for i in range(timed[0], timed[-1] + 1) if names[i]]
    counted = {i: number for i in numeric if (number := slot_number(names[i])) is not None}
    numbers = list(counted.values())
    if len(numbers) in _SLOTS_A_DAY and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return list(counted)
    return []


def _text_role(table: Table, i: int, roles: Roles, given: dict[str, str]) -> None:
    name, values = str(table.names[i]), table.columns[i].unique()
    if len(values) > 30 or not pa.types.is_string(values.type):
        return
    texts = [one for one in values.to_pylist() if one and one.strip("-")]
    if texts and all(one.lower() in vocabulary.DATA["zones"] and one[1:] for one in texts):
        roles.zone = i
        return
    ours = [text for text in texts if not vocabulary.has("other_commodity", text)]
    flows = [given.get(text) or vocabulary.flow(text) for text in ours]
    flags = (vocabulary.has(kind, one) for kind in _FLAGS for one in ours if len(one) > 3)
    if vocabulary.has("status", name) or any(flags):
        roles.status.append(i)
    if vocabulary.has("ignored", name) or not texts:
        return
    if ours and all(vocabulary.plain(one) and not vocabulary.beyond(one, "units") for one in ours):
        roles.unit = i
    elif len(texts) == 1 and flows == ["pv"] and vocabulary.own_words(texts[0]):
        return  # the name of a plan or a street
    elif any(flows) or ours != texts or all(vocabulary.has("register", text) for text in ours):
        several = roles.customer is not None and len(table.columns[roles.customer].unique()) > 1
        vague = several and not vocabulary.has("label", name)
        describes = vague and is_attribute(table, i, roles.customer)
        (roles.attributes if describes else roles.labels).append(i)
