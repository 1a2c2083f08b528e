"""The readings that a controller is fitted to, and their sums by stretch of unchanged prices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from toustorage.arrays import Bools, Floats
from toustorage.control.levels.following import Demand, kept_after, remembered
from toustorage.inputs.connection import above
from toustorage.kernels import batch
from toustorage.kernels.batch import apart
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, openings

_PAGE = 96  # steps


class Sums(NamedTuple):
    """Each is (stretches, customers), but for the last two."""

    import_kwh: Any
    export_kwh: Any
    hours: Any  # that were observed
    recent_kw: Any  # the running mean of demand before it
    mean_kw: Any  # (customers,) around which that moves
    by_time_kwh: Any  # (times of day, customers)


class History:
    """Some customers' past: `net_kwh` by step and customer, its `times`, and the `tariff`.

    The other attributes are the package's own.
    """

    def __init__(
        self,
        net_kwh: Floats,
        times: pd.DatetimeIndex,
        tariff: Tariff,
        minutes: int,
        line: Timeline,
        by_step: Array,
        kept: Bools,
        max_export_kwh: Floats | None,
        price_shifts: Callable[[Bools], Floats],
        bends_prices: Callable[[bool], Bools],
    ) -> None:
        """Only steps that are `kept` count. `by_step` holds their readings on the device.

        `price_shifts` gives what `slopes.mean_shifts` does, for the steps that a battery serves.
        `bends_prices` says for whom there can be any, with batteries that export or do not.
        """
        self.price_shifts, self.bends_prices = price_shifts, bends_prices
        self.max_export_kwh = max_export_kwh
        self._net_kwh, self._kept, self.customers = net_kwh, kept, net_kwh.shape[1]
        self.times, self.tariff, self.minutes, self.line = times, tariff, minutes, line
        self.starts = np.flatnonzero(openings(line))
        self.times_of_day, time_of_day = np.unique(line.minute, return_inverse=True)
        self.memo: dict[Any, Any] = {}  # what several batteries' fits share
        rows, stretches = by_step.shape[:1], batch.bucket(len(self.starts), batch.STRETCHES)
        self.by_step = by_step
        self.on_device = batch.compiled(_sums)(
            by_step,
            batch.pad(np.cumsum(openings(line)) - 1, rows, 0, np.int32),
            batch.pad(time_of_day, rows, 0, np.int32),
            batch.pad(line.days_per_hour[self.starts], (stretches,)),
            np.float32(minutes / 60),
            times=batch.bucket(len(self.times_of_day), 96),
        )
        lengths = [len(self.starts)] * 4 + [None, len(self.times_of_day)]
        self.sums = Sums._make(
            np.asarray(values)[:length][..., : self.customers].astype(float)
            for values, length in zip(self.on_device, lengths, strict=True)
        )
        self.hours: Floats = self.sums.hours.sum(axis=0)
        self.exports: Bools = self.sums.export_kwh.any(axis=0)

    @cached_property
    def net_kwh(self) -> Floats:
        """NaN where there is no reading."""
        whole = self._kept.all()
        return self._net_kwh if whole else np.where(self._kept[:, None], self._net_kwh, np.nan)

    @cached_property
    def curtailed_kwh(self) -> Floats:
        """By customer, without a battery."""
        if self.max_export_kwh is None:
            return np.zeros(self.customers)
        return np.asarray(above(-self.net_kwh, self.max_export_kwh).sum(axis=0))


def _sums(
    net_kwh: Array,
    stretch: Array,
    time_of_day: Array,
    days_per_hour: Array,
    step_hours: Array,
    times: int,
) -> Sums:
    def add(sums: list[Array], page: list[Array]) -> tuple[list[Array], None]:
        net, stretch, time_of_day = apart(page)
        parts = [(net > 0, net), (net < 0, -net), (net == net, step_hours), (net == net, net)]
        return [
            total.at[group].add(jnp.where(counts, values, 0), mode="promise_in_bounds")
            for total, group, (counts, values) in zip(
                sums, [*[stretch] * 3, time_of_day], parts, strict=True
            )
        ], None

    # A page at a time stays in cache.
    pages = [one.reshape(-1, _PAGE, *one.shape[1:]) for one in (net_kwh, stretch, time_of_day)]
    nothing = [
        jnp.zeros((rows, net_kwh.shape[1]), net_kwh.dtype)
        for rows in [*[len(days_per_hour)] * 3, times]
    ]
    drawn, sent, hours, by_time = lax.scan(add, nothing, pages)[0]
    days = days_per_hour[:, None] * hours
    mean_kw = (days_per_hour[:, None] * (drawn - sent)).sum(axis=0) / (days.sum(axis=0) + 1e-30)

    def remember(recent_kw: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        drawn, sent, hours, days_per_hour = apart(own)
        since = Demand(recent_kw, drawn - sent, hours, kept_after(days_per_hour * hours))
        return remembered(since), recent_kw

    recent_kw = lax.scan(remember, mean_kw, (drawn, sent, hours, days_per_hour))[1]
    return Sums(drawn, sent, hours, recent_kw, mean_kw, by_time)
