"""The public `compare_tariffs`, and the start that it shares with `design_tariff`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

import pandas as pd

from toustorage.control.reservations.rules import Controller
from toustorage.errors import InputError, check_choice, first_few, quietly, warn
from toustorage.inputs.battery import Battery
from toustorage.readers.capacities import Capacities
from toustorage.readers.fleets import FleetSource, Progress, names, scan_meters
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.charging import MODES
from toustorage.sizing.engines import Execution
from toustorage.studies.rate_design import balancing, population
from toustorage.studies.rate_design.costs import Costs
from toustorage.studies.rate_design.population import Adoption, Groups
from toustorage.studies.rate_design.results import CURRENT, TariffComparison, comparison_of
from toustorage.studies.rate_design.utility import Response, Utility
from toustorage.tariffs.tariff import Tariff


def compare_tariffs(
    meters: FleetSource,
    current: TariffSource,
    proposals: Mapping[str, TariffSource] | Iterable[TariffSource] | TariffSource = (),
    battery: Battery | None = None,
    costs: Costs | None = None,
    *,
    balance: str | None = None,
    adoption: Adoption = "economic",
    charging: str = "spread",
    weights: Capacities | None = None,
    groups: Groups | None = None,
    controller: str | Controller | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    device: str | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> TariffComparison:
    """Compare tariffs as a utility sees them, before and after customers buy batteries.

    Under each tariff, the current one too, every customer gets the battery that pays best. The
    batteries are replayed, which gives the bills, the utility's costs and its peak.

    Parameters
    ----------
    meters : path, list of paths, DataFrame or Meters
        The readings, in any form that `scan_meters` takes. A large fleet stays on disk.
    current : Tariff, str or path
        Today's tariff. In the results it is named ``"current"``.
    proposals : mapping or list of tariffs, optional
        The other tariffs, by name. Those in a list keep their own names.
    battery : Battery, optional
        The battery on offer. Without one, nobody responds.
    costs : Costs, optional
        The utility's costs. Without them, the margin is the revenue.
    balance : "price" or "fixed", optional
        Make each proposal revenue neutral: after the response, its margin is that of the current
        tariff to within 0.1% of the revenue, or else a note says why not. ``"price"`` scales the
        prices of imported energy, and ``"fixed"`` moves the fixed charge.
    adoption : "economic", "payback", mapping or callable, default "economic"
        Which share of the customers for whom a battery pays do buy it. ``"economic"`` is all of
        them, and ``"payback"`` is the share that NREL's dGen model gives for the payback time. A
        curve of your own is a mapping from years to shares, or a function of the years.
    charging : "spread", "immediate" or "valley", default "spread"
        When batteries take their charge within a stretch of one price.
    weights : float, Series, mapping or path, optional
        How many customers each one in the readings stands for. A file has the columns
        ``customer`` and ``weight``.
    groups : Series, mapping or path, optional
        A label for each customer, such as an income band. A file has the columns ``customer`` and
        ``group``.
    controller : str, Policy or callable, optional
        What runs the batteries. By default it is the shipped controller that suits each tariff.
    engine : str, default "local"
        What runs the work, such as ``"dask"`` with that plugin.
    scheduler : str, optional
        The address of the engine's cluster.
    device : "cpu", "gpu" or "tpu", optional
        The kind of device. The default is the best that JAX finds.
    chunk_size : int, optional
        The customers on a device at one time.
    progress : callable, optional
        Is called with the number of tariffs that are done, and the number of all tariffs.

    Returns
    -------
    TariffComparison
        Its ``table`` has each tariff's ``revenue``, ``costs``, ``margin``, ``peak_kw``,
        ``batteries`` and ``total_cost``. Its ``customers`` have their bills, and its ``tariffs``
        are those after balancing.

    Examples
    --------
    A fixed charge of 0.24 a day lets the price of a steady 1 kW fall by 0.01.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=168, freq="h"))
    >>> proposal = ts.Tariff(price=0.25, fixed_charge_per_day=0.24)
    >>> result = ts.compare_tariffs(kwh, ts.Tariff(price=0.25), {"new": proposal}, balance="price")
    >>> round(result.tariffs["new"].price, 4)
    0.24
    """
    tariffs = {CURRENT: read_tariff(current), **_by_name(proposals)}
    response = Response(battery, population.read_adoption(adoption), charging, controller)
    execution = Execution(engine, scheduler, device, chunk_size)
    report_progress = progress or (lambda *_: None)
    report_progress(0, len(tariffs))
    with quietly():
        utility, labels, notes = start_study(
            meters, [*tariffs.values()], costs, response, balance, weights, groups, execution
        )
        today = utility.after_response(tariffs.pop(CURRENT))
        by_name = {CURRENT: balancing.Balanced(today)}
        for name, proposal in tariffs.items():
            report_progress(len(by_name), len(tariffs) + 1)
            by_name[name] = balancing.balanced(utility, proposal, balance, today)
        comparison = comparison_of(utility, by_name, balance, labels, notes)
    report_progress(len(by_name), len(by_name))
    warn(comparison.notes)
    return comparison


class StudyStart(NamedTuple):
    """The checked inputs of a comparison."""

    utility: Utility
    groups: pd.Series | None
    notes: list[str]


def start_study(
    meters: FleetSource,
    tariffs: list[Tariff],
    costs: Costs | None,
    response: Response,
    balance: str | None,
    weights: Capacities | None,
    groups: Groups | None,
    execution: Execution,
) -> StudyStart:
    """Check the inputs, and read the fleet once. The first of the `tariffs` is the current one."""
    if balance is not None:
        check_choice("balance", balance, balancing.KINDS)
    check_choice("charging", response.charging, MODES)
    if isinstance(response.battery, Costs):
        raise InputError("The costs stand in the place of the battery. Give them as costs=.")
    if not isinstance(costs, Costs | None):
        raise InputError("Give the costs as toustorage.Costs(energy=..., peak_per_kw_year=...).")
    if len(currencies := {tariff.currency for tariff in tariffs} - {""}) > 1:
        raise InputError(
            f"The tariffs are in {first_few(sorted(currencies))}. Convert them to one currency."
        )
    fleet = scan_meters(meters)
    weight_by_customer, weight_notes = population.read_weights(weights, names(fleet))
    labels, group_notes = population.read_groups(groups, names(fleet))
    utility = Utility(fleet, tariffs, weight_by_customer, costs or Costs(), response, execution)
    notes = [*getattr(fleet, "notes", ()), *weight_notes, *group_notes, *utility.notes]
    if costs is None:
        notes.append("No costs of the utility were given, so its margin is its revenue.")
    return StudyStart(utility, labels, notes)


def _by_name(
    proposals: Mapping[str, TariffSource] | Iterable[TariffSource] | TariffSource,
) -> dict[str, Tariff]:
    if isinstance(proposals, Mapping):
        named = [replace(read_tariff(source), name=str(name)) for name, source in proposals.items()]
    elif isinstance(proposals, Tariff | str | PathLike):
        named = [read_tariff(proposals)]
    else:
        named = list(map(read_tariff, proposals))
    by_name = {tariff.name: tariff for tariff in named}
    if len(by_name) < len(named) or CURRENT in by_name:
        raise InputError(
            f"Each proposal needs a name of its own, and none may be called {CURRENT!r}. They are "
            f"called {first_few(tariff.name for tariff in named)}."
        )
    return by_name
