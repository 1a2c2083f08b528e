"""One battery for a group of meters."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, REAL, TWO_PEAKS, day_of, hourly
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import toustorage as ts

HOMES = ts.synthetic_fleet(6, 28, solar_share=0.34).resample("h").sum()
CALLS = [(start, start + pd.Timedelta(hours=2)) for start in HOMES.index[65::96]]
CASES = {
    "windows": (TWO_PEAKS, REAL),
    "fixed costs": (
        replace(DAILY, fixed_charge_per_day=0.4),
        ts.Battery(0.1, fixed_cost_per_day=0.2),
    ),
    "demand": (replace(DAILY, demand=[ts.Demand(8)]), REAL),
    "products": (TWO_PEAKS, ts.Battery.from_products([ts.Product("Five", 5, 2.5, 1500)])),
    "events": (replace(DAILY, events=ts.Events(CALLS, pay_per_kw_year=100)), REAL),
}


def cost_together(kwh, tariff, battery):
    row = ts.size(kwh.sum(axis=1).to_frame("sum"), tariff, battery).table.iloc[0]
    return row.annual_bill_before - row.annual_net_saving


def test_two_homes_with_uniform_demand():
    """Every pair of 24 evenly spread demands has a day, so the sum is nearly triangular."""
    levels = (np.arange(24) + 0.5) / 24
    days = np.random.default_rng(0).permutation([(a, b) for a in levels for b in levels])
    kwh = pd.concat(
        {
            name: hourly([kwh for demand in demands for kwh in day_of({18: demand})]).a
            for name, demands in zip("ab", days.T, strict=True)
        },
        axis=1,
    )
    shared = ts.share(
        kwh, ts.Tariff(price=0.2, windows=[ts.Window("18-19", 0.55)]), ts.Battery.ideal(0.15)
    )
    assert shared.sizing.table.capacity_kwh.item() == approx(1.074, abs=0.025)
    assert (shared.table.annual_cost_shared / 365).tolist() == approx([0.2037] * 2, abs=3e-4)
    assert (shared.table.annual_cost_alone / 365).tolist() == approx([0.2179] * 2, abs=3e-4)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(scales=st.lists(st.floats(0.3, 3), min_size=2, max_size=6))
def test_the_members_shares_are_the_groups_cost(case, scales):
    kwh = HOMES.iloc[:, : len(scales)] * scales
    table = ts.share(kwh, *CASES[case]).table
    assert table.annual_cost_shared.sum() == approx(cost_together(kwh, *CASES[case]), rel=1e-5)
    assert table.annual_cost_alone.iloc[0] == approx(
        cost_together(kwh.iloc[:, :1], *CASES[case]), rel=1e-5
    )


def test_no_subgroup_gains_by_leaving():
    kwh, battery = ts.synthetic_fleet(4, 56, seed=3), ts.Battery.ideal(0.1)
    costs = ts.share(kwh, DAILY, battery).table.annual_cost_shared
    for members in (list(names) for size in (1, 2, 3) for names in combinations(kwh, size)):
        assert costs[members].sum() <= cost_together(kwh[members], DAILY, battery) * 1.001


def test_fixed_costs_are_split_equally():
    kwh = hourly([1.0] * 672).assign(b=3.0)
    shared = ts.share(kwh, ts.Tariff(price=0.2, fixed_charge_per_day=1), REAL)
    expected = [365 * (0.5 + 24 * 0.2 * kw) for kw in (1, 3)]
    assert shared.table.annual_cost_shared.tolist() == approx(expected)
    assert any("one fixed charge" in note for note in shared.notes)


def test_a_gap_is_not_taken_for_no_demand():
    kwh = hourly([1.0] * 672).assign(b=1.0, c=1.0, new=np.nan)
    kwh.iloc[100:200, 1], kwh.iloc[-48:, 3] = np.nan, 1
    shared = ts.share(kwh, ts.Tariff(price=0.2), REAL)
    assert shared.table.annual_cost_shared.tolist() == approx([1752] * 3 + [np.nan], nan_ok=True)
    assert "under half" in shared.table.status["new"]


def test_the_page_does_not_credit_the_battery_with_a_shared_roof(tmp_path):
    """The roof's 2 kWh at noon serve the home, and the battery shifts 4 kWh a day."""
    kwh = hourly(day_of({12: 2, 17: 2, 18: 2}) * 28).assign(roof=day_of({12: -2}) * 28)
    ts.write_report(tmp_path / "page.html", ts.share(kwh, DAILY, ts.Battery.ideal(0.1)))
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "saves them 292 a year after its cost" in page
    assert "one bill for all saves them 73 a year" in page


def test_one_member_is_refused():
    with pytest.raises(ts.InputError, match="at least two members"):
        ts.share(HOMES.iloc[:, :1], DAILY, REAL)
