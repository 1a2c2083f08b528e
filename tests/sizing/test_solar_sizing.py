"""Solar and battery sized together, against arithmetic and sizings with the solar given."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import TWO_PEAKS, feeder, follow, plain_import_kw
from pandapower.timeseries import OutputWriter, run_timeseries
from pytest import approx

import toustorage as ts
from toustorage.cli import main

TIMES = pd.date_range("2024-01-01", periods=48 * 28, freq="30min")
NOON = pd.Series(0.5 * TIMES.hour.isin(range(10, 14)), TIMES)  # 4 kWh a day for each kW
STEADY = pd.DataFrame({"a": 0.5, "b": 1.0}, TIMES)
FLAT, IDEAL = ts.Tariff(price=0.3), ts.Battery.ideal(0.1)
SOLAR = ts.Solar(NOON, 0.4)


@pytest.fixture(scope="module")
def sizing():
    return ts.size(STEADY, FLAT, IDEAL, solar=ts.Solar(NOON, 0.4, max_kw={"a": 20, "b": 4}))


def test_solar_alone_covers_noon_and_with_a_battery_the_whole_day(sizing):
    """1 kW: alone 1 kW earns 1.2 - 0.4 a day. Together 6 kW and 20 kWh earn 7.2 - 2.4 - 2."""
    a, b = (sizing.table.loc[name] for name in "ab")
    assert (a.solar_alone_kw, a.solar_alone_net_saving) == approx((1, 365 * 0.8), rel=2e-3)
    assert (a.battery_alone_kwh, a.battery_alone_net_saving) == (0, 0)
    assert (a.solar_kw, a.capacity_kwh) == approx((6, 20), rel=0.03)
    assert a.annual_net_saving == approx(365 * 2.8, rel=0.015)
    assert (b.solar_kw, b.capacity_kwh) == approx((4, 8), rel=0.02)
    assert b.annual_bill_before == approx(365 * 48 * 0.3)
    spent = b.annual_bill_after + b.annual_storage_cost + b.annual_solar_cost
    assert b.annual_net_saving == approx(b.annual_bill_before - spent)


def test_a_quote_a_life_and_fade():
    terms = {"life_years": 20, "discount_rate": 0, "fade_per_year": 0.01, "upkeep_per_kw_year": 30}
    solar = ts.Solar.from_quote(NOON, 2000, 500, max_kw=0.5, **terms)
    a = ts.size(STEADY, FLAT, ts.Battery(9), solar=solar).table.loc["a"]
    income = 0.5 * (365 * 1.2 * 0.99 ** np.arange(20) - 30)
    assert (a.solar_kw, a.capacity_kwh) == (0.5, 0)
    assert a.annual_solar_cost == approx(1500 / 20 + 15)
    assert a.npv == approx(income.sum() - 1500, rel=2e-3)
    assert a.payback_years == approx(np.interp(1500, income.cumsum(), np.arange(1, 21)), rel=2e-3)
    dear = ts.Solar.from_quote(NOON, 2000, 4000, max_kw=0.5, **terms)
    assert not ts.size(STEADY, FLAT, ts.Battery(9), solar=dear).table.solar_kw.any()


def test_no_load_and_exports_that_pay_ask_for_max_kw():
    paid = ts.Tariff(price=0.3, export_price=0.2)
    with pytest.raises(ts.InputError, match="max_kw"):
        ts.size(0 * STEADY, paid, IDEAL, solar=SOLAR)
    table = ts.size(0 * STEADY, paid, IDEAL, solar=ts.Solar(NOON, 0.4, {"a": 7})).table
    assert (table.solar_kw.a, table.annual_net_saving.a) == approx((7, 7 * 365 * 0.4))
    assert "max_kw" in table.status.b


def test_real_homes_net_within_a_hundredth_of_a_grid_of_sizes(data):
    read = ts.read_meters(data / "fleets/fontana_citylearn_2016_17.parquet")
    load, per_kw = (read.kwh + read.solar_kwh).iloc[:1500, :3], read.solar_kwh.iloc[:1500, 0] / 4
    battery, kw = ts.Battery(0.12), np.repeat(np.arange(0, 10.0), 3)
    table = ts.size(load, TWO_PEAKS, battery, solar=ts.Solar(per_kw, 0.6, 9)).table
    grid = pd.DataFrame(np.tile(load, 10) - np.outer(per_kw, kw), load.index)
    each = ts.size(grid, TWO_PEAKS, battery).table
    cost = (each.annual_bill_after + each.annual_storage_cost + 365 * 0.6 * kw).to_numpy()
    best = table.annual_bill_before - cost.reshape(10, 3).min(axis=0)
    assert table.annual_net_saving.sum() > 0.99 * best.sum()
    assert (table.annual_net_saving > 0.98 * best).all()
    assert (table.annual_net_saving > table.solar_alone_net_saving).all()


def test_a_saved_sizing_replays_its_solar(sizing, tmp_path):
    sizing.save(tmp_path / "s.parquet")
    opened = ts.load_sizing(tmp_path / "s.parquet")
    table = ts.replay(opened, STEADY).table
    money = ["solar_kw", "annual_bill_before", "annual_net_saving", "npv", "payback_years"]
    assert table[money].to_numpy() == approx(sizing.table[money].to_numpy(), rel=1e-4)
    assert ts.outages(opened, STEADY, 0.5)[12].a > 0.7
    with pytest.raises(ts.InputError, match="covers the times, or a whole year"):
        ts.replay(opened, STEADY.shift(60, "D"))


@pytest.mark.slow
def test_impact_and_attach_add_the_buyers_solar(sizing):
    net, kwh = feeder(["a", "b"]), STEADY[:48]
    meter_kwh = (
        kwh - np.outer(NOON[:48], sizing.table.solar_kw) + ts.replay(sizing, kwh).battery_kwh
    )
    net.load.q_mvar = 0.0
    study = ts.impact(net, sizing, kwh)
    expected = plain_import_kw(net, load__p_mw=meter_kwh / 500)
    assert study.import_kw.after.tolist() == approx(expected, abs=1e-3)
    [before_kw] = plain_import_kw(net, load__p_mw=kwh[:1] / 500)
    assert study.import_kw.before.to_numpy() == approx(before_kw, abs=1e-3)
    assert study.table.solar_kw.tolist() == approx([0, sizing.table.solar_kw.sum()])
    whole = ts.impact(net, sizing, STEADY, end="2024-01-01").table.annual_net_saving.after
    assert whole == approx(sizing.table.annual_net_saving.sum(), rel=1e-3)
    for _ in range(2):
        ts.attach(net, sizing, kwh.index)
    follow(net, kwh)
    net = pp.from_json_string(pp.to_json(net))
    log = OutputWriter(net, log_variables=[("res_ext_grid", "p_mw")])
    run_timeseries(net, range(26), verbose=False, numba=False)
    assert (1e3 * log.output["res_ext_grid.p_mw"][0]).tolist() == approx(expected[:26], abs=1e-3)
    assert ts.impact(net, sizing, kwh).import_kw.equals(study.import_kw)
    ts.detach(net)
    assert net.sgen.empty
    assert "tou_solar" not in net.sgen


def test_hosting_capacity_counts_solar_that_all_repeats_have_at_once():
    sunny_days = NOON * (TIMES.day == 10)
    paid = ts.Tariff(price=0.3, export_price=0.25)
    sizing = ts.size(STEADY[["a"]], paid, ts.Battery(9), solar=ts.Solar(sunny_days, 0, 30))
    net = feeder(["a"])
    found = ts.hosting_capacity(net, sizing, STEADY, "immediate", loads={0: ["a"] * 8}).iloc[0]
    # The cable carries 142 A, or 98 kW. Each buyer exports 29 kW, and the others draw 1.
    assert (found.buyers, found.batteries, found.solar_kw, found.flow) == (3, 0, 90, "reverse")


def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    STEADY.to_csv("m.csv")
    NOON.rename("kWh per kW").to_csv("pv.csv")
    (tmp_path / "t.toml").write_text("price = 0.3")
    job = "size m.csv --tariff t.toml --storage-cost 0.1 --ideal --solar pv.csv --solar-cost 0.4"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(f"{job} --solar-max-kw 2 --report r.html".split())
    assert "Solar alone would give 876" in " ".join(capsys.readouterr().out.split())
    assert "Battery alone" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Solar(2000 * NOON, 0.4), "not W or Wh"),
        (lambda: ts.Solar(-NOON, 0.4), "must be positive"),
        (lambda: ts.Solar(NOON.to_numpy(), 0.4), "solar_yield"),
        (lambda: ts.Solar(NOON, -1), "cost_per_kw_day must be at least 0"),
        (lambda: ts.Solar(NOON, 0.4, fade_per_year=5), "fade_per_year"),
        (lambda: ts.Solar(NOON, 0.4, {"x": 3}), "max_kw names none"),
        (lambda: ts.Solar(NOON.shift(60, "D"), 0.4), "covers the times"),
        (lambda: NOON, r"toustorage.Solar\("),
    ],
)
def test_wrong_solar_names_the_repair(make, message):
    with pytest.raises(ts.InputError, match=message):
        ts.size(STEADY, FLAT, IDEAL, solar=make())


def test_new_solar_does_not_hide_that_old_solar_is_not_apart():
    net, free = STEADY.sub(5 * NOON, axis=0), ts.Solar(NOON, 0, 0.2)
    sizing = ts.size(net, ts.Tariff(price=0.3, export_price=0.1), IDEAL, solar=free, capacity_kwh=5)
    assert "hold no solar apart" in str(ts.outages(sizing, net).attrs["notes"])
