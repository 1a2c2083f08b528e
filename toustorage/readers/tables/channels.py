"""The last stage for tables: the numbers are read, and sorted into channels such as import.

`read_tables` is where every table of readings enters, whether it comes from a text file, a workbook
or a DataFrame. It runs `columns`, `times` and `reading_columns`, finds the unit and the customers,
and returns the `Readings` that the package `assembly` joins with those of other files.
"""

import re
from collections.abc import Hashable, Iterator, Mapping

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
from toustorage.readers.tables.columns import Roles, identify
from toustorage.readers.tables.headers import filled_count
from toustorage.readers.tables.labels import RowLabels, is_part
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.quantities import ParsedNumbers
from toustorage.readers.tables.reading_columns import find_reading_columns
from toustorage.readers.tables.sampling import sample
from toustorage.readers.tables.stamps import distinct
from toustorage.readers.tables.times import read_times

# Whole numbers with a higher mean are more often in Wh or W than in kWh.
_HIGHEST_MEAN_OF_WHOLE_KWH = 20


def read_tables(tables: list[Table], options: ReadOptions, facts: Mapping[str, object]) -> Readings:
    """The readings in the tables of one file. `facts` is what is already known of the file."""
    readings = Readings([], {**facts, "columns": {}})
    for table in tables:
        reader = _TableReader(table, options, readings)
        reader.record_facts()
        reader.record_notes()
        readings.channels += reader.channels()
    if not readings.channels:
        raise NoReadingsError("it holds no electricity readings. Download those instead.")
    return readings


class _TableReader:
    """Reads one table, and adds its facts, notes and faults to the `Readings` of its file."""

    def __init__(self, table: Table, options: ReadOptions, readings: Readings) -> None:
        self.table = table
        self.options = options
        self.readings = readings
        self.names = [str(name) for name in table.names]
        self.title_cells = [cell for row in table.title for cell in row]
        self.roles = identify(table, dict(options.columns))
        self.times = read_times(table, self.roles, options)
        self.customer_columns, self.flows = find_reading_columns(
            table, self.roles, self.times, options
        )
        self.series_names = [self.names[position] for position in self.flows]
        self.customers, self.who = _customers(table, self.roles, self.customer_columns, options)

    def record_facts(self) -> None:
        """Record how the table was understood."""
        roles, readings = self.roles, self.readings
        time_columns = [*roles.dates[:2], *roles.times[:2], *roles.ordinals, roles.zone]
        uses = dict.fromkeys(time_columns, "time")
        uses |= {roles.customer: "customer", roles.unit: "unit"}
        uses |= dict.fromkeys(roles.labels, "import or export")
        uses |= dict.fromkeys(roles.status, "quality")
        uses |= {position: flow or "load" for position, flow in self.flows.items()}
        readings.facts["columns"] |= {
            self.names[position]: use for position, use in uses.items() if position is not None
        }
        if roles.slots:
            readings.facts["layout"] = "one row a day"
        elif self.customer_columns:
            readings.facts["layout"] = "a column per customer"
        else:
            readings.facts["layout"] = "one row a reading"
        readings.facts["stamps"] = "end" if self.times.ends else "start"

        readings.columns += self.names
        for position in roles.labels:
            labels, _ = distinct(self.table.columns[position])
            readings.columns += labels
        readings.timezone = readings.timezone or self.times.timezone

    def record_notes(self) -> None:
        """Record what was assumed about the times and the columns."""
        notes = self.readings.assumptions
        notes += self.times.assumptions
        if len(self.customer_columns) > 1 and not self.table.conventional:
            names = (self.names[position] for position in self.customer_columns)
            if any(vocabulary.flow(name) or vocabulary.unit(name) for name in names):
                repair = column_option("NAME", "load")
                notes.append(f"Each column was taken as a customer. If not, set {repair}.")
        if unused := first_few(self._unused_names(), 8):
            note = f"Columns of numbers that were not used: {unused}."
            if self.customer_columns:
                note += f" If they are customers, set {option('customer', '{column}')}."
            notes.append(note)
        if attributes := first_few(self.names[position] for position in self.roles.attributes):
            notes.append(f"Taken to describe customers, not readings: {attributes}.")

    def _unused_names(self) -> Iterator[str]:
        """The columns of numbers that were left out, although the user may expect them to count."""
        for position in sorted({*self.roles.numbers} - {*self.customer_columns, *self.flows}):
            name = self.names[position]
            may_be_expected = self.customer_columns or not vocabulary.has("ignored", name)
            if may_be_expected and sample(self.table.columns[position]):
                yield name

    def channels(self) -> Iterator[Channel]:
        """The table's channels, in kWh or kW."""
        labels = RowLabels(self.table, self.roles, self.options)
        if not self.flows:  # all columns of readings together make one channel
            yield from self._read(self.roles.slots or self.customer_columns, "", "load", labels)
        for position, flow in self.flows.items():
            yield from self._read([position], self.names[position], flow, labels)

    def _read(
        self, positions: list[int], name: str, flow: str, labels: RowLabels
    ) -> Iterator[Channel]:
        """Read the columns of one series, and split the series by the labels of its rows."""
        is_set_by_user = name in self.options.columns
        is_only_series = not self.customer_columns and len(self.flows) <= 1
        if is_only_series and not vocabulary.flow(name) and not is_set_by_user:
            flow = self._flow_in_title() or flow
        unit = self.options.unit or self._stated_unit(positions)
        values = self._values(positions, unit)
        if unit is None and not any(labels.units):
            unit = self._assumed_unit(values)

        who = self.who
        if self.roles.slots:  # each cell of a day's row becomes a row of the channel
            who = np.repeat(who, len(self.roles.slots))
            values = values.reshape(-1, 1)
        is_name_unique = self.series_names.count(name) < 2
        channel = Channel(
            flow=flow,
            register=name if is_name_unique else f"{name} (column {positions[0] + 1})",
            part=is_set_by_user or is_part(name, self.series_names),
            customers=self.customers,
            who=who,
            time=self.times.time,
            zone=self.times.zone,
            values=values,
            minutes=self.times.minutes,
            ends=self.times.ends,
            wide=bool(self.customer_columns),
            named_register=any(
                vocabulary.has("cumulative", self.names[position]) for position in positions
            ),
        )
        if len(self.customer_columns) <= 1:
            channel = labels.with_quality(channel, positions[0])
        yield from labels.split(channel, unit, self.readings)

    def _flow_in_title(self) -> str | None:
        """The flow in the first cell of the title that says nothing else, such as "Export"."""
        for cell in self.title_cells:
            is_only_a_flow = len(cell) > 3 and not vocabulary.words_besides(cell, "flow")
            if is_only_a_flow and vocabulary.flow(cell):
                return vocabulary.flow(cell)
        return None

    def _stated_unit(self, positions: list[int]) -> str | None:
        """The unit of some columns: from their names, or their first cell, or the title."""
        names = [self.names[position] for position in positions]
        in_names = {vocabulary.unit(name) for name in names}
        if len(in_names - {None}) > 1:
            raise InputError(
                f"the columns {first_few(names)} differ in their units. Convert them to one."
            )
        first_cells = sample(self.table.columns[positions[0]])[:1]
        in_cells = {quantities.unit_after(cell) for cell in first_cells if isinstance(cell, str)}
        for units in in_names, in_cells, self._units_in_title():
            if len(units) == 1 and None not in units:
                return units.pop()
        return None

    def _units_in_title(self) -> set[str | None]:
        if self.roles.unit is not None:
            return set()
        cells = self.title_cells
        if self.roles.slots:  # the header is full of times, so the unit may stand over the dates
            cells = cells + [self.names[position] for position in self.roles.dates]
        return {vocabulary.unit(cell) for cell in cells} - {None}

    def _assumed_unit(self, values: Floats) -> str:
        """The unit of another series, or else kWh if that is likely."""
        names = self.series_names
        neighbouring_unit = next(filter(None, map(vocabulary.unit, names)), None)
        if neighbouring_unit or self.table.conventional:
            return neighbouring_unit or "kWh"
        may_be_energy = not names or any(map(vocabulary.flow, names))
        may_be_power = re.search(r"\b(power|demand)\b", vocabulary.normalized(" ".join(names)))
        if not may_be_energy or may_be_power or _are_large_whole_numbers(values):
            raise InputError(
                f"nothing says what unit {first_few(map(repr, names)) or 'the table'} is in. "
                f"Set {option('unit', 'kWh')}, or Wh, kW or W."
            )
        self.readings.assumptions.append(
            f"No unit is given, so the readings were taken as kWh. If not, set {option('unit')}."
        )
        return "kWh"

    def _values(self, positions: list[int], unit: str | None) -> NDArray[np.float64]:
        """(rows, columns): the numbers in some columns. A garbled cell is its customer's fault."""
        row_count = len(self.who)
        columns = [self.table.columns[position] for position in positions]
        is_text = [pa.types.is_string(column.type) for column in columns]
        # All columns of text are parsed as one batch, so that they share one decimal mark.
        text_batch = [index for index in range(len(columns)) if is_text[index]]
        typed_batches = [[index] for index in range(len(columns)) if not is_text[index]]

        values = np.empty((len(columns), row_count))
        for batch in filter(None, [text_batch, *typed_batches]):
            arrays = [columns[index] for index in batch]
            cells = pa.concat_arrays(arrays) if len(arrays) > 1 else arrays[0]
            numbers, garbled_cells = self._parse(cells, unit)
            values[batch] = numbers.reshape(len(batch), row_count)
            for cell in garbled_cells:
                index, row = batch[cell // row_count], cell % row_count
                customer = self._customer_of(row, index)
                if customer not in self.readings.faults:
                    self.readings.faults[customer] = (
                        f"{self.table.where(row)}: {cells[cell].as_py()!r} in column "
                        f"{self.names[positions[index]]!r} is not a number. Correct or empty the "
                        f"cell; {option('decimal')} sets the decimal mark."
                    )
        return values.T

    def _parse(self, cells: pa.Array, unit: str | None) -> ParsedNumbers:
        commas_separate = self.table.commas_separate
        in_watts = unit in ("W", "Wh")
        try:
            return quantities.read_numbers(cells, self.options.decimal, commas_separate, in_watts)
        except InputError:  # the decimal mark is in doubt, but the other series may show it
            others = (self.table.columns[position].cast(pa.string()) for position in self.flows)
            all_texts = pa.concat_arrays([cells, *others]).unique()
            mark = quantities.decimal_mark(all_texts, commas_separate, in_watts)
            return quantities.read_numbers(cells, mark, commas_separate, in_watts)

    def _customer_of(self, row: int, column_index: int) -> Hashable:
        """The name of a cell's customer, or None if the file names nobody."""
        if not self.customers:
            return None
        return self.customers[column_index if self.customer_columns else int(self.who[row])]


def _are_large_whole_numbers(values: Floats) -> bool:
    finite = values[np.isfinite(values)]
    are_whole = finite.size > 0 and (finite % 1 == 0).all()
    return bool(are_whole and np.abs(finite).mean() > _HIGHEST_MEAN_OF_WHOLE_KWH)


def _customers(
    table: Table, roles: Roles, customer_columns: list[int], options: ReadOptions
) -> tuple[list[Hashable] | None, Ints]:
    """A table's `Channel.customers` and `Channel.who`."""
    if roles.customer is not None and not customer_columns:
        return _customers_in_rows(table, roles.customer)
    who = np.zeros(len(table.columns[0]), np.intp)
    if not customer_columns:
        return (None if options.customer else _customer_in_title(table.title)), who

    names = [table.names[position] for position in customer_columns]
    name_index = pd.Index(names)
    repeated_names = name_index[name_index.duplicated()].tolist()
    if repeated_names:
        raise InputError(f"more than one column is named {repeated_names[0]!r}. Rename one.")
    is_renamed_by_user = len(names) == 1 and options.customer not in (None, "{column}")
    return (None if is_renamed_by_user else names), who


def _customers_in_rows(table: Table, customer_position: int) -> tuple[list[Hashable], Ints]:
    names, who = distinct(table.columns[customer_position])
    for index, name in enumerate(names):
        is_nan = name != name
        if name is None or name == "" or is_nan:
            place = table.where(int((who == index).argmax()))
            raise InputError(f"{place} names no customer. Fill the name in, or remove the row.")
    return [_unescaped(name) if isinstance(name, str) else name for name in names], who


def _customer_in_title(title: list[list[str]]) -> list[Hashable] | None:
    """The name beside or under a title's cell such as "Account number", as a list of one."""
    ranked_names = []
    for index, row in enumerate(title):
        if filled_count(row) > 2:  # a row of headings, whose values are in the next row
            name = title[index + 1][0] if index + 1 < len(title) else ""
        else:
            name = row[1] if len(row) > 1 else ""
        rank = vocabulary.customer_rank(row[0]) if name else None
        if rank is not None:
            ranked_names.append((rank, _unescaped(name)))
    if not ranked_names:
        return None
    _, best_name = min(ranked_names)
    return [best_name]


def _unescaped(name: str) -> str:
    """A name without the marks that keep a spreadsheet from taking it for a number or a formula."""
    return re.sub(r"""^="(.+)"$|^'([\d=+@-].*)""", lambda match: match[1] or match[2], name)
