"""The fleet's peak under each way of charging, and the speed of `impact` and of the controller."""

import copy
import importlib.util
import resource

import numpy as np
import pandapower as pp
import pandas as pd
from common import BATTERY, london, race, seconds, tariff
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import toustorage as ts

NUMBA = bool(importlib.util.find_spec("numba"))


def peaks(kwh):
    meters = ts.read_meters(kwh)
    sizing = ts.size(meters, tariff("two-peak"), BATTERY)
    for charging in "immediate", "spread", "valley":
        run = ts.replay(sizing, meters, charging)
        peak = (kwh + run.battery_kwh).sum(axis=1).max() / kwh.sum(axis=1).max()
        kept = run.table.annual_net_saving.sum() / sizing.table.annual_net_saving.sum()
        print(f"{kwh.shape[1]} homes, {charging}: peak x {peak:.3f}, net saving x {kept:.4f}")


def impact(net, sizing, kwh):
    meters, studies = ts.read_meters(kwh), []
    [(first, warm)] = race([lambda: studies.append(ts.impact(net, sizing, meters))], 2)
    p_mw = (kwh + ts.replay(sizing, meters).battery_kwh).to_numpy() * 2 / 1e3
    plain, steps, errors = copy.deepcopy(net), range(0, len(kwh), 40), []
    pp.runpp(plain, numba=NUMBA)

    def step(t):
        plain.load["p_mw"] = p_mw[t]
        spent = seconds(lambda: pp.runpp(plain, numba=NUMBA))
        errors.append(np.abs(plain.res_bus.vm_pu - studies[0].vm_pu.iloc[t]).max())
        return spent

    loop = np.mean([step(t) for t in steps]) * len(kwh)
    print(
        f"impact with {studies[0].solver}, both cases: {first:.1f} s at first, then {warm:.1f} s. "
        f"One runpp a step, one case: {loop:.0f} s (from {len(steps)} steps), x {loop / warm:.0f}. "
        f"Largest difference {max(errors):.1e} pu."
    )


def controller(net, sizing, kwh, steps=192):
    net = copy.deepcopy(net)
    p_mw = pd.DataFrame(kwh.to_numpy()[:steps] * 2 / 1e3, columns=net.load.index.tolist())
    ConstControl(net, "load", "p_mw", net.load.index.tolist(), p_mw.columns.tolist(), DFData(p_mw))
    attached = copy.deepcopy(net)
    ts.attach(attached, sizing, kwh.index[:steps])

    def run(one):
        OutputWriter(one, log_variables=[("res_bus", "vm_pu"), ("res_storage", "p_mw")])
        run_timeseries(one, range(steps), verbose=False, numba=NUMBA)

    (_, alone), (_, both) = race([lambda: run(net), lambda: run(attached)], 7)
    print(
        f"run_timeseries: {1e3 * alone / steps:.1f} ms a step, x {both / alone:.2f} with batteries"
    )


def limit(kwh):
    meters, peak_kw = ts.read_meters(kwh), 2 * kwh.sum(axis=1).max()
    for name in "two-peak", "evening-peak":
        sizing = ts.size(meters, tariff(name), BATTERY)
        for share in 1, 0.9, 0.8:
            run = ts.replay(sizing, meters, feeder_limit_kw=share * peak_kw)
            peak = 2 * (kwh + run.battery_kwh).sum(axis=1).max() / peak_kw
            kept = run.table.annual_net_saving.sum() / sizing.table.annual_net_saving.sum()
            print(
                f"{name}, limit at {share} of the peak: peak x {peak:.3f}, net saving x {kept:.3f}"
            )


def large_net(kwh):
    """mv_oberrhein, populated up to its rated power."""
    meters, net = ts.read_meters(kwh), ts.read_network("mv_oberrhein")
    sizing = ts.size(meters, tariff("two-peak"), BATTERY)
    loads, found = ts.populate(net, sizing), []
    [(first, warm)] = race([lambda: ts.impact(net, sizing, meters, loads=loads)], 1)
    search = seconds(lambda: found.append(ts.hosting_capacity(net, sizing, meters, loads=loads)))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    [(_, step)] = race([lambda: pp.runpp(net, numba=NUMBA)], 200)
    year = step * len(kwh)
    print(
        f"mv_oberrhein with {sum(map(len, loads.values())):,} homes. One runpp a step: {year:.0f} "
        f"s a case. impact, two cases: {first:.1f} s at first, then {warm:.1f} s, x "
        f"{2 * year / warm:.0f}. hosting_capacity, three ways: {search:.0f} s. Peak memory "
        f"{peak_gb:.1f} GB."
    )
    print(found[0].to_string())


def three_phase(kwh, steps=10):
    net = ts.read_network("ieee_european_lv_asymmetric")
    meters = ts.read_meters(kwh.iloc[:, :55])
    sizing, loads = ts.size(meters, tariff("two-peak"), BATTERY), dict(enumerate(meters.kwh))
    studies = []

    def solve(**options):
        return seconds(
            lambda: studies.append(ts.impact(net, sizing, meters, loads=loads, **options))
        )

    year = solve()
    few = solve(end=kwh.index[steps - 1], solver="pandapower")
    gap = (studies[0].vm_pu[:steps] - studies[1].vm_pu).abs().max(axis=None)
    print(
        f"Three phases with {studies[0].solver}: {year:.0f} s a year, x "
        f"{few / steps * len(kwh) / year:.0f} against runpp_3ph, within {gap:.1e} pu."
    )


def main():
    kwh = london()
    large_net(kwh)
    three_phase(kwh)
    limit(kwh)
    peaks(kwh)
    net = ts.read_network("create_kerber_vorstadtnetz_kabel_1")
    kwh = kwh.iloc[:, : len(net.load)].fillna(kwh.mean())
    net.load["name"] = kwh.columns
    sizing = ts.size(kwh, tariff("two-peak"), BATTERY)
    impact(net, sizing, kwh)
    controller(net, sizing, kwh)


if __name__ == "__main__":
    main()
