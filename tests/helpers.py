"""Small inputs that many tests use."""

import copy
import subprocess
import sys
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import toustorage as ts

T = ts.Tariff(price=0.10, windows=[ts.Window("17:00-19:00", 0.40, days="mon-fri")], name="T")
DAILY = ts.Tariff(price=0.10, windows=[ts.Window("17:00-19:00", 0.40)], name="daily")
TWO_PEAKS = ts.Tariff(
    name="two peaks",
    currency="EUR",
    price=0.11,
    export_price=0.04,
    windows=[
        ts.Window("07:00-09:00", 0.37),
        ts.Window("09:00-17:00", 0.22),
        ts.Window("17:00-22:00", 0.52),
    ],
)
IDEAL = ts.Battery.ideal(0.06)
REAL = ts.Battery(0.12)


def quick_and_slow(cases, quick):
    """Parameters of a test, of which `make test` runs only the `quick` ones."""
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]


def hourly(values, start="2024-01-01", **more):
    """One customer's readings. 1 January 2024 is a Monday."""
    return pd.DataFrame(
        {"a": values}, pd.date_range(start, periods=len(values), freq="h", **more), dtype=float
    )


def day_of(by_hour, otherwise=0.0):
    return [by_hour.get(hour, otherwise) for hour in range(24)]


def spot(values, exports=None, **options):
    exports = None if exports is None else hourly(exports).a
    return ts.Tariff(price=0, series=ts.PriceSeries(hourly(values).a, exports, **options))


def total(table, column):
    """An annual figure of the first customer, as the sum over the observed time."""
    return table[column].iloc[0] * table.days_observed.iloc[0] / 365


def bill(readings, tariff):
    return total(ts.size(readings, tariff, IDEAL, capacity_kwh=0).table, "annual_bill_before")


empty_net = cache(pp.create_empty_network)  # a copy is far quicker than a new one


def feeder(customers, per_bus=1):
    """A transformer and a cable, with a load for each customer."""
    net = copy.deepcopy(empty_net())
    high, bus = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, bus, "0.25 MVA 20/0.4 kV")
    for i, name in enumerate(customers):
        if i % per_bus == 0:
            before, bus = bus, pp.create_bus(net, 0.4)
            pp.create_line(net, before, bus, 0.08, "NAYY 4x50 SE")
        pp.create_load(net, bus, 0.002, 0.0005, name=name)
    return net


def stiff_net(customers=("station",), sn_mva=2.0):
    """Loads right at a transformer that has nearly no losses, so the import is what they draw."""
    net = copy.deepcopy(empty_net())
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high)
    pp.create_transformer_from_parameters(net, high, low, sn_mva, 20, 0.4, 0.001, 0.01, 0, 0)
    for name in customers:
        pp.create_load(net, low, 0.002, name=name)
    return net


def without_batteries(kwh, tariff=DAILY):
    return ts.size(kwh, tariff, IDEAL, capacity_kwh=0, controller="self-consumption")


def follow(net, kwh, **options):
    """Let the loads follow half-hourly readings, in the order of the columns."""
    loads = net.load.index.tolist()
    p_mw = pd.DataFrame(np.asarray(kwh) * 2 / 1e3, columns=loads)
    ConstControl(net, "load", "p_mw", loads, loads, DFData(p_mw), **options)


def run_steps(net, steps, **options):
    """What each storage row exchanged, in kWh per half hour."""
    log = OutputWriter(net, log_variables=[("res_storage", "p_mw")])
    run_timeseries(net, steps, verbose=False, numba=False, **options)
    return log.output["res_storage.p_mw"] * 1e3 / 2


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def series(meters, column=0):
    return {
        f"{time:%d %H:%M}": None if np.isnan(kwh) else round(kwh, 6)
        for time, kwh in meters.kwh.iloc[:, column].items()
    }


def lines(start, count, step, values):
    times = pd.date_range(start, periods=count, freq=step)
    return " | ".join(
        f"{t},{v}" for t, v in zip(times, np.broadcast_to(values, count), strict=True)
    )


def profile(net, table, column, values, rows=None):
    """Let a column follow `values`, which has a column for each of the table's rows."""
    rows = net[table].index.tolist() if rows is None else rows
    ConstControl(
        net, table, column, rows, rows, DFData(pd.DataFrame(values).set_axis(rows, axis=1))
    )


def plain_flows(net, run=pp.runpp, **columns):
    """A power flow for each row of `columns`, such as `load__p_mw`. Yields the solved net."""
    net = copy.deepcopy(net)
    net.controller = net.controller[:0]
    for row in zip(*map(np.asarray, columns.values()), strict=True):
        for name, values in zip(columns, row, strict=True):
            table, column = name.split("__")
            net[table][column] = values
        run(net, numba=False)
        yield net


def plain_import_kw(net, **columns):
    return [1e3 * one.res_ext_grid.p_mw.sum() for one in plain_flows(net, **columns)]
