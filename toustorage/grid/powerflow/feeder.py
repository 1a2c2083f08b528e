"""Prepares a net for a study, and solves it with any number of batteries.

Making a `Feeder` does all that is the same for every case: it places the customers, reads their
meters, and works out what each load draws at each step without batteries. `study.py` and
`hosting.py` then call `replay` for some number of buyers, and `solve` for the power flows.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import CAUTION, check_choice, first_few, warn
from toustorage.grid import placement, supply, volt_var
from toustorage.grid.attached.attachment import detach
from toustorage.grid.placement import Loads, Placement
from toustorage.grid.powerflow import caveats, net_profiles, preparation, reactive, time_window
from toustorage.grid.powerflow.batteries import AdoptedBatteries, FeederBatteries
from toustorage.grid.powerflow.demand import PlacedReadings
from toustorage.grid.powerflow.solvers import SolvedFlows, Solvers
from toustorage.grid.powerflow.time_window import StudySteps
from toustorage.grid.sizings import OneOrMoreSizings, Sizings
from toustorage.grid.volt_var import VoltVar
from toustorage.inputs.meters import Meters, caution_notes, select
from toustorage.readers import nets
from toustorage.readers.fleets import FleetSource, Progress, in_memory, read_meters, scan_meters
from toustorage.readers.nets import Label, NetProfile
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.sizing.accounts import YEAR_HOURS
from toustorage.sizing.forecasts import ForecastSource

# Fewer days of readings than this miss much of a year, so annual figures get a caution.
_DAYS_FOR_A_YEAR = 300
# Under a limit, many steps tie for the largest flow. This share of the flow without batteries
# breaks the tie in favour of the step at which the batteries have most to do.
_TIE_BREAK_SHARE = 1e-3


@dataclass(frozen=True)
class StudyOptions:
    """The keywords that all kinds of feeder study share. `impact` documents each of them."""

    loads: Loads | None = None
    generators: Mapping[Label, Label] | None = None
    start: str | date | None = None
    end: str | date | None = None
    worst_week: bool = False
    feeder_limit_kw: ByTime = None
    reverse_limit_kw: ByTime = None
    dim_kw: ByTime = None
    volt_var: VoltVar = None
    power_factor: float | None = None
    order: str = "payback"
    seed: int = 0
    solver: str | None = None
    progress: Progress | None = None
    forecast: ForecastSource = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Like the constructor, but an unknown keyword raises an `InputError` with a hint."""
        for name in keywords:
            check_choice("keyword", name, [field.name for field in fields(cls)])
        return cls(**keywords)


@dataclass
class CaseCounter:
    """Counts the cases that are solved, for the progress report. Callers raise `planned`."""

    progress: Progress | None
    planned: int = 0
    solved: int = 0

    def report(self) -> None:
        """Tell the user's function how far the work is."""
        if self.progress:
            self.progress(self.solved, self.planned)


class Feeder:
    """A copy of a net with customers at its loads, ready for power flows.

    Attributes
    ----------
    net : pandapowerNet
        The copy, without any batteries that were attached to the original.
    loads, members : pandas.DataFrame
        The loads that have customers, and the customers at them, as in `Placement`. A member also
        has its `column` of the readings, the `scale` that multiplies them, and its `copy` in
        `PlacedReadings`.
    buyers : numpy.ndarray
        The positions in `members` of all who would buy, in the order of buying.
    times : pandas.DatetimeIndex
        The times of all the readings. Steps are positions in `times`.
    window : slice
        The steps from `start` to `end`.
    steps : numpy.ndarray
        The steps that are solved.
    drawn_kw : numpy.ndarray
        What all elements draw together at each of the `times`, without batteries and losses.
    limits : StepLimits
        The limits on the feeder's flow, and dimming.
    annual_kwh : float
        What the members draw in a year without batteries, less what they feed in.
    device_figures : dict
        The columns of `Study.table` on the devices that `electrify` added, if any.
    cases : CaseCounter
        The calls of `solve`.
    notes : list of str
        The notes so far.
    add_notes : callable
        Takes a list of notes, keeps those that are new, and issues them as warnings.
    """

    def __init__(
        self,
        net: pandapowerNet,
        sizing: OneOrMoreSizings,
        meters: FleetSource,
        options: StudyOptions,
    ) -> None:
        self.sizings = sizings = Sizings(sizing)
        self.options = options
        # The sizings' notes bear on the study too. The user has already been warned of them.
        self.notes = list(
            dict.fromkeys(note for part in sizings.parts for note in part.assumptions)
        )
        # The batteries' runner keeps this function. A method would make a cycle of references,
        # and a finished study's readings would stay in memory until a garbage collection.
        self.add_notes = partial(_add_new_notes, self.notes)
        self.cases = CaseCounter(options.progress)
        self.volt_var_curve = volt_var.curve(options.volt_var)

        placed = placement.place(net, sizings, options.loads, options.generators)
        meters = _read_meters(meters, placed, options)
        self.notes += [note for note in meters.assumptions if note not in self.notes]
        self.times = meters.kwh.index
        self.minutes = meters.interval_minutes
        self.step_hours = self.minutes / 60
        self.window = time_window.between(self.times, options.start, options.end)
        study_steps = StudySteps(self.times, self.minutes, self.window, sizings.timezone)
        self.net = copy.deepcopy(net)
        detach(self.net)

        # The readings take the place of what is behind the customers' meters.
        placed, notes = preparation.with_usable_readings(placed, meters, sizings)
        self.add_notes(notes)
        self.loads, self.members = placed.loads, placed.members
        generators, notes = preparation.split_generators(self.net, placed)
        self.add_notes(notes)
        profiles, notes = net_profiles.take_over(
            self.net, self.loads, generators.absorbed, study_steps
        )
        self.add_notes(notes)
        bus_has_supply = supply.supplied(self.net)
        readings_are_scaled = _is_read_from_net(meters)
        self._scale_members(net, bus_has_supply, readings_are_scaled)
        preparation.clear_metered_rows(self.net, self.loads, generators.absorbed)
        self.add_notes(placement.generator_notes(net, placed, "are counted on top of the readings"))

        # The customers' active power, and their batteries.
        self.add_notes(caveats.on_devices(sizings, meters, options.dim_kw))
        self.device_figures = _device_figures(meters, self.members)
        meters = self._meters_of_members(meters)
        readings = PlacedReadings(meters, sizings, self.members, len(self.loads))
        self.members["copy"] = readings.copy_of_member
        self.add_notes(readings.notes)
        p_mw = readings.by_load_kwh / self.step_hours / 1e3
        self.annual_kwh = readings.mean_kwh * YEAR_HOURS / self.step_hours
        self.steps, notes = time_window.observed_steps(meters, self.window)
        self.add_notes(notes)
        supplied_members = self.members[self.members.scale > 0]
        self.buyers = placement.buyers(supplied_members, options.order, options.seed)
        self.runner = FeederBatteries(
            sizings, self.members, self.buyers, meters, readings, options.forecast, self.add_notes
        )
        self.add_notes(caveats.on_solar(self.members.loc[self.buyers]))

        # The customers' reactive power, and the rest of the net.
        q_mvar = self._reactive_mvar(net, p_mw, profiles, study_steps, readings_are_scaled)
        other_rows = preparation.other_rows(self.net, self.loads, bus_has_supply)
        self.add_notes(caveats.on_other_elements(self.net, other_rows, profiles, placed.generators))
        self.add_notes(caveats.on_meters(placed, generators.remote, sizings.curtail))
        self.add_notes(caveats.on_readings(net, placed, p_mw))
        preparation.add_back_remote_output(
            p_mw, self.net, self.loads, generators.remote, profiles, bus_has_supply
        )
        other_mw = preparation.other_elements_mw(
            self.net, other_rows, profiles, bus_has_supply, len(self.times)
        )
        self.drawn_kw = 1e3 * (p_mw.sum(axis=1) + other_mw)

        limits = FeederLimits(options.feeder_limit_kw, options.reverse_limit_kw, options.dim_kw)
        self.limits, notes = limits.on(self.times, self.minutes, sizings.timezone)
        self.add_notes([*notes, *sizings.notes_under(self.limits)])
        phase_shares, phase_notes = placement.phase_shares(net, self.loads)
        self.solvers = Solvers(
            self.net,
            self.loads,
            p_mw,
            q_mvar,
            profiles,
            phase_shares,
            options.solver,
            len(self.steps),
        )
        if self.solvers.is_three_phase:
            self.add_notes(phase_notes)
        self.add_notes(net.get(nets.NOTES, ()))

    def replay(
        self, buyer_count: int, charging: str, only_steps: Bools | None = None
    ) -> AdoptedBatteries:
        """Replay the batteries of the first `buyer_count` buyers, under the feeder's limits.

        With the mask `only_steps`, only those steps are run, and no money is worked out.
        """
        limits_for_batteries = self.limits.beside(self.drawn_kw * self.step_hours)
        return self.runner.run(buyer_count, charging, limits_for_batteries, only_steps)

    def drawn_with_kw(self, batteries: AdoptedBatteries) -> Floats:
        """What all elements and these batteries draw at each of the `times`, without losses."""
        return np.asarray(self.drawn_kw + 1e3 * batteries.load_mw.sum(axis=1))

    def in_worst_week(
        self, replays: Sequence[AdoptedBatteries], each_direction: bool = False
    ) -> Self:
        """If the options ask for it, the feeder with only the `steps` around the largest flow.

        The result shares its notes and its count of cases with this feeder.
        """
        if not self.options.worst_week:
            return self
        tie_break_kw = _TIE_BREAK_SHARE * self.drawn_kw
        flow_kw = np.array([self.drawn_with_kw(batteries) + tie_break_kw for batteries in replays])
        is_in_week, notes = time_window.worst_week(
            self.times[self.steps], flow_kw[:, self.steps], each_direction
        )
        self.add_notes(notes)
        narrowed = copy.copy(self)
        narrowed.steps = self.steps[is_in_week]
        return narrowed

    def with_further_load(self, bus: int, load_kw: Floats) -> Self:
        """The feeder with one more load, such as a grid battery. `load_kw` is for all `times`."""
        feeder = copy.copy(self)
        feeder.solvers = self.solvers.with_further_load(bus, load_kw / 1e3)
        feeder.drawn_kw = self.drawn_kw + load_kw
        return feeder

    def solve(self, batteries: AdoptedBatteries) -> SolvedFlows:
        """Solve all the `steps` with these batteries, report progress, and note any failures."""
        self.cases.planned = max(self.cases.planned, self.cases.solved + 1)
        self.cases.report()
        solved = self.solve_at(batteries, self.steps)
        self.cases.solved += 1
        self.cases.report()

        times = self.times[self.steps]
        notes = []
        not_converged = times[np.isnan(solved.flows.import_kw)]
        if len(not_converged):
            notes.append(
                f"With {batteries.in_words} the power flow did not converge at "
                f"{first_few(not_converged)}. Those steps are NaN, and count as in violation."
            )
        if solved.is_unsettled.any():
            notes.append(
                f"With {batteries.in_words} volt-var did not settle at "
                f"{first_few(times[solved.is_unsettled])}. Those steps show its last try. Give a "
                "curve that is less steep."
            )
        self.add_notes(notes)
        return solved

    def solve_at(self, batteries: AdoptedBatteries, steps: Ints) -> SolvedFlows:
        """Solve some steps with these batteries, without notes or a progress report."""
        owners, curve = batteries.battery_owners, self.volt_var_curve
        if curve is None or owners.empty:
            flows = self.solvers.solve(batteries.load_mw, steps)
            return SolvedFlows(flows, is_unsettled=np.zeros(len(steps), bool))
        inverter_mva = curve.ratings_mva(owners.power_kw.to_numpy())
        by_load_mva = np.bincount(owners.site, inverter_mva, len(self.loads)).astype(float)
        return self.solvers.solve_with_volt_var(batteries.load_mw, steps, curve, by_load_mva)

    def _scale_members(
        self, original_net: pandapowerNet, bus_has_supply: Bools, readings_are_scaled: bool
    ) -> None:
        """Give each member the `scale` that multiplies its readings, which is 0 without supply."""
        loads, sites = self.loads, self.members.site
        preparation.reset_profiled_columns(loads, nets.profiles(original_net))
        is_live = supply.is_live(self.net, loads, bus_has_supply)
        # A list names all the customers at a load, so there the scaling can only switch them off.
        ignores_scaling = loads.listed | readings_are_scaled
        scaling = np.where(ignores_scaling, loads.scaling > 0, loads.scaling)
        self.members["scale"] = (scaling * is_live)[sites]
        self.unsupplied_count = int((loads.in_service & ~is_live).to_numpy()[sites].sum())
        self.add_notes(caveats.on_loads(loads, is_live, self.unsupplied_count, readings_are_scaled))

    def _meters_of_members(self, meters: Meters) -> Meters:
        """Keep only the members' readings, renumber each member's `column`, and add cautions."""
        used_columns, self.members["column"] = np.unique(self.members.column, return_inverse=True)
        meters = select(meters, used_columns)
        self.add_notes(caution_notes(meters.cautions))
        days = len(self.times) * self.step_hours / 24
        if days < _DAYS_FOR_A_YEAR:
            self.add_notes(
                [f"{CAUTION}the feeder's annual money rests on only {days:.3g} days of readings."]
            )
        return meters

    def _reactive_mvar(
        self,
        original_net: pandapowerNet,
        p_mw: Floats,
        profiles: Sequence[NetProfile],
        study_steps: StudySteps,
        readings_are_scaled: bool,
    ) -> Floats:
        if readings_are_scaled:  # the net's reactive power must be scaled as its readings were
            scaling = net_profiles.scaling_by_step(original_net, self.loads, study_steps)
        else:
            scaling = self.loads.scaling.to_numpy(float)[None]
        q_mvar, notes = reactive.reactive_mvar(
            original_net, self.loads, p_mw, profiles, self.options.power_factor, scaling
        )
        self.add_notes(notes)
        return q_mvar


def _add_new_notes(kept_notes: list[str], notes: Sequence[str]) -> None:
    new_notes = [note for note in notes if note not in kept_notes]
    kept_notes.extend(new_notes)
    warn(new_notes)


def _read_meters(source: FleetSource, placed: Placement, options: StudyOptions) -> Meters:
    if nets.is_net(source):
        by = "bus" if placed.by_bus else None
        return read_meters(source, generators=options.generators, by=by)
    # Of a large fleet, only the customers on this feeder are loaded.
    return in_memory(scan_meters(source), placed.members.customer, options.progress)


def _device_figures(meters: Meters, members: pd.DataFrame) -> dict[str, float]:
    if meters.devices.empty:
        return {}
    devices = meters.devices.reindex(meters.kwh.columns[members.column])
    per_year = YEAR_HOURS * 60 / meters.interval_minutes / len(meters.kwh)
    return {
        f"annual_{name}": per_year * np.nansum(devices[name].to_numpy() * members.scale)
        for name in ("late_kwh", "unserved_kwh")
    }


def _is_read_from_net(meters: Meters) -> bool:
    """Whether the readings are a net's own profiles, which already hold the loads' scaling."""
    return any(file.get("format") == nets.FORMAT for file in meters.facts.get("files", ()))
