"""The highest import of a whole fleet, without and with its batteries."""

from functools import partial

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.connection import capped, export_kwh
from toustorage.kernels import batch
from toustorage.readers.assembly.groups import SideBySide
from toustorage.readers.fleets import Fleet as Readings
from toustorage.readers.fleets import Group
from toustorage.simulation import runs
from toustorage.simulation.fleet import BYTES_PER_STEP
from toustorage.simulation.rates import Pricing
from toustorage.sizing.engines import Execution
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing, for_rows
from toustorage.tariffs.timeline import ByTimes


def fleet_peaks_kw(
    sizing: Sizing, fleet: Readings, forecast: Forecast, running: Execution
) -> tuple[float, float]:
    """On the readings that it was sized on. Missing ones count as nothing."""
    pricings, everyone = (
        ByTimes(partial(Pricing, sizing.tariff, of_group=True)),
        np.arange(len(sizing.table)),
    )
    tasks = [
        partial(
            _summed,
            group,
            for_rows(sizing, everyone[group.positions]),
            forecast.among(sizing.table.index[group.positions]),
            pricings,
            running.device,
            running.chunk_size,
        )
        for group in running.groups(fleet)
    ]
    parts = running.in_order(tasks)
    sums = SideBySide(pd.RangeIndex(2 * len(parts)))
    for i, (kwh, minutes) in enumerate(parts):
        sums.add(kwh.set_axis([2 * i, 2 * i + 1], axis=1), minutes)
    kw = sums.frame(0).to_numpy() * 60 / np.gcd.reduce([minutes for _, minutes in parts])
    before_kw, after_kw = kw.reshape(len(kw), -1, 2).sum(axis=1).max(axis=0)
    return before_kw, after_kw


def _summed(
    group: Group,
    sizing: Sizing,
    forecast: Forecast,
    pricings: ByTimes[Pricing],
    device: str | None,
    chunk_size: int | None,
) -> tuple[pd.DataFrame, int]:
    """A group's net demand by step, without and with its batteries; and the minutes of a step."""
    meters = group.read()
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    homes = EquippedCustomers(sizing, meters, pricing, forecast)

    def work(chunk: slice) -> Floats:
        _, fleet, policy, batteries = homes.on_device(chunk)
        cap_kwh = export_kwh(policy.params, pricing.minutes / 60)
        before_kwh = np.nansum(capped(fleet.net_kwh, cap_kwh), axis=1)
        run = runs.BatteryRun(fleet, policy, sizing.battery, batteries)
        _, flows = runs.series(run, runs.StepSeries.GROUPS, with_money=False)
        return np.transpose([before_kwh, before_kwh + flows[:, 0]])

    steps, customers = meters.kwh.shape
    kwh = sum(batch.in_chunks(work, customers, steps * BYTES_PER_STEP, device, chunk_size))
    return pd.DataFrame(kwh, meters.kwh.index), meters.interval_minutes
