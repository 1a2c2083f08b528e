"""The public `design_tariff`: a search for the tariff with the lowest total cost.

This module turns the search's points into tariffs, and scores them. `minimising.py` picks the
points.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Controller
from toustorage.errors import CAUTION, InputError, number, quietly, warn
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.progress import progress_bar
from toustorage.readers.capacities import Capacities
from toustorage.readers.fleets import FleetSource, Progress
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.sizing.engines import Execution
from toustorage.studies.rate_design import balancing, population
from toustorage.studies.rate_design.comparison import start_study
from toustorage.studies.rate_design.costs import Costs
from toustorage.studies.rate_design.minimising import Minimiser, Score
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.population import Adoption, Groups
from toustorage.studies.rate_design.results import CURRENT, TariffComparison, comparison_of
from toustorage.studies.rate_design.utility import Response
from toustorage.tariffs.tariff import Tariff

DESIGNED = "designed"
_NARROW_PAYOFF = 1.05  # a gain of less than this, over the cost, gets a note


def design_tariff(
    meters: FleetSource,
    current: TariffSource,
    make: Callable[..., TariffSource],
    bounds: Mapping[str, tuple[float, float]],
    battery: Battery | None = None,
    costs: Costs | None = None,
    *,
    trials: int = 40,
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
    """Find the numbers for which a kind of tariff has the lowest total cost.

    The total cost is the utility's costs plus those of the batteries that customers buy. Bills are
    no part of it, since they only move money. The same inputs always give the same answer.

    Parameters
    ----------
    meters : path, list of paths, DataFrame or Meters
        The readings, in any form that `scan_meters` takes. A large fleet stays on disk.
    current : Tariff, str or path
        Today's tariff. In the results it is named ``"current"``.
    make : callable
        Takes a float for each name in `bounds`, by keyword, and returns a `Tariff`. It must round
        any number that has to be whole.
    bounds : mapping
        By name, the lowest and the highest value of each number, such as ``{"adder": (0, 5)}``.
    battery : Battery
        The battery on offer.
    costs : Costs
        The utility's costs.
    trials : int, default 40
        The most tariffs that are tried. Each takes a sizing and a replay of the fleet, and about
        four of each with ``balance="price"``.
    balance : "price" or "fixed", optional
        Make the tariff revenue neutral after the response. ``"price"`` scales the prices of
        imported energy, and ``"fixed"`` moves the fixed charge.
    adoption : "economic", "payback", mapping or callable, default "economic"
        Which share of the customers for whom a battery pays do buy it: all, or a share by the
        payback time. A curve of your own is a mapping from years to shares, or a function.
    charging : "spread", "immediate" or "valley", default "spread"
        When batteries take their charge within a stretch of one price.
    weights : float, Series, mapping or path, optional
        How many customers each one in the readings stands for.
    groups : Series, mapping or path, optional
        A label for each customer, such as an income band.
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
        Is called with the number of trials that are done, and the number of all trials. By default
        a terminal shows a bar.

    Returns
    -------
    TariffComparison
        Of the tariffs ``"current"`` and ``"designed"``. Its ``trials`` list all that were tried,
        from the best on.

    Examples
    --------
    A home draws 2 kW in the evening. A dear evening makes it buy a battery, which cuts the peak.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=28 * 24, freq="h")
    >>> kwh = pd.DataFrame({"home": 2.0 * (times.hour == 18)}, times)
    >>> def make(peak_price):
    ...     return ts.Tariff(price=0.2, windows=[ts.Window("18-19", peak_price)])
    >>> result = ts.design_tariff(
    ...     kwh, ts.Tariff(price=0.2), make, {"peak_price": (0.2, 1)}, ts.Battery(0.1, c_rate=1),
    ...     ts.Costs(energy=0.1, peak_per_kw_year=200), trials=3,
    ... )
    >>> bool(result.table.total_cost["designed"] < result.table.total_cost["current"])
    True
    """
    if battery is None or costs is None:
        raise InputError(
            "Give battery= and costs=. Without them, every tariff has the same total cost."
        )
    trial_count = int(number("trials", trials, 1))
    lowest, highest = _checked_bounds(make, bounds)

    def numbers_at(shares: Floats) -> dict[str, float]:
        return dict(zip(bounds, (lowest + shares * (highest - lowest)).tolist(), strict=True))

    def tariff_of(numbers: dict[str, float]) -> Tariff:
        made = make(**numbers)
        if made is None:
            raise InputError("make returned nothing. Let it return a Tariff.")
        return replace(read_tariff(made), name=DESIGNED)

    current, middle = read_tariff(current), tariff_of(numbers_at(np.full(len(bounds), 0.5)))
    response = Response(battery, population.read_adoption(adoption), charging, controller)
    execution = Execution(engine, scheduler, device, chunk_size)
    with quietly(), progress_bar("Designing", is_shown=not progress) as move_bar:
        report_progress = progress or move_bar
        report_progress(0, trial_count)
        utility, labels, notes = start_study(
            meters, [current, middle], costs, response, balance, weights, groups, execution
        )
        today = utility.after_response(current)
        # A fixed charge changes nobody's battery, so it is moved only once, at the end.
        balance_of_trials = balance if balance == "price" else None
        rows: list[dict[str, float]] = []
        designed: balancing.Balanced | None = None

        def score_of(shares: Floats) -> Score:
            nonlocal designed
            numbers = numbers_at(shares)
            trial = balancing.balanced(utility, tariff_of(numbers), balance_of_trials, today)
            if designed is None or _rank(trial) < _rank(designed):
                designed = trial
            outcome = trial.outcome
            figures = {
                "margin": outcome.margin,
                "peak_kw": outcome.peak_kw,
                "batteries": outcome.total("adoption"),
            }
            if balance_of_trials:
                figures |= {"price_factor": trial.price_factor, "is_balanced": trial.is_on_target}
            rows.append({**numbers, "total_cost": outcome.total_cost, **figures})
            report_progress(len(rows), trial_count)
            return Score(outcome.total_cost, _payoff(outcome, battery))

        Minimiser(score_of, len(bounds), trial_count).run()
        assert designed
        if len(rows) < trial_count:  # the search has settled early
            report_progress(trial_count, trial_count)
        if balance == "fixed":
            designed = balancing.balanced(utility, designed.outcome.tariff, balance, today)
        if designed.outcome.total_cost >= today.total_cost:
            notes.append(f"{CAUTION}No trial had a lower total cost than the current tariff.")
        elif 1 <= _payoff(designed.outcome, battery) < _NARROW_PAYOFF:
            notes.append(
                "Under the designed tariff, batteries only just pay. If they cost a few percent "
                "more or less, the response is very different."
            )
        by_name = {CURRENT: balancing.Balanced(today), DESIGNED: designed}
        comparison = comparison_of(utility, by_name, balance, labels, notes)
    warn(comparison.notes)
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="trial"))
    return replace(comparison, trials=table.sort_values("total_cost", kind="stable"))


def _rank(trial: balancing.Balanced) -> tuple[bool, float]:
    """A tariff that could not be balanced comes after all that could."""
    return not trial.is_on_target, trial.outcome.total_cost


def _payoff(outcome: Outcome, battery: Battery) -> float:
    """The gain over the cost, for the customer who gains most. It is below 1 if nobody buys."""
    assert outcome.sizing
    table = outcome.sizing.table.loc[outcome.customers.index[outcome.customers.weight > 0]]
    price_per_kwh = min((product.price / product.kwh for product in battery.products), default=0)
    cost_per_kwh_day = battery.cost_per_kwh_day + price_per_kwh / annuity_years(battery) / 365
    payoff = float(table.break_even_cost_per_kwh_day.max()) / max(cost_per_kwh_day, 1e-9)
    return max(payoff, 1) if table.capacity_kwh.any() else min(payoff, 0.999)


def _checked_bounds(make: object, bounds: object) -> Floats:
    """(2, numbers): the lowest and the highest values."""
    example = '{"adder": (0, 5)}'
    if not isinstance(bounds, Mapping) or not bounds or not callable(make):
        raise InputError(f"Give a function that makes a tariff, and bounds such as {example}.")
    pairs = []
    for name, pair in bounds.items():
        if np.shape(pair) != (2,):
            raise InputError(f"The bounds of {name} must be two numbers, as in {example}.")
        lowest = number(f"The lower bound of {name}", pair[0])
        pairs.append((lowest, number(f"The upper bound of {name}", pair[1], lowest)))
    try:
        inspect.signature(make).bind(**bounds)
    except TypeError as error:
        raise InputError(f"make must take the names of the bounds as keywords: {error}.") from None
    return np.transpose(pairs)
