"""Putting sized batteries into a pandapower net, and taking them out again.

`attach` first works out the whole plan, and changes the net only once all arguments have passed
their checks. The `FleetController` that it adds then runs the batteries in `run_timeseries`.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.control import catalog
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import first_few, warn
from toustorage.grid import placement
from toustorage.grid.attached import plan_parts, plans, solar, tables
from toustorage.grid.controller import FleetController
from toustorage.grid.placement import Loads, Placement
from toustorage.grid.sizings import OneOrMoreSizings, Sizings
from toustorage.grid.volt_var import VoltVar
from toustorage.grid.volt_var import curve as volt_var_curve
from toustorage.readers import nets
from toustorage.readers.nets import Label
from toustorage.simulation.limits import ByTime, FeederLimits
from toustorage.simulation.rates import Pricing
from toustorage.sizing.forecasts import ForecastSource
from toustorage.tariffs.calendars import steps_of


class Attachment(NamedTuple):
    """The result of `attach`: which customers were matched to which loads.

    Attributes
    ----------
    customers : Series
        By index of load: the load's customer, or the list of its customers.
    storage : Series
        The index of each battery in ``net.storage``, by index of load. A load with several
        batteries appears several times.
    unmatched_loads : list
        The indices of the loads without a customer, which were left as they are.
    unmatched_customers : list
        The sizing's customers without a load, who were left out.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("simple_four_bus_system")  # which has two loads
    >>> attachment = ts.attach(net, sizing, times, loads={0: "home"})
    >>> attachment.customers.to_dict()
    {0: 'home'}
    >>> attachment.unmatched_loads
    [1]
    """

    customers: pd.Series
    storage: pd.Series
    unmatched_loads: list[Label]
    unmatched_customers: list[Hashable]


class _PlannedFleet(NamedTuple):
    """What `attach` will add for one sizing. The owners are rows of the members."""

    plan: plans.Plan
    policy: Policy
    owners: pd.DataFrame
    solar_owners: pd.DataFrame


def attach(
    net: pandapowerNet,
    sizing: OneOrMoreSizings,
    times: pd.DatetimeIndex,
    loads: Loads | None = None,
    *,
    charging: str = "immediate",
    generators: Mapping[Label, Label] | None = None,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    volt_var: VoltVar = None,
    forecast: ForecastSource = None,
    adoption: float = 1.0,
    order: str = "payback",
    seed: int = 0,
) -> Attachment:
    """Put a sizing's batteries into a net, to run in pandapower's own time series.

    Each battery becomes a row of ``net.storage``, and one controller runs them all. In each step of
    ``run_timeseries``, a battery responds to its load's ``p_mw`` times ``scaling``. The batteries
    start empty. Whatever an earlier call added to the net is replaced.

    Parameters
    ----------
    net : pandapowerNet
        The net, which is changed in place.
    sizing : Sizing or list of Sizing
        The result of `size`. If the sizing includes new solar, each plant is added as a static
        generator, which the controller drives. Give several sizings for customers on different
        tariffs. Each customer may be in only one.
    times : DatetimeIndex
        The start of each step of the coming time series. Step ``k`` starts at ``times[k]``.
    loads : mapping of load index to customer or list of customers, optional
        The customers at each load, such as the result of `populate`. By default, loads are matched
        to customers by name. Several customers share their load's power in proportion to their
        mean import.
    charging : "immediate", "spread" or "valley", default "immediate"
        When a battery takes its charge within a cheap period: at full power from the start, evenly
        over the period, or in the low hours of these customers' daily profile.
    generators : mapping of sgen index to load index, optional
        The load whose meter each static generator is behind. The batteries at that load respond to
        the load's power less the generators' power.
    feeder_limit_kw : float, array or Series, optional
        The most that the net's loads, generators and storage may draw together, in kW, without the
        net's losses. The batteries charge less, or discharge, to hold it. Give one number, a value
        for each step, or a Series by time whose values hold until the next. NaN means no limit.
    reverse_limit_kw : float, array or Series, optional
        The most that may flow back to the supply, in kW. The batteries discharge less, or charge,
        to hold it. Give one number, a value for each step, or a Series by time.
    dim_kw : float, array or Series, optional
        The most that each battery may draw, in kW. Give one number, a value for each step, or a
        Series by time.
    volt_var : str or sequence of (float, float), optional
        The curve that the batteries' reactive power follows: ``"ieee-1547"``, ``"vde-4105"``,
        ``"as-4777"``, or points such as ``[(0.95, 0.44), (1.05, -0.44)]``. A point is a voltage in
        pu, and the share of the inverter's rating that is injected at that voltage.
    forecast : DataFrame, Series or path-like, optional
        The solar that the controller should expect, in kWh per step: a DataFrame by time and
        customer, one Series per kW of solar for all customers, or a table file of either.
    adoption : float, default 1.0
        The share, from 0 to 1, that buys, among the customers who gain from a battery or solar.
    order : "payback" or "random", default "payback"
        Who buys first: the customers with the shortest payback time, or random ones.
    seed : int, default 0
        The seed of the random order.

    Returns
    -------
    Attachment
        ``customers`` by load, the batteries' indices in ``storage`` by load, ``unmatched_loads``
        and ``unmatched_customers``.

    See Also
    --------
    detach : Takes the batteries out again.
    impact : A whole feeder study, in which each battery follows its own customer's readings.

    Notes
    -----
    The loads get the columns ``tou_customer``, ``tou_batteries``, ``tou_capacity_kwh``,
    ``tou_power_kw`` and ``tou_annual_net_saving``, and with new solar ``tou_solar_kw``. The figures
    are sums over the load's customers who buy. The other ``tou_`` columns and the table
    ``net.tou_plan`` are the controller's own.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("simple_four_bus_system")
    >>> attachment = ts.attach(net, sizing, times, loads={0: "home", 1: "home"})
    >>> net.load.tou_capacity_kwh.round(1).tolist()  # 1 kW for the five dear hours
    [5.0, 5.0]
    >>> len(net.storage), len(net.controller)
    (2, 1)
    """
    sizings = Sizings(sizing)
    placed = placement.place(net, sizings, loads, generators)
    members = placed.members
    times, minutes = steps_of(times)
    buyers = placement.buyers(members, order, seed)
    is_buyer = members.index.isin(buyers[: placement.buyer_count(adoption, len(buyers))])
    has_battery = is_buyer & (members.capacity_kwh > 0).to_numpy()
    has_solar = is_buyer & (members.solar_kw > 0).to_numpy()

    phase_shares, notes = placement.phase_shares(net, placed.loads)
    load_shares = plan_parts.load_shares(sizings, members)
    feeder_limits = FeederLimits(feeder_limit_kw, reverse_limit_kw, dim_kw)
    limits, limit_notes = feeder_limits.on(times, minutes, sizings.timezone)
    notes += [*limit_notes, *sizings.notes_under(limits)]
    curve = volt_var_curve(volt_var)
    bus_kv = net.bus.vn_kv[placed.loads.bus].to_numpy(float)

    def planned(part: int) -> _PlannedFleet:
        sizing, in_part = sizings.parts[part], (members.part == part).to_numpy()
        owners, solar_owners = members[has_battery & in_part], members[has_solar & in_part]
        owner_rows = owners.part_row.to_numpy()
        usual_day = plan_parts.usual_day_on_feeder(net, sizings, part, placed, has_battery)
        pricing = Pricing(sizing.tariff, times, minutes, charging, usual_day)
        policy = for_customers(catalog.installed(sizing.policy), owner_rows)
        solar_part, solar_notes = plan_parts.for_solar(sizing, pricing, solar_owners, phase_shares)
        forecast_part, forecast_notes = plan_parts.for_forecast(
            forecast, sizings, part, owner_rows, pricing
        )
        notes.extend([*solar_notes, *forecast_notes])
        notes.extend(note for note in pricing.notes if note not in sizing.notes)
        plan = {
            **plan_parts.for_simulation(sizing, policy, pricing, limits),
            **plan_parts.for_batteries(
                net, placed, has_battery & in_part, load_shares, phase_shares
            ),
            **plan_parts.for_export_limits(sizing, members[in_part], load_shares[in_part]),
            **solar_part,
            **forecast_part,
            **plan_parts.for_volt_var(curve, owners, bus_kv),
            "sizing": part,
        }
        return _PlannedFleet(plan, policy, owners, solar_owners)

    fleets = [planned(part) for part in sorted(members.part.unique())]
    unmatched_loads, unmatched_customers = placement.unmatched(net, sizings, placed)
    notes += _placement_notes(net, placed, unmatched_loads, unmatched_customers)
    warn(dict.fromkeys(notes))

    detach(net)
    tokens = [plans.store(net, fleet.plan) for fleet in fleets]
    tables.annotate_loads(net, placed, is_buyer, tokens[0])
    storage_by_member = pd.Series(-1, members.index[has_battery])
    for fleet, token in zip(fleets, tokens, strict=True):
        solar.add_generators(net, fleet.solar_owners, placed.loads, token, tokens[0])
        storage_by_member[fleet.owners.index] = tables.add_storage(
            net, fleet.owners, placed.loads, token
        )
    # A pandapower controller adds itself to the net.
    policies = [fleet.policy for fleet in fleets]
    FleetController(net, tokens, len(times), policies, _level(net, placed, curve is not None))
    return Attachment(
        customers=placed.loads.customers.rename("customer"),
        storage=storage_by_member.set_axis(placed.loads.index[members.site[has_battery]]),
        unmatched_loads=unmatched_loads,
        unmatched_customers=unmatched_customers,
    )


def detach(net: pandapowerNet) -> None:
    """Remove all that `attach` added to a net.

    That is the batteries, any new solar, their results, the controller, the ``tou_`` columns and
    the table ``net.tou_plan``. The net can then be opened where toustorage is not installed.

    Parameters
    ----------
    net : pandapowerNet
        The net, which is changed in place. It need not have any attached batteries.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("simple_four_bus_system")
    >>> attachment = ts.attach(net, sizing, times, loads={0: "home", 1: "home"})
    >>> ts.detach(net)
    >>> len(net.storage), len(net.controller)
    (0, 0)
    """
    tables.remove_rows_and_columns(net)
    net.pop(plans.TABLE, None)
    is_ours = [isinstance(controller, FleetController) for controller in net.controller.object]
    ours = net.controller.object[is_ours]
    net.controller = net.controller.drop(index=ours.index)
    if net.controller.empty and any(controller.adds_name_column for controller in ours):
        net.controller = net.controller.drop(columns="name")


def _level(net: pandapowerNet, placed: Placement, follows_voltage: bool) -> int:
    """The level of pandapower's control loop at which the batteries act.

    At level -1 they act before all other controllers, and a step needs only one power flow. But
    volt-var must settle together with tap changers and the like, whose level is 0 by default. And
    if a controller sets a power behind a meter, the batteries must be able to answer it.
    """
    if nets.steered(net, placed.generators).any() or nets.steered(net, placed.loads).any():
        return max(0, *(int(np.max(level)) for level in net.controller.level))
    return 0 if follows_voltage else -1


def _placement_notes(
    net: pandapowerNet,
    placed: Placement,
    unmatched_loads: list[Label],
    unmatched_customers: list[Hashable],
) -> list[str]:
    notes = []
    if unmatched_loads:
        notes.append(f"Loads without a customer, left as they are: {first_few(unmatched_loads)}.")
    if unmatched_customers:
        notes.append(f"Customers without a load, left out: {first_few(unmatched_customers)}.")
    shared_loads = placed.members.load[placed.members.site.duplicated()].unique()
    if len(shared_loads):
        notes.append(
            f"The power of loads {first_few(shared_loads)} is shared among their customers in "
            "proportion to their mean import. `impact` gives each battery its own customer's "
            "readings."
        )
    notes += placement.scaling_notes(placed.loads)
    return notes + placement.generator_notes(net, placed, "the battery does not see them")
