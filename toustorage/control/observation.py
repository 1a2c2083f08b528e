"""What a controller is told: its `Site`, which stays the same, and each step's `Observation`.

The records are described for one battery. The engine holds a whole tile of batteries in them, on a
last axis. Saved pandapower nets store the fields of `Clock`, `Charges` and `Moments` by name, so
renaming one would break old files.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.arrays import Numeric, PyTree
from toustorage.kernels.platforms import barrier

Params: TypeAlias = Mapping[str, Numeric]
"""Arrays by name. A fleet's have the customers on their last axis; one battery's lack that axis."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """The length of the steps, as plain Python numbers that may set the shapes of arrays."""

    minutes: int  # in one step
    daily_prices: bool  # whether the tariff has a price series or events
    has_forecast: bool = False  # whether a solar forecast was given

    @property
    def hours(self) -> float:
        """The hours in one step."""
        return self.minutes / 60

    @property
    def steps_a_day(self) -> int:
        """The steps in 24 hours, rounded up."""
        return -(-24 * 60 // self.minutes)

    @property
    def longest_day(self) -> int:
        """The steps in the day of 25 hours on which clocks go back."""
        steps_an_hour = -(-60 // self.minutes)
        return self.steps_a_day + steps_an_hour

    @property
    def steps_ahead(self) -> int:
        """The steps in 36 hours, which reach the end of tomorrow from an auction at noon."""
        return max(36 * 60 // self.minutes, self.longest_day + 2)


class Charges(NamedTuple):
    """The tariff's demand charges. Each field has a row for each charge."""

    min_kw: Array  # a peak up to this costs no more than no peak
    rank: Array  # (charges, peaks): for a charge on the n highest daily peaks, 1 in column n - 1
    tops_kw: Array  # (charges, steps): the kW above which a stepped fee rises, padded with 0
    hours_a_day: Array  # the most hours of a day in which import counts
    block_steps: Array  # the steps over which demand is averaged


class Site(NamedTuple):
    """A battery, and what stays the same around it. `Policy.init` is given one.

    Energy is the battery's AC energy unless it is called stored. The record may gain fields, so
    read them by name.

    Attributes
    ----------
    capacity_kwh : jax.Array
        The most energy that the battery stores, including its reserve.
    reserve_kwh : jax.Array
        The stored energy that is kept for backup.
    charge_kwh, discharge_kwh : jax.Array
        The most that the battery takes or gives in one step.
    export_kwh : jax.Array
        The battery never takes a step's export above this. It is 0 unless the battery may export.
    grid_charging : jax.Array
        Whether the battery may charge from the grid.
    efficiency : jax.Array
        The efficiency of one direction: the square root of the round trip.
    wear_cost_per_kwh : jax.Array
        The cost of each kWh that is taken out of the battery.
    standby_kwh : jax.Array
        What the battery draws in every step. An observation's ``net_kwh`` includes it.
    running_kwh : jax.Array
        What is lost in a step in which the battery charges or discharges.
    max_import_kwh, max_export_kwh : jax.Array or None
        What the customer's `Connection` allows in a step. None if no customer has such a limit.
    params : mapping of str to jax.Array
        This customer's part of the policy's params.
    clock : Clock
        Plain Python numbers: the ``minutes`` and ``hours`` of a step, ``steps_a_day`` and
        ``has_forecast``.
    charges : Charges
        The tariff's demand charges, for the peak shaver. Its fields may change.

    Examples
    --------
    >>> import toustorage as ts
    >>> def init(site: ts.Site):
    ...     return site.capacity_kwh / 2  # the state: a level to aim for
    """

    capacity_kwh: Array
    reserve_kwh: Array
    charge_kwh: Array
    discharge_kwh: Array
    export_kwh: Array
    grid_charging: Array
    efficiency: Array
    wear_cost_per_kwh: Array
    standby_kwh: Array
    running_kwh: Array
    max_import_kwh: Array | None
    max_export_kwh: Array | None
    params: Params
    clock: Clock
    charges: Charges


class Moments(NamedTuple):
    """What the clock and the tariff's calendar say of some steps, which lie on the first axis."""

    hour: Array  # at the step's start, on the tariff's clock
    weekday: Array  # 0 is Monday; a holiday is a Sunday
    month: Array  # 0 is January
    period: Array  # the number of the tariff's period, in the order of `Problem.price`
    cheapest: Array  # whether that period has the season's lowest price
    # For `recent_demand.py`: the days that an hour of this step counts for. 0 in cheapest periods.
    days_per_hour: Array
    steps_into_price: Array  # since the stretch began
    steps_left: Array  # in the stretch after this step; very many if the price changes within it
    pace: Array  # the share of the charge still wanted that the charging mode buys in this step
    grid_share: Array  # the most that the charging mode buys in this step, over the capacity
    steps_into_day: Array  # since midnight
    counts: Array  # (steps, charges): whether import counts for each demand charge
    steps_into_bill: Array  # (steps, charges): since the charge's day, month or year began
    steps_into_block: Array  # (steps, charges): since the charge's averaging interval began
    billing_period: Array  # the number of the period that has its own tiers and credits
    day: Array  # 0 is the first of the month


class Observation(NamedTuple):
    """What can be known at a step. `Policy.step` and `Policy.plan` are given one.

    The record may gain fields, so read them by name.

    Attributes
    ----------
    net_kwh : jax.Array
        This step's demand less solar, including the battery's standby.
    stored_kwh, capacity_kwh : jax.Array
        The stored energy at the step's start, and its upper limit. Both include the reserve.
    price, export_price : jax.Array
        This step's prices per kWh.
    prices_ahead, export_prices_ahead : jax.Array
        The prices of each step for 36 hours, from this one on. A price that is not published yet
        repeats that of the day before.
    forecast_kwh : jax.Array
        The solar that is expected in the same steps, or NaN where none is known. Steps after
        tomorrow repeat tomorrow's.
    hour : jax.Array
        The step's start on the tariff's clock: 17.5 is half past five.
    weekday : jax.Array
        0 is Monday. A holiday is a Sunday.
    last_meter_kwh : jax.Array
        What the meter saw at the last reading, with the battery.
    steps_since_reading : jax.Array
        Normally 1, and more just after a gap. Within a gap it is 0, and the step is discarded.
    plan : pytree
        What `Policy.plan` last returned.
    steps_since_plan : jax.Array
        0 in the step at which the plan was made.
    ahead : Moments
        The calendar for the same steps as the prices, such as ``ahead.hour`` and ``ahead.month``.
    site : Site
        The battery.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import toustorage as ts
    >>> def step(state, now: ts.Observation):
    ...     is_cheapest = now.price <= now.prices_ahead.min()
    ...     return jnp.where(is_cheapest, jnp.inf, -now.net_kwh), state
    """

    net_kwh: Array
    stored_kwh: Array
    capacity_kwh: Array
    price: Array
    export_price: Array
    prices_ahead: Array
    export_prices_ahead: Array
    forecast_kwh: Array
    hour: Array
    weekday: Array
    last_meter_kwh: Array
    steps_since_reading: Array
    plan: PyTree
    steps_since_plan: Array
    ahead: Moments
    site: Site


class RowTable(NamedTuple):
    """A large part of a policy's state, of which a step writes only one row.

    In a gap, the engine restores the old state. That would copy a large array in every step, so
    the engine leaves a `RowTable` alone, and `put` itself writes nothing in a gap.
    """

    rows: Array

    def put(self, now: Observation, row: Array, value: Array) -> "RowTable":
        """The table with `value` in one row. In a gap, `steps_since_reading` is 0."""
        value = jnp.where(now.steps_since_reading > 0, value, barrier(self.rows[row]))
        return RowTable(lax.dynamic_update_index_in_dim(self.rows, barrier(value), row, 0))


def with_battery_axis(shared: Numeric, now: Observation) -> Numeric:
    """An array that all batteries share, shaped to broadcast against arrays by battery."""
    return shared.reshape(shared.shape + (1,) * now.capacity_kwh.ndim)
