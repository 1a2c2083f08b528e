"""Whole files through every stage: good, ambiguous, bad and real ones."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from helpers import series
from pytest import approx

import toustorage as ts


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
