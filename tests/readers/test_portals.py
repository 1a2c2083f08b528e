"""Downloads of inverter portals and home loggers. All are made up."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from helpers import lines
from pytest import approx

import toustorage as ts

RANDOM = np.random.default_rng(0)


@pytest.fixture
def more(data):
    return lambda name, **options: ts.read_meters(data / "faults/more" / name, **options)


def test_a_dashboard_with_a_sensor_of_power(more):
    found = more("ha_energy_with_power_sensor.csv").kwh
    assert (len(found), found.max(axis=None)) == (48, 1.5)
    assert found.to_numpy().tolist() == more("ha_energy_plain.csv").kwh.to_numpy().tolist()
    with pytest.raises(ts.InputError, match="a value for each day"):
        more("ha_energy_week_with_power_sensor.csv")


def test_any_hourly_series_in_a_finer_table_is_hourly(read):
    cells = np.where(np.arange(288) % 12, ",0.5", "1.5,0.5")
    meters = read("time,Usage kWh,Voltage | " + lines("2024-06-01", 288, "5min", cells))
    assert (meters.interval_minutes, meters.kwh.iloc[:, 0].tolist()) == (60, [1.5] * 24)


@pytest.mark.parametrize("options", [{}, {"unit": "W"}])
def test_hourly_means_of_a_history_are_stamped_at_their_ends(more, options):
    kwh = more("ha_history_power_hours.csv", **options).kwh.iloc[:, 0]
    assert kwh.tolist() == approx(np.where(kwh.index.hour == 17, 3, 0.5))
    assert len(kwh) == 480


@pytest.mark.parametrize("options", [{}, {"cumulative": True, "unit": "kWh"}])
def test_a_dial_by_the_hour_and_then_by_its_states(more, options):
    kwh = more("ha_history_dial_hours_then_states.csv", **options).kwh.iloc[:, 0]
    high = (kwh.index.hour == 17) & (kwh.index.day <= 20)
    assert (high.sum(), kwh.index[-1].day) == (20, 23)
    assert kwh.tolist() == approx(np.where(high, 3, 0.5), abs=0.01)


def test_a_history_of_two_dials_with_a_restart_and_an_absence(read):
    states = {
        "sensor.grid_import": {"00:00": 5, "00:30": 6, "01:00": 7, "01:30": "unavailable"},
        "sensor.grid_export": {"00:00": 1, "00:20": 1.1, "00:40": 1.2, "01:00": 1.5},
    }
    states["sensor.grid_import"] |= {"01:40": 7.5, "02:00": 8, "02:30": 0.25, "03:00": 1}
    rows = (
        f"{name},{state},2026-01-01T{time}:00.001Z"
        for name, own in states.items()
        for time, state in own.items()
    )
    options = {"cumulative": True, "unit": "kWh"}
    meters = read(" | ".join(["entity_id,state,last_changed", *rows]), **options)
    assert meters.kwh.iloc[:, 0].tolist() == approx([1.5, 1, 1], abs=1e-3)


def test_a_date_in_the_files_name_and_times_as_formulas(more):
    kwh = more("sma_de").kwh
    assert (kwh.shape, str(kwh.index[0])) == ((192, 1), "2023-06-14 00:00:00")
    assert kwh.to_numpy().sum() == approx(-32.7575)


@pytest.mark.parametrize("options", [{}, {"columns": {"Fotovoltaico (kW)": "pv"}}])
def test_the_column_that_balances_is_the_grid(more, options):
    meters = more("tesla_italian.csv", **options)
    assert meters.kwh.to_numpy().sum() == approx(18.5583, abs=1e-4)
    assert "already hold a battery" in str(meters.cautions)


HOUR = np.arange(96) % 24
LOAD, SUN = RANDOM.uniform(0.5, 2, 96), RANDOM.uniform(2, 4, 96) * np.isin(HOUR, range(9, 16))
STORE = np.isin(HOUR, [19, 20]) * 0.45 - np.isin(HOUR, [11, 12]) * 0.5  # what it gives
GRID = LOAD - SUN - STORE
BOUGHT, SOLD, GIVEN, TAKEN = (np.maximum(one, 0) for one in (GRID, -GRID, STORE, -STORE))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Varasto": STORE, "Verkko": GRID, "Aurinko": SUN, "Koti": LOAD}, GRID),
        ({"Koti": LOAD, "Verkko": -GRID, "Aurinko": SUN, "Varasto": -STORE}, GRID),
        ({"Maison": LOAD, "Énergie solaire": SUN, "Réseau": LOAD - SUN}, LOAD - SUN),
        (
            {"Koti": LOAD, "Aurinko": SUN, "Osto": BOUGHT, "Myynti": SOLD}
            | {"Akku sisään": TAKEN, "Akku ulos": GIVEN},
            GRID,
        ),
        (
            {"Direct consumption": LOAD - BOUGHT - GIVEN, "Battery discharging": GIVEN}
            | {"External supply": BOUGHT, "Total consumption": LOAD, "Grid feed-in": SOLD},
            GRID,
        ),
        (
            {"Prelevata dalla batteria": GIVEN, "Immessa": SOLD, "Prelevata dalla rete": BOUGHT},
            GRID,
        ),
        (
            {"Grid to battery": BOUGHT / 4, "Grid to consumers": 0.75 * BOUGHT, "PV to grid": SOLD}
            | {"PV to consumers": SUN / 3, "Battery to consumers": GIVEN},
            GRID,
        ),
    ],
)
def test_it_is_in_any_language_order_and_sign(tmp_path, columns, expected):
    table = pd.DataFrame(columns, pd.date_range("2024-06-01", periods=96, freq="h", name="Aika"))
    table.add_suffix(" (kW)").to_csv(tmp_path / "a.csv", float_format="%.3f")
    kwh = ts.read_meters(tmp_path / "a.csv").kwh
    assert kwh.iloc[:, 0].tolist() == approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ({"grid_import_wh": 1e6 + 1e3 * LOAD.cumsum()}, LOAD),
        ({"grid_import": np.where(np.arange(96) == 50, 0, 900 + LOAD.cumsum())}, None),
        ({"today_import": LOAD.reshape(4, 24).cumsum(axis=1).ravel()}, LOAD),
        ({"grid_power": 1e3 * GRID, "solar_power": 1e3 * SUN}, GRID),
        ({"import_power": 1e3 * BOUGHT, "export_power": 40 * SOLD}, BOUGHT - SOLD / 25),
    ],
)
def test_histories_in_any_unit_and_with_restarts(read, states, expected):
    ends = pd.date_range("2024-06-01 01:00", periods=96, freq="h").strftime("%FT%T.000Z")
    rows = (
        f"sensor.{name},{state:.4f},{end}"
        for name, own in states.items()
        for state, end in zip(own, ends, strict=True)
    )
    kwh = read(" | ".join(["entity_id,state,last_changed", *rows])).kwh.iloc[-95:, 0]
    assert kwh.sum() == approx((LOAD if expected is None else expected)[1:].sum(), abs=0.01)
    assert expected is None or kwh.tolist() == approx(expected[1:], abs=1e-3)


def test_advice_on_a_portal_without_its_load_leads_to_the_grid(data, tmp_path):
    rows = pd.read_csv(data / "faults/more/tesla_italian.csv").drop(columns="Casa (kW)")
    rows.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ts.InputError, match=r"'Fotovoltaico \(kW\)' that looks like"):
        ts.read_meters(path)
    meters = ts.read_meters(path, columns={"Fotovoltaico (kW)": "pv"})
    assert meters.kwh.sum().tolist() == approx([18.5583], abs=1e-4)


def test_a_shared_day_that_is_identical_shows_one_meter(more):
    assert more("overlap").kwh.sum().tolist() == approx([68.6])


@pytest.mark.parametrize("options", [{}, {"customer": "home"}])
def test_a_day_from_a_quarter_past_midnight_is_stamped_by_ends(more, options):
    meters = more("cez", **options)
    assert meters.kwh.sum().tolist() == approx([-10.4388], abs=1e-4)
    assert str(meters.kwh.index[0]) == "2023-06-14 00:00:00"
    assert "ends of their intervals" in str(meters.notes)


def test_an_export_with_a_location_of_its_own(more):
    assert "customer='home'" in str(more("mscons_two_market_locations.txt").notes)
    meters = more("mscons_two_market_locations.txt", customer="home")
    assert list(meters.kwh) == ["home"]
    assert (meters.facts["import_kwh"], meters.facts["export_kwh"]) == approx((36, 24))


def test_identical_readings_are_noted(data, tmp_path):
    kwh = ts.synthetic_fleet(3, 2).set_axis(["a", "b", "c"], axis=1)
    assert "identical readings: a, c." in str(ts.read_meters(kwh.assign(c=kwh.a)).notes)
    assert not ts.read_meters(kwh).notes
    text = (data / "exports/espi_utilityapi_hourly.xml").read_text()
    point = ts.read_meters(data / "exports/espi_utilityapi_hourly.xml").kwh.columns[0]
    (tmp_path / "a.xml").write_text(text)
    (tmp_path / "b.xml").write_text(text.replace(point, "99999999"))
    assert "identical readings" in str(ts.read_meters(tmp_path).notes)


def test_samples_of_power_that_drift(read):
    times = pd.date_range("2024-06-01 00:00:09", periods=285, freq="303s")
    rows = (f"{time},{2 if time.hour < 12 else 1}" for time in times)
    kwh = read(" | ".join(["time,Import (kW)", *rows])).kwh.iloc[:, 0]
    assert kwh.resample("6h").mean().tolist() == approx(np.array([2, 2, 1, 1]) / 12, rel=0.02)


def test_a_total_without_a_label_is_passed_over(read):
    text = "time,kWh | " + lines("2024-06-01", 4, "h", [1, 2, 3, 4])
    assert read(f"{text} | ,10").kwh.to_numpy().sum() == 10
    with pytest.raises(ts.InputError, match="no date"):
        read(f"{text} | ,7")


def test_days_settle_the_date_order_for_all_files(read):
    days = [f"time,kWh | {day} 00:00,1 | {day} 12:00,2" for day in ("12/01/2024", "13/01/2024")]
    assert str(read(*days).kwh.index[0]) == "2024-01-12 00:00:00"


def test_sheets_that_go_on_from_one_another_are_joined(tmp_path):
    book = openpyxl.Workbook()
    for day in "2024-01-31", "2024-02-01":
        sheet = book.create_sheet(day)
        for row in [("time", "kWh"), *((one, 1) for one in pd.date_range(day, None, 24, "h"))]:
            sheet.append(row)
    book.save(tmp_path / "months.xlsx")
    assert ts.read_meters(tmp_path / "months.xlsx").kwh.sum().tolist() == [48]


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_older_and_open_workbooks(tmp_path, suffix):
    times, path = pd.date_range("2024-01-01", periods=24, freq="h"), tmp_path / f"a.{suffix}"
    if suffix == "ods":
        pd.DataFrame({"time": times, "kWh": 1.5}).to_excel(path, index=False, engine="odf")
    else:
        sheet = (book := xlwt.Workbook()).add_sheet("a")
        for i, (time, kwh) in enumerate([("time", "kWh"), *((one, 1.5) for one in times)]):
            sheet.write(i, 0, time, xlwt.easyxf(num_format_str="dd.mm.yyyy hh:mm"))
            sheet.write(i, 1, kwh)
        book.save(str(path))
    assert ts.read_meters(tmp_path).kwh.iloc[:, 0].to_dict() == dict.fromkeys(times, 1.5)


@pytest.mark.parametrize("joint", [",\n", "\n,", "\n"])
def test_a_nem12_record_that_wraps(read, joint):
    first, second = (",".join([kwh] * 24) for kwh in ("1", "300"))
    day = f"300,20240101,{first}{joint}{second}{joint}A,,,20240102000000,"
    text = f"100,NEM12,202401020000,A,B | 200,NMI0000001,E1,1,E1,N1,1,kWh,30, | {day} | 900"
    assert read(text).kwh.iloc[:, 0].tolist() == [1] * 24 + [300] * 24
