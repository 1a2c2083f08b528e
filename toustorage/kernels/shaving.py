"""Holding import below the peaks that demand charges bill, without knowing the future.

Each charge has a threshold: the larger of what is billed already and a target a little below the
recent peaks. A forecast of the next hours says how much energy holding the thresholds will take.
If the battery lacks that, all thresholds rise together until it is enough, since a battery that
runs empty in a peak saves nothing. What the thresholds do not need is free to trade.

As in `dispatch`, `xp` is `numpy` or `jax.numpy`, and a step sees no later reading.
"""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from toustorage.arrays import Lanes
from toustorage.kernels.dispatch import Hardware

HOURS_AHEAD = 8
_RISES = (0, 0.15, 0.4, 0.9, 2)  # of the thresholds, over how far the battery can lower them
_PERSISTENCE = 0.85  # of today's departure from the profile, for each hour ahead
_SMOOTHING = 0.75  # what is left of that departure after an hour of readings
_LEARNING = 0.15  # of the profile, per day
_UP, _DOWN = 0.3, 0.2  # how far the recent peak moves to a higher day's, and to a lower one's
_RECHARGE = 0.5  # the share of the room below a threshold that is counted on
_REACH = 0.9  # of the way from the peak down to the mean
_NEVER_KW = 1e9


class Charges(NamedTuple):
    """Each field has a row for each charge."""

    min_kw: Lanes
    rank: Lanes  # (charges, peaks): 1 at the lowest daily peak that is billed
    tops_kw: Lanes  # (charges, steps): where a stepped fee rises; 0 beyond those it has
    give: Lanes  # how readily its threshold rises: less for short hours, which take little energy
    hours: Lanes  # of a step


class Moment(NamedTuple):
    """What the calendar says of one step."""

    rows: Lanes  # (1 + HOURS_AHEAD,) in the profile: of this step, and of each hour after it
    counts: Lanes  # (1 + HOURS_AHEAD, charges) 1 where import counts
    new_day: Lanes
    new_bill: Lanes  # (charges,) 1 where its peaks start anew
    place: Lanes  # (charges,) from 1, among the steps over which demand is averaged
    block: Lanes  # (charges,) their number


class Tuning(NamedTuple):
    """What is fitted to each customer."""

    depth: Lanes  # (charges, lanes) of each target below the recent peak, over how far it could lie
    margin: Lanes  # added to the forecast, in its usual errors


class Memory(NamedTuple):
    """Lanes are on the last axis, and all is in kW."""

    profile: Lanes  # (48, lanes) usual demand by the hour of a working day, and of any other
    departure: Lanes  # of the last hour or two from the profile
    error: Lanes  # the usual size of a surprise
    mean: Lanes  # of the last days' demand
    recent: Lanes  # (charges, lanes) the peak of demand on a high day
    demand_today: Lanes  # (charges, lanes) its peak so far
    import_today: Lanes  # (charges, lanes) the same with the battery
    block_sum: Lanes  # (2, charges, lanes) of demand and of import, over the steps being averaged
    billed: Lanes  # (peaks, charges, lanes) the highest daily peaks of import, in falling order


def begin(xp: ModuleType, memory: Memory, moment: Moment) -> Memory:
    """Close the day, the bill or the average that ended before this step."""
    day, recent, today = moment.new_day > 0, memory.recent, memory.demand_today
    moved = recent + xp.where(today > recent, _UP, _DOWN * today / xp.maximum(recent, 1e-9)) * (
        today - recent
    )
    higher, billed = xp.where(day, memory.import_today, 0), []
    for peak in memory.billed:
        billed.append(xp.maximum(peak, higher))
        higher = xp.minimum(peak, higher)
    return memory._replace(
        recent=xp.where(day, xp.where(recent > 0, moved, today), recent),
        demand_today=xp.where(day, 0, today),
        import_today=xp.where(day, 0, memory.import_today),
        block_sum=memory.block_sum * (moment.place > 1)[:, None],
        billed=xp.stack(billed) * (1 - moment.new_bill)[:, None],
    )


def shave(
    xp: ModuleType,
    before_kwh: Lanes,
    wanted_kwh: Lanes,
    net_kwh: Lanes,
    usual_kw: Lanes,
    memory: Memory,
    moment: Moment,
    charges: Charges,
    tuning: Tuning,
    hardware: Hardware,
    grid_kwh: Lanes,
    cheap: Lanes,
    steps_left: Lanes,
) -> Lanes:
    """The stored energy after the step, where trading alone would leave `wanted_kwh`.

    `usual_kw` is the profile at `moment.rows`, `cheap` the share of the way to full that it takes
    in this step, and `steps_left` how long the price lasts.
    """
    hours, e, every = charges.hours, hardware.efficiency, range(len(charges.min_kw))
    out_kw, in_kw, now_kw = hardware.out_kwh / hours, hardware.in_kwh / hours, net_kwh / hours
    departure = _departure(memory, now_kw - usual_kw[0], hours)
    billed = sum(peak * charges.rank[:, k, None] for k, peak in enumerate(memory.billed))
    free_kw = xp.maximum(xp.maximum(billed, memory.import_today), charges.min_kw[:, None])
    decay = _PERSISTENCE ** xp.arange(HOURS_AHEAD + 1, dtype=out_kw.dtype)[:, None]
    forecast_kw = usual_kw + departure * decay + tuning.margin * memory.error
    closed_kw = (1 - moment.counts) * _NEVER_KW
    hours_kw = [now_kw, *(forecast_kw[h] for h in range(1, HOURS_AHEAD + 1))]
    coming_kw = apart(
        xp,
        lambda _: reduce(xp.maximum, (kw - closed_kw[h, :, None] for h, kw in enumerate(hours_kw))),
        (forecast_kw,),
    )
    coming_kw = xp.maximum(coming_kw, memory.demand_today)
    # Below today's highest hour less the battery's power, a threshold would only waste energy.
    # One on all hours cannot lie near the mean either, since the battery has to charge below it.
    highest_kw = xp.maximum(memory.recent, coming_kw)
    wide_kw = _REACH * (highest_kw - memory.mean)
    reach_kw = xp.clip(xp.where(charges.give[:, None] == 1, wide_kw, highest_kw), 0, out_kw)
    # A depth below 0 makes room for charging, where trading earns more than a higher peak costs.
    shaved_kw = xp.maximum(memory.recent - tuning.depth * reach_kw, coming_kw - reach_kw)
    target_kw = xp.where(tuning.depth < 0, highest_kw - tuning.depth * in_kw, shaved_kw)

    def thresholds(rise: Lanes) -> Lanes:
        """(charges, ...)"""
        found = xp.maximum(
            free_kw[:, None],
            target_kw[:, None] + charges.give[:, None, None] * rise * reach_kw[:, None],
        )
        for k in reversed(
            range(charges.tops_kw.shape[1])
        ):  # within a step of the fee, more is free
            low, top = (charges.tops_kw[:, i, None, None] for i in (k - 1, k))
            found = xp.where((found > (low if k else -1)) & (found <= top), top * (1 - 1e-4), found)
        return found

    def allowed_kw(limits: Lanes) -> Lanes:
        left = (limits[j] * moment.place[j] - memory.block_sum[1, j] for j in every)
        return reduce(xp.minimum, (kw + closed_kw[0, j] for j, kw in enumerate(left)))

    def drain(excess_kw: Lanes) -> Lanes:
        return xp.clip(excess_kw, -in_kw, out_kw) * xp.where(excess_kw > 0, 1 / e, e * _RECHARGE)

    # Before each hour ahead, what must be in store to hold the thresholds from there on.
    tried = thresholds(xp.array(_RISES, out_kw.dtype)[:, None])

    def need(given: tuple[Lanes, ...]) -> Lanes:
        forecast_kw, tried, closed_kw = given
        kwh = 0
        for h in range(HOURS_AHEAD, 0, -1):
            limit_kw = reduce(xp.minimum, (tried[j] + closed_kw[h, j] for j in every))
            kwh = xp.maximum(kwh + drain(forecast_kw[h] - limit_kw), 0)
        return kwh

    needs = apart(xp, need, (forecast_kw, tried, closed_kw))
    # The least rise at which the battery lasts, read between those that were tried.
    short = needs + hours * drain(now_kw - allowed_kw(tried)) - before_kwh
    rise = sum(
        (_RISES[i + 1] - _RISES[i])
        * xp.clip(short[i] / xp.maximum(short[i] - short[i + 1], 1e-9), 0, 1)
        for i in range(len(_RISES) - 1)
    )
    # It buys what the thresholds need at any price, and fills up where energy is cheapest. It
    # trades as late as the price allows, since until then the energy insures against a surprise.
    held_kwh = xp.minimum(steps_left * xp.clip(net_kwh, 0, hardware.out_kwh) / e, before_kwh)
    held_kwh *= tuning.depth.max(axis=0) > 0
    filled_kwh = before_kwh + (hardware.capacity_kwh - before_kwh) * cheap
    keep_kwh = xp.maximum(xp.maximum(needs[0], held_kwh), xp.where(cheap > 0, filled_kwh, 0))
    most_kwh = xp.minimum(hardware.in_kwh, grid_kwh - xp.minimum(net_kwh, 0)) * e
    keep_kwh = xp.minimum(xp.minimum(keep_kwh, hardware.capacity_kwh), before_kwh + most_kwh)
    # Charging never raises a threshold, and discharging holds the one that the battery can last.
    room_kwh = xp.maximum(allowed_kw(tried[:, 0]) - now_kw, 0) * hours
    over_kwh = (now_kw - allowed_kw(thresholds(rise)[:, 0])) * hours
    over_kwh = xp.clip(over_kwh, 0, xp.minimum(hardware.out_kwh, xp.maximum(net_kwh, 0)))
    ceiling_kwh = before_kwh + room_kwh * e - xp.minimum(over_kwh / e, xp.maximum(before_kwh, 0))
    after_kwh = xp.minimum(xp.maximum(wanted_kwh, keep_kwh), ceiling_kwh)
    return xp.where(net_kwh == net_kwh, after_kwh, before_kwh)


def apart(
    xp: ModuleType, work: Callable[[tuple[Lanes, ...]], Lanes], given: tuple[Lanes, ...]
) -> Lanes:
    """`work(given)`, which XLA then neither repeats for each use nor fuses into a slow gather."""
    if xp is np:
        return work(given)
    like = jax.eval_shape(work, given)
    return lax.cond(
        xp.isinf(given[0].ravel()[0]), lambda _: xp.zeros(like.shape, like.dtype), work, given
    )


def observe(
    xp: ModuleType,
    memory: Memory,
    moment: Moment,
    hours: Lanes,
    net_kwh: Lanes,
    battery_kwh: Lanes,
    usual_kw: Lanes,
) -> tuple[Memory, Lanes]:
    """The memory after a step, and the new value of the profile's row for it."""
    seen = net_kwh == net_kwh
    surprise = xp.where(seen, net_kwh / hours - usual_kw, memory.departure)
    both_kw = (
        xp.stack(
            [xp.where(seen, xp.maximum(kwh, 0), 0) for kwh in (net_kwh, net_kwh + battery_kwh)]
        )
        / hours
    )
    block_sum = memory.block_sum + both_kw[:, None] * moment.counts[0][:, None]
    means = block_sum / moment.block[:, None]
    error = memory.error + (xp.abs(surprise - memory.departure) - memory.error) * seen * hours / 48
    memory = memory._replace(
        departure=_departure(memory, surprise, hours),
        error=error,
        mean=memory.mean + xp.where(seen, net_kwh / hours - memory.mean, 0) * hours / 96,
        demand_today=xp.maximum(memory.demand_today, means[0]),
        import_today=xp.maximum(memory.import_today, means[1]),
        block_sum=block_sum,
    )
    return memory, usual_kw + _LEARNING * xp.minimum(hours, 1) * surprise * seen


def _departure(memory: Memory, surprise_kw: Lanes, hours: Lanes) -> Lanes:
    return surprise_kw + (memory.departure - surprise_kw) * _SMOOTHING**hours
