"""The share of outages that each customer's battery bridges, by the length of the outage.

A replay gives the stored energy at every step. An outage is then started at each step, and the
kernel in `simulation/islanding.py` counts how many outages the battery survives for each length.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.observation import Site
from toustorage.control.policy import Policy
from toustorage.errors import CAUTION, InputError, first_few, number, option, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters, hides_solar, positions
from toustorage.kernels import batch
from toustorage.readers.fleets import FleetSource, Group, Progress, names, scan_meters
from toustorage.simulation import islanding, runs
from toustorage.simulation.fleet import BYTES_PER_STEP
from toustorage.simulation.guards import undecided_note
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts, forecasts
from toustorage.sizing.engines import Execution
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast, ForecastSource
from toustorage.sizing.sizing import Sizing, for_rows
from toustorage.tariffs.timeline import CacheByTimes

_LONGEST_OUTAGE_HOURS = 24 * 31


class _GroupOutages(NamedTuple):
    shares: pd.DataFrame  # by customer and length of outage
    customer_table: pd.DataFrame  # by customer: the status, the money and `hides_solar`
    notes: list[str]


def outages(
    sizing: Sizing,
    meters: FleetSource,
    critical: float = 0.5,
    *,
    hours: int = 72,
    reserve: float | None = None,
    forecast: ForecastSource = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Give the share of outages of each length that each customer's battery bridges.

    An outage starts at every step of the readings, with the energy that the battery holds then in
    a replay, and at least a full reserve. The reserve may be used, and solar still charges the
    battery. The battery fails at the first step in which it cannot serve the whole critical load.

    Parameters
    ----------
    sizing : Sizing
        The customers' batteries and their controller, from `size` or `load_sizing`.
    meters : Meters, pandas.DataFrame or path
        The customers' readings in kWh, from `read_meters` or `scan_meters`, or in any form that
        those functions take. The length of a step must divide an hour.
    critical : float, default 0.5
        The share of the load that must be served, from 0 to 1.
    hours : int, default 72
        The length of the longest outage in hours, up to 744.
    reserve : float, optional
        The share of the capacity that is kept for backup. By default, it is the battery's own.
    forecast : pandas.DataFrame, pandas.Series, path or SyntheticForecast, optional
        The solar that the controllers expect, in kWh: by time and customer, or a single
        Series for all customers, per kW of solar.
    device : "cpu", "gpu" or "tpu", optional
        The kind of device to compute on. By default, JAX chooses.
    progress : callable, optional
        Called as ``progress(done, total)`` with the number of finished groups of customers.

    Returns
    -------
    pandas.DataFrame
        The share of outages that is survived, with a row for each customer, and a column for each
        length from 1 to `hours` hours. ``attrs`` holds ``critical``, ``reserve``, the fleet's
        ``annual_net_saving`` with that reserve, ``currency`` and ``notes``.

    Notes
    -----
    An outage counts only if there are readings for its whole length. The share is NaN if there is
    no such outage.

    Examples
    --------
    A reserve of 2.5 kWh always serves half of a steady 1 kW for four hours. Even a full battery of
    5 kWh never lasts for twelve.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> shares = ts.outages(sizing, kwh, critical=0.5, hours=12, reserve=0.5)
    >>> shares.loc["home", [4, 12]].tolist()
    [1.0, 0.0]
    """
    if not isinstance(sizing, Sizing):
        raise InputError("Give a sizing first, from toustorage.size or load_sizing.")
    if number("hours", hours, 1, _LONGEST_OUTAGE_HOURS) % 1:
        raise InputError(f"hours must be a whole number, not {hours}.")
    critical = number("critical, a share of the load,", critical, 0, 1)
    if reserve is not None:
        sizing = replace(sizing, battery=replace(sizing.battery, reserve=reserve))

    fleet = scan_meters(meters)
    execution = Execution(device=device, progress=progress)
    customers = names(fleet)
    sizing_rows = positions(sizing.table.index, customers)
    pricings = CacheByTimes(partial(Pricing, sizing.tariff, of_group=True))
    fleet_forecast = forecasts.read(forecast, fleet, bool(sizing.solar))
    tasks = [
        partial(
            _group_outages,
            group,
            for_rows(sizing, sizing_rows[group.positions]),
            fleet_forecast.among(customers[group.positions]),
            pricings=pricings,
            critical=critical,
            hours=int(hours),
            device=device,
        )
        for group in execution.groups(fleet)
    ]
    groups = execution.in_order(tasks)

    shares = pd.concat([group.shares for group in groups])
    customer_table = pd.concat([group.customer_table for group in groups])
    accounts.refuse_if_none(customer_table)
    notes = forecasts.missed_notes(sizing.forecast, fleet_forecast)
    notes += dict.fromkeys(note for group in groups for note in group.notes)
    notes += _customer_notes(customer_table, critical)
    warn(notes)
    shares.attrs = {
        "critical": critical,
        "reserve": sizing.battery.reserve,
        "annual_net_saving": customer_table.annual_net_saving.sum(),
        "currency": sizing.tariff.currency,
        "notes": tuple(notes),
    }
    return shares


def _customer_notes(customer_table: pd.DataFrame, critical: float) -> list[str]:
    notes = []
    failures = customer_table.status[customer_table.status != accounts.OK]
    if len(failures):
        notes.append(
            f"No answer for {first_few(failures.index)}. {failures.index[0]}: {failures.iloc[0]}."
        )
    with_solar_alone = customer_table.index[
        customer_table.has_solar & (customer_table.capacity_kwh == 0)
    ]
    if len(with_solar_alone):
        notes.append(
            f"{CAUTION}{first_few(with_solar_alone)} have solar but no battery. A grid-tied "
            "inverter trips in an outage, so their shares hold only with one that can run alone."
        )
    with_hidden_solar = customer_table.index[customer_table.hides_solar]
    if critical < 1 and len(with_hidden_solar):
        notes.append(
            f"The readings of {first_few(with_hidden_solar)} export, but hold no solar apart. So "
            "only their import, and not their whole load, is cut to the critical share. That "
            "understates how long they last. Give the load and the solar as two columns."
        )
    return notes


def _group_outages(
    group: Group,
    sizing: Sizing,
    forecast: Forecast,
    *,
    pricings: CacheByTimes[Pricing],
    critical: float,
    hours: int,
    device: str | None,
) -> _GroupOutages:
    meters = group.read()
    step_count, customer_count = meters.kwh.shape
    minutes = meters.interval_minutes
    if 60 % minutes:
        raise InputError(
            f"Outages are counted by the hour, which readings of {minutes} minutes do not fit. "
            f"Give finer readings, or check {option('interval_minutes')}."
        )
    pricing = pricings.on(meters.kwh.index, minutes)
    battery = sizing.battery
    equipped = EquippedCustomers(sizing, meters, pricing, forecast)
    notes = [*meters.assumptions, *pricing.notes, *equipped.notes]

    def chunk_outages(chunk: slice) -> tuple[Floats, pd.DataFrame]:
        chunk_meters, fleet, policy, batteries = equipped.on_device(chunk)
        capacity_kwh = batteries.capacity_kwh
        run = runs.BatteryRun(fleet, policy, battery, batteries)
        earned, stored_kwh = runs.series(run, runs.StepSeries.STORED)
        notes.extend(undecided_note(policy, earned.undecided_steps))
        table = accounts.Accounts(fleet).table(
            policy, battery, capacity_kwh, earned, plant=equipped.plant(chunk)
        )
        status = equipped.status[chunk]
        is_unpriced = (status == accounts.OK) & (table.days_observed == 0)
        table = accounts.with_status(table, np.where(is_unpriced, pricing.unpriced, status))

        shares = survived_shares(chunk_meters, run, stored_kwh, critical, hours)
        has_solar = hides_solar(chunk_meters) | chunk_meters.kwh.columns.isin(
            chunk_meters.solar_kwh.columns
        )
        return shares, table.assign(hides_solar=hides_solar(chunk_meters), has_solar=has_solar)

    chunks = batch.in_chunks(chunk_outages, customer_count, step_count * BYTES_PER_STEP, device)
    shares, tables = zip(*chunks, strict=True)
    customers = meters.kwh.columns.rename("customer")
    lengths = pd.RangeIndex(1, hours + 1, name="hours")
    return _GroupOutages(
        shares=pd.DataFrame(np.vstack(shares), customers, lengths),
        customer_table=pd.concat(tables).set_axis(customers),
        notes=[note for note in notes if note not in sizing.notes],
    )


def survived_shares(
    meters: Meters, run: runs.BatteryRun, stored_kwh: Floats, critical: float, hours: int
) -> Floats:
    """(customers, hours): the share of outages that are survived, for a run of one battery each.

    `stored_kwh` is (steps, customers), at the end of each step.
    """
    battery, capacity_kwh, pricing = run.battery, run.batteries.capacity_kwh, run.fleet.pricing
    # The reserve was filled long ago. A battery that takes only solar gets no more than it reaches.
    reserve_kwh = battery.reserve * capacity_kwh
    if not battery.grid_charging:
        reserve_kwh = np.minimum(reserve_kwh, stored_kwh.max(axis=0))
    # An outage starts from the end of the step before.
    start_kwh = np.maximum(np.roll(stored_kwh.T, 1, axis=1), reserve_kwh[:, None])
    need_kwh = _critical_need_kwh(meters, run.fleet.net_kwh, critical)
    sites = _padded_sites(battery, capacity_kwh, run.policy, pricing)
    return _shares_by_length(need_kwh, start_kwh, sites, 60 // pricing.minutes, hours)


def _padded_sites(battery: Battery, capacity_kwh: Floats, policy: Policy, pricing: Pricing) -> Site:
    """The batteries' hardware, padded to the kernel's lanes. The kernel needs no params."""
    pad_to_lanes = partial(batch.repeat_last, batch.lanes(len(capacity_kwh)))
    params = jax.tree.map(pad_to_lanes, dict(policy.params))
    hardware = Hardware.of(battery)
    sites = hardware.sites(pad_to_lanes(capacity_kwh), params, pricing.calendar.clock, None)
    return sites._replace(params={})


def _critical_need_kwh(meters: Meters, net_kwh: Floats, critical: float) -> Floats:
    """(customers, steps): the critical load less solar.

    Where the readings have no solar of their own, the import has to stand for the load.
    """
    net_kwh = np.ascontiguousarray(net_kwh.T, np.float32)
    load_kwh = np.maximum(net_kwh, 0)
    has_solar = meters.kwh.columns.isin(meters.solar_kwh.columns)
    if has_solar.any():
        solar_kwh = meters.solar_kwh[meters.kwh.columns[has_solar]].to_numpy().T
        gross_kwh = net_kwh[has_solar] + np.fmax(solar_kwh, 0)
        load_kwh[has_solar] = np.maximum(gross_kwh, load_kwh[has_solar])
    return np.asarray(net_kwh - np.float32(1 - critical) * load_kwh)


def _shares_by_length(
    need_kwh: Floats, stored_kwh: Floats, sites: Site, steps_per_hour: int, hours: int
) -> Floats:
    """(customers, hours): the share survived, of the outages whose whole length has readings."""
    customer_count, step_count = need_kwh.shape
    longest_steps = steps_per_hour * hours
    known_steps = _steps_until_gap(np.isnan(need_kwh), longest_steps)

    # Arrays are padded to a few standard shapes, so that the kernel is seldom compiled anew.
    lane_count, start_count = batch.lanes(customer_count), batch.bucket(step_count, batch.STEPS)
    survived_counts = batch.compiled(islanding.survived)(
        batch.pad(np.nan_to_num(need_kwh, copy=False), (lane_count, start_count + longest_steps)),
        batch.pad(stored_kwh, (lane_count, start_count)),
        batch.pad(known_steps, (lane_count, start_count), 0, np.int32),
        batch.in_kernel_types(sites),
        steps=steps_per_hour,
        checks=hours,
    )
    # How many outages have readings for exactly 0, 1, ... hours, and then for at least 1, 2, ...
    exact_counts = np.array(
        [np.bincount(steps // steps_per_hour, minlength=hours + 1) for steps in known_steps]
    )
    outage_counts = np.flip(np.flip(exact_counts[:, 1:], axis=1).cumsum(axis=1), axis=1)
    survived_counts = np.asarray(survived_counts)[:customer_count]
    return np.asarray(survived_counts / np.where(outage_counts > 0, outage_counts, np.nan))


def _steps_until_gap(is_gap: Bools, most_steps: int) -> Ints:
    """(customers, steps): the steps from each step to the next gap, or to the readings' end."""
    step = np.arange(is_gap.shape[1], dtype=np.int32)
    gap_step = np.where(is_gap, step, len(step))
    next_gap_step = np.minimum.accumulate(gap_step[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.minimum(next_gap_step - step, most_steps))
