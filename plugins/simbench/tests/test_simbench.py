import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import feeder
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
    grid["profiles"] = {
        "load": pd.DataFrame({"time": stamps, "H0_pload": 1.0}),
        "renewables": pd.DataFrame({"time": stamps, "PV": noon}),
    }
    net, kwh = split(grid)
    assert net.load.name.tolist() == kwh.columns.tolist() == ["house", "shop", "field"]
    assert net.sgen.empty
    assert len(grid.sgen) == 2
    assert kwh.loc["2016-07-01 12:00+02:00"].tolist() == approx([0.5 - 2, 0.5, -2])
    assert kwh.loc["2016-07-01 11:00+02:00"].tolist() == approx([0.5, 0.5, 0])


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
