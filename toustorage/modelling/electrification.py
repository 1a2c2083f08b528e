"""`electrify`: a fleet's readings as they would be with cars, heat pumps and rooftop solar.

This module draws the owners, and adds up the devices. `sessions.py` and `car_charging.py` work out
the cars, and `heating.py` the heat pumps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import CAUTION, InputError, first_few, number, option, warn
from toustorage.inputs.meters import Meters, hides_solar
from toustorage.modelling import car_charging, heating, sessions
from toustorage.modelling.car_charging import DeviceEnergy
from toustorage.modelling.devices import Cars, HeatPumps, Rooftops
from toustorage.readers import temperatures
from toustorage.readers.fleets import FleetSource, in_memory, scan_meters
from toustorage.readers.sessions import read_sessions
from toustorage.readers.solar import series, yields
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing import new_solar
from toustorage.tariffs.tariff import Tariff, billed_peaks
from toustorage.tariffs.timeline import on_tariff_clock

# Each kind of device has a random stream of its own, so that one kind's draw never moves another's.
_CARS, _HEAT_PUMPS, _ROOFTOPS, _SESSIONS = range(4)
MODELLED_NOTE = "The readings are modelled, with devices added at random."
# Less energy than this is rounding, and is not worth a note.
_NOTABLE_KWH = 1e-3
_FINE_MINUTES = 30  # longer steps last about as long as a short charge


class _Steps(NamedTuple):
    """The steps of the readings."""

    times: pd.DatetimeIndex
    clock_times: pd.DatetimeIndex  # local, and without a zone
    zone: str | None  # of the local clock, if it is known
    minutes: int
    dim_kwh: Floats | None


def electrify(
    meters: FleetSource,
    cars: Cars | None = None,
    heat_pumps: HeatPumps | None = None,
    solar: Rooftops | None = None,
    *,
    tariff: TariffSource | None = None,
    dim_kw: ByTime = None,
    seed: int = 0,
) -> Meters:
    """Add cars, heat pumps and rooftop solar to a random share of the customers.

    Parameters
    ----------
    meters : Meters, pandas.DataFrame or path
        Today's readings in kWh, in any form that `read_meters` takes.
    cars : Cars, optional
        The share of the customers who get a car, and how those cars charge.
    heat_pumps : HeatPumps, optional
        The share who get a heat pump, and the weather.
    solar : Rooftops, optional
        The share who get solar, its size and its yield.
    tariff : Tariff, str, path or mapping, optional
        The prices that ``"cheapest"`` cars follow. Its time zone sets the local clock of readings
        in UTC.
    dim_kw : float, array or pandas.Series by time, optional
        The most that each car and each heat pump may draw, in kW. NaN means no limit. The devices
        know these limits in advance. To dim the batteries too, give `impact` the same.
    seed : int, default 0
        The seed of the random owners and sessions.

    Returns
    -------
    Meters
        The readings with the devices. Its ``devices`` has a row for each customer:

        - ``car``, ``heat_pump``: whether they got one.
        - ``solar_kw``: the solar that they got.
        - ``car_kwh``, ``heat_pump_kwh``: what these draw over all the readings.
        - ``late_kwh``: the energy that dimming moved to another time.
        - ``unserved_kwh``: the energy that a car lacked at its plug-outs, and that a dimmed heat
          pump could not make up within a day.

    Notes
    -----
    Each share is met to the nearest whole customer. With the same seed, the owners at one share are
    also owners at every larger share, and the sessions do not depend on how the cars charge. So
    options can be compared on the same future. A gap in the readings stays a gap.

    Examples
    --------
    >>> import toustorage as ts
    >>> later = ts.electrify(ts.synthetic_fleet(10, days=28), cars=ts.Cars(0.4))
    >>> int(later.devices.car.sum())
    4
    """
    for name, device, kind in (
        ("cars", cars, Cars),
        ("heat_pumps", heat_pumps, HeatPumps),
        ("solar", solar, Rooftops),
    ):
        if device is not None and not isinstance(device, kind):
            raise InputError(f"Give {name} as toustorage.{kind.__name__}(share, ...).")
    seed = int(number("seed", seed, 0))
    today = in_memory(scan_meters(meters))
    loaded_tariff = None if tariff is None else read_tariff(tariff)
    steps, notes = _steps(today, loaded_tariff, dim_kw)
    devices = _devices_so_far(today)
    kwh = np.array(today.kwh, float, order="F")
    has_readings = today.kwh.notna().any().to_numpy()

    def owners_of(share: float, stream: int, has_one: Bools) -> Ints:
        """Customers who already have such a device come last."""
        order = np.random.default_rng([seed, stream]).permutation(len(has_readings))
        order = order[has_readings[order]]
        order = order[np.argsort(has_one[order], kind="stable")]
        return np.asarray(order[: int(share * len(order) + 0.5)])

    def add(column: str, owners: Ints, energy: DeviceEnergy, device_notes: list[str]) -> None:
        kwh[:, owners] += energy.kwh
        customers = devices.index[owners]
        devices.loc[customers, column] = True
        devices.loc[customers, f"{column}_kwh"] += energy.kwh.sum(axis=0)
        devices.loc[customers, "late_kwh"] += energy.late_kwh.round(6)
        devices.loc[customers, "unserved_kwh"] += energy.unserved_kwh.round(6)
        notes.extend(device_notes)

    if cars and len(owners := owners_of(cars.share, _CARS, devices.car.to_numpy())):
        add("car", owners, *_cars(cars, owners, devices.index, steps, loaded_tariff, seed))
    if heat_pumps:
        owners = owners_of(heat_pumps.share, _HEAT_PUMPS, devices.heat_pump.to_numpy())
        add("heat_pump", owners, *_heat_pumps(heat_pumps, len(owners), steps))
    later = replace(today, kwh=pd.DataFrame(kwh, steps.times, today.kwh.columns, copy=False))
    if solar:
        has_solar = hides_solar(today) | today.kwh.columns.isin(today.solar_kwh.columns)
        solar_kw = np.zeros(len(devices))
        solar_kw[owners_of(solar.share, _ROOFTOPS, has_solar)] = solar.kw
        per_kw, solar_notes = _yield_per_kw(solar, steps)
        later = new_solar.with_solar(later, per_kw, solar_kw)
        devices["solar_kw"] += solar_kw
        notes += solar_notes

    notes.insert(0, _summary(devices))
    if (cars or heat_pumps) and str(steps.times.tz) == "UTC" and steps.zone == "UTC":
        notes.append(
            f"{CAUTION}the readings are in UTC, so the devices keep that clock. For local time, "
            "give a tariff with a timezone."
        )
    warn(notes)
    return replace(later, devices=devices, assumptions=(*today.assumptions, *notes))


def _steps(meters: Meters, tariff: Tariff | None, dim_kw: ByTime) -> tuple[_Steps, list[str]]:
    times, minutes = meters.kwh.index, meters.interval_minutes
    tariff_zone = tariff.timezone if tariff else None
    limits, notes = FeederLimits(dim_kw=dim_kw).on(times, minutes, tariff_zone)
    clock_times = on_tariff_clock(tariff, times) if tariff else times.tz_localize(None)
    zone = tariff_zone or (str(times.tz) if times.tz else None)
    return _Steps(times, clock_times, zone, minutes, limits.dim_kwh), notes


def _devices_so_far(meters: Meters) -> pd.DataFrame:
    """The table of devices from any earlier call, or else one without any."""
    if not meters.devices.empty:
        return meters.devices.copy()
    energies = "solar_kw", "car_kwh", "heat_pump_kwh", "late_kwh", "unserved_kwh"
    columns = {"car": False, "heat_pump": False, **dict.fromkeys(energies, 0.0)}
    return pd.DataFrame(columns, meters.kwh.columns.rename("customer"))


def _cars(
    cars: Cars, owners: Ints, customers: pd.Index, steps: _Steps, tariff: Tariff | None, seed: int
) -> tuple[DeviceEnergy, list[str]]:
    step_starts, step_hours = sessions.hours_since_1970(steps.clock_times), steps.minutes / 60
    start, end = step_starts[0], step_starts[-1] + step_hours
    if cars.sessions is None:
        generators = [np.random.default_rng([seed, _SESSIONS, owner]) for owner in owners]
        table = sessions.synthetic(generators, start, end)
        notes = ["The cars' sessions are synthetic."]
    else:
        records, notes = read_sessions(cars.sessions, steps.zone)
        random = np.random.default_rng([seed, _SESSIONS])
        table, date_notes = sessions.recorded(records, customers[owners], random, start, end)
        notes += date_notes

    notes.append(f'The cars charge at up to {cars.kw:g} kW, in the mode "{cars.charging}".')
    if steps.minutes > _FINE_MINUTES:
        notes.append(
            f"Steps of {steps.minutes} minutes even out the cars' short peaks. In quarter hours, "
            "the peak of a few cars is higher."
        )
    pricing = None
    if cars.charging == "cheapest":
        if tariff is None:
            raise InputError(f'"cheapest" cars need prices. Give electrify a {option("tariff")}.')
        pricing = Pricing(tariff, steps.times, steps.minutes)
        notes += pricing.notes
        if billed_peaks(tariff):
            notes.append("The cars follow the prices per kWh, and do not avoid demand charges.")
    energy = car_charging.charge(
        cars, table, len(owners), step_starts, step_hours, steps.dim_kwh, pricing
    )
    return energy, notes + _shortfall_notes("cars", energy, "did not fit in before the plug-out")


def _heat_pumps(pumps: HeatPumps, count: int, steps: _Steps) -> tuple[DeviceEnergy, list[str]]:
    air = temperatures.read(pumps.air_temperature_c, steps.clock_times, steps.minutes, steps.zone)
    wanted_kwh, notes = heating.electricity_kwh(
        air, pumps.annual_heat_kwh, steps.clock_times, steps.minutes
    )
    energy = heating.dimmed(wanted_kwh, steps.dim_kwh, steps.minutes / 60, count)
    notes.append(
        "The heat pumps share one smooth profile, and have no backup heater. A single one may peak "
        "higher."
    )
    shortfall_notes = _shortfall_notes("heat pumps", energy, "were not made up within a day")
    return energy, [*air.notes, *notes, *shortfall_notes]


def _yield_per_kw(solar: Rooftops, steps: _Steps) -> tuple[Floats, list[str]]:
    source = solar.per_kw
    is_series = isinstance(source, pd.Series)
    name = "The rooftops' per_kw" if is_series else source
    per_kw, notes = yields.yield_on_steps(source, steps.times, {}, steps.zone, name)
    earlier_notes = source.attrs.get("notes", ()) if isinstance(source, pd.Series) else ()
    kwh = per_kw.to_numpy(float)
    noon_notes = series.noon_notes("The rooftops' yield", kwh, steps.clock_times)
    return kwh, [*earlier_notes, *notes, *noon_notes]


def _shortfall_notes(devices: str, energy: DeviceEnergy, what_happened: str) -> list[str]:
    late_kwh, unserved_kwh = energy.late_kwh.sum(), energy.unserved_kwh.sum()
    wanted_kwh, notes = energy.kwh.sum() + unserved_kwh, []
    if late_kwh > _NOTABLE_KWH:
        notes.append(
            f"Of the {wanted_kwh:,.0f} kWh for {devices}, {late_kwh:,.1f} kWh came late, because "
            f"the {devices} were dimmed."
        )
    if unserved_kwh > _NOTABLE_KWH:
        notes.append(
            f"Of the {wanted_kwh:,.0f} kWh for {devices}, {unserved_kwh:,.1f} kWh {what_happened}, "
            "and are left out."
        )
    return notes


def _summary(devices: pd.DataFrame) -> str:
    counts = {
        "a car": devices.car.sum(),
        "a heat pump": devices.heat_pump.sum(),
        "rooftop solar": (devices.solar_kw > 0).sum(),
    }
    owners = [f"{count:,} with {device}" for device, count in counts.items() if count]
    return (
        f"{MODELLED_NOTE} Of {len(devices):,} customers, "
        f"there are {first_few(owners) or 'none with a device'}."
    )
