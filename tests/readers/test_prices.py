"""Price downloads, and a series laid over readings. The files here are made up."""

import inspect
import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import bill, hourly
from pytest import approx

import toustorage as ts
from toustorage.cli import main


@pytest.fixture
def prices(tmp_path):
    def prices(text, **options):
        (tmp_path / "prices.csv").write_text(text.replace(" | ", "\n"), "utf-8")
        return ts.read_prices(tmp_path / "prices.csv", **options)

    return prices


def series(values, step="h", start="2024-01-01", **more):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=step, **more), float)


def tariff(prices, **options):
    return ts.Tariff(price=0, series=ts.PriceSeries(prices, **options))


@pytest.mark.parametrize(
    ("text", "options", "first", "expected"),
    [
        (
            "Zeit;Preis [€/MWh] | 13.03.2024 00:00;85,3 | 13.03.2024 01:00;-1.085,3",
            {},
            "2024-03-13",
            [0.0853, -1.0853],
        ),
        (
            "Period from,Period to,Agile Import price (p/kWh),Agile Export price (p/kWh) | "
            "01/03/2023 23:30,02/03/2023 00:00,12.61,9.8 | 02/03/2023 00:00,02/03/2023 00:30,20,9",
            {"column": "import"},
            "2023-03-01 23:30",
            [0.1261, 0.2],
        ),
        (
            'Date (GMT+1),Load,Day Ahead Auction | ,Power (MW),"Price (EUR/MWh, EUR/tCO2)" | '
            "2023-03-01T00:00+01:00,5,121.5 | 2023-03-01T01:00+01:00,6,100",
            {},
            "2023-03-01 00:00+01:00",
            [0.1215, 0.1],
        ),
        (
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE | TAS1,2024/03/01 "
            "00:05:00,1100.5,88.20,TRADE | TAS1,2024/03/01 00:10:00,1100.5,90,TRADE",
            {},
            "2024-03-01",
            [0.0882, 0.09],
        ),
        (
            "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh) | "
            "26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST),BZN,Sequence 1,1 | "
            "26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST),BZN,Sequence 2,9 | "
            "26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET),BZN,Sequence 1,2 | "
            "26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00,BZN,Sequence 1,3 | "
            "26/10/2025 03:00:00 - 26/10/2025 04:00:00,BZN,Sequence 1,n/e",
            {},
            "2025-10-25 23:00Z",
            [0.001, 0.002, 0.003, np.nan],
        ),
        (
            "time,price | 2024-01-01 00:00,30 | 2024-01-01 01:00,40",
            {"unit": "ct/kWh"},
            "2024-01-01",
            [0.3, 0.4],
        ),
    ],
)
def test_downloads(prices, text, options, first, expected):
    found = prices(text, **options)
    assert found.tolist() == approx(expected, nan_ok=True)
    assert found.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,price | 2024-01-01 00:00,30 | 2024-01-01 01:00,40", "Set unit="),
        (
            "time,a €/MWh,b €/MWh | 2024-01-01 00:00,3,4 | 2024-01-01 01:00,3,4",
            "Set column= .*'a €/MWh'",
        ),
        (
            "time,€/MWh | 2024-01-01 00:00,3 | 2024-01-01 00:00,4 | 2024-01-01 01:00,4",
            "near 2024-01-01 00:00",
        ),
    ],
)
def test_bad_downloads(prices, text, message):
    with pytest.raises(ts.InputError, match=message):
        prices(text)


@pytest.mark.parametrize(
    "header", ["Prix (c€/kWh)", "price_cents_per_kwh", "EURc/kWh", "GBp/kWh", "øre/kWh"]
)
def test_hundredths(prices, header):
    found = prices(f"HourUTC,{header} | 2024-01-01 00:00,12.5 | 2024-01-01 01:00,20")
    assert (found.tolist(), str(found.index.tz)) == (approx([0.125, 0.2]), "UTC")


def test_smard(data):
    found = ts.read_prices(data / "prices/smard_october_2024.csv", column="Deutschland")
    assert (len(found), len(found["2024-10-27"]), found.mean()) == (
        265,
        25,
        approx(0.107888, abs=1e-6),
    )
    for index in found.index, found.index.tz_localize("Europe/Berlin", ambiguous="infer"):
        kwh = pd.DataFrame({"a": np.arange(265.0) % 5}, index)
        assert bill(kwh, tariff(found)) == approx(found.to_numpy() @ kwh.a.to_numpy())


def test_prices_and_readings_of_different_lengths(prices):
    quarters = series(np.arange(8), "15min").to_frame("a")
    assert bill(quarters, tariff(series([0.1, 0.3]))) == approx(6 * 0.1 + 22 * 0.3)
    with pytest.warns(ts.DataWarning, match="billed at their mean"):
        assert bill(hourly([1, 2]), tariff(quarters.a)) == approx(1.5 + 2 * 5.5)
    mixed = pd.concat([series([1] * 24), series([2, 3, 4, 5] * 24, "15min", "2024-01-02")])
    kwh = series([1, 0, 0, 0] * 48, "15min").to_frame("a")
    for one in mixed, prices(mixed.rename("EUR/kWh").rename_axis("start").to_csv()):
        assert bill(kwh, tariff(one)) == approx(24 + 48)


def test_another_years_prices_need_the_option():
    year = series(np.arange(366).repeat(24))
    kwh = hourly([1] * 24, "2013-03-06")  # a Wednesday, like 6 March 2024, which is day 65
    with pytest.raises(ts.InputError, match=r"2024-01-01 to 2024-12-31.*2013-03-06.*any_year"):
        bill(kwh, tariff(year))
    assert bill(kwh, tariff(year, any_year=True)) == approx(24 * 65)


def test_readings_without_a_price_are_not_observed():
    gappy = series([0.1] * 72).drop(pd.date_range("2024-01-02", periods=24, freq="h"))
    with pytest.warns(ts.DataWarning, match="no price count as not observed: 24"):
        table = ts.size(hourly([1] * 24 + [9] * 24 + [1] * 24), tariff(gappy), ts.Battery(1)).table
    assert (table.days_observed.a, table.annual_bill_before.a) == approx((2, 876))


def test_a_tariff_file_adds_a_series_to_its_calendar(tmp_path):
    series([100, 200]).rename("spot (EUR/MWh)").rename_axis("start").to_csv(tmp_path / "spot.csv")
    (tmp_path / "t.toml").write_text(
        'price = 0.05\n[[window]]\nhours = "00:00-01:00"\nprice = 0.01\n'
        '[series]\nfile = "spot.csv"\nfactor = 1.2\nexport_factor = 0.5'
    )
    read = ts.read_tariff(tmp_path / "t.toml")
    assert bill(hourly([1, -1]), read) == approx(0.13 - 0.1)
    assert ts.Tariff.from_dict(read.to_dict()) == read


def test_a_table_of_export_prices(tmp_path):
    rows = [
        [month, days, *(month / 100 + extra + np.arange(24) / 1e4)]
        for month in range(1, 13)
        for days, extra in [("weekdays", 0), ("weekends", 0.5)]
    ]
    pd.DataFrame(rows, columns=["month", "days", *range(24)]).to_csv(
        tmp_path / "export.csv", index=False
    )
    (tmp_path / "t.toml").write_text('price = 0.7\nexport_table = "export.csv"')
    read = ts.read_tariff(tmp_path / "t.toml")
    assert bill(hourly([-1, -1], "2024-05-31 23:00"), read) == approx(-0.0523 - 0.56)
    assert ts.Tariff.from_dict(read.to_dict()) == read


def test_a_bad_first_cell_does_not_hand_the_choice_to_another_column(prices):
    rows = "2024-01-01 00:00,oops,0.5 | 2024-01-01 01:00,80,0.6 | 2024-01-01 02:00,90,0.7"
    with pytest.raises(ts.InputError, match="line 2: 'oops' is not a price"):
        prices(f"time,price [EUR/MWh],share | {rows}")


def test_a_file_without_numbers_says_so(prices):
    with pytest.raises(ts.InputError, match="no column holds numbers"):
        prices("time,price [EUR/MWh] | 2024-01-01 00:00,low | 2024-01-01 01:00,high")


@pytest.mark.parametrize(
    ("name", "options", "count", "mean"),
    [
        ("nordpool_hours.csv", {"column": "SE3"}, 48, 0.057523),
        ("jepx_slots.csv", {"column": "東京"}, 96, 13.541562),
        ("ercot_month_sheets.xlsx", {"unit": "USD/MWh"}, 48, 0.052424),
        ("entsoe_a03.xml", {}, 96, 0.05625),
        ("aemo_one_conflict.csv", {}, 288, 0.086248),
    ],
)
def test_markets(data, name, options, count, mean):
    found = ts.read_prices(data / "faults/more" / name, **options)
    assert (len(found), found.mean()) == (count, approx(mean, abs=1e-6))
    assert found.index[0].minute == 0


def test_two_prices_at_a_few_times_are_noted(data):
    with pytest.warns(ts.DataWarning, match="took their mean: 1, from 2023-02-16 12:35"):
        ts.read_prices(data / "faults/more/aemo_one_conflict.csv")


def test_a_zone_in_the_header(data):
    folder = data / "faults/more"
    found = ts.bill(folder / "load_19h_helsinki.csv", folder / "nordpool_finland.toml")
    assert found.total.sum() == approx(0.40)


def test_prices_without_a_zone_on_readings_with_one_are_noted():
    with pytest.warns(ts.DataWarning, match="taken to be in Australia/Sydney"):
        bill(hourly([1, 1], tz="Australia/Sydney"), tariff(series([1, 2])))


HOURS = pd.date_range("2024-03-13", periods=24, freq="h")


def day(header, row):
    return " | ".join([header, *(row(time, 10 * time.hour - 25) for time in HOURS)])


def signed(negative, positive):
    return lambda t, p: f"{t};{(negative if p < 0 else positive).format(abs(p))}"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (day("time;EUR/MWh", signed("-€{}.00", "€ {}.00")), {}),
        (day("time;USD/MWh", signed("(${})", "${}")), {}),
        (day("time;EUR/MWh", signed("{},0-", "{},0")), {}),
        (day("time;price", signed("-{} €/MWh", "{} €/MWh")), {}),
        (day("time,Price (EUR)", lambda t, p: f"{t},{p}"), {}),
        (day("ms,EUR/MWh", lambda t, p: f"{t.value // 10**6},{p}"), {}),
        (day("day,EUR/MWh", lambda t, p: f"{45364 + t.hour / 24:.6f},{p}"), {}),
        (day("Year,Month,Day,Hour,EUR/MWh", lambda t, p: f"2024,3,13,{t.hour},{p}"), {}),
        (day("d;m;y;n;EUR/MWh", lambda t, p: f"13;03;2024;{t.hour + 1};{p}"), {}),
        (day("Prices;13.03.2024 | Hour;EUR/MWh", lambda t, p: f"{t:%H} - {t.hour + 1};{p}"), {}),
        (day("time,area,EUR/MWh", lambda t, p: f"{t},A,7 | {t},B 2,{p}"), {"column": "B 2"}),
        (day("time,area,bid,ask", lambda t, p: f"{t},A,7,8 | {t},B,9,{p}"), {"column": "B ask"}),
        (
            "Market;13/03/2024 | ;{} | East (EUR/MWh);{} | Volume (MWh);{}".format(
                *(
                    ";".join(map(str, one))
                    for one in (range(1, 25), range(-25, 210, 10), [900] * 24)
                )
            ),
            {},
        ),
    ],
)
def test_forms_of_one_day(prices, text, options):
    found = prices(text, **options, **({"unit": "EUR/MWh"} if "ask" in text else {}))
    assert found.tz_localize(None).to_dict() == approx({t: t.hour / 100 - 0.025 for t in HOURS})


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("start,local,EUR/MWh", lambda t, p: f"{t:%FT%TZ},{(t.hour + 1) % 24:02}:00,{p}"),
        (
            "end_utc,period,period_utc,date,EUR/MWh",
            lambda t, p: f"{t + pd.Timedelta(hours=1)},{t:%H:%M},{(t.hour - 1) % 24}:00,{t:%F},{p}",
        ),
        ("time,Prijs", lambda t, p: f"{t},€ {p / 1e3}"),
        ("time,Price (pence)", lambda t, p: f"{t},{p / 10}"),
        ("time,DollarsPerMegawattHour", lambda t, p: f"{t},{p}"),
        ("time,GROUP,LMP type,MW", lambda t, p: f"{t},1,EUR/MWh,{p}.0"),
    ],
)
def test_more_forms_of_that_day(prices, header, row):
    found = prices(day(header, row)).tz_localize(None)
    assert found.to_dict() == approx({t: t.hour / 100 - 0.025 for t in HOURS})


def test_a_markets_day_on_the_next_zones_clock(prices):
    with pytest.warns(ts.DataWarning, match="days begin at 01:00"):
        found = prices(day("time,EUR/MWh", lambda t, p: f"{t + pd.Timedelta(hours=1)},{p}"))
    assert found.index[0] == pd.Timestamp("2024-03-13 01:00")


def test_standard_time_in_a_title(prices):
    title = "All hours are Eastern Standard Time (EST) | time,LMP"
    assert prices(day(title, lambda t, p: f"{t},{p}")).index[0] == pd.Timestamp("2024-03-13 05:00Z")


def test_hours_and_their_parts(prices):
    rows = (f"03/13/2024,{i // 4 + 1},{i % 4 + 1},{i}" for i in range(96))
    found = prices(" | ".join(["Delivery Date,Delivery Hour,Delivery Interval,$/MWh", *rows]))
    assert found.to_dict() == approx(series(np.arange(96) / 1e3, "15min", "2024-03-13").to_dict())


def test_epoch_milliseconds_in_parquet(tmp_path):
    pd.DataFrame({"ms": HOURS.asi8 // 10**6, "EUR/MWh": 50.5}).to_parquet(tmp_path / "p.parquet")
    found = ts.read_prices(tmp_path / "p.parquet")
    assert found.to_dict() == approx(dict.fromkeys(HOURS.tz_localize("UTC"), 0.0505))


def test_a_folder_of_days_and_what_inspect_shows(tmp_path, capsys):
    for number in 1, 2:
        rows = day("start,area,EUR/MWh", lambda t, p, n=number: f"03/0{n}/2024 {t:%H:%M},A,{n}0")
        (tmp_path / f"{number}.csv").write_text(rows.replace(" | ", "\n"))
    (tmp_path / "readme.txt").write_text("About these files")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["inspect", "--prices", str(tmp_path), "--column", "A", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["intervals"], found["mean_per_kwh"]) == (48, approx(0.015))
    assert found["first_start"] == "2024-03-01T00:00:00"
    assert "readme.txt" in str(found["notes"])


@pytest.mark.parametrize(
    "text",
    [
        "time,price | 2024-01-01 00:00,30 | 2024-01-01 01:00,40",
        "time,€/MWh | 2024-01-01 00:00,30",
        "time,€/MWh | 01/02/2024 00:00,30 | 01/02/2024 01:00,40",
        "time;€/MWh | 2024-01-01 00:00;1.234 | 2024-01-01 01:00;950",
        "time €/MWh | yesterday 30",
        day("time,area,EUR/MWh", lambda t, p: f"{t},A,7 | {t},B,{p}"),
    ],
)
def test_advice_names_only_options_of_its_own_way_in(prices, tmp_path, text):
    with pytest.raises(ts.InputError) as direct:
        prices(text)
    named = set(re.findall(r"(\w+)=", str(direct.value)))
    assert named
    assert named <= set(inspect.signature(ts.read_prices).parameters)
    with pytest.raises(ts.InputError, match=r"under \[series\]") as in_a_tariff:
        ts.read_tariff({"price": 0, "series": {"file": str(tmp_path / "prices.csv")}})
    assert "--" not in str(in_a_tariff.value)


def test_a_column_that_mixes_pounds_and_pence_is_refused(prices):
    with pytest.raises(ts.InputError, match="mixes p, £"):
        prices("time,price per kWh | 2024-03-13 00:00,95p | 2024-03-13 01:00,£1.02")


def test_downloads_that_mix_markets_or_hold_no_prices(data):
    folder = data / "faults/prices-and-weather"
    with pytest.raises(ts.InputError, match=r"EUR.*PLN|PLN.*EUR"):
        ts.read_prices(folder / "entsoe_two_currencies.xml")
    with pytest.raises(ts.InputError, match="No matching data found"):
        ts.read_prices(folder / "entsoe_acknowledgement.xml")
    with pytest.warns(ts.DataWarning, match="auction"):
        ts.read_prices(folder / "entsoe_second_auction_fills_a_gap.xml")
    assert ts.read_prices(folder / "entsoe_web_unquoted.csv")[:2].tolist() == approx(
        [0.00254, 0.00354]
    )


def test_files_in_different_currencies_are_not_joined(tmp_path):
    for day, currency in (1, "EUR"), (2, "PLN"):
        by_hour = series([50] * 24, start=f"2024-01-0{day}").rename(f"Price ({currency}/MWh)")
        by_hour.rename_axis("time").to_csv(tmp_path / f"{day}.csv")
    with pytest.raises(ts.InputError, match="PLN"):
        ts.read_prices([tmp_path / "1.csv", tmp_path / "2.csv"])


def test_a_small_file_cannot_expand_without_limit(tmp_path):
    periods = "".join(
        f"<Period><timeInterval><start>{year}-01-01T00:00Z</start>"
        f"<end>{year + 1}-01-01T00:00Z</end></timeInterval><resolution>PT15M</resolution>"
        "<Point><position>1</position><price.amount>1</price.amount></Point></Period>"
        for year in range(1700, 2200)
    )
    (tmp_path / "a.xml").write_text(
        "<Publication_MarketDocument><TimeSeries><curveType>A03</curveType>"
        f"{periods}</TimeSeries></Publication_MarketDocument>"
    )
    with pytest.raises(ts.InputError, match="1,100,000"):
        ts.read_prices(tmp_path / "a.xml")


@pytest.mark.parametrize("year", ["2205", "0224"])
def test_a_mistyped_year_is_refused(year):
    times = np.append(
        np.arange("2024-01-01T00", "2024-01-03T00", dtype="M8[h]"),
        np.datetime64(f"{year}-01-03T00"),
    )
    values = pd.Series(0.1, pd.DatetimeIndex(times.astype("M8[s]")))
    with pytest.raises(ts.InputError, match=str(int(year))):
        ts.PriceSeries(values)
    with pytest.raises(ts.InputError, match=str(int(year))):
        ts.solar_yield(values, values.index[:24])


def test_local_prices_across_the_autumn_clock_change(prices):
    times = pd.date_range("2024-10-26", periods=73, freq="h", tz="Europe/Berlin")
    rows = " | ".join(f"{time:%Y-%m-%d %H:%M},{hour}" for hour, time in enumerate(times))
    read = prices(f"time,price (EUR/MWh) | {rows}", timezone="Europe/Berlin")
    assert read.to_numpy() == approx(np.arange(73) / 1000)
    kwh = pd.DataFrame({"a": 1.0}, times)
    assert ts.bill(kwh, tariff(read)).total.sum() == approx(np.arange(73).sum() / 1000)
