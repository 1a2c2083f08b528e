"""Today's code against an earlier commit's, from this repository's history, in turns."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    NETTING,
    cambridge,
    data,
    day_ahead,
    fontana,
    in_berlin,
    london,
    lookalikes,
    seconds,
    tariff,
)

import toustorage as ts

ROOT = Path(__file__).parents[1]
# It times a call for each line that it is sent, and prints the result and its peak memory too.
TIMED = """
import resource, sys, time, warnings, pandas as pd, toustorage as ts
warnings.simplefilter("ignore")
ts.plugin_manager().unregister(name="fixed-rule")  # an earlier commit may not know its protocol
kwh, tariff, cost, net = pd.read_pickle(sys.argv[1])
meters, tariff, size = ts.read_meters(kwh), ts.Tariff.from_dict(tariff), ts.size
call = lambda: size(meters, tariff, ts.Battery(cost)).table.annual_net_saving.sum()
if net:
    net, sizing = ts.read_network(net), size(meters, tariff, ts.Battery(cost))
    loads = ts.populate(net, sizing, homes=20)
    call = lambda: ts.impact(net, sizing, meters, loads=loads).table.annual_net_saving.after
print(flush=True)
for _ in sys.stdin:
    start, saving = time.perf_counter(), call()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.perf_counter() - start, saving, memory, flush=True)
"""


def environment(tree, cache):
    """As a user has it: Python keeps its bytecode, and nothing is compiled yet."""
    kept = {name: text for name, text in os.environ.items() if "JAX_COMPILATION" not in name}
    return kept | {
        "PYTHONPATH": str(tree),
        "XDG_CACHE_HOME": str(cache),
        "PYTHONDONTWRITEBYTECODE": "",
    }


def calls(trees, folder, case, is_enough):
    """(rounds, trees, figures) of a new process for each tree. Figures are those of `TIMED`."""
    kwh, prices, cost, *net = case
    pd.to_pickle((kwh, prices.to_dict(), cost, "".join(net)), folder / "case")
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                start(
                    [sys.executable, "-c", TIMED, "case"], cwd=folder, env=environment(tree, folder)
                )
            )
            for tree in trees
        ]
        for process in processes:
            process.stdout.readline()
        rounds = []
        while not rounds or not is_enough(np.array(rounds)[..., 0]):
            rounds.append([timed(process) for process in processes])
    return np.array(rounds)


def timed(process):
    process.stdin.write(b"\n")
    return [float(figure) for figure in process.stdout.readline().split()]


def first_call(case, trees, folder):
    rounds = np.vstack([calls(trees, folder, case, len) for _ in range(3)])
    return ratio(rounds[..., 0])


def warm_call(case, trees, folder):
    def is_enough(times):  # short calls need many rounds
        return (len(times) > 3 and times[1:].sum() > 8) or times[1:].sum() > 30

    rounds = calls(trees, folder, case, is_enough)
    _, saving, memory = rounds[-1, 1] / rounds[-1, 0]
    return f"{ratio(rounds[1:, :, 0])}; net saving x {saving:.4f}, memory x {memory:.2f}"


def command(tariff_name, trees, folder):
    """One building with solar and a report, without and then with programs on disk."""
    kwh = cambridge().iloc[:, :1]
    sun = ts.read_meters(data("fleets/fontana_citylearn_2016_17.parquet")).solar_kwh.iloc[:, 0]
    per_kw = np.roll(sun.to_numpy() / 4, 24 * (sun.index[0].dayofyear - 1))
    kwh.to_csv(folder / "building.csv")
    pd.Series(per_kw, kwh.index, name="kWh per kW").to_csv(folder / "sun.csv")
    job = "-m toustorage size building.csv --storage-cost 0.15 --report report.html"
    job += " --solar sun.csv --solar-cost 0.3 --solar-max-kw 60 --tariff"
    run = partial(
        subprocess.run,
        [sys.executable, *job.split(), data(f"tariffs/{tariff_name}.toml").resolve()],
        cwd=folder,
        capture_output=True,
        check=True,
    )
    environments = [environment(tree, tempfile.mkdtemp(dir=folder)) for tree in trees]
    first, *later = ([seconds(partial(run, env=env)) for env in environments] for _ in range(3))
    return f"first run {ratio([first])}; later runs {ratio(later)}"


def ratio(times):
    before, now = np.median(times, axis=0)
    return f"{before:.2f} s -> {now:.2f} s (x {now / before:.2f})"


def races():
    evening = tariff("evening-peak")
    cases = {
        "plain": (london(), evening, 0.12),
        "solar": (fontana(), evening, 0.12),
        "demand charges": (cambridge(), tariff("business"), 0.15),
        "day-ahead": (in_berlin(fontana(), 365), day_ahead(), 0.08),
        "netting": (fontana(), NETTING, 0.12),
    }
    for name in "plain", "solar", "demand charges":
        kwh, *offer = cases[name]
        yield f"first size, {name}", partial(first_call, (kwh.iloc[:, :1], *offer))
    for name in "business", "evening-peak":
        yield f"command, {name}", partial(command, name)
    for name, (kwh, *offer) in cases.items():
        yield f"256 warm, {name}", partial(warm_call, (lookalikes(kwh, 256), *offer))
    feeder = london(), tariff("two-peak"), 0.12, "create_kerber_vorstadtnetz_kabel_1"
    yield "impact, 2,920 homes", partial(warm_call, feeder)


def race(commit, *words):
    with tempfile.TemporaryDirectory() as name:
        folder, archive = Path(name), subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "earlier", filter="data")
        for title, measure in races():
            if all(word in title for word in words):
                print(f"{title:28}", measure([folder / "earlier", ROOT], folder), flush=True)
