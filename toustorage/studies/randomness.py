"""What random demand costs a customer (the paper's Fig. 3), and what pooling wins back (Fig. 4)."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.control.catalog import Controller
from toustorage.errors import InputError, first_few, number, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, filled, filled_note, with_values
from toustorage.readers.fleets import GROUP, FleetSource, Progress, gathered, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts
from toustorage.sizing.engines import Execution
from toustorage.sizing.group import Job, size_group
from toustorage.sizing.size import job_for
from toustorage.tariffs.tariff import Tariff, billing_periods

_COMPLETE = 0.9  # of the most readings that any customer has


def randomness(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    *,
    controller: str | Controller | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Each customer's `cv` and `cost_gap`, with the `status` of their sizing.

    cv: the coefficient of variation of daily import, over the days that were observed whole.
    cost_gap: the optimal bill plus storage cost, over the same with the demand of every period held
        at its mean, less 1.
    """
    fleet, job = scan_meters(meters), job_for(tariff, [battery], controller, "paper")
    table = pd.concat(Execution(progress=progress).over(fleet, partial(_randomness, job)))
    accounts.refuse_if_none(table)
    return table


def _randomness(job: Job, meters: Meters) -> pd.DataFrame:
    pricing = Pricing(job.tariff, meters.kwh.index, meters.interval_minutes)
    table, cost, steady_cost = _costs(job, meters, pricing)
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
    """By size of group: the annual `cost_per_customer` and the `cost_gap` of sharing one battery.

    Both are means over at least `draws` random groups. `_low` and `_high` columns hold their 10th
    and 90th percentiles. Every customer is in equally many groups, so that the means differ by
    pooling and not by who was drawn. A group shares one meter; each pays the fixed charge.

    sizes: without them, 1, 2, 5, 10, 20 and 50 as far as the fleet allows.
    """
    fleet, job = scan_meters(meters), job_for(tariff, [battery], controller, "paper")
    seen = pd.concat(Execution(progress=progress).over(fleet, partial(_seen, job.tariff)))
    accounts.refuse_if_none(seen)
    sound = seen.status == accounts.OK
    usable = sound & (seen.hours >= _COMPLETE * seen.hours[sound].max())
    customers, wanted = int(usable.sum()), int(number("draws", draws, 1))
    if sizes is None:
        sizes = [size for size in (1, 2, 5, 10, 20, 50) if size <= customers]
    if not len(sizes) or any(
        number("A group's size", size, 1) % 1 or size > customers for size in sizes
    ):
        raise InputError(
            f"sizes must be whole numbers up to {customers}, the customers that can be pooled."
        )
    # Groups are all runs of neighbours on a shuffled ring of customers. Only those are held.
    random = np.random.default_rng(int(number("seed", seed, 0)))
    ring = seen.index[usable][random.permutation(customers)[: max(4 * wanted, *map(int, sizes))]]
    meters = gathered(fleet, ring)
    pricing = Pricing(job.tariff, meters.kwh.index, meters.interval_minutes)
    notes = pricing.notes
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
            f"Left out of the groups, for missing many readings: {first_few(seen.index[~usable])}.",
        )
    own = meters.kwh.loc[:, ring]
    read = own.notna().to_numpy().any(axis=1, keepdims=True)
    if gaps := (own.isna().to_numpy() & read).sum():
        notes += (filled_note(gaps),)
    warn(notes)
    kwh = np.where(read, filled(own), np.nan)
    del own
    rings = [random.permutation(len(ring)) for _ in range(-(-wanted // len(ring)))]
    fixed = 365 * job.tariff.fixed_charge_per_day
    starts = np.array_split(np.arange(len(ring)), -(-2 * len(ring) // GROUP))

    def costs(size: int, order: Ints, first: Ints) -> tuple[Floats, Floats]:
        members = order.take(np.arange(first[0], first[-1] + size), mode="wrap")
        return _costs(job, with_values(meters, _runs(kwh[:, members], size)), pricing)[1:]

    sizes = list(dict.fromkeys(map(int, sizes)))
    tasks = [partial(costs, *one) for one in product(sizes, rings, starts)]
    found = Execution(progress=progress).in_order(tasks)
    rows, each = {}, len(rings) * len(starts)
    for i, size in enumerate(sizes):
        own_costs = np.concatenate(found[i * each : (i + 1) * each], axis=1)
        cost, steady_cost = (own_costs - fixed) / size + fixed
        rows[size] = _band("cost_per_customer", cost) | _band("cost_gap", _gap(cost, steady_cost))
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("group_size")
    table.attrs = {"currency": job.tariff.currency, "notes": meters.notes + notes}
    return table


def _seen(tariff: Tariff, meters: Meters) -> pd.DataFrame:
    hours = meters.kwh.count() * meters.interval_minutes / 60
    return pd.DataFrame({"hours": hours, "status": accounts.statuses(meters, tariff)})


def _runs(kwh: Floats, size: int) -> Floats:
    """The sum of every `size` neighbouring columns."""
    total = np.cumsum(np.hstack([0 * kwh[:, :1], kwh]), axis=1)
    return np.asarray(total[:, size:] - total[:, :-size])


def _costs(job: Job, meters: Meters, pricing: Pricing) -> tuple[pd.DataFrame, Floats, Floats]:
    """The sizing's table, the annual cost that it reaches, and the same for steady demand."""
    # Steps that straddle a change of price get a mean of their own, which leaves the bill as it is.
    # Where prices change daily, each time of day is a period.
    line = pricing.line
    steady = (
        meters.kwh.groupby([line.period, line.minute if job.tariff.series else line.price])
        .transform("mean")
        .to_numpy()
    )
    steady = with_values(meters, np.where(meters.kwh.isna(), np.nan, steady))
    tables = [size_group(job, one, pricing)[0].table for one in (meters, steady)]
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
