"""What holds on tariffs drawn from all the bill's parts, for a home with and one without solar."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import toustorage as ts

highs = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/foresight.py"))["highs"]
PARTS = [
    "tiers netting",
    "netting minimum",
    "ratchet demand-tiers",
    "blocks",
    "steps tiers",
    "dear-exports",
    "running",
]


def drawn(parts):
    random, parts = np.random.default_rng(PARTS.index(parts)), parts.split()
    price, more, first = (
        random.uniform(0.08, 0.15),
        random.uniform(0.03, 0.2),
        random.integers(9, 18),
    )
    window = {"hours": f"{first}-{first + 5}", "price": price * random.uniform(1.5, 4)}
    keys, demand = {"price": price, "netting": "netting" in parts}, {}
    if not keys["netting"]:
        keys["export_price"] = price / 3
    if {"tiers", "blocks"} & {*parts}:
        size = random.uniform(80, 200)
        keys["tiers"], window["tiers"] = [[size, price + more]], [[size, window["price"] + more]]
    if "blocks" in parts:
        keys |= {"tier_unit": "kWh/kW", "tier_peak": {"ratchet": 0.7}, "tiers": [[size, price / 2]]}
        window["tiers"] = [[size, window["price"] - price / 2]]
    if "minimum" in parts:
        keys["minimum_per_month"] = random.uniform(20, 40)
    if "ratchet" in parts:
        demand = {"price_per_kw": random.uniform(3, 9), "ratchet": 0.8, "tiers": [[2, 15]]}
    if "steps" in parts:
        demand = {"steps": [[1, 5], [2, 15], [5, 30], [10, 50]], "peaks": 3}
    if "dear-exports" in parts:
        window["export_price"] = window["price"] * 1.3
    battery = ts.Battery(
        random.uniform(0.02, 0.08),
        exports="dear-exports" in parts,
        max_kwh=12,
        running_w=30 * ("running" in parts),
        wear_cost_per_kwh=0.02,
    )
    return ts.Tariff.from_dict(
        keys | {"window": [window], "demand": [demand] * bool(demand)}
    ), battery


def homes(days):
    kwh = [ts.synthetic_fleet(1, solar_share=share, seed=share) for share in (0, 1)]
    kwh = pd.concat(kwh, axis=1).set_axis(["home", "solar"], axis=1).resample("h").sum()
    return kwh.set_axis(pd.date_range("2023", periods=8760, freq="h")).iloc[-24 * days :]


@pytest.mark.parametrize("parts", PARTS)
def test_the_controller_lies_between_nothing_and_foresight_and_that_below_a_program(parts):
    tariff, battery = drawn(parts)
    # A mixed-integer program for every step is slow.
    kwh = homes(2 if parts in ("dear-exports", "running") else 45)
    for capacity_kwh in None, 9:
        table = ts.size(
            kwh, tariff, battery, capacity_kwh=capacity_kwh, holdout=False, foresight=True
        ).table
        assert (table.annual_bill_after <= table.annual_bill_before + 1e-3).all()
        assert (table.annual_net_saving <= table.foresight_net_saving).all()
        for name, found in table.foresight_net_saving.items():
            best = highs(kwh[name], tariff, battery, capacity_kwh)
            gross = table.annual_bill_before[name]
            assert (
                best - 0.03 * abs(gross) - 0.05 * abs(best) - 1
                <= found
                <= best + 0.002 * abs(gross) + 0.1
            )


@pytest.mark.parametrize("parts", PARTS[:4])
def test_the_first_of_twelve_months_does_not_matter(parts):
    (tariff, battery), kwh = drawn(parts), homes(365)
    autumn = kwh["2023-09":]
    turned = pd.concat([autumn.set_axis(autumn.index - pd.DateOffset(years=1)), kwh[:"2023-08"]])
    first, second = (
        ts.size(one, tariff, battery, capacity_kwh=4, holdout=False).table for one in (kwh, turned)
    )
    assert second.annual_bill_before.tolist() == approx(first.annual_bill_before.tolist())
    saved = first.annual_bill_before - first.annual_bill_after
    assert ((second.annual_bill_after - first.annual_bill_after).abs() <= 0.03 * saved + 2).all()


@pytest.mark.parametrize("parts", PARTS[::2])
def test_the_chosen_size_has_the_best_npv(parts):
    (tariff, battery), kwh = drawn(parts), homes(45)
    battery = replace(battery, price_growth=0.05, subsidy=0.2, life_years=15)
    chosen = ts.size(kwh, tariff, battery, holdout=False).table
    sizes = pd.Series([0.5, 1, 2, 3, 4.5, 6, 9, 12])
    for name in kwh:
        copies = pd.DataFrame(dict.fromkeys(sizes.index, kwh[name]))
        curve = ts.size(copies, tariff, battery, capacity_kwh=sizes, holdout=False).table.npv
        assert chosen.npv[name] >= 0.97 * curve.max() - 1
