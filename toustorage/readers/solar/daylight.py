"""Checking a weather file's times against the sun.

A header may name the wrong zone, and stamps may mark either end of their hours. But whatever the
clouds do, daylight lies evenly around solar noon. So the light itself shows how far the times are
off. `weather_files.py` calls this module for every file.
"""

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError

# Light counts up to this many W/m2, which even a dark day reaches soon after sunrise.
_DAYLIGHT_W_PER_M2 = 30
# A smaller error is left alone, since mountains and fog can move the daylight by as much.
_NOTABLE_HOURS = 0.4
# A day shows its noon only if it has a night. The measure is 0 for light that is even over the day.
_MIN_CONCENTRATION = 0.25
# The error is judged over so many days around each day, and must differ on at least so many.
_SMOOTHING_DAYS, _SUMMER_TIME_DAYS = 15, 60
# No zone is further than this from the solar time of a place in it.
_WIDEST_ZONE_HOURS = 3.5
# Beyond this latitude the days' length shows the hemisphere.
_SEASONAL_LATITUDE = 15


def sun_height(times: pd.DatetimeIndex, latitude: float, longitude: float) -> Floats:
    """The sine of the sun's elevation, to about a degree. `times` are in UTC."""
    from pvlib import solarposition

    declination = solarposition.declination_spencer71(times.day_of_year)
    zenith = solarposition.solar_zenith_analytical(
        np.radians(latitude), _hour_angle(times, longitude), declination
    )
    return np.asarray(np.cos(zenith))


def _hour_angle(times: pd.DatetimeIndex, longitude: float) -> Floats:
    """In radians from solar noon."""
    from pvlib import solarposition

    equation_minutes = solarposition.equation_of_time_spencer71(times.day_of_year)
    solar_hours = times.hour + (times.minute + equation_minutes) / 60 + longitude / 15
    return np.asarray((solar_hours - 12) * np.pi / 12)


def on_the_suns_clock(
    values: pd.DataFrame, latitude: float, longitude: float, utc_offset_hours: float
) -> tuple[pd.DataFrame, list[str]]:
    """The weather, moved in time if its light shows that it must be, and notes.

    The rows are whole days of equal steps, by instant in UTC.
    """
    zone_error_hours = abs((utc_offset_hours - longitude / 15 + 12) % 24 - 12)
    if zone_error_hours > _WIDEST_ZONE_HOURS:
        raise InputError(
            f"its zone UTC{utc_offset_hours:+g} does not fit its longitude of {longitude:g}. "
            "Correct its header. West of Greenwich, both are negative."
        )
    step = values.index.to_series().diff().median()
    steps_per_day = pd.Timedelta(days=1) // step
    light = values.ghi.clip(0, _DAYLIGHT_W_PER_M2).to_numpy().reshape(-1, steps_per_day)
    _refuse_wrong_hemisphere(light, values.index, latitude, longitude)
    # Hours wrap around at midnight, so their mean is taken as angles on a circle.
    angles = _hour_angle(values.index, longitude).reshape(light.shape)
    by_day = (light * np.exp(1j * angles)).sum(axis=1)
    shows_noon = np.abs(by_day) > _MIN_CONCENTRATION * light.sum(axis=1)
    if shows_noon.sum() < _SMOOTHING_DAYS:
        raise InputError("its light shows no day and night. Download it again.")
    mean_angle = np.angle(by_day[shows_noon].sum())
    late_angle = mean_angle + np.angle(by_day * np.exp(-1j * mean_angle))
    late_hours = pd.Series(late_angle * 12 / np.pi).where(shows_noon)

    notes = []
    smooth_hours = late_hours.rolling(_SMOOTHING_DAYS, center=True, min_periods=1).median()
    # Summer time makes the light an hour later than in the rest of the year.
    is_summer_time = smooth_hours > smooth_hours.quantile(0.15) + 0.7
    if is_summer_time.sum() >= _SUMMER_TIME_DAYS:
        rows_ahead = np.repeat(is_summer_time, steps_per_day) * (pd.Timedelta(hours=1) // step)
        rows = (np.arange(len(values)) + rows_ahead.to_numpy()) % len(values)
        values, late_hours = values.iloc[rows].set_axis(values.index), late_hours - is_summer_time
        notes.append(
            "The weather's light shows summer time, so those days were moved back an hour."
        )
    if abs(late_hours.median()) >= _NOTABLE_HOURS:
        error_hours = round(2 * late_hours.median()) / 2
        values = values.set_axis(values.index - pd.Timedelta(hours=error_hours))
        notes.append(
            f"By its stamps and its zone, the weather's light comes {abs(error_hours):g} h too "
            f"{'late' if error_hours > 0 else 'early'}. Its times were moved to fit the sun."
        )
    return values, notes


def _refuse_wrong_hemisphere(
    light: Floats, times: pd.DatetimeIndex, latitude: float, longitude: float
) -> None:
    if abs(latitude) < _SEASONAL_LATITUDE:
        return
    is_day = (sun_height(times, latitude, longitude) > 0).reshape(light.shape)
    expected, seen = is_day.sum(axis=1), light.sum(axis=1)
    if np.cov(expected, seen)[0, 1] < -0.5 * expected.std() * seen.std() - 1e-6:
        raise InputError(
            f"its days are longest when those at a latitude of {latitude:g} are shortest. Correct "
            "its header. South of the equator, the latitude is negative."
        )
