"""Quoted products, each with its own capacity, power and price."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import feeder, follow, quick_and_slow, run_steps
from pytest import approx

import toustorage as ts
from toustorage.cli import main

TIMES = pd.date_range("2025-01-06", periods=48 * 56, freq="30min")
STEADY = pd.DataFrame({"a": 0.5, "large": 1.5, "tiny": 0.02}, TIMES)
EVENING = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)], name="evening")
PRODUCTS = [
    ts.Product("Weak", kwh=6, kw=0.5, price=1500),
    ts.Product("Small", kwh=5, kw=2.5, price=2000),
    ts.Product("Large", kwh=13.5, kw=5, price=4500),
]
OFFER = ts.Battery.from_products(PRODUCTS)
TEN_YEARS = sum(1.05**-year for year in range(1, 11))


def annual_net(product, load_kw):
    served_kwh = min(5 * load_kw, 5 * product.kw, product.kwh * 0.9**0.5)
    return 365 * served_kwh * (0.5 - 0.1 / 0.9) - product.price / TEN_YEARS


@pytest.fixture(scope="module")
def sizing():
    return ts.size(STEADY, EVENING, OFFER, foresight=True, holdout=True)


def test_each_customer_gets_the_product_that_nets_most_or_none(sizing):
    table, expected = sizing.table, [414.29, annual_net(PRODUCTS[2], 3), 0]
    assert table["product"].tolist() == ["Small", "Large", ""]
    assert table.purchase_price.tolist() == approx([2000, 4500, 0])
    assert table[["capacity_kwh", "power_kw"]].to_numpy().tolist() == [[5, 2.5], [13.5, 5], [0, 0]]
    for column in "annual_net_saving", "foresight_net_saving", "holdout_net_saving":
        assert table[column].tolist() == approx(expected, abs=0.02)
    assert table.npv.a == approx(414.29 * TEN_YEARS, abs=0.1)
    assert table.reason.tiny == "no product saves as much as it costs"


def test_the_curve_has_a_row_for_each_capacity():
    cheaper = ts.Product("Twin", kwh=6, kw=3, price=1600)
    curve = ts.saving_curve(STEADY, EVENING, OFFER).a
    assert curve.to_dict() == approx({0: 0, 5: 414.29, 6: 160.60, 13.5: 126.95}, abs=0.02)
    twins = ts.Battery.from_products([*PRODUCTS, cheaper])
    assert ts.saving_curve(STEADY, EVENING, twins, [6]).a[6] == approx(
        annual_net(cheaper, 1), abs=0.02
    )
    with pytest.raises(ts.InputError, match=r"no product has 7 kWh.*6, 5, 13.5"):
        ts.saving_curve(STEADY, EVENING, OFFER, [5, 7])


def test_a_given_capacity_names_a_product():
    table = ts.size(STEADY, EVENING, OFFER, capacity_kwh={"a": 6, "large": 7, "tiny": 0}).table
    assert table["product"].tolist() == ["Weak", "", ""]
    assert table.annual_net_saving.tolist() == approx([160.60, np.nan, 0], abs=0.02, nan_ok=True)
    assert "no product has 7 kWh" in table.status.large
    blank = ts.size(STEADY.assign(a=np.nan), EVENING, OFFER, capacity_kwh=5).table
    assert blank["product"].tolist() == ["", "Small", "Small"]


def test_shared_options_hold_for_every_product():
    offer = ts.Battery.from_products(PRODUCTS, subsidy=0.5, max_kw=2, max_kwh=6, life_years=20)
    row = ts.size(STEADY, EVENING, offer).table.loc["large"]
    assert ts.saving_curve(STEADY, EVENING, offer).index.tolist() == [0, 5, 6]
    assert (row["product"], row.power_kw, row.purchase_price) == ("Small", 2, approx(1000))
    assert row.annual_storage_cost == approx(1000 / sum(1.05**-year for year in range(1, 21)))


@pytest.mark.parametrize("kind", quick_and_slow(["peaks", "netting", "day-ahead"], []))
def test_the_choice_is_the_best_of_sizings_of_each_product(kind):
    kwh = ts.synthetic_fleet(4, days=60, solar_share=0.5).resample("h").sum() * [1, 2, 3, 4]
    kwh = kwh.mask(np.random.default_rng(0).random(kwh.shape) < 0.02)
    spot = pd.Series(np.random.default_rng(1).uniform(0, 0.3, len(kwh)), kwh.index)
    terms = {
        "peaks": {"demand": [ts.Demand(12)]},
        "netting": {"netting": True},
        "day-ahead": {"series": ts.PriceSeries(spot)},
    }
    tariff, each = replace(EVENING, **terms[kind]), []
    for product in PRODUCTS:
        battery = ts.Battery.from_quote(
            product.price / product.kwh, c_rate=product.kw / product.kwh
        )
        each.append(
            ts.size(kwh, tariff, battery, capacity_kwh=product.kwh, holdout=False).table.npv
        )
    best = np.max(each, axis=0).clip(0)
    assert ts.size(kwh, tariff, OFFER).table.npv.tolist() == approx(best.tolist(), abs=0.5)
    assert best.any()


def test_products_with_solar():
    """Each kW gives 4 kWh a day at noon. It serves 1 kW there, and then fills the battery."""
    sun = pd.Series(0.5 * TIMES.hour.isin(range(10, 14)), TIMES)
    products = [ts.Product("Cheap", 8, 4, 2000), ts.Product("Dear", 20, 5, 20_000)]
    offer = ts.Battery.from_products(products, round_trip=1)
    row = ts.size(STEADY[["a"]], ts.Tariff(price=0.3), offer, solar=ts.Solar(sun, 0.4)).table.loc[
        "a"
    ]
    assert (row["product"], row.solar_kw) == ("Cheap", approx(3, rel=0.02))
    assert row.annual_net_saving == approx(365 * 3 * (1.2 - 0.4) - 2000 / TEN_YEARS, rel=0.02)


def test_a_saved_sizing_keeps_each_products_power_and_price_on_the_feeder(tmp_path):
    kwh = STEADY[["a", "large"]]
    ts.size(kwh, EVENING, OFFER, capacity_kwh={"a": 6, "large": 13.5}).save(tmp_path / "s.parquet")
    opened = ts.load_sizing(tmp_path / "s.parquet")
    run, net = ts.replay(opened, kwh), feeder(kwh.columns)
    assert opened.battery == OFFER
    assert run.table["product"].tolist() == ["Weak", "Large"]
    assert (2 * run.battery_kwh.max()).tolist() == approx([0.5, 5])
    expected = annual_net(PRODUCTS[0], 1) + annual_net(PRODUCTS[2], 3)
    assert ts.impact(net, opened, kwh).table.annual_net_saving.after == approx(expected, rel=1e-4)
    follow(net, kwh[:4])
    ts.attach(net, opened, TIMES[:4])
    assert (2 * run_steps(net, range(1))).iloc[0].tolist() == approx([0.5, 5])


def test_simulate_finds_the_power_by_the_capacity():
    def fill(state, now):
        return 99.0, state

    policy, rates = ts.Policy(lambda site: None, fill), ts.rates(EVENING, TIMES)
    run = ts.simulate(policy, STEADY, rates, OFFER, [6, 13.5, 0])
    assert (2 * run.battery_kwh[0]).tolist() == approx([0.5, 5, 0])
    with pytest.raises(ts.InputError, match="which product"):
        ts.simulate(policy, STEADY, rates, OFFER, 7)


def test_a_sweep_and_its_report(tmp_path):
    table = ts.sweep(STEADY, EVENING, [OFFER, ts.Battery(0.3)])
    assert table["product"][:3].tolist() == ["Small", "Large", ""]
    ts.write_report(tmp_path / "sweep.html", table)
    assert "with the products of battery 1" in (tmp_path / "sweep.html").read_text()


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    STEADY[["a"]].to_csv("m.csv")
    (tmp_path / "t.toml").write_text('price = 0.1\n[[window]]\nhours = "16-21"\nprice = 0.5')
    job = "size m.csv --tariff t.toml --product Weak:6:0.5:1500 --product A:B:5:2.5:2000"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(f"{job} --report r.html --curve c.csv".split())
    assert "(A:B) gives a a net saving of 414" in " ".join(capsys.readouterr().out.split())
    assert "Weak, with 6 kWh and 0.5 kW for 1,500" in (tmp_path / "r.html").read_text()
    for more, repair in [
        ("--product X:5:4000", "NAME:KWH:KW:PRICE"),
        ("--c-rate 1", "Leave out c_rate"),
        ("--storage-cost 0.1", "or else --product"),
    ]:
        with pytest.raises(SystemExit, match=r"^2$"):
            main(f"{job} {more}".split())
        assert repair in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Product("A", 0, 1, 1), "kwh of the product 'A' must be above 0"),
        (lambda: ts.Product("A", 1, 1, "4,000"), "price of the product 'A'"),
        (lambda: ts.Product(5, 2.5, 4000, 1), "needs a name"),
        (lambda: ts.Battery.from_products([]), "empty"),
        (lambda: ts.Battery.from_products([("A", 1, 1, 1)]), "toustorage.Product"),
        (lambda: ts.Battery.from_products(2 * PRODUCTS[:1]), "Two products are named 'Weak'"),
        (lambda: ts.Battery.from_products(PRODUCTS, sizes_kwh=[5]), "Leave out sizes_kwh"),
        (lambda: ts.Battery.from_products(PRODUCTS, price_per_kwh=3), "Leave out price_per_kwh"),
        (lambda: ts.Battery.from_products(PRODUCTS, max_kwh=2), "larger than max_kwh"),
    ],
)
def test_wrong_products_name_the_repair(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()
