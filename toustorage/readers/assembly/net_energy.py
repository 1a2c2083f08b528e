"""Reducing one customer's series to what passed the meter, with each kWh counted once.

Files often tell of the same energy twice: a total and its parts, net beside import and export,
power beside energy, mains beside circuits. The readers pass on every series with the flow that the
file gives it. This module chooses the flows that make up net demand. What the names leave open is
settled by the numbers, or else put to the user. `net_table` calls `at_the_meter` for each customer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats
from toustorage.errors import first_few, option
from toustorage.inputs.meters import NO_IMPORT
from toustorage.readers.assembly import balance
from toustorage.readers.assembly.merging import merged
from toustorage.readers.assembly.plausibility import is_signed, is_sunlike
from toustorage.readers.assembly.series import (
    CUSTOMER_NAMES,
    CustomerSeries,
    SeriesContext,
    UnclearSeriesError,
    ambiguity_error,
    are_close,
    fits_within,
    has_energy,
    is_restated,
    overlap,
    with_gaps_filled,
)
from toustorage.readers.readings import column_option
from toustorage.readers.tables import vocabulary

_SeriesByFlow = dict[str, list[CustomerSeries]]

# The flows that say what a customer draws. Export and solar are only ever taken off these.
_DRAWN_FLOWS = frozenset({"import", "load", "net"})
# A series that sums to more than this many times a customer's energy measures something else.
_UNRELATED_RATIO = 20
# A net series has the opposite sign if it equals solar less load to within this share.
_REVERSED_NET_TOLERANCE = 0.3
# The share of the export by which it may miss either of the relations in `_flow_beside_load`.
_EXPORT_TOLERANCE = 0.1
# A series that is never zero, but blank in more than this share of its steps, leaves zeros blank.
_MANY_BLANKS = 0.3


class MeteredEnergy(NamedTuple):
    """What passed one customer's meter. Net demand is `drawn.kwh` less `export_kwh`."""

    drawn: CustomerSeries  # import, or already net demand, and so perhaps negative
    export_kwh: Floats | None  # by step, if export is a series of its own
    solar_kwh: Floats | None  # by step, if the readings hold it
    has_battery: bool


def at_the_meter(all_series: Sequence[CustomerSeries], context: SeriesContext) -> MeteredEnergy:
    """One customer's import and export. Raises `UnclearSeriesError` if the user must decide."""
    all_series, has_battery = _with_flows_from_balance(all_series, context)
    by_flow, unknown = _group_by_flow(all_series, context)
    if not by_flow:  # every series is blank
        return MeteredEnergy(all_series[0], None, None, has_battery)

    counted_flows = _flows_to_count(by_flow, context)
    drawn = merged(by_flow[counted_flows[0]], context)
    deducted = merged(by_flow[counted_flows[1]], context) if len(counted_flows) > 1 else None
    if drawn.flow == "export":
        raise _no_import_error(drawn)
    if drawn.flow == "net" and by_flow.keys() >= {"load", "pv"}:
        drawn = _with_import_positive(drawn, by_flow, context)
    deducted_kwh = None if deducted is None else _with_blanks_as_zero(deducted, drawn, context)

    is_whole_meter = drawn.flow == "net" or (drawn.flow == "import" and deducted is not None)
    if unknown and not is_whole_meter and not context.is_assigned(drawn):
        if deducted is None:
            _refuse_hidden_export(unknown, context, drawn)
        _refuse_hidden_demand(unknown, drawn)

    # Series that were counted for lack of others still have the flow "", so ask the series.
    counted_labels = {by_flow[flow][0].flow for flow in counted_flows}
    if spare := [series for series in all_series if series.flow not in counted_labels]:
        drawn = _fill_from_spare_flows(drawn, deducted_kwh, spare, context)

    if deducted is not None and deducted_kwh is not None and deducted.flow == "pv":
        net = drawn._replace(kwh=drawn.kwh - deducted_kwh)
        return MeteredEnergy(net, export_kwh=None, solar_kwh=deducted_kwh, has_battery=has_battery)
    solar = by_flow.get("pv", [])
    solar_kwh = solar[0].kwh if len(solar) == 1 else None
    return MeteredEnergy(drawn, deducted_kwh, solar_kwh, has_battery)


def _with_flows_from_balance(
    all_series: Sequence[CustomerSeries], context: SeriesContext
) -> tuple[Sequence[CustomerSeries], bool]:
    """The series with the flows that their balance shows, and whether there is a battery.

    The balance is asked only where neither the names nor the user say which series is the grid.
    """
    if len(all_series) == 1:
        return all_series, False
    active = [series for series in all_series if has_energy(series)]
    has_battery = any(vocabulary.has("battery", series.name) for series in active)
    if len(active) > 1:
        # A name such as "battery import" is not the import from the grid.
        all_series = [
            series._replace(flow="")
            if balance.is_battery(series.name) and not context.is_assigned(series)
            else series
            for series in all_series
        ]

    flows = {series.flow for series in all_series}
    is_grid_named = "net" in flows or flows >= {"import", "export"}
    is_demand_assigned = any(
        context.is_assigned(series) and series.flow in ("import", "load") for series in all_series
    )
    if is_grid_named or is_demand_assigned or len(active) < balance.FEWEST_SERIES:
        return all_series, has_battery

    active_names = {series.name for series in active}
    active = [series for series in all_series if series.name in active_names]
    solution = balance.solve(active, context.minute_of_day)
    if solution is None:
        return all_series, has_battery
    grid = [repr(name) for name, role in solution.roles.items() if role.flow not in ("load", "pv")]
    context.notes.append(f"Taken as the grid, by the balance of the series: {first_few(grid)}.")
    with_flows = []
    for series in all_series:
        role = solution.roles.get(series.name, balance.SignedFlow(""))
        with_flows.append(series._replace(flow=role.flow, kwh=role.sign * series.kwh))
    return with_flows, solution.has_battery


def _group_by_flow(
    all_series: Sequence[CustomerSeries], context: SeriesContext
) -> tuple[_SeriesByFlow, list[CustomerSeries]]:
    """The series that have readings, by flow; and those whose flow stays unknown.

    If no series says what the customer draws, the series of unknown flow are taken for that.
    """
    by_flow: _SeriesByFlow = {}
    for series in all_series:
        if len(all_series) == 1 or not np.isnan(series.kwh).all():
            series = _with_usual_sign(series)
            by_flow.setdefault(series.flow, []).append(series)
    unknown = by_flow.pop("", [])
    unknown = [series for series in unknown if not balance.is_battery(series.name)] or unknown
    if not unknown or by_flow.keys() & _DRAWN_FLOWS:
        return by_flow, unknown

    if len(unknown) > 1:
        _refuse_hidden_export(unknown, context)
    # What is often negative has passed the meter, so solar must not be taken off again.
    is_net = all(is_signed(series.kwh) for series in unknown)
    by_flow["net" if is_net else "load"] = unknown
    return by_flow, []


def _with_usual_sign(series: CustomerSeries) -> CustomerSeries:
    """Some files write export and solar as negative numbers. With both signs, export is net."""
    if series.flow == "export" and is_signed(series.kwh):
        return series._replace(flow="net", kwh=-series.kwh)
    if series.flow in ("export", "pv") and np.fmax.reduce(series.kwh) <= 0:
        return series._replace(kwh=-series.kwh)
    return series


def _flows_to_count(by_flow: _SeriesByFlow, context: SeriesContext) -> list[str]:
    """The flow that is drawn, and perhaps a second flow that is taken off it."""
    flows = by_flow.keys() - _overruled_flows(by_flow, context)
    if flows >= {"import", "export"}:
        return ["import", "export"]
    if "net" in flows:
        return ["net"]
    if flows >= {"load", "export", "pv"}:
        return ["load", _flow_beside_load(by_flow, context)]
    if flows >= {"load", "pv"}:
        return ["load", "pv"]
    if flows >= {"load", "export"}:
        return ["load", "export"]
    if flows >= {"import", "pv"}:
        import_name, solar_name = by_flow["import"][0].name, by_flow["pv"][0].name
        raise UnclearSeriesError(
            f"has {import_name!r} and {solar_name!r}, and it is not clear whether they are before "
            "or after the solar panels. If the second is what was sent out, set "
            f"{column_option(solar_name, 'export')}. If the first is all that was used, give it "
            "the role load."
        )
    if flows == {"pv"}:
        raise _no_import_error(by_flow["pv"][0])
    if not flows & {"import", "load", "export"}:
        raise UnclearSeriesError(
            f"{NO_IMPORT}. Give one of its series the role import with columns= (--column)."
        )
    return [next(flow for flow in ("import", "load", "export") if flow in flows)]


def _overruled_flows(by_flow: _SeriesByFlow, context: SeriesContext) -> set[str]:
    """The flows that give way, because the user has said which series the customer draws."""
    assigned = {
        flow for flow, flow_series in by_flow.items() if any(map(context.is_assigned, flow_series))
    }
    if not assigned & _DRAWN_FLOWS:
        return set()
    overruled = set(_DRAWN_FLOWS)
    if "load" not in assigned:  # import and net are measured after the solar
        overruled.add("pv")
    if "pv" in assigned:
        overruled.add("export")
    elif "export" in assigned:
        overruled.add("pv")
    return overruled - assigned


def _flow_beside_load(by_flow: _SeriesByFlow, context: SeriesContext) -> str:
    """The flow "pv" if the load is all that was used, and "export" if it is what was bought."""
    load = merged(by_flow["load"], context)
    export = merged(by_flow["export"], context)
    solar = merged(by_flow["pv"], context)
    surplus_kwh = np.maximum(solar.kwh - load.kwh, 0)
    if are_close(surplus_kwh, export.kwh, _EXPORT_TOLERANCE):
        return "pv"
    # A meter seldom imports and exports in the same step.
    simultaneous_kwh = np.nansum(np.minimum(load.kwh, export.kwh))
    if simultaneous_kwh <= _EXPORT_TOLERANCE * np.nansum(export.kwh):
        return "export"
    raise UnclearSeriesError(
        f"has {load.name!r}, and it is not clear whether that is before or after the solar "
        f"panels. If it is all that was used, set {column_option(load.name, 'load')} and give "
        f"{solar.name!r} the role pv. If it is what was bought, give it the role import."
    )


def _with_import_positive(
    net: CustomerSeries, by_flow: _SeriesByFlow, context: SeriesContext
) -> CustomerSeries:
    """Turn a net series round if the load and the solar show that it counts export as positive."""
    surplus_kwh = merged(by_flow["pv"], context).kwh - merged(by_flow["load"], context).kwh
    if not are_close(net.kwh, surplus_kwh, _REVERSED_NET_TOLERANCE):
        return net
    context.notes.append(f"{net.name!r} counts export as positive, and was turned round.")
    return net._replace(kwh=-net.kwh)


def _with_blanks_as_zero(
    deducted: CustomerSeries, drawn: CustomerSeries, context: SeriesContext
) -> Floats:
    """A copy of the export or solar, with zero where a missing reading can only mean none."""
    kwh, span = deducted.kwh.copy(), deducted.span
    is_blank = np.isnan(kwh) & ~np.isnan(drawn.kwh)
    if is_blank[span].any():
        is_never_positive = not (kwh > 0).any()
        leaves_zeros_blank = np.mean(is_blank[span]) > _MANY_BLANKS and not (kwh == 0).any()
        if is_never_positive or leaves_zeros_blank:
            kwh[is_blank] = 0
            context.notes.append(
                f"Blanks among the {deducted.flow} readings of {CUSTOMER_NAMES} count as zero."
            )
    if span.start > drawn.span.start or span.stop < drawn.span.stop:
        kwh[: span.start] = kwh[span.stop :] = 0
        label = f"{deducted.flow} {deducted.name}".strip()
        context.notes.append(
            f"The {label} readings of {CUSTOMER_NAMES} start late or end early, and count as zero "
            "outside their span."
        )
    return kwh


def _fill_from_spare_flows(
    drawn: CustomerSeries,
    deducted_kwh: Floats | None,
    spare: list[CustomerSeries],
    context: SeriesContext,
) -> CustomerSeries:
    """Let an uncounted flow stand in where it covers other times, as a file of earlier days may.

    Where a net series stands in, `deducted_kwh` is set to zero in place.
    """
    never_drawn = "export", "pv", ""
    context.note_unused(
        [series for series in spare if series.flow in never_drawn or overlap(series, drawn)]
    )
    for series in spare:
        if series.flow in _DRAWN_FLOWS and not overlap(series, drawn):
            if deducted_kwh is not None and series.flow == "net":
                deducted_kwh[~np.isnan(series.kwh)] = 0
            drawn = with_gaps_filled(drawn, series)
    return drawn


def _refuse_hidden_export(
    unknown: list[CustomerSeries], context: SeriesContext, drawn: CustomerSeries | None = None
) -> None:
    """Refuse to pass over, or to count as demand, a series that looks like export or solar."""
    for series in sorted(unknown, key=lambda series: (series.kwh > 0).sum()):
        avoids_import = is_on_with_import = False
        if drawn is not None:
            half_kwh = 0.5 * np.nansum(series.kwh)
            during_import_kwh = np.nansum(series.kwh[drawn.kwh > 0])
            avoids_import = bool(half_kwh > 0 and during_import_kwh < half_kwh)
            is_on_with_import = are_close(np.sign(series.kwh), np.sign(drawn.kwh))
        if avoids_import or (
            is_sunlike(series.kwh, context.minute_of_day) and not is_on_with_import
        ):
            raise UnclearSeriesError(
                f"has a series {series.name!r} that looks like export or solar. If it was sent to "
                f"the grid, set {column_option(series.name, 'export')}. Otherwise give it the "
                "role pv or ignore."
            )


def _refuse_hidden_demand(unknown: list[CustomerSeries], drawn: CustomerSeries) -> None:
    """Refuse to pass over a series of unknown flow that could be more of the customer's demand."""
    for series in unknown:
        ratio = float(np.nansum(series.kwh)) / max(float(np.nansum(drawn.kwh)), 1e-12)
        is_copy = are_close(series.kwh, ratio * drawn.kwh) or is_restated(drawn, by=series)
        if not (is_copy or ratio > _UNRELATED_RATIO or fits_within(series, drawn)):
            raise ambiguity_error([drawn, series])


def _no_import_error(series: CustomerSeries) -> UnclearSeriesError:
    label = f"{series.flow} in {series.name!r}" if series.name else series.flow
    return UnclearSeriesError(
        f"{NO_IMPORT}, only {label}. Add the file with them; "
        f"{option('customer', 'NAME')} joins it to a single other meter. If it is something "
        "else, give it a role with columns= (--column), or make each column a customer with "
        f"{option('customer', '{column}')}."
    )
