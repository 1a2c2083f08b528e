"""The planner's and the peak shaver's shares of the perfect-foresight saving, on unseen months.

Batteries are sized on the odd months and replayed on the whole year. They are scored on the even
months, against a linear program that knows those and sizes its own battery.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import foresight
import numpy as np
from common import cambridge, day_ahead, first_twenty, in_berlin, tariff

import toustorage as ts

MONTHLY = ts.Tariff(price=0.25, demand=[ts.Demand(12)])
STEPPED = ts.Tariff(
    price=1.2,
    windows=[ts.Window("22-6", 1.05)],
    demand=[ts.Demand(steps=[[2, 83], [5, 147], [10, 252], [15, 371], [20, 490]], peaks=3)],
)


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
        "London, business": (london, tariff("business"), ts.Battery(0.15), None),
        "London, 12 per kW": (london, MONTHLY, ts.Battery(0.12), None),
        "London, 10 per kW": (
            london,
            replace(MONTHLY, demand=[ts.Demand(10)]),
            ts.Battery(0.15),
            None,
        ),
    }


def stepped_fees():
    """How much more than foresight ten homes pay with 5 kWh each, sized on the same year."""
    kwh, battery = first_twenty("london_lcl_2013").iloc[:, :10].resample("h").sum(), ts.Battery(0)
    table = ts.size(kwh, STEPPED, battery, capacity_kwh=5, holdout=False).table
    # A mixed-integer program for each month is far faster than one for the year.
    months = [own for name in kwh for _, own in kwh[name].groupby(kwh.index.month)]
    with ThreadPoolExecutor(2) as pool:
        savings = pool.map(lambda own: foresight.highs(own, STEPPED, battery, 5) * len(own), months)
        best = table.annual_bill_before.sum() - sum(savings) / len(kwh)
    before, after = (table[f"annual_bill_{one}"].sum() / best - 1 for one in ("before", "after"))
    print(f"London, stepped fees: {after:.1%} more than foresight; without batteries {before:.1%}")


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
    stepped_fees()
