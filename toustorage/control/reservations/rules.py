"""The simpler way to write a controller: a function from a `Problem` to a `Rule` of reservations.

This module makes the problem from past readings, and checks the rule and turns it into the params
that `tracking.py` follows. `control/rule_based.py` builds the whole policy around them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.control.observation import Params
from toustorage.control.policy import Policy
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch
from toustorage.tariffs.periods import schedule

FULL_KWH = 1e9  # stands for inf, which JSON cannot hold and which 0 cannot multiply
CHARGE_TO, DISCHARGE_TO = 0, 2  # on the second axis of the params `base` and `slope`
_FEWEST_PERIODS = 8


class Problem(NamedTuple):
    """A tariff's periods, and some customers' past demand in them. A rule function is given one.

    Periods come in chains. Each chain starts with a cheapest period and is in the order of time.
    A *sample* is one occurrence of a period in the readings.

    Attributes
    ----------
    price, export_price : numpy.ndarray
        (periods,): the prices per kWh.
    cheapest_price : numpy.ndarray
        (periods,): the lowest price of the period's season.
    hours : numpy.ndarray
        (periods,): the length of each period.
    demand_kwh : numpy.ndarray
        (samples, customers): the import in each sample, or NaN if it was not observed.
    period : numpy.ndarray
        (samples,): the period of each sample.
    recent_kw : numpy.ndarray
        (samples, customers): the running mean of net demand before each sample.
    mean_kw : numpy.ndarray
        (customers,): the long-run mean around which ``recent_kw`` moves.
    efficiency : float
        The battery's efficiency in one direction.
    wear_cost_per_kwh : float
        The cost of each kWh that is taken out of the battery.

    Examples
    --------
    >>> import numpy as np
    >>> import toustorage as ts
    >>> def full_when_cheapest(problem: ts.Problem):
    ...     level_kwh = np.where(problem.price == problem.cheapest_price, np.inf, 0)[:, None]
    ...     return ts.Rule(charge_to_kwh=level_kwh, discharge_to_kwh=level_kwh)
    """

    price: Floats
    export_price: Floats
    cheapest_price: Floats
    hours: Floats
    demand_kwh: Floats
    period: NDArray[np.intp]
    recent_kw: Floats
    mean_kw: Floats
    efficiency: float
    wear_cost_per_kwh: float


class Rule(NamedTuple):
    """Reservations for a battery of any capacity: what a rule function returns.

    Each array is broadcast to (periods, customers). A level of ``numpy.inf`` means full.

    Parameters
    ----------
    charge_to_kwh : array_like
        The stored energy up to which the battery charges from the grid.
    discharge_to_kwh : array_like
        The stored energy down to which the battery serves demand.
    soak_to_kwh : array_like, default inf
        The stored energy up to which the battery stores solar surplus.
    scale : array_like, default 1
        When a period begins, its levels are multiplied by ``scale + scale_per_kw * recent_kw``,
        where ``recent_kw`` is the running mean of net demand.
    scale_per_kw : array_like, default 0
        The part of that factor which follows recent demand, per kW.
    tune : bool, default False
        Whether customers with much solar surplus go to the planner, which can foresee it.
    plan : bool, default False
        Whether all customers go to the planner.
    shave : bool, default False
        Whether the peak shaver may overrule the reservations. Demand charges need this.

    Examples
    --------
    Fill up in the first of two periods, and empty in the second:

    >>> import numpy as np
    >>> import toustorage as ts
    >>> level_kwh = np.array([[np.inf], [0]])
    >>> rule = ts.Rule(charge_to_kwh=level_kwh, discharge_to_kwh=level_kwh)
    """

    charge_to_kwh: ArrayLike
    discharge_to_kwh: ArrayLike
    soak_to_kwh: ArrayLike = np.inf
    scale: ArrayLike = 1.0
    scale_per_kw: ArrayLike = 0.0
    tune: bool = False
    plan: bool = False
    shave: bool = False


Controller: TypeAlias = Policy | Callable[[Problem], Rule]
"""A `Policy`, or a function from a `Problem` to a `Rule`. Plugins offer either by name."""


def problem_of(history: History, battery: Battery) -> Problem:
    """The problem that these readings and this battery pose. Each stretch is one sample."""
    periods, sums = schedule(history.tariff), history.sums
    period_of_sample = history.timeline.period[history.starts]
    full_hours = periods.hours[period_of_sample, None]
    # A sample counts if half of it was observed, and is then scaled to its full length.
    observed_hours = np.where(sums.hours >= full_hours / 2, sums.hours, np.nan)
    return Problem(
        price=periods.price,
        export_price=periods.export_price,
        cheapest_price=periods.cheapest_price,
        hours=periods.hours,
        demand_kwh=sums.import_kwh * full_hours / observed_hours,
        period=period_of_sample,
        recent_kw=sums.recent_kw,
        mean_kw=sums.mean_kw,
        efficiency=battery.round_trip**0.5,
        wear_cost_per_kwh=battery.wear_cost_per_kwh,
    )


def params_of(rule: object, problem: Problem, name: str) -> Params:
    """The params `base`, `slope` and `mean_kw` for what the controller `name` has returned."""
    if not isinstance(rule, Rule):
        raise InputError(
            f"The controller {name!r} returned {type(rule).__name__}, not a Rule. Return "
            "toustorage.Rule(...), or register a toustorage.Policy in place of the function."
        )
    shape = len(problem.price), len(problem.mean_kw)
    # In the order of `dispatch.Reservations`. A rule tops up to the level that it charges to.
    fields = "charge_to_kwh", "charge_to_kwh", "discharge_to_kwh", "soak_to_kwh"
    levels_kwh = np.stack([_table(rule, field, shape, name) for field in fields], axis=1)
    scale = _table(rule, "scale", shape, name)[:, None]
    scale_per_kw = _table(rule, "scale_per_kw", shape, name)[:, None]
    if np.isnan(levels_kwh).any() or not np.isfinite(scale + scale_per_kw).all():
        raise InputError(
            f"The controller {name!r} gave a Rule that holds NaN. Use 0 for empty and inf for full."
        )
    is_full = levels_kwh >= FULL_KWH
    finite_kwh = np.where(is_full, 0, np.maximum(levels_kwh, 0))
    return {
        "base": padded(np.where(is_full, FULL_KWH, finite_kwh * scale)),
        "slope": padded(finite_kwh * scale_per_kw),
        "mean_kw": problem.mean_kw,
    }


def padded(by_period: Floats) -> Floats:
    """With more periods, so that tariffs of a similar size share their compiled code."""
    periods, *other_axes = by_period.shape
    return np.asarray(batch.pad(by_period, (batch.bucket(periods, _FEWEST_PERIODS), *other_axes)))


def _table(rule: Rule, field: str, shape: tuple[int, int], name: str) -> Floats:
    """One field of the rule, broadcast to (periods, customers)."""
    periods, customers = shape
    try:
        values = np.asarray(getattr(rule, field), float)
        table = np.broadcast_to(values, shape)
    except (TypeError, ValueError):
        raise InputError(
            f"The controller {name!r} gave a Rule whose {field} is not numbers that fit "
            f"(periods, customers) = {shape}. For levels by period, add `[:, None]`."
        ) from None
    fits_either_axis = field.endswith("kwh") and values.shape == (periods,) == (customers,)
    if fits_either_axis and np.ptp(values.clip(None, FULL_KWH)):
        raise InputError(
            f"The controller {name!r} gave {periods} values of {field}, which may be by "
            "period or by customer. Give the shape (periods, 1) or (1, customers)."
        )
    return table
