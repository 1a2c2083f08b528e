"""One customer, picked out of a sizing and replayed for the figures in `customers`.

A sizing keeps totals and no time series, so a figure of the battery at work needs a new replay.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import check_choice
from toustorage.inputs.meters import Meters, positions
from toustorage.readers.fleets import FleetSource, one_customer, scan_meters
from toustorage.simulation import runs
from toustorage.simulation.charging import MODES
from toustorage.simulation.rates import Pricing
from toustorage.sizing.equipped import EquippedCustomers
from toustorage.sizing.forecasts import Forecast
from toustorage.sizing.sizing import Sizing, usual_day


class CustomerReplay(NamedTuple):
    """One customer's replay. A report passes it to several figures in place of the readings."""

    meters: Meters  # the customer's readings, with any new solar
    battery_kwh: Floats  # (steps,), at the meter, charging positive


def customer_position(customers: pd.Index, customer: Hashable) -> int:
    """The position of a customer among `customers`. An unknown customer is an `InputError`."""
    check_choice("customer", str(customer), customers.astype(str), listed=False)
    return int(positions(customers, [customer])[0])


def replayed(
    sizing: Sizing, meters: FleetSource, customer: Hashable, charging: str = "immediate"
) -> CustomerReplay:
    """Replay one customer's battery, without a forecast. A finished replay is returned as it is."""
    if isinstance(meters, CustomerReplay):
        return meters
    readings = one_customer(scan_meters(meters), customer)
    check_choice("charging", charging, MODES)
    rows = np.array([customer_position(sizing.table.index, customer)])
    capacity_kwh = sizing.table.capacity_kwh.fillna(0).to_numpy()[rows]
    mean_day = usual_day(sizing, rows, np.ones(1), capacity_kwh)
    pricing = Pricing(
        sizing.tariff, readings.kwh.index, readings.interval_minutes, charging, mean_day
    )
    equipped = EquippedCustomers(sizing, readings, pricing, Forecast())
    readings_with_solar, fleet, policy, batteries = equipped.on_device(slice(None))
    run = runs.BatteryRun(fleet, policy, sizing.battery, batteries)
    _, battery_kwh = runs.series(run, runs.StepSeries.FLOWS, with_money=False)
    return CustomerReplay(readings_with_solar, battery_kwh[:, 0].astype(float))


def with_new_solar(sizing: Sizing, readings: Meters) -> Meters:
    """The readings, less the output of any solar that the sizing chose for their customers."""
    pricing = Pricing(sizing.tariff, readings.kwh.index, readings.interval_minutes)
    return EquippedCustomers(sizing, readings, pricing, Forecast()).with_solar(slice(None))
