"""Sizing and replay on labelled data, against numbers worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, IDEAL, REAL, TWO_PEAKS, T, day_of, hourly, total
from pytest import approx

import toustorage as ts

STEADY = hourly(day_of({17: 1, 18: 1}, 10) * 364)


def row(*arguments, **options):
    return ts.size(*arguments, **options).table.iloc[0]


def test_a_battery_of_two_saves_sixty_cents_each_weekday():
    sizing = ts.size(STEADY, T, IDEAL)
    assert sizing.table.capacity_kwh["a"] == approx(2, rel=1e-4)
    battery_kwh = ts.replay(sizing, STEADY).battery_kwh.a
    assert battery_kwh["2024-01-03"].tolist() == approx(day_of({17: -1, 18: -1, 19: 2}), abs=1e-3)
    assert not battery_kwh["2024-01-06"].any()
    saved = total(sizing.table, "annual_bill_before") - total(sizing.table, "annual_bill_after")
    assert saved == approx(260 * 0.6, rel=1e-4)


def test_sizes_for_the_large_day():
    peaks = np.random.default_rng(0).permutation([2, 10] * 182)
    found = row(hourly([kwh for peak in peaks for kwh in day_of({17: peak})]), DAILY, IDEAL)
    assert found.capacity_kwh == approx(10, rel=1e-3)
    assert found.annual_net_saving == approx(1.2 * 365, rel=1e-3)


def test_holds_for_the_peak_without_foresight():
    tariff = ts.Tariff(
        price=0.1, windows=[ts.Window("08:00-16:00", 0.2), ts.Window("16:00-20:00", 0.4)]
    )
    peaks = np.random.default_rng(0).permutation([0, 1] * 182)
    kwh = hourly([kwh for peak in peaks for kwh in day_of({9: 1, 17: peak})])
    found = row(kwh, tariff, IDEAL, capacity_kwh=1, controller="paper")
    assert (found.annual_bill_before - found.annual_bill_after) / 365 == approx(0.15, rel=0.01)


def test_losses_and_the_power_limit():
    kwh = hourly(day_of({17: 8}) * 3)
    run = ts.replay(ts.size(kwh, DAILY, ts.Battery(0, 0.81, 0.5), capacity_kwh=10), kwh)
    # 5 kWh drawn store 4.5; 5 delivered take 5.556, which 6.173 put back.
    expected = day_of({0: 5, 1: 5, 2: 1 / 0.9, 17: -5, 19: 5, 20: 5 / 0.81 - 5})
    assert run.battery_kwh.a[:24].tolist() == approx(expected, abs=1e-5)


def test_no_free_first_charge():
    table = ts.size(hourly([1, 1], "2024-01-01 17:00"), T, IDEAL, capacity_kwh=2).table
    assert total(table, "annual_bill_before") == total(table, "annual_bill_after") == approx(0.8)


def test_a_short_peak_needs_capacity_for_its_power():
    found = row(hourly(day_of({17: 3}) * 100), DAILY, ts.Battery(0.02, 1, 0.25))
    assert (found.capacity_kwh, found.power_kw) == approx((12, 3), rel=1e-3)


@pytest.mark.parametrize(
    ("kwh", "tariff", "battery", "reason"),
    [
        (STEADY, ts.Tariff(price=0.2), IDEAL, "flat"),
        (
            STEADY,
            ts.Tariff(price=0.1, windows=[ts.Window("17-19", 0.11)]),
            ts.Battery(0, 0.85),
            "losses",
        ),
        (0 * STEADY, T, IDEAL, "no demand to serve"),
        (hourly(day_of({3: 1}) * 7), T, IDEAL, "no demand outside the cheapest hours"),
        (STEADY, T, ts.Battery.ideal(0.25), "above the break-even cost"),
        (STEADY, T, replace(IDEAL, fixed_cost_per_day=150 / 365), "fixed cost"),
    ],
)
def test_a_size_of_zero_has_its_reason(kwh, tariff, battery, reason):
    found = row(kwh, tariff, battery)
    assert (found.capacity_kwh, found.annual_net_saving, found.status) == (0, 0, "ok")
    assert reason in found.reason


def test_a_fixed_cost_is_paid_only_if_the_saving_covers_it():
    # Before it, the net saving is 100 a year.
    battery = ts.Battery.ideal(260 * 0.6 / 364 / 2 - 50 / 365)
    assert row(STEADY, T, replace(battery, fixed_cost_per_day=150 / 365)).capacity_kwh == 0
    assert row(
        STEADY, T, replace(battery, fixed_cost_per_day=60 / 365)
    ).annual_net_saving == approx(40, rel=1e-3)


def test_the_break_even_cost_is_where_a_battery_starts_to_pay():
    assert row(STEADY, T, ts.Battery.ideal(1)).break_even_cost_per_kwh_day == approx(
        0.3 * 5 / 7, rel=0.002
    )


def test_a_quote_gives_npv_and_payback():
    battery = ts.Battery.from_quote(200, 100, 50, life_years=8, discount_rate=0.04, round_trip=1)
    found = row(STEADY, DAILY, battery)
    price, income = 2 * 200 + 100 + 50, 365 * 0.6
    assert found.npv == approx(sum(income / 1.04**year for year in range(1, 9)) - price, rel=1e-3)
    assert found.payback_years == approx(price / income, rel=1e-3)
    assert found.cycles_per_year == approx(365, rel=1e-3)
    assert ts.Battery.from_quote(453, 591).cost_per_kwh_day == approx(0.27, abs=0.005)


def test_wear_is_a_cost_and_can_stop_the_cycling():
    found = row(STEADY, DAILY, replace(IDEAL, wear_cost_per_kwh=0.1))
    assert found.annual_storage_cost == approx(365 * 2 * (0.06 + 0.1), rel=1e-3)
    assert row(
        STEADY, DAILY, replace(IDEAL, wear_cost_per_kwh=0.35), capacity_kwh=2
    ).cycles_per_year == approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("limits", "kwh"),
    [
        ({"max_kwh": 1.5}, 1.5),
        ({"sizes_kwh": [1, 2.5, 10]}, 2.5),
        ({"sizes_kwh": [50]}, 0),
        ({"sizes_kwh": range(1, 20), "max_kwh": 1.9}, 1),
    ],
)
def test_only_what_is_on_sale(limits, kwh):
    assert row(STEADY, DAILY, replace(IDEAL, **limits)).capacity_kwh == kwh


def test_the_saving_curve():
    curve = ts.saving_curve(STEADY, DAILY, IDEAL, [0, 1, 2, 4]).a
    assert curve.tolist() == approx(
        [365 * (0.3 * min(kwh, 2) - 0.06 * kwh) for kwh in curve.index], rel=1e-3
    )


def test_a_week_is_the_cycle_if_only_the_weekend_is_cheapest():
    windows = [ts.Window("00:00-24:00", 0.05, "sat-sun"), ts.Window("17:00-18:00", 0.4, "mon-fri")]
    found = row(
        hourly(day_of({17: 1}) * 364),
        ts.Tariff(price=0.38, windows=windows),
        ts.Battery.ideal(0.02),
    )
    assert found.capacity_kwh == approx(5, rel=0.01)


def test_one_capacity_serves_all_seasons():
    tariff = ts.Tariff(price=0.1, windows=[ts.Window("17:00-19:00", 0.4, months="jun-aug")])
    share = 0.3 * 92 / 364
    assert [
        row(STEADY, tariff, ts.Battery.ideal(share * factor)).capacity_kwh for factor in (0.9, 1.1)
    ] == approx([2, 0], abs=1e-3)
    with pytest.warns(ts.DataWarning, match="miss a season"):
        spring = ts.size(STEADY[:"2024-03"], tariff, IDEAL, capacity_kwh=2)
    assert spring.table.missed_seasons["a"] == "jun, jul, aug"
    assert ts.replay(spring, STEADY).battery_kwh.a["2024-07-02 17:00"] == -1


@pytest.mark.parametrize(
    "tariff",
    [ts.Tariff(price=0.3, export_price=0.05), replace(DAILY, price=0.3, export_price=0.05)],
)
def test_solar_surplus_is_stored_and_the_night_leaves_room_for_it(tariff):
    found = row(hourly(day_of({11: -3, 12: -3, 17: 2, 18: 2}) * 200), tariff, IDEAL)
    price = 0.4 if tariff.windows else 0.3
    assert found.capacity_kwh == approx(4, rel=0.02)
    assert found.annual_net_saving == approx(365 * 4 * (price - 0.05 - 0.06), rel=0.02)


def test_following_recent_demand_earns_more_on_unseen_readings():
    kwh = ts.synthetic_fleet(20, 180, solar_share=0.3)
    seen, unseen = kwh.iloc[: 48 * 120], kwh.iloc[48 * 120 :]
    paper, adaptive = (
        ts.replay(ts.size(seen, TWO_PEAKS, REAL, controller=one), unseen).table
        for one in ("paper", "adaptive")
    )
    assert adaptive.annual_net_saving.sum() > 1.02 * paper.annual_net_saving.sum()


def test_the_capacity_is_the_best_on_a_fine_grid():
    kwh = ts.synthetic_fleet(6, 60)
    best = ts.saving_curve(kwh, TWO_PEAKS, REAL, np.linspace(1, 12, 45)).max()
    assert (ts.size(kwh, TWO_PEAKS, REAL).table.annual_net_saving >= 0.9995 * best).all()


def test_one_spike_and_the_unit_of_load_do_not_matter():
    kwh = ts.synthetic_fleet(1, 365).iloc[:, 0]
    spiked, mild, day = kwh.copy(), kwh.copy(), "2025-06-03"
    daily = kwh.resample("D").sum()
    spiked[day], mild[day] = 100 * kwh[day], kwh[day] * 2 * daily.max() / daily[day]
    fleet = pd.DataFrame({"spiked": spiked, "mild": mild, "plain": kwh, "large": 1000 * kwh})
    found = ts.size(fleet, DAILY, IDEAL).table.capacity_kwh
    assert found.spiked == approx(found.mild, rel=0.01)
    assert found.large == approx(1000 * found.plain, rel=1e-3)


@pytest.mark.slow
def test_the_same_alone_or_in_any_chunks():
    kwh = ts.synthetic_fleet(70, 100, solar_share=0.4)
    whole = ts.size(kwh, TWO_PEAKS, REAL).table
    for part in (
        ts.size(kwh, TWO_PEAKS, REAL, chunk_size=9),
        ts.size(kwh.iloc[:, 3:4], TWO_PEAKS, REAL),
    ):
        pd.testing.assert_frame_equal(part.table, whole.loc[part.table.index], rtol=1e-5)


def test_one_bad_customer_does_not_sink_the_fleet():
    fleet = STEADY.assign(blank=np.nan, absurd=np.where(STEADY.a == 1, 1e30, 1))
    with pytest.warns(ts.DataWarning, match="No answer for blank, absurd"):
        table = ts.size(fleet, T, IDEAL).table
    assert table.capacity_kwh.tolist() == approx([2, np.nan, np.nan], nan_ok=True, rel=1e-4)
    assert "no days observed" in table.status.blank
    with pytest.raises(ts.InputError, match="no days observed"):
        ts.size(fleet[["blank"]], T, IDEAL)


def test_readings_too_coarse_for_the_windows_are_refused():
    with pytest.raises(ts.InputError, match=r"1440 minutes are too coarse.*120 minutes"):
        ts.size(STEADY.resample("D").sum(), T, IDEAL)


def test_a_replay_matches_customers_by_name():
    fleet = STEADY.assign(b=2 * STEADY.a)
    with pytest.warns(ts.DataWarning, match="Not in the sizing.*new"):
        run = ts.replay(ts.size(fleet, T, IDEAL), fleet.assign(new=1.0)[["b", "new", "a"]])
    assert run.battery_kwh.max().tolist() == approx([4, 0, 2], rel=1e-4)
    assert run.table.status.tolist() == ["ok", "not in the sizing", "ok"]


def test_held_out_weeks_expose_a_saving_that_only_fits_its_own_weeks():
    odd = np.repeat(np.arange(52) % 2, 168)
    fleet = STEADY.assign(b=STEADY.a * (1 + 4 * odd), short=STEADY.a[: 24 * 14])
    table = ts.size(fleet, DAILY, IDEAL, holdout=True, controller="paper").table
    assert table.holdout_net_saving.a == approx(365 * 2 * 0.24, rel=0.005)
    # Sized for 2 kWh where 10 are needed, and for 10 where 2 are.
    assert table.holdout_net_saving.b == approx(365 * (2 * 0.24 + 0.6 - 0.6) / 2, rel=0.02)
    assert (
        table.holdout_low.b
        < table.holdout_net_saving.b
        < table.holdout_high.b
        < table.annual_net_saving.b
    )
    assert np.isnan(table.holdout_net_saving.short)


def test_money_stays_accurate_over_ten_years():
    kwh = hourly(day_of({17: 1.1, 18: 1.1}, 0.3) * 3650)
    table = ts.size(kwh, DAILY, IDEAL, capacity_kwh=2).table
    assert total(table, "annual_bill_before") == approx(3650 * (0.88 + 0.66), rel=1e-12)
    assert total(table, "annual_bill_after") == approx(3650 * (0.88 + 0.66 - 0.6), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost_per_kwh_day": -1}, "cost_per_kwh_day must be at least 0"),
        ({"cost_per_kwh_day": "0.1"}, "must be a finite number"),
        ({"cost_per_kwh_day": 1, "round_trip": 90}, "round_trip must be above 0 and at most 1"),
        ({"cost_per_kwh_day": 1, "c_rate": 0}, "c_rate must be above 0"),
        ({"cost_per_kwh_day": 1, "sizes_kwh": []}, "sizes_kwh must hold"),
    ],
)
def test_bad_batteries(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Battery(**options)
