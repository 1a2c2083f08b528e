"""The planner's and the peak shaver's shares of the perfect-foresight saving, on unseen months.

Batteries are sized on the odd months and replayed on the whole year. They are scored on the even
months, against a linear program that knows those and sizes its own battery.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import foresight
import numpy as np
from common import cambridge, day_ahead, first_twenty, in_berlin, tariff

import toustorage as ts


def earned(kwh, prices, battery, capacity_kwh):
    """The fleet's annual net saving in the even months."""
    even = np.asarray(kwh.index.month % 2 == 0)
    sizing = ts.size(
        kwh.mask(even[:, None] | kwh.isna()),
        prices,
        battery,
        capacity_kwh=capacity_kwh,
        holdout=False,
    )
    minutes = (kwh.index[1] - kwh.index[0]).seconds // 60
    bills = [
        ts.bill(one[even], prices).total for one in (kwh, kwh + ts.replay(sizing, kwh).battery_kwh)
    ]
    saving = (bills[0] - bills[1]).sum() * 365 * 1440 / (even.sum() * minutes)
    return saving - 365 * battery.cost_per_kwh_day * sizing.table.capacity_kwh.sum()


def cases():
    london, fontana = map(first_twenty, ("london_lcl_2013", "fontana_citylearn_2016_17"))
    return {
        "London, day-ahead": (in_berlin(london, 573), day_ahead(), ts.Battery(0.05), None),
        "Fontana, day-ahead": (in_berlin(fontana, 365), day_ahead(), ts.Battery(0.08), None),
        "Fontana, exports": (fontana, tariff("export-windows"), ts.Battery(0, exports=True), 10),
        "Cambridge, demand": (cambridge(), tariff("business"), ts.Battery(0.15), None),
    }


def main():
    for name, (kwh, prices, battery, capacity_kwh) in cases().items():
        unseen = kwh.mask(np.asarray(kwh.index.month % 2 == 1)[:, None] | kwh.isna())
        with ThreadPoolExecutor(2) as pool:
            solve = partial(
                foresight.highs, tariff=prices, battery=battery, capacity_kwh=capacity_kwh
            )
            perfect = sum(pool.map(solve, (unseen[customer] for customer in unseen)))
        ours = earned(kwh, prices, battery, capacity_kwh)
        print(f"{name:20} {ours:8,.0f} a year, foresight {perfect:8,.0f}: {ours / perfect:.3f}")
        if not prices.demand:
            own = ts.size(unseen, prices, battery, capacity_kwh=capacity_kwh, foresight=True).table
            print(
                f"  foresight=True gives {own.foresight_net_saving.sum() / perfect:.4f} of the LP's"
            )


if __name__ == "__main__":
    main()
