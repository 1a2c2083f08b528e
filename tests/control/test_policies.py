"""Controllers that users write, and self-consumption."""

import copy
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, REAL, day_of, feeder, follow, hourly, run_steps, spot
from pytest import approx

import toustorage as ts
from toustorage import registry

KWH = ts.synthetic_fleet(3, 4).set_axis(pd.date_range("2024-01-01", periods=192, freq="30min"))
KWH -= np.array([0, 0.2, 0.4])
STEADY = hourly([1] * 48)


def stateless(wish):
    return ts.Policy(lambda site: None, lambda state, now: (wish(now), state))


def smooth_step(mean_kwh, now):
    mean_kwh = 0.9 * mean_kwh + 0.1 * now.net_kwh
    return mean_kwh - now.net_kwh + 0.05 * (now.capacity_kwh / 2 - now.stored_kwh), mean_kwh


SMOOTH = ts.Policy(init=lambda site: 0, step=smooth_step)


def smooth_by_hand(kwh, capacity=2, e=0.9**0.5, limit=0.5):
    flows = np.zeros(kwh.shape)
    for i in range(kwh.shape[1]):
        mean = stored = 0
        for t, net in enumerate(kwh.iloc[:, i]):
            if not np.isnan(net):
                mean = 0.9 * mean + 0.1 * net
                wish = mean - net + 0.05 * (capacity / 2 - stored)
                flow = max(
                    min(wish, limit, (capacity - stored) / e), -min(limit, stored * e, max(net, 0))
                )
                flows[t, i], stored = flow, stored + (flow * e if flow > 0 else flow / e)
    return flows


@pytest.fixture
def offer():
    def register(**controllers):
        class Plugin:
            @ts.hookimpl
            def toustorage_controllers(self):
                return controllers

        ts.plugin_manager().register(Plugin(), "mine")

    yield register
    registry.plugin_manager.cache_clear()


def test_a_plugins_stateful_policy_equals_a_plain_loop_everywhere(offer, tmp_path):
    offer(smooth=SMOOTH)
    gappy = KWH.mask(np.random.default_rng(0).random(KWH.shape) < 0.05)
    ts.size(gappy, DAILY, REAL, controller="smooth", capacity_kwh=2).save(tmp_path / "s.parquet")
    sizing, expected = ts.load_sizing(tmp_path / "s.parquet"), smooth_by_hand(KWH)
    assert np.abs(expected).max() > 0.3
    assert ts.replay(sizing, gappy).battery_kwh.to_numpy() == approx(
        smooth_by_hand(gappy), abs=1e-5
    )

    net = feeder(KWH.columns)
    study = ts.impact(net, sizing, KWH, end=KWH.index[9]).import_kw
    assert (study.after - study.before).tolist() == approx(2 * expected[:10].sum(axis=1), abs=0.02)
    follow(net, KWH)
    ts.attach(net, sizing, KWH.index)
    first = run_steps(net, range(21))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(21, 60))])
    assert ran.to_numpy() == approx(expected[:60], abs=1e-5)

    registry.plugin_manager.cache_clear()
    orphan, saved = ts.load_sizing(tmp_path / "s.parquet"), pp.from_json_string(pp.to_json(net))
    assert orphan.table.equals(sizing.table)
    for run in lambda: ts.replay(orphan, KWH), lambda: run_steps(saved, [21]):
        with pytest.raises(ts.InputError, match=r"'smooth', which is not installed.*plugin 'mine'"):
            run()
    offer(smooth=SMOOTH)
    assert ts.replay(orphan, KWH).battery_kwh.to_numpy() == approx(expected, abs=1e-5)


def test_a_policy_that_is_not_registered_runs_until_it_is_saved(tmp_path):
    sizing = ts.size(KWH, DAILY, REAL, controller=SMOOTH, capacity_kwh=2, checkpoint=tmp_path)
    again = ts.size(KWH, DAILY, REAL, controller=SMOOTH, capacity_kwh=2, checkpoint=tmp_path)
    net = feeder(KWH.columns)
    follow(net, KWH)
    ts.attach(net, again, KWH.index)
    assert run_steps(copy.deepcopy(net), range(9)).to_numpy() == approx(
        smooth_by_hand(KWH[:9]), abs=1e-5
    )
    with pytest.warns(ts.DataWarning, match="register this controller as 'smooth_step'"):
        sizing.save(tmp_path / "s.parquet")
    other = stateless(lambda now: 0.0)._replace(name="smooth_step")
    with pytest.raises(ts.InputError, match="other inputs"):
        ts.size(KWH, DAILY, REAL, controller=other, capacity_kwh=2, checkpoint=tmp_path)


def test_a_fit_a_plan_and_random_keys_survive_a_save_in_mid_run(offer):
    def plan(state, now):
        key, own = jax.random.split(state["key"])
        return jax.random.uniform(own) * now.site.params["top_kwh"], state | {"key": key}

    def step(state, now):
        return now.plan - now.net_kwh + 0.001 * state["steps"], state | {
            "steps": state["steps"] + 1
        }

    def fit(history, battery):
        return {"top_kwh": np.nanmax(history.net_kwh, axis=0)}

    offer(lucky=ts.Policy(lambda site: {"key": jax.random.key(1), "steps": 0}, step, plan, fit))
    sizing = ts.size(KWH, DAILY, REAL, controller="lucky", capacity_kwh=30)
    assert sizing.policy.params["top_kwh"] == approx(KWH.max())
    net = feeder(KWH.columns)
    follow(net, KWH)
    ts.attach(net, sizing, KWH.index)
    first = run_steps(net, range(40))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(40, 56))])
    assert ran.to_numpy() == approx(ts.replay(sizing, KWH).battery_kwh[:56].to_numpy(), abs=1e-5)


def test_each_customer_gets_the_best_tuning():
    def wish(now):
        return jnp.where(now.hour == now.site.params["hour"], -9, jnp.where(now.hour == 0, 9, 0))

    timer = stateless(wish)._replace(tunings=[{"hour": 12}, {"hour": 17}, {"hour": 18}])
    kwh = hourly(day_of({17: 2}) * 20).assign(b=day_of({18: 3}) * 20)
    sizing = ts.size(kwh, DAILY, IDEAL, controller=timer)
    assert sizing.policy.params["hour"].tolist() == [17, 18]
    assert sizing.table.capacity_kwh.tolist() == approx([2, 3], rel=0.01)


def test_a_wish_is_cut_to_what_the_battery_can_do():
    wishes = jnp.array([1e6, 1e6, jnp.inf, jnp.nan, -1e6, -1e6, -jnp.inf, -1e6])
    policy = stateless(lambda now: wishes[now.hour.astype(int) % 8])
    battery = ts.Battery(0, 0.81, 0.5, reserve=0.25)
    with pytest.warns(ts.DataWarning, match="'policy' asked for NaN"):
        sizing = ts.size(STEADY, DAILY, battery, controller=policy, capacity_kwh=4)
    assert any("NaN" in note for note in sizing.notes)
    # 2 kW store 1.8 kWh. The 3 kWh above the reserve give 2.7, and the load takes 1 an hour.
    expected = [2, 2, 0.4 / 0.9, 0, -1, -1, -0.7, 0]
    assert ts.replay(sizing, STEADY).battery_kwh.a[:8].tolist() == approx(expected, abs=1e-5)
    net = feeder("a")
    ts.attach(net, sizing, STEADY.index)
    with pytest.warns(ts.DataWarning, match="asked for NaN"):
        run_steps(net, range(4))


def test_the_engine_spreads_the_charging_of_any_policy():
    night = ts.Tariff(price=0.4, windows=[ts.Window("00:00-04:00", 0.1)])
    policy = stateless(lambda now: jnp.where(now.price < 0.2, 1e6, -1e6))
    sizing = ts.size(STEADY, night, IDEAL, controller=policy, capacity_kwh=4)
    assert ts.replay(sizing, STEADY, "spread").battery_kwh.a[:5].tolist() == approx(
        [1, 1, 1, 1, -1]
    )


@pytest.mark.parametrize(
    "tariff",
    [
        DAILY,
        spot(np.linspace(-0.1, 0.5, 96)),
        replace(DAILY, demand=[ts.Demand(9)], tiers=[[9, 0.2]]),
    ],
    ids=["calendar", "day-ahead", "demand"],
)
def test_self_consumption_stores_surplus_and_serves_load(tariff):
    kwh = hourly(day_of({11: -3, 12: -3, 17: 2, 18: 3}, 0) * 4)
    battery = replace(IDEAL, exports=True)
    sizing = ts.size(kwh, tariff, battery, controller="self-consumption", capacity_kwh=4)
    flow = ts.replay(sizing, kwh).battery_kwh
    assert flow.a.tolist() == approx(day_of({11: 3, 12: 1, 17: -2, 18: -2}) * 4)
    after = ts.bill(kwh + flow, tariff).total.sum()
    assert sizing.table.annual_bill_after.a == approx(after * 365 / 4, rel=1e-5)


def test_a_policy_sees_only_published_prices():
    prices = np.arange(96) / 100
    rates = ts.rates(spot(prices), hourly(prices).index)
    # Its wish shows the price that it expects in 20 hours.
    flow = ts.simulate(
        stateless(lambda now: now.prices_ahead[20]), np.zeros((96, 1)), rates, IDEAL, 99.0
    )
    hours = np.arange(24, 48)
    assert flow.battery_kwh[24:48, 0] == approx(
        prices[hours + np.where((hours >= 28) & (hours < 37), -4, 20)]
    )


def test_levels_of_one_row_for_as_many_customers_as_periods_are_refused():
    def rule(problem):
        level_kwh = np.where(problem.price == problem.cheapest_price, np.inf, 0)
        return ts.Rule(level_kwh, level_kwh)

    with pytest.raises(ts.InputError, match=r"'rule'.*by period or by customer.*\(periods, 1\)"):
        ts.size(STEADY.assign(b=1), DAILY, IDEAL, controller=rule)


def test_a_plugin_may_build_on_a_shipped_rule(offer):
    paper = registry.offered("controllers")["paper"]
    offer(half=lambda problem: paper(problem)._replace(scale=0.0))
    assert ts.size(STEADY, DAILY, IDEAL, controller="half").policy.params["slope"].max() == 0


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (lambda problem: None, "returned NoneType, not a Rule"),
        (3, "is int, not a toustorage.Policy"),
        (ts.Policy(lambda site: 0, lambda state, now: 1.0), "must return two things"),
        (
            ts.Policy(lambda site: (0, 0), lambda state, now: (state, 1.0)),
            "must keep its state's form",
        ),
        (stateless(lambda now: now.prices_ahead), "must ask for one number"),
        (stateless(lambda now: None), "must ask for one number"),
        (stateless(lambda now: "charge"), "must return only numbers"),
        (stateless(lambda now: 1 if now.net_kwh < 0 else 0), "cannot be compiled.*jnp.where"),
        (stateless(lambda now: now.soc), "failed with AttributeError.*soc"),
        (SMOOTH._replace(fit=lambda history, battery: [1]), "must return a dict of arrays"),
    ],
)
def test_a_controller_that_returns_something_else_is_named(offer, controller, message):
    offer(odd=controller)
    with pytest.raises(ts.InputError, match=f"The controller 'odd' {message}"):
        ts.size(STEADY, DAILY, IDEAL, controller="odd")


def test_a_controller_that_never_runs_gets_the_blame():
    tariff = ts.Tariff(price=0.1, windows=[ts.Window("17:00-19:00", 0.5)])
    reason = ts.size(STEADY, tariff, REAL, controller="self-consumption").table.reason.a
    assert reason == "the controller 'self-consumption' earns nothing from the price spread"


def test_the_first_day_is_not_planned_on_the_last_days_of_the_sizing():
    sunny, dark = (day_of(dict.fromkeys(range(9, 16), kw), 0.3) for kw in (-2, 1.3))
    kwh = hourly(sunny * 21 + dark * 21)
    windows = [ts.Window("00:00-07:00", 0.15), ts.Window("16:00-21:00", 0.55)]
    sizing = ts.size(
        kwh, ts.Tariff(price=0.3, export_price=0.05, windows=windows), REAL, capacity_kwh=10
    )
    week = kwh[168:336]
    assert (week + ts.replay(sizing, week).battery_kwh).a.max() < 1.3
    net = feeder("a")
    follow(net, week / 2)
    ts.attach(net, sizing, week.index)
    assert (2 * run_steps(net, range(7))[0] + 0.3).max() < 1.3


def test_capacities_by_customer(tmp_path):
    kwh = hourly(day_of({17: 5}) * 10).assign(b=lambda one: one.a, c=lambda one: one.a)
    (tmp_path / "installed.csv").write_text("Customer;capacity_kwh\nb;2,5\nc;\na;1\nz;3\n")
    for given in {"b": 2.5, "a": jnp.array(1), "z": 3}, tmp_path / "installed.csv":
        sizing = ts.size(kwh, DAILY, IDEAL, capacity_kwh=given)
        assert (sizing.table.annual_net_saving / 365).tolist() == approx(
            [0.24, 0.6, np.nan], nan_ok=True
        )
        assert sizing.table.status.c == "no capacity was given"
        assert "capacity_kwh names customers without readings: z." in sizing.notes
    for given, message in [
        ({"z": 1}, "none of the readings'"),
        ({"a": -1}, "of a must be"),
        ([1, 2], "shape"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.size(kwh, DAILY, IDEAL, capacity_kwh=given)


def test_jax_and_numpy_values_are_taken_as_numbers():
    tariff = ts.Tariff(
        price=jnp.array(0.125),
        windows=[ts.Window("17:00-19:00", np.float32(0.5), tiers=np.array([[9000, 0.75]]))],
        demand=[ts.Demand(jnp.array(2), peaks=np.int64(2), tiers=jnp.array([[5, 3]]))],
        netting=np.False_,
    )
    assert tariff.demand == (ts.Demand(2, peaks=2, tiers=[[5, 3]]),)
    assert tariff.windows == (ts.Window("17:00-19:00", 0.5, tiers=[[9000, 0.75]]),)
    battery = ts.Battery(
        jnp.array(0.125), np.array(1), sizes_kwh=jnp.array([1, 2]), exports=jnp.array(False)
    )
    assert battery == ts.Battery(0.125, 1, sizes_kwh=[1, 2])
    for given in jnp.array(2.0), np.array([2]), jnp.array([2.0]):
        assert (
            ts.size(
                STEADY, DAILY, battery, capacity_kwh=given, chunk_size=jnp.array(8)
            ).table.capacity_kwh.a
            == 2
        )
    assert ts.saving_curve(STEADY, DAILY, battery, jnp.arange(3)).index.tolist() == [0, 1, 2]


def test_a_sweep_compares_controllers(tmp_path):
    kwh = hourly(day_of({11: -1, 17: 2, 18: 2}, 0.5) * 28)
    tariffs = [DAILY, spot(day_of({17: 0.4, 18: 0.4}, 0.1) * 28)]
    with pytest.warns(ts.DataWarning, match="'paper' cannot handle prices that change daily"):
        table = ts.sweep(
            kwh, tariffs, IDEAL, controllers=["self-consumption", "paper"], capacity_kwh=4
        )
    assert table.controller.tolist() == ["self-consumption", "paper", "self-consumption"]
    # A day, foresight saves 3 x 0.30 + 0.40 and self-consumption 0.10. Storage costs 0.24.
    assert table.foresight_share[0] == approx((0.1 - 0.24) / (1.3 - 0.24), rel=1e-3)
    assert table.fleet_peak_before_kw.tolist() == [2] * 3
    assert table.fleet_peak_kw[:2].tolist() == approx([2, 4.5])
    ts.write_report(tmp_path / "report.html", table)
    assert "Share of foresight" in (tmp_path / "report.html").read_text()


def test_a_constant_that_has_changed_is_compiled_again():
    policy = ts.Policy(lambda site: None, lambda state, now: (wanted_kwh, state))
    kwh = hourly([1] * 24)
    rates = ts.rates(DAILY, kwh.index)
    for wanted_kwh in 0.1, np.array(0.2):
        assert ts.simulate(policy, kwh, rates, REAL, 9).battery_kwh[0, 0] == approx(wanted_kwh)


def test_the_slope_at_no_battery_is_that_of_the_first_kwh():
    kwh = pd.concat([hourly(day_of({12: -1, 17: 1}) * 3)] * 2, axis=1, keys="ab").droplevel(
        1, axis=1
    )
    run = partial(ts.simulate, "self-consumption", kwh, ts.rates(DAILY, kwh.index), IDEAL)
    assert jax.grad(lambda kwh: run(kwh).bill.sum())(jnp.zeros(2)).tolist() == approx([-1.2] * 2)
    assert run(pd.Series({"b": 1, "a": 0})).bill.tolist() == approx([1.2, 0], abs=1e-6)


def test_a_newcomers_mistakes_are_named(tmp_path):
    idle = ts.Policy(lambda site: None, lambda state, now: (0.0, state))
    (tmp_path / "own.csv").write_text("Customer,Capacity (kWh)\na,13,5\n")
    for options, message in [
        ({"controller": idle._replace(name="planner")}, "another name"),
        ({"controller": idle._replace(tunings={"gain": [1, 2]})}, "list of dicts"),
        ({"controller": idle.step}, r"Policy\(init, step\)"),
        ({"capacity_kwh": tmp_path / "own.csv"}, "more cells than the header"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.size(hourly([1] * 24), DAILY, REAL, **options)
    careless = idle._replace(fit=lambda history, _: {"mean": history.net_kwh.mean(axis=0)})
    with pytest.warns(ts.DataWarning, match="nanmean"):
        ts.size(hourly([1, np.nan, 1] * 8), DAILY, REAL, controller=careless)
