"""The fifth stage for tables: which columns of numbers are readings, and whose."""

import re

import numpy as np
import pyarrow as pa

from toustorage.errors import InputError, first_few, option
from toustorage.readers import clock_changes
from toustorage.readers.readings import (
    FLOWS,
    NoReadingsError,
    ReadOptions,
    SolarOptions,
    column_option,
)
from toustorage.readers.tables import quantities, vocabulary
from toustorage.readers.tables.columns import Roles, is_attribute, sample
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.times import Times

_MANY = 10  # columns without units, which are more likely customers than anything else


def candidates(
    table: Table, roles: Roles, times: Times, options: ReadOptions
) -> tuple[list[int], dict[int, str]]:
    """The columns that are customers; or else one customer's series, with flows as in `Channel`."""
    if table.wide or roles.slots:
        return roles.numbers, {}
    names = [str(name) for name in table.names]
    told = {i: role for i, name in enumerate(names) if (role := options.columns.get(name)) in FLOWS}
    counts = {i for i in roles.integers if _counts(table, i, times)}
    numbers = [i for i in roles.numbers if i not in counts] or roles.numbers
    if isinstance(options, SolarOptions) and numbers:
        own = [i for i in numbers if vocabulary.flow(names[i]) == "pv"] or numbers
        if roles.customer is not None and own[1:]:
            raise InputError(
                f"it has the columns {first_few(names[i] for i in own)}. Keep one of them."
            )
        return (numbers, {}) if roles.customer is None else ([], {own[0]: "load"})
    each = "{column}" in (options.customer or "")
    if not told and (each or (roles.customer, roles.unit, roles.labels) == (None, None, [])):
        own = [i for i in numbers if not _is_heading(names[i], each)]
        if not (each or table.conventional or _alike([names[i] for i in own])):
            own = [i for i in own if not is_attribute(table, i, None)] or own
        if own and (each or _is_fleet(table, own, names[roles.dates[0]])):
            return own, {}
    usable = [i for i in numbers if not _is_other(names[i])]
    filled = [i for i in usable if sample(table.columns[i]) or sample(table.columns[i].unique())]
    usable = filled or usable * table.conventional
    # Such as the size of a customer's solar panels.
    vague = [i for i in usable if not _is_energy(names[i])] if usable[1:] else []
    sizes = {i for i in vague if is_attribute(table, i, roles.customer)}
    usable = [i for i in usable if i not in sizes] or usable
    marked = [i for i in usable if vocabulary.unit(names[i]) or vocabulary.code(names[i])]
    named = [i for i in usable if i in marked or vocabulary.flow(names[i])]
    others = [i for i in usable if i not in named]
    if marked:  # but what is often zero may be an export in other words
        others = [i for i in others if _is_often_zero(table, i) and i not in roles.integers]
    flows = {
        i: vocabulary.flow(names[i]) or ("" if vocabulary.own_words(names[i]) else "load")
        for i in sorted(named + others)
    }
    if "import" in flows.values():  # a register such as "Off-peak" is then more of the same
        flows |= {i: "import" for i in flows if vocabulary.is_register(names[i])}
    if told:
        drawn = {"import", "load", "net"}
        replaced = {"", *told.values(), *(drawn if drawn & {*told.values()} else ())}
        replaced -= {""} if not drawn & {*told.values(), *flows.values()} else set()
        flows = told | {i: flow for i, flow in flows.items() if flow not in replaced}
    elif len(flows) > 1 and not (named or options.unit) and roles.unit is None:
        raise InputError(
            f"nothing says what the columns {first_few(names[i] for i in flows)} are. If each is a "
            f"customer, set {option('customer', '{column}')}. If one holds the readings, set "
            f"{column_option(names[next(iter(flows))], 'load')} and {option('unit', 'kWh')}."
        )
    if not flows:
        raise NoReadingsError(
            f"none of the columns ({first_few(names, 8)}) holds electricity readings as numbers. "
            f"If one does, set {column_option('NAME', 'load')}."
        )
    return [], flows


def _is_energy(name: str) -> bool:
    drawn = vocabulary.flow(name) in ("import", "load", "net") or vocabulary.only("quantity", name)
    return drawn or (vocabulary.unit(name) or "").endswith("h")


def _is_other(name: str) -> bool:
    return vocabulary.has("ignored", name) or vocabulary.has("other_commodity", name)


def _is_heading(name: str, told: bool) -> bool:
    """Whether it cannot be a customer's name, as "Cost centre" can."""
    heading = _is_other(name) or vocabulary.has("total", name)
    return name.startswith("Unnamed") or (heading and not (told or vocabulary.own_words(name)))


def _counts(table: Table, i: int, times: Times) -> bool:
    """Whether a column is a field of the calendar, numbers the rows or names a meter."""
    name, column = str(table.names[i]), table.columns[i]
    if vocabulary.unit(name) or vocabulary.flow(name):
        return False
    rows = np.arange(0, len(column), len(column) // 100 + 1)
    texts = column.take(rows).cast(pa.string()).to_pylist()
    if not all(text and text.isdecimal() for text in texts):
        return False
    if vocabulary.customer_rank(name) is not None or vocabulary.only("calendar", name):
        return len(set(texts)) < 3 or vocabulary.only("calendar", name) or len(texts[0]) > 5
    when = clock_changes.to_times(times.time[rows])
    when = when.tz_localize("UTC").tz_convert(times.zone) if times.zone else when
    fields = [when.year, when.month, when.day, when.dayofyear, when.isocalendar().week, when.hour]
    fields += [when.minute, when.dayofweek, (when.dayofweek + 1) % 7, rows]
    values = np.array(texts, float)
    fits = (np.mean(values == np.asarray(one) + first) for one in fields for first in (0, 1))
    return bool(len(rows) >= 12 and values.any() and max(fits) > 0.9)


def _is_often_zero(table: Table, i: int) -> bool:
    texts = map(str, sample(table.columns[i]))
    zeros = [not re.search("[1-9]", text) for text in texts if quantities.is_number(text)]
    return 3 * sum(zeros) >= len(zeros) > sum(zeros)


def _alike(names: list[str]) -> bool:
    """Whether they differ only in numbers or letters, or all have numbers."""
    shapes = {re.sub(r"\d+|\b\w\b", "0", vocabulary.plain(name)) for name in names}
    return len(names) > 1 and (len(shapes) == 1 or all(re.search(r"\d", one) for one in names))


def _is_fleet(table: Table, columns: list[int], time_name: str) -> bool:
    """Columns are customers only where something says so, and nothing says otherwise."""
    names = [str(table.names[i]) for i in columns]
    flows, units = [vocabulary.flow(name) for name in names], any(map(vocabulary.unit, names))
    if len(names) == 1:
        return not (flows[0] or units or _is_other(names[0])) and bool(vocabulary.own_words(*names))
    sent = [i for i, flow in zip(columns, flows, strict=True) if flow in ("export", "pv")]
    both_ways = sent and {"import", "load", "net"} & {*flows}
    parts = sum(vocabulary.has("register", name) or bool(vocabulary.code(name)) for name in names)
    plain = [name for name in names if not (vocabulary.own_words(name) or vocabulary.code(name))]
    of_one_site = [
        2 * parts > len(names),
        both_ways and 2 * sum(map(bool, flows)) >= len(names),
        4 * sum(_is_often_zero(table, i) for i in sent) >= len(names),
        _MANY * sum(vocabulary.flow(name) != "pv" for name in plain) >= len(names),
        sum(map(_is_other, names)) >= max(len(names) / _MANY, 2),
        not table.conventional and any(vocabulary.has("circuit", name) for name in names),
    ]
    if any(of_one_site) or _alike(names) or all(vocabulary.has("customer", one) for one in names):
        return not any(of_one_site)
    programs = table.conventional or time_name in ("timestamp", "time", "")
    turns = not table.conventional and any(_is_often_zero(table, i) for i in columns)
    return not units and (len(names) >= _MANY or (programs and not turns))
