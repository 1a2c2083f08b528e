"""The tables of a fleet's groups, as one."""

from threading import Lock

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.meters import positions
from toustorage.readers.assembly.assemble import assemble
from toustorage.readers.readings import Channel, Readings, ReadOptions


class SideBySide:
    """Groups on the same times are filled in as they come, so that nothing is held twice."""

    def __init__(self, customers: pd.Index) -> None:
        self._customers, self._lock = customers.rename("customer"), Lock()
        self._tables: list[tuple[pd.DatetimeIndex, int, Floats, list[int]]] = []

    def add(self, kwh: pd.DataFrame, minutes: int) -> None:
        columns = positions(self._customers, kwh.columns)
        if kwh.columns.equals(self._customers):
            self._tables.append((kwh.index, minutes, kwh.to_numpy(), list(columns)))
            return
        with self._lock:
            own = next(
                (one for one in self._tables if one[1] == minutes and one[0].equals(kwh.index)),
                None,
            )
            if own is None:  # memory that is never written to costs nothing
                own = kwh.index, minutes, np.empty((len(kwh), len(self._customers)), order="F"), []
                self._tables.append(own)
            own[3].extend(columns)
        own[2][:, columns] = kwh.to_numpy()

    def frame(self, beyond: float = np.nan) -> pd.DataFrame:
        """`beyond` stands where a group has no times."""
        # A group without a usable reading has only its first time.
        timed = [one for one in self._tables if len(one[0]) > 1] or self._tables[:1]
        times, _, values, filled = timed[0]
        if len(timed) == 1:
            if len(filled) < len(self._customers):
                values[:, np.setdiff1d(np.arange(len(self._customers)), filled)] = beyond
            return pd.DataFrame(values, times, self._customers, copy=False)
        channels = [
            Channel(
                flow="net",
                customers=list(self._customers[columns]),
                who=np.zeros(len(times), np.intp),
                time=times.as_unit("s").asi8 // 60,
                zone=times.tz,
                values=np.asarray(values[:, columns], float),
                minutes=np.full(len(times), minutes),
            )
            for times, minutes, values, columns in timed
        ]
        self._tables = timed = []
        joined = assemble([Readings(channels, {})], ReadOptions(cumulative=False))
        return joined.kwh.reindex(columns=self._customers).fillna(beyond)
