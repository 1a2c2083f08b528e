"""What the texts in each row say of its readings: their unit, their flow and their quality.

One column of numbers may hold several series, with a label such as "Import" or "Export" in each
row. `channels` reads the whole column as one channel, and `RowLabels` splits that channel up.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import NO_TIME, UNITS, Channel, Readings, ReadOptions
from toustorage.readers.tables import stamps, vocabulary
from toustorage.readers.tables.columns import Roles
from toustorage.readers.tables.layout import Table


class _Measurement(NamedTuple):
    """What some rows measure."""

    flow: str
    is_power: bool


class RowLabels:
    """The labels and units in a table's rows.

    A *kind* of row is one combination of the texts in the label columns and the unit column, in
    that order. A table without such columns has a single kind, which is empty.

    Attributes
    ----------
    units
        The unit that each kind of row names, or None.
    """

    def __init__(self, table: Table, roles: Roles, options: ReadOptions) -> None:
        self._table = table
        self._roles = roles
        self._user_roles = options.columns
        self._readings_per_row = max(len(roles.slots), 1)
        self._kinds: list[tuple[str, ...]] = [()]
        self._kind_of_reading: Ints = np.zeros(1, np.intp)
        for position in roles.labels:
            self._divide_kinds_by(position)
        if roles.unit is not None:
            self._divide_kinds_by(roles.unit)
        self.units = [vocabulary.which("units", " ".join(kind)) for kind in self._kinds]

    def _divide_kinds_by(self, position: int) -> None:
        """Extend each kind by every text of one more column with which it occurs."""
        texts, text_of_reading = self._distinct_texts(position)
        pair_codes = self._kind_of_reading * len(texts) + text_of_reading
        used_codes, self._kind_of_reading = stamps.distinct(pa.array(pair_codes))
        pairs = (divmod(code, len(texts)) for code in used_codes)
        self._kinds = [(*self._kinds[kind], texts[text]) for kind, text in pairs]

    def _distinct_texts(self, position: int) -> tuple[list[str], Ints]:
        """The different texts of a column, and the position of each reading's text among them."""
        texts, text_of_row = stamps.distinct(self._table.columns[position].fill_null(""))
        if self._readings_per_row > 1:
            return texts, np.repeat(text_of_row, self._readings_per_row)
        return texts, text_of_row

    def with_quality(self, channel: Channel, position: int) -> Channel:
        """The channel of the column at `position`, less invalid values and with estimates marked.

        If there are several status columns, each tells of the readings to its left.
        """
        status_columns = self._roles.status
        if not status_columns:
            return channel
        to_the_right = (status for status in status_columns if status > position)
        texts, text_of_reading = self._distinct_texts(min(to_the_right, default=status_columns[-1]))
        is_invalid = np.array([vocabulary.has("invalid", text) for text in texts])
        is_estimate = np.array([vocabulary.has("estimated", text) for text in texts])
        values = np.where(is_invalid[text_of_reading, None], np.nan, channel.values)
        estimated = is_estimate[text_of_reading] if is_estimate.any() else None
        return replace(channel, values=values, estimated=estimated)

    def split(self, channel: Channel, unit: str | None, readings: Readings) -> Iterator[Channel]:
        """A channel in kWh or kW for each series that the labels tell apart.

        `unit` is that of the whole column, if it has one. Notes and facts are added to `readings`.
        """
        rows_by_measurement, scale_by_kind = self._sort_rows(channel, unit, readings)
        if (scale_by_kind != 1).any():
            scale = scale_by_kind[self._kind_of_reading, None]
            channel = replace(channel, values=channel.values * scale)
        # A meter that labels its import calls its export "generation".
        pv_means_export = {flow for flow, _ in rows_by_measurement} == {"import", "pv"}

        for (flow, is_power), rows_by_label in rows_by_measurement.items():
            if pv_means_export and flow == "pv":
                flow = "export"
            # Labels that take turns, as the periods of a tariff do, are one series.
            selections = list(rows_by_label.values())
            if len(selections) > 1 and not _overlap(channel, selections):
                rows_by_label = {first_few(rows_by_label, 3): np.any(selections, axis=0)}
            is_only_series = len(rows_by_measurement) == 1 and len(rows_by_label) == 1
            for label, rows in rows_by_label.items():
                series = channel if rows.all() else _without_absent_customers(channel.take(rows))
                if not is_only_series:
                    series = self._named(series, label, list(rows_by_label))
                yield replace(series, flow=flow, is_power=is_power)

    def _sort_rows(
        self, channel: Channel, column_unit: str | None, readings: Readings
    ) -> tuple[dict[_Measurement, dict[str, Bools]], Floats]:
        """Masks of the rows by measurement and label, and each kind's factor to kWh or kW."""
        rows_by_measurement: dict[_Measurement, dict[str, Bools]] = {}
        scale_by_kind = np.ones(len(self._kinds))
        named_units = set(self.units) - {None}
        only_unit = named_units.pop() if len(named_units) == 1 else None
        for index, kind in enumerate(self._kinds):
            rows = channel.time != NO_TIME
            if len(self._kinds) > 1:
                rows &= self._kind_of_reading == index
            description = " ".join(filter(None, kind))
            unit = column_unit or self.units[index] or only_unit
            if vocabulary.has("other_commodity", description):
                readings.assumptions.append(
                    f"Rows of {description!r} are not active electric energy and were skipped."
                )
            elif unit:
                readings.facts["unit"] = unit
                scale_by_kind[index] = UNITS[unit]
                label_texts = kind[: len(self._roles.labels)]
                flow = self._flow(label_texts, channel.flow)
                measurement = _Measurement(flow, is_power=not unit.endswith("h"))
                rows_by_label = rows_by_measurement.setdefault(measurement, {})
                label = " ".join(filter(None, label_texts))
                rows_by_label[label] = rows_by_label.get(label, False) | rows
            elif not np.isnan(channel.values[rows]).all():
                place = self._table.where(int(rows.argmax()) // self._readings_per_row)
                raise InputError(f"{place} has no unit. Set {option('unit', 'kWh')}.")
        return rows_by_measurement, scale_by_kind

    def _flow(self, label_texts: tuple[str, ...], column_flow: str) -> str:
        """The flow of some rows: from the user, or the name of their column, or their labels."""
        for text in label_texts:
            if text in self._user_roles:
                return self._user_roles[text]
        if column_flow not in ("", "load") or not any(label_texts):
            return column_flow
        coded_flow = next(filter(None, map(vocabulary.coded_flow, label_texts)), None)
        labelled_flow = coded_flow or vocabulary.flow(" ".join(label_texts))
        if labelled_flow:
            return labelled_flow
        # Among several kinds of row, an unknown word may stand for any flow.
        is_unknown = len(self._kinds) > 1 and any(map(vocabulary.distinctive_words, label_texts))
        return "" if is_unknown else column_flow

    def _named(self, series: Channel, label: str, flow_labels: list[str]) -> Channel:
        """Name a series for its label, and say whether it adds to the others of its flow."""
        column_name = series.register if len(self._roles.numbers) > 1 else ""
        is_numbered = re.search(r"\d", label) is not None
        adds_up = len(flow_labels) > 1 and (is_part(label, flow_labels) or is_numbered)
        register = f"{label} {column_name}".strip()
        return replace(series, register=register, part=series.part or adds_up)


def is_part(name: str, all_names: list[str]) -> bool:
    """Whether the series with this name is to be added to the others, as "Off-peak" is.

    A controlled load is never included in the general reading, so beside one all series add up.
    """
    has_controlled_load = any("controlled" in vocabulary.normalized(other) for other in all_names)
    adds_up = (
        has_controlled_load or vocabulary.has("register", name) or vocabulary.has("path", name)
    )
    return adds_up and not vocabulary.has("total", name)


def _without_absent_customers(channel: Channel) -> Channel:
    """Drop the names that have no rows left, such as that of a gas meter."""
    if channel.customers is None or channel.wide:
        return channel
    present, who = np.unique(channel.who, return_inverse=True)
    customers = [channel.customers[position] for position in present]
    return replace(channel, who=who, customers=customers)


def _overlap(channel: Channel, selections: list[Bools]) -> bool:
    """Whether two selections of rows have a reading of the same customer at the same time."""
    # One integer holds both the customer and the time.
    keys = [np.unique(channel.who[rows] * 2**32 + channel.time[rows]) for rows in selections]
    return len(np.unique(np.concatenate(keys))) < sum(map(len, keys))
