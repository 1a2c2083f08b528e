"""The peers that know the future: one linear program per customer, with the capacity free."""

import logging
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from toustorage.tariffs.tariff import billing_periods, block_peak
from toustorage.tariffs.timeline import in_hours, lay_out

_SHORT = 2000  # steps, up to which netting is exact


def _inputs(kwh, tariff):
    minutes = (kwh.index[1] - kwh.index[0]) // pd.Timedelta(minutes=1)
    line, seen = lay_out(tariff, kwh.index, minutes), kwh.notna().to_numpy()
    return kwh.to_numpy()[seen], line.price[seen], line.export_price[seen], minutes / 60


class _Model:
    """Columns by number, and rows as lists of (coefficients, columns)."""

    def __init__(self):
        self.cost, self.most, self.whole, self.entries, self.ends = [], [], [], [], []

    def new(self, count, cost=0, most=np.inf, whole=False):
        for values, given in (self.cost, cost), (self.most, most), (self.whole, whole):
            values.extend(np.broadcast_to(given, count))
        return np.arange(len(self.cost) - count, len(self.cost))

    def each(self, terms, low=-np.inf, high=0):
        """A row for each entry of the terms' first axis. A second axis is summed."""
        count = max(len(columns) for _, columns in terms)
        for by, columns in terms:
            rows = len(self.ends) + np.arange(count).reshape(-1, *[1] * (columns.ndim - 1))
            self.entries.append([one.ravel() for one in np.broadcast_arrays(by, rows, columns)])
        self.ends.extend(
            zip(np.broadcast_to(low, count), np.broadcast_to(high, count), strict=True)
        )

    def one(self, terms, low=-np.inf, high=0):
        self.each([(by, np.atleast_1d(columns)[None]) for by, columns in terms], low, high)

    def solve(self):
        by, *at = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sparse.csr_array((by, at), (len(self.ends), len(self.cost)))
        rows = LinearConstraint(matrix, *np.transpose(self.ends))
        found = milp(
            self.cost,
            integrality=self.whole,
            bounds=Bounds(0, self.most),
            constraints=rows,
            # With a choice at every step, the bound after some seconds must serve.
            options={"time_limit": 2 if 7 * sum(self.whole) > len(self.whole) else 1e4},
        )
        return found.mip_dual_bound if any(self.whole) else found.fun, found.x


def highs(kwh, tariff, battery, capacity_kwh=None):
    """The annual net saving with perfect foresight, in a year that repeats.

    It is exact but for tiers that fall or differ by period. Those are straight lines through the
    last answer, for a few rounds. Over long readings, netting too is relaxed and then made true.
    """
    nothing = partial(_least, kwh, tariff, replace(battery, standby_w=0), 0)
    (before, at), best = nothing(), np.inf
    before = nothing(at)[0] if _is_bent(tariff) else before
    for _ in range(3 if _is_bent(tariff) else 1):
        cost, at = _least(kwh, tariff, battery, capacity_kwh, at)
        best = min(best, cost)
    saving = (before - best) * 365 / (kwh.count() * _inputs(kwh, tariff)[3] / 24)
    return saving if capacity_kwh is not None else max(saving, 0)


def with_solar(kwh, tariff, battery, solar):
    """The annual net saving, the kW and the kWh, if steps are priced alone and none is missing."""
    load, price, export_price, hours = _inputs(kwh, tariff)
    steps, e, days, model = len(load), battery.round_trip**0.5, len(load) * hours / 24, _Model()
    kw = model.new(1, solar.cost_per_kw_day * days, solar.max_kw)
    size = model.new(1, battery.cost_per_kwh_day * days)
    bought, sold = model.new(steps, price), model.new(steps, -export_price)
    charged, given, stored = (model.new(steps) for _ in range(3))
    made = solar.per_kw.to_numpy()
    model.each([(1, bought), (-1, sold), (made, kw), (1, given), (-1, charged)], load, load)
    model.each([(e, charged), (-1 / e, given), (1, np.roll(stored, 1)), (-1, stored)], 0, 0)
    for one, share in (stored, 1), *((one, battery.c_rate * hours) for one in (charged, given)):
        model.each([(1, one), (-share, size)])
    cost, found = model.solve()
    return (price @ load - cost) * 365 / days, found[kw[0]], found[size[0]]


def _is_bent(tariff):
    tiers = {tuple(own) for own in billing_periods(tariff).tiers}
    return len(tiers) > 1 or any(more < 0 for _, more in tiers.pop())


def _least(kwh, tariff, battery, capacity_kwh, at=None):
    """The least cost, and by month the energy of each period and the kW that tiers rest on."""
    net, price, export_price, hours = _inputs(kwh, tariff)
    steps, e, seen = len(net), battery.round_trip**0.5, kwh.notna().to_numpy()
    line, times = lay_out(tariff, kwh.index, round(60 * hours)), kwh.index[seen]
    month, days = times.month.to_numpy() - 1, steps * hours / 24
    share = np.bincount(month, hours / 24 / times.days_in_month, 12)
    net, model = net + battery.standby_w / 1e3 * hours, _Model()
    load, sun = np.maximum(net, 0), np.maximum(-net, 0)
    wear, idle = battery.wear_cost_per_kwh / e, capacity_kwh == 0
    most = 0 if idle else np.inf
    bought = model.new(steps, most=most if battery.grid_charging else 0)
    soaked, served = (
        model.new(steps, most=sun.clip(0, most)),
        model.new(steps, wear, load.clip(0, most)),
    )
    sold, stored = model.new(steps, wear, most if battery.exports else 0), model.new(steps)
    size = model.new(
        1, battery.cost_per_kwh_day * days, 0 if idle else capacity_kwh or battery.max_kwh or np.inf
    )
    model.one([(1, size)], capacity_kwh or 0, np.inf)
    moved = [(e, bought), (e, soaked), (-1 / e, served), (-1 / e, sold)]
    for pair in (bought, soaked), (served, sold):
        model.each([(1, pair[0]), (1, pair[1]), (-battery.c_rate * hours, size)])
    if not idle and (battery.running_w or (export_price > price).any()):
        most = battery.c_rate * hours * (capacity_kwh or battery.max_kwh)
        lost = battery.running_w / 1e3 * hours
        charges, gives, imports = (model.new(steps, one, 1, True) for one in (0, wear * lost, 0))
        model.each([(1, bought), (1, soaked), (-most, charges)])
        model.each([(1, served), (1, sold), (-most, gives)])
        model.each([(1, charges), (1, gives)], high=1)
        model.each([(1, bought), (-1, served), (-load - most, imports)], high=-load)
        model.each([(1, sold), (-1, soaked), (sun + most, imports)], high=most)
        moved += [(-e * lost, charges), (-lost / e, gives)]
    model.each([*moved, (1, np.roll(stored, 1)), (-1, stored)], 0, 0)
    model.each([(1, stored), (-1, size)])

    # Each month's bill is a constant and a list of terms.
    bills, constant = [[] for _ in range(12)], tariff.fixed_charge_per_day * 365 / 12 * share
    rises, period = billing_periods(tariff).tiers, line.billing_period[seen]
    if not tariff.netting:
        constant += np.bincount(month, price * load - export_price * sun, 12)
        for m in range(12):
            moves = (price, bought), (-price, served), (export_price, soaked), (-export_price, sold)
            bills[m] += [(by[month == m], own[month == m]) for by, own in moves]
    nets = tariff.netting and (sun.any() or battery.exports)
    used = model.new(12 * len(rises)).reshape(12, -1)
    left = model.new(used.size, most=np.inf if nets else 0).reshape(12, -1)
    inherits, prices_kwh = np.zeros((*used.shape, len(rises))), np.zeros(used.shape)
    carried = billing_periods(tariff).period[:, 0, [0, 300, 660, 1020]].tolist()
    for m, p in np.ndindex(used.shape) if tariff.netting or any(rises) else ():
        own = (month == m) & (period == p)
        terms, given = [(1, bought[own]), (-1, served[own]), (-1, used[m, p])], load[own].sum()
        if tariff.netting:
            heirs = [q for q in set(carried[m - 1]) if carried[m][carried[m - 1].index(q)] == p]
            heirs = np.array(heirs * (m != tariff.true_up_month % 12), int)
            terms += [(1, soaked[own]), (-1, sold[own]), (1, left[m, p]), (-1, left[m - 1, heirs])]
            given -= sun[own].sum()
            # A period that was not seen sells nothing.
            bills[m].append((price[own].mean() if own.any() else 1e3, used[m, p]))
        model.one(terms, -given, -given)
        if nets:  # only exports make credits
            exported = [(1, soaked[own]), (-1, sold[own])]
            model.one([*exported, (1, left[m, p]), (-1, left[m - 1, heirs])], high=sun[own].sum())
            inherits[m, p, heirs], prices_kwh[m, p] = 1, bills[m][-1][0]
        if nets and steps < _SHORT:
            pays, most = model.new(1, most=1, whole=True), 2 * (load + sun).sum()
            model.one([(1, used[m, p]), (-most, pays)])
            model.one([(1, left[m, p]), (most, pays)], high=most)

    def billed_kw(charge):
        """By month. Steps are as long as the demand's own minutes."""
        counts, kw = in_hours(charge, line, round(60 * hours))[seen], model.new(12)
        day, days = np.unique(times.date, return_inverse=True)[1], np.unique(times.date)
        above = model.new(len(days), most=np.inf if charge.peaks > 1 else 0)
        level, peak = model.new(12), model.new(12)
        # A ratchet on all hours of a season looks back at the other seasons too.
        looked_at = counts | bool(charge.ratchet and not (charge.hours or charge.days))
        drawn = [(1, bought), (-1, served), (-hours, level[month]), (-hours, above[day])]
        model.each([(by, own[looked_at]) for by, own in drawn], high=-load[looked_at])
        for m in range(12):
            own = above[np.unique(day[month == m])]
            model.one([(1, level[m]), (1 / charge.peaks, own), (-1, peak[m])])
        for ago in range(
            12 if charge.over == "year" else 1 + charge.ratchet_months * bool(charge.ratchet)
        ):
            model.each(
                [(charge.ratchet if ago and charge.ratchet else 1, np.roll(peak, ago)), (-1, kw)]
            )
        model.each([(-1, kw)], high=-charge.min_kw)
        return kw, np.bincount(month, counts, 12) > 0

    for charge in tariff.demand:
        kw, charged = billed_kw(charge)
        for m in np.flatnonzero(charged):
            per = {"day": times.days_in_month[month == m][0], "month": 1, "year": 1 / 12}
            weight = share[m] * per[charge.per or charge.over]
            tops, fees = np.transpose(charge.steps or [*charge.tiers, (1e5, 0)])
            tops[-1] = 2 * load.max() / hours + 1e3
            chosen = model.new(len(tops), most=1, whole=bool(charge.steps) or len(tops) > 1)
            model.one([(1, chosen)], 1, 1)
            if charge.steps:
                model.one([(1, kw[m]), (-tops, chosen)])
                bills[m].append((weight * fees, chosen))
            else:  # the kW lies in one tier
                prices, lows = np.append(charge.price_per_kw, fees[:-1]), np.append(0, tops[:-1])
                within, widths = model.new(len(tops)), np.maximum(tops - lows, 0)
                model.each([(1, within), (-widths, chosen)])
                model.one([(1, kw[m]), (-1, within), (-lows, chosen)])
                below = np.append(0, np.cumsum(prices * widths)[:-1])
                bills[m] += [(weight * prices, within), (weight * below, chosen)]

    blocks, month_days = (
        block_peak(tariff),
        np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    )
    unit = share * month_days ** ("day" in tariff.tier_unit)
    per = billed_kw(blocks)[0] if blocks else model.new(12, most=1)
    model.each([(1, per)], 0 if blocks else 1, np.inf)
    quantities = np.column_stack([used, per])

    def tiers(m, at):
        total = max(at[:-1].sum(), 1e-9)
        return sum(
            more * kwh * max(1 - size * unit[m] * at[-1] / total, 0)
            for own, kwh in zip(rises, at, strict=False)
            for size, more in own
        )

    lines = []
    for m in np.flatnonzero(share) if any(rises) else ():
        if not _is_bent(tariff):
            for size_kwh, more in rises[0]:
                above = model.new(1)
                model.one([(1, used[m]), (-size_kwh * unit[m], per[m]), (-1, above)])
                bills[m].append((more, above))
        elif at is not None:
            slopes = [
                (tiers(m, at[m] + 1e-3 * way) - tiers(m, at[m])) / 1e-3
                for way in np.eye(len(at[m]))
            ]
            lines.append((m, np.array(slopes)))
            bills[m].append((np.array(slopes), quantities[m]))
            constant[m] += tiers(m, at[m]) - slopes @ at[m]
    if blocks:  # so that it is no higher than it must be
        for column in per:
            model.cost[column] += 1e-4
    for m, terms in enumerate(bills):
        if tariff.minimum_per_month:
            paid = model.new(1, 1)
            model.one([*terms, (-1, paid)], high=-constant[m])
            model.one([(1, paid)], tariff.minimum_per_month * share[m], np.inf)
            constant[m] = 0
        else:
            for by, own in terms:
                for one, column in zip(*np.broadcast_arrays(by, np.atleast_1d(own)), strict=True):
                    model.cost[column] += one
    cost, x = model.solve()
    if not (nets or lines or any(rises)):
        return cost + constant.sum(), at
    found, true, cost = x[quantities], x[quantities], cost + constant.sum()
    if nets:  # the program may pay now and keep its credits for a dearer month, which no bill does
        own = x[used] - x[left] + np.einsum("mpq,mq->mp", inherits, np.roll(x[left], 1, axis=0))
        credits = 0 * own[0]
        for m in [*range(12)] * 2:
            owed = own[m] - inherits[m] @ credits
            true[m, :-1], credits = np.maximum(owed, 0), np.maximum(-owed, 0)
        cost += (prices_kwh * (true - found)[:, :-1]).sum()
    cost += sum(tiers(m, true[m]) - tiers(m, found[m]) for m in np.flatnonzero(share))
    cost += sum(tiers(m, found[m]) - tiers(m, at[m]) - by @ (found[m] - at[m]) for m, by in lines)
    return cost, true


def pypsa(kwh, tariff, battery):
    """The same for a home without solar, as a PyPSA network."""
    import pypsa

    logging.disable(logging.WARNING)
    net, price, _, hours = _inputs(kwh, tariff)
    efficiency, days = battery.round_trip**0.5, len(net) * hours / 24
    network = pypsa.Network()
    network.set_snapshots(range(len(net)))
    network.snapshot_weightings.loc[:, :] = hours
    network.add("Bus", "home")
    network.add("Load", "load", bus="home", p_set=pd.Series(net / hours))
    network.add("Generator", "grid", bus="home", p_nom=1e4, marginal_cost=pd.Series(price))
    network.add(
        "StorageUnit",
        "battery",
        bus="home",
        p_nom_extendable=True,
        max_hours=1 / battery.c_rate,
        efficiency_store=efficiency,
        efficiency_dispatch=efficiency,
        capital_cost=battery.cost_per_kwh_day * days / battery.c_rate,
    )
    with warnings.catch_warnings(action="ignore"):
        network.optimize(solver_name="highs", log_to_console=False, progress=False)
    return (price @ net - network.objective) * 365 / days
