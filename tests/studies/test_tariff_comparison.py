"""Tariffs as a utility sees them: the money, balancing, adoption, and the design of a tariff."""

from dataclasses import replace
from html import escape

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, REAL, TWO_PEAKS, day_of, hourly
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import toustorage as ts
from toustorage.studies.rate_design.minimising import Minimiser, Score

FLAT, COSTS = ts.Tariff(price=0.25), ts.Costs(energy=0.10, peak_per_kw_year=200)
HOMES = ts.synthetic_fleet(6, 28, solar_share=0.34).resample("h").sum()
HOMES.iloc[100:130, 1] = np.nan
# 2 kWh in each of the two dear hours. An ideal battery of 4 kWh saves 4 x 0.30 a day.
EVENING_HOME = hourly(day_of({17: 2, 18: 2}) * 28)
CALLS = [(start, start + pd.Timedelta(hours=2)) for start in HOMES.index[65::96]]
PROPOSALS = {
    "windows": TWO_PEAKS,
    "demand": replace(DAILY, demand=[ts.Demand(8)], fixed_charge_per_day=0.3),
    "tiers": replace(DAILY, tiers=[(150, 0.2)], minimum_per_month=20),
    "day-ahead": ts.Tariff(price=0.1, series=ts.PriceSeries(HOMES.mean(axis=1).clip(0) / 2)),
    "events": replace(DAILY, events=ts.Events(CALLS, pay_per_kw_year=100)),
}


def by_hand(kwh, tariff, battery, weights=1, charging="spread"):
    """The revenue, the margin and the peak, from `size`, `replay` and `bill`."""
    run = ts.replay(ts.size(kwh, tariff, battery), kwh, charging)
    after = kwh + run.battery_kwh.to_numpy()
    steps_an_hour = pd.Timedelta(hours=1) / (kwh.index[1] - kwh.index[0])
    annual = 8760 * steps_an_hour / kwh.count()
    bills = ts.bill(after, tariff).total.groupby("customer").sum()
    revenue = (weights * (bills * annual - run.table.get("annual_event_payment", 0))).sum()
    peak_kw = (weights * after).sum(axis=1).max() * steps_an_hour
    return revenue, revenue - 0.1 * (weights * after.sum() * annual).sum() - 200 * peak_kw, peak_kw


@pytest.fixture(scope="module")
def london(data):
    kwh = ts.read_meters(data / "fleets/london_lcl_2013.parquet").kwh
    return kwh.loc[:, kwh.notna().mean() >= 0.98].sort_index(axis=1).iloc[:, :64]


def test_the_published_example_of_alignment():
    times = pd.date_range("2025-01-01", periods=8760, freq="h")
    kwh = pd.DataFrame(dict(zip("abcd", np.array([750, 850, 850, 950]) / 730, strict=True)), times)
    proposal = ts.Tariff(price=0.1, fixed_charge_per_day=60 / 365)
    result = ts.compare_tariffs(
        kwh, ts.Tariff(price=1 / 10.2), {"new": proposal}, costs=ts.Costs(0.059), balance="price"
    )
    assert result.tariffs["new"].price == approx(0.092157, abs=1e-6)
    smallest = result.customers.loc["new", "a"]
    assert smallest.annual_bill == approx(889.4, abs=0.05)
    assert smallest.alignment_per_customer == approx(-39.8, abs=0.05)
    assert smallest.alignment_per_kwh == approx(7.06, abs=0.005)
    assert result.table.loc["new", ["winners", "losers"]].tolist() == [1, 1]


def test_london_homes_are_balanced_after_their_response(london, data):
    proposal = data / "tariffs/evening-peak.toml"
    battery = ts.Battery(0.08)
    result = ts.compare_tariffs(london, FLAT, {"new": proposal}, battery, COSTS, balance="price")
    revenue, margin, _ = by_hand(london, FLAT, battery)
    _, new_margin, peak_kw = by_hand(london, result.tariffs["new"], battery)
    assert new_margin == approx(margin, abs=0.001 * revenue)
    assert result.table.peak_kw["new"] == approx(peak_kw)


@pytest.mark.slow
def test_a_designed_adder_lowers_the_total_cost_of_london_homes(london):
    rank = london.sum(axis=1).rank(ascending=False)

    def make(adder, half_hours):
        return ts.Tariff(price=0.25, series=ts.PriceSeries(adder * (rank <= half_hours)))

    bounds = {"adder": (0, 5), "half_hours": (10, 150)}
    result = ts.design_tariff(london, FLAT, make, bounds, ts.Battery(0.08), COSTS)
    assert result.table.total_cost["current"] - result.table.total_cost["designed"] >= 615
    assert len(result.trials) <= 40


def test_every_figure_of_one_home_by_arithmetic():
    """It charges 4 kWh over the 22 cheap hours. Others pay a quarter of its battery."""
    battery = replace(ts.Battery.ideal(0.08), subsidy=0.25)
    result = ts.compare_tariffs(EVENING_HOME, FLAT, [DAILY], battery, COSTS, weights=10)
    kwh, peak_kw = 10 * 4 * 365, 10 * 4 / 22
    expected = {
        "revenue_before": 0.4 * kwh,
        "revenue": 0.1 * kwh,
        "peak_kw_before": 20,
        "batteries": 10,
        "capacity_kwh": 40,
        "battery_cost": 0.06 * kwh,
        "subsidy": 0.02 * kwh,
        "winners": 10,
        "mean_gain": (0.25 - 0.1 - 0.06) * 4 * 365,
    }
    row = result.table.loc["daily"]
    assert row[list(expected)].to_dict() == approx(expected, rel=0.01)
    # The battery starts empty, and so has only 17 hours for its first charge.
    assert peak_kw <= row.peak_kw <= peak_kw * 22 / 17 + 1e-3
    assert row.total_cost == approx((0.1 + 0.08) * kwh + 200 * row.peak_kw, rel=0.01)
    assert result.table.margin["current"] == approx(0.15 * kwh - 200 * 20)
    assert any("cover 28 days" in note for note in result.notes)


@pytest.mark.parametrize(
    ("adoption", "share"),
    [("payback", 0.71), ({0: 1, 8: 0}, 0.5), (lambda years: 1 / years, 0.25)],
)
def test_a_curve_of_adoption_weights_the_buyers(adoption, share):
    """The battery saves 438 a year, and pays back in four years."""
    battery = ts.Battery.from_quote(438, round_trip=1, c_rate=1, sizes_kwh=[4])
    result = ts.compare_tariffs(EVENING_HOME, FLAT, [DAILY], battery, COSTS, adoption=adoption)
    row = result.table.loc["daily"]
    assert row.batteries == approx(share, rel=0.01)
    assert row.revenue == approx(0.4 * 4 * 365 - share * 438, rel=0.01)
    assert row.peak_kw == approx(2 * (1 - share), rel=0.01)
    # Buyers pay 146 and 227 for the battery, against 365 today. All others pay 584.
    assert row.losers == approx(1)
    assert row.mean_loss == approx(share * 8 + (1 - share) * 219, abs=1)


def test_buyers_win_while_the_others_lose():
    battery = ts.Battery.ideal(0.08)
    result = ts.compare_tariffs(EVENING_HOME, FLAT, [DAILY], battery, adoption={0: 0.3}, weights=10)
    row = result.table.loc["daily", ["winners", "mean_gain", "losers", "mean_loss"]]
    assert row.tolist() == approx([3, (0.25 - 0.18) * 1460, 7, 0.15 * 1460], rel=0.01)


def test_a_series_of_costs_prices_each_hour():
    costs = ts.Costs(hourly(day_of({17: 0.5}, 0.1) * 28).a)
    result = ts.compare_tariffs(EVENING_HOME, FLAT, [DAILY], ts.Battery.ideal(0.08), costs)
    assert result.table.costs.tolist() == approx([1.2 * 365, 0.4 * 365], rel=0.01)
    with pytest.raises(ts.InputError, match="cover less than half"):
        ts.compare_tariffs(EVENING_HOME, FLAT, costs=ts.Costs(costs.energy[:48]))


@pytest.mark.parametrize("name", PROPOSALS)
@settings(max_examples=3)
@given(
    weights=st.lists(st.integers(1, 50), min_size=6, max_size=6),
    balance=st.sampled_from(["price", "fixed"]),
    price=st.floats(0.15, 0.35),
)
def test_the_money_adds_up(name, weights, balance, price):
    weights, groups = pd.Series(weights, HOMES.columns), dict(zip(HOMES, "ababab", strict=True))
    result = ts.compare_tariffs(
        HOMES,
        ts.Tariff(price=price),
        {name: PROPOSALS[name]},
        REAL,
        COSTS,
        balance=balance,
        weights=weights,
        groups=groups,
    )
    current, row, customers = *result.table.itertuples(), result.customers.loc[name]
    assert weights @ customers.annual_bill == approx(row.revenue)
    assert weights @ customers.marginal_cost == approx(row.costs)
    assert weights @ customers.filter(like="alignment").to_numpy() == approx([0, 0], abs=1e-6)
    assert weights @ customers.cost_change == approx(
        row.losers * row.mean_loss - row.winners * row.mean_gain, abs=0.005 * weights.sum()
    )
    by_group = result.groups.loc[name]
    assert by_group.customers @ by_group.annual_bill == approx(row.revenue)
    is_balanced = abs(row.margin - current.margin) <= 0.001 * current.revenue
    assert is_balanced != any("cannot be balanced" in note for note in result.notes)
    assert is_balanced or balance == "price"

    revenue, _, peak_kw = by_hand(HOMES, result.tariffs[name], REAL, weights)
    assert row.peak_kw == approx(peak_kw)
    # The flows start empty, which in four weeks costs up to one charge in 28.
    assert row.revenue == approx(revenue, abs=0.04 * row.revenue_before)


def test_a_margin_that_jumps_is_named():
    """From a factor of 1/3 on, the home buys the product, and then pays nothing."""
    battery = ts.Battery(0.1, round_trip=1, c_rate=1, sizes_kwh=[4])
    free_nights = ts.Tariff(price=0, windows=[ts.Window("17-19", 0.3)], name="new")
    result = ts.compare_tariffs(EVENING_HOME, FLAT, free_nights, battery, balance="price")
    [note] = [note for note in result.notes if "cannot be balanced" in note]
    assert note.startswith("Caution")
    assert "--balance fixed" in note


def test_a_balanced_fixed_charge_may_be_a_credit():
    result = ts.compare_tariffs(EVENING_HOME, FLAT, [DAILY], balance="fixed")
    assert result.tariffs["daily"].fixed_charge_per_day == approx(4 * (0.25 - 0.40))


def test_a_bad_customer_is_left_out_under_every_tariff():
    result = ts.compare_tariffs(EVENING_HOME.assign(empty=np.nan), FLAT, [DAILY], REAL, COSTS)
    assert result.customers.index.unique("customer").tolist() == ["a"]
    assert result.table.notna().all(axis=None)
    assert any("Left out under every tariff: empty" in note for note in result.notes)


def test_a_gap_that_hides_the_peak_gets_a_caution():
    kwh = hourly([1.0] * 672).assign(b=1.0)
    kwh.iloc[5] = 1.5, np.nan
    notes = ts.compare_tariffs(kwh, FLAT, costs=COSTS).notes
    assert any("would be about 3.0 kW on 2024-01-01, and not 2.0 kW" in note for note in notes)
    assert any(note.startswith("Caution") and "only 28 days" in note for note in notes)
    kwh.iloc[5] = 1, np.nan
    assert not any("would be" in note for note in ts.compare_tariffs(kwh, FLAT).notes)


def test_costs_on_another_clock_or_in_another_unit_are_named():
    per_mwh = pd.Series(100.0, EVENING_HOME.index.tz_localize("UTC"))
    notes = " ".join(ts.compare_tariffs(EVENING_HOME, FLAT, costs=ts.Costs(per_mwh)).notes)
    assert "the prices' clock, UTC" in notes
    assert "costs 400 times the revenue" in notes


@pytest.mark.parametrize("weight", ['"1,500"', "1.500"])
def test_a_weight_with_a_mark_for_thousands_is_refused(weight, tmp_path):
    (tmp_path / "weights.csv").write_text(f"customer,weight\na,{weight}\n")
    with pytest.raises(ts.InputError, match="no mark for thousands"):
        ts.compare_tariffs(EVENING_HOME, FLAT, weights=tmp_path / "weights.csv")


def test_prices_for_only_some_days_get_a_caution():
    series = ts.PriceSeries(pd.Series(0.1, EVENING_HOME.index[: 24 * 20]))
    result = ts.compare_tariffs(EVENING_HOME, FLAT, {"spot": ts.Tariff(price=0.1, series=series)})
    assert any(note.startswith("Caution") and "different days" in note for note in result.notes)


def test_a_fleet_on_disk_gives_what_one_in_memory_does(tmp_path, monkeypatch):
    rows = HOMES.rename_axis(index="timestamp", columns="customer").unstack().rename("kwh")
    rows.reset_index().to_parquet(tmp_path / "fleet.parquet")
    study = FLAT, [TWO_PEAKS], REAL, COSTS
    expected = ts.compare_tariffs(HOMES, *study)
    for module in "readers.fleets", "sizing.engines":
        monkeypatch.setattr(f"toustorage.{module}.GROUP", 2)
    assert not isinstance(ts.scan_meters(tmp_path / "fleet.parquet"), ts.Meters)
    result = ts.compare_tariffs(tmp_path / "fleet.parquet", *study)
    pd.testing.assert_frame_equal(result.table, expected.table, rtol=1e-4)
    pd.testing.assert_frame_equal(result.customers, expected.customers, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balance": "prices"}, "Did you mean 'price'"),
        ({"adoption": {3: 80}}, "at most 1"),
        ({"weights": {"b": 2}}, "names none|lack"),
        ({"weights": 0}, "All weights are 0"),
        ({"groups": {"b": "low"}}, "names none"),
        ({"costs": 0.1}, "toustorage.Costs"),
        ({"proposals": {"current": DAILY}}, "name of its own"),
        ({"proposals": [TWO_PEAKS, replace(DAILY, currency="USD")]}, "one currency"),
    ],
)
def test_bad_input_names_its_repair(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.compare_tariffs(EVENING_HOME, FLAT, **options)


def test_a_design_keeps_to_its_trials_and_compiles_nothing_new():
    compiled, at_each_trial = [], []

    def listen(event, *_, **__):
        compiled.append("trace" in event or "compile" in event)

    def make(peak_price):
        return ts.Tariff(price=0.2, windows=[ts.Window("17-21", peak_price)])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = ts.design_tariff(
            HOMES,
            FLAT,
            make,
            {"peak_price": (0.25, 0.6)},
            REAL,
            COSTS,
            trials=9,
            balance="fixed",
            progress=lambda *_: at_each_trial.append(sum(compiled)),
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(result.trials) == 9
    assert at_each_trial[-1] == at_each_trial[1]
    assert result.table.total_cost["designed"] == approx(result.trials.total_cost.min())
    assert result.tariffs["designed"].windows[0].price == result.trials.peak_price.iloc[0]
    assert result.table.margin["designed"] == approx(result.table.margin["current"])


@pytest.mark.parametrize("edge", [0.07, 0.2, 0.45, 0.7])
def test_the_search_finds_a_narrow_valley_beside_a_plateau(edge):
    """Batteries pay where x y exceeds `edge`. The valley is 2% of that wide, and 1 deep."""
    costs = []

    def score_of(point):
        payoff = point[0] * point[1] / edge
        costs.append(100 if payoff < 1 else 99 + 50 * (payoff - 1))
        return Score(costs[-1], payoff)

    Minimiser(score_of, 2, 40).run()
    assert len(costs) <= 40
    assert min(costs) < 99.4


def test_the_page_opens_with_the_verdict(tmp_path):
    proposals = {"<b>$new$": DAILY}
    result = ts.compare_tariffs(
        EVENING_HOME, FLAT, proposals, ts.Battery.ideal(0.08), groups={"a": "low"}
    )
    ts.write_report(tmp_path / "page.html", result)
    page = (tmp_path / "page.html").read_text("utf-8").replace("&#39;", "'")
    assert f"<h1>Under “{escape('<b>$new$')}”, the utility's margin falls by 219 a year" in page
    assert "1 customer gains 102 a year" in page  # (0.15 - 0.08) x 4 kWh x 365
    assert "The spread of the changes in bills" in page
    assert "The day of the peak without batteries" in page
