"""Weather files whose stamps, gaps and names differ, against the same weather written plainly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from PySAM import Pvwattsv8
from pytest import approx

import toustorage as ts

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
YEAR = pd.date_range("2023", periods=8760, freq="h")
COLUMNS = ["temp_air", "ghi", "dni", "dhi", "wind_speed"]


@pytest.fixture(scope="module")
def weather():
    return pvlib.iotools.read_tmy3(TMY3)[0][COLUMNS].to_numpy(float)


@pytest.fixture(scope="module")
def expected():
    return ts.solar_yield(TMY3, YEAR)


@pytest.fixture
def from_epw(tmp_path):
    def from_epw(values, place="36.1,-79.95,-5"):
        rows = pd.DataFrame(0.0, range(8760), range(35))
        rows[[0, 1, 2, 3]] = np.transpose([YEAR.year - 22, YEAR.month, YEAR.day, YEAR.hour + 1])
        rows[[6, 13, 14, 15, 21]] = values
        head = f"LOCATION,a,b,c,d,1,{place},273\n" + "COMMENTS\n" * 7
        (tmp_path / "a.epw").write_text(head + rows.to_csv(header=False, index=False))
        return ts.solar_yield(tmp_path / "a.epw", YEAR)

    return from_epw


@pytest.mark.parametrize("late_hours", [5, -1])
def test_rows_on_another_clock_are_moved_to_fit_the_sun(from_epw, weather, expected, late_hours):
    per_kw = from_epw(np.roll(weather, late_hours, axis=0))
    assert per_kw.to_numpy() == approx(expected.to_numpy(), abs=0.01)
    assert "moved to fit the sun" in str(per_kw.attrs["notes"])
    assert "moved" not in str(expected.attrs["notes"])


def test_summer_time_is_taken_out(from_epw, weather, expected):
    is_summer = YEAR.month.isin(range(4, 11))[:, None]
    per_kw = from_epw(np.where(is_summer, np.roll(weather, 1, axis=0), weather))
    assert per_kw["2023-07"].to_numpy() == approx(expected["2023-07"].to_numpy(), abs=0.01)


@pytest.mark.parametrize("place", ["36.1,79.95,-5", "-36.1,-79.95,-5"])
def test_a_place_with_a_wrong_sign_is_refused(from_epw, weather, place):
    with pytest.raises(ts.InputError, match="Correct its header"):
        from_epw(weather, place)


def test_a_week_without_light_takes_that_of_neighbouring_days(from_epw, weather, expected):
    is_missing = (YEAR >= "2023-06-10") & (YEAR < "2023-06-17")
    values = weather.copy()
    values[is_missing, 1:4] = 9999
    neighbours_kwh = (expected["2023-06-09"].sum() + expected["2023-06-17"].sum()) / 2
    assert from_epw(values)[is_missing].sum() == approx(7 * neighbours_kwh, rel=0.03)


@pytest.mark.parametrize(
    ("head", "names", "minute"),
    [
        (
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
            "NSRDB,1,36.1,-79.95,-5,273,-5\n",
            ["Temperature", "GHI", "DNI", "DHI", "Wind Speed"],
            {"Minute": 30},
        ),
        ("lat,lon,tz,elev\n36.1,-79.95,-5,273\n", ["tdry", "gh", "dn", "df", "wspd"], {}),
    ],
)
def test_files_of_the_nsrdb_and_of_sam(tmp_path, weather, expected, head, names, minute):
    times = {"Year": YEAR.year, "Month": YEAR.month, "Day": YEAR.day, "Hour": YEAR.hour, **minute}
    rows = pd.DataFrame(times).join(pd.DataFrame(weather, columns=names))
    (tmp_path / "a.csv").write_text(head + rows.to_csv(index=False))
    per_kw = ts.solar_yield(tmp_path / "a.csv", YEAR)
    assert per_kw.to_numpy() == approx(expected.to_numpy(), abs=0.02)


def test_a_small_inverter_clips_as_in_pvwatts(expected):
    model = Pvwattsv8.default("PVWattsNone")
    model.SolarResource.assign({"solar_resource_file": str(TMY3), "use_wf_albedo": 0})
    design = {"system_capacity": 1, "array_type": 1, "tilt": 30, "azimuth": 180, "dc_ac_ratio": 1.6}
    model.SystemDesign.assign(design)
    model.execute()
    per_kw = ts.solar_yield(TMY3, YEAR, dc_ac_ratio=1.6)
    assert per_kw.sum() == approx(model.Outputs.ac_annual, rel=0.03)
    assert per_kw.max() == approx(1 / 1.6)


def test_pvwatts_is_on_standard_time_when_the_readings_are_in_utc(data):
    times = pd.date_range("2025-01-10", periods=24, freq="h", tz="UTC")
    path = data / "faults/prices-and-weather/pvwatts_hourly.csv"
    per_kw = ts.solar_yield(path, times, timezone="Europe/Berlin")
    assert times.hour[per_kw > 0].tolist() == [10, 11]
