"""The fleet's peak under each way of charging, and the speed of `impact` and of the controller."""

import copy
import importlib.util
import resource

import numpy as np
import pandapower as pp
import pandas as pd
from common import BATTERY, data, london, race, seconds, tariff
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
    limit_kw = found[0].peak_kw.min()
    search = seconds(
        lambda: found.append(
            ts.hosting_capacity(net, sizing, meters, loads=loads, feeder_limit_kw=limit_kw)
        )
    )
    print(f"The same under a limit of {limit_kw:,.0f} kW: {search:.0f} s.\n{found[1].to_string()}")


def volt_var(name, kwh, homes):
    """Against `runpp`, iterated to the fixed point from the vars of the step before."""
    meters, net = ts.read_meters(kwh), ts.read_network(name)
    sizing = ts.size(meters, tariff("two-peak"), BATTERY)
    net.load["q_mvar"], studies = 0.0, []
    loads = dict(zip(net.load.index, np.resize(kwh.columns, len(net.load)), strict=True))
    net.load["scaling"] = homes
    sizing = ts.size(
        meters, tariff("two-peak"), BATTERY, capacity_kwh=homes * sizing.table.capacity_kwh
    )
    [(_, warm)] = race(
        [lambda: studies.append(ts.impact(net, sizing, meters, loads=loads, volt_var="ieee-1547"))],
        1,
    )
    own = [*loads.values()]
    p_mw = (homes * kwh + ts.replay(sizing, homes * kwh).battery_kwh)[own].to_numpy() / 500
    rating_mva, errors, runs = sizing.table.power_kw[own].to_numpy() / 900, [], []
    net.load["scaling"] = 1.0
    pp.runpp(net, numba=NUMBA)

    def settle(t):
        net.load["p_mw"], error, damping = p_mw[t], np.inf, 0.8
        while np.any(np.abs(error) > 1e-4 * rating_mva):
            runs.append(pp.runpp(net, numba=NUMBA))
            share = np.interp(
                net.res_bus.vm_pu[net.load.bus], [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]
            )
            last, error = error, -share * rating_mva - net.load.q_mvar
            damping *= 0.6 if np.isfinite(last).all() and last @ error < 0 else 1
            net.load["q_mvar"] += max(damping, 0.2) * error
        errors.append(np.abs(net.res_bus.vm_pu - studies[0].vm_pu.iloc[t]).max())

    steps = [day * 48 + step for day in range(10, 365, 120) for step in range(48)]
    loop = seconds(lambda: [settle(t) for t in steps]) / len(steps) * len(kwh)
    print(
        f"Volt-var on {name}: impact, both cases, {warm:.1f} s. The loop, one case: {loop:.0f} s "
        f"({len(runs) / len(steps):.1f} flows a step), x {loop / warm:.0f}, within "
        f"{max(errors):.1e} pu. Not settled: {len(studies[0].not_settled)}."
    )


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


def samples(kwh, seeds=15):
    """The peak of repeated and of estimated homes, against that of real ones."""
    net, kwh = ts.read_network("simple_four_bus_system"), kwh.fillna(kwh.mean())
    repeated, estimated, own_peaks = [], {20: [], 99: []}, []
    for seed in range(seeds):
        shuffled = kwh.sample(frac=1, axis=1, random_state=seed)
        sample = shuffled.iloc[:, :20]
        sizing = ts.size(sample, tariff("two-peak"), BATTERY, capacity_kwh=0)
        loads = ts.populate(net, sizing, {0: 200})
        net.load["p_mw"] = net.sgen["p_mw"] = 0.0
        table = ts.impact(net, sizing, sample, loads=loads, end=kwh.index[0]).table
        repeated.append(table.overall_peak_kw.before / (400 * kwh.mean(axis=1).max()))
        real = shuffled.iloc[:, :100]
        for count, ratios in estimated.items():
            made = ts.estimate_meters(
                real.sum(), shuffled.iloc[:, 100 : 100 + count], seed=seed
            ).kwh
            ratios.append(made.sum(axis=1).max() / real.sum(axis=1).max())
        own_peaks.append(made.max().median() / real.max().median())
    for name, ratios in {
        "20 homes, ten times": repeated,
        **{f"100 homes estimated like {count}": ratios for count, ratios in estimated.items()},
        "The median home's own peak in the last": own_peaks,
    }.items():
        print(
            f"{name}: x {np.median(ratios[:5]):.2f} in the median of five, {np.median(ratios):.2f} "
            f"of {seeds}, from {min(ratios):.2f} to {max(ratios):.2f}."
        )


def cars():
    real = pd.read_parquet(data("cars/norway_sessions.parquet"))
    times = pd.date_range("2019", "2020", freq="30min", inclusive="left")
    for name, sessions in ("Synthetic", None), ("Recorded", real):
        figures = []
        for count in 10, 100:
            fleet, offer = (
                pd.DataFrame(0.0, times, range(count)),
                ts.Cars(1, 7.2, sessions=sessions),
            )
            draws = [ts.electrify(fleet, offer, seed=seed).kwh.mean(axis=1) for seed in range(9)]
            figures.append(f"{np.median([2 * kwh.max() for kwh in draws]):.1f} kW for {count}")
        kwh = sum(draws) / len(draws)
        evening = kwh.between_time("15:00", "21:59").sum() / kwh.sum()
        print(
            f"{name} cars: {kwh.sum():,.0f} kWh, {evening:.0%} at 15-22, peak {', '.join(figures)}."
        )


def draws(kwh, count=50):
    """Whole draws of a year: the devices, the sizing, and the power flows of both cases."""
    net = ts.read_network("create_kerber_vorstadtnetz_kabel_1")
    today = ts.read_meters(kwh.iloc[:, : len(net.load)])
    net.load["name"], times, prices = today.kwh.columns, today.kwh.index, tariff("two-peak")
    air_c = pd.Series(10 - 8 * np.cos(2 * np.pi * (times.dayofyear - 20) / 365), times)
    [(_, step)] = race([lambda: pp.runpp(net, numba=NUMBA)], 200)

    def draw(seed, solver):
        later = ts.electrify(today, ts.Cars(0.4), ts.HeatPumps(0.3, air_c), seed=seed)
        return ts.impact(net, ts.size(later, prices, BATTERY), later, solver=solver)

    for solver, seeds in ("z-bus", range(count)), (None, range(3)):
        each = seconds(lambda: ts.overload_risk(draw(seed, solver) for seed in seeds)) / len(seeds)  # noqa: B023
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{len(seeds)} draws by {solver or 'the default solver'}: {each:.2f} s each, within "
            f"{peak_gb:.1f} GB. A runpp a step, both cases: x {2 * step * len(times) / each:.0f}."
        )


def main():
    kwh = london()
    draws(kwh)
    samples(kwh)
    cars()
    large_net(kwh)
    three_phase(kwh)
    whole = kwh.fillna(kwh.mean())
    volt_var("create_kerber_vorstadtnetz_kabel_1", whole, 1)
    volt_var("mv_oberrhein", whole, 100)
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
