"""When each session of a car takes its energy.

A *slot* is one step of one session. The arrays here hold the slots of all sessions in a row, so all
cars are worked out at once. Time is counted in steps from the first reading, so that a session
over a change of the clocks has its true length.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.modelling.devices import Cars
from toustorage.simulation.rates import Pricing

# Prices that agree to so many decimals are equal, and the earlier step is then taken first.
_PRICE_DECIMALS = 9


class DeviceEnergy(NamedTuple):
    """What some devices draw, and what they go without."""

    kwh: Floats  # (steps, owners)
    late_kwh: Floats  # by owner: delivered, but at another time because of dimming
    unserved_kwh: Floats  # by owner: never delivered


class _Slots(NamedTuple):
    """Each field is by slot. The slots of a session are adjacent, and in the order of time."""

    session: Ints
    step: Ints
    plugged_share: Floats  # of the step


def charge(
    cars: Cars,
    sessions: pd.DataFrame,
    owner_count: int,
    step_starts: Floats,
    step_hours: float,
    dim_kwh: Floats | None,
    pricing: Pricing | None,
) -> DeviceEnergy:
    """The cars' energy by step. `step_starts` are in the unit of the sessions' times."""
    plug_in, plug_out = (
        _in_steps(sessions[name].to_numpy(), step_starts, step_hours)
        for name in ("plug_in", "plug_out")
    )
    wanted_kwh = _kwh_within(cars, sessions, step_starts[0], step_starts[-1] + step_hours)

    slots = _slots(plug_in, plug_out)
    price: Floats = np.zeros(len(slots.step))
    if cars.charging == "cheapest" and pricing:
        price = _expected_prices(pricing, plug_in.astype(int)[slots.session], slots.step)

    def taken_kwh(most_kwh: Floats | float) -> Floats:
        if cars.charging == "spread":
            return _spread(slots, wanted_kwh, most_kwh * np.ones(len(slots.step)))
        return _in_order(slots, wanted_kwh, most_kwh * slots.plugged_share, price)

    charger_kwh = cars.kw * step_hours
    slot_kwh = undimmed_kwh = taken_kwh(charger_kwh)
    if dim_kwh is not None:
        slot_kwh = taken_kwh(np.minimum(dim_kwh[slots.step], charger_kwh))

    owner = sessions.owner.to_numpy()
    slot_owner, step_count = owner[slots.session], len(step_starts)
    kwh = np.bincount(slot_owner * step_count + slots.step, slot_kwh, owner_count * step_count)
    delivered_kwh = np.bincount(slots.session, slot_kwh, len(sessions))
    late_kwh = np.bincount(slot_owner, np.maximum(slot_kwh - undimmed_kwh, 0), owner_count)
    unserved_kwh = np.bincount(owner, np.maximum(wanted_kwh - delivered_kwh, 0), owner_count)
    by_step_kwh = kwh.astype(float).reshape(owner_count, step_count).T
    return DeviceEnergy(by_step_kwh, late_kwh.astype(float), unserved_kwh.astype(float))


def _kwh_within(cars: Cars, sessions: pd.DataFrame, start: float, end: float) -> Floats:
    """What each session takes from `start` to `end`, so that no false peak arises at the edges."""
    plug_in, plug_out, kwh = (sessions[name].to_numpy() for name in ("plug_in", "plug_out", "kwh"))
    hours_before, hours_after = np.maximum(start - plug_in, 0), np.maximum(plug_out - end, 0)
    stay_hours = np.maximum(plug_out - plug_in, 1e-9)
    inside_hours = np.maximum(stay_hours - hours_before - hours_after, 0)
    if cars.charging == "spread":
        return np.asarray(kwh * inside_hours / stay_hours)
    # Which steps outside the readings are cheap is not known, so those are taken to be.
    outside_hours = hours_before + hours_after * (cars.charging == "cheapest")
    left_kwh = np.maximum(kwh - cars.kw * outside_hours, 0)
    is_cut = hours_before + hours_after > 0
    return np.asarray(np.where(is_cut, np.minimum(left_kwh, cars.kw * inside_hours), kwh))


def _in_steps(hours: Floats, step_starts: Floats, step_hours: float) -> Floats:
    """Times on the clock as steps from the first reading. A time outside stays at the edge."""
    starts = np.maximum.accumulate(step_starts)  # the clock repeats an hour in autumn
    step = np.maximum(np.searchsorted(starts, hours, "right") - 1, 0)
    return np.asarray(step + np.clip((hours - starts[step]) / step_hours, 0, 1))


def _slots(plug_in: Floats, plug_out: Floats) -> _Slots:
    first_step = plug_in.astype(int)
    counts = np.where(plug_out > plug_in, np.ceil(plug_out).astype(int) - first_step, 0)
    session = np.repeat(np.arange(len(counts)), counts)
    step = np.arange(len(session)) + (first_step - counts.cumsum() + counts)[session]
    plugged_share = np.minimum(plug_out[session], step + 1) - np.maximum(plug_in[session], step)
    return _Slots(session, step, plugged_share)


def _sum_before(values: Floats, session: Ints) -> Floats:
    """By slot: the sum of the values of the earlier slots of its session."""
    return np.asarray(pd.Series(values).groupby(session).cumsum() - values)


def _in_order(slots: _Slots, wanted_kwh: Floats, most_kwh: Floats, price: Floats) -> Floats:
    """Fill each session's slots from the cheapest on, and among equal ones from the earliest."""
    order = np.lexsort([price, slots.session])
    left_kwh = wanted_kwh[slots.session] - _sum_before(most_kwh[order], slots.session)
    slot_kwh = np.empty(len(order))
    slot_kwh[order] = np.clip(left_kwh, 0, most_kwh[order])
    return slot_kwh


def _spread(slots: _Slots, wanted_kwh: Floats, most_per_step_kwh: Floats) -> Floats:
    """Charge at one even power for each session, or at a step's own limit where that is lower."""
    order = np.lexsort([most_per_step_kwh, slots.session])
    share, session = slots.plugged_share[order], slots.session
    # Each slot gives the even rate that would serve, if all tighter slots were at their limits. The
    # highest of these is the true one.
    left_kwh = wanted_kwh[session] - _sum_before(share * most_per_step_kwh[order], session)
    left_steps = np.bincount(session, share)[session] - _sum_before(share, session)
    rate_kwh = np.zeros(len(wanted_kwh))
    np.maximum.at(rate_kwh, session, left_kwh / np.maximum(left_steps, 1e-12))
    return np.asarray(np.minimum(rate_kwh[session], most_per_step_kwh) * slots.plugged_share)


def _expected_prices(pricing: Pricing, plug_in_step: Ints, step: Ints) -> Floats:
    """By slot: its price, as far as that is published at the session's plug-in."""
    timeline, calendar = pricing.timeline, pricing.calendar
    if not pricing.tariff.series:
        return timeline.price[step].round(_PRICE_DECIMALS)
    prices = np.append(timeline.price, calendar.later_prices[:, 0])
    by_day = prices[calendar.source] + calendar.shift[..., 0]  # (days, the steps that each sees)
    day = calendar.position[plug_in_step] // calendar.clock.longest_day
    ahead, steps_a_day = step - calendar.first[day], calendar.clock.steps_a_day
    # Beyond what a day sees, the same time of the last day that it does see stands in.
    days_beyond = np.maximum((ahead - by_day.shape[1]) // steps_a_day + 1, 0)
    steps_back = steps_a_day * days_beyond
    without_series = timeline.price - timeline.series[:, 0]
    change = without_series[step] - without_series[step - steps_back]
    return np.asarray(by_day[day, ahead - steps_back] + change).round(_PRICE_DECIMALS)
