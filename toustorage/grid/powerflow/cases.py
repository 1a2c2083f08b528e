"""Solves one case of a feeder study, and puts two cases together as a `Study`.

A *case* is the feeder with the batteries of some number of buyers, which may be none. `study.py`
chooses the cases. Each case gives one row of `Study.table`, or of the table of `adoption_sweep`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats
from toustorage.errors import InputError
from toustorage.grid.flows import Flows
from toustorage.grid.powerflow import (
    assets,
    caveats,
    grid_batteries,
    map_layout,
    results,
    time_window,
)
from toustorage.grid.powerflow.batteries import AdoptedBatteries
from toustorage.grid.powerflow.feeder import Feeder
from toustorage.grid.powerflow.grid_batteries import GridBattery
from toustorage.grid.powerflow.limits import ElementLimits, Extremes
from toustorage.grid.powerflow.results import Study
from toustorage.simulation.limits import StepLimits, passed, passed_notes


class SolvedCase(NamedTuple):
    """The feeder with one set of batteries."""

    batteries: AdoptedBatteries
    figures: dict[str, float]  # the case's row of `Study.table`
    worst: pd.DataFrame  # the case's rows of `Study.worst`
    flows: Flows
    extremes: Extremes
    is_unsettled: Bools  # by solved step: whether volt-var failed to settle


def solve_case(
    feeder: Feeder, bounds: ElementLimits, batteries: AdoptedBatteries, charging: str
) -> SolvedCase:
    """Solve the power flows with these batteries, and work out the case's figures."""
    baseline = feeder.runner.baseline
    flows, is_unsettled = feeder.solve(batteries)
    extremes = bounds.extremes(flows)
    times = feeder.times[feeder.steps]
    figures, worst = results.summarise(flows, extremes, times, feeder.step_hours, bounds)
    if feeder.volt_var_curve is not None:
        figures["steps_not_settled"] = is_unsettled.sum()

    figures["customers_without_supply"] = feeder.unsupplied_count
    figures["batteries"] = len(batteries.battery_owners)
    figures["capacity_kwh"] = batteries.members.capacity_kwh.sum()
    if feeder.sizings.has_solar:
        figures["buyers"] = len(batteries.members)
        figures["solar_kw"] = batteries.members.solar_kw.sum()
    figures["annual_net_saving"] = batteries.annual_net_saving
    figures["annual_cost"] = baseline.cost - batteries.annual_net_saving
    figures["annual_curtailed_kwh"] = max(baseline.curtailed_kwh - batteries.annual_spared_kwh, 0)

    figures |= feeder.device_figures

    drawn_kw = feeder.drawn_with_kw(batteries)
    feeder.add_notes(
        time_window.empty_start_notes(feeder.times, feeder.steps, feeder.drawn_kw, drawn_kw)
    )
    if feeder.options.worst_week or feeder.window != slice(0, len(feeder.times)):
        figures["overall_peak_kw"] = drawn_kw.max()
        figures["overall_peak_reverse_kw"] = max(-drawn_kw.min(), 0)
    buyer_count = len(batteries.members)
    if feeder.limits.given:
        unlimited = feeder.runner.run(buyer_count, charging, StepLimits())
        figures["annual_limit_cost"] = unlimited.annual_net_saving - batteries.annual_net_saving
    if feeder.limits.couples:
        figures["hours_over_limit"] = _hours_over_limit(feeder, drawn_kw, batteries, charging)
    return SolvedCase(batteries, figures, worst, flows, extremes, is_unsettled)


def _hours_over_limit(
    feeder: Feeder, drawn_kw: Floats, batteries: AdoptedBatteries, charging: str
) -> float:
    """For how long the solved steps pass a limit on the feeder's flow. Adds notes on when."""
    steps = feeder.steps
    limits = StepLimits._make(None if kwh is None else kwh[steps] for kwh in feeder.limits)
    drawn_kwh = pd.Series(drawn_kw[steps] * feeder.step_hours, feeder.times[steps])
    is_over_limit = passed(limits, drawn_kwh.to_numpy()).any(axis=0)
    if len(batteries.members):
        notes = [
            f"With {batteries.in_words} and {charging} charging: {note}"
            for note in passed_notes(limits, drawn_kwh, feeder.minutes)
        ]
        notes.append(
            "The feeder's limit holds for what loads, generators and batteries draw. The "
            "import also has the net's losses, so set the limit lower by those."
        )
        feeder.add_notes(notes)
    return float(is_over_limit.sum() * feeder.step_hours)


def with_grid_battery(feeder: Feeder, batteries: AdoptedBatteries, battery: GridBattery) -> Feeder:
    """The feeder with a grid battery that answers the import which these batteries cause."""
    if not isinstance(battery, GridBattery):
        raise InputError("grid_battery must be a result of toustorage.grid_battery.")
    net = feeder.net
    feeding_buses = [
        *net.trafo.lv_bus[net.trafo.in_service],
        *net.trafo3w.lv_bus[net.trafo3w.in_service],
    ]
    buses = set(feeding_buses or net.ext_grid.bus[net.ext_grid.in_service])
    if len(buses) != 1:
        raise InputError(
            "A grid battery stands at the one bus that feeds the net, but this net's transformers "
            f"or supplies are at {len(buses)} buses. Study each feeder as a net of its own."
        )
    import_kw = feeder.solve_at(batteries, feeder.steps).flows.import_kw
    # Where the power flow fails without the battery, the flow before losses stands in.
    import_kw = np.where(
        np.isnan(import_kw), feeder.drawn_with_kw(batteries)[feeder.steps], import_kw
    )
    battery_kw = np.zeros(len(feeder.times))
    battery_kw[feeder.steps], notes = grid_batteries.schedule_kw(
        battery, import_kw, feeder.step_hours
    )
    feeder.add_notes(notes)
    return feeder.with_further_load(int(buses.pop()), battery_kw)


def as_study(
    feeder: Feeder,
    bounds: ElementLimits,
    before: SolvedCase,
    after: SolvedCase,
    charging: str,
    grid_battery: GridBattery | None,
) -> Study:
    """Put the cases without and with batteries together."""
    net, times = feeder.net, feeder.times[feeder.steps]
    flows_by_case = {"before": before.flows, "after": after.flows}
    case_names = list(flows_by_case)
    import_kw = {case: flows.import_kw for case, flows in flows_by_case.items()}
    binding = [bounds.binding(case.flows, case.extremes, times) for case in (before, after)]

    buyers = feeder.buyers[: len(after.batteries.members)]
    owners = after.batteries.battery_owners
    batteries = owners[["load", "customer", "capacity_kwh"]].reset_index(drop=True)
    batteries.insert(1, "bus", feeder.loads.bus.to_numpy()[owners.site])
    unbalance = None
    if feeder.solvers.is_three_phase:
        unbalance = pd.DataFrame(results.unbalance_percent(after.flows), times, net.bus.index)

    return Study(
        table=pd.DataFrame([before.figures, after.figures], pd.Index(case_names, name="case")),
        worst=pd.concat({"before": before.worst, "after": after.worst}, names=["case", "figure"]),
        vm_pu=results.voltages(after.flows, times, net.bus.index),
        vm_pu_before=results.voltages(before.flows, times, net.bus.index),
        import_kw=pd.DataFrame(import_kw, times),
        not_converged={case: times[np.isnan(kw)] for case, kw in import_kw.items()},
        customers=feeder.loads.customers.rename("customer"),
        adopters=feeder.members.load[buyers].unique().tolist(),
        charging=charging,
        limits=bounds.limits,
        solver=feeder.solvers.name,
        solver_reason=feeder.solvers.reason,
        notes=tuple(feeder.notes),
        batteries=batteries,
        branches=map_layout.branches(net, {"before": before.extremes, "after": after.extremes}),
        buses=map_layout.bus_positions(net),
        unbalance_percent=unbalance,
        binding=pd.DataFrame(binding, case_names),
        not_settled=times[after.is_unsettled],
        currency=feeder.sizings.currency,
        terms=caveats.describe_terms(feeder.sizings, charging, vars(feeder.options)),
        assets=assets.table(net, bounds, before.extremes, after.extremes, times, feeder.step_hours),
        annual_kwh=feeder.annual_kwh,
        grid_battery=grid_battery,
    )
