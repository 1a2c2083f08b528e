"""The share of outages that each customer's battery carries them through, by their length."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import Site
from toustorage.errors import InputError, first_few, number, option, warn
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
from toustorage.tariffs.timeline import ByTimes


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
    """By customer, and by length of 1 to `hours` hours: the share of outages that is survived.

    One starts at every step, from the stored energy of the replay, with its reserve. Solar still
    charges. It ends at the first step whose critical load cannot be met in full.

    critical: the share of the load that must be served.
    reserve: the share of the capacity that is kept for backup, if not the battery's own.
    forecast: as in `size`.

    `attrs` has the `reserve`, the fleet's `annual_net_saving` with it, and `notes`.
    """
    if not isinstance(sizing, Sizing):
        raise InputError("Give a sizing first, from toustorage.size or load_sizing.")
    if number("hours", hours, 1, 24 * 31) % 1:
        raise InputError(f"hours must be a whole number, not {hours}.")
    critical = number("critical, a share of the load,", critical, 0, 1)
    if reserve is not None:
        sizing = replace(sizing, battery=replace(sizing.battery, reserve=reserve))
    fleet, running = scan_meters(meters), Execution(device=device, progress=progress)
    rows, pricings = (
        positions(sizing.table.index, names(fleet)),
        ByTimes(partial(Pricing, sizing.tariff, of_group=True)),
    )
    expected, customers = forecasts.read(forecast, fleet, bool(sizing.solar)), names(fleet)
    work = partial(_of_group, pricings, critical, int(hours), device)
    tasks = [
        partial(
            work,
            one,
            for_rows(sizing, rows[one.positions]),
            expected.among(customers[one.positions]),
        )
        for one in running.groups(fleet)
    ]
    shares, tables, own_notes = zip(*running.in_order(tasks), strict=True)
    found, table = pd.concat(shares), pd.concat(tables)
    accounts.refuse_if_none(table)
    notes = forecasts.missed_notes(sizing.forecast, expected)
    notes += dict.fromkeys(note for own in own_notes for note in own)
    if len(failed := table.status[table.status != accounts.OK]):
        notes.append(
            f"No answer for {first_few(failed.index)}. {failed.index[0]}: {failed.iloc[0]}."
        )
    if critical < 1 and len(netted := table.index[table.only_net]):
        notes.append(
            f"The readings of {first_few(netted)} export, but hold no solar apart. So only what they "
            "import is cut to its critical share, and they would last longer. Give the load and "
            "the solar as two columns."
        )
    warn(notes)
    found.attrs = {
        "critical": critical,
        "reserve": sizing.battery.reserve,
        "annual_net_saving": table.annual_net_saving.sum(),
        "currency": sizing.tariff.currency,
        "notes": tuple(notes),
    }
    return found


def _of_group(
    pricings: ByTimes[Pricing],
    critical: float,
    hours: int,
    device: str | None,
    group: Group,
    sizing: Sizing,
    forecast: Forecast,
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The shares; each customer's status and money; and notes."""
    meters = group.read()
    (steps, count), minutes = meters.kwh.shape, meters.interval_minutes
    if 60 % minutes:
        raise InputError(
            f"Outages are counted by the hour, which readings of {minutes} minutes do not fit. "
            f"Give finer readings, or check {option('interval_minutes')}."
        )
    pricing, battery = pricings.on(meters.kwh.index, minutes), sizing.battery
    homes = EquippedCustomers(sizing, meters, pricing, forecast)
    notes = [*meters.assumptions, *pricing.notes, *homes.notes]

    def work(chunk: slice) -> tuple[Floats, pd.DataFrame]:
        own, fleet, policy, batteries = homes.on_device(chunk)
        status, kwh = homes.status[chunk], batteries.capacity_kwh
        run = runs.BatteryRun(fleet, policy, battery, batteries)
        earned, stored_kwh = runs.series(run, runs.StepSeries.STORED)
        notes.extend(undecided_note(policy, earned.undecided_steps))
        table = accounts.Accounts(fleet).table(
            policy, battery, kwh, earned, plant=homes.plant(chunk)
        )
        status = np.where(
            (status == accounts.OK) & (table.days_observed == 0), pricing.unpriced, status
        )
        need_kwh, only_net = _need_kwh(own, fleet.net_kwh, critical), hides_solar(own)
        # An outage starts from the end of the step before. The reserve was filled long ago.
        stored_kwh = np.maximum(np.roll(stored_kwh.T, 1, axis=1), battery.reserve * kwh[:, None])
        to_lanes = partial(batch.repeat_last, batch.lanes(len(kwh)))
        params = jax.tree.map(to_lanes, dict(policy.params))
        sites = Hardware.of(battery).sites(to_lanes(kwh), params, pricing.calendar.clock, None)
        shares = _shares(need_kwh, stored_kwh, sites._replace(params={}), 60 // minutes, hours)
        return shares, accounts.with_status(table, status).assign(only_net=only_net)

    shares, tables = zip(*batch.in_chunks(work, count, steps * BYTES_PER_STEP, device), strict=True)
    customers = meters.kwh.columns.rename("customer")
    lengths = pd.RangeIndex(1, hours + 1, name="hours")
    return (
        pd.DataFrame(np.vstack(shares), customers, lengths),
        pd.concat(tables).set_axis(customers),
        [one for one in notes if one not in sizing.notes],
    )


def _need_kwh(meters: Meters, net_kwh: Floats, critical: float) -> Floats:
    """(customers, steps) of critical load less solar."""
    net_kwh = np.ascontiguousarray(net_kwh.T, np.float32)
    load_kwh, apart = np.maximum(net_kwh, 0), meters.kwh.columns.isin(meters.solar_kwh.columns)
    if apart.any():
        solar_kwh = meters.solar_kwh[meters.kwh.columns[apart]].to_numpy().T
        load_kwh[apart] = np.maximum(net_kwh[apart] + np.fmax(solar_kwh, 0), load_kwh[apart])
    return np.asarray(net_kwh - np.float32(1 - critical) * load_kwh)


def _shares(need_kwh: Floats, stored_kwh: Floats, sites: Site, per_hour: int, hours: int) -> Floats:
    """Of the outages whose whole length was read. NaN where there is none."""
    (count, steps), longest = need_kwh.shape, per_hour * hours
    known, shape = (
        _known_steps(np.isnan(need_kwh), longest),
        (batch.lanes(count), batch.bucket(steps, batch.STEPS)),
    )
    lasted = batch.compiled(islanding.survived)(
        batch.pad(np.nan_to_num(need_kwh, copy=False), (shape[0], shape[1] + longest)),
        batch.pad(stored_kwh, shape),
        batch.pad(known, shape, 0, np.int32),
        batch.in_kernel_types(sites),
        steps=per_hour,
        checks=hours,
    )
    by_length = np.array([np.bincount(own // per_hour, minlength=hours + 1) for own in known])
    begun = by_length[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return np.asarray(np.asarray(lasted)[:count] / np.where(begun > 0, begun, np.nan))


def _known_steps(missing: Bools, most: int) -> Ints:
    """From each step to the next without a reading, or to the end."""
    step = np.arange(missing.shape[1], dtype=np.int32)
    ends = np.minimum.accumulate(np.where(missing, step, len(step))[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.minimum(ends - step, most))
