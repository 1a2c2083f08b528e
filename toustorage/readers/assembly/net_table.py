"""Working out the whole fleet's net demand from the tables of its series.

`assemble` calls `net_demand`, which gathers each customer's series, has `net_energy` reduce them to
what passed the meter, and adds up the fleet's totals. A customer whose series are unclear gets a
fault and a column of NaN.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import first_few
from toustorage.inputs.meters import NO_IMPORT
from toustorage.readers.assembly.findings import AssemblyFindings
from toustorage.readers.assembly.net_energy import MeteredEnergy, at_the_meter
from toustorage.readers.assembly.series import (
    CUSTOMER_NAMES,
    CustomerSeries,
    SeriesContext,
    UnclearSeriesError,
)
from toustorage.readers.assembly.series_table import SeriesTable
from toustorage.readers.readings import ReadOptions

# A reading is suspect above this many times the mean of its customer's readings other than zero.
_SUSPECT_FACTOR = 100


@dataclass
class NetDemandTable:
    """The fleet's net demand, and what was counted on the way."""

    kwh: Floats  # (steps, customers)
    coarsest_minutes: Ints  # (customers,) the longest reading
    estimated_steps: Ints  # (customers,)
    solar_kwh: dict[Hashable, Floats] = field(default_factory=dict)  # by name, where it is known
    battery_owners: list[int] = field(default_factory=list)  # the positions of these customers
    # The rest are totals over all customers.
    import_kwh: float = 0.0
    export_kwh: float = 0.0
    missing_steps: int = 0
    suspect_steps: int = 0


def net_demand(
    tables: list[SeriesTable],
    customers: list[Hashable],
    minute_of_day: Ints,
    options: ReadOptions,
    findings: AssemblyFindings,
    default_source: str,
) -> NetDemandTable:
    """Every customer's net demand. The tables may be overwritten.

    `default_source` is the file to name in the fault of a customer who has no series.
    """
    series_by_customer: list[list[CustomerSeries]] = [[] for _ in customers]
    sources = [default_source] * len(customers)
    for table in tables:
        for column in table.listed_columns():
            position = table.customers[column]
            series_by_customer[position].append(table.series(column))
            sources[position] = table.first_channel.source

    shape = len(minute_of_day), len(customers)
    # A single table with all customers is reused, so that the fleet is not held twice.
    can_reuse_table = len(tables) == 1 and tables[0].kwh.shape == shape
    net = NetDemandTable(
        kwh=tables[0].kwh if can_reuse_table else np.empty(shape, order="F"),
        coarsest_minutes=np.zeros(len(customers), int),
        estimated_steps=np.zeros(len(customers), int),
    )
    customers_by_note: dict[str, list[Hashable]] = {}
    for position, customer in enumerate(customers):
        context = SeriesContext(minute_of_day, options.columns, bool(options.cumulative), notes=[])
        try:
            if customer in findings.faults or not series_by_customer[position]:
                raise UnclearSeriesError(f"{NO_IMPORT}. Add the file with them.")
            energy = at_the_meter(series_by_customer[position], context)
        except UnclearSeriesError as error:
            fault = f"{sources[position]}: customer {customer} {error}"
            findings.faults.setdefault(customer, fault)  # an earlier fault stands
            net.kwh[:, position] = np.nan
            continue
        for note in context.notes:
            customers_by_note.setdefault(note, []).append(customer)
        _enter_customer(net, position, customer, energy)
        _add_to_totals(net, position, energy)

    for note, noted_customers in customers_by_note.items():
        findings.assumptions.append(note.replace(CUSTOMER_NAMES, first_few(noted_customers)))
    return net


def _enter_customer(
    net: NetDemandTable, position: int, customer: Hashable, energy: MeteredEnergy
) -> None:
    drawn = energy.drawn
    net.kwh[:, position] = drawn.kwh if energy.export_kwh is None else drawn.kwh - energy.export_kwh
    net.coarsest_minutes[position] = drawn.coarsest_minutes
    net.estimated_steps[position] = drawn.estimated_steps
    if energy.solar_kwh is not None and energy.solar_kwh.any():
        net.solar_kwh[customer] = energy.solar_kwh.astype(np.float32)
    if energy.has_battery:
        net.battery_owners.append(position)


def _add_to_totals(net: NetDemandTable, position: int, energy: MeteredEnergy) -> None:
    listed_kwh = net.kwh[energy.drawn.span, position]
    is_missing = np.isnan(listed_kwh)
    known_kwh = listed_kwh[~is_missing] if is_missing.any() else listed_kwh
    net.missing_steps += len(listed_kwh) - len(known_kwh)

    absolute_kwh = np.abs(known_kwh)
    both_ways_kwh = absolute_kwh.sum()
    steps_with_energy = max(np.count_nonzero(absolute_kwh != 0), 1)
    suspect_above_kwh = _SUSPECT_FACTOR * both_ways_kwh / steps_with_energy
    net.suspect_steps += int(np.count_nonzero(absolute_kwh > suspect_above_kwh))

    if energy.export_kwh is None:
        net_total_kwh = known_kwh.sum()
        net.import_kwh += float((both_ways_kwh + net_total_kwh) / 2)
        net.export_kwh += float((both_ways_kwh - net_total_kwh) / 2)
    else:
        # A step can have both import and export, which its net demand no longer shows.
        drawn_kwh, sent_kwh = energy.drawn.kwh, energy.export_kwh
        net.import_kwh += float(np.fmax(drawn_kwh, 0).sum() - np.fmin(sent_kwh, 0).sum())
        net.export_kwh += float(np.fmax(sent_kwh, 0).sum() - np.fmin(drawn_kwh, 0).sum())
