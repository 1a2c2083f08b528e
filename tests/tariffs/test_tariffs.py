"""Calendars, bills, tariff files and URDB records."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import IDEAL, T, bill, day_of, hourly
from pytest import approx

import toustorage as ts
from toustorage.tariffs.timeline import lay_out

SUMMER = ts.Tariff(
    price=0.1,
    windows=[ts.Window("00:00-24:00", 0.2, months="jun-sep")],
    timezone="America/New_York",
)
UTC_NIGHT = ts.Tariff(price=0.3, windows=[ts.Window("00:30-07:30", 0.1)], timezone="UTC")
SATURDAY = ts.Tariff(price=0.1, windows=[ts.Window("17:00-19:00", 0.4, "sat")])
WRAPS = ts.Tariff(price=0.1, windows=[ts.Window("10pm-6am", 0.3, "Fri-Mon", "Nov-Feb")])


@pytest.mark.parametrize(
    ("tariff", "time", "zone", "price"),
    [
        (T, "2024-02-29 17:00", None, 0.4),
        (T, "2024-03-01 17:00", None, 0.4),
        (T, "2024-03-02 17:00", None, 0.1),
        (T, "2024-07-04 17:00", None, 0.4),
        (replace(T, holidays="US"), "2024-07-04 17:00", None, 0.1),
        (replace(T, holidays=["2024-07-05"]), "2024-07-05 17:00", None, 0.1),
        (SUMMER, "2024-05-31 23:00", "America/New_York", 0.1),
        (SUMMER, "2024-06-01 00:00", "America/New_York", 0.2),
        (SUMMER, "2024-06-01 03:00", "UTC", 0.1),
        (UTC_NIGHT, "2024-07-01 08:00", "Europe/London", 0.1),
        (UTC_NIGHT, "2024-01-15 08:00", "Europe/London", 0.3),
        ("ontario-tou-2016", "2017-07-03 12:00", None, 0.087),
        ("ontario-tou-2016", "2017-08-07 12:00", None, 0.087),
        ("ontario-tou-2016", "2017-04-17 12:00", None, 0.132),
        ("ontario-tou-2016", "2016-12-27 12:00", None, 0.087),
        ("ontario-tou-2025", "2026-07-02 12:00", None, 0.203),
        ("ontario-ulo-2025", "2026-02-16 17:00", None, 0.098),
        ("ontario-ulo-2025", "2026-02-17 17:00", None, 0.391),
        ("ontario-ulo-2025", "2026-02-17 23:00", None, 0.039),
        (SATURDAY, "2024-01-06 17:00", None, 0.4),
        (SATURDAY, "2024-01-07 17:00", None, 0.1),
        (WRAPS, "2024-01-01 05:30", None, 0.3),
        (WRAPS, "2024-01-02 05:30", None, 0.1),
        (WRAPS, "2024-03-01 23:00", None, 0.1),
    ],
)
def test_the_price_of_one_kwh(tariff, time, zone, price):
    reading = pd.DataFrame({"a": [1.0]}, pd.DatetimeIndex([time], tz=zone))
    assert bill(ts.read_meters(reading, interval_minutes=30), tariff) == approx(price)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
@pytest.mark.parametrize("stamps", ["zoned", "clock"])
def test_days_on_which_clocks_change(day, hours, stamps):
    kwh = hourly([1] * hours, day, tz="America/New_York")
    kwh = kwh if stamps == "zoned" else kwh.tz_localize(None)
    assert ts.read_meters(kwh).facts["missing_intervals"] == 0
    assert bill(kwh, replace(T, timezone="America/New_York")) == approx(hours / 10)


def test_a_window_off_the_hour():
    tariff = ts.Tariff(price=0.4, windows=[ts.Window("00:30-04:30", 0.075)])
    with pytest.warns(ts.DataWarning, match="middle of some readings"):
        assert bill(hourly([1] * 24), tariff) == approx(8.3)


def test_exports():
    kwh = hourly(day_of({12: -2, 17: 1}))
    assert bill(kwh, replace(T, export_price=0.05)) == approx(0.3)
    assert bill(kwh, replace(T, net_metering=True)) == approx(0.2)
    assert bill(-kwh, replace(T, windows=[replace(T.windows[0], export_price=0.36)])) == approx(
        0.2 - 0.36
    )


def test_a_fixed_charge_adds_to_both_bills():
    kwh = hourly([1] * 24 * 7)
    plain, charged = (
        ts.size(kwh, replace(T, fixed_charge_per_day=one), IDEAL).table.iloc[0] for one in (0, 0.5)
    )
    assert charged.capacity_kwh == plain.capacity_kwh > 0
    for column in "annual_bill_before", "annual_bill_after":
        assert charged[column] - plain[column] == approx(182.5)


def window(hours, price, **more):
    return {"hours": hours, "price": price, **more}


WINTER = {"months": "oct-may"}
# With 1 kW all through 2024, what a kWh of ideal capacity earns a day is the sum of the rises.
SHAPES = {
    "cheapest at midday in winter": (
        0.31,
        [
            window("16-21", 0.62, months="jun-sep", days="mon-fri"),
            window("16-21", 0.41, months="jun-sep", days="weekends"),
            window("21-16", 0.28, months="jun-sep"),
            window("16-21", 0.46, **WINTER),
            window("08-16", 0.26, **WINTER),
        ],
        (86 * 0.34 + 36 * 0.13 + 244 * 0.2) / 366,
    ),
    "export prices by window": (
        0.34,
        [window("02-05", 0.2, export_price=0.09), window("16-19", 0.47, export_price=0.36)],
        0.27,
    ),
    "a short night": (0.4, [window("00:30-04:30", 0.075)], 0.325),
    "two equally cheap windows": (
        0.28,
        [window("04-07", 0.17), window("13-16", 0.17), window("16-19", 0.44)],
        0.38,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_that_users_bring(shape):
    price, windows, rises = SHAPES[shape]
    kwh = pd.DataFrame({"a": 0.5}, pd.date_range("2024-01-01", periods=366 * 48, freq="30min"))
    found = ts.size(kwh, {"price": price, "window": windows}, IDEAL, capacity_kwh=1).table.iloc[0]
    assert (found.annual_bill_before - found.annual_bill_after) / 365 == approx(rises, rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_type_it(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    text = (
        'currency = "€"\r\nPrice = 0.1\r\n[[Window]]\r\nhours = "5 PM \u2013 7:00pm"\r\nprice '
        '= 0.4\r\ndays = ["Monday-Thurs", "FRI"]\r\n'
    )
    path.write_bytes(text.encode(encoding))
    tariff, times = ts.read_tariff(path), pd.date_range("2024-01-01", periods=168, freq="h")
    assert (tariff.name, tariff.currency) == ("mine", "€")
    assert (
        lay_out(tariff, times, 60).price
        == np.where((times.weekday < 5) & times.hour.isin([17, 18]), 0.4, 0.1)
    ).all()


W = '\n[[window]]\nhours = "{}"\nprice = 0.4\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prise = 0.1", "Did you mean 'price'"),
        (
            "price = 0.1" + W.format("1-2") + 'month = "may"',
            "window 1: Unknown key 'month'. Did you mean 'months'",
        ),
        ('price = "cheap"', "price must be a finite number"),
        ("price = nan", "price must be a finite number"),
        ("price = 0,1", "not valid TOML"),
        ('name = "x"', "price is missing"),
        (
            "price = 0.1" + W.format("22:00-06:00") + W.format("05:00-07:00"),
            r"1 \(22:00-06:00\) and window 2 \(05:00-07:00\) overlap",
        ),
        ("price = 0.1" + W.format("5-9pm"), "not a range"),
        ("price = 0.1" + W.format("17:00-25:00"), "not a range"),
        ("price = 0.1" + W.format("17:00-20:59"), "leaves a minute out"),
        ("price = 0.1" + W.format("1-2") + 'days = "mo-fr"', "days = 'mo-fr'"),
        ('price = 0.1\ntimezone = "Mars"', "timezone 'Mars'"),
        ('price = 0.1\nholidays = "XX"', "holidays = 'XX'"),
        ("price = 0.1\n[window]\nprice = 1", "double brackets"),
        ("price = 0.1\nformat = 2", "Upgrade"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ts.InputError, match=f"bad.toml: .*{message}"):
        ts.read_tariff(tmp_path / "bad.toml")


def record(tier=None, **more):
    zeros = [[0] * 24] * 12
    return {
        "energyratestructure": [[tier or {"rate": 0.1}]],
        "energyweekdayschedule": zeros,
        "energyweekendschedule": zeros,
    } | more


@pytest.mark.parametrize(
    ("tier", "price"), [({"rate": 0.1, "adj": 0.02}, 0.12), ({"adj": 0.02}, 0.02)]
)
def test_urdb_adjustments(tier, price):
    assert bill(hourly([1, 0]), record(tier)) == approx(price)


@pytest.mark.parametrize(
    ("rule", "earned"), [(None, 0.12), ("Net Metering", 0.12), ("Net Billing Hourly", 0.05)]
)
def test_urdb_exports(rule, earned):
    assert bill(
        hourly([-1, 2]), record({"rate": 0.1, "adj": 0.02, "sell": 0.05}, dgrules=rule)
    ) == approx(0.24 - earned)


@pytest.mark.parametrize(
    ("charge", "units", "year"), [(0.16, "$/day", 58.4), (10, "$/month", 120), (7, "$/year", 7)]
)
def test_urdb_fixed_charges(charge, units, year):
    found = ts.size(
        hourly([1] * 8760, "2023-01-01"),
        record(fixedchargefirstmeter=charge, fixedchargeunits=units),
        IDEAL,
    ).table
    assert (found.annual_bill_before.a, found.annual_bill_after.a) == approx(
        (876 + year, 876 + year)
    )


def test_urdb_read_twice():
    wrapped = {"items": [record()]}
    before = copy.deepcopy(wrapped)
    assert ts.read_tariff(wrapped) == ts.read_tariff(wrapped)
    assert wrapped == before


@pytest.mark.parametrize(
    ("more", "field"),
    [
        (
            {"energyratestructure": [[{"rate": 0.1, "max": 300}, {"rate": 0.2}]]},
            "energyratestructure",
        ),
        ({"demandratestructure": [[{"rate": 8}]]}, "demandratestructure"),
        ({"flatdemandstructure": [[{"adj": 8}]]}, "flatdemandstructure"),
        ({"mincharge": 10}, "mincharge"),
    ],
)
def test_urdb_parts_that_energy_only_leaves_out(more, field):
    sizing = ts.size(hourly([1, 1]), ts.read_tariff(record(**more), energy_only=True), IDEAL)
    assert field in sizing.notes[0]
    assert sizing.table.annual_bill_before.a == approx(876)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("aps_r2_tou_demand", "demandratestructure"),
        ("bare_sce_gs2_tou_b", "flatdemandstructure"),
        ("fpl_gsldt1_two_peaks", "demandratestructure"),
        ("pge_e1_tiers", "energyratestructure tiers"),
    ],
)
def test_real_records_with_energy_only(data, name, field):
    assert field in " ".join(ts.read_tariff(data / f"urdb/{name}.json", energy_only=True).left_out)


def test_parts_of_the_wrong_type_are_refused_by_name():
    with pytest.raises(ts.InputError, match="windows must be a list of Window"):
        ts.Tariff(price=1, windows=["16-21"])
    with pytest.raises(ts.InputError, match="also must list"):
        ts.Demand(5, also=[3])
