"""Limits at the meter, dimming, and limits on the feeder that change in time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, REAL, TWO_PEAKS, day_of, hourly, quick_and_slow
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import toustorage as ts

E = 0.9**0.5
FLAT = ts.Tariff(price=0.25, export_price=0.15)
NOON = hourly(
    day_of(dict.fromkeys(range(8, 17), -3) | dict.fromkeys(range(11, 14), -8), 0.3) * 365, "2023"
)


def saved(sizing):
    return (sizing.table.annual_bill_before - sizing.table.annual_bill_after).iloc[0]


def test_a_battery_keeps_room_for_what_would_be_curtailed(tmp_path):
    """9 kWh are stored a day. Of the 8.1 that come back, 4.5 serve the night and 3.6 are sold."""
    battery, cap = ts.Battery(0, exports=True), ts.Connection(export_kw=5)
    sizing = ts.size(NOON, FLAT, battery, capacity_kwh=10, connection=cap, foresight=True)
    row = sizing.table.iloc[0]
    assert row.annual_bill_before == approx(365 * (4.5 * 0.25 - 33 * 0.15))
    assert [saved(sizing), row.foresight_net_saving] == approx([607.7] * 2, abs=1)
    assert [row.annual_curtailed_before_kwh, row.annual_curtailed_kwh] == approx([3285, 0], abs=5)
    sizing.save(tmp_path / "kept.parquet")
    opened = ts.load_sizing(tmp_path / "kept.parquet")
    assert (opened.connection.import_kw, opened.connection.export_kw) == (None, 5)
    assert ts.replay(opened, NOON).table.annual_bill_after.a == approx(row.annual_bill_after)


def test_a_batterys_own_export_limit_is_not_taken_for_the_connections():
    battery = ts.Battery(0, exports=True, export_limit_kw=5)
    sizing = ts.size(NOON, FLAT, battery, capacity_kwh=10)
    assert "Connection(export_kw=5)" in str(sizing.notes)
    assert saved(sizing) == approx(365 * (4.5 * 0.25 - 5 * 0.15), abs=1)


def test_a_dimmed_battery_catches_up():
    night = ts.Tariff(price=0.35, windows=[ts.Window("00-06", 0.1)])
    kwh = hourly([2.0] * 48)
    sizing = ts.size(kwh, night, ts.Battery(0, 1.0), capacity_kwh=20)
    dim_kw = pd.Series([4.2, np.nan], pd.to_datetime(["2024-01-01 00:00", "2024-01-01 03:00"]))
    run = ts.replay(sizing, kwh, dim_kw=dim_kw)
    assert run.battery_kwh.a[:6].tolist() == approx([4.2, 4.2, 4.2, 7.4, 0, 0], abs=1e-4)
    assert run.battery_kwh.a.iloc[24] == approx(10)
    assert run.table.annual_limit_cost.a == approx(0, abs=0.01)
    assert not run.curtailed_kwh.any(axis=None)


def test_load_above_the_limit_is_served_from_store_and_the_rest_is_noted():
    kwh = hourly(day_of({5: 5, 6: 9}, 1) * 2)
    limit = ts.Connection(import_kw={"a": 3})
    sizing = ts.size(kwh, DAILY, IDEAL, controller="paper", capacity_kwh=2, connection=limit)
    assert ts.replay(sizing, kwh).battery_kwh.a[[*kwh.index[[0, 5, 6, 7]]]].tolist() == [
        2,
        -2,
        0,
        2,
    ]
    row = sizing.table.iloc[0]
    assert [row.annual_overload_before_kwh, row.annual_overload_kwh] == approx([2920, 2190])
    assert "serve 730 kWh a year" in str(sizing.notes)
    assert "passes import_kw" in str(sizing.notes)


@pytest.mark.parametrize("seed", quick_and_slow(range(3), [0]))
def test_no_battery_passes_a_limit_and_energy_is_conserved(seed):
    random = np.random.default_rng(seed)
    kwh = ts.synthetic_fleet(6, 200, solar_share=0.7, seed=seed).iloc[-48 * 10 :]
    kwh = kwh.mask(random.random(kwh.shape) < 0.03)
    into, out = (pd.Series(random.uniform(0, 2.5, 6), kwh.columns) for _ in range(2))
    dim_kw = pd.Series(random.uniform(0, 2, len(kwh)), kwh.index).mask(
        random.random(len(kwh)) < 0.5
    )
    battery = ts.Battery(0, exports=True, standby_w=10 * seed)
    sizing = ts.size(kwh, TWO_PEAKS, battery, capacity_kwh=6, connection=ts.Connection(into, out))
    run = ts.replay(sizing, kwh, dim_kw=dim_kw, feeder_limit_kw=4, reverse_limit_kw=1)
    standby_kwh = 0.005 * seed * kwh.notna()
    moved, meter = run.battery_kwh - standby_kwh, kwh + run.battery_kwh + run.curtailed_kwh
    assert not (moved.gt(1e-5) & run.battery_kwh.gt(dim_kw / 2 + 1e-5, axis=0)).any(axis=None)
    assert not (moved.gt(1e-5) & meter.gt(into / 2 + 1e-5)).any(axis=None)
    assert not meter.lt(-out / 2 - 1e-5).any(axis=None)
    # Only solar is curtailed, and only at the limit.
    cut = run.curtailed_kwh > 1e-5
    assert cut.any(axis=None)
    assert not (cut & (moved.lt(-1e-5) | meter.gt(-out / 2 + 1e-5))).any(axis=None)
    stored = (moved * np.where(moved > 0, E, 1 / E)).cumsum()
    assert -1e-3 < stored.min(axis=None) < stored.max(axis=None) < 6 + 1e-3
    annual = 365 / run.table.days_observed
    billed = ts.bill(meter, TWO_PEAKS).total.groupby("customer").sum()
    # The table's year repeats, so it differs by at most one charge.
    assert run.table.annual_bill_after.div(annual).tolist() == approx(billed.tolist(), abs=2)
    curtailed = run.table.annual_curtailed_kwh / annual
    assert curtailed.tolist() == approx(run.curtailed_kwh.sum().tolist(), abs=6.5)


def program(kwh, prices, into, out, kw=3, capacity=6):
    """Charge, discharge, import, export, curtailment and store by hour, in a year that repeats."""
    eye, count = sparse.eye_array(len(kwh)), len(kwh)
    turn = sparse.csr_array(np.roll(np.eye(count), 1, axis=0)) - eye
    balance = sparse.block_array(
        [[-eye, eye, eye, -eye, -eye, None], [E * eye, -eye / E, None, None, None, turn]]
    )
    most = [kw, kw, np.maximum(into, kwh), out, np.maximum(-kwh - out, 0), capacity]
    cost = np.concatenate([one + 0 * kwh for one in (0, 0, prices[0], -prices[1], 0, 0)])
    bounds = np.transpose([0 * cost, np.concatenate([one + 0 * kwh for one in most])])
    return linprog(cost, A_eq=balance, b_eq=np.append(kwh, 0 * kwh), bounds=bounds).fun


@pytest.mark.parametrize("standby_w", [0, 1e-6])
def test_both_kinds_of_foresight_equal_a_program(standby_w):
    kwh = ts.synthetic_fleet(1, 200, solar_share=1).iloc[-48 * 10 :].resample("h").sum()
    battery, limits = ts.Battery(0, exports=True, standby_w=standby_w), ts.Connection(1, 0.7)
    table = ts.size(
        kwh, TWO_PEAKS, battery, capacity_kwh=6, connection=limits, foresight=True
    ).table
    after = program(kwh.iloc[:, 0].to_numpy(), ts.rates(TWO_PEAKS, kwh.index), 1, 0.7) * 36.5
    assert table.foresight_net_saving.iloc[0] == approx(
        table.annual_bill_before.iloc[0] - after, 2e-3
    )


def test_curtailed_solar_earns_no_credit_where_steps_are_tied():
    tariff = replace(FLAT, export_price=0, netting=True, demand=[ts.Demand(10)])
    kwh, cap = NOON[: 24 * 31] + 1.7, ts.Connection(export_kw=2)
    given = {"controller": "self-consumption", "capacity_kwh": 30, "holdout": False}
    row = ts.size(kwh, tariff, IDEAL, connection=cap, **given).table.iloc[0]
    # A day imports 30 kWh, and has 20.7 to store above and below the cap. 13.8 can be exported.
    assert row.annual_bill_before == approx(365 * 0.25 * (30 - 13.8) + 20 * 365 / 31)
    assert row.annual_bill_after == approx(365 * 0.25 * (30 - 26.7) + 20 * 365 / 31, 1e-3)


def test_fontana_curtails_far_less_than_self_consumption(data):
    long = pd.read_parquet(data / "fleets/fontana_citylearn_2016_17.parquet")
    cap = ts.Connection(export_kw=long.groupby("customer", observed=True).pv_kwh.max() / 2)
    meters, flat = ts.read_meters(long), ts.Tariff(price=0.30, export_price=0.08)
    plain, planned = (
        ts.size(meters, flat, REAL, controller=name, capacity_kwh=8, connection=cap).table.sum()
        for name in ("self-consumption", None)
    )
    assert [plain.annual_curtailed_before_kwh, plain.annual_curtailed_kwh] == approx(
        [6082, 2509], 0.01
    )
    assert planned.annual_curtailed_kwh < 1000
    assert planned.annual_bill_after < 1.001 * plain.annual_bill_after


def test_batteries_charge_against_reverse_flow_and_a_limit_may_change_in_time():
    kwh = hourly([0, 0, -6, 0]).assign(b=[0, 0, 0, 0])
    idle = ts.Policy(lambda _: None, lambda state, now: (-now.net_kwh / 3 + (now.hour < 2), state))
    sizing = ts.size(kwh, FLAT, IDEAL, controller=idle, capacity_kwh=5)
    quarters = pd.Series(np.nan, pd.date_range("2024-01-01", periods=16, freq="15min"))
    quarters.iloc[5] = 1
    run = ts.replay(sizing, kwh, feeder_limit_kw=quarters, reverse_limit_kw=1.5)
    # At noon, a asks for 2 of 3.5 kWh and b for none of 3.5. Each takes half of the rest.
    expected = [[1, 1], [0.5, 0.5], [2.75, 1.75], [0, 0]]
    assert run.battery_kwh.to_numpy() == approx(np.array(expected), abs=1e-3)
    full = ts.replay(sizing, kwh * 3, reverse_limit_kw=1.5)
    assert "reverse flow could not be held for 1 hours" in str(full.notes)


@pytest.mark.parametrize(
    ("connection", "dim_kw", "message"),
    [
        ({"export_kw": -1}, None, "export_kw must be at least 0"),
        ({"export_kw": {"z": 1}}, None, "export_kw names none of the readings' customers"),
        ({"export_kw": "60%"}, None, "must be kW"),
        ({}, [True] * 4, "must be kW"),
        ({}, [1, 2], "2 values without times, for 4 steps"),
        ({}, hourly([1, 1], "2020").a, "Give it the same dates"),
        ({}, hourly([-1] * 4).a, "at least 0"),
        ({}, hourly([1] * 4), "one Series"),
    ],
)
def test_bad_limits(connection, dim_kw, message):
    kwh = hourly([1] * 4)

    def run():
        sizing = ts.size(kwh, DAILY, IDEAL, connection=ts.Connection(**connection))
        ts.replay(sizing, kwh, dim_kw=dim_kw)

    with pytest.raises(ts.InputError, match=message):
        run()
