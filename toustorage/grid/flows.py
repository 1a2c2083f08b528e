"""The interface of a power-flow solver, and the solver that uses pandapower itself.

A study hands a solver the power of the loads in many steps, and gets `Flows` back. Plugins offer
solvers through the hook `toustorage_power_flows`. `step_by_step` is the shipped solver.
pandapower is slow to import, so this module imports it only when a net is solved.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from toustorage.errors import InputError
from toustorage.readers.nets import power_columns

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet
    from pandapower.control.basic_controller import Controller

    from toustorage.arrays import Floats

# Numba takes seconds to compile pandapower's solver, which only long series win back.
_STEPS_WORTH_COMPILING = 2000
# pandapower can reuse ("recycle") its model of the net from step to step. If the user has set any
# power-flow option other than these, each step is solved afresh.
_RECYCLABLE_OPTIONS = {
    "calculate_voltage_angles",
    "init",
    "max_iteration",
    "numba",
    "tolerance_mva",
    "trafo_loading",
    "trafo_model",
}
PHASES = ["a", "b", "c"]


class Flows(NamedTuple):
    """The results of a series of power flows, as a solver returns them.

    Each array has a row for each step, which is NaN throughout if the step did not converge. The
    columns follow the order of the rows in the net's tables. Start from `Flows.empty`.

    Parameters
    ----------
    vm_pu : ndarray of shape (steps, buses)
        The voltage of each bus, in pu. For a three-phase net the shape is (steps, buses, 3), and
        the values are complex, so that their angles show the unbalance.
    line_loading_percent : ndarray of shape (steps, lines)
        The loading of each line, in percent.
    trafo_loading_percent : ndarray of shape (steps, transformers)
        The loading of the two-winding transformers and then of the three-winding ones, in percent.
    import_kw : ndarray of shape (steps,)
        The power that the feeder takes from its supply, in kW. Reverse flow is negative.
    losses_kw : ndarray of shape (steps,)
        The losses in the feeder's branches, in kW.

    Examples
    --------
    >>> import toustorage as ts
    >>> net = ts.read_network("simple_four_bus_system")
    >>> flows = ts.Flows.empty(net, steps=2)
    >>> flows.import_kw[:] = 60
    >>> flows.import_kw.tolist()
    [60.0, 60.0]
    """

    vm_pu: Floats
    line_loading_percent: Floats
    trafo_loading_percent: Floats
    import_kw: Floats
    losses_kw: Floats

    @classmethod
    def empty(cls, net: pandapowerNet, steps: int, three_phase: bool = False) -> Flows:
        """Make arrays of NaN for a solver to fill.

        Parameters
        ----------
        net : pandapowerNet
            The net, whose tables set the number of columns.
        steps : int
            The number of power flows.
        three_phase : bool, default False
            Whether ``vm_pu`` holds a complex voltage for each of the three phases.

        Returns
        -------
        Flows
            ``vm_pu``, ``line_loading_percent``, ``trafo_loading_percent``, ``import_kw`` and
            ``losses_kw``, each with a row of NaN for every step.

        Examples
        --------
        >>> import toustorage as ts
        >>> net = ts.read_network("simple_four_bus_system")
        >>> ts.Flows.empty(net, 24).vm_pu.shape
        (24, 4)
        >>> ts.Flows.empty(net, 24, three_phase=True).vm_pu.shape
        (24, 4, 3)
        """
        vm_shape = (steps, len(net.bus), 3) if three_phase else (steps, len(net.bus))
        return cls(
            vm_pu=np.full(vm_shape, np.nan, np.complex64 if three_phase else float),
            line_loading_percent=np.full((steps, len(net.line)), np.nan),
            trafo_loading_percent=np.full((steps, len(net.trafo) + len(net.trafo3w)), np.nan),
            import_kw=np.full(steps, np.nan),
            losses_kw=np.full(steps, np.nan),
        )


class Unsuitable(Exception):
    """Raised by a solver that cannot solve a net, so that the study tries the next solver.

    The message should say why, in a clause such as ``"it has generators"``. The study repeats the
    message in its ``solver_reason``.

    Examples
    --------
    >>> import toustorage as ts
    >>> def solve(net, p_mw, q_mvar):
    ...     if len(net.trafo):
    ...         raise ts.Unsuitable("it has transformers")
    ...     return ts.Flows.empty(net, len(p_mw))
    >>> try:
    ...     solve(ts.read_network("simple_four_bus_system"), None, None)
    ... except ts.Unsuitable as reason:
    ...     print(reason)
    it has transformers
    """


PowerFlow = Callable[["pandapowerNet", "pd.DataFrame", "pd.DataFrame"], Flows]
"""A power-flow solver: ``solver(net, p_mw, q_mvar)`` returns `Flows`, or raises `Unsuitable`.

``net`` is a copy, which the solver may change. ``p_mw`` and ``q_mvar`` are DataFrames whose index
holds the numbers of the time steps, and whose columns are indices of ``net.load``. These loads have
a scaling of 1. For a three-phase solver each column is a pair: an index of ``net.asymmetric_load``,
and the phase "a", "b" or "c".
"""


def step_by_step(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> Flows:
    """Solve each step by `runpp` or `runpp_3ph`, with the net's own controllers if it has any."""
    import pandapower as pp
    from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
    from pandapower.control.run_control import run_control

    three_phase = p_mw.columns.nlevels == 2
    table = "asymmetric_load" if three_phase else "load"
    run = pp.runpp_3ph if three_phase else pp.runpp
    record = _record_three_phase if three_phase else _record_balanced
    flows = Flows.empty(net, len(p_mw), three_phase)

    controllers = _controllers_in_order(net)
    uses_numba = len(p_mw) > _STEPS_WORTH_COMPILING and bool(find_spec("numba"))
    options: dict[str, object] = {"numba": uses_numba}
    if controllers:
        run = partial(run_control, run=run)
    elif not three_phase and net.user_pf_options.keys() <= _RECYCLABLE_OPTIONS:
        options["recycle"] = {"bus_pq": True, "trafo": False, "gen": False}
    load_rows = net[table].index.get_indexer(p_mw.columns.unique(0))
    net._ppc = None  # so that no model from an earlier run is recycled
    load_columns = _load_columns(table, p_mw, q_mvar, len(load_rows))

    for row, step in enumerate(p_mw.index):
        _announce_step(net, controllers, step)
        # The readings are written after the controllers have acted, and so have the last word.
        for name, values in load_columns.items():
            column = net[table][name].to_numpy(float, copy=True)
            column[load_rows] = values[row]
            net[table][name] = column
        try:
            with np.errstate(all="ignore"):
                run(net, **options)
        except (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
            net._ppc = None  # or the next step would start from the diverged voltages
        except (UserWarning, ValueError, KeyError, NotImplementedError) as error:
            # These are how pandapower says that a net is incomplete.
            message = f"pandapower cannot solve this net: {error}."
            if three_phase:
                message += " A net with asymmetric elements needs zero-sequence data for runpp_3ph."
            raise InputError(message) from None
        else:
            record(net, flows, row)
        for controller in controllers:
            controller.finalize_step(net, step)
    return flows


def _controllers_in_order(net: pandapowerNet) -> list[Controller]:
    from pandapower.control.run_control import get_controller_order

    if not net.controller.in_service.any():
        return []
    _, by_level = get_controller_order(net, net.controller)
    return [controller for level in by_level for controller, _ in level]


def _load_columns(
    table: str, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, load_count: int
) -> dict[str, Floats]:
    """The values to write into each column of the loads' table, by step and load."""
    columns: dict[str, Floats] = {"scaling": np.ones((len(p_mw), 1))}
    for kind, power in ("p", p_mw), ("q", q_mvar):
        by_phase = np.moveaxis(power.to_numpy().reshape(len(power), load_count, -1), -1, 0)
        columns.update(zip(power_columns(table, kind), by_phase, strict=True))
    return columns


def _announce_step(net: pandapowerNet, controllers: list[Controller], step: int) -> None:
    for controller in controllers:
        try:
            controller.time_step(net, step)
        except (KeyError, IndexError):
            raise InputError(
                f"The net's controller {controller} has no data for time step {step}. Give "
                "it a row for every reading, numbered from 0, or take it out of service."
            ) from None


def _record_balanced(net: pandapowerNet, flows: Flows, row: int) -> None:
    """Copy the results of `runpp` into one row of `flows`."""

    def result(table: str, column: str) -> Floats:
        values: Floats = net[f"res_{table}"][column].reindex(net[table].index).to_numpy(float)
        return values

    flows.vm_pu[row] = result("bus", "vm_pu")
    flows.line_loading_percent[row] = result("line", "loading_percent")
    trafo_loadings = [result(table, "loading_percent") for table in ("trafo", "trafo3w")]
    flows.trafo_loading_percent[row] = np.concatenate(trafo_loadings)
    slack_generators_mw = np.nansum(result("gen", "p_mw")[net.gen.slack.to_numpy(bool)])
    flows.import_kw[row] = 1e3 * (net.res_ext_grid.p_mw.sum() + slack_generators_mw)
    flows.losses_kw[row] = 1e3 * sum(
        np.nansum(net[f"res_{table}"]["pl_mw"].to_numpy(float))
        for table in ("line", "trafo", "trafo3w", "impedance")
    )


def _record_three_phase(net: pandapowerNet, flows: Flows, row: int) -> None:
    """Copy the results of `runpp_3ph` into one row of `flows`."""

    def result(table: str, *columns: str) -> Floats:
        return np.asarray(net[f"res_{table}_3ph"].reindex(net[table].index)[list(columns)], float)

    def by_phase(table: str, column_pattern: str) -> Floats:
        return result(table, *(column_pattern.format(phase) for phase in PHASES))

    vm_pu = by_phase("bus", "vm_{}_pu")
    if np.isnan(vm_pu).all():  # runpp_3ph raises no error for a run that diverged
        return
    flows.vm_pu[row] = vm_pu * np.exp(1j * np.deg2rad(by_phase("bus", "va_{}_degree")))
    flows.line_loading_percent[row] = result("line", "loading_percent")[:, 0]
    flows.trafo_loading_percent[row, : len(net.trafo)] = result("trafo", "loading_percent")[:, 0]

    # The external grid's result leaves out the elements at its own bus, and at any bus that a
    # closed switch joins to that bus. pandapower gives all such buses the same node.
    node_of_bus = net._pd2ppc_lookups["bus"]
    slack_buses = net.ext_grid.bus[net.ext_grid.in_service]
    is_at_slack = np.isin(node_of_bus[net.bus.index], node_of_bus[slack_buses])
    ext_grid_mw = np.nansum(by_phase("ext_grid", "p_{}_mw"))
    left_out_mw = np.nansum(by_phase("bus", "p_{}_mw")[is_at_slack]) + ext_grid_mw
    flows.import_kw[row] = 1e3 * (ext_grid_mw + left_out_mw)
    flows.losses_kw[row] = 1e3 * sum(
        np.nansum(by_phase(table, "pl_{}_mw")) for table in ("line", "trafo")
    )
