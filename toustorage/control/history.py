"""The past readings that a controller is fitted to, and their sums by stretch of prices.

`simulation/fleet.py` makes one `History` for each chunk of customers. The sums are worked out once,
on the device, and then serve the controllers' `fit`, the search and the notes.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from toustorage.arrays import Bools, Floats, Ints, Numeric
from toustorage.control.recent_demand import RecentDemand, weight_after
from toustorage.inputs.connection import above, export_kwh
from toustorage.kernels import batch
from toustorage.kernels.platforms import barrier, on_cpu, unrolled
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, openings

_PAGE_STEPS = 96  # so many steps of a chunk stay in a CPU's cache
_UNROLLED_STRETCHES = 16  # in one pass of an accelerator's loop
# The smallest padded sizes: the quarter hours of a day, and a stretch of four hours.
_FEWEST_GROUPS, _FEWEST_STEPS_IN_GROUP = 96, 8


class StretchSums(NamedTuple):
    """Sums of the readings. The first four are (stretches, customers)."""

    import_kwh: Numeric
    export_kwh: Numeric
    hours: Numeric  # that have a reading
    recent_kw: Numeric  # the running mean of net demand when the stretch begins
    mean_kw: Numeric  # (customers,): the long-run mean around which `recent_kw` moves
    by_time_kwh: Numeric  # (times of day, customers): net demand


class History:
    """Some customers' past readings, as `Policy.fit` is given them.

    Attributes
    ----------
    net_kwh : numpy.ndarray
        (steps, customers): demand less solar, NaN where there is no reading.
    times : pandas.DatetimeIndex
        The start of each step.
    tariff : Tariff
        The tariff that the batteries are sized for.
    curtailed_kwh : numpy.ndarray
        (customers,): the solar that their connections curtail without a battery.

    Notes
    -----
    The other attributes are the package's own, and may change.

    Examples
    --------
    >>> import numpy as np
    >>> import toustorage as ts
    >>> def fit(history: ts.History, battery):
    ...     return {"mean_kwh": np.nanmean(history.net_kwh, axis=0)}
    """

    def __init__(
        self,
        net_kwh: Floats,
        times: pd.DatetimeIndex,
        tariff: Tariff,
        minutes: int,
        timeline: Timeline,
        by_step: Array,
        kept: Bools,
        connection: Mapping[str, Floats],
        price_shifts: Callable[[Bools], Floats],
        has_marginal_prices: Mapping[bool, Bools],
    ) -> None:
        self._net_kwh, self.customers = net_kwh, net_kwh.shape[1]
        self.times, self.tariff, self.minutes, self.timeline = times, tariff, minutes, timeline
        self.connection = connection  # its limits by customer, under their keys
        self._kept = kept  # the steps that count: those that have a price and are not held out
        self.by_step = by_step  # the readings of those steps, padded and on the device
        # Given the steps that a battery serves: how far marginal prices lie from the listed ones.
        self.price_shifts = price_shifts
        # By whether batteries export: the customers whose marginal prices can differ at all.
        self.has_marginal_prices = has_marginal_prices
        self.memo: dict[Hashable, object] = {}  # what the fits of several batteries share

        opens_stretch = openings(timeline)
        self.starts = np.flatnonzero(opens_stretch)  # the first step of each stretch
        stretch_of_step = np.cumsum(opens_stretch) - 1
        self.times_of_day, time_of_step = np.unique(timeline.minute, return_inverse=True)
        if on_cpu():
            stretches = batch.pad(stretch_of_step, by_step.shape[:1], 0, np.int32)
            times_of_day = batch.pad(time_of_step, by_step.shape[:1], 0, np.int32)
        else:
            stretches, times_of_day = _steps_in_each(stretch_of_step), _steps_in_each(time_of_step)
        self.steps_in_stretch = None if on_cpu() else stretches

        padded_stretches = batch.bucket(len(self.starts), batch.STRETCHES)
        self.on_device: StretchSums = batch.compiled(_sums)(
            by_step,
            stretches,
            times_of_day,
            batch.pad(timeline.days_per_hour[self.starts], (padded_stretches,)),
            np.float32(minutes / 60),
            time_count=batch.bucket(len(self.times_of_day), _FEWEST_GROUPS),
        )
        self.sums = self._without_padding(self.on_device)
        self.hours: Floats = self.sums.hours.sum(axis=0)  # that each customer was observed
        self.exports: Bools = self.sums.export_kwh.any(axis=0)  # whether each ever exports

    @cached_property
    def net_kwh(self) -> Floats:
        if self._kept.all():
            return self._net_kwh
        return np.where(self._kept[:, None], self._net_kwh, np.nan)

    @cached_property
    def curtailed_kwh(self) -> Floats:
        if not self.connection:
            return np.zeros(self.customers)
        export_price = self.timeline.export_price[:, None]
        max_export_kwh = export_kwh(self.connection, self.minutes / 60, export_price)
        return np.asarray(above(-self.net_kwh, max_export_kwh).sum(axis=0))

    def _without_padding(self, padded: StretchSums) -> StretchSums:
        def on_host(values: Array, rows: int | None = len(self.starts)) -> Floats:
            return np.asarray(values)[:rows][..., : self.customers].astype(float)

        return StretchSums(
            import_kwh=on_host(padded.import_kwh),
            export_kwh=on_host(padded.export_kwh),
            hours=on_host(padded.hours),
            recent_kw=on_host(padded.recent_kw),
            mean_kw=on_host(padded.mean_kw, rows=None),
            by_time_kwh=on_host(padded.by_time_kwh, rows=len(self.times_of_day)),
        )


def gathered(net_kwh: Array, steps: Array) -> Array:
    """The readings at a (groups, steps) table of steps, with NaN where that table holds -1."""
    return jnp.where(steps[..., None] >= 0, net_kwh[steps], jnp.nan)


def _steps_in_each(group_of_step: Ints) -> Ints:
    """A (groups, steps) table of each group's steps, padded with -1."""
    steps_by_group, counts = np.argsort(group_of_step, kind="stable"), np.bincount(group_of_step)
    rows = batch.bucket(len(counts), _FEWEST_GROUPS)
    table = np.full((rows, batch.bucket(int(counts.max()), _FEWEST_STEPS_IN_GROUP)), -1, np.int32)
    column = np.arange(len(group_of_step)) - np.repeat(np.cumsum(counts) - counts, counts)
    table[group_of_step[steps_by_group], column] = steps_by_group
    return table


def _sums(
    net_kwh: Array,
    stretches: Array,
    times_of_day: Array,
    days_per_hour: Array,
    step_hours: Array,
    time_count: int,
) -> StretchSums:
    """The kernel behind `History.sums`.

    A CPU is told each step's stretch and time of day, and adds each step to its totals. Such
    scattered additions are slow on an accelerator, which is told the steps of each group instead.
    """
    quantities: list[Callable[[Array], Array]] = [
        lambda kwh: jnp.where(kwh > 0, kwh, 0),  # import
        lambda kwh: jnp.where(kwh < 0, -kwh, 0),  # export
        lambda kwh: jnp.where(kwh == kwh, step_hours, 0),  # hours; only NaN differs from itself
        lambda kwh: jnp.where(kwh == kwh, kwh, 0),  # net demand
    ]
    groupings = [stretches, stretches, stretches, times_of_day]
    group_counts = [*[len(days_per_hour)] * 3, time_count]
    totals = [jnp.zeros((count, net_kwh.shape[1]), net_kwh.dtype) for count in group_counts]

    def add_page(totals: list[Array], page: tuple[Array, list[Array]]) -> tuple[list[Array], None]:
        page_kwh, page_groupings = barrier(page)
        return [
            total.at[grouping].add(quantity(page_kwh), mode="promise_in_bounds")
            for total, grouping, quantity in zip(totals, page_groupings, quantities, strict=True)
        ], None

    if on_cpu():
        pages = jax.tree.map(
            lambda by_step: by_step.reshape(-1, _PAGE_STEPS, *by_step.shape[1:]),
            (net_kwh, groupings),
        )
        totals, _ = lax.scan(add_page, totals, pages)
    else:
        totals = [
            total.at[: len(steps)].set(quantity(gathered(net_kwh, steps)).sum(axis=1))
            for total, steps, quantity in zip(totals, groupings, quantities, strict=True)
        ]
    import_kwh, export_kwh, hours, by_time_kwh = totals

    weight = days_per_hour[:, None]
    weighted_hours = (weight * hours).sum(axis=0)
    mean_kw = (weight * (import_kwh - export_kwh)).sum(axis=0) / (weighted_hours + 1e-30)

    def after_stretch(recent_kw: Array, stretch: tuple[Array, ...]) -> tuple[Array, Array]:
        import_kwh, export_kwh, hours, days_per_hour = barrier(stretch)
        old_weight = weight_after(days_per_hour * hours)
        demand = RecentDemand(recent_kw, import_kwh - export_kwh, hours, old_weight)
        return demand.updated_kw(), recent_kw

    by_stretch = import_kwh, export_kwh, hours, days_per_hour
    _, recent_kw = lax.scan(
        after_stretch, mean_kw, by_stretch, unroll=unrolled(_UNROLLED_STRETCHES)
    )
    return StretchSums(import_kwh, export_kwh, hours, recent_kw, mean_kw, by_time_kwh)
