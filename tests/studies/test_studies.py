"""Sweeps, and the paper's two experiments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, day_of, hourly
from pytest import approx

import toustorage as ts

PEAKS = np.random.default_rng(0).permutation([2, 10] * 182)
# Two customers whose large days take turns.
PAIR = hourly([kwh for peak in PEAKS for kwh in day_of({17: peak})])
PAIR["b"] = [kwh for peak in PEAKS for kwh in day_of({17: 12 - peak})]
# Random: 6 kWh at 0.10 and 10 kWh of storage at 0.06. Steady: 6 kWh of each.
GAP = (0.6 + 0.6) / (0.6 + 0.36) - 1


def test_randomness():
    table = ts.randomness(PAIR.assign(steady=PAIR.a + PAIR.b), DAILY, IDEAL)
    assert table.cv.tolist() == approx([4 / 6, 4 / 6, 0])
    assert table.cost_gap.tolist() == approx([GAP, GAP, 0], abs=0.002)


def test_pooling_opposites_removes_the_gap():
    table = ts.pool(PAIR, replace(DAILY, fixed_charge_per_day=0), IDEAL, sizes=[1, 2], draws=4)
    assert table.cost_per_customer.tolist() == approx([365 * 1.2, 365 * 0.96], rel=0.003)
    assert table.cost_gap.tolist() == approx([GAP, 0], abs=0.002)
    charged = ts.pool(PAIR, replace(DAILY, fixed_charge_per_day=1), IDEAL, sizes=[1, 2], draws=4)
    assert (charged - table).cost_per_customer.tolist() == approx([365, 365])
    with pytest.raises(ts.InputError, match="up to 2"):
        ts.pool(PAIR, DAILY, IDEAL, sizes=[3])


def test_pooling_is_seeded():
    first, again, other = (
        ts.pool(ts.synthetic_fleet(8, 20), DAILY, IDEAL, [3], seed, draws=8) for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert first.cost_gap_low[3] < first.cost_gap[3] < first.cost_gap_high[3]


def test_a_sweep_is_every_sizing_and_finds_the_best_tariff():
    flat, batteries = ts.Tariff(price=0.3, name="flat"), [IDEAL, ts.Battery(0.5)]
    table = (
        ts.sweep(PAIR, [DAILY, flat], batteries)
        .set_index(["tariff", "battery", "customer"])
        .sort_index()
    )
    for tariff in DAILY, flat:
        for position, battery in enumerate(batteries):
            alone = ts.size(PAIR, tariff, battery).table
            pd.testing.assert_frame_equal(table.loc[tariff.name, position][alone.columns], alone)
    assert set(table.best_tariff_before) == {"flat"}
    assert table.best_tariff_after.groupby("battery").unique().map(list).tolist() == [
        ["daily"],
        ["flat"],
    ]
    with pytest.raises(ts.InputError, match="one currency"):
        ts.sweep(PAIR, [replace(flat, currency="EUR"), "ontario-tou-2016"], IDEAL)


@pytest.mark.slow
def test_the_papers_findings_hold_in_london(data):
    kwh = ts.read_meters(data / "fleets/london_lcl_2013.parquet").kwh
    inputs = (
        ts.read_meters(kwh.loc[:, kwh.notna().mean() >= 0.97]),
        "ontario-tou-2016",
        ts.Battery.ideal(0.02),
    )
    table = ts.randomness(*inputs)
    assert table.cv.corr(table.cost_gap, method="spearman") > 0.6
    cost = ts.pool(*inputs, sizes=[1, 10, 20, 50], draws=199).cost_per_customer
    assert cost[1] - cost[10] > 2 * (cost[20] - cost[50]) > 0


def test_a_large_sweep_leaves_out_foresight_where_that_takes_a_program(monkeypatch):
    monkeypatch.setattr("toustorage.studies.sweeps.MOST_PROGRAMS", 0)
    dear = ts.Tariff(price=0.2, export_price=0.3)
    kwh = pd.DataFrame({"a": 1.0}, pd.date_range("2024", periods=48, freq="h"))
    with pytest.warns(ts.DataWarning, match="no share of foresight"):
        table = ts.sweep(kwh, dear, ts.Battery(0.1), controllers=["self-consumption"])
    assert table.foresight_share.isna().all()
    assert "foresight_net_saving" not in table
