"""What a power-flow solver is asked and answers, and pandapower's own solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from toustorage.errors import InputError
from toustorage.readers.nets import power_columns

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from toustorage.arrays import Floats

# Numba takes seconds to compile pandapower's solver, which only long series win back.
_WORTH_COMPILING = 2000
# With any other of a user's options, each step is solved afresh.
_RECYCLABLE = {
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
    """A row for each step, NaN throughout where it did not converge. Columns are the net's rows."""

    vm_pu: Floats
    """In three phases: (steps, buses, 3) and complex, so that the angles show the unbalance."""
    line_loading_percent: Floats
    trafo_loading_percent: Floats
    """The two-winding transformers, then the three-winding ones."""
    import_kw: Floats
    losses_kw: Floats

    @classmethod
    def empty(cls, net: pandapowerNet, steps: int, three_phase: bool = False) -> Flows:
        """Arrays of NaN for a solver to fill."""
        widths = (len(net.bus),), (len(net.line),), (len(net.trafo) + len(net.trafo3w),), (), ()
        flows = cls(*(np.full((steps, *width), np.nan) for width in widths))
        if three_phase:
            return flows._replace(vm_pu=np.full((steps, len(net.bus), 3), np.nan, np.complex64))
        return flows


class Unsuitable(Exception):
    """Raised by a solver that cannot solve this net. The message says why."""


PowerFlow = Callable[["pandapowerNet", "pd.DataFrame", "pd.DataFrame"], Flows]
"""`solver(net, p_mw, q_mvar)`. The frames are by number of time step and index of load. Those loads
have a scaling of 1. The net is a copy, which the solver may change. For a three-phase solver the
columns are pairs: an index of `net.asymmetric_load`, and "a", "b" or "c".
"""


def step_by_step(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> Flows:
    """One `runpp` or `runpp_3ph` a step, with the net's own controllers if it has any."""
    import pandapower as pp
    from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
    from pandapower.control.run_control import get_controller_order, run_control

    three_phase = p_mw.columns.nlevels == 2
    table, run = ("asymmetric_load", pp.runpp_3ph) if three_phase else ("load", pp.runpp)
    flows = Flows.empty(net, len(p_mw), three_phase)
    levels = get_controller_order(net, net.controller)[1] if net.controller.in_service.any() else []
    controllers = [controller for level in levels for controller, _ in level]
    options: dict[str, Any] = {"numba": len(p_mw) > _WORTH_COMPILING and bool(find_spec("numba"))}
    if controllers:
        run = partial(run_control, run=run)
    elif not three_phase and net.user_pf_options.keys() <= _RECYCLABLE:
        options["recycle"] = {"bus_pq": True, "trafo": False, "gen": False}
    loads, net._ppc = net[table].index.get_indexer(p_mw.columns.unique(0)), None
    given = {"scaling": np.ones((len(p_mw), 1))}
    for kind, frame in ("p", p_mw), ("q", q_mvar):
        by_phase = frame.to_numpy().reshape(len(frame), len(loads), -1)
        given |= dict(zip(power_columns(table, kind), np.moveaxis(by_phase, -1, 0), strict=True))
    for row, step in enumerate(p_mw.index):
        _begin(net, controllers, step)
        for name, values in given.items():  # after the controllers: the readings have the last word
            column = net[table][name].to_numpy(float, copy=True)
            column[loads] = values[row]
            net[table][name] = column
        try:
            with np.errstate(all="ignore"):
                run(net, **options)
        except (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
            net._ppc = None  # or the next step would start from nonsense
        except (UserWarning, ValueError, KeyError, NotImplementedError) as error:
            # These are how pandapower says that a net is incomplete.
            raise InputError(
                f"pandapower cannot solve this net: {error}."
                + " A net with asymmetric elements needs zero-sequence data for runpp_3ph."
                * three_phase
            ) from None
        else:
            (_record_three_phase if three_phase else _record)(net, flows, row)
        for controller in controllers:
            controller.finalize_step(net, step)
    return flows


def _begin(net: pandapowerNet, controllers: list[Any], step: int) -> None:
    for controller in controllers:
        try:
            controller.time_step(net, step)
        except (KeyError, IndexError):
            raise InputError(
                f"The net's controller {controller} has no data for time step {step}. Give "
                "it a row for every reading, numbered from 0, or take it out of service."
            ) from None


def _record(net: pandapowerNet, flows: Flows, row: int) -> None:
    def result(table: str, column: str) -> Any:
        return net[f"res_{table}"][column].reindex(net[table].index).to_numpy(float)

    flows.vm_pu[row] = result("bus", "vm_pu")
    flows.line_loading_percent[row] = result("line", "loading_percent")
    trafos = [result(table, "loading_percent") for table in ("trafo", "trafo3w")]
    flows.trafo_loading_percent[row] = np.concatenate(trafos)
    slack_mw = np.nansum(result("gen", "p_mw")[net.gen.slack.to_numpy(bool)])
    flows.import_kw[row] = 1e3 * (net.res_ext_grid.p_mw.sum() + slack_mw)
    branches = "line", "trafo", "trafo3w", "impedance"
    flows.losses_kw[row] = 1e3 * sum(
        np.nansum(net[f"res_{one}"]["pl_mw"].to_numpy(float)) for one in branches
    )


def _record_three_phase(net: pandapowerNet, flows: Flows, row: int) -> None:
    def result(table: str, *columns: str) -> Floats:
        return np.asarray(net[f"res_{table}_3ph"].reindex(net[table].index)[list(columns)], float)

    def by_phase(table: str, column: str) -> Floats:
        return result(table, *map(column.format, PHASES))

    vm_pu = by_phase("bus", "vm_{}_pu")
    if np.isnan(vm_pu).all():  # a diverged run passes for a converged one
        return
    flows.vm_pu[row] = vm_pu * np.exp(1j * np.deg2rad(by_phase("bus", "va_{}_degree")))
    flows.line_loading_percent[row] = result("line", "loading_percent")[:, 0]
    flows.trafo_loading_percent[row, : len(net.trafo)] = result("trafo", "loading_percent")[:, 0]
    # The external grid's result leaves out what stands at its own bus, or behind a closed switch.
    node, slacks = net._pd2ppc_lookups["bus"], net.ext_grid.bus[net.ext_grid.in_service]
    at_slack = np.isin(node[net.bus.index], node[slacks])
    fed_mw = np.nansum(by_phase("ext_grid", "p_{}_mw"))
    beside_mw = np.nansum(by_phase("bus", "p_{}_mw")[at_slack]) + fed_mw
    flows.import_kw[row] = 1e3 * (fed_mw + beside_mw)
    flows.losses_kw[row] = 1e3 * sum(
        np.nansum(by_phase(one, "pl_{}_mw")) for one in ("line", "trafo")
    )
