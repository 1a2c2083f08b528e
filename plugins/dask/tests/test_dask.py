"""A real cluster of two worker processes, on loopback."""

import logging
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import dask
import jax
import pandas as pd
import pytest
import toustorage_dask
from distributed import Client, LocalCluster
from helpers import REAL, TWO_PEAKS

import toustorage as ts


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "fleet.parquet"
    ts.synthetic_fleet(2500, 3).to_parquet(path)
    return path, ts.size(path, TWO_PEAKS, REAL).table


@pytest.mark.slow
def test_joins_a_scheduler_by_address(cluster, fleet):
    path, expected = fleet
    found = ts.size(path, TWO_PEAKS, REAL, engine="dask", scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(found.table, expected)


@pytest.mark.slow
def test_compares_tariffs(cluster, fleet):
    path, _ = fleet
    study = path, ts.Tariff(price=0.25), [TWO_PEAKS], REAL, ts.Costs(0.1, 200)
    on_cluster = ts.compare_tariffs(*study, engine="dask", scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(on_cluster.table, ts.compare_tariffs(*study).table)


@pytest.mark.slow
def test_uses_the_current_client_and_survives_a_lost_worker(cluster, fleet):
    path, expected = fleet
    with Client(cluster) as client:

        def stop_a_worker(done, _):
            if done == 1:
                nanny = next(iter(cluster.workers.values()))
                nanny.status = type(nanny.status).closing_gracefully  # so that it is not restarted
                nanny.process.process._process.kill()

        found = ts.size(path, TWO_PEAKS, REAL, engine="dask", progress=stop_a_worker)
        assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(found.table, expected)


def test_a_bad_address_gets_a_message():
    with pytest.raises(ts.InputError, match="No Dask scheduler answers"):
        ts.size(
            ts.synthetic_fleet(1, 2),
            TWO_PEAKS,
            REAL,
            engine="dask",
            scheduler="nonsense://127.0.0.1:1",
        )


@pytest.mark.slow
def test_a_replay_of_rows_sorted_by_time(cluster, tmp_path):
    kwh = ts.synthetic_fleet(600, 3)
    kwh.stack().rename("kwh").reset_index().to_parquet(tmp_path / "fleet.parquet")
    sizing, where = ts.size(kwh, TWO_PEAKS, REAL), cluster.scheduler_address
    found = ts.replay(sizing, tmp_path / "fleet.parquet", engine="dask", scheduler=where)
    pd.testing.assert_frame_equal(found.table, ts.replay(sizing, kwh).table)


def one_worker(**options):
    options = {"n_workers": 1, "threads_per_worker": 1, "silence_logs": logging.CRITICAL} | options
    return LocalCluster(host="127.0.0.1", dashboard_address=None, **options)


@pytest.mark.slow
def test_readings_stay_out_of_the_graph_and_are_sent_again_if_lost(tmp_path):
    def task(readings=bytes(10**6)):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return len(readings)

    with one_worker() as cluster, Client(cluster) as client:
        sent, scatter = [], client.scatter
        client.scatter = lambda data, **more: sent.append(len(data[0])) or scatter(data, **more)
        assert list(toustorage_dask.run([task], None)) == [10**6]
    assert min(sent) > 10**6


@pytest.mark.slow
def test_workers_that_keep_dying_give_a_message():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        one_worker() as cluster,
        pytest.raises(ts.InputError, match=r"lack of memory.*--memory-limit"),
    ):
        list(toustorage_dask.run([lambda: os._exit(1)], cluster.scheduler_address))


def test_a_scheduler_without_workers_says_that_it_waits():
    with one_worker(n_workers=0) as cluster, warnings.catch_warnings():
        said = []
        warnings.simplefilter("always", ts.DataWarning)
        warnings.showwarning = lambda message, *_: said.append(str(message)) or cluster.scale(1)
        with Client(cluster):
            assert list(toustorage_dask.run([lambda: 7], None)) == [7]
    assert said[0].startswith("Waiting for a worker")


def test_a_cluster_that_adapts_from_no_workers():
    with one_worker(n_workers=0) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        large = bytes(200_000)
        assert list(toustorage_dask.run([lambda: len(large)] * 3, None)) == [200_000] * 3


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import toustorage as ts\n"
        "print('started')\n"
        "kwh = ts.synthetic_fleet(2, 7)\n"
        "print(ts.size(kwh, 'ontario-ulo-2025', ts.Battery(0.1), engine='dask'))\n"
    )
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout.startswith("started\nSizing(2 customers, 2 batteries"), done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("visible", "expected"), [("", ["0", "1"]), ("3, 5", ["3", "5"])])
def test_its_own_cluster_has_a_worker_for_each_gpu(monkeypatch, visible, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")] * 2)
    environments = toustorage_dask.worker_environments()
    assert [worker["CUDA_VISIBLE_DEVICES"] for worker in environments] == expected
