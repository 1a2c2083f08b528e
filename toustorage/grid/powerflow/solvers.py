"""Hands a study's powers to the first power-flow solver that suits the net.

A solver is a `PowerFlow`: pandapower's own, or a plugin's. It can vary only loads, so every other
element that follows a profile is replaced by a load that draws the same power. In a three-phase net
these are asymmetric loads. If the net has other controllers or voltage-dependent loads, the
elements stay, and ConstControls feed their profiles. `Feeder` makes one `Solvers`, and calls it for
each case.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage import registry
from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, check_choice, first_few
from toustorage.grid import supply
from toustorage.grid.flows import PHASES, Flows, PowerFlow, Unsuitable
from toustorage.grid.powerflow import net_profiles
from toustorage.grid.powerflow.caveats import depends_on_voltage
from toustorage.grid.volt_var import ROUNDS, Curve, Settling
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile

# A shorter series is left to pandapower itself, which then takes less than half a minute.
_LONG_SERIES_STEPS = 500


class SolvedFlows(NamedTuple):
    """The power flows of some steps."""

    flows: Flows
    is_unsettled: Bools  # by step: whether volt-var failed to settle


class _LoadPowers(NamedTuple):
    """Both are (steps, loads, phases). A balanced net has one phase."""

    p_mw: Floats
    q_mvar: Floats


class Solvers:
    """The solvers that may still suit a net, with the powers of its loads without batteries.

    The constructor changes `net`. `p_mw` and `q_mvar` are (steps, loads) for the customers'
    `loads`, and `phase_shares` is (loads, 3). A `solver_name` rules out all other solvers.
    `step_count` says how many steps will be solved.

    Attributes
    ----------
    name : str
        The solver that ran last.
    reason : str
        Why that solver was chosen.
    """

    def __init__(
        self,
        net: pandapowerNet,
        loads: pd.DataFrame,
        p_mw: Floats,
        q_mvar: Floats,
        profiles: list[NetProfile],
        phase_shares: Floats,
        solver_name: str | None,
        step_count: int,
    ) -> None:
        self._net = net
        self._load_buses = net.bus.index.get_indexer(loads.bus)
        self.is_three_phase = supply.is_three_phase(net)
        if self.is_three_phase:
            _prepare_three_phase(net)
        self._phase_shares = phase_shares if self.is_three_phase else np.ones((len(loads), 1))
        self.name = ""
        self._candidates, self.reason = _candidate_solvers(
            solver_name, self.is_three_phase, step_count
        )
        self._refusals: list[str] = []

        # The rows of the net's load table that a solver varies. The customers' loads come first.
        self._load_rows = [self._as_load(load.table, load.row) for load in loads.itertuples()]
        powers = [self._customer_powers(loads, p_mw, q_mvar, profiles)]
        # Other controllers may look at a generator, and pandapower blends the voltage dependence of
        # all loads at a bus. In both cases the other elements must stay what they are.
        if self._has_controllers() or depends_on_voltage(net.load).any():
            net_profiles.hand_back(net, _without_customers(profiles, loads))
            profiles = []
        for table in nets.SIGNS:
            rows = self._varying_rows(table, loads, profiles)
            if len(rows):
                powers.append(self._element_powers(table, rows, profiles, step_count=len(p_mw)))
                self._load_rows += [self._as_load(table, row, always_on=True) for row in rows]
        self._p_mw = np.concatenate([power.p_mw for power in powers], axis=1)
        self._q_mvar = np.concatenate([power.q_mvar for power in powers], axis=1)

    def solve(self, battery_mw: Floats, steps: Ints, battery_mvar: Floats | None = None) -> Flows:
        """The flows at `steps`, with the batteries added to the customers' loads.

        `battery_mw` is (all steps, loads), but `battery_mvar` has rows only for `steps`.
        """
        p_mw, q_mvar = self._p_mw[steps], self._q_mvar[steps]
        customer_loads = slice(len(self._phase_shares))
        p_mw[:, customer_loads] += battery_mw[steps, :, None] * self._phase_shares
        if battery_mvar is not None:
            q_mvar[:, customer_loads] += battery_mvar[..., None] * self._phase_shares
        columns = self._load_rows
        if self.is_three_phase:
            columns = pd.MultiIndex.from_product([columns, PHASES])
        return self._first_to_succeed(
            pd.DataFrame(p_mw.reshape(len(steps), -1), steps, columns),
            pd.DataFrame(q_mvar.reshape(len(steps), -1), steps, columns),
        )

    def with_further_load(self, bus: int, p_mw: Floats) -> Self:
        """A copy in which a balanced load at this bus draws `p_mw`, by step."""
        solvers = copy.copy(self)
        net = solvers._net = copy.deepcopy(self._net)
        if self.is_three_phase:
            row = pp.create_asymmetric_load(net, bus)
        else:
            row = pp.create_load(net, bus, 0.0)
        solvers._load_rows = [*self._load_rows, int(row)]
        phase_count = self._phase_shares.shape[1]
        by_phase_mw = np.repeat(p_mw[:, None, None] / phase_count, phase_count, axis=2)
        solvers._p_mw = np.concatenate([self._p_mw, by_phase_mw], axis=1)
        solvers._q_mvar = np.concatenate([self._q_mvar, 0 * by_phase_mw], axis=1)
        return solvers

    def solve_with_volt_var(
        self, battery_mw: Floats, steps: Ints, curve: Curve, rating_mva: Floats
    ) -> SolvedFlows:
        """Like `solve`, with inverters of `rating_mva` at each load that follow a volt-var curve.

        Voltages and reactive powers depend on each other. So the steps at which the inverters are
        still off the curve are solved again, for up to `ROUNDS` rounds.
        """
        sites = np.flatnonzero(rating_mva)
        bus_kv = self._net.bus.vn_kv.to_numpy(float)[self._load_buses[sites]]
        voltage_factors = curve.voltage_factors(bus_kv)
        settling = Settling(np.zeros((len(steps), len(sites))))
        battery_mvar = np.zeros((len(steps), len(rating_mva)))
        flows = self.solve(battery_mw, steps)
        # The positions in `steps` that the last round solved, and their flows.
        latest_rows, latest_flows = np.arange(len(steps)), flows
        for round_number in range(ROUNDS + 1):
            vm_pu = np.abs(latest_flows.vm_pu[:, self._load_buses[sites]])
            if self.is_three_phase:
                vm_pu = (vm_pu * self._phase_shares[sites]).sum(axis=-1)
            # Where the power flow failed, the curve asks for no vars, so fewer are tried next.
            wanted_share = curve.at(vm_pu * voltage_factors)
            unsettled_rows = latest_rows[settling.moves(latest_rows, wanted_share)]
            if not len(unsettled_rows) or round_number == ROUNDS:
                break
            if not self._has_controllers():  # a controller may have a memory, and needs all steps
                latest_rows = unsettled_rows
            battery_mvar[:, sites] = -settling.share * rating_mva[sites]  # a load's sign
            latest_flows = self.solve(battery_mw, steps[latest_rows], battery_mvar[latest_rows])
            for values, latest_values in zip(flows, latest_flows, strict=True):
                values[latest_rows] = latest_values
        return SolvedFlows(flows, is_unsettled=np.isin(np.arange(len(steps)), unsettled_rows))

    def _first_to_succeed(self, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> Flows:
        """Try the solvers in turn. A solver that declines or fails is never asked again."""
        for name, solver in list(self._candidates.items()):
            self.name = name
            try:
                return solver(copy.deepcopy(self._net), p_mw, q_mvar)
            except Unsuitable as refusal:
                self._refusals.append(f"{name} does not suit this net: {refusal}")
            except Exception as error:  # a solver's library may raise anything
                if isinstance(error, InputError) and len(self._candidates) == 1:
                    raise
                first_line, _, _ = str(error).partition("\n")
                self._refusals.append(
                    f"{name} failed on this net ({type(error).__name__}: {first_line})"
                )
            self.reason = "; ".join(self._refusals)
            del self._candidates[name]
        raise InputError(
            f"{self.reason}. Check the net with runpp, or leave the choice of solver open."
        )

    def _has_controllers(self) -> bool:
        return bool(self._net.controller.in_service.any())

    def _customer_powers(
        self, loads: pd.DataFrame, p_mw: Floats, q_mvar: Floats, profiles: Sequence[NetProfile]
    ) -> _LoadPowers:
        """Split the customers' powers among the phases."""
        powers = _LoadPowers(
            p_mw=p_mw[..., None] * self._phase_shares, q_mvar=q_mvar[..., None] * self._phase_shares
        )
        # An asymmetric load with profiles of reactive power keeps their split among the phases.
        keeps_split = nets.driven(profiles, loads, "q_") & (loads.table == "asymmetric_load")
        if self.is_three_phase and keeps_split.any():
            rows = loads.row[keeps_split]
            by_phase_mvar = nets.drawn(self._net, "asymmetric_load", rows, profiles, "q")
            total_mvar = by_phase_mvar.sum(axis=-1, keepdims=True)
            scaling = np.divide(
                q_mvar[:, keeps_split, None],
                total_mvar,
                out=np.ones_like(total_mvar),
                where=total_mvar != 0,
            )
            powers.q_mvar[:, keeps_split] = by_phase_mvar * scaling
        return powers

    def _element_powers(
        self, table: str, rows: Ints, profiles: Sequence[NetProfile], step_count: int
    ) -> _LoadPowers:
        """What elements other than the customers' loads draw."""
        phase_count = self._phase_shares.shape[1]
        p_mw = nets.drawn(self._net, table, rows, profiles, "p")
        q_mvar = nets.drawn(self._net, table, rows, profiles, "q")
        share = p_mw.shape[-1] / phase_count  # a third for a balanced element in three phases
        shape = step_count, len(rows), phase_count
        return _LoadPowers(
            np.broadcast_to(p_mw * share, shape), np.broadcast_to(q_mvar * share, shape)
        )

    def _varying_rows(
        self, table: str, loads: pd.DataFrame, profiles: Sequence[NetProfile]
    ) -> Ints:
        """The table's rows, other than the customers', whose power a solver has to be given."""
        if table == "storage" and self.is_three_phase:  # runpp_3ph would ignore storage
            rows = self._net.storage.index.tolist()
        elif table.startswith("asymmetric") and not self.is_three_phase:
            rows = []
        else:
            rows = [row for profile in profiles if profile.table == table for row in profile.values]
        return np.setdiff1d(np.array(rows, int), loads.row[loads.table == table].to_numpy(int))

    def _as_load(self, table: str, row: int, always_on: bool = False) -> int:
        """Return the index of the load that carries this element's power, and make it if need be.

        `always_on` is for elements whose powers are already 0 while they are out of service.
        """
        net = self._net
        load_table = "asymmetric_load" if self.is_three_phase else "load"
        element = net[table].loc[row]
        in_service = always_on | element["in_service"]
        if table == load_table:
            net[table].at[row, "scaling"] = 1.0
            net[table].at[row, "in_service"] = in_service
            return row
        net[table].at[row, "in_service"] = False
        wiring = "delta" if str(element["type"]) == "delta" else "wye"
        bus = element["bus"]
        if self.is_three_phase:
            return int(pp.create_asymmetric_load(net, bus, in_service=in_service, type=wiring))
        return int(pp.create_load(net, bus, 0.0, in_service=in_service))


def _prepare_three_phase(net: pandapowerNet) -> None:
    """Make sure that `runpp_3ph` silently drops none of the net's elements."""
    ignored = supply.ignored_in_three_phases(net, net.storage.index)
    if ignored:
        raise InputError(
            "The net has asymmetric elements, and a three-phase power flow ignores "
            f"{first_few(ignored)}. Make those rows loads or static generators, or take them out "
            "of service."
        )
    for table in nets.SIGNS.keys() - {"storage"}:  # runpp_3ph drops rows of any other type
        net[table]["type"] = np.where(net[table]["type"].astype(str) == "delta", "delta", "wye")


def _candidate_solvers(
    name: str | None, is_three_phase: bool, step_count: int
) -> tuple[dict[str, PowerFlow], str]:
    """The solvers to try, in order, and the reason to give if the first succeeds."""
    solvers = registry.offered("three_phase_flows" if is_three_phase else "power_flows")
    if name is not None:
        check_choice("three-phase power flow" if is_three_phase else "power flow", name, solvers)
        return {name: solvers[name]}, "it was asked for"
    if step_count < _LONG_SERIES_STEPS:
        solvers.pop("z-bus", None)
    if len(solvers) == 1:
        return solvers, "no other solver is installed"
    return solvers, "it is installed and suits the net"


def _without_customers(profiles: Sequence[NetProfile], loads: pd.DataFrame) -> list[NetProfile]:
    """The profiles without the columns of the customers' loads, as far as any column is left."""
    customer_rows = loads.groupby("table").row.agg(list)
    remaining = []
    for profile in profiles:
        values = profile.values.drop(columns=customer_rows.get(profile.table, []), errors="ignore")
        if not values.columns.empty:
            remaining.append(profile._replace(values=values))
    return remaining
