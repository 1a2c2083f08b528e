"""What the text in each row says of its readings: their unit, direction and quality."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import UNITS, Channel, Readings, ReadOptions
from toustorage.readers.tables import stamps, vocabulary
from toustorage.readers.tables.columns import Roles
from toustorage.readers.tables.layout import Table


class Labels:
    def __init__(self, table: Table, roles: Roles, options: ReadOptions) -> None:
        self._table, self._roles, self._told = table, roles, options.columns
        self._slots = max(len(roles.slots), 1)
        columns = [*roles.labels, *([] if roles.unit is None else [roles.unit])]
        self._kinds: list[tuple[str, ...]] = [()]
        self._kind_of: Ints = np.zeros(1, np.intp)
        for texts, rows in map(self._texts, columns):
            used, self._kind_of = stamps.distinct(pa.array(self._kind_of * len(texts) + rows))
            self._kinds = [(*self._kinds[k // len(texts)], texts[k % len(texts)]) for k in used]
        self.units = [vocabulary.which("units", " ".join(kind)) for kind in self._kinds]

    def _texts(self, position: int) -> tuple[list[str], Ints]:
        texts, rows = stamps.distinct(self._table.columns[position].fill_null(""))
        return texts, np.repeat(rows, self._slots) if self._slots > 1 else rows

    def flagged(self, channel: Channel, column: int) -> Channel:
        """Of several columns of quality, each tells of the readings to its left."""
        if not (status := self._roles.status):
            return channel
        texts, rows = self._texts(min((i for i in status if i > column), default=status[-1]))
        invalid, estimated = (
            np.array([vocabulary.has(kind, text) for text in texts])[rows]
            for kind in ("invalid", "estimated")
        )
        values = np.where(invalid[:, None], np.nan, channel.values)
        return replace(channel, values=values, estimated=estimated if estimated.any() else None)

    def split(self, channel: Channel, unit: str | None, readings: Readings) -> Iterator[Channel]:
        """The channel in kWh or kW, and a series for each direction."""
        series: dict[tuple[str, bool], dict[str, Bools]] = {}
        scale, named = np.ones(len(self._kinds)), list(filter(None, set(self.units)))
        for k, kind in enumerate(self._kinds):
            texts, text = kind[: len(self._roles.labels)], " ".join(filter(None, kind))
            rows = channel.time != -1
            rows = rows & (self._kind_of == k) if self._kinds[1:] else rows
            own = unit or self.units[k] or (named[0] if len(named) == 1 else None)
            if vocabulary.has("other_commodity", text):
                note = f"Rows of {text!r} are not active electric energy and were skipped."
                readings.assumptions.append(note)
            elif own:
                readings.facts["unit"], scale[k] = own, UNITS[own]
                same = series.setdefault((self._flow(texts, channel.flow), own[-1] != "h"), {})
                label = " ".join(filter(None, texts))
                same[label] = same.get(label, False) | rows
            elif not np.isnan(channel.values[rows]).all():
                row = self._table.where(int(rows.argmax()) // self._slots)
                raise InputError(f"{row} has no unit. Set {option('unit', 'kWh')}.")
        if (scale != 1).any():
            channel = replace(channel, values=channel.values * scale[self._kind_of, None])
        # A meter that labels its import calls its export "generation".
        renamed = {"pv": "export"} if {flow for flow, _ in series} == {"import", "pv"} else {}
        for (flow, is_power), by_label in series.items():
            if len(by_label) > 1 and not _coincide(channel, list(by_label.values())):
                by_label = {first_few(by_label, 3): np.any(list(by_label.values()), axis=0)}
            for label, rows in by_label.items():
                one = channel if rows.all() else _own_customers(channel.take(rows))
                if len(series) + len(by_label) > 2:
                    beside = channel.register if len(self._roles.numbers) > 1 else ""
                    adds = is_part(label, list(by_label)) or re.search(r"\d", label) is not None
                    part = one.part or (adds and len(by_label) > 1)
                    one = replace(one, register=f"{label} {beside}".strip(), part=part)
                yield replace(one, flow=renamed.get(flow, flow), is_power=is_power)

    def _flow(self, texts: tuple[str, ...], of_column: str) -> str:
        if told := [self._told[text] for text in texts if text in self._told]:
            return told[0]
        if of_column not in ("", "load") or not any(texts):
            return of_column
        coded = next(filter(None, map(vocabulary.code, texts)), None)
        known = not any(map(vocabulary.own_words, texts)) or len(self._kinds) == 1
        return coded or vocabulary.flow(" ".join(texts)) or (of_column if known else "")


def is_part(name: str, names: list[str]) -> bool:
    """Whether a series adds to others. A controlled load is never part of the general reading."""
    controlled = any("controlled" in vocabulary.plain(one) for one in names)
    adds = controlled or vocabulary.has("register", name) or vocabulary.has("path", name)
    return adds and not vocabulary.has("total", name)


def _own_customers(channel: Channel) -> Channel:
    """A gas meter among the rows is no customer."""
    if channel.customers is None or channel.wide:
        return channel
    used, who = np.unique(channel.who, return_inverse=True)
    return replace(channel, who=who, customers=[channel.customers[i] for i in used])


def _coincide(channel: Channel, selections: list[Bools]) -> bool:
    keys = [np.unique(channel.who[rows] * 2**32 + channel.time[rows]) for rows in selections]
    return len(np.unique(np.concatenate(keys))) < sum(map(len, keys))
