"""The third stage for tables: what each column is, by its content and its name."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from toustorage.errors import InputError, one_of, some
from toustorage.readers.readings import FLOWS
from toustorage.readers.tables import quantities, stamps, vocabulary
from toustorage.readers.tables.layout import Table

_SLOTS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288)


@dataclass
class Roles:
    """Positions of columns."""

    dates: list[int] = field(default_factory=list)  # perhaps with times
    times: list[int] = field(default_factory=list)
    ordinal: int | None = None  # the hour's or the interval's number in the day
    slots: list[int] = field(default_factory=list)  # one for each time of day
    customer: int | None = None
    unit: int | None = None
    label: int | None = None  # says for each row whether it is import or export
    flows: dict[str, list[int]] = field(default_factory=dict)  # columns of one flow add up
    wide: list[int] = field(default_factory=list)  # one for each customer
    unused: list[int] = field(default_factory=list)  # numbers of unknown meaning


def sample(column: pa.Array) -> list[Any]:
    """Some of a column's values that are not missing, from all over it."""
    rows = np.union1d(
        np.arange(min(len(column), 50)), np.arange(0, len(column), len(column) // 150 + 1)
    )
    values = column.take(rows).to_pylist()
    return [
        one
        for one in values
        if not (one is None or (isinstance(one, str) and quantities.is_missing(one)))
    ]


def _content(column: pa.Array) -> str:
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "date"
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    if pa.types.is_integer(kind):
        return "text" if min(sample(column), default=0) >= 10**8 else "integer"
    texts = [str(value) for value in sample(column)]
    if not texts:
        return "number"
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
        return Roles(dates=[0], wide=list(range(1, len(table.names))))
    names = [str(name) for name in table.names]
    told = {i: given[name] for i, name in enumerate(names) if name in given}
    content = {i: _content(one) for i, one in enumerate(table.columns) if told.get(i) != "ignore"}
    roles = Roles()
    free = {i: kind for i, kind in content.items() if i not in told}
    roles.customer = next((i for i in told if told[i] == "customer"), None)
    if roles.customer is None:
        roles.customer = _customer(table, names, free)
        free = {i: kind for i, kind in free.items() if i != roles.customer}

    timed = [i for i in told if told[i] == "time"] or [
        i for i in free if not vocabulary.has("ignored", names[i]) or i == 0
    ]
    roles.dates = [i for i in timed if content[i] == "date"]
    roles.times = [i for i in timed if content[i] == "time"]
    # A column with one date throughout, beside one that varies, describes the file.
    varying = [i for i in roles.dates if len(set(sample(table.columns[i]))) > 1]
    roles.dates = varying if varying and not roles.times else roles.dates
    if not roles.dates:
        raise InputError(
            f"none of the columns ({some(names, 8)}) holds the readings' dates. A DataFrame needs "
            f"a DatetimeIndex or a column of times; {column_option('NAME', 'time')} names one."
        )
    numeric = [i for i in free if free[i] in ("number", "integer") and names[i]]
    roles.slots = _slots(table, names, numeric, roles)
    if not (roles.times or roles.slots) and not _has_time_of_day(table.columns[roles.dates[0]]):
        counts = (i for i in timed if content[i] == "integer")
        roles.ordinal = next(
            (i for i in counts if i in told or vocabulary.has("ordinal", names[i])), None
        )
    for i in (i for i in free if free[i] == "text" and not vocabulary.has("ignored", names[i])):
        _text_role(table, i, roles)

    for i, role in told.items():
        if role in FLOWS:
            roles.flows.setdefault(role, []).append(i)
    if not roles.slots:
        # Downloads keep a column for solar even where there is none.
        unfilled = [
            i
            for i in numeric
            if vocabulary.flow(names[i]) == "pv" and not sample(table.columns[i].unique())
        ]
        numeric = [i for i in numeric if i not in unfilled]
        beside_ids = (
            i
            for i in numeric
            if free[i] == "number"
            or roles.customer is None
            or vocabulary.customer_rank(names[i]) is None
        )
        _value_roles(names, [i for i in beside_ids if i != roles.ordinal], roles)
    return roles


def refuse_unknown(given: dict[str, str], tables: list[Table]) -> None:
    for name in given:
        one_of("column", name, [str(one) for table in tables for one in table.names])


def _customer(table: Table, names: list[str], free: dict[int, str]) -> int | None:
    ranked = []
    for i, content in free.items():
        rank = vocabulary.customer_rank(names[i])
        values = sample(table.columns[i])
        if rank is None or not values:
            continue
        if content == "number" and names[i].lower() != "customer":
            continue
        if rank and len(table.columns[i]) == len(table.columns[i].unique()) > 2:
            continue  # it only counts the rows
        ranked.append((rank, i))
    return min(ranked)[1] if ranked else None


def _has_time_of_day(column: pa.Array) -> bool:
    times = (re.search(r"\d\d?:\d\d|(?<=\d{8})T?\d{4}", str(value)) for value in sample(column))
    return any(time and time[0].strip("T0:") for time in times)


def slot_number(name: str) -> int | None:
    match = re.fullmatch(r"(?i)(?:[a-z]{0,10})[ _]?(\d{1,3})", name)
    return int(match[1]) if match else None


def _slots(table: Table, names: list[str], numeric: list[int], roles: Roles) -> list[int]:
    """The columns of a table with one row a day."""
    if roles.times or _has_time_of_day(table.columns[roles.dates[0]]):
        return []
    timed = [i for i in numeric if re.match(stamps.TIME, names[i])]
    if len(timed) >= 2:
        return [i for i in range(timed[0], timed[-1] + 1) if names[i]]
    counted = {i: number for i in numeric if (number := slot_number(names[i])) is not None}
    numbers = list(counted.values())
    if len(numbers) in _SLOTS_A_DAY and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return list(counted)
    return []


def _text_role(table: Table, i: int, roles: Roles) -> None:
    values = table.columns[i].unique()
    if len(values) > 30:
        return
    labels = [str(one) for one in values.to_pylist() if one]
    ours = [label for label in labels if not vocabulary.has("other_commodity", label)]
    flows = [vocabulary.flow(label) for label in ours]
    if (
        ours
        and not any(vocabulary.beyond(label, "units") for label in ours)
        and all(map(vocabulary.plain, ours))
    ):
        roles.unit = i
    elif not ours and roles.unit is None:
        roles.unit = i  # of another commodity throughout, which is refused later
    elif {"export", "pv"} & set(flows) or (all(flows) and roles.label is None):
        roles.label = i


def _value_roles(names: list[str], numeric: list[int], roles: Roles) -> None:
    def unit(i: int) -> str | None:
        return vocabulary.unit(names[i])

    def own_words(i: int) -> str:
        known = (
            "flow",
            "units",
            "quantity",
            "cumulative",
            "register",
            "total",
            "ignored",
            "other_commodity",
        )
        return vocabulary.beyond(names[i], *known)

    def is_other(i: int) -> bool:
        return vocabulary.has("ignored", names[i]) or vocabulary.has("other_commodity", names[i])

    def is_heading(i: int) -> bool:
        if is_other(i) or vocabulary.has("total", names[i]):
            return not own_words(i) or len(numeric) == 1 or names[i].startswith("Unnamed")
        return False

    usable = [i for i in numeric if not is_other(i)]
    known = [
        i for i in usable if unit(i) or not (own_words(i) or vocabulary.only("total", names[i]))
    ]
    if known and not any(map(unit, known)) and len(usable) > len(known) and roles.customer is None:
        known = [i for i in known if vocabulary.flow(names[i]) in ("load", "import", "net")]
    consumed = [vocabulary.flow(names[i]) not in ("pv", "export") for i in usable]
    if not known and (
        roles.unit is not None
        or len(numeric) == 1
        or consumed == [True]
        or roles.customer is not None
    ):
        known = [
            i
            for i in usable
            if vocabulary.flow(names[i])
            or roles.customer is not None
            or roles.label is not None
            or roles.unit is not None
        ]
    by_flow: dict[str, list[int]] = {}
    for i in known:
        by_flow.setdefault(vocabulary.flow(names[i]) or "load", []).append(i)
    if roles.flows:  # naming the consumption must not lose an export column beside it
        if "net" not in roles.flows and "pv" not in roles.flows and "export" in by_flow:
            roles.flows.setdefault("export", _narrowed(names, by_flow["export"]))
        elif set(roles.flows) == {"load"} and "pv" in by_flow:
            roles.flows["pv"] = _narrowed(names, by_flow["pv"])
        roles.unused = [i for i in usable if not any(i in same for same in roles.flows.values())]
        return
    roles.flows = {flow: _narrowed(names, same) for flow, same in by_flow.items()}
    clash = [
        same
        for same in roles.flows.values()
        if sum(not vocabulary.has("register", names[i]) for i in same) > 1
    ]
    if known and not clash:
        roles.unused = [i for i in usable if not any(i in same for same in roles.flows.values())]
    elif (
        roles.customer is None
        and roles.unit is None
        and (not known or (len(by_flow) == 1 and all(map(own_words, known))))
    ):
        roles.flows = {}
        roles.wide = known or [i for i in numeric if not is_heading(i)]
    elif clash:
        raise InputError(
            f"several columns could hold the readings: {some(names[i] for i in clash[0])}. "
            f"Choose with {column_option(names[clash[0][0]], 'load')}."
        )
    if not roles.flows and not roles.wide:
        raise InputError(
            f"none of the columns ({some(names, 8)}) holds electricity readings as numbers. "
            f"If one does, set {column_option('NAME', 'load')}."
        )


def _narrowed(names: list[str], same: list[int]) -> list[int]:
    """Among one flow's columns: intervals before registers, energy before power, whole first."""
    merits = {
        i: (
            not vocabulary.has("cumulative", names[i]),
            (vocabulary.unit(names[i]) or "").endswith("h"),
            vocabulary.has("total", names[i]) or not vocabulary.has("register", names[i]),
        )
        for i in same
    }
    best = [i for i in same if merits[i] == max(merits.values())]
    # A controlled load has a circuit of its own, so it is never part of the general reading.
    apart = [i for i in same if i not in best and "controlled" in vocabulary.plain(names[i])]
    return best if vocabulary.has("total", names[best[0]]) else best + apart


def column_option(name: str, role: str) -> str:
    return f"columns={{{name!r}: {role!r}}} (--column '{name}={role}')"
