"""The share of the perfect-foresight net saving that each policy earns on weeks it has not seen.

Policies are sized on even weeks and replayed on odd ones. The linear program sizes and runs its
battery on the odd weeks themselves.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import foresight
import numpy as np
import pandas as pd
from common import BATTERY, data, fontana, london, tariff

import toustorage as ts
from toustorage.sizing import idle


def timer(full, problem):
    level_kwh = np.where(full, np.inf, 0)[:, None]
    return ts.Rule(level_kwh, level_kwh)


class Timers:
    """Every fixed rule for four periods: full or empty in each."""

    rules = {str(full): partial(timer, full) for full in product([0, 1], repeat=4)}  # noqa: RUF012

    @ts.hookimpl
    def toustorage_controllers(self):
        return self.rules


def halves(kwh):
    odd = np.asarray((kwh.index - kwh.index[0]).days // 7 % 2 == 1)[:, None]
    return kwh.mask(odd & np.ones(kwh.shape, bool)), kwh.where(odd & np.ones(kwh.shape, bool))


def earned(seen, unseen, prices, controller):
    """Each customer's net saving on the weeks seen, and on the others."""
    sizing = ts.size(seen, prices, BATTERY, controller=controller)
    return sizing.table.annual_net_saving, ts.replay(sizing, unseen).table.annual_net_saving


def idle_losses(kwh, prices):
    """Net savings with 10 W and 30 W: schedules that ignore them, and those that know of them."""
    lossy = replace(BATTERY, standby_w=10, running_w=30)
    ideal = ts.size(kwh, prices, BATTERY)
    flows, owned = ts.replay(ideal, kwh).battery_kwh, ideal.table.capacity_kwh > 0
    lost_kwh = (10 * owned + 30 * (flows.abs() > 1e-4)) / 2000
    bills = [
        ts.bill(kwh + flows + one, prices).total.groupby("customer").sum() for one in (0, lost_kwh)
    ]
    charged = ((bills[1] - bills[0]) * 365 / ideal.table.days_observed).sum()
    without, aware = ideal.table.annual_net_saving.sum(), ts.size(kwh, prices, lossy).table
    print(f"The report estimates {idle.typical_cost(ideal) / charged:.2f} of that charge.")
    print(
        f"{prices.name}: of the net saving without idle losses, those schedules keep "
        f"{1 - charged / without:.3f}, and a sizing for them "
        f"{aware.annual_net_saving.sum() / without:.3f}"
    )


def export_caps():
    """Each cap is half of the home's highest solar reading."""
    long = pd.read_parquet(data("fleets/fontana_citylearn_2016_17.parquet"))
    cap = ts.Connection(export_kw=long.groupby("customer", observed=True).pv_kwh.max() / 2)
    size = partial(ts.size, long, ts.Tariff(price=0.3, export_price=0.08), BATTERY, capacity_kwh=8)
    for name in "self-consumption", "adaptive":
        sums = size(controller=name, connection=cap).table.sum()
        print(
            f"Fontana, capped, {name}: curtailed {sums.annual_curtailed_before_kwh:,.0f} -> "
            f"{sums.annual_curtailed_kwh:,.0f} kWh, bills {sums.annual_bill_after:,.1f}"
        )


def main():
    ts.plugin_manager().register(Timers())
    homes = london().iloc[:, :40]
    print(f"{'fleet, tariff':24}{'best fixed rule':>16}{'paper':>8}{'adaptive':>10}")
    for fleet, kwh, name in [
        ("London", homes, "evening-peak"),
        ("London", homes, "two-peak"),
        ("Fontana", fontana(), "evening-peak"),
    ]:
        prices, (seen, unseen) = tariff(name), halves(kwh)
        with ThreadPoolExecutor(2) as pool:
            solve = partial(foresight.highs, tariff=prices, battery=BATTERY)
            perfect = sum(pool.map(solve, (unseen[customer] for customer in unseen)))
        replays = partial(earned, ts.read_meters(seen), ts.read_meters(unseen), prices)
        before, after = np.transpose([replays(rule) for rule in Timers.rules], (1, 0, 2))
        fixed = after[before.argmax(axis=0), range(kwh.shape[1])].sum() / perfect
        paper, adaptive = (replays(one)[1].sum() / perfect for one in ("paper", "adaptive"))
        print(f"{f'{fleet}, {name}':24}{fixed:16.3f}{paper:8.3f}{adaptive:10.3f}", flush=True)
    for name in "evening-peak", "two-peak":
        idle_losses(homes, tariff(name))
    export_caps()


if __name__ == "__main__":
    main()
