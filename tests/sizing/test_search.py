"""The search: what is given comes back, and what is chosen is best for its own customer."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import quick_and_slow
from pytest import approx

import toustorage as ts
from toustorage.sizing.search.search import Search
from toustorage.studies.curves import replayed_curve

STEADY = pd.DataFrame({"a": 1.0}, pd.date_range("2025-01-06", periods=24 * 56, freq="h"))
EVENING = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
SOLAR_HOMES = ts.synthetic_fleet(2, days=40, solar_share=1).resample("h").sum()
TEN_YEARS = sum(1.05**-year for year in range(1, 11))


def test_a_given_capacity_comes_back_though_it_does_not_pay():
    tariff = ts.Tariff(price=0.15, export_price=0.04, demand=[ts.Demand(8)])
    table = ts.size(SOLAR_HOMES, tariff, ts.Battery(0.3), capacity_kwh=13.5).table
    assert table.capacity_kwh.tolist() == [13.5, 13.5]
    curve = ts.saving_curve(SOLAR_HOMES, tariff, ts.Battery(0.3), [0, 2, 13.5])
    assert curve.loc[13.5].tolist() == approx(table.annual_net_saving.tolist())
    assert (curve.add(365 * 0.3 * curve.index, axis=0).iloc[1:] > 20).all(axis=None)


def test_the_default_nets_what_self_consumption_does_under_a_small_demand_charge():
    tariff = ts.Tariff(price=0.3, export_price=0.04, demand=[ts.Demand(1)])
    default, plain = (
        ts.size(SOLAR_HOMES, tariff, ts.Battery(0.12), controller=name).table.annual_net_saving
        for name in (None, "self-consumption")
    )
    assert plain.sum() > 20
    assert (default >= plain - 1e-3).all()


@pytest.mark.slow
def test_solar_homes_under_demand_charges_net_what_a_coarse_grid_of_given_sizes_does(data):
    kwh = ts.read_meters(data / "fleets/fontana_citylearn_2016_17.parquet").kwh
    tariff = ts.Tariff(price=0.12, windows=[ts.Window("16-21", 0.2)], demand=[ts.Demand(20)])
    curve = ts.saving_curve(kwh, tariff, ts.Battery(0.15), [0, 2, 4, 8, 12, 16])
    table = ts.size(kwh, tariff, ts.Battery(0.15), holdout=False).table
    assert table.annual_net_saving.sum() > 0.98 * curve.max().sum()


def test_a_repeating_year_is_each_customers_own():
    """Summer's surplus covers autumn, and lapses with the year. That leaves January to March."""
    times = pd.date_range("2023-01-01", "2025-07-01", freq="h", inclusive="left")
    kwh = pd.DataFrame(
        {"long": 1.0, "solar": np.where(times.month.isin(range(4, 10)), -2.0, 1)}, times
    )
    kwh.loc[(times < "2024-06-15") | (times >= "2025-06-15"), "solar"] = np.nan
    tariff = replace(EVENING, netting=True)
    sizing = ts.size(kwh, tariff, ts.Battery(0.12), capacity_kwh=3)
    alone = ts.size(kwh[["solar"]].dropna(), tariff, ts.Battery(0.12), capacity_kwh=3)
    for table in sizing.table, ts.replay(sizing, kwh).table, alone.table:
        assert table.annual_bill_before.solar == approx(90 * (19 * 0.1 + 5 * 0.5))
        assert table.annual_net_saving.solar == approx(alone.table.annual_net_saving.solar, abs=0.1)


def test_only_the_power_that_a_battery_has_is_paid_for():
    battery = ts.Battery.from_quote(400, price_per_kw=300, max_kw=5)
    sizing = ts.size(STEADY, EVENING, battery, capacity_kwh=13.5, foresight=True)
    row, cost = sizing.table.loc["a"], (400 * 13.5 + 300 * 5) / TEN_YEARS
    assert (row.power_kw, row.annual_storage_cost) == approx((5, cost))
    assert ts.replay(sizing, STEADY).table.annual_storage_cost.a == approx(cost)
    assert row.foresight_net_saving == approx(365 * 5 * (0.5 - 0.1 / 0.9) - cost, rel=1e-4)
    assert "raised" not in str(sizing.notes)


@pytest.mark.parametrize(
    ("fixed_price", "reason"),
    [(1500, "but not the fixed cost as well"), (6000, "more than any battery saves")],
)
def test_the_reason_about_a_fixed_cost_is_true(fixed_price, reason):
    """5 kWh save 673 a year and cost 583. The fixed parts are 194 and 777 a year."""
    battery = ts.Battery.from_quote(900, fixed_price=fixed_price, sizes_kwh=[5])
    assert reason in ts.size(STEADY, EVENING, battery).table.reason.a


@pytest.mark.parametrize(
    ("late_months", "charged", "later"),
    [([3], None, 0), ([2, 3], None, 0), ([1, 2, 3, 5], None, 1), ([2, 3], "feb-mar", 1)],
)
def test_the_usual_tuning_is_left_only_for_one_that_wins_most_months(late_months, charged, later):
    """A late peak is six times an early one, so the later tuning always earns more in all."""
    times = pd.date_range("2025-01-01", "2025-07-01", freq="h", inclusive="left")
    is_late = times.month.isin(late_months)
    peak_kw = np.where(is_late, 6 * (times.hour == 13), times.hour == 12)
    demand = [ts.Demand(10), *[ts.Demand(5, months=charged)] * bool(charged)]
    tariff = ts.Tariff(price=0.1, demand=demand)

    def step(state, now):
        above_kwh = jnp.where(now.hour == 12 + now.site.params["later"], now.net_kwh - 5, 0)
        return jnp.where(now.hour < 6, 2.0, -above_kwh), state

    kwh = pd.DataFrame({"a": np.where(times.hour < 6, 1, 5.0 + peak_kw)}, times)
    policy = ts.Policy(lambda site: None, step, tunings=[{"later": 0}, {"later": 1}])
    sizing = ts.size(
        kwh, tariff, ts.Battery.ideal(0), controller=policy, capacity_kwh=6, holdout=False
    )
    assert sizing.policy.params["later"].tolist() == [later]


@pytest.mark.parametrize("parts", quick_and_slow(["peaks", "netting"], ["peaks"]))
def test_bills_on_the_device_equal_those_of_bill(from_empty, parts):
    """More customers than are billed at a time, with gaps and a cap on export."""
    kwh = ts.synthetic_fleet(40, days=45, solar_share=0.5).resample("h").sum()
    kwh = kwh.mask(np.random.default_rng(0).random(kwh.shape) < 0.01)
    terms = {
        "peaks": {"demand": [ts.Demand(9), ts.Demand(4, "16-21", peaks=3)], "export_price": 0.05},
        "netting": {"netting": True, "tiers": [[150, 0.2]], "minimum_per_month": 15},
    }
    tariff, cap = replace(EVENING, **terms[parts]), ts.Connection(export_kw=1)
    sizing = ts.size(kwh, tariff, ts.Battery(0.05), capacity_kwh=4, connection=cap, holdout=False)
    meter_kwh = (kwh + ts.replay(sizing, kwh).battery_kwh).clip(lower=-1)
    expected = ts.size(meter_kwh, tariff, ts.Battery(0), capacity_kwh=0, holdout=False).table
    if parts == "peaks":  # under netting, `bill` knows no year that repeats
        bills = ts.bill(meter_kwh, tariff).groupby("customer").sum()
        assert expected.annual_bill_before.tolist() == approx(
            (365 * bills.total / bills.days_observed).tolist()
        )
    assert sizing.table.annual_bill_after.tolist() == approx(
        expected.annual_bill_before.tolist(), abs=0.01
    )
    assert (sizing.table.annual_bill_before - sizing.table.annual_bill_after).median() > 50


def test_the_reports_curve_passes_through_the_chosen_size_without_a_search(monkeypatch):
    sizing = ts.size(STEADY, EVENING, ts.Battery(0.12))
    monkeypatch.delattr(Search, "explore")
    curve = replayed_curve(sizing, ts.read_meters(STEADY)).a
    usable_kwh = np.minimum(curve.index * 0.9**0.5, 5)
    expected = 365 * (usable_kwh * (0.5 - 0.1 / 0.9) - 0.12 * curve.index)
    assert curve.tolist() == approx(expected.tolist(), abs=0.1)
    assert curve.max() == approx(sizing.table.annual_net_saving.a, rel=1e-4)
