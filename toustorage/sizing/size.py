"""The public `size`: readings, a tariff and a battery on offer give each customer's best size.

This module checks the inputs, makes a `Job` of them, and runs that for each group of the fleet.
`sweep` and `saving_curve` use the same parts.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

from toustorage.control import catalog
from toustorage.control.reservations.rules import Controller
from toustorage.control.rule_based import fitting_controller
from toustorage.errors import InputError, first_few, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import FLAWS, Meters
from toustorage.inputs.solar import Solar
from toustorage.readers.capacities import Capacities, by_customer
from toustorage.readers.fleets import Fleet, FleetSource, Group, fingerprint, names, scan_meters
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, forecasts, new_solar
from toustorage.sizing import checkpoint as checkpoints
from toustorage.sizing.cautions import on_quotes
from toustorage.sizing.engines import Execution
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group import Job, Offer, size_group
from toustorage.sizing.sizing import Sizing, joined
from toustorage.tariffs.timeline import CacheByTimes


def size(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    *,
    controller: str | Controller | None = None,
    capacity_kwh: Capacities | None = None,
    connection: Connection | None = None,
    solar: Solar | None = None,
    forecast: ForecastSource = None,
    holdout: bool | None = None,
    foresight: bool = False,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sizing:
    """Find the battery that pays best for each customer, and what it earns.

    Savings come from replaying a controller on the readings. The controller never sees a later
    reading, or a price that is not published yet.

    Parameters
    ----------
    meters : Meters, DataFrame, path or list of paths
        The readings: the result of `read_meters` or `scan_meters`, or a table, files or a folder
        that they can read.
    tariff : Tariff, str, path or mapping
        A tariff, the name of a built-in one, a tariff file, or a mapping with a file's keys.
    battery : Battery
        The battery on offer, with its costs.
    controller : str, Policy or callable, optional
        ``"adaptive"``, ``"planner"``, ``"peak-shaver"``, ``"paper"``, ``"self-consumption"``, the
        name of a plugin's controller, a `Policy`, or a function from a `Problem` to a `Rule`. The
        default is the first of those names that can handle the tariff and the battery.
    capacity_kwh : float, Series, mapping or path, optional
        A capacity in kWh to evaluate, whether or not it pays: one for all, one for each customer,
        or a table file with the columns ``customer`` and ``capacity_kwh``.
    connection : Connection, optional
        Limits on import and export. The sizing keeps them for every later run.
    solar : Solar, optional
        Solar to size together with the battery. Savings are then those of both.
    forecast : DataFrame, Series, path or SyntheticForecast, optional
        The solar that is expected, in kWh: by time and customer, or one series per kW for all.
        Controllers see each day's forecast from the day before.
    holdout : bool, optional
        Whether to add the net saving on weeks or months that the sizing has not seen. The default
        is True under demand charges, and otherwise False.
    foresight : bool, default False
        Whether to add the capacity and the net saving of a battery that knows the future.
    engine : str, default "local"
        What runs the groups of customers: threads on this machine, or ``"dask"`` with its plugin.
    scheduler : str, optional
        The address of the engine's cluster.
    device : "cpu", "gpu" or "tpu", optional
        All local devices of this kind are used. The default is JAX's.
    chunk_size : int, optional
        The customers that are on a device at a time. The default follows from its memory.
    progress : callable, optional
        Called as ``progress(groups_done, groups)`` whenever a group of customers is finished.
    checkpoint : str or path, optional
        A folder that keeps finished groups, so that an interrupted call can be resumed.

    Returns
    -------
    Sizing
        Its ``table`` has a row for each customer. Money is in the tariff's currency. An annual
        figure is the mean over the observed time, times 365 days.

        - ``capacity_kwh``, ``power_kw``: 0 if no battery pays, and ``reason`` then says why.
        - ``annual_bill_before``, ``annual_bill_after``: including fixed charges.
        - ``annual_event_payment``, ``event_kw``: under `Events`, their payment, which is no part of
          the bill, and the mean power that the battery delivers in them.
        - ``annual_storage_cost``: the purchase as an annuity, after any subsidy, plus wear.
        - ``annual_net_saving``: the fall in the bill less that cost, in the first year.
        - ``npv``, ``payback_years``: over the battery's life. The payback is not discounted.
        - ``cycles_per_year``: the energy taken from store, over the capacity.
        - ``break_even_cost_per_kwh_day``: the highest storage cost at which a battery still pays.
        - ``days_observed``, ``missed_seasons``, ``caution``: how much the figures rest on.
        - ``status``: ``"ok"``, or why the customer has no answer.

        Some inputs add further columns.

        - Products: ``product`` and ``purchase_price``.
        - Demand charges: ``annual_energy_saving`` and ``annual_demand_saving``.
        - A connection: ``annual_curtailed_kwh`` and ``annual_overload_kwh``, and the same without
          a battery as ``annual_curtailed_before_kwh`` and ``annual_overload_before_kwh``.
        - Solar: ``solar_kw`` and ``annual_solar_cost``; and the best of each without the other, as
          ``solar_alone_kw``, ``solar_alone_net_saving``, ``battery_alone_kwh`` and
          ``battery_alone_net_saving``.
        - Hold-out: ``holdout_net_saving``, with a 90% interval from ``holdout_low`` to
          ``holdout_high``.
        - Foresight: ``foresight_capacity_kwh`` and ``foresight_net_saving``.

    References
    ----------
    Wang, Wang, Yu and Wu, "An Algorithmic View on Optimal Storage Sizing", arXiv:1911.03684.

    Examples
    --------
    A steady 1 kW takes 5 kWh in the dear hours. Each of those kWh earns 0.4 a day and costs 0.1.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> table = ts.size(kwh, tariff, ts.Battery.ideal(cost_per_kwh_day=0.1)).table
    >>> table[["capacity_kwh", "annual_net_saving"]].round(1)
              capacity_kwh  annual_net_saving
    customer
    home               5.0              547.5
    """
    job, fleet = job_for(tariff, [battery], controller), scan_meters(meters)
    job = for_fleet(job, fleet, capacity_kwh, connection, forecast, solar)
    holdout = bool(job.tariff.demand) if holdout is None else holdout
    job = replace(job, holdout=holdout, foresight=foresight)
    execution = Execution(engine, scheduler, device, chunk_size, progress)
    [sizing] = run_job(job, fleet, execution, None if checkpoint is None else Path(checkpoint))
    return sizing


def job_for(
    tariff: TariffSource,
    batteries: Sequence[Battery],
    controller: str | Controller | None,
    usual: str = "adaptive",
) -> Job:
    """A job with an offer for each battery. `usual` is the controller where none is needed."""
    if not batteries or not all(isinstance(battery, Battery) for battery in batteries):
        raise InputError("Give the battery as toustorage.Battery(cost_per_kwh_day=...).")
    tariff, offers = read_tariff(tariff), []
    for battery in batteries:
        is_unset = controller in (None, "")
        chosen = fitting_controller(tariff, battery, usual) if is_unset else controller
        offers.append(Offer(battery, catalog.resolve(chosen)))
    return Job(tariff, offers)


def for_fleet(
    job: Job,
    fleet: Fleet,
    capacity_kwh: Capacities | None,
    connection: Connection | None,
    forecast: ForecastSource = None,
    solar: Solar | None = None,
) -> Job:
    """The job with the inputs that may differ by customer, read and matched to the fleet."""
    customers = names(fleet)
    given_kwh, capacity_notes = by_customer(capacity_kwh, customers)
    limits, connection_notes = connections.read(connection, customers)
    solar, solar_notes = new_solar.read(solar, customers)
    solar_forecast = forecasts.read(forecast, fleet, bool(solar))
    return replace(
        job,
        capacity_kwh=given_kwh,
        connection=limits,
        forecast=solar_forecast,
        solar=solar,
        notes=capacity_notes + connection_notes + solar_notes + solar_forecast.notes,
    )


def run_job(
    job: Job, meters: FleetSource, execution: Execution, checkpoint: Path | None = None
) -> list[Sizing]:
    """A sizing for each of the job's offers. Only a job with one offer may have a checkpoint."""
    fleet = scan_meters(meters)
    groups, customers = execution.groups(fleet), names(fleet)
    by_group: dict[int, list[Sizing]] = {}
    if checkpoint:
        inputs = f"{checkpoints.described(job, groups[0])} {len(groups)} {fingerprint(fleet)}"
        finished, notes = checkpoints.resume(checkpoint, inputs)
        warn(notes)
        for number, sizing in finished.items():  # a file holds the params, but not the code
            policy = job.offers[0].policy._replace(params=sizing.policy.params)
            by_group[number] = [replace(sizing, policy=policy)]

    pricings = CacheByTimes(partial(Pricing, job.tariff, of_group=True))
    work = partial(_read_and_size, pricings, execution.device, execution.chunk_size)
    tasks = [
        partial(work, replace(job, forecast=job.forecast.among(customers[group.positions])), group)
        for group in groups
    ]
    for number, sizings in execution.each(tasks, done=by_group):
        by_group[number] = sizings
        if checkpoint:
            checkpoints.keep(checkpoint, number, sizings[0])
    by_offer = zip(*(by_group[number] for number in range(len(groups))), strict=True)
    return [_finished(joined(sizings), fleet) for sizings in by_offer]


def _read_and_size(
    pricings: CacheByTimes[Pricing],
    device: str | None,
    chunk_size: int | None,
    job: Job,
    group: Group,
) -> list[Sizing]:
    meters = group.read()
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    sizings = size_group(job, meters, pricing, device, chunk_size)
    return [_with_notes_of(sizing, meters) for sizing in sizings]


def _with_notes_of(sizing: Sizing, meters: Meters) -> Sizing:
    flaws = {kind: meters.facts[kind] for kind in FLAWS if kind in meters.facts}
    return replace(sizing, assumptions=meters.assumptions + sizing.assumptions, flaws=flaws)


def _finished(sizing: Sizing, fleet: Fleet) -> Sizing:
    """With the notes that concern the whole fleet, all of which are also given as warnings."""
    accounts.refuse_if_none(sizing.table)
    sizing = replace(sizing, assumptions=(*sizing.assumptions, *_fleet_notes(sizing)))
    # Readings in memory gave their own warnings when they were read.
    warn(note for note in sizing.notes if note not in getattr(fleet, "notes", ()))
    return _with_notes_of(sizing, fleet) if isinstance(fleet, Meters) else sizing


def _fleet_notes(sizing: Sizing) -> list[str]:
    table = sizing.table
    notes, is_ok = connections.overload_notes(table), table.status == accounts.OK
    notes += on_quotes(sizing.tariff, sizing.battery, sizing.solar)
    if len(failed := table.index[~is_ok]):
        notes.append(f"No answer for {first_few(failed)}: the status column says why.")
    if len(missing_a_season := table.index[table.missed_seasons != ""]):
        notes.append(
            f"The readings of {first_few(missing_a_season)} miss a season of the tariff. Their "
            "annual figures stand for the seasons that were seen."
        )
    if sizing.solar and table.columns.isin(["holdout_net_saving", "foresight_net_saving"]).any():
        notes.append("Hold-out and foresight size the battery again, and keep the solar's size.")
    # Under demand charges hold-out is the default, so its absence needs no note.
    if "holdout_net_saving" in table and not sizing.tariff.demand:
        too_short = table.index[table.holdout_net_saving.isna() & is_ok]
        if len(too_short):
            notes.append(
                f"The readings of {first_few(too_short)} are too few to hold any out. That takes "
                "four weeks, or four months under tiers, netting or minimums."
            )
    return notes
