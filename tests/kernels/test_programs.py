"""Compiled programs: how many a process keeps, and those on disk."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import python

import toustorage as ts
from toustorage import traces
from toustorage.kernels import programs
from toustorage.simulation import loop

MANY_POLICIES = """
import gc, pathlib, toustorage as ts
kwh = ts.synthetic_fleet(1, 2)
for number in range(120):
    policy = ts.Policy(lambda site: None, lambda state, now, gain=number: (gain * now.price, state))
    ts.size(kwh, "ontario-ulo-2025", ts.Battery(0.1), controller=policy, capacity_kwh=1)
    if number in (9, 29, 59, 119):
        gc.collect()
        print(pathlib.Path("/proc/self/maps").read_text().count("\\n"))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's list of memory maps")
def test_memory_maps_level_off_over_many_policies():
    after_10, after_30, after_60, after_120 = map(
        int, python("-W", "ignore", "-c", MANY_POLICIES).split()
    )
    assert after_120 - after_60 < (after_30 - after_10) / 4


@pytest.mark.slow
def test_a_damaged_cache_on_disk_is_mended_with_one_note(tmp_path):
    ts.synthetic_fleet(1, 30).to_csv(tmp_path / "m.csv")
    env = {name: text for name, text in os.environ.items() if "JAX_COMPILATION" not in name}
    job = "-m toustorage size m.csv --tariff ontario-ulo-2025 --storage-cost 0.1"

    def run():
        return subprocess.run(
            [sys.executable, *job.split()],
            cwd=tmp_path,
            env=env | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
            check=True,
        )

    first = run()
    entries = list(Path(tmp_path, "cache", "toustorage").glob("*-cache"))
    for number, entry in enumerate(entries):
        entry.write_bytes(entry.read_bytes()[: 100 * (number % 2)])
    mending, mended = run(), run()
    assert len(entries) > 2
    assert mending.stdout == first.stdout
    assert mending.stderr.count("was damaged") == 1
    assert "Warning" not in mending.stderr
    assert mended.stderr == first.stderr


def test_a_script_keeps_its_programs_where_it_says(tmp_path):
    script = """
import sys, jax, toustorage as ts
jax.jit(lambda x: x + 1)(1)
ts.enable_compilation_cache(sys.argv[1])
jax.jit(lambda x: x + 2)(1)
"""
    python("-c", script, tmp_path / "kept")
    assert list((tmp_path / "kept").glob("*-cache"))
    (tmp_path / "file").touch()
    with pytest.raises(ts.InputError, match="cannot hold the compilation cache"):
        ts.enable_compilation_cache(tmp_path / "file")


def test_a_later_process_traces_only_the_users_own_controller(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "folder", tmp_path)
    traced, start = [], loop.start
    monkeypatch.setattr(loop, "start", lambda *given: traced.append(1) or start(*given))
    times = pd.date_range("2025-01-06", periods=48, freq="h")
    kwh = pd.DataFrame({"home": np.tile([-2.0, 1.0], 24)}, times)
    tariff, battery = ts.Tariff(price=0.3), ts.Battery.ideal(0.0)

    def in_a_new_process(controller):
        programs._program.cache_clear()
        traced.clear()
        sizing = ts.size(kwh, tariff, battery, controller=controller, capacity_kwh=1)
        assert sizing.table.annual_bill_after.item() == pytest.approx(0, abs=1e-3)
        return len(traced)

    assert [in_a_new_process("self-consumption") for _ in range(2)] == [1, 0]
    for entry in tmp_path.glob("*.trace"):
        entry.write_bytes(entry.read_bytes()[:-5])
    assert [in_a_new_process("self-consumption") for _ in range(2)] == [1, 0]
    users = ts.Policy(lambda site: None, lambda state, now: (-now.net_kwh, state))
    assert [in_a_new_process(users) for _ in range(2)] == [1, 1]


def test_kept_traces_depend_on_no_other_packages_files():
    package = str(Path(ts.__file__).parent)
    paths = [path for path, _, _ in ast.literal_eval(traces._source_files())]
    assert loop.__file__ in paths and all(path.startswith(package + os.sep) for path in paths)
