"""Cars, heat pumps and rooftop solar."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from helpers import spot
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import toustorage as ts
from toustorage.modelling import sessions as session_models

TIMES = pd.date_range("2024-01-01", periods=96, freq="h")
YEAR = pd.date_range("2019", "2020", freq="h", inclusive="left")
NIGHT = ts.Tariff(price=0.3, windows=[ts.Window("00-06", 0.1)])
WEATHER = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"


def nobody(times=TIMES, count=1):
    return pd.DataFrame(0.0, times, [f"home {i}" for i in range(count)])


def table(*rows):
    """Sessions of one car, each as two hours since the first reading and its kWh."""
    plug_in, plug_out, kwh = np.transpose(rows)
    plug_in, plug_out = (TIMES[0] + pd.to_timedelta(hours, "h") for hours in (plug_in, plug_out))
    return pd.DataFrame({"car": "x", "plug_in": plug_in, "plug_out": plug_out, "kwh": kwh})


def charged(sessions, charging, tariff=NIGHT, **options):
    cars = ts.Cars(1, kw=7, charging=charging, sessions=sessions)
    meters = ts.electrify(nobody(), cars, tariff=tariff, **options)
    return dict(
        meters.kwh.iloc[:, 0].reset_index(drop=True).round(6).loc[lambda kw: kw > 0]
    ), meters


@pytest.mark.parametrize(
    ("charging", "expected"),
    [
        ("on-arrival", {18: 7, 19: 7}),
        ("cheapest", {24: 7, 25: 7}),
        ("spread", dict.fromkeys(range(18, 31), 14 / 13)),
    ],
)
def test_one_session(charging, expected):
    assert charged(table((18, 31, 14)), charging)[0] == approx(expected, abs=1e-6)


def test_dimming_says_what_came_late_and_what_never_did():
    kw, meters = charged(table((18, 21, 14)), "on-arrival", dim_kw=4)
    assert kw == {18: 4, 19: 4, 20: 4}
    energy = meters.devices.iloc[0][["car_kwh", "late_kwh", "unserved_kwh"]]
    assert energy.tolist() == approx([12, 4, 2])
    assert "4.0 kWh came late" in str(meters.notes)
    assert "2.0 kWh did not fit" in str(meters.notes)


def test_a_car_does_not_see_prices_that_are_not_published():
    prices = np.full(96, 0.3)
    prices[[3, 27]], prices[29] = 0.2, 0.01  # the last is known from 13:00 on the first day
    assert charged(table((12, 31, 7)), "cheapest", spot(prices))[0] == {27: 7}
    assert charged(table((13, 31, 7)), "cheapest", spot(prices))[0] == {29: 7}
    assert charged(table((12, 95, 7)), "cheapest", spot(prices))[0] == {27: 7}


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*[st.integers(1, 600)] * 2, st.floats(0, 60)), min_size=1, max_size=4),
    st.sampled_from(["on-arrival", "cheapest", "spread"]),
    st.one_of(st.none(), st.lists(st.sampled_from([0, 2, 4.2, np.nan]), min_size=24, max_size=24)),
)
def test_cars_get_their_energy_when_it_fits_and_never_charge_unplugged(stays, charging, dim_kw):
    rows, minute = [], 0
    for away, stay, kwh in stays:  # an hour lies between two sessions, so they share no step
        rows.append(((minute + 60 + away) / 60, (minute + 60 + away + stay) / 60, kwh))
        minute += 60 + away + stay
    dim_kw = dim_kw and np.tile(dim_kw, 4)
    _, meters = charged(table(*rows), charging, dim_kw=dim_kw)
    kwh, hour = meters.kwh.iloc[:, 0].to_numpy(), np.arange(96)
    most_kw = np.full(96, 7) if dim_kw is None else np.fmin(dim_kw, 7)
    room_kwh, lacking_kwh = np.zeros(96), 0
    for plug_in, plug_out, wanted_kwh in rows:
        plugged = np.clip(np.minimum(hour + 1, plug_out) - np.maximum(hour, plug_in), 0, 1)
        fitting_kwh = min(wanted_kwh, plugged @ most_kw)
        assert kwh[plugged > 1e-6].sum() == approx(fitting_kwh, abs=0.01)
        room_kwh, lacking_kwh = room_kwh + plugged * most_kw, lacking_kwh + wanted_kwh - fitting_kwh
    assert (kwh <= room_kwh + 0.01).all()
    assert meters.devices.unserved_kwh.iloc[0] == approx(lacking_kwh, abs=0.03)


def test_a_session_over_the_change_of_clocks_has_its_true_length():
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin").tz_convert("UTC")
    night = {"car": 1, "plug_in": ["2024-10-26 22:00"], "plug_out": ["2024-10-27 06:00"], "kwh": 9}
    cars = ts.Cars(1, charging="spread", sessions=pd.DataFrame(night))
    kwh = ts.electrify(nobody(times), cars, tariff=ts.Tariff(price=1, timezone="Europe/Berlin")).kwh
    assert kwh["home 0"][22:31].tolist() == approx([1] * 9)


def test_sessions_of_another_year_keep_their_weekday_and_come_from_a_file(tmp_path):
    records = table((18, 31, 14), (24 * 7 + 18, 24 * 7 + 31, 7), (50, 40, 3))
    records.to_csv(tmp_path / "cars.csv", sep=";", decimal=",", index=False)
    meters = ts.electrify(
        nobody(YEAR[: 24 * 56], 2), ts.Cars(1, 14, sessions=tmp_path / "cars.csv")
    )
    charging = meters.kwh[meters.kwh.any(axis=1)]
    assert set(charging.index.strftime("%a %H")) == {"Mon 18"}
    assert charging.sum(axis=1).tolist() == approx([21] * 8)  # the copy is a week apart
    assert "left out, in rows 3" in str(meters.notes)


def test_owners_are_nested_seeded_and_recorded_and_gaps_stay():
    today = ts.synthetic_fleet(20, 7)
    today.iloc[30, :] = np.nan
    few, many, other = (
        ts.electrify(today, ts.Cars(share, charging=mode), seed=seed)
        for share, mode, seed in ((0.2, "on-arrival", 0), (0.5, "spread", 0), (0.2, "spread", 1))
    )
    assert [meters.devices.car.sum() for meters in (few, many)] == [4, 10]
    assert many.devices.car[few.devices.car].all()
    assert not other.devices.car.equals(few.devices.car)
    assert ((many.kwh - today).max() > 1e-4).equals(many.devices.car_kwh > 0)
    assert many.kwh.iloc[30].isna().all()


def test_the_default_cars_are_like_real_ones(data):
    real = pd.read_parquet(data / "cars/norway_sessions.parquet")
    start, end = session_models.hours_since_1970(YEAR[[0, -1]])
    made = session_models.synthetic([np.random.default_rng(i) for i in range(200)], start, end)
    stay_hours = (real.plug_out - real.plug_in) / pd.Timedelta(hours=1)
    assert (made.plug_out - made.plug_in).median() == approx(stay_hours.median(), abs=1)
    assert made.kwh.median() == approx(real.kwh.median(), rel=0.1)
    in_the_evening = real.plug_in.dt.hour.between(15, 21).mean()
    assert (made.plug_in % 24).between(15, 22).mean() == approx(in_the_evening, abs=0.05)

    default, recorded = (
        ts.electrify(nobody(YEAR, 98), ts.Cars(1, 7.2, sessions=records)).kwh
        for records in (None, real)
    )
    assert default.sum().mean() == approx(recorded.sum().mean(), rel=0.12)
    by_hour = [kwh.mean(axis=1).groupby(YEAR.hour).mean() for kwh in (default, recorded)]
    assert by_hour[0].tolist() == approx(by_hour[1].tolist(), abs=0.12)
    assert default.mean(axis=1).max() == approx(recorded.mean(axis=1).max(), rel=0.2)


def cop(air_c):
    lift = np.maximum(40 - 2 * air_c, 15)
    return 0.85 * (6.08 - 0.0941 * lift + 0.000464 * lift**2)


AIR_C = pd.Series(9 - 10 * np.cos(2 * np.pi * np.arange(8760) / 8760), YEAR)


def test_a_heat_pump_gives_the_years_heat_at_its_cop_and_follows_the_cold():
    air_c = AIR_C - 10 * (YEAR.dayofyear == 50)
    kwh = ts.electrify(nobody(YEAR), heat_pumps=ts.HeatPumps(1, air_c, 9000)).kwh["home 0"]
    assert (kwh * cop(air_c)).sum() == approx(9000, rel=2e-3)
    assert kwh.idxmax().dayofyear == 50
    assert kwh["2019-01"].sum() > 10 * kwh["2019-07"].sum() > 0


def test_a_winter_of_temperatures_is_not_taken_for_a_mean_season():
    january = YEAR[: 24 * 31]
    whole, part = (
        ts.electrify(nobody(january), heat_pumps=ts.HeatPumps(1, air_c))
        for air_c in (AIR_C, AIR_C[january].resample("D").mean())
    )
    assert part.kwh.sum().iloc[0] == approx(whole.kwh.sum().iloc[0], rel=0.1)
    assert "less than a year" in str(part.notes)


def test_a_dimmed_heat_pump_catches_up_within_a_day_or_loses_the_heat():
    days, pumps = nobody(YEAR[: 24 * 5]), ts.HeatPumps(1, AIR_C)
    free_kwh = ts.electrify(days, heat_pumps=pumps).kwh["home 0"]
    is_dimmed = days.index.hour == 7
    briefly = ts.electrify(days, heat_pumps=pumps, dim_kw=np.where(is_dimmed, 0, np.nan))
    assert briefly.kwh["home 0"][is_dimmed].max() == 0
    lacking = briefly.devices.iloc[0][["late_kwh", "unserved_kwh"]]
    assert lacking.tolist() == approx([free_kwh[is_dimmed].sum(), 0], abs=1e-4)
    always = ts.electrify(days, heat_pumps=pumps, dim_kw=0.1).devices.iloc[0]
    assert always.unserved_kwh == approx(free_kwh.sum() - 12)


def test_a_weather_file_serves_heat_pumps_and_rooftops():
    weather, _ = pvlib.iotools.read_tmy3(WEATHER, coerce_year=2019)
    air_c = pd.Series(weather.temp_air.to_numpy(), YEAR)  # a row is stamped at its hour's end
    from_file = ts.electrify(
        nobody(YEAR), heat_pumps=ts.HeatPumps(1, WEATHER), solar=ts.Rooftops(1, WEATHER, 5)
    )
    from_series = ts.electrify(nobody(YEAR), heat_pumps=ts.HeatPumps(1, air_c))
    solar_kwh = 5 * ts.solar_yield(WEATHER, YEAR).to_numpy()
    assert from_file.solar_kwh["home 0"].to_numpy() == approx(solar_kwh)
    assert from_file.kwh["home 0"].to_numpy() == approx(from_series.kwh["home 0"] - solar_kwh)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"cars": 0.4}, r"toustorage.Cars\(share"),
        (lambda: {"cars": ts.Cars(40)}, "at most 1"),
        (lambda: {"cars": ts.Cars(1, charging="cheap")}, "Did you mean 'cheapest'"),
        (lambda: {"cars": ts.Cars(1, charging="cheapest")}, "need prices"),
        (lambda: {"cars": ts.Cars(1, sessions=table((1, 2, 9000)))}, "not Wh"),
        (lambda: {"cars": ts.Cars(1, sessions=table((1, 2, 9)).iloc[:, 1:])}, "the columns car"),
        (lambda: {"heat_pumps": ts.HeatPumps(1, AIR_C + 273)}, "degrees Celsius"),
        (lambda: {"heat_pumps": ts.HeatPumps(1, AIR_C["2019-06"])}, "or a whole year"),
        (lambda: {"heat_pumps": ts.HeatPumps(1, 5)}, "DatetimeIndex"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ts.InputError, match=message):
        ts.electrify(nobody(), **make())


def test_numbers_of_sessions_in_place_of_cars_get_a_caution():
    plug_in = pd.date_range("2025-01-06 18:00", periods=30, freq="D")
    sessions = pd.DataFrame(
        {"car": range(30), "plug_in": plug_in, "plug_out": plug_in.shift(12, "h"), "kwh": 9}
    )
    later = ts.electrify(ts.synthetic_fleet(2, days=7), ts.Cars(1, sessions=sessions))
    assert "has only one session" in str(later.notes)
