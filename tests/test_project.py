"""The project's own rules: layers, stored formats, and code in the docs and examples."""

import ast
import graphlib
import re
import runpy
import shlex
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import follow, quick_and_slow, run_steps
from pytest import approx

import toustorage as ts
from toustorage import hookspecs, registry
from toustorage.cli import main

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "formats"
LAYERS = [
    "arrays errors files progress traces compilation_cache",
    "inputs",
    "tariffs",
    "kernels",
    "paper",
    "hookspecs registry",
    "readers",
    "control",
    "simulation",
    "sizing",
    "modelling",
    "grid",
    "studies",
    "report",
    "cli builtin __main__ __init__",
]


def imports(tree):
    """The modules that a file imports when it runs."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports(node)


def test_a_folder_imports_only_from_its_own_layer_and_those_above():
    layer = {name: row for row, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "toustorage").rglob("*.py"):
        own = path.relative_to(ROOT / "toustorage").with_suffix("").parts[0]
        for package, module, *_ in (
            f"{name}.".split(".") for name in imports(ast.parse(path.read_text("utf-8")))
        ):
            assert package != "pandapower" or own == "grid", path
            assert own != "kernels" or package not in ("pandas", "pluggy", "pathlib"), path
            assert package != "toustorage" or not module or layer[module] <= layer[own], (
                path,
                module,
            )


def test_no_modules_import_each_other_in_a_circle_even_for_their_types():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "toustorage").rglob("*.py")
    }
    imported = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            if name in paths
        }
        for module, path in paths.items()
    }
    assert "toustorage.control.history" in imported["toustorage.control.policy"]
    graphlib.TopologicalSorter(imported).prepare()  # it raises an error that names any circle


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in (ROOT / "toustorage").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_hook_is_implemented_and_has_an_example():
    manager, page = registry.new_manager(), (ROOT / "docs/plugins.md").read_text("utf-8")
    for name in (name for name in vars(hookspecs) if name.startswith("toustorage_")):
        assert getattr(manager.hook, name).get_hookimpls()
        assert f"def {name}(" in page


def test_a_broken_plugin_is_reported_and_passed_over(tmp_path, monkeypatch):
    (tmp_path / "broken-1.dist-info").mkdir()
    (tmp_path / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (tmp_path / "broken-1.dist-info/entry_points.txt").write_text("[toustorage]\nbroken = absent\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(ts.DataWarning, match="'broken' failed to load"):
        assert registry.new_manager().has_plugin("builtin")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_opens_and_runs(version):
    """One home that uses 1 kW. Its ideal battery of 2 kWh serves the peak from 02:00 to 04:00."""
    kwh = pd.DataFrame({"home": 0.5}, pd.date_range("2024-01-01", periods=10, freq="30min"))
    expected = [0.5] * 4 + [-0.5] * 4
    sizing = ts.load_sizing(FORMATS / f"sizing-{version}.parquet")
    assert sizing.tariff == ts.read_tariff(FORMATS / "tariff-1.toml")
    assert sizing.table.capacity_kwh.home == 2
    assert ts.replay(sizing, kwh, "spread").battery_kwh.home[:8].tolist() == approx(expected)
    net = pp.from_json(str(FORMATS / f"net-{version}.json"))  # saved after step 2
    follow(net, np.tile(kwh, len(net.load)))
    assert run_steps(net, range(3, 5))[0].tolist() == approx(expected[3:5])
    net = pp.from_json_string(pp.to_json(net))
    assert run_steps(net, range(5, 8))[0].tolist() == approx(expected[5:])


def test_format_4_keeps_a_second_sizing_in_a_net():
    """The shop uses 1 kW too. Its battery of 1 kWh serves a peak from 03:00 to 04:00."""
    net = pp.from_json(str(FORMATS / "net-4.json"))
    follow(net, np.full((10, 2), 0.5))
    assert run_steps(net, range(3, 8))[1].tolist()[-2:] == approx([-0.5, -0.5])


def test_format_4_keeps_products():
    sizing = ts.load_sizing(FORMATS / "sizing-4.parquet")
    assert sizing.battery.products == (ts.Product("Two", 2, 2, 100), ts.Product("Five", 5, 1, 900))
    assert sizing.table.loc["home", ["product", "purchase_price"]].tolist() == ["Two", approx(100)]


def test_format_3_keeps_solar_and_a_forecast():
    """1 kW of load. 2 kW of solar from 10:00 to 14:00 fill 4 kWh, which serve until 18:00."""
    kwh = pd.DataFrame({"home": 0.5}, pd.date_range("2024-01-01", periods=144, freq="30min"))
    sizing, expected = ts.load_sizing(FORMATS / "sizing-3-solar.parquet"), [0.5] * 6 + [-0.5] * 8
    run = ts.replay(sizing, kwh, forecast=sizing.solar.per_kw)
    assert run.battery_kwh.home[70:84].tolist() == approx(expected, abs=1e-4)
    net = pp.from_json(str(FORMATS / "net-3-solar.json"))  # saved after step 69
    follow(net, kwh)
    assert run_steps(net, range(70, 84))[0].tolist() == approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["planner", "shaver"])
def test_nets_of_format_2_go_on_planning_and_shaving(name):
    """Two homes, one with solar, saved after step 79. The CSV is how that release went on."""
    times = pd.date_range("2024-01-29", periods=144, freq="30min")
    during = {hours: times.hour.isin(range(*hours)) for hours in [(17, 19), (17, 21), (10, 15)]}
    kwh = 0.3 + pd.DataFrame(
        {"home": 1.2 * during[17, 19], "solar": 0.9 * during[17, 21] - 1.1 * during[10, 15]}, times
    )
    expected = pd.read_csv(FORMATS / f"net-2-{name}.csv", index_col=0).to_numpy()
    net = pp.from_json(str(FORMATS / f"net-2-{name}.json"))
    follow(net, kwh)
    first = run_steps(net, range(80, 90))
    ran = pd.concat([first, run_steps(pp.from_json_string(pp.to_json(net)), range(90, 144))])
    sizing = ts.load_sizing(FORMATS / f"sizing-2-{name}.parquet")

    def saved(battery_kwh):
        before, after = (
            ts.bill(one, sizing.tariff).total for one in (kwh[80:], kwh[80:] + battery_kwh)
        )
        return (before - after).groupby("customer").sum().tolist()

    # Between nearly equal prices, today's planner may choose another hour.
    for found in ran.to_numpy(), ts.replay(sizing, kwh).battery_kwh[80:].to_numpy():
        assert saved(found) == approx(saved(expected), rel=0.02)
        assert name == "planner" or found == approx(expected, abs=0.05)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    yield tmp_path
    registry.plugin_manager.cache_clear()


@pytest.mark.parametrize(
    "name",
    quick_and_slow(sorted(path.name for path in ROOT.glob("examples/*.py")), ["one_home.py"]),
)
def test_examples(name, scratch, capsys):
    if "simbench" in name and not find_spec("simbench"):
        pytest.skip("SimBench is not installed")
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


BLOCK = re.compile(r"```(python|toml|console)\n(.*?)```", re.DOTALL)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(path.read_text("utf-8"))
]


@pytest.mark.parametrize(
    "page", quick_and_slow(PAGES, [ROOT / "README.md"]), ids=lambda path: path.name
)
def test_code_in_the_docs(page, scratch):
    """Python runs in one namespace a page, TOML must be a tariff, and console commands succeed."""
    ts.synthetic_fleet(4, 35).to_csv("meters.csv")
    days = pd.date_range("2025-01-06", periods=24 * 35, freq="h", name="start")
    pd.DataFrame({"spot (EUR/MWh)": 10.0 * days.hour}, days).to_csv("prices.csv")
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (scratch / "tariff.toml").write_text(code, "utf-8")
            assert ts.read_tariff("tariff.toml").name
        else:
            for line in code.replace("\\\n", "").splitlines():
                with pytest.raises(SystemExit, match=r"^0$"):
                    main(shlex.split(line.removeprefix("$ toustorage "), comments=True))
