"""`attach` and the controller, in other people's simulations."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, feeder, follow, run_steps
from pandapower.control import DiscreteTapControl
from pandapower.timeseries import OutputWriter, run_timeseries
from pandapower.toolbox import merge_nets, nets_equal, reindex_buses, reindex_elements
from pytest import approx

import toustorage as ts

YEAR = ts.synthetic_fleet(4, 200, solar_share=0.6, seed=3)
KWH = YEAR.iloc[48 * 150 + 8 :][:48]


@pytest.fixture(scope="module")
def sizing():
    return ts.size(YEAR, TWO_PEAKS, REAL)


@pytest.fixture
def net(sizing):
    net = feeder(KWH.columns, per_bus=2)
    follow(net, KWH)
    ts.attach(net, sizing, KWH.index)
    return net


def assert_replays(ran, sizing, kwh=KWH, charging="immediate"):
    expected = ts.replay(sizing, kwh, charging).battery_kwh.to_numpy()[: len(ran)]
    assert np.abs(expected).max() > 0.5
    assert np.asarray(ran) == approx(expected, abs=1e-4)


@pytest.mark.parametrize("charging", ["immediate", "spread", "valley"])
def test_matches_the_replay_across_a_json_round_trip(sizing, charging):
    kwh = YEAR.iloc[48 * 150 :][:96]
    net = feeder(kwh.columns)
    ts.attach(net, sizing, kwh.index, charging=charging)
    follow(net, kwh)
    flows = []

    def runpp(net, **options):
        flows.append(1)
        pp.runpp(net, **options)

    first = run_steps(net, range(41), run=runpp)
    rest = run_steps(pp.from_json_string(pp.to_json(net)), range(41, 96), run=runpp)
    assert_replays(pd.concat([first, rest]), sizing, kwh, charging)
    assert len(flows) == 96


@pytest.mark.parametrize("placing", [{"level": -2}, {"order": -5}, {"order": 5}, {"level": 1}])
def test_either_order_with_const_control(sizing, placing):
    net = feeder(KWH.columns)
    ts.attach(net, sizing, KWH.index)
    follow(net, KWH, **placing)
    assert_replays(run_steps(net, range(30)), sizing)


def test_beside_a_tap_controller(net, sizing):
    DiscreteTapControl(net, 0, 1.01, 1.04)
    assert_replays(run_steps(net, range(30)), sizing)
    assert net.trafo.tap_pos[0] < 0


def test_scaled_loads(net, sizing):
    net.load["scaling"] = 0.5
    assert_replays(run_steps(net, range(40)), sizing, KWH / 2)


@pytest.mark.parametrize(
    ("table", "row", "idle"), [("load", 1, [1]), ("storage", 2, [2]), ("bus", 3, [2, 3])]
)
def test_out_of_service(net, table, row, idle):
    ts.attach(
        net, ts.size(YEAR, TWO_PEAKS, REAL, controller="paper"), KWH.index
    )  # all charge at night
    net[table].loc[row, "in_service"] = False
    run_steps(net, range(3))
    assert np.flatnonzero(net.storage.soc_percent == 0).tolist() == idle
    assert not net.storage.p_mw[idle].any()


def test_a_reindexed_net(sizing):
    net = feeder(KWH.columns, per_bus=2)
    ts.attach(net, sizing, KWH.index)
    reindex_elements(net, "load", [9, 2, 7, 0])
    reindex_elements(net, "storage", [10, 11, 12, 13])
    reindex_buses(net, {bus: 50 - bus for bus in net.bus.index})
    follow(net, KWH)
    assert_replays(run_steps(net, range(40)), sizing)


def test_a_net_merged_with_its_copy(sizing):
    net = feeder(KWH.columns)
    ts.attach(net, sizing, KWH.index)
    merged = merge_nets(net, copy.deepcopy(net), validate=False, net2_reindex_log_level=None)
    follow(merged, np.hstack([KWH, KWH / 2]))
    ran = run_steps(merged, range(40))
    assert_replays(ran.iloc[:, :4], sizing)
    assert_replays(ran.iloc[:, 4:], sizing, KWH / 2)


def test_a_second_run_starts_empty(net, sizing):
    run_steps(net, range(20))
    assert_replays(run_steps(net, range(20)), sizing)


@pytest.mark.parametrize(
    ("steps", "message"),
    [([0, 1, 3], "3 follows step 1"), ([5, 4], "4 follows step 5"), ([1, 0], "0 follows step 1")],
)
def test_skipped_or_reversed_steps(net, steps, message):
    with pytest.raises(ts.InputError, match=message):
        run_steps(net, steps)


def test_steps_come_from_the_times(sizing):
    net = feeder(KWH.columns)
    ts.attach(net, sizing, KWH.index[:3])
    assert len(run_steps(net, None)) == 3
    with pytest.raises(ts.InputError, match="not among the 3 `times`"):
        run_steps(net, [3])


def test_a_lone_power_flow_moves_no_energy(net):
    run_steps(net, range(2))
    before = net.storage.copy()
    pp.runpp(net, run_control=True, numba=False)
    pd.testing.assert_frame_equal(net.storage, before)


def test_switching_off_leaves_no_power(net):
    run_steps(net, range(1))
    assert net.storage.p_mw.any()
    net.controller.object.iloc[-1].set_active(net, False)
    assert not net.storage.p_mw.any()


def overloaded(sizing):
    net, kwh = feeder(KWH.columns), KWH.copy()
    kwh.iloc[2] = 5000
    follow(net, kwh)
    ts.attach(net, sizing, KWH.index)
    return net


def test_the_default_output_writer_cannot_hide_divergence(sizing):
    with (
        pytest.raises(pp.LoadflowNotConverged),
        pytest.warns(ts.DataWarning, match=r"step 2 \(2025-06-05T05:00"),
    ):
        run_timeseries(overloaded(sizing), range(5), verbose=False, numba=False)


def test_a_step_logged_as_zeros_is_named(sizing):
    net = overloaded(sizing)
    log = OutputWriter(net, log_variables=[("res_bus", "vm_pu"), ("res_storage", "p_mw")])
    with pytest.warns(ts.DataWarning, match=r"step 2 \(2025-06-05T05:00"):
        run_timeseries(net, range(5), verbose=False, numba=False, continue_on_divergence=True)
    assert log.output["res_bus.vm_pu"].iloc[3:].min(axis=None) > 0.9


def test_attach_replaces_itself_and_detach_restores(sizing):
    net = feeder(["nobody", *KWH.columns[:0:-1]])
    pp.create_storage(net, 2, 0.001, 0.01, name="theirs", index=1)
    before = copy.deepcopy(net)
    for _ in range(2):
        with pytest.warns(ts.DataWarning, match="without a"):
            added = ts.attach(net, sizing, KWH.index)
    assert (added.unmatched_loads, added.unmatched_customers) == ([0], ["synthetic-001"])
    expected = sizing.table.iloc[:0:-1]
    for column in "capacity_kwh", "power_kw", "annual_net_saving":
        assert net.load[f"tou_{column}"].tolist() == approx(
            [np.nan, *expected[column]], nan_ok=True
        )
    assert net.storage.max_e_mwh.tolist() == approx([0.01, *expected.capacity_kwh / 1e3])
    assert net.storage.bus.tolist() == [2, 3, 4, 5]
    assert len(net.controller) == 1
    used = copy.deepcopy(net)
    assert run_steps(used, range(2))[1].tolist() == [0.5, 0.5]
    ts.detach(net)
    assert nets_equal(net, before)
    pd.testing.assert_frame_equal(net.storage, before.storage)
    assert "toustorage" not in pp.to_json(net)


def test_an_ideal_battery_and_nobody_buying_survive_json():
    for cost, batteries in (0.1, 4), (9, 0):
        sizing = ts.size(YEAR, TWO_PEAKS, ts.Battery.ideal(cost), controller="paper")
        net = feeder(KWH.columns)
        ts.attach(net, sizing, KWH.index)
        follow(net, KWH)
        net = pp.from_json_string(pp.to_json(net))
        run_timeseries(net, range(1), verbose=False, numba=False)
        assert net.storage.soc_percent.tolist() == approx([100] * batteries)


def test_times_over_a_clock_change(sizing):
    times = pd.date_range("2025-10-26", periods=48, freq="30min", tz="Europe/Berlin")
    for index in times, times.tz_localize(None):
        net, kwh = feeder(KWH.columns), KWH.set_axis(index)
        follow(net, kwh)
        ts.attach(net, sizing, index, charging="spread")
        assert_replays(run_steps(net, range(20)), sizing, kwh, "spread")


def test_bad_input_leaves_the_net_alone(sizing):
    net = feeder(KWH.columns)
    before = copy.deepcopy(net)
    for arguments, message in [
        ((KWH.index[::-1],), "go forward"),
        ((range(5),), "DatetimeIndex"),
        ((KWH.index, {99: "synthetic-001"}), "does not have: 99"),
        ((KWH.index, {0: "stranger"}), "No load .* matches"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.attach(net, sizing, *arguments)
    assert nets_equal(net, before)
