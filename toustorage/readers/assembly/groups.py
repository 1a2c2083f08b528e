"""Joining the tables of a fleet's groups into one table with a column for each customer.

A large fleet is read and replayed group by group. Usually all groups have the same times, and their
columns are simply filled in. Otherwise `assemble` puts the groups on one time axis.
"""

from threading import Lock
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.meters import positions
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.readings import Channel, Readings, ReadOptions


class _SameTimesTable(NamedTuple):
    """The groups that have the same times."""

    times: pd.DatetimeIndex
    step_minutes: int
    kwh: Floats  # (times, all customers of the fleet)
    filled_columns: list[int]


class GroupJoiner:
    """Collects the groups' tables as they come, from any thread, so that nothing is held twice."""

    def __init__(self, customers: pd.Index) -> None:
        self._customers = customers.rename("customer")
        self._lock = Lock()
        self._tables: list[_SameTimesTable] = []

    def add(self, kwh: pd.DataFrame, minutes: int) -> None:
        """Enter one group's table of times by customers, whose steps last `minutes`."""
        columns = positions(self._customers, kwh.columns)
        if kwh.columns.equals(self._customers):  # the whole fleet needs no copy
            self._tables.append(_SameTimesTable(kwh.index, minutes, kwh.to_numpy(), list(columns)))
            return
        with self._lock:
            table = self._table_for(kwh.index, minutes)
            table.filled_columns.extend(columns)
        table.kwh[:, columns] = kwh.to_numpy()

    def frame(self, beyond: float = np.nan) -> pd.DataFrame:
        """The table of the whole fleet, with `beyond` at the times that a group does not have."""
        # A group without a usable reading has only its first time, which must not shape the axis.
        tables = [table for table in self._tables if len(table.times) > 1] or self._tables[:1]
        if len(tables) == 1:
            return self._as_frame(tables[0], beyond)
        channels = [self._as_channel(table) for table in tables]
        self._tables = tables = []  # the channels hold copies, so this frees the memory
        meters = assemble([Readings(channels, {})], ReadOptions(cumulative=False))
        return meters.kwh.reindex(columns=self._customers).fillna(beyond)

    def _table_for(self, times: pd.DatetimeIndex, step_minutes: int) -> _SameTimesTable:
        for table in self._tables:
            if table.step_minutes == step_minutes and table.times.equals(times):
                return table
        # The columns that are never written to take no memory.
        kwh = np.empty((len(times), len(self._customers)), order="F")
        table = _SameTimesTable(times, step_minutes, kwh, filled_columns=[])
        self._tables.append(table)
        return table

    def _as_frame(self, table: _SameTimesTable, beyond: float) -> pd.DataFrame:
        if len(table.filled_columns) < len(self._customers):
            unfilled = np.setdiff1d(np.arange(len(self._customers)), table.filled_columns)
            table.kwh[:, unfilled] = beyond
        return pd.DataFrame(table.kwh, table.times, self._customers, copy=False)

    def _as_channel(self, table: _SameTimesTable) -> Channel:
        return Channel(
            flow="net",
            customers=list(self._customers[table.filled_columns]),
            who=np.zeros(len(table.times), np.intp),
            time=table.times.as_unit("s").asi8 // 60,
            zone=table.times.tz,
            values=np.asarray(table.kwh[:, table.filled_columns], float),
            minutes=np.full(len(table.times), table.step_minutes),
        )
