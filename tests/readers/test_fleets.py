"""Fleets on disk give what the same rows give in memory, with the same checks."""

import numpy as np
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS

import toustorage as ts
from toustorage.readers import disk_fleets, partitions
from toustorage.readers.assembly import assemble


def rough_rows(seed, customers=300):
    """Local stamps over a clock change, with gaps, late starts and perhaps worse."""
    random = np.random.default_rng(seed)
    first = ["2024-10-25", "2024-03-29"][seed % 2]
    times = pd.date_range(first, periods=200, freq="30min", tz="Europe/Berlin").tz_localize(None)
    rows = pd.DataFrame({
        "customer": np.repeat([f"c{i:03}" for i in range(customers)], len(times)),
        "timestamp": np.tile(times, customers),
        "kwh": random.integers(0, 900, customers * len(times)) / 1000,
    })  # fmt: skip
    hour = rows.timestamp.dt.hour
    rows = rows[(random.random(len(rows)) > 0.02) | (hour < 6)]
    rows = rows[(rows.customer != "c003") | (rows.timestamp > times[70])]
    rows.loc[rows.sample(20, random_state=seed).index, "kwh"] = np.nan
    flaws = [
        rows,
        rows,
        pd.concat([rows, rows[30:31], rows[900:901].assign(kwh=7.0)]),  # a repeat and a conflict
        rows[(rows.customer != "c005") | (rows.timestamp.dt.minute == 0)],  # an hourly meter
        rows.assign(kwh=rows.kwh.mask(rows.customer == "c007", rows.kwh.cumsum())),  # a dial
        rows[::-1],
    ]
    rows = flaws[seed % len(flaws)]
    return rows.sort_values("timestamp", kind="stable") if seed >= len(flaws) else rows


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.kwh, expected.kwh, check_like=True)
    assert found.faults.keys() == expected.faults.keys()
    assert found.coarsest_minutes.to_dict() == expected.coarsest_minutes.to_dict()
    for key in "import_kwh", "missing_intervals", "duplicates", "clock_changes", "last_start":
        assert found.facts[key] == pytest.approx(expected.facts[key]), key


@pytest.mark.parametrize("seed", range(11))
def test_folding_changes_nothing(seed, monkeypatch):
    rows = rough_rows(seed, 12)
    found = ts.read_meters(rows)
    monkeypatch.setattr(assemble, "folded", lambda channel: channel)
    assert_same(found, ts.read_meters(rows))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("seed", [0, 3, 7, 8, 10])
def test_groups_read_from_disk_are_the_whole(tmp_path, monkeypatch, seed, suffix):
    rows, path = rough_rows(seed), tmp_path / f"fleet.{suffix}"
    getattr(rows, f"to_{suffix}")(path, index=False)
    expected = ts.read_meters(path)
    monkeypatch.setattr(disk_fleets, "_LARGE_TEXT_BYTES", 1)
    monkeypatch.setattr(partitions, "_ROWS_IN_MEMORY", 20_000)
    fleet = ts.scan_meters(path)
    assert not isinstance(fleet, ts.Meters)
    assert_same(ts.read_meters(fleet), expected)


def test_a_streamed_text_names_its_bad_line_and_an_odd_one_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_fleets, "_LARGE_TEXT_BYTES", 1)
    text = rough_rows(0).to_csv(index=False, sep=";", decimal=",").splitlines()
    text[50_000] = text[50_000].rpartition(";")[0] + ";lots"
    (tmp_path / "fleet.csv").write_text("\n".join(text))
    fleet = ts.scan_meters(tmp_path / "fleet.csv")
    assert not isinstance(fleet, ts.Meters)
    (fault,) = ts.read_meters(fleet).faults.values()
    assert "line 50001: 'lots'" in fault
    (tmp_path / "fleet.csv").write_text("\n".join([*text, "Total;;12"]))
    assert ts.scan_meters(tmp_path / "fleet.csv").kwh.shape[1] == 300


def test_rows_sorted_by_time_are_decoded_once(tmp_path, monkeypatch):
    rows, decoded, batches = rough_rows(6, 1000), [], partitions.pq.ParquetFile.iter_batches
    rows.to_parquet(tmp_path / "fleet.parquet", index=False, row_group_size=50_000)

    def counted(*arguments, **options):
        for batch in batches(*arguments, **options):
            decoded.append(len(batch) * ("kwh" in batch.column_names))
            yield batch

    monkeypatch.setattr(partitions.pq.ParquetFile, "iter_batches", counted)
    assert len(ts.size(tmp_path / "fleet.parquet", TWO_PEAKS, REAL).table) == 1000
    assert sum(decoded) == len(rows) + 1000  # and the first rows, to see what the columns are


@pytest.mark.slow
def test_studies_of_a_fleet_on_disk(tmp_path):
    kwh = ts.synthetic_fleet(600, 3)
    kwh.iloc[:48, 400:] = np.nan  # so that the last group has other times
    kwh.unstack().dropna().rename("kwh").reset_index().to_parquet(path := tmp_path / "a.parquet")
    sizing, steps = ts.size(kwh, TWO_PEAKS, REAL), []
    for options in {"charging": "valley"}, {"feeder_limit_kw": 300}:
        found = ts.replay(sizing, path, progress=lambda *step: steps.append(step), **options)
        expected = ts.replay(sizing, kwh, **options)
        pd.testing.assert_frame_equal(found.table, expected.table)
        pd.testing.assert_frame_equal(found.battery_kwh, expected.battery_kwh, check_freq=False)
    assert steps[:4] == [(0, 3), (1, 3), (2, 3), (3, 3)]
    net, loads = (
        ts.read_network("create_kerber_landnetz_freileitung_1"),
        {0: kwh.columns[[5, 500]].tolist()},
    )
    before, after = (
        ts.impact(net, sizing, one, loads=loads, end=kwh.index[9]).table for one in (kwh, path)
    )
    pd.testing.assert_frame_equal(before, after)
    before, after = (ts.pool(one, TWO_PEAKS, REAL, [1, 4], draws=5) for one in (kwh, path))
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.parametrize("flaw", ["blank", "one reading", "dial"])
def test_a_group_without_a_sound_customer_does_not_sink_the_fleet(tmp_path, flaw):
    rows = ts.synthetic_fleet(257, 2).unstack().rename("kwh").reset_index()
    sound, last = rows[:-96], rows[-96:]
    flawed = {"blank": last.assign(kwh=np.nan), "one reading": last[:1]}
    last = flawed.get(flaw, last.assign(kwh=last.kwh.cumsum()))
    pd.concat([sound, last]).to_parquet(path := tmp_path / "fleet.parquet")
    sizing = ts.size(path, TWO_PEAKS, REAL)
    assert (sizing.table.status == "ok").tolist() == [True] * 256 + [False]
    assert ts.replay(sizing, path).battery_kwh.shape == (96, 257)
    assert ts.read_meters(ts.scan_meters(path)).kwh.count().tolist() == [96] * 256 + [0]


@pytest.mark.parametrize("kwh", [np.nan, 1.0])
def test_a_group_that_no_price_covers_does_not_sink_the_fleet(tmp_path, monkeypatch, kwh):
    for module in "readers.fleets", "sizing.engines":
        monkeypatch.setattr(f"toustorage.{module}.GROUP", 1)
    times = pd.date_range("2024-01-01", periods=48, freq="h")
    early = pd.DataFrame({"customer": "a", "timestamp": times, "kwh": 1.0})
    late = early.assign(customer="b", timestamp=times.shift(30, "D"), kwh=kwh)
    pd.concat([early, late]).to_parquet(path := tmp_path / "fleet.parquet")
    spot = ts.Tariff(price=0, series=ts.PriceSeries(pd.Series(0.1 + times.hour / 50, times)))
    sizing = ts.size(path, spot, REAL)
    for table in sizing.table, ts.replay(sizing, path).table:
        assert (table.status == "ok").tolist() == [True, False]
    assert "1970" not in str([sizing.table.status.b, sizing.notes])


def test_a_sorted_copy_has_no_name_that_a_killed_run_could_leave(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    kwh = ts.synthetic_fleet(600, 1)
    kwh.stack().rename("kwh").reset_index().to_parquet(tmp_path / "by_time.parquet")
    fleet = ts.scan_meters(tmp_path / "by_time.parquet")
    (tmp_path / "by_time.parquet").write_bytes(b"")  # so only the copy can serve
    assert not list(folder.iterdir())
    assert ts.read_meters(fleet).kwh.to_numpy() == pytest.approx(kwh.to_numpy())


@pytest.mark.parametrize("kinds", [(int, str), (float, float), (int, float)])
def test_numbers_for_names_in_files_that_differ(tmp_path, kinds):
    rows = ts.synthetic_fleet(300, 2).set_axis(range(300), axis=1).stack().rename("kwh")
    rows = rows.rename_axis(["timestamp", "customer"]).reset_index()
    for day, kind in enumerate(kinds):
        own = rows[rows.timestamp.dt.day == 6 + day]
        own.astype({"customer": kind}).to_parquet(tmp_path / f"{day}.parquet")
    assert ts.read_meters(ts.scan_meters(tmp_path)).kwh.count().tolist() == [96] * 300


def test_folders_that_name_customers(tmp_path):
    rows = ts.synthetic_fleet(3, 2).unstack().rename("kwh").reset_index()
    rows.assign(day=rows.timestamp.dt.day).to_parquet(tmp_path, partition_cols=["customer", "day"])
    assert ts.read_meters(tmp_path).kwh.count().to_dict() == dict.fromkeys(rows.customer, 96)
