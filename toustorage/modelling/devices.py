"""The three kinds of device that `electrify` adds: cars, heat pumps and rooftop solar."""

from dataclasses import dataclass
from os import PathLike

import pandas as pd

from toustorage.errors import check_choice
from toustorage.inputs.frozen_fields import check_number, suggests_keywords

CAR_CHARGING = "on-arrival", "cheapest", "spread"


@suggests_keywords
@dataclass(frozen=True, eq=False)
class Cars:
    """Electric cars that charge at home, for `electrify`.

    Parameters
    ----------
    share : float
        The share of the customers who get one car, from 0 to 1.
    kw : float, default 11
        The power of the charger.
    charging : "on-arrival", "cheapest" or "spread", default "on-arrival"
        When a car takes a session's energy: at full power from the plug-in, in the session's
        cheapest steps and earliest first, or evenly until the plug-out.
    sessions : pandas.DataFrame or path, optional
        Recorded sessions, with the columns ``car``, ``plug_in``, ``plug_out`` and ``kwh``. By
        default the sessions are synthetic: 2,370 kWh a year in 3.9 sessions a week, on average.

    Notes
    -----
    Sessions that all begin within the readings' dates are used on those dates. Otherwise each
    recorded car's weeks are repeated over the readings, at the same time of year where possible. A
    recorded car that bears a customer's name goes to that customer, if they get a car.

    A car chooses its cheapest steps at the plug-in. Where a price is not published by then, the car
    expects that of the day before.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Cars(0.4, charging="spread").kw
    11.0
    """

    share: float
    kw: float = 11.0
    charging: str = "on-arrival"
    sessions: pd.DataFrame | str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        check_number(self, "share", 0, 1)
        check_number(self, "kw", 0, above=True)
        check_choice("charging of cars", self.charging, CAR_CHARGING)


@suggests_keywords
@dataclass(frozen=True, eq=False)
class HeatPumps:
    """Air-source heat pumps that follow the outside temperature, for `electrify`.

    Parameters
    ----------
    share : float
        The share of the customers who get one, from 0 to 1.
    air_temperature_c : pandas.Series or path
        The outside temperature in degrees Celsius, with at least one value a day. A path is a
        weather file, or a table with the columns ``time`` and ``temperature_c``.
    annual_heat_kwh : float, default 12000
        The heat that each home needs in a year, for its rooms and its hot water.

    Notes
    -----
    The heat follows the German BDEW profile of a detached house. The coefficient of performance is
    that of the When2Heat data set, ``0.85 (6.08 - 0.0941 d + 0.000464 d**2)``. Here ``d`` is the
    radiators' temperature less the air's, at least 15 K, and the radiators run at 40 degrees less
    the air's temperature. All heat pumps draw the same smooth profile, and none has a backup
    heater.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.HeatPumps(0.3, "weather.epw").annual_heat_kwh
    12000.0
    """

    share: float
    air_temperature_c: pd.Series | str | PathLike[str]
    annual_heat_kwh: float = 12000.0

    def __post_init__(self) -> None:
        check_number(self, "share", 0, 1)
        check_number(self, "annual_heat_kwh", 0)


@suggests_keywords
@dataclass(frozen=True, eq=False)
class Rooftops:
    """Rooftop solar of one size, for `electrify`.

    Parameters
    ----------
    share : float
        The share of the customers who get it, from 0 to 1. Customers without solar come first.
    per_kw : pandas.Series or path
        The kWh that each kW yields by time, as from `solar_yield`, or any source that it takes.
    kw : float, default 8
        The size of each plant, in kW of modules.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Rooftops(0.5, "weather.epw", kw=6).kw
    6.0
    """

    share: float
    per_kw: pd.Series | str | PathLike[str]
    kw: float = 8.0

    def __post_init__(self) -> None:
        check_number(self, "share", 0, 1)
        check_number(self, "kw", 0)
