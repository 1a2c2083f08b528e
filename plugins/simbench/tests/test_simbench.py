import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, feeder, plain_flows
from pytest import approx
from toustorage_simbench import split

import toustorage as ts


def test_profiles_become_meters_on_berlins_clock():
    """On a made-up grid in SimBench's form."""
    clock = pd.date_range("2016-01-01", periods=35136, freq="15min", tz="Europe/Berlin")
    stamps, noon = clock.strftime("%d.%m.%Y %H:%M"), 1.0 * (clock.hour == 12)
    grid = feeder(["house", "shop"])
    grid.load["profile"] = "H0"
    pp.create_sgens(grid, [2, 1], 0.008, name=["roof", "field"], profile="PV")
    pp.create_storage(grid, 2, -0.005, 0.01, name="cellar", profile="PV")
    grid["profiles"] = {
        "load": pd.DataFrame({"time": stamps, "H0_pload": 1.0, "H0_qload": noon}),
        "renewables": pd.DataFrame({"time": stamps, "PV": noon}),
        "storage": pd.DataFrame({"time": stamps, "PV": 0.0}),
    }
    net, kwh = split(grid)
    assert net.load.name.tolist() == kwh.columns.tolist() == ["house", "shop", "field"]
    assert net.sgen.empty
    assert len(grid.sgen) == 2
    assert kwh.loc["2016-07-01 12:00+02:00"].tolist() == approx([0.5 - 2, 0.5, -2])
    assert kwh.loc["2016-07-01 11:00+02:00"].tolist() == approx([0.5, 0.5, 0])

    kwh = kwh["2016-07-01 11:45":"2016-07-01 12:00"]
    sizing = ts.size(kwh, DAILY, IDEAL, controller="self-consumption", capacity_kwh=0)
    study = ts.impact(net, sizing, kwh)
    solved = plain_flows(
        grid, load__q_mvar=[0, 0.0005], sgen__p_mw=[0, 0.008], storage__p_mw=[0, 0]
    )
    assert study.vm_pu.to_numpy() == approx(
        np.array([one.res_bus.vm_pu for one in solved]), abs=5e-6
    )
    assert "storage of its own: 1 units of 10 kWh" in str(study.notes)


def test_a_real_grid_has_simbenchs_own_power_and_stamps():
    simbench, code = pytest.importorskip("simbench"), "1-LV-rural1--2-sw"
    grid = simbench.get_simbench_net(code)
    power = simbench.get_absolute_values(grid, profiles_instead_of_study_cases=True)
    load, sgen, storage = (
        power[table, "p_mw"].sum(axis=1) for table in ("load", "sgen", "storage")
    )
    kwh = ts.read_meters(f"simbench:{code}").kwh
    assert np.allclose(kwh.sum(axis=1), (load - sgen + storage) * 250)
    assert (kwh.index.strftime("%d.%m.%Y %H:%M") == grid.profiles["load"].time).all()
    assert set(ts.read_network(f"simbench:{code}").load.name) == set(kwh.columns)


@pytest.mark.parametrize("code", ["1-LV-rural1--2-sw", "1-MV-rural--2-sw"])
@pytest.mark.slow
def test_both_routes_give_the_voltages_of_simbenchs_own_values(code):
    simbench = pytest.importorskip("simbench")
    grid, name = simbench.get_simbench_net(code), f"simbench:{code}"
    power = simbench.get_absolute_values(grid, profiles_instead_of_study_cases=True)
    day = ts.read_meters(grid).kwh.index.slice_indexer("2016-05-20", "2016-05-20")
    own = {"__".join(key): one.iloc[day] for key, one in power.items() if one.shape[1]}
    expected = np.array([one.res_bus.vm_pu for one in plain_flows(grid, **own)])
    assert "MV" in code or expected.max() == approx(1.0746, abs=5e-5)
    for net, meters in (ts.read_network(name), name), (grid, ts.read_meters(grid, by="bus")):
        sizing = ts.size(meters, DAILY, IDEAL, controller="self-consumption", capacity_kwh=0)
        study = ts.impact(net, sizing, meters, start="2016-05-20", end="2016-05-20")
        assert study.vm_pu.to_numpy() == approx(expected, abs=1e-5)
        assert "storage of its own" in str(study.notes)
