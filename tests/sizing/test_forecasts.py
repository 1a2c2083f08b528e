"""Solar forecasts, on synthetic homes under changing skies."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import feeder, follow, run_steps
from pytest import approx

import toustorage as ts
from toustorage.cli import main

NIGHTS = ts.Tariff(
    price=0.3, export_price=0.03, windows=[ts.Window("0-6", 0.15), ts.Window("17-22", 0.55)]
)
TIMES, BATTERY = pd.date_range("2024-04-01", periods=48 * 70, freq="30min"), ts.Battery(0)
SKY = np.random.default_rng(0).choice([0.1, 0.5, 1], 70).repeat(48)
PER_KW = pd.Series(SKY * np.clip(np.sin((TIMES.hour - 6) / 12 * np.pi), 0, 1) * 0.4, TIMES)
SOLAR = pd.DataFrame({"a": 4 * PER_KW, "b": 6 * PER_KW})
NET = 0.35 - SOLAR
LONG = SOLAR.rename_axis(index="timestamp", columns="customer").unstack().rename("pv_kwh")
LONG = LONG.reset_index().assign(kwh=0.35)


def sized(forecast, meters=NET, **options):
    return ts.size(meters, NIGHTS, BATTERY, capacity_kwh=8, forecast=forecast, **options)


def bills(forecast, **options):
    return sized(forecast, **options).table.annual_bill_after.to_numpy()


@pytest.fixture(scope="module")
def sizing():
    return sized(SOLAR)


def test_a_true_forecast_closes_most_of_the_gap_to_foresight(sizing):
    blind = sized(None, foresight=True).table
    gap = blind.foresight_net_saving - blind.annual_net_saving
    assert (gap > 0.05 * blind.annual_net_saving).all()
    assert (sizing.table.annual_net_saving - blind.annual_net_saving > 0.6 * gap).all()


def test_a_forecast_whose_days_are_shuffled_does_no_harm():
    days = np.random.default_rng(1).permutation(SOLAR.to_numpy().reshape(70, 48, 2))
    shuffled = pd.DataFrame(days.reshape(-1, 2), TIMES, SOLAR.columns)
    assert bills(shuffled) == approx(bills(None), rel=0.03)


def test_a_forecast_changed_from_the_day_after_tomorrow_on_changes_no_action_today(sizing):
    changed = SOLAR.copy()
    changed[48 * 31 :] = 0
    before, after = (ts.replay(sizing, NET, forecast=one).battery_kwh for one in (SOLAR, changed))
    assert before[: 48 * 30].equals(after[: 48 * 30])
    assert not before.equals(after)


def test_any_policy_sees_today_and_tomorrow_and_no_further():
    """The forecast is the day's number. The policy charges the last one that it sees."""
    times = pd.date_range("2024-01-01", periods=96, freq="h")
    peek = ts.Policy(lambda site: 0.0, lambda state, now: (now.forecast_kwh[-1], state))
    rates, days = ts.rates(NIGHTS, times), np.arange(96.0)[:, None] // 24
    run = ts.simulate(peek, 0 * days, rates, ts.Battery.ideal(0), 1e4, days)
    assert run.battery_kwh[:72, 0].tolist() == approx(days[:72, 0] + 1)


def test_every_form_of_it_gives_the_same(sizing, tmp_path):
    expected = sizing.table.annual_bill_after.to_numpy()
    SOLAR.to_csv(tmp_path / "wide.csv")
    LONG.drop(columns="kwh").to_parquet(tmp_path / "long.parquet")
    (2 * PER_KW).rename("Forecast (kW)").to_csv(tmp_path / "one.csv")
    hourly = SOLAR.resample("h").sum()
    for one in PER_KW, hourly, SOLAR[["b", "a"]], *tmp_path.iterdir():
        assert bills(one) == approx(expected, rel=2e-3)
    assert bills(ts.SyntheticForecast(0), meters=LONG) == approx(expected, rel=2e-3)


def test_a_synthetic_forecast_says_so_and_has_its_error(sizing):
    noisy = sized(ts.SyntheticForecast(0.5), LONG)
    assert "synthetic solar forecast with 50% daily error" in str(noisy.notes)
    assert (noisy.table.annual_bill_after > sizing.table.annual_bill_after).all()


def test_a_saved_sizing_asks_for_its_forecast(sizing, tmp_path):
    sizing.save(tmp_path / "s.parquet")
    opened = ts.load_sizing(tmp_path / "s.parquet")
    assert "run without: set forecast=" in str(ts.replay(opened, NET).notes)
    run = ts.replay(opened, NET, forecast=SOLAR)
    assert run.table.annual_net_saving.tolist() == approx(sizing.table.annual_net_saving.tolist())
    assert not run.notes[1:]


@pytest.mark.slow
def test_impact_and_a_saved_net_follow_the_replay(sizing):
    net, kwh = feeder(["a", "b"]), NET[: 48 * 5]
    flows = ts.replay(sizing, kwh, forecast=SOLAR).battery_kwh
    assert not np.allclose(flows, ts.replay(sizing, kwh).battery_kwh, atol=0.05)
    kw = ts.impact(net, sizing, kwh, forecast=SOLAR).import_kw
    assert (kw.after - kw.before).tolist() == approx(2 * flows.sum(axis=1).to_numpy(), abs=0.15)
    ts.attach(net, sizing, kwh.index, forecast=SOLAR)
    follow(net, kwh)
    first = run_steps(net, range(150))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(150, 210))])
    assert ran.to_numpy() == approx(flows[:210].to_numpy(), abs=1e-3)


def test_a_fleet_and_its_forecast_on_disk(sizing, tmp_path, monkeypatch):
    monkeypatch.setattr("toustorage.readers.fleets.GROUP", 1)
    monkeypatch.setattr("toustorage.sizing.engines.GROUP", 1)
    monkeypatch.chdir(tmp_path)
    LONG.to_parquet("meters.parquet")
    LONG.drop(columns="kwh")[::-1].to_parquet("forecast.parquet")
    assert "DiskFleet" in repr(ts.scan_meters("meters.parquet"))
    sizing.save("s.parquet")
    command = "replay meters.parquet --sizing s.parquet --out o.csv"
    for option in "--forecast forecast.parquet", "--forecast-error 0":
        with pytest.raises(SystemExit, match=r"^0$"):
            main(f"{command} {option}".split())
        found = pd.read_csv("o.csv").annual_bill_after
        assert found.tolist() == approx(sizing.table.annual_bill_after.tolist(), rel=2e-3)


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        (SOLAR.shift(365, "D"), "Give it the same dates"),
        (2000 * SOLAR, "not in W or Wh"),
        (2000 * PER_KW, "divided by the plant's kW"),
        (-SOLAR, "as positive"),
        (SOLAR.add_prefix("home "), "Use the same names"),
        (SOLAR.resample("D").sum(), "one for each hour"),
        (0.15, r"SyntheticForecast\(0.15\)"),
        (ts.SyntheticForecast(0.1), "load and solar as two columns"),
        ("absent.csv", "The forecast: absent.csv: no such file"),
    ],
)
def test_a_wrong_forecast_names_the_repair(forecast, message):
    with pytest.raises(ts.InputError, match=message):
        sized(forecast)


@pytest.mark.parametrize(
    ("forecast", "note"),
    [
        (SOLAR[["a"]], "no forecast for b"),
        (SOLAR[: 48 * 35], "lacks 50% of the steps"),
        (SOLAR * [1, 2000], "forecast of b is far above"),
        (SOLAR.shift(18).fillna(0), "highest at about 21:00"),
    ],
)
def test_a_doubtful_forecast_is_noted(forecast, note):
    assert note in str(sized(forecast).notes)
