"""From text, workbooks, Parquet and DataFrames to cells."""

import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

import toustorage as ts
from toustorage.readers.tables import cells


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


def test_a_workbook_that_unpacks_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 2**21)
    with pytest.raises(ts.InputError, match="unpacks to over 1 MB"):
        ts.read_meters(tmp_path / "large.xlsx")


def test_one_bad_byte_does_not_change_the_encoding(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        "id,time,kwh\nÅsa,2024-01-15 00:00,1\nÅsa".encode() + b"\xff,2024-01-15 01:00,1\n"
    )
    with pytest.raises(ts.InputError, match="line 3 has a byte that is not UTF-8"):
        ts.read_meters(tmp_path / "a.csv")
