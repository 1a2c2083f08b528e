"""The readings that a controller is fitted to, and their sums by stretch of unchanged prices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.reservations.tracking import RecentDemand, kept_after, remembered
from toustorage.inputs.connection import above
from toustorage.kernels import batch
from toustorage.kernels.platforms import barrier, on_cpu, unrolled
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, openings

_PAGE = 96  # steps
_UNROLLED = 16  # stretches, in one pass of an accelerator's loop


class StretchSums(NamedTuple):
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
        stretch = np.cumsum(openings(line)) - 1
        if on_cpu():
            groups = [batch.pad(group, rows, 0, np.int32) for group in (stretch, time_of_day)]
        else:
            groups = [_steps_in_each(group) for group in (stretch, time_of_day)]
        self.steps_in_stretch = None if on_cpu() else groups[0]
        self.on_device = batch.compiled(_sums)(
            by_step,
            *groups,
            batch.pad(line.days_per_hour[self.starts], (stretches,)),
            np.float32(minutes / 60),
            times=batch.bucket(len(self.times_of_day), 96),
        )
        lengths = [len(self.starts)] * 4 + [None, len(self.times_of_day)]
        self.sums = StretchSums._make(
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


def gathered(net_kwh: Array, steps: Array) -> Array:
    """(groups, steps, customers), NaN where `steps` holds -1."""
    return jnp.where(steps[..., None] >= 0, net_kwh[steps], jnp.nan)


def _steps_in_each(group: Ints) -> Ints:
    """(groups, steps) in a few sizes, padded with -1. `group` is by step."""
    order, counts = np.argsort(group, kind="stable"), np.bincount(group)
    steps = np.full(
        (batch.bucket(len(counts), 96), batch.bucket(int(counts.max()), 8)), -1, np.int32
    )
    steps[group[order], np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)] = (
        order
    )
    return steps


def _sums(
    net_kwh: Array,
    stretch: Array,
    time_of_day: Array,
    days_per_hour: Array,
    step_hours: Array,
    times: int,
) -> StretchSums:
    """A CPU is told each step's stretch and time of day, and an accelerator the steps of each."""
    # Import, export and hours by stretch, and the net by time of day.
    figures: list[Callable[[Array], Array]] = [
        lambda net: jnp.where(net > 0, net, 0),
        lambda net: jnp.where(net < 0, -net, 0),
        lambda net: jnp.where(net == net, step_hours, 0),
        lambda net: jnp.where(net == net, net, 0),
    ]
    groups, counts = [*[stretch] * 3, time_of_day], [*[len(days_per_hour)] * 3, times]
    sums = [jnp.zeros((count, net_kwh.shape[1]), net_kwh.dtype) for count in counts]

    def add_page(sums: list[Array], page: Any) -> tuple[list[Array], None]:
        net, groups = barrier(page)
        return [
            total.at[group].add(figure(net), mode="promise_in_bounds")
            for total, group, figure in zip(sums, groups, figures, strict=True)
        ], None

    if on_cpu():  # a page at a time stays in cache
        pages = jax.tree.map(
            lambda rows: rows.reshape(-1, _PAGE, *rows.shape[1:]), (net_kwh, groups)
        )
        sums = lax.scan(add_page, sums, pages)[0]
    else:
        sums = [
            total.at[: len(steps)].set(figure(gathered(net_kwh, steps)).sum(axis=1))
            for total, steps, figure in zip(sums, groups, figures, strict=True)
        ]
    drawn, sent, hours, by_time = sums
    days = days_per_hour[:, None] * hours
    mean_kw = (days_per_hour[:, None] * (drawn - sent)).sum(axis=0) / (days.sum(axis=0) + 1e-30)

    def remember(recent_kw: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        drawn, sent, hours, days_per_hour = barrier(own)
        since = RecentDemand(recent_kw, drawn - sent, hours, kept_after(days_per_hour * hours))
        return remembered(since), recent_kw

    recent_kw = lax.scan(
        remember, mean_kw, (drawn, sent, hours, days_per_hour), unroll=unrolled(_UNROLLED)
    )[1]
    return StretchSums(drawn, sent, hours, recent_kw, mean_kw, by_time)
