"""`grid_battery`: the smallest battery at the transformer that keeps a feeder within a limit.

This module checks the arguments. The arithmetic is in `powerflow/grid_batteries.py`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from toustorage.errors import InputError, first_few, number, warn
from toustorage.grid.powerflow import grid_batteries
from toustorage.grid.powerflow.grid_batteries import Duty, GridBattery
from toustorage.grid.powerflow.results import Study
from toustorage.tariffs.calendars import steps_of

# Fewer days than this may well miss the worst of the year.
DAYS_FOR_A_YEAR = 300


def grid_battery(
    study: Study | pd.Series,
    limit_kw: float,
    round_trip: float = 0.9,
    *,
    price_per_kwh: float | None = None,
    price_per_kw: float = 0.0,
) -> GridBattery:
    """Find the smallest battery at the transformer that holds the flow within a limit, both ways.

    Parameters
    ----------
    study : Study or pandas.Series
        A result of `impact`, whose import with the customers' batteries is used. A Series of the
        import in kW by time, such as a measurement at the transformer, serves too.
    limit_kw : float
        The highest import, and the highest reverse flow, in kW. A transformer is rated in kVA, so
        leave room for reactive power, and about 2% for its losses.
    round_trip : float, default 0.9
        The share of a kWh that comes back out.
    price_per_kwh : float, optional
        The purchase price of each kWh of capacity.
    price_per_kw : float, default 0
        The purchase price of each kW of power.

    Returns
    -------
    GridBattery
        Its ``capacity_kwh`` and ``power_kw``, its ``battery_kw`` by time, and its ``price``. Pass
        it to `impact` as ``grid_battery=`` to see what it does for each asset.

    Notes
    -----
    The capacity is the smallest possible, and the power is the smallest that goes with it. The
    study's steps are taken to repeat, so the battery ends with the energy that it starts with. The
    battery relieves the transformer, but not the lines between it and the customers.

    Examples
    --------
    The flow is 30 kW too high for three hours a day.

    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> import_kw = pd.Series(100 + 80 * times.hour.isin([17, 18, 19]), times)
    >>> battery = ts.grid_battery(import_kw, limit_kw=150)
    >>> round(battery.power_kw), round(battery.capacity_kwh, 1)
    (30, 94.9)
    """
    import_kw = study.import_kw.after if isinstance(study, Study) else study
    if not isinstance(import_kw, pd.Series):
        raise InputError("grid_battery takes a result of `impact`, or a Series of kW by time.")
    if import_kw.hasnans:
        raise InputError(
            f"The import is unknown at {first_few(import_kw.index[import_kw.isna()], 3)}. If the "
            "power flow did not converge there, the feeder needs more than a grid battery. If a "
            "measurement is missing, fill it in."
        )
    if isinstance(study, Study) and study.grid_battery:
        raise InputError("This study already has a grid battery. Give a study without one.")
    times, minutes = steps_of(import_kw.index)
    limit_kw = number("limit_kw", limit_kw, 0, above=True)
    round_trip = number("round_trip", round_trip, 0, 1, above=True)
    duty = Duty(import_kw.to_numpy(float), limit_kw, minutes / 60, round_trip**0.5)
    capacity_kwh, power_kw = grid_batteries.smallest(duty)

    price = purchase_price(capacity_kwh, power_kw, price_per_kwh, price_per_kw)
    battery = GridBattery(capacity_kwh, power_kw, 0 * import_kw, limit_kw, round_trip, price)
    battery_kw, notes = grid_batteries.schedule_kw(battery, duty.import_kw, duty.step_hours)
    days = len(times) * duty.step_hours / 24
    if days < DAYS_FOR_A_YEAR:
        notes.append(f"The grid battery is sized on {days:.3g} days. A year may need a larger one.")
    if isinstance(study, Study) and (study.assets.kind == "trafo").sum() > 1:
        notes.append("The limit holds for the whole net's flow, and not for each transformer.")
    warn(notes)
    battery_kw_by_time = pd.Series(battery_kw, times, name="battery_kw")
    return replace(battery, battery_kw=battery_kw_by_time, notes=tuple(notes))


def purchase_price(
    capacity_kwh: float, power_kw: float, price_per_kwh: float | None, price_per_kw: float
) -> float:
    """A grid battery's price, or NaN if neither price is given."""
    if price_per_kwh is None and not price_per_kw:
        return np.nan
    for_capacity = capacity_kwh * number("price_per_kwh", price_per_kwh or 0, 0)
    return for_capacity + power_kw * number("price_per_kw", price_per_kw, 0)
