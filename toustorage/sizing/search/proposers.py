"""Proposers: pure functions from the table so far to the rows that are worth scoring next.

Each takes the table, the space and a mask of the variants whose turn it is. `ROUNDS` gives their
order. A *track* is one customer, scenario, offer and variant, and its *leader* is its most
promising row so far. A proposer treats each track by that track's own rows, so that no customer's
answer depends on another's. Rows that the table holds already may be proposed again, and are
dropped.
"""

from collections.abc import Callable

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.variants import LAST_RESORT
from toustorage.sizing.purchase import C_RATE, Purchase, annual_fixed_cost
from toustorage.sizing.search import curves
from toustorage.sizing.search.candidates import (
    Candidates,
    best_rows,
    highest_in_group,
    joined,
    rank_in_group,
)
from toustorage.sizing.search.curves import Points
from toustorage.sizing.search.space import Space, Style

Proposer = Callable[[Candidates, Space, Bools], Candidates]

# The first capacities, as multiples of `Space.daily_kwh`. A battery for peaks is often far smaller
# than one for trading. A sparse grid is for variants whose replays are slow.
_PEAK_GRID = np.array([0.003, 0.008, 0.018, 0.04, 0.08, 0.16, 0.35, 0.8])[:, None]
_SPARSE_GRID = np.array([0.025, 0.07, 0.16, 0.32, 0.65, 1.4])[:, None]
_SPARSE_PEAK_GRID = np.array([0.07, 0.18, 0.42, 1])[:, None]
_CLEARLY_LARGER = 1.2  # a size that is closer to a known one is left to `closer_sizes`
# As multiples of the best capacity, to see the curve of a tuning that has just won.
_NEARBY = np.array([0.5, 0.75, 1.3, 1.9])[:, None]
_SPARSE_NEARBY = np.array([0.7, 1.4])[:, None]
# How many of the eight sizes of `curves.closer` are tried: by slow variants, and under demand
# charges, where more would only fit this year's peaks.
_SPARSE_CLOSER, _PEAK_CLOSER = 3, 5
_C_RATES = np.array(
    [0.125, 0.25, 0.5, 1, 2, 4]
)  # from a battery of eight hours to one of a quarter
_OTHER_POWERS = np.array([0.75, 1.35])[:, None]  # half way to the neighbours in that grid
_FEW_POINTS = 3  # on a curve: the origin and two sizes
_HOPELESS = 0.5  # where the best battery earns less than this share of its cost, no size will pay
_MISSED_POWER = 0.25  # the share of foresight's gain that is missed grows like this power of size
_TOO_FAR = 0.4  # foresight is no guide for a controller that misses over this share of its gain
_WORTH_A_REPLAY = 0.002  # a second guess must promise this share more net saving
_LOSS = 1e-5  # in money: a smaller loss is rounding


def first_sizes(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Propose the first rows of each track.

    These are the sizes or products on offer. If any size can be had, the variant's `Style` decides
    between a grid of capacities and one guess. If the power is sized too, each capacity is tried
    at several C-rates, except by variants that take over a quicker variant's power.
    """
    rows = _starts(table, space, (space.eligible == 1) & turn[:, None, None])
    parts = [rows]
    if space.market.any_size:
        parts = [space.blank(0)]
        for style in Style:
            if (of_style := rows.take(space.has_style(style)[rows.variant])).size:
                parts.append(_resized(of_style, _first_kwh(of_style, space, style), space))
    rows = joined(parts)
    if not space.sizes_power or space.follows[turn].any():
        return rows
    fastest = _fastest_c_rate(space)
    c_rates = np.append(_C_RATES[fastest > _C_RATES], fastest)
    return rows.varied(c_rate=np.outer(c_rates, np.ones(rows.size)))


def other_tunings(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Propose the variant's tunings at the capacity of each leader.

    Quick variants also try them at `Space.trading_kwh`, where another tuning may be best. Each new
    row names the row that it was copied from as its rival.
    """
    positions = _leaders(table, space, turn)
    is_trading = table.capacity_kwh == space.trading_kwh[table.scenario, table.customer]
    is_trading &= (turn & space.has_style(Style.GRID))[table.variant] & (table.capacity_kwh > 0)
    if is_trading.any():
        traders = table._replace(valid=table.valid & is_trading)
        positions = np.union1d(positions, best_rows(traders, table.track, table.annual_net))
    if space.market.any_size:  # a slow variant's tunings are tried only where it pays
        is_slow = space.has_style(Style.SPARSE)[table.variant[positions]]
        positions = positions[~is_slow | (_net_before_fixed(table, space)[positions] > 0)]
    trading_may_pay = space.trading_kwh[table.scenario, table.customer] > 0
    trading_may_pay |= not space.market.any_size  # a given size may be larger than what pays
    parts = [space.blank(0)]
    for number, variant in enumerate(space.variants):
        usual = positions[table.variant[positions] == number]
        first_for_trading = len(variant.tunings) - variant.tunings_for_trading
        for place, tuning in enumerate(variant.tunings):
            rivals = usual[trading_may_pay[usual]] if place >= first_for_trading else usual
            rows = table.take(rivals)._replace(rival=rivals)
            for key, value in tuning.items():
                rows.tuning[space.tuning_keys.index(key)] = value
            parts.append(rows)
    return joined(parts)


def other_powers(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Propose a lower and a higher C-rate for each quick leader, if the power is sized.

    Each C-rate is tried at the same capacity. If any size can be had, it is also tried at the
    capacity that keeps the power the same.
    """
    rows = table.take(
        _leaders(table, space, turn & space.has_style(Style.GRID) & space.sizes_power)
    )
    c_rate = np.minimum(_OTHER_POWERS * rows.c_rate, _fastest_c_rate(space))
    parts = [rows.varied(c_rate=c_rate)]
    if space.market.any_size:
        capacity_kwh = np.minimum(
            rows.capacity_kwh * rows.c_rate / c_rate, space.market.largest_kwh
        )
        parts.append(rows.varied(c_rate=c_rate, capacity_kwh=capacity_kwh))
    return joined(parts)


def nearby_sizes(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Propose other capacities for each leader's tuning and C-rate.

    A tuning that has just won has been tried at only one or two capacities, so its curve is not
    yet known. Guided variants get a second guess instead.
    """
    rows = table.take(_leaders(table, space, turn & space.market.any_size))
    is_retuned = np.isfinite(_curves(table, rows, space).size).sum(axis=0) <= _FEW_POINTS
    parts = [_second_guess(rows.take(space.has_style(Style.GUIDED)[rows.variant]), space)]
    sparse = rows.take(space.has_style(Style.SPARSE)[rows.variant] & is_retuned)
    parts.append(_resized(sparse, _SPARSE_NEARBY * sparse.capacity_kwh, space))
    quick = rows.take(space.has_style(Style.GRID)[rows.variant] & (is_retuned | space.bills_peaks))
    if space.bills_peaks:
        return joined([*parts, _resized(quick, _NEARBY * quick.capacity_kwh, space)])
    # The usual tuning may have said little of the size.
    return joined([*parts, _resized(quick, _first_kwh(quick, space, Style.GRID), space)])


def closer_sizes(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Capacities between the best one's neighbours, on each track that may yet win its contest."""
    turn = turn & space.market.any_size
    positions = _leaders(table, space, turn)
    rows, net = table.take(positions), _net_before_fixed(table, space)
    curve, best = _curves(table, rows, space), Points(rows.capacity_kwh, net[positions])
    to_beat = highest_in_group(table.contest, np.where(table.valid, net, -np.inf))[positions]
    may_win = best.net + curves.headroom(curve, best) >= np.maximum(to_beat, 0)
    may_win &= rows.annual_gain > _HOPELESS * (rows.annual_gain - best.net)
    # A guided track has more than its two guesses only where foresight was no guide.
    may_win &= ~space.has_style(Style.GUIDED)[rows.variant] | (
        np.isfinite(curve.size).sum(axis=0) > _FEW_POINTS
    )
    capacity_kwh = np.where(may_win, curves.closer(curve, best), np.nan)
    capacity_kwh[_SPARSE_CLOSER:, space.has_style(Style.SPARSE)[rows.variant]] = np.nan
    return _resized(rows, capacity_kwh[: _PEAK_CLOSER if space.bills_peaks else None], space)


def still_closer_sizes(table: Candidates, space: Space, turn: Bools) -> Candidates:
    """Repeat `closer_sizes` for the quick variants.

    Under demand charges nothing is proposed, since more sizes would only fit this year's peaks.
    """
    return closer_sizes(table, space, turn & space.has_style(Style.GRID) & (not space.bills_peaks))


def last_resorts(table: Candidates, space: Space) -> Candidates:
    """Propose the variants marked `LAST_RESORT`, such as leaving the battery idle.

    They are tried only for a size or product on offer whose best row has a negative gain.
    """
    rows = table.take(best_rows(table, table.contest, table.annual_net))
    rows = rows.take((rows.earned.gain(space.battery) < -_LOSS) & (not space.market.any_size))
    variant, row = np.nonzero(space.eligible[:, rows.scenario, rows.customer] == LAST_RESORT)
    return rows.varied(capacity_kwh=rows.capacity_kwh[None]).take(row)._replace(variant=variant)


def no_battery(table: Candidates, space: Space) -> Candidates:
    """Propose a row without a battery for each case. It is not valid if the capacity was given.

    The row keeps the settings of the case's most promising battery.
    """
    rows = table.take(best_rows(table, table.case, _promise(table, space)))
    rows = rows.varied(capacity_kwh=np.zeros((1, rows.size)))
    return rows._replace(valid=np.full(rows.size, not space.market.must_buy))


ROUNDS: tuple[Proposer, ...] = (
    first_sizes,
    other_tunings,
    other_powers,
    nearby_sizes,
    closer_sizes,
    still_closer_sizes,
    still_closer_sizes,
)


def _starts(table: Candidates, space: Space, tried: Bools) -> Candidates:
    """Make a first row for each track that `tried` marks, by (variants, scenarios, customers).

    A variant that follows a quicker one starts from the capacity, C-rate and tuning of the most
    promising row of the quicker, tuned variants in its contest.
    """
    market = space.market
    offers_kwh = np.zeros((1, tried.shape[-1])) if market.any_size else market.offers_kwh.copy()
    offers_kwh[0, np.isnan(offers_kwh).all(axis=0)] = 0  # so that every customer has a row
    variant, scenario, offer, customer = np.nonzero(tried[:, :, None] & ~np.isnan(offers_kwh))
    rows = space.blank(len(customer))._replace(
        scenario=scenario,
        customer=customer,
        offer=offer,
        variant=variant,
        capacity_kwh=offers_kwh[offer, customer],
    )
    rows.c_rate[:] = space.battery.c_rate if market.any_size else market.c_rates[offer]
    rows.tuning.T[:] = [*space.usual_tuning.values()]
    if C_RATE in space.params[0] and not space.battery.products:  # the policy's own `fit` chose it
        rows.c_rate[:] = np.array([params[C_RATE] for params in space.params])[scenario, customer]
    if not space.follows[variant].any():
        return rows
    is_tuned = np.array([bool(variant.tunings) for variant in space.variants]) & ~space.follows
    tuned = table.take(is_tuned[table.variant])
    leaders = tuned.take(best_rows(tuned, tuned.contest, _promise(tuned, space)))
    leaders = leaders.take(np.searchsorted(leaders.contest, rows.contest))
    return rows._replace(
        capacity_kwh=leaders.capacity_kwh, c_rate=leaders.c_rate, tuning=leaders.tuning
    )


def _first_kwh(rows: Candidates, space: Space, style: Style) -> Floats:
    """The first capacities to try for each row, as (sizes, rows)."""
    case = rows.scenario, rows.customer
    daily_kwh, trading_kwh = space.daily_kwh[case], space.trading_kwh[case]
    if style == Style.GUIDED:
        return np.asarray(space.outlook.capacity_kwh[:1, *case])
    if style == Style.SPARSE and space.bills_peaks:
        # The row holds a quick peak shaver's best capacity. A variant that trades well may want a
        # far larger one, so clearly larger capacities are tried too.
        larger_kwh = np.vstack([_SPARSE_PEAK_GRID * daily_kwh, trading_kwh])
        is_larger = larger_kwh > _CLEARLY_LARGER * rows.capacity_kwh
        return np.vstack([rows.capacity_kwh, np.where(is_larger, larger_kwh, np.nan)])
    if style == Style.SPARSE:
        return np.asarray(_SPARSE_GRID * daily_kwh)
    if space.bills_peaks:
        return np.vstack([_PEAK_GRID * daily_kwh, trading_kwh])
    return np.asarray(curves.FIRST_GRID * daily_kwh)


def _second_guess(rows: Candidates, space: Space) -> Candidates:
    """Propose further capacities for guided variants after their first replay.

    That replay shows what share of the gain with perfect foresight the controller misses. The
    share is taken to grow slowly with the size. If another size then promises more, it is
    tried. If the controller misses too much, a whole grid of capacities is tried.
    """
    if not rows.size:
        return rows
    nearby_kwh, foreseen = (values[:, rows.scenario, rows.customer] for values in space.outlook)
    cost = Purchase.of(space.battery, nearby_kwh).annual_cost
    may_pay = (foreseen + annual_fixed_cost(space.battery) > cost).any(axis=0)
    missed = 1 - rows.annual_gain / np.maximum(foreseen[0], 1e-12)
    kept = 1 - missed * (nearby_kwh / np.maximum(rows.capacity_kwh, 1e-12)) ** _MISSED_POWER
    promised = np.where(nearby_kwh == rows.capacity_kwh, -np.inf, foreseen * kept - cost)
    least_rise = _WORTH_A_REPLAY * np.abs(_net_before_fixed(rows, space))
    is_promising = may_pay & (promised.max(axis=0) > rows.annual_net + least_rise)
    guess_kwh = nearby_kwh[promised.argmax(axis=0), np.arange(rows.size)]
    grid_kwh = np.where(may_pay & (missed > _TOO_FAR), _first_kwh(rows, space, Style.GRID), np.nan)
    return _resized(rows, np.vstack([np.where(is_promising, guess_kwh, np.nan), grid_kwh]), space)


def _resized(rows: Candidates, capacity_kwh: Floats, space: Space) -> Candidates:
    return rows.varied(capacity_kwh=np.minimum(capacity_kwh, space.market.largest_kwh))


def _leaders(table: Candidates, space: Space, turn: Bools) -> Ints:
    """The position of the most promising row on each track of these variants."""
    of_turn = table._replace(valid=table.valid & turn[table.variant] & (table.capacity_kwh > 0))
    return best_rows(of_turn, table.track, _promise(table, space))


def _promise(table: Candidates, space: Space) -> Floats:
    """Score the rows for the choice of leaders.

    With sizes or products on offer, the score is the net saving. If any size can be had, it is the
    net saving before the fixed cost. A loss is then divided by the cost, so that the battery
    closest to paying ranks above a tiny one. Rows without a battery rank last.
    """
    if not space.market.any_size:
        return table.annual_net
    net = _net_before_fixed(table, space)
    shortfall = net / np.maximum(table.annual_gain - net, 1e-9)  # as a share of the cost
    return np.where(table.capacity_kwh > 0, np.where(net > 0, net, shortfall), -1e30)


def _net_before_fixed(table: Candidates, space: Space) -> Floats:
    """Return the net saving before the fixed cost, which has no jump at a capacity of 0."""
    return np.asarray(
        table.annual_net + annual_fixed_cost(space.battery) * (table.capacity_kwh > 0)
    )


def _curves(table: Candidates, leaders: Candidates, space: Space) -> Points:
    """For each leader, the origin and the rows of its track that differ only in their capacity."""
    if not leaders.size:
        return Points(*np.zeros((2, 1, 0)))
    leader = np.minimum(np.searchsorted(leaders.track, table.track), leaders.size - 1)
    is_alike = (table.track == leaders.track[leader]) & (table.c_rate == leaders.c_rate[leader])
    is_alike &= (table.tuning == leaders.tuning[:, leader]).all(axis=0) & (table.capacity_kwh > 0)
    leader = leader[is_alike]
    place = 1 + rank_in_group(leader)
    curve = Points(*np.full((2, place.max() + 1, leaders.size), np.nan))
    curve.size[place, leader] = table.capacity_kwh[is_alike]
    curve.net[place, leader] = _net_before_fixed(table, space)[is_alike]
    # Standby costs the same at any size, so the smallest battery does not net 0.
    curve.size[0], curve.net[0] = 0, np.fmin.reduce(curve.net) if space.battery.standby_w else 0
    return curve


def _fastest_c_rate(space: Space) -> float:
    return space.battery.max_c_rate or space.battery.c_rate
