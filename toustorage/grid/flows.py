"""What a power-flow solver is asked and answers, and pandapower's own solver."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from toustorage.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from toustorage.arrays import Floats

# Numba takes seconds to compile pandapower's solver, which only long series win back.
_WORTH_COMPILING = 2000


class Flows(NamedTuple):
    """A row for each step, NaN throughout where it did not converge. Columns are the net's rows."""

    vm_pu: Floats
    line_loading_percent: Floats
    trafo_loading_percent: Floats
    """The two-winding transformers, then the three-winding ones."""
    import_kw: Floats
    losses_kw: Floats

    @classmethod
    def empty(cls, net: pandapowerNet, steps: int) -> Flows:
        """Arrays of NaN for a solver to fill."""
        widths = (len(net.bus),), (len(net.line),), (len(net.trafo) + len(net.trafo3w),), (), ()
        return cls(*(np.full((steps, *width), np.nan) for width in widths))


class Unsuitable(Exception):
    """Raised by a solver that cannot solve this net. The message says why."""


PowerFlow = Callable[["pandapowerNet", "pd.DataFrame", "pd.DataFrame"], Flows]
"""`solver(net, p_mw, q_mvar)`. The frames are by number of time step and index of load. Those loads
have a scaling of 1. The net is a copy, which the solver may change."""


def step_by_step(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> Flows:
    """One `runpp` a step, with the net's own controllers if it has any."""
    import pandapower as pp
    from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
    from pandapower.control.run_control import get_controller_order

    flows = Flows.empty(net, len(p_mw))
    levels = get_controller_order(net, net.controller)[1] if net.controller.in_service.any() else []
    controllers = [controller for level in levels for controller, _ in level]
    options: dict[str, Any] = {"numba": len(p_mw) > _WORTH_COMPILING and bool(find_spec("numba"))}
    if controllers:
        options["run_control"] = True
    else:
        options["recycle"] = {"bus_pq": True, "trafo": False, "gen": False}
    loads, net._ppc = net.load.index.get_indexer(p_mw.columns), None
    given = {"p_mw": p_mw.to_numpy(), "q_mvar": q_mvar.to_numpy()}
    for row, step in enumerate(p_mw.index):
        _begin(net, controllers, step)
        for name, values in given.items():  # after the controllers: the readings have the last word
            column = net.load[name].to_numpy(float, copy=True)
            column[loads] = values[row]
            net.load[name] = column
        try:
            pp.runpp(net, **options)
        except (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
            net._ppc = None  # or the next step would start from nonsense
        except UserWarning as error:  # how pandapower says that a net is incomplete
            raise InputError(f"pandapower cannot solve this net: {error}") from None
        else:
            _record(net, flows, row)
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
                "it a row "
                "for every reading, numbered from 0, or take it out of service."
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
