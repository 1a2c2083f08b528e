"""Levels as one more way to make a policy: what a rule is told, and what it answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.arrays import Floats
from toustorage.control.history import History
from toustorage.control.policy import Params
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery
from toustorage.kernels import batch
from toustorage.tariffs.periods import schedule

FULL_KWH = 1e9  # stands for inf, which JSON cannot hold and which 0 cannot multiply


class Problem(NamedTuple):
    """A tariff's periods and some customers' past demand in them.

    Periods come in chains, each in the order of time and starting with a cheapest period.
    """

    price: Floats
    """(periods,)"""
    export_price: Floats
    """(periods,)"""
    cheapest_price: Floats
    """(periods,) The lowest price of the period's season."""
    hours: Floats
    """(periods,)"""
    demand_kwh: Floats
    """(samples, customers) Import in each occurrence of a period, NaN if not observed."""
    period: NDArray[np.intp]
    """(samples,) The period of each sample."""
    recent_kw: Floats
    """(samples, customers) The running mean of net demand before each sample."""
    mean_kw: Floats
    """(customers,) The long-run mean that `recent_kw` moves around."""
    efficiency: float
    """Of each direction."""
    wear_cost_per_kwh: float


class Rule(NamedTuple):
    """Levels of stored energy for any capacity, broadcast to (periods, customers). inf is full.

    Each level is multiplied by `scale + scale_per_kw * recent_kw` when a period begins.
    """

    charge_to_kwh: ArrayLike
    discharge_to_kwh: ArrayLike
    soak_to_kwh: ArrayLike = np.inf
    """The level up to which solar surplus is stored."""
    scale: ArrayLike = 1.0
    scale_per_kw: ArrayLike = 0.0
    tune: bool = False
    """Whether customers with much solar surplus go to the planner, as levels cannot foresee it."""
    plan: bool = False
    """Whether all customers do."""
    shave: bool = False
    """Whether the peak shaver overrules the levels, which demand charges need."""


def problem_of(history: History, battery: Battery) -> Problem:
    periods, period = schedule(history.tariff), history.line.period[history.starts]
    hours, sums = periods.hours[period, None], history.sums
    # An occurrence counts if half of it was observed, and is then scaled to its full length.
    observed = np.where(sums.hours >= hours / 2, sums.hours, np.nan)
    return Problem(
        periods.price,
        periods.export_price,
        periods.cheapest_price,
        periods.hours,
        sums.import_kwh * hours / observed,
        period,
        sums.recent_kw,
        sums.mean_kw,
        battery.round_trip**0.5,
        battery.wear_cost_per_kwh,
    )


def params_of(rule: object, problem: Problem, name: str) -> Params:
    """Those of `following`."""
    if not isinstance(rule, Rule):
        raise InputError(
            f"The controller {name!r} returned {type(rule).__name__}, not a Rule. Return "
            "toustorage.Rule(...), or register a toustorage.Policy in place of the function."
        )
    shape = len(problem.price), len(problem.mean_kw)

    def table(field: str) -> Floats:
        try:
            values = np.asarray(getattr(rule, field), float)
            either = field.endswith("kwh") and values.shape == shape[:1] == shape[1:]
            if either and np.ptp(values.clip(None, FULL_KWH)):
                raise InputError(
                    f"The controller {name!r} gave {shape[0]} values of {field}, which may be by "
                    "period or by customer. Give the shape (periods, 1) or (1, customers)."
                )
            return np.broadcast_to(values, shape)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(
                f"The controller {name!r} gave a Rule whose {field} is not numbers that fit "
                f"(periods, customers) = {shape}. For levels by period, add `[:, None]`."
            ) from None

    fields = "charge_to_kwh", "charge_to_kwh", "discharge_to_kwh", "soak_to_kwh"
    levels = np.stack([table(field) for field in fields], axis=1)
    scale, per_kw = table("scale")[:, None], table("scale_per_kw")[:, None]
    if np.isnan(levels).any() or not np.isfinite(scale + per_kw).all():
        raise InputError(
            f"The controller {name!r} gave a Rule that holds NaN. Use 0 for empty and inf for full."
        )
    full = levels >= FULL_KWH
    finite = np.where(full, 0, np.maximum(levels, 0))
    base = np.where(full, FULL_KWH, finite * scale)
    return {"base": padded(base), "slope": padded(finite * per_kw), "mean_kw": problem.mean_kw}


def padded(by_period: Floats) -> Floats:
    """So that tariffs with a similar number of periods share their compiled code."""
    return batch.pad(by_period, (batch.bucket(len(by_period), 8), *by_period.shape[1:]))
