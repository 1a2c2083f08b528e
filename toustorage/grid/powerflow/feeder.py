"""A net made ready for a study: what every load draws at every step, with any of the batteries."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import for_customers
from toustorage.errors import CAUTION, InputError, check_choice, first_few, warn
from toustorage.grid import placement, supply, volt_var
from toustorage.grid.attached.attachment import detach
from toustorage.grid.flows import Flows
from toustorage.grid.placement import Loads
from toustorage.grid.powerflow import caveats, demand, net_profiles, reactive
from toustorage.grid.powerflow.batteries import Batteries, Runner
from toustorage.grid.powerflow.solvers import Solvers
from toustorage.grid.volt_var import VoltVar
from toustorage.inputs.connection import export_kwh
from toustorage.inputs.meters import Meters, caution_notes, filled_note, positions, select
from toustorage.readers import nets
from toustorage.readers.fleets import FleetSource, Progress, gathered, read_meters, scan_meters
from toustorage.readers.nets import Label, Profile
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.sizing import accounts, forecasts
from toustorage.sizing.forecasts import ForecastSource
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.calendars import moment


@dataclass(frozen=True)
class Options:
    """As in `impact`."""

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
    def named(cls, **given: Any) -> "Options":
        for name in given:
            check_choice("keyword", name, [one.name for one in fields(cls)])
        return cls(**given)


class Feeder:
    """Steps are numbered as the readings are. `steps` are those to be solved."""

    def __init__(
        self, net: pandapowerNet, sizing: Sizing, meters: FleetSource, options: Options
    ) -> None:
        self.sizing, self.options, self.notes = sizing, options, list[str]()
        self._solved = self.cases = 0  # runs of power flows, and as many as are known to come
        self.curve = volt_var.curve(options.volt_var)
        placed = placement.place(net, sizing, options.loads, options.generators)
        if nets.is_net(meters):
            read = read_meters(
                meters, generators=options.generators, by="bus" if placed.by_bus else None
            )
        else:  # of a large fleet, only those on this feeder
            read = gathered(scan_meters(meters), placed.members.customer, options.progress)
        self.times, self.minutes = read.kwh.index, read.interval_minutes
        self.hours, self.window = self.minutes / 60, _window(self.times, options)
        self.net = copy.deepcopy(net)
        detach(self.net)

        placed = self._with_readings(placed, read)
        self.loads, self.members = placed.loads, placed.members
        steps = net_profiles.Steps(self.times, self.minutes, self.window, sizing.tariff.timezone)
        absorbed, apart = self._generators(placed.generators)
        given, notes = net_profiles.take_over(self.net, self.loads, absorbed, steps)
        self.note(notes)
        self._buses = supply.supplied(self.net)
        from_net = any(file.get("format") == nets.FORMAT for file in read.facts.get("files", ()))
        self._overrule(net, absorbed, from_net)
        self.note(placement.generator_notes(net, placed, "are counted on top of the readings"))
        columns, self.members["column"] = np.unique(self.members.column, return_inverse=True)
        self._meters = select(read, columns)
        self.note(caution_notes(self._meters.cautions))
        if (days := len(self.times) * self.hours / 24) < 300:
            self.note(
                [f"{CAUTION}the feeder's annual money rests on only {days:.3g} days of readings."]
            )
        cap_kwh = export_kwh(for_customers(sizing.policy, self.members.row).params, self.hours)
        behind = demand.gather(
            self._meters.kwh, self.minutes, self.members, len(self.loads), cap_kwh
        )
        self.steps, self._in_worst_week = self._observed_steps(), False
        self.buyers = placement.buyers(
            self.members[self.members.scale > 0], options.order, options.seed
        )

        expected = forecasts.read(options.forecast, self._meters, bool(sizing.solar))
        self.runner = Runner(
            sizing, self.members, self.buyers, self._meters, behind, expected, self.note
        )
        self.note(caveats.on_solar(self.members.loc[self.buyers]))

        p_mw = behind.by_load_kwh / self.hours / 1e3
        scaling = (
            net_profiles.activity(net, self.loads, steps)
            if from_net
            else self.loads.scaling.to_numpy(float)[None]
        )
        q_mvar, notes = reactive.reactive_mvar(
            net, self.loads, p_mw, given, options.power_factor, scaling
        )
        self._others = {}  # by table: the rows that have supply and follow no readings
        for table in nets.SIGNS:
            rows = self.net[table].index[
                self._buses[net.bus.index.get_indexer(self.net[table].bus)]
            ]
            self._others[table] = np.setdiff1d(rows, self.loads.row[self.loads.table == table])
        self.note(notes + caveats.on_others(self.net, self._others, given, placed.generators))
        self.note(caveats.on_meters(placed, apart, cap_kwh is not None))
        self.note(caveats.on_readings(net, placed, p_mw))
        for one in apart.itertuples():  # these stay in the net, so their load draws that much more
            if self._buses[net.bus.index.get_loc(one.bus)]:
                p_mw[:, self.loads.index.get_loc(one.load)] -= nets.drawn(
                    self.net, one.table, np.array([one.row]), given
                ).sum(axis=(1, 2))
        self.drawn_kw = 1e3 * (p_mw.sum(axis=1) + self._others_mw(given))
        asked = FeederLimits(options.feeder_limit_kw, options.reverse_limit_kw, options.dim_kw)
        self.limits, notes = asked.on(self.times, self.minutes, sizing.tariff.timezone)
        self.note(notes)
        self.solvers = Solvers(
            self.net,
            self.loads,
            p_mw,
            q_mvar,
            given,
            placement.phase_shares(net, self.loads),
            options.solver,
        )
        self.note([*self.solvers.notes, *net.get(nets.NOTES, ())])

    def note(self, notes: Sequence[str]) -> None:
        new = [text for text in notes if text not in self.notes]
        self.notes += new
        warn(new)

    def batteries(self, count: int, charging: str, only: Bools | None = None) -> Batteries:
        """As `Runner.run`, under the limits."""
        limits = self.limits.beside(self.drawn_kw * self.hours)
        return self.runner.run(count, charging, limits, only)

    def with_batteries_kw(self, batteries: Batteries) -> Floats:
        """What all on the feeder draw at each step. Losses come on top."""
        return np.asarray(self.drawn_kw + 1e3 * batteries.load_mw.sum(axis=1))

    def keep_to_worst_week(self, runs: Sequence[Batteries], both_ways: bool = False) -> None:
        """If asked to: solve only the seven days around the largest flow, or that of each way."""
        if self.options.worst_week and not self._in_worst_week:
            self._in_worst_week = True
            # Under a limit many steps tie. The worst is where the batteries have most to do.
            kw = np.array([self.with_batteries_kw(one) + 1e-3 * self.drawn_kw for one in runs])
            ways = [kw, -kw] if both_ways and kw[:, self.steps].min() < 0 else [np.abs(kw)]
            days, day = self.times[self.steps].tz_localize(None).normalize(), pd.Timedelta(days=1)
            worst = (days[one.max(axis=0)[self.steps].argmax()] for one in ways)
            firsts = [max(min(one - 3 * day, days[-1] - 6 * day), days[0]) for one in worst]
            self.steps = self.steps[
                np.any([(days >= one) & (days < one + 7 * day) for one in firsts], 0)
            ]
            weeks = (
                "weeks of the largest flow each way were"
                if firsts[1:]
                else "week of the largest flow was"
            )
            self.note([f"Only the {weeks} solved, from {first_few(one.date() for one in firsts)}."])

    def solve(self, batteries: Batteries) -> tuple[Flows, Bools]:
        """At all the steps, with progress and notes. Also those whose vars did not settle."""
        report = self.options.progress or (lambda *_: None)
        self.cases = max(self.cases, self._solved + 1)
        report(self._solved, self.cases)
        flows, unsettled = self.solve_at(batteries, self.steps)
        self._solved += 1
        report(self._solved, self.cases)
        times, count = self.times[self.steps], len(batteries.bought)
        if len(failed := times[np.isnan(flows.import_kw)]):
            self.note([
                f"With {count:,} batteries the power flow did not converge at {first_few(failed)}. "
                "Those steps are NaN, and count as in violation."
            ])  # fmt: skip
        if unsettled.any():
            self.note([
                f"With {count:,} batteries volt-var did not settle at {first_few(times[unsettled])}. "
                "Those steps show its last try. Give a curve that is less steep."
            ])  # fmt: skip
        return flows, unsettled

    def solve_at(self, batteries: Batteries, steps: Ints) -> tuple[Flows, Bools]:
        members = batteries.bought
        if self.curve is None or members.empty:
            return self.solvers.solve(batteries.load_mw, steps), np.zeros(len(steps), bool)
        own_mva = self.curve.ratings_mva(members.power_kw.to_numpy())
        rating_mva = np.bincount(members.site, own_mva, len(self.loads)).astype(float)
        return self.solvers.settle(batteries.load_mw, steps, self.curve, rating_mva)

    def _with_readings(self, placed: placement.Placement, read: Meters) -> placement.Placement:
        """Without the customers who have no reading, and the loads that this leaves with none."""
        members = placed.members.assign(column=positions(read.kwh.columns, placed.members.customer))
        if len(absent := members.customer[members.column < 0].unique()):
            raise InputError(
                f"There are no readings for {first_few(absent)}. Add them, or leave those loads out."
            )
        usable = (accounts.statuses(read, self.sizing.tariff) == accounts.OK)[members.column]
        if not usable.any():
            reason = accounts.statuses(read, self.sizing.tariff)[members.column[0]]
            raise InputError(f"No customer has an answer. {members.customer[0]}: {reason}.")
        if not usable.all():
            self.note(
                [
                    f"No usable readings, so left out: {first_few(members.customer[~usable].unique())}."
                ]
            )
        members = members[usable].reset_index(drop=True)
        sites, members["site"] = np.unique(members.site, return_inverse=True)
        loads = placed.loads.iloc[sites].copy()
        if left_out := self.sizing.table.index.delete(placed.members.row.unique()).tolist():
            self.note([f"Customers without a load, left out: {first_few(left_out)}."])
        if members["repeat"].any():
            self.note([
                "Customers who stand more than once were moved in time, by whole weeks as far as "
                "those last, so that their peaks do not coincide."
            ])  # fmt: skip
        generators = placed.generators[placed.generators.load.isin(loads.index)]
        return placed._replace(loads=loads, members=members, generators=generators)

    def _generators(self, generators: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Those that the readings stand for, and those on another bus or phase than their load."""
        steered = nets.steered(self.net, generators)
        for table, own in generators[steered].groupby("table"):
            self.net[table].loc[own.row, "in_service"] = False
            self.note([
                f"Generators {first_few(own.index)} were left out with their controllers' effect, "
                "because the readings hold their output."
            ])  # fmt: skip
        elsewhere = generators.bus.to_numpy() != self.loads.bus[generators.load].to_numpy()
        apart = (elsewhere | supply.is_three_phase(self.net)) & ~steered
        return generators[~apart], generators[apart]

    def _overrule(
        self, original: pandapowerNet, generators: pd.DataFrame, scaled_already: bool
    ) -> None:
        """Find what multiplies each customer's readings, and clear the net of what they hold."""
        loads, net, given = self.loads, self.net, nets.profiles(original)
        # What a profile drives holds the last step of an earlier run, and says nothing.
        loads["scaling"] = loads.scaling.mask(nets.driven(given, loads, "scaling"), 1.0)
        loads["in_service"] = loads.in_service.astype(bool) | nets.driven(
            given, loads, "in_service"
        )
        if len(unknown := loads.index[~(loads.scaling >= 0)]):
            raise InputError(
                f"Loads {first_few(unknown)} have no scaling of 0 or more. Set it to 1."
            )
        live = supply.is_live(net, loads, self._buses)
        scaling = np.where(loads.listed | scaled_already, loads.scaling > 0, loads.scaling)
        self.members["scale"] = (scaling * live)[self.members.site]
        self.without_supply = int((loads.in_service & ~live).to_numpy()[self.members.site].sum())
        self.note(caveats.on_loads(loads, live, self.without_supply, scaled_already))
        for table, own in loads.groupby("table"):
            net[table].loc[own.row, "scaling"] = 1.0
            net[table].loc[own.row, "in_service"] = own.in_service.to_numpy()
        for table, own in generators.groupby("table"):
            net[table].loc[own.row, nets.power_columns(table)] = 0.0

    def _observed_steps(self) -> Ints:
        """The window's steps at which any customer has a reading."""
        read = self._meters.kwh.notna().to_numpy()[self.window]
        seen = read.any(axis=1)
        if not seen.any():
            raise InputError(
                "These customers have no readings from start to end. Choose other days."
            )
        if gaps := int((~read[seen]).sum()):
            self.note([filled_note(gaps)])
        if not seen.all():
            self.note([f"Steps left out because no customer has a reading: {(~seen).sum():,}."])
        return np.flatnonzero(seen) + int(self.window.start)

    def _others_mw(self, given: Sequence[Profile]) -> Floats:
        mw = np.full(len(self.times), supply.rarer_mw(self.net, self._buses))
        for table, rows in self._others.items():
            by_row = nets.drawn(self.net, table, rows, given).sum(axis=-1)
            unknown = np.isnan(by_row + nets.drawn(self.net, table, rows, given, "q").sum(axis=-1))
            if len(lacking := rows[unknown.any(axis=0)]):
                raise InputError(
                    f"Rows {first_few(lacking)} of net.{table} lack a power or a scaling. Fill it in."
                )
            mw += by_row.sum(axis=1)
        return mw


def _window(times: pd.DatetimeIndex, options: Options) -> slice:
    """The steps from `start` to `end`, both included. Without a zone, on the readings' clock."""
    inside: Bools = np.ones(len(times), bool)
    for side, (name, given) in enumerate([("start", options.start), ("end", options.end)]):
        if given is not None:
            bound = moment(name, given)[side]
            own = times if bound.tz and times.tz else times.tz_localize(None)
            bound = bound if own.tz else bound.tz_localize(None)
            inside &= own <= bound if side else own >= bound
    if not inside.any():
        raise InputError(
            f"There are no readings from start = {options.start} to end = {options.end}. "
            f"They run from {times[0]} to {times[-1]}."
        )
    return slice(int(inside.argmax()), len(inside) - int(inside[::-1].argmax()))
