"""Volt-var against `runpp`, iterated in small steps to the curve's fixed point."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, empty_net, feeder, profile
from pandapower.timeseries import OutputWriter, run_timeseries
from pytest import approx

import toustorage as ts

TIMES = pd.date_range("2024-06-01 10:00", periods=3, freq="h")
POINTS = {
    "ieee-1547": ([0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]),
    "vde-4105": ([0.93, 0.97, 1.03, 1.07], [0.436, 0, 0, -0.436]),
    "as-4777": (np.array([207, 220, 240, 258]) / (400 / 3**0.5), [0.44, 0, 0, -0.6]),
}


def sized(net, kw, capacity_kwh):
    kwh = pd.DataFrame(kw, TIMES).set_axis(net.load.name, axis=1)
    net.load["q_mvar"] = 0.0
    given = {"controller": "self-consumption", "capacity_kwh": capacity_kwh}
    return kwh, ts.size(kwh, DAILY, ts.Battery(0), **given)


def fixed_point(net, p_mw, rating_mva, points):
    net = copy.deepcopy(net)
    net.load["p_mw"], net.load["scaling"] = p_mw, 1.0
    for _ in range(200):
        pp.runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
        error = -rating_mva * np.interp(net.res_bus.vm_pu[net.load.bus], *points) - net.load.q_mvar
        if (abs(error) < 2e-4 * rating_mva).all():
            return net.res_bus.vm_pu.to_numpy()
        net.load["q_mvar"] += 0.5 * error
    raise AssertionError


def in_time_series(net, sizing, kwh, volt_var):
    profile(net, "load", "p_mw", kwh.to_numpy() / 1e3)
    ts.attach(net, sizing, TIMES, volt_var=volt_var)
    log = OutputWriter(net, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, range(3), verbose=False, numba=False)
    return log.output["res_bus.vm_pu"].to_numpy()


@pytest.mark.parametrize(("level", "name"), [("lv", one) for one in POINTS] + [("mv", "ieee-1547")])
def test_voltages_are_at_the_fixed_point(level, name):
    if level == "lv":
        net, capacity_kwh = feeder("abcd"), np.array([8, 8, 30, 30])
        kw = np.outer([-45, 18, 0], np.ones(4))
    else:
        net = pp.networks.create_cigre_network_mv()
        net.load["name"], capacity_kwh = list(map(str, net.load.index)), np.full(18, 400)
        kw = np.outer([-1e3, 1e3, 300], net.load.p_mw)
    kwh, sizing = sized(net, kw, capacity_kwh)
    kw = capacity_kwh * 0.5
    is_small = (name == "vde-4105") & (kw / 0.95 <= 4.6)
    mva = np.where(is_small, kw / 0.95 * 0.312 / 0.436, kw / 0.9) / 1e3
    meter_mw = (kwh + ts.replay(sizing, kwh).battery_kwh).to_numpy() / 1e3
    expected = np.array([fixed_point(net, mw, mva, POINTS[name]) for mw in meter_mw])
    assert abs(ts.impact(net, sizing, kwh).vm_pu - expected).max(axis=None) > 3e-3
    for solver in (None, "pandapower")[: 1 + (name == "as-4777")]:
        study = ts.impact(net, sizing, kwh, volt_var=name, solver=solver)
        assert study.vm_pu.to_numpy() == approx(expected, abs=1e-4)
        assert study.table.steps_not_settled.after == 0
    assert in_time_series(net, sizing, kwh, name) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "bus_kv", "vm_pu", "power_kw", "kvar"),
    [
        ("as-4777", 0.415, 1.05, 0.9, 0.386),  # 251.6 V, on a rating of 1 kVA
        ("as-4777", 20, 1.05, 0.9, 0.05),  # 241.5 V at the sockets behind it
        ("vde-4105", 0.4, 1.08, 3, 0.99),  # as in pandapower's PQArea4105
        ("vde-4105", 0.4, 1.08, 4.3, 1.41),
        ("vde-4105", 0.4, 1.08, 5, 2.42),
    ],
)
def test_what_the_standards_absorb(name, bus_kv, vm_pu, power_kw, kvar):
    net = copy.deepcopy(empty_net())
    pp.create_buses(net, 2, bus_kv)
    pp.create_ext_grid(net, 0, vm_pu)
    pp.create_line_from_parameters(net, 0, 1, 0.001, 0.1, 0.1, 0, max_i_ka=0.01)
    pp.create_load(net, 1, 0.0, name="a")
    kwh, sizing = sized(net, [0.0] * 3, 2 * power_kw)
    loading = ts.impact(net, sizing, kwh, volt_var=name).table.max_line_loading_percent.after
    assert loading / 10 * 3**0.5 * bus_kv * vm_pu == approx(kvar, abs=0.006)
    in_time_series(net, sizing, kwh, name)
    assert 1e3 * net.storage.q_mvar[0] == approx(kvar, abs=0.006)


def test_a_step_that_does_not_settle_is_counted_and_named():
    net, cliff = feeder("a"), [(1.01, 1), (1.0100001, -1)]
    kwh, sizing = sized(net, [-130, 0, 0], 100)
    kwh.iloc[0], kwh.iloc[1:] = -90, 200
    study = ts.impact(net, sizing, kwh, volt_var=cliff, solver="pandapower")
    assert [*study.not_settled] == [TIMES[0]]
    assert study.table.steps_not_settled.after == 1
    assert "did not settle at 2024-06-01 10:00" in str(study.notes)
    with pytest.warns(ts.DataWarning, match="did not settle at step 0"):
        in_time_series(net, sizing, kwh, cliff)


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("ieee1547", "Did you mean 'ieee-1547'"),
        ([(207, 0.44), (258, -0.6)], "voltages in pu"),
        ([(0.95, -0.4), (1.05, 0.4)], "positive share injects"),
        (True, "must be one of"),
        ("vde-4105", "no limit"),
    ],
)
def test_bad_curves(curve, message):
    kwh = pd.DataFrame({"a": 1.0}, TIMES)
    sizing = ts.size(kwh, DAILY, IDEAL, controller="self-consumption", capacity_kwh=1)
    with pytest.raises(ts.InputError, match=message):
        ts.attach(feeder("a"), sizing, TIMES, volt_var=curve)
