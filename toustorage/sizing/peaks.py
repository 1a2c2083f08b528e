"""The highest import of a whole fleet, without and with its batteries, for `sweep`."""

from functools import partial

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.inputs.connection import after_curtailment
from toustorage.kernels import batch
from toustorage.readers.assembly.groups import GroupJoiner
from toustorage.readers.fleets import Fleet, Group
from toustorage.simulation import runs
from toustorage.simulation.fleet import BYTES_PER_STEP
from toustorage.simulation.rates import Pricing
from toustorage.sizing.engines import Execution
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing, for_rows
from toustorage.tariffs.timeline import CacheByTimes


def fleet_peaks_kw(
    sizing: Sizing, fleet: Fleet, forecast: Forecast, execution: Execution
) -> tuple[float, float]:
    """The peaks before and after, on the readings of the sizing. A gap counts as no demand."""
    pricings = CacheByTimes(partial(Pricing, sizing.tariff, of_group=True))
    rows = np.arange(len(sizing.table))
    tasks = [
        partial(
            _summed_demand,
            group,
            for_rows(sizing, rows[group.positions]),
            forecast.among(sizing.table.index[group.positions]),
            pricings,
            execution.device,
            execution.chunk_size,
        )
        for group in execution.groups(fleet)
    ]
    by_group = execution.in_order(tasks)

    # Groups may have different steps, so they are first put on one time axis, two columns each.
    all_groups = GroupJoiner(pd.RangeIndex(2 * len(by_group)))
    for number, (kwh, minutes) in enumerate(by_group):
        all_groups.add(kwh.set_axis([2 * number, 2 * number + 1], axis=1), minutes)
    step_minutes = np.gcd.reduce([minutes for _, minutes in by_group])
    kw = all_groups.frame(0).to_numpy() * 60 / step_minutes
    before_kw, after_kw = kw.reshape(len(kw), -1, 2).sum(axis=1).max(axis=0)
    return before_kw, after_kw


def _summed_demand(
    group: Group,
    sizing: Sizing,
    forecast: Forecast,
    pricings: CacheByTimes[Pricing],
    device: str | None,
    chunk_size: int | None,
) -> tuple[pd.DataFrame, int]:
    """A group's net demand by step, without and with its batteries; and the minutes of a step."""
    meters = group.read()
    pricing = pricings.on(meters.kwh.index, meters.interval_minutes)
    equipped = EquippedCustomers(sizing, meters, pricing, forecast)

    def of_chunk(chunk: slice) -> Floats:
        _, fleet, policy, batteries = equipped.on_device(chunk)
        max_export_kwh = pricing.export_kwh(policy.params)
        before_kwh = np.nansum(after_curtailment(fleet.net_kwh, max_export_kwh), axis=1)
        run = runs.BatteryRun(fleet, policy, sizing.battery, batteries)
        _, batteries_kwh = runs.series(run, runs.StepSeries.GROUPS, with_money=False)
        return np.transpose([before_kwh, before_kwh + batteries_kwh[:, 0]])

    steps, customers = meters.kwh.shape
    kwh = sum(batch.in_chunks(of_chunk, customers, steps * BYTES_PER_STEP, device, chunk_size))
    return pd.DataFrame(kwh, meters.kwh.index), meters.interval_minutes
