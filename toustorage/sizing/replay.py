"""Replaying sized batteries on any readings of their customers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from toustorage.arrays import Ints
from toustorage.control.charging import paced
from toustorage.errors import InputError, some, warn
from toustorage.inputs.meters import Meters, positions, select
from toustorage.kernels import batch
from toustorage.readers.meter_files import MeterSource, read_meters
from toustorage.sizing import accounts
from toustorage.sizing.group import calendar_notes
from toustorage.sizing.simulator import BYTES_PER_STEP, Simulator
from toustorage.sizing.sizing import Sizing, usual_day


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What the batteries did.

    table: by customer, the sizing's money columns for these readings.
    battery_kwh: by time and customer, at the meter, charging positive.
    """

    table: pd.DataFrame
    battery_kwh: pd.DataFrame


def replay(
    sizing: Sizing,
    meters: MeterSource,
    charging: str = "immediate",
    *,
    device: str | None = None,
    chunk_size: int | None = None,
) -> Run:
    """Run each battery from empty through the readings, with the controller that sized it.

    charging: "immediate" at full power, "spread" evenly over the period, or "valley" into the low
        hours of the fleet's daily profile as it was at sizing.
    """
    meters = read_meters(meters)
    rows = positions(sizing.table.index, meters.kwh.columns)
    if (rows < 0).all():
        raise InputError(
            f"None of the readings' customers ({some(meters.kwh.columns, 3)}) is in the sizing "
            f"({some(sizing.table.index, 3)}). Use the same names in both."
        )
    if (rows < 0).any():
        warn(
            [f"Not in the sizing, and so without a battery: {some(meters.kwh.columns[rows < 0])}."]
        )
    return replay_rows(sizing, rows, meters, charging, device, chunk_size)


def replay_rows(
    sizing: Sizing,
    rows: Ints,
    meters: Meters,
    charging: str,
    device: str | None = None,
    chunk_size: int | None = None,
) -> Run:
    """Replay with `rows[i]` of the sizing, or -1 for none, behind the meter in column `i`."""
    line = paced(
        sizing.tariff, meters.kwh.index, meters.interval_minutes, charging, usual_day(sizing)
    )
    warn(note for note in calendar_notes(sizing.tariff, meters, line) if note not in sizing.notes)
    sized = np.where(rows < 0, "not in the sizing", sizing.table.status.to_numpy()[rows])
    capacities_kwh = np.where(sized == accounts.OK, sizing.table.capacity_kwh.to_numpy()[rows], 0)
    battery_kwh = np.empty(meters.kwh.shape)

    def work(chunk: slice) -> pd.DataFrame:
        own, policy = select(meters, chunk), sizing.policy.take(rows[chunk])
        status = np.where(
            sized[chunk] == accounts.OK, accounts.statuses(own, sizing.tariff), sized[chunk]
        )
        simulator = Simulator(
            accounts.usable_kwh(own, status), line, own.interval_minutes, policy.mean_kw
        )
        battery_kwh[:, chunk] = simulator.battery_kwh(sizing.battery, policy, capacities_kwh[chunk])
        table = accounts.accounts(
            simulator, sizing.tariff, sizing.battery, policy, capacities_kwh[chunk]
        )
        return accounts.with_status(table, status)

    tables = batch.in_chunks(work, len(rows), len(line.price) * BYTES_PER_STEP, device, chunk_size)
    table = pd.concat(tables).set_axis(pd.Index(meters.kwh.columns, name="customer"))
    accounts.refuse_if_none(table)
    return Run(table, pd.DataFrame(battery_kwh, meters.kwh.index, meters.kwh.columns))
