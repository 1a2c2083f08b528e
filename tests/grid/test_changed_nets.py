"""Attached batteries in nets that their users change, save and open."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    DAILY,
    IDEAL,
    REAL,
    TWO_PEAKS,
    feeder,
    follow,
    hourly,
    profile,
    run_steps,
)
from pytest import approx

import toustorage as ts

YEAR = ts.synthetic_fleet(4, 200, solar_share=0.6, seed=3)
KWH = YEAR.iloc[48 * 150 + 20 :][:8]  # from 10:00 in June: two homes export
MW = KWH / 500


@pytest.fixture(scope="module")
def sizing():
    return ts.size(YEAR, TWO_PEAKS, REAL)


@pytest.fixture
def net():
    return feeder(YEAR.columns)


def test_attach_shares_a_load_by_mean_import():
    kwh = pd.DataFrame({"a": YEAR.iloc[:, 2].abs(), "b": 3 * YEAR.iloc[:, 2].abs()})
    sized, net = ts.size(kwh, TWO_PEAKS, REAL), feeder(["station"])
    follow(net, kwh.sum(axis=1))
    with pytest.warns(ts.DataWarning, match="in proportion to their mean import"):
        added = ts.attach(net, sized, kwh.index, {0: ["a", "b"]})
    assert added.storage.index.tolist() == [0, 0]
    assert net.load.tou_capacity_kwh[0] == approx(sized.table.capacity_kwh.sum())
    expected = ts.replay(sized, kwh).battery_kwh[:20].to_numpy()
    assert run_steps(net, range(20)).to_numpy() == approx(expected, abs=1e-4)


def test_an_attached_battery_stores_its_generators_surplus(net, sizing):
    home = int(MW.min().argmin())
    pp.create_sgen(net, net.load.bus[home], 0.0)
    gross = KWH.copy()
    gross.iloc[:, home] += 2
    follow(net, gross)
    profile(net, "sgen", "p_mw", np.full(8, 0.004))
    ts.attach(net, sizing, KWH.index, generators={0: home})
    expected = ts.replay(sizing, KWH).battery_kwh.to_numpy()
    assert expected[:, home].sum() > 1
    assert run_steps(net, range(8)).to_numpy() == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "expected_kw"),
    [
        ({}, [4, 0, -2, -2]),
        ({"max_p_mw": 0.0015}, [1.5, 1.5, -2, -1]),
        ({"min_p_mw": -0.0005}, [4, 0, -0.5, -0.5]),
        ({"min_e_mwh": 0.001}, [4, 0, -2, -1]),
        ({"scaling": 0.25}, [1, 1, -1, -1]),
        ({"scaling": 2.0}, [4, 0, -2, -2]),
    ],
)
def test_a_users_changes_to_the_storage_table_are_obeyed(changes, expected_kw):
    kwh = hourly([0, 0, 2, 2], "2024-01-01 15:00")
    net = feeder(["a"])
    follow(net, kwh / 2)
    ts.attach(net, ts.size(kwh, DAILY, ts.Battery(0, 1, 1), capacity_kwh=4), kwh.index)
    net.storage = net.storage.assign(**changes)
    assert (2 * run_steps(net, range(4))[0]).tolist() == approx(expected_kw)
    assert net.storage.soc_percent[0] / 100 * 4 == approx(sum(expected_kw))


def test_a_larger_capacity_in_mid_run_makes_no_energy():
    kwh, net = hourly([0, 9], "2024-01-01 16:00"), feeder(["a"])
    follow(net, kwh / 2)
    ts.attach(net, ts.size(kwh, DAILY, IDEAL, capacity_kwh=4), kwh.index)
    run_steps(net, range(1))
    net.storage["max_e_mwh"] = 0.008
    assert 2 * run_steps(net, range(1, 2))[0][1] == approx(-4)


@pytest.mark.parametrize(
    ("name", "write"),
    [("net.xlsx", pp.to_excel), ("net.p", pp.to_pickle), ("net.db", pp.to_sqlite)],
)
def test_an_attached_net_goes_on_from_any_file(net, sizing, tmp_path, name, write):
    ts.attach(net, sizing, YEAR.index, charging="spread")
    follow(net, YEAR[:8])
    run_steps(net, range(3))
    del net["output_writer"]
    write(net, str(tmp_path / name))
    expected = ts.replay(sizing, YEAR, "spread").battery_kwh[3:6].to_numpy()
    assert run_steps(ts.read_network(tmp_path / name), range(3, 6)).to_numpy() == approx(
        expected, abs=1e-4
    )


def test_a_pickle_is_opened_only_by_its_extension(net, tmp_path):
    pp.to_pickle(net, str(tmp_path / "net.p"))
    with pytest.raises(ts.InputError, match=r"must end in \.p"):
        ts.read_network((tmp_path / "net.p").rename(tmp_path / "net.json"))
