"""Meter tables: CSV, workbooks, Parquet and DataFrames."""

import contextlib
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import toustorage as ts
from toustorage.readers.tables import cells


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"file{i}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text.replace(" | ", "\n") + "\n")
        return ts.read_meters(paths, **options)

    return read


def series(meters, column=0):
    return {
        f"{time:%d %H:%M}": None if np.isnan(kwh) else round(kwh, 6)
        for time, kwh in meters.kwh.iloc[:, column].items()
    }


def lines(start, count, step, values):
    times = pd.date_range(start, periods=count, freq=step)
    return " | ".join(
        f"{t},{v}" for t, v in zip(times, np.broadcast_to(values, count), strict=True)
    )


def test_gaps_are_missing_counted_and_reported(read):
    with pytest.warns(ts.DataWarning, match="without a reading.*: 3"):
        meters = read(
            "time,kwh | 2024-01-01 00:00,1 | 2024-01-01 01:00, | 2024-01-01 02:00,Null | "
            "2024-01-01 04:00,2"
        )
    assert list(series(meters).values()) == [1, None, None, None, 2]


def test_repeated_rows(read):
    head = "customer,time,kwh | x,2024-01-01 00:00,1 | x,2024-01-01 01:00,2 | x,2024-01-01 01:00,"
    meters = read(head + "2")
    assert (meters.facts["import_kwh"], meters.facts["duplicates"]) == (3, 1)
    with pytest.raises(
        ts.InputError,
        match=r"file0\.csv: customer x has two different readings at 2024-01-01 01:00",
    ):
        read(head + "5")


def test_one_faulty_customer_among_many_gets_a_status(read):
    rows = [f"c{i},2024-01-01 0{hour}:00,1" for i in range(30) for hour in range(3)]
    meters = read(
        " | ".join(
            [
                "customer,time,kwh",
                *rows,
                "c1,2024-01-01 01:00,7",
                "c2,2024-01-01 03:00,1.2.3",
                "c3,2024-01-01 01:07,1",
            ]
        )
    )
    status = ts.size(meters, "ontario-tou-2016", ts.Battery(0.1)).table.status
    assert [
        word in status[name]
        for name, word in [("c1", "two different"), ("c2", "'1.2.3'"), ("c3", "does not fit")]
    ] == [True] * 3
    assert ((status == "ok").sum(), meters.interval_minutes) == (27, 60)


@pytest.mark.parametrize("second", [1, 3])
@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/London"}])
def test_the_hour_that_repeats_counts_twice(read, second, options):
    day = "2024-10-27"
    meters = read(
        f"time,kwh | {day} 00:00,5 | {day} 01:00,1 | {day} 01:00,{second} | {day} 02:00,7",
        **options,
    )
    assert meters.kwh.iloc[:, 0].tolist() == [5, 1, second, 7]
    assert meters.kwh.index.hour.tolist() == [0, 1, 1, 2]


def test_a_file_that_repeats_itself_shows_no_clock_change(read):
    rows = lines("2024-10-27", 6, "h", 1)
    assert read(f"time,kwh | {rows} | {rows}").facts["import_kwh"] == 6


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "time,kwh | 1/13/2024 12:00:00 AM,1 | 1/13/2024 1:00:00 AM,2",
            {"13 00:00": 1, "13 01:00": 2},
        ),
        ("time,kwh | 1/13/2024 11:00 AM,1 | 1/13/2024 12:00 PM,2", {"13 11:00": 1, "13 12:00": 2}),
        ("date,end,kwh | 2024-01-13,23:00,1 | 2024-01-13,24:00,2", {"13 22:00": 1, "13 23:00": 2}),
        ("date,end,kwh | 2024-01-13,23:00,1 | 2024-01-13,00:00,2", {"13 22:00": 1, "13 23:00": 2}),
        ("date,time,kwh | 2024-01-13,23:00,1 | 2024-01-13,24:00,2", {"13 22:00": 1, "13 23:00": 2}),
        ("start,kwh | 2024-01-13 23:00,1 | 2024-01-13 24:00,2", {"13 23:00": 1, "14 00:00": 2}),
        ("date,hour,kwh | 2024-01-13,24,1 | 2024-01-14,1,2", {"13 23:00": 1, "14 00:00": 2}),
        ("date,hour,kwh | 2024-01-13,23,1 | 2024-01-14,0,2", {"13 23:00": 1, "14 00:00": 2}),
        ("date,period,kwh | 2024-01-13,48,1 | 2024-01-14,1,2", {"13 23:30": 1, "14 00:00": 2}),
        ("Datum;Zeit;Verbrauch [Wh] | 01.02.2024;04:00-05:00;1.500,5", {"01 04:00": 1.5005}),
        ("time,kwh | 13 März 2024 10:00,1 | 13 März 2024 10:15,2", {"13 10:00": 1, "13 10:15": 2}),
        ("time,kwh | 202401131000,1 | 202401131030,2", {"13 10:00": 1, "13 10:30": 2}),
        (
            "time,kwh | 2024-01-13 04:00-05:00,1 | 2024-01-13 05:00-05:00,2",
            {"13 04:00": 1, "13 05:00": 2},
        ),
        (
            "time,kwh,cost | 2024-01-13 00:00,1,9 | 2024-01-13 01:00,2,9 | ,, | Total,3,18",
            {"13 00:00": 1, "13 01:00": 2},
        ),
        (
            "time,power | ,kW | 2024-01-13 00:00,1 | 2024-01-13 00:30,2",
            {"13 00:00": 0.5, "13 00:30": 1},
        ),
        (
            "time,kw,kwh | 2024-01-13 00:00,2,1 | 2024-01-13 00:30,4,2",
            {"13 00:00": 1, "13 00:30": 2},
        ),
        (
            "time,kwh,pv_kwh | 2024-01-13 00:00,1,3 | 2024-01-13 01:00,2,0",
            {"13 00:00": -2, "13 01:00": 2},
        ),
        (
            "time,Import kWh,Export kWh | 2024-01-13 00:00,1,-3 | 2024-01-13 01:00,2,0",
            {"13 00:00": -2, "13 01:00": 2},
        ),
        (
            "time,Day kWh,Night kWh | 2024-01-13 00:00,,3 | 2024-01-13 01:00,2,1",
            {"13 00:00": 3, "13 01:00": 3},
        ),
        (
            "time,value,unit | 2024-01-13 00:00,500,Wh | 2024-01-13 01:00,2,kWh | "
            "2024-01-13 01:00,9,m3",
            {"13 00:00": 0.5, "13 01:00": 2},
        ),
    ],
)
def test_small_files(read, text, expected):
    assert series(read(text)) == expected


def test_numbered_hours_over_both_clock_changes(read):
    for day, count, hours in (
        ("27/10/2024", 25, [0, 1, 2, 2, 3]),
        ("31/03/2024", 23, [0, 1, 3, 4, 5]),
    ):
        rows = " | ".join(f"{day};{hour};{hour % 2}" for hour in range(1, count + 1))
        meters = read(f"Fecha;Hora;Consumo_kWh | {rows}", stamps="end")
        assert (meters.kwh.index.hour[:5].tolist(), meters.kwh.index.hour[-1], len(meters.kwh)) == (
            hours,
            23,
            count,
        )


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "time,kwh | 01/02/2024 00:00,1 | 01/02/2024 01:00,2",
            "--date-order",
            {"date_order": "mdy"},
            {"02 00:00": 1, "02 01:00": 2},
        ),
        (
            "time,value | 2024-01-13 00:00,1 | 2024-01-13 00:30,2",
            "--unit",
            {"unit": "kW"},
            {"13 00:00": 0.5, "13 00:30": 1},
        ),
        (
            "2024-01-13 00:00,1 | 2024-01-13 00:30,2",
            "--unit",
            {"unit": "kwh"},
            {"13 00:00": 1, "13 00:30": 2},
        ),
        (
            "time;Wh | 2024-01-13 00:00;1.234 | 2024-01-13 01:00;950",
            "--decimal",
            {"decimal": ","},
            {"13 00:00": 1.234, "13 01:00": 0.95},
        ),
        (
            "time,kwh | 2024-01-13 00:00,1",
            "--interval-minutes",
            {"interval_minutes": 30},
            {"13 00:00": 1},
        ),
        (
            "date,hour,kwh | 2024-01-13,3,1 | 2024-01-13,4,2",
            "--stamps",
            {"stamps": "end"},
            {"13 02:00": 1, "13 03:00": 2},
        ),
        (
            "time,kwh | 2024-01-13 00:00,5000 | 2024-01-13 01:00,5001 | 2024-01-13 02:00,5003",
            "--cumulative",
            {"cumulative": True},
            {"13 00:00": 1, "13 01:00": 2},
        ),
        (
            "id,time,raw kwh,fixed kwh | x,2024-01-13 00:00,1,3 | x,2024-01-13 01:00,2,4",
            "--column",
            {"columns": {"fixed kwh": "load"}},
            {"13 00:00": 3, "13 01:00": 4},
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, options, expected):
    with pytest.raises(ts.InputError, match=message):
        read(text)
    assert series(read(text, **options)) == expected


@pytest.mark.parametrize(("unit", "value"), [("kW", 1), ("kWh", 0.25), ("W", 1000), ("Wh", 250)])
def test_power_and_energy(read, unit, value):
    assert read(f"time,Load ({unit}) | " + lines("2024-01-01", 96, "15min", value)).facts[
        "import_kwh"
    ] == approx(24)


def test_offsets_tell_the_repeated_hour_apart(read):
    meters = read("time,kwh | 2024-04-07T02:00+11:00,1 | 2024-04-07T02:00+10:00,1")
    assert (
        meters.facts["import_kwh"],
        meters.interval_minutes,
        meters.kwh.index.hour.tolist(),
    ) == (2, 60, [2, 2])


def test_a_zone_in_the_header_counts(read):
    meters = read("Start (UTC),kwh | " + lines("2024-07-01", 2, "h", 1), timezone="Europe/London")
    assert meters.facts["first_start"] == "2024-07-01T01:00:00"


def test_names_stay_as_they_are(read):
    names = ["007", "7", "NA", "=1+1"]
    rows = " | ".join(f"{name},2024-01-01 0{hour}:00,1" for name in names for hour in (0, 1))
    assert read(f"customer,timestamp,kwh | {rows}").kwh.columns.tolist() == names
    assert (
        read(
            f"timestamp,{','.join(names)} | " + lines("2024-01-01", 2, "h", "1,2,3,4")
        ).kwh.columns.tolist()
        == names
    )


@pytest.mark.parametrize(
    "names",
    [
        ["load_1", "load_2"],
        ["home", "shop"],
        ["Solar home", "Cost centre"],
        ["A (kWh)", "B (kWh)"],
        ["1", "2"],
        ["Flat W", "Flat E"],
    ],
)
def test_wide_tables_whose_customers_sound_like_something_else(read, names):
    meters = read(f"timestamp,{','.join(names)} | " + lines("2024-01-01", 4, "30min", "0.5,1.5"))
    assert meters.kwh.sum().to_dict() == dict(zip(names, [2, 6], strict=True))


def test_files_join(read):
    first, second = lines("2024-01-01", 24, "h", 1), lines("2024-01-01 23:00", 25, "h", 1)
    named = read(
        f"Account,A1 | time,kwh | {first}",
        f"Account,A1 | time,kwh | {second}",
        f"Account,B2 | time,kwh | {first}",
    )
    assert named.kwh.sum().to_dict() == {"A1": 48, "B2": 24}
    assert read(f"time,kwh | {first}", f"time,kwh | {second}").kwh.sum().to_dict() == {"file0": 48}
    assert read(f"time,kwh | {first}", f"time,kwh | {first}").kwh.sum().to_dict() == {
        "file0": 24,
        "file1": 24,
    }
    assert (
        read(
            f"time,import kwh | {first}", f"time,export kwh | {first}", customer="me"
        ).kwh.me.tolist()
        == [0] * 24
    )
    with pytest.raises(
        ts.InputError, match="customer me has two different readings at 2024-01-01 23:00"
    ):
        read(
            f"time,kwh | {first}",
            "time,kwh | " + lines("2024-01-01 23:00", 2, "h", 2),
            customer="me",
        )


def test_intervals_that_differ_or_change(read):
    changing = lines("2024-01-01", 24, "h", 2) + " | " + lines("2024-01-02", 96, "15min", 2)
    meters = read(f"time,kW | {changing}", "time,kwh | " + lines("2024-01-01", 96, "30min", 1))
    assert (meters.kwh == 0.5).all(axis=None)
    assert (meters.interval_minutes, len(meters.kwh), meters.coarsest_minutes.tolist()) == (
        15,
        192,
        [60, 30],
    )


def test_an_hourly_column_in_a_half_hourly_table():
    frame = pd.DataFrame(
        {"hourly": [2, np.nan] * 24, "halves": 1.0},
        pd.date_range("2024-01-01", periods=48, freq="30min"),
    )
    meters = ts.read_meters(frame)
    assert meters.kwh.columns.tolist() == ["hourly", "halves"]
    assert (meters.kwh == 1).all(axis=None)


def test_frames_and_parquet_in_every_layout(tmp_path):
    wide = (
        ts.synthetic_fleet(3, 2)
        .tz_localize("Europe/Oslo")
        .set_axis([7, 3, 5], axis=1)
        .rename_axis(columns="customer")
    )
    long = wide.unstack().rename("kwh")
    before = wide.copy()
    for frame in (
        wide,
        long.to_frame(),
        long.reset_index(),
        long.reset_index("customer"),
        long.reset_index().astype({"customer": "category"}),
    ):
        frame.to_parquet(tmp_path / "fleet.parquet")
        for source in frame, tmp_path:
            assert np.array_equal(ts.read_meters(source).kwh[[7, 3, 5]], wide)
            assert ts.read_meters(source).kwh.index.equals(wide.index)
    pd.testing.assert_frame_equal(wide, before)


def test_a_workbook_with_typed_cells_and_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export", datetime(2024, 5, 1)])
    for name in "2024", "other":
        sheet = book.create_sheet(name)
        sheet.append(["Date", "Time", "kWh"])
        for hour in range(24):
            sheet.append([datetime(2024, 1, 2), time(hour), 0.5])
        if name == "2024":
            book.save(tmp_path / "one.xlsx")
    book.save(tmp_path / "two.xlsx")
    assert ts.read_meters(tmp_path / "one.xlsx").facts["last_start"] == "2024-01-02T23:00:00"
    with pytest.raises(ts.InputError, match="--sheet"):
        ts.read_meters(tmp_path / "two.xlsx")
    assert ts.read_meters(tmp_path / "two.xlsx", sheet="other").facts["import_kwh"] == 12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,kwh", "no column of dates"),
        ("time,kwh | 2024-01-01 00:00,1 | 2205-01-01 01:00,1", "line 3 is dated 2205"),
        ("time,kwh | 2024-01-01 00:00,1 | 1970-01-01 01:00,1", "over 30 years"),
        (
            "time,kwh | 2024-01-01 00:00,1 | 2024-13-01 01:00,1",
            "line 3: '2024-13-01' is not a date",
        ),
        ("time,kwh | 2024-01-01 00:00,1 | 2024-01-01 25:00,1", "line 3: '25:00' is not a time"),
        ("time,kwh | 2024-01-01 00:00,1 | oops,1 | 2024-01-01 02:00,1", "line 3 .* has no date"),
        (
            "time,kwh | 2024-01-01 00:00,1 | 2024-01-01 01:00,lots",
            "line 3: 'lots' .* is not a number",
        ),
        ("time,kwh | 2024-01-01 00:00,1,5 | 2024-01-01 01:00,2,5", "more cells than the header"),
        ("time,kwh | 2024-01-01 00:00,1 | 2024-01-01 01:00,1 | 2024-01-01 02", "cut short"),
        (
            'time,kwh | 2024-01-01 00:00,"1 | 2024-01-01 01:00,1 | 2024-01-01 02:00,1',
            "quotation mark",
        ),
        ("time,therms | 2024-01-01 00:00,1 | 2024-01-01 01:00,1", "electricity"),
        (
            "time,import kwh,solar kwh | 2024-01-01 00:00,1,1 | 2024-01-01 01:00,1,1",
            "before or after the solar",
        ),
    ],
)
def test_bad_files(read, text, message):
    with pytest.raises(ts.InputError, match=f"file0.csv.*{message}"):
        read(text)


def test_a_missing_file_and_a_misspelt_option():
    with pytest.raises(ts.InputError, match=r"nowhere\.csv: no such file"):
        ts.read_meters("nowhere.csv")
    with pytest.raises(ts.InputError, match="Did you mean 'timezone'"):
        ts.read_meters("nowhere.csv", time_zone="UTC")


def test_a_workbook_that_unpacks_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 2**21)
    with pytest.raises(ts.InputError, match="unpacks to over 1 MB"):
        ts.read_meters(tmp_path / "large.xlsx")


def test_real_downloads(data):
    for row in pd.read_csv(data / "exports/expected.csv").itertuples():
        facts = ts.read_meters(data / "exports" / row.file).facts
        for key in "import_kwh", "export_kwh", "first_start", "last_start", "interval_minutes":
            assert facts[key] == approx(getattr(row, key), abs=1e-3), (row.file, key)


def test_damaged_downloads_never_give_a_traceback(data, tmp_path):
    random, refused = np.random.default_rng(0), 0
    for path in sorted((data / "exports").iterdir()):
        whole = path.read_bytes()
        whole = whole if path.suffix == ".xml" else whole[: whole.rindex(b"\n", 0, 12_000) + 1]
        for attempt in range(12):
            damaged = bytearray(whole[: random.integers(len(whole))] if attempt % 2 else whole)
            for position in random.integers(len(whole), size=0 if attempt % 2 else 3):
                damaged[position] = random.choice(list(b'0199,;:."x-\n\xff'))
            (tmp_path / path.name).write_bytes(damaged)
            refused += 1
            with contextlib.suppress(ts.InputError):
                ts.read_meters(tmp_path / path.name)
                refused -= 1
    assert refused > 90


def test_a_meters_number_is_never_taken_for_readings(read):
    rows = " | ".join(f"571313100000000001;2024-01-15 0{hour}:00;0,5;KWH" for hour in (0, 1))
    assert read(f"Foo;Bar;Baz;Qux | {rows}").facts["import_kwh"] == 1


def test_the_unit_may_stand_in_each_rows_label(read):
    rows = " | ".join(f"2,Active Import (kW),2024-01-15 {time}" for time in ("00:30", "01:00"))
    assert series(read(f"Value,Type,End Time | {rows}")) == {"15 00:00": 1, "15 00:30": 1}


def test_labelled_rows_add_up_only_if_they_are_registers(read):
    def text(*labels):
        rows = (f"2024-01-15 0{hour}:00,{label},1" for hour in (0, 1) for label in labels)
        return " | ".join(["time,kind,kwh", *rows])

    assert read(text("Import day", "Import night")).facts["import_kwh"] == 4
    with pytest.raises(ts.InputError, match="same energy twice"):
        read(text("Import", "Import after balancing"))


def test_naming_one_column_does_not_lose_the_export(read):
    text = "time,Raw kWh,Export kWh | " + lines("2024-01-15", 2, "h", "3,1")
    assert read(text, columns={"Raw kWh": "load"}).kwh.iloc[:, 0].tolist() == [2, 2]


def test_a_controlled_load_adds_to_the_general_one(read):
    text = "time,Usage (kWh),Controlled Load (kWh) | " + lines("2024-01-15", 2, "h", "3,1")
    assert read(text).kwh.iloc[:, 0].tolist() == [4, 4]


def test_a_blank_register_is_unknown_and_not_zero(read):
    text = "time,Import T1 kWh,Import T2 kWh | " + lines(
        "2024-01-15", 4, "h", ["5000,4000", "5001,", "5002,4000", "5003,4001"]
    )
    assert list(series(read(text, cumulative=True)).values()) == [None, None, 2]


def test_one_bad_byte_does_not_change_the_encoding(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        "id,time,kwh\nÅsa,2024-01-15 00:00,1\nÅsa".encode() + b"\xff,2024-01-15 01:00,1\n"
    )
    with pytest.raises(ts.InputError, match="line 3 has a byte that is not UTF-8"):
        ts.read_meters(tmp_path / "a.csv")
