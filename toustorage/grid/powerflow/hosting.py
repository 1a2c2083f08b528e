"""The hosting capacity: how many batteries a feeder takes before a limit is passed.

`hosting_capacity` prepares a `Feeder` for `hosting`, which the command line calls too.
The search is in `hosting_search.py`. This module turns its results into a table with notes.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.errors import InputError, check_choice, option
from toustorage.grid.powerflow.feeder import Feeder, StudyOptions
from toustorage.grid.powerflow.hosting_search import HostedBuyers, HostingSearch
from toustorage.grid.powerflow.limits import ElementLimits
from toustorage.grid.sizings import OneOrMoreSizings
from toustorage.readers.fleets import FleetSource
from toustorage.simulation.charging import MODES


def hosting_capacity(
    net: pandapowerNet,
    sizing: OneOrMoreSizings,
    meters: FleetSource,
    charging: str | Sequence[str] = MODES,
    *,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    **options: object,
) -> pd.DataFrame:
    """Find the most batteries that a feeder takes within its limits, and the limit that binds.

    Customers buy one after another, in the given `order`.

    Parameters
    ----------
    net : pandapowerNet
        The feeder. Its tables are left unchanged.
    sizing : Sizing or list of Sizing
        The customers' batteries and their controller, from `size` or `load_sizing`. Give several
        sizings for customers on different tariffs. Each customer may be in only one.
    meters : Meters, pandas.DataFrame, path or pandapowerNet
        The customers' readings in kWh, in any form that `read_meters` takes. Give the net itself to
        use its own profiles.
    charging : str or sequence of str, default ("immediate", "spread", "valley")
        The charging modes to search for. Within a cheap period, a battery takes its charge at once,
        evenly, or in the low hours of the feeder's mean day.
    vm_limits_pu : pair of float, optional
        The lowest and highest voltage allowed, in pu. A bus's own limit holds where it is tighter.
        By default, a bus has its own limits, or else 0.9 and 1.1.
    max_loading_percent : float, optional
        The highest loading allowed for lines and transformers. An element's own limit holds where
        it is tighter. By default, an element has its own limit, or else 100.
    **options
        Any of the keywords under Other Parameters.

    Returns
    -------
    pandas.DataFrame
        A row for each charging mode, with the notes in ``attrs["notes"]``. The columns are:

        - ``batteries``, ``capacity_kwh``: the most batteries that fit, and their total capacity.
        - ``adoption``: the share that buys, of all the customers who would gain.
        - ``buyers``, ``solar_kw``: only if the sizing has new solar. These are the number of
          customers who add a battery or solar, and their solar.
        - ``peak_kw``, ``peak_reverse_kw``, ``max_vm_pu``: the highest import, reverse flow and
          voltage with the batteries that fit.
        - ``binds``: whether a limit is what ends the count. It is False if all batteries fit.
        - ``element``, ``figure``, ``value``, ``limit``, ``time``: the limit that one more battery
          passes. If all batteries fit, these describe the nearest limit.
        - ``flow``: "import" or "reverse", the direction of the feeder's flow at that time.

    Other Parameters
    ----------------
    loads : mapping, optional
        By index of load, one customer or a list of customers, such as `populate` returns. By
        default, loads are matched to customers by name.
    generators : mapping, optional
        By index of sgen, the load whose meter it is behind. The readings hold its output.
    start, end : str or datetime.date, optional
        The first and last day or time to solve. The batteries still run from the first reading.
    worst_week : bool, default False
        Of those days, solve only the seven around the largest import, and the seven around the
        largest reverse flow if there is any, both without batteries and with all of them.
    feeder_limit_kw, reverse_limit_kw : float, array or pandas.Series by time, optional
        The highest import and reverse flow of the feeder in kW, without its losses. The batteries
        hold these limits as far as they can. NaN means no limit.
    dim_kw : float, array or pandas.Series by time, optional
        The most that each battery may draw, in kW. NaN means no limit.
    volt_var : str or list of pairs, optional
        The inverters' volt-var curve: "ieee-1547", "vde-4105", "as-4777", or pairs of a voltage in
        pu and the share of the rating that is injected, such as ``[(0.95, 0.44), (1.05, -0.44)]``.
    forecast : pandas.DataFrame, pandas.Series, path or SyntheticForecast, optional
        The solar that the controllers expect, in kWh: by time and customer, or one Series per kW.
    power_factor : float, optional
        The lagging power factor of the customers' loads that have no profile of reactive power. By
        default, each load keeps the power factor of its row.
    order : "payback" or "random", default "payback"
        Who buys first: the customers with the shortest payback, or customers drawn at random.
    seed : int, default 0
        The seed of the random order.
    solver : str, optional
        The power-flow solver: "pandapower", "z-bus" or a plugin's. By default, the first that suits
        the net of a plugin's, "z-bus" for a long series, and "pandapower".
    progress : callable, optional
        Called as ``progress(done, total)``, for the groups read and then for the cases solved.

    Notes
    -----
    Above 200 batteries, the count may be up to 0.5% too low. The search assumes that more batteries
    never mend a violation. So a net that passes a limit without batteries hosts none, unless all
    the batteries together mend the violation.

    The search solves only the worst days, and replays a large fleet from three days before each of
    them. The count that it returns is checked on all steps.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("create_kerber_landnetz_freileitung_1")
    >>> loads = {0: ["home", "home"]}
    >>> table = ts.hosting_capacity(net, sizing, kwh, "spread", loads=loads, end="2025-01-06")
    >>> table.batteries.to_dict()  # both fit
    {'spread': 2}
    """
    modes = [charging] if isinstance(charging, str) else list(charging)
    if not modes:
        raise InputError("charging is empty. Give at least one charging mode.")
    for mode in modes:
        check_choice("charging", mode, MODES)
    feeder = Feeder(net, sizing, meters, StudyOptions.from_keywords(**options))
    return hosting(feeder, ElementLimits(net, vm_limits_pu, max_loading_percent), modes)


def hosting(feeder: Feeder, bounds: ElementLimits, modes: Sequence[str]) -> pd.DataFrame:
    """The table of `hosting_capacity`, for a feeder that is already prepared."""
    feeder.add_notes(bounds.notes)
    if feeder.options.worst_week:
        all_steps = np.ones(len(feeder.times), bool)  # with a mask, no money is worked out
        replays = [feeder.replay(len(feeder.buyers), mode, all_steps) for mode in modes]
        feeder = feeder.in_worst_week([*replays, feeder.replay(0, modes[0])], each_direction=True)
    without_batteries = feeder.solve(feeder.replay(0, modes[0])).flows
    search = HostingSearch(feeder, bounds, without_batteries)
    rows = {
        mode: _table_row(feeder, bounds, search.most_buyers(mode), search.fails_without_batteries)
        for mode in modes
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("charging")
    feeder.add_notes(_hosting_notes(table, feeder.times[0], search.fails_without_batteries))
    table.attrs = {"notes": tuple(feeder.notes)}
    return table


def _table_row(
    feeder: Feeder, bounds: ElementLimits, hosted: HostedBuyers, fails_without_batteries: bool
) -> dict[str, object]:
    buyers = feeder.members.loc[feeder.buyers[: hosted.buyer_count]]
    row: dict[str, object] = {
        "batteries": int((buyers.capacity_kwh > 0).sum()),
        "adoption": hosted.buyer_count / max(len(feeder.buyers), 1),
        "capacity_kwh": buyers.capacity_kwh.sum(),
    }
    if feeder.sizings.has_solar:
        row |= {"buyers": hosted.buyer_count, "solar_kw": buyers.solar_kw.sum()}
    row |= {
        "peak_kw": np.fmax.reduce(hosted.flows.import_kw),
        "peak_reverse_kw": np.fmax.reduce(-hosted.flows.import_kw, initial=0),
        "max_vm_pu": np.fmax.reduce(np.abs(hosted.flows.vm_pu), axis=None),
        "binds": hosted.failure is not None or (fails_without_batteries and not hosted.buyer_count),
    }
    flows, steps = hosted.failure or (hosted.flows, feeder.steps)
    return row | bounds.binding(flows, bounds.extremes(flows), feeder.times[steps])


def _hosting_notes(
    table: pd.DataFrame, first_time: pd.Timestamp, fails_without_batteries: bool
) -> list[str]:
    notes = []
    if fails_without_batteries:
        if (table.adoption == 0).any():
            notes.append(
                "The net passes a limit without any battery, so it hosts none. If that is in "
                "reverse flow, size with a Connection to curtail solar."
            )
        if (table.adoption > 0).any():
            notes.append(
                "All the batteries together mend a violation, which fewer of them may not."
            )
    elif (table.binds & (table.time < first_time + pd.Timedelta(days=1))).any():
        notes.append(
            "A limit binds on the first day, when all batteries start empty at once. To leave that "
            f"day out, set {option('start')}."
        )
    return notes
