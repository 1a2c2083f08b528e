"""Nets as planners have them. Expected values come from a plain `runpp` loop, or arithmetic."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    DAILY,
    IDEAL,
    REAL,
    TWO_PEAKS,
    day_of,
    feeder,
    follow,
    hourly,
    plain_flows,
    plain_import_kw,
    profile,
    run_steps,
)
from pandapower.control.controller.DERController import DERController, QModelCosphiP
from pytest import approx

import toustorage as ts
from toustorage.registry import offered

YEAR = ts.synthetic_fleet(4, 200, solar_share=0.6, seed=3)
KWH = YEAR.iloc[48 * 150 + 20 :][:8]  # from 10:00 in June: two homes export
MW = KWH / 500
NAMES = list(YEAR.columns)


@pytest.fixture(scope="module")
def sizing():
    return ts.size(YEAR, TWO_PEAKS, REAL)


@pytest.fixture
def net():
    return feeder(NAMES)


def noted(study, *words):
    return any(all(word in note for word in words) for note in study.notes)


def assert_voltages(study, net, **columns):
    expected = [one.res_bus.vm_pu.to_numpy(copy=True) for one in plain_flows(net, **columns)]
    assert study.vm_pu_before.to_numpy() == approx(np.array(expected), abs=1e-5)


def test_a_profile_of_reactive_power_is_used(net, sizing):
    q_mvar = np.outer(np.arange(8), [1, 2, 0, -1]) / 1e3
    profile(net, "load", "q_mvar", q_mvar)
    assert_voltages(ts.impact(net, sizing, KWH), net, load__p_mw=MW, load__q_mvar=q_mvar)


@pytest.mark.parametrize("when", ["before", "between", "dropped"])
def test_an_earlier_time_series_does_not_spoil_the_reactive_power(net, sizing, when):
    if when == "before":
        follow(net, KWH / 1000)
    first = ts.impact(net, sizing, KWH)
    if when != "before":
        follow(net, KWH / 1000)
    run_steps(net, range(2))
    if when == "dropped":
        net.controller = net.controller[:0]
    pd.testing.assert_frame_equal(ts.impact(net, sizing, KWH).table, first.table)
    q_mvar = 0 * MW + 0.0005 if when == "before" else MW.clip(lower=0) / 4
    assert_voltages(first, net, load__p_mw=MW, load__q_mvar=q_mvar)


def test_a_home_that_exports_injects_no_reactive_power(net, sizing):
    assert MW.min(axis=None) < 0
    study = ts.impact(net, sizing, KWH, power_factor=0.8)
    assert_voltages(study, net, load__p_mw=MW, load__q_mvar=0.75 * MW.clip(lower=0))


def test_the_readings_overrule_a_profile_of_scaling(net, sizing):
    profile(net, "load", "scaling", np.full((8, 4), 0.3))
    run_steps(net, range(1))
    assert_voltages(
        ts.impact(net, sizing, KWH),
        net,
        load__p_mw=MW,
        load__q_mvar=MW.clip(lower=0) / 4,
        load__scaling=[1.0] * 8,
    )


def test_scaling_does_not_scale_the_battery_but_a_list_of_customers_does():
    kwh = hourly(day_of({17: 1, 18: 1}) * 2)
    sized, net = ts.size(kwh, DAILY, IDEAL, capacity_kwh=2), feeder(["a"])
    net.load["scaling"] = 10.0
    one = ts.impact(net, sized, kwh[:3])
    assert noted(one, "battery is not scaled", "loads=", "populate")
    ten = ts.impact(
        net, sized, kwh, loads=ts.populate(net, sized, homes=10), end="2024-01-01 00:00"
    )
    assert [len(one.batteries), len(ten.batteries)] == [1, 10]
    drawn = [study.import_kw.after.iloc[0] - study.import_kw.before.iloc[0] for study in (one, ten)]
    assert drawn == approx([2, 20], rel=0.02)


def test_three_customers_behind_a_load(sizing):
    net, kwh = feeder(["station"]), YEAR.iloc[48 * 150 + 28 :, :3][:10]
    study = ts.impact(net, sizing, kwh, loads={0: NAMES[:3]})
    total = kwh.sum(axis=1) / 500
    own = ts.replay(sizing, kwh).battery_kwh.sum(axis=1) / 500
    for case, p_mw in ("before", total), ("after", total + own):
        expected = plain_import_kw(net, load__p_mw=p_mw, load__q_mvar=total.clip(lower=0) / 4)
        assert study.import_kw[case].tolist() == approx(expected, abs=5e-3)
    assert study.batteries.customer.tolist() == NAMES[:3]
    assert study.table.annual_net_saving.after == approx(
        ts.replay(sizing, kwh).table.annual_net_saving.sum(), rel=1e-4
    )


def test_populate_matches_rated_power_and_draws_evenly():
    kwh = pd.concat([hourly(day_of({18: 2}, 0.5) * 7)] * 3, axis=1).set_axis([*"abc"], axis=1)
    sized, net = ts.size(kwh.assign(short=kwh.a[:24]), DAILY, IDEAL), feeder("xyz")
    net.load["p_mw"], net.load["scaling"] = [0.02, 0.02, 0.0001], [1, 0.5, 1]
    loads = ts.populate(net, sized)
    assert [len(own) for own in loads.values()] == [10, 5, 1]
    assert sorted(pd.Series(loads).explode().value_counts()) == [5, 5, 6]
    assert loads == ts.populate(net, sized) != ts.populate(net, sized, seed=1)


def test_solar_in_the_readings_and_as_a_generator_is_counted_once(net, sizing):
    home = int(MW.min().argmin())
    pp.create_sgen(net, net.load.bus[home], 0.0)
    profile(net, "sgen", "p_mw", np.full(8, 0.003))
    columns = {"load__p_mw": MW, "load__q_mvar": MW.clip(lower=0) / 4}
    once, twice = (ts.impact(net, sizing, KWH, generators=one) for one in ({0: home}, None))
    assert_voltages(once, net, **columns)
    assert_voltages(twice, net, **columns, sgen__p_mw=[0.003] * 8)
    assert [noted(study, "generators=") for study in (once, twice)] == [False, True]


def test_profiles_by_row_number_follow_the_window(net, sizing):
    pp.create_sgen(net, 1, 0.0)
    rising = np.arange(len(YEAR)) / 1e6
    profile(net, "sgen", "p_mw", rising)
    study = ts.impact(net, sizing, YEAR, start=KWH.index[0], end=KWH.index[-1])
    rows = YEAR.index.get_indexer(KWH.index)
    assert_voltages(
        study, net, load__p_mw=MW, load__q_mvar=MW.clip(lower=0) / 4, sgen__p_mw=rising[rows]
    )
    with pytest.raises(ts.InputError, match=r"9,600 rows.* 8 readings.*start="):
        ts.impact(net, sizing, KWH)


@pytest.mark.parametrize("tap_control", [False, True])
def test_finer_profiles_are_matched_by_time_or_refused(net, sizing, tap_control):
    pp.create_sgen(net, 1, 0.0)
    if tap_control:  # which stays at rest, but keeps the generator as it is in the net
        pp.control.DiscreteTapControl(net, 0, 0.9, 1.1)
    quarters = pd.Series(
        np.arange(20) / 1e3, pd.date_range("2025-06-05 09:00", periods=20, freq="15min")
    )
    untimed = copy.deepcopy(net)
    profile(net, "sgen", "p_mw", quarters)
    profile(untimed, "sgen", "p_mw", quarters.to_numpy()[4:])
    means = (4.5 + 2 * np.arange(8)) / 1e3
    assert_voltages(
        ts.impact(net, sizing, KWH),
        net,
        load__p_mw=MW,
        load__q_mvar=MW.clip(lower=0) / 4,
        sgen__p_mw=means,
    )
    with pytest.raises(ts.InputError, match="16 rows and no times"):
        ts.impact(untimed, sizing, KWH)
    with pytest.raises(ts.InputError, match="no value for 2025-01-06"):
        ts.impact(net, sizing, YEAR[:4])


def test_other_controllers_get_their_data_by_time(net, sizing):
    hours = pd.Series([1.0, 1.01, 1.02, 1.03], pd.date_range(KWH.index[0], periods=4, freq="h"))
    profile(net, "ext_grid", "vm_pu", hours)
    assert ts.impact(net, sizing, KWH).vm_pu[0].tolist() == approx(hours.repeat(2).tolist())


def test_a_window_is_that_part_of_the_whole_run(net, sizing):
    whole = ts.impact(net, sizing, YEAR[: 48 * 21]).import_kw
    week = ts.impact(net, sizing, YEAR[: 48 * 21], start="2025-01-13", end="2025-01-19").import_kw
    pd.testing.assert_frame_equal(week, whole.iloc[48 * 7 : 48 * 14], atol=1e-4, check_freq=False)
    worst = ts.impact(net, sizing, YEAR[: 48 * 21], worst_week=True).import_kw
    assert (len(worst), worst.after.max()) == (48 * 7, approx(whole.after.max()))
    with pytest.raises(ts.InputError, match="no readings from start = 2030"):
        ts.impact(net, sizing, KWH, start="2030")


def test_customers_without_supply(net):
    sizing = ts.size(YEAR, TWO_PEAKS, REAL, controller="paper")
    pp.create_switch(net, 2, 1, "l", closed=False)
    study = ts.impact(net, sizing, YEAR[:3])
    assert noted(study, "no supply: 3")
    assert study.table.customers_without_supply.tolist() == [3, 3]
    assert study.adopters == [0]
    ts.attach(net, sizing, YEAR.index)
    assert (run_steps(net, range(1)).iloc[0] > 0).tolist() == [True, False, False, False]
    assert (net.storage.soc_percent > 0).tolist() == [True, False, False, False]
    net.switch["closed"] = True
    assert (run_steps(net, range(1, 2)).iloc[0, 1:] > 0).all()


def test_loads_without_a_meter_are_named_in_the_report(sizing, tmp_path):
    study = ts.impact(feeder([*NAMES, *"xyz"]), sizing, KWH[:2])
    assert noted(study, "3 loads", "fixed power, 6.0 kW", "populate")
    ts.write_report(tmp_path / "report.html", study)
    assert "3 loads without a customer" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("solver", list(offered("power_flows")))
@pytest.mark.parametrize("options", [{"trafo_loading": "power"}, {"trafo_model": "pi"}])
def test_every_solver_follows_the_users_options_or_declines(net, sizing, solver, options):
    net.ext_grid["vm_pu"] = 0.95
    pp.set_user_pf_options(net, **options)
    solved = plain_flows(net, load__p_mw=YEAR[:3] / 500, load__q_mvar=YEAR[:3] / 2000)
    expected = max(one.res_trafo.loading_percent[0] for one in solved)
    if solver != "pandapower" and "trafo_model" in options:
        with pytest.raises(ts.InputError, match="trafo_model"):
            ts.impact(net, sizing, YEAR[:3], solver=solver)
    else:
        study = ts.impact(net, sizing, YEAR[:3], solver=solver)
        assert study.table.max_trafo_loading_percent.before == approx(expected, rel=5e-3)


def test_the_valley_is_that_of_the_customers_on_this_feeder():
    night = ts.Tariff(price=0.4, windows=[ts.Window("00:00-04:00", 0.1)])
    kwh = hourly(day_of({0: 3, 1: 1, 3: 2, 18: 4}) * 20).assign(b=day_of({2: 30, 18: 4}) * 20)
    sized, net = ts.size(kwh, night, IDEAL), feeder(["a"])
    study = ts.impact(net, sized, kwh[:4], "valley")
    expected = [0, 4 / 3, 7 / 3, 1 / 3]  # 4 kWh, poured onto 3, 1, 0 and 2
    assert (study.import_kw.after - study.import_kw.before).tolist() == approx(expected, abs=0.01)
    follow(net, kwh.a / 2)
    ts.attach(net, sized, kwh.index, charging="valley")
    assert (2 * run_steps(net, range(4))[0]).tolist() == approx(expected, abs=1e-3)


def test_an_asymmetric_load_out_of_service_is_no_obstacle(net, sizing):
    pp.create_asymmetric_load(net, 2, 0.1, in_service=False)
    assert_voltages(
        ts.impact(net, sizing, KWH), net, load__p_mw=MW, load__q_mvar=MW.clip(lower=0) / 4
    )
    assert len(ts.attach(net, sizing, KWH.index).storage) == 4


def test_a_nets_own_profiles_are_readings(tmp_path):
    net, kw = feeder([None]), hourly(day_of({17: 2, 18: 2}) * 7)
    net.load["scaling"] = 0.5
    untimed = copy.deepcopy(net)
    profile(net, "load", "p_mw", kw / 1e3)
    sized = ts.size(net, DAILY, IDEAL)
    assert sized.table.capacity_kwh.to_dict() == {"load 0": approx(2, rel=1e-3)}
    study = ts.impact(net, sized, net, start="2024-01-01 17:00", end="2024-01-01 17:00")
    assert study.import_kw.before.tolist() == approx(
        plain_import_kw(net, load__p_mw=[0.002]), abs=5e-3
    )
    ts.attach(net, sized, kw.index)
    assert (2 * run_steps(net, kw.index[:2])[0]).tolist() == approx([2, 0], abs=1e-2)

    profile(untimed, "load", "p_mw", kw.to_numpy() / 1e3)
    pp.create_sgen(untimed, 2, 0.001)
    pp.to_json(untimed, str(tmp_path / "net.json"))
    with pytest.raises(ts.InputError, match="first_time"):
        ts.read_meters(tmp_path / "net.json")
    read = ts.read_meters(
        tmp_path / "net.json", first_time="2024-01-01", interval_minutes=30, generators={0: 0}
    )
    assert read.kwh.iloc[16:18, 0].tolist() == approx([-0.5, 0])


def test_readings_with_an_hour_that_repeats_can_be_cut_by_date():
    times = pd.date_range("2013-10-20", "2013-11-03", freq="30min", tz="Europe/London").tz_localize(
        None
    )
    kwh = ts.read_meters(pd.DataFrame({"a": np.arange(len(times)) % 7.0}, times)).kwh
    assert kwh.index.tolist() == times.tolist()
    assert len(kwh["2013-10-21":"2013-10-27"]) == 7 * 48 + 2
    assert len(kwh[["a"]].loc["2013-10-28":"2013-10-29"]) == 96
    assert len(kwh.loc["2013-10-27"]) == 50


def test_limits_on_single_elements_count(net, sizing):
    net.line["max_loading_percent"] = [np.nan, 1e-3, np.nan, np.nan]
    assert ts.impact(net, sizing, KWH).table.violation_hours.before == 4
    net.line["max_loading_percent"] = 120.0
    assert ts.impact(net, sizing, KWH, max_loading_percent=1e-3).table.violation_hours.before == 4
    assert ts.impact(net, sizing, KWH).table.violation_hours.before == 0


def test_a_controller_without_data_runs(net, sizing):
    pp.create_sgen(net, 5, 0.02, sn_mva=0.03)
    DERController(net, 0, q_model=QModelCosphiP(-0.9))
    solved = plain_flows(net, load__p_mw=MW[:1], load__q_mvar=MW.clip(lower=0) / 4)
    without = next(solved).res_bus.vm_pu[5]
    assert ts.impact(net, sizing, KWH[:2]).vm_pu_before[5].iloc[0] < without - 1e-3


def test_a_generator_on_another_bus_stays_there(net, sizing):
    pp.create_sgen(net, 5, 0.003)
    study = ts.impact(net, sizing, KWH, generators={0: 0})
    gross = MW + np.array([0.003, 0, 0, 0])
    assert_voltages(study, net, load__p_mw=gross, load__q_mvar=MW.clip(lower=0) / 4)


@pytest.mark.parametrize("form", ["saved", "text"])
def test_a_profiles_times_count_in_any_form(net, sizing, form):
    pp.create_sgen(net, 1, 0.0)
    july = pd.date_range("2025-07-01", periods=8, freq="30min")
    profile(net, "sgen", "p_mw", pd.Series(0.01, july.astype(str) if form == "text" else july))
    with pytest.raises(ts.InputError, match="no value for 2025-06-05"):
        ts.impact(pp.from_json_string(pp.to_json(net)), sizing, KWH)


def test_a_nets_own_scaling_reaches_its_reactive_power():
    net, kw = feeder(["a"]), hourly([1, 2, 3])
    profile(net, "load", "p_mw", kw / 1e3)
    profile(net, "load", "scaling", 4 * kw)
    study = ts.impact(net, ts.size(net, DAILY, IDEAL), net)
    assert_voltages(study, net, load__p_mw=kw / 1e3, load__scaling=4 * kw)


def test_a_slack_at_its_own_limit_and_a_closed_switch_are_no_violation(net, sizing):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1, *[0.9] * 5], [1, *[1.1] * 5]
    net.load.loc[3, "bus"] = pp.create_bus(net, 0.4)
    pp.create_switch(net, 5, 6, "b")
    assert not ts.impact(net, sizing, YEAR[:96]).table.violation_hours.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loads": NAMES}, "loads must be a mapping"),
        ({"generators": {7: 0}}, "net.sgen does not have: 7"),
        ({"vm_limits_pu": 0.9}, "a pair"),
        ({"adoption": 0.5}, "Unknown keyword"),
        ({"start": "1 May"}, "not a time"),
    ],
)
def test_bad_options(net, sizing, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.hosting_capacity(net, sizing, KWH, **options)
