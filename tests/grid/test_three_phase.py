"""Three-phase nets, against a plain `runpp_3ph` loop."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, feeder, follow, plain_flows, profile
from pandapower.timeseries import OutputWriter, run_timeseries
from pytest import approx

import toustorage as ts
from toustorage.registry import offered

YEAR = ts.synthetic_fleet(55, 14)
KWH = YEAR[:2]
VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


@pytest.fixture(scope="module")
def sizing():
    return ts.size(YEAR, TWO_PEAKS, REAL)


@pytest.fixture(scope="module")
def european(sizing):
    """The net, its loads' power by phase without the batteries, and its results with them."""
    net = ts.read_network("ieee_european_lv_asymmetric")
    table = net.asymmetric_load
    table["name"] = KWH.columns
    ratio = (table.filter(like="q_").sum(axis=1) / table.filter(regex="^p_").sum(axis=1)).to_numpy()
    own, columns = {}, {}
    for phase in "abc":
        on = (table[f"p_{phase}_mw"] != 0).to_numpy()
        own[f"p_{phase}_mw"], own[f"q_{phase}_mvar"] = KWH * on / 500, KWH * on * ratio / 500
        battery_mw = ts.replay(sizing, KWH).battery_kwh * on / 500
        columns[f"asymmetric_load__p_{phase}_mw"] = own[f"p_{phase}_mw"] + battery_mw
        columns[f"asymmetric_load__q_{phase}_mvar"] = own[f"q_{phase}_mvar"]
    return net, own, [one.res_bus_3ph.copy() for one in plain_flows(net, pp.runpp_3ph, **columns)]


@pytest.mark.parametrize("solver", list(offered("three_phase_flows")))
def test_impact_by_phase(european, sizing, solver):
    net, _, expected = european
    study = ts.impact(net, sizing, KWH, solver=solver)
    for step, buses in enumerate(expected):
        assert study.vm_pu.iloc[step].to_numpy() == approx(
            buses[VOLTAGES].to_numpy().ravel(), abs=2e-4
        )
        assert study.unbalance_percent.iloc[step].tolist() == approx(
            buses.unbalance_percent.tolist(), abs=0.01
        )
    assert study.table.min_vm_b_pu.after == approx(
        min(one.vm_b_pu.min() for one in expected), abs=2e-4
    )
    assert study.table.max_unbalance_percent.after > 2 * study.table.max_unbalance_percent.before


def test_attached_batteries_are_on_their_customers_phases(european, sizing):
    net, own, expected = european
    net = pp.from_json_string(pp.to_json(net))
    ts.attach(net, sizing, KWH.index)
    for column, values in own.items():
        profile(net, "asymmetric_load", column, values.to_numpy())
    log = OutputWriter(net, log_variables=[("res_bus_3ph", "vm_b_pu")])
    run_timeseries(net, range(2), run=pp.runpp_3ph, verbose=False, numba=False)
    assert log.output["res_bus_3ph.vm_b_pu"].to_numpy() == approx(
        np.array([one.vm_b_pu for one in expected]), abs=1e-6
    )
    ts.detach(net)
    assert net.asymmetric_sgen.empty


def with_zero_sequence(net):
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=1e3, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    net.line = net.line.assign(r0_ohm_per_km=2.0, x0_ohm_per_km=0.3, c0_nf_per_km=0.0)
    net.trafo = net.trafo.assign(
        vector_group="Dyn",
        vk0_percent=6.0,
        vkr0_percent=1.44,
        mag0_percent=100.0,
        mag0_rx=0.0,
        si0_hv_partial=0.9,
        pfe_kw=0.0,
        i0_percent=0.0,
    )
    return net


def test_a_balanced_net_counts_its_batteries_once_in_either_power_flow(sizing):
    kwh = YEAR.iloc[:4, :3]
    net = with_zero_sequence(feeder(kwh.columns))
    follow(net, kwh)
    ts.attach(net, sizing, kwh.index)
    drawn_kw = []
    for steps, run, table, columns in [
        (range(2), pp.runpp_3ph, "res_ext_grid_3ph", ["p_a_mw", "p_b_mw", "p_c_mw"]),
        (range(2, 4), pp.runpp, "res_ext_grid", ["p_mw"]),
    ]:
        log = OutputWriter(net, log_variables=[(table, column) for column in columns])
        run_timeseries(net, steps, run=run, verbose=False, numba=False)
        drawn_kw.append(1e3 * sum(log.output[f"{table}.{column}"][0] for column in columns))
    expected = 2 * (kwh + ts.replay(sizing, kwh).battery_kwh).sum(axis=1)
    assert pd.concat(drawn_kw).tolist() == approx(expected.tolist(), rel=0.02)


def test_what_three_phases_would_ignore_is_refused(sizing):
    net = feeder(KWH.columns[:2])
    pp.create_asymmetric_load(net, 2, 0.001)
    pp.create_ward(net, 2, 0.02, 0, 0, 0)
    with pytest.raises(ts.InputError, match=r"ignores net\.ward"):
        ts.impact(net, sizing, KWH)


@pytest.mark.parametrize("solver", list(offered("three_phase_flows")))
def test_loads_at_the_slack_count_in_the_import(sizing, solver):
    net = with_zero_sequence(feeder(KWH.columns[:1]))
    pp.create_switch(net, 0, beside := pp.create_bus(net, 20), "b")
    pp.create_asymmetric_load(net, 0, 0.02, 0.01)
    pp.create_load(net, beside, 0.005)
    study = ts.impact(net, sizing, KWH, solver=solver)
    assert study.import_kw.before.tolist() == approx((35 + 2 * KWH.iloc[:, 0]).tolist(), abs=0.01)


def test_volt_var_follows_the_batterys_own_phase(sizing):
    net = with_zero_sequence(feeder([]))
    pp.create_line(net, 1, bus := pp.create_bus(net, 0.4), 0.3, "NAYY 4x50 SE")
    pp.create_asymmetric_load(with_zero_sequence(net), bus, p_b_mw=0.001, name=KWH.columns[0])
    curve, kwh = [(0.9, 1), (1.0, 0)], KWH.iloc[:, :1] * 0 + 1.5
    study = ts.impact(net, sizing, kwh, volt_var=curve)
    net.asymmetric_load["p_b_mw"] = 0.003
    ts.attach(net, sizing, kwh.index, volt_var=curve)
    log = OutputWriter(net, log_variables=[("res_bus_3ph", "vm_b_pu"), ("storage", "q_mvar")])
    run_timeseries(net, range(2), run=pp.runpp_3ph, verbose=False, numba=False)
    vm_pu, rating_mva = log.output["res_bus_3ph.vm_b_pu"][bus], sizing.table.power_kw.iloc[0] / 900
    assert log.output["storage.q_mvar"][0].tolist() == approx(
        [*(vm_pu - 1) * 10 * rating_mva], 0.01
    )
    assert study.vm_pu[bus, "b"].tolist() == approx(vm_pu.tolist(), abs=1e-4)
