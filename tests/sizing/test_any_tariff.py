"""What holds on tariffs drawn from all the bill's parts, for a home with and one without solar."""

import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quick_and_slow
from pytest import approx

import toustorage as ts
from toustorage.control.rule_based import VARIANTS
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing.foresight.optimum import Optimum, optimum
from toustorage.sizing.search.market import Market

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
    random, parts = (
        np.random.default_rng(PARTS.index(parts) if parts in PARTS else 9),
        parts.split(),
    )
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
    if "year-peak" in parts:
        demand, keys["minimum_per_year"] = {"price_per_kw": 60, "over": "year"}, 900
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
    tariff = ts.Tariff.from_dict(keys | {"window": [window], "demand": [demand] * bool(demand)})
    if "day-ahead" in parts:
        times = pd.date_range("2022", "2025", freq="h")
        spot = pd.Series(random.gamma(2, 0.03, len(times)) * (2025 - times.year), times)
        tariff = replace(tariff, series=ts.PriceSeries(spot))
    return tariff, battery


def homes(days):
    kwh = [ts.synthetic_fleet(1, solar_share=share, seed=share) for share in (0, 1)]
    kwh = pd.concat(kwh, axis=1).set_axis(["home", "solar"], axis=1).resample("h").sum()
    return kwh.set_axis(pd.date_range("2023", periods=8760, freq="h")).iloc[-24 * days :]


@pytest.mark.parametrize("parts", quick_and_slow([*PARTS, "", "day-ahead"], ["", "running"]))
def test_the_controller_lies_between_nothing_and_foresight_and_that_below_a_program(parts):
    tariff, battery = drawn(parts)
    # A mixed-integer program for every step is slow.
    kwh = homes(2 if parts in ("dear-exports", "running") else 45)
    fleet = DeviceFleet(Pricing(tariff, kwh.index, 60), kwh.to_numpy())
    for capacity_kwh in None, 9:
        table = ts.size(kwh, tariff, battery, capacity_kwh=capacity_kwh, holdout=False).table
        assert (table.annual_bill_after <= table.annual_bill_before + 1e-3).all()
        given_kwh = capacity_kwh and np.full((1, 2), capacity_kwh, float)
        # Not the table's column, which is raised to what the controller earns.
        bounds = optimum(fleet, Market.of(battery, 2, given_kwh)).annual_net_saving
        for name, bound in zip(kwh, bounds, strict=True):
            best = highs(kwh[name], tariff, battery, capacity_kwh)
            gross = table.annual_bill_before[name]
            # Where the bill is not convex, foresight is a schedule that may miss the optimum.
            if parts in ("", "day-ahead", "ratchet demand-tiers", "dear-exports"):
                assert table.annual_net_saving[name] <= bound + 0.01
            assert (
                best - 0.03 * abs(gross) - 0.05 * abs(best) - 1
                <= bound
                <= best + 0.002 * abs(gross) + 0.1
            )


def test_a_note_says_where_foresight_was_raised_to_the_controllers_saving(monkeypatch):
    kwh, offer = homes(14), (drawn("running")[0], ts.Battery(0.02))
    assert "raised" not in str(ts.size(kwh, *offer, foresight=True).notes)
    too_low = Optimum(np.array([1.0, 1.0]), np.array([1e6, 0.5]))
    monkeypatch.setattr("toustorage.sizing.foresight.optimum.optimum", lambda *_: too_low)
    with pytest.warns(ts.DataWarning, match="For solar, the controller earned more.*raised"):
        table = ts.size(kwh, *offer, foresight=True).table
    assert table.foresight_net_saving.tolist() == [1e6, table.annual_net_saving.solar]


ALL_PARTS = [*PARTS, "", "day-ahead", "year-peak year-minimum"]
ON_EVERY_TARIFF = pytest.mark.parametrize("parts", quick_and_slow(ALL_PARTS, ["tiers netting"]))


@ON_EVERY_TARIFF
def test_a_given_capacity_is_returned_and_is_a_point_of_the_curve(parts):
    (tariff, battery), kwh = drawn(parts), homes(40)
    given_kwh = np.random.default_rng(len(parts)).uniform([0.01, 5], [1, 40]).round(2)
    curve = ts.saving_curve(kwh, tariff, battery, given_kwh)
    for capacity_kwh in given_kwh:
        table = ts.size(kwh, tariff, battery, capacity_kwh=capacity_kwh, holdout=False).table
        assert table.capacity_kwh.tolist() == [capacity_kwh] * 2
        assert curve.loc[capacity_kwh].tolist() == approx(table.annual_net_saving.tolist())


@ON_EVERY_TARIFF
@pytest.mark.parametrize("capacity_kwh", [None, 7])
def test_the_default_controller_nets_at_least_what_each_of_its_variants_does(parts, capacity_kwh):
    (tariff, battery), kwh = drawn(parts), homes(40)
    size = partial(ts.size, kwh, tariff, battery, capacity_kwh=capacity_kwh, holdout=False)
    default = size()
    rivals = [
        "self-consumption",
        *(only(default.policy, number) for number in range(len(VARIANTS))),
    ]
    for rival in rivals:
        net = size(controller=rival).table.annual_net_saving
        assert (default.table.annual_net_saving >= net - 1e-5 * net.abs() - 1e-3).all()


def only(policy, number):
    """One variant for those who are eligible for it, with the shaver whose tuning it takes."""

    def fit(history, battery):
        params = policy.fit(history, battery)
        eligible = params["eligible"]
        kept = np.isin(np.arange(len(eligible)), [number, 2] if number in (3, 5) else [number])
        is_tried = kept[:, None] & (eligible > 0)
        return params | {"eligible": np.where(eligible[number] > 0, is_tried, eligible)}

    return policy._replace(fit=fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "with_solar"),
    [*((parts, False) for parts in ALL_PARTS), ("day-ahead", True), ("ratchet demand-tiers", True)],
)
def test_a_row_does_not_depend_on_the_others_their_dates_or_the_chunks(parts, with_solar):
    (tariff, battery), random = drawn(parts), np.random.default_rng(len(parts))
    times = pd.date_range("2022-03-05", "2024-08-20", freq="h")
    kwh = pd.DataFrame(np.resize(homes(365), (len(times), 2)), times, ["home", "solar"])
    first = pd.Timestamp("2022-06-01") + pd.Timedelta(days=random.integers(250))
    alone = kwh[first : first + pd.Timedelta(days=random.choice([100, 365, 365]), hours=-1)]
    fleet = pd.concat(
        [kwh.add_prefix("longer "), alone, alone.iloc[900:].add_prefix("late ")], axis=1
    )
    sun = pd.Series(0.7 * np.sin((times.hour - 6) / 12 * np.pi).to_numpy().clip(0), times)
    size = partial(ts.size, tariff=tariff, battery=battery, holdout=not with_solar)
    size = partial(size, solar=ts.Solar(sun, 0.25, max_kw=4) if with_solar else None)
    expected = pd.concat([size(alone[[name]]).table for name in alone])
    for chunk_size in None, 3:
        table = size(fleet, chunk_size=chunk_size).table.loc[expected.index]
        pd.testing.assert_frame_equal(table, expected, rtol=2e-3, atol=0.05)


@pytest.mark.parametrize("parts", quick_and_slow(PARTS[:4], PARTS[:1]))
@pytest.mark.slow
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


@pytest.mark.parametrize("parts", quick_and_slow(PARTS[::2], PARTS[:1]))
@pytest.mark.slow
def test_the_chosen_size_has_the_best_npv(parts):
    (tariff, battery), kwh = drawn(parts), homes(45)
    battery = replace(battery, price_growth=0.05, subsidy=0.2, life_years=15)
    chosen = ts.size(kwh, tariff, battery, holdout=False).table
    sizes = pd.Series([0.5, 1, 2, 3, 4.5, 6, 9, 12])
    for name in kwh:
        copies = pd.DataFrame(dict.fromkeys(sizes.index, kwh[name]))
        curve = ts.size(copies, tariff, battery, capacity_kwh=sizes, holdout=False).table.npv
        assert chosen.npv[name] >= 0.97 * curve.max() - 1
