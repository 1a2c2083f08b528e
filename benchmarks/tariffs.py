"""The share of an independent foresight optimum on real tariffs with tiers, netting or ratchets.

A home, a solar home and a building each have a free battery of 0.4 days of their import. The saving
is that on the readings that the controller was fitted to.
"""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import foresight
import numpy as np
import pandas as pd
from common import cambridge, data, fontana, london

import toustorage as ts
from toustorage.tariffs.tariff import billing_periods, block_peak

WANTED = {"ratchet": 10, "blocks per kW": 5, "tiers": 13, "netting": 12}


def kind_of(tariff):
    kinds = {
        "ratchet": any(one.ratchet for one in tariff.demand),
        "blocks per kW": block_peak(tariff),
        "tiers": billing_periods(tariff).tiered,
        "netting": tariff.netting and tariff.windows and not tariff.demand,
    }
    return next((kind for kind, holds in kinds.items() if holds), None)


def tariffs():
    """Of each kind, so many at even steps through the file."""
    found = {kind: [] for kind in WANTED}
    with gzip.open(data("urdb/sample.jsonl.gz")) as file:
        for record in map(json.loads, file):
            if "coincidentratestructure" not in record:
                tariff = ts.read_tariff(record)
                found.get(kind_of(tariff), []).append(tariff)
    return [
        (kind, own[i * len(own) // WANTED[kind]])
        for kind, own in found.items()
        for i in range(WANTED[kind])
    ]


def customers():
    """The first of each fleet, hourly, each day on its own date of 2018."""
    times = pd.date_range("2018", periods=8760, freq="h")
    own = {
        "home": london().iloc[:, 0].fillna(0).resample("h").sum(),
        "solar home": fontana().iloc[:, 0].fillna(0),
        "building": 10 * cambridge().iloc[:, 0],
    }
    rolled = (np.roll(np.resize(one, 8760), times_into_year(one.index[0])) for one in own.values())
    return pd.DataFrame(dict(zip(own, rolled, strict=True)), times)


def times_into_year(time):
    return 24 * (time.dayofyear - 1) + time.hour


def main():
    kwh, battery, rows = customers(), ts.Battery(0), []
    capacity_kwh = 0.4 * 24 * kwh.clip(lower=0).mean()
    with ThreadPoolExecutor(1) as pool:
        for kind, tariff in tariffs():
            best = [
                pool.submit(foresight.highs, kwh[one], tariff, battery, capacity_kwh[one])
                for one in kwh
            ]
            table = ts.size(kwh, tariff, battery, capacity_kwh=capacity_kwh, holdout=False).table
            for (name, saved), found in zip(table.annual_net_saving.items(), best, strict=True):
                rows.append((kind, name, saved, found.result()))
            print(
                f"{kind:14}{tariff.name[:40]:42}",
                *(f"{a:7,.0f} of {b:7,.0f}" for *_, a, b in rows[-3:]),
                flush=True,
            )
    sums = pd.DataFrame(rows, columns=["kind", "customer", "saved", "best"])
    # Where tiers and netting bend, the program finds only a local optimum.
    print(
        f"The controller beats the program in {(sums.saved > 1.01 * sums.best + 0.5).sum()} cases."
    )
    sums["best"] = sums[["saved", "best"]].max(axis=1)
    sums = sums.groupby(["kind", "customer"], sort=False).sum()
    print((sums.saved / sums.best).unstack().round(2))


if __name__ == "__main__":
    main()
