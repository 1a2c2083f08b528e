"""A power-flow solver for long series on small balanced nets, by the Z-bus method.

With loads of constant power, the voltages obey ``V = V_no_load + Z conj(S / V)``, where Z is the
inverse of the admittance matrix without its slack buses. Repeating that line converges in a few
rounds on a distribution net, and one matrix product serves thousands of steps at once.

The admittances are those that pandapower builds, so each element is modelled as pandapower models
it. One step is checked against pandapower, which also gets any step that does not converge here.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, GS, PD, QD
from scipy import sparse
from threadpoolctl import threadpool_limits

from toustorage.arrays import Bools, Floats, Ints
from toustorage.grid.flows import Flows, Unsuitable, step_by_step
from toustorage.kernels import batch

Complexes: TypeAlias = NDArray[np.complexfloating]

_UNSUPPORTED_TABLES = (
    *("gen", "trafo3w", "xward", "dcline"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "line_dc"),
)
# pandapower's options that leave the solution as it is, or that are followed here.
_SUPPORTED_OPTIONS = {
    *("algorithm", "calculate_voltage_angles", "init", "lightsim2grid", "max_iteration"),
    *("numba", "tolerance_mva", "trafo_loading"),
}
_MOST_BUSES = 2000  # Z is dense, so its cost grows with the square of the net
_STEPS_PER_BLOCK = 512  # whose arrays stay in cache
# A step has converged once no voltage changes by more than this. Each round gains about a digit,
# so the error that is left is smaller still.
_TOLERANCE_PU = 5e-6
_MOST_ROUNDS = 40
# How far the checked step may be from pandapower's result.
_CHECKED_WITHIN = Flows._make([2e-5, 0.02, 0.02, 0.05, 0.05])
_CHECKED_WITHIN_SHARE = Flows._make([0, 1e-3, 1e-3, 1e-3, 1e-2])


def solve(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> Flows:
    """Solve a balanced net for every row of the loads' power, as a `PowerFlow`."""
    _refuse_unsuitable(net)
    # A step of ordinary load is likely to converge, and yet tells a wrong model from a right one.
    checked_row = [int(np.argsort(p_mw.to_numpy().sum(axis=1))[len(p_mw) // 2])]
    expected = step_by_step(net, p_mw.iloc[checked_row], q_mvar.iloc[checked_row])
    if np.isnan(expected.import_kw).all():
        raise Unsuitable("a step of ordinary load does not converge")
    model = _Model(net, p_mw.columns)
    flows = Flows.empty(net, len(p_mw))
    p_values, q_values = p_mw.to_numpy(), q_mvar.to_numpy()

    def solve_block(first_row: int) -> None:
        rows = slice(first_row, first_row + _STEPS_PER_BLOCK)
        model.fill(Flows._make(values[rows] for values in flows), p_values[rows], q_values[rows])

    with threadpool_limits(1, "blas"):  # each core takes whole blocks, which is quicker
        batch.concurrently(solve_block, range(0, len(p_mw), _STEPS_PER_BLOCK))
    _check(Flows._make(values[checked_row] for values in flows), expected)
    if len(failed_rows := np.flatnonzero(np.isnan(flows.import_kw))):
        retried = step_by_step(net, p_mw.iloc[failed_rows], q_mvar.iloc[failed_rows])
        for values, retried_values in zip(flows, retried, strict=True):
            values[failed_rows] = retried_values
    return flows


def _refuse_unsuitable(net: pandapowerNet) -> None:
    if net.controller.in_service.any():
        raise Unsuitable("it has other controllers")
    for table in _UNSUPPORTED_TABLES:
        if table in net and net[table].in_service.any():
            raise Unsuitable(f"it has elements in net.{table}")
    if net.load.filter(like="const_").fillna(0).to_numpy().any():
        raise Unsuitable("it has loads that depend on the voltage")
    if other_options := net.user_pf_options.keys() - _SUPPORTED_OPTIONS:
        raise Unsuitable(f"it sets the power-flow options {', '.join(sorted(other_options))}")
    if len(net.bus) > _MOST_BUSES:
        raise Unsuitable(f"it has more than {_MOST_BUSES:,} buses")


def _check(flows: Flows, expected: Flows) -> None:
    for name, values, expected_values, within, share in zip(
        Flows._fields, flows, expected, _CHECKED_WITHIN, _CHECKED_WITHIN_SHARE, strict=True
    ):
        # pandapower gives a branch without supply a loading of either 0 or NaN.
        values, expected_values = np.nan_to_num(values), np.nan_to_num(expected_values)
        if not np.allclose(values, expected_values, rtol=share, atol=within):
            raise Unsuitable(f"its {name} differs from pandapower's")


class _Linear(NamedTuple):
    """Voltages or currents, as ``constant + matrix @ x``. The steps are on the last axis."""

    constant: Complexes
    matrix: Complexes

    def at(self, x: Complexes) -> Complexes:
        result: Complexes = self.matrix @ x
        result += self.constant
        return result


class _Model:
    """A solved net's admittances, in pu.

    A *node* is a bus of pandapower's internal model, in which closed switches join buses. Arrays
    are in single precision, which is twice as quick. Currents come from the change in the voltages
    against no load, so that they lose no digits on short lines.
    """

    def __init__(self, net: pandapowerNet, loads: pd.Index) -> None:
        internal = net._ppc["internal"]
        admittance, slacks = internal["Ybus"].toarray(), internal["ref"]
        node_count, self._base_mva = len(admittance), float(internal["baseMVA"])
        others = np.setdiff1d(np.arange(node_count), slacks)
        impedance = np.zeros_like(admittance)
        impedance[np.ix_(others, others)] = np.linalg.inv(admittance[np.ix_(others, others)])
        no_load_pu = -impedance @ admittance[:, slacks] @ internal["V"][slacks]
        no_load_pu[slacks] = internal["V"][slacks]

        node_of_bus = net._pd2ppc_lookups["bus"]
        self._bus_nodes = node_of_bus[net.bus.index]
        self._has_supply: Bools = net.res_bus.vm_pu.reindex(net.bus.index).notna().to_numpy()
        driven = net.load.loc[loads]
        is_live = driven.in_service & net.res_bus.vm_pu[driven.bus].notna().to_numpy()
        live_loads = np.flatnonzero(is_live)
        injection_per_mva = sparse.csr_array(
            (
                np.full(len(live_loads), -1 / self._base_mva),
                (node_of_bus[driven.bus[is_live]], live_loads),
            ),
            shape=(node_count, len(loads)),
        )
        solved_mva = (driven.p_mw + 1j * driven.q_mvar).to_numpy()
        drawn_mva = internal["bus"][:, PD] + 1j * internal["bus"][:, QD]
        fixed_pu = -drawn_mva / self._base_mva - injection_per_mva @ solved_mva

        # Only the nodes at which something is drawn or fed take part in the iteration.
        self._nodes = np.flatnonzero((injection_per_mva.sum(axis=1) != 0) | (fixed_pu != 0))
        self._injection = _single(fixed_pu[self._nodes], injection_per_mva[self._nodes])
        self._at_nodes = _single(no_load_pu[self._nodes], impedance[self._nodes][:, self._nodes])
        self._no_load_pu, self._change_per_current = _single(no_load_pu, impedance[:, self._nodes])
        self._from_current, self._to_current = (
            _single(internal[end] @ no_load_pu, internal[end]) for end in ("Yf", "Yt")
        )
        # What the slack nodes give to the branches and shunts, as a function of the currents.
        slack_rows = no_load_pu[slacks].conj() @ admittance[slacks]
        self._slack_power = _single(
            np.array([slack_rows @ no_load_pu]), (slack_rows @ impedance[:, self._nodes])[None]
        )
        # A slack bus often has its own voltage as a limit, which single precision could pass.
        self._slack_buses = np.flatnonzero(np.isin(self._bus_nodes, slacks))
        self._slack_vm_pu = np.abs(internal["V"][self._bus_nodes[self._slack_buses]])
        self._is_slack = np.isin(self._nodes, slacks)
        self._shunt_mw = internal["bus"][:, GS].real.astype(np.float32)
        self._ends = internal["branch"][:, [F_BUS, T_BUS]].real.astype(int).T
        self._rates_trafos_by_power = _is_rated_by_power(net, "trafo")
        self._lines, self._trafos = (_Branches.of(net, table) for table in ("line", "trafo"))

    def fill(self, flows: Flows, p_mw: Floats, q_mvar: Floats) -> None:
        """Solve some steps into `flows`. A step that does not converge gets an import of NaN."""
        load_mva = np.empty(p_mw.shape[::-1], np.complex64)
        load_mva.real, load_mva.imag = p_mw.T, q_mvar.T
        injected_pu = self._injection.at(load_mva)
        with np.errstate(all="ignore"):  # a step may diverge
            current_pu, has_converged = self._currents(injected_pu)
            change_pu = self._change_per_current @ current_pu
            vm_pu = np.abs(self._no_load_pu + change_pu)
            flows.vm_pu[:, self._has_supply] = vm_pu[self._bus_nodes[self._has_supply]].T
            flows.vm_pu[:, self._slack_buses] = self._slack_vm_pu
            ends_pu = [np.abs(end.at(change_pu)) for end in (self._from_current, self._to_current)]
            self._lines.fill(flows.line_loading_percent, ends_pu)
            if self._rates_trafos_by_power:
                ends_pu = [
                    end * vm_pu[nodes] for end, nodes in zip(ends_pu, self._ends, strict=True)
                ]
            self._trafos.fill(flows.trafo_loading_percent, ends_pu)

            at_slacks_pu = injected_pu[self._is_slack].real.sum(axis=0)
            import_mw = self._base_mva * (self._slack_power.at(current_pu)[0].real - at_slacks_pu)
            drawn_mw = -self._base_mva * injected_pu.real.sum(axis=0, dtype=float)
            flows.losses_kw[:] = 1e3 * (import_mw - drawn_mw - self._shunt_mw @ vm_pu**2)
            flows.import_kw[:] = np.where(has_converged, 1e3 * import_mw, np.nan)

    def _currents(self, injected_pu: Complexes) -> tuple[Complexes, Bools]:
        """The currents that are injected at the nodes, and by step whether they converged."""
        voltage_pu = self._at_nodes.constant
        for _ in range(_MOST_ROUNDS):
            last_pu, voltage_pu = voltage_pu, self._at_nodes.at(_current(injected_pu, voltage_pu))
            has_converged = np.abs(voltage_pu - last_pu).max(axis=0, initial=0) < _TOLERANCE_PU
            if has_converged.all():
                break
        return _current(injected_pu, voltage_pu), has_converged


def _current(power_pu: Complexes, voltage_pu: Complexes) -> Complexes:
    """``conj(S / V)``, without the slow division of complex numbers."""
    current_pu: Complexes = power_pu.conj() * voltage_pu
    current_pu *= 1 / (voltage_pu.real**2 + voltage_pu.imag**2)
    return current_pu


def _single(constant: Complexes, matrix: Complexes) -> _Linear:
    return _Linear(constant[:, None].astype(np.complex64), matrix.astype(np.complex64))


def _is_rated_by_power(net: pandapowerNet, table: str) -> bool:
    return table == "trafo" and net.user_pf_options.get("trafo_loading") == "power"


class _Branches(NamedTuple):
    """The lines or the two-winding transformers that are in pandapower's internal model."""

    rows: Ints  # in the net's table
    positions: Ints  # in the model
    percent_per_pu: Sequence[Floats]  # the loading for a flow of 1 pu, at each of the two ends
    idle_percent: Floats  # by row of the table: pandapower's loading for a branch that is left out

    @classmethod
    def of(cls, net: pandapowerNet, table: str) -> "_Branches":
        internal, branches = net._ppc["internal"], net[table]
        first, stop = net._pd2ppc_lookups["branch"].get(table, (0, 0))
        rows = np.flatnonzero(internal["branch_is"][first:stop])
        positions = np.cumsum(internal["branch_is"])[first + rows] - 1
        if table == "line":
            rated_ka = [branches.max_i_ka, branches.max_i_ka]
        else:
            rated_ka = [branches.sn_mva / branches[kv] / 3**0.5 for kv in ("vn_hv_kv", "vn_lv_kv")]
        percent_per_pu = []
        for end, end_ka in zip((F_BUS, T_BUS), rated_ka, strict=True):
            nodes = internal["branch"][positions, end].real.astype(int)
            base_ka = internal["baseMVA"] / internal["bus"][nodes, BASE_KV].real / 3**0.5
            share_per_pu = base_ka / end_ka.to_numpy(float)[rows]
            if _is_rated_by_power(net, table):
                share_per_pu = internal["baseMVA"] / branches.sn_mva.to_numpy(float)[rows]
            share_per_pu /= (branches.df * branches.parallel).to_numpy(float)[rows]
            percent_per_pu.append((100 * share_per_pu).astype(np.float32)[:, None])
        solved_percent = net[f"res_{table}"].loading_percent.reindex(branches.index)
        return cls(rows, positions, percent_per_pu, solved_percent.to_numpy(float))

    def fill(self, loading_percent: Floats, ends_pu: Sequence[Floats]) -> None:
        """Write the loadings, (steps, rows of the table), from the flows at both ends."""
        from_percent, to_percent = (
            current_pu[self.positions] * factor
            for current_pu, factor in zip(ends_pu, self.percent_per_pu, strict=True)
        )
        by_row = np.empty(loading_percent.shape[::-1], np.float32)
        by_row[:] = self.idle_percent[:, None]
        by_row[self.rows] = np.maximum(from_percent, to_percent)
        loading_percent[:] = by_row.T
