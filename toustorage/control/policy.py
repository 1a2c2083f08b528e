"""What a controller is, and what it is told. All of it is written for one battery."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.kernels.platforms import barrier

if TYPE_CHECKING:
    from toustorage.control.history import History
    from toustorage.inputs.battery import Battery

_LIBRARIES = "jax", "numpy", "toustorage"
State: TypeAlias = Any
"""Any pytree of arrays, whose shapes do not change from step to step."""
Params: TypeAlias = Mapping[str, Any]
"""Arrays by name. A fleet's have the customers on their last axis; one battery's lack that axis."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """Plain Python numbers, which may set the shapes of arrays."""

    minutes: int  # of a step
    daily_prices: bool  # whether prices change from day to day, beyond the calendar's
    has_forecast: bool = False  # of solar

    @property
    def hours(self) -> float:
        return self.minutes / 60

    @property
    def steps_a_day(self) -> int:
        return -(-24 * 60 // self.minutes)

    @property
    def longest_day(self) -> int:
        """In steps. It has 25 hours when clocks go back."""
        return self.steps_a_day - (-60 // self.minutes)

    @property
    def steps_ahead(self) -> int:
        """36 hours, which reach the end of tomorrow from a day-ahead auction at noon."""
        return max(36 * 60 // self.minutes, self.longest_day + 2)


class Charges(NamedTuple):
    """The tariff's demand charges. Each field has a row for each."""

    min_kw: Array
    rank: Array  # (charges, peaks): 1 at the lowest of the daily peaks that are billed
    tops_kw: Array  # (charges, steps): where a stepped fee rises; 0 beyond those that it has
    hours_a_day: Array  # in which import counts, at most
    block_steps: Array  # over which demand is averaged


class Site(NamedTuple):
    """A battery and what stays the same around it. Energy is at the meter unless it is stored."""

    capacity_kwh: Array
    reserve_kwh: Array
    """The stored energy that is kept for backup."""
    charge_kwh: Array
    """The most that it takes in a step."""
    discharge_kwh: Array
    export_kwh: Array
    """It never takes a step's export above this; 0 unless it may export."""
    grid_charging: Array
    efficiency: Array
    """Of each direction."""
    wear_cost_per_kwh: Array
    standby_kwh: Array
    """Drawn in every step. An observation's `net_kwh` includes it."""
    running_kwh: Array
    """Lost in a step in which it charges or discharges."""
    max_import_kwh: Array | None
    """What the `Connection` allows in a step; None if no customer has such a limit."""
    max_export_kwh: Array | None
    params: Params
    """This customer's part of `Policy.params`."""
    clock: Clock
    charges: Charges


class Moments(NamedTuple):
    """What the clock and the tariff's calendar say of some steps, on the first axis."""

    hour: Array  # at the step's start, on the tariff's clock
    weekday: Array  # from Monday; a holiday is a Sunday
    month: Array  # from 0
    period: Array  # as in `Problem`
    cheapest: Array  # whether that has the season's lowest price
    days_per_hour: Array  # how much an hour counts in the running mean of demand
    steps_into_price: Array  # since the calendar's prices last changed
    steps_left: Array  # of that price, after this one; very many if it changes within the step
    pace: Array  # the share of a charge still wanted that the way of charging buys in this step
    grid_share: Array  # and the most that it buys, over the capacity
    steps_into_day: Array  # since midnight
    counts: Array  # (steps, charges) whether import counts for each demand charge
    steps_into_bill: Array  # (steps, charges) since its peaks started anew
    steps_into_block: Array  # (steps, charges) among those over which it averages demand
    billing_period: Array  # which has its own tiers and credits
    day: Array  # of the month, from 0


class Observation(NamedTuple):
    """What can be known at a step. It may gain fields, so read them by name."""

    net_kwh: Array
    """This step's demand less solar, with the battery idle."""
    stored_kwh: Array
    capacity_kwh: Array
    price: Array
    export_price: Array
    prices_ahead: Array
    """36 hours from this step on. A price that is not published yet repeats the day before's."""
    export_prices_ahead: Array
    forecast_kwh: Array
    """The solar expected in those steps, NaN where unknown. After tomorrow it repeats tomorrow."""
    hour: Array
    """At the step's start, on the tariff's clock: 17.5 is half past five."""
    weekday: Array
    """From Monday, which is 0. A holiday is a Sunday."""
    last_meter_kwh: Array
    """What the meter saw at the last reading, with the battery."""
    steps_since_reading: Array
    """1, or more after a gap."""
    plan: Any
    """What `Policy.plan` last gave."""
    steps_since_plan: Array
    ahead: Moments
    """For the same steps as `prices_ahead`."""
    site: Site


class Policy(NamedTuple):
    """A controller: pure JAX functions for one battery, which the engine maps over a fleet.

    init: `site -> state`.
    step: `(state, observation) -> (kWh wanted at the meter, state)`, charging positive. The engine
        cuts the wish to what the battery can do. A step without a reading is skipped.
    plan: `(state, observation) -> (plan, state)`, once a day: when prices are published, or else at
        midnight. It comes before that step's reading, so it sees a `net_kwh` of 0.
    fit: `(history, battery) -> params`, on the host, for a chunk of customers. `size` calls it.
    tunings: values of some params. `size` tries each, and keeps each customer's best.
    params: what `fit` and the tunings gave, as in a sizing's `policy`.
    name: for messages and tables, if it is not registered under one.
    paces: whether it spreads its own charging, by `ahead.pace`. Otherwise the engine does.
    broadcasts: whether `step` and `plan` also take all batteries at once, on a last axis. They are
        then not mapped, which is faster on the CPU where each battery holds large arrays.

    The remaining fields are the package's own. See `variants.py` and `levels/shortcut.py`.
    """

    init: Callable[[Site], State]
    step: Callable[[State, Observation], tuple[Any, State]]
    plan: Callable[[State, Observation], tuple[Any, State]] | None = None
    fit: Callable[[History, Battery], Params] | None = None
    tunings: Sequence[Mapping[str, float]] = ()
    params: Params = {}  # noqa: RUF012
    name: str = ""
    paces: bool = False
    broadcasts: bool = False
    variants: tuple[Policy, ...] = ()
    shortcut: Callable[..., Any] | None = None
    guided: bool = True  # whether foresight at the listed prices shows what size it wants
    reads: tuple[str, ...] | None = None  # the only params that its functions use, if known
    fitted_to: int | None = None  # the `periods_digest` of the tariff that its params are for

    def __hash__(self) -> int:
        return hash((self.init, self.step, self.plan))


class RowTable(NamedTuple):
    """A large part of a state, of which a step writes one row. The engine never copies it whole."""

    rows: Array

    def put(self, now: Observation, row: Array, value: Array) -> RowTable:
        value = jnp.where(now.steps_since_reading > 0, value, barrier(self.rows[row]))
        return RowTable(lax.dynamic_update_index_in_dim(self.rows, barrier(value), row, 0))


@dataclass(frozen=True)
class Bound:
    """Like `functools.partial`, but equal by value, so that a copy is not compiled again."""

    function: Callable[..., Any]
    first: Any

    def __call__(self, *others: Any) -> Any:
        return self.function(self.first, *others)


def compiled_part(policy: Policy) -> Policy:
    """The part that is compiled, which policies of any name and params share."""
    reads = repr([_constants(one, set()) for one in policy[:3]])
    return Policy(*policy[:3], name=reads, paces=policy.paces, broadcasts=policy.broadcasts)


def _constants(thing: object, seen: set[int]) -> object:
    """What a user's function reads from around it. If that changes, it must be compiled again."""
    if isinstance(thing, int | float | str):
        return thing
    if isinstance(thing, np.ndarray | np.generic):
        return hash(thing.tobytes())
    if isinstance(thing, jax.Array) and not isinstance(thing, jax.core.Tracer):
        is_key = jnp.issubdtype(thing.dtype, jax.dtypes.prng_key)
        return repr(thing) if is_key else _constants(np.asarray(thing), seen)
    if id(thing) in seen:
        return None
    seen.add(id(thing))
    if isinstance(thing, FunctionType) and str(thing.__module__).split(".")[0] not in _LIBRARIES:
        around = inspect.getclosurevars(thing)
        return [
            id(thing),
            *(
                _constants(one, seen)
                for one in [*around.nonlocals.values(), *around.globals.values()]
            ),
        ]
    parts = [*thing.values()] if isinstance(thing, dict) else thing
    return [_constants(one, seen) for one in parts] if isinstance(parts, list | tuple) else None


def for_customers(policy: Policy, customers: Any) -> Policy:
    return policy._replace(params={key: one[..., customers] for key, one in policy.params.items()})


def for_all(values: Any, now: Observation) -> Any:
    """What all batteries share, in a shape that broadcasts against what each has of its own."""
    return values.reshape(values.shape + (1,) * now.capacity_kwh.ndim)
