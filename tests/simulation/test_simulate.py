"""`simulate`: the whole bill from arrays, and its gradients."""

import os
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, REAL, TWO_PEAKS, python
from pytest import approx

import toustorage as ts
from toustorage import registry

TIMES = pd.date_range("2024-10-20", periods=48 * 16, freq="30min", tz="Europe/Berlin")
KWH = ts.synthetic_fleet(3, 16).set_axis(TIMES) - np.array([0, 0.2, 0.5])
KWH = KWH.mask(np.random.default_rng(0).random(KWH.shape) < 0.02)
SPOT = pd.Series(np.random.default_rng(1).uniform(0, 0.4, len(TIMES)), TIMES)
DAY_AHEAD = ts.Tariff(price=0.1, series=ts.PriceSeries(SPOT.drop(TIMES[99]), SPOT / 2))
WHOLE = replace(
    TWO_PEAKS,
    tiers=[[40, 0.2]],
    fixed_charge_per_day=0.3,
    minimum_per_month=40,
    demand=[
        ts.Demand(5, ratchet=0.9, tiers=[[1, 7]]),
        ts.Demand(hours="16:00-21:00", peaks=3, minutes=60, steps=[[1, 3], [2, 8], [9, 20]]),
        ts.Demand(0.2, over="day"),
    ],
)
NETTING = replace(DAILY, netting=True, minimum_per_year=200)


def timer(weight):
    def step(mean_kwh, now):
        dear = now.price - now.prices_ahead.mean()
        return -weight * dear - 0.5 * (now.net_kwh - mean_kwh), 0.9 * mean_kwh + 0.1 * now.net_kwh

    return ts.Policy(lambda site: 0.0, step)


TIMER = timer(3.0)


@pytest.mark.parametrize(
    "tariff", [DAY_AHEAD, WHOLE, NETTING], ids=["day-ahead", "whole", "netting"]
)
def test_its_bill_is_that_of_bill(tariff):
    run = ts.simulate(TIMER, KWH, ts.rates(tariff, TIMES), REAL, [1, 2, 3])
    flow, e = np.asarray(run.battery_kwh), 0.9**0.5
    expected = ts.bill(KWH + flow, tariff).total.groupby("customer").sum()
    assert run.bill == approx(expected.to_numpy(), rel=1e-5, abs=1e-4)
    assert run.stored_kwh == approx(np.cumsum(flow * np.where(flow > 0, e, 1 / e), 0), abs=1e-4)
    assert run.stored_kwh.max(axis=0) == approx([1, 2, 3], rel=1e-5)


def test_it_runs_the_fitted_policy_of_a_sizing_as_a_replay_does():
    sizing = ts.size(KWH, TWO_PEAKS, REAL, capacity_kwh=5)
    assert set(sizing.policy.params["variant"]) >= {0, 1}  # by levels, and by the planner
    rates, expected = ts.rates(TWO_PEAKS, TIMES), ts.replay(sizing, KWH).battery_kwh.to_numpy()
    for policy in sizing.policy, ts.Policy(*sizing.policy[:3], params=sizing.policy.params):
        assert ts.simulate(policy, KWH, rates, REAL, 5).battery_kwh == approx(expected, abs=1e-3)


def test_gradients_match_finite_differences():
    rates, random = ts.rates(WHOLE, TIMES), np.random.default_rng(0)

    @jax.jit
    def bill(weight, capacity_kwh, price, net_kwh):
        return ts.simulate(
            timer(weight), net_kwh, rates._replace(price=price), REAL, capacity_kwh
        ).bill.sum()

    with jax.enable_x64(True):
        given = [3.0, np.array([1.0, 2, 3]), rates.price, KWH.to_numpy()]
        for i, slope in enumerate(jax.grad(bill, range(4))(*given)):
            way = random.normal(size=np.shape(given[i]))
            high, low = (
                bill(*given[:i], given[i] + h * way, *given[i + 1 :]) for h in (1e-7, -1e-7)
            )
            assert abs(high - low) > 1e-9
            assert float((slope * way).sum()) == approx(float(high - low) / 2e-7, rel=1e-4)


@pytest.mark.slow  # it needs the compiler's usual settings; see docs/architecture.md
def test_the_planners_gradient_in_capacity_matches_a_finite_difference():
    policy, rates = ts.size(KWH, DAY_AHEAD, REAL, capacity_kwh=3).policy, ts.rates(DAY_AHEAD, TIMES)

    def bill(capacity_kwh):
        return ts.simulate(policy, KWH, rates, REAL, capacity_kwh).bill.sum()

    with jax.enable_x64(True):
        slope = float(bill(3 + 1e-7) - bill(3 - 1e-7)) / 2e-7
        assert float(jax.grad(bill)(3.0)) == approx(slope, rel=1e-3)


STEADY = pd.DataFrame({"a": 1.0}, pd.date_range("2025-01-06", periods=24 * 56, freq="h"))
EVENING = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])


def test_a_policy_on_rates_with_other_periods_gets_a_note(tmp_path):
    ts.size(STEADY, EVENING, REAL).save(tmp_path / "sizing.parquet")
    policy = ts.load_sizing(tmp_path / "sizing.parquet").policy
    with pytest.warns(ts.DataWarning, match="fitted to a tariff with other periods"):
        ts.simulate(policy, STEADY, ts.rates(TWO_PEAKS, STEADY.index), REAL, 5)
    with warnings.catch_warnings(action="error", category=ts.DataWarning):
        renamed = replace(EVENING, name="the same", fixed_charge_per_day=1)
        ts.simulate(policy, STEADY, ts.rates(renamed, STEADY.index), REAL, 5)


@pytest.mark.parametrize("kind", ["net_metering", "netting"])
def test_exports_follow_a_replaced_price_where_they_earn_it(kind):
    """Each day takes 20 kWh and gives 8, so 12 are paid for."""
    kwh = STEADY.sub(3.0 * STEADY.index.hour.isin(range(10, 14)), axis=0)
    rates = ts.rates(ts.Tariff(price=0.2, **{kind: True}), kwh.index)

    def bill(rates):
        dearer = rates._replace(price=2 * rates.price)
        return ts.simulate("self-consumption", kwh, dearer, REAL, 0).bill[0]

    assert [bill(rates), jax.jit(bill)(rates)] == approx([56 * 12 * 0.4] * 2, rel=1e-5)


def test_replaced_prices_that_split_a_period_of_netting_get_a_note():
    rates = ts.rates(ts.Tariff(price=0.2, netting=True), STEADY.index)
    rates = rates._replace(price=ts.rates(EVENING, STEADY.index).price)
    with pytest.warns(ts.DataWarning, match="vary within a period of netting"):
        ts.simulate("self-consumption", STEADY, rates, REAL, 0)


def test_vmap_over_capacities():
    rates, sizes = ts.rates(DAILY, TIMES), jnp.array([0.0, 2.0])
    bills = jax.vmap(lambda kwh: ts.simulate("self-consumption", KWH, rates, REAL, kwh).bill)(sizes)
    assert bills[0] == approx(ts.bill(KWH, DAILY).total.groupby("customer").sum(), rel=1e-5)
    assert bills[1, 2] < bills[0, 2] - 0.5


@pytest.mark.parametrize(
    "name", ["paper", "adaptive", "planner", "peak-shaver", "self-consumption"]
)
def test_every_shipped_controller_lowers_for_accelerators(name):
    policy = registry.offered("controllers")[name]
    tariff = {"planner": DAY_AHEAD, "peak-shaver": WHOLE, "self-consumption": NETTING}.get(
        name, TWO_PEAKS
    )
    if policy.fit:  # a capacity of zero fits it without running it
        policy = ts.size(KWH, tariff, REAL, controller=name, capacity_kwh=0, holdout=False).policy
    run = jax.jit(lambda kwh, rates: ts.simulate(policy, kwh, rates, REAL, 5).bill)
    exported = jax.export.export(run, platforms=["cuda", "tpu"])(
        KWH.to_numpy(), ts.rates(tariff, TIMES)
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_sharded_arrays_give_the_same_answers():
    script = """
import jax, numpy as np, toustorage as ts
kwh = ts.synthetic_fleet(8, 3) - 0.3
rates = ts.rates(ts.Tariff(price=0.3, demand=[ts.Demand(5)]), kwh.index)
demand = np.random.default_rng(0).gamma(2, 1, (8, 40, 2))
def bill(net, size):
    return ts.simulate("self-consumption", net, rates, ts.Battery(0), size).bill
def capacity(demand):
    return ts.solve([0.4, 0.1], demand, 0.06).capacity
mesh = jax.make_mesh((4,), ("customers",))
net = jax.device_put(kwh.to_numpy(), jax.NamedSharding(mesh, jax.P(None, "customers")))
days = jax.device_put(demand, jax.NamedSharding(mesh, jax.P("customers")))
for found, expected in (bill(net, 2.0), bill(kwh, 2.0)), (capacity(days), capacity(demand)):
    assert len(found.sharding.device_set) == 4 and np.allclose(found, expected, rtol=2e-3)
assert np.allclose(jax.jit(bill)(net, 2.0), bill(kwh, 2.0))
with jax.set_mesh(mesh):
    print(jax.jit(jax.grad(lambda size, net: bill(net, size).sum()))(0.1, net) < 0)
"""
    assert python("-c", script, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}) == "True\n"


@pytest.mark.parametrize(
    ("policy", "kwh", "capacity_kwh", "message"),
    [
        (TIMER, KWH.T, 1, r"shape \(768, customers\)"),
        (TIMER, KWH, [1, 2], r"a number or \(3,\)"),
        (TIMER, KWH, -1, "at least 0"),
        ("adaptive", KWH, 1, "sizing.policy"),
        (TIMER._replace(params={"a": np.zeros(2)}), KWH, 1, "3 customers"),
    ],
)
def test_bad_input(policy, kwh, capacity_kwh, message):
    with pytest.raises(ts.InputError, match=message):
        ts.simulate(policy, kwh, ts.rates(DAILY, TIMES), REAL, capacity_kwh)
