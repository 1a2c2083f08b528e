"""`solve` against a Numba loop, and `size` against one linear program per customer."""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import foresight
import jax
import numba_peer
import numpy as np
from common import (
    BATTERY,
    cambridge,
    data,
    day_ahead,
    fontana,
    in_berlin,
    london,
    lookalikes,
    race,
    seconds,
    tariff,
)
from toustorage.sizing.choosing.simulator import Simulator
from toustorage.sizing.course import Course

import toustorage as ts
from toustorage.control import reservations
from toustorage.kernels import batch
from toustorage.sizing import accounts
from toustorage.sizing.choosing import capacity
from toustorage.sizing.choosing.capacity import Market
from toustorage.sizing.choosing.foresight import Foresight
from toustorage.tariffs.timeline import lay_out

STAGES = {
    "totals and upload": (Simulator, "__init__"),
    "reservations": (reservations, "_levels"),
    "replays": (Simulator, "gains"),
    "foresight": (Foresight, "gains"),
    "whole replays": (accounts, "run_fleet"),
}
FIRST_RELEASE = "fff7141"
TIMED = """
import sys, timeit, statistics, warnings, pandas as pd, toustorage as ts
warnings.simplefilter("ignore")
meters, tariff = ts.read_meters(pd.read_parquet(sys.argv[1])), ts.read_tariff(sys.argv[2])
call = lambda: ts.size(meters, tariff, ts.Battery(0.12)).table.annual_net_saving.sum()
saved = call()
print(statistics.median(timeit.repeat(call, number=1, repeat=7)), saved)
"""


def solve():
    random = np.random.default_rng(0)
    demand = random.gamma(3, 1, (10_000, 365, 4)) * random.uniform(0.3, 2, (10_000, 1, 4))
    inputs = np.array([0.18, 0.132, 0.18, 0.087]), demand, 0.02
    calls = {
        "Numba loop, 256 levels": partial(numba_peer.capacities, *inputs),
        "solve": partial(ts.solve, *inputs),
        "solve, levels=256": partial(ts.solve, *inputs, levels=256),
    }
    times = race(calls.values(), 25)
    for name, (first, warm) in zip(calls, times, strict=True):
        print(
            f"{name:24} first {first:4.1f} s, warm {1e3 * warm:4.0f} ms, x {warm / times[0][1]:.2f}"
        )
    gap = np.abs(calls["solve"]().capacity / calls["Numba loop, 256 levels"]() - 1)
    print(f"Their capacities differ by {gap.mean():.2%} on average.")


def by_stage(call):
    """Each stage's share of the time that all threads spend in them."""
    spent = Counter()

    def timed(stage, function):
        def run(*arguments, **keywords):
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[stage] += time.perf_counter() - start
            return result

        return run

    with ExitStack() as stack:
        for stage, (owner, name) in STAGES.items():
            stack.enter_context(mock.patch.object(owner, name, timed(stage, getattr(owner, name))))
        call()
    return ", ".join(f"{stage} {part / spent.total():.0%}" for stage, part in spent.items())


def size(name, homes, peers, prices, battery=BATTERY, count=1000):
    kwh = lookalikes(homes, count)
    call = partial(ts.size, ts.read_meters(kwh), prices, battery)
    [(first, warm)] = race([call], 3)
    print(f"size, {count:,} {name}: first {first:.1f} s, warm {warm:.2f} s ({by_stage(call)})")
    for peer in peers:
        each = np.mean(
            [seconds(partial(peer, kwh[one], prices, battery)) for one in kwh.columns[:3]]
        )
        print(
            f"  {peer.__name__}: {each:.1f} s a customer; on two cores x "
            f"{each / 2 / (warm / count):,.0f}"
        )
    if prices.series:
        [(_, warm)] = race([partial(foresight_alone, kwh, prices, battery)], 3)
        print(f"  foresight sizing alone: {warm:.2f} s, x {each / 2 / (warm / count):,.0f}")


def foresight_alone(kwh, prices, battery):
    course = Course(prices, battery, kwh.index, 60, lay_out(prices, kwh.index, 60))
    net_kwh = kwh.to_numpy()

    def work(chunk):
        own = net_kwh[:, chunk]
        days = np.full(own.shape[1], len(own) / 24)
        market = Market(battery, None, days, np.maximum(own, 0).sum(axis=0) / days)
        seer = Foresight(course, own)
        return seer.best(capacity.search(seer.gains, market, seer.refinements), market)

    return batch.in_chunks(work, kwh.shape[1], 1, chunk_size=128)


def against_first_release():
    """That release's code, from this repository's history, runs in turns with today's."""
    with tempfile.TemporaryDirectory() as name:
        old, today = Path(name), Path(__file__).parents[1]
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=today, capture_output=True)
        if archive.returncode:
            return print("The first release is not in this copy's history.")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        lookalikes(london(), 1000).to_parquet(old / "fleet.parquet")
        command = [
            sys.executable,
            "-c",
            TIMED,
            old / "fleet.parquet",
            data("tariffs/evening-peak.toml").resolve(),
        ]
        rounds = [
            [subprocess.check_output(command, cwd=one).split() for one in (old, today)]
            for _ in range(5)
        ]
    (before, saved_before), (now, saved) = np.median(np.array(rounds, float), axis=0)
    return print(
        f"size, against the first release: {before:.2f} s then, {now:.2f} s now "
        f"(x {before / now:.2f}), with {saved / saved_before:.6f} of its net saving"
    )


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.local_devices()}")
    solve()
    size("London-like homes", london(), [foresight.highs, foresight.pypsa], tariff("evening-peak"))
    against_first_release()
    size("solar homes", fontana(), [foresight.highs], tariff("evening-peak"))
    size(
        "solar homes, day-ahead",
        in_berlin(fontana(), 365),
        [foresight.highs],
        day_ahead(),
        ts.Battery(0.08),
    )
    size(
        "buildings with demand charges",
        cambridge(),
        [foresight.highs],
        tariff("business"),
        ts.Battery(0.15),
        500,
    )
