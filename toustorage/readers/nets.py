"""The loads, generators and profiles of a pandapower net, as plain tables.

A *profile* is a time series that drives one column of one of the net's tables. It comes from a
`ConstControl`, or from SimBench's `net.profiles`. `net_meters.py` turns profiles into readings, and
`grid/` uses this module to place customers and to set up power flows.

A net is read as the mapping of tables that it is, so nothing here imports pandapower.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, first_few

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pandapower.control import ConstControl

# The `format` among the facts of readings that came from a net.
FORMAT = "pandapower net"
# The key under which a net's reader may leave notes for every study of the net.
NOTES = "tou_notes"
# The column that marks the generators which `attach` added.
SOLAR = "tou_solar"
# By table: 1 if a positive power is drawn from the grid, and -1 if it is fed in.
SIGNS = {"load": 1, "asymmetric_load": 1, "storage": 1, "sgen": -1, "asymmetric_sgen": -1}
# pandapower's `to_json` turns an index of times into milliseconds since 1970. Integers above this
# value, which is in 1973, are taken for such times and not for row numbers.
_MIN_MILLISECONDS = 10**11

Label: TypeAlias = int | str
"""An element's index, or "asymmetric_load 3" in a net that also has rows in `net.load`."""


class NetProfile(NamedTuple):
    """The time series that drives one column of one table, such as `p_mw` of `load`."""

    table: str
    column: str
    values: pd.DataFrame  # by time or by step number, with a column for each driven element
    controller: int | None  # its index in `net.controller`; None for SimBench's `net.profiles`

    def __str__(self) -> str:
        return f"profile of {self.table}.{self.column}"


def is_net(source: object) -> bool:
    """Whether the object has the tables of a pandapower net."""
    return isinstance(source, Mapping) and {"bus", "load", "controller"} <= source.keys()


def power_columns(table: str, kind: str = "p") -> list[str]:
    """A table's columns of active ("p") or reactive ("q") power: one, or one for each phase."""
    phases = ["_a", "_b", "_c"] if table.startswith("asymmetric") else [""]
    unit = "mw" if kind == "p" else "mvar"
    return [f"{kind}{phase}_{unit}" for phase in phases]


def elements(net: pandapowerNet, kind: str) -> pd.DataFrame:
    """The balanced and the asymmetric elements of the `kind` "load" or "sgen", by `Label`.

    The columns are `name`, `bus`, `scaling` and `in_service`; the `table` and `row` at which the
    element stands in the net; and `p_mw` and `q_mvar`, summed over the phases.
    """
    has_balanced = not _without_added_solar(net[kind]).empty
    frames = []
    for table in kind, f"asymmetric_{kind}":
        rows = _without_added_solar(net[table])
        frame = rows[["name", "bus", "scaling", "in_service"]].assign(table=table, row=rows.index)
        frame["p_mw"] = rows[power_columns(table, "p")].to_numpy(float).sum(axis=1)
        frame["q_mvar"] = rows[power_columns(table, "q")].to_numpy(float).sum(axis=1)
        needs_prefix = table != kind and has_balanced
        labels = [f"{table} {row}" for row in rows.index] if needs_prefix else rows.index
        frames.append(frame.set_axis(labels))
    return _concat_filled(frames)


def _without_added_solar(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows[SOLAR].isna()] if SOLAR in rows else rows


def _concat_filled(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Empty frames are left out, so that they have no say in the result's types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def customer_names(loads: pd.DataFrame) -> pd.Series:
    """Each load's name as a customer: its `name` if that is unique, and else such as "load 3"."""
    names = loads["name"].astype(object)
    is_usable = names.notna() & (names != "") & ~names.duplicated(keep=False)
    return names.where(is_usable, loads.table + " " + loads.row.astype(str))


def bus_names(rows: pd.DataFrame) -> pd.Series:
    """The name that each element's bus has as a customer, such as "bus 3"."""
    return "bus " + rows.bus.astype(str)


def as_mapping(name: str, value: object) -> dict[Label, Any]:
    """The value of the option `name` as a dict. It must be a mapping or a Series."""
    if not isinstance(value, Mapping | pd.Series):
        raise InputError(
            f"{name} must be a mapping from indices of the net's table, not a "
            f"{type(value).__name__}."
        )
    return dict(value)


def steered(net: pandapowerNet, sgens: pd.DataFrame) -> pd.Series:
    """By generator: whether a controller other than a plain profile sets its power."""
    controlled = {
        (getattr(controller, "element", None), row)
        for controller in _controllers_in_service(net)["object"]
        if type(controller).__name__ != "ConstControl"
        for row in np.atleast_1d(getattr(controller, "element_index", []))
    }
    places = zip(sgens.table, sgens.row, strict=True)
    return pd.Series([place in controlled for place in places], sgens.index, bool)


def _controllers_in_service(net: pandapowerNet) -> pd.DataFrame:
    return net.controller[net.controller.in_service.astype(bool)]


def behind_meters(net: pandapowerNet, generators: Mapping[Label, Label] | None) -> pd.DataFrame:
    """The `elements` that `generators` names, each with the `load` whose meter it is behind."""
    mapping = as_mapping("generators", {} if generators is None else generators)
    load_by_sgen = pd.Series(mapping, dtype=object)
    sgens, loads = elements(net, "sgen"), elements(net, "load")
    for kind, labels, known in ("sgen", load_by_sgen.index, sgens), ("load", load_by_sgen, loads):
        unknown = [label for label in labels if label not in known.index]
        if unknown:
            raise InputError(
                f"generators names rows that net.{kind} does not have: {first_few(unknown)}. "
                "Write it as {index of sgen: index of load}."
            )
    return sgens.loc[list(load_by_sgen.index)].assign(load=load_by_sgen.to_numpy())


def first_loads(loads: pd.DataFrame) -> pd.DataFrame:
    """For each bus, the load that carries its meter: the first that draws power, if any does."""
    is_idle = ~(loads.in_service.astype(bool) & (loads.scaling > 0))
    return loads.loc[is_idle.sort_values(kind="stable").index].drop_duplicates("bus")


def at_buses(net: pandapowerNet, meters: pd.DataFrame, named: pd.DataFrame) -> pd.DataFrame:
    """All that is behind the meters of whole buses, each with the `load` that carries its meter.

    `meters` has one load for each metered bus, and `named` is the result of `behind_meters`. The
    result has the named generators, and all other generators and loads at those buses.
    """
    loads = elements(net, "load")
    meter_by_bus = pd.Series(meters.index, meters.bus, object)
    other_loads = loads.drop(meters.index).rename("load {}".format)
    other_sgens = elements(net, "sgen").drop(named.index)
    frames = [
        named.assign(load=[meter_by_bus.get(loads.bus[load], load) for load in named.load]),
        other_sgens.assign(load=other_sgens.bus.map(meter_by_bus)),
        other_loads.assign(load=other_loads.bus.map(meter_by_bus)),
    ]
    return _concat_filled([frame.dropna(subset="load") for frame in frames])


def profiles(net: pandapowerNet) -> list[NetProfile]:
    """The profiles of SimBench and of each `ConstControl` in service. Later ones overrule."""
    has_simbench_profiles = isinstance(net.get("profiles"), Mapping)
    net_profiles = list(_simbench_profiles(net)) if has_simbench_profiles else []
    controllers = _controllers_in_service(net).sort_values("order", kind="stable")
    for index, controller in controllers["object"].items():
        has_table = hasattr(getattr(controller, "data_source", None), "df")
        if type(controller).__name__ == "ConstControl" and has_table:
            net_profiles.append(_controller_profile(index, controller))
    return net_profiles


def _controller_profile(index: int, controller: ConstControl) -> NetProfile:
    rows = np.atleast_1d(controller.element_index)
    try:
        names = np.broadcast_to(np.array(controller.profile_name, object), len(rows))
        values = in_order(controller.data_source.df)[list(names)].set_axis(rows, axis=1)
    except InputError:  # which is a ValueError too, but has its own message
        raise
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"Controller {index} has no column of data for each of its rows of "
            f"net.{controller.element}. Mend its profile_name, or take it out of service."
        ) from None
    if not all(map(pd.api.types.is_bool_dtype, values.dtypes)):
        if any(values.dtypes.map(pd.api.types.is_object_dtype)):
            values = values.apply(pd.to_numeric, errors="coerce")
        values = values * controller.scale_factor
    return NetProfile(controller.element, controller.variable, values, index)


def in_order(data: pd.DataFrame) -> pd.DataFrame:
    """A controller's data in the order of its steps, with its times as the index if it has any."""
    other_columns = data.select_dtypes(exclude=["number", "bool"])
    for values in data.index, *(column for _, column in other_columns.items()):
        times = _as_times(pd.Index(values))
        if times is not None:
            return data.set_axis(times)
    return data.sort_index()


def _as_times(values: pd.Index) -> pd.DatetimeIndex | None:
    """The values as times, or None if they are something else."""
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return values
    if not len(values):
        return None
    if pd.api.types.is_integer_dtype(values):
        return pd.to_datetime(values, unit="ms") if values.min() > _MIN_MILLISECONDS else None
    first_text = str(values[0])
    if not re.match(r"\d+[-./]\d+[-./]\d+", first_text):
        return None
    try:
        return pd.to_datetime(values, format="ISO8601", utc=bool(pd.Timestamp(first_text).tz))
    except ValueError:
        raise InputError(
            f"A profile has times such as {first_text!r}. Give its data a DatetimeIndex, with "
            "pandas.to_datetime."
        ) from None


def _simbench_profiles(net: pandapowerNet) -> Iterator[NetProfile]:
    """In SimBench, each element names a shared shape, which the element's own power scales."""
    frames = [frame for frame in net.profiles.values() if len(frame) and "time" in frame]
    if not frames:
        return
    # The stamps are on Berlin's clock, so only the first can be trusted to name an instant.
    first, second = pd.to_datetime(frames[0]["time"].iloc[:2], dayfirst=True)
    times = pd.date_range(first, periods=len(frames[0]), freq=second - first, tz="Europe/Berlin")
    for table, column, name_suffix, shape_tables in [
        ("load", "p_mw", "_pload", ["load"]),
        ("load", "q_mvar", "_qload", ["load"]),
        ("sgen", "p_mw", "", ["powerplants", "renewables"]),
        ("storage", "p_mw", "", ["storage"]),
    ]:
        # Only these tables are searched, since another may have a shape of the same name.
        shapes = {
            name: shape
            for shape_table in shape_tables
            for name, shape in net.profiles.get(shape_table, {}).items()
        }
        values = {
            row: shapes[f"{name}{name_suffix}"].to_numpy() * net[table].at[row, column]
            for row, name in net[table].get("profile", {}).items()
            if f"{name}{name_suffix}" in shapes
        }
        if values:
            yield NetProfile(table, column, pd.DataFrame(values, times), controller=None)


def at_times(
    values: pd.DataFrame, times: pd.DatetimeIndex, minutes: int, mean: bool = True
) -> pd.DataFrame:
    """A profile's values in the steps of `minutes` that start at `times`, by step number.

    Each step gets the mean over its length, or without `mean` the value that holds at its start.
    Steps that the profile does not cover are NaN.
    """
    both_have_zones = bool(times.tz and values.index.tz)

    def as_minutes(index: pd.DatetimeIndex) -> Ints:
        clock = index.tz_convert(None) if both_have_zones else index.tz_localize(None)
        return np.asarray(clock.to_numpy().astype("datetime64[m]").astype(np.int64))

    value_starts, step_starts = as_minutes(values.index), as_minutes(times)
    if np.array_equal(value_starts, step_starts):
        return values.reset_index(drop=True)
    value_starts, value_rows = np.unique(value_starts, return_index=True)
    value_minutes = int(np.median(np.diff(value_starts))) if len(value_starts) > 1 else minutes
    # A value lasts until the next one, also over the hour that a clock skips, but not over a gap.
    to_next = np.diff(value_starts, append=value_starts[-1] + value_minutes)
    value_ends = value_starts + np.where(to_next <= value_minutes + 60, to_next, value_minutes)

    offsets = range(0, minutes, np.gcd(value_minutes, minutes)) if mean else [0]
    samples = []
    for offset in offsets:
        instants = step_starts + offset
        latest = np.searchsorted(value_starts, instants, side="right") - 1
        is_covered = pd.Series((latest >= 0) & (instants < value_ends[latest]))
        sample = values.iloc[value_rows[latest]].reset_index(drop=True).where(is_covered, axis=0)
        samples.append(sample)
    return sum(samples) / len(samples) if len(samples) > 1 else samples[0]


def column_values(
    net: pandapowerNet, table: str, column: str, rows: Ints, net_profiles: Sequence[NetProfile]
) -> Floats:
    """(steps, rows): a column's values, from the profiles where they drive it and else the table.

    The profiles must share their steps. If none drives these rows, the shape is (1, rows).
    """
    values = net[table].loc[rows, column].to_numpy(float)[None]
    for profile in net_profiles:
        if (profile.table, profile.column) != (table, column):
            continue
        position_in_rows = pd.Index(rows).get_indexer(profile.values.columns)
        is_wanted = position_in_rows >= 0
        if is_wanted.any():
            values = np.array(np.broadcast_to(values, (len(profile.values), len(rows))))
            values[:, position_in_rows[is_wanted]] = profile.values.to_numpy(float)[:, is_wanted]
    return np.asarray(values)


def drawn(
    net: pandapowerNet, table: str, rows: Ints, net_profiles: Sequence[NetProfile], kind: str = "p"
) -> Floats:
    """(steps or 1, rows, phases): what these elements draw, in MW for "p" and in Mvar for "q"."""
    scaling, in_service, *power_by_phase = (
        column_values(net, table, column, rows, net_profiles)
        for column in ("scaling", "in_service", *power_columns(table, kind))
    )
    factor = SIGNS[table] * scaling * in_service
    return np.stack(np.broadcast_arrays(*(factor * power for power in power_by_phase)), axis=-1)


def driven(
    net_profiles: Sequence[NetProfile],
    some_elements: pd.DataFrame,
    columns: str = "p_|scaling|in_service",
) -> pd.Series:
    """By element: whether a profile drives one of its `columns`, by default its active power.

    `columns` lists the beginnings of the columns' names, separated by "|".
    """
    prefixes = tuple(columns.split("|"))
    driven_places = {
        (profile.table, row)
        for profile in net_profiles
        if profile.column.startswith(prefixes)
        for row in profile.values.columns
    }
    places = zip(some_elements.table, some_elements.row, strict=True)
    return pd.Series([place in driven_places for place in places], some_elements.index, bool)
