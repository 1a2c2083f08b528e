"""What random demand costs a customer (the paper's Fig. 3), and what pooling wins back (Fig. 4)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, number, some, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, filled, filled_note, with_values
from toustorage.readers.meter_files import MeterSource, read_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.sizing import accounts
from toustorage.sizing.group import Job, fit
from toustorage.sizing.size import plan
from toustorage.tariffs.tariff import billing_periods
from toustorage.tariffs.timeline import Timeline, calendar_notes, lay_out

_COMPLETE = 0.9  # of the most readings that any customer has


def randomness(
    meters: MeterSource, tariff: TariffSource, battery: Battery, *, controller: str | None = None
) -> pd.DataFrame:
    """Each customer's `cv` and `cost_gap`, with the `status` of their sizing.

    cv: the coefficient of variation of daily import, over the days that were observed whole.
    cost_gap: the optimal bill plus storage cost, over the same with the demand of every period held
        at its mean, less 1.
    """
    meters, job = read_meters(meters), plan(tariff, [battery], controller, "paper")
    line = lay_out(job.tariff, meters.kwh.index, meters.interval_minutes)
    table, cost, steady_cost = _costs(job, meters, line)
    accounts.refuse_if_none(table)
    days = meters.kwh.clip(lower=0).groupby(meters.kwh.index.tz_localize(None).normalize())
    daily = days.mean().where(days.count() >= 23 * 60 // meters.interval_minutes)
    return pd.DataFrame(
        {
            "cv": (daily.std(ddof=0) / daily.mean()).to_numpy(),
            "cost_gap": _gap(cost, steady_cost),
            "status": table.status,
        },
        table.index,
    )


def pool(
    meters: MeterSource,
    tariff: TariffSource,
    battery: Battery,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    *,
    draws: int = 400,
    controller: str | None = None,
) -> pd.DataFrame:
    """By size of group: the annual `cost_per_customer` and the `cost_gap` of sharing one battery.

    Both are means over at least `draws` random groups. `_low` and `_high` columns hold their 10th
    and 90th percentiles. Every customer is in equally many groups, so that the means differ by
    pooling and not by who was drawn. A group shares one meter; each pays the fixed charge.

    sizes: without them, 1, 2, 5, 10, 20 and 50 as far as the fleet allows.
    """
    meters, job = read_meters(meters), plan(tariff, [battery], controller, "paper")
    status, count = accounts.statuses(meters, job.tariff), meters.kwh.count().to_numpy()
    accounts.refuse_if_none(pd.DataFrame({"status": status}, meters.kwh.columns))
    usable = (status == accounts.OK) & (count >= _COMPLETE * count[status == accounts.OK].max())
    line = lay_out(job.tariff, meters.kwh.index, meters.interval_minutes)
    notes = calendar_notes(job.tariff, meters.kwh.index, meters.interval_minutes, line)
    if (
        battery.max_kwh
        or battery.max_kw
        or battery.sizes_kwh
        or battery.export_limit_kw
        or job.tariff.demand
        or billing_periods(job.tariff).tiered
    ):
        notes += (
            "The battery's limits and the tariff's tiers and peaks hold for a whole group, as for "
            "one customer.",
        )
    if not usable.all():
        notes += (
            "Left out of the groups, for missing many readings: "
            f"{some(meters.kwh.columns[~usable])}.",
        )
    own = meters.kwh.loc[:, usable]
    read = own.notna().to_numpy().any(axis=1, keepdims=True)
    if gaps := (own.isna().to_numpy() & read).sum():
        notes += (filled_note(gaps),)
    warn(notes)
    kwh = np.where(read, filled(own), np.nan)
    customers, wanted = kwh.shape[1], int(number("draws", draws, 1))
    if sizes is None:
        sizes = [size for size in (1, 2, 5, 10, 20, 50) if size <= customers]
    if not len(sizes) or any(
        number("A group's size", size, 1) % 1 or size > customers for size in sizes
    ):
        raise InputError(
            f"sizes must be whole numbers up to {customers}, the customers that can be pooled."
        )

    # Groups are all runs of neighbours on a shuffled ring of customers.
    random = np.random.default_rng(int(number("seed", seed, 0)))
    ring = random.permutation(customers)[: max(4 * wanted, *map(int, sizes))]
    rings = [kwh[:, random.permutation(ring)] for _ in range(-(-wanted // len(ring)))]
    fixed = 365 * job.tariff.fixed_charge_per_day
    rows = {}
    for size in map(int, sizes):
        costs = [_costs(job, with_values(meters, _runs(one, size)), line)[1:] for one in rings]
        cost, steady_cost = (np.concatenate(costs, axis=1) - fixed) / size + fixed
        rows[size] = _band("cost_per_customer", cost) | _band("cost_gap", _gap(cost, steady_cost))
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("group_size")
    table.attrs = {"currency": job.tariff.currency, "notes": meters.notes + notes}
    return table


def _runs(kwh: Floats, size: int) -> Floats:
    """The sum of every `size` neighbouring columns, round the end as well."""
    total = np.cumsum(np.hstack([0 * kwh[:, :1], kwh, kwh[:, : size - 1]]), axis=1)
    return np.asarray(total[:, size:] - total[:, :-size])


def _costs(job: Job, meters: Meters, line: Timeline) -> tuple[pd.DataFrame, Floats, Floats]:
    """The sizing's table, the annual cost that it reaches, and the same for steady demand."""
    # Steps that straddle a change of price get a mean of their own, which leaves the bill as it is.
    # Where prices change daily, each time of day is a period.
    steady = (
        meters.kwh.groupby([line.period, line.minute if job.tariff.series else line.price])
        .transform("mean")
        .to_numpy()
    )
    steady = with_values(meters, np.where(meters.kwh.isna(), np.nan, steady))
    tables = [fit(job, one, line)[0].table for one in (meters, steady)]
    cost, steady_cost = (
        (one.annual_bill_after + one.annual_storage_cost).to_numpy() for one in tables
    )
    return tables[0], cost, steady_cost


def _gap(cost: Floats, steady_cost: Floats) -> Floats:
    """Undefined for a customer who pays nothing."""
    return cost / np.where(steady_cost > 0, steady_cost, np.nan) - 1


def _band(name: str, values: Floats) -> dict[str, float]:
    series = pd.Series(values)
    return {
        name: series.mean(),
        f"{name}_low": series.quantile(0.1),
        f"{name}_high": series.quantile(0.9),
    }
