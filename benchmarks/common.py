"""Data and timing that the benchmarks share."""

import os
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import toustorage as ts

warnings.simplefilter("ignore", ts.DataWarning)
BATTERY = ts.Battery(cost_per_kwh_day=0.12)
NETTING = ts.Tariff(price=0.2, windows=[ts.Window("16-21", 0.5)], netting=True)


def data(name):
    if "TOUSTORAGE_DATA" not in os.environ:
        sys.exit("Set TOUSTORAGE_DATA to the folder that docs/figures.md describes.")
    return Path(os.environ["TOUSTORAGE_DATA"]) / name


def tariff(name):
    return ts.read_tariff(data(f"tariffs/{name}.toml"))


def london(complete=0.97):
    """The homes that have at least this share of their readings, in the order of their names."""
    kwh = ts.read_meters(data("fleets/london_lcl_2013.parquet")).kwh
    return kwh.loc[:, kwh.notna().mean() >= complete].sort_index(axis=1)


def fontana():
    return ts.read_meters(data("fleets/fontana_citylearn_2016_17.parquet")).kwh


def first_twenty(name):
    """By name, of the customers with 98% of their readings, with gaps as zero."""
    kwh = ts.read_meters(data(f"fleets/{name}.parquet")).kwh
    return kwh.loc[:, kwh.notna().mean() >= 0.98].sort_index(axis=1).iloc[:, :20].fillna(0)


def cambridge():
    """Each building scaled to a mean of 10 kW."""
    kwh = first_twenty("cambridge_2019")
    return 10 * kwh / kwh.mean()


def day_ahead():
    prices = pd.read_parquet(data("prices/de_2023_2024.parquet"))
    prices = (
        prices.set_index(prices.columns[0]).iloc[:, 0] if prices.shape[1] > 1 else prices.iloc[:, 0]
    )
    return ts.Tariff(name="day-ahead", price=0.19, series=ts.PriceSeries(1.19 * prices, prices))


def in_berlin(kwh, weeks):
    """The readings, moved forward by whole weeks onto Berlin's clock."""
    first, step = kwh.index[0] + pd.Timedelta(weeks=weeks), kwh.index[1] - kwh.index[0]
    return kwh.set_axis(pd.date_range(first, periods=len(kwh), freq=step, tz="Europe/Berlin"))


def lookalikes(kwh, count, seed=0):
    """A synthetic fleet: real homes, each scaled and shifted by whole weeks."""
    random = np.random.default_rng(seed)
    week = pd.Timedelta(days=7) // (kwh.index[1] - kwh.index[0])
    homes = kwh.to_numpy().T
    rows = [
        np.roll(homes[i % len(homes)], week * random.integers(-2, 3)) * random.uniform(0.7, 1.4)
        for i in range(count)
    ]
    return pd.DataFrame(np.transpose(rows), kwh.index, [f"{seed}-{i}" for i in range(count)])


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(calls, rounds):
    """Each call's first time, and the median of its later ones. Taking turns shares the noise."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [(own[0], statistics.median(own[1:])) for own in zip(*times, strict=True)]
