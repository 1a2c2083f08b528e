"""What a controller is told, what it answers, and what is kept of its answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError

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

    Each is multiplied by `scale + scale_per_kw * recent_kw` when a period begins.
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


Controller = Callable[[Problem], Rule]


class Policy(NamedTuple):
    """A level in kWh is `base + slope * recent_kw`. Customers are on the last axis."""

    base: Floats  # (periods, 4, customers)
    slope: Floats
    mean_kw: Floats  # (customers,), where the running mean starts
    # (14 x 24, customers): the last hours seen, from a Monday. Without rows if nobody needs them.
    days_kw: Floats
    shaving: (
        Floats  # (4, customers) as in `control.peaks`; without rows if there is no demand charge
    )
    plans: Bools

    def take(self, customers: int | slice | Ints) -> "Policy":
        return Policy._make(values[..., customers] for values in self)


def from_rule(rule: Rule, problem: Problem) -> Policy:
    shape = len(problem.price), len(problem.mean_kw)
    given = rule.charge_to_kwh, rule.charge_to_kwh, rule.discharge_to_kwh, rule.soak_to_kwh
    try:
        levels = np.stack([np.broadcast_to(level, shape) for level in given], axis=1)
        scale, per_kw = (
            np.broadcast_to(one, shape)[:, None] for one in (rule.scale, rule.scale_per_kw)
        )
    except ValueError:
        raise InputError(f"A controller's Rule must fit (periods, customers) = {shape}.") from None
    if np.isnan(levels).any() or not np.isfinite(scale + per_kw).all():
        raise InputError("A controller's Rule holds NaN. Use 0 for empty and inf for full.")
    full = levels >= FULL_KWH
    finite = np.where(full, 0, np.maximum(levels, 0))
    values = np.where(full, FULL_KWH, finite * scale), finite * per_kw, problem.mean_kw
    base, slope, mean_kw = (one.astype(np.float32) for one in values)
    nothing = np.zeros((0, shape[1]), np.float32)
    return Policy(base, slope, mean_kw, nothing, nothing, np.zeros(shape[1], bool))
