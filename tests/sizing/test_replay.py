"""What must hold for any tariff, load and battery; and the three ways of charging."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, TWO_PEAKS, day_of, hourly
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import toustorage as ts
from toustorage.tariffs.calendars import clock

PRICES = st.integers(-10, 60).map(lambda cents: cents / 100)


@st.composite
def tariffs(draw):
    edges = sorted(draw(st.sets(st.integers(0, 22), min_size=2, max_size=5)))
    edges = [60 * hour + draw(st.sampled_from([0, 0, 15])) for hour in edges]
    windows = [
        ts.Window(
            f"{clock(start)}-{clock(end)}",
            draw(PRICES),
            draw(st.sampled_from([None, "mon-fri"])),
            export_price=draw(st.none() | PRICES),
        )
        for start, end in pairwise(edges)
    ]
    return ts.Tariff(
        price=draw(PRICES), export_price=draw(st.sampled_from([0, 0.05])), windows=windows
    )


def price_at(tariff, time):
    """The import and export price of a minute, straight from the windows."""
    for window in tariff.windows:
        start, end = window.hours.split("-")
        if start <= f"{time:%H:%M}" < end and (window.days is None or time.weekday() < 5):
            return (
                window.price,
                tariff.export_price if window.export_price is None else window.export_price,
            )
    return tariff.price, tariff.export_price


@settings(max_examples=15)
@given(
    tariffs(),
    st.builds(
        ts.Battery,
        st.floats(0, 0.2),
        st.floats(0.6, 1),
        st.floats(0.05, 4),
        wear_cost_per_kwh=st.floats(0, 0.05),
    ),
    st.none() | st.floats(0.1, 30),
    st.sampled_from(["immediate", "spread", "valley"]),
    st.integers(0, 1000),
)
def test_physics_money_and_causality(from_empty, tariff, battery, given_kwh, charging, seed):
    random = np.random.default_rng(seed)
    kwh = ts.synthetic_fleet(4, 10, seed=seed) - np.array([0, 0, 0.15, 0.4])
    kwh = kwh.mask(random.random(kwh.shape) < 0.03)
    sizing = ts.size(kwh, tariff, battery, capacity_kwh=given_kwh)
    run, capacity = ts.replay(sizing, kwh, charging), sizing.table.capacity_kwh
    flow, efficiency, slack = run.battery_kwh, battery.round_trip**0.5, 1e-5 * (1 + capacity)

    stored = (flow.clip(lower=0) * efficiency + flow.clip(upper=0) / efficiency).cumsum()
    assert (stored.min() >= -slack).all()
    assert (stored.max() <= capacity + slack).all()
    assert (flow.abs().max() <= battery.c_rate * capacity / 2 + slack).all()
    assert (-flow <= kwh.clip(lower=0).fillna(0) + slack).all(axis=None)
    assert not flow.to_numpy()[kwh.isna()].any()

    halves = [
        [price_at(tariff, time + pd.Timedelta(minutes=m)) for m in (0, 15)] for time in kwh.index
    ]
    price, export_price = np.mean(halves, axis=1).T
    for column, net in ("annual_bill_before", kwh), ("annual_bill_after", kwh + flow):
        bill = net.clip(lower=0).mul(price, axis=0) + net.clip(upper=0).mul(export_price, axis=0)
        assert run.table[column].tolist() == approx(
            (bill.mean() * 48 * 365).tolist(), rel=1e-4, abs=0.02
        )
    assert given_kwh or (sizing.table.annual_net_saving >= 0).all()

    cut = int(random.integers(2, len(kwh)))
    changed = kwh.copy()
    changed.iloc[cut:] = random.normal(0, 3, changed.iloc[cut:].shape)
    for other in changed, kwh.iloc[:cut]:
        assert (ts.replay(sizing, other, charging).battery_kwh.iloc[:cut] == flow.iloc[:cut]).all(
            axis=None
        )


def test_a_negative_price_is_not_farmed_by_cycling_on_the_spot():
    tariff = ts.Tariff(price=-0.1, windows=[ts.Window("17:00-19:00", 0.4)])
    kwh = hourly([1] * 48)
    flow = ts.replay(
        ts.size(kwh, tariff, ts.Battery(0, 0.81, 10), capacity_kwh=1), kwh
    ).battery_kwh.a
    assert flow[24:].tolist() == approx(day_of({17: -0.9, 19: 1 / 0.9}), abs=1e-6)


NIGHT = ts.Tariff(price=0.4, windows=[ts.Window("00:00-04:00", 0.1)])
KWH = hourly(day_of({0: 3, 1: 1, 2: 0, 3: 2, 18: 4}) * 20)


@pytest.mark.parametrize(
    ("charging", "expected"),
    [("immediate", [4, 0, 0, 0]), ("spread", [1, 1, 1, 1]), ("valley", [0, 4 / 3, 7 / 3, 1 / 3])],
)
def test_ways_of_charging(charging, expected):
    sizing = ts.size(KWH, NIGHT, IDEAL)
    run = ts.replay(sizing, KWH, charging)
    assert run.battery_kwh.a[24:28].tolist() == approx(expected, abs=1e-3)
    assert run.table.annual_net_saving.a == approx(sizing.table.annual_net_saving.a, rel=1e-5)


def test_a_late_start_still_fills_the_battery_within_its_power_limit():
    sizing = ts.size(KWH, NIGHT, ts.Battery(0.06, 1, 0.3), capacity_kwh=4)
    assert ts.replay(sizing, KWH, "valley").battery_kwh.a[:4].tolist() == approx(
        [0.4, 1.2, 1.2, 1.2], abs=1e-4
    )


def test_a_sizing_serves_another_interval():
    kwh = hourly(day_of({17: 1, 18: 1}) * 10)
    quarters = kwh.resample("15min").ffill() / 4
    flow = ts.replay(ts.size(kwh, DAILY, IDEAL), quarters).battery_kwh.a
    assert flow["2024-01-02 17:00":"2024-01-02 19:00"].tolist() == approx(
        [-0.25] * 8 + [2], abs=1e-3
    )


def test_valley_charging_spares_the_london_peak(data):
    kwh = ts.read_meters(data / "fleets/london_lcl_2013.parquet").kwh
    meters = ts.read_meters(kwh.loc[:, kwh.notna().mean() >= 0.97])
    sizing = ts.size(meters, data / "tariffs/two-peak.toml", ts.Battery(0.12))
    run = ts.replay(sizing, meters, "valley")
    assert (meters.kwh + run.battery_kwh).sum(axis=1).max() <= 1.2 * meters.kwh.sum(axis=1).max()
    assert run.table.annual_net_saving.sum() >= 0.99 * sizing.table.annual_net_saving.sum()


@pytest.mark.parametrize("tariff", [TWO_PEAKS, "ontario-ulo-2025"])
def test_a_stretch_taken_as_one_step_earns_what_its_steps_do(tariff):
    kwh = ts.synthetic_fleet(12, 60, seed=3)
    kwh = kwh.mask(np.random.default_rng(0).random(kwh.shape) < 0.1)
    battery = ts.Battery(0.03, round_trip=0.8, c_rate=0.1, reserve=0.2, wear_cost_per_kwh=0.02)
    sizing = ts.size(kwh, tariff, battery)
    columns = ["annual_net_saving", "cycles_per_year"]
    assert (sizing.table.capacity_kwh > 0).all()
    assert np.allclose(sizing.table[columns], ts.replay(sizing, kwh).table[columns], rtol=2e-5)
