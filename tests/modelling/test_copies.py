"""A repeated sample keeps what its homes have in common, and loses what they have by chance."""

import numpy as np
import pandas as pd
import pytest
from helpers import stiff_net, without_batteries
from pytest import approx

import toustorage as ts

TIMES = pd.date_range("2025-01-06", periods=24 * 84, freq="h")
DAY = np.arange(len(TIMES)) // 24


def homes(kw, count, times=TIMES):
    return pd.DataFrame({f"home {i}": kw for i in range(count)}, times, dtype=float)


def repeated(meters, copies):
    net, sizing = stiff_net(), without_batteries(meters)
    loads = ts.populate(net, sizing, homes=copies * len(sizing.table))
    return ts.impact(net, sizing, meters, loads=loads)


def test_the_cold_day_stays():
    study = repeated(homes(np.where(DAY == 40, 1.5, 0.5), 10), 4)
    assert study.table.peak_kw.before == approx(60, rel=1e-3)


def test_the_clear_day_stays():
    study = repeated(homes(np.where(TIMES.hour == 12, np.where(DAY == 40, -6, -2), 0.3), 10), 10)
    assert study.table.peak_reverse_kw.before == approx(600, rel=1e-3)


@pytest.mark.parametrize("days", [7, 84])
def test_timers_stay(days):
    has_timer = (TIMES.hour == 22) & (DAY < 7)
    study = repeated(homes(0.3 + 11 * has_timer, 5)[: 24 * days], 12)
    assert study.table.peak_kw.before == approx(60 * 11.3, rel=1e-3)
    assert "a sample of 5 stands for 60" in str(study.notes)


def test_a_cold_day_stays_among_noisy_homes_and_chance_peaks_do_not():
    noisy = homes(0.0, 30) + np.random.default_rng(0).gamma(2, 0.25, (len(TIMES), 30))
    import_kw = repeated(noisy.mul(np.where(DAY == 40, 1.6, 1), axis=0), 10).import_kw.before
    assert import_kw[DAY == 40].mean() == approx(
        10 * 1.6 * noisy[DAY == 40].sum(axis=1).mean(), 1e-3
    )
    # 300 such homes have a standard deviation of 6 kW, and ten identical copies of 30 have 19 kW.
    assert import_kw[DAY != 40].std() < 12
    assert import_kw[DAY != 40].mean() == approx(150, rel=0.02)


def test_solar_that_is_recorded_apart_stays_on_its_days():
    random = np.random.default_rng(0)
    sun = (TIMES.hour == 12) * random.uniform(0, 0.7, 84)[DAY]
    load = homes(0.0, 20) + random.gamma(400, 0.001, (len(TIMES), 20))
    meters = ts.electrify(load, solar=ts.Rooftops(1, pd.Series(sun, TIMES), kw=5))
    assert repeated(meters, 5).import_kw.before.to_numpy() == approx(100 * (0.4 - 5 * sun), abs=1.5)


@pytest.mark.slow
def test_twenty_london_homes_peak_like_two_hundred(data):
    kwh = ts.read_meters(data / "fleets/london_lcl_2013.parquet").kwh
    kwh = kwh.loc[:, kwh.notna().mean() > 0.98]
    kwh = kwh.fillna(kwh.mean())
    real_kw = 2 * kwh.mean(axis=1).max() * 200
    ratios = [
        repeated(kwh.sample(20, axis=1, random_state=seed), 10).table.peak_kw.before / real_kw
        for seed in range(15)
    ]
    assert 0.97 <= np.median(ratios) <= 1.25
