"""Prices that change daily, the battery's options, and the foresight bound."""

from dataclasses import replace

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
    run_steps,
    spot,
    total,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import toustorage as ts
from toustorage.report.figures import customers as customer_figures

STEADY = hourly([1] * 24 * 6)
TRADING = ts.Tariff(
    price=0.4,
    windows=[ts.Window("00:00-06:00", 0.1), ts.Window("17:00-19:00", 0.4, export_price=0.4)],
)


def random_spot(seed, days, low=-0.05):
    random = np.random.default_rng(seed)
    price = random.uniform(low, 0.5, 24 * days)
    return spot(price, price - random.uniform(min(low, 0), 0.2, 24 * days))


def test_one_unusual_day_saves_sixty_cents():
    prices = [0.3] * 72 + day_of({2: 0.1, 3: 0.1, 18: 0.5}, 0.3) + [0.3] * 48
    sizing = ts.size(STEADY, spot(prices), IDEAL, capacity_kwh=2)
    saved = -(ts.replay(sizing, STEADY).battery_kwh.a * prices).resample("D").sum()
    assert saved.tolist() == approx([0, 0, 0, 0.6, 0, 0], abs=1e-5)
    assert sizing.controller == "planner"


@pytest.mark.parametrize(("published", "first_change"), [("13:00", 48 + 13), ("live", 72)])
def test_no_action_changes_before_prices_are_published(published, first_change):
    usual = day_of({14: 0.2, 18: 0.21}, 0.205) * 6
    tariffs = [spot(one, published=published) for one in (usual, usual[:72] + [0.9] * 72)]
    sizing = ts.size(STEADY, tariffs[0], REAL, capacity_kwh=8)
    before, after = (ts.replay(sizing.with_tariff(one), STEADY).battery_kwh.a for one in tariffs)
    assert before[:first_change].tolist() == after[:first_change].tolist()
    assert (before[:72] != after[:72]).any() == (published != "live")


def test_an_auction_ends_at_the_markets_midnight():
    kwh = hourly([1] * 144, tz="Europe/Lisbon")
    usual = hourly(day_of({14: 0.2, 18: 0.21}, 0.205) * 7, tz="Europe/Berlin").a
    tariffs = [
        ts.Tariff(price=0, series=ts.PriceSeries(one))
        for one in (usual, usual.mask(usual.index.day > 3, 0.9))
    ]
    sizing = ts.size(kwh, tariffs[0], REAL, capacity_kwh=8)
    before, after = (ts.replay(sizing.with_tariff(one), kwh).battery_kwh.a for one in tariffs)
    assert before[:60].tolist() == after[:60].tolist()
    assert before[:71].tolist() != after[:71].tolist()


@settings(max_examples=15)
@given(
    st.builds(
        ts.Battery,
        st.just(0),
        st.floats(0.6, 1),
        st.floats(0.1, 2),
        wear_cost_per_kwh=st.floats(0, 0.05),
        exports=st.booleans(),
        grid_charging=st.booleans(),
        reserve=st.sampled_from([0, 0.2]),
        max_kw=st.none() | st.floats(0.5, 5),
        export_limit_kw=st.none() | st.floats(0, 3),
    ),
    st.floats(0.5, 20),
    st.sampled_from(["immediate", "spread", "valley"]),
    st.integers(0, 1000),
)
def test_physics_money_and_causality(from_empty, battery, capacity, charging, seed):
    random, tariff = np.random.default_rng(seed), random_spot(seed, 6)
    kwh = pd.DataFrame(random.normal([1, 0], 1, (144, 2)), STEADY.index, ["a", "b"])
    kwh = kwh.mask(random.random(kwh.shape) < 0.03)
    sizing = ts.size(kwh, tariff, battery, capacity_kwh=capacity)
    run, e, slack = ts.replay(sizing, kwh, charging), battery.round_trip**0.5, 2e-5 * (1 + capacity)
    flow, meter = run.battery_kwh, kwh + run.battery_kwh

    stored = (flow.clip(lower=0) * e + flow.clip(upper=0) / e).cumsum()
    assert (stored >= stored.cummax().clip(0, battery.reserve * capacity) - slack).all(axis=None)
    assert stored.max(axis=None) <= capacity + slack
    assert flow.abs().max(axis=None) <= min(battery.c_rate * capacity, battery.max_kw or 99) + slack
    allowed = (99 if battery.export_limit_kw is None else battery.export_limit_kw) * battery.exports
    assert not (meter < kwh.clip(upper=-allowed) - slack).any(axis=None)
    assert battery.grid_charging or not (meter > kwh.clip(lower=0) + slack).any(axis=None)
    assert not flow.to_numpy()[kwh.isna()].any()
    price, export_price = tariff.series.price, tariff.series.export_price
    bill = meter.clip(lower=0).mul(price, axis=0) + meter.clip(upper=0).mul(export_price, axis=0)
    assert run.table.annual_bill_after.tolist() == approx(
        (bill.mean() * 8760).tolist(), rel=1e-4, abs=0.05
    )

    cut = int(random.integers(2, 100))
    changed = kwh.copy()
    changed.iloc[cut:] = random.normal(0, 3, changed.iloc[cut:].shape)
    unpublished = np.arange(144) >= 24 * ((cut - 1 + 11) // 24 + 1)
    other = spot(price.mask(unpublished, 0.7), export_price.mask(unpublished, 0.6))
    for readings in changed, kwh[:cut]:
        again = ts.replay(sizing.with_tariff(other), readings, charging).battery_kwh
        assert (again[:cut] == flow[:cut]).all(axis=None)


def linear_program(net, price, export_price, battery):
    """The net saving over the readings. Charge from grid and sun; serve and sell; store; size."""
    steps, e = len(net), battery.round_trip**0.5
    eye, ones = sparse.eye(steps), np.ones((steps, 1))
    balance = sparse.hstack(
        [-e * eye, -e * eye, eye / e, eye / e, eye - eye.tocsr()[np.arange(steps) - 1], 0 * ones]
    )
    limit = -battery.c_rate * ones
    within = sparse.bmat(
        [
            [eye, eye, None, None, None, limit],
            [None, None, eye, eye, None, limit],
            [None, None, None, None, eye, -ones],
        ]
    )
    free = np.full(steps, np.inf)
    upper = [
        *free,
        *np.maximum(-net, 0),
        *np.maximum(net, 0),
        *(free if battery.exports else 0 * net),
        *free,
        battery.max_kwh,
    ]
    wear = battery.wear_cost_per_kwh / e
    cost = [
        *price,
        *export_price,
        *(wear - price),
        *(wear - export_price),
        *0 * net,
        battery.cost_per_kwh_day * steps / 24,
    ]
    return -linprog(
        cost, within, np.zeros(3 * steps), balance, 0 * net, [(0, top) for top in upper]
    ).fun


@pytest.mark.parametrize("seed", range(8))
def test_foresight_is_the_linear_programs(seed):
    random = np.random.default_rng(seed)
    tariff, net = random_spot(seed, 14, low=0.01), random.normal(random.uniform(0, 1), 1, 24 * 14)
    battery = ts.Battery(
        *random.uniform([0.1, 0.7, 0.2], [0.3, 1, 1]),
        wear_cost_per_kwh=0.01,
        exports=seed % 2,
        max_kwh=25,
    )
    table = ts.size(hourly(net), tariff, battery, foresight=True).table
    expected = linear_program(
        net, *(one.to_numpy() for one in tariff.series.parts.values()), battery
    )
    assert total(table, "foresight_net_saving") == approx(expected, rel=0.01)
    assert 0 < table.annual_net_saving.a < table.foresight_net_saving.a


def test_negative_and_inverted_prices_give_no_endless_gain():
    battery = ts.Battery(0, 0.81, 10, exports=True)
    for tariff in spot([-0.1] * 144), spot([0.1] * 144, [0.12] * 144):
        flow = ts.replay(
            ts.size(0 * STEADY, tariff, battery, capacity_kwh=1), 0 * STEADY
        ).battery_kwh.a
        assert flow.abs().max() <= 1 / 0.9 + 1e-6
        assert (
            (0.9 * flow.clip(lower=0) + flow.clip(upper=0) / 0.9)
            .cumsum()
            .between(-1e-4, 1 + 1e-4)
            .all()
        )


def test_trading_alone_needs_a_limit():
    nothing, battery = hourly([0] * 24 * 20), ts.Battery.ideal(0.12, exports=True)
    with pytest.raises(ts.InputError, match=r"No largest size.*max_kwh.*export_limit_kw"):
        ts.size(nothing, TRADING, battery)
    found = ts.size(nothing, TRADING, replace(battery, export_limit_kw=3)).table.iloc[0]
    assert (found.capacity_kwh, found.annual_net_saving / 365) == approx((6, 1.08), rel=0.015)


def test_no_battery_without_solar_to_charge_it():
    found = ts.size(STEADY, DAILY, replace(IDEAL, grid_charging=False)).table.iloc[0]
    assert (found.capacity_kwh, "only from solar" in found.reason) == (0, True)


@pytest.mark.parametrize("controller", ["adaptive", "planner"])
def test_a_reserve_earns_nothing_and_power_has_its_limit(controller):
    kwh = hourly(day_of({17: 9, 18: 9}) * 100)
    kept = ts.size(kwh, DAILY, replace(IDEAL, reserve=0.2), capacity_kwh=10, controller=controller)
    assert ts.replay(kept, kwh).battery_kwh.a.cumsum().min() == approx(2)
    assert kept.table.annual_net_saving.a / 365 == approx(8 * 0.3 - 10 * 0.06, rel=0.01)
    weak = ts.size(kwh, DAILY, replace(IDEAL, max_kw=4.2), capacity_kwh=20, controller=controller)
    assert ts.replay(weak, kwh).battery_kwh.a.abs().max() == approx(4.2) == weak.table.power_kw.a


def test_a_controller_that_cannot_plan_is_refused():
    with pytest.raises(
        ts.InputError, match=r"'paper' cannot handle a battery that exports.*planner"
    ):
        ts.size(STEADY, DAILY, replace(IDEAL, exports=True), controller="paper")


def test_solar_homes_never_save_less_with_more_and_get_the_best_size(data):
    meters = ts.read_meters(data / "fleets/fontana_citylearn_2016_17.parquet")
    tariff = data / "tariffs/evening-peak.toml"
    curve = ts.saving_curve(meters, tariff, REAL, range(1, 17))
    assert (curve.add(0.12 * 365 * curve.index, axis=0).diff().iloc[1:] >= 0).all(axis=None)
    assert (ts.size(meters, tariff, REAL).table.annual_net_saving >= 0.995 * curve.max()).all()


@pytest.mark.parametrize("tariff", [TWO_PEAKS, random_spot(0, 6, 0.1)], ids=["calendar", "spot"])
def test_spreading_lowers_the_charging_peak_and_keeps_most_of_the_saving(tariff):
    kwh = hourly(day_of({8: 1, 18: 2, 19: 2}, 0.2) * 6)
    sizing = ts.size(kwh, tariff, REAL, controller="planner", capacity_kwh=4)
    at_once, spread = (ts.replay(sizing, kwh, way) for way in ("immediate", "spread"))
    assert spread.battery_kwh.a.max() < 0.5 * at_once.battery_kwh.a.max()
    saved = [
        (one.table.annual_bill_before - one.table.annual_bill_after).a for one in (at_once, spread)
    ]
    assert saved[1] > 0.7 * saved[0]


@pytest.mark.parametrize("kind", ["exports on spot prices", "a mixed fleet under a limit"])
@pytest.mark.slow
def test_a_time_series_follows_the_replay_across_saving(kind, tmp_path):
    kwh = ts.synthetic_fleet(3, 6).set_axis(
        pd.date_range("2024-01-01", periods=288, freq="30min")
    ) - np.array([0, 0.2, 0.4])
    options = {"feeder_limit_kw": 2, "charging": "spread"} if "limit" in kind else {}
    tariff, battery = (
        (TWO_PEAKS, REAL)
        if options
        else (random_spot(1, 6), replace(REAL, exports=True, reserve=0.1))
    )
    sizing = ts.size(kwh, tariff, battery, capacity_kwh=5)
    sizing.save(tmp_path / "sizing.parquet")
    net = feeder(kwh.columns)
    follow(net, kwh[:80])
    ts.attach(net, ts.load_sizing(tmp_path / "sizing.parquet"), kwh.index, **options)
    first = run_steps(net, range(33))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(33, 80))])
    expected = ts.replay(sizing, kwh, **options).battery_kwh[:80]
    assert ran.to_numpy() == approx(expected.to_numpy(), abs=1e-3)
    study = ts.impact(feeder(kwh.columns), sizing, kwh, end=kwh.index[79], **options).import_kw
    assert (study.after - study.before).tolist() == approx(2 * expected.sum(axis=1), abs=0.1)


@pytest.mark.slow
def test_studies_and_figures_take_a_series(tmp_path):
    kwh, tariff = hourly(np.random.default_rng(0).gamma(2, 0.5, 24 * 28)), random_spot(0, 28, 0.1)
    sizing = ts.size(kwh, tariff, REAL, holdout=True, foresight=True)
    assert 0 < sizing.table.holdout_net_saving.a < sizing.table.foresight_net_saving.a
    table = ts.sweep(kwh, [tariff, DAILY], REAL)
    assert table.annual_net_saving[0] == sizing.table.annual_net_saving.a
    ts.write_report(tmp_path / "report.html", sizing, ts.randomness(kwh, tariff, REAL), meters=kwh)
    assert "With foresight" in (tmp_path / "report.html").read_text()


def test_the_reports_day_shows_what_the_battery_held():
    kwh = ts.synthetic_fleet(1, 14, solar_share=1).resample("h").sum()
    kwh.iloc[30:35] = np.nan
    battery = ts.Battery(0.1, standby_w=10, running_w=30)
    sizing = ts.size(kwh, TWO_PEAKS, battery, controller="planner", capacity_kwh=6)
    run = customer_figures.replayed(sizing, kwh, kwh.columns[0])
    axes = customer_figures.stored_on_a_day(sizing, run, kwh.index[-1].date()).figure.axes
    simulated = ts.simulate(sizing.policy, kwh, ts.rates(TWO_PEAKS, kwh.index), battery, 6)
    assert simulated.stored_kwh[-24:].max() > 2
    held_kwh = axes[1].patches[0].get_data().values
    assert held_kwh == approx(np.asarray(simulated.stored_kwh[-24:, 0]), abs=0.01)
