"""The bill's own prices, a year that repeats, and idle losses. Readings are hourly for a year."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import toustorage as ts
from toustorage.simulation.bill.total import TERMS
from toustorage.simulation.bill.usage import Coupling

E = 0.9**0.5


def year(kw, start="2023-01-01", **by_hours):
    """`kw` but for hours such as `h16_21`. A value may be a function of the times."""
    times = pd.date_range(start, pd.Timestamp(start) + pd.DateOffset(years=1), freq="h")[:-1]
    found = np.full(len(times), float(kw))
    for hours, own in by_hours.items():
        first, stop = map(int, hours[1:].split("_"))
        within = (times.hour - first) % 24 < (stop - first) % 24
        found = np.where(within, own(times) if callable(own) else own, found)
    return pd.DataFrame({"a": found}, times)


def sized(*given, **options):
    return ts.size(*given, holdout=False, **options).table.iloc[0]


def saved(row):
    return row.annual_bill_before - row.annual_bill_after


def seasonal_solar(start):
    def kw(times):
        summer = (times.month >= 4) & (times.month <= 9)
        return np.where(summer, -2.5, np.where((times.hour >= 10) & (times.hour < 15), -0.5, 1))

    return year(1, start, h9_19=kw)


NETTING = ts.Tariff(price=0.12, windows=[ts.Window("16-21", 0.4)], netting=True)


@pytest.mark.parametrize("start", ["2023-01-01", "2022-10-01", "2022-07-19"])
def test_credits_carry_from_the_end_of_the_readings_to_their_start(start):
    found = sized(seasonal_solar(start), NETTING, ts.Battery(0.08))
    assert (found.annual_bill_before, found.capacity_kwh) == (approx(310, abs=0.5), 0)


def test_the_bill_stays_that_of_its_dates_and_credits_lapse_at_the_true_up():
    assert ts.bill(seasonal_solar("2022-10-01"), NETTING).total.sum() == approx(615, abs=0.5)
    kwh = year(1).where(lambda kwh: kwh.index.to_series().dt.month != 6, -20, axis=0)
    # June's credits cover every month until they lapse.
    for month, paid_days in (12, 151), (5, 0), (6, 335), (7, 304):
        tariff = ts.Tariff(price=0.1, netting=True, true_up_month=month)
        assert sized(kwh, tariff, ts.Battery(1)).annual_bill_before == approx(2.4 * paid_days)
    with pytest.raises(ts.InputError, match="Set netting"):
        ts.Tariff(price=0.1, true_up_month=3)


@pytest.mark.parametrize("start", ["2023-01-01", "2022-09-01"])
def test_a_ratchet_and_a_years_peak_and_minimum_look_around_the_year(start):
    kwh = year(100, start, h14_15=lambda times: 100 + 100 * times.month.isin([8, 9]))
    for keys, expected in [
        ({"demand": [ts.Demand(10, ratchet=0.9)]}, 22_000),
        ({"demand": [ts.Demand(10, over="year")]}, 2000),
        ({"demand": [ts.Demand(10, months="sep")], "minimum_per_year": 2400}, 2400),
    ]:
        found = sized(kwh, ts.Tariff(price=0, **keys), ts.Battery(0), capacity_kwh=0)
        assert found.annual_bill_before == approx(expected)


def test_stored_energy_carries_to_a_peak_in_the_first_reading():
    kwh, tariff = year(60, h23_1=210), ts.Tariff(price=0.1, demand=[ts.Demand(150, over="year")])
    sizing = ts.size(kwh, tariff, ts.Battery(0.12), holdout=False)
    # Each kW less nets 49.5 a year, and 22 hours can refill 136 of them.
    assert 5399 <= sizing.table.annual_net_saving.a <= 49.6 * 136.3
    later = sized(kwh[1:], tariff, ts.Battery(0.12))
    assert sizing.table.annual_net_saving.a == approx(later.annual_net_saving, rel=0.01)
    run = ts.replay(sizing, kwh)
    assert run.table.annual_net_saving.a == approx(sizing.table.annual_net_saving.a)
    assert run.battery_kwh.a.iloc[0] >= 0
    assert any("start empty" in note for note in run.notes)


LAPSING = replace(NETTING, windows=[ts.Window("11-19", 0.4)]), year(1, h10_16=-3)


@pytest.mark.parametrize(("kwh", "most"), [(10, 10 * E), (30, 12 * 0.9)])
def test_credits_that_would_lapse_are_stored(kwh, most):
    """12 kWh lapse in the dear hours of each day, and the cheap ones use 12."""
    found = sized(LAPSING[1], LAPSING[0], ts.Battery(0.12), capacity_kwh=kwh, foresight=True)
    assert 0.8 * most < saved(found) / 0.12 / 365 < 1.001 * most
    assert found.foresight_net_saving + 365 * 0.12 * kwh == approx(0.12 * 365 * most, rel=0.02)


def test_a_spread_in_the_second_tier_is_earned():
    window = ts.Window("16-21", 0.12, tiers=[[300, 0.5]])
    tariff = ts.Tariff(price=0.12, tiers=[[300, 0.14]], windows=[window])
    found = sized(year(2), tariff, ts.Battery(0.08))
    assert (found.capacity_kwh, found.annual_net_saving) == approx((10 / E, 679), rel=0.02)


def test_exports_that_earn_more_than_imports_cost():
    tariff = ts.Tariff(
        price=0.2, export_price=0.05, windows=[ts.Window("18-20", 0.2, export_price=0.6)]
    )
    found = sized(year(0.5), tariff, ts.Battery(0.1, exports=True, max_kwh=10), foresight=True)
    daily = 0.2 + 0.6 * (10 * E - 1) - 0.2 * 10 / E - 1
    assert (found.capacity_kwh, found.annual_net_saving) == approx((10, 365 * daily), rel=0.002)
    assert found.foresight_net_saving == approx(365 * daily, rel=0.002)


def test_wear_does_not_grow_with_prices():
    battery = ts.Battery.from_quote(650, life_years=15, price_growth=0.04, wear_cost_per_kwh=0.1)
    found = sized(year(2), ts.Tariff(price=0.35, windows=[ts.Window("0-6", 0.1)]), battery)
    assert (found.capacity_kwh, found.npv) == approx((36 / E, 2931), rel=0.005)


NIGHT = ts.Tariff(price=0.2, windows=[ts.Window("0-6", 0.1)])


def test_standby_is_drawn_at_the_meter():
    without, found = (
        sized(year(1), NIGHT, ts.Battery(0.05, 1, standby_w=watts), capacity_kwh=6)
        for watts in (0, 20)
    )
    assert saved(without) - saved(found) == approx(0.02 * 365 * (6 * 0.1 + 18 * 0.2), rel=1e-4)


@pytest.mark.parametrize("controller", ["adaptive", "planner"])
def test_a_load_below_the_running_loss_is_left_alone(controller):
    kwh, battery = year(0.02), ts.Battery(0.05, running_w=30)
    sizing = ts.size(kwh, NIGHT, battery, capacity_kwh=1, controller=controller)
    assert saved(sizing.table.iloc[0]) == approx(0, abs=0.01)
    assert not ts.replay(sizing, kwh).battery_kwh.a.iloc[24:].any()


def test_idle_losses_equal_a_plain_loop_whose_stored_energy_carries():
    def step(state, now):
        return jnp.where(now.hour >= 22, jnp.inf, -now.net_kwh), state

    kwh = year(0)[:240] + np.random.default_rng(0).normal(0.2, 0.3, (240, 1))
    battery = ts.Battery(0, standby_w=10, running_w=30)
    policy, stored, laps = ts.Policy(lambda site: None, step), 0, []
    for _ in range(2):
        laps.append([])
        for hour, net in zip(kwh.index.hour, kwh.a + 0.01, strict=True):
            least = -max(min(stored * E - 0.03, 2, net), 0)
            flow = np.clip(9 if hour >= 22 else -net, least, min((4 - stored) / E + 0.03, 2))
            flow *= not -3e-4 < flow < 0.0303
            stored += (flow - 0.03) * (E if flow > 0 else 1 / E) * (flow != 0)
            laps[-1].append(flow + 0.01)
    sizing = ts.size(kwh, NIGHT, battery, controller=policy, capacity_kwh=4)
    assert ts.replay(sizing, kwh).battery_kwh.a.tolist() == approx(laps[0], abs=1e-4)
    after = ts.bill(kwh.add(laps[1], axis=0), NIGHT).total.sum()
    assert sizing.table.annual_bill_after.a == approx(36.5 * after, rel=1e-4)


def test_a_battery_that_charges_only_from_solar_holds_nothing_back():
    kwh, tariff = ts.synthetic_fleet(2, 200, solar_share=1)[-48 * 20 :], ts.Tariff(price=0.3)
    shipped, plain = (
        ts.size(
            kwh, tariff, ts.Battery(0, grid_charging=False), controller=one, capacity_kwh=8
        ).table
        for one in (None, "self-consumption")
    )
    assert (shipped.annual_net_saving >= 0.9999 * plain.annual_net_saving).all()


def test_the_demand_saving_of_a_very_large_battery_does_not_fall():
    kwh = year(0)[: 24 * 59] + np.random.default_rng(0).gamma(9, 1, (24 * 59, 1))
    sizes = pd.Series([100, 1000, 10_000, 100_000])
    copies, tariff = (
        pd.DataFrame(dict.fromkeys(sizes.index, kwh.a)),
        ts.Tariff(price=0.1, demand=[ts.Demand(20)]),
    )
    table = ts.size(copies, tariff, ts.Battery(0), capacity_kwh=sizes, holdout=False).table
    assert (table.annual_demand_saving.diff()[1:] >= -1).all()


def test_the_report_says_what_idle_losses_would_cost(tmp_path):
    """It serves 1 kW for six hours, and refills in two."""
    sizing = ts.size(year(1), NIGHT, ts.Battery(0.05, 1), capacity_kwh=6)
    ts.write_report(tmp_path / "report.html", sizing)
    cost = 0.175 * 365 * (0.01 * 24 + 0.03 * 8)
    assert f"would cost about {cost:.0f} a year" in (tmp_path / "report.html").read_text()


def test_a_new_term_of_the_bill_reaches_sizing_from_its_one_place(monkeypatch):
    class Surcharge(NamedTuple):
        per_kwh: object

        @classmethod
        def lay_out(cls, layout):
            return [cls(np.float64(0.5))]

        def coupling(self, exports):
            return Coupling.PRICES

        def added(self, usage, bills):
            kwh = usage.months.sums(usage.import_kwh)
            return bills._replace(energy=bills.energy + self.per_kwh * kwh)

    monkeypatch.setattr("toustorage.simulation.bill.total.TERMS", [*TERMS, Surcharge])
    tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.4)])
    row = ts.size(year(1), tariff, ts.Battery(0), controller="paper", capacity_kwh=4).table.iloc[0]
    saved = row.annual_bill_before - row.annual_bill_after
    assert saved == approx(365 * 4 * (0.9 * E - 0.6 / E), rel=1e-3)


def test_standby_does_not_hide_the_best_size_from_the_search():
    tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.4)])
    row = ts.size(year(1), tariff, ts.Battery(0.1, standby_w=100)).table.iloc[0]
    assert row.capacity_kwh == approx(5 * 1.1 / E, rel=0.01)
