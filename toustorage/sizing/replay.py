"""The public `replay`: running sized batteries on any readings of their customers.

This module cuts the fleet into groups and joins their results. `group_replay.py` runs one group.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.control import catalog
from toustorage.errors import InputError, check_choice, first_few, warn
from toustorage.inputs.connection import EXPORT_KW
from toustorage.inputs.meters import caution_notes, flaw_notes, positions
from toustorage.readers.assembly.groups import GroupJoiner
from toustorage.readers.fleets import (
    Fleet,
    FleetSource,
    Progress,
    groups,
    in_memory,
    names,
    scan_meters,
)
from toustorage.simulation.charging import MODES
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, connections, forecasts
from toustorage.sizing.engines import Execution
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.group_replay import ReplaySettings, replay_group
from toustorage.sizing.sizing import Sizing, for_rows, usual_day
from toustorage.tariffs.timeline import CacheByTimes


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What the batteries did in a `replay`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each customer, with the money columns of the sizing's table for these readings.
    battery_kwh : pandas.DataFrame
        By time and customer: each battery's energy at the meter, charging positive.
    notes : tuple of str
        What bears on the result, such as the times at which a feeder's limit was not held.
    curtailed_kwh : pandas.DataFrame
        By time and customer: the solar above the connection's ``export_kw`` that was not stored.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> ts.replay(ts.size(kwh, tariff, ts.Battery.ideal(0.1)), kwh).battery_kwh.shape
    (672, 1)
    """

    table: pd.DataFrame
    battery_kwh: pd.DataFrame
    notes: tuple[str, ...] = ()
    curtailed_kwh: pd.DataFrame = field(default_factory=pd.DataFrame)


KeepFlows: TypeAlias = Callable[[Run, int], None]
"""A function that is given each group's run, and the minutes of its steps."""


def replay(
    sizing: Sizing,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    forecast: ForecastSource = None,
    device: str | None = None,
    chunk_size: int | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run each sized battery through readings, with the controller that it was sized with.

    Parameters
    ----------
    sizing : Sizing
        The batteries, from `size` or `load_sizing`.
    meters : Meters, DataFrame, path or list of paths
        Any readings of the sizing's customers, under the same names.
    charging : "immediate", "spread" or "valley", default "immediate"
        When batteries charge within a cheap period: at once and at full power, evenly, or in the
        low hours of these customers' daily profile.
    feeder_limit_kw : float, array_like or Series, optional
        Batteries hold back or discharge to keep the customers' total net demand below this.
    reverse_limit_kw : float, array_like or Series, optional
        Batteries hold back or charge to keep the customers' total export below this.
    dim_kw : float, array_like or Series, optional
        The most that any one battery may draw.
    forecast : DataFrame, Series, path or SyntheticForecast, optional
        The solar that is expected, in kWh: by time and customer, or one series per kW for all.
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

    Returns
    -------
    Run
        Its ``table`` has the annual money of each customer on these readings. With any of the three
        limits, it also has ``annual_limit_cost``: the net saving that each customer gives up.
        ``battery_kwh`` and ``curtailed_kwh`` are by time and customer, for batteries that start
        empty. ``notes`` say what bears on the result.

    Notes
    -----
    Each limit is one number, one number for each step, or a Series by time whose values hold until
    the next. NaN means no limit. A limit on the feeder ties all batteries together, so all readings
    are then held in memory at once, on this machine.

    Examples
    --------
    The battery serves the steady 1 kW throughout the dear hours.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> run = ts.replay(ts.size(kwh, tariff, ts.Battery.ideal(0.1)), kwh)
    >>> run.battery_kwh.home["2025-01-07 16:00":"2025-01-07 20:00"].round(2).tolist()
    [-1.0, -1.0, -1.0, -1.0, -1.0]
    """
    execution = Execution(engine, scheduler, device, chunk_size, progress)
    fleet = scan_meters(meters)
    flows, curtailed = GroupJoiner(names(fleet)), GroupJoiner(names(fleet))
    has_export_limit = EXPORT_KW in sizing.policy.params

    def keep(run: Run, minutes: int) -> None:
        flows.add(run.battery_kwh, minutes)
        if has_export_limit:
            curtailed.add(run.curtailed_kwh, minutes)

    limits = FeederLimits(feeder_limit_kw, reverse_limit_kw, dim_kw)
    table, notes = replay_fleet(sizing, fleet, charging, limits, forecast, execution, keep)
    battery_kwh = flows.frame(0)
    if has_export_limit:
        return Run(table, battery_kwh, notes, curtailed.frame(0))
    zeros = np.zeros(
        battery_kwh.shape, order="F"
    )  # they take no memory while nobody writes to them
    nothing_kwh = pd.DataFrame(zeros, battery_kwh.index, battery_kwh.columns, copy=False)
    return Run(table, battery_kwh, notes, nothing_kwh)


def replay_fleet(
    sizing: Sizing,
    fleet: Fleet,
    charging: str,
    limits: FeederLimits,
    forecast: ForecastSource,
    execution: Execution,
    keep: KeepFlows | None,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table and the notes of a replay. Each group's flows go to `keep`, and are not held."""
    check_choice("charging", charging, MODES)
    customers, sizing = names(fleet), replace(sizing, policy=catalog.installed(sizing.policy))
    rows = positions(sizing.table.index, customers)
    if (rows < 0).all():
        raise InputError(
            f"None of the readings' customers ({first_few(customers, 3)}) is in the sizing "
            f"({first_few(sizing.table.index, 3)}). Use the same names in both."
        )
    solar_forecast = forecasts.read(forecast, fleet, bool(sizing.solar))
    notes = forecasts.missed_notes(sizing.forecast, solar_forecast)
    if len(unsized := customers[rows < 0]):
        notes.append(f"Not in the sizing, and so without a battery: {first_few(unsized)}.")

    sized_rows = rows[rows >= 0]
    capacity_kwh = sizing.table.capacity_kwh.fillna(0).to_numpy()[sized_rows]
    usual = usual_day(sizing, sized_rows, np.ones(len(sized_rows)), capacity_kwh)
    pricings = CacheByTimes(
        partial(Pricing, sizing.tariff, charging=charging, usual=usual, of_group=True)
    )
    if limits.feeder_limit_kw is None and limits.reverse_limit_kw is None:
        fleet_groups = execution.groups(fleet)
    else:  # one group, on this machine
        fleet_groups = groups(in_memory(fleet, progress=execution.progress), len(customers))
        execution = replace(execution, engine="local", scheduler=None)
    settings = ReplaySettings(
        pricings, limits, execution.device, execution.chunk_size, with_flows=keep is not None
    )
    tasks = [
        partial(
            replay_group,
            settings,
            group,
            for_rows(sizing, rows[group.positions]),
            solar_forecast.among(customers[group.positions]),
        )
        for group in fleet_groups
    ]

    tables, group_notes, flaws = {}, {}, Counter[str]()
    for number, result in execution.each(tasks):
        tables[number], group_notes[number] = result.table, result.notes
        flaws += result.flaws
        if keep:
            run = Run(result.table, result.battery_kwh, result.notes, result.curtailed_kwh)
            keep(run, result.minutes)
    table = pd.concat([tables[number] for number in sorted(tables)])
    table.attrs = {"currency": sizing.tariff.currency}
    accounts.refuse_if_none(table)

    in_order = (note for number in sorted(group_notes) for note in group_notes[number])
    notes += dict.fromkeys(note for note in in_order if note not in sizing.notes)
    notes += [*connections.overload_notes(table), *flaw_notes(flaws), *caution_notes(table.caution)]
    warn(notes)
    return table, tuple(notes)
