"""Solar yield, against PySAM's PVWatts on the weather years that come with pvlib."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from PySAM import Pvwattsv8
from pytest import approx

import toustorage as ts

WEATHER = Path(pvlib.__file__).parent / "data"
YEAR = pd.date_range("2023", periods=8760, freq="h")


def noon(kwh):
    step = (kwh.index[1] - kwh.index[0]) / pd.Timedelta(hours=1)
    return np.average(kwh.index.hour + kwh.index.minute / 60 + step / 2, weights=kwh)


@pytest.mark.parametrize(
    ("name", "zone"), [("723170TYA.CSV", "America/New_York"), ("703165TY.csv", "America/Anchorage")]
)
def test_a_year_and_its_noons_are_those_of_pvwatts(name, zone):
    model = Pvwattsv8.default("PVWattsNone")
    model.SolarResource.assign({"solar_resource_file": str(WEATHER / name), "use_wf_albedo": 0})
    model.SystemDesign.assign({"system_capacity": 1, "array_type": 1, "tilt": 30, "azimuth": 180})
    model.execute()
    expected = pd.Series(model.Outputs.gen, YEAR).clip(lower=0)
    with pytest.warns(ts.DataWarning, match="typical year"):
        found = ts.solar_yield(WEATHER / name, YEAR)
    assert found.sum() == approx(expected.sum(), rel=0.03)
    assert np.corrcoef(found, expected)[0, 1] > 0.995

    leap = pd.date_range("2024", periods=8784 * 4, freq="15min", tz=zone)
    local = ts.solar_yield(WEATHER / name, leap)
    assert noon(local["2024-01"]) == approx(noon(expected["2023-01"]), abs=0.1)
    assert noon(local["2024-07"]) == approx(noon(expected["2023-07"]) + 1, abs=0.1)
    assert local["2024-02-29 06:00":"2024-02-29 14:45"].sum() == approx(
        found["2023-02-28 06:00":"2023-02-28 14:45"].sum()
    )
    assert local["2024-08-09"].sum() == approx(found["2023-08-09"].sum(), abs=1e-3)
    naive = ts.solar_yield(WEATHER / name, leap.tz_localize(None), timezone=zone)
    assert naive.to_numpy() == approx(local.to_numpy())


def test_an_epw_file_gives_what_the_same_weather_does_as_tmy3(tmp_path):
    weather = pvlib.iotools.read_tmy3(WEATHER / "723170TYA.CSV")[0]
    rows = pd.DataFrame(0.0, range(8760), range(35))
    rows[[0, 1, 2, 3]] = np.transpose([YEAR.year - 22, YEAR.month, YEAR.day, YEAR.hour + 1])
    rows[[6, 13, 14, 15, 21]] = weather[["temp_air", "ghi", "dni", "dhi", "wind_speed"]].to_numpy()
    rows.loc[12, 14] = 9999
    head = "LOCATION,a,b,c,d,1,36.1,-79.95,-5,273\n" + "COMMENTS\n" * 7
    (tmp_path / "a.epw").write_text(head + rows.to_csv(header=False, index=False))
    found, expected = (
        ts.solar_yield(one, YEAR, 20, 225)
        for one in (tmp_path / "a.epw", WEATHER / "723170TYA.CSV")
    )
    assert found[24:].to_numpy() == approx(expected[24:].to_numpy(), abs=0.01)
    assert "interpolated: 1." in str(found.attrs["notes"])


def test_downloads_and_series_need_no_model(tmp_path):
    """Each is a plant of 4 kW that gives 2 kW from 11:00 to 12:00 UTC."""
    berlin = pd.date_range("2023-07-01", periods=48, freq="30min", tz="Europe/Berlin")
    stamps, watts = YEAR.strftime("%Y%m%d:%H30"), 2000 * (YEAR.hour == 11)
    pvgis = pd.DataFrame({"time": stamps, "P": watts})
    pvwatts = {
        "Month": YEAR.month,
        "Day": YEAR.day,
        "Hour": YEAR.hour,
        "AC System Output (W)": np.roll(watts, 1),
    }
    texts = [
        f"Nominal power of the PV system (c-Si) (kWp):\t4.0\n{pvgis.to_csv(index=False)}\nP: power",
        json.dumps({"inputs": {"peak_power": 4}, "outputs": {"hourly": pvgis.to_dict("records")}}),
        f"DC System Size (kW):,4,,\n{pd.DataFrame(pvwatts).to_csv(index=False)}Totals, , ,730000",
    ]
    sources = [pd.Series(watts / 4000, YEAR.tz_localize("UTC"))]
    for i, text in enumerate(texts):
        sources.append(tmp_path / f"{i}.txt")
        sources[-1].write_text(text)
    for i, source in enumerate(sources):
        found = ts.solar_yield(source, berlin)
        assert found.tolist() == approx(0.25 * (berlin.hour == 13))
        assert bool(found.attrs["notes"]) == (i == 3)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (pd.Series(800.0, YEAR), {}, "divided by the plant's kW"),
        (pd.Series(0.5, YEAR[:48] - pd.Timedelta(days=9)), {}, "covers the times, or a whole year"),
        (pd.Series(0.5, YEAR), {"tilt": 20}, "Leave out tilt"),
        (pd.Series(0.5, YEAR.tz_localize("UTC")), {}, "timezone="),
        (WEATHER / "723170TYA.CSV", {"azimuth": -90}, "azimuth must be at least 0"),
        (WEATHER / "ASTMG173.csv", {}, "no EPW, TMY3, PVGIS"),
    ],
)
def test_bad_sources(source, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.solar_yield(source, YEAR, **options)


def test_daily_totals_and_long_gaps_are_refused():
    times = pd.date_range("2024-03-01", periods=24 * 40, freq="h")
    per_kw = pd.Series(0.5 * times.hour.isin(range(9, 15)), times)
    with pytest.raises(ts.InputError, match="one for each hour"):
        ts.solar_yield(per_kw.resample("D").sum(), times)
    with pytest.raises(ts.InputError, match="no value for 20 days up to 2024-03-30"):
        ts.solar_yield(per_kw.mask((times.month == 3) & times.day.isin(range(11, 31))), times)
    by_day = ts.solar_yield(per_kw[per_kw > 0], times[12:-12])
    assert (by_day.tolist(), by_day.attrs["notes"]) == (per_kw[12:-12].tolist(), ())


def test_an_array_faces_the_equator(tmp_path):
    pvlib = pytest.importorskip("pvlib")
    first, rest = (Path(pvlib.__file__).parent / "data/723170TYA.CSV").read_text().split("\n", 1)
    header, *rows = rest.splitlines()
    stamps, values = zip(*((row[:17], row[17:]) for row in rows), strict=True)
    rows = map(str.__add__, stamps, np.roll(values, 182 * 24))  # the seasons of the south
    (tmp_path / "south.csv").write_text(
        "\n".join([first.replace("36.100", "-36.100"), header, *rows])
    )
    times = pd.date_range("2023", periods=8760, freq="h")
    usual, north, south = (
        ts.solar_yield(tmp_path / "south.csv", times, azimuth=one) for one in (None, 0, 180)
    )
    assert usual.equals(north)
    assert "away from the equator" in str(south.attrs["notes"])
    assert "equator" not in str(north.attrs["notes"])
