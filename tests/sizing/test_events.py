"""The events of a virtual power plant: their payment, their announcement and their files."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import DAILY, REAL, feeder, follow, hourly, run_steps, stiff_net
from pytest import approx

import toustorage as ts

YEAR, MONTH = hourly([1.0] * 8760, "2025-01-01"), hourly([1.0] * 672)
HOMES = ts.synthetic_fleet(3, 28, solar_share=0.34)


def calls(first, count, every="3D", hours=3):
    starts = pd.date_range(first, periods=count, freq=every)
    return pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(hours=hours)})


def flat(windows, **payment):
    return ts.Tariff(price=0.2, events=ts.Events(windows, **(payment or {"pay_per_kw_year": 275})))


SUMMER, JANUARY = calls("2025-06-01 16:00", 30), calls("2024-01-03 16:00", 8)


@pytest.mark.parametrize(
    ("options", "kw"),
    [
        ({"exports": True}, 10 * 0.9**0.5 / 3),
        ({}, 1),
        ({"exports": True, "reserve": 0.4}, 6 * 0.9**0.5 / 3),
        ({"exports": True, "export_limit_kw": 0.5}, 1.5),
    ],
)
def test_the_payment_is_for_the_mean_kw(options, kw):
    row = ts.size(YEAR, flat(SUMMER), ts.Battery(0.1, **options), capacity_kwh=10).table.iloc[0]
    assert row.annual_bill_before == approx(1752)
    assert row.event_kw == approx(kw, rel=1e-3)
    assert row.annual_event_payment == approx(275 * kw, rel=1e-3)  # 869.6 and 275 in the first two
    bill_saving = row.annual_bill_before - row.annual_bill_after
    assert row.annual_net_saving == approx(bill_saving + 275 * kw - 365, rel=1e-3)


def test_a_payment_per_kwh_sizes_the_battery_for_an_event():
    tariff = flat(JANUARY, pay_per_kwh=2)
    sizing = ts.size(MONTH, tariff, ts.Battery.ideal(0.1), foresight=True)
    row = sizing.table.iloc[0]
    assert row.capacity_kwh == approx(3, rel=0.01)
    assert row.annual_event_payment == approx(8 * 3 * 2 * 365 / 28, rel=0.01)
    assert row.foresight_net_saving == approx(row.annual_net_saving, rel=0.01)
    assert ts.bill(MONTH, tariff).total.sum() == approx(0.2 * 672)


def test_without_a_battery_nothing_is_paid_or_earned():
    row = ts.size(MONTH, flat(JANUARY), ts.Battery(9)).table.iloc[0]
    assert (row.annual_event_payment, row.annual_bill_after) == approx((0, 1752))


@pytest.mark.parametrize(
    "tariff",
    [
        DAILY,
        replace(DAILY, demand=[ts.Demand(8)]),
        ts.Tariff(price=0.1, series=ts.PriceSeries(HOMES.mean(axis=1).clip(0), published="16:00")),
    ],
    ids=["windows", "demand", "day-ahead"],
)
@pytest.mark.parametrize("payment", [{"pay_per_kw_year": 275}, {"pay_per_kwh": 2}], ids=str)
def test_an_event_changes_no_action_before_it_is_announced(tariff, payment):
    known = calls(HOMES.index[0] + pd.Timedelta(hours=64), 3)
    later = calls(HOMES.index[0] + pd.Timedelta(days=15, hours=9), 1)
    few, more = (
        replace(tariff, events=ts.Events(windows, **payment))
        for windows in (known, pd.concat([known, later]))
    )
    sizing = ts.size(HOMES, few, ts.Battery(0.1, exports=True), capacity_kwh=6)
    flows, other_flows = (
        ts.replay(sizing.with_tariff(events), HOMES).battery_kwh for events in (few, more)
    )
    is_before = flows.index < later.start[0].normalize() - pd.Timedelta(hours=11)
    pd.testing.assert_frame_equal(flows[is_before], other_flows[is_before], check_exact=True)
    in_event = slice(later.start[0], later.end[0] - pd.Timedelta(minutes=1))
    assert (other_flows[in_event].sum() < flows[in_event].sum() - 1).all()


@pytest.mark.parametrize("demand", [[], [ts.Demand(8)]], ids=["energy", "demand"])
def test_the_payment_is_that_of_the_flows_with_solar_and_gaps(demand, tmp_path):
    kwh, windows = HOMES.copy(), calls(HOMES.index[0] + pd.Timedelta(hours=64), 8)
    kwh.iloc[120:140, 0] = np.nan  # all of the first event
    tariff = replace(DAILY, demand=demand, events=ts.Events(windows, pay_per_kw_year=200))
    sun = pd.Series(0.2 * kwh.index.hour.isin(range(9, 16)), kwh.index)
    sizing = ts.size(kwh, tariff, REAL, solar=ts.Solar(sun, 0.05, max_kw=3))
    sizing.save(tmp_path / "sizing.parquet")
    loaded = ts.load_sizing(tmp_path / "sizing.parquet")
    assert loaded.tariff == tariff

    run = ts.replay(loaded, kwh)
    is_called = pd.IntervalIndex.from_arrays(windows.start, windows.end, "left")
    delivered_kw = -2 * run.battery_kwh.where(kwh.notna())[is_called.get_indexer(kwh.index) >= 0]
    assert delivered_kw.mean().min() > 0.1
    for table in sizing.table, run.table:
        assert table.annual_event_payment.tolist() == approx(200 * delivered_kw.mean(), rel=0.01)


def test_batteries_serve_events_on_a_feeder():
    kwh = pd.DataFrame({"station": 0.5}, pd.date_range("2024-01-01", periods=144, freq="30min"))
    sizing = ts.size(kwh, flat(calls("2024-01-02 16:00", 1)), REAL, capacity_kwh=10)
    import_kw = ts.impact(stiff_net(), sizing, kwh).import_kw.after
    assert import_kw["2024-01-02 16:00":"2024-01-02 18:30"].tolist() == approx([0] * 6, abs=0.01)

    net = feeder(["station"])
    ts.attach(net, sizing, kwh.index)
    follow(net, kwh)
    first = run_steps(net, range(78))
    rest = run_steps(pp.from_json_string(pp.to_json(net)), range(78, 90))
    expected = ts.replay(sizing, kwh).battery_kwh.station[:90]
    assert pd.concat([first, rest])[0].tolist() == approx(expected.tolist(), abs=1e-3)
    assert rest[0].loc[80:85].tolist() == approx([-0.5] * 6, abs=1e-3)


def test_times_with_a_zone_meet_readings_in_another():
    kwh = hourly([1.0] * 96, "2025-07-01", tz="UTC")
    for start, end in (
        ("2025-07-03 16:00", "2025-07-03 18:00"),
        ("2025-07-03T14:00Z", "2025-07-03T16:00Z"),
    ):
        tariff = replace(flat([(start, end)]), timezone="Europe/Berlin")
        flows = ts.replay(ts.size(kwh, tariff, REAL, capacity_kwh=5), kwh).battery_kwh.a
        assert flows.index[flows < -0.9].hour.tolist() == [14, 15]


def test_tariff_files(tmp_path):
    expected = ts.Events(JANUARY[:2], pay_per_kwh=2, announced="17:00")
    JANUARY[:2].to_csv(tmp_path / "calls.csv", index=False)
    listed = """windows = [
        { start = 2024-01-03T16:00:00, end = 2024-01-03T19:00:00 },
        { start = "2024-01-06 16:00", end = "2024-01-06 19:00" },
    ]"""
    for windows in listed, 'file = "calls.csv"':
        text = f'price = 0.2\n[events]\npay_per_kwh = 2\nannounced = "17:00"\n{windows}'
        (tmp_path / "tariff.toml").write_text(text)
        assert ts.read_tariff(tmp_path / "tariff.toml").events == expected


def test_events_outside_the_readings_are_named():
    sizing = ts.size(MONTH, flat(SUMMER), REAL)
    assert any("event" in note for note in sizing.notes)


def test_a_controller_that_cannot_serve_events_is_refused():
    with pytest.raises(ts.InputError, match="cannot handle events"):
        ts.size(MONTH, flat(JANUARY), REAL, controller="adaptive")


@pytest.mark.parametrize(
    ("windows", "options", "message"),
    [
        (JANUARY, {}, "Give one of them"),
        (JANUARY, {"pay_per_kwh": 1, "pay_per_kw_year": 1}, "Give one of them"),
        ([], {"pay_per_kwh": 1}, "no events"),
        ([("03/01/2024 16:00", "03/01/2024 19:00")], {"pay_per_kwh": 1}, "Event 1 needs"),
        ([("2024-01-03 19:00", "2024-01-03 16:00")], {"pay_per_kwh": 1}, "must end after"),
        (calls("2024-01-03", 2, "1h"), {"pay_per_kwh": 1}, "overlap"),
        (JANUARY, {"pay_per_kwh": 1, "announced": "noonish"}, "is not a time"),
        (JANUARY, {"pay_per_kw": 1}, "pay_per_kw"),
    ],
)
def test_bad_events_name_their_repair(windows, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Events(windows, **options)
