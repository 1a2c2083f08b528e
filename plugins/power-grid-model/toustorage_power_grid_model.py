"""A whole series of power flows in batches, with power-grid-model."""

from __future__ import annotations

import copy
import logging
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

import toustorage as ts

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_SOLVED = {"bus", "line", "trafo", "ext_grid", "load", "sgen", "storage", "switch", "shunt"}
_UNSOLVED = (
    *("gen", "trafo3w", "impedance", "ward", "xward", "dcline", "motor"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "line_dc"),
)
_RESULTS = {
    "node": ["u_pu", "energized"],
    "line": ["i_from", "i_to", "p_from", "p_to"],
    "transformer": ["i_from", "i_to", "p_from", "p_to"],
    "source": ["p"],
}
_CELLS_PER_BATCH = 2_000_000
_TOLERANCE_PU = 5e-5


def solve(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> ts.Flows:
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridError

    _refuse_unsuitable(net)
    flows = ts.Flows.empty(net, len(p_mw))
    try:
        data, ids = _converted(net, p_mw.columns)
        model = PowerGridModel(data, system_frequency=net.f_hz)
    except (PowerGridError, NotImplementedError, RuntimeError, ValueError, KeyError) as error:
        raise ts.Unsuitable(f"it could not be converted ({error})") from None
    length = max(_CELLS_PER_BATCH // len(net.bus), 1)
    for start in range(0, len(p_mw), length):
        rows = slice(start, start + length)
        p_w, q_var = (np.ascontiguousarray(1e6 * one.to_numpy()[rows]) for one in (p_mw, q_mvar))
        update = {"id": np.tile(ids, (len(p_w), 1)), "p_specified": p_w, "q_specified": q_var}
        results = model.calculate_power_flow(
            update_data={"sym_load": update},
            threading=0,
            output_component_types={
                kind: names for kind, names in _RESULTS.items() if kind in data
            },
            continue_on_batch_error=True,
        )
        part = ts.Flows(*(values[rows] for values in flows))
        with np.errstate(all="ignore"):  # failed steps hold whatever was in memory
            _fill(part, net, results)
        for values in part if model.batch_error else ():
            values[model.batch_error.failed_scenarios] = np.nan
    _check_against_pandapower(net, p_mw, q_mvar, flows)
    return flows


def _refuse_unsuitable(net: pandapowerNet) -> None:
    if net.controller.in_service.any():
        raise ts.Unsuitable("it has other controllers")
    for table in _UNSOLVED:
        if table in net and net[table].in_service.any():
            raise ts.Unsuitable(
                f"it has {'generators' if table == 'gen' else 'elements'} in net.{table}"
            )
    if net.load.filter(like="const_").fillna(0).to_numpy().any():
        raise ts.Unsuitable("it has loads that depend on the voltage")
    if not net.bus.in_service.all():
        raise ts.Unsuitable("it has buses out of service")


def _converted(net: pandapowerNet, driven: Any) -> tuple[dict[Any, Any], Any]:
    """The net as power-grid-model's input, and the ids of the driven loads."""
    import pandapower as pp
    import pandas as pd
    from power_grid_model_io.converters import PandaPowerConverter

    plain = pp.create_empty_network(f_hz=net.f_hz)
    for table in _SOLVED - {"load", "sgen", "storage"}:
        plain[table] = net[table].copy()
    # One table of constant powers, with the driven loads first.
    powers = pd.concat(
        filter(len, [net.load.loc[driven], net.load.drop(driven), net.storage, net.sgen])
    )
    factor = powers.scaling.to_numpy(float) * powers.in_service.to_numpy(bool)
    factor[len(net.load) + len(net.storage) :] *= -1
    p_mw, q_mvar = (powers[name].to_numpy(float) * factor for name in ("p_mw", "q_mvar"))
    pp.create_loads(plain, powers.bus.to_numpy(int), p_mw, q_mvar)
    # pandapower's slack bus is infinitely stiff, and it ignores a tap that has no type.
    plain.ext_grid["s_sc_max_mva"] = 1e12
    trafo = plain.trafo
    idle = trafo.tap_changer_type.isna() | trafo.tap_pos.isna()
    trafo.loc[idle, ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]] = 0
    trafo.loc[idle, "tap_side"] = "hv"
    trafo["i0_percent"] = np.maximum(trafo.i0_percent, 0.1001 * trafo.pfe_kw / trafo.sn_mva)
    clock = (trafo.shift_degree / 30).round().astype(int) % 12
    trafo["vector_group"] = [f"{'Dyn' if hour % 2 else 'YNyn'}{hour}" for hour in clock]
    converter = PandaPowerConverter(system_frequency=net.f_hz, log_level=logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, _ = converter.load_input_data(plain, make_extra_info=False)
    # The converter adds two voltage-dependent parts to each load, which are zero here.
    data["sym_load"] = data["sym_load"][: len(powers)]
    return data, data["sym_load"]["id"][: len(driven)]


def _fill(flows: ts.Flows, net: pandapowerNet, results: Any) -> None:
    """Loadings as pandapower defines them: by current, at the worse end."""
    flows.vm_pu[:] = np.where(results["node"]["energized"], results["node"]["u_pu"], np.nan)
    flows.import_kw[:] = results["source"]["p"].sum(axis=1) / 1e3
    branches = [results[kind] for kind in ("line", "transformer") if kind in results]
    flows.losses_kw[:] = sum((one["p_from"] + one["p_to"]).sum(axis=1) for one in branches) / 1e3
    if len(line := net.line):
        amperes = np.maximum(results["line"]["i_from"], results["line"]["i_to"])
        rated = 1e3 * (line.max_i_ka * line.df * line.parallel).to_numpy(float)
        flows.line_loading_percent[:] = 100 * amperes / rated
    if len(trafo := net.trafo):
        sides = ("i_from", "vn_hv_kv"), ("i_to", "vn_lv_kv")
        kva = [3**0.5 * results["transformer"][i] * trafo[kv].to_numpy(float) for i, kv in sides]
        rated = 1e3 * (trafo.sn_mva * trafo.df * trafo.parallel).to_numpy(float)
        flows.trafo_loading_percent[:, : len(trafo)] = 100 * np.maximum(*kva) / rated


def _check_against_pandapower(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, flows: ts.Flows
) -> None:
    """The two model some elements differently. The worst step shows whether it matters."""
    import pandapower as pp

    lowest = np.fmin.reduce(flows.vm_pu, axis=1)
    if np.isnan(lowest).all():
        raise ts.Unsuitable("no step converged")
    row, net = np.nanargmin(lowest), copy.deepcopy(net)
    net.load.loc[p_mw.columns, "p_mw"] = p_mw.iloc[row]
    net.load.loc[p_mw.columns, "q_mvar"] = q_mvar.iloc[row]
    try:
        pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        raise ts.Unsuitable("it solves a step that pandapower does not") from None
    expected = net.res_bus.vm_pu.reindex(net.bus.index).to_numpy()
    if not np.allclose(flows.vm_pu[row], expected, rtol=0, atol=_TOLERANCE_PU, equal_nan=True):
        raise ts.Unsuitable(f"its voltages are over {_TOLERANCE_PU:g} pu from pandapower's")


@ts.hookimpl
def toustorage_power_flows() -> dict[str, ts.PowerFlow]:
    return {"power-grid-model": solve}
