"""The two kernels of a replay: `run_tile` runs a tile of batteries, and `bill_lanes` bills them.

A *tile* is the batteries that one call runs side by side. Each takes one *lane* of the last axis.
`runs.py` cuts any number of batteries into tiles, and calls these kernels.
"""

from enum import Enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.control.observation import Params
from toustorage.control.policy import Policy
from toustorage.inputs.connection import (
    above,
    after_curtailment,
    charge_from_curtailed,
    export_kwh,
    limits_among,
)
from toustorage.kernels.platforms import barrier
from toustorage.simulation import loop, physics
from toustorage.simulation.bill.energy import step_cost
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.limits import StepLimits
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Rates
from toustorage.simulation.wraparound import Wraparound


class Batteries(NamedTuple):
    """Some batteries in a fleet. Each field has an entry for each battery, or one for all."""

    column: Ints  # of the readings of the battery's customer
    capacity_kwh: Floats
    group: Numeric = 0  # in which `StepSeries.GROUPS` sums its energy

    def take(self, batteries: Ints) -> "Batteries":
        """The batteries at these positions."""
        return Batteries._make(values[batteries] for values in self)


class StepSeries(Enum):
    """What a run keeps of each step."""

    FLOWS = "each battery's kWh at the meter, charging positive"
    STORED = "each battery's stored kWh at the step's end"
    GROUPS = "what the meters of each group see of their batteries"


class TileSettings(NamedTuple):
    """What `run_tile` is compiled for, besides the shapes of its arrays."""

    policy: Policy
    is_non_separable: bool  # if so, the saving is left to `bill_lanes`
    subperiods: int  # room for the sums by week or month, or 0 for no sums
    series: StepSeries | None
    groups: int  # room for `StepSeries.GROUPS`


class TileSums(NamedTuple):
    """Each is (subperiods, lanes), or None where it does not apply. See `runs.Earned`."""

    undecided_steps: Array
    cycled_kwh: Array
    spared_kwh: Array | None = None
    covered_kwh: Array | None = None
    saving: Array | None = None
    event_kwh: Array | None = None


def run_tile(
    readings: Array,
    forecast_kwh: Array | None,
    rates: Rates,
    subperiod_of_day: Array,
    hardware: Hardware,
    batteries: Batteries,
    params: Params,
    wraparound: Wraparound,
    limits: StepLimits,
    *,
    settings: TileSettings,
) -> tuple[TileSums | None, Array | None]:
    """The batteries' sums by subperiod, and their series.

    The series has a row for each slot of each turn; `series_rows` says where each step is. Sorting
    the rows here would copy the largest array of a replay.

    `readings` and any forecast are (steps, customers). `params` and `wraparound` are by lane.
    """
    calendar, slots = rates.calendar, rates.calendar.clock.longest_day
    extra_days_lead = settings.is_non_separable
    turns = _turns(rates, wraparound.days, limits, extra_days_lead)
    sites = hardware.sites(batteries.capacity_kwh, params, calendar.clock, calendar.charges)

    def steps_from(first_step: Array) -> Array:
        return first_step + jnp.arange(slots, dtype=first_step.dtype)

    def runs_twice(first_step: Array) -> Array:
        steps = steps_from(first_step)[:, None]
        return (steps >= wraparound.first) & (steps < wraparound.stop)

    def read(turn: loop.Turns, first_step: Array) -> Array:
        net_kwh = barrier(_at_steps(readings, batteries, steps_from(first_step)))
        is_extra_turn = turn.given
        return jnp.where(is_extra_turn & ~runs_twice(first_step), jnp.nan, net_kwh)

    def keep(
        turn: loop.Turns, day: loop.Day, net_kwh: Array, flow: loop.Flow
    ) -> tuple[TileSums | None, Array | None]:
        is_extra_turn, metered_kwh = turn.given, flow.battery_kwh
        cycled_kwh = physics.cycled_kwh(sites, flow.battery_kwh, has_reading=net_kwh == net_kwh)
        by_slot = TileSums(undecided_steps=flow.undecided, cycled_kwh=cycled_kwh)
        if calendar.event_share is not None:
            event_share = calendar.event_share[steps_from(day.first), None]
            by_slot = by_slot._replace(event_kwh=-flow.battery_kwh * event_share)
        price, export_price = day.prices[:slots].T[..., None]
        if limits_among(params):
            max_export_kwh = physics.at_export_price(sites, export_price).max_export_kwh
            overload_before_kwh = above(net_kwh, sites.max_import_kwh)
            overload_kwh = above(net_kwh + flow.battery_kwh, sites.max_import_kwh)
            spared_kwh = charge_from_curtailed(net_kwh, flow.battery_kwh, max_export_kwh)
            by_slot = by_slot._replace(
                spared_kwh=spared_kwh, covered_kwh=overload_before_kwh - overload_kwh
            )
            net_kwh, metered_kwh = (
                after_curtailment(net_kwh, max_export_kwh),
                metered_kwh - spared_kwh,
            )
        if settings.is_non_separable:
            counts = ~is_extra_turn
        else:  # of a step that is run twice, the second run counts
            counts = is_extra_turn == runs_twice(day.first)
            saving = _step_saving(net_kwh, metered_kwh, price, export_price)
            by_slot = by_slot._replace(saving=saving)

        def day_sum(values: Array) -> Array:
            return barrier(jnp.where(counts, values.astype(metered_kwh.dtype), 0)).sum(axis=0)

        if settings.series == StepSeries.GROUPS:
            series = jax.ops.segment_sum(metered_kwh.T, batteries.group, settings.groups).T
        else:
            series = flow.stored_kwh if settings.series == StepSeries.STORED else flow.battery_kwh
        sums = jax.tree.map(day_sum, by_slot) if settings.subperiods else None
        return sums, series if settings.series else None

    forecast = None if forecast_kwh is None else partial(_at_steps, forecast_kwh, batteries)
    sums, series = loop.run(settings.policy, sites, rates, turns, read, keep, forecast)

    # Summing by day, then by subperiod, and the rest on the host keeps float32 accurate.
    by_subperiod = partial(
        jax.ops.segment_sum,
        segment_ids=subperiod_of_day[turns.day],
        num_segments=settings.subperiods,
    )
    by_row = None if series is None else series.reshape(-1, series.shape[-1])
    return jax.tree.map(by_subperiod, sums), by_row


def series_rows(calendar: Calendar, wraparound: Wraparound, is_non_separable: bool) -> Ints:
    """For each step, its row in the series of `run_tile`."""
    leading_days = len(wraparound.days) if is_non_separable else 0
    return np.asarray(calendar.position + leading_days * calendar.clock.longest_day)


def bill_lanes(
    readings: Array,
    rates: Rates,
    flows_kwh: Array,
    row_of_step: Array,
    first_lane: Array,
    batteries: Batteries,
    connection: Params,
) -> tuple[Array, Array]:
    """The whole bills, and their demand charges, as (months, lanes).

    It bills some adjacent lanes of a tile's flows. `batteries` and `connection` are theirs.
    """
    net_kwh = barrier(_at_steps(readings, batteries, jnp.arange(len(row_of_step))))
    starts = row_of_step * flows_kwh.shape[1] + first_lane
    battery_kwh = _slices(flows_kwh.ravel(), starts, len(batteries.column))
    max_export_kwh = export_kwh(connection, rates.calendar.clock.hours, rates.export_price[:, None])
    meter_kwh = after_curtailment(net_kwh + battery_kwh, max_export_kwh)
    meter_kwh = barrier(jnp.where(rates.calendar.priced[:, None], meter_kwh, jnp.nan))
    usage = Usage(rates.billing.months, meter_kwh, rates.price, rates.export_price)
    bills = rates.billing.bills(usage)
    return bills.total, bills.demand


def _turns(rates: Rates, extra_days: Ints, limits: StepLimits, extra_days_lead: bool) -> loop.Turns:
    """All days, with the days of the wrap-around before or after. `given` marks those."""
    calendar = rates.calendar
    all_days = jnp.arange(len(calendar.first), dtype=extra_days.dtype)
    earlier, later = (extra_days, all_days) if extra_days_lead else (all_days, extra_days)
    day, turn = jnp.concatenate([earlier, later]), jnp.arange(len(earlier) + len(later))
    steps = calendar.first[day, None] + jnp.arange(calendar.clock.longest_day)
    return loop.Turns(
        day=day,
        given=(turn < len(earlier)) == extra_days_lead,
        restarts=turn == len(earlier),
        limits=jax.tree.map(lambda limit_kwh: limit_kwh[steps], limits),
    )


def _at_steps(by_customer: Array, batteries: Batteries, steps: Array) -> Array:
    """(steps, batteries): what each battery reads of a (steps, customers) array."""
    positions = steps[:, None] * by_customer.shape[1] + batteries.column
    return by_customer.ravel().at[positions].get(mode="promise_in_bounds")


def _slices(values: Array, starts: Array, length: int) -> Array:
    """(starts, length): slices of a flat array."""
    axes = lax.GatherDimensionNumbers(
        offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)
    )
    return barrier(lax.gather(values, starts[:, None], axes, (length,), mode="promise_in_bounds"))


def _step_saving(net_kwh: Array, battery_kwh: Array, price: Array, export_price: Array) -> Array:
    """A step's saving on a separable bill, from the changes in import and export.

    Subtracting two bills would lose a small battery's saving in rounding.
    """
    net_kwh = jnp.where(net_kwh == net_kwh, net_kwh, 0)
    more_import_kwh = jnp.maximum(battery_kwh + jnp.minimum(net_kwh, 0), -jnp.maximum(net_kwh, 0))
    more_export_kwh = more_import_kwh - battery_kwh
    saving: Array = -step_cost(more_import_kwh, more_export_kwh, price, export_price)
    return saving
