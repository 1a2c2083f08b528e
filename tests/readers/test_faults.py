"""Files that are easy to misread: each gives the right answer, or advice that leads to it."""

import ast
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, lines, series
from pytest import approx

import toustorage as ts
from toustorage.readers import folders


def test_every_known_fault(data):
    for row in pd.read_csv(data / "faults/expected.csv").fillna("").itertuples():
        options = {"unit": row.option.split()[1]} if row.option else {}
        kwh = ts.read_meters(data / "faults" / row.file, **options).kwh
        assert (np.nansum(kwh), kwh.shape[1]) == (approx(row.net_kwh), row.customers), row.file


def test_faults_that_need_more_than_a_total(data):
    def read(name, **options):
        return ts.read_meters(data / "faults" / name, **options)

    assert read("zeros_flagged_invalid.csv").facts["missing_intervals"] == 2
    ahead = read("nem_forward_estimate.csv")
    assert (np.nansum(ahead.kwh), ahead.facts["missing_intervals"]) == (approx(24), 3 * 48)
    assert any("estimated in advance" in note for note in ahead.notes)
    for name in "nem_export_only_nmi.csv", "nem_reactive_only_nmi.csv":
        status = ts.size(read(name), TWO_PEAKS, REAL).table.status
        assert status.iloc[0] == "ok"
        assert "6001000002 has no import" in status.iloc[1]
    table = ts.size(read("gb_bills_before_hourly.xml"), TWO_PEAKS, REAL).table
    assert table.days_observed.tolist() == [14]
    assert read("gb_dst_rule.xml").facts["first_start"].endswith("T00:00:00")


def advised(read, *arguments):
    """The readings after doing the first thing that each refusal says."""
    options = {}
    for _ in range(3):
        try:
            return read(*arguments, **options), len(options)
        except ts.InputError as error:
            name, value = re.search(r"(\w+)=(\{.*?\}|'.*?'|True) \(--", str(error)).groups()
            options[name] = ast.literal_eval(value)
    raise AssertionError(options)


def home(*columns):
    """Two days by the hour of what a solar home uses, makes, draws and sends."""
    hour = np.arange(48) % 24
    load = 0.5 + np.arange(48) % 7 / 10
    pv = 2.0 * ((hour > 8) & (hour < 16)) + 0.1 * (hour == 12)
    flows = {
        "load": load,
        "pv": pv,
        "in": np.maximum(load - pv, 0),
        "out": np.maximum(pv - load, 0),
    }
    flows["other"] = load[::-1]
    cells = [",".join(f"{flows[name][i]:.2f}" for name in columns) for i in range(48)]
    return lines("2024-06-10", 48, "h", cells)


USED, MADE = 24 + 14.1, 2 * 14.1  # kWh: 48 x 0.5 and the saw tooth; 7 x 2 and 0.1 a day


@pytest.mark.parametrize(
    ("text", "net_kwh"),
    [
        (f"Start,Import kWh,Blop kWh | {home('in', 'out')}", USED - MADE),
        (f"Start,Blip kWh,Blop kWh | {home('in', 'out')}", USED - MADE),
        (f"Start,Import kWh,Solar kWh | {home('in', 'out')}", USED - MADE),
        (f"Start,Raw usage kWh,Fixed usage kWh | {home('load', 'other')}", USED),
        (f"Start,Blip,Blop | {home('load', 'other')}", 2 * USED),
        (f"Start,Value | {home('load')}", USED),
        ("Start,kWh | " + lines("2024-06-10", 48, "h", list(range(900, 948))), 47),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusals_own_advice_works(read, text, net_kwh):
    meters, options = advised(read, text)
    assert (np.nansum(meters.kwh), options) == (approx(net_kwh), 1)


def test_the_advice_for_green_button_works(data):
    meters, options = advised(ts.read_meters, data / "faults/gb_export_own_point.xml")
    assert (list(meters.kwh), options) == (["home"], 1)
    assert meters.facts["import_kwh"] > meters.facts["export_kwh"] > 0


def test_columns_that_cannot_be_readings_are_no_customers(read):
    rows = [f"2024,6,{i % 24},,7,{i % 5}.5,{i % 3}.5" for i in range(48)]
    text = "timestamp,Leto,Mesec,Ura,Prazno,Blok,home,shop | " + lines("2024-06-10", 48, "h", rows)
    meters = read(text)
    assert list(meters.kwh) == ["home", "shop"]
    assert any("Leto, Mesec, Ura, Blok" in note for note in meters.notes)


def test_columns_that_take_turns_add_up(read):
    cells = [{0: "1,", 1: "2,", 2: ",3"}[i % 12 // 4] for i in range(48)]
    cells[20] = "1,2"
    text = "Start,Import blip kWh,Import blop kWh | " + lines("2024-06-10", 48, "h", cells)
    assert read(text).facts["import_kwh"] == 96


def test_the_same_energy_by_the_hour_and_by_the_quarter(read):
    cells = [f"{'10' if i % 4 == 0 else '-'},{i % 4 + 1}" for i in range(96)]
    meters = read("Start,Usage kWh,Usage kWh | " + lines("2024-06-10", 96, "15min", cells))
    assert meters.kwh.iloc[:, 0].tolist() == [1, 2, 3, 4] * 24


def test_tables_side_by_side(read):
    rows = [
        "2024-06-10 00:00,2024-06-10 01:00,1,2024-06-10 00:00,2024-06-11 00:00,3",
        "2024-06-10 01:00,2024-06-10 02:00,2,2024-06-11 00:00,2024-06-12 00:00,9",
        "2024-06-10 02:00,2024-06-10 03:00,4,,,",
    ]
    meters = read(" | ".join(["from,to,kWh,from,to,kWh", *rows]))
    assert series(meters) == {"10 00:00": 1, "10 01:00": 2, "10 02:00": 4}


def test_stamps_across_the_header(read):
    stamps = ",".join(f"2024-06-10 0{hour}:00" for hour in range(4))
    meters = read(f"customer,{stamps} | Flat 1,1,2,1,2 | Flat 2,3,1,3,1")
    assert meters.kwh.sum().to_dict() == {"Flat 1": 6, "Flat 2": 8}


def test_a_gas_meter_is_no_customer(read):
    rows = (f"{who},2024-06-10 0{hour}:00,1" for hour in (0, 1) for who in ("a,Electric", "b,Gas"))
    assert list(read(" | ".join(["meter,type,time,kwh", *rows])).kwh) == ["a"]


def test_a_reading_in_the_hour_that_is_skipped(read):
    text = "time,kwh | " + lines("2024-03-31", 10, "30min", 1)
    with pytest.raises(ts.InputError, match="02:00, which the clock change in Europe/Berlin skips"):
        read(text, timezone="Europe/Berlin")
    assert read(text, timezone="Etc/GMT-1").facts["import_kwh"] == 10


@pytest.mark.parametrize("form", ["{}", "{:02}:00"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_25th_hour(read, form, first):
    rows = (f"2024-10-27,{form.format(hour + first)},{hour % 7}" for hour in range(25))
    meters = read(" | ".join(["date,hour,kwh", *rows]), timezone="Europe/Madrid")
    assert meters.kwh.iloc[:, 0].tolist() == [hour % 7 for hour in range(25)]
    assert meters.facts["last_start"] == "2024-10-27T23:00:00"


def test_a_no_break_space_makes_no_second_customer(read):
    rows = "Bakery North,2024-01-01 00:00,1 | Bakery\xa0North,2024-01-01 01:00,2"
    assert read(f"customer,time,kwh | {rows}").kwh.sum().to_dict() == {"Bakery North": 3}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("北京面包店", "gbk"),
        ("東京パン屋", "shift_jis"),
        ("서울빵집", "euc_kr"),
        ("Bäckerei Süß", "cp1252"),
    ],
)
def test_names_in_other_encodings(tmp_path, name, encoding):
    text = f"customer,time,kwh\n{name},2024-01-01 00:00,1\n{name},2024-01-01 01:00,2\n"
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert list(ts.read_meters(tmp_path / "a.csv").kwh) == [name]


@pytest.mark.parametrize(
    "stamps", [(45292, 45292.041667), (1704067200, 1704070800), (1704067200000, 1704070800000)]
)
def test_times_as_numbers(read, stamps):
    meters = read("time,kwh | {},1 | {},2".format(*stamps))
    assert (meters.facts["first_start"], series(meters)["01 01:00"]) == ("2024-01-01T00:00:00", 2)


def test_a_spreadsheets_errors_are_missing(read):
    meters = read("time,kwh | " + lines("2024-01-01", 4, "h", [1, "#DIV/0!", "#N/A", 2]))
    assert (meters.facts["import_kwh"], meters.facts["missing_intervals"]) == (3, 2)


def test_a_citys_holidays():
    tariff = ts.Tariff(
        price=1, windows=[ts.Window("00:00-24:00", 2, days="Mon-Fri")], holidays="DE-Augsburg"
    )
    kwh = pd.Series(1.0, pd.date_range("2024-08-08", periods=48, freq="h"))
    assert ts.bill(kwh, tariff).total.tolist() == [24 + 48]  # the 8th is its Peace Festival


@pytest.mark.parametrize(
    ("header", "columns", "scale", "advice"),
    [
        ("Import kWh,Export kWh", ("out", "in"), 1, "may be swapped"),
        ("kWh", ("load",), 1e3, "unit='Wh'"),
    ],
)
def test_physics_has_the_last_word(read, header, columns, scale, advice):
    table = pd.read_csv(
        io.StringIO(f"time,{header}\n" + home(*columns).replace(" | ", "\n")), index_col=0
    )
    table.iloc[20] *= 8
    with pytest.warns(ts.DataWarning, match=f"Caution: file0: .*{advice}"):
        read((table * scale).to_csv())


def test_a_customer_who_is_the_sum_of_the_others():
    kwh = ts.synthetic_fleet(3, 4)
    assert list(ts.read_meters(kwh.assign(feeder=kwh.sum(axis=1))).cautions) == ["feeder"]
    assert not ts.read_meters(ts.synthetic_fleet(200, 30, solar_share=0.5)).cautions


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return content.getvalue()


def test_no_file_of_a_folder_is_passed_over_without_a_word(tmp_path):
    def text(name, unit="kwh"):
        return f"customer,time,{unit}\n{name},2024-01-01 00:00,1\n{name},2024-01-01 01:00,2\n"

    (tmp_path / "a.csv").write_text(text("a"))
    (tmp_path / "gas.csv").write_text(text("g", "therms"))
    (tmp_path / "bill.pdf").write_text("%PDF")
    (tmp_path / "more.zip").write_bytes(
        zipped(b_csv=text("b"), logo_png="x", inner_zip=zipped(c_csv=text("c")))
    )
    meters = ts.read_meters(tmp_path)
    assert sorted(meters.kwh) == ["a", "b", "c"]
    assert all(name in str(meters.notes) for name in ("gas.csv", "bill.pdf", "logo.png"))


def test_archives_have_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "MAX_UNPACKED_BYTES", 2**20)
    for content, message in [
        (zipped(a_csv="0" * 2**21), "unpacks to over 1 MB"),
        (zipped(a_zip=zipped(b_csv="0" * 2**21)), "unpacks to over 1 MB"),
        (zipped(a_zip=zipped(b_zip=zipped(c_csv="0"))), "nest over two deep"),
        (
            zipped(a_csv="time,kwh\n2024-01-01 00:00,x\n2024-01-01 01:00,1\n2024-01-01 02:00,1"),
            r"a\.csv",
        ),
    ]:
        (tmp_path / "a.zip").write_bytes(content)
        with pytest.raises(ts.InputError, match=message):
            ts.read_meters(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("pv_kwp", (4.2, 0)),
        ("export_limit_kw", (5, 3)),
        ("heating", ("gas", "electric")),
        ("tariff", ("B1", "Solar Export")),
    ],
)
def test_what_describes_a_customer_is_no_series(read, name, values):
    rows = (
        f"{who},2024-01-01 0{hour}:00,{hour % 3},{value}"
        for hour in range(4)
        for who, value in zip("ab", values, strict=True)
    )
    meters = read(" | ".join([f"customer,timestamp,kwh,{name}", *rows]))
    assert meters.kwh.sum().to_dict() == {"a": 3, "b": 3}
    assert name in str(meters.notes)


@pytest.mark.parametrize(
    "names", ["A1,A2,B1,B2", "Main Street,High Street,Park Lane,B1", "Max,Anna,Tom,Price"]
)
def test_customers_that_sound_like_series_are_kept_or_named(read, names):
    text = f"timestamp,{names} | {home('load', 'other', 'load', 'other')}"
    meters = read(text)
    assert all(name in meters.kwh or name in str(meters.notes) for name in names.split(","))
    assert list(read(text, customer="{column}").kwh) == names.split(",")


def test_a_controlled_load_beside_import_and_export(read):
    text = f"Start,Import kWh,Controlled load kWh,Export kWh | {home('in', 'other', 'out')}"
    assert np.nansum(read(text).kwh) == approx(2 * USED - MADE)


def test_a_grid_column_that_counts_export_as_positive(read):
    rows = [f"{load},{pv},{pv - load}" for load, pv in [(1, 0), (2, 5), (3, 1)]]
    text = "Start,Load kWh,PV kWh,Grid kWh | " + lines("2024-06-10", 3, "h", rows)
    for columns in {}, {"Grid kWh": "export"}:
        assert read(text, columns=columns).kwh.iloc[:, 0].tolist() == [1, -3, 2]


def test_workbooks_with_merged_cells_and_with_real_numbers(data):
    folder = data / "faults/prices-and-weather"
    assert ts.read_meters(folder / "merged_dates.xlsx").kwh.count().item() == 720
    assert ts.read_meters(folder / "numeric_cells.xlsx", decimal=",").kwh.sum().item() == approx(66)


def test_a_wind_farm_gets_no_caution_about_swapped_columns(read):
    kwh = -np.random.default_rng(0).weibull(2, 24 * 30).round(3) * 500
    meters = read(f"time,kWh | {lines('2024-01-01', len(kwh), 'h', kwh)}")
    assert "swapped" not in str(meters.notes)
