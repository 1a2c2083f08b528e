"""The peers that know the future: one linear program per customer, with the capacity free."""

import logging
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from toustorage.tariffs.timeline import in_hours, lay_out


def _inputs(kwh, tariff):
    minutes = (kwh.index[1] - kwh.index[0]) // pd.Timedelta(minutes=1)
    line, seen = lay_out(tariff, kwh.index, minutes), kwh.notna().to_numpy()
    return kwh.to_numpy()[seen], line.price[seen], line.export_price[seen], minutes / 60


def highs(kwh, tariff, battery, capacity_kwh=None):
    """The annual net saving with perfect foresight. The battery starts empty."""
    net, price, export_price, hours = _inputs(kwh, tariff)
    steps, efficiency, days = len(net), battery.round_trip**0.5, len(net) * hours / 24
    eye, ones = sparse.eye(steps), np.ones((steps, 1))
    limit = battery.c_rate * hours * ones
    # Variables: charge from the grid and from surplus, discharge to the load and to the grid,
    # stored energy, capacity.
    change, into, out = eye - sparse.eye(steps, k=-1), -efficiency * eye, eye / efficiency
    balance = sparse.hstack([into, into, out, out, change, 0 * ones])
    within = sparse.bmat([
        [eye, eye, None, None, None, -limit],
        [None, None, eye, eye, None, -limit],
        [None, None, None, None, eye, -ones],
    ])  # fmt: skip
    free = np.full(steps, np.inf)
    sold = free if battery.exports else 0 * net
    upper = np.concatenate([free, np.maximum(-net, 0), np.maximum(net, 0), sold, free, [np.inf]])
    bounds = np.c_[np.zeros(len(upper)), upper]
    if capacity_kwh is not None:
        bounds[-1] = capacity_kwh
    storage = [battery.cost_per_kwh_day * days]
    cost = np.concatenate([price, export_price, -price, -export_price, 0 * net, storage])
    # A further variable for each month's peak under each demand charge: how much lower it is.
    peaks, room, rows = _peaks(kwh, tariff, net, hours)
    drawn = sparse.hstack([eye, 0 * eye, -eye, 0 * eye, 0 * eye, 0 * ones]).tocsr()[rows]
    within = sparse.bmat([[within, None], [drawn, peaks[0]]]) if len(rows) else within
    balance = sparse.hstack([balance, sparse.csr_array((steps, len(peaks[1])))])
    bounds = np.vstack([bounds, np.tile([-np.inf, np.inf], (len(peaks[1]), 1))])
    found = linprog(
        [*cost, *-peaks[1]], within, [*np.zeros(3 * steps), *room], balance, 0 * net, bounds
    )
    return -found.fun * 365 / days


def _peaks(kwh, tariff, net, hours):
    """For plain charges: (rows x peaks, prices), each row's room below its peak, and its step."""
    seen, minutes = kwh.notna().to_numpy(), round(60 * hours)
    line, months = lay_out(tariff, kwh.index, minutes), kwh.index.month[seen]
    groups = [
        (np.flatnonzero(in_hours(charge, line, minutes)[seen] & (months == month)), charge)
        for charge in tariff.demand
        for month in months.unique()
    ]
    if not groups:
        return (None, np.zeros(0)), [], []
    lowering = sparse.block_diag([np.full((len(own), 1), hours) for own, _ in groups])
    room = np.concatenate([net[own].max() - np.maximum(net[own], 0) for own, _ in groups])
    prices = np.array([charge.price_per_kw for _, charge in groups])
    return (lowering, prices), room, np.concatenate([own for own, _ in groups])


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
