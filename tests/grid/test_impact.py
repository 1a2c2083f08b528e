"""Feeder studies, with each installed solver, against plain `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import REAL, TWO_PEAKS, feeder, follow
from pandapower.control import DiscreteTapControl
from pandapower.toolbox import nets_equal
from pytest import approx

import toustorage as ts
from toustorage.registry import offered

YEAR = ts.synthetic_fleet(4, 200, solar_share=0.6, seed=3)
KWH = YEAR.iloc[48 * 150 + 8 :][:24]
SOLVERS = pytest.mark.parametrize("solver", list(offered("power_flows")))


@pytest.fixture(scope="module")
def sizing():
    return ts.size(YEAR, TWO_PEAKS, REAL)


@SOLVERS
def test_every_figure_is_that_of_plain_power_flows(sizing, solver):
    net = feeder([*KWH.columns, "stays"], per_bus=2)
    net.load["scaling"] = [1, 2, 0.5, 1, 1.5]
    net.load.loc[3, "in_service"] = False
    pp.create_sgen(net, 3, 0.004, scaling=0.5)
    pp.create_storage(net, 2, 0.001, 0.01)
    untouched = copy.deepcopy(net)
    study = ts.impact(net, sizing, KWH, "spread", solver=solver, vm_limits_pu=(0.999, 1.1))
    assert nets_equal(net, untouched)

    scaled = KWH * [1, 2, 0.5, 0]
    battery = ts.replay(sizing, scaled, "spread").battery_kwh * [1, 1, 1, 0]
    net.load.loc[:3, "scaling"] = 1
    for case, kwh, voltages in (
        ("before", scaled, study.vm_pu_before),
        ("after", scaled + battery, study.vm_pu),
    ):
        rows = []
        for step in range(len(kwh)):
            net.load.loc[:3, "p_mw"] = kwh.iloc[step].to_numpy() / 500
            net.load.loc[:3, "q_mvar"] = scaled.iloc[step].clip(lower=0).to_numpy() / 500 / 4
            pp.runpp(net, numba=False)
            assert voltages.iloc[step].tolist() == approx(net.res_bus.vm_pu.tolist(), abs=1e-5)
            losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
            rows.append(
                [
                    1e3 * net.res_ext_grid.p_mw[0],
                    net.res_bus.vm_pu.min(),
                    net.res_line.loading_percent.max(),
                    net.res_trafo.loading_percent[0],
                    1e3 * losses,
                ]
            )
        kw, low, line, trafo, lost = np.transpose(rows)
        expected = {
            "peak_kw": kw.max(),
            "peak_reverse_kw": -kw.min().clip(max=0),
            "min_vm_pu": low.min(),
            "max_line_loading_percent": line.max(),
            "max_trafo_loading_percent": trafo.max(),
            "losses_kwh": lost.sum() / 2,
            "violation_hours": (low < 0.999).sum() / 2,
        }
        assert study.table.loc[case, list(expected)].to_dict() == approx(
            expected, rel=1e-3, abs=5e-3
        )
        assert study.worst.loc[case, "peak_kw"].time == KWH.index[kw.argmax()]
    assert study.table.violation_hours.after > 0


@SOLVERS
def test_a_step_that_does_not_converge_is_nan_and_named(sizing, solver):
    kwh = KWH.copy()
    kwh.iloc[5] = 5000
    with pytest.warns(ts.DataWarning, match="did not converge at 2025-06-05 06:30"):
        study = ts.impact(feeder(KWH.columns), sizing, kwh, solver=solver)
    assert study.vm_pu.isna().all(axis=1).tolist() == [step == 5 for step in range(24)]
    assert study.not_converged["after"].tolist() == [KWH.index[5]]
    assert study.table.min_vm_pu.min() > 0.9
    assert study.table.steps_not_converged.tolist() == [1, 1]


def test_other_controllers_run_but_do_not_overrule_the_readings(sizing):
    net = feeder(KWH.columns)
    plain = ts.impact(net, sizing, KWH[:6])
    follow(net, 0 * KWH)
    ts.attach(net, sizing, KWH.index)
    DiscreteTapControl(net, 0, 1.01, 1.04)
    study = ts.impact(net, sizing, KWH[:6])
    assert study.solver == "pandapower"
    assert study.table.peak_kw.tolist() == approx(plain.table.peak_kw.tolist(), rel=0.02)
    assert study.vm_pu[1].min() > 1.01
    assert net.trafo.tap_pos[0] == 0


def test_adoption(sizing):
    net = feeder(KWH.columns)
    best_first = np.argsort(sizing.table.payback_years.to_numpy()).tolist()
    assert ts.impact(net, sizing, KWH, adoption=0.5).adopters == best_first[:2]
    drawn = [
        tuple(ts.impact(net, sizing, KWH[:2], adoption=0.5, order="random", seed=seed).adopters)
        for seed in (0, 0, 1, 2)
    ]
    assert drawn[0] == drawn[1]
    assert len(set(drawn)) > 1
    table, study = (
        ts.adoption_sweep(net, sizing, KWH, shares=[0, 0.5, 1]),
        ts.impact(net, sizing, KWH),
    )
    assert table.batteries.tolist() == [0, 2, 4]
    assert table.peak_kw[[0, 1]].tolist() == approx(study.table.peak_kw.tolist())


def test_a_gap_is_filled_and_said_and_never_zero(sizing):
    kwh = YEAR[:96].copy()
    kwh.iloc[48 + 36, 0] = np.nan
    with pytest.warns(ts.DataWarning, match="filled with the customer's mean.*: 1"):
        holed = ts.impact(feeder(KWH.columns), sizing, kwh)
    kwh.iloc[48 + 36, 0] = kwh.iloc[36, 0]
    assert holed.import_kw.before.tolist() == approx(
        ts.impact(feeder(KWH.columns), sizing, kwh).import_kw.before.tolist()
    )
