"""`solve`, `size` and `simulate` on a GPU. Its fleets are synthetic, and it needs no pandapower.

With a GPU, each call runs there and on the CPU. The answers must agree, and the ratio of the times
is printed. Without one, the same calls are compiled for an H100, which gives their launches, their
waits for the host and their memory. Words on the command line pick the calls that hold them.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import h100
import jax
import numpy as np
import pandas as pd
from common import BATTERY, lookalikes, race

import toustorage as ts
from toustorage.kernels import platforms, programs

HAS_GPU = any(Path("/dev").glob("nvidia[0-9]*")) or Path("/dev/dxg").exists()  # the last in WSL
CHUNK = 4096  # customers: the widest that the product takes by itself for an accelerator
WINDOWS = [ts.Window("0-7", 0.15), ts.Window("16-21", 0.55)]
EVENING = ts.Tariff(price=0.3, export_price=0.05, windows=WINDOWS)
BUSINESS = ts.Tariff(price=0.12, windows=[ts.Window("16-21", 0.2)], demand=[ts.Demand(20)])
REPLAYS = "run_tile", "bill_lanes", "gains", "_simulate"


class Call(NamedTuple):
    run: Callable  # takes the kind of device, and returns figures that devices must agree on
    tolerance: float  # of their sum
    replays_steer: bool = False  # whether the results of its replays decide its later calls


@cache
def homes(hourly=False, solar_share=0.0):
    kwh = ts.synthetic_fleet(64, solar_share=solar_share)
    return ts.read_meters(lookalikes(kwh.resample("h").sum() if hourly else kwh, CHUNK))


def day_ahead(times):
    spot = (
        0.1 + 0.08 * np.sin(times.hour / 2) + np.random.default_rng(0).normal(0, 0.03, len(times))
    )
    return ts.Tariff(price=0.15, series=ts.PriceSeries(*[pd.Series(spot, times)] * 2))


def solve(device):
    return ts.solve([0.18, 0.132, 0.18, 0.087], demand(), 0.02, device=device).capacity


@cache
def demand():
    return np.random.default_rng(0).gamma(3, 1, (16_384, 365, 4))


def size(tariff, hourly, solar_share, device):
    meters = homes(hourly, solar_share)
    tariff = tariff or day_ahead(meters.kwh.index)
    return ts.size(meters, tariff, BATTERY, holdout=False, device=device).table.annual_net_saving


@cache
def planner():
    """Fitted to each home. A capacity of 0 spares the replay."""
    meters = homes(True, 1.0)
    tariff = day_ahead(meters.kwh.index)
    return ts.size(meters, tariff, BATTERY, capacity_kwh=0).policy, tariff


def simulate(with_planner, device):
    kwh = (homes(True, 1.0) if with_planner else homes(False, 1.0)).kwh
    policy, tariff = planner() if with_planner else ("self-consumption", EVENING)
    with jax.default_device(jax.devices(device)[0]):
        return np.asarray(ts.simulate(policy, kwh, ts.rates(tariff, kwh.index), BATTERY, 8).bill)


CALLS = {
    "solve, 16,384 customers": Call(solve, 1e-3),
    "size, half-hourly, plain": Call(partial(size, EVENING, False, 0.0), 1e-3),
    "size, hourly, solar, day-ahead": Call(partial(size, None, True, 1.0), 5e-3, True),
    "size, hourly, demand charges": Call(partial(size, BUSINESS, True, 0.0), 5e-3, True),
    "simulate, half-hourly, self-consumption": Call(partial(simulate, False), 1e-4),
    "simulate, hourly, planner": Call(partial(simulate, True), 1e-3),
}


def timed(name, call):
    (first, gpu), (_, cpu) = race([partial(call.run, kind) for kind in ("gpu", "cpu")], 2)
    on_gpu, on_cpu = (np.asarray(call.run(kind)) for kind in ("gpu", "cpu"))
    difference = np.abs(on_gpu - on_cpu).sum() / np.abs(on_cpu).sum()
    print(
        f"{name:40} GPU {gpu:6.2f} s (first {first:.0f} s), CPU {cpu:6.2f} s, x {cpu / gpu:.1f}; "
        f"they differ by {difference:.1e}",
        flush=True,
    )
    return difference <= call.tolerance


def counted(name, call):
    """The host's code runs as it would beside a GPU. Replays are only traced, and return ones."""
    run, calls, kernels = programs.run, Counter(), {}

    def record(kernel, options, /, *arrays, **static):
        shapes = jax.tree.map(jax.typeof, arrays)
        key = kernel, tuple(static.items()), str(shapes)
        calls[key] += 1
        kernels[key] = partial(kernel, **static), shapes
        if kernel.__name__ not in REPLAYS:
            return run(kernel, options, *arrays, **static)
        results = jax.eval_shape(kernels[key][0], *arrays)
        return jax.tree.map(lambda like: np.broadcast_to(np.float32(1), like.shape), results)

    if "planner" in name:
        planner()  # its fit is no part of the replay
    with platforms.as_accelerator(h100.USABLE_BYTES):
        with mock.patch.object(programs, "run", record):
            call.run(None)
        compiled = {key: h100.compiled(*kernels[key]) for key in calls}
    counts = {key: h100.counts(program) for key, program in compiled.items()}
    total = sum(
        (Counter({what: calls[key] * n for what, n in counts[key].items()}) for key in calls),
        Counter(),
    )
    largest = max(map(h100.memory_bytes, compiled.values()))
    launches = f"{total['launches']:,} launches"
    if call.replays_steer:
        launches = f"up to {max(count['launches'] for count in counts.values()):,} launches a call"
    print(
        f"{name:40} {launches}, {total['waits']:,} waits, {total['open loops']} open loops, "
        f"{largest / 1e9:.1f} GB in its largest call",
        flush=True,
    )
    for key in calls:
        print(f"    {key[0].__name__:14} {calls[key]:3} x {counts[key]['launches']:,}")
    return largest < h100.USABLE_BYTES / 2  # two chunks may be in flight


if __name__ == "__main__":
    if not HAS_GPU:
        jax.config.update("jax_platforms", "cpu")
        os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    if not HAS_GPU and not find_spec("jax_cuda13_plugin"):
        packages = " ".join(f"jax-cuda13-{part}=={jax.__version__}" for part in ("plugin", "pjrt"))
        print(f"There is no GPU. To compile for one, run `pip install --no-deps {packages}`.")
        sys.exit()
    print(
        f"JAX {jax.__version__} on {jax.devices() if HAS_GPU else 'no GPU: compiled for an H100'}"
    )
    picked = {
        name: call for name, call in CALLS.items() if all(word in name for word in sys.argv[1:])
    }
    failed = [
        name for name, call in picked.items() if not (timed if HAS_GPU else counted)(name, call)
    ]
    if failed:
        sys.exit(f"{'The devices disagree' if HAS_GPU else 'Too large'}: {'; '.join(failed)}.")
