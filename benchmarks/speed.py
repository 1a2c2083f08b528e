"""`solve` against a Numba loop, and `size` against one linear program per customer.

Given a commit, it races that commit instead: first calls, a command, warm calls and memory. Further
words pick the races whose names hold them.
"""

import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest import mock

import foresight
import jax
import numba_peer
import numpy as np
import releases
from common import (
    BATTERY,
    NETTING,
    cambridge,
    day_ahead,
    fontana,
    in_berlin,
    london,
    lookalikes,
    race,
    seconds,
    tariff,
)

import toustorage as ts
from toustorage.control.reservations import optimal
from toustorage.kernels import batch
from toustorage.simulation import runs
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.sizing.foresight.gains import Foresight
from toustorage.sizing.foresight.optimum import optimum
from toustorage.sizing.search import evaluator
from toustorage.sizing.search.market import Market

STAGES = {
    "upload": (DeviceFleet, "__init__"),
    "totals": (ts.History, "__init__"),
    "bills before": (Pricing, "bills"),
    "reservations": (optimal, "_levels"),
    "short cut": (evaluator, "_by_shortcut"),
    "foresight": (Foresight, "_gains"),
    "loop": (runs, "totals"),
}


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
    pricing, net_kwh = Pricing(prices, kwh.index, 60), kwh.to_numpy()

    def work(chunk):
        fleet = DeviceFleet(pricing, net_kwh[:, chunk])
        return optimum(fleet, Market.of(battery, fleet.customers))

    return batch.in_chunks(work, kwh.shape[1], 1)


def simulate():
    """A user's policy, for half-hourly customer-years on one call."""
    kwh = lookalikes(london(), 256).astype(np.float32)
    rates, net_kwh = ts.rates(tariff("evening-peak"), kwh.index), jax.device_put(kwh.to_numpy())

    def bill(below):
        def step(state, now):
            return jax.nn.sigmoid(20 * (below - now.price)) - now.net_kwh, state

        return ts.simulate(ts.Policy(lambda _: None, step), net_kwh, rates, BATTERY, 5).bill.sum()

    calls = [
        partial(lambda f: f(0.2).block_until_ready(), jax.jit(f)) for f in (bill, jax.grad(bill))
    ]
    for name, (first, warm) in zip(["simulate", "its gradient"], race(calls, 5), strict=True):
        print(f"{name}: first {first:.1f} s, warm {1e3 * warm / 256:.2f} ms a customer-year")


def outages():
    meters = ts.read_meters(lookalikes(london(), 1000))
    sizing = ts.size(meters, tariff("evening-peak"), BATTERY)
    (_, replay), (_, warm) = race(
        [partial(one, sizing, meters) for one in (ts.replay, ts.outages)], 3
    )
    print(
        f"outages of up to 72 hours, 1,000 homes: {warm:.1f} s, x {warm / replay:.1f} of a replay"
    )


def cases():
    peers, evening = [foresight.highs], tariff("evening-peak")
    return [
        ("London-like homes", london(), [*peers, foresight.pypsa], evening),
        ("solar homes", fontana(), peers, evening),
        ("solar homes, netting", fontana(), peers, NETTING, BATTERY, 256),
        ("solar homes, day-ahead", in_berlin(fontana(), 365), peers, day_ahead(), ts.Battery(0.08)),
        (
            "buildings, demand charges",
            cambridge(),
            peers,
            tariff("business"),
            ts.Battery(0.15),
            500,
        ),
    ]


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.local_devices()}")
    if sys.argv[1:]:
        releases.race(*sys.argv[1:])
    else:
        solve()
        simulate()
        outages()
        for case in cases():
            size(*case)
