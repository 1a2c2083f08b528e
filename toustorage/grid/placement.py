"""Which customers are at which loads, and which of them buy a battery first.

`attach` and every feeder study begin by calling `place`. A load has either one customer, or a list
of customers. A customer can be listed many times, so one customer at one load is called a *member*.
`populate` draws such lists for a whole net.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError, check_choice, first_few, number, option
from toustorage.grid import home_counts, matching
from toustorage.grid.sizings import OneOrMoreSizings, Sizings
from toustorage.readers import nets
from toustorage.readers.nets import Label
from toustorage.sizing.accounts import OK

Loads: TypeAlias = Mapping[Label, Hashable | list[Hashable] | list[str]]
"""By load: one customer, whose readings the load's `scaling` multiplies, or a list of customers."""

ORDERS = ("payback", "random")
# `populate` draws only customers with at least this share of the best-observed customer's days.
_WELL_OBSERVED_SHARE = 0.9


class Placement(NamedTuple):
    """The customers of some sizings, placed at the loads of a net.

    Attributes
    ----------
    loads : DataFrame
        The loads that have customers, with the columns of `nets.elements`. `customers` holds the
        load's customer or list of customers, and `listed` says whether that is a list.
    members : DataFrame
        A row for each member. `load` is the load's label, and `site` is the load's position in
        `loads`. `row` is the customer's position in `Sizings.table`, whose columns follow.
        `repeat` numbers the copies of one customer from 0.
    generators : DataFrame
        The generators behind the meters, as in `nets.behind_meters`. Where a customer stands for a
        whole bus, the other loads of that bus are here too.
    by_bus : bool
        Whether any customer stands for a whole bus.
    """

    loads: pd.DataFrame
    members: pd.DataFrame
    generators: pd.DataFrame
    by_bus: bool = False


def place(
    net: pandapowerNet,
    sizings: Sizings,
    loads: Loads | None,
    generators: Mapping[Label, Label] | None,
) -> Placement:
    """Place the customers as `loads` says, or else at the loads that bear their names."""
    all_loads = _all_loads(net)
    if loads is None:
        customers_by_load = matching.by_name(all_loads, sizings)
    else:
        customers_by_load = nets.as_mapping("loads", loads)
    unknown_loads = [label for label in customers_by_load if label not in all_loads.index]
    if unknown_loads:
        raise InputError(
            f"loads names rows that net.load does not have: {first_few(unknown_loads)}."
        )

    bus_meters = matching.bus_meters(all_loads, customers_by_load)
    behind_meters = nets.behind_meters(net, generators)
    by_bus = len(bus_meters) > 0
    if by_bus:
        matching.refuse_shared_buses(all_loads, bus_meters, customers_by_load)
        behind_meters = nets.at_buses(net, bus_meters, behind_meters)

    has_list = {
        label: pd.api.types.is_list_like(customers)
        for label, customers in customers_by_load.items()
    }
    members = matching.members_table(customers_by_load, has_list, sizings)
    members = matching.known_members(members, all_loads, sizings, is_by_name=loads is None)
    members["site"], labels = pd.factorize(members.load)
    # A customer who is alone at a load keeps the readings as they are, and so counts as copy 0.
    copy_number = members.sort_values("listed", kind="stable").groupby("row").cumcount()
    members["repeat"] = copy_number.where(members.listed, 0)
    sizing_rows = sizings.table.iloc[members.row].reset_index()

    placed_loads = all_loads.loc[list(labels)]
    placed_loads["listed"] = [has_list[label] for label in labels]
    customers_by_site = sizing_rows.customer.groupby(members.site)
    placed_loads["customers"] = [
        customers.tolist() if is_listed else customers.iloc[0]
        for (_, customers), is_listed in zip(customers_by_site, placed_loads.listed, strict=True)
    ]
    return Placement(placed_loads, members.join(sizing_rows), behind_meters, by_bus)


def _all_loads(net: pandapowerNet) -> pd.DataFrame:
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}.")
    return nets.elements(net, "load")


def unmatched(
    net: pandapowerNet, sizings: Sizings, placed: Placement
) -> tuple[list[Label], list[Hashable]]:
    """The loads without a customer, and the customers without a load."""
    labels = nets.elements(net, "load").index
    is_behind_bus_meter = labels.map("load {}".format).isin(placed.generators.index)
    labels = labels[~is_behind_bus_meter]
    unmatched_loads = labels[~labels.isin(placed.loads.index)]
    unmatched_customers = sizings.table.index.delete(placed.members.row.unique())
    return unmatched_loads.tolist(), unmatched_customers.tolist()


def buyers(members: pd.DataFrame, order: str, seed: int) -> Ints:
    """The index of the members who gain from a battery or solar, in the order in which they buy."""
    check_choice("order", order, ORDERS)
    seed = int(number("seed", seed, 0, 2**32 - 1))
    gaining = members[(members.status == OK) & (members.capacity_kwh + members.solar_kw > 0)]
    if order == "random":
        ordered = gaining.sample(frac=1, random_state=seed)
    else:
        ordered = gaining.sort_values("payback_years", kind="stable")
    return np.asarray(ordered.index, int)


def buyer_count(adoption: float, of: int) -> int:
    """The number who buy, `of` so many who would gain, rounded to the nearest whole customer."""
    return int(number("adoption", adoption, 0, 1) * of + 0.5)


def phase_shares(net: pandapowerNet, loads: pd.DataFrame) -> tuple[Floats, list[str]]:
    """The share of each load's power on each phase, as (loads, 3); and notes.

    An asymmetric load is split as its profiles are on average, or else as its row of the table is.
    """
    is_asymmetric = (loads.table == "asymmetric_load").to_numpy()
    asymmetric_rows = loads.row[is_asymmetric]
    profiles = nets.profiles(net) if len(asymmetric_rows) else []
    mean_profiles = [
        profile._replace(values=profile.values.abs().mean().to_frame().T)
        for profile in profiles
        if profile.column.startswith("p_")
    ]
    weights = np.ones((len(loads), 3))
    for phase, column in enumerate(nets.power_columns("asymmetric_load")):
        p_mw = nets.column_values(net, "asymmetric_load", column, asymmetric_rows, mean_profiles)
        weights[is_asymmetric, phase] = np.abs(p_mw[0])

    notes = []
    has_no_power = ~(weights.sum(axis=1) > 0)
    weights[has_no_power] = 1
    if has_no_power.any():
        notes.append(
            f"Loads {first_few(loads.index[has_no_power])} have no power in the table that shows "
            "their phases, so they were taken as balanced. Set p_a_mw, p_b_mw or p_c_mw."
        )
    has_several_phases = (weights > 0).sum(axis=1) > 1
    has_profile = nets.driven(mean_profiles, loads, "p_")
    averaged = loads.index[has_several_phases & is_asymmetric & has_profile]
    if len(averaged):
        notes.append(
            f"The readings and batteries of loads {first_few(averaged)} are split among the phases "
            "as their profiles are on average, and not step by step."
        )
    return weights / weights.sum(axis=1, keepdims=True), notes


def generator_notes(net: pandapowerNet, placed: Placement, consequence: str) -> list[str]:
    """A note on generators that may be behind a customer's meter, but were not said to be.

    `consequence` is a clause that says how the caller treats such generators.
    """
    sgens = nets.elements(net, "sgen")
    sgens = sgens[sgens.in_service.astype(bool) & ~sgens.index.isin(placed.generators.index)]
    is_producing = (sgens.p_mw * sgens.scaling != 0) | nets.driven(nets.profiles(net), sgens)
    beside_customers = sgens.index[is_producing & sgens.bus.isin(placed.loads.bus)]
    if not len(beside_customers):
        return []
    return [
        f"Static generators {first_few(beside_customers)} share a bus with a customer, and "
        f"{consequence}. If they are behind the meter, name them in {option('generators')}, or "
        f"read the net with {option('by', 'bus')}."
    ]


def scaling_notes(loads: pd.DataFrame) -> list[str]:
    """A note on loads with a single customer, whose `scaling` the battery does not follow."""
    scaled = loads[~loads.listed & ~loads.scaling.isin([0, 1])]
    if not len(scaled):
        return []
    return [
        f"Loads {first_few(scaled.index)} have a scaling, which multiplies their customer's "
        "demand, but the battery is not scaled. If a load stands for many homes, list them in "
        f"{option('loads')} or draw them with populate (--populate)."
    ]


def populate(
    net: pandapowerNet,
    sizing: OneOrMoreSizings,
    homes: int | Mapping[Label, int] | None = None,
    seed: int = 0,
) -> dict[Label, list[Hashable]]:
    """Cover a net's loads with customers that are drawn at random from a sizing.

    Use this when the readings are a sample, and not those of the net's own customers.

    Parameters
    ----------
    net : pandapowerNet
        The net, which is left unchanged. Only loads in service get customers.
    sizing : Sizing or list of Sizing
        The result of `size`, whose customers are drawn. With several sizings, every customer of
        them is equally likely.
    homes : int or mapping of load index to int, optional
        The number of customers at every load, or at each load named. By default, a load gets
        enough customers to draw its rated power at their peak. See the Notes.
    seed : int, default 0
        The seed of the random draw.

    Returns
    -------
    dict of load index to list
        The customers at each load. Pass it as ``loads=`` to `impact` or `attach`.

    Notes
    -----
    No customer is drawn again before all have been drawn. Customers who could not be sized are
    passed over, as are those with under 90% of the best-observed customer's days. At most a million
    customers can be drawn.

    A load's rated power is ``p_mw`` times ``scaling``, or the highest value of its profile if it
    has one. A customer's peak is that of the mean customer's daily profile, scaled to the month of
    highest import. A load with a rated power gets at least one customer.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("simple_four_bus_system")
    >>> ts.populate(net, sizing, homes={0: 2})
    {0: ['home', 'home']}

    A load of 3 kW takes three of these homes, since each draws a steady 1 kW.

    >>> net.load["p_mw"] = 0.003
    >>> ts.populate(net, sizing)[0]
    ['home', 'home', 'home']
    """
    loads = _all_loads(net)
    sizings = Sizings(sizing)
    table = sizings.table
    loads = loads[loads.in_service.astype(bool)]
    days = table.days_observed.where(table.status == OK)
    eligible_rows = np.flatnonzero(days >= _WELL_OBSERVED_SHARE * days.max())
    counts = home_counts.by_load(net, loads, homes, sizings, eligible_rows)

    random = np.random.default_rng(int(number("seed", seed, 0)))
    round_count = -(-counts.sum() // len(eligible_rows))  # rounded up
    drawn_rows = np.concatenate([random.permutation(eligible_rows) for _ in range(round_count)])
    customers = table.index[drawn_rows].tolist()
    ends = counts.cumsum()
    return {label: customers[ends[label] - count : ends[label]] for label, count in counts.items()}
