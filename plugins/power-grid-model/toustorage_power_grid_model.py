"""A power-flow solver that solves a whole series of steps in batches, with power-grid-model.

`solve` converts the net, solves all steps, and checks the worst step against pandapower. Wherever
the two libraries could disagree it raises `Unsuitable`, and the study goes on to the next solver.
"""

from __future__ import annotations

import copy
import logging
import warnings
from collections import ChainMap
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

import toustorage as ts

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet
    from power_grid_model import PowerGridModel

Floats: TypeAlias = NDArray[np.float64]
ModelInput: TypeAlias = dict[str, NDArray[np.void]]  # a structured array for each component
ModelOutput: TypeAlias = Mapping[str, Mapping[str, Floats]]  # by component and attribute

_COPIED_TABLES = ("bus", "line", "trafo", "ext_grid", "switch", "shunt")
_UNSUPPORTED_TABLES = (
    *("gen", "trafo3w", "impedance", "ward", "xward", "dcline", "motor"),
    *("svc", "tcsc", "ssc", "vsc", "bus_dc", "line_dc"),
)
# pandapower's options that leave the solution as it is, or that are followed here.
_SUPPORTED_OPTIONS = {
    *("algorithm", "calculate_voltage_angles", "init", "lightsim2grid", "max_iteration"),
    *("numba", "tolerance_mva", "trafo_loading"),
}
_ZERO_SEQUENCE = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
_VOLTAGES_PER_BATCH = 2_000_000  # steps x buses x phases, which bounds the results' memory
# How far the checked step may be from pandapower's result.
_BALANCED_TOLERANCE_PU = 5e-5
_THREE_PHASE_TOLERANCE_PU = 2e-4
_LOADING_TOLERANCE_SHARE = 2e-3  # of the highest loading
_LOADING_TOLERANCE_POINTS = 0.05  # percentage points on top of that
# Nearer to voltage collapse any two solvers differ, and no planner needs the last digits.
_COLLAPSING_PU = 0.85


def solve(net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame) -> ts.Flows:
    """Solve a balanced or three-phase net for every row of the loads' power, as a `PowerFlow`."""
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridError

    three_phase = p_mw.columns.nlevels == 2
    _refuse_unsuitable(net, three_phase)
    flows = ts.Flows.empty(net, len(p_mw), three_phase)
    try:
        model_input = _converted(net, p_mw.columns.unique(0), three_phase)
        model = PowerGridModel(model_input, system_frequency=net.f_hz)
    except (PowerGridError, NotImplementedError, RuntimeError, ValueError, KeyError) as error:
        raise ts.Unsuitable(f"it could not be converted ({error})") from None

    batch_steps = max(_VOLTAGES_PER_BATCH // len(net.bus) // (3 if three_phase else 1), 1)
    for start in range(0, len(p_mw), batch_steps):
        rows = slice(start, start + batch_steps)
        output = _solve_batch(model, model_input, p_mw.iloc[rows], q_mvar.iloc[rows])
        batch_flows = ts.Flows._make(values[rows] for values in flows)  # views of `flows`
        with np.errstate(all="ignore"):  # failed steps hold whatever was in memory
            _fill(batch_flows, net, output, three_phase)
        if model.batch_error:
            for values in batch_flows:
                values[model.batch_error.failed_scenarios] = np.nan
    _check_against_pandapower(net, p_mw, q_mvar, flows)
    _retry_failed_steps(net, p_mw, q_mvar, flows)
    return flows


def _refuse_unsuitable(net: pandapowerNet, three_phase: bool) -> None:
    if net.controller.in_service.any():
        raise ts.Unsuitable("it has other controllers")
    for table in _UNSUPPORTED_TABLES:
        if table in net and net[table].in_service.any():
            elements = "generators" if table == "gen" else "elements"
            raise ts.Unsuitable(f"it has {elements} in net.{table}")
    if net.load.filter(like="const_").fillna(0).to_numpy().any():
        raise ts.Unsuitable("it has loads that depend on the voltage")
    if not net.bus.in_service.all():
        raise ts.Unsuitable("it has buses out of service")
    if other_options := net.user_pf_options.keys() - _SUPPORTED_OPTIONS:
        raise ts.Unsuitable(f"it sets the power-flow options {', '.join(sorted(other_options))}")
    tables = "load", "sgen", "asymmetric_load", "asymmetric_sgen"
    if three_phase and any((net[table]["type"] == "delta").any() for table in tables):
        raise ts.Unsuitable("it has loads between phases")


def _converted(net: pandapowerNet, driven_loads: pd.Index, three_phase: bool) -> ModelInput:
    """The net as power-grid-model's input. The driven loads are the first of their component."""
    from power_grid_model_io.converters import PandaPowerConverter

    plain = _branches_and_buses(net)
    _add_loads(plain, net, driven_loads, three_phase)
    plain.ext_grid["s_sc_max_mva"] = 1e12  # pandapower's slack bus is infinitely stiff
    trafo = plain.trafo
    _adapt_transformers(trafo, three_phase)
    # The converter would warn of these columns, or take them otherwise than pandapower does.
    plain.trafo = trafo.drop(columns=trafo.filter(regex="^(vkr?0|mag0|si0)_").columns)

    converter = PandaPowerConverter(system_frequency=net.f_hz, log_level=logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model_input: ModelInput = converter.load_input_data(plain, make_extra_info=False)[0]
    if len(plain.load):  # the converter adds two voltage-dependent parts to each, which are zero
        model_input["sym_load"] = model_input["sym_load"][: len(plain.load)]
    if three_phase and len(trafo):
        ohms = _grounding_ohms(trafo)
        model_input["transformer"]["r_grounding_to"] = ohms.real
        model_input["transformer"]["x_grounding_to"] = ohms.imag
    return model_input


def _branches_and_buses(net: pandapowerNet) -> pandapowerNet:
    """A copy of the net in which only the `_COPIED_TABLES` have rows."""
    import pandas as pd

    plain = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame):
            plain[name] = (table if name in _COPIED_TABLES else table.iloc[:0]).copy()
            # The converter knows NaN by its identity with np.nan, which a pickle does not keep.
            for column, cells in plain[name].select_dtypes(object).items():
                mended = [np.nan if _is_nan(cell) else cell for cell in cells]
                plain[name][column] = pd.Series(mended, cells.index, object)
    return plain


def _is_nan(cell: object) -> bool:
    return isinstance(cell, float) and cell != cell


def _add_loads(
    plain: pandapowerNet, net: pandapowerNet, driven_loads: pd.Index, three_phase: bool
) -> None:
    """Put the loads, storage and generators of `net` into `plain`, as loads of constant power."""
    import pandas as pd

    sources_by_target = {"load": ["load", "storage", "sgen"]}
    if three_phase:
        sources_by_target["asymmetric_load"] = ["asymmetric_load", "asymmetric_sgen"]
    driven_table = "asymmetric_load" if three_phase else "load"
    for target, sources in sources_by_target.items():
        columns, parts = plain[target].columns, []
        for source in sources:
            sign = -1 if "sgen" in source else 1
            rows = net[source].assign(scaling=net[source].scaling * sign)
            rows = rows[rows.columns.intersection(columns)]
            if source == driven_table:
                parts += [rows.loc[driven_loads], rows.drop(driven_loads)]
            else:
                parts.append(rows)
        parts = [part.dropna(axis=1, how="all") for part in parts if len(part)]
        if parts:
            loads = pd.concat(parts, ignore_index=True)
            plain[target] = loads.reindex(columns=columns).assign(type="wye")
    plain.load[plain.load.filter(like="const_").columns] = 0.0


def _adapt_transformers(trafo: pd.DataFrame, three_phase: bool) -> None:
    """Change the table in place, so that the converter reads it as pandapower does."""
    has_no_tap = trafo.tap_changer_type.isna() | trafo.tap_pos.isna()  # pandapower ignores these
    trafo.loc[has_no_tap, ["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]] = 0
    trafo.loc[has_no_tap, "tap_side"] = "hv"
    # The no-load current is raised to just above what the iron losses alone would draw.
    trafo["i0_percent"] = np.maximum(trafo.i0_percent, 0.1001 * trafo.pfe_kw / trafo.sn_mva)
    if not three_phase:  # only the phase shift matters, so any winding that allows it will do
        clock = (trafo.shift_degree / 30).round().astype(int) % 12
        trafo["vector_group"] = [f"{'Dyn' if hour % 2 else 'YNyn'}{hour}" for hour in clock]


def _grounding_ohms(trafo: pd.DataFrame) -> NDArray[np.complex128]:
    """The star-point impedance that gives a Dyn transformer pandapower's zero-sequence impedance.

    pandapower models a T circuit whose far arm is shorted by the delta winding. power-grid-model
    has only the leakage impedance, so the difference goes into the star point.
    """
    zero = trafo.reindex(columns=_ZERO_SEQUENCE).astype(float)

    def impedance(magnitude: pd.Series, resistance: pd.Series) -> pd.Series:
        return resistance + 1j * np.sqrt(magnitude**2 - resistance**2)

    z_1 = impedance(trafo.vk_percent, trafo.vkr_percent)
    z_0 = impedance(zero.vk0_percent, zero.vkr0_percent).where(zero.vk0_percent > 0, z_1)
    z_far = zero.si0_hv_partial * z_0
    z_core = abs(z_0) * zero.mag0_percent / 100 * np.exp(1j * np.arctan2(1, zero.mag0_rx))
    difference_percent = z_0 - z_far + z_far * z_core / (z_far + z_core) - z_1
    # The star point carries the current of all three phases, so its impedance counts three times.
    ohms = difference_percent / 100 * trafo.vn_lv_kv**2 / (trafo.sn_mva * trafo.parallel) / 3
    is_dyn = trafo.vector_group.str.lower().str.startswith("dyn")
    return np.asarray(ohms.where(is_dyn).fillna(0), complex)


def _solve_batch(
    model: PowerGridModel, model_input: ModelInput, p_mw: pd.DataFrame, q_mvar: pd.DataFrame
) -> ModelOutput:
    three_phase, load_count = p_mw.columns.nlevels == 2, len(p_mw.columns.unique(0))
    component = "asym_load" if three_phase else "sym_load"
    shape = (-1, load_count, 3) if three_phase else (-1, load_count)
    loads = {
        "id": np.tile(model_input[component]["id"][:load_count], (len(p_mw), 1)),
        "p_specified": np.ascontiguousarray(1e6 * p_mw.to_numpy()).reshape(shape),
        "q_specified": np.ascontiguousarray(1e6 * q_mvar.to_numpy()).reshape(shape),
    }
    wanted = {
        "node": ["u_pu", "energized", "u_angle"] if three_phase else ["u_pu", "energized"],
        "line": ["i_from", "i_to", "p_from", "p_to"],
        "transformer": ["i_from", "i_to", "p_from", "p_to", "s_from", "s_to"],
        "source": ["p"],
    }
    output: ModelOutput = model.calculate_power_flow(
        symmetric=not three_phase,
        update_data={component: loads},
        error_tolerance=1e-7,  # across a closed switch the solver gets no closer
        threading=0,
        output_component_types={name: wanted[name] for name in wanted if name in model_input},
        continue_on_batch_error=True,
    )
    return output


def _fill(flows: ts.Flows, net: pandapowerNet, output: ModelOutput, three_phase: bool) -> None:
    """Copy a batch's output. Loadings are pandapower's: at the worse end, in the worst phase."""

    def total_kw(watts: Floats) -> Floats:
        return np.asarray(watts.reshape(len(flows.vm_pu), -1).sum(axis=1) / 1e3)

    def worst_phase(values: Floats) -> Floats:
        return reduce(np.maximum, np.moveaxis(values, -1, 0)) if three_phase else values

    node = output["node"]
    if three_phase:
        flows.vm_pu[:] = node["u_pu"] * np.exp(1j * node["u_angle"].astype(np.float32))
    else:
        flows.vm_pu[:] = node["u_pu"]
    flows.vm_pu[node["energized"] == 0] = np.nan
    flows.import_kw[:] = total_kw(output["source"]["p"])
    branches = [output[name] for name in ("line", "transformer") if name in output]
    flows.losses_kw[:] = sum(total_kw(ends["p_from"]) + total_kw(ends["p_to"]) for ends in branches)

    line, trafo = net.line, net.trafo
    if len(line):
        amperes = worst_phase(np.maximum(output["line"]["i_from"], output["line"]["i_to"]))
        rated_amperes = 1e3 * (line.max_i_ka * line.df * line.parallel).to_numpy(float)
        flows.line_loading_percent[:] = 100 * amperes / rated_amperes
    if len(trafo):
        ends = output["transformer"]
        if net.user_pf_options.get("trafo_loading") == "power":
            phases = 3 if three_phase else 1
            kva = worst_phase(np.maximum(ends["s_from"], ends["s_to"])) * phases / 1e3
        else:
            hv_kva = 3**0.5 * worst_phase(ends["i_from"]) * trafo.vn_hv_kv.to_numpy(float)
            lv_kva = 3**0.5 * worst_phase(ends["i_to"]) * trafo.vn_lv_kv.to_numpy(float)
            kva = np.maximum(hv_kva, lv_kva)
        rated_kva = 1e3 * (trafo.sn_mva * trafo.df * trafo.parallel).to_numpy(float)
        flows.trafo_loading_percent[:, : len(trafo)] = 100 * kva / rated_kva


def _check_against_pandapower(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, flows: ts.Flows
) -> None:
    """The two libraries model some elements differently. The worst step shows if that matters."""
    lowest_pu = np.fmin.reduce(np.abs(flows.vm_pu).reshape(len(p_mw), -1), axis=1)
    if np.isnan(lowest_pu).all():
        raise ts.Unsuitable("no step converged")
    # Take the lowest voltage short of collapse. If every step is near collapse, take the mildest.
    rows = [np.nanargmin(np.where(lowest_pu > _COLLAPSING_PU, lowest_pu, 2 - lowest_pu))]
    expected = _by_pandapower(net, p_mw, q_mvar, rows)
    if np.isnan(expected.import_kw).all():
        raise ts.Unsuitable("it solves a step that pandapower does not")

    tolerance_pu = _THREE_PHASE_TOLERANCE_PU if flows.vm_pu.ndim == 3 else _BALANCED_TOLERANCE_PU
    vm_pu, expected_pu = np.abs(flows.vm_pu[rows]), np.abs(expected.vm_pu)
    if not np.allclose(vm_pu, expected_pu, rtol=0, atol=tolerance_pu, equal_nan=True):
        raise ts.Unsuitable(f"its voltages are over {tolerance_pu:g} pu from pandapower's")
    for percent, expected_percent in (
        (flows.line_loading_percent[rows], expected.line_loading_percent),
        (flows.trafo_loading_percent[rows], expected.trafo_loading_percent),
    ):
        gap = np.nan_to_num(abs(percent - expected_percent)).max(initial=0)
        highest = np.nan_to_num(expected_percent).max(initial=0)
        if gap > _LOADING_TOLERANCE_SHARE * highest + _LOADING_TOLERANCE_POINTS:
            raise ts.Unsuitable(f"its loadings are {gap:.2f} points from pandapower's")


def _retry_failed_steps(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, flows: ts.Flows
) -> None:
    """If pandapower solves the lightest step that failed here, let it try all that failed."""
    failed_rows = np.flatnonzero(np.isnan(flows.import_kw))
    if not len(failed_rows):
        return
    total_mw = np.abs(p_mw.iloc[failed_rows]).sum(axis=1).to_numpy()
    lightest_row = failed_rows[np.argsort(total_mw)[:1]]
    if not np.isnan(_by_pandapower(net, p_mw, q_mvar, lightest_row).import_kw[0]):
        retried = _by_pandapower(net, p_mw, q_mvar, failed_rows)
        for values, retried_values in zip(flows, retried, strict=True):
            values[failed_rows] = retried_values


def _by_pandapower(
    net: pandapowerNet, p_mw: pd.DataFrame, q_mvar: pd.DataFrame, rows: ArrayLike
) -> ts.Flows:
    solvers = ChainMap(*ts.plugin_manager().hook.toustorage_power_flows())
    flows: ts.Flows = solvers["pandapower"](net, p_mw.iloc[rows], q_mvar.iloc[rows])
    return flows


@ts.hookimpl
def toustorage_power_flows() -> dict[str, ts.PowerFlow]:
    """Offer `solve` for balanced nets."""
    return {"power-grid-model": solve}


@ts.hookimpl
def toustorage_three_phase_flows() -> dict[str, ts.PowerFlow]:
    """Offer `solve` for three-phase nets."""
    return {"power-grid-model": solve}
