"""The entry point of the package, which joins the channels of any number of files into `Meters`.

The readers of meters and of prices call `assemble` once they have read each file. `assemble` only
sets the order of the steps, and gathers their results. The other modules do the work.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from toustorage.arrays import Ints
from toustorage.errors import InputError, check_choice, first_few
from toustorage.inputs.meters import Meters
from toustorage.readers import clock_changes
from toustorage.readers.assembly import intervals, plausibility, preparation
from toustorage.readers.assembly.clocks import SharedClock
from toustorage.readers.assembly.findings import AssemblyFindings
from toustorage.readers.assembly.names import name_customers
from toustorage.readers.assembly.net_table import NetDemandTable, net_demand
from toustorage.readers.assembly.series_table import series_tables
from toustorage.readers.assembly.time_axis import common_axis
from toustorage.readers.assembly.wide_table import folded
from toustorage.readers.readings import Channel, Readings, ReadOptions, errors_naming

# A customer gets a caution if more than this share of their readings are estimates.
_MANY_ESTIMATES = 0.05


def assemble(files: list[Readings], options: ReadOptions) -> Meters:
    """Every customer's net demand on one time axis, with the notes and faults of all files.

    The customers in `files` are renamed in place. A customer with a fault gets a column of NaN.
    """
    findings = AssemblyFindings([note for file in files for note in file.assumptions])
    findings.assumptions += name_customers(files, options.customer)
    for file in files:
        for customer, text in file.faults.items():
            findings.faults[customer] = f"{file.source}: {text}"

    raw_channels = _channels_with_roles(files, options)
    customers = _list_customers(files, raw_channels, findings)
    raw_channels = _split_by_interval(raw_channels)
    if not raw_channels:
        raise InputError(f"{files[0].source}: every series is ignored. Keep one of them.")
    has_one_channel_per_flow = len({channel.flow for channel in raw_channels}) == len(raw_channels)
    if has_one_channel_per_flow and not options.cumulative:
        raw_channels = [folded(channel) for channel in raw_channels]

    clock = SharedClock(raw_channels, options.timezone or _stated_timezone(files))
    channels = preparation.prepared(raw_channels, clock, options, findings)
    axis = common_axis(channels, len(customers), clock, fallback=raw_channels[0])
    times = clock.index(axis.starts())
    local_times = times.tz_localize(None)
    minute_of_day = np.asarray(local_times.hour * 60 + local_times.minute)

    net = net_demand(
        series_tables(channels, customers, axis, clock, findings),
        customers,
        minute_of_day,
        options,
        findings,
        default_source=files[0].source,
    )
    cautions = _cautions(net, minute_of_day, axis.step_minutes)
    if twins := [customers[position] for position in plausibility.twins(net.kwh)]:
        findings.assumptions.append(
            f"Some customers have identical readings: {first_few(twins)}. If they are one meter, "
            "keep only one of them."
        )

    facts = {
        "customers": len(customers),
        "import_kwh": net.import_kwh,
        "export_kwh": net.export_kwh,
        "missing_intervals": net.missing_steps,
        "suspect_values": net.suspect_steps,
        "estimated_intervals": int(net.estimated_steps.sum()),
        "first_start": local_times[0].isoformat(),
        "last_start": local_times[-1].isoformat(),
        "interval_minutes": axis.step_minutes,
        "timezone": str(clock.zone) if clock.zone else None,
        "clock_changes": [clock_changes.show(change.start) for change in clock.changes],
        "duplicates": findings.duplicates,
        "faulty_customers": len(findings.faults),
        "files": [{"file": file.source, **file.facts} for file in files],
    }
    kwh = pd.DataFrame(net.kwh, times, pd.Index(customers, name="customer"), copy=False)
    coarsest_minutes = np.maximum(net.coarsest_minutes, axis.step_minutes)
    return Meters(
        kwh=kwh,
        interval_minutes=axis.step_minutes,
        coarsest_minutes=pd.Series(coarsest_minutes, kwh.columns),
        faults=findings.faults,
        assumptions=tuple(dict.fromkeys(findings.assumptions)),
        facts=facts,
        cautions={customers[position]: text for position, text in cautions.items()},
        solar_kwh=pd.DataFrame(net.solar_kwh, times if net.solar_kwh else None, copy=False),
    )


def _channels_with_roles(files: list[Readings], options: ReadOptions) -> list[Channel]:
    """The channels of all files, with the roles that the option `columns` gives them."""
    channels = [replace(channel, source=file.source) for file in files for channel in file.channels]
    known_names = [name for file in files for name in file.columns]
    known_names += [channel.register for channel in channels]
    with errors_naming(files[0].source):
        for name in options.columns:
            check_choice("column", name, dict.fromkeys(filter(None, known_names)))

    with_roles = []
    for channel in channels:
        role = options.columns.get(channel.register, channel.flow)
        if role != "ignore":
            with_roles.append(replace(channel, flow=role))
    return with_roles


def _list_customers(
    files: list[Readings], channels: list[Channel], findings: AssemblyFindings
) -> list[Hashable]:
    """All customers in order of appearance. A customer without any channel gets a fault."""
    in_channels = (customer for channel in channels for customer in channel.customers or ())
    customers = list(dict.fromkeys([*in_channels, *findings.faults]))
    for file in files:
        for customer, text in file.idle.items():
            if customer not in customers:
                findings.faults[customer] = f"{file.source}: {text}"
                customers.append(customer)
    return customers


def _split_by_interval(channels: list[Channel]) -> list[Channel]:
    """The channels that have rows, each split where its columns differ in their interval."""
    kinds = [(channel.source, channel.flow, channel.is_power) for channel in channels]
    count_by_kind = Counter(kinds)
    split = []
    for channel, kind in zip(channels, kinds, strict=True):
        if not len(channel.time):
            continue
        # Channels of one kind in one file may take turns, so their blanks show no longer interval.
        if count_by_kind[kind] > 1 and not channel.wide:
            split.append(channel)
        else:
            split += intervals.split_by_interval(channel)
    return split


def _stated_timezone(files: list[Readings]) -> str | None:
    """The zone that the files name, unless they name several."""
    timezones = {file.timezone for file in files} - {None}
    return timezones.pop() if len(timezones) == 1 else None


def _cautions(net: NetDemandTable, minute_of_day: Ints, step_minutes: int) -> dict[int, str]:
    """At most one caution for each customer, by position. A later one replaces an earlier one."""
    cautions = {}
    for position in np.flatnonzero(net.estimated_steps).tolist():
        estimates = net.estimated_steps[position]
        readings = max(np.count_nonzero(~np.isnan(net.kwh[:, position])), estimates)
        if estimates > _MANY_ESTIMATES * readings:
            cautions[position] = f"{estimates / readings:.0%} of its readings are estimates"
    for position in net.battery_owners:
        cautions[position] = "its readings already hold a battery, so a size is for one more"
    return cautions | plausibility.cautions(net.kwh, minute_of_day, step_minutes)
