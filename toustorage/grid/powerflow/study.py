"""What the batteries do to a feeder: power flows over all the readings, before and after."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools
from toustorage.errors import InputError
from toustorage.grid.flows import Flows
from toustorage.grid.placement import Loads, how_many
from toustorage.grid.powerflow import caveats, map_layout, results
from toustorage.grid.powerflow.batteries import Batteries
from toustorage.grid.powerflow.feeder import Feeder, Options
from toustorage.grid.powerflow.limits import Bounds
from toustorage.grid.powerflow.results import Study
from toustorage.grid.volt_var import VoltVar
from toustorage.readers.fleets import FleetSource, Progress
from toustorage.readers.nets import Label
from toustorage.simulation.limits import ByTime, StepLimits, passed, passed_notes
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.sizing import Sizing


def impact(
    net: pandapowerNet,
    sizing: Sizing,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    loads: Loads | None = None,
    generators: Mapping[Label, Label] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    worst_week: bool = False,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    volt_var: VoltVar = None,
    forecast: ForecastSource = None,
    power_factor: float | None = None,
    adoption: float = 1.0,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    solver: str | None = None,
    progress: Progress | None = None,
) -> Study:
    """Solve the feeder for every reading, without and with the batteries. `net` is left unchanged.

    meters: the customers' readings, or the net itself to use its own profiles.
    loads: by index of load, a customer or a list of them. Without it, loads are matched by name.
    generators: by index of sgen, the load whose meter it is behind. Its output is in the readings.
    start, end: solve only these days, both included. The batteries run from the first reading.
    worst_week: of those days, solve only the seven around the largest flow.
    feeder_limit_kw: batteries hold back or discharge to keep what the net's loads, generators and
        storage draw below this. Losses come on top.
    reverse_limit_kw, dim_kw: as in `replay`. These three may be Series by time.
    volt_var: the batteries' vars follow "ieee-1547", "vde-4105", "as-4777", or points such as
        [(0.95, 0.44), (1.05, -0.44)]: voltages in pu, and shares of the rating that are injected.
    forecast: as in `size`.
    power_factor: of the customers' loads that have no profile of reactive power, lagging. Without
        it, that of the load's row.
    adoption: the share that buys, of the customers whom a battery or the sizing's solar pays.
    order: who buys first: those with the shortest "payback", or "random" ones by `seed`.
    vm_limits_pu, max_loading_percent: beyond these, a step counts as in violation. Without them,
        each element's own limits hold, or else 0.9 to 1.1 pu and 100%.
    solver: the name of one. Without it, a plugin's if the net suits it, and else pandapower.
    progress: called with the groups that are read and their number, and then with the cases solved.
    """
    options = Options(
        loads, generators, start, end, worst_week, feeder_limit_kw, reverse_limit_kw, dim_kw,
        volt_var, power_factor, order, seed, solver, progress, forecast,
    )  # fmt: skip
    feeder = Feeder(net, sizing, meters, options)
    return studies(feeder, Bounds(net, vm_limits_pu, max_loading_percent), [charging], adoption)[0]


def adoption_sweep(
    net: pandapowerNet,
    sizing: Sizing,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    shares: Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    loads: Loads | None = None,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    solver: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The figures of `impact` for each share of adoption. Other keywords are as in `impact`.

    Those who buy at one share also buy at every larger one.
    """
    chosen = Options.named(loads=loads, order=order, seed=seed, solver=solver, **options)
    feeder = Feeder(net, sizing, meters, chosen)
    return sweep(feeder, Bounds(net, vm_limits_pu, max_loading_percent), charging, shares)


def studies(feeder: Feeder, bounds: Bounds, ways: Sequence[str], adoption: float) -> list[Study]:
    """One for each way of charging, over the same steps."""
    count, net = how_many(adoption, len(feeder.buyers)), feeder.net
    runs = {way: feeder.batteries(count, way) for way in ways}
    feeder.note(bounds.notes)
    feeder.keep_to_worst_week(list(runs.values()))
    nobody, times = feeder.batteries(0, ways[0]), feeder.times[feeder.steps]
    feeder.cases += 1 + len(ways)
    (row_before, worst_before, before, _), found = _solved(feeder, bounds, nobody, ways[0]), []
    for way, batteries in runs.items():
        row, worst, after, unsettled = _solved(feeder, bounds, batteries, way)
        cases, members = {"before": before, "after": after}, batteries.bought
        bought = members[["load", "customer", "capacity_kwh"]].reset_index(drop=True)
        bought.insert(1, "bus", feeder.loads.bus.to_numpy()[members.site])
        unbalance = None
        if feeder.solvers.three_phase:
            unbalance = pd.DataFrame(results.unbalance_percent(after), times, net.bus.index)
        found.append(
            Study(
                pd.DataFrame([row_before, row], pd.Index(cases, name="case")),
                pd.concat({"before": worst_before, "after": worst}, names=["case", "figure"]),
                results.voltages(after, times, net.bus.index),
                results.voltages(before, times, net.bus.index),
                pd.DataFrame({case: flows.import_kw for case, flows in cases.items()}, times),
                {case: times[np.isnan(flows.import_kw)] for case, flows in cases.items()},
                feeder.loads.customers.rename("customer"),
                feeder.members.load[feeder.buyers[:count]].unique().tolist(),
                way,
                bounds.limits,
                feeder.solvers.name,
                feeder.solvers.reason,
                tuple(feeder.notes),
                bought,
                map_layout.branches(net, cases),
                map_layout.positions(net),
                unbalance,
                pd.DataFrame([bounds.worst(one, times) for one in cases.values()], list(cases)),
                times[unsettled],
                feeder.sizing.tariff.currency,
                caveats.terms(feeder.sizing, way, vars(feeder.options)),
            )
        )
    return found


def sweep(feeder: Feeder, bounds: Bounds, charging: str, shares: Sequence[float]) -> pd.DataFrame:
    if not len(shares):
        raise InputError("shares is empty. Give at least one, from 0 to 1.")
    runs = [feeder.batteries(how_many(share, len(feeder.buyers)), charging) for share in shares]
    feeder.note(bounds.notes)
    feeder.keep_to_worst_week(runs)
    feeder.cases += len(runs)
    rows = [_solved(feeder, bounds, one, charging)[0] for one in runs]
    table = pd.DataFrame(rows, pd.Index(shares, name="adoption"))
    table.attrs = {"notes": tuple(feeder.notes)}
    return table


def _solved(
    feeder: Feeder, bounds: Bounds, batteries: Batteries, charging: str
) -> tuple[dict[str, float], pd.DataFrame, Flows, Bools]:
    """A row of the table, where its extremes are, the flows, and the steps that did not settle."""
    times, count, before = feeder.times[feeder.steps], len(batteries.members), feeder.runner.before
    (flows, unsettled), drawn_kw = feeder.solve(batteries), feeder.with_batteries_kw(batteries)
    row, worst = results.summarise(flows, times, feeder.hours, bounds)
    row |= {"steps_not_settled": unsettled.sum()} if feeder.curve else {}
    row |= {
        "customers_without_supply": feeder.without_supply,
        "batteries": len(batteries.bought),
        "capacity_kwh": batteries.members.capacity_kwh.sum(),
        **({"solar_kw": batteries.members.solar_kw.sum()} if feeder.sizing.solar else {}),
        "annual_net_saving": batteries.annual_net_saving,
        "annual_cost": before["annual_cost"] - batteries.annual_net_saving,
        "annual_curtailed_kwh": max(
            before["annual_curtailed_kwh"] - batteries.annual_spared_kwh, 0
        ),
    }
    if feeder.options.worst_week or feeder.window != slice(0, len(feeder.times)):
        row |= {
            "overall_peak_kw": drawn_kw.max(),
            "overall_peak_reverse_kw": max(-drawn_kw.min(), 0),
        }
    if feeder.limits.given:
        free = feeder.runner.run(count, charging, StepLimits())
        row["annual_limit_cost"] = free.annual_net_saving - batteries.annual_net_saving
    if feeder.limits.couples:
        limits = StepLimits._make(
            None if one is None else one[feeder.steps] for one in feeder.limits
        )
        drawn_kwh = pd.Series(drawn_kw[feeder.steps] * feeder.hours, times)
        row["hours_over_limit"] = (
            passed(limits, drawn_kwh.to_numpy()).any(axis=0).sum() * feeder.hours
        )
        if count:
            feeder.note([
                f"With {count:,} batteries and {charging} charging: {text}"
                for text in passed_notes(limits, drawn_kwh, feeder.minutes)
            ] + [
                "The feeder's limit holds for what loads, generators and batteries draw. The "
                "import also has the net's losses, so set the limit lower by those."
            ])  # fmt: skip
    return row, worst, flows, unsettled
