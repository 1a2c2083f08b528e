"""The last stage for tables: quantities, sorted into channels of import, export and solar."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from toustorage.arrays import Ints
from toustorage.errors import InputError, option, some
from toustorage.readers.readings import UNITS, Channel, Readings, ReadOptions
from toustorage.readers.tables import quantities, stamps, vocabulary
from toustorage.readers.tables.columns import Roles, column_option, identify, refuse_unknown, sample
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.times import Times, read_times


def read_tables(tables: list[Table], options: ReadOptions, facts: dict[str, Any]) -> Readings:
    refuse_unknown(dict(options.columns), tables)
    readings = Readings([], facts | {"columns": {}})
    for table in tables:
        _read(table, options, readings)
    readings.channels = _at_the_meter(readings)
    return readings


def _read(table: Table, options: ReadOptions, readings: Readings) -> None:
    roles = identify(table, dict(options.columns))
    times = read_times(table, roles, options)
    customers, who = _customers(table, roles, options)
    used = dict.fromkeys((*roles.dates[:2], *roles.times[:2], roles.ordinal), "time")
    used |= {roles.customer: "customer", roles.unit: "unit", roles.label: "import or export"}
    used |= {i: flow for flow, same in roles.flows.items() for i in same}
    readings.facts["columns"] |= {
        str(table.names[i]): role for i, role in used.items() if i is not None
    }
    layout = (
        "one row a day"
        if roles.slots
        else "a column per customer"
        if roles.wide
        else "one row a reading"
    )
    readings.facts |= {"layout": layout, "stamps": "end" if times.ends else "start"}
    if (
        len(roles.wide) > 1
        and not table.conventional
        and any(
            vocabulary.flow(str(table.names[i])) or vocabulary.unit(str(table.names[i]))
            for i in roles.wide
        )
    ):
        readings.assumptions.append(
            f"Each column was taken as a customer. If not, set {column_option('NAME', 'load')}."
        )
    if times.assumption:
        readings.assumptions.append(times.assumption)
    if unused := [table.names[i] for i in roles.unused if sample(table.columns[i])]:
        readings.assumptions.append(f"Columns of numbers that were not used: {some(unused)}.")

    title_flow = next(
        filter(
            None,
            (
                vocabulary.flow(cell)
                for row in table.title
                for cell in row
                if len(cell) > 3 and not vocabulary.beyond(cell, "flow")
            ),
        ),
        None,
    )
    for flow, positions in (roles.flows or {"load": roles.slots or roles.wide}).items():
        names = [str(table.names[i]) for i in positions]
        if (
            roles.flows and not vocabulary.flow(names[0]) and names[0] not in options.columns
        ) or roles.slots:
            flow = title_flow or flow
        unit = _unit(table, roles, positions, options)
        values = _values(
            table, positions, unit, options, readings, customers, who, bool(roles.wide)
        )
        labels = [] if roles.label is None else sample(table.columns[roles.label])
        if unit is None and roles.unit is None and not any(map(vocabulary.unit, labels)):
            unit = _assumed_unit(table, roles, names, values, readings)
        channel = _channel(roles, times, customers, who, values, flow, bool(options.cumulative))
        channel.named_register = any(vocabulary.has("cumulative", name) for name in names)
        for part in _by_row(table, roles, channel, unit, readings):
            readings.channels += _by_resolution(part) if roles.wide else [part]


def _customers(table: Table, roles: Roles, options: ReadOptions) -> tuple[list[Any] | None, Any]:
    who = np.zeros(len(table.columns[0]), np.intp)
    if roles.wide:
        names = [table.names[i] for i in roles.wide]
        if twice := pd.Index(names)[pd.Index(names).duplicated()].tolist():
            raise InputError(f"more than one column is named {twice[0]!r}. Rename one.")
        return (None if len(names) == 1 and options.customer else names), who
    if roles.customer is None:
        return (None if options.customer else _customer_in(table.title)), who
    names, who = stamps.distinct(table.columns[roles.customer])
    for position, name in enumerate(names):
        if name is None or name == "" or name != name:
            row = table.where(int((who == position).argmax()))
            raise InputError(f"{row} names no customer. Fill the name in, or remove the row.")
    return [_unguarded(name) if isinstance(name, str) else name for name in names], who


def _unguarded(name: str) -> str:
    """A name without the marks that keep a spreadsheet from taking it for a number or a formula."""
    return re.sub(r"""^="(.+)"$|^'([\d=+@-].*)""", lambda found: found[1] or found[2], name)


def _customer_in(title: list[list[str]]) -> list[Any] | None:
    """The name beside, or under, a title's "Account number"."""
    found = []
    for row, below in zip(title, [*title[1:], []], strict=True) if title else ():
        name = (below or [""])[0] if sum(map(bool, row)) > 2 else "".join(row[1:2])
        if name and (rank := vocabulary.customer_rank(row[0])) is not None:
            found.append((rank, _unguarded(name)))
    return [min(found)[1]] if found else None


def _unit(table: Table, roles: Roles, positions: list[int], options: ReadOptions) -> str | None:
    """The unit of some columns, from the first place that gives one."""
    if options.unit:
        return options.unit
    names = [str(table.names[i]) for i in positions]
    named = {vocabulary.unit(name) for name in names}
    if len(named) > 1 and (not roles.wide or None not in named):
        raise InputError(f"the columns {some(names)} differ in their units. Convert them to one.")
    first = sample(table.columns[positions[0]])[:1]
    in_cells = {quantities.unit_after(one) for one in first if isinstance(one, str)}
    titles = [cell for row in table.title for cell in row]
    titles += [str(table.names[i]) for i in roles.dates if roles.slots]
    in_title = {vocabulary.unit(cell) for cell in titles if roles.unit is None} - {None}
    for units in named, in_cells, in_title:
        if len(units) == 1 and None not in units:
            return units.pop()
    return None


def _assumed_unit(
    table: Table, roles: Roles, names: list[str], values: Any, readings: Readings
) -> str:
    if table.conventional:
        return "kWh"
    energy = not roles.flows or all(vocabulary.flow(name) for name in names)
    energy &= not any(re.search(r"\b(power|demand)\b", vocabulary.plain(name)) for name in names)
    finite = values[np.isfinite(values)]
    # Large whole numbers are more often Wh or W.
    if not energy or (finite.size and (finite % 1 == 0).all() and np.abs(finite).mean() > 20):
        raise InputError(
            f"nothing says what unit {names[0]!r} is in. Set {option('unit', 'kWh')}, or "
            "Wh, kW or W."
        )
    readings.assumptions.append(
        f"No unit is given, so the readings were taken as kWh. If not, set {option('unit')}."
    )
    return "kWh"


def _values(
    table: Table,
    positions: list[int],
    unit: str | None,
    options: ReadOptions,
    readings: Readings,
    customers: list[Hashable] | None,
    who: Ints,
    wide: bool,
) -> Any:
    """The numbers, (rows, columns). All columns of text are read at once, with one decimal mark."""
    rows = len(who)
    values = np.empty((len(positions), rows))
    texts = [k for k, i in enumerate(positions) if pa.types.is_string(table.columns[i].type)]
    for group in ([texts] if texts else []) + [
        [k] for k in range(len(positions)) if k not in texts
    ]:
        cells = pa.concat_arrays([table.columns[positions[k]] for k in group])
        numbers, garbled = quantities.read_numbers(
            cells, options.decimal, table.commas_separate, unit in ("W", "Wh")
        )
        values[group] = numbers.reshape(len(group), rows)
        for cell in garbled:
            column, row = group[cell // rows], cell % rows
            name = customers[who[row] + column * wide] if customers else None
            if name not in readings.faults:
                readings.faults[name] = (
                    f"{table.where(row)}: {cells[cell].as_py()!r} in column "
                    f"{table.names[positions[column]]!r} is not a number. Correct or empty the "
                    f"cell; {option('decimal')} sets the decimal mark."
                )
    return values.T


def _channel(
    roles: Roles, times: Times, customers: Any, who: Ints, values: Any, flow: str, cumulative: bool
) -> Channel:
    if roles.slots:
        who, values = np.repeat(who, values.shape[1]), values.reshape(-1, 1)
    elif not roles.wide and values.shape[1] > 1:
        # A blank part is no energy, but a blank rising register is unknown.
        missing = np.isnan(values).any(axis=1) if cumulative else np.isnan(values).all(axis=1)
        values = np.where(missing, np.nan, np.nansum(values, axis=1))[:, None]
    return Channel(
        flow=flow,
        customers=customers,
        who=who,
        time=times.time,
        zone=times.zone,
        values=values,
        minutes=times.minutes,
        ends=times.ends,
    )


def _by_row(
    table: Table, roles: Roles, channel: Channel, unit: str | None, readings: Readings
) -> Iterator[Channel]:
    """The channel in kWh or kW, split by what each row says of its unit and its direction."""

    def texts(position: int | None) -> tuple[list[Any], Any]:
        if position is None:
            return [""], np.zeros(1, np.intp)
        labels, rows = stamps.distinct(table.columns[position].fill_null(""))
        return labels, np.repeat(rows, max(len(roles.slots), 1))

    (labels, label_of), (units, unit_of) = texts(roles.label), texts(roles.unit)
    kinds = label_of * len(units) + unit_of
    parts: dict[tuple[str, bool], dict[str, Any]] = {}
    scale = np.ones(len(kinds))
    for kind in np.unique(kinds):
        label, own = labels[kind // len(units)], units[kind % len(units)]
        rows = (kinds == kind) & (channel.time != -1)
        if vocabulary.has("other_commodity", f"{label} {own}"):
            readings.assumptions.append(
                f"Rows of {f'{label} {own}'.strip()!r} are not active electric energy and "
                "were skipped."
            )
            continue
        own = unit or vocabulary.which("units", own) or vocabulary.which("units", label)
        flow = (
            vocabulary.flow(label)
            if roles.label is not None and channel.flow == "load"
            else channel.flow
        )
        if own is None or flow is None:
            if np.isnan(channel.values[rows]).all():
                continue
            lacks = (
                f"no unit. Set {option('unit')}"
                if flow
                else (
                    f"the label {label!r}, which is neither import nor export. Correct it, or "
                    f"set {column_option(str(table.names[roles.label or 0]), 'ignore')}"
                )
            )
            raise InputError(
                f"{table.where(rows.argmax() // max(len(roles.slots), 1))} has {lacks}."
            )
        readings.facts["unit"] = own
        scale[kinds == kind] = UNITS[own]
        same = parts.setdefault((flow, not own.endswith("h")), {})
        same[label] = same.get(label, False) | rows
    if (scale != 1).any():
        channel = replace(channel, values=channel.values * scale[:, None])
    for (flow, is_power), by_label in parts.items():
        if (
            is_power
            and (flow, False) in parts
            and _coincide(
                channel,
                [np.any(list(parts[flow, kind].values()), axis=0) for kind in (False, True)],
            )
        ):
            continue  # the same intervals, as energy
        # Day and night registers take turns; registers that run side by side add up.
        if not _coincide(channel, list(by_label.values())):
            by_label = {"": np.any(list(by_label.values()), axis=0)}
        elif (
            sum(not (vocabulary.has("register", one) or re.search(r"\d", one)) for one in by_label)
            > 1
        ):
            raise InputError(
                f"the rows labelled {some(map(repr, by_label))} cover the same times, and may be "
                "the same energy twice. Keep the rows of one label, or add them up."
            )
        for label, rows in by_label.items():
            part = channel if rows.all() else channel.take(rows)
            yield replace(part, flow=flow, register=label, is_power=is_power)


def _coincide(channel: Channel, selections: list[Any]) -> bool:
    if len(selections) == 1:
        return False
    keys = [np.unique(channel.who[rows] * 2**32 + channel.time[rows]) for rows in selections]
    return len(np.unique(np.concatenate(keys))) < sum(map(len, keys))


def _by_resolution(channel: Channel) -> list[Channel]:
    """A wide table's columns, grouped by interval: an hourly column is blank at every half hour."""
    read = ~np.isnan(channel.values)
    steps = np.zeros(read.shape[1], int)
    for column in np.flatnonzero(2 * read.sum(axis=0) <= len(read) + 1):
        time = np.unique(channel.time[read[:, column]])
        step = np.gcd.reduce(np.diff(time)) if len(time) >= 12 else 0
        if 0 < step <= 60 and ((channel.time - time[0]) % step).any() and time[0] % step == 0:
            steps[column] = step
    if not steps.any() or channel.customers is None:
        return [channel]
    parts = []
    for step in np.unique(steps):
        names = [name for name, own in zip(channel.customers, steps, strict=True) if own == step]
        part = replace(channel, customers=names, values=channel.values[:, steps == step])
        parts.append(part.take(channel.time % max(step, 1) == 0))
    # An empty channel keeps the customers in the table's order.
    return [channel.take(slice(0)), *parts]


def _at_the_meter(readings: Readings) -> list[Channel]:
    """The channels that make up net import, each counted once."""
    flows = {channel.flow for channel in readings.channels}
    if not flows:
        raise InputError("it holds no electricity readings. Download those instead.")
    if {"import", "export"} <= flows:
        kept = {"import", "export"}
    elif "net" in flows:
        kept = {"net"}
    elif {"load", "pv"} <= flows and "export" not in flows:
        kept = {"load", "pv"}
    elif "import or export" in readings.facts["columns"].values():
        kept = flows
    elif "pv" in flows and flows & {"import", "load"}:
        raise InputError(
            "it is not clear whether its consumption is before or after the solar panels. Name the "
            f"columns, as in {column_option('NAME', 'load')}: load and pv, or import and export."
        )
    else:
        kept = flows - {"load"} if "import" in flows else flows
    if flows - kept:
        used = " and ".join(sorted(kept))
        readings.assumptions.append(
            f"Net import comes from {used}; {some(sorted(flows - kept))} was not needed."
        )
    return [
        replace(channel, flow=channel.flow if channel.flow in ("export", "pv") else "import")
        for channel in readings.channels
        if channel.flow in kept
    ]
