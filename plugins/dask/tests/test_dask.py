"""A real cluster of two worker processes, on loopback."""

import pandas as pd
import pytest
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


def test_joins_a_scheduler_by_address(cluster, fleet):
    path, expected = fleet
    found = ts.size(path, TWO_PEAKS, REAL, engine="dask", scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(found.table, expected)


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
