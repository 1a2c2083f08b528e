"""Shaving peaks, and the battery's life."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, REAL, day_of, feeder, follow, hourly, quick_and_slow, run_steps
from pytest import approx

import toustorage as ts

FLAT = ts.Tariff(price=0.1, demand=[ts.Demand(20)])
BUSINESS = ts.Tariff(
    price=0.12,
    windows=[ts.Window("16:00-21:00", 0.2, "mon-fri")],
    demand=[ts.Demand(20), ts.Demand(15, "16:00-21:00", "mon-fri")],
)
SPIKY = hourly(day_of({12: 14}, 10) * 121)  # January to April


def noisy(days, seed=0, start="2024-01-22"):
    times = pd.date_range(start, periods=48 * days, freq="30min")
    kwh = 2 + 2 * np.sin(np.pi * times.hour.to_numpy()[:, None] / 24) ** 4
    return pd.DataFrame(
        kwh * np.random.default_rng(seed).gamma(30, 1 / 30, (len(times), 2)), times, ["a", "b"]
    )


def test_a_daily_spike_is_shaved_and_the_saving_split():
    sizing = ts.size(SPIKY, FLAT, ts.Battery(0.05, 1, 1, max_kwh=3))
    found, meter = sizing.table.iloc[0], SPIKY + ts.replay(sizing, SPIKY).battery_kwh
    assert (sizing.controller, found.capacity_kwh) == ("peak-shaver", 3)
    assert ts.bill(meter, FLAT).peak_kw.tolist() == approx([11] * 4, abs=0.01)
    assert found.annual_demand_saving == approx(4 * 60 * 365 / 121, rel=0.01)
    assert found.annual_energy_saving == approx(0, abs=1)
    assert found.holdout_net_saving == approx(found.annual_net_saving, rel=0.05)


def test_charging_makes_no_dearer_peak():
    steady = hourly([10] * 24 * 60)
    sizing = ts.size(steady, replace(BUSINESS, demand=FLAT.demand), REAL, capacity_kwh=20)
    after = steady + ts.replay(sizing, steady).battery_kwh
    assert (
        ts.bill(after, sizing.tariff).total <= ts.bill(steady, sizing.tariff).total + 1e-3
    ).all()


def test_a_small_demand_charge_does_not_stop_trading():
    free, charged = (
        ts.size(hourly([10] * 24 * 60), replace(DAILY, demand=demand), REAL, holdout=False).table
        for demand in ([], [ts.Demand(0.01)])
    )
    assert charged.annual_net_saving.a == approx(free.annual_net_saving.a, rel=0.03)


def test_a_battery_far_too_large_still_shaves():
    sizing = ts.size(SPIKY, FLAT, ts.Battery(0, 0.9, 1), capacity_kwh=60, holdout=False)
    assert ts.bill(SPIKY + ts.replay(sizing, SPIKY).battery_kwh, FLAT).peak_kw.max() < 11


def test_a_missed_season_of_a_demand_charge_is_named():
    tariff = ts.Tariff(price=0.1, demand=[ts.Demand(20, months="jun-sep")])
    assert (
        ts.size(SPIKY, tariff, REAL, holdout=False).table.missed_seasons.a == "jun, jul, aug, sep"
    )


@pytest.mark.slow
def test_a_quote_for_power_sizes_it_too():
    """A quarter hour of 8 kW more needs 2 kWh, or 16 kWh at the usual 0.5 kW per kWh."""
    kwh = pd.DataFrame(
        {"a": ([2.5] * 50 + [4.5] + [2.5] * 45) * 60},
        pd.date_range("2024", periods=5760, freq="15min"),
    )
    sized, fixed = (
        ts.size(kwh, FLAT, ts.Battery.from_quote(400, 150, **options), holdout=False).table.iloc[0]
        for options in ({}, {"c_rate": 0.5})
    )
    assert sized.power_kw > 2 * sized.capacity_kwh
    assert fixed.power_kw <= 0.5 * fixed.capacity_kwh
    assert sized.annual_net_saving > 1.5 * fixed.annual_net_saving
    years = sum(1.05**-year for year in range(1, 11))
    assert sized.annual_storage_cost == approx(
        (400 * sized.capacity_kwh + 150 * sized.power_kw) / years
    )


def test_stepped_fees_are_held_at_a_step():
    tariff = ts.Tariff(
        price=0.1, demand=[ts.Demand(peaks=3, steps=[[2, 83], [12, 147], [20, 252]])]
    )
    sizing = ts.size(SPIKY, tariff, ts.Battery(0.3, 1, 1), holdout=False)
    after = ts.bill(SPIKY + ts.replay(sizing, SPIKY).battery_kwh, tariff)
    assert after.demand.tolist() == [147] * 4
    assert 2 <= sizing.table.capacity_kwh.a < 2.5


@pytest.mark.parametrize("seed", quick_and_slow(range(3), [1]))
def test_physics_money_and_causality(from_empty, seed):
    random, kwh = np.random.default_rng(seed), noisy(16, seed) - np.array([0, 3])
    kwh = kwh.mask(random.random(kwh.shape) < 0.03)
    battery = ts.Battery(
        0, *random.uniform([0.7, 0.2], [1, 1]), reserve=0.1 * seed, exports=seed == 2
    )
    sizing = ts.size(kwh, BUSINESS, battery, capacity_kwh=6, holdout=False)
    flow, e = ts.replay(sizing, kwh).battery_kwh, battery.round_trip**0.5
    stored = (flow.clip(lower=0) * e + flow.clip(upper=0) / e).cumsum()
    assert (stored >= stored.cummax().clip(0, 6 * battery.reserve) - 1e-3).all(axis=None)
    assert stored.max(axis=None) <= 6.001
    assert flow.abs().max(axis=None) <= 3 * battery.c_rate + 1e-4
    assert battery.exports or not (kwh + flow < kwh.clip(upper=0) - 1e-4).any(axis=None)
    after = ts.bill(kwh + flow, BUSINESS).groupby("customer").sum()
    assert sizing.table.annual_bill_after.tolist() == approx(
        (after.total * 365 / after.days_observed).tolist(), rel=1e-5
    )
    cut = int(random.integers(2, len(kwh)))
    kwh.iloc[cut:] = random.normal(0, 9, kwh.iloc[cut:].shape)
    assert (ts.replay(sizing, kwh).battery_kwh[:cut] == flow[:cut]).all(axis=None)


def test_a_time_series_follows_the_replay_over_a_months_end(tmp_path):
    ts.size(noisy(16), BUSINESS, REAL, capacity_kwh=6, holdout=False).save(
        tmp_path / "sizing.parquet"
    )
    sizing, kwh, net = (
        ts.load_sizing(tmp_path / "sizing.parquet"),
        noisy(2, 1, "2024-01-31"),
        feeder("ab"),
    )
    follow(net, kwh)
    ts.attach(net, sizing, kwh.index)
    first = run_steps(net, range(30))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(30, 96))])
    run = ts.replay(sizing, kwh)
    assert ran.to_numpy() == approx(run.battery_kwh.to_numpy(), abs=1e-3)
    assert run.battery_kwh[48:80].min(axis=None) < -0.2
    study = ts.impact(feeder("ab"), sizing, kwh)
    assert study.table.annual_net_saving.after == approx(
        run.table.annual_net_saving.sum(), rel=1e-4
    )


def test_a_controller_that_cannot_shave_is_refused():
    with pytest.raises(ts.InputError, match=r"cannot handle demand charges.*peak-shaver"):
        ts.size(SPIKY, FLAT, REAL, controller="adaptive")


EVENINGS = hourly(day_of({17: 1, 18: 1}) * 365)  # each kWh of capacity up to 2 earns 0.30 a day


def test_prices_that_grow_and_a_subsidy():
    battery = ts.Battery.ideal(0.1, life_years=2, discount_rate=0, price_growth=0.1, subsidy=0.25)
    found = ts.size(EVENINGS, DAILY, battery, capacity_kwh=100 / 109.5).table.iloc[0]
    price = 0.75 * 73 * found.capacity_kwh
    assert found.annual_bill_before - found.annual_bill_after == approx(100, rel=1e-4)
    assert (found.npv, found.payback_years) == approx((210 - price, price / 100), rel=1e-4)
    for options, kwh in ({}, 0), ({"price_growth": 0.1}, 2), ({"subsidy": 0.5}, 2):
        dear = ts.Battery.ideal(0.31, life_years=2, discount_rate=0, **options)
        assert ts.size(EVENINGS, DAILY, dear).table.capacity_kwh.a == approx(kwh, rel=1e-3)


@pytest.mark.parametrize(
    ("fade", "best_kwh"),
    [({"fade_per_year": 0.2}, 2.5), ({"fade_per_cycle": 1 - 0.8 ** (1 / 365)}, 2.4074)],
)
def test_a_battery_that_fades_is_bought_larger(fade, best_kwh):
    """The second year should have 2 kWh. A larger one makes fewer cycles: C x 0.8^(2 / C) = 2."""
    battery = ts.Battery.ideal(0.06, life_years=2, discount_rate=0, **fade)
    given = ts.size(EVENINGS, DAILY, battery, capacity_kwh=2).table.iloc[0]
    assert given.npv == approx(365 * (0.6 + 0.48 - 2 * 0.12), rel=2e-3)
    assert ts.size(EVENINGS, DAILY, battery).table.capacity_kwh.a == approx(best_kwh, rel=5e-3)
