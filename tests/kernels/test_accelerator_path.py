"""The schedule for accelerators, run on the CPU and compared with the CPU's own."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, quick_and_slow
from pytest import approx

import toustorage as ts
from toustorage.kernels import platforms, programs
from toustorage.simulation import runs

TIMES = pd.date_range("2024-10-12", periods=24 * 35, freq="h", tz="Europe/Berlin")
HOMES = ts.synthetic_fleet(3, 35).resample("h").sum().set_axis(TIMES)
HOMES = HOMES.mask(np.random.default_rng(0).random(HOMES.shape) < 0.02)
HOMES.iloc[:100, 0] = np.nan
SUNNY = HOMES.sub(2.0 * TIMES.hour.isin(range(10, 15)), axis=0)
SPOT = pd.Series(np.random.default_rng(1).uniform(0, 0.4, len(TIMES)), TIMES)
CASES = {
    "plain": (HOMES, TWO_PEAKS, {"holdout": True}),
    "day-ahead": (SUNNY, ts.Tariff(price=0.1, series=ts.PriceSeries(SPOT)), {"holdout": True}),
    "peaks": (HOMES, replace(TWO_PEAKS, demand=[ts.Demand(9)]), {}),
    "netting": (SUNNY, ts.Tariff(price=0.2, windows=[ts.Window("9-21", 0.5)], netting=True), {}),
}


@pytest.mark.parametrize("case", quick_and_slow(CASES, ["plain"]))
def test_it_gives_the_same_answers_without_barriers_branches_or_open_loops(case, monkeypatch):
    kwh, tariff, options = CASES[case]
    expected, run, primitives = ts.size(kwh, tariff, REAL, **options), programs.run, {}
    expected_kwh = ts.replay(expected, kwh).battery_kwh

    def spy(kernel, compiler_options, /, *arrays, **static):
        if (key := (kernel.__name__, str(static))) not in primitives:
            primitives[key] = str(jax.make_jaxpr(partial(kernel, **static))(*arrays))
        return run(kernel, compiler_options, *arrays, **static)

    monkeypatch.setattr(programs, "run", spy)
    if case != "plain":  # Empty lanes are free on an accelerator, but take minutes on a CPU.
        monkeypatch.setattr(runs, "_ACCELERATOR_LANES_PER_CUSTOMER", 1)
    with platforms.as_accelerator():
        table = ts.size(kwh, tariff, REAL, **options).table
        battery_kwh = ts.replay(expected, kwh).battery_kwh
    for column in table.filter(like="net_saving"):
        assert table[column].tolist() == approx(
            expected.table[column].tolist(), rel=5e-3, nan_ok=True
        )
    assert table.annual_net_saving.sum() > 50
    assert (battery_kwh - expected_kwh).abs().sum().sum() < 0.01 * expected_kwh.abs().sum().sum()
    assert case != "plain" or any(name == "_earned" for name, _ in primitives)
    for key, text in primitives.items():
        for primitive in "optimization_barrier", "cond[", "while[":
            assert primitive not in text, key
