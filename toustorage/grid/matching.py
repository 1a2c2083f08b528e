"""Matching loads to the customers of a sizing, and checking the matches, for `placement.place`.

A customer named like "bus 3" stands for all the loads and generators of that bus, as
`read_meters(net, by="bus")` reads them. One load of the bus then carries the customer's meter.
"""

from collections.abc import Hashable, Mapping

import pandas as pd

from toustorage.errors import InputError, first_few, warn
from toustorage.grid.sizings import Sizings
from toustorage.inputs.meters import positions
from toustorage.readers import nets
from toustorage.readers.nets import Label


def by_name(loads: pd.DataFrame, sizings: Sizings) -> dict[Label, Hashable]:
    """The name under which to look for each load's customer.

    If a whole bus is a customer, its first load gets the bus's name, and its other loads are left
    out. Any other load gets its own name if a customer has that name, and else the name that the
    load would have in readings taken from the net's profiles.
    """
    customers = sizings.table.index
    # One missing name turns a column of whole numbers into floats.
    load_names = [
        int(name) if isinstance(name, float) and name.is_integer() else name
        for name in loads["name"]
    ]
    is_customer = positions(customers, load_names) >= 0
    names = pd.Series(load_names, loads.index, object)
    names = names.where(is_customer, nets.customer_names(loads))

    bus_names = nets.bus_names(loads)
    is_first_of_bus = loads.index.isin(nets.first_loads(loads).index)
    is_bus_a_customer = positions(customers, bus_names) >= 0
    names = names.mask(is_bus_a_customer, bus_names)
    return dict(names[is_first_of_bus | ~is_bus_a_customer])


def bus_meters(loads: pd.DataFrame, customers_by_load: Mapping[Label, object]) -> pd.DataFrame:
    """The loads whose customer stands for their whole bus."""
    bus_names = nets.bus_names(loads)
    labels = [
        label
        for label, customer in customers_by_load.items()
        if isinstance(customer, str) and customer == bus_names[label]
    ]
    return loads.loc[labels]


def refuse_shared_buses(
    loads: pd.DataFrame, meters: pd.DataFrame, customers_by_load: Mapping[Label, object]
) -> None:
    """Refuse a further customer at a bus that one of `meters` already stands for."""
    at_metered_buses = loads.index[loads.bus.isin(meters.bus)]
    with_customers = at_metered_buses.intersection([*customers_by_load])
    counted_twice = with_customers.drop(meters.drop_duplicates("bus").index)
    if len(counted_twice):
        raise InputError(
            f"Loads {first_few(counted_twice)} are given a customer, but another stands for their "
            "whole bus. Leave them out of loads."
        )


def members_table(
    customers_by_load: Mapping[Label, object], has_list: Mapping[Label, bool], sizings: Sizings
) -> pd.DataFrame:
    """A row for each customer at a load: `load`, `name`, `listed`, and the sizing's `row` or -1."""
    records = [
        (label, customer, has_list[label])
        for label, customers in customers_by_load.items()
        for customer in (pd.Index(customers) if has_list[label] else [customers])
    ]
    members = pd.DataFrame(records, columns=["load", "name", "listed"], dtype=object)
    members = members.astype({"listed": bool})
    members["row"] = positions(sizings.table.index, members["name"])
    return members


def known_members(
    members: pd.DataFrame, loads: pd.DataFrame, sizings: Sizings, is_by_name: bool
) -> pd.DataFrame:
    """The members whom the sizing has. An unknown name in a list of customers is an error."""
    is_unknown = members.row < 0
    if is_unknown.all():
        names = loads["name"].dropna() if is_by_name else members["name"]
        raise InputError(
            f"No load ({first_few(names, 3) or 'none has a name'}) matches a customer "
            f"({first_few(sizings.table.index, 3)}). Name the loads after the customers, pass "
            "loads={load index: customer} (--loads FILE), or draw them with populate (--populate)."
        )
    unknown_in_lists = members["name"][members.listed & is_unknown]
    if len(unknown_in_lists):
        raise InputError(
            f"loads names customers that the sizing does not have: {first_few(unknown_in_lists)}."
        )
    if not is_by_name and is_unknown.any():
        unknown = members["name"][is_unknown]
        warn([f"loads names customers that the sizing does not have: {first_few(unknown)}."])
    return members[~is_unknown].reset_index(drop=True)
