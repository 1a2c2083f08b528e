"""What a planner asks of a feeder: its assets, their risk, a grid battery, and fair comparisons."""

import gc
import re
import weakref

import jax
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    DAILY,
    IDEAL,
    REAL,
    day_of,
    feeder,
    hourly,
    plain_flows,
    stiff_net,
    without_batteries,
)
from matplotlib.figure import Figure
from pytest import approx
from scipy.optimize import linprog

import toustorage as ts
from toustorage.grid.powerflow.feeder import Feeder
from toustorage.simulation.fleet import DeviceFleet

NIGHT = ts.Tariff(price=0.3, windows=[ts.Window("22-06", 0.1)])


def study_of(kw, net=None, **options):
    kwh = hourly(kw)
    return ts.impact(net or stiff_net("a"), without_batteries(kwh), kwh, **options)


def page(tmp_path, *results):
    ts.write_report(tmp_path / "page.html", *results)
    return (tmp_path / "page.html").read_text("utf-8")


def test_a_peak_that_comes_from_starting_empty_is_named():
    kwh = pd.concat([hourly([0.2] * 24 * 7)] * 13, axis=1, keys=range(13)).droplevel(1, axis=1)
    sizing = ts.size(kwh, NIGHT, ts.Battery(0), capacity_kwh=15)
    study = ts.impact(stiff_net(), sizing, kwh, loads={0: [*kwh]})
    [note] = [note for note in study.notes if "all batteries are empty" in note]
    usual_kw = study.import_kw.after[48:].max()
    assert study.table.peak_kw.after > 1.5 * usual_kw
    assert f"Later peaks reach {usual_kw:.0f} kW" in note


def test_each_share_of_a_sweep_has_its_own_worst_weeks():
    kw = np.full((70, 24), 1.0)
    kw[5, 18], kw[30, 12], kw[60, 17:19] = 12, -9, 10  # refilling after the last takes 20 kW
    kwh = hourly(kw.ravel())
    sizing = ts.size(kwh, DAILY, IDEAL, capacity_kwh=20, controller="paper")
    whole, weeks = (
        ts.adoption_sweep(stiff_net("a"), sizing, kwh, shares=[0, 1], worst_week=only)
        for only in (False, True)
    )
    peaks = ["peak_kw", "peak_reverse_kw"]
    assert weeks[peaks].to_numpy() == approx(whole[peaks].to_numpy())
    assert weeks.loc[0, peaks].tolist() == approx([12, 9], rel=1e-3)
    notes = ts.impact(stiff_net("a"), sizing, kwh, adoption=0, worst_week=True).notes
    assert "its largest reverse flow: about 9 kW at 2024-01-31 12:00" in str(notes)


@pytest.mark.parametrize("aspect", ["customers", "time steps", "demand"])
def test_unlike_scenarios_have_no_cheapest(aspect, tmp_path):
    kwh = hourly([1.0] * 48)
    net, sizing = stiff_net(), without_batteries(kwh)
    first = ts.impact(net, sizing, kwh, loads={0: ["a"] * 13})
    other_kwh = {"customers": kwh, "time steps": kwh.shift(7, "D"), "demand": 2 * kwh}[aspect]
    other = ts.impact(
        net, sizing, other_kwh, loads={0: ["a"] * (6 if aspect == "customers" else 13)}
    )
    text = page(tmp_path, {"first": first, "other": other})
    assert "Cheapest" not in text
    assert "pay least" not in text
    assert f"has other {aspect} than “first”. Their costs do not compare." in text


def test_load_above_the_connection_is_named_in_the_study():
    kwh = hourly(day_of({18: 9}, 1) * 2)
    options = {"capacity_kwh": 0, "connection": ts.Connection(import_kw=5)}
    sizing = ts.size(kwh, DAILY, IDEAL, **options)
    [note] = [note for note in sizing.notes if "passes import_kw" in note]
    assert note in ts.impact(stiff_net("a"), sizing, kwh).notes
    sized_before_the_car = ts.size(kwh.clip(upper=1), DAILY, IDEAL, **options)
    assert "passes import_kw" in str(ts.impact(stiff_net("a"), sized_before_the_car, kwh).notes)


def test_buyers_of_solar_alone_are_counted(tmp_path):
    kwh = hourly([1.0] * 24 * 7)
    solar = ts.Solar(hourly(day_of({12: 0.8}) * 7).a, 0.001, max_kw=10)
    tariff = ts.Tariff(price=0.3, export_price=0.2)
    sizing = ts.size(kwh, tariff, ts.Battery(9), solar=solar, controller="self-consumption")
    net, loads = stiff_net(sn_mva=0.025), {0: ["a"] * 8}
    hosted = ts.hosting_capacity(net, sizing, kwh, "immediate", loads=loads)
    assert hosted.iloc[0][["buyers", "batteries"]].tolist() == [4, 0]  # 4 x 8 - 8 is 24 kW
    text = page(tmp_path, hosted, ts.adoption_sweep(net, sizing, kwh, shares=[0.5, 1], loads=loads))
    assert "takes this many buyers: 4 (0 batteries and 40.0 kW of new solar)" in text
    assert "up to 4 buyers, but not with 8" in text


def test_a_scenario_may_start_with_an_underscore():
    ax = ts.figures.scenarios({"_base": study_of([1, 2])}, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["No batteries", "_base"]


def test_assets_against_plain_power_flows():
    net, kw = feeder("a"), np.array([10, 120, -200, 110])
    net.line["name"], net.load["q_mvar"] = "Mill Lane", 0.0
    assets = study_of(kw, net, vm_limits_pu=(0.96, 1.04)).assets
    solved = [
        (*flows.res_line.loading_percent, *flows.res_trafo.loading_percent, flows.res_bus.vm_pu[2])
        for flows in plain_flows(net, load__p_mw=kw / 1e3)
    ]
    line, trafo, bus = np.transpose(solved)
    assert assets.index.tolist() == ["line 0", "trafo 0", "bus 0", "bus 1", "bus 2"]
    described = assets.loc["line 0", ["name", "type", "rating", "rating_unit", "length_km"]]
    assert described.tolist() == ["Mill Lane", "NAYY 4x50 SE", approx(142), "A", 0.08]
    shown = assets.loc[["line 0", "trafo 0", "bus 2"]]
    assert shown.worst_after.tolist() == approx([line.max(), trafo.max(), bus.max()], rel=1e-3)
    assert shown.time_after.dt.hour.tolist() == [2, 2, 2]
    hours = [(line > 100).sum(), 0, (abs(bus - 1) > 0.04).sum()]
    assert shown.hours_beyond_after.tolist() == hours == [3, 0, 3]


def test_risk_of_four_studies_that_are_let_go_one_by_one(tmp_path):
    net, alive = stiff_net("a", sn_mva=0.025), []

    def studies():
        for kw in 10, 30, 12, 20:
            gc.collect()
            assert not any(reference() for reference in alive)
            yield (alive.append(weakref.ref(study := study_of([kw] * 2, net))) or study)
            del study

    risk = ts.overload_risk(studies(), trafo_cost=10_000)
    figures = risk.loc["trafo 0", ["probability", "expected_cost", "median", "p95"]]
    assert figures.tolist() == approx([0.25, 2500, 64, 114], rel=1e-3)
    assert risk.expected_cost.sum() == 2500
    assert "violates a limit in 25% of 4 draws" in page(tmp_path, risk)
    risk.to_parquet(tmp_path / "risk.parquet")


def test_a_study_frees_its_readings_without_a_garbage_collection():
    net, kwh = stiff_net("a", sn_mva=0.025), ts.synthetic_fleet(1, days=7).set_axis(["a"], axis=1)
    sizing = ts.size(kwh, "ontario-ulo-2025", ts.Battery(0.12), capacity_kwh=5)

    def holders():
        return {id(kept) for kept in gc.get_objects() if type(kept) in (Feeder, DeviceFleet)}

    gc.collect()
    gc.disable()
    try:
        before = holders()
        ts.impact(net, sizing, kwh, end=kwh.index[0])
        assert holders() <= before
    finally:
        gc.enable()


def test_risk_of_lines_and_voltages_and_what_it_refuses():
    net = feeder("a")
    net.line["parallel"] = 2
    studies = [study_of([kw] * 2, net, vm_limits_pu=(0.95, 1.1)) for kw in (10, 240)]
    risk = ts.overload_risk(studies, line_cost_per_km=60_000)
    assert risk.expected_cost["line 0"] == approx(0.5 * 2 * 0.08 * 60_000)
    mild, low = (study.vm_pu[2].min() for study in studies)
    assert risk.loc["bus 2", ["probability", "p95"]].tolist() == approx(
        [0.5, 0.05 * mild + 0.95 * low]
    )
    assert np.isnan(risk.expected_cost["bus 2"])
    assert "trafo_cost" in str(risk.attrs["notes"])
    failed = ts.overload_risk([study_of([1, 9000], net)])
    assert "the true risk is higher" in str(failed.attrs["notes"])
    for bad, message in (
        ([], "no studies"),
        (studies[0], "a list"),
        ([*studies, study_of([1, 1])], "other assets"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.overload_risk(bad)


@pytest.mark.slow
def test_a_draw_after_the_first_compiles_nothing():
    today, compiled = ts.synthetic_fleet(70, 28), []
    net, loads = stiff_net(), {0: [*today]}
    sun = pd.Series(0.3 * today.index.hour.isin(range(10, 15)), today.index)

    def draw(seed):
        later = ts.electrify(today, ts.Cars(0.4), solar=ts.Rooftops(0.45, sun), seed=seed)
        sizing = ts.size(later, NIGHT, REAL)
        return ts.impact(net, sizing, later, loads=loads, adoption=[1, 0.2, 0.6][seed])

    def listen(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        draw(0)
        assert any(compiled)
        compiled.clear()
        assert draw(1).table.batteries.after < draw(2).table.batteries.after
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not any(compiled)


def test_a_grid_battery_and_its_effect(tmp_path):
    kw, net = day_of({17: 180, 18: 180, 19: 180}, 100) * 3, stiff_net("a", sn_mva=0.16)
    before = study_of(kw, net)
    battery = ts.grid_battery(before, limit_kw=150, price_per_kwh=100, price_per_kw=10)
    assert (battery.power_kw, battery.capacity_kwh) == approx((30, 94.87), rel=1e-3)
    assert battery.battery_kw[17:24].tolist() == approx([-30] * 3 + [30] * 3 + [10], abs=0.05)
    after = study_of(kw, net, grid_battery=battery)
    assert after.table.peak_kw.tolist() == approx([180, 150], rel=1e-3)
    assert "too small" in str(study_of(np.multiply(kw, 1.1), net, grid_battery=battery).notes)

    options = {"Nothing": before, "Battery": after}
    risks = {name: ts.overload_risk([study], trafo_cost=8000) for name, study in options.items()}
    text = page(tmp_path, risks)
    assert "“Battery” is the safest" in text
    assert "“Nothing” costs the grid least: 8,000" in text
    assert re.search(r"to the grid, once</th>.*?>8,000<.*?>9,7[89]\d<", text)


@pytest.mark.parametrize(
    ("kw", "verdict"), [(100, "already stays within its limits"), (200, "No option removes")]
)
def test_options_that_tie_have_no_winner_and_a_few_days_get_a_caution(kw, verdict, tmp_path):
    risk = ts.overload_risk([study_of([kw] * 72, stiff_net("a", sn_mva=0.16))])
    text = page(tmp_path, {"Nothing": risk, "The same": risk})
    assert verdict in text and "safest" not in text
    assert "“The same” changes no flow" in text
    assert "Caution: the draws cover only 3 days" in text


def test_a_study_says_if_it_lacks_the_devices_or_their_dimming():
    today = hourly([1.0] * 168)
    later = ts.electrify(today, ts.Cars(1))
    sizing, net = without_batteries(later), stiff_net("a")
    assert "even out the cars' short peaks" in str(later.notes)
    assert "these readings list none" in str(ts.impact(net, sizing, today).notes)
    assert "give electrify dim_kw too" in str(ts.impact(net, sizing, later, dim_kw=4.2).notes)


@pytest.mark.parametrize("seed", range(4))
def test_a_grid_battery_is_the_smallest_both_ways(seed):
    kw = hourly(np.random.default_rng(seed).normal(10, 70, 48)).a
    battery = ts.grid_battery(kw, limit_kw=80, round_trip=1)
    assert (kw + battery.battery_kw).abs().max() <= 80 + 1e-6
    assert battery.battery_kw.abs().max() <= battery.power_kw + 1e-6
    # The unknowns are the stored energy after each hour, and the capacity.
    rise = np.eye(48, 49) - np.roll(np.eye(48, 49), 1, axis=0)
    within = np.eye(48, 49) - np.eye(49)[-1]
    bounds = np.concatenate([80 - kw, 80 + kw, np.zeros(48)])
    assert battery.capacity_kwh == approx(
        linprog(np.eye(49)[-1], np.vstack([rise, -rise, within]), bounds).fun
    )

    lossy = ts.grid_battery(kw, limit_kw=80, round_trip=0.81)
    stored_kwh = (lossy.battery_kw * np.where(lossy.battery_kw > 0, 0.9, 1 / 0.9)).cumsum()
    assert (kw + lossy.battery_kw).abs().max() <= 80 + 1e-6
    assert (np.ptp(stored_kwh), stored_kwh.iloc[-1]) == approx((lossy.capacity_kwh, 0), abs=1e-5)


def test_a_limit_below_the_mean_is_refused_and_one_above_the_peak_needs_nothing():
    with pytest.raises(ts.InputError, match="mean flow is 100"):
        ts.grid_battery(hourly([100] * 4).a, 90)
    assert ts.grid_battery(hourly([100] * 4).a, 110).capacity_kwh == 0


@pytest.mark.parametrize("name", ["mv_oberrhein", "create_cigre_network_lv"])
def test_the_z_bus_solver_agrees_with_pandapower(name):
    net = ts.read_network(name)
    net.switch["closed"] = True  # which meshes the net
    net.line.loc[net.line.index[-1], "in_service"] = False
    pp.create_shunt(net, net.load.bus.iloc[0], 0.01, 0.002)
    pp.create_sgen(net, net.ext_grid.bus.iloc[0], 0.05)
    net.load["name"] = [f"load {row}" for row in net.load.index]
    factors = np.random.default_rng(0).uniform(-0.5, 1.2, (4, len(net.load)))
    factors[3] *= 300  # which does not converge
    kwh = pd.DataFrame(
        1e3 * factors * net.load.p_mw.to_numpy(), hourly([0] * 4).index, net.load.name
    )
    fast, plain = (
        ts.impact(net, without_batteries(kwh), kwh, solver=solver)
        for solver in ("z-bus", "pandapower")
    )
    assert fast.vm_pu.to_numpy() == approx(plain.vm_pu.to_numpy(), abs=5e-6, nan_ok=True)
    assert fast.table.to_numpy() == approx(plain.table.to_numpy(), rel=1e-3, nan_ok=True)
    assert fast.assets.worst_after.tolist() == approx(
        plain.assets.worst_after.tolist(), rel=1e-4, abs=5e-3, nan_ok=True
    )
    assert fast.table.steps_not_converged.after == 1
