"""Fleets read in groups, saved sizings and interrupted runs."""

import subprocess
import sys
import time
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, python

import toustorage as ts

KWH = ts.synthetic_fleet(600, 4)
LONG = KWH.unstack().rename("kwh").reset_index().drop(index=[5, 100_000])


@pytest.fixture(scope="module")
def expected():
    return ts.size(LONG, TWO_PEAKS, REAL)


@pytest.mark.parametrize(
    "layout",
    ["by customer", "by time", "shuffled", "indexed", "a file a day", "wide", "wide without index"],
)
def test_a_fleet_on_disk_gives_the_answers_of_one_in_memory(tmp_path, expected, layout):
    wide = LONG.pivot(index="timestamp", columns="customer", values="kwh")
    files = {
        "by customer": [LONG],
        "by time": [LONG.sort_values("timestamp", kind="stable")],
        "shuffled": [LONG.sample(frac=1, random_state=0)],
        "indexed": [LONG.set_index(["customer", "timestamp"])],
        "a file a day": [rows for _, rows in LONG.groupby(LONG.timestamp.dt.day)],
        "wide": [wide],
        "wide without index": [wide.reset_index()],
    }[layout]
    for number, frame in enumerate(files):
        frame.to_parquet(tmp_path / f"{number}.parquet", row_group_size=20_000)
    fleet, steps = ts.scan_meters(tmp_path), []
    assert not isinstance(fleet, ts.Meters)
    found = ts.size(fleet, TWO_PEAKS, REAL, progress=lambda *step: steps.append(step))
    pd.testing.assert_frame_equal(found.table.sort_index(), expected.table)
    assert found.notes[:1] == expected.notes[:1]
    assert found.notes[0] == "Intervals without a reading, left out of every figure: 2."
    assert steps == [(0, 3), (1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize(
    "battery", [ts.Battery.ideal(0.1), ts.Battery.from_quote(300, sizes_kwh=[2, 5])]
)
def test_a_saved_sizing_replays_the_same(tmp_path, battery):
    kwh = ts.synthetic_fleet(3, 9).set_axis([3, 1, 2], axis=1)
    sizing = ts.size(kwh, "ontario-ulo-2025", battery)
    sizing.save(tmp_path / "sizing.parquet")
    loaded = ts.load_sizing(tmp_path / "sizing.parquet")
    pd.testing.assert_frame_equal(loaded.table, sizing.table)
    assert (loaded.tariff, loaded.battery, loaded.notes) == (sizing.tariff, battery, sizing.notes)
    assert ts.replay(loaded, kwh, "valley").battery_kwh.equals(
        ts.replay(sizing, kwh, "valley").battery_kwh
    )


def test_another_parquet_file_is_not_a_sizing(tmp_path):
    LONG.to_parquet(tmp_path / "other.parquet")
    with pytest.raises(ts.InputError, match="not a saved sizing"):
        ts.load_sizing(tmp_path / "other.parquet")


def test_finished_groups_are_not_sized_again_nor_used_for_other_inputs(tmp_path, expected):
    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.size(LONG, TWO_PEAKS, REAL, checkpoint=tmp_path, progress=interrupt)
    for inputs in (
        (LONG, TWO_PEAKS, ts.Battery(0.13)),
        (LONG, "ontario-tou-2016", REAL),
        (LONG.assign(kwh=LONG.kwh * 2), TWO_PEAKS, REAL),
    ):
        with pytest.raises(ts.InputError, match="other inputs"):
            ts.size(*inputs, checkpoint=tmp_path)
    steps = []
    found = ts.size(
        LONG, TWO_PEAKS, REAL, checkpoint=tmp_path, progress=lambda *step: steps.append(step)
    )
    assert steps == [(2, 3), (3, 3)]
    pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.slow
def test_a_killed_command_writes_the_same_table_when_started_again(tmp_path):
    ts.synthetic_fleet(4000, 2).to_parquet(tmp_path / "fleet.parquet")
    command = [
        "-m",
        "toustorage",
        "size",
        "fleet.parquet",
        "--tariff",
        "ontario-ulo-2025",
        "--storage-cost",
        "0.1",
        "--out",
    ]
    chunks = tmp_path / "broken.csv.chunks"
    with subprocess.Popen([sys.executable, *command, "broken.csv"], cwd=tmp_path) as process:
        while process.poll() is None and len(list(chunks.glob("group-*"))) < 4:
            time.sleep(0.005)
        process.kill()
    assert 4 <= len(list(chunks.glob("group-*"))) < 16
    assert not (tmp_path / "broken.csv").exists()
    for name in "broken.csv", "whole.csv":
        python(*command, name, cwd=tmp_path)
    assert (tmp_path / "broken.csv").read_text() == (tmp_path / "whole.csv").read_text()
    assert not chunks.exists()


def charging_until(last_hour=6, gain=1.0, tunings=({"share": 1.0},)):
    def fit(history, battery):
        return {"gain": np.full(history.customers, gain)}

    def step(state, now):
        params = now.site.params
        return jnp.where(now.hour < last_hour, params["share"], -params["gain"]), state

    return ts.Policy(lambda site: None, step, fit=fit, tunings=tunings)


def test_a_checkpoint_is_refused_if_the_policy_has_changed(tmp_path):
    size = partial(ts.size, KWH.iloc[:, :2], TWO_PEAKS, REAL, capacity_kwh=2, checkpoint=tmp_path)
    size(controller=charging_until())
    for change in {"last_hour": 3}, {"gain": 2.0}, {"tunings": [{"share": 1.0}, {"share": 0.5}]}:
        with pytest.raises(ts.InputError, match="another controller"):
            size(controller=charging_until(**change))
    steps = []
    size(controller=charging_until(), progress=lambda *step: steps.append(step))
    assert steps == [(1, 1)]


def test_damaged_groups_are_sized_again_with_one_note(tmp_path, expected):
    ts.size(LONG, TWO_PEAKS, REAL, checkpoint=tmp_path)
    empty, garbled, _ = sorted(tmp_path.glob("group-*"))
    empty.write_bytes(b"")
    whole = garbled.read_bytes()
    garbled.write_bytes(whole[:600] + bytes(8) + whole[608:])
    with pytest.warns(ts.DataWarning) as notes:
        again = ts.size(LONG, TWO_PEAKS, REAL, checkpoint=tmp_path)
    [note] = [str(note.message) for note in notes if "Damaged" in str(note.message)]
    assert "group-000000.parquet, group-000001.parquet" in note
    pd.testing.assert_frame_equal(again.table, expected.table)
