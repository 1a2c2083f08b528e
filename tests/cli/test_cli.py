"""The commands, and what they write."""

import json
import re
from html import escape

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from helpers import REAL, feeder, follow, profile, python, run_steps, stiff_net
from matplotlib.figure import Figure
from pytest import approx

import toustorage as ts
from toustorage.cli import main

NAMES = ["=1+1", "<script>x</script>", "$a_b$", "[bold]007"]
KWH = ts.synthetic_fleet(4, 14).set_axis(NAMES, axis=1)
JOB = "fleet.csv --tariff mine.toml --storage-cost 0.12"
TARIFF = "<b>$x^$</b>"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    KWH.rename_axis(columns="customer").unstack().rename("kwh").to_csv("fleet.csv")
    (tmp_path / "mine.toml").write_text(
        f'name = "{TARIFF}"\ncurrency = "$"\nprice = 0.1\n[[window]]\nhours = '
        '"4pm-9pm"\nprice = 0.5'
    )

    def run(command, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        out, err = capsys.readouterr()
        assert stopped.value.code == code, err
        return err if code else out

    return run


def test_help_imports_neither_jax_nor_pandapower():
    script = (
        "import sys, atexit; atexit.register(lambda: print({'jax', 'pandapower', 'pandas'} & "
        "set(sys.modules)))\n"
    )
    out = python("-c", script + "from toustorage.cli import main; main(['size', '--help'])")
    assert "--storage-cost" in out
    assert out.endswith("set()\n")


def test_london(run, data):
    path = data / "fleets/london_lcl_2013.parquet"
    run(f"size {path} --tariff {data}/tariffs/two-peak.toml --storage-cost 0.12 --out sizes.csv")
    table, rows = pd.read_csv("sizes.csv", index_col="customer"), pd.read_parquet(path)
    price = rows.timestamp.dt.hour.map(
        dict(enumerate([0.1] * 7 + [0.35] * 3 + [0.2] * 6 + [0.5] * 5 + [0.1] * 3))
    )
    expected = (rows.kwh * price).groupby(rows.customer.astype(str)).mean() * 48 * 365
    assert len(table) == 222
    assert table.annual_bill_before.to_dict() == approx(expected.to_dict(), rel=1e-9)


def test_names_are_text_in_every_output(run, tmp_path):
    out = run(
        f"size {JOB} --out sizes.xlsx --report report.html --save sizing.parquet --curve curve.csv"
    )
    assert all(name in out for name in NAMES)
    cells = list(openpyxl.load_workbook("sizes.xlsx").active["A"])[1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in NAMES]
    assert pd.read_csv("curve.csv").customer.unique().tolist() == ["'=1+1", *NAMES[1:]]
    assert ts.load_sizing("sizing.parquet").table.index.tolist() == NAMES
    page = (tmp_path / "report.html").read_text()
    assert all(escape(name) in page for name in [*NAMES, TARIFF])
    assert "<script" not in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"#]*)"', page)} == {"data:"}


def test_every_option_of_the_purchase(run):
    run(
        "size fleet.csv --tariff mine.toml --price-per-kwh 300 --price-per-kw 100 "
        "--fixed-price 50 --life-years 12 "
        "--discount-rate 0.03 --round-trip 0.8 --c-rate 1 --wear-cost-per-kwh 0.01 "
        "--sizes-kwh 2,4,9 --max-kwh 5 "
        "--controller paper --holdout --device cpu --chunk-size 3 --out sizes.parquet"
    )
    battery = ts.Battery.from_quote(
        300,
        100,
        50,
        life_years=12,
        discount_rate=0.03,
        round_trip=0.8,
        c_rate=1,
        wear_cost_per_kwh=0.01,
        sizes_kwh=[2, 4],
    )
    expected = ts.size(KWH, "mine.toml", battery, controller="paper", holdout=True).table
    pd.testing.assert_frame_equal(pd.read_parquet("sizes.parquet").set_index("customer"), expected)


def test_sweep_and_pool(run, tmp_path):
    run(f"sweep {JOB},0.9 --tariff mine.toml --out sweep.csv --report sweep.html")
    table = pd.read_csv("sweep.csv")
    assert (table.capacity_kwh > 0).groupby(
        [table.tariff, table.cost_per_kwh_day]
    ).sum().tolist() == [4, 0, 4, 0]
    assert escape(TARIFF) in (tmp_path / "sweep.html").read_text()
    assert "In groups of 4" in run(
        f"pool {JOB} --sizes 1,4 --draws 8 --out pool.csv --report pool.html"
    )
    assert pd.read_csv("pool.csv").cost_per_customer.is_monotonic_decreasing


def test_controllers_are_compared_at_installed_capacities(run, tmp_path):
    (tmp_path / "own.csv").write_text("Customer;Capacity_kWh\n$a_b$;2,5\n=1+1;4 kWh\nnobody;1\n")
    both = "--controllers self-consumption,adaptive"
    run(f"sweep {JOB} {both} --capacity-kwh own.csv --out sweep.parquet --report sweep.html")
    table = pd.read_parquet("sweep.parquet").set_index(["controller", "customer"])
    assert table.capacity_kwh.adaptive.dropna().to_dict() == {"=1+1": 4, "$a_b$": 2.5}
    # Without solar, self-consumption idles: it loses its cost, and leaves the peak as it was.
    idle = table.loc["self-consumption", "=1+1"]
    assert idle.annual_net_saving == approx(-4 * 0.12 * 365)
    assert idle.fleet_peak_kw == approx(2 * KWH[["=1+1", "$a_b$"]].sum(axis=1).max())
    assert 0.5 < table.foresight_share.adaptive.iloc[0] <= 1.001
    page = (tmp_path / "sweep.html").read_text()
    assert "self-consumption" in page
    assert "nobody" in page
    (tmp_path / "own.csv").write_text("customer,capacity_kwh\n=1+1,4000 Wh\n")
    assert "Write it in kWh" in run(f"size {JOB} --capacity-kwh own.csv", 2)


def test_grid_writes_a_net_that_runs(run, tmp_path):
    pp.to_json(feeder(["w", "x", "y", "z"]), "net.json")
    KWH[:48].to_csv("day.csv")
    run(f"size {JOB} --save sizing.parquet")
    command = "grid day.csv --net net.json --sizing sizing.parquet"
    assert "--loads" in run(command, 2)
    pd.DataFrame({"load": range(4), "customer": NAMES}).to_csv("loads.csv", index=False)
    out = run(
        f"{command} --loads loads.csv --charging spread --shares 0,1 --out grid.csv "
        "--out-net new.json --report grid.html"
    )
    assert "within its limits up to 4 batteries" in out
    assert pd.read_csv("grid.csv").batteries.tolist() == [0, 4]
    net = pp.from_json("new.json")
    follow(net, KWH[:48])
    expected = ts.replay(ts.load_sizing("sizing.parquet"), KWH, "spread").battery_kwh[:5].to_numpy()
    assert run_steps(net, range(5)).to_numpy() == approx(expected, abs=1e-5)
    assert "With 4 batteries" in run(
        "grid day.csv --net create_kerber_dorfnetz --sizing sizing.parquet"
    )


def test_inspect(run):
    facts = json.loads(run("inspect fleet.csv --json --unit kW --timezone Asia/Tokyo"))
    expected = {
        "customers": 4,
        "import_kwh": KWH.sum().sum() / 2,
        "export_kwh": 0,
        "first_start": "2025-01-06T00:00:00",
        "last_start": "2025-01-19T23:30:00",
        "interval_minutes": 30,
        "missing_intervals": 0,
    }
    assert {key: facts[key] for key in expected} == approx(expected)
    assert re.search(r"stamps +start", run("inspect fleet.csv"))


def test_tariffs_and_plugins(run):
    assert "ontario-ulo-2025" in run("tariffs")
    assert re.search(r"16:00-21:00 +mon-fri +all +0.391", run("tariffs ontario-ulo-2025"))
    assert "controllers: adaptive, paper, planner" in run("plugins")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("size none.csv --tariff mine.toml --storage-cost 1", "none.csv: no such file"),
        ("size fleet.csv --tariff none --storage-cost 1", "ontario-tou-2016"),
        (
            "size fleet.csv --tariff mine.toml --storage-cost -1",
            "--storage-cost must be at least 0",
        ),
        ("size fleet.csv --tariff mine.toml --storage-cost 0,12", "point"),
        ("sweep fleet.csv --tariff mine.toml --storage-cost 0,12", "point"),
        ("size fleet.csv --tariff mine.toml", "--storage-cost or --price-per-kwh"),
        (f"size {JOB} --out fleet.csv", "an input"),
        (f"size {JOB} --out sizes.txt", ".csv, .parquet or .xlsx"),
        (f"size {JOB} --out fleet.csv/sizes.csv", "cannot be written"),
        (f"size {JOB} --controller papr", "Did you mean 'paper'"),
        (f"size {JOB} --engine none", "local"),
        (f"grid {JOB} --net mine.toml", "does not open as a net"),
        (f"grid {JOB} --net create_kerber_dorf", "create_kerber_dorfnetz"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(run, tmp_path, command, message):
    err = run(command, 2)
    assert message in err
    assert err.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fleet.csv", "mine.toml"]


@pytest.mark.slow
def test_demo(run, tmp_path):
    out = run("demo --out demo")
    assert float(re.search(r"within (\S+) kWh", out)[1]) < 1e-3
    page = (tmp_path / "demo/report.html").read_text()
    assert all(
        text in page for text in ("synthetic", "customers gain from a battery", "Lowest voltage")
    )
    assert all(text in out for text in ("on day-ahead prices", "a demand charge", "limit is held"))
    assert len(pp.from_json(str(tmp_path / "demo/net.json")).storage) > 0


def test_a_report_on_a_hundred_thousand_customers_stays_small(tmp_path):
    from toustorage.sizing.sizing import joined

    sizing = joined([ts.size(ts.synthetic_fleet(25, 7), "ontario-ulo-2025", REAL)] * 4000)
    ts.write_report(tmp_path / "report.html", sizing)
    assert "of 100,000 customers" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "report.html").stat().st_size < 200_000


def test_figures_draw_the_result_on_the_axes_given():
    sizing = ts.size(KWH, "ontario-ulo-2025", REAL)
    ax = Figure().subplots()
    curve = ts.saving_curve(KWH, sizing.tariff, REAL)
    assert ts.figures.marginal_revenue(sizing, curve, "$a_b$", ax) is ax
    kwh, revenue = ax.lines[0].get_data()
    best_kwh = sizing.table.capacity_kwh["$a_b$"]
    assert kwh[revenue > 0.12].max() < best_kwh + 0.1 < kwh[revenue < 0.12].min() + 0.2
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Capacity (kWh)", "CAD per kWh per day")


def test_grid_draws_customers_holds_a_limit_and_compares_ways_of_charging(run, tmp_path):
    net = feeder(["x", "y"])
    pp.create_sgen(net, 2, 0.004)
    pp.to_json(net, "net.json")
    (tmp_path / "pv.csv").write_text("sgen;load\n0;0\n")
    out = run(
        f"grid {JOB} --net net.json --homes 5 --generators pv.csv --feeder-limit-kw 15 --start "
        "2025-01-08 --end 2025-01-09 --hosting-capacity --power-factor 1 --out hosting.csv "
        "--out-net new.json --report grid.html"
    )
    assert "limit is held" in out
    assert pd.read_csv("hosting.csv").batteries.tolist() == [10, 10, 10]
    assert pp.from_json("new.json").load.tou_batteries.tolist() == [5, 5]
    page = (tmp_path / "grid.html").read_text()
    assert all(
        text in page for text in ("Ways of charging", "Valley", "From 2025-01-08 to 2025-01-09")
    )

    profile(net, "load", "p_mw", KWH.iloc[:96, :2] / 500)
    pp.to_json(net, "net.json")
    assert "With 2 batteries" in run("grid --net net.json --tariff mine.toml --storage-cost 0.12")


def test_a_price_series_and_the_batterys_options(run, tmp_path):
    prices = pd.Series(0.1 + 0.4 * (KWH.index.hour == 18), KWH.index, name="EUR/kWh")
    prices.to_csv("spot.csv")
    (tmp_path / "spot.toml").write_text('price = 0\n[series]\nfile = "spot.csv"\nexport_factor = 1')
    assert "known from 13:00 the day before" in run("tariffs spot.toml")
    out = run(
        "size fleet.csv --tariff spot.toml --storage-cost 0.1 --exports --export-limit-kw 3 "
        "--reserve 0.1 --max-kw 4 --grid-charging --foresight --out sizes.parquet"
    )
    assert "of perfect foresight's" in out
    battery = ts.Battery(0.1, exports=True, export_limit_kw=3, reserve=0.1, max_kw=4)
    expected = ts.size(KWH, ts.Tariff(price=0, series=ts.PriceSeries(prices, prices)), battery)
    assert pd.read_parquet("sizes.parquet").capacity_kwh.tolist() == approx(
        expected.table.capacity_kwh.tolist()
    )


def test_bills_and_demand_charges(run, tmp_path):
    (tmp_path / "peaks.toml").write_text(
        "price = 0.1\nfixed_charge_per_month = 31\n[[demand]]\nprice_per_kw = 31"
    )
    assert "Demand charge: 31 per kW a month" in run("tariffs peaks.toml")
    assert "4 customers pay" in run("bill fleet.csv --tariff peaks.toml --out bills.xlsx")
    table = pd.read_excel("bills.xlsx")
    assert table.month.tolist() == ["2025-01"] * 4
    assert table.total.tolist() == approx((0.1 * KWH.sum() + 14 * (1 + 2 * KWH.max())).tolist())
    run(
        "size fleet.csv --tariff peaks.toml --storage-cost 0.1 --subsidy 0.3 --no-holdout "
        "--report r.html"
    )
    page = (tmp_path / "r.html").read_text()
    assert all(
        text in page for text in ("bill by month", "day of the highest peak", "Demand saving")
    )


def test_replay_applies_a_saved_sizing(run):
    run(f"size {JOB} --save sizing.parquet")
    out = run(
        "replay fleet.csv --sizing sizing.parquet --charging spread --out new.parquet "
        "--battery-kwh flows.parquet --report new.html"
    )
    expected = ts.replay(ts.load_sizing("sizing.parquet"), KWH, "spread")
    assert "On these readings 4 batteries give a net saving" in out
    table, flows = pd.read_parquet("new.parquet"), pd.read_parquet("flows.parquet")
    assert table.annual_net_saving.tolist() == approx(expected.table.annual_net_saving.tolist())
    assert flows.battery_kwh.to_numpy() == approx(expected.battery_kwh.to_numpy().ravel("F"))
    assert "not a saved sizing" in run("replay fleet.csv --sizing flows.parquet", 2)


def test_reasons_are_not_cut_off(run):
    out = " ".join(run("size fleet.csv --tariff mine.toml --storage-cost 9").split())
    assert "Reason Customers" in out
    assert "\u2026" not in out


def test_connections_limits_and_volt_var_have_flags(run, tmp_path):
    times = pd.date_range("2024-06-01 10:00", periods=4, freq="h")
    pd.DataFrame({"timestamp": times, "customer": "x", "kwh": -6.0}).to_csv("sun.csv", index=False)
    (tmp_path / "caps.csv").write_text("customer;export_kw\nx;4 kW\n")
    (tmp_path / "dim.csv").write_text("time,kw\n2024-06-01 10:00,0.5\n2024-06-01 12:00,\n")
    job = "sun.csv --tariff mine.toml --storage-cost 0 --controller self-consumption"
    run(f"size {job} --capacity-kwh 40 --export-kw caps.csv --save kept.parquet")
    run("replay sun.csv --sizing kept.parquet --dim-kw dim.csv --battery-kwh flows.parquet")
    assert pd.read_parquet("flows.parquet").battery_kwh.tolist() == [0.5, 0.5, 6, 6]
    pp.to_json(feeder("x"), "net.json")
    grid = "grid sun.csv --net net.json --sizing kept.parquet"
    out = run(f"{grid} --dim-kw dim.csv --volt-var 0.9:0.4,1.1:0 --out-net new.json")
    assert "Curtailed solar goes from 17,520 to " in out
    assert run_steps(net := pp.from_json("new.json"), range(1)).size == 1
    assert net.storage.q_mvar[0] == approx(-0.2 * 20 / 900, rel=0.05)
    assert "keeps its connection" in run(f"{grid} --export-kw 3", 2)
    assert "points such as" in run(f"{grid} --volt-var 0.9,1.1", 2)
    (tmp_path / "dim.csv").write_text("time,kw\n01/06/2024 10:00,0.5\n")
    assert "like 2025-01-31 17:00" in run(f"{grid} --dim-kw dim.csv", 2)


def test_grid_goes_from_yearly_totals_to_the_risk_of_some_options(run, tmp_path):
    pp.to_json(stiff_net([*"abcde", NAMES[0]], sn_mva=0.02), "net.json")
    pd.DataFrame({"customer": [*"abcde"], "annual_kwh": 4000}).to_csv("totals.csv", index=False)
    grid = "grid fleet.csv --net net.json --annual-kwh totals.csv --tariff mine.toml"
    assert "estimated from yearly totals" in run(f"{grid} --cars 0.5 --out one.csv")
    assert pd.read_csv("one.csv").case.tolist() == ["before", "after"]
    assert pd.read_csv("one-assets.csv").asset.tolist() == ["trafo 0", "bus 0", "bus 1"]

    draws = f"{grid} --cars 1 --car-kw 22 --draws 2 --trafo-cost 9000"
    options = "--option dim=1 --option cars=spread,battery=19 --grid-battery-price-per-kwh 400"
    run(f"{draws} {options} --out risk.csv --report risk.html")
    trafo = pd.read_csv("risk.csv").query("asset == 'trafo 0'").set_index("option")
    assert trafo.expected_cost.to_dict() == {
        "Do nothing": 9000,
        "Dim to 1 kW": 0,
        "Spread cars, grid battery for 19 kW": 0,
    }
    assert "did not fit in before the plug-out" in (tmp_path / "risk.html").read_text("utf-8")
    assert "violates a limit in 100% of 2 draws" in run(f"{draws} --homes 3")

    for flags, message in {
        "--like H25": "either meter files as a sample",
        "--cars 40": "--cars takes a share",
        "--car-kw 7": "--car-kw goes with --cars",
        "--heat-pumps 0.2": "--temperature FILE",
        "--trafo-cost 1": "goes with --draws",
        "--draws 2 --hosting-capacity": "is for one future",
        "--draws 2 --option dimm=4": "Did you mean 'dim'",
    }.items():
        assert message in run(f"{grid} {flags}", 2)


def test_compare(run, tmp_path):
    (tmp_path / "flat.toml").write_text("price = 0.25")
    pd.DataFrame({"customer": NAMES, "group": list("abab")}).to_csv("groups.csv", index=False)
    study = "compare fleet.csv --tariff flat.toml --proposal mine.toml"
    out = run(
        f"{study} --storage-cost 0.12 --energy-cost 0.1 --peak-cost 200 --balance fixed "
        "--adoption 0:1,20:0 --weights 100 --groups groups.csv --out out.csv --report page.html"
    )
    assert "Under “mine”, the utility's margin stays the same" in out
    table, customers = pd.read_csv("out.csv", index_col=0), pd.read_csv("out-customers.csv")
    assert table.revenue["current"] == approx(100 * 0.25 * KWH.sum().sum() * 365 / 14)
    assert 100 * customers.annual_bill.sum() == approx(table.revenue.sum())
    assert 0 < table.batteries["mine"] < 400
    assert pd.read_csv("out-groups.csv").customers.tolist() == [200] * 4
    assert "The spread of the changes" in (tmp_path / "page.html").read_text()
    assert "Batteries" not in run(study)
    pd.DataFrame({"north (EUR/MWh)": 50, "south (EUR/MWh)": 80}, KWH.index).to_csv("costs.csv")
    assert "Set --energy-cost-column" in run(f"{study} --energy-cost costs.csv", 2)
    run(f"{study} --energy-cost costs.csv --energy-cost-column south --out out.csv")
    assert pd.read_csv("out.csv").costs[0] == approx(0.08 * KWH.sum().sum() * 365 / 14)
    assert "YEARS:SHARE" in run(f"{study} --adoption 0.5", 2)
    assert "--storage-cost" in run(f"{study} --round-trip 0.8", 2)


def test_share(run, tmp_path):
    assert "serves all 4 members" in run(f"share {JOB} --out shares.xlsx --report page.html")
    expected = ts.share(KWH, "mine.toml", REAL).table.annual_cost_shared
    assert pd.read_excel("shares.xlsx").annual_cost_shared.tolist() == approx(expected.tolist())
    assert all(escape(name) in (tmp_path / "page.html").read_text() for name in NAMES)
