"""The profiles that a pandapower net carries, and its loads' profiles as readings.

A net is read as the mapping of tables that it is, so nothing here imports pandapower.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import ReadOptions

if TYPE_CHECKING:
    from pandapower import pandapowerNet

FORMAT = "pandapower net"
NOTES = "tou_notes"  # a key under which a net's reader may leave sentences for every study of it
SOLAR = "tou_solar"  # marks the generators that `attach` added
SIGNS = {"load": 1, "asymmetric_load": 1, "storage": 1, "sgen": -1, "asymmetric_sgen": -1}
Label: TypeAlias = int | str
"""An element's index, or "asymmetric_load 3" in a net that also has rows in `net.load`."""


class Profile(NamedTuple):
    """One column of one table, by time or by row number. `values` has a column for each element."""

    table: str
    column: str
    values: pd.DataFrame
    controller: int | None  # None for SimBench's `net.profiles`

    def __str__(self) -> str:
        return f"profile of {self.table}.{self.column}"


def is_net(source: object) -> bool:
    return isinstance(source, Mapping) and {"bus", "load", "controller"} <= source.keys()


def power_columns(table: str, kind: str = "p") -> list[str]:
    """The columns of active ("p") or reactive ("q") power: one, or one for each phase."""
    phases = ["_a", "_b", "_c"] if table.startswith("asymmetric") else [""]
    return [f"{kind}{phase}_{'mw' if kind == 'p' else 'mvar'}" for phase in phases]


def elements(net: pandapowerNet, kind: str) -> pd.DataFrame:
    """The balanced and asymmetric elements of the `kind` "load" or "sgen", by label."""
    parts = []
    for table in kind, f"asymmetric_{kind}":
        rows, plain = _own_rows(net[table]), table == kind or _own_rows(net[kind]).empty
        part = rows[["name", "bus", "scaling", "in_service"]].assign(table=table, row=rows.index)
        for unit, name in ("p", "p_mw"), ("q", "q_mvar"):
            part[name] = rows[power_columns(table, unit)].to_numpy(float).sum(axis=1)
        parts.append(part.set_axis(rows.index if plain else [f"{table} {i}" for i in rows.index]))
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _own_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows[SOLAR].isna()] if SOLAR in rows else rows


def customer_names(loads: pd.DataFrame) -> pd.Series:
    """A name for each load as a customer: its own, unless another load shares it."""
    names = loads["name"].astype(object)
    usable = names.notna() & (names != "") & ~names.duplicated(keep=False)
    return names.where(usable, loads.table + " " + loads.row.astype(str))


def as_mapping(name: str, given: object) -> dict[Label, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{name} must be a mapping from indices of the net's table, not a "
            f"{type(given).__name__}."
        )
    return dict(given)


def steered(net: pandapowerNet, sgens: pd.DataFrame) -> pd.Series:
    """Whether a controller other than a plain profile sets each generator's power."""
    own = {
        (getattr(one, "element", None), row)
        for one in net.controller.object[net.controller.in_service.astype(bool)]
        if type(one).__name__ != "ConstControl"
        for row in np.atleast_1d(getattr(one, "element_index", []))
    }
    return pd.Series(
        [pair in own for pair in zip(sgens.table, sgens.row, strict=True)], sgens.index, bool
    )


def behind_meters(net: pandapowerNet, generators: Mapping[Label, Label] | None) -> pd.DataFrame:
    """The generators named, each with the `load` whose meter it is behind."""
    given = pd.Series(
        as_mapping("generators", {} if generators is None else generators), dtype=object
    )
    sgens = elements(net, "sgen")
    for kind, wanted, known in ("sgen", given.index, sgens), ("load", given, elements(net, "load")):
        if strangers := [label for label in wanted if label not in known.index]:
            raise InputError(
                f"generators names rows that net.{kind} does not have: {first_few(strangers)}. "
                "Write it as {index of sgen: index of load}."
            )
    return sgens.loc[list(given.index)].assign(load=given.to_numpy())


def bus_names(rows: pd.DataFrame) -> pd.Series:
    """The name that each element's bus has as a customer."""
    return "bus " + rows.bus.astype(str)


def first_loads(loads: pd.DataFrame) -> pd.DataFrame:
    """Of each bus, the load that carries its meter: the first that is live, if any is."""
    idle = ~(loads.in_service.astype(bool) & (loads.scaling > 0))
    return loads.loc[idle.sort_values(kind="stable").index].drop_duplicates("bus")


def at_buses(net: pandapowerNet, meters: pd.DataFrame, named: pd.DataFrame) -> pd.DataFrame:
    """Like `behind_meters`: those `named`, and all other elements at the buses of these loads."""
    loads, by_bus = elements(net, "load"), pd.Series(meters.index, meters.bus, object)
    others = loads.drop(meters.index).rename("load {}".format)
    parts = [
        one.assign(load=one.bus.map(by_bus))
        for one in (elements(net, "sgen").drop(named.index), others)
    ]
    named = named.assign(load=[by_bus.get(loads.bus[one], one) for one in named.load])
    parts = [one.dropna(subset="load") for one in (named, *parts)]
    return pd.concat([one for one in parts if len(one)] or parts[:1])


def profiles(net: pandapowerNet) -> list[Profile]:
    """Those of SimBench and of ConstControls in service. A later one overrules an earlier one."""
    found = list(_simbench(net)) if isinstance(net.get("profiles"), Mapping) else []
    table = net.controller[net.controller.in_service.astype(bool)]
    table = table.sort_values("order", kind="stable")
    for index, control in table["object"].items():
        source = getattr(control, "data_source", None)
        if type(control).__name__ != "ConstControl" or not hasattr(source, "df"):
            continue
        rows = np.atleast_1d(control.element_index)
        try:
            names = np.broadcast_to(np.array(control.profile_name, object), len(rows))
            values = in_order(control.data_source.df)[list(names)].set_axis(rows, axis=1)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"Controller {index} has no column of data for each of its rows of "
                f"net.{control.element}. Mend its profile_name, or take it out of service."
            ) from None
        if not all(map(pd.api.types.is_bool_dtype, values.dtypes)):
            if any(values.dtypes.map(pd.api.types.is_object_dtype)):
                values = values.apply(pd.to_numeric, errors="coerce")
            values = values * control.scale_factor
        found.append(Profile(control.element, control.variable, values, index))
    return found


def in_order(data: pd.DataFrame) -> pd.DataFrame:
    """A controller's data in the order of its steps, with its times as the index if it has any."""
    for values in (
        data.index,
        *(column for _, column in data.select_dtypes(exclude=["number", "bool"]).items()),
    ):
        if (times := _as_times(pd.Index(values))) is not None:
            return data.set_axis(times)
    return data.sort_index()


def _as_times(values: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if pd.api.types.is_integer_dtype(values):  # to_json turns an index of times into milliseconds
        return pd.to_datetime(values, unit="ms") if len(values) and values.min() > 10**11 else None
    if isinstance(values, pd.DatetimeIndex):
        return values
    if not len(values) or not re.match(r"\d+[-./]\d+[-./]\d+", first := str(values[0])):
        return None
    try:
        return pd.to_datetime(values, format="ISO8601", utc=bool(pd.Timestamp(first).tz))
    except ValueError:
        raise InputError(
            f"A profile has times such as {first!r}. Give its data a DatetimeIndex, with "
            "pandas.to_datetime."
        ) from None


def _simbench(net: pandapowerNet) -> Iterator[Profile]:
    """SimBench keeps shapes by name, which the tables' powers scale."""
    frames = [frame for frame in net.profiles.values() if len(frame) and "time" in frame]
    if not frames:
        return
    # The stamps are Berlin's clock, so only the first can be trusted to name an instant.
    first, second = pd.to_datetime(frames[0]["time"].iloc[:2], dayfirst=True)
    times = pd.date_range(first, periods=len(frames[0]), freq=second - first, tz="Europe/Berlin")
    for table, column, suffix, kinds in [
        ("load", "p_mw", "_pload", ["load"]),
        ("load", "q_mvar", "_qload", ["load"]),
        ("sgen", "p_mw", "", ["powerplants", "renewables"]),
        ("storage", "p_mw", "", ["storage"]),
    ]:
        # Another kind may have a column of the same name.
        shapes = {name: one for kind in kinds for name, one in net.profiles.get(kind, {}).items()}
        values = {
            row: shapes[f"{name}{suffix}"].to_numpy() * net[table].at[row, column]
            for row, name in net[table].get("profile", {}).items()
            if f"{name}{suffix}" in shapes
        }
        if values:
            yield Profile(table, column, pd.DataFrame(values, times), None)


def at_times(
    values: pd.DataFrame, times: pd.DatetimeIndex, minutes: int, mean: bool = True
) -> pd.DataFrame:
    """Values by time, for steps of `minutes`: the mean over each, or what holds at its start.

    Steps that the values do not cover are NaN.
    """

    def as_minutes(index: pd.DatetimeIndex) -> Ints:
        clock = index.tz_convert(None) if times.tz and values.index.tz else index.tz_localize(None)
        return np.asarray(clock.to_numpy().astype("datetime64[m]").astype(np.int64))

    own, wanted = as_minutes(values.index), as_minutes(times)
    if np.array_equal(own, wanted):
        return values.reset_index(drop=True)
    own, first = np.unique(own, return_index=True)
    step = int(np.median(np.diff(own))) if len(own) > 1 else minutes
    # A value lasts until the next one, also over the hour that a clock skips.
    gaps = np.diff(own, append=own[-1] + step)
    until = own + np.where(gaps <= step + 60, gaps, step)
    parts = []
    for offset in range(0, minutes, np.gcd(step, minutes)) if mean else [0]:
        row = np.searchsorted(own, wanted + offset, side="right") - 1
        covered = pd.Series((row >= 0) & (wanted + offset < until[row]))
        parts.append(values.iloc[first[row]].reset_index(drop=True).where(covered, axis=0))
    return sum(parts) / len(parts) if len(parts) > 1 else parts[0]


def column_values(
    net: pandapowerNet, table: str, column: str, rows: Ints, given: Sequence[Profile]
) -> Floats:
    """(steps, rows) from profiles that share their steps; (1, rows) if the table alone has them."""
    values = net[table].loc[rows, column].to_numpy(float)[None]
    for profile in given:
        at = pd.Index(rows).get_indexer(profile.values.columns)
        if profile[:2] == (table, column) and (at >= 0).any():
            values = np.array(np.broadcast_to(values, (len(profile.values), len(rows))))
            values[:, at[at >= 0]] = profile.values.to_numpy(float)[:, at >= 0]
    return np.asarray(values)


def drawn(
    net: pandapowerNet, table: str, rows: Ints, given: Sequence[Profile], kind: str = "p"
) -> Floats:
    """What these elements draw, in MW or Mvar: (steps or 1, rows, the table's phases)."""
    scaling, live, *powers = (
        column_values(net, table, column, rows, given)
        for column in ("scaling", "in_service", *power_columns(table, kind))
    )
    factor = SIGNS[table] * scaling * live
    return np.stack(np.broadcast_arrays(*(factor * power for power in powers)), axis=-1)


def driven(
    given: Sequence[Profile], some_elements: pd.DataFrame, columns: str = "p_|scaling|in_service"
) -> pd.Series:
    """Whether a profile drives a column of each element whose name starts with one of `columns`."""
    starts = tuple(columns.split("|"))
    own = {(one.table, row) for one in given if one.column.startswith(starts) for row in one.values}
    pairs = zip(some_elements.table, some_elements.row, strict=True)
    return pd.Series([pair in own for pair in pairs], some_elements.index, bool)


def load_profiles_mw(net: pandapowerNet, options: ReadOptions) -> pd.DataFrame:
    """By time and customer: each load or bus that has a profile, with what is behind its meter."""
    given, loads = profiles(net), elements(net, "load")
    sgens = behind_meters(net, options.generators)
    names = bus_names(loads) if options.by else customer_names(loads)
    if options.by:
        loads = loads[loads.index.isin(first_loads(loads).index)]
        sgens = at_buses(net, loads, sgens)
    loads = loads[driven(given, loads) | loads.index.isin(sgens.load[driven(given, sgens)])]
    if loads.empty:
        raise InputError(
            "none of its loads has a profile. Give it a ConstControl on load.p_mw with a DFData, "
            "or give meter files."
        )
    used = pd.concat([loads, sgens] if len(sgens) else [loads], ignore_index=True)
    given = [one for one in given if driven([one], used).any()]
    times, minutes = _times(given, options)
    for position, profile in enumerate(given):
        if isinstance(profile.values.index, pd.DatetimeIndex):
            given[position] = profile._replace(values=at_times(profile.values, times, minutes))
        elif len(profile.values) != len(times):
            raise InputError(
                f"its {profile} has {len(profile.values):,} rows, and another {len(times):,}. "
                "Give each a DatetimeIndex, or the same rows."
            )
    by_load: dict[Hashable, Floats] = dict.fromkeys(loads.index, np.zeros(len(times)))
    for own, meters in (loads, loads.index), (sgens, sgens.load):
        for table, rows in own.assign(meter=meters).groupby("table"):
            mw = drawn(net, table, rows.row, given).sum(axis=-1)
            for meter, column in zip(rows.meter, mw.T, strict=True):
                if meter in by_load:
                    by_load[meter] = by_load[meter] + column
    return pd.DataFrame(by_load, times).set_axis(names[loads.index].to_list(), axis=1)


def _times(given: Sequence[Profile], options: ReadOptions) -> tuple[pd.DatetimeIndex, int]:
    timed = [one.values.index for one in given if isinstance(one.values.index, pd.DatetimeIndex)]
    if timed:
        return timed[0], int(timed[0].to_series().diff().median() / pd.Timedelta(minutes=1))
    if options.first_time is None or options.interval_minutes is None:
        raise InputError(
            f"its profiles have row numbers and no times. Set {option('first_time', '2025-01-01')} "
            f"and {option('interval_minutes', 15)}."
        )
    step = pd.Timedelta(minutes=options.interval_minutes)
    times = pd.date_range(
        options.first_time, periods=len(given[0].values), freq=step, tz=options.timezone
    )
    return times, options.interval_minutes
