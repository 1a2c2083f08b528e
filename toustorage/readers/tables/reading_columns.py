"""The fifth stage for tables: which columns of numbers are readings, and whose they are.

The numbers of a table are either a fleet, with a column for each customer, or the series of one
meter, such as its import and its export. Both kinds may stand beside prices, temperatures and row
numbers, which are left out here. `channels` then reads the chosen columns.
"""

import re
from typing import NamedTuple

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
from toustorage.readers.tables.columns import Roles, is_attribute
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.sampling import sample
from toustorage.readers.tables.times import Times

# Any of these flows tells how much a customer takes.
_DEMAND_FLOWS = frozenset({"import", "load", "net"})
# So many columns without units are more likely customers than anything else.
_MANY_COLUMNS = 10
# In fewer rows, readings could match a field of the calendar by chance.
_FEWEST_ROWS_TO_COMPARE = 12


class ReadingColumns(NamedTuple):
    """The columns that hold readings, by position. At most one of the two fields is filled."""

    customers: list[int]  # the columns that are each a customer
    flows: dict[int, str]  # the columns that are each a series, with their `Channel.flow`


def find_reading_columns(
    table: Table, roles: Roles, times: Times, options: ReadOptions
) -> ReadingColumns:
    """The columns that hold readings. A table with one row a day has its `Roles.slots` instead."""
    if table.wide or roles.slots:
        return ReadingColumns(roles.numbers, {})
    counters = {position for position in roles.integers if _is_counter(table, position, times)}
    numeric = [position for position in roles.numbers if position not in counters] or roles.numbers
    if isinstance(options, SolarOptions) and numeric:
        return _solar_columns(table, roles, numeric)

    user_flows = {
        position: options.columns[name]
        for position, name in enumerate(map(str, table.names))
        if options.columns.get(name) in FLOWS
    }
    if not user_flows:
        customers = _customer_columns(table, roles, numeric, options)
        if customers:
            return ReadingColumns(customers, {})
    return ReadingColumns([], _series_columns(table, roles, numeric, user_flows, options))


def _solar_columns(table: Table, roles: Roles, numeric: list[int]) -> ReadingColumns:
    """The columns of a table of solar. They are read as "load", so that they stay positive."""
    if roles.customer is None:
        return ReadingColumns(numeric, {})
    named = [position for position in numeric if vocabulary.flow(table.name(position)) == "pv"]
    solar = named or numeric
    if len(solar) > 1:
        names = first_few(map(table.name, solar))
        raise InputError(f"it has the columns {names}. Keep one of them.")
    return ReadingColumns([], {solar[0]: "load"})


def _customer_columns(
    table: Table, roles: Roles, numeric: list[int], options: ReadOptions
) -> list[int]:
    """The columns that are each a customer, or none if the table is not of that kind."""
    if "{column}" in (options.customer or ""):
        return [position for position in numeric if not table.name(position).startswith("Unnamed")]
    if roles.customer is not None or roles.unit is not None or roles.labels:
        return []
    customers = [position for position in numeric if _may_name_a_customer(table.name(position))]
    if not table.conventional and not _are_alike([table.name(position) for position in customers]):
        varying = [position for position in customers if not is_attribute(table, position, None)]
        customers = varying or customers
    if customers and _is_fleet(table, customers, table.name(roles.dates[0])):
        return customers
    return []


def _series_columns(
    table: Table, roles: Roles, numeric: list[int], user_flows: dict[int, str], options: ReadOptions
) -> dict[int, str]:
    """The flow of each column that is a series of the meter."""
    names = [str(name) for name in table.names]
    usable = _usable_columns(table, roles, numeric)
    with_unit_or_code = [
        position
        for position in usable
        if vocabulary.unit(names[position]) or vocabulary.coded_flow(names[position])
    ]
    recognised = [
        position
        for position in usable
        if position in with_unit_or_code or vocabulary.flow(names[position])
    ]
    unknown = [position for position in usable if position not in recognised]
    if with_unit_or_code:
        # The rest are then no readings, but what is often zero may be an export in other words.
        unknown = [
            position
            for position in unknown
            if _is_often_zero(table.columns[position]) and position not in roles.integers
        ]
    flows = {position: _flow_of(names[position]) for position in sorted(recognised + unknown)}
    if "import" in flows.values():  # a register such as "Off-peak" is then more import
        flows |= {
            position: "import" for position in flows if vocabulary.is_register(names[position])
        }

    if user_flows:
        flows = _overridden(flows, user_flows)
    elif len(flows) > 1 and not recognised and not options.unit and roles.unit is None:
        unknown_names = [names[position] for position in flows]
        raise InputError(
            f"nothing says what the columns {first_few(unknown_names)} are. If each is a "
            f"customer, set {option('customer', '{column}')}. If one holds the readings, set "
            f"{column_option(unknown_names[0], 'load')} and {option('unit', 'kWh')}."
        )
    if not flows:
        raise NoReadingsError(
            f"none of the columns ({first_few(names, 8)}) holds electricity readings as numbers. "
            f"If one does, set {column_option('NAME', 'load')}."
        )
    return flows


def _usable_columns(table: Table, roles: Roles, numeric: list[int]) -> list[int]:
    """The columns that are not empty, not of another quantity, and no attribute of customers."""
    usable = [position for position in numeric if not _names_other_quantity(table.name(position))]
    filled = [position for position in usable if _has_values(table.columns[position])]
    if filled or not table.conventional:
        usable = filled
    if len(usable) <= 1:
        return usable
    attributes = {  # such as the size of a customer's solar panels
        position
        for position in usable
        if not _names_energy(table.name(position)) and is_attribute(table, position, roles.customer)
    }
    return [position for position in usable if position not in attributes] or usable


def _has_values(column: pa.Array) -> bool:
    """The second look finds the few values of a column that is nearly empty."""
    return bool(sample(column) or sample(column.unique()))


def _flow_of(name: str) -> str:
    """The flow that a name states. A name such as "kWh" is the load, and an unknown name is ""."""
    return vocabulary.flow(name) or ("" if vocabulary.distinctive_words(name) else "load")


def _overridden(inferred: dict[int, str], user_flows: dict[int, str]) -> dict[int, str]:
    """The user's flows, and those inferred flows that tell of something else."""
    replaced = set(user_flows.values())
    if replaced & _DEMAND_FLOWS:
        replaced |= _DEMAND_FLOWS
    # A series of unknown flow stays only while no other series tells of the demand.
    if _DEMAND_FLOWS & {*user_flows.values(), *inferred.values()}:
        replaced.add("")
    others = {position: flow for position, flow in inferred.items() if flow not in replaced}
    return user_flows | others


def _names_energy(name: str) -> bool:
    if vocabulary.flow(name) in _DEMAND_FLOWS or vocabulary.has_only("quantity", name):
        return True
    return (vocabulary.unit(name) or "").endswith("h")


def _names_other_quantity(name: str) -> bool:
    """Whether a name speaks of something like a cost, a temperature or gas."""
    return vocabulary.has("ignored", name) or vocabulary.has("other_commodity", name)


def _may_name_a_customer(name: str) -> bool:
    """A customer may be called "Cost centre", but not just "Cost" or "Total"."""
    if name.startswith("Unnamed"):  # as pandas calls a column without a name
        return False
    is_heading = _names_other_quantity(name) or vocabulary.has("total", name)
    return not is_heading or bool(vocabulary.distinctive_words(name))


def _is_counter(table: Table, position: int, times: Times) -> bool:
    """Whether a column of integers is a field of the calendar, numbers rows or names a meter."""
    name, column = table.name(position), table.columns[position]
    if vocabulary.unit(name) or vocabulary.flow(name):
        return False
    rows = np.arange(0, len(column), len(column) // 100 + 1)
    texts = column.take(rows).cast(pa.string()).to_pylist()
    if not all(text and text.isdecimal() for text in texts):
        return False
    if vocabulary.has_only("calendar", name):
        return True
    if vocabulary.customer_rank(name) is not None:
        # A column named "Meter" holds an identifier if it hardly varies or has long numbers.
        return len(set(texts)) < 3 or len(texts[0]) > 5

    moments = clock_changes.to_times(times.time[rows])
    if times.zone:
        moments = moments.tz_localize("UTC").tz_convert(times.zone)
    weekday_from_sunday = (moments.dayofweek + 1) % 7
    counters = [
        *(
            moments.year,
            moments.month,
            moments.day,
            moments.day_of_year,
            moments.isocalendar().week,
        ),
        *(moments.hour, moments.minute, moments.dayofweek, weekday_from_sunday, rows),
    ]
    values = np.array(texts, float)
    if len(rows) < _FEWEST_ROWS_TO_COMPARE or not values.any():
        return False
    matching_shares = (
        np.mean(values == np.asarray(counter) + offset) for counter in counters for offset in (0, 1)
    )
    return bool(max(matching_shares) > 0.9)


def _is_often_zero(column: pa.Array) -> bool:
    """Whether at least a third of the numbers are zero, but not all, as with solar or export."""
    numbers = [text for text in map(str, sample(column)) if quantities.is_number(text)]
    zero_count = sum(not re.search("[1-9]", text) for text in numbers)
    return 3 * zero_count >= len(numbers) > zero_count


def _are_alike(names: list[str]) -> bool:
    """Whether several names differ only in numbers or single letters, or all have numbers."""
    shapes = {re.sub(r"\d+|\b\w\b", "0", vocabulary.normalized(name)) for name in names}
    all_have_numbers = all(re.search(r"\d", name) for name in names)
    return len(names) > 1 and (len(shapes) == 1 or all_have_numbers)


def _is_fleet(table: Table, positions: list[int], time_name: str) -> bool:
    """Whether columns are customers. Something must say so, and nothing may say otherwise."""
    names = [table.name(position) for position in positions]
    has_units = any(map(vocabulary.unit, names))
    if len(names) == 1:
        (name,) = names
        names_a_series = vocabulary.flow(name) or has_units or _names_other_quantity(name)
        return not names_a_series and bool(vocabulary.distinctive_words(name))
    if _looks_like_one_site(table, positions):
        return False
    if _are_alike(names) or all(vocabulary.has("customer", name) for name in names):
        return True
    if has_units:
        return False
    if len(names) >= _MANY_COLUMNS or table.conventional:
        return True
    is_written_by_program = time_name in ("timestamp", "time", "")
    # Import and export take turns, so each of them is often zero.
    return is_written_by_program and not any(
        _is_often_zero(table.columns[position]) for position in positions
    )


def _looks_like_one_site(table: Table, positions: list[int]) -> bool:
    """Whether several columns show any sign of being the series of a single site."""
    names = [table.name(position) for position in positions]
    flows = [vocabulary.flow(name) for name in names]
    count = len(names)
    outgoing = [
        table.columns[position]
        for position, flow in zip(positions, flows, strict=True)
        if flow in ("export", "pv")
    ]
    registers = [
        name for name in names if vocabulary.has("register", name) or vocabulary.coded_flow(name)
    ]
    generic_names = [
        name
        for name, flow in zip(names, flows, strict=True)
        if flow != "pv" and not (vocabulary.distinctive_words(name) or vocabulary.coded_flow(name))
    ]
    has_both_directions = bool(outgoing) and bool(_DEMAND_FLOWS.intersection(flows))

    are_mostly_registers = 2 * len(registers) > count
    are_mostly_flows = has_both_directions and 2 * sum(map(bool, flows)) >= count
    has_real_export = 4 * sum(map(_is_often_zero, outgoing)) >= count
    has_generic_names = _MANY_COLUMNS * len(generic_names) >= count
    has_other_quantities = sum(map(_names_other_quantity, names)) >= max(count / _MANY_COLUMNS, 2)
    has_circuits = not table.conventional and any(vocabulary.has("circuit", name) for name in names)
    return (
        are_mostly_registers
        or are_mostly_flows
        or has_real_export
        or has_generic_names
        or has_other_quantities
        or has_circuits
    )
