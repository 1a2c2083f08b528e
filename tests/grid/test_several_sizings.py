"""Customers on different tariffs, on one net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, REAL, TWO_PEAKS, feeder, follow, hourly, run_steps, stiff_net
from pandapower.control.controller.DERController import DERController, QModelCosphiP
from pandapower.timeseries import DFData
from pytest import approx

import toustorage as ts

KWH = ts.synthetic_fleet(4, 14, solar_share=0.5, seed=3).set_axis([*"abcd"], axis=1)
DAY = KWH[:48]


@pytest.fixture(scope="module")
def sizings():
    capped = {"connection": ts.Connection(export_kw=0.2), "controller": "planner"}
    return [
        ts.size(KWH[["c", "a"]], DAILY, REAL, capacity_kwh=4, controller="paper"),
        ts.size(KWH[["b", "d"]], TWO_PEAKS, ts.Battery(0.1, 0.8), capacity_kwh=6, **capped),
    ]


def test_each_battery_follows_its_own_tariff(sizings):
    net = stiff_net("abcd")
    study = ts.impact(net, sizings, KWH, "spread")
    runs = [ts.replay(sizing, KWH[sizing.table.index], "spread") for sizing in sizings]
    expected_kwh = KWH.sum(axis=1) + sum(run.battery_kwh.sum(axis=1) for run in runs)
    expected_kwh += runs[1].curtailed_kwh.sum(axis=1)
    assert study.import_kw.after.tolist() == approx((2 * expected_kwh).tolist(), abs=2e-3)
    saving = sum(run.table.annual_net_saving.sum() for run in runs)
    assert study.table.annual_net_saving.after == approx(saving, rel=1e-4)
    assert "'daily' for 2 customers" in study.terms
    assert ts.adoption_sweep(net, sizings, DAY, shares=[0.5, 1]).batteries.tolist() == [2, 4]
    assert ts.hosting_capacity(net, sizings, DAY, "valley").batteries.tolist() == [4]
    assert sorted(ts.populate(net, sizings, {0: 4})[0]) == [*"abcd"]


@pytest.mark.parametrize("limit_kw", [None, 5])
def test_attached_batteries_do_the_same_under_one_limit_and_through_a_file(sizings, limit_kw):
    net = stiff_net("abcd")
    study = ts.impact(net, sizings, DAY, feeder_limit_kw=limit_kw)
    follow(net, DAY)
    attachment = ts.attach(net, sizings, DAY.index, feeder_limit_kw=limit_kw)
    assert net.storage.name[attachment.storage].tolist() == [*"abcd"]
    first = run_steps(net, range(5))
    net = pp.from_json_string(pp.to_json(net))
    ran_kwh = pd.concat([first, run_steps(net, range(5, 16))]).sum(axis=1).to_numpy()
    import_kw = 2 * (DAY[:16].sum(axis=1) + ran_kwh)
    assert import_kw.tolist() == approx(study.import_kw.after[:16].tolist(), abs=2e-3)
    assert (import_kw.max() <= 5) == bool(limit_kw)
    ts.detach(net)
    assert (len(net.storage), len(net.controller), "tou_plan" in net) == (0, 1, False)


def test_customers_of_two_sizings_may_share_a_load(sizings):
    net = feeder(["station"])
    net.load["p_mw"] = 0.004
    ts.attach(net, sizings, DAY.index, {0: ["a", "b"]}, volt_var="vde-4105")
    assert run_steps(net, range(1)).iloc[0].tolist() == approx([1, 1.5], abs=0.51)
    assert (net.storage.soc_percent > 0).all()


def test_a_customer_has_one_tariff_and_a_net_one_currency(sizings):
    with pytest.raises(ts.InputError, match="c, a are in more than one sizing"):
        ts.impact(feeder("abcd"), [sizings[0]] * 2, DAY)
    in_pounds = ts.size(DAY[["a"]], ts.Tariff(price=0.2, currency="GBP"), REAL, capacity_kwh=0)
    with pytest.raises(ts.InputError, match="currency: EUR, GBP"):
        ts.populate(feeder("abcd"), [in_pounds, sizings[1]])


@pytest.mark.parametrize("is_added_first", [True, False])
def test_a_battery_answers_a_plant_that_another_controller_drives(is_added_first):
    plant_kw = np.array([0, 4, 4, 4, 0, 0])
    kwh, net = hourly(1 - plant_kw), feeder("a")
    sizing = ts.size(
        kwh, DAILY, ts.Battery.ideal(0), capacity_kwh=20, controller="self-consumption"
    )
    net.load["p_mw"] = 0.001
    pp.create_sgen(net, 2, 0.0, sn_mva=0.005)

    def add_controller():
        source = DFData(pd.DataFrame({0: plant_kw / 1e3}))
        DERController(net, [0], q_model=QModelCosphiP(-0.9), data_source=source, p_profile=[0])

    if is_added_first:
        add_controller()
    ts.attach(net, sizing, kwh.index, generators={0: 0})
    if is_added_first:
        assert (2 * run_steps(net, range(6))[0]).tolist() == approx([0, 3, 3, 3, -1, -1], abs=0.01)
    else:
        add_controller()
        with pytest.warns(ts.DataWarning, match="after the batteries had acted"):
            run_steps(net, range(6))
