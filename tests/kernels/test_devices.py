"""Lowering for accelerators, emulated devices, and running out of memory."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import REAL, TWO_PEAKS, python

import toustorage as ts
from toustorage.kernels import batch, platforms


@pytest.fixture(scope="module")
def kernel_calls():
    """Every kernel that the product runs, with arguments that it was given."""
    calls, compiled = {}, batch.compiled

    def spy(kernel, **how):
        def call(*arguments, **fixed):
            calls[f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"] = (
                partial(kernel, **fixed),
                arguments,
            )
            return compiled(kernel, **how)(*arguments, **fixed)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "compiled", spy)
        kwh = ts.synthetic_fleet(2, 20) - np.array([0, 0.3])
        ts.replay(ts.size(kwh, TWO_PEAKS, REAL), kwh, feeder_limit_kw=1)
        ts.size(kwh, replace(TWO_PEAKS, demand=[ts.Demand(5)]), REAL, capacity_kwh=1, holdout=False)
        ts.size(kwh, TWO_PEAKS, REAL, controller="paper")
        ts.solve([0.2, 0.4, 0.1], np.ones((1, 2, 3)), 0.1)
        ts.marginal_revenue([0.2, 0.4, 0.1], np.ones((1, 2, 3)), 1)
    return calls


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_kernels_lower_without_a_call_back_to_the_host(kernel_calls, platform):
    assert set(kernel_calls) == {
        "paper.solve",
        "paper.marginal_revenue",
        "recursion.chain_levels",
        "history._sums",
        "shortcut._earned",
        "tiles.run_tile",
        "tiles.bill_lanes",
        "foresight.gains",
    }
    for kernel, arguments in kernel_calls.values():
        exported = jax.export.export(jax.jit(kernel), platforms=[platform])(*arguments)
        assert exported.platforms == (platform,)
        assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_four_devices_give_the_same_answers(tmp_path):
    kwh = ts.synthetic_fleet(130, 14)
    kwh.to_parquet(tmp_path / "fleet.parquet")
    script = """
import jax, toustorage as ts
from toustorage.kernels import batch
print(len(set(batch.in_chunks(lambda _: jax.numpy.zeros(1).device, 128, 1))))
ts.size("fleet.parquet", "ontario-ulo-2025", ts.Battery(0.12)).save("sizing.parquet")
"""
    assert (
        python("-c", script, cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}) == "4\n"
    )
    expected = ts.size(kwh, "ontario-ulo-2025", REAL).table
    pd.testing.assert_frame_equal(ts.load_sizing(tmp_path / "sizing.parquet").table, expected)


def test_all_groups_share_all_devices_and_their_memory(monkeypatch):
    """Four groups of three chunks, on four made-up devices."""
    gpus = [Gpu() for _ in range(4)]
    monkeypatch.setattr(batch, "devices", lambda kind: gpus)
    monkeypatch.setattr(batch, "_with_settings", lambda gpu, x64, work, chunk: work(gpu))
    in_flight, seen = [], []

    def work(gpu):
        in_flight.append(gpu)
        seen.append((gpu, in_flight.count(gpu)))
        time.sleep(0.02)
        in_flight.remove(gpu)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: batch.in_chunks(work, 96, 1, chunk_size=32), range(4)))
    assert {gpu for gpu, _ in seen} == set(gpus)
    assert max(count for _, count in seen) <= 2


class Gpu:
    platform = "gpu"


def test_a_chunk_that_does_not_fit_is_halved():
    def work(chunk):
        if chunk.stop - chunk.start > 20:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return list(range(chunk.start, chunk.stop))

    done = batch.in_chunks(work, 128, 1, chunk_size=64)
    assert done == [list(range(start, start + 16)) for start in range(0, 128, 16)]


def test_chunks_keep_to_the_memory_budget():
    assert set(batch.in_chunks(lambda chunk: chunk.stop - chunk.start, 1024, 2**23)) == {64}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_device_names_the_install_command():
    with pytest.raises(ts.InputError, match=r'pip install "\.\[cuda\]"'):
        ts.size(ts.synthetic_fleet(1, 2), TWO_PEAKS, REAL, device="gpu")


@pytest.mark.skipif(jax.default_backend() == "tpu", reason="there is a TPU")
@pytest.mark.slow
def test_an_absent_platform_gives_jaxs_own_reason():
    script = """
import toustorage as ts
try:
    ts.size(ts.synthetic_fleet(1, 2), "ontario-ulo-2025", ts.Battery(0.1))
except ts.InputError as error:
    print(error)
"""
    said = python("-c", script, env=os.environ | {"JAX_PLATFORMS": "tpu"})
    assert "JAX_PLATFORMS=tpu: Unable to initialize backend 'tpu'" in said


def test_other_fleets_days_and_prices_do_not_recompile(caplog):
    ts.size(ts.synthetic_fleet(3, 10), TWO_PEAKS, REAL)
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    caplog.clear()
    jax.config.update("jax_log_compiles", True)  # for all threads
    try:
        ts.size(ts.synthetic_fleet(21, 90), "ontario-tou-2016", ts.Battery(0.02, 0.8, 1))
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(("kind", "most"), [("day-ahead", 20), ("demand", 40)])
def test_a_chunk_goes_up_once_and_takes_few_calls(kind, most, monkeypatch):
    """On an accelerator. Replays are only traced, which is enough to count."""
    calls, compiled = [], batch.compiled

    def spy(kernel, **how):
        def call(*given, **fixed):
            calls.append(given)
            if kernel.__name__ not in ("run_tile", "bill_lanes", "gains"):
                return compiled(kernel, **how)(*given, **fixed)
            like = jax.eval_shape(partial(kernel, **fixed), *given)
            return jax.tree.map(lambda leaf: np.broadcast_to(np.float32(1), leaf.shape), like)

        return call

    monkeypatch.setattr(batch, "compiled", spy)
    kwh = ts.synthetic_fleet(1024, 63, solar_share=0.3).resample("h").sum()
    prices = ts.PriceSeries(pd.Series(0.01 * kwh.index.hour, kwh.index))
    parts = {"series": prices} if kind == "day-ahead" else {"demand": [ts.Demand(9)]}
    with platforms.as_accelerator(memory_bytes=60 * 10**9):
        ts.size(kwh, replace(TWO_PEAKS, **parts), REAL, chunk_size=1024, holdout=False)
    assert 4 < len(calls) <= most
    uploads = [
        one
        for one in (arguments[0] for arguments in calls)
        if isinstance(one, np.ndarray) and one.shape[-2:] == (batch.STEPS, 1024)
    ]
    assert not uploads
