"""Sizes the same customers under several tariffs, batteries or controllers.

`sweep` runs the work of `size` for each combination, and stacks the sizing tables. The command
`toustorage sweep` and the report read the result.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike

import numpy as np
import pandas as pd

from toustorage.control import catalog
from toustorage.control.policy import Policy
from toustorage.control.reservations.rules import Controller
from toustorage.control.rule_based import Unfit
from toustorage.errors import InputError, first_few, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.readers.capacities import Capacities
from toustorage.readers.fleets import Fleet, FleetSource, names, scan_meters
from toustorage.readers.tariff_files import TariffSource
from toustorage.sizing import accounts
from toustorage.sizing.engines import Execution
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group import MOST_PROGRAMS, Job
from toustorage.sizing.peaks import fleet_peaks_kw
from toustorage.sizing.size import for_fleet, job_for, run_job
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff

# Price series may cover different days. Bills are compared only if the tariff that prices the
# fewest days of a customer's readings prices at least this share of the most.
_COMPARABLE_SHARE_OF_DAYS = 0.98


def sweep(
    meters: FleetSource,
    tariffs: TariffSource | Iterable[TariffSource],
    batteries: Battery | Sequence[Battery],
    *,
    controller: str | Controller | None = None,
    controllers: Sequence[str | Controller] | None = None,
    capacity_kwh: Capacities | None = None,
    connection: Connection | None = None,
    forecast: ForecastSource = None,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """Size each customer's battery for every combination of tariff and battery.

    Parameters
    ----------
    meters : Meters, pandas.DataFrame or path
        The customers' readings in kWh, from `read_meters` or `scan_meters`, or in any form that
        those functions take.
    tariffs : Tariff, str, path, mapping, or an iterable of these
        The tariffs, each in any form that `read_tariff` takes. They must share one currency.
    batteries : Battery or sequence of Battery
        The kinds of battery, with their costs.
    controller : str, Policy or callable, optional
        The controller, or its name, such as "adaptive", "planner" or "self-consumption". By
        default, it is the shipped controller that suits the tariff and the battery.
    controllers : sequence of str, Policy or callable, optional
        Several controllers to compare, in place of `controller`. A controller that cannot handle a
        tariff or a battery is left out of that combination, with a note.
    capacity_kwh : float, pandas.Series, mapping or path, optional
        A capacity in kWh to evaluate, whether or not it pays: one for all, or one by customer. A
        file has the columns ``customer`` and ``capacity_kwh``. By default, it is optimised.
    connection : Connection, optional
        Limits on each customer's import and export. By default there are none.
    forecast : pandas.DataFrame, pandas.Series, path or SyntheticForecast, optional
        The solar that the controllers expect, in kWh: by time and customer, or one Series per kW.
    engine : str, default "local"
        What runs the groups of customers: threads on this machine, or a plugin such as "dask".
    scheduler : str, optional
        The address of the engine's cluster.
    device : "cpu", "gpu" or "tpu", optional
        The kind of device to compute on. By default, JAX chooses.
    chunk_size : int, optional
        The number of customers on a device at one time. By default it follows from the memory.
    progress : callable, optional
        Called as ``progress(done, total)`` with the number of finished groups of customers. The
        count starts again for each pass through the fleet.

    Returns
    -------
    pandas.DataFrame
        A row for each tariff, battery and customer, with ``currency`` and ``notes`` in ``attrs``.
        It has the columns of `Sizing.table`, such as ``capacity_kwh`` and ``annual_net_saving``,
        and these:

        - ``tariff``, ``battery``, ``customer``: the tariff's name, the battery's position in
          `batteries`, and the customer's name.
        - ``cost_per_kwh_day``: the battery's storage cost, or NaN for a battery with products.
        - ``battery_terms``: only if the batteries differ in more than that cost, how they do.
        - ``best_tariff_before``, ``best_tariff_after``: the customer's cheapest tariff, without and
          with the battery. They are empty if the tariffs price different days of the readings.

        With `controllers`, there is a row for each controller too. The table then also has
        ``controller``, the sizing's ``foresight_`` columns, and three figures of the whole fleet:

        - ``foresight_share``: the net saving over that of perfect foresight.
        - ``fleet_peak_before_kw``, ``fleet_peak_kw``: the highest import without and with the
          batteries.

    Examples
    --------
    A kWh of capacity saves 0.4 a day, so it pays at a storage cost of 0.1, but not at 0.5.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> table = ts.sweep(kwh, tariff, [ts.Battery.ideal(0.1), ts.Battery.ideal(0.5)])
    >>> table.capacity_kwh.round(1).tolist()
    [5.0, 0.0]
    """
    tariffs = [tariffs] if isinstance(tariffs, str | PathLike | Tariff | Mapping) else list(tariffs)
    batteries = [batteries] if isinstance(batteries, Battery) else list(batteries)
    policies = None if controllers is None else _policies(controllers, controller)
    jobs = [job_for(tariff, batteries, controller) for tariff in tariffs]
    if not jobs:
        raise InputError("tariffs is empty. Give at least one.")
    currency = _shared_currency(jobs)
    fleet = scan_meters(meters)
    execution = Execution(engine, scheduler, device, chunk_size, progress)

    tables: list[pd.DataFrame] = []
    notes: list[str] = []
    tariff_names = _made_unique([job.tariff.name for job in jobs])
    for tariff_name, job in zip(tariff_names, jobs, strict=True):
        job = for_fleet(job, fleet, capacity_kwh, connection, forecast)
        if policies is None:
            job_tables, job_notes = _compare_batteries(job, fleet, execution)
        else:
            job_tables, job_notes = _compare_controllers(job, policies, fleet, execution)
        tables += [_with_leading_columns(rows, {"tariff": tariff_name}) for rows in job_tables]
        notes += job_notes
    if not tables:  # every controller was left out, and the last note says why
        raise InputError(notes[-1])

    table = pd.concat(tables, ignore_index=True)
    if any(terms := _differing_terms(batteries)):
        table.insert(
            table.columns.get_loc("cost_per_kwh_day") + 1,
            "battery_terms",
            np.take(terms, table.battery),
        )
    notes += _add_best_tariffs(table, has_price_series=any(job.tariff.series for job in jobs))
    table.attrs = {"currency": currency, "notes": tuple(dict.fromkeys(notes))}
    return table


def _policies(
    controllers: Sequence[str | Controller], single_controller: str | Controller | None
) -> list[Policy]:
    """The controllers to compare, each with a name of its own."""
    if single_controller is not None:
        raise InputError("Give either controller or controllers.")
    listed = [controllers] if isinstance(controllers, str | Policy) else list(controllers)
    if not listed:
        raise InputError("controllers is empty. Give at least one.")
    policies = [catalog.resolve(controller) for controller in listed]
    unique_names = _made_unique([policy.name for policy in policies])
    return [policy._replace(name=name) for policy, name in zip(policies, unique_names, strict=True)]


def _differing_terms(batteries: Sequence[Battery]) -> list[str]:
    """For each battery, the options in which the batteries differ, besides their storage cost."""
    names = [
        field.name
        for field in fields(Battery)
        if field.name not in ("cost_per_kwh_day", "products")
    ]
    differing = [
        name for name in names if len({getattr(battery, name) for battery in batteries}) > 1
    ]

    def in_words(battery: Battery, name: str) -> str:
        value = getattr(battery, name)
        return f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"

    return [", ".join(in_words(battery, name) for name in differing) for battery in batteries]


def _shared_currency(jobs: list[Job]) -> str:
    """The currency of all the tariffs that name one, or "" if none does."""
    currencies = {job.tariff.currency for job in jobs} - {""}
    if len(currencies) > 1:
        raise InputError(
            f"The tariffs are in {first_few(sorted(currencies))}. Convert them to one currency."
        )
    return currencies.pop() if currencies else ""


def _made_unique(labels: list[str]) -> list[str]:
    """Add its position, counted from 1, to each label that occurs more than once."""
    return [
        f"{label} ({position})" if labels.count(label) > 1 else label
        for position, label in enumerate(labels, 1)
    ]


def _with_leading_columns(rows: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    return rows.assign(**columns)[[*columns, *rows.columns]]


def _sizing_rows(battery_position: int, sizing: Sizing) -> pd.DataFrame:
    cost_per_kwh_day = np.nan if sizing.battery.products else sizing.battery.cost_per_kwh_day
    columns = {"battery": battery_position, "cost_per_kwh_day": cost_per_kwh_day}
    return _with_leading_columns(sizing.table.reset_index(), columns)


def _compare_batteries(
    job: Job, fleet: Fleet, execution: Execution
) -> tuple[list[pd.DataFrame], list[str]]:
    """For one tariff: a table for each battery, and the notes."""
    sizings = run_job(job, fleet, execution)
    tables = [_sizing_rows(position, sizing) for position, sizing in enumerate(sizings)]
    return tables, [note for sizing in sizings for note in sizing.notes]


def _compare_controllers(
    job: Job, policies: list[Policy], fleet: Fleet, execution: Execution
) -> tuple[list[pd.DataFrame], list[str]]:
    """For one tariff: a table for each battery and controller, and the notes.

    A controller that cannot handle the tariff or a battery is left out, with a note.
    """
    tables, left_out_notes = [], []
    sizing_notes: list[str] = []
    # In a large fleet, foresight is left out where it takes a linear program for each customer.
    job = replace(job, hurried=len(names(fleet)) > MOST_PROGRAMS)
    for battery_position, offer in enumerate(job.offers):
        # Foresight does not depend on the controller, so the first result serves all of them.
        foresight = pd.DataFrame()
        for policy in policies:
            needs_foresight = foresight.empty
            offers = [offer._replace(policy=policy)]
            policy_job = replace(job, offers=offers, foresight=needs_foresight)
            try:
                [sizing] = run_job(policy_job, fleet, execution)
            except Unfit as reason:
                left_out_notes.append(f"Left out under {job.tariff.name!r}: {reason}")
                continue
            rows = _sizing_rows(battery_position, sizing)
            rows = _with_leading_columns(rows, {"controller": policy.name})
            if needs_foresight:
                foresight = rows.filter(like="foresight_")
            rows[foresight.columns] = foresight
            rows["foresight_share"] = _foresight_share(rows)
            peak_before_kw, peak_kw = fleet_peaks_kw(sizing, fleet, job.forecast, execution)
            rows["fleet_peak_before_kw"] = peak_before_kw
            rows["fleet_peak_kw"] = peak_kw
            tables.append(rows)
            sizing_notes += sizing.notes
    warn(left_out_notes)
    return tables, left_out_notes + sizing_notes


def _foresight_share(rows: pd.DataFrame) -> float:
    """The fleet's net saving over that of foresight, or NaN if that is unknown or nothing."""
    foresight_saving = rows.get("foresight_net_saving", pd.Series()).sum()
    share: float = (
        rows.annual_net_saving.sum() / foresight_saving if foresight_saving > 0 else np.nan
    )
    return share


def _add_best_tariffs(table: pd.DataFrame, has_price_series: bool) -> list[str]:
    """Add the cheapest tariff among the rows of each customer, battery and controller.

    The table is changed in place, and notes are returned.
    """
    keys = [table[name] for name in ("battery", "controller") if name in table]
    keys.append(table.customer.astype(str))
    days = table.days_observed.groupby(keys, sort=False)
    days_differ = days.transform("min") < _COMPARABLE_SHARE_OF_DAYS * days.transform("max")
    is_incomparable = has_price_series & days_differ
    cost_by_column = {
        "best_tariff_before": table.annual_bill_before,
        "best_tariff_after": accounts.annual_outlay(table),
    }
    for column, annual_cost in cost_by_column.items():
        annual_cost = annual_cost.mask(is_incomparable).fillna(np.inf)
        cheapest_rows = annual_cost.groupby(keys, sort=False).transform("idxmin").to_numpy()
        has_no_best = np.isinf(annual_cost[cheapest_rows])
        table[column] = np.where(has_no_best, "", table.tariff[cheapest_rows])
    if not is_incomparable.any():
        return []
    notes = ["The tariffs price different days of some readings, so those have no best tariff."]
    warn(notes)
    return notes
