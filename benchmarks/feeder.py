"""The fleet's peak under each way of charging, and the speed of `impact` and of the controller."""

import copy
import importlib.util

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


def main():
    kwh = london()
    peaks(kwh)
    net = ts.read_network("create_kerber_vorstadtnetz_kabel_1")
    kwh = kwh.iloc[:, : len(net.load)].fillna(kwh.mean())
    net.load["name"] = kwh.columns
    sizing = ts.size(kwh, tariff("two-peak"), BATTERY)
    impact(net, sizing, kwh)
    controller(net, sizing, kwh)


if __name__ == "__main__":
    main()
