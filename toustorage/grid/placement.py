"""Which customers stand behind which loads, and who of them buys a battery first."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, first_few, number, option, warn
from toustorage.inputs.meters import positions
from toustorage.readers import nets
from toustorage.readers.nets import Label
from toustorage.sizing.accounts import OK
from toustorage.sizing.sizing import Sizing

Loads: TypeAlias = Mapping[Label, Hashable | list[Hashable] | list[str]]
"""By load: one customer, whose readings the load's `scaling` multiplies, or a list of all there."""
ORDERS = ("payback", "random")
_MOST_CUSTOMERS = 1_000_000
_WELL_OBSERVED = 0.9  # of the days of the best-observed customer


class Placement(NamedTuple):
    loads: pd.DataFrame
    """The loads that have customers, as in `nets.elements`, with `customers` as they were given."""
    members: pd.DataFrame
    """A row for each customer at a load: `load`, its position `site` in `loads`, the `row` of the
    sizing and that row's columns, and which `repeat` of the same customer this is."""
    generators: pd.DataFrame
    """What else is behind a meter, as in `nets.behind_meters`. For a whole bus, other loads too."""
    by_bus: bool = False


def place(
    net: pandapowerNet,
    sizing: Sizing,
    loads: Loads | None,
    generators: Mapping[Label, Label] | None,
) -> Placement:
    every = _loads(net)
    given = _by_name(every, sizing) if loads is None else nets.as_mapping("loads", loads)
    if strangers := [label for label in given if label not in every.index]:
        raise InputError(f"loads names rows that net.load does not have: {first_few(strangers)}.")
    named = nets.bus_names(every)
    buses = every.loc[
        [label for label, who in given.items() if isinstance(who, str) and who == named[label]]
    ]
    behind = nets.behind_meters(net, generators)
    if by_bus := len(buses) > 0:
        if len(
            shared := every.index[every.bus.isin(buses.bus)]
            .intersection([*given])
            .drop(buses.drop_duplicates("bus").index)
        ):
            raise InputError(
                f"Loads {first_few(shared)} are given a customer, but another stands for their whole "
                "bus. Leave them out of loads."
            )
        behind = nets.at_buses(net, buses, behind)
    listed = {label: pd.api.types.is_list_like(who) for label, who in given.items()}
    members = pd.DataFrame(
        [
            (label, customer, listed[label])
            for label, who in given.items()
            for customer in (pd.Index(who) if listed[label] else [who])
        ],
        columns=["load", "name", "listed"],
        dtype=object,
    ).astype({"listed": bool})
    members["row"] = positions(sizing.table.index, members["name"])
    if (members.row < 0).all():
        names = every["name"].dropna() if loads is None else members["name"]
        raise InputError(
            f"No load ({first_few(names, 3) or 'none has a name'}) matches a customer "
            f"({first_few(sizing.table.index, 3)}). Name the loads after the customers, pass "
            "loads={load index: customer} (--loads FILE), or draw them with populate (--populate)."
        )
    if len(unknown := members["name"][members.listed & (members.row < 0)]):
        raise InputError(
            f"loads names customers that the sizing does not have: {first_few(unknown)}."
        )
    if loads is not None and len(unknown := members["name"][members.row < 0]):
        warn([f"loads names customers that the sizing does not have: {first_few(unknown)}."])
    members = members[members.row >= 0].reset_index(drop=True)
    members["site"], labels = pd.factorize(members.load)
    # A customer who stands alone at a load keeps their own readings, so these come first.
    counted = members.sort_values("listed", kind="stable").groupby("row").cumcount()
    members["repeat"] = counted.where(members.listed, 0)
    table = sizing.table.iloc[members.row].reset_index()
    table["solar_kw"] = table.get("solar_kw", 0.0)
    sites = every.loc[list(labels)]
    sites["listed"] = [listed[label] for label in labels]
    sites["customers"] = [
        own.tolist() if is_list else own.iloc[0]
        for (_, own), is_list in zip(
            table.customer.groupby(members.site), sites.listed, strict=True
        )
    ]
    return Placement(sites, members.join(table), behind, by_bus)


def _loads(net: pandapowerNet) -> pd.DataFrame:
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}.")
    return nets.elements(net, "load")


def _by_name(loads: pd.DataFrame, sizing: Sizing) -> dict[Label, Hashable]:
    """The name of each bus that is a customer, at its first load. Other loads have their own name,
    or else the one that they have among the net's own readings.
    """
    # One missing name turns a column of numbers into floats.
    names = [
        int(one) if isinstance(one, float) and one.is_integer() else one for one in loads["name"]
    ]
    known = positions(sizing.table.index, names) >= 0
    found = pd.Series(names, loads.index, object).where(known, nets.customer_names(loads))
    buses, is_first = nets.bus_names(loads), loads.index.isin(nets.first_loads(loads).index)
    whole = positions(sizing.table.index, buses) >= 0
    return dict(found.mask(whole, buses)[is_first | ~whole])


def unmatched(
    net: pandapowerNet, sizing: Sizing, placed: Placement
) -> tuple[list[Label], list[Hashable]]:
    """The loads without a customer, and the customers without a load."""
    loads = nets.elements(net, "load")
    labels = loads.index[~loads.index.map("load {}".format).isin(placed.generators.index)]
    lone_customers = sizing.table.index.delete(placed.members.row.unique())
    return labels[~labels.isin(placed.loads.index)].tolist(), lone_customers.tolist()


def buyers(members: pd.DataFrame, order: str, seed: int) -> Ints:
    """The index of those whom a battery or solar pays, in the order in which they buy."""
    check_choice("order", order, ORDERS)
    gaining = members[(members.status == OK) & (members.capacity_kwh + members.solar_kw > 0)]
    shuffled = gaining.sample(frac=1, random_state=int(number("seed", seed, 0, 2**32 - 1)))
    ordered = shuffled if order == "random" else gaining.sort_values("payback_years", kind="stable")
    return np.asarray(ordered.index, int)


def how_many(adoption: float, of: int) -> int:
    return int(number("adoption", adoption, 0, 1) * of + 0.5)


def phase_shares(net: pandapowerNet, loads: pd.DataFrame) -> tuple[Floats, list[str]]:
    """(loads, 3): how each load's power lies on the phases, by its profiles or else its table."""
    weights = np.ones((len(loads), 3))
    asymmetric = (loads.table == "asymmetric_load").to_numpy()
    rows = loads.row[asymmetric]
    given = [
        one._replace(values=one.values.abs().mean().to_frame().T)
        for one in (nets.profiles(net) if len(rows) else ())
        if one.column.startswith("p_")
    ]
    for phase, column in enumerate(nets.power_columns("asymmetric_load")):
        values = nets.column_values(net, "asymmetric_load", column, rows, given)
        weights[asymmetric, phase] = np.abs(values[0])
    unknown = ~(weights.sum(axis=1) > 0)
    weights[unknown] = 1
    note = (
        f"Loads {first_few(loads.index[unknown])} have no power in the table that shows their phases, "
        "so they were taken as balanced. Set p_a_mw, p_b_mw or p_c_mw."
    )
    notes = [note] * bool(unknown.any())
    if len(
        split := loads.index[
            ((weights > 0).sum(axis=1) > 1) & asymmetric & nets.driven(given, loads, "p_")
        ]
    ):
        notes.append(
            f"The readings and batteries of loads {first_few(split)} are split among the phases as "
            "their profiles are on average, and not step by step."
        )
    return weights / weights.sum(axis=1, keepdims=True), notes


def generator_notes(net: pandapowerNet, placed: Placement, otherwise: str) -> list[str]:
    """On generators that may be behind a customer's meter, and were not said to be."""
    sgens = nets.elements(net, "sgen")
    sgens = sgens[sgens.in_service.astype(bool) & ~sgens.index.isin(placed.generators.index)]
    producing = (sgens.p_mw * sgens.scaling != 0) | nets.driven(nets.profiles(net), sgens)
    beside = sgens.index[producing & sgens.bus.isin(placed.loads.bus)]
    note = (
        f"Static generators {first_few(beside)} share a bus with a customer, and {otherwise}. If they "
        f"are behind the meter, name them in {option('generators')}, or read the net with "
        f"{option('by', 'bus')}."
    )
    return [note] * bool(len(beside))


def scaling_notes(loads: pd.DataFrame) -> list[str]:
    scaled = loads[~loads.listed & ~loads.scaling.isin([0, 1])]
    note = (
        f"Loads {first_few(scaled.index)} have a scaling, which multiplies their customer's demand, but "
        "the battery is not scaled. If a load stands for many homes, list them in "
        f"{option('loads')} or draw them with populate (--populate)."
    )
    return [note] * bool(len(scaled))


def populate(
    net: pandapowerNet,
    sizing: Sizing,
    homes: int | Mapping[Label, int] | None = None,
    seed: int = 0,
) -> dict[Label, list[Hashable]]:
    """A `loads` mapping that covers the net's loads with customers drawn from the sizing.

    homes: so many to each load, or by load. Without it, enough that their mean evening in their
        highest month draws the load's `p_mw` x `scaling`.

    Nobody is drawn again before all have been drawn. Customers with few readings are passed over.
    """
    loads, table = _loads(net), sizing.table
    loads = loads[loads.in_service.astype(bool)]
    days = table.days_observed.where(table.status == OK)
    pool = np.flatnonzero(days >= _WELL_OBSERVED * days.max())
    if homes is None:
        counts = _enough(net, loads, _peak_kw(sizing, pool))
    else:
        given = (
            dict(homes)
            if isinstance(homes, Mapping | pd.Series)
            else dict.fromkeys(loads.index, homes)
        )
        if strangers := [label for label in given if label not in loads.index]:
            raise InputError(f"homes names no load in service: {first_few(strangers)}.")
        counts = pd.Series(
            {label: number("homes", n, 0) for label, n in given.items()}, dtype=float
        )
        if (counts % 1).any():
            raise InputError(f"homes must be whole numbers, not {counts[counts % 1 > 0].iloc[0]}.")
    if not 0 < counts.sum() <= _MOST_CUSTOMERS:
        raise InputError(
            f"That would be {counts.sum():,.0f} customers, and from 1 to {_MOST_CUSTOMERS:,} can "
            f"be drawn. Set {option('homes', 10)}."
        )
    counts = counts[counts > 0].astype(int)
    random = np.random.default_rng(int(number("seed", seed, 0)))
    rounds = [random.permutation(pool) for _ in range(-(-counts.sum() // len(pool)))]
    names = table.index[np.concatenate(rounds)].tolist()
    ends = counts.cumsum()
    return {label: names[ends[label] - n : ends[label]] for label, n in counts.items()}


def _peak_kw(sizing: Sizing, rows: Ints) -> float:
    """What one customer adds to the peak of many."""
    profile_kw, month_kw = (values[:, rows].mean(axis=1) for values in sizing.load_profiles)
    # Solar lowers the mean day, but not the evenings of the highest month.
    peak_kw = float(profile_kw.max() * month_kw.max() / max(month_kw.mean(), 1e-12))
    if not peak_kw > 0:
        raise InputError(f"These customers import nothing on a mean day. Set {option('homes', 1)}.")
    return peak_kw


def _enough(net: pandapowerNet, loads: pd.DataFrame, peak_kw: float) -> pd.Series:
    """A load with a profile is rated at its highest value: the table has only the last step's."""
    rated_mw = loads.p_mw * loads.scaling
    given = nets.profiles(net)
    highest = [one._replace(values=one.values.max().to_frame().T) for one in given]
    for table, own in loads[nets.driven(given, loads)].groupby("table"):
        rated_mw[own.index] = nets.drawn(net, table, own.row, highest)[0].sum(axis=-1)
    if len(idle := loads.index[~(rated_mw > 0)]):
        warn(
            [
                f"Loads without a rated power get no customers: {first_few(idle)}. Give `homes` for them."
            ]
        )
    return (1e3 * rated_mw[rated_mw > 0] / peak_kw).round().clip(lower=1)
