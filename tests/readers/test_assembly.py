"""Channels and files joined on one time axis."""

import numpy as np
import pandas as pd
import pytest
from helpers import lines, series

import toustorage as ts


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


@pytest.mark.parametrize("order", ["customer", "timestamp", "kwh"])
def test_a_whole_rectangle_of_rows_in_any_order(order):
    kwh = ts.synthetic_fleet(9, 2).rename_axis(index="timestamp", columns="customer")
    rows = kwh.unstack().rename("kwh").reset_index().sort_values(order, kind="stable")
    assert ts.read_meters(rows).kwh[kwh.columns].to_numpy().tolist() == kwh.to_numpy().tolist()
