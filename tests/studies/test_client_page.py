"""The page for one client, and the figures that a consultant takes from it, against arithmetic."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import toustorage as ts
from toustorage.cli import main

TIMES = pd.date_range("2025-01-06", periods=24 * 56, freq="h")
STEADY = pd.DataFrame({"a": 1.0}, TIMES)
EVENING = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)], name="evening")


def sun(times):
    return pd.Series(0.7 * np.maximum(np.sin((times.hour + 0.5 - 6) / 12 * np.pi), 0), times)


@pytest.fixture
def page(tmp_path):
    def page(*results, **options):
        ts.write_report(tmp_path / "page.html", *results, **options)
        return html.unescape((tmp_path / "page.html").read_text("utf-8"))

    return page


def table_with(text, heading):
    """The page's first table with this heading, as rows of texts."""
    table = next(table for table in re.findall("<table.*?</table>", text, re.S) if heading in table)
    rows = [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row, re.S) for row in table.split("</tr>")[:-1]]
    return pd.DataFrame(rows[1:], columns=rows[0]).set_index(rows[0][0])


def numbers(texts):
    return texts.str.replace(",", "").astype(float).to_numpy()


def test_the_money_on_the_page_with_subsidy_fade_and_growing_prices(page):
    """A lossless battery of 4 kWh moves all that it holds, each day, from 0.1 to 0.5."""
    terms = {"subsidy": 0.25, "fade_per_year": 0.02, "price_growth": 0.03, "discount_rate": 0.05}
    battery = ts.Battery.from_quote(700, fixed_price=400, life_years=10, round_trip=1, **terms)
    text = page(ts.size(STEADY, EVENING, battery, capacity_kwh=4), meters=STEADY)

    years, price = np.arange(10), 0.75 * (4 * 700 + 400)
    saving = 365 * 4 * 0.4 * (0.98 * 1.03) ** years
    npv = (saving / 1.05 ** (years + 1)).sum() - price
    cash_flow = table_with(text, "Cash flow")
    assert numbers(cash_flow["Cash flow"]) == approx([-price, *saving], rel=0.003)
    assert numbers(cash_flow["Worth today"]).sum() == approx(npv, rel=0.003)
    choices = table_with(text, "Purchase price")
    chosen = choices[choices.index.str.contains("recommended")]
    assert numbers(chosen["Purchase price"]) == [price]
    assert numbers(chosen["Net present value"]) == approx([npv], rel=0.003)
    payback_years = np.interp(price, saving.cumsum(), years + 1)
    assert numbers(chosen["Payback (years)"]) == approx([payback_years], abs=0.06)
    what_if = table_with(text, "What if")["Net present value"]
    moved = what_if[["Electricity prices 20% lower", "Purchase price 20% higher"]]
    assert numbers(moved) == approx([0.8 * (npv + price) - price, npv - 0.2 * price], rel=0.005)
    assert not re.search("Buyers|the fleet", text)


def test_each_product_stands_with_and_without_solar(page):
    products = [ts.Product("small", 5, 2.5, 2000), ts.Product("large", 13.5, 5, 4500)]
    solar = ts.Solar.from_quote(sun(TIMES), 1000, max_kw=3)
    sizing = ts.size(STEADY, EVENING, ts.Battery.from_products(products), solar=solar)
    text = page(sizing, meters=STEADY)
    choices = table_with(text, "Purchase price")
    kinds = {re.sub(r"[\d.]+ kW of | \(recommended\)", "", label) for label in choices.index}
    assert kinds == {
        "solar alone",
        *(f"{p.name} {s}" for p in products for s in ("alone", "with solar")),
    }
    assert numbers(choices["Net present value"])[0] == approx(sizing.table.npv.item(), abs=1)
    assert numbers(choices.loc[["small alone", "large alone"], "Purchase price"]) == approx(
        [2000, 4500]
    )
    assert "10% less sun" in text and "Outages survived" in text


def test_a_page_says_by_how_much_a_dear_battery_falls_short(page):
    text = page(ts.size(STEADY, EVENING, ts.Battery.from_quote(3000)), meters=STEADY)
    assert "We recommend buying nothing" in text
    assert numbers(table_with(text, "Purchase price")["Net present value"]) < 0


def test_the_page_gives_the_value_that_decided_under_growing_prices(page):
    sizing = ts.size(STEADY, EVENING, ts.Battery(0.42, price_growth=0.05))
    assert sizing.table.npv.item() == approx(520, abs=5)
    for text in page(sizing, meters=STEADY), page(sizing):
        assert re.search(r"present value (is|of) 5[12]\d", text)


def test_the_interval_covers_the_sun():
    factors = np.repeat(np.random.default_rng(0).uniform(0, 1, 8), 7 * 24)
    solar = ts.Solar(sun(TIMES) * factors, 0.01, max_kw=1)
    row = ts.size(STEADY, EVENING, ts.Battery(0.12), solar=solar, holdout=True).table.iloc[0]
    assert row.holdout_high - row.holdout_low == approx(94, rel=0.2)


def test_quotes_of_different_lives_get_the_sizes_with_the_best_npv():
    year = pd.date_range("2025", periods=8760, freq="h")
    row = ts.size(
        pd.DataFrame({"a": 0.6}, year),
        ts.Tariff(price=0.25),
        ts.Battery.from_quote(400, life_years=10),
        solar=ts.Solar.from_quote(sun(year), 1900, life_years=25),
    ).table.iloc[0]
    assert row.npv == approx(5410, rel=0.005)
    assert (row.solar_kw, row.capacity_kwh) == approx((2.24, 5.3), rel=0.1)


def test_a_reserve_that_is_never_charged_survives_nothing():
    battery = ts.Battery(0.1, grid_charging=False, reserve=0.5)
    shares = ts.outages(ts.size(STEADY, EVENING, battery, capacity_kwh=10), STEADY, hours=4)
    assert not shares.to_numpy().any()


def test_a_battery_for_backup_alone_saves_nothing_and_lasts_its_capacity():
    sizing = ts.size(STEADY, EVENING, ts.Battery(0.1, round_trip=1, reserve=1), capacity_kwh=4.2)
    assert sizing.table.annual_bill_after.item() == approx(sizing.table.annual_bill_before.item())
    assert ts.outages(sizing, STEADY, 1, hours=6).iloc[0].tolist() == [1, 1, 1, 1, 0, 0]


def test_solar_alone_in_an_outage_gets_a_note():
    home = STEADY.sub(5 * sun(TIMES), axis=0)
    with pytest.warns(ts.DataWarning, match="inverter trips"):
        ts.outages(ts.size(home, EVENING, ts.Battery(9)), home, hours=2)


def test_a_repriced_sizing_does_not_show_its_old_saving(page):
    sizing = ts.size(STEADY, EVENING, ts.Battery(0.12), controller="planner")
    old_saving = f"{sizing.table.annual_net_saving.item():.0f}"
    assert re.search(rf"\b{old_saving}\b", page(sizing))
    repriced = sizing.with_tariff(ts.Tariff(price=0.2, name="flat"))
    for text in page(repriced), page(repriced, meters=STEADY):
        assert not re.search(rf"\b{old_saving}\b", re.sub("<svg.*?</svg>", "", text, flags=re.S))
        assert "sized under 'evening'" in text


def test_a_sweep_over_subsidies_names_them(page):
    batteries = [ts.Battery(0.5, subsidy=subsidy) for subsidy in (0, 0.2, 0.4)]
    text = page(ts.sweep(STEADY, EVENING, batteries))
    assert all(re.search(rf"subsidy.{{1,3}}{subsidy}", text) for subsidy in (0.2, 0.4))


def test_an_unknown_keyword_gets_the_nearest_right_one():
    with pytest.raises(TypeError, match="export_price"):
        ts.Tariff(price=0.2, exportprice=0.1)
    with pytest.raises(TypeError, match="round_trip"):
        ts.Battery.from_quote(400, roundtrip=0.9)


def test_one_command_writes_the_page_of_a_customer_of_a_fleet(tmp_path):
    STEADY.assign(b=2.0).rename_axis("time").to_csv(tmp_path / "fleet.csv")
    arguments = [
        "--tariff",
        "ontario-ulo-2025",
        "--price-per-kwh",
        "300",
        "--unit",
        "kWh",
        "--customer",
        "b",
        "--report",
    ]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["size", str(tmp_path / "fleet.csv"), *arguments, str(tmp_path / "b.html")])
    assert "Recommendation for b" in (tmp_path / "b.html").read_text("utf-8")


def test_the_page_sets_the_quote_beside_what_is_paid_and_doubts_a_narrow_verdict(page):
    """5 kWh a day earn 730 a year, and 5,637 over the life. The client pays 5,600."""
    battery = ts.Battery.from_products([ts.Product("Five", 5, 5, 8000)], round_trip=1, subsidy=0.3)
    text = page(ts.size(STEADY, EVENING, battery), meters=STEADY)
    assert "The battery costs 8,000, of which you pay 5,600" in text
    assert "any price up to 5,637 after the subsidy" in text
    assert "With that cost it would not pay" in text
    assert table_with(text, "What if").loc["With the battery's own use of power"].iloc[-1] == "no"
    assert "nine years out of ten" not in text and "cover only 56 days" in text


def test_products_for_backup_are_compared_on_outages(page):
    """At half of 1 kW, 2.2 kWh last four hours and 6.2 kWh twelve."""
    products = [ts.Product("small", 2.2, 2, 900), ts.Product("large", 6.2, 2, 2000)]
    battery = ts.Battery.from_products(products, reserve=1, round_trip=1)
    table = table_with(page(ts.size(STEADY, EVENING, battery), meters=STEADY), "Outages survived")
    assert table.loc[["small", "large"], "12 h"].tolist() == ["0%", "100%"]
    assert table["4 h"].tolist() == ["100%", "100%"]


@pytest.mark.parametrize("quote", [(5, 2.5, 3.0), (5, 3000, 2500), (5000, 2500, 3000)])
def test_a_mistyped_quote_gets_a_caution(quote):
    battery = ts.Battery.from_products([ts.Product("small", *quote)])
    solar = ts.Solar.from_quote(sun(TIMES), 2.5, max_kw=3)
    notes = " ".join(ts.size(STEADY, EVENING, battery, solar=solar).notes)
    assert "unlike any real quote" in notes and "a price per watt" in notes


def test_the_page_names_the_months_that_the_readings_cover_in_part(page):
    """The readings run from 6 January to 2 March."""
    text = page(ts.size(STEADY, EVENING, ts.Battery(0.12)), meters=STEADY)
    assert "cover only a part of January 2025, March 2025." in text


def test_the_assumptions_name_the_months_that_set_a_ratchet(page):
    demand = ts.Demand(10, ratchet=0.8, ratchet_from="Jun-Sep")
    text = page(ts.size(STEADY, ts.Tariff(price=0.1, demand=[demand]), ts.Battery(0.12)))
    assert "ratchet 80% over 11 months, from the peaks of Jun-Sep" in text
