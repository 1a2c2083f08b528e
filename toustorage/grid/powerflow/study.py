"""What the batteries do to a feeder: power flows over all the readings, before and after.

`impact` and `adoption_sweep` each prepare a `Feeder`, and pass it to `studies` or `sweep`. The
command line calls those two directly, so that one prepared feeder serves several results.
"""

from collections.abc import Mapping, Sequence
from datetime import date

import pandas as pd
from pandapower import pandapowerNet

from toustorage.errors import InputError
from toustorage.grid.placement import Loads, buyer_count
from toustorage.grid.powerflow.cases import as_study, solve_case, with_grid_battery
from toustorage.grid.powerflow.feeder import Feeder, StudyOptions
from toustorage.grid.powerflow.grid_batteries import GridBattery
from toustorage.grid.powerflow.limits import ElementLimits
from toustorage.grid.powerflow.results import Study
from toustorage.grid.sizings import OneOrMoreSizings
from toustorage.grid.volt_var import VoltVar
from toustorage.readers.fleets import FleetSource, Progress
from toustorage.readers.nets import Label
from toustorage.simulation.limits import ByTime
from toustorage.sizing.forecasts import ForecastSource


def impact(
    net: pandapowerNet,
    sizing: OneOrMoreSizings,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    loads: Loads | None = None,
    generators: Mapping[Label, Label] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    worst_week: bool = False,
    feeder_limit_kw: ByTime = None,
    reverse_limit_kw: ByTime = None,
    dim_kw: ByTime = None,
    volt_var: VoltVar = None,
    forecast: ForecastSource = None,
    power_factor: float | None = None,
    adoption: float = 1.0,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    solver: str | None = None,
    progress: Progress | None = None,
    grid_battery: GridBattery | None = None,
) -> Study:
    """Solve a feeder's power flow at every step of the readings, without and with the batteries.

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
    charging : "immediate", "spread" or "valley", default "immediate"
        When a battery takes its charge within a cheap period: at once, evenly, or in the low hours
        of the feeder's mean day.
    loads : mapping, optional
        By index of load, one customer or a list of customers, such as `populate` returns. By
        default, loads are matched to customers by name.
    generators : mapping, optional
        By index of sgen, the load whose meter it is behind. The readings hold its output.
    start, end : str or datetime.date, optional
        The first and last day or time to solve. The batteries still run from the first reading.
    worst_week : bool, default False
        Of those days, solve only the seven around the largest flow.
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
    adoption : float, default 1.0
        The share that buys, of the customers who would gain from a battery or from new solar.
    order : "payback" or "random", default "payback"
        Who buys first: the customers with the shortest payback, or customers drawn at random.
    seed : int, default 0
        The seed of the random order.
    vm_limits_pu : pair of float, optional
        The lowest and highest voltage allowed, in pu. A bus's own limit holds where it is tighter.
        By default, a bus has its own limits, or else 0.9 and 1.1.
    max_loading_percent : float, optional
        The highest loading allowed for lines and transformers. An element's own limit holds where
        it is tighter. By default, an element has its own limit, or else 100.
    solver : str, optional
        The power-flow solver: "pandapower", "z-bus" or a plugin's. By default, the first that suits
        the net of a plugin's, "z-bus" for a long series, and "pandapower".
    progress : callable, optional
        Called as ``progress(done, total)``, for the groups read and then for the cases solved.
    grid_battery : GridBattery, optional
        A result of `grid_battery`. In the case "after", a battery of that size stands at the
        low-voltage side of the transformer, and holds its limit as far as it can.

    Returns
    -------
    Study
        Its ``table`` has the peaks, voltages, loadings and money in the rows "before" and "after".
        ``assets`` has a row for each line, transformer and bus.
        ``worst`` and ``binding`` say where and when the extremes occur, ``vm_pu`` and ``import_kw``
        are by time, and ``notes`` names the assumptions. `Study` lists all attributes and columns.

    Notes
    -----
    pandapower's time series overwrites `p_mw`, so a load with a profile of `p_mw` shows no power
    factor, and keeps its `q_mvar` at every step. There is one exception. A net object that was
    studied before the profile was added remembers the load's earlier `p_mw`, and its power factor.

    Examples
    --------
    A home draws a steady 1 kW. Its ideal battery takes 5 kWh within the first cheap hour.

    >>> import toustorage as ts
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = pp.create_empty_network()
    >>> supply, house = pp.create_buses(net, 2, vn_kv=0.4)
    >>> _ = pp.create_ext_grid(net, supply)
    >>> _ = pp.create_line(net, supply, house, length_km=0.01, std_type="NAYY 4x50 SE")
    >>> _ = pp.create_load(net, house, p_mw=0.001, name="home")
    >>> study = ts.impact(net, sizing, kwh, end="2025-01-06")
    >>> study.table.peak_kw.round(1).to_dict()
    {'before': 1.0, 'after': 6.0}
    """
    options = StudyOptions(
        loads=loads,
        generators=generators,
        start=start,
        end=end,
        worst_week=worst_week,
        feeder_limit_kw=feeder_limit_kw,
        reverse_limit_kw=reverse_limit_kw,
        dim_kw=dim_kw,
        volt_var=volt_var,
        power_factor=power_factor,
        order=order,
        seed=seed,
        solver=solver,
        progress=progress,
        forecast=forecast,
    )
    feeder = Feeder(net, sizing, meters, options)
    bounds = ElementLimits(net, vm_limits_pu, max_loading_percent)
    [study] = studies(feeder, bounds, [charging], adoption, grid_battery)
    return study


def adoption_sweep(
    net: pandapowerNet,
    sizing: OneOrMoreSizings,
    meters: FleetSource,
    charging: str = "immediate",
    *,
    shares: Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    loads: Loads | None = None,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    solver: str | None = None,
    **options: object,
) -> pd.DataFrame:
    """Solve a feeder for several shares of adoption.

    The customers who buy at one share also buy at every larger share.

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
    charging : "immediate", "spread" or "valley", default "immediate"
        When a battery takes its charge within a cheap period: at once, evenly, or in the low hours
        of the feeder's mean day.
    shares : sequence of float, default (0, 0.25, 0.5, 0.75, 1)
        The shares that buy, of the customers who would gain from a battery or from new solar.
    loads : mapping, optional
        By index of load, one customer or a list of customers, such as `populate` returns. By
        default, loads are matched to customers by name.
    order : "payback" or "random", default "payback"
        Who buys first: the customers with the shortest payback, or customers drawn at random.
    seed : int, default 0
        The seed of the random order.
    vm_limits_pu : pair of float, optional
        The lowest and highest voltage allowed, in pu. A bus's own limit holds where it is tighter.
        By default, a bus has its own limits, or else 0.9 and 1.1.
    max_loading_percent : float, optional
        The highest loading allowed for lines and transformers. An element's own limit holds where
        it is tighter. By default, an element has its own limit, or else 100.
    solver : str, optional
        The power-flow solver: "pandapower", "z-bus" or a plugin's. By default, the first that suits
        the net of a plugin's, "z-bus" for a long series, and "pandapower".
    **options
        Any of the keywords under Other Parameters.

    Returns
    -------
    pandas.DataFrame
        A row for each share, with the columns of `Study.table`. Among them are ``batteries``,
        ``capacity_kwh``, ``peak_kw``, ``peak_reverse_kw``, ``min_vm_pu``, ``max_vm_pu``,
        ``max_line_loading_percent``, ``max_trafo_loading_percent``, ``violation_hours`` and
        ``annual_net_saving``. ``attrs["notes"]`` holds the notes.

    Other Parameters
    ----------------
    generators : mapping, optional
        By index of sgen, the load whose meter it is behind. The readings hold its output.
    start, end : str or datetime.date, optional
        The first and last day or time to solve. The batteries still run from the first reading.
    worst_week : bool, default False
        Of those days, solve for each share only the seven around its largest import, and the seven
        around its largest reverse flow if there is any.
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
    progress : callable, optional
        Called as ``progress(done, total)``, for the groups read and then for the cases solved.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=24 * 28, freq="h"))
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> net = ts.read_network("create_kerber_landnetz_freileitung_1")
    >>> loads = {0: ["home", "home"]}
    >>> table = ts.adoption_sweep(net, sizing, kwh, shares=[0.5, 1], loads=loads, end="2025-01-06")
    >>> table.capacity_kwh.round(1).to_dict()
    {0.5: 5.0, 1.0: 10.0}
    """
    settings = StudyOptions.from_keywords(
        loads=loads, order=order, seed=seed, solver=solver, **options
    )
    feeder = Feeder(net, sizing, meters, settings)
    return sweep(feeder, ElementLimits(net, vm_limits_pu, max_loading_percent), charging, shares)


def studies(
    feeder: Feeder,
    bounds: ElementLimits,
    modes: Sequence[str],
    adoption: float,
    grid_battery: GridBattery | None = None,
) -> list[Study]:
    """A study for each charging mode. All cover the same steps, and share the case "before"."""
    buyers = buyer_count(adoption, len(feeder.buyers))
    batteries_by_mode = {mode: feeder.replay(buyers, mode) for mode in modes}
    feeder.add_notes(bounds.notes)
    without_batteries = feeder.replay(0, modes[0])
    feeder = feeder.in_worst_week([*batteries_by_mode.values(), without_batteries])
    changes_anything = bool(buyers) or grid_battery is not None
    feeder.cases.planned += 1 + len(modes) * changes_anything
    before = solve_case(feeder, bounds, without_batteries, modes[0])
    results = []
    for mode, batteries in batteries_by_mode.items():
        supported = feeder
        if grid_battery is not None:
            supported = with_grid_battery(feeder, batteries, grid_battery)
        after = solve_case(supported, bounds, batteries, mode) if changes_anything else before
        results.append(as_study(feeder, bounds, before, after, mode, grid_battery))
    return results


def sweep(
    feeder: Feeder, bounds: ElementLimits, charging: str, shares: Sequence[float]
) -> pd.DataFrame:
    """The table of `adoption_sweep`, for a feeder that is already prepared."""
    if not len(shares):
        raise InputError("shares is empty. Give at least one, from 0 to 1.")
    counts = [buyer_count(share, len(feeder.buyers)) for share in shares]
    feeder.add_notes(bounds.notes)
    feeder.cases.planned += len(counts)
    rows = []
    for count in counts:
        batteries = feeder.replay(count, charging)
        narrowed = feeder.in_worst_week([batteries], each_direction=True)
        rows.append(solve_case(narrowed, bounds, batteries, charging).figures)
    table = pd.DataFrame(rows, pd.Index(shares, name="adoption"))
    table.attrs = {"notes": tuple(feeder.notes)}
    return table
