"""Outages, against arithmetic and a plain loop."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_PEAKS, hourly
from pytest import approx

import toustorage as ts
from toustorage.cli import main

FLAT, E = ts.Tariff(price=0.3), 0.9**0.5


def test_a_reserve_of_five_kwh_carries_half_a_kw_for_nine_hours():
    kwh = hourly([1] * 8760).assign(none=1.0, blank=np.nan)
    sizes = {"a": 10, "none": 0, "blank": 1}
    found = ts.outages(ts.size(kwh, FLAT, ts.Battery(0, reserve=0.5), capacity_kwh=sizes), kwh, 0.5)
    assert found.loc["a"].tolist() == [1] * 9 + [0] * 63
    assert not found.loc["none"].any()
    assert found.loc["blank"].isna().all()
    assert "No answer for blank" in str(found.attrs["notes"])


def plain_loop(load, solar, battery_kwh, battery, capacity, hours):
    e, lost, standby = battery.round_trip**0.5, battery.running_w / 1e3, battery.standby_w / 1e3
    stored, starts = 0, []
    for kwh in battery_kwh - standby * ~np.isnan(load):
        starts.append(max(stored, battery.reserve * capacity))
        stored += 0 if abs(kwh) < 1e-6 else (kwh - lost) * (e if kwh > 0 else 1 / e)
    starts[0], lasted, begun = max(stored, starts[0]), np.zeros(hours), np.zeros(hours)
    for first, stored in enumerate(starts):
        alive = True
        for hour, need in enumerate((0.7 * load - solar + standby)[first : first + hours]):
            if np.isnan(need):
                break
            if need > 0:
                stored -= (need + lost) / e
            else:
                stored = min(stored + max(min(-need, capacity / 2) - lost, 0) * e, capacity)
            alive = alive and stored >= 0 and need <= capacity / 2
            lasted[hour], begun[hour] = lasted[hour] + alive, begun[hour] + 1
    return lasted / begun


def test_real_homes_equal_a_plain_loop(data):
    long = pd.read_parquet(data / "fleets/fontana_citylearn_2016_17.parquet")
    long = long[long.timestamp < long.timestamp.min() + pd.Timedelta(days=20)]
    long = long.assign(kwh=long.kwh.mask(np.random.default_rng(0).random(len(long)) < 0.01))
    battery = ts.Battery(0, reserve=0.2, standby_w=10, running_w=30)
    sizing = ts.size(long, TWO_PEAKS, battery, capacity_kwh=8, controller="paper")
    found, flows = ts.outages(sizing, long, 0.7, hours=30), ts.replay(sizing, long).battery_kwh
    for name, own in long.groupby("customer", observed=True):
        given = own.kwh.to_numpy(), own.pv_kwh.to_numpy(), flows[name].to_numpy()
        assert found.loc[name].tolist() == approx(plain_loop(*given, battery, 8, 30), abs=0.004)
    assert 0.05 < found[12].mean() < 0.95
    assert not found.attrs["notes"]
    netted = ts.outages(sizing, ts.read_meters(long).kwh, 0.7, hours=30)
    assert "hold no solar apart" in str(netted.attrs["notes"])
    assert netted[12].mean() < found[12].mean()


def test_the_command_shows_what_a_reserve_buys_and_costs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kwh, tariff = hourly([2] * 24 * 7), replace(FLAT, windows=[ts.Window("12-24", 0.5)])
    kwh.rename_axis("timestamp").set_axis(["kwh"], axis=1).to_csv("a.csv")
    ts.size("a.csv", tariff, ts.Battery(0), capacity_kwh=10).save("kept.parquet")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(
            [
                "outages",
                "a.csv",
                "--sizing=kept.parquet",
                "--reserve=0,0.9",
                "--out=o.csv",
                "--report=o.html",
            ]
        )
    assert (
        f"it is 100%, which costs the fleet {365 * 9 * (0.5 * E - 0.3 / E):.0f}"
        in capsys.readouterr().out
    )
    assert pd.read_csv("o.csv").set_index("reserve")["8"][0.9] == 1
    assert (tmp_path / "o.html").read_text("utf-8").count("<figure>") == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"critical": 50}, "share of the load"),
        ({"hours": 1.5}, "whole"),
        ({"reserve": 20}, "reserve"),
    ],
)
def test_bad_options(given, message):
    kwh = hourly([1] * 4)
    with pytest.raises(ts.InputError, match=message):
        ts.outages(ts.size(kwh, FLAT, ts.Battery(0)), kwh, **given)
