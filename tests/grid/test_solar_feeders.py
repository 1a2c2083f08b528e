"""Feeders on which export binds. Expected values come from plain `runpp` loops, or arithmetic."""

import copy
import pickle
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, day_of, feeder, hourly, plain_flows, profile
from pandapower.control.controller.DERController import DERController
from pandapower.timeseries import OutputWriter, run_timeseries
from pytest import approx

import toustorage as ts
from toustorage import registry

TIMES = pd.date_range("2024-06-01 10:00", periods=4, freq="h")


def logged(net, steps, *variables):
    log = OutputWriter(net, log_variables=[tuple(one.split(".")) for one in variables])
    run_timeseries(net, steps, verbose=False, numba=False)
    return [1e3 * log.output[one].to_numpy() for one in variables]


def storing(meters, capacity_kwh=5, **options):
    given = {"controller": "self-consumption", "capacity_kwh": capacity_kwh, **options}
    return ts.size(meters, DAILY, IDEAL, **given)


@pytest.fixture
def homes():
    """A home with a heat pump and solar on one bus, and a plain home on the next."""
    net = feeder(["home", "pump", "next door"], per_bus=2)
    pp.create_sgen(net, 2, 0.0)
    profile(net, "load", "p_mw", pd.DataFrame([[1, 2, 1]] * 4, TIMES) / 1e3)
    profile(net, "sgen", "p_mw", pd.DataFrame([6, 12, 12, 0], TIMES) / 1e3)
    return net


def by_row(net):
    for control in net.controller.object:
        if hasattr(control.data_source, "df"):
            control.data_source.df = control.data_source.df.reset_index(drop=True)
    return net


def test_each_of_simbenchs_tables_has_its_own_columns():
    net, time = feeder(["home"]), {"time": TIMES.strftime("%d.%m.%Y %H:%M")}
    net.load[["profile", "p_mw"]] = "H0", 0.001
    pp.create_sgen(net, 2, 0.02, profile="lv")
    pp.create_storage(net, 2, -0.01, 0.02, profile="lv")
    shapes = {"load": {"H0_pload": 1.0}, "renewables": {"lv": 1.0}, "storage": {"lv": 0.0}}
    net["profiles"] = {kind: pd.DataFrame(time | own) for kind, own in shapes.items()}
    study = ts.impact(net, storing(net, 0), net)
    assert study.table.peak_reverse_kw.before == approx(19, abs=1)
    assert "storage of its own, rows 0" in str(study.notes)


def test_a_bus_is_one_customer_whose_solar_is_curtailed_in_both_ways(homes, tmp_path):
    meters = ts.read_meters(homes, by="bus")
    assert meters.kwh.to_dict("list") == {
        "bus 2": approx([-3, -9, -9, 3]),
        "bus 3": approx([1] * 4),
    }
    sizing = storing(meters, {"bus 2": 5, "bus 3": 0}, connection=ts.Connection(export_kw=4))
    run = ts.replay(sizing, meters)
    assert run.curtailed_kwh["bus 2"].tolist() == approx([0, 3, 5, 0])
    study = ts.impact(homes, sizing, homes)
    solar_mw, battery_mw = np.array([[6, 9, 7, 0], [3, 2, 0, -3]]) / 1e3
    loads_mw = [[0.001 + mw, 0.002, 0.001] for mw in battery_mw]
    solved = plain_flows(homes, load__p_mw=loads_mw, sgen__p_mw=solar_mw)
    expected = [1e3 * one.res_ext_grid.p_mw.sum() for one in solved]
    assert study.import_kw.after.tolist() == approx(expected, abs=1e-3)
    assert study.table.annual_curtailed_kwh.before == approx(10 * 8760 / 4)
    homes.bus.loc[0, "max_vm_pu"] = 1.001
    assert ts.impact(homes, sizing, meters).binding.element.after != "bus 0"
    assert "without a customer" not in str(study.notes)
    given = ts.impact(homes, sizing, meters, loads={1: "bus 2", 2: "bus 3"})
    assert given.import_kw.after.tolist() == approx(expected, abs=1e-3)

    assert not ts.attach(by_row(homes), sizing, TIMES).unmatched_loads
    first = logged(homes, range(2), "res_ext_grid.p_mw", "res_sgen.p_mw")
    assert homes.sgen.p_mw[0] == 0.012
    rest = logged(
        pp.from_json_string(pp.to_json(homes)), range(2, 4), "res_ext_grid.p_mw", "res_sgen.p_mw"
    )
    import_kw, solar_kw = np.hstack([first, rest])[..., 0]
    assert (import_kw, solar_kw) == (approx(expected, abs=1e-3), approx([6, 9, 7, 0], abs=1e-3))


def test_a_load_without_a_battery_is_curtailed_and_dimming_reaches_the_net():
    kwh, net = pd.DataFrame({"a": -6.0, "b": -6.0}, TIMES), feeder("ab")
    net.load["p_mw"] = -0.006
    sizing = storing(kwh, {"a": 0, "b": 9}, connection=ts.Connection(export_kw=4))
    limits = {"dim_kw": [1, np.nan, 1, 1], "reverse_limit_kw": 8.5}
    ts.attach(net, sizing, TIMES, **limits)
    load_kw, battery_kw = logged(net, range(4), "res_load.p_mw", "res_storage.p_mw")
    assert battery_kw[:, 0] == approx([1, 6, 1, 1], abs=1e-3)
    assert approx(np.array([[-4] * 4, [-5, -6, -5, -5]]), abs=1e-3) == load_kw.T
    study = ts.impact(net, sizing, kwh, **limits)
    assert (study.import_kw.after - study.import_kw.before).tolist() == approx(
        [0, 4, 0, 0], abs=0.1
    )


def test_only_a_net_is_read_by_bus():
    with pytest.raises(ts.InputError, match="no net"):
        ts.read_meters(hourly([1, 2]), by="bus")


def test_the_headline_of_one_week_says_what_binds(tmp_path):
    kwh = hourly(day_of({17: 40}) * 14 + day_of({12: -300, 17: 20}) * 14)
    net, sizing = feeder("a"), storing(kwh, 20)
    net.line[["max_i_ka", "length_km"]] = 9, 0.001
    study = ts.impact(net, sizing, kwh, worst_week=True, end="2024-01-25")
    ts.write_report(tmp_path / "week.html", study)
    page = (tmp_path / "week.html").read_text("utf-8")
    headline = re.search("<h1>(.*)</h1>", page)[1]
    assert re.match(
        r"In the one week from .* trafo 0 is loaded to 1\d\d%.* in reverse flow", headline
    )
    assert "the peak import goes from 40.0 to 40.0 kW" in page
    row = ts.hosting_capacity(net, sizing, kwh, "immediate", worst_week=True).iloc[0]
    assert row[["batteries", "binds", "element", "flow"]].tolist() == [
        0,
        True,
        "trafo 0",
        "reverse",
    ]
    assert [row.peak_kw, row.peak_reverse_kw] == approx([40, 300], rel=0.05)
    assert ts.hosting_capacity(net, storing(kwh, 60), kwh[:360], "immediate").batteries.iloc[0] == 1


@pytest.mark.parametrize("much", [0, 2**26])
def test_hosting_capacity_counts_the_voltage_that_exporting_batteries_raise(much, monkeypatch):
    monkeypatch.setattr("toustorage.grid.powerflow.hosting_search._LARGE_REPLAY", much)
    kwh = pd.DataFrame(dict.fromkeys(range(30), 0.0), hourly([0] * 24 * 12).index)
    selling = ts.Policy(lambda _: None, lambda state, now: (0.2 - 9 * (now.hour == 17), state))
    battery = ts.Battery.ideal(0, exports=True)
    sizing, net = ts.size(kwh, DAILY, battery, controller=selling, capacity_kwh=3), feeder("s")
    net.load["q_mvar"] = 0.0
    row = ts.hosting_capacity(
        net, sizing, kwh, "immediate", loads={0: [*kwh]}, vm_limits_pu=(0.9, 1.02)
    ).iloc[0]
    solved = plain_flows(net, load__p_mw=np.arange(1, 31) * -0.003)
    assert row.batteries == sum(one.res_bus.vm_pu.max() <= 1.02 for one in solved) < 30
    assert row[["figure", "flow"]].tolist() == ["max_vm_pu", "reverse"]


def test_another_controller_may_not_overwrite_a_batterys_power():
    kwh, net = pd.DataFrame({"a": -5.0}, TIMES), feeder("a")
    net.load["p_mw"] = -0.005
    ts.attach(net, storing(kwh), TIMES)
    net.storage["sn_mva"] = 0.001
    DERController(net, [0], "storage", saturate_sn_mva=0.001)
    with pytest.raises(ts.InputError, match=r"another controller changed .* rows 0"):
        logged(net, range(2), "res_storage.p_mw")


def test_a_pickled_net_is_solved_and_a_failing_solver_passed_over(homes):
    sizing, net = storing(homes), ts.read_network("mv_oberrhein")
    expected, pickled = ts.impact(homes, sizing, homes), pickle.loads(pickle.dumps(net))
    study = ts.impact(pickled, sizing, ts.read_meters(homes), loads={0: "home"})
    assert study.solver == expected.solver

    class Broken:
        @ts.hookimpl
        def toustorage_power_flows(self):
            return {"broken": lambda *_: 1 / 0}

    ts.plugin_manager().register(Broken())
    try:
        study = ts.impact(homes, sizing, homes)
    finally:
        registry.plugin_manager.cache_clear()
    assert "broken failed on this net (ZeroDivisionError" in study.solver_reason
    assert study.vm_pu.equals(expected.vm_pu)


def test_scenarios_are_compared_by_name(homes, tmp_path):
    meters = ts.read_meters(homes, by="bus")
    free, cap = storing(meters), storing(meters, connection=ts.Connection(export_kw=4))
    studies = {"<today>": ts.impact(homes, free, meters), "capped": ts.impact(homes, cap, meters)}
    assert studies["capped"].table.annual_cost.tolist() == approx(
        [
            cap.table.annual_bill_before.sum(),
            cap.table.eval("annual_bill_after + annual_storage_cost").sum(),
        ]
    )
    ts.write_report(tmp_path / "both.html", studies)
    page = (tmp_path / "both.html").read_text("utf-8")
    assert (page.count("<table>"), page.count("<figure>")) == (1, 7)
    assert re.findall('scope="col">(.+?)</th>', page)[-3:] == [
        "&lt;today&gt;",
        "capped, no batteries",
        "capped",
    ]
    assert {*re.findall('href="#(.+?)"', page)} == {*re.findall('id="(.+?)"', page)}
    with pytest.raises(ts.InputError, match="name: study"):
        ts.write_report(tmp_path / "both.html", {"sizes": copy.copy(free)})
