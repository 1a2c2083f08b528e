"""The paper's experiments: what random demand costs (Fig. 3), and what pooling wins back (Fig. 4).

Both size each battery twice: on the readings, and on *steady* demand, in which every period of the
tariff is held at its mean. The *cost gap* is the share by which the first cost exceeds the second.
A *pool* is a set of customers who share one meter and one battery.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.control.reservations.rules import Controller
from toustorage.errors import InputError, first_few, number, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, filled_note, with_gaps_filled, with_values
from toustorage.readers.fleets import GROUP, FleetSource, Progress, in_memory, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.engines import Execution
from toustorage.sizing.group import Job, size_group
from toustorage.sizing.size import job_for
from toustorage.tariffs.tariff import Tariff, billing_periods

# A day counts as whole with this many hours of readings, since a clock change can take one hour.
_WHOLE_DAY_HOURS = 23
# Gaps are filled with means, which look steadier than real demand. So a customer is pooled only
# with this share of the most readings that any customer has.
_COMPLETE_SHARE = 0.9
_DEFAULT_POOL_SIZES = (1, 2, 5, 10, 20, 50)
# At most so many customers for each draw are loaded, which bounds the memory for a large fleet.
_CUSTOMERS_PER_DRAW = 4


class _AnnualCosts(NamedTuple):
    """The bill plus the storage cost with the best battery, by customer or by pool."""

    actual: Floats
    steady: Floats

    def gap(self) -> Floats:
        """The cost gap. It is NaN for a customer who pays nothing."""
        return self.actual / np.where(self.steady > 0, self.steady, np.nan) - 1


def randomness(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    *,
    controller: str | Controller | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Measure how random each customer's demand is, and what that randomness costs them.

    Parameters
    ----------
    meters : Meters, pandas.DataFrame or path
        The customers' readings in kWh, from `read_meters` or `scan_meters`, or in any form that
        those functions take.
    tariff : Tariff, str, path or mapping
        The tariff, or anything that `read_tariff` takes.
    battery : Battery
        The kind of battery, with its cost.
    controller : str, Policy or callable, optional
        The controller, or its name. The default is "paper", unless the tariff or the battery needs
        the planner or the peak shaver.
    progress : callable, optional
        Called as ``progress(done, total)`` with the number of finished groups of customers.

    Returns
    -------
    pandas.DataFrame
        A row for each customer, with the columns:

        - ``cv``: the coefficient of variation of daily import, over the days that were read whole.
        - ``cost_gap``: the share by which the bill plus storage cost, with the best battery,
          exceeds the same cost when the demand of every period is held at its mean.
        - ``status``: "ok", or the reason why the customer has no answer.

    Examples
    --------
    Steady demand does not vary, and so has no cost gap.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> table = ts.randomness(kwh, tariff, ts.Battery.ideal(0.1))
    >>> table[["cv", "cost_gap"]].round(3)
               cv  cost_gap
    customer
    home      0.0       0.0
    """
    fleet = scan_meters(meters)
    job = job_for(tariff, [battery], controller, "paper")
    table = pd.concat(Execution(progress=progress).over(fleet, partial(_group_randomness, job)))
    accounts.refuse_if_none(table)
    return table


def _group_randomness(job: Job, meters: Meters) -> pd.DataFrame:
    pricing = Pricing(job.tariff, meters.kwh.index, meters.interval_minutes)
    sizing_table, costs = _size_actual_and_steady(job, meters, pricing)
    import_by_day = meters.kwh.clip(lower=0).groupby(meters.kwh.index.tz_localize(None).normalize())
    is_whole_day = import_by_day.count() >= _WHOLE_DAY_HOURS * 60 // meters.interval_minutes
    daily_import = import_by_day.mean().where(is_whole_day)
    columns = {
        "cv": (daily_import.std(ddof=0) / daily_import.mean()).to_numpy(),
        "cost_gap": costs.gap(),
        "status": sizing_table.status,
    }
    return pd.DataFrame(columns, sizing_table.index)


def pool(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    *,
    draws: int = 400,
    controller: str | Controller | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Let random groups of customers share one meter and one battery, and give their cost.

    Parameters
    ----------
    meters : Meters, pandas.DataFrame or path
        The customers' readings in kWh, from `read_meters` or `scan_meters`, or in any form that
        those functions take.
    tariff : Tariff, str, path or mapping
        The tariff, or anything that `read_tariff` takes.
    battery : Battery
        The kind of battery, with its cost.
    sizes : sequence of int, optional
        The numbers of customers in a group. By default, these are 1, 2, 5, 10, 20 and 50, as far as
        the fleet has enough customers.
    seed : int, default 0
        The seed for drawing the groups.
    draws : int, default 400
        The least number of groups of each size.
    controller : str, Policy or callable, optional
        The controller, or its name. The default is "paper", unless the tariff or the battery needs
        the planner or the peak shaver.
    progress : callable, optional
        Called as ``progress(done, total)``, first while the readings are checked, and then while
        the groups are sized.

    Returns
    -------
    pandas.DataFrame
        A row for each ``group_size``, with ``currency`` and ``notes`` in ``attrs``. These columns
        are means over the groups:

        - ``cost_per_customer``: the annual bill plus storage cost, with the best battery.
        - ``cost_gap``: the share by which that cost exceeds the same cost when the demand of every
          period is held at its mean.

        The same names with ``_low`` and ``_high`` hold the 10th and 90th percentiles.

    Notes
    -----
    Every customer who is drawn is in equally many groups, so that the means differ by pooling, and
    not by who was drawn. Customers who have under 90% of the most readings are left out. Each
    customer still pays the tariff's fixed charge. The battery's limits, and the tariff's tiers and
    demand charges, apply to a whole group as they would to one customer.

    Examples
    --------
    Steady customers gain nothing from sharing. Each pays for 24 kWh at 0.1, and 0.5 for storage,
    which is 2.9 a day.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> kwh["neighbour"] = 1.0
    >>> table = ts.pool(kwh, tariff, ts.Battery.ideal(0.1), sizes=[1, 2], draws=2)
    >>> (table.cost_per_customer / 365).round(2).to_dict()
    {1: 2.9, 2: 2.9}
    """
    fleet = scan_meters(meters)
    job = job_for(tariff, [battery], controller, "paper")
    execution = Execution(progress=progress)
    coverage = pd.concat(execution.over(fleet, partial(_group_coverage, job.tariff)))
    accounts.refuse_if_none(coverage)
    is_ok = coverage.status == accounts.OK
    is_complete = is_ok & (coverage.hours >= _COMPLETE_SHARE * coverage.hours[is_ok].max())
    complete, incomplete = coverage.index[is_complete], coverage.index[~is_complete]
    draw_count = int(number("draws", draws, 1))
    pool_sizes = _checked_pool_sizes(sizes, len(complete))

    random = np.random.default_rng(int(number("seed", seed, 0)))
    sample_size = max(_CUSTOMERS_PER_DRAW * draw_count, *pool_sizes)
    sample = complete[random.permutation(len(complete))[:sample_size]]
    meters = in_memory(fleet, sample)
    pricing = Pricing(job.tariff, meters.kwh.index, meters.interval_minutes)
    kwh, gap_count = _filled_kwh(meters, sample)
    notes = (*pricing.notes, *_pool_notes(job.tariff, battery, incomplete, gap_count))
    warn(notes)

    # The customers stand in a shuffled ring, and each run of neighbours is one pool. So a ring
    # gives as many pools as it has customers, and each customer is in equally many.
    rings = [random.permutation(len(sample)) for _ in range(math.ceil(draw_count / len(sample)))]
    # One task sizes the pools that start at one batch of places in a ring.
    batches = np.array_split(np.arange(len(sample)), math.ceil(2 * len(sample) / GROUP))

    def size_pools(pool_size: int, ring: Ints, starts: Ints) -> _AnnualCosts:
        members = ring.take(np.arange(starts[0], starts[-1] + pool_size), mode="wrap")
        pooled = with_values(meters, _sums_of_neighbours(kwh[:, members], pool_size))
        _, costs = _size_actual_and_steady(job, pooled, pricing)
        return costs

    tasks = [partial(size_pools, *arguments) for arguments in product(pool_sizes, rings, batches)]
    task_costs = execution.in_order(tasks)
    tasks_per_size = len(rings) * len(batches)
    rows = {}
    for position, pool_size in enumerate(pool_sizes):
        of_size = task_costs[position * tasks_per_size : (position + 1) * tasks_per_size]
        rows[pool_size] = _pool_row(of_size, pool_size, job.tariff)
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("group_size")
    table.attrs = {"currency": job.tariff.currency, "notes": meters.notes + notes}
    return table


def _group_coverage(tariff: Tariff, meters: Meters) -> pd.DataFrame:
    """By customer: the `hours` that have readings, and the `status`."""
    hours = meters.kwh.count() * meters.interval_minutes / 60
    return pd.DataFrame({"hours": hours, "status": accounts.statuses(meters, tariff)})


def _checked_pool_sizes(sizes: Sequence[int] | None, customer_count: int) -> list[int]:
    """The sizes in their order, without repeats."""
    if sizes is None:
        sizes = [size for size in _DEFAULT_POOL_SIZES if size <= customer_count]
    has_invalid_size = any(
        number("A group's size", size, 1) % 1 or size > customer_count for size in sizes
    )
    if not len(sizes) or has_invalid_size:
        raise InputError(
            f"sizes must be whole numbers up to {customer_count}, the customers that can be pooled."
        )
    return list(dict.fromkeys(int(size) for size in sizes))


def _filled_kwh(meters: Meters, customers: pd.Index) -> tuple[Floats, int]:
    """The readings, (steps, customers), with their gaps filled, and the number of those gaps.

    A step at which nobody has a reading stays NaN.
    """
    kwh = meters.kwh.loc[:, customers]
    is_observed = kwh.notna().to_numpy().any(axis=1, keepdims=True)
    gap_count = int((kwh.isna().to_numpy() & is_observed).sum())
    return np.where(is_observed, with_gaps_filled(kwh), np.nan), gap_count


def _pool_notes(tariff: Tariff, battery: Battery, left_out: pd.Index, gap_count: int) -> list[str]:
    notes = []
    has_limits = battery.max_kwh or battery.max_kw or battery.sizes_kwh or battery.export_limit_kw
    if has_limits or tariff.demand or billing_periods(tariff).tiered:
        notes.append(
            "The battery's limits and the tariff's tiers and peaks hold for a whole group, as for "
            "one customer."
        )
    if len(left_out):
        notes.append(f"Left out of the groups, for missing many readings: {first_few(left_out)}.")
    if gap_count:
        notes.append(filled_note(gap_count))
    return notes


def _sums_of_neighbours(kwh: Floats, count: int) -> Floats:
    """The sum of every run of `count` neighbouring columns."""
    running_kwh = np.cumsum(np.hstack([0 * kwh[:, :1], kwh]), axis=1)
    return np.asarray(running_kwh[:, count:] - running_kwh[:, :-count])


def _pool_row(task_costs: list[_AnnualCosts], pool_size: int, tariff: Tariff) -> dict[str, float]:
    """The table's row for all the pools of one size."""
    # A pool's bill holds the fixed charge once, but each of its customers pays that charge.
    fixed_charge = 365 * tariff.fixed_charge_per_day
    pool_costs = np.concatenate(task_costs, axis=1)
    costs = _AnnualCosts._make((pool_costs - fixed_charge) / pool_size + fixed_charge)
    return _mean_and_band("cost_per_customer", costs.actual) | _mean_and_band(
        "cost_gap", costs.gap()
    )


def _mean_and_band(name: str, values: Floats) -> dict[str, float]:
    series = pd.Series(values)
    return {
        name: series.mean(),
        f"{name}_low": series.quantile(0.1),
        f"{name}_high": series.quantile(0.9),
    }


def _size_actual_and_steady(
    job: Job, meters: Meters, pricing: Pricing
) -> tuple[pd.DataFrame, _AnnualCosts]:
    """The sizing table of the readings, and the annual costs of actual and of steady demand."""
    # Steps that straddle a change of price get a mean of their own, which leaves the bill as it is.
    # Where prices change daily, each time of day is a period.
    timeline = pricing.timeline
    within_period = timeline.minute if job.tariff.series else timeline.price
    mean_kwh = meters.kwh.groupby([timeline.period, within_period]).transform("mean").to_numpy()
    steady_meters = with_values(meters, np.where(meters.kwh.isna(), np.nan, mean_kwh))
    [actual] = size_group(job, meters, pricing)
    [steady] = size_group(job, steady_meters, pricing)
    return actual.table, _AnnualCosts(_annual_cost(actual.table), _annual_cost(steady.table))


def _annual_cost(sizing_table: pd.DataFrame) -> Floats:
    return np.asarray(accounts.annual_outlay(sizing_table))
