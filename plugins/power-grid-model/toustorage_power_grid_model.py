"""A whole series of power flows in batches, with power-grid-model."""

from __future__ import annotations

import copy
import logging
import warnings
from collections import ChainMap
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import toustorage as ts

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_COPIED = ("bus", "line", "trafo", "ext_grid", "switch", "shunt")
_UNSOLVED = (
    *("gen", "trafo3w", "impedance", "ward", "xward", "dcline", "motor"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "line_dc"),
)
_BRANCH = ["i_from", "i_to", "p_from", "p_to"]
_ZERO_SEQUENCE = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
_CELLS_PER_BATCH = 2_000_000
# pandapower's options that leave the solution as it is, or that are followed here.
_OPTIONS = {
    "algorithm",
    "calculate_voltage_angles",
    "init",
    "lightsim2grid",
    "max_iteration",
    "numba",
    "tolerance_mva",
    "trafo_loading",
}
_TOLERANCE_PU = {False: 5e-5, True: 2e-4}  # by whether there are three phases
_COLLAPSING_PU = 0.85
_TOLERANCE_SHARE = 2e-3  # of the highest loading


def solve(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> ts.Flows:
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridError

    three_phase = p_mw.columns.nlevels == 2
    _refuse_unsuitable(net, three_phase)
    flows, kind = (
        ts.Flows.empty(net, len(p_mw), three_phase),
        "asym_load" if three_phase else "sym_load",
    )
    driven = p_mw.columns.unique(0)
    try:
        data = _converted(net, driven, three_phase)
        model = PowerGridModel(data, system_frequency=net.f_hz)
    except (PowerGridError, NotImplementedError, RuntimeError, ValueError, KeyError) as error:
        raise ts.Unsuitable(f"it could not be converted ({error})") from None
    wanted = {
        "node": ["u_pu", "energized", *["u_angle"] * three_phase],
        "line": _BRANCH,
        "transformer": [*_BRANCH, "s_from", "s_to"],
        "source": ["p"],
    }
    length = max(_CELLS_PER_BATCH // len(net.bus) // (1 + 2 * three_phase), 1)
    for start in range(0, len(p_mw), length):
        rows, shape = slice(start, start + length), (-1, len(driven), *[3] * three_phase)
        p_w, q_var = (
            np.ascontiguousarray(1e6 * one.to_numpy()[rows]).reshape(shape)
            for one in (p_mw, q_mvar)
        )
        ids = np.tile(data[kind]["id"][: len(driven)], (len(p_w), 1))
        results = model.calculate_power_flow(
            symmetric=not three_phase,
            update_data={kind: {"id": ids, "p_specified": p_w, "q_specified": q_var}},
            error_tolerance=1e-7,  # across a closed switch it gets no closer
            threading=0,
            output_component_types={name: wanted[name] for name in wanted if name in data},
            continue_on_batch_error=True,
        )
        part = ts.Flows(*(values[rows] for values in flows))
        with np.errstate(all="ignore"):  # failed steps hold whatever was in memory
            _fill(part, net, results)
        for values in part if model.batch_error else ():
            values[model.batch_error.failed_scenarios] = np.nan
    _check_against_pandapower(net, p_mw, q_mvar, flows)
    # If pandapower solves the lightest step that failed here, the others deserve its try too.
    failed = np.flatnonzero(np.isnan(flows.import_kw))
    lightest = failed[np.argsort(np.abs(p_mw.iloc[failed]).sum(axis=1).to_numpy())[:1]]
    if len(failed) and not np.isnan(_by_pandapower(net, p_mw, q_mvar, lightest).import_kw[0]):
        for values, again in zip(flows, _by_pandapower(net, p_mw, q_mvar, failed), strict=True):
            values[failed] = again
    return flows


def _by_pandapower(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, rows: ArrayLike
) -> ts.Flows:
    solve = ChainMap(*ts.plugin_manager().hook.toustorage_power_flows())["pandapower"]
    flows: ts.Flows = solve(net, p_mw.iloc[rows], q_mvar.iloc[rows])
    return flows


def _refuse_unsuitable(net: pandapowerNet, three_phase: bool) -> None:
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
    if others := net.user_pf_options.keys() - _OPTIONS:
        raise ts.Unsuitable(f"it sets the power-flow options {', '.join(sorted(others))}")
    tables = "load", "sgen", "asymmetric_load", "asymmetric_sgen"
    if three_phase and any((net[table]["type"] == "delta").any() for table in tables):
        raise ts.Unsuitable("it has loads between phases")


def _converted(net: pandapowerNet, driven: pd.Index, three_phase: bool) -> dict[Any, Any]:
    """The net as power-grid-model's input. The driven loads are the first of their kind."""
    import pandas as pd
    from power_grid_model_io.converters import PandaPowerConverter

    plain = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame):
            plain[name] = (table if name in _COPIED else table.iloc[:0]).copy()
            # The converter knows a missing value by its identity, which a pickle does not keep.
            for column, values in plain[name].select_dtypes(object).items():
                own = [np.nan if isinstance(one, float) and one != one else one for one in values]
                plain[name][column] = pd.Series(own, values.index, object)
    # Each kind becomes one table of constant powers.
    tables = {
        "load": ["load", "storage", "sgen"],
        "asymmetric_load": ["asymmetric_load", "asymmetric_sgen"],
    }
    for target, sources in list(tables.items())[: 1 + three_phase]:
        parts = [
            net[one].assign(scaling=net[one].scaling * (-1 if "sgen" in one else 1))
            for one in sources
        ]
        if target.startswith("asymmetric") == three_phase:
            parts[:1] = parts[0].loc[driven], parts[0].drop(driven)
        if parts := [
            part[part.columns.intersection(plain[target].columns)] for part in parts if len(part)
        ]:
            rows = pd.concat([part.dropna(axis=1, how="all") for part in parts], ignore_index=True)
            plain[target] = rows.reindex(columns=plain[target].columns).assign(type="wye")
    plain.load[plain.load.filter(like="const_").columns] = 0.0
    # pandapower's slack bus is infinitely stiff, and it ignores a tap that has no type.
    plain.ext_grid["s_sc_max_mva"] = 1e12
    trafo = plain.trafo
    idle = trafo.tap_changer_type.isna() | trafo.tap_pos.isna()
    trafo.loc[idle, ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]] = 0
    trafo.loc[idle, "tap_side"] = "hv"
    trafo["i0_percent"] = np.maximum(trafo.i0_percent, 0.1001 * trafo.pfe_kw / trafo.sn_mva)
    if not three_phase:
        clock = (trafo.shift_degree / 30).round().astype(int) % 12
        trafo["vector_group"] = [f"{'Dyn' if hour % 2 else 'YNyn'}{hour}" for hour in clock]
    # The converter would warn of these, or take them otherwise than pandapower does.
    plain.trafo = trafo.drop(columns=trafo.filter(regex="^(vkr?0|mag0|si0)_").columns)
    converter = PandaPowerConverter(system_frequency=net.f_hz, log_level=logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data: dict[Any, Any] = converter.load_input_data(plain, make_extra_info=False)[0]
    if len(plain.load):  # the converter adds two voltage-dependent parts to each, which are zero
        data["sym_load"] = data["sym_load"][: len(plain.load)]
    if three_phase and len(trafo):
        ohms = _grounding_ohms(trafo)
        data["transformer"]["r_grounding_to"] = ohms.real
        data["transformer"]["x_grounding_to"] = ohms.imag
    return data


def _grounding_ohms(trafo: pd.DataFrame) -> NDArray[np.complex128]:
    """What, in the star point, gives a Dyn transformer pandapower's zero-sequence impedance.

    That is a T whose far arm the delta winding shorts. power-grid-model has only the leakage.
    """
    number = trafo.reindex(columns=_ZERO_SEQUENCE).astype(float)

    def leakage(size: pd.Series, real: pd.Series) -> pd.Series:
        return real + 1j * np.sqrt(size**2 - real**2)

    z_1 = leakage(trafo.vk_percent, trafo.vkr_percent)
    z_0 = leakage(number.vk0_percent, number.vkr0_percent).where(number.vk0_percent > 0, z_1)
    far = number.si0_hv_partial * z_0
    core = abs(z_0) * number.mag0_percent / 100 * np.exp(1j * np.arctan2(1, number.mag0_rx))
    percent = z_0 - far + far * core / (far + core) - z_1
    ohms = percent / 100 * trafo.vn_lv_kv**2 / (trafo.sn_mva * trafo.parallel) / 3
    return np.asarray(
        ohms.where(trafo.vector_group.str.lower().str.startswith("dyn")).fillna(0), complex
    )


def _fill(flows: ts.Flows, net: pandapowerNet, results: Any) -> None:
    """Loadings as pandapower defines them: at the worse end, and in the worst phase."""
    node, steps = results["node"], len(flows.vm_pu)
    phases = 3 if "u_angle" in node else 1
    vm_pu = (
        node["u_pu"] * np.exp(1j * node["u_angle"].astype(np.float32))
        if phases == 3
        else node["u_pu"]
    )
    flows.vm_pu[:] = vm_pu
    flows.vm_pu[node["energized"] == 0] = np.nan

    def total_kw(watts: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(watts.reshape(steps, -1).sum(axis=1) / 1e3)

    def worst(*ends: NDArray[np.float64]) -> NDArray[np.float64]:
        highest = np.maximum(*ends)
        return np.asarray(
            reduce(np.maximum, np.moveaxis(highest, -1, 0)) if phases == 3 else highest
        )

    flows.import_kw[:] = total_kw(results["source"]["p"])
    branches = [results[kind] for kind in ("line", "transformer") if kind in results]
    flows.losses_kw[:] = sum(total_kw(one["p_from"]) + total_kw(one["p_to"]) for one in branches)
    if len(line := net.line):
        amperes = worst(results["line"]["i_from"], results["line"]["i_to"])
        rated = 1e3 * (line.max_i_ka * line.df * line.parallel).to_numpy(float)
        flows.line_loading_percent[:] = 100 * amperes / rated
    if len(trafo := net.trafo):
        found = results["transformer"]
        if net.user_pf_options.get("trafo_loading") == "power":
            kva = worst(found["s_from"], found["s_to"]) * phases / 1e3
        else:
            sides = ("i_from", "vn_hv_kv"), ("i_to", "vn_lv_kv")
            kva = np.maximum(
                *(3**0.5 * worst(found[i], found[i]) * trafo[kv].to_numpy(float) for i, kv in sides)
            )
        rated = 1e3 * (trafo.sn_mva * trafo.df * trafo.parallel).to_numpy(float)
        flows.trafo_loading_percent[:, : len(trafo)] = 100 * kva / rated


def _check_against_pandapower(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, flows: ts.Flows
) -> None:
    """The two model some elements differently. The worst step shows whether it matters."""
    lowest = np.fmin.reduce(np.abs(flows.vm_pu).reshape(len(p_mw), -1), axis=1)
    if np.isnan(lowest).all():
        raise ts.Unsuitable("no step converged")
    # Near voltage collapse any two solvers differ, and no planner needs the last digits.
    row = [np.nanargmin(np.where(lowest > _COLLAPSING_PU, lowest, 2 - lowest))]
    three_phase = flows.vm_pu.ndim == 3
    expected = _by_pandapower(net, p_mw, q_mvar, row)
    if np.isnan(expected.import_kw).all():
        raise ts.Unsuitable("it solves a step that pandapower does not")
    own_pu, their_pu, atol = (
        np.abs(flows.vm_pu[row]),
        np.abs(expected.vm_pu),
        _TOLERANCE_PU[three_phase],
    )
    if not np.allclose(own_pu, their_pu, rtol=0, atol=atol, equal_nan=True):
        raise ts.Unsuitable(f"its voltages are over {atol:g} pu from pandapower's")
    for own, theirs in zip(flows[1:3], expected[1:3], strict=True):
        gap, highest = (
            np.nan_to_num(one).max(initial=0) for one in (abs(own[row] - theirs), theirs)
        )
        if gap > _TOLERANCE_SHARE * highest + 0.05:
            raise ts.Unsuitable(f"its loadings are {gap:.2f} points from pandapower's")


@ts.hookimpl
def toustorage_power_flows() -> dict[str, ts.PowerFlow]:
    return {"power-grid-model": solve}


@ts.hookimpl
def toustorage_three_phase_flows() -> dict[str, ts.PowerFlow]:
    return {"power-grid-model": solve}
