"""The last stage for tables: quantities, sorted into channels of import, export and solar."""

import re
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import (
    Channel,
    NoReadingsError,
    Readings,
    ReadOptions,
    column_option,
)
from toustorage.readers.tables import quantities, vocabulary
from toustorage.readers.tables.candidates import candidates
from toustorage.readers.tables.columns import Roles, identify, sample
from toustorage.readers.tables.labels import Labels, is_part
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.stamps import distinct
from toustorage.readers.tables.times import read_times


def read_tables(tables: list[Table], options: ReadOptions, facts: dict[str, Any]) -> Readings:
    readings = Readings([], facts | {"columns": {}})
    for table in tables:
        reader = _Reader(table, options, readings)
        reader.describe()
        readings.channels += reader.channels()
    if not readings.channels:
        raise NoReadingsError("it holds no electricity readings. Download those instead.")
    return readings


class _Reader:
    def __init__(self, table: Table, options: ReadOptions, readings: Readings) -> None:
        self.table, self.options, self.readings = table, options, readings
        self.names = [str(name) for name in table.names]
        self.titles = [cell for row in table.title for cell in row]
        self.roles = identify(table, dict(options.columns))
        self.times = read_times(table, self.roles, options)
        self.wide, self.series = candidates(table, self.roles, self.times, options)
        self.customers, self.who = _customers(table, self.roles, self.wide, options)

    def describe(self) -> None:
        roles, names, readings, columns = self.roles, self.names, self.readings, self.table.columns
        used = dict.fromkeys(
            [*roles.dates[:2], *roles.times[:2], *roles.ordinals, roles.zone], "time"
        )
        used |= {roles.customer: "customer", roles.unit: "unit"}
        used.update(zip(roles.labels, repeat("import or export")))
        used.update(zip(roles.status, repeat("quality")))
        used.update((i, flow or "load") for i, flow in self.series.items())
        readings.facts["columns"] |= {names[i]: role for i, role in used.items() if i is not None}
        layout = "a column per customer" if self.wide else "one row a reading"
        readings.facts["layout"] = "one row a day" if roles.slots else layout
        readings.facts["stamps"] = "end" if self.times.ends else "start"
        readings.columns += names + [one for i in roles.labels for one in distinct(columns[i])[0]]
        readings.timezone = readings.timezone or self.times.timezone
        notes = readings.assumptions
        notes += self.times.assumptions
        marked = (vocabulary.flow(names[i]) or vocabulary.unit(names[i]) for i in self.wide)
        if self.wide[1:] and not self.table.conventional and any(marked):
            repair = column_option("NAME", "load")
            notes.append(f"Each column was taken as a customer. If not, set {repair}.")
        spare = sorted({*roles.numbers} - {*self.wide, *self.series})
        spare = [i for i in spare if self.wide or not vocabulary.has("ignored", names[i])]
        if unused := first_few((names[i] for i in spare if sample(columns[i])), 8):
            repair = f" If they are customers, set {option('customer', '{column}')}."
            notes.append(
                f"Columns of numbers that were not used: {unused}.{repair * bool(self.wide)}"
            )
        if unused := first_few(names[i] for i in roles.attributes):
            notes.append(f"Taken to describe customers, not readings: {unused}.")

    def channels(self) -> Iterator[Channel]:
        slots, times, told = self.roles.slots, self.times, self.options.columns
        labels = Labels(self.table, self.roles, self.options)
        names = [self.names[i] for i in self.series]
        titles = (cell for cell in self.titles if cell[3:] and not vocabulary.beyond(cell, "flow"))
        in_title = next(filter(None, map(vocabulary.flow, titles)), None)
        for own in [[i] for i in self.series] or [slots or self.wide]:
            name, flow = (self.names[own[0]], self.series[own[0]]) if names else ("", "load")
            if not (self.wide or names[1:] or vocabulary.flow(name) or name in told):
                flow = in_title or flow
            unit = self.options.unit or self._stated_unit(own)
            values = self._values(own, unit)
            if unit is None and not any(labels.units):
                unit = self._assumed_unit(names, values)
            channel = Channel(
                flow=flow,
                register=name if names.count(name) < 2 else f"{name} (column {own[0] + 1})",
                part=name in told or is_part(name, names),
                customers=self.customers,
                who=np.repeat(self.who, len(slots)) if slots else self.who,
                time=times.time,
                zone=times.zone,
                values=values.reshape(-1, 1) if slots else values,
                minutes=times.minutes,
                ends=times.ends,
                wide=bool(self.wide),
                named_register=any(vocabulary.has("cumulative", self.names[i]) for i in own),
            )
            channel = channel if self.wide[1:] else labels.flagged(channel, own[0])
            yield from labels.split(channel, unit, self.readings)

    def _stated_unit(self, own: list[int]) -> str | None:
        """The unit of some columns, from the first place that gives one."""
        names = [self.names[i] for i in own]
        if len((named := {vocabulary.unit(name) for name in names}) - {None}) > 1:
            raise InputError(
                f"the columns {first_few(names)} differ in their units. Convert them to one."
            )
        first = sample(self.table.columns[own[0]])[:1]
        in_cells = {quantities.unit_after(one) for one in first if isinstance(one, str)}
        titles = self.titles + [self.names[i] for i in self.roles.dates if self.roles.slots]
        in_title = {vocabulary.unit(cell) for cell in titles if self.roles.unit is None} - {None}
        found = (units.pop() for units in (named, in_cells, in_title) if len(units) == 1)
        return next(filter(None, found), None)

    def _assumed_unit(self, names: list[str], values: Floats) -> str:
        beside = next(filter(None, map(vocabulary.unit, names)), None)
        if beside or self.table.conventional:
            return beside or "kWh"
        energy = not names or any(map(vocabulary.flow, names))
        energy &= not re.search(r"\b(power|demand)\b", vocabulary.plain(" ".join(names)))
        finite = values[np.isfinite(values)]
        # Large whole numbers are more often Wh or W.
        if not energy or (finite.size and (finite % 1 == 0).all() and np.abs(finite).mean() > 20):
            raise InputError(
                f"nothing says what unit {first_few(map(repr, names)) or 'the table'} is in. "
                f"Set {option('unit', 'kWh')}, or Wh, kW or W."
            )
        self.readings.assumptions.append(
            f"No unit is given, so the readings were taken as kWh. If not, set {option('unit')}."
        )
        return "kWh"

    def _values(self, own: list[int], unit: str | None) -> NDArray[np.float64]:
        """(rows, columns). All columns of text are read at once, with one decimal mark."""
        table, rows = self.table, len(self.who)
        values = np.empty((len(own), rows))
        texts = [k for k, i in enumerate(own) if pa.types.is_string(table.columns[i].type)]
        for group in filter(None, [texts, *([k] for k in sorted({*range(len(own))} - {*texts}))]):
            first, *more = (table.columns[own[k]] for k in group)
            cells = pa.concat_arrays([first, *more]) if more else first
            hints = table.commas_separate, unit in ("W", "Wh")
            try:
                numbers, garbled = quantities.read_numbers(cells, self.options.decimal, *hints)
            except InputError:  # the other series may show the decimal mark
                others = (table.columns[i].cast(pa.string()) for i in self.series)
                mark = quantities.decimal_mark(pa.concat_arrays([cells, *others]).unique(), *hints)
                numbers, garbled = quantities.read_numbers(cells, mark, *hints)
            values[group] = numbers.reshape(len(group), rows)
            for cell in garbled:
                column, row = group[cell // rows], cell % rows
                name = (self.customers or [None])[self.who[row] + column * bool(self.wide)]
                if name not in self.readings.faults:
                    self.readings.faults[name] = (
                        f"{table.where(row)}: {cells[cell].as_py()!r} in column "
                        f"{self.names[own[column]]!r} is not a number. Correct or empty the "
                        f"cell; {option('decimal')} sets the decimal mark."
                    )
        return values.T


def _customers(
    table: Table, roles: Roles, wide: list[int], options: ReadOptions
) -> tuple[list[Any] | None, Ints]:
    who = np.zeros(len(table.columns[0]), np.intp)
    if wide:
        names = [table.names[i] for i in wide]
        if twice := pd.Index(names)[pd.Index(names).duplicated()].tolist():
            raise InputError(f"more than one column is named {twice[0]!r}. Rename one.")
        return (names if names[1:] or options.customer in (None, "{column}") else None), who
    if roles.customer is None:
        return (None if options.customer else _customer_in(table.title)), who
    names, who = distinct(table.columns[roles.customer])
    for position, name in enumerate(names):
        if name is None or name == "" or name != name:
            row = table.where(int((who == position).argmax()))
            raise InputError(f"{row} names no customer. Fill the name in, or remove the row.")
    return [_unguarded(name) if isinstance(name, str) else name for name in names], who


def _unguarded(name: str) -> str:
    """A name without the marks that keep a spreadsheet from taking it for a number or a formula."""
    return re.sub(r"""^="(.+)"$|^'([\d=+@-].*)""", lambda found: found[1] or found[2], name)


def _customer_in(title: list[list[str]]) -> list[Any] | None:
    """The name beside, or under, a title's "Account number"."""
    found = []
    for row, below in zip(title, [*title[1:], []], strict=True) if title else ():
        name = (below or [""])[0] if sum(map(bool, row)) > 2 else "".join(row[1:2])
        if name and (rank := vocabulary.customer_rank(row[0])) is not None:
            found.append((rank, _unguarded(name)))
    return [min(found)[1]] if found else None
